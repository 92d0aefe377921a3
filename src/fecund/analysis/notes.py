"""Brings the notes of surveys and tables to the reader, whichever sections use them."""

import filecmp
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fecund.analysis.context import Context
from fecund.report.content import Content, Doubt, Section
from fecund.support.notes import is_warning
from fecund.support.paths import data_path
from fecund.support.wording import some
from fecund.surveys.survey import sample_of

_MOST_NAMED, _LAST = 4, 99
# Notes are plain text by the time they get here, so they are known by their words. One that matches
# neither pattern is in the report and not in the summary.
_UNUSED, _ONE_EACH = "Columns not used: ", " rows was read as one case."
_ROUTINE = re.compile(
    r"Only rows where .* were read\.|Rows of the same cell were added up\.|Only the sheet .* holds a table"
    r"|Of the files in .* was read\.|was split into counts, |The other sex was found by subtraction"
    r"|Headings such as .* were read as a column"
)
_GRAVE = re.compile(
    # Likely mistakes in an input.
    r"\. Check |\b(was|were) NOT |rates add up to 1,|fewer boys born than girls|as shares or percentages do"
    r"|says '\w+'|not chances of dying|outnumber all women|counted as neither|far from its other values"
    # Intervals that do not mean what they say.
    r"|No weights were found|counts are fractional|The design has only|cannot always reach the TFR"
    r"|intervals may be too narrow"
    # Estimates that are none.
    r"|do not identify |Separation: |depends on the prior"
    r"|chains disagree|effective draws|transitions diverged|more than one peak"
)
_SIMULATED = "The survey is SIMULATED, and describes no real population."


def is_grave(note: str) -> bool:
    """Whether it changes how the numbers may be read."""
    return is_warning(note) or bool(_GRAVE.search(note))


def with_doubts(section: Section, context: Context) -> Section:
    """The section, with its grave notes among its doubts."""
    holders: list[Any] = [
        *context.surveys.values(),
        *(t for tables in context.data.values() for t in tables.values()),
    ]
    cautions = {note for holder in holders for note in holder.notes if is_warning(note)}
    known = {doubt.text for doubt in section.doubts}
    grave = [n for n in section.notes if n not in known and (is_grave(n) or any(c in n for c in cautions))]
    return replace(section, doubts=(*section.doubts, *(Doubt("warning", note) for note in grave)))


def simulated(context: Context, description: str) -> str:
    """A warning if the bundled survey or a copy of it was read, or the description speaks of simulation."""
    for path in context.files_read:
        with suppress(OSError):
            if filecmp.cmp(path, data_path("simulated_survey.csv.gz"), shallow=False):
                return _SIMULATED
    sentences = re.split(r"(?<=[.!?]) ", " ".join(description.split()))
    return next((text for text in sentences if re.search("simulated|synthetic", text, re.IGNORECASE)), "")


def without_routine(content: Content) -> Content:
    """Without the notes that only say that a file was read as it asked to be."""
    every = [note for section in content.sections for note in section.notes]
    # Together, these two may mean that the column of counts was missed.
    telling = all(any(words in note for note in every) for words in (_UNUSED, _ONE_EACH))

    def is_kept(note: str) -> bool:
        return telling if _UNUSED in note or _ONE_EACH in note else not _ROUTINE.search(note)

    sections = []
    for section in content.sections:
        tables = [
            replace(table, frame=table.frame[table.frame["note"].map(is_kept)])
            if table.file == "fit_notes.csv"
            else table
            for table in section.tables
        ]
        notes = tuple(filter(is_kept, section.notes))
        if notes or tables or section.findings or not section.notes:
            sections.append(replace(section, tables=tuple(tables), notes=notes))
    return replace(content, sections=tuple(sections))


def data_section(context: Context, files: Mapping[str, str]) -> Section:
    """Every survey's notes, and those of each table that no section has given. ``files`` are by table."""
    notes = [
        f"{sample_of(survey).records.source.name}: {note}"
        for survey in context.surveys.values()
        for note in survey.notes
    ]
    of_surveys = {note for survey in context.surveys.values() for note in survey.notes}
    for name, tables in context.data.items():
        left = {
            group: [] if (name, group) in context.noted else [n for n in table.notes if n not in of_surveys]
            for group, table in tables.items()
        }
        notes += [f"{files[name]}: {note}" for note in across_groups(left)]
    return Section("Data", notes=tuple(dict.fromkeys(notes)), rank=_LAST)


def across_groups(notes: Mapping[str, Iterable[str]]) -> list[str]:
    """Each note once, with its groups. Of many that differ only in their numbers, one stands for all."""
    kinds: dict[str, dict[str, list[str]]] = {}
    for group, own in notes.items():
        for note in dict.fromkeys(own):
            kinds.setdefault(re.sub(r"\d[\d,.]*", "0", note), {}).setdefault(note, []).append(group)
    merged = []
    for alike in kinds.values():
        lines = [n if len(groups) == len(notes) else f"{n} ({some(groups)})" for n, groups in alike.items()]
        if len(lines) > _MOST_NAMED:
            others = dict.fromkeys(group for groups in list(alike.values())[1:] for group in groups)
            lines = [f"{lines[0]} The same holds, with other numbers, for {some(list(others))}."]
        merged += lines
    return merged
