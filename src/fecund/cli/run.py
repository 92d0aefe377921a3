"""The ``run`` and ``analyse`` commands."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fecund.analysis.output import REPORT
from fecund.analysis.toml_files import find_analysis
from fecund.cli.inputs import (
    SURVEY_PANEL,
    FileOptions,
    Names,
    Selection,
    SurveyReading,
    Text,
    file_or_bundled,
    reading_options,
)
from fecund.cli.options import option, refuse_unused
from fecund.support.errors import DataError
from fecund.support.messages import for_command_line
from fecund.support.wording import escaped

if TYPE_CHECKING:
    from fecund.report.content import Content

_MAP = "Maps"
Folder = Annotated[
    str | None, typer.Option(metavar="DIR", help="The folder for the results. Default: results/NAME.")
]
Quiet = Annotated[bool, typer.Option("--quiet", help="Print only the names of the files written.")]


def run(
    analysis: Annotated[
        str, typer.Argument(metavar="NAME_OR_PATH", help="A bundled analysis or a TOML file.")
    ],
    out: Folder = None,
    quiet: Quiet = False,
    full: Annotated[
        bool, typer.Option("--full", help="Print every finding, the shorter tables and the notes.")
    ] = False,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Sample again the Bayesian fits that are saved in the folder.")
    ] = False,
) -> None:
    """Run an analysis, print its main findings, and write its tables and report.html."""
    from fecund.analysis.analyse import was_drafted
    from fecund.analysis.run import run_analysis
    from fecund.cli.summary import summary

    if full and quiet:
        refuse_unused(["full"], "with --quiet")
    given = Path(analysis).expanduser()
    if out:
        folder = Path(out)
    elif was_drafted(given):
        folder = given.parent
    else:
        folder = Path("results") / given.stem
    with redirect_stdout(sys.stderr), _steps_announced():
        if not quiet:
            print(f"Running {escaped(find_analysis(analysis).name)} ...")
        result = run_analysis(analysis, folder, progress=not quiet, fresh=fresh)
    if not (full or quiet):
        ending = [
            f"Report: {folder / REPORT}",
            "Its tables are beside it as CSV files. --full prints more here.",
        ]
        print("\n".join(summary(result.content, ending)))
        return
    if full:
        _show(result.content)
        print("\nFiles written")
    for path in result.files:
        print(escaped(str(path)))


@dataclass(frozen=True)
class MapOptions:
    map: Annotated[Text, option(_MAP, "The areas of --by, as GeoJSON or a shapefile.", "FILE")] = None
    map_name: Annotated[Text, option(_MAP, "The map's property that names the areas.", "NAME")] = None
    map_within: Annotated[Text, option(_MAP, "The one that names their states.", "NAME")] = None
    names: Annotated[Text, option(_MAP, "Other spellings, in columns name and map_name.", "FILE")] = None


@dataclass(frozen=True)
class Rounds(SurveyReading):
    """``SurveyReading`` for one survey or several."""

    births: Annotated[
        Names, option(SURVEY_PANEL, "A file of the women's births. Repeat it for each survey.", "FILE")
    ] = None  # type: ignore[assignment]
    more: Annotated[
        Names,
        typer.Argument(
            metavar="[MORE]...", help="Other rounds of the survey, for a trend.", show_default=False
        ),
    ] = None

    def readings(self, rows: Selection, file: FileOptions) -> list[dict[str, Any]]:
        """The keys of each survey in an analysis file."""
        files = [rows.path, *map(file_or_bundled, self.more or [])]
        births = self.births or []
        if len(files) == 1:
            # As with any option that takes one value, the last one given counts.
            births = births[-1:]
        if births and len(births) != len(files):
            raise DataError(
                f"There are {len(files)} files of women and {len(births)} of births. Give --births once "
                "for each survey, in the same order."
            )
        shared = reading_options(rows, file, self) | {"where": rows.conditions}
        if len(files) > 1:
            # An earlier round may lack the groups of the latest, and is not refused for that.
            shared["keep"] = list(rows.conditions)
        readings = []
        for position, path in enumerate(files):
            given = {"file": str(path), **shared, "births": births[position] if births else None}
            # An empty list of strata says that there are none, so it is kept.
            readings.append(
                {key: value for key, value in given.items() if value or (key, value) == ("strata", [])}
            )
        return readings


def analyse(
    rows: Selection,
    file: FileOptions,
    survey: Rounds,
    places: MapOptions,
    population: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="People at the survey: age, female, male, and any area of --by. Without it, only rates.",
        ),
    ] = None,
    out: Folder = None,
    quiet: Quiet = False,
) -> None:
    """Report all that a survey can show, and write the analysis file that does so.

    Given several rounds, it adds their trend, and analyses the latest.
    """
    from fecund.analysis.analyse import ANALYSIS_FILE, analyse_survey
    from fecund.analysis.draft_areas import MapFiles
    from fecund.cli.summary import summary

    folder = (
        Path(out).expanduser() if out else Path("results") / (rows.path.name.partition(".")[0] or "survey")
    )
    people, map_file, names = (
        file_or_bundled(name).expanduser() if name else None
        for name in (population, places.map, places.names)
    )
    files = MapFiles(map_file, places.map_name, places.map_within, names)
    with redirect_stdout(sys.stderr), _steps_announced():
        result = analyse_survey(survey.readings(rows, file), rows.groups, people, folder, not quiet, files)
    if quiet:
        print("\n".join(escaped(str(path)) for path in result.files))
        return
    ending = [f"Report: {folder / REPORT}", f"To change the analysis, edit and run {folder / ANALYSIS_FILE}"]
    print("\n".join(summary(result.content, ending, spell=for_command_line)))


@contextmanager
def _steps_announced() -> Iterator[None]:
    """Print a line for each step where no progress bar can be drawn, as in a pipe or a log."""
    logger, handler = logging.getLogger("fecund.progress"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(message)s ..."))
    # A file is read again for each further column, and that is one step to the reader.
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.msg not in said
        said.add(record.msg)
        return new

    handler.addFilter(is_new)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def _show(content: "Content") -> None:
    import pandas as pd

    from fecund.cli.printing import Printer

    printer = Printer()
    printer.heading(content.title)
    if content.warning and content.warning not in " ".join(content.description.split()):
        printer.text(content.warning)
    if content.description:
        printer.text(" ".join(content.description.split()))
    for section in content.sections:
        printer.heading(section.title)
        printer.notes(section.findings, title="", as_written=True)
        for table in section.tables:
            if table.brief:
                printer.table(table.frame, table.title)
        printer.notes(section.further_notes, as_written=True)
    if content.left_out:
        printer.heading("Left out")
        printer.notes((f"{what}. {why}" for what, why in content.left_out), title="", as_written=True)
    if content.inputs:
        printer.heading("Inputs of the projection")
        rows = [(item.name, item.source, item.value) for item in content.inputs]
        printer.table(pd.DataFrame(rows, columns=["input", "source", "value"]))
