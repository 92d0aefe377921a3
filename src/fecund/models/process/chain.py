"""Carries shares of women through half-years, forward, and their expected births backward.

Arrays have the axes (draws, ages, waits, groups, beginnings, families), less the waits for deliveries. The
childless are in the first beginning and the first family.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fecund.models.process.states import AGES, BEGINNINGS, FIRST_AGE, Families, beginning
from fecund.support.arrays import Floats

_ALL_AGES = slice(0, AGES)
# By age, the class of a first birth then.
_BEGINS_IN = np.eye(len(BEGINNINGS) + 1, dtype=np.float32)[beginning(FIRST_AGE + np.arange(AGES))]


@dataclass(frozen=True, eq=False)
class Chain:
    """The ``chance`` of a delivery in a half-year, and the chances that it is of ``twins`` or is ``male``.

    The last two have no axis of waits, and length 1 on any axis that they ignore.
    """

    families: Families
    chance: Floats
    twins: Floats
    male: Floats

    @cached_property
    def _moves(self) -> Sequence[tuple[Floats | None, Floats]]:
        """Pairs of a share of the deliveries and the matrix that takes their families to the next ones."""
        boy, girl = self.male, 1 - self.male
        twins, single = self.twins, 1 - self.twins
        # By the numbers of boys and girls born.
        shares = {
            (1, 0): single * boy,
            (0, 1): single * girl,
            (1, 1): 2 * twins * boy * girl,
            (2, 0): twins * boy**2,
            (0, 2): twins * girl**2,
        }
        identity = np.eye(len(self.families), dtype=self.chance.dtype)
        moves = [(share, identity[self.families.after(*born)]) for born, share in shares.items()]
        if moves[0][0].shape[1:4] != (1, 1, 1):
            return moves
        # Shares that depend on the family alone fold into one matrix.
        return [(None, np.sum([share[:, 0, 0, 0, :, None] * matrix for share, matrix in moves], axis=0))]

    @cached_property
    def highest(self) -> Floats:
        """The greatest chance of each draw."""
        return self.chance.reshape(len(self.chance), -1).max(axis=1)

    @cached_property
    def at_alternate_ages(self) -> list[Floats]:
        """The chances at the even and at the odd ages. Copies are twice as quick to multiply by."""
        return [np.ascontiguousarray(self.chance[:, first::2]) for first in (0, 1)]

    def babies(self, deliveries: Floats, ages: slice = _ALL_AGES) -> Floats:
        return deliveries * (1 + at_ages(self.twins, ages))

    @staticmethod
    def over_waits(women: Floats) -> Floats:
        draws, ages, waits, *kinds = women.shape
        summed = np.ones(waits, women.dtype) @ women.reshape(draws, ages, waits, -1)
        return summed.reshape(draws, ages, *kinds)

    def mothers(self, deliveries: Floats, ages: slice = _ALL_AGES) -> Floats:
        """The women who delivered, by the families that they now have.

        First births are moved, within ``deliveries``, to the beginning of their age.
        """
        if deliveries.shape[3] > 1:
            deliveries[..., 0] = deliveries[:, :, :, :1, 0] * _BEGINS_IN[ages, None]
        rows = (len(deliveries), -1, len(self.families))
        moved = [
            (deliveries if share is None else deliveries * at_ages(share, ages)).reshape(rows) @ matrix
            for share, matrix in self._moves
        ]
        return sum(moved[1:], moved[0]).reshape(deliveries.shape)

    @staticmethod
    def wait(women: Floats, delivering: Floats, mothers: Floats, out: Floats) -> Floats:
        """Put in ``out`` the same cohorts half a year later. No woman is gained or lost."""
        np.subtract(women[:, :, :-1], delivering[:, :, :-1], out=out[:, :, 1:])
        out[:, :, -1] += women[:, :, -1] - delivering[:, :, -1]
        out[:, :, 0] = mothers
        return out

    def one_age(self, women: Floats, age: int) -> tuple[Floats, Floats]:
        """One cohort half a year after it had the age at this position, and those who delivered."""
        ages = slice(age, age + 1)
        delivering = women * self.chance[:, ages]
        mothers = self.mothers(self.over_waits(delivering), ages)
        return self.wait(women, delivering, mothers, np.empty_like(delivering)), delivering

    def earlier(self, later: Floats, babies: bool = True) -> Floats:
        """Each state's expected births, or deliveries, from those of half a year ``later``."""
        older = np.concatenate([later[:, 1:], np.zeros_like(later[:, :1])], axis=1)
        waiting = np.concatenate([older[:, :, 1:], older[:, :, -1:]], axis=2)
        fresh = older[:, :, 0]
        rows = fresh.reshape(len(fresh), -1, len(self.families))
        gained = 1 + self.twins if babies else np.ones_like(self.twins)
        for share, matrix in self._moves:
            gained = gained + (rows @ matrix.mT).reshape(fresh.shape) * (1 if share is None else share)
        if fresh.shape[3] > 1:
            gained[..., 0] = (gained[..., 0] * _BEGINS_IN[:, None]).sum(axis=3, keepdims=True)
        return waiting + self.chance * (gained[:, :, None] - waiting)

    def with_later_first_births(self, years: float) -> "Chain":
        """The childless have the chance that women this many years younger had."""
        earlier = np.arange(AGES)[:, None] - 2 * years - np.arange(AGES)
        weights = np.maximum(1 - np.abs(earlier), 0).astype(self.chance.dtype)
        chance = self.chance.copy()
        chance[..., 0] = np.einsum("ab,rb...->ra...", weights, self.chance[:, :, :1, :, :1, 0])
        return replace(self, chance=chance)

    def for_rules(self, going_on: Floats) -> "Chain":
        """Every group once for each rule. ``going_on`` is (rules, families): 1 where a couple wants more."""

        def repeated(values: Floats, axis: int) -> Floats:
            return np.concatenate([values] * len(going_on), axis=axis)

        allowed = np.repeat(going_on, self.chance.shape[3], axis=0)[:, None].astype(self.chance.dtype)
        twins, male = (v if v.shape[2] == 1 else repeated(v, 2) for v in (self.twins, self.male))
        return Chain(self.families, repeated(self.chance, 3) * allowed, twins, male)


def at_ages(values: Floats, ages: slice) -> Floats:
    return values if values.shape[1] == 1 else values[:, ages]
