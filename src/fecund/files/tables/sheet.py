"""The cells of a table under their column names, with errors that name the row."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from fecund.files.cells import (
    Cell,
    as_text,
    choose_mark,
    describe_error,
    describe_other_mark,
    is_ambiguous,
    is_error,
    is_missing,
    list_rows,
    name_key,
    proven_marks,
    readings,
)
from fecund.files.text import encoding_hint
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, suggest
from fecund.support.notes import Note
from fecund.tables.labels import refuse_date

T = TypeVar("T")


@dataclass(frozen=True)
class Sheet:
    """Columns of cells. ``rows`` holds each row's number in the file; ``notes`` is added to while reading."""

    source: str
    columns: dict[str, list[Cell]]
    rows: list[int]
    header_row: int | None
    notes: list[Note]
    separator: str | None = None
    decimal: str | None = None
    title: str = ""

    def error(self, position: int, cause: str) -> DataError:
        return DataError(f"{self.source}, row {self.rows[position]}: " + cause)

    def name_rows(self, positions: Iterable[int]) -> str:
        """The rows at these positions, as the file numbers them."""
        return list_rows([self.rows[position] for position in positions])

    def note(self, note: Note) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def find(self, name: object) -> str | None:
        """The column with this name, whatever its case and spaces."""
        if name in self.columns:
            return str(name)
        key = name_key(name).replace("_", "")
        found = [column for column in self.columns if name_key(column).replace("_", "") == key]
        if len(found) > 1 or (found and f"{found[0]} (2)" in self.columns):
            raise DataError(f"{self.source} has more than one column named {name!r}. Rename one.")
        return found[0] if found else None

    def require(self, name: object) -> str:
        found = self.find(name)
        if found is None:
            choices = suggest(name, self.columns) + encoding_hint(self.notes)
            raise DataError(f"{self.source} has no column {name!r}. " + choices)
        if f"{found} (2)" in self.columns:
            raise DataError(f"{self.source} has more than one column named {name!r}. Rename one.")
        return found

    def take(self, positions: Iterable[int]) -> Self:
        positions = list(positions)
        columns = {name: [cells[i] for i in positions] for name, cells in self.columns.items()}
        return replace(self, columns=columns, rows=[self.rows[i] for i in positions])

    def without(self, positions: Iterable[int]) -> Self:
        dropped = set(positions)
        return self.take(i for i in range(len(self.rows)) if i not in dropped) if dropped else self

    def text(self, column: str) -> list[str]:
        return [as_text(cell) for cell in self.columns[column]]

    def refuse_errors(self, columns: Iterable[str]) -> None:
        """Refuse a spreadsheet's error in these columns. In those that are not read it does no harm."""
        for column in columns:
            for cell in filter(is_error, dict.fromkeys(self.columns[column])):
                raise self.error(self.columns[column].index(cell), describe_error(cell, column))

    def parse(self, column: str, parser: Callable[[str], T]) -> list[T]:
        """Apply a parser once to each distinct cell, and add the row to its errors."""
        self.refuse_errors([column])
        cells, parsed = self.columns[column], {}
        for cell in dict.fromkeys(cells):
            try:
                parsed[cell] = parser(as_text(cell))
            except DataError as error:
                raise self.error(cells.index(cell), error.message) from None
        return [parsed[cell] for cell in cells]

    def numbers(self, column: str, *, counts: bool = False, blank: float | None = None) -> Floats:
        """A column as numbers. Counts are finite and not negative. ``blank`` stands for an empty cell."""
        self.refuse_errors([column])
        cells = self.columns[column]
        mark = self.decimal or self._decimal_mark(column, counts)
        values = {}
        for cell in dict.fromkeys(cells):
            value = readings(cell).get(mark)
            if value is None and blank is not None and is_missing(cell):
                value = blank
            elif value is None:
                raise self.error(cells.index(cell), _why_not_a_number(str(cell), column, mark))
            elif counts and not 0 <= value < np.inf:
                fault = "negative" if value < 0 else "infinite"
                cause = f"the count {as_text(cell)} under {column!r} is {fault}. Counts must be 0 or more."
                raise self.error(cells.index(cell), cause)
            values[cell] = value
        return np.array([values[cell] for cell in cells], dtype=float)

    def _decimal_mark(self, column: str, counts: bool) -> str:
        cells = self.columns[column]

        def elsewhere() -> set[str]:
            return proven_marks(cell for cells in self.columns.values() for cell in cells[:1000])

        try:
            mark, note = choose_mark(column, list(dict.fromkeys(cells)), elsewhere, self.separator, counts)
        except DataError as error:
            raise self.error(next(i for i, c in enumerate(cells) if is_ambiguous(c)), error.message) from None
        if note:
            self.note(note)
        return mark


def _why_not_a_number(text: str, column: str, mark: str) -> str:
    if is_missing(text):
        return f"the value under {column!r} is missing. Fill it in, with 0 for none, or delete the row."
    if readings(text):
        return describe_other_mark(text, column, mark)
    if re.fullmatch(r"\([\d., ]+\)|[\d., ]+-", text):
        return f"{text!r} under {column!r} may or may not be negative. Write a plain number, any minus first."
    try:
        refuse_date(text)
    except DataError as error:
        return error.message
    return f"{text[:60]!r} under {column!r} is not a number. Correct it or delete the row."
