"""A survey's women in half-years counted back from the interview, and the table that is fitted to them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fecund.models.process.states import (
    BEGINNINGS,
    COVARIATES,
    END_AGE,
    FIRST_AGE,
    LONGEST_WAIT,
    PERIODS,
    TOP_OF_A_SEX,
    TOP_PARITY,
    States,
    beginning,
    period_of,
)
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.surveys.estimates.covariates import covariates_of, file_names
from fecund.surveys.estimates.fertility import AgeClasses, fertility_rates
from fecund.surveys.estimates.never_married import with_never_married
from fecund.surveys.estimates.sample import Sample
from fecund.surveys.records.faults import set_aside_note
from fecund.tables.about import AboutHalfYears, grouping_note
from fecund.tables.covariates import is_categorical, refined
from fecund.tables.design import Design
from fecund.tables.half_years import Exposures

# -- A survey's women, with their births placed in half-years counted back from the interview.

_OF_A_WOMAN = ("age", "waited", "began", "parity", "sons", "daughters")


@dataclass(frozen=True, eq=False)
class Lives:
    """``months`` is each woman's age at the interview, and ``single`` the weight of the never-married women
    whom she stands for.

    ``mother``, ``back`` and ``male`` have an entry per baby, in order. Half-year 0 is the six whole months
    before the month of interview, as in the survey's direct rates, and half-year −1 starts with that month.
    """

    sample: Sample
    months: Ints
    single: Floats
    covariates: pd.DataFrame
    mother: Ints
    back: Ints
    male: Floats

    @classmethod
    def of(cls, sample: Sample, covariates: Sequence[str] = (), all_women: bool = True) -> "Lives":
        """``all_women`` says that the result must stand for the childless and the never married too."""
        records = sample.records
        if all_women and records.mothers_only:
            raise DataError(
                "First births need childless women too, and the file has mothers only. Use the women's (IR) "
                "file."
            )
        sample, rows = _with_covariates(sample.usable("birth dates", "own birth date"), covariates)
        single = np.zeros(len(sample.women))
        if all_women:
            sample, single = _with_never_married(sample, covariates)
        interview = records.interview[sample.women].astype(np.intp)
        birth, mother, _ = records.history.births_of(sample.women)
        # Twins born either side of a month's end stay together.
        opening = records.history.first_of_delivery(birth)
        back = (interview[mother] - 1 - records.history.date[birth][opening].astype(np.intp)) // 6
        male = np.where(records.faults.has("birth sexes"), records.history.male[birth], np.nan)
        months = interview - records.born[sample.women].astype(np.intp)
        return cls(sample, months, single, rows, mother, back, male)

    def earlier(self, years: int) -> "Lives":
        """As if the interview had been this many years sooner. Later births have a ``back`` below 0."""
        return replace(self, months=self.months - 12 * years, back=self.back - 2 * years)

    def __len__(self) -> int:
        return len(self.months)

    @property
    def weight(self) -> Floats:
        return self.sample.weight

    @property
    def has_sexes(self) -> bool:
        return bool(np.isfinite(self.male).any())

    @cached_property
    def age(self) -> Ints:
        """In half-years, at the middle of half-year −1. A birthday just then goes either way, by its year."""
        return (self.months + 2 + self.months // 12 % 2) // 6

    @property
    def longest(self) -> int:
        """How many half-years of childbearing age the oldest woman has had."""
        return int(self.age.max()) - FIRST_AGE

    @cached_property
    def _first_baby(self) -> Ints:
        return np.searchsorted(self.mother, np.arange(len(self)))

    @cached_property
    def _is_son(self) -> Bools:
        """Children of unknown sex are sons and daughters by turns."""
        unknown = np.isnan(self.male)
        return np.where(unknown, np.cumsum(unknown) % 2 == 1, self.male == 1)

    @cached_property
    def opens_delivery(self) -> Bools:
        """Births in one half-year are one delivery."""
        return (np.diff(self.mother, prepend=-1) != 0) | (np.diff(self.back, prepend=0) != 0)

    def per_woman(self, babies: Bools) -> Ints:
        return np.bincount(self.mother[babies], minlength=len(self))

    def half_year_of(self, order: Ints | int) -> Ints:
        """When each woman had her baby of this order, from 1. It means nothing if she has had none such."""
        return np.append(self.back, 0)[np.maximum(self._first_baby + order - 1, 0)]

    def states(self, back: Ints | int, known: Bools | None = None) -> States:
        """Each woman at the start of a half-year. ``known`` picks her babies, if not all before it."""
        if known is None:
            known = self.back > (back[self.mother] if isinstance(back, np.ndarray) else back)
        parity, sons = self.per_woman(known), self.per_woman(known & self._is_son)
        waited = np.where(
            parity > 0, np.clip(self.half_year_of(parity) - back, 1, LONGEST_WAIT), LONGEST_WAIT
        )
        began = beginning(self.age - 1 - self.half_year_of(1)) * (parity > 0)
        return States(self.age - 1 - back, waited, began, parity, sons, parity - sons, back)

    def childless(self, back: int) -> States:
        """The never-married women whom each stands for."""
        none = np.zeros(len(self), dtype=np.intp)
        return States(self.age - 1 - back, none + LONGEST_WAIT, none, none, none, none, back)

    def everyone(self, back: int) -> tuple[Ints, States, Floats]:
        """All women at the start of a half-year: who stands for each, her state and her weight."""
        added, women = np.flatnonzero(self.single), np.arange(len(self))
        pairs = zip(self.states(back)[:-1], self.childless(back).at(added)[:-1], strict=True)
        states = States(
            **{name: np.append(*pair) for name, pair in zip(_OF_A_WOMAN, pairs, strict=True)}, back=back
        )
        return np.append(women, added), states, np.append(self.weight, self.single[added])


def of_childbearing_age(age: Ints) -> Bools:
    return (age >= FIRST_AGE) & (age < END_AGE)


def _with_covariates(sample: Sample, names: Sequence[str]) -> tuple[Sample, pd.DataFrame]:
    if not names:
        return sample, pd.DataFrame(index=range(len(sample.women)))
    sample, rows = covariates_of(sample, names)
    assert rows is not None
    if (lacking := rows.isna().any(axis=1).to_numpy()).any():
        reason = f"{' or '.join(rows.columns[rows.isna().any()])} is missing"
        sample = sample.noting(set_aside_note(int(lacking.sum()), reason)).where(~lacking)
    return sample, rows[~lacking].reset_index(drop=True)


def _with_never_married(sample: Sample, covariates: Sequence[str]) -> tuple[Sample, Floats]:
    noted, single = with_never_married(sample, True, file_names(sample, covariates))
    if covariates and not single.any() and with_never_married(sample)[1].any():
        raise DataError(
            "These are ever-married women only, and no all-women factor says how the others differ in "
            f"{listed(covariates)}, so first births cannot be fitted. Add only one of residence, region, "
            "education and wealth, if the file has its factor, or use a survey of all women."
        )
    return noted, single


# -- Women who share the values of a process's added covariates, and so are carried together.

# Each group costs as much to carry as a whole survey without covariates.
MOST_GROUPS = 64


def grouped(
    rows: pd.DataFrame, weight: Floats, levels: Collection[str], most: int = MOST_GROUPS
) -> tuple[Ints, pd.DataFrame, list[Note]]:
    """Each woman's group, each group's covariates, and a note if numbers had to be put in classes.

    ``levels`` names the numbers that a formula takes as categories, which stay as they are.
    """
    numbers = [name for name in rows if name not in levels and not is_categorical(rows[name])]
    nobody, coarse, notes = np.zeros(len(rows), dtype=np.intp), rows, []
    group, first = refined(nobody, rows)
    for classes in (most, 32, 16, 8, 5):
        many = [name for name in numbers if rows[name].nunique() > classes]
        if len(first) > most and many:
            coarse = rows.assign(
                **{name: _class_means(rows[name].to_numpy(), weight, classes) for name in many}
            )
            group, first = refined(nobody, coarse)
            notes = [
                grouping_note(
                    f"Women are carried forward in up to {classes} classes of {listed(many)}, each at its "
                    "mean.",
                )
            ]
    return group, coarse.take(first).reset_index(drop=True), notes


def _class_means(values: Floats, weight: Floats, classes: int) -> Floats:
    own = np.searchsorted(np.quantile(values, np.arange(1, classes) / classes), values)
    return np.bincount(own, weight * values)[own] / np.bincount(own, weight)[own]


# -- The table that a birth process is fitted to, with what a projection needs to know of the survey.

# The test of fit needs these, whatever the formulas use.
_ALWAYS = ("age", "parity", "waited")
_TOPS = {"sons": TOP_OF_A_SEX, "daughters": TOP_OF_A_SEX, "began": len(BEGINNINGS), "ago": PERIODS[-1]}
RECENT_YEARS = 3


def half_years_in(lives: Lives, window: int | None) -> range:
    return range(lives.longest if window is None else min(2 * window, lives.longest))


def tabulate(lives: Lives, window: int | None, used: Collection[str], levels: Collection[str]) -> Exposures:
    """``used`` names the covariates of the formulas, and ``levels`` those taken as categories."""
    own = [name for name in COVARIATES if name in used or name in _ALWAYS]
    profile, first = refined(np.zeros(len(lives), dtype=np.intp), lives.covariates)
    tops = [top * (name in own) for name, top in _TOPS.items()]
    shape = (len(first), END_AGE, LONGEST_WAIT + 1, TOP_PARITY + 1, *(top + 1 for top in tops), 3, 3, 3)
    keys, women, weights = [], [], []
    for back in half_years_in(lives, window):
        woman, state, weight = lives.everyone(back)
        outcome = (
            np.append(part, np.zeros(len(woman) - len(lives), dtype=np.intp)) for part in _born(lives, back)
        )
        parts = [state.age, state.waited, state.parity, state.sons, state.daughters, state.began]
        index = [profile[woman], *parts, np.full(len(woman), period_of(back)), *outcome]
        kept = of_childbearing_age(state.age)
        keys.append(np.ravel_multi_index(index, shape, mode="clip")[kept])
        women.append(woman[kept].astype(np.int32))
        weights.append(weight[kept] / lives.weight.mean())
    if not sum(map(len, keys)):
        raise DataError("No woman was aged 12 to 49 in the years to be fitted. Choose other women or years.")
    cell, distinct = pd.factorize(np.concatenate(keys))
    del keys
    kind, age, waited, parity, sons, daughters, began, ago, *outcomes = np.unravel_index(distinct, shape)
    states = States(age, waited, began, parity, sons, daughters, 2 * ago)
    rows = lives.covariates.take(first[kind]).reset_index(drop=True)
    rows = rows.assign(**{name: 1.0 * COVARIATES[name](states) for name in own})

    sample = lives.sample
    cluster, stratum, description, remarks = sample.records.sampling.of(sample.women)
    design = Design(stratum, cluster[np.concatenate(women)], cell, np.concatenate(weights), description)
    del women, weights
    about = _about(lives, levels, window, (int(age.min()) // 2, int(age.max()) // 2))
    notes = [*sample.notes, *remarks, *_notes(lives, window)]
    cells = np.column_stack([parity > 0, *outcomes]).astype(float)
    count = np.bincount(cell, design.weight).astype(float)
    return Exposures(cells, count, about, notes, design if len(stratum) > 1 else None, rows)


def _born(lives: Lives, back: int) -> tuple[Ints, Ints, Ints]:
    """Each woman's babies, boys and girls in a half-year. A third baby is left out."""
    now = lives.back == back
    counted = now & (lives.opens_delivery | np.roll(lives.opens_delivery, 1))
    boys, girls = (lives.per_woman(counted & (lives.male == sex)) for sex in (1, 0))
    return lives.per_woman(counted), boys, girls


