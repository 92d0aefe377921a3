"""Plausible values of a fit's parameters, for carrying its uncertainty into other results."""

import numpy as np

from fecund.estimation.inference.intervals import bootstrap_estimates, for_case, working_covariance
from fecund.estimation.result import Result
from fecund.numerics.jet import Jet
from fecund.support.arrays import Floats, Seed, generator
from fecund.support.errors import DataError, require_choice


def parameter_draws(result: Result, size: int, seed: Seed, method: str | None) -> tuple[Floats, str]:
    """Draws of the estimated parameters, and the method that made them."""
    if result.origin:
        drawn, method = parameter_draws(result.whole, size, seed, method)
        return for_case(result, drawn), method
    rng, space = generator(seed), result.law.space
    allowed = ("posterior",) if result.posterior else ("asymptotic", "bootstrap")
    method = method or _default_method(result)
    require_choice(f"kind of draws for a fit by {result.method}:", method, allowed)
    if not result.names:
        return np.empty((size, 0)), method
    if result.posterior is not None:
        flat = result.posterior.flat
        return flat[rng.choice(len(flat), size, replace=size > len(flat))], method
    if method == "bootstrap":
        return bootstrap_estimates(result, size, rng), method
    if space.has_shares:
        return _projected_draws(result, size, rng), method
    # A separated coefficient stays at its limit.
    if (np.isinf(result.se) & np.isfinite(result.shown)).any() or np.isinf(result.estimate).any():
        raise DataError("A parameter has no finite standard error to draw from. Use method='bootstrap'.")
    point, covariance = working_covariance(result)
    drawn = rng.multivariate_normal(point[0], covariance, size, method="eigh", check_valid="ignore")
    return space.natural(np.clip(drawn, space.lower, space.upper)), method


def _default_method(result: Result) -> str:
    if result.posterior:
        return "posterior"
    if result.law.space.has_shares or result.law.has_coefficients:
        return "asymptotic"
    is_precise = (result.se < 0.2 * (np.minimum(np.abs(result.estimate), 1e300) + 0.2)).all()
    return "asymptotic" if is_precise and not result.at_boundary else "bootstrap"


def _projected_draws(result: Result, size: int, rng: np.random.Generator) -> Floats:
    """The large-sample form of the bootstrap, for shares, several of which usually lie at 0.

    Each draw adds sampling noise to the score and maximises the log-likelihood's quadratic
    approximation with no parameter below 0. That is a small non-negative least-squares problem.
    """
    from scipy.optimize import nnls

    table, space, law = result.table, result.law.space, result.law
    estimate = np.array([result.values[name] for name in space.names])
    values = space.held | dict(zip(space.names, Jet.variables(estimate[:, None, None]), strict=True))
    scores = np.where(table.count[:, None] > 0, law.log_cells(values, law.arrays(table, 0)).gradient[0], 0)
    # Only moves that keep the shares' sum are open, so a score common to all shares means nothing.
    scores -= np.outer(scores @ np.where(space.is_share, estimate, 0) / space.share_total, space.is_share)
    # One family's worth of information holds a direction that the data cannot see near the estimate.
    root = np.linalg.cholesky((scores.T * table.count) @ scores + np.eye(space.size))
    noisy = rng.multivariate_normal(
        table.count @ scores, table.covariance(scores), size, method="eigh", check_valid="ignore"
    )
    targets = estimate @ root + np.linalg.solve(root, noisy.T).T
    # A heavy last row holds the shares to their sum.
    heavy = 1e4 * np.sqrt(table.total)
    matrix = np.vstack([root.T, heavy * space.is_share])
    drawn = np.array([nnls(matrix, [*row, heavy * space.share_total], maxiter=1000)[0] for row in targets])
    drawn[:, space.is_share] *= space.share_total / drawn[:, space.is_share].sum(axis=1, keepdims=True)
    return np.minimum(drawn, 1)
