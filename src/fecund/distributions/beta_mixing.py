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
    # Factor i of each product sits at position i + 1, after a leading 1. The rows are for z, 1 − z and 1.
    step = np.arange(-1.0, births.max())
    active = step >= 0
    return {
        "sons": sons,
        "daughters": daughters,
        "births": births,
        "both_sexes": ((sons > 0) & (daughters > 0)).astype(float),
        "beta_sign": np.array([[1.0], [-1.0], [0.0]]) * active,
        "beta_base": np.maximum(np.array([[0.0], [1.0], [1.0]]), ~active),
        "beta_step": np.maximum(step, 0),
        "beta_later": (step > 0).astype(float),
    }


def log_beta_products(p: Values, k: Constants) -> tuple[ops.Value, ops.Value, ops.Value]:
    """The logs of Π(c + i·theta) over i < n, for c = mu, 1 − mu and 1, with n on the last axis.

    Each factor after the first is scaled by 1 − rho, which keeps it finite at theta = ∞.
    """
    mu, rho = ops.expand(p["mu"]), ops.expand(p["rho"])
    base = mu * k["beta_sign"] + k["beta_base"]
    logs = ops.cumsum(ops.log(base + rho * (k["beta_step"] - base * k["beta_later"])))
    return logs[..., 0, :], logs[..., 1, :], logs[..., 2, :]


def log_beta_moment(p: Values, k: Constants) -> ops.Value:
    """log E[z^sons (1 − z)^daughters]: the chance of one particular order of births."""
    for_sons, for_daughters, for_births = log_beta_products(p, k)
    mixed = ops.log(1 - ops.expand(p["rho"], k["births"].ndim - 1)) * k["both_sexes"]
    own = ops.take(for_sons, k["sons"]) + ops.take(for_daughters, k["daughters"])
    return own - ops.take(for_births, k["births"]) + mixed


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
