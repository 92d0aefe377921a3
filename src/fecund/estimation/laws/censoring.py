"""Kaplan and Meier's estimator on a frequency table, and the ways in which a case could be observed."""

import numpy as np

from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.tables.counts import Spans
from fecund.tables.tally import unique_rows


class KaplanMeier:
    """The product-limit estimate for each row of shares, with a step at each distinct closed cell.

    A case censored inside a closed cell is at risk for half of it.
    """

    def __init__(self, table: Spans, shares: Floats) -> None:
        closed = ~table.is_open
        keys = np.column_stack([table.midpoint, table.lower, table.stop])
        steps, self.step_of_closed = unique_rows(keys[closed])
        self._table = table
        self._shares = shares
        self._closed = closed
        self.lower, self.stop = steps[:, 1], steps[:, 2]
        self._first = np.searchsorted(steps[:, 0], table.entry)
        # Two readings of the first step at which a case is no longer at risk, which are averaged.
        self._ends = [
            np.searchsorted(np.sort(self.stop), table.lower + 1e-9),
            np.searchsorted(np.sort(self.lower), table.lower - 1e-9),
        ]
        for end in self._ends:
            end[closed] = self.step_of_closed + 1
            np.maximum(end, self._first, out=end)
        length = len(steps) + 1
        leaving = sum(_sum_by(end, shares, length) for end in self._ends) / 2
        at_risk = np.cumsum(_sum_by(self._first, shares, length) - leaving, axis=1)[:, :-1]
        self._at_risk = np.where(at_risk > 1e-13, at_risk, np.inf)
        events = _sum_by(self.step_of_closed, shares[:, closed], length - 1)
        self.hazard = np.where(events > self._at_risk - 1e-13, 1.0, events / self._at_risk)
        # Survival before each step, and after the last.
        self.survival = np.cumprod(np.column_stack([np.ones(len(shares)), 1 - self.hazard]), axis=1)

    def means(self, values: Floats) -> tuple[Floats, Floats]:
        """Estimated means of per-cell values, and each cell's influence on them.

        What survives the last step takes the value of the longest open cell.
        """
        table = self._table
        at_step = np.empty((len(self._shares), len(self.lower) + 1, values.shape[1]))
        at_step[:, self.step_of_closed] = values[self._closed]
        at_step[:, -1] = values[np.where(table.is_open & (self._shares > 0), table.lower, -1).argmax(axis=1)]
        mass = -np.diff(self.survival, axis=1, append=0)
        beyond = np.cumsum((mass[:, :, None] * at_step)[:, ::-1], axis=1)[:, ::-1]
        mean_beyond = beyond[:, 1:] / np.maximum(self.survival[:, 1:, None], 1e-300)
        pull = (self.survival[:, :-1] / self._at_risk)[:, :, None] * (at_step[:, :-1] - mean_beyond)
        exposure = np.pad(np.cumsum(pull * self.hazard[:, :, None], axis=1), ((0, 0), (1, 0), (0, 0)))
        influence = exposure[:, self._first] - sum(exposure[:, end] for end in self._ends) / 2
        influence[:, self._closed] += pull[:, self.step_of_closed]
        return beyond[:, 0], influence


def every_outcome(table: Spans, edges: Floats) -> tuple[Spans, Floats]:
    """The table with an empty cell for each other way in which a case could have been recorded.

    Also the chance that censoring allows each cell, which times the model's probability is the chance
    of that record. ``edges`` are cuts to add where the table has no closed cell.
    """
    if np.ptp(table.entry) > 0:
        raise DataError(
            "Samples like this one cannot be simulated, because its cases came under observation at "
            "different times. Use the corrected test, or intervals observed from their start."
        )
    slots = _slots(table, edges)
    full = table.with_empty_cells(slots)

    is_slot = np.zeros(len(full), dtype=bool)
    is_slot[unique_rows(np.vstack([full.cells, slots]))[1][len(full) :]] = True
    return full, _chances_of_observing(full, is_slot)


def _slots(table: Spans, edges: Floats) -> Floats:
    """Cells that divide up all values from the entry on, and include the table's closed ones."""
    entry = table.entry[0]
    closed = ~table.is_open
    is_inside = (edges[:, None] > table.lower[closed] - 1e-9) & (edges[:, None] < table.stop[closed] + 1e-9)
    cuts = np.concatenate([[entry], table.lower[closed], table.stop[closed], edges[~is_inside.any(axis=1)]])
    ends_open = table.lower[table.is_open].max(initial=-1) >= table.stop[closed].max(initial=0) - 1e-9
    last = table.lower.max() if ends_open else cuts.max()
    cuts = np.unique(np.append(cuts[(cuts >= entry) & (cuts < last)], last))
    cuts = cuts[np.diff(cuts, prepend=-1) > 1e-9]
    upper = np.append(cuts[1:] - (0 if table.continuous else 1), np.inf)
    slots = np.column_stack([cuts, upper, np.full(len(cuts), entry)])
    # A slot that differs from an observed cell by rounding alone is that cell.
    nearest = np.minimum(np.searchsorted(table.lower, cuts - 1e-9), len(table) - 1)
    same = np.isclose(slots, table.cells[nearest], rtol=0, atol=1e-9).all(axis=1)
    slots[same] = table.cells[nearest[same]]
    return slots


def _chances_of_observing(full: Spans, is_slot: Bools) -> Floats:
    """The chance of being followed to each slot, or censored at each other open cell, by Kaplan-Meier."""
    censored = np.flatnonzero(full.is_open & ~is_slot)
    times = full.lower[censored]
    order = np.argsort(full.midpoint, kind="stable")
    remaining = np.append(np.cumsum(full.count[order][::-1])[::-1], 0)
    # A closed cell around a censoring time counts half toward those who could be censored there.
    sides = [np.searchsorted(full.midpoint[order], times + shift) for shift in (-1e-9, 1e-9)]
    at_risk = remaining[sides[0]]
    if full.continuous:
        at_risk = (at_risk + remaining[sides[1]] + full.count[censored]) / 2
    hazard = np.minimum(full.count[censored] / np.maximum(at_risk, 1e-300), 1)
    followed = np.cumprod(np.append(1, 1 - hazard))
    before, through = (followed[np.searchsorted(times, full.midpoint + shift)] for shift in (-1e-9, 1e-9))
    chance = np.where(is_slot, (before + through) / 2 if full.continuous else through, 0.0)
    chance[censored] = followed[:-1] * hazard
    return chance


def _sum_by(index: Ints, shares: Floats, length: int) -> Floats:
    sums = np.zeros((length, len(shares)))
    np.add.at(sums, index, shares.T)
    return sums.T
