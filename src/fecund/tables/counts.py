"""A frequency table of counts or of durations."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fecund.support.arrays import Bools, Floats, as_floats, paired
from fecund.support.errors import DataError
from fecund.support.limits import MAX_COUNT_LABEL, MAX_DURATION_YEARS, whole_number
from fecund.support.notes import Note
from fecund.tables.about import About
from fecund.tables.covariates import Covariates, as_covariates, side_by_side
from fecund.tables.labels import count_label, parse_count_label
from fecund.tables.table import Table, about_of, table_of
from fecund.tables.tally import Tally

DAY = 1 / 365.25
MONTH = 1 / 12

CALENDAR_LOST = Note.warning(
    "calendar_months_lost",
    "Only one of the tables added together is in calendar months, so a fit takes d months as d ± ½, which "
    "biases it in a large sample. Fit them apart, or mark both as calendar months if they are.",
)


class Spans(Tally):
    """A cell is (lower, upper, entry). A count's upper end is inside the cell; a duration's is not."""

    name = "Counts"

    def _check_cells(self) -> None:
        largest = MAX_DURATION_YEARS if self.continuous else MAX_COUNT_LABEL + 1
        too_large = "Durations are in years: divide months by 12." if self.continuous else "Is it a code?"
        faults = {
            "is below 0. Correct it or leave it out.": (self.lower < 0) | (self.entry < 0),
            "ends before it starts. Put the lower end first.": self.stop <= self.lower,
            f"is above the limit of {largest}. {too_large}": self.last_edge > largest,
            "starts below its minimum or entry. Correct one of the two.": self.lower < self.entry,
        }
        for fault, found in faults.items():
            if found.any():
                raise DataError(f"The cell {self.labels[int(found.argmax())]} {fault}")

    @property
    def continuous(self) -> bool:
        """Whether the cells are durations in years, not whole numbers."""
        return self.about.continuous

    @property
    def lower(self) -> Floats:
        return self.cells[:, 0]

    @property
    def upper(self) -> Floats:
        return self.cells[:, 1]

    @property
    def entry(self) -> Floats:
        """The value below which a cell's cases could not have been seen."""
        return self.cells[:, 2]

    @property
    def stop(self) -> Floats:
        """The first value past each cell, so that counts and durations are both [lower, stop)."""
        return self.upper if self.continuous else self.upper + 1

    @property
    def is_open(self) -> Bools:
        return np.isinf(self.upper)

    @property
    def last_edge(self) -> Floats:
        return np.where(self.is_open, self.lower, self.stop)

    @property
    def midpoint(self) -> Floats:
        """The middle of a closed cell, and the lower end of an open one."""
        return np.where(self.is_open, self.lower, (self.lower + self.upper) / 2)

    @property
    def is_partition(self) -> bool:
        """Whether all cases were observed alike: one entry, and no cell overlaps another."""
        repeated = (self.lower[1:] == self.lower[:-1]) & (self.upper[1:] == self.upper[:-1])
        return bool(np.ptp(self.entry) == 0 and (repeated | (self.lower[1:] >= self.stop[:-1] - 1e-9)).all())

    @property
    def labels(self) -> list[str]:
        ends = zip(self.lower, self.upper, strict=True)
        return [span_label(lower, upper, self.continuous) for lower, upper in ends]

    def _as_plain_durations(self) -> Self:
        table = copy.copy(self)
        table.about = replace(self.about, calendar_months=False)
        return table

    def __add__(self, other: Self) -> Self:
        """Two samples as one. Tables that group differently, as at 7+ and 8+, keep the cells they share."""
        if self.continuous and other.about.continuous and self.kind != other.kind:
            one, two = (table._as_plain_durations() for table in (self, other))
            return one + two.with_notes(CALENDAR_LOST)
        both = super().__add__(other)
        if both.is_partition or both.covariates is not None:
            return both
        if not (self.is_partition and other.is_partition and np.ptp(both.entry) == 0):
            return both
        starts = np.concatenate([[True], both.lower[1:] >= np.maximum.accumulate(both.stop)[:-1]])
        group = np.cumsum(starts) - 1
        upper = np.maximum.reduceat(both.upper, np.flatnonzero(starts))
        merged = both.regrouped(np.column_stack([both.lower[starts][group], upper[group], both.entry]))
        return merged.with_notes(
            Note("cells_merged", "The tables added together were grouped differently, so cells were merged.")
        )


