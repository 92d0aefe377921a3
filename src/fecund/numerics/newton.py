"""Safeguarded Newton-Raphson in a box, for many problems at once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fecund.numerics.newton_one import (
    ACCEPTABLE,
    FINISHED,
    LONGEST_STEP,
    RIDGE,
    ROUNDING,
    WARY,
    FloatObjective,
    State,
    Vector,
    climb_each,
)
from fecund.support.arrays import Bools, Floats, Ints

# The function to maximise: points and their row numbers in; values, gradients and Hessians out.
# The tolerances suppose that it is of order 1, as a log-likelihood per woman is.
Objective = Callable[[Floats, Ints], tuple[Floats, Floats, Floats]]

# Up to this many rows, of this many coordinates, are quicker one by one in plain floats.
_FEW_ROWS, _FEW_COORDINATES = 4, 5


class _State(NamedTuple):
    point: Floats
    value: Floats
    gradient: Floats
    hessian: Floats


class _Proposal(NamedTuple):
    step: Floats
    promised_gain: Floats
    least_curvature: Floats
    on_ridge: Bools | None


@dataclass
class Maximum:
    """Where each row's search ended. ``converged`` means that the score vanishes at a peak."""

    point: Floats
    value: Floats
    gradient: Floats
    hessian: Floats
    on_edge: Bools
    converged: Bools

    def __getitem__(self, rows: Ints | Bools) -> "Maximum":
        return Maximum(*[part[rows] for part in vars(self).values()])

    def followed_by(self, other: "Maximum") -> "Maximum":
        return Maximum(*[np.concatenate([part, getattr(other, name)]) for name, part in vars(self).items()])

    def __setitem__(self, rows: Ints | Bools, other: "Maximum") -> None:
        for name, part in vars(self).items():
            part[rows] = getattr(other, name)


def _all(flags: Bools) -> bool:
    """On the few numbers of one table, this takes a third of the time of ``flags.all()``."""
    return np.count_nonzero(flags) == flags.size


def _direction(gradient: Floats, hessian: Floats, movable: Bools, astray: Bools | None) -> _Proposal:
    """The Newton step of the movable coordinates.

    Curvature of the wrong sign is reflected and a flat direction's step is capped, so it always climbs.
    Beside a flat and curved ridge the Hessian misjudges the way along it. So, where ``astray`` is
    given, rows that are astray or still off the crest step straight back to it.
    """
    if not _all(movable):
        gradient = gradient * movable
        hessian = np.where(movable[:, :, None] & movable[:, None, :], hessian, -np.eye(movable.shape[1]))
    curvature, axes = np.linalg.eigh(-hessian)
    slope, size = (gradient[:, None, :] @ axes)[:, 0], np.abs(curvature)
    along = slope / (np.maximum(size, np.abs(slope) / LONGEST_STEP) + 1e-300)
    gains, on_ridge = slope * along, None
    if astray is not None:
        flat = size < RIDGE * size.max(axis=1, keepdims=True)
        off_crest = np.abs(slope * ~flat).max(axis=1) > np.maximum(0.2 * size.min(axis=1), 1e-9)
        along = np.where(flat & (astray | off_crest)[:, None], 0, along)
        on_ridge = flat.any(axis=1)
    return _Proposal(
        np.vecdot(axes, along[:, None, :]) * movable, gains.sum(axis=1), curvature[:, 0], on_ridge
    )


def _propose(here: _State, lower: Floats, upper: Floats, astray: Bools | None) -> _Proposal:
    """A step that stays in the box."""
    point, _, gradient, hessian = here
    at_lower, at_upper = point <= lower, point >= upper
    movable = ~((at_lower & (gradient <= 0)) | (at_upper & (gradient >= 0)))
    proposal = _direction(gradient, hessian, movable, astray)
    step = proposal.step
    target = point + step
    if np.count_nonzero((target < lower) | (target > upper)):
        while (blocked := (at_lower & (step < 0)) | (at_upper & (step > 0))).any():
            movable &= ~blocked
            rows = blocked.any(axis=1)
            step[rows] = _direction(gradient[rows], hessian[rows], movable[rows], None).step
        room = np.where(step < 0, point - lower, upper - point)
        reach = np.where(step == 0, np.inf, room / np.abs(step)).min(axis=1, keepdims=True)
        # Slightly past the first wall, so that clipping lands exactly on it.
        step *= np.minimum(reach * (1 + 1e-9) + 1e-14, 1)
    return proposal


