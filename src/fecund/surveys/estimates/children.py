"""Births one by one, each with the family that it was born into and its place in the design."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from fecund.files.records.column import Column, part_of
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.surveys.estimates.sample import Key, Sample, age_label, split
from fecund.surveys.schema.groups import find_group, without_missing_codes
from fecund.tables.design import Design

PERIOD_YEARS = 5
_MOST_SONS = 2


@dataclass(frozen=True, eq=False)
class Children:
    """``order`` and ``sons`` are of the family before the delivery, so twins share them.

    ``ago`` is in months before the interview, and ``birth`` is the place in the ``sample``'s history.
    Without a ``stratum``, a cluster is a kind of family, and its weight the number of such families.
    """

    male: Floats
    order: Ints
    sons: Ints
    ago: Floats
    weight: Floats
    cluster: Ints
    birth: Ints
    stratum: Ints | None
    sample: Sample | None

    @classmethod
    def of(cls, sample: Sample) -> "Children":
        records, history = sample.records, sample.records.history
        birth, mother, order = history.births_of(sample.women)
        male = history.male[birth].astype(float)
        opening = history.first_of_delivery(birth)
        before = np.cumsum(male == 1) - (male == 1)
        sons = before[opening] - before[np.arange(len(birth)) - order + 1]
        women, sampling = sample.women[mother], records.sampling
        ago = records.interview[women] - history.date[birth]
        cluster = sampling.cluster[women]
        return cls(
            male, order[opening], sons, ago, records.weight[women], cluster, birth, sampling.stratum, sample
        )

    def __len__(self) -> int:
        return len(self.male)

    def where(self, kept: Bools | Ints) -> "Children":
        names = [field.name for field in fields(self) if field.name not in ("stratum", "sample")]
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    @property
    def number(self) -> float:
        """Of births, unweighted."""
        return float(self.weight.sum() if self.stratum is None else len(self))

    @cached_property
    def _design(self) -> Design | None:
        if self.stratum is None:
            return None
        return Design(self.stratum, self.cluster, np.arange(len(self)), self.weight)

    @property
    def degrees_of_freedom(self) -> float:
        """Clusters less strata. A few births are spread too thinly for the strata to count against them."""
        if self._design is None:
            return np.inf
        clusters = int(np.count_nonzero(np.bincount(self.cluster)))
        return max(self._design.degrees_of_freedom, clusters // 2)

    def standard_error(self, residual: Floats) -> float:
        """Of a weighted total of residuals. It is NaN for one cluster, which would give 0."""
        if self._design is None:
            families = np.zeros(self.cluster.max() + 1)
            families[self.cluster] = self.weight
            return float(np.sqrt(families @ np.bincount(self.cluster, residual) ** 2))
        if self.cluster.min() == self.cluster.max():
            return np.nan
        return float(np.sqrt(self._design.covariance(residual[:, None])[0, 0]))

    def groups(self, by: Sequence[str], max_order: int = 6) -> tuple[dict[Key, "Children"], list[Note]]:
        """The births in each group, and notes. A name is that of a birth's own group, or as in ``Survey``."""
        if len(set(by)) < len(by):
            raise DataError(option("by") + f" names a group twice: {', '.join(by)}. Give each once.")
        own = {name: self._own_column(name, max_order) for name in by}
        of_women = [name for name, column in own.items() if column is None]
        picked = self._surveyed(f"Grouping by {of_women[0]}") if of_women else None
        if picked:
            columns = picked.columns(of_women)
            picked = picked.picked(columns)
            mother = np.searchsorted(picked.women, picked.records.history.woman[self.birth])
            own |= {name: column.at(mother) for name, column in zip(of_women, columns, strict=True)}
        groups, ungrouped = split([column for column in own.values() if column is not None], len(self))
        if not groups:
            raise DataError(f"No birth has a value of {' and '.join(by)}. Choose another column.")
        notes = []
        if ungrouped:
            notes.append(
                Note(
                    "in_no_group",
                    f"Set aside {ungrouped:,} births: {' or '.join(by)} is missing, so in no group.",
                )
            )
        if picked and picked.nestings:
            notes += [n for members in groups.values() for n in picked.where(mother[members]).mixed_places()]
        return {key: self.where(members) for key, members in groups.items()}, notes

    def _surveyed(self, what: str) -> Sample:
        if self.sample is None:
            raise DataError(f"{what} needs more than the sexes in order. Give the survey itself.")
        return self.sample

    def _own_column(self, name: str, max_order: int) -> Column | None:
        """None for a group of mothers."""
        if name == "birth_order":
            return _capped(name, self.order, max_order)
        if name == "earlier_sons":
            return _capped(name, self.sons, _MOST_SONS)
        if name == "sex":
            return Column(name, np.nan_to_num(self.male, nan=-1).astype(int), ["female", "male"])
        records = self._surveyed(f"Grouping by {name}").records
        if name in ("period", "calendar_period"):
            records.faults.require("birth dates")
        if name == "period":
            return _periods(name, self.ago / 12)
        if name == "calendar_period":
            return _periods(name, 1900 + (records.history.date[self.birth] - 1) / 12)
        layout = records.layout
        # In a file of births a column may describe the child, so each birth takes its own row's value.
        if layout.row_per_birth and not (layout.joined and find_group(layout.women, name)):
            found = find_group(layout.births, name)
            if found and (layout.joined or records.share_unlike_first_birth(found) > 0):
                column = without_missing_codes(layout.births[found], layout.known_codes(found) or {})
                return column.at(records.history.row[self.birth])
        return None


def _capped(name: str, values: Ints, top: int) -> Column:
    labels: dict[int, str] = {number: str(number) for number in range(top)} | {top: f"{top}+"}
    return Column(name, np.minimum(values, top), list(labels), labels)


def _periods(name: str, years: Floats) -> Column:
    column = Column.of(name, part_of(years // PERIOD_YEARS * PERIOD_YEARS))
    return replace(column, labels={year: age_label(year, year + PERIOD_YEARS - 1) for year in column.values})
