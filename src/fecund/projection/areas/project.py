"""``project_areas``: checks its arguments, runs each area, and adds them up."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fecund.models.family.sampler import Sampler
from fecund.projection.areas.levels import GivenLevels, Names, starting_levels
from fecund.projection.areas.paths import PERIOD
from fecund.projection.areas.runs import Area, AreaRuns, coverage_of_areas
from fecund.projection.areas.total import Total, whole_of
from fecund.projection.engine import checked_draws, setting_for
from fecund.projection.indicators import Indicators
from fecund.projection.migration import Migration
from fecund.projection.mortality import GivenMortality, Mortality
from fecund.projection.population import Cohorts, Population
from fecund.projection.result import Outcome, Projection, Rerun
from fecund.projection.run import Setting
from fecund.projection.scenario import Scenario, inputs_of
from fecund.projection.timeline import Dated
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import whole_number
from fecund.support.notes import Note, distinct
from fecund.support.progress import progress_bar
from fecund.support.wording import listed, some

TOTAL = "total"
# The numbers held at once for the areas' paths, or for the total's people: some 800 MB.
_MOST_NUMBERS = 100_000_000


def project_areas(
    populations: Mapping[Any, Population],
    scenario: Scenario,
    tfr: GivenLevels,
    years: int = 15,
    *,
    mortality: Mapping[Any, GivenMortality] | None = None,
    migration: Mapping[Any, float | Dated] | None = None,
    step: int = 1,
    reproductive_ages: tuple[int, int] = (15, 49),
    midyear_cbr: bool = False,
    draws: int = 400,
    draw_method: str | None = None,
    level: float = 0.8,
    seed: int = 0,
    progress: bool = False,
) -> Projection:
    """Project each area of a country from its own people and fertility, and add them up in every draw.

    populations
        A ``Population`` by area, all of one year, as ``Population.read(path, year, by=…)`` gives them.
    scenario
        The country's. Its fertility gives the ages of mothers and the effect of any rule, and its ``tfr``
        the future that the areas share: "typical" makes a forecast. Its mortality and marriage hold in
        every area, and its migrants are divided among the areas by their starting populations.
    tfr
        Each area's total fertility at the start: the result of ``small_areas``, whose joint error then
        enters the bands, or a Series or dict by area.
    mortality, migration
        By area, as a ``Scenario`` takes them. An area that is not named has the scenario's mortality, and
        no migration.

    The other arguments are those of ``project``. Returns a ``Projection`` whose scenarios are the areas and
    "total".

    >>> e0 = {"female": 70, "male": 67}
    >>> people = {name: Population.stable(2020, 1e6, 0.01, e0) for name in ("hills", "plain")}
    >>> future = Scenario({"15-19": 0.05, "20-29": 0.15, "30-39": 0.04}, e0, tfr="typical")
    >>> result = project_areas(people, future, tfr={"hills": 3.0, "plain": 2.0})
    >>> result.table("tfr").loc[2020].round(2).to_dict()
    {'hills': 3.0, 'plain': 2.0, 'total': 2.5}
    """
    names = _names(populations)
    if not isinstance(scenario, Scenario):
        raise DataError("scenario must be one Scenario. To compare several, project each with the same seed.")
    if scenario.youngest_girls:
        raise DataError("youngest_girls counts the girls of one population, and not by area. Leave it out.")
    draws = checked_draws(draws, draw_method, level)
    options = ([scenario], years, step, reproductive_ages, midyear_cbr)
    settings = {name: setting_for(populations[key], *options) for key, name in names.items()}
    bases = {name: setting.base for name, setting in settings.items()}
    setting = replace(next(iter(settings.values())), base=whole_of(bases))
    _refuse_too_many(setting, len(bases), draws)
    rng = np.random.default_rng(whole_number("seed", seed, 0, 2**63))
    levels, notes = starting_levels(tfr, Names.of_keys(names), draws, int(rng.integers(2**32)))
    coverage = coverage_of_areas(scenario, levels.shape[1] > 1)
    draws = draws if coverage.varies else 0
    samplers = [Sampler(), Sampler(draws, seed, draw_method)] if draws else [Sampler()]
    own = _own_inputs(scenario, names, bases, mortality, migration)
    areas = [Area(name, base, own[name]) for name, base in bases.items()]
    levels = np.broadcast_to(levels, (len(areas), 1 + draws))
    runs = AreaRuns(setting, scenario, areas, levels, samplers, rng, coverage)

    of_married = inputs_of(scenario).fertility.of_married
    total = Total(Indicators(setting.base, setting.reproductive, of_married), of_married)
    outcomes: dict[str, Outcome] = {}
    with progress_bar("Projecting", len(areas), progress) as advance:
        for number, name in enumerate(bases):
            again = Rerun(partial(runs.outcome, number)) if draws else None
            outcomes[name] = replace(runs.outcome(number, total.add), again=again)
            for record in outcomes[name].records.values():
                record.drop_draws(level)
            advance(1)
    notes += [*runs.notes, _shared(scenario, mortality, migration)]
    notes += _of_areas({name: (*bases[name].notes, *outcomes[name].notes) for name in bases}, notes)
    outcomes[TOTAL] = total.outcome(list(outcomes.values()), notes)
    said = distinct(notes)
    return Projection(setting.base, {n: replace(o, notes=said) for n, o in outcomes.items()}, draws, level)


def _names(populations: object) -> dict[Hashable, str]:
    """What each area is called in the results."""
    if (
        not isinstance(populations, Mapping)
        or not populations
        or not all(isinstance(people, Population) for people in populations.values())
    ):
        raise DataError("populations must be a Population by area, as from Population.read(…, by=…).")
    labels = Names.of_keys(populations).labels
    if len(set(labels)) < len(labels):
        raise DataError("Two of the populations' names are written alike. Give each area its own.")
    if any(label.casefold() == TOTAL for label in labels):
        raise DataError(f"An area is named {TOTAL!r}, which is the areas' sum. Leave it out, or rename it.")
    return dict(zip(populations, labels, strict=True))


def _refuse_too_many(setting: Setting, areas: int, draws: int) -> None:
    base, years = setting.base, setting.end - setting.base.year
    of_paths = areas * (years // PERIOD + 3)
    of_total = (years // base.edges[1] + 1) * (base.women.size + 2 * len(base.edges))
    if draws > (most := _MOST_NUMBERS // max(of_paths, of_total)):
        raise DataError(f"For so many areas and years, draws is limited to {most:,}. Use fewer.")


def _own_inputs(
    scenario: Scenario,
    names: Mapping[Hashable, str],
    bases: Mapping[str, Cohorts],
    mortality: Mapping[Any, GivenMortality] | None,
    migration: Mapping[Any, float | Dated] | None,
) -> dict[str, dict[str, object]]:
    """By area, the inputs that are not the scenario's."""
    own: dict[str, dict[str, object]] = {name: {} for name in bases}
    if of_country := inputs_of(scenario).migration:
        if migration is not None:
            raise DataError("Give migration either in the scenario or by area, not both.")
        everyone = sum(base.total for base in bases.values())
        for name, base in bases.items():
            own[name]["migration"] = of_country.part(base.total / everyone)
    readers: dict[str, Callable[[Any], object]] = {
        "mortality": partial(Mortality, model_tables=scenario.model_tables),
        "migration": Migration,
    }
    for what, by_area in {"mortality": mortality, "migration": migration}.items():
        if not isinstance(by_area, Mapping | pd.Series | None):
            raise DataError(f"{what} must be a dict by area. That of all areas belongs in the scenario.")
        for key, given in () if by_area is None else by_area.items():
            if key not in names:
                require_choice(f"area in {what}", key, names.values())
            name = names.get(key, key)
            try:
                own[name][what] = readers[what](given)
            except DataError as error:
                raise DataError(f"Area {name!r}: " + error.message) from None
    return own


