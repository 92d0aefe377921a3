"""What the estimators may ask of any model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from fecund.estimation.laws.bins import Bins
from fecund.estimation.laws.definition import is_built_in
from fecund.estimation.laws.parameters import Arrays, Named, Values
from fecund.estimation.laws.space import Space, make_space
from fecund.numerics import ops
from fecund.numerics.products import Products
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.tables.tally import Tally

SIMULATED = Note("simulated", "These data are simulated.")

# -- One equation of the method of moments.


@dataclass(frozen=True)
class Equation:
    """Sets the sample mean of a ``statistic``, given for each cell, equal to the model's ``expectation``.

    With a ``base``, the sample side is the ratio of the two means. ``name`` says what is matched.
    """

    name: str
    statistic: Floats
    expectation: Callable[[Values], ops.Value]
    base: Floats | None = None


def moment_name(order: int) -> str:
    return {1: "the mean", 2: "the variance", 3: "the third moment"}.get(
        order, f"the moment of order {order}"
    )


# -- What the estimators may ask of any model.


class Summed(Protocol):
    """Derivatives in a law's free parameters on one layout of cells, for rows of values."""

    def derivatives(self, values: Values, shares: Floats) -> tuple[Floats, Floats, Floats]:
        """Σ share × log P(cell), with its gradient and Hessian."""

    def scores(self, values: Values) -> Floats:
        """The gradient of each cell's log-probability: (rows, cells, parameters)."""


@dataclass(frozen=True)
class Limit:
    """The law reached as ``parameter`` grows without bound, and the ``values`` that get there.

    The search turns to that law once the parameter passes ``near``.
    """

    law: "Law"
    parameter: str
    near: float
    values: dict[str, float]
    description: str


@dataclass(frozen=True)
class Replicator:
    """Simulates a table again, always in the cells that ``labels`` names.

    The table's own cells are at ``position`` among them. ``draw`` gives the counts for one set of values.
    """

    labels: list[str]
    position: Ints
    draw: Callable[[Values, np.random.Generator], Floats]


