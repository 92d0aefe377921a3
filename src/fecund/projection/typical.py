"""The paths that total fertility has taken from a given level, in the countries of the world.

After h years, log TFR has changed by a cubic in the log of the starting level, plus an error with the
quantiles that countries' errors had. The errors' normal scores are correlated between horizons as
countries' were, and a spline joins the horizons. Recent outcomes weigh more in the fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy.special import ndtri

from fecund.models.family.inputs import number_within
from fecund.projection.indicators import HIGHEST_TFR, LOWEST_TFR
from fecund.projection.timeline import FIRST_YEAR, LAST_YEAR
from fecund.projection.typical_coefficients import COEFFICIENTS
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.limits import MAX_PROJECTION_YEARS, whole_number
from fecund.support.notes import Note

CHANCES = (0.001, 0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.995, 0.999)
FACTORS = 4


@dataclass(frozen=True, eq=False)
class TypicalPaths:
    """Each array has a row per horizon. ``levels`` are the lowest and highest starts that it rests on."""

    horizons: Floats
    levels: Floats
    trend: Floats
    quantiles: Floats
    loadings: Floats

    @classmethod
    def read(cls, coefficients: Mapping[str, Sequence[object]]) -> "TypicalPaths":
        return cls(**{name: np.array(rows, dtype=float) for name, rows in coefficients.items()})

    def scores(self, factors: Floats) -> Floats:
        """Normal scores by draw and horizon, from independent normal ``factors`` by draw."""
        return factors @ (self.loadings / np.linalg.norm(self.loadings, axis=1, keepdims=True)).T

    def paths(self, start: Floats, scores: Floats, years: ArrayLike) -> Floats:
        """The TFR by draw and year. A single score holds at every horizon, and so traces a quantile."""
        from scipy.interpolate import PchipInterpolator

        level = np.log(np.clip(start[:, None], *self.levels.T))
        by_horizon = np.broadcast_to(scores, (len(scores), len(self.horizons))).T
        pairs = zip(by_horizon, self.quantiles, strict=True)
        errors = np.column_stack([np.interp(score, ndtri(CHANCES), known) for score, known in pairs])
        change = np.pad(polyval(level, self.trend.T, tensor=False) + errors, ((0, 0), (1, 0)))
        spline = PchipInterpolator(np.append(0, self.horizons), change, axis=1)
        return start[:, None] * np.exp(spline(np.clip(years, 0, self.horizons[-1])))

    def notes(self, start: float, year: int, end: int) -> list[Note]:
        """What the path is, and where it goes beyond the data."""
        notes = [
            Note(
                "typical_path",
                f"The typical path is what countries' TFR did after standing at {start:.3g}, in the UN's "
                f"estimates for 1950-2023, and starts in {year}. It uses nothing else about this population.",
            )
        ]
        levels = self.levels[: np.searchsorted(self.horizons, end - year) + 1]
        low, high = levels[:, 0].max(), levels[:, 1].min()
        if not low <= start <= high:
            notes.append(
                Note(
                    "typical_level_extrapolated",
                    f"Few countries have been followed for so long from a TFR outside {low:.2f} to "
                    f"{high:.2f}. The path changes in proportion to that from the nearest level, and its "
                    "band may be too narrow.",
                )
            )
        last = int(self.horizons[-1])
        if end - year > last:
            notes.append(
                Note(
                    "typical_path_held",
                    f"Typical paths are known for {last} years. After {year + last} each is held, so the "
                    "band stops widening and is too narrow.",
                )
            )
        return notes


TYPICAL = TypicalPaths.read(COEFFICIENTS)


def typical_tfr(tfr: float, year: int, years: int = 15, level: float = 0.8) -> pd.DataFrame:
    """The total fertility that countries have had in the ``years`` after standing at ``tfr``.

    The rows run from ``year``. ``estimate`` is the median, and ``lower`` to ``upper`` is a band of this
    ``level`` for each year. Give the table to ``Scenario(tfr=…)`` to project along such paths.

    >>> typical_tfr(3.8, year=2005).loc[2020].round(1).to_dict()
    {'estimate': 2.9, 'lower': 2.3, 'upper': 3.5}
    """
    tfr = number_within("tfr", tfr, LOWEST_TFR, HIGHEST_TFR, " It is in births per woman.")
    year = whole_number("year", year, FIRST_YEAR, LAST_YEAR)
    years = whole_number("years", years, 1, MAX_PROJECTION_YEARS)
    if not isinstance(level, float) or not 0 < level <= 0.99:
        raise DataError(f"level must lie above 0 and at most at 0.99, as 0.8 does, not {level!r}.")
    scores = ndtri([[0.5], [(1 - level) / 2], [(1 + level) / 2]])
    paths = TYPICAL.paths(np.array([tfr]), scores, np.arange(years + 1))
    index = pd.RangeIndex(year, year + years + 1, name="year")
    table = pd.DataFrame(paths.T, index, ["estimate", "lower", "upper"])
    covers = Note(
        "band_coverage",
        f"The {100 * level:g}% band covers the future path of fertility only, year by year: not error in "
        "the starting level.",
    )
    table.attrs = {"notes": (*TYPICAL.notes(tfr, year, year + years), covers), "start": (tfr, year)}
    return table
