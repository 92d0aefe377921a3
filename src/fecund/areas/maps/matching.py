"""Matches the names of areas in two lists. Only case, spacing and accents may differ."""

import difflib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd

from fecund.files.tables.columns import read_table
from fecund.support.arrays import Ints
from fecund.support.errors import DataError
from fecund.support.messages import Message, option
from fecund.support.notes import Note
from fecund.support.wording import some

# A state, which may be None, and a name.
Place = tuple[str | None, str]
# What a user may give as the table of names, and that table as read: by ``name_key``, with None for no area.
NameTable: TypeAlias = Mapping[object, object] | pd.DataFrame | pd.Series | str | PathLike[str]
Spellings = Mapping[Place, Place | None]

_TYPOGRAPHY = str.maketrans(dict.fromkeys("‐‑‒–—−", "-") | dict.fromkeys("‘’ʼ`´", "'"))
# Letters whose accent Unicode does not set apart, and Arabic's stretching stroke.
_STROKES = str.maketrans("øłđħı", "oldhi", "ـ")
# The accents of Latin, Greek and Cyrillic, and the optional vowel points of Hebrew and Arabic. The marks of
# Indic scripts are vowels and parts of letters, and so is the breve of й: they all stay.
_ACCENTS = re.compile("(?!(?<=и)\u0306)[\u0300-\u036f\u05b0-\u05bc\u064b-\u0652]")
# A candidate has more than this share of its letters in common with a name.
_ALIKE = 0.5
_MOST_CANDIDATES = 3
_MOST_IN_A_NOTE = 8
# What maps of India call the land that had no census.
_NO_AREA = "Data not available"


@dataclass(frozen=True, eq=False)
class Match:
    """``positions`` has each area's place in the other list, or -1. No two areas have the same.

    ``unmatched`` has a row for each area without one: its name, its state and its nearest candidates.
    """

    positions: Ints
    notes: tuple[Note, ...]
    unmatched: pd.DataFrame

    def without_data(self, known: Sequence[object]) -> Ints:
        """The positions of the ``known`` areas that the data lack, and cannot have under another spelling."""
        nearest = (name for names in self.unmatched["nearest"] for name in names.split("; "))
        doubted = set(map(name_key, [*nearest, *self.unmatched["area"], _NO_AREA]))
        is_sure = [name_key(name_text(name)) not in doubted for name in known]
        return np.setdiff1d(np.flatnonzero(is_sure), self.positions)


def name_text(name: object) -> str:
    is_whole = isinstance(name, float | np.floating) and float(name).is_integer()
    return f"{name:.0f}" if is_whole else str(name)


@lru_cache(maxsize=2**16)
def as_spelled(name: str) -> str:
    """A name without its case and spacing."""
    text = unicodedata.normalize("NFKC", name.translate(_TYPOGRAPHY)).casefold()
    text = "".join(letter for letter in text if unicodedata.category(letter) != "Cf")
    # "Ward 1 2" is not "Ward 12".
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(text.split()))


@lru_cache(maxsize=2**16)
def name_key(name: str) -> str:
    """A name without its case, spacing and accents, or a code without its padding.

    >>> name_key("São  Tomé"), name_key("007"), name_key("बीड") == name_key("बाड")
    ('saotome', '7', False)
    """
    text = _ACCENTS.sub("", unicodedata.normalize("NFD", as_spelled(name))).translate(_STROKES)
    code = re.fullmatch(r"(\d{1,30})(\.0+)?", text)
    return str(int(code[1])) if code else text


def read_spellings(table: NameTable | None) -> Spellings:
    """The user's table of names: a dict, or a table with the columns name and map_name."""
    if table is None:
        return {}
    entries: Iterable[tuple[object, object]]
    if isinstance(table, Mapping | pd.Series):
        entries = table.items()
    elif isinstance(table, pd.DataFrame | str | PathLike):
        rows = read_table(table, required=["name", "map_name"], all_text=True).to_dict("records")
        entries = [((r.get("state"), r["name"]), (r.get("map_state"), r["map_name"])) for r in rows]
    else:
        raise DataError(
            option("names") + " takes a dict from the data's names to the map's, or a table with the "
            f"columns name and map_name, not a {type(table).__name__}."
        )
    spellings: dict[Place, Place | None] = {}
    for given, meant in entries:
        place, target = _place(given), _place(meant)
        if place and spellings.setdefault((_state_key(place), name_key(place[1])), target) != target:
            raise DataError(
                f"The table of names has {_label(place)!r} twice. Keep one row, or add a column state."
            )
    return spellings


