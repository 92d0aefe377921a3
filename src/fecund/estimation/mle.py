"""Maximum likelihood."""

import numpy as np

from fecund.data.arrays import Bools, Floats, Ints
from fecund.estimation.estimates import Estimates, invert_information
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.newton import Maximum


def estimate(likelihood: Likelihood, shares: Floats) -> Estimates:
    """Maximise the likelihood of each row of shares, from each of the model's starting points."""
    best, at_limit = _search(likelihood, shares)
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
    if at_limit.any() and (limit := likelihood.model._limit(likelihood.table)):
        estimates.enter_limit(at_limit, estimate(Likelihood(limit.model, likelihood.table), shares[at_limit]))
    return estimates


def _search(likelihood: Likelihood, shares: Floats) -> tuple[Maximum, Bools]:
    """The maxima, and the rows whose likelihood rises all the way to the model's limit."""
    space, limit = likelihood.space, likelihood.model._limit(likelihood.table)
    start, (lower, upper) = likelihood.starts(shares), likelihood.box(shares)
    if limit is None:
        return likelihood.climb(shares, start, lower, upper), np.zeros(len(shares), dtype=bool)
    column = space.names.index(limit.parameter)
    near = np.minimum(
        upper, space.gather(dict.fromkeys(space.names, np.inf) | {limit.parameter: limit.near}, 1)
    )
    best = likelihood.climb(shares, start, lower, near)
    rows = np.flatnonzero(best.point[:, column] >= near[:, column] - 1e-6)
    at_limit = np.zeros(len(shares), dtype=bool)
    if len(rows):
        # In 1/parameter the profile is nearly a parabola. This is its slope on arriving at the limit.
        gain = estimate(Likelihood(limit.model, likelihood.table), shares[rows]).loglik - best.value[rows]
        at_limit[rows] = 2 * gain >= best.gradient[rows, column]
        rows = rows[~at_limit[rows]]
    if len(rows):
        best[rows] = likelihood.climb(shares[rows], best.point[rows], lower[rows], upper[rows])
    return best, at_limit | space.runs_away(best.point)[:, column]
