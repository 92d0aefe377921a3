"""The test of fit on birth sequences: how many families went on from each number of sons and daughters."""

from collections.abc import Callable

import numpy as np

from fecund.estimation.laws.bins import Bins
from fecund.estimation.laws.parameters import Values
from fecund.models.family.histories import sons_so_far
from fecund.support.arrays import Bools, Floats, Ints
from fecund.tables.sequences import Sequences

# The chance of going on, by row of values, from sons and daughters of which the last may be a son.
GoingOn = Callable[[Values, Ints, Ints, Bools], Floats]


def progression_bins(
    table: Sequences, going_on: GoingOn, waiting: Floats, first: int, values: Values, least: float
) -> Bins:
    """``waiting`` is each cell's chance of no birth yet if one is to come, and parities start at ``first``.

    Each step from a birth adds a residual that is the score of its chance of going on, g, times g(1 − g).
    In complete families that is the usual observed less expected. A last class counts sons.
    """
    from scipy import sparse

    children, so_far = sons_so_far(table)
    parities = np.arange(so_far.shape[1])
    cell, parity = np.nonzero((parities >= first) & (parities <= children[:, None]))
    sons, went_on = so_far[cell, parity], parity < children[cell]
    ended = np.where(went_on, 1, 1 - waiting[cell])

    def by_step(at: Values) -> tuple[Floats, Floats]:
        chance = going_on(at, sons, parity - sons, sons > so_far[cell, parity - 1])
        unresolved = (1 - chance) / np.maximum(1 - chance * ended, 1e-300)
        expected = chance * ended * np.where(ended < 1, unresolved, 1)
        return expected, expected * (1 - chance)

    going = by_step(values)[0][0] * table.count[cell]
    labels, group = _pooled(parity, sons, going, table.count[cell] - going, least)
    size = len(labels)
    spread = sparse.csr_array(
        (np.ones(len(cell)), (np.arange(len(cell)), cell * size + group)),
        shape=(len(cell), len(table) * size),
    )

    def by_cell(steps: Floats, for_sons: Floats) -> Floats:
        summed = (steps @ spread).reshape(len(steps), len(table), size)
        return np.dstack([summed, np.broadcast_to(for_sons, summed.shape[:2])])

    # In a sample chosen by size, the sexes of the earlier births helped to choose it.
    later_births = children - (first - 1)
    later_sons = so_far[:, -1] - so_far[:, first - 1]

    def expectation(at: Values) -> tuple[Floats, Floats]:
        expected, variance = by_step(at)
        boys = at["p_male"] * later_births
        return by_cell(expected, boys), by_cell(variance, boys * (1 - at["p_male"]))

    observed = by_cell(went_on[None].astype(float), later_sons.astype(float))[0]
    return Bins(table, [*labels, "sons born"], observed, expectation, recounts=1)


def _pooled(
    parity: Ints, sons: Ints, going: Floats, stopping: Floats, least: float
) -> tuple[list[str], Ints]:
    """Each step's class. Rare compositions are pooled by parity, and if still rare, all together."""

    def is_rare(key: Ints) -> Bools:
        return (np.minimum(np.bincount(key, going), np.bincount(key, stopping)) < max(least, 1e-6))[key]

    width = int(parity.max()) + 2
    other, rest = width - 1, width * width
    key = parity * width + sons
    key = np.where(is_rare(key), parity * width + other, key)
    key = np.where(is_rare(key), rest, key)
    if (is_rare(key) & (key == rest)).any() and (key < rest).any():
        key = np.where(key == key[key < rest].max(), rest, key)
    keys, group = np.unique(key, return_inverse=True)
    labels = []
    for born, boys in zip(*np.divmod(keys, width), strict=True):
        if born == width:
            labels.append("went on from any other")
        elif boys == other:
            labels.append(f"went on from other {born}")
        else:
            labels.append(f"went on from {boys}B {born - boys}G")
    return labels, group
