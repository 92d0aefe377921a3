"""The functions that a model's probabilities are written in.

Each takes NumPy arrays (for values), Jets (for Newton-Raphson) or PyTensor variables (for PyMC), so a
model is written once. Sums and joins run along the last axis.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from fecund.numerics.jet import Jet, add_outer, pair_indices
from fecund.support.arrays import Floats

# A number, an array, a Jet or a PyTensor variable. PyTensor has no types to check against.
Value = Any

# Stands for log(0). It is finite, so that an impossible cell that no one is in adds 0 and not NaN.
LOG_ZERO = np.float64(-1e200)
IMPOSSIBLE = np.float64(-1e100)
_NUMBERS = (float, int)

_POWER = np.arange(10.0)
# The series of log(1 + x) / x and of its two derivatives, a column each.
_RATIO_SERIES = (-1) ** _POWER[:, None] * np.column_stack(
    [1 / (_POWER + 1), -(_POWER + 1) / (_POWER + 2), (_POWER + 1) * (_POWER + 2) / (_POWER + 3)]
)


def is_symbolic(*values: Value) -> bool:
    for value in values:  # noqa: SIM110  Every operation asks this, and a generator would double its cost.
        if hasattr(value, "owner"):
            return True
    return False


def has_derivatives(*values: Value) -> bool:
    return Jet in map(type, values)


def library(*values: Value) -> Any:
    """NumPy, or PyTensor if any of the values is one of its variables."""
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


def without_derivatives(x: Value) -> Value:
    """``value_of``, for a value that decides a length or a choice in a PyTensor graph too."""
    if not is_symbolic(x):
        return value_of(x)
    from pytensor.gradient import disconnected_grad

    return disconnected_grad(x)


def largest(x: Value) -> Value:
    """The greatest of all the values, and at least 0."""
    return without_derivatives(x).max() if is_symbolic(x) else np.asarray(value_of(x)).max(initial=0)


def arange(length: Value) -> Value:
    """0.0, 1.0, … below ``length``."""
    return library(length).arange(length, dtype="float64")


def as_index(x: Value) -> Value:
    return x.astype("int64") if is_symbolic(x) else np.asarray(x, dtype=np.intp)


def log(x: Value) -> Value:
    """The natural logarithm. That of 0 is a huge negative number, so that 0 × log(0) is 0."""
    if is_symbolic(x):
        pt = library(x)
        return pt.where(x > 1e-300, pt.log(pt.maximum(x, 1e-300)), LOG_ZERO)
    plain = np.asarray(value_of(x))
    if plain.min(initial=1) > 1e-300:
        value, slope = np.log(plain), 1 / plain
    else:
        positive = plain > 1e-300
        safe = np.where(positive, plain, 1.0)
        value = np.where(positive, np.log(safe), LOG_ZERO)
        slope = np.where(positive, 1 / safe, 0.0)
    if not isinstance(x, Jet):
        return value
    parts = x.parts * slope
    parts[0] = value
    gradient = parts[1 : 1 + x.size]
    add_outer(parts, -gradient, gradient)
    return Jet(parts, x.size)


def log1p(x: Value) -> Value:
    """log(1 + x), accurate for small x. At −1 it is as ``log`` is at 0."""
    possible = x > -1
    safe = where(possible, x, 0.0)
    if isinstance(safe, Jet):
        slope = 1 / (1 + safe.value)
        return where(possible, safe.chain(np.log1p(safe.value), slope, -(slope**2)), LOG_ZERO)
    return where(possible, library(x).log1p(safe), LOG_ZERO)


def sqrt(x: Value) -> Value:
    """The square root."""
    return x**0.5 if isinstance(x, Jet) else library(x).sqrt(x)


def exp(x: Value) -> Value:
    """e to the power x."""
    if isinstance(x, Jet):
        value = np.exp(x.value)
        return x.chain(value, value, value)
    return library(x).exp(x)


def expm1(x: Value) -> Value:
    """exp(x) − 1, accurate for small x."""
    if isinstance(x, Jet):
        slope = np.exp(x.value)
        return x.chain(np.expm1(x.value), slope, slope)
    return library(x).expm1(x)


def log1p_ratio(x: Value) -> Value:
    """log(1 + x) / x for x ≥ 0, with derivatives that stay accurate at 0."""
    if isinstance(x, Jet):
        return x.chain(*_log1p_ratio_with_derivatives(x.value))
    small = x < 0.01
    near, far = where(small, x, 0.0), where(small, 1.0, x)
    series: Value = 1 / 9
    for power in range(8, 0, -1):
        series = 1 / power - near * series
    return where(small, series, log(1 + far) / far)


def _log1p_ratio_with_derivatives(x: Floats) -> tuple[Floats, Floats, Floats]:
    small = x < 0.01
    far = np.where(small, 1.0, x)
    value, inverse = np.log1p(far) / far, 1 / (1 + far)
    slope = (inverse - value) / far
    curvature = (inverse * inverse + slope + slope) / -far
    if np.count_nonzero(small):
        value[small], slope[small], curvature[small] = (x[small, None] ** _POWER @ _RATIO_SERIES).T
    return value, slope, curvature


def share_of_odds(odds: Value) -> Value:
    """odds / (1 + odds), which is 1 for infinite odds."""
    if isinstance(odds, Jet):
        rest = 1 / (1 + odds.value)
        return odds.chain(odds.value * rest, rest**2, -2 * rest**3)
    if not is_symbolic(odds):
        odds = min(odds, 1e300) if isinstance(odds, float) else np.minimum(odds, 1e300)
    return odds / (1 + odds)


def where(condition: Value, if_true: Value, if_false: Value) -> Value:
    """``if_true`` where the condition holds, and ``if_false`` elsewhere. Both are worked out everywhere."""
    jet = if_true if isinstance(if_true, Jet) else if_false
    if not isinstance(jet, Jet):
        return library(condition, if_true, if_false).where(condition, if_true, if_false)
    left, right = (x if isinstance(x, Jet) else jet.constant(x) for x in (if_true, if_false))
    return Jet(np.where(condition, left.parts, right.parts), jet.size)


def equal(a: Value, b: Value) -> Value:
    """``a == b``, which PyTensor would take as a question about the variables and not their values."""
    return library(a, b).eq(a, b) if is_symbolic(a, b) else a == b


def minimum(a: Value, b: Value) -> Value:
    """The smaller of the two, at each position."""
    return where(a <= b, a, b) if has_derivatives(a, b) else library(a, b).minimum(a, b)


def maximum(a: Value, b: Value) -> Value:
    """The larger of the two, at each position."""
    return where(a >= b, a, b) if has_derivatives(a, b) else library(a, b).maximum(a, b)


def expand(x: Value, axes: int = 1) -> Value:
    """A value with more axes of length 1, to meet an array of that many axes beyond its own."""
    return x if axes == 0 or isinstance(x, _NUMBERS) else x[(...,) + (None,) * axes]


def combine(base: Value, *terms: tuple[Value, Value]) -> Value:
    """base + Σ parameter × array, for arrays shaped like ``base``. With Jets it is one matrix product.

    Each parameter has a last axis of length 1, whose place the arrays' axes take.
    """
    jets = []
    for x, array in terms:
        if isinstance(x, Jet):
            jets.append((x, array))
        else:
            base = base + expand(x, array.ndim - 1) * array
    if not jets:
        return base
    pieces = [x.parts for x, _ in jets]
    shape = jets[0][1].shape
    if len({piece.shape for piece in pieces}) > 1:
        pieces = list(np.broadcast_arrays(*pieces))
    columns = np.concatenate(pieces, axis=-1)
    parts = columns.reshape(-1, len(jets)) @ np.array([array for _, array in jets]).reshape(len(jets), -1)
    parts = parts.reshape(*columns.shape[:-1], *shape)
    if base.shape != shape:
        return Jet(parts, jets[0][0].size) + base
    parts[0] += base
    return Jet(parts, jets[0][0].size)


def differentiated_in(function: Callable[..., Value], *values: Value) -> Value:
    """``function(*values)``, with derivatives in these values alone until the chain rule ends it.

    That is quicker for a long calculation that some of a model's parameters do not enter.
    """
    jets = [x for x in values if isinstance(x, Jet)]
    if not jets or len(jets) >= jets[0].size:
        return function(*values)
    own = iter(Jet.variables(np.array(np.broadcast_arrays(*(x.value for x in jets)))))
    inner = function(*(next(own) if isinstance(x, Jet) else x for x in values))
    return inner.of(jets) if isinstance(inner, Jet) else inner


def pick(rows: Value, index: Value) -> Value:
    """From each row along the last axis, the entry at its own ``index``. The other axes broadcast."""
    if isinstance(rows, _NUMBERS):
        return rows
    if is_symbolic(rows, index):
        rows, index = map(library(rows, index).as_tensor, (rows, index))
        stride = 1
        for axis in range(rows.ndim - 2, -1, -1):
            stride = stride * rows.shape[axis + 1]
            if not rows.type.broadcastable[axis]:
                index = index + expand(as_index(arange(rows.shape[axis])), rows.ndim - 2 - axis) * stride
        return rows.ravel()[index]
    # Axes that the index does not reach all take the same positions.
    plain = value_of(rows)
    reached = plain.shape[-1 - np.ndim(index) :]
    whole = rows.parts if isinstance(rows, Jet) else rows
    picked = whole.reshape(*whole.shape[: -len(reached)], -1).take(_row_starts(reached) + index, axis=-1)
    return Jet(picked, rows.size) if isinstance(rows, Jet) else picked


@lru_cache(maxsize=8)
def _row_starts(shape: tuple[int, ...]) -> Value:
    return np.arange(0, math.prod(shape), shape[-1]).reshape(shape[:-1])


def take(x: Value, index: Value) -> Value:
    """``x[..., index]``."""
    if isinstance(x, Jet):
        return Jet(x.parts.take(np.asarray(index), axis=-1), x.size)
    return x[..., index]


def cumsum(x: Value) -> Value:
    return Jet(x.parts.cumsum(axis=-1), x.size) if isinstance(x, Jet) else x.cumsum(axis=-1)


def total(x: Value, axis: int = -1) -> Value:
    return Jet(np.asarray(x.parts.sum(axis=axis)), x.size) if isinstance(x, Jet) else x.sum(axis=axis)


def concatenate(pieces: Sequence[Value]) -> Value:
    """Join pieces of one kind whose other axes agree."""
    if isinstance(pieces[0], Jet):
        return Jet(np.concatenate([piece.parts for piece in pieces], axis=-1), pieces[0].size)
    return library(*pieces).concatenate(pieces, axis=-1)


def logsumexp(x: Value) -> Value:
    if is_symbolic(x):
        top = without_derivatives(x.max(axis=-1))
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
    """log(exp(a) + exp(b)), without overflow."""
    a_is_larger = a >= b
    larger, smaller = where(a_is_larger, a, b), where(a_is_larger, b, a)
    return larger + log1p(exp(smaller - larger))


def log1mexp(x: Value) -> Value:
    """log(1 − exp(x)) for x ≤ 0, accurate at both ends."""
    near = x > -0.7
    return where(near, log(-expm1(x)), log1p(-exp(where(near, -1.0, x))))


def sigmoid(x: Value) -> Value:
    """1 / (1 + exp(−x))."""
    if is_symbolic(x):
        return library(x).sigmoid(x)
    plain = value_of(x)
    small = np.exp(-np.abs(plain))
    value = np.where(np.less(plain, 0), small, 1) / (1 + small)
    slope = small / (1 + small) ** 2
    return x.chain(value, slope, slope * (1 - 2 * value)) if isinstance(x, Jet) else value
