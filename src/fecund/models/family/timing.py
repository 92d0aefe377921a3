"""When each birth comes to a couple that goes on, for many draws of the parameters at once.

Birth i comes at gestation + (i − 1) × rest + Gamma(i × shape, rate).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammainc, gammaln

from fecund.support.arrays import Floats
from fecund.support.errors import DataError

MAX_PARITIES = 2000
_NEGLIGIBLE = 1e-13
# Mean waits to conception of a week and of 10,000 years bound the search for a rate.
_SHORTEST_WAIT, _LONGEST_WAIT = 1 / 52, 1e4
_MAX_VALUES = 50_000_000


@dataclass(frozen=True, eq=False)
class Timing:
    """Each array has one entry per draw, or one for all. ``first`` is the earliest time of birth 1."""

    rate: Floats
    shape: Floats
    rest: Floats
    first: Floats

    def births_within(self, duration: float) -> int:
        """A number of births that has a negligible chance of fitting into the duration."""
        fastest = np.max(self.rate / self.shape)
        order = np.arange(1, MAX_PARITIES + 1)
        left = np.maximum(duration - self.first.min() - (order - 1) * self.rest.min(), 0)
        # The smallest shape spreads the waits most, so it reaches furthest at a given mean wait.
        shape = self.shape.min()
        beyond = gammainc(order * shape, fastest * shape * left) < _NEGLIGIBLE
        if not beyond.any():
            raise DataError(
                f"The waiting time allows over {MAX_PARITIES:,} births in {duration:g} years. "
                "Check that rate is per year and rest is in years."
            )
        return int(beyond.argmax()) + 1

    def born_by(self, durations: Floats) -> tuple[Floats, Floats]:
        """The chance that each birth has come by each duration, and its derivative by log(rate).

        The axes are draw, birth and duration.
        """
        order = np.arange(1, self.births_within(durations.max(initial=0)) + 1)[:, None]
        columns = np.broadcast_arrays(self.rate, self.shape, self.rest, self.first)
        rate, shape, rest, first = (column[:, None, None] for column in columns)
        if len(rate) * len(order) * len(durations) > _MAX_VALUES:
            raise DataError(
                f"{len(rate):,} draws of {len(order)} births at {len(durations):,} durations need too much "
                "memory. Use fewer draws or durations."
            )
        shapes = order * shape
        scaled = rate * (durations - first - (order - 1) * rest)
        possible = scaled > 0
        log_scaled = np.log(scaled, out=np.full_like(scaled, -np.inf), where=possible)
        slope = np.exp(shapes * log_scaled - np.maximum(scaled, 0) - gammaln(shapes))
        # The incomplete gamma function is the main cost, and most of its values here are 0 or 1.
        chance = (scaled > shapes).astype(float)
        between = slope > _NEGLIGIBLE
        chance[between] = gammainc(np.broadcast_to(shapes, scaled.shape)[between], scaled[between])
        return chance, slope


def weighted_births(going_on: Floats, born_by: Floats) -> Floats:
    """Expected births by draw and duration, given the chance of going on to each birth."""
    return np.matmul(going_on[:, None, :], born_by)[:, 0]


def solve_rate(
    start: Timing, going_on: Callable[[int], Floats], weights: Floats, target: Floats, tolerance: float
) -> Floats:
    """The rate at which ``weights`` @ (expected births by 0, 1, … years) equals ``target``, by draw.

    Newton's method on log(rate), kept inside a bracket. The error left is about ``tolerance`` squared.
    """
    durations = np.arange(len(weights), dtype=float)
    low, high = np.log(start.shape / _LONGEST_WAIT), np.log(start.shape / _SHORTEST_WAIT)
    log_rate = np.clip(np.log(start.rate), low, high)
    for _ in range(60):
        chance, slope = replace(start, rate=np.exp(log_rate)).born_by(durations)
        reaching = going_on(chance.shape[1])
        mean = weighted_births(reaching, chance) @ weights
        step = (target - mean) / np.maximum(weighted_births(reaching, slope) @ weights, 1e-12)
        low, high = np.where(step > 0, log_rate, low), np.where(step > 0, high, log_rate)
        settled = np.abs(step) < tolerance
        if settled.all():
            return np.exp(log_rate + step)
        failed = ~settled & (high - low < 1e-6)
        if failed.any():
            break
        proposal = log_rate + np.clip(step, -1, 1)
        log_rate = np.where(settled | ((low < proposal) & (proposal < high)), proposal, (low + high) / 2)
    worst = int(np.argmax(failed if failed.any() else ~settled))
    wanted, reached = (np.broadcast_to(values, step.shape)[worst] for values in (target, mean))
    raise DataError(
        f"No conception rate gives a mean of {wanted:.4g} children"
        + (", as one of the draws needs" if len(step) > 1 else "")
        + f": the nearest over these ages is {reached:.4g}. Check the ages and the marriage schedule, or "
        "match under a rule that allows larger families, with less sterility or a shorter rest."
    )