def _place(entry: object) -> Place | None:
    parts = entry if isinstance(entry, tuple) else (None, entry)
    if len(parts) != 2 or not all(map(pd.api.types.is_scalar, parts)):
        raise DataError(f"In the table of names, {entry!r} is neither a name nor a pair (state, name).")
    state, name = (None if pd.isna(part) else name_text(part) or None for part in parts)
    return (state, name) if name else None


def _label(place: Place) -> str:
    state, name = place
    return f"{name} ({state})" if state else name


def _places(names: Iterable[object], states: Iterable[object] | None) -> list[Place]:
    if states is None:
        return [(None, name_text(name)) for name in names]
    pairs = zip(states, names, strict=True)
    return [(None if pd.isna(state) else name_text(state) or None, name_text(name)) for state, name in pairs]


def _state_key(place: Place) -> str | None:
    return name_key(place[0]) if place[0] else None


class _Known:
    """The list in which names are looked up."""

    def __init__(self, places: Sequence[Place]) -> None:
        self.places = places
        self.states = {name_key(state): state for state, _ in places if state}
        self._by_name = defaultdict(list)
        for position, (_, name) in enumerate(places):
            self._by_name[name_key(name)].append(position)
        self._by_label = {name_key(_label(place)): [i] for i, place in enumerate(places) if place[0]}

    def find(self, name: str, states: set[str] | None = None) -> list[int]:
        """The areas of this name in these states, or in any."""
        found = self._by_name.get(name_key(name)) or self._by_label.get(name_key(name), [])
        if states is not None:
            found = [i for i in found if _state_key(self.places[i]) in (*states, None)]
        # Where accents are all that tells two places apart, they count.
        exact = [i for i in found if as_spelled(self.places[i][1]) == as_spelled(name)]
        return exact or found

    def nearest(self, name: str, states: set[str] | None, taken: set[int]) -> list[str]:
        """The same name anywhere, then the most alike of the areas that are still free."""
        same = self.find(name)
        free = [i for i in range(len(self.places)) if i not in taken and i not in same]
        if states:
            free = [i for i in free if _state_key(self.places[i]) in states]
        comparison, likeness = difflib.SequenceMatcher(b=name_key(name)), {}
        # Codes that look alike have nothing in common.
        for i in [] if name_key(name).isdigit() else free:
            comparison.set_seq1(name_key(self.places[i][1]))
            if comparison.quick_ratio() > _ALIKE and (ratio := comparison.ratio()) > _ALIKE:
                likeness[i] = ratio
        best = [*same, *sorted(likeness, key=lambda i: -likeness[i])][:_MOST_CANDIDATES]
        return [_label(self.places[i]) if i in same else self.places[i][1] for i in best]


def match_names(
    areas: Iterable[object],
    states: Iterable[object] | None,
    known: Iterable[object],
    known_states: Iterable[object] | None,
    *,
    where: str,
    spellings: Spellings | None = None,
) -> Match:
    """Find each area among the ``known`` ones. ``where`` names those in notes, as in "the map"."""
    places, others = _places(areas, states), _Known(_places(known, known_states))
    spelled = spellings or {}
    homes, notes = _home_states(places, others, spelled, where)
    repeats = Counter(name_key(name) for _, name in places)
    claims = defaultdict(list)
    for row, place in enumerate(places):
        is_repeated = repeats[name_key(place[1])] > 1
        found, certainty = _look_up(place, homes.get(place[0]), others, spelled, is_repeated, where)
        if len(found) == 1:
            claims[found[0]].append((certainty, row))
    positions = np.full(len(places), -1)
    for position, rivals in claims.items():
        (best, row), *rest = sorted(rivals, reverse=True)
        if rest and best == _IN_THE_TABLE and rest[0][0] >= _IN_ITS_STATE:
            raise DataError(
                f"By the table of names, both {_label(places[row])} and {_label(places[rest[0][1]])} are "
                f"{_label(others.places[position])} in {where}. An area can have only one, so leave the "
                "other's map_name empty, or join the two in the data."
            )
        if not rest or rest[0][0] < best:
            positions[row] = position
    taken = set(positions.tolist())
    left = [place for place, position in zip(places, positions, strict=True) if position < 0]
    nearest = [others.nearest(name, homes.get(state), taken) for state, name in left]
    if len(left) == len(places):
        raise DataError(
            f"No area of the data is in {where}. The data have {some(list(map(_label, places)))}, but "
            f"{where} has {some(list(map(_label, others.places)))}. Choose the column that has the same "
            "names or codes, or give a table of names with " + option("names") + "."
        )
    if left:
        notes.append(_unmatched_note(left, nearest, len(places), where))
    unmatched = pd.DataFrame([place[::-1] for place in left], columns=["area", "state"])
    unmatched["nearest"] = ["; ".join(names) for names in nearest]
    return Match(positions, tuple(notes), unmatched)


