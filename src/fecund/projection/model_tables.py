"""One family of model life tables read from a file, with interpolation between its levels."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from fecund.data.errors import DataError, require_choice, suggest
from fecund.data.tables.columns import read_table
from fecund.data.tables.load import Source
from fecund.data.tables.sheet import name_key
from fecund.projection.ages import SEXES, read_sex
from fecund.projection.life_table import LifeTable, survival_of
from fecund.projection.west import HIGHEST_E0, LOWEST_E0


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
        self._notes: list[str] = []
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
        notes = [f"{frame.attrs['source']}: {note}" for note in frame.attrs["notes"]]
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
            note = f"Mortality is interpolated in the {self.name} model life tables."
            self._tables[e0, sex] = LifeTable(found.survivors, found.years, [note, *self._notes])
        return self._tables[e0, sex]

    def __repr__(self) -> str:
        levels = np.concatenate(list(self._levels.values()))
        return f"<ModelLifeTables {self.name}: e0 from {levels.min():.1f} to {levels.max():.1f}>"


def e0_range(tables: ModelLifeTables | None, sex: str) -> tuple[float, float]:
    """Of these tables, or of the built-in ones."""
    if tables is None:
        return LOWEST_E0, HIGHEST_E0
    require_choice("sex", sex, tables._levels)
    return float(tables._levels[sex].min()), float(tables._levels[sex].max())
