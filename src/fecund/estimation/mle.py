"""Maximum likelihood."""

import numpy as np

from fecund.data.arrays import Floats, Ints
from fecund.estimation.estimates import Estimates, invert_information
from fecund.estimation.likelihood import Likelihood


def estimate(likelihood: Likelihood, shares: Floats) -> Estimates:
    """Maximise the likelihood of each row of shares, from each of the model's starting points."""
    best = likelihood.climb(shares, likelihood.starts(shares), *likelihood.box(shares))
    covariance, unidentified = invert_information(-best.hessian, ~best.on_edge)
    if best.on_edge.any():
        # A parameter that has no pull on the likelihood rests on an edge by accident.
        slack = best.on_edge & (np.abs(best.gradient) < 1e-9)
        unidentified |= invert_information(-best.hessian, ~best.on_edge | slack)[1] & slack

    def influence(rows: Ints) -> Floats:
        return likelihood.scores(best.point[rows]) @ covariance[rows]

    estimates = Estimates(
        likelihood=likelihood,
        shares=shares,
        point=best.point,
        loglik=best.value + np.vecdot(best.gradient, likelihood.space.sliver(best.point)),
        converged=best.converged & ~likelihood.space.runs_away(best.point).any(axis=1),
        on_edge=best.on_edge,
        unidentified=unidentified,
        covariance=covariance,
        influence=influence,
        at_limit=np.zeros(len(shares), dtype=bool),
    )
    estimates.enter_limit(estimate)
    return estimates
