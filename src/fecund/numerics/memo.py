"""Remembers what follows from a table's cells alone, which every step of a search asks for again."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import TypeVar

import numpy as np

from fecund.numerics import ops

Kept = TypeVar("Kept")

_MOST_NUMBERS = 2000


def remembered(function: Callable[..., Kept]) -> Callable[..., Kept]:
    """A function of numbers and arrays, with its latest results kept. Callers must not change those."""

    @lru_cache(maxsize=16)
    def by_content(*keys: tuple[tuple[int, ...], bytes]) -> Kept | None:
        arrays = [np.frombuffer(content).reshape(shape) for shape, content in keys]
        # A result may have an entry for each count up to the largest, and then be too big to keep.
        return function(*arrays) if max(map(ops.largest, arrays)) <= _MOST_NUMBERS else None

    @wraps(function)
    def call(*values: ops.Value) -> Kept:
        if ops.is_symbolic(*values):
            return function(*values)
        arrays = [np.asarray(value, dtype=float) for value in values]
        is_small = np.broadcast(*arrays).size <= _MOST_NUMBERS
        kept = by_content(*[(array.shape, array.tobytes()) for array in arrays]) if is_small else None
        return function(*arrays) if kept is None else kept

    return call
