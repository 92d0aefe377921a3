"""Writes CSV files in which a label cannot act as a spreadsheet formula."""

import os
from functools import cache

import pandas as pd

from fecund.data.files import write_atomically
from fecund.data.reading.formulas import protect


def csv_text(frame: pd.DataFrame) -> str:
    """The frame as CSV, with numbers in full. The index is written only if it is named or holds labels.

    Ranges such as 5-9 are written as they are, so that programs read them unchanged.

    >>> print(csv_text(pd.DataFrame({"group": ["=cmd", "15-19"], "change": [-1.5, 2.0]})), end="")
    group,change
    '=cmd,-1.5
    15-19,2.0
    """
    labelled = any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index)
    safe = frame.reset_index(allow_duplicates=True) if labelled and len(frame.index) else frame.copy()
    label = cache(protect)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufcM":
            cells = [
                label(cell) if type(cell) is str else protect(cell)
                for cell in safe.iloc[:, position].tolist()
            ]
            safe.isetitem(position, pd.Series(cells, index=safe.index, dtype=object))
    header = [str(protect(name)) for name in safe.columns]
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write ``csv_text(frame)`` as UTF-8, whole or not at all."""
    write_atomically(path, csv_text(frame))
