"""The likelihood of a law with covariates, differentiated in its few linear predictors.

A Jet in all the coefficients would cost their number squared for every operation on every cell. Here the
design matrices are applied once, at the end, as matrix products.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from fecund.estimation.formulas.blocks import blocks_of
from fecund.estimation.formulas.formula import Basis
from fecund.estimation.formulas.law import Regression
from fecund.estimation.laws.parameters import Values
from fecund.estimation.likelihood import Likelihood
from fecund.numerics import ops
from fecund.numerics.jet import Jet, pair_indices
from fecund.support.arrays import Bools, Floats
from fecund.tables.tally import Tally


class Linearised:
    """The base law's free parameters on some rows of covariates, as Jets in one variable each."""

    def __init__(self, law: Regression, bases: Mapping[str, Basis]) -> None:
        self.law = law
        self.bases = bases
        self.names = law.base.space.names
        self.positions = [law.positions[name] for name in self.names]

    def linear(self, point: Floats, name: str, rows: slice = slice(None)) -> Floats:
        basis = self.bases[name]
        return basis.matrix[rows] @ point[self.law.positions[name]] + basis.offset[rows]

    def values(self, point: Floats, rows: slice, shape: tuple[int, int] = (1, -1)) -> Values:
        """``shape`` lays the rows of covariates along the cells' axis, or as (-1, 1) along the batch's."""
        plain = self.law.space.with_derivatives(point)
        size = len(self.names)
        values: dict[str, ops.Value] = dict(self.law.base.space.held)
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
        self.pull = np.zeros(law.space.size)
        self.anchor = np.zeros(law.space.size)

    def _by_block(self, point: Floats) -> Iterator[tuple[slice, Floats]]:
        for cut, arrays in self._cuts:
            yield cut, self.law.base.log_cells(self.linearised.values(point, cut), arrays).parts[:, 0]

    def scores(self, point: Floats) -> Floats:
        result = np.empty((len(point), len(self.table), self.space.size))
        size = len(self.linearised.names)
        with np.errstate(all="ignore"):
            for row, own in enumerate(point):
                for cut, parts in self._by_block(own):
                    result[row, cut] = self.linearised.in_coordinates(parts[1 : 1 + size].T, cut)
        return result

    def derivatives(
        self, point: Floats, shares: Floats, pinned: Bools | None = None
    ) -> tuple[Floats, Floats, Floats]:
        value = np.zeros(len(point))
        gradient = np.zeros(point.shape)
        hessian = np.zeros((*point.shape, point.shape[1]))
        positions = self.linearised.positions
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
        away = point - self.anchor
        value = value - self.law.penalty(point) - away**2 @ self.pull / 2
        gradient = gradient - point @ self.law.shrinkage - away * self.pull
        return value, gradient, hessian - self.law.shrinkage - np.diag(self.pull)
