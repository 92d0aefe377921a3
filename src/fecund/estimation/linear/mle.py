"""Maximum likelihood with covariates: where to start, and coefficients that have no finite estimate."""

import numpy as np

from fecund.estimation import mle
from fecund.estimation.estimates import Estimates
from fecund.estimation.laws.protocols import HasStarts
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.linear.likelihood import LinearLikelihood
from fecund.numerics import ops
from fecund.support.arrays import Bools, Floats
from fecund.tables.covariates import refined

# The first search is held near its start this firmly, per case, so that no rare level overshoots.
_PULL = 1e-4
# That search takes a sample of a table with more cells than this.
_SAMPLE = 20_000
# A sample has few cases of each of many levels, so their effects are held as by a prior with this SD.
_LEVEL_SD = 0.3
# With no more distinct covariates than this, separate fits of each make a start too.
_FEW_PROFILES = 40
# Curvature per case below this, in an orthonormal basis, is a coefficient on its way to infinity.
_FLAT = 1e-8
# On a log or logit scale, a move of this much in a flat direction is no accident.
_FAR = 6.0
_ROUNDS = 5


def estimate(likelihood: LinearLikelihood, shares: Floats) -> Estimates:
    law = likelihood.law
    lower, upper = likelihood.box(shares)
    if law.warm_start is None:
        start = np.array([first_search(likelihood, row) for row in shares])
    else:
        start = np.tile(law.space.to_working(law.warm_start), (len(shares), 1))
    best = likelihood.climb(shares, start, lower, upper)
    for _ in range(_ROUNDS):
        rows = np.flatnonzero(~best.converged & (best.value > ops.IMPOSSIBLE))
        if len(rows) == 0:
            break
        onward = [_further(likelihood, shares[row], start[row], best.point[row]) for row in rows]
        start[rows] = onward
        best[rows] = likelihood.climb(shares[rows], start[rows], lower[rows], upper[rows])
    estimates = mle.at_maximum(likelihood, shares, best, upper, flat_below=_FLAT)
    if law.shrinkage.any():
        estimates.loglik += law.penalty(best.point)
        estimates.from_prior = estimates.covariance @ law.shrinkage @ estimates.covariance
    estimates.infinite = np.zeros(start.shape)
    for row in np.flatnonzero(estimates.unidentified.any(axis=1)):
        information = -best.hessian[row]
        movable = ~best.on_edge[row]
        curvature, axes = np.linalg.eigh(
            np.where(np.outer(movable, movable), information, np.eye(len(movable)))
        )
        estimates.unidentified[row], estimates.infinite[row] = unidentified_and_infinite(
            likelihood, axes[:, curvature < _FLAT], best.point[row], estimates.unidentified[row]
        )
    return estimates


def _further(likelihood: LinearLikelihood, shares: Floats, start: Floats, end: Floats) -> Floats:
    """Along the way that an unfinished search came, as far as that gains. Separation leads very far."""
    step = np.where(np.isin(likelihood.space.names, likelihood.law.coefficients), end - start, 0.0)
    points = end + np.append(0, 2.0 ** np.arange(12))[:, None] * step
    heights = [likelihood.log_cells(likelihood.space.values(point[None]))[0] @ shares for point in points]
    return points[np.nan_to_num(heights, nan=-np.inf).argmax()]


def unidentified_and_infinite(
    likelihood: LinearLikelihood, directions: Floats, point: Floats, flat: Bools
) -> tuple[Bools, Floats]:
    """The parameters that the flat directions move, and the sign of each that has gone far along them."""
    law = likelihood.law
    unidentified = flat & ~np.isin(law.space.names, law.coefficients)
    signs = np.zeros(len(point))
    for name, predictor in law.predictors.items():
        at = law.positions[name]
        inverse = np.linalg.inv(predictor.root)
        unidentified[at] = np.linalg.norm(inverse @ directions[at], axis=1) > 1e-3 * np.linalg.norm(
            inverse, axis=1
        )
        coefficients = inverse @ point[at]
        size = np.abs(coefficients) * np.maximum(predictor.scales, np.abs(predictor.means))
        is_far = np.abs(likelihood.linearised.linear(point, name)).max() > 2 * _FAR
        signs[at] = np.where(unidentified[at] & (size > _FAR) & is_far, np.sign(coefficients), 0.0)
    return unidentified, signs


def first_search(likelihood: LinearLikelihood, shares: Floats) -> Floats:
    """A point near the highest peak."""
    law, table = likelihood.law, likelihood.table
    cheap = len(shares) <= _SAMPLE
    starts = _starts(likelihood, shares, thorough=cheap and len(shares) * law.space.size < 100_000)
    lower, upper = likelihood.box(shares[None])
    if not cheap:
        cells = slice(None, None, -(-len(shares) // _SAMPLE))
        bases = {name: basis.at(cells) for name, basis in likelihood.linearised.bases.items()}
        likelihood = LinearLikelihood(law, table.unchecked(table.cells[cells]), bases)
        shares = shares[cells] / shares[cells].sum()
    likelihood.pull[law.space.is_real] = _PULL
    if not cheap:
        for name, predictor in law.predictors.items():
            levels = law.positions[name].start + np.flatnonzero(predictor.is_sparse)
            likelihood.pull[levels] += len(levels) / len(shares) / _LEVEL_SD**2
    likelihood.anchor = starts[0]
    try:
        return likelihood.climb(shares[None], starts, lower, upper).point[0]
    finally:
        likelihood.pull[:] = 0


def _starts(likelihood: LinearLikelihood, shares: Floats, thorough: bool) -> Floats:
    """The fit without covariates; if ``thorough``, also the base law's starts and fits of groups apart."""
    law, table, base = likelihood.law, likelihood.table, likelihood.law.base
    plain = table.with_count(shares).without_covariates()
    without = Likelihood(base, plain)
    guesses = [base.space.natural(mle.estimate(without, plain.count[None]).point)]
    if thorough:
        guesses += list(
            base.space.natural(without.starts(plain.count[None]))[: HasStarts.of(base).usual_starts, None]
        )
        profile = refined(np.zeros(len(table), dtype=np.intp), law.rows_of(table)[law.covariates])[0]
        profiles = profile.max() + 1
        if 1 < profiles <= _FEW_PROFILES:
            counts = np.zeros((profiles, len(plain)))
            np.add.at(counts, (profile, table.plain_positions()), shares)
            apart = mle.estimate(without, counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300))
            if (apart.loglik > ops.IMPOSSIBLE).all():
                guesses.append(base.space.natural(apart.point)[profile])
    return np.array([_nearest(likelihood, shares, guess) for guess in guesses])


def _nearest(likelihood: LinearLikelihood, shares: Floats, guess: Floats) -> Floats:
    """The point nearest to values of the base law's free parameters, in one row or in a row per cell."""
    law = likelihood.law
    point = np.empty(likelihood.space.size)
    for parameter, values in zip(law.base.space.free, guess.T, strict=True):
        at = law.positions[parameter.name]
        if (predictor := law.predictors.get(parameter.name)) is None:
            point[at] = law.space.working_value(parameter.name, np.median(values))
            continue
        basis = likelihood.linearised.bases[parameter.name]
        inside = (
            values if parameter.kind == "real" else np.clip(values, 0.01, min(0.99 * parameter.upper, 100))
        )
        point[at] = (shares * (predictor.linked(inside) - basis.offset)) @ basis.matrix
    return point
