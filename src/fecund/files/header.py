"""Finds the row that names a file's columns, among titles, notes and rows of units."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from statistics import median_high

from fecund.files.cells import (
    Cell,
    as_text,
    filled,
    first_filled,
    is_missing,
    is_remark,
    is_value,
    is_value_or_date,
    name_key,
    starts_note,
)

# A header is looked for in this many rows, and twice as many show how wide the data are.
HEAD_ROWS = 100

_UNIT = re.compile(r"[-–—%]*|[(\[]\D*[)\]]|years?|months?|days?|date|cmc|count|number", re.IGNORECASE)

# The rows that could be the header, by position, each with its evidence from strongest to weakest.
_Candidates = dict[int, tuple[int, ...]]


@dataclass(frozen=True)
class Header:
    """Positions among the rows given. Rows before ``start`` are titles, and the data begin at ``stop``."""

    start: int
    stop: int
    # The row that holds the names, and those names. A table may have no header, and then has no names.
    position: int
    names: list[Cell] | None
    # How many cells a row of data usually fills.
    width: int


@dataclass(frozen=True)
class _Row:
    cells: list[Cell]
    # How many cells hold data, and not names.
    values: int
    # Whether it fills enough cells to belong to the table, as titles and notes seldom do.
    is_wide: bool


def find_header(head: Sequence[list[Cell]], *, is_survey: bool, known: Collection[str] = ()) -> Header:
    """The header among a file's first rows that are not empty. ``known`` are names that it may hold.

    A survey always has a header, often above a row of descriptions, and its records may hold only text and
    dates. A frequency table may have no header, or one in two rows, and its titles may be as wide as it is.
    So the same rows are weighed differently in each.

    >>> rows = [["Table 1"], ["Sons", "Women"], ["0", "21"], ["1+", "30"]]
    >>> [find_header(rows, is_survey=kind).names for kind in (True, False)]
    [['Sons', 'Women'], ['Sons', 'Women']]
    """
    rows, width = _measure(head[: 2 * HEAD_ROWS], is_survey)
    top = rows[:HEAD_ROWS]
    candidates = _survey_candidates(top) if is_survey else _table_candidates(top, width, known)
    if not candidates:
        if is_survey:
            return Header(0, 1, 0, rows[0].cells, width)
        start = _first_without_header(top, width)
        return Header(start, start, start, None, width)
    # Of equal candidates the first is taken.
    best = max(candidates, key=candidates.__getitem__)
    if is_survey and _is_explained_below(rows, best):
        return Header(best, best + 2, best, rows[best].cells, width)
    if not is_survey and (stacked := _in_two_rows(rows, best, width)):
        return stacked
    return Header(best, best + 1, best, rows[best].cells, width)


def _measure(head: Sequence[list[Cell]], is_survey: bool) -> tuple[list[_Row], int]:
    """The rows, and how many cells a row of data usually fills."""
    is_data = is_value_or_date if is_survey else is_value
    values = [sum(map(is_data, cells)) for cells in head]
    widths = [filled(cells) for cells in head]
    of_data = [width for width, count in zip(widths, values, strict=True) if count]
    if is_survey:
        # Birth histories differ in length, so no one width need be common.
        usual = median_high(of_data or [max(widths)])
    else:
        times = Counter(of_data or widths)
        usual = max(times, key=lambda width: (times[width], width), default=1)
    least = min(usual, max(2, usual // 2 + 1))
    rows = zip(head, values, widths, strict=True)
    return [_Row(cells, count, width >= least) for cells, count, width in rows], usual


def _survey_candidates(rows: list[_Row]) -> _Candidates:
    """A header's cells are distinct, and more of them are single words than a title's."""
    candidates: _Candidates = {}
    for position, row in enumerate(rows):
        is_note = starts_note(row.cells[0]) and " " in str(row.cells[0])
        if is_note or not row.is_wide:
            continue
        if candidates and row.values:
            break
        if row.values < filled(row.cells) / 2:
            names = {str(cell) for cell in row.cells[1:] if not (is_missing(cell) or is_value_or_date(cell))}
            single_words = sum(" " not in str(cell) for cell in row.cells)
            candidates[position] = (len(names), single_words)
    return candidates


def _table_candidates(rows: list[_Row], width: int, known: Collection[str]) -> _Candidates:
    """A header holds names that are known, or stands just above numbers."""
    known_keys, data_start = set(map(name_key, known)), _data_start(rows, width)
    candidates: _Candidates = {}
    for position, row in enumerate(rows[: data_start + 1]):
        first = first_filled(row.cells)
        matches = len(known_keys.intersection(map(name_key, row.cells)))
        is_above_values = position + 1 < len(rows) and rows[position + 1].values > 0
        is_known = matches > 1 and position < data_start and not is_value(first)
        has_names_only = row.values == 0 and not str(first).startswith("# ")
        is_wide_enough = row.is_wide or (matches > 0 and width < 3)
        if is_known or (has_names_only and is_wide_enough and (matches or is_above_values)):
            candidates[position] = (row.is_wide, matches, is_above_values, position + 1 == data_start)
    return candidates


def _data_start(rows: list[_Row], width: int) -> int:
    """The first row that is plainly a table's data, or the end if none is."""
    return next((i for i, row in enumerate(rows) if row.is_wide and row.values >= min(width, 2)), len(rows))


