"""Whether couples prefer sons, and how many births that costs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from fecund.data.errors import DataError, require_choice
from fecund.data.limits import MAX_BIRTHS, whole_number
from fecund.family.histories import as_sequences, is_censored, sons_so_far, without_open_intervals
from fecund.studies.evidence import ALTERNATIVES, toward


@dataclass(frozen=True, eq=False)
class SonPreferenceTest:
    """``difference`` is how much more often families short of sons go on than their mirror images.

    ``statistic`` is a z-score, and ``table`` has a row for each pair of mirror images.
    """

    difference: float
    se: float
    statistic: float
    pvalue: float
    alternative: str
    table: pd.DataFrame = field(repr=False)
    notes: tuple[str, ...]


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
    variance = table._covariance(influence[:, None])[0, 0]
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
