"""The findings of the modelled sections in words that need no statistics, each with its picture."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from fecund.analysis.direct import with_interval, with_limits
from fecund.analysis.sections.projection.scenarios import ProjectionPlan, TypicalSpec
from fecund.analysis.wording import capitalised, people
from fecund.models.family.histories import sons_so_far, without_open_intervals
from fecund.projection.result import Projection, only_scenarios
from fecund.report.content import Figure, Headline
from fecund.studies.evidence import ratio
from fecund.studies.sex_selection import LEFT_OUT_DAUGHTERS, NATURAL_RANGE, MissingGirls, SexSelectionTest
from fecund.studies.son_preference import SonPreferenceTest
from fecund.tables.sequences import BirthSequences
from fecund.tables.table import tally_of

# A summary makes several tests, so one in twenty is only a hint.
CLEAR, HINT = 0.01, 0.05
_FEWEST_FAMILIES, _LARGEST_FAMILY = 25, 4


def stopping_headlines(table: BirthSequences, test: SonPreferenceTest) -> list[Headline]:
    reach = stdtrit(table.design.degrees_of_freedom if table.design else float("inf"), 0.975)
    families = without_open_intervals(tally_of(table))
    children, so_far = sons_so_far(families)
    rows = {}
    for name, side in (("More daughters than sons", -1), ("More sons than daughters", 1)):
        for size in range(1, min(children.max(), _LARGEST_FAMILY) + 1):
            among = (children >= size) & (np.sign(2 * so_far[:, size] - size) == side)
            if families.count @ among >= _FEWEST_FAMILIES:
                rows[name, size] = ratio(families, among & (children > size), among)
    if len(rows) < 2:
        return []
    shares = 100 * pd.DataFrame(rows, ["estimate", "se"]).T
    shares = with_limits(shares, reach).clip(upper=100)
    gap = {"estimate": test.difference, "lower": test.difference - reach * test.se}
    gap = {end: 100 * value for end, value in (gap | {"upper": test.difference + reach * test.se}).items()}
    if test.pvalue < CLEAR:
        verdict = "Families short of sons go on to another birth more often, which points to a wish for sons."
    elif test.pvalue < HINT:
        verdict = "There is a weak sign, which may be chance, that families short of sons have more births."
    else:
        verdict = "There is no clear sign that families short of sons have more births."
    text = (
        f"{verdict} Among mothers with more daughters than sons, the share who have had another child "
        f"differs from that among mothers with more sons by "
        f"{with_interval(gap, '+.1f', ' percentage points')}."
    )
    options = {"x": "Children so far", "y": "Mothers who have had another, %"}
    guide = "Lines are 95% intervals. Some mothers will have another child after the survey."
    figure = Figure("Going on, by the sexes of the children so far", "estimates", shares, options, guide)
    return [Headline("stopping", text, figure)]


def selection_verdict(found: MissingGirls, test: SexSelectionTest | None) -> str:
    """Too many boys may be a high natural ratio, so selection is named only where earlier children matter."""
    beyond_nature = found.sensitivity["lower"][NATURAL_RANGE[1]] > 0
    after_daughters = test is not None and test.pvalue < CLEAR
    if after_daughters and found.lower <= 0:
        text = "The signs are mixed: boys are commoner after daughters only, but not among births as a whole."
    elif after_daughters:
        text = "Boys are commoner after daughters only, a sign of sex selection or of unreported girls."
    elif beyond_nature:
        text = (
            "Boys outnumber girls by more than is natural, which selection or unreported girls could cause."
        )
    elif test is not None and test.pvalue < HINT:
        text = (
            "There is no clear sign of sex selection: a slight excess of boys after daughters may be chance."
        )
    else:
        text = "There is no clear sign of sex selection."
    return f"{text} {LEFT_OUT_DAUGHTERS}" if found.recall_suspect else text


def spacing_headline(derived: pd.DataFrame, reach: float) -> Headline:
    value: Any = derived["estimate"]
    steps = derived[derived.index.str.startswith("progression_")]
    shares = with_limits(100 * steps[["estimate", "se"]], reach).clip(upper=100)
    text = (
        f"If the recent pattern of births went on, half of mothers would have their first child by age "
        f"{value['median_age_at_first_birth']:.0f}, and half of later births would come within "
        f"{value['median_interval']:.1f} years of the one before. Of women with two children, "
        f"{value['progression_2_to_3']:.0%} would have a third. These figures come from a model."
    )
    options = {"x": "Children so far", "y": "Women who would have another, %", "joined": True}
    shares = shares.set_axis([name.split("_")[1] for name in shares.index])
    figure = Figure("Going on to another birth", "estimates", shares, options, "Lines are 95% intervals.")
    return Headline("spacing", text, figure)


def outlook_headline(plan: ProjectionPlan, result: Projection, baseline: str) -> Headline:
    rows, (first, *_, last) = result.indicators, result.years
    totals = rows[(rows["scenario"] == baseline) & (rows["age"] == "")].set_index(["indicator", "year"])

    def course(indicator: str, style: Any, unit: str) -> str:
        begin, end = totals.loc[indicator, first], totals.loc[indicator, last]
        text = f"would go from {style(begin['value'])}{unit} in {first} to {style(end['value'])} in {last}"
        if pd.isna(end["lower"]) or style(end["lower"]) == style(end["upper"]):
            return text
        return f"{text} ({100 * result.level:g}% range {style(end['lower'])} to {style(end['upper'])})"

    tfr = plan.part(plan.baseline, "tfr")[0]
    if tfr == "typical" or isinstance(tfr, TypicalSpec):
        premise = "If it changes as it has in countries at the same level, the model's fertility"
        caveat = "That path is other countries' experience: one survey cannot foresee its own."
    else:
        premise, caveat = "On this analysis's assumptions, fertility", "This is no forecast."
    text = f"{premise} {course('tfr', '{:.1f}'.format, ' children per woman')}. {caveat}"
    if not plan.spec.population.rates_only:
        held = ["no migration"] * (plan.part(plan.baseline, "migration")[0] is None)
        held += ["death rates held at those that child deaths suggest"] * bool(
            plan.part(plan.baseline, "mortality")[0].survey
        )
        given = f"with {' and '.join(held)}, " * bool(held)
        births, everyone = (course(name, people, "") for name in ("births", "population"))
        text += " " + capitalised(f"{given}births a year {births}, and the population {everyone}.")
    drawn = only_scenarios(result, [baseline])
    return Headline("outlook", text, Figure("Children per woman", "projection", drawn, {"indicator": "tfr"}))
