"""Puts numbers, estimates and the names of fits into the words of a finding."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

import pandas as pd

from fecund.estimation.fit import Fit, model_given
from fecund.estimation.inference.display import format_pvalue
from fecund.estimation.model import Model, law_of
from fecund.estimation.result import METHODS
from fecund.models.family.rules import StoppingRule
from fecund.support.wording import figure, listed
from fecund.tables.families import FamilyTable
from fecund.tables.sequences import BirthSequences
from fecund.tables.table import Table, about_of

# -- Puts numbers and estimates into the words of a finding.

# What a reader wants from each model, in order, with the style of its number. The rest stay in the table.
_CLAUSES = {
    "mean_children": ("the mean is {} {living}children per {woman}", ".2f"),
    "mean_sons": ("the mean is {} {counted} per {woman}", ".2f"),
    "mean_interval": ("{intervals} that end in a birth last {} years on average", ".2f"),
    "mu": ("the mean chance of {success} is {}", ".3f"),
    "childless": (
        "an extra {} of women have no {born}, beyond those that the rest of the model gives",
        ".1%",
    ),
    "stop": ("the excess at exactly {at} {counted}, stop, is {}", ".3f"),
    "never": ("{} of {starts} are followed by no {next}", ".1%"),
}
_MOST_PARAMETERS = 6
_NUMBERS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def in_words(number: int, thing: str) -> str:
    plural = "children" if thing == "child" else f"{thing}s"
    return f"{_NUMBERS[number] if number < len(_NUMBERS) else number} {thing if number == 1 else plural}"


def rule_in_words(rule: StoppingRule) -> str:
    """
    >>> rule_in_words(StoppingRule(sons=3, daughters=1, max_children=5))
    'stopping at three sons and a daughter or at five children'
    """
    wanted = {"son": rule.sons, "daughter": rule.daughters}
    sexes = " and ".join(f"a {sex}" if n == 1 else in_words(n, sex) for sex, n in wanted.items() if n)
    ends = [sexes] * bool(sexes) + ([in_words(rule.max_children, "child")] if rule.max_children else [])
    return f"stopping at {' or at '.join(ends)}" if ends else "following no rule"


def people(number: float) -> str:
    """Three significant digits, which is as many as a projection can claim."""
    number = float(f"{number:.3g}")
    for name, size in (("billion", 1e9), ("million", 1e6)):
        if number >= size:
            return f"{number / size:#.3g}".removesuffix(".") + f" {name}"
    return f"{number:,.0f}" if number >= 100 else f"{number:g}"


def _with_interval(template: str, value: str, interval: str) -> str:
    """The value in its place in the template, and the interval after the value's unit."""
    return re.sub(
        r"\{\}( years|(?: living)? \w+ per .*woman)?",
        lambda unit: f"{value}{unit[1] or ''} ({interval})",
        template,
    )


def verdict(pvalue: float, subject: str = "model") -> str:
    level = f"the {subject} at the 5% level ({format_pvalue(pvalue)})"
    if pvalue < 0.05:
        return f"The chi-square test rejects {level}, so these estimates and intervals may mislead."
    return f"The chi-square test does not reject {level}, which does not show that it is right."


def mu_is_no_sex_ratio(fit: Fit) -> bool:
    return "mu" in fit.estimated and "lam" in fit.params and not isinstance(fit.data, FamilyTable)


def describe_fit(fit: Fit, estimates: pd.DataFrame) -> str:
    """What the fit says, from its table of estimates by parameter. The first bracket names the interval."""
    rows = estimates[estimates["status"] != "held"]
    clauses = _clauses(fit, list(rows.index))
    said: list[str] = []
    for name, (template, style) in clauses.items():
        estimate, lower, upper = (
            _number(rows.loc[name, end], style) for end in ("estimate", "lower", "upper")
        )
        said.append(
            _with_interval(template, estimate, f"{'' if said else '95% interval '}{lower} to {upper}")
        )
    return "; ".join(said) or "every parameter is held, so nothing is estimated"


def _counted(fit: Fit) -> str:
    about = about_of(fit.data)
    return f"living {about.counted}" if about.living else about.counted


def _number(value: float, style: str) -> str:
    return "infinity" if value == math.inf else "unknown" if math.isnan(value) else figure(value, style)


def _clauses(fit: Fit, names: list[str]) -> dict[str, tuple[str, str]]:
    about, model = about_of(fit.data), model_given(fit)
    measure, from_marriage = about.measure, about.start == "marriage"
    words = {
        "counted": _counted(fit),
        "living": "living " * about.living,
        "woman": "ever-married woman" if about.ever_married else "woman",
        "success": about.success,
        "intervals": "waits from marriage" if from_marriage else "intervals",
        "starts": "marriages" if from_marriage else "births",
        "next": "birth" if from_marriage else "other",
        "at": getattr(model, "at", ""),
    }
    words["born"] = f"{words['living']}children" if "lam" in model.params else words["counted"]
    plain = [name for name in _CLAUSES if name in names]
    # Where the counts are of children, lam is not their mean.
    if mu_is_no_sex_ratio(fit) or ("lam" in model.params and measure == "children"):
        plain = []
    if not plain:
        return {name: (f"the parameter {name} is {{}}", ".3f") for name in fit.estimated[:_MOST_PARAMETERS]}
    return {name: (_CLAUSES[name][0].format("{}", **words), _CLAUSES[name][1]) for name in plain}


