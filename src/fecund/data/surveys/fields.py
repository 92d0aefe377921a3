"""A file's columns as one value per woman, and the faults and notes found in reading them."""

from collections.abc import Callable, Sequence

import numpy as np

from fecund.data.arrays import Floats, Ints
from fecund.data.errors import DataError
from fecund.data.surveys.column import Column
from fecund.data.surveys.faults import Faults
from fecund.data.surveys.layout import Layout
from fecund.data.surveys.sampling import cross
from fecund.data.surveys.source import Source

YOUNGEST, OLDEST = 8, 94
DATE_REMEDY = "Dates must be in months (DHS's century-month codes), or dates such as 2015-03-21."


class Fields:
    """``row`` is each woman's first row in the file, and ``woman_of_row`` the reverse."""

    def __init__(self, source: Source, layout: Layout) -> None:
        self.source, self.layout = source, layout
        self.notes: list[str] = []
        self.woman_of_row = self._identify()
        self.row = np.unique(self.woman_of_row, return_index=True)[1]
        self.faults = Faults(len(self.row))

    def _identify(self) -> Ints:
        roles = self.layout.columns
        rows = len(self.source[next(iter(roles.values()))[0]].index)
        if rows == 0:
            raise DataError(f"{self.source.name} has no rows. Give a file with a row per woman or per birth.")
        if "id" not in roles:
            return np.arange(rows)
        # Identifiers may start again in each cluster, or in each survey of a pooled file.
        names = [*roles["id"], *roles.get("cluster", []), *roles.get("interview_date", [])]
        woman = cross([self.source[name].index.astype(np.intp) + 1 for name in names], rows)
        named = np.all([self.source[name].present for name in roles["id"]], axis=0)
        if self.layout.row_per_birth:
            if not named.all():
                raise DataError(f"Row {named.argmin() + 1} does not identify its mother. Fill in {names[0]}.")
            return woman
        if repeats := named.sum() - np.count_nonzero(np.bincount(woman[named])):
            self.notes.append(
                f"Rows that repeat an earlier row's {names[0]}: {repeats:,}. Each counts as another woman, "
                "so remove any that are duplicates."
            )
        return np.arange(rows)

    def columns(self, names: Sequence[str]) -> list[Column]:
        return [self.source[name].at(self.row) for name in names]

    def role(self, role: str) -> Column | None:
        """The role's first column that is not blank."""
        return next((c for c in self.columns(self.layout.columns.get(role, [])) if c.values), None)

    def values(self, role: str, decode: Callable[[Column], Floats] = Column.numbers) -> Floats:
        """NaN where a value is unknown, and everywhere if the file lacks the role."""
        column = self.role(role)
        return decode(column) if column else np.full(len(self.row), np.nan)
