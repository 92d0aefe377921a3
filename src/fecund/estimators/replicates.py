"""The maxima of many tables drawn from one population, whose likelihoods all have much the same shape."""

import numpy as np

from fecund.data.arrays import Bools, Floats
from fecund.estimators.likelihood import Likelihood
from fecund.numerics.newton import Maximum, best_of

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
