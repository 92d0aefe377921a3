"""The areas that a survey's groups stand for, and how another file's names are matched to theirs."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from fecund.areas.maps.matching import Match, Spellings, match_names, name_key, name_text
from fecund.files.records.column import Column, share_straddling
from fecund.projection.areas.levels import Names
from fecund.surveys.estimates.sample import Sample, find_nestings, split
from fecund.surveys.schema.groups import find_group

STATES = ("region", "state", "province")
# Names such as Aurangabad are in two states, but groups such as castes are nearly all in several.
_MOST_NAMESAKES = 0.1
# With this many groups, of this few women, the highest and lowest direct estimates are mostly chance.
_MANY_GROUPS, _FEW_WOMEN = 10, 2500


@dataclass(frozen=True)
class Places:
    """The areas of the column ``by``, in the states of ``within``. ``repeated`` names need their state."""

    by: str
    within: str | None
    names: Names
    repeated: bool
    are_many_and_small: bool

    @classmethod
    def of(cls, sample: Sample, by: str, within: str | None) -> "Places":
        columns = sample.columns([by] if within is None else [within, by])
        groups = split(columns, len(sample.women))[0].values()
        women = [members[0] for members in groups]
        *states, areas = ([_label(column, woman) for woman in women] for column in columns)
        repeated = within is not None and share_straddling(columns[1].index, columns[0].index) > 0
        are_small = len(women) >= _MANY_GROUPS and np.median([len(own) for own in groups]) < _FEW_WOMEN
        return cls(by, within, Names(areas, states[0] if states else None), repeated, bool(are_small))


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


def match_spellings(wanted: Names, known: Names, spellings: Spellings, where: str) -> Match:
    """Both lists are first spelled as the map is, so either may have the survey's names or the map's."""
    table = {(state and name_key(state), name_key(name)): to for (state, name), to in spellings.items() if to}

    def respelled(name: Hashable, state: Hashable = None) -> Hashable:
        key, state_key = name_key(name_text(name)), name_key(name_text(state))
        found = table.get((state_key, key)) or table.get((None, key))
        return found[1] if found else name

    def as_on_map(names: Names) -> Names:
        areas = map(respelled, names.areas, names.states or [None] * len(names.areas))
        return Names(list(areas), names.states and list(map(respelled, names.states)))

    return match_names(*as_on_map(wanted), *as_on_map(known), where=where)
