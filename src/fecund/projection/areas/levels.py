"""Names the areas of a projection, and finds each one's starting TFR."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from fecund.areas.maps.matching import match_names
from fecund.areas.result import SmallAreas
from fecund.models.family.inputs import number_within
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.support.wording import some

GivenLevels: TypeAlias = SmallAreas | pd.Series | Mapping[Any, float]
# Those of a scenario's tfr.
_LOWEST, _HIGHEST = 0.1, 15
# Warnings of small_areas that say that the levels may be biased, which no band covers.
_BIASES = ("does_not_add_up", "not_added_up", "places_mixed", "factor_of_other_group", "outlying_areas")


class Names(NamedTuple):
    areas: list[Hashable]
    states: list[Hashable] | None

    @classmethod
    def of_keys(cls, keys: Iterable[Hashable]) -> Self:
        """From names, or from pairs of a state and a name."""
        keys = list(keys)
        pairs = [key for key in keys if isinstance(key, tuple) and len(key) == 2]
        if len(pairs) < len(keys):
            return cls(keys, None)
        return cls([area for _, area in pairs], [state for state, _ in pairs])

    @classmethod
    def of_estimates(cls, areas: SmallAreas) -> Self:
        names = areas.names
        return cls(names["area"].tolist(), names["state"].tolist() if "state" in names else None)

    @property
    def labels(self) -> list[str]:
        """A state is added only to a name that is repeated."""
        if self.states is None:
            return list(map(str, self.areas))
        counts = Counter(map(str, self.areas))
        pairs = zip(map(str, self.areas), self.states, strict=True)
        return [f"{area} ({state})" if counts[area] > 1 else area for area, state in pairs]


def starting_levels(tfr: GivenLevels, wanted: Names, draws: int, seed: int) -> tuple[Floats, list[Note]]:
    """A row per area, and notes. The columns are the estimate and, if it has an error, the draws."""
    estimates, known = _read(tfr)
    positions = _positions(wanted, known)
    levels = np.empty((len(positions), 1))
    for number, (name, at) in enumerate(zip(wanted.labels, positions, strict=True)):
        levels[number] = number_within(f"The tfr of {name!r}", estimates[at], _LOWEST, _HIGHEST, "")
    notes = []
    if unused := [known.labels[at] for at in np.setdiff1d(np.arange(len(estimates)), positions)]:
        text = (
            f"The total leaves out the areas that have a TFR but no population, {len(unused):,} of "
            f"{len(estimates):,}: {some(unused)}."
        )
        notes.append(Note.warning("areas_without_population", text))
    if not isinstance(tfr, SmallAreas):
        return levels, notes
    if tfr.from_survey:
        text = "Each area starts at its estimate for the years before the survey."
        notes.append(Note("levels_from_survey", text))
    if any(note.code == "narrow_ages" for note in tfr.notes):
        text = "The areas' TFRs leave out some of the ages 15-49, and are taken as those of all ages."
        notes.append(Note.warning("narrow_ages", text))
    notes += [note.about("Starting TFRs") for note in tfr.notes if note.code in _BIASES]
    if not tfr.converged:
        notes.append(
            Note.warning("rests_on_failed_fit", "The areas' TFRs are of a fit that did not converge.")
        )
    if draws:
        drawn = tfr.draws(draws, seed).to_numpy(float).T[positions]
        levels = np.hstack([levels, np.clip(drawn, _LOWEST, _HIGHEST)])
    return levels, notes


def _read(tfr: object) -> tuple[list[object], Names]:
    if isinstance(tfr, SmallAreas):
        if tfr.from_survey and tfr.measure != "tfr":
            raise DataError(f"tfr holds estimates of {tfr.measure}. Give small_areas(survey, 'tfr', …).")
        return tfr.table["estimate"].tolist(), Names.of_estimates(tfr)
    if not isinstance(tfr, pd.Series | Mapping) or not len(tfr):
        raise DataError(
            "tfr must give each area's total fertility at the start: the result of small_areas, or a Series "
            "by area. The country's future belongs in the scenario's own tfr."
        )
    known = Names.of_keys(tfr.keys())
    if repeated := [label for label, count in Counter(known.labels).items() if count > 1]:
        raise DataError(f"tfr has {some(repeated)} more than once. Index it by state and area.")
    return [value for _, value in tfr.items()], known


def _positions(wanted: Names, known: Names) -> list[int]:
    """Where each wanted area is among the known ones. Every population needs its TFR."""
    by_label = {label: at for at, label in enumerate(known.labels)}
    # A label may hold the state, where only one side has a column for it.
    if not (wanted.states and known.states) and all(label in by_label for label in wanted.labels):
        return [by_label[label] for label in wanted.labels]
    match = match_names(*wanted, *known, where="tfr")
    if len(match.unmatched):
        raise DataError(
            f"tfr has nothing for {unmatched_in_words(match.unmatched)}. Spell their names alike, or leave "
            "those populations out."
        )
    return [int(position) for position in match.positions]


def unmatched_in_words(unmatched: pd.DataFrame) -> str:
    each = [
        f"{area}, nearest to {nearest.replace('; ', ' or ')}" if nearest else str(area)
        for area, nearest in zip(unmatched["area"], unmatched["nearest"], strict=True)
    ]
    return f"{len(each):,} of the areas that have a population: {some(each, 12)}"
