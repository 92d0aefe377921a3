"""Builds Counts of numbers or of durations from a sheet: long, across, or one row per woman."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fecund.files.cells import is_number
from fecund.files.tables import across, roles
from fecund.files.tables.groups import Group, Key, Tally, decimal_places, tally
from fecund.files.tables.roles import words
from fecund.files.tables.selection import Selection, with_count
from fecund.files.tables.sheet import Sheet
from fecund.support.arrays import Bools, Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_BIRTHS, MAX_COUNT_LABEL, MAX_DURATION_YEARS, whole_number
from fecund.support.messages import option_changes_that, option_name
from fecund.support.notes import Note
from fecund.tables.counts import DAY, Counts, Spans
from fecund.tables.labels import Label, count_label, parse_count_label, refuse_date, split_label
from fecund.tables.table import about_of, table_of, with_notes

# -- Turns labels and numbers of months or years into intervals [lower, upper) in years.

PER_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12.0, "years": 1.0}


def stated_unit(sheet: Sheet, columns: Sequence[str], option: str | None) -> str | None:
    """The unit that the option, the names of the columns or the labels give."""
    stated = {unit for name in columns for unit in PER_YEAR if {unit, unit[:-1]} & words(name)}
    labels = (split_label(cell) for cell in set(sheet.columns[columns[0]]) if not is_number(cell))
    in_labels = {label.unit for label in labels if label and label.unit}
    if option == "count":
        return option
    if option and (stated or in_labels) and option not in stated | in_labels:
        found = " and ".join(sorted(stated | in_labels))
        raise DataError(
            f"{sheet.source} is in {found}, but the option " + option_name("unit") + f" says {option}."
        )
    for units in (stated, in_labels):
        if option is None and len(units) == 1:
            return units.pop()
    if option is None and len(stated) > 1:
        raise ask_for_unit(sheet, columns[0])
    return option or ("mixed" if in_labels else None)


def ask_for_unit(sheet: Sheet, column: str) -> DataError:
    return DataError(
        f"{sheet.source}: {column.strip()!r} seems to hold durations, but has no unit. Set "
        "the option "
        + option_name("unit")
        + " to 'months' or 'years', or to 'count' for whole numbers such as births or cycles."
    )


def _label(text: str) -> Label:
    refuse_date(text)
    label = split_label(text)
    if label is None:
        raise DataError(
            f"{text!r} is not a duration. Write a number of 0 or more, a range such as 24-35, or 60+."
        )
    if label.last < label.first:
        raise DataError(f"The range {text!r} runs backwards. Put its lower end first.")
    return label


def from_labels(
    sheet: Sheet, column: str, unit: str, rounding: str | None, censored: Bools
) -> tuple[Floats, Floats]:
    """Intervals from one column of numbers or of labels such as 24-35 and 60+."""
    if all(map(is_number, set(sheet.columns[column]))):
        labels = [Label("exactly", number, number, None) for number in in_unit(sheet, column).tolist()]
    else:
        labels = sheet.parse(column, _label)
    if unit == "mixed" and not all(label.unit for label in labels):
        raise ask_for_unit(sheet, column)
    form = np.array([label.form for label in labels])
    first, last = np.array([label[1:3] for label in labels]).T
    per_year = np.array([PER_YEAR[label.unit or unit] for label in labels])
    step = 10.0 ** -decimal_places(np.concatenate([first, last]))
    single, ends_inside = form == "exactly", np.isin(form, ["range", "at most"])
    starts = (first / per_year)[np.isin(form, ["range", "at least"]) & ((first < last) | (form != "range"))]
    # In 12-23, 24-35 the upper end is the last completed unit. In 1-2, 2-3 it is the next cell's start.
    touching = np.isin(last / per_year, starts) & ends_inside
    next_up = np.isin(((last + step) / per_year).round(9), (first / per_year).round(9)) & (form == "range")
    extra = 0.0 if touching.sum() > (next_up & ~touching).sum() else step
    lower = np.where(np.isin(form, ["at most", "below"]), 0.0, first)
    lower = lower + ((form == "above") & np.isin(first, last[ends_inside | single])) * extra
    upper = np.where(np.isin(form, ["at least", "above"]), np.inf, last + ends_inside * extra)
    if (form == "range").any():
        i = int((form == "range").argmax())
        sheet.note(
            Note(
                "duration_ranges",
                f"Ranges such as {sheet.text(column)[i]} were read as {lower[i]:g} to under {upper[i]:g}.",
            )
        )
    if (single & ~censored).any():
        completed = not single.all() or (step == 1 and unit == "years")
        below = 0.0 if (rounding or ("down" if completed else "nearest")) == "down" else 0.5
        width = np.maximum(step, DAY * per_year)
        lower = np.where(single & ~censored, np.maximum(first - below * width, 0), lower)
        upper = np.where(single, first + (1 - below) * width, upper)
        i = int((single & ~censored).argmax())
        sheet.note(
            Note(
                "duration_rounding",
                f"Durations such as {first[i]:g} {labels[i].unit or unit} were read as {lower[i]:.6g} "
                f"to under {upper[i]:.6g}. The option "
                + option_name("rounding")
                + " ('down' or 'nearest') changes that.",
            )
        )
    return _checked(sheet, lower / per_year, np.where(censored, np.inf, upper / per_year))


def from_bounds(sheet: Sheet, columns: Sequence[str], unit: str, censored: Bools) -> tuple[Floats, Floats]:
    """Intervals from a column of lower ends and one of upper ends, where an empty upper end is open."""
    lower, upper = in_unit(sheet, columns[0]), in_unit(sheet, columns[1], blank=np.inf)
    ends = np.unique(np.column_stack([lower, upper]), axis=0)
    is_ours = columns[0] == "lower_years" or "cell" in sheet.columns
    if not is_ours and len(ends) > 1 and (ends[1:, 0] - ends[:-1, 1] == 1).all() and not (lower % 1).any():
        sheet.note(
            Note(
                "completed_units",
                "Each upper end is one below the next lower end, so it was read as the last completed unit.",
            )
        )
        upper = upper + 1
    return _checked(sheet, lower / PER_YEAR[unit], np.where(censored, np.inf, upper / PER_YEAR[unit]))


def in_unit(sheet: Sheet, column: str, blank: float | None = None) -> Floats:
    """A column of durations as written."""
    values = sheet.numbers(column, blank=blank)
    if (values < 0).any():
        i = int((values < 0).argmax())
        raise sheet.error(
            i, f"the duration {values[i]:g} under {column!r} is negative. Correct it or delete the row."
        )
    if blank is None and np.isinf(values).any():
        raise sheet.error(
            int(np.isinf(values).argmax()), f"the duration under {column!r} is infinite. Correct it."
        )
    return values


def _checked(sheet: Sheet, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    too_long = np.where(np.isinf(upper), lower, upper) > MAX_DURATION_YEARS
    faults = {
        "the interval ends before it starts. Put the lower end first.": upper < lower,
        (
            f"the duration is above the limit of {MAX_DURATION_YEARS} years. Check the option "
            + option_name("unit")
            + "."
        ): too_long,
    }
    for fault, found in faults.items():
        if found.any():
            raise sheet.error(int(found.argmax()), fault)
    return lower, upper


# -- Builds Counts from a sheet: long, across, or one row per woman.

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
        require_choice("rounding", self.rounding or "down", ("down", "nearest"))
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


def flags(sheet: Sheet, column: str | None) -> Bools:
    """A column of yes and no. Without one, every row says no."""
    return np.array(sheet.parse(column, _flag) if column else [False] * len(sheet.rows))


def _flag(text: str) -> bool:
    if text.casefold() not in _FLAGS:
        raise DataError(f"{text!r} is neither yes nor no. Write 1 or 0.")
    return _FLAGS[text.casefold()]


def build_counts(sheet: Sheet, selection: Selection, meaning: Meaning) -> dict[Key, Counts]:
    sheet, is_across = across.find_header(sheet, selection.layout or ("long" if meaning.value[1:] else None))
    if not (is_across or meaning.value or selection.names or selection.layout or meaning.unit in PER_YEAR):
        sheet = _name_tabulation(sheet)
    selection = selection.resolved(sheet)
    event = sheet.require(meaning.event) if meaning.event else None
    flag = event or (sheet.require(meaning.censored) if meaning.censored else None)
    given = [sheet.require(name) for name in selection.covariates]
    rest = replace(sheet, columns={name: cells for name, cells in sheet.columns.items() if name not in given})
    if flag is None:
        event = roles.named(rest, "event", "closed")
        flag = event or roles.named(rest, "censored", "open")
    entry = roles.named(rest, "entry", "entry_years", "entry_months", "minimum")
    mothers = sheet.find("mothers_only")
    extras = [name for name in (flag, entry, mothers) if name]
    count: str | None
    if is_across:
        sheet, selection, values, count = across.stack_counts(sheet, selection, extras, meaning.value)
    else:
        values = [sheet.require(name) for name in meaning.value] or _bound_columns(rest)
        taken = [*selection.taken(sheet), *extras]
        values = values or [roles.choose_value(sheet, taken)]
        taken += ["cell"] if values[1:] and "cell" in sheet.columns else []
        sheet, selection, count = with_count(sheet, selection, values, taken)
    unit = _unit(sheet, values, meaning)
    shown = ["cell"] if values[1:] and "cell" in sheet.columns else []
    rows = tally(sheet, selection, values[:1], count, [*values[1:], *extras, *shown])
    sheet = rows.sheet
    censored = ~flags(sheet, event) if event else flags(sheet, flag)
    if unit == "count":
        lower, upper = _count_cells(rows, values, censored, meaning.censoring)
    elif meaning.minimum or meaning.mothers_only:
        raise DataError(
            "The options "
            + option_name("minimum")
            + " and "
            + option_name("mothers_only")
            + " are for counts. For durations, add a column 'entry'."
        )
    elif values[1:]:
        lower, upper = from_bounds(sheet, values, unit, censored)
    else:
        lower, upper = from_labels(sheet, values[0], unit, meaning.rounding, censored)
    if unit != "count" and censored.any():
        sheet.note(Note("open_intervals", f"Intervals marked so under {flag!r} were read as still open."))
    seen_from = np.maximum(_entry(sheet, entry, unit), meaning.minimum)
    labels = sheet.text(values[0])
    # A second column that names no woman may hold counts that could not be read.
    fewest = 2 if rows.unused and not any(map(roles.is_identifier, rows.unused)) else 3
    if count is None and selection.layout is None and len(values) == 1 and len(labels) > fewest:
        _refuse_bare_labels(sheet, lower, upper + (unit == "count"))
    rows.refuse_repeats(list(zip(lower, upper, seen_from, censored, strict=True)), labels)
    if selection.add_up and unit == "count":
        for group in rows.groups:
            _merge_overlaps(group, lower, upper, ~censored)
    if len(values) == 1 and (unit == "count" or not rows.may_repeat):
        _refuse_overlap(rows, labels, lower, upper + (unit == "count"), ~censored, seen_from)
    is_mothers = flags(sheet, mothers)

    def build(group: Group) -> Counts:
        at = np.array(group.positions)
        # A printed table may keep an empty row for a value that could not occur.
        kept = (group.count > 0) | (upper[at] >= seen_from[at])
        at, counts = at[kept], group.count[kept]
        covariates = rows.covariates_at(at)
        if unit != "count":
            start = np.where(upper[at] > seen_from[at], np.maximum(lower[at], seen_from[at]), lower[at])
            return Counts.from_intervals(start, upper[at], counts, entry=seen_from[at], covariates=covariates)
        mothers_only = meaning.mothers_only or is_mothers[at].any()
        about = replace(roles.measure_titled(sheet, values[0]), mothers_only=bool(mothers_only))
        table = table_of(
            Spans(np.column_stack([lower, upper, seen_from])[at], counts, about, covariates=covariates)
        )
        return with_notes(table, *_gaps(table)) if count else table

    return rows.tables(build)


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
    if unit is None and values[1:] and "cell" in sheet.columns:  # As Counts.to_frame writes it.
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
        hint = (
            (" If it is a duration, set the option " + option_name("unit") + ".")
            if text[:1].isdigit() and "." in text
            else ""
        )
        raise DataError(error.message + hint) from None


def _count_cells(
    rows: Tally, values: list[str], censored: Bools, censoring: str | None
) -> tuple[Floats, Floats]:
    sheet = rows.sheet
    lower, upper = np.array(sheet.parse(values[0], _count_label)).T
    if {"None", "0"} <= set(texts := sheet.text(values[0])):
        cause = "beside 0, 'None' may mean a missing value. Write 0, or leave the cell empty."
        raise sheet.error(texts.index("None"), cause)
    if values[1:]:
        upper = np.array(sheet.parse(values[1], lambda t: np.inf if t in ("", "inf") else _count_label(t)[1]))
    exact = censored & (lower == upper)
    if (censored & ~exact & np.isfinite(upper)).any():
        position = int((censored & ~exact & np.isfinite(upper)).argmax())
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
    return lower + exact * (censoring != "from"), np.where(censored, np.inf, upper)


def _merge_overlaps(group: Group, lower: Floats, upper: Floats, among: Bools) -> None:
    """Widen the cells of tables that are added up but were grouped differently, as at 7+ and 8+."""
    at = np.array(sorted((i for i in group.positions if among[i]), key=lambda i: lower[i]), dtype=int)
    starts = np.flatnonzero(lower[at][1:] > np.maximum.accumulate(upper[at])[:-1]) + 1
    for shared in np.split(at, starts):
        if len(set(zip(lower[shared], upper[shared], strict=True))) > 1:
            lower[shared], upper[shared] = ends = lower[shared].min(), upper[shared].max()
            group.notes.append(
                Note("cells_merged", f"Cells that overlap were merged into {count_label(*ends)}.")
            )


def _refuse_overlap(
    rows: Tally, labels: list[str], lower: Floats, stop: Floats, among: Bools, entry: Floats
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
    if counts_people and table.lower[0] > max(table.entry[0], table.mothers_only):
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
    return (
        [Note("absent_cell", f"There is no cell for {table.upper[gap.argmax()] + 1:g}, so it counts as 0.")]
        if gap.any()
        else []
    )
