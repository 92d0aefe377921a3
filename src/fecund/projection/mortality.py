"""The life table of each sex at any date: given, from a family of model tables, or matched to a survey."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Self, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from fecund.files.cells import name_key
from fecund.files.tables.columns import read_table
from fecund.files.tables.load import Source
from fecund.projection.ages import SEXES, read_sex
from fecund.projection.life_table import LifeTable, Survival, survival_of
from fecund.projection.timeline import Timeline, mix
from fecund.projection.west import HIGHEST_E0, LOWEST_E0
from fecund.support.errors import DataError, require_choice, suggest
from fecund.support.notes import Note
from fecund.surveys.estimates.child_mortality import FEWEST_CHILDREN, mortality_table
from fecund.surveys.estimates.sample import Sample
from fecund.surveys.survey import Survey, sample_of
from fecund.tables.families import P_MALE

_YEARS, _LATEST = 5, ("0-4", "under_five")
# With a greater relative error in each sex's rate, the gap between them is mostly chance.
_PRECISE = 0.1
# Women's usual lead in life expectancy, in years, and the sexes' shares of births.
_LEAD = {"female": 1.75, "male": -1.75}
_BORN = {"female": 1 - P_MALE, "male": P_MALE}
# Each scenario asks for its survey's child deaths, which take a second to tabulate in a large one.
_TABULATED: WeakKeyDictionary[Sample, dict[tuple[str, ...], tuple[pd.DataFrame, Sequence[Note]]]]
_TABULATED = WeakKeyDictionary()

# For each sex, a LifeTable or an e0, or these by period or date. A survey stands for tables that match it.
GivenMortality: TypeAlias = Mapping[str, object] | Survey
Family = Callable[[float, str], LifeTable]
Limits = Mapping[str, tuple[float, float]]


class ModelLifeTables:
    """Death rates at several levels of mortality: for each sex, a frame of ages by levels."""

    def __init__(self, rates: Mapping[str, pd.DataFrame], name: str = "given") -> None:
        for sex, frame in rates.items():
            require_choice("sex", sex, SEXES)
            if frame.shape[1] < 2 or not (frame > 0).all(axis=None):
                raise DataError(
                    f"The {name} tables for {sex}s need two levels or more, each with a death rate above 0 "
                    "at every age."
                )
        self._rates, self.name = {sex: frame.copy() for sex, frame in rates.items()}, name
        self._levels = {
            sex: np.array(
                [LifeTable.from_death_rates(column.rename("mx"), sex).e0 for _, column in frame.items()]
            )
            for sex, frame in rates.items()
        }
        self._notes: list[Note] = []
        self._tables: dict[tuple[float, str], LifeTable] = {}

    @classmethod
    def read(cls, source: Source, family: str = "CD_West", **options: Any) -> Self:
        """Read the UN's file, abridged or single-year: columns type or family, sex, e0, age, and mx or mx1.

        Sex is a word, or 1 for male and 2 for female. ``options`` are those of the table readers.
        """
        numeric = ["e0", "mx", "mx1"]
        frame = read_table(source, numeric=numeric, required=["sex", "e0", "age"], counts=[], **options)
        rate = next((name for name in ("mx", "mx1") if name in frame), None)
        naming = [name for name in ("type", "type_mlt", "family") if name in frame]
        if rate is None or not naming:
            raise DataError(f"{frame.attrs['source']} needs a column mx or mx1, and a column type or family.")
        notes = [note.about(frame.attrs["source"]) for note in frame.attrs["notes"]]
        known = {str(value): column for column in naming for value in frame[column].unique()}
        found = [value for value in known if name_key(value) == name_key(family)]
        if not found:
            raise DataError(f"{frame.attrs['source']} has no family {family!r}. {suggest(family, known)}")
        frame = frame[frame[known[found[0]]] == found[0]]
        frame = frame.assign(sex=frame["sex"].map(read_sex))
        if frame.duplicated(["sex", "e0", "age"]).any():
            raise DataError(f"{family!r} names more than one family of tables. {suggest(family, known)}")
        rates = {
            str(sex): rows.pivot(index="age", columns="e0", values=rate) for sex, rows in frame.groupby("sex")
        }
        tables = cls(rates, found[0])
        tables._notes = notes
        return tables

    def life_table(self, e0: float, sex: str) -> LifeTable:
        """The table with this life expectancy, by interpolating the logarithms of the death rates."""
        from scipy.optimize import brentq

        require_choice("sex", sex, self._rates)
        levels = self._levels[sex]
        # A table's own e0 differs a little from its label, so the ends are allowed some room.
        if not isinstance(e0, Real) or not levels.min() - 0.25 <= float(e0) <= levels.max() + 0.25:
            raise DataError(
                f"The {self.name} tables cover e0 from {levels.min():.1f} to {levels.max():.1f}, not {e0!r}."
            )
        if (e0, sex) not in self._tables:
            order = np.argsort(levels)
            above = int(np.clip(np.searchsorted(levels[order], e0), 1, len(order) - 1))
            low, high = (self._rates[sex].iloc[:, order[at]] for at in (above - 1, above))

            def table(weight: float) -> LifeTable:
                return LifeTable.from_death_rates((low ** (1 - weight) * high**weight).rename("mx"), sex)

            found = survival_of(table(brentq(lambda weight: table(weight).e0 - e0, -1, 2, xtol=1e-7)))
            note = Note(
                "model_life_tables", f"Mortality is interpolated in the {self.name} model life tables."
            )
            self._tables[e0, sex] = LifeTable(found.survivors, found.years, [note, *self._notes])
        return self._tables[e0, sex]

    def __repr__(self) -> str:
        levels = np.concatenate(list(self._levels.values()))
        return f"<ModelLifeTables {self.name}: e0 from {levels.min():.1f} to {levels.max():.1f}>"


class Mortality:
    """Reads ``{"female": …, "male": …}``: each a LifeTable or an e0, or these by period or date.

    A survey gives the model tables that have its under-five mortality.
    """

    def __init__(self, given: GivenMortality, model_tables: ModelLifeTables | None = None) -> None:
        self._from_e0 = LifeTable.from_e0 if model_tables is None else model_tables.life_table
        self._of_level: dict[tuple[float, str], Survival] = {}
        self._notes: list[Note] = []
        if isinstance(given, Survey):
            limits = {sex: _e0_range(model_tables, sex) for sex in SEXES}
            given, self._notes = _matched_levels(sample_of(given), self._from_e0, limits)
        if not isinstance(given, Mapping):
            raise DataError(
                "mortality must give a LifeTable or an e0 by sex: {'female': 62, 'male': 60}, or be a Survey."
            )
        for sex in given:
            require_choice("sex in mortality", sex, SEXES)
        if "female" not in given:
            raise DataError("mortality has nothing for 'female'. Give a LifeTable or an e0.")
        self._by_sex = {sex: self._timeline(sex, value) for sex, value in given.items()}

    def _timeline(self, sex: str, given: object) -> Timeline[float | Survival]:
        def read(value: object) -> float | Survival:
            if isinstance(value, LifeTable):
                return survival_of(value)
            if not isinstance(value, Real):
                raise DataError(
                    f"mortality[{sex!r}] must be a LifeTable or an e0, or these by year, not a "
                    f"{type(value).__name__}. For death rates, use LifeTable.from_death_rates."
                )
            # This refuses an e0 that the tables do not cover.
            self._from_e0(float(value), sex)
            return float(value)

        def blend(first: float | Survival, second: float | Survival, weight: float) -> float | Survival:
            if isinstance(first, Survival) or isinstance(second, Survival):
                return self._table(first, sex).blend(self._table(second, sex), weight)
            return mix(first, second, weight)

        return Timeline("Mortality", given, read, blend)

    def _table(self, value: float | Survival, sex: str) -> Survival:
        if isinstance(value, Survival):
            return value
        if (value, sex) not in self._of_level:
            self._of_level[value, sex] = survival_of(self._from_e0(value, sex))
        return self._of_level[value, sex]

    def at(self, time: float, sex: str) -> Survival:
        if sex not in self._by_sex:
            raise DataError("mortality has nothing for 'male', which men and widowhood need. Add it.")
        return self._table(self._by_sex[sex].at(time), sex)

    def cover(self, start: int, end: int) -> list[Note]:
        notes = list(self._notes)
        for sex, timeline in self._by_sex.items():
            notes += [note for value in timeline.values for note in self._table(value, sex).notes]
            notes += timeline.cover(start, end)
        return notes


def _e0_range(tables: ModelLifeTables | None, sex: str) -> tuple[float, float]:
    """Of these tables, or of the built-in ones."""
    if tables is None:
        return LOWEST_E0, HIGHEST_E0
    require_choice("sex", sex, tables._levels)
    return float(tables._levels[sex].min()), float(tables._levels[sex].max())


def _matched_levels(sample: Sample, family: Family, limits: Limits) -> tuple[dict[str, float], list[Note]]:
    """Each sex's e0 in the family, which has the ``limits`` of e0, and notes."""
    table, said = _child_deaths(sample)
    if _LATEST not in table.index or not table.loc[_LATEST]["estimate"] > 0:
        raise DataError(
            f"The survey shows no under-five mortality in the last {_YEARS} years for a life table to match. "
            "Take more women, or give mortality as an e0 for each sex."
        )
    both = table.loc[_LATEST]
    if own := _precise_by_sex(sample):
        levels = {sex: _level({sex: 1}, own[sex]["estimate"], family, limits) + _LEAD[sex] for sex in SEXES}
        matched = " and ".join(f"{_in_words(own[sex])} for {sex}s" for sex in SEXES)
    else:
        level = _level(_BORN, both["estimate"], family, limits)
        levels = {sex: level + _LEAD[sex] for sex in SEXES}
        matched = (
            f"{_in_words(both)}. The survey cannot tell the sexes apart well, so women are taken to live "
            f"{_LEAD['female'] - _LEAD['male']:g} years longer"
        )
    found = " and ".join(f"{e0:.1f} for {sex}s" for sex, e0 in levels.items())
    notes = [
        Note(
            "mortality_matched",
            f"Mortality is that of the model life tables with the survey's under-five mortality in its last "
            f"{_YEARS} years: {matched}. Life expectancy is then {found}.",
        ),
        Note(
            "adult_mortality_inferred",
            "Adult mortality is inferred from that of children, not measured, and can be far out, above "
            "all where AIDS, war or injuries kill many adults. It is held constant, and bands leave out "
            "its error.",
        ),
        *(note for note in said if note.is_warning),
    ]
    if both["children"] < FEWEST_CHILDREN:
        notes.append(
            Note.warning(
                "few_children",
                f"The survey's under-five mortality rests on only {both['children']:.0f} children.",
            )
        )
    return levels, notes


