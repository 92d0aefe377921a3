"""A table of families by their numbers of sons and daughters."""

from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fecund.support.arrays import Floats, as_floats, paired
from fecund.support.errors import DataError
from fecund.support.limits import MAX_BIRTHS
from fecund.tables.about import About
from fecund.tables.covariates import Covariates, as_covariates, side_by_side
from fecund.tables.table import Table, table_of
from fecund.tables.tally import Tally

# The share of boys among births where nobody selects, which is the default wherever one is needed.
P_MALE = 0.512


class Families(Tally):
    """A cell is (sons, daughters)."""

    name = "FamilyTable"

    def _check_cells(self) -> None:
        valid = ((self.cells >= 0) & (self.cells <= MAX_BIRTHS) & (self.cells == self.cells.round())).all(1)
        if not valid.all():
            raise DataError(
                f"The family {self.labels[int(valid.argmin())]} is not possible. "
                f"Sons and daughters are whole numbers from 0 to {MAX_BIRTHS}."
            )
        if self.mothers_only and self.count[self.children == 0].any():
            raise DataError(
                "The table is of mothers only, yet has families at (0, 0). Correct one of the two."
            )

    @property
    def sons(self) -> Floats:
        return self.cells[:, 0]

    @property
    def daughters(self) -> Floats:
        return self.cells[:, 1]

    @property
    def children(self) -> Floats:
        return np.sum(self.cells, axis=1)

    @property
    def labels(self) -> list[str]:
        return [f"({sons:g}, {daughters:g})" for sons, daughters in self.cells]


class FamilyTable(Table[Families], holds=Families):
    """How many families have each pair (sons, daughters).

    ``mothers_only=True`` says that childless women could not enter the sample.

    >>> FamilyTable({(1, 0): 34, (1, 1): 37})
    <FamilyTable of 71: (1, 0): 34, (1, 1): 37>
    """

    def __init__(
        self, cells: Mapping[tuple[int, int], float] | pd.Series, *, mothers_only: bool = False
    ) -> None:
        pairs = list(cells.items()) if hasattr(cells, "items") else []
        if not pairs or any(not isinstance(key, tuple) or len(key) != 2 for key, _ in pairs):
            raise DataError("FamilyTable takes a mapping of (sons, daughters) to families: {(1, 0): 34}.")
        rows = as_floats("Each (sons, daughters)", [key for key, _ in pairs])
        count = as_floats("The column of families", [count for _, count in pairs])
        self._inner = Families(rows, count, About(mothers_only=bool(mothers_only)))

    @classmethod
    def from_values(
        cls,
        sons: ArrayLike,
        daughters: ArrayLike,
        *,
        mothers_only: bool = False,
        covariates: Covariates | None = None,
    ) -> Self:
        """Tabulate each woman's sons and daughters.

        ``covariates`` is a DataFrame or a dict of columns, with a row for each. Series are paired by index.
        """
        given = {"sons": sons, "daughters": daughters}
        if covariates is None:
            sons, daughters = paired(given).values()
        else:
            (sons, daughters), covariates = side_by_side(given, covariates)
        columns = as_floats("sons", sons).ravel(), as_floats("daughters", daughters).ravel()
        if len(columns[0]) != len(columns[1]):
            raise DataError("sons and daughters differ in length. Give one of each for every woman.")
        rows, notes = (None, []) if covariates is None else as_covariates(covariates, len(columns[0]))
        about = About(mothers_only=bool(mothers_only))
        return table_of(
            Families(np.column_stack(columns), np.ones(len(columns[0])), about, notes, None, rows)
        )

    @property
    def sons(self) -> Floats:
        return self._inner.sons

    @property
    def daughters(self) -> Floats:
        return self._inner.daughters

    @property
    def children(self) -> Floats:
        return self._inner.children

    def _cell_columns(self) -> dict[str, ArrayLike]:
        return {"sons": self.sons.astype(int), "daughters": self.daughters.astype(int)}
