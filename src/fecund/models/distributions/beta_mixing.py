"""What the models share in which each couple's chance of a son follows a beta law."""

import math
from functools import cache
from typing import Any

import numpy as np

from fecund.estimation.distribution import CountModel
from fecund.estimation.laws.definition import built_in
from fecund.estimation.laws.parameters import Named, Parameter, Values
from fecund.numerics import ops
from fecund.numerics.memo import remembered
from fecund.numerics.ops import Value
from fecund.numerics.products import Products
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError

MU = Parameter("probability", "Beta(2, 2)", at_lower="no birth is a son", at_upper="every birth is a son")
THETA = Parameter(
    "spread",
    "Exponential(1)",
    at_lower="all couples have the same chance of a son",
    at_upper="each couple can have sons only or daughters only",
)

# The four products of ``log_beta_moment``: over sons, daughters and births, and for a family of both sexes.
_SONS, _DAUGHTERS, _BIRTHS, _MIXED = np.eye(4)[:, :, None]
_POWERS = np.array([1.0, 1, -1, 1])


def mean_and_spread(mu: object, theta: object, a: Any, b: Any) -> dict[str, object]:
    """mu and theta from whichever pair a user gave."""
    if a is None and b is None:
        return {"mu": mu, "theta": theta}
    if a is None or b is None or mu is not None or theta is not None:
        raise DataError(
            "Give both a and b, or else use mu = a/(a+b) and theta = 1/(a+b), which can be held singly."
        )
    for name, value in (("a", a), ("b", b)):
        Named("positive", largest=1e300, name=name).checked(value)
    return {"mu": a / (a + b), "theta": 1 / (a + b)}


def _coefficients(births: Value) -> tuple[Value, ...]:
    """Each factor's constant, and its multiples of mu, rho and mu × rho. Factor i follows a leading 1."""
    step = ops.arange(births + 2) - 1
    active, later = step >= 0, step > 0
    base, sign = 1 - _SONS * active, (_SONS - _DAUGHTERS) * active
    shrunk = (1 - _MIXED) * later + _MIXED * (active & ~later)
    return base, sign, (1 - _MIXED) * step * later - base * shrunk, -sign * shrunk


@remembered
def _products(sons: Value, daughters: Value) -> tuple[Value, ...]:
    """How many factors each product has, and then their coefficients."""
    ends = ops.as_index(ops.stack([sons, daughters, sons + daughters, sons * daughters > 0]))
    return ends, *_coefficients(ops.largest(ends))


def log_beta_moment(sons: Value, daughters: Value, mu: Value, theta: Value) -> Value:
    """log E[z^sons (1 − z)^daughters]: the chance of one particular order of births.

    It is Π(mu + i·theta) Π(1 − mu + i·theta) / Π(1 + i·theta), over the sons, the daughters and all
    births. Every factor but the first of each product is scaled by 1 − rho, where rho is
    theta / (1 + theta), which keeps it finite at theta = ∞. That leaves one more factor 1 − rho for a
    family of both sexes.
    """
    ends, *coefficients = _products(sons, daughters)
    return ops.weighted_total(ops.pick(_running_logs(mu, theta, *coefficients), ends), _POWERS)


def log_beta_parts(births: int, mu: Value, theta: Value) -> list[Value]:
    """The logs of those four products, with 0 to ``births`` factors along a last axis."""
    logs = _running_logs(mu, theta, *_coefficients(births))
    return [logs[..., product, :] for product in range(4)]


def _running_logs(mu: Value, theta: Value, base: Value, *multiples: Value) -> Value:
    mu, rho = ops.expand(mu), ops.expand(ops.share_of_odds(theta))
    factors = ops.combine(base, *zip((mu, rho, mu * rho), multiples, strict=True))
    return ops.cumsum(ops.log(factors))


@cache
def _factors(births: int) -> tuple[Floats, Ints, Floats, Floats]:
    """The coefficients of the four products' factors, and each factor's product, place in it and power."""
    product, step = np.divmod(np.arange(4 * births), births)
    coefficients = np.array(_coefficients(births))[:, product, step + 1]
    return coefficients, product, step[:, None].astype(float), _POWERS[product, None]


def beta_moments(sons: Floats, daughters: Floats, log_scale: Floats) -> Products:
    """The products whose logs are ``log_beta_moment`` + ``log_scale``."""
    ends = np.array([sons, daughters, sons + daughters, np.sign(sons * daughters)])
    most = np.maximum.reduce(ends, axis=1)
    coefficients, product, step, power = _factors(1 << int(most[2]).bit_length())
    used = (step[:, 0] < most.take(product)).nonzero()[0]
    # A factor's power is its product's, in the cells where that product reaches it.
    powers = ends.take(product.take(used), 0)
    np.greater(powers, step.take(used, 0), out=powers)
    powers *= power.take(used, 0)
    return Products(((), ("mu",), ("theta",), ("mu", "theta")), coefficients.take(used, 1), powers, log_scale)


def raw_moment(order: int, mu: Value, theta: Value) -> Value:
    """E[z^order]."""
    rho = ops.share_of_odds(theta)
    return math.prod(((mu * (1 - rho) + i * rho) / (1 + (i - 1) * rho) for i in range(1, order)), start=mu)


def beta_shapes(values: Values) -> dict[str, Value]:
    """a and b, where they can be reported."""
    mu, theta = values["mu"], values["theta"]
    # A posterior reaches toward theta = 0, where a and b are infinite, so they have no posterior mean.
    if np.size(ops.value_of(theta)) > 1 or not 1e-8 < np.max(ops.value_of(theta)) < 1e8:
        return {}
    return {"a": mu / theta, "b": (1 - mu) / theta}


def draw_chances(rng: np.random.Generator, size: Any, mu: Any, theta: Any) -> Any:
    """Each couple's chance of a son."""
    alike, one_sex = np.less(theta, 1e-30) | np.isin(mu, (0, 1)), np.greater(theta, 1e30)
    chance = np.full(() if size is None else size, mu, dtype=float)
    if (mixed := ~alike & ~one_sex).any():
        mean, spread = np.where(mixed, mu, 0.5), np.where(mixed, theta, 1.0)
        chance = np.where(mixed, rng.beta(mean / spread, (1 - mean) / spread, size), chance)
    return np.where(one_sex, rng.random(size) < mu, chance) if (one_sex & ~alike).any() else chance


@built_in
class BetaMixture(CountModel):
    """A count model with parameters mu and theta."""

    @property
    def a(self) -> float:
        """The beta law's first shape, mu / theta."""
        return self._shape(self.params["mu"])

    @property
    def b(self) -> float:
        """The beta law's second shape, (1 − mu) / theta."""
        return self._shape(None if (mu := self.params["mu"]) is None else 1 - mu)

    def _shape(self, part: float | None) -> float:
        if part is None or (theta := self.params["theta"]) is None:
            raise DataError("a and b follow from mu and theta. Give both a number, or use fit.model.")
        return part / theta if theta > 0 else math.inf

    def replace(self, **changes: Any) -> Any:
        a, b = changes.pop("a", None), changes.pop("b", None)
        if a is not None or b is not None:
            changes |= mean_and_spread(changes.get("mu"), changes.get("theta"), a, b)
        return super().replace(**changes)
