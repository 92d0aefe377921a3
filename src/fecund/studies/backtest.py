"""Checks a model against the births that a survey's mothers have had."""

from typing import Any

import numpy as np
import pandas as pd

from fecund.data.arrays import Floats, Ints
from fecund.data.errors import DataError, require_choice
from fecund.data.surveys.sample import Sample, age_label
from fecund.data.surveys.survey import Survey, sample_of
from fecund.data.words import figure
from fecund.face.fit import result_of
from fecund.family.building import FamilyBuilding, plan_of
from fecund.family.sampler import is_fit, is_process
from fecund.family.schedules import ByAge, Schedules, by_age
from fecund.process.fitted import Process
from fecund.studies.process_backtest import mothers_births, rates_by_age

_GROUP_YEARS = 5
# DHS prints no figure that rests on fewer women.
_FEWEST_MOTHERS = 25
# Above this relative standard error, chance alone can account for a difference of 8%.
_NOISY = 0.04


def backtest(
    survey: Survey, fit: Any, *, sterility: ByAge | None = None, by: str = "duration"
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
    if by == "age" or type(fit).__name__ == "BirthProcess":
        raise DataError("This back-test takes a fitted birth process, as from BirthProcess().fit(survey).")
    building = fit if isinstance(fit, FamilyBuilding) else FamilyBuilding(fit)
    notes = _source_notes(building.waiting)
    sample = sample_of(survey).usable("birth dates")
    sample = sample if sterility is None else sample.usable("own birth date")
    sample = sample.mothers()
    records, history = sample.records, sample.records.history
    first_birth = history.date[history.start[sample.women]]
    months = (records.interview[sample.women] - first_birth).astype(np.intp)

    by_month = building.expected_births(np.arange(months.max() + 1) / 12, since="first_birth")
    if sterility is None:
        predicted = by_month[months]
    else:
        schedules = Schedules.read({int(by_age("sterility", sterility)[0][0]): 1}, sterility)
        notes += plan_of(building).check_overlap(schedules)
        began_at = (first_birth - records.born[sample.women]).astype(np.intp)
        predicted = _with_sterility(by_month, schedules.fecund, began_at, months)

    deliveries = history.per_woman(history.opens_delivery)[sample.women]
    table = _by_duration(sample, months, deliveries, predicted)
    notes.insert(0, f"The largest error is {_worst(table)}.")
    if len(noisy := table.index[~(table["se"] <= _NOISY * table["observed"])]):
        notes.append(f"The observed mean is itself uncertain at {', '.join(noisy)} years.")
    if ((children := records.children[sample.women]) > deliveries).any():
        worst = _worst(_by_duration(sample, months, children, predicted))
        notes.append(
            f"Twins count as one birth, as in the model. Counting each, the largest error is {worst}."
        )
    ending = building.notes if plan_of(building).ending.stops or sterility is not None else ()
    table.attrs["notes"] = (*notes, *ending, *sample.notes)
    return table


def _of_process(process: Process, sample: Sample, by: str) -> pd.DataFrame:
    if by == "age":
        return rates_by_age(process, sample)
    sample, months, observed, predicted, known, notes = mothers_births(process, sample)
    table = _by_duration(sample, months, observed, predicted)
    notes.insert(0, f"The largest error is {_worst(table)}.")
    if process.window is not None:
        recent = _by_duration(sample, months, observed - known, predicted - known)
        table = table.join(recent[["observed", "se", "predicted"]].add_prefix("recent_"))
        notes.insert(
            1,
            f"The fit is of the last {process.window} years, so births before them are taken as known. The "
            "columns that start with recent_ leave those out, and are the sterner test. To predict whole "
            "lives, fit with window=None.",
        )
    table.attrs["notes"] = (*notes, *map(str, sample.notes))
    return table


def _worst(table: pd.DataFrame) -> str:
    group = table["error"].abs().idxmax()
    return f"{figure(table['error'][group], '+.1%')}, at {group} years"


def _source_notes(waiting: Any) -> list[str]:
    about = waiting.data.about if is_fit(waiting) else {}
    if about.get("start") == "marriage":
        raise DataError(
            "This fit is of the wait from marriage to the first birth, which does not predict later births. "
            "Fit survey.counts('intervals')."
        )
    if about.get("intervals") == "closed":
        return ["The fit saw only closed intervals, so it will predict too many births."]
    if "window" in about:
        return [
            "The fit is of recent years, so a change in fertility over these women's lives shows as error."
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