def _first_without_header(rows: list[_Row], width: int) -> int:
    start = _data_start(rows, width)
    if start < len(rows):
        return start
    return next((i for i, row in enumerate(rows) if row.is_wide and not is_remark(row.cells, width)), 0)


def _is_explained_below(rows: list[_Row], header: int) -> bool:
    """Whether the next row gives the columns' descriptions or units."""
    if header + 2 >= len(rows):
        return False
    names, below, record = rows[header : header + 3]
    has_descriptions = (
        below.values == 0
        and any(" " in str(cell) for cell in below.cells)
        and sum(not is_missing(cell) for cell in below.cells) >= filled(names.cells) > 2
        and record.values > 1
    )
    has_units = len(below.cells) > 1 and all(_UNIT.fullmatch(str(cell)) for cell in below.cells)
    return has_descriptions or has_units


def _in_two_rows(rows: list[_Row], header: int, width: int) -> Header | None:
    """The header together with the row below or above it, if the two make one."""
    for top in (header, header - 1):
        is_above_data = 0 <= top < len(rows) - 2 and rows[top + 2].values > 1
        if is_above_data and (names := _joined(rows[top].cells, rows[top + 1].cells)):
            return Header(top, top + 2, top + 1, names, width)
    return None


def _joined(top: list[Cell], below: list[Cell]) -> list[Cell] | None:
    """One header from two rows, if merged cells in the first span those of the second.

    >>> _joined(["Sons", "Urban", "", "Rural", ""], ["", "N", "%", "N", "%"])
    ['Sons', 'Urban N', 'Urban %', 'Rural N', 'Rural %']
    """
    if "" in top[1:]:  # A typed row may leave out its last empty cells.
        top = [*top, *[""] * (len(below) - len(top))]
    named = [cell for cell in below if cell != ""]
    if len(top) != len(below) or len(named) < 2 or any(map(is_value, below)):
        return None
    has_merged_cells = any(
        top[i] != "" and top[i + 1] == "" and "" not in below[i : i + 2] for i in range(1, len(top) - 1)
    )
    repeats = len(set(named)) < len(named)
    spans = has_merged_cells or (repeats and "" not in top[1:])
    has_gaps = any(upper != "" and lower == "" for upper, lower in zip(top, below, strict=True))
    is_title = re.match(r"table\b", str(top[0]), re.IGNORECASE)
    if is_title or not spans or not (repeats or has_gaps):
        return None
    names: list[Cell] = []
    heading = ""
    for upper, lower in zip(top, below, strict=True):
        if lower == "":
            names.append(as_text(upper))
            heading = ""
        else:
            heading = as_text(upper) or heading
            names.append(f"{heading} {lower}".strip())
    return names
