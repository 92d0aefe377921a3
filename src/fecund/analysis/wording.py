"""Puts numbers and estimates into the words of a finding."""

import math
import re

import pandas as pd

from fecund.estimation.fit import Fit, model_given
from fecund.estimation.inference.chi_square import ChiSquare, misplaced_in_words, rejects, weight_of_misfit
from fecund.estimation.inference.display import format_pvalue
from fecund.estimation.inference.misfit import gaps_in_words
from fecund.models.family.rules import StoppingRule
from fecund.support.wording import figure
from fecund.tables.families import FamilyTable
from fecund.tables.table import about_of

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
    ends = [sexes] if sexes else []
    if rule.max_children:
        ends.append(in_words(rule.max_children, "child"))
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


def verdict(test: ChiSquare, subject: str = "model", *, with_classes: bool = True) -> str:
    """What the test says, how far off the model is and, if it is rejected, whether that matters and where."""
    if test.pvalue is None:
        return f"There are too few classes to test the {subject}."
    level = f"the {subject} at the 5% level ({format_pvalue(test.pvalue)})"
    size = misplaced_in_words(test)
    if not rejects(test):
        return f"The chi-square test does not reject {level}, which does not show that it is right: {size}."
    where = gaps_in_words(test.misplaced_classes) if with_classes else ""
    return f"The chi-square test rejects {level}: {size}. {weight_of_misfit(test)} {where}".rstrip()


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
    if math.isnan(value):
        return "unknown"
    return "infinity" if value == math.inf else figure(value, style)


def _clauses(fit: Fit, names: list[str]) -> dict[str, tuple[str, str]]:
    about, model = about_of(fit.data), model_given(fit)
    measure, from_marriage = about.measure, about.start == "marriage"
    words = {
        "counted": _counted(fit),
        "living": "living " if about.living else "",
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
