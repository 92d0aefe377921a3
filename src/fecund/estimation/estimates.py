"""What maximum likelihood and the method of moments return, with standard errors and design effects."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from fecund.estimation.laws.protocols import limit_of
from fecund.estimation.likelihood import Likelihood
from fecund.support.arrays import Bools, Floats, Ints
from fecund.tables.tally import Tally

# -- What maximum likelihood and the method of moments return for a batch of tables.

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
    influence: Callable[[Ints], Floats]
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
        self.at_limit, self.limit = rows, limit
        self.loglik[rows], self.converged[rows] = limit.loglik, limit.converged


def with_infinities(values: Floats, signs: Floats | None) -> Floats:
    """Estimates as users see them. The search stopped at a large number that means nothing."""
    return values if signs is None else np.where(signs == 0, values, np.copysign(np.inf, signs))


def invert_information(information: Floats, movable: Bools, flat_below: float = FLAT) -> tuple[Floats, Bools]:
    """The inverse among the movable parameters, and which of them lie in a flat direction."""
    both = movable[:, :, None] & movable[:, None, :]
    curvature, axes = np.linalg.eigh(np.where(both, information, np.eye(movable.shape[1])))
    flat = curvature < flat_below
    inverse = (axes / np.where(flat, np.inf, curvature)[:, None, :]) @ axes.mT
    return inverse * both, ((axes**2 * flat[:, None, :]).sum(axis=2) > 1e-5) & movable


# -- Standard errors and design effects of point estimates.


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
    likelihood, space = estimates.likelihood, estimates.likelihood.space
    working = estimates.covariance / totals[:, None, None]
    jacobian = space.jacobian(estimates.point)
    from_curvature = _variances(jacobian, working)
    random_sample, mean_effect = from_curvature.copy(), np.ones(len(totals))
    for row, (table, cells) in surveys.items():
        influence = estimates.influence(np.array([row]))[0, cells] / totals[row]
        plain, working[row] = table.without_design().covariance(influence), table.covariance(influence)
        random_sample[row] = _variances(jacobian[row], plain)
        if rank := np.linalg.matrix_rank(plain, hermitian=True):
            mean_effect[row] = np.trace(np.linalg.pinv(plain, hermitian=True) @ working[row]) / rank
        if estimates.from_prior is not None:
            working[row] += (doubt := estimates.from_prior[row] / totals[row])
            random_sample[row] += _variances(jacobian[row], doubt)
    variance, (effect, inflation) = from_curvature, np.ones((2, *from_curvature.shape))
    if surveys:
        variance = _variances(jacobian, working)
        usable = ~estimates.on_edge & ~estimates.unidentified & (random_sample > 0)
        effect, inflation = (
            np.where(usable, variance / np.where(usable, base, 1), mean_effect[:, None])
            for base in (random_sample, from_curvature)
        )

    if len(rows := np.flatnonzero(estimates.on_edge.any(axis=1))):
        shares, scores = estimates.shares[rows], likelihood.scores(estimates.point[rows])
        scores = np.where(shares[:, :, None] > 0, scores, 0)
        scores = np.minimum(np.maximum(scores - shares[:, None, :] @ scores, -1e4), 1e4)
        information = (scores * shares[:, :, None]).mT @ scores
        if space.has_shares:
            # The shares' common factor moves no cell, so it is given information of its own.
            direction = space.slope(estimates.point[rows]) * space.is_share
            information += direction[:, :, None] * direction[:, None, :]
        inverse, flat = invert_information(information, np.ones((len(rows), space.size), dtype=bool))
        unbounded = _variances(jacobian[rows], inverse) * effect[rows] / totals[rows, None]
        variance[rows] = np.where(estimates.on_edge[rows], np.where(flat, np.inf, unbounded), variance[rows])
    unknown = (
        estimates.unidentified | space.runs_away(estimates.point) | np.isinf(space.natural(estimates.point))
    )
    se = np.where(unknown, np.inf, np.sqrt(np.maximum(variance, 0)))
    covariance = jacobian @ working @ jacobian.mT

    if estimates.limit is not None:
        rows = np.flatnonzero(estimates.at_limit)
        own = {new: surveys[int(old)] for new, old in enumerate(rows) if old in surveys}
        inner, names = assess(estimates.limit, totals[rows], own), estimates.limit.likelihood.space.names
        for column, name in enumerate(space.names):
            se[rows, column] = inner.se[:, names.index(name)] if name in names else np.inf
    return Uncertainty(se, covariance, effect, mean_effect, inflation)


def _variances(jacobian: Floats, covariance: Floats) -> Floats:
    return np.vecdot(jacobian @ covariance, jacobian)
