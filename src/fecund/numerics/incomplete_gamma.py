"""The log of the gamma survival function, with two exact derivatives, and a table that makes it quick."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fecund.numerics.jet import Jet
from fecund.support.arrays import Bools, Floats

# -- Polynomials for the incomplete gamma function, which are quick where many points share one shape.
#
# T is Gamma(shape, 1). Its smaller tail at x is that below x up to a seam, and that above x past it. The
# tail's chance over the density, and the mean and variance of log(T/x) in the tail, vary so smoothly with
# log shape and with x/seam (or seam/x) that one Chebyshev table holds them to about 13 digits.

SHAPES = (0.25, 16.0)
_MIDDLE, _REACH = np.log(SHAPES).mean(), np.ptp(np.log(SHAPES)) / 2
_IN_SHAPE, _IN_X = 32, 24


@cache
def _laguerre() -> tuple[Floats, Floats]:
    return np.polynomial.laguerre.laggauss(40)


def upper_tail(shape: Floats, x: Floats) -> tuple[Floats, Floats, Floats]:
    """log(Q / density), and the mean and variance of log(T/x) given T > x, by Gauss-Laguerre quadrature."""
    nodes, weights = _laguerre()
    decay = 1 - np.maximum(shape - 1, 0) / x
    step = nodes / decay[:, None]
    log_ratio = np.log1p(step / x[:, None])
    terms = weights * np.exp((shape[:, None] - 1) * log_ratio - step + nodes)
    mass = terms.sum(axis=1)
    mean = np.vecdot(terms, log_ratio) / mass
    return np.log(mass / decay), mean, np.vecdot(terms, (log_ratio - mean[:, None]) ** 2) / mass


def _lower_tail(shape: Floats, x: Floats) -> tuple[Floats, Floats, Floats]:
    """log(P / (x density)), and the same given T < x, from the series Σ xⁿ / (shape … (shape + n))."""
    inverse = 1 / (shape[:, None] + np.arange(64))
    terms, slope = np.cumprod(x[:, None] * inverse, axis=1), -inverse.cumsum(axis=1)
    mass = terms.sum(axis=1)
    mean = np.vecdot(terms, slope) / mass
    variance = np.vecdot(terms, (slope - mean[:, None]) ** 2 + (inverse**2).cumsum(axis=1)) / mass
    return np.log(mass / x), mean, variance


def _seam(shape: Floats) -> Floats:
    return shape + np.sqrt(shape) + 2


@cache
def _table() -> Floats:
    """A row per Chebyshev polynomial of the shape, of six functions' coefficients of the powers of x."""
    of_shape, of_x = chebyshev.chebpts1(_IN_SHAPE), chebyshev.chebpts1(_IN_X)
    shape, near = np.repeat(np.exp(_MIDDLE + _REACH * of_shape), _IN_X), np.tile((of_x + 1) / 2, _IN_SHAPE)
    values = np.array([*_lower_tail(shape, _seam(shape) * near), *upper_tail(shape, _seam(shape) / near)])
    by_x = values.reshape(6, _IN_SHAPE, _IN_X) @ np.linalg.inv(chebyshev.chebvander(of_x, _IN_X - 1)).T
    powers = np.eye(_IN_X)
    for degree in range(2, _IN_X):
        powers[degree] = 2 * np.roll(powers[degree - 1], 1) - powers[degree - 2]
    by_both = np.linalg.inv(chebyshev.chebvander(of_shape, _IN_SHAPE - 1)) @ by_x
    return (by_both @ powers).transpose(1, 0, 2).reshape(_IN_SHAPE, -1)


