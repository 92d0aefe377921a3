"""The terms of the log birth rate: a smooth surface in age and date, and each round's errors of reporting.

Every spread is a standard deviation on the log scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from fecund.support.arrays import Bools, Floats, Ints
from fecund.trends.lexis import JUST_AFTER, JUST_BEFORE, SECOND_BEFORE, Lexis
from fecund.trends.smoothing import Block

# The level and the straight lines in age and date are left to the data.
UNKNOWN = 10.0
# How much the slope changes from one age to the next, and from one year to the next.
_AGE_BEND, _YEAR_BEND = 0.05, 0.005
# How much the age pattern changes in ten years, and how much the pace of that changes in one.
_PATTERN_CHANGE, _PATTERN_BEND = 0.15, 0.003
_PATTERNS = 5
_YEARS_PER_PATTERN_BEND = 5
# How far one round's births of one year are off for reasons of their own, such as rounded ages of children.
_MISDATING = 0.005
# Omission and displacement that all rounds share, and the part that is each round's own.
_SHARED_ERROR, _OWN_ERROR = 0.1, 0.03
_AROUND_CUT_OFF = (JUST_AFTER, JUST_BEFORE, SECOND_BEFORE)


@dataclass(frozen=True)
class Surface:
    """The log rate at these ``ages`` and ``years``, which include both ends."""

    ages: tuple[int, int]
    years: tuple[int, int]

    def blocks(self, age: Ints, date: Floats) -> dict[str, Block]:
        position = age - self.ages[0]
        ages_in_decades = (age - np.mean(self.ages)) / 10
        decades = (date - np.mean(self.years)) / 10
        year_bends = self._between_knots(date) @ self._year_bends
        # Waves over the ages, the shorter ones smaller. They are level at both ends, where births are few.
        waves = np.arange(1, min(_PATTERNS, self._number_of_ages - 1) + 1)
        patterns = np.cos(np.pi * np.outer(position + 0.5, waves) / self._number_of_ages) / waves
        slow_bends = year_bends[:, : len(self._knots) // _YEARS_PER_PATTERN_BEND]
        pattern_bends = (patterns[:, :, None] * slow_bends[:, None, :]).reshape(len(age), -1)
        return {
            "lines": Block(np.column_stack([np.ones(len(age)), ages_in_decades, decades]), UNKNOWN, True),
            "age": Block(self._age_bends[position], _AGE_BEND),
            "year": Block(year_bends, _YEAR_BEND),
            "pattern change": Block(patterns * decades[:, None], _PATTERN_CHANGE),
            "pattern bends": Block(pattern_bends, _PATTERN_BEND),
        }

    @property
    def _number_of_ages(self) -> int:
        return self.ages[1] - self.ages[0] + 1

    @property
    def _knots(self) -> Floats:
        """The middle of each year, and of one more on either side."""
        return np.arange(self.years[0] - 0.5, self.years[1] + 2, dtype=float)

    def _between_knots(self, date: Floats) -> Floats:
        return np.maximum(1 - np.abs(date[:, None] - self._knots), 0)

    @cached_property
    def _age_bends(self) -> Floats:
        return _bends(self._number_of_ages)

    @cached_property
    def _year_bends(self) -> Floats:
        return _bends(len(self._knots))


def _bends(points: int) -> Floats:
    """Curves over equally spaced points, the smoothest first.

    With independent coefficients of one spread, their sum has second differences of that spread.
    """
    if points < 3:
        return np.empty((points, 0))
    differences = np.diff(np.eye(points), 2, axis=0)
    roughness, curves = np.linalg.eigh(differences.T @ differences)
    return curves[:, 2:] / np.sqrt(roughness[2:])


def misdating(tables: Sequence[Lexis]) -> dict[str, Block]:
    """A term for each period of each round, so that a large round's heaps are not taken for the trend.

    The parts of a year need terms of their own, or the gap between them would pass for an exact measure of
    the trend's slope. A shorter period varies more, so that a year varies alike however it is divided.
    """
    columns = [
        (table.period[:, None] == np.unique(table.period)) / np.sqrt(table.period_length)[:, None]
        for table in tables
    ]
    return {"misdating": Block(block_diag(*columns), _MISDATING)}


def shared_errors(side: Ints) -> Block:
    """One term for the births after a cut-off, and one for those moved back across it."""
    moved = (side == JUST_BEFORE).astype(float) - (side == JUST_AFTER)
    return Block(np.column_stack([side < JUST_BEFORE, moved]), _SHARED_ERROR, is_held=True)


def reporting_errors(of_round: Ints, side: Ints, rounds: int) -> dict[str, Block]:
    """The terms for cells of these rounds, on these sides of their cut-offs.

    The years around a cut-off have terms of their own as well, since it may lie a year from where it was put.
    """
    is_recent: Bools = side < JUST_BEFORE
    in_round = (of_round[:, None] == np.arange(rounds)).astype(float)
    around = np.hstack([in_round * (side == near)[:, None] for near in _AROUND_CUT_OFF])
    return {
        "shared errors": shared_errors(side),
        "own omission": Block(in_round * is_recent[:, None], _OWN_ERROR),
        "own displacement": Block(around, _OWN_ERROR),
    }
