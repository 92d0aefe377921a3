"""A birth process's rates in any number of areas, at about the cost of one.

Carrying every draw of every area through the process would take an hour for India's districts. So it is
carried in every draw only for an average area, and at the point estimates for a ladder of levels above and
below that. An area has the average one's rates per unit of TFR, changed as they change along the ladder
between the two TFRs. Without a rule it meets its TFR exactly.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from fecund.models.family.sampler import Sampler
from fecund.projection.areas.paths import AreaPaths
from fecund.projection.indicators import HIGHEST_TFR
from fecund.projection.level import GivenPath
from fecund.projection.process import ProcessRates
from fecund.projection.run import Setting, rates_of
from fecund.projection.scenario import Scenario, with_inputs
from fecund.support.arrays import Floats
from fecund.support.notes import Note

# In the log of the TFR: the distance between rungs, and the room for draws beyond the outermost areas.
_SPACING, _MARGIN = 0.15, 0.45


class Ladder:
    """``ratios`` are the areas' starting TFRs over the country's."""

    def __init__(
        self, setting: Setting, scenario: Scenario, samplers: list[Sampler], paths: AreaPaths, ratios: Floats
    ) -> None:
        self._paths = paths
        self._women = setting.base.women.sum(axis=0)[None, : len(setting.base.closed_edges) - 1]
        lowest, highest = (np.log([ratios.min(), ratios.max()]) + np.array([-_MARGIN, _MARGIN])) / _SPACING
        starts = np.exp(_SPACING * np.arange(np.floor(lowest), np.ceil(highest) + 1))
        self._targets = [partial(paths.expected, 1), *(partial(self._rung, ratio) for ratio in starts)]
        self._rates = [
            rates_of(setting, with_inputs(scenario, target=GivenPath(path)), samplers[: 1 if rung else None])
            for rung, path in enumerate(self._targets)
        ]
        self._known: dict[float, tuple[Floats, Floats, Floats]] = {}

    def at(self, time: float, path: Callable[[float], Floats]) -> tuple[Floats, Floats]:
        """The rates and the share of girls, by draw, of an area whose TFR follows this path."""
        if time not in self._known:
            average, *rungs = (self._per_unit(number, time) for number in range(len(self._targets)))
            ladder = np.vstack(rungs)
            heights = np.log([target(time)[0] for target in self._targets[1:]])
            self._known[time] = ladder, heights, average - _along(ladder, heights, self._targets[0](time))
        ladder, heights, of_draws = self._known[time]
        tfr = path(time)
        found = _along(ladder, heights, tfr) + of_draws
        return np.maximum(found[:, :-1], 0) * tfr[:, None], found[:, -1]

    def _rung(self, ratio: float, time: float) -> Floats:
        return np.minimum(self._paths.expected(ratio, time)[:1], HIGHEST_TFR)

    def _per_unit(self, number: int, time: float) -> Floats:
        """The rates for each birth of the TFR wanted, with the share of girls as a last column."""
        source = self._rates[number]
        assert isinstance(source, ProcessRates)
        rates = source.own(time) / self._targets[number](time)[:, None]
        return np.column_stack([rates, np.broadcast_to(source.girls(time, self._women), len(rates))])


def _along(ladder: Floats, heights: Floats, tfr: Floats) -> Floats:
    """The ladder's rows, interpolated in ``heights``, the logs of their TFRs. Beyond its ends they hold."""
    position = np.interp(np.log(tfr), heights, np.arange(len(ladder)))
    below = np.minimum(position.astype(int), len(ladder) - 2)
    return ladder[below] + (position - below)[:, None] * np.diff(ladder, axis=0)[below]


class AreaRates:
    """One area's place on the ladder, as the rates of a run."""

    def __init__(self, ladder: Ladder, path: Callable[[float], Floats]) -> None:
        self._at = lru_cache(maxsize=1)(partial(ladder.at, path=path))
        self.notes: list[Note] = []

    def own(self, time: float) -> Floats:
        return self._at(time)[0]

    def girls(self, time: float, women: Floats) -> Floats:
        return self._at(time)[1]
