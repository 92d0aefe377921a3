"""Finds which of a survey's dates are in its country's own calendar, and converts them."""

import datetime
from collections.abc import Mapping

import numpy as np

from fecund.support.arrays import Floats, Ints
from fecund.support.notes import Note
from fecund.surveys.records.sampling import Surveys
from fecund.surveys.schema.calendars import (
    AFGHAN,
    BETWEEN_NEPALS_ORIGINS,
    BY_COUNTRY,
    LAST_MONTH_CODE,
    NEPALI,
    NEPALI_OF_1996,
    Calendar,
)

# Converted or not, only the interviews of Nepal's first survey come before this.
_END_OF_1999 = 1200
# Two dates that are further apart than this are not taken for the same one in two calendars.
_MONTHS_OF_LEEWAY = 45
# In these three countries, half the women have reached each event by about this age.
_USUAL_AGES = {"birth_date": 0, "marriage_date": 18, "first_birth_date": 20}
_FEWEST_DATES = 30


def to_gregorian(
    months: Mapping[str, Floats], mother: Ints, surveys: Surveys, age: Floats, notes: list[Note]
) -> tuple[dict[str, Floats], Ints]:
    """Each role's months in the Gregorian calendar, and how far each survey's own calendar is behind it.

    The months of ``child_birth_date`` have an entry for each birth, to the woman ``mother``. Those of the
    other roles have one for each woman.
    """
    converted = {role: values.copy() for role, values in months.items()}
    shifts = np.zeros(len(surveys), dtype=np.intp)
    if "interview_date" not in months:
        return converted, shifts
    for number, (code, year) in enumerate(zip(surveys.codes, surveys.years, strict=True)):
        is_member = surveys.of_woman == number
        rows = {role: is_member[mother] if role == "child_birth_date" else is_member for role in months}
        own = {role: values[rows[role]] for role, values in months.items()}
        interview = _quantile(own["interview_date"], 0.5)
        calendar, roles = _roles_in_own_calendar(own, code, year, interview, age[is_member])
        if calendar is None:
            continue
        shifts[number] = calendar.shift
        for role in roles:
            converted[role][rows[role]] += calendar.shift
        if roles:
            which = "Dates" if len(roles) == len(own) else "Some columns of dates"
            notes.append(
                Note(
                    "calendar_converted",
                    f"{which} are in the {calendar.name} calendar, and were moved by {calendar.shift:+} "
                    "months to the Gregorian one.",
                )
            )
    return converted, shifts


def _roles_in_own_calendar(
    months: Mapping[str, Floats], code: str, year: float, interview: float, age: Floats
) -> tuple[Calendar | None, list[str]]:
    """One survey's calendar, and the roles whose dates are still in it. A user may have converted some."""
    if np.isnan(interview):
        return None, []
    calendar = BY_COUNTRY.get(code[:2])
    if calendar is None:
        # Without DHS's code for the survey, only an impossible year of interview shows another calendar.
        is_nepali = _this_month() < interview <= _this_month() - NEPALI.shift and not code
        is_afghan = 1380 < year < 1450
        return (NEPALI if is_nepali else AFGHAN if is_afghan else None), list(months)
    if calendar is NEPALI and interview < _END_OF_1999:
        calendar = NEPALI_OF_1996
    interview_is_own = _is_own(calendar, code, interview)
    # What the interview's date would be in the calendar that it is not in.
    other = interview + calendar.shift if interview_is_own else interview - calendar.shift
    roles = []
    for role, values in months.items():
        implied = interview if role == "interview_date" else _implied_interview(role, values, age)
        is_unlike_interview = abs(implied - other) < _MONTHS_OF_LEEWAY
        if interview_is_own != is_unlike_interview:
            roles.append(role)
    return calendar, roles


def _is_own(calendar: Calendar, code: str, interview: float) -> bool:
    """Whether the date of interview is in the country's calendar, or has been converted already."""
    if calendar is NEPALI_OF_1996:
        return interview < BETWEEN_NEPALS_ORIGINS
    if calendar is NEPALI:
        return interview > _this_month()
    # The code ends in DHS's phase. These countries' surveys of phase 4 date from 2000 or later, those of
    # phase 6 from 2010, and so on, and their own calendars put each of them earlier than that.
    if code[2:].isdecimal():
        return 1900 + (interview - 1) // 12 < 1980 + 5 * int(code[2:])
    return interview + calendar.shift <= _this_month()


def _implied_interview(role: str, months: Floats, age: Floats) -> float:
    """About when the interviews were, by this role's dates alone."""
    if np.isfinite(months).sum() < _FEWEST_DATES:
        return np.nan
    if role == "child_birth_date":
        return _quantile(months, 0.995)  # Some children have only just been born.
    if role == "birth_date" and np.isnan(age).all():
        return _quantile(months, 0.995) + 12 * 15
    return _quantile(months + 12 * (age + 0.5 - _USUAL_AGES[role]), 0.5)


def _quantile(months: Floats, share: float) -> float:
    known = months[months < LAST_MONTH_CODE]
    return float(np.quantile(known, share)) if len(known) else np.nan


def _this_month() -> int:
    today = datetime.date.today()
    return 12 * (today.year - 1900) + today.month
