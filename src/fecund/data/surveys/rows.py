"""Finds a survey's header and records among the rows of a CSV file or a sheet, and reads their numbers."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from fecund.data.errors import DataError
from fecund.data.reading.cells import (
    clean,
    describe_overflow,
    filled,
    first_filled,
    is_note,
    is_remark,
    is_total,
    is_value,
    list_rows,
    plain,
    starts_note,
)
from fecund.data.reading.numbers import (
    Cell,
    as_text,
    choose_mark,
    is_ambiguous,
    is_missing,
    proven_marks,
    readings,
)

# A row's number in the file, and its cells.
Row = tuple[int, list[Any]]

HEAD_ROWS, FOOT_ROWS = 100, 50
# The first columns are enough to tell what a row is.
_COLUMNS_SEEN = 60
_DIGIT, _SPACE = re.compile(r"\d"), re.compile(r"\s")
_UNIT = re.compile(r"[-–—%]*|[(\[]\D*[)\]]|years?|months?|days?|date|cmc|count|number", re.IGNORECASE)


class Rows:
    """The header found in a file's first rows. ``start`` is the number of the row after it."""

    def __init__(
        self, name: str, head: Sequence[Row], separator: str | None, decimal: str | None, notes: list[str]
    ) -> None:
        self._name, self._separator, self._decimal, self._notes = name, separator, decimal, notes
        rows = [(number, cells) for number, raw in head if filled(cells := _start_of(raw))]
        if not rows:
            raise DataError(f"{name} is empty. Check that it is the right file.")
        at, depth = _header_position([cells for _, cells in rows])
        self.header_row, self.start = rows[at][0], rows[at + depth - 1][0] + 1
        self._titles = [number for number, _ in rows[: at + depth] if number != self.header_row]
        self._header = rows[at][1]
        titles = [as_text(clean(cell)) for cell in dict(head)[self.header_row]]
        body = [cells for number, cells in head if number >= self.start and cells]
        # R leaves its row numbers out of the header.
        if (
            separator != ","
            and len(body) > 1
            and all(len(row) == len(titles) + 1 and row[-1] for row in body)
        ):
            titles = ["", *titles] if len({row[0] for row in body}) == len(body) else titles
        self.names = [title or f"column {n}" for n, title in enumerate(titles, 1)]
        self._marks = proven_marks(cell for _, cells in rows[at + depth :] for cell in cells)
        self.restart()

    def restart(self) -> None:
        self._aside, self._blank, self._short = list(self._titles), list[int](), list[int]()

    def records(self, rows: Iterable[Row], *, ends_file: bool) -> Iterator[list[Any]]:
        """The cells of the rows that are records, each as wide as the header."""
        rows, width = [row for row in rows if row[0] >= self.start], len(self.names)
        foot = []
        while ends_file and rows and self._is_footer(cells := _start_of(rows[-1][1]), rows[-1][1]):
            foot += [rows[-1][0]] if filled(cells) else []
            rows.pop()
        for number, raw in rows:
            is_plain = raw and (not isinstance(raw[0], str) or raw[0].lstrip()[:1].isdigit())
            if not is_plain and not self._is_record(number, raw):
                continue
            if len(raw) > width and any(clean(cell) != "" for cell in raw[width:]):
                raise DataError(f"{self._name}, row {number}: {describe_overflow(len(raw), width)}")
            if len(raw) < width and not all(map(_is_unnamed, self.names[len(raw) :])):
                self._short.append(number)
            yield raw if len(raw) == width else [*raw[:width], *[""] * (width - len(raw))]
        self._aside += reversed(foot)

    def _is_record(self, number: int, raw: list[Any]) -> bool:
        # Most rows are known by their first cell.
        first = clean(raw[0]) if raw else ""
        if str(first)[:1].isalnum() and not starts_note(first) and first != self._header[0]:
            return True
        cells = _start_of(raw)
        if not filled(cells):
            if any(clean(cell) != "" for cell in raw[_COLUMNS_SEEN:]) and not any(cells):
                return True
            self._blank += [number] if len(raw) > 1 or len(self.names) == 1 else []
            return False
        if is_note(cells) or cells == self._header:
            self._aside.append(number)
            return False
        return True

    def _is_footer(self, cells: list[Cell], raw: list[Any]) -> bool:
        if not filled(cells):
            return all(clean(cell) == "" for cell in raw[_COLUMNS_SEEN:])
        first = first_filled(cells)
        if is_total(first) or (starts_note(first) and is_remark(cells, len(self.names))):
            return True
        if filled(cells) == 1 < len(self.names) and isinstance(first, str) and not is_value(first):
            return " " in first and re.search(r"[^\W\d]{2}", first) is not None
        return is_remark(cells, len(self.names)) and not any(map(_is_data, cells[1:]))

    def finish(self, cut_at: int | None = None) -> None:
        """Note what a pass over the file met. ``cut_at`` is the last row, if no line end closes it."""
        if self._short == [cut_at]:
            raise DataError(
                f"{self._name} ends in the middle of row {cut_at}. Download it again, or complete the row."
            )
        said = {
            "Titles, notes and totals were set aside": self._aside,
            "Rows of empty cells were set aside": self._blank,
            "Rows shorter than the header were taken to end in empty cells": self._short,
        }
        self._notes += [f"{what}: {list_rows(rows)}." for what, rows in said.items() if rows]
        self.restart()

    def values(self, column: str, cells: Sequence[Any]) -> list[Any]:
        """A column's distinct cells. If it holds numbers, those such as 1.234,5 are read."""
        cells = list(map(_plain_text, cells))
        if "#NULL!" in cells:
            self._notes.append("#NULL!, which SPSS writes to Excel for a missing value, was read as missing.")
        marked = {}
        for cell in cells:
            if isinstance(cell, str) and not cell.isalnum() and _DIGIT.search(cell):
                marked[cell] = " ".join(cell.split())
                if not readings(marked[cell]):
                    return list(cells)
        mark = self._decimal or self._mark(column, list(marked.values()))
        numbers, needs_one_mark = {}, self._decimal or any(map(is_ambiguous, marked.values()))
        for cell, text in marked.items():
            found = readings(text)
            if mark not in found and needs_one_mark:
                raise DataError(
                    f"{self._name}: {cell!r} under {column!r} does not fit the decimal mark {mark!r} of the "
                    "other numbers or of the option decimal. Write all numbers the same way."
                )
            numbers[cell] = found.get(mark, next(iter(found.values())))
        return [numbers.get(cell, cell) if isinstance(cell, str) else cell for cell in cells]

    def _mark(self, column: str, marked: list[str]) -> str:
        # Programs that write tabs do not group digits with points, so 1.234 there is a weight.
        is_plain = self._separator != ";" and not any("," in text for text in marked)
        try:
            mark, note = choose_mark(
                column, marked, lambda: self._marks, None if is_plain else self._separator
            )
        except DataError as error:
            raise DataError(f"{self._name}: {error}") from None
        self._notes += [f"In {column}: {note}"] if note else []
        return mark


