"""Allows for error in the variances, by averaging over all that the data make plausible.

The weights are the restricted likelihood times a weak prior. Each area's true value then has a mixture
of normal distributions, which gives intervals, chances and draws.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from fecund.areas.model import AreaModel, Conditional
from fecund.areas.variances import Derivatives, climb
from fecund.support.arrays import Floats

# Each effect's SD has a half-normal prior, whose scale is this many times the direct estimates' own SD.
_PRIOR_WIDTH = 2
# Nodes along each axis, for one, two and three variances. Many areas make a node dearer, and matter less.
_NODES = (21, 11, 7)
_NODES_FOR_MANY_AREAS = (9, 5, 3)
_MANY_AREAS = 300
_NEGLIGIBLE_WEIGHT = 1e-5
_HALVINGS = 40


def prior_scale(model: AreaModel) -> float:
    return _PRIOR_WIDTH * float(np.sqrt(model.spread))


def peak(fitted: Conditional) -> tuple[Floats, Floats]:
    """The peak of the posterior of the SDs' square roots, and a root of the covariance that it implies.

    On this scale the posterior is near to normal, even where the estimate of a variance is 0.
    """
    model = fitted.model
    unit, areas = prior_scale(model) ** 2, len(model.noise)

    def log_density(point: Floats) -> Derivatives:
        variances = unit * np.exp(point)
        at, prior = Conditional(model, variances), -np.exp(point) / 2
        gradient = at.score(restricted=True) * variances + prior
        hessian = at.hessian(restricted=True) * np.outer(variances, variances) + np.diag(gradient)
        value = at.loglik(restricted=True) + prior.sum() + point.sum() / 4
        return value / areas, (gradient + 1 / 4) / areas, hessian / areas

    end = climb(log_density, np.log(fitted.variances / unit + 0.05 / areas), -40, 10)
    centre = (unit * np.exp(end.point[0])) ** (1 / 4)
    curvature, axes = np.linalg.eigh(-areas * end.hessian[0])
    # The prior and the change of scale alone give a curvature of 1/4 at their peak.
    return centre, centre[:, None] / 4 * axes / np.sqrt(np.maximum(curvature, 0.1))


@dataclass(frozen=True, eq=False)
class Normals:
    """A mixture of normal distributions for each column. ``weight`` has an entry for each row."""

    weight: Floats
    means: Floats
    sds: Floats

    @property
    def mean(self) -> Floats:
        return self.weight @ self.means

    @property
    def variance(self) -> Floats:
        return self.weight @ (self.sds**2 + (self.means - self.mean) ** 2)

    def chance_below(self, value: Floats) -> Floats:
        return np.clip(self.weight @ ndtr((value - self.means) / np.maximum(self.sds, 1e-300)), 0, 1)

    def quantile(self, chance: float) -> Floats:
        each = self.means + ndtri(chance) * self.sds
        low, high = each.min(axis=0), each.max(axis=0)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_short = self.chance_below(middle) < chance
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return (low + high) / 2


@dataclass(frozen=True, eq=False)
class Posterior:
    """``variances`` has a row for each row of the mixtures."""

    model: AreaModel
    variances: Floats
    areas: Normals
    coefficients: Normals
    shrinkage: Floats
    # Each true value is ``shift`` + ``stretch`` times the model's own.
    shift: Floats | float = 0.0
    stretch: Floats | float = 1.0

    @classmethod
    def by_quadrature(cls, fitted: Conditional) -> "Posterior":
        """Gauss-Hermite's rule about the ``peak``."""
        model, (centre, root) = fitted.model, peak(fitted)
        nodes = _NODES_FOR_MANY_AREAS if len(model.noise) > _MANY_AREAS else _NODES
        points, weights = np.polynomial.hermite_e.hermegauss(nodes[len(centre) - 1])
        grid = np.array(list(product(range(len(points)), repeat=len(centre))))
        log_weight = (np.log(weights) + points**2 / 2)[grid].sum(axis=1)
        roots = centre + points[grid] @ root.T
        inside = (roots > 0).all(axis=1)
        roots, log_weight = roots[inside], log_weight[inside]
        log_prior = (np.log(roots) - roots**4 / prior_scale(model) ** 2 / 2).sum(axis=1)
        return cls.at(model, roots**4, log_weight + log_prior)

    @classmethod
    def at(cls, model: AreaModel, variances: Floats, log_weight: Floats | None = None) -> "Posterior":
        """From draws of the variances, or from nodes whose weights are yet to take in the likelihood."""
        rows = []
        for own in variances:
            at = Conditional(model, own)
            errors = np.linalg.norm(at.coefficient_root, axis=1)
            rows.append((at.loglik(True), at.mean, at.variance**0.5, at.coefficients, errors, at.shrinkage))
        loglik, *parts = map(np.array, zip(*rows, strict=True))
        weight = softmax(0 * loglik if log_weight is None else log_weight + loglik)
        kept = weight > _NEGLIGIBLE_WEIGHT
        weight = weight[kept] / weight[kept].sum()
        means, sds, coefficients, errors, shrinkage = (part[kept] for part in parts)
        areas, of_regression = Normals(weight, means, sds), Normals(weight, coefficients, errors)
        return cls(model, variances[kept], areas, of_regression, weight @ shrinkage)

    def moved(self, change: Floats) -> "Posterior":
        """Moved by ``change``, and widened so that each area's variance grows by its square."""
        areas = self.areas
        stretch = np.sqrt(1 + change**2 / np.maximum(areas.variance, 1e-300))
        shift = change + (1 - stretch) * areas.mean
        areas = Normals(areas.weight, shift + stretch * areas.means, stretch * areas.sds)
        return replace(self, areas=areas, shift=shift, stretch=stretch)

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        row = rng.choice(len(self.variances), count, p=self.areas.weight)
        draws = np.empty((count, len(self.model.sampled)))
        for own in np.unique(row):
            chosen = row == own
            draws[chosen] = Conditional(self.model, self.variances[own]).draws(int(chosen.sum()), rng)
        return self.shift + self.stretch * draws
