"""A survey's fertility, sex ratio and child mortality by area, each area borrowing from the others."""

from functools import partial
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import pandas as pd
from pydantic import Field

from fecund.analysis.context import Context, Smoothed
from fecund.analysis.notes import across_groups, without
from fecund.analysis.places import Places, spread_of
from fecund.analysis.schema import Spec, within
from fecund.analysis.sources import FILE_OPTIONS, FileSpec
from fecund.areas.estimate import small_areas
from fecund.areas.layout import covariates_in
from fecund.areas.maps.map import Map
from fecund.areas.maps.matching import Spellings, name_text, read_spellings
from fecund.areas.maps.read import map_for
from fecund.areas.result import SmallAreas, match_of
from fecund.files.cells import is_number
from fecund.files.tables.columns import read_table
from fecund.report.content import Figure, Headline, ResultTable, Section, joined
from fecund.support.errors import DataError
from fecund.surveys.survey import sample_of
from fecund.tables.families import P_MALE

Measure = Literal["tfr", "sex_ratio", "under_five"]
# Each measure's name, unit and decimals, and by default the value that areas are compared with.
_MEASURES = {
    "tfr": ("total fertility", "children per woman", 2, 2.1),
    "sex_ratio": ("the sex ratio at birth", "boys per 100 girls", 0, round(100 * P_MALE / (1 - P_MALE))),
    "under_five": ("under-five mortality", "per 1,000 births", 0, 25),
}
_DRAWS = 400


class MapSpec(Spec):
    file: str
    name: str | None = None
    within: str | None = None
    encoding: str | None = None


class CovariatesSpec(FileSpec):
    file: str

    def read(self, context: Context, used: list[str]) -> pd.DataFrame:
        """Of the ``used`` columns, those that are mostly numbers are read as numbers."""
        read = partial(
            read_table, context.path(self.file), required=used, counts=[], **self.options(*FILE_OPTIONS)
        )
        text = read()
        return read(numeric=[name for name in used if text[name].map(is_number).mean() > 0.5])


class SmallAreasSpec(Spec):
    only_with: ClassVar = {"covariates": ("formula",)}

    title: str = "Estimates for small areas"
    survey: str
    by: str
    within: str | None = None
    measures: list[Measure] = Field(default=list(get_args(Measure)), min_length=1)
    years: dict[Measure, int] = Field(default_factory=dict)
    thresholds: dict[Measure, float] = Field(default_factory=dict)
    map: MapSpec | None = None
    names: str | None = None
    formula: str | None = None
    covariates: CovariatesSpec | None = None
    method: Literal["reml", "ml", "moments", "bayes"] = "reml"
    add_up: Literal["state", "nation"] | None = None

    def spellings(self, context: Context) -> Spellings:
        return read_spellings(self.names and context.path(self.names))

    def read_map(self, context: Context) -> Map | None:
        if self.map is None:
            return None
        key = self.model_dump_json(include={"survey", "by", "within", "map", "names"})
        if key not in context.maps:
            places = Places.of(sample_of(context.survey(self.survey)), self.by, self.within)
            names = self.names and context.path(self.names)
            options = self.map.options("name", "within", "encoding")
            found = map_for(context.path(self.map.file), *places.names, by=self.by, names=names, **options)
            # This refuses a map of somewhere else.
            found.match(*places.names)
            context.maps[key] = found
        return context.maps[key]

    def plan(self, name: str, context: Context) -> dict[str, Any]:
        """Read the files, and return the arguments of ``small_areas`` that all the measures share."""
        places = Places.of(sample_of(context.survey(self.survey)), self.by, self.within)
        self.spellings(context)
        options = self.options("by", "within", "formula", "method", "add_up")
        if self.method == "bayes":
            options |= {"seed": context.seed, "progress": context.progress}
        with within("map"):
            options["map"] = self.read_map(context)
        if self.covariates:
            with within("covariates"):
                options["covariates"] = self.covariates.read(context, covariates_in(self.formula))
        context.smoothed[name] = Smoothed(self.survey, self.by, self.within, places.are_many_and_small, {})
        return options


