"""Whether the chance of a boy depends on the sexes so far, and how many girls are missing at birth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from fecund.estimation.inference.display import Displayed
from fecund.models.family.inputs import number_within
from fecund.studies.evidence import ALTERNATIVES, DifferenceTest, checked_level, pvalue_toward, verdict_line
from fecund.studies.sex_shares import births_in, has_dates, share_of_boys, share_table, slope_within
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note, announced
from fecund.support.wording import figure
from fecund.surveys.estimates.children import Children
from fecund.surveys.schema.layout import as_names
from fecund.surveys.survey import By
from fecund.tables.families import P_MALE

# Where nobody selects, populations have from about 103 to 107 boys per 100 girls.
NATURAL_RANGE = (0.507, 0.517)
_TOP_ORDER = 4
_Shares = TypeVar("_Shares", float, Floats, pd.Series)
# Of each of the two checks of recall, so that a sound survey is seldom warned of.
_RECALL_LEVEL = 0.01
# Every place that gives this warning uses these words, so that none repeats another.
LEFT_OUT_DAUGHTERS = Note.warning(
    "daughters_left_out",
    "Mothers may have left out daughters, as boys are a larger share of the births that they report from "
    "longer ago. So some missing girls may have been born and not reported.",
)


@dataclass(frozen=True, eq=False, repr=False)
class SexSelectionTest(DifferenceTest):
    """``difference`` is the share of boys after no son less that after a son, at the same birth order.

    ``statistic`` is a z-score, and ``table`` has the shares by birth order and earlier sons.
    """

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        heading = (
            f"The share of boys is {figure(100 * abs(self.difference), '.1f')} percentage points "
            f"{'lower' if self.difference < 0 else 'higher'} after daughters only than after a son "
            f"(SE {100 * self.se:.1f})\n{verdict_line(self)}"
        )
        return heading, self.table, self.notes


def sex_selection_test(
    data: object, *, years: int | None = None, alternative: str = "sons"
) -> SexSelectionTest:
    """Test whether boys are commoner after daughters only than after a son, at the same birth order.

    A stopping rule decides who has a birth and not its sex, so the test holds under any rule, and it needs
    no natural share of boys. ``data`` is a survey, whose ``years`` before the interview can be chosen, or
    sequences. ``alternative`` is "sons", "daughters" or "either".

    >>> round(sex_selection_test({"GB": 70, "GG": 30, "BB": 50, "BG": 50}).difference, 3)
    0.2
    """
    require_choice("alternative", alternative, ALTERNATIVES)
    births, notes = births_in(data, years)
    later = births.where(births.order > 1)
    slope = slope_within(later, (later.sons == 0).astype(float), later.order)
    if slope is None:
        raise DataError(
            "The test needs boys and girls born after daughters only, and others of the same birth order "
            "born after a son, in more than one cluster. Give more families."
        )
    pvalue = pvalue_toward(alternative, slope.statistic, slope.degrees_of_freedom)
    table, remarks = share_table(births, ["birth_order", "earlier_sons"], 0.95, _TOP_ORDER)
    if alternative == "sons":
        consequence = "That hides some selection, and cannot mimic it."
    else:
        consequence = "That alone can reject here."
    notes += [
        *remarks,
        Note(
            "couples_may_differ",
            "If couples differ in their natural chance of a son, boys are a little rarer after daughters. "
            + consequence,
        ),
        Note(
            "uniform_selection_unseen",
            "Selection that is the same whatever the earlier children does not show in this test.",
        ),
    ]
    if births.sample is None:
        notes.append(
            Note(
                "twins_in_sequences",
                "Sequences take twins for successive births, and identical twins are of one sex. The "
                "families must not have been chosen by their final size.",
            )
        )
    if slope.information < 10:
        notes.append(Note.warning("few_comparisons", "Few births can be compared, so the p-value is rough."))
    return SexSelectionTest(
        difference=float(slope.estimate),
        se=float(slope.se),
        statistic=float(slope.statistic),
        pvalue=pvalue,
        alternative=alternative,
        table=table,
        notes=announced(notes, 3),
    )


@dataclass(frozen=True, eq=False, repr=False)
class MissingGirls(Displayed):
    """``estimate`` is the girls missing per 1,000 births, if ``p_male`` is the natural share of boys.

    ``table`` has the same for each kind of birth, and ``part``, which adds up to the estimate.
    ``sensitivity`` has the estimate under other natural shares. ``recall`` has the share of boys by years
    before the survey, and ``recall_suspect`` is whether it rises into the past: None if that is not known.
    """

    estimate: float
    se: float
    lower: float
    upper: float
    level: float
    p_male: float
    years: int | None
    births: float
    share_male: float
    table: pd.DataFrame
    sensitivity: pd.DataFrame
    recall: pd.DataFrame
    recall_suspect: bool | None
    notes: tuple[Note, ...]

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        estimate, lower, upper = (figure(end, ".1f") for end in (self.estimate, self.lower, self.upper))
        heading = (
            f"Girls missing per 1,000 births{in_years(self.years)}: {estimate} "
            f"({100 * self.level:g}% interval {lower} to {upper})\n"
            f"Boys are {self.share_male:.1%} of births, against a natural {self.p_male:.1%}"
        )
        return heading, self.table, self.notes


def with_total(found: MissingGirls) -> pd.DataFrame:
    """The table, ending with a row for all births."""
    own = {name: getattr(found, name) for name in ("share_male", "estimate", "se", "lower", "upper")}
    names = found.table.index.names
    index = pd.Index([("all",) * len(names) if len(names) > 1 else "all"]).set_names(names)
    total = pd.DataFrame(own | {"births": found.births, "part": found.estimate}, index)
    return pd.concat([found.table, total])


def in_years(years: int | None) -> str:
    if years is None:
        return ""
    return f" in the last {years} years" if years > 1 else " in the last year"


def per_thousand(share: _Shares, p_male: float) -> _Shares:
    """Boys × (1 − p) / p − girls, per 1,000 births."""
    return 1000 * (share / p_male - 1)


def natural_share(p_male: object) -> float:
    return number_within("p_male", p_male, 0.4, 0.6, " It is a share: 105 boys per 100 girls is 0.512.")


def missing_girls(
    survey: object, p_male: float = P_MALE, years: int | None = 10, *, by: By = None, level: float = 0.95
) -> MissingGirls:
    """The girls who would go with the boys born, at the natural share ``p_male``, less the girls born.

    It is per 1,000 births in the ``years`` before the interview, and is negative if boys are few. ``by``
    is as in ``sex_ratios``, and gives the rows of ``table``: by default, birth order and earlier sons.
    It warns if mothers seem to have left out daughters.

    >>> round(missing_girls({"B": 550, "G": 450}, 0.5, years=None).estimate)
    100
    """
    found = count_missing_girls(survey, p_male, years, by, level)
    return replace(found, notes=announced(found.notes, 3))


def count_missing_girls(
    survey: object, p_male: float, years: int | None, by: By = None, level: float = 0.95
) -> MissingGirls:
    """``missing_girls`` with its warnings in the notes alone, for a caller that prints those."""
    p_male = natural_share(p_male)
    level = checked_level(level)
    births, notes = births_in(survey, years)
    *_, share, se, lower, upper = share_of_boys(births, level)
    if np.isnan(se):
        raise DataError("These births are all in one cluster, which gives no interval. Choose a wider group.")
    table, remarks = missing_by_group(
        births, as_names("by", by) or ["birth_order", "earlier_sons"], p_male, level
    )
    natural = pd.Index(sorted({*NATURAL_RANGE, P_MALE, p_male}), name="p_male")
    ends = {"estimate": share, "lower": lower, "upper": upper}
    sensitivity = pd.DataFrame(
        {name: [per_thousand(end, other) for other in natural] for name, end in ends.items()}, natural
    )
    most, least = sensitivity["estimate"][list(NATURAL_RANGE)]
    doubts = [
        Note(
            "natural_share_assumed",
            "The natural share is assumed, and the interval leaves out doubt about it. At 103 boys per 100 "
            f"girls ({NATURAL_RANGE[0]}) the estimate is {figure(most, '.1f')}, and at 107 "
            f"({NATURAL_RANGE[1]}) it is {figure(least, '.1f')}.",
        ),
        Note(
            "missing_girls_meaning",
            "This counts girls absent from the birth histories, whether never born or not reported. It "
            "leaves out girls who died after birth, and does not show the cause.",
        ),
    ]
    if share > p_male:
        doubts += _first_births(births, p_male)
    if has_dates(survey):
        recall, suspect, said = _recall(births_in(survey, None)[0], level)
    else:
        recall, suspect = pd.DataFrame(), None
        said = [
            Note("recall_unchecked", "Births have no dates, so there is no check for forgotten daughters.")
        ]
    estimate, lower, upper = map(float, sensitivity.loc[p_male])
    return MissingGirls(
        estimate=estimate,
        se=float(1000 * se / p_male),
        lower=lower,
        upper=upper,
        level=level,
        p_male=p_male,
        years=years,
        births=float(births.weight.sum()),
        share_male=float(share),
        table=table,
        sensitivity=sensitivity,
        recall=recall,
        recall_suspect=suspect,
        notes=(*said, *doubts, *notes, *remarks),
    )


def missing_by_group(
    births: Children, by: list[str], p_male: float, level: float = 0.95
) -> tuple[pd.DataFrame, list[Note]]:
    """The ``table`` of ``missing_girls``, and the notes on its rows."""
    shares, remarks = share_table(births, by, level, _TOP_ORDER)
    born = shares["sons"] + shares["daughters"]
    table = pd.DataFrame({"births": born, "share_male": shares["share_male"]}).assign(
        estimate=per_thousand(shares["share_male"], p_male),
        se=1000 * shares["se"] / p_male,
        lower=per_thousand(shares["lower"], p_male),
        upper=per_thousand(shares["upper"], p_male),
        part=per_thousand(shares["share_male"], p_male) * born / births.weight.sum(),
    )
    return table, remarks


def _first_births(births: Children, p_male: float) -> list[Note]:
    """Daughters left out as often lately as long ago leave no trend, but show among first births."""
    first = births.where(births.order == 1)
    if not len(first):
        return []
    *_, share, _, lower, _ = share_of_boys(first, 1 - 2 * _RECALL_LEVEL)
    if not lower > p_male:
        return []
    return [
        Note(
            "boys_among_first_births",
            f"Even among first births, where selection is rarest, boys are {share:.1%}. Unreported "
            "daughters, or a higher natural share, may account for some of the missing girls.",
        )
    ]


def _recall(births: Children, level: float) -> tuple[pd.DataFrame, bool | None, list[Note]]:
    """The share of boys by years before the survey, whether it rises into the past, and notes."""
    kinds = {"all": births, "first": births.where(births.order == 1)}
    tables = {name: share_table(some, ["period"], level)[0] for name, some in kinds.items()}
    slopes = {
        name: slope
        for name, some in kinds.items()
        if (slope := slope_within(some, some.ago / 120, np.minimum(some.order, _TOP_ORDER)))
    }
    frame = pd.concat(tables, names=["births"])
    if not slopes:
        return (
            frame,
            None,
            [Note("recall_unchecked", "The births are too few to check for forgotten daughters.")],
        )
    found = " and ".join(
        f"{figure(100 * slope.estimate, '+.1f')} points among {name} births (SE {100 * slope.se:.1f})"
        for name, slope in slopes.items()
    )
    trend = f"With each ten years before the survey, the share of boys changes by {found}."
    if (
        min(pvalue_toward("sons", slope.statistic, slope.degrees_of_freedom) for slope in slopes.values())
        >= _RECALL_LEVEL
    ):
        return (
            frame,
            False,
            [
                Note(
                    "recall_trend",
                    f"{trend} That is no clear sign of forgotten daughters, nor proof of none.",
                )
            ],
        )
    causes = (
        "Forgotten daughters would do that, and so would selection that has become rarer. Recent years are "
        "the least affected by forgetting."
    )
    return frame, True, [LEFT_OUT_DAUGHTERS, Note("recall_trend", f"{trend} {causes}")]