class Law(ABC):
    """The inside of a ``Model``: which parameters are held, and its probabilities on a table's cells.

    ``model`` is the public object, which supplies functions and options. Values come from ``params``.
    A parameter in ``formulas`` is free here, and a ``Regression`` on this law is what is fitted.
    """

    # Starting points past this many are tried only if the first end on an edge or fail.
    usual_starts: ClassVar[int] = 10
    # Whether ``arrays`` honours ``by_cell``.
    takes_formulas: ClassVar[bool] = False
    # Whether it is a ``Regression``, for those who would rather not load formulaic to find out.
    has_coefficients: ClassVar[bool] = False
    # The covariates that ``acts_on`` reads.
    sorted_by: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        model: Any,
        parameters: tuple[Named, ...],
        params: Mapping[str, float | None],
        options: dict[str, Any],
        formulas: Mapping[str, str] | None = None,
    ) -> None:
        self.model, self.name, self.parameters, self.options = (
            model,
            type(model).__name__,
            parameters,
            options,
        )
        self.formulas = dict(formulas or {})
        self._hold(params)

    def _hold(self, params: Mapping[str, float | None]) -> None:
        self.params = {parameter.name: params[parameter.name] for parameter in self.parameters}
        self.space = self._make_space()

    def _make_space(self) -> Space:
        return make_space(self.parameters, tuple(self.params.values()))

    def with_estimates(self, estimates: Floats) -> Self:
        """The law with every parameter held, the free ones at these values."""
        pairs = zip(self.space.free, estimates.tolist(), strict=True)
        law = copy.copy(self)
        law._hold(self.params | {parameter.name: parameter.inside(value) for parameter, value in pairs})
        return law

    def without_formulas(self) -> Self:
        """The law of one case."""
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
        if names := self.space.names:
            raise DataError(
                f"{self.name} has no value for {', '.join(names)}. Give each a number, "
                "or fit the model and use fit.model."
            )
        self.check()
        return self.space.held

    # What a law must define.

    @abstractmethod
    def prepare(self, table: Tally) -> Any:
        """Refuse data that the law cannot describe, and return the cells to fit. It is idempotent."""

    @abstractmethod
    def arrays(self, table: Any, terms: int, by_cell: bool = False) -> Arrays:
        """What ``log_cells`` needs, for a series of that many ``terms``.

        With ``by_cell``, the values that it is given may differ from cell to cell.
        """

    @abstractmethod
    def log_cells(self, values: Values, arrays: Arrays) -> ops.Value:
        """The log-probability of each cell on the last axis, written in ``ops``."""

    @abstractmethod
    def starts(self, table: Any, shares: Floats) -> list[dict[str, Any]]:
        """Starting values by name, each a number or one per row of shares. Give one set per likely peak."""

    @abstractmethod
    def moment_equations(self, table: Any) -> list[Equation]:
        """The equations of the method of moments, the most reliable first."""

    @abstractmethod
    def chi_square_bins(self, table: Any, values: Values, min_expected: float) -> Bins:
        """The bins in which chi-square compares the table with the law at these values."""

    @abstractmethod
    def outcomes(self, like: Any | None, values: Values) -> tuple[Tally, Floats]:
        """Every cell that a case could fall in if observed as in ``like``, and the chance of each."""

    @abstractmethod
    def replicator(self, table: Any, typical: Values) -> Replicator:
        """For predictive sampling, with cells enough for values near the ``typical`` ones."""

    # What a law may define.

    def check(self, values: Values | None = None) -> None:  # noqa: B027
        """Refuse functions that make no probability distribution: at these values, or else at trial ones."""

    def simulate(self, size: int, like: Any | None, rng: np.random.Generator) -> Tally:
        layout, counts = self.simulate_many(size, 1, like, rng)
        drawn = counts[0] > 0
        return type(layout)(layout.cells[drawn], counts[0, drawn], layout.about, [SIMULATED])

    def simulate_many(
        self, size: int, replicates: int, like: Any | None, rng: np.random.Generator
    ) -> tuple[Tally, Floats]:
        """A layout, and a row of simulated counts on it per replicate."""
        layout, chance = self.outcomes(like, self.filled())
        return layout, rng.multinomial(size, chance, replicates).astype(float)

    def series_terms(self, values: Values, table: Any) -> Any:
        """How many terms a series needs at these values: an int, or an array with one per row."""
        return 0

    def solved_moments(self, table: Any, shares: Floats) -> dict[str, Any] | None:
        """Each row's only root of the moment equations, or else the edge that is nearest to one, or NaN."""
        return None

    def products(self, table: Any, held: Values) -> Products | None:
        """The cells' chances in a shape that is quick to differentiate, with a spread as theta / (1 + theta).

        It may depend only on ``graph_key``, the ``held`` values, and the table's cells and ``kind``.
        """
        return None

    def numbers_per_table(self, arrays: Arrays) -> int:
        """How many numbers the largest array holds per table while derivatives are found."""
        return max(array.size for array in arrays.values())

    def arrays_for_pymc(self, table: Any, terms: int, typical: Values) -> Arrays:
        """``arrays`` for PyMC, where none can be lengthened once sampling has begun."""
        return self.arrays(table, terms)

    @property
    def is_built_in(self) -> bool:
        """Whether all of the model's code is fecund's, and so cannot change between two fits."""
        return is_built_in(type(self.model))

    @property
    def graph_key(self) -> tuple[Any, ...]:
        """What a built-in ``log_cells`` depends on besides its arguments. Laws alike in it share a graph."""
        return type(self.model), repr(self.options)

    def summed(self, table: Any) -> Summed | None:
        """A quicker way to the log-likelihood's derivatives than through the Jets of ``log_cells``."""
        return None

    def has_one_peak(self, table: Any, region: Floats) -> bool:
        """Whether a profile needs no search for other peaks, if its region spans these rows of estimates."""
        return False

    def decided_by_few(self, table: Any, estimates: Floats) -> "tuple[str, Law] | None":
        """A parameter that a few of a survey's cases decide, and the law that gives its profile interval."""
        return None

    def ceilings(self, table: Any, shares: Floats) -> dict[str, Floats]:
        """The largest value that each row's data allow, for free parameters that have one."""
        return {}

    def kinks(self, table: Any) -> tuple[str, Floats] | None:
        """A free parameter, and the ascending values at which the likelihood is not smooth in it."""
        return None

    def limit(self, table: Any) -> Limit | None:
        """The law reached when a positive parameter grows without bound."""
        return None

    def derived(self, values: Values, table: Any = None) -> dict[str, ops.Value]:
        """Functions of the parameters to report with standard errors."""
        return {}

    def quantities(self, values: Values, names: list[str] | None = None) -> dict[str, ops.Value]:
        """What can be predicted for a case, position by position: all of it, or that with these ``names``."""
        return {name: values[name] for name in self.params if names is None or name in names}

    def acts_on(self, name: str, rows: Any) -> Bools | None:
        """The rows of covariates to which a parameter's formula applies, if not all. Elsewhere it is 0."""
        return None

    def spreads(self, name: str) -> Mapping[str, float]:
        """Terms of a parameter's formula that every estimator draws toward 0, with each one's prior SD."""
        return {}

    def bins_by_cell(self, table: Any, by_cell: Any, values: Values, min_expected: float) -> Bins | None:
        """Chi-square bins with covariates, where those of the table's outcomes would test too little."""
        return None

    def derived_from(self, result: Any) -> dict[str, tuple[float, float]] | None:
        """In place of ``derived``: estimates with errors, where they take the whole of a ``Result``."""
        return None

    def result_at(self, result: Any, covariates: Mapping[str, Any]) -> Any:
        """What ``fit.at`` gives, if that is not the ``Result`` of one case."""
        return None

    def remarks(self, table: Any, estimates: Mapping[str, float], method: str) -> list[Note]:
        """Notes on a fit that only this law can give."""
        return []
