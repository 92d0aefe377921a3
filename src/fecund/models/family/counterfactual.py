"""Births under a mixture of rules, and under the same rules without their wishes about sex."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fecund.estimation.fit import Fit
from fecund.models.family.building import FamilyBuilding, plan_of
from fecund.models.family.ending import Ending, check_rule, rule_shares
from fecund.models.family.histories import sons_so_far
from fecund.models.family.inputs import was_fitted
from fecund.models.family.look_alikes import extremes, unseen_shifts
from fecund.models.family.mixture import StoppingRuleMixture
from fecund.models.family.rules import Rule, StoppingRule, indifferent, share_name, unsatisfied_by_draw
from fecund.models.family.sampler import ModelOrFit, Sampler
from fecund.models.family.schedules import ByAge, MarriagePattern
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.limits import MAX_BIRTHS
from fecund.support.notes import Note
from fecund.tables.table import tally_of

ROWS = (
    "under the rules",
    "if all were indifferent to sex",
    "due to any wish about sex",
    "due to son preference",
)


@dataclass(frozen=True, eq=False)
class Couples:
    """``births(rule, sampler)`` is their fertility, by draw, if all followed that one rule."""

    rules: Rule | ModelOrFit
    births: Callable[[StoppingRule, Sampler], Floats]
    unit: str
    notes: tuple[Note, ...]

    @classmethod
    def read(
        cls, source: object, marriage: MarriagePattern | ByAge | None, sterility: ByAge | None
    ) -> "Couples":
        if isinstance(source, Fit) and isinstance(source.model, StoppingRuleMixture):
            check_rule(source)
            if marriage is None and sterility is None:
                return cls._completed(source)
            building = FamilyBuilding(source.model.waiting, source, source.params["p_male"])
            spacing = Note(
                "first_birth_spacing",
                f"The first birth, like the others, follows the mixture's {building.waiting}.",
            )
            return cls._by_age(building, marriage, sterility, spacing)
        if isinstance(source, FamilyBuilding):
            return cls._by_age(source, marriage, sterility, *source.notes)
        raise DataError(
            "rules must be a BirthProcess or StoppingRuleMixture fit, or a FamilyBuilding with marriage=."
        )

    @classmethod
    def _completed(cls, fit: Fit) -> "Couples":
        largest = int(sons_so_far(tally_of(fit.data))[0].max())
        ending = Ending.read(fit, fit.model.waiting, None)

        def births(rule: StoppingRule, sampler: Sampler) -> Floats:
            unsatisfied = unsatisfied_by_draw(rule, MAX_BIRTHS, sampler.params(fit)["p_male"], np.zeros(1))
            return np.vecdot(unsatisfied, ending.able(MAX_BIRTHS, sampler))

        notes = [
            Note(
                "completed_families",
                "These are completed families of mothers. Give marriage= for births per woman, by age.",
            )
        ]
        beyond = ending.going_on(largest + 1, fit.model.p_male, Sampler())[0, -1]
        if beyond > 0.01:
            notes.append(
                Note(
                    "families_extrapolated",
                    f"With no limit of age, the fit gives {beyond:.0%} of mothers more children than the "
                    f"largest family seen, {largest}. That part is extrapolation, cut off at {MAX_BIRTHS} "
                    "children.",
                )
            )
        return cls(fit, births, "births per mother", tuple(notes))

    @classmethod
    def _by_age(
        cls,
        building: FamilyBuilding,
        marriage: MarriagePattern | ByAge | None,
        sterility: ByAge | None,
        *notes: Note,
    ) -> "Couples":
        def births(rule: StoppingRule, sampler: Sampler) -> Floats:
            plan = plan_of(building).with_rule(rule)
            return plan.fertility(marriage, sterility, sampler).per_woman.sum(axis=1)

        rates = plan_of(building).fertility(marriage, sterility, Sampler())
        summed = Note(
            "ages_summed",
            f"Births are summed over ages {rates.ages[0]}-{rates.ages[-1]}, for all women, married or not.",
        )
        return cls(building.rule, births, "births per woman", (summed, *notes, *rates.notes))

    def bounds(self, sampler: Sampler) -> tuple[Floats, Floats]:
        """The least and greatest value of each of ``ROWS`` among mixtures that look alike, by draw."""
        shares = rule_shares(self.rules, sampler)
        rules = list(shares)
        both = [*rules, *map(indifferent, rules)]
        births = {rule: self.births(rule, sampler) for rule in set(both)}
        by_rule = np.column_stack(np.broadcast_arrays(*(births[rule] for rule in both)))
        own, without = np.split(by_rule, 2, axis=1)
        prefers_sons = np.array([rule.sons > rule.daughters for rule in rules])
        free = [row for row, rule in enumerate(rules) if was_fitted(self.rules, share_name(rule))]
        shifts = np.zeros((len(rules), 0))
        if free and isinstance(self.rules, Fit):
            among_free = unseen_shifts([rules[row] for row in free], tally_of(self.rules.data))
            shifts = np.eye(len(rules))[:, free] @ among_free
        weights = np.column_stack(np.broadcast_arrays(*shares.values()))
        rows = own, without, own - without, np.where(prefers_sons, own - without, 0)
        least, most = np.maximum(np.stack([extremes(row, weights, shifts) for row in rows], axis=1), 0)
        return least, most
