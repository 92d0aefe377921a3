"""Reads values by age, and moves them between single years and five-year groups."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fecund.support.arrays import Floats, Ints, as_floats
from fecund.support.errors import DataError
from fecund.support.limits import whole_number
from fecund.tables.labels import Label, age_groups, count_label, lowest_of, split_label

OLDEST = 130
SEXES = ("female", "male")
ByAge: TypeAlias = pd.Series | Mapping[Any, float]


@dataclass(frozen=True, eq=False)
class AgeGroups:
    """Values in consecutive age groups. Group i covers [edges[i], edges[i + 1]), unless last and open."""

    edges: Ints
    values: Floats
    open: bool

    @property
    def widths(self) -> Ints:
        return np.diff(self.edges)

    @property
    def labels(self) -> list[str]:
        return age_labels(self.edges, self.open)

    def by_single_age(self) -> Floats:
        """Each group's value repeated at each of its ages, and 0 at other ages."""
        single = np.zeros(OLDEST + 1)
        single[self.edges[0] : self.edges[-1]] = np.repeat(self.values, self.widths)
        return single

    def require_within(self, name: str, least: float, most: float, remedy: str) -> None:
        outside = (self.values < least) | (self.values > most)
        if outside.any():
            at = int(outside.argmax())
            allowed = f"{least:g} or more" if most == np.inf else f"from {least:g} to {most:g}"
            raise DataError(
                f"{name} is {self.values[at]:g} at age {self.labels[at]}, but must be {allowed}. {remedy}"
            )


def read_sex(label: object) -> str:
    """A label such as "F", "Men" or the code 1 (male) or 2 (female), as one of SEXES."""
    key = str(label).strip().casefold().removesuffix(".0")
    if key in ("female", "females", "f", "women", "woman", "2"):
        return "female"
    if key in ("male", "males", "m", "men", "man", "1"):
        return "male"
    raise DataError(f"{label!r} is not a sex. Write female or male, and leave out rows for both together.")


def age_range(name: str, ages: object) -> tuple[int, int]:
    """The first and last age of a pair such as (15, 49)."""
    if not isinstance(ages, tuple | list) or len(ages) != 2:
        raise DataError(f"{name} must be a first and a last age, such as (15, 49), not {ages!r}.")
    first = whole_number(f"The first of {name}", ages[0], 0, OLDEST)
    return first, whole_number(f"The last of {name}", ages[1], first, OLDEST)


def age_labels(edges: Ints, is_open: bool) -> list[str]:
    return list(_labels(tuple(edges.tolist()), is_open))


@lru_cache(maxsize=64)
def _labels(edges: tuple[int, ...], is_open: bool) -> tuple[str, ...]:
    last = [*(edge - 1 for edge in edges[1:-1]), np.inf if is_open else edges[-1] - 1]
    return tuple(count_label(lower, upper) for lower, upper in zip(edges[:-1], last, strict=True))


def _in_years(name: str, given: object) -> Label:
    """A label of whole years, or of months that make up whole years, such as "12-59 months"."""
    text = str(given).strip()
    label = split_label(text)
    if label and label.unit == "months" and label.form != "exactly":
        # The last completed month, 11 or 59, ends a completed year. Any other end must be a birthday.
        is_completed = label.form in ("range", "at most") and label.last % 12 == 11
        last = label.last // 12 if is_completed else label.last / 12
        form = "half open" if label.form in ("range", "at most") and not is_completed else label.form
        label = Label("at least" if form == "above" else form, lowest_of(label) / 12, last, "years")
    # A lone word such as "none" is more likely a missing age than 0.
    is_word = label is not None and label.form == "exactly" and not re.search(r"\d", text)
    is_whole = label is not None and label.unit != "months" and not (label.first % 1 or label.last % 1)
    if label is None or is_word or not is_whole or label.last > OLDEST:
        raise DataError(
            f"{name} has the age {given!r}. Write whole years up to {OLDEST}, as 15, '15-19' or '85+'."
        )
    is_empty = label.form in ("below", "half open") and label.last == lowest_of(label)
    if is_empty or label.last < lowest_of(label):
        raise DataError(f"{name} has the age {given!r}, which holds no year. Put its lower end first.")
    return label


def _refuse_unclear_unit(name: str, in_order: list[object]) -> None:
    """After "0-11 months", a plain "12+" may be months too."""
    for earlier, later in pairwise(in_order):
        first, second = split_label(str(earlier)), split_label(str(later))
        if first and second and first.unit == "months" and not second.unit and second.first >= first.last:
            raise DataError(f"{name} has the age {later!r} after {earlier!r}. Give every age in years.")


