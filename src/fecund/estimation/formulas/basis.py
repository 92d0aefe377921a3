"""A design matrix with its columns made orthonormal, where no covariate's scale or origin matters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from fecund.estimation.formulas.coding import Columns
from fecund.numerics.tall import Part, Sparse, Tall
from fecund.support.arrays import Bools, Floats, Ints

# Sparse columns are judged by their squares and products, in which less than this share is rounding.
_COLLINEAR_SQUARES = 1e-11
_ROWS_AT_ONCE = 8192
# The log, or logit, of a parameter where it does not apply.
NOTHING = -100.0


@dataclass(frozen=True, eq=False)
class Basis:
    """A design matrix with its columns made orthonormal over the cases fitted, and its offset."""

    matrix: Tall
    offset: Floats

    def at(self, rows: slice) -> "Basis":
        return Basis(self.matrix[rows], self.offset[rows])


class Frame(NamedTuple):
    """The way to a basis: the dense columns are multiplied by ``of_dense``, and all then by ``mixing``.

    The first is done to the numbers, so that no origin or unit costs precision. The second is left undone,
    since it would fill in the sparse columns.
    """

    of_dense: Floats
    mixing: Floats

    def basis(self, made: Columns, acting: Bools | None) -> Basis:
        """Of the rows where a parameter is ``acting``. It overwrites their dense columns."""
        _overwrite(made.dense, self.of_dense)
        return self.around(made, acting)

    def around(self, made: Columns, acting: Bools | None) -> Basis:
        """The same of dense columns that are overwritten already."""
        if acting is None:
            return Basis(Tall(made.parts, self.mixing), made.offset)
        offset = np.full(len(acting), NOTHING)
        offset[acting] = made.offset
        parts = tuple(Part(_spread_out(part.columns, acting)) for part in made.parts)
        return Basis(Tall(parts, self.mixing), offset)


def orthonormalised(
    made: Columns, shares: Floats, of_prior: Floats, refuse_collinear: Callable[[Floats, Ints], None]
) -> tuple[Floats, Frame]:
    """R of the weighted matrix's QR decomposition, and the frame. The dense columns are overwritten."""
    root = _with_prior(_triangle(made.dense, shares), of_prior[made.is_dense])
    refuse_collinear(root, np.flatnonzero(made.is_dense))
    of_dense = np.linalg.inv(root).astype(float)
    _overwrite(made.dense, of_dense)
    if made.by_category is None:
        return root, Frame(of_dense, np.eye(len(root)))
    mixing = made.mixing(root)
    squares = Tall(made.parts, np.eye(len(mixing))).cross(shares)
    root = _with_prior(_triangle(_square_root(squares) @ mixing, np.ones(len(mixing))), of_prior)
    refuse_collinear(root, np.arange(len(root)))
    return root, Frame(of_dense, mixing @ np.linalg.inv(root))


def _with_prior(root: Floats, of_prior: Floats) -> Floats:
    return _triangle(np.vstack([root, np.diag(of_prior)]), np.ones(2 * len(root))) if of_prior.any() else root


def _square_root(squares: Floats) -> Floats:
    """A matrix with these squares and products of columns. Any collinear to rounding are exactly so."""
    size = np.sqrt(np.diag(squares))
    unit = np.where(size > 0, size, 1)
    triangle, order, rank, _ = lapack.dpstrf(squares / np.outer(unit, unit), tol=_COLLINEAR_SQUARES)
    triangle[rank:] = 0
    return np.triu(triangle)[:, np.argsort(order)] * size


def _overwrite(matrix: Floats, by: Floats) -> None:
    """With its product, as it may be hundreds of megabytes."""
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        matrix[start : start + _ROWS_AT_ONCE] = matrix[start : start + _ROWS_AT_ONCE] @ by


def _spread_out(columns: Floats | Sparse, acting: Bools) -> Floats | Sparse:
    """With a row of zeros wherever the parameter does not act."""
    shape = len(acting), columns.shape[1]
    if not isinstance(columns, np.ndarray):
        starts = columns.indptr[np.append(0, np.cumsum(acting))]
        return type(columns)((columns.data, columns.indices, starts), shape)
    spread = np.zeros(shape)
    spread[acting] = columns
    return spread


def _triangle(matrix: Floats, shares: Floats) -> Floats:
    """R of the weighted matrix's QR decomposition, a block of rows at a time."""
    # NumPy's types do not know that this mode gives one array.
    root: Any = np.zeros((matrix.shape[1],) * 2)
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        root = np.linalg.qr(np.vstack([root, matrix[rows] * np.sqrt(shares[rows, None])]), mode="r")
    return root * np.where(np.diag(root) < 0, -1, 1)[:, None]
