"""The answers that fill a role, from one column or several, and their reading as numbers or meanings."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np

from fecund.files.records.column import Column, as_number
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.messages import labels_option, missing_option, option
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.surveys.schema.words import (
    MARITAL_STATUS,
    Vocabulary,
    means_none,
    means_not_applicable,
    means_not_known,
)

# Stray values are set aside record by record. Above this share, the column is being misread.
_MOST_STRAY, _MOST_STRAY_WORDS = 0.05, 0.01
# A standard code as large as this is no date or number, whatever language its label is in.
_FIRST_SPECIAL_CODE = 997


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
        said = [self.words] if self.words else []
        if self.usual and (not self.words or self.value >= _FIRST_SPECIAL_CODE):
            said.append(self.usual)
        for words in said:
            if means_none(words):
                return State.NONE
            if means_not_known(words):
                return State.NOT_KNOWN
        return State.DECLARED if self.declared else State.GIVEN

    @property
    def is_standard_gap(self) -> bool:
        """Whether the code usually stands for an answer that is missing."""
        return bool(self.usual) and (
            means_not_known(str(self.usual)) or means_not_applicable(str(self.usual))
        )


class Codebook:
    """What the answers in one column mean.

    A label that is known decides. Otherwise a code has its usual meaning, unless its own label rules that
    out, or another label shows that the column is not coded in the usual way.
    """

    def __init__(self, vocabulary: Vocabulary, answers: Sequence[Answer], standard: bool) -> None:
        self._vocabulary, self._standard = vocabulary, standard
        self._answers = [answer for answer in answers if not answer.declared]
        self._by_label = vocabulary.certain({a.words for a in self._answers if a.words})
        self._by_code = vocabulary.certain({a.usual for a in self._answers if a.usual})
        labelled = [a for a in self._answers if a.words and not isinstance(a.value, str)]
        self._is_recoded = any(self._contradicts(answer) for answer in labelled)
        self._has_own_codes = any(
            a.words in self._by_label and a.usual not in self._by_code for a in labelled
        )

    def meaning(self, answer: Answer) -> float:
        """NaN if it is missing or not certain."""
        if answer.declared:
            return np.nan
        if answer.words in self._by_label:
            return self._by_label[answer.words]
        if self._is_recoded or answer.usual not in self._by_code:
            return np.nan
        usual = self._by_code[answer.usual]
        if not answer.words:
            return np.nan if self._has_own_codes else usual
        if not self._standard or answer.state == State.NOT_KNOWN:
            return np.nan
        if self._says_nothing(answer):
            return usual
        # "Not in union" stands for the never married only if the widows have a code of their own.
        elsewhere = {self._by_code.get(a.usual or "") for a in self._answers if a.value != answer.value}
        return usual if self._vocabulary.possible(answer.words) - {usual} <= elsewhere else np.nan

    def is_read_by_code_alone(self, answer: Answer) -> bool:
        """Whether the answer has a label that is not understood, and takes its code's usual meaning."""
        is_usual = self._standard and not self._is_recoded and answer.usual is not None
        return is_usual and answer.words not in self._by_label and self._says_nothing(answer)

    def _says_nothing(self, answer: Answer) -> bool:
        return self._vocabulary.possible(answer.words or "") == self._vocabulary.meanings

    def _contradicts(self, answer: Answer) -> bool:
        if answer.usual not in self._by_code or answer.state == State.NOT_KNOWN:
            return False
        usual = self._by_code[answer.usual]
        if answer.words in self._by_label:
            return self._by_label[answer.words] != usual
        return usual not in self._vocabulary.possible(answer.words or "")


