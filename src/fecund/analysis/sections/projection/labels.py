"""Says what each scenario assumes, since its name in the analysis file may mean nothing to a reader."""

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from fecund.analysis.context import ALL, Case, FitRef
from fecund.analysis.couples import point_in_words
from fecund.analysis.sections.projection.assumptions import FertilitySpec, over_time
from fecund.analysis.sections.projection.scenarios import ProjectionPlan
from fecund.analysis.sections.projection.tfr import AnyTfr, TypicalSpec
from fecund.analysis.wording import rule_in_words
from fecund.models.family.rules import MixedRules, StoppingRule, ever_stops
from fecund.projection.marriage import patterns_of
from fecund.projection.scenario import inputs_of
from fecund.support.arrays import Floats
from fecund.support.wording import listed

_OTHER = {
    "fertility": "other assumptions on fertility",
    "mortality": "other death rates",
    "marriage": "another pattern of marriage",
    "migration": "other migration",
    "sex_ratio": "another sex ratio at birth",
    "youngest_girls": "other counts of the youngest girls",
    "tfr": "another path of total fertility",
}
_BASELINE = "the baseline's assumptions"
_MOST_OF_BASELINE = 2


def scenario_words(plan: ProjectionPlan, baseline: str) -> dict[str, str]:
    """A phrase to follow "with", for each scenario at the baseline's point of the grid."""
    names = [name for name, variant in plan.variants.items() if variant.baseline == baseline]
    traits = {name: _traits(plan, name) for name in names}
    base = traits[baseline]
    words = {}
    varied: set[tuple[str, str]] = set()
    for name, own in traits.items():
        if name == baseline:
            continue
        assumed = plan.assumed(plan.variants[name].scenario)
        changed = {key: text for key, text in own.items() if text != base.get(key)}
        if ("fertility", "") in changed:
            # Another kind of fertility has other inputs altogether.
            changed = {key: text for key, text in changed.items() if key[0] != "fertility" or not key[1]}
        for key, other in _OTHER.items():
            same = _compared(getattr(assumed, key)) == _compared(getattr(plan.assumed(plan.baseline), key))
            if not same and all(table != key for table, _ in changed):
                changed[key, "other"] = other
        words[name] = listed(changed.values()) if changed else "the same assumptions"
        varied |= changed.keys()
    repeats = Counter(words.values())
    for name, text in words.items():
        if repeats[text] > 1:
            words[name] = f"{text} ({plan.variants[name].scenario!r})"
    if 0 < len(varied) <= _MOST_OF_BASELINE and varied <= base.keys():
        return {baseline: listed(text for key, text in base.items() if key in varied), **words}
    return {baseline: _BASELINE, **words}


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


def _compared(spec: object) -> object:
    """The rule has a phrase of its own."""
    return dict(spec) | {"rule": None} if isinstance(spec, FertilitySpec) else spec


def _traits(plan: ProjectionPlan, name: str) -> dict[tuple[str, str], str]:
    """Phrases, by the table of the file that each describes and the part of it."""
    scenario = plan.built[name]
    last = plan.population.year + plan.spec.years
    assumed = plan.assumed(plan.variants[name].scenario)
    fertility = plan.fertility(plan.variants[name].scenario)
    traits = {("fertility", part): text for part, text in _fertility(fertility).items()}
    since = f" from {scenario.from_year}" if scenario.from_year else ""
    if building := inputs_of(scenario).fertility.building:
        traits = {("rule", ""): _rule(building.rule) or "no stopping rule"} | traits
    elif fertility.process:
        rule, delay = scenario.rule and _rule(scenario.rule), scenario.first_birth_delay
        traits["rule", ""] = rule + since if rule else "no added stopping rule"
        traits["delay", ""] = (
            f"first births {delay:g} {'year' if delay == 1 else 'years'} later{since}"
            if delay
            else "no delay of first births"
        )
    traits["tfr", ""] = _level(assumed.tfr)
    if plan.spec.population.rates_only:
        return traits

    def in_the_end(describe: Callable[[int], str]) -> str:
        text = describe(last)
        return text if text == describe(plan.population.year) else f"{text} by {last}"

    if marriage := scenario.marriage:
        traits["marriage", ""] = in_the_end(lambda year: _marrying(patterns_of(marriage).at(year).marrying))
    deaths = inputs_of(scenario).mortality
    traits["mortality", ""] = in_the_end(
        lambda year: f"a female life expectancy of {deaths.at(year, 'female').e0:.1f}"
    )
    if (migration := assumed.migration) is None:
        traits["migration", ""] = "no migration"
    elif migration.total is None:
        traits["migration", ""] = "migration by age"
    else:
        traits["migration", ""] = f"yearly net migration of {over_time(migration.total)}"
    if assumed.sex_ratio is not None:
        traits["sex_ratio", ""] = f"a sex ratio at birth of {over_time(assumed.sex_ratio)}"
    return traits


def _rule(rule: object) -> str:
    if isinstance(rule, StoppingRule):
        return f"couples {rule_in_words(rule)}" if ever_stops(rule) else ""
    if isinstance(rule, MixedRules):
        shares = (f"{share:.0%} {rule_in_words(own)}" for own, share in rule.shares.items())
        return f"a mix of couples ({'; '.join(shares)})"
    return "the fitted mixture of stopping rules"


def _level(tfr: AnyTfr | None) -> str:
    if tfr is None or tfr == "own":
        return "fertility at its own level"
    if tfr == "trend":
        return "fertility on the typical path from the trend"
    if isinstance(tfr, str):
        return "fertility on the typical path"
    if isinstance(tfr, TypicalSpec):
        return f"fertility on the typical path from {tfr.typical:g}"
    return f"a total fertility of {over_time(tfr)}"


def _case(at: Case) -> str:
    return listed(f"{name} {value}" for name, value in at.items())


def _fertility(spec: FertilitySpec) -> dict[str, str]:
    if spec.process:
        case = f"{_case(spec.at)} for all women" if spec.at else "women as they are in the survey"
        return {"": "the fitted birth process", "at": case}
    if spec.waiting is None:
        return {"": "given birth rates by age" if spec.table else "the survey's own birth rates"}
    if isinstance(waiting := spec.waiting, FitRef):
        whose = []
        if waiting.group is not None and waiting.group != ALL:
            whose.append(waiting.group)
        if waiting.at:
            whose.append(_case(waiting.at))
        traits = {
            "": f"the fitted waiting times for {', '.join(whose)}" if whose else "the fitted waiting times"
        }
    else:
        traits = {"": "assumed waiting times"}
    for key in ("rate", "shape", "rest", "never", "p_male"):
        if isinstance(value := spec.value_of(key), int | float):
            traits[key] = point_in_words({key: value})
    if spec.never == 0:
        traits["never"] = "none stopping for other reasons"
    return traits
