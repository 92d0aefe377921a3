"""An input that may change over time: given once, for periods, or at dates."""

import bisect
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, Generic, TypeAlias, TypeVar

import pandas as pd

from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.tables.labels import split_label

Value = TypeVar("Value")
# Values by date or by period. A DataFrame has these as its columns.
Dated: TypeAlias = Mapping[Any, object] | pd.Series | pd.DataFrame
FIRST_YEAR, LAST_YEAR = 1000, 3000


def _span(key: object) -> tuple[float, float] | None:
    """The start and end of a period; a date twice; or None if the key is neither."""
    label = split_label(str(key))
    if label is None or not FIRST_YEAR <= label.first <= LAST_YEAR:
        return None
    start, end = label.first, label.last
    if label.form == "exactly":
        return start, start
    end = start + (end - start) % 100 if end < 100 else end
    return (start, end) if label.form in ("range", "half open") and end > start else None


def mix(first: Any, second: Any, weight: float) -> Any:
    """Of two numbers or two arrays."""
    return (1 - weight) * first + weight * second


class Timeline(Generic[Value]):
    """A value for a period such as "1981-86" holds through it. Values at dates are interpolated."""

    def __init__(
        self,
        name: str,
        given: object,
        read: Callable[[object], Value],
        blend: Callable[[Value, Value, float], Value] = mix,
    ) -> None:
        self._name, self._blend = name, blend
        self._blended: dict[float, Value] = {}
        pairs = list(given.items()) if isinstance(given, Mapping | pd.Series | pd.DataFrame) else []
        if not isinstance(given, pd.DataFrame) and not any(_span(key) for key, _ in pairs):
            self._spans, self.values = [], [read(given)]
            return
        dated = [(span, value) for key, value in pairs if (span := _span(key))]
        if len(dated) < len(pairs) or len({start == end for (start, end), _ in dated}) != 1:
            keys = ", ".join(str(key) for key, _ in pairs[:8])
            raise DataError(
                f"{name} is labelled {keys}. Label it by dates only, as 1981, or by periods only, "
                "as '1981-1986'. A DataFrame has ages as its index and these as its columns."
            )
        dated.sort(key=lambda pair: pair[0])
        self._spans, self.values = [span for span, _ in dated], [read(value) for _, value in dated]
        for (start, end), (following, _) in pairwise(self._spans):
            # "1980-1984" may be followed by "1985-1989", as "1980-1985" is by "1985-1990".
            if following == start or (end > start and not end <= following <= end + 1):
                raise DataError(
                    f"{name} has a gap or an overlap before {following:g}. Give each year one value."
                )

    @property
    def _by_period(self) -> bool:
        return bool(self._spans) and self._spans[0][1] > self._spans[0][0]

    @property
    def last(self) -> float:
        """The last date, or the end of the last period."""
        return self._spans[-1][1] if self._spans else float("inf")

    def at(self, time: float) -> Value:
        after = bisect.bisect_right(self._spans, (time, float("inf")))
        if self._by_period or after in (0, len(self._spans)) or self._spans[after - 1][0] == time:
            return self.values[max(after - 1, 0)]
        if time not in self._blended:
            start, end = self._spans[after - 1][0], self._spans[after][0]
            weight = (time - start) / (end - start)
            self._blended[time] = self._blend(self.values[after - 1], self.values[after], weight)
        return self._blended[time]

    def cover(self, start: int, end: int) -> list[Note]:
        """Refuse periods that begin after a projection does, and note a value carried past its time."""
        if not self._spans:
            return []
        first, last = self._spans[0][0], self._spans[-1][1]
        if self._by_period and first > start:
            raise DataError(
                f"{self._name} begins in {first:g}. Give it from {start}, when the projection does."
            )
        notes = []
        if first > start:
            notes.append(
                Note("first_value_held", f"{self._name} is held at its first value until {first:g}.")
            )
        if last < end:
            notes.append(Note("last_value_held", f"{self._name} is held at its last value after {last:g}."))
        return notes
