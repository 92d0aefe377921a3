"""The outcomes and chi-square classes of a table of sons and daughters."""

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.errors import DataError
from fecund.data.families import FamilyTable
from fecund.data.labels import count_label
from fecund.data.limits import MAX_BIRTHS
from fecund.estimation.classes import Classes, multinomial_classes, pool_neighbours
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.model import Model, Values


def every_family(table: FamilyTable, mean_births: float) -> tuple[FamilyTable, Floats]:
    """The table with a cell for every family that Poisson births give more than a negligible chance."""
    if mean_births > MAX_BIRTHS / 2:
        raise DataError(
            f"Families with a mean of {mean_births:.3g} births are past the limit. Check the table."
        )
    largest = int(mean_births + 6.5 * np.sqrt(mean_births) + 6)
    cells = np.indices((min(largest, MAX_BIRTHS) + 1,) * 2).reshape(2, -1).T.astype(float)
    size = cells.sum(axis=1)
    full = table._with_empty_cells(cells[(size <= largest) & (size >= table.mothers_only)])
    return full, np.ones(len(full))


def pooled_families(model: Model, table: FamilyTable, values: Values, min_expected: float) -> Classes:
    """A class for each kind of family that is common enough, with the others pooled by family size."""
    full, _ = every_family(table, values["lam"])
    likelihood = Likelihood(model, full)
    expected = np.exp(likelihood.log_cells(values)[0]) * full.total
    size, rare = full.children.astype(int), expected < max(min_expected, 1e-9)
    if expected[rare].sum() < min_expected and not rare.all():
        rare[np.where(rare, np.inf, expected).argmin()] = True
    common = np.flatnonzero(~rare)
    common = common[np.lexsort((full.sons[common], size[common]))]
    names = full.labels
    labels = [names[cell] for cell in common]
    group = np.empty(len(full), dtype=np.intp)
    group[common] = np.arange(len(common))
    pooled = pool_neighbours(np.bincount(size[rare], expected[rare]).astype(float), min_expected)[size[rare]]
    group[rare] = len(common) + pooled
    for number in range(pooled.max(initial=-1) + 1):
        sizes = size[rare][pooled == number]
        labels.append(
            f"others of size {count_label(sizes.min(), np.inf if number == pooled.max() else sizes.max())}"
        )
    return multinomial_classes(likelihood, group, labels)
