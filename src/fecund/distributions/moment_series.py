"""The probabilities of sons from their factorial moments F: P(X = x) = Σ (−1)^j F(x + j) / (x! j!).

One series serves every x, where the sum over daughters needs one each, so derivatives come several
times as fast. Its signs alternate and cost a factor of up to exp(2·lam) in accuracy, so only searching
and sampling use it, and only for small lam.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from fecund.contract.values import Arrays
from fecund.data.arrays import Floats
from fecund.distributions.beta_mixing import beta_moments
from fecund.numerics import ops
from fecund.numerics.ops import Value
from fecund.numerics.products import Exponent, Products
from fecund.numerics.special import log_factorial

# The terms past the largest value. They reach lam = 5, and further if mu is small.
_FURTHER_TERMS = 32


def series_arrays(x: Floats, moments: int) -> Arrays:
    """The arrays for these values, from the factorial moments of order 1 to ``moments``."""
    step = np.arange(float(moments))
    extra = step[:, None] + 1 - x
    size = np.exp(-log_factorial(x) - log_factorial(np.maximum(extra, 0)))
    return {
        "series_step": step,
        "series_later": 1.0 * (step > 0),
        "series_weights": (extra >= 0) * (1 - 2 * (extra % 2)) * size,
    }


@cache
def series_products(length: int, mothers_only: bool) -> Products:
    """The chances of 0 to ``length`` − 1 sons and of any number. ``mothers_only`` omits the childless."""
    x, order = np.arange(float(length)), np.arange(float(length + _FURTHER_TERMS))
    weights = np.vstack([x < 1, series_arrays(x, len(order) - 1)["series_weights"]])
    moments = beta_moments(order, 0 * order, 0 * order).times({("lam",): 1}, order)
    grid = replace(moments, sums=np.column_stack([weights, order < 1]), last_term=len(order) - 1)
    if not mothers_only:
        return grid
    no_birth = Exponent(lambda at: {(): -at["lam"], ("lam",): -1.0}, np.append(0 * order, 1))
    return replace(grid.plus_one(-np.append(x < 1, 1.0)), exponent=no_birth)


def log_sons_by_series(arrays: Arrays, lam: Value, mu: Value, theta: Value) -> Value:
    rho, step, later = ops.share_of_odds(theta), arrays["series_step"], arrays["series_later"]
    if ops.is_symbolic(lam, mu, theta):
        # With first derivatives only, products cost less than logarithms.
        male = lam * mu * (1 - rho * later) + lam * rho * step
        moments = (male / (1 + rho * (step - later))).cumprod(axis=-1)
    else:
        male = ops.combine(0 * step, (mu, 1 + 0 * step), (rho, step), (mu * rho, -later))
        moments = ops.exp(ops.cumsum(ops.log(male) - ops.log(1 + rho * (step - later)) + ops.log(lam)))
    return ops.log(moments @ arrays["series_weights"] + (arrays["x"] < 1))
