"""An extra share of women who have no births."""

from typing import Any

import numpy as np

from fecund.estimation.laws.parameters import Parameter
from fecund.numerics import ops
from fecund.numerics.ops import Value
from fecund.numerics.products import Products
from fecund.support.errors import DataError
from fecund.tables.counts import Spans

CHILDLESS = Parameter(
    "probability",
    "Beta(1, 2)",
    at_lower="no extra share of women is childless",
    at_upper="every woman is childless",
)


def with_childless(log_pmf: Value, childless: Value, count: Value) -> Value:
    """The log-probabilities after the childless are added where the ``count`` is 0."""
    if ops.is_zero(childless):
        return log_pmf
    others = log_pmf + ops.log(1 - childless)
    return ops.where(count < 1, ops.log(childless + ops.exp(others)), others)


def products_with_childless(grid: Products, childless: float | None) -> Products:
    """``with_childless``, for products with a sum for each of 0, 1, … and a last one for all values."""
    if childless == 0:
        return grid
    assert grid.sums is not None
    at_zero, is_added = np.zeros(grid.sums.shape[1]), np.arange(len(grid.sums) + 1) == len(grid.sums)
    at_zero[[0, -1]] = 1
    others = grid.plus_one(at_zero).times({(): 1, ("childless",): -1}, ~is_added)
    return others.times({("childless",): 1}, is_added)


def refuse_hidden_childless(childless: float | None, table: Any) -> None:
    truncated = table.mothers_only or (isinstance(table, Spans) and table.entry.all())
    if childless is None and truncated:
        raise DataError(
            "The childless share cannot be estimated from data that leave those women out. "
            "Hold it at a known value, or at 0 to describe the women who are in the data."
        )
