"""The options that say what to read, and the tables that they give."""

import inspect
import os
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

import fecund
from fecund.cli.options import (
    given,
    option,
    refuse_unused,
    split_list,
    split_mapping,
    split_pairs,
    whole_range,
)
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note
from fecund.support.paths import bundled_folder

if TYPE_CHECKING:
    from fecund.tables.table import Table

# A group's value in each column of --by.
Key = tuple[object, ...]
Names = list[str] | None
Text = str | None
Found = TypeVar("Found")
_ROWS, _FILE, _TABLE, _SURVEY = "Data", "Reading a file", "Reading a table", "Reading a survey"
_READING = ("measure", "births", "strata", "columns", "labels", "missing", "date_order")
_SURVEY_SUFFIXES = (".dta", ".sav", ".zsav", ".sas7bdat", ".xpt", ".parquet")


@dataclass(frozen=True)
class Selection:
    file: Annotated[str, typer.Argument(metavar="FILE", help="A data file, or the name of a bundled one.")]
    by: Annotated[Names, option(_ROWS, "Columns that name groups.", "COLUMN")] = None
    where: Annotated[Names, option(_ROWS, "Keep these rows only.", "COLUMN=VALUE")] = None
    mothers_only: Annotated[
        bool, option(_ROWS, "Childless women were not sampled.", name="--mothers-only")
    ] = False

    @property
    def groups(self) -> list[str]:
        return list(dict.fromkeys(split_list(self.by)))

    @property
    def conditions(self) -> dict[str, list[str]]:
        conditions: dict[str, list[str]] = {}
        for column, value in split_pairs("where", self.where, "state=Bihar"):
            conditions.setdefault(column, []).append(value)
        return conditions

    @property
    def path(self) -> Path:
        """The file, or the bundled one of that name if there is none."""
        bundled = bundled_folder("data") / self.file
        is_bare = Path(self.file).name == self.file
        return (
            bundled
            if is_bare and not os.path.exists(self.file) and os.path.isfile(bundled)
            else Path(self.file)
        )

    @property
    def source(self) -> str:
        return self.file if self.path == Path(self.file) else f"{self.file} (bundled)"


@dataclass(frozen=True)
class Rows(Selection):
    covariates: Annotated[Names, option(_ROWS, "Keep these, besides any in a formula.", "NAME")] = None

    def covariate_option(self, in_formulas: Sequence[str] = ()) -> dict[str, list[str]]:
        names = list(dict.fromkeys([*in_formulas, *split_list(self.covariates)]))
        return {"covariates": names} if names else {}


@dataclass(frozen=True)
class TableOptions:
    kind: Annotated[Text, option(_TABLE, "counts, families or sequences.", "KIND")] = None
    value: Annotated[Names, option(_TABLE, "The column of sons, durations, etc.", "COLUMN")] = None
    count: Annotated[Names, option(_TABLE, "The column of counts.", "COLUMN")] = None
    layout: Annotated[Text, option(_TABLE, "long, across, or records (a row per woman).", "NAME")] = None
    total: Annotated[Text, option(_TABLE, "The women behind percentages.", "N|COLUMN")] = None
    add_up: Annotated[bool, option(_TABLE, "Add up rows of the same cell.", name="--add-up")] = False
    drop_missing: Annotated[bool, option(_TABLE, "Leave out missing values.", name="--drop-missing")] = False
    unit: Annotated[Text, option(_TABLE, "days, weeks, months, years or count.", "NAME")] = None
    rounding: Annotated[Text, option(_TABLE, "Of durations: down, nearest or calendar.", "HOW")] = None
    event: Annotated[Text, option(_TABLE, "The column that is 1 if closed.", "COLUMN")] = None
    censored: Annotated[Text, option(_TABLE, "The column that is 1 if censored.", "COLUMN")] = None
    censoring: Annotated[Text, option(_TABLE, "A censored 3 is: above or from 3.", "HOW")] = None
    minimum: Annotated[int | None, option(_TABLE, "The least value that could be sampled.", "N")] = None
    axes: Annotated[Names, option(_TABLE, "Of a cross-table, as sons,daughters.", "ROWS,COLUMNS")] = None
    open_interval: Annotated[Text, option(_TABLE, "The time since the last birth.", "COLUMN")] = None


