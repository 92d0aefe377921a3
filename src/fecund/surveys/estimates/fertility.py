"""Direct estimates with design-based standard errors: means, fertility rates and marriage."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.surveys.estimates.counts import all_women, numbers_of
from fecund.surveys.estimates.never_married import with_never_married
from fecund.surveys.estimates.sample import Sample, age_label, age_range
from fecund.surveys.records.coverage import CHILDBEARING_AGES
from fecund.surveys.schema.words import FORMERLY_MARRIED, MARRIED, NEVER_MARRIED

# The sample comes back with the notes that the estimate added.
Estimate = tuple[pd.DataFrame, Sample]


@dataclass(frozen=True)
class AgeClasses:
    youngest: int
    width: int
    number: int

    @classmethod
    def of_survey(cls, sample: Sample, ages: object, width: int) -> "AgeClasses":
        """The classes asked for, or by default those that the survey covers in full."""
        require_choice("width", width, [1, 5])
        first = max(coverage.ages[0] for coverage in sample.coverage)
        last = min(coverage.ages[1] for coverage in sample.coverage)
        youngest, oldest = (first, last) if ages is None else age_range(ages)
        if ages is None and width == 5:
            youngest, oldest = -(-first // 5) * 5, (last + 1) // 5 * 5 - 1
        beyond = oldest > last < CHILDBEARING_AGES[1] or youngest < first > CHILDBEARING_AGES[0]
        if beyond or oldest < youngest:
            raise DataError(
                f"The survey is of women aged {first}-{last}, and cannot speak for others. Keep "
                + option("ages")
                + " within those, with "
                + option("width", 1)
                + " if they make no five-year groups."
            )
        if (oldest + 1 - youngest) % width:
            raise DataError(
                f"Ages {youngest} to {oldest} do not make five-year groups. Change "
                + option("ages")
                + ", or give "
                + option("width", 1)
                + "."
            )
        return cls(youngest, int(width), (oldest + 1 - youngest) // int(width))

    @property
    def ages(self) -> tuple[int, int]:
        return self.youngest, self.youngest + self.width * self.number - 1

    @property
    def labels(self) -> list[int | str]:
        starts = range(self.youngest, self.youngest + self.width * self.number, self.width)
        return [start if self.width == 1 else age_label(start, start + self.width - 1) for start in starts]

    def of(self, age: Floats) -> Ints:
        return ((age - self.youngest) // self.width).astype(np.intp)

    def holds(self, kind: Ints) -> np.ndarray:
        return (kind >= 0) & (kind < self.number)


def _frame(estimate: Floats, variance: Floats, index: Sequence[int | str], name: str) -> pd.DataFrame:
    columns = {"estimate": estimate, "se": np.sqrt(np.maximum(variance, 0))}
    return pd.DataFrame(columns, pd.Index(index, name=name))


def _refuse_mothers_only(sample: Sample, what: str) -> None:
    if sample.records.mothers_only:
        raise DataError(
            f"{what} need childless women too, and the file has mothers only. Use the women's (IR) file."
        )


def mean_born(sample: Sample, measure: str) -> Estimate:
    sample, number = numbers_of(sample, measure)
    sample, never_married = all_women(sample)
    woman = np.arange(len(sample.women))
    mean, covariance = sample.ratios(
        woman, 0 * woman, 1, sample.weight * number, sample.weight + never_married
    )
    return _frame(mean, covariance[0], [measure], "measure"), sample


def _married_women(sample: Sample) -> Sample:
    records = sample.records
    if not records.faults.has("marital status") and not records.faults.is_blocked("marital status"):
        sample = sample.usable("marriage date").noting(
            Note("formerly_married_included", "These rates include women whose marriage has ended.")
        )
        return sample.where(np.isfinite(records.married_on[sample.women]))
    sample = sample.usable("marital status")
    return sample.where(records.status[sample.women] == MARRIED).usable("marriage date")


class Exposure(NamedTuple):
    """Weighted births and years lived. Each entry is of the ``woman`` at that position in the sample.

    ``kind`` counts the classes of age in each period in turn, from the latest back.
    """

    woman: Ints
    kind: Ints
    births: Floats
    years: Floats


def births_and_exposure(
    sample: Sample, classes: AgeClasses, years: int, marital: bool = False, periods: int = 1
) -> tuple[Exposure, Sample]:
    _refuse_mothers_only(sample, "Fertility rates")
    records = sample.records
    sample = sample.with_births_of_last(12 * years * periods).usable("own birth date")
    if marital:
        sample = _married_women(sample)
        exposed = sample.weight
    else:
        sample, never_married = with_never_married(sample, required=True)
        exposed = sample.weight + never_married
    born, weight = records.born[sample.women], sample.weight
    birth, mother, _ = records.history.births_of(sample.women)
    date = records.history.date[birth]
    at_birth, parts = classes.of((date - born[mother]) / 12), []
    for period in range(periods):
        end, first = records.interview[sample.women] - 12 * years * period, period * classes.number
        start = np.maximum(end - 12 * years, records.married_on[sample.women] if marital else born)
        counted = (date >= start[mother]) & (date < end[mother]) & classes.holds(at_birth)
        woman = mother[counted]
        parts.append((woman, first + at_birth[counted], weight[woman], np.zeros(len(woman))))
        for step in range(years // classes.width + 2):
            kind = classes.of((start - born) / 12) + step
            enters = born + 12 * (classes.youngest + kind * classes.width)
            months = np.minimum(end, enters + 12 * classes.width) - np.maximum(start, enters)
            woman = np.flatnonzero((months > 0) & classes.holds(kind))
            lived = exposed[woman] * months[woman] / 12
            parts.append((woman, first + kind[woman], np.zeros(len(woman)), lived))
    return Exposure(*map(np.concatenate, zip(*parts, strict=True))), sample


def _rates_by_period(
    sample: Sample, classes: AgeClasses, years: int, marital: bool, periods: int
) -> tuple[Floats, Floats, Sample]:
    """The rates of each period in turn, from the latest back, and the covariance of them all."""
    (woman, kind, births, exposure), sample = births_and_exposure(sample, classes, years, marital, periods)
    return *sample.ratios(woman, kind, periods * classes.number, births, exposure), sample


def fertility_trend(sample: Sample, classes: AgeClasses, years: int, periods: int) -> Estimate:
    """Total fertility at these ages by years before the interview, and the latest period's ``change`` since.

    The periods share their women, so the error of a change comes from their covariance.
    """
    rate, covariance, sample = _rates_by_period(sample, classes, years, False, periods)
    totals = classes.width * np.repeat(np.eye(periods), classes.number, axis=1)
    total, covariance = totals @ rate, totals @ covariance @ totals.T
    labels = [age_label(years * back, years * (back + 1) - 1) for back in range(periods)]
    frame = _frame(total, np.diag(covariance), labels, "years_before")
    of_change = covariance[0, 0] + np.diag(covariance) - 2 * covariance[0]
    return frame.assign(change=total[0] - total, change_se=np.sqrt(np.maximum(of_change, 0))), sample


def fertility_rates(sample: Sample, classes: AgeClasses, years: int, marital: bool, total: str) -> Estimate:
    """Births over woman-years in the whole months before the month of interview, by age at the time."""
    rate, covariance, sample = _rates_by_period(sample, classes, years, marital, 1)
    estimate = np.append(rate, classes.width * rate.sum())
    variance = np.append(np.diag(covariance), classes.width**2 * covariance.sum())
    if classes.ages != CHILDBEARING_AGES:
        sample = sample.noting(
            Note("narrow_ages", f"The total is for ages {age_label(*classes.ages)}, not the usual 15-49.")
        )
    return _frame(estimate, variance, [*classes.labels, total], "age"), sample


def marital_status(sample: Sample, classes: AgeClasses) -> Estimate:
    _refuse_mothers_only(sample, "Shares married")
    sample = sample.usable("marital status").aged((classes.youngest, 120))
    sample, never_married = with_never_married(sample, required=True)
    kind = classes.of(sample.records.age[sample.women])
    woman = np.flatnonzero(classes.holds(kind))
    states = {"never_married": NEVER_MARRIED, "married": MARRIED, "formerly_married": FORMERLY_MARRIED}
    shares, errors = {}, {}
    for name, state in states.items():
        in_state = sample.weight * (sample.records.status[sample.women] == state)
        in_state += never_married * (state == NEVER_MARRIED)
        everyone = sample.weight + never_married
        shares[name], covariance = sample.ratios(
            woman, kind[woman], classes.number, in_state[woman], everyone[woman]
        )
        errors[f"{name}_se"] = np.sqrt(np.diag(covariance))
    return pd.DataFrame(shares | errors, pd.Index(classes.labels, name="age")), sample


def marriage_ages(sample: Sample, window: int | None) -> Estimate:
    """A life table of first marriage, from the years of age that women have lived through in full.

    The ages that married women report would be too young: many of the young have yet to marry.
    """
    _refuse_mothers_only(sample, "Ages at marriage")
    records = sample.records
    faults = records.faults
    if faults.has("own birth date") and not faults.is_blocked("marriage date"):
        sample = sample.usable("marriage date", "own birth date")
        age = (records.interview - records.born) // 12
    else:
        sample, age = sample.usable("age at marriage"), records.age
    sample, never_married = with_never_married(sample, required=True)
    age, married_at = age[sample.women], records.married_at[sample.women]
    first_seen = age - window if window else 0 * age
    seen_marrying = married_at[(married_at < age) & (married_at >= first_seen)]
    if len(seen_marrying) == 0:
        seen_marrying = np.array([age.min() - 1])
    ages = np.arange(seen_marrying.min(), seen_marrying.max() + 1).astype(int)

    parts = []
    for kind, year in enumerate(ages):
        single = sample.weight * (married_at >= year) + never_married
        woman = np.flatnonzero((year < age) & (year >= first_seen) & (single > 0))
        parts.append(
            (woman, 0 * woman + kind, sample.weight[woman] * (married_at[woman] == year), single[woman])
        )
    woman, kind_of, marrying, single = map(np.concatenate, zip(*parts, strict=True))
    hazard, covariance = sample.ratios(woman, kind_of, len(ages), marrying, single)
    if (unseen := np.isnan(hazard)).any():
        listed = ", ".join(map(str, ages[unseen]))
        sample = sample.noting(
            Note(
                "no_single_women", f"No single woman was seen at age {listed}, so no marriages are put there."
            )
        )
        hazard[unseen] = 0
    # Late ages are often seen in one cluster only, where few are left to marry.
    covariance = covariance if np.isnan(covariance).all() else np.nan_to_num(covariance)

    def shares(hazard: Floats) -> Floats:
        return hazard * np.cumprod(np.append(1, 1 - hazard[:-1]))

    # Each share is linear in each hazard, so a step of 1 gives the exact derivative.
    slope = np.array([shares(hazard + step) - shares(hazard) for step in np.eye(len(ages))])
    return _frame(shares(hazard), np.diag(slope.T @ covariance @ slope), ages.tolist(), "age"), sample
