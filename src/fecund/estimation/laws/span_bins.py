"""The chi-square bins of a table of counts or durations: ranges of values, or events among those at risk."""

import numpy as np

from fecund.estimation.laws.bins import Bins, multinomial_bins, pool_neighbours
from fecund.estimation.laws.chances import Chances
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Values
from fecund.support.arrays import Floats, Ints
from fecund.tables.counts import Spans, span_label
from fecund.tables.tally import unique_rows

# Finer bins than this many add degrees of freedom and no power.
_MOST_BINS = 25


def least_expected(table: Spans, min_expected: float, events: float, cells: int) -> float:
    """What each bin must expect. Finely timed durations are pooled further than ``min_expected`` asks."""
    if table.continuous and cells > _MOST_BINS:
        return max(min_expected, events / _MOST_BINS)
    return min_expected


def bins_of_ranges(law: Law, full: Spans, values: Values, least: float) -> Bins:
    """Neighbouring cells pooled, in a table that has a cell for every outcome."""
    log_cells = Chances(law, full).log_cells
    expected = np.exp(log_cells(values)[0]) * full.total
    group = pool_neighbours(expected, least)
    first = np.flatnonzero(np.diff(group, prepend=-1))
    # A count below the model's support is no part of a bin's name.
    lower = np.maximum(full.lower[first], full.lower[(expected > 0).argmax()])
    upper = np.maximum.reduceat(full.upper, first)
    labels = [span_label(*ends, full.continuous) for ends in zip(lower, upper, strict=True)]
    return multinomial_bins(full, log_cells, group, labels)


def bins_at_risk(law: Law, table: Spans, values: Values, min_expected: float) -> Bins:
    """Events observed and expected among those still at risk, for censored or truncated data.

    Time is cut into slots at every edge that the table has, and neighbouring slots are pooled into bins.
    """
    closed = ~table.is_open
    spans = unique_rows(np.column_stack([table.lower, table.stop])[closed])[0]
    disjoint = bool((spans[1:, 0] >= spans[:-1, 1] - 1e-9).all())
    # With disjoint cells a case is at risk through the cell of its event. Otherwise time is continuous.
    leaves = np.where(closed, table.stop if disjoint else table.midpoint, table.lower)
    edges = _slot_edges(table, leaves, spans if disjoint else spans[:0])
    if len(edges) < 2:
        nothing = np.zeros((1, len(table), 1))
        return Bins(table, ["all"], nothing[0], lambda _: (nothing, nothing))
    slot_of_event = np.maximum(np.searchsorted(edges, leaves - 1e-9) - 1, 0)
    # In such a slot each case at risk makes one binomial trial. In the others, events are Poisson.
    is_trial = np.full(len(edges) - 1, not table.continuous)
    if disjoint:
        is_trial[slot_of_event[closed]] = True
    beyond = np.column_stack([edges, np.full(len(edges), np.inf), np.zeros(len(edges))])
    survival = Chances(law, Spans(beyond, np.ones(len(edges)), table.about))

    def slot_moments(at: Values) -> tuple[Floats, Floats]:
        """The mean and variance of the events in each slot, for a case at risk throughout it."""
        hazard = np.clip(-np.diff(survival.log_cells(at), axis=1), 0, 700)
        chance = -np.expm1(-hazard)
        return np.where(is_trial, chance, hazard), np.where(is_trial, chance * (1 - chance), hazard)

    # When each case enters and when it leaves, in slots and parts of a slot.
    position = np.interp(np.stack([table.entry, leaves]), edges, np.arange(len(edges)))
    entering, leaving = (_spread_over_slots(own, table.count, len(edges)) for own in position)
    at_risk = np.cumsum(entering - leaving)[: len(edges) - 1]
    least = least_expected(table, min_expected, table.count[closed].sum(), len(spans))
    group = pool_neighbours(at_risk * slot_moments(values)[0][0], least)
    cuts = np.append(np.flatnonzero(np.diff(group, prepend=-1)), len(group))

    def expectation(at: Values) -> tuple[Floats, Floats]:
        expected, variance = slot_moments(at)
        return _accrued(expected, position, cuts), _accrued(variance, position, cuts)

    uppers = edges[cuts[1:]] if table.continuous else edges[cuts[1:]] - 1
    labels = [span_label(*ends, table.continuous) for ends in zip(edges[cuts[:-1]], uppers, strict=True)]
    member = np.eye(len(labels))[group[slot_of_event]]
    member[~closed] = 0
    return Bins(table, labels, member, expectation)


def _slot_edges(table: Spans, leaves: Floats, whole: Floats) -> Floats:
    """The times at which cases enter and leave, except those inside spans that must stay ``whole``."""
    times = np.append(table.entry, leaves)
    if not table.continuous:
        times = np.append(times, np.arange(leaves.max()))
    times = times[times >= table.entry.min()]
    if len(whole):
        around = whole[np.maximum(np.searchsorted(whole[:, 0], times) - 1, 0)]
        times = np.append(times[(times <= around[:, 0]) | (times >= around[:, 1])], whole)
    edges = np.unique(times)
    return edges[np.diff(edges, prepend=-1) > 1e-9]


def _spread_over_slots(position: Floats, count: Floats, edges: int) -> Floats:
    """The cases at each edge, with those between two edges shared out by their distance from each."""
    edge, part = position.astype(int), position % 1
    earlier = np.bincount(edge, count * (1 - part), edges + 1)
    return (earlier + np.bincount(edge + 1, count * part, edges + 1)).astype(float)


def _accrued(per_slot: Floats, position: Floats, cuts: Ints) -> Floats:
    """What each case accrues in each bin between entering and leaving: (rows, cells, bins)."""
    slot = np.minimum(position.astype(int), per_slot.shape[1] - 1)
    running = np.cumsum(np.column_stack([np.zeros(len(per_slot)), per_slot]), axis=1)
    so_far = running[:, slot] + per_slot[:, slot] * (position - slot)
    start = np.maximum(so_far[:, 0, :, None], running[:, None, cuts[:-1]])
    end = np.minimum(so_far[:, 1, :, None], running[:, None, cuts[1:]])
    return np.maximum(end - start, 0)
