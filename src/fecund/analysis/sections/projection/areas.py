"""The projection of an analysis, area by area."""

from typing import Any, Literal

import pandas as pd
from pydantic import Field

from fecund.analysis.context import Context
from fecund.analysis.notes import across_groups
from fecund.analysis.places import Places, match_populations, spread_of
from fecund.analysis.schema import Spec
from fecund.analysis.sections.projection.findings import banded
from fecund.analysis.sections.projection.labels import scenario_words
from fecund.analysis.sections.projection.scenarios import ProjectionPlan
from fecund.analysis.sections.projection.tfr import is_typical
from fecund.analysis.sections.small_areas import SmallAreasSpec, names_as_text
from fecund.analysis.wording import capitalised, people
from fecund.areas.maps.matching import Spellings
from fecund.areas.result import SmallAreas
from fecund.projection.areas.levels import Names, unmatched_in_words
from fecund.projection.areas.project import TOTAL, project_areas
from fecund.projection.population import Population, cohorts_of
from fecund.projection.result import Projection, only_scenarios, results_of
from fecund.report.content import Figure, ResultTable, Section
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_DRAWS
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.surveys.records.coverage import CHILDBEARING_AGES
from fecund.surveys.survey import sample_of

_ENDS = ["value", "lower", "upper"]
_BIRTHS = "{:.2f}".format
# A census older than the survey lacks its new districts by name, but they hold less than the rest of this.
_ENOUGH_OF_SURVEY = 0.8


class AreaProjectionSpec(Spec):
    """All else is as in [projection], whose population has ``by``."""

    title: str = "Projections by area"
    small_areas: str
    scenarios: list[str] | None = Field(default=None, min_length=1)
    step: Literal[1, 5] = 5
    draws: int = Field(default=400, ge=0, le=MAX_DRAWS)

    def check(self, plan: ProjectionPlan) -> None:
        if not plan.populations:
            raise DataError("It needs people by area. Give [projection]'s population a file, and by.")
        if plan.spec.years % self.step:
            raise DataError(f"{plan.spec.years} years is not a whole number of steps of 5. Add step = 1.")
        if keys := plan.spec.population.options("married", "widows_from"):
            raise DataError(f"The population's {next(iter(keys))} cannot be applied by area. Leave it out.")
        for name in self.scenarios or ():
            require_choice("scenario", name, plan.scenarios)


def doubts_on_people(plan: ProjectionPlan, estimates: SmallAreasSpec, context: Context) -> list[Note]:
    """Signs that the populations by area are not the people whom the survey stands for."""
    places = Places.of(sample_of(context.survey(estimates.survey)), estimates.by, estimates.within)
    names, drawn = Names.of_keys(plan.populations), estimates.read_map(context)
    positions = match_populations(names, places.names, estimates.spellings(context), drawn).positions
    found, notes = positions[positions >= 0], []
    if (share := places.weight[found].sum() / places.weight.sum()) < _ENOUGH_OF_SURVEY:
        text = (
            f"The population file names {len(found):,} of the survey's {len(places.weight):,} areas, which "
            f"hold {share:.0%} of its women. Yet its people are given the fertility and mortality of the "
            "whole survey. If they are only a part, keep that part's women, as with "
        )
        notes.append(Note.warning("population_of_part", text + option("where") + "."))
    base, (youngest, oldest) = cohorts_of(plan.population), CHILDBEARING_AGES
    counted = base.women[:, (base.edges[1:] > youngest) & (base.edges[:-1] <= oldest)].sum()
    if counted < (interviewed := places.interviewed[found].sum()):
        text = (
            f"The population file has {counted:,.0f} women aged {youngest}-{oldest}, though the survey "
            f"interviewed {interviewed:,} in the same areas. If it is in thousands, so are the projected "
            "people and births: add unit = 1000 to the population in the analysis file."
        )
        notes.append(Note.warning("population_under_sample", text))
    return notes


def area_projection_section(
    spec: AreaProjectionSpec, plan: ProjectionPlan, spellings: Spellings, context: Context
) -> Section:
    if context.projection is None:
        raise DataError(f"It builds on '{plan.spec.title}', which is left out.")
    smoothed = context.smoothed.get(spec.small_areas)
    if smoothed is None or "tfr" not in smoothed.estimates:
        raise DataError("It starts from the areas' total fertility, which could not be estimated.")
    areas = smoothed.estimates["tfr"]
    populations, matched = _by_label(plan.populations, areas, spellings)
    # As in the projection's own findings, a grid is read at one point.
    points = [variant.point for variant in plan.variants.values()]
    point = "" if "" in points else points[0]
    variants = {variant.scenario: name for name, variant in plan.variants.items() if variant.point == point}
    options = plan.spec.options("reproductive_ages", "midyear_cbr", "draw_method")
    options |= {"step": spec.step, "draws": spec.draws, "level": plan.spec.level, "seed": context.seed}
    words = scenario_words(plan, variants[plan.baseline])
    names = names_as_text(areas).rename(index=str)
    names.loc[TOTAL] = pd.Series({"area": TOTAL, "state": ""})
    findings: list[str] = []
    figures: list[Figure] = []
    tables, notes = [], {}
    for scenario in dict.fromkeys(spec.scenarios or variants):
        name = variants[scenario]
        result = project_areas(
            populations, plan.built[name], areas, plan.spec.years, progress=context.progress, **options
        )
        rows = result.indicators.rename(columns={"scenario": "area"})
        named = pd.concat([names.loc[rows["area"]].reset_index(drop=True), rows.drop(columns="area")], axis=1)
        file = context.keep_under("area_indicators.csv", named, scenario=name)
        under = f", with {words[name]}" if len(plan.scenarios) > 1 else ""
        totals = _Totals(rows, result)
        findings.append(totals.finding(smoothed.by, under))
        if not is_typical(plan.assumed(scenario).tfr):
            findings[-1] += " This follows from the inputs, and is no forecast."
        title = f"By {smoothed.by}, {totals.first} to {totals.last}{under}{totals.with_bands}"
        tables.append(
            ResultTable(
                title, totals.table(names.rename(columns={"area": smoothed.by})), file=file, searchable=True
            )
        )
        if not figures:
            figures = [*totals.maps(areas, under), *totals.figures(under)]
            findings += totals.beside(context.projection, name)
        notes[name] = [
            note for note in result.notes if note.is_warning or note not in context.projection.notes
        ]
    specs = [plan.spec, *plan.scenarios.values()]
    processes = [part.fertility.process for part in specs if part.fertility]
    said = (*context.warnings_on_fits(*specs, processes=processes), *matched, *across_groups(notes))
    return Section(spec.title, tuple(findings), tuple(tables), tuple(figures), said)


