"""The search of ``newton`` for one problem, in plain floats, and the tolerances of both.

On a handful of numbers NumPy spends its time on being called. The steps are the same as in a batch.
"""

import math
from collections.abc import Callable, Generator, Iterable
from operator import add, mul
from typing import Any

import numpy as np

FINISHED = 1e-14
ACCEPTABLE = 1e-10
ROUNDING = 2e-13
LONGEST_STEP = 1.5
RIDGE = 1e-3
# From this iteration on, the search looks out for ridges.
WARY = 5

Vector = list[float]
Matrix = list[Vector]
# A point, and there the value, the gradient and the Hessian.
State = tuple[Vector, float, Vector, Matrix]
FloatObjective = Callable[[list[Vector], list[int]], Iterable[State]]
# The step, the gain that it promises, whether the curvature is that of a peak, and whether of a ridge.
Proposal = tuple[Vector, float, bool, bool]


def solve_at_peak(hessian: Matrix, sides: Matrix) -> Matrix | None:
    """X with −hessian × X = sides, or None unless the Hessian is clearly negative definite."""
    size, rows = len(hessian), list(map(add, hessian, sides))
    for i in range(size):
        lead = rows[i]
        if not (pivot := lead[i]) < min(1e-8 * hessian[i][i], -1e-12):
            return None
        for row in rows:
            if row is not lead and (multiple := row[i] / pivot):
                for j in range(i + 1, len(lead)):
                    row[j] -= multiple * lead[j]
    return [[-x / row[i] for x in row[size:]] for i, row in enumerate(rows)]


def _direction(gradient: Vector, hessian: Matrix, held: list[int], astray: bool | None) -> Proposal:
    if held:
        gradient, hessian = gradient.copy(), [row.copy() for row in hessian]
        for i in held:
            for j, row in enumerate(hessian):
                row[i] = hessian[i][j] = 0.0
            gradient[i], hessian[i][i] = 0.0, -1.0
    if astray is None and (solved := solve_at_peak(hessian, [[slope] for slope in gradient])):
        step = [row[0] for row in solved]
        if math.hypot(*step) <= LONGEST_STEP:
            return step, sum(map(mul, gradient, step)), True, False
    bend, axes = (part.tolist() for part in np.linalg.eigh(hessian))
    slope, size = [sum(map(mul, gradient, axis)) for axis in zip(*axes, strict=True)], list(map(abs, bend))
    along = [s / (max(c, abs(s) / LONGEST_STEP) + 1e-300) for s, c in zip(slope, size, strict=True)]
    gain, steep = sum(map(mul, slope, along)), RIDGE * max(size)
    if on_ridge := astray is not None and min(size) < steep:
        across = max(abs(s) for s, c in zip(slope, size, strict=True) if c >= steep)
        if astray or across > max(0.2 * min(size), 1e-9):
            along = [a * (c >= steep) for a, c in zip(along, size, strict=True)]
    step = [0.0 if i in held else sum(map(mul, row, along)) for i, row in enumerate(axes)]
    return step, gain, bend[-1] < 1e-6, on_ridge


def _propose(here: State, lower: Vector, upper: Vector, astray: bool | None) -> Proposal:
    point, _, gradient, hessian = here
    walls, held = [], []
    for i, x in enumerate(point):
        if not lower[i] < x < upper[i]:
            walls.append((i, low := x <= lower[i], high := x >= upper[i]))
            held += [i] * ((low and gradient[i] <= 0) or (high and gradient[i] >= 0))
    step, gain, is_peak, on_ridge = _direction(gradient, hessian, held, astray)
    while walls and (
        blocked := [i for i, low, high in walls if (low and step[i] < 0) or (high and step[i] > 0)]
    ):
        held += blocked
        step = _direction(gradient, hessian, held, None)[0]
    reach = 1.0
    for i, move in enumerate(step):
        if move and not lower[i] <= point[i] + move <= upper[i]:
            reach = min(reach, ((lower if move < 0 else upper)[i] - point[i]) / move * (1 + 1e-9) + 1e-14)
    return step if reach == 1 else [move * reach for move in step], gain, is_peak, on_ridge


def climb_each(
    objective: FloatObjective, start: Matrix, lower: Matrix, upper: Matrix, iterations: int
) -> list[tuple[Any, ...]]:
    """A search for each row, with the points that they ask for evaluated together.

    Each end is a ``State``, then which coordinates are on an edge, and whether it is a peak.
    """
    rows, ends = list(range(len(start))), list[Any](start)
    searches = [
        _search(state, lower[row], upper[row], iterations) for row, state in enumerate(objective(start, rows))
    ]
    answers: Iterable[Any] = [None] * len(rows)
    while True:
        asking, points = [], []
        for row, state in zip(rows, answers, strict=True):
            try:
                points.append(searches[row].send(state))
                asking.append(row)
            except StopIteration as ended:
                end, converged = ended.value
                sides = zip(lower[row], end[0], upper[row], strict=True)
                ends[row] = *end, [not low + 1e-9 < x < high - 1e-9 for low, x, high in sides], converged
        if not asking:
            return ends
        rows, answers = asking, objective(points, asking)


def _search(
    start: State, lower: Vector, upper: Vector, iterations: int
) -> Generator[Vector, State, tuple[State, bool]]:
    """Yields each point that it wants evaluated, and returns the end and whether that is a peak."""
    point, value, gradient, hessian = here = best = start
    if not math.isfinite(value + sum(map(sum, hessian))):
        return (point, -math.inf, [0.0] * len(point), [[0.0] * len(point)] * len(point)), False
    fraction, detour = 1.0, 0
    for iteration in range(iterations + 1):
        step, gain, is_peak, on_ridge = _propose(
            here, lower, upper, detour > 0 if iteration >= WARY else None
        )
        part, gain = (1.0, math.inf) if detour else (fraction, gain)
        trial = list(map(add, here[0], step if part == 1 else [part * move for move in step]))
        trial = list(map(min, map(max, trial, lower), upper))
        _, value, gradient, hessian = best
        if gain < 1e3 * FINISHED and max(map(abs, step)) < 1e-5:
            return (trial, value + gain / 2, gradient, hessian), is_peak
        if gain < FINISHED or fraction < 1e-7 or iteration == iterations:
            break
        new = yield trial
        finite = math.isfinite(sum(map(sum, new[3])))
        if finite and new[1] >= value - ROUNDING * (1 + abs(value)):
            here, best, fraction, detour = new, new, min(fraction * 3, 1.0), 0
        elif finite and on_ridge and new[1] > value - 1 and detour < 3:
            here, detour = new, detour + 1
        else:
            here, fraction, detour = best, fraction / 4, 0
    return best, is_peak and gain < ACCEPTABLE