def smaller_tail(shape: Floats, x: Floats) -> tuple[Bools, Floats]:
    """Where it is the upper one, and its three functions. ``shape`` is a column within ``SHAPES``."""
    angle = np.arccos(np.minimum(np.maximum((np.log(shape) - _MIDDLE) / _REACH, -1), 1))
    coefficients = (np.cos(angle * np.arange(_IN_SHAPE)) @ _table()).reshape(-1, 6, _IN_X)
    ratio = x / _seam(shape)
    powers = np.empty((_IN_X, *x.shape))
    powers[0], powers[1], done = 1, 2 * np.minimum(ratio, 1 / ratio) - 1, 2
    while done < _IN_X:
        more = min(done - 1, _IN_X - done)
        np.multiply(powers[1 : 1 + more], powers[done - 1], out=powers[done : done + more])
        done += more
    both = np.empty((6, *x.shape))
    np.matmul(coefficients, powers.transpose(1, 0, 2), out=both.transpose(1, 0, 2))
    above = ratio > 1
    np.copyto(both[:3], both[3:], where=above)
    return above, both[:3]


# -- The log of the gamma survival function, with two exact derivatives in both of its arguments.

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


def _series_derivatives(shape: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Two derivatives in the shape of P = Σ x^(shape+n) e^−x / Γ(shape+n+1). ``shape`` is a column,
    or else has a value for each x.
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


def _directly(shape: Any, x: Any, derivatives: bool, in_shape: bool) -> Any:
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
    scale = started / np.where(far, 1.0, 1 - below)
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
    below = np.exp(log_tail * ~above) * (started & ~above)
    value = np.where(above, log_tail - log_x, np.log1p(-below))
    if not derivatives:
        return value
    score = log_x - digamma(shape)
    # The derivative of log Q in the log of the smaller tail.
    passed_on = above - below / (1 - below)
    of_tail = score + mean
    slope = passed_on * of_tail
    curvature = passed_on * (variance - zeta(2, shape) + of_tail * (of_tail - slope))
    fall = np.exp(log_density - value) * started
    return Survival(x, value, fall, slope, curvature, fall * (slope - score))


def _survival(shape: Any, x: Any, derivatives: bool, in_shape: bool) -> Any:
    if np.ndim(x) != 2 or x.shape[1] not in _TABULATED or np.shape(shape) not in ((), (len(x), 1)):
        return _directly(shape, x, derivatives, in_shape)
    shape = shape if np.ndim(shape) else np.full((len(x), 1), float(shape))
    inside = ((shape >= SHAPES[0]) & (shape <= SHAPES[1]))[:, 0]
    if inside.all() and x.size <= _TABULATED.stop:
        return _by_table(shape, x, derivatives)
    parts, rows = np.empty((6 if derivatives else 1, *x.shape)), np.flatnonzero(inside)
    for some in np.array_split(rows, len(rows) * x.shape[1] // _TABULATED.stop + 1):
        parts[:, some] = _by_table(shape[some], x[some], derivatives)
    if not inside.all():
        parts[:, ~inside] = _directly(shape[~inside], x[~inside], derivatives, in_shape)
    return Survival(*parts) if derivatives else parts[0]


def survival(shape: Any, x: Any, in_shape: bool = True) -> Survival:
    """Without ``in_shape``, the derivatives in the shape may be left as 0."""
    return _survival(shape, x, True, in_shape)


def log_survival(shape: Any, x: Any) -> Any:
    """log Q(shape, x) for arrays or Jets."""
    in_shape, in_x = isinstance(shape, Jet), isinstance(x, Jet)
    if not in_shape and not in_x:
        return _survival(shape, x, False, False)
    a = shape.value if in_shape else shape
    found = survival(a, x.value if in_x else x, in_shape)
    result: Any = found.value
    if in_x:
        hazard = found.fall / found.x
        result = x.chain(found.value, -hazard, -hazard * ((a - 1) / found.x - 1 + hazard))
    if in_shape:
        result = shape.chain(np.zeros_like(found.value), found.slope, found.curvature) + result
    if in_shape and in_x:
        result = result + (shape - shape.value) * (x - x.value) * (found.mixed / found.x)
    return result


def symbolic_log_survival(shape: Any, x: Any) -> Any:
    """log Q(shape, x) in PyTensor."""
    import pytensor.tensor as pt

    survival = pt.gammaincc(shape, pt.where(x > 0, x, 1.0))
    return pt.where(x > 0, pt.log(pt.maximum(survival, 1e-300)), 0.0)
