"""An extra share of women who have no births."""

from fecund.estimation.laws.parameters import Parameter
from fecund.numerics import ops
from fecund.numerics.ops import Value
from fecund.support.errors import DataError
from fecund.tables.counts import Spans
from fecund.tables.tally import Tally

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


def refuse_hidden_childless(childless: float | None, table: Tally) -> None:
    truncated = table.mothers_only or (isinstance(table, Spans) and table.entry.all())
    if childless is None and truncated:
        raise DataError(
            "The childless share cannot be estimated from data that leave those women out. "
            "Hold it at a known value, or at 0 to describe the women who are in the data."
        )
