"""People at one date, by age and sex, and women by marital status."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, overload

import numpy as np
import pandas as pd

from fecund.estimation.inference.display import Displayed
from fecund.files.tables.load import Source
from fecund.files.tables.selection import as_names
from fecund.projection.ages import OLDEST, AgeGroups, ByAge, age_labels, age_range, read_ages, split_smoothly
from fecund.projection.files import population_columns
from fecund.projection.marriage import Marriage, patterns_of
from fecund.projection.mortality import GivenMortality, ModelLifeTables, Mortality
from fecund.projection.timeline import FIRST_YEAR, LAST_YEAR
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.limits import MAX_TOTAL, whole_number
from fecund.support.notes import Note
from fecund.tables.labels import parse_count_label

STATUSES = ("never married", "married", "formerly married")
NEVER, MARRIED, FORMERLY = range(3)


SEX_RATIO = 1.05
# A larger share of girls under 20 formerly married gets a note.
_MOST_YOUNG_WIDOWS = 0.05


@dataclass(frozen=True, eq=False)
class Cohorts:
    """Group i covers [edges[i], edges[i + 1]), unless it is the last and ``open``.

    ``women`` has a row per marital status, or one row if that is not known.
    """

    year: int
    edges: Ints
    open: bool
    women: Floats
    men: Floats | None
    notes: tuple[Note, ...]

    @property
    def total(self) -> float:
        return float(self.women.sum() + (0 if self.men is None else self.men.sum()))

    @property
    def labels(self) -> list[str]:
        return age_labels(self.edges, self.open)

    @property
    def closed_end(self) -> int:
        """The age at which the closed groups end."""
        return int(self.closed_edges[-1])

    @property
    def closed_edges(self) -> Ints:
        """The edges without the open group."""
        return self.edges[:-1] if self.open else self.edges

    def noting(self, *notes: Note) -> Self:
        return replace(self, notes=tuple(dict.fromkeys(self.notes + notes)))

    def changed(self, edges: Ints, women: Floats, men: Floats | None, *notes: Note) -> Self:
        return replace(self, edges=edges, women=women, men=men).noting(*notes)

    def with_statuses(
        self,
        marriage: Marriage,
        mortality: Mortality,
        total: float | None = None,
        ages: Sequence[int] | None = None,
        widows_from: int = 0,
    ) -> Self:
        step = 5 if (np.diff(self.edges[:-1]) == 5).all() else 1
        base = self.regrouped(step)
        women, starts = base.women.sum(axis=0), base.edges[:-1]
        single = patterns_of(marriage).at(self.year).with_width(step).single[: len(women)]
        husbands = mortality.at(self.year, "male").ratios(base.edges, self.open, marriage.age_gap)
        husbands[base.edges[1:] < widows_from] = 1
        wed = np.zeros(len(women))
        for age in range(1, len(women)):
            wed[age] = (wed[age - 1] + single[age - 1] - single[age]) * husbands[age - 1]
        shares = np.array([single, wed, np.maximum(1 - single - wed, 0)])
        note = f"Marital status in {self.year} is derived from that year's marriage and widowhood"
        if widows_from:
            note += f", with no widows under {widows_from}"
        if total is not None:
            first, last = age_range("ages", ages)
            counted = np.where((starts >= first) & (starts <= last), women, 0)
            ever = np.where(counted > 0, 1 - single, 0).max()
            most = counted @ wed / ever if ever > 0 else 0
            if not 0 < total <= most:
                raise DataError(
                    f"married is {total:,.0f}, but this population and pattern of marriage allow at most "
                    f"{most:,.0f} married women aged {first}-{last}. Check the units of both."
                )
            shares[1:] *= total / (counted @ wed)
            shares[1:] /= np.maximum(shares[1:].sum(axis=0), 1)
            shares[NEVER] = np.maximum(1 - shares[1:].sum(axis=0), 0)
            note += f", scaled to {total:,.0f} married women aged {first}-{last}"
        return base.changed(base.edges, women * shares, base.men, Note("marital_status_derived", f"{note}."))

    def regrouped(self, width: int) -> Self:
        if width not in (1, 5):
            raise DataError(f"Age groups and steps are of 1 or 5 years, not {width!r}.")
        top = self.closed_end
        if top % width and not self.open:
            raise DataError(f"The population ends at age {top - 1}. End it with a whole five-year group.")
        end = top + width if self.open else top
        edges = np.arange(0, end + 1, width, dtype=np.intp)
        notes = []
        if np.isin(edges[:-1], self.edges).all():
            starts = np.searchsorted(self.edges, edges[:-1])
            women, men = self.women, self.men
        else:
            notes.append(
                Note("ages_split", "The population's age groups were split smoothly, keeping their totals.")
            )
            starts = edges[:-1]
            widths = np.diff(self.closed_edges)
            women = _split(self.women, widths)
            men = None if self.men is None else _split(self.men[None], widths)[0]
        men = None if men is None else np.add.reduceat(men, starts)
        return self.changed(edges, np.add.reduceat(women, starts, axis=1), men, *notes)


class Population(Displayed):
    """Numbers of people by age at the start of ``year``.

    If the last age group is not open, as "85+" is, people leave the projection when they outgrow
    it. ``never_married`` and ``married`` count women; the rest are formerly married. Where they add
    up to more than all women, ``allow_overlap`` carries the excess instead of refusing it.

    >>> people = Population.stable(1981, total=1e6, growth=0.02, mortality={"female": 56, "male": 55})
    >>> people.regrouped(5).to_frame().index[[0, -1]].tolist()
    ['0-4', '100+']
    """

    def __init__(
        self,
        year: int,
        female: ByAge,
        male: ByAge | None = None,
        *,
        never_married: ByAge | None = None,
        married: ByAge | None = None,
        allow_overlap: bool = False,
    ) -> None:
        women = _read("The number of females", female, open_ended=True)
        if women.edges[0] != 0 or women.edges[-1] < 15 or not women.values.any():
            raise DataError(
                f"The population has {women.values.sum():g} females at ages {women.labels[0]} to "
                f"{women.labels[-1]}. Give them from age 0 through the childbearing ages."
            )
        men = None if male is None else _read("The number of males", male, open_ended=True)
        if men is not None and men.labels != women.labels:
            raise DataError("Females and males are in different age groups. Use the same for both.")
        rows = women.values[None]
        notes: list[Note] = []
        if never_married is not None and married is not None:
            rows, notes = _by_status(women, never_married, married, allow_overlap)
        elif never_married is not None or married is not None:
            raise DataError("Give both never_married and married, or neither.")
        if women.open and all(parse_count_label(age)[1] < np.inf for age, _ in female.items()):
            notes.append(Note("last_age_open", f"The last age group is taken as open, {women.labels[-1]}."))
        totals = [women.values.sum(), women.values.sum() + (men.values.sum() if men else 0)]
        if np.isclose(np.array(totals)[:, None], [1, 100], rtol=0.005).any():
            notes.append(
                Note.warning(
                    "population_of_shares",
                    f"The population adds up to {totals[1]:.4g}, as shares or percentages do. Births and "
                    "migrants are then in the same unit, not in people.",
                )
            )
        year = whole_number("year", year, FIRST_YEAR, LAST_YEAR)
        males = None if men is None else men.values
        self._inner = Cohorts(year, women.edges, women.open, rows, males, tuple(notes))

    @classmethod
    def _holding(cls, cohorts: Cohorts) -> Self:
        population = cls.__new__(cls)
        population._inner = cohorts
        return population

    @property
    def year(self) -> int:
        return self._inner.year

    @property
    def notes(self) -> tuple[Note, ...]:
        return self._inner.notes

    @overload
    @classmethod
    def read(cls, source: Source, year: int, *, by: None = None, **options: Any) -> Self: ...

    @overload
    @classmethod
    def read(cls, source: Source, year: int, *, by: str | list[str], **options: Any) -> dict[Any, Self]: ...

    @classmethod
    def read(
        cls,
        source: Source,
        year: int,
        *,
        by: str | list[str] | None = None,
        columns: Mapping[str, str] | None = None,
        where: Mapping[str, object] | None = None,
        unit: float = 1,
        allow_overlap: bool = False,
        **options: Any,
    ) -> Self | dict[Any, Self]:
        """Read columns age, female and male (or women and men), and never_married and married if there.

        A long table has age, sex and population instead. ``columns`` maps these names to the file's,
        ``where`` keeps the rows with given values, and ``unit=1000`` reads thousands. ``options`` are
        those of the table readers: sheet, encoding, separator and decimal.

        With ``by``, a column of areas, it returns a dict by area, as ``project_areas`` takes. With
        ``by=["state", "district"]``, the keys are pairs.
        """
        if not (isinstance(unit, Real) and 0 < float(unit) < np.inf):
            raise DataError(f"unit must be a number above 0, such as 1000, not {unit!r}.")
        names = as_names(by)
        groups, notes = population_columns(source, columns or {}, where or {}, unit, options, names)
        found = {}
        for key, given in groups.items():
            try:
                population = cls(year, **given, allow_overlap=allow_overlap)
            except DataError as error:
                raise DataError(f"{', '.join(key)}: " + error.message if key else error.message) from None
            found[key[0] if len(key) == 1 else key] = cls._holding(cohorts_of(population).noting(*notes))
        return found if names else found[()]

    @classmethod
    def stable(
        cls,
        year: int,
        total: float,
        growth: float,
        mortality: GivenMortality,
        *,
        sex_ratio: float = SEX_RATIO,
        model_tables: ModelLifeTables | None = None,
    ) -> Self:
        """The population that has long grown at this continuous yearly rate, under ``year``'s mortality."""
        if not (isinstance(growth, Real) and -0.1 <= float(growth) <= 0.1):
            raise DataError(f"growth must be from -0.1 to 0.1 a year, not {growth!r}. 2.2% is 0.022.")
        if not (isinstance(total, Real) and 0 < float(total) <= MAX_TOTAL):
            raise DataError(f"total must be a number of people from 1 to {MAX_TOTAL:g}, not {total!r}.")
        tables = Mortality(mortality, model_tables)
        discount = np.exp(-growth * (np.arange(OLDEST + 1) + 0.5))
        women, men = (
            np.add.reduceat(tables.at(year, sex).years * discount * born, np.arange(101))
            for sex, born in (("female", 1), ("male", check_sex_ratio(sex_ratio)))
        )
        scale = total / (women.sum() + men.sum())
        stable = cls(year, pd.Series(women * scale), pd.Series(men * scale))
        note = Note(
            "stable_population",
            f"The base population is not a count but a stable one, growing {growth:.2%} a year.",
        )
        return cls._holding(replace(cohorts_of(stable), notes=(note,)))

    def with_marital_status(
        self,
        marriage: Marriage,
        mortality: GivenMortality,
        *,
        married: float | None = None,
        ages: Sequence[int] = (15, 49),
        widows_from: int = 0,
        model_tables: ModelLifeTables | None = None,
    ) -> Self:
        """Women divided as if they had always married and been widowed as in this year.

        ``married`` scales the married women of these ``ages`` to a known total, and the never-married
        take up the difference. Nobody is a widow yet below the age ``widows_from``.
        """
        widows_from = whole_number("widows_from", widows_from, 0, OLDEST)
        tables = Mortality(mortality, model_tables)
        return self._holding(self._inner.with_statuses(marriage, tables, married, ages, widows_from))

    def regrouped(self, width: int) -> Self:
        """The same people by single ages (1) or five-year groups (5). Wider groups are split smoothly."""
        return self._holding(self._inner.regrouped(width))

    @property
    def total(self) -> float:
        return self._inner.total

    def to_frame(self) -> pd.DataFrame:
        """A row per age group."""
        women, men = self._inner.women, self._inner.men
        columns = {"female": women.sum(axis=0)}
        if men is not None:
            columns["male"] = men
        if len(women) > 1:
            columns |= {name.replace(" ", "_"): row for name, row in zip(STATUSES, women, strict=True)}
        return pd.DataFrame(columns, index=pd.Index(self._inner.labels, name="age"))

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        people = self._inner
        who = "females" if people.men is None else "both sexes"
        oldest = f"{people.closed_end}+" if people.open else people.closed_end - 1
        heading = f"Population of {self.total:,.0f} in {self.year}: {who}, ages 0 to {oldest}"
        return heading, self.to_frame(), self.notes


