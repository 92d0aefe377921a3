"""A law's probabilities on one layout of cells, for many sets of values at once."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fecund.contract.law import Law
from fecund.contract.values import Arrays, Values, in_rows, rows_in
from fecund.data.arrays import Floats
from fecund.data.tally import Tally
from fecund.numerics import ops
from fecund.numerics.products import WeightedLogs

# Rows are evaluated in blocks of about this many numbers, which fit in the processor's cache.
_BLOCK = 6000
# For this many rows of values it pays to set up a law's products.
_MANY_ROWS = 32

# Tables of counts often have the same cells, and the tests and intervals of one fit always have.
_recent: dict[Any, WeightedLogs] = {}
_MOST_RECENT = 32


class Chances:
    """With ``by_cell``, the values may differ from cell to cell."""

    def __init__(self, law: Law, table: Tally, by_cell: bool = False) -> None:
        self.law, self.table, self._by_cell = law, table, by_cell
        self._arrays: dict[int, tuple[Arrays, int]] = {}

    def _for_terms(self, terms: int) -> tuple[Arrays, int]:
        if terms not in self._arrays:
            arrays = self.law.arrays(self.table, terms, self._by_cell)
            self._arrays[terms] = arrays, max(_BLOCK // self.law.numbers_per_table(arrays), 1)
        return self._arrays[terms]

    def blocks(self, values: Values, rows: int) -> Iterator[tuple[Any, Arrays]]:
        """Rows that need equally many terms, with the arrays for them."""
        terms = 0 if self._by_cell else self.law.series_terms(values, self.table)
        if isinstance(terms, int):
            arrays, length = self._for_terms(terms)
            yield from ((slice(start, start + length), arrays) for start in range(0, rows, length))
            return
        terms = np.broadcast_to(np.ravel(terms), rows)
        for level in np.unique(terms):
            arrays, length = self._for_terms(int(level))
            chosen = np.flatnonzero(terms == level)
            yield from ((chosen[start : start + length], arrays) for start in range(0, len(chosen), length))

    def weighted_logs(self, free: tuple[str, ...], held: Mapping[str, float]) -> WeightedLogs | None:
        """The law's products on these cells, if it has any."""
        law, table = self.law, self.table
        key = law.graph_key, free, *held.items(), table.kind, table.cells.tobytes()
        recent = _recent if law.is_built_in else {}
        if (logs := recent.get(key)) is None and (products := law.products(table, held)):
            if len(recent) >= _MOST_RECENT:
                recent.clear()
            logs = recent[key] = WeightedLogs(products, free, self._in_products(held))
        return logs

    def _in_products(self, values: Values) -> dict[str, Any]:
        spreads = [parameter.name for parameter in self.law.parameters if parameter.kind == "spread"]
        return {name: ops.share_of_odds(v) if name in spreads else v for name, v in values.items()}

    def log_cells(self, values: Values) -> Floats:
        """The log-probability of each cell, a row for each row of the values."""
        if self._by_cell or (rows := rows_in(values)) < _MANY_ROWS:
            return self._from_logp(values)
        held = {name: value for name, value in values.items() if isinstance(value, float)}
        free = {name: value for name, value in values.items() if name not in held}
        are_columns = all(np.shape(value) == (rows, 1) for value in free.values())
        if not are_columns or (logs := self.weighted_logs(tuple(free), held)) is None:
            return self._from_logp(values)
        with np.errstate(all="ignore"):
            result, accurate = logs.each(np.hstack(list(self._in_products(free).values())))
        if not accurate.all():
            result[~accurate] = self._from_logp(in_rows(values, ~accurate))
        return result

    def _from_logp(self, values: Values) -> Floats:
        rows = rows_in(values)
        result = np.empty((rows, len(self.table)))
        with np.errstate(all="ignore"):
            for block, arrays in self.blocks(values, rows):
                result[block] = self.law.log_cells(in_rows(values, block), arrays)
        return result
