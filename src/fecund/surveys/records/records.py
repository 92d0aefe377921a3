"""The women of a survey file as arrays, checked record by record."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import get_args

import numpy as np

from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.messages import missing_option, option
from fecund.support.notes import Note
from fecund.surveys.records.ages import read_age, stated_ages
from fecund.surveys.records.completeness import (
    Span,
    check_both_sexes,
    check_joined_mothers,
    check_recent_births,
    check_whole,
    find_spans,
    lacking_births,
)
from fecund.surveys.records.coverage import (
    CHILDBEARING_AGES,
    Coverage,
    check_recent_mothers,
    find_coverage,
    has_mothers_only,
    keep_to_mothers,
)
from fecund.surveys.records.dates import check_scales, read_dates
from fecund.surveys.records.faults import Faults, Topic
from fecund.surveys.records.fields import Fields
from fecund.surveys.records.gregorian import to_gregorian
from fecund.surveys.records.history import (
    Entries,
    History,
    check_history,
    find_entries,
    is_male,
    read_history,
)
from fecund.surveys.records.marriage import marriage_answers, read_marriage, read_status
from fecund.surveys.records.sampling import Sampling, Surveys, check_weights, find_sampling, find_surveys
from fecund.surveys.records.sizes import family_sizes, stated_sizes
from fecund.surveys.schema.answers import Answers
from fecund.surveys.schema.layout import HISTORY, Layout, doubting
from fecund.surveys.schema.schemes import MICS
from fecund.surveys.schema.source import Source
from fecund.surveys.schema.words import NEVER_MARRIED, means_completed

_NINES = re.compile(r"9+(\.9*)?[6-9]")

_OWN: Topic = "child's birth date"


@dataclass(frozen=True, eq=False)
class Records:
    """Arrays have an entry per woman, with NaN where a value is unknown.

    Dates are Gregorian century-month codes. ``married_at`` is the age at first marriage in completed years.
    It and ``married_on`` are infinite for the never married.

    ``coverage``, ``spans`` and ``calendar_shifts`` have an entry for each of the ``surveys``, of which most
    files have one. A shift is the number of months by which the survey's own calendar is behind.
    """

    source: Source
    layout: Layout
    faults: Faults
    sampling: Sampling
    surveys: Surveys
    coverage: list[Coverage]
    spans: list[Span]
    calendar_shifts: Ints
    history: History
    row: Ints
    weight: Floats
    age: Floats
    interview: Floats
    born: Floats
    children: Floats
    sons: Floats
    daughters: Floats
    status: Floats
    married_on: Floats
    married_at: Floats
    mothers_only: bool
    notes: tuple[Note, ...]

    def share_unlike_first_birth(self, column: str) -> float:
        """In a file with a row per birth, the share of births whose value is not their mother's first."""
        if not self.layout.only_births or not len(self.history.row):
            return 0.0
        index, history = self.source[column].index, self.history
        own, first = index[history.row], index[self.row[history.woman]]
        # A woman's own answers are sometimes written on her first row alone.
        return float(((own != first) & (own >= 0)).mean())


def read_records(
    layout: Layout, strata: list[str] | None, mothers_only: bool, date_order: str | None
) -> Records:
    """``strata`` names their columns, if the user did. A column that cannot be trusted raises ColumnDoubt."""
    fields = Fields(layout, strata or [])
    faults, unknown = fields.faults, np.full(len(fields.row), np.nan)
    weight, status, stated = read_weight(fields), read_status(fields), stated_sizes(fields)
    stated_children, stated_age = stated.get("children", unknown), stated_ages(fields)
    entries = find_entries(fields, stated_children)

    # The dates, and the design, for which they may tell appended surveys apart.
    dated = _dated_answers(fields, entries, status)
    months = read_dates(dated, date_order, fields.unused_columns)
    for column in fields.columns(layout.columns.get("first_birth_date", [])):
        months["first_birth_date"] = column.numbers()
    surveys = find_surveys(fields, months.get("interview_date", unknown))
    faults.survey = surveys.of_woman
    months, shifts = to_gregorian(months, entries.woman, surveys, stated_age, fields.notes)
    interview, born = months.get("interview_date", unknown), months.get("birth_date", unknown)
    check_weights(surveys, weight)
    sampling = find_sampling(fields, surveys, strata)
    age = read_age(fields, stated_age, months)
    check_scales(dated, months, stated_age)
    if not faults.usable.any():
        reason = faults.to_frame()["reason"].mode().get(0, "no woman was interviewed")
        raise DataError(f"No record of {fields.source.name} can be used: {reason}. Check that column.")
    about_born = np.where(np.isnan(born) | faults.fails("own birth date"), interview - 12 * age - 11, born)

    # The births, and the numbers of children.
    history = read_history(fields, entries, months.get("child_birth_date", np.full(len(entries.row), np.nan)))
    first_birth = months.get("first_birth_date", unknown)
    lacking = lacking_births(fields, history, "children" in stated, first_birth)
    fewer = lacking | (np.diff(history.start) < stated_children)
    spans, shortened = find_spans(fields, surveys, history, fewer, "children" in stated, interview, age)
    _refuse_counts_of_some_births(faults, spans, stated)
    uncounted = entries.uncounted | lacking | shortened
    children, sons, daughters = family_sizes(fields, stated, history, uncounted, status == NEVER_MARRIED)
    if entries.other_events and not layout.joined:
        keep_to_mothers(fields, entries.has_event, children)
    check_history(fields, history, lacking, shortened, children, interview, about_born)
    with doubting(*HISTORY):
        counted = children if "children" in stated else unknown
        check_whole(fields, history, lacking, shortened, counted, interview, age)
        span_months = np.array([span.months for span in spans])[surveys.of_woman]
        check_recent_births(fields, history, span_months, stated_children, interview - first_birth, age)
        if layout.joined and not stated:
            check_joined_mothers(fields, sampling.cluster, children, age)
    check_recent_mothers(fields, history, interview, age)
    check_both_sexes(fields, sons, daughters)

    married_on, married_at = read_marriage(fields, months, status, history, about_born, age)
    return Records(
        source=fields.source,
        layout=layout,
        faults=faults,
        sampling=sampling,
        surveys=surveys,
        spans=spans,
        calendar_shifts=shifts,
        history=history,
        row=fields.row,
        weight=weight / weight[faults.usable].mean(),
        age=age,
        interview=interview,
        born=born,
        children=children,
        sons=sons,
        daughters=daughters,
        status=status,
        married_on=married_on,
        married_at=married_at,
        mothers_only=has_mothers_only(fields, surveys, mothers_only, children, age),
        coverage=find_coverage(fields, surveys, age, status, np.fmin(married_on, married_at), children),
        notes=tuple(dict.fromkeys(fields.notes)),
    )


