"""A fitted birth process, with the survey's women from whom it starts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from fecund.estimation.formulas.law import Regression
from fecund.estimation.regression import regression_of
from fecund.estimation.result import Result
from fecund.models.family.rules import StoppingRule
from fecund.models.process.lives import MOST_GROUPS, Lives, grouped
from fecund.models.process.schedule import Schedule, place
from fecund.models.process.states import (
    AGES,
    COVARIATES,
    FIRST_AGE,
    TOP_OF_A_SEX,
    TOP_PARITY,
    Families,
    States,
)
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.support.wording import listed, listed_briefly
from fecund.surveys.estimates.sample import Sample
from fecund.tables.covariates import refined
from fecund.tables.half_years import Exposures

YOUNGEST, COHORTS = FIRST_AGE // 2, AGES // 2
# A survey must have seen these ages before the rest can be left to the shape of natural fertility.
_NEEDED_AGES = (19, 37)
_MOST_FAMILIES = 400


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
        self.predictors = result.law.predictors if isinstance(result.law, Regression) else {}
        formulas = [predictor.formula for predictor in self.predictors.values()]
        self.used = list(dict.fromkeys(name for formula in formulas for name in formula.covariates))
        self.added = [name for name in self.used if name not in COVARIATES]
        self._levels = {name for formula in formulas for name in formula.as_levels}
        # The values that ``fit.at`` gave to all women.
        self.given: Mapping[str, object] = self.about.at or {}
        self._starts: dict[Families, Start] = {}
        self.window: int | None = self.about.window
        self._fault = _fault_of(result)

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
        result = self.result
        shifts: dict[str, float] = {}
        for name in self.predictors.keys() & {"first", "later"}:
            law = regression_of(result, "Recentring")
            predictor, at = self.predictors[name], law.positions[name]
            basis, root = predictor.basis(law.rows_of(result.table)), predictor.root
            chance = predictor.unlinked(basis.matrix @ (root @ result.estimate[at]) + basis.offset)
            slope = result.table.count * chance * (1 - chance)
            variance = basis.matrix.variances(root @ result.covariance[at, at] @ root.T)
            information = basis.matrix.cross(slope) + result.table.total * law.shrinkage[at, at]
            excess = (slope * (1 - 2 * chance) * variance / 2) @ basis.matrix
            shifts |= dict(zip(predictor.names, -np.linalg.solve(information @ root, excess), strict=True))
        return shifts

    @property
    def periods(self) -> list[int]:
        """The values of ``ago`` that were fitted."""
        rows = self.result.table.covariates
        if "ago" not in self.used or rows is None:
            return [0]
        return sorted(int(ago) for ago in rows["ago"].unique())

    @cached_property
    def _told_apart(self) -> dict[str, int]:
        """The numbers of sons and of daughters from which more make no difference to any formula."""
        found = {"sons": 0, "daughters": 0}
        rows = self.result.table.covariates
        for predictor in self.predictors.values():
            sexes = found.keys() & predictor.formula.covariates
            if rows is None or not sexes:
                continue
            mothers = rows[rows["parity"] > 0]
            mothers = mothers[:: len(mothers) // 2000 + 1]
            for sex in sexes:
                each = [mothers.assign(**{sex: float(number)}) for number in range(TOP_OF_A_SEX + 1)]
                made = predictor.formula.columns(pd.concat(each, ignore_index=True), predictor.learnt)
                columns = np.column_stack([made.matrix.to_array(), made.offset])
                steps = np.diff(columns.reshape(len(each), -1), axis=0)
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
        if self.added:
            groups = regression_of(self.result, "A schedule by group").checked_rows(groups, self.added)
        return Schedule(self.predictors, self.result.table.covariates, self.families(rules), groups, periods)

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
        families = self.families(rules)
        if families not in self._starts:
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
        cohort = age - YOUNGEST
        shares = np.zeros((COHORTS, *schedule.shape))
        states = States(age, waited, began, parity, sons, parity - sons)
        np.add.at(shares, (cohort, *place(schedule, states, group)), weight)
        totals = np.bincount(cohort, weight, COHORTS)
        shares /= np.where(totals > 0, totals, 1)[:, None, None, None, None]
        mean = np.bincount(cohort, weight * parity, COHORTS) / np.where(totals > 0, totals, 1)

        young = age < age.min() + 5
        entering = np.zeros(schedule.shape)
        entering[-1, :, 0, 0] = (
            np.bincount(group[young], weight[young], len(schedule.groups)) / weight[young].sum()
        )
        for empty in np.flatnonzero(totals == 0).tolist():
            if empty == 0:
                carried = entering
            else:
                carried = shares[empty - 1]
                mean[empty] = mean[empty - 1]
            for half in range(max(2 * empty - 1, 0), 2 * empty + 1):
                older, delivering = chain.one_age(carried[None, None], half)
                mean[empty] += chain.babies(chain.over_waits(delivering), slice(half, half + 1)).sum()
                carried = older[0, 0]
            shares[empty] = carried
        return Start(schedule, shares, mean, entering)


def with_given(result: Result, given: Mapping[str, object]) -> Result:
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


def _fault_of(result: Result) -> str:
    """Why the fit predicts nothing, or "" if it is sound."""
    if result.infinite is not None and result.infinite.any():
        names = [name for name, sign in zip(result.names, result.infinite, strict=True) if sign]
        return f"The fit has no finite estimate of {listed_briefly(names)}. Merge levels, or remove the term."
    if not result.converged:
        return "The fit did not converge, so it predicts nothing. Read its notes."
    return ""


def _too_many(groups: pd.DataFrame, most: int) -> str:
    if len(groups) <= most:
        return ""
    return (
        f"The values of {listed(groups.columns)} divide the women into {len(groups):,} groups, and at most "
        f"{most} can be carried forward. Merge levels, or give all women one value with fit.at(...)."
    )


def _by_sons(women: pd.DataFrame, p_male: float) -> pd.DataFrame:
    """Where the file has no sexes, each family is divided by the chances of its numbers of sons."""
    women = women.loc[women.index.repeat(women["parity"] + 1)]
    sons = women.groupby(level=0).cumcount().to_numpy()
    ways = np.array(list(map(math.comb, women["parity"].tolist(), sons.tolist())), dtype=float)
    chance = ways * p_male**sons * (1 - p_male) ** (women["parity"] - sons)
    return women.assign(sons=sons, weight=women["weight"] * chance)
