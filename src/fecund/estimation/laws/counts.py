"""Everything that follows from the log-probabilities of a count."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from fecund.estimation.laws.checks import TOLERANCE, described, require_agreement, require_numbers
from fecund.estimation.laws.law import Prepared
from fecund.estimation.laws.ordered import OrderedLaw
from fecund.estimation.laws.parameters import Arrays, Size, Values, expanded, in_cells
from fecund.estimation.laws.protocols import Equation, moment_name
from fecund.estimation.laws.series import falling_factorial, invert, log_sum, summed_moment, total_chance
from fecund.numerics import ops
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.limits import MAX_COUNT_LABEL
from fecund.tables.about import About
from fecund.tables.counts import Spans

# A tail smaller than this is summed term by term, since 1 less the rest has lost its digits.
_SMALL_TAIL = 1e-4
# How many terms of such a tail are summed: at most, and in PyMC, where the number is fixed.
_LONGEST_TAIL = 2048
_SYMBOLIC_TAIL = 64
# Most models of births give larger counts than this no chance to speak of.
_USUAL_REACH = 28


class CountLaw(OrderedLaw):
    """A distribution on 0, 1, 2, …

    A cell of one value needs ``logp`` there. A wider one is a range, summed on a grid from 0.
    """

    continuous = False
    largest_value: ClassVar[int] = 20_000

    def log_point(self, values: Values, x: ops.Value) -> ops.Value:
        return self.definition.log_chance("logp", values, x)

    def log_sf(self, values: Values, x: ops.Value) -> ops.Value:
        """log P(X > x)."""
        if "logsf" in self.definition:
            return self.definition.log_chance("logsf", values, x)
        grid = ops.arange(ops.largest(x) + 1 + (_SYMBOLIC_TAIL if ops.is_symbolic(x) else 1))
        return self._log_ranges(values, {"x": grid, "first": x + 1, "stop": x + np.inf})

    def log_cdf(self, values: Values, x: ops.Value) -> ops.Value:
        # Where the answer is small, 1 less the tail has lost its digits.
        above = self.log_sf(values, x)
        low = above > -0.7
        grid = ops.arange(ops.largest(ops.where(low, x, 0.0)) + 1)
        below = log_sum(self.log_point(expanded(values), grid), grid, 0 * x, x + 1)
        return ops.where(low, below, ops.log1mexp(ops.minimum(above, -0.7)))

    def factorial_moment(self, values: Values, order: int) -> ops.Value:
        """E[X (X − 1) … (X − order + 1)]."""
        if "factorial_moment" in self.definition:
            given = self.definition.call("factorial_moment", values, order)
            if given is not NotImplemented:
                return given
        return summed_moment(self.log_point, values, order)

    def mean(self, values: Values) -> ops.Value:
        return self.factorial_moment(values, 1)

    def derived(self, values: Values, table: Prepared = None) -> dict[str, ops.Value]:
        mean = self.mean(values)
        return {"mean_count": mean} if np.isfinite(ops.value_of(mean)).all() else {}

    def draw(self, values: Values, size: Size, rng: np.random.Generator) -> Ints:
        if "random" in self.definition:
            return self.definition.call("random", values, rng, size)
        return invert(self.log_point, values, rng.random(size), self.name)

    def _check_at(self, values: Values) -> None:
        x = np.arange(64.0)
        log_pmf = self.log_point(values, x)
        require_numbers(f"{self.name}.logp", values, x, log_pmf)
        least, most = total_chance(self.log_point, values)
        if not least - TOLERANCE <= 1 <= most + TOLERANCE:
            total = f"at least {least:.7g}" if most > least > 1 else f"{least:.7g}"
            raise DataError(
                f"The probabilities of {self.name} sum to {total} and "
                f"not to 1, over x = 0, 1, 2, … with {described(values)}. Check that logp keeps every "
                "constant, that it is -fc.math.inf, by fc.math.where, at values that cannot occur, and that "
                "each Parameter is of the right kind."
            )
        if "logsf" in self.definition:
            tails = np.exp(self.log_sf(values, x)), 1 - np.exp(log_pmf).cumsum()
            require_agreement(f"{self.name}.logsf, which is log P(X > x),", values, *tails, TOLERANCE)
        series_has_ended = most == least
        if "factorial_moment" in self.definition and series_has_ended:
            for order in (1, 2):
                summed = summed_moment(self.log_point, values, order)
                given = self.factorial_moment(values, order)
                require_agreement(f"{self.name}.factorial_moment", values, given, summed, 1e-3)

    def point_arrays(self, x: Floats, terms: int) -> Arrays:
        """What ``log_pmf`` needs at these values."""
        return {"x": x}

    def log_pmf(self, values: Values, arrays: Arrays) -> ops.Value:
        """``log_point`` at ``arrays["x"]``. A law replaces it where its tables need more than that."""
        return self.log_point(values, arrays["x"])

    def arrays(self, table: Prepared, terms: int, by_cell: bool = False, margin: int = 0) -> Arrays:
        """A ``margin`` fixes how far the grid runs past the last open cell, for PyMC.

        The spans to work out are the cells, and then the tail above each entry, by which cells are divided.
        ``position`` says where each span lies among the points and ranges that ``log_cells`` joins.
        """
        lower, stop = table.lower, table.stop
        entered = {}
        if table.entry.any():
            cell = np.arange(len(table))
            entries, entry_of_cell = (
                (table.entry, cell) if by_cell else np.unique(table.entry, return_inverse=True)
            )
            entered = {"own_span": cell, "entry_span": len(table) + entry_of_cell}
            lower = np.append(lower, entries)
            stop = np.append(stop, np.full(len(entries), np.inf))
        is_range = stop > lower + 1
        if not is_range.any() and (by_cell or not margin):
            return self.point_arrays(lower, terms)

        if by_cell:
            cell = np.arange(len(lower)) % len(table)
            arrays = self._range_arrays(lower[is_range], stop[is_range], 0, terms, margin)
            arrays["range_cell"] = cell[is_range]
            arrays["position"] = np.argsort(np.argsort(is_range, kind="stable"))
            if not is_range.all():
                arrays |= {"point_cell": cell[~is_range], "point": lower[~is_range]}
            return arrays | entered

        first, last = lower[is_range], stop[is_range]
        if not is_range.any():
            # Symbolic graphs keep their form from table to table, so there is always one range.
            first, last = np.ones(1), np.full(1, np.inf)
        arrays = self._range_arrays(first, last, lower[~is_range].max(initial=0), terms, margin)
        position = np.where(is_range, len(arrays["x"]) + np.cumsum(is_range) - 1, lower).astype(np.intp)
        return arrays | entered | {"position": position}

    def _range_arrays(self, first: Floats, stop: Floats, largest: float, terms: int, margin: int) -> Arrays:
        """The ranges, and a grid from 0 that covers them and the ``largest`` single value."""
        length = np.where(np.isinf(stop), first + max(margin, 1), stop).max(initial=largest + 1)
        arrays = self.point_arrays(np.arange(length), terms) | {"first": first, "stop": stop}
        if "logsf" in self.definition and np.isinf(stop).all():
            arrays["only_tails"] = np.ones(1)
        return arrays

    def arrays_for_pymc(self, table: Prepared, terms: int, typical: Values) -> Arrays:
        if not isinstance(table, Spans):
            return self.arrays(table, terms, margin=1)
        tails = np.append(table.lower[table.is_open], table.entry.max())
        with np.errstate(all="ignore"):
            rarest = self.log_sf(typical, np.maximum(tails - 1, 0))[..., tails > 0].min(initial=0)
        if rarest < np.log(1e-6):
            margin = _SYMBOLIC_TAIL
        elif tails.max() >= 15:
            # A tail that starts far out turns tiny within the range that a chain may visit.
            margin = 16
        else:
            margin = 1
        arrays = self.arrays(table, terms, margin=1 if "logsf" in self.definition else margin)
        has_closed_ranges = ((table.upper > table.lower) & ~table.is_open).any()
        if margin > 1 or rarest < np.log(_SMALL_TAIL) or has_closed_ranges or table.entry.any():
            return arrays
        # A chain that starts at the peak never stays where so common a tail has lost its digits.
        return arrays | {"common_tails": np.ones(1)}

    def log_cells(self, values: Values, arrays: Arrays) -> ops.Value:
        if "position" not in arrays:
            return self.log_pmf(values, arrays)
        if "range_cell" in arrays:
            parts = [self._log_ranges(in_cells(values, arrays["range_cell"]), arrays)]
            if "point" in arrays:
                at_points = in_cells(values, arrays["point_cell"])
                parts.insert(0, self.log_pmf(at_points, arrays | {"x": arrays["point"]}))
        else:
            points = self.log_pmf(values, arrays)
            parts = [points, self._log_ranges(values, arrays, points[..., None, :])]
        spans = ops.take(ops.concatenate(parts), arrays["position"])
        if "entry_span" not in arrays:
            return spans
        own = ops.take(spans, arrays["own_span"])
        return ops.where(own < ops.IMPOSSIBLE, own, own - ops.take(spans, arrays["entry_span"]))

    def _log_ranges(self, values: Values, arrays: Arrays, on_grid: ops.Value = None) -> ops.Value:
        """log P(first ≤ X < stop). ``on_grid`` is the log pmf at ``x``, on an axis after the ranges'."""
        x, first, stop = arrays["x"], arrays["first"], arrays["stop"]
        is_open = ops.library(stop).isinf(stop)
        symbolic = ops.is_symbolic(first, *values.values())
        has_logsf = "logsf" in self.definition
        if "only_tails" in arrays and "common_tails" not in arrays and (symbolic or on_grid is None):
            return self._log_tails(values, first)

        if on_grid is None:
            on_grid = self.log_pmf(expanded(values), arrays)
        rest = 1 - ops.total(ops.where(x < ops.expand(first), ops.exp(on_grid), 0.0))
        if "common_tails" in arrays:
            return ops.log(rest)
        # Searching and sampling need fewer digits than a user may ask for.
        searching = ops.has_derivatives(on_grid) and not has_logsf
        if symbolic:
            smallest = 1e-10
        elif searching:
            smallest = 1e-7
        else:
            smallest = _SMALL_TAIL
        by_subtraction = is_open & (rest > smallest)
        if not symbolic and by_subtraction.all():
            return ops.log(rest)

        summed = log_sum(on_grid, x, first, stop)
        if has_logsf:
            return ops.where(is_open, self._log_tails(values, first), summed)
        if not symbolic:
            negligible = np.maximum(ops.value_of(summed) - 37, ops.IMPOSSIBLE)
            unfinished = is_open & ~by_subtraction & (ops.value_of(on_grid)[..., -1] > negligible)
            margin = len(x) - np.where(is_open, first, 0).max()
            if unfinished.any() and margin < (128 if searching else _LONGEST_TAIL):
                longer = np.arange(len(x) - margin + max(margin * 4, 32))
                return self._log_ranges(values, arrays | {"x": longer})
            by_subtraction = by_subtraction | (unfinished & (rest > 1e-11))
        return ops.where(by_subtraction, ops.log(rest), summed)

    def _log_tails(self, values: Values, first: ops.Value) -> ops.Value:
        """log P(X ≥ first), by the model's ``logsf``."""
        return ops.where(first > 0, self.log_sf(values, ops.maximum(first - 1, 0.0)), 0.0)

    def _default_table(self, values: Values) -> Spans:
        return Spans(np.zeros((1, 3)), np.ones(1), About())

    def _further_edges(self, table: Spans, values: Values) -> Floats:
        """Every whole number, as far as a sample of any usual size could reach."""
        x = np.arange(MAX_COUNT_LABEL + 1.0)
        if table.is_partition and table.is_open.any():
            return x
        with np.errstate(all="ignore"):
            for tried in (x[:_USUAL_REACH], x):
                if self.definition.is_built_in:
                    # These chances add up to 1 closely enough to tell so large a tail by subtraction.
                    tail = 1 - np.exp(self.log_point(values, tried)).cumsum()
                else:
                    tail = np.exp(self.log_sf(values, tried))
                reached = np.count_nonzero(tail > 1e-9)
                if reached < len(tried):
                    break
        return x[: max(reached + 2, int(table.last_edge.max()))]

    def moment_equations(self, table: Spans) -> list[Equation]:
        return [self._factorial_equation(table, order) for order in range(1, self.space.size + 1)]

    def _factorial_equation(self, table: Spans, order: int) -> Equation:
        return self._equation(
            moment_name(order),
            table,
            lambda x: falling_factorial(x, order),
            lambda values: self.factorial_moment(values, order),
        )

    def _share_equations(self, table: Spans, parameters: dict[int, str]) -> list[Equation]:
        """For each value with a cell of its own and a free parameter that acts there: the share at it."""

        def share_at(value: int) -> Equation:
            return self._equation(
                f"the share at {value}",
                table,
                lambda x: np.where(x == value, 1.0, 0.0),
                lambda values: self._pmf(values, np.array([float(value)])),
            )

        alone = table.lower[table.lower == table.upper]
        return [share_at(x) for x, name in parameters.items() if self.params[name] is None and x in alone]

    def _equation(
        self,
        name: str,
        table: Spans,
        statistic: Callable[[Floats], Floats],
        mean: Callable[[Values], ops.Value],
    ) -> Equation:
        """The equation for a statistic with this ``mean`` among all women, allowing for truncation."""
        unseen = np.arange(table.entry.min())

        def among_seen(values: Values) -> ops.Value:
            chance = self._pmf(values, unseen)
            lost = ops.expand(ops.total(chance * statistic(unseen)))
            return (mean(values) - lost) / (1 - ops.expand(ops.total(chance)))

        return Equation(name, statistic(table.midpoint), among_seen if len(unseen) else mean)

    def _pmf(self, values: Values, x: Floats) -> ops.Value:
        terms = int(np.max(self.series_terms(values, None)))
        return ops.exp(self.log_pmf(values, self.point_arrays(x, terms)))
