"""A life table of one sex, from any of its columns, and the survival of a projection's age groups."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd

from fecund.estimation.inference.display import Displayed
from fecund.projection.ages import OLDEST, SEXES, AgeGroups, ByAge, age_labels, read_ages
from fecund.projection.life_table_checks import (
    check_death_rates,
    check_person_years,
    check_survivors,
    column_named,
    refuse_other_name,
)
from fecund.projection.west import HIGHEST_E0, LOWEST_E0, west_table
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note, distinct

# How fast the death rate grows with each year of age, past the end of a table.
_AGEING = 0.095
_LOWEST_OPEN_AGE = 50
_LOWEST_CREDIBLE_E0, _HIGHEST_CREDIBLE_E0 = 5, 120

# Coale and Demeny's years lived by those who die at 0 and at 1-4: intercept and slope in the infant
# death rate, and the value once that rate passes 0.107 (Preston, Heuveline and Guillot, table 3.3).
_EARLY_DEATHS = {
    "female": ((0.053, 2.800, 0.350), (1.522, -1.518, 1.361)),
    "male": ((0.045, 2.684, 0.330), (1.651, -2.816, 1.352)),
}


@dataclass(frozen=True, eq=False)
class Survival:
    """Survivors and person-years, per birth and by single age to OLDEST, whatever the source's age groups."""

    survivors: Floats
    years: Floats
    notes: tuple[Note, ...]
    # Every step of every area asks for the same ones.
    _known_ratios: dict[tuple[bytes, bool, int], Floats] = field(default_factory=dict, init=False, repr=False)

    @property
    def e0(self) -> float:
        return float(self.years.sum())

    def person_years(self, edges: Ints, is_open: bool) -> Floats:
        edges = np.clip(edges, 0, OLDEST + 1)
        # Summed from the oldest age down, so that the tiny values there keep their digits.
        remaining = np.append(np.cumsum(self.years[::-1])[::-1], 0)[edges]
        if is_open:
            remaining[-1] = 0
        return -np.diff(remaining)

    def of_births(self, step: int) -> float:
        return float(self.years[:step].sum() / step)

    def ratios(self, edges: Ints, is_open: bool, older_by: int = 0) -> Floats:
        """Survival over one step of people ``older_by`` years older than each group."""
        key = edges.tobytes(), is_open, older_by
        if key not in self._known_ratios:
            self._known_ratios[key] = self._ratios(edges, is_open, older_by)
        return self._known_ratios[key].copy()

    def _ratios(self, edges: Ints, is_open: bool, older_by: int) -> Floats:
        step = int(edges[1] - edges[0])
        ages = np.clip(np.append(edges[:-1], edges[-2] + step * np.arange(1, 3)) + older_by, 0, None)
        years = self.person_years(ages, False)
        before, after = years[:-1].copy(), years[1:].copy()
        if is_open:
            # The last closed group and the open one both end in the open one, and share a ratio.
            before[-2:], after[-2:] = self.years[ages[-4] :].sum(), self.years[ages[-3] :].sum()
        return np.minimum(np.divide(after, before, out=np.zeros(len(after)), where=before > 0), 1)

    def blend(self, other: "Survival", weight: float) -> "Survival":
        """The table ``weight`` of the way to another."""
        survivors = (1 - weight) * self.survivors + weight * other.survivors
        years = (1 - weight) * self.years + weight * other.years
        return Survival(survivors, years, distinct(self.notes + other.notes))


