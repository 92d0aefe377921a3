"""The findings of the modelled sections in words that need no statistics, each with its picture."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from fecund.analysis.direct import with_interval, with_limits
from fecund.analysis.sections.projection.scenarios import ProjectionPlan
from fecund.analysis.sections.projection.tfr import is_typical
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
_CLEAR, _HINT = 0.01, 0.05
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
    gap = {
        "estimate": 100 * test.difference,
        "lower": 100 * (test.difference - reach * test.se),
        "upper": 100 * (test.difference + reach * test.se),
    }
    if test.pvalue < _CLEAR:
        verdict = "Families short of sons go on to another birth more often, which points to a wish for sons."
    elif test.pvalue < _HINT:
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
    after_daughters = test is not None and test.pvalue < _CLEAR
    if after_daughters and found.lower <= 0:
        text = "The signs are mixed: boys are commoner after daughters only, but not among births as a whole."
    elif after_daughters:
        text = "Boys are commoner after daughters only, a sign of sex selection or of unreported girls."
    elif beyond_nature:
        text = (
            "Boys outnumber girls by more than is natural, which selection or unreported girls could cause."
        )
    elif test is not None and test.pvalue < _HINT:
        text = (
            "There is no clear sign of sex selection: a slight excess of boys after daughters may be chance."
        )
    else:
        text = "There is no clear sign of sex selection."
    return f"{text} {LEFT_OUT_DAUGHTERS}" if found.recall_suspect else text


def spacing_headline(derived: pd.DataFrame, reach: float) -> Headline:
    value = derived["estimate"]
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
    rows = result.indicators
    first, last = result.years[0], result.years[-1]
    totals = rows[(rows["scenario"] == baseline) & (rows["age"] == "")].set_index(["indicator", "year"])

    def course(indicator: str, style: Callable[[float], str], unit: str) -> str:
        begin, end = totals.loc[indicator, first], totals.loc[indicator, last]
        text = f"would go from {style(begin['value'])}{unit} in {first} to {style(end['value'])} in {last}"
        if pd.isna(end["lower"]) or style(end["lower"]) == style(end["upper"]):
            return text
        return f"{text} ({100 * result.level:g}% range {style(end['lower'])} to {style(end['upper'])})"

    if is_typical(plan.assumed(plan.baseline).tfr):
        premise = "If it changes as it has in countries at the same level, the model's fertility"
        caveat = "That path is other countries' experience: one survey cannot foresee its own."
    else:
        premise = "On this analysis's assumptions, fertility"
        caveat = "This is no forecast."
    text = f"{premise} {course('tfr', '{:.1f}'.format, ' children per woman')}. {caveat}"
    if not plan.spec.population.rates_only:
        held = []
        if plan.assumed(plan.baseline).migration is None:
            held.append("no migration")
        if plan.mortality(plan.baseline).survey:
            held.append("death rates held at those that child deaths suggest")
        given = f"with {' and '.join(held)}, " if held else ""
        births, everyone = (course(name, people, "") for name in ("births", "population"))
        text += " " + capitalised(f"{given}births a year {births}, and the population {everyone}.")
    drawn = only_scenarios(result, [baseline])
    return Headline("outlook", text, Figure("Children per woman", "projection", drawn, {"indicator": "tfr"}))
