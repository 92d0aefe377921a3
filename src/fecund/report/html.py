"""Renders an analysis as one HTML page that needs no other file and no network."""

from collections.abc import Callable, Iterable

from jinja2 import Environment, PackageLoader, StrictUndefined

from fecund.data.printable import one_line
from fecund.data.workers import beside, in_workers
from fecund.projection.result import Projection
from fecund.report.content import Content, Figure
from fecund.report.tables import show_table
from fecund.version import __version__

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
    from fecund.report.figures import draw_figure

    return draw_figure(figure)
