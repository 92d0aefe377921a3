"""An extra share of women who have no births."""

from typing import Any

from fecund.data.counts import Counts
from fecund.data.errors import DataError
from fecund.estimation import ops
from fecund.estimation.parameters import Parameter

CHILDLESS = Parameter(
    "childless",
    "probability",
    "Beta(1, 2)",
    "no extra share of women is childless",
    "every woman is childless",
)


def with_childless(log_pmf: ops.Value, childless: ops.Value, is_zero: Any) -> ops.Value:
    """The log-probabilities after the childless are added to the cell marked ``is_zero``."""
    if ops.is_zero(childless):
        return log_pmf
    others = log_pmf + ops.log(1 - childless)
    return ops.where(is_zero, ops.log(childless + ops.exp(others)), others)


def refuse_hidden_childless(childless: float | None, table: Any) -> None:
    truncated = table.mothers_only or (isinstance(table, Counts) and table.entry.all())
    if childless is None and truncated:
        raise DataError(
            "The childless share cannot be estimated from data that leave those women out. "
            "Hold it at a known value, or at 0 to describe the women who are in the data."
        )
