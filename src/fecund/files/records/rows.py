"""Tells a survey's records from the other rows of a text file or a sheet, and reads their numbers."""

import re
from collections.abc import Iterable, Iterator, Sequence

from fecund.files.cells import (
    Cell,
    RawCell,
    as_text,
    choose_mark,
    clean,
    describe_other_mark,
    describe_overflow,
    filled,
    first_filled,
    is_ambiguous,
    is_note,
    is_remark,
    is_total,
    is_value,
    is_value_or_date,
    list_rows,
    plain,
    proven_marks,
    readings,
    starts_note,
)
from fecund.files.header import find_header
from fecund.support.errors import DataError
from fecund.support.notes import Note

# A row's number in the file, and its cells.
Row = tuple[int, Sequence[RawCell]]

# The first columns are enough to tell what a row is.
_COLUMNS_SEEN = 60
_DIGIT = re.compile(r"\d")
_SPACE = re.compile(r"\s")


class Rows:
    """The header found in a file's first rows. ``start`` is the number of the row after it."""

    def __init__(
        self, name: str, head: Sequence[Row], separator: str | None, decimal: str | None, notes: list[Note]
    ) -> None:
        self._name = name
        self._separator = separator
        self._decimal = decimal
        self._notes = notes
        rows = [(number, _start_of(raw)) for number, raw in head]
        rows = [(number, cells) for number, cells in rows if filled(cells)]
        if not rows:
            raise DataError(f"{name} is empty. Check that it is the right file.")
        header = find_header([cells for _, cells in rows], is_survey=True)
        self.header_row, self._header = rows[header.position]
        self.start = rows[header.stop - 1][0] + 1
        self._titles = [number for number, _ in rows[: header.stop] if number != self.header_row]
        titles = [as_text(clean(cell)) for cell in dict(head)[self.header_row]]
        body = [cells for number, cells in head if number >= self.start and cells]
        if separator != "," and _has_row_names(body, len(titles)):
            titles = ["", *titles]
        self.names = [title or f"column {n}" for n, title in enumerate(titles, 1)]
        self._marks = proven_marks(cell for _, cells in rows[header.stop :] for cell in cells)
        self.restart()

    def restart(self) -> None:
        """Forget the rows that an earlier pass over the file set aside."""
        self._aside = list(self._titles)
        self._blank: list[int] = []
        self._short: list[int] = []

    def records(self, rows: Iterable[Row], *, ends_file: bool) -> Iterator[Sequence[RawCell]]:
        """The cells of the rows that are records, each as wide as the header."""
        rows = [row for row in rows if row[0] >= self.start]
        width = len(self.names)
        foot = []
        while ends_file and rows and self._is_footer(rows[-1][1]):
            number, raw = rows.pop()
            if filled(_start_of(raw)):
                foot.append(number)
        for number, raw in rows:
            is_plain = raw and (not isinstance(raw[0], str) or raw[0].lstrip()[:1].isdigit())
            if not is_plain and not self._is_record(number, raw):
                continue
            if len(raw) > width and any(clean(cell) != "" for cell in raw[width:]):
                raise DataError(f"{self._name}, row {number}: " + describe_overflow(len(raw), width))
            if len(raw) < width and not all(map(_is_unnamed, self.names[len(raw) :])):
                self._short.append(number)
            yield raw if len(raw) == width else [*raw[:width], *[""] * (width - len(raw))]
        self._aside += reversed(foot)

    def _is_record(self, number: int, raw: Sequence[RawCell]) -> bool:
        # Most rows are known by their first cell.
        first = clean(raw[0]) if raw else ""
        if str(first)[:1].isalnum() and not starts_note(first) and first != self._header[0]:
            return True
        cells = _start_of(raw)
        if not filled(cells):
            if any(clean(cell) != "" for cell in raw[_COLUMNS_SEEN:]) and not any(cells):
                return True
            if len(raw) > 1 or len(self.names) == 1:
                self._blank.append(number)
            return False
        if is_note(cells) or cells == self._header:
            self._aside.append(number)
            return False
        return True

    def _is_footer(self, raw: Sequence[RawCell]) -> bool:
        cells = _start_of(raw)
        if not filled(cells):
            return all(clean(cell) == "" for cell in raw[_COLUMNS_SEEN:])
        first = first_filled(cells)
        if is_total(first) or (starts_note(first) and is_remark(cells, len(self.names))):
            return True
        if filled(cells) == 1 < len(self.names) and isinstance(first, str) and not is_value(first):
            return " " in first and re.search(r"[^\W\d]{2}", first) is not None
        return is_remark(cells, len(self.names)) and not any(map(is_value_or_date, cells[1:]))

    def finish(self, cut_at: int | None = None) -> None:
        """Note what a pass over the file met. ``cut_at`` is the last row, if no line end closes it."""
        if self._short == [cut_at]:
            raise DataError(
                f"{self._name} ends in the middle of row {cut_at}. Download it again, or complete the row."
            )
        if self._aside:
            text = f"Titles, notes and totals were set aside: {list_rows(self._aside)}."
            self._notes.append(Note("rows_set_aside", text))
        if self._blank:
            text = f"Rows of empty cells were set aside: {list_rows(self._blank)}."
            self._notes.append(Note("empty_rows", text))
        if self._short:
            text = f"Rows shorter than the header were taken to end in empty cells: {list_rows(self._short)}."
            self._notes.append(Note("short_rows", text))
        self.restart()

    def values(self, column: str, cells: Sequence[RawCell]) -> list[RawCell]:
        """A column's distinct cells. If it holds numbers, those such as 1.234,5 are read."""
        cells = list(map(_plain_text, cells))
        if "#NULL!" in cells:
            self._notes.append(
                Note(
                    "spss_null",
                    "#NULL!, which SPSS writes to Excel for a missing value, was read as missing.",
                )
            )
        marked = {}
        for cell in cells:
            if isinstance(cell, str) and not cell.isalnum() and _DIGIT.search(cell):
                marked[cell] = " ".join(cell.split())
                if not readings(marked[cell]):
                    return list(cells)
        mark = self._decimal or self._mark(column, list(marked.values()))
        numbers: dict[str, float] = {}
        needs_one_mark = self._decimal or any(map(is_ambiguous, marked.values()))
        for cell, text in marked.items():
            found = readings(text)
            if mark not in found and needs_one_mark:
                raise DataError(f"{self._name}: " + describe_other_mark(cell, column, mark))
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
            raise DataError(f"{self._name}: " + error.message) from None
        if note:
            self._notes.append(note.about(f"In {column}"))
        return mark


def _has_row_names(body: list[Sequence[RawCell]], width: int) -> bool:
    """Whether each row starts with a name that the header has no cell for, as R writes them."""
    is_one_wider = all(len(row) == width + 1 and row[-1] for row in body)
    return len(body) > 1 and is_one_wider and len({row[0] for row in body}) == len(body)


def _plain_text(cell: RawCell) -> RawCell:
    """Runs of spaces stay, since DHS's identifiers are told apart by them."""
    if not isinstance(cell, str):
        return cell
    # One reader drops the spaces before a cell and the other does not, so they must make no difference.
    cell = cell.strip(" ")
    if cell.isascii() and cell.isprintable() and cell[:1] not in "'=":
        return cell
    return _SPACE.sub(" ", plain(cell))


def _start_of(raw: Sequence[RawCell]) -> list[Cell]:
    return [clean(cell) for cell in raw[:_COLUMNS_SEEN]]


def _is_unnamed(name: str) -> bool:
    return re.fullmatch(r"column \d+", name) is not None
