"""What users see of every frequency table. The rest of the package works on the ``Tally`` inside."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, Self, TypeVar

import pandas as pd
from numpy.typing import ArrayLike

from fecund.support.arrays import Floats
from fecund.support.notes import Note
from fecund.tables.about import About
from fecund.tables.covariates import apart_from
from fecund.tables.design import Design
from fecund.tables.tally import Tally

Inner = TypeVar("Inner", bound=Tally)
AnyTable = TypeVar("AnyTable", bound="Table")

# The public class of each kind of tally.
_HOLDERS: dict[type[Tally], type["Table"]] = {}


class Table(ABC, Generic[Inner]):
    """Cells, and how many women, families or intervals fall in each."""

    _inner: Inner

    def __init_subclass__(cls, holds: type[Tally] | None = None) -> None:
        super().__init_subclass__()
        if holds:
            _HOLDERS[holds] = cls

    @abstractmethod
    def _cell_columns(self) -> dict[str, ArrayLike]:
        """What each cell is, as columns."""

    def to_frame(self) -> pd.DataFrame:
        """A row per cell. A covariate with the name of another column ends in an underscore."""
        frame = pd.DataFrame(self._cell_columns() | {"count": self.count})
        covariates = self._inner.covariates
        if covariates is None:
            return frame
        return frame.join(apart_from(covariates, frame.columns))

    @property
    def covariates(self) -> pd.DataFrame | None:
        """Each cell's covariates, if the table has any. Cases share a cell only where these are equal."""
        return None if self._inner.covariates is None else self._inner.covariates.copy()

    @property
    def labels(self) -> list[str]:
        """The name of each cell."""
        return self._inner.labels

    @property
    def count(self) -> Floats:
        return self._inner.count

    @property
    def total(self) -> float:
        """The number of women, families or intervals."""
        return self._inner.total

    @property
    def notes(self) -> tuple[Note, ...]:
        return self._inner.notes

    @property
    def design(self) -> Design | None:
        return self._inner.design

    @property
    def about(self) -> Mapping[str, Any]:
        """Facts about where the table came from, such as a survey's ``measure`` and ``ages``."""
        return self._inner.about.to_record()

    @property
    def mothers_only(self) -> bool:
        """Whether women without a birth were left out."""
        return self._inner.mothers_only

    def without_design(self) -> Self:
        """The weighted counts alone, to be treated as a simple random sample."""
        return table_of(self._inner.without_design())

    def __add__(self, other: Self) -> Self:
        """Two samples as one. Counts grouped differently, as at 7+ and 8+, keep the cells they share."""
        return table_of(self._inner + tally_of(other)) if isinstance(other, Table) else NotImplemented

    def __len__(self) -> int:
        return len(self._inner)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._inner == tally_of(other)

    def __repr__(self) -> str:
        plain = self._inner.without_covariates()
        cells = [f"{label}: {count:g}" for label, count in zip(plain.labels[:12], plain.count, strict=False)]
        more = f", … {len(plain)} cells" if len(plain) > 12 else ""
        if (covariates := self._inner.covariates) is not None:
            more += f"; {len(self):,} cells by {', '.join(covariates)}"
        return f"<{type(self).__name__} of {self.total:,.10g}: {', '.join(cells)}{more}>"

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(index=False, max_rows=40)


def tally_of(table: Table[Inner]) -> Inner:
    return table._inner


def about_of(table: Table) -> About:
    return table._inner.about


def table_of(tally: Tally) -> Any:
    """The public table that holds this tally."""
    table = object.__new__(_HOLDERS[type(tally)])
    table._inner = tally
    return table


def tally_class(kind: type[Table]) -> type[Tally]:
    return next(inner for inner, holder in _HOLDERS.items() if holder is kind)


def with_notes(table: AnyTable, *notes: Note) -> AnyTable:
    return table_of(tally_of(table).with_notes(*notes))
