"""Couples building families: a waiting time, a stopping rule and the chance of a son."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import gammainc

from fecund.estimation.inference.display import Displayed
from fecund.models.distributions.gamma_waiting_time import GammaWaitingTime
from fecund.models.family.ending import Ending, rule_shares
from fecund.models.family.inputs import (
    Sampler,
    chance_of_son,
    check_children,
    check_p_male,
    is_fit,
    mean_children,
    number_within,
    require_usable,
    was_fitted,
)
from fecund.models.family.rules import MixedRules, StoppingRule, share_name, wants_more
from fecund.models.family.schedules import ByAge, Schedules, by_age
from fecund.models.family.target import TimeToTarget, time_to_target
from fecund.models.family.timing import MAX_PARITIES, Timing, solve_rate, weighted_births
from fecund.support.arrays import Floats, Ints, as_floats
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_BIRTHS, MAX_DURATION_YEARS
from fecund.support.notes import Note
from fecund.tables.about import About
from fecund.tables.families import P_MALE
from fecund.tables.table import about_of

# -- Simulates couples birth by birth.


def simulate_mothers(
    shares: Mapping[StoppingRule, float],
    p_male: float | Floats,
    never: Floats,
    waiting: GammaWaitingTime,
    followed: Floats,
    rng: np.random.Generator,
) -> Floats:
    """The cells of ``BirthSequences`` for mothers ``followed`` for these years from their first birth.

    ``never`` has an entry for each parity from 1 to the limit on births.
    """
    size, rules = len(followed), list(shares)
    rule = rng.choice(len(rules), size, p=np.array(list(shares.values())) / sum(shares.values()))
    code, sons, left = np.ones(size), np.zeros(size, dtype=np.intp), followed.astype(float)
    active = np.arange(size)
    for born in range(1, MAX_BIRTHS + 1):
        is_son = rng.random(len(active)) < np.broadcast_to(p_male, size)[active]
        code[active], sons[active] = 2 * code[active] + is_son, sons[active] + is_son
        possible = np.arange(born + 1)
        unmet = np.array([wants_more(member, possible, born - possible) for member in rules])
        active = active[unmet[rule[active], sons[active]] & (rng.random(len(active)) >= never[born - 1])]
        interval = waiting.rvs(len(active), rng)
        in_time = interval < left[active]
        active = active[in_time]
        left[active] -= interval[in_time]
        if len(active) == 0:
            break
    # Those who would pass the limit on births are seen just after their last, and so are unfinished.
    left[active] = 0
    return np.column_stack([code, left])


# -- A conception rate that is solved to give a mean number of children.


def women_by_age(children: Any, given: ByAge | None) -> tuple[Ints, Floats, str]:
    """The ages and numbers of the women whose children were counted, and where these come from."""
    about = about_of(children.data) if is_fit(children) else About()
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
        women = women * ((ages >= about.ages[0]) & (ages <= about.ages[1]))
    if not women.any():
        raise DataError("ages has no women of the ages surveyed. Give numbers or shares by single age.")
    return ages[women > 0], women[women > 0], "an assumed age distribution"


@dataclass(frozen=True, eq=False)
class Match:
    """The baseline under which the rate is solved. Every scenario made from it shares this object."""

    children: Any
    p_male: Any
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


# -- The inside of a ``FamilyBuilding``: its inputs, and its births for any draws of them.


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
    p_male: Any
    gestation: float
    match: Match | None = None
    rule_was_changed: bool = False

    def with_rule(self, rule: Any) -> "FamilyPlan":
        return replace(self, ending=self.ending.with_rule(rule), rule_was_changed=True)

    def same_couples(self, other: "FamilyPlan") -> bool:
        """Whether the two agree in all but, perhaps, the rule."""
        mine, theirs = (
            (plan.ending.waiting, plan.p_male, plan.gestation, plan.match) for plan in (self, other)
        )
        return mine == theirs and np.array_equal(self.ending.given, other.ending.given)  # type: ignore[arg-type]

    @property
    def mixed_rules(self) -> MixedRules:
        return MixedRules(
            {rule: share[0] for rule, share in rule_shares(self.ending.rule, Sampler()).items()}
        )

    @property
    def rule_label(self) -> str:
        return (
            str(self.ending.rule)
            if isinstance(self.ending.rule, StoppingRule | MixedRules)
            else "a mixture of rules"
        )

    @property
    def fits(self) -> list[Any]:
        """The distinct fits whose draws reach the results."""
        sources = [self.ending.waiting, self.p_male, self.ending.rule, self.ending.never_source]
        if self.match:
            sources += [self.match.children, self.match.ending.rule]
        return list({id(source): source for source in sources if is_fit(source)}.values())

    @property
    def has_rate(self) -> bool:
        return self.match is not None or self.ending.waiting.params["rate"] is not None

    @property
    def fitted_beyond_rate(self) -> bool:
        """Whether draws still reach the results when the conception rate is set from outside."""
        return (
            was_fitted(self.ending.waiting, "shape", "rest")
            or was_fitted(self.ending.never_source, "never", "never_rise")
            or is_fit(self.p_male)
            or is_fit(self.ending.rule)
        )

    def timing(self, sampler: Sampler) -> Timing:
        params = sampler.params(self.ending.waiting)
        if not self.has_rate:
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

    def fertility(self, marriage: ByAge, sterility: ByAge | None, sampler: Sampler) -> FertilityByAge:
        """Births by age, for every draw. Pass one sampler to all scenarios."""
        schedules = Schedules.read(marriage, sterility)
        notes = [*schedules.notes, *self.check_overlap(schedules)]
        exposure, married = schedules.exposure[:, schedules.ages], schedules.married[schedules.ages]
        per_woman = np.maximum(self.births_by_year(len(exposure) - 1, sampler) @ exposure, 0)
        marital = np.divide(per_woman, married, out=np.zeros_like(per_woman), where=married > 0)
        p_male = chance_of_son(self.p_male, sampler)[0]
        return FertilityByAge(schedules.ages, per_woman, marital, p_male, tuple(notes))


# -- Births by duration of marriage at any pace of conception, for many draws and dates at little cost.
#
# The pace is log(rate / shape), or minus the log of the mean wait. Births are worked out exactly on a grid
# of paces, with their slopes, and joined by cubics. With mean waits of over six months, the error is under
# 0.0001 births.

_SPACING = 0.125
# Points of the grid: mean waits of about 3,000 years, 4.5 years and a month.
_SLOWEST, _SLOW, _FASTEST = -64, -12, 20
# The chances of each birth are kept for other rules to use, up to this many draws.
_MOST_DRAWS_KEPT = 2000


def _cubic(share: Floats, before: Floats, after: Floats) -> Floats:
    """Hermite's. ``before`` and ``after`` each hold a value and a slope on their first axis."""
    rise, leaving, arriving = after[0] - before[0], _SPACING * before[1], _SPACING * after[1]
    bend = (1 - share) * (leaving - rise) + share * (rise - arriving)
    return before[0] + share * (rise + (1 - share) * bend)


