"""A frequency table of counts or of durations."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fecund.data.arrays import Bools, Floats, as_floats
from fecund.data.errors import DataError
from fecund.data.labels import count_label, parse_count_label
from fecund.data.limits import MAX_COUNT_LABEL, MAX_DURATION_YEARS, whole_number
from fecund.data.table import Table

DAY = 1 / 365.25


class Counts(Table):
    """How many women have each count (of sons, say), or how many intervals have each length.

    A key is a whole number, a range such as ``"3-4"``, or an open cell such as ``"7+"``. Counts may
    be fractional. ``censored={2: 40}`` adds 40 cases known only to exceed 2, such as families still
    without a son after two births. ``minimum=3`` says that values below 3 could not enter the
    sample, and ``mothers_only=True`` that women without a birth could not.

    >>> Counts({0: 21, "1-2": 30, "3+": 9})
    <Counts of 60: 0: 21, 1-2: 30, 3+: 9>
    """

    # A cell is (lower, upper, entry). A count's upper end is inside the cell; a duration's is not.

    def __init__(
        self,
        cells: Mapping[Any, float] | pd.Series,
        *,
        censored: Mapping[int, float] | None = None,
        minimum: int = 0,
        mothers_only: bool = False,
    ) -> None:
        if not hasattr(cells, "items"):
            raise DataError(
                "Counts takes a mapping such as {0: 21, 1: 30, '2+': 9}. "
                "For one value per woman, use Counts.from_values."
            )
        pairs = list(cells.items())
        bounds = [parse_count_label(label) for label, _ in pairs]
        _refuse_overlap(bounds)
        for value, count in (censored or {}).items():
            bounds.append((whole_number("A censored value", value, 0, MAX_COUNT_LABEL) + 1, np.inf))
            pairs.append((value, count))
        minimum = whole_number("minimum", minimum, 0, MAX_COUNT_LABEL)
        rows = np.array([(*pair, minimum) for pair in bounds], dtype=float)
        count_of_row = as_floats("The column of counts", [count for _, count in pairs])
        self._fill(rows, count_of_row, {"mothers_only": True} if mothers_only else {})

    @classmethod
    def from_values(cls, values: ArrayLike, *, minimum: int = 0, mothers_only: bool = False) -> Self:
        """Tabulate one whole number per woman."""
        distinct, count = np.unique(as_floats("values", values), return_counts=True)
        cells = dict(zip(distinct.tolist(), count, strict=True))
        return cls(cells, minimum=minimum, mothers_only=mothers_only)

    @classmethod
    def from_intervals(
        cls, lower: ArrayLike, upper: ArrayLike, count: ArrayLike = 1, *, entry: ArrayLike = 0
    ) -> Self:
        """Durations in years, each known to lie in [lower, upper).

        An infinite ``upper`` is an interval still open at ``lower``. Equal ends give a duration known
        to the day. ``entry`` is the duration at which an interval came under observation.

        >>> Counts.from_intervals([1, 2, 3], [2, 3, float("inf")], [40, 25, 10])
        <Counts of 75: [1, 2): 40, [2, 3): 25, 3+: 10>
        """
        given = {"lower": lower, "upper": upper, "entry": entry, "count": count}
        arrays = [as_floats(name, values).ravel() for name, values in given.items()]
        try:
            start, end, seen_from, weight = np.broadcast_arrays(*arrays)
        except ValueError:
            lengths = ", ".join(f"{name} has {len(a)}" for name, a in zip(given, arrays, strict=True))
            raise DataError(f"Give one value per interval in each argument: {lengths}.") from None
        exact = (start == end) & (start >= seen_from)
        start = np.where(exact, np.maximum(start - DAY / 2, seen_from), start)
        end = np.where(exact, end + DAY / 2, end)
        notes = ["Durations given exactly are taken as known to the day."] if exact.any() else []
        return cls._from_cells(np.column_stack([start, end, seen_from]), weight, {"continuous": True}, notes)

    def _check_cells(self) -> None:
        largest = MAX_DURATION_YEARS if self.continuous else MAX_COUNT_LABEL + 1
        too_large = "Durations are in years: divide months by 12." if self.continuous else "Is it a code?"
        faults = {
            "is below 0. Correct it or leave it out.": (self.lower < 0) | (self.entry < 0),
            "ends before it starts. Put the lower end first.": self._stop <= self.lower,
            f"is above the limit of {largest}. {too_large}": self._last_edge > largest,
            "starts below its minimum or entry. Correct one of the two.": self.lower < self.entry,
        }
        for fault, found in faults.items():
            if found.any():
                raise DataError(f"The cell {self.labels[int(found.argmax())]} {fault}")

    @property
    def continuous(self) -> bool:
        """Whether the cells are durations in years, not whole numbers."""
        return bool(self.about.get("continuous"))

    @property
    def lower(self) -> Floats:
        return self._cells[:, 0]

    @property
    def upper(self) -> Floats:
        return self._cells[:, 1]

    @property
    def entry(self) -> Floats:
        """The value below which a cell's cases could not have been seen."""
        return self._cells[:, 2]

    @property
    def _stop(self) -> Floats:
        """The first value past each cell, so that counts and durations are both [lower, stop)."""
        return self.upper if self.continuous else self.upper + 1

    @property
    def _open(self) -> Bools:
        return np.isinf(self.upper)

    @property
    def _last_edge(self) -> Floats:
        return np.where(self._open, self.lower, self._stop)

    @property
    def _midpoint(self) -> Floats:
        """The middle of a closed cell, and the lower end of an open one."""
        return np.where(self._open, self.lower, (self.lower + self.upper) / 2)

    @property
    def _is_partition(self) -> bool:
        """Whether all cases were observed alike: one entry, and no cell overlaps another."""
        return bool(np.ptp(self.entry) == 0 and (self.lower[1:] >= self._stop[:-1] - 1e-9).all())

    @property
    def labels(self) -> list[str]:
        ends = zip(self.lower, self.upper, strict=True)
        return [span_label(lower, upper, self.continuous) for lower, upper in ends]

    def to_frame(self) -> pd.DataFrame:
        frame = pd.DataFrame({"cell": self.labels, "lower": self.lower, "upper": self.upper})
        return frame.assign(**({"entry": self.entry} if self.entry.any() else {}), count=self.count)

    def __add__(self, other: Self) -> Self:
        """Two samples as one. Tables that group differently, as at 7+ and 8+, keep the cells they share."""
        both = super().__add__(other)
        if both is NotImplemented or both._is_partition:
            return both
        if not (self._is_partition and other._is_partition and np.ptp(both.entry) == 0):
            return both
        starts = np.concatenate([[True], both.lower[1:] >= np.maximum.accumulate(both._stop)[:-1]])
        group = np.cumsum(starts) - 1
        upper = np.maximum.reduceat(both.upper, np.flatnonzero(starts))
        merged = both._regrouped(np.column_stack([both.lower[starts][group], upper[group], both.entry]))
        return merged._with_notes("The tables added together were grouped differently, so cells were merged.")


def span_label(lower: float, upper: float, continuous: bool) -> str:
    if not continuous:
        return count_label(lower, upper)
    return f"{lower:.4g}+" if upper == np.inf else f"[{lower:.4g}, {upper:.4g})"


def _refuse_overlap(bounds: list[tuple[float, float]]) -> None:
    for first, second in pairwise(sorted(bounds)):
        if second[0] <= first[1]:
            raise DataError(
                f"The cells {count_label(*first)} and {count_label(*second)} overlap. Give each value one "
                "cell, and pass cases known only to exceed a value as censored=."
            )
