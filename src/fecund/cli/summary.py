"""Fits the findings of an analysis on one screen, with the answer first and every warning shown or named."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from rich.cells import cell_len

from fecund.cli.printing import prose_width, wrapped
from fecund.report.content import Content, Section
from fecund.support.notes import Note, distinct
from fecund.support.wording import escaped, listed, shortened, some

_MOST_LINES = 60
# The verdicts on a part's own fits, from the gravest, and how each is named if the part is not shown.
_VERDICTS = {
    "failed_fit": "a failed fit",
    "rests_on_failed_fit": "a failed fit",
    "rejected_model": "a rejected model",
    "rests_on_rejected_fit": "a rejected model",
    "start_differs_from_survey": "a first year unlike the survey",
}
_ANY_OTHER = "a warning"
_LONGEST_TITLE = 76
_LONGEST_FINDING = 900
_LONGEST_WARNING = 450
# Warnings under one heading, and parts named as left for the report.
_MOST_WARNINGS = 4
_MOST_NAMED = 4
# The first part has this many findings before the others have any.
_LEAD = 3
_CUT = " … (the rest is in the report)"

Spelling = Callable[[str], str]


class _Block(NamedTuple):
    """What can be shown under one heading. Its section's warnings and caveats are shown whenever it is."""

    section: Section
    title: str
    findings: tuple[str, ...]


def summary(content: Content, ending: list[str], spell: Spelling = str) -> list[str]:
    """Each finding is shown whole or not at all. Reasons for what is left out give way to findings.

    ``spell`` chooses how options are written. By default they are as an analysis file has them.
    """
    blocks = _blocks(content)
    opening = wrapped(shortened(content.title, 2 * _LONGEST_TITLE))
    opening += wrapped(shortened(content.warning, _LONGEST_WARNING))
    left_out_named, left_out_explained = [], []
    if content.left_out:
        names = some([shortened(what, _LONGEST_TITLE) for what, _ in content.left_out])
        left_out_named = wrapped(f"Left out, as the report explains: {names}.")
        left_out_explained = ["Left out", *_items(f"{what}. {spell(why)}" for what, why in content.left_out)]

    def page(shown: dict[int, int], left_out: list[str], spaced: bool = False) -> list[str]:
        parts = [*_shown(blocks, shown, spell), _remainder(content, blocks, shown), left_out]
        lines = list(opening)
        for number, part in enumerate(filter(None, parts)):
            if spaced or number == 0:
                lines.append("")
            lines += part
        return [*lines, "", *map(escaped, ending)]

    # How many findings of each block are shown.
    shown: dict[int, int] = {}
    for number, count in _by_priority(blocks)[: 3 * _MOST_LINES]:
        is_next = shown.get(number, 0) >= count - 1
        if is_next and _fits(page(shown | {number: count}, left_out_named)):
            shown[number] = count
    left_out = left_out_explained if _fits(page(shown, left_out_explained)) else left_out_named
    return page(shown, left_out, spaced=_fits(page(shown, left_out, spaced=True)))


def _blocks(content: Content) -> list[_Block]:
    """The plain headlines if the analysis has any, and else each section's findings."""
    headlines = content.headlines
    blocks = [_Block(content.sections[number - 1], line.title, (line.text,)) for number, line in headlines]
    for _, section in content.answer_first:
        findings = section.brief or section.findings
        has_findings_to_show = bool(findings) and not headlines
        has_only_warnings = not findings and bool(section.warnings)
        if has_findings_to_show or has_only_warnings:
            blocks.append(_Block(section, section.title, findings))
    return blocks


def _by_priority(blocks: list[_Block]) -> list[tuple[int, int]]:
    """Each block with each number of findings: the answer, warnings on the data, then one of each in turn."""
    first, later = [], []
    for number, block in enumerate(blocks):
        if not block.findings:
            first.append((number, 0))
        for count in range(1, min(len(block.findings), _MOST_LINES) + 1):
            if number == 0 and count <= _LEAD:
                first.append((number, count))
            else:
                later.append((number, count))
    return first + sorted(later, key=lambda wanted: wanted[1])


