"""Safeguarded Newton-Raphson in a box, for many problems at once."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from fecund.data.arrays import Bools, Floats, Ints

# The function to maximise: points and their row numbers in; values, gradients and Hessians out.
# The tolerances suppose that it is of order 1, as a log-likelihood per woman is.
Objective = Callable[[Floats, Ints], tuple[Floats, Floats, Floats]]

_FINISHED = 1e-14
_ACCEPTABLE = 1e-10
_ROUNDING = 2e-14
_LONGEST_STEP = 1.5
_MAX_ITERATIONS = 300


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
        return Maximum(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __setitem__(self, rows: Ints | Bools, other: "Maximum") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)


def _direction(gradient: Floats, hessian: Floats, movable: Bools) -> tuple[Floats, Floats]:
    """The Newton step of the movable coordinates, and the least curvature among them.

    Curvature of the wrong sign is reflected and a flat direction's step is capped, so it always climbs.
    """
    if not movable.all():
        gradient = gradient * movable
        hessian = np.where(movable[:, :, None] & movable[:, None, :], hessian, -np.eye(movable.shape[1]))
    curvature, axes = np.linalg.eigh(-hessian)
    slope = gradient[:, None, :] @ axes
    steps = slope / (np.maximum(np.abs(curvature[:, None, :]), np.abs(slope) / _LONGEST_STEP) + 1e-300)
    return (steps * axes).sum(axis=2) * movable, curvature[:, 0]


def _propose(
    point: Floats, gradient: Floats, hessian: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats, Floats]:
    """A step that stays in the box, the gain that the score still promises, and the least curvature."""
    at_lower, at_upper = point <= lower, point >= upper
    movable = ~((at_lower & (gradient <= 0)) | (at_upper & (gradient >= 0)))
    step, curvature = _direction(gradient, hessian, movable)
    promised = np.vecdot(gradient, step)
    target = point + step
    if ((target < lower) | (target > upper)).any():
        while (blocked := (at_lower & (step < 0)) | (at_upper & (step > 0))).any():
            movable &= ~blocked
            rows = blocked.any(axis=1)
            step[rows] = _direction(gradient[rows], hessian[rows], movable[rows])[0]
        room = np.where(step < 0, point - lower, upper - point)
        reach = np.where(step == 0, np.inf, room / np.abs(step)).min(axis=1, keepdims=True)
        # Slightly past the first wall, so that clipping lands exactly on it.
        step *= np.minimum(reach * (1 + 1e-9) + 1e-14, 1)
    return step, promised, curvature


def maximise(objective: Objective, start: Floats, lower: Floats, upper: Floats) -> Maximum:
    """Climb from each row of ``start``. A coordinate is held where its two bounds are equal."""
    with np.errstate(all="ignore"):
        return _climb(objective, np.minimum(np.maximum(start, lower), upper), lower, upper)


def _climb(objective: Objective, point: Floats, lower: Floats, upper: Floats) -> Maximum:
    rows = np.arange(len(point))
    value, gradient, hessian = objective(point, rows)
    usable = np.isfinite(value + hessian.sum(axis=(1, 2)))
    if not usable.all():
        value[~usable], gradient[~usable], hessian[~usable] = -np.inf, 0, 0
    best = Maximum(point, value, gradient, hessian, np.zeros(point.shape, dtype=bool), usable)
    low, high, fraction = lower, upper, np.ones(len(point))

    for iteration in range(_MAX_ITERATIONS + 1):
        step, promised, curvature = _propose(point, gradient, hessian, low, high)
        trial = np.minimum(np.maximum(point + fraction[:, None] * step, low), high)
        done = (promised < _FINISHED) | (fraction < 1e-7) | (iteration == _MAX_ITERATIONS)
        if done.any():
            # The last tiny step doubles the correct digits, and changes the value by less than rounding.
            polish = (promised < _FINISHED) & (np.abs(step).max(axis=1) < 1e-5)
            ended = rows[done]
            best.point[ended] = np.where(polish[:, None], trial, point)[done]
            best.value[ended], best.gradient[ended] = value[done], gradient[done]
            best.hessian[ended] = hessian[done]
            best.converged[ended] &= ((promised < _ACCEPTABLE) & (curvature > -1e-6))[done]
            if done.all():
                break
            rows, point, trial, value, gradient, hessian, low, high, fraction = (
                array[~done] for array in (rows, point, trial, value, gradient, hessian, low, high, fraction)
            )
        new_value, new_gradient, new_hessian = objective(trial, rows)
        better = new_value >= value - _ROUNDING * (1 + np.abs(value))
        better &= np.isfinite(new_hessian.sum(axis=(1, 2)))
        if better.all():
            point, value, gradient, hessian = trial, new_value, new_gradient, new_hessian
        else:
            point, value = np.where(better[:, None], trial, point), np.where(better, new_value, value)
            gradient = np.where(better[:, None], new_gradient, gradient)
            hessian = np.where(better[:, None, None], new_hessian, hessian)
        fraction = np.where(better, np.minimum(fraction * 3, 1), fraction / 4)

    best.on_edge = (best.point <= lower + 1e-9) | (best.point >= upper - 1e-9)
    return best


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
