"""Merges the notes of many groups and fits, and picks those that a reader is shown.

Notes are sorted by their code and severity alone. The command line merges its notes here too.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

from fecund.report.content import Content
from fecund.support.notes import Note, distinct
from fecund.support.wording import listed, some

Holder = TypeVar("Holder")
# A group's label, or its value in each column.
Group = TypeVar("Group", str, tuple[object, ...])

# With more wordings of one kind of note than this, those of the first group stand for all.
_MOST_WORDINGS = 4
# Each is routine alone, but together they may mean that the column of counts was missed.
_TELLING_TOGETHER = {"unused_columns", "rows_as_cases"}


def group_label(key: tuple[object, ...]) -> str:
    return ", ".join(map(str, key))


def warnings_among(notes: Iterable[Note]) -> list[Note]:
    return [note for note in notes if note.is_warning]


def without(notes: Iterable[Note], *codes: str) -> list[Note]:
    """Leave out the notes of these kinds, which are said elsewhere. A warning always stays."""
    return [note for note in notes if note.is_warning or note.code not in codes]


def shared_by_all(notes: Iterable[Iterable[Note]]) -> list[Note]:
    first, *others = map(distinct, notes)
    return [note for note in first if all(note in other for other in others)]


def across_groups(notes: Mapping[Group, Iterable[Note]], *, condense: bool = True) -> list[Note]:
    """Each note once, followed by its groups unless every group has it.

    Where a kind of note is worded in many ways, ``condense`` gives the first group's and names the others.

    >>> few = {name: [Note("few_cases", f"Only {n} cases.")] for n, name in enumerate("abcdef")}
    >>> across_groups(few)
    ['Only 0 cases. (a) There are notes of the same kind on b; c; d; e; and 1 more.']
    """

    def named(groups: list[Group]) -> str:
        return some([group if isinstance(group, str) else group_label(group) for group in groups])

    return _merged(notes, named, condense)


def across_fits(notes: Mapping[tuple[str, str], Iterable[Note]]) -> list[Note]:
    """The same for fits by group and method, naming only the groups or the methods where that is enough."""
    every_group, every_method = ({key[place] for key in notes} for place in (0, 1))

    def named(keys: list[tuple[str, str]]) -> str:
        groups, methods = (list(dict.fromkeys(key[place] for key in keys)) for place in (0, 1))
        if len(keys) < len(groups) * len(methods):
            return some([f"{group}, by {method}" for group, method in keys])
        names = []
        if len(groups) < len(every_group):
            names.append(some(groups))
        if len(methods) < len(every_method):
            names.append(listed(methods))
        return ", by ".join(names)

    return _merged(notes, named, condense=True)


def _merged(
    notes: Mapping[Holder, Iterable[Note]], named: Callable[[list[Holder]], str], condense: bool
) -> list[Note]:
    kinds: dict[tuple[str, str], dict[Note, list[Holder]]] = {}
    for holder, own in notes.items():
        for note in distinct(own):
            kinds.setdefault((note.code, note.severity), {}).setdefault(note, []).append(holder)
    merged = []
    for wordings in kinds.values():
        merged += [note for note, holders in wordings.items() if len(holders) == len(notes)]
        partial = {note: holders for note, holders in wordings.items() if len(holders) < len(notes)}
        lines = {note: note.reworded(note + f" ({named(holders)})") for note, holders in partial.items()}
        if condense and len(lines) > _MOST_WORDINGS:
            merged += _condensed(lines, partial, named)
        else:
            merged += lines.values()
    return merged


def _condensed(
    lines: Mapping[Note, Note], holders: Mapping[Note, list[Holder]], named: Callable[[list[Holder]], str]
) -> list[Note]:
    """One group can have several notes of a kind, on different things, so all of the first one's are kept."""
    first = next(iter(holders.values()))[0]
    *kept, last = (line for note, line in lines.items() if first in holders[note])
    others = dict.fromkeys(holder for own in holders.values() if first not in own for holder in own)
    if others:
        last = last.reworded(last + f" There are notes of the same kind on {named(list(others))}.")
    return [*kept, last]


def without_routine(content: Content) -> Content:
    """For the report: without the notes that only say that a file was read as it asked to be."""
    are_telling = {note.code for section in content.sections for note in section.notes} >= _TELLING_TOGETHER

    def is_kept(note: Note) -> bool:
        if note.code in _TELLING_TOGETHER:
            return are_telling
        return note.severity != "routine"

    sections = []
    for section in content.sections:
        notes = tuple(filter(is_kept, section.notes))
        is_emptied = section.notes and not (notes or section.tables or section.findings)
        if not is_emptied:
            sections.append(replace(section, notes=notes))
    return replace(content, sections=tuple(sections))