def _shown(blocks: list[_Block], shown: dict[int, int], spell: Spelling) -> list[list[str]]:
    findings = {number: blocks[number].findings[:count] for number, count in sorted(shown.items())}
    # A finding that is cut short may lose a warning that it quotes.
    whole = {
        number: [text for text in own if len(text) <= _LONGEST_FINDING] for number, own in findings.items()
    }
    said_anywhere = [text for own in whole.values() for text in own]
    warned: set[Section] = set()
    parts = []
    for number, own in findings.items():
        block = blocks[number]
        notes = []
        if block.section not in warned:
            warned.add(block.section)
            notes = _not_yet_said(block.section, whole[number], said_anywhere)
        said_anywhere += notes[:_MOST_WARNINGS]
        warnings = [shortened(spell(note), _LONGEST_WARNING, _CUT) for note in notes[:_MOST_WARNINGS]]
        if later := notes[_MOST_WARNINGS:]:
            warnings.append(f"The report has {len(later):,} more warnings on this{_flagged(later)}.")
        if own or warnings:
            heading = wrapped(shortened(block.title, 2 * _LONGEST_TITLE))
            texts = [shortened(spell(text), _LONGEST_FINDING, _CUT) for text in own]
            parts.append([*heading, *_items(texts), *_items(warnings, "! ")])
    return parts


def _not_yet_said(section: Section, said_here: list[str], said_anywhere: list[str]) -> list[Note]:
    """Its warnings from the gravest, then its caveats, less those on the screen word for word."""
    notes = []
    for note in distinct([*sorted(section.warnings, key=_gravity), *section.caveats]):
        # The same verdict under another heading is on another fit.
        said = said_here if note.code in _VERDICTS else said_anywhere
        if not any(note in text for text in said):
            notes.append(note)
    return notes


def _gravity(note: Note) -> int:
    return list(_VERDICTS).index(note.code) if note.code in _VERDICTS else len(_VERDICTS)


def _remainder(content: Content, blocks: list[_Block], shown: dict[int, int]) -> list[str]:
    """Names what only the report has, with the kinds of warning that it carries."""
    seen = {blocks[number].section for number in shown}
    unseen = [
        section
        for _, section in content.answer_first
        if section not in seen and (section.findings or section.warnings)
    ]
    unseen.sort(key=lambda section: not section.warnings)
    items = [
        shortened(section.title, _LONGEST_TITLE) + _flagged(section.warnings)
        for section in unseen[:_MOST_NAMED]
    ]
    if others := unseen[_MOST_NAMED:]:
        counts = Counter(flag for section in others for flag in _flags(section.warnings))
        item = _more(len(others), "part")
        if counts:
            item += f" ({listed(f'{count:,} with {flag}' for flag, count in counts.items())})"
        items.append(item)
    findings_left = sum(
        len(block.findings) - shown.get(number, 0)
        for number, block in enumerate(blocks)
        if block.section in seen
    )
    if findings_left:
        items.append(f"{_more(findings_left, 'finding')} of the parts above")
    items.append("the tables, plots and notes")
    return wrapped(f"Left for the report: {'; '.join(items)}.")


def _more(count: int, thing: str) -> str:
    return f"1 more {thing}" if count == 1 else f"{count:,} more {thing}s"


def _flags(notes: Iterable[Note]) -> list[str]:
    warnings = sorted((note for note in notes if note.is_warning), key=_gravity)
    return list(dict.fromkeys(_VERDICTS.get(note.code, _ANY_OTHER) for note in warnings))


def _flagged(notes: Iterable[Note]) -> str:
    flags = _flags(notes)
    return f" (with {listed(flags)})" if flags else ""


def _items(texts: Iterable[str], mark: str = "- ") -> list[str]:
    return [line for text in texts for line in wrapped(text, mark, "  ")]


def _fits(lines: list[str]) -> bool:
    """A terminal folds a line that is too wide for it, as a long word or wide letters can make one."""
    width = prose_width()
    return sum(max(math.ceil(cell_len(line) / width), 1) for line in lines) <= _MOST_LINES
