"""The functions that a model's probabilities are written in.

Each takes NumPy arrays (for values), Jets (for Newton-Raphson) or PyTensor variables (for PyMC), so a
model is written once. Sums and joins run along the last axis.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fecund.estimation import incomplete_gamma
from fecund.estimation.jet import Jet, add_outer, pair_indices

Value = Any

# Stands for log(0). It is finite, so that an impossible cell that no one is in adds 0 and not NaN.
LOG_ZERO = np.float64(-1e200)
IMPOSSIBLE = np.float64(-1e100)


def is_symbolic(*values: Value) -> bool:
    return any(hasattr(value, "owner") for value in values)


def has_derivatives(*values: Value) -> bool:
    return any(isinstance(value, Jet) for value in values)


def _library(*values: Value) -> Any:
    if is_symbolic(*values):
        import pytensor.tensor

        return pytensor.tensor
    return np


def value_of(x: Value) -> Value:
    """The value without derivatives, for use in comparisons."""
    return x.value if isinstance(x, Jet) else x


def is_zero(x: Value) -> bool:
    """Whether a parameter is held at 0, so that its terms can be left out."""
    return isinstance(x, float) and x == 0


def log(x: Value) -> Value:
    if is_symbolic(x):
        pt = _library(x)
        return pt.where(x > 1e-300, pt.log(pt.maximum(x, 1e-300)), LOG_ZERO)
    plain = np.asarray(value_of(x))
    if plain.min(initial=1) > 1e-300:
        value, slope = np.log(plain), 1 / plain
    else:
        safe = np.where(plain > 1e-300, plain, 1.0)
        value, slope = np.where(plain > 1e-300, np.log(safe), LOG_ZERO), (plain > 1e-300) / safe
    if not isinstance(x, Jet):
        return value
    parts = x.parts * slope
    parts[0] = value
    gradient = parts[1 : 1 + x.size]
    add_outer(parts, -gradient, gradient)
    return Jet(parts, x.size)


def exp(x: Value) -> Value:
    if isinstance(x, Jet):
        value = np.exp(x.value)
        return x.chain(value, value, value)
    return _library(x).exp(x)


def expm1(x: Value) -> Value:
    if isinstance(x, Jet):
        slope = np.exp(x.value)
        return x.chain(np.expm1(x.value), slope, slope)
    return _library(x).expm1(x)


def log1p_ratio(x: Value) -> Value:
    """log(1 + x) / x for x ≥ 0, with derivatives that stay accurate at 0."""
    small = value_of(x) < 0.01
    near, far = where(small, x, 0.0), where(small, 1.0, x)
    series: Value = 1 / 9
    for power in range(8, 0, -1):
        series = 1 / power - near * series
    return where(small, series, log(1 + far) / far)


def where(condition: Value, if_true: Value, if_false: Value) -> Value:
    jet = if_true if isinstance(if_true, Jet) else if_false
    if not isinstance(jet, Jet):
        return _library(condition, if_true, if_false).where(condition, if_true, if_false)
    shape = np.broadcast_shapes(np.shape(value_of(if_true)), np.shape(value_of(if_false)))
    left, right = (x if isinstance(x, Jet) else jet.constant(x, shape) for x in (if_true, if_false))
    return Jet(np.where(condition, left.parts, right.parts), jet.size)


def expand(x: Value, axes: int = 1) -> Value:
    """A parameter with more axes of length 1, to meet an array of that many axes beyond the cells'."""
    return x if isinstance(x, float) or axes == 0 else x[(..., *[None] * axes)]


def combine(base: Value, *terms: tuple[Value, Value]) -> Value:
    """base + Σ parameter × array, for arrays shaped like ``base``. With Jets it is one matrix product."""
    jets = [(x, array) for x, array in terms if isinstance(x, Jet)]
    for x, array in terms:
        if not isinstance(x, Jet):
            base = base + expand(x, array.ndim - 1) * array
    if not jets:
        return base
    columns = np.concatenate([x.parts for x, _ in jets], axis=-1)
    parts = columns.reshape(-1, len(jets)) @ np.array([array.ravel() for _, array in jets])
    parts = parts.reshape(*columns.shape[:-1], *base.shape)
    parts[0] += base
    return Jet(parts, jets[0][0].size)


def take(x: Value, index: Value) -> Value:
    """``x[..., index]``."""
    if isinstance(x, Jet):
        return Jet(x.parts.take(np.asarray(index), axis=-1), x.size)
    return x[..., index]


def cumsum(x: Value) -> Value:
    return Jet(x.parts.cumsum(axis=-1), x.size) if isinstance(x, Jet) else x.cumsum(axis=-1)


def total(x: Value, axis: int = -1) -> Value:
    return Jet(np.asarray(x.parts.sum(axis=axis)), x.size) if isinstance(x, Jet) else x.sum(axis=axis)


def flatten(x: Value) -> Value:
    """Merge the last two axes."""
    if isinstance(x, Jet):
        return Jet(flatten(x.parts), x.size)
    return x.reshape((*(x.shape[axis] for axis in range(x.ndim - 2)), -1))


def concatenate(pieces: Sequence[Value]) -> Value:
    """Join pieces of one kind whose other axes agree."""
    if isinstance(pieces[0], Jet):
        return Jet(np.concatenate([piece.parts for piece in pieces], axis=-1), pieces[0].size)
    return _library(*pieces).concatenate(pieces, axis=-1)


def logsumexp(x: Value) -> Value:
    if is_symbolic(x):
        from pytensor.gradient import disconnected_grad

        top = disconnected_grad(x.max(axis=-1))
        return top + log(total(exp(x - top[..., None])))
    top = value_of(x).max(axis=-1, keepdims=True)
    weight = np.exp(value_of(x) - top)
    mass = weight.sum(axis=-1, keepdims=True)
    value = (top + np.log(mass))[..., 0]
    if not isinstance(x, Jet):
        return value
    weight /= mass
    first, second, _ = pair_indices(x.size)
    parts = np.vecdot(x.parts, weight)
    parts[0] = value
    deviation = x.parts[1 : 1 + x.size] - parts[1 : 1 + x.size, ..., None]
    weighted = deviation * weight
    for row, (i, j) in enumerate(zip(first - 1, second - 1, strict=True), start=1 + x.size):
        parts[row] += np.vecdot(weighted[i], deviation[j])
    return Jet(parts, x.size)


def logaddexp(a: Value, b: Value) -> Value:
    a_is_larger = value_of(a) >= value_of(b)
    larger, smaller = where(a_is_larger, a, b), where(a_is_larger, b, a)
    return larger + log(1 + exp(smaller - larger))


def log_gamma_survival(shape: Value, x: Value) -> Value:
    """log P(T > x) for T ~ Gamma(shape, 1). It is 0 for x ≤ 0."""
    if is_symbolic(shape, x):
        return incomplete_gamma.symbolic_log_survival(shape, x)
    return incomplete_gamma.log_survival(shape, x)
