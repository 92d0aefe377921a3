"""What is known of each case besides the count or duration: a DataFrame of numbers and categories."""

import calendar
import datetime
from collections.abc import Collection, Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from fecund.support.arrays import Floats, Ints, paired
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.support.wording import listed

Level = int | float | str
# What a user may give as covariates.
Covariates: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, object]
Given = TypeVar("Given")

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
_DATES = (datetime.date, np.datetime64, pd.Period)
_SECONDS_A_YEAR = 365.25 * 24 * 3600
# One period less another is a number of these steps.
_STEPS_A_YEAR = {
    pd.offsets.YearEnd: 1,
    pd.offsets.QuarterEnd: 4,
    pd.offsets.MonthEnd: 12,
    pd.offsets.Week: 365.25 / 7,
    pd.offsets.Day: 365.25,
}
_DURATIONS = (datetime.timedelta, np.timedelta64, *_STEPS_A_YEAR)


def side_by_side(
    arguments: Mapping[str, Given], covariates: object, only: Collection[str] | None = None
) -> tuple[list[Given], pd.DataFrame]:
    """A call's arguments with a value per case, and its covariates as they were given, in one order of cases.

    ``only`` names the covariates that are wanted, if not all are.
    """
    if isinstance(covariates, pd.Series) and covariates.name is not None:
        covariates = covariates.to_frame()
    if not isinstance(covariates, Mapping | pd.DataFrame) or not len(covariates.keys()):
        raise DataError("Give covariates as a DataFrame, or as a dict of columns: {'age': [23, 31]}.")
    given = [(str(name), values) for name, values in covariates.items()]
    names = [name for name, _ in given if only is None or name in only]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise DataError(f"The covariates have several columns called {repeated[0]}. Keep one.")
    # Of a dict, a column that is not wanted may be the one that says how many rows there are.
    used = [pair for pair in given if pair[0] in names or isinstance(covariates, Mapping)] or given[:1]
    columns: dict[str, Any] = {
        f"the covariate {name}": pd.Series(values) if isinstance(values, Mapping) else values
        for name, values in used
    }
    in_order = paired(arguments, columns)
    try:
        frame = pd.DataFrame({name: in_order[f"the covariate {name}"] for name, _ in used}, copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(f"The covariates do not make a table ({error}). Give lists of one length.") from None
    return [in_order[name] for name in arguments], frame


def as_covariates(given: pd.DataFrame, rows: int) -> tuple[pd.DataFrame, list[Note]]:
    """The covariates of so many ``rows`` of values, as columns of floats or categories, and notes on them."""
    if len(given) != rows:
        raise DataError(
            f"There are {len(given):,} rows of covariates for {rows:,} values. Give one for each."
        )
    converted = {name: as_column(name, column) for name, column in given.items()}
    frame = pd.DataFrame({name: values for name, (values, _) in converted.items()}, copy=False)
    return frame, [*missing_notes(frame), *(note for _, notes in converted.values() for note in notes)]


def as_column(name: str, column: pd.Series) -> tuple[Floats | pd.Categorical, list[Note]]:
    """One covariate of a table or a survey as numbers or categories, with a note of any unit it is put in."""
    if categories_of(column) is None:
        if infer_dtype(column, skipna=True) in _NUMBERS:
            return _finite(name, column.to_numpy(float, na_value=np.nan)), []
        if (years := in_years(name, column)) is not None:
            return years
    return as_levels(name, column), []


def _finite(name: str, numbers: Floats) -> Floats:
    if np.isinf(numbers).any():
        raise DataError(
            f"The covariate {name} is infinite in row {np.isinf(numbers).argmax() + 1}. Correct it."
        )
    return numbers


def is_time(value: object) -> bool:
    """Whether it is a date, a period or a duration."""
    return isinstance(value, _DATES + _DURATIONS)


def in_years(name: str, column: pd.Series) -> tuple[Floats, list[Note]] | None:
    """Dates or durations as years, with a note that says so. None for a column of anything else."""
    if isinstance(column.dtype, np.dtypes.DateTime64DType | pd.DatetimeTZDtype):
        # Only the day counts, and days are few.
        column = column.dt.tz_localize(None).dt.normalize()
    codes, distinct = factorized(name, column)
    if not distinct or not all(map(is_time, distinct)):
        return None
    if all(isinstance(value, _DURATIONS) for value in distinct):
        years = [_length_in_years(value) for value in distinct]
        note = Note(
            "covariate_in_years",
            f"The covariate {name} holds durations, which are taken in years of 365.25 days.",
        )
    elif all(isinstance(value, _DATES) for value in distinct):
        years = [_calendar_year(value) for value in distinct]
        note = Note(
            "covariate_in_years",
            f"The covariate {name} holds dates, which are taken in years, so that mid-2014 is 2014.5.",
        )
        if all(isinstance(year, int) for year in years):
            note = Note(
                "covariate_in_years", f"The covariate {name} holds years, which are taken as numbers."
            )
    else:
        raise DataError(f"The covariate {name} mixes dates and durations. Give it one or the other.")
    return np.array([*years, np.nan])[codes], [note]


def _length_in_years(duration: datetime.timedelta | np.timedelta64 | pd.offsets.BaseOffset) -> float:
    if isinstance(duration, pd.offsets.BaseOffset):
        return duration.n / _STEPS_A_YEAR[type(duration)]
    return pd.Timedelta(duration).total_seconds() / _SECONDS_A_YEAR


def _calendar_year(date: datetime.date | np.datetime64 | pd.Period) -> float:
    """The middle of a day or of a longer period. A whole year is just its number."""
    if isinstance(date, pd.Period):
        if isinstance(date.freq, pd.offsets.YearEnd):
            return date.year
        first, last = (date.asfreq("D", end) for end in ("start", "end"))
        return (
            _middle_of_day(first.year, first.day_of_year) + _middle_of_day(last.year, last.day_of_year)
        ) / 2
    day = pd.Timestamp(date)
    return _middle_of_day(day.year, day.day_of_year)


def _middle_of_day(year: int, day_of_year: int) -> float:
    return year + (day_of_year - 0.5) / (366 if calendar.isleap(year) else 365)


def categories_of(column: pd.Series) -> list[object] | None:
    """The categories that the column itself declares, in their order."""
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow

        if pyarrow.types.is_dictionary(column.dtype.pyarrow_dtype):
            column = pyarrow.array(column).to_pandas()
    return column.cat.categories.tolist() if is_categorical(column) else None


def as_levels(name: str, column: pd.Series, known: Iterable[Level] = ()) -> pd.Categorical:
    """Categories in the column's own order, or else in that of their intervals or of the alphabet.

    A value that is one of the ``known`` levels, or is written as one is, becomes that level.
    """
    codes, distinct = factorized(name, column)
    declared = categories_of(column)
    if declared is not None:
        order = declared
    elif all(isinstance(value, pd.Interval) for value in distinct):
        order = sorted(distinct)
    else:
        order = sorted(distinct, key=lambda value: str(plain_level(value)))
    fitted = {spelling: level for level in known for spelling in (str(level), level)}
    # Levels that are written alike, as 1 and "1" are, would share a coefficient's name.
    by_text: dict[str, Level] = {}
    level_of: dict[object, Level] = {}
    for value in order:
        level = plain_level(value)
        if declared is None and not fitted:
            level = str(level)
        level = fitted.get(level, fitted.get(str(level), level))
        level_of[value] = by_text.setdefault(str(level), level)
    levels = [level for level in dict.fromkeys(level_of.values()) if level != ""]
    position = {level: place for place, level in enumerate(levels)}
    places = [position.get(level_of[value], -1) for value in distinct]
    return pd.Categorical.from_codes(np.array([*places, -1])[codes], levels)


def factorized(name: str, column: pd.Series) -> tuple[Ints, list[Any]]:
    """Each row's place among the distinct values, or −1 if it is missing, and those values."""
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"The column {name} holds lists. Give one number or label for each case.") from None
    return codes, distinct.tolist()


