"""Carries the women of every single age forward in half-years, for many draws of the coefficients.

A cohort is the women who are of one age at the start of a year. It is three quarters through that age in the
middle of the year's first half, and a quarter through the next in the middle of the second.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from fecund.models.family.rules import StoppingRule, wants_more
from fecund.models.process.chain import Chain, at_ages
from fecund.models.process.fitted import COHORTS, Process
from fecund.models.process.states import AGES, Families
from fecund.support.arrays import Floats
from fecund.support.errors import DataError

# Parities, and birth orders from 1, are reported up to this one and over.
TOP_SHOWN = 4
# Fertility falls mostly because couples stop sooner. So the chances of first, second and later births are
# multiplied by these powers of the pace.
_PACE_POWERS = np.array([0.25, 0.5, 1.0])
# The draws that are carried together hold about this many numbers, which fit in the processor's cache.
_AT_ONCE = 400_000


@dataclass(frozen=True)
class Change:
    """From ``start`` years on, these shares of couples follow these rules, and first births come later."""

    rules: Mapping[StoppingRule, float]
    delay: float = 0.0
    start: int = 0


NO_CHANGE = Change({StoppingRule(): 1.0})


class Future(NamedTuple):
    """Arrays start with the axes (years, draws), but ``pace`` has half-years.

    ``births`` and ``girls`` are per woman, by single age from 12, and ``orders`` divides the TFR by birth
    order. ``parities`` has each age's shares of women by parity as the year starts.
    """

    pace: Floats
    births: Floats
    girls: Floats
    orders: Floats
    parities: Floats
    mean_parity: Floats


def carry(
    process: Process,
    values: Mapping[str, Floats],
    years: int,
    change: Change = NO_CHANGE,
    *,
    tfr: Floats | None = None,
    pace: Floats | None = None,
    dtype: DTypeLike = np.float64,
) -> Future:
    """At this ``pace``, or at the one that gives ``tfr``. Either has the axes (half-years, draws)."""
    schedule, shares, mean, entering = process.start(change.rules)
    half_years = 2 * years
    # Couples take up a rule whatever their family, so each rule has its share of every state.
    women, entering = (
        np.concatenate([part * share for share in change.rules.values()], axis=-3).astype(dtype)
        for part in (shares, entering)
    )
    parity, sons, daughters = schedule.families.rows
    going_on = np.array([wants_more(rule, sons, daughters, parity) for rule in change.rules], dtype=float)
    if pace is None:
        pace = np.ones((half_years, 1))
    given = pace if tfr is None else tfr
    draws = max(*map(len, values.values()), given.shape[1])
    given = np.broadcast_to(given, (half_years, draws))
    size = min(max(_AT_ONCE // women.size, 1), draws)
    carrier = _Carrier(women, mean, entering, size, half_years, schedule.families)
    found = []
    values = {name: np.broadcast_to(value, draws) for name, value in values.items()}
    for first in range(0, draws, size):
        rows = np.minimum(np.arange(first, first + size), draws - 1)
        before = after = schedule.chain({n: v[rows] for n, v in values.items()}, 0, dtype)
        if change.delay:
            after = after.with_later_first_births(change.delay)
        if len(going_on) > 1 or not going_on.all():
            before, after = before.for_rules(np.ones_like(going_on)), after.for_rules(going_on)
        chains = [after if half >= 2 * change.start else before for half in range(half_years)]
        found.append(carrier.run(chains, given[:, rows], is_target=tfr is not None))
    return Future(*(np.concatenate(part, axis=1)[:, :draws] for part in zip(*found, strict=True)))


def _ages(half: int) -> slice:
    return slice(1 - half % 2, AGES, 2)


class _Carrier:
    """Holds the large arrays, so that every batch of draws works in the same memory."""

    def __init__(
        self, women: Floats, mean: Floats, entering: Floats, draws: int, half_years: int, families: Families
    ) -> None:
        self._start, self._mean, self._entering = women, mean, entering
        self._delivering = np.empty((draws, *women.shape), women.dtype)
        self._memory = np.zeros(self._delivering.size + half_years * women[0].size, women.dtype)
        self._deliveries = np.empty((half_years, draws, COHORTS, *women.shape[2:]), women.dtype)
        self._held = np.empty_like(self._deliveries[::2])
        shown, parity = np.eye(TOP_SHOWN + 1, dtype=women.dtype), families.rows[0]
        # Matrices from families to their parity, to the order of their next baby, and to that of its twin.
        self._parity = shown[np.minimum(parity, TOP_SHOWN)]
        self._order = shown[np.minimum(parity + 1, TOP_SHOWN)]
        self._twins_order = shown[np.minimum(parity + 2, TOP_SHOWN)]

    def run(self, chains: list[Chain], given: Floats, is_target: bool) -> Future:
        """Women grow older in place: the array is a window on ``_memory`` that slides back over it."""
        delivering = self._delivering
        one_age = self._start[0].size
        one_wait = self._start[0, 0].size
        at = len(self._memory) - delivering.size
        women = self._memory[at:].reshape(delivering.shape)
        women[:] = self._start
        pace = np.ones((len(chains), len(women)))
        held = chains[0].over_waits(women)
        for half, chain in enumerate(chains):
            ages = _ages(half)
            has_birthday = half % 2 == 0
            if has_birthday:
                self._held[half // 2] = held
            deliveries = self._deliveries[half]
            deliveries[:], pace[half] = _paced(chain, ages, women, delivering, given[half], is_target)
            women -= delivering
            waiting = held - deliveries
            mothers = chain.mothers(deliveries, ages)
            held = waiting + mothers
            women[:, :, -2] += women[:, :, -1]
            at -= one_wait + one_age if has_birthday else one_wait
            women = self._memory[at : at + women.size].reshape(women.shape)
            if has_birthday:
                women[:, 0] = self._entering
                women[:, 1:, 0] = mothers[:, :-1]
                held[:, 1:] = held[:, :-1].copy()
                held[:, 0] = self._entering[-1]
            else:
                women[:, :, 0] = mothers
        return self._measured(chains[0], pace)

    def _measured(self, chain: Chain, pace: Floats) -> Future:
        *rest, beginnings, families = self._deliveries.shape
        joined = np.tile(np.eye(families, dtype=self._held.dtype), (beginnings, 1))
        deliveries = (self._deliveries.reshape(-1, len(joined)) @ joined).reshape(*rest, 1, families)
        held = (self._held.reshape(-1, len(joined)) @ (joined @ self._parity)).reshape(
            -1, *rest[1:], TOP_SHOWN + 1
        )
        births, girls = np.empty((2, *deliveries.shape[:3]))
        orders = np.empty((*deliveries.shape[:2], TOP_SHOWN))
        for half in range(2):
            own = deliveries[half::2]
            twins = own * at_ages(chain.twins, _ages(half))
            babies = own + twins
            births[half::2] = np.einsum("tragbf->tra", babies)
            girls[half::2] = np.einsum("tragbf->tra", babies * (1 - at_ages(chain.male, _ages(half))))
            firsts, seconds = (np.einsum("tragbf->trf", part) for part in (own, twins))
            orders[half::2] = (firsts @ self._order + seconds @ self._twins_order)[..., 1:]
        mean = np.tile(self._mean, (len(held), held.shape[1], 1))
        for year in range(1, len(held)):
            mean[year, :, 0] = 0
            mean[year, :, 1:] = (mean[year - 1] + births[2 * year - 2])[:, :-1]
            mean[year] += births[2 * year - 1]
        # Each single age has one cohort in the first half of the year, and the next younger in the second.
        return Future(
            pace,
            births[::2] + births[1::2],
            girls[::2] + girls[1::2],
            orders[::2] + orders[1::2],
            held.sum(axis=3),
            mean,
        )


def _paced(
    chain: Chain, ages: slice, women: Floats, delivering: Floats, given: Floats, is_target: bool
) -> tuple[Floats, Floats]:
    """The deliveries and the pace, with those who deliver put in ``delivering``. No chance passes 1."""
    power = _PACE_POWERS[np.minimum(chain.families.rows[0], len(_PACE_POWERS) - 1)]

    def by_family(deliveries: Floats) -> Floats:
        """Each one's part of the TFR."""
        babies = chain.babies(deliveries, ages).reshape(len(women), -1, len(power))
        return 2.0 * (np.ones(babies.shape[1], babies.dtype) @ babies).astype(float)

    def factor(pace: Floats) -> Floats:
        own = (pace[:, None] ** power).astype(women.dtype)[:, None, None, None, None]
        return np.ascontiguousarray(np.broadcast_to(own, (len(women), 1, *women.shape[2:])))

    chance = chain.at_alternate_ages[ages.start]
    deliveries = chain.over_waits(np.multiply(women, chance, out=delivering))
    pace = _solved(by_family(deliveries), power, given) if is_target else given
    if (pace == 1).all():
        return deliveries, pace
    if (pace * chain.highest).max() <= 1:
        multiplier = factor(pace)
        delivering *= multiplier
        return deliveries * multiplier[:, :, 0], pace
    # Some chances are capped at 1, so the others must rise further to meet a target.
    tolerance = 100 * np.finfo(women.dtype).eps ** 0.9
    for _ in range(100):
        np.multiply(chance, factor(pace), out=delivering)
        np.minimum(delivering, 1, out=delivering)
        delivering *= women
        deliveries = chain.over_waits(delivering)
        reached = by_family(deliveries)
        if not is_target or np.abs(reached.sum(axis=1) / given - 1).max() < tolerance:
            return deliveries, pace
        pace = np.minimum(pace * _solved(reached, power, given), 1e12)
    raise DataError(f"At no pace does this birth process reach a TFR of {given.max():.3g}. Give a lower tfr.")


def _solved(parts: Floats, power: Floats, tfr: Floats) -> Floats:
    """The pace at which the parts add up to the TFR, by Newton's method in logs, where the sum is convex."""
    log_pace = np.zeros(len(parts))
    for _ in range(50):
        paced = parts * np.exp(log_pace[:, None] * power) + 1e-30
        total = paced.sum(axis=1)
        step = np.log(tfr / total) * total / (paced @ power)
        log_pace += step
        if np.abs(step).max() < 1e-6:
            break
    return np.exp(log_pace)
