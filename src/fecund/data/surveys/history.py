"""The births of all women in one list, each woman's from first to last."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fecund.data.arrays import Bools, Floats, Ints
from fecund.data.surveys.column import Column
from fecund.data.surveys.layout import Layout
from fecund.data.surveys.source import Source

_SEX = {
    r"^(f|female|g|girl|daughter|f[ée]minin|fille|mujer|femenino)$": 0,
    r"^(m|male|b|boy|son|masculino?|hombre)$": 1,
}
_LATER_TWIN = {r"^(2nd|3rd|[4-9]th) of": 1, r"^(single|1st of)": 0}


def is_male(column: Column) -> Floats:
    return column.meanings(_SEX, {1: 1, 2: 0}, "sexes (male and female, or 1 and 2)")


def _is_later_twin(column: Column) -> Floats:
    codes = {code: float(code > 1) for code in range(9)}
    return column.meanings(_LATER_TWIN, codes, "0 for a single birth, or the place in a multiple one")


def gather(
    source: Source,
    names: Sequence[str],
    row: np.ndarray,
    slot: np.ndarray,
    decode: Callable[[Column], Floats],
) -> np.ndarray:
    """Each birth's value, from row ``row`` of the column ``names[slot]``."""
    values = np.empty(len(row), dtype=np.float32)
    for position, name in enumerate(names):
        here = np.flatnonzero(slot == position)
        values[here] = decode(source[name].at(row[here]))
    return values


@dataclass(frozen=True, eq=False)
class History:
    """Woman ``i`` has the births from ``start[i]`` up to ``start[i + 1]``. Unknown values are NaN."""

    start: Ints
    woman: Ints
    date: np.ndarray
    male: np.ndarray
    order: np.ndarray
    # False for the second and later children of a multiple birth.
    opens_delivery: Bools
    # Where in the file each birth was found.
    row: np.ndarray
    slot: np.ndarray

    def births_of(self, women: Ints) -> tuple[Ints, Ints, Ints]:
        """For each birth to these women: its position here, its mother's among them, and its order from 1."""
        number = self.start[women + 1] - self.start[women]
        mother = np.repeat(np.arange(len(women)), number)
        earlier = np.arange(len(mother)) - (np.cumsum(number) - number)[mother]
        return self.start[women][mother] + earlier, mother, earlier + 1

    def per_woman(self, values: np.ndarray) -> Floats:
        return np.bincount(self.woman, values, len(self.start) - 1).astype(float)

    def any_birth(self, found: Bools) -> Bools:
        """Whether each woman has such a birth."""
        return np.bincount(self.woman[found], minlength=len(self.start) - 1) > 0

    @property
    def follows_sibling(self) -> Bools:
        return np.diff(self.woman, prepend=-1) == 0


def read_history(source: Source, layout: Layout, woman_of_row: Ints) -> History:
    rows = [
        np.flatnonzero(np.any([source[name].present for name in names], axis=0))
        for names in zip(*(layout.columns[role] for role in layout.child_roles), strict=True)
    ]
    row = np.concatenate([np.empty(0, np.intp), *rows]).astype(np.int32)
    slot = np.repeat(np.arange(len(rows), dtype=np.int16), [len(found) for found in rows])

    def values(role: str, decode: Callable[[Column], Floats]) -> np.ndarray:
        if role not in layout.columns:
            return np.full(len(row), np.nan, dtype=np.float32)
        return gather(source, layout.columns[role], row, slot, decode)

    woman = woman_of_row[row]
    date, order = values("child_birth_date", Column.months), values("child_order", Column.numbers)
    # The place in the file decides only where order and date do not. DHS lists the latest birth first.
    place = (row if layout.row_per_birth else slot) * (1 if layout.mapped & set(layout.child_roles) else -1)
    ranked = np.lexsort([place, date, order, woman])
    woman, date, order, row, slot = woman[ranked], date[ranked], order[ranked], row[ranked], slot[ranked]
    gap = np.diff(date, prepend=np.nan)
    # Twins can be born either side of the end of a month.
    twin = (gap == 0) | ((gap == 1) & (values("child_multiple", _is_later_twin) == 1))
    opens_delivery = ~twin | (np.diff(woman, prepend=-1) != 0)
    start = np.searchsorted(woman, np.arange(woman_of_row.max() + 2))
    return History(start, woman, date, values("child_sex", is_male), order, opens_delivery, row, slot)
