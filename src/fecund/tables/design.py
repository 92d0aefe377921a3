"""The weights, clusters and strata behind a table, and the variances that follow from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fecund.numerics.tall import Sparse, Tall
from fecund.support.arrays import Floats, Ints

# With fewer, a 95% interval reaches over 2.25 standard errors, and the table or fit gets this note.
ENOUGH_DEGREES = 10
UNRELIABLE = "so standard errors and tests are unreliable"


def stratified_covariance(totals: Floats, stratum: Ints) -> Floats:
    """Covariance of the column sums of ``totals``, which has one row for every cluster of the survey.

    Clusters are taken as drawn with replacement. A stratum's only cluster is centred on the mean of
    all clusters.
    """
    return clustered_covariance(totals, np.arange(len(stratum)), stratum)


def clustered_covariance(totals: Floats, clusters: Ints, stratum: Ints) -> Floats:
    """The same from the rows of some ``clusters``, the others being zero, so that a small group is quick."""
    deviation, scale, of_absent = _deviations(totals, clusters, stratum)
    return (deviation * scale).T @ deviation + of_absent


def _deviations(totals: Floats, clusters: Ints, stratum: Ints) -> tuple[Floats, Floats, Floats]:
    """Each row less its stratum's mean, the factor for its square, and the absent clusters' covariance."""
    sizes = np.bincount(stratum)
    own = stratum[clusters]
    sums = np.stack([np.bincount(own, column, len(sizes)) for column in totals.T], axis=1)
    size = sizes[:, None]
    centre = np.where(size > 1, sums / np.maximum(size, 1), totals.sum(axis=0) / len(stratum))
    scale = size / np.maximum(size - 1, 1)
    absent = size - np.bincount(own, minlength=len(sizes))[:, None]
    return totals - centre[own], scale[own], (centre * absent * scale).T @ centre


def _covariance_from_products(totals: Tall, clusters: Ints, stratum: Ints) -> Floats:
    """``clustered_covariance`` from sums of products, since deviations from a mean would not be sparse."""
    sizes, own = np.bincount(stratum), stratum[clusters]
    sums = totals.summed(_weights(np.ones(len(own)), own, np.arange(len(own)), (len(sizes), len(own))))
    is_lone, others = sizes == 1, np.maximum(sizes - 1, 1)
    covariance = totals.cross((sizes / others)[own]) - sums.cross(~is_lone / others)
    mean, of_lone = np.array([np.full(len(sizes), 1 / len(stratum)), is_lone]) @ sums
    centring = np.outer(of_lone - is_lone.sum() * mean / 2, mean)
    return covariance - centring - centring.T


def _weights(weight: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    from scipy.sparse import csr_array

    return csr_array((weight, (rows, columns)), shape)


@dataclass(frozen=True, eq=False)
class Design:
    """How a table's counts divide among a survey's clusters.

    ``stratum`` covers every cluster of the survey, so a subgroup keeps the whole design. ``cluster``,
    ``cell`` and ``weight`` list the weighted count of each cluster in each cell where it is not zero.
    """

    stratum: Ints
    cluster: Ints
    cell: Ints
    weight: Floats
    description: str = ""

    def covariance(self, values: Floats | Tall) -> Floats:
        """Covariance of ``count @ values``, where ``values`` has a row per cell."""
        if not isinstance(values, Tall):
            return self.covariance_of_totals(self.totals(values))
        return _covariance_from_products(values.summed(self._by_cluster), self._used[0], self.stratum)

    def covariance_of_totals(self, totals: Floats) -> Floats:
        return clustered_covariance(totals, self._used[0], self.stratum)

    def variance_by_cluster(self, totals: Floats) -> Floats:
        """Each cluster's part of the trace of ``covariance_of_totals``."""
        deviation, scale, _ = _deviations(totals, self._used[0], self.stratum)
        return (deviation**2 * scale).sum(axis=1)

    def totals(self, values: Floats | Tall) -> Floats:
        """``count @ values`` in each cluster that the table draws on."""
        if isinstance(values, Tall):
            return values.summed(self._by_cluster).to_array()
        clusters, position = self._used
        totals = [
            np.bincount(position, column[self.cell] * self.weight, len(clusters)) for column in values.T
        ]
        return np.stack(totals, axis=1)

    def clusters_by(self, group: Ints) -> Ints:
        """How many clusters have cases in each group, given each cell's."""
        pairs = pd.unique(group[self.cell] * len(self.stratum) + self.cluster)
        return np.bincount(pairs // len(self.stratum))

    @cached_property
    def _used(self) -> tuple[Ints, Ints]:
        """The clusters that the table draws on, and each entry's position among them."""
        return np.unique(self.cluster, return_inverse=True)

    @cached_property
    def _by_cluster(self) -> Sparse:
        """The weights, by cluster that the table draws on and by cell, as far as the last with cases."""
        clusters, position = self._used
        return _weights(self.weight, position, self.cell, (len(clusters), self.cell.max() + 1))

    @cached_property
    def degrees_of_freedom(self) -> int:
        """Clusters less strata, among those that the table draws on.

        Strata of one cluster are all centred on one mean, so together they count as one stratum.
        """
        own = self.stratum[self._used[0]]
        return max(len(own) - len(np.unique(np.where(np.bincount(self.stratum)[own] > 1, own, -1))), 1)

    def resample(self, cells: int, replicates: int, rng: np.random.Generator) -> Floats:
        """Bootstrap counts, a row per replicate, by Rao and Wu's draw of all but one cluster per stratum."""
        clusters, position = self._used
        sizes, own = np.bincount(self.stratum), self.stratum[clusters]
        factor = np.empty((replicates, len(clusters)), dtype=np.float32)
        for stratum in np.unique(own):
            members, size = np.flatnonzero(own == stratum), sizes[stratum]
            if size == 1:
                # Nothing or twice: the variance that centring gives a lone cluster.
                factor[:, members] = 2 * rng.integers(2, size=(replicates, 1))
            else:
                # The last chance is that of the stratum's clusters outside the table.
                chances = np.append(np.ones(len(members)), size - len(members)) / size
                factor[:, members] = (
                    rng.multinomial(size - 1, chances, replicates)[:, :-1] * size / (size - 1)
                )
        return np.stack([np.bincount(self.cell, self.weight * row[position], cells) for row in factor])

    def regrouped(self, new_cell: Ints) -> "Design":
        """The design after cell ``i`` becomes cell ``new_cell[i]``. A negative number drops the cell."""
        cell = new_cell[self.cell]
        kept = cell >= 0
        width = int(new_cell.max()) + 1
        pairs, position = np.unique(self.cluster[kept] * width + cell[kept], return_inverse=True)
        weight = np.bincount(position, self.weight[kept]).astype(float)
        return replace(self, cluster=pairs // width, cell=pairs % width, weight=weight)
