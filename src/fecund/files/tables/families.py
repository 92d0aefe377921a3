"""Builds a FamilyTable or BirthSequences from a sheet."""

import re
from dataclasses import replace

import numpy as np

from fecund.files.cells import Cell, is_missing
from fecund.files.tables import across, roles
from fecund.files.tables import counts as durations
from fecund.files.tables.counts import flags
from fecund.files.tables.groups import Group, Key, tally
from fecund.files.tables.load import with_header
from fecund.files.tables.selection import Selection, stack, with_count
from fecund.files.tables.sheet import Sheet, name_key
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_BIRTHS
from fecund.support.messages import option_changes_that, option_name
from fecund.support.notes import Note
from fecund.tables.about import About
from fecund.tables.families import Families, FamilyTable
from fecund.tables.labels import parse_count_label
from fecund.tables.sequences import BirthSequences, Sequences, encode_sequence
from fecund.tables.table import table_of

# -- Builds a FamilyTable from a sheet: long, a cross-table, or one row per family.

_KINDS = {"sons": roles.SON_WORDS, "daughters": roles.DAUGHTER_WORDS, "children": roles.CHILD_WORDS}


def family_columns(sheet: Sheet, taken: list[str]) -> dict[str, list[str]]:
    """The columns whose names speak of sons, of daughters and of children."""
    found: dict[str, list[str]] = {kind: [] for kind in _KINDS}
    for name in sheet.columns:
        kinds = [kind for kind, words in _KINDS.items() if roles.words(name) & words]
        if kinds and kinds[:2] != ["sons", "daughters"] and name not in taken:
            found[kinds[0]].append(name)
    return {
        kind: [name for name in names if name_key(name) == kind] or names for kind, names in found.items()
    }


def build_families(
    sheet: Sheet, selection: Selection, value: list[str], axes: list[str], mothers_only: bool
) -> dict[Key, FamilyTable]:
    sheet, is_across = across.find_header(sheet, selection.layout or ("across" if axes else None))
    selection = selection.resolved(sheet)
    mothers = sheet.find("mothers_only")
    taken = [*selection.taken(sheet), *([mothers] if mothers else [])]
    count: str | None
    if is_across:
        sheet, columns, count = _stacked(sheet, taken, axes)
    else:
        columns = _columns(sheet, taken, value)
        sheet, selection, count = with_count(sheet, selection, list(columns.values()), taken)
    rows = tally(sheet, selection, list(columns.values()), count, [mothers] if mothers else [])
    sheet = rows.sheet
    number = {kind: np.array(sheet.parse(column, _exact)) for kind, column in columns.items()}
    sons = number["sons"] if "sons" in number else number["children"] - number["daughters"]
    daughters = number["daughters"] if "daughters" in number else number["children"] - sons
    cells = np.column_stack([sons, daughters])
    impossible = (cells < 0).any(axis=1) | (sons + daughters != number.get("children", sons + daughters))
    rows.refuse_repeats([*map(tuple, cells.tolist())], [f"({s:g}, {d:g})" for s, d in cells.tolist()])
    is_mothers = flags(sheet, mothers)

    for group in rows.groups:
        wrong = impossible[group.positions] & (group.count > 0)
        if wrong.any():
            cause = "sons and daughters do not add up to the number of children. Correct the row."
            raise sheet.error(group.positions[int(wrong.argmax())], cause)

    def build(group: Group) -> FamilyTable:
        at = np.array(group.positions)
        kept = ~impossible[at] & ((group.count > 0) | (not is_across))
        about = About(mothers_only=bool(mothers_only or is_mothers[at].any()))
        if not about.mothers_only and not group.count[cells[at].sum(axis=1) == 0].any():
            group.notes.append(
                Note(
                    "no_childless_families",
                    "No family is childless. If such women were left out, set the option "
                    + option_name("mothers_only")
                    + ".",
                )
            )
        covariates = rows.covariates_at(at[kept])
        return table_of(Families(cells[at][kept], group.count[kept], about, covariates=covariates))

    return rows.tables(build)


def _exact(text: str) -> float:
    lower, upper = parse_count_label(text)
    if lower != upper:
        raise DataError(
            f"{text!r} is not one number, and a table of families needs exact ones. "
            "Split the cell, or read the counts of sons alone."
        )
    if lower > MAX_BIRTHS:
        raise DataError(f"{text} is above the limit of {MAX_BIRTHS} births. Is it a missing code?")
    return lower


