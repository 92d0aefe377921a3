"""Maximum likelihood and the method of moments for a law with covariates."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fecund.estimation import mle
from fecund.estimation.estimates import Estimates, invert_information
from fecund.estimation.formulas.blocks import blocks_of
from fecund.estimation.formulas.formula import Basis
from fecund.estimation.formulas.law import Regression
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Values
from fecund.estimation.laws.protocols import HasMoments, HasStarts
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.result import Result
from fecund.numerics import ops
from fecund.numerics.jet import Jet, pair_indices
from fecund.numerics.newton import maximise
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.messages import option
from fecund.tables.counts import Spans
from fecund.tables.covariates import refined
from fecund.tables.tally import Tally

# -- The likelihood of a law with covariates, differentiated in its few linear predictors.
#
# A Jet in all the coefficients would cost their number squared for every operation on every cell. Here the
# design matrices are applied once, at the end, as matrix products.


class Linearised:
    """The base law's free parameters on some rows of covariates, as Jets in one variable each."""

    def __init__(self, law: Regression, bases: Mapping[str, Basis]) -> None:
        self.law, self.bases, self.names = law, bases, law.base.space.names
        self.positions = [law.positions[name] for name in self.names]

    def linear(self, point: Floats, name: str, rows: Any = slice(None)) -> Floats:
        basis = self.bases[name]
        return basis.matrix[rows] @ point[self.law.positions[name]] + basis.offset[rows]

    def values(self, point: Floats, rows: slice, shape: tuple[int, int] = (1, -1)) -> Values:
        """``shape`` lays the rows of covariates along the cells' axis, or as (-1, 1) along the batch's."""
        plain, size = self.law.space.with_derivatives(point), len(self.names)
        values: dict[str, Any] = dict(self.law.base.space.held)
        own: tuple[Floats, ...]
        square = pair_indices(size)[2]
        for variable, (name, at) in enumerate(zip(self.names, self.positions, strict=True)):
            if predictor := self.law.predictors.get(name):
                own = predictor.with_derivatives(self.linear(point, name, rows).reshape(shape))
            else:
                own = tuple(part[at].reshape(1, 1) for part in plain)
            parts = np.zeros((square.max() + 1, *own[0].shape))
            parts[0], parts[1 + variable], parts[square[variable, variable]] = own
            values[name] = Jet(parts, size)
        return values

    def matrices(self, rows: slice, length: int) -> list[Floats]:
        """How each variable follows from its own working coordinates."""
        return [
            self.bases[name].matrix[rows] if name in self.bases else np.ones((length, 1))
            for name in self.names
        ]

    def in_coordinates(self, gradient: Floats, rows: slice) -> Floats:
        """Each row's derivatives in the variables, as derivatives in the working coordinates."""
        matrices = self.matrices(rows, len(gradient))
        return np.hstack([matrix * gradient[:, [variable]] for variable, matrix in enumerate(matrices)])


class LinearLikelihood(Likelihood):
    """``pull`` draws the coefficients toward ``anchor``, for a search that must not stray."""

    law: Regression
    iterations = 50

    def __init__(self, law: Regression, table: Tally, bases: Mapping[str, Basis] | None = None) -> None:
        super().__init__(law, table)
        self.linearised = Linearised(law, bases or law.bases(law.rows_of(table)))
        self._cuts = blocks_of(law.base, table)
        self.pull, self.anchor = np.zeros(law.space.size), np.zeros(law.space.size)

    def _by_block(self, point: Floats) -> Iterator[tuple[slice, Floats]]:
        for cut, arrays in self._cuts:
            yield cut, self.law.base.log_cells(self.linearised.values(point, cut), arrays).parts[:, 0]

    def scores(self, point: Floats) -> Floats:
        result, size = np.empty((len(point), len(self.table), self.space.size)), len(self.linearised.names)
        with np.errstate(all="ignore"):
            for row, own in enumerate(point):
                for cut, parts in self._by_block(own):
                    result[row, cut] = self.linearised.in_coordinates(parts[1 : 1 + size].T, cut)
        return result

    def derivatives(
        self, point: Floats, shares: Floats, pinned: Bools | None = None
    ) -> tuple[Floats, Floats, Floats]:
        value, gradient = np.zeros(len(point)), np.zeros(point.shape)
        hessian, positions = np.zeros((*point.shape, point.shape[1])), self.linearised.positions
        square = pair_indices(len(positions))[2]
        for row, own in enumerate(point):
            for cut, parts in self._by_block(own):
                weighted = np.where(shares[row, cut] > 0, parts * shares[row, cut], 0)
                matrices = self.linearised.matrices(cut, weighted.shape[1])
                value[row] += weighted[0].sum()
                for i, (at, matrix) in enumerate(zip(positions, matrices, strict=True)):
                    gradient[row, at] += weighted[1 + i] @ matrix
                    for j in range(i + 1):
                        hessian[row, at, positions[j]] += (matrix.T * weighted[square[i, j]]) @ matrices[j]
        hessian = np.tril(hessian) + np.tril(hessian, -1).mT
        value, gradient = value - self.law.penalty(point), gradient - point @ self.law.shrinkage
        away, hessian = point - self.anchor, hessian - self.law.shrinkage
        return value - away**2 @ self.pull / 2, gradient - away * self.pull, hessian - np.diag(self.pull)


