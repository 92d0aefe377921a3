"""The cohort-component projection: checks its arguments, and runs each scenario from its baseline."""

import dataclasses
from collections.abc import Iterable, Mapping

import pandas as pd

from fecund.models.family.sampler import Sampler
from fecund.projection.ages import age_range
from fecund.projection.level import Steered
from fecund.projection.marriage import patterns_of
from fecund.projection.population import Population, cohorts_of
from fecund.projection.result import Coverage, Outcome, Projection
from fecund.projection.run import Run, Setting
from fecund.projection.scenario import Scenario, inputs_of
from fecund.support.cores import in_threads
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_DRAWS, MAX_PROJECTION_YEARS, whole_number
from fecund.support.notes import Note
from fecund.support.progress import progress_bar

# Draws × dates × scenarios. Each keeps up to about 100 indicators, so this is some 4 GB.
MOST_STATES = 5_000_000
# With more, each thread would take much memory.
_DRAWS_IN_THREADS = range(300, 10_001)


def project(
    population: Population,
    scenarios: Scenario | Mapping[str, Scenario],
    years: int,
    *,
    step: int = 1,
    reproductive_ages: tuple[int, int] = (15, 49),
    midyear_cbr: bool = False,
    draws: int = 1000,
    draw_method: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool = False,
) -> Projection:
    """Carry a population forward under each scenario, in steps of 1 or 5 years.

    Where fertility rests on fits or follows typical paths, ``draws`` of them go through the same steps
    and give bands of this ``level``; 0 gives none. Parameters are drawn from the posterior, or else by
    ``draw_method``: "asymptotic" or "bootstrap". The notes say what the bands cover.
    ``reproductive_ages`` are those of the general fertility rates.
    Indicators are rates at the start of each year; ``midyear_cbr`` divides the crude birth rate by the
    population half a year later.

    >>> mortality = {"female": 70, "male": 67}
    >>> start = Population.stable(2000, total=1e6, growth=0.01, mortality=mortality)
    >>> result = project(start, Scenario({"20-29": 0.15, "30-39": 0.06}, mortality), years=10)
    >>> round(float(result.table("tfr").loc[2010, "baseline"]), 2)
    2.1
    """
    named = {"baseline": scenarios} if isinstance(scenarios, Scenario) else scenarios
    if not isinstance(population, Population):
        raise DataError("population must be a Population, as from Population.read or Population.stable.")
    if (
        not isinstance(named, Mapping)
        or not named
        or not all(isinstance(s, Scenario) for s in named.values())
    ):
        raise DataError("scenarios must be a Scenario, or a dict of them by name.")
    setting = setting_for(population, named.values(), years, step, reproductive_ages, midyear_cbr)
    draws = checked_draws(draws, draw_method, level)
    baselines = {name: baseline_of(scenario, named.values()) for name, scenario in named.items()}
    drawn = sum(coverage_of(named[name], baselines[name]).varies for name in named)
    if draws * drawn * (years // step + 1) > MOST_STATES:
        raise DataError(f"Draws × dates × scenarios is over the limit of {MOST_STATES:,}. Use fewer of any.")
    samplers = [Sampler()]
    if draws and drawn:
        samplers.append(Sampler(draws, seed, draw_method))
    runs = _Runs(setting, samplers)
    with progress_bar("Projecting", len(named), progress) as advance:

        def outcome(name: str) -> Outcome:
            try:
                found = runs.outcome(named[name], baselines[name])
            except DataError as error:
                subject = f"Scenario {name!r}: " if len(named) > 1 else ""
                raise DataError(subject + error.message) from None
            advance(1)
            return found

        # The first works out what all share. Only steps of many draws let go of Python's lock for long, and
        # a birth process evaluates formulas, which is not known to be safe in threads.
        first, *others = named
        has_process = any(inputs_of(scenario).fertility.process for scenario in named.values())
        found = [outcome(first)]
        if drawn > 1 and draws in _DRAWS_IN_THREADS and not has_process:
            found += in_threads(outcome, others)
        else:
            found += map(outcome, others)
    outcomes = dict(zip(map(str, named), found, strict=True))
    return Projection(setting.base, outcomes, draws if drawn else 0, level)


def setting_for(
    population: Population,
    scenarios: Iterable[Scenario],
    years: int,
    step: int,
    reproductive_ages: tuple[int, int],
    midyear_cbr: bool,
) -> Setting:
    """Check these arguments of ``project``, and put the people in the groups that the scenarios need."""
    base = cohorts_of(population).regrouped(step)
    years = whole_number("years", years, 1, MAX_PROJECTION_YEARS)
    if years % step:
        raise DataError(f"{years} years is not a whole number of {step}-year steps. Change years or step.")
    ages = age_range("reproductive_ages", reproductive_ages)
    if ages[0] % step or (ages[1] + 1) % step or ages[1] >= base.closed_end:
        raise DataError(
            f"reproductive_ages {ages[0]}-{ages[1]} must be whole {step}-year groups within the population's "
            f"closed age groups, which end at {base.closed_end - 1}. Change one of the two."
        )
    # All scenarios start from the same people, so the past is that of the first one with marriage.
    marrying = next((scenario for scenario in scenarios if scenario.marriage), None)
    past = None
    if marrying and marrying.marriage:
        past = patterns_of(marrying.marriage).at(base.year)
        if len(base.women) == 1:
            base = base.with_statuses(marrying.marriage, inputs_of(marrying).mortality)
    return Setting(base, base.year + years, ages, midyear_cbr, past)


def checked_draws(draws: int, draw_method: str | None, level: float) -> int:
    """The number of draws, once the arguments that make the bands are checked."""
    require_choice("draw_method", draw_method or "asymptotic", ("asymptotic", "bootstrap"))
    if not isinstance(level, float) or not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return whole_number("draws", draws, 0, MAX_DRAWS)


class _Runs:
    """Runs scenarios, and each baseline once, whether or not it is itself projected."""

    def __init__(self, setting: Setting, samplers: list[Sampler]) -> None:
        self._setting, self._samplers = setting, samplers
        self._steered: list[tuple[Scenario, Outcome, Steered]] = []

    def outcome(self, scenario: Scenario, baseline: Scenario | None) -> Outcome:
        # A birth process finds its own baseline.
        if inputs_of(scenario).target is None or inputs_of(scenario).fertility.process:
            return self._run(scenario, None, None)[0]
        if baseline is None:
            return self._on_target(scenario)[0]
        paces, notes = self._on_target(baseline)[1]
        return self._run(scenario, baseline, Steered(paces, [*notes, pace_kept(baseline)]))[0]

    def _on_target(self, scenario: Scenario) -> tuple[Outcome, Steered]:
        for earlier, outcome, steered in self._steered:
            if _same_assumptions(earlier, scenario):
                return outcome, steered
        outcome, found = self._run(scenario, None, None)
        assert found is not None
        self._steered.append((scenario, outcome, found))
        return outcome, found

    def _run(
        self, scenario: Scenario, baseline: Scenario | None, kept: Steered | None
    ) -> tuple[Outcome, Steered | None]:
        coverage = coverage_of(scenario, baseline)
        samplers = self._samplers if coverage.varies else self._samplers[:1]
        run = Run(self._setting, scenario, samplers, kept)
        return run.outcome(coverage), run.steering.steered if run.steering else None


def pace_kept(baseline: Scenario) -> Note:
    return Note(
        "baseline_pace_kept",
        "A scenario that changes only the rule does not meet tfr. It keeps the pace at which couples "
        f"meet it under {inputs_of(baseline).fertility.rule_label!r}, so the difference is the rule's "
        "effect.",
    )


def coverage_of(scenario: Scenario, baseline: Scenario | None) -> Coverage:
    target = inputs_of(scenario).target
    fitted = any(inputs_of(one).fertility.is_fitted(target) for one in (scenario, baseline) if one)
    return Coverage(fitted, target.is_typical, not target.from_own_level) if target else Coverage(fitted)


def baseline_of(scenario: Scenario, projected: Iterable[Scenario]) -> Scenario | None:
    """This scenario under the rule that meets its ``tfr``, unless that rule is its own.

    The rule is that of the scenario it was made from by ``replace``. Failing that, it is that of the first
    of those ``projected`` with the same couples and tfr, preferring one not made by ``with_rule``.
    """
    inputs = inputs_of(scenario)
    if inputs.target is None:
        return None
    fertility = inputs.baseline
    if fertility is None:
        alike = [
            inputs_of(other).baseline or inputs_of(other).fertility
            for other in projected
            if _same_value(other.tfr, scenario.tfr)
            and inputs.fertility.same_couples(inputs_of(other).fertility)
        ]
        fertility = min(alike, key=lambda found: found.rule_was_changed, default=inputs.fertility)
    if not inputs.fertility.only_rule_differs(fertility):
        return None
    return dataclasses.replace(scenario, fertility=fertility.given)


def _same_assumptions(first: Scenario, second: Scenario) -> bool:
    names = [item.name for item in dataclasses.fields(first) if item.init]
    return all(_same_value(getattr(first, name), getattr(second, name)) for name in names)


def _same_value(first: object, second: object) -> bool:
    if first is second:
        return True
    if isinstance(first, pd.Series | pd.DataFrame):
        return first.equals(second)
    if isinstance(second, pd.Series | pd.DataFrame):
        return False
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_same_value(first[key], second[key]) for key in first)
    return bool(first == second)
