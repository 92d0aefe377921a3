"""One set of assumptions about the future."""

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

from fecund.models.family.rules import MixedRules, StoppingRule
from fecund.projection.ages import ByAge
from fecund.projection.fertility import RATES, Fertility, GivenFertility
from fecund.projection.level import Target
from fecund.projection.marriage import Marriage
from fecund.projection.migration import Migration
from fecund.projection.mortality import GivenMortality, ModelLifeTables, Mortality
from fecund.projection.timeline import Dated
from fecund.support.errors import DataError, require_choice


@dataclass(frozen=True)
class Inputs:
    """A scenario's assumptions, read and checked.

    ``baseline`` is the fertility that meets any target, where ``replace`` has changed only its rule.
    """

    fertility: Fertility
    mortality: Mortality
    migration: Migration | None
    target: Target | None
    baseline: Fertility | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """Fertility, mortality, marriage and migration. Each may be given by period or by date.

    fertility
        The fit of a ``BirthProcess``, a ``FamilyBuilding``, or births per woman a year by age.
    mortality
        ``{"female": …, "male": …}``: each a ``LifeTable``, or an e0 to look up in ``model_tables``
        (by default, the built-in approximation to West). Or a ``Survey``, for the model tables that have
        its recent under-five mortality.
    rates
        Whose the fertility rates are: "marital" (the default for a ``FamilyBuilding``), "all_women",
        or "per_woman_on_married", which applies rates per woman to married women as one paper does.
    sterility
        The share sterile by single age, for a ``FamilyBuilding``.
    migration
        Net migrants a year: ``{"female": …, "male": …}`` by age, or one number to spread over everyone.
    sex_ratio
        Boys born per girl. By default it follows the model's p_male, or is 1.05.
    youngest_girls
        ``{year: number}`` in the first age group, where that is known from elsewhere. It replaces the
        births that the rates give in the step before.
    tfr
        The total fertility to follow: a number, a dict or Series by date, "typical" for the paths that
        countries have taken from this fertility's own level, or a table from ``typical_tfr``. A table of
        rates is scaled, and couples change their conception rate. A scenario that changes only their rule
        keeps its baseline's conception rate instead, and so has another TFR. Its baseline is the scenario
        it was made from by ``replace``, or else the first projected with the same couples and ``tfr``,
        preferring one whose couples were not made by ``with_rule``.
    rule, first_birth_delay, from_year
        For a birth process: a stopping rule, and the years by which first births come later. They act on
        women as they are in ``from_year``, by default the start. With ``tfr``, the scenario keeps the pace
        that meets it without them.
    """

    fertility: GivenFertility
    mortality: GivenMortality
    _: KW_ONLY
    marriage: Marriage | None = None
    rates: str | None = None
    sterility: ByAge | None = None
    migration: float | Dated | None = None
    sex_ratio: float | Dated | None = None
    model_tables: ModelLifeTables | None = None
    youngest_girls: Mapping[int, float] | None = None
    tfr: float | str | Dated | None = None
    rule: StoppingRule | MixedRules | None = None
    first_birth_delay: float | None = None
    from_year: int | None = None

    _inner: Inputs = field(init=False)

    def __post_init__(self) -> None:
        if self.marriage is not None and not isinstance(self.marriage, Marriage):
            raise DataError("marriage must be a Marriage, as from Marriage.from_shares_single or .from_ages.")
        if self.rates is not None:
            require_choice("kind of rates", self.rates, RATES)
        if not isinstance(self.youngest_girls, Mapping | None):
            raise DataError("youngest_girls must give a number by year, as {1976: 3_380_439}.")
        for year, girls in (self.youngest_girls or {}).items():
            if not 0 <= girls < float("inf"):
                raise DataError(f"youngest_girls is {girls} in {year}. Give a number of girls.")
        changes = {name: getattr(self, name) for name in ("rule", "first_birth_delay", "from_year")}
        fertility = Fertility(
            self.fertility, self.rates, self.marriage, self.sterility, self.sex_ratio, changes
        )
        mortality = Mortality(self.mortality, self.model_tables)
        migration = None if self.migration is None else Migration(self.migration)
        target = None if self.tfr is None else Target(self.tfr)
        object.__setattr__(self, "_inner", Inputs(fertility, mortality, migration, target))

    def replace(self, **changes: Any) -> Self:
        """A copy with some assumptions changed."""
        for name in changes:
            require_choice("assumption", name, [item.name for item in dataclasses.fields(self) if item.init])
        changed = dataclasses.replace(self, **changes)
        baseline = self._inner.baseline or self._inner.fertility
        inputs = inputs_of(changed)
        if "tfr" not in changes and inputs.fertility.only_rule_differs(baseline):
            object.__setattr__(changed, "_inner", dataclasses.replace(inputs, baseline=baseline))
        return changed

    def __repr__(self) -> str:
        if self._inner.fertility.process:
            source = "a birth process"
        elif self._inner.fertility.building:
            source = "family building"
        else:
            source = "a table"
        extras = [
            name
            for name in ("marriage", "migration", "tfr", "rule", "first_birth_delay")
            if getattr(self, name) is not None
        ]
        rates = self._inner.fertility.rates
        return f"<Scenario: {rates} rates from {source}{''.join(f', {e}' for e in extras)}>"


def inputs_of(scenario: Scenario) -> Inputs:
    return scenario._inner


def with_inputs(scenario: Scenario, **changes: Any) -> Scenario:
    """For a run: the scenario with other ``Inputs``, and nothing read or checked again."""
    changed = copy.copy(scenario)
    object.__setattr__(changed, "_inner", dataclasses.replace(inputs_of(scenario), **changes))
    return changed
