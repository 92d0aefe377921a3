"""The furthest points of a likelihood region that has one peak, by Newton-Raphson on all coordinates at once.

At such a point the likelihood has fallen by a given amount, and its score vanishes in every coordinate but
one (Venzon and Moolgavkar, 1988). Solving for both together takes a few evaluations, where a search along
the profile takes a few maximisations.
"""

import numpy as np

from fecund.data.arrays import Bools, Floats, Ints
from fecund.estimators.likelihood import Likelihood

_MOST_STEPS = 14
_LONGEST_STEP = 2.0


class _Stretched:
    """Coordinates in which a ceiling set by the data, where the likelihood falls like a log, is far away."""

    def __init__(self, likelihood: Likelihood, shares: Floats) -> None:
        lower, upper = (bound[0] for bound in likelihood.box(shares))
        self._likelihood, self._shares = likelihood, shares
        self._columns = np.flatnonzero(upper < likelihood.space.upper)
        self._pole = upper[self._columns] + 5e-8
        self.lower, self.upper = self.of(lower), self.of(upper)

    def of(self, working: Floats) -> Floats:
        point = working.copy()
        point[..., self._columns] = -np.log(self._pole - working[..., self._columns])
        return point

    def working(self, point: Floats) -> Floats:
        working = point.copy()
        working[:, self._columns] = self._pole - np.exp(-point[:, self._columns])
        return working

    def derivatives(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        shares = self._shares.repeat(len(point), axis=0)
        value, gradient, hessian = self._likelihood.derivatives(self.working(point), shares)
        for column in self._columns:
            gap = np.exp(-point[:, column, None])
            gradient[:, column] *= gap[:, 0]
            hessian[:, column] *= gap
            hessian[:, :, column] *= gap
            hessian[:, column, column] -= gradient[:, column]
        return value, gradient, hessian


def _toward_crest(gradient: Floats, hessian: Floats, own: Bools, movable: Bools) -> tuple[Floats, ...]:
    """The others' Newton step, how all move with the ``own`` coordinate, and the least curvature."""
    both = movable[:, :, None] & movable[:, None, :]
    curvature, axes = np.linalg.eigh(np.where(both, -hessian, np.eye(own.shape[1])))
    inverse = (axes / np.abs(curvature)[:, None, :]) @ axes.mT * both
    return (
        np.vecdot(inverse, gradient[:, None]),
        np.vecdot(inverse, hessian[own][:, None]) + own,
        curvature[:, 0],
    )


def furthest_points(
    likelihood: Likelihood, shares: Floats, peak: Floats, column: Ints, sign: Floats, fall: Floats
) -> Floats | None:
    """For each ``column``, the point furthest in the direction of ``sign`` that loses no more than ``fall``.

    ``shares`` and ``peak`` have one row. None means that some point was not found in this way.
    """
    frame, rows = _Stretched(likelihood, shares), np.arange(len(column))
    owns = column[:, None] == np.arange(peak.shape[1])
    points = frame.of(peak).repeat(len(rows), axis=0)
    with np.errstate(all="ignore"):
        value, gradient, hessian = (part.repeat(len(rows), axis=0) for part in frame.derivatives(points[:1]))
        target, wall = value - fall, np.where(sign > 0, frame.upper[column], frame.lower[column])
        for _ in range(_MOST_STEPS):
            if not np.isfinite(hessian).all():
                return None
            point, own, outward = points[rows], owns[rows], sign[rows]
            blocked = np.where(gradient > 0, point >= frame.upper - 1e-9, point <= frame.lower + 1e-9)
            climb, along, least = _toward_crest(gradient, hessian, own, ~own & ~blocked)
            # The profile as a parabola in the distance outward.
            gain = np.vecdot(gradient, climb) / 2
            excess, descent = value + gain - target[rows], -outward * np.vecdot(gradient, along)
            bend = -np.vecdot(hessian[own], along)
            root = np.sqrt(np.maximum(descent**2 + 2 * bend * excess, 0))
            distance = np.where(descent + root > 0, 2 * excess / (descent + root), np.sign(excess))
            room = outward * (wall[rows] - point[own])
            step = climb + along * (outward * np.minimum(distance, room))[:, None]
            step *= np.minimum(_LONGEST_STEP / np.abs(step).max(axis=1, keepdims=True), 1)
            points[rows] = np.minimum(np.maximum(point + step, frame.lower), frame.upper)
            arrived = ((np.abs(excess) < 3e-3 * fall[rows]) & (descent > 0)) | ((room < 1e-9) & (excess > 0))
            unclipped = (np.abs(point + step - points[rows]) < 1e-9).all(axis=1)
            rows = rows[~(arrived & unclipped & (gain < 1e-4 * fall[rows]) & (least > 0))]
            if len(rows) == 0:
                found = frame.working(points)
                return None if likelihood.space.runs_away(found).any() else found
            value, gradient, hessian = frame.derivatives(points[rows])
    return None
