"""The log of the gamma survival function, with two exact derivatives in both of its arguments."""

from typing import Any, NamedTuple

import numpy as np

from fecund.numerics.gamma_table import SHAPES, smaller_tail, upper_tail
from fecund.numerics.jet import Jet
from fecund.numerics.ops import Value, value_of
from fecund.support.arrays import Floats

# Below this survival, 1 − P has lost too many digits and the tail is integrated directly.
_FAR_TAIL = 1e-4
# The points per shape for which the table is used: fewer gain nothing, and more overflow the cache.
_TABULATED = range(40, 20_000)


class Survival(NamedTuple):
    """log Q and what its derivatives are made of. Where x is 0 or less, all but ``x`` are 0.

    ``fall`` is minus the slope in log x, and ``mixed`` the second derivative in log x and the shape.
    ``slope`` and ``curvature`` are those in the shape. ``x`` is 1 where it was 0 or less.
    """

    x: Floats
    value: Floats
    fall: Floats
    slope: Floats
    curvature: Floats
    mixed: Floats


def log_survival(shape: Value, x: Value) -> Value:
    """log Q(shape, x) for arrays or Jets."""
    in_shape, in_x = isinstance(shape, Jet), isinstance(x, Jet)
    if not in_shape and not in_x:
        return _survival(shape, x, derivatives=False, in_shape=False)
    a = value_of(shape)
    found = survival(a, value_of(x), in_shape)
    if not in_x:
        return shape.chain(found.value, found.slope, found.curvature)
    hazard = found.fall / found.x
    curvature = -hazard * ((a - 1) / found.x - 1 + hazard)
    if not in_shape:
        return x.chain(found.value, -hazard, curvature)
    curvatures = curvature, found.mixed / found.x, found.curvature
    return x.chain_with(shape, found.value, (-hazard, found.slope), curvatures)


def symbolic_log_survival(shape: Value, x: Value) -> Value:
    """log Q(shape, x) in PyTensor."""
    import pytensor.tensor as pt

    survival = pt.gammaincc(shape, pt.where(x > 0, x, 1.0))
    return pt.where(x > 0, pt.log(pt.maximum(survival, 1e-300)), 0.0)


def survival(shape: Floats, x: Floats, in_shape: bool = True) -> Survival:
    """Without ``in_shape``, the derivatives in the shape may be left as 0."""
    return _survival(shape, x, derivatives=True, in_shape=in_shape)


