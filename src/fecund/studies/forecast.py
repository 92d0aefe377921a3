"""Forecasts of women's births, and a test of them on years hidden from the fit."""

import numpy as np
import pandas as pd

from fecund.estimation.fit import Fit, model_given, result_of
from fecund.models.family.inputs import is_process
from fecund.models.process.expectations import Expectations
from fecund.models.process.exposures import RECENT_YEARS
from fecund.models.process.fitted import Process
from fecund.models.process.future import TOP_SHOWN
from fecund.models.process.lives import Lives
from fecund.models.process.model import BirthProcess, fit_lives, lives_for
from fecund.models.process.states import AGES
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.limits import whole_number
from fecund.support.notes import Note
from fecund.support.wording import figure
from fecund.surveys.estimates.sample import Sample, age_label
from fecund.surveys.survey import Survey, sample_of

_MOST_HIDDEN = 15


def process_of(fit: object, wanted_by: str) -> Process:
    if not is_process(fit):
        raise DataError(f"{wanted_by} takes a fitted birth process, as from BirthProcess().fit(survey).")
    return Process.of(result_of(fit))


def _sample_for(survey: object, wanted_by: str) -> Sample:
    if not isinstance(survey, Survey):
        raise DataError(f"{wanted_by} takes a Survey from read_survey, not a {type(survey).__name__}.")
    return sample_of(survey)


def forecast_births(fit: Fit, survey: Survey, years: int = 5) -> pd.Series:
    """The live births expected of each woman in the ``years`` from her interview, if she survives.

    ``fit`` is that of a ``BirthProcess``, to this survey or another, and its latest chances are held. The
    index is the woman's row in the file, from 0. Notes are in ``.attrs["notes"]``.
    """
    process, sample = process_of(fit, "forecast_births"), _sample_for(survey, "forecast_births")
    years = whole_number("years", years, 1, AGES // 2 + 4)
    lives = process.lives_of(sample, all_women=False)
    expectations = Expectations(process, lives)
    # A birth in the month of the interview is known too.
    found = expectations.births(lives.states(-1, known=lives.back >= -1), last=-2 * years)
    records = sample.records
    notes = [*expectations.notes, *process.notes_on_ages()]
    births = pd.Series(found, records.row[lives.sample.women]).reindex(records.row[sample.women])
    if (unusable := births.isna()).any():
        age, children = records.age[sample.women], np.minimum(records.children[sample.women], TOP_SHOWN)
        for alike in ([age // 5, children], [age // 5]):
            births = births.fillna(births.groupby(alike, dropna=False).transform("mean"))
        births = births.fillna(births.mean())
        notes.append(
            Note(
                "forecasts_imputed",
                f"Women whose dates or covariates cannot be used: {unusable.sum():,}. Each is given the "
                "mean of the others of her age group and parity.",
            )
        )
    births = births.sort_index().rename("births").rename_axis("row")
    births.attrs["notes"] = tuple(notes)
    return births


def forecast_test(survey: Survey, model: BirthProcess | Fit | None = None, years: int = 5) -> pd.DataFrame:
    """Hide the last ``years`` of a survey, fit the rest, and forecast the births that were hidden.

    ``model`` is a ``BirthProcess``, by default the usual one, or a fit whose model is to be fitted again. The
    rows are all women, and then women by their parity and by their age when the hidden years began. Each has
    the births per woman ``observed``, with their ``se``, and ``predicted``, and those that ``constant``
    age-specific rates would give. An ``error`` is the ratio to the observed, less 1.
    """
    sample = _sample_for(survey, "forecast_test")
    years = whole_number("years", years, 1, _MOST_HIDDEN)
    if model is None:
        model = BirthProcess()
    elif not isinstance(model, BirthProcess):
        model = model_given(Fit(process_of(model, "forecast_test").baseline.result))
    then = lives_for(model, sample).earlier(years)
    process = Process.of(result_of(fit_lives(model, then)))
    expectations = Expectations(process, then)
    last = -2 * years

    # The never-married women of an ever-married sample follow those who stand for them.
    woman, everyone, weight = then.everyone(-1)
    single = np.empty(0)
    if then.single.any():
        single = expectations.births(then.childless(-1), last)[woman[len(then) :]]
    predicted = np.append(expectations.births(then.states(-1), last), single)
    hidden = (then.back < 0) & (then.back >= last)
    observed = np.append(then.per_woman(hidden), np.zeros(len(single))).astype(float)
    constant = _at_constant_rates(then, years, process.window or RECENT_YEARS)[woman]
    youngest, age = int(then.months.min()) // 60, then.months[woman] // 60
    groupings = {
        "all": (np.zeros_like(woman), ["all"]),
        "parity": (np.minimum(everyone.parity, TOP_SHOWN), [*map(str, range(TOP_SHOWN)), f"{TOP_SHOWN}+"]),
        "age": (age - youngest, [age_label(5 * n, 5 * n + 4) for n in range(youngest, age.max() + 1)]),
    }
    parts = {
        by: _compared(then, woman, weight, group, labels, observed, predicted, constant)
        for by, (group, labels) in groupings.items()
    }
    table = pd.concat(parts, names=["by", "group"])
    total = table.loc["all", "all"]
    notes = [
        Note(
            "forecast_error",
            f"Over the {years} hidden years, the process is off by {figure(total['error'], '+.1%')} in all, "
            f"and constant rates by {figure(total['constant_error'], '+.1%')}. Both hold fertility at its "
            "level before those years, so a real change shows as error, and so do births that were dated "
            "to just before them.",
        ),
    ]
    if table["error"].isna().any():
        notes.append(Note("no_relative_error", "A group with no birth has no relative error."))
    if process.added:
        text = "The added covariates are those of the interview, after the hidden years."
        notes.append(Note("covariates_of_interview", text))
    notes += process.notes_on_ages("The forecast's fit")
    table.attrs["notes"] = (*notes, *expectations.notes, *then.sample.notes)
    return table


def _at_constant_rates(lives: Lives, years: int, window: int) -> Floats:
    """Each woman's births at the five-year age groups' rates of the last ``window`` years."""

    def group(age: Ints) -> Ints:
        return np.maximum(age, 0) // 10

    groups = int(group(lives.age + 2 * years).max()) + 1
    seen = (lives.back >= 0) & (lives.back < 2 * window)
    mother = lives.mother[seen]
    births = np.bincount(group(lives.mothers_age[seen]), lives.weight[mother], groups)
    lived = sum(
        np.bincount(group(lives.age - 1 - b), lives.weight + lives.single, groups) for b in range(2 * window)
    )
    rates = births / np.maximum(lived, 1e-300)
    return np.sum([rates[group(lives.age + ahead)] for ahead in range(2 * years)], axis=0)


def _compared(
    lives: Lives,
    woman: Ints,
    weight: Floats,
    group: Ints,
    labels: list[str],
    observed: Floats,
    *forecasts: Floats,
) -> pd.DataFrame:
    size = len(labels)
    mean, covariance = lives.sample.ratios(woman, group, size, weight * observed, weight)
    total = np.maximum(np.bincount(group, weight, size), 1e-300)
    predicted, constant = (np.bincount(group, weight * own, size) / total for own in forecasts)
    some = np.where(mean > 0, mean, np.nan)
    columns = {"women": np.bincount(group[: len(lives)], minlength=size), "observed": mean}
    columns |= {"se": np.sqrt(np.diag(covariance)), "predicted": predicted, "error": predicted / some - 1}
    table = pd.DataFrame(columns | {"constant": constant, "constant_error": constant / some - 1}, labels)
    return table[table["women"] > 0]
