"""A conception rate that is solved to give a mean number of children."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fecund.data.arrays import Floats, Ints
from fecund.data.errors import DataError
from fecund.family.ending import Ending
from fecund.family.inputs import mean_children
from fecund.family.sampler import Sampler, is_fit
from fecund.family.schedules import ByAge, by_age
from fecund.family.timing import Timing, solve_rate


def women_by_age(children: Any, given: ByAge | None) -> tuple[Ints, Floats, str]:
    """The ages and numbers of the women whose children were counted, and where these come from."""
    about = children.data.about if is_fit(children) else {}
    if "age_distribution" in about:
        women = np.array(about["age_distribution"], dtype=float)
        return about["ages"][0] + np.arange(len(women)), women, "the survey's age distribution"
    if given is None:
        raise DataError(
            "A mean number of children depends on the women's ages, which these data do not record. "
            "Give ages, the women by single age: {49: 1} for completed families."
        )
    ages, women = by_age("ages", given, most=np.inf)
    if "ages" in about:
        women = women * ((ages >= about["ages"][0]) & (ages <= about["ages"][1]))
    if not women.any():
        raise DataError("ages has no women of the ages surveyed. Give numbers or shares by single age.")
    return ages[women > 0], women[women > 0], "an assumed age distribution"


@dataclass(frozen=True, eq=False)
class Match:
    """The baseline under which the rate is solved. Every scenario made from it shares this object."""

    children: Any
    p_male: Any
    ending: Ending
    weights: Floats
    notes: tuple[str, ...]
    estimate: float | None = None

    def rate(self, timing: Timing, sampler: Sampler) -> Floats:
        """The rate, by draw. ``timing`` gives everything else."""
        if self.estimate is not None and sampler.draws is None:
            return np.array([self.estimate])
        return sampler.once(self, ("rate",), lambda: self._solve(timing, sampler))

    def _solve(self, timing: Timing, sampler: Sampler) -> Floats:
        start, tolerance = 0.4 * timing.shape, 1e-7
        if self.estimate is not None:
            # Draws lie near the estimate, so two steps usually leave an error of one in a million.
            start, tolerance = self.estimate * timing.shape / self.ending.waiting.params["shape"], 1e-3
        return solve_rate(
            replace(timing, rate=start),
            lambda births: self.ending.going_on(births, self.p_male, sampler),
            self.weights,
            mean_children(self.children, self.p_male, sampler),
            tolerance,
        )
