"""Children born until the first son, or until the M-th."""

import math
from collections.abc import Mapping

import numpy as np

from fecund.estimation.laws.counts import CountLaw
from fecund.estimation.laws.definition import built_in
from fecund.estimation.laws.parameters import Arrays, Number, Size, Values
from fecund.estimation.laws.protocols import Guess
from fecund.estimation.model import Given
from fecund.math import log_factorial, maximum, where
from fecund.models.distributions.beta_mixing import (
    MU,
    THETA,
    BetaMixture,
    beta_shapes,
    draw_chances,
    log_beta_moment,
    mean_and_spread,
)
from fecund.numerics import ops
from fecund.numerics.memo import remembered
from fecund.numerics.ops import Value
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.limits import MAX_BIRTHS, MAX_COUNT_LABEL, whole_number
from fecund.support.notes import Note
from fecund.tables.counts import Spans
from fecund.tables.tally import Tally


class BirthOrderLaw(CountLaw):
    largest_value = 2_000_000

    @property
    def _ceiling(self) -> float:
        return self.options["max_children"] or math.inf

    def prepare(self, table: Tally) -> Spans:
        spans = super().prepare(table)
        sons, ceiling = self.model.sons, self._ceiling
        if (spans.about.sons or sons) != sons:
            target = spans.about.sons
            raise DataError(
                f"These data are the order of son number {target}. Use BetaNegativeBinomial(sons={target})."
            )
        impossible = (spans.upper < sons) | (spans.lower > ceiling)
        if spans.count.dot(impossible):
            cell = int((impossible & (spans.count > 0)).argmax())
            if spans.upper[cell] < sons:
                remedy = (
                    f"The count is the birth order of son number {sons}, so it starts at {sons}. "
                    "Give families still short of that son as censored=."
                )
            else:
                remedy = f"Raise max_children above {ceiling}, or leave it out."
            raise DataError(f"{self.name} cannot produce the cell {spans.labels[cell]}. {remedy}")
        return spans

    def numbers_per_table(self, arrays: Arrays) -> int:
        """The beta law's products run to the largest count."""
        return 2 * max(int(arrays["x"].max()) + 2, super().numbers_per_table(arrays))

    def starts(self, table: Spans, shares: Floats) -> list[Guess]:
        """A guess from the share of sons among all births, and how much higher it is among the first."""
        target, upper = self.model.sons, table.upper
        # Couples in an open cell or at the ceiling may be short of their last son.
        is_short = upper >= self._ceiling
        sons_by_cell = np.where(is_short, (target - 1) / 2, target)
        births_by_cell = np.maximum(np.where(table.is_open, table.lower - 1, table.midpoint), target)
        daughters_by_cell = births_by_cell - target
        by_cell = [
            sons_by_cell,
            births_by_cell,
            upper == target,
            daughters_by_cell,
            np.where(is_short, daughters_by_cell, 0.0),
        ]
        sons, births, first, daughters, of_short = np.array(by_cell).dot(shares.T)
        mu = np.minimum(np.maximum(sons / births, 0.01), 0.95)
        if self.params["theta"] is not None:
            # The moments exist only where mu is well above theta.
            return [{"mu": mu}, {"mu": 0.95}]
        # The chance at the first births is mu. That over all births is less by a multiple of theta.
        at_first = self.params["mu"] or first ** (1 / target)
        at_first = np.minimum(np.maximum(at_first, 1.05 * mu), np.minimum(2 * mu, 0.96))
        theta = (at_first - mu) / (1 - mu)
        if target == 1 and np.count_nonzero(of_short):
            # Only couples who had their son show how far it falls. The moments need theta well below mu.
            seen = np.maximum(1 - of_short / (daughters + 1e-300), 0.3)
            theta = np.maximum(theta, np.minimum(theta / seen, 0.35 * at_first))
        return [{"mu": at_first, "theta": theta}]

    def derived(self, values: Values, table: Spans | None = None) -> dict[str, Value]:
        return beta_shapes(values)

    def remarks(self, table: Spans, estimates: Mapping[str, float], method: str) -> list[Note]:
        notes = super().remarks(table, estimates, method)
        if method == "moments" and self._ceiling == math.inf and self.space.size == 2:
            notes.append(
                Note(
                    "moments_need_light_tail",
                    "The variance exists only for a > 2, so the moments can return no smaller a. Their "
                    "standard errors need a > 4, and are too small if the tail is heavier.",
                )
            )
        return notes


def _checked_ceiling(max_children: int | None, sons: int) -> int | None:
    return None if max_children is None else whole_number("max_children", max_children, sons, MAX_COUNT_LABEL)