class LifeTable(Displayed):
    """Survival by age. Build one with a ``from_`` method; ages may be single years or abridged.

    >>> table = LifeTable.from_e0(60, "female")
    >>> round(table.e0, 2), round(float(table.survival_ratios()["20-24"]), 2)
    (60.0, 0.98)
    """

    def __init__(self, survivors: Floats, years: Floats, notes: Iterable[Note] = ()) -> None:
        if np.shape(survivors) != (OLDEST + 1,) or not isinstance(years, np.ndarray):
            raise DataError(
                "Build a LifeTable with from_e0, from_death_rates, from_survivors or from_person_years."
            )
        self.notes = tuple(notes)
        self._inner = Survival(survivors, years, self.notes)

    @classmethod
    def from_e0(cls, e0: float, sex: str) -> Self:
        """The built-in approximation to the Coale-Demeny West table with this life expectancy at birth."""
        require_choice("sex", sex, SEXES)
        if not isinstance(e0, Real) or not LOWEST_E0 <= float(e0) <= HIGHEST_E0:
            raise DataError(
                f"The built-in life tables cover e0 from {LOWEST_E0:g} to {HIGHEST_E0:g} years, not {e0!r}. "
                "Give your own death rates, or use ModelLifeTables."
            )
        note = Note(
            "west_approximation",
            "Mortality follows a smooth approximation to the Coale-Demeny West model life tables.",
        )
        return cls(*west_table(float(e0), sex), [note])

    @classmethod
    def from_death_rates(cls, rates: ByAge, sex: str) -> Self:
        """From deaths per person-year. The last age group is open. ``sex`` times the deaths of children."""
        require_choice("sex", sex, SEXES)
        refuse_other_name(rates, "mx")
        groups = _read("The death rate", rates)
        groups.require_within(
            "The death rate",
            0,
            3,
            "Give deaths per person-year, not per 1,000. In an analysis file, add per = 1000.",
        )
        if groups.values[-1] == 0:
            raise DataError(f"The death rate at {groups.labels[-1]} is 0. The open age group needs deaths.")
        notes = check_death_rates(groups, is_named=column_named(rates) == "mx")
        survivors, years = _from_rates(groups, sex)
        if not _LOWEST_CREDIBLE_E0 < years.sum() <= _HIGHEST_CREDIBLE_E0:
            raise DataError(
                f"These death rates give a life expectancy of {years.sum():,.0f} years. Give deaths per "
                "person-year, the column mx, and do not divide them again."
            )
        return cls(*_single_years(groups.edges[:-1], survivors, years), notes)

    @classmethod
    def from_survivors(cls, survivors: ByAge, sex: str) -> Self:
        """From the numbers alive at each exact age (lx), with any radix."""
        require_choice("sex", sex, SEXES)
        refuse_other_name(survivors, "lx")
        groups = _read("The column of survivors", survivors)
        _refuse_rise("The number of survivors", groups, groups.values)
        doubts = check_survivors(groups)
        alive = groups.values[groups.values > 0] / groups.values[0]
        ages = groups.edges[: len(alive)]
        width, deaths = np.diff(ages), -np.diff(alive)
        if ages[-1] < _LOWEST_OPEN_AGE or deaths[-1] == 0:
            raise DataError(
                f"The survivors must stay above 0 to age {_LOWEST_OPEN_AGE}, and fall at the end."
            )
        rate = -np.diff(np.log(alive)) / width
        for _ in range(5):
            years = width * alive[1:] + _years_lived_by_the_dying(ages, rate, sex) * deaths
            rate = deaths / years
        rate_at_end = rate[-1] * np.exp(_AGEING * (width[-1] + 1) / 2)
        beyond = alive[-1] * _old_age(rate_at_end, OLDEST + 1 - ages[-1])[1].sum()
        note = Note(
            "survival_extrapolated",
            f"Survival past age {ages[-1]} is extrapolated from the death rate just before it.",
        )
        return cls(*_single_years(ages, alive, np.append(years, beyond)), [*doubts, note])

    @classmethod
    def from_person_years(cls, person_years: ByAge, radix: float = 100_000) -> Self:
        """From the years lived in each age group (nLx) by ``radix`` births. The last group is open."""
        refuse_other_name(person_years, "Lx")
        groups = _read("The column of person-years", person_years)
        check_person_years(groups, radix)
        ages, width = groups.edges[:-1], groups.widths[:-1]
        if not radix > 0 or not 0.3 < groups.values[0] / radix / width[0] <= 1:
            raise DataError(
                f"{groups.values[0]:g} person-years at ages {groups.labels[0]} cannot come from {radix:g} "
                "births. Set radix to the table's number of births."
            )
        if not (groups.values > 0).all():
            raise DataError("Person-years must be above 0. End the table at the last age that has any.")
        years = groups.values / radix
        mean_alive = years[:-1] / width
        _refuse_rise("The number of person-years per year of age", groups, mean_alive)
        # Survivors only shape the years within each group, so interpolating them is enough.
        middle, logs = ages[:-1] + width / 2, np.log(mean_alive)
        slope = np.diff(logs) / np.diff(middle)
        alive = np.exp(np.interp(ages, middle, logs))
        alive[0], alive[-1] = 1, mean_alive[-1] * np.exp(slope[-1] * width[-1] * 0.7)
        alive[1] = min(alive[1], mean_alive[1] * np.exp(-slope[1] * width[1]))
        return cls(*_single_years(ages, alive, years))

    @property
    def e0(self) -> float:
        """Life expectancy at birth, in years."""
        return self._inner.e0

    def survival_ratios(self, step: int = 5, open_age: int = 100) -> pd.Series:
        """The share of each age group alive ``step`` years later, after that of a step's births."""
        edges = _edges(step, open_age)
        ratios = np.append(self._inner.of_births(step), self._inner.ratios(edges, True))
        return pd.Series(ratios, index=["births", *age_labels(edges, True)], name="survival")

    def to_frame(self, step: int = 1, open_age: int = 100) -> pd.DataFrame:
        """The usual columns, for 100,000 births."""
        edges = _edges(step, open_age)
        alive, years = self._inner.survivors[edges[:-1]], self._inner.person_years(edges, True)
        deaths = alive - np.append(alive[1:], 0)
        columns = {"mx": deaths / years, "qx": deaths / alive, "lx": 1e5 * alive, "Lx": 1e5 * years}
        columns["ex"] = np.cumsum(years[::-1])[::-1] / alive
        return pd.DataFrame(columns, index=pd.Index(age_labels(edges, True), name="age"))

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        infant_deaths = 1000 * (1 - self._inner.survivors[1])
        heading = f"Life table: e0 {self.e0:.2f}, {infant_deaths:.1f} infant deaths per 1,000"
        return heading, self.to_frame(step=5), self.notes