def span_label(lower: float, upper: float, continuous: bool) -> str:
    if not continuous:
        return count_label(lower, upper)
    return f"{lower:.4g}+" if upper == np.inf else f"[{lower:.4g}, {upper:.4g})"


class Counts(Table[Spans], holds=Spans):
    """How many women have each count (of sons, say), or how many intervals have each length.

    A key is a whole number, a range such as ``"3-4"``, or an open cell such as ``"7+"``. Counts may
    be fractional. ``censored={2: 40}`` adds 40 cases known only to exceed 2, such as families still
    without a son after two births. ``minimum=3`` says that values below 3 could not enter the
    sample, and ``mothers_only=True`` that women without a birth could not.

    >>> Counts({0: 21, "1-2": 30, "3+": 9})
    <Counts of 60: 0: 21, 1-2: 30, 3+: 9>
    """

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
        for value, count in ({} if censored is None else censored).items():
            bounds.append((whole_number("A censored value", value, 0, MAX_COUNT_LABEL) + 1, np.inf))
            pairs.append((value, count))
        minimum = whole_number("minimum", minimum, 0, MAX_COUNT_LABEL)
        rows = np.array([(*pair, minimum) for pair in bounds], dtype=float)
        count_of_row = as_floats("The column of counts", [count for _, count in pairs])
        self._inner = Spans(rows, count_of_row, About(mothers_only=bool(mothers_only)))

    @classmethod
    def from_values(
        cls,
        values: ArrayLike,
        *,
        minimum: int = 0,
        mothers_only: bool = False,
        covariates: Covariates | None = None,
    ) -> Self:
        """Tabulate one whole number per woman.

        ``covariates`` is a DataFrame or a dict of columns, with a row for each. Series are paired by index.
        """
        if covariates is not None:
            (values,), covariates = side_by_side({"values": values}, covariates)
        numbers = as_floats("values", values).ravel()
        distinct, count = np.unique(numbers, return_counts=True)
        plain = cls(
            dict(zip(distinct.tolist(), count, strict=True)), minimum=minimum, mothers_only=mothers_only
        )
        if covariates is None:
            return plain
        rows, notes = as_covariates(covariates, len(numbers))
        cells = np.column_stack([numbers, numbers, np.full(len(numbers), minimum)])
        return table_of(Spans(cells, np.ones(len(cells)), about_of(plain), notes, None, rows))

    @classmethod
    def from_intervals(
        cls,
        lower: ArrayLike,
        upper: ArrayLike,
        count: ArrayLike = 1,
        *,
        entry: ArrayLike = 0,
        calendar_months: bool = False,
        covariates: Covariates | None = None,
    ) -> Self:
        """Durations in years, each known to lie in [lower, upper).

        An infinite ``upper`` is an interval still open at ``lower``. Equal ends give a duration known
        to the day. ``entry`` is the duration at which an interval came under observation.
        ``covariates`` has a row for each entry of the others. Series are paired by index.

        With ``calendar_months``, the durations are differences of dates known to the month, as a survey's
        are, and fits allow for that. Give d months as (d − ½)/12 to (d + ½)/12, starting no lower than 0.

        >>> Counts.from_intervals([1, 2, 3], [2, 3, float("inf")], [40, 25, 10])
        <Counts of 75: [1, 2): 40, [2, 3): 25, 3+: 10>
        """
        given = {"lower": lower, "upper": upper, "entry": entry, "count": count}
        if covariates is None:
            columns = list(paired(given).values())
        else:
            columns, covariates = side_by_side(given, covariates)
        arrays = [_plain_numbers(name, values) for name, values in zip(given, columns, strict=True)]
        try:
            start, end, seen_from, weight = np.broadcast_arrays(*arrays)
        except ValueError:
            lengths = ", ".join(f"{name} has {len(a)}" for name, a in zip(given, arrays, strict=True))
            raise DataError(f"Give one value per interval in each argument: {lengths}.") from None
        if calendar_months:
            start, end, seen_from = _on_half_months(start, end, seen_from)
        exact = (start == end) & (start >= seen_from)
        start = np.where(exact, np.maximum(start - DAY / 2, seen_from), start)
        end = np.where(exact, end + DAY / 2, end)
        notes = (
            [Note("exact_durations", "Durations given exactly are taken as known to the day.")]
            if exact.any()
            else []
        )
        rows, on_covariates = (None, []) if covariates is None else as_covariates(covariates, len(start))
        cells = np.column_stack([start, end, seen_from])
        about = About(continuous=True, calendar_months=bool(calendar_months))
        return table_of(Spans(cells, weight, about, notes + on_covariates, None, rows))

    @property
    def continuous(self) -> bool:
        """Whether the cells are durations in years, not whole numbers."""
        return self._inner.continuous

    @property
    def lower(self) -> Floats:
        return self._inner.lower

    @property
    def upper(self) -> Floats:
        return self._inner.upper

    @property
    def entry(self) -> Floats:
        """The value below which a cell's cases could not have been seen."""
        return self._inner.entry

    def _cell_columns(self) -> dict[str, ArrayLike]:
        columns: dict[str, ArrayLike] = {"cell": self.labels, "lower": self.lower, "upper": self.upper}
        if self.entry.any():
            columns["entry"] = self.entry
        if self._inner.about.calendar_months:
            columns["calendar_months"] = np.ones(len(self), dtype=int)
        return columns


