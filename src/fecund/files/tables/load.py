"""Finds the table in a file or a DataFrame, among its titles, notes and blank rows."""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from fecund.files.cells import (
    TEXT_CELLS,
    Cell,
    as_text,
    clean,
    describe_overflow,
    filled,
    is_note,
    is_remark,
    list_rows,
)
from fecund.files.header import HEAD_ROWS, Header, find_header
from fecund.files.packing import unpacking
from fecund.files.tables.printed import name_sections, numbers_columns, split_pairs
from fecund.files.tables.sheet import Sheet
from fecund.files.text import ReadingOptions, decode, find_separator, rows_of
from fecund.files.workbook import (
    TOO_LARGE,
    WORKBOOK_SUFFIXES,
    check_cells,
    is_workbook,
    not_a_workbook,
    workbook_rows,
)
from fecund.support import limits
from fecund.support.errors import DataError
from fecund.support.notes import Note

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Row = tuple[int, list[Cell]]

_IN_A_ZIP = [[".csv", ".tsv", ".tab"], WORKBOOK_SUFFIXES, [".txt"]]


def load_sheet(
    source: Source,
    *,
    names: Iterable[str] = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    all_text: bool = False,
) -> Sheet:
    """The table in a file or a DataFrame. ``names`` are column names that help to find the header.

    A table that is ``all_text``, such as one of place names, may end with rows that look like prose.
    """
    options = ReadingOptions(sheet, encoding, separator, decimal)
    if isinstance(source, pd.Series | pd.DataFrame):
        return _from_frame(source, decimal)
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"Give the path of a file or a DataFrame, not a {type(source).__name__}.")
    path = Path(source).expanduser()
    notes: list[Note] = []
    rows, separator = _rows_of_file(path, options, notes)
    header = find_header([cells for _, cells in rows], is_survey=False, known=list(names))
    body = _body(rows, header, notes, all_text)
    if not body:
        raise DataError(f"{path.name} has no rows of data. Check that it is the right file.")
    columns = _columns(path.name, header.names, body, separator)
    header_row = None if header.names is None else rows[header.position][0]
    above = (cells for number, cells in rows[:HEAD_ROWS] if number < (header_row or body[0][0]))
    title = " ".join(as_text(cell) for cells in above for cell in cells)
    numbers = [number for number, _ in body]
    found = Sheet(path.name, columns, numbers, header_row, notes, separator, decimal, title)
    return split_pairs(name_sections(found))


def with_header(sheet: Sheet) -> Sheet:
    """The sheet with its first row as the header, if it has none."""
    if sheet.header_row is not None:
        return sheet
    names = _distinct([cells[0] for cells in sheet.columns.values()])
    columns = {name: cells[1:] for name, cells in zip(names, sheet.columns.values(), strict=True)}
    if len(sheet.rows) == 1:
        raise DataError(f"{sheet.source} has one row only. It needs a header and rows of data.")
    return replace(sheet, columns=columns, rows=sheet.rows[1:], header_row=sheet.rows[0])


def with_index_as_columns(frame: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """An index that only numbers the rows is no column."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("column 1" if frame.name is None else frame.name)
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    return frame


def _from_frame(given: pd.DataFrame | pd.Series, decimal: str | None) -> Sheet:
    frame = with_index_as_columns(given)
    check_cells("The DataFrame", frame.size)
    if frame.empty:
        raise DataError("The DataFrame is empty. Check the selection that made it.")
    names = _distinct([clean(name) for name in frame.columns])
    try:
        columns = {name: [clean(cell) for cell in frame.iloc[:, i].tolist()] for i, name in enumerate(names)}
    except TypeError:
        raise DataError(
            "The DataFrame has cells that hold lists. Give one number or label per cell."
        ) from None
    return Sheet("The DataFrame", columns, list(range(1, len(frame) + 1)), 0, [], None, decimal)


def _distinct(header: list[Cell]) -> list[str]:
    names, seen = [], Counter[str]()
    for position, cell in enumerate(header, 1):
        name = as_text(cell) or f"column {position}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _rows_of_file(path: Path, options: ReadingOptions, notes: list[Note]) -> tuple[list[Row], str]:
    """The rows that hold something, and the separator of their cells."""
    with unpacking(path, _IN_A_ZIP, notes) as inside:
        data = b"".join(block for block, _ in inside.blocks(limits.MAX_TABLE_BYTES, TOO_LARGE))
    numbered: Iterable[tuple[int, Iterable[object]]]
    if is_workbook(data):
        numbered = enumerate(workbook_rows(path.name, data, options.sheet, notes), 1)
        separator = TEXT_CELLS
    elif options.sheet is not None:
        raise not_a_workbook(path.name)
    else:
        text = decode(path.name, data, options.encoding, notes)
        separator, text = find_separator(text, options.separator)
        # Spaces also pad cells, so their number says little.
        separators = text.count(separator) if separator.strip(" ") else 0
        check_cells(path.name, text.count("\n") + separators)
        numbered = rows_of(path.name, text, separator)
    cleaned = ((number, list(map(clean, raw))) for number, raw in numbered)
    rows = [(number, cells) for number, cells in cleaned if filled(cells)]
    head = [(number, cells) for number, cells in rows[:HEAD_ROWS] if not numbers_columns(cells)]
    return head + rows[HEAD_ROWS:], separator


def _body(rows: list[Row], header: Header, notes: list[Note], all_text: bool) -> list[Row]:
    """The rows of data. The others are noted."""
    end = len(rows)
    while end > header.stop and is_remark(last := rows[end - 1][1], header.width):
        # In a table of names, a row such as "North Garo Hills, East Garo Hills" is no prose.
        if all_text and filled(last) > 1:
            break
        end -= 1
    header_cells = [cells for _, cells in rows[header.start : header.stop]]
    aside = [number for number, _ in rows[: header.start]]
    body: list[Row] = []
    for number, cells in rows[header.stop : end]:
        # A lone dash is a missing value, except in the row that gives the header's units.
        may_be_units = len(cells) > 1 and header.names is not None and not body
        is_dashes = set(cells) <= {"", "-"} and (filled(cells) > 1 or may_be_units)
        if is_note(cells) or is_dashes or cells in header_cells:
            aside.append(number)
        else:
            body.append((number, cells))
    aside += [number for number, _ in rows[end:]]
    if aside:
        notes.append(Note("rows_set_aside", f"Titles and notes were set aside: {list_rows(aside)}."))
    return body


def _columns(
    name: str, header: list[Cell] | None, body: list[Row], separator: str | None
) -> dict[str, list[Cell]]:
    titles = header or []
    width = len(titles or body[0][1])
    numbered = all(len(cells) == width + 1 and cells[0] == str(n) for n, (_, cells) in enumerate(body, 1))
    if header and numbered and separator != ",":  # R leaves its row numbers out of the header.
        titles = ["", *titles]
        width += 1
    for number, cells in body:
        if len(cells) > width and filled(cells[width:]):
            raise DataError(f"{name}, row {number}: " + describe_overflow(len(cells), width))
    check_cells(name, width * len(body))
    columns = [[cells[i] if i < len(cells) else "" for _, cells in body] for i in range(width)]
    titles = titles or [""] * width
    used = [i for i in range(width) if titles[i] != "" or columns[i].count("") < len(body)]
    return dict(zip(_distinct([titles[i] for i in used]), (columns[i] for i in used), strict=True))
