"""Makes a map of a file's features: finds their names, and joins those that are one area."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from fecund.areas.maps.features import Features, read_features
from fecund.areas.maps.map import Map, Name
from fecund.areas.maps.matching import NameTable, Spellings, as_spelled, name_key, name_text, read_spellings
from fecund.areas.maps.neighbours import neighbouring_pairs
from fecund.areas.maps.outlines import Outline, flattened, united
from fecund.files.text import ReadingOptions
from fecund.support.errors import DataError
from fecund.support.messages import Message
from fecund.support.notes import Note
from fecund.support.wording import shortened, some

_NAME = Message("name=", "--map-name")
_WITHIN = Message("within=", "--map-within")
_USUAL_STATE = re.compile(r"(st|state|region|province|adm1)_?(name|nm|en)?|name_1", re.IGNORECASE)
# Features of one name are suspect if they lie this many typical areas apart.
_FAR_APART = 3


def read_map(
    path: str | PathLike[str],
    name: str | None = None,
    within: str | None = None,
    *,
    names: NameTable | None = None,
    encoding: str | None = None,
) -> Map:
    """Read the borders of areas from GeoJSON or a shapefile, and find each area's neighbours.

    Parameters
    ----------
    path
        A GeoJSON file, a shapefile's ``.shp``, or a zip or folder that holds one. Name one of several in a
        zip as ``"maps.zip/districts.shp"``.
    name
        The property that holds each area's name or code. Features with the same one are joined. It may be
        left out if the file has only one property, or one called "name".
    within
        The property that holds each area's state, which tells repeated names apart.
    names
        Spellings that differ by more than case, spacing and accents, as a dict from the data's name to the
        map's. Either may be a pair (state, name), and None keeps an area off the map. A DataFrame or a CSV
        file has the columns ``name`` and ``map_name``, and may have ``state`` and ``map_state``.
    encoding
        The encoding of the names, if the file does not say and is not UTF-8.

    Returns
    -------
    Map
        Give it to ``small_areas``. It has ``names``, ``states``, ``neighbours`` and ``notes``.

    Examples
    --------
    >>> import fecund as fc
    >>> places = fc.read_map(fc.data_path("simulated_districts.geojson"), name="district", within="region")
    >>> 2 in places.neighbours[1]
    True
    """
    spellings, features = read_spellings(names), _features(path, encoding)
    if name is None:
        called_name = [column for column in features.properties if column.casefold() == "name"]
        if len(found := called_name or list(features.properties)) != 1:
            raise DataError("Say with " + _NAME + f" which property names the areas. {_choices(features)}")
        name = found[0]
    return _map(features, name, within, spellings)


def map_for(
    path: str | PathLike[str],
    areas: Iterable[object],
    states: Iterable[object] | None = None,
    *,
    by: str,
    name: str | None = None,
    within: str | None = None,
    names: NameTable | None = None,
    encoding: str | None = None,
) -> Map:
    """``read_map``, with the properties that hold most of these areas and states unless others are named."""
    spellings, features = read_spellings(names), _features(path, encoding)
    respelled = [target[1] for target in spellings.values() if target]
    notes = []
    if name is None:
        name = _holding(features, [*areas, *respelled], by)
        if name is None:
            raise DataError(
                f"No property of {features.source} has the data's names for {by}, and codes are matched only "
                "in a property that you name. Name it with " + _NAME + f". {_choices(features)}"
            )
        make = Note.routine if name.casefold() == by.casefold() else Note
        notes.append(make("map_names_found", f"The map's areas are named by its property {name!r}."))
    if within is None and states is not None:
        # A few districts are named as their states are, so a few names prove nothing.
        within = _holding(features, states, "", but=_property(features, name), least=0.5)
    return _map(features, name, within, spellings, notes)


def _features(path: object, encoding: str | None) -> Features:
    if not isinstance(path, str | PathLike):
        raise DataError(
            f"read_map takes the path of a GeoJSON file or a shapefile, not a {type(path).__name__}. "
            "Save the map as one of those first."
        )
    return read_features(Path(path).expanduser(), ReadingOptions(encoding=encoding).encoding)


def _holding(
    features: Features, wanted: Iterable[object], called: str, but: str = "", least: float = 0
) -> str | None:
    """The property with most of these names. Any serial number would hold codes, so they need its name."""
    keys = {name_key(name_text(name)) for name in wanted}
    scores = {}
    for column, values in features.properties.items():
        is_called_so = column.casefold() == called.casefold()
        own = {name_key(name_text(value)) for value in values if value is not None}
        held = sum(is_called_so or not key.isdigit() for key in own & keys)
        if column != but and held and held >= least * min(len(own), len(keys)):
            scores[column] = (held, is_called_so, -len(own))
    return max(scores, key=scores.__getitem__, default=None)


def _property(features: Features, given: object) -> str:
    alike = [column for column in features.properties if column.casefold() == str(given).casefold()]
    if str(given) in alike or len(alike) == 1:
        return str(given) if str(given) in alike else alike[0]
    raise DataError(f"{features.source} has no property {given!r}. {_choices(features)}")


def _choices(features: Features) -> str:
    examples = {
        column: next((shortened(str(value), 30) for value in values if value is not None), "empty")
        for column, values in features.properties.items()
    }
    if not examples:
        return "The file has no properties, so save it again with the areas' names."
    return f"The file has {some([f'{column} ({value})' for column, value in examples.items()], 30)}."


def _map(
    features: Features, name: str, within: str | None, spellings: Spellings, said: Sequence[Note] = ()
) -> Map:
    name, notes = _property(features, name), [*features.notes, *said]
    if within is None and (within := _telling_namesakes_apart(features, name)):
        notes.append(Note("map_states_found", f"The map's repeated names were told apart by its {within!r}."))
    names = _names(features.properties[name])
    states = (
        [None] * len(names) if within is None else _names(features.properties[_property(features, within)])
    )
    rows_by_area = defaultdict(list)
    for row, (area, state) in enumerate(zip(names, states, strict=True)):
        if area is not None:
            rows_by_area[as_spelled(str(area)), as_spelled(str(state))].append(row)
    if not rows_by_area:
        raise DataError(f"The property {name!r} of {features.source} is empty. {_choices(features)}")
    groups, parts = list(rows_by_area.values()), flattened(features.outlines)
    outlines = tuple(united([parts[row] for row in rows]) for rows in groups)
    if not any(outline.rings for outline in outlines):
        raise DataError(f"No polygon of {features.source} has a {name!r}. {_choices(features)}")
    unnamed = tuple(part for part, area in zip(parts, names, strict=True) if area is None)
    area_names = tuple(area for rows in groups if (area := names[rows[0]]) is not None)
    if unnamed:
        text = f"Of the map's features, {len(unnamed):,} had no {name!r}, and can get no estimate."
        notes.append(Note("unnamed_features", text))
    if bare := [str(area) for area, outline in zip(area_names, outlines, strict=True) if not outline.rings]:
        text = f"Areas without a polygon have no neighbours, and are not drawn: {some(bare)}."
        notes.append(Note("areas_without_shape", text))
    notes += _notes_on_joining(features, parts, area_names, groups)
    area_states = None if within is None else tuple(states[rows[0]] for rows in groups)
    pairs = neighbouring_pairs(outlines)
    return Map(features.source, area_names, area_states, tuple(notes), outlines, unnamed, pairs, spellings)


def _names(values: Sequence[object]) -> list[Name | None]:
    return [value if value is None or isinstance(value, int) else str(value) for value in values]


def _telling_namesakes_apart(features: Features, name: str) -> str | None:
    """A property that is plainly the state, if features of one name differ in it."""
    names = features.properties[name]
    for column, values in features.properties.items():
        if column != name and _USUAL_STATE.fullmatch(column):
            places = {place for place in zip(names, values, strict=True) if None not in place}
            areas, states = {area for area, _ in places}, {state for _, state in places}
            # Where each has a value of its own, this may divide the areas and not group them.
            is_wider = len(states) < len(places) or not _USUAL_STATE.fullmatch(name)
            if len(places) > len(areas) and is_wider:
                return column
    return None


def _notes_on_joining(
    features: Features, parts: Sequence[Outline], names: Sequence[Name], groups: Sequence[list[int]]
) -> list[Note]:
    joined = [(str(name), rows) for name, rows in zip(names, groups, strict=True) if len(rows) > 1]
    if not joined:
        return []
    text = f"Features of one name were joined into one area: {some([name for name, _ in joined])}."
    notes = [Note("features_joined", text)]
    typical = np.median([np.hypot.reduce([parts[row].width for row in rows]) for rows in groups])

    def are_unlike(rows: list[int]) -> bool:
        columns = ({values[row] for row in rows} for values in features.properties.values())
        return any(len(own) > 1 and not any(isinstance(value, float) for value in own) for own in columns)

    def lie_apart(rows: list[int]) -> bool:
        boxes = np.array([parts[row].box for row in rows if parts[row].rings]).reshape(-1, 2, 2)
        # Along each axis, the gap between a box and the furthest reach of those before it.
        gaps = np.sort(boxes[:, 0], axis=0)[1:] - np.sort(boxes[:, 1], axis=0)[:-1]
        return bool((gaps > _FAR_APART * typical).any())

    if doubtful := [name for name, rows in joined if are_unlike(rows) and lie_apart(rows)]:
        text = f"Features that lie far apart were joined because they have one name: {some(doubtful)}. "
        remedy = "If they are different areas, name the property of their states with " + _WITHIN + "."
        notes.append(Note.warning("distant_features_joined", text + remedy))
    return notes
