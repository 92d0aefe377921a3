"""Array types, and the check that turns a user's numbers into an array."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fecund.data.errors import DataError

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]


def as_floats(name: str, values: Any) -> Floats:
    """A new float array of the values. Text and missing values are refused."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{name} must hold numbers only ({error}).") from None
    if np.isnan(array).any():
        position = np.flatnonzero(np.isnan(array))[0] + 1
        raise DataError(f"{name} has a missing value at position {position}. Fill it in or leave it out.")
    return array