def _series_derivatives(shape: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Two derivatives in the shape of P = Σ x^(shape+n) e^−x / Γ(shape+n+1).

    ``shape`` is a column, or else has a value for each x.
    """
    from scipy.special import digamma, gammaln, zeta

    terms = int(np.maximum(x - shape, 0).max() + 8 * np.sqrt(x.max()) + 12)
    if shape.shape[1:] != (1,):
        return _series_derivatives_of_each(shape, x, terms)
    power = shape + np.arange(terms)
    psi, log_x = digamma(power + 1), np.log(x)
    term = log_x[:, :, None] * power[:, None, :]
    term -= gammaln(power + 1)[:, None, :]
    term -= x[:, :, None]
    sums = np.exp(term, out=term) @ np.stack([np.ones_like(psi), psi, psi**2 - zeta(2, power + 1)], axis=-1)
    plain, with_psi, with_square = np.moveaxis(sums, -1, 0)
    return log_x * plain - with_psi, log_x**2 * plain - 2 * log_x * with_psi + with_square


def _series_derivatives_of_each(shape: Floats, x: Floats, terms: int) -> tuple[Floats, Floats]:
    """The same by recurrence, since special functions of every shape at every term would be slow."""
    from scipy.special import digamma, gammaln, zeta

    term = np.exp(shape * np.log(x) - x - gammaln(shape + 1))
    slope, curvature = np.log(x) - digamma(shape + 1), -zeta(2, shape + 1)
    first, second = np.zeros((2, *term.shape))
    for step in range(1, terms + 1):
        first += term * slope
        second += term * (slope**2 + curvature)
        inverse = 1 / (shape + step)
        term, slope, curvature = term * x * inverse, slope - inverse, curvature + inverse**2
    return first, second


def _directly(shape: Floats, x: Floats, derivatives: bool, in_shape: bool) -> Any:
    """A ``Survival``, or without ``derivatives`` its value alone."""
    from scipy.special import digamma, gammainc, gammaln, zeta

    a, x = np.broadcast_arrays(shape, x)
    started = x > 0
    x = np.where(started, x, 1.0)
    below = np.where(started, gammainc(a, x), 0.0)
    far = below > 1 - _FAR_TAIL
    value = np.log1p(-np.where(far, 0.0, below), out=np.empty(a.shape))
    far_a, far_x = a[far], x[far]
    log_ratio, mean, variance = upper_tail(far_a, far_x)
    value[far] = (far_a - 1) * np.log(far_x) - far_x - gammaln(far_a) + log_ratio
    if not derivatives:
        return value

    log_x = np.log(x)
    fall = np.where(started, np.exp(a * log_x - x - gammaln(shape) - value), 0.0)
    if not in_shape:
        return Survival(x, value, fall, *np.zeros((3, *x.shape)))
    first, second = _series_derivatives(shape, np.where(far, 1.0, x))
    scale = np.where(started, 1 / np.where(far, 1.0, 1 - below), 0.0)
    slope = -first * scale
    curvature = -second * scale - slope**2
    slope[far], curvature[far] = log_x[far] + mean - digamma(far_a), variance - zeta(2, far_a)
    return Survival(x, value, fall, slope, curvature, fall * (slope + digamma(shape) - log_x))


def _by_table(shape: Floats, x: Floats, derivatives: bool) -> Any:
    from scipy.special import digamma, gammaln, zeta

    started = x > 0
    x = np.where(started, x, 1.0)
    above, (log_ratio, mean, variance) = smaller_tail(shape, x)
    log_x = np.log(x)
    log_density = shape * log_x - x - gammaln(shape)
    log_tail = log_density + log_ratio
    below = np.exp(log_tail, out=np.zeros(x.shape), where=started & ~above)
    value = np.where(above, log_tail - log_x, np.log1p(-below))
    if not derivatives:
        return value
    score = log_x - digamma(shape)
    # The derivative of log Q in the log of the smaller tail.
    passed_on = np.where(above, 1.0, -below / (1 - below))
    of_tail = score + mean
    slope = passed_on * of_tail
    curvature = passed_on * (variance - zeta(2, shape) + of_tail * (of_tail - slope))
    fall = np.where(started, np.exp(log_density - value), 0.0)
    return Survival(x, value, fall, slope, curvature, fall * (slope - score))


def _survival(shape: Floats, x: Floats, derivatives: bool, in_shape: bool) -> Any:
    """A ``Survival`` or its value alone, from the table wherever many points share a shape that it holds."""
    has_long_rows = np.ndim(x) == 2 and x.shape[1] in _TABULATED
    if not has_long_rows or np.shape(shape) not in ((), (len(x), 1)):
        return _directly(shape, x, derivatives, in_shape)
    shape = shape if np.ndim(shape) else np.full((len(x), 1), float(shape))
    inside = ((shape >= SHAPES[0]) & (shape <= SHAPES[1]))[:, 0]
    if inside.all() and x.size <= _TABULATED.stop:
        return _by_table(shape, x, derivatives)
    parts = np.empty((6 if derivatives else 1, *x.shape))
    rows = np.flatnonzero(inside)
    for some in np.array_split(rows, len(rows) * x.shape[1] // _TABULATED.stop + 1):
        parts[:, some] = _by_table(shape[some], x[some], derivatives)
    if not inside.all():
        parts[:, ~inside] = _directly(shape[~inside], x[~inside], derivatives, in_shape)
    return Survival(*parts) if derivatives else parts[0]