@dataclass(frozen=True)
class FileOptions:
    sheet: Annotated[Text, option(_FILE, "A workbook's sheet, by name or number.", "NAME")] = None
    encoding: Annotated[Text, option(_FILE, "Such as utf-8 or cp1252.", "NAME")] = None
    separator: Annotated[Text, option(_FILE, "One character, tab or space.", "MARK")] = None
    decimal: Annotated[Text, option(_FILE, "A point or a comma.", "MARK")] = None


@dataclass(frozen=True)
class SurveyReading:
    births: Annotated[Text, option(_SURVEY, "A file of the women's births.", "FILE")] = None
    strata: Annotated[Names, option(_SURVEY, "The columns of the strata, or none.", "COLUMN")] = None
    columns: Annotated[Names, option(_SURVEY, "For a survey that is not a DHS.", "ROLE=COLUMN")] = None
    labels: Annotated[Names, option(_SURVEY, "What a code means, as sex:1=male.", "CODE=LABEL")] = None
    missing: Annotated[Names, option(_SURVEY, "For none or not known: b3=9998,9999.", "COLUMN=CODES")] = None
    date_order: Annotated[Text, option(_SURVEY, "dmy or mdy, if dates could be either.", "ORDER")] = None


@dataclass(frozen=True)
class SurveyOptions(SurveyReading):
    measure: Annotated[Text, option(_SURVEY, "What to tabulate, as listed above.", "NAME")] = None
    ages: Annotated[Text, option(_SURVEY, "Women of these ages, as 20-34.", "RANGE")] = None
    sons: Annotated[int | None, option(_SURVEY, "For first_son: which son.", "N")] = None
    intervals: Annotated[Text, option(_SURVEY, "all, closed or open.", "WHICH")] = None
    start: Annotated[Text, option(_SURVEY, "Intervals from birth or marriage.", "EVENT")] = None
    parity: Annotated[Text, option(_SURVEY, "Intervals after this many births.", "RANGE")] = None
    window: Annotated[int | None, option(_SURVEY, "Use the last years only.", "YEARS")] = None

    def files(self, rows: Rows) -> list[Path]:
        """The inputs, which no output may replace."""
        return [rows.path, *([Path(self.births).expanduser()] if self.births else [])]

    def arguments(self) -> dict[str, object]:
        """Those that go to the survey's methods."""
        found = {k: v for k, v in given(self).items() if k not in _READING}
        return found | {name: whole_range(name, found[name]) for name in ("ages", "parity") if name in found}


@dataclass(frozen=True)
class Data:
    """Tables by group. Without groups, the one key is ()."""

    source: str
    by: list[str]
    tables: "dict[Key, Table]"
    survey: "fecund.Survey | None" = None

    @property
    def notes(self) -> tuple[Note, ...]:
        """The survey's notes, but for those that every table has too."""
        notes = () if self.survey is None else self.survey.notes
        return tuple(note for note in notes if not all(note in table.notes for table in self.tables.values()))

    @property
    def first(self) -> "Table":
        return next(iter(self.tables.values()))


def call_with(function: Callable[..., Found], what: str, *first: object, **options: object) -> Found:
    """Call a function with the user's options, refusing those that it does not take."""
    refuse_unused(
        [name for name in options if name not in inspect.signature(function).parameters], f"with {what}"
    )
    return function(*first, **options)


