"""What ``fecund analyse`` makes of groups that are areas, and of their map and populations."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fecund.analysis.context import Context
from fecund.analysis.direct import survey_year
from fecund.analysis.places import STATES, Places, find_places, match_populations, on_map
from fecund.analysis.sections.projection.assumptions import PopulationSpec
from fecund.analysis.sections.small_areas import SmallAreasSpec
from fecund.files.cells import name_key
from fecund.files.tables.columns import read_table
from fecund.projection.areas.levels import Names, unmatched_in_words
from fecund.projection.files import columns_of_areas
from fecund.projection.population import Population
from fecund.projection.timeline import FIRST_YEAR
from fecund.support.errors import DataError
from fecund.support.wording import listed, some
from fecund.surveys.estimates.sample import Sample
from fecund.surveys.schema.groups import find_group
from fecund.surveys.survey import sample_of


@dataclass(frozen=True)
class MapFiles:
    """The command's --map, --map-name, --map-within and --names."""

    file: Path | None = None
    name: str | None = None
    within: str | None = None
    names: Path | None = None


@dataclass(frozen=True)
class AreaKeys:
    """Keys for an analysis file: those of [small_areas], and those that read its population by area.

    ``state`` is a column that the groups of the direct estimates need, to tell namesakes apart.
    """

    state: str | None = None
    smoothing: dict[str, Any] = field(default_factory=dict)
    population: dict[str, Any] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)


def check_files(by: list[str], population: Path | None, places: MapFiles) -> list[str]:
    """Refuse what can be refused before the survey is read. Return the population's columns of areas."""
    if places.file is None and (places.name or places.within):
        raise DataError("--map-name and --map-within name properties of a map. Give it with --map.")
    if places.file and not by:
        raise DataError("--map needs the survey's column of areas. Add it, as in --by district.")
    for path in filter(None, (places.file, places.names)):
        # A map may be named inside its zip.
        if not path.exists() and not any(parent.is_file() for parent in path.parents):
            raise DataError(f"There is no file {path}. Check its name and folder.")
    columns = _check_population(population) if population else []
    if columns and not by:
        raise DataError(
            f"{population} gives each age more than once, with different {listed(columns)}. If those are "
            "areas, name the survey's column for them, as in --by district. Otherwise keep one row per age: "
            "of one year, sex and area."
        )
    if places.names and not (places.file or columns):
        raise DataError("--names matches the survey's areas to a map or to populations by area. Give one.")
    return columns


def _check_population(path: Path) -> list[str]:
    """The columns that may name its areas, if it has any."""
    if not path.exists():
        looks_like_total = path.name.replace(",", "")[:1].isdigit()
        total = " A total does not say how old people are." if looks_like_total else ""
        raise DataError(
            f"There is no file {path}.{total} Give a table with the columns age, female and male."
        )
    columns = columns_of_areas(path)
    if not columns:
        Population.read(path, 2000)
    return columns


def area_keys(
    context: Context,
    survey: str,
    by: list[str],
    population: Path | None,
    columns: list[str],
    files: MapFiles,
    named: Callable[[Path], str],
) -> AreaKeys:
    """``columns`` are from ``check_files``, and ``named`` gives a file's name in the analysis file.

    A map or names that do not fit are refused.
    """
    if not by:
        return AreaKeys()
    places = find_places(sample_of(context.survey(survey)), by)
    is_asked_for = bool(files.file or columns)
    if places is None and is_asked_for:
        raise DataError(
            f"The groups by {listed(by)} are not areas within states, as a map and populations by area need. "
            "Give --by one column of areas, or that and their states."
        )
    if places is None:
        return AreaKeys()
    state = places.within if places.repeated and len(by) == 1 else None
    if not (is_asked_for or places.are_many_and_small):
        return AreaKeys(state)
    map_keys = files.file and _given(file=named(files.file), name=files.name, within=files.within)
    names = files.names and named(files.names)
    smoothing = _given(survey=survey, by=places.by, within=places.within, map=map_keys, names=names)
    spec = SmallAreasSpec.parse(smoothing)
    spec.read_map(context)
    if population is None or not columns:
        return AreaKeys(state, smoothing)
    return AreaKeys(
        state, smoothing, *_by_area(population, named(population), columns, places, spec, context)
    )


def _by_area(
    path: Path, file: str, columns: list[str], places: Places, spec: SmallAreasSpec, context: Context
) -> tuple[dict[str, Any], dict[str, str]]:
    """How to read the populations, and what is left out. The areas kept must be those of the survey."""
    sample = sample_of(context.survey(spec.survey))
    area = _column_for(sample, columns, [places.by, "area"])
    if area is None:
        raise DataError(
            f"{path} gives each age more than once, and has no column {places.by!r} to tell the areas apart. "
            f"Give that name to the right one ({', '.join(columns)}), or keep one row per age."
        )
    # The state tells namesakes apart even if the file has only one.
    table = read_table(path)
    others = [name for name in table if name != area and (name in columns or (table[name] != "").all())]
    state = _column_for(sample, others, [*filter(None, [places.within]), *STATES])
    reading: dict[str, Any] = {"by": [state, area] if state else [area]}
    year = FIRST_YEAR
    # A survey without a year gets no projection, which says why.
    with suppress(DataError):
        year = survey_year(sample)
    names = Names.of_keys(PopulationSpec(year=year, file=file, **reading).read_areas(context))
    drawn = spec.read_map(context)
    match = match_populations(names, places.names, spec.spellings(context), drawn)
    lacking, left_out = pd.Series(match.positions < 0), {}
    if names.states:
        states = pd.Series(names.states)
        unseen = lacking.groupby(states).transform("all")
        # If a state of the survey has no match either, the two may be one, with every name spelled otherwise.
        if unseen.any() and states[~unseen].nunique() >= len(set(places.names.states or [None])):
            reading["where"] = {state: states[~unseen].unique().tolist()}
            absent = some(states[unseen].unique().tolist())
            left_out["The people of other states"] = f"The survey's women are from no area in {absent}."
            lacking &= ~unseen
    # An area on the map gets an estimate without a sample, unless its women were left out on purpose.
    if lacking.any() and not sample.picked_by and drawn:
        lacking &= ~np.isin(on_map(names, drawn), drawn.match(*places.names).without_data(drawn.names))
    if lacking.any():
        unmatched = match.unmatched[lacking[match.positions < 0].to_numpy()]
        raise DataError(
            f"The survey lacks {unmatched_in_words(unmatched)}. Give their spellings in a table with "
            f"--names, or take their rows out of {path}."
        )
    return reading, left_out


def _column_for(sample: Sample, columns: list[str], names: list[str]) -> str | None:
    """The file's column that has one of these names, or another name of the survey's column."""
    source = sample.records.source
    meant = {find_group(source, name) for name in names} - {None}
    for suffix in ("", "_name", "_code"):
        for column in columns:
            stem = column.removesuffix(suffix)
            if stem in map(name_key, names) or find_group(source, stem) in meant:
                return column
    return None


def _given(**keys: object) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}
