"""Tables of the numbers and sexes of children."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from fecund.support.notes import Note
from fecund.surveys.estimates.covariates import covariates_of, file_names
from fecund.surveys.estimates.living import LIVING, living_now
from fecund.surveys.estimates.never_married import with_never_married
from fecund.surveys.estimates.sample import Sample
from fecund.surveys.records.faults import Topic
from fecund.surveys.schema.words import NEVER_MARRIED
from fecund.tables.about import About
from fecund.tables.counts import Counts
from fecund.tables.families import FamilyTable
from fecund.tables.sequences import BirthSequences


def _about(sample: Sample, measure: str, never_married: np.ndarray) -> About:
    records = sample.records
    chosen = sample.picked_by_marriage and not (records.status[sample.women] == NEVER_MARRIED).any()
    sampled = all(coverage.ever_married for coverage in sample.coverage)
    ever_married = chosen or (sampled and not never_married.any())
    return About(measure=measure, mothers_only=records.mothers_only, ever_married=bool(ever_married))


def all_women(sample: Sample, covariates: Sequence[str] = ()) -> tuple[Sample, np.ndarray]:
    if sample.records.mothers_only:
        note = Note.warning(
            "mothers_only", "These are mothers only: women without a birth are not in the file."
        )
        return sample.noting(note), 0 * sample.weight
    return with_never_married(sample, covariates=file_names(sample, covariates))


def numbers_of(sample: Sample, measure: str) -> tuple[Sample, np.ndarray]:
    """The women whose number of such children is known, and their numbers."""
    if measure in LIVING:
        return living_now(sample, measure)
    sample = sample.usable(cast(Topic, measure))
    return sample, getattr(sample.records, measure)[sample.women]


def number_born(sample: Sample, measure: str, covariates: Sequence[str] = ()) -> Counts:
    sample, number = numbers_of(sample, measure)
    sample, never_married = all_women(sample, covariates)
    sample, rows = covariates_of(sample, covariates)
    cells = np.column_stack([number, number, np.zeros(len(number))])
    about = _about(sample, measure.removeprefix("living_"), never_married)
    about = replace(about, living=measure in LIVING)
    return sample.table(Counts, cells, about, never_married=never_married, covariates=rows)


def families(sample: Sample, covariates: Sequence[str] = ()) -> FamilyTable:
    sample, never_married = all_women(sample.usable("sons", "daughters"), covariates)
    sample, rows = covariates_of(sample, covariates)
    cells = np.column_stack([sample.records.sons[sample.women], sample.records.daughters[sample.women]])
    about = _about(sample, "families", never_married)
    return sample.table(FamilyTable, cells, about, never_married=never_married, covariates=rows)


def order_of_son(sample: Sample, sons: int, covariates: Sequence[str] = ()) -> Counts:
    """Childless women are left out, which loses nothing: they say nothing about the order of a son."""
    sample = sample.usable("birth sexes").mothers()
    birth, mother, order = sample.records.history.births_of(sample.women)
    male = sample.records.history.male[birth].astype(int)
    running = np.cumsum(male)
    is_wanted = (male == 1) & (running - (running - male)[order == 1][mother] == sons)
    lower = sample.records.children[sample.women] + 1
    upper = np.full(len(lower), np.inf)
    lower[mother[is_wanted]] = upper[mother[is_wanted]] = order[is_wanted]
    if sons > 1:
        sample = sample.noting(
            Note(
                "informative_censoring",
                f"A family with fewer than {sons} sons is censored at its last birth. If couples with some "
                "sons stop sooner than those with none, that censoring is informative and a fit understates "
                "the chance of a son. The order of the first son is free of this.",
            )
        )
    cells = np.column_stack([lower, upper, np.zeros(len(lower))])
    sample, rows = covariates_of(sample, covariates)
    return sample.table(Counts, cells, About(measure="first_son", sons=sons), covariates=rows)


def sequences(sample: Sample) -> BirthSequences:
    records = sample.records
    has_dates = "child_birth_date" in records.layout.columns and np.isfinite(records.interview).any()
    dated = has_dates or records.faults.is_blocked("birth dates")
    sample = (sample.usable("birth dates") if dated else sample).usable("birth sexes").mothers()
    history = records.history
    birth, mother, order = history.births_of(sample.women)
    children = records.children[sample.women]
    code = 2**children + np.bincount(mother, history.male[birth] * 2 ** (children[mother] - order))
    if dated:
        waited = (records.interview[sample.women] - history.date[history.start[sample.women + 1] - 1]) / 12
    else:
        waited = np.full(len(code), np.inf)
        sample = sample.noting(
            Note.warning(
                "undated_births",
                "Births have no dates, so every family counts as complete. Keep to older women.",
            )
        )
    if twins := len(np.unique(mother[~history.opens_delivery[birth]])):
        sample = sample.noting(
            Note(
                "twins_in_sequences",
                f"Families with a multiple birth: {twins:,}. Twins are listed as successive births, although "
                "the couple could not have stopped between them.",
            )
        )
    about = About(measure="sequences", mothers_only=True)
    return sample.table(BirthSequences, np.column_stack([code, waited]), about)
