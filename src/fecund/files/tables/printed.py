"""Undoes the ways in which tables are set for print: section headings, subtotals and "400 (44.4)"."""

import re
from collections.abc import Sequence
from dataclasses import replace

from fecund.files.cells import Cell, as_text, is_missing, is_number, is_total, is_value, readings
from fecund.files.tables.sheet import Sheet
from fecund.support.notes import Note

SECTION = "group"

_PAIR = re.compile(r"([^()]+?) ?\(([^()]+)\)")
_PERCENT_MARK = re.compile(r",? ?\(?(?:%|per ?cent(?:age)?)\)?", re.IGNORECASE)


def numbers_columns(cells: Sequence[Cell]) -> bool:
    """Whether a row is the (1), (2), (3) that official tables print under their header."""
    return "(2)" in cells[1:3] and all(c == f"({n})" for n, c in enumerate(filter(None, cells), 1))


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
        adds_to_100 = abs(in_brackets - 100) < 1 or abs(in_brackets - 200) < 1
        is_percent = "%" in first[0] or stem != name or adds_to_100
        other_names = {*sheet.columns, *columns} - {name}
        if not is_percent or stem in other_names or f"{stem} %" in other_names:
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
    groups = [first[0]]
    for position in range(1, len(first)):
        groups.append(headings.get(position, groups[-1]))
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
