"""Maximum likelihood for a batch of tables: where to climb from, and what the end of the climb says."""

import numpy as np

from fecund.estimation.estimates import FLAT, Estimates, invert_information
from fecund.estimation.laws.protocols import HasStarts, Limit, limit_of
from fecund.estimation.likelihood import ByCell, Likelihood
from fecund.numerics.newton import Maximum, best_of
from fecund.support.arrays import Bools, Floats, Ints

# In a batch of at least ``FEWEST`` samples from one population, so many are searched first.
_SCOUTS = 40
FEWEST = 4 * _SCOUTS
# A peak that is lower by this much log-likelihood in the scouts is the highest in no table.
_HOPELESS = 30.0
# A clear peak has at least this curvature, in every parameter that no slope of this size holds on an edge.
_CLEAR_CURVATURE = 1e-6
_CLEAR_SLOPE = 1e-8


def estimate(likelihood: Likelihood, shares: Floats, cases: float | None = None) -> Estimates:
    """Maximise the likelihood of each row of shares, from each of the model's starting points.

    ``cases`` says that the rows are samples of about that size from one population.
    """
    lower, upper = likelihood.box(shares)
    limit = limit_of(likelihood.law, likelihood.table)
    if limit is None:
        return at_maximum(likelihood, shares, _highest(likelihood, shares, lower, upper, cases), upper)
    best, at_limit = _highest_or_limit(likelihood, limit, shares, lower, upper, cases)
    estimates = at_maximum(likelihood, shares, best, upper)
    if at_limit.any():
        estimates.enter_limit(at_limit, estimate(Likelihood(limit.law, likelihood.table), shares[at_limit]))
    return estimates


def at_maximum(
    likelihood: Likelihood, shares: Floats, best: Maximum, upper: Floats, flat_below: float = FLAT
) -> Estimates:
    """The estimates where a search ended, in a box with these ``upper`` bounds."""
    space = likelihood.space
    covariance, unidentified = invert_information(-best.hessian, ~best.on_edge, flat_below)
    loglik = best.value.copy()
    if np.count_nonzero(best.on_edge):
        # A parameter that has no pull on the likelihood rests on an edge by accident.
        slack = best.on_edge & (np.abs(best.gradient) < 1e-9)
        if slack.any():
            unidentified |= invert_information(-best.hessian, ~best.on_edge | slack)[1] & slack
        kinked = likelihood.on_kink(best.point) & best.on_edge
        if kinked.any():
            rows = np.flatnonzero(kinked.any(axis=1))
            best.on_edge &= ~kinked
            covariance[rows], unidentified[rows] = _at_kink(
                likelihood, shares[rows], best[rows], kinked[rows]
            )
            best.point[kinked] += 1e-9
        loglik += np.vecdot(best.gradient, space.sliver(best.point))

    def influence(rows: Ints) -> ByCell:
        return likelihood.influence(best.point[rows], covariance[rows])

    # Against a ceiling set by the data the likelihood has a supremum, but no maximum.
    at_ceiling = (best.point >= upper - 1e-9) & (upper < space.upper)
    return Estimates(
        likelihood=likelihood,
        shares=shares,
        point=best.point,
        loglik=loglik,
        converged=best.converged & ~(space.runs_away(best.point) | at_ceiling).any(axis=1),
        on_edge=best.on_edge,
        unidentified=unidentified,
        covariance=covariance,
        influence=influence,
        at_limit=np.zeros(len(shares), dtype=bool),
    )


def _at_kink(likelihood: Likelihood, shares: Floats, best: Maximum, kinked: Bools) -> tuple[Floats, Bools]:
    """A kink has no Hessian, so the information comes from the scores just above it.

    The parameter is unidentified if the likelihood is flat on either side.
    """

    def inverse_information(shift: float) -> tuple[Floats, Bools]:
        point = np.where(kinked, best.point + shift, best.point)
        return invert_information(likelihood.score_products(point, shares), ~best.on_edge)

    covariance, flat_above = inverse_information(1e-9)
    _, flat_below = inverse_information(-1e-9)
    return covariance, flat_above | (flat_below & kinked)


