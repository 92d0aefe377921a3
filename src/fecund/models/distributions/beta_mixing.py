"""What the models share in which each couple's chance of a son follows a beta law."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from fecund.estimation.distribution import CountModel
from fecund.estimation.laws.definition import built_in
from fecund.estimation.laws.parameters import Named, Number, Parameter, Size, Values
from fecund.numerics import ops
from fecund.numerics.memo import remembered
from fecund.numerics.ops import Value
from fecund.support.arrays import Floats
from fecund.support.errors import DataError

MU = Parameter("probability", "Beta(2, 2)", at_lower="no birth is a son", at_upper="every birth is a son")
THETA = Parameter(
    "spread",
    "Exponential(1)",
    at_lower="all couples have the same chance of a son",
    at_upper="each couple can have sons only or daughters only",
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
        Named("positive", largest=1e300, name=name).checked(value)
    return {"mu": a / (a + b), "theta": 1 / (a + b)}


def log_beta_moment(sons: Value, daughters: Value, mu: Value, theta: Value) -> Value:
    """log E[z^sons (1 − z)^daughters]: the chance of one particular order of births."""
    of_sons, of_daughters, of_births = log_beta_parts(sons, daughters, mu, theta)
    return of_sons + of_daughters - of_births


def log_beta_parts(sons: Value, daughters: Value, mu: Value, theta: Value) -> tuple[Value, Value, Value]:
    """The logs of three products, of which the first two over the third are E[z^sons (1 − z)^daughters].

    They are Π(mu + i·theta) over the sons, Π(1 − mu + i·theta) over the daughters, and Π(1 + i·theta) over
    all births.

    Every factor but the first of each product is scaled by 1 − rho, where rho is theta / (1 + theta), which
    keeps it finite at theta = ∞. That leaves one more factor 1 − rho for a family of both sexes, and the
    third product is divided by it.
    """
    factors = _factors(sons, daughters)
    mu, rho = ops.expand(mu), ops.expand(ops.share_of_odds(theta))
    logs = ops.log(
        ops.combine(factors.constant, (mu, factors.of_mu), (rho, factors.of_rho), (mu * rho, factors.of_both))
    )
    of_sons = ops.cumsum(logs[..., : factors.first_daughter])
    of_daughters = ops.cumsum(logs[..., factors.first_daughter : factors.first_birth])
    of_one_sex = ops.cumsum(logs[..., factors.first_birth : -1])
    of_births = ops.concatenate([of_one_sex, of_one_sex - logs[..., -1, None]])
    return (
        ops.pick(of_sons, factors.sons),
        ops.pick(of_daughters, factors.daughters),
        ops.pick(of_births, factors.births),
    )


class _Factors(NamedTuple):
    """The factors of the three products end to end, and then 1 − rho."""

    # Each factor is a constant, plus multiples of mu, of rho and of their product.
    constant: Value
    of_mu: Value
    of_rho: Value
    of_both: Value
    # Where the second and the third product start.
    first_daughter: Value
    first_birth: Value
    # Each family's place in each product. Families of both sexes come after the others in the third.
    sons: Value
    daughters: Value
    births: Value


@remembered
def _factors(sons: Value, daughters: Value) -> _Factors:
    births = sons + daughters
    pieces = [
        _coefficients(ops.largest(sons), constant=0, of_mu=1),
        _coefficients(ops.largest(daughters), constant=1, of_mu=-1),
        _coefficients(ops.largest(births), constant=1, of_mu=0),
        (np.ones(1), np.zeros(1), -np.ones(1), np.zeros(1)),
    ]
    constant, of_mu, of_rho, of_both = (ops.concatenate(column) for column in zip(*pieces, strict=True))
    son_factors, daughter_factors, birth_factors = (piece[0].shape[0] for piece in pieces[:3])
    return _Factors(
        constant,
        of_mu,
        of_rho,
        of_both,
        first_daughter=son_factors,
        first_birth=son_factors + daughter_factors,
        sons=ops.as_index(sons),
        daughters=ops.as_index(daughters),
        births=ops.as_index(ops.where(sons * daughters > 0, births + birth_factors, births)),
    )


def _coefficients(length: Value, constant: int, of_mu: int) -> tuple[Value, Value, Value, Value]:
    """Those of a 1, for a count of 0, and then of the factors constant + of_mu·mu + i·theta, as scaled."""
    i = ops.arange(length + 1) - 1
    # These are 0 before the first factor and before the second, and 1 from there on.
    from_first, from_second = ops.minimum(i + 1, 1.0), ops.minimum(ops.maximum(i, 0.0), 1.0)
    return (
        1 + (constant - 1) * from_first,
        of_mu * from_first,
        (i - constant) * from_second,
        -of_mu * from_second,
    )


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


def draw_chances(rng: np.random.Generator, size: Size, mu: Number, theta: Number) -> Floats:
    """Each couple's chance of a son."""
    alike = np.less(theta, 1e-30) | np.isin(mu, (0, 1))
    one_sex = np.greater(theta, 1e30)
    mixed = ~alike & ~one_sex
    chance = np.full(() if size is None else size, mu, dtype=float)
    if mixed.any():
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
        mu = self.params["mu"]
        return self._shape(None if mu is None else 1 - mu)

    def _shape(self, part: float | None) -> float:
        theta = self.params["theta"]
        if part is None or theta is None:
            raise DataError("a and b follow from mu and theta. Give both a number, or use fit.model.")
        return part / theta if theta > 0 else math.inf

    def replace(self, **changes: Any) -> Self:
        a, b = changes.pop("a", None), changes.pop("b", None)
        if a is not None or b is not None:
            changes |= mean_and_spread(changes.get("mu"), changes.get("theta"), a, b)
        return super().replace(**changes)
