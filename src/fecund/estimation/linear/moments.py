"""The method of moments with covariates.

Each of the model's equations is paired with one parameter. Its residuals, case by case, must then be
uncorrelated with that parameter's covariates, or have a mean of 0 if it has none.
"""

import numpy as np

from fecund.estimation.estimates import Estimates, invert_information
from fecund.estimation.laws.protocols import HasMoments
from fecund.estimation.linear.likelihood import LinearLikelihood
from fecund.estimation.linear.mle import first_search, unidentified_and_infinite
from fecund.numerics.newton import maximise
from fecund.numerics.tall import Tall
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.messages import option
from fecund.tables.counts import Spans

_SOLVED = -1e-14
# A direction in which the equations' squared slope is under this moves none of them.
_FLAT = 1e-12
_MOST_STEPS_ONWARD = 30
_ROWS_AT_ONCE = 2048


def estimate(likelihood: LinearLikelihood, shares: Floats) -> Estimates:
    table, space = likelihood.table, likelihood.space
    if isinstance(table, Spans) and (table.count[table.is_open].any() or not table.is_partition):
        raise DataError(
            "With covariates, the method of moments needs each case's own value, and an open or censored "
            "cell or a late entry gives none. Use "
            + option("method", "mle")
            + " or "
            + option("method", "bayes")
            + "."
        )
    warm = likelihood.law.warm_start
    with np.errstate(all="ignore"):
        solved = [
            _solve(likelihood, row, first_search(likelihood, row) if warm is None else space.to_working(warm))
            for row in shares
        ]
    *found, influence = zip(*solved, strict=True)
    point, converged, unidentified, infinite = map(np.array, found)
    failure: tuple[str, list[str]] = "no coefficients make them hold at every value of the covariates", []
    return Estimates(
        likelihood=likelihood,
        shares=shares,
        point=point,
        loglik=np.vecdot(likelihood.log_cells(space.values(point)), shares),
        converged=converged,
        on_edge=np.zeros(point.shape, dtype=bool),
        unidentified=unidentified,
        covariance=np.array([own.cross(row) for own, row in zip(influence, shares, strict=True)]),
        influence=lambda rows: [influence[row] for row in rows],
        at_limit=np.zeros(len(shares), dtype=bool),
        reasons=dict.fromkeys(np.flatnonzero(~converged).tolist(), failure),
        infinite=infinite,
    )


def _solve(
    likelihood: LinearLikelihood, shares: Floats, start: Floats
) -> tuple[Floats, bool, Bools, Floats, Tall]:
    """The root; whether it is one; the parameters without an estimate; and each cell's influence.

    Before the influence comes the sign of each coefficient whose root lies at infinity.
    """
    system = _System(likelihood, shares, start)

    def objective(point: Floats, _: Ints) -> tuple[Floats, Floats, Floats]:
        terms, jacobian = system.terms(point[0], shares)
        error = shares @ terms
        return np.array([-error @ error / 2]), -(error @ jacobian)[None], -(jacobian.T @ jacobian)[None]

    lower, upper = likelihood.box(shares[None])
    best = maximise(objective, start[None], lower, upper, iterations=60)
    point, movable = best.point[0], np.ones(best.point.shape, dtype=bool)
    for _ in range(_MOST_STEPS_ONWARD if best.value[0] > _SOLVED else 0):
        terms, jacobian = system.terms(point, shares)
        jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
        squares, error = jacobian.T @ jacobian, shares @ terms
        (inverse,), (flat,) = invert_information(squares[None], movable, flat_below=_FLAT)
        # Where a level has no events the errors vanish, yet Newton's steps go on until its direction is flat.
        onward = np.clip(point - inverse @ (error @ jacobian), lower[0], upper[0])
        if np.abs(onward - point).max() > 1e-5:
            point = onward
            continue
        infinite = np.zeros(len(point))
        if flat.any():
            curvature, axes = np.linalg.eigh(squares)
            flat, infinite = unidentified_and_infinite(likelihood, axes[:, curvature < _FLAT], point, flat)
        if -error @ error / 2 > _SOLVED and (infinite.any() or not flat.any()):
            return point, True, flat, infinite, terms.times(-jacobian @ inverse)
        break
    # A search without a root may end anywhere, so the start is shown in its place.
    return start, False, movable[0], np.zeros(len(start)), Tall.zeros(len(shares), len(start))


class _System:
    def __init__(self, likelihood: LinearLikelihood, shares: Floats, start: Floats) -> None:
        from scipy.optimize import linear_sum_assignment

        self._linearised = likelihood.linearised
        table = likelihood.table
        self._equations = HasMoments.of(likelihood.law.base).moment_equations(table)[
            : len(self._linearised.names)
        ]
        self._cuts = [slice(first, first + _ROWS_AT_ONCE) for first in range(0, len(table), _ROWS_AT_ONCE)]
        residuals, slopes = self._residuals(start)
        self._scale = np.sqrt(shares @ residuals**2) + 1e-8
        # The pairs are those in which the equations depend most on their own parameters.
        pull = np.abs(np.tensordot(shares, slopes, 1))
        self._equation_of = linear_sum_assignment(-np.log(np.nan_to_num(pull.T, posinf=0) + 1e-12))[1]

    def _residuals(self, point: Floats) -> tuple[Floats, Floats]:
        """Expected less observed, (cells, equations), and its slopes in the variables."""
        shape = len(self._equations[0].statistic), len(self._equations)
        residuals, slopes = np.empty(shape), np.empty((*shape, len(self._linearised.names)))
        for cut, values in zip(self._cuts, self._linearised.values(point, self._cuts, (-1, 1)), strict=True):
            zero = 0.0 * sum(values[name] for name in self._linearised.names)
            for number, equation in enumerate(self._equations):
                base = 1.0 if equation.base is None else equation.base[cut, None]
                own = (zero + equation.expectation(values)) * base - equation.statistic[cut, None]
                residuals[cut, number], slopes[cut, number] = own.value[:, 0], own.gradient[:, 0]
        return residuals, slopes

    def terms(self, point: Floats, shares: Floats) -> tuple[Tall, Floats]:
        """Each cell's terms of the equations, and the Jacobian of their mean."""
        linearised = self._linearised
        residuals, slopes = self._residuals(point)
        jacobian = [
            matrix.cross(shares, linearised.in_coordinates(slopes[:, own].T / self._scale[own]))
            for matrix, own in zip(linearised.matrices, self._equation_of, strict=True)
        ]
        return linearised.in_coordinates((residuals / self._scale).T[self._equation_of]), np.vstack(jacobian)
