"""Renders an analysis as one HTML page that needs no other file and no network."""

from collections.abc import Callable

from jinja2 import Environment, PackageLoader, StrictUndefined

from fecund.data.printable import one_line
from fecund.data.workers import in_workers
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
_WORTH_A_WORKER = 12


def render_report(content: Content, keep_going: bool = False) -> str:
    """The findings, then each section's tables, plots and notes, then the inputs and credits."""
    environment = Environment(
        loader=PackageLoader("fecund.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    images = _images(content, _attempted if keep_going else _drawn)
    environment.filters.update(shown=show_table, drawn=images.__getitem__)
    used = {item.source for item in content.inputs}
    page = environment.get_template("report.html").render(
        content=content,
        sources={source: meaning for source, meaning in _SOURCES.items() if source in used},
        version=__version__,
    )
    return "\n".join(map(one_line, page.split("\n")))


def _images(content: Content, draw: Callable[[Figure], object]) -> dict[Figure, object]:
    every = [line.figure for _, line in content.headlines]
    every = list(dict.fromkeys([*every, *(figure for part in content.sections for figure in part.figures)]))
    # A projection's draws take longer to send to a worker than its figures take to draw.
    sent = [figure for figure in every if not isinstance(figure.subject, Projection)]
    images: dict[Figure, object] = {}

    def draw_here() -> None:
        images.update({f: draw(f) for f in every if f not in images and f not in sent})

    shared = list(in_workers(draw, sent, draw_here if len(sent) >= _WORTH_A_WORKER else None))
    draw_here()
    return images | dict(zip(sent, shared, strict=True))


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
