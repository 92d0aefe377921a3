"""Coordinates in which the deviations of pooled groups are nearly independent standard normals.

A large group's data fix its parameters, and a small one's leave them to the common law, so neither the
centred form nor the non-centred one suits every group. Each is instead standardised by a normal
approximation to its posterior given the common law, as in Kleppe (2019), "Dynamically rescaled Hamiltonian
Monte Carlo". A poor approximation slows the sampler, but leaves the posterior as it is.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fecund.contract.chances import Chances
from fecund.contract.law import Law
from fecund.data.arrays import Floats
from fecund.data.tally import Tally
from fecund.estimators.bayes.imports import pm, pt
from fecund.numerics.ops import IMPOSSIBLE

_ROUNDS, _STEP = 30, 1e-5


def approximations(law: Law, layout: Tally, counts: Floats, typical: Floats) -> dict[str, Floats]:
    """Each group's log-likelihood as ``pull`` · x − x · ``information`` · x / 2, on log and logit scales.

    It is taken near where the group will lie, which the EM algorithm finds from the ``typical`` values.
    """
    space, chances = law.space, Chances(law, layout)
    linked, variance = np.tile(typical, (len(counts), 1)), np.full(space.size, 0.1)

    def log_cells(at: Floats) -> Floats:
        return chances.log_cells(space.values_at(space.unlinked(at)[0]))

    for _ in range(_ROUNDS):
        here = log_cells(linked)
        scores = np.stack([log_cells(linked + step) - here for step in _STEP * np.eye(space.size)], axis=-1)
        scores = np.clip(np.nan_to_num(scores / _STEP), -1e3, 1e3)
        weighted = scores * counts[..., None]
        information = weighted.mT @ scores
        pull = weighted.sum(axis=1) + np.vecdot(information, linked[:, None])
        covariance = np.linalg.inv(information + np.diag(1 / variance))
        step = np.vecdot(covariance, (pull + typical / variance)[:, None]) - linked
        moved = linked + step / np.maximum(2 * np.abs(step).max(axis=1, keepdims=True), 1.25)
        is_possible = np.vecdot(log_cells(moved), counts) > IMPOSSIBLE
        linked = np.where(is_possible[:, None], moved, linked)
        typical = linked.mean(axis=0)
        variance = np.minimum(linked.var(axis=0) + covariance.mean(axis=0).diagonal(), 4)
    return {"information": np.moveaxis(information, 0, -1).copy(), "pull": pull.T.copy()}


def add_deviations(data: Mapping[str, Any], centres: Sequence[Any], spreads: Sequence[Any]) -> list[Any]:
    """For each parameter, a standard normal deviation per group, in the current PyMC model."""
    information, size = data["information"], len(centres)
    standard = pm.Flat("standardised", shape=(size, data["pull"].shape[1]))
    # Cholesky's root of the deviations' precision, and the two triangular solutions, for all groups at once.
    root: dict[tuple[int, int], Any] = {}
    halfway: list[Any] = []
    for i in range(size):
        for j in range(i + 1):
            entry = information[i, j] * (spreads[i] * spreads[j]) - sum(
                root[i, k] * root[j, k] for k in range(j)
            )
            root[i, j] = pt.sqrt(1 + entry) if i == j else entry / root[j, j]
        pull = spreads[i] * (data["pull"][i] - sum(information[i, j] * centres[j] for j in range(size)))
        halfway.append((pull - sum(root[i, k] * halfway[k] for k in range(i))) / root[i, i])
    deviations: dict[int, Any] = {}
    for i in reversed(range(size)):
        later = sum(root[k, i] * deviation for k, deviation in deviations.items())
        deviations[i] = (halfway[i] + standard[i] - later) / root[i, i]
    squares: Any = sum(deviation * deviation for deviation in deviations.values())
    pm.Potential("deviations", -squares.sum() / 2 - sum(pt.log(root[i, i]).sum() for i in range(size)))
    return [deviations[i] for i in range(size)]
