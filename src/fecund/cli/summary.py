"""Fits the findings of an analysis on one screen, with the answer first."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple, get_args

from rich.cells import cell_len

from fecund.cli.printing import prose_width, wrapped
from fecund.report.content import Content, Doubt, DoubtKind, Section
from fecund.support.wording import escaped, listed, shortened, some

MOST_LINES = 60
# What is said of a part that is left for the report. A caveat on its numbers can wait with them.
_FLAGS = {
    "failed": "a failed fit",
    "rejected": "a rejected model",
    "start": "a first year unlike the survey",
    "warning": "a warning",
}
# Characters of a title, a finding and a doubt; doubts under one heading; and names in a list.
_TITLE, _FINDING, _DOUBT, _MOST_DOUBTS, _MOST_NAMED = 76, 900, 450, 4, 4
# The first part has this many findings before the others have any.
_LEAD = 3
_CUT = " … (the rest is in the report)"


class _Block(NamedTuple):
    """What can be shown under one heading. Its doubts are shown whenever it is."""

    section: Section
    title: str
    findings: tuple[str, ...]
    doubts: tuple[Doubt, ...]


def summary(content: Content, left_out: Iterable[tuple[str, str]], ending: list[str]) -> list[str]:
    """Each finding is shown whole or not at all. Reasons for what is left out give way to findings."""
    blocks, left_out, ending = _blocks(content), list(left_out), ["", *map(escaped, ending)]
    opening = [*wrapped(shortened(content.title, 2 * _TITLE)), *wrapped(shortened(content.warning, _DOUBT))]
    names = some([shortened(what, _TITLE) for what, _ in left_out])
    lacking = wrapped(f"Left out, as the report explains: {names}.") if left_out else []

    def page(shown: dict[int, int], lacking: list[str], spaced: bool = False) -> list[str]:
        parts = [*_shown(blocks, shown), _remainder(content, blocks, shown), lacking]
        body = [line for part in filter(None, parts) for line in ([""] * spaced + part)]
        return [*opening, *[""] * (not spaced), *body, *ending]

    # How many findings of each block are shown.
    shown: dict[int, int] = {}
    for number, count in _by_priority(blocks)[: 3 * MOST_LINES]:
        if shown.get(number, 0) >= count - 1 and _fits(page(shown | {number: count}, lacking)):
            shown[number] = count
    reasons = ["Left out", *_items(f"{what}. {why}" for what, why in left_out)] * bool(left_out)
    lacking = reasons if _fits(page(shown, reasons)) else lacking
    return page(shown, lacking, _fits(page(shown, lacking, spaced=True)))


def _blocks(content: Content) -> list[_Block]:
    """The plain headlines if the analysis has any, and else each section's findings."""
    blocks: list[_Block] = []
    for number, line in content.headlines:
        section = content.sections[number - 1]
        is_first = all(block.section is not section for block in blocks)
        blocks.append(_Block(section, line.title, (line.text,), section.doubts * is_first))
    for _, section in content.answer_first:
        findings = section.brief or section.findings
        if not content.headlines if findings else section.doubts:
            blocks.append(_Block(section, section.title, findings, section.doubts))
    return blocks


def _by_priority(blocks: list[_Block]) -> list[tuple[int, int]]:
    """Each block with each number of findings: the answer, doubts of the data, then one of each in turn."""
    wanted = [
        (number, count)
        for number, block in enumerate(blocks)
        for count in range(1, min(len(block.findings), MOST_LINES) + 1) or [0]
    ]
    return sorted(wanted, key=lambda want: want[1] * (want[0] > 0 or want[1] > _LEAD))


def _shown(blocks: list[_Block], shown: dict[int, int]) -> list[list[str]]:
    parts = []
    said = " ".join(
        text
        for number, count in shown.items()
        for text in blocks[number].findings[:count]
        if len(text) <= _FINDING
    )
    for number, count in sorted(shown.items()):
        block = blocks[number]
        new = [
            doubt for doubt in block.doubts if doubt.text not in said or not _is_repeat(doubt, block, count)
        ]
        new.sort(key=lambda doubt: get_args(DoubtKind).index(doubt.kind))
        doubts = [shortened(doubt.text, _DOUBT, _CUT) for doubt in new[:_MOST_DOUBTS]]
        if later := new[_MOST_DOUBTS:]:
            doubts.append(f"The report has {len(later):,} more warnings on this{_flagged(later)}.")
        said += " ".join(doubts)
        findings = [shortened(text, _FINDING, _CUT) for text in block.findings[:count]]
        if findings or doubts:
            parts.append(
                [*wrapped(shortened(block.title, 2 * _TITLE)), *_items(findings), *_items(doubts, "! ")]
            )
    return parts


def _is_repeat(doubt: Doubt, block: _Block, count: int) -> bool:
    """The same words under another heading are about another fit, unless they are about the data."""
    return doubt.kind in ("warning", "caveat") or any(doubt.text in text for text in block.findings[:count])


def _remainder(content: Content, blocks: list[_Block], shown: dict[int, int]) -> list[str]:
    """Names what only the report has, with the kinds of doubt that it carries."""
    seen = {blocks[number].section for number in shown}
    unseen = [s for _, s in content.answer_first if s not in seen and (s.findings or s.doubts)]
    unseen.sort(key=lambda section: not _flags(section.doubts))
    items = [shortened(s.title, _TITLE) + _flagged(s.doubts) for s in unseen[:_MOST_NAMED]]
    if others := unseen[_MOST_NAMED:]:
        counts = Counter(flag for section in others for flag in _flags(section.doubts))
        flagged = f" ({listed(f'{n:,} with {flag}' for flag, n in counts.items())})" if counts else ""
        items.append(f"{len(others):,} more part{'s' * (len(others) > 1)}{flagged}")
    more = sum(
        len(block.findings) - shown.get(number, 0)
        for number, block in enumerate(blocks)
        if block.section in seen
    )
    items += [f"{more:,} more finding{'s' * (more > 1)} of the parts above"] * bool(more)
    items.append("the tables, plots and notes")
    return wrapped(f"Left for the report: {'; '.join(items)}.")


def _flags(doubts: Iterable[Doubt]) -> list[str]:
    kinds = {doubt.kind for doubt in doubts}
    return [flag for kind, flag in _FLAGS.items() if kind in kinds]


def _flagged(doubts: Iterable[Doubt]) -> str:
    return f" (with {listed(flags)})" if (flags := _flags(doubts)) else ""


def _items(texts: Iterable[str], mark: str = "- ") -> list[str]:
    return [line for text in texts for line in wrapped(text, mark, "  ")]


def _fits(lines: list[str]) -> bool:
    """A terminal folds a line that is too wide for it, as a long word or wide letters can make one."""
    width = prose_width()
    return sum(max(-(-cell_len(line) // width), 1) for line in lines) <= MOST_LINES
