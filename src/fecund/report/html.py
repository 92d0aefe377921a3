"""Renders an analysis as one HTML page that needs no other file and no network."""

import base64
import hashlib
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined

from fecund.report.content import Content, Figure, Image
from fecund.report.tables import show_table
from fecund.support.wording import one_line
from fecund.version import __version__

if TYPE_CHECKING:
    from fecund.report.page_maps import PageMap

_SOURCES = {
    "fitted": "estimated from data by a model",
    "solved": "set so that the model matches another figure",
    "data": "read from a file or a survey",
    "assumed": "chosen, not estimated here",
}


def render_report(content: Content, keep_going: bool = False) -> str:
    """The findings, then each section's tables, plots and notes, then the inputs and credits.

    With ``keep_going``, a plot that fails gives the reason in its place.
    """
    environment = Environment(
        loader=PackageLoader("fecund.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    figures = [headline.figure for _, headline in content.headlines]
    figures += [figure for section in content.sections for figure in section.figures]
    # Workers would take longer to load matplotlib and receive the fits than a report takes to draw.
    images = {figure: _draw(figure, keep_going) for figure in dict.fromkeys(figures)}
    environment.filters.update(shown=show_table, drawn=images.__getitem__)
    maps = [image for image in images.values() if not isinstance(image, Image)]
    shapes = list(dict.fromkeys(image.shapes for image in maps))
    is_searchable = any(table.searchable for section in content.sections for table in section.tables)
    script = environment.get_template("report.js").render() if maps or is_searchable else ""
    used = {item.source for item in content.inputs}
    page = environment.get_template("report.html").render(
        content=content,
        sources={source: meaning for source, meaning in _SOURCES.items() if source in used},
        version=__version__,
        shapes=shapes,
        script=script,
        # The browser runs this script and no other.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return "\n".join(map(one_line, page.split("\n")))


def _draw(figure: Figure, keep_going: bool) -> "Image | PageMap":
    # An analysis without figures does not wait for matplotlib.
    from fecund.report.images import draw_figure
    from fecund.report.page_maps import page_map

    try:
        return page_map(figure) if figure.kind == "map" else draw_figure(figure)
    except Exception as error:
        if not keep_going:
            raise
        return Image(figure.title, f"This plot could not be drawn ({type(error).__name__}: {error}).")