def cohorts_of(population: Population) -> Cohorts:
    return population._inner


def population_of(cohorts: Cohorts) -> Population:
    return Population._holding(cohorts)


def check_sex_ratio(value: object) -> float:
    if not (isinstance(value, Real) and 0.7 <= float(value) <= 2):
        raise DataError(
            f"sex_ratio is boys born per girl, from 0.7 to 2, not {value!r}. "
            "105 boys per 100 girls, or a share of 0.512, is 1.05."
        )
    return float(value)


def _split(rows: Floats, widths: Ints) -> Floats:
    """Single ages that keep each row's group totals, and whose sum over rows is itself smooth."""
    if (rows < 0).any():
        raise DataError("Overlapping marital counts cannot be split into single ages. Use steps of 5 years.")
    closed, group = rows[:, : len(widths)], np.repeat(np.arange(len(widths)), widths)
    everyone, starts = split_smoothly(closed.sum(axis=0), widths), np.cumsum(widths) - widths
    single = np.array([split_smoothly(row, widths) + 1e-3 * (row / widths)[group] for row in closed])
    for _ in range(200):
        single *= everyone / np.maximum(single.sum(axis=0), 1e-300)
        single *= (closed / np.maximum(np.add.reduceat(single, starts, axis=1), 1e-300))[:, group]
        if np.abs(single.sum(axis=0) - everyone).max() <= 1e-14 * everyone.max():
            break
    return np.hstack([single, rows[:, len(widths) :]])