def _by_label(
    populations: dict[Any, Population], areas: SmallAreas, spellings: Spellings
) -> tuple[dict[Any, Population], tuple[Note, ...]]:
    """The populations under the labels of the estimates, in their order."""
    match = match_populations(Names.of_keys(populations), Names.of_estimates(areas), spellings, areas.map)
    if len(match.unmatched):
        raise DataError(
            f"There is no estimate for {unmatched_in_words(match.unmatched)}. Give their spellings in a "
            "table, with " + option("names") + "."
        )
    found = dict(zip(match.positions.tolist(), populations.values(), strict=True))
    return {areas.table.index[at]: found[at] for at in sorted(found)}, match.notes


class _Totals:
    """The first and last year's TFR and people, by area."""

    def __init__(self, rows: pd.DataFrame, result: Projection) -> None:
        self._result = result
        self.first, self.last = result.years[0], result.years[-1]
        rows = rows[rows["age"] == ""]
        self._tfr, self._people = (
            [
                rows[(rows["indicator"] == name) & (rows["year"] == year)].set_index("area")[_ENDS]
                for year in (self.first, self.last)
            ]
            for name in ("tfr", "population")
        )
        # In percent. The starting population has no error.
        self._growth = 100 * (self._people[1].div(self._people[0]["value"], axis=0) - 1)
        base = results_of(result).base
        self._who = "females" if base.men is None else "people"
        if not base.open:
            self._who += f" under {base.edges[-1]}"
        covered = results_of(result).coverage()
        self.with_bands = f", with {100 * result.level:g}% bands for {covered}" if covered else ""

    def finding(self, by: str, under: str) -> str:
        level, growth = self._result.level, self._growth.drop(TOTAL)
        (tfr_now, tfr), (people_now, later) = (
            [f.loc[TOTAL] for f in own] for own in (self._tfr, self._people)
        )
        share, where = spread_of(len(growth))
        low, high = growth["value"].quantile(share)
        text = capitalised(
            f"projected by {by}{under}, the {len(growth):,} areas together would go from "
            f"{people(people_now['value'])} {self._who} in {self.first} to "
            f"{banded(later, people, level, '')} in {self.last}, "
            f"and their total fertility from {tfr_now['value']:.2f} to "
            f"{banded(tfr, _BIRTHS, level, '')}. In {where}, the projected change in population "
            f"is between {low:+.0f}% and {high:+.0f}%."
        )
        if shrinking := int((growth["value"] < 0).sum()):
            text += f" It is a fall in {shrinking:,}."
        return f"{text} Nobody is taken to move between areas."

    def beside(self, whole: Projection, scenario: str) -> list[str]:
        """Two starting levels in one report need a word."""
        own, of_areas = whole.table("tfr").loc[self.first, scenario], self._tfr[0].loc[TOTAL, "value"]
        if _BIRTHS(own) == _BIRTHS(of_areas):
            return []
        return [
            f"The projection of the whole population starts from a total fertility of {own:.2f}. The areas' "
            f"{of_areas:.2f} is from their smoothed estimates, weighted by the population file's women."
        ]

    def table(self, names: pd.DataFrame) -> pd.DataFrame:
        columns = {}
        for what, (before, after), digits in ((self._who, self._people, 0), ("TFR", self._tfr, 2)):
            columns[f"{what} {self.first}"] = before["value"].round(digits)
            columns[f"{what} {self.last}"] = after["value"].round(digits)
            if self._result.draws:
                columns |= {f"{what} {end}": after[end].round(digits) for end in _ENDS[1:]}
        table = names.loc[self._growth.index].assign(**columns)
        table = table.astype({name: "int64" for name in columns if name.startswith(self._who)})
        table["growth, %"] = self._growth["value"].round(1)
        return table.loc[[TOTAL, *table.index.drop(TOTAL)]].reset_index(drop=True)

    def maps(self, areas: SmallAreas, under: str) -> list[Figure]:
        if areas.map is None:
            return []
        labels = {str(label): label for label in areas.table.index}
        shown = {
            f"Total fertility in {self.last}": self._tfr[1],
            f"Growth of the population, {self.first} to {self.last}, in percent": self._growth,
        }
        figures = []
        for label, frame in shown.items():
            values = frame.drop(TOTAL).rename(index=labels, columns={"value": "estimate"}).dropna(axis=1)
            options = {"values": values, "label": label, "level": self._result.level}
            figures.append(Figure(label + under, "map", areas, options))
        return figures

    def figures(self, under: str) -> list[Figure]:
        total = only_scenarios(self._result, [TOTAL])
        return [
            Figure(f"{title} of the areas together{under}", "projection", total, {"indicator": indicator})
            for title, indicator in (("Total fertility", "tfr"), ("Population", "population"))
        ]