def _log_ways(sons: Value, daughters: Value) -> Value:
    return log_factorial(sons + daughters) - log_factorial(sons) - log_factorial(daughters)


@remembered
def _daughters_and_ways(births: Value, sons: Value) -> tuple[Value, Value]:
    """The last son comes last, and the other births come in any order."""
    daughters = maximum(births - sons, 0.0)
    return daughters, where(births < sons, ops.LOG_ZERO, _log_ways(sons - 1, daughters))


@built_in
class BetaNegativeBinomial(BetaMixture, law=BirthOrderLaw):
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

    mu = MU
    theta = THETA

    def __init__(
        self,
        sons: int = 1,
        mu: Given = None,
        theta: Given = None,
        *,
        max_children: int | None = None,
        a: float | None = None,
        b: float | None = None,
    ) -> None:
        sons = whole_number("sons", sons, 1, MAX_BIRTHS)
        options = {"sons": sons, "max_children": _checked_ceiling(max_children, sons)}
        self._define(mean_and_spread(mu, theta, a, b), options)

    def logp(self, x: Value, mu: Value, theta: Value) -> Value:
        sons, ceiling = self.sons, self.max_children
        daughters, ways = _daughters_and_ways(x, sons)
        chance = log_beta_moment(sons, daughters, mu, theta) + ways
        if ceiling is None:
            return chance
        last = self._log_too_few_sons(ceiling - 1.0, mu, theta)
        return where(x < ceiling, chance, where(x > ceiling, ops.LOG_ZERO, last))

    def logsf(self, x: Value, mu: Value, theta: Value) -> Value:
        chance = self._log_too_few_sons(maximum(x, self.sons - 1.0), mu, theta)
        return chance if self.max_children is None else where(x < self.max_children, chance, ops.LOG_ZERO)

    def _log_too_few_sons(self, births: Value, mu: Value, theta: Value) -> Value:
        if self.sons == 1:
            return log_beta_moment(0, births, mu, theta)
        sons = np.arange(self.sons)
        daughters = ops.expand(births) - sons
        one_order = log_beta_moment(sons, daughters, ops.expand(mu), ops.expand(theta))
        return ops.logsumexp(one_order + _log_ways(sons, daughters))

    def factorial_moment(self, order: int, mu: Value, theta: Value) -> Value:
        if self.max_children is not None or order > 2:
            return NotImplemented
        sons = self.sons
        certain = mu >= 1
        rho = ops.share_of_odds(theta)
        exists = mu * (1 - rho) - order * rho > 0
        mu, rho = where(exists, mu, 1.0), where(exists, rho, 0.0)
        inverse = (1 - 2 * rho) / (mu * (1 - rho) - rho)
        moment = sons * inverse
        if order == 2:
            inverse_square = inverse * (1 - 3 * rho) / (mu * (1 - rho) - 2 * rho)
            moment = sons * (sons + 1) * inverse_square - 2 * moment
        return where(exists | certain, moment, np.inf)

    def random(self, rng: np.random.Generator, size: Size, mu: Number, theta: Number) -> Ints | Floats:
        chance = draw_chances(rng, size, mu, theta)
        with np.errstate(divide="ignore", over="ignore"):
            mean = rng.gamma(self.sons, size=size) * (1 - chance) / chance
        daughters = np.where(mean < 1e15, rng.poisson(np.minimum(mean, 1e15)), mean)
        children = np.minimum(self.sons + daughters, self.max_children or np.inf)
        # A couple with next to no chance of a son has a count too large for an integer.
        return children.astype(np.int64) if (children < 1e18).all() else children


@built_in
class BetaGeometric(BetaNegativeBinomial):
    """The number of children K of couples who stop at their first son; also cycles until conception.

    A couple's chance of a son follows a beta law with mean ``mu`` and spread ``theta``:

        P(K = k) = mu Π(1 − mu + i·theta) / Π(1 + j·theta),   i < k−1, j < k,   k = 1, 2, …

    The mean is (1−theta)/(mu−theta) if mu > theta. The variance is
    mu(1−mu)(1−theta) / ((mu−theta)²(mu−2·theta)) if mu > 2·theta. theta = 0 is the geometric.

    >>> round(BetaGeometric(mu=0.5, theta=0.1).mean(), 6)
    2.25
    """

    sons = 1

    def __init__(
        self,
        mu: Given = None,
        theta: Given = None,
        *,
        max_children: int | None = None,
        a: float | None = None,
        b: float | None = None,
    ) -> None:
        self._define(mean_and_spread(mu, theta, a, b), {"max_children": _checked_ceiling(max_children, 1)})