def plain_level(level: object) -> Level:
    """A category as text or a number that JSON can store, with whole numbers as integers."""
    level = level.item() if isinstance(level, np.generic) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, int | float) else str(level).strip()


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def is_numbered(column: pd.Series) -> bool:
    """Whether all the levels of a categorical column are numbers."""
    return not any(isinstance(level, str) for level in column.cat.categories)


def apart_from(covariates: pd.DataFrame, taken: Collection[str]) -> pd.DataFrame:
    """The covariates, with underscores added to any name that is ``taken``."""
    names = {name: name for name in covariates}
    for name in names:
        if name in taken:
            while names[name] in taken or names[name] in covariates:
                names[name] += "_"
    return covariates.rename(columns=names)


def refined(group: Ints, covariates: pd.DataFrame) -> tuple[Ints, Ints]:
    """Groups split until their rows have equal covariates: each row's group, and each group's first row."""
    groups = int(group.max()) + 1
    for _, column in covariates.items():
        if is_categorical(column):
            codes = column.cat.codes.to_numpy() + 1
        else:
            codes = np.unique(column, return_inverse=True)[1]
        width = int(codes.max()) + 1
        # Renumbering takes a sort, so it waits until the numbers would overflow or may all differ.
        group = group * width + codes
        groups *= width
        if groups > 2**36 or width > len(group) / 50:
            distinct, group = np.unique(group, return_inverse=True)
            groups = len(distinct)
            if groups == len(group):
                first = np.empty_like(group)
                first[group] = np.arange(groups)
                return group, first
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    return group, first


