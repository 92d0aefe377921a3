"""A Poisson regression whose terms are shrunk toward 0, each block by as much as the data ask."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fecund.numerics.newton import maximise
from fecund.support.arrays import Floats, Ints

_MOST_ROUNDS = 30
_UPDATES_PER_ROUND = 8
# The spreads have settled once none changes by more than this share in a round.
_SETTLED = 0.02


@dataclass(frozen=True, eq=False)
class Block:
    """Columns whose coefficients are normal around 0, with one standard deviation.

    That is ``spread`` if the block ``is_held``. Otherwise it is estimated, and ``spread`` is a first guess
    that counts as much as one well-measured coefficient. The guess keeps it from collapsing to 0.
    """

    columns: Floats
    spread: float
    is_held: bool = False


@dataclass(frozen=True, eq=False)
class PoissonFit:
    """``precision`` is each coefficient's prior one, and ``inverse`` that of the penalised information."""

    matrix: Floats
    positions: Mapping[str, slice]
    coefficients: Floats
    precision: Floats
    inverse: Floats
    converged: bool

    @property
    def rate(self) -> Floats:
        return np.exp(self.matrix @ self.coefficients)

    def rows(self, blocks: Mapping[str, Block]) -> Floats:
        """Rows of the design matrix in which only these blocks play a part."""
        rows = np.zeros((len(next(iter(blocks.values())).columns), len(self.coefficients)))
        for name, block in blocks.items():
            rows[:, self.positions[name]] = block.columns
        return rows

    def covariance(self, of_score: Floats) -> Floats:
        """The sandwich around the score's covariance, with the doubt that shrinking leaves added."""
        return self.inverse @ (of_score + np.diag(self.precision)) @ self.inverse


def fit_poisson(blocks: Mapping[str, Block], births: Floats, exposure: Floats) -> PoissonFit:
    """Newton-Raphson finds the coefficients, and Schall's update the spreads, in turn. That is REML."""
    matrix = np.hstack([block.columns for block in blocks.values()])
    widths = [block.columns.shape[1] for block in blocks.values()]
    block_of = np.repeat(np.arange(len(blocks)), widths)
    guess = np.array([block.spread**2 for block in blocks.values()])
    is_held = np.array([block.is_held for block in blocks.values()])

    variance, coefficients = guess, _start(matrix, births, exposure, 1 / guess[block_of])
    settled = False
    for _ in range(_MOST_ROUNDS):
        coefficients, found = _climb(matrix, births, exposure, 1 / variance[block_of], coefficients)
        expected = exposure * np.exp(matrix @ coefficients)
        information = (matrix.T * expected) @ matrix
        if settled:
            break
        # Near its peak the likelihood is normal, so the spreads can be updated without the cells.
        pull = information @ coefficients + (births - expected) @ matrix
        before = variance
        for _ in range(_UPDATES_PER_ROUND):
            inverse = np.linalg.inv(information + np.diag(1 / variance[block_of]))
            squares = np.bincount(block_of, (inverse @ pull) ** 2, len(blocks))
            degrees = np.bincount(block_of, 1 - inverse.diagonal() / variance[block_of], len(blocks))
            variance = np.where(is_held, guess, (guess + squares) / (1 + degrees))
        settled = bool(np.abs(np.log(variance / before)).max() < 2 * _SETTLED)

    precision = 1 / variance[block_of]
    ends = np.cumsum(widths)
    return PoissonFit(
        matrix=matrix,
        positions={
            name: slice(end - width, end) for name, width, end in zip(blocks, widths, ends, strict=True)
        },
        coefficients=coefficients,
        precision=precision,
        inverse=np.linalg.inv(information + np.diag(precision)),
        converged=found and settled,
    )


def _start(matrix: Floats, births: Floats, exposure: Floats, precision: Floats) -> Floats:
    """Weighted least squares on the log rates, with each cell drawn a little toward the overall rate."""
    some = (births + exposure * births.sum() / exposure.sum()) / 2
    weighted = matrix.T * some
    return np.linalg.solve(weighted @ matrix + np.diag(precision), weighted @ np.log(some / exposure))


def _climb(
    matrix: Floats, births: Floats, exposure: Floats, precision: Floats, start: Floats
) -> tuple[Floats, bool]:
    """The maximum of the penalised likelihood, and whether it was found."""
    total = births.sum()

    def objective(point: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
        log_rate = matrix @ point[0]
        expected = exposure * np.exp(log_rate)
        value = births @ log_rate - expected.sum() - precision @ point[0] ** 2 / 2
        gradient = (births - expected) @ matrix - precision * point[0]
        hessian = -(matrix.T * expected) @ matrix - np.diag(precision)
        return np.array([value / total]), gradient[None] / total, hessian[None] / total

    unbounded = np.full((1, len(start)), np.inf)
    best = maximise(objective, start[None], -unbounded, unbounded)
    return best.point[0], bool(best.converged[0])
