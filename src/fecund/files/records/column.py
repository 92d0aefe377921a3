"""One column of a survey file, held compactly."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fecund.support.arrays import Bools, Floats, Ints
from fecund.tables.covariates import categories_of, factorized

# Some rows of a column: each row's position among the distinct values (-1 if missing), and those values.
Part = tuple[NDArray[np.integer], list[Any]]

_MISSING_TEXT = {"", ".", "na", "nan", "n/a", "<na>", "null", "#null!"}
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")


def part_of(values: np.ndarray | pd.Series) -> Part:
    index, distinct = pd.factorize(values)
    return index.astype(np.min_scalar_type(-len(distinct) - 1)), distinct.tolist()


def tidy(value: Any) -> Any:
    """One spelling for each value, so that 2, 2.0 and " 2" are the same. Missing values become None."""
    # A short cut for DHS's identifiers, of which there is one for each woman.
    if type(value) is str and " " in value.strip():
        return value.strip()
    if isinstance(value, np.timedelta64):
        value = pd.Timedelta(value)
    if isinstance(value, np.generic):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value.item()
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("cp1252", errors="replace")
    if isinstance(value, str):
        value = value.strip()
        if value.casefold() in _MISSING_TEXT:
            return None
        if _NUMBER.fullmatch(value):
            value = int(value) if value.isdigit() and len(value) < 40 else float(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


@dataclass(frozen=True, eq=False)
class Column:
    """Held as distinct values and a small index, so that it is compact and each value is decoded once."""

    name: str
    index: NDArray[np.integer]
    values: list[Any]
    labels: Mapping[Any, str] = field(default_factory=dict)
    missing: frozenset[Any] = frozenset()
    # If the column came as pandas' categories: each one's value here and its own spelling, in their order.
    categories: Mapping[Any, Any] | None = None

    @staticmethod
    def of(name: str, part: Part) -> "Column":
        index, distinct = part
        position: dict[Any, int] = {None: -1}
        moved = [position.setdefault(value, len(position) - 1) for value in map(tidy, distinct)]
        moved_to = np.array([*moved, -1], dtype=np.min_scalar_type(-len(position)))
        return Column(name, moved_to[index], list(position)[1:])

    @staticmethod
    def of_series(name: str, series: pd.Series) -> "Column":
        index, distinct = factorized(name, series)
        column, declared = Column.of(name, (index, distinct)), categories_of(series)
        if declared is None:
            return column
        categories = {tidy(category): category for category in declared}
        categories.pop(None, None)
        return replace(column, categories=categories)

    def with_unused_categories(self) -> "Column":
        """The column with a value for each of its categories, whether or not any row has it."""
        return replace(self, values=list(dict.fromkeys([*self.values, *(self.categories or ())])))

    def order(self) -> list[int]:
        """The positions of the values, in the order of the categories or else of the codes."""
        if self.categories is None:
            return sorted(range(len(self.values)), key=lambda i: code_order(self.values[i]))
        rank = {value: place for place, value in enumerate(self.categories)}
        return sorted(range(len(self.values)), key=lambda i: rank.get(self.values[i], len(rank)))

    def at(self, rows: Bools | Ints | slice) -> "Column":
        return replace(self, index=self.index[rows])

    @property
    def present(self) -> Bools:
        return self.index >= 0

    def numbers(self) -> Floats:
        """NaN where a value is blank or no number."""
        return np.array([*map(as_number, self.values), np.nan])[self.index]

    def without_missing(self) -> "Column":
        """The column with blanks in place of the values declared missing."""
        if not self.missing:
            return self
        kept = np.array([value not in self.missing for value in self.values], dtype=bool)
        moved = np.append(np.where(kept, kept.cumsum() - 1, -1), -1).astype(self.index.dtype)
        values = list(compress(self.values, kept))
        return replace(self, index=moved[self.index], values=values, missing=frozenset())

    def names(self) -> list[Any]:
        """What each value is called: its label, with the code added where two codes share one."""
        shown = [self.labels.get(value, value) for value in self.values]
        uses = Counter(shown)
        return [
            name if uses[name] == 1 else f"{name} ({value})"
            for name, value in zip(shown, self.values, strict=True)
        ]


def code_order(value: object) -> tuple[float, str]:
    if isinstance(value, pd.Interval) and isinstance(value.left, Real):
        return float(value.left), str(value)
    return (value, "") if isinstance(value, int | float) else (np.inf, str(value))


def cross(indexes: Sequence[np.ndarray], size: int) -> Ints:
    """A number from 0 up for each combination of the indexes, in their order; -1 where any is -1."""
    known = np.ones(size, dtype=bool)
    for index in indexes:
        known &= index >= 0
    code = np.zeros(known.sum(), dtype=np.intp)
    for index in indexes:
        code = code * (int(index.max(initial=0)) + 1) + index[known]
        # Counting is quicker than sorting, while the combinations are few enough.
        if code.max(initial=0) <= 4 * size:
            code = ((np.bincount(code) > 0).cumsum() - 1)[code]
        else:
            code = np.unique(code, return_inverse=True)[1]
    crossed = np.full(size, -1, dtype=np.intp)
    crossed[known] = code
    return crossed


def share_straddling(unit: np.ndarray, parent: np.ndarray) -> float:
    """The share of the units that occur under several parents."""
    known = (unit >= 0) & (parent >= 0)
    unit, parent = unit[known].astype(np.intp), parent[known]
    one_parent = np.full(unit.max(initial=0) + 1, -1)
    one_parent[unit] = parent
    straddling = np.bincount(unit[parent != one_parent[unit]])
    return float(np.count_nonzero(straddling) / max((one_parent >= 0).sum(), 1))


def as_number(value: Any) -> float:
    if isinstance(value, pd.Period) and value.freqstr[0] in "YA":
        return value.year
    try:
        number = np.nan if isinstance(value, str) else float(value)
    except (TypeError, OverflowError):
        return np.nan
    return number if abs(number) < 1e30 else np.nan
