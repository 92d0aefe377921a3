"""Finds the design of a file: the surveys that it holds, and their clusters and strata."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fecund.files.records.column import Column, cross, share_straddling
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.surveys.records.fields import Fields
from fecund.surveys.schema.groups import find_group
from fecund.surveys.schema.layout import Layout
from fecund.surveys.schema.schemes import dhs_strata
from fecund.tables.design import ENOUGH_DEGREES, UNRELIABLE

# No survey's fieldwork pauses for this many months.
_LONGEST_PAUSE = 18

# --- Appended surveys ---


@dataclass(frozen=True, eq=False)
class Surveys:
    """``of_woman`` has each woman's survey, which has a name, DHS's code for it or "", and a first year."""

    of_woman: Ints
    names: list[str]
    codes: list[str]
    years: list[float]
    evidence: str

    def __len__(self) -> int:
        return len(self.names)

    def members(self) -> list[Ints]:
        return [np.flatnonzero(self.of_woman == survey) for survey in range(len(self))]

    def among(self, women: Ints) -> Ints:
        return np.unique(self.of_woman[women]) if len(self) > 1 else np.zeros(1, dtype=np.intp)

    def doubts(self, women: Ints) -> list[Note]:
        if (number := len(self.among(women))) == 1:
            return []
        return [
            Note.warning(
                "several_surveys",
                f"These women are from {number} surveys (by {self.evidence}), each with its own clusters and "
                "strata. Each counts by the sum of its weights, which in DHS is the size of its sample and "
                "not of its population. To keep them apart, give 'survey' in " + option("by") + ".",
            )
        ]


def find_surveys(fields: Fields, interview: Floats) -> Surveys:
    women = len(fields.row)
    named = [_tidied(c) for c in fields.columns(fields.layout.columns.get("survey", [])) if c.values]
    survey = cross([column.index + 1 for column in named], women)
    evidence = [column.name for column in named if np.ptp(column.index)]
    year, year_name = _years(fields, interview)
    month = interview if np.isfinite(interview).any() else 12 * (year - 1900)
    if "survey" not in fields.layout.mapped:
        rounds, clusters = (
            np.zeros(women, dtype=np.intp),
            fields.columns(fields.layout.columns.get("cluster", [])),
        )
        for number in range(survey.max() + 1):
            own = np.flatnonzero(survey == number)
            rounds[own] = _by_pauses(month[own])
            if clusters and year_name and not rounds[own].any():
                rounds[own] = _by_reused_clusters(year[own], month[own], clusters[0].index[own])
        if rounds.any():
            evidence.append(year_name or fields.layout.columns["interview_date"][0])
            survey = cross([survey, rounds], women)
    first = np.unique(survey, return_index=True)[1]
    years = [float(np.fmin.reduce(year[survey == number])) for number in range(len(first))]
    names = [" ".join(_name(column, woman) for column in named) for woman in first]
    dhs = fields.columns(fields.layout.columns.get("survey_code", []))
    codes = ["".join(_name(column, woman) for column in map(_tidied, dhs)).upper() for woman in first]
    if len(set(names)) < len(names):
        names = [f"{name} {first_year:.0f}".strip() for name, first_year in zip(names, years, strict=True)]
    return Surveys(survey, names, codes, years, " and ".join(evidence))


def check_weights(surveys: Surveys, weight: Floats) -> None:
    """DHS stores weights times a million. Beside those, a survey with plain ones would count for nothing."""
    valid = weight > 0
    totals, sizes = (
        np.bincount(surveys.of_woman[valid], values[valid]) for values in (weight, weight * 0 + 1)
    )
    means = totals[sizes > 0] / sizes[sizes > 0]
    if len(means) and means.max() > 1e5 * means.min():
        raise DataError(
            f"The surveys in the file (by {surveys.evidence}) have mean weights from {means.min():.3g} to "
            f"{means.max():.3g}. Put their weights on one scale."
        )


def _tidied(column: Column) -> Column:
    """Neither the case of a survey's name nor a few blanks make another survey."""
    first: dict[str, int] = {}
    moved = [
        first.setdefault(str(value).casefold(), position) for position, value in enumerate(column.values)
    ]
    blank = 0 if len(first) == 1 and column.present.mean() > 0.99 else -1
    return replace(column, index=np.array([*moved, blank])[column.index])


def _name(column: Column, woman: int) -> str:
    return str(column.names()[column.index[woman]]) if column.index[woman] >= 0 else "blank"


def _years(fields: Fields, interview: Floats) -> tuple[Floats, str | None]:
    """The year of each interview, and the column that states it if one does."""
    for column in fields.columns(fields.layout.columns.get("year", [])):
        year = column.numbers()
        # Older DHS files have two digits.
        year = np.where(year < 100, year + np.where(year < 50, 2000, 1900), year)
        is_afghan = (year > 1380) & (year < 1450)
        if (((year > 1950) & (year < 2150)) | is_afghan).mean() > 0.9:
            return year, column.name
    return 1900 + (interview - 1) // 12, None


