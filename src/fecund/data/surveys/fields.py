"""A file's columns as one value per woman, and the faults and notes found in reading them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.errors import DataError
from fecund.data.surveys.answers import Answers
from fecund.data.surveys.column import Column
from fecund.data.surveys.doubts import doubting
from fecund.data.surveys.faults import Faults, Topic
from fecund.data.surveys.identity import contradictions, find_mothers, find_women
from fecund.data.surveys.layout import Layout

YOUNGEST, OLDEST = 8, 94
_MOST_COLUMNS_SEARCHED = 200
# What cannot be had once a role's columns are in doubt.
_NEEDS_ROLE: dict[str, tuple[Topic, ...]] = {
    "interview_date": ("birth dates", "own birth date", "marriage date"),
    "birth_date": ("own birth date",),
    "children": ("children",),
    "sons": ("sons",),
    "daughters": ("daughters",),
    "marital_status": ("marital status",),
    "marriage_date": ("marriage date", "age at marriage"),
    "all_women_factor": ("never married",),
    "child_birth_date": ("birth dates",),
    "child_sex": ("birth sexes",),
}


class Fields:
    """``row`` is each woman's first row in her file, and ``mother`` the woman of each row with births.

    ``notes`` say what was done. What puts a result in doubt goes to ``faults``, and so reaches the result.
    """

    def __init__(self, layout: Layout, strata: Sequence[str]) -> None:
        self.source, self.layout = layout.women, layout
        self.notes: list[str] = []
        _refuse_unreadable(layout)
        woman_of_row, doubts = find_women(layout, strata)
        self.row = np.unique(woman_of_row, return_index=True)[1]
        self.mother = find_mothers(layout, strata) if layout.joined else woman_of_row
        self.faults = Faults(len(self.row))
        for doubt in doubts:
            self.faults.doubt("everything", doubt)
        differ = contradictions(layout, woman_of_row, self.row)
        self.faults.add("everything", differ, "her rows differ in her age, weight or number of children")
        self._block_doubted_topics()

    def _block_doubted_topics(self) -> None:
        layout = self.layout
        for role, reason in layout.doubts.items():
            for topic in _NEEDS_ROLE.get(role, ()):
                self.faults.block(topic, reason)
            self.notes.append(f"A column is in doubt, and is not used. {reason}")
        # Sexes are of use only in the order of birth.
        has_order = layout.columns.keys() & {"child_birth_date", "child_order"}
        if not has_order and layout.doubts.keys() & {"child_birth_date", "child_order"}:
            self.faults.block("birth sexes", layout.history_doubt)
        if not layout.child_roles and (reason := layout.history_doubt):
            self.faults.block("birth history", reason)

    def columns(self, names: Sequence[str]) -> list[Column]:
        return [self.source[name].at(self.row) for name in names]

    def all_answers(self, role: str) -> list[Answers]:
        return [self.layout.answers(role, name).at(self.row) for name in self.layout.columns.get(role, [])]

    def answers(self, role: str) -> Answers | None:
        """From the role's first column that is not blank."""
        with doubting(role):
            return next((answers for answers in self.all_answers(role) if answers.distinct), None)

    def numbers(self, role: str) -> Floats:
        """NaN where a value is unknown, and everywhere if the file lacks the role."""
        answers = self.answers(role)
        with doubting(role):
            return answers.numbers() if answers else np.full(len(self.row), np.nan)

    def unused_columns(self) -> Iterator[Answers]:
        """The columns without a role, of files small enough to be read whole."""
        used = {name for names in self.layout.columns.values() for name in names}
        for source in dict.fromkeys([self.layout.women, self.layout.births]):
            names = [name for name in source.names if name not in used and source.names.count(name) == 1]
            if len(names) <= _MOST_COLUMNS_SEARCHED:
                source.load(names)
                for name in names:
                    with suppress(DataError):  # A column that nothing uses may have errors.
                        yield Answers.of(source.coded(name), {})


def _refuse_unreadable(layout: Layout) -> None:
    """Lay a spreadsheet's error in a cell to its own column, before anything else stumbles on it."""
    for role, names in layout.columns.items():
        with doubting(role):
            for name in names:
                layout.source(role).coded(name)
