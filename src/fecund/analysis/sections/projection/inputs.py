"""Says what each scenario assumes, and which of a projection's inputs were fitted."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from fecund.analysis.context import ALL, FitRef
from fecund.analysis.couples import point_in_words
from fecund.analysis.sections.projection.assumptions import FertilitySpec, over_time
from fecund.analysis.sections.projection.scenarios import (
    Assumptions,
    ProjectionPlan,
    TypicalSpec,
    is_stated,
    tfr_in_words,
)
from fecund.analysis.wording import rule_in_words
from fecund.estimation.result import METHODS
from fecund.models.family.rules import MixedRules, StoppingRule, ever_stops
from fecund.projection.marriage import patterns_of
from fecund.projection.population import SEX_RATIO
from fecund.projection.scenario import Scenario, inputs_of
from fecund.report.content import Input
from fecund.support.arrays import Floats
from fecund.support.wording import listed

# -- Says what each scenario assumes, since its name in the analysis file may mean nothing to a reader.

_OTHER = {
    "fertility": "other assumptions on fertility",
    "mortality": "other death rates",
    "marriage": "another pattern of marriage",
    "migration": "other migration",
    "sex_ratio": "another sex ratio at birth",
    "youngest_girls": "other counts of the youngest girls",
    "tfr": "another path of total fertility",
}
BASELINE = "the baseline's assumptions"
_MOST_OF_BASELINE = 2


def scenario_words(plan: ProjectionPlan, baseline: str) -> dict[str, str]:
    """A phrase to follow "with", for each scenario at the baseline's point of the grid."""
    names = [name for name, variant in plan.variants.items() if variant.baseline == baseline]
    traits = {name: _traits(plan, name) for name in names}
    base, words, varied = traits[baseline], {}, set[tuple[str, str]]()
    for name in filter(baseline.__ne__, names):
        own, scenario = traits[name], plan.variants[name].scenario
        changed = {key: text for key, text in own.items() if text != base.get(key)}
        if ("fertility", "") in changed:
            # Another kind of fertility has other inputs altogether.
            changed = {key: text for key, text in changed.items() if key[0] != "fertility" or not key[1]}
        for key, other in _OTHER.items():
            same = _compared(plan.part(scenario, key)[0]) == _compared(plan.part(plan.baseline, key)[0])
            if not same and all(table != key for table, _ in changed):
                changed[key, "other"] = other
        words[name] = listed(changed.values()) if changed else "the same assumptions"
        varied |= changed.keys()
    repeats = Counter(words.values())
    words = {
        name: text + f" ({plan.variants[name].scenario!r})" * (repeats[text] > 1)
        for name, text in words.items()
    }
    plain = 0 < len(varied) <= _MOST_OF_BASELINE and varied <= base.keys()
    return {
        baseline: listed(text for key, text in base.items() if key in varied) if plain else BASELINE
    } | words


def labels_for_plots(plan: ProjectionPlan, names: list[str]) -> dict[str, str]:
    """Scenarios that are numbered, as in "rule 9", get their rules for labels if those tell all apart."""
    rules = {name: plan.rules.get(name) for name in names}
    numbered = any(re.fullmatch(r"\w+[ -]?\d{1,3}|\w+_\w+", plan.variants[name].scenario) for name in names)
    if numbered and None not in rules.values() and len(set(rules.values())) == len(names) > 1:
        return {name: _short(str(rule)) for name, rule in rules.items()}
    return {name: name for name in names}


def _short(rule: str) -> str:
    rule = re.sub(r", or (\d+) child(ren)?", r", max \1", rule.replace(" and ", ", "))
    return "no stopping rule" if rule == "no rule" else rule


def _marrying(weddings: Floats) -> str:
    if not weddings.any():
        return "nobody marrying"
    age = np.average(range(len(weddings)), weights=weddings)
    return f"{weddings.sum():.0%} of women marrying at a mean age of {age:.1f}"


def _compared(spec: Any) -> Any:
    """The rule has a phrase of its own."""
    return dict(spec) | {"rule": None} if isinstance(spec, FertilitySpec) else spec


