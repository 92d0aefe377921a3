"""Opens a survey file."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from fecund.data.surveys.layout import as_names, find_layout, group_column
from fecund.data.surveys.never_married import FACTORS
from fecund.data.surveys.records import read_records
from fecund.data.surveys.sample import DERIVED_GROUPS, Sample
from fecund.data.surveys.sampling import strata_candidates
from fecund.data.surveys.source import Source
from fecund.data.surveys.survey import Survey


def read_survey(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    strata: str | Sequence[str] | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    labels: Mapping[str, Mapping[Any, str]] | None = None,
    keep: str | Sequence[str] | None = None,
    mothers_only: bool = False,
    progress: bool = True,
) -> Survey:
    """Read a DHS or NFHS women's (IR) or births (BR) recode, or another survey of women.

    ``source`` is a DataFrame, or a Stata, SPSS, SAS, CSV or Parquet file, zipped or not. Only the
    columns needed are read. Others are read when ``by=`` first names them, or now if ``keep`` does.

    ``strata`` names the columns that define the strata; ``[]`` means none. By default they are v022,
    or else v023, or else v024 × v025. ``columns`` maps roles to the columns of another survey, as in
    ``{"weight": "wt", "child_sex": "sex_*"}``, and ``labels`` says what a column's codes mean, as in
    ``{"sex": {0: "female", 1: "male"}}``. ``mothers_only`` says that childless women were not sampled.

    >>> from fecund import data_path
    >>> survey = read_survey(data_path("simulated_survey.csv.gz"))
    >>> len(survey), list(survey.counts("sons", by="residence"))
    (9600, [('rural',), ('urban',)])
    """
    file = Source(source, labels or {}, progress)
    layout = find_layout(file, columns or {})
    candidates = strata_candidates(file, strata)
    kept = [group_column(file, n) for n in as_names("keep", keep) if file.find(n) or n not in DERIVED_GROUPS]
    common = list(filter(None, map(file.find, ["v020", *FACTORS, *FACTORS.values()])))
    file.load(name for names in [*layout.columns.values(), *candidates, kept, common] for name in names)
    return Survey(Sample.whole(read_records(file, layout, candidates, strata is not None, mothers_only)))
