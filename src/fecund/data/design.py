"""The weights, clusters and strata behind a table, and the variances that follow from them."""

from dataclasses import dataclass, replace

import numpy as np

from fecund.data.arrays import Floats, Ints


def stratified_covariance(totals: Floats, stratum: Ints) -> Floats:
    """Covariance of the column sums of ``totals``, which has one row for every cluster of the survey.

    Clusters are taken as drawn with replacement. A stratum's only cluster is centred on the mean of
    all clusters.
    """
    size = np.bincount(stratum)[stratum, None]
    sums = np.zeros((stratum.max() + 1, totals.shape[1]))
    np.add.at(sums, stratum, totals)
    deviation = totals - np.where(size > 1, sums[stratum] / size, totals.mean(axis=0))
    return (deviation * size / np.maximum(size - 1, 1)).T @ deviation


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

    def covariance(self, values: Floats) -> Floats:
        """Covariance of ``count @ values``, where ``values`` has a row per cell."""
        weighted = values[self.cell] * self.weight[:, None]
        totals = [np.bincount(self.cluster, column, len(self.stratum)) for column in weighted.T]
        return stratified_covariance(np.stack(totals, axis=1), self.stratum)

    @property
    def degrees_of_freedom(self) -> int:
        """Clusters less strata, among those that the table draws on."""
        used = np.unique(self.cluster)
        return max(len(used) - len(np.unique(self.stratum[used])), 1)

    def resample(self, cells: int, replicates: int, rng: np.random.Generator) -> Floats:
        """Bootstrap counts, a row per replicate, by Rao and Wu's draw of all but one cluster per stratum."""
        factor = np.ones((replicates, len(self.stratum)), dtype=np.float32)
        for stratum in np.unique(self.stratum[self.cluster]):
            members = np.flatnonzero(self.stratum == stratum)
            size = len(members)
            if size == 1:
                # Nothing or twice: the variance that centring gives a lone cluster.
                factor[:, members] = 2 * rng.integers(2, size=(replicates, 1))
            else:
                drawn = rng.multinomial(size - 1, np.full(size, 1 / size), replicates)
                factor[:, members] = drawn * size / (size - 1)
        return np.stack([np.bincount(self.cell, self.weight * row[self.cluster], cells) for row in factor])

    def regrouped(self, new_cell: Ints) -> "Design":
        """The design after cell ``i`` becomes cell ``new_cell[i]``. A negative number drops the cell."""
        cell = new_cell[self.cell]
        kept = cell >= 0
        width = int(new_cell.max()) + 1
        pairs, position = np.unique(self.cluster[kept] * width + cell[kept], return_inverse=True)
        weight = np.bincount(position, self.weight[kept]).astype(float)
        return replace(self, cluster=pairs // width, cell=pairs % width, weight=weight)
