"""Builds Counts of numbers or of durations from a sheet: long, across, or one row per woman."""

from dataclasses import astuple, dataclass, replace
from itertools import pairwise

import numpy as np

from fecund.files.cells import is_number
from fecund.files.tables import across, roles
from fecund.files.tables.durations import (
    PER_YEAR,
    ask_for_unit,
    from_bounds,
    from_labels,
    in_unit,
    stated_unit,
)
from fecund.files.tables.groups import Group, GroupedRows, Key, group_rows
from fecund.files.tables.selection import Selection, with_count
from fecund.files.tables.sheet import Sheet
from fecund.support.arrays import Bools, Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_BIRTHS, MAX_COUNT_LABEL, whole_number
from fecund.support.messages import option, option_changes_that, option_name
from fecund.support.notes import Note
from fecund.tables.counts import CALENDAR_LOST, Counts, Spans
from fecund.tables.labels import count_label, parse_count_label
from fecund.tables.table import about_of, table_of, with_notes

_FLAGS = dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), True)
_FLAGS |= dict.fromkeys(("0", "0.0", "false", "f", "no", "n"), False)


@dataclass(frozen=True)
class Meaning:
    """The options that say what the values are."""

    value: list[str]
    unit: str | None
    rounding: str | None
    event: str | None
    censored: str | None
    censoring: str | None
    minimum: int
    mothers_only: bool

    def __post_init__(self) -> None:
        require_choice("unit", self.unit or "count", ("count", *PER_YEAR))
        require_choice("rounding", self.rounding or "down", ("down", "nearest", "calendar"))
        require_choice("censoring", self.censoring or "above", ("above", "from"))
        whole_number("minimum", self.minimum, 0, MAX_COUNT_LABEL)
        if len(self.value) > 2:
            raise DataError(
                "The option " + option_name("value") + " takes one column, or two for lower and upper ends."
            )
        if self.event and self.censored:
            raise DataError(
                "The options "
                + option_name("event")
                + " and "
                + option_name("censored")
                + " say the same in opposite ways. Give one."
            )


@dataclass(frozen=True)
class _ExtraColumns:
    """Those that say how each row was observed, where the sheet has them."""

    event: str | None
    censored: str | None
    entry: str | None
    mothers_only: str | None
    calendar_months: str | None

    @property
    def names(self) -> list[str]:
        return [name for name in astuple(self) if name]


@dataclass(frozen=True)
class _Cells:
    """The cell of each row. A count's upper end is inside the cell, and a duration's is not."""

    lower: Floats
    upper: Floats
    entry: Floats
    censored: Bools
    continuous: bool

    @property
    def stop(self) -> Floats:
        return self.upper if self.continuous else self.upper + 1


def build_counts(sheet: Sheet, selection: Selection, meaning: Meaning) -> dict[Key, Counts]:
    """A table for each group, under the empty key if there are no groups."""
    layout = selection.layout
    if not layout and len(meaning.value) == 2:
        layout = "long"
    sheet, is_across = across.orient(sheet, layout)
    has_options = meaning.value or selection.names or selection.layout or meaning.unit in PER_YEAR
    if not is_across and not has_options:
        sheet = _name_tabulation(sheet)
    selection = selection.resolved(sheet)
    extra = _extra_columns(sheet, selection, meaning)
    count: str | None
    if is_across:
        sheet, selection, values, count = across.stack_counts(sheet, selection, extra.names, meaning.value)
    else:
        values = _value_columns(sheet, selection, meaning, extra.names)
        taken = [*selection.taken(sheet), *extra.names, *_label_column(sheet, values)]
        sheet, selection, count = with_count(sheet, selection, values, taken)
    unit = _unit(sheet, values, meaning)
    also_used = [*values[1:], *extra.names, *_label_column(sheet, values)]
    rows = group_rows(sheet, selection, values[:1], count, also_used)
    cells = _cells(rows, values, unit, meaning, extra)
    _check_cells(rows, cells, values, selection)
    is_mothers = flags(rows.sheet, extra.mothers_only)
    is_calendar = flags(rows.sheet, extra.calendar_months) | (meaning.rounding == "calendar")
    is_unmarked = cells.continuous and len(values) == 2 and not (extra.calendar_months or meaning.rounding)
    if is_unmarked and _are_months_by_halves(cells):
        rows.sheet.note(_unmarked_months())

    def build(group: Group) -> Counts:
        at = np.array(group.positions)
        # A printed table may keep an empty row for a value that could not occur.
        kept = (group.count > 0) | (cells.upper[at] >= cells.entry[at])
        at, counts = at[kept], group.count[kept]
        lower, upper, entry = cells.lower[at], cells.upper[at], cells.entry[at]
        covariates = rows.covariates_at(at)
        if cells.continuous:
            start = np.where(upper > entry, np.maximum(lower, entry), lower)
            in_months = bool(is_calendar[at].all())
            durations = Counts.from_intervals(
                start, upper, counts, entry=entry, calendar_months=in_months, covariates=covariates
            )
            return with_notes(durations, CALENDAR_LOST) if is_calendar[at].any() != in_months else durations
        mothers_only = meaning.mothers_only or is_mothers[at].any()
        about = replace(roles.measure_titled(rows.sheet, values[0]), mothers_only=bool(mothers_only))
        table = table_of(Spans(np.column_stack([lower, upper, entry]), counts, about, covariates=covariates))
        return with_notes(table, *_gaps(table)) if count else table

    return rows.tables(build)


