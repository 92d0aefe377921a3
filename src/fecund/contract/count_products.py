"""A count's chances as ``Products``, on which the search for a maximum is several times as quick.

``logp`` stays the definition: it serves wherever these lose their digits, and the tests hold the two equal.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.spans import Spans
from fecund.numerics.products import Products


def on_cells(table: Spans, on_spans: Callable[[Floats, Floats], Products | None]) -> Products | None:
    """The chance of each cell among the cases that could be seen. ``on_spans`` gives P(lower ≤ X < stop)."""
    if not (table.mothers_only or np.count_nonzero(table.entry)):
        return on_spans(table.lower, table.stop)
    entries, position = np.unique(table.entry, return_inverse=True)
    products = on_spans(np.append(table.lower, entries), np.append(table.stop, entries + np.inf))
    ratios = np.hstack([np.eye(len(table)), -np.eye(len(entries))[position]])
    return products and replace(products, ratios=ratios)


def grid_length(lower: Floats, stop: Floats) -> int:
    """How many values from 0 up have chances that the spans need."""
    return max(int(np.where(np.isinf(stop), lower, stop).max()), 1)


def from_grid(grid: Products, lower: Floats, stop: Floats) -> Products:
    """``grid`` has a sum for each of 0, 1, …, and a last one for all values together."""
    assert grid.sums is not None
    x, is_open = np.arange(grid.sums.shape[1] - 1.0)[:, None], np.isinf(stop)
    member = np.vstack([((x >= lower) & (x < stop)) - 1.0 * is_open, is_open])
    sums = grid.sums @ member
    # What cancels exactly must leave no rounding behind, which would swamp a small tail.
    return replace(grid, sums=sums * (np.abs(sums) > 1e-14 * np.abs(grid.sums) @ np.abs(member)))
