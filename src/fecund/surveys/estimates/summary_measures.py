"""The general fertility rate, and the median ages at first marriage and first birth, as DHS defines them."""

import numpy as np
import pandas as pd

from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.surveys.estimates.fertility import AgeClasses, Estimate, births_and_exposure, refuse_mothers_only
from fecund.surveys.estimates.never_married import with_never_married
from fecund.surveys.estimates.sample import Sample, age_label, picked_by_age
from fecund.surveys.records.coverage import CHILDBEARING_AGES

EVENTS = ("marriage", "birth")
MEDIAN_AGES = (25, 49)
_OLDEST_IN_DENOMINATOR = 44


def general_fertility_rate(sample: Sample, years: int) -> Estimate:
    """Births at ages 15-49 per 1,000 years lived at ages 15-44."""
    youngest, oldest = sample.known_ages()
    surveyed = [coverage.ages for coverage in sample.coverage]
    is_covered = all(low <= CHILDBEARING_AGES[0] and high >= _OLDEST_IN_DENOMINATOR for low, high in surveyed)
    if picked_by_age(sample) or not is_covered:
        raise DataError(
            f"The general fertility rate needs all women aged 15-44, and these are {youngest}-{oldest}. "
            "Take all ages, or use fertility_rates."
        )
    classes = AgeClasses(CHILDBEARING_AGES[0], 5, 7)
    (woman, kind, births, lived), sample = births_and_exposure(sample, classes, years)
    in_denominator = classes.youngest + classes.width * kind <= _OLDEST_IN_DENOMINATOR
    rate, variance = sample.ratios(woman, np.zeros_like(kind), 1, 1000 * births, lived * in_denominator)
    return pd.DataFrame(
        {"estimate": rate, "se": np.sqrt(variance[0])}, pd.Index(["GFR"], name="measure")
    ), sample


def median_age(sample: Sample, event: str, ages: tuple[int, int]) -> Estimate:
    """The age by which half of all the women now of these ``ages`` had first married, or had a birth.

    Ages are in completed years, and the median is interpolated within its year. Its standard error is that
    of the share who had done so by then, over the share who did in that year.
    """
    refuse_mothers_only(sample, "Median ages")
    sample = sample.aged(ages)
    sample = (
        sample.usable("age at marriage")
        if event == "marriage"
        else sample.usable("birth dates", "own birth date")
    )
    sample, never_married = with_never_married(sample, required=True)
    age = sample.records.married_at[sample.women] if event == "marriage" else _age_at_first_birth(sample)
    weight, everyone = sample.weight, sample.weight + never_married

    # Every woman has completed the years of age below that of the youngest, so only those can be used.
    youngest = sample.known_ages()[0]
    in_time = age < youngest
    shares = np.bincount(age[in_time].astype(np.intp), weight[in_time], youngest) / everyone.sum()
    index = pd.Index([event], name="first")
    # Exactly half must count as half, however the sum is rounded.
    year = int(np.searchsorted(shares.cumsum(), 0.5 - 1e-12))
    if year == youngest:
        text = (
            f"Under half of the women aged {age_label(*sample.known_ages())} had had a first {event} by age "
            f"{youngest}, so the median is NaN: it is later than that. For older women, raise "
        )
        note = Note("median_not_reached", text + option("ages") + ".")
        return pd.DataFrame({"estimate": np.nan, "se": np.nan}, index), sample.noting(note)
    part = (0.5 - shares[:year].sum()) / shares[year]
    by_median = weight * ((age < year) + part * (age == year))
    woman = np.arange(len(age))
    variance = sample.ratios(woman, np.zeros_like(woman), 1, by_median, everyone)[1][0]
    return pd.DataFrame({"estimate": year + part, "se": np.sqrt(variance) / shares[year]}, index), sample


def _age_at_first_birth(sample: Sample) -> Floats:
    """In completed years. It is infinite for the childless."""
    records = sample.records
    birth, mother, _ = records.history.births_of(sample.women)
    first = np.full(len(sample.women), np.inf)
    np.minimum.at(first, mother, records.history.date[birth])
    return np.floor((first - records.born[sample.women]) / 12)
