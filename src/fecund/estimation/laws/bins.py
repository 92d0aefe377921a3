"""The bins in which observed and expected counts are compared."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fecund.estimation.laws.parameters import Values, in_rows, rows_in
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.tables.tally import Tally


@dataclass(frozen=True)
class Bins:
    """``member`` is (cells, bins): what one case in each cell of ``table`` adds to the observed counts.

    ``expectation(values)`` gives what it adds to the expected counts and to their variances, each as
    (rows of values, cells, bins). ``constraints`` is the number of totals that must agree, and
    ``multinomial`` whether the bins divide up the whole sample. The last ``recounts`` bins count cases
    that the others have counted already.
    """

    table: Tally
    labels: list[str]
    member: Floats
    expectation: Callable[[Values], tuple[Floats, Floats]]
    constraints: int = 0
    multinomial: bool = False
    recounts: int = 0

    def under(self, log_cells: Callable[[Values], Floats]) -> "Bins":
        """The same bins of a whole sample, with another law's probabilities."""
        if not self.multinomial:
            raise DataError(
                "Censored data cannot be simulated at a limit of this model. Use method='corrected'."
            )
        return multinomial_bins(self.table, log_cells, self.member.argmax(axis=1), self.labels)

    def tally(self, values: Values, counts: Floats) -> tuple[Floats, Floats, Floats]:
        """Observed counts, expected counts and variances, for rows of values and of counts."""
        rows = max(len(counts), rows_in(values))
        counts = np.broadcast_to(counts, (rows, counts.shape[1]))
        expected, variance = np.empty((2, rows, len(self.labels)))
        length = max(2_000_000 // self.member.size, 1)
        for start in range(0, rows, length):
            block = slice(start, start + length)
            own = in_rows(values, block)
            expected[block], variance[block] = (
                _totals(counts[block], part) for part in self.expectation(own)
            )
        return counts @ self.member, expected, variance


def _totals(counts: Floats, by_cell: Floats) -> Floats:
    """Where each of very many cells lies in one bin, ``by_cell`` is a list of sparse matrices."""
    if isinstance(by_cell, list):
        return np.array([count @ matrix for count, matrix in zip(counts, by_cell, strict=True)])
    return (counts[:, None, :] @ by_cell)[:, 0]


def multinomial_bins(
    table: Tally, log_cells: Callable[[Values], Floats], bin_of_cell: Ints, labels: list[str]
) -> Bins:
    """Bins that pool the cells of a table which lists every outcome."""
    member = np.eye(len(labels))[bin_of_cell]

    def expectation(values: Values) -> tuple[Floats, Floats]:
        chance = np.exp(log_cells(values)) @ member
        chance /= chance.sum(axis=1, keepdims=True)
        expected = np.broadcast_to(chance[:, None, :], (len(chance), *member.shape))
        return expected, expected

    return Bins(table, labels, member, expectation, constraints=1, multinomial=True)


def pool_neighbours(expected: Floats, least: float) -> Ints:
    """The bin of each cell, when neighbours are joined from the top down until each expects ``least``."""
    from_top = np.empty(len(expected), dtype=np.intp)
    current = 0
    filled = 0.0
    for cell in range(len(expected) - 1, -1, -1):
        from_top[cell] = current
        filled += expected[cell]
        if filled >= max(least, 1e-9):
            current += 1
            filled = 0.0
    from_top = np.minimum(from_top, max(current - 1, 0))
    return from_top[0] - from_top
