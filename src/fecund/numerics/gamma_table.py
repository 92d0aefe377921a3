"""Polynomials for the incomplete gamma function, which are quick where many points share one shape.

T is Gamma(shape, 1). Its smaller tail at x is that below x up to a seam, and that above x past it. The
tail's chance over the density, and the mean and variance of log(T/x) in the tail, vary so smoothly with
log shape and with x/seam (or seam/x) that one Chebyshev table holds them to about 13 digits.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from fecund.support.arrays import Bools, Floats

# The shapes that the table holds, and how many polynomials it has in each direction.
SHAPES = (0.25, 16.0)
_IN_SHAPE = 32
_IN_X = 24
_MIDDLE = np.log(SHAPES).mean()
_REACH = np.ptp(np.log(SHAPES)) / 2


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
    shape = np.repeat(np.exp(_MIDDLE + _REACH * of_shape), _IN_X)
    near = np.tile((of_x + 1) / 2, _IN_SHAPE)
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
    powers[0] = 1
    powers[1] = 2 * np.minimum(ratio, 1 / ratio) - 1
    # Each pass nearly doubles the powers that are done.
    done = 2
    while done < _IN_X:
        more = min(done - 1, _IN_X - done)
        np.multiply(powers[1 : 1 + more], powers[done - 1], out=powers[done : done + more])
        done += more
    both = np.empty((6, *x.shape))
    np.matmul(coefficients, powers.transpose(1, 0, 2), out=both.transpose(1, 0, 2))
    above = ratio > 1
    np.copyto(both[:3], both[3:], where=above)
    return above, both[:3]
