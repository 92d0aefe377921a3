"""Safeguarded Newton-Raphson in a box, for many problems at once. One problem is a batch of one row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fecund.support.arrays import Bools, Floats, Ints

# The function to maximise: points and their row numbers in; values, gradients and Hessians out.
# The tolerances suppose that it is of order 1, as a log-likelihood per woman is.
Objective = Callable[[Floats, Ints], tuple[Floats, Floats, Floats]]

# A search stops once a step promises less gain than the first, and has converged below the second.
_FINISHED_GAIN = 1e-14
_CONVERGED_GAIN = 1e-10
# A step this short, that promises no more than this, is taken without being evaluated.
_LAST_STEP = 1e-5
_LAST_GAIN = 1e-11
# A loss of this share of the value is rounding.
_ROUNDING = 2e-13
_LONGEST_STEP = 1.5
_SMALLEST_FRACTION = 1e-7
# A direction with less than this share of the greatest curvature runs along a ridge.
_RIDGE = 1e-3
# Most searches are over by this iteration, so ridges are looked for only from then on.
_FIRST_RIDGE_ITERATION = 5
_MOST_DETOURS = 3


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

    def __setitem__(self, rows: Ints | Bools, other: "Maximum") -> None:
        for name, part in vars(self).items():
            part[rows] = getattr(other, name)

    def followed_by(self, other: "Maximum") -> "Maximum":
        return Maximum(*[np.concatenate([part, getattr(other, name)]) for name, part in vars(self).items()])


class _State(NamedTuple):
    point: Floats
    value: Floats
    gradient: Floats
    hessian: Floats


class _Proposal(NamedTuple):
    step: Floats
    promised_gain: Floats
    least_curvature: Floats
    on_ridge: Bools


def maximise(
    objective: Objective, start: Floats, lower: Floats, upper: Floats, iterations: int = 200
) -> Maximum:
    """Climb from each row of ``start``. A coordinate is held where its two bounds are equal."""
    with np.errstate(all="ignore"):
        result = _climb(objective, np.minimum(np.maximum(start, lower), upper), lower, upper, iterations)
    result.on_edge = (result.point <= lower + 1e-9) | (result.point >= upper - 1e-9)
    return result


def best_of(results: Maximum, tables: int) -> Maximum:
    """The highest end per table, of results that hold one block of rows per starting point.

    Among ends of equal height, a converged one is preferred, and then the earliest.
    """
    if len(results.value) == tables:
        return results
    value = results.value.reshape(-1, tables)
    is_highest = value >= value.max(axis=0) - 1e-11
    merit = np.where(is_highest, np.where(results.converged.reshape(-1, tables), 2, 1), 0)
    return results[merit.argmax(axis=0) * tables + np.arange(tables)]


def _climb(objective: Objective, start: Floats, lower: Floats, upper: Floats, iterations: int) -> Maximum:
    """A step is kept only if it gains. After one that loses, a smaller ``fraction`` of it is tried.

    A step along a ridge may lose only because the ridge bends. The search then makes a few ``detours``
    from there back to the crest, so ``here`` can differ from ``best``. A row leaves the batch when it ends.
    """
    rows = np.arange(len(start))
    here = best = _State(start, *objective(start, rows))
    usable = np.isfinite(best.value + best.hessian.sum(axis=(1, 2)))
    if not _all(usable):
        best.value[~usable] = -np.inf
        best.gradient[~usable] = 0
        best.hessian[~usable] = 0
    result = Maximum(*best, on_edge=np.zeros(start.shape, dtype=bool), converged=usable)
    fraction = np.ones(len(start))
    detours = np.zeros(len(start), dtype=int)

    for iteration in range(iterations + 1):
        on_detour = detours > 0 if iteration >= _FIRST_RIDGE_ITERATION else None
        step, promised, curvature, on_ridge = _propose(here, lower, upper, on_detour)
        taken = fraction
        if on_detour is not None:
            taken = np.where(on_detour, 1, fraction)
            promised[on_detour] = np.inf
        trial = np.minimum(np.maximum(here.point + taken[:, None] * step, lower), upper)

        given_up = (fraction < _SMALLEST_FRACTION) | (iteration == iterations)
        if _any(given_up | (promised < _LAST_GAIN)):
            # A last tiny step doubles the correct digits, and its gain is known without evaluating it.
            is_last = (promised < _LAST_GAIN) & (np.abs(step).max(axis=1) < _LAST_STEP)
            done = is_last | given_up | (promised < _FINISHED_GAIN)
            ended = rows[done]
            result.point[ended] = np.where(is_last[:, None], trial, best.point)[done]
            result.value[ended] = np.where(is_last, best.value + promised / 2, best.value)[done]
            result.gradient[ended] = best.gradient[done]
            result.hessian[ended] = best.hessian[done]
            result.converged[ended] &= ((promised < _CONVERGED_GAIN) & (curvature > -1e-6))[done]
            if _all(done):
                break
            going = np.flatnonzero(~done)
            rows, trial, lower, upper = rows[going], trial[going], lower[going], upper[going]
            fraction, detours, on_ridge = fraction[going], detours[going], on_ridge[going]
            best = _State(*(part[going] for part in best))

        new = _State(trial, *objective(trial, rows))
        finite = np.isfinite(new.hessian.sum(axis=(1, 2)))
        gained = finite & (new.value >= best.value - _ROUNDING * (1 + np.abs(best.value)))
        longer = np.minimum(fraction * 3, 1)
        if _all(gained):
            here = best = new
            fraction = longer
            detours[:] = 0
            continue
        goes_on = on_ridge & ~gained & finite & (new.value > best.value - 1) & (detours < _MOST_DETOURS)
        best = _choose(gained, new, best)
        here = _choose(goes_on, new, best) if _any(goes_on) else best
        fraction = np.where(gained, longer, np.where(goes_on, fraction, fraction / 4))
        detours = np.where(goes_on, detours + 1, 0)
    return result


def _propose(here: _State, lower: Floats, upper: Floats, on_detour: Bools | None) -> _Proposal:
    """A step that stays in the box."""
    point, _, gradient, hessian = here
    at_lower = point <= lower
    at_upper = point >= upper
    held = at_lower | at_upper
    if _any(held):
        held = (at_lower & (gradient <= 0)) | (at_upper & (gradient >= 0))
    proposal = _direction(gradient, hessian, held, on_detour)
    step = proposal.step
    target = point + step
    if not _any((target < lower) | (target > upper)):
        return proposal

    # A coordinate on a wall is held too if the step would take it through, though its slope points inward.
    while _any(blocked := (at_lower & (step < 0)) | (at_upper & (step > 0))):
        held |= blocked
        rows = blocked.any(axis=1)
        step[rows] = _direction(gradient[rows], hessian[rows], held[rows], None).step
    room = np.where(step < 0, point - lower, upper - point)
    reach = np.where(step == 0, np.inf, room / np.abs(step)).min(axis=1, keepdims=True)
    # Slightly past the first wall, so that clipping lands exactly on it.
    step *= np.minimum(reach * (1 + 1e-9) + 1e-14, 1)
    return proposal


def _direction(gradient: Floats, hessian: Floats, held: Bools, on_detour: Bools | None) -> _Proposal:
    """The Newton step of the coordinates that are not held, worked out along the Hessian's principal axes.

    Curvature of the wrong sign is reflected and a flat direction's step is capped, so it always climbs.
    Beside a flat and curved ridge the Hessian misjudges the way along it. So, where ``on_detour`` is
    given, rows that are on a detour or still off the crest step straight back to it.
    """
    some_are_held = _any(held)
    if some_are_held:
        gradient = np.where(held, 0, gradient)
        hessian = np.where(held[:, :, None] | held[:, None, :], -np.eye(held.shape[1]), hessian)
    curvature, axes = np.linalg.eigh(-hessian)
    slope = np.vecdot(axes.mT, gradient[:, None, :])
    size = np.abs(curvature)
    distance = slope / (np.maximum(size, np.abs(slope) / _LONGEST_STEP) + 1e-300)
    gain = np.vecdot(slope, distance)
    on_ridge = np.zeros(len(gain), dtype=bool)
    if on_detour is not None:
        flat = size < _RIDGE * size.max(axis=1, keepdims=True)
        slope_across = np.where(flat, 0, np.abs(slope)).max(axis=1)
        off_crest = slope_across > np.maximum(0.2 * size.min(axis=1), 1e-9)
        distance[flat & (on_detour | off_crest)[:, None]] = 0
        on_ridge = np.asarray(flat.any(axis=1))
    step = np.vecdot(axes, distance[:, None, :])
    if some_are_held:
        step[held] = 0
    return _Proposal(step, gain, curvature[:, 0], on_ridge)


def _choose(first: Bools, a: _State, b: _State) -> _State:
    """Each row from ``a`` where ``first`` holds, and from ``b`` elsewhere."""
    return _State(*(np.where(first, x.T, y.T).T for x, y in zip(a, b, strict=True)))


# On the few numbers of one table, counting takes a third of the time of NumPy's own all and any.


def _all(flags: Bools) -> bool:
    return np.count_nonzero(flags) == flags.size


def _any(flags: Bools) -> bool:
    return bool(np.count_nonzero(flags))
