"""The answers that fill a role, from one column or several, and their reading as numbers or meanings."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np

from fecund.data.arrays import Bools, Floats
from fecund.data.errors import DataError
from fecund.data.surveys.column import Column, as_number
from fecund.data.surveys.words import Vocabulary, means_none, means_not_known, plain

# Stray values are set aside record by record. Above this share, the column is being misread.
_MOST_STRAY, _MOST_STRAY_WORDS = 0.05, 0.01


class State(IntEnum):
    GIVEN = 0
    BLANK = 1
    NONE = 2
    NOT_KNOWN = 3
    # Listed in missing=, which does not say whether it is "none" or "not known".
    DECLARED = 4


@dataclass(frozen=True)
class Answer:
    """``label`` is the file's or the user's. ``usual`` is what the code means where there is none."""

    value: Any
    label: str | None
    usual: str | None
    declared: bool

    @property
    def words(self) -> str | None:
        """What the file says, in a label or as text."""
        if self.label is not None and not self.label.strip().isdecimal():
            return self.label
        return self.value if isinstance(self.value, str) else None

    @cached_property
    def state(self) -> State:
        words = self.words or self.usual
        if words and means_none(words):
            return State.NONE
        if words and means_not_known(words):
            return State.NOT_KNOWN
        return State.DECLARED if self.declared else State.GIVEN


@dataclass(frozen=True, eq=False)
class Answers:
    """``index`` has each record's position in ``distinct``, or -1 for a blank.

    ``name`` is the first column's, and ``pattern`` stands for them all in labels= and missing=.
    """

    name: str
    pattern: str
    index: np.ndarray
    distinct: list[Answer]
    # Every labelled code, used or not.
    labelled: list[Answer]

    @classmethod
    def of(cls, column: Column, usual: Mapping[Any, str]) -> "Answers":
        def answer(value: Any) -> Answer:
            return Answer(value, column.labels.get(value), usual.get(value), value in column.missing)

        distinct, labelled = [*map(answer, column.values)], [*map(answer, column.labels)]
        return cls(column.name, column.name, column.index, distinct, labelled)

    @classmethod
    def gathered(cls, columns: Sequence["Answers"], row: np.ndarray, slot: np.ndarray) -> "Answers":
        """Record ``i`` is row ``row[i]`` of ``columns[slot[i]]``, or blank if there is no such column."""
        position: dict[Answer, int] = {}
        index = np.full(len(row), -1, dtype=np.int32)
        for number, column in enumerate(columns):
            here = np.flatnonzero(slot == number)
            moved = [position.setdefault(answer, len(position)) for answer in column.distinct]
            index[here] = np.array([*moved, -1])[column.index[row[here]]]
        labelled = dict.fromkeys(answer for column in columns for answer in column.labelled)
        return cls(
            columns[0].name,
            _pattern_for([column.name for column in columns]),
            index,
            list(position),
            list(labelled),
        )

    def at(self, records: Any) -> "Answers":
        return replace(self, index=self.index[records])

    def spread(self, per_answer: Iterable[Any], blank: Any = np.nan, dtype: Any = float) -> np.ndarray:
        """A value for each record, from one for each distinct answer."""
        return np.array([*per_answer, blank], dtype=dtype)[self.index]

    @property
    def states(self) -> np.ndarray:
        return self.spread((answer.state for answer in self.distinct), State.BLANK, np.int8)

    @property
    def given(self) -> Bools:
        return self.states == State.GIVEN

    @property
    def uses(self) -> np.ndarray:
        """The number of records with each distinct answer."""
        return np.bincount(self.index.astype(np.intp) + 1, minlength=len(self.distinct) + 1)[1:]

    def numbers(self, holds: str = "numbers", least: float = -np.inf, most: float = np.inf) -> Floats:
        """NaN where there is no answer, or one outside the limits."""
        numbers = np.array([as_number(a.value) if a.state == State.GIVEN else np.nan for a in self.distinct])
        return self.checked(np.where((numbers >= least) & (numbers <= most), numbers, np.nan), holds)

    def meanings(self, vocabulary: Vocabulary) -> Floats:
        """A label that is not known is refused. A code has its usual meaning only if no label disagrees."""
        everything = [answer for answer in [*self.distinct, *self.labelled] if not answer.declared]
        by_words = vocabulary.read({plain(a.words) for a in everything if a.words})
        by_code = vocabulary.read({plain(a.usual) for a in everything if a.usual})
        as_usual = all(
            by_words[plain(a.words)] == by_code.get(plain(a.usual or ""))
            for a in everything
            if a.words and plain(a.words) in by_words and not isinstance(a.value, str)
        )

        def meaning(answer: Answer) -> float:
            if answer.declared:
                return np.nan
            if answer.words:
                return by_words.get(plain(answer.words), np.nan)
            return by_code.get(plain(answer.usual or ""), np.nan) if as_usual else np.nan

        decoded, uses = np.array([meaning(answer) for answer in self.distinct]), self.uses
        holds = f"{vocabulary.holds} ({vocabulary.choices})"
        for answer, used, found in zip(self.distinct, uses, decoded, strict=True):
            if used and answer.words and np.isnan(found) and answer.state == State.GIVEN:
                # Among typed words there can be a rare slip, but a label is there on purpose.
                is_slip = answer.label is None and used <= _MOST_STRAY_WORDS * uses.sum()
                if not is_slip:
                    raise DataError(
                        f"The column {self.name} should hold {holds}, and what its label {answer.words!r} "
                        f"means is not known, or is not certain. {self._remedy(answer, labels=True)}"
                    )
        return self.checked(decoded, holds, labels=True)

    def checked(self, decoded: Floats, holds: str, labels: bool = False) -> Floats:
        """Each record's value, from those of the distinct answers. Many that are unreadable are refused."""
        uses = self.uses * np.array([answer.state == State.GIVEN for answer in self.distinct], dtype=bool)
        unreadable = uses * np.isnan(decoded)
        if unreadable.sum() > max(_MOST_STRAY * uses.sum(), 2):
            example = self.distinct[unreadable.argmax()]
            raise DataError(
                f"The column {self.name} should hold {holds}, but {unreadable.sum():,} of its values are "
                f"others, such as {example.value!r}. {self._remedy(example, labels)}"
            )
        return self.spread(decoded)

    def _remedy(self, answer: Answer, labels: bool) -> str:
        if labels:
            given = f"labels={{{self.pattern!r}: {{{answer.value!r}: meaning}}}}"
            return f"Say what each code means, with {given}. {self.missing_remedy(answer.value)}"
        return f"{self.missing_remedy(answer.value)} Otherwise check the column."

    def missing_remedy(self, value: Any) -> str:
        code = value if isinstance(value, int | float) else str(value)
        return f"If {code!r} stands for none or not known, give missing={{{self.pattern!r}: [{code!r}]}}."


def _pattern_for(names: Sequence[str]) -> str:
    """A name that stands for all these columns.

    >>> _pattern_for(["b012", "b022", "b112"]), _pattern_for(["sex_1", "sex_2"]), _pattern_for(["b4"])
    ('b*2', 'sex_*', 'b4')
    """

    def shared(texts: Iterable[str]) -> str:
        return "".join(same[0] for same in takewhile(lambda c: len(set(c)) == 1, zip(*texts, strict=False)))

    start, end = shared(names).rstrip("0123456789"), shared(name[::-1] for name in names)[::-1]
    return names[0] if len(names) == 1 else f"{start}*{end}"
