"""The time from one birth to the next."""

import math
from collections.abc import Mapping

import numpy as np

from fecund.estimation.distribution import DurationModel
from fecund.estimation.laws.calendar_months import months_around, times_to_evaluate, unmarked_notes
from fecund.estimation.laws.definition import built_in
from fecund.estimation.laws.durations import DurationLaw, values_by
from fecund.estimation.laws.parameters import Arrays, Named, Number, Parameter, Size, Values
from fecund.estimation.laws.protocols import Guess, GuidesProfiles, HasThreshold
from fecund.estimation.model import Given
from fecund.math import exp, gamma_logsf, gammaln, log, maximum, where
from fecund.numerics import ops
from fecund.numerics.gamma_spans import Gamma, Windows, log_mean_survival
from fecund.numerics.ops import Value
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.tables.counts import MONTH, Spans
from fecund.tables.tally import Tally

_SHORTEST = Named("positive", at_lower="every interval is kept", largest=10, name="min_interval")
_MOST_KINKS = 24
# With closed intervals in fewer cells than this, the likelihood can have almost any form.
_AMPLE_CELLS = 40
# From this shape on, the kinks are too slight to make further peaks.
_SMOOTH_SHAPE = 1.25
# Calendar months leave only a sharp bend at each whole month, which makes peaks below this shape.
_SMOOTH_CALENDAR_SHAPE = 0.5


def _is_ample(table: Spans) -> bool:
    return int(np.count_nonzero(table.count[~table.is_open])) >= _AMPLE_CELLS


def _longest_waits(table: Spans) -> Floats:
    """The longest true wait that each cell can hold. Dates d months apart may be nearly d + 1 apart."""
    return table.upper + MONTH / 2 if table.about.calendar_months else table.upper


