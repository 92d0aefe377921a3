"""What ``fecund analyse`` makes of groups that are areas, and of their map and populations."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from fecund.analysis.context import Context
from fecund.analysis.places import STATES, Places, find_places, match_spellings
from fecund.analysis.sections.small_areas import SmallAreasSpec
from fecund.files.cells import name_key
from fecund.projection.areas.levels import Names, unmatched_in_words
from fecund.projection.files import columns_of_areas
from fecund.projection.population import Population
from fecund.support.errors import DataError
from fecund.support.wording import listed, some
from fecund.surveys.estimates.sample import Sample
from fecund.surveys.schema.groups import find_group
from fecund.surveys.survey import sample_of


@dataclass(frozen=True)
class AreaFiles:
    """The options of the command, besides the survey's."""

    population: Path | None = None
    map: Path | None = None
    map_name: str | None = None
    map_within: str | None = None
    names: Path | None = None

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.population, self.map, self.names) if path]

    def check(self, by: list[str]) -> None:
        """All that can be refused before the survey is read."""
        if self.map is None and (self.map_name or self.map_within):
            raise DataError("--map-name and --map-within name properties of a map. Give it with --map.")
        if self.map and not by:
            raise DataError("--map needs the survey's column of areas. Add it, as in --by district.")
        for path in filter(None, (self.map, self.names)):
            # A map may be named inside its zip.
            if not path.exists() and not any(parent.is_file() for parent in path.parents):
                raise DataError(f"There is no file {path}. Check its name and folder.")
        if self.population and not self.population.exists():
            looks_like_total = self.population.name.replace(",", "")[:1].isdigit()
            total = " A total does not say how old people are." if looks_like_total else ""
            raise DataError(
                f"There is no file {self.population}.{total} Give a table with the columns age, female and male."
            )
        columns = columns_of_areas(self.population) if self.population else []
        if self.population and not columns:
            Population.read(self.population, 2000)
        if columns and not by:
            raise DataError(
                f"{self.population} gives each age more than once, with different {listed(columns)}. If those "
                "are areas, name the survey's column for them, as in --by district. Otherwise keep one row per "
                "age: of one year, sex and area."
            )
        if self.names and not (self.map or columns):
            raise DataError("--names matches the survey's areas to a map or to populations by area. Give one.")


class AreaDraft:
    """The keys of an analysis file that concern areas. ``named`` gives a file's name in that file.

    ``by`` are the groups of the direct estimates. ``smoothing`` is None if there is to be none, and
    ``population`` if there is no such file.
    """

    def __init__(
        self, context: Context, survey: str, by: list[str], files: AreaFiles, named: Callable[[Path], str]
    ) -> None:
        self._context, self._sample = context, sample_of(context.survey(survey))
        self.by = by
        self.smoothing: dict[str, Any] | None = None
        self.population: dict[str, Any] | None = {"file": named(files.population)} if files.population else None
        self.left_out: dict[str, str] = {}
        if not by:
            return
        # A wrong name is the user's to mend, and no limit of the survey.
        next(self._sample.groups(by))
        places = find_places(self._sample, by)
        columns = columns_of_areas(files.population) if files.population else []
        if places is None:
            if files.map or columns:
                raise DataError(
                    f"The groups by {listed(by)} are not areas within states, as a map and populations by area "
                    "need. Give --by one column of areas, or that and their states."
                )
            return
        if places.within and places.repeated and len(by) == 1:
            self.by = [places.within, places.by]
        if not (files.map or columns or places.are_many_and_small):
            return
        keys: dict[str, Any] = {"survey": survey, "by": places.by, "within": places.within}
        if files.map:
            keys["map"] = _given({"file": named(files.map), "name": files.map_name, "within": files.map_within})
        self.smoothing = _given(keys | {"names": files.names and named(files.names)})
        spec = SmallAreasSpec.parse(self.smoothing)
        spec.read_map(context)
        if files.population and self.population and columns:
            self.population |= self._by_area(files.population, columns, places, spec)

    @property
    def has_populations(self) -> bool:
        return self.population is not None and "by" in self.population

    def _by_area(self, path: Path, columns: list[str], places: Places, spec: SmallAreasSpec) -> dict[str, Any]:
        """How to read the file. Every area that is kept must be the survey's, or the total would not be."""
        area = _column_for(self._sample, columns, [places.by, "area"])
        if area is None:
            raise DataError(
                f"{path} gives each age more than once, and has no column {places.by!r} to tell the areas "
                f"apart. Rename the right one of {listed(columns)}, or keep one row per age."
            )
        others = [column for column in columns if column != area]
        state = _column_for(self._sample, others, [*filter(None, [places.within]), *STATES])
        by = [state, area] if state else [area]
        keys = list(Population.read(path, 2000, by=by))
        spellings = spec.spellings(self._context)
        match = match_spellings(Names.of_keys(keys), places.names, spellings, "the survey")
        lacking = pd.Series(match.positions < 0)
        reading: dict[str, Any] = {"by": by}
        if state:
            states = pd.Series([key[0] for key in keys])
            unseen = lacking.groupby(states).transform("all") & self._lacks_states(places, states, lacking)
            if unseen.any():
                reading["where"] = {state: states[~unseen].unique().tolist()}
                self.left_out["The people of other states"] = (
                    f"The survey has no area in {some(states[unseen].unique().tolist())}."
                )
                lacking &= ~unseen
        # An area that is on the map gets an estimate without a sample, unless it was left out on purpose.
        places_on_map = spec.read_map(self._context)
        if lacking.any() and places_on_map and not self._sample.picked_by:
            lacking &= places_on_map.match(*Names.of_keys(keys)).positions < 0
        if lacking.any():
            unmatched = match.unmatched[lacking[match.positions < 0].to_numpy()]
            raise DataError(
                f"The survey lacks {unmatched_in_words(unmatched)}. Give their spellings in a table with "
                f"--names, or take their rows out of {path}."
            )
        return reading

    @staticmethod
    def _lacks_states(places: Places, states: pd.Series, lacking: pd.Series) -> bool:
        """Whether every state of the survey is accounted for, so that the others are not misspelled."""
        surveyed = len(set(places.names.states or [None]))
        return bool(states[~lacking].nunique() >= surveyed)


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


def _given(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}
