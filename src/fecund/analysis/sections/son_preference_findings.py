"""What the birth sequences show, in sentences."""

import pandas as pd

from fecund.analysis.wording import rule_in_words, verdict
from fecund.data.words import figure, listed
from fecund.face.fit import Fit
from fecund.family.rules import share_name
from fecund.inference.display import format_pvalue
from fecund.studies.evidence import BirthOrderEffect
from fecund.studies.son_preference import SonPreferenceEffect, SonPreferenceTest


def order_finding(order: BirthOrderEffect, ratios: pd.DataFrame, unfinished: bool) -> str:
    last, every = ratios.loc["last"], ratios.loc["all"]
    return (
        f"in families with both sexes, sons come {figure(abs(order.effect), '.2f')} places "
        f"{'earlier' if order.effect < 0 else 'later'} in the birth order than their sisters on average "
        f"(standard error {order.se:.2f}; {format_pvalue(order.pvalue)}, one-sided for later). "
        f"Boys are {last['share_male']:.1%} of {'latest' if unfinished else 'last'} births (standard error "
        f"{100 * last['se']:.1f} points) and {every['share_male']:.1%} of all ({100 * every['se']:.1f})."
    )


def progression_finding(test: SonPreferenceTest) -> str:
    level = f"of son preference at the 5% level (one-sided {format_pvalue(test.pvalue)})"
    evidence = f"evidence {level}" if test.pvalue < 0.05 else f"no clear evidence {level}, nor proof of none"
    return (
        f"families short of sons go on {figure(100 * abs(test.difference), '.1f')} percentage points "
        f"{'less' if test.difference < 0 else 'more'} often (standard error {100 * test.se:.1f}) than "
        f"families with the sexes reversed, such as two girls and a boy against two boys and a girl. "
        f"That is {evidence}."
    )


def rules_finding(fit: Fit, pvalue: float | None) -> str:
    model, limits = fit.model, fit.conf_int()
    ranked = sorted(model.shares, key=model.shares.get, reverse=True)
    ends = [(limits["lower"][share_name(rule)], limits["upper"][share_name(rule)]) for rule in ranked]
    shares: list[str] = []
    for rule, (lower, upper) in zip(ranked[:3], ends, strict=False):
        interval = f"{'95% interval ' * (not shares)}{lower:.0%} to {upper:.0%}"
        shares.append(
            f"{model.shares[rule]:.0%} ({interval if upper > lower else 'held'}) {rule_in_words(rule)}"
        )
    among = f"among couples whose rule allows {model.min_children} children, " * (model.min_children > 1)
    text = f"{among}the mixture's largest shares are {listed(shares)}."
    if any(upper > ends[place][0] for place in range(len(shares)) for _, upper in ends[place + 1 :]):
        text += " The rules' intervals overlap, so their order is uncertain."
    tested = "The families are too few to test this fit." if pvalue is None else verdict(pvalue, "mixture")
    return f"{text} {tested}"


def effect_finding(effect: SonPreferenceEffect, rejected: bool) -> str:
    estimate, lower, upper = (figure(end, ".2f") for end in (effect.estimate, effect.lower, effect.upper))
    text = (
        f"under {'that rejected' if rejected else 'the'} mixture, son preference adds {estimate} "
        f"{effect.unit} (95% interval {lower} to {upper})."
    )
    if effect.lower <= 0 <= effect.upper:
        text += " The interval reaches 0, so there may be no effect."
    return f"{text} The comparison is with a supposed case. {effect.counterfactual}"
