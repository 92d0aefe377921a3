"""Chi-square bins for cases that each have their own parameters."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fecund.estimation.formulas.blocks import blocks_of, log_cells_by_block
from fecund.estimation.laws.bins import Bins, pool_neighbours
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Values
from fecund.support.arrays import Floats, Ints
from fecund.tables.counts import Spans, span_label
from fecund.tables.tally import Tally, unique_rows

# Gives the law's values in each cell, for each row of the coefficients.
ByCell = Callable[[Values], Iterator[Values]]

_MOST_BINS = 40
_MOST_TIME_BINS = 12


def bins_with_covariates(law: Law, table: Tally, by_cell: ByCell, values: Values, least: float) -> Bins:
    """Bins are first cut where cases were observed, and then pooled by what is expected."""
    if not isinstance(table, Spans):
        bins = _common_outcomes(law, table, by_cell, least)
    elif table.is_partition:
        bins = _ranges(law, table, by_cell, _edges(table, least))
    else:
        bins = _at_risk(law, table, by_cell, _edges(table, least))
    # The test asks again for what is expected at these values, which is most of its work.
    at_values = bins.expectation(values)
    remembering = replace(
        bins, expectation=lambda at: at_values if _same(at, values) else bins.expectation(at)
    )
    return _merged(remembering, pool_neighbours(table.count @ at_values[0][0], least))


def _same(one: Values, other: Values) -> bool:
    return all(np.array_equal(one[name], value) for name, value in other.items())


def _merged(bins: Bins, group: Ints) -> Bins:
    """The bins, with neighbours joined as ``group`` says."""
    if group[-1] + 1 == len(group):
        return bins
    joins = np.eye(group[-1] + 1)[group]

    def expectation(values: Values) -> tuple[Floats, Floats]:
        expected, variance = bins.expectation(values)
        merged = expected @ joins
        return merged, merged if variance is expected else variance @ joins

    return replace(
        bins, labels=merged_labels(bins.labels, group), member=bins.member @ joins, expectation=expectation
    )


def merged_labels(labels: list[str], group: Ints) -> list[str]:
    members = ([labels[i] for i in np.flatnonzero(group == number)] for number in range(group[-1] + 1))
    return [own[0] if len(own) == 1 else _from_to(own[0], own[-1]) for own in members]


def _from_to(first: str, last: str) -> str:
    if not (start := re.match(r"\[?([\d.]+)", first)):
        return f"{first} to {last}"
    if last.endswith("+"):
        return f"{start[1]}+"
    return f"[{start[1]}, {last.split()[-1]}" if last.endswith(")") else f"{start[1]}-{last.split('-')[-1]}"


def _edges(table: Spans, least: float) -> Floats:
    """The start of each bin."""
    counted = np.where(table.is_partition | ~table.is_open, table.count, 0)
    starts, position = np.unique(table.lower[counted > 0], return_inverse=True)
    observed = np.bincount(position, counted[counted > 0]).astype(float)
    most = _MOST_TIME_BINS if table.continuous else _MOST_BINS
    if len(starts) > most:
        least = max(least, observed.sum() / most)
    group = pool_neighbours(observed, least)
    edges = starts[np.diff(group, prepend=-1) > 0]
    return np.append(table.entry.min(), edges[1:])


def _labels(table: Spans, edges: Floats) -> list[str]:
    uppers = np.append(edges[1:] if table.continuous else edges[1:] - 1, np.inf)
    return [span_label(lower, upper, table.continuous) for lower, upper in zip(edges, uppers, strict=True)]


def _log_chance(law: Law, table: Tally, values: Values, cell: Floats) -> Floats:
    """For each case, the log chance of one cell, or of its own row of ``cell``."""
    cells = np.broadcast_to(cell, table.cells.shape)
    return log_cells_by_block(law, values, blocks_of(law, table.unchecked(cells)))[0]


def _log_reaching(law: Law, table: Spans, values: Values, time: Floats | float) -> Floats:
    time = np.broadcast_to(time, len(table))
    return np.maximum(_log_chance(law, table, values, np.column_stack([time, time + np.inf, 0 * time])), -700)


def _multinomial(
    table: Tally, labels: list[str], own: Ints, by_cell: ByCell, chances: Callable[[Values], Floats]
) -> Bins:
    def expectation(values: Values) -> tuple[Floats, Floats]:
        expected = np.maximum([chances(row) for row in by_cell(values)], 0)
        return expected, expected

    return Bins(table, labels, np.eye(len(labels))[own], expectation, constraints=1, multinomial=True)


def _ranges(law: Law, table: Spans, by_cell: ByCell, edges: Floats) -> Bins:
    def chances(values: Values) -> Floats:
        if table.continuous:
            reaching = np.column_stack([_log_reaching(law, table, values, edge) for edge in edges])
            return -np.diff(np.exp(reaching - reaching[:, :1]), append=0)
        # A count's own chance is far quicker than its tail, which is a sum.
        entering = _log_reaching(law, table, values, edges[0])
        cells = (np.array([lower, after - 1, 0]) for lower, after in pairwise(edges))
        closed = [np.exp(_log_chance(law, table, values, cell) - entering) for cell in cells]
        return np.column_stack([*closed, np.ones(len(table)) - sum(closed)])

    own = np.maximum(np.searchsorted(edges, table.lower + 1e-9) - 1, 0)
    return _multinomial(table, _labels(table, edges), own, by_cell, chances)


def _common_outcomes(law: Law, table: Tally, by_cell: ByCell, least: float) -> Bins:
    """A bin for each outcome that is common enough, and one for all others."""
    outcomes, position = unique_rows(table.cells)
    observed = np.bincount(position, table.count)
    commonest = np.argsort(-observed, kind="stable")[:_MOST_BINS]
    common = np.sort(commonest[observed[commonest] >= least])

    def chances(values: Values) -> Floats:
        each = [np.exp(_log_chance(law, table, values, outcome)) for outcome in outcomes[common]]
        return np.column_stack([*each, np.ones(len(table)) - sum(each)])

    own = np.full(len(outcomes), len(common))
    own[common] = np.arange(len(common))
    return _multinomial(
        table, [*table.unchecked(outcomes[common]).labels, "others"], own[position], by_cell, chances
    )


def _at_risk(law: Law, table: Spans, by_cell: ByCell, edges: Floats) -> Bins:
    """Events, against the hazard that each case accrued in each bin.

    Within the cell of its event, a case accrues what it is expected to, given that the event came there.
    """
    closed = ~table.is_open
    own = np.maximum(np.searchsorted(edges, table.midpoint + 1e-9) - 1, 0)
    member = np.where(closed[:, None], np.eye(len(edges))[own], 0)

    def accrued(values: Values) -> Floats:
        ends = (table.entry, table.lower, np.where(closed, table.stop, table.lower))
        entry, lower, stop = (-_log_reaching(law, table, values, end) for end in ends)
        at_edges = [np.clip(-_log_reaching(law, table, values, edge), entry, lower) for edge in edges]
        width = np.maximum(stop - lower, 1e-12)
        return np.diff(np.column_stack([*at_edges, lower])) + member * (1 - width / np.expm1(width))[:, None]

    def expectation(values: Values) -> tuple[Floats, Floats]:
        expected = np.array([accrued(row) for row in by_cell(values)])
        return expected, expected

    return Bins(table, _labels(table, edges), member, expectation)
