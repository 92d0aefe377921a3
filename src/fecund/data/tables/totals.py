"""Checks a table's Total against the rows that it sums."""

import re

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.tables.numbers import Cell

_TOTAL = re.compile(r"(?:grand |sub-? ?)?totals?\b(?! fert).*|sum:?|all ages|कुल|योग", re.IGNORECASE)


def is_total(cell: Cell) -> bool:
    return isinstance(cell, str) and _TOTAL.fullmatch(cell) is not None


def total_fault(parts: Floats, total: float, notes: list[str], *, rounded: bool = False) -> str | None:
    """Why a total is not the sum of its parts, or None. Rounding may explain a small difference.

    Whole numbers may be rounded weighted counts, but are allowed less slack than decimals, since they
    are more often exact. ``rounded`` says that they are known to be rounded, as percentages are.
    """
    gap = abs(parts.sum() - total)
    if gap <= 1e-9 * abs(total):
        return None
    places = next((n for n in range(9) if np.allclose(parts, parts.round(n), rtol=1e-12, atol=0)), 9)
    slack = 0.5 * 10.0**-places * len(parts) + (0.5 if places and total % 1 == 0 else 0.5 * 10.0**-places)
    if places == 0 and not rounded:
        slack = min(np.sqrt(len(parts)), total / 1000)
    sums = f"Total is {total:,.10g}, but its cells add up to {parts.sum():,.10g}"
    if gap > slack:
        return f"the {sums}. Correct the cell that is wrong or missing, or delete the Total."
    notes.append(f"The {sums}. The difference was taken as rounding.")
    return None