def _traits(plan: ProjectionPlan, name: str) -> dict[tuple[str, str], str]:
    """Phrases, by the table of the file that each describes and the part of it."""
    scenario, last = plan.built[name], plan.population.year + plan.spec.years
    parts = {key: plan.part(plan.variants[name].scenario, key)[0] for key in Assumptions.model_fields}
    traits = {("fertility", part): text for part, text in _fertility(parts["fertility"]).items()}
    since = f" from {scenario.from_year}" * bool(scenario.from_year)
    if building := inputs_of(scenario).fertility.building:
        traits = {("rule", ""): _rule(building.rule) or "no stopping rule"} | traits
    elif parts["fertility"].process:
        rule, delay = scenario.rule and _rule(scenario.rule), scenario.first_birth_delay
        traits["rule", ""] = rule + since if rule else "no added stopping rule"
        traits["delay", ""] = (
            f"first births {delay:g} year{'s' * (delay != 1)} later{since}"
            if delay
            else "no delay of first births"
        )
    traits["tfr", ""] = _level(parts["tfr"])
    if plan.spec.population.rates_only:
        return traits

    def in_the_end(describe: Callable[[int], str]) -> str:
        return describe(last) + f" by {last}" * (describe(last) != describe(plan.population.year))

    if marriage := scenario.marriage:
        traits["marriage", ""] = in_the_end(lambda year: _marrying(patterns_of(marriage).at(year).marrying))
    deaths = inputs_of(scenario).mortality
    traits["mortality", ""] = in_the_end(
        lambda year: f"a female life expectancy of {deaths.at(year, 'female').e0:.1f}"
    )
    if (migration := parts["migration"]) is None:
        traits["migration", ""] = "no migration"
    elif migration.total is None:
        traits["migration", ""] = "migration by age"
    else:
        traits["migration", ""] = f"yearly net migration of {over_time(migration.total)}"
    if parts["sex_ratio"] is not None:
        traits["sex_ratio", ""] = f"a sex ratio at birth of {over_time(parts['sex_ratio'])}"
    return traits


def _rule(rule: Any) -> str:
    if isinstance(rule, StoppingRule):
        return f"couples {rule_in_words(rule)}" * ever_stops(rule)
    if isinstance(rule, MixedRules):
        shares = (f"{share:.0%} {rule_in_words(own)}" for own, share in rule.shares.items())
        return f"a mix of couples ({'; '.join(shares)})"
    return "the fitted mixture of stopping rules"


def _level(tfr: Any) -> str:
    if tfr in (None, "own"):
        return "fertility at its own level"
    if tfr == "typical" or isinstance(tfr, TypicalSpec):
        return "fertility on the typical path" + (f" from {tfr.typical:g}" if tfr != "typical" else "")
    return f"a total fertility of {over_time(tfr)}"


def _case(at: dict[str, Any] | None) -> str:
    return listed(f"{name} {value}" for name, value in at.items()) if at else ""


def _fertility(spec: FertilitySpec) -> dict[str, str]:
    if spec.process:
        case = f"{_case(spec.at)} for all women" if spec.at else "women as they are in the survey"
        return {"": "the fitted birth process", "at": case}
    if spec.waiting is None:
        return {"": "given birth rates by age" if spec.table else "the survey's own birth rates"}
    if isinstance(waiting := spec.waiting, FitRef):
        whose = [waiting.group] * (waiting.group not in (None, ALL)) + [_case(waiting.at)] * bool(waiting.at)
        traits = {"": "the fitted waiting times" + f" for {', '.join(map(str, whose))}" * bool(whose)}
    else:
        traits = {"": "assumed waiting times"}
    for key in ("rate", "shape", "rest", "never", "p_male"):
        if isinstance(value := spec.value_of(key), int | float):
            traits[key] = point_in_words({key: value})
    if spec.never == 0:
        traits["never"] = "none stopping for other reasons"
    return traits


# -- Lists a projection's inputs, and says which were fitted and which assumed.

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
    parts = {key: plan.part(name, key)[0] for key in Assumptions.model_fields}
    fertility, tfr, inputs = parts["fertility"], parts["tfr"], []
    if tfr is not None:
        inputs.append(Input("Total fertility", tfr_in_words(tfr, plan.population.year), "assumed"))
    if building := inputs_of(scenario).fertility.building:
        children = fertility.match and fertility.match.children
        refs = {"mean_children": children, "rule": plan.scenarios[name].rule or fertility.rule}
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
    if parts["sex_ratio"] is not None or not (building or fertility.process):
        inputs.append(Input("Boys born per girl", over_time(parts["sex_ratio"] or SEX_RATIO), "assumed"))
    if plan.spec.population.rates_only:
        return inputs
    inputs += [
        parts["mortality"].describe(inputs_of(scenario).mortality, plan.population.year),
        *(parts["marriage"].describe(scenario.marriage) if parts["marriage"] else ()),
    ]
    migration = parts["migration"]
    return [
        *inputs,
        migration.describe() if migration else Input("Net migrants a year", "none", "assumed"),
    ]


def _of_process(plan: ProjectionPlan, spec: FertilitySpec, scenario: Scenario) -> list[Input]:
    fit, survey = scenario.fertility, plan.context.process(str(spec.process))[0]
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
