"""The ``analyse`` command."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from fecund.analysis.output import REPORT
from fecund.cli.inputs import FileOptions, Selection, SurveyReading, reading_options
from fecund.cli.options import as_flags
from fecund.cli.run import Folder, Quiet, steps_announced
from fecund.data.printable import escaped


def analyse(
    rows: Selection,
    file: FileOptions,
    survey: SurveyReading,
    population: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="People at the survey: age, female, male. Without it, only rates."),
    ] = None,
    out: Folder = None,
    quiet: Quiet = False,
) -> None:
    """Report all that a survey can show, and write the analysis file that does so."""
    from fecund.analysis.analyse import ANALYSIS_FILE, analyse_survey
    from fecund.cli.summary import summary

    folder = (
        Path(out).expanduser() if out else Path("results") / (rows.path.name.partition(".")[0] or "survey")
    )
    given = {"file": str(rows.path), **reading_options(rows, file, survey), "where": rows.conditions}
    reading = {key: value for key, value in given.items() if value or (key, value) == ("strata", [])}
    people = Path(population).expanduser() if population else None
    with redirect_stdout(sys.stderr), steps_announced():
        result = analyse_survey(reading, rows.groups, people, folder, not quiet)
    if quiet:
        print("\n".join(escaped(str(path)) for path in result.files))
        return
    ending = [f"Report: {folder / REPORT}", f"To change the analysis, edit and run {folder / ANALYSIS_FILE}"]
    left_out = ((what, as_flags(why)) for what, why in result.content.left_out)
    print("\n".join(summary(result.content, left_out, ending)))
