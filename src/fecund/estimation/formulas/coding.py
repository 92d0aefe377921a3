"""Turns the values of a formula's factors into its columns, and keeps those of many categories sparse.

Formulaic says, from one row, which columns there are and how each factor is coded. It would write every row
out in full, or in its sparse form take a pass over the rows for each column. So they are filled in here.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Term
from scipy import sparse

from fecund.estimation.formulas.expressions import Evaluated
from fecund.numerics.tall import Part, Sparse, Tall, block_diagonal
from fecund.support.arrays import Bools, Floats

# Columns that divide the cases into more categories than this are quicker sparse.
MOST_DENSE_CATEGORIES = 40


@dataclass(frozen=True)
class Columns:
    """A design matrix: ``names`` has an entry per column, and ``terms`` the term that each belongs to.

    The columns that are not ``dense`` are ``by_category @ contrasts``. A column of ``by_category`` is 0
    outside one category, and within it 1 or a number that the category is crossed with.
    """

    dense: Floats
    by_category: Sparse | None
    contrasts: Floats
    is_dense: Bools
    offset: Floats
    names: list[str]
    terms: list[str]

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(Part(own) for own in (self.dense, self.by_category) if own is not None)

    def mixing(self, of_dense: Floats) -> Floats:
        """What takes ``parts`` to the columns, if ``of_dense`` takes the first to the dense ones."""
        mixing = np.zeros((len(of_dense) + len(self.contrasts), len(self.names)))
        mixing[: len(of_dense), self.is_dense] = of_dense
        mixing[len(of_dense) :, ~self.is_dense] = self.contrasts
        return mixing

    @property
    def matrix(self) -> Tall:
        return Tall(self.parts, self.mixing(np.eye(self.dense.shape[1])))

    def extremes(self) -> Floats:
        """The least and the greatest value of each column."""
        ends = np.empty((2, len(self.names)))
        ends[:, self.is_dense] = self.dense.min(axis=0), self.dense.max(axis=0)
        if self.by_category is not None:
            by_column = self.by_category.tocsc()
            rows = np.union1d(by_column.argmin(axis=0), by_column.argmax(axis=0))
            values = self.by_category[rows] @ self.contrasts
            ends[:, ~self.is_dense] = values.min(axis=0), values.max(axis=0)
        return ends


class _Factor(NamedTuple):
    """``contrasts`` has a row for each level of categories, or for each column of numbers."""

    text: str
    contrasts: Floats
    is_categories: bool


@dataclass(frozen=True)
class _Product:
    """Neighbouring columns that multiply those of some factors. The first factor's vary fastest."""

    factors: tuple[_Factor, ...]
    scale: float

    @cached_property
    def width(self) -> int:
        return math.prod(factor.contrasts.shape[1] for factor in self.factors)

    @cached_property
    def is_dense(self) -> bool:
        return math.prod(len(f.contrasts) for f in self.factors if f.is_categories) <= MOST_DENSE_CATEGORIES

    @cached_property
    def _coded(self) -> tuple[Bools, Floats]:
        """Which combinations count in any column, as a reference level does not, and their contrasts."""
        counted: list[np.ndarray] = [(factor.contrasts != 0).sum(axis=1) > 0 for factor in self.factors]
        contrasts: list[np.ndarray] = [
            factor.contrasts[own] for factor, own in zip(self.factors, counted, strict=True)
        ]
        return reduce(np.kron, counted[::-1]), self.scale * reduce(np.kron, contrasts[::-1])

    @property
    def contrasts(self) -> Floats:
        return self._coded[1]

    def dense(self, values: Mapping[str, Evaluated]) -> Floats:
        product = np.full((1, 1), self.scale)
        for text, contrasts, is_categories in self.factors:
            if is_categories:
                own = contrasts.take(_codes(values[text]), axis=0)
            else:
                own = _numbers(values[text])
                own = own if own.shape[1] == contrasts.shape[1] else own @ contrasts
            product = (own[:, :, None] * product[:, None, :]).reshape(len(own), -1)
        return product

    def by_category(self, values: Mapping[str, Evaluated], rows: int) -> Sparse:
        places, entries, size = np.zeros((rows, 1), dtype=np.intp), np.ones((rows, 1)), 1
        for text, contrasts, is_categories in self.factors:
            if is_categories:
                places += size * _codes(values[text]).astype(np.intp)[:, None]
            else:
                places = (size * np.arange(len(contrasts))[:, None] + places[:, None, :]).reshape(rows, -1)
                entries = (_numbers(values[text])[:, :, None] * entries[:, None, :]).reshape(rows, -1)
            size *= len(contrasts)
        is_counted = self._coded[0]
        kept = is_counted[places]
        column = (np.cumsum(is_counted) - 1).astype(np.int32)
        starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
        return sparse.csr_array((entries[kept], column[places[kept]], starts), (rows, len(self.contrasts)))


