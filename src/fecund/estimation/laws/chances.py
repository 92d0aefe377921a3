"""A law's probabilities on one layout of cells, for many sets of values at once."""

from collections.abc import Iterator

import numpy as np

from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Arrays, Values, in_rows, rows_in
from fecund.support.arrays import Floats, Ints
from fecund.tables.tally import Tally

# Rows are evaluated in blocks of about this many numbers, which fit in the processor's cache.
_BLOCK = 24_000

# Linux's allocator hands memory back to the system after every block, and faulting it in again doubles the
# time of a batch. Once it has freed one large array, it keeps twice that much at hand. This is that array.
np.empty(2**20)


class Chances:
    """With ``by_cell``, the values may differ from cell to cell."""

    def __init__(self, law: Law, table: Tally, by_cell: bool = False) -> None:
        self.law = law
        self.table = table
        self._by_cell = by_cell
        self._arrays: dict[int, tuple[Arrays, int]] = {}

    def log_cells(self, values: Values) -> Floats:
        """The log-probability of each cell, a row for each row of the values."""
        rows = rows_in(values)
        result = np.empty((rows, len(self.table)))
        with np.errstate(all="ignore"):
            for block, arrays in self.blocks(values, rows):
                result[block] = self.law.log_cells(in_rows(values, block), arrays)
        return result

    def blocks(self, values: Values, rows: int) -> Iterator[tuple[slice | Ints, Arrays]]:
        """Some rows at a time, with arrays for as many terms as any of them needs."""
        terms = 0 if self._by_cell else self.law.series_terms(values, self.table)
        if isinstance(terms, int):
            arrays, length = self._for_terms(terms)
            for start in range(0, rows, length):
                yield slice(start, start + length), arrays
            return
        terms = np.broadcast_to(np.ravel(terms), rows)
        longest_first = np.argsort(-terms, kind="stable")
        start = 0
        while start < rows:
            arrays, length = self._for_terms(int(terms[longest_first[start]]))
            yield longest_first[start : start + length], arrays
            start += length

    def _for_terms(self, terms: int) -> tuple[Arrays, int]:
        """The law's arrays, and how many rows make a block."""
        if terms not in self._arrays:
            arrays = self.law.arrays(self.table, terms, self._by_cell)
            self._arrays[terms] = arrays, max(_BLOCK // self.law.numbers_per_table(arrays), 1)
        return self._arrays[terms]
