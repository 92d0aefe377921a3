"""When women first marry, how that changes, and how much older their husbands are."""

import copy
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd

from fecund.models.family.schedules import MarriagePattern, on_birthdays
from fecund.projection.ages import AgeGroups, ByAge, age_labels, read_ages, smoothest
from fecund.projection.timeline import FIRST_YEAR, LAST_YEAR, Dated, Timeline, mix
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import whole_number
from fecund.support.notes import Note

AGES = 135
YOUNGEST_BRIDE = 5


_NOT_PERCENT = "Give shares from 0 to 1, not percentages. In an analysis file, add per = 100."


@dataclass(frozen=True, eq=False)
class Pattern:
    """For each age group of this width, the chance that a single woman marries on her way to the next."""

    chances: Floats
    width: int

    @classmethod
    def from_single(cls, single: Floats, width: int) -> "Pattern":
        staying = np.divide(single[1:], single[:-1], out=np.ones(len(single) - 1), where=single[:-1] > 1e-12)
        return cls(np.clip(np.append(1 - staying, 0), 0, 1), width)

    @property
    def single(self) -> Floats:
        """The share never married in each age group."""
        return np.cumprod(np.append(1, 1 - self.chances[:-1]))

    @cached_property
    def marrying(self) -> Floats:
        """The share of all women who marry around each exact age."""
        if self.width == 1:
            return -np.diff(self.single, prepend=1)
        marrying, married = np.zeros(AGES), 1 - self.single
        if married.any():
            # The smoothest weddings that keep each group's share married, up to one in which nobody marries.
            first = np.flatnonzero(married)[0]
            last = min(np.flatnonzero(self.chances)[-1] + 2, len(married) - 1)
            ages = np.arange(5 * (last - first + 1))
            design = np.clip(ages[::5, None] + 5 - ages, 0, 5) / 5
            intensity = np.diff(married, prepend=0)[first : last + 1]
            found = smoothest(design, married[first : last + 1], np.sqrt(np.repeat(intensity, 5) + 1e-3))
            total = np.minimum(np.cumsum(np.where(found > 1e-9, found, 0)), 1)
            marrying[5 * first : 5 * last + 5] = np.diff(total, prepend=0)
        return marrying

    @property
    def weddings(self) -> pd.Series:
        """The schedule that FamilyBuilding takes."""
        return pd.Series(self.marrying[:100]).iloc[YOUNGEST_BRIDE:]

    def with_width(self, width: int) -> "Pattern":
        if width == self.width:
            return self
        single = 1 - np.cumsum(self.marrying)
        return Pattern.from_single(single.reshape(-1, width).mean(axis=1), width)

    def toward(self, other: "Pattern", weight: float, geometric: bool = False) -> "Pattern":
        width = min(self.width, other.width)
        start, end = self.with_width(width).chances, other.with_width(width).chances
        linear = mix(start, end, weight)
        # No geometric path starts or ends at 0.
        return Pattern(
            np.where(geometric & (start * end > 0), start ** (1 - weight) * end**weight, linear), width
        )


