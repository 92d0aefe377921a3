"""DHS's standard table of birth intervals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fecund.data.arrays import Floats, Ints
from fecund.data.errors import DataError
from fecund.data.surveys.column import Column
from fecund.data.surveys.sample import NoRecords, Sample, split
from fecund.data.surveys.words import ALIVE

BIRTH_GROUPS = ("birth_order", "preceding_sex", "preceding_survival")
_CLASSES = {"7-17": 0, "18-23": 18, "24-35": 24, "36-47": 36, "48-59": 48, "60+": 60}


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
            "Months are counted from days of birth (b11 and b19), as DHS does where it has them."
        )
    recent = ago < 12 * years
    if not recent.any():
        raise NoRecords(f"There is no second or later birth in the last {years} years. Choose a wider group.")
    months, mother, order, preceding = (array[recent] for array in (months, mother, order, preceding))
    if short := int((months < 7).sum()):
        sample = sample.noting(f"Intervals under 7 months: {short:,}. They are counted under 7-17.")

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
            f"Set aside {ungrouped:,} births: {' or '.join(by)} is missing, so in no group."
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