class Coding:
    """The columns that some terms make of factors with the levels and widths that ``values`` have."""

    def __init__(self, terms: Sequence[Term], values: Mapping[str, Evaluated]) -> None:
        first = {text: _first_row(value) for text, value in values.items()}
        spec = (
            formulaic.Formula(terms)
            .get_model_matrix(pd.DataFrame(index=[0]), context=first, output="numpy", na_action="ignore")
            .model_spec
        )
        self.names = list(spec.column_names)
        self.terms = [str(term) for term, columns in spec.term_indices.items() for _ in columns]
        coded = {factor.expr: state for factor, state in spec.factor_contrasts.items()}

        def factor(text: str, is_reduced: bool) -> _Factor:
            if text in coded:
                return _Factor(text, np.asarray(coded[text].get_coding_matrix(is_reduced), dtype=float), True)
            columns = np.eye(_numbers(first[text]).shape[1])
            if is_reduced:
                # A spline that holds a constant leaves out one of its columns.
                left_out = list(first[text]).index(first[text].__formulaic_metadata__.drop_field)
                columns = np.delete(columns, left_out, axis=1)
            return _Factor(text, columns, False)

        self._products = [
            _Product(tuple(factor(own.factor.expr, own.reduced) for own in part.factors), float(part.scale))
            for term in spec.structure
            for part in term.scoped_terms
        ]
        self._is_dense = np.repeat([p.is_dense for p in self._products], [p.width for p in self._products])
        self._contrasts = block_diagonal([p.contrasts for p in self._products if not p.is_dense])

    def columns(self, values: Mapping[str, Evaluated], offset: Floats, names: list[str]) -> Columns:
        dense, start = np.empty((len(offset), self._is_dense.sum())), 0
        wide = []
        for product in self._products:
            if product.is_dense:
                dense[:, start : start + product.width] = product.dense(values)
                start += product.width
            else:
                wide.append(product.by_category(values, len(offset)))
        by_category = sparse.hstack(wide, format="csr") if wide else None
        return Columns(dense, by_category, self._contrasts, self._is_dense, offset, names, self.terms)


def outline(value: Evaluated) -> str:
    """All that a ``Coding`` takes from a factor's values: its levels, or which columns it has."""
    own = _unwrapped(value)
    if isinstance(own, pd.Series):
        return repr(own.cat.categories.tolist())
    return repr(list(own) if isinstance(own, dict) else own.shape[1:])


def _unwrapped(value: Evaluated) -> Evaluated:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def _first_row(value: Evaluated) -> Evaluated:
    if isinstance(value, FactorValues):
        return FactorValues(_first_row(value.__wrapped__), metadata=value.__formulaic_metadata__)
    if isinstance(value, dict):
        return {key: _first_row(column) for key, column in value.items()}
    return value.iloc[:1].reset_index(drop=True) if isinstance(value, pd.Series) else value[:1].copy()


def _codes(value: Evaluated) -> np.ndarray:
    return _unwrapped(value).array.codes


def _numbers(value: Evaluated) -> Floats:
    """(rows, columns)"""
    own = _unwrapped(value)
    if isinstance(own, dict):
        return np.column_stack(list(own.values()))
    return np.asarray(own, dtype=float).reshape(len(own), -1)
