"""Standard errors and design effects of point estimates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fecund.data.arrays import Floats, Ints
from fecund.data.tally import Tally
from fecund.estimators.estimates import Estimates, invert_information


@dataclass
class Uncertainty:
    """A row per table. ``covariance`` holds the parameters on an edge fixed, and is finite throughout.

    ``inflation`` is each variance over the one that the likelihood's curvature implies. It scales a
    profile, and unlike the design effect it also reflects any misfit of the model.
    """

    se: Floats
    covariance: Floats
    design_effect: Floats
    mean_design_effect: Floats
    inflation: Floats


def assess(estimates: Estimates, totals: Floats, surveys: Mapping[int, tuple[Tally, Ints]]) -> Uncertainty:
    """``surveys`` gives the rows that have a design: each one's table, and where its cells lie in the batch.

    A parameter on a finite boundary gets the spread that its estimate would have if it could pass the
    boundary. One that is infinite, or that the data do not identify, gets an infinite standard error.
    """
    likelihood, space = estimates.likelihood, estimates.likelihood.space
    working = estimates.covariance / totals[:, None, None]
    jacobian = space.jacobian(estimates.point)
    from_curvature = _variances(jacobian, working)
    random_sample, mean_effect = from_curvature.copy(), np.ones(len(totals))
    for row, (table, cells) in surveys.items():
        influence = estimates.influence(np.array([row]))[0, cells] / totals[row]
        plain, working[row] = table.without_design().covariance(influence), table.covariance(influence)
        random_sample[row] = _variances(jacobian[row], plain)
        if rank := np.linalg.matrix_rank(plain, hermitian=True):
            mean_effect[row] = np.trace(np.linalg.pinv(plain, hermitian=True) @ working[row]) / rank
        if estimates.from_prior is not None:
            working[row] += (doubt := estimates.from_prior[row] / totals[row])
            random_sample[row] += _variances(jacobian[row], doubt)
    variance, (effect, inflation) = from_curvature, np.ones((2, *from_curvature.shape))
    if surveys:
        variance = _variances(jacobian, working)
        usable = ~estimates.on_edge & ~estimates.unidentified & (random_sample > 0)
        effect, inflation = (
            np.where(usable, variance / np.where(usable, base, 1), mean_effect[:, None])
            for base in (random_sample, from_curvature)
        )

    if len(rows := np.flatnonzero(estimates.on_edge.any(axis=1))):
        shares, scores = estimates.shares[rows], likelihood.scores(estimates.point[rows])
        scores = np.where(shares[:, :, None] > 0, scores, 0)
        scores = np.minimum(np.maximum(scores - shares[:, None, :] @ scores, -1e4), 1e4)
        information = (scores * shares[:, :, None]).mT @ scores
        if space.has_shares:
            # The shares' common factor moves no cell, so it is given information of its own.
            direction = space.slope(estimates.point[rows]) * space.is_share
            information += direction[:, :, None] * direction[:, None, :]
        inverse, flat = invert_information(information, np.ones((len(rows), space.size), dtype=bool))
        unbounded = _variances(jacobian[rows], inverse) * effect[rows] / totals[rows, None]
        variance[rows] = np.where(estimates.on_edge[rows], np.where(flat, np.inf, unbounded), variance[rows])
    unknown = (
        estimates.unidentified | space.runs_away(estimates.point) | np.isinf(space.natural(estimates.point))
    )
    se = np.where(unknown, np.inf, np.sqrt(np.maximum(variance, 0)))
    covariance = jacobian @ working @ jacobian.mT

    if estimates.limit is not None:
        rows = np.flatnonzero(estimates.at_limit)
        own = {new: surveys[int(old)] for new, old in enumerate(rows) if old in surveys}
        inner, names = assess(estimates.limit, totals[rows], own), estimates.limit.likelihood.space.names
        for column, name in enumerate(space.names):
            se[rows, column] = inner.se[:, names.index(name)] if name in names else np.inf
    return Uncertainty(se, covariance, effect, mean_effect, inflation)


def _variances(jacobian: Floats, covariance: Floats) -> Floats:
    return np.vecdot(jacobian @ covariance, jacobian)
