"""Marriage and sterility by age, and how they turn births by duration into births by age."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from fecund.support.arrays import Floats, Ints, as_floats
from fecund.support.errors import DataError
from fecund.support.notes import Note

OLDEST = 100
ByAge: TypeAlias = pd.Series | Mapping[int, float]
# The column of Survey.marriage_ages(). Unlike a Series' attrs, its name survives a CSV file.
SURVEY_COLUMN = "estimate"
_COMPLETED_YEARS = Note(
    "completed_years",
    "marriage is a survey's estimate, so its ages are taken as completed years, not as birthdays. "
    "To choose for yourself, pass Marriage.from_ages(shares, exact=...).",
)


def by_age(name: str, values: object, most: float = 1) -> tuple[Ints, Floats]:
    """The ages in order, and the value at each."""
    if not isinstance(values, pd.Series | Mapping) or len(values) == 0:
        raise DataError(f"{name} must be a pandas Series or a mapping, with single years of age as keys.")
    series = values if isinstance(values, pd.Series) else pd.Series(dict(values))
    ages, numbers = as_floats(f"The ages of {name}", series.index), as_floats(name, series)
    if ((ages != ages.round()) | (ages < 0) | (ages > OLDEST)).any() or len(set(ages)) < len(ages):
        raise DataError(f"The ages of {name} must be whole years up to {OLDEST}, each given once.")
    wrong = ~np.isfinite(numbers) | (numbers < 0) | (numbers > most)
    if wrong.any():
        remedy = "Give shares from 0 to 1, not percentages." if most == 1 else "Give numbers of 0 or more."
        raise DataError(f"{name} is {numbers[wrong][0]:g} at age {ages[wrong][0]:g}. {remedy}")
    order = np.argsort(ages)
    return ages[order].astype(np.intp), numbers[order]


def on_birthdays(marrying: Floats) -> Floats:
    """Weddings by completed age, moved to the nearest birthday. The last age must have none."""
    return (marrying + np.roll(marrying, 1)) / 2


def sterility_curve(points: ByAge, ages: Iterable[int] = range(15, 45)) -> pd.Series:
    """The share of women sterile at each of ``ages``: a least-squares quadratic, kept within 0 and 1.

    >>> sterility_curve({20: 0.0, 30: 0.1, 40: 0.4}, ages=[35, 45]).round(3).tolist()
    [0.225, 0.625]
    """
    known_ages, shares = by_age("sterility", points)
    if len(known_ages) < 3:
        raise DataError("A quadratic needs the share sterile at three ages or more.")
    index = pd.Index(list(ages), name="age")
    curve = np.polynomial.Polynomial.fit(known_ages, shares, 2)(as_floats("ages", index))
    return pd.Series(np.clip(curve, 0, 1), index=index, name="sterile")


class MarriagePattern(ABC):
    """What a projection's ``Marriage`` offers to family building, which lies below it."""

    @abstractmethod
    def _weddings(self) -> pd.Series:
        """The share of all women who marry on each birthday."""


@dataclass(frozen=True, eq=False)
class Schedules:
    """Shares marrying and fecund at every age from 0 to the last of ``ages``."""

    ages: Ints
    marrying: Floats
    fecund: Floats
    notes: tuple[Note, ...]

    @classmethod
    def read(cls, marriage: MarriagePattern | ByAge, sterility: ByAge | None) -> "Schedules":
        none_sterile = np.arange(15, 50), np.zeros(35)
        ages, sterile = none_sterile if sterility is None else by_age("sterility", sterility)
        if (np.diff(ages) != 1).any():
            raise DataError(
                "sterility must have every single age from its first to its last. "
                "sterility_curve fills them in from a few points."
            )
        if ages[0] < 8:
            raise DataError(f"sterility starts at age {ages[0]}. Index it by age, such as 15 to 49.")
        marriage = marriage._weddings() if isinstance(marriage, MarriagePattern) else marriage
        wedding_ages, shares = by_age("marriage", marriage)
        if not 0 < shares.sum() <= 1.001:
            raise DataError(
                f"marriage adds up to {shares.sum():.4g}. Give the share of all women who marry at each "
                "age, not the share already married or the chance among the single."
            )
        if wedding_ages[0] == 0 and shares[0] > 0:
            raise DataError("marriage starts at age 0. Index it by age at marriage, not by position.")
        if len(wedding_ages) > 2 and (np.diff(wedding_ages) == 5).all() and wedding_ages[-1] > 25:
            raise DataError(
                "marriage is in five-year steps. Spread it over single ages, or give 0 for those between."
            )
        marrying = np.bincount(wedding_ages, shares, OLDEST + 2).astype(float)
        notes = []
        if getattr(marriage, "name", None) == SURVEY_COLUMN:
            marrying = on_birthdays(marrying)
            notes.append(_COMPLETED_YEARS)
        marrying = marrying[: ages[-1] + 1]
        if not marrying.any():
            raise DataError(f"Nobody marries by age {ages[-1]}, the last age of sterility. Check both.")
        return cls(ages, marrying, 1 - np.concatenate([np.full(ages[0], sterile[0]), sterile]), tuple(notes))

    @property
    def married(self) -> Floats:
        """The share of women married at each age. Weddings come at the start of the year of age."""
        return np.cumsum(self.marrying)

    @property
    def exposure(self) -> Floats:
        """The matrix that turns expected births by 0, 1, … years of marriage into births at each age."""
        years = len(self.marrying) - int(np.flatnonzero(self.marrying)[0])
        wedding_age = np.arange(len(self.marrying)) - np.arange(years)[:, None]
        in_year = np.where(wedding_age >= 0, self.marrying[np.maximum(wedding_age, 0)], 0) * self.fecund
        return -np.diff(in_year, axis=0, prepend=0, append=0)

    def children_weights(self, ages: Ints, women: Floats, ever_married: bool) -> Floats:
        """The weights that turn the same into the mean children ever born to women of these ages."""
        women = women / women.sum()
        if ever_married:
            married = self.married[np.minimum(ages, self.ages[-1])]
            if women[married == 0].any():
                raise DataError("The women are all married, yet nobody marries by their youngest age.")
            women = np.divide(women, married, out=np.zeros_like(women), where=married > 0)
        # On average a woman has lived half of her present year of age.
        lived = np.clip(ages - np.arange(len(self.marrying))[:, None] + 0.5, 0, 1)
        return self.exposure @ (lived @ women)
