"""Adjusts a posterior for a survey's design."""

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.table import Table
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.model import Model


def match_design(model: Model, table: Table, draws: Floats, mean_effect: float) -> Floats:
    """Stretch draws from the likelihood tempered by ``mean_effect``, to the design's covariance.

    Tempering is right on average over the parameters. The stretch, on log and logit scales, gives each
    direction its own design effect in the part of the posterior that the data supply.
    """
    space, flat = model._space, draws.reshape(-1, draws.shape[-1])
    if space.has_shares:
        return draws
    likelihood = Likelihood(model, table)
    top = np.array([parameter.upper for parameter in space.free])
    for name, ceiling in model._ceilings(table, table.count[None]).items():
        top[space.names.index(name)] = ceiling[0]
    inside = np.clip(flat, 1e-300, top * (1 - 1e-15))
    linked = np.log(inside / (1 - inside / top))
    centre = linked.mean(axis=0)

    def unlinked(values: Floats) -> Floats:
        return np.exp(values) / (1 + np.exp(values) / top)

    middle = unlinked(centre)
    point = space.to_working(middle[None])
    scores = np.where(table.count[:, None] > 0, likelihood.scores(point)[0], 0)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(linked.T)) + 1e-14 * np.eye(space.size))
    scores = (scores * middle * (1 - middle / top) / space.slope(point)) @ root
    excess = (
        table._covariance(scores) / mean_effect**2 - table.without_design()._covariance(scores) / mean_effect
    )
    variance, axes = np.linalg.eigh(np.eye(space.size) + excess)
    stretch = root @ (axes * np.sqrt(np.clip(variance, 0.1, 10))) @ axes.T @ np.linalg.inv(root)
    return unlinked(centre + (linked - centre) @ stretch.T).reshape(draws.shape)