class Marriage(MarriagePattern):
    """First marriage of women. Marriages end only by a death, and nobody remarries.

    ``probabilities`` are the chances that a never-married woman of each age marries within one year
    (single ages) or five (five-year groups); they may be given by period or date. Husbands are
    ``age_gap`` years older. With ``bride_share``, each year's brides are instead that share of the
    married women of reproductive age, and the probabilities give only their ages.

    >>> Marriage.from_shares_single({"15-19": 0.8, "20-24": 0.2}).probabilities().round(2).to_dict()
    {'10-14': 0.2, '15-19': 0.75}
    """

    def __init__(
        self, probabilities: ByAge | Dated | Pattern, *, age_gap: int = 5, bride_share: float | None = None
    ) -> None:
        self.age_gap = whole_number("age_gap", age_gap, -5, 25)
        if bride_share is not None and not (isinstance(bride_share, Real) and 0 < float(bride_share) <= 0.5):
            raise DataError(
                f"bride_share must be above 0 and at most 0.5, not {bride_share!r}. 5.5% is 0.055."
            )
        self.bride_share = bride_share
        self._inner = Timeline("Marriage", probabilities, _from_probabilities, Pattern.toward)
        self.notes: tuple[Note, ...] = ()

    @classmethod
    def from_shares_single(
        cls, shares: ByAge, *, smooth: bool = False, age_gap: int = 5, bride_share: float | None = None
    ) -> Self:
        """From the share of women never married at each age, taken as the course of one cohort.

        ``smooth`` first averages each share with its neighbours, as [1, 2, 1]/4. It leaves the first
        and the last alone, and ages at which nobody has married.
        """
        groups, width, first = _read("The share single", shares)
        given = groups.values.copy()
        if given[-1] > given[0]:
            raise DataError("The share single rises with age. Give the share never married, not married.")
        if first == 0 and given[0] < 1:
            raise DataError("The share single is below 1 at age 0. Label the shares by age, not by position.")
        if smooth:
            given[1:-1] = np.where(given[1:-1] < 1, (given[:-2] + 2 * given[1:-1] + given[2:]) / 4, 1)
        falling = np.minimum.accumulate(given)
        single = np.pad(
            falling, (first, AGES // width - first - len(given)), constant_values=(1, falling[-1])
        )
        marriage = cls(Pattern.from_single(single, width), age_gap=age_gap, bride_share=bride_share)
        if risen := [label for label, rose in zip(groups.labels, given > falling, strict=True) if rose]:
            marriage.notes = (
                Note(
                    "share_single_rises",
                    f"The share single rises at {', '.join(risen)}, as no cohort's can: nobody marries "
                    "there.",
                ),
            )
        if groups.edges[-1] < 35:
            marriage.notes += (
                Note(
                    "marriage_ends_early",
                    f"The shares single end at {groups.labels[-1]}, so nobody marries later.",
                ),
            )
        return marriage

    @classmethod
    def from_ages(
        cls, shares: ByAge, *, exact: bool = False, age_gap: int = 5, bride_share: float | None = None
    ) -> Self:
        """From the share of all women who first marry at each single age. What is short of 1 never marry.

        Ages are in completed years, unless ``exact`` puts each wedding on the bride's birthday.
        """
        groups, width, _ = _read("The share marrying", shares)
        if width != 1 or not 0 < groups.values.sum() <= 1.001:
            raise DataError(
                f"The shares marrying add up to {groups.values.sum():.4g} in groups of {width} years. Give "
                "the share of all women who marry at each single age, or use Marriage.from_shares_single."
            )
        marrying = np.pad(groups.values, (groups.edges[0], AGES - groups.edges[-1]))
        if marrying[: YOUNGEST_BRIDE + 1].any():
            raise DataError("Girls of 5 or under would marry. Label the shares by age, not by position.")
        if not exact:
            marrying = on_birthdays(marrying)
        single = np.maximum(1 - np.cumsum(marrying), 0)
        return cls(Pattern.from_single(single, 1), age_gap=age_gap, bride_share=bride_share)

    def converging_to(self, other: "Marriage", start: float, end: float, path: str = "linear") -> Self:
        """This pattern until ``start`` and the other from ``end``, on a "linear" or "geometric" path."""
        require_choice("path", path, ("linear", "geometric"))
        if not isinstance(other, Marriage):
            raise DataError(f"Marriage can converge to another Marriage, not to a {type(other).__name__}.")
        if not FIRST_YEAR <= start < end <= LAST_YEAR:
            raise DataError(f"Convergence runs from {start} to {end}. Give two years, the earlier first.")
        if len(self._inner.values) > 1 or len(patterns_of(other).values) > 1:
            raise DataError("Only patterns that do not yet change over time can converge.")
        ends = {start: self._inner.at(start), end: patterns_of(other).at(end)}
        changing = copy.copy(self)
        blend = partial(Pattern.toward, geometric=path == "geometric")
        changing._inner = Timeline("Marriage", ends, _from_probabilities, blend)
        changing.notes = self.notes + other.notes
        return changing

    def _pattern(self, year: float | None, step: int | None) -> Pattern:
        if year is None and len(self._inner.values) > 1:
            raise DataError("This pattern of marriage changes over time. Give the year.")
        require_choice("step", step or 1, (1, 5))
        pattern = self._inner.at(year or 0)
        return pattern.with_width(step or pattern.width)

    def _weddings(self) -> pd.Series:
        """What FamilyBuilding takes from a Marriage."""
        if len(self._inner.values) > 1:
            raise DataError("This pattern of marriage changes over time. Give one that does not, or project.")
        return self._inner.values[0].weddings

    def probabilities(self, year: float | None = None, step: int | None = None) -> pd.Series:
        """The chance of marrying within ``step`` years (1 or 5), at the ages where it is above 0."""
        pattern = self._pattern(year, step)
        return _by_age(pattern.chances, pattern.width, "probability")[pattern.chances > 0]

    def shares_single(self, year: float | None = None, step: int | None = None) -> pd.Series:
        """The share never married at each age under 60, in a cohort that follows the pattern."""
        pattern = self._pattern(year, step)
        return _by_age(pattern.single, pattern.width, "single").iloc[: 60 // pattern.width]

    def __repr__(self) -> str:
        return f"<Marriage: {in_words(self._inner)}>"


def patterns_of(marriage: Marriage) -> Timeline[Pattern]:
    return marriage._inner


def in_words(patterns: Timeline[Pattern]) -> str:
    def describe(pattern: Pattern) -> str:
        weddings = pattern.marrying
        if not weddings.any():
            return "nobody marries"
        mean = np.average(range(AGES), weights=weddings)
        return f"{weddings.sum():.1%} marry, at a mean age of {mean:.1f}"

    return "; in the end ".join(dict.fromkeys(describe(patterns.values[at]) for at in (0, -1)))


def _read(name: str, given: object, remedy: str = _NOT_PERCENT) -> tuple[AgeGroups, int, int]:
    """The groups, their common width, and the position of the first among groups that start at age 0."""
    groups = read_ages(name, given)
    groups.require_within(name, 0, 1, remedy)
    width = int(groups.widths[0])
    closed = groups.widths[:-1] if groups.open else groups.widths
    if width not in (1, 5) or (closed != width).any() or groups.edges[0] % width:
        raise DataError(f"{name} must be by single ages or by the five-year groups 10-14, 15-19 and so on.")
    return groups, width, int(groups.edges[0]) // width


def _checked(pattern: Pattern) -> Pattern:
    if pattern.chances[: (YOUNGEST_BRIDE - 1) // pattern.width].any():
        raise DataError("Girls under 5 would marry. Label the values by age, not by position.")
    return pattern


def _from_probabilities(given: object) -> Pattern:
    if isinstance(given, Pattern):
        return _checked(given)
    groups, width, first = _read("The probability of marriage", given)
    chances = np.zeros(AGES // width)
    chances[first : first + len(groups.values)] = groups.values
    chances[-1] = 0
    return _checked(Pattern(chances, width))


def _by_age(values: Floats, width: int, name: str) -> pd.Series:
    labels = age_labels(np.arange(0, AGES + 1, width, dtype=np.intp), False)
    return pd.Series(values, index=pd.Index(labels, name="age"), name=name)
