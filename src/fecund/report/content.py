"""What an analysis found, in the shape that the command line prints and the HTML report shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import pandas as pd

from fecund.support.notes import Note, distinct

# What each kind of figure takes as its subject, and its options:
#   fit          a Fit: observed against expected, or survival against Kaplan-Meier for durations
#   estimators   {method: Fit}, all of one model and table
#   coefficients a Fit with formulas
#   prediction   a Fit with formulas; along=, of=, by=
#   groups       {group label: Fit}; parameter=
#   fertility    a Projection: fertility by age, a line per scenario; year=
#   projection   a Projection: one indicator by year, with bands; indicator=
#   pyramid      a Projection: people by age, sex and marital status; scenario=, year=
#   backtest     the result of ``fecund.backtest``
#   sex_ratios   shares of boys with intervals; p_male=
#   child_mortality  the result of ``Survey.child_mortality``
#   estimates    estimate, lower and upper by label, or by series and label; x=, y=, joined=, reference=
#   ranked       the same, a row per label; x=, reference=
#   bars         a Series of counts; x=, y=, marked=
#   map          the result of ``small_areas``, with a map; to show other numbers, values=, label=, level=
#   trend        the result of ``fertility_trend``
FigureKind = Literal[
    "estimates",
    "ranked",
    "bars",
    "fit",
    "estimators",
    "coefficients",
    "prediction",
    "groups",
    "fertility",
    "projection",
    "pyramid",
    "backtest",
    "sex_ratios",
    "child_mortality",
    "map",
    "trend",
]


@dataclass(frozen=True, eq=False)
class ResultTable:
    """A titled table. Its index means nothing: every label is a column.

    ``brief`` marks a table short and narrow enough for a terminal. ``file`` is the name of the CSV
    file that holds it, if one is written. The report's reader can search and sort one that is ``searchable``.
    """

    title: str
    frame: pd.DataFrame
    brief: bool = False
    file: str | None = None
    searchable: bool = False


@dataclass(frozen=True, eq=False)
class Figure:
    """Something to plot. Drawing is left to the report, so that an analysis does not need matplotlib.

    ``subject`` and ``options`` are the arguments of the plot, and so differ by ``kind``.
    """

    title: str
    kind: FigureKind
    subject: Any
    options: Mapping[str, object] = field(default_factory=dict)
    # How to read it, for the kinds that can show anything.
    guide: str = ""


@dataclass(frozen=True)
class Image:
    """A figure as drawn. ``source`` is a data URL, or empty if it failed. Sizes are in CSS pixels."""

    title: str
    guide: str
    source: str = ""
    width: int = 0
    height: int = 0


# What a summary may be about, in the order shown.
Topic = Literal[
    "fertility", "trend", "groups", "outlook", "stopping", "selection", "mortality", "quality", "spacing"
]
_HEADINGS = {
    "fertility": "Fertility at the survey",
    "trend": "The trend so far",
    "groups": "Differences between groups",
    "outlook": "The years ahead",
    "stopping": "Do families go on for a son?",
    "selection": "Are girls missing at birth?",
    "mortality": "Child deaths",
    "quality": "How far to trust the data",
    "spacing": "First births and spacing",
}
_MOST_HEADLINES = 8


@dataclass(frozen=True, eq=False)
class Headline:
    """A finding for a reader who is no statistician, with its picture."""

    topic: Topic
    text: str
    figure: Figure

    @property
    def title(self) -> str:
        return _HEADINGS[self.topic]


@dataclass(frozen=True, eq=False)
class Section:
    """One part of an analysis. ``findings`` are sentences computed from its results.

    Whatever changes how its numbers may be read is a warning among its ``notes``, and no summary drops it.
    ``caveats`` say what a number means, so a summary gives them only where it shows the findings.
    ``brief`` takes the place of the findings where room is short: most telling first, and none needing a
    later one. The sections of lowest ``rank`` hold the answer.
    """

    title: str
    findings: tuple[str, ...] = ()
    tables: tuple[ResultTable, ...] = ()
    figures: tuple[Figure, ...] = ()
    notes: tuple[Note, ...] = ()
    headlines: tuple[Headline, ...] = ()
    # What could not be done, and why.
    left_out: tuple[tuple[str, str], ...] = ()
    brief: tuple[str, ...] = ()
    caveats: tuple[Note, ...] = ()
    rank: int = 0

    @property
    def warnings(self) -> tuple[Note, ...]:
        return tuple(note for note in self.notes if note.is_warning)

    @property
    def further_notes(self) -> tuple[Note, ...]:
        """The notes that no finding quotes in full, for showing beside the findings."""
        return tuple(note for note in self.notes if not any(note in finding for finding in self.findings))


def joined(title: str, parts: Sequence[Section]) -> Section:
    """One section of several parts, with each note once."""
    return Section(
        title,
        findings=tuple(finding for part in parts for finding in part.findings),
        tables=tuple(table for part in parts for table in part.tables),
        figures=tuple(figure for part in parts for figure in part.figures),
        notes=distinct(note for part in parts for note in part.notes),
        headlines=tuple(headline for part in parts for headline in part.headlines),
        left_out=tuple(item for part in parts for item in part.left_out),
        caveats=distinct(caveat for part in parts for caveat in part.caveats),
    )


@dataclass(frozen=True)
class Input:
    """One input of a projection, and whether it was fitted, solved, read from data or assumed."""

    name: str
    value: str
    source: Literal["fitted", "solved", "data", "assumed"]


@dataclass(frozen=True, eq=False)
class Content:
    """A whole analysis. ``credits`` say where its data came from.

    With ``summary`` it opens with the headlines. ``omitted`` are the sections that it lacks, and why.
    ``warning`` is about every number in it.
    """

    title: str
    description: str = ""
    sections: tuple[Section, ...] = ()
    inputs: tuple[Input, ...] = ()
    credits: tuple[str, ...] = ()
    summary: bool = False
    omitted: tuple[tuple[str, str], ...] = ()
    warning: str = ""

    @property
    def answer_first(self) -> list[tuple[int, Section]]:
        """The sections by rank, each with its number from 1."""
        return sorted(enumerate(self.sections, 1), key=lambda pair: pair[1].rank)

    @property
    def headlines(self) -> list[tuple[int, Headline]]:
        """The first on each topic, with the number of its section from 1."""
        if not self.summary:
            return []
        first: dict[Topic, tuple[int, Headline]] = {}
        for number, section in enumerate(self.sections, 1):
            for headline in section.headlines:
                first.setdefault(headline.topic, (number, headline))
        return [first[topic] for topic in get_args(Topic) if topic in first][:_MOST_HEADLINES]

    @property
    def left_out(self) -> tuple[tuple[str, str], ...]:
        return (*self.omitted, *(part for section in self.sections for part in section.left_out))

    @property
    def findings(self) -> tuple[str, ...]:
        """The findings of every section, in order."""
        return tuple(finding for section in self.sections for finding in section.findings)
