"""What laws of one count or one duration share: their data, checks, simulation and notes."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from fecund.estimation.laws.bins import Bins
from fecund.estimation.laws.censoring import every_outcome
from fecund.estimation.laws.chances import Chances
from fecund.estimation.laws.checks import check_derivatives, require_agreement, trial_values
from fecund.estimation.laws.definition import Definition
from fecund.estimation.laws.law import Prepared
from fecund.estimation.laws.parameters import Number, Size, Values
from fecund.estimation.laws.protocols import (
    Guess,
    HasBins,
    HasMoments,
    HasStarts,
    ListsOutcomes,
    Replicator,
    Simulates,
    TakesFormulas,
)
from fecund.estimation.laws.span_bins import bins_at_risk, bins_of_ranges, least_expected
from fecund.estimation.laws.starts import best_of_a_scatter, suggested_starts
from fecund.numerics import ops
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.limits import MAX_COUNT_LABEL
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.tables.counts import Spans
from fecund.tables.tally import Tally, stacked


class OrderedLaw(HasStarts, HasMoments, Simulates, ListsOutcomes, HasBins, TakesFormulas):
    """A law of ``Spans``, built on the ``definition``: the functions of the model's class.

    A count k is treated as the span [k, k + 1), like a duration. The methods that take an ``x`` work
    position by position, on values and an x of any shapes that broadcast.
    """

    continuous: ClassVar[bool]

    def _hold(self, params: Mapping[str, float | None]) -> None:
        super()._hold(params)
        self.definition = Definition(self.model, tuple(self.params))
        # How a user's functions behaved when they last passed the checks.
        self._passed: str | None = None
        # The table that the last simulation imitated, with its outcomes and their chances.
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
    def draw(self, values: Values, size: Size, rng: np.random.Generator) -> Number | Ints:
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
            if values is None:
                self._check_everything()
            else:
                self._check_at(values)

    def _check_everything(self) -> None:
        if self._passed and self._passed == self._behaviour():
            return
        for name in ("logp", "logsf"):
            if name in self.definition and self.space.size:
                check_derivatives(self, self.definition, name, self.continuous)
        trials = trial_values(self.space)
        for trial in trials:
            self._check_at(trial)
        if "random" in self.definition:
            self._check_draws(trials[-1])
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
        found = super().quantities(values, names)
        if names is None or "expected" in names:
            found["expected"] = self.mean(values)
        return found

    def prepare(self, table: Tally) -> Prepared:
        if not isinstance(table, Spans):
            raise DataError(f"{self.name} is fitted to Counts, not to a {table.name}.")
        if self.continuous and not table.continuous:
            raise DataError(
                f"{self.name} needs durations. Build them with Counts.from_intervals, or read them with "
                + option("unit")
                + "."
            )
        if table.continuous and not self.continuous:
            raise DataError(
                f"{self.name} needs whole numbers, and these are durations. Fit GammaWaitingTime to them."
            )
        self.check()
        return table

    def starts(self, table: Spans, shares: Floats) -> list[Guess]:
        if "start" not in self.definition:
            return best_of_a_scatter(self, table, shares)
        return suggested_starts(self, self.definition, table, shares)

    def _layout(self, table: Prepared | None, values: Values) -> tuple[Tally, Floats]:
        """The table with an empty cell for every other outcome, or a default layout for None.

        Also the chance that the way of observing allows each cell: 1 if nothing is censored.
        """
        table = self._default_table(values) if table is None else table
        return every_outcome(table, self._further_edges(table, values))

    def outcomes(self, like: Tally | None, values: Values) -> tuple[Tally, Floats]:
        layout, allowed = self._layout(None if like is None else self.prepare(like), values)
        chance = np.exp(Chances(self, layout).log_cells(values)[0]) * allowed
        return layout, chance / chance.sum()

    def simulate(self, size: int, like: Tally | None, rng: np.random.Generator) -> Tally:
        layout, counts = self.simulate_many(size, 1, like, rng)
        drawn = counts[0] > 0
        note = Note("simulated", "These data are simulated.")
        return type(layout)(layout.cells[drawn], counts[0, drawn], layout.about, [note])

    def simulate_many(
        self, size: int, replicates: int, like: Tally | None, rng: np.random.Generator
    ) -> tuple[Tally, Floats]:
        """Tables are often simulated one by one in a loop, where finding the outcomes takes most time."""
        if self._simulated is None or self._simulated[0] is not like or not self.definition.is_built_in:
            self._simulated = like, *self.outcomes(like, self.filled())
        _, layout, chance = self._simulated
        return layout, rng.multinomial(size, chance, replicates).astype(float)

    def replicator(self, table: Prepared, typical: Values) -> Replicator:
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
            chance = np.exp(chances.log_cells(values)[0])
            expected = np.zeros(len(layout))
            for cells, (part, allowed) in zip(positions, parts, strict=True):
                weight = chance[cells] * allowed + 1e-300
                expected[cells] = part.total * weight / weight.sum()
            return rng.multinomial(max(round(table.total), 1), expected / expected.sum()).astype(float)

        labels = layout.labels
        if isinstance(layout, Spans) and len(entries) > 1:
            labels = [f"{label} from {entry:.4g}" for label, entry in zip(labels, layout.entry, strict=True)]
        return Replicator(labels, own, draw)

    def chi_square_bins(self, table: Spans, values: Values, min_expected: float) -> Bins:
        if not table.is_partition:
            return bins_at_risk(self, table, values, min_expected)
        full, _ = every_outcome(table, self._further_edges(table, values))
        return bins_of_ranges(self, full, values, least_expected(table, min_expected, full.total, len(table)))

    def remarks(self, table: Prepared, estimates: Mapping[str, float], method: str) -> list[Note]:
        if method != "moments" or not isinstance(table, Spans):
            return []
        notes = []
        if not table.is_partition:
            notes.append(
                Note(
                    "moments_of_censored_data",
                    "Censored data have no moments without an assumption. These come from the Kaplan-Meier "
                    f"estimate, and {self._beyond_last_event()}. Maximum likelihood needs no such "
                    "assumption.",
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