def read_ages(name: str, given: object, *, open_ended: bool = False) -> AgeGroups:
    """Check and sort values labelled by age.

    Where every label is a bare number, each starts a group that runs to the next. The last is then
    open if ``open_ended``, and otherwise as wide as the one before it.
    """
    if not isinstance(given, pd.Series | Mapping) or len(given) == 0:
        raise DataError(f"{name} must be a Series or a dict by age, such as {{'15-19': 0.1, '20-24': 0.2}}.")
    labels = [_in_years(name, label) for label, _ in given.items()]
    for label, value in given.items():
        if value is None or value is pd.NA or (isinstance(value, float) and not np.isfinite(value)):
            raise DataError(
                f"{name} must hold one finite number for each age, and has none at {label}. Fill it in."
            )
    values = as_floats(name, [value for _, value in given.items()])
    if values.ndim != 1 or not np.isfinite(values).all():
        raise DataError(f"{name} must hold one finite number for each age.")
    order = sorted(range(len(labels)), key=lambda at: (lowest_of(labels[at]), labels[at].form == "above"))
    written = [label for label, _ in given.items()]
    _refuse_unclear_unit(name, [written[at] for at in order])
    groups = age_groups([labels[at] for at in order])
    starts = np.array([start for start, _ in groups], dtype=int)
    lasts = [None if stop is None else stop - 1 for _, stop in groups]
    if (np.diff(starts) == 0).any():
        age = starts[np.diff(starts).argmin()]
        raise DataError(f"{name} gives age {age} twice. Keep one row per age: of one year, sex and area.")
    if list(starts[:2]) == [0, 1]:
        lasts[0] = lasts[0] or None  # Before 1, "under 1" is the bare number 0.
    bare = all(last is None for last in lasts[:-1]) and lasts[-1] in (None, np.inf)
    # Bare numbers that are unevenly spaced are more likely to lack a row than to mean uneven groups.
    steps = np.diff(starts[2:] if list(starts[:3]) == [0, 1, 5] else starts)
    starts_groups = bare and (len(steps) == 0 or np.ptp(steps) == 0)
    if starts_groups and len(steps) > 1 and steps[0] == 5 and starts[-1] % 5:
        raise DataError(
            f"{name} is at ages {starts[0]}, {starts[1]}, …, which may be the starts, middles or ends of "
            "five-year groups. Label each group with both ends, as '15-19'."
        )
    for start, last, following in zip(starts, lasts, starts[1:], strict=False):
        stop = (start if last is None else last) + 1
        if stop > following:
            raise DataError(f"{name} has age groups that overlap at age {following}. Give each age once.")
        if stop < following and not starts_groups:
            raise DataError(
                f"{name} has nothing for age {count_label(stop, following - 1)}. Add the missing ages, "
                "and label groups of uneven width with both ends, as '15-19'."
            )
    is_open = lasts[-1] == np.inf or (bare and open_ended)
    if is_open:
        end = starts[-1] + 1
    elif lasts[-1] is not None:
        end = int(lasts[-1]) + 1
    elif starts_groups and len(steps):
        end = starts[-1] + steps[-1]
    else:
        end = starts[-1] + 1
    return AgeGroups(np.append(starts, min(end, OLDEST + 1)), values[order], is_open)


def smoothest(design: Floats, targets: Floats, scale: Floats) -> Floats:
    """The x ≥ 0 with ``design @ x = targets`` whose second differences, over ``scale``, are least."""
    from scipy.optimize import nnls

    # Solved for x / scale, with the constraints as rows of overwhelming weight.
    roughness = np.diff(np.diag(scale), 2, axis=0) / scale[1:-1, None]
    weight = 1e5 / (design @ scale)
    rows = np.vstack([design * scale * weight[:, None], roughness])
    wanted = np.concatenate([targets * weight, np.zeros(len(roughness))])
    return nnls(rows, wanted, maxiter=100 * len(scale))[0] * scale


def split_smoothly(totals: Floats, widths: Ints) -> Floats:
    """Single-year counts that add up to the totals of their groups, and are never negative."""
    group = np.repeat(np.arange(len(totals)), widths)
    even = (totals / widths)[group]
    if (widths == 1).all() or len(totals) < 2 or not totals.any():
        return even
    members = (group == np.arange(len(totals))[:, None]).astype(float)
    # Small groups are held smoother, but an empty one says nothing about the slope beside it.
    scale = np.where(even > 0, np.sqrt(even / even.max() + 1e-4), 10) * even.max()
    single = smoothest(members, totals, scale) + 1e-9 * even
    found = (members @ single)[group]
    return np.divide(single * totals[group], found, out=np.zeros(len(group)), where=found > 0)
