"""One round's births and woman-years by single age and calendar year, with its design."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fecund.support.arrays import Bools, Floats, Ints
from fecund.surveys.estimates.never_married import with_never_married
from fecund.surveys.estimates.sample import Sample
from fecund.surveys.records.faults import NoRecords
from fecund.tables.design import clustered_covariance

# A survey's published rates are those of this many years before the interview.
PUBLISHED_YEARS = 3
# Births are omitted after a cut-off, and moved back across it. These are the years in relation to it.
AFTER, JUST_AFTER, JUST_BEFORE, SECOND_BEFORE, BEFORE = -2, -1, 0, 1, 2
# A cut-off is January of some year, or else this long before each woman's interview.
USUAL_CUT_OFF_MONTHS = 60
_FEWEST_BIRTHS = 30


def year_of(month: Ints) -> Ints:
    """The calendar year of a century-month code."""
    return 1900 + (month - 1) // 12


def date_of(month: Ints | Floats) -> Floats:
    """The middle of that month, in years."""
    return 1900 + (month - 0.5) / 12


def side_of(month: Ints, interview: Ints, cut_off: int | None) -> Ints:
    """Where each month lies in relation to the cut-off."""
    first_after = interview - USUAL_CUT_OFF_MONTHS if cut_off is None else 12 * (cut_off - 1900) + 1
    return np.clip((first_after - 1 - month) // 12, AFTER, BEFORE)


def _period_key(year: Ints, side: Ints, is_published: Bools) -> Ints:
    return (year * 5 + side - AFTER) * 2 + is_published


@dataclass(frozen=True, eq=False)
class Months:
    """The months lived and the births in them. Women born and interviewed in the same months are a cohort.

    The weights are scaled so that births vary about as Poisson counts do, whatever the file's own scale.
    """

    sample: Sample
    # For each woman.
    cohort_of_woman: Ints
    woman_weight: Floats
    # For each month of each cohort. The years ``lived`` by one woman allow for the season.
    cohort: Ints
    month: Ints
    interview: Ints
    age: Ints
    lived: Floats
    exposure: Floats
    # For each birth. Its ``birth_place`` is among the cohorts' months.
    mother: Ints
    birth_place: Ints
    birth_weight: Floats


@dataclass(frozen=True, eq=False)
class Lexis:
    """The arrays have an entry per cell: an age in a year, or in the part of a year on one ``side``.

    ``date`` is the mean date of a cell's exposure, and ``is_published`` marks the last three years.
    """

    sample: Sample
    age: Ints
    year: Ints
    side: Ints
    is_published: Bools
    date: Floats
    births: Floats
    exposure: Floats
    # A cluster's exposure goes through its cohorts, since a table of women by cells would be huge.
    births_by_cluster: sparse.csr_array
    cohorts_by_cluster: sparse.csr_array
    exposure_by_cohort: sparse.csr_array
    clusters: Ints
    # For each calendar year: how many of its months the average woman's history covers.
    months_seen: Floats

    @property
    def is_recent(self) -> Bools:
        return self.side < JUST_BEFORE

    @cached_property
    def period(self) -> Ints:
        """A number for each year, or for each part of one that is divided. The cells of one differ in age."""
        return np.unique(_period_key(self.year, self.side, self.is_published), return_inverse=True)[1]

    @property
    def period_date(self) -> Floats:
        """The mean date of each cell's period."""
        return (np.bincount(self.period, self.exposure * self.date) / self._period_exposure)[self.period]

    @property
    def period_length(self) -> Floats:
        """How many years of the average woman's history lie in each cell's period."""
        year = np.unique(self.year, return_inverse=True)[1]
        share_of_year = self._period_exposure[self.period] / np.bincount(year, self.exposure)[year]
        return share_of_year * self.months_seen[year] / 12

    @property
    def _period_exposure(self) -> Floats:
        return np.bincount(self.period, self.exposure).astype(float)

    def covariance(self, values: Floats, rate: Floats) -> Floats:
        """The design's covariance of Σ (births − rate × exposure) × values. ``values`` has a row per cell."""
        expected = self.cohorts_by_cluster @ (self.exposure_by_cohort @ (rate[:, None] * values))
        totals = self.births_by_cluster @ values - expected
        return clustered_covariance(totals, self.clusters, self.sample.records.sampling.stratum)


