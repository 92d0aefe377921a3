"""Birth sequences as arrays."""

from typing import Any

import numpy as np

from fecund.support.arrays import Ints
from fecund.support.errors import DataError
from fecund.tables.sequences import BirthSequences, Sequences
from fecund.tables.table import Table, tally_of


def as_sequences(data: Any) -> Sequences:
    """The birth sequences in a survey, a table of them, or strings such as "GGB"."""
    if isinstance(data, BirthSequences):
        return tally_of(data)
    if hasattr(data, "counts"):
        return tally_of(data.counts("sequences"))
    if isinstance(data, Table) or hasattr(data, "columns") or not hasattr(data, "__iter__"):
        raise DataError(
            f"A {type(data).__name__} does not give the order of births. Give BirthSequences, a survey, or "
            "one string per family, such as ['GGB', 'BG']."
        )
    return tally_of(BirthSequences(data))


def sons_so_far(table: Sequences) -> tuple[Ints, Ints]:
    """Each cell's number of children, and its sons among the first 0, 1, … births.

    Past a family's last birth, its sons stay as they are.
    """
    code = table.cells[:, 0].astype(np.intp)
    children = np.frexp(code)[1].astype(np.intp) - 1
    later = children[:, None] - np.arange(1, children.max() + 1)
    is_son = (code[:, None] >> np.maximum(later, 0)) & (later >= 0)
    return children, np.cumsum(np.pad(is_son, ((0, 0), (1, 0))), axis=1)


def without_open_intervals(table: Sequences) -> Sequences:
    """The table with one cell per sequence."""
    return table.regrouped(np.column_stack([table.cells[:, 0], np.full(len(table), np.inf)]))


def is_censored(table: Sequences) -> bool:
    """Whether any family may still grow."""
    return bool(np.isfinite(table.open_interval).any())