def _about(
    lives: Lives, levels: Collection[str], window: int | None, seen: tuple[int, int]
) -> AboutHalfYears:
    """The women as they were at the interview, in the ages that the survey covers, and their recent rates."""
    sample = lives.sample
    years, shift = lives.months // 12, int(np.median(sample.records.age[sample.women] - lives.months // 12))
    youngest = max(min(coverage.ages[0] for coverage in sample.coverage) - shift, int(years.min()))
    oldest = min(max(coverage.ages[1] for coverage in sample.coverage) - shift, int(years.max()))
    group, groups, notes = grouped(lives.covariates, lives.weight, levels)
    woman, state, weight = lives.everyone(-1)
    columns = {"age": years[woman], "group": group[woman], "waited": state.waited, "began": state.began}
    columns |= {"parity": state.parity, "sons": state.sons * lives.has_sexes}
    frame = pd.DataFrame(columns | {"weight": weight})
    women = frame.groupby(list(columns), as_index=False).sum()
    interview = np.average(sample.records.interview[sample.women], weights=lives.weight)
    return AboutHalfYears(
        measure="half_years",
        window=window,
        sexes=lives.has_sexes,
        ages=[youngest, oldest],
        ages_seen=[seen[0], min(seen[1], oldest)],
        women=women,
        groups=groups,
        grouping=notes,
        by_marriage=sample.picked_by_marriage,
        interview=float(interview),
        rates=pd.DataFrame() if shift else direct_rates(sample, RECENT_YEARS),
    )


