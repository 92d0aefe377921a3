"""Lists a projection's inputs, and says which were fitted and which assumed."""

from fecund.analysis.context import FitRef
from fecund.analysis.sections.projection.assumptions import FertilitySpec, over_time
from fecund.analysis.sections.projection.scenarios import ProjectionPlan
from fecund.analysis.sections.projection.tfr import is_stated, tfr_in_words
from fecund.estimation.result import METHODS
from fecund.projection.population import SEX_RATIO
from fecund.projection.scenario import Scenario, inputs_of
from fecund.report.content import Input

_BUILDING_INPUTS = {
    "rate": "Conception rate, a year",
    "shape": "Shape of the wait to conceive",
    "rest": "Rest after a birth, years",
    "never": "Chance of no further birth",
    "gestation": "Gestation, years",
    "p_male": "Chance of a son",
    "theta": "Spread of the chance of a son (theta)",
    "rule": "Stopping rule",
    "mean_children": "Mean children ever born",
}


def projection_inputs(plan: ProjectionPlan) -> list[Input]:
    """The baseline's inputs, then those in which another scenario differs by more than its rule."""
    first = {variant.scenario: plan.built[name] for name, variant in reversed(plan.variants.items())}
    shared = _described(plan, plan.baseline, first[plan.baseline])
    inputs = [plan.spec.population.describe(), *(_with_other_rules(plan, item) for item in shared)]
    for name in plan.scenarios:
        for own in _described(plan, name, first[name]):
            if own not in shared and (own.name != _BUILDING_INPUTS["rule"] or own.source != "assumed"):
                inputs.append(Input(f"{own.name} ({name})", own.value, own.source))
    return inputs


def _with_other_rules(plan: ProjectionPlan, item: Input) -> Input:
    """The baseline's rule must not read as that of every scenario."""
    rules = {plan.variants[name].scenario: rule for name, rule in plan.rules.items()}
    others = {name: rule for name, rule in rules.items() if rule != rules.get(plan.baseline)}
    if item.name != _BUILDING_INPUTS["rule"] or not others:
        return item
    each = "; ".join(f"{name}: {rule}" for name, rule in others.items())
    return Input("Stopping rule, by scenario", f"{plan.baseline}: {item.value}; {each}", item.source)


def _described(plan: ProjectionPlan, name: str, scenario: Scenario) -> list[Input]:
    assumed = plan.assumed(name)
    fertility = plan.fertility(name)
    tfr = assumed.tfr
    inputs = []
    if tfr is not None:
        inputs.append(Input("Total fertility", tfr_in_words(tfr, plan.population.year), "assumed"))
    if building := inputs_of(scenario).fertility.building:
        children = fertility.match and fertility.match.children
        refs: dict[str, object] = {
            "mean_children": children,
            "rule": plan.scenarios[name].rule or fertility.rule,
        }
        refs |= dict.fromkeys(("p_male", "theta"), fertility.p_male)
        for key, (value, source) in building.inputs.iterrows():
            text = f"{value:.4g}" if isinstance(value, float) else str(value)
            if grid := getattr(plan.spec.grid, key, None):
                text = ", ".join(f"{number:g}" for number in grid)
            if source == "fitted" and isinstance(ref := refs.get(key, fertility.waiting), FitRef):
                text += f", from {plan.context.describe(ref)}"
            if key == "rate" and is_stated(tfr):
                text, source = "at each date, to give the total fertility", "solved"
            elif key == "rate" and tfr == "typical":
                text += ", at the start"
            elif key == "mean_children" and is_stated(tfr):
                text += "; used only for the fertility without tfr"
            inputs.append(Input(_BUILDING_INPUTS.get(key, key), text, source))
        if fertility.sterility:
            inputs.append(Input("Sterility by age", fertility.sterility.origin, "assumed"))
    elif fertility.process:
        inputs += _of_process(plan, fertility, scenario)
    elif fertility.table:
        inputs.append(Input("Fertility rates", fertility.table.origin, "assumed"))
    else:
        inputs.append(Input("Fertility rates", f"recent rates in the survey {fertility.survey!r}", "data"))
    if assumed.sex_ratio is not None or not (building or fertility.process):
        inputs.append(Input("Boys born per girl", over_time(assumed.sex_ratio or SEX_RATIO), "assumed"))
    if plan.spec.population.rates_only:
        return inputs
    inputs.append(plan.mortality(name).describe(inputs_of(scenario).mortality, plan.population.year))
    if assumed.marriage and scenario.marriage:
        inputs += assumed.marriage.describe(scenario.marriage)
    migration = assumed.migration
    return [
        *inputs,
        migration.describe() if migration else Input("Net migrants a year", "none", "assumed"),
    ]


def _of_process(plan: ProjectionPlan, spec: FertilitySpec, scenario: Scenario) -> list[Input]:
    fit = spec.fitted_process(plan.context)
    survey = plan.context.process(str(spec.process))[0]
    year = scenario.from_year or plan.population.year
    inputs = [
        Input(
            "Chances of a birth", f"the birth process {spec.process!r}, by {METHODS[fit.method]}", "fitted"
        ),
        Input("Women's families at the start", f"those in the survey {survey!r}", "data"),
    ]
    if scenario.sex_ratio is None:
        held = isinstance(fit.model.p_male, float)
        value = f"{fit.model.p_male:.4g}" if held else str(fit.model.p_male)
        inputs.append(
            Input("Chance of a son", value, "assumed" if held and "p_male" not in fit.estimated else "fitted")
        )
    if spec.at:
        inputs.append(
            Input("All women are given", ", ".join(f"{k} = {v}" for k, v in spec.at.items()), "assumed")
        )
    if scenario.rule:
        inputs.append(Input("Added stopping rule", f"{scenario.rule}, from {year}", "assumed"))
    if scenario.first_birth_delay:
        inputs.append(
            Input("Delay of first births", f"{scenario.first_birth_delay:g} years, from {year}", "assumed")
        )
    return inputs
