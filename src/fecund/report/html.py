"""Renders an analysis as one HTML page, with its figures drawn, that needs no other file and no network."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import matplotlib.figure
import matplotlib.style
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.backends.backend_svg import FigureCanvasSVG, RendererSVG
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.textpath import text_to_path

from fecund.estimation.fit import result_of
from fecund.estimation.inference.prediction import effect_names
from fecund.estimation.result import METHODS
from fecund.projection.result import Projection
from fecund.report import plot
from fecund.report.charts.fits import estimators_size, forest_size, panel_names
from fecund.report.charts.projections import PYRAMID_SIZE, bands_in_words, checked_projection, lines_size
from fecund.report.charts.style import SIZE
from fecund.report.charts.surveys import bars, children_size, estimates, ranked
from fecund.report.content import Content, Figure
from fecund.report.tables import show_table
from fecund.support.cores import beside, in_workers
from fecund.support.wording import one_line
from fecund.tables.table import about_of
from fecund.version import __version__

# -- Draws the figures of an analysis as images for the report.

# Text stays text, so the browser finds a font for any script. The salt makes every run's file the same.
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "fecund", "font.size": 10.5}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
_INTERVALS = "An arrow marks an interval that runs off the scale; an estimate beyond it is written alongside."
_GROUPS = "Each interval is for its group alone, and groups may differ in age and much else."


@dataclass(frozen=True)
class Image:
    """``guide`` says how to read the picture, and ``source`` is a data URL. Sizes are in CSS pixels."""

    title: str
    guide: str
    source: str
    width: int
    height: int


class _Renderer(RendererSVG):
    """Measuring text is slow, and the figures of a report have much of theirs in common."""

    def get_text_width_height_descent(self, s: str, prop: FontProperties, ismath: Any) -> Any:
        return _measured(s, prop.copy(), ismath)


@lru_cache(4096)
def _measured(text: str, font: FontProperties, ismath: Any) -> Any:
    return text_to_path.get_text_width_height_descent(text, font, ismath)


class _Canvas(FigureCanvasSVG):
    """Lays a figure out with the renderer that will draw it."""

    def __init__(self, figure: matplotlib.figure.Figure, renderer: RendererSVG) -> None:
        super().__init__(figure)
        self._renderer = renderer

    def get_renderer(self) -> RendererSVG:
        return self._renderer


def draw_figure(figure: Figure) -> Image:
    function, size, guide = _plan(figure)
    svg = io.StringIO()
    # Without pyplot no backend is chosen, and the user's settings do not change the report.
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        canvas = matplotlib.figure.Figure(size, dpi=72)
        renderer = _Renderer(72 * size[0], 72 * size[1], svg, metadata=_NO_METADATA)
        _Canvas(canvas, renderer)
        function(figure.subject, **figure.options, ax=canvas.add_subplot())
        for ax in canvas.axes:
            ax.set_title("", loc="left")
        ConstrainedLayoutEngine().execute(canvas)
        canvas.draw(renderer)
        renderer.finalize()
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue().encode()).decode()}"
    return Image(figure.title, guide, source, round(96 * size[0]), round(96 * size[1]))


def _plan(figure: Figure) -> tuple[Callable[..., Any], tuple[float, float], str]:
    """The function that draws the figure, its size in inches, and how to read it."""
    subject = figure.subject
    match figure.kind:
        case "fit" if about_of(subject.data).continuous:
            guide = "A right model's dashed curve stays near Kaplan-Meier, whose limits hold point by point."
            return plot.survival, SIZE, f"Fitted by {METHODS[subject.method]}. {guide}"
        case "fit":
            guide = (
                "Observed counts hang from the expected ones: a bar that ends below the grey strip has more "
                "cases than the model expects, and one that ends above it has fewer. Any numbers under the "
                "bars are observed less expected."
            )
            return plot.rootogram, SIZE, f"Fitted by {METHODS[subject.method]}. {guide}"
        case "estimates":
            return estimates, SIZE, figure.guide
        case "ranked":
            return ranked, (SIZE[0], max(1.1 + 0.24 * len(subject), 2.2)), figure.guide
        case "bars":
            return bars, SIZE, figure.guide
        case "estimators":
            size = estimators_size(len(subject), len(panel_names(subject.values())))
            return (
                plot.estimators,
                size,
                "Each quantity has its own scale. A derived mean's interval is Wald's.",
            )
        case "coefficients":
            guide = "Each level is set against its reference level, and a number is per unit. A spline's"
            size = forest_size(len(effect_names(result_of(subject))))
            return plot.coefficients, size, f"{guide} columns mean little alone. {_INTERVALS}"
        case "prediction":
            return plot.prediction, SIZE, "The other covariates are at their medians or commonest levels."
        case "groups":
            methods = " and ".join(dict.fromkeys(METHODS[fit.method] for fit in subject.values()))
            return plot.forest, forest_size(len(subject)), f"Fitted by {methods}. {_GROUPS} {_INTERVALS}"
        case "fertility":
            guide = "Rates of five-year age groups, drawn at their middle."
            return plot.fertility, lines_size(len(subject.scenarios)), guide + _bands(subject)
        case "projection" if "checks" in figure.options:
            guide = "Diamonds are values from elsewhere. The vertical scale need not start at zero."
            return checked_projection, SIZE, guide + _bands(subject)
        case "projection":
            guide = "The vertical scale need not start at zero."
            return plot.projection, lines_size(len(subject.scenarios)), guide + _bands(subject)
        case "pyramid":
            return (
                plot.pyramid,
                PYRAMID_SIZE,
                "Five-year age groups. Marital status, where shown, is of females only.",
            )
        case "sex_ratios":
            guide = "Bars are 95% intervals. By chance alone, about one in twenty misses the natural share."
            return plot.sex_ratios, children_size(subject), guide
        case "child_mortality":
            guide = "Bars are 95% intervals. Each rate includes the deaths at all younger ages."
            return plot.child_mortality, children_size(subject), guide
        case "backtest":
            return (
                plot.backtest,
                SIZE,
                "Each percentage is how far the prediction lies from what was observed.",
            )


def _bands(projection: Any) -> str:
    bands = bands_in_words(projection, list(projection.scenarios))
    return f" Shading shows {bands}." * bool(bands)


# -- Renders an analysis as one HTML page that needs no other file and no network.

_SOURCES = {
    "fitted": "estimated from data by a model",
    "solved": "set so that the model matches another figure",
    "data": "read from a file or a survey",
    "assumed": "chosen, not estimated here",
}
# With this many figures, a worker is started at once.
WORTH_A_WORKER = 8


class Images:
    """Draws each figure once. With ``keep_going``, one that fails gives the reason in its place."""

    def __init__(self, keep_going: bool = False) -> None:
        self._draw, self._images = _attempted if keep_going else _drawn, dict[Figure, object]()

    def __getitem__(self, figure: Figure) -> object:
        if figure not in self._images:
            self._images[figure] = self._draw(figure)
        return self._images[figure]

    def draw_beside(self, figures: Iterable[Figure], own: Callable[[], object]) -> None:
        """Workers draw these while this process does its ``own`` work."""
        # A projection's draws take longer to send to a worker than its figures take to draw.
        sent = [f for f in figures if f not in self._images and not isinstance(f.subject, Projection)]
        if len(sent) >= WORTH_A_WORKER:
            drawn = beside(self._draw, sent, own)
        else:
            own()
            drawn = list(in_workers(self._draw, sent))
        self._images.update(zip(sent, drawn, strict=True))


def render_report(content: Content, images: Images | None = None) -> str:
    """The findings, then each section's tables, plots and notes, then the inputs and credits."""
    environment = Environment(
        loader=PackageLoader("fecund.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    images, every = images or Images(), [line.figure for _, line in content.headlines]
    every = list(dict.fromkeys([*every, *(figure for part in content.sections for figure in part.figures)]))
    images.draw_beside(every, lambda: [images[f] for f in every if isinstance(f.subject, Projection)])
    environment.filters.update(shown=show_table, drawn=images.__getitem__)
    used = {item.source for item in content.inputs}
    page = environment.get_template("report.html").render(
        content=content,
        sources={source: meaning for source, meaning in _SOURCES.items() if source in used},
        version=__version__,
    )
    return "\n".join(map(one_line, page.split("\n")))


def _attempted(figure: Figure) -> object:
    try:
        return _drawn(figure)
    except Exception as error:
        guide = f"This plot could not be drawn ({type(error).__name__}: {error})."
        return {"title": figure.title, "guide": guide, "source": ""}


def _drawn(figure: Figure) -> object:
    # An analysis without figures does not wait for matplotlib.

    return draw_figure(figure)