def survival_of(table: LifeTable) -> Survival:
    return table._inner


def _edges(step: int, open_age: int) -> Ints:
    require_choice("step", step, (1, 5))
    require_choice("open age", open_age, range(10, 125, step))
    return np.arange(0, open_age + 2 * step, step, dtype=np.intp)


def _read(name: str, given: ByAge) -> AgeGroups:
    groups = read_ages(name, given, open_ended=True)
    if groups.edges[0] != 0 or groups.edges[-2] < _LOWEST_OPEN_AGE or len(groups.values) < 5:
        raise DataError(
            f"{name} covers ages {groups.labels[0]} to {groups.labels[-1]} in {len(groups.values)} groups. "
            f"A life table needs five or more, from age 0 to at least {_LOWEST_OPEN_AGE}."
        )
    if not groups.open:
        raise DataError(f"{name} ends at {groups.labels[-1]}. End it with an open age group, such as '85+'.")
    return groups


def _from_rates(groups: AgeGroups, sex: str) -> tuple[Floats, Floats]:
    """The survivors and person-years of each group."""
    rate, width = groups.values, groups.widths[:-1]
    lived = _years_lived_by_the_dying(groups.edges[:-1], rate[:-1], sex)
    dying = np.minimum(width * rate[:-1] / (1 + (width - lived) * rate[:-1]), 1 - 1e-9)
    survivors = np.cumprod(np.append(1, 1 - dying))
    return survivors, np.append(survivors[:-1] * (width - (width - lived) * dying), survivors[-1] / rate[-1])