def _plain_text(cell: Any) -> Any:
    """Runs of spaces stay, since DHS's identifiers are told apart by them."""
    if not isinstance(cell, str):
        return cell
    # One reader drops the spaces before a cell and the other does not, so they must make no difference.
    cell = cell.strip(" ")
    if cell.isascii() and cell.isprintable() and cell[:1] not in "'=":
        return cell
    return _SPACE.sub(" ", plain(cell))


def _start_of(raw: Sequence[Any]) -> list[Cell]:
    return [clean(cell) for cell in raw[:_COLUMNS_SEEN]]


def _is_unnamed(name: str) -> bool:
    return re.fullmatch(r"column \d+", name) is not None


def _is_data(cell: Cell) -> bool:
    """Whether a cell is a value or a date."""
    text = str(cell)
    is_dated = re.search(r"^\d|\b\d\d?(?:st|nd|rd|th)?,? \d{4}$", text) is not None
    return is_value(cell) or (is_dated and len(re.findall(r"[^\W\d]{3,}", text)) < 2)


def _header_position(rows: list[list[Cell]]) -> tuple[int, int]:
    """Where the header is, and 2 if a row of descriptions or units follows, or else 1."""
    data = [sum(map(_is_data, cells)) for cells in rows]
    widths = sorted(filled(cells) for cells, n in zip(rows, data, strict=True) if n) or [
        max(map(filled, rows))
    ]
    width = widths[len(widths) // 2]
    named: list[int] = []
    for at, cells in enumerate(rows):
        is_wide = filled(cells) >= min(width, max(2, width // 2 + 1))
        is_wide &= not (starts_note(cells[0]) and " " in str(cells[0]))
        if is_wide and named and data[at]:
            break
        if is_wide and data[at] < filled(cells) / 2:
            named.append(at)
    if not named:
        return 0, 1

    def likeness(at: int) -> tuple[int, int, int]:
        """A header's cells are distinct, and more of them are single words than a title's."""
        names = {str(cell) for cell in rows[at][1:] if not is_missing(cell) and not _is_data(cell)}
        return len(names), sum(" " not in str(cell) for cell in rows[at]), -at

    best = max(named, key=likeness)
    below = rows[best + 1 : best + 3]
    is_described = (
        len(below) == 2
        and data[best + 1] == 0
        and any(" " in str(cell) for cell in below[0])
        and sum(not is_missing(cell) for cell in below[0]) >= filled(rows[best]) > 2
        and data[best + 2] > 1
    )
    has_units = len(below) == 2 and len(below[0]) > 1 and all(_UNIT.fullmatch(str(cell)) for cell in below[0])
    return best, 1 + (is_described or has_units)
