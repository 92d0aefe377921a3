"""One parameter as a linear function of the covariates, on a log or logit scale."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fecund.contract.law import Law
from fecund.contract.parameters import Named
from fecund.data.arrays import Bools, Floats
from fecund.data.errors import DataError
from fecund.data.words import listed
from fecund.numerics import ops
from fecund.regression.expressions import Learnt
from fecund.regression.formula import Columns, Formula, read_formula

_COLLINEAR = 1e-8
_ROWS_AT_ONCE = 8192
# The log, or logit, of a parameter where it does not apply.
_NOTHING = -100.0


@dataclass(frozen=True, eq=False)
class Basis:
    """A design matrix with its columns made orthonormal over the cases fitted, and its offset."""

    matrix: Floats
    offset: Floats

    def at(self, rows: slice) -> "Basis":
        return Basis(np.ascontiguousarray(self.matrix[rows]), self.offset[rows])


@dataclass(frozen=True, eq=False)
class Predictor:
    """The matrix of the formula is ``basis`` × ``root``.

    Newton-Raphson works with the basis, where no covariate's scale or origin matters. ``means`` and
    ``scales`` describe the matrix's columns: a scale is 2 SDs, or the gap between a column's two values.
    """

    parameter: Named
    text: str
    learnt: Learnt
    columns: list[str]
    terms: list[str]
    root: Floats
    means: Floats
    scales: Floats
    mean_offset: float
    # Each column's prior SD, which is infinite unless the law draws its term toward 0.
    spreads: Floats
    acts_on: Callable[[pd.DataFrame], Bools | None]
    # The covariates fitted, with their basis.
    _fitted: tuple[pd.DataFrame, Basis] = field(repr=False)

    @classmethod
    def fitted_to(
        cls, law: Law, parameter: Named, rows: pd.DataFrame, count: Floats, learnt: Learnt
    ) -> "Predictor":
        text, acts_on = law.formulas[parameter.name], partial(law.acts_on, parameter.name)
        formula, acting = read_formula(text), acts_on(rows)
        own, cases = (rows, count) if acting is None else (rows[acting], count[acting])
        made, part, shares = (
            formula.columns(own, learnt, cases),
            cases.sum() / count.sum(),
            cases / cases.sum(),
        )
        root, means = _triangle(made.matrix, shares), shares @ made.matrix
        spread = np.sqrt(np.maximum((root**2).sum(axis=0) - means**2, 0))
        least, most = made.matrix.min(axis=0), made.matrix.max(axis=0)
        # Only a column of two values has as large a variance as its mean and range allow.
        two_valued = np.isclose(spread**2, (means - least) * (most - means), rtol=1e-6, atol=0)
        scales = np.where(least == most, 1.0, np.where(two_valued, most - least, 2 * spread))
        root *= np.sqrt(part)
        spreads = np.array([law.spreads(parameter.name).get(term, np.inf) for term in made.terms])
        if np.isfinite(spreads).any():
            # A prior is as good as a case that bears on one column alone.
            root = _triangle(
                np.vstack([root, np.diag(1 / spreads / np.sqrt(count.sum()))]), np.ones(2 * len(root))
            )
        _refuse_collinear(parameter.name, formula, made, root, own, learnt)
        described = (root, means, scales, float(shares @ made.offset), spreads)
        return cls(
            parameter,
            text,
            learnt,
            made.names,
            made.terms,
            *described,
            acts_on,
            (rows, _basis(made, root, acting)),
        )

    def for_parameter(self, parameter: Named) -> "Predictor":
        return replace(self, parameter=parameter)

    @property
    def formula(self) -> Formula:
        return read_formula(self.text)

    @property
    def names(self) -> list[str]:
        return [f"{self.parameter.name}:{column}" for column in self.columns]

    def basis(self, rows: pd.DataFrame) -> Basis:
        if rows is self._fitted[0]:
            return self._fitted[1]
        if (acting := self.acts_on(rows)) is not None and not acting.any():
            return Basis(np.zeros((len(rows), len(self.root))), np.full(len(rows), _NOTHING))
        return _basis(
            self.formula.columns(rows if acting is None else rows[acting], self.learnt), self.root, acting
        )

    @property
    def scaling(self) -> tuple[Floats, Floats]:
        """The matrix and shift that give the coefficients from those of centred and scaled columns."""
        matrix, is_intercept = np.diag(1 / self.scales), np.equal(self.terms, "1")
        matrix[is_intercept] -= self.means / self.scales * ~is_intercept
        return matrix, -self.mean_offset * is_intercept

    def scaled(self, coefficients: Floats) -> Floats:
        """The inverse of ``scaling``, along the last axis."""
        matrix, shift = self.scaling
        return (coefficients - shift) @ np.linalg.inv(matrix).T

    @property
    def link(self) -> str:
        return (
            "identity" if self.parameter.kind == "real" else "logit" if self.parameter.upper == 1 else "log"
        )

    def unlinked(self, linear: Any) -> Any:
        """The parameter, from its linear predictor: an array, a Jet or a tensor."""
        return (
            linear
            if self.link == "identity"
            else ops.sigmoid(linear)
            if self.link == "logit"
            else ops.exp(linear)
        )

    def with_derivatives(self, linear: Floats) -> tuple[Floats, Floats, Floats]:
        """The parameter, and its two derivatives in the linear predictor."""
        value = self.unlinked(linear)
        if self.link == "log":
            return value, value, value
        if self.link == "identity":
            return value, np.ones_like(value), np.zeros_like(value)
        slope = value * ops.sigmoid(-linear)
        return value, slope, slope * (1 - 2 * value)

    def linked(self, value: Any) -> Any:
        return value if self.link == "identity" else np.log(value / (1 - value / self.parameter.upper))


def _orthonormal(made: Columns, root: Floats) -> Basis:
    """It overwrites the matrix, which may be hundreds of megabytes."""
    matrix, inverse = np.require(made.matrix, requirements=["C", "W"]), np.linalg.inv(root)
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        matrix[start : start + _ROWS_AT_ONCE] = matrix[start : start + _ROWS_AT_ONCE] @ inverse
    return Basis(matrix, made.offset)


def _basis(made: Columns, root: Floats, acting: Bools | None) -> Basis:
    own = _orthonormal(made, root)
    if acting is None:
        return own
    basis = Basis(np.zeros((len(acting), len(root))), np.full(len(acting), _NOTHING))
    basis.matrix[acting], basis.offset[acting] = own.matrix, own.offset
    return basis


def _triangle(matrix: Floats, shares: Floats) -> Floats:
    """R of the weighted matrix's QR decomposition, a block of rows at a time."""
    root: Any = np.zeros((matrix.shape[1],) * 2)
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        root = np.linalg.qr(np.vstack([root, matrix[rows] * np.sqrt(shares[rows, None])]), mode="r")
    return root * np.where(np.diag(root) < 0, -1, 1)[:, None]


def _refuse_collinear(
    name: str, formula: Formula, made: Columns, root: Floats, rows: pd.DataFrame, learnt: Learnt
) -> None:
    size = np.linalg.norm(root, axis=0)
    if not (repeated := np.diag(root) <= _COLLINEAR * size).any():
        return
    column = int(repeated.argmax())
    term, where = made.terms[column], f"In the formula of {name}"
    if combination := formula.empty_combination(term, rows, learnt):
        raise DataError(
            f"{where}, {term} has an empty level: no case has {combination}, so its effect cannot be "
            "estimated. Merge levels, or remove the interaction."
        )
    weights = np.linalg.solve(root[:column, :column], root[:column, column]) * size[:column]
    others = [other for other, w in zip(made.names, weights, strict=False) if abs(w) > 1e-6 * size[column]]
    if others in ([], ["Intercept"]):
        raise DataError(
            f"{where}, {made.names[column]} is constant, and so collinear with the intercept. Remove it."
        )
    raise DataError(
        f"{where}, the columns are collinear: {made.names[column]} follows exactly from {listed(others)}, "
        "so their effects cannot be told apart. Remove one of the terms."
    )
