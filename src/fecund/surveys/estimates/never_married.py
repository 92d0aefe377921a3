"""Stands in for the never-married women whom an ever-married sample did not interview."""

from collections.abc import Collection
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from fecund.files.records.column import Column
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.surveys.estimates.sample import Sample
from fecund.surveys.records.records import Records
from fecund.surveys.schema.groups import find_group
from fecund.surveys.schema.source import Source

# DHS's all-women factors for the groups of one column. Those of caste and religion are NFHS-2's.
FACTORS = {
    "residence": "awfactu",
    "region": "awfactr",
    "education": "awfacte",
    "wealth": "awfactw",
    "caste": "awfactcs",
    "religion": "awfactrl",
}
# Among this many women, it is no accident if all are of one group.
_FEWEST_FOR_A_CUT = 20
# Among this many, it is no accident if one of DHS's standard groups has nobody.
_MANY = 500
_STANDARD_GROUPS = {"education": 4, "wealth": 5}
# In a whole sample, each factor gives about the same number of all women.
_FACTORS_AGREE_WITHIN = 0.05


def with_never_married(
    sample: Sample, required: bool = False, covariates: Collection[str] = ()
) -> tuple[Sample, Floats]:
    """The weight of the never-married women for whom each woman also stands: 0 in most surveys.

    They share her ``covariates`` only if the factor was worked out for each value of those columns.
    """
    records, nobody = sample.records, np.zeros(len(sample.women))
    if not sample.picked_by_marriage:
        records.faults.require("never married")
        sample = sample.noting(*records.faults.doubts(["never married"]))
    partial = [coverage for coverage in sample.coverage if coverage.ever_married]
    if not partial or sample.picked_by_marriage:
        return sample, nobody
    who = "These are" if len(partial) == len(sample.coverage) else "Some of these surveys have"
    if why := next((coverage.no_factor for coverage in partial if coverage.no_factor), None):
        if required:
            raise DataError(
                f"{who} ever-married women only, and nothing stands in for the others: {why}. Use the "
                "file of all women, name the factor in " + option("columns") + ", or ask for marital rates."
            )
        return sample.noting(
            Note.warning("ever_married_only", f"{who} ever-married women only: {why}.")
        ), nobody
    source, total = records.source, records.layout.columns["all_women_factor"][0]
    cut = _cut_of(records)
    picked_by = sample.picked_by | cut.with_factor
    groups = sorted({*picked_by, *covariates} - sample.age_columns - sample.survey_columns)
    is_partial = np.array([coverage.ever_married for coverage in records.coverage])
    standing = is_partial[records.surveys.of_woman[sample.women]]
    own = _factors(source).get(groups[0]) if len(groups) == 1 else None
    # One of several appended surveys may lack it.
    if own and not source[own].present[records.row[sample.women[standing]]].all():
        own = None
    if not own and (unknown := [name for name in groups if name not in picked_by]):
        why = Note.warning(
            "ever_married_only",
            f"{who} ever-married women only. The others were not interviewed, and no all-women factor "
            f"says how they differ in {listed(unknown)}, so a table with these covariates leaves them out.",
        )
        return sample.noting(why), nobody
    note = Note(
        "all_women_factor",
        f"Never-married women were not interviewed: {own or total} adds them, as childless.",
    )
    if without_factor := sorted({*cut.without_factor, *([] if own else groups)}):
        whose = "not made for this group" if own else "the whole sample's"
        note = Note.warning(
            "factor_of_other_group",
            f"{note} That factor is {whose}, so the result is biased if this group of "
            f"{' and '.join(without_factor)} marries earlier or later than others.",
        )
    elif cut.doubt and not own:
        note = Note.warning("factor_of_other_group", f"{note} {cut.doubt}")
    nobody[standing] = sample.weight[standing] * (_factor(records, sample.women[standing], own or total) - 1)
    return sample.noting(note), nobody


@dataclass(frozen=True)
class Cut:
    """The signs that a file was cut down to some of its women before it was read.

    The two sets name the columns by which it was cut. ``doubt`` is a sign that names none.
    """

    with_factor: frozenset[str]
    without_factor: frozenset[str]
    doubt: str


_CUTS: WeakKeyDictionary[Records, Cut] = WeakKeyDictionary()


def _cut_of(records: Records) -> Cut:
    if records not in _CUTS:
        _CUTS[records] = _find_cut(records)
    return _CUTS[records]


def _find_cut(records: Records) -> Cut:
    source, factors = records.source, _factors(records.source)
    is_partial = np.array([coverage.ever_married for coverage in records.coverage])
    women = np.flatnonzero(records.faults.usable & is_partial[records.surveys.of_woman])
    if len(women) < _FEWEST_FOR_A_CUT:
        return Cut(frozenset(), frozenset(), "")

    def all_women(factor: str) -> float:
        """How many women the file stands for by this factor, or NaN if it cannot be read."""
        try:
            return float(records.weight[women] @ _factor(records, women, factor))
        except DataError:
            return np.nan

    total = records.layout.columns["all_women_factor"][0]
    offered = [name for name in map(source.find, FACTORS.values()) if name and source[name].values]
    gaps = {factor: abs(all_women(factor) / all_women(total) - 1) for factor in offered}
    columns = {find_group(source, group): group for group in (*FACTORS, "district")}
    cut = {
        name
        for name, group in columns.items()
        if name and _lacks_groups(source[name].at(records.row[women]), group)
    }
    # A survey of one region has a factor for it that is the whole sample's.
    with_factor = frozenset(name for name in cut if name in factors and gaps[factors[name]] > 1e-9)
    doubt = ""
    if unlike := [factor for factor, gap in gaps.items() if gap > _FACTORS_AGREE_WITHIN]:
        doubt = (
            f"That factor is the whole sample's, but {listed(unlike)} would give another number of women, so "
            "the file seems to hold only some of them, and the result may be biased. Read the whole file, "
            "and pick the women with subset or where."
        )
    return Cut(with_factor, frozenset(cut - factors.keys()), doubt)


def _lacks_groups(column: Column, group: str) -> bool:
    """Whether all the women are of one group, or many women lack one of those that every survey has."""
    if not column.present.all():
        return False
    present = len(np.unique(column.index))
    return present == 1 or (len(column.index) >= _MANY and present < _STANDARD_GROUPS.get(group, 0))


def _factors(source: Source) -> dict[str, str]:
    """The column of the all-women factor for each column of groups that has one."""
    pairs = ((find_group(source, group), source.find(factor)) for group, factor in FACTORS.items())
    return {column: factor for column, factor in pairs if column and factor and source[factor].values}


def _factor(records: Records, women: Ints, name: str) -> Floats:
    column, rows = records.source[name], records.row[women]
    # DHS multiplies its factors by 100. A true factor is near 1 at the oldest ages.
    smallest = min(
        (value for value in column.values if isinstance(value, int | float) and value > 0), default=1
    )
    factor = column.at(rows).numbers() / (100 if smallest >= 50 else 1)
    if not (valid := factor >= 1).all():
        raise DataError(
            f"The all-women factor {name} is blank or too small in row {rows[valid.argmin()] + 1}. Fix it."
        )
    return factor
