"""Some of a survey's women, with the whole survey's design."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from fecund.files.records.column import Column, cross, part_of, share_straddling
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.limits import MAX_CELLS, whole_number
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.surveys.records.completeness import Span
from fecund.surveys.records.coverage import Coverage
from fecund.surveys.records.faults import NoRecords, Topic, set_aside_note
from fecund.surveys.records.records import Records
from fecund.surveys.schema.groups import (
    find_group,
    group_column,
    refuse_shared_name,
    wanted_values,
    without_missing_codes,
)
from fecund.surveys.schema.source import folded
from fecund.surveys.schema.words import MARRIED
from fecund.tables.about import About
from fecund.tables.covariates import missing_notes
from fecund.tables.design import Design, clustered_covariance
from fecund.tables.table import Table, table_of, tally_class

_DISTRICT = re.compile(r"(s[sh]?)?dist(ri(ct|to)?)?([_ ]?(id|code))?")

AnyTable = TypeVar("AnyTable", bound=Table)
Key = tuple[Hashable, ...]

DERIVED_GROUPS = ("age_group", "married", "survey")
# A column that differs within more of a file than this describes the child, and is no slip in the mother's.
_STRAY_SHARE = 0.002

# --- Places that are numbered within other places ---


@dataclass(frozen=True, eq=False)
class Nesting:
    """``parent`` has each woman's state, say. ``certain`` is whether the codes surely start again in each."""

    name: str
    parent_name: str
    parent: np.ndarray
    certain: bool

    def check(self, women: Ints) -> list[Note]:
        """Refuse women who were picked by one code but are of several places, or note that they may be."""
        parents = self.parent[women]
        parents = parents[parents >= 0]
        if not len(parents) or parents.min() == parents.max():
            return []
        found = f"One value of {self.name} occurs in more than one {self.parent_name}"
        remedy = f"Give {self.parent_name} too, in " + option("by") + " or in the subset."
        if self.certain:
            raise DataError(f"{found}, so different places would be taken for one. " + remedy)
        return [Note.warning("places_mixed", f"{found}, and may not be the same place in each. " + remedy)]


def find_nestings(records: Records, name: str) -> list[Nesting]:
    source, surveys = records.source, records.surveys
    region = next(
        filter(None, (find_group(source, parent) for parent in ("region", "state", "province"))), None
    )
    is_cluster = name in records.layout.columns.get("cluster", [])
    is_local = is_cluster or bool(_DISTRICT.fullmatch(folded(name)))
    if not is_local and name != region:
        return []
    column, found = source[name].at(records.row), []
    if len(surveys) > 1:
        countries = np.unique([code[:2] for code in surveys.codes], return_inverse=True)[1]
        if _is_coded(column) and countries.any():
            found.append(Nesting(name, "survey", countries[surveys.of_woman], certain=True))
        if _is_coded(column) or is_local:
            found.append(Nesting(name, "survey", surveys.of_woman, certain=is_cluster))
    if is_local and region:
        parent = source[region].index[records.row]
        if share := share_straddling(column.index, parent):
            found.append(Nesting(name, region, parent, certain=share > 0.25))
    return found


def _is_coded(column: Column) -> bool:
    return not any(isinstance(value, str) for value in column.values)


# --- Samples and their groups ---


def age_range(ages: object) -> tuple[int, int]:
    if isinstance(ages, str) or not isinstance(ages, Sequence) or len(ages) != 2:
        raise DataError(f"ages takes the youngest and oldest age, such as (15, 49), not {ages!r}.")
    youngest = whole_number("The youngest age", ages[0], 0, 120)
    return youngest, whole_number("The oldest age", ages[1], youngest, 120)


def age_label(youngest: int, oldest: int) -> str:
    return f"{youngest}-{oldest}"


def group_name(by: Sequence[str], key: Key) -> str:
    """A bare code says nothing without its column."""
    pairs = zip(by, map(str, key), strict=True)
    return ", ".join(f"{name} {v}" if v[:1].isdigit() or v in ("True", "False") else v for name, v in pairs)


