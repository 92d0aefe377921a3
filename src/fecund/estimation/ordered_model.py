"""What models of one count or one duration share: their data, simulation and chi-square classes."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.counts import Counts, span_label
from fecund.data.errors import DataError
from fecund.data.table import Table, unique_rows
from fecund.estimation.censoring import every_outcome
from fecund.estimation.classes import Classes, multinomial_classes, pool_neighbours
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.model import Model, Values

# Finer classes than this many add degrees of freedom and no power.
_MOST_CLASSES = 25


class OrderedModel(Model):
    """A model of ``Counts``. A count k is treated as the span [k, k + 1), like a duration."""

    _continuous: ClassVar[bool]

    @abstractmethod
    def _default_table(self) -> Counts:
        """How cases are recorded in a simulation that names no table to imitate."""

    @abstractmethod
    def _further_edges(self, table: Counts) -> Floats:
        """Cuts that divide the values which the table's closed cells leave out."""

    def _prepare(self, data: Table) -> Table:
        name = type(self).__name__
        if not isinstance(data, Counts):
            raise DataError(f"{name} is fitted to Counts, not to a {type(data).__name__}.")
        if data.continuous != self._continuous:
            raise DataError(
                f"{name} needs durations. Build them with Counts.from_intervals, or read them with unit=."
                if self._continuous
                else f"{name} needs whole numbers, and these are durations. Fit GammaWaitingTime to them."
            )
        return data

    def _outcomes(self, table: Any | None) -> tuple[Table, Floats]:
        table = self._default_table() if table is None else table
        return every_outcome(table, self._further_edges(table))

    def _classes(self, table: Any, values: Values, min_expected: float) -> Classes:
        if not table._is_partition:
            return self._classes_at_risk(table, values, min_expected)
        full: Any = self._outcomes(table)[0]
        likelihood = Likelihood(self, full)
        expected = np.exp(likelihood.log_cells(values)[0]) * full.total
        group = pool_neighbours(expected, self._least(min_expected, full.total, len(table)))
        first = np.flatnonzero(np.diff(group, prepend=-1))
        # A count below the model's support is no part of a class's name.
        lower = np.maximum(full.lower[first], full.lower[(expected > 0).argmax()])
        upper = np.maximum.reduceat(full.upper, first)
        labels = [span_label(*ends, self._continuous) for ends in zip(lower, upper, strict=True)]
        return multinomial_classes(likelihood, group, labels)

    def _least(self, min_expected: float, events: float, cells: int) -> float:
        finely_timed = self._continuous and cells > _MOST_CLASSES
        return max(min_expected, events / _MOST_CLASSES) if finely_timed else min_expected

    def _classes_at_risk(self, table: Counts, values: Values, min_expected: float) -> Classes:
        """Events observed and expected among those still at risk, in each class of durations."""
        closed = ~table._open
        spans = unique_rows(np.column_stack([table.lower, table._stop])[closed])[0]
        disjoint = bool((spans[1:, 0] >= spans[:-1, 1] - 1e-9).all())
        # With disjoint cells a case is at risk through the cell of its event. Otherwise time is continuous.
        leaves = np.where(closed, table._stop if disjoint else table._midpoint, table.lower)
        others = np.concatenate([table.entry, leaves, [] if self._continuous else np.arange(leaves.max())])
        others = others[others >= table.entry.min()]
        if disjoint and len(spans):
            around = spans[np.maximum(np.searchsorted(spans[:, 0], others) - 1, 0)]
            others = np.append(others[(others <= around[:, 0]) | (others >= around[:, 1])], spans)
        edges = np.unique(others)
        edges = edges[np.diff(edges, prepend=-1) > 1e-9]
        if len(edges) < 2:
            return Classes(
                table, ["all"], np.zeros((len(table), 1)), lambda _: (np.zeros((1, len(table), 1)),) * 2
            )
        slot_of_event = np.maximum(np.searchsorted(edges, leaves - 1e-9) - 1, 0)
        is_trial = np.full(len(edges) - 1, not self._continuous)
        is_trial[slot_of_event[closed]] |= disjoint
        beyond = np.column_stack([edges, np.full(len(edges), np.inf), np.zeros(len(edges))])
        survival = Likelihood(self, Counts._from_cells(beyond, np.ones(len(edges)), table.about))
        times = np.stack([table.entry, leaves])
        position = np.interp(times, edges, np.arange(len(edges)))

        def slot_moments(p: Values) -> tuple[Floats, Floats]:
            hazard = np.clip(-np.diff(survival.log_cells(p), axis=1), 0, 700)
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
        inside = np.clip(position[:, :, None], cuts[:-1], cuts[1:])
        slot = np.minimum(inside.astype(int), len(group) - 1)

        def expectation(p: Values) -> tuple[Floats, Floats]:
            def accrued(per_slot: Floats) -> Floats:
                so_far = np.cumsum(per_slot, axis=1)[:, slot] - per_slot[:, slot] * (slot + 1 - inside)
                return so_far[:, 1] - so_far[:, 0]

            expected, variance = slot_moments(p)
            return accrued(expected), accrued(variance)

        ends = zip(edges[cuts[:-1]], edges[cuts[1:]] - (0 if self._continuous else 1), strict=True)
        labels = [span_label(lower, upper, self._continuous) for lower, upper in ends]
        member = np.eye(len(labels))[group[slot_of_event]] * closed[:, None]
        return Classes(table, labels, member, expectation)

    def _remarks(self, table: Any, estimates: Any, method: str) -> list[str]:
        if method != "moments" or not isinstance(table, Counts):
            return []
        notes = []
        if not table._is_partition:
            notes.append(
                "Censored data have no moments without an assumption. These come from the Kaplan-Meier "
                f"estimate, and {self._beyond_last_event()}. Maximum likelihood needs no such assumption."
            )
        elif table.count[table._open].any():
            notes.append(
                f"An open cell has no moments without an assumption, so {self._beyond_last_event()}. "
                "That biases the estimates, which their intervals do not allow for. Maximum likelihood "
                "uses the whole tail."
            )
        width = (table._stop - table.lower)[~table._open]
        if (width > (0.1 if self._continuous else 1)).any():
            notes.append("For the moments, each grouped cell counts at its midpoint.")
        return notes

    def _beyond_last_event(self) -> str:
        return "the last open cell counts at its lower bound"
