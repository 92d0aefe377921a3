"""Writes CSV files in which a label cannot act as a spreadsheet formula."""

import os
import re

import pandas as pd

from fecund.data.files import write_atomically

_FORMULA = re.compile(r"'*\s*[=+\-@＝＋－＠]|'*[\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def protect(cell: object) -> object:
    """Put an apostrophe, a spreadsheet's mark for text, before a label that would start a formula."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def unprotect(text: str) -> str:
    """Remove the marks that keep a cell as text in a spreadsheet: '=x, '3-4 and ="3-4"."""
    if text.startswith("'") and (_FORMULA.match(text) or re.fullmatch(r"'\d[^']*", text)):
        return text[1:]
    return text[2:-1] if re.fullmatch(r'="[^"]*"', text) else text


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
    for position, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            cells = [_one_line_end(protect(cell)) for cell in safe.iloc[:, position]]
            safe.isetitem(position, pd.Series(cells, index=safe.index, dtype=object))
    header = [str(_one_line_end(protect(name))) for name in safe.columns]
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))


def _one_line_end(cell: object) -> object:
    # The CSV writer quotes a cell for its own line end only, and a bare return would start a new row.
    return re.sub("\r\n?", "\n", cell) if isinstance(cell, str) else cell


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write ``csv_text(frame)`` as UTF-8, whole or not at all."""
    write_atomically(path, csv_text(frame))
