"""Fay and Herriot's model: a direct estimate is a regression, plus random effects, plus sampling error.

Everything here is on the linked scale, and takes the effects' variances as given. In the usual notation
V is the covariance of the direct estimates, G that of the true values, and P is V's inverse with the
regression projected out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, lapack

from fecund.support.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Effect:
    """A random effect with a variance of 1. It is ``root`` times independent standard normal values."""

    name: str
    root: Floats
    covariance: Floats

    @classmethod
    def of(cls, name: str, root: Floats) -> "Effect":
        return cls(name, root, root @ root.T)

    def among(self, areas: Bools) -> "Effect":
        if areas.all():
            return self
        return Effect(self.name, self.root[areas], self.covariance[np.ix_(areas, areas)])

    def times(self, matrix: Floats) -> Floats:
        """The matrix times the covariance."""
        if self.name == "area":
            return matrix
        has_few_values = 2 * self.root.shape[1] < len(self.root)
        return matrix @ self.root @ self.root.T if has_few_values else matrix @ self.covariance


@dataclass(frozen=True, eq=False)
class AreaModel:
    """``matrix``, ``offset`` and ``effects`` cover every area, and the other arrays the sampled ones."""

    sampled: Bools
    matrix: Floats
    offset: Floats
    effects: tuple[Effect, ...]
    sampled_effects: tuple[Effect, ...]
    estimate: Floats
    noise: Floats

    @classmethod
    def of(
        cls, sampled: Bools, matrix: Floats, offset: Floats, effects: Sequence[Effect], *data: Floats
    ) -> "AreaModel":
        return cls(sampled, matrix, offset, (*effects,), (*(e.among(sampled) for e in effects),), *data)

    def with_data(self, estimate: Floats, noise: Floats) -> "AreaModel":
        return replace(self, estimate=estimate, noise=noise)

    @property
    def response(self) -> Floats:
        return self.estimate - self.offset[self.sampled]

    def covariance(self, variances: Floats) -> Floats:
        """Of the direct estimates."""
        total = np.diag(self.noise + variances[0])
        for variance, effect in zip(variances[1:], self.sampled_effects[1:], strict=True):
            total += variance * effect.covariance
        return total

    @cached_property
    def spread(self) -> float:
        """A typical variance of direct estimates about the regression, which sets the scale of searches."""
        weight = 1 / np.sqrt(self.noise + np.median(self.noise))
        matrix, response = self.matrix[self.sampled] * weight[:, None], self.response * weight
        residual = response - matrix @ np.linalg.lstsq(matrix, response)[0]
        scatter = residual @ residual / (weight @ weight) * len(matrix) / (len(matrix) - matrix.shape[1])
        return float(max(scatter, np.median(self.noise)))


def _solved(triangle: Floats, values: Floats, lower: bool = False, transposed: bool = False) -> Floats:
    """SciPy's ``solve_triangular`` without its checks, which take longer than a few areas' arithmetic."""
    return lapack.dtrtrs(triangle, values, lower=lower, trans=transposed)[0] if values.size else values


class Conditional:
    """What the data say once the variances are given. The coefficients have a flat prior."""

    def __init__(self, model: AreaModel, variances: Floats) -> None:
        self.model, self.variances = model, variances
        # The transpose has LAPACK's order in memory, and is the same matrix.
        self._root, failed = lapack.dpotrf(model.covariance(variances).T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The covariance of the direct estimates is singular.")
        self._basis, self._triangle = np.linalg.qr(self._whitened(model.matrix[model.sampled]))
        response = self._whitened(model.response)
        self.coefficients = _solved(self._triangle, self._basis.T @ response)
        self._residual = response - self._basis @ (self._basis.T @ response)
        # P y, and the matrix whose square is the difference between V's inverse and P.
        self.weighted_residual = self._whitened(self._residual, transposed=True)
        self.leverage = self._whitened(self._basis, transposed=True)

    def _whitened(self, values: Floats, transposed: bool = False) -> Floats:
        return _solved(self._root, values, lower=True, transposed=transposed)

    def loglik(self, restricted: bool) -> float:
        """Up to a constant."""
        value = -np.log(np.diag(self._root)).sum() - self._residual @ self._residual / 2
        if restricted:
            value -= np.log(np.abs(np.diag(self._triangle))).sum()
        return float(value)

    @cached_property
    def inverse(self) -> Floats:
        lower = lapack.dpotri(self._root, lower=True)[0]
        inverse = lower + lower.T
        np.fill_diagonal(inverse, np.diag(lower))
        return inverse

    @cached_property
    def projection(self) -> Floats:
        return self.inverse - self.leverage @ self.leverage.T

    @cached_property
    def projection_diagonal(self) -> Floats:
        inverse_root = lapack.dtrtri(self._root, lower=True)[0]
        return np.einsum("ij,ij->j", inverse_root, inverse_root) - (self.leverage**2).sum(axis=1)

    def score(self, restricted: bool) -> Floats:
        """The slope of the log-likelihood on each variance."""
        weights, residual = self.projection if restricted else self.inverse, self.weighted_residual
        effects = self.model.sampled_effects
        return np.array([residual @ e.times(residual) - np.vdot(weights, e.covariance) for e in effects]) / 2

    def information(self, restricted: bool) -> Floats:
        """Fisher's expected information on the variances."""
        weights = self.projection if restricted else self.inverse
        products = [effect.times(weights) for effect in self.model.sampled_effects]
        transposes = [np.ascontiguousarray(product.T) for product in products]
        return np.array([[np.vdot(one, other) for other in transposes] for one in products]) / 2

    def hessian(self, restricted: bool) -> Floats:
        moved = np.array([effect.times(self.weighted_residual) for effect in self.model.sampled_effects])
        return self.information(restricted) - moved @ self.projection @ moved.T

    @cached_property
    def coefficient_root(self) -> Floats:
        """Times its own transpose, the covariance of the coefficients."""
        return _solved(self._triangle, np.eye(len(self._triangle)))

    def true_covariance(self, areas: Bools) -> Floats:
        """Between the true values of these areas, in rows, and of every area."""
        pairs = zip(self.variances, self.model.effects, strict=True)
        return np.sum([variance * effect.covariance[areas] for variance, effect in pairs], axis=0)

    @cached_property
    def mean(self) -> Floats:
        """The best linear unbiased predictor of each area's true value."""
        model, unsampled = self.model, ~self.model.sampled
        mean = model.offset + model.matrix @ self.coefficients
        mean[model.sampled] = model.estimate - model.noise * self.weighted_residual
        mean[unsampled] += self.true_covariance(unsampled)[:, model.sampled] @ self.weighted_residual
        return mean

    @cached_property
    def variance(self) -> Floats:
        """Of each area's true value about ``mean``."""
        model, unsampled = self.model, ~self.model.sampled
        variance = np.empty(len(unsampled))
        variance[model.sampled] = model.noise * (1 - model.noise * self.projection_diagonal)
        prior = self.true_covariance(unsampled)
        known = self._whitened(prior[:, model.sampled].T)
        of_regression = model.matrix[unsampled] @ self.coefficient_root - known.T @ self._basis
        unexplained = np.diag(prior[:, unsampled]) - (known**2).sum(axis=0)
        variance[unsampled] = unexplained + (of_regression**2).sum(axis=1)
        return np.maximum(variance, 0)

    @property
    def shrinkage(self) -> Floats:
        """One less the weight that an area's direct estimate has in its own prediction."""
        shrinkage = np.ones(len(self.model.sampled))
        shrinkage[self.model.sampled] = np.clip(self.model.noise * self.projection_diagonal, 0, 1)
        return shrinkage

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Joint draws of the true values, in rows: the mean, plus the error made in a simulated survey."""
        model = self.model
        truth = np.zeros((len(model.sampled), count))
        for variance, effect in zip(self.variances, model.effects, strict=True):
            truth += np.sqrt(variance) * (effect.root @ rng.standard_normal((effect.root.shape[1], count)))
        error = np.sqrt(model.noise)[:, None] * rng.standard_normal((len(model.noise), count))
        direct = truth[model.sampled] + error
        fitted = self.leverage.T @ direct
        residual = cho_solve((self._root, True), direct, check_finite=False) - self.leverage @ fitted
        predicted = model.matrix @ self.coefficient_root @ fitted
        predicted[model.sampled] = direct - model.noise[:, None] * residual
        predicted[~model.sampled] += self.true_covariance(~model.sampled)[:, model.sampled] @ residual
        return self.mean + (truth - predicted).T

    def simulated_residuals(self, count: int, rng: np.random.Generator) -> Floats:
        """Standardised leave-one-out residuals of data drawn from the model, in rows."""
        white = rng.standard_normal((len(self._root), count))
        residual = self._whitened(white - self._basis @ (self._basis.T @ white), transposed=True)
        return residual.T / np.sqrt(np.maximum(self.projection_diagonal, 1e-300))
