"""The births of all women in one list, each woman's from first to last."""

from dataclasses import dataclass

import numpy as np

from fecund.data.arrays import Bools, Floats, Ints
from fecund.data.limits import MAX_BIRTHS
from fecund.data.surveys.answers import Answers, State
from fecund.data.surveys.doubts import HISTORY, ColumnDoubt, doubting
from fecund.data.surveys.entries import Entries
from fecund.data.surveys.faults import Topic
from fecund.data.surveys.fields import Fields
from fecund.data.surveys.layout import Layout
from fecund.data.surveys.words import LATER_TWIN, SEX


@dataclass(frozen=True, eq=False)
class History:
    """Woman ``i`` has the births from ``start[i]`` up to ``start[i + 1]``. Unknown values are NaN.

    Every live birth has an entry, and nothing else has, however the file gives twins and pregnancies.
    """

    start: Ints
    woman: Ints
    date: np.ndarray
    male: np.ndarray
    # As the file numbers them, which may be by delivery or by pregnancy.
    order: np.ndarray
    # False for the second and later children of a multiple birth.
    opens_delivery: Bools
    # Whether the file itself says that the child may be such a one.
    said_twin: Bools
    # Where in the file each birth was found.
    row: np.ndarray
    slot: np.ndarray

    def births_of(self, women: Ints) -> tuple[Ints, Ints, Ints]:
        """For each birth to these women: its position here, its mother's among them, and its order from 1."""
        number = self.start[women + 1] - self.start[women]
        mother = np.repeat(np.arange(len(women)), number)
        earlier = np.arange(len(mother)) - (np.cumsum(number) - number)[mother]
        return self.start[women][mother] + earlier, mother, earlier + 1

    def first_of_delivery(self, birth: Ints) -> Ints:
        """For births as ``births_of`` lists them, where in that list each one's delivery begins."""
        return np.maximum.accumulate(np.where(self.opens_delivery[birth], np.arange(len(birth)), 0))

    def per_woman(self, values: np.ndarray) -> Floats:
        return np.bincount(self.woman, values, len(self.start) - 1).astype(float)

    def any_birth(self, found: Bools) -> Bools:
        """Whether each woman has such a birth."""
        return np.bincount(self.woman[found], minlength=len(self.start) - 1) > 0

    @property
    def follows_sibling(self) -> Bools:
        return np.diff(self.woman, prepend=-1) == 0


def read_history(fields: Fields, entries: Entries, date: Floats) -> History:
    """``date`` has the month of each entry."""
    layout, women = fields.layout, len(fields.row)
    woman, row, slot, baby = entries.woman, entries.row, entries.slot, entries.baby
    male = order = multiple = np.full(len(row), np.nan)
    if "child_sex" in layout.columns:
        # One row's twins have a column each, or only the first has a known sex.
        column = baby if layout.row_per_birth else np.where(baby == 0, slot, -1)
        male = is_male(fields, layout.gather("child_sex", row, column))
    if "child_order" in layout.columns:
        with doubting("child_order"):
            order = layout.gather("child_order", row, slot).numbers("birth orders from 1", 1, MAX_BIRTHS)
    if layout.columns.get("child_multiple") not in (None, layout.columns.get("babies")):
        with doubting("child_multiple"):
            multiple = layout.gather("child_multiple", row, slot).meanings(LATER_TWIN, fields.notes)

    # The place in the file decides only where order and date do not.
    place = (row if layout.row_per_birth else slot) * (-1 if layout.latest_first else 1)
    all_numbered = np.bincount(woman, np.isnan(order), women)[woman] == 0
    # The sort is stable, so one row's babies stay in their order.
    ranked = np.lexsort([place, date, np.where(all_numbered, order, 0), woman])
    woman, date, said_twin = woman[ranked], date[ranked], (multiple == 1)[ranked]
    gap, same_mother = np.diff(date, prepend=np.nan), np.diff(woman, prepend=-1) == 0
    _refuse_count_as_flag(layout, said_twin, same_mother & ~(gap > 1))
    counted = baby[ranked] > 0
    # Twins can be born either side of the end of a month.
    twin = same_mother & ((gap == 0) | ((gap == 1) & said_twin) | counted)
    start = np.searchsorted(woman, np.arange(women + 1))
    months, sexes, orders = (values.astype(np.float32) for values in (date, male[ranked], order[ranked]))
    return History(start, woman, months, sexes, orders, ~twin, said_twin | counted, row[ranked], slot[ranked])


def is_male(fields: Fields, sexes: Answers) -> Floats:
    bare = {answer.value for answer in sexes.distinct if answer.state == State.GIVEN and not answer.words}
    if bare == {0, 1}:
        raise ColumnDoubt(
            f"The column {sexes.name} should hold sexes, and its 0 and 1 could be either way round. Give "
            f"labels={{{sexes.pattern!r}: {{0: meaning}}}}, and the same for 1.",
            ["child_sex"],
        )
    assumed: list[str] = []
    with doubting("child_sex"):
        male = sexes.meanings(SEX, assumed)
    for note in assumed:
        for topic in topics_from_sexes(fields.layout):
            fields.faults.doubt(topic, note)
    return male


def topics_from_sexes(layout: Layout) -> list[Topic]:
    """What rests on the sexes in the birth history."""
    return ["birth sexes"] if "sons" in layout.columns else ["birth sexes", "sons", "daughters"]


def _refuse_count_as_flag(layout: Layout, said_twin: Bools, close_to_last: Bools) -> None:
    alone = said_twin & ~close_to_last & ~np.roll(close_to_last, -1)
    if alone.sum() > max(0.8 * said_twin.sum(), 5) and "babies" not in layout.columns:
        name = layout.columns["child_multiple"][0]
        raise ColumnDoubt(
            f"{alone.sum():,} births are multiple by {name}, but no twin of theirs is listed. If it is the "
            f"number born alive, give it as columns={{'babies': {name!r}}}. Otherwise the file lacks some "
            "births, or the column needs labels=.",
            HISTORY,
        )