def _columns(sheet: Sheet, taken: list[str], value: list[str]) -> dict[str, str]:
    if len(value) == 2:
        return {"sons": sheet.require(value[0]), "daughters": sheet.require(value[1])}
    found = {kind: names[0] for kind, names in family_columns(sheet, taken).items() if len(names) == 1}
    if value or len(found) < 2:
        raise DataError(
            f"{sheet.source}: it is not clear which columns hold sons and daughters. Set the "
            "option " + option_name("value") + f" to two of {roles.quoted(sheet.columns)}, sons first."
        )
    if "children" in found and len(found) == 2:
        sheet.note(
            Note.routine(
                "sex_by_subtraction", f"The other sex was found by subtraction from {found['children']!r}."
            )
        )
    return found


def _stacked(sheet: Sheet, taken: list[str], axes: list[str]) -> tuple[Sheet, dict[str, str], str]:
    labels = across.label_columns(sheet, taken)
    stubs = [name for name in across.stubs(sheet, labels) if name not in taken]
    if not stubs:
        raise DataError(f"{sheet.source} has no column of labels to the left of its counts. Add one.")
    corner = stubs[-1]
    if not axes:
        words = re.findall("[a-z]+", corner.casefold())
        axes = list(dict.fromkeys(kind for word in words for kind in _KINDS if word in _KINDS[kind]))
        axes = axes[:1] if len(axes) == 2 and not re.search(r"[/\\×|]| by | x ", corner) else axes
        if axes in (["sons"], ["daughters"]) and not _is_triangle(sheet, corner, labels):
            axes.append("daughters" if axes == ["sons"] else "sons")
        if len(axes) == 2:
            sheet.note(
                Note(
                    "axes_assumed",
                    f"Rows were read as {axes[0]} and columns as {axes[1]}. " + option_changes_that("axes"),
                )
            )
    for axis in axes:
        require_choice("axis", axis, _KINDS)
    if len(axes) != 2 or axes[0] == axes[1]:
        raise DataError(
            f"{sheet.source}: it is not clear what its rows and columns count. Set the option "
            + option_name("axes")
            + " to two of 'sons', 'daughters' and 'children', rows first."
        )
    sheet = stack(sheet, labels, f"{axes[1]} ", "families ")
    cells = sheet.columns["families "]
    empty = [
        is_missing(cell) and label != "Total"
        for cell, label in zip(cells, sheet.text(f"{axes[1]} "), strict=True)
    ]
    if any(empty):
        sheet.note(Note("empty_cells_as_zero", "Empty cells of the cross-table were read as 0."))
        filled = [0.0 if blank else cell for cell, blank in zip(cells, empty, strict=True)]
        sheet = replace(sheet, columns={**sheet.columns, "families ": filled})
    return sheet, {axes[0]: corner, axes[1]: f"{axes[1]} "}, "families "


def _is_triangle(sheet: Sheet, corner: str, labels: dict[str, str]) -> bool:
    """Whether the cells below the diagonal are empty, as they are when columns count all children."""
    below = [
        cell
        for name, label in labels.items()
        for row, cell in zip(sheet.text(corner), sheet.text(name), strict=True)
        if row.isdecimal() and label.isdecimal() and int(row) > int(label)
    ]
    return bool(below) and all(is_missing(cell) or cell == "0" for cell in below)


# -- Builds BirthSequences from a sheet: a column of sequences, or a column per birth.

_SEXES = {"boy": "B", "son": "B", "male": "B", "girl": "G", "daughter": "G", "female": "G"}
_NO_BIRTHS = ("no births", "none", "childless")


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
    if not columns or (columns[1:] and not value and not _are_births(sheet, columns)):
        raise DataError(
            f"{sheet.source}: it is not clear which column holds the sequences. Set the option "
            + option_name("value")
            + f" to one of {roles.quoted(sheet.columns)}, or to a column per birth from first to "
            "last."
        )
    if columns[1:]:
        sheet = _joined(sheet, columns)
    column, taken = columns[0], [name for name in taken if name in sheet.columns]
    if set(extras) & set(columns):
        raise DataError(
            "One column is given two roles. Check the options "
            + option_name("value")
            + " and "
            + option_name("open_interval")
            + "."
        )
    sheet, selection, count = with_count(sheet, selection, [column], taken)
    rows = tally(sheet, selection, [column], count, extras, blank_is_value=count is not None)
    sheet = rows.sheet
    if "" in sheet.columns[column]:
        sheet.note(Note("empty_sequence", "An empty sequence was read as no births."))
    codes = sheet.parse(column, _encode)
    years = np.full(len(codes), np.inf)
    if waited:
        # Under this exact name it is in years, as BirthSequences.to_frame writes it.
        stated = durations.stated_unit(sheet, [waited], unit) or (
            "years" if waited == "open_interval" else None
        )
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
