"""Reads a table of named columns, such as a population by age or a schedule of rates."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from fecund.data.arrays import Floats
from fecund.data.labels import count_label, parse_count_label, refuse_date, split_label
from fecund.data.tables.load import Source, load_sheet, with_header
from fecund.data.tables.numbers import is_missing, is_number
from fecund.data.tables.sheet import Sheet, list_rows, name_key
from fecund.data.tables.totals import is_total, total_fault

_AGE = re.compile(r"ages?(_?(group|class|interval|years|in_years))?")
_KEY = re.compile(rf"{_AGE.pattern}|year|period.*|parity|duration")
_RATE = re.compile(r"rate|per_|asm?fr|share|prob|ratio|percent|%|^n?[lmqa]x")


def read_table(
    source: Source,
    *,
    numeric: Iterable[str] = (),
    required: Iterable[str] = (),
    counts: Iterable[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A table from a CSV, TSV or Excel file or a DataFrame, indexed by row number in the file.

    ``required`` columns must be there. ``numeric`` ones, where there, become floats: an empty cell is
    refused if the column is required and is NaN if not. Both come back under the names given here.
    Other columns are text, named in lower case with underscores. In a text column of ages, groups are
    respelled as "15-19" and "80+".

    A Total row is set aside, once checked in the columns ``counts`` (by default, the numeric ones that
    hold whole numbers and are not named as rates). ``attrs["notes"]`` lists what was decided or set
    aside, and ``attrs["source"]`` names the file for messages.
    """
    numeric, required = list(numeric), list(required)
    options = {"encoding": encoding, "separator": separator, "decimal": decimal}
    table = with_header(load_sheet(source, names=numeric + required, sheet=sheet, **options))
    asked = {table.require(name): name for name in required}
    asked |= {table.require(name): name for name in numeric if table.find(name)}
    measures = [column for column, name in asked.items() if name in numeric]
    summed = None if counts is None else [table.require(name) for name in counts if table.find(name)]
    table = _without_totals(table, measures, summed)
    columns: dict[str, Floats | list[str]] = {}
    for column in table.columns:
        name = asked.get(column) or name_key(column) or column
        if column not in asked and name in (*columns, *asked.values()):
            name = column if column not in (*columns, *asked.values()) else f"{column} (2)"
        if column in measures:
            is_count = column in (summed or ())
            columns[name] = table.numbers(column, counts=is_count, blank=None if name in required else np.nan)
        else:
            columns[name] = table.parse(column, _age_group if _AGE.fullmatch(name_key(name)) else str)
    frame = pd.DataFrame(columns, index=pd.Index(table.rows, name="row"))
    frame.attrs.update(notes=tuple(table.notes), source=table.source)
    return frame


def _age_group(text: str) -> str:
    refuse_date(text)
    label = split_label(text)
    if label is None or label.first % 1 or label.last % 1 or label.unit == "months":
        return text
    return count_label(*parse_count_label(text))


def _without_totals(table: Sheet, measures: list[str], summed: list[str] | None) -> Sheet:
    keys = [name for name in table.columns if name not in measures or _KEY.fullmatch(name_key(name))]
    # A column that says Total in every row, as a census's "Total, Rural or Urban" may, marks no sums.
    marking = [name for name in keys if not all(map(is_total, table.columns[name]))]
    totals = sorted({i for name in marking for i, cell in enumerate(table.columns[name]) if is_total(cell)})
    body = table.without(totals)
    if not totals or not body.rows:
        return table
    keys = [n for n in keys if _KEY.fullmatch(name_key(n)) or not any(map(is_number, body.columns[n]))]
    is_part = np.ones(len(table.rows), dtype=bool)
    is_part[totals] = False
    cells = {name: np.array(table.text(name), dtype=object) for name in keys}
    checked = False
    for column in measures if summed is None else summed:
        if summed is None and (column in keys or _RATE.search(name_key(column))):
            continue
        values = table.numbers(column, counts=summed is not None, blank=np.nan)
        if summed is None and np.nansum(values[is_part] % 1):
            continue
        for row in totals:
            parts = is_part.copy()
            for labels in cells.values():
                if not (is_total(labels[row]) or is_missing(labels[row])):
                    parts &= labels == labels[row]
            if parts.any() and not np.isnan(values[row]):
                checked = True
                if fault := total_fault(np.nan_to_num(values[parts]), values[row], table.notes):
                    raise table.error(row, f"under {column!r}, {fault}")
    done = "checked and set aside" if checked else "set aside"
    table.note(f"Totals were {done}: {list_rows([table.rows[i] for i in totals])}.")
    return body
