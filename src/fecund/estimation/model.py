"""The base class of every model."""

import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, ClassVar, Self

from fecund.estimation import fitting
from fecund.estimation.fit import Fit
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Named, Parameter
from fecund.estimation.laws.protocols import Simulates, TakesFormulas
from fecund.estimation.point import Key
from fecund.support.arrays import Seed, generator
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_TOTAL, whole_number
from fecund.support.messages import option
from fecund.tables.table import Table, table_of, tally_of
from fecund.tables.tally import Tally

# A parameter is held at a number, estimated if None, and follows the covariates if it is a formula.
Given = float | str | None

# Every class of model by its module and name. A class that is defined again replaces the earlier one.
CLASSES: dict[tuple[str, str], type["Model"]] = {}


class Model:
    """A probability model. A parameter given a number is held at it, and one left as None is estimated.

    A text such as ``"~ age + education"`` is a formula in the table's covariates, for the parameter's log
    if it is positive and for its logit if it is a probability.
    """

    _inner: Law
    _law_class: ClassVar[type[Law]]
    _parameters: ClassVar[tuple[Named, ...]] = ()

    def __init_subclass__(cls, law: type[Law] | None = None, **options: Any) -> None:
        """``law`` is the class of the inner object, where the default knows too little."""
        super().__init_subclass__(**options)
        declared = {parameter.name: parameter for parameter in cls._parameters}
        for base in reversed(cls.__mro__):
            for name, value in vars(base).items():
                if isinstance(value, Parameter):
                    declared[name] = Named.of(name, value)
        # A parameter may share its name with a method, as "mean" does. Its value is found by __getattr__.
        for name in declared.keys() & vars(cls).keys():
            if isinstance(vars(cls)[name], Parameter):
                delattr(cls, name)
        cls._parameters = tuple(declared.values())
        if law:
            cls._law_class = law
        CLASSES.pop((cls.__module__, cls.__name__), None)
        CLASSES[cls.__module__, cls.__name__] = cls

    def __init__(self, *values: Given, **named: Given) -> None:
        names = [parameter.name for parameter in self._parameters]
        kind = type(self).__name__
        if not names:
            raise DataError(
                f"{kind} has no parameter. Declare one in its class: p = Parameter('probability')."
            )
        if len(values) > len(names) or named.keys() & names[: len(values)]:
            raise DataError(f"{kind} takes one value for each of {', '.join(names)}. Give them by name.")
        for name in named:
            require_choice(f"parameter of {kind}", name, names)
        defaults = {parameter.name: parameter.default for parameter in self._parameters}
        self._define(defaults | dict(zip(names, values, strict=False)) | named)

    def _define(
        self,
        values: Mapping[str, object],
        options: Mapping[str, Any] | None = None,
        parameters: tuple[Named, ...] = (),
    ) -> None:
        """``options`` are the constructor's other arguments, as values that JSON can store."""
        parameters = parameters or self._parameters
        formulas = {
            name: v.strip() for name, v in values.items() if isinstance(v, str) and v.strip().startswith("~")
        }
        if formulas:
            if not issubclass(self._law_class, TakesFormulas):
                raise DataError(
                    f"{type(self).__name__} takes no formulas. Fit each group apart, with fit_many."
                )
            from fecund.estimation.formulas.formula import read_formula

            for text in formulas.values():
                read_formula(text)
        checked = {
            p.name: None if p.name in formulas else p.checked(values.get(p.name, p.default))
            for p in parameters
        }
        vars(self)["_inner"] = self._law_class(self, parameters, checked, dict(options or {}), formulas)

    @classmethod
    def _rebuild(cls, values: Mapping[str, Any], options: Mapping[str, Any]) -> Self:
        """The model with these ``params`` and options."""
        return cls(**values, **options)

    def _tally(self, data: object) -> Tally:
        """The inside of the table that a user gave."""
        if not isinstance(data, Table):
            grouped = isinstance(data, Mapping) and any(isinstance(value, Table) for value in data.values())
            remedy = (
                "Use fit_many for groups." if grouped else "Build one with Counts(...) or read_counts(...)."
            )
            raise DataError(
                f"A model is fitted to a table such as Counts, not to a {type(data).__name__}. {remedy}"
            )
        return tally_of(data)

    @property
    def params(self) -> dict[str, Any]:
        """Each parameter's value or formula, or None where it is to be estimated."""
        return self._inner.params | self._inner.formulas

    def replace(self, **changes: object) -> Self:
        """A copy with some parameters or options changed."""
        values, options = self.params, dict(self._inner.options)
        for name, value in changes.items():
            require_choice(f"parameter of {type(self).__name__}", name, [*values, *options])
            if name in values:
                values[name] = value
            else:
                options[name] = value
        return self._rebuild(values, options)

    def fit(self, data: Table, method: str = "mle", **options: Any) -> Fit:
        """Estimate the free parameters by "moments", "mle" or "bayes".

        "bayes" takes ``seed=0``, ``priors``, ``draws=1000`` per chain, ``chains=4``, ``tune=400``,
        ``target_accept=0.85`` and ``progress=True``. A prior is a PyMC distribution, as the text
        ``"Beta(50, 50)"`` or as ``pm.Beta.dist(50, 50)``.
        """
        fitting.check_request(method, options)
        _warn_of_idle_terms(self._inner)
        return Fit(fitting.fit_one(self._inner, prepared(self, data), method, options))

    def fit_many(
        self,
        tables: Mapping[Key, Table],
        method: str = "mle",
        *,
        pool: bool = False,
        executor: Executor | None = None,
        **options: Any,
    ) -> dict[Key, Fit]:
        """Fit each table, and return the fits under the same keys.

        Moments and maximum likelihood work on all tables at once. With "bayes", ``pool=True`` shares
        strength across the tables through a hierarchical model, and an ``executor`` runs separate posteriors
        of a model without formulas. All other work is shared among this machine's cores.
        """
        fitting.check_request(method, options)
        if not isinstance(tables, Mapping) or not tables:
            raise DataError(
                "fit_many takes a mapping of names to tables, such as {'urban': urban, 'rural': rural}."
            )
        if pool and method != "bayes":
            raise DataError(
                "Pooling needs a hierarchical model. Use "
                + option("method", "bayes")
                + " with "
                + option("pool", True)
                + "."
            )
        self._inner.check()
        _warn_of_idle_terms(self._inner)
        ready = {}
        for key, data in tables.items():
            try:
                ready[key] = prepared(self, data)
            except DataError as error:
                raise DataError(f"Group {key!r}: " + error.message) from None
        results = fitting.fit_many(self._inner, ready, method, pool, executor, options)
        return {key: Fit(result) for key, result in results.items()}

    def to_pymc(self, data: Table, *, priors: Mapping[str, object] | None = None) -> Any:
        """The ``pm.Model`` of these data, to sample, predict from or extend. It ignores any survey design.

        Its observed variable, "count", has an entry for each cell that a case could fall in.
        """
        from fecund.estimation.bayes.pymc_models import build_model

        _warn_of_idle_terms(self._inner)
        table = prepared(self, data)
        return build_model(fitting.law_for(self._inner, table), table, priors)

    def simulate(self, size: int, *, seed: Seed = None, like: Table | None = None) -> Any:
        """A simulated table of ``size`` cases, grouped, censored and truncated as ``like`` is."""
        size = whole_number("size", size, 1, int(MAX_TOTAL))
        layout = None if like is None else tally_for(self, like)
        return table_of(Simulates.of(self._inner).simulate(size, layout, generator(seed)))

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in (arguments := self.params | self._inner.options):
            return arguments[name]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Models are immutable. Use model.replace({name}=...) for a changed copy.")

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuilt, (type(self), self.params, self._inner.options)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        is_same_class = type(self) is type(other)
        return is_same_class and self.params == other.params and self._inner.options == other._inner.options

    def __hash__(self) -> int:
        return hash((type(self), *self.params.values()))

    def __repr__(self) -> str:
        given = self.params | {
            name: value for name, value in self._inner.options.items() if value is not None
        }
        shown = (f"{name}={v:.6g}" if isinstance(v, float) else f"{name}={v!r}" for name, v in given.items())
        return f"{type(self).__name__}({', '.join(shown)})"


def law_of(model: Model) -> Law:
    return model._inner


def rebuilt(kind: type[Model], values: Mapping[str, Any], options: Mapping[str, Any]) -> Model:
    return kind._rebuild(values, options)


def tally_for(model: Model, data: object) -> Tally:
    """The inside of a table whose layout is to be imitated."""
    return model._tally(data).without_covariates()


def prepared(model: Model, data: object) -> Tally:
    """The cells of the data that the model is fitted to."""
    return fitting.prepare(model._inner, model._tally(data))


def _warn_of_idle_terms(law: Law) -> None:
    if law.formulas:
        from fecund.estimation.formulas.law import idle_notes

        for note in idle_notes(law):
            warnings.warn(note, stacklevel=3)