def _without_covariates(sheet: Sheet, selection: Selection) -> Sheet:
    """A covariate may have a name, such as "open", that would otherwise give it a role."""
    covariates = [sheet.require(name) for name in selection.covariates]
    return replace(sheet, columns={n: cells for n, cells in sheet.columns.items() if n not in covariates})


def _extra_columns(sheet: Sheet, selection: Selection, meaning: Meaning) -> _ExtraColumns:
    rest = _without_covariates(sheet, selection)
    event = censored = None
    if meaning.event:
        event = sheet.require(meaning.event)
    elif meaning.censored:
        censored = sheet.require(meaning.censored)
    else:
        event = roles.named(rest, "event", "closed")
        if event is None:
            censored = roles.named(rest, "censored", "open")
    entry = roles.named(rest, "entry", "entry_years", "entry_months", "minimum")
    return _ExtraColumns(event, censored, entry, sheet.find("mothers_only"), _calendar_column(rest))


def _calendar_column(sheet: Sheet) -> str | None:
    """The mark that fecund writes beside the ends of cells. Alone, such a column holds the durations."""
    return sheet.find("calendar_months") if _bound_columns(sheet) else None


def _are_months_by_halves(cells: _Cells) -> bool:
    """Whether every closed cell is d − ½ to d + ½ months, as in a survey's table that has lost its mark."""
    closed = np.isfinite(cells.upper)
    lower, upper = 12 * cells.lower[closed], 12 * cells.upper[closed]
    months = upper.round(2) - 0.5
    return bool(
        closed.any() and not (months % 1).any() and np.allclose(lower, np.maximum(months - 0.5, 0), 0, 0.01)
    )


def _unmarked_months() -> Note:
    return Note(
        "perhaps_calendar_months",
        "Each closed cell is d − ½ to d + ½ months, and was read as a wait known to lie there. If these are "
        "differences of calendar months, as in a table that an earlier fecund wrote from a survey, that "
        "biases a fit to a large sample: give " + option("rounding", "calendar") + ".",
    )


def _value_columns(sheet: Sheet, selection: Selection, meaning: Meaning, extra: list[str]) -> list[str]:
    """One column of labels, or two of lower and upper ends."""
    if meaning.value:
        return [sheet.require(name) for name in meaning.value]
    bounds = _bound_columns(_without_covariates(sheet, selection))
    return bounds or [roles.choose_value(sheet, [*selection.taken(sheet), *extra])]


def _label_column(sheet: Sheet, values: list[str]) -> list[str]:
    """The labels that ``Counts.to_frame`` writes beside the lower and upper ends, if they are there."""
    return ["cell"] if len(values) == 2 and "cell" in sheet.columns else []


def _cells(rows: GroupedRows, values: list[str], unit: str, meaning: Meaning, extra: _ExtraColumns) -> _Cells:
    sheet = rows.sheet
    censored = ~flags(sheet, extra.event) if extra.event else flags(sheet, extra.censored)
    continuous = unit != "count"
    if not continuous:
        lower, upper = _count_cells(rows, values, censored, meaning.censoring)
    elif meaning.minimum or meaning.mothers_only:
        options = option_name("minimum") + " and " + option_name("mothers_only")
        raise DataError("The options " + options + " are for counts. For durations, add a column 'entry'.")
    elif len(values) == 2:
        lower, upper = from_bounds(sheet, values, unit, censored)
    else:
        lower, upper = from_labels(sheet, values[0], unit, meaning.rounding, censored)
    if continuous and censored.any():
        column = extra.event or extra.censored
        sheet.note(Note("open_intervals", f"Intervals marked so under {column!r} were read as still open."))
    entry = np.maximum(_entry(sheet, extra.entry, unit), meaning.minimum)
    return _Cells(lower, upper, entry, censored, continuous)


