"""What only some laws can do. A law inherits each protocol that it supports, and no other.

Code that cannot do without one asks for it, as in ``HasMoments.of(law).moment_equations(table)``, and the
user gets a ``DataError`` if the law lacks it. Code that can do without one calls a function at the end of
this module, such as ``limit_of``.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from fecund.estimation.laws.bins import Bins
from fecund.estimation.laws.law import Law, Prepared
from fecund.estimation.laws.parameters import Values
from fecund.numerics import ops
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.tables.tally import Tally

# A ``Result``, whose module is built on this one.
FitResult = Any
# Values of parameters by name, each a number or one for each table of a batch.
Guess = dict[str, Floats | float]


@dataclass(frozen=True)
class Equation:
    """Sets the sample mean of a ``statistic``, given for each cell, equal to the model's ``expectation``.

    With a ``base``, the sample side is the ratio of the two means. ``name`` says what is matched.
    """

    name: str
    statistic: Floats
    expectation: Callable[[Values], ops.Value]
    base: Floats | None = None


@dataclass(frozen=True)
class Replicator:
    """Simulates a table again, always in the cells that ``labels`` names.

    The table's own cells are at ``position`` among them. ``draw`` gives the counts for one set of values.
    """

    labels: list[str]
    position: Ints
    draw: Callable[[Values, np.random.Generator], Floats]


@dataclass(frozen=True)
class Limit:
    """The law reached as ``parameter`` grows without bound, and the ``values`` that get there.

    The search turns to that law once the parameter passes ``near``.
    """

    law: Law
    parameter: str
    near: float
    values: dict[str, float]
    description: str


class _Protocol(Law):
    # Completes the sentence "This model cannot …", for a law that has no refusal of its own.
    _use: ClassVar[str]

    @classmethod
    def of(cls, law: Law) -> Self:
        """The law itself, if it supports this protocol."""
        if isinstance(law, cls):
            return law
        raise DataError(law.refusals.get(cls, f"{law.name} cannot {cls._use}. Choose another model."))


class HasStarts(_Protocol):
    """Proposes where a search should begin. A regression starts from the fit without covariates instead."""

    _use = "be fitted from starting values"
    # Starting points past this many are tried only if the first end on an edge, fail, or leave doubt.
    usual_starts: ClassVar[int] = 10

    @abstractmethod
    def starts(self, table: Prepared, shares: Floats) -> list[Guess]:
        """One guess for each likely peak. ``shares`` has a row per table."""

    def first_starts(self, table: Prepared) -> int:
        """``usual_starts``, or fewer where this table's likelihood is known to be smooth."""
        return self.usual_starts

    def may_peak_elsewhere(self, table: Prepared, estimates: Floats) -> Bools:
        """The rows of estimates from the first starts that leave doubt."""
        return np.zeros(len(estimates), dtype=bool)


class HasMoments(_Protocol):
    """Can be fitted by the method of moments."""

    _use = "be fitted by the method of moments"

    @abstractmethod
    def moment_equations(self, table: Prepared) -> list[Equation]:
        """The equations, the most reliable first."""

    def solved_moments(self, table: Prepared, shares: Floats) -> Guess | None:
        """Each row's only root of the equations, or else the edge that is nearest to one, or NaN."""
        return None


class Simulates(_Protocol):
    """Can draw tables."""

    _use = "be simulated"

    @abstractmethod
    def simulate(self, size: int, like: Prepared | None, rng: np.random.Generator) -> Tally:
        """A table of ``size`` cases, observed as those of ``like`` were."""

    @abstractmethod
    def simulate_many(
        self, size: int, replicates: int, like: Prepared | None, rng: np.random.Generator
    ) -> tuple[Tally, Floats]:
        """A layout, and a row of simulated counts on it per replicate."""

    @abstractmethod
    def replicator(self, table: Prepared, typical: Values) -> Replicator:
        """For predictive sampling, with cells enough for values near the ``typical`` ones."""


class ListsOutcomes(_Protocol):
    """Has few enough outcomes to list."""

    _use = "list its outcomes"

    @abstractmethod
    def outcomes(self, like: Prepared | None, values: Values) -> tuple[Tally, Floats]:
        """Every cell that a case could fall in if observed as in ``like``, and the chance of each."""