class PacedBirths:
    """Expected births by 0, 1, … ``years`` of marriage. The rows are the samplers' draws, in order."""

    def __init__(self, plan: FamilyPlan, years: int, samplers: list[Sampler]) -> None:
        self._plan, self._years, self._samplers = plan, years, samplers
        self._rows = sum(sampler.draws or 1 for sampler in samplers)
        self._points: dict[int, Floats] = {}

    def at(self, pace: Floats) -> Floats:
        position = np.broadcast_to(pace / _SPACING, self._rows)
        below = np.minimum(np.floor(position), _FASTEST - 1).astype(int)
        share, used = position - below, np.unique(below).tolist()
        if all(self._point(point + side).shape[1] == 1 for point in used for side in (0, 1)):
            return self._from_one_curve(share, below, used)
        ends = np.empty((2, 2, self._rows, self._years + 1))
        for point in used:
            rows = np.flatnonzero(below == point)
            for side in (0, 1):
                # Clipping lets a single row stand for all.
                ends[side][:, rows] = self._point(point + side).take(rows, axis=1, mode="clip")
        return _cubic(share[:, None], *ends)

    def _from_one_curve(self, share: Floats, below: Ints, used: list[int]) -> Floats:
        """Where draws differ only in their pace, one product does: a cubic is linear in its four ends."""
        ends = np.vstack([self._point(point + side)[:, 0] for point in used for side in (0, 1)])
        weights = np.zeros((self._rows, len(used), 4))
        each_end = np.eye(4).reshape(2, 2, 4)
        weights[np.arange(self._rows), np.searchsorted(used, below)] = _cubic(share[:, None], *each_end)
        return weights.reshape(self._rows, -1) @ ends

    def solve(self, weights: Floats, target: Floats) -> Floats:
        """The slowest pace at which births times ``weights`` add up to ``target``, or else the nearest.

        The total need not keep rising: at a fast pace, child brides end their families too young to count.
        """

        def total(point: int) -> Floats:
            return np.broadcast_to(np.vecdot(self._point(point), weights), (2, self._rows))

        first = _SLOW
        while first > _SLOWEST and (total(first)[0] >= target).any():
            first -= 2
        totals = [total(first), total(first + 1)]
        highest = np.maximum(totals[0][0], totals[1][0])
        while first + len(totals) <= _FASTEST and (highest < target).any():
            totals.append(total(first + len(totals)))
            highest = np.maximum(highest, totals[-1][0])
        grid, rows = np.stack(totals, axis=1), np.arange(self._rows)
        above = np.maximum((grid[0] >= np.minimum(target, highest)).argmax(axis=0), 1)
        before, after = grid[:, above - 1, rows], grid[:, above, rows]
        share = np.full(self._rows, 0.5)
        for halving in range(2, 48):
            share += np.where(_cubic(share, before, after) < target, 1, -1) / 2**halving
        return _SPACING * (first + above - 1 + share)

    def _point(self, point: int) -> Floats:
        """Births and their slope by pace. The other axes are draw, if draws differ, and duration."""
        if point not in self._points:
            parts = [self._births(point, sampler) for sampler in self._samplers]
            if not all(part.shape[1] == 1 and np.array_equal(part, parts[0]) for part in parts):
                sizes = (sampler.draws or 1 for sampler in self._samplers)
                parts = [np.broadcast_to(p, (2, n, p.shape[2])) for p, n in zip(parts, sizes, strict=True)]
                # In any other order, take copies the whole array each time.
                parts = [np.ascontiguousarray(np.hstack(parts))]
            self._points[point] = parts[0]
        return self._points[point]

    def _births(self, point: int, sampler: Sampler) -> Floats:
        plan, params = self._plan, sampler.params(self._plan.ending.waiting)
        shape = params["shape"]
        timing = Timing(shape * np.exp(_SPACING * point), shape, params["rest"], np.array([plan.gestation]))
        draws = max(len(shape), len(timing.rest))

        def born_by() -> Floats:
            # Draws are many, and need less precision.
            return np.array(timing.born_by(np.arange(self._years + 1.0)), np.float32 if draws > 1 else float)

        key = ("paced", plan.gestation, self._years, point)
        chances = sampler.once(plan.ending.waiting, key, born_by) if draws <= _MOST_DRAWS_KEPT else born_by()
        going_on = plan.ending.going_on(chances[0].shape[1], plan.p_male, sampler)
        return np.stack([weighted_births(going_on, part) for part in chances])