def _check_cells(rows: GroupedRows, cells: _Cells, values: list[str], selection: Selection) -> None:
    """Refuse cells that repeat or overlap. Counts that are to be added up are merged in place instead."""
    labels = rows.sheet.text(values[0])
    has_labels = len(values) == 1
    # A second column that names no woman may hold counts that could not be read.
    fewest = 2 if rows.unused and not any(map(roles.is_identifier, rows.unused)) else 3
    are_guessed_records = rows.count is None and selection.layout is None
    if are_guessed_records and has_labels and len(labels) > fewest:
        _refuse_bare_labels(rows.sheet, cells.lower, cells.stop)
    rows.refuse_repeats(list(zip(cells.lower, cells.upper, cells.entry, cells.censored, strict=True)), labels)
    if selection.add_up and not cells.continuous:
        for group in rows.groups:
            _merge_overlaps(group, cells.lower, cells.upper, ~cells.censored)
    may_overlap = cells.continuous and rows.may_repeat
    if has_labels and not may_overlap:
        _refuse_overlap(rows, labels, cells.lower, cells.stop, ~cells.censored, cells.entry)


def _name_tabulation(sheet: Sheet) -> Sheet:
    """R and pandas leave the labels of a tabulation unnamed, like row numbers, and name its counts "sons"."""
    if len(sheet.columns) != 2 or not 3 <= len(sheet.rows) <= MAX_BIRTHS:
        return sheet
    (index, labels), (name, cells) = sheet.columns.items()
    is_duration = roles.words(name) & (roles.DURATION_WORDS | roles.UNIT_WORDS)
    if is_duration or not roles.words(name) & roles.VALUE_WORDS or roles.is_count_name(name):
        return sheet
    # The values of women repeat, and the counts of a table seldom do.
    if index not in ("column 1", "index", "Unnamed: 0") or len(set(cells)) < 0.7 * len(cells):
        return sheet
    if all(map(is_number, cells)) and sheet.numbers(name).max() > MAX_BIRTHS:
        sheet.note(
            Note(
                "value_column_assumed",
                f"The first column was read as the values, and {name!r} as their counts.",
            )
        )
        return replace(sheet, columns={name: labels, "count": cells})
    raise DataError(
        f"{sheet.source}: {name!r} may hold each woman's value, or the counts of the values "
        "in the first column. Set the option "
        + option_name("layout")
        + " to 'records', or the option "
        + option_name("count")
        + f" to {name!r}."
    )


def _bound_columns(sheet: Sheet) -> list[str]:
    for pair in (("lower", "upper"), ("from", "to")):
        found = [[n for n in sheet.columns if roles.words(n) - roles.UNIT_WORDS == {end}] for end in pair]
        if all(len(names) == 1 for names in found):
            return [names[0] for names in found]
    return []


def _unit(sheet: Sheet, values: list[str], meaning: Meaning) -> str:
    unit = stated_unit(sheet, values, meaning.unit)
    if unit is None and _label_column(sheet, values):
        return "years" if any(cell.startswith("[") for cell in sheet.text("cell")) else "count"
    if unit is None and (values[1:] or roles.words(values[0]) & roles.DURATION_WORDS or meaning.rounding):
        raise ask_for_unit(sheet, values[0])
    return unit or "count"


def _entry(sheet: Sheet, column: str | None, unit: str) -> Floats:
    if column is None:
        return np.zeros(len(sheet.rows))
    sheet.note(
        Note("entry_column", f"{column!r} was read as the value below which a case could not have been seen.")
    )
    own_unit = unit if unit == "count" else stated_unit(sheet, [column], None) or unit
    return in_unit(sheet, column, blank=0) / PER_YEAR.get(own_unit, 1)


def _count_label(text: str) -> tuple[float, float]:
    try:
        return parse_count_label(text)
    except DataError as error:
        if text[:1].isdigit() and "." in text:
            hint = " If it is a duration, set the option " + option_name("unit") + "."
            raise DataError(error.message + hint) from None
        raise


