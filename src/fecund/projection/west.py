"""A smooth mortality law that approximates the Coale-Demeny West model life tables.

The cumulative hazard is the sum of four parts: childhood, a constant background, a hump in early
adult life, and logistic senescence. The logarithm of each parameter is a polynomial in the level of
mortality. ``scripts/fit_west_mortality.py`` fits the coefficients.
"""

from functools import lru_cache

import numpy as np

from fecund.projection.ages import OLDEST
from fecund.support.arrays import Floats

LOWEST_E0, HIGHEST_E0 = 35.0, 80.0

# A row per parameter of _cumulative_hazard; the columns are Chebyshev coefficients in the level.
COEFFICIENTS = {
    "female": [
        [-2.417, -1.8683, -0.3318, -0.071],
        [-0.4982, -1.1789, -0.3893, -0.1017],
        [-0.4081, -0.1001, -0.1443, -0.0102],
        [-7.5741, -0.0436, -1.1339, 0.3014],
        [-0.1803, 1.2917, 1.4132, 0.4764],
        [4.4068, 0.9869, 0.4093, 0.0928],
        [-1.1193, -0.1951, -0.0867, 0.0186],
        [-4.2962, -0.9911, -0.1634, -0.0542],
        [-2.2164, 0.1971, 0.0188, -0.026],
    ],
    "male": [
        [-2.5795, -2.0376, -0.4269, -0.0715],
        [-0.7814, -1.2867, -0.5158, -0.0925],
        [-0.5376, -0.3942, -0.1957, -0.0933],
        [-9.1673, -0.7215, -1.6728, -0.5855],
        [-1.5654, -4.1933, -0.5891, 0.8373],
        [4.2521, -1.3022, -0.1532, 0.4847],
        [-1.0897, -0.7234, -0.3558, -0.0874],
        [-4.0859, -0.6197, -0.2401, -0.1709],
        [-2.2742, 0.068, 0.0525, 0.0312],
    ],
}

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def _cumulative_hazard(age: Floats, parameters: Floats) -> Floats:
    child, child_scale, child_shape, background, hump, hump_age, hump_width, old, ageing = parameters
    senescence = np.logaddexp(0, np.log(old) + ageing * (np.append(age, 0) - 60)) / ageing
    return (
        child * -np.expm1(-((age / child_scale) ** child_shape))
        + background * age
        + hump / (1 + (hump_age / np.maximum(age, 1e-9)) ** (1 / hump_width))
        + (senescence[:-1] - senescence[-1]).reshape(age.shape)
    )


def level_of(e0: float) -> float:
    """Life expectancy rescaled to run from -1 to 1."""
    return (2 * e0 - LOWEST_E0 - HIGHEST_E0) / (HIGHEST_E0 - LOWEST_E0)


def law(coefficients: Floats, level: float) -> tuple[Floats, Floats]:
    """Survivors to each exact age, and person-years lived at each age, per birth."""
    parameters = np.exp(np.polynomial.chebyshev.chebval(level, coefficients.T))
    ages = np.arange(OLDEST + 1.0)
    within_year = np.exp(-_cumulative_hazard(ages[:, None] + (_NODES + 1) / 2, parameters))
    return np.exp(-_cumulative_hazard(ages, parameters)), within_year @ _WEIGHTS / 2


@lru_cache(maxsize=2048)
def west_table(e0: float, sex: str) -> tuple[Floats, Floats]:
    """The law at the level whose life expectancy is exactly ``e0``."""
    from scipy.optimize import brentq

    coefficients = np.array(COEFFICIENTS[sex])
    guess = level_of(e0)
    level = brentq(lambda at: law(coefficients, at)[1].sum() - e0, guess - 0.1, guess + 0.1, xtol=1e-10)
    return law(coefficients, level)
