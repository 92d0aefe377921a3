"""Fertility rates on a projection's age groups, from a table or from family building."""

import re
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fecund.estimation.fit import Fit
from fecund.models.family.building import FamilyBuilding, plan_of
from fecund.models.family.inputs import chance_of_son, is_process
from fecund.models.family.pace import PacedBirths
from fecund.models.family.sampler import Sampler
from fecund.models.family.schedules import Schedules
from fecund.projection.ages import OLDEST, ByAge, read_ages
from fecund.projection.level import PacedCouples, ScaledTable, Source, Target
from fecund.projection.marriage import Marriage, Pattern, patterns_of
from fecund.projection.population import SEX_RATIO, check_sex_ratio
from fecund.projection.process import ProcessFertility
from fecund.projection.timeline import Dated, Timeline
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.notes import Note, distinct

RATES = ("marital", "all_women", "per_woman_on_married")
# The fit of a birth process, couples, or rates by age, which may change over time.
GivenFertility: TypeAlias = Fit | FamilyBuilding | Dated
_YOUNGEST_MOTHER, _OLDEST_MOTHER = 8, 69
_NEGLIGIBLE_SHARE, _USUAL_LAST_AGE = 0.002, 44


class Fertility:
    """A scenario's fertility, checked."""

    def __init__(
        self,
        given: GivenFertility,
        rates: str | None,
        marriage: Marriage | None,
        sterility: ByAge | None,
        sex_ratio: object,
        changes: Mapping[str, Any],
    ) -> None:
        """``changes`` has the scenario's arguments that only a birth process takes."""
        self.process = ProcessFertility(given, **changes) if is_process(given) else None
        if self.process and (sterility is not None or rates not in (None, "all_women")):
            raise DataError(
                "A birth process is of all women, the sterile among them. Leave out rates and sterility."
            )
        used = [name for name, value in changes.items() if value is not None]
        if used and not self.process:
            raise DataError(
                f"{used[0]} needs a fitted BirthProcess as the fertility. A FamilyBuilding takes its own "
                "rule, by with_rule."
            )
        rates = "all_women" if self.process else rates
        self.building = given if isinstance(given, FamilyBuilding) else None
        self.given, self.marriage, self.sterility = given, marriage, sterility
        self._doubts: list[Note] = []
        read = partial(_read_rates, doubts=self._doubts)
        self.table = None if self.building or self.process else Timeline("Fertility", given, read)
        self.sex_ratio = None if sex_ratio is None else Timeline("sex_ratio", sex_ratio, check_sex_ratio)
        if not self.building and sterility is not None:
            raise DataError("A table of rates already allows for sterility. Leave sterility out.")
        if not self.building and marriage is not None and rates is None:
            raise DataError("Say whose the fertility rates are: set rates to 'marital' or 'all_women'.")
        self.rates = rates or ("marital" if self.building else "all_women")
        if marriage is None and (self.building or self.of_married):
            raise DataError("This fertility depends on who is married. Give the scenario a marriage.")

    @property
    def of_married(self) -> bool:
        return self.rates != "all_women"

    @property
    def has_own_path(self) -> bool:
        """Whether its TFR is set date by date, by a table or by a conception rate and marriage."""
        if self.building is None:
            return self.table is not None
        plan = plan_of(self.building)
        return plan.match is not None or plan.ending.waiting.params.get("rate") is not None

    def is_fitted(self, target: Target | None) -> bool:
        """Whether draws of fitted parameters reach the results. A stated level replaces a fitted rate."""
        if self.building is None:
            return self.process is not None
        plan = plan_of(self.building)
        return bool(plan.fits) if target is None or target.from_own_level else plan.fitted_beyond_rate

    def same_couples(self, other: "Fertility") -> bool:
        if self.building is None or other.building is None:
            return False
        return plan_of(self.building).same_couples(plan_of(other.building))

    def only_rule_differs(self, other: "Fertility") -> bool:
        if self.building is None or other.building is None:
            return False
        return self.same_couples(other) and self.building.rule != other.building.rule

    @property
    def rule_was_changed(self) -> bool:
        return self.building is not None and plan_of(self.building).rule_was_changed

    @property
    def rule_label(self) -> str:
        return plan_of(self.building).rule_label if self.building else ""

    def cover(self, start: int, end: int, scaled: bool) -> list[Note]:
        notes = [note for line in (self.table, self.sex_ratio) if line for note in line.cover(start, end)]
        # Among many dates, true rates can pass through that sum.
        if self.table and not scaled and len(self._doubts) == len(self.table.values):
            notes += distinct(self._doubts)
        if self.sex_ratio and (least := min(self.sex_ratio.values)) < 1:
            notes.append(
                Note.warning(
                    "sex_ratio_below_one",
                    f"sex_ratio = {least:g} means fewer boys born than girls. If it is girls per boy, "
                    f"give {1 / least:.3g}.",
                )
            )
        if self.rates == "per_woman_on_married":
            notes.append(
                Note(
                    "rates_per_woman_on_married",
                    "Rates per woman are applied to married women, which understates births to the young.",
                )
            )
        if self.building:
            notes.append(
                Note(
                    "rule_since_marriage",
                    "Couples are taken to have followed their rule since marriage, even before the start.",
                )
            )
        return notes