def _refuse_rise(name: str, groups: AgeGroups, values: Floats) -> None:
    groups.require_within(name, 0, np.inf, "Correct it.")
    rises = np.append(values[0] == 0, np.diff(values) > 1e-12 * values[0])
    if rises.any():
        raise DataError(
            f"{name} must start above 0 and fall with age, but does not at {groups.labels[rises.argmax()]}. "
            "Is this the right column?"
        )


def _mean_position(slope: Floats) -> Floats:
    """The mean of a point in [0, 1] whose density is proportional to exp(slope × t)."""
    safe = np.where(np.abs(slope) < 1e-4, 1, slope)
    return np.where(np.abs(slope) < 1e-4, 0.5 + slope / 12, 0.5 + 0.5 / np.tanh(safe / 2) - 1 / safe)


def _years_lived_by_the_dying(ages: Ints, rate: Floats, sex: str) -> Floats:
    """nax of each closed group. Deaths in a group grow as its rate does and shrink as its survivors do."""
    width = np.diff(ages)
    ageing, grown = np.zeros(len(width)), ages[:-1] >= 5
    slope = np.gradient(np.log(rate[grown] + 1e-6), (ages[:-1] + width / 2)[grown]) if grown.sum() > 1 else 0
    ageing[grown] = np.clip(slope, -0.15, 0.15)
    lived = width * _mean_position(width * (ageing - rate))
    infant, child = _EARLY_DEATHS[sex]
    if width[0] == 1:
        lived[0] = infant[2] if rate[0] >= 0.107 else infant[0] + infant[1] * rate[0]
        if width[1] == 4:
            lived[1] = child[2] if rate[0] >= 0.107 else child[0] + child[1] * rate[0]
    else:
        # Most deaths in a first group such as 0-4 are of infants.
        lived[0] = 0.16 * width[0]
    return lived


def _old_age(rate: float, length: int) -> tuple[Floats, Floats]:
    """Survivors and person-years by single age, from a death rate that starts at ``rate`` and grows."""
    rates = np.minimum(rate * np.exp(_AGEING * np.arange(length)), max(rate, 1.0))
    alive = np.exp(-np.cumsum(np.append(0, rates)))
    alive[-1] = 0
    return alive[:-1], -np.diff(alive) / rates


def _single_years(ages: Ints, alive: Floats, years: Floats) -> tuple[Floats, Floats]:
    """Survivors and person-years by single age that keep those of each group."""
    from scipy.optimize import brentq

    survivors, lived = [], []
    for width, first, last, total in zip(np.diff(ages), alive[:-1], alive[1:], years[:-1], strict=True):
        # Deaths within the group grow or shrink geometrically, at the pace that gives its person-years.
        position = np.clip((total / width - last) / (first - last), 0.02, 0.98) if first > last else 0.5
        slope = brentq(lambda s, to=position: _mean_position(np.array(s)) - to, -60, 60) if width > 1 else 0
        deaths = np.exp(slope * np.arange(width) / width)
        deaths *= (first - last) / deaths.sum()
        after = last + np.cumsum(deaths[::-1])[::-1] - deaths
        within = after + deaths * _mean_position(np.array(slope / width))
        survivors.append(after + deaths)
        lived.append(within * total / within.sum())
    length, expectancy = OLDEST + 1 - ages[-1], years[-1] / alive[-1]
    log_rate = brentq(lambda r: np.log(_old_age(np.exp(r), length)[1].sum() / expectancy), -40, 20)
    old_alive, old_years = _old_age(np.exp(log_rate), length)
    survivors.append(alive[-1] * old_alive)
    lived.append(alive[-1] * old_years)
    return np.concatenate(survivors), np.concatenate(lived)
