"""Readers of DataFrames and of statistical programs' files. Each reads only the columns asked for."""

import datetime
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from fecund.files.records import stata
from fecund.files.records.column import Column, Part, part_of
from fecund.files.text import ReadingOptions, decode_each
from fecund.support.notes import Note

# -- Turns the numbers that Stata, SPSS and SAS store for dates into dates, by each column's display format.
#
# The formats are those of Stata's "datetime display formats", PSPP's "Time and Date Formats" and SAS's
# "Date, Time, and Datetime Formats".

_DAY = 86_400
_1960, _SPSS_START = datetime.date(1960, 1, 1), datetime.date(1582, 10, 14)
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

    def date(self, number: float) -> Any:
        """The date, or a period or text where it is coarser than a month. No date stays a number."""
        try:
            found = self._date(number)
        except (OverflowError, ValueError):
            return number
        return found if isinstance(found, str) or found.year in _YEARS else number

    def _date(self, number: float) -> Any:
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

    def dates(self, numbers: Iterable[float]) -> dict[float, Any]:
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


# -- Readers of DataFrames and of statistical programs' files. Each reads only the columns asked for.

Advance = Callable[[float], None]

# ReadStat holds every value it returns as 8 bytes or more, so it is asked for this many at a time.
_VALUES_AT_ONCE = 10_000_000
# The program behind each suffix, and pyreadstat's reader.
_PROGRAMS = {
    ".dta": ("stata", "read_dta"),
    ".sav": ("spss", "read_sav"),
    ".zsav": ("spss", "read_sav"),
    ".sas7bdat": ("sas", "read_sas7bdat"),
    ".xpt": ("sas", "read_xport"),
}


class Format(Protocol):
    names: list[str]
    labels: Mapping[str, Mapping[Any, str]]

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        """The columns, in any order. ``advance`` is told the shares of the work as they are done."""


class Frame:
    def __init__(self, frame: pd.DataFrame) -> None:
        self.names = [str(name) for name in frame.columns]
        self.labels: Mapping[str, Mapping[Any, str]] = {}
        self._frame = frame.copy(deep=False).set_axis(self.names, axis=1)

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        for name in names:
            yield Column.of_series(name, self._frame[name])
            advance(1 / len(names))


class ReadStat:
    """SPSS, SAS and Stata files, through pyreadstat. Values that a file declares missing are missing."""

    def __init__(self, path: Path, name: str, options: ReadingOptions, notes: list[Note]) -> None:
        import pyreadstat

        self._path, self._name, self._encoding, self._notes = path, name, options.encoding, notes
        self._program, reader = _PROGRAMS[path.suffix.lower()]
        self._reader = getattr(pyreadstat, reader)
        self._misread = (UnicodeDecodeError, pyreadstat.ReadstatError)
        self._month_codes: dict[str, bool] = {}
        try:
            self._read_header(as_bytes=self._encoding is not None or self._declares_no_encoding())
        except self._misread:
            self._read_header(as_bytes=True)
        header = self._header
        self.names: list[str] = self._texts(header.column_names)
        displays = (header.original_variable_types.get(name) for name in header.column_names)
        forms = zip(self.names, (date_form(self._program, display) for display in displays), strict=True)
        self._forms = {name: form for name, form in forms if form}
        stored = header.variable_value_labels
        texts = list(
            {
                text
                for labels in stored.values()
                for pair in labels.items()
                for text in pair
                if isinstance(text, str)
            }
        )
        texts.sort()
        decoded = dict(zip(texts, self._texts(texts), strict=True))
        self.labels: Mapping[str, Mapping[Any, str]] = {
            name: {decoded.get(code, code): decoded.get(text, text) for code, text in stored[own].items()}
            for name, own in zip(self.names, header.column_names, strict=True)
            if own in stored
        }

    def _declares_no_encoding(self) -> bool:
        return False

    def _read_header(self, as_bytes: bool) -> None:
        # Files often hold bytes that their declared encoding forbids. Latin-1 passes any byte through.
        self._as_bytes = as_bytes
        _, self._header = self._call(metadataonly=True)

    def _call(self, **options: Any) -> Any:
        encoding = "LATIN1" if self._as_bytes else None
        return self._reader(
            str(self._path),
            encoding=encoding,
            output_format="dict",
            disable_datetime_conversion=True,
            **options,
        )

    def _texts(self, values: list[Any]) -> list[Any]:
        """The values, with their text decoded."""
        if self._as_bytes:
            values = [value.encode("latin-1") if isinstance(value, str) else value for value in values]
        stored = [value for value in values if isinstance(value, bytes)]
        texts = iter(decode_each(self._name, stored, self._encoding, self._notes))
        return [next(texts) if isinstance(value, bytes) else value for value in values]

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        dated: dict[str, dict[str, Part]] = {}
        for name, (index, values) in self._parts(names, advance):
            if name in self._forms:
                dated.setdefault(self._forms[name].unit, {})[name] = index, self._texts(values)
            else:
                yield Column.of(name, (index, self._texts(values)))
        for parts in dated.values():
            yield from self._as_dates(parts)

    def _as_dates(self, parts: dict[str, Part]) -> Iterable[Column]:
        """Columns whose dates share a unit."""
        numbers = {name: _dated_numbers(part, self.labels.get(name, {})) for name, part in parts.items()}
        first = next(iter(parts))
        form: DateForm = self._forms[first]
        if form.unit not in self._month_codes:
            self._month_codes[form.unit] = form.are_month_codes({n for own in numbers.values() for n in own})
            if self._month_codes[form.unit]:
                self._notes.append(
                    Note(
                        "dates_as_month_codes",
                        f"Columns such as {first} have a date's display format, but their numbers are not "
                        "credible as such dates. They were read as plain numbers, as century-month codes "
                        "are.",
                    )
                )
            elif form.unit == "week":
                self._notes.append(
                    Note("weeks_dated", f"Weeks, as in {first}, were dated by their first day.")
                )
        for name, (index, values) in parts.items():
            dates = {} if self._month_codes[form.unit] else self._forms[name].dates(numbers[name])
            yield Column.of(name, (index, [dates.get(value, value) for value in values]))

    def _parts(self, names: list[str], advance: Advance) -> Iterable[tuple[str, Part]]:
        try:
            return self._read_rows(names, advance)
        except self._misread:
            if self._as_bytes:
                raise
        self._read_header(as_bytes=True)
        return self._read_rows(names, advance)

    def _read_rows(self, names: list[str], advance: Advance) -> list[tuple[str, Part]]:
        stored = [self._header.column_names[self.names.index(name)] for name in names]
        codes: list[dict[Any, int]] = [{} for _ in names]
        pieces: list[list[Any]] = [[] for _ in names]
        step, done, total = _VALUES_AT_ONCE // len(names), 0, self._header.number_rows
        while True:
            chunk, _ = self._call(usecols=stored, row_offset=done, row_limit=step)
            rows = len(chunk[stored[0]])
            for name, known, own in zip(stored, codes, pieces, strict=True):
                own.append(renumbered(part_of(pd.Series(chunk.pop(name))), known))
            done += rows
            advance(rows / total if total else 0)
            if rows < step or done == total:
                return [
                    (n, (np.concatenate(p), list(c))) for n, p, c in zip(names, pieces, codes, strict=True)
                ]


