"""Integrals over positive times of a function that is known by its logarithm.

Gauss-Legendre panels in log time are narrow from weeks to decades and widen outward, so that one fixed
rule covers a peak, a pole at 0 and a heavy tail. Being fixed, it can be differentiated like any sum.
"""

from collections.abc import Callable
from contextvars import ContextVar

import numpy as np

from fecund.numerics import ops
from fecund.numerics.ops import Value
from fecund.support.arrays import Floats

# It is given times with one more axis than the result has.
LogIntegrand = Callable[[Value], Value]

# Whether a graph is being built for a tape, whose gradient ignores a branch not taken.
for_a_tape = ContextVar("for_a_tape", default=False)

_CENTRE, _STRETCH, _STEP = 1.0, 2.0, 0.1
_BELOW, _ABOVE = 48, 41
_LOG_EDGES = _CENTRE + _STRETCH * np.sinh(_STEP * np.arange(-_BELOW, _ABOVE + 1))
_PANELS = len(_LOG_EDGES) - 1
SHORTEST, LONGEST = np.exp(_LOG_EDGES[[0, -1]])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_WIDTHS = np.diff(_LOG_EDGES)[:, None]
_TIMES = np.exp(_LOG_EDGES[:-1, None] + _WIDTHS * _NODES).ravel()
_TIME_WEIGHTS = (_WIDTHS * _WEIGHTS).ravel() * _TIMES
_PANEL_NODES = np.arange(len(_TIMES)).reshape(_PANELS, -1)


def _heights(log_integrand: LogIntegrand, times: Value) -> Value:
    """The integrand, and 0 where its formula has overflowed."""
    logs = log_integrand(times)
    usable = logs > -700
    if ops.is_symbolic(logs) and not for_a_tape.get():
        # PyTensor's gradient would be 0 × inf at such a time, so the time itself is replaced.
        safe = ops.without_derivatives(ops.where(usable, times, SHORTEST).max(axis=-1))
        logs = log_integrand(ops.where(usable, times, ops.expand(safe)))
    return ops.where(usable, ops.exp(logs), 0.0)


def panels(log_integrand: LogIntegrand) -> Value:
    """The integral over each panel, on the last axis."""
    return ops.total(ops.take(_heights(log_integrand, _TIMES) * _TIME_WEIGHTS, _PANEL_NODES))


def _within(log_integrand: LogIntegrand, log_start: Value, log_end: Value) -> Value:
    width = ops.expand(log_end - log_start)
    times = ops.exp(ops.expand(log_start) + width * _NODES)
    return ops.total(_heights(log_integrand, times) * (times * width * _WEIGHTS))


def weighted(log_integrand: LogIntegrand, times: Value, weights: Value) -> Value:
    """The integrals by a rule of the caller's, whose ``times`` and ``weights`` lie along the last axis."""
    return ops.total(_heights(log_integrand, times) * weights)


def above(log_integrand: LogIntegrand, time: float, bends: Floats) -> Value:
    """The integral from ``time`` on, which may be infinite. Panels also end at the ``bends``, on a last axis.

    Past the last panel, the integrand is taken to fall as a power.
    """
    fixed = np.broadcast_to(_LOG_EDGES, (*bends.shape[:-1], _PANELS + 1))
    edges = np.sort(np.concatenate([fixed, np.log(bends)], axis=-1))
    edges = np.clip(edges, np.log(max(time, SHORTEST)), _LOG_EDGES[-1])[..., None]
    widths = np.diff(edges, axis=-2)
    flat = (*bends.shape[:-1], -1)
    times = np.exp(edges[..., :-1, :] + widths * _NODES).reshape(flat)
    within = ops.total(_heights(log_integrand, times) * (times * (widths * _WEIGHTS).reshape(flat)))
    ends = log_integrand(LONGEST * np.exp([-1.0, 0.0]))
    last = ends[..., 1]
    excess_power = ends[..., 0] - last - 1
    tail = ops.where(excess_power > 1e-3, ops.exp(last) * LONGEST / excess_power, np.inf)
    return within + ops.where(last > -700, tail, 0.0)


def either_side(log_integrand: LogIntegrand, time: Value) -> tuple[Value, Value]:
    """The integrals below and above each ``time``."""
    library = ops.library(time)
    log_time = library.log(library.clip(time, SHORTEST, LONGEST))
    place = library.arcsinh((log_time - _CENTRE) / _STRETCH) / _STEP + _BELOW
    panel = ops.as_index(library.clip(library.floor(place), 0, _PANELS - 1))
    by_panel = panels(log_integrand)
    # Each side is summed from its small end, so that a tail keeps its digits.
    earlier = ops.pick(ops.cumsum(by_panel), ops.maximum(panel - 1, 0))
    earlier = ops.where(panel > 0, earlier, 0.0)
    later = ops.pick(ops.cumsum(by_panel[..., ::-1]), ops.maximum(_PANELS - 2 - panel, 0))
    later = ops.where(panel < _PANELS - 1, later, 0.0)
    start, end = (ops.pick(_LOG_EDGES, panel + side) for side in (0, 1))
    return earlier + _within(log_integrand, start, log_time), later + _within(log_integrand, log_time, end)


def quantiles(log_density: LogIntegrand, share: Value) -> Value:
    """The time below which each ``share`` of a density lies: a panel, then Newton's method within it."""
    so_far = panels(log_density).cumsum(axis=-1)
    wanted = share * so_far[..., -1]
    panel = np.minimum((so_far < wanted[..., None]).sum(axis=-1), _PANELS - 1)
    wanted = wanted - np.where(panel > 0, ops.pick(so_far, np.maximum(panel - 1, 0)), 0.0)
    start = low = _LOG_EDGES[panel]
    high = _LOG_EDGES[panel + 1]
    guess = (low + high) / 2
    for _ in range(40):
        excess = _within(log_density, start, guess) - wanted
        low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
        step = excess / (_heights(log_density, np.exp(guess)[..., None])[..., 0] * np.exp(guess))
        settled = np.abs(step) < 1e-9
        moved = guess - step
        is_bracketed = (moved > low) & (moved < high)
        guess = np.where(settled | is_bracketed, moved, (low + high) / 2)
        if settled.all():
            break
    return np.exp(guess)
