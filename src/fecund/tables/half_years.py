"""The half-years that women have lived through, and the births in each."""

from numpy.typing import ArrayLike

from fecund.support.arrays import Bools, Floats
from fecund.support.errors import DataError
from fecund.tables.about import AboutHalfYears
from fecund.tables.table import Table
from fecund.tables.tally import Tally


class Exposures(Tally):
    """A cell is (already a mother, babies, boys, girls). A baby of unknown sex is neither."""

    name = "HalfYears"
    about_class = AboutHalfYears
    about: AboutHalfYears

    def _check_cells(self) -> None:
        if self.cells.shape[1] != 4 or (self.cells < 0).any() or (self.boys + self.girls > self.babies).any():
            raise DataError("These are not half-years of a survey's women. Fit the model to the survey.")

    @property
    def is_mother(self) -> Bools:
        return self.cells[:, 0] > 0

    @property
    def babies(self) -> Floats:
        return self.cells[:, 1]

    @property
    def boys(self) -> Floats:
        return self.cells[:, 2]

    @property
    def girls(self) -> Floats:
        return self.cells[:, 3]

    @property
    def labels(self) -> list[str]:
        return [
            f"{'mother' if mother else 'childless'}, then "
            + ("B" * boys + "G" * girls + "?" * (babies - boys - girls) or "no birth")
            for mother, babies, boys, girls in self.cells.astype(int).tolist()
        ]


class HalfYears(Table[Exposures], holds=Exposures):
    """What a ``BirthProcess`` was fitted to: a case is half a year of one woman's life."""

    def _cell_columns(self) -> dict[str, ArrayLike]:
        return dict(zip(("mother", "babies", "boys", "girls"), self._inner.cells.astype(int).T, strict=True))
