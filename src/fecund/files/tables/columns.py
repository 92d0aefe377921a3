"""Reads a table of named columns, such as a population by age or a schedule of rates."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from fecund.files.cells import is_number, name_key
from fecund.files.tables.load import Source, load_sheet, with_header
from fecund.files.tables.roles import is_key_name
from fecund.files.tables.selection import fill_down, select_rows
from fecund.files.tables.sheet import Sheet
from fecund.files.tables.totals import check_totals, note_totals, total_rows
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.messages import option_name
from fecund.tables.labels import count_label, parse_count_label, refuse_date, split_label

_AGE = re.compile(r"ages?(_?(group|class|interval|years|in_years))?")
_RATE = re.compile(r"rate|per_|asm?fr|share|prob|ratio|percent|%|^n?[lmqa]x")


def read_table(
    source: Source,
    *,
    numeric: Iterable[str] = (),
    required: Iterable[str] = (),
    counts: Iterable[str] | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    all_text: bool = False,
) -> pd.DataFrame:
    """A table from a CSV, TSV or Excel file or a DataFrame, indexed by row number in the file.

    ``where`` keeps the rows with given values.
    ``required`` columns must be there. ``numeric`` ones, where there, become floats: an empty cell is
    refused if the column is required and is NaN if not. Both come back under the names given here.
    Other columns are text, named in lower case with underscores. In a text column of ages, groups are
    respelled as "15-19" and "80+".

    A Total row is set aside, once checked in the columns ``counts`` (by default, the numeric ones that
    hold whole numbers and are not named as rates). ``attrs["notes"]`` lists what was decided or set
    aside, ``attrs["source"]`` names the file, and ``attrs["title"]`` is the text above the table.
    """
    if not isinstance(where, Mapping | None):
        raise DataError(
            "The option " + option_name("where") + " takes columns and their values, as in {'sex': 'female'}."
        )
    numeric = list(numeric)
    required = list(required)
    where = where or {}
    options = {"encoding": encoding, "separator": separator, "decimal": decimal}
    names = [*numeric, *required, *where]
    table = with_header(load_sheet(source, names=names, sheet=sheet, all_text=all_text, **options))
    where = {table.require(name): wanted for name, wanted in where.items()}
    table = select_rows(fill_down(table, list(where)), where, noted=False)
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
        elif _AGE.fullmatch(name_key(name)):
            columns[name] = table.parse(column, _age_group)
        else:
            if column in asked:
                table.refuse_errors([column])
            columns[name] = table.text(column)
    frame = pd.DataFrame(columns, index=pd.Index(table.rows, name="row"))
    frame.attrs.update(notes=tuple(table.notes), source=table.source, title=table.title)
    return frame


def _age_group(text: str) -> str:
    refuse_date(text)
    label = split_label(text)
    if label is None or label.first % 1 or label.last % 1 or label.unit == "months":
        return text
    if label.form == "above" and label.first % 5 == 0:  # Only its neighbours tell if "over 85" holds 85.
        return text
    return count_label(*parse_count_label(text))


def _without_totals(table: Sheet, measures: list[str], summed: list[str] | None) -> Sheet:
    keys = [name for name in table.columns if name not in measures or is_key_name(name)]
    totals = total_rows(table, keys)
    body = table.without(totals)
    if not totals or not body.rows:
        return table
    keys = [name for name in keys if is_key_name(name) or not any(map(is_number, body.columns[name]))]
    if summed is None:
        summed = [
            name
            for name in measures
            if name not in keys
            and not _RATE.search(name_key(name))
            and not np.modf(body.numbers(name, blank=0))[0].any()
        ]
    for column in summed:
        check_totals(table, keys, column, table.numbers(column, blank=np.nan), totals, rounded=True)
    note_totals(table, totals, checked=bool(summed))
    return body
