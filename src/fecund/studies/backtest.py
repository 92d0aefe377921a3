"""Checks a waiting time or a birth process against the births that a survey's mothers have had."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fecund.estimation.fit import result_of
from fecund.models.family.building import FamilyBuilding, plan_of
from fecund.models.family.inputs import about_source, is_process
from fecund.models.family.sampler import ModelOrFit
from fecund.models.family.schedules import ByAge, Schedules, by_age
from fecund.models.process.expectations import Expectations
from fecund.models.process.exposures import RECENT_YEARS, direct_rates
from fecund.models.process.fitted import Process
from fecund.models.process.model import BirthProcess
from fecund.models.process.states import FIRST_AGE
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note
from fecund.support.wording import figure
from fecund.surveys.estimates.sample import Sample, age_label
from fecund.surveys.survey import Survey, sample_of

_GROUP_YEARS = 5
# DHS prints no figure that rests on fewer women.
_FEWEST_MOTHERS = 25
# Above this relative standard error, chance alone can account for a difference of 8%.
_NOISY = 0.04


def backtest(
    survey: Survey, fit: ModelOrFit | FamilyBuilding, *, sterility: ByAge | None = None, by: str = "duration"
) -> pd.DataFrame:
    """Mothers' mean births, observed and predicted, by five-year duration since the first birth.

    ``fit`` is that of a ``BirthProcess``, a ``GammaWaitingTime`` or its fit, or a ``FamilyBuilding``.
    ``sterility`` is the share of women sterile at each single age. A fitted ``never`` already holds all
    that ends childbearing, so it is refused together with either.

    ``se`` is the design-based standard error of ``observed``, and ``error`` is predicted / observed − 1.
    Twins are one birth, and the last group is open and has at least 25 mothers. The notes are in
    ``.attrs["notes"]``.

    A birth process predicts only the years that it was fitted to. Unless those are all, earlier births are
    taken as known, and the columns that start with ``recent`` leave them out. With ``by="age"`` its
    age-specific rates and TFR stand beside the survey's direct estimates.

    >>> from fecund import GammaWaitingTime, data_path, read_survey
    >>> survey = read_survey(data_path("simulated_survey.csv.gz"))
    >>> list(backtest(survey, GammaWaitingTime(rate=1, shape=2, rest=0.75, never=0.3)))
    ['mothers', 'observed', 'se', 'predicted', 'error']
    """
    if not isinstance(survey, Survey):
        raise DataError(f"backtest takes a Survey from read_survey first, not a {type(survey).__name__}.")
    require_choice("by", by, ("duration", "age"))
    if is_process(fit):
        if sterility is not None:
            raise DataError("A birth process already allows for sterility. Leave sterility out.")
        return _of_process(Process.of(result_of(fit)), sample_of(survey), by)
    if by == "age" or isinstance(fit, BirthProcess):
        raise DataError("This back-test takes a fitted birth process, as from BirthProcess().fit(survey).")
    building = fit if isinstance(fit, FamilyBuilding) else FamilyBuilding(fit)
    notes = _source_notes(building.waiting)
    sample = sample_of(survey).usable("birth dates")
    sample = sample if sterility is None else sample.usable("own birth date")
    sample = sample.mothers()
    records, history = sample.records, sample.records.history
    first_birth = history.date[history.start[sample.women]]
    months = (records.interview[sample.women] - first_birth).astype(np.intp)

    by_month = np.asarray(building.expected_births(np.arange(months.max() + 1) / 12, since="first_birth"))
    if sterility is None:
        predicted = by_month[months]
    else:
        schedules = Schedules.read({int(by_age("sterility", sterility)[0][0]): 1}, sterility)
        notes += plan_of(building).check_overlap(schedules)
        began_at = (first_birth - records.born[sample.women]).astype(np.intp)
        predicted = _with_sterility(by_month, schedules.fecund, began_at, months)

    deliveries = history.per_woman(history.opens_delivery)[sample.women]
    table = _by_duration(sample, months, deliveries, predicted)
    noisy = table.index[~(table["se"] <= _NOISY * table["observed"])]
    if len(noisy):
        notes.append(
            Note("noisy_observed_mean", f"The observed mean is itself uncertain at {', '.join(noisy)} years.")
        )
    children = records.children[sample.women]
    if (children > deliveries).any():
        worst = _worst(_by_duration(sample, months, children, predicted))
        notes.append(
            Note(
                "twins_as_one",
                f"Twins count as one birth, as in the model. Counting each, the largest error is {worst}.",
            )
        )
    if plan_of(building).ending.stops or sterility is not None:
        notes += building.notes
    table.attrs["notes"] = (_largest_error(table), *notes, *sample.notes)
    return table


def _of_process(process: Process, sample: Sample, by: str) -> pd.DataFrame:
    if by == "age":
        return _rates_by_age(process, sample)
    sample, months, observed, predicted, known, of_mothers = _mothers_births(process, sample)
    table = _by_duration(sample, months, observed, predicted)
    notes = [_largest_error(table)]
    if process.window is not None:
        recent = _by_duration(sample, months, observed - known, predicted - known)
        table = table.join(recent[["observed", "se", "predicted"]].add_prefix("recent_"))
        notes.append(
            Note(
                "earlier_births_known",
                f"The fit is of the last {process.window} years, so births before them are taken as known. "
                "The columns that start with recent_ leave those out, and are the sterner test. To predict "
                "whole lives, fit with window=None.",
            ),
        )
    table.attrs["notes"] = (*notes, *of_mothers, *sample.notes)
    return table


class _Mothers(NamedTuple):
    """For each: the months since her first birth, and her deliveries: had, predicted and taken as known."""

    sample: Sample
    months: Ints
    observed: Ints
    predicted: Floats
    known: Ints
    notes: list[Note]


def _mothers_births(process: Process, sample: Sample) -> _Mothers:
    """Each is carried from her first birth, or from the start of the years fitted if that is later."""
    lives = process.lives_of(sample, all_women=False)
    # Like the fit, this leaves out the month of the interview.
    observed = lives.per_woman(lives.opens_delivery & (lives.back >= 0))
    kept = observed > 0
    if not kept.any():
        raise DataError("None of these women is a mother. Choose a wider group.")
    start = np.where(kept, lives.half_year_of(1) - 1, -1)
    start = start if process.window is None else np.minimum(start, 2 * process.window - 1)
    expectations = Expectations(process, lives)
    known = lives.per_woman(lives.opens_delivery & (lives.back > start[lives.mother]))
    predicted = known + expectations.births(lives.states(start), last=0, babies=False)
    mothers, records = lives.sample.where(kept), sample.records
    months = records.interview[mothers.women] - records.history.date[records.history.start[mothers.women]]
    notes = [Note("twins_as_one", "Twins count as one birth."), *expectations.notes]
    return _Mothers(mothers, months.astype(np.intp), observed[kept], predicted[kept], known[kept], notes)


def _rates_by_age(process: Process, sample: Sample) -> pd.DataFrame:
    lives, years = process.lives_of(sample), process.window or RECENT_YEARS
    table = direct_rates(lives.sample, years).rename(columns={"estimate": "observed"})
    if table.empty:
        raise DataError("These women make no five-year age group. Choose a wider range of ages.")
    expectations = Expectations(process, lives)
    births, lived = expectations.by_age(2 * years)
    predicted = {}
    for label in table.index.drop("TFR", errors="ignore"):
        first = 2 * int(label.split("-")[0]) - FIRST_AGE
        own = slice(max(first, 0), max(first + 10, 0))
        predicted[label] = births[own].sum() / max(lived[own].sum(), 1e-300)
    table["predicted"] = pd.Series(predicted | {"TFR": 5 * sum(predicted.values())})
    table["error"] = table["predicted"] / table["observed"].where(table["observed"] > 0) - 1
    carried = (
        f"The women are carried through the last {years} years from the families that they had before them."
    )
    notes = [Note("years_carried", carried)]
    if table["error"].isna().any():
        notes.append(Note("no_relative_error", "An age group with no birth has no relative error."))
    table.attrs["notes"] = (*notes, *expectations.notes, *lives.sample.notes)
    return table


def _largest_error(table: pd.DataFrame) -> Note:
    return Note("largest_error", f"The largest error is {_worst(table)}.")


def _worst(table: pd.DataFrame) -> str:
    group = table["error"].abs().idxmax()
    return f"{figure(table['error'][group], '+.1%')}, at {group} years"


def _source_notes(waiting: ModelOrFit) -> list[Note]:
    about = about_source(waiting)
    if about.start == "marriage":
        raise DataError(
            "This fit is of the wait from marriage to the first birth, which does not predict later births. "
            "Fit survey.counts('intervals')."
        )
    if about.intervals == "closed":
        return [
            Note(
                "closed_intervals_only",
                "The fit saw only closed intervals, so it will predict too many births.",
            )
        ]
    if about.window is not None:
        return [
            Note(
                "recent_fit",
                "The fit is of recent years, so a change in fertility over these women's lives shows as "
                "error.",
            )
        ]
    return []


def _with_sterility(by_month: Floats, fecund: Floats, began_at: Ints, months: Ints) -> Floats:
    """Each month's expected births, thinned by the share fecund at the mother's age then."""
    ages, position = np.unique(began_at, return_inverse=True)
    age = (ages[:, None] + np.arange(len(by_month))) // 12
    thinned = np.diff(by_month, prepend=1) * np.append(fecund, 0)[np.minimum(age, len(fecund))]
    return 1 + thinned.cumsum(axis=1)[position, months]


def _by_duration(sample: Sample, months: Ints, births: Floats | Ints, predicted: Floats) -> pd.DataFrame:
    start = months // (12 * _GROUP_YEARS) * _GROUP_YEARS
    last = np.sort(start)[-_FEWEST_MOTHERS:][0]
    starts, group = np.unique(np.minimum(start, last), return_inverse=True)
    weight = sample.weight
    observed, covariance = sample.ratios(np.arange(len(group)), group, len(starts), weight * births, weight)
    expected = np.bincount(group, weight * predicted) / np.bincount(group, weight)
    columns = {
        "mothers": np.bincount(group),
        "observed": observed,
        "se": np.sqrt(np.diag(covariance)),
        "predicted": expected,
        "error": expected / np.where(observed > 0, observed, np.nan) - 1,
    }
    labels = [*(age_label(first, first + _GROUP_YEARS - 1) for first in starts[:-1]), f"{last}+"]
    return pd.DataFrame(columns, pd.Index(labels, name="years_since_first_birth"))