def small_areas_section(
    name: str, spec: SmallAreasSpec, options: dict[str, Any], context: Context
) -> Section:
    found: dict[str, SmallAreas] = {}
    failures: dict[str, DataError] = {}
    for measure in dict.fromkeys(spec.measures):
        try:
            found[measure] = small_areas(
                context.survey(spec.survey), measure, years=spec.years.get(measure), **options
            )
        except DataError as error:
            failures[measure] = error
    if not found:
        raise next(iter(failures.values()))
    parts = [_measure(name, spec, areas, context) for areas in found.values()]
    match = match_of(next(iter(found.values())))
    if match is not None and len(match.unmatched):
        file = context.keep_under("unmatched_areas.csv", match.unmatched, study=name)
        title = "Areas that are not on the map, with the nearest names there"
        parts.append(Section("", tables=(ResultTable(title, match.unmatched, file=file, searchable=True),)))
    notes = across_groups({_MEASURES[key][0]: without(areas.notes, "design") for key, areas in found.items()})
    left_out = [(f"Smoothing {_MEASURES[key][0]} by {spec.by}", why.message) for key, why in failures.items()]
    context.smoothed[name].estimates.update(found)
    return joined(spec.title, [*parts, Section("", notes=tuple(notes), left_out=tuple(left_out))])


def _measure(name: str, spec: SmallAreasSpec, areas: SmallAreas, context: Context) -> Section:
    measure: Any = areas.measure
    _, _, digits, usual = _MEASURES[measure]
    threshold = spec.thresholds.get(measure, usual)
    frame = areas.to_frame().assign(threshold=threshold, chance_above=areas.chance_above(threshold))
    frame.insert(0, "area", areas.names["area"])
    frame = frame.reset_index(drop=True)
    file = context.keep_under("small_areas.csv", frame, study=name, measure=measure)
    shown = frame[[*areas.names, "estimate", "lower", "upper", "direct", "direct_se", "chance_above"]]
    shown = shown.round(dict.fromkeys(areas.table, digits or 1) | {"chance_above": 2})
    shown = shown.assign(**names_as_text(areas).reset_index(drop=True))
    shown = shown.rename(columns={"area": spec.by, "chance_above": f"chance above {threshold:g}"})
    title = f"{areas.label} by {spec.by}, smoothed and direct, with 95% intervals"
    table = ResultTable(title, shown, file=file, searchable=True)
    text = _finding(areas, spec.by, threshold, context.seed)
    title = f"{areas.label} by {spec.by}"
    figure = Figure(title, "map", areas) if areas.map else _spread(title, areas, context.seed)
    headlines = (Headline("groups", text, figure),) if measure == "tfr" else ()
    return Section("", (text,), (table,), (figure,), headlines=headlines)


def names_as_text(areas: SmallAreas) -> pd.DataFrame:
    """So that a code is not shown as a number. A state that is not known is empty."""
    return areas.names.map(lambda name: "" if pd.isna(name) else name_text(name))


def _finding(areas: SmallAreas, by: str, threshold: float, seed: int) -> str:
    what, unit, digits, _ = _MEASURES[areas.measure]
    table = areas.table
    if areas.differences_pvalue < 0.01:
        shares, where = spread_of(len(table))
        low, high = (f"{end:.{min(digits, 1)}f}" for end in _percentiles(areas, shares, seed)["estimate"])
        text = f"By {by}, {what} lies between about {low} and {high} {unit} in {where}."
    elif areas.differences_pvalue < 0.05:
        text = f"By {by}, there is only weak evidence that {what} differs between the {len(table):,} areas."
    else:
        text = f"By {by}, chance could explain the differences in {what} between the {len(table):,} areas."
    above, below = table["lower"] > threshold, table["upper"] < threshold
    if above.all() or below.all():
        text += f" It is clearly {'above' if above.all() else 'below'} {threshold:g} in all of them."
    elif above.any() or below.any():
        text += (
            f" It is clearly above {threshold:g} in {_count(above)}, and clearly below in {_count(below)}."
        )
    else:
        text += f" No area is clearly above or below {threshold:g}."
    return (
        f"{text} The estimates are smoothed, as about {areas.noise_share:.0%} of the variance of the direct "
        "ones is sampling noise."
    )


def _count(chosen: pd.Series) -> str:
    return f"{chosen.sum():,} of them" if chosen.any() else "none"


def _percentiles(areas: SmallAreas, shares: list[float], seed: int) -> pd.DataFrame:
    """Of the areas' true values, from joint draws, as the smoothed estimates spread less than those do."""
    drawn = np.quantile(areas.draws(_DRAWS, seed).to_numpy(), shares, axis=1)
    ends = np.quantile(drawn, [0.5, 0.025, 0.975], axis=1).T
    return pd.DataFrame(ends, [f"{share:.0%}" for share in shares], ["estimate", "lower", "upper"])


def _spread(title: str, areas: SmallAreas, seed: int) -> Figure:
    """In place of a map. A ranking would put chance at its two ends."""
    levels = _percentiles(areas, [0.1, 0.25, 0.5, 0.75, 0.9], seed)
    options = {"x": "Share of the areas below the level", "y": areas.label, "joined": True}
    return Figure(title, "estimates", levels, options, "Lines are 95% intervals.")
