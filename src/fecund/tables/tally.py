"""The inside of every frequency table: cells, counts, notes and an optional survey design."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from fecund.numerics.tall import Tall, cross
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.limits import MAX_CELLS, MAX_CELLS_WITH_COVARIATES, MAX_TOTAL
from fecund.support.notes import Note, distinct
from fecund.tables.about import About
from fecund.tables.covariates import joined, refined
from fecund.tables.design import Design


def unique_rows(rows: Floats) -> tuple[Floats, Ints]:
    """The distinct rows in order, and the position of each given row among them."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])[: len(rows)]
    position = np.empty(len(rows), dtype=np.intp)
    position[order] = np.cumsum(is_new) - 1
    return ordered[is_new], position


class Tally(ABC):
    """Cells, each a row of numbers whose meaning the subclass gives, and how many fall in each.

    ``covariates`` has a row per cell, and cells that differ only in it then repeat. Whatever takes no
    covariates is given ``without_covariates()``.
    """

    # The public class that holds a tally of this kind.
    name: ClassVar[str]
    about_class: ClassVar[type[About]] = About

    def __init__(
        self,
        cells: Floats,
        count: Floats,
        about: About,
        notes: Iterable[Note] = (),
        design: Design | None = None,
        covariates: pd.DataFrame | None = None,
    ) -> None:
        """Check the rows, add up those of the same cell, and sort them."""
        if len(count) == 0:
            raise DataError("The table has no cells. Give at least one, with its count.")
        self.cells = cells
        self.count = count
        self.about = about
        self._check_cells()
        bad = np.flatnonzero(~np.isfinite(count) | (count < 0))
        if len(bad):
            raise DataError(
                f"The count of cell {self.labels[bad[0]]} is {count[bad[0]]:g}. Counts must be 0 or more."
            )
        if not 0 < count.sum() <= MAX_TOTAL:
            raise DataError(
                f"The counts add up to {count.sum():g}. Give numbers of women or families, "
                f"with a total above 0 and at most {MAX_TOTAL:g}."
            )
        self.cells, position = unique_rows(cells)
        self.covariates = covariates
        most = MAX_CELLS if covariates is None else MAX_CELLS_WITH_COVARIATES
        if covariates is not None:
            position, first = refined(position, covariates)
            self.cells = cells[first]
            self.covariates = covariates.take(first).reset_index(drop=True)
        if len(self.cells) > most:
            raise DataError(f"The table has over {most:,} distinct cells. Round the values or group them.")
        self.count = np.bincount(position, count).astype(float)
        self.design = None if design is None else design.regrouped(position)
        self.notes = tuple(notes)
        self.cells.flags.writeable = self.count.flags.writeable = False

    @abstractmethod
    def _check_cells(self) -> None:
        """Refuse cells that make no sense."""

    @property
    @abstractmethod
    def labels(self) -> list[str]:
        """The name of each cell."""

    @classmethod
    def from_records(
        cls,
        cells: Floats,
        weight: Floats,
        cluster: Ints,
        stratum: Ints,
        description: str,
        about: About,
        notes: Iterable[Note] = (),
        covariates: pd.DataFrame | None = None,
    ) -> Self:
        """A table of survey records, a row each. ``stratum`` has an entry per cluster of the whole survey.

        The weights are scaled to add up to the number of records, so their scale changes nothing.
        """
        if not weight.sum() > 0:
            raise DataError("No record with a weight above 0 is left. Choose a wider group or age range.")
        weight = weight / weight.mean()
        design = Design(stratum, cluster, np.arange(len(weight)), weight, description)
        return cls(cells, weight, about, notes, design, covariates)

    def with_count(self, count: Floats) -> Self:
        """The same cells with other counts, unchecked and without a design: for simulated tables."""
        table = copy.copy(self)
        table.count = count
        table.design = None
        table.notes = ()
        return table

    def unchecked(self, cells: Floats) -> Self:
        """Some cells of this kind as they are, neither sorted nor merged, to ask a law for their chances."""
        table = self.with_count(np.ones(len(cells)))
        table.cells = cells
        table.covariates = None
        return table

    def plain_positions(self) -> Ints:
        """Where each cell lies in ``without_covariates()``."""
        return np.cumsum(np.append(0, (self.cells[1:] != self.cells[:-1]).any(axis=1)))

    def without_covariates(self) -> Self:
        if self.covariates is None:
            return self
        position = self.plain_positions()
        cells = self.cells[np.diff(position, prepend=-1) > 0]
        count = np.bincount(position, self.count)
        design = self.design and self.design.regrouped(position)
        return type(self)(cells, count.astype(float), self.about, self.notes, design)

    def has_same_cases(self, other: "Tally") -> bool:
        """Whether the two tables differ at most in their covariates and their empty cells."""
        one, two = (
            plain.regrouped(plain.cells, plain.count > 0)
            for plain in (self.without_covariates(), other.without_covariates())
        )
        return (
            one.kind == two.kind
            and np.array_equal(one.cells, two.cells)
            and np.allclose(one.count, two.count, 1e-9, 0)
        )

    def with_covariates(self, names: Sequence[str]) -> Self:
        """The table with only these of its covariates."""
        if self.covariates is None or not names:
            return self.without_covariates()
        return type(self)(
            self.cells, self.count, self.about, self.notes, self.design, self.covariates[list(names)]
        )

    def with_notes(self, *notes: Note) -> Self:
        table = copy.copy(self)
        table.notes = (*self.notes, *notes)
        return table

    def regrouped(self, cells: Floats, kept: Bools | Ints | slice = slice(None)) -> Self:
        """The table with each cell replaced by a row of ``cells``, and only the ``kept`` ones left."""
        position = np.full(len(self), -1)
        position[kept] = np.arange(len(position[kept]))
        design = self.design.regrouped(position) if self.design and position.max() >= 0 else None
        covariates = None if self.covariates is None else self.covariates.iloc[kept]
        return type(self)(cells[kept], self.count[kept], self.about, self.notes, design, covariates)

    def with_empty_cells(self, cells: Floats) -> Self:
        count = np.concatenate([self.count, np.zeros(len(cells))])
        return type(self)(np.vstack([self.cells, cells]), count, self.about, self.notes, self.design)

    @property
    def kind(self) -> tuple[type, bool, bool, bool]:
        """Tables of one kind have cells of the same meaning."""
        return type(self), self.about.continuous, self.mothers_only, self.about.calendar_months

    @property
    def mothers_only(self) -> bool:
        """Whether women without a birth were left out."""
        return self.about.mothers_only

    @property
    def total(self) -> float:
        """The number of women, families or intervals."""
        return float(self.count.sum())

    def without_design(self) -> Self:
        """The weighted counts alone, to be treated as a simple random sample."""
        table = copy.copy(self)
        table.design = None
        return table

    def covariance(self, values: Floats | Tall) -> Floats:
        """Sampling covariance of ``count @ values`` at a fixed total, by the design if there is one."""
        centred = values - self.count @ values / self.total
        if self.design is not None:
            return self.design.covariance(centred)
        return cross(centred, self.count)

    def resample(self, replicates: int, rng: np.random.Generator) -> Floats:
        """Bootstrap counts, a row per replicate."""
        if self.design is not None:
            return self.design.resample(len(self), replicates, rng)
        return rng.multinomial(max(round(self.total), 1), self.count / self.total, replicates).astype(float)

    def __add__(self, other: Self) -> Self:
        """Two samples as one."""
        if self.kind != other.kind:
            raise DataError("These tables count different things, or only one leaves out childless women.")
        if self.design or other.design:
            raise DataError("Tables from a survey cannot be added. Ask the survey for the larger group.")
        shared = self.about.shared_with(other.about)
        cells = np.vstack([self.cells, other.cells])
        count = np.concatenate([self.count, other.count])
        notes = distinct(self.notes + other.notes)
        covariates = joined([self.covariates, other.covariates])
        return type(self)(cells, count, shared, notes, None, covariates)

    def __len__(self) -> int:
        return len(self.count)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Tally) or self.kind != other.kind:
            return False
        if not (np.array_equal(self.cells, other.cells) and np.array_equal(self.count, other.count)):
            return False
        if self.covariates is None:
            return other.covariates is None
        return self.covariates.equals(other.covariates)


def stacked(tables: Sequence[Tally]) -> tuple[Tally, Floats, list[Ints]]:
    """All the tables' cells as one layout, their counts on it, and where each table's cells lie."""
    cells, position = unique_rows(np.concatenate([table.cells for table in tables]))
    if len(cells) * len(tables) > 500 * MAX_CELLS:
        raise DataError(
            "These tables have too many distinct cells to fit together. Fit them in smaller sets."
        )
    lengths = [len(table) for table in tables]
    counts = np.zeros((len(tables), len(cells)))
    counts[np.repeat(np.arange(len(tables)), lengths), position] = np.concatenate([t.count for t in tables])
    layout = type(tables[0])(cells, counts.mean(axis=0), tables[0].about)
    return layout, counts, np.split(position, np.cumsum(lengths)[:-1])
