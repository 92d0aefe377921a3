"""What models of one count and of one duration share: their definition, draws and PyMC variable."""

from collections.abc import Callable
from functools import update_wrapper
from types import MethodType
from typing import Any

import numpy as np
import pandas as pd

from fecund.contract.ordered import OrderedLaw, Size
from fecund.contract.written import FUNCTIONS, signatures
from fecund.data.errors import DataError, suggest
from fecund.data.pairing import paired
from fecund.face.model import Model
from fecund.numerics.seeds import Seed, generator


class _OfClassOrInstance:
    """A method that can be called on a class too, and then receives the class."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        update_wrapper(self, function)  # type: ignore[arg-type]

    def __get__(self, instance: object, owner: type) -> Callable[..., Any]:
        return MethodType(self._function, owner if instance is None else instance)


class Distribution(Model):
    _inner: OrderedLaw

    def _define(self, *arguments: Any, **named: Any) -> None:
        kind: Any = type(self)
        declared = [parameter.name for parameter in self._parameters]
        functions = signatures(kind)
        if "logp" not in functions:
            raise DataError(f"{kind.__name__} has no logp. Define it: logp(x, {', '.join(declared)}).")
        for function, names in functions.items():
            if unknown := [name for name in names or () if name not in declared]:
                raise DataError(
                    f"{kind.__name__}.{function} takes {unknown[0]!r}, which the class does not declare as a "
                    f"Parameter. Write {function}({', '.join(FUNCTIONS[function])}, …), and then parameters "
                    f"only. {suggest(unknown[0], declared)}"
                )
        super()._define(*arguments, **named)
        if unused := self._inner.unused_parameters:
            raise DataError(
                f"{kind.__name__}.logp does not take {unused[0]}. Add it, or remove the parameter."
            )

    def rvs(self, size: Size = None, seed: Seed = None) -> Any:
        """Random values. A duration that never ends is infinite."""
        return np.asarray(self._inner.draw(self._inner.filled(), size, generator(seed)))[()]

    def mean(self) -> float:
        """The mean. For durations, it is that of those that end."""
        return float(self._inner.mean(self._inner.filled()))

    @_OfClassOrInstance
    def rv(self: Any, name: str | None = None, /, **arguments: Any) -> Any:
        """A PyMC variable with this distribution: ``BetaGeometric.rv("y", mu=mu, theta=0.1, observed=y)``.

        Parameters are numbers, arrays or tensors. Called on a model, such as ``fit.model``, it takes those
        not given from that model. Other arguments, such as ``observed``, ``dims`` and ``size``, go to
        PyMC. Without a name it is ``dist``.
        """
        from fecund.estimators.bayes.variables import random_variable

        name = arguments.pop("name", name)
        model = self() if isinstance(self, type) else self
        values = {key: arguments.pop(key) for key in model.params if key in arguments}
        model = model.replace(**{key: arguments.pop(key) for key in model._inner.options if key in arguments})
        by_case = {key: arguments[key] for key in ("observed",) if key in arguments} | values
        # Only Series are paired: beside a DataFrame of observed values, a Series runs along its columns.
        by_case = paired({key: v for key, v in by_case.items() if not isinstance(v, pd.DataFrame)})
        values, arguments = (
            {key: by_case.get(key, v) for key, v in own.items()} for own in (values, arguments)
        )
        return random_variable(model._inner, name, values, arguments)

    @_OfClassOrInstance
    def dist(self: Any, **arguments: Any) -> Any:
        """``rv`` without a name, for ``pm.Censored``, ``pm.Truncated``, ``pm.logp`` and ``pm.draw``."""
        return self.rv(**arguments)
