"""What laws of one count or one duration share: their data, censoring, starting points and checks."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from fecund.estimation.laws.bins import Bins, multinomial_bins, pool_neighbours
from fecund.estimation.laws.censoring import every_outcome
from fecund.estimation.laws.chances import Chances
from fecund.estimation.laws.definition import Definition
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Values
from fecund.estimation.laws.protocols import (
    HasBins,
    HasMoments,
    HasStarts,
    ListsOutcomes,
    Replicator,
    Simulates,
    TakesFormulas,
)
from fecund.estimation.laws.space import Space
from fecund.numerics import ops
from fecund.numerics.jet import Jet
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.limits import MAX_COUNT_LABEL
from fecund.support.notes import Note
from fecund.tables.counts import Spans, span_label
from fecund.tables.tally import Tally, stacked, unique_rows

# -- Starting points for a model of one count or one duration.

# The best point and some that trail it, which are the likelier to lie on the slope of another peak.
_RANKS = (0, 2, 8, 24)


def scatter(space: Space, number: int, reach: float) -> Floats:
    """Parameter values spread evenly within ``reach`` of 0 on log and logit scales, none two alike.

    They are multiples of square roots of primes, modulo 1.
    """
    primes = [n for n in range(2, 30 * space.size) if all(n % d for d in range(2, n))][: space.size]
    even: Any = np.arange(1, number + 1)[:, None] * np.sqrt(primes) % 1
    return space.unlinked(reach * (2 * even - 1))[0]


def suggested_starts(law: Law, definition: Definition, table: Spans, shares: Floats) -> list[dict[str, Any]]:
    """The model's own. ``start`` gets one table's moments as numbers, so that it can use ``if``."""
    names, means = law.space.names, shares @ table.midpoint
    variances = np.maximum(shares @ table.midpoint**2 - means**2, 1e-6)

    def guesses_for(mean: float, variance: float) -> Floats:
        given = definition.call("start", {}, mean, variance)
        try:
            guesses = [given] if isinstance(given, Mapping) else given
            return np.stack([[float(guess[name]) for name in names] for guess in guesses])
        except (TypeError, ValueError, LookupError):
            raise DataError(
                f"{law.name}.start must return a dict with a value for {', '.join(names)}, "
                "or a list of such dicts."
            ) from None

    by_table = list(map(guesses_for, means, variances))
    # A table with fewer guesses than another repeats them.
    blocks = (np.array([own[i % len(own)] for own in by_table]) for i in range(max(map(len, by_table))))
    return [dict(zip(names, np.nan_to_num(block, nan=0.5).T, strict=True)) for block in blocks]


def best_of_a_scatter(law: Law, table: Tally, shares: Floats) -> list[dict[str, Any]]:
    space = law.space
    candidates = scatter(space, min(64 * space.size, 256), reach=4.0)
    log_cells = Chances(law, table).log_cells(space.values_at(candidates))
    ranked = np.argsort(-shares @ np.maximum(np.nan_to_num(log_cells, nan=-1e6), -1e6).T, axis=1)
    return [
        dict(zip(space.names, candidates[ranked[:, rank]].T, strict=True))
        for rank in _RANKS[: space.size + 1]
    ]


# -- Tries a user's functions before anything is estimated with them.

# How far probabilities may be from adding up, through rounding or numerical integration.
TOLERANCE = 1e-6


def trial_values(space: Any) -> list[Values]:
    """The held values, with a few unremarkable ones for the free parameters."""
    rows = space.natural(space.to_working(scatter(space, 3, reach=1.0))).tolist() if space.size else [[]]
    return [space.held | dict(zip(space.names, row, strict=True)) for row in rows]


def described(values: Values) -> str:
    return ", ".join(f"{name}={value:.4g}" for name, value in values.items())


def check_derivatives(law: Law, definition: Definition, name: str, continuous: bool) -> None:
    """The derivatives carried through a function must be those of its values."""
    space, x = law.space, np.array([0.3, 0.9, 2.1, 4.7]) if continuous else np.arange(6.0)
    point = space.to_working(scatter(space, 2, reach=1.0))
    for values in trial_values(space):
        definition.log_chance(name, values, x)
    found = definition.log_chance(name, space.jets(point)[0], x)
    for column, step in enumerate(1e-6 * np.eye(space.size)):
        above, below = (definition.log_chance(name, space.values(point + s), x) for s in (step, -step))
        by_values, usable = (above - below) / 2e-6, np.minimum(above, below) > -100
        carried = found.gradient[..., column] if isinstance(found, Jet) else 0.0
        if (usable & (np.abs(carried - by_values) > 1e-3 * (1 + np.abs(by_values)))).any():
            raise DataError(
                f"{law.name}.{name} cannot be differentiated in {space.names[column]}: its slope does not "
                "follow its values. Write it with arithmetic and the functions of fecund.math alone."
            )


def require_numbers(function: str, values: Values, x: Any, found: Any) -> None:
    if (bad := np.isnan(found) | (found > -ops.IMPOSSIBLE)).any():
        raise DataError(
            f"{function} is not a number at x = {np.broadcast_to(x, bad.shape)[bad][0]:g}, with "
            f"{described(values)}. Where a value cannot occur, return -fc.math.inf, by fc.math.where."
        )


def require_agreement(function: str, values: Values, given: Any, implied: Any, tolerance: float) -> None:
    """A function that replaces a default must agree with ``logp``, which is the model."""
    given, implied = np.broadcast_arrays(given, implied)
    if not (alike := np.isclose(given, implied, tolerance, tolerance)).all():
        raise DataError(
            f"{function} contradicts logp: with {described(values)} it gives {given[~alike][0]:.6g} where "
            f"logp implies {implied[~alike][0]:.6g}. Correct one of them, or remove it to use the default."
        )


# -- What laws of one count or one duration share: their data, starts, simulation and chi-square bins.

Size = int | tuple[int, ...] | None

# Finer bins than this many add degrees of freedom and no power.
_MOST_BINS = 25


class OrderedLaw(HasStarts, HasMoments, Simulates, ListsOutcomes, HasBins, TakesFormulas):
    """A law of ``Spans``, built on the functions that the model's class has ``written``.

    A count k is treated as the span [k, k + 1), like a duration. The methods that take an ``x`` work
    position by position, on values and an x of any shapes that broadcast.
    """

    continuous: ClassVar[bool]

    def _hold(self, params: Mapping[str, float | None]) -> None:
        super()._hold(params)
        self.definition = Definition(self.model, tuple(self.params))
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
        return [name for name in self.params if not self.definition.takes("logp", name)]

    def check(self, values: Values | None = None) -> None:
        if values is None:
            # A notebook may have changed the class since this model was made.
            self.definition = Definition(self.model, tuple(self.params))
        if self.definition.is_built_in:
            return
        with np.errstate(all="ignore"):
            if values is None and self._passed and self._passed == self._behaviour():
                return
            for name in ("logp", "logsf") if values is None and self.space.size else ():
                if name in self.definition:
                    check_derivatives(self, self.definition, name, self.continuous)
            for trial in trial_values(self.space) if values is None else [values]:
                self._check_at(trial)
            if values is None and "random" in self.definition:
                self._check_draws(trial)
            if values is None:
                self._passed = self._behaviour()

    def _behaviour(self) -> str:
        x = np.geomspace(0.01, 20, 30) if self.continuous else np.arange(64.0)
        return self.definition.behaviour(trial_values(self.space)[0], x)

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
        if "start" not in self.definition:
            return best_of_a_scatter(self, table, shares)
        return suggested_starts(self, self.definition, table, shares)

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

    def simulate(self, size: int, like: Any | None, rng: np.random.Generator) -> Tally:
        layout, counts = self.simulate_many(size, 1, like, rng)
        drawn = counts[0] > 0
        note = Note("simulated", "These data are simulated.")
        return type(layout)(layout.cells[drawn], counts[0, drawn], layout.about, [note])

    def simulate_many(
        self, size: int, replicates: int, like: Any | None, rng: np.random.Generator
    ) -> tuple[Tally, Floats]:
        """Tables are often simulated one by one in a loop, where finding the outcomes takes most time."""
        if (last := self._simulated) is None or last[0] is not like or not self.definition.is_built_in:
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

    def remarks(self, table: Any, estimates: Any, method: str) -> list[Note]:
        if method != "moments" or not isinstance(table, Spans):
            return []
        notes = []
        if not table.is_partition:
            notes.append(
                Note(
                    "moments_of_censored_data",
                    "Censored data have no moments without an assumption. These come from the Kaplan-Meier "
                    f"estimate, and {self._beyond_last_event()}. Maximum likelihood needs no such assumption.",
                )
            )
        elif table.count[table.is_open].any():
            notes.append(
                Note(
                    "moments_of_open_cell",
                    f"An open cell has no moments without an assumption, so {self._beyond_last_event()}. "
                    "That biases the estimates, which their intervals do not allow for. Maximum likelihood "
                    "uses the whole tail.",
                )
            )
        width = (table.stop - table.lower)[~table.is_open]
        if (width > (0.1 if self.continuous else 1)).any():
            notes.append(
                Note("moments_at_midpoints", "For the moments, each grouped cell counts at its midpoint.")
            )
        return notes

    def _beyond_last_event(self) -> str:
        return "the last open cell counts at its lower bound"