def maximise(
    objective: Objective,
    start: Floats,
    lower: Floats,
    upper: Floats,
    iterations: int = 200,
    in_floats: FloatObjective | None = None,
) -> Maximum:
    """Climb from each row of ``start``. A coordinate is held where its two bounds are equal.

    ``in_floats`` is the same objective, where it has a quicker way with a few rows.
    """

    def states(points: list[Vector], rows: list[int]) -> Iterable[State]:
        found = objective(np.array(points), np.array(rows))
        return zip(points, *[part.tolist() for part in found], strict=True)

    with np.errstate(all="ignore"):
        start = np.minimum(np.maximum(start, lower), upper)
        if len(start) > _FEW_ROWS or start.shape[1] > _FEW_COORDINATES:
            return _climb(objective, start, lower, upper, iterations)
        ends = climb_each(in_floats or states, start.tolist(), lower.tolist(), upper.tolist(), iterations)
    return Maximum(*map(np.array, zip(*ends, strict=True)))


def _climb(objective: Objective, start: Floats, lower: Floats, upper: Floats, iterations: int) -> Maximum:
    """A step is kept only if it gains. One along a ridge may first take a few steps back to the crest."""
    rows = np.arange(len(start))
    here = best = _State(start, *objective(start, rows))
    usable = np.isfinite(best.value + best.hessian.sum(axis=(1, 2)))
    if not usable.all():
        best.value[~usable], best.gradient[~usable], best.hessian[~usable] = -np.inf, 0, 0
    result = Maximum(*best, np.zeros(start.shape, dtype=bool), usable)
    low, high, fraction, detour = lower, upper, np.ones(len(start)), np.zeros(len(start), dtype=int)

    for iteration in range(iterations + 1):
        astray = detour > 0
        step, promised, curvature, on_ridge = _propose(here, low, high, astray if iteration >= WARY else None)
        trial = np.minimum(np.maximum(here.point + np.where(astray, 1, fraction)[:, None] * step, low), high)
        promised[astray] = np.inf
        # A last tiny step doubles the correct digits, and its gain is known without evaluating it.
        polish = (promised < 1e3 * FINISHED) & (np.abs(step).max(axis=1) < 1e-5)
        done = polish | (promised < FINISHED) | (fraction < 1e-7) | (iteration == iterations)
        if np.count_nonzero(done):
            ended = rows[done]
            result.point[ended] = np.where(polish[:, None], trial, best.point)[done]
            result.value[ended] = np.where(polish, best.value + promised / 2, best.value)[done]
            result.gradient[ended] = best.gradient[done]
            result.hessian[ended] = best.hessian[done]
            result.converged[ended] &= ((promised < ACCEPTABLE) & (curvature > -1e-6))[done]
            if _all(done):
                break
            rows, trial, low, high, fraction, detour = (
                a[~done] for a in (rows, trial, low, high, fraction, detour)
            )
            best, on_ridge = (
                _State(*(part[~done] for part in best)),
                None if on_ridge is None else on_ridge[~done],
            )
        new = _State(trial, *objective(trial, rows))
        finite = np.isfinite(new.hessian.sum(axis=(1, 2)))
        better = finite & (new.value >= best.value - ROUNDING * (1 + np.abs(best.value)))
        if _all(better):
            here = best = new
            fraction, detour = np.minimum(fraction * 3, 1), 0 * detour
            continue
        persists = ~better & finite & (new.value > best.value - 1) & (detour < 3)
        persists &= False if on_ridge is None else on_ridge
        best = _choose(better, new, best)
        here = _choose(persists, new, best) if persists.any() else best
        fraction = np.where(better, np.minimum(fraction * 3, 1), np.where(persists, fraction, fraction / 4))
        detour = (detour + 1) * persists

    result.on_edge = (result.point <= lower + 1e-9) | (result.point >= upper - 1e-9)
    return result


def _choose(first: Bools, a: _State, b: _State) -> _State:
    return _State(*(np.where(first, x.T, y.T).T for x, y in zip(a, b, strict=True)))


def best_of(results: Maximum, tables: int) -> Maximum:
    """The highest end per table, of results that hold one block of rows per starting point.

    Among ends of equal height, a converged one is preferred, and then the earliest.
    """
    if len(results.value) == tables:
        return results
    value = results.value.reshape(-1, tables)
    tied = value >= value.max(axis=0) - 1e-11
    choice = (tied * (1 + results.converged.reshape(-1, tables))).argmax(axis=0)
    return results[choice * tables + np.arange(tables)]
