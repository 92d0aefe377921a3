"""Whether couples prefer sons, and how many births and girls that costs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fecund.estimation.fit import Fit
from fecund.estimation.inference.display import Displayed, format_pvalue
from fecund.estimation.inference.intervals import critical_value
from fecund.models.family.building import FamilyBuilding
from fecund.models.family.counterfactual import ROWS, Couples
from fecund.models.family.histories import as_sequences, is_censored, sons_so_far, without_open_intervals
from fecund.models.family.inputs import is_process, was_fitted
from fecund.models.family.rules import StoppingRule, share_name
from fecund.models.family.sampler import Sampler
from fecund.models.family.schedules import ByAge
from fecund.models.process.chain import Chain
from fecund.models.process.fitted import Process
from fecund.models.process.lifetime import lifetime, with_errors
from fecund.studies.evidence import ALTERNATIVES, DifferenceTest, checked_level, pvalue_toward, verdict_line
from fecund.studies.forecast import process_of
from fecund.studies.sex_selection import NATURAL_RANGE, natural_share, per_thousand
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_BIRTHS, MAX_DRAWS, whole_number
from fecund.support.notes import Note
from fecund.support.wording import figure
from fecund.tables.families import P_MALE

EXTRA_BIRTHS, MISSING_GIRLS = "extra births from going on for sons", "missing girls per 1,000 births"
AVERTED = "births averted by selection"
_WITHOUT_STOPPING = (
    "Families with fewer sons than daughters instead go on as often, and as soon, as those with the sexes "
    "reversed: two daughters as two sons. All other families, and the chance of a boy, stay as they are."
)
_WITHOUT_SELECTION = "Every baby instead has the natural chance of being a boy, {:g}, whatever came before."
_ESTIMATE_IT = "BirthProcess(p_male='~ I(sons == 0):I(parity >= 1)')"


COUNTERFACTUAL = (
    "Couples whose rule asks for more sons than daughters instead stop once they have as many children as "
    "it asks for, of any sex: '2 sons and 1 daughter, or 4 children' becomes '3 children'. All else stays, "
    "including the rules of couples who want equal numbers of each sex or more daughters."
)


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


def son_preference_test(
    data: object, *, alternative: str = "sons", min_children: int = 1
) -> SonPreferenceTest:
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
    rows = []
    influence = np.zeros(len(table))
    weight = information = 0.0
    for parity in range(first, children.max() + 1):
        reached, went_on = children >= parity, children > parity
        for few in range((parity + 1) // 2):
            many = parity - few
            short = reached & (so_far[:, parity] == few)
            mirror = reached & (so_far[:, parity] == many)
            n_short, n_mirror = table.count @ short, table.count @ mirror
            if n_short == 0 or n_mirror == 0:
                continue
            both = n_short + n_mirror
            pooled = table.count @ (went_on & (short | mirror)) / both
            contrast = np.select([short, mirror], [n_mirror, -n_short]) / both
            influence += contrast * (went_on - pooled)
            weight += n_short * n_mirror / both
            information += n_short * n_mirror / both * pooled * (1 - pooled)
            of_short = table.count @ (went_on & short) / n_short
            of_mirror = table.count @ (went_on & mirror) / n_mirror
            rows.append((f"{few}B {many}G", f"{many}B {few}G", n_short, n_mirror, of_short, of_mirror))
    variance = table.covariance(influence[:, None])[0, 0]
    if not variance > 1e-12:
        raise DataError(
            "The test needs families with mirror-image children, such as GG and BB, of whom some went on and "
            "some did not. Give more families."
        )
    score = table.count @ influence
    statistic = score / np.sqrt(variance)
    degrees_of_freedom = np.inf if table.design is None else table.design.degrees_of_freedom

    notes = [
        *table.notes,
        Note(
            "preferences_cancel",
            "Equal numbers of couples who prefer sons and who prefer daughters cancel out.",
        ),
    ]
    if table.design is not None:
        notes.append(
            Note(
                "design_based_test",
                "The standard error and the p-value allow for the survey's weights, clusters and strata.",
            )
        )
    if is_censored(given):
        notes.append(
            Note(
                "families_unfinished",
                "Some families are unfinished, so having the next child sooner counts as preference too.",
            )
        )
    if information < 5:
        notes.append(
            Note.warning("few_comparisons", "Few families can be compared, so the p-value is rough.")
        )
    columns = ["sexes", "mirror", "families", "mirror_families", "progression", "mirror_progression"]
    return SonPreferenceTest(
        difference=float(score / weight),
        se=float(np.sqrt(variance) / weight),
        statistic=float(statistic),
        pvalue=pvalue_toward(alternative, statistic, degrees_of_freedom),
        alternative=alternative,
        table=pd.DataFrame(rows, columns=columns),
        notes=tuple(notes),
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
    notes: tuple[Note, ...]

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        estimate, lower, upper = (figure(end, ".3f") for end in (self.estimate, self.lower, self.upper))
        interval = f"{100 * self.level:g}% interval {lower} to {upper}"
        under = "In this birth process" if EXTRA_BIRTHS in self.table.index else "Under these rules"
        heading = f"{under}, son preference adds {estimate} {self.unit} ({interval})"
        if MISSING_GIRLS in self.table.index:
            girls, lower, upper = (figure(end, ".1f") for end in self.table.loc[MISSING_GIRLS])
            heading += f"\nGirls missing per 1,000 births: {girls} ({lower} to {upper})"
        return heading, self.table, (f"Counterfactual: {self.counterfactual}", *self.notes)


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
    level = checked_level(level)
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
            Note(
                "effect_between_bounds",
                "Mixtures of rules that give the same births put the effect anywhere from "
                f"{least[-1, 0]:.3f} to {most[-1, 0]:.3f}. The estimate is the smallest, and the interval "
                "allows for them all.",
            )
        )
    if isinstance(mixture, Fit):
        test = son_preference_test(mixture.data)
        shares_were_fitted = was_fitted(mixture, *map(share_name, mixture.model.rules))
        if shares_were_fitted and test.pvalue > (1 - level) / 2:
            # A share cannot be negative, so noise and misfit can only add to the effect.
            table.loc[ROWS[-1], "lower"] = 0.0
            notes.append(
                Note(
                    "no_clear_preference",
                    "son_preference_test finds no clear evidence of son preference here "
                    f"({format_pvalue(test.pvalue)}), so the interval includes 0.",
                )
            )
        notes.append(
            Note(
                "interval_coverage",
                "The interval covers sampling error, not the choice of rules: check the fit's chi-square.",
            )
        )
    else:
        notes.append(
            Note("rules_assumed", "The rules are assumed, so the interval leaves out all doubt about them.")
        )
    estimate, lower, upper = map(float, table.iloc[-1])
    return SonPreferenceEffect(
        estimate, lower, upper, level, couples.unit, COUNTERFACTUAL, table, tuple(notes)
    )


def _of_process(fit: Fit, natural: float, level: float) -> SonPreferenceEffect:
    table, notes = _process_effects(process_of(fit, "son_preference_effect"), natural, level)
    supposed = _WITHOUT_STOPPING
    if MISSING_GIRLS in table.index:
        supposed = f"For extra births: {supposed} For missing girls: {_WITHOUT_SELECTION.format(natural)}"
    estimate, lower, upper = map(float, table.loc[EXTRA_BIRTHS])
    return SonPreferenceEffect(
        estimate, lower, upper, level, "births per woman", supposed, table, tuple(notes)
    )


def _process_effects(process: Process, natural: float, level: float) -> tuple[pd.DataFrame, list[Note]]:
    """For a cohort that lives at the fitted chances. Rows on selection need an estimated ``p_male``."""
    if fault := process.unfit_for_lives:
        raise DataError(fault)
    later = process.predictors.get("later")
    if later is None or not {"sons", "daughters"} & set(later.formula.covariates):
        raise DataError(
            "In this fit, later births do not depend on sons or daughters, so it cannot show son preference. "
            "Fit the default BirthProcess() to a survey with the sex of each child."
        )
    result, families = process.result, process.families()
    selects = any(name.partition(":")[0] == "p_male" for name in result.names)

    def figures(chain: Chain) -> dict[str, Floats]:
        fitted, without = (lifetime(own, process.mix) for own in (chain, _mirrored(chain)))
        found = {
            "births per woman": fitted["tfr"],
            "without going on for sons": without["tfr"],
            EXTRA_BIRTHS: fitted["tfr"] - without["tfr"],
        }
        if selects:
            unselected = lifetime(replace(chain, male=np.full_like(chain.male, natural)), process.mix)
            found[MISSING_GIRLS] = per_thousand(fitted["sex_ratio"] / (1 + fitted["sex_ratio"]), natural)
            found[AVERTED] = unselected["tfr"] - fitted["tfr"]
        return found

    # A family's mirror image is there only if as many daughters are told apart as sons.
    most = max(families.top_sons, families.top_daughters)
    schedule = process.schedule(process.groups, [StoppingRule(sons=most, daughters=most)])
    table = pd.DataFrame(with_errors(process, schedule, figures), ["estimate", "se"]).T
    reach = critical_value(level, result.table.design) * table.pop("se")
    table = table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach)
    notes = [
        Note(
            "cohort_at_fitted_chances",
            "These are of women who live wholly at the fitted chances. The intervals cover sampling error, "
            "and not the choice of formulas. Either effect can be negative.",
        ),
        Note(
            "balanced_families_not_counted",
            "Families with as many sons as daughters have no mirror image, so their going on for another "
            "son is not counted. The process counts children ever born, living or not.",
        ),
    ]
    if not selects:
        held = Note(
            "selection_not_fitted",
            f"The fit holds p_male, so it shows no selection. Use missing_girls, or fit {_ESTIMATE_IT}.",
        )
        return table, [*notes, held]
    share = (table["estimate"][MISSING_GIRLS] / 1000 + 1) * natural
    most_missing, least = (per_thousand(share, other) for other in NATURAL_RANGE)
    notes.append(
        Note(
            "natural_share_assumed",
            f"The natural share is assumed: at {NATURAL_RANGE[0]} the missing girls would be "
            f"{most_missing:.1f}, and at {NATURAL_RANGE[1]} {least:.1f}. Unreported daughters count as "
            "missing; missing_girls checks for them. Selection brings sons sooner, which can avert births.",
        )
    )
    return table, notes


def _mirrored(chain: Chain) -> Chain:
    parity, sons, daughters = chain.families.rows
    mirror = chain.families.of(parity, np.maximum(sons, daughters), np.minimum(sons, daughters))
    return replace(chain, chance=chain.chance[..., mirror])
