"""Everything that follows from the density of a duration."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from fecund.estimation.laws import calendar_months
from fecund.estimation.laws.checks import TOLERANCE, described, require_agreement, require_numbers
from fecund.estimation.laws.law import Prepared
from fecund.estimation.laws.ordered import OrderedLaw
from fecund.estimation.laws.parameters import Arrays, Number, Size, Values, expanded, in_cells
from fecund.estimation.laws.protocols import Equation, moment_name
from fecund.numerics import ops, quadrature
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.messages import Message
from fecund.support.notes import Note
from fecund.tables.about import About
from fecund.tables.counts import MONTH, Spans
from fecund.tables.tally import Tally

NEVER = "never"
_DRAWN_AT_ONCE = 4000
# Few births come after so many years, so more than this share of such open intervals means stopping.
_LONG_OPEN, _MANY_LONG_OPEN = 10, 0.02


def values_by(values: Values, arrays: Arrays, cells: str) -> Values:
    """The values in the cells that one of the arrays lists, if they differ from cell to cell."""
    return in_cells(values, arrays[cells]) if cells in arrays else values


def _places(table: Spans, lower: Ints, upper: Ints, entry: Ints) -> Arrays:
    """Which edges each chance needs, given the positions of the cells' ends and entries among the edges.

    Closed cells go from ``start`` to ``end``. Open cells and entries need only that an edge is ``reached``.
    A cell's ``place`` is among the first chances followed by the second, and its ``entry`` among the second.
    """
    is_open = table.is_open
    # Each kind has one chance that no cell uses, so that neither is ever empty.
    start, end = (np.append(0, edge[~is_open]) for edge in (lower, upper))
    is_reached = np.zeros(upper.max() + entry.max() + 1, dtype=bool)
    is_reached[0] = is_reached[lower[is_open]] = is_reached[entry] = True
    position = is_reached.cumsum() - 1
    place = np.where(is_open, len(start) + position[lower], np.cumsum(~is_open))
    places = {"start": start, "end": end, "reached": np.flatnonzero(is_reached), "place": place}
    return places | ({"entry": position[entry]} if table.entry.any() else {})


class DurationLaw(OrderedLaw):
    """A distribution of years. The model's functions describe the durations that end.

    A parameter called ``never`` that ``logp`` does not take is the chance of no end.
    """

    continuous = True

    @property
    def has_never(self) -> bool:
        return NEVER in self.params and not self.definition.takes("logp", NEVER)

    @property
    def unused_parameters(self) -> list[str]:
        return [name for name in super().unused_parameters if name != NEVER]

    def never(self, values: Values) -> ops.Value:
        return values[NEVER] if self.has_never else 0.0

    def _log_density(self, values: Values, t: ops.Value) -> ops.Value:
        return self.definition.log_chance("logp", values, t)

    def log_waiting(self, values: Values, t: ops.Value) -> ops.Value:
        """log P(T > t) among the durations that end."""
        if "logsf" not in self.definition:
            below, above = quadrature.either_side(partial(self._log_density, expanded(values)), t)
            return ops.where(t > 0, -ops.logaddexp(0.0, ops.log(below) - ops.log(above)), 0.0)
        if self.definition.is_built_in:
            return self.definition.log_chance("logsf", values, t)
        # A formula in log t or in a power of t may have no derivative at 0.
        return ops.where(t > 0, self.definition.log_chance("logsf", values, ops.where(t > 0, t, 1.0)), 0.0)

    def log_point(self, values: Values, x: ops.Value) -> ops.Value:
        at = x if self.definition.is_built_in else ops.maximum(x, quadrature.SHORTEST)
        return self._log_density(values, at) + ops.log(1 - self.never(values))

    def log_cdf(self, values: Values, x: ops.Value) -> ops.Value:
        ended = ops.log1mexp(self.log_waiting(values, x))
        never = self.never(values)
        return ended if ops.is_zero(never) else ended + ops.log(1 - never)

    def moment(self, values: Values, order: int, beyond: float = 0.0) -> ops.Value:
        """E[T^order] among the durations that end and last ``beyond`` that time."""
        if "moment" in self.definition and beyond == 0:
            given = self.definition.call("moment", values, order)
            if given is not NotImplemented:
                return given
        return self._integrated_moment(values, order, beyond)

    def _integrated_moment(self, values: Values, order: int, beyond: float) -> ops.Value:
        # A density may jump, where a survival function only bends.
        by_parts = "logsf" in self.definition
        inner = expanded(values)

        def log_integrand(t: Floats) -> ops.Value:
            if by_parts:
                return self.log_waiting(inner, t) + (np.log(order) + (order - 1) * np.log(t))
            return self._log_density(inner, t) + order * np.log(t)

        with np.errstate(all="ignore"):
            bends = self._quantiles_of_note(inner) if by_parts else np.zeros(0)
            integral = quadrature.above(log_integrand, beyond, bends)
            moment = integral * ops.exp(-self.log_waiting(values, np.array(beyond)))
            return moment + beyond**order if by_parts else moment

    def _quantiles_of_note(self, values: Values) -> Floats:
        """Times between which the survival function is smooth, however late it starts or fast it falls."""
        plain = {name: ops.value_of(value) for name, value in values.items()}
        return self._bisect(plain, -np.array([1e-12, 1e-4, 0.01, 0.1, 0.5, 1.5, 4, 10, 30]), 1e-6)

    def mean(self, values: Values) -> ops.Value:
        return self.moment(values, 1)

    def derived(self, values: Values, table: Spans | None = None) -> dict[str, ops.Value]:
        mean = self.mean(values)
        return {"mean_interval": mean} if np.isfinite(ops.value_of(mean)).all() else {}

    def draw(self, values: Values, size: Size, rng: np.random.Generator) -> Number:
        if "random" in self.definition:
            ending = self.definition.call("random", values, rng, size)
        else:
            ending = self._quantiles(values, np.asarray(rng.random(size)))
        return np.where(rng.random(size) < values[NEVER], np.inf, ending) if self.has_never else ending

    def _quantiles(self, values: Values, share: Floats) -> Floats:
        varied = {name: np.broadcast_to(v, share.shape).ravel() for name, v in values.items() if np.ndim(v)}
        times = np.empty(share.size)
        for start in range(0, share.size, _DRAWN_AT_ONCE):
            block = slice(start, start + _DRAWN_AT_ONCE)
            own = {**values, **{name: v[block] for name, v in varied.items()}}
            wanted = share.ravel()[block]
            with np.errstate(all="ignore"):
                if "logsf" in self.definition:
                    times[block] = self._bisect(own, np.log1p(-wanted))
                else:
                    times[block] = quadrature.quantiles(partial(self._log_density, expanded(own)), wanted)
        return times.reshape(share.shape)

    def _bisect(self, values: Values, log_waiting: Floats, precision: float = 1e-12) -> Floats:
        """The times at which ``log_waiting`` has these values, found in log time."""
        low = np.full(len(log_waiting), -128.0)
        width = 128.0
        while width > precision:
            is_later = self.log_waiting(values, np.exp(low + width)) > log_waiting
            low = np.where(is_later, low + width, low)
            width /= 2
        return np.exp(low)

    def _check_at(self, values: Values) -> None:
        t = np.geomspace(0.01, 20, 30)
        log_density = self._log_density(values, t)
        require_numbers(f"{self.name}.logp", values, t, log_density)
        remedy = (
            f"For durations that never end, declare a parameter {NEVER} and leave it out of the functions."
        )
        if "logsf" in self.definition:
            before, after = (self.log_waiting(values, t * side) for side in (1 - 1e-5, 1 + 1e-5))
            require_numbers(f"{self.name}.logsf", values, t, after)
            # Where the density jumps, the two sides of a time give different slopes.
            smooth = (
                np.abs(self._log_density(values, t * (1 + 1e-5)) - self._log_density(values, t * (1 - 1e-5)))
                < 0.01
            )
            slope = (np.exp(before) - np.exp(after)) / (2e-5 * t)
            name = f"The slope of {self.name}.logsf, which is log P(T > x),"
            require_agreement(name, values, slope[smooth], np.exp(log_density)[smooth], 1e-4)
            ends = np.exp(self.log_waiting(values, np.array([1e-300, 1e300])))
            total = ends[0] - np.nan_to_num(ends[1])
            tolerance = 1e-3
        else:
            total = quadrature.panels(partial(self._log_density, values)).sum()
            tolerance = TOLERANCE
            remedy = (
                "If it is right but starts after 0, jumps or has a very narrow peak, define logsf too, "
                f"which is log P(T > x). {remedy}"
            )
        if not abs(total - 1) <= tolerance:
            raise DataError(
                f"The probabilities of {self.name} sum to {total:.7g} and not to 1, over x > 0 with "
                f"{described(values)}. Check that logp, the log density, keeps every constant. {remedy}"
            )
        if "moment" in self.definition:
            self._check_moments(values)

    def _check_moments(self, values: Values) -> None:
        for order in (1, 2):
            integrated = self._integrated_moment(values, order, 0.0)
            if np.isfinite(integrated):
                require_agreement(f"{self.name}.moment", values, self.moment(values, order), integrated, 1e-2)

    def prepare(self, table: Tally) -> Spans:
        spans = super().prepare(table)
        if spans.about.intervals == "open":
            raise DataError("Open intervals alone hold no birth to time. Ask the survey for all intervals.")
        if not spans.count[~spans.is_open].any():
            raise DataError(
                "No closed interval is in the table, so there is no waiting time to fit. Add them."
            )
        return spans

    def arrays(self, table: Spans, terms: int, by_cell: bool = False) -> Arrays:
        ends = np.stack([table.lower, np.where(table.is_open, table.lower, table.upper), table.entry])
        if by_cell:
            # An open cell's upper end is its lower one, and all entries at 0 are alike.
            needed = np.stack([np.ones(len(table), dtype=bool), ~table.is_open, table.entry > 0])
            position = np.where(needed, np.cumsum(needed).reshape(ends.shape), 0)
            position[1] = np.where(table.is_open, position[0], position[1])
            arrays = {"edges": np.append(0.0, ends[needed]), "edge_cell": np.append(0, np.nonzero(needed)[1])}
        else:
            edges, position = np.unique(ends, return_inverse=True)
            arrays = {"edges": edges}
        if table.about.calendar_months:
            arrays |= self._calendar_arrays(arrays["edges"], arrays.get("edge_cell"))
        return arrays | _places(table, *position.reshape(ends.shape))

    def _calendar_arrays(self, edges: Floats, edge_cell: Ints | None) -> Arrays:
        """The ``times`` around these edges that ``_log_calendar_waiting`` evaluates, and how to use them."""
        if "logsf" not in self.definition:
            return calendar_months.density_arrays(edges)
        return calendar_months.survival_arrays(edges, edge_cell)

    def _log_calendar_waiting(self, values: Values, arrays: Arrays) -> ops.Value:
        """``log_waiting`` at the edges, for durations that are recorded in calendar months."""
        if "logsf" not in self.definition:
            own = values_by(values, arrays, "edge_cell")
            within = quadrature.weighted(
                partial(self._log_density, expanded(own)), arrays["nodes"], arrays["ramp"]
            )
            return ops.logaddexp(self.log_waiting(own, arrays["times"]), ops.log(within))
        waiting = self.log_waiting(values_by(values, arrays, "time_cell"), arrays["times"])
        return calendar_months.log_monthly_means(waiting, arrays)

    def _log_waiting_at_edges(self, values: Values, arrays: Arrays) -> ops.Value:
        if "times" in arrays:
            return self._log_calendar_waiting(values, arrays)
        return self.log_waiting(values_by(values, arrays, "edge_cell"), arrays["edges"])

    def numbers_per_table(self, arrays: Arrays) -> int:
        edges = len(arrays["edges"])
        return super().numbers_per_table(arrays) if "logsf" in self.definition else 8 * edges + 700

    def log_cells(self, values: Values, arrays: Arrays) -> ops.Value:
        waiting = self._log_waiting_at_edges(values, arrays)
        start, reaching = ops.take(waiting, arrays["start"]), ops.take(waiting, arrays["reached"])
        closed = start + ops.log(-ops.expm1(ops.take(waiting, arrays["end"]) - start))
        never = self.never(values)
        if not ops.is_zero(never):
            at_edges = values_by({NEVER: never}, arrays, "edge_cell")
            of_closed, of_reaching = (
                in_cells(at_edges, arrays[edges])[NEVER] if "edge_cell" in arrays else never
                for edges in ("start", "reached")
            )
            closed = closed + ops.log(1 - of_closed)
            reaching = ops.log(of_reaching + ops.exp(reaching + ops.log(1 - of_reaching)))
        cells = ops.take(ops.concatenate([closed, reaching]), arrays["place"])
        if "entry" not in arrays:
            return cells
        return ops.where(cells < ops.IMPOSSIBLE, cells, cells - ops.take(reaching, arrays["entry"]))

    def _default_table(self, values: Values) -> Spans:
        """Whole months, followed for 40 years or until all but a billionth of the intervals have ended."""
        edges = np.arange(12 * 40 + 1) / 12
        with np.errstate(all="ignore"):
            edges = edges[: int((self.log_waiting(values, edges) > math.log(1e-9)).sum()) + 1]
        cells = np.column_stack([edges, np.append(edges[1:], np.inf), 0 * edges])
        return Spans(cells, np.ones(len(edges)), About(continuous=True))

    def _further_edges(self, table: Spans, values: Values) -> Floats:
        """Cells of the table's usual width, wherever it has none."""
        width = max(float(np.median((table.upper - table.lower)[~table.is_open])), 1 / 12)
        first = table.lower[~table.is_open].min()
        if table.about.calendar_months:
            first, width = MONTH / 2, MONTH * round(width / MONTH)
        return np.arange(first % width, min(table.last_edge.max() * 1.5, 100), width)

    @property
    def _all_end(self) -> bool:
        return not self.has_never or self.params[NEVER] == 0

    def moment_equations(self, table: Spans) -> list[Equation]:
        """The share that never ends, then raw moments of the intervals that do."""
        entry = float(table.entry.min())
        counted = np.ones(len(table)) if self._all_end else np.where(table.is_open, 0.0, 1.0)

        lengths = table.midpoint
        if table.about.calendar_months:
            # The cell of 0 months is cut off at 0, and so is not centred on its value.
            lengths = np.where((table.lower == 0) & ~table.is_open, lengths - MONTH / 4, lengths)
        entering = self.arrays(table.unchecked(np.array([[entry, np.inf, 0]])), 0)

        def observed(values: Values) -> ops.Value:
            """The chance that an interval which ends is recorded as lasting to the entry."""
            return ops.exp(ops.take(self._log_waiting_at_edges(values, entering), entering["reached"][-1:]))

        def expectation(values: Values, order: int) -> ops.Value:
            if not table.about.calendar_months:
                return self.moment(values, order, entry)
            # A wait past the first whole month kept is always in the table. A shorter one is there as that.
            first = entry + MONTH / 2 if entry else 0.0
            longer = calendar_months.with_dating_error(partial(self.moment, values, beyond=first), order)
            if not entry:
                return longer
            share = ops.exp(self.log_waiting(values, np.array([first]))) / observed(values)
            return share * longer + (1 - share) * first**order

        def raw_moment(order: int) -> Equation:
            expected = partial(expectation, order=order)
            return Equation(moment_name(order), counted * lengths**order, expected, counted)

        def never_ending(values: Values) -> ops.Value:
            never = values[NEVER]
            return never / (never + (1 - never) * observed(values))

        moments = [raw_moment(order) for order in range(1, self.space.size + 1)]
        if self.has_never and self.params[NEVER] is None:
            return [
                Equation("the share that never ends", table.is_open.astype(float), never_ending),
                *moments,
            ]
        return moments

    def _beyond_last_event(self) -> str:
        if self._all_end:
            return super()._beyond_last_event()
        return "intervals still open after the longest closed one are taken never to end"

    def remarks(self, table: Prepared, estimates: Mapping[str, float], method: str) -> list[Note]:
        notes = super().remarks(table, estimates, method)
        if self.has_never and self.params[NEVER] is None and not table.count[table.is_open].any():
            notes.append(
                Note(
                    "no_open_intervals",
                    "No interval is open, so these data say nothing about never. Include the open intervals.",
                )
            )
        long_open = table.count[table.is_open & (table.lower >= _LONG_OPEN)].sum() / table.total
        if self.has_never and self.params[NEVER] == 0 and long_open > _MANY_LONG_OPEN:
            text = (
                f"{long_open:.0%} of the intervals are still open after {_LONG_OPEN} years, but never is "
                "held at 0, so each is taken to end. If some women have no more births, estimate it: "
            )
            notes.append(Note("never_held_at_zero", text + Message("never=None.", "--free never.")))
        return notes