class Rates:
    """One run's rates, with a row for the point estimates and then one per draw.

    Before ``start``, women married by the pattern ``past``.
    """

    def __init__(
        self, fertility: Fertility, edges: Ints, samplers: list[Sampler], start: int, past: Pattern | None
    ) -> None:
        self._fertility, self._edges, self._samplers, self._start = fertility, edges, samplers, start
        self._girls = np.array([1 / (1 + SEX_RATIO)])
        self._tables: dict[float, Floats] = {}
        self.notes: list[Note] = []
        building, marriage = fertility.building, fertility.marriage
        if building is None or marriage is None or past is None:
            return
        self._plan, self._past, self._patterns = plan_of(building), past, patterns_of(marriage)
        self._schedules = schedules = Schedules.read(past.weddings, fertility.sterility)
        p_male = (chance_of_son(self._plan.p_male, sampler)[0][:, None] for sampler in samplers)
        self._girls = 1 - self._stacked(p_male)[:, 0]
        self._ages = schedules.ages
        self.notes = [*schedules.notes, *self._plan.check_overlap(schedules)]
        self._steady = all(np.array_equal(pattern.chances, past.chances) for pattern in self._patterns.values)
        self._years = len(schedules.exposure) - 1 if self._steady else int(self._ages[-1]) + 1
        if not self._steady:
            self.notes.append(
                Note(
                    "marriage_by_cohort",
                    "Each cohort's fertility follows the ages at which that cohort married.",
                )
            )

    @cached_property
    def source(self) -> Source:
        """These rates, for a target to steer."""
        if self._fertility.table is not None:
            return ScaledTable(self.own)
        each_year = np.eye(self._years + 1)
        steady = self._from_births(each_year, self._start) if self._steady else None
        return PacedCouples(
            self._paced,
            self.own,
            lambda time: self._from_births(each_year, time) if steady is None else steady,
        )

    @cached_property
    def _paced(self) -> PacedBirths:
        return PacedBirths(self._plan, self._years, self._samplers)

    def left_out(self, pace: Floats | None) -> list[Note]:
        """Notes on the births before and after the ages of fertility, which are those of sterility."""
        if self._fertility.table is not None:
            return []
        births = (self._births if pace is None else self._paced.at(pace))[0]
        notes, ages, exposure = [], self._ages, self._schedules.exposure
        early = self._past.marrying[: ages[0]] @ births[np.minimum(ages[0] - np.arange(ages[0]), self._years)]
        if early > _NEGLIGIBLE_SHARE * (births[: len(exposure)] @ exposure[:, ages]).sum():
            notes.append(
                Note(
                    "early_births_left_out",
                    f"Early marriages give up to {early:.2g} births per woman before age {ages[0]}. They "
                    "count toward each couple's rule, but not in the rates or the population. To include "
                    "them, give sterility from a younger age.",
                )
            )
        if ages[-1] < _USUAL_LAST_AGE:
            notes.append(
                Note(
                    "fertility_ends_early",
                    f"Nobody gives birth after age {ages[-1]}, the last age for which sterility is given.",
                )
            )
        return notes

    def _stacked(self, parts: Iterable[Floats]) -> Floats:
        pairs = zip(parts, self._samplers, strict=True)
        return np.vstack([np.broadcast_to(part, (sampler.rows, part.shape[1])) for part, sampler in pairs])

    def girls(self, time: float) -> Floats:
        """The share of girls among births."""
        sex_ratio = self._fertility.sex_ratio
        return self._girls if sex_ratio is None else np.array([1 / (1 + sex_ratio.at(time))])

    def own(self, time: float) -> Floats:
        """Births per woman a year in each closed age group, with no target."""
        if (table := self._fertility.table) is not None:
            if time not in self._tables:
                self._tables[time] = _grouped(table.at(time)[None], np.ones(OLDEST + 1), self._edges)
            return self._tables[time]
        return self._constant if self._steady else np.maximum(self._from_births(self._births, time), 0)

    @cached_property
    def _births(self) -> Floats:
        """Expected births by 0, 1, … years of marriage."""
        return self._stacked(self._plan.births_by_year(self._years, sampler) for sampler in self._samplers)

    @cached_property
    def _constant(self) -> Floats:
        return np.maximum(self._from_births(self._births, self._start), 0)

    def _from_births(self, births: Floats, time: float) -> Floats:
        """Rates by age group, which are linear in the ``births`` by each year of marriage."""
        if not self._steady:
            return self._by_cohort(np.diff(births), time)
        married = np.cumsum(self._past.marrying)[: OLDEST + 1]
        return self._on_groups(births @ self._schedules.exposure[:, self._ages], married)

    def _by_cohort(self, by_duration: Floats, time: float) -> Floats:
        """Rates when each age has married under its own run of patterns."""
        oldest = int(self._ages[-1]) + 5
        dates = time - np.arange(oldest) - 0.5
        patterns = [self._past if date < self._start else self._patterns.at(date) for date in dates]
        # A row per age now, and a column per year since the wedding.
        ago = np.arange(oldest)
        age_before = np.arange(oldest)[:, None] - ago - 1
        by_date = np.array([pattern.with_width(1).chances for pattern in patterns])
        chance = np.where(age_before >= 0, by_date[ago, np.maximum(age_before, 0)], 0)
        still_single = np.cumprod(1 - chance[:, ::-1], axis=1)[:, ::-1]
        wed = chance * np.hstack([still_single[:, 1:], np.ones((oldest, 1))])
        per_woman = by_duration @ wed[self._ages, : self._years].T * self._schedules.fecund[self._ages]
        return self._on_groups(per_woman, np.pad(wed.sum(axis=1), (0, OLDEST + 1 - oldest)))

    def _on_groups(self, per_woman: Floats, ever_married: Floats) -> Floats:
        births = np.zeros((len(per_woman), OLDEST + 1))
        births[:, self._ages] = per_woman
        exposed = ever_married if self._fertility.rates == "marital" else np.ones(OLDEST + 1)
        return _grouped(births, exposed, self._edges)


