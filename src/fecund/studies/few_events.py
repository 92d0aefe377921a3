"""When a survey's standard error is good enough to judge a difference by.

A rate's standard error comes from the births or deaths that were seen. With none it is 0, and with a few it
is smallest just when the rate is too low by chance.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import gammaincc

from fecund.support.arrays import Bools

FEWEST_EVENTS = 5
# A standard error below this share of its estimate is 0, but for the rounding of arithmetic.
_NO_ERROR = 1e-9
# Far below the usual levels, since one birth with a small weight overstates how much was observed.
_HARDLY_EVER = 1e-5


def has_enough_events(estimate: ArrayLike, se: ArrayLike, fewest: int = FEWEST_EVENTS) -> Bools:
    """Whether each rate has a standard error, and is as precise as a count of that many events.

    >>> has_enough_events([0, 0.01, 0.2, 0.2], [0, 0.01, 0.02, float("nan")]).tolist()
    [False, False, True, False]
    """
    rate, error = np.asarray(estimate, dtype=float), np.asarray(se, dtype=float)
    return (error > _NO_ERROR * rate) & (rate**2 >= fewest * error**2)


def is_far_too_high(predicted: ArrayLike, estimate: ArrayLike, se: ArrayLike) -> Bools:
    """Whether even a few events refute a rate, as one birth does where fifteen were expected.

    The standard error tells how much was observed, so a rate with no events can refute nothing.
    """
    rate, error = np.asarray(estimate, dtype=float), np.asarray(se, dtype=float)
    exposure = np.divide(rate, error**2, out=np.zeros(rate.shape), where=error > _NO_ERROR * rate)
    # Poisson's chance of so few events or fewer.
    return gammaincc(exposure * rate + 1, exposure * np.asarray(predicted, dtype=float)) < _HARDLY_EVER


def too_few_to_judge(table: pd.DataFrame, prefix: str = "") -> pd.Index:
    """The rows that cannot test their prediction, by the columns ``observed``, ``se`` and ``predicted``."""
    observed, se, predicted = (table[prefix + name] for name in ("observed", "se", "predicted"))
    return table.index[~(has_enough_events(observed, se) | is_far_too_high(predicted, observed, se))]