# When two areas of the data find the same one, the more certain has it.
_BY_NAME_ALONE, _IN_ITS_STATE, _AS_SPELLED, _IN_THE_TABLE = range(4)


def _look_up(
    place: Place, home: set[str] | None, others: _Known, spelled: Spellings, is_repeated: bool, where: str
) -> tuple[list[int], int]:
    """The areas that this may be, and how certain that is."""
    state, key = _state_key(place), name_key(place[1])
    has_own_entry = state is not None and (state, key) in spelled
    if has_own_entry or (None, key) in spelled:
        target = spelled[state if has_own_entry else None, key]
        if target is None:
            return [], _IN_THE_TABLE
        anywhere = others.find(target[1], {name_key(target[0])} if target[0] else None)
        at_home = [i for i in others.find(target[1], home) if i in anywhere or not target[0]]
        # An entry without a state may be meant for a namesake in another.
        is_meant = has_own_entry or not is_repeated
        if found := at_home or (anywhere if is_meant else []):
            return found, _IN_THE_TABLE
        is_for_a_state = name_key(target[1]) in others.states
        if not anywhere and not is_for_a_state:
            nearest = " or ".join(others.nearest(target[1], None, set()))
            raise DataError(
                f"The table of names gives {_label(target)!r} for {_label(place)!r}, but {where} has no such "
                "area. " + (f"Did you mean {nearest}?" if nearest else "Correct it, or leave it empty.")
            )
    found = others.find(place[1], home)
    if state and others.states and state not in others.states:
        return found, _BY_NAME_ALONE
    is_exact = any(as_spelled(others.places[i][1]) == as_spelled(place[1]) for i in found)
    return found, _AS_SPELLED if is_exact else _IN_ITS_STATE


def _home_states(
    places: Sequence[Place], others: _Known, spelled: Spellings, where: str
) -> tuple[dict[str | None, set[str]], list[Note]]:
    """For each state of the data, the states of the other list in which its areas may lie.

    A state that is not in that list may be new, or spelled otherwise. Its areas then show where it is.
    """
    names_by_state = defaultdict(list)
    for state, name in places:
        if state and others.states:
            names_by_state[state].append(name)
    homes: dict[str | None, set[str]] = {}
    moved, sizes = [], Counter(map(_state_key, others.places))
    for state, names in names_by_state.items():
        given = spelled.get((None, name_key(state)))
        said = [name_key(given[1]), name_key(state)] if given else [name_key(state)]
        if same := [key for key in said if key in others.states]:
            homes[state] = {same[0]}
            continue
        sole = [found[0] for found in map(others.find, names) if len(found) == 1]
        counts = Counter(_state_key(others.places[i]) for i in sole)
        # A single name among many on both sides may be a namesake's.
        homes[state] = {
            key for key, count in counts.items() if key and (count > 1 or 1 in (len(names), sizes[key]))
        }
        if homes[state]:
            moved.append(f"{state} in {' and '.join(sorted(others.states[key] for key in homes[state]))}")
    if not moved:
        return homes, []
    text = (
        f"Some states are not in {where}, so their areas were found by name: {some(moved, _MOST_IN_A_NOTE)}."
    )
    return homes, [Note("states_differ", text)]


def _unmatched_note(left: Sequence[Place], nearest: Sequence[list[str]], total: int, where: str) -> Note:
    # Those with a candidate come first, as they can be mended.
    pairs = sorted(zip(left, nearest, strict=True), key=lambda pair: not pair[1])
    each = [
        f"{_label(place)}, nearest to {' or '.join(near)}" if near else _label(place) for place, near in pairs
    ]
    verb = "has" if len(left) == 1 else "have"
    text = (
        f"Of {total:,} areas, {len(left):,} {verb} no sure match in {where}: {some(each, _MOST_IN_A_NOTE)}. "
    )
    return Note.warning(
        "unmatched_areas", Message(text) + "Give other spellings in a table, with " + option("names") + "."
    )
