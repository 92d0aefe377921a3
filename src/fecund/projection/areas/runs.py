"""One scenario in every area of a country: what the areas share, and each one's run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fecund.models.family.sampler import Sampler
from fecund.projection.areas.paths import PERSISTENCE, AreaPaths, Weights
from fecund.projection.areas.process import AreaRates, Ladder
from fecund.projection.engine import baseline_of, pace_kept
from fecund.projection.fertility import Rates
from fecund.projection.indicators import Moment, ratio
from fecund.projection.level import GivenPath, Steered
from fecund.projection.population import Cohorts
from fecund.projection.result import Coverage, Outcome
from fecund.projection.run import Run, Setting, rates_of
from fecund.projection.scenario import Scenario, inputs_of, with_inputs
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.notes import Note

Path = Callable[[float], Floats]
# Beyond this, a stated TFR and the areas' own are not one figure, rounded.
_SAME_LEVEL = 0.02
_RATES_ALONE = {"female": 70, "male": 70}


class Area(NamedTuple):
    """``inputs`` replace those of the scenario."""

    name: str
    base: Cohorts
    inputs: Mapping[str, object]


def coverage_of_areas(scenario: Scenario, levels_vary: bool) -> Coverage:
    target = inputs_of(scenario).target
    given = _at_level(scenario, 2)
    fitted = any(
        inputs_of(one).fertility.is_fitted(inputs_of(given).target)
        for one in (given, baseline_of(given, [given]))
        if one
    )
    if target is None:
        return Coverage(fitted, levels=levels_vary)
    return Coverage(
        fitted,
        target.is_typical,
        not target.from_own_level,
        levels_vary,
        departures=True,
        start=target.trend is not None,
    )


class AreaRuns:
    """``setting`` is the country's. ``levels`` are the starting TFRs, by area and row of the samplers."""

    def __init__(
        self,
        setting: Setting,
        scenario: Scenario,
        areas: Sequence[Area],
        levels: Floats,
        samplers: list[Sampler],
        shocks: np.random.Generator,
        coverage: Coverage,
    ) -> None:
        self._setting, self._scenario, self._areas = setting, scenario, areas
        self._samplers, self._coverage = samplers, coverage
        self.notes: list[Note] = []
        level = float(np.average(levels[:, 0], weights=[area.base.women.sum() for area in areas]))
        given = _at_level(scenario, level)
        self._baseline = baseline_of(given, [given])
        pattern, trend = self._own_fertility(level)
        weights = Weights([area.base for area in areas], pattern)
        start = weights.at(setting.base.year) @ levels
        target = inputs_of(scenario).target
        country: Path = partial(_in_proportion, start, trend)
        if target:
            country, self.notes = target.path(*setting.span, start, samplers)
        self._paths = AreaPaths(levels / start, country, weights, setting.span, shocks if target else None)
        self.notes += self._on_paths(start[0]) + self._of_country()
        self._ladder = None
        self._shared: dict[Scenario, Rates] = {}
        if inputs_of(scenario).fertility.process:
            self._ladder = Ladder(setting, scenario, samplers, self._paths, levels[:, 0] / start[0])

    def outcome(self, number: int, observe: Callable[[int, Moment], None] | None = None) -> Outcome:
        area = self._areas[number]
        setting, path = replace(self._setting, base=area.base), partial(self._paths.area, number)

        def run(scenario: Scenario, kept: Steered | None) -> Run:
            own = with_inputs(scenario, target=GivenPath(path), **area.inputs)
            rates = AreaRates(self._ladder, path) if self._ladder else self._rates(scenario)
            return Run(setting, own, self._samplers, kept, rates)

        try:
            return self._from_baseline(run).outcome(self._coverage, observe)
        except DataError as error:
            raise DataError(f"Area {area.name!r}: " + error.message) from None

    def _rates(self, scenario: Scenario) -> Rates:
        if scenario not in self._shared:
            rates = rates_of(self._setting, scenario, self._samplers)
            assert isinstance(rates, Rates)
            self._shared[scenario] = rates
        return self._shared[scenario]

    def _from_baseline(self, run: Callable[[Scenario, Steered | None], Run]) -> Run:
        """The scenario's run, at the paces at which its baseline, if it has one, meets the TFR."""
        if self._baseline is None:
            return run(self._scenario, None)
        first = run(self._baseline, None)
        first.outcome(self._coverage)
        assert first.steering is not None
        paces, notes = first.steering.steered
        return run(self._scenario, Steered(paces, [*notes, pace_kept(self._baseline)]))

    def _of_country(self) -> list[Note]:
        """The notes of the country as one population. Its run also refuses what is no one area's fault."""
        target = GivenPath(lambda time: self._paths.country(time)[:1])

        def run(scenario: Scenario, kept: Steered | None) -> Run:
            return Run(self._setting, with_inputs(scenario, target=target), self._samplers[:1], kept)

        return list(self._from_baseline(run).outcome(self._coverage).notes)

    def _own_fertility(self, level: float) -> tuple[Floats, dict[int, float]]:
        """Before any rule, the country's starting rates by age, and by year any change in its own TFR."""
        scenario = self._baseline or self._scenario
        fertility = inputs_of(scenario).fertility
        if fertility.process:
            scenario = Scenario(scenario.fertility, _RATES_ALONE)
        follows_own = inputs_of(self._scenario).target is None and fertility.has_own_path
        scenario = with_inputs(scenario, target=None) if follows_own else _at_level(scenario, level)
        rates: dict[int, Floats] = {}

        def observe(year: int, country: Moment) -> None:
            rates[year] = ratio(country.births[0], country.women[0].sum(axis=0))

        Run(self._setting, scenario, self._samplers[:1], None).outcome(self._coverage, observe)
        first = rates[self._setting.base.year]
        if not first.any():
            raise DataError("The scenario's fertility gives no births at the start. Check its rates.")
        return first, {year: own.sum() / first.sum() if follows_own else 1 for year, own in rates.items()}

    def _on_paths(self, start: float) -> list[Note]:
        notes = []
        inputs = inputs_of(self._scenario)
        if inputs.fertility.rule_was_changed and self._baseline is None:
            notes.append(
                Note.warning(
                    "rule_offset",
                    "Each area meets its TFR under the couples' new rule, so the rule changes only the ages "
                    "of mothers. To see its effect on births, make the scenario from one without it, by "
                    "replace(fertility=…).",
                )
            )
        if inputs.target is None:
            text = (
                "Each area's TFR changes only in proportion to that of the scenario's own fertility. "
                "This is no forecast: for one, give the scenario tfr='typical'."
            )
            return [*notes, Note("area_ratios_held", text)]
        notes.append(
            Note(
                "area_ratios_drift",
                "Each area's TFR is the country's times a ratio. That ratio moves "
                f"{1 - PERSISTENCE:.1%} of the way to 1 in five years, with shocks of its own (Scale-AR(1), "
                "with the parameters of bayesTFR). So the areas share the country's future.",
            )
        )
        stated = self._paths.country(self._setting.base.year)[0]
        if not inputs.target.from_own_level:
            text = (
                f"The areas' TFRs come to {start:.2f} together, and the scenario's tfr starts at "
                f"{stated:.2f}. So each is multiplied by {stated / start:.3f}."
            )
            is_far = abs(stated / start - 1) > _SAME_LEVEL
            notes.append(Note("areas_rescaled", text, "warning" if is_far else "note"))
        return notes


def _at_level(scenario: Scenario, tfr: float) -> Scenario:
    return with_inputs(scenario, target=GivenPath(lambda time: np.array([tfr])))


def _in_proportion(start: Floats, trend: Mapping[int, float], time: float) -> Floats:
    return start * np.interp(time, list(trend), list(trend.values()))
