"""What the models share in which each couple's chance of a son follows a beta law."""

import math
from typing import Any

import numpy as np

from fecund.data.arrays import Ints
from fecund.data.errors import DataError
from fecund.estimation import ops
from fecund.estimation.count_model import CountModel
from fecund.estimation.model import Constants, Values
from fecund.estimation.parameters import Parameter

MU = Parameter("mu", "probability", "Beta(2, 2)", "no birth is a son", "every birth is a son")
THETA = Parameter(
    "theta",
    "spread",
    "Exponential(1)",
    "all couples have the same chance of a son",
    "each couple can have sons only or daughters only",
)


def mean_and_spread(mu: object, theta: object, a: Any, b: Any) -> dict[str, object]:
    """mu and theta from whichever pair a user gave."""
    if a is None and b is None:
        return {"mu": mu, "theta": theta}
    if a is None or b is None or mu is not None or theta is not None:
        raise DataError(
            "Give both a and b, or else use mu = a/(a+b) and theta = 1/(a+b), which can be held singly."
        )
    for name, value in (("a", a), ("b", b)):
        Parameter(name, "positive", largest=1e300).checked(value)
    return {"mu": a / (a + b), "theta": 1 / (a + b)}


def beta_constants(sons: Ints, daughters: Ints) -> Constants:
    """The arrays that ``log_beta_moment`` needs for these numbers of sons and daughters."""
    births = sons + daughters
    # A row for each product. Its factor i sits at position i + 1, after a leading 1.
    step = np.arange(-1.0, max(births.max(), 1))
    active, later, none = step >= 0, step > 0, np.zeros(len(step))
    sign = np.array([1.0, -1, 0, 0])[:, None] * active
    base = np.array([~active, none + 1, none + 1, none + 1])
    shrunk = np.array([later, later, later, step == 0])
    ends = np.array([sons, daughters, births, (sons > 0) & (daughters > 0)])
    return {
        "births": births,
        "beta_base": base,
        "beta_mu": sign,
        "beta_rho": np.array([1, 1, 1, 0])[:, None] * step * later - base * shrunk,
        "beta_mu_rho": -sign * shrunk,
        "beta_power": np.array([1, 1, -1, 1])[:, None] + none,
        "beta_ends": (ends.T + len(step) * np.arange(4)).T,
    }


def log_beta_moment(p: Values, k: Constants) -> ops.Value:
    """log E[z^sons (1 − z)^daughters]: the chance of one particular order of births.

    It is Π(mu + i·theta) Π(1 − mu + i·theta) / Π(1 + i·theta), over the sons, the daughters and all
    births. Every factor but the first of each product is scaled by 1 − rho, which keeps it finite at
    theta = ∞. That leaves one more factor 1 − rho for a family of both sexes.
    """
    mu, rho = p["mu"], p["rho"]
    factors = ops.combine(
        k["beta_base"], (mu, k["beta_mu"]), (rho, k["beta_rho"]), (mu * rho, k["beta_mu_rho"])
    )
    products = ops.flatten(ops.cumsum(ops.log(factors)) * k["beta_power"])
    return ops.total(ops.take(products, k["beta_ends"]), axis=-k["beta_ends"].ndim)


def raw_moment(p: Values, order: int) -> ops.Value:
    """E[z^order]."""
    mu, rho = p["mu"], p["rho"]
    return math.prod(((mu * (1 - rho) + i * rho) / (1 + (i - 1) * rho) for i in range(1, order)), start=mu)


class BetaMixture(CountModel):
    """A count model with parameters mu and theta."""

    @property
    def a(self) -> float:
        """The beta law's first shape, mu / theta."""
        return self._shape(self.mu)

    @property
    def b(self) -> float:
        """The beta law's second shape, (1 − mu) / theta."""
        return self._shape(None if self.mu is None else 1 - self.mu)

    def _shape(self, part: float | None) -> float:
        if part is None or self.theta is None:
            raise DataError("a and b follow from mu and theta. Give both a number, or use fit.model.")
        return part / self.theta if self.theta > 0 else math.inf

    def replace(self, **changes: Any) -> Any:
        a, b = changes.pop("a", None), changes.pop("b", None)
        if a is not None or b is not None:
            changes |= mean_and_spread(changes.get("mu"), changes.get("theta"), a, b)
        return super().replace(**changes)

    def _derived(self, p: Values, table: Any = None) -> dict[str, ops.Value]:
        rho = ops.value_of(p["rho"])
        # A posterior reaches toward theta = 0, where a and b are infinite, so they have no posterior mean.
        if np.size(rho) > 1 or not 1e-8 < np.max(rho) < 1 - 1e-8:
            return {}
        concentration = 1 / p["rho"] - 1
        return {"a": p["mu"] * concentration, "b": (1 - p["mu"]) * concentration}

    def _draw_chance(self, size: Any, rng: np.random.Generator) -> Any:
        """Each couple's chance of a son."""
        if self.theta < 1e-30 or self.mu in (0, 1):
            return np.full(() if size is None else size, self.mu)
        if self.theta > 1e30:
            return np.asarray(rng.random(size) < self.mu, dtype=float)
        return rng.beta(self.a, self.b, size)