# -- Couples building families: a waiting time, a stopping rule and a chance of a son, put together.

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
        waiting: Any,
        rule: Any = _NO_RULE,
        p_male: Any = P_MALE,
        gestation: float = 0.75,
        *,
        never: Any = None,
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
    def waiting(self) -> Any:
        return self._inner.ending.waiting

    @property
    def rule(self) -> Any:
        return self._inner.ending.rule

    @property
    def p_male(self) -> Any:
        return self._inner.p_male

    @property
    def gestation(self) -> float:
        return self._inner.gestation

    @property
    def rate(self) -> float:
        """The conception rate in use: the waiting time's, or the one solved by ``match_children``."""
        return float(self._inner.timing(Sampler()).rate[0])

    def with_rule(self, rule: Any) -> Self:
        """The same couples under another rule. A solved rate is held."""
        return self._with_plan(self._inner.with_rule(rule))

    def match_children(
        self,
        children: Any,
        marriage: Any,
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
        surveyed, women, origin = women_by_age(children, ages)
        ever_married = ever_married or (is_fit(children) and about_of(children.data).ever_married)
        weights = schedules.children_weights(surveyed, women, ever_married)
        match = Match(children, self.p_male, self._inner.ending, weights, ())
        mean = mean_children(children, self.p_male, Sampler())[0]
        rate = self._with_plan(replace(self._inner, match=match)).rate
        solved = Note(
            "rate_solved",
            f"The conception rate, {rate:.4g} a year, was solved to give {mean:.4g} children per "
            f"{'ever-married ' * ever_married}woman aged {surveyed[0]}-{surveyed[-1]}, with {origin}, under "
            f"{self._inner.rule_label!r}. It assumes that fertility has not changed over these women's "
            "lives. It is held under other rules, unless a scenario's tfr replaces it.",
        )
        match = replace(match, estimate=rate, notes=(solved, *notes))
        return self._with_plan(replace(self._inner, match=match))

    def unsatisfied(self, parity: ArrayLike) -> Any:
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

    def expected_births(self, duration: ArrayLike, since: str = "marriage") -> Any:
        """Mean births by each ``duration`` in years since "marriage", or since and with the "first_birth"."""
        require_choice("since", since, ("marriage", "first_birth"))
        durations = as_floats("duration", duration)
        for value in (durations.min(initial=0), durations.max(initial=0)):
            number_within("duration", float(value), 0, MAX_DURATION_YEARS, " It is in years.")
        sampler, known = Sampler(), int(since == "first_birth")
        timing = self._inner.timing(sampler)
        born_by = (replace(timing, first=timing.rest) if known else timing).born_by(durations.ravel())[0]
        going_on = self._inner.ending.going_on(born_by.shape[1] + known, self.p_male, sampler)
        if known and going_on[0, 0] == 0:
            raise DataError("No couple has a first birth. Lower never at parity 0.")
        births = known + weighted_births(going_on[:, known:] / going_on[0, 0] ** known, born_by)[0]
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

    def fertility(self, marriage: Any, sterility: ByAge | None = None) -> pd.DataFrame:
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


def _duration(value: Any) -> float:
    if isinstance(value, float) and value == np.inf:
        return value
    return number_within("duration", value, 0, MAX_DURATION_YEARS, " It is in years, or infinite.")
