"""Special functions of arrays, Jets and PyTensor variables. SciPy is loaded when one is first used."""

import math
from functools import cache

import numpy as np

from fecund.numerics import incomplete_gamma, ops
from fecund.numerics.jet import Jet
from fecund.numerics.ops import Value
from fecund.support.arrays import Floats

_LONGEST_TABLE = 4096


@cache
def _log_factorials() -> Floats:
    return np.log(np.maximum(np.arange(_LONGEST_TABLE), 1)).cumsum()


def log_factorial(count: Value) -> Value:
    """log(count!), which is log Γ(count + 1)."""
    if not ops.is_symbolic(count) and not isinstance(count, Jet):
        # A table spares most fits the time that SciPy takes to load.
        whole = np.fmin(np.abs(count), _LONGEST_TABLE - 1).astype(np.intp)
        if (whole == count).all():
            return _log_factorials()[whole]
    return gammaln(count + 1.0)


def log_rising(first: Value, step: Value, count: Value) -> Value:
    """log of first × (first + step) × …, with ``count`` factors. It stays exact as step falls to 0."""
    # A leading place stands for a count of 0, whose product is 1.
    earlier = ops.arange(ops.largest(count) + 1) - 1
    factors = ops.expand(first) + ops.expand(step) * ops.maximum(earlier, 0.0)
    logs = ops.where(earlier >= 0, ops.log(factors), 0.0)
    return ops.pick(ops.cumsum(logs), ops.as_index(ops.maximum(count, 0)))


def gammaln(x: Value) -> Value:
    """log |Γ(x)|."""
    if ops.is_symbolic(x):
        return ops.library(x).gammaln(x)
    from scipy import special

    if isinstance(x, Jet):
        return x.chain(special.gammaln(x.value), special.digamma(x.value), special.zeta(2, x.value))
    return special.gammaln(x)


def betaln(a: Value, b: Value) -> Value:
    """log B(a, b)."""
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def erfc(x: Value) -> Value:
    """1 − erf(x), accurate where that is tiny."""
    if ops.is_symbolic(x):
        return ops.library(x).erfc(x)
    from scipy import special

    if isinstance(x, Jet):
        slope = -2 / math.sqrt(math.pi) * np.exp(-(x.value**2))
        return x.chain(special.erfc(x.value), slope, -2 * x.value * slope)
    return special.erfc(x)


def erf(x: Value) -> Value:
    """The error function."""
    return 1 - erfc(x)


def normal_logsf(z: Value) -> Value:
    """log P(Z > z) for a standard normal Z."""
    if ops.is_symbolic(z):
        pt, scaled = ops.library(z), z / math.sqrt(2)
        far, near = pt.maximum(scaled, 1.0), pt.minimum(scaled, 1.0)
        return pt.where(scaled > 1, pt.log(pt.erfcx(far) / 2) - far**2, pt.log1p(-pt.erfc(-near) / 2))
    from scipy import special

    if not isinstance(z, Jet):
        return special.log_ndtr(np.negative(z))
    hazard = math.sqrt(2 / math.pi) / special.erfcx(z.value / math.sqrt(2))
    return z.chain(special.log_ndtr(-z.value), -hazard, -hazard * (hazard - z.value))


def gamma_logsf(x: Value, shape: Value) -> Value:
    """log P(T > x) for T ~ Gamma(shape, 1). It is 0 for x ≤ 0."""
    if ops.is_symbolic(shape, x):
        return incomplete_gamma.symbolic_log_survival(shape, x)
    return incomplete_gamma.log_survival(shape, x)
