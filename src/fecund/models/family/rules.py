"""Rules for when a couple stops having children, and mixtures of them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fecund.models.family.inputs import chance_of_son, check_p_male, number_within
from fecund.models.family.sampler import ModelOrFit, Sampler
from fecund.support.arrays import Bools, Floats, Ints, as_floats
from fecund.support.errors import DataError
from fecund.support.limits import MAX_BIRTHS, MAX_COUNT_LABEL, whole_number
from fecund.tables.families import P_MALE

# Large enough to equal the limit theta = inf to every digit, without the NaN of 0 × inf.
_HUGE_THETA = 1e100


class Rule(ABC):
    """What one rule and a mixture of rules share."""

    @property
    @abstractmethod
    def shares(self) -> Mapping["StoppingRule", float]:
        """The share of couples on each rule."""

    def unsatisfied(self, parity: ArrayLike, p_male: float | ModelOrFit = P_MALE) -> float | Floats:
        """The chance that ``parity`` births, one number or several, leave a couple wanting another.

        ``p_male`` is a number, or a beta model or its fit if couples differ in their chance of a son.
        """
        check_p_male(p_male)
        mu, theta = chance_of_son(p_male, Sampler())
        given = as_floats("parity", parity)
        births = [whole_number("parity", value, 0, MAX_COUNT_LABEL) for value in given.ravel().tolist()]
        parities = max(births, default=0) + 1
        chance = sum(
            share * unsatisfied_by_draw(rule, parities, mu, theta) for rule, share in self.shares.items()
        )
        result = np.asarray(chance)[0, births].reshape(given.shape)
        return result if result.ndim else float(result)


@dataclass(frozen=True)
class StoppingRule(Rule):
    """Stop on having at least ``sons`` sons and ``daughters`` daughters, or at ``max_children``.

    ``StoppingRule()`` never stops.

    >>> rule = StoppingRule(sons=2, daughters=1, max_children=4)
    >>> print(rule)
    2 sons and 1 daughter, or 4 children
    >>> rule.unsatisfied([2, 3, 4], p_male=0.5)
    array([1.   , 0.625, 0.   ])
    """

    sons: int = 0
    daughters: int = 0
    max_children: int | None = None

    def __post_init__(self) -> None:
        for name in ("sons", "daughters"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 0, MAX_BIRTHS))
        if self.max_children is not None:
            ceiling = whole_number("max_children", self.max_children, 1, MAX_COUNT_LABEL)
            object.__setattr__(self, "max_children", ceiling)
            if ceiling < (wanted := self.sons + self.daughters):
                raise DataError(
                    f"max_children={ceiling} is below the {wanted} sons and daughters wanted. "
                    "Raise it, or leave out sons and daughters."
                )

    @property
    def shares(self) -> Mapping["StoppingRule", float]:
        return {self: 1.0}

    def __str__(self) -> str:
        wanted = [(self.sons, "son", "sons"), (self.daughters, "daughter", "daughters")]
        parts = [" and ".join(f"{n} {one if n == 1 else many}" for n, one, many in wanted if n)]
        if self.max_children is not None:
            parts.append("1 child" if self.max_children == 1 else f"{self.max_children} children")
        return ", or ".join(part for part in parts if part) or "no rule"


class MixedRules(Rule):
    """A population in which each rule is followed by a given share of couples.

    >>> mixed = MixedRules({StoppingRule(sons=1): 0.4, StoppingRule(max_children=2): 0.6})
    >>> round(mixed.unsatisfied(2, p_male=0.5), 6)
    0.1
    """

    def __init__(self, shares: Mapping[StoppingRule, float]) -> None:
        if not isinstance(shares, Mapping) or not all(isinstance(rule, StoppingRule) for rule in shares):
            raise DataError("MixedRules takes a mapping such as {StoppingRule(sons=1): 0.4, …}.")
        checked = {
            rule: number_within(f"The share of '{rule}'", share, 0, 1, " Divide percentages by 100.")
            for rule, share in shares.items()
        }
        total = sum(checked.values())
        if abs(total - 1) > 1e-6:
            raise DataError(
                f"The shares add up to {total:.7g}, not 1. Couples who follow no rule take StoppingRule()."
            )
        self._shares = {rule: share / total for rule, share in checked.items()}

    @property
    def shares(self) -> Mapping[StoppingRule, float]:
        return dict(self._shares)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MixedRules) and self._shares == other.shares

    def __hash__(self) -> int:
        return hash(frozenset(self._shares.items()))

    def __repr__(self) -> str:
        return f"MixedRules({self._shares!r})"

    def __str__(self) -> str:
        return "; ".join(f"{share:.0%} {rule}" for rule, share in self._shares.items())


# No rule, then rules 1 to 12 of "A Model to Study Changes in Current Fertility Under Different Sex
# Preferences".
STANDARD_RULES = (
    StoppingRule(),
    *(StoppingRule(max_children=size) for size in (2, 3, 4)),
    *(StoppingRule(*wanted) for wanted in [(1, 1), (2, 0), (1, 2), (2, 1), (2, 2), (3, 1)]),
    *(StoppingRule(*capped) for capped in [(1, 1, 3), (2, 1, 4), (2, 0, 3)]),
)


def most_children(rule: StoppingRule) -> float:
    return np.inf if rule.max_children is None else rule.max_children


def ever_stops(rule: StoppingRule) -> bool:
    return rule != StoppingRule()


def share_name(rule: StoppingRule) -> str:
    """The name of this rule's share among the parameters of a mixture."""
    parts = {"sons": rule.sons, "daughters": rule.daughters, "max": rule.max_children}
    return "_".join(f"{word}{number}" for word, number in parts.items() if number) or "no_rule"


