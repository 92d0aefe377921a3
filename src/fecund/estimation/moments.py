"""The method of moments: as many equations as free parameters, solved by Newton's method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fecund.data.arrays import Floats, Ints
from fecund.data.counts import Counts
from fecund.data.table import Table
from fecund.estimation import ops
from fecund.estimation.censoring import KaplanMeier
from fecund.estimation.estimates import Estimates, invert_information
from fecund.estimation.jet import Jet
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.newton import Maximum, best_of, maximise

_SOLVED = -1e-12


@dataclass(frozen=True)
class Equation:
    """Sets the sample mean of ``values``, one per cell, equal to the model's ``expectation``.

    With a ``base``, the sample side is the ratio of the two means.
    """

    values: Floats
    expectation: Callable[[Mapping[str, ops.Value]], ops.Value]
    base: Floats | None = None


def _sample_moments(table: Table, shares: Floats, equations: list[Equation]) -> tuple[Floats, Floats]:
    """The sample side of each equation, and each cell's influence on it."""
    bases = [np.ones(len(table)) if equation.base is None else equation.base for equation in equations]
    values = np.column_stack([equation.values for equation in equations] + bases).astype(float)
    if isinstance(table, Counts) and not table._is_partition and not table._open.all():
        means, influence = KaplanMeier(table, shares).means(values)
    else:
        means = shares @ values
        influence = values - means[:, None, :]
    (top, base), (on_top, on_base) = np.split(means, 2, axis=-1), np.split(influence, 2, axis=-1)
    base = np.where(base > 0, base, np.inf)
    return top / base, (on_top - (top / base)[:, None, :] * on_base) / base[:, None, :]


class _System:
    """The equations' errors, decorrelated so that the first k involve only the first k equations."""

    def __init__(self, likelihood: Likelihood, shares: Floats) -> None:
        self.space = likelihood.space
        self.equations = likelihood.model._moment_equations(likelihood.table)[: self.space.size]
        self.observed, self.influence = _sample_moments(likelihood.table, shares, self.equations)
        covariance = (self.influence * shares[:, :, None]).mT @ self.influence
        scale = np.diagonal(covariance, axis1=1, axis2=2) + self.observed**2 + 1e-2
        ridge = 1e-4 * scale[:, :, None] * np.eye(self.space.size)
        self.whitening = np.linalg.inv(np.linalg.cholesky(covariance + ridge))

    def errors(self, point: Floats, tables: Ints) -> tuple[Floats, Floats]:
        values, _ = self.space.jets(point)
        zero = values[self.space.free[0].key] * 0.0
        expected: Jet = ops.concatenate([zero + equation.expectation(values) for equation in self.equations])
        whitening = self.whitening[tables]
        error = np.vecdot(whitening, (expected.value - self.observed[tables])[:, None, :])
        return error, whitening @ expected.gradient

    def solve(self, tables: Ints, start: Floats, lower: Floats, upper: Floats) -> Maximum:
        """Least squares by Gauss-Newton. Each held coordinate drops the last equation left."""

        def objective(point: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
            error, slope = self.errors(point, tables[rows])
            error, slope = error * used[rows], slope * used[rows, :, None]
            return -np.vecdot(error, error) / 2, -(error[:, None, :] @ slope)[:, 0], -slope.mT @ slope

        used = np.arange(self.space.size) < (lower < upper).sum(axis=1, keepdims=True)
        # A root is found in a few steps. Where there is none, more steps only refine a failure.
        return maximise(objective, start, lower, upper, iterations=60)


def estimate(likelihood: Likelihood, shares: Floats) -> Estimates:
    """Solve the moment equations of each row of shares.

    Where the solution lies outside the parameters' range, the row is marked as not converged, and takes
    the boundary that it ran into with the lower moments matched there.
    """
    space, system, tables = likelihood.space, _System(likelihood, shares), np.arange(len(shares))
    start, (lower, upper) = likelihood.starts(shares), likelihood.box(shares)
    repeated = np.tile(tables, len(start) // len(shares))
    best = best_of(system.solve(repeated, start, lower[repeated], upper[repeated]), len(shares))
    solved = (best.value > _SOLVED) & ~space.runs_away(best.point).any(axis=1)
    reasons = {int(row): _reason(likelihood, best.point[row], best.on_edge[row]) for row in tables[~solved]}
    for _ in space.names:
        rows = tables[(best.value <= _SOLVED) & (best.on_edge & (lower < upper)).any(axis=1)]
        if len(rows) == 0:
            break
        for bound in (lower, upper):
            bound[rows] = np.where(best.on_edge[rows], best.point[rows], bound[rows])
        best[rows] = system.solve(rows, best.point[rows], lower[rows], upper[rows])

    movable = lower < upper
    with np.errstate(all="ignore"):
        slope = np.nan_to_num(system.errors(best.point, tables)[1], posinf=0, neginf=0)
    slope *= (np.arange(space.size) < movable.sum(axis=1, keepdims=True))[:, :, None]
    inverse, unidentified = invert_information(slope.mT @ slope, movable)
    influence = system.influence @ (inverse @ slope.mT @ system.whitening).mT
    estimates = Estimates(
        likelihood=likelihood,
        shares=shares,
        point=best.point,
        loglik=np.vecdot(likelihood.log_cells(space.values(best.point)), shares),
        converged=solved,
        on_edge=best.on_edge,
        unidentified=unidentified | (movable & (best.value <= _SOLVED)[:, None]),
        covariance=(influence * shares[:, :, None]).mT @ influence,
        influence=lambda rows: influence[rows],
        at_limit=np.zeros(len(shares), dtype=bool),
        reasons=reasons,
    )
    ran = np.asarray(space.runs_away(best.point).any(axis=1))
    if ran.any() and (limit := likelihood.model._limit(likelihood.table)):
        estimates.enter_limit(ran, estimate(Likelihood(limit.model, likelihood.table), shares[ran]))
        estimates.converged[ran] = False
    return estimates


def _reason(likelihood: Likelihood, point: Floats, on_edge: Floats) -> str:
    """Why one table's equations have no valid solution."""
    space, needs = likelihood.space, []
    for column in np.flatnonzero(on_edge):
        parameter = space.free[column]
        if point[column] <= space.lower[column] + 1e-6:
            needs.append(f"{parameter.name} below 0")
        elif point[column] < space.upper[column] - 1e-6:
            needs.append(f"a {parameter.name} too large for the smallest observations to be possible")
        else:
            needs.append(f"{parameter.name} " + ("above 1" if parameter.upper == 1 else "beyond infinity"))
    if not needs:
        return "no values of the parameters reproduce the sample's moments"
    return "matching the sample's moments would need " + " and ".join(needs)
