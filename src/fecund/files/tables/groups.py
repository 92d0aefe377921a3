"""Splits the rows of a frequency table into groups, and settles how many women each row stands for."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fecund.files.cells import Cell, is_number, name_key
from fecund.files.tables import roles
from fecund.files.tables.covariates import merged_columns, read_covariates
from fecund.files.tables.printed import name_subtotals
from fecund.files.tables.selection import Selection, fill_down, select_rows, unknown_rows
from fecund.files.tables.sheet import Sheet
from fecund.files.tables.totals import check_totals, decimal_places, note_totals, total_rows
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.messages import option_changes_that, option_name
from fecund.support.notes import Note
from fecund.tables.covariates import missing_notes
from fecund.tables.table import AnyTable, about_of, with_notes

Key = tuple[str, ...]

_SIZE = re.compile(r"n|base|sample size|(?:total )?(?:number|no\.?)(?: of \w+)?", re.IGNORECASE)
_STATISTIC = re.compile(
    r"(?:mean|median|average|variance|s\.?d|std|standard dev\w+|chi\W?squared?|χ2|d\.?f|"
    r"degrees of freedom|p\W?value)\b.*|χ².*",
    re.IGNORECASE,
)
_THOUSANDS = re.compile(r"(?<![\d,.])000s?\b|thousands|lakhs|millions", re.IGNORECASE)


@dataclass
class Group:
    """Positions in the sheet, and the count at each."""

    key: Key
    positions: list[int]
    count: Floats
    notes: list[Note] = field(default_factory=list)


@dataclass(frozen=True)
class GroupedRows:
    """The rows that hold data, by group. ``count`` is None where each row is one woman."""

    sheet: Sheet
    groups: list[Group]
    count: str | None
    may_repeat: bool
    unused: list[str]
    # The columns of the covariates, and their values in each row.
    covariate_columns: Sequence[str] = ()
    covariates: pd.DataFrame | None = None

    def covariates_at(self, positions: np.ndarray) -> pd.DataFrame | None:
        """Those of some rows, with only the levels that they have."""
        if self.covariates is None:
            return None
        rows = self.covariates.take(positions)
        levels = rows.select_dtypes("category")
        return rows.assign(**{name: levels[name].cat.remove_unused_categories() for name in levels})

    def refuse_repeats(self, cells: Sequence[object], labels: Sequence[str]) -> None:
        if self.may_repeat:
            return
        cells = list(zip(cells, *map(self.sheet.text, self.covariate_columns), strict=True))
        for group in self.groups:
            seen: dict[object, int] = {}
            for i in group.positions:
                first = seen.setdefault(cells[i], i)
                if first != i:
                    raise self.sheet.error(i, self._repeat_message(labels[i], first, i))

    def _repeat_message(self, label: str, first: int, again: int) -> str:
        columns = self.sheet.columns
        grouping = [
            n for n in self.unused if len(set(columns[n])) > 1 and not roles.is_percent(self.sheet, n)
        ]
        grouping = [n for n in grouping if len(set(columns[n])) < len(self.sheet.rows)]
        if grouping:
            remedy = "Set the option " + option_name("by")
            remedy += f" to the columns that tell tables apart ({roles.quoted(grouping)}), "
            remedy += "pick one table with the option " + option_name("where")
        else:
            by = option_name("by")
            remedy = "Correct the label, give each table its name in a column for the option " + by
        remedy += ", or set the option " + option_name("add_up") + " if the rows count different women."
        return f"the cell {label} is also in row {self.sheet.rows[first]}. " + remedy

    def tables(self, build: Callable[[Group], AnyTable]) -> dict[Key, AnyTable]:
        tables = {}
        for group in self.groups:
            try:
                table = build(group)
            except DataError as error:
                where = f", group {' / '.join(group.key)}" if group.key else ""
                raise DataError(f"{self.sheet.source}{where}: " + error.message) from None
            rows = self.covariates_at(np.array(group.positions)[group.count > 0])
            lacking = [] if rows is None or about_of(table).continuous else missing_notes(rows)
            tables[group.key] = with_notes(table, *self.sheet.notes, *group.notes, *lacking)
        return tables


def group_rows(
    sheet: Sheet,
    selection: Selection,
    values: Sequence[str],
    count: str | None,
    also_used: Sequence[str] = (),
    blank_is_value: bool = False,
) -> GroupedRows:
    """Select rows, check and set aside those that are not data, and turn percentages into counts."""
    used = {*values, *also_used, *selection.taken(sheet), *selection.by, count}
    unused = [name for name in sheet.columns if name not in used and not roles.is_index(sheet, name)]
    covariates = [sheet.require(name) for name in selection.covariates]
    if count is not None and selection.layout != "records":
        sheet = fill_down(sheet, [*selection.by, *selection.where, *merged_columns(sheet, covariates)])
        sheet = name_subtotals(sheet, values[0], [*selection.by, *selection.where])
    sheet = select_rows(sheet, selection.where)
    if unused:
        sheet.note(Note("unused_columns", f"Columns not used: {roles.quoted(unused)}."))
    percent = count is not None and roles.is_percent(sheet, count)
    sheet, sizes = _without_summaries(sheet, selection, values[0], count, percent)
    sheet.refuse_errors(name for name in sheet.columns if name in used)
    may_repeat = count is None or selection.add_up or selection.layout == "records"
    if count is None:
        _note_records(sheet)
        keys = list(values)
        weights = np.ones(len(sheet.rows))
        totals = total_rows(
            sheet, [name for name in sheet.columns if name in values or roles.is_identifier(name)]
        )
    else:
        text = [n for n in unused if roles.is_key_name(n) or not any(map(is_number, sheet.columns[n]))]
        keys = [
            *values,
            *selection.by,
            *(name for name in selection.where if name not in selection.by),
            *text,
            *covariates,
        ]
        sheet = _name_last_total(sheet, values, count)
        totals = total_rows(sheet, keys)
        weights = _counts(sheet, count, totals)
        if selection.layout == "records":
            sheet.note(
                Note(
                    "weights_as_counts",
                    f"{count!r} was read as numbers of women. For survey weights, read the file as a survey.",
                )
            )
    unknown = unknown_rows(sheet, selection, [] if blank_is_value else values, totals)
    groups = _groups(sheet, selection.by, weights, {*totals, *unknown})
    result = GroupedRows(sheet, groups, count, may_repeat, unused, covariates)
    if not may_repeat:
        cells = list(zip(*(sheet.text(name) for name in (*values, *also_used)), strict=True))
        result.refuse_repeats(cells, [", ".join(cell[: len(values)]) for cell in cells])
    checks_totals = count is not None and not percent and selection.total is None
    if count is not None:
        if checks_totals:
            check_totals(sheet, keys, count, weights, totals)
        lost = {group.key: group.count for group in _groups(sheet, selection.by, weights, set(), unknown)}
        for group in groups:
            _scale(result, group, selection, percent, sizes.get(group.key), lost.get(group.key, np.zeros(0)))
    elif selection.total is not None:
        raise DataError(
            f"{sheet.source} has one row per woman, so leave out the option " + option_name("total") + "."
        )
    note_totals(sheet, totals, checked=checks_totals)
    if selection.add_up and count is not None:
        sheet.note(Note.routine("rows_added_up", "Rows of the same cell were added up."))
    result = _compacted(result)
    return replace(result, covariates=read_covariates(result.sheet, selection.covariates))


def _compacted(result: GroupedRows) -> GroupedRows:
    """Drop the rows that are in no group, so that callers can parse whole columns."""
    kept = sorted(i for group in result.groups for i in group.positions)
    if not kept:
        raise DataError(f"{result.sheet.source} has no rows of data left. Check the file and the options.")
    if len(kept) == len(result.sheet.rows):
        return result
    new = {old: position for position, old in enumerate(kept)}
    groups = [replace(group, positions=[new[i] for i in group.positions]) for group in result.groups]
    return replace(result, sheet=result.sheet.take(kept), groups=groups)


def _rows_where(sheet: Sheet, column: str, test: Callable[[str], object]) -> list[int]:
    found: set[Cell] = {cell for cell in set(sheet.columns[column]) if isinstance(cell, str) and test(cell)}
    return [i for i, cell in enumerate(sheet.columns[column]) if cell in found] if found else []


def _without_summaries(
    sheet: Sheet, selection: Selection, value: str, count: str | None, percent: bool
) -> tuple[Sheet, dict[Key, float]]:
    """Set aside rows such as Mean. "Number of women" is the base of percentages, and else a Total."""
    statistics = _rows_where(sheet, value, _STATISTIC.fullmatch)
    if statistics:
        sheet.note(
            Note(
                "summaries_set_aside",
                f"Summary figures were set aside: {sheet.name_rows(statistics)}.",
            )
        )
        sheet = sheet.without(statistics)
    sizes = _rows_where(sheet, value, _SIZE.fullmatch)
    if percent and count and sizes:
        base = sheet.take(sizes)
        keys = [tuple(base.text(name)[i] for name in selection.by) for i in range(len(sizes))]
        return sheet.without(sizes), dict(zip(keys, base.numbers(count, counts=True), strict=True))
    called_all = _rows_where(sheet, value, lambda text: text.casefold() == "all")
    return _as_totals(sheet, value, [*sizes, *called_all]), {}


def _as_totals(sheet: Sheet, column: str, positions: Sequence[int]) -> Sheet:
    cells = list(sheet.columns[column])
    for i in positions:
        cells[i] = "Total"
    return replace(sheet, columns={**sheet.columns, column: cells})


def _name_last_total(sheet: Sheet, values: Sequence[str], count: str) -> Sheet:
    """A last row with no label that equals the sum above it is a Total."""
    if len(sheet.rows) > 2 and all(sheet.columns[name][-1] == "" for name in values):
        counts = sheet.numbers(count, counts=True, blank=0)
        if counts[-1] > 0 and np.isclose(counts[:-1].sum(), counts[-1], rtol=1e-9):
            return _as_totals(sheet, values[0], [len(counts) - 1])
    return sheet


def _counts(sheet: Sheet, count: str, totals: Sequence[int]) -> Floats:
    counts = sheet.numbers(count, counts=True, blank=np.nan)
    dashes = _rows_where(sheet, count, lambda text: text in ("-", "–", "—"))
    dashes = sorted(set(dashes) - set(totals))
    if dashes and totals and np.isfinite(counts[list(totals)]).all():  # The Totals will confirm it.
        counts[dashes] = 0
        sheet.note(Note("dash_as_zero", f"A dash was read as 0: {sheet.name_rows(dashes)}."))
    if _THOUSANDS.search(count):
        sheet.note(
            Note.warning(
                "counts_in_thousands",
                f"{count!r} was NOT multiplied out. Standard errors and tests take each unit as one "
                "woman surveyed, so give the sample's own counts.",
            )
        )
    empty = sorted(set(np.flatnonzero(np.isnan(counts)).tolist()) - set(totals))
    if empty:
        raise sheet.error(
            empty[0], f"the count under {count.strip()!r} is missing. Fill it in, with 0 for none."
        )
    return counts


def _note_records(sheet: Sheet) -> None:
    sheet.note(
        Note(
            "rows_as_cases",
            f"Each of the {len(sheet.rows):,} rows was read as one case. " + option_changes_that("count"),
        )
    )
    if weight := next(filter(roles.is_weight_name, sheet.columns), None):
        sheet.note(
            Note.warning(
                "weights_not_applied",
                f"The weights in {weight!r} were NOT applied. To apply them, read the file as a survey.",
            )
        )
    blank = sheet.rows[-1] - sheet.rows[0] + 1 - len(sheet.rows) if sheet.rows else 0
    if blank and len(sheet.columns) == 1:
        sheet.note(
            Note(
                "empty_rows", f"Empty rows among them, which may be missing values, were left out: {blank:,}."
            )
        )


def _groups(
    sheet: Sheet, by: Sequence[str], weights: Floats, aside: set[int], among: Sequence[int] | None = None
) -> list[Group]:
    keys = list(zip(*(sheet.text(name) for name in by), strict=True)) or [()] * len(sheet.rows)
    positions = defaultdict(list)
    for i in range(len(keys)) if among is None else among:
        if i not in aside:
            positions[keys[i]].append(i)
    if len({tuple(map(name_key, key)) for key in positions}) < len(positions):
        sheet.note(
            Note(
                "similar_group_names", "Some groups differ only in case or punctuation. They were kept apart."
            )
        )
    return [Group(key, rows, weights[rows]) for key, rows in positions.items()]


def _scale(
    result: GroupedRows, group: Group, selection: Selection, percent: bool, size: float | None, lost: Floats
) -> None:
    """Turn a group's percentages or shares into counts, and refuse those that come without a total."""
    sheet = result.sheet
    first = group.positions[0]
    name = str(result.count).strip()
    parts = np.concatenate([group.count, lost])
    places = decimal_places(parts)
    slack = 0.5 * 10.0**-places * len(parts) + 1e-6
    whole = next((w for w in (100, 1) if abs(parts.sum() - w) <= min(slack, w / 20)), None)
    if isinstance(selection.total, str):
        sizes = set(sheet.take(group.positions).numbers(selection.total, counts=True, blank=0)) - {0}
        if len(sizes) != 1:
            raise sheet.error(first, f"{selection.total!r} must give one number of women for each table.")
        size = sizes.pop()
    elif selection.total is not None:
        if len(result.groups) > 1:
            raise DataError(
                "Each group has its own number of women, so set the option "
                + option_name("total")
                + " to their column."
            )
        size = selection.total
    if size is None:
        # Weighted counts may add up to 100 by chance, so a column that calls itself "count" is believed.
        look_like_shares = places > 0 and (whole == 1 or (whole == 100 and result.count != "count"))
        if percent or look_like_shares:
            raise sheet.error(
                first,
                (
                    f"the numbers under {name!r} {'are' if percent else 'look like'} percentages or "
                    f"shares (they add up to {parts.sum():.6g}), and a fit needs counts. Set the option "
                    + option_name("total")
                    + " to the number of women, or to the column that holds it."
                ),
            )
    elif whole:
        group.count = (group.count * size / parts.sum()).round(10)
        group.notes.append(
            Note(
                "percentages_as_counts",
                f"Percentages or shares were turned into counts with a total of {size:,.10g}.",
            )
        )
    elif percent or abs(parts.sum() - size) > 1e-9 * size:
        raise sheet.error(
            first,
            f"the numbers under {name!r} add up to {parts.sum():,.10g}, not to 100, 1"
            f"{'' if percent else ' or the total'}. Correct the cell that is wrong or missing.",
        )
