"""The time that couples take to meet their stopping rule."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammainc, hyp2f1, poch

from fecund.estimation.inference.display import Displayed
from fecund.models.family.rules import StoppingRule, ever_stops, exactly, unsatisfied_by_draw
from fecund.models.family.timing import MAX_PARITIES, Timing
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.notes import Note


@dataclass(frozen=True, repr=False)
class TimeToTarget(Displayed):
    """Years from marriage to the birth that meets the rule, among couples who meet it within ``duration``.

    ``satisfied`` is their share of all couples. ``truncation_bias`` is the mean with no limit on the
    duration, less ``mean``.
    """

    duration: float
    mean: float
    sd: float
    satisfied: float
    truncation_bias: float
    notes: tuple[Note, ...] = ()

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        when = "in the end" if self.duration == np.inf else f"within {self.duration:g} years of marriage"
        years = {name: getattr(self, name) for name in ("mean", "sd", "truncation_bias")}
        return (
            f"Under the model, {self.satisfied:.2%} of couples meet their rule {when}",
            pd.DataFrame({"years": years}),
            self.notes,
        )


def time_to_target(
    shares: Mapping[StoppingRule, float],
    timing: Timing,
    sexes: tuple[Floats, Floats],
    able: Callable[[int], Floats],
    duration: float,
) -> TimeToTarget:
    """``able(n)`` is the chance that nothing but the rule prevents each of the first n births."""
    if not any(ever_stops(rule) and share for rule, share in shares.items()):
        raise DataError("These couples have no target. Give a rule such as StoppingRule(sons=1).")
    able_to = able(MAX_PARITIES)[0]
    met_at = able_to * sum(share * _met_at(rule, *sexes) for rule, share in shares.items())
    beyond = sum(share * _beyond(rule, *sexes, able_to) for rule, share in shares.items())
    satisfied, mean, sd = _unlimited(met_at, np.asarray(beyond), timing)
    unlimited_mean = mean
    if duration < np.inf:
        satisfied, mean, sd = _within(met_at, timing, duration)
    endless = Note(
        "infinite_time_to_target",
        "Some couples have so small a chance of the sex they want that, with no limit on time or children, "
        "the mean or spread of the time is infinite. Give max_children or never.",
    )
    notes = () if np.isfinite([unlimited_mean, sd]).all() else (endless,)
    bias = 0.0 if duration == np.inf else unlimited_mean - mean
    return TimeToTarget(duration, mean, sd, satisfied, bias, notes)


def _met_at(rule: StoppingRule, mu: Floats, theta: Floats) -> Floats:
    """The chance that birth 1, 2, … is the one that meets the rule."""
    return -np.diff(unsatisfied_by_draw(rule, MAX_PARITIES + 1, mu, theta)[0])


def _beyond(rule: StoppingRule, mu: Floats, theta: Floats, able_to: Floats) -> Floats:
    """The sums of 1, i and i(i + 1) over the births i that ``_met_at`` leaves out, weighted as there.

    With heterogeneity the chances fall only as a power of i, so no cut-off is safe. The whole series is
    hypergeometric, and the tail is the whole less the head.
    """
    tail = np.zeros(3)
    if rule.max_children is not None or not 0.01 < theta[0] < np.inf or able_to[-1] < 1e-20:
        return tail
    order, rising = np.arange(1, MAX_PARITIES + 1), np.arange(3)
    ratio = able_to[-1] / able_to[-2]
    for wanted, chance in ((rule.sons, mu), (rule.daughters, 1 - mu)):
        last_wanted = exactly(wanted, MAX_PARITIES + 1, chance, theta)[0, 1:] * wanted / order
        if wanted and last_wanted[-1] * MAX_PARITIES**3 > 1e-9:
            a, b = chance[0] / theta[0], (1 - chance[0]) / theta[0]
            series = hyp2f1(wanted + rising, b, a + b + wanted, ratio)
            whole = poch(wanted, rising) * last_wanted[wanted - 1] * series
            head = poch(order, rising[:, None]) @ (last_wanted * ratio ** (order - wanted))
            tail += np.maximum(whole - head, 0) * able_to[-1] / ratio ** (MAX_PARITIES - wanted)
    return tail


def _unlimited(met_at: Floats, beyond: Floats, timing: Timing) -> tuple[float, float, float]:
    order = np.arange(1, len(met_at) + 1)
    satisfied, births, rising = poch(order, np.arange(3)[:, None]) @ met_at + beyond
    if satisfied == 0:
        raise DataError("No couple can meet the rule. Lower never, or the number of children wanted.")
    births /= satisfied
    wait = timing.shape[0] / timing.rate[0]
    interval = timing.rest[0] + wait
    births_variance = np.inf if rising == np.inf else max(rising / satisfied - births - births**2, 0)
    mean = timing.first[0] - timing.rest[0] + births * interval
    variance = births * wait / timing.rate[0] + births_variance * interval**2
    return float(satisfied), float(mean), float(np.sqrt(variance))


def _within(met_at: Floats, timing: Timing, duration: float) -> tuple[float, float, float]:
    timing.births_within(duration)  # Refuses a timing so fast that met_at is too short.
    order = np.arange(1, len(met_at) + 1)
    earliest, shapes = timing.first + (order - 1) * timing.rest, order * timing.shape
    left = timing.rate * np.maximum(duration - earliest, 0)
    inside, wait, wait_squared = (
        poch(shapes, power) / timing.rate**power * gammainc(shapes + power, left) for power in range(3)
    )
    satisfied = met_at @ inside
    if satisfied == 0:
        raise DataError(f"No couple can meet the rule within {duration:g} years. Give a longer duration.")
    mean = met_at @ (earliest * inside + wait) / satisfied
    offset = earliest - mean
    variance = met_at @ (offset**2 * inside + 2 * offset * wait + wait_squared) / satisfied
    return float(satisfied), float(mean), float(np.sqrt(max(variance, 0)))