class GammaLaw(DurationLaw, HasThreshold, GuidesProfiles):
    """What fitting needs to know about ``rest``, which the shortest intervals decide."""

    usual_starts = 3

    @property
    def _least_kept(self) -> float:
        return self.options["min_interval"]

    @property
    def graph_key(self) -> tuple[object, ...]:
        return (type(self.model),)

    def prepare(self, table: Tally) -> Spans:
        return self._without_misdated(super().prepare(table))

    def _without_misdated(self, table: Spans) -> Spans:
        short = table.upper <= self._least_kept + 1e-9
        seen = ~table.is_open & (table.count > 0)
        if not (seen & ~short).any():
            raise DataError(
                f"No closed interval is longer than min_interval = {self._least_kept:.3g} years, so there "
                "is no waiting time to fit. Check that durations are in years, or lower min_interval."
            )
        if (seen & short).any():
            table = self._without_short(table, short)
            seen = ~table.is_open & (table.count > 0)
        rest = self.params["rest"]
        if rest is None:
            return table
        too_short = seen & (_longest_waits(table) <= rest + 1e-12)
        if too_short.any():
            raise DataError(
                f"{table.count[too_short].sum():,.6g} closed intervals are shorter than rest = {rest:g} "
                f"years, which the model cannot produce. Estimate rest, lower it, or set them aside with "
                f"min_interval={rest:g}."
            )
        return table

    def _without_short(self, table: Spans, short: Bools) -> Spans:
        """The table of intervals that lasted past the cut, which is left-truncated there."""
        cut = self._least_kept
        if table.about.calendar_months:
            # Whole months are set aside, so the cut is where the first that is kept begins.
            cut = (math.floor(12 * (cut + 1e-9) + 0.5) - 0.5) / 12
        cut = min(cut, table.lower[~short & ~table.is_open].min())
        early = table.is_open & (table.lower < cut)
        cells = np.column_stack([table.lower, table.upper, np.maximum(table.entry, cut)])
        text = (
            f"Closed intervals under {12 * self._least_kept:.3g} months were set aside as misdated: "
            f"{table.count[short].sum():,.5g} of {table.count[~table.is_open].sum():,.0f}. The fit is "
            f"conditional on lasting that long, so {table.count[early].sum():,.0f} shorter open intervals "
            "play no part. Give min_interval=0 to keep them all."
        )
        return table.regrouped(cells, ~short & ~early).with_notes(Note("short_intervals", text))

    def _shortest(self, table: Spans, shares: Floats, ends: Floats) -> Floats:
        return np.where((shares > 0) & ~table.is_open, ends, 100.0).min(axis=1)

    def ceilings(self, table: Spans, shares: Floats) -> dict[str, Floats]:
        if self.params["rest"] is not None:
            return {}
        return {"rest": self._shortest(table, shares, _longest_waits(table)) - 1e-7}

    def kinks(self, table: Spans) -> tuple[str, Floats] | None:
        """The likelihood bends where rest passes the start of a cell, sharply so if shape is 1 or less.

        Calendar months blur the starts of cells, which smooths the bends away.
        """
        if self.params["rest"] is not None or table.about.calendar_months:
            return None
        # Rows of a batch differ in their shortest interval, so the kinks reach some months past the least.
        reach = table.upper[table.count > 0].min() + 0.34
        starts = np.unique(np.append(table.lower, table.entry).round(12))
        starts = starts[(starts > 0) & (starts < reach)]
        return "rest", starts[-_MOST_KINKS:]

    def has_one_peak(self, table: Spans, region: Floats) -> bool:
        """With many intervals, further peaks come only from kinks, which a large shape smooths."""
        if not self.definition.is_built_in or not _is_ample(table):
            return False
        values = self.space.held | dict(zip(self.space.names, region.T, strict=True))
        smooth_shape = _SMOOTH_CALENDAR_SHAPE if table.about.calendar_months else _SMOOTH_SHAPE
        if self.params["rest"] is not None or np.min(values["shape"]) >= smooth_shape:
            return True
        bends = np.append(table.lower, table.entry[table.entry > 0])
        if table.about.calendar_months:
            bends = np.append(bends - MONTH / 2, bends + MONTH / 2)
        return not ((bends > np.min(values["rest"]) - 1e-6) & (bends < np.max(values["rest"]) + 1e-6)).any()

    def _calendar_arrays(self, edges: Floats, edge_cell: Ints | None) -> Arrays:
        """The gamma's survival function has an exact integral, which needs only the ends of each month."""
        if not self.definition.is_built_in:
            return super()._calendar_arrays(edges, edge_cell)
        months = months_around(edges, np.array([-0.5, 0.5])).ravel()
        arrays, position = times_to_evaluate(months, None if edge_cell is None else edge_cell.repeat(2))
        return arrays | {"month_start": position[::2], "month_end": position[1::2]}

    def _log_calendar_waiting(self, values: Values, arrays: Arrays) -> Value:
        if not self.definition.is_built_in:
            return super()._log_calendar_waiting(values, arrays)
        own = {name: values[name] for name in ("rate", "shape", "rest")}
        plain = {name: ops.value_of(value) for name, value in own.items()}
        return log_mean_survival(
            Gamma(**values_by(own, arrays, "edge_cell")),
            Gamma(**values_by(plain, arrays, "time_cell")),
            Windows(arrays["times"], arrays["month_start"], arrays["month_end"], MONTH),
        )

    def first_starts(self, table: Spans) -> int:
        return 1 if table.about.calendar_months and self.definition.is_built_in else self.usual_starts

    def may_peak_elsewhere(self, table: Spans, estimates: Floats) -> Bools:
        if self.first_starts(table) > 1:
            return super().may_peak_elsewhere(table, estimates)
        values = self.space.held | dict(zip(self.space.names, estimates.T, strict=True))
        return np.broadcast_to(values["shape"] < _SMOOTH_CALENDAR_SHAPE, len(estimates))

    def starts(self, table: Spans, shares: Floats) -> list[Guess]:
        closed = shares * ~table.is_open
        weight = closed / np.maximum(closed.sum(axis=1, keepdims=True), 1e-300)
        mean = weight @ table.midpoint
        variance = np.maximum(weight @ table.midpoint**2 - mean**2, 0.05)
        first = self._shortest(table, shares, table.midpoint)
        # Each row's own middle cell, so that a table starts alike in any batch.
        passed = np.cumsum(shares > 0, axis=1)
        middle = table.lower[(2 * passed >= passed[:, -1:]).argmax(axis=1), None]
        never = np.clip(np.vecdot(shares, table.is_open & (table.lower > middle)), 0.02, 0.6)

        def matching_moments(rest: Number) -> Guess:
            wait = np.maximum(mean - rest, 0.05)
            shape: Number
            if self.params["shape"]:
                shape = self.params["shape"]
            elif self.params["rate"]:
                shape = self.params["rate"] * wait
            else:
                shape = np.clip(wait**2 / variance, 0.3, 50)
            return {"rate": shape / wait, "shape": shape, "rest": rest, "never": never}

        if self.params["rest"] is not None:
            return [matching_moments(self.params["rest"])]
        # A wait that is most often short can fill the first cell from its very end.
        last = self._shortest(table, shares, table.lower + 0.98 * np.minimum(table.upper - table.lower, 100))
        sudden = {"rate": 0.5 / np.maximum(mean - last, 0.05), "shape": 0.5, "rest": last, "never": never}
        return [matching_moments(0.99 * first), matching_moments(0.6 * first), sudden, matching_moments(0.0)]

    def moment(self, values: Values, order: int, beyond: float = 0.0) -> Value:
        if not self.definition.is_built_in:
            return super().moment(values, order, beyond)
        rate, shape, rest = values["rate"], values["shape"], values["rest"]

        def outlasting(extra_shape: int) -> Value:
            return exp(gamma_logsf(rate * (beyond - rest), shape + extra_shape)) if beyond else 1.0

        moment, of_wait = 0.0, 1.0
        for power in range(order + 1):
            of_rest = math.prod([rest] * (order - power), start=math.comb(order, power))
            moment = moment + of_rest * of_wait * outlasting(power)
            of_wait = of_wait * (shape + power) / rate
        return moment / outlasting(0)

    def remarks(self, table: Spans, estimates: Mapping[str, float], method: str) -> list[Note]:
        notes = super().remarks(table, estimates, method)
        if self.params["rest"] is not None:
            return notes
        notes += unmarked_notes(table)
        if method == "mle":
            text = (
                "rest cannot exceed the shortest closed interval, so its likelihood is not regular. "
                "Use its profile interval, not its standard error."
            )
            notes.append(Note("irregular_likelihood", text))
        if table.entry.all() and estimates["rest"] < table.entry.min() + 1 / 24:
            text = (
                f"No interval under {table.entry.min():.3g} years is in the fit, so the data can hardly "
                "rule out a shorter rest, and with it a lower mean. Hold rest, or give min_interval=0."
            )
            notes.append(Note("rest_below_entry", text))
        return notes


