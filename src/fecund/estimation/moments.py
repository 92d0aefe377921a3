"""The method of moments: as many equations as free parameters, solved by Newton's method."""

import numpy as np

from fecund.estimation.estimates import Estimates, invert_information
from fecund.estimation.laws.censoring import KaplanMeier
from fecund.estimation.laws.protocols import Equation, HasMoments, limit_of
from fecund.estimation.likelihood import Likelihood
from fecund.numerics import ops
from fecund.numerics.jet import Jet
from fecund.numerics.newton import Maximum, best_of, maximise
from fecund.support.arrays import Bools, Floats, Ints
from fecund.tables.counts import Spans
from fecund.tables.tally import Tally

# The equations are solved once minus half their squared error is above this.
_SOLVED = -1e-12


def estimate(likelihood: Likelihood, shares: Floats) -> Estimates:
    """Solve the moment equations of each row of shares.

    A row whose solution lies outside the parameters' range is marked as not converged, and matches as
    many of the first equations as it can.
    """
    space = likelihood.space
    system = _System(likelihood, shares)
    tables = np.arange(len(shares))
    best = system.solve_from_starts(tables, space.size)
    lower, upper = likelihood.box(shares)
    solved = (best.value > _SOLVED) & ~space.runs_away(best.point).any(axis=1)
    why = {int(row): _reason(likelihood, best.point[row], best.on_edge[row]) for row in tables[~solved]}
    matched = _match_fewer(system, best, lower, upper)
    names = [equation.name for equation in system.equations]
    reasons = {row: (reason, names[: matched[row]]) for row, reason in why.items()}

    movable = lower < upper
    with np.errstate(all="ignore"):
        slope = np.nan_to_num(system.errors(best.point, tables)[1], posinf=0, neginf=0)
    slope[np.arange(space.size) >= matched[:, None]] = 0
    inverse, unidentified = invert_information(slope.mT @ slope, movable)
    influence = system.influence @ (inverse @ slope.mT @ system.whitening).mT
    estimates = Estimates(
        likelihood=likelihood,
        shares=shares,
        point=best.point,
        loglik=np.vecdot(likelihood.log_cells(space.values(best.point)), shares),
        converged=solved,
        on_edge=best.on_edge,
        unidentified=unidentified | (movable & (matched < movable.sum(axis=1))[:, None]),
        covariance=(influence * shares[:, :, None]).mT @ influence,
        influence=lambda rows: influence[rows],
        at_limit=np.zeros(len(shares), dtype=bool),
        reasons=reasons,
    )
    _enter_limit(estimates, why)
    return estimates


def _enter_limit(estimates: Estimates, why: dict[int, str]) -> None:
    """Rows whose solution lies beyond infinity get the moment estimates of the limiting model."""
    likelihood = estimates.likelihood
    limit = limit_of(likelihood.law, likelihood.table)
    unbounded = np.asarray(likelihood.space.runs_away(estimates.point).any(axis=1))
    if limit is None or not unbounded.any():
        return
    limiting = estimate(Likelihood(limit.law, likelihood.table), estimates.shares[unbounded])
    estimates.enter_limit(unbounded, limiting)
    estimates.converged[unbounded] = False
    equations = HasMoments.of(limit.law).moment_equations(likelihood.table)[: limit.law.space.size]
    for position, row in enumerate(np.flatnonzero(unbounded).tolist()):
        if position in limiting.reasons:
            _, matched = limiting.reasons[position]
        else:
            matched = [equation.name for equation in equations]
        estimates.reasons[row] = why[row], matched


def _reason(likelihood: Likelihood, point: Floats, on_edge: Floats) -> str:
    """Why one table's equations have no valid solution."""
    space = likelihood.space
    needs = []
    for column in np.flatnonzero(on_edge):
        parameter = space.free[column]
        if point[column] <= space.lower[column] + 1e-6:
            needs.append(f"{parameter.name} below {0 if parameter.lower == 0 else -parameter.largest:g}")
        elif point[column] < space.upper[column] - 1e-6:
            needs.append(f"a {parameter.name} too large for the smallest observations to be possible")
        else:
            needs.append(f"{parameter.name} " + ("above 1" if parameter.upper == 1 else "beyond infinity"))
    if not needs:
        return "no values of the parameters reproduce the sample's moments"
    return "matching the sample's moments would need " + " and ".join(needs)


def _sample_moments(table: Tally, shares: Floats, equations: list[Equation]) -> tuple[Floats, Floats]:
    """The sample side of each equation, and each cell's influence on it."""
    bases = [np.ones(len(table)) if equation.base is None else equation.base for equation in equations]
    values = np.column_stack([equation.statistic for equation in equations] + bases).astype(float)
    if isinstance(table, Spans) and not table.is_partition and not table.is_open.all():
        means, influence = KaplanMeier(table, shares).means(values)
    else:
        means = shares @ values
        influence = values - means[:, None, :]
    top, base = np.split(means, 2, axis=-1)
    on_top, on_base = np.split(influence, 2, axis=-1)
    base = np.where(base > 0, base, np.inf)
    return top / base, (on_top - (top / base)[:, None, :] * on_base) / base[:, None, :]


