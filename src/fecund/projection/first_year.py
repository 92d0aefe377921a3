"""Sets a projection's first year beside the rates of the survey that it comes from."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fecund.studies.few_events import too_few_to_judge
from fecund.support.wording import listed

TOTAL = "TFR"
# A difference counts if it is over this many standard errors, this share of the survey's rate, and this size.
# With seven age groups, one in four sound projections would have one that is two standard errors out.
_OF_TOTAL, _OF_AN_AGE = (2, 0.05, 0), (3, 0.1, 0.005)


def beside_survey(direct: pd.DataFrame, projected: Mapping[str, float]) -> pd.DataFrame:
    """``direct`` is from ``fertility_rates``, and ``projected`` has births per woman in five-year groups.

    Both totals are over the ages that the survey covers. A row with too few births to judge by agrees.
    """
    is_total = direct.index.str.startswith(TOTAL)
    rates = np.array([projected.get(age, 0.0) for age in direct.index])
    rates[is_total] = 5 * rates.sum()
    observed, se = direct["estimate"], direct["se"]
    errors, share, size = np.where(is_total[:, None], _OF_TOTAL, _OF_AN_AGE).T
    table = pd.DataFrame({"observed": observed, "se": se, "predicted": rates})
    ratio = rates / observed.where(observed > 0)
    # A count's variance grows with its mean, so a rate that is low by chance has too small an error.
    error_if_right = se * np.sqrt(np.maximum(ratio, 1))
    allowed = np.maximum(errors * error_if_right, np.maximum(share * observed, size))
    agrees = (np.abs(rates - observed) <= allowed) | table.index.isin(too_few_to_judge(table))
    return table.assign(error=ratio - 1, agrees=agrees).rename_axis("age")


def agreement(table: pd.DataFrame) -> str:
    """What can be said where there is no ``disagreement``."""
    unjudged = too_few_to_judge(table)
    if table.index[-1] in unjudged:
        return f"The survey has too few births to check the projection's start: {_totals_in_words(table)}."
    text = f"The projection starts near the survey's fertility: {_totals_in_words(table)}."
    if len(unjudged):
        text += f" At ages {listed(unjudged)}, the survey has too few births to compare."
    return text


def disagreement(table: pd.DataFrame) -> str:
    """A warning, or "" if the two agree."""
    if table["agrees"].all():
        return ""
    ages = table[:-1][~table["agrees"][:-1]]
    sides = {"higher": ages["predicted"] > ages["observed"], "lower": ages["predicted"] < ages["observed"]}
    by_age = " and ".join(f"{side} at {listed(ages.index[own])}" for side, own in sides.items() if own.any())
    text = f"Warning: the projection does not start at the survey's fertility: {_totals_in_words(table)}."
    if by_age:
        text += f" Its rates are clearly {by_age}."
    return text


def _totals_in_words(table: pd.DataFrame) -> str:
    total = table.iloc[-1]
    ages = str(total.name).removeprefix(TOTAL).strip() or "15-49"
    return (
        f"its first year's total fertility at ages {ages} is {total['predicted']:.2f}, and "
        f"the survey's own for its last three years is {total['observed']:.2f} (standard error "
        f"{total['se']:.2f})"
    )
