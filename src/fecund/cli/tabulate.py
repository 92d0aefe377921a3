"""The ``tabulate`` command."""

import sys
from typing import TYPE_CHECKING, Annotated

from fecund.cli.fit import AsJson
from fecund.cli.inputs import FileOptions, Rows, SurveyOptions, call_with, open_survey, survey_tables
from fecund.cli.options import option, refuse_unused
from fecund.cli.saving import check_writable
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note, distinct

if TYPE_CHECKING:
    import pandas as pd

_RATES = "Rates"
_ESTIMATES = ("fertility_rates", "marital_status", "marriage_ages", "birth_intervals", "child_mortality")
_OF_SEXES = ("sex_ratios", "missing_girls", "sex_selection_test")
_MEANS: tuple[str, ...] = ("mean_children", "mean_sons", "mean_daughters")
_MEANS += tuple(name.replace("_", "_living_") for name in _MEANS)
_DESIGN_LOST = Note(
    "design_lost",
    "This table keeps the weighted counts but not the design, so a fit to it treats them as a simple random "
    "sample. For valid standard errors and tests, give the survey itself to fecund fit with --measure.",
)


def tabulate(
    rows: Rows,
    *,
    survey: SurveyOptions,
    file: FileOptions,
    marital: Annotated[bool, option(_RATES, "Rates of married women.", name="--marital")] = False,
    years: Annotated[int | None, option(_RATES, "The years before the interview.", "N")] = None,
    width: Annotated[int | None, option(_RATES, "Of age groups: 5 or 1.", "N")] = None,
    p_male: Annotated[float | None, option(_RATES, "The natural share of boys.", "SHARE")] = None,
    out: Annotated[str | None, option("Output", "Write CSV here. A pipe gets CSV too.", "FILE")] = None,
    as_json: AsJson = False,
) -> None:
    """Make a frequency table or direct estimates from a survey file.

    Set --measure to a table: sons, daughters, children, families, first_son, sequences or intervals.
    The first three count children ever born; living_sons, mean_living_sons and so on count the living.

    Or to an estimate: fertility_rates, marital_status, marriage_ages, birth_intervals,
    child_mortality, sex_ratios, missing_girls, sex_selection_test, mean_children, mean_sons or
    mean_daughters.

    set_aside lists the faulty records.
    """
    from fecund.cli.printing import Printer, notes_record, print_json
    from fecund.files.tables.write import csv_text, write_csv
    from fecund.surveys.survey import MEASURES

    choices = (*MEASURES, *_ESTIMATES, *_OF_SEXES, *_MEANS, "set_aside")
    if survey.measure is None:
        raise DataError(f"Say what to tabulate, as in --measure sons. Choose from: {', '.join(choices)}.")
    require_choice("measure", survey.measure, choices)
    for source in survey.files(rows):
        check_writable(out, source)
    rates: dict[str, object] = {"marital": marital or None, "years": years, "width": width, "p_male": p_male}
    options = {name: value for name, value in rates.items() if value is not None}
    if survey.measure in MEASURES:
        frame, notes = _table(rows, file, survey, options, condense=not as_json)
    else:
        frame, notes = _estimate(rows, file, survey, options)
    if as_json:
        if len(twice := frame.columns[frame.columns.duplicated()]):
            raise DataError(
                f"The table has two columns called {twice[0]}, which JSON cannot hold. Leave out --json."
            )
        if out:
            write_csv(frame, out)
        record = {"source": rows.source, "measure": survey.measure, "by": rows.groups}
        print_json("tabulate", {**record, **notes_record(notes), "table": frame})
        return
    if out:
        write_csv(frame, out)
        notes.append(Note.routine("file_written", f"Wrote {len(frame):,} rows to {out}."))
    elif sys.stdout.isatty():
        Printer().table(frame)
    else:
        sys.stdout.write(csv_text(frame))
    Printer(sys.stderr).notes(notes)


def _table(
    rows: Rows, file: FileOptions, survey: SurveyOptions, options: dict[str, object], condense: bool
) -> tuple["pd.DataFrame", list[Note]]:
    from fecund.analysis.notes import across_groups
    from fecund.files.tables.write import tables_frame

    data = survey_tables(rows, file, survey, **options)
    notes = across_groups({key: table.notes for key, table in data.tables.items()}, condense=condense)
    return tables_frame(data.tables, data.by, str(survey.measure)), [*data.notes, *notes, _DESIGN_LOST]


def _estimate(
    rows: Rows, file: FileOptions, survey: SurveyOptions, options: dict[str, object]
) -> tuple["pd.DataFrame", list[Note]]:
    measure = str(survey.measure)
    opened = open_survey(rows, file, survey)
    options = {**options, **survey.arguments(), **rows.covariate_option()}
    if rows.groups:
        options["by"] = rows.groups
    what = f"--measure {measure}"
    if measure == "set_aside":
        refuse_unused(options, f"with {what}")
        return opened.set_aside, list(opened.notes)
    if measure in _MEANS:
        frame = call_with(opened.mean, what, measure.removeprefix("mean_"), **options)
    elif measure in _OF_SEXES:
        from fecund.cli import sexes

        frame = call_with(getattr(sexes, measure), what, opened, **options)
    else:
        frame = call_with(getattr(opened, measure), what, **options)
    return frame.reset_index(allow_duplicates=True), list(distinct([*opened.notes, *frame.attrs["notes"]]))