@dataclass(frozen=True, eq=False)
class Answers:
    """``index`` has each record's position in ``distinct``, or -1 for a blank.

    ``name`` is the first column's, and ``pattern`` stands for them all in labels= and missing=.
    ``standard`` says that the usual meanings are those of a known kind of survey, and no mere convention.
    """

    name: str
    pattern: str
    index: np.ndarray
    distinct: list[Answer]
    # Every labelled code, used or not.
    labelled: list[Answer]
    standard: bool

    @classmethod
    def of(cls, column: Column, usual: Mapping[Any, str], standard: bool = True) -> "Answers":
        def answer(value: Any) -> Answer:
            return Answer(value, column.labels.get(value), usual.get(value), value in column.missing)

        distinct, labelled = [*map(answer, column.values)], [*map(answer, column.labels)]
        return cls(column.name, column.name, column.index, distinct, labelled, standard)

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
            columns[0].standard,
        )

    def at(self, records: Ints | Bools) -> "Answers":
        return replace(self, index=self.index[records])

    def spread(self, per_answer: Iterable[object], blank: object = np.nan, dtype: type = float) -> np.ndarray:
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

    def meanings(self, vocabulary: Vocabulary, notes: list[Note] | None = None) -> Floats:
        """Each record's meaning, or NaN if it has a missing code. An answer that is not certain is refused.

        ``notes`` gains a line if a label was not understood, and its code taken at its standard meaning.
        """
        codebook = Codebook(vocabulary, [*self.distinct, *self.labelled], self.standard)
        decoded, uses = np.array([codebook.meaning(answer) for answer in self.distinct]), self.uses
        holds = f"{vocabulary.holds} ({vocabulary.choices})"
        assumed = []
        for answer, used, found in zip(self.distinct, uses, decoded, strict=True):
            if not used or not answer.words or answer.state != State.GIVEN:
                continue
            if codebook.is_read_by_code_alone(answer):
                assumed.append(f"{answer.value} ({answer.words!r}) as {answer.usual}")
            elif np.isnan(found):
                # Among typed words there can be a rare slip, but a label is there on purpose.
                is_slip = answer.label is None and used <= _MOST_STRAY_WORDS * uses.sum()
                if not is_slip:
                    raise DataError(
                        f"The column {self.name} should hold {holds}, and what its label {answer.words!r} "
                        "means is not known, or is not certain. " + self._remedy(answer, vocabulary)
                    )
        if assumed and notes is not None:
            notes.append(
                Note(
                    "labels_not_understood",
                    f"Some labels of {self.name} were not understood, so their codes were read by their "
                    f"standard meanings: {listed(assumed)}. If that is wrong, say what they mean in "
                    + option("labels")
                    + ".",
                )
            )
        return self.checked(decoded, holds, vocabulary)

    def checked(self, decoded: Floats, holds: str, vocabulary: Vocabulary | None = None) -> Floats:
        """Each record's value, from those of the distinct answers. Many that are unreadable are refused."""
        is_given = [answer.state == State.GIVEN and not answer.is_standard_gap for answer in self.distinct]
        uses = self.uses * np.array(is_given, dtype=bool)
        unreadable = uses * np.isnan(decoded)
        if unreadable.sum() > max(_MOST_STRAY * uses.sum(), 2):
            example = self.distinct[unreadable.argmax()]
            raise DataError(
                f"The column {self.name} should hold {holds}, but {unreadable.sum():,} of its values are "
                f"others, such as {example.value!r}. " + self._remedy(example, vocabulary)
            )
        return self.spread(decoded)

    def _remedy(self, answer: Answer, vocabulary: Vocabulary | None) -> str:
        if vocabulary is None:
            return self.missing_remedy(answer.value) + " Otherwise check the column."
        remedy = (
            "Say what each code means, with "
            + labels_option(self.pattern, (repr(answer.value), "meaning"))
            + "."
        )
        # To call a real answer missing would drop one kind of woman or child, such as all the single.
        may_be_real = answer.label or answer.usual or vocabulary is MARITAL_STATUS
        if may_be_real:
            return remedy + " The meaning may also be 'not known'."
        return remedy + " " + self.missing_remedy(answer.value)

    def missing_remedy(self, value: object) -> str:
        code = value if isinstance(value, int | float) else str(value)
        return f"If {code!r} stands for none or not known, give " + missing_option(self.pattern, [code]) + "."


def _pattern_for(names: Sequence[str]) -> str:
    """A name that stands for all these columns.

    >>> _pattern_for(["b012", "b022", "b112"]), _pattern_for(["sex_1", "sex_2"]), _pattern_for(["b4"])
    ('b*2', 'sex_*', 'b4')
    """

    def shared(texts: Iterable[str]) -> str:
        return "".join(same[0] for same in takewhile(lambda c: len(set(c)) == 1, zip(*texts, strict=False)))

    start, end = shared(names).rstrip("0123456789"), shared(name[::-1] for name in names)[::-1]
    return names[0] if len(names) == 1 else f"{start}*{end}"
