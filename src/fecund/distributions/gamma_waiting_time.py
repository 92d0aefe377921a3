"""The time from one birth to the next."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fecund.data.arrays import Floats, as_floats
from fecund.data.counts import Counts
from fecund.data.errors import DataError
from fecund.data.table import Table
from fecund.estimation import ops
from fecund.estimation.model import Constants, Values
from fecund.estimation.moments import Equation
from fecund.estimation.ordered_model import OrderedModel
from fecund.estimation.parameters import Parameter
from fecund.estimation.seeds import Seed, generator

_SHORTEST = Parameter("min_interval", "positive", at_lower="every interval is kept", largest=10)
_MOST_KINKS = 24


class GammaWaitingTime(OrderedModel):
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

    _continuous = True
    _usual_starts = 3
    _parameters = (
        Parameter("rate", "positive", "LogNormal(-0.5, 1)"),
        Parameter("shape", "positive", "LogNormal(0.3, 0.75)"),
        Parameter("rest", "positive", "Gamma(2, 2)", "the wait starts at once", largest=100, offset=1.0),
        Parameter("never", "probability", "Beta(1, 3)", "every interval ends in a birth", "no interval ends"),
    )

    def __init__(
        self,
        rate: float | None = None,
        shape: float | None = None,
        rest: float | None = None,
        never: float | None = 0,
        *,
        min_interval: float = 7 / 12,
    ) -> None:
        values = {"rate": rate, "shape": shape, "rest": rest, "never": never}
        super().__init__(values, {"min_interval": _SHORTEST.checked(min_interval) or 0.0})

    def _waited(self, t: ArrayLike) -> Floats:
        p = self._filled()
        return np.clip((as_floats("t", t) - p["rest"]) * p["rate"], -1, 1e300)

    def logpdf(self, t: ArrayLike) -> Any:
        """The log of the density at t years, which integrates to 1 − never."""
        from scipy.special import xlogy

        x = self._waited(t)
        with np.errstate(divide="ignore"):
            scale = np.log(self.rate * (1 - self.never)) - math.lgamma(self.shape)
        return np.where(x >= 0, xlogy(self.shape - 1, np.abs(x)) - x + scale, -np.inf)[()]

    def pdf(self, t: ArrayLike) -> Any:
        return np.exp(self.logpdf(t))

    def cdf(self, t: ArrayLike) -> Any:
        """P(T ≤ t)."""
        from scipy.special import gammainc

        x = np.maximum(self._waited(t), 0)
        return (1 - self.never) * gammainc(self.shape, x)

    def sf(self, t: ArrayLike) -> Any:
        """P(T > t)."""
        from scipy.special import gammaincc

        x = np.maximum(self._waited(t), 0)
        return self.never + (1 - self.never) * gammaincc(self.shape, x)

    def mean(self) -> float:
        """The mean of the intervals that end."""
        return float(self._derived(self._filled())["mean_interval"])

    def var(self) -> float:
        """The variance of the intervals that end."""
        p = self._filled()
        return float(p["shape"] / p["rate"] ** 2)

    def rvs(self, size: int | tuple[int, ...] | None = None, seed: Seed = None) -> Any:
        """Random intervals, infinite where there is no further birth."""
        p, rng = self._filled(), generator(seed)
        wait = p["rest"] + rng.gamma(p["shape"], 1 / p["rate"], size)
        return np.where(rng.random(size) < p["never"], np.inf, wait)[()]

    def _derived(self, p: Values, table: Any = None) -> dict[str, ops.Value]:
        return {"mean_interval": p["rest"] + p["shape"] / p["rate"]}

    def _prepare(self, data: Table) -> Table:
        table: Any = super()._prepare(data)
        if table.about.get("intervals") == "open":
            raise DataError("Open intervals alone hold no birth to time. Ask the survey for all intervals.")
        short = table.upper <= self.min_interval + 1e-9
        seen = ~table._open & (table.count > 0)
        if not (seen & ~short).any():
            raise DataError(
                f"No closed interval is longer than min_interval = {self.min_interval:.3g} years, so there "
                "is no waiting time to fit. Check that durations are in years, or lower min_interval."
            )
        if (seen & short).any():
            table = self._without_short(table, short)
            seen = ~table._open & (table.count > 0)
        if self.rest is not None and (too_short := seen & (table.upper <= self.rest)).any():
            raise DataError(
                f"{table.count[too_short].sum():,.6g} closed intervals are shorter than rest = {self.rest:g} "
                f"years, which the model cannot produce. Estimate rest, lower it, or set them aside with "
                f"min_interval={self.rest:g}."
            )
        return table

    def _without_short(self, table: Counts, short: Any) -> Counts:
        """The table of intervals that lasted past the cut, which is left-truncated there."""
        cut = min(self.min_interval, table.lower[~short & ~table._open].min())
        early = table._open & (table.lower < cut)
        cells = np.column_stack([table.lower, table.upper, np.maximum(table.entry, cut)])
        return table._regrouped(cells, ~short & ~early)._with_notes(
            f"Closed intervals under {12 * self.min_interval:.3g} months were set aside as misdated: "
            f"{table.count[short].sum():,.5g} of {table.count[~table._open].sum():,.0f}. The fit is "
            f"conditional on lasting that long, so {table.count[early].sum():,.0f} shorter open intervals "
            "play no part. Give min_interval=0 to keep them all."
        )

    def _constants(self, table: Any, effort: int) -> Constants:
        ends = np.stack([table.lower, np.where(table._open, table.lower, table.upper), table.entry])
        edges, position = np.unique(ends, return_inverse=True)
        lower, upper, entry = position.reshape(ends.shape)
        constants = {"edges": edges, "lower": lower, "upper": upper, "is_open": table._open}
        return constants | ({"entry": entry} if table.entry.any() else {})

    def _log_cells(self, p: Values, k: Constants) -> ops.Value:
        waiting = ops.log_gamma_survival(p["shape"], p["rate"] * (k["edges"] - p["rest"]))
        ending = survival = waiting
        if not ops.is_zero(p["never"]):
            ending = waiting + ops.log(1 - p["never"])
            survival = ops.log(p["never"] + ops.exp(ending))
        drop = ops.take(waiting, k["upper"]) - ops.take(waiting, k["lower"])
        closed = ops.take(ending, k["lower"]) + ops.log(-ops.expm1(drop))
        cells = ops.where(k["is_open"], ops.take(survival, k["lower"]), closed)
        return cells - ops.take(survival, k["entry"]) if "entry" in k else cells

    def _shortest(self, table: Counts, shares: Floats, ends: Floats) -> Floats:
        return np.where((shares > 0) & ~table._open, ends, 100.0).min(axis=1)

    def _ceilings(self, table: Any, shares: Floats) -> dict[str, Floats]:
        return {"rest": self._shortest(table, shares, table.upper) - 1e-7} if self.rest is None else {}

    def _kinks(self, table: Any) -> tuple[str, Floats] | None:
        """The likelihood bends where rest passes the start of a cell, sharply so if shape is 1 or less."""
        if self.rest is not None:
            return None
        # Rows of a batch differ in their shortest interval, so the kinks reach some months past the least.
        reach = table.upper[table.count > 0].min() + 0.34
        starts = np.unique(np.append(table.lower, table.entry).round(12))
        starts = starts[(starts > 0) & (starts < reach)]
        return "rest", starts[-_MOST_KINKS:]

    def _starts(self, table: Counts, shares: Floats) -> list[dict[str, Any]]:
        closed = shares * ~table._open
        weight = closed / np.maximum(closed.sum(axis=1, keepdims=True), 1e-300)
        mean = weight @ table._midpoint
        variance = np.maximum(weight @ table._midpoint**2 - mean**2, 0.05)
        first = self._shortest(table, shares, table._midpoint)
        never = np.clip(shares @ (table._open & (table.lower > np.median(table.lower))), 0.02, 0.6)

        def matching_moments(rest: Any) -> dict[str, Any]:
            wait = np.maximum(mean - rest, 0.05)
            shape = self.shape or (self.rate * wait if self.rate else np.clip(wait**2 / variance, 0.3, 50))
            return {"rate": shape / wait, "shape": shape, "rest": rest, "never": never}

        if self.rest is not None:
            return [matching_moments(self.rest)]
        # A wait that is most often short can fill the first cell from its very end.
        last = self._shortest(table, shares, table.lower + 0.98 * np.minimum(table.upper - table.lower, 100))
        sudden = {"rate": 0.5 / np.maximum(mean - last, 0.05), "shape": 0.5, "rest": last, "never": never}
        return [matching_moments(0.99 * first), matching_moments(0.6 * first), sudden, matching_moments(0.0)]

    def _moment_equations(self, table: Any) -> list[Equation]:
        """The share that never ends, then raw moments of the intervals that do."""
        entry, counted = table.entry.min(), 1.0 * (~table._open | (self.never == 0))

        def beyond_entry(p: Values, extra_shape: int) -> ops.Value:
            return ops.exp(ops.log_gamma_survival(p["shape"] + extra_shape, p["rate"] * (entry - p["rest"])))

        def raw_moment(order: int) -> Equation:
            def expectation(p: Values) -> ops.Value:
                moment, of_wait = 0.0, 1.0
                for power in range(order + 1):
                    of_rest = math.prod([p["rest"]] * (order - power), start=math.comb(order, power))
                    moment = moment + of_rest * of_wait * beyond_entry(p, power)
                    of_wait = of_wait * (p["shape"] + power) / p["rate"]
                return moment / beyond_entry(p, 0)

            return Equation(counted * table._midpoint**order, expectation, counted)

        def never_ending(p: Values) -> ops.Value:
            return p["never"] / (p["never"] + (1 - p["never"]) * beyond_entry(p, 0))

        moments = [raw_moment(order) for order in (1, 2, 3)]
        return [Equation(1.0 * table._open, never_ending), *moments] if self.never is None else moments

    def _beyond_last_event(self) -> str:
        if self.never == 0:
            return super()._beyond_last_event()
        return "intervals still open after the longest closed one are taken never to end"

    def _default_table(self) -> Counts:
        """Whole months, followed for 40 years or until all but a billionth of the intervals have ended."""
        from scipy.special import gammainccinv

        longest = min(self.rest + gammainccinv(self.shape, 1e-9) / self.rate, 40)
        edges = np.arange(math.ceil(12 * longest) + 1) / 12
        return Counts.from_intervals(edges, np.append(edges[1:], np.inf))

    def _further_edges(self, table: Counts) -> Floats:
        """Cells of the table's usual width, wherever it has none."""
        width = max(float(np.median((table.upper - table.lower)[~table._open])), 1 / 12)
        first = table.lower[~table._open].min()
        return np.arange(first % width, min(table._last_edge.max() * 1.5, 100), width)

    def _remarks(self, table: Any, estimates: Mapping[str, float], method: str) -> list[str]:
        notes = super()._remarks(table, estimates, method)
        if self.rest is None and method == "mle":
            notes.append(
                "rest cannot exceed the shortest closed interval, so its likelihood is not regular. "
                "Use its profile interval, not its standard error."
            )
        if self.rest is None and estimates["rest"] < table.entry.min() + 1 / 24 and table.entry.all():
            notes.append(
                f"No interval under {table.entry.min():.3g} years is in the fit, so the data can hardly "
                "rule out a shorter rest, and with it a lower mean. Hold rest, or give min_interval=0."
            )
        if self.never is None and not table.count[table._open].any():
            notes.append(
                "No interval is open, so these data say nothing about never. Include the open intervals."
            )
        return notes
