"""Turns the numbers that Stata, SPSS and SAS store for dates into dates, by each column's display format.

The formats are those of Stata's "datetime display formats", PSPP's "Time and Date Formats" and SAS's
"Date, Time, and Datetime Formats".
"""

import datetime
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import pandas as pd

# What a stored number becomes. One that is no date stays a number.
Dated: TypeAlias = datetime.date | pd.Period | str | float

_1960 = datetime.date(1960, 1, 1)
_SPSS_START = datetime.date(1582, 10, 14)
_DAY = 86_400
_STATA_UNITS = {"d": "day", "c": "millisecond", "C": "millisecond with leaps", "w": "week", "m": "month"}
_STATA_UNITS |= {"q": "quarter", "h": "half-year", "y": "year", "b": "business day"}
_SPSS = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|WKYR|QYR")
_SAS_SECONDS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)|(?:[BE]|IS)8601(?:D[NTXZ]|LX)|NLDATM\w*|"
    r"[A-Z]{3}DFDT"
)
_SAS_DAYS = re.compile(
    r"DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(?:WEEK|WORD)DAT[EX]|(?:YY)?WEEK[UVW]|"
    r"JULIAN|JULDAY|PDJUL[GI]|DAY|WEEKDAY|DOWNAME|MONTH|MONNAME|QTRR?|YEAR|NENGO|MINGUO|H(?:EB)?DATE|"
    r"(?:[BE]|IS)8601DA|NLDATE\w*|[A-Z]{3}DF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_HIDES_MONTH = re.compile(r"QYR|(?:DT)?(?:YEAR|YYQ\w*)|QTRR?|NLDAT[EM]Y[QR]\w*")
# The months that began after a leap second.
_LEAPS = [
    *((year, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)),
    *((year, 7) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)),
]
_LEAP_ENDS = [(datetime.date(*month, 1) - _1960).days * _DAY + n for n, month in enumerate(sorted(_LEAPS))]
# Century-month codes reach about 2,200 in the Nepali calendar.
_HIGHEST_MONTH_CODE = 2400
UNKNOWN_CODES = (-99, -9, -1, 0, 8888, 9997, 9998, 9999)
_YEARS = range(1700, 2200)


@dataclass(frozen=True)
class DateForm:
    """What a stored number counts, and from when."""

    unit: str
    start: datetime.date = _1960
    hides_month: bool = False

    def date(self, number: float) -> Dated:
        """The date, or a period or text where it is coarser than a month. No date stays a number."""
        try:
            found = self._date(number)
        except (OverflowError, ValueError):
            return number
        return found if isinstance(found, str) or found.year in _YEARS else number

    def _date(self, number: float) -> datetime.date | pd.Period | str:
        whole = math.floor(number)
        match self.unit:
            case "business day":
                return f"business day {whole}"
            case "year":
                return pd.Period(year=whole, freq="Y")
            case "half-year":
                return f"{1960 + whole // 2}h{whole % 2 + 1}"
            case "quarter":
                return pd.Period(year=1960 + whole // 4, quarter=whole % 4 + 1, freq="Q")
            case "month":
                return datetime.date(1960 + whole // 12, whole % 12 + 1, 1)
            case "week":  # Each of Stata's years has 52, from 1 January.
                return datetime.date(1960 + whole // 52, 1, 1) + datetime.timedelta(weeks=whole % 52)
            case "millisecond with leaps":
                whole -= 1000 * sum(whole >= 1000 * end for end in _LEAP_ENDS)
        per_day = {"day": 1, "second": _DAY}.get(self.unit, 1000 * _DAY)
        return self.start + datetime.timedelta(days=whole // per_day)

    def dates(self, numbers: Iterable[float]) -> dict[float, Dated]:
        found = {number: self.date(number) for number in numbers}
        days = {number: day for number, day in found.items() if isinstance(day, datetime.date)}
        # Shown by quarter or year, a date still has its month, unless each one only marks its period.
        if self.hides_month and len({day.day for day in days.values()}) == 1:
            months = {day.month for day in days.values()}
            if len({month % 3 for month in months}) == 1:
                found |= {n: pd.Period(day, "Y" if len(months) == 1 else "Q") for n, day in days.items()}
        return found

    def are_month_codes(self, numbers: Iterable[float]) -> bool:
        """Whether all of a file's numbers in this form are century-month codes that only look like dates.

        As days or less they would all fall before 1967, and as months some would be yet to come.
        """
        numbers = [number for number in numbers if number not in UNKNOWN_CODES]
        if not numbers or not all(0 < n <= _HIGHEST_MONTH_CODE and n % 1 == 0 for n in numbers):
            return False
        if self.unit == "month":
            this_year = 12 * (datetime.date.today().year + 1 - 1960)
            return sum(number > this_year for number in numbers) > len(numbers) / 10
        return self.unit == "day" or "second" in self.unit


def date_form(program: str, display: str | None) -> DateForm | None:
    """The form of a column of "stata", "spss" or "sas" with this display format, if it is one for dates.

    >>> date_form("stata", "%-tmMon_CCYY").date(735), date_form("sas", "YYMMDDS10.").date(22354)
    (datetime.date(2021, 4, 1), datetime.date(2021, 3, 15))
    """
    if program == "stata":
        found = re.fullmatch(r"%-?(?:t([dcCwmqhyb])|d)(.*)", display or "")
        if not found:
            return None
        hides_month = bool(found[2]) and not re.search("[jlmnJLMN]", found[2])
        return DateForm(_STATA_UNITS[found[1] or "d"], hides_month=hides_month)
    name = re.sub(r"\d*(?:\.\d*)?$", "", (display or "").strip().upper())
    hides_month = _HIDES_MONTH.fullmatch(name) is not None
    if program == "spss":
        return DateForm("second", _SPSS_START, hides_month) if _SPSS.fullmatch(name) else None
    if _SAS_SECONDS.fullmatch(name):
        return DateForm("second", hides_month=hides_month)
    return DateForm("day", hides_month=hides_month) if _SAS_DAYS.fullmatch(name) else None
