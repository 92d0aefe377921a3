"""A fitted birth process: its chances in every state, and the births that it expects of women and cohorts."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from fecund.estimation.regression import regression_of
from fecund.estimation.result import Result
from fecund.models.family.rules import StoppingRule
from fecund.models.process.lives import MOST_GROUPS, Lives, grouped, of_childbearing_age
from fecund.models.process.states import (
    AGES,
    BEGINNINGS,
    COVARIATES,
    END_AGE,
    FIRST_AGE,
    LONGEST_WAIT,
    TOP_OF_A_SEX,
    TOP_PARITY,
    Chain,
    Families,
    States,
    at_ages,
    period_of,
)
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.surveys.estimates.sample import Sample
from fecund.tables.covariates import refined
from fecund.tables.half_years import Exposures

if TYPE_CHECKING:
    from fecund.estimation.formulas.formula import Columns, Predictor

# -- Works out a fitted process's chances in every state, for any rows of its coefficients.

_PERIOD, _AGE, _WAIT, _GROUP, _BEGAN, _FAMILY = range(6)
_AXES = {"ago": _PERIOD, "age": _AGE, "waited": _WAIT, "began": _BEGAN}


class _Part(NamedTuple):
    """Columns of a design matrix, on only the axes along which they vary, with the columns last."""

    names: list[str]
    matrix: Floats


def _axes_of(covariates: Sequence[str]) -> frozenset[int]:
    return frozenset(_AXES.get(name, _FAMILY) if name in COVARIATES else _GROUP for name in covariates)


class Schedule:
    """A term has few covariates, so its columns are small although the states are many.

    ``fitted`` has the covariates of the cells fitted, ``groups`` the added covariates, and ``periods`` the
    values of ``ago`` that chains may be asked for.
    """

    def __init__(
        self,
        predictors: Mapping[str, "Predictor"],
        fitted: pd.DataFrame,
        families: Families,
        groups: pd.DataFrame,
        periods: Sequence[int] = (0,),
    ) -> None:
        self.families, self.groups, self.periods = families, groups, list(periods)
        self._fitted = fitted
        used = {name for predictor in predictors.values() for name in predictor.formula.covariates}
        beginnings = len(BEGINNINGS) + 1 if "began" in used else 1
        # Of the women of one age.
        self.shape = (LONGEST_WAIT, len(groups), beginnings, len(families))
        self._offsets: dict[str, Floats] = {}
        self._parts = {name: self._split(name, predictor) for name, predictor in predictors.items()}

    def _split(self, name: str, predictor: "Predictor") -> list[_Part]:
        formula = predictor.formula
        axes = [_axes_of(formula.covariates_of(term)) for term in predictor.terms]
        of_offset = _axes_of(formula.offset_covariates)
        widest = [
            one for one in dict.fromkeys([*axes, of_offset]) if not any(one < o for o in [*axes, of_offset])
        ]
        home = [next(wide for wide in widest if own <= wide) for own in axes]
        parts = []
        for wide in widest:
            shape = [
                size if axis in wide else 1
                for axis, size in enumerate((len(self.periods), AGES, *self.shape))
            ]
            made = self._columns(predictor, self._rows(name, shape, formula.covariates))
            if of_offset <= wide:
                self._offsets[name] = made.offset.reshape(shape)
            if own := [column for column, at in enumerate(home) if at == wide]:
                names = [predictor.names[column] for column in own]
                parts.append(_Part(names, made.matrix[:, own].reshape(*shape, len(own))))
        # Those with the axes that most share come first, so that the sum stays small for as long as it can.
        return sorted(parts, key=lambda part: (part.matrix.shape[_GROUP], part.matrix.shape[_BEGAN]))

    def _columns(self, predictor: "Predictor", rows: pd.DataFrame) -> "Columns":
        """A B-spline or a factor has no value in states that nobody was in, such as a mother's at 12.

        Those take the nearest that was seen, unless whole years of age are missing at either end.
        """
        try:
            return predictor.formula.columns(rows, predictor.learnt)
        except DataError as error:
            acting = predictor.acts_on(self._fitted)
            seen = self._fitted if acting is None else self._fitted[acting]
            youngest = FIRST_AGE / 2 + (1 if predictor.parameter.name == "first" else 6)
            if "age" in rows and (seen["age"].max() < END_AGE / 2 - 1 or seen["age"].min() > youngest):
                raise DataError(
                    f"The formula of {predictor.parameter.name} must hold at ages that the survey did not "
                    f"see. Use cr(), which goes on as a line. {error}"
                ) from None
            within = {n: rows[n].clip(seen[n].min(), seen[n].max()) for n in rows if n in COVARIATES}
            return predictor.formula.columns(rows.assign(**within), predictor.learnt)

    def _rows(self, parameter: str, shape: list[int], names: Sequence[str]) -> pd.DataFrame:
        period, age, waited, group, began, family = np.indices(shape).reshape(6, -1)
        # The childless have no later births, and log(parity) has no value for them.
        parity, sons, daughters = self.families.rows[:, np.maximum(family, parameter == "later")]
        states = States(
            FIRST_AGE + age, 1 + waited, began, parity, sons, daughters, 2 * np.array(self.periods)[period]
        )
        rows = self.groups.take(group).reset_index(drop=True)
        return rows.assign(**{name: 1.0 * COVARIATES[name](states) for name in names if name in COVARIATES})

    def chain(self, values: Mapping[str, Floats], ago: int = 0, dtype: Any = np.float64) -> Chain:
        """``values`` has each coefficient and plain parameter, with an entry per draw."""
        draws, period = len(next(iter(values.values()))), self.periods.index(ago)
        first, later, twins, male = (
            self._chances(name, values, draws, period, dtype)
            for name in ("first", "later", "twins", "p_male")
        )
        shape = (draws, AGES, *self.shape)
        chance = later if later.shape == shape else np.broadcast_to(later, shape).copy()
        chance[..., 0] = first[..., 0]
        return Chain(self.families, chance, twins[:, :, 0], male[:, :, 0])

    def _chances(
        self, name: str, values: Mapping[str, Floats], draws: int, period: int, dtype: Any
    ) -> Floats:
        if name not in self._parts:
            return values[name].astype(dtype).reshape(draws, 1, 1, 1, 1, 1)
        against = -self._offsets[name][[min(period, len(self._offsets[name]) - 1)]].astype(dtype)
        for names, matrix in self._parts[name]:
            own = matrix[min(period, len(matrix) - 1)]
            coefficients = np.array([values[n] for n in names]).T
            linear = coefficients @ own.reshape(-1, len(names)).T
            against = against - linear.astype(dtype).reshape(draws, *own.shape[:-1])
        with np.errstate(over="ignore"):
            odds = np.exp(against, out=against)
        odds += 1
        return np.reciprocal(odds, out=odds)


# -- A fitted birth process, with the survey's women from whom it starts.

YOUNGEST, COHORTS = FIRST_AGE // 2, AGES // 2
# A survey must have seen these ages before the rest can be left to the shape of natural fertility.
_NEEDED_AGES = (19, 37)
_MOST_FAMILIES = 400


def with_given(result: Result, given: Mapping[str, Any]) -> Result:
    """The fit, with all its women given these values of added covariates."""
    table = result.table.with_notes()
    assert isinstance(table, Exposures)
    table.about = replace(table.about, at=dict(given))
    return replace(result, table=table)


def given_note(given: Mapping[str, object]) -> Note:
    values = listed(f"{name} = {value}" for name, value in given.items())
    return Note(
        "covariates_given",
        f"All women are given {values}, and keep the families that they have. What follows is an "
        "association in the survey, and need not be the effect of a change.",
    )


class Start(NamedTuple):
    """Each single age's ``shares`` of women by state, and those of the girls who are ``entering``."""

    schedule: Schedule
    shares: Floats
    mean_parity: Floats
    entering: Floats


