"""A matrix with a row for each of very many cells, which is kept as its factors and never written out.

With 707 districts, a design matrix or the scores of 724,115 women would take 4 GB. Yet each is a few dense
columns and some sparse ones, times a small matrix.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fecund.support.arrays import Floats, Ints

# SciPy's ``csr_array``. SciPy is slow to load, and only those who make one need it.
Sparse: TypeAlias = Any

# So many rows of dense columns fit in the processor's cache.
_ROWS_AT_ONCE = 4096


class Part(NamedTuple):
    """Some columns, with each row multiplied by its ``scale`` if there is one."""

    columns: Floats | Sparse
    scale: Floats | None = None

    def scaled(self, values: Floats) -> Floats:
        """Values with a last axis of rows, times the scale."""
        return values if self.scale is None else values * self.scale


@dataclass(frozen=True, eq=False)
class Tall:
    """The ``parts`` side by side, times ``mixing``. A product with an array, on either side, is an array."""

    parts: tuple[Part, ...]
    mixing: Floats

    # NumPy then leaves ``array @ tall`` to this class.
    __array_ufunc__ = None

    @classmethod
    def of(cls, columns: Floats | Sparse) -> "Tall":
        return cls((Part(columns),), np.eye(columns.shape[1]))

    @classmethod
    def zeros(cls, rows: int, columns: int) -> "Tall":
        return cls((Part(np.zeros((rows, 1))),), np.zeros((1, columns)))

    @classmethod
    def side_by_side(cls, matrices: Sequence["Tall"]) -> "Tall":
        mixing = block_diagonal([matrix.mixing for matrix in matrices])
        return cls(tuple(part for matrix in matrices for part in matrix.parts), mixing)

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].columns.shape[0], self.mixing.shape[1]

    @cached_property
    def _placed(self) -> list[tuple[slice, Part]]:
        """Each part, after its rows of ``mixing``."""
        placed, start = [], 0
        for part in self.parts:
            placed.append((slice(start, start + part.columns.shape[1]), part))
            start += part.columns.shape[1]
        return placed

    def __getitem__(self, rows: slice | Ints) -> "Tall":
        parts = []
        for columns, scale in self.parts:
            own = np.ascontiguousarray(columns[rows]) if _is_dense(columns) else columns[rows]
            parts.append(Part(own, None if scale is None else scale[rows]))
        return Tall(tuple(parts), self.mixing)

    def __matmul__(self, right: Floats) -> Floats:
        mixed = self.mixing @ right
        first, *others = (part.scaled((part.columns @ mixed[at]).T).T for at, part in self._placed)
        return sum(others, first)

    def __rmatmul__(self, left: Floats) -> Floats:
        return np.concatenate([part.scaled(left) @ part.columns for part in self.parts], -1) @ self.mixing

    def __add__(self, other: "Tall") -> "Tall":
        return Tall(self.parts + other.parts, np.vstack([self.mixing, other.mixing]))

    def __sub__(self, row: Floats) -> "Tall":
        """The same ``row`` taken from each."""
        return self + Tall((Part(np.ones((self.shape[0], 1))),), -row[None])

    def __truediv__(self, number: float) -> "Tall":
        return Tall(self.parts, self.mixing / number)

    def times(self, right: Floats) -> "Tall":
        """``self @ right``, not written out."""
        return Tall(self.parts, self.mixing @ right)

    def scaled(self, by: Floats) -> "Tall":
        """Each row times its own number."""
        return Tall(tuple(Part(part.columns, part.scaled(by)) for part in self.parts), self.mixing)

    def summed(self, weights: Sparse) -> "Tall":
        """``weights @ self``, not written out: the totals of groups of rows. It may lack the last columns."""
        parts, shape = [], (weights.shape[0], self.shape[0])
        for columns, scale in self.parts:
            entries = weights.data if scale is None else weights.data * scale[weights.indices]
            parts.append(Part(type(weights)((entries, weights.indices, weights.indptr), shape) @ columns))
        return Tall(tuple(parts), self.mixing)

    def to_array(self) -> Floats:
        """Written out, for a matrix of few rows."""
        return self @ np.eye(self.shape[1])

    def _pairs(self, other: "Tall") -> Iterator[tuple[slice, Part, slice, Part]]:
        """Each part with each of the other's, and with itself each pair only once."""
        for number, (rows, left) in enumerate(self._placed):
            for columns, right in other._placed[: number + 1 if other is self else None]:
                yield rows, left, columns, right

    def cross(self, weights: Floats, other: "Tall | None" = None) -> Floats:
        """``(self.T * weights) @ other``, by default with itself."""
        other = other or self
        products = np.zeros((len(self.mixing), len(other.mixing)))
        for rows, left, columns, right in self._pairs(other):
            both = right.scaled(left.scaled(weights))
            # As for a first birth and a later one, of which no cell has both.
            if not both.any():
                continue
            own = _cross(left.columns, both, right.columns)
            products[rows, columns] = own
            if other is self:
                products[columns, rows] = own.T
        return self.mixing.T @ products @ other.mixing

    def variances(self, covariance: Floats) -> Floats:
        """The diagonal of ``self @ covariance @ self.T``."""
        mixed = self.mixing @ covariance @ self.mixing.T
        total = np.zeros(self.shape[0])
        for rows, left, columns, right in self._pairs(self):
            weights = right.scaled(left.scaled(np.full(len(total), 1.0 if rows == columns else 2.0)))
            if weights.any():
                total += weights * _by_row(left.columns, mixed[rows, columns], right.columns)
        return total


