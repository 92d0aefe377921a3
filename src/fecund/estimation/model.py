"""The base class of every model."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.errors import DataError, require_choice
from fecund.data.limits import MAX_TOTAL, whole_number
from fecund.data.table import Table
from fecund.estimation import ops
from fecund.estimation.classes import Classes
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.moments import Equation
from fecund.estimation.parameters import Parameter
from fecund.estimation.seeds import Seed, generator
from fecund.estimation.space import Space, make_space

if TYPE_CHECKING:
    from fecund.estimation.fit import Fit

Key = TypeVar("Key", bound=Hashable)

# Parameters by ``Parameter.key``: a float if held, otherwise a column with a row per table, or a scalar.
Values = Mapping[str, ops.Value]
# Arrays worked out from the cells alone. PyMC swaps them between tables, so the mathematics may branch
# on which keys are present but not on what they hold.
Constants = dict[str, Any]


@dataclass(frozen=True)
class Limit:
    """The model reached as ``parameter`` grows without bound, and the ``values`` that get there.

    The search turns to that model once the parameter passes ``near``.
    """

    model: "Model"
    parameter: str
    near: float
    values: dict[str, float]
    description: str


class Model(ABC):
    """A probability model. A parameter given a number is held at it, and one left as None is estimated."""

    _parameters: tuple[Parameter, ...]
    _values: tuple[float | None, ...]
    _options: dict[str, Any]
    # Starting points past this many are tried only if the first end on an edge or fail.
    _usual_starts: ClassVar[int] = 10
    _by_name: ClassVar[dict[str, type["Model"]]] = {}

    def __init_subclass__(cls) -> None:
        Model._by_name[cls.__name__] = cls

    def __init__(self, values: Mapping[str, object], options: Mapping[str, Any] | None = None) -> None:
        """``options`` are the constructor's other arguments, as values that JSON can store."""
        checked = tuple(parameter.checked(values[parameter.name]) for parameter in self._parameters)
        vars(self).update(_values=checked, _options=dict(options or {}))

    @classmethod
    def _rebuild(cls, values: Mapping[str, float | None], options: Mapping[str, Any]) -> Self:
        """The model with these ``params`` and options."""
        return cls(**values, **options)  # type: ignore[arg-type]

    @property
    def params(self) -> dict[str, float | None]:
        """Each parameter's value, or None where it is to be estimated."""
        return {p.name: value for p, value in zip(self._parameters, self._values, strict=True)}

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters or options changed."""
        values, options = self.params, dict(self._options)
        for name, value in changes.items():
            require_choice(f"parameter of {type(self).__name__}", name, [*values, *options])
            (values if name in values else options)[name] = value
        return self._rebuild(values, options)

    def fit(self, data: Table, method: str = "mle", **options: Any) -> "Fit":
        """Estimate the free parameters by "moments", "mle" or "bayes".

        "bayes" takes ``seed=0``, ``priors``, ``draws=1000`` per chain, ``chains=4``, ``tune=400``,
        ``target_accept=0.85`` and ``progress=True``. A prior is a PyMC distribution, as the text
        ``"Beta(50, 50)"`` or as ``pm.Beta.dist(50, 50)``.
        """
        from fecund.estimation.fitting import fit_one

        return fit_one(self, data, method, options)

    def fit_many(
        self,
        tables: Mapping[Key, Table],
        method: str = "mle",
        *,
        pool: bool = False,
        executor: Executor | None = None,
        **options: Any,
    ) -> dict[Key, "Fit"]:
        """Fit each table, and return the fits under the same keys.

        Moments and maximum likelihood work on all tables at once. With "bayes", ``pool=True`` shares
        strength across the tables through a hierarchical model, and an ``executor`` runs separate fits
        in parallel.
        """
        from fecund.estimation.fitting import fit_many

        return fit_many(self, tables, method, pool, executor, options)

    def to_pymc(self, data: Table, *, priors: Mapping[str, Any] | None = None) -> Any:
        """The ``pm.Model`` of these data, to inspect or extend. It ignores any survey design."""
        from fecund.estimation.bayes.graph import build_model
        from fecund.estimation.fitting import prepared

        return build_model(self, prepared(self, data), priors)

    def simulate(self, size: int, *, seed: Seed = None, like: Table | None = None) -> Table:
        """A simulated table of ``size`` cases, grouped, censored and truncated as ``like`` is."""
        table, chance = self._sampling_plan(like)
        count = generator(seed).multinomial(whole_number("size", size, 1, int(MAX_TOTAL)), chance)
        drawn = count > 0
        return table._from_cells(
            table._cells[drawn], count[drawn].astype(float), table.about, ["These data are simulated."]
        )

    # What a model must define.

    @abstractmethod
    def _prepare(self, data: Table) -> Table:
        """Refuse data that the model cannot describe, and return the cells to fit. It is idempotent."""

    @abstractmethod
    def _constants(self, table: Any, effort: int) -> Constants:
        """The arrays that ``_log_cells`` needs, for a series of ``effort`` terms."""

    @abstractmethod
    def _log_cells(self, p: Values, k: Constants) -> ops.Value:
        """The log-probability of each cell on the last axis, written in ``ops``."""

    @abstractmethod
    def _starts(self, table: Any, shares: Floats) -> list[dict[str, Any]]:
        """Starting values by name, each a number or one per row of shares. Give one set per likely peak."""

    @abstractmethod
    def _moment_equations(self, table: Any) -> list[Equation]:
        """The equations of the method of moments, the most reliable first."""

    @abstractmethod
    def _outcomes(self, table: Any | None) -> tuple[Table, Floats]:
        """The table with an empty cell for every other outcome, or a default layout for None.

        Also the chance that the way of observing allows each cell: 1 if nothing is censored. This is
        asked of a model with every parameter filled in.
        """

    @abstractmethod
    def _classes(self, table: Any, values: Values, min_expected: float) -> Classes:
        """The classes in which chi-square compares the table with the model at these values."""

    # What a model may define.

    def _effort(self, p: Values, table: Any) -> Any:
        """How many terms a series needs at these values: an int, or an array with one per row."""
        return 0

    def _width(self, k: Constants) -> int:
        """How many numbers the largest array holds per table while derivatives are found."""
        return max(array.size for array in k.values())

    def _symbolic_constants(self, table: Any, effort: int, typical: Values) -> Constants:
        """``_constants`` for PyMC, where no array can be lengthened once sampling has begun."""
        return self._constants(table, effort)

    def _ceilings(self, table: Any, shares: Floats) -> dict[str, Floats]:
        """The largest value that each row's data allow, for free parameters that have one."""
        return {}

    def _kinks(self, table: Any) -> tuple[str, Floats] | None:
        """A free parameter, and the ascending values at which the likelihood is not smooth in it."""
        return None

    def _limit(self, table: Any) -> Limit | None:
        """The model reached when a positive parameter grows without bound."""
        return None

    def _derived(self, p: Values, table: Any = None) -> dict[str, ops.Value]:
        """Functions of the parameters to report with standard errors."""
        return {}

    def _remarks(self, table: Any, estimates: Mapping[str, float], method: str) -> list[str]:
        """Notes on a fit that only this model can give."""
        return []

    # Shared machinery.

    @property
    def _space(self) -> Space:
        return make_space(self._parameters, self._values)

    def _filled(self) -> Values:
        """The values of a model that has nothing left to estimate."""
        if names := self._space.names:
            raise DataError(
                f"{type(self).__name__} has no value for {', '.join(names)}. Give each a number, "
                "or fit the model and use fit.model."
            )
        return self._space.held

    def _with_estimates(self, estimates: Floats) -> Self:
        pairs = zip(self._space.free, estimates.tolist(), strict=True)
        return self.replace(**{parameter.name: parameter.inside(value) for parameter, value in pairs})

    def _sampling_plan(self, like: Table | None, values: Values | None = None) -> tuple[Table, Floats]:
        """Every outcome, and the chance of each."""
        values = values or self._filled()
        table, allowed = self._outcomes(None if like is None else self._prepare(like))
        chance = np.exp(Likelihood(self, table).log_cells(values)[0]) * allowed
        return table, chance / chance.sum()

    def _simulate_many(
        self, size: int, replicates: int, like: Table | None, rng: np.random.Generator
    ) -> tuple[Table, Floats]:
        """A layout, and a row of simulated counts on it per replicate."""
        layout, chance = self._sampling_plan(like)
        return layout, rng.multinomial(size, chance, replicates).astype(float)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in (arguments := self.params | self._options):
            return arguments[name]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Models are immutable. Use model.replace({name}=...) for a changed copy.")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        return (type(self), self.params, self._options) == (type(other), other.params, other._options)

    def __hash__(self) -> int:
        return hash((type(self), self._values))

    def __repr__(self) -> str:
        given = self.params | {name: value for name, value in self._options.items() if value is not None}
        shown = (f"{name}={v:.6g}" if isinstance(v, float) else f"{name}={v!r}" for name, v in given.items())
        return f"{type(self).__name__}({', '.join(shown)})"