def _count_cells(
    rows: GroupedRows, values: list[str], censored: Bools, censoring: str | None
) -> tuple[Floats, Floats]:
    sheet = rows.sheet
    lower, upper = np.array(sheet.parse(values[0], _count_label)).T
    texts = sheet.text(values[0])
    if {"None", "0"} <= set(texts):
        cause = "beside 0, 'None' may mean a missing value. Write 0, or leave the cell empty."
        raise sheet.error(texts.index("None"), cause)
    if values[1:]:
        upper = np.array(sheet.parse(values[1], lambda t: np.inf if t in ("", "inf") else _count_label(t)[1]))
    exact = censored & (lower == upper)
    censored_ranges = censored & ~exact & np.isfinite(upper)
    if censored_ranges.any():
        position = int(censored_ranges.argmax())
        raise sheet.error(position, "a range cannot be censored. Write the least value possible, as in 7+.")
    if exact.any():
        first, value = int(exact.argmax()), lower[exact].min()
        if censoring is None and value > upper[~censored].max(initial=-1) and np.ptp(lower[exact]) == 0:
            raise sheet.error(
                first,
                (
                    f"the censored value {value:g} is ambiguous. Set the option "
                    + option_name("censoring")
                    + f" to 'above' if it means more than {value:g}, or to 'from' if it means {value:g} or "
                    "more."
                ),
            )
        read_as = "that value or more" if censoring == "from" else "more than that value"
        sheet.note(
            Note(
                "censoring_assumed",
                f"A censored value was read as {read_as}. " + option_changes_that("censoring"),
            )
        )
        if censoring != "from":
            lower = np.where(exact, lower + 1, lower)
    return lower, np.where(censored, np.inf, upper)


def _merge_overlaps(group: Group, lower: Floats, upper: Floats, among: Bools) -> None:
    """Widen the cells of tables that are added up but were grouped differently, as at 7+ and 8+."""
    at = np.array(sorted((i for i in group.positions if among[i]), key=lambda i: lower[i]), dtype=int)
    starts = np.flatnonzero(lower[at][1:] > np.maximum.accumulate(upper[at])[:-1]) + 1
    for shared in np.split(at, starts):
        if len(set(zip(lower[shared], upper[shared], strict=True))) > 1:
            ends = lower[shared].min(), upper[shared].max()
            lower[shared], upper[shared] = ends
            group.notes.append(
                Note("cells_merged", f"Cells that overlap were merged into {count_label(*ends)}.")
            )


def _refuse_overlap(
    rows: GroupedRows, labels: list[str], lower: Floats, stop: Floats, among: Bools, entry: Floats
) -> None:
    for group in rows.groups:
        cells = {(entry[i], lower[i], stop[i]): i for i in reversed(group.positions) if among[i]}
        for before, after in pairwise(sorted(cells)):
            if before[0] == after[0] and after[1] < before[2] - 1e-9:
                first, second = sorted((cells[before], cells[after]))
                raise rows.sheet.error(
                    second,
                    f"the cell {labels[second]} overlaps {labels[first]} in row {rows.sheet.rows[first]}. "
                    "Give each value one cell, and mark censored cases in a column 'censored'.",
                )


def _refuse_bare_labels(sheet: Sheet, lower: Floats, stop: Floats) -> None:
    if np.allclose(lower[1:], stop[:-1]):
        raise DataError(
            f"{sheet.source} lists each value once and in order, like a table without its counts. "
            "Add them, name their column with the option "
            + option_name("count")
            + ", or set the option "
            + option_name("layout")
            + " to 'records' if each row is one woman."
        )


def _gaps(table: Counts) -> list[Note]:
    """A row left out is taken as 0, which is wrong if those women could not enter the sample."""
    counts_people = about_of(table).measure in ("sons", "daughters", "children")
    least_possible = max(table.entry[0], 1 if table.mothers_only else 0)
    if counts_people and table.lower[0] > least_possible:
        return [
            Note(
                "no_low_cells",
                f"There is no cell below {table.lower[0]:g}, which was taken to mean that no woman "
                "had fewer. If such women could not enter the sample, set the option "
                + option_name("minimum")
                + ".",
            )
        ]
    gap = table.lower[1:] > np.maximum.accumulate(table.upper)[:-1] + 1
    if gap.any():
        absent = table.upper[gap.argmax()] + 1
        return [Note("absent_cell", f"There is no cell for {absent:g}, so it counts as 0.")]
    return []


def flags(sheet: Sheet, column: str | None) -> Bools:
    """A column of yes and no. Without one, every row says no."""
    return np.array(sheet.parse(column, _flag) if column else [False] * len(sheet.rows))


def _flag(text: str) -> bool:
    if text.casefold() not in _FLAGS:
        raise DataError(f"{text!r} is neither yes nor no. Write 1 or 0.")
    return _FLAGS[text.casefold()]