def reading_options(rows: Selection, file: FileOptions, survey: SurveyReading) -> dict[str, Any]:
    """The arguments of ``read_survey``."""
    strata = split_list(survey.strata)
    columns = {k: split_list([v]) for k, v in split_mapping("columns", survey.columns, "weight=wt").items()}
    labels: dict[str, dict[str, str]] = {}
    for key, label in split_pairs("labels", survey.labels, "sex:1=male"):
        column, _, code = key.rpartition(":")
        if not column:
            raise DataError(f"--labels takes COLUMN:CODE=LABEL, as in --labels sex:1=male, not {key!r}.")
        labels.setdefault(column, {})[code] = label
    missing: dict[str, list[str]] = {}
    for column, codes in split_pairs("missing", survey.missing, "b3=9998,9999"):
        missing.setdefault(column, []).extend(split_list([codes]))
    reading = given(file)
    if survey.births and file.sheet and "," in file.sheet:
        reading["sheet"] = split_list([file.sheet])
    return reading | {
        "births": survey.births,
        "strata": [] if strata == ["none"] else strata or None,
        "columns": {role: [] if names == ["none"] else names for role, names in columns.items()},
        "labels": labels,
        "missing": missing,
        "date_order": survey.date_order,
        "keep": [*rows.groups, *rows.conditions],
        "mothers_only": rows.mothers_only,
    }


def open_survey(rows: Rows, file: FileOptions, survey: SurveyOptions) -> "fecund.Survey":
    options = reading_options(rows, file, survey)
    if survey.measure == "birth_intervals":
        options["keep"] = None
    opened = fecund.read_survey(rows.path, **options)
    return opened.subset(**rows.conditions) if rows.conditions else opened  # type: ignore[arg-type]


def survey_tables(rows: Rows, file: FileOptions, survey: SurveyOptions, **more: object) -> Data:
    from fecund.surveys.survey import MEASURES

    require_choice("measure", survey.measure, MEASURES)
    opened = open_survey(rows, file, survey)
    options = survey.arguments() | rows.covariate_option() | more
    found = call_with(opened.counts, f"--measure {survey.measure}", survey.measure, by=rows.groups, **options)
    return Data(rows.source, rows.groups, found if rows.groups else {(): found}, opened)


def read_data(
    rows: Rows, file: FileOptions, table: TableOptions, survey: SurveyOptions, in_formulas: Sequence[str]
) -> Data:
    """The tables of a survey if a measure is named, and else those of a table file."""
    covariates = rows.covariate_option(in_formulas)
    if survey.measure:
        refuse_unused(given(table), "with --measure, which reads a survey")
        return survey_tables(rows, file, survey, **covariates)
    from fecund.files.tables.read import find_kind

    refuse_unused(given(survey), "without --measure, which reads the file as a survey")
    options: dict[str, Any] = given(file) | given(table) | {"by": rows.groups, "where": rows.conditions}
    options |= {name: split_list(options[name]) for name in ("value", "count", "axes") if name in options}
    options |= covariates
    if rows.mothers_only:
        options["mothers_only"] = True
    if table.total and table.total.replace(",", "").replace(".", "", 1).isdecimal():
        options["total"] = _total(table.total)
    is_survey = _is_survey_file(rows.path)
    kind = "survey" if is_survey else options.pop("kind", None) or find_kind(rows.path, options)
    if kind == "survey":
        raise DataError(f"{rows.file} is a survey file. Say what to tabulate, as in --measure sons.")
    require_choice("kind", kind, ("counts", "families", "sequences"))
    if covariates and kind == "sequences":
        raise DataError("Sequences take no covariates or formulas. Compare groups with --by.")
    found = call_with(
        getattr(fecund, f"read_{kind}"), f"a table of {kind} (see --kind)", rows.path, **options
    )
    if not isinstance(found, dict):
        return Data(rows.source, [], {(): found})
    return Data(rows.source, [*rows.groups, "column"][: len(next(iter(found)))], found)


def _is_survey_file(path: Path) -> bool:
    """Whether the file, or one packed in it, is in a format that only surveys come in."""
    names = [path.name]
    if path.suffix.lower() == ".zip":
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:  # The reader says why.
            names = archive.namelist()
    return any(name.lower().removesuffix(".gz").endswith(_SURVEY_SUFFIXES) for name in names)


def _total(text: str) -> float:
    from fecund.files.cells import readings

    if "." not in readings(text):
        raise DataError(f"--total takes a number such as 5158, or a column, not {text!r}.")
    return readings(text)["."]
