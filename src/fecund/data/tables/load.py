"""Finds the table in a file, among its titles, notes and blank rows."""

import os
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from fecund.data import limits
from fecund.data.errors import DataError
from fecund.data.reading.cells import (
    clean,
    describe_overflow,
    filled,
    first_filled,
    is_note,
    is_remark,
    is_value,
    list_rows,
)
from fecund.data.reading.numbers import TEXT_CELLS, Cell, as_text
from fecund.data.reading.options import ReadingOptions
from fecund.data.reading.packing import unpacking
from fecund.data.reading.text import decode, find_separator, rows_of
from fecund.data.reading.workbook import TOO_LARGE, WORKBOOK_SUFFIXES, check_cells, is_workbook, workbook_rows
from fecund.data.tables.printed import joined_header, name_sections, numbers_columns, split_pairs
from fecund.data.tables.sheet import Sheet, name_key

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
) -> Sheet:
    """The table in a file or a DataFrame. ``names`` are column names that help to find the header."""
    options = ReadingOptions(sheet, encoding, separator, decimal)
    if isinstance(source, pd.Series | pd.DataFrame):
        return _from_frame(source, decimal)
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"Give the path of a file or a DataFrame, not a {type(source).__name__}.")
    path, notes = Path(source).expanduser(), list[str]()
    with unpacking(path, _IN_A_ZIP, notes) as inside:
        data = b"".join(block for block, _ in inside.blocks(limits.MAX_TABLE_BYTES, TOO_LARGE))
    numbered: Iterable[tuple[int, Iterable[object]]]
    if is_workbook(data):
        numbered, separator = enumerate(workbook_rows(path.name, data, sheet, notes), 1), TEXT_CELLS
    elif sheet is not None:
        raise DataError(f"{path.name} is not a workbook, so leave out the option sheet.")
    else:
        separator, text = find_separator(decode(path.name, data, options.encoding, notes), separator)
        check_cells(path.name, text.count("\n") + (text.count(separator) if separator.strip(" ") else 0))
        numbered = rows_of(path.name, text, separator)
    rows = [(number, cells) for number, raw in numbered if filled(cells := list(map(clean, raw)))]
    rows = [row for row in rows[:100] if not numbers_columns(row[1])] + rows[100:]
    header, body = _locate(rows, {name_key(name) for name in names}, notes)
    if not body:
        raise DataError(f"{path.name} has no rows of data. Check that it is the right file.")
    columns = _columns(path.name, header, body, separator)
    numbers = [row[0] for row in body]
    above = (cells for number, cells in rows[:100] if number < (header or body[0])[0])
    title = " ".join(as_text(cell) for cells in above for cell in cells)
    found = Sheet(path.name, columns, numbers, header and header[0], notes, separator, decimal, title)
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


def _locate(rows: list[Row], names: Collection[str], notes: list[str]) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows of data."""
    widths = Counter(filled(cells) for _, cells in rows[:200] if any(map(is_value, cells)))
    widths = widths or Counter(filled(cells) for _, cells in rows[:200])
    width = max(widths, key=lambda cells: (widths[cells], cells), default=1)
    start, is_header = _start(rows[:100], width, names)
    start, depth, header = _header(rows, start) if is_header else (start, 0, None)
    body, aside = list[Row](), [number for number, _ in rows[:start]]
    rest, headers = rows[start + depth :], [cells for _, cells in rows[start : start + depth]]
    end = len(rest)
    while end and is_remark(rest[end - 1][1], width):
        end -= 1
    for number, cells in rest[:end]:
        # A lone dash is a missing value, except in the row that gives the header's units.
        is_dashes = set(cells) <= {"", "-"} and (filled(cells) > 1 or (len(cells) > 1 and depth and not body))
        if is_note(cells) or is_dashes or cells in headers:
            aside.append(number)
        else:
            body.append((number, cells))
    aside += [number for number, _ in rest[end:]]
    if aside:
        notes.append(f"Titles and notes were set aside: {list_rows(aside)}.")
    return header, body


def _header(rows: list[Row], start: int) -> tuple[int, int, Row | None]:
    """Where the header starts, how many rows it takes, and its names."""
    for top in (start, start - 1):
        if 0 <= top < len(rows) - 2 and sum(map(is_value, rows[top + 2][1])) > 1:
            names = joined_header(rows[top][1], rows[top + 1][1])
            if names:
                return top, 2, (rows[top + 1][0], names)
    return start, 1, rows[start]


def _start(rows: list[Row], width: int, names: Collection[str]) -> tuple[int, bool]:
    """Where the table starts, and whether that row is a header made of names."""
    values = [sum(map(is_value, cells)) for _, cells in rows]
    wide = [filled(cells) >= min(width, max(2, width // 2 + 1)) for _, cells in rows]
    data = next((i for i in range(len(rows)) if wide[i] and values[i] >= min(width, 2)), len(rows))
    ranked = []
    for i, (_, cells) in enumerate(rows[: data + 1]):
        known = len({name_key(cell) for cell in cells}.intersection(names))
        before_data = i + 1 < len(rows) and values[i + 1] > 0
        is_names = values[i] == 0 and not str(first_filled(cells)).startswith("# ")
        if (known > 1 and i < data and not is_value(first_filled(cells))) or (
            is_names and (wide[i] or (known and width < 3)) and (known or before_data)
        ):
            ranked.append((wide[i], known, before_data, i + 1 == data, -i))
    if ranked:
        return -max(ranked)[-1], True
    first = next((i for i in range(len(rows)) if wide[i] and not is_remark(rows[i][1], width)), 0)
    return (first if data == len(rows) else data), False


def _columns(name: str, header: Row | None, body: list[Row], separator: str | None) -> dict[str, list[Cell]]:
    titles = list(header[1]) if header else []
    width = len(titles or body[0][1])
    numbered = all(len(cells) == width + 1 and cells[0] == str(n) for n, (_, cells) in enumerate(body, 1))
    if header and numbered and separator != ",":  # R leaves its row numbers out of the header.
        titles, width = ["", *titles], width + 1
    for number, cells in body:
        if len(cells) > width and filled(cells[width:]):
            raise DataError(f"{name}, row {number}: {describe_overflow(len(cells), width)}")
    check_cells(name, width * len(body))
    columns = [[cells[i] if i < len(cells) else "" for _, cells in body] for i in range(width)]
    titles = titles or [""] * width
    used = [i for i in range(width) if titles[i] != "" or columns[i].count("") < len(body)]
    return dict(zip(_distinct([titles[i] for i in used]), (columns[i] for i in used), strict=True))
