"""Everything that follows from the log-probabilities of a count."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from fecund.estimation.laws.ordered import (
    TOLERANCE,
    OrderedLaw,
    Size,
    described,
    require_agreement,
    require_numbers,
)
from fecund.estimation.laws.parameters import Arrays, Values, expanded, in_cells
from fecund.estimation.laws.protocols import Equation, moment_name
from fecund.numerics import ops
from fecund.numerics.products import Products
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.limits import MAX_COUNT_LABEL
from fecund.tables.about import About
from fecund.tables.counts import Spans

# -- A count's chances as ``Products``, on which the search for a maximum is several times as quick.
#
# ``logp`` stays the definition: it serves wherever these lose their digits, and the tests hold the two equal.


def on_cells(table: Spans, on_spans: Callable[[Floats, Floats], Products | None]) -> Products | None:
    """The chance of each cell among the cases that could be seen. ``on_spans`` gives P(lower ≤ X < stop)."""
    if not (table.mothers_only or np.count_nonzero(table.entry)):
        return on_spans(table.lower, table.stop)
    entries, position = np.unique(table.entry, return_inverse=True)
    products = on_spans(np.append(table.lower, entries), np.append(table.stop, entries + np.inf))
    ratios = np.hstack([np.eye(len(table)), -np.eye(len(entries))[position]])
    return products and replace(products, ratios=ratios)


def grid_length(lower: Floats, stop: Floats) -> int:
    """How many values from 0 up have chances that the spans need."""
    return max(int(np.where(np.isinf(stop), lower, stop).max()), 1)


def from_grid(grid: Products, lower: Floats, stop: Floats) -> Products:
    """``grid`` has a sum for each of 0, 1, …, and a last one for all values together."""
    assert grid.sums is not None
    x, is_open = np.arange(grid.sums.shape[1] - 1.0)[:, None], np.isinf(stop)
    member = np.vstack([((x >= lower) & (x < stop)) - 1.0 * is_open, is_open])
    sums = grid.sums @ member
    # What cancels exactly must leave no rounding behind, which would swamp a small tail.
    return replace(grid, sums=sums * (np.abs(sums) > 1e-14 * np.abs(grid.sums) @ np.abs(member)))


# -- Sums over the values of a count, for what a model gives no formula for.

LogPmf = Callable[[Values, Floats], ops.Value]

_MOST_TERMS, _MOST_NUMBERS = 65_536, 2_000_000
_LARGEST_DRAW = 10**8


def falling_factorial(x: Any, order: int) -> Any:
    return np.prod([x - i for i in range(order)], axis=0)


def log_sum(on_grid: ops.Value, x: ops.Value, first: ops.Value, stop: ops.Value) -> ops.Value:
    """log P(first ≤ X < stop), from the log pmf at ``x`` on the last axis."""
    inside = (x >= ops.expand(first)) & (x < ops.expand(stop))
    return ops.logsumexp(on_grid + ops.where(inside, np.float64(0), ops.LOG_ZERO))


def _series(log_pmf: LogPmf, values: Values, order: int) -> tuple[ops.Value, ops.Value]:
    """The sum of a factorial moment's first terms, and that of the others if they fall as a power."""
    # A search passes through wild values, where a long sum would be wasted.
    searching = ops.has_derivatives(*values.values())
    length, longest, negligible = 64, 1024 if searching else _MOST_TERMS, 1e-11 if searching else 1e-15
    while True:
        x = np.arange(float(length))
        log_terms = log_pmf(expanded(values), x)
        chance, weight = ops.exp(log_terms), falling_factorial(x, order) + 0 * x
        total, plain = ops.total(chance * weight), ops.value_of(chance)
        last = (plain * weight)[..., -8:].max(axis=-1) * length
        # Before its peak a series is small too, so some of the chance must have been seen.
        finished = ~(last > negligible * ops.value_of(total)) & ~(plain.sum(axis=-1) < 1e-3)
        if finished.all():
            return total, 0.0
        if length >= longest or (length >= 1024 and plain.size > _MOST_NUMBERS / 8):
            break
        length *= 4
    half, end = (log_terms[..., at] + np.log(weight[at]) for at in (length // 2 - 1, length - 1))
    power = (half - end) / np.log((length - 1) / (length // 2 - 1))
    converges = power > 1.01
    others = ops.exp(end) * ((length - 1) / ops.where(converges, power - 1, 1.0) - 0.5)
    return total, ops.where(finished, 0.0, ops.where(converges, ops.maximum(others, 0.0), np.inf))


def factorial_moment(log_pmf: LogPmf, values: Values, order: int) -> ops.Value:
    with np.errstate(all="ignore"):
        first, others = _series(log_pmf, values, order)
        return first + others


def total_chance(log_pmf: LogPmf, values: Values) -> tuple[float, float]:
    """Bounds on the sum of all the probabilities."""
    first, others = _series(log_pmf, values, 0)
    return float(first), float(first + 2 * others) if first > 0 else 0.0


def invert(log_pmf: LogPmf, values: Values, uniform: Any, name: str) -> Any:
    """The first count at which the probabilities add up to more than each ``uniform`` number."""
    uniform = np.asarray(uniform)
    varied = {key: np.broadcast_to(v, uniform.shape).ravel() for key, v in values.items() if np.ndim(v)}
    # Probabilities may add up to a little less than 1.
    left, drawn = uniform.ravel() * (1 - 1e-12), np.zeros(uniform.size, dtype=np.int64)
    waiting, start = np.arange(uniform.size), 0
    while len(waiting):
        if start > _LARGEST_DRAW:
            raise DataError(f"{name} has too long a tail to draw from by its probabilities. Define random.")
        most = _MOST_NUMBERS // (len(waiting) if varied else 1)
        x = start + np.arange(float(max(min(start + 16, most), 1)))
        with np.errstate(all="ignore"):
            own = {**values, **{key: v[waiting, None] for key, v in varied.items()}}
            so_far = np.exp(log_pmf(own, x)).cumsum(axis=-1)
        passed = (
            (so_far <= left[waiting, None]).sum(axis=1)
            if so_far.ndim > 1
            else np.searchsorted(so_far, left[waiting], side="right")
        )
        drawn[waiting] = start + passed
        left[waiting] -= so_far[..., -1]
        waiting, start = waiting[passed == len(x)], start + len(x)
    return drawn.reshape(uniform.shape)


# -- Everything that follows from the log-probabilities of a count.

# A tail smaller than this is summed term by term, since 1 less the rest has lost its digits.
_SMALL_TAIL = 1e-4
_LONGEST_TAIL = 2048
_SYMBOLIC_TAIL = 64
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
        grid = ops.arange(ops.largest(x * low) + 1)
        below = log_sum(self.log_point(expanded(values), grid), grid, 0 * x, x + 1)
        return ops.where(low, below, ops.log1mexp(ops.minimum(above, -0.7)))

    def factorial_moment(self, values: Values, order: int) -> ops.Value:
        """E[X (X − 1) … (X − order + 1)]."""
        if "factorial_moment" in self.definition:
            given = self.definition.call("factorial_moment", values, order)
            if given is not NotImplemented:
                return given
        return factorial_moment(self.log_point, values, order)

    def mean(self, values: Values) -> ops.Value:
        return self.factorial_moment(values, 1)

    def derived(self, values: Values, table: Any = None) -> dict[str, ops.Value]:
        mean = self.mean(values)
        return {"mean_count": mean} if np.isfinite(ops.value_of(mean)).all() else {}

    def draw(self, values: Values, size: Size, rng: np.random.Generator) -> Any:
        if "random" in self.definition:
            return self.definition.call("random", values, rng, size)
        return invert(self.log_point, values, rng.random(size), self.name)

    def _check_at(self, values: Values) -> None:
        x = np.arange(64.0)
        log_pmf = self.log_point(values, x)
        require_numbers(f"{self.name}.logp", values, x, log_pmf)
        least, most = total_chance(self.log_point, values)
        if not least - TOLERANCE <= 1 <= most + TOLERANCE:
            raise DataError(
                f"The probabilities of {self.name} sum to {'at least ' * (most > least > 1)}{least:.7g} and "
                f"not to 1, over x = 0, 1, 2, … with {described(values)}. Check that logp keeps every "
                "constant, that it is -fc.math.inf, by fc.math.where, at values that cannot occur, and that "
                "each Parameter is of the right kind."
            )
        if "logsf" in self.definition:
            tails = np.exp(self.log_sf(values, x)), 1 - np.exp(log_pmf).cumsum()
            require_agreement(f"{self.name}.logsf, which is log P(X > x),", values, *tails, TOLERANCE)
        for order in (1, 2) if "factorial_moment" in self.definition and most == least else ():
            summed = factorial_moment(self.log_point, values, order)
            given = self.factorial_moment(values, order)
            require_agreement(f"{self.name}.factorial_moment", values, given, summed, 1e-3)

    # The probabilities of a table's cells.

    def point_arrays(self, x: Floats, terms: int) -> Arrays:
        """What ``log_pmf`` needs at these values."""
        return {"x": x}

    def log_pmf(self, values: Values, arrays: Arrays) -> ops.Value:
        """``log_point`` at ``arrays["x"]``. A law may replace it with something quicker for its tables."""
        return self.log_point(values, arrays["x"])

    def arrays(self, table: Any, terms: int, by_cell: bool = False, margin: int = 0) -> Arrays:
        """A ``margin`` fixes how far the grid runs past the last open cell, for PyMC."""
        lower, stop, cell, entered = table.lower, table.stop, np.arange(len(table)), {}
        if table.entry.any():
            entries, position = (
                (table.entry, cell) if by_cell else np.unique(table.entry, return_inverse=True)
            )
            entered = {"own_span": cell, "entry_span": len(table) + position}
            lower, stop = np.append(lower, entries), np.append(stop, np.full(len(entries), np.inf))
        is_range = stop > lower + 1
        if not is_range.any() and (by_cell or not margin):
            return self.point_arrays(lower, terms)
        if by_cell:
            cell = np.arange(len(lower)) % len(table)
            arrays = entered | {"position": np.argsort(np.argsort(is_range, kind="stable"))}
            if not is_range.all():
                arrays |= {"point_cell": cell[~is_range], "point": lower[~is_range]}
            ranges = self._range_arrays(lower[is_range], stop[is_range], 0, terms, margin)
            return arrays | ranges | {"range_cell": cell[is_range]}
        # Symbolic graphs keep their form from table to table, so there is always one range.
        first, last = (
            (lower[is_range], stop[is_range]) if is_range.any() else (np.ones(1), np.full(1, np.inf))
        )
        arrays = self._range_arrays(first, last, lower[~is_range].max(initial=0), terms, margin)
        position = np.where(is_range, len(arrays["x"]) + np.cumsum(is_range) - 1, lower).astype(np.intp)
        return arrays | entered | {"position": position}

    def _range_arrays(self, first: Floats, stop: Floats, largest: float, terms: int, margin: int) -> Arrays:
        length = np.where(np.isinf(stop), first + max(margin, 1), stop).max(initial=largest + 1)
        only_tails = {"only_tails": np.ones(1)} if "logsf" in self.definition and np.isinf(stop).all() else {}
        return self.point_arrays(np.arange(length), terms) | {"first": first, "stop": stop} | only_tails

    def arrays_for_pymc(self, table: Any, terms: int, typical: Values) -> Arrays:
        if not isinstance(table, Spans):
            return self.arrays(table, terms, margin=1)
        tails = np.append(table.lower[table.is_open], table.entry.max())
        with np.errstate(all="ignore"):
            rarest = self.log_sf(typical, np.maximum(tails - 1, 0))[..., tails > 0].min(initial=0)
        # A tail that starts far out turns tiny within the range that a chain may visit.
        margin = _SYMBOLIC_TAIL if rarest < np.log(1e-6) else 16 if tails.max() >= 15 else 1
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
        is_open, symbolic = ops.library(stop).isinf(stop), ops.is_symbolic(first, *values.values())

        def written_tail() -> ops.Value:
            return ops.where(first > 0, self.log_sf(values, ops.maximum(first - 1, 0.0)), 0.0)

        if "only_tails" in arrays and "common_tails" not in arrays and (symbolic or on_grid is None):
            return written_tail()
        on_grid = self.log_pmf(expanded(values), arrays) if on_grid is None else on_grid
        rest = ops.total(ops.exp(on_grid) * (-1.0 * (x < ops.expand(first)))) + 1
        if "common_tails" in arrays:
            return ops.log(rest)
        # The search needs fewer digits than a user may ask for.
        searching = ops.has_derivatives(on_grid) and "logsf" not in self.definition
        by_subtraction = is_open & (rest > (1e-10 if symbolic else 1e-7 if searching else _SMALL_TAIL))
        if not symbolic and by_subtraction.all():
            return ops.log(rest)
        summed = log_sum(on_grid, x, first, stop)
        if "logsf" in self.definition:
            return ops.where(is_open, written_tail(), summed)
        if not symbolic:
            negligible = np.maximum(ops.value_of(summed) - 37, ops.IMPOSSIBLE)
            unfinished = is_open & ~by_subtraction & (ops.value_of(on_grid)[..., -1] > negligible)
            margin = len(x) - np.max(first * is_open)
            if unfinished.any() and margin < (128 if searching else _LONGEST_TAIL):
                longer = np.arange(len(x) - margin + max(margin * 4, 32))
                return self._log_ranges(values, self.longer_arrays(arrays, longer))
            by_subtraction = by_subtraction | (unfinished & (rest > 1e-11))
        return ops.where(by_subtraction, ops.log(rest), summed)

    def products(self, table: Any, held: Values) -> Products | None:
        if not self.definition.is_built_in or not isinstance(table, Spans):
            return None
        return on_cells(table, lambda lower, stop: self.span_products(lower, stop, table, held))

    def span_products(self, lower: Floats, stop: Floats, table: Spans, held: Values) -> Products | None:
        """P(lower ≤ X < stop), up to a common factor if the table is of mothers only."""
        return None

    def longer_arrays(self, arrays: Arrays, x: Floats) -> Arrays:
        """The arrays, moved to a longer grid."""
        return arrays | {"x": x}

    # Simulation and moments.

    def _default_table(self, values: Values) -> Spans:
        return Spans(np.zeros((1, 3)), np.ones(1), About())

    def _further_edges(self, table: Spans, values: Values) -> Floats:
        """Every whole number, as far as a sample of any usual size could reach."""
        x = np.arange(MAX_COUNT_LABEL + 1.0)
        if table.is_partition and table.is_open.any():
            return x
        with np.errstate(all="ignore"):
            for tried in (x[:_USUAL_REACH], x):
                # Our own chances add up to 1 closely enough to tell so large a tail by subtraction.
                ours = self.definition.is_built_in
                tail = (
                    1 - np.exp(self.log_point(values, tried)).cumsum()
                    if ours
                    else np.exp(self.log_sf(values, tried))
                )
                if (reached := int((tail > 1e-9).sum())) < len(tried):
                    break
        return x[: max(reached + 2, int(table.last_edge.max()))]

    def moment_equations(self, table: Any) -> list[Equation]:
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
                lambda x: 1.0 * (x == value),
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
