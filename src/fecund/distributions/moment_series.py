"""The probabilities of sons from their factorial moments F: P(X = x) = Σ (−1)^j F(x + j) / (x! j!).

One series serves every x, where the sum over daughters needs one each, so derivatives come several
times as fast. Its signs alternate and cost a factor of up to exp(2·lam) in accuracy, so only searching
and sampling use it, and only for small lam.
"""

import numpy as np

from fecund.estimation import ops
from fecund.estimation.count_model import log_factorials
from fecund.estimation.model import Constants, Values


def constants(length: int, moments: int) -> Constants:
    """The arrays for the values below ``length``, from the factorial moments of order 1 to ``moments``."""
    x, step = np.arange(length), np.arange(float(moments))
    extra = np.arange(1, moments + 1)[:, None] - x
    log_factorial = log_factorials(max(length, moments + 1))
    size = np.exp(-log_factorial[x] - log_factorial[np.maximum(extra, 0)])
    return {
        "series_step": step,
        "series_later": 1.0 * (step > 0),
        "series_weights": (extra >= 0) * (-1.0) ** extra * size,
    }


def log_pmf(p: Values, k: Constants) -> ops.Value:
    mu, rho, step, later = p["mu"], p["rho"], k["series_step"], k["series_later"]
    male = ops.combine(0 * step, (mu, 1 + 0 * step), (rho, step), (mu * rho, -later))
    ratio = ops.log(male) - ops.log(1 + rho * (step - later)) + ops.log(p["lam"])
    return ops.log(ops.exp(ops.cumsum(ratio)) @ k["series_weights"] + k["is_zero"])
