"""A file of births that names no mothers. Each row stands as a woman with one birth, for child mortality."""

from typing import get_args

import numpy as np

from fecund.data.errors import DataError
from fecund.data.surveys.coverage import CHILDBEARING_AGES, Coverage
from fecund.data.surveys.dates import read_dates
from fecund.data.surveys.entries import find_entries
from fecund.data.surveys.faults import Caution, Topic
from fecund.data.surveys.fields import Fields
from fecund.data.surveys.gregorian import to_gregorian
from fecund.data.surveys.history import History, is_male
from fecund.data.surveys.layout import Layout
from fecund.data.surveys.pooling import check_weights, find_surveys
from fecund.data.surveys.recent import Span
from fecund.data.surveys.records import Records, read_weight
from fecund.data.surveys.sampling import find_sampling

_OWN: Topic = "child's birth date"


def read_lone_births(layout: Layout, strata: list[str] | None, date_order: str | None) -> Records:
    fields = Fields(layout, strata or [])
    faults, rows = fields.faults, len(fields.row)
    unknown, weight = np.full(rows, np.nan), read_weight(fields)
    entries = find_entries(fields, unknown)
    woman, row, slot = entries.woman, entries.row, entries.slot
    dated = {"child_birth_date": layout.gather("child_birth_date", row, slot)}
    if interviews := fields.answers("interview_date"):
        dated["interview_date"] = interviews
    months = read_dates(dated, date_order, fields.unused_columns)
    surveys = find_surveys(fields, months.get("interview_date", unknown))
    months, shifts = to_gregorian(months, woman, surveys, unknown, fields.notes)
    interview, date = months.get("interview_date", unknown), months["child_birth_date"]
    check_weights(surveys, weight)
    sampling = find_sampling(fields, surveys, strata)

    male = np.full(len(date), np.nan)
    if "child_sex" in layout.columns:
        male = is_male(fields, layout.gather("child_sex", row, slot))
    start, single = np.searchsorted(woman, np.arange(rows + 1)), np.ones(len(row), dtype=bool)
    order = np.argsort(woman, kind="stable")
    history = History(
        start, woman[order], date[order], male[order], np.nan * date, single, ~single, row[order], slot[order]
    )
    if (empty := np.diff(start) == 0).any():
        faults.exclude(empty)
        note = (
            f"{empty.sum():,} of the {rows:,} rows have no birth, and are left out. If the rows are women, "
            "each with only her latest birth, the rates are biased, as a child who dies is soon followed by "
            "another. Give all the births."
        )
        faults.doubt("everything", Caution(note))
    if not faults.usable.any():
        raise DataError(f"No row of {layout.women.name} has both a birth and a weight. Check those columns.")
    ago = interview[history.woman] - history.date
    faults.add(_OWN, history.any_birth(~(ago >= 0)), "the birth is undated, or after the interview")
    faults.refuse_if_common(_OWN, ~empty, "the births")
    for topic in set(get_args(Topic)) - {"everything", "birth history", "never married", _OWN}:
        faults.refuse(topic, f"woman by woman, but {layout.lacks_mothers}")
    faults.doubt("everything", "The file names no mothers, so it gives child mortality and nothing else.")
    return Records(
        source=fields.source,
        layout=layout,
        faults=faults,
        sampling=sampling,
        surveys=surveys,
        coverage=[Coverage(CHILDBEARING_AGES, False, None)] * len(surveys),
        spans=[Span()] * len(surveys),
        calendar_shifts=shifts,
        history=history,
        row=fields.row,
        weight=weight / weight[faults.usable].mean(),
        age=age if np.isfinite(age := np.floor(fields.numbers("age")))[faults.usable].all() else unknown,
        interview=interview,
        mothers_only=True,
        notes=tuple(dict.fromkeys(fields.notes)),
        **dict.fromkeys(
            ("born", "children", "sons", "daughters", "status", "married_on", "married_at"), unknown
        ),
    )
