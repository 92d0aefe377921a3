"""What maximum likelihood and the method of moments return, with standard errors and design effects."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from fecund.estimation.laws.protocols import limit_of
from fecund.estimation.likelihood import ByCell, Likelihood
from fecund.support.arrays import Bools, Floats, Ints
from fecund.tables.tally import Tally

# Curvature per woman below this is rounding: the data say nothing about that direction.
FLAT = 1e-9


@dataclass
class Estimates:
    """A row per table, and a column per free parameter.

    ``covariance`` is that of one woman, in working coordinates, with the parameters ``on_edge`` held.
    ``influence(rows)`` is how far a woman in each cell moves the working coordinates, times the sample
    size. Rows ``at_limit`` have left the model for its limiting one, whose estimates are ``limit``.
    """

    likelihood: Likelihood
    shares: Floats
    point: Floats
    loglik: Floats
    converged: Bools
    on_edge: Bools
    unidentified: Bools
    covariance: Floats
    influence: Callable[[Ints], ByCell]
    at_limit: Bools
    limit: "Estimates | None" = None
    # For a row whose moments have no solution: why, and the names of those that it does match.
    reasons: dict[int, tuple[str, list[str]]] = field(default_factory=dict)
    # The sign of each coefficient whose likelihood rises without end, and 0 for the others.
    infinite: Floats | None = None
    # The part of ``covariance`` that is doubt about shrunk terms, which no resampling of cases shows.
    from_prior: Floats | None = None

    def natural(self) -> Floats:
        """The parameter values."""
        space = self.likelihood.space
        values = space.natural(self.point)
        if self.limit is not None:
            ends = limit_of(self.likelihood.law, self.likelihood.table)
            assert ends is not None
            known = dict(zip(self.limit.likelihood.space.names, self.limit.natural().T, strict=True))
            for column, name in enumerate(space.names):
                values[self.at_limit, column] = (known | ends.values)[name]
        return values

    def enter_limit(self, rows: Bools, limit: "Estimates") -> None:
        """Give these rows the limiting model's estimates."""
        self.at_limit = rows
        self.limit = limit
        self.loglik[rows] = limit.loglik
        self.converged[rows] = limit.converged


def with_infinities(values: Floats, signs: Floats | None) -> Floats:
    """Estimates as users see them. The search stopped at a large number that means nothing."""
    return values if signs is None else np.where(signs == 0, values, np.copysign(np.inf, signs))


def invert_information(information: Floats, movable: Bools, flat_below: float = FLAT) -> tuple[Floats, Bools]:
    """The inverse among the movable parameters, and which of them lie in a flat direction."""
    both = movable[:, :, None] & movable[:, None, :]
    curvature, axes = np.linalg.eigh(np.where(both, information, np.eye(movable.shape[1])))
    flat = (curvature < flat_below)[:, None, :]
    inverse = (axes / np.where(flat, np.inf, curvature[:, None, :])) @ axes.mT
    in_flat_direction = (axes**2).sum(axis=2, where=flat) > 1e-5
    return np.where(both, inverse, 0.0), in_flat_direction & movable


@dataclass
class Uncertainty:
    """A row per table. ``covariance`` holds the parameters on an edge fixed, and is finite throughout.

    ``inflation`` is each variance over the one that the likelihood's curvature implies. It scales a
    profile, and unlike the design effect it also reflects any misfit of the model.
    """

    se: Floats
    covariance: Floats
    design_effect: Floats
    mean_design_effect: Floats
    inflation: Floats


def assess(estimates: Estimates, totals: Floats, surveys: Mapping[int, tuple[Tally, Ints]]) -> Uncertainty:
    """``surveys`` gives the rows that have a design: each one's table, and where its cells lie in the batch.

    A parameter on a finite boundary gets the spread that its estimate would have if it could pass the
    boundary. One that is infinite, or that the data do not identify, gets an infinite standard error.
    """
    space = estimates.likelihood.space
    jacobian = space.jacobian(estimates.point)
    working = estimates.covariance / totals[:, None, None]
    variance = _variances(jacobian, working)
    effect, inflation = np.ones((2, *variance.shape))
    mean_effect = np.ones(len(totals))

    for row, (table, cells) in surveys.items():
        from_curvature = variance[row].copy()
        random_sample, working[row], mean_effect[row] = _sandwich(estimates, row, totals[row], table, cells)
        variance[row] = _variances(jacobian[row], working[row])
        without_design = _variances(jacobian[row], random_sample)
        usable = ~estimates.on_edge[row] & ~estimates.unidentified[row] & (without_design > 0)
        effect[row] = inflation[row] = mean_effect[row]
        np.divide(variance[row], without_design, out=effect[row], where=usable)
        np.divide(variance[row], from_curvature, out=inflation[row], where=usable)

    if np.count_nonzero(estimates.on_edge):
        rows = np.flatnonzero(estimates.on_edge.any(axis=1))
        inverse, flat = _inverse_score_information(estimates, rows)
        unbounded = _variances(jacobian[rows], inverse) * effect[rows] / totals[rows, None]
        unbounded[flat] = np.inf
        variance[rows] = np.where(estimates.on_edge[rows], unbounded, variance[rows])
    is_infinite = np.isinf(space.natural(estimates.point))
    variance[estimates.unidentified | space.runs_away(estimates.point) | is_infinite] = np.inf
    se = np.sqrt(np.maximum(variance, 0))

    if estimates.limit is not None:
        rows = np.flatnonzero(estimates.at_limit)
        own_surveys = {new: surveys[int(old)] for new, old in enumerate(rows) if old in surveys}
        limiting_se = assess(estimates.limit, totals[rows], own_surveys).se
        names = estimates.limit.likelihood.space.names
        for column, name in enumerate(space.names):
            se[rows, column] = limiting_se[:, names.index(name)] if name in names else np.inf
    return Uncertainty(se, jacobian @ working @ jacobian.mT, effect, mean_effect, inflation)


def _sandwich(
    estimates: Estimates, row: int, total: float, table: Tally, cells: Ints
) -> tuple[Floats, Floats, float]:
    """One table's covariance as a simple random sample and under its design, and the mean design effect."""
    influence = estimates.influence(np.array([row]))[0] / total
    # A table with covariates is fitted alone, on its own cells.
    if not estimates.likelihood.law.has_coefficients:
        influence = influence[cells]
    random_sample = table.without_design().covariance(influence)
    by_design = table.covariance(influence)
    mean_effect = 1.0
    variance, axes = np.linalg.eigh(random_sample)
    varies = variance > len(variance) * np.finfo(float).eps * variance[-1]
    if varies.any():
        mean_effect = np.mean(_variances(axes.T[varies], by_design) / variance[varies])
    from_prior = 0.0 if estimates.from_prior is None else estimates.from_prior[row] / total
    return random_sample + from_prior, by_design + from_prior, mean_effect


def _inverse_score_information(estimates: Estimates, rows: Ints) -> tuple[Floats, Bools]:
    """``invert_information`` of the scores' outer product, which also exists on a boundary."""
    space = estimates.likelihood.space
    shares, point = estimates.shares[rows], estimates.point[rows]
    information = estimates.likelihood.score_products(point, shares, centred=True)
    if space.has_shares:
        # The shares' common factor moves no cell, so it is given information of its own.
        direction = np.where(space.is_share, space.slope(point), 0.0)
        information += direction[:, :, None] * direction[:, None, :]
    return invert_information(information, np.ones(point.shape, dtype=bool))


def _variances(jacobian: Floats, covariance: Floats) -> Floats:
    return np.vecdot(jacobian @ covariance, jacobian)