def cross(matrix: Floats | Tall, weights: Floats) -> Floats:
    """``(matrix.T * weights) @ matrix``."""
    return matrix.cross(weights) if isinstance(matrix, Tall) else (matrix * weights[:, None]).T @ matrix


def block_diagonal(blocks: Sequence[Floats]) -> Floats:
    matrix = np.zeros((sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks)))
    top = left = 0
    for block in blocks:
        height, width = block.shape
        matrix[top : top + height, left : left + width] = block
        top, left = top + height, left + width
    return matrix


def _is_dense(columns: Floats | Sparse) -> bool:
    return isinstance(columns, np.ndarray)


def _blocks(rows: int) -> Iterator[slice]:
    return (slice(start, start + _ROWS_AT_ONCE) for start in range(0, rows, _ROWS_AT_ONCE))


def _cross(left: Floats | Sparse, weights: Floats, right: Floats | Sparse) -> Floats:
    """``(left.T * weights) @ right``."""
    if _is_dense(left) and _is_dense(right):
        if right.shape[1] == 1:
            return ((weights * right[:, 0]) @ left)[:, None]
        total = np.zeros((left.shape[1], right.shape[1]))
        for rows in _blocks(len(weights)):
            total += (left[rows].T * weights[rows]) @ right[rows]
        return total
    if _is_dense(left):
        return _cross(right, weights, left).T
    product = _sparse_times(left, weights).T @ right
    return product if _is_dense(product) else product.toarray()


def _sparse_times(matrix: Sparse, weights: Floats) -> Sparse:
    entries = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return type(matrix)((entries, matrix.indices, matrix.indptr), matrix.shape)


def _by_row(left: Floats | Sparse, middle: Floats, right: Floats | Sparse) -> Floats:
    """The diagonal of ``left @ middle @ right.T``."""
    if _is_dense(right):
        middle = np.ascontiguousarray(middle)
        return np.concatenate([np.vecdot(left[rows] @ middle, right[rows]) for rows in _blocks(len(right))])
    if _is_dense(left):
        return _by_row(right, middle.T, left)
    return _by_row_of_sparse(left, middle, right)


def _by_row_of_sparse(left: Sparse, middle: Floats, right: Sparse) -> Floats:
    """Rows have few entries, so all those on the left meet their row's first on the right, and so on."""
    total = np.zeros(left.shape[0])
    row, lengths = np.repeat(np.arange(len(total)), np.diff(left.indptr)), np.diff(right.indptr)
    for place in range(lengths.max(initial=0)):
        meets = lengths[row] > place
        entry = right.indptr[row[meets]] + place
        terms = left.data[meets] * middle[left.indices[meets], right.indices[entry]] * right.data[entry]
        total += np.bincount(row[meets], terms, len(total))
    return total
