"""Finds a survey's clusters and strata."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fecund.data.arrays import Ints
from fecund.data.design import ENOUGH_DEGREES, UNRELIABLE
from fecund.data.surveys.column import Column, cross, share_straddling
from fecund.data.surveys.dhs_strata import dhs_strata
from fecund.data.surveys.fields import Fields
from fecund.data.surveys.groups import find_group
from fecund.data.surveys.layout import Layout
from fecund.data.surveys.pooling import Surveys


@dataclass(frozen=True, eq=False)
class Sampling:
    """``cluster`` has an entry per woman, -1 where it is unknown, and ``stratum`` one per cluster."""

    cluster: Ints
    stratum: Ints
    clustered: bool
    description: str

    def of(self, women: Ints) -> tuple[Ints, Ints, str, list[str]]:
        """For a table of these women's records: their clusters, the strata, a description and notes."""
        cluster = self.cluster[women]
        if cluster.min() == cluster.max():
            # The design would give a standard error of 0.
            distinct, cluster = np.unique(women, return_inverse=True)
            note = "These women are all in one cluster, so standard errors and tests hold for it alone."
            return cluster, np.zeros(len(distinct), dtype=np.intp), "women of one cluster", [note]
        return cluster, self.stratum, self.description, self.thinness(women)

    def degrees_of_freedom(self, women: Ints) -> int:
        """Clusters less strata. Few women are spread too thinly for the strata to count against them."""
        used = pd.unique(self.cluster[women])
        return max(len(used) - len(pd.unique(self.stratum[used])), len(used) // 2, 1)

    def thinness(self, women: Ints) -> list[str]:
        """A note if the design says little about how these women's clusters vary."""
        used = pd.unique(self.cluster[women])
        if len(used) <= ENOUGH_DEGREES:
            note = f"These women are in only {len(used)} clusters, {UNRELIABLE}."
            return [note] if self.clustered and len(used) > 1 else []
        strata = len(pd.unique(self.stratum[used]))
        if len(used) - strata >= ENOUGH_DEGREES:
            return []
        return [
            f"These women's {len(used):,} clusters lie in {strata:,} strata, which leaves "
            f"{len(used) - strata} degrees of freedom, {UNRELIABLE}. Give wider strata=."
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
            f"No clusters were found{' in some surveys' if unit_names else ''}, so women are taken as "
            "sampled one by one. If they were not, standard errors are too small: name the cluster in "
            "columns=.",
        )
    if strata_names and (lone := int((sizes == 1).sum())):
        fields.notes.append(
            f"Strata with one cluster: {lone}. Such a cluster is centred on the mean of all clusters."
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
        fields.notes.append(f"The strata are {' × '.join(own)}, which DHS gives for the survey {code}.")
        return own
    if listed:
        note = f"DHS gives {' × '.join(listed)} as the strata of {code}, but the file lacks that"
        fields.faults.doubt("everything", f"{note}, so standard errors may differ from the survey's own.")
    offers = {tuple(names): _crossed(fields, names, women) for names in usual_strata(fields.layout)}
    # Columns that are blank for many women come last.
    for names, stratum in sorted(offers.items(), key=lambda offer: (offer[1] < 0).mean() > 0.05):
        if stratum.max() < 1:
            continue
        cluster, name = cross([stratum, unit], len(women)), " × ".join(names)
        first_women = np.unique(cluster, return_index=True)[1][int(cluster.min() < 0) :]
        if (np.bincount(stratum[first_women], minlength=1) == 1).mean() > 0.75:
            fields.notes.append(
                f"{name} is not used for strata, as most of its values have only one cluster."
            )
            continue
        fields.notes.append(
            f"Strata were taken from {name}. If the survey's report defines others, give strata=."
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
            f"Most values of {name} occur in several regions ({region}), and each counts as one stratum. If "
            f"they are numbered within regions, give both {region} and {name} in strata=.",
        )


def _kept_apart(fields: Fields, cluster: Column, stratum: Ints, women: Ints) -> np.ndarray:
    """The clusters, told apart by region too if their numbers start again in each."""
    if share := share_straddling(cluster.index, stratum):
        note = f"Values of {cluster.name} occur in several strata, and count as different clusters there."
        if share > 0.5:
            fields.notes.append(note)
        else:
            remedy = "That is right if clusters are numbered within strata; otherwise the strata are wrong."
            fields.faults.doubt("everything", f"{note} {remedy}")
    if (name := find_group(fields.source, "region")) is None:
        return cluster.index
    region = fields.columns([name])[0].index[women].astype(np.intp)
    if share_straddling(cross([stratum, cluster.index], len(women)), region) <= 0.25:
        return cluster.index
    fields.notes.append(
        f"Values of {cluster.name} start again in each {name}, so count as different clusters."
    )
    return cross([region + 1, cluster.index], len(women))