class HasBins(_Protocol):
    """Can be given the chi-square test of fit."""

    _use = "be tested by chi-square"

    @abstractmethod
    def chi_square_bins(self, table: Prepared, values: Values, min_expected: float) -> Bins:
        """The bins in which chi-square compares the table with the law at these values."""


class TakesFormulas(_Protocol):
    """Its parameters can follow covariates, because its ``arrays`` honours ``by_cell``."""

    _use = "take formulas"

    def quantities(self, values: Values, names: list[str] | None = None) -> dict[str, ops.Value]:
        """What can be predicted for a case, position by position: all of it, or that with these ``names``."""
        return {name: values[name] for name in self.params if names is None or name in names}


class FollowsLives(TakesFormulas):
    """Its cases are periods of women's lives, so it has covariates, tests and results of its own."""

    _use = "follow women's lives"
    # The covariates that ``acts_on`` reads.
    sorted_by: ClassVar[tuple[str, ...]]

    @abstractmethod
    def acts_on(self, name: str, rows: pd.DataFrame) -> Bools | None:
        """The rows of covariates to which a parameter's formula applies, if not all. Elsewhere it is 0."""

    @abstractmethod
    def spreads(self, name: str) -> Mapping[str, float]:
        """Terms of a parameter's formula that every estimator draws toward 0, with each one's prior SD."""

    @abstractmethod
    def bins_by_cell(
        self,
        table: Prepared,
        by_cell: Callable[[Values], Iterator[Values]],
        values: Values,
        min_expected: float,
    ) -> Bins:
        """Chi-square bins by the covariates, since those of the table's outcomes would test too little."""

    @abstractmethod
    def derived_from(self, result: FitResult) -> dict[str, tuple[float, float]]:
        """In place of ``Law.derived``: estimates with their standard errors."""

    @abstractmethod
    def result_at(self, result: FitResult, covariates: Mapping[str, object]) -> FitResult:
        """What ``fit.at`` gives."""


class HasLimit(_Protocol):
    """Becomes another law when a positive parameter grows without bound."""

    _use = "reach a limiting model"

    @abstractmethod
    def limit(self, table: Prepared) -> Limit | None:
        """None where the table or the held values rule that out."""


class HasThreshold(_Protocol):
    """Has a parameter at which the support begins, so that its likelihood is not regular."""

    _use = "estimate a threshold"

    @abstractmethod
    def ceilings(self, table: Prepared, shares: Floats) -> dict[str, Floats]:
        """The largest value that each row's data allow, for free parameters that have one."""

    @abstractmethod
    def kinks(self, table: Prepared) -> tuple[str, Floats] | None:
        """A free parameter, and the ascending values at which the likelihood is not smooth in it."""


class GuidesProfiles(_Protocol):
    """Knows enough about its likelihood to say how profile intervals should be found."""

    _use = "guide a profile"

    @abstractmethod
    def has_one_peak(self, table: Prepared, region: Floats) -> bool:
        """Whether a profile needs no search for other peaks, if its region spans these rows of estimates."""


def moment_name(order: int) -> str:
    """The name of the ``Equation`` that matches a moment."""
    names = {1: "the mean", 2: "the variance", 3: "the third moment"}
    return names.get(order, f"the moment of order {order}")


def sorted_by(law: Law) -> tuple[str, ...]:
    return law.sorted_by if isinstance(law, FollowsLives) else ()


def rows_acted_on(law: Law, name: str, rows: pd.DataFrame) -> Bools | None:
    return law.acts_on(name, rows) if isinstance(law, FollowsLives) else None


def prior_spreads(law: Law, name: str) -> Mapping[str, float]:
    return law.spreads(name) if isinstance(law, FollowsLives) else {}


def limit_of(law: Law, table: Tally) -> Limit | None:
    return law.limit(table) if isinstance(law, HasLimit) else None


def ceilings_of(law: Law, table: Tally, shares: Floats) -> dict[str, Floats]:
    return law.ceilings(table, shares) if isinstance(law, HasThreshold) else {}


def kinks_of(law: Law, table: Tally) -> tuple[str, Floats] | None:
    return law.kinks(table) if isinstance(law, HasThreshold) else None


def has_one_peak(law: Law, table: Tally, region: Floats) -> bool:
    return isinstance(law, GuidesProfiles) and law.has_one_peak(table, region)
