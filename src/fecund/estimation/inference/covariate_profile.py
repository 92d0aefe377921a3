"""The likelihood with covariates at its greatest with some parameters held: for profiles and tests."""

from collections.abc import Callable
from functools import cache

import numpy as np

from fecund.estimation.linear.likelihood import LinearLikelihood
from fecund.estimation.regression import regression_of
from fecund.estimation.result import Result
from fecund.numerics import ops
from fecund.numerics.newton import Maximum
from fecund.support.arrays import Bools, Floats


class Holding(LinearLikelihood):
    """Its coordinates are rotated so that the parameters in ``columns`` can be held by bounds."""

    def __init__(self, result: Result, columns: list[int]) -> None:
        super().__init__(regression_of(result, "A profile"), result.table)
        space = self.space
        self._columns = columns
        self._shares = result.table.count[None] / result.table.total
        point = space.to_working(result.estimate)
        self._rotation = np.eye(space.size)
        self._are_coefficients = space.is_real[columns].all()
        if self._are_coefficients:
            real = np.flatnonzero(space.is_real)
            held = space.jacobian(point[None])[0][np.ix_(np.array(columns), real)]
            axes, triangle = np.linalg.qr(held.T, mode="complete")
            self._rotation[np.ix_(real, np.append(columns, np.setdiff1d(real, columns)))] = axes
            self._to_held = np.linalg.inv(triangle[: len(columns)].T)
        self._warm = self._peak = point @ self._rotation
        # With shrunk terms, a profile is of the penalised likelihood, raised to meet the fit's own.
        self._raised = float(self.law.penalty(point))

    def derivatives(
        self, point: Floats, shares: Floats, pinned: Bools | None = None
    ) -> tuple[Floats, Floats, Floats]:
        value, gradient, hessian = super().derivatives(point @ self._rotation.T, shares)
        return value, gradient @ self._rotation, self._rotation.T @ hessian @ self._rotation

    def maximum_at(self, values: Floats) -> Maximum:
        """From the last maximum found, and from the fit's own."""
        lower, upper = self.box(self._shares)
        name = self.space.names[self._columns[0]]
        held = self._to_held @ values if self._are_coefficients else self.space.working_value(name, values)
        lower[:, self._columns] = upper[:, self._columns] = held
        best = self.climb(self._shares, self._warm[None], lower, upper)
        if not best.converged[0] and self._warm is not self._peak:
            best = self.climb(self._shares, np.array([self._warm, self._peak]), lower, upper)
        best.value += self._raised
        self._warm = best.point[0] if best.converged[0] else self._peak
        return best

    def loglik_at(self, values: Floats) -> float:
        value = float(self.maximum_at(values).value[0])
        return value * self.table.total if value > ops.IMPOSSIBLE else -np.inf


def coefficient_limits(result: Result, column: int, critical: float) -> Floats:
    """Where the profile of one parameter has fallen by ``critical``² / 2, allowing for a design."""
    space, estimate = result.law.space, result.estimate[column]
    fall = critical**2 / 2 * max(result.inflation[column], 1e-6)
    unit = result.se[column] if 0 < result.se[column] < np.inf else _unit(result, column)
    ends = np.array([space.least[column], space.most[column]])
    reach = space.natural(np.array([space.lower, space.upper]))[:, column]
    limits = []
    for side, sign in enumerate((-1, 1)):
        holding = Holding(result, [column])

        # A second search at one value, from another start, may not end on the same side of 0.
        @cache
        def excess(value: float, holding: Holding = holding) -> float:
            return min(result.loglik - holding.loglik_at(np.array([value])), 1e6) - fall

        furthest = estimate + sign * 1e3 * unit if space.is_real[column] else np.clip(reach[side], 0, 1e8)
        start = min(estimate, 1e8) if space.is_spread[column] else estimate
        found = _crossing(excess, start, furthest, critical * unit)
        limits.append(ends[side] if found is None else found)
    return np.array(limits)


def _unit(result: Result, column: int) -> float:
    """A step that moves a linear predictor by about 1."""
    law = regression_of(result, "A profile")
    scales = {n: s for p in law.predictors.values() for n, s in zip(p.names, p.scales, strict=True)}
    return 1 / scales.get(result.names[column], 10.0)


def _crossing(excess: Callable[[float], float], inner: float, furthest: float, step: float) -> float | None:
    from scipy.optimize import brentq

    while inner != furthest:
        outer = furthest if step >= abs(furthest - inner) else inner + np.copysign(step, furthest - inner)
        if excess(outer) > 0:
            return float(brentq(excess, inner, outer, xtol=1e-6 * step))
        inner, step = outer, 2 * step
    return None
