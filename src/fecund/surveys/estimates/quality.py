"""Signs that a survey's ages and dates were rounded or moved, with design-based errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fecund.support.arrays import Floats, Ints
from fecund.surveys.estimates.sample import Sample
from fecund.surveys.records.deaths import deaths_of
from fecund.surveys.records.faults import NoRecords

# A round value is one of five, so it has this share of them wherever the counts run straight.
EVEN_SHARE = 0.2
_FEWEST = 100
# Questions on children's health are asked of births since January so many years before the fieldwork.
CUT_OFFS = (3, 4, 5, 6)
_YEARS_SHOWN = 15


@dataclass(frozen=True)
class Sign:
    """``ratio`` is what was found over what sound records would give. ``counts`` are weighted.

    ``marked`` are the values that have too many, and ``tried`` is the number of places that were searched.
    """

    ratio: float
    log_se: float
    counts: pd.Series
    marked: list[int]
    tried: int = 1


def heaping(sample: Sample, woman: Ints, value: Floats, round_values: list[int]) -> Sign:
    """Each round value against the two on either side. ``woman`` is each value's place in the sample."""
    known = np.isfinite(value)
    woman, value = woman[known], value[known].astype(int)
    near = np.isin(value, np.add.outer(round_values, np.arange(-2, 3)))
    if near.sum() < _FEWEST:
        raise NoRecords(f"There are under {_FEWEST} to check.")
    weight, heaped = sample.weight[woman], np.isin(value, round_values)
    (share,), ((variance,),) = sample.ratios(
        woman[near], 0 * woman[near], 1, (weight * heaped)[near], weight[near]
    )
    counts = pd.Series(np.bincount(value, weight, max(round_values) + 3)).loc[value.min() :]
    return Sign(share / EVEN_SHARE, _root(variance) / max(share, 1e-300), counts, round_values)


def _root(variance: float) -> float:
    if np.isnan(variance):
        raise NoRecords("They are all in one cluster.")
    return float(np.sqrt(max(variance, 0)))


def heaped_ages(sample: Sample) -> Sign:
    """Whipple's index of ages that end in 0 or 5, over 100."""
    youngest, oldest = sample.known_ages()
    round_ages = [age for age in range(20, 50, 5) if youngest + 2 <= age <= oldest - 2]
    return heaping(sample, np.arange(len(sample.women)), sample.records.age[sample.women], round_ages)


def heaped_intervals(sample: Sample) -> Sign:
    """Of exactly two to five years, as when a month of birth is not known and a sibling's is used."""
    sample, history = sample.usable("birth dates"), sample.records.history
    birth, mother, order = history.births_of(sample.women)
    later = (order > 1) & history.opens_delivery[birth]
    months = history.date[birth[later]] - history.date[birth[later] - 1]
    sign = heaping(sample, mother[later], months.astype(float), [24, 36, 48, 60])
    return Sign(sign.ratio, sign.log_se, sign.counts.loc[:72], sign.marked)


def heaped_deaths(sample: Sample) -> Sign:
    """At 12 months, among ages at death that are given to the month."""
    deaths, sample = deaths_of(sample.records), sample.usable("birth dates")
    birth, mother, _ = sample.records.history.births_of(sample.women)
    lower, upper = deaths.lower[birth], deaths.upper[birth]
    sign = heaping(sample, mother, np.where(upper - lower <= 1, lower, np.nan).astype(float), [12])
    return Sign(sign.ratio, sign.log_se, sign.counts.loc[1:23], sign.marked)


def displaced_births(sample: Sample) -> Sign:
    """The largest step in births across a usual cut-off, against the trend of three years on either side.

    Years are those of the survey's own calendar, counted back from the one in which its fieldwork began.
    """
    sample, records = sample.usable("birth dates"), sample.records
    birth, mother, _ = records.history.births_of(sample.women)
    survey = records.surveys.of_woman[sample.women]
    shift = records.calendar_shifts[survey]
    began = pd.Series(records.interview[sample.women] - shift).groupby(survey).transform("min").to_numpy()
    born = records.history.date[birth] - shift[mother]
    back = ((began[mother] - 1) // 12 - (born - 1) // 12).astype(np.intp)
    shown = (back >= 1) & (back <= _YEARS_SHOWN)
    mother, year = mother[shown], back[shown] - 1
    if np.bincount(year, minlength=_YEARS_SHOWN)[: CUT_OFFS[-1] + 4].min() < _FEWEST / 4:
        raise NoRecords(f"Some of the last ten years have under {_FEWEST // 4} births.")
    # Births per woman in each year, so that the years' covariance is the design's.
    women, weight = len(sample.women), sample.weight
    everyone, years = np.tile(np.arange(women), _YEARS_SHOWN), np.repeat(np.arange(_YEARS_SHOWN), women)
    births = np.bincount(year * women + mother, weight[mother], len(years)).astype(float)
    rate, covariance = sample.ratios(everyone, years, _YEARS_SHOWN, births, weight[everyone])
    safe, steps = np.maximum(rate, 1e-300), []
    for cut in CUT_OFFS:
        side = min(3, cut - 1)
        contrast = np.zeros(_YEARS_SHOWN)
        contrast[cut - 1 - side : cut - 1] = 1 / (side * (side + 2))
        contrast[cut + 1 : cut + 1 + side] = -1 / (side * (side + 2))
        contrast[[cut - 1, cut]] = -1, 1
        slope = contrast / safe
        steps.append((float(contrast @ np.log(safe)), _root(float(slope @ covariance @ slope)), cut + 1))
    step, se, outside = max(steps)
    counts = pd.Series(rate * weight.sum(), np.arange(1, _YEARS_SHOWN + 1))
    return Sign(float(np.exp(step)), se, counts, [outside], len(CUT_OFFS))
