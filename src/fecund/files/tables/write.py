"""Writes tables as CSV files that the readers get back whole, and in which no label acts as a formula."""

import os
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import pandas as pd

from fecund.files.cells import protect
from fecund.files.tables.covariates import with_level_codes
from fecund.support.paths import write_atomically
from fecund.tables.counts import Counts
from fecund.tables.covariates import apart_from, joined
from fecund.tables.sequences import BirthSequences
from fecund.tables.table import Table, about_of, tally_of


def tables_frame(tables: Mapping[tuple[object, ...], Table], by: Sequence[str], measure: str) -> pd.DataFrame:
    """A row per group and cell. ``measure`` names the column of values. A survey design is not kept.

    Covariates come last, and are read back by naming them in ``covariates=``.
    """
    frames = [
        pd.DataFrame({**dict(zip(by, key, strict=True)), **_columns(table, measure)})
        for key, table in tables.items()
    ]
    frame = pd.concat(frames, ignore_index=True)
    optional = [
        name
        for name in ("censored", "minimum", "entry_years", "calendar_months", "mothers_only")
        if name in frame
    ]
    frame = frame.drop(columns=[name for name in optional if not frame[name].any()])
    covariates = joined([table.covariates for table in tables.values()])
    if covariates is None:
        return frame
    columns = with_level_codes(apart_from(covariates, frame.columns))
    return frame.join(columns)


def _columns(table: Table, measure: str) -> dict[str, object]:
    columns: dict[str, object]
    if isinstance(table, BirthSequences):
        sequences = [sequence or "no births" for sequence in table.sequences]
        columns = {"sequence": sequences, "open_interval_years": table.open_interval}
    elif not isinstance(table, Counts):
        columns = {
            name: column.to_numpy() for name, column in table.to_frame()[["sons", "daughters"]].items()
        }
    elif table.continuous:
        columns = {"lower_years": table.lower, "upper_years": table.upper, "entry_years": table.entry}
        columns["calendar_months"] = int(about_of(table).calendar_months)
    else:
        if (about_of(table).sons or 1) != 1:
            measure = f"order_of_son_{about_of(table).sons}"
        spans = tally_of(table)
        # In a partition an open cell is the last class, and nothing is censored.
        censored = np.zeros(len(spans), dtype=int) if spans.is_partition else spans.is_open.astype(int)
        columns = {measure: table.labels, "censored": censored, "minimum": table.entry.astype(int)}
    return {**columns, "mothers_only": int(table.mothers_only), "count": table.count}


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
