"""Builds BirthSequences from a sheet: a column of sequences, or a column per birth."""

import re
from dataclasses import replace

import numpy as np

from fecund.files.cells import Cell, is_missing, name_key
from fecund.files.tables import durations, roles
from fecund.files.tables.counts import flags
from fecund.files.tables.groups import Group, Key, group_rows
from fecund.files.tables.load import with_header
from fecund.files.tables.selection import Selection, with_count
from fecund.files.tables.sheet import Sheet
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import option_name
from fecund.support.notes import Note
from fecund.tables.about import About
from fecund.tables.sequences import BirthSequences, Sequences, encode_sequence
from fecund.tables.table import table_of

_SEXES = {"boy": "B", "son": "B", "male": "B", "girl": "G", "daughter": "G", "female": "G"}
_NO_BIRTHS = ("no births", "none", "childless")


def build_sequences(
    sheet: Sheet, selection: Selection, value: list[str], open_interval: str | None, unit: str | None
) -> dict[Key, BirthSequences]:
    require_choice("unit", unit or "years", durations.PER_YEAR)
    require_choice("layout of sequences", selection.layout or "long", ("long", "records"))
    if not any(_is_sequence(cells[0]) for cells in sheet.columns.values()):
        sheet = with_header(sheet)
    selection = selection.resolved(sheet)
    waited = sheet.require(open_interval) if open_interval else None
    waited = waited or next((name for name in sheet.columns if "open_interval" in name_key(name)), None)
    mothers = sheet.find("mothers_only")
    extras = [name for name in (waited, mothers) if name]
    taken = [*selection.taken(sheet), *extras]
    # Errors could hide that a column is one of births.
    sheet.refuse_errors([] if value else [name for name in sheet.columns if re.search(r"\d$", name)])
    columns = [sheet.require(name) for name in value] or sequence_columns(sheet, taken)
    if not columns or (len(columns) > 1 and not value and not _are_births(sheet, columns)):
        raise DataError(
            f"{sheet.source}: it is not clear which column holds the sequences. Set the option "
            + option_name("value")
            + f" to one of {roles.quoted(sheet.columns)}, or to a column per birth from first to "
            "last."
        )
    if len(columns) > 1:
        sheet = _joined(sheet, columns)
    column = columns[0]
    taken = [name for name in taken if name in sheet.columns]
    if set(extras) & set(columns):
        raise DataError(
            "One column is given two roles. Check the options "
            + option_name("value")
            + " and "
            + option_name("open_interval")
            + "."
        )
    sheet, selection, count = with_count(sheet, selection, [column], taken)
    rows = group_rows(sheet, selection, [column], count, extras, blank_is_value=count is not None)
    sheet = rows.sheet
    if "" in sheet.columns[column]:
        sheet.note(Note("empty_sequence", "An empty sequence was read as no births."))
    codes = sheet.parse(column, _encode)
    years = np.full(len(codes), np.inf)
    if waited:
        stated = durations.stated_unit(sheet, [waited], unit)
        if stated is None and waited == "open_interval":
            stated = "years"  # As BirthSequences.to_frame writes it.
        if stated is None:
            raise DataError(
                f"{sheet.source}: {waited!r} has no unit. Set the option "
                + option_name("unit")
                + " to 'months' or 'years'."
            )
        years = durations.in_unit(sheet, waited, blank=np.inf) / durations.PER_YEAR[stated]
        sheet.note(
            Note(
                "open_interval_unit",
                f"{waited!r} was read in {stated}. A family with none counts as complete.",
            )
        )
    cells = np.column_stack([codes, years]).astype(float)
    rows.refuse_repeats([*map(tuple, cells.tolist())], sheet.text(column))

    is_mothers = flags(sheet, mothers)

    def build(group: Group) -> BirthSequences:
        about = About(mothers_only=bool(is_mothers[group.positions].any()))
        return table_of(Sequences(cells[group.positions], group.count, about))

    return rows.tables(build)


def _letters(text: str) -> str:
    return re.sub("[a-z]+", lambda word: _SEXES.get(word[0], word[0]), text.casefold()).upper()


def _is_sequence(cell: Cell) -> bool:
    return re.fullmatch(r"[BG][BG ,;-]*|[MF][MF ,;-]*", _letters(str(cell))) is not None


def sequence_columns(sheet: Sheet, taken: list[str]) -> list[str]:
    """The column named for sequences, or else all those that hold mostly sexes."""
    free = [name for name in sheet.columns if name not in taken]
    if named := [name for name in free if name_key(name) in ("sequence", "sequences")]:
        return named
    filled = {name: [cell for cell in sheet.columns[name][:500] if not is_missing(cell)] for name in free}
    return [name for name, cells in filled.items() if sum(map(_is_sequence, cells)) > len(cells) / 2]


def _are_births(sheet: Sheet, columns: list[str]) -> bool:
    """Whether the columns are child 1, child 2 and so on. A DHS file's b4_01 is the latest birth instead."""
    stems = {re.sub(r"\d+$", "", name_key(name)) for name in columns}
    numbers = [int(match[0]) for name in columns if (match := re.search(r"\d+$", name))]
    cells = {text for name in columns for text in sheet.text(name) if not is_missing(text)}
    in_order = len(stems) == 1 and stems != {"b4_"} and numbers == sorted(numbers)
    return in_order and all(len(_letters(text)) == 1 for text in cells)


def _encode(text: str) -> int:
    if text.casefold() in _NO_BIRTHS:
        return encode_sequence("")
    return encode_sequence(_letters(text) if _is_sequence(text) else text)


def _joined(sheet: Sheet, columns: list[str]) -> Sheet:
    """The sheet with a column per birth joined into the first of them."""
    joined: list[Cell] = []
    sheet.refuse_errors(columns)
    for position, births in enumerate(zip(*(sheet.text(name) for name in columns), strict=True)):
        letters = [" " if is_missing(birth) else _letters(birth) for birth in births]
        if " " in "".join(letters).rstrip():
            raise sheet.error(
                position, "a birth is missing before a later one. Fill it in or delete the row."
            )
        joined.append("".join(letters).rstrip() or _NO_BIRTHS[0])
    sheet.note(
        Note("birth_columns", f"Births were read from first to last in the columns {roles.quoted(columns)}.")
    )
    kept = {name: cells for name, cells in sheet.columns.items() if name not in columns[1:]}
    return replace(sheet, columns={**kept, columns[0]: joined})