def missing_notes(covariates: pd.DataFrame) -> list[Note]:
    """For a table, before it is known which covariates a model will use."""
    lacking = {name: rows for name, rows in covariates.isna().sum().items() if rows}
    if not lacking:
        return []
    counted = listed(f"{name} in {rows:,} {'rows' if rows > 1 else 'row'}" for name, rows in lacking.items())
    return [
        Note(
            "missing_covariates",
            f"Covariates are missing: {counted}. A fit leaves out the rows that lack one which it uses.",
        )
    ]


def joined(parts: Sequence[pd.DataFrame | None]) -> pd.DataFrame | None:
    """The covariates of several tables, one below another."""
    frames = [part for part in parts if part is not None]
    if not frames:
        return None
    kinds = [{name: is_categorical(column) for name, column in frame.items()} for frame in frames]
    if len(frames) < len(parts) or any(kind != kinds[0] for kind in kinds):
        raise DataError("These tables have different covariates. Give each the same ones.")
    both = pd.concat(frames, ignore_index=True)
    for name in filter(kinds[0].get, kinds[0]):
        both[name] = pd.Categorical(both[name], _merged([frame[name].cat.categories for frame in frames]))
    return both


def _merged(orders: Sequence[pd.Index]) -> list[Level]:
    """All the levels, each after those that precede it in any table, unless the tables disagree."""
    sorter: TopologicalSorter[Level] = TopologicalSorter()
    for order in orders:
        for place, level in enumerate(order):
            sorter.add(level, *order[max(place - 1, 0) : place])
    try:
        return list(sorter.static_order())
    except CycleError:
        return list(dict.fromkeys(level for order in orders for level in order))


def to_record(covariates: pd.DataFrame) -> dict[str, Any]:
    """For a saved fit. A missing number is None, and a missing category has the code −1."""
    return {
        str(name): {"levels": column.cat.categories.tolist(), "codes": column.cat.codes.tolist()}
        if is_categorical(column)
        else {"values": column.astype(object).where(column.notna(), None).tolist()}
        for name, column in covariates.items()
    }


def from_record(record: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name: pd.Categorical.from_codes(saved["codes"], saved["levels"])
            if "levels" in saved
            else np.array(saved["values"], dtype=float)
            for name, saved in record.items()
        }
    )
