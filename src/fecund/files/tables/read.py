"""The public readers of frequency tables, and which of them a file needs."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from fecund.files.tables import across, roles
from fecund.files.tables.counts import Meaning, build_counts
from fecund.files.tables.covariates import as_cells
from fecund.files.tables.families import build_families, family_columns
from fecund.files.tables.load import Source, load_sheet
from fecund.files.tables.roles import HEADER_NAMES
from fecund.files.tables.selection import LEVEL_CODE, Names, Selection, as_names
from fecund.files.tables.sequences import build_sequences, sequence_columns
from fecund.files.tables.sheet import Sheet
from fecund.support.errors import DataError


def read_counts(
    source: Source,
    *,
    by: Names = None,
    where: Mapping[str, object] | None = None,
    value: Names = None,
    count: Names = None,
    layout: str | None = None,
    total: float | str | None = None,
    add_up: bool = False,
    drop_missing: bool = False,
    unit: str | None = None,
    rounding: str | None = None,
    event: str | None = None,
    censored: str | None = None,
    censoring: str | None = None,
    minimum: int = 0,
    mothers_only: bool = False,
    covariates: Names = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Any:
    """Read counts or durations from a CSV, TSV or Excel file or a DataFrame.

    Returns a ``Counts``, or with ``by`` a dict from tuples of group names (text) to ``Counts``. What was
    decided or set aside is in ``.notes``. Most files need no option, and an ambiguous one is refused
    with the name of the option that settles it.

    Args:
        by: Columns that name the groups.
        where: Rows to keep, as {column: value or values}.
        value: The column of labels such as 3, "3-4" and "7+", or two columns of lower and upper ends.
        count: The column of counts (the row, if labels run across). Several give a group each.
        layout: "long", "across", or "records" for one row per woman.
        total: The number of women behind percentages, or the column that holds it.
        add_up: Add up rows of the same cell instead of refusing them.
        drop_missing: Set aside rows with a missing value instead of refusing them.
        unit: "days", "weeks", "months" or "years" for durations, or "count".
        rounding: Whether a single duration was rounded "down" or to the "nearest" unit, or "calendar" for
            months between two dates that are known to the month.
        event: The column that is 1 for a closed interval and 0 for an open one.
        censored: The column that is 1 for a censored case.
        censoring: Whether a censored count of 3 means "above" 3, or 3 and more ("from").
        minimum: The least value that could enter the sample.
        mothers_only: Women without a birth could not enter the sample.
        covariates: Columns that a model's formulas may use. Text gives categories.
        sheet: A workbook's sheet, by name or by number from 1.
        encoding: As Python names it, such as "cp1252".
        separator: One character, "tab" or "space".
        decimal: "." or ",".

    >>> from fecund import data_path
    >>> path = data_path("nfhs3_sons.csv")
    >>> tables = read_counts(path, by=["state", "group"], where={"factor": "residence"})
    >>> tables["Bihar", "urban"].total
    1502.0
    """
    if isinstance(event, pd.Series) or isinstance(censored, pd.Series):
        raise DataError("event and censored take the name of a column. Add the Series to the DataFrame.")
    wanted = list(dict.fromkeys(as_names(covariates)))
    selection = Selection(
        as_names(by), where or {}, as_names(count), layout, total, add_up, drop_missing, wanted
    )
    meaning = Meaning(as_names(value), unit, rounding, event, censored, censoring, minimum, mothers_only)
    cells = _load_cells(
        source, selection, value, sheet=sheet, encoding=encoding, separator=separator, decimal=decimal
    )
    tables = build_counts(cells, selection, meaning)
    return tables.get((), tables)


def read_families(
    source: Source,
    *,
    by: Names = None,
    where: Mapping[str, object] | None = None,
    value: Names = None,
    count: Names = None,
    layout: str | None = None,
    total: float | str | None = None,
    add_up: bool = False,
    drop_missing: bool = False,
    axes: Names = None,
    mothers_only: bool = False,
    covariates: Names = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Any:
    """Read families by sons and daughters: a long table, a cross-table, or one row per family.

    Returns a ``FamilyTable``, or with ``by`` a dict of them. Options are those of ``read_counts``, and:

    Args:
        value: The columns of sons and of daughters, in that order.
        axes: What a cross-table's rows and columns count: two of "sons", "daughters" and "children".

    >>> from fecund import data_path
    >>> read_families(data_path("families_470.csv")).total
    470.0
    """
    wanted = list(dict.fromkeys(as_names(covariates)))
    selection = Selection(
        as_names(by), where or {}, as_names(count), layout, total, add_up, drop_missing, wanted
    )
    cells = _load_cells(
        source, selection, value, sheet=sheet, encoding=encoding, separator=separator, decimal=decimal
    )
    tables = build_families(cells, selection, as_names(value), as_names(axes), mothers_only)
    return tables.get((), tables)


def read_sequences(
    source: Source,
    *,
    by: Names = None,
    where: Mapping[str, object] | None = None,
    value: Names = None,
    count: Names = None,
    layout: str | None = None,
    total: float | str | None = None,
    add_up: bool = False,
    drop_missing: bool = False,
    open_interval: str | None = None,
    unit: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Any:
    """Read birth sequences such as GGB or ffm, with a row per family or with counts.

    Returns ``BirthSequences``, or with ``by`` a dict of them. Options are those of ``read_counts``, and:

    Args:
        value: The column of sequences, or a column per birth from first to last.
        open_interval: The column of times since the last birth, in ``unit``.

    >>> from fecund import data_path
    >>> read_sequences(data_path("birth_sequences_122.csv")).total
    122.0
    """
    selection = Selection(as_names(by), where or {}, as_names(count), layout, total, add_up, drop_missing)
    cells = _load_cells(
        source, selection, value, sheet=sheet, encoding=encoding, separator=separator, decimal=decimal
    )
    tables = build_sequences(cells, selection, as_names(value), open_interval, unit)
    return tables.get((), tables)


def find_kind(source: Source, options: Mapping[str, Any]) -> str:
    """The reader that the file and the options call for: "counts", "families", "sequences" or "survey"."""
    if "axes" in options:
        return "families"
    if "open_interval" in options:
        return "sequences"
    how = {name: options[name] for name in ("sheet", "encoding", "separator", "decimal") if name in options}
    sheet = load_sheet(source, names=HEADER_NAMES, **how)
    if sheet.find("v005") and "value" not in options:
        return "survey"
    if sheet.find("lower_years"):  # Intervals, which may have sons and daughters as covariates.
        return "counts"
    sheet, is_across = across.orient(sheet, options.get("layout"))
    taken = _not_values(sheet, options)
    if is_across:
        stubs = across.stubs(sheet, across.label_columns(sheet, taken))
        is_cross_table = stubs and stubs[-1] not in taken and roles.holds_values(sheet, stubs[-1])
        return "families" if is_cross_table else "counts"
    sexes = sequence_columns(sheet, taken)
    # One column of single letters is more likely each child's or respondent's sex.
    if len(sexes) > 1 or any(_spells_several_births(text) for name in sexes for text in sheet.text(name)):
        return "sequences"
    kinds = [kind for kind, columns in family_columns(sheet, taken).items() if columns]
    return "families" if len(kinds) > 1 else "counts"


def _load_cells(source: Source, selection: Selection, value: Names, **file_options: Any) -> Sheet:
    """The table's cells, with a note on the unit of any covariate that was a date or a duration."""
    source, unit_notes = as_cells(source, selection.covariates)
    likely_headers = [*HEADER_NAMES, *selection.names, *as_names(value)]
    cells = load_sheet(source, names=likely_headers, **file_options)
    cells.notes.extend(unit_notes)
    return cells


def _not_values(sheet: Sheet, options: Mapping[str, Any]) -> list[str]:
    """The columns that the options rule out as the table's values."""
    value = [sheet.find(name) for name in as_names(options.get("value"))]
    named = [*as_names(options.get("by")), *options.get("where", {}), *as_names(options.get("count"))]
    for name in as_names(options.get("covariates")):
        named += [name, name + LEVEL_CODE]
    with_roles = {sheet.find(name) for name in named}
    return [name for name in sheet.columns if name in with_roles or (value and name not in value)]


def _spells_several_births(text: str) -> bool:
    return len(text) > 1 and text.isalpha() and set(text.upper()) <= set("BGMF")
