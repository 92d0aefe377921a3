"""Finds the table in a file, among its titles and notes, and undoes the ways in which it is set for print."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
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
    first_filled,
    is_missing,
    is_note,
    is_number,
    is_remark,
    is_total,
    is_value,
    list_rows,
    readings,
)
from fecund.files.tables.sheet import Sheet, name_key
from fecund.files.text import ReadingOptions, decode, find_separator, rows_of, unpacking
from fecund.files.workbook import TOO_LARGE, WORKBOOK_SUFFIXES, check_cells, is_workbook, workbook_rows
from fecund.support import limits
from fecund.support.errors import DataError
from fecund.support.messages import option_name
from fecund.support.notes import Note

# -- Undoes the ways in which tables are set for print: stacked headers, section headings, "400 (44.4)".

SECTION = "group"

_PAIR = re.compile(r"([^()]+?) ?\(([^()]+)\)")
_PERCENT_MARK = re.compile(r",? ?\(?(?:%|per ?cent(?:age)?)\)?", re.IGNORECASE)


def numbers_columns(cells: Sequence[Cell]) -> bool:
    """Whether a row is the (1), (2), (3) that official tables print under their header."""
    return "(2)" in cells[1:3] and all(c == f"({n})" for n, c in enumerate(filter(None, cells), 1))


def joined_header(top: list[Cell], below: list[Cell]) -> list[Cell] | None:
    """One header from two rows, if merged cells in the first span those of the second.

    >>> joined_header(["Sons", "Urban", "", "Rural", ""], ["", "N", "%", "N", "%"])
    ['Sons', 'Urban N', 'Urban %', 'Rural N', 'Rural %']
    """
    if "" in top[1:]:  # A typed row may leave out its last empty cells.
        top = [*top, *[""] * (len(below) - len(top))]
    named = [cell for cell in below if cell != ""]
    if len(top) != len(below) or len(named) < 2 or any(map(is_value, below)):
        return None
    spans = any(
        top[i] != "" and top[i + 1] == "" and "" not in below[i : i + 2] for i in range(1, len(top) - 1)
    )
    repeats = len(set(named)) < len(named)
    spans |= repeats and "" not in top[1:]
    is_incomplete = repeats or any(t != "" == b for t, b in zip(top, below, strict=True))
    if not spans or not is_incomplete or re.match(r"table\b", str(top[0]), re.IGNORECASE):
        return None
    names: list[Cell] = []
    heading = ""
    for upper, lower in zip(top, below, strict=True):
        heading = as_text(upper) or (heading if lower != "" else "")
        names.append(f"{heading} {lower}".strip())
        heading = heading if lower != "" else ""
    return names


def is_pair(cell: Cell) -> bool:
    """Whether a cell holds a number with another in brackets."""
    pair = _PAIR.fullmatch(str(cell))
    return pair is not None and all(map(is_number, pair.groups()))


def split_pairs(sheet: Sheet) -> Sheet:
    """Give the counts and the percentages of a column such as "n (%)" a column each."""
    columns: dict[str, list[Cell]] = {}
    for name, cells in sheet.columns.items():
        first = _PAIR.fullmatch(str(cells[0]))
        stem = _PERCENT_MARK.sub("", name).strip(" ()") or "n"
        if not first or not is_pair(cells[0]):
            columns[name] = cells
            continue
        pairs = [pair.groups() if (pair := _PAIR.fullmatch(str(cell))) else None for cell in cells]
        in_brackets = sum(next(iter(readings(pair[1]).values()), 0) for pair in pairs if pair)
        # A Total row's own 100 doubles the sum.
        is_percent = (
            "%" in first[0] or stem != name or min(abs(in_brackets - 100), abs(in_brackets - 200)) < 1
        )
        if not is_percent or {stem, f"{stem} %"} & {*sheet.columns, *columns} - {name}:
            columns[name] = cells
            continue
        percent_first = "%" in first[1] or ("%" not in first[2] and re.search(r"(%|cent\w*) ?\(", name))
        count, percent = (1, 0) if percent_first else (0, 1)
        columns[stem] = [pair[count] if pair else cell for pair, cell in zip(pairs, cells, strict=True)]
        columns[f"{stem} %"] = [pair[percent] if pair else "" for pair in pairs]
        sheet.note(
            Note.routine(
                "counts_and_percentages_split", f"{name!r} was split into counts, {stem!r}, and percentages."
            )
        )
    return replace(sheet, columns=columns)


def name_sections(sheet: Sheet) -> Sheet:
    """Turn headings that stand alone above their rows, such as Urban and Rural, into a column."""
    first, *others = sheet.columns.values()
    if not others or any(cells[0] != "" for cells in others) or sheet.find(SECTION):
        return sheet
    alone = [i for i in range(len(first)) if all(cells[i] == "" for cells in others)]
    headings = {i: first[i] for i in alone}
    if len(set(headings.values())) < max(len(alone), 2) or any(
        is_value(name) or is_missing(name) or is_total(name) or not any(map(is_value, first[i + 1 : i + 2]))
        for i, name in headings.items()
    ):
        return sheet
    last = first[0]
    groups = [last := headings.get(i, last) for i in range(len(first))]
    sheet.note(
        Note.routine(
            "headings_as_groups", f"Headings such as {first[0]!r} were read as a column {SECTION!r}."
        )
    )
    return replace(sheet, columns={**sheet.columns, SECTION: groups}).without(alone)


def name_subtotals(sheet: Sheet, value: str, groups: Sequence[str]) -> Sheet:
    """Rewrite a spreadsheet's "Bihar Total" as the Total of the group Bihar."""
    columns = {name: list(sheet.columns[name]) for name in (value, *groups)}
    for cells in (columns[name] for name in groups):
        known = {f"{as_text(cell)} total".casefold(): cell for cell in set(cells)}
        for i, cell in enumerate(cells):
            if columns[value][i] == "" and str(cell).casefold() in known:
                cells[i], columns[value][i] = known[str(cell).casefold()], "Total"
    return replace(sheet, columns={**sheet.columns, **columns})


# -- Finds the table in a file, among its titles, notes and blank rows.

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
    path, notes = Path(source).expanduser(), list[Note]()
    with unpacking(path, _IN_A_ZIP, notes) as inside:
        data = b"".join(block for block, _ in inside.blocks(limits.MAX_TABLE_BYTES, TOO_LARGE))
    numbered: Iterable[tuple[int, Iterable[object]]]
    if is_workbook(data):
        numbered, separator = enumerate(workbook_rows(path.name, data, sheet, notes), 1), TEXT_CELLS
    elif sheet is not None:
        raise DataError(
            f"{path.name} is not a workbook, so leave out the option " + option_name("sheet") + "."
        )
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


def _locate(rows: list[Row], names: Collection[str], notes: list[Note]) -> tuple[Row | None, list[Row]]:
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
        notes.append(Note("rows_set_aside", f"Titles and notes were set aside: {list_rows(aside)}."))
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
            raise DataError(f"{name}, row {number}: " + describe_overflow(len(cells), width))
    check_cells(name, width * len(body))
    columns = [[cells[i] if i < len(cells) else "" for _, cells in body] for i in range(width)]
    titles = titles or [""] * width
    used = [i for i in range(width) if titles[i] != "" or columns[i].count("") < len(body)]
    return dict(zip(_distinct([titles[i] for i in used]), (columns[i] for i in used), strict=True))