def regression_of(result: Result, what: str) -> Regression:
    if not isinstance(result.law, Regression):
        raise DataError(f"{what} needs covariates. Give a parameter a formula, such as mean='~ age'.")
    return result.law


def likelihood_of(law: Law, table: Tally) -> Likelihood:
    return LinearLikelihood(law, table) if isinstance(law, Regression) else Likelihood(law, table)


# -- Maximum likelihood with covariates: where to start, and coefficients that have no finite estimate.

# The first search is held near its start this firmly, per case, so that no rare level overshoots.
_PULL = 1e-4
# That search takes a sample of a table with more cells than this.
_SAMPLE = 20_000
# With no more distinct covariates than this, separate fits of each make a start too.
_FEW_PROFILES = 40
# Curvature per case below this, in an orthonormal basis, is a coefficient on its way to infinity.
_FLAT = 1e-8
# On a log or logit scale, a move of this much in a flat direction is no accident.
_FAR = 6.0
_ROUNDS = 5


def mle_with_covariates(likelihood: LinearLikelihood, shares: Floats) -> Estimates:
    law, (lower, upper) = likelihood.law, likelihood.box(shares)
    if law.warm_start is None:
        start = np.array([first_search(likelihood, row) for row in shares])
    else:
        start = np.tile(law.space.to_working(law.warm_start), (len(shares), 1))
    best = likelihood.climb(shares, start, lower, upper)
    for _ in range(_ROUNDS):
        if len(rows := np.flatnonzero(~best.converged & (best.value > ops.IMPOSSIBLE))) == 0:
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
        estimates.unidentified[row], estimates.infinite[row] = _runaways(
            likelihood, information, best.point[row], best.on_edge[row], estimates.unidentified[row]
        )
    return estimates


def _further(likelihood: LinearLikelihood, shares: Floats, start: Floats, end: Floats) -> Floats:
    """Along the way that an unfinished search came, as far as that gains. Separation leads very far."""
    step = (end - start) * np.isin(likelihood.space.names, likelihood.law.coefficients)
    points = end + np.append(0, 2.0 ** np.arange(12))[:, None] * step
    heights = [likelihood.log_cells(likelihood.space.values(point[None]))[0] @ shares for point in points]
    return points[np.nan_to_num(heights, nan=-np.inf).argmax()]


def _runaways(
    likelihood: LinearLikelihood, information: Floats, point: Floats, on_edge: Bools, flat: Bools
) -> tuple[Bools, Floats]:
    """The parameters that the flat directions move, and the sign of each that has gone far along them."""
    law, movable = likelihood.law, ~on_edge
    curvature, axes = np.linalg.eigh(np.where(np.outer(movable, movable), information, np.eye(len(point))))
    directions = axes[:, curvature < _FLAT]
    lost, signs = flat & ~np.isin(law.space.names, law.coefficients), np.zeros(len(point))
    for name, predictor in law.predictors.items():
        at, inverse = law.positions[name], np.linalg.inv(predictor.root)
        lost[at] = np.linalg.norm(inverse @ directions[at], axis=1) > 1e-3 * np.linalg.norm(inverse, axis=1)
        coefficients = inverse @ point[at]
        size = np.abs(coefficients) * np.maximum(predictor.scales, np.abs(predictor.means))
        is_far = np.abs(likelihood.linearised.linear(point, name)).max() > 2 * _FAR
        signs[at] = np.sign(coefficients) * (lost[at] & (size > _FAR) & is_far)
    return lost, signs