def _dated_answers(fields: Fields, entries: Entries, status: Floats) -> dict[str, Answers]:
    offered = {role: fields.answers(role) for role in ("interview_date", "birth_date")}
    offered["marriage_date"] = marriage_answers(fields, status)
    if "child_birth_date" in fields.layout.columns:
        offered["child_birth_date"] = fields.layout.gather("child_birth_date", entries.row, entries.slot)
    return {role: answers for role, answers in offered.items() if answers}


def _refuse_counts_of_some_births(faults: Faults, spans: list[Span], stated: Collection[Topic]) -> None:
    """Numbers ever born cannot be counted in a history that leaves out the earlier births."""
    why = next((span.why for span in spans if not span.is_whole), None)
    if why is None:
        return
    lost: list[Topic] = [] if "children" in stated else ["children"]
    if "sons" not in stated and "daughters" not in stated:
        lost += ["sons", "daughters"]
    for topic in lost:
        faults.refuse(
            topic, f"but {why}. Give a file that states the numbers ever born, or lists all births."
        )


def _exclude_uninterviewed(fields: Fields, weight: Floats) -> None:
    """MICS keeps a row for each woman who was eligible, whether or not she was interviewed."""
    absent, born = np.zeros(len(weight), dtype=bool), fields.answers("birth_date")
    if born:
        absent = ~(weight > 0) & ~born.given
    if results := fields.answers("interview_result"):
        is_done = [a.value == 1 or means_completed(a.words or "") for a in results.distinct]
        completed = results.spread(is_done, False, bool)
        # In another round, a column of that name is another question.
        if completed.mean() > 0.5:
            absent |= ~completed & results.given
    if absent.any():
        fields.faults.exclude(absent)
        fields.notes.append(
            Note(
                "not_interviewed",
                f"{absent.sum():,} women were not interviewed, or not to the end, and are left out.",
            )
        )


def read_weight(fields: Fields) -> Floats:
    layout, faults = fields.layout, fields.faults
    weight = fields.numbers("weight")
    if MICS in layout.schemes:
        _exclude_uninterviewed(fields, weight if "weight" in layout.columns else np.ones(len(weight)))
    if "weight" not in layout.columns:
        note = Note.warning(
            "no_weights",
            "No weights were found, so all women count equally. If there are any, name them in "
            + option("columns")
            + ".",
        )
        if "weight" in layout.mapped:
            note = Note("unweighted", "All women count equally, as the role of the weight was left empty.")
        faults.doubt("everything", note)
        return np.ones(len(fields.row))
    name = layout.columns["weight"][0]
    largest = np.nanmax(weight, initial=0)
    others = weight[(weight > 0) & (weight < largest)]
    if _NINES.fullmatch(f"{largest:.12g}") and len(others) > len(weight) / 2 and largest > 5 * others.max():
        raise DataError(
            f"The weight ({name}) is {largest:.12g} for {(weight == largest).sum():,} women, far above "
            "all others. If that stands for not known, give "
            + missing_option(name, [int(largest) if largest % 1 == 0 else float(largest)])
            + "."
        )
    faults.add("everything", ~(weight > 0), f"the weight ({name}) is missing, zero or negative")
    return weight


# --- Files of births that name no mothers ---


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
        note = Note.warning(
            "rows_without_birth",
            f"{empty.sum():,} of the {rows:,} rows have no birth, and are left out. If the rows are "
            "women, each with only her latest birth, the rates are biased, as a child who dies is soon "
            "followed by another. Give all the births.",
        )
        faults.doubt("everything", note)
    if not faults.usable.any():
        raise DataError(f"No row of {layout.women.name} has both a birth and a weight. Check those columns.")
    ago = interview[history.woman] - history.date
    faults.add(_OWN, history.any_birth(~(ago >= 0)), "the birth is undated, or after the interview")
    faults.refuse_if_common(_OWN, ~empty, "the births")
    for topic in set(get_args(Topic)) - {"everything", "birth history", "never married", _OWN}:
        faults.refuse(topic, "woman by woman, but " + layout.lacks_mothers)
    faults.doubt(
        "everything",
        Note("no_mothers", "The file names no mothers, so it gives child mortality and nothing else."),
    )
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