def _by_pauses(month: Floats) -> Ints:
    """The round of fieldwork of each interview. A few stray dates make no round."""
    months, interviews = np.unique(month[np.isfinite(month)], return_counts=True)
    starts = np.flatnonzero(np.diff(months, prepend=-np.inf) > _LONGEST_PAUSE)
    sizes = np.add.reduceat(interviews, starts) if len(starts) else interviews
    firsts = months[starts[sizes >= max(0.02 * len(month), 20)]]
    return np.searchsorted(firsts[1:], np.nan_to_num(month, nan=-np.inf), side="right")


def _by_reused_clusters(year: Floats, month: Floats, cluster: np.ndarray) -> Ints:
    """Yearly rounds follow without a pause, but use each cluster's number again. A cluster takes days."""
    known = np.isfinite(year) & np.isfinite(month) & (cluster >= 0)
    if not known.any() or np.ptp(year[known]) == 0:
        return np.zeros(len(year), dtype=np.intp)
    first, last = np.full(int(cluster.max()) + 1, np.inf), np.full(int(cluster.max()) + 1, -np.inf)
    np.minimum.at(first, cluster[known], month[known])
    np.maximum.at(last, cluster[known], month[known])
    if np.median((last - first)[np.isfinite(first)]) < 9:
        return np.zeros(len(year), dtype=np.intp)
    return np.unique(np.where(known, year, year[known].min()), return_inverse=True)[1]


# --- Clusters and strata ---


