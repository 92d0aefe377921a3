"""Builds the scenarios of an analysis file and projects them."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

from pydantic import Field

from fecund.analysis.context import Context, FitRef
from fecund.analysis.couples import AnyRule, AssumedWaiting, GridSpec, RuleSpec, build_rule, point_label
from fecund.analysis.schema import AgeRange, Spec, within
from fecund.analysis.sections.projection.assumptions import (
    E0Spec,
    FertilitySpec,
    MarriageSpec,
    MigrationSpec,
    MortalitySpec,
    OverTime,
    PopulationSpec,
)
from fecund.analysis.sections.projection.checks import CheckSpec
from fecund.analysis.sections.projection.tfr import AnyTfr, build_tfr, is_stated
from fecund.models.family.building import FamilyBuilding, plan_of
from fecund.models.family.inputs import is_process
from fecund.projection.areas.total import added_up
from fecund.projection.engine import project
from fecund.projection.population import Population, cohorts_of
from fecund.projection.result import Projection
from fecund.projection.scenario import Scenario
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_DRAWS, MAX_PROJECTION_YEARS
from fecund.support.notes import Note

_ENGINE_OPTIONS = ("step", "reproductive_ages", "midyear_cbr", "draws", "draw_method", "level")
_MOST_SCENARIOS = 2000
# Without a population or marriages, deaths change no rate that is shown.
_ANY_MORTALITY = MortalitySpec(e0=E0Spec(female=80.0, male=80.0))


class Assumptions(Spec):
    fertility: FertilitySpec | None = None
    mortality: MortalitySpec | None = None
    marriage: MarriageSpec | None = None
    migration: MigrationSpec | None = None
    sex_ratio: OverTime | None = None
    youngest_girls: dict[str, float] | None = None
    tfr: AnyTfr | None = None


class ScenarioSpec(Assumptions):
    """Each key replaces the projection's. ``rule`` changes the rule alone, and holds a solved rate."""

    rule: AnyRule | None = None
    first_birth_delay: float | None = Field(default=None, ge=0, le=15)
    from_year: int | None = None

    only_with: ClassVar = {"from_year": ("rule", "first_birth_delay")}


class ProjectionSpec(Assumptions):
    title: str = "Projection"
    population: PopulationSpec
    years: int = Field(ge=1, le=MAX_PROJECTION_YEARS)
    step: Literal[1, 5] = 1
    reproductive_ages: AgeRange = Field(default=[15, 49])
    midyear_cbr: bool = False
    draws: int = Field(default=1000, ge=0, le=MAX_DRAWS)
    draw_method: Literal["asymptotic", "bootstrap"] | None = None
    level: float = Field(default=0.95, gt=0, lt=1)
    baseline: str | None = None
    grid: GridSpec = GridSpec()
    checks: list[CheckSpec] = Field(default_factory=list)


class Variant(NamedTuple):
    """One scenario at one point of the grid. ``point`` is "" where the scenario keeps its plain name."""

    scenario: str
    point: str
    baseline: str
    values: dict[str, float]