def _read(name: str, given: ByAge, open_ended: bool = False) -> AgeGroups:
    groups = read_ages(name, given, open_ended=open_ended)
    groups.require_within(name, 0, MAX_TOTAL, "Give numbers of people.")
    return groups


def _by_status(
    women: AgeGroups, never_married: ByAge, married: ByAge, overlap: bool
) -> tuple[Floats, list[Note]]:
    never, wed = _read("never_married", never_married), _read("married", married)
    first = int(np.searchsorted(women.edges, never.edges[0]))
    given = slice(first, first + len(never.values))
    if never.labels != wed.labels or not np.array_equal(never.edges[:-1], women.edges[:-1][given]):
        raise DataError("never_married and married must cover the same ages, in the age groups of females.")
    if max(never.values.max(), wed.values.max()) <= 1 < women.values.max() / 100:
        raise DataError("never_married and married look like shares. Multiply them by the number of women.")
    if never.edges[0] < 40 and (never.values + wed.values <= women.values[given] / 2).all():
        raise DataError(
            "never_married and married add up to half of the women or less at every age, like percentages or "
            "thousands. Give numbers of women, in the unit of females."
        )
    rows = np.zeros((3, len(women.values)))
    notes = []
    rows[NEVER, :first] = women.values[:first]
    rows[:, given] = never.values, wed.values, women.values[given] - never.values - wed.values
    rows[FORMERLY, np.abs(rows[FORMERLY]) < 1e-9 * women.values] = 0
    if (rows[FORMERLY] < 0).any():
        at = int(rows[FORMERLY].argmin())
        fault = f"At age {women.labels[at]}, never-married and married women outnumber all women by "
        fault += f"{-rows[FORMERLY, at]:,.0f}."
        if not overlap:
            raise DataError(f"{fault} Correct the counts, or set allow_overlap to keep them as they are.")
        notes.append(
            Note.warning(
                "marital_overlap",
                f"{fault} The excess is carried as a negative number of formerly married women.",
            )
        )
    unlikely = (women.edges[1:] <= 20) & (rows[FORMERLY] > _MOST_YOUNG_WIDOWS * women.values)
    if unlikely.any():
        at = int(unlikely.argmax())
        notes.append(
            Note.warning(
                "young_widows",
                f"At age {women.labels[at]}, {rows[FORMERLY, at] / women.values[at]:.0%} of girls are "
                "counted as neither never married nor married. They are shown as formerly married, then "
                "and as they age, but so many are more likely a gap in the counts than widows.",
            )
        )
    if given.stop < len(women.values):
        last = np.maximum(rows[:, given.stop - 1], 1e-300)
        rows[:, given.stop :] = np.outer(last / last.sum(), women.values[given.stop :])
        notes.append(
            Note(
                "marital_shares_extended",
                f"Women older than {never.labels[-1]} start with that group's marital shares.",
            )
        )
    return rows, notes
