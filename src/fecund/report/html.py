"""Renders an analysis as one HTML page that needs no other file and no network."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from fecund import __version__
from fecund.report.content import Content
from fecund.report.tables import show_table


def render_report(content: Content) -> str:
    """The findings, then each section's plots, tables and notes, then the inputs and credits."""
    environment = Environment(
        loader=PackageLoader("fecund.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(shown=show_table)
    return environment.get_template("report.html").render(content=content, version=__version__)
