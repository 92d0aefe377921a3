"""Tables of the time to the next birth: those that models are fitted to, and DHS's standard one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fecund.files.records.column import Column
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_BIRTHS, MAX_DURATION_YEARS, whole_number
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.surveys.estimates.covariates import Starts, covariates_of
from fecund.surveys.estimates.sample import Sample, split
from fecund.surveys.records.faults import NoRecords
from fecund.surveys.schema.words import ALIVE, FORMERLY_MARRIED
from fecund.tables.about import About
from fecund.tables.counts import Counts

_ONLY_CLOSED = Note(
    "closed_intervals",
    "These are closed intervals only. Long ones are the likeliest to be still open, so these are shorter "
    "than intervals in general, and a fit describes this selection and not the waiting time.",
)
_ONLY_OPEN = Note(
    "open_intervals",
    "These are open intervals only. They describe time since the last event, and cannot be fitted alone.",
)

# Each interval's woman, and the months of its start and end, and her births by then. An open one never ends.
Spells = tuple[Ints, Floats, Floats, Ints]

BIRTH_GROUPS = ("birth_order", "preceding_sex", "preceding_survival")
_CLASSES = {"7-17": 0, "18-23": 18, "24-35": 24, "36-47": 36, "48-59": 48, "60+": 60}

# --- Intervals to fit ---


@dataclass(frozen=True)
class IntervalChoice:
    intervals: str
    start: str
    parity: tuple[int, int] | None
    window: int | None

    @classmethod
    def checked(
        cls, intervals: str, start: str, parity: int | Sequence[int] | None, window: int | None
    ) -> "IntervalChoice":
        require_choice("choice of intervals", intervals, ["all", "closed", "open"])
        require_choice("start", start, ["birth", "marriage"])
        parities = None
        if parity is not None:
            if start == "marriage":
                raise DataError(
                    "Intervals from marriage start before any birth. Leave out " + option("parity") + "."
                )
            ends = parity if isinstance(parity, list | tuple) and len(parity) == 2 else (parity, parity)
            lowest = whole_number("parity", ends[0], 1, MAX_BIRTHS)
            parities = lowest, whole_number("The highest parity", ends[1], lowest, MAX_BIRTHS)
        if window is not None:
            window = whole_number("window, in years,", window, 1, MAX_DURATION_YEARS)
        return cls(intervals, start, parities, window)


def _from_births(sample: Sample, parity: tuple[int, int] | None) -> Spells:
    history = sample.records.history
    birth, mother, order = history.births_of(sample.women)
    is_last = np.diff(mother, append=-1) != 0
    date = history.date[birth].astype(float)
    # The interval after twins starts at the last of them, at the parity that they bring.
    kept = is_last | np.roll(history.opens_delivery[birth], -1)
    if parity:
        kept &= (order >= parity[0]) & (order <= parity[1])
    return mother[kept], date[kept], np.where(is_last, np.inf, np.roll(date, -1))[kept], order[kept]


def _from_marriage(sample: Sample) -> Spells:
    history = sample.records.history
    birth, mother, order = history.births_of(sample.women)
    first_birth = np.full(len(sample.women), np.inf)
    first_birth[mother[order == 1]] = history.date[birth[order == 1]]
    woman = np.arange(len(first_birth))
    return woman, sample.records.married_on[sample.women], first_birth, 0 * woman


def _married(sample: Sample) -> Sample:
    records = sample.records
    sample = sample.usable("birth dates", "marriage date", "first birth interval")
    sample = sample.where(np.isfinite(records.married_on[sample.women]))
    if records.mothers_only:
        return sample.noting(Note("closed_intervals", f"The file has no childless women. {_ONLY_CLOSED}"))
    if ended := (
        (records.status[sample.women] == FORMERLY_MARRIED) & (records.children[sample.women] == 0)
    ).sum():
        return sample.noting(
            Note(
                "ended_marriages",
                f"Childless women whose marriage has ended: {ended:,}. The file has no date for that, so "
                "their intervals stay open until the interview.",
            )
        )
    return sample


def interval_table(sample: Sample, choice: IntervalChoice, covariates: Sequence[str] = ()) -> Counts:
    from_birth = choice.start == "birth"
    sample = sample.usable("birth dates") if from_birth else _married(sample)
    woman, began, ended, parity = (
        _from_births(sample, choice.parity) if from_birth else _from_marriage(sample)
    )
    interview = sample.records.interview[sample.women[woman]]
    closed = np.isfinite(ended)
    kept = {"all": np.ones_like(closed), "closed": closed, "open": ~closed}[choice.intervals]

    # Dates d calendar months apart make the cell d − ½ to d + ½. A fit allows for its blurred ends.
    lower = np.where(closed, np.maximum(ended - began - 0.5, 0), interview - began)
    upper, entry = ended - began + 0.5, np.zeros(len(woman))
    if choice.window:
        # An interval under way when the window opens is seen only because it has lasted that long.
        first_month = interview - 12 * choice.window + 1
        kept = kept & (ended >= first_month)
        entry = np.maximum(first_month - began - 0.5, 0)
    if choice.intervals != "all":
        sample = sample.noting(_ONLY_CLOSED if choice.intervals == "closed" else _ONLY_OPEN)

    about = About(
        continuous=True,
        calendar_months=True,
        measure="intervals",
        start=choice.start,
        intervals="closed" if sample.records.mothers_only and not from_birth else choice.intervals,
        parity=list(choice.parity) if choice.parity else None,
        window=choice.window,
    )
    sample, rows = covariates_of(sample, covariates, Starts(woman[kept], began[kept], parity[kept]))
    cells = np.column_stack([lower, upper, entry])[kept] / 12
    return sample.table(Counts, cells, about, woman[kept], covariates=rows)


# --- DHS's table of intervals ---


def _birth_column(sample: Sample, name: str, order: Ints, preceding: Ints) -> Column:
    layout, history = sample.records.layout, sample.records.history
    if name == "birth_order":
        return Column(name, np.digitize(order, [4, 7]), ["2-3", "4-6", "7+"])
    if name == "preceding_sex":
        values, names = history.male[preceding], ["female", "male"]
    else:
        if not (columns := layout.child_columns("child_alive")):
            raise DataError(
                "This needs each child's survival (b5), which the file lacks. Choose another group."
            )
        alive = layout.gather("child_alive", history.row[preceding], history.slot[preceding], columns)
        values = alive.meanings(ALIVE)
        names = ["dead", "living"]
    return Column(name, np.nan_to_num(values, nan=-1).astype(int), names)


def _row(months: Floats, weight: Floats) -> list[float]:
    total = weight.sum()
    classes = np.bincount(np.digitize(months, list(_CLASSES.values())) - 1, weight, len(_CLASSES))
    # Completed months, so the median is interpolated within the month that holds it.
    by_month = np.bincount(months.astype(int), weight) / total
    month = int(np.searchsorted(by_month.cumsum(), 0.5))
    return [*(100 * classes / total), total, month + (0.5 - by_month[:month].sum()) / by_month[month]]


def spacing_table(sample: Sample, by: Sequence[str], years: int) -> tuple[pd.DataFrame, Sample]:
    sample = sample.usable("birth dates", *(["birth sexes"] if "preceding_sex" in by else []))  # type: ignore[arg-type]
    layout, history = sample.records.layout, sample.records.history
    birth, mother, order = history.births_of(sample.women)
    # Each twin counts, with the interval and the birth order of the first of them.
    opening = history.first_of_delivery(birth)
    later = order[opening] > 1
    preceding = birth[opening][later] - 1
    birth, mother, order = birth[later], mother[later], order[opening][later]

    months = history.date[preceding + 1] - history.date[preceding]
    ago = sample.records.interview[sample.women[mother]] - history.date[birth]
    by_day = [layout.births.numbered(stem) for stem in ("b11", "b19")]
    if all(len(names) == layout.slots for names in by_day):
        layout.births.load([*by_day[0], *by_day[1]])
        exact = [
            layout.gather("child_interval", history.row[birth], history.slot[birth], names).numbers()
            for names in by_day
        ]
        months, ago = (np.where(e >= 0, e, rough) for e, rough in zip(exact, (months, ago), strict=True))
        sample = sample.noting(
            Note(
                "months_from_days",
                "Months are counted from days of birth (b11 and b19), as DHS does where it has them.",
            )
        )
    recent = ago < 12 * years
    if not recent.any():
        raise NoRecords(f"There is no second or later birth in the last {years} years. Choose a wider group.")
    months, mother, order, preceding = (array[recent] for array in (months, mother, order, preceding))
    if short := int((months < 7).sum()):
        sample = sample.noting(
            Note("short_intervals", f"Intervals under 7 months: {short:,}. They are counted under 7-17.")
        )

    own = sample.columns([name for name in by if name not in BIRTH_GROUPS])
    of_women, sample = iter(own), sample.picked(own)
    columns = [
        _birth_column(sample, name, order, preceding) if name in BIRTH_GROUPS else next(of_women).at(mother)
        for name in by
    ]
    groups, ungrouped = split(columns, len(months))
    if not groups:
        raise DataError(f"No birth has a value of {' and '.join(by)}. Choose another column.")
    if ungrouped:
        sample = sample.noting(
            Note(
                "in_no_group",
                f"Set aside {ungrouped:,} births: {' or '.join(by)} is missing, so in no group.",
            )
        )
    for members in groups.values():
        sample = sample.noting(*sample.where(mother[members]).mixed_places())
    weight = sample.weight[mother]
    rows = [_row(months[members], weight[members]) for members in groups.values()]
    index = pd.MultiIndex.from_tuples(list(groups), names=by) if by else pd.Index(["all"])
    frame = pd.DataFrame(
        rows, index.get_level_values(0) if len(by) == 1 else index, [*_CLASSES, "births", "median"]
    )
    return frame, sample
