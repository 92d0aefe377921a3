"""What a process's chances come to for a cohort that lives wholly at them."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fecund.models.process.chain import Chain, at_ages
from fecund.models.process.fitted import Process
from fecund.models.process.schedule import Schedule
from fecund.models.process.states import AGES, FIRST_AGE, TOP_PARITY
from fecund.support.arrays import Floats

if TYPE_CHECKING:
    pass


# Progression is given from each parity up to this one, and the median wait up to the next.
_LAST_RATIO, _LAST_MEDIAN = 6, 4
_AT_ONCE = 4_000_000
_STEP = 1e-4


def derived(process: Process) -> dict[str, tuple[float, float]]:
    return with_errors(process, process.start().schedule, partial(lifetime, mix=process.mix))


def lifetime(chain: Chain, mix: Floats) -> dict[str, Floats]:
    """Each figure for each draw. ``mix`` has the share of the cohort in each group."""
    draws, _, waits = chain.chance.shape[:3]
    by_parity = np.eye(TOP_PARITY + 1)[chain.families.rows[0]]
    women = np.zeros((draws, 1, *chain.chance.shape[2:]))
    women[:, 0, -1, :, 0, 0] = mix
    births, boys = np.zeros((2, draws))
    by_wait = np.zeros((draws, waits, TOP_PARITY + 1))
    first = np.zeros((draws, AGES))
    for age in range(AGES):
        women, delivering = chain.one_age(women, age)
        own = slice(age, age + 1)
        babies = chain.babies(chain.over_waits(delivering), own)
        births += babies.reshape(draws, -1).sum(axis=1)
        boys += (babies * at_ages(chain.male, own)).reshape(draws, -1).sum(axis=1)
        now = np.einsum("rawgbf->rwf", delivering) @ by_parity
        by_wait += now
        first[:, age] = now[:, :, 0].sum(axis=1)
    ending = np.einsum("rawgbf->rf", women) @ by_parity
    reaching = ending[:, ::-1].cumsum(axis=1)[:, ::-1]

    figures = {
        "tfr": births,
        "childless": ending[:, 0],
        "sex_ratio": boys / np.maximum(births - boys, 1e-300),
    }
    for parity in range(_LAST_RATIO + 1):
        reached = np.maximum(reaching[:, parity], 1e-300)
        figures[f"progression_{parity}_to_{parity + 1}"] = reaching[:, parity + 1] / reached
    figures["median_age_at_first_birth"] = (FIRST_AGE + _median(first)) / 2
    # Deliveries n half-years apart were on average that far apart, so the first class starts at a half.
    figures["median_interval"] = (0.5 + _median(by_wait[:, :, 1:].sum(axis=2))) / 2
    for parity in range(1, _LAST_MEDIAN + 1):
        figures[f"median_interval_{parity}_to_{parity + 1}"] = (0.5 + _median(by_wait[:, :, parity])) / 2
    return figures


def with_errors(
    process: Process, schedule: Schedule, figures: Callable[[Chain], dict[str, Floats]]
) -> dict[str, tuple[float, float]]:
    """The figures at the estimates, with standard errors by the delta method."""
    result = process.result
    variance, axes = np.linalg.eigh(result.covariance)
    # The first point is the estimate, and each other is a small step on a principal axis of its error.
    steps = _STEP * (axes * np.sqrt(np.abs(variance))).T
    points = np.vstack([result.estimate, result.estimate + steps])
    size = max(_AT_ONCE // (AGES * int(np.prod(schedule.shape))), 1)
    batches = (process.rows(points[first : first + size]) for first in range(0, len(points), size))
    found = pd.concat([pd.DataFrame(figures(schedule.chain(values))) for values in batches])
    estimate = found.iloc[0]
    se = np.sqrt((((found - estimate) / _STEP) ** 2).sum())
    # A figure that only held parameters decide differs by rounding alone.
    se[se < 1e-7 * estimate.abs()] = 0
    unknown = np.isinf(result.se).any()
    return {name: (float(estimate[name]), np.inf if unknown else float(se[name])) for name in found}


def _median(counts: Floats) -> Floats:
    """In classes from the start of the first, with each class's cases spread evenly over it."""
    below = np.cumsum(counts, axis=1) - counts
    half = counts.sum(axis=1, keepdims=True) / 2
    return np.clip((half - below) / np.maximum(counts, 1e-300), 0, 1).sum(axis=1)