class ProjectionPlan:
    """Reads and checks every input that needs no fit, so that a mistake is found before the fitting."""

    def __init__(self, spec: ProjectionSpec, scenarios: dict[str, ScenarioSpec], context: Context) -> None:
        self.spec = spec
        self.context = context
        self.notes: list[Note] = []
        self.scenarios = scenarios or {"baseline": ScenarioSpec()}
        self.baseline = spec.baseline or next(iter(self.scenarios))
        # The engine takes the past from the first scenario.
        self.scenarios = dict(sorted(self.scenarios.items(), key=lambda item: item[0] != self.baseline))
        self._shared: dict[tuple[int, str], Any] = {}
        self.variants: dict[str, Variant] = {}
        self.built: dict[str, Scenario] = {}
        self.rules: dict[str, str] = {}
        with within("projection"):
            require_choice("baseline", self.baseline, self.scenarios)
            self.points = spec.grid.points()
            if len(self.points) * len(self.scenarios) > _MOST_SCENARIOS:
                raise DataError(f"Scenarios × grid is over the limit of {_MOST_SCENARIOS:,}. Use fewer.")
            context.check_references(spec)
            if spec.population.rates_only:
                self._check_rates_only()
        self._fixed = {name: self._fixed_inputs(name) for name in self.scenarios}
        with within("projection.population"):
            self.populations = spec.population.read_areas(context)
        self.population = self._population(self._fixed[self.baseline])
        # One step without the fits finds the mistakes that lie between inputs, such as ages that differ.
        trial = {name: self._without_fits(name) for name in self.scenarios}
        with within("projection"):
            if spec.years % spec.step:
                raise DataError(f"years = {spec.years} is not a whole number of steps of {spec.step}.")
            options = spec.options("step", "reproductive_ages")
            tried = project(self.population, trial, spec.step, draws=0, **options)
        for number, check in enumerate(spec.checks, 1):
            with within(f"projection.checks[{number}]"):
                require_choice("scenario", check.scenario or self.baseline, self.scenarios)
                first, last = self._span
                if not first <= check.year <= last:
                    raise DataError(
                        f"year = {check.year:g} is outside the projection. Give {first} to {last}."
                    )
                check.compared(tried, check.scenario or self.baseline)

    def _check_rates_only(self) -> None:
        for part in (self.spec, *self.scenarios.values()):
            unused = [*part.options("mortality", "marriage", "migration", "youngest_girls", "grid")]
            if part.fertility and part.fertility.waiting:
                unused.append("fertility.waiting")
            unused += [f"A check of {c.indicator}" for c in self.spec.checks if c.indicator != "tfr"]
            if unused:
                raise DataError(f"{unused[0]} needs a population. Give its file in place of rates_only.")

    @property
    def _span(self) -> tuple[int, int]:
        return self.spec.population.year, self.spec.population.year + self.spec.years

    def _without_fits(self, name: str) -> Scenario:
        inputs: dict[str, Any] = self._fixed[name] | {"youngest_girls": None}
        rule = self.scenarios[name].rule
        if isinstance(rule, RuleSpec | list):
            with within(f"scenarios.{name}.rule"):
                build_rule(rule, self.context)
        with within(self._place(name)):
            fertility = self.fertility(name)
            if fertility.waiting is None and not fertility.process:
                return Scenario(self._fertility(name, {}), **inputs)
            inputs |= {"rates": "all_women", "sterility": None, "tfr": None}
            return Scenario({49 if fertility.process else 20: 1e-9}, **inputs)

    def _place(self, name: str) -> str:
        return f"scenarios.{name}" if len(self.scenarios) > 1 else "projection"

    def assumed(self, name: str) -> Assumptions:
        """A scenario's own table for each key, or else the projection's."""
        own = self.scenarios[name]
        tables = {
            key: getattr(self.spec if getattr(own, key) is None else own, key)
            for key in Assumptions.model_fields
        }
        if self.spec.population.rates_only:
            tables["mortality"] = _ANY_MORTALITY
        return Assumptions.model_construct(**tables)

    def fertility(self, name: str) -> FertilitySpec:
        if (fertility := self.assumed(name).fertility) is None:
            raise DataError(f"The scenario {name!r} has no fertility. Add a table [projection.fertility].")
        return fertility

    def mortality(self, name: str) -> MortalitySpec:
        if (mortality := self.assumed(name).mortality) is None:
            raise DataError(f"The scenario {name!r} has no mortality. Add a table [projection.mortality].")
        return mortality

    def _place_of(self, name: str, key: str) -> str:
        """Where in the file a scenario's table for this key is."""
        is_own = getattr(self.scenarios[name], key) is not None
        return f"scenarios.{name}.{key}" if is_own else f"projection.{key}"

    def _once(self, name: str, key: str, build: Callable[[Any], Any], variant: str = "") -> Any:
        """Scenarios that share a table share what is built from it, and so the work on its draws."""
        spec = getattr(self.assumed(name), key)
        if spec is not None and (id(spec), variant) not in self._shared:
            with within(self._place_of(name, key)):
                self._shared[id(spec), variant] = build(spec)
        return self._shared.get((id(spec), variant))

    def _fixed_inputs(self, name: str) -> dict[str, Any]:
        context, notes = self.context, self.notes
        fertility = self.fertility(name)
        # A scenario without deaths is refused before any file is read.
        self.mortality(name)
        with within(f"scenarios.{name}"):
            context.check_references(self.scenarios[name])
            self._check_changes(self.scenarios[name], fertility)
        stated = is_stated(self.assumed(name).tfr)
        with within(self._place_of(name, "fertility")):
            if fertility.process:
                fertility.check_process(context)
            rate_is_set = fertility.has_rate or self.spec.grid.rate
            if isinstance(fertility.waiting, AssumedWaiting) and not (stated or rate_is_set):
                raise DataError("waiting has no rate. Give it per year, or solve for it with match or tfr.")
            if stated and self.spec.grid.rate:
                raise DataError("The grid varies the rate, but tfr solves for it. Leave one of them out.")
        if fertility.table or fertility.survey:
            self._once(name, "fertility", lambda spec: spec.rates_by_age(context, notes))
        inputs = {
            key: self._once(name, key, lambda spec: spec.build(context, notes))
            for key in ("mortality", "marriage", "migration")
        }
        sterility = self._once(
            name, "fertility", lambda f: f.sterility and f.sterility.by_age(context, notes), "sterility"
        )
        girls = self.assumed(name).youngest_girls or {}
        return (
            inputs.pop("mortality")
            | inputs
            | {
                "rates": fertility.rates,
                "sterility": sterility,
                "tfr": self._once(name, "tfr", lambda spec: build_tfr(spec, *self._span)),
                "sex_ratio": self.assumed(name).sex_ratio,
                "youngest_girls": {int(year) if year.isdecimal() else year: n for year, n in girls.items()},
            }
        )

    def _check_changes(self, own: ScenarioSpec, fertility: FertilitySpec) -> None:
        if not fertility.process and (keys := own.options("first_birth_delay", "from_year")):
            raise DataError(f"{next(iter(keys))} needs a birth process. Give fertility.process.")
        if fertility.process and self.points != [{}]:
            raise DataError(
                "A grid varies a waiting time, which a birth process does not have. Leave it out."
            )
        if (fertility.table or fertility.survey) and (own.rule is not None or self.points != [{}]):
            raise DataError("A rule or a grid needs fertility from a waiting time, not from given rates.")
        if own.from_year is not None and own.from_year < self._span[0]:
            raise DataError(f"from_year is before the projection starts. Give {self._span[0]} or later.")

    def _population(self, baseline: dict[str, Any]) -> Population:
        spec = self.spec.population
        mortality = {key: baseline[key] for key in ("mortality", "model_tables")}
        with within("projection.population"):
            if self.populations:
                population = added_up(self.populations)
            else:
                population = spec.build(self.context, mortality, baseline["sex_ratio"])
            needs_marital_status = baseline["marriage"] is not None and len(cohorts_of(population).women) == 1
            keys = spec.options("married", "widows_from")
            if keys and not needs_marital_status:
                raise DataError(
                    f"{next(iter(keys))} needs [projection.marriage], and no marital counts in the file."
                )
            if not needs_marital_status:
                return population
            return population.regrouped(self.spec.step).with_marital_status(
                baseline["marriage"],
                **mortality,
                **keys,
                ages=self.spec.reproductive_ages,
            )

    def _fertility(self, name: str, point: dict[str, float]) -> Any:
        if self.fertility(name).process:
            return self._once(name, "fertility", lambda spec: spec.fitted_process(self.context))
        if self.fertility(name).waiting is None:
            return self._once(name, "fertility", lambda spec: spec.rates_by_age(self.context, self.notes))
        # Children ever born belong to the past, whose pattern of marriage is the first scenario's.
        marriage = next((inputs["marriage"] for inputs in self._fixed.values() if inputs["marriage"]), None)
        sterility = self._fixed[name]["sterility"]
        building = self._once(
            name,
            "fertility",
            lambda spec: spec.at_point(point).building(self.context, self.population, marriage, sterility),
            point_label(point),
        )
        with within(f"scenarios.{name}.rule"):
            rule = self.scenarios[name].rule
            return building if rule is None else building.with_rule(build_rule(rule, self.context))

    def _scenario(self, name: str, fertility: Any, baseline: Scenario | None) -> Scenario:
        inputs, own = dict(self._fixed[name]), self.scenarios[name]
        inputs |= {"first_birth_delay": own.first_birth_delay, "from_year": own.from_year, "rule": None}
        if own.rule is not None and is_process(fertility):
            if isinstance(own.rule, FitRef):
                raise DataError(
                    "A birth process already holds the rules that couples follow. State a new rule."
                )
            inputs["rule"] = build_rule(own.rule, self.context)
        if baseline is None or self.assumed(name).tfr != self.assumed(self.baseline).tfr:
            return Scenario(fertility, **inputs)
        # Made from the baseline, it keeps that one's pace under another rule.
        del inputs["tfr"]
        return baseline.replace(fertility=fertility, **inputs)

    def run(self) -> Projection:
        base, scenarios = self.fertility(self.baseline), self.built
        for point in self.points:
            # The point that the fertility table itself gives keeps the scenarios' plain names.
            is_plain = all(base.value_of(key) == value for key, value in point.items())
            label = "" if is_plain else point_label(point)
            suffix = f" ({label})" if label else ""
            for name in self.scenarios:
                fertility = self._fertility(name, point)
                with within(self._place(name)):
                    scenarios[name + suffix] = self._scenario(
                        name, fertility, scenarios.get(self.baseline + suffix)
                    )
                self.variants[name + suffix] = Variant(name, label, self.baseline + suffix, point)
                if is_process(fertility):
                    self.rules[name + suffix] = str(scenarios[name + suffix].rule or "no added rule")
                if isinstance(fertility, FamilyBuilding):
                    self.rules[name + suffix] = plan_of(fertility).rule_label
                    shared = point is self.points[0] and self.scenarios[name].fertility is None
                    new = [note for note in fertility.notes if note not in self.notes]
                    if not shared and len(self.variants) > 1:
                        new = [note.reworded(note + f" ({name}{suffix})") for note in new]
                    self.notes += new
        return self._project(scenarios, self.spec.years, self.context.progress)

    def without_tfr(self, names: list[str]) -> Projection | None:
        """One step of those scenarios whose own level is replaced by a stated one, as they are without it."""
        own = {}
        for name in names:
            scenario = self.variants[name].scenario
            if is_stated(self.assumed(scenario).tfr) and self.fertility(scenario).has_rate:
                own[name] = self.built[name].replace(tfr=None)
        return self._project(own, self.spec.step, False) if own else None

    def _project(self, scenarios: dict[str, Scenario], years: int, progress: bool) -> Projection:
        with within("projection"):
            options: dict[str, Any] = self.spec.options(*_ENGINE_OPTIONS) | {"seed": self.context.seed}
            return project(self.population, scenarios, years, progress=progress, **options)
