"""Couples building families: a waiting time, a stopping rule and the chance of a son."""

import copy
import warnings
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import gammainc

from fecund.estimation.inference.display import Displayed
from fecund.models.family.ending import Ending
from fecund.models.family.inputs import (
    Never,
    about_source,
    chance_of_son,
    check_children,
    check_p_male,
    mean_children,
    number_within,
    require_usable,
    was_fitted,
)
from fecund.models.family.plan import FamilyPlan, Match
from fecund.models.family.rules import Rule, StoppingRule, share_name
from fecund.models.family.sampler import ModelOrFit, Sampler
from fecund.models.family.schedules import ByAge, MarriagePattern, Schedules, by_age
from fecund.models.family.target import TimeToTarget, time_to_target
from fecund.models.family.timing import MAX_PARITIES, weighted_births
from fecund.support.arrays import Floats, Ints, as_floats
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_DURATION_YEARS
from fecund.support.notes import Note
from fecund.tables.families import P_MALE

_NO_RULE = StoppingRule()


class FamilyBuilding(Displayed):
    """Births to couples who go on, from marriage, until their rule is met.

    ``waiting`` is a ``GammaWaitingTime`` or its fit. The first birth comes ``gestation`` years plus one
    wait after marriage, and each later one ``rest`` plus a wait after the last. ``rule`` is a
    ``StoppingRule``, ``MixedRules``, or a ``StoppingRuleMixture`` or its fit. ``p_male`` is a number, or a
    beta model or its fit. ``never`` replaces the waiting time's chance of no further birth: one number for
    all mothers, or sterility by parity, such as ``{0: 0.02, 1: 0.04, 5: 0.1}``, each holding until the next.

    >>> from fecund import GammaWaitingTime
    >>> waiting = GammaWaitingTime(rate=0.4, shape=1, rest=1.25, never=0.04)
    >>> building = FamilyBuilding(waiting, StoppingRule(sons=1, max_children=3), p_male=0.5)
    >>> round(building.time_to_target(duration=10).mean, 2)
    4.34
    """

    def __init__(
        self,
        waiting: ModelOrFit,
        rule: Rule | ModelOrFit = _NO_RULE,
        p_male: float | ModelOrFit = P_MALE,
        gestation: float = 0.75,
        *,
        never: Never | None = None,
    ) -> None:
        needed = ("shape", "rest", "never")
        require_usable("waiting", waiting, "a GammaWaitingTime or its fit", needed)
        check_p_male(p_male)
        gestation = number_within("gestation", gestation, 0, 2, " It is in years.")
        self._inner = FamilyPlan(Ending.read(rule, waiting, never), p_male, gestation)

    def _with_plan(self, plan: FamilyPlan) -> Self:
        building = copy.copy(self)
        building._inner = plan
        return building

    @property
    def waiting(self) -> ModelOrFit:
        return self._inner.ending.waiting

    @property
    def rule(self) -> Rule | ModelOrFit:
        return self._inner.ending.rule

    @property
    def p_male(self) -> float | ModelOrFit:
        return self._inner.p_male

    @property
    def gestation(self) -> float:
        return self._inner.gestation

    @property
    def rate(self) -> float:
        """The conception rate in use: the waiting time's, or the one solved by ``match_children``."""
        return float(self._inner.timing(Sampler()).rate[0])

    def with_rule(self, rule: Rule | ModelOrFit) -> Self:
        """The same couples under another rule. A solved rate is held."""
        return self._with_plan(self._inner.with_rule(rule))

    def match_children(
        self,
        children: float | ModelOrFit,
        marriage: MarriagePattern | ByAge,
        sterility: ByAge | None = None,
        *,
        ages: ByAge | None = None,
        ever_married: bool = False,
    ) -> Self:
        """The same couples, with the conception rate that gives a mean of ``children`` under this rule.

        ``children`` is a number, or a fit of sons or of families. The mean is over the ages of the survey
        behind the fit or, where those are unknown, over ``ages``: women by single age. It includes women
        who have not married, unless ``ever_married``; ``ages`` must then count only the ever-married too.
        ``marriage`` and ``sterility`` are as in ``fertility``.
        """
        notes = check_children(children)
        schedules = Schedules.read(marriage, sterility)
        notes += [*schedules.notes, *self._inner.check_overlap(schedules)]
        surveyed, women, origin = _women_by_age(children, ages)
        ever_married = ever_married or about_source(children).ever_married
        weights = schedules.children_weights(surveyed, women, ever_married)
        match = Match(children, self.p_male, self._inner.ending, weights, ())
        mean = mean_children(children, self.p_male, Sampler())[0]
        rate = self._with_plan(replace(self._inner, match=match)).rate
        woman = "ever-married woman" if ever_married else "woman"
        solved = Note(
            "rate_solved",
            f"The conception rate, {rate:.4g} a year, was solved to give {mean:.4g} children per "
            f"{woman} aged {surveyed[0]}-{surveyed[-1]}, with {origin}, under "
            f"{self._inner.rule_label!r}. It assumes that fertility has not changed over these women's "
            "lives. It is held under other rules, unless a scenario's tfr replaces it.",
        )
        match = replace(match, estimate=rate, notes=(solved, *notes))
        return self._with_plan(replace(self._inner, match=match))

    def unsatisfied(self, parity: ArrayLike) -> float | Floats:
        """The chance that ``parity`` births leave the couple's rule unmet."""
        return self._inner.mixed_rules.unsatisfied(parity, self.p_male)

    def family_size(self, duration: float = np.inf) -> pd.Series:
        """The chance of each number of children after ``duration`` years of marriage."""
        duration, sampler = _duration(duration), Sampler()
        if duration == np.inf:
            at_least = self._inner.ending.going_on(MAX_PARITIES, self.p_male, sampler)[0]
            if at_least[-1] > 1e-9:
                raise DataError("Some couples would never stop. Give a duration, or max_children or never.")
        else:
            timing = self._inner.timing(sampler)
            order = np.arange(1, timing.births_within(duration) + 1)
            left = np.maximum(duration - timing.first - (order - 1) * timing.rest, 0)
            going_on = self._inner.ending.going_on(len(order), self.p_male, sampler)[0]
            at_least = going_on * gammainc(order * timing.shape, timing.rate * left)
        chance = np.maximum(-np.diff(at_least[at_least > 1e-12], prepend=1, append=0), 0)
        return pd.Series(chance, index=pd.RangeIndex(len(chance), name="children"), name="probability")

    def expected_births(self, duration: ArrayLike, since: str = "marriage") -> float | Floats:
        """Mean births by each ``duration`` in years since "marriage", or since and with the "first_birth"."""
        require_choice("since", since, ("marriage", "first_birth"))
        durations = as_floats("duration", duration)
        for value in (durations.min(initial=0), durations.max(initial=0)):
            number_within("duration", float(value), 0, MAX_DURATION_YEARS, " It is in years.")
        sampler = Sampler()
        timing = self._inner.timing(sampler)
        if since == "marriage":
            born_by = timing.born_by(durations.ravel())[0]
            going_on = self._inner.ending.going_on(born_by.shape[1], self.p_male, sampler)
            births = weighted_births(going_on, born_by)[0]
        else:
            # The next birth comes a rest and a wait after the first, to the couples who had that one.
            born_by = replace(timing, first=timing.rest).born_by(durations.ravel())[0]
            going_on = self._inner.ending.going_on(born_by.shape[1] + 1, self.p_male, sampler)
            if going_on[0, 0] == 0:
                raise DataError("No couple has a first birth. Lower never at parity 0.")
            births = 1 + weighted_births(going_on[:, 1:] / going_on[0, 0], born_by)[0]
        return births.reshape(durations.shape) if durations.ndim else float(births[0])

    def time_to_target(self, duration: float = np.inf) -> TimeToTarget:
        """The share of couples who meet their rule within ``duration`` years, and how long they take."""
        sampler = Sampler()
        return time_to_target(
            self._inner.mixed_rules.shares,
            self._inner.timing(sampler),
            chance_of_son(self.p_male, sampler),
            lambda births: self._inner.ending.able(births, sampler),
            _duration(duration),
        )

    def fertility(self, marriage: MarriagePattern | ByAge, sterility: ByAge | None = None) -> pd.DataFrame:
        """Births per year at each age of ``sterility``, ``per_woman`` and ``per_married_woman``.

        ``marriage`` is a ``Marriage``, or the share of all women who marry on each birthday. The column
        "estimate" of ``Survey.marriage_ages()`` is recognised as being in completed years. ``sterility`` is
        the share sterile at each age; without it, nobody is, from 15 to 49. Where nobody has married yet,
        both rates are 0.
        """
        rates = self._inner.fertility(marriage, sterility, Sampler())
        for note in rates.notes:
            warnings.warn(note, stacklevel=2)
        columns = {"per_woman": rates.per_woman[0], "per_married_woman": rates.per_married_woman[0]}
        return pd.DataFrame(columns, index=pd.Index(rates.ages, name="age"))

    @property
    def inputs(self) -> pd.DataFrame:
        """The value of each input, and its source: fitted, assumed or solved."""
        sampler, ending = Sampler(), self._inner.ending
        mu, theta = chance_of_son(self.p_male, sampler)
        never = ending.never(2, sampler)[0, 1]
        if ending.given is not None and (ending.given[0] or len(ending.given) > 2):
            never = f"{', '.join(f'{chance:g}' for chance in ending.given)} from parity 0 on"
        shares = [share_name(rule) for rule in self._inner.mixed_rules.shares]
        rows = {
            name: (self.waiting.params[name], was_fitted(self.waiting, name))
            for name in ("rate", "shape", "rest")
        } | {
            "never": (never, was_fitted(ending.never_source, "never")),
            "gestation": (self.gestation, False),
            "p_male": (mu[0], was_fitted(self.p_male, "mu")),
            "theta": (theta[0], was_fitted(self.p_male, "theta")),
            "rule": (self._inner.rule_label, was_fitted(self.rule, *shares)),
        }
        if self._inner.match:
            children = self._inner.match.children
            mean = mean_children(children, self.p_male, sampler)[0]
            rows["mean_children"] = mean, was_fitted(children, "lam", "childless", "mean", "stop")
        table = {name: (value, "fitted" if fitted else "assumed") for name, (value, fitted) in rows.items()}
        if self._inner.match:
            table["rate"] = self.rate, "solved"
        return pd.DataFrame(table, index=["value", "source"]).T.rename_axis("input")

    @property
    def notes(self) -> tuple[Note, ...]:
        solved = self._inner.match.notes if self._inner.match else ()
        return (*solved, *self._inner.ending.notes, *check_p_male(self.p_male))

    def _shown(self) -> tuple[str, pd.DataFrame, tuple[Note, ...]]:
        return "Family building, with times in years", self.inputs.rename_axis(None), self.notes


def plan_of(building: FamilyBuilding) -> FamilyPlan:
    return building._inner


def _women_by_age(children: float | ModelOrFit, given: ByAge | None) -> tuple[Ints, Floats, str]:
    """The ages and numbers of the women whose children were counted, and where these come from."""
    about = about_source(children)
    if about.ages is not None and about.age_distribution is not None:
        women = np.array(about.age_distribution, dtype=float)
        return about.ages[0] + np.arange(len(women)), women, "the survey's age distribution"
    if given is None:
        raise DataError(
            "A mean number of children depends on the women's ages, which these data do not record. "
            "Give ages, the women by single age: {49: 1} for completed families."
        )
    ages, women = by_age("ages", given, most=np.inf)
    if about.ages is not None:
        women = np.where((ages >= about.ages[0]) & (ages <= about.ages[1]), women, 0)
    if not women.any():
        raise DataError("ages has no women of the ages surveyed. Give numbers or shares by single age.")
    return ages[women > 0], women[women > 0], "an assumed age distribution"


def _duration(value: object) -> float:
    if isinstance(value, float) and value == np.inf:
        return value
    return number_within("duration", value, 0, MAX_DURATION_YEARS, " It is in years, or infinite.")
