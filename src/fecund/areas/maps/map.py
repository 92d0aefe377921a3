"""A map: named areas, their outlines and their neighbours."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from fecund.areas.maps.matching import Match, Spellings, match_names, name_key, name_text
from fecund.areas.maps.outlines import Outline
from fecund.support.arrays import Ints
from fecund.support.notes import Note
from fecund.support.wording import some

Name = str | int


@dataclass(frozen=True, eq=False, repr=False)
class Map:
    """The areas of a map, as ``read_map`` gives them.

    ``names`` and ``states`` have an entry for each area, and ``states`` is None for a map without them.
    ``neighbours`` gives each area's, and ``notes`` say what was assumed in reading the file.

    >>> import fecund as fc
    >>> places = fc.read_map(fc.data_path("simulated_districts.geojson"), name="district", within="region")
    >>> len(places), places.names[0], places.states[0]
    (20, 1, 'north')
    """

    source: str
    names: tuple[Name, ...]
    states: tuple[Name | None, ...] | None
    notes: tuple[Note, ...]
    # The rest is for the package. Land without a name is drawn, but is no area.
    outlines: tuple[Outline, ...]
    unnamed: tuple[Outline, ...]
    # The positions of each two neighbours, the lower first.
    pairs: Ints
    spellings: Spellings

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        states = f" in {len(set(self.states)):,} states" if self.states else ""
        size = f"{len(self):,} areas{states}, with {len(self.pairs):,} pairs of neighbours"
        return "\n".join([f"Map of {size}, from {self.source}", *(f"Note: {note}" for note in self.notes)])

    @cached_property
    def labels(self) -> tuple[Name, ...]:
        """Each area's name, followed by its state in brackets if another area has that name too."""
        keys = [name_key(name_text(name)) for name in self.names]
        counts = Counter(keys)
        areas = zip(self.names, self.states or [None] * len(self), keys, strict=True)
        return tuple(
            f"{name} ({state})" if counts[key] > 1 and state is not None else name
            for name, state, key in areas
        )

    @cached_property
    def neighbours(self) -> dict[Name, tuple[Name, ...]]:
        """For each area's label, those of the areas that share a border with it. An island has none."""
        found: dict[Name, list[Name]] = {label: [] for label in self.labels}
        for first, second in self.pairs:
            found[self.labels[first]].append(self.labels[second])
            found[self.labels[second]].append(self.labels[first])
        return {label: tuple(others) for label, others in found.items()}

    def match(self, areas: Iterable[object], states: Iterable[object] | None = None) -> Match:
        """Find these areas on the map. The result's ``unmatched`` lists the others, with candidates."""
        match = match_names(areas, states, self.names, self.states, where="the map", spellings=self.spellings)
        taken = set(match.positions.tolist())
        if spare := [str(label) for position, label in enumerate(self.labels) if position not in taken]:
            text = (
                f"Of the map's {len(self):,} areas, {len(spare):,} matched none in the data: {some(spare)}."
            )
            return replace(match, notes=(*match.notes, Note("areas_without_data", text)))
        return match