class Stata(ReadStat):
    def _declares_no_encoding(self) -> bool:
        """Before Stata 14, text is in whatever encoding its writer used."""
        with self._path.open("rb") as stream:
            head = stream.read(40)
        return not head.startswith(b"<stata_dta>") or b"<release>117" in head

    def _parts(self, names: list[str], advance: Advance) -> Iterable[tuple[str, Part]]:
        layout = stata.row_layout(self._path, len(self.names))
        positions = {name: self.names.index(name) for name in names}
        plain = [name for name in names if layout and layout.holds(positions[name])]
        if layout and plain:
            wanted = [positions[name] for name in plain]
            parts = stata.cut_columns(self._path, layout, self._header.number_rows, wanted, advance)
            yield from zip(plain, parts, strict=True)
        if others := [name for name in names if name not in plain]:
            yield from super()._parts(others, advance)


class Parquet:
    def __init__(self, path: Path, name: str, options: ReadingOptions, notes: list[Note]) -> None:
        import pyarrow.parquet

        self._path = path
        self.names: list[str] = pyarrow.parquet.read_schema(path).names
        self.labels: Mapping[str, Mapping[Any, str]] = {}

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        import pyarrow.parquet

        # Until pandas has handed Arrow a period, Arrow reads periods and intervals as their bare numbers.
        pyarrow.array(pd.array([], dtype="period[M]"))
        with pyarrow.parquet.ParquetFile(self._path) as file:
            described = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
            categorical = {own.get("field_name") for own in described if own["pandas_type"] == "categorical"}
            for name in names:
                series = file.read([name]).column(0).to_pandas()
                # Arrow restores categories of text. Of others, the file says only that they were categories.
                yield Column.of_series(name, series.astype("category") if name in categorical else series)
                advance(1 / len(names))


def _dated_numbers(part: Part, labels: Mapping[Any, str]) -> list[float]:
    """The numbers that stand for dates. One with a label does not, nor a 9999 that outnumbers every date."""
    index, values = part
    uses = dict(zip(values, np.bincount(index[index >= 0], minlength=len(values)).tolist(), strict=True))
    numbers = [value for value in values if isinstance(value, int | float) and value not in labels]
    most = max((uses[number] for number in numbers if number not in UNKNOWN_CODES), default=0)
    return [number for number in numbers if number not in UNKNOWN_CODES or uses[number] <= 2 * most]


def renumbered(part: Part, known: dict[Any, int]) -> Any:
    """The index of some rows among the values ``known`` from all rows so far, to which theirs are added."""
    index, values = part
    moved = [known.setdefault(value, len(known)) for value in values]
    return np.array([*moved, -1], dtype=np.min_scalar_type(-len(known) - 1))[index]
