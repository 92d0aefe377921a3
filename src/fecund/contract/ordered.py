"""What laws of one count or one duration share: their data, starts, simulation and chi-square bins."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from fecund.contract.bins import Bins, multinomial_bins, pool_neighbours
from fecund.contract.censoring import every_outcome
from fecund.contract.chances import Chances
from fecund.contract.checks import check_derivatives, require_agreement, trial_values
from fecund.contract.law import Law, Replicator
from fecund.contract.starts import best_of_a_scatter, suggested_starts
from fecund.contract.values import Values
from fecund.contract.written import Written
from fecund.data.arrays import Floats
from fecund.data.errors import DataError
from fecund.data.limits import MAX_COUNT_LABEL
from fecund.data.spans import Spans, span_label
from fecund.data.tally import Tally, stacked, unique_rows
from fecund.numerics import ops

Size = int | tuple[int, ...] | None

# Finer bins than this many add degrees of freedom and no power.
_MOST_BINS = 25


class OrderedLaw(Law):
    """A law of ``Spans``, built on the functions that the model's class has ``written``.

    A count k is treated as the span [k, k + 1), like a duration. The methods that take an ``x`` work
    position by position, on values and an x of any shapes that broadcast.
    """

    continuous: ClassVar[bool]
    takes_formulas = True

    def _hold(self, params: Mapping[str, float | None]) -> None:
        super()._hold(params)
        self.written = Written(self.model, tuple(self.params))
        # How a user's functions behaved when they last passed the checks.
        self._passed: str | None = None
        self._simulated: tuple[Tally | None, Tally, Floats] | None = None

    @abstractmethod
    def log_point(self, values: Values, x: ops.Value) -> ops.Value:
        """The log of the probability or the density at a finite x of 0 or more."""

    @abstractmethod
    def log_cdf(self, values: Values, x: ops.Value) -> ops.Value:
        """log P(X ≤ x), likewise."""

    @abstractmethod
    def mean(self, values: Values) -> ops.Value: ...

    @abstractmethod
    def draw(self, values: Values, size: Size, rng: np.random.Generator) -> Any:
        """Random values."""

    @abstractmethod
    def _check_at(self, values: Values) -> None:
        """Refuse functions that make no distribution at these values, or that contradict each other."""

    @abstractmethod
    def _default_table(self, values: Values) -> Spans:
        """How cases are recorded in a simulation that names no table to imitate."""

    @abstractmethod
    def _further_edges(self, table: Spans, values: Values) -> Floats:
        """Cuts that divide the values which the table's closed cells leave out."""

    @property
    def unused_parameters(self) -> list[str]:
        return [name for name in self.params if not self.written.takes("logp", name)]

    def check(self, values: Values | None = None) -> None:
        if values is None:
            # A notebook may have changed the class since this model was made.
            self.written = Written(self.model, tuple(self.params))
        if self.written.ours:
            return
        with np.errstate(all="ignore"):
            if values is None and self._passed and self._passed == self._behaviour():
                return
            for name in ("logp", "logsf") if values is None and self.space.size else ():
                if name in self.written:
                    check_derivatives(self, self.written, name, self.continuous)
            for trial in trial_values(self.space) if values is None else [values]:
                self._check_at(trial)
            if values is None and "random" in self.written:
                self._check_draws(trial)
            if values is None:
                self._passed = self._behaviour()

    def _behaviour(self) -> str:
        x = np.geomspace(0.01, 20, 30) if self.continuous else np.arange(64.0)
        return self.written.behaviour(trial_values(self.space)[0], x)

    def _check_draws(self, values: Values) -> None:
        drawn = np.asarray(self.draw(values, (4000,), np.random.default_rng(0)), dtype=float)
        if drawn.shape != (4000,) or not (drawn >= 0).all():
            raise DataError(
                f"{self.name}.random must return an array of the given size, of values from 0 up."
            )
        x = np.minimum(np.quantile(drawn, [0.1, 0.3, 0.5, 0.7, 0.9], method="lower"), MAX_COUNT_LABEL)
        # The share at or below a value has a standard error of under 0.008.
        shares = (drawn[:, None] <= x).mean(axis=0), np.exp(self.log_cdf(values, x))
        require_agreement(f"The share of {self.name}.random's draws up to a value", values, *shares, 0.03)

    def quantities(self, values: Values, names: list[str] | None = None) -> dict[str, ops.Value]:
        mean = {"expected": self.mean(values)} if names is None or "expected" in names else {}
        return super().quantities(values, names) | mean

    def prepare(self, table: Tally) -> Any:
        if not isinstance(table, Spans):
            raise DataError(f"{self.name} is fitted to Counts, not to a {table.name}.")
        if table.continuous != self.continuous:
            raise DataError(
                f"{self.name} needs durations. Build them with Counts.from_intervals, or read them with "
                "unit=."
                if self.continuous
                else f"{self.name} needs whole numbers, and these are durations. Fit GammaWaitingTime to "
                "them."
            )
        self.check()
        return table

    def starts(self, table: Any, shares: Floats) -> list[dict[str, Any]]:
        if "start" not in self.written:
            return best_of_a_scatter(self, table, shares)
        return suggested_starts(self, self.written, table, shares)

    def _layout(self, table: Any | None, values: Values) -> tuple[Tally, Floats]:
        """The table with an empty cell for every other outcome, or a default layout for None.

        Also the chance that the way of observing allows each cell: 1 if nothing is censored.
        """
        table = self._default_table(values) if table is None else table
        return every_outcome(table, self._further_edges(table, values))

    def outcomes(self, like: Any | None, values: Values) -> tuple[Tally, Floats]:
        layout, allowed = self._layout(None if like is None else self.prepare(like), values)
        chance = np.exp(Chances(self, layout).log_cells(values)[0]) * allowed
        return layout, chance / chance.sum()

    def simulate_many(
        self, size: int, replicates: int, like: Any | None, rng: np.random.Generator
    ) -> tuple[Tally, Floats]:
        """Tables are often simulated one by one in a loop, where finding the outcomes takes most time."""
        if (last := self._simulated) is None or last[0] is not like or not self.written.ours:
            last = self._simulated = like, *self.outcomes(like, self.filled())
        return last[1], rng.multinomial(size, last[2], replicates).astype(float)

    def replicator(self, table: Any, typical: Values) -> Replicator:
        """Cases that came under observation at different times are simulated apart."""
        table = table.without_design()
        entries = np.unique(table.entry[table.count > 0]) if isinstance(table, Spans) else np.zeros(1)
        if len(entries) < 2:
            parts = [self._layout(table, typical)]
        else:
            edges = self._further_edges(table, typical)
            parts = [every_outcome(table.regrouped(table.cells, table.entry == at), edges) for at in entries]
        layout, _, (own, *positions) = stacked([table, *(part for part, _ in parts)])
        chances = Chances(self, layout)

        def draw(values: Values, rng: np.random.Generator) -> Floats:
            chance, expected = np.exp(chances.log_cells(values)[0]), np.zeros(len(layout))
            for cells, (part, allowed) in zip(positions, parts, strict=True):
                weight = chance[cells] * allowed + 1e-300
                expected[cells] = part.total * weight / weight.sum()
            return rng.multinomial(max(round(table.total), 1), expected / expected.sum()).astype(float)

        labels = layout.labels
        if isinstance(layout, Spans) and len(entries) > 1:
            labels = [f"{label} from {entry:.4g}" for label, entry in zip(labels, layout.entry, strict=True)]
        return Replicator(labels, own, draw)

    def chi_square_bins(self, table: Any, values: Values, min_expected: float) -> Bins:
        if not table.is_partition:
            return self._bins_at_risk(table, values, min_expected)
        full: Any = self._layout(table, values)[0]
        log_cells = Chances(self, full).log_cells
        expected = np.exp(log_cells(values)[0]) * full.total
        group = pool_neighbours(expected, self._least(min_expected, full.total, len(table)))
        first = np.flatnonzero(np.diff(group, prepend=-1))
        # A count below the model's support is no part of a bin's name.
        lower = np.maximum(full.lower[first], full.lower[(expected > 0).argmax()])
        upper = np.maximum.reduceat(full.upper, first)
        labels = [span_label(*ends, self.continuous) for ends in zip(lower, upper, strict=True)]
        return multinomial_bins(full, log_cells, group, labels)

    def _least(self, min_expected: float, events: float, cells: int) -> float:
        finely_timed = self.continuous and cells > _MOST_BINS
        return max(min_expected, events / _MOST_BINS) if finely_timed else min_expected

    def _bins_at_risk(self, table: Spans, values: Values, min_expected: float) -> Bins:
        """Events observed and expected among those still at risk, in each bin of durations."""
        closed = ~table.is_open
        spans = unique_rows(np.column_stack([table.lower, table.stop])[closed])[0]
        disjoint = bool((spans[1:, 0] >= spans[:-1, 1] - 1e-9).all())
        # With disjoint cells a case is at risk through the cell of its event. Otherwise time is continuous.
        leaves = np.where(closed, table.stop if disjoint else table.midpoint, table.lower)
        others = np.concatenate([table.entry, leaves, [] if self.continuous else np.arange(leaves.max())])
        others = others[others >= table.entry.min()]
        if disjoint and len(spans):
            around = spans[np.maximum(np.searchsorted(spans[:, 0], others) - 1, 0)]
            others = np.append(others[(others <= around[:, 0]) | (others >= around[:, 1])], spans)
        edges = np.unique(others)
        edges = edges[np.diff(edges, prepend=-1) > 1e-9]
        if len(edges) < 2:
            return Bins(
                table, ["all"], np.zeros((len(table), 1)), lambda _: (np.zeros((1, len(table), 1)),) * 2
            )
        slot_of_event = np.maximum(np.searchsorted(edges, leaves - 1e-9) - 1, 0)
        is_trial = np.full(len(edges) - 1, not self.continuous)
        is_trial[slot_of_event[closed]] |= disjoint
        beyond = np.column_stack([edges, np.full(len(edges), np.inf), np.zeros(len(edges))])
        survival = Chances(self, Spans(beyond, np.ones(len(edges)), table.about))
        times = np.stack([table.entry, leaves])
        position = np.interp(times, edges, np.arange(len(edges)))

        def slot_moments(at: Values) -> tuple[Floats, Floats]:
            hazard = np.clip(-np.diff(survival.log_cells(at), axis=1), 0, 700)
            chance = -np.expm1(-hazard)
            return np.where(is_trial, chance, hazard), np.where(is_trial, chance * (1 - chance), hazard)

        whole, part = position.astype(int), position % 1
        passed = [
            np.bincount(whole[i], table.count * (1 - part[i]), len(edges) + 1)
            + np.bincount(whole[i] + 1, table.count * part[i], len(edges) + 1)
            for i in (0, 1)
        ]
        at_risk = np.cumsum(passed[0] - passed[1])[: len(edges) - 1]
        least = self._least(min_expected, table.count[closed].sum(), len(spans))
        group = pool_neighbours(at_risk * slot_moments(values)[0][0], least)
        cuts = np.append(np.flatnonzero(np.diff(group, prepend=-1)), len(group))
        slot = np.minimum(whole, len(group) - 1)

        def expectation(at: Values) -> tuple[Floats, Floats]:
            def accrued(per_slot: Floats) -> Floats:
                running = np.cumsum(np.column_stack([np.zeros(len(per_slot)), per_slot]), axis=1)
                so_far = running[:, slot] + per_slot[:, slot] * (position - slot)
                start = np.maximum(so_far[:, 0, :, None], running[:, None, cuts[:-1]])
                return np.maximum(np.minimum(so_far[:, 1, :, None], running[:, None, cuts[1:]]) - start, 0)

            expected, variance = slot_moments(at)
            return accrued(expected), accrued(variance)

        ends = zip(edges[cuts[:-1]], edges[cuts[1:]] - (0 if self.continuous else 1), strict=True)
        labels = [span_label(lower, upper, self.continuous) for lower, upper in ends]
        member = np.eye(len(labels))[group[slot_of_event]] * closed[:, None]
        return Bins(table, labels, member, expectation)

    def remarks(self, table: Any, estimates: Any, method: str) -> list[str]:
        if method != "moments" or not isinstance(table, Spans):
            return []
        notes = []
        if not table.is_partition:
            notes.append(
                "Censored data have no moments without an assumption. These come from the Kaplan-Meier "
                f"estimate, and {self._beyond_last_event()}. Maximum likelihood needs no such assumption."
            )
        elif table.count[table.is_open].any():
            notes.append(
                f"An open cell has no moments without an assumption, so {self._beyond_last_event()}. "
                "That biases the estimates, which their intervals do not allow for. Maximum likelihood "
                "uses the whole tail."
            )
        width = (table.stop - table.lower)[~table.is_open]
        if (width > (0.1 if self.continuous else 1)).any():
            notes.append("For the moments, each grouped cell counts at its midpoint.")
        return notes

    def _beyond_last_event(self) -> str:
        return "the last open cell counts at its lower bound"
