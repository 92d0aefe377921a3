"""The inside of every model: its parameters, and the probabilities of a table's cells.

That is all that a likelihood needs. What only some laws can do is in ``protocols``.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from fecund.estimation.laws.definition import is_unchanged_built_in
from fecund.estimation.laws.parameters import Arrays, Named, Values
from fecund.estimation.laws.space import Space, make_space
from fecund.numerics import ops
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.tables.tally import Tally

# The kind of ``Tally`` that a law's ``prepare`` returns. Each law names its own kind in its methods.
Prepared = Any


class Law(ABC):
    """The inside of a ``Model``: which parameters are held, and its probabilities on a table's cells.

    ``model`` is the public object, which supplies functions and options. Values come from ``params``.
    A parameter in ``formulas`` is free here, and a ``Regression`` on this law is what is fitted.
    """

    # Whether it is a ``Regression``, for those who would rather not load formulaic to find out.
    has_coefficients: ClassVar[bool] = False
    # What to tell a user who asks for a protocol that the law lacks.
    refusals: ClassVar[Mapping[type, str]] = {}

    def __init__(
        self,
        model: Any,
        parameters: tuple[Named, ...],
        params: Mapping[str, float | None],
        options: dict[str, Any],
        formulas: Mapping[str, str] | None = None,
    ) -> None:
        self.model = model
        self.name = type(model).__name__
        self.parameters = parameters
        self.options = options
        self.formulas = dict(formulas or {})
        self._hold(params)

    def _hold(self, params: Mapping[str, float | None]) -> None:
        self.params = {parameter.name: params[parameter.name] for parameter in self.parameters}
        self.space = self._make_space()

    def _make_space(self) -> Space:
        return make_space(self.parameters, tuple(self.params.values()))

    @abstractmethod
    def prepare(self, table: Tally) -> Prepared:
        """Refuse data that the law cannot describe, and return the cells to fit. It is idempotent."""

    @abstractmethod
    def arrays(self, table: Prepared, terms: int, by_cell: bool = False) -> Arrays:
        """What ``log_cells`` needs, for a series of that many ``terms``.

        With ``by_cell``, the values that it is given may differ from cell to cell.
        """

    @abstractmethod
    def log_cells(self, values: Values, arrays: Arrays) -> ops.Value:
        """The log-probability of each cell on the last axis, written in ``ops``."""

    def series_terms(self, values: Values, table: Prepared) -> int | Ints:
        """How many terms a series needs at these values: for all rows, or for each."""
        return 0

    def numbers_per_table(self, arrays: Arrays) -> int:
        """How many numbers the largest array holds per table while derivatives are found."""
        return max(array.size for array in arrays.values())

    def arrays_for_pymc(self, table: Prepared, terms: int, typical: Values) -> Arrays:
        """``arrays`` for PyMC, where none can be lengthened once sampling has begun."""
        return self.arrays(table, terms)

    def check(self, values: Values | None = None) -> None:  # noqa: B027
        """Refuse functions that make no probability distribution: at these values, or else at trial ones."""

    def derived(self, values: Values, table: Prepared = None) -> dict[str, ops.Value]:
        """Functions of the parameters to report with standard errors."""
        return {}

    def remarks(self, table: Prepared, estimates: Mapping[str, float], method: str) -> list[Note]:
        """Notes on a fit that only this law can give."""
        return []

    @property
    def is_built_in(self) -> bool:
        """Whether all of the model's code is fecund's, and so cannot change between two fits."""
        return is_unchanged_built_in(type(self.model))

    @property
    def graph_key(self) -> tuple[object, ...]:
        """What a built-in ``log_cells`` depends on besides its arguments. Laws alike in it share a graph."""
        return type(self.model), repr(self.options)

    @property
    def of_one_case(self) -> "Law":
        """The law itself, or the one that a regression is built on."""
        return self

    def with_estimates(self, estimates: Floats) -> Self:
        """The law with every parameter held, the free ones at these values."""
        pairs = zip(self.space.free, estimates.tolist(), strict=True)
        law = copy.copy(self)
        law._hold(self.params | {parameter.name: parameter.inside(value) for parameter, value in pairs})
        return law

    def without_formulas(self) -> Self:
        """The same law, with the parameters that had formulas simply free."""
        law = copy.copy(self)
        law.formulas = {}
        return law

    def filled(self) -> Values:
        """The values of a law that has nothing left to estimate."""
        if self.formulas:
            raise DataError(
                f"In this {self.name}, {', '.join(self.formulas)} depends on covariates. Fit it, and use "
                "fit.at(...).model for the model of one case."
            )
        if self.space.names:
            raise DataError(
                f"{self.name} has no value for {', '.join(self.space.names)}. Give each a number, "
                "or fit the model and use fit.model."
            )
        self.check()
        return self.space.held
