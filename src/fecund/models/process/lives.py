"""A survey's women, with their births placed in half-years counted back from the interview."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fecund.models.process.states import END_AGE, FIRST_AGE, LONGEST_WAIT, States, beginning
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.surveys.estimates.covariates import covariates_of, file_names
from fecund.surveys.estimates.never_married import with_never_married
from fecund.surveys.estimates.sample import Sample
from fecund.surveys.records.faults import set_aside_note
from fecund.tables.about import grouping_note
from fecund.tables.covariates import is_categorical, refined

_OF_A_WOMAN = ("age", "waited", "began", "parity", "sons", "daughters")


# Each group costs as much to carry as a whole survey without covariates.
MOST_GROUPS = 64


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

    def half_years_in(self, window: int | None) -> range:
        """Those of the last ``window`` years, or all."""
        return range(self.longest if window is None else min(2 * window, self.longest))

    def born_in(self, window: int | None) -> Bools:
        """Whether each baby was born in those half-years."""
        return (self.back >= 0) & (self.back < len(self.half_years_in(window)))

    @property
    def mothers_age(self) -> Ints:
        """At each birth, in half-years."""
        return self.age[self.mother] - 1 - self.back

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
        began = np.where(parity > 0, beginning(self.age - 1 - self.half_year_of(1)), 0)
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
    lacking = rows.isna().any(axis=1).to_numpy()
    if lacking.any():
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


def grouped(
    rows: pd.DataFrame, weight: Floats, levels: Collection[str], most: int = MOST_GROUPS
) -> tuple[Ints, pd.DataFrame, list[Note]]:
    """Each woman's group, each group's covariates, and a note if numbers had to be put in classes.

    ``levels`` names the numbers that a formula takes as categories, which stay as they are.
    """
    numbers = [name for name in rows if name not in levels and not is_categorical(rows[name])]
    nobody = np.zeros(len(rows), dtype=np.intp)
    coarse = rows
    notes = []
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
