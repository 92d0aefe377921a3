"""Builds a FamilyTable from a sheet: long, a cross-table, or one row per family."""

import re
from dataclasses import replace

import numpy as np

from fecund.files.cells import is_missing, name_key
from fecund.files.tables import across, roles
from fecund.files.tables.counts import flags
from fecund.files.tables.groups import Group, Key, group_rows
from fecund.files.tables.selection import Selection, stack, with_count
from fecund.files.tables.sheet import Sheet
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_BIRTHS
from fecund.support.messages import option_changes_that, option_name
from fecund.support.notes import Note
from fecund.tables.about import About
from fecund.tables.families import Families, FamilyTable
from fecund.tables.labels import parse_count_label
from fecund.tables.table import table_of

_KINDS = {"sons": roles.SON_WORDS, "daughters": roles.DAUGHTER_WORDS, "children": roles.CHILD_WORDS}


def build_families(
    sheet: Sheet, selection: Selection, value: list[str], axes: list[str], mothers_only: bool
) -> dict[Key, FamilyTable]:
    sheet, is_across = across.orient(sheet, selection.layout or ("across" if axes else None))
    selection = selection.resolved(sheet)
    mothers = sheet.find("mothers_only")
    extras = [mothers] if mothers else []
    taken = [*selection.taken(sheet), *extras]
    count: str | None
    if is_across:
        sheet, columns, count = _stacked(sheet, taken, axes)
    else:
        columns = _columns(sheet, taken, value)
        sheet, selection, count = with_count(sheet, selection, list(columns.values()), taken)
    rows = group_rows(sheet, selection, list(columns.values()), count, extras)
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
        kept = ~impossible[at]
        if is_across:
            kept &= group.count > 0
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
        if len(axes) == 2 and not re.search(r"[/\\×|]| by | x ", corner):
            axes = axes[:1]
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