def _plain_numbers(name: str, values: ArrayLike) -> Floats:
    """NumPy would take 20 months of its own kind of duration for the number 20, and so for 20 years."""
    numbers, kind = as_floats(name, values).ravel(), np.asarray(values).dtype
    if kind.kind in "mM" and kind != "timedelta64[Y]":
        raise DataError(
            f"{name} holds dates or durations, and must be numbers of years. Divide days by 365.25, or "
            "months by 12."
        )
    return numbers


def _on_half_months(lower: Floats, upper: Floats, entry: Floats) -> Floats:
    """The ends of cells in calendar months, without the rounding that a spreadsheet may have given them."""
    ends = np.stack([lower, upper, entry])
    halves = np.round(24 * ends)
    is_open = np.isinf(upper)
    with np.errstate(invalid="ignore"):
        fits = (np.abs(24 * ends - halves) < 0.02) & ((halves % 2 == 1) | (halves == 0))
        # An open interval stands at the interview, in the middle of a month, or at the start of a last class.
        fits[0, is_open] = np.abs(24 * lower - halves[0])[is_open] < 0.02
    fits[1] = is_open | (fits[1] & (halves[1] != halves[0]))
    if not fits.all():
        start, end, seen_from = 12 * ends[:, fits.all(axis=0).argmin()]
        raise DataError(
            f"The interval from {start:.4g} to {end:.4g} months, seen from {seen_from:.4g}, is not in "
            "calendar months, where d months is d − ½ to d + ½ and an entry is at a half month too. Correct "
            "it, or do not mark the table as calendar months."
        )
    return halves / 24


def _refuse_overlap(bounds: list[tuple[float, float]]) -> None:
    for first, second in pairwise(sorted(bounds)):
        if second[0] <= first[1]:
            raise DataError(
                f"The cells {count_label(*first)} and {count_label(*second)} overlap. Give each value one "
                "cell, and pass cases known only to exceed a value as censored=."
            )
