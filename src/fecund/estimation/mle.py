"""Maximum likelihood."""

from typing import NamedTuple

import numpy as np

from fecund.estimation.estimates import FLAT, Estimates, invert_information
from fecund.estimation.laws.protocols import HasStarts, kinks_of, limit_of
from fecund.estimation.likelihood import Likelihood
from fecund.numerics.newton import Maximum, best_of
from fecund.numerics.newton_one import solve_at_peak
from fecund.numerics.ops import IMPOSSIBLE
from fecund.support.arrays import Bools, Floats, Ints

# -- The maxima of many tables drawn from one population, whose likelihoods all have much the same shape.

_SCOUTS = 40
FEWEST = 4 * _SCOUTS
# A peak that is lower by this much log-likelihood in the scouts is the highest in no table.
_HOPELESS = 30.0
_CLEAR_CURVATURE, _CLEAR_PULL = 1e-6, 1e-8


def from_scouts(
    likelihood: Likelihood, shares: Floats, cases: float, lower: Floats, upper: Floats
) -> tuple[Maximum, Bools] | None:
    """The end of one short climb for each table, and whether it is a clear peak.

    Some tables scout ahead from every start, the most unusual ones among them. If any of them shows a
    second peak, or has only one start to show it with, the answer is None. Otherwise each table climbs
    from the scouts' maximum that suits it best.
    """
    mean = shares.mean(axis=0)
    by_oddness = np.argsort(-((shares - mean) ** 2) @ (1 / (mean + 1 / cases)), kind="stable")
    scouts = by_oddness[np.geomspace(1, len(shares) - _SCOUTS, _SCOUTS).astype(int) + np.arange(_SCOUTS) - 1]
    starts = likelihood.starts(shares[scouts])
    if len(starts) == len(scouts):
        return None
    row = scouts[np.arange(len(starts)) % len(scouts)]
    ends = likelihood.climb(shares[row], starts, lower[row], upper[row])
    peaks = best_of(ends, len(scouts))
    gap = peaks.value - ends.value.reshape(-1, len(scouts))
    if not _is_clear(peaks).mean() > 0.5 or ((gap > 1e-9) & (gap < _HOPELESS / cases)).any():
        return None
    log_cells = np.fmax(likelihood.log_cells(likelihood.space.values(peaks.point)), -1e4)
    best = likelihood.climb(shares, peaks.point[(shares @ log_cells.T).argmax(axis=1)], lower, upper)
    return best, _is_clear(best)


def _is_clear(ends: Maximum) -> Bools:
    """A search can also stall on a plateau, where some parameter has no effect."""
    movable = ~ends.on_edge | (np.abs(ends.gradient) < _CLEAR_PULL)
    bent = np.where(movable[:, :, None] & movable[:, None, :], -ends.hessian, np.eye(movable.shape[1]))
    return ends.converged & (np.linalg.eigvalsh(bent)[:, 0] > _CLEAR_CURVATURE)


# -- Maximum likelihood.


class Search(NamedTuple):
    """The maxima in a box, and the rows whose likelihood rises all the way to the model's limit."""

    likelihood: Likelihood
    shares: Floats
    upper: Floats
    best: Maximum
    at_limit: Bools


def estimate(likelihood: Likelihood, shares: Floats, cases: float | None = None) -> Estimates:
    """Maximise the likelihood of each row of shares, from each of the model's starting points.

    ``cases`` says that the rows are samples of about that size from one population.
    """
    return concluded(search(likelihood, shares, cases))


def plain_covariance(found: Search) -> Floats | None:
    """For one table whose maximum is a clear peak well inside the box, ``Estimates.covariance`` of it."""
    likelihood, _, upper, best, at_limit = found
    if likelihood.space.has_shares or at_limit[0] or not best.converged[0] or not best.value[0] > IMPOSSIBLE:
        return None
    sides = zip(likelihood.space.lower.tolist(), *best.point.tolist(), *upper.tolist(), strict=True)
    if any(*best.on_edge.tolist()) or not all(low + 1e-3 < at < high - 1e-3 for low, at, high in sides):
        return None
    each = range(likelihood.space.size)
    inverse = solve_at_peak(best.hessian[0].tolist(), [[float(i == j) for j in each] for i in each])
    return np.array(inverse) if inverse and sum(inverse[i][i] for i in each) < 0.1 / FLAT else None


def concluded(found: Search) -> Estimates:
    likelihood, shares, upper, best, at_limit = found
    estimates = at_maximum(likelihood, shares, best, upper)
    if at_limit.any() and (limit := limit_of(likelihood.law, likelihood.table)):
        estimates.enter_limit(at_limit, estimate(Likelihood(limit.law, likelihood.table), shares[at_limit]))
    return estimates


