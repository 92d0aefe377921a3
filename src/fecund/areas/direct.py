"""Direct estimates: what each area's own sample says, and how noisy that is."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fecund.areas.scales import Scale
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.notes import Note
from fecund.support.wording import some


@dataclass(frozen=True, eq=False)
class Direct:
    """Arrays have an entry per area, and values are plain ones. An area with no sample has NaN.

    ``value`` and ``se`` are shown to the user, and the model reads ``observed``. In a table of estimates,
    ``noise`` is the variance on the linked scale. A survey's variance follows the level: see ``dispersion``.
    """

    measure: str
    label: str
    scale: Scale
    areas: list[Hashable]
    states: list[Hashable] | None
    value: Floats
    se: Floats
    observed: Floats
    noise: Floats
    notes: tuple[Note, ...]
    survey: "SurveyTotals | None" = None

    @property
    def sampled(self) -> Bools:
        return np.isfinite(self.observed)

    @property
    def labels(self) -> list[Hashable]:
        return labels_of(self.areas, self.states)

    def dispersion(self, plain: Floats) -> Floats:
        """A survey's sampling variances over the scale's slope, at these levels of the sampled areas.

        Chance gives a variance in proportion to the slope, and differences between clusters to its square.
        """
        assert self.survey is not None
        clustering = self.survey.clustering[self.sampled[: len(self.survey.clustering)]]
        return self.noise[self.sampled] + clustering * self.scale.slope(plain)

    def working(self, level: Floats) -> tuple[Floats, Floats]:
        """The sampled areas' estimates on the linked scale and their variances, given their linked levels.

        A survey's are linearised about the level, as in a generalised linear model. So an area with no
        deaths needs no logarithm of 0, and a low estimate does not get a low variance by chance.
        """
        observed = self.observed[self.sampled]
        if self.survey is None:
            return self.scale.linked(observed), self.noise[self.sampled]
        plain = self.scale.plain(level)
        slope = self.scale.slope(plain)
        return level + (observed - plain) / slope, self.dispersion(plain) / slope

    def pooled_level(self) -> Floats:
        """The linked level of each sampled area, if they were all alike."""
        observed, weight = self.observed[self.sampled], 1 / self.noise[self.sampled]
        if self.survey is None:
            return np.full(len(observed), np.average(self.scale.linked(observed), weights=weight))
        weight = 1 / self.dispersion(np.average(observed, weights=weight, keepdims=True))
        return self.scale.linked(np.full(len(observed), np.average(observed, weights=weight)))

    def with_unsampled(self, areas: Sequence[Hashable], states: Sequence[Hashable]) -> "Direct":
        blank = np.full(len(areas), np.nan)
        return replace(
            self,
            areas=[*self.areas, *areas],
            states=None if self.states is None else [*self.states, *states],
            value=np.append(self.value, blank),
            se=np.append(self.se, blank),
            observed=np.append(self.observed, blank),
            noise=np.append(self.noise, blank),
        )


@dataclass(frozen=True, eq=False)
class SurveyTotals:
    """What only a survey knows of its areas. Areas that were added later are not here.

    ``size`` is the weighted number of women or children. ``of_groups`` takes a group's number for each
    area, and gives the survey's direct estimate for each group. ``is_subset`` if women were picked by
    another column, such as their state.
    """

    codes: list[Hashable]
    clusters: Ints
    clustering: Floats
    size: Floats
    of_groups: Callable[[Ints], Floats]
    is_subset: bool


def labels_of(areas: Sequence[Hashable], states: Sequence[Hashable] | None) -> list[Hashable]:
    """Each area's name, with its state if the name is repeated."""
    if states is None:
        return list(areas)
    uses = Counter(areas)
    return [a if uses[a] == 1 else f"{a} ({state})" for a, state in zip(areas, states, strict=True)]


def numbered(names: Sequence[Hashable]) -> tuple[Ints, list[Hashable]]:
    """Each name's position among the distinct ones, and those in the order in which they come."""
    position, distinct = pd.factorize(pd.Series(list(names), dtype=object))
    return position, list(distinct)


def which(labels: Sequence[Hashable], chosen: Bools) -> str:
    """The end of a note on some areas: how many they are, and the first few."""
    names = [str(label) for label, is_chosen in zip(labels, chosen, strict=True) if is_chosen]
    return f"{len(names):,} of {len(labels):,} ({some(names)})"