@built_in
class GammaWaitingTime(DurationModel, law=GammaLaw):
    """The interval T between births, in years: a fixed ``rest``, then a gamma wait.

    With chance ``never`` there is no further birth, and T is infinite:

        P(T > t) = never + (1 − never) Q(shape, rate·(t − rest)),   t ≥ rest

    where Q is the regularised upper incomplete gamma function. Intervals that end have mean
    rest + shape/rate and variance shape/rate², which ``mean()`` and ``var()`` return. Pass
    ``never=None`` to estimate that chance.

    A fit sets aside closed intervals shorter than ``min_interval`` years, 7 months by default, since
    one misdated birth would decide ``rest``. Give 0 for intervals that start at marriage.

    >>> GammaWaitingTime(rate=0.5, shape=1, rest=1.5).mean()
    3.5
    """

    rate = Parameter("positive", "LogNormal(-0.5, 1)")
    shape = Parameter("positive", "LogNormal(0.3, 0.75)")
    rest = Parameter(
        "positive", "Gamma(2, 2)", at_lower="the wait starts at once", largest=100, linear_below=1.0
    )
    never = Parameter(
        "probability", "Beta(1, 3)", at_lower="every interval ends in a birth", at_upper="no interval ends"
    )

    def __init__(
        self,
        rate: Given = None,
        shape: Given = None,
        rest: Given = None,
        never: Given = 0,
        *,
        min_interval: float = 7 / 12,
    ) -> None:
        values = {"rate": rate, "shape": shape, "rest": rest, "never": never}
        self._define(values, {"min_interval": _SHORTEST.checked(min_interval) or 0.0})

    @staticmethod
    def logp(x: Value, rate: Value, shape: Value, rest: Value) -> Value:
        wait = rate * maximum(x - rest, 0.0)
        return where(x < rest, ops.LOG_ZERO, (shape - 1) * log(wait) - wait + log(rate) - gammaln(shape))

    @staticmethod
    def logsf(x: Value, rate: Value, shape: Value, rest: Value) -> Value:
        return gamma_logsf(rate * (x - rest), shape)

    @staticmethod
    def random(rng: np.random.Generator, size: Size, rate: Number, shape: Number, rest: Number) -> Number:
        return rest + rng.gamma(shape, 1 / rate, size)