def _child_deaths(sample: Sample, *by: str) -> tuple[pd.DataFrame, Sequence[Note]]:
    known = _TABULATED.setdefault(sample, {})
    if by not in known:
        known[by] = mortality_table(sample, list(by), _YEARS, years_back=_YEARS)
    return known[by]


def _precise_by_sex(sample: Sample) -> dict[str, pd.Series]:
    if "child_sex" not in sample.records.layout.columns:
        return {}
    table = _child_deaths(sample, "sex")[0]
    rows = {sex: table.loc[(sex, *_LATEST)] for sex in SEXES if (sex, *_LATEST) in table.index}
    precise = [row["se"] < _PRECISE * row["estimate"] for row in rows.values()]
    return rows if precise == [True, True] else {}


def _in_words(row: pd.Series) -> str:
    return f"{row['estimate']:.1f} per 1,000 (95% interval {row['lower']:.1f} to {row['upper']:.1f})"


def _level(shares: Mapping[str, float], target: float, family: Family, limits: Limits) -> float:
    """The e0, midway between the sexes', at which births in these shares have the target mortality."""
    from scipy.optimize import brentq

    def deaths(level: float) -> float:
        alive = {sex: survival_of(family(level + _LEAD[sex], sex)).survivors[5] for sex in shares}
        return float(1000 * sum(share * (1 - alive[sex]) for sex, share in shares.items()))

    lowest = max(limits[sex][0] - _LEAD[sex] for sex in shares)
    highest = min(limits[sex][1] - _LEAD[sex] for sex in shares)
    least, most = deaths(highest), deaths(lowest)
    if not least <= target <= most:
        raise DataError(
            f"The survey's under-five mortality is {target:.1f} per 1,000, and the model life tables cover "
            f"{least:.1f} to {most:.0f}. Give other model_tables, or mortality as an e0 for each sex."
        )
    return float(brentq(lambda level: deaths(level) - target, lowest, highest, xtol=1e-4))