def indifferent(rule: StoppingRule) -> StoppingRule:
    """The rule of a couple that wants as many children, of any sex."""
    wanted = rule.sons + rule.daughters
    return StoppingRule(max_children=wanted) if wanted else rule


def wants_more(rule: StoppingRule, sons: Ints, daughters: Ints, parity: Ints | None = None) -> Bools:
    """``parity`` is needed where sons and daughters are counted only up to a top."""
    parity = sons + daughters if parity is None else parity
    short = (sons < rule.sons) | (daughters < rule.daughters) | (rule.sons + rule.daughters == 0)
    return short & (parity < most_children(rule))


def unsatisfied_by_draw(rule: StoppingRule, parities: int, mu: Floats, theta: Floats) -> Floats:
    """A row per draw, a column for each of 0, 1, … ``parities`` − 1 births."""
    born, wanted = np.arange(parities), rule.sons + rule.daughters
    # From the wanted number of births on, a couple cannot be short of both sexes.
    short = _fewer_than(rule.sons, parities, mu, theta) + _fewer_than(rule.daughters, parities, 1 - mu, theta)
    without_ceiling = np.where((born < wanted) | (wanted == 0), 1.0, short)
    return np.where(born < most_children(rule), without_ceiling, 0)


def exactly(count: int, parities: int, mu: Floats, theta: Floats) -> Floats:
    """The beta-binomial chance of ``count`` of this sex among 0, 1, … ``parities`` − 1 births.

    ``mu`` and ``theta`` have one entry per draw, and the result has a row per draw.
    """
    mu, theta = np.broadcast_arrays(mu[:, None], np.minimum(theta, _HUGE_THETA)[:, None])
    chance = np.zeros((len(mu), parities))
    if count < parities:
        earlier, born = np.arange(count), np.arange(count, parities - 1)
        all_alike = np.prod((mu + earlier * theta) / (1 + earlier * theta), axis=1, keepdims=True)
        step = (born + 1) / (born + 1 - count) * (1 - mu + (born - count) * theta) / (1 + born * theta)
        chance[:, count:] = np.cumprod(np.hstack([all_alike, step]), axis=1)
    return chance


def _fewer_than(count: int, parities: int, mu: Floats, theta: Floats) -> Floats:
    """The chance of fewer than ``count`` of this sex among 0, 1, … ``parities`` − 1 births."""
    return sum((exactly(k, parities, mu, theta) for k in range(count)), np.zeros((1, parities)))