def months_of(sample: Sample, ages: tuple[int, int], years: int) -> Months:
    """Those lived at these ages, in the ``years`` before the month of interview."""
    sample = sample.with_births_of_last(12 * years).usable("own birth date")
    sample, never_married = with_never_married(sample, required=True)
    records, women = sample.records, sample.women
    born, interview = records.born[women].astype(np.intp), records.interview[women].astype(np.intp)
    _, member, cohort_of_woman = np.unique(interview * 2**20 + born, return_index=True, return_inverse=True)

    # A row for each cohort, and a column for each month from the latest back.
    every_month = interview[member, None] - np.arange(1, 12 * years + 1)
    every_age = (every_month - born[member, None]) // 12
    is_counted = (every_age >= ages[0]) & (every_age <= ages[1])
    place = np.full(is_counted.shape, -1)
    place[is_counted] = np.arange(is_counted.sum())
    cohort, month = np.nonzero(is_counted)[0], every_month[is_counted]

    birth, mother, _ = records.history.births_of(women)
    months_ago = interview[mother] - records.history.date[birth].astype(np.intp)
    birth_place = place[cohort_of_woman[mother], np.clip(months_ago, 1, 12 * years) - 1]
    is_seen = (months_ago >= 1) & (months_ago <= 12 * years) & (birth_place >= 0)
    if is_seen.sum() < _FEWEST_BIRTHS:
        raise NoRecords(
            f"These women had {is_seen.sum()} births at ages {ages[0]}-{ages[1]} in the last {years} years, "
            f"and a trend needs {_FEWEST_BIRTHS}. Take a wider group, or more ages."
        )
    if np.ptp(records.sampling.cluster[women]) == 0:
        raise NoRecords(
            "These women are all in one cluster, which cannot show how clusters vary. Take a wider group."
        )
    mother, birth_place = mother[is_seen], birth_place[is_seen]

    # Kish's effective number of births, over their weighted number.
    scale = sample.weight[mother].sum() / (sample.weight[mother] ** 2).sum()
    birth_weight, woman_weight = scale * sample.weight[mother], scale * (sample.weight + never_married)
    women_in_month = np.bincount(cohort_of_woman, woman_weight)[cohort]
    # Births have seasons, so a part of a year would mislead if each month counted alike.
    in_season = np.bincount(month[birth_place] % 12, birth_weight, 12) / np.bincount(
        month % 12, women_in_month
    )
    lived = in_season[month % 12] / in_season.sum()
    return Months(
        sample=sample,
        cohort_of_woman=cohort_of_woman,
        woman_weight=woman_weight,
        cohort=cohort,
        month=month,
        interview=interview[member][cohort],
        age=every_age[is_counted],
        lived=lived,
        exposure=lived * women_in_month,
        mother=mother,
        birth_place=birth_place,
        birth_weight=birth_weight,
    )


def _months_seen(months: Months, years: Ints) -> Floats:
    sample = months.sample
    interview, position = np.unique(sample.records.interview[sample.women], return_inverse=True)
    january = 12 * (years[:, None] - 1900) + 1
    earliest = interview - (months.interview - months.month).max()
    covered = np.minimum(interview, january + 12) - np.maximum(earliest, january)
    return np.average(np.maximum(covered, 0), axis=1, weights=np.bincount(position, sample.weight))


def lexis_of(months: Months, cut_off: int | None) -> Lexis:
    sample, year = months.sample, year_of(months.month)
    side = side_of(months.month, months.interview, cut_off)
    is_published = months.interview - months.month <= 12 * PUBLISHED_YEARS
    key = _period_key(year, side, is_published) * 200 + months.age
    _, example, cell = np.unique(key, return_index=True, return_inverse=True)
    exposure, birth_cell = np.bincount(cell, months.exposure), cell[months.birth_place]
    # A month of the year that never has a birth has no exposure, and so a whole cell may have none.
    kept = np.flatnonzero(exposure > 0)
    clusters, cluster = np.unique(sample.records.sampling.cluster[sample.women], return_inverse=True)

    def by_cell(entries: Floats, row: Ints, column: Ints, rows: int) -> sparse.csr_array:
        return sparse.csr_array((entries, (row, column)), (rows, len(exposure)))[:, kept]

    return Lexis(
        sample=sample,
        age=months.age[example[kept]],
        year=year[example[kept]],
        side=side[example[kept]],
        is_published=is_published[example[kept]],
        date=np.bincount(cell, months.exposure * date_of(months.month))[kept] / exposure[kept],
        births=np.bincount(birth_cell, months.birth_weight, len(exposure))[kept].astype(float),
        exposure=exposure[kept].astype(float),
        births_by_cluster=by_cell(months.birth_weight, cluster[months.mother], birth_cell, len(clusters)),
        cohorts_by_cluster=sparse.csr_array((months.woman_weight, (cluster, months.cohort_of_woman))),
        exposure_by_cohort=by_cell(months.lived, months.cohort, cell, months.cohort_of_woman.max() + 1),
        clusters=clusters,
        months_seen=_months_seen(months, np.unique(year[example[kept]])),
    )
