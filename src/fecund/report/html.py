"""Renders an analysis as one HTML page that needs no other file and no network."""

from importlib import import_module

from jinja2 import Environment, PackageLoader, StrictUndefined

from fecund.data.printable import one_line
from fecund.data.processes import in_processes
from fecund.report.content import Content, Figure
from fecund.report.tables import show_table
from fecund.version import __version__

_SOURCES = {
    "fitted": "estimated from data by a model",
    "solved": "set so that the model matches another figure",
    "data": "read from a file or a survey",
    "assumed": "chosen, not estimated here",
}


def render_report(content: Content, keep_going: bool = False) -> str:
    """The findings, then each section's tables, plots and notes, then the inputs and credits."""
    environment = Environment(
        loader=PackageLoader("fecund.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    figures = [line.figure for _, line in content.headlines]
    figures = list(dict.fromkeys([*figures, *(f for section in content.sections for f in section.figures)]))
    if figures:
        # Once, and not in each process.
        import_module("fecund.report.figures")
    images = in_processes(_attempted if keep_going else _drawn, figures)
    environment.filters.update(shown=show_table, drawn=dict(zip(figures, images, strict=True)).__getitem__)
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