def direct_rates(sample: Sample, years: int) -> pd.DataFrame:
    """The survey's own rates in the five-year age groups that it saw, and last their "TFR" if it saw all."""
    try:
        classes = AgeClasses.of_survey(sample, None, 5)
    except DataError:
        return pd.DataFrame(columns=["estimate", "se"])
    return fertility_rates(sample, classes, years, False, "TFR")[0].dropna()


def _notes(lives: Lives, window: int | None) -> list[Note]:
    sample, notes = lives.sample, []
    inside = (lives.back >= 0) & (lives.back < len(half_years_in(lives, window)))
    if outside := int((inside & ~of_childbearing_age(lives.age[lives.mother] - 1 - lives.back)).sum()):
        notes.append(
            Note(
                "births_outside_ages",
                "Births before age 12 or from age 50 count toward parity, but are not modelled: "
                f"{outside:,}.",
            )
        )
    if lives.has_sexes and (unknown := int(np.isnan(lives.male).sum())):
        notes.append(
            Note(
                "unknown_sex",
                f"Children of unknown sex: {unknown:,}. They say nothing of p_male, and count as sons and "
                "daughters by turns.",
            )
        )
    if sample.picked_by_marriage:
        notes.append(
            Note.warning(
                "chosen_by_marriage",
                "These women were chosen by their marital status at the interview, which often follows from "
                "a birth. Their chances of a first birth are not those of any population.",
            )
        )
    if len(sample.coverage) > 1:
        notes.append(
            Note(
                "surveys_pooled",
                "Several surveys are pooled. Time is counted back from each woman's own interview.",
            )
        )
    return notes
