"""The likelihood of a law with covariates, differentiated in its few linear predictors.

A Jet in all the coefficients would cost their number squared for every operation on every cell. Here the
design matrices are applied once, at the end, as matrix products.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from fecund.estimation.formulas.basis import Basis
from fecund.estimation.formulas.blocks import blocks_of
from fecund.estimation.formulas.law import Regression
from fecund.estimation.laws.parameters import Values
from fecund.estimation.likelihood import LARGEST_SCORE, Likelihood
from fecund.numerics import ops
from fecund.numerics.jet import Jet, pair_indices
from fecund.numerics.tall import Tall
from fecund.support.arrays import Bools, Floats
from fecund.tables.tally import Tally


class Linearised:
    """The base law's free parameters on some rows of covariates, as Jets in one variable each."""

    def __init__(self, law: Regression, bases: Mapping[str, Basis]) -> None:
        self.law = law
        self.bases = bases
        self.names = law.base.space.names
        self.positions = [law.positions[name] for name in self.names]
        constant = Tall.of(np.ones((len(next(iter(bases.values())).offset), 1)))
        # How each variable follows from its own working coordinates.
        self.matrices = [bases[name].matrix if name in bases else constant for name in self.names]

    def linear(self, point: Floats, name: str) -> Floats:
        basis = self.bases[name]
        return basis.matrix @ point[self.law.positions[name]] + basis.offset

    def values(
        self, point: Floats, cuts: Iterable[slice], shape: tuple[int, int] = (1, -1)
    ) -> Iterator[Values]:
        """For each block of rows, which ``shape`` lays along the cells' axis, or as (-1, 1) the batch's."""
        plain = self.law.space.with_derivatives(point)
        linear = {name: self.linear(point, name) for name in self.bases}
        size = len(self.names)
        own: tuple[Floats, ...]
        square = pair_indices(size)[2]
        for rows in cuts:
            values: dict[str, ops.Value] = dict(self.law.base.space.held)
            for variable, (name, at) in enumerate(zip(self.names, self.positions, strict=True)):
                if predictor := self.law.predictors.get(name):
                    own = predictor.with_derivatives(linear[name][rows].reshape(shape))
                else:
                    own = tuple(part[at].reshape(1, 1) for part in plain)
                parts = np.zeros((square.max() + 1, *own[0].shape))
                parts[0], parts[1 + variable], parts[square[variable, variable]] = own
                values[name] = Jet(parts, size)
            yield values

    def in_coordinates(self, gradient: Floats) -> Tall:
        """Derivatives in the variables, (variables, rows), as each row's in the working coordinates."""
        return Tall.side_by_side([m.scaled(own) for m, own in zip(self.matrices, gradient, strict=True)])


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

    def _parts(self, point: Floats, number: int | None = None) -> Floats:
        """Each cell's log-probability and derivatives in the variables, or the first ``number`` of them."""
        parts = np.empty((number or pair_indices(len(self.linearised.names))[2].max() + 1, len(self.table)))
        by_block = self.linearised.values(point, (cut for cut, _ in self._cuts))
        for (cut, arrays), values in zip(self._cuts, by_block, strict=True):
            parts[:, cut] = self.law.base.log_cells(values, arrays).parts[:number, 0]
        return parts

    def _gradient(self, point: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self._parts(point, 1 + len(self.linearised.names))[1:]

    def scores(self, point: Floats) -> list[Tall]:
        return [self.linearised.in_coordinates(self._gradient(own)) for own in point]

    def influence(self, point: Floats, covariance: Floats) -> list[Tall]:
        return [scores.times(own) for scores, own in zip(self.scores(point), covariance, strict=True)]

    def score_products(self, point: Floats, shares: Floats, centred: bool = False) -> Floats:
        products = []
        for own, weights in zip(point, shares, strict=True):
            gradient = np.where(weights > 0, self._gradient(own), 0)
            scores = self.linearised.in_coordinates(gradient)
            if centred:
                middle = (gradient @ weights)[:, None]
                bounded = np.clip(gradient, middle - LARGEST_SCORE, middle + LARGEST_SCORE)
                scores = self.linearised.in_coordinates(bounded) - weights @ scores
            products.append(scores.cross(weights))
        return np.array(products)

    def derivatives(
        self, point: Floats, shares: Floats, pinned: Bools | None = None
    ) -> tuple[Floats, Floats, Floats]:
        value = np.zeros(len(point))
        gradient = np.zeros(point.shape)
        hessian = np.zeros((*point.shape, point.shape[1]))
        positions, matrices = self.linearised.positions, self.linearised.matrices
        square = pair_indices(len(positions))[2]
        for row, own in enumerate(point):
            weighted = self._parts(own)
            weighted *= shares[row]
            if not shares[row].all():
                weighted[:, shares[row] == 0] = 0
            value[row] = weighted[0].sum()
            for i, (at, matrix) in enumerate(zip(positions, matrices, strict=True)):
                gradient[row, at] = weighted[1 + i] @ matrix
                for j in range(i + 1):
                    hessian[row, at, positions[j]] = matrix.cross(weighted[square[i, j]], matrices[j])
        hessian = np.tril(hessian) + np.tril(hessian, -1).mT
        away = point - self.anchor
        value = value - self.law.penalty(point) - away**2 @ self.pull / 2
        gradient = gradient - point @ self.law.shrinkage - away * self.pull
        return value, gradient, hessian - self.law.shrinkage - np.diag(self.pull)
