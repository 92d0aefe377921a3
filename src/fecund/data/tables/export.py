"""Lays out frequency tables so that the readers get them back without options."""

from collections.abc import Mapping, Sequence

import pandas as pd

from fecund.data.counts import Counts
from fecund.data.covariates import apart_from, joined
from fecund.data.sequences import BirthSequences
from fecund.data.table import Table, tally_of
from fecund.data.tables.covariates import with_level_codes


def tables_frame(tables: Mapping[tuple[object, ...], Table], by: Sequence[str], measure: str) -> pd.DataFrame:
    """A row per group and cell. ``measure`` names the column of values. A survey design is not kept.

    Covariates come last, and are read back by naming them in ``covariates=``.
    """
    frames = [
        pd.DataFrame({**dict(zip(by, key, strict=True)), **_columns(table, measure)})
        for key, table in tables.items()
    ]
    frame = pd.concat(frames, ignore_index=True)
    optional = [name for name in ("censored", "minimum", "entry_years", "mothers_only") if name in frame]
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
    else:
        if table.about.get("sons", 1) != 1:
            measure = f"order_of_son_{table.about['sons']}"
        censored = (tally_of(table).is_open & (not tally_of(table).is_partition)).astype(int)
        columns = {measure: table.labels, "censored": censored, "minimum": table.entry.astype(int)}
    return {**columns, "mothers_only": int(table.mothers_only), "count": table.count}
