"""Turns a survey's dates into months on one scale, whatever form each column has."""

import datetime
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from fecund.files.records.column import as_number
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import option
from fecund.support.wording import listed
from fecund.surveys.schema.answers import Answers, State
from fecund.surveys.schema.calendars import LAST_MONTH_CODE
from fecund.surveys.schema.layout import ColumnDoubt, doubting
from fecund.surveys.schema.words import unaccented

_MONTHS = [
    "january janvier enero janeiro январь января يناير",
    "february février febrero fevereiro февраль февраля فبراير شباط",
    "march mars marzo março март марта مارس آذار",
    "april avril abril апрель апреля أبريل نيسان",
    "may mai mayo maio май мая مايو أيار",
    "june juin junio junho июнь июня يونيو حزيران",
    "july juillet julio julho июль июля يوليو تموز",
    "august août agosto август августа أغسطس",
    "september septembre septiembre setiembre setembro сентябрь сентября سبتمبر أيلول",
    "october octobre octubre outubro октябрь октября أكتوبر",
    "november novembre noviembre novembro ноябрь ноября نوفمبر",
    "december décembre diciembre dezembro декабрь декабря ديسمبر",
]
# "Jui" could be juin or juillet.
_MONTH_OF = {
    name[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in unaccented(names).split()
    for length in range(3 + name.startswith("jui"), len(name) + 1)
}
_IGNORED = re.compile(
    r"st|nd|rd|th|er|o|of|the|de|del|le|г|года|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?"
)
_TIME = re.compile(
    r"([ t:,]+\d\d?[:h]| \d\d?\.)\d\d([:.]\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|utc|[a-z]{2,3}t)? ?"
    r"([-+]\d\d(:?\d\d)?)?(?= |$)"
)
_DAY_NOT_KNOWN = (0, 98, 99)

DATE_REMEDY = (
    "Dates must all be in months from one origin (as DHS's century-month codes are), or be calendar dates "
    "such as 2015-03-21."
)
_ORDERS = ("dmy", "mdy")
_LIKE_A_CODE = re.compile(r"-\d{1,4}|0|(6{2,}|7{2,}|8{2,}|9+)\d|99\d\d\d")
# A spreadsheet's serials for 1970 and for 2064.
_FIRST_SERIAL_INTERVIEW, _LAST_SERIAL = 25_569, 60_000
_SPREADSHEET_ORIGIN = datetime.date(1899, 12, 30)
_LONGEST_LIFE = 12 * 100
_LONGEST_WITHOUT_BIRTHS = 48

# --- Dates that are written out ---


class CalendarDate(NamedTuple):
    """A year below 100 lacks its century. If ``either_way``, the day and month may have changed places."""

    year: int
    month: int
    day: int = 1
    either_way: bool = False

    def swapped(self) -> "CalendarDate":
        return self._replace(month=self.day, day=self.month)

    @property
    def possible(self) -> bool:
        in_range = self.year < 100 or 1800 < self.year < 2200
        return in_range and 1 <= self.month <= 12 and (self.day <= 31 or self.day in _DAY_NOT_KNOWN)


def read_text(text: str) -> CalendarDate | None:
    """The date in a text, taken day first where that is open.

    >>> [read_text(text)[:2] for text in ["15 March 2021", "15mar2021:10:30:00", "2021m3", "03/2021"]]
    [(2021, 3), (2021, 3), (2021, 3), (2021, 3)]
    """
    text = _TIME.sub("", unaccented(text).strip())
    text = re.sub(r"^(\d{4}-\d\d-\d\d)\D.*", r"\1", text)
    text = re.sub(r"^(\d{4})m(?=\d\d?$)", r"\1-", text)
    digits = re.findall(r"\d+", text)
    words = [word for word in re.findall(r"[^\W\d_]+", text) if not _IGNORED.fullmatch(word)]
    if not digits or any(len(part) not in (1, 2, 4) for part in digits):
        return None
    numbers, year_first, year_last = [int(part) for part in digits], len(digits[0]) == 4, len(digits[-1]) == 4
    if words:
        if len(words) > 1 or words[0] not in _MONTH_OF or len(numbers) > 2:
            return None
        # A spreadsheet shows March 2021 as Mar-21, and the 21st of March as 21-Mar.
        if len(numbers) == 1 and not year_last and not re.fullmatch(r"\D+[-/']\d\d", text):
            return None
        year = numbers.pop(0 if year_first else -1)
        return CalendarDate(year, _MONTH_OF[words[0]], *numbers[:1])  # type: ignore[arg-type]
    if len(numbers) == 2 and year_first != year_last:
        return CalendarDate(max(numbers), min(numbers))
    if len(numbers) != 3:
        return None
    if year_first or numbers[0] > 31 >= numbers[2]:
        return CalendarDate(numbers[0], numbers[1], numbers[2])
    return CalendarDate(numbers[2], numbers[1], numbers[0], either_way=True)


def read_number(number: float) -> CalendarDate | None:
    """The date in a number such as 20210315, 202103, 15032021 or 3.2021."""
    if 1 < number < 13 and 1900 <= (year := round(number % 1 * 10_000)) <= 2100:
        return CalendarDate(year, int(number))
    if number % 1:
        return None
    whole = int(number)
    candidates = [
        CalendarDate(whole // 100, whole % 100),
        CalendarDate(whole // 10_000, whole // 100 % 100, whole % 100),
    ]
    found = next((date for date in candidates if date.year > 1800 and date.possible), None)
    if found is None and 1_010_000 < whole < 31_320_000 and 1900 <= whole % 10_000 <= 2100:
        return CalendarDate(whole % 10_000, whole // 10_000 % 100, whole // 1_000_000, either_way=True)
    return found


# --- Columns of dates ---


class DateColumn:
    """The distinct answers of one role: each is a ``written`` date, a ``number``, or neither."""

    def __init__(self, answers: Answers) -> None:
        self.answers = answers
        self.uses = answers.uses * np.array([a.state == State.GIVEN for a in answers.distinct], dtype=bool)
        self.values = [a.value if used else None for a, used in zip(answers.distinct, self.uses, strict=True)]
        self.written = [self._written(value) for value in self.values]
        self.number = np.array(
            [np.nan if date else as_number(v) for v, date in zip(self.values, self.written, strict=True)]
        )

    def _written(self, value: object) -> CalendarDate | None:
        if isinstance(value, pd.Period) and value.asfreq("M", "start") + 1 < value.asfreq("M", "end"):
            raise DataError(
                f"The column {self.answers.name} holds years or quarters, such as {value}, but dates are "
                "needed to the month. Name a column that has the month too."
            )
        if isinstance(value, datetime.date | pd.Period):
            return CalendarDate(value.year, value.month, value.day)
        if isinstance(value, str):
            return read_text(value)
        return read_number(number) if math.isfinite(number := as_number(value)) else None

    def _open(self) -> list[tuple[CalendarDate, int]]:
        return [
            (date, n) for date, n in zip(self.written, self.uses, strict=True) if date and date.either_way
        ]

    @property
    def needs_order(self) -> bool:
        return any(d.day != d.month and d.possible and d.swapped().possible for d, _ in self._open())

    def order(self) -> str | None:
        """The order of day and month, if the column's own dates show it."""
        dates = self._open()
        day_first = sum(n for date, n in dates if date.possible and not date.swapped().possible)
        month_first = sum(n for date, n in dates if date.swapped().possible and not date.possible)
        if min(day_first, month_first) > 0.02 * max(day_first, month_first):
            raise DataError(
                f"The column {self.answers.name} has {day_first:,} dates with the day first and "
                f"{month_first:,} with the month first. Write them all one way, such as 2015-03-21."
            )
        if day_first or month_first:
            return "dmy" if day_first > month_first else "mdy"
        # Dates known to the month are often put on the 1st. They cannot all be in January instead.
        firsts, seconds = {date.day for date, _ in dates}, {date.month for date, _ in dates}
        if len({date.year for date, _ in dates}) > 3 and max(len(firsts), len(seconds)) > 6:
            return "dmy" if len(firsts) == 1 else "mdy" if len(seconds) == 1 else None
        return None

    @property
    def short_dates(self) -> list[CalendarDate]:
        """Those with three numbers of two digits, of which the last was taken for the year."""
        return [date for date, _ in self._open() if date.year < 100]

    def put_year_first(self) -> None:
        self.written = [
            CalendarDate(d.day, d.month, d.year) if d and d.either_way and d.year < 100 else d
            for d in self.written
        ]

    def refuse_half_converted(self) -> None:
        """A spreadsheet set for the other order swaps the dates that it can, and leaves the rest as text."""
        typed = [value for value in self.values if isinstance(value, datetime.date)]
        if len(typed) >= 10 and self._open() and not self.needs_order and 1 < max(d.day for d in typed) <= 12:
            raise DataError(
                f"In {self.answers.name}, dates up to the 12th are real dates and later ones are text, so a "
                "spreadsheet may have swapped days and months. Give the file from before it was opened there."
            )

    def refuse_codes(self, is_interview: bool) -> None:
        """Refuse a common value that stands for no date, such as 8888 or the 1st of January 1900."""
        looks = np.array([bool(_LIKE_A_CODE.fullmatch(str(value))) for value in self.values], dtype=bool)
        when = np.array(
            [12 * d.year + d.month if d else n for d, n in zip(self.written, self.number, strict=True)]
        )
        for position in np.flatnonzero(self.uses > max(0.05 * self.uses.sum(), 2)):
            others = ~looks & (self.uses > 0) & np.isfinite(when) & (np.arange(len(when)) != position)
            low, high = (when[others].min(), when[others].max()) if others.any() else (np.inf, -np.inf)
            apart = not low - 120 <= when[position] <= high + 24
            towers = others.sum() > 20 and self.uses[position] > 10 * self.uses[others].max()
            if is_interview:
                is_code = looks[position] and apart and others.any()
            elif looks[position]:
                # 888 and 999 may be true months: December 1973 and March 1983.
                is_code = towers or (apart and not 99 < when[position] <= 999)
            else:
                is_code = towers and apart and np.isfinite(when[position])
            if is_code:
                value = self.values[position]
                raise DataError(
                    f"The column {self.answers.name} should hold dates, but {self.uses[position]:,} of "
                    f"its values are {value}. " + self.answers.missing_remedy(value)
                )

    def months(self, order: str | None, serials: bool, last_year: int) -> Floats:
        """Each record's month, from January 1900 as 1. A year of two digits is ``last_year`` or before."""
        months = np.floor(self.number)
        for position, date in enumerate(self.written):
            number = self.number[position]
            if serials and LAST_MONTH_CODE < number < _LAST_SERIAL and not self._is_code(position):
                day = _SPREADSHEET_ORIGIN + datetime.timedelta(days=int(number))
                date = CalendarDate(day.year, day.month)
            if date and date.either_way and (order == "mdy" or (order is None and not date.possible)):
                date = date.swapped()
            if date and date.possible:
                year = date.year if date.year > 99 else last_year - (last_year - date.year) % 100
                months[position] = (year - 1900) * 12 + date.month
        return self.answers.checked(months, "dates, such as 2015-03-21, 21/03/2015 or century-month codes")

    def _is_code(self, position: int) -> bool:
        return self.number[position] < 10_000 and bool(_LIKE_A_CODE.fullmatch(str(self.values[position])))

    @property
    def middle_number(self) -> float:
        """The median of the values that are plain numbers, or NaN."""
        numbers = np.flatnonzero(np.isfinite(self.number))
        ranked = numbers[np.argsort(self.number[numbers])]
        if not len(ranked):
            return np.nan
        return float(
            self.number[ranked[np.searchsorted(self.uses[ranked].cumsum(), self.uses[ranked].sum() / 2)]]
        )


def read_dates(
    roles: Mapping[str, Answers], order: str | None, others: Callable[[], Iterable[Answers]]
) -> dict[str, Floats]:
    """The months of each role. ``others`` gives the file's other columns, should the order stay open."""
    if order is not None:
        require_choice("date_order", order, _ORDERS)
    columns = {}
    for role, answers in roles.items():
        with doubting(role):
            columns[role] = DateColumn(answers)
            columns[role].refuse_codes(is_interview=role == "interview_date")
            columns[role].refuse_half_converted()
    if order is None and _has_year_first(columns):
        for column in columns.values():
            column.put_year_first()
    orders = dict.fromkeys(columns, order) if order else _find_orders(columns, others)
    # Counts of days from 1960 or 1970, or of months from the year 0, would put the interview in between.
    anchor = np.fmax.reduce([c.middle_number for c in columns.values()], initial=np.nan)
    anchor = columns["interview_date"].middle_number if "interview_date" in columns else anchor
    serials = not LAST_MONTH_CODE < anchor < _FIRST_SERIAL_INTERVIEW
    months, last_year = {}, datetime.date.today().year
    for role in sorted(columns, key=lambda role: role != "interview_date"):
        with doubting(role):
            months[role] = columns[role].months(orders[role], serials, last_year)
        if role == "interview_date" and np.isfinite(months[role]).any():
            last_year = int(1905 + np.nanmedian(months[role]) // 12)
    _refuse_years(roles, months)
    return months


def _has_year_first(columns: Mapping[str, DateColumn]) -> bool:
    """Whether dates such as 21-03-15 must have the year first: otherwise some would be yet to come."""
    dates = [date for column in columns.values() for date in column.short_dates]
    if not dates or any(not 1 <= date.year <= 31 or date.month > 12 for date in dates):
        return False
    interviews = columns["interview_date"].short_dates if "interview_date" in columns else []

    def fits(year: Callable[[CalendarDate], int]) -> bool:
        now = [*map(year, interviews)] or [datetime.date.today().year % 100]
        return max(now) - min(now) <= 5 and max(map(year, dates)) <= max(now)

    return fits(lambda date: date.day) and not fits(lambda date: date.year)


def _find_orders(
    columns: Mapping[str, DateColumn], others: Callable[[], Iterable[Answers]]
) -> dict[str, str | None]:
    own = {}
    for role, column in columns.items():
        with doubting(role):
            own[role] = column.order()
    undecided = [role for role, column in columns.items() if own[role] is None and column.needs_order]
    shown = set(own.values()) - {None}
    if undecided and not shown:
        texts = (a for a in others() if any(isinstance(answer.value, str) for answer in a.distinct))
        with doubting(*undecided):
            shown = {DateColumn(answers).order() for answers in texts} - {None}
    if undecided and len(shown) != 1:
        column = columns[undecided[0]]
        example = next(
            v for v, d in zip(column.values, column.written, strict=True) if d and d.day != d.month
        )
        raise ColumnDoubt(
            f"Nothing in the file shows whether {column.answers.name} has the day or the month first, as "
            f"in {example}. Give " + option("date_order", "dmy") + " or " + option("date_order", "mdy") + ".",
            undecided,
        )
    return {role: found or (next(iter(shown)) if len(shown) == 1 else None) for role, found in own.items()}


def check_scales(roles: Mapping[str, Answers], months: Mapping[str, Floats], age: Floats) -> None:
    """Refuse columns that cannot be counted in the unit and from the origin of the interview's."""
    known = {role: months[role][np.isfinite(months[role])] for role in roles}
    interviews = known.pop("interview_date", np.empty(0))
    if not len(interviews):
        return
    # Another origin moves dates by 60 years or more. Only stated ages can show that the women are that old.
    elderly = np.isfinite(age).any() and np.nanmedian(age) >= 55
    first, last = np.quantile(interviews, [0.01, 0.99])
    for role, values in known.items():
        if len(values) < 3:
            continue
        ago = np.median(interviews) - np.median(values)
        longest = _LONGEST_LIFE if elderly else 12 * (65 if role == "birth_date" else 45)
        if (
            np.median(values) > last + 12
            or ago > _LONGEST_LIFE
            or first - np.quantile(values, 0.98) > longest
        ):
            raise ColumnDoubt(
                f"Read as months, the dates in {roles[role].name} are mostly {abs(ago) / 12:,.0f} years "
                f"{'before' if ago > 0 else 'after'} the interview ({roles['interview_date'].name}), so "
                f"the two differ in unit or origin, or count days. {DATE_REMEDY} Give any code for none "
                "or not known in " + option("missing") + ".",
                [role],
            )
    births = known.get("child_birth_date", np.empty(0))
    pause = first - np.quantile(births, 0.995) if len(births) >= 500 else 0
    if pause > _LONGEST_WITHOUT_BIRTHS and (age < 35).sum() >= 100:
        raise ColumnDoubt(
            f"By {roles['child_birth_date'].name}, hardly a child was born in the {pause / 12:.0f} years "
            f"before the interview ({roles['interview_date'].name}), so the two differ in calendar, or "
            f"recent births are left out. {DATE_REMEDY}",
            ["child_birth_date"],
        )


def _refuse_years(roles: Mapping[str, Answers], months: Mapping[str, Floats]) -> None:
    """Refuse columns of years. Nepal's months look alike, but its women's dates span far more."""
    this_year, spans = datetime.date.today().year, {}
    for role, values in months.items():
        if np.isfinite(values).any():
            spans[role] = np.nanquantile(values, [0.02, 0.98])
    like_years = [role for role, (low, high) in spans.items() if low >= 1900 and high <= this_year + 1]
    interview = spans.get("interview_date", [0])[0]
    if 1900 <= interview < LAST_MONTH_CODE and (len(like_years) < len(spans) or len(spans) == 1):
        return
    if like_years:
        names = listed(roles[role].name for role in like_years)
        raise ColumnDoubt(f"The dates in {names} are years, but months are needed. {DATE_REMEDY}", like_years)