# -- Says what each fit is, since its name in the analysis file means nothing to a reader.

_MODELS = {
    "PoissonBetaBinomial": "the Poisson beta-binomial model",
    "BetaGeometric": "the beta-geometric model",
    "BetaNegativeBinomial": "the beta negative binomial model",
    "GammaWaitingTime": "the gamma waiting-time model",
    "StoppingRuleMixture": "the mixture of stopping rules",
}
_PARAMETERS = {
    "lam": "mean births",
    "mu": "the chance of {success}",
    "theta": "the spread of the chance of {success}",
    "childless": "extra childlessness",
    "mean": "the mean",
    "dispersion": "the dispersion",
    "stop": "the excess",
    "rate": "the conception rate",
    "shape": "the shape",
    "rest": "the rest after a birth",
    "never": "the chance of no further birth",
}
_DATA = ("file", "by", "selection", "groups", "methods")


class Fitted(NamedTuple):
    """``traits`` are phrases, by parameter or by one of ``_DATA``, that may tell it from other fits."""

    model: str
    measure: str
    traits: Mapping[str, str]
    title: str | None = None

    @classmethod
    def of(cls, models: Iterable[Model], table: Table, title: str | None = None, **data: str) -> "Fitted":
        """``models`` are those of its groups."""
        models = list(dict.fromkeys(models))
        success = about_of(table).success
        traits = {
            name: f"{_PARAMETERS.get(name, name).format(success=success)} {_status(name, models)}"
            for name in models[0].params
        }
        traits |= {
            name: f"{name.replace('_', ' ')} {value}" for name, value in law_of(models[0]).options.items()
        }
        return cls(_model(models, table), _measure(models[0], table), traits | data, title)


def data_traits(
    file: str, by: list[str], selection: Mapping[str, Any], groups: list[str], methods: Iterable[str]
) -> dict[str, str]:
    chosen = [f"{key.replace('_', ' ')} {_plain(value)}" for key, value in selection.items()]
    return {
        "file": f"from {PurePath(file.removeprefix('bundled:')).name}",
        "by": f"by {listed(by)}" if by else "ungrouped",
        "selection": ", ".join(chosen) or "all cases",
        "groups": f"for {groups[0]}" if len(groups) == 1 else f"for {len(groups):,} groups",
        "methods": f"by {listed(METHODS[method] for method in methods)}",
    }


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return listed(f"{key} is {_plain(item)}" for key, item in value.items()) if value else "none"
    return "/".join(map(str, value)) if isinstance(value, list) else str(value)


def _status(name: str, models: list[Model]) -> str:
    value, *others = dict.fromkeys(model.params[name] for model in models)
    if others:
        return "held by group"
    if isinstance(value, str):
        return f"following {value.removeprefix('~').strip()}"
    return "estimated" if value is None else f"held at {value:.10g}"


def _model(models: list[Model], table: Table) -> str:
    kind = type(models[0]).__name__
    if kind != "StoppedSons":
        return _MODELS.get(kind, f"the {kind} model")
    if all(model.params["stop"] == 0 for model in models):
        return "the negative binomial model"
    one = {"sons": "son", "daughters": "daughter", "children": "child"}[about_of(table).counted]
    return f"the model with an excess at {in_words(models[0].at, one)}"


def _measure(model: Model, table: Table) -> str:
    about = about_of(table)
    if isinstance(table, FamilyTable | BirthSequences):
        return "sons and daughters" if isinstance(table, FamilyTable) else "birth sequences"
    if about.continuous:
        return "waits from marriage" if about.start == "marriage" else "birth intervals"
    if about.measure == "cycles":
        return "cycles until conception"
    if type(model).__name__.startswith("Beta"):
        return f"births until {in_words(getattr(model, 'sons', 1), 'son')}"
    return f"living {about.counted}" if about.living else f"{about.counted} ever born"


def model_words(name: str, among: Mapping[str, Fitted]) -> str:
    """The fit's model, with as little more as tells it from the others that are of the same kind of data."""
    own = among[name]
    rivals = [key for key, fit in among.items() if key != name and fit[:2] == own[:2]]
    said = []

    def alike(trait: str) -> list[str]:
        return [key for key in rivals if among[key].traits.get(trait) == own.traits[trait]]

    while (
        rivals
        and own.traits
        and len(left := alike(trait := min(own.traits, key=lambda t: len(alike(t))))) < len(rivals)
    ):
        said.append(own.traits[trait])
        rivals = left
    if rivals:
        place = [key for key in among if key == name or key in rivals].index(name) + 1
        titled = own.title and all(among[key].title != own.title for key in rivals)
        said.append(str(own.title) if titled else f"version {place} of {len(rivals) + 1}")
    return own.model + f" ({', '.join(said)})" * bool(said)