def split(columns: Sequence[Column], size: int) -> tuple[dict[Key, Ints], int]:
    """The positions in each group of the columns, in the order of their codes, and how many are in none."""
    orders = [column.order() for column in columns]
    ranks = [np.append(np.argsort(order), -1)[c.index] for c, order in zip(columns, orders, strict=True)]
    group = cross([rank.astype(np.intp) for rank in ranks], size)
    if group.max(initial=0) >= MAX_CELLS:
        raise DataError(option("by") + f" makes over {MAX_CELLS:,} groups. Choose columns with fewer values.")
    ranked = np.argsort(group, kind="stable")
    ungrouped, *groups = np.split(
        ranked, np.searchsorted(group[ranked], np.arange(group.max(initial=-1) + 1))
    )
    names = [column.names() for column in columns]
    keys = [tuple(n[c.index[members[0]]] for n, c in zip(names, columns, strict=True)) for members in groups]
    return dict(zip(keys, groups, strict=True)), len(ungrouped)


@dataclass(frozen=True, eq=False)
class Sample:
    records: Records
    women: Ints
    ages: tuple[int, int] | None
    # The columns that picked these women, which decide the all-women factor.
    picked_by: frozenset[str] = frozenset()
    remarks: tuple[Note, ...] = ()
    nestings: tuple[Nesting, ...] = ()

    @classmethod
    def whole(cls, records: Records) -> "Sample":
        women, notes = records.faults.screen(np.arange(len(records.row)), ("everything",))
        age = records.age[women]
        ages = None if np.isnan(age).all() else (int(age.min()), int(age.max()))
        return cls(records, women, ages, remarks=tuple(notes))

    @property
    def notes(self) -> tuple[Note, ...]:
        """What was done to get these women, and every doubt about the survey that touches them."""
        records = self.records
        doubts = [*records.faults.doubts(["everything"]), *records.surveys.doubts(self.women)]
        return tuple(dict.fromkeys([*self.remarks, *doubts, *records.layout.file_notes]))

    @property
    def coverage(self) -> list[Coverage]:
        """Of each survey that these women are from."""
        return [self.records.coverage[survey] for survey in self.records.surveys.among(self.women)]

    def noting(self, *notes: Note) -> "Sample":
        return replace(self, remarks=(*self.remarks, *notes))

    def where(self, kept: Bools | Ints) -> "Sample":
        women = self.women[kept]
        if len(women) == 0:
            raise NoRecords(
                " ".join(["No woman is left to tabulate. Choose a wider group or age range.", *self.remarks])
            )
        return replace(self, women=women)

    @property
    def span(self) -> Span:
        """How far back all the births of these women are listed."""
        spans = (self.records.spans[survey] for survey in self.records.surveys.among(self.women))
        return min(spans, key=lambda span: span.months)

    def require_whole_histories(self) -> None:
        self.records.faults.require("birth history")
        if not self.span.is_whole:
            raise DataError(
                f"This needs all of each woman's births, but {self.span.why}. Such a file gives recent rates "
                "only. Use one with the whole birth history."
            )

    def usable(self, *topics: Topic) -> "Sample":
        """The women whose records can be used for all the topics."""
        self.records.faults.require(*topics)
        if "birth dates" in topics or "birth sexes" in topics:
            self.require_whole_histories()
        return self._screened(topics)

    def with_births_of_last(self, months: int, *topics: Topic) -> "Sample":
        """The women whose births of the last ``months`` are all known, whatever their earlier ones."""
        sample, span = self._screened((*topics, "birth dates")), self.span
        if months > span.months:
            years = int(span.months // 12)
            remedy = f"It is complete for {years} of those years. Ask for fewer, or use" if years else "Use"
            raise DataError(
                f"This needs all births of the last {months / 12:.0f} years, but {span.why}. "
                + remedy
                + " a file with the whole birth history."
            )
        if not span.is_whole:
            return sample.noting(
                Note(
                    "recent_births_only",
                    f"The numbers ever born cannot confirm that no birth is left out, as {span.why}.",
                )
            )
        return sample

    def _screened(self, topics: tuple[Topic, ...]) -> "Sample":
        women, notes = self.records.faults.screen(self.women, topics)
        notes += [*self.records.faults.doubts(topics), *self.mixed_places()]
        return replace(self, women=women).noting(*notes).where(np.arange(len(women)))

    def mixed_places(self) -> list[Note]:
        return [note for nesting in self.nestings for note in nesting.check(self.women)]

    def mothers(self) -> "Sample":
        return self.where(self.records.children[self.women] > 0)

    def known_ages(self) -> tuple[int, int]:
        if self.ages is None:
            doubts = self.records.layout.doubts
            if reason := doubts.get("age") or doubts.get("birth_date") or doubts.get("interview_date"):
                raise DataError("This needs the woman's age, which is in doubt. " + reason)
            raise DataError(
                "This needs the woman's age (v012), which the file lacks. Name it in "
                + option("columns")
                + "."
            )
        return self.ages

    def aged(self, ages: object) -> "Sample":
        if ages is None:
            return self
        (youngest, oldest), surveyed = age_range(ages), self.known_ages()
        age = self.records.age[self.women]
        within = (max(youngest, surveyed[0]), min(oldest, surveyed[1]))
        return replace(self.where((age >= youngest) & (age <= oldest)), ages=within)

    def columns(self, names: Sequence[str]) -> list[Column]:
        """These women's groups in columns of the file, or in derived ones. A missing code is no group."""
        layout = self.records.layout
        return [
            without_missing_codes(c, layout.known_codes(c.name) or {}) for c in self._coded_columns(names)
        ]

    def _coded_columns(self, names: Sequence[str]) -> list[Column]:
        source = self.records.source
        derived = {name for name in names if name in DERIVED_GROUPS and not source.find(name)}
        own = {name: group_column(source, name, DERIVED_GROUPS) for name in names if name not in derived}
        source.load(own.values())
        for name, found in own.items():
            if self.records.share_unlike_first_birth(found) > _STRAY_SHARE:
                raise DataError(
                    f"{name} differs between one woman's births, so it cannot pick or describe women. Use a "
                    f"column of the mother's. Sex ratios and child mortality take by={name!r}."
                )
        rows = self.records.row[self.women]
        return [self._derived(name) if name in derived else source[own[name]].at(rows) for name in names]

    def _derived(self, name: str) -> Column:
        if name == "survey":
            return Column(name, self.records.surveys.of_woman[self.women], self.records.surveys.names)
        if name == "married":
            self.records.faults.require("marital status")
            status = self.records.status[self.women]
            return Column(name, np.where(np.isnan(status), -1, status == MARRIED), [False, True])
        self.known_ages()
        column = Column.of(name, part_of(self.records.age[self.women] // 5 * 5))
        return replace(column, labels={age: age_label(age, age + 4) for age in column.values})

    def picked(self, columns: Sequence[Column]) -> "Sample":
        names = [column.name for column in columns]
        nestings = [nesting for name in names for nesting in find_nestings(self.records, name)]
        return replace(self, picked_by=self.picked_by | set(names), nestings=(*self.nestings, *nestings))

    def matching(self, conditions: Mapping[str, object]) -> "Sample":
        columns = self._coded_columns(list(conditions))
        kept, found = np.ones(len(self.women), dtype=bool), []
        for column, wanted in zip(columns, conditions.values(), strict=True):
            each = wanted_values(self.records.source.name, column, wanted)
            kept &= np.isin(column.index, np.concatenate(each))
            found += [(column, positions) for positions in each]
        # Places that share a name are told apart by all the conditions together.
        for column, positions in found:
            refuse_shared_name(column.at(kept), positions)
        return self.picked(columns).where(kept)

    def groups(self, by: Sequence[str]) -> Iterator[tuple[Key, "Sample"]]:
        columns = self.columns(by)
        groups, ungrouped = split(columns, len(self.women))
        if not groups:
            raise DataError(f"No woman has a value of {' and '.join(by)}. Choose another column.")
        sample = self.picked(columns)
        if ungrouped:
            sample = sample.noting(set_aside_note(ungrouped, f"{' or '.join(by)} is missing, so in no group"))
        for key, members in groups.items():
            group = sample.where(members)
            if self.ages and group.picked_by & self.age_columns:
                age = self.records.age[group.women]
                group = replace(group, ages=(int(age.min()), int(age.max())))
            yield key, group

    @property
    def age_columns(self) -> set[str]:
        return {"age_group", "v013", "V013", *self.records.layout.columns.get("age", [])}

    @property
    def survey_columns(self) -> set[str]:
        return {"survey", *self.records.layout.columns.get("survey", [])}

    @property
    def picked_by_marriage(self) -> bool:
        return bool(self.picked_by & {"married", *self.records.layout.columns.get("marital_status", [])})

    @property
    def weight(self) -> Floats:
        return self.records.weight[self.women]

    def table(
        self,
        kind: type[AnyTable],
        cells: Floats,
        about: About,
        woman: Ints | None = None,
        never_married: Floats | None = None,
        covariates: pd.DataFrame | None = None,
    ) -> AnyTable:
        """A table of one record per row of ``cells``, which belongs to the ``woman`` at that position here.

        Never-married women that were not interviewed go in the cell of zeros, with the covariates of
        the woman who stands for them.
        """
        sampling, records = self.records.sampling, len(cells)
        if records == 0:
            raise NoRecords(f"There are no {about.measure} to tabulate. Choose a wider group or age range.")
        woman = np.arange(records) if woman is None else woman
        weight, added = self.weight[woman], np.empty(0, dtype=np.intp)
        woman_weight = self.weight * (np.bincount(woman, minlength=len(self.women)) > 0)
        if never_married is not None and never_married.any():
            added = np.flatnonzero(never_married)
            cells = np.vstack([cells, np.tile(np.zeros(cells.shape[1]), (len(added), 1))])
            weight, woman_weight = np.append(weight, never_married[added]), woman_weight + never_married
        if self.ages:
            youngest, oldest = self.ages
            age = self.records.age[self.women].astype(int)
            by_age = np.bincount(age - youngest, woman_weight, oldest - youngest + 1)
            about = replace(about, ages=[youngest, oldest], age_distribution=(by_age / by_age.sum()).tolist())
        cluster, stratum, description, remarks = sampling.of(self.women[np.append(woman, added)])
        notes = [*self.notes, *remarks]
        if covariates is not None:
            notes += missing_notes(covariates)
            covariates = covariates.take(np.append(np.arange(records), added))
        table = tally_class(kind).from_records(
            cells, weight, cluster, stratum, description, about, notes, covariates
        )
        if len(stratum) == 1:
            return table_of(table.without_design())
        if len(added) == 0:
            return table_of(table)
        # The total stays the number of women interviewed.
        scale = records / len(cells)
        assert isinstance(table.design, Design)
        design = replace(table.design, weight=table.design.weight * scale)
        return table_of(type(table)(table.cells, table.count * scale, about, notes, design, table.covariates))

    def ratios(
        self, woman: Ints, kind: Ints, kinds: int, numerator: Floats, denominator: Floats
    ) -> tuple[Floats, Floats]:
        """Ratios of totals and their covariance by linearisation. A ratio without a denominator is NaN.

        Each entry is a weighted contribution of the ``woman`` at that position to the ratio ``kind``.
        """
        base = np.bincount(kind, denominator, kinds)
        safe_base = np.where(base > 0, base, 1)
        ratio = np.bincount(kind, numerator, kinds) / safe_base
        residual = (numerator - ratio[kind] * denominator) / safe_base[kind]
        clusters, cluster = np.unique(self.records.sampling.cluster[self.women], return_inverse=True)
        totals = np.bincount(cluster[woman] * kinds + kind, residual, len(clusters) * kinds)
        covariance = clustered_covariance(
            totals.astype(float).reshape(-1, kinds), clusters, self.records.sampling.stratum
        )
        # One cluster cannot show how clusters vary, and its residuals would give an error of 0.
        seen = np.bincount(cluster[woman] * kinds + kind, denominator, len(clusters) * kinds) > 0
        unknown = np.where(seen.reshape(-1, kinds).sum(axis=0) > 1, 0, np.nan)
        return np.where(base > 0, ratio, np.nan), covariance + unknown + unknown[:, None]


def picked_by_age(sample: Sample) -> bool:
    return bool(sample.picked_by & sample.age_columns) or sample.ages != Sample.whole(sample.records).ages
