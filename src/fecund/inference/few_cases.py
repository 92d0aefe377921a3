"""The interval, in a survey, of a parameter that a few cases decide.

The clusters of those cases pull the estimate toward themselves, so their scores there are too small, and so
is the usual variance. The jackknife's is not, for it asks what the estimate would be without each.
"""

import numpy as np

from fecund.contract.law import Law
from fecund.data.arrays import Floats
from fecund.estimators import mle
from fecund.estimators.estimates import Estimates
from fecund.estimators.likelihood import Likelihood
from fecund.estimators.result import Result
from fecund.inference.profile import limits_around_one_peak, profile_limits

# One Newton step overshoots for a cluster that holds much of the information. In simulations a higher bound
# widened the intervals of small surveys severalfold, and added about a point of coverage.
_MOST_LEVERAGE = 1 / 3


def jackknife_limits(result: Result, law: Law, column: int, critical: float) -> Floats:
    """The profile limits of one parameter under ``law``, scaled by its jackknife variance."""
    table, columns = result.table, np.array([column])
    estimates = mle.estimate(likelihood := Likelihood(law, table), table.count[None] / table.total)
    is_inside = not (estimates.on_edge | estimates.unidentified)[0, column]
    inflation = _inflation(estimates, column) if is_inside else result.inflation[column]
    size = np.full(law.space.size, table.total / max(inflation, 1e-6))
    if estimates.converged[0] and law.has_one_peak(table, estimates.natural()):
        found = limits_around_one_peak(likelihood, estimates.point, size, critical, columns)
        if found is not None:
            return found[0]
    return profile_limits(estimates, size[None], critical, columns)[0, 0]


def _inflation(estimates: Estimates, column: int) -> float:
    """The jackknife variance, by one Newton step for each cluster, over that which the curvature implies."""
    table, along = estimates.likelihood.table, estimates.covariance[0, column]
    assert table.design is not None
    # Each cell's slope and bend along the line on which the other parameters follow this one.
    variance, step = along[column], 1e-6 / np.abs(along).max()
    slopes = estimates.likelihood.scores(estimates.point + np.array([[-step], [step]]) * along) @ along
    slopes = np.where(table.count > 0, slopes, 0)
    slope, bend = slopes.mean(axis=0), (slopes[0] - slopes[1]) / (2 * step)
    pull, leverage = table.design.totals(
        np.column_stack([slope - table.count @ slope / table.total, bend / variance]) / table.total
    ).T
    moves = pull / (1 - np.clip(leverage, 0, _MOST_LEVERAGE))
    return float(table.design.covariance_of_totals(moves[:, None])[0, 0] * table.total / variance)
