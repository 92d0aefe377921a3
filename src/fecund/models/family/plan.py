"""The inside of a ``FamilyBuilding``: its inputs, and its births for any draws of them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fecund.estimation.fit import Fit
from fecund.models.family.ending import Ending, rule_shares
from fecund.models.family.inputs import chance_of_son, mean_children, was_fitted
from fecund.models.family.rules import MixedRules, Rule
from fecund.models.family.sampler import ModelOrFit, Sampler
from fecund.models.family.schedules import ByAge, MarriagePattern, Schedules
from fecund.models.family.timing import Timing, solve_rate, weighted_births
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.notes import Note


@dataclass(frozen=True, eq=False)
class Match:
    """The baseline under which the rate is solved. Every scenario made from it shares this object."""

    children: float | ModelOrFit
    p_male: float | ModelOrFit
    ending: Ending
    weights: Floats
    notes: tuple[Note, ...]
    estimate: float | None = None

    def rate(self, timing: Timing, sampler: Sampler) -> Floats:
        """The rate, by draw. ``timing`` gives everything else."""
        if self.estimate is not None and sampler.draws is None:
            return np.array([self.estimate])
        return sampler.once(self, ("rate",), lambda: self._solve(timing, sampler))

    def _solve(self, timing: Timing, sampler: Sampler) -> Floats:
        start, tolerance = 0.4 * timing.shape, 1e-7
        if self.estimate is not None:
            # Draws lie near the estimate, so two steps usually leave an error of one in a million.
            start, tolerance = self.estimate * timing.shape / self.ending.waiting.params["shape"], 1e-3
        return solve_rate(
            replace(timing, rate=start),
            lambda births: self.ending.going_on(births, self.p_male, sampler),
            self.weights,
            mean_children(self.children, self.p_male, sampler),
            tolerance,
        )


class FertilityByAge(NamedTuple):
    """Births per year, with a row per draw and a column per age."""

    ages: Ints
    per_woman: Floats
    per_married_woman: Floats
    p_male: Floats
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class FamilyPlan:
    """``match`` is there if the conception rate is solved from a mean number of children."""

    ending: Ending
    p_male: float | ModelOrFit
    gestation: float
    match: Match | None = None
    rule_was_changed: bool = False

    def with_rule(self, rule: Rule | ModelOrFit) -> "FamilyPlan":
        return replace(self, ending=self.ending.with_rule(rule), rule_was_changed=True)

    def same_couples(self, other: "FamilyPlan") -> bool:
        """Whether the two agree in all but, perhaps, the rule."""
        mine, theirs = (
            (plan.ending.waiting, plan.p_male, plan.gestation, plan.match) for plan in (self, other)
        )
        if mine != theirs:
            return False
        if self.ending.given is None or other.ending.given is None:
            return self.ending.given is other.ending.given
        return np.array_equal(self.ending.given, other.ending.given)

    @property
    def mixed_rules(self) -> MixedRules:
        return MixedRules(
            {rule: share[0] for rule, share in rule_shares(self.ending.rule, Sampler()).items()}
        )

    @property
    def rule_label(self) -> str:
        return str(self.ending.rule) if isinstance(self.ending.rule, Rule) else "a mixture of rules"

    @property
    def fits(self) -> list[Fit]:
        """The distinct fits whose draws reach the results."""
        sources = [self.ending.waiting, self.p_male, self.ending.rule, self.ending.never_source]
        if self.match:
            sources += [self.match.children, self.match.ending.rule]
        return list({id(source): source for source in sources if isinstance(source, Fit)}.values())

    @property
    def fitted_beyond_rate(self) -> bool:
        """Whether draws still reach the results when the conception rate is set from outside."""
        return (
            was_fitted(self.ending.waiting, "shape", "rest")
            or was_fitted(self.ending.never_source, "never", "never_rise")
            or isinstance(self.p_male, Fit)
            or isinstance(self.ending.rule, Fit)
        )

    def timing(self, sampler: Sampler) -> Timing:
        params = sampler.params(self.ending.waiting)
        if self.match is None and "rate" not in params:
            raise DataError("The waiting time has no rate. Give one, fit it, or call match_children.")
        rate = params.get("rate", np.ones(1))
        timing = Timing(rate, params["shape"], params["rest"], np.array([self.gestation]))
        return replace(timing, rate=self.match.rate(timing, sampler)) if self.match else timing

    def check_overlap(self, schedules: Schedules) -> list[Note]:
        return self.ending.check_sterility_by_age() if (schedules.fecund < 1).any() else []

    def births_by_year(self, years: int, sampler: Sampler) -> Floats:
        """Expected births by 0, 1, … ``years`` of marriage, by draw. All rules share the costly part."""
        born_by = sampler.once(
            self.match or self.ending.waiting,
            ("born by", self.gestation, years),
            lambda: self.timing(sampler).born_by(np.arange(years + 1.0))[0],
        )
        return weighted_births(self.ending.going_on(born_by.shape[1], self.p_male, sampler), born_by)

    def fertility(
        self, marriage: MarriagePattern | ByAge, sterility: ByAge | None, sampler: Sampler
    ) -> FertilityByAge:
        """Births by age, for every draw. Pass one sampler to all scenarios."""
        schedules = Schedules.read(marriage, sterility)
        notes = [*schedules.notes, *self.check_overlap(schedules)]
        exposure, married = schedules.exposure[:, schedules.ages], schedules.married[schedules.ages]
        per_woman = np.maximum(self.births_by_year(len(exposure) - 1, sampler) @ exposure, 0)
        marital = np.divide(per_woman, married, out=np.zeros_like(per_woman), where=married > 0)
        p_male = chance_of_son(self.p_male, sampler)[0]
        return FertilityByAge(schedules.ages, per_woman, marital, p_male, tuple(notes))
