"""Finds a survey's clusters and strata."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fecund.data.arrays import Ints
from fecund.data.surveys.column import Column
from fecund.data.surveys.layout import as_names, group_column
from fecund.data.surveys.source import Source

_ENOUGH_CLUSTERS = 10
_DHS_STRATA = (["v022"], ["v023"], ["v024", "v025"])


@dataclass(frozen=True, eq=False)
class Sampling:
    """``cluster`` has an entry per woman, -1 where it is unknown, and ``stratum`` one per cluster."""

    cluster: Ints
    stratum: Ints
    clustered: bool
    description: str
    notes: tuple[str, ...]

    def of(self, women: Ints) -> tuple[Ints, Ints, str, list[str]]:
        """For a table of these women's records: their clusters, the strata, a description and notes."""
        cluster = self.cluster[women]
        used = len(pd.unique(cluster))
        if used == 1:
            # The design would give a standard error of 0.
            distinct, cluster = np.unique(women, return_inverse=True)
            note = "These women are all in one cluster, so standard errors and tests hold for it alone."
            return cluster, np.zeros(len(distinct), dtype=np.intp), "women of one cluster", [note]
        note = f"These women are in only {used} clusters, so standard errors and tests are unreliable."
        few = self.clustered and used < _ENOUGH_CLUSTERS
        return cluster, self.stratum, self.description, [note] if few else []


def strata_candidates(source: Source, strata: str | Sequence[str] | None) -> list[list[str]]:
    """The sets of columns that may define the strata, best first."""
    if strata is not None:
        return [[group_column(source, name) for name in as_names("strata", strata)]]
    return [[source.require(name) for name in names] for names in _DHS_STRATA if all(map(source.find, names))]


def cross(indexes: Sequence[np.ndarray], size: int) -> Ints:
    """A number from 0 up for each combination of the indexes, in their order; -1 where any is -1."""
    code, known = np.zeros(size, dtype=np.intp), np.ones(size, dtype=bool)
    for index in indexes:
        known &= index >= 0
    for index in indexes:
        combined = code[known] * (int(index.max(initial=0)) + 1) + index[known]
        code[known] = np.unique(combined, return_inverse=True)[1]
    return np.where(known, code, -1)


def find_sampling(
    women: int, clusters: list[Column], candidates: list[list[Column]], chosen: bool, weight: str | None
) -> Sampling:
    """``clusters`` and ``candidates`` list the file's offers. DHS leaves some of them blank or constant."""
    varied = [columns for columns in candidates if chosen or all(map(_varies, columns))]
    strata = varied[0] if varied else []
    unit = next(filter(_varies, clusters), None)
    stratum = cross([column.index for column in strata], women)
    unit_index = unit.index if unit else np.arange(women)
    cluster = cross([stratum, unit_index], women)
    known = cluster >= 0
    stratum_of_cluster = np.zeros(cluster.max() + 1, dtype=np.intp)
    stratum_of_cluster[cluster[known]] = stratum[known]
    sizes = np.bincount(stratum_of_cluster)

    strata_name = " × ".join(column.name for column in strata)
    parts = [
        f"weights {weight}" if weight else "no weights",
        f"{sizes.sum():,} clusters ({unit.name})" if unit else "no clusters",
        f"{(sizes > 0).sum():,} strata ({strata_name})" if strata else "no strata",
    ]
    notes = []
    if strata and not chosen:
        notes.append(
            f"Strata were taken from {strata_name}. If the survey's report defines others, give strata=."
        )
    if not weight:
        notes.append(
            "No weights were found, so all women count equally. If there are any, name them in columns=."
        )
    if not unit:
        notes.append(
            "No clusters were found, so women are taken as sampled one by one. If they were not, "
            "standard errors are too small: name the cluster in columns=."
        )
    elif sizes.sum() > np.count_nonzero(np.bincount(unit_index[known])):
        notes.append(
            f"Some values of {unit.name} occur in several strata, and count as different clusters there. "
            "That is right if clusters are numbered within strata; otherwise the strata are wrong."
        )
    if lone := int((sizes == 1).sum()):
        notes.append(
            f"Strata with one cluster: {lone}. Such a cluster is centred on the mean of all clusters."
        )
    return Sampling(cluster, stratum_of_cluster, unit is not None, ", ".join(parts), tuple(notes))


def _varies(column: Column) -> bool:
    return len(column.values) > 1
