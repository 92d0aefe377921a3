"""Opens a survey file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from fecund.files.text import ReadingOptions
from fecund.files.workbook import SheetError
from fecund.support.errors import DataError
from fecund.support.messages import option, option_name
from fecund.surveys.estimates.never_married import FACTORS
from fecund.surveys.estimates.sample import DERIVED_GROUPS, Sample
from fecund.surveys.records.records import Records, read_lone_births, read_records
from fecund.surveys.records.sampling import usual_strata
from fecund.surveys.schema.groups import group_column, usual_group_columns
from fecund.surveys.schema.layout import ColumnDoubt, Layout, as_names, find_layout
from fecund.surveys.schema.source import Source
from fecund.surveys.survey import Survey

Sheet = str | int


def read_survey(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    births: str | os.PathLike[str] | pd.DataFrame | None = None,
    strata: str | Sequence[str] | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    labels: Mapping[str, Mapping[Any, str]] | None = None,
    missing: Mapping[str, Any] | None = None,
    date_order: str | None = None,
    keep: str | Sequence[str] | None = None,
    mothers_only: bool = False,
    sheet: str | int | Sequence[str | int] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    progress: bool = True,
) -> Survey:
    """Read a DHS, IPUMS-DHS, MICS or NSFG file of women or births, or another survey of women.

    ``source`` is a DataFrame, or a Stata, SPSS, SAS, CSV, Excel or Parquet file, zipped or not. ``births``
    is a second one, of the women's births or pregnancies. Only the columns needed are read. Others are
    read when ``by=`` first names them, or now if ``keep`` does. A column that cannot be trusted is set aside,
    and only the results that need it are refused.

    ``strata`` names the columns that define the strata; ``[]`` means none. By default they are those
    usual in such a survey. ``columns`` maps roles to the columns of another survey, as in
    ``{"weight": "wt", "child_sex": "sex_*"}``. ``labels`` says what a column's codes mean, as in
    ``{"sex": {0: "female", 1: "male"}}``, and ``missing`` lists its codes for "none" and "not known", as in
    ``{"born_*": [8888, 9999]}``. ``date_order`` is "dmy" or "mdy", for dates that could be either.
    ``mothers_only`` says that childless women were not sampled. ``sheet``, ``encoding``, ``separator``
    and ``decimal`` are as for tables. With ``births``, ``sheet`` may be a pair: the women's and the births'.

    >>> from fecund import data_path
    >>> survey = read_survey(data_path("simulated_survey.csv.gz"))
    >>> len(survey), list(survey.counts("sons", by="residence"))
    (9600, [('rural',), ('urban',)])
    """
    options, labels = ReadingOptions(None, encoding, separator, decimal), labels or {}
    own_sheet, their_sheet = _sheets(sheet, births is not None)
    women = children = Source(source, labels, progress, replace(options, sheet=own_sheet), missing)
    if births is not None:
        try:
            children = Source(births, labels, progress, replace(options, sheet=their_sheet), missing)
        except SheetError as error:
            hint = " For two files, give two sheets: the women's, then the births'."
            raise DataError(error.message + hint) from error
    for pattern in map(str, [*labels, *(missing or {})]):
        if not (children.described_by(pattern) or women.described_by(pattern)):
            women.require(pattern)
    layout = find_layout(women, children, columns or {})
    _load(layout, [*as_names("strata", strata), *as_names("keep", keep)])
    chosen = None if strata is None else [group_column(women, name) for name in as_names("strata", strata)]
    for name in as_names("keep", keep):
        if name not in DERIVED_GROUPS:
            group_column(women, name)
    return Survey(Sample.whole(_sound_records(layout, chosen, mothers_only, date_order)))


def _load(layout: Layout, named: Sequence[str]) -> None:
    """Read, in one pass over each file, the columns that have a role and those that the user ``named``."""
    women = layout.women
    for file in dict.fromkeys([women, layout.births]):
        wanted = [
            name for role, names in layout.columns.items() if layout.source(role) is file for name in names
        ]
        if file is women:
            wanted += [name for names in usual_strata(layout) for name in names]
            wanted += usual_group_columns(women)
            wanted += [name for other in (*named, *FACTORS.values()) for name in women.spellings(other)]
        # A column whose name occurs twice is refused if it is used.
        file.load(name for name in wanted if file.names.count(name) <= 1)


def _sound_records(
    layout: Layout, strata: list[str] | None, mothers_only: bool, date_order: str | None
) -> Records:
    """The records, read without any column that turns out to be in doubt."""
    while True:
        try:
            if layout.motherless:
                return read_lone_births(layout, strata, date_order)
            return read_records(layout, strata, mothers_only, date_order)
        except ColumnDoubt as doubt:
            layout = layout.without(doubt)


def _sheets(sheet: Sheet | Sequence[Sheet] | None, two_files: bool) -> tuple[Sheet | None, Sheet | None]:
    if isinstance(sheet, str) or not isinstance(sheet, Sequence):
        return sheet, None
    if len(sheet) != 2 or not two_files:
        raise DataError(
            "The option "
            + option_name("sheet")
            + " takes one sheet, or with "
            + option("births")
            + " the women's and then the births'."
        )
    return sheet[0], sheet[1]
