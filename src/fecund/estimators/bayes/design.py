"""Adjusts a posterior for a survey's design."""

import numpy as np

from fecund.contract.law import Law
from fecund.data.arrays import Floats
from fecund.data.tally import Tally
from fecund.estimators.bayes.graph import tops
from fecund.estimators.linear import likelihood_of


def match_design(law: Law, table: Tally, draws: Floats, mean_effect: float) -> Floats | None:
    """Stretch draws from the likelihood tempered by ``mean_effect``, to the design's covariance.

    Tempering is right on average over the parameters. The stretch, on log and logit scales, gives each
    direction its own design effect in the part of the posterior that the data supply. It is None for
    shares, and for a posterior so far from normal that a stretch would throw draws off its ridge.
    """
    space, flat = law.space, draws.reshape(-1, draws.shape[-1])
    if space.has_shares:
        return None
    likelihood, top = likelihood_of(law, table), tops(law, table)
    linked = space.linked(flat, top)
    centre = linked.mean(axis=0)
    middle, slope = space.unlinked(centre, top)
    point = space.to_working(middle[None])
    scores = np.where(table.count[:, None] > 0, likelihood.scores(point)[0], 0)
    # Where a model is wrong, its scores vary unlike its curvature, and the curvature shapes the posterior.
    information = -likelihood.derivatives(point, table.count[None])[2][0]
    covariance = np.atleast_2d(np.cov(linked.T))
    root = np.linalg.cholesky(covariance + 1e-12 * np.diag(np.diag(covariance) + 1e-100))
    to_working = space.working_jacobian(point)[0] * np.where(space.is_real, 1, slope) @ root
    from_data = to_working.T @ information @ to_working / mean_effect
    # In a normal posterior, the data supply between none and all of the precision in each direction.
    supplied = np.linalg.eigvalsh(np.nan_to_num(from_data, nan=-1))
    if supplied[0] < -0.25 or supplied[-1] > 2:
        return None
    excess = to_working.T @ table.covariance(scores) @ to_working / mean_effect**2 - from_data
    variance, axes = np.linalg.eigh(np.eye(space.size) + excess)
    stretch = root @ (axes * np.sqrt(np.clip(variance, 0.1, 10))) @ axes.T @ np.linalg.inv(root)
    return space.unlinked(centre + (linked - centre) @ stretch.T, top)[0].reshape(draws.shape)