class _System:
    """The equations' errors, decorrelated so that the first k involve only the first k equations."""

    def __init__(self, likelihood: Likelihood, shares: Floats) -> None:
        self.space = likelihood.space
        self._likelihood = likelihood
        self._shares = shares
        self.equations = HasMoments.of(likelihood.law).moment_equations(likelihood.table)[: self.space.size]
        self.observed, self.influence = _sample_moments(likelihood.table, shares, self.equations)
        covariance = (self.influence * shares[:, :, None]).mT @ self.influence
        scale = np.diagonal(covariance, axis1=1, axis2=2) + self.observed**2 + 1e-2
        ridge = 1e-4 * scale[:, :, None] * np.eye(self.space.size)
        self.whitening = np.linalg.inv(np.linalg.cholesky(covariance + ridge))

    def errors(self, point: Floats, tables: Ints) -> tuple[Floats, Floats]:
        values, _ = self.space.jets(point)
        zero = values[self.space.free[0].name] * 0.0
        expected: Jet = ops.concatenate([zero + equation.expectation(values) for equation in self.equations])
        whitening = self.whitening[tables]
        error = np.vecdot(whitening, (expected.value - self.observed[tables])[:, None, :])
        return error, whitening @ expected.gradient

    def solve(self, tables: Ints, start: Floats, lower: Floats, upper: Floats, equations: Ints) -> Maximum:
        """Least squares by Gauss-Newton, on each row's first so many ``equations``."""

        def objective(point: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
            error, slope = self.errors(point, tables[rows])
            error = np.where(used[rows], error, 0.0)
            slope = np.where(used[rows, :, None], slope, 0.0)
            return -np.vecdot(error, error) / 2, -(error[:, None, :] @ slope)[:, 0], -slope.mT @ slope

        used = np.arange(self.space.size) < equations[:, None]
        # A root is found in a few steps. Where there is none, more steps only refine a failure.
        return maximise(objective, start, lower, upper, iterations=60)

    def solve_from_starts(self, tables: Ints, equations: int) -> Maximum:
        """The first start's root. Only where it finds none are the other starts tried."""
        likelihood, shares = self._likelihood, self._shares[tables]
        starts = likelihood.starts(shares).reshape(-1, len(tables), self.space.size)
        lower, upper = likelihood.box(shares)
        first = starts[0]
        is_known = np.zeros(len(tables), dtype=bool)
        known = None
        if equations == self.space.size:
            known = HasMoments.of(likelihood.law).solved_moments(likelihood.table, shares)
        if known is not None:
            point = self.space.gather(known, len(tables))
            is_known[:] = ~np.isnan(point).any(axis=1)
            first = np.where(is_known[:, None], point, first)
        best = self.solve(tables, first, lower, upper, np.full(len(tables), equations))

        has_root = best.converged & (best.value > _SOLVED)
        rows = np.flatnonzero(~is_known & ~has_root)
        if len(starts) > 1 and len(rows):
            row = np.tile(rows, len(starts) - 1)
            again = np.concatenate(starts[1:, rows])
            ends = self.solve(tables[row], again, lower[row], upper[row], np.full(len(row), equations))
            best[rows] = best_of(best[rows].followed_by(ends), len(rows))
        return best


def _match_fewer(system: _System, best: Maximum, lower: Floats, upper: Floats) -> Ints:
    """Where the equations have no solution, solve as many of the first as can be, and return how many.

    Each boundary that a row runs into is held, which narrows the box, and costs the last equation left.
    """
    size = lower.shape[1]
    whole_lower, whole_upper = lower.copy(), upper.copy()
    equations = np.full(len(lower), size)
    for _ in range(size):
        rows = np.flatnonzero((best.value <= _SOLVED) & (best.on_edge & (lower < upper)).any(axis=1))
        if len(rows) == 0:
            break
        for bound in (lower, upper):
            bound[rows] = np.where(best.on_edge[rows], best.point[rows], bound[rows])
        equations[rows] = (lower[rows] < upper[rows]).sum(axis=1)
        best[rows] = system.solve(rows, best.point[rows], lower[rows], upper[rows], equations[rows])
    # A search can also stall inside the box, or end in a corner that cannot even match the mean.
    failed = np.flatnonzero((best.value <= _SOLVED) | (equations == 0))
    equations[failed] = 0
    for fewer in range(size - 1, 0, -1):
        if len(failed):
            again = system.solve_from_starts(failed, fewer)
            solved: Bools = again.value > _SOLVED
            rows, failed = failed[solved], failed[~solved]
            best[rows], equations[rows] = again[solved], fewer
            lower[rows], upper[rows] = whole_lower[rows], whole_upper[rows]
    return equations
