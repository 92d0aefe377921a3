"""Fits one surface of birth rates to several rounds, and reads totals and errors of reporting from it."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fecund.support.arrays import Bools, Floats, Ints
from fecund.surveys.estimates.fertility import AgeClasses
from fecund.trends.lexis import AFTER, JUST_AFTER, JUST_BEFORE, PUBLISHED_YEARS, Lexis, date_of
from fecund.trends.smoothing import fit_poisson
from fecund.trends.surface import Surface, misdating, reporting_errors

# A later round checks an earlier one if its older years cover this many of the earlier one's recent years.
_LEAST_OVERLAP = 1.0


class Logged(NamedTuple):
    """Estimates on the log scale, with a row each of their derivatives in the sources of error."""

    value: Floats
    slope: Floats

    def less(self, other: "Logged") -> "Logged":
        return Logged(self.value - other.value, self.slope - other.slope)


def checked_rounds(tables: Sequence[Lexis]) -> Bools:
    """Which rounds' recent years a later round saw too, from before its own cut-off."""

    def overlap(earlier: Lexis, later: Lexis) -> float:
        recent, older = earlier.date[earlier.is_recent], later.date[~later.is_recent]
        if not len(recent) or not len(older):
            return 0.0
        return min(recent.max(), older.max()) - max(recent.min(), older.min())

    return np.array(
        [
            any(overlap(table, later) >= _LEAST_OVERLAP for later in tables[position + 1 :])
            for position, table in enumerate(tables)
        ]
    )


