"""Which women cannot be used for what, and why."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd

from fecund.support.arrays import Bools, Ints
from fecund.support.errors import DataError
from fecund.support.messages import Message, option
from fecund.support.notes import Note

Topic = Literal[
    "everything",
    "children",
    "sons",
    "daughters",
    "birth sexes",
    "birth dates",
    "child's birth date",
    "own birth date",
    "marital status",
    "marriage date",
    "age at marriage",
    "first birth interval",
    "birth history",
    "never married",
]

# Past this share of women, those who remain may well be unlike those set aside.
_WORRYING_SHARE = 0.05
_MISLEADING_SHARE = 0.1


class NoRecords(DataError):
    """A group has nothing to tabulate."""


class Faults:
    """A woman is set aside only from the results that need the topic on which her record fails."""

    def __init__(self, women: int) -> None:
        self._women = women
        self._reasons = [""]
        self._found: dict[Topic, np.ndarray] = {}
        self._lacking: dict[Topic, str] = {}
        self._blocked: set[Topic] = set()
        self._doubts: dict[Topic, list[Note]] = {}
        self._outside = np.zeros(women, dtype=bool)
        # Each woman's survey, and why some of several surveys have had to give up a topic.
        self.survey = np.zeros(women, dtype=np.intp)
        self._refused_in: dict[Topic, dict[int, str]] = {}

    def exclude(self, women: Bools) -> None:
        """Leave out rows that are not faulty, but are no part of the sample."""
        self._outside |= women

    @property
    def usable(self) -> Bools:
        return ~self._outside & ~self.fails("everything")

    def doubt(self, topic: Topic, note: Note) -> None:
        """Record a note for every result that needs the topic."""
        self._doubts.setdefault(topic, []).append(note)

    def doubts(self, topics: Iterable[Topic] | None = None) -> list[Note]:
        chosen = self._doubts if topics is None else topics
        return list(dict.fromkeys(note for topic in chosen for note in self._doubts.get(topic, [])))

    def add(self, topic: Topic, women: Bools, reason: str) -> None:
        """Only a woman's first fault in a topic is kept."""
        new = women & self.usable & ~self.fails(topic)
        if new.any():
            self._found.setdefault(topic, np.zeros(self._women, dtype=np.int8))[new] = len(self._reasons)
            self._reasons.append(reason)

    def lack(self, topic: Topic, what: str) -> None:
        """Record that the file has nothing on a topic."""
        self._lacking.setdefault(
            topic,
            f"This needs {what}, which the file lacks. If it is there under another name, give that in "
            + Message("read_survey's columns=", "--columns")
            + ".",
        )

    def block(self, topic: Topic, reason: str) -> None:
        """Give up a topic because a column that it needs is in doubt."""
        self._lacking.setdefault(topic, "This needs a column that is in doubt. " + reason)
        self._blocked.add(topic)

    def is_blocked(self, topic: Topic) -> bool:
        return topic in self._blocked

    def require(self, *topics: Topic) -> None:
        for topic in topics:
            if not self.has(topic):
                raise DataError(self._lacking[topic])

    def refuse(self, topic: Topic, why: str) -> None:
        """Give up a topic, unless it has been given up already."""
        self._lacking.setdefault(topic, f"This needs the {topic}, " + why)

    def refuse_in(self, survey: int, topic: Topic, why: str) -> None:
        """Give up a topic in one of the file's surveys, which need not stop the others."""
        if self.survey.max() == 0:
            self.refuse(topic, why)
        else:
            self._refused_in.setdefault(topic, {}).setdefault(survey, f"This needs the {topic}, " + why)

    def refuse_if_common(self, topic: Topic, among: Bools, who: str) -> None:
        """Give up a topic in any survey where so many fail that the others would mislead."""
        if topic not in self._found:
            return
        for survey in range(self.survey.max() + 1):
            women = among & self.usable & (self.survey == survey)
            faults = self._found[topic][women & self.fails(topic)]
            if len(faults) > max(_MISLEADING_SHARE * women.sum(), 10):
                self.refuse_in(
                    survey,
                    topic,
                    f"which cannot be used for {len(faults) / women.sum():.0%} of {who}, mostly because "
                    f"{self._reasons[np.bincount(faults).argmax()]}. The others would mislead. See "
                    "survey.set_aside, check that the file has all its columns, and give any code for "
                    "none in " + option("missing") + ".",
                )

    def has(self, topic: Topic) -> bool:
        return topic not in self._lacking

    def fails(self, topic: Topic) -> Bools:
        return self._found[topic] > 0 if topic in self._found else np.zeros(self._women, dtype=bool)

    def screen(self, women: Ints, topics: tuple[Topic, ...]) -> tuple[Ints, list[Note]]:
        """Those of the women who can be used for all the topics, and notes on the others."""
        women = women[~self._outside[women]]
        notes, before = [], len(women)
        self.require(*topics)
        for topic in topics:
            for survey, refusal in self._refused_in.get(topic, {}).items():
                refused = self.survey[women] == survey
                if refused.sum() > _MISLEADING_SHARE * len(women):
                    raise NoRecords(refusal)
                if refused.any():
                    notes.append(set_aside_note(refused.sum(), f"their survey cannot give the {topic}"))
                    women = women[~refused]
            if topic in self._found:
                fault = self._found[topic][women]
                reasons, numbers = np.unique(fault[fault > 0], return_counts=True)
                notes += [set_aside_note(n, self._reasons[r]) for r, n in zip(reasons, numbers, strict=True)]
                women = women[fault == 0]
        if before - len(women) > _WORRYING_SHARE * before:
            share = 1 - len(women) / before
            notes.append(
                Note.warning(
                    "many_set_aside", f"With {share:.0%} of the women set aside, the rest may not be typical."
                )
            )
        return women, notes

    def to_frame(self) -> pd.DataFrame:
        listed = [
            (woman, topic, self._reasons[fault[woman]])
            for topic, fault in self._found.items()
            for woman in np.flatnonzero(fault)
        ]
        return pd.DataFrame(listed, columns=["woman", "from", "reason"]).astype({"woman": int})


def set_aside_note(number: int, reason: str) -> Note:
    return Note("set_aside", f"Set aside {number:,} {'woman' if number == 1 else 'women'}: {reason}.")