def _highest_or_limit(
    likelihood: Likelihood, limit: Limit, shares: Floats, lower: Floats, upper: Floats, cases: float | None
) -> tuple[Maximum, Bools]:
    """The maxima, and the rows whose likelihood rises all the way to the model's limit."""
    space = likelihood.space
    column = space.names.index(limit.parameter)
    near = upper.copy()
    near[:, column] = np.minimum(upper[:, column], space.working_value(limit.parameter, limit.near))
    best = _highest(likelihood, shares, lower, near, cases)

    at_limit = np.zeros(len(shares), dtype=bool)
    rows = np.flatnonzero(best.point[:, column] >= near[:, column] - 1e-6)
    if len(rows):
        # In 1/parameter the profile is nearly a parabola. This is its slope on arriving at the limit.
        gain = estimate(Likelihood(limit.law, likelihood.table), shares[rows]).loglik - best.value[rows]
        at_limit[rows] = 2 * gain >= best.gradient[rows, column]
        rows = rows[~at_limit[rows]]
    if len(rows):
        best[rows] = likelihood.climb(shares[rows], best.point[rows], lower[rows], upper[rows])
    return best, at_limit | space.runs_away(best.point)[:, column]


def _highest(
    likelihood: Likelihood, shares: Floats, lower: Floats, upper: Floats, cases: float | None
) -> Maximum:
    scouted = None
    if cases and len(shares) >= FEWEST and likelihood.kinks is None:
        scouted = from_scouts(likelihood, shares, cases, lower, upper)
    if scouted is None:
        return _from_starts(likelihood, shares, lower, upper)
    best, is_clear = scouted
    rows = np.flatnonzero(~is_clear)
    if len(rows):
        best[rows] = _from_starts(likelihood, shares[rows], lower[rows], upper[rows])
    return best


def _from_starts(likelihood: Likelihood, shares: Floats, lower: Floats, upper: Floats) -> Maximum:
    """The usual starts first. The others are tried for rows that fail or end on an edge."""
    starts = likelihood.starts(shares).reshape(-1, *lower.shape)
    law = HasStarts.of(likelihood.law)
    usual = law.first_starts(likelihood.table)
    best = likelihood.climb(shares, starts[:usual].reshape(-1, lower.shape[1]), lower, upper)
    if len(starts) <= usual:
        return best
    in_doubt = law.may_peak_elsewhere(likelihood.table, likelihood.space.natural(best.point))
    rows = np.flatnonzero(best.on_edge.any(axis=1) | ~best.converged | in_doubt)
    if len(rows):
        again = np.concatenate([best.point[rows], *starts[usual:, rows]])
        best[rows] = likelihood.climb(shares[rows], again, lower[rows], upper[rows])
    return best


def from_scouts(
    likelihood: Likelihood, shares: Floats, cases: float, lower: Floats, upper: Floats
) -> tuple[Maximum, Bools] | None:
    """For samples from one population: the end of one short climb each, and whether it is a clear peak.

    Some tables scout ahead from every start, the most unusual ones among them. If any of them shows a
    second peak, or has only one start to show it with, the answer is None. Otherwise each table climbs
    from the scouts' maximum that suits it best.
    """
    mean = shares.mean(axis=0)
    by_oddness = np.argsort(-((shares - mean) ** 2) @ (1 / (mean + 1 / cases)), kind="stable")
    ranks = np.geomspace(1, len(shares) - _SCOUTS, _SCOUTS).astype(int) + np.arange(_SCOUTS) - 1
    scouts = by_oddness[ranks]
    starts = likelihood.starts(shares[scouts])
    if len(starts) == len(scouts):
        return None
    row = scouts[np.arange(len(starts)) % len(scouts)]
    ends = likelihood.climb(shares[row], starts, lower[row], upper[row])
    peaks = best_of(ends, len(scouts))
    gap = peaks.value - ends.value.reshape(-1, len(scouts))
    has_second_peak = ((gap > 1e-9) & (gap < _HOPELESS / cases)).any()
    if has_second_peak or _is_clear(peaks).mean() <= 0.5:
        return None
    log_cells = np.fmax(likelihood.log_cells(likelihood.space.values(peaks.point)), -1e4)
    best = likelihood.climb(shares, peaks.point[(shares @ log_cells.T).argmax(axis=1)], lower, upper)
    return best, _is_clear(best)


def _is_clear(ends: Maximum) -> Bools:
    """A search can also stall on a plateau, where some parameter has no effect."""
    movable = ~ends.on_edge | (np.abs(ends.gradient) < _CLEAR_SLOPE)
    information = np.where(movable[:, :, None] & movable[:, None, :], -ends.hessian, np.eye(movable.shape[1]))
    return ends.converged & (np.linalg.eigvalsh(information)[:, 0] > _CLEAR_CURVATURE)