def _read_rates(given: object, doubts: list[Note]) -> Floats:
    if not isinstance(given, pd.Series | Mapping):
        raise DataError(
            "fertility must be one FamilyBuilding or fitted BirthProcess for the whole projection, or rates "
            "by age such as "
            "{'15-19': 0.1, '20-24': 0.2}, which may change over time."
        )
    # A survey's rates end with their total, such as TFR or TMFR 15-44.
    listed = pd.Series(given)
    totals = [label for label in listed.index if re.fullmatch(r"TM?FR( \d+-\d+)?", str(label))]
    groups = read_ages("fertility", listed.drop(totals))
    groups.require_within(
        "fertility",
        0,
        1,
        "Give births per woman a year: 250 per 1,000 is 0.25. In an analysis file, add per = 1000.",
    )
    if groups.open and groups.values[-1] > 0:
        raise DataError(f"fertility ends with the open group {groups.labels[-1]}. Give its last age.")
    rates = groups.by_single_age()
    if rates[:_YOUNGEST_MOTHER].any() or rates[_OLDEST_MOTHER + 1 :].any():
        raise DataError(
            f"fertility has births outside ages {_YOUNGEST_MOTHER} to {_OLDEST_MOTHER}. "
            "Label the rates by the mother's age."
        )
    if len(groups.values) > 4 and abs(groups.values.sum() - 1) < 0.0021:
        doubts.append(
            Note.warning(
                "rates_like_shares",
                "The fertility rates add up to 1, as the shares of births by age do. If they are such "
                "shares, multiply them by the TFR and divide by the width of the age groups.",
            )
        )
    return rates


def _grouped(births: Floats, exposed: Floats, edges: Ints) -> Floats:
    """Births over exposure in each age group. ``edges`` ends where the closed groups do."""
    if births[:, edges[-1] :].any():
        raise DataError(
            f"Women bear children past age {edges[-1] - 1}, where the population's closed age groups end. "
            "Extend the population, or end fertility earlier."
        )
    births, exposed = (np.add.reduceat(a[..., : edges[-1]], edges[:-1], axis=-1) for a in (births, exposed))
    return np.divide(births, exposed, out=np.zeros_like(births), where=exposed > 0)