@dataclass(frozen=True, eq=False)
class Sampling:
    """``cluster`` has an entry per woman, -1 where it is unknown, and ``stratum`` one per cluster."""

    cluster: Ints
    stratum: Ints
    clustered: bool
    description: str

    def of(self, women: Ints) -> tuple[Ints, Ints, str, list[Note]]:
        """For a table of these women's records: their clusters, the strata, a description and notes."""
        cluster = self.cluster[women]
        if cluster.min() == cluster.max():
            # The design would give a standard error of 0.
            distinct, cluster = np.unique(women, return_inverse=True)
            note = Note.warning(
                "one_cluster",
                "These women are all in one cluster, so standard errors and tests hold for it alone.",
            )
            return cluster, np.zeros(len(distinct), dtype=np.intp), "women of one cluster", [note]
        return cluster, self.stratum, self.description, self.thinness(women)

    def degrees_of_freedom(self, women: Ints) -> int:
        """Clusters less strata. Few women are spread too thinly for the strata to count against them."""
        used = pd.unique(self.cluster[women])
        return max(len(used) - len(pd.unique(self.stratum[used])), len(used) // 2, 1)

    def thinness(self, women: Ints) -> list[Note]:
        """A note if the design says little about how these women's clusters vary."""
        used = pd.unique(self.cluster[women])
        if len(used) <= ENOUGH_DEGREES:
            note = Note.warning(
                "few_clusters", f"These women are in only {len(used)} clusters, {UNRELIABLE}."
            )
            return [note] if self.clustered and len(used) > 1 else []
        strata = len(pd.unique(self.stratum[used]))
        if len(used) - strata >= ENOUGH_DEGREES:
            return []
        return [
            Note.warning(
                "few_degrees_of_freedom",
                f"These women's {len(used):,} clusters lie in {strata:,} strata, which leaves "
                f"{len(used) - strata} degrees of freedom, {UNRELIABLE}. Give wider "
                + option("strata")
                + ".",
            )
        ]


def usual_strata(layout: Layout) -> list[list[str]]:
    """The sets of columns that may define the strata in such a survey, best first."""
    offers = (choice for scheme in layout.schemes for choice in scheme.choices("strata"))
    return list(filter(None, (_spelled(layout, names) for names in offers)))


def _spelled(layout: Layout, names: Sequence[str]) -> list[str]:
    found = [name for name in map(layout.women.find, names) if name]
    return found if len(found) == len(names) else []


def find_sampling(fields: Fields, surveys: Surveys, chosen: list[str] | None) -> Sampling:
    """``chosen`` names the columns of the strata, if the user did."""
    size, faults = len(fields.row), fields.faults
    stratum, unit = np.zeros(size, dtype=np.intp), np.arange(size)
    unit_names, strata_names = [], []
    for women, code, year in zip(surveys.members(), surveys.codes, surveys.years, strict=True):
        offers = [column.at(women) for column in fields.columns(fields.layout.columns.get("cluster", []))]
        if column := next(filter(_varies, offers), None):
            unit[women] = column.index
            unit_names.append(column.name)
        names = _choose_strata(fields, women, unit[women], code, year) if chosen is None else chosen
        stratum[women] = _crossed(fields, names, women)
        strata_names += [" × ".join(names)] if names else []
        if column:
            unit[women] = _kept_apart(fields, column, stratum[women], women)
    stratum = cross([surveys.of_woman, stratum], size)
    cluster = cross([stratum, unit], size)
    faults.add("everything", cluster < 0, "the cluster or stratum is missing")
    known = cluster >= 0
    stratum_of_cluster = np.zeros(cluster.max() + 1, dtype=np.intp)
    stratum_of_cluster[cluster[known]] = stratum[known]
    sizes = np.bincount(stratum_of_cluster)

    weights = fields.layout.columns.get("weight")
    parts = [
        f"weights {weights[0]}" if weights else "no weights",
        f"{sizes.sum():,} clusters ({_listed(unit_names)})" if unit_names else "no clusters",
        f"{(sizes > 0).sum():,} strata ({_listed(strata_names)})" if strata_names else "no strata",
    ]
    if len(surveys) > 1:
        parts.append(f"{len(surveys):,} surveys ({surveys.evidence})")
    if len(unit_names) < len(surveys):
        faults.doubt(
            "everything",
            Note(
                "no_clusters",
                f"No clusters were found{' in some surveys' if unit_names else ''}, so women are taken "
                "as sampled one by one. If they were not, standard errors are too small: name the "
                "cluster in " + option("columns") + ".",
            ),
        )
    if strata_names and (lone := int((sizes == 1).sum())):
        fields.notes.append(
            Note(
                "lone_clusters",
                f"Strata with one cluster: {lone}. Such a cluster is centred on the mean of all clusters.",
            )
        )
    return Sampling(cluster, stratum_of_cluster, bool(unit_names), ", ".join(parts))


def _listed(names: list[str]) -> str:
    return "; ".join(dict.fromkeys(names))


def _varies(column: Column) -> bool:
    """DHS leaves some columns of the design blank or constant."""
    index = column.index[column.present]
    return len(index) > 0 and index.min() < index.max()


def _crossed(fields: Fields, names: Sequence[str], women: Ints) -> Ints:
    return cross([column.index[women] for column in fields.columns(names)], len(women))


def _choose_strata(fields: Fields, women: Ints, unit: Ints, code: str, year: float) -> list[str]:
    listed = dhs_strata(code, year)
    own = _spelled(fields.layout, listed)
    fields.source.load(own)
    if own and (_crossed(fields, own, women) >= 0).mean() > 0.95:
        fields.notes.append(
            Note("strata_of_dhs", f"The strata are {' × '.join(own)}, which DHS gives for the survey {code}.")
        )
        return own
    if listed:
        note = f"DHS gives {' × '.join(listed)} as the strata of {code}, but the file lacks that"
        fields.faults.doubt(
            "everything",
            Note("strata_absent", f"{note}, so standard errors may differ from the survey's own."),
        )
    offers = {tuple(names): _crossed(fields, names, women) for names in usual_strata(fields.layout)}
    # Columns that are blank for many women come last.
    for names, stratum in sorted(offers.items(), key=lambda offer: (offer[1] < 0).mean() > 0.05):
        if stratum.max() < 1:
            continue
        cluster, name = cross([stratum, unit], len(women)), " × ".join(names)
        first_women = np.unique(cluster, return_index=True)[1][int(cluster.min() < 0) :]
        if (np.bincount(stratum[first_women], minlength=1) == 1).mean() > 0.75:
            fields.notes.append(
                Note(
                    "strata_passed_over",
                    f"{name} is not used for strata, as most of its values have only one cluster.",
                )
            )
            continue
        fields.notes.append(
            Note(
                "strata_assumed",
                f"Strata were taken from {name}. If the survey's report defines others, give "
                + option("strata")
                + ".",
            )
        )
        _doubt_across_regions(fields, name, stratum, women)
        return list(names)
    return []


def _doubt_across_regions(fields: Fields, name: str, stratum: Ints, women: Ints) -> None:
    if stratum.max() < 2 or (region := find_group(fields.source, "region")) is None:
        return
    if share_straddling(stratum, fields.columns([region])[0].index[women]) > 0.5:
        fields.faults.doubt(
            "everything",
            Note(
                "strata_across_regions",
                f"Most values of {name} occur in several regions ({region}), and each counts as one "
                f"stratum. If they are numbered within regions, give both {region} and {name} in "
                + option("strata")
                + ".",
            ),
        )


def _kept_apart(fields: Fields, cluster: Column, stratum: Ints, women: Ints) -> np.ndarray:
    """The clusters, told apart by region too if their numbers start again in each."""
    if share := share_straddling(cluster.index, stratum):
        note = Note(
            "clusters_across_strata",
            f"Values of {cluster.name} occur in several strata, and count as different clusters there.",
        )
        if share > 0.5:
            fields.notes.append(note)
        else:
            remedy = "That is right if clusters are numbered within strata; otherwise the strata are wrong."
            fields.faults.doubt("everything", Note("clusters_in_two_strata", f"{note} {remedy}"))
    if (name := find_group(fields.source, "region")) is None:
        return cluster.index
    region = fields.columns([name])[0].index[women].astype(np.intp)
    if share_straddling(cross([stratum, cluster.index], len(women)), region) <= 0.25:
        return cluster.index
    fields.notes.append(
        Note(
            "clusters_within_regions",
            f"Values of {cluster.name} start again in each {name}, so count as different clusters.",
        )
    )
    return cross([region + 1, cluster.index], len(women))
