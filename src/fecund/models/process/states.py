"""What the birth process knows of a woman in one half-year, and the covariates that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fecund.support.arrays import Floats, Ints

# Ages and waits are counted in half-years. Women give birth from their 12th birthday to their 50th.
FIRST_AGE, END_AGE = 24, 100
AGES = END_AGE - FIRST_AGE
LONGEST_WAIT = 20
TOP_PARITY, TOP_OF_A_SEX = 8, 3
# The ages, in years, that divide mothers by when they began.
BEGINNINGS = (16, 19, 23)
# The years before the interview at which each period ends. Interviewers move births across the fifth.
PERIODS = (0, 3, 5, 7, 10, 15, 20, 25, 30)


class States(NamedTuple):
    """Arrays that broadcast together. ``age`` is at the middle of the half-year, and the rest at its start.

    ``waited`` is 1 in the half-year after a delivery's own. ``began`` is a class of ``BEGINNINGS``, and
    ``back`` is 0 in the last half-year before the interview.
    """

    age: Ints
    waited: Ints
    began: Ints
    parity: Ints
    sons: Ints
    daughters: Ints
    back: Ints | int = 0

    def at(self, rows: Ints) -> "States":
        back = self.back[rows] if isinstance(self.back, np.ndarray) else self.back
        return States(
            self.age[rows],
            self.waited[rows],
            self.began[rows],
            self.parity[rows],
            self.sons[rows],
            self.daughters[rows],
            back,
        )


def beginning(age: Ints) -> Ints:
    """The class of a first birth at this age in half-years."""
    return np.searchsorted(2 * np.array(BEGINNINGS), age, side="right")


def period_of(back: Ints | int) -> Ints:
    """The years before the interview at which the period of this half-year ends."""
    return np.array(PERIODS)[np.searchsorted(2 * np.array(PERIODS[1:]), back, side="right")]


# What a formula may use besides the survey's own columns.
COVARIATES: dict[str, Callable[[States], Floats | Ints]] = {
    "age": lambda state: state.age / 2 + 0.25,
    "parity": lambda state: np.minimum(state.parity, TOP_PARITY),
    "waited": lambda state: np.minimum(state.waited, LONGEST_WAIT) / 2,
    "began": lambda state: np.array([FIRST_AGE // 2, *BEGINNINGS])[state.began],
    "sons": lambda state: np.minimum(state.sons, TOP_OF_A_SEX),
    "daughters": lambda state: np.minimum(state.daughters, TOP_OF_A_SEX),
    "ago": lambda state: period_of(state.back),
}


@dataclass(frozen=True)
class Families:
    """The families that must be told apart: by parity, sons and daughters, each up to a top.

    The first is the childless woman's.
    """

    top_parity: int
    top_sons: int
    top_daughters: int

    @cached_property
    def rows(self) -> Ints:
        """The parity, sons and daughters of each."""
        most = max(self.top_parity, self.top_sons, self.top_daughters) + 1
        sons, daughters = np.indices((most, most)).reshape(2, -1)
        return np.unique(np.column_stack(self._capped(sons + daughters, sons, daughters)), axis=0).T

    def _capped(self, parity: Ints, sons: Ints, daughters: Ints) -> tuple[Ints, Ints, Ints]:
        return (
            np.minimum(parity, self.top_parity),
            np.minimum(sons, self.top_sons),
            np.minimum(daughters, self.top_daughters),
        )

    def of(self, parity: Ints, sons: Ints, daughters: Ints) -> Ints:
        position = np.full((self.top_parity + 1, self.top_sons + 1, self.top_daughters + 1), len(self))
        position[tuple(self.rows)] = np.arange(len(self))
        return position[self._capped(parity, sons, daughters)]

    def after(self, boys: int, girls: int) -> Ints:
        """What each family becomes."""
        parity, sons, daughters = self.rows
        return self.of(parity + boys + girls, sons + boys, daughters + girls)

    def __len__(self) -> int:
        return self.rows.shape[1]
