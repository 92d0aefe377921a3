"""Each woman's age at the interview: as stated, or else by her dates, each of which checks the other."""

from collections.abc import Mapping

import numpy as np

from fecund.support.arrays import Floats
from fecund.support.messages import columns_option
from fecund.support.notes import Note
from fecund.surveys.records.dates import DATE_REMEDY
from fecund.surveys.records.fields import OLDEST, YOUNGEST, Fields
from fecund.surveys.schema.layout import ColumnDoubt, doubting
from fecund.surveys.schema.source import folded


def _plausible(age: Floats) -> Floats:
    return np.where((age >= YOUNGEST) & (age <= OLDEST), age, np.nan)


def stated_ages(fields: Fields) -> Floats:
    """Completed years, or NaN. Appended surveys may each have them in a column of their own."""
    stated = np.full(len(fields.row), np.nan)
    for answers in fields.all_answers("age"):
        with doubting("age"):
            ages = np.floor(answers.numbers())
        # In rounds 4 and 5 of MICS, this is her level of schooling.
        if folded(answers.name) == "wb4" and "age" not in fields.layout.mapped:
            ages = np.where(ages >= 15, ages, np.nan)
        stated = np.where(np.isnan(stated), ages, stated)
        if np.isfinite(stated).mean() > 0.99:
            break
    return stated


def read_age(fields: Fields, stated: Floats, months: Mapping[str, Floats]) -> Floats:
    faults, unknown = fields.faults, np.full(len(stated), np.nan)
    by_dates = np.floor((months.get("interview_date", unknown) - months.get("birth_date", unknown)) / 12)
    dated = np.isfinite(by_dates).sum()
    age = np.where(np.isnan(_plausible(stated)), _plausible(by_dates), _plausible(stated))
    _check_against_dates(fields, stated, by_dates, months)
    if not dated and np.isfinite(age).sum() < np.isfinite(stated).sum() / 2:
        raise ColumnDoubt(
            f"Most ages in {fields.layout.columns['age'][0]} are not from {YOUNGEST} to {OLDEST}. They must "
            "be in completed years.",
            ["age"],
        )
    if dated or np.isfinite(stated).any():
        faults.add("everything", np.isnan(age), f"the age is missing, or not from {YOUNGEST} to {OLDEST}")
    if dated:
        reason = "her date of birth or of interview is missing, or does not match her age"
        faults.add("own birth date", ~(np.abs(by_dates - age) <= 1), reason)
        faults.refuse_if_common("own birth date", faults.usable, "the women")
    else:
        faults.lack("own birth date", "the dates of the interview (v008) and of the woman's birth (v011)")
    return age


def _check_against_dates(
    fields: Fields, stated: Floats, by_dates: Floats, months: Mapping[str, Floats]
) -> None:
    doubted = ["birth_date"] if _births_confirm_interview(months) else ["birth_date", "interview_date"]
    if np.isfinite(_plausible(by_dates)).sum() < np.isfinite(by_dates).sum() / 2:
        median = np.nanmedian(by_dates)
        raise ColumnDoubt(f"By her dates, the median woman is {median:.0f}. {DATE_REMEDY}", doubted)
    difference = by_dates - _plausible(stated)
    difference = difference[np.isfinite(difference)]
    if (differ := (np.abs(difference) > 1).sum()) > max(len(difference) / 4, 10):
        raise ColumnDoubt(
            f"For {differ:,} women, the age in {fields.layout.columns['age'][0]} is not the one that her "
            f"dates give. It must be in completed years. {DATE_REMEDY} If the dates are right, go by them "
            "alone: " + columns_option("age", []) + ".",
            ["age", *doubted],
        )
    # Ages worked out from the years alone are one out for half the women.
    if len(difference) >= 100 and abs(shift := np.mean(np.sign(difference))) > 0.8:
        note = Note.warning(
            "ages_a_year_out",
            f"By their dates, nearly all women are a year {'older' if shift > 0 else 'younger'} than "
            f"{fields.layout.columns['age'][0]} says. Check the date of the interview, on which rates "
            "depend. If the ages are not in completed years, give " + columns_option("age", []) + ".",
        )
        fields.faults.doubt("everything", note)


def _births_confirm_interview(months: Mapping[str, Floats]) -> bool:
    """Whether the latest births fall just before the latest interviews, as they must if both are right."""
    births, interviews = (months.get(role, np.empty(0)) for role in ("child_birth_date", "interview_date"))
    if not np.isfinite(births).any() or not np.isfinite(interviews).any():
        return False
    return bool(-1 <= np.nanquantile(interviews, 0.995) - np.nanquantile(births, 0.999) <= 9)
