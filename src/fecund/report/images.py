"""Draws the figures of an analysis as images for the report."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Literal

import matplotlib.figure
import matplotlib.style
from matplotlib.backends.backend_svg import FigureCanvasSVG, RendererSVG
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.textpath import text_to_path

from fecund.estimation.fit import result_of
from fecund.estimation.inference.prediction import effect_names
from fecund.estimation.result import METHODS
from fecund.projection.result import Projection
from fecund.report import plot
from fecund.report.charts.intervals import estimators_size, forest_size, panel_names
from fecund.report.charts.projections import PYRAMID_SIZE, bands_in_words, checked_projection, lines_size
from fecund.report.charts.style import SIZE
from fecund.report.charts.surveys import bars, children_size, estimates, ranked
from fecund.report.content import Figure, Image
from fecund.tables.table import about_of

# Text stays text, so the browser finds a font for any script. The salt makes every run's file the same.
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "fecund", "font.size": 10.5}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
_INTERVALS = "An arrow marks an interval that runs off the scale; an estimate beyond it is written alongside."
_GROUPS = "Each interval is for its group alone, and groups may differ in age and much else."


class _Renderer(RendererSVG):
    """Measuring text is slow, and the figures of a report have much of theirs in common."""

    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: bool | Literal["TeX"]
    ) -> tuple[float, float, float]:
        return _measured(s, prop.copy(), ismath)


@lru_cache(4096)
def _measured(text: str, font: FontProperties, ismath: bool | Literal["TeX"]) -> tuple[float, float, float]:
    return text_to_path.get_text_width_height_descent(text, font, ismath)


class _Canvas(FigureCanvasSVG):
    """Lays a figure out with the renderer that will draw it."""

    def __init__(self, figure: matplotlib.figure.Figure, renderer: RendererSVG) -> None:
        super().__init__(figure)
        self._renderer = renderer

    def get_renderer(self) -> RendererSVG:
        return self._renderer


def draw_figure(figure: Figure) -> Image:
    function, size, guide = _drawing(figure)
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


def _drawing(figure: Figure) -> tuple[Callable[..., object], tuple[float, float], str]:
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
        case "map":
            raise ValueError("A map is part of the page, and no image: see page_maps.py.")
        case "backtest":
            return (
                plot.backtest,
                SIZE,
                "Each percentage is how far the prediction lies from what was observed.",
            )


def _bands(projection: Projection) -> str:
    bands = bands_in_words(projection, list(projection.scenarios))
    return f" Shading shows {bands}." if bands else ""