class Pooled:
    """The fit to ``tables`` in order of time. With ``corrects``, it has terms for errors of reporting."""

    def __init__(self, tables: Sequence[Lexis], ages: tuple[int, int], corrects: bool) -> None:
        self.tables = tables
        self.ages = ages
        self.corrects = corrects
        self._round = np.repeat(np.arange(len(tables)), [len(table.age) for table in tables])
        self._age, self._year, self._exposure = map(self._joined, ("age", "year", "exposure"))
        self.years: Ints = np.arange(self._year.min(), self._year.max() + 1)
        self._surface = Surface(ages, (int(self.years[0]), int(self.years[-1])))

        smooth = self._surface.blocks(self._age, self._joined("period_date"))
        blocks = smooth | misdating(tables)
        if corrects:
            blocks |= reporting_errors(self._round, self._joined("side"), len(tables))
        self._fit = fit_poisson(blocks, self._joined("births"), self._exposure)
        self.converged = self._fit.converged
        self._true_rows = self._fit.rows(smooth)
        self._true_births = self._exposure * np.exp(self._true_rows @ self._fit.coefficients)

    def _joined(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(table, name) for table in self.tables])

    # --- Errors ---

    def se(self, estimates: Logged) -> Floats:
        return np.sqrt(np.maximum(np.vecdot(estimates.slope @ self._covariance, estimates.slope), 0))

    @cached_property
    def _covariance(self) -> Floats:
        """Of the coefficients, and last of the error that a round without a check may have."""
        fit = self._fit
        of_score = np.zeros_like(fit.inverse)
        for position, table in enumerate(self.tables):
            rows = fit.matrix[self._round == position]
            used = np.flatnonzero(rows.any(axis=0))
            of_score[np.ix_(used, used)] += table.covariance(rows[:, used], fit.rate[self._round == position])
        covariance = np.pad(fit.covariance(of_score), (0, 1))
        covariance[-1, -1] = self.unchecked_error**2
        return covariance

    @cached_property
    def is_checked(self) -> Bools:
        return checked_rounds(self.tables)

    @property
    def unchecked_error(self) -> float:
        """The standard deviation at which a 95% band reaches as far as the checked rounds were off.

        An unchecked round may have none of their omission, or twice as much.
        """
        if not self.corrects:
            return 0.0
        return float(np.sqrt(np.mean(self.omission().value[self.is_checked] ** 2)) / 2)

    @cached_property
    def unchecked_share(self) -> Floats:
        """How much of each year's evidence is the recent births of rounds that no later one checks."""
        is_doubtful = ~self.is_checked[self._round] & self._joined("is_recent")
        every = np.bincount(self._year - self.years[0], self._true_births)
        doubtful = np.bincount(self._year - self.years[0], self._true_births * is_doubtful)
        seen = every > 0
        return np.interp(self.years, self.years[seen], doubtful[seen] / every[seen])

    # --- Fertility by calendar year ---

    @cached_property
    def dates(self) -> Floats:
        """The middle of each year, or of the part of the first and of the last that was seen."""
        interview = np.concatenate([t.sample.records.interview[t.sample.women] for t in self.tables])
        dates = self.years.astype(float) + 0.5
        dates[-1] = (self.years[-1] + min(float(date_of(interview.max() - 0.5)), self.years[-1] + 1)) / 2
        dates[0] = max(dates[0], self._joined("date").min())
        return dates

    @cached_property
    def _grid(self) -> tuple[Floats, Floats]:
        """The rates by year and age, and their rows of the design matrix."""
        age, date = np.meshgrid(np.arange(self.ages[0], self.ages[1] + 1), self.dates)
        rows = self._fit.rows(self._surface.blocks(age.ravel(), date.ravel())).reshape(*age.shape, -1)
        return np.exp(rows @ self._fit.coefficients), rows

    def total(self, youngest: int, oldest: int) -> Logged:
        """The sum of the rates at these ages, in each year."""
        ages = slice(youngest - self.ages[0], oldest + 1 - self.ages[0])
        rates, rows = (part[:, ages] for part in self._grid)
        total = rates.sum(axis=1)
        slope = np.einsum("ya,yac->yc", rates / total[:, None], rows)
        return Logged(np.log(total), np.column_stack([slope, self.unchecked_share]))

    @cached_property
    def is_seen(self) -> Bools:
        """By year and age: whether any woman was seen living through it."""
        seen = np.zeros(self._grid[0].shape, dtype=bool)
        seen[self._year - self.years[0], self._age - self.ages[0]] = True
        return seen

    @property
    def observed_share(self) -> Floats:
        """The share of each year's total fertility that lies at ages that were seen."""
        rates = self._grid[0]
        return (rates * self.is_seen).sum(axis=1) / rates.sum(axis=1)

    # --- Each round ---

    def published_total(self, position: int, classes: AgeClasses) -> Logged:
        """Total fertility as a round publishes it, had it reported just the births that the surface gives."""
        kind = classes.of(self._age.astype(float))
        cells = (self._round == position) & self._joined("is_published") & classes.holds(kind)
        exposure = np.bincount(kind[cells], self._exposure[cells])
        part = classes.width * self._true_births[cells] / exposure[kind[cells]]
        doubtful = self.unchecked_share[self._year[cells] - self.years[0]]
        slope = part @ np.column_stack([self._true_rows[cells], doubtful]) / part.sum()
        return Logged(np.log([part.sum()]), slope[None])

    def published_date(self, position: int) -> float:
        sample = self.tables[position].sample
        interview = np.average(sample.records.interview[sample.women], weights=sample.weight)
        return float(date_of(np.asarray(interview) - 0.5)) - PUBLISHED_YEARS / 2

    def against_surface(self, position: int) -> tuple[Ints, Floats, Floats]:
        """The years that a round saw, its births over those of the surface, and that ratio's error."""
        table, expected = self.tables[position], self._true_births[self._round == position]
        years, year = np.unique(table.year, return_inverse=True)
        in_year = np.bincount(year, expected)
        ratio = np.bincount(year, table.births) / in_year
        values = (year[:, None] == np.arange(len(years))) / in_year
        variance = table.covariance(values, ratio[year] * expected / table.exposure).diagonal()
        return years, ratio, np.sqrt(np.maximum(variance, 0))

    def omission(self) -> Logged:
        """The log of the share of its recent births that each round reported."""
        return self._reporting(AFTER)

    def displacement(self) -> Logged:
        """Half the step in each round's births across its cut-off, beyond what omission explains."""
        step = self._reporting(JUST_BEFORE).less(self._reporting(JUST_AFTER).less(self.omission()))
        return Logged(step.value / 2, step.slope / 2)

    def _reporting(self, side: int) -> Logged:
        rounds = len(self.tables)
        rows = self._fit.rows(reporting_errors(np.arange(rounds), np.full(rounds, side), rounds))
        is_doubtful = ~self.is_checked & (side < JUST_BEFORE)
        return Logged(rows @ self._fit.coefficients, np.column_stack([rows, -1.0 * is_doubtful]))