def first_search(likelihood: LinearLikelihood, shares: Floats) -> Floats:
    """A point near the highest peak."""
    law, table, cheap = likelihood.law, likelihood.table, len(shares) <= _SAMPLE
    starts = _starts(likelihood, shares, thorough=cheap and len(shares) * law.space.size < 100_000)
    lower, upper = likelihood.box(shares[None])
    if not cheap:
        cells = slice(None, None, -(-len(shares) // _SAMPLE))
        bases = {name: basis.at(cells) for name, basis in likelihood.linearised.bases.items()}
        likelihood = LinearLikelihood(law, table.unchecked(table.cells[cells]), bases)
        shares = shares[cells] / shares[cells].sum()
    likelihood.pull[:], likelihood.anchor = _PULL * law.space.is_real, starts[0]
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
        if 1 < (profiles := profile.max() + 1) <= _FEW_PROFILES:
            counts = np.zeros((profiles, len(plain)))
            np.add.at(counts, (profile, table.plain_positions()), shares)
            apart = mle.estimate(without, counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300))
            if (apart.loglik > ops.IMPOSSIBLE).all():
                guesses.append(base.space.natural(apart.point)[profile])
    return np.array([_nearest(likelihood, shares, guess) for guess in guesses])


def _nearest(likelihood: LinearLikelihood, shares: Floats, guess: Floats) -> Floats:
    """The point nearest to values of the base law's free parameters, in one row or in a row per cell."""
    law, point = likelihood.law, np.empty(likelihood.space.size)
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


# -- The method of moments with covariates.
#
# Each of the model's equations is paired with one parameter. Its residuals, case by case, must then be
# uncorrelated with that parameter's covariates, or have a mean of 0 if it has none.

_SOLVED = -1e-14
_ROWS_AT_ONCE = 2048


class _System:
    def __init__(self, likelihood: LinearLikelihood, shares: Floats, start: Floats) -> None:
        from scipy.optimize import linear_sum_assignment

        self._linearised, table = likelihood.linearised, likelihood.table
        self._equations = HasMoments.of(likelihood.law.base).moment_equations(table)[
            : len(self._linearised.names)
        ]
        self._cuts = [slice(first, first + _ROWS_AT_ONCE) for first in range(0, len(table), _ROWS_AT_ONCE)]
        residuals, slopes = map(
            np.concatenate, zip(*(own[1:] for own in self._residuals(start)), strict=True)
        )
        self._scale = np.sqrt(shares @ residuals**2) + 1e-8
        # The pairs are those in which the equations depend most on their own parameters.
        pull = np.abs(np.tensordot(shares, slopes, 1))
        self._equation_of = linear_sum_assignment(-np.log(np.nan_to_num(pull.T, posinf=0) + 1e-12))[1]

    def _residuals(self, point: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """By block of cells: expected less observed, (cells, equations), and its slopes in the variables."""
        for cut in self._cuts:
            values = self._linearised.values(point, cut, shape=(-1, 1))
            zero = 0.0 * sum(values[name] for name in self._linearised.names)
            residuals = []
            for equation in self._equations:
                base = 1.0 if equation.base is None else equation.base[cut, None]
                residuals.append((zero + equation.expectation(values)) * base - equation.statistic[cut, None])
            yield cut, np.hstack([r.value for r in residuals]), np.hstack([r.gradient for r in residuals])

    def terms(self, point: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """Each cell's terms of the equations, and the Jacobian of their mean."""
        terms, jacobian = np.empty((len(shares), len(point))), np.zeros((len(point), len(point)))
        for cut, residuals, slopes in self._residuals(point):
            matrices = self._linearised.matrices(cut, len(residuals))
            for at, matrix, own in zip(self._linearised.positions, matrices, self._equation_of, strict=True):
                terms[cut, at] = matrix * residuals[:, [own]] / self._scale[own]
                moved = self._linearised.in_coordinates(slopes[:, own] / self._scale[own], cut)
                jacobian[at] += (matrix.T * shares[cut]) @ moved
        return terms, jacobian


def moments_with_covariates(likelihood: LinearLikelihood, shares: Floats) -> Estimates:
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
    point, converged, lost, influence = map(np.array, zip(*solved, strict=True))
    failure: tuple[str, list[str]] = "no coefficients make them hold at every value of the covariates", []
    return Estimates(
        likelihood=likelihood,
        shares=shares,
        point=point,
        loglik=np.vecdot(likelihood.log_cells(space.values(point)), shares),
        converged=converged,
        on_edge=np.zeros(point.shape, dtype=bool),
        unidentified=lost,
        covariance=(influence * shares[:, :, None]).mT @ influence,
        influence=lambda rows: influence[rows],
        at_limit=np.zeros(len(shares), dtype=bool),
        reasons=dict.fromkeys(np.flatnonzero(~converged).tolist(), failure),
    )


def _solve(
    likelihood: LinearLikelihood, shares: Floats, start: Floats
) -> tuple[Floats, bool, Floats, Floats]:
    """The root; whether it is one; the parameters without an estimate; and each cell's influence."""
    system = _System(likelihood, shares, start)

    def objective(point: Floats, _: Ints) -> tuple[Floats, Floats, Floats]:
        terms, jacobian = system.terms(point[0], shares)
        error = shares @ terms
        return np.array([-error @ error / 2]), -(error @ jacobian)[None], -(jacobian.T @ jacobian)[None]

    best = maximise(objective, start[None], *likelihood.box(shares[None]), iterations=60)
    terms, jacobian = system.terms(best.point[0], shares)
    jacobian, movable = np.nan_to_num(jacobian, posinf=0, neginf=0), np.ones(best.point.shape, dtype=bool)
    inverse, flat = invert_information((jacobian.T @ jacobian)[None], movable, flat_below=1e-12)
    if best.value[0] > _SOLVED and not flat.any():
        return best.point[0], True, flat[0], -terms @ jacobian @ inverse[0]
    # A search without a root may end anywhere, so the start is shown in its place.
    return start, False, movable[0], np.zeros(terms.shape)