def _shared(scenario: Scenario, mortality: object, migration: object) -> Note:
    alike = ["mortality"] if mortality is None else []
    if scenario.marriage:
        alike.append("chances of marrying")
    if inputs_of(scenario).fertility.process:
        alike.append("starting families")
    text = f"Every area has the country's {listed([*alike, 'sex ratio at birth'])}."
    if scenario.migration is not None:
        text += " The country's migrants are divided among the areas by their starting populations."
    if migration is None:
        text += " Nobody moves between areas, though for cities and the places that feed them that can matter"
        text += " more than fertility."
    return Note("inputs_shared_by_areas", text)


def _of_areas(notes: Mapping[str, tuple[Note, ...]], said: list[Note]) -> list[Note]:
    """Of each kind of note that the country lacks, the first area's, and which areas have one."""
    known = {(note.code, note.severity) for note in said}
    kinds: dict[tuple[str, str], dict[str, list[Note]]] = {}
    for name, own in notes.items():
        for note in own:
            if (note.code, note.severity) not in known:
                kinds.setdefault((note.code, note.severity), {}).setdefault(name, []).append(note)
    merged = []
    for by_area in kinds.values():
        (name, first), *others = by_area.items()
        if len(by_area) == len(notes) and all(own == first for _, own in others):
            merged += first
            continue
        more = f" There are notes of the same kind on {some([n for n, _ in others])}." if others else ""
        merged.append(first[0].reworded(first[0] + f" ({name}){more}"))
    return merged
