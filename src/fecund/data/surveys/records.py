"""The women of a survey file as arrays, checked record by record."""

from dataclasses import dataclass

import numpy as np

from fecund.data.arrays import Floats, Ints
from fecund.data.errors import DataError
from fecund.data.surveys.births import check_history, family_sizes, has_mothers_only
from fecund.data.surveys.column import Column
from fecund.data.surveys.faults import Faults
from fecund.data.surveys.fields import DATE_REMEDY, OLDEST, YOUNGEST, Fields
from fecund.data.surveys.history import History, read_history
from fecund.data.surveys.layout import Layout
from fecund.data.surveys.marriage import has_ever_married_only, read_marriage_date, read_status
from fecund.data.surveys.sampling import Sampling, find_sampling
from fecund.data.surveys.source import Source


@dataclass(frozen=True, eq=False)
class Records:
    """Arrays have an entry per woman, with NaN where a value is unknown. Dates are in months."""

    source: Source
    layout: Layout
    faults: Faults
    sampling: Sampling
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
    mothers_only: bool
    ever_married_only: bool
    notes: tuple[str, ...]


def read_records(
    source: Source, layout: Layout, strata: list[list[str]], strata_chosen: bool, mothers_only: bool
) -> Records:
    fields = Fields(source, layout)
    weight, sampling = _design(fields, strata, strata_chosen)
    interview = fields.values("interview_date", Column.months)
    born = fields.values("birth_date", Column.months)
    age = _age(fields, interview, born)
    usable = ~fields.faults.fails("everything")
    if not usable.any():
        reason = fields.faults.to_frame()["reason"].mode()[0]
        raise DataError(f"No record of {source.name} can be used: {reason}. Check that column.")
    history = read_history(source, layout, fields.woman_of_row)
    children, sons, daughters = family_sizes(fields, history)
    check_history(fields, history, children, interview, born)
    status = read_status(fields)
    return Records(
        source=source,
        layout=layout,
        faults=fields.faults,
        sampling=sampling,
        history=history,
        row=fields.row,
        weight=weight / weight[usable].mean(),
        age=age,
        interview=interview,
        born=born,
        children=children,
        sons=sons,
        daughters=daughters,
        status=status,
        married_on=read_marriage_date(fields, status, history, interview, born),
        mothers_only=has_mothers_only(fields, mothers_only, children),
        ever_married_only=has_ever_married_only(fields, status),
        notes=(*sampling.notes, *fields.notes),
    )


def _design(fields: Fields, strata: list[list[str]], chosen: bool) -> tuple[Floats, Sampling]:
    roles, women = fields.layout.columns, len(fields.row)
    name = roles["weight"][0] if "weight" in roles else None
    weight = fields.values("weight") if name else np.ones(women)
    fields.faults.add("everything", ~(weight > 0), f"the weight ({name}) is missing, zero or negative")
    clusters = fields.columns(roles.get("cluster", []))
    sampling = find_sampling(women, clusters, list(map(fields.columns, strata)), chosen, name)
    fields.faults.add("everything", sampling.cluster < 0, "the cluster or stratum is missing")
    return weight, sampling


def _plausible(age: Floats) -> Floats:
    return np.where((age >= YOUNGEST) & (age <= OLDEST), age, np.nan)


def _age(fields: Fields, interview: Floats, born: Floats) -> Floats:
    by_dates, stated = np.floor((interview - born) / 12), np.floor(fields.values("age"))
    faults, dated = fields.faults, np.isfinite(by_dates).sum()
    if np.isfinite(_plausible(by_dates)).sum() < dated / 2:
        raise DataError(f"By her dates, the median woman is {np.nanmedian(by_dates):.0f}. {DATE_REMEDY}")
    age = np.where(np.isnan(_plausible(stated)), _plausible(by_dates), stated)
    if dated or np.isfinite(stated).any():
        faults.add("everything", np.isnan(age), f"the age is missing, or not from {YOUNGEST} to {OLDEST}")
    if dated:
        reason = "her date of birth or of interview is missing, or does not match her age"
        faults.add("own birth date", ~(np.abs(by_dates - age) <= 1), reason)
    else:
        faults.lack("own birth date", "the dates of the interview (v008) and of the woman's birth (v011)")
    return age
