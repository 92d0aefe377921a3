"""Estimates the variances of the random effects: by moments, maximum likelihood or REML."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fecund.areas.direct import Direct
from fecund.areas.model import AreaModel, Conditional
from fecund.numerics.newton import Maximum, maximise
from fecund.support.arrays import Floats, Ints

# A search runs over log(1 + variance / unit), which reaches 0. The unit is this share of the model's spread.
_UNIT = 0.05
_FARTHEST = 25.0
_STEP = 1e-5
# A survey's levels have settled once none moves by more than this on the linked scale.
_SETTLED = 2e-3
_MOST_ROUNDS = 50

Derivatives = tuple[float, Floats, Floats]


@dataclass(frozen=True, eq=False)
class Estimated:
    """The model at the estimated variances."""

    fitted: Conditional
    converged: bool


def estimate_variances(model: AreaModel, direct: Direct, method: str) -> Estimated:
    """A survey's sampling variances follow the fitted levels, so the two are found in turn."""
    variances = np.full(len(model.effects), _first_guess(model) / len(model.effects))
    level, converged = direct.pooled_level(), False
    for turn in range(_MOST_ROUNDS):
        before = level
        if direct.survey is not None:
            level = _levels(model, direct, variances, level)
            model = model.with_data(*direct.working(level))
        if turn and np.abs(level - before).max() < _SETTLED:
            return Estimated(Conditional(model, variances), converged)
        variances, converged = _search(model, method, variances)
    return Estimated(Conditional(model, variances), False)


def _first_guess(model: AreaModel) -> float:
    return float(max(model.spread - np.median(model.noise), _UNIT * model.spread))


def _levels(model: AreaModel, direct: Direct, variances: Floats, level: Floats) -> Floats:
    """The most probable linked levels of the sampled areas, by iteratively reweighted least squares."""
    for _ in range(_MOST_ROUNDS):
        step = Conditional(model.with_data(*direct.working(level)), variances).mean[model.sampled] - level
        level = level + np.clip(step, -1, 1)
        if np.abs(step).max() < _SETTLED:
            break
    return level


def climb(function: Callable[[Floats], Derivatives], start: Floats, lower: float, upper: float) -> Maximum:
    """Newton-Raphson for one problem. The result keeps its axis of one row."""

    def objective(points: Floats, _: Ints) -> tuple[Floats, Floats, Floats]:
        try:
            value, gradient, hessian = function(points[0])
        except np.linalg.LinAlgError:
            value, gradient, hessian = -np.inf, 0 * start, np.full((len(start), len(start)), np.nan)
        return np.array([value]), gradient[None], hessian[None]

    shape = (1, len(start))
    return maximise(objective, start[None], np.full(shape, lower), np.full(shape, upper))


def _search(model: AreaModel, method: str, start: Floats) -> tuple[Floats, bool]:
    unit, areas = _UNIT * model.spread, len(model.noise)

    def likelihood(point: Floats) -> Derivatives:
        at, slope = Conditional(model, unit * np.expm1(point)), unit * np.exp(point)
        restricted = method == "reml"
        gradient = at.score(restricted) * slope
        hessian = at.hessian(restricted) * np.outer(slope, slope) + np.diag(gradient)
        return at.loglik(restricted) / areas, gradient / areas, hessian / areas

    def moments(point: Floats) -> Derivatives:
        def gaps(point: Floats) -> Floats:
            return _moment_gaps(model, unit * np.expm1(point))

        gap = gaps(point)
        jacobian = np.array([gaps(point + h) - gaps(point - h) for h in _STEP * np.eye(len(point))]).T
        jacobian /= 2 * _STEP
        return -float(gap @ gap) / 2, -jacobian.T @ gap, -jacobian.T @ jacobian

    end = climb(moments if method == "moments" else likelihood, np.log1p(start / unit), 0, _FARTHEST)
    return unit * np.expm1(end.point[0]), bool(end.converged[0])


def _moment_gaps(model: AreaModel, variances: Floats) -> Floats:
    """For each effect, the log of a sum of products of weighted residuals over its expectation.

    An area's weight is one over its total variance. The first sum is the weighted sum of squares, so with
    no other effect this is Fay and Herriot's equation. The others weigh pairs by an effect's covariance.
    """
    covariance = model.covariance(variances)
    weight = 1 / np.diag(covariance)
    basis = np.linalg.qr(model.matrix[model.sampled] * np.sqrt(weight)[:, None])[0]
    leverage = basis * np.sqrt(weight)[:, None]

    def projected(values: Floats) -> Floats:
        return values * weight - values @ leverage @ leverage.T

    residual, once = projected(model.response), projected(covariance)
    twice, others = projected(once.T), model.sampled_effects[1:]
    sums = [residual @ model.response, *(residual @ effect.times(residual) for effect in others)]
    expected = [np.trace(once), *(np.vdot(effect.covariance, twice) for effect in others)]
    return np.log(np.maximum(np.divide(sums, expected), 1e-12))


def second_order_error(fitted: Conditional, method: str) -> Floats:
    """Each prediction's mean squared error where areas have no effect but their own, as R's sae gives it.

    It is Prasad and Rao's g1 + g2 + 2 g3, less a term for the bias of the estimated variance.
    """
    model = fitted.model
    weight, share = np.zeros(len(model.sampled)), np.ones(len(model.sampled))
    weight[model.sampled] = 1 / (fitted.variances[0] + model.noise)
    share[model.sampled] = model.noise * weight[model.sampled]
    areas, total, squares = len(model.noise), weight.sum(), weight @ weight
    if method == "moments":
        variance, bias = 2 * areas / total**2, 2 * (areas * squares - total**2) / total**3
    else:
        variance, bias = 2 / squares, 0 if method == "reml" else -(fitted.leverage**2).sum() / squares
    return fitted.variance + share**2 * np.maximum(2 * weight * variance - bias, 0)
