"""The base class of models of a count. A subclass needs little more than its log-probabilities."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fecund.data.arrays import Floats, as_floats
from fecund.data.counts import Counts
from fecund.data.errors import DataError
from fecund.data.limits import MAX_COUNT_LABEL
from fecund.estimation import ops
from fecund.estimation.model import Constants, Values
from fecund.estimation.moments import Equation
from fecund.estimation.ordered_model import OrderedModel
from fecund.estimation.seeds import Seed, generator

# A tail smaller than this is summed term by term, since 1 less the rest has lost its digits.
_SMALL_TAIL = 1e-4
_LONGEST_TAIL = 2048
_Size = int | tuple[int, ...] | None


def log_factorials(length: int) -> Floats:
    """log n! for n below ``length``."""
    return np.log(np.maximum(np.arange(length), 1)).cumsum()


def falling_factorial(x: Any, order: int) -> Any:
    return np.prod([x - i for i in range(order)], axis=0)


class CountModel(OrderedModel):
    """A distribution on 0, 1, 2, …"""

    _continuous = False
    _largest_value: ClassVar[int] = 20_000

    def _grid(self, length: int, effort: int) -> Constants:
        """The arrays that ``_log_pmf`` needs for the values below ``length``."""
        return {"x": np.arange(length, dtype=float), "log_factorial": log_factorials(length)}

    def _log_pmf(self, p: Values, k: Constants) -> ops.Value:
        """log P(X = x) at each ``k["x"]``. Define this, or else ``_span_constants`` and ``_log_spans``."""
        raise NotImplementedError

    @abstractmethod
    def _factorial_moment(self, p: Values, order: int) -> ops.Value:
        """E[X (X − 1) … (X − order + 1)]."""

    @abstractmethod
    def _draw(self, size: _Size, rng: np.random.Generator) -> Any:
        """Random values, made as the model describes and not from its probabilities."""

    def logpmf(self, k: ArrayLike) -> Any:
        """log P(X = k)."""
        points = as_floats("k", k)
        possible = (points >= 0) & (points == np.floor(points)) & np.isfinite(points)
        lower = np.where(possible, points, 0)
        return np.where(possible, self._log_chance(lower, 1), -np.inf)[()]

    def pmf(self, k: ArrayLike) -> Any:
        """P(X = k)."""
        return np.exp(self.logpmf(k))

    def sf(self, k: ArrayLike) -> Any:
        """P(X > k)."""
        points = np.floor(as_floats("k", k))
        lower = np.where(np.isfinite(points), np.maximum(points + 1, 0), 0)
        return np.where(points == np.inf, 0.0, np.minimum(np.exp(self._log_chance(lower, np.inf)), 1))[()]

    def cdf(self, k: ArrayLike) -> Any:
        """P(X ≤ k)."""
        points = np.floor(as_floats("k", k))
        above = self.sf(points)
        # Where the answer is small, 1 less the tail has lost its digits.
        low = (above > 0.5) & (points >= 0)
        last = np.where(low, points, 0).astype(int)
        return np.where(low, np.cumsum(self.pmf(np.arange(last.max(initial=0) + 1)))[last], 1 - above)[()]

    def mean(self) -> float:
        return float(self._factorial_moment(self._filled(), 1))

    def var(self) -> float:
        mean = self.mean()
        if mean == np.inf:
            return np.inf
        return max(float(self._factorial_moment(self._filled(), 2)) + mean - mean**2, 0.0)

    def rvs(self, size: _Size = None, seed: Seed = None) -> Any:
        """Random values."""
        self._filled()
        return np.asarray(self._draw(size, generator(seed)))[()]

    def _log_chance(self, lower: Floats, width: float) -> Floats:
        """log P(lower ≤ X < lower + width)."""
        p = self._filled()
        if lower.size == 0:
            return lower
        if lower.max() > self._largest_value:
            raise DataError(f"{type(self).__name__} is evaluated up to {self._largest_value:,} only.")
        distinct, position = np.unique(lower, return_inverse=True)
        constants = self._span_constants(distinct, distinct + width, int(self._effort(p, None)))
        with np.errstate(all="ignore"):
            result = self._log_spans(p, constants)
        return np.where(result < ops.IMPOSSIBLE, -np.inf, result)[position.reshape(lower.shape)]

    def _constants(self, table: Any, effort: int, margin: int = 1) -> Constants:
        if not table.entry.any():
            return self._span_constants(table.lower, table._stop, effort, margin)
        entries, position = np.unique(table.entry, return_inverse=True)
        stop = np.append(table._stop, np.full(len(entries), np.inf))
        constants = self._span_constants(np.append(table.lower, entries), stop, effort, margin)
        return constants | {"own_span": np.arange(len(table)), "entry_span": len(table) + position}

    def _symbolic_constants(self, table: Any, effort: int, typical: Values) -> Constants:
        if isinstance(table, Counts):
            tails = np.append(table.lower[table._open], table.entry.max())
            with np.errstate(all="ignore"):
                rarest = self._log_spans(typical, self._span_constants(tails, tails + np.inf, effort)).min()
            if rarest < np.log(1e-6):
                return self._constants(table, effort, margin=64)
            if tails.max() >= 15:
                # A tail that starts this far out turns tiny within the range that a chain may visit.
                return self._constants(table, effort, margin=16)
        return self._constants(table, effort)

    def _log_cells(self, p: Values, k: Constants) -> ops.Value:
        spans = self._log_spans(p, k)
        if "entry_span" not in k:
            return spans
        own = ops.take(spans, k["own_span"])
        return ops.where(ops.value_of(own) < ops.IMPOSSIBLE, own, own - ops.take(spans, k["entry_span"]))

    def _span_constants(self, lower: Floats, stop: Floats, effort: int, margin: int = 1) -> Constants:
        """The arrays that ``_log_spans`` needs for the spans [lower, stop)."""
        is_open, is_wide = np.isinf(stop), stop > lower + 1
        constants = self._grid(int(np.where(is_open, lower + margin, stop).max()), effort)
        x = constants["x"]
        # Symbolic graphs keep their form from table to table, so there is always one wide span.
        first, last = np.append(lower[is_wide], 0), np.append(stop[is_wide], 1)
        first, last = (first[:-1], last[:-1]) if is_wide.any() else (first, last)
        return constants | {
            "wide_mask": np.where((x >= first[:, None]) & (x < last[:, None]), 0.0, ops.LOG_ZERO),
            "before_wide": np.maximum(first - 1, 0).astype(np.intp),
            "wide_has_before": (first > 0).astype(float),
            "wide_is_open": np.isinf(last),
            "span_position": np.where(is_wide, len(x) + np.cumsum(is_wide) - 1, lower).astype(np.intp),
            "span_ends": np.stack([lower, stop]),
            "extent": np.array([effort, margin]),
        }

    def _log_spans(self, p: Values, k: Constants) -> ops.Value:
        """log P(lower ≤ X < stop) for each span."""
        single = self._log_pmf(p, k)
        if not ops.is_symbolic(single) and k["span_position"].max() < len(k["x"]):
            return ops.take(single, k["span_position"])
        rest = 1 - ops.take(ops.cumsum(ops.exp(single)), k["before_wide"]) * k["wide_has_before"]
        if ops.is_symbolic(single):
            summed = ops.logsumexp(single[..., None, :] + k["wide_mask"])
            wide = ops.where(k["wide_is_open"] & (rest > 1e-10), ops.log(rest), summed)
        else:
            # The search needs fewer digits than a user may ask for.
            smallest, longest = (1e-7, 128) if ops.has_derivatives(single) else (_SMALL_TAIL, _LONGEST_TAIL)
            by_subtraction, wide = k["wide_is_open"] & (ops.value_of(rest) > smallest), ops.log(rest)
            if not by_subtraction.all():
                summed = ops.logsumexp(single[..., None, :] + k["wide_mask"])
                negligible = np.maximum(ops.value_of(summed) - 37, ops.IMPOSSIBLE)
                unfinished = (
                    k["wide_is_open"] & ~by_subtraction & (ops.value_of(single)[..., -1:] > negligible)
                )
                (lower, stop), (effort, margin) = k["span_ends"], k["extent"]
                if unfinished.any() and margin < longest:
                    return self._log_spans(
                        p, k | self._span_constants(lower, stop, effort, max(margin * 4, 32))
                    )
                wide = ops.where(by_subtraction | (unfinished & (ops.value_of(rest) > 1e-11)), wide, summed)
        return ops.take(ops.concatenate([single, wide]), k["span_position"])

    def _default_table(self) -> Counts:
        return Counts({0: 1})

    def _further_edges(self, table: Counts) -> Floats:
        """Every whole number, as far as a sample of any usual size could reach."""
        values = np.arange(MAX_COUNT_LABEL + 1.0)
        if table._is_partition and table._open.any():
            return values
        return values[: max(int((self.sf(values) > 1e-9).sum()) + 2, int(table._last_edge.max()))]

    def _moment_equations(self, table: Any) -> list[Equation]:
        return [self._factorial_equation(table, order) for order in range(1, self._space.size + 1)]

    def _factorial_equation(self, table: Counts, order: int) -> Equation:
        return self._equation(
            table, lambda x: falling_factorial(x, order), lambda p: self._factorial_moment(p, order)
        )

    def _share_equations(self, table: Counts, parameters: dict[int, float | None]) -> list[Equation]:
        """For each value with a cell of its own and a free parameter that acts there: the share at it."""

        def share_at(value: int) -> Equation:
            return self._equation(
                table, lambda x: 1.0 * (x == value), lambda p: self._pmf_below(p, value + 1)[..., value:]
            )

        alone = table.lower[table.lower == table.upper]
        return [share_at(value) for value, held in parameters.items() if held is None and value in alone]

    def _equation(
        self, table: Counts, statistic: Callable[[Floats], Floats], mean: Callable[[Values], ops.Value]
    ) -> Equation:
        """The equation for a statistic with this ``mean`` among all women, allowing for truncation."""
        unseen = np.arange(table.entry.min())

        def among_seen(p: Values) -> ops.Value:
            chance = self._pmf_below(p, len(unseen))
            lost = ops.expand(ops.total(chance * statistic(unseen)))
            return (mean(p) - lost) / (1 - ops.expand(ops.total(chance)))

        return Equation(statistic(table._midpoint), among_seen if len(unseen) else mean)

    def _pmf_below(self, p: Values, length: int) -> ops.Value:
        values = np.arange(length, dtype=float)
        effort = int(np.max(self._effort(p, None)))
        return ops.exp(self._log_spans(p, self._span_constants(values, values + 1, effort)))
