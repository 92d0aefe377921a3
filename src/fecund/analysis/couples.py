"""Family building in an analysis file: waiting times, rules, and grids of their values."""

from itertools import product
from math import prod
from typing import Annotated, Any, Self

import pandas as pd
from pydantic import Discriminator, Field, Tag

from fecund.analysis.context import Context, FitRef
from fecund.analysis.schema import AgeRange, Spec
from fecund.analysis.sources import ByAgeSpec
from fecund.estimation.fit import Fit
from fecund.models.distributions.gamma_waiting_time import GammaWaitingTime
from fecund.models.family.building import FamilyBuilding
from fecund.models.family.rules import MixedRules, StoppingRule
from fecund.models.family.schedules import sterility_curve
from fecund.projection.ages import read_ages
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.tables.families import P_MALE

Rate = Annotated[float, Field(gt=0, le=50)]
Rest = Annotated[float, Field(ge=0, le=5)]
Share = Annotated[float, Field(ge=0, le=1)]
_MOST_COMBINATIONS = 1000
_GRID_WORDS = {
    "rate": "a conception rate of {} a year",
    "shape": "a waiting time of shape {}",
    "rest": "a rest of {} years",
    "never": "a chance of no further birth of {}",
    "p_male": "a chance of a son of {}",
}


def _fitted_or(otherwise: str, given: object) -> str:
    return "fitted" if isinstance(given, dict) and "fit" in given else otherwise


class AssumedWaiting(Spec):
    rate: Rate | None = None
    shape: float = Field(default=1, gt=0)
    rest: Rest | None = None


AnyWaiting = Annotated[
    Annotated[AssumedWaiting, Tag("assumed")] | Annotated[FitRef, Tag("fitted")],
    Discriminator(lambda given: _fitted_or("assumed", given)),
]


class RuleSpec(Spec):
    sons: int = 0
    daughters: int = 0
    max_children: int | None = None

    def build(self) -> StoppingRule:
        return StoppingRule(self.sons, self.daughters, self.max_children)


class RuleShare(RuleSpec):
    share: Share


AnyRule = Annotated[
    Annotated[RuleSpec, Tag("one")]
    | Annotated[list[RuleShare], Tag("mixed")]
    | Annotated[FitRef, Tag("fitted")],
    Discriminator(lambda given: "mixed" if isinstance(given, list) else _fitted_or("one", given)),
]


def build_rule(
    rule: RuleSpec | list[RuleShare] | FitRef, context: Context
) -> StoppingRule | MixedRules | Fit:
    if isinstance(rule, FitRef):
        return context.fit(rule)
    if isinstance(rule, RuleSpec):
        return rule.build()
    shares = {member.build(): member.share for member in rule}
    if len(shares) < len(rule):
        raise DataError("A rule is listed twice. Give each once, with its whole share.")
    return MixedRules(shares)


class SterilitySpec(ByAgeSpec):
    """The share sterile at every single age, or at a few, with a quadratic through them over an age range."""

    quadratic_over: AgeRange | None = None

    def by_age(self, context: Context, notes: list[Note]) -> pd.Series:
        given = self.read_constant(context, notes)
        if self.quadratic_over is not None:
            if not all(str(age).isdecimal() for age in given.index):
                raise DataError("A quadratic needs the share sterile at single ages, such as 19, 24 and 29.")
            first, last = self.quadratic_over
            return sterility_curve(given.set_axis(given.index.astype(int)), range(first, last + 1))
        groups = read_ages("sterility", given)
        groups.require_within("sterility", 0, 1, "For percentages, add per = 100.")
        return pd.Series(groups.by_single_age()).iloc[groups.edges[0] : groups.edges[-1]]


class CouplesSpec(Spec):
    """The arguments of FamilyBuilding."""

    waiting: AnyWaiting | None = None
    rule: AnyRule = RuleSpec()
    p_male: Annotated[float, Field(gt=0, lt=1)] | FitRef = P_MALE
    gestation: float = Field(default=0.75, ge=0, le=2)
    never: Share | dict[str, Share] | None = None

    def build(self, context: Context) -> FamilyBuilding:
        if self.waiting is None:
            raise DataError(
                "Give waiting: a fit, as {fit = 'intervals'}, or values, as {rate = 0.4, rest = 1.5}."
            )
        if isinstance(self.waiting, FitRef):
            waiting: Fit | GammaWaitingTime = context.fit(self.waiting)
        elif self.waiting.rest is None:
            raise DataError("waiting has no rest. Give it in years, as rest = 1.5.")
        else:
            waiting = GammaWaitingTime(
                rate=self.waiting.rate, shape=self.waiting.shape, rest=self.waiting.rest
            )
        never: Any = self.never
        if isinstance(never, dict):
            never = {
                int(parity) if parity.isdecimal() else parity: chance for parity, chance in never.items()
            }
        p_male = context.fit(self.p_male) if isinstance(self.p_male, FitRef) else self.p_male
        return FamilyBuilding(waiting, build_rule(self.rule, context), p_male, self.gestation, never=never)

    def value_of(self, name: str) -> object:
        return getattr(self.waiting if name in AssumedWaiting.model_fields else self, name, None)

    def at_point(self, point: dict[str, float]) -> Self:
        """The same couples at one point of a grid."""
        timing = {name: value for name, value in point.items() if name in AssumedWaiting.model_fields}
        others: dict[str, object] = {name: value for name, value in point.items() if name not in timing}
        if timing and isinstance(self.waiting, FitRef):
            raise DataError(
                f"The grid varies {', '.join(timing)}, but waiting is fitted. Leave one of them out."
            )
        if timing:
            others["waiting"] = (self.waiting or AssumedWaiting()).model_copy(update=timing)
        return self.model_copy(update=others)


class GridSpec(Spec):
    """Every combination of these values is run."""

    rate: list[Rate] = Field(default_factory=list)
    shape: list[Annotated[float, Field(gt=0)]] = Field(default_factory=list)
    rest: list[Rest] = Field(default_factory=list)
    never: list[Share] = Field(default_factory=list)
    p_male: list[Share] = Field(default_factory=list)

    def points(self) -> list[dict[str, float]]:
        axes = {name: list(dict.fromkeys(values)) for name, values in self if values}
        if prod(map(len, axes.values())) > _MOST_COMBINATIONS:
            raise DataError(f"The grid has over {_MOST_COMBINATIONS:,} combinations. Use fewer values.")
        return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def point_in_words(point: dict[str, float]) -> str:
    return listed(_GRID_WORDS[name].format(f"{value:.10g}") for name, value in point.items())


def point_label(point: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.10g}" for name, value in point.items())
