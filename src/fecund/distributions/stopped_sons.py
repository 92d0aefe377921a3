"""Sons ever born when some women stop at a given number of sons."""

import math
from typing import Any

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.counts import Counts
from fecund.data.errors import DataError
from fecund.data.limits import MAX_BIRTHS, whole_number
from fecund.data.table import Table
from fecund.distributions.childless import CHILDLESS, refuse_hidden_childless, with_childless
from fecund.estimation import ops
from fecund.estimation.count_model import CountModel, falling_factorial
from fecund.estimation.model import Constants, Values
from fecund.estimation.moments import Equation
from fecund.estimation.parameters import Parameter


class StoppedSons(CountModel):
    """Sons ever born X, with a spike at ``at`` sons.

    Y is negative binomial with mean ``mean`` and variance mean + dispersion·mean², so dispersion 0 is
    the Poisson. A share ``childless`` of women have no sons. Of the others, a share ``stop`` have
    min(Y, at) sons and the rest Y:

        P(X = x) = childless·[x = 0] + (1−childless)·((1−stop) P(Y = x) + stop·P(min(Y, at) = x))

    for x = 0, 1, … Each moment of X is the same mixture of those of Y and of min(Y, at). The parameter
    is ``params["mean"]``, and ``mean()`` is the mean of X.

    >>> round(StoppedSons(mean=2, dispersion=0, childless=0.25, stop=0).mean(), 6)
    1.5
    """

    _parameters = (
        Parameter("mean", "positive", "LogNormal(0.5, 1)", "every count is 0"),
        Parameter(
            "dispersion", "positive", "Exponential(1)", "the count is Poisson before stopping", offset=0.2
        ),
        CHILDLESS,
        Parameter("stop", "probability", "Beta(1, 2)", "no woman stops", "every woman stops"),
    )

    def __init__(
        self,
        mean: float | None = None,
        dispersion: float | None = None,
        childless: float | None = None,
        stop: float | None = None,
        at: int = 2,
    ) -> None:
        values = {"mean": mean, "dispersion": dispersion, "childless": childless, "stop": stop}
        super().__init__(values, {"at": whole_number("at", at, 1, MAX_BIRTHS)})

    def _prepare(self, data: Table) -> Table:
        table: Any = super()._prepare(data)
        if table.mothers_only and self.childless != 0:
            raise DataError("These data leave out childless women, so give StoppedSons childless=0.")
        refuse_hidden_childless(self.childless, table)
        return table

    def _grid(self, length: int, effort: int) -> Constants:
        # A few values past the stop let a tiny P(Y > at) be summed.
        constants = super()._grid(max(length, self.at + 8), effort)
        x = constants["x"]
        return constants | {
            "rising": np.maximum(x - 1, 0),
            "is_zero": x == 0,
            "is_stop": x == self.at,
            "past_stop": (x > self.at).astype(float),
        }

    def _log_unstopped(self, p: Values, k: Constants) -> ops.Value:
        mean, dispersion, x = p["mean"], p["dispersion"], k["x"]
        excess = mean * dispersion
        log_zero = -mean * ops.log1p_ratio(excess)
        rising = ops.cumsum(ops.log(1 + dispersion * k["rising"]))
        return rising + ops.log(mean / (1 + excess)) * x + (log_zero - k["log_factorial"])

    def _log_pmf(self, p: Values, k: Constants) -> ops.Value:
        log_pmf = self._log_unstopped(p, k)
        if not ops.is_zero(p["stop"]):
            chance = ops.exp(log_pmf)
            beyond = 1 - ops.total(chance * (1 - k["past_stop"]))[..., None]
            summed = ops.total(chance * k["past_stop"])[..., None]
            beyond = ops.where(ops.value_of(beyond) > 1e-9, beyond, summed)
            at_stop = ops.log(ops.total(chance * k["is_stop"])[..., None] + p["stop"] * beyond)
            log_pmf = ops.where(k["is_stop"], at_stop, log_pmf + ops.log(1 - p["stop"]) * k["past_stop"])
        return with_childless(log_pmf, p["childless"], k["is_zero"])

    def _factorial_moment(self, p: Values, order: int) -> ops.Value:
        moment = math.prod((1 + i * p["dispersion"] for i in range(1, order)), start=p["mean"] ** order)
        k = self._grid(0, 0)
        short = falling_factorial(np.minimum(k["x"], self.at), order) - falling_factorial(self.at, order)
        stopped = falling_factorial(self.at, order) + ops.total(ops.exp(self._log_unstopped(p, k)) * short)
        stopped = ops.expand(stopped) if np.ndim(ops.value_of(stopped)) else stopped
        return (1 - p["childless"]) * (moment + p["stop"] * (stopped - moment))

    def _moment_equations(self, table: Any) -> list[Equation]:
        """The mean; the shares at 0 and at the stop, for the parameters that act there; the variance."""
        shares = self._share_equations(table, {0: self.childless, self.at: self.stop})
        moments = [self._factorial_equation(table, order) for order in range(1, 5)]
        return [moments[0], *shares, *moments[1:]]

    def _starts(self, table: Counts, shares: Floats) -> list[dict[str, Any]]:
        mean, zeros = np.maximum(shares @ table._midpoint, 0.01), shares @ (table.upper == 0)
        childless = np.clip(zeros - np.exp(-mean), 0.02, 0.9)
        return [
            {"mean": 1.1 * mean / (1 - childless), "dispersion": 0.1, "childless": childless, "stop": 0.15},
            {"mean": 1.3 * mean, "dispersion": 1.0, "childless": 0.02, "stop": 0.4},
        ]

    def _draw(self, size: Any, rng: np.random.Generator) -> Any:
        mean, dispersion = self.params["mean"] or 0.0, self.dispersion
        sons = rng.poisson(mean * (rng.gamma(1 / dispersion, dispersion, size) if dispersion else 1), size)
        sons = np.where(rng.random(size) < self.stop, np.minimum(sons, self.at), sons)
        return sons * (rng.random(size) >= self.childless)

    def _derived(self, p: Values, table: Any = None) -> dict[str, ops.Value]:
        return {"mean_sons": self._factorial_moment(p, 1)}
