"""Maximum likelihood."""

from typing import NamedTuple

import numpy as np

from fecund.data.arrays import Bools, Floats, Ints
from fecund.estimators import replicates
from fecund.estimators.estimates import FLAT, Estimates, invert_information
from fecund.estimators.likelihood import Likelihood
from fecund.numerics.newton import Maximum
from fecund.numerics.newton_one import solve_at_peak
from fecund.numerics.ops import IMPOSSIBLE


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
    if at_limit.any() and (limit := likelihood.law.limit(likelihood.table)):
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
    usual, spare = starts[: likelihood.law.usual_starts], starts[likelihood.law.usual_starts :]
    best = likelihood.climb(shares, usual.reshape(-1, lower.shape[1]), lower, upper)
    if len(spare) and len(rows := np.flatnonzero(best.on_edge.any(axis=1) | ~best.converged)):
        again = np.concatenate([best.point[rows], *spare[:, rows]])
        best[rows] = likelihood.climb(shares[rows], again, lower[rows], upper[rows])
    return best


def _highest(
    likelihood: Likelihood, shares: Floats, lower: Floats, upper: Floats, cases: float | None
) -> Maximum:
    many = len(shares) >= replicates.FEWEST and likelihood.law.kinks(likelihood.table) is None
    if not (cases and many and (scouted := replicates.from_scouts(likelihood, shares, cases, lower, upper))):
        return _from_starts(likelihood, shares, lower, upper)
    best, is_clear = scouted
    if len(rows := np.flatnonzero(~is_clear)):
        best[rows] = _from_starts(likelihood, shares[rows], lower[rows], upper[rows])
    return best


def search(likelihood: Likelihood, shares: Floats, cases: float | None = None) -> Search:
    space, limit = likelihood.space, likelihood.law.limit(likelihood.table)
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
