"""Children born until the M-th son."""

import math
from typing import Any

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.counts import Counts
from fecund.data.errors import DataError
from fecund.data.limits import MAX_BIRTHS, MAX_COUNT_LABEL, whole_number
from fecund.data.table import Table
from fecund.distributions.beta_mixing import (
    MU,
    THETA,
    BetaMixture,
    beta_constants,
    log_beta_moment,
    mean_and_spread,
)
from fecund.estimation import ops
from fecund.estimation.count_model import falling_factorial, log_factorials
from fecund.estimation.model import Constants, Values


class BetaNegativeBinomial(BetaMixture):
    """The number of children K of couples who stop at their M-th son, where M is ``sons``.

    A couple's chance of a son follows a beta law with mean ``mu = a/(a+b)`` and spread
    ``theta = 1/(a+b)``:

        P(K = k) = C(k−1, M−1) B(a+M, b+k−M) / B(a, b),   k = M, M+1, …

    The mean is M(1−theta)/(mu−theta), finite if a > 1. The variance is
    M(M+a−1) b (a+b−1) / ((a−1)²(a−2)), finite if a > 2. theta = 0 is the negative binomial. With
    ``max_children``, couples stop there at the latest, and that value takes the whole tail.

    >>> float(BetaNegativeBinomial(sons=2, mu=0.5, theta=0).pmf(3).round(6))
    0.25
    """

    _parameters = (MU, THETA)
    _largest_value = 2_000_000

    def __init__(
        self,
        sons: int = 1,
        mu: float | None = None,
        theta: float | None = None,
        *,
        max_children: int | None = None,
        a: float | None = None,
        b: float | None = None,
    ) -> None:
        sons = whole_number("sons", sons, 1, MAX_BIRTHS)
        if max_children is not None:
            max_children = whole_number("max_children", max_children, sons, MAX_COUNT_LABEL)
        super().__init__(mean_and_spread(mu, theta, a, b), {"sons": sons, "max_children": max_children})

    @property
    def _ceiling(self) -> float:
        return self.max_children or math.inf

    def _prepare(self, data: Table) -> Table:
        table: Any = super()._prepare(data)
        if table.about.get("sons", self.sons) != self.sons:
            target = table.about["sons"]
            raise DataError(
                f"These data are the order of son number {target}. Use BetaNegativeBinomial(sons={target})."
            )
        impossible = ((table.upper < self.sons) | (table.lower > self._ceiling)) & (table.count > 0)
        if impossible.any():
            cell = int(impossible.argmax())
            remedy = (
                f"The count is the birth order of son number {self.sons}, so it starts at {self.sons}. "
                "Give families still short of that son as censored=."
                if table.upper[cell] < self.sons
                else f"Raise max_children above {self.max_children}, or leave it out."
            )
            raise DataError(f"{type(self).__name__} cannot produce the cell {table.labels[cell]}. {remedy}")
        return table

    def _span_constants(self, lower: Floats, stop: Floats, effort: int, margin: int = 1) -> Constants:
        """Each span's chance is a sum of terms C × E[z^sons (1−z)^daughters], padded to equal length.

        A closed span has a term per value. An open one is the chance of too few sons in the births
        before it.
        """
        target, first = self.sons, np.maximum(lower, self.sons).astype(np.intp)[:, None]
        is_open = (np.isinf(stop) | (stop > self._ceiling))[:, None]
        terms = np.where(is_open, target, stop[:, None] - first) * (first <= self._ceiling)
        term = np.arange(max(int(terms.max()), 1))
        sons = np.where(is_open, np.minimum(term, target - 1), target)
        daughters = np.where(is_open, first - 1, first + term) - sons
        # The last son of a closed span comes last, and the other births come in any order.
        arranged = sons - ~is_open
        log_factorial = log_factorials(int((sons + daughters).max()) + 1)
        ways = log_factorial[arranged + daughters] - log_factorial[arranged] - log_factorial[daughters]
        ways = np.where(term < terms, ways, ops.LOG_ZERO)
        if len(term) == 1:
            return beta_constants(sons[:, 0], daughters[:, 0]) | {"log_ways": ways[:, 0]}
        return beta_constants(sons, daughters) | {"log_ways": ways}

    def _log_spans(self, p: Values, k: Constants) -> ops.Value:
        terms = log_beta_moment(p, k) + k["log_ways"]
        return terms if k["log_ways"].ndim == 1 else ops.logsumexp(terms)

    def _factorial_moment(self, p: Values, order: int) -> ops.Value:
        if self.max_children is not None:
            values = np.arange(self.max_children + 1.0)
            moment = ops.total(self._pmf_below(p, len(values)) * falling_factorial(values, order))
            return ops.expand(moment) if np.ndim(ops.value_of(moment)) else moment
        target, mu, rho = self.sons, p["mu"], p["rho"]
        exists = ops.value_of(mu * (1 - rho) - order * rho) > 0
        mu, rho = ops.where(exists, mu, 1.0), ops.where(exists, rho, 0.0)
        inverse = (1 - 2 * rho) / (mu * (1 - rho) - rho)
        moment = target * inverse
        if order == 2:
            inverse_square = inverse * (1 - 3 * rho) / (mu * (1 - rho) - 2 * rho)
            moment = target * (target + 1) * inverse_square - 2 * moment
        return ops.where(exists | (ops.value_of(p["mu"]) == 1), moment, np.inf)

    def _starts(self, table: Counts, shares: Floats) -> list[dict[str, Any]]:
        finished = shares @ ~(table._open | (table.upper >= self._ceiling))
        births = shares @ np.maximum(table._midpoint - table._open, self.sons)
        mu = np.minimum(np.maximum(self.sons * (finished + 1) / 2 / births, 0.01), 0.95)
        if self.theta is not None:
            # The moments exist only where mu is well above theta.
            return [{"mu": mu}, {"mu": 0.95}]
        mu = mu if self.mu is None else self.mu
        return [{"mu": np.minimum(1.1 * mu, 0.95), "theta": mu / 6}]

    def _draw(self, size: Any, rng: np.random.Generator) -> Any:
        chance = self._draw_chance(size, rng)
        with np.errstate(divide="ignore", over="ignore"):
            mean_daughters = rng.gamma(self.sons, size=size) * (1 - chance) / chance
        daughters = np.where(
            mean_daughters < 1e15, rng.poisson(np.minimum(mean_daughters, 1e15)), mean_daughters
        )
        children = np.minimum(self.sons + daughters, self._ceiling)
        # A couple with next to no chance of a son has a count too large for an integer.
        return children.astype(np.int64) if (children < 1e18).all() else children

    def _remarks(self, table: Any, estimates: Any, method: str) -> list[str]:
        notes = super()._remarks(table, estimates, method)
        if method == "moments" and self.max_children is None and self._space.size == 2:
            notes.append(
                "The variance exists only for a > 2, so the moments can return no smaller a. Their "
                "standard errors need a > 4, and are too small if the tail is heavier."
            )
        return notes