def at_maximum(
    likelihood: Likelihood, shares: Floats, best: Maximum, upper: Floats, flat_below: float = FLAT
) -> Estimates:
    """The estimates where a search ended, in a box with these ``upper`` bounds."""
    covariance, unidentified = invert_information(-best.hessian, ~best.on_edge, flat_below)
    # A parameter that has no pull on the likelihood rests on an edge by accident.
    if np.count_nonzero(slack := best.on_edge & (np.abs(best.gradient) < 1e-9)):
        unidentified |= invert_information(-best.hessian, ~best.on_edge | slack)[1] & slack
    if np.count_nonzero(kinked := likelihood.on_kink(best.point) & best.on_edge):
        rows = np.flatnonzero(kinked.any(axis=1))
        best.on_edge &= ~kinked
        covariance[rows], unidentified[rows] = _at_kink(likelihood, shares[rows], best[rows], kinked[rows])
        best.point += 1e-9 * kinked

    def influence(rows: Ints) -> Floats:
        return likelihood.scores(best.point[rows]) @ covariance[rows]

    # Against a ceiling set by the data the likelihood has a supremum, but no maximum.
    pressed = (best.point >= upper - 1e-9) & (upper < likelihood.space.upper)
    return Estimates(
        likelihood=likelihood,
        shares=shares,
        point=best.point,
        loglik=best.value + np.vecdot(best.gradient, likelihood.space.sliver(best.point)),
        converged=best.converged & ~(likelihood.space.runs_away(best.point) | pressed).any(axis=1),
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

    def inverse_information(side: float) -> tuple[Floats, Bools]:
        scores = np.where(shares[:, :, None] > 0, likelihood.scores(best.point + side * kinked), 0)
        return invert_information((scores * shares[:, :, None]).mT @ scores, ~best.on_edge)

    covariance, flat = inverse_information(1e-9)
    return covariance, flat | (inverse_information(-1e-9)[1] & kinked)


def _from_starts(likelihood: Likelihood, shares: Floats, lower: Floats, upper: Floats) -> Maximum:
    starts = likelihood.starts(shares).reshape(-1, *lower.shape)
    usual, spare = (
        starts[: HasStarts.of(likelihood.law).usual_starts],
        starts[HasStarts.of(likelihood.law).usual_starts :],
    )
    best = likelihood.climb(shares, usual.reshape(-1, lower.shape[1]), lower, upper)
    if len(spare) and len(rows := np.flatnonzero(best.on_edge.any(axis=1) | ~best.converged)):
        again = np.concatenate([best.point[rows], *spare[:, rows]])
        best[rows] = likelihood.climb(shares[rows], again, lower[rows], upper[rows])
    return best


def _highest(
    likelihood: Likelihood, shares: Floats, lower: Floats, upper: Floats, cases: float | None
) -> Maximum:
    many = len(shares) >= FEWEST and kinks_of(likelihood.law, likelihood.table) is None
    if not (cases and many and (scouted := from_scouts(likelihood, shares, cases, lower, upper))):
        return _from_starts(likelihood, shares, lower, upper)
    best, is_clear = scouted
    if len(rows := np.flatnonzero(~is_clear)):
        best[rows] = _from_starts(likelihood, shares[rows], lower[rows], upper[rows])
    return best


def search(likelihood: Likelihood, shares: Floats, cases: float | None = None) -> Search:
    space, limit = likelihood.space, limit_of(likelihood.law, likelihood.table)
    (lower, upper), at_limit = likelihood.box(shares), np.zeros(len(shares), dtype=bool)
    if limit is None:
        return Search(likelihood, shares, upper, _highest(likelihood, shares, lower, upper, cases), at_limit)
    column = space.names.index(limit.parameter)
    near = np.minimum(
        upper, space.gather(dict.fromkeys(space.names, np.inf) | {limit.parameter: limit.near}, 1)
    )
    best = _highest(likelihood, shares, lower, near, cases)
    rows = np.flatnonzero(best.point[:, column] >= near[:, column] - 1e-6)
    if len(rows):
        # In 1/parameter the profile is nearly a parabola. This is its slope on arriving at the limit.
        gain = estimate(Likelihood(limit.law, likelihood.table), shares[rows]).loglik - best.value[rows]
        at_limit[rows] = 2 * gain >= best.gradient[rows, column]
        rows = rows[~at_limit[rows]]
    if len(rows):
        best[rows] = likelihood.climb(shares[rows], best.point[rows], lower[rows], upper[rows])
    return Search(likelihood, shares, upper, best, at_limit | space.runs_away(best.point)[:, column])
