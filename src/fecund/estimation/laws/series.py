"""Sums over the values of a count, for what a model gives no formula for: ranges, moments and draws."""

from collections.abc import Callable

import numpy as np

from fecund.estimation.laws.parameters import Number, Values, expanded
from fecund.numerics import ops
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError

LogPmf = Callable[[Values, Floats], ops.Value]

_MOST_TERMS = 65_536
_MOST_NUMBERS = 2_000_000
_LARGEST_DRAW = 10**8


def falling_factorial(x: Number, order: int) -> Floats:
    return np.prod([np.subtract(x, i) for i in range(order)], axis=0)


def log_sum(on_grid: ops.Value, x: ops.Value, first: ops.Value, stop: ops.Value) -> ops.Value:
    """log P(first ≤ X < stop), from the log pmf at ``x`` on the last axis."""
    inside = (x >= ops.expand(first)) & (x < ops.expand(stop))
    return ops.logsumexp(on_grid + ops.where(inside, np.float64(0), ops.LOG_ZERO))


def _series(log_pmf: LogPmf, values: Values, order: int) -> tuple[ops.Value, ops.Value]:
    """The sum of a factorial moment's first terms, and that of the others if they fall as a power."""
    # A search passes through wild values, where a long sum would be wasted.
    searching = ops.has_derivatives(*values.values())
    longest = 1024 if searching else _MOST_TERMS
    negligible = 1e-11 if searching else 1e-15
    length = 64
    while True:
        x = np.arange(float(length))
        log_terms = log_pmf(expanded(values), x)
        chance = ops.exp(log_terms)
        weight = np.broadcast_to(falling_factorial(x, order), x.shape)
        total = ops.total(chance * weight)
        plain = ops.value_of(chance)
        last = (plain * weight)[..., -8:].max(axis=-1) * length
        # Before its peak a series is small too, so some of the chance must have been seen.
        finished = ~(last > negligible * ops.value_of(total)) & ~(plain.sum(axis=-1) < 1e-3)
        if finished.all():
            return total, 0.0
        if length >= longest or (length >= 1024 and plain.size > _MOST_NUMBERS / 8):
            break
        length *= 4
    half, end = (log_terms[..., at] + np.log(weight[at]) for at in (length // 2 - 1, length - 1))
    power = (half - end) / np.log((length - 1) / (length // 2 - 1))
    converges = power > 1.01
    others = ops.exp(end) * ((length - 1) / ops.where(converges, power - 1, 1.0) - 0.5)
    return total, ops.where(finished, 0.0, ops.where(converges, ops.maximum(others, 0.0), np.inf))


def summed_moment(log_pmf: LogPmf, values: Values, order: int) -> ops.Value:
    """The factorial moment, which is infinite if its series does not converge."""
    with np.errstate(all="ignore"):
        first, others = _series(log_pmf, values, order)
        return first + others


def total_chance(log_pmf: LogPmf, values: Values) -> tuple[float, float]:
    """Bounds on the sum of all the probabilities."""
    first, others = _series(log_pmf, values, 0)
    return float(first), float(first + 2 * others) if first > 0 else 0.0


def invert(log_pmf: LogPmf, values: Values, uniform: Number, name: str) -> Ints:
    """The first count at which the probabilities add up to more than each ``uniform`` number."""
    uniform = np.asarray(uniform)
    varied = {key: np.broadcast_to(v, uniform.shape).ravel() for key, v in values.items() if np.ndim(v)}
    # Probabilities may add up to a little less than 1.
    left = uniform.ravel() * (1 - 1e-12)
    drawn = np.zeros(uniform.size, dtype=np.int64)
    waiting = np.arange(uniform.size)
    start = 0
    while len(waiting):
        if start > _LARGEST_DRAW:
            raise DataError(f"{name} has too long a tail to draw from by its probabilities. Define random.")
        most = _MOST_NUMBERS // (len(waiting) if varied else 1)
        x = start + np.arange(float(max(min(start + 16, most), 1)))
        with np.errstate(all="ignore"):
            own = {**values, **{key: v[waiting, None] for key, v in varied.items()}}
            so_far = np.exp(log_pmf(own, x)).cumsum(axis=-1)
        if so_far.ndim > 1:
            passed = (so_far <= left[waiting, None]).sum(axis=1)
        else:
            passed = np.searchsorted(so_far, left[waiting], side="right")
        drawn[waiting] = start + passed
        left[waiting] -= so_far[..., -1]
        waiting = waiting[passed == len(x)]
        start += len(x)
    return drawn.reshape(uniform.shape)
