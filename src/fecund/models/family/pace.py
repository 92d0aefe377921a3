"""Births by duration of marriage at any pace of conception, for many draws and dates at little cost.

The pace is log(rate / shape), or minus the log of the mean wait. Births are worked out exactly on a grid
of paces, with their slopes, and joined by cubics. With mean waits of over six months, the error is under
0.0001 births.
"""

import numpy as np

from fecund.models.family.plan import FamilyPlan
from fecund.models.family.sampler import Sampler
from fecund.models.family.timing import Timing, weighted_births
from fecund.support.arrays import Floats

_SPACING = 0.125
# Points of the grid: mean waits of about 3,000 years, 4.5 years and a month.
_SLOWEST, _SLOW, _FASTEST = -64, -12, 20
# The chances of each birth are kept for other rules to use, up to this many draws.
_MOST_DRAWS_KEPT = 2000


class PacedBirths:
    """Expected births by 0, 1, … ``years`` of marriage. The rows are the samplers' draws, in order."""

    def __init__(self, plan: FamilyPlan, years: int, samplers: list[Sampler]) -> None:
        self._plan, self._years, self._samplers = plan, years, samplers
        self._rows = sum(sampler.rows for sampler in samplers)
        self._points: dict[int, Floats] = {}

    def at(self, pace: Floats) -> Floats:
        position = np.broadcast_to(pace / _SPACING, self._rows)
        below = np.minimum(np.floor(position), _FASTEST - 1).astype(int)
        share = position - below
        # The axes are the side of the grid's cell, the value or its slope, the draw and the duration.
        ends = np.empty((2, 2, self._rows, self._years + 1))
        for point in np.unique(below).tolist():
            rows = np.flatnonzero(below == point)
            for side in (0, 1):
                # Clipping lets a single row stand for all.
                ends[side][:, rows] = self._point(point + side).take(rows, axis=1, mode="clip")
        return _cubic(share[:, None], *ends)

    def solve(self, weights: Floats, target: Floats) -> Floats:
        """The slowest pace at which births times ``weights`` add up to ``target``, or else the nearest.

        The total need not keep rising: at a fast pace, child brides end their families too young to count.
        """

        def total(point: int) -> Floats:
            return np.broadcast_to(np.vecdot(self._point(point), weights), (2, self._rows))

        first = _SLOW
        while first > _SLOWEST and (total(first)[0] >= target).any():
            first -= 2
        totals = [total(first), total(first + 1)]
        highest = np.maximum(totals[0][0], totals[1][0])
        while first + len(totals) <= _FASTEST and (highest < target).any():
            totals.append(total(first + len(totals)))
            highest = np.maximum(highest, totals[-1][0])
        grid, rows = np.stack(totals, axis=1), np.arange(self._rows)
        above = np.maximum((grid[0] >= np.minimum(target, highest)).argmax(axis=0), 1)
        before, after = grid[:, above - 1, rows], grid[:, above, rows]
        share = np.full(self._rows, 0.5)
        for halving in range(2, 48):
            share += np.where(_cubic(share, before, after) < target, 1, -1) / 2**halving
        return _SPACING * (first + above - 1 + share)

    def _point(self, point: int) -> Floats:
        """Births and their slope by pace. The other axes are draw, if draws differ, and duration."""
        if point not in self._points:
            parts = [self._births(point, sampler) for sampler in self._samplers]
            if not all(part.shape[1] == 1 and np.array_equal(part, parts[0]) for part in parts):
                sizes = (sampler.rows for sampler in self._samplers)
                parts = [np.broadcast_to(p, (2, n, p.shape[2])) for p, n in zip(parts, sizes, strict=True)]
                # In any other order, take copies the whole array each time.
                parts = [np.ascontiguousarray(np.hstack(parts))]
            self._points[point] = parts[0]
        return self._points[point]

    def _births(self, point: int, sampler: Sampler) -> Floats:
        plan, params = self._plan, sampler.params(self._plan.ending.waiting)
        shape = params["shape"]
        timing = Timing(shape * np.exp(_SPACING * point), shape, params["rest"], np.array([plan.gestation]))
        draws = max(len(shape), len(timing.rest))

        def born_by() -> Floats:
            # Draws are many, and need less precision.
            return np.array(timing.born_by(np.arange(self._years + 1.0)), np.float32 if draws > 1 else float)

        key = ("paced", plan.gestation, self._years, point)
        is_kept = draws <= _MOST_DRAWS_KEPT
        chances = sampler.once(plan.ending.waiting, key, born_by) if is_kept else born_by()
        going_on = plan.ending.going_on(chances[0].shape[1], plan.p_male, sampler)
        return np.stack([weighted_births(going_on, part) for part in chances])


def _cubic(share: Floats, before: Floats, after: Floats) -> Floats:
    """Hermite's. ``before`` and ``after`` each hold a value and a slope on their first axis."""
    rise = after[0] - before[0]
    leaving = _SPACING * before[1]
    arriving = _SPACING * after[1]
    bend = (1 - share) * (leaving - rise) + share * (rise - arriving)
    return before[0] + share * (rise + (1 - share) * bend)
