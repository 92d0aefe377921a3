"""The areas that a survey's groups stand for, and how another file's names are matched to theirs."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from fecund.areas.maps.map import Map
from fecund.areas.maps.matching import Match, Spellings, match_names, name_key, name_text
from fecund.files.records.column import Column, share_straddling
from fecund.projection.areas.levels import Names
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.surveys.estimates.sample import Sample, find_nestings, split
from fecund.surveys.schema.groups import find_group

STATES = ("region", "state", "province")
# Names such as Aurangabad are in two states, but groups such as castes are nearly all in several.
_MOST_NAMESAKES = 0.1
# With this many groups, of this few women, the highest and lowest direct estimates are mostly chance.
_MANY_GROUPS, _FEW_WOMEN = 10, 2500


@dataclass(frozen=True, eq=False)
class Places:
    """The areas of the column ``by``, in the states of ``within``. ``repeated`` names need their state.

    ``interviewed`` has each area's number of women, and ``weight`` the sum of their weights.
    """

    by: str
    within: str | None
    names: Names
    repeated: bool
    are_many_and_small: bool
    interviewed: Ints
    weight: Floats

    @classmethod
    def of(cls, sample: Sample, by: str, within: str | None) -> "Places":
        columns = sample.columns([by] if within is None else [within, by])
        groups = split(columns, len(sample.women))[0].values()
        women = [members[0] for members in groups]
        *states, areas = ([_label(column, woman) for woman in women] for column in columns)
        repeated = within is not None and share_straddling(columns[1].index, columns[0].index) > 0
        sizes, weight = np.array([len(own) for own in groups]), sample.weight
        are_small = bool(len(women) >= _MANY_GROUPS and np.median(sizes) < _FEW_WOMEN)
        names = Names(areas, states[0] if states else None)
        return cls(by, within, names, repeated, are_small, sizes, np.array([weight[g].sum() for g in groups]))


def _label(column: Column, woman: int) -> Hashable:
    value = column.values[column.index[woman]]
    label: Hashable = column.labels.get(value, value)
    return label


def find_places(sample: Sample, by: list[str]) -> Places | None:
    """The groups as areas, with their states if the survey shows them. None for groups that cross."""
    if len(by) == 1:
        state = next((name for name in STATES if find_group(sample.records.source, name)), None)
        is_nested = state is not None and _lies_within(sample, by[0], state)
        return Places.of(sample, by[0], state if is_nested else None)
    if len(by) == 2:
        for state, area in (by, by[::-1]):
            if _lies_within(sample, area, state):
                return Places.of(sample, area, state)
    return None


def _lies_within(sample: Sample, area: str, state: str) -> bool:
    areas, states = sample.columns([area, state])
    if areas.name == states.name or (states.index < 0)[areas.index >= 0].any():
        return False
    # Districts may be numbered afresh in each state.
    if any(nesting.parent_name == states.name for nesting in find_nestings(sample.records, areas.name)):
        return True
    is_finer = len(areas.values) > len(states.values)
    return is_finer and share_straddling(areas.index, states.index) <= _MOST_NAMESAKES


def spread_of(areas: int) -> tuple[list[float], str]:
    """The quantiles by which a finding gives the range of so many areas, and the areas within it."""
    if areas < _MANY_GROUPS:
        return [0, 1], f"the {areas} areas"
    return [0.1, 0.9], f"eight in ten of the {areas:,} areas"


def match_populations(wanted: Names, known: Names, spellings: Spellings, drawn: Map | None) -> Match:
    """Finds populations among a survey's areas by name, or else as those that are the same area of the map.

    The map is needed where a state was divided: a census may have Adilabad in Andhra Pradesh, as the map
    does, and the survey in Telangana.
    """
    match = _match_spellings(wanted, known, spellings)
    if drawn is None or match.unmatched.empty:
        return match
    area_at = {at: area for area, at in enumerate(on_map(known, drawn)) if at >= 0}
    by_map = np.array([area_at.get(at, -1) for at in on_map(wanted, drawn)])
    lacking = match.positions < 0
    positions = np.where(lacking & ~np.isin(by_map, match.positions), by_map, match.positions)
    notes = tuple(note for note in match.notes if note.code != "unmatched_areas")
    return replace(match, positions=positions, notes=notes, unmatched=match.unmatched[positions[lacking] < 0])


def on_map(names: Names, drawn: Map) -> Ints:
    """Each area's position on the map, or -1. The map may know the areas by another kind of name."""
    try:
        return drawn.match(*names).positions
    except DataError:
        return np.full(len(names.areas), -1)


def _match_spellings(wanted: Names, known: Names, spellings: Spellings) -> Match:
    """Both lists are first spelled as the map is, so either may have the survey's names or the map's."""
    table = {(state and name_key(state), name_key(name)): to for (state, name), to in spellings.items() if to}

    def respelled(name: Hashable, state: Hashable = None) -> Hashable:
        key, state_key = name_key(name_text(name)), name_key(name_text(state))
        found = table.get((state_key, key)) or table.get((None, key))
        return found[1] if found else name

    def as_on_map(names: Names) -> Names:
        areas = map(respelled, names.areas, names.states or [None] * len(names.areas))
        return Names(list(areas), names.states and list(map(respelled, names.states)))

    return match_names(*as_on_map(wanted), *as_on_map(known), where="the survey")
