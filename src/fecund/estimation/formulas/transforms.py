"""Centres, scales, polynomials and splines, which learn their means and knots from the cases fitted.

Formulaic works them out, but would learn from each row once, and a row of a table stands for many cases.
So the functions here fill in the state that formulaic keeps, as it would from a column with a row per case.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from fecund.support.arrays import Floats

# What one transform has learnt, under formulaic's own keys.
State = dict[str, Any]

_MOST_COLUMNS = 100
# Our own key, in the state of a B-spline whose knots could not be quantiles of the cases.
TIED_KNOTS = "tied_knots"


def _center(values: Floats, count: Floats) -> State:
    return _scale(values, count, scale=False)


def _scale(
    values: Floats, count: Floats, center: bool | float = True, scale: bool | float = True, ddof: float = 1
) -> State:
    state: State = {"ddof": ddof}
    # Formulaic itself records a centre or a scale that is given as a number, or turned off.
    if center is True:
        state["center"] = np.average(values, axis=0, weights=count)
    if scale is True:
        deviations = values - state.get("center", center)
        divisor = count.sum() if _are_shares(count) else count.sum() - ddof
        state["scale"] = np.sqrt(count @ deviations**2 / divisor)
        if np.any(state["scale"] <= 1e-14 * np.abs(values).max(axis=0)):
            raise ValueError("every case has the same value, so there is no spread to divide by")
    return state


def _poly(values: Floats, count: Floats, degree: int = 1, raw: bool = False) -> State:
    """The three-term recurrence of polynomials that are orthogonal over the cases."""
    _check_size("degree", degree, least=1)
    if raw:
        return {}
    values, count = _distinct(values, count)
    if degree >= len(values):
        raise ValueError(f"its degree must be below the number of distinct values, which is {len(values)}")
    alpha: dict[int, float] = {}
    norms: dict[int, float] = {}
    previous, current = np.zeros(len(values)), np.ones(len(values))
    for order in range(degree + 1):
        norms[order] = float(count @ current**2)
        if not 0 < norms[order] < np.inf:
            raise ValueError("its degree is too high for numbers of this size")
        if order < degree:
            alpha[order] = float(count @ (values * current**2)) / norms[order]
            beta = norms[order] / norms[order - 1] if order else 0.0
            previous, current = current, (values - alpha[order]) * current - beta * previous
    return {"alpha": alpha, "norms2": norms}


def _bs(
    values: Floats,
    count: Floats,
    df: int | None = None,
    knots: list[float] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
) -> State:
    """The inner knots that ``df`` asks for are evenly spaced quantiles of the cases."""
    _check_size("degree", degree, least=0)
    _check_size("df", df, least=1)
    values, count = _distinct(values, count)
    # Formulaic would use knots in the order given, and so make no spline of them.
    knots = None if knots is None else sorted(knots)
    state: State = {}
    TRANSFORMS["bs"](
        values, df, knots, degree, include_intercept, lower_bound, upper_bound, extrapolation, _state=state
    )
    inner = slice(degree + 1, -degree - 1)
    if df is None or not state["knots"][inner]:
        return state
    lower, upper = state["lower_bound"], state["upper_bound"]
    counted = (
        np.full(len(values), True) if extrapolation == "extend" else (values >= lower) & (values <= upper)
    )
    levels = np.linspace(0, 1, len(state["knots"][inner]) + 2)[1:-1]
    quantiles = _quantiles(values[counted], count[counted], levels)
    repeats = np.unique(quantiles, return_counts=True)[1].max()
    if np.isin(quantiles, [lower, upper]).any() or repeats > degree + 1:
        # Such knots would give an empty column. Those of the distinct values, already in the state, stay.
        return state | {TIED_KNOTS: True}
    state["knots"][inner] = quantiles.tolist()
    return state


def _cr(
    values: Floats,
    count: Floats,
    df: int | None = None,
    knots: list[float] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    # Uncentred, a natural spline holds a constant, and so repeats the intercept.
    constraints: str | list[float] = "center",
    *,
    cyclic: bool = False,
    extrapolation: str = "extend",
) -> State:
    """Knots are quantiles of the distinct values, as in R's mgcv. The curve averages 0 over the cases."""
    _check_size("df", df, least=1)
    values, count = _distinct(values, count)
    state: State = {}
    given = (df, knots, lower_bound, upper_bound, constraints)
    TRANSFORMS["cr"](values, *given, cyclic=cyclic, extrapolation=extrapolation, _state=state)
    if constraints == "center":
        outside = "clip" if extrapolation == "clip" else "extend"
        free = TRANSFORMS["cr"](values, extrapolation=outside, _state=state | {"constraints": None})
        state["constraints"] = np.array([[np.average(column, weights=count) for column in free.values()]])
    return state


# Each takes the values, the cases at each, and the arguments of formulaic's transform of that name.
LEARNERS: dict[str, Callable[..., State]] = {
    "bs": _bs,
    "cr": _cr,
    "poly": _poly,
    "center": _center,
    "scale": _scale,
}


def _check_size(name: str, size: float | None, least: int) -> None:
    if size is not None and not least <= size <= _MOST_COLUMNS:
        raise ValueError(f"its {name} must be from {least} to {_MOST_COLUMNS}")


def _are_shares(count: Floats) -> bool:
    """Shares tell no sample size, so they are taken as those of a whole population."""
    return bool(count.sum() < 2)


def _distinct(values: Floats, count: Floats) -> tuple[Floats, Floats]:
    """The distinct values in order, and the cases at each."""
    if np.size(values) != len(count):
        raise ValueError("its first argument must be one column of values")
    distinct, position = np.unique(np.ravel(values), return_inverse=True)
    return distinct, np.bincount(position, count).astype(float)


def _quantiles(values: Floats, count: Floats, levels: Floats) -> Floats:
    """NumPy's default quantiles of sorted values that are each repeated ``count`` times, whole or not.

    With the cases laid in a line, each is the mean over a stretch one case long.
    """
    if _are_shares(count):
        return np.quantile(values, levels, weights=count, method="inverted_cdf")
    ends = np.cumsum(count)
    quantiles = []
    for start in levels * (ends[-1] - 1):
        overlap = np.diff(np.clip(ends - start, 0, 1), prepend=0)
        quantiles.append(overlap @ values)
    return np.array(quantiles)
