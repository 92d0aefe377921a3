"""When a survey's standard error is good enough to judge a difference by.

A rate's standard error comes from the births or deaths that were seen. With none it is 0, and with a few it
is smallest just when the rate is too low by chance.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fecund.data.arrays import Bools

FEWEST_EVENTS = 5
# A standard error below this share of its estimate is 0, but for the rounding of arithmetic.
_NO_ERROR = 1e-9


def has_enough_events(estimate: ArrayLike, se: ArrayLike, fewest: int = FEWEST_EVENTS) -> Bools:
    """Whether each rate has a standard error, and is as precise as a count of that many events.

    >>> has_enough_events([0, 0.01, 0.2, 0.2], [0, 0.01, 0.02, float("nan")]).tolist()
    [False, False, True, False]
    """
    rate, error = np.asarray(estimate, dtype=float), np.asarray(se, dtype=float)
    return (error > _NO_ERROR * rate) & (rate**2 >= fewest * error**2)


def too_few_to_judge(table: pd.DataFrame, prefix: str = "") -> pd.Index:
    """The rows of a table with the columns ``observed`` and ``se`` that no prediction can be tested on."""
    return table.index[~has_enough_events(table[f"{prefix}observed"], table[f"{prefix}se"])]
