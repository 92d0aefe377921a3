"""Whether couples prefer sons, and how many births that costs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from fecund.data.errors import DataError, require_choice
from fecund.data.limits import MAX_BIRTHS, MAX_DRAWS, whole_number
from fecund.data.natural import P_MALE
from fecund.data.words import figure
from fecund.face.fit import Fit
from fecund.family.building import FamilyBuilding
from fecund.family.counterfactual import ROWS, Couples
from fecund.family.histories import as_sequences, is_censored, sons_so_far, without_open_intervals
from fecund.family.inputs import number_within
from fecund.family.rules import share_name
from fecund.family.sampler import Sampler, is_fit, is_process, was_fitted
from fecund.family.schedules import ByAge
from fecund.inference.display import Displayed, format_pvalue
from fecund.studies.evidence import ALTERNATIVES, DifferenceTest, toward, verdict_line
from fecund.studies.forecast import process_of
from fecund.studies.process_effects import (
    EXTRA_BIRTHS,
    MISSING_GIRLS,
    WITHOUT_SELECTION,
    WITHOUT_STOPPING,
    process_effects,
)
from fecund.studies.sex_selection import natural_share


@dataclass(frozen=True, eq=False, repr=False)
class SonPreferenceTest(DifferenceTest):
    """``difference`` is how much more often families short of sons go on than their mirror images.

    ``statistic`` is a z-score, and ``table`` has a row for each pair of mirror images.
    """

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        heading = (
            f"Families short of sons go on {figure(100 * abs(self.difference), '.1f')} percentage points "
            f"{'less' if self.difference < 0 else 'more'} often than their mirror images "
            f"(SE {100 * self.se:.1f})\n{verdict_line(self)}"
        )
        return heading, self.table.head(9), self.notes


def son_preference_test(data: Any, *, alternative: str = "sons", min_children: int = 1) -> SonPreferenceTest:
    """Test whether families with more daughters than sons go on more often than their mirror images.

    A family with one son and two daughters is set against one with two sons and one daughter, and so on,
    in a Cochran-Mantel-Haenszel test with a variance by family, or by the survey's design. It assumes no
    rule: a wish for one of each sex, any family size and unfinished families affect both sides alike.

    ``alternative`` is "sons", "daughters" or "either". ``min_children`` says that smaller families could
    not enter the sample.

    >>> families = {"B": 60, "BG": 20, "BB": 20, "G": 20, "GB": 40, "GG": 40}
    >>> round(son_preference_test(families).difference, 3)
    0.316
    """
    require_choice("alternative", alternative, ALTERNATIVES)
    first = whole_number("min_children", min_children, 1, MAX_BIRTHS)
    given = as_sequences(data)
    table = without_open_intervals(given)
    children, so_far = sons_so_far(table)
    rows, influence, weight, informative = [], np.zeros(len(table)), 0.0, 0.0
    for parity in range(first, children.max() + 1):
        went_on = children > parity
        for few in range((parity + 1) // 2):
            short, mirror = (
                (children >= parity) & (so_far[:, parity] == sons) for sons in (few, parity - few)
            )
            n_short, n_mirror = table.count @ short, table.count @ mirror
            if n_short > 0 and n_mirror > 0:
                both = n_short + n_mirror
                pooled = table.count @ (went_on & (short | mirror)) / both
                influence += (short * n_mirror - mirror * n_short) / both * (went_on - pooled)
                weight += n_short * n_mirror / both
                informative += n_short * n_mirror / both * pooled * (1 - pooled)
                shares = (
                    table.count @ (went_on & short) / n_short,
                    table.count @ (went_on & mirror) / n_mirror,
                )
                rows.append(
                    (f"{few}B {parity - few}G", f"{parity - few}B {few}G", n_short, n_mirror, *shares)
                )
    variance = table.covariance(influence[:, None])[0, 0]
    if not variance > 1e-12:
        raise DataError(
            "The test needs families with mirror-image children, such as GG and BB, of whom some went on and "
            "some did not. Give more families."
        )
    score = table.count @ influence
    statistic = score / np.sqrt(variance)
    bound = -toward(alternative, statistic)
    tail = ndtr(bound) if table.design is None else stdtr(table.design.degrees_of_freedom, bound)

    notes = [*table.notes, "Equal numbers of couples who prefer sons and who prefer daughters cancel out."]
    if table.design is not None:
        notes.append(
            "The standard error and the p-value allow for the survey's weights, clusters and strata."
        )
    if is_censored(given):
        notes.append(
            "Some families are unfinished, so having the next child sooner counts as preference too."
        )
    if informative < 5:
        notes.append("Few families can be compared, so the p-value is rough.")
    columns = ["sexes", "mirror", "families", "mirror_families", "progression", "mirror_progression"]
    numbers = score / weight, np.sqrt(variance) / weight, statistic, tail * (1 + (alternative == "either"))
    difference, se, statistic, pvalue = map(float, numbers)
    pairs = pd.DataFrame(rows, columns=columns)
    return SonPreferenceTest(difference, se, statistic, pvalue, alternative, pairs, tuple(notes))


COUNTERFACTUAL = (
    "Couples whose rule asks for more sons than daughters instead stop once they have as many children as "
    "it asks for, of any sex: '2 sons and 1 daughter, or 4 children' becomes '3 children'. All else stays, "
    "including the rules of couples who want equal numbers of each sex or more daughters."
)


@dataclass(frozen=True, eq=False, repr=False)
class SonPreferenceEffect(Displayed):
    """``estimate`` is the births due to son preference, in ``unit``, against the ``counterfactual``.

    ``table`` adds fertility under the rules, and what it would be if no couple cared about sex at all.
    For a birth process it adds the girls missing by selection instead.
    """

    estimate: float
    lower: float
    upper: float
    level: float
    unit: str
    counterfactual: str
    table: pd.DataFrame
    notes: tuple[str, ...]

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        estimate, lower, upper = (figure(end, ".3f") for end in (self.estimate, self.lower, self.upper))
        interval = f"{100 * self.level:g}% interval {lower} to {upper}"
        under = "In this birth process" if EXTRA_BIRTHS in self.table.index else "Under these rules"
        heading = f"{under}, son preference adds {estimate} {self.unit} ({interval})"
        if MISSING_GIRLS in self.table.index:
            girls, lower, upper = (figure(end, ".1f") for end in self.table.loc[MISSING_GIRLS])
            heading += f"\nGirls missing per 1,000 births: {girls} ({lower} to {upper})"
        return heading, self.table, (f"Counterfactual: {self.counterfactual}", *self.notes)


def _of_process(fit: Any, natural: float, level: float) -> SonPreferenceEffect:
    table, notes = process_effects(process_of(fit, "son_preference_effect"), natural, level)
    supposed = WITHOUT_STOPPING
    if MISSING_GIRLS in table.index:
        supposed = f"For extra births: {supposed} For missing girls: {WITHOUT_SELECTION.format(natural)}"
    estimate, lower, upper = map(float, table.loc[EXTRA_BIRTHS])
    return SonPreferenceEffect(
        estimate, lower, upper, level, "births per woman", supposed, table, tuple(notes)
    )


def son_preference_effect(
    rules: Fit | FamilyBuilding,
    marriage: ByAge | None = None,
    sterility: ByAge | None = None,
    *,
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
    p_male: float | None = None,
) -> SonPreferenceEffect:
    """Fertility under the rules, less that of the same couples if those who prefer sons did not.

    ``rules`` is a ``StoppingRuleMixture`` fit or a ``FamilyBuilding``. With ``marriage`` and ``sterility``
    as in ``FamilyBuilding.fertility``, the result is in births per woman, summed over age. A fit without
    them gives completed births per mother, with no limit of age.

    A ``BirthProcess`` fit needs neither, and gives births per woman. If it estimated the chance of a boy,
    ``table`` also has the girls missing against the natural share ``p_male``, by default 0.512.
    """
    level = number_within("level", level, 0.01, 0.9999, " For 95%, give 0.95.")
    if is_process(rules):
        if marriage is not None or sterility is not None:
            raise DataError("A birth process has marriage and sterility in its chances. Leave them out.")
        return _of_process(rules, natural_share(P_MALE if p_male is None else p_male), level)
    if p_male is not None:
        raise DataError("p_male is the natural share of boys, for a BirthProcess fit. Leave it out.")
    couples = Couples.read(rules, marriage, sterility)
    mixture, notes = couples.rules, list(couples.notes)
    least, most = couples.bounds(Sampler())
    lowest, highest = couples.bounds(Sampler(whole_number("draws", draws, 20, MAX_DRAWS), seed))
    table = pd.DataFrame(
        {
            # The smallest effect that the data allow, and the fertility that goes with it.
            "estimate": np.where(np.arange(len(ROWS)) == 1, most[:, 0], least[:, 0]),
            "lower": np.quantile(lowest, (1 - level) / 2, axis=1),
            "upper": np.quantile(highest, (1 + level) / 2, axis=1),
        },
        index=pd.Index(ROWS, name=couples.unit),
    )
    if most[-1, 0] - least[-1, 0] > 5e-4:
        notes.append(
            f"Mixtures of rules that give the same births put the effect anywhere from {least[-1, 0]:.3f} to "
            f"{most[-1, 0]:.3f}. The estimate is the smallest, and the interval allows for them all."
        )
    if is_fit(mixture):
        test = son_preference_test(mixture.data)
        if test.pvalue > (1 - level) / 2 and was_fitted(
            mixture, *(share_name(rule) for rule in mixture.model.rules)
        ):
            # A share cannot be negative, so noise and misfit can only add to the effect.
            table.loc[ROWS[-1], "lower"] = 0.0
            notes.append(
                "son_preference_test finds no clear evidence of son preference here "
                f"({format_pvalue(test.pvalue)}), so the interval includes 0."
            )
        notes.append(
            "The interval covers sampling error, not the choice of rules: check the fit's chi-square."
        )
    else:
        notes.append("The rules are assumed, so the interval leaves out all doubt about them.")
    estimate, lower, upper = map(float, table.iloc[-1])
    return SonPreferenceEffect(
        estimate, lower, upper, level, couples.unit, COUNTERFACTUAL, table, tuple(notes)
    )
