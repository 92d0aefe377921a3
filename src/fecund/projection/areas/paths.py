"""Each area's future TFR: the country's, times a ratio of the area's own.

This is Scale-AR(1), as in the R package bayesTFR, with one step more: at each date the ratios are divided by
their mean, so that the areas together keep to the country's path however few or many they are.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fecund.projection.population import Cohorts
from fecund.support.arrays import Floats

# A ratio's distance from 1 is multiplied by PERSISTENCE in each PERIOD of years, and then gets a normal
# shock. These are the defaults of bayesTFR's tfr.predict.subnat.
PERIOD, PERSISTENCE, SHOCK = 5, 0.92464, 0.04522
# Only an area far below its country could be carried past 0 by the shocks.
_LOWEST_RATIO = 0.05


class Weights:
    """What each area's TFR adds to the country's: its share of the women of each age, by that age's births.

    The women of later dates are those of the start, grown older, and those yet unborn are shared as the
    youngest are. ``rates`` are births per woman by age, in any unit.
    """

    def __init__(self, bases: Sequence[Cohorts], rates: Floats) -> None:
        women = np.array([base.women.sum(axis=0) for base in bases])
        # An age that is empty everywhere is shared as all women are.
        women = np.where(women.any(axis=0), women, women.sum(axis=1, keepdims=True))
        self._shares = women / women.sum(axis=0)
        self._start, self._step = bases[0].year, int(bases[0].edges[1])
        self._pattern = rates / rates.sum()

    def at(self, time: float) -> Floats:
        steps = (time - self._start) / self._step
        ages = np.arange(len(self._pattern))
        # The middle of a step is between its two ends.
        before, after = (np.maximum(ages - int(end(steps)), 0) for end in (np.floor, np.ceil))
        return (self._shares[:, before] + self._shares[:, after]) / 2 @ self._pattern


class AreaPaths:
    """``ratios`` are by area and row, as they start, and ``country`` gives the TFR by row at a date.

    Row 0 is the point estimates. With a generator of ``shocks`` the ratios drift, and otherwise they hold.
    """

    def __init__(
        self,
        ratios: Floats,
        country: Callable[[float], Floats],
        weights: Weights,
        span: tuple[int, int],
        shocks: np.random.Generator | None,
    ) -> None:
        self._country, self._weights, self._start = country, weights, span[0]
        self._drifts = shocks is not None
        # A projection looks up to a step beyond its end.
        self._ratios = [ratios]
        for _ in range((span[1] - span[0]) // PERIOD + 2):
            if shocks is not None:
                ratios = 1 + PERSISTENCE * (ratios - 1)
                ratios[:, 1:] += shocks.normal(0, SHOCK, ratios[:, 1:].shape)
                ratios = np.maximum(ratios, _LOWEST_RATIO)
            self._ratios.append(ratios)
        self._known: dict[float, tuple[Floats, Floats]] = {}

    def country(self, time: float) -> Floats:
        return self._of_country(time)[0]

    def area(self, number: int, time: float) -> Floats:
        tfr, mean_ratio = self._of_country(time)
        return tfr * self._ratio(number, time) / mean_ratio

    def expected(self, ratio: float, time: float) -> Floats:
        """By row, the TFR of an area that starts at this ratio and has no shocks."""
        tfr, mean_ratio = self._of_country(time)
        kept = PERSISTENCE ** ((time - self._start) / PERIOD) if self._drifts else 1
        return tfr * (1 + kept * (ratio - 1)) / mean_ratio[0]

    def _of_country(self, time: float) -> tuple[Floats, Floats]:
        """Its TFR and the mean of its areas' ratios, which every area asks for."""
        if time not in self._known:
            # Ratios that hold are left alone, so the total moves toward the areas that grow.
            mean = self._weights.at(time) @ self._ratio(slice(None), time) if self._drifts else np.ones(1)
            self._known[time] = self._country(time), mean
        return self._known[time]

    def _ratio(self, areas: int | slice, time: float) -> Floats:
        periods, part = divmod((time - self._start) / PERIOD, 1)
        before, after = self._ratios[int(periods)][areas], self._ratios[int(periods) + 1][areas]
        return before + part * (after - before)
