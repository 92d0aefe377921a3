"""The births that a fitted process expects of a survey's own women, from any state of theirs."""

from typing import TYPE_CHECKING

import numpy as np

from fecund.models.process.chain import Chain
from fecund.models.process.fitted import Process
from fecund.models.process.lives import Lives, of_childbearing_age
from fecund.models.process.schedule import place
from fecund.models.process.states import AGES, END_AGE, FIRST_AGE, States, period_of
from fecund.support.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    pass


# Women's own expectations need no draws, so their covariates can stay in finer groups.
_MOST_GROUPS, _GROUPS_AT_ONCE = 256, 8


class Expectations:
    """Years to come, and any beyond those fitted, have the chances of the nearest period that was fitted."""

    def __init__(self, process: Process, lives: Lives) -> None:
        self._process, self._lives, self._periods = process, lives, process.periods
        self._group, groups, self.notes = process.groups_of(lives, _MOST_GROUPS)
        firsts = range(0, len(groups), _GROUPS_AT_ONCE)
        self._schedules = {
            first: process.schedule(groups[first : first + _GROUPS_AT_ONCE], periods=self._periods)
            for first in firsts
        }

    def _chains(self, first: int, half_years: range) -> dict[int, Chain]:
        ago = {back: min(int(period_of(back)), self._periods[-1]) for back in half_years}
        chains = {own: self._schedules[first].chain(self._process.values, own) for own in set(ago.values())}
        return {back: chains[own] for back, own in ago.items()}

    def births(self, states: States, last: int, babies: bool = True) -> Floats:
        """Each woman's births, or deliveries, from her state to the end of half-year ``last``."""
        # A girl is first at risk in the half-year when she is 12.
        age = np.maximum(states.age, FIRST_AGE)
        back = states.back - (age - states.age)
        expected = np.zeros(len(age))
        half_years = range(last, int(back.max()) + 1)
        for first, schedule in self._schedules.items():
            members = _in_batch(self._group, first) & (age < END_AGE)
            to_come = np.zeros((1, AGES, *schedule.shape))
            for half, chain in self._chains(first, half_years).items():
                to_come = chain.earlier(to_come, babies)
                own = np.flatnonzero(members & (back == half))
                at = place(schedule, states.at(own), self._group[own] - first)
                expected[own] = to_come[(0, age[own] - FIRST_AGE, *at)]
        return expected

    def by_age(self, half_years: int) -> tuple[Floats, Floats]:
        """The births and woman-years in each half-year of age, of women carried through the last years."""
        woman, states, weight = self._lives.everyone(half_years - 1)
        group: Ints = self._group[woman]
        births, years = np.zeros((2, AGES))
        for first, schedule in self._schedules.items():
            members = _in_batch(group, first)
            women = np.zeros((1, AGES, *schedule.shape))
            chains = self._chains(first, range(half_years))
            for passed, back in enumerate(reversed(range(half_years))):
                age, chain = states.age + passed, chains[back]
                # All women enter at the start, and later only the girls who reach 12.
                entering = age == FIRST_AGE if passed else of_childbearing_age(age)
                own = np.flatnonzero(members & entering)
                at = place(schedule, states.at(own), group[own] - first)
                np.add.at(women[0], (age[own] - FIRST_AGE, *at), weight[own])
                delivering, older = women * chain.chance, np.zeros_like(women)
                deliveries = chain.over_waits(delivering)
                births += chain.babies(deliveries).reshape(AGES, -1).sum(axis=1)
                years += women.reshape(AGES, -1).sum(axis=1) / 2
                chain.wait(women[:, :-1], delivering[:, :-1], chain.mothers(deliveries)[:, :-1], older[:, 1:])
                women = older
        return births, years


def _in_batch(group: Ints, first: int) -> Bools:
    return (group >= first) & (group < first + _GROUPS_AT_ONCE)
