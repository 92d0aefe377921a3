"""Turns a table whose labels run across the top into one with a row per cell."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from fecund.files.cells import Cell, as_text, describe_error, is_error, is_total, is_value
from fecund.files.tables import roles
from fecund.files.tables.load import with_header
from fecund.files.tables.selection import Selection, stack
from fecund.files.tables.sheet import Sheet
from fecund.support.errors import DataError
from fecund.support.messages import option_name
from fecund.support.notes import Note
from fecund.tables.labels import refuse_date, split_label

_CODED = re.compile(r"([^\W\d][^\d]*)(\d+)(?:[_.-](\d+))?[_.]?(plus|\+)?")


def runs_across(names: Sequence[Cell]) -> bool:
    """Whether a row reads like 0, 1, 2, 3+: a header of labels, not data."""
    labels = [label for name in names if (label := split_label(as_text(name)))]
    steps = [
        0 <= b.first - a.last <= 1 <= b.last - a.first or b.last == a.first - 1 for a, b in pairwise(labels)
    ]
    if len(labels) == len(names) == 2 or not steps:
        return False
    return sum(steps) > len(steps) / 2 or sum(label.form != "exactly" for label in labels) > 2


def orient(sheet: Sheet, layout: str | None) -> tuple[Sheet, bool]:
    """The sheet with its header in place, and whether labels run across it."""
    first = [cells[0] for cells in sheet.columns.values()]
    if layout in ("long", "records"):
        return sheet, False
    if sheet.header_row is None:
        sheet.take([0]).refuse_errors(sheet.columns)
        # Numbers alone could be rows of a long table, unless there is just one row below.
        is_clear = len(sheet.rows) == 2 or (len(sheet.rows) > 2 and not all(map(is_value, first)))
        corner_recurs = first[0] != "" and first[0] in next(iter(sheet.columns.values()))[1:]
        if layout == "across" or (is_clear and not corner_recurs and runs_across(first)):
            return with_header(sheet), True
        return sheet, False
    names = list(sheet.columns)
    if first[0] == "" and runs_across(first) and any(name.startswith("column ") for name in names[2:]):
        # A heading such as "Daughters" spans the labels, which stand in a second row.
        merged = [as_text(label) or name for name, label in zip(names, first, strict=True)]
        merged[0] = f"{names[0]} / {names[1]}" if first[1] != "" else names[0]
        return replace(sheet.without([0]), columns=_renamed(sheet.without([0]), merged)), True
    return sheet, layout == "across" or runs_across(names)


def _renamed(sheet: Sheet, names: list[str]) -> dict[str, list[Cell]]:
    if len(set(names)) < len(names):
        raise DataError(f"{sheet.source} repeats a label in its header. Keep one column for each.")
    return dict(zip(names, sheet.columns.values(), strict=True))


def label_columns(sheet: Sheet, taken: Sequence[str]) -> dict[str, str]:
    """The columns of counts, each with its label. Any other column of numbers must have a known role."""
    names = [name for name in sheet.columns if name not in taken]
    labels = {name: name for name in names if split_label(name)}
    if not labels:  # Statistical packages write 7+ as "sons7plus".
        coded = {name: match for name in names if (match := _CODED.fullmatch(name)) and " " not in name}
        if len({match[1] for match in coded.values()}) == 1:
            labels = {name: _decoded(match) for name, match in coded.items()}
    if not labels:
        raise DataError(
            f"{sheet.source} has no labels such as 0, 1, 2+ in its header. Check the option "
            + option_name("layout")
            + "."
        )
    first = names.index(next(iter(labels)))
    if (
        first > 1
        and not roles.is_key_name(names[first - 1])
        and not roles.words(names[first - 1]) & roles.VALUE_WORDS
    ):
        first -= 1  # Numbers there may be the first count, under a label that is mistyped.
    for name in names[first:]:
        if is_total(name) or name == "All" or name == f"column {len(sheet.columns)}":
            labels[name] = "Total"
        elif name not in labels and roles.holds_values(sheet, name) and not _has_role(name):
            labels[name] = re.sub(r" \(\d+\)$", "", name)  # Refused later, with its cause.
    try:
        for name in names:
            refuse_date(name)
            if is_error(name):
                raise DataError(describe_error(name, "the header"))
    except DataError as error:
        raise DataError(f"{sheet.source}, row {sheet.header_row or 1}: " + error.message) from None
    return {name: labels[name] for name in names if name in labels}


def _decoded(coded: re.Match[str]) -> str:
    _, label, upper_end, plus = coded.groups()
    if upper_end:
        label += f"-{upper_end}"
    return f"{label}+" if plus else label


def _has_role(name: str) -> bool:
    return roles.is_count_name(name) or roles.is_derived_name(name) or roles.is_percent_name(name)


def stubs(sheet: Sheet, labels: dict[str, str]) -> list[str]:
    """The columns to the left of the counts."""
    names = list(sheet.columns)
    left = names[: names.index(next(iter(labels)))]
    return left[1:] if left[1:] and roles.is_index(sheet, left[0]) else left


def stack_counts(
    sheet: Sheet, selection: Selection, extras: Sequence[str], value: list[str]
) -> tuple[Sheet, Selection, list[str], str]:
    """An across table as a long one. Its corner names the values, and its rows are groups or measures."""
    taken = [
        *selection.by,
        *selection.where,
        *extras,
        *filter(None, map(sheet.find, selection.covariate_columns)),
        *([selection.total] if isinstance(selection.total, str) else []),
    ]
    labels = label_columns(sheet, taken)
    stub = next((name for name in reversed(stubs(sheet, labels)) if name not in taken), None)
    names = sheet.text(stub) if stub else []
    derived = [position for position, name in enumerate(names) if _is_derived(name)]
    if selection.count and stub is None:
        raise DataError(
            f"{sheet.source} has no column that names its rows, so leave out the option "
            + option_name("count")
            + "."
        )
    if selection.count and stub:
        selection = replace(selection, where={**selection.where, stub: selection.count})
        names = selection.count
        by = [*selection.by, stub] if len(names) > 1 else selection.by
        selection = replace(selection, count=[], by=by)
    elif 0 < len(derived) < len(names):
        sheet.note(
            Note(
                "summaries_set_aside",
                f"Rows derived from the counts were set aside: {sheet.name_rows(derived)}.",
            )
        )
        sheet = sheet.without(derived)
        names = [name for name in names if not _is_derived(name)]
    headings = [*names, *(name for name in labels if not is_total(name))]
    percent = any(map(roles.is_percent_name, headings)) or roles.is_percent_name(stub or "")
    sizes = [
        name for name in sheet.columns if name not in (*labels, *taken, stub) and roles.is_count_name(name)
    ]
    if selection.total is None and len(sizes) == 1 and roles.holds_values(sheet, sizes[0]):
        selection = replace(selection, total=sizes[0])
    if value:
        measure = value[0]
    elif stub and roles.words(stub) & roles.VALUE_WORDS:
        measure = stub
    else:
        measure = "value"
    # The space keeps these names apart from the sheet's own.
    label_name = f"{measure} "
    count_name = "percent " if percent else "count "
    if stub and len(set(names)) == 1 and stub not in selection.where:
        sheet = replace(sheet, columns={name: cells for name, cells in sheet.columns.items() if name != stub})
    return stack(sheet, labels, label_name, count_name), selection, [label_name], count_name


def _is_derived(name: str) -> bool:
    return roles.is_percent_name(name) or roles.is_derived_name(name)