class Process:
    def __init__(self, result: Result) -> None:
        assert isinstance(result.table, Exposures)
        self.result, self.about = result, result.table.about
        self.predictors = getattr(result.law, "predictors", {})
        formulas = [predictor.formula for predictor in self.predictors.values()]
        self.used = list(dict.fromkeys(name for formula in formulas for name in formula.covariates))
        self.added = [name for name in self.used if name not in COVARIATES]
        self._levels = {name for formula in formulas for name in formula.as_levels}
        # The values that ``fit.at`` gave to all women.
        self.given: Mapping[str, Any] = self.about.at or {}
        self._starts: dict[Families, Start] = {}
        self.window: int | None = self.about.window
        if result.infinite is not None and result.infinite.any():
            names = [name for name, sign in zip(result.names, result.infinite, strict=True) if sign]
            self._fault = (
                f"The fit has no finite estimate of {listed(names)}. Merge levels, or remove the term."
            )
        else:
            self._fault = (
                ""
                if result.converged
                else "The fit did not converge, so it predicts nothing. Read its notes."
            )

    @classmethod
    def of(cls, result: Result) -> "Process":
        """Every scenario and check of one fit shares its schedules, which formulas are slow to make."""
        if cls not in result.worked_out:
            result.worked_out[cls] = cls(result)
        return result.worked_out[cls]

    @cached_property
    def values(self) -> dict[str, Floats]:
        """The estimates, as one draw."""
        return self.rows(self.result.estimate[None])

    def rows(self, estimates: Floats) -> dict[str, Floats]:
        held = {name: np.full(len(estimates), value) for name, value in self.result.law.space.held.items()}
        return held | dict(zip(self.result.names, estimates.T, strict=True))

    @cached_property
    def recentring(self) -> dict[str, float]:
        """What to add to normal draws of the coefficients, so that their births centre on the estimates'.

        Small chances are convex in their logits, so noise alone would raise every rate. This is the gap
        between a posterior's mean and its mode, to second order.
        """
        result, law, shifts = self.result, cast(Any, self.result.law), dict[str, float]()
        for name in self.predictors.keys() & {"first", "later"}:
            predictor, at = self.predictors[name], law.positions[name]
            basis, root = predictor.basis(law.rows_of(result.table)), predictor.root
            chance = predictor.unlinked(basis.matrix @ (root @ result.estimate[at]) + basis.offset)
            slope = result.table.count * chance * (1 - chance)
            variance = np.vecdot(basis.matrix @ (root @ result.covariance[at, at] @ root.T), basis.matrix)
            information = (basis.matrix.T * slope) @ basis.matrix + result.table.total * law.shrinkage[at, at]
            excess = (slope * (1 - 2 * chance) * variance / 2) @ basis.matrix
            shifts |= dict(zip(predictor.names, -np.linalg.solve(information @ root, excess), strict=True))
        return shifts

    @property
    def periods(self) -> list[int]:
        """The values of ``ago`` that were fitted."""
        rows = self.result.table.covariates
        return (
            sorted(int(ago) for ago in rows["ago"].unique())
            if "ago" in self.used and rows is not None
            else [0]
        )

    @cached_property
    def _told_apart(self) -> dict[str, int]:
        """The numbers of sons and of daughters from which more make no difference to any formula."""
        found, rows = {"sons": 0, "daughters": 0}, self.result.table.covariates
        for predictor in self.predictors.values():
            if rows is None or not (sexes := found.keys() & predictor.formula.covariates):
                continue
            mothers = rows[rows["parity"] > 0]
            mothers = mothers[:: len(mothers) // 2000 + 1]
            for sex in sexes:
                each = [mothers.assign(**{sex: float(number)}) for number in range(TOP_OF_A_SEX + 1)]
                made = predictor.formula.columns(pd.concat(each, ignore_index=True), predictor.learnt)
                steps = np.diff(np.column_stack([made.matrix, made.offset]).reshape(len(each), -1), axis=0)
                found[sex] = max([found[sex], *(np.flatnonzero(steps.any(axis=1)) + 1).tolist()])
        return found

    @cached_property
    def baseline(self) -> "Process":
        """The same fit without the values that ``fit.at`` gave."""
        return Process.of(with_given(self.result, {})) if self.given else self

    def lives_of(self, sample: Sample, all_women: bool = True) -> Lives:
        """A survey's women, with the covariates that this process needs of them."""
        if self._fault:
            raise DataError(self._fault)
        lives = Lives.of(sample, [name for name in self.added if name not in self.given], all_women)
        if not lives.has_sexes and {"sons", "daughters"} & set(self.used):
            raise DataError(
                "The fit uses the sexes of children, which this survey lacks. Fit BirthProcess(sexes=False)."
            )
        return lives

    def notes_on_ages(self, subject: str = "The fit") -> list[Note]:
        oldest = self.about.ages_seen[1]
        if oldest >= YOUNGEST + COHORTS - 1:
            return []
        text = (
            f"{subject} saw no woman over {oldest}. At later ages it carries on the trend in age, with the "
            "decline of natural fertility, and those rates can be off by half or more."
        )
        return [Note("ages_extrapolated", text)]

    def families(self, rules: Iterable[StoppingRule] = ()) -> Families:
        """Those that the formulas or these rules tell apart."""
        rules = list(rules)
        parity = max([TOP_PARITY, *(min(rule.max_children or 0, COHORTS) for rule in rules)])
        sons, daughters = (
            max([self._told_apart[sex], *(getattr(rule, sex) for rule in rules)])
            for sex in ("sons", "daughters")
        )
        families = Families(parity, sons, daughters)
        if len(families) > _MOST_FAMILIES:
            raise DataError(
                f"These rules tell apart over {_MOST_FAMILIES} kinds of family. Use smaller targets."
            )
        return families

    def schedule(
        self, groups: pd.DataFrame, rules: Iterable[StoppingRule] = (), periods: Sequence[int] = (0,)
    ) -> Schedule:
        rows = self.result.law.checked_rows(groups, self.added) if self.added else groups  # type: ignore[attr-defined]
        return Schedule(self.predictors, self.result.table.covariates, self.families(rules), rows, periods)

    def groups_of(self, lives: Lives, most: int) -> tuple[Ints, pd.DataFrame, list[Note]]:
        """Each woman's group, the groups' covariates, and notes."""
        group, groups, notes = grouped(self._with_given(lives.covariates), lives.weight, self._levels, most)
        if fault := _too_many(groups, most):
            raise DataError(fault)
        return group, groups, notes

    def _with_given(self, rows: pd.DataFrame) -> pd.DataFrame:
        if not self.given:
            return rows
        case = regression_of(self.result, "fit.at").one_row(self.given, list(self.given))
        changed = rows.copy()
        for name, column in case.items():
            changed[name] = column.array.repeat(len(rows))
        return changed

    @cached_property
    def _surveyed(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        women, groups = self.about.women, self.about.groups
        if not self.added:
            return women.assign(group=0), pd.DataFrame(index=range(1))
        kinds = self._with_given(groups)[self.added]
        group, first = refined(np.zeros(len(groups), dtype=np.intp), kinds)
        return women.assign(group=group[women["group"]]), kinds.take(first).reset_index(drop=True)

    @property
    def groups(self) -> pd.DataFrame:
        """The added covariates of the survey's women."""
        return self._surveyed[1]

    @property
    def mix(self) -> Floats:
        """The share of the survey's women in each group."""
        women = self._surveyed[0]
        return np.bincount(women["group"], women["weight"], len(self.groups)) / women["weight"].sum()

    @property
    def unfit_for_lives(self) -> str:
        """Why the fit cannot speak for a population's women from 12 to 49, if it cannot."""
        youngest, oldest = self.about.ages_seen
        if youngest > _NEEDED_AGES[0] or oldest < _NEEDED_AGES[1]:
            return (
                f"The fit saw women only at ages {youngest} to {oldest}, which is too little of their "
                "childbearing. Fit the process to women of all ages."
            )
        if self.about.by_marriage:
            return (
                "The fit is of women chosen by their marital status, and a birth process carries all women. "
                "Fit it to the whole survey."
            )
        return self._fault or _too_many(self.groups, MOST_GROUPS)

    def start(self, rules: Iterable[StoppingRule] = ()) -> Start:
        if (families := self.families(rules)) not in self._starts:
            self._starts[families] = self._start(self.schedule(self.groups, rules))
        return self._starts[families]

    def _start(self, schedule: Schedule) -> Start:
        """An age at which no woman was surveyed is the age below it a year on, at the fitted chances."""
        women, (youngest, oldest) = self._surveyed[0], self.about.ages
        women = women[women["age"].between(max(youngest, YOUNGEST), min(oldest, YOUNGEST + COHORTS - 1))]
        chain = schedule.chain(self.values)
        if not self.about.sexes:
            women = _by_sons(women, float(chain.male.mean()))
        age, waited, began, parity, sons, group, weight = (
            women[name].to_numpy() for name in ("age", "waited", "began", "parity", "sons", "group", "weight")
        )
        cohort, shares = age - YOUNGEST, np.zeros((COHORTS, *schedule.shape))
        states = States(age, waited, began, parity, sons, parity - sons)
        np.add.at(shares, (cohort, *place(schedule, states, group)), weight)
        totals = np.bincount(cohort, weight, COHORTS)
        shares /= np.where(totals > 0, totals, 1)[:, None, None, None, None]
        mean = np.bincount(cohort, weight * parity, COHORTS) / np.where(totals > 0, totals, 1)

        entering, young = np.zeros(schedule.shape), age < age.min() + 5
        entering[-1, :, 0, 0] = (
            np.bincount(group[young], weight[young], len(schedule.groups)) / weight[young].sum()
        )
        for empty in np.flatnonzero(totals == 0).tolist():
            carried, mean[empty] = (shares[empty - 1], mean[empty - 1]) if empty else (entering, 0)
            for half in range(max(2 * empty - 1, 0), 2 * empty + 1):
                older, delivering = chain.one_age(carried[None, None], half)
                mean[empty] += chain.babies(chain.over_waits(delivering), slice(half, half + 1)).sum()
                carried = older[0, 0]
            shares[empty] = carried
        return Start(schedule, shares, mean, entering)


def _too_many(groups: pd.DataFrame, most: int) -> str:
    if len(groups) <= most:
        return ""
    return (
        f"The values of {listed(groups.columns)} divide the women into {len(groups):,} groups, and at most "
        f"{most} can be carried forward. Merge levels, or give all women one value with fit.at(...)."
    )


def place(schedule: Schedule, states: States, group: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Where these women lie among those of their age."""
    family = schedule.families.of(states.parity, states.sons, states.daughters)
    return states.waited - 1, group, np.minimum(states.began, schedule.shape[2] - 1), family


def _by_sons(women: pd.DataFrame, p_male: float) -> pd.DataFrame:
    """Where the file has no sexes, each family is divided by the chances of its numbers of sons."""
    women = women.loc[women.index.repeat(women["parity"] + 1)]
    sons = women.groupby(level=0).cumcount().to_numpy()
    ways = np.array(list(map(math.comb, women["parity"].tolist(), sons.tolist())), dtype=float)
    chance = ways * p_male**sons * (1 - p_male) ** (women["parity"] - sons)
    return women.assign(sons=sons, weight=women["weight"] * chance)


# -- The births that a fitted process expects of a survey's own women, from any state of theirs.

# Women's own expectations need no draws, so their covariates can stay in finer groups.
_MOST_GROUPS, _GROUPS_AT_ONCE = 256, 8


class Expectations:
    """Years to come, and any beyond those fitted, have the chances of the nearest period that was fitted."""

    def __init__(self, process: Process, lives: Lives) -> None:
        self._process, self._lives, self._periods = process, lives, process.periods
        self._group, groups, self.notes = process.groups_of(lives, _MOST_GROUPS)
        firsts = range(0, len(groups), _GROUPS_AT_ONCE)
        self._schedules = {
            first: process.schedule(groups[first : first + _GROUPS_AT_ONCE], periods=self._periods)
            for first in firsts
        }

    def _chains(self, first: int, half_years: range) -> dict[int, Chain]:
        ago = {back: min(int(period_of(back)), self._periods[-1]) for back in half_years}
        chains = {own: self._schedules[first].chain(self._process.values, own) for own in set(ago.values())}
        return {back: chains[own] for back, own in ago.items()}

    def births(self, states: States, last: int, babies: bool = True) -> Floats:
        """Each woman's births, or deliveries, from her state to the end of half-year ``last``."""
        # A girl is first at risk in the half-year when she is 12.
        age = np.maximum(states.age, FIRST_AGE)
        back, expected = states.back - (age - states.age), np.zeros(len(age))
        half_years = range(last, int(back.max()) + 1)
        for first, schedule in self._schedules.items():
            members = (self._group // _GROUPS_AT_ONCE * _GROUPS_AT_ONCE == first) & (age < END_AGE)
            to_come = np.zeros((1, AGES, *schedule.shape))
            for half, chain in self._chains(first, half_years).items():
                to_come = chain.earlier(to_come, babies)
                own = np.flatnonzero(members & (back == half))
                at = place(schedule, states.at(own), self._group[own] - first)
                expected[own] = to_come[(0, age[own] - FIRST_AGE, *at)]
        return expected

    def by_age(self, half_years: int) -> tuple[Floats, Floats]:
        """The births and woman-years in each half-year of age, of women carried through the last years."""
        woman, states, weight = self._lives.everyone(half_years - 1)
        group: Ints = self._group[woman]
        births, years = np.zeros((2, AGES))
        for first, schedule in self._schedules.items():
            members = group // _GROUPS_AT_ONCE * _GROUPS_AT_ONCE == first
            women, chains = np.zeros((1, AGES, *schedule.shape)), self._chains(first, range(half_years))
            for passed, back in enumerate(reversed(range(half_years))):
                age, chain = states.age + passed, chains[back]
                own = np.flatnonzero(members & ((age == FIRST_AGE) if passed else of_childbearing_age(age)))
                at = place(schedule, states.at(own), group[own] - first)
                np.add.at(women[0], (age[own] - FIRST_AGE, *at), weight[own])
                delivering, older = women * chain.chance, np.zeros_like(women)
                deliveries = chain.over_waits(delivering)
                births += chain.babies(deliveries).reshape(AGES, -1).sum(axis=1)
                years += women.reshape(AGES, -1).sum(axis=1) / 2
                chain.wait(women[:, :-1], delivering[:, :-1], chain.mothers(deliveries)[:, :-1], older[:, 1:])
                women = older
        return births, years


# -- What a process's chances come to for a cohort that lives wholly at them.

# Progression is given from each parity up to this one, and the median wait up to the next.
_LAST_RATIO, _LAST_MEDIAN = 6, 4
_AT_ONCE = 4_000_000
_STEP = 1e-4


def lifetime(chain: Chain, mix: Floats) -> dict[str, Floats]:
    """Each figure for each draw. ``mix`` has the share of the cohort in each group."""
    draws, _, waits = chain.chance.shape[:3]
    by_parity = np.eye(TOP_PARITY + 1)[chain.families.rows[0]]
    women = np.zeros((draws, 1, *chain.chance.shape[2:]))
    women[:, 0, -1, :, 0, 0] = mix
    births, boys = np.zeros((2, draws))
    by_wait, first = np.zeros((draws, waits, TOP_PARITY + 1)), np.zeros((draws, AGES))
    for age in range(AGES):
        women, delivering = chain.one_age(women, age)
        babies = chain.babies(chain.over_waits(delivering), own := slice(age, age + 1))
        births += babies.reshape(draws, -1).sum(axis=1)
        boys += (babies * at_ages(chain.male, own)).reshape(draws, -1).sum(axis=1)
        by_wait += (now := np.einsum("rawgbf->rwf", delivering) @ by_parity)
        first[:, age] = now[:, :, 0].sum(axis=1)
    ending = np.einsum("rawgbf->rf", women) @ by_parity
    reaching = ending[:, ::-1].cumsum(axis=1)[:, ::-1]

    figures = {
        "tfr": births,
        "childless": ending[:, 0],
        "sex_ratio": boys / np.maximum(births - boys, 1e-300),
    }
    for parity in range(_LAST_RATIO + 1):
        figures[f"progression_{parity}_to_{parity + 1}"] = reaching[:, parity + 1] / np.maximum(
            reaching[:, parity], 1e-300
        )
    figures["median_age_at_first_birth"] = (FIRST_AGE + _median(first)) / 2
    # Deliveries n half-years apart were on average that far apart, so the first class starts at a half.
    figures["median_interval"] = (0.5 + _median(by_wait[:, :, 1:].sum(axis=2))) / 2
    for parity in range(1, _LAST_MEDIAN + 1):
        figures[f"median_interval_{parity}_to_{parity + 1}"] = (0.5 + _median(by_wait[:, :, parity])) / 2
    return figures


def _median(counts: Floats) -> Floats:
    """In classes from the start of the first, with each class's cases spread evenly over it."""
    below = np.cumsum(counts, axis=1) - counts
    return np.clip((counts.sum(axis=1, keepdims=True) / 2 - below) / np.maximum(counts, 1e-300), 0, 1).sum(
        axis=1
    )


def derived(process: Process) -> dict[str, tuple[float, float]]:
    return with_errors(process, process.start().schedule, partial(lifetime, mix=process.mix))


def with_errors(
    process: Process, schedule: Schedule, figures: Callable[[Chain], dict[str, Floats]]
) -> dict[str, tuple[float, float]]:
    """The figures at the estimates, with standard errors by the delta method."""
    result = process.result
    variance, axes = np.linalg.eigh(result.covariance)
    points = result.estimate + np.vstack([0 * result.estimate, _STEP * (axes * np.sqrt(np.abs(variance))).T])
    size = max(_AT_ONCE // (AGES * int(np.prod(schedule.shape))), 1)
    batches = (process.rows(points[first : first + size]) for first in range(0, len(points), size))
    found = pd.concat([pd.DataFrame(figures(schedule.chain(values))) for values in batches])
    estimate = found.iloc[0]
    se = np.sqrt((((found - estimate) / _STEP) ** 2).sum())
    # A figure that only held parameters decide differs by rounding alone.
    se[se < 1e-7 * estimate.abs()] = 0
    unknown = np.isinf(result.se).any()
    return {name: (float(estimate[name]), np.inf if unknown else float(se[name])) for name in found}
