"""The base classes of models of one count and of one duration."""

from collections.abc import Callable
from functools import update_wrapper
from types import MethodType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fecund.estimation.laws.counts import CountLaw
from fecund.estimation.laws.definition import FUNCTIONS, built_in, signatures
from fecund.estimation.laws.durations import DurationLaw
from fecund.estimation.laws.ordered import OrderedLaw
from fecund.estimation.laws.parameters import Size, Values
from fecund.estimation.model import Model
from fecund.numerics import ops
from fecund.numerics.ops import Value
from fecund.support.arrays import Floats, Seed, as_floats, generator, paired
from fecund.support.errors import DataError, suggest

# One of a law's functions, of the parameters' values and of points.
_LogChance = Callable[[Values, Floats], Value]
# A number for a number, and an array for an array, as SciPy's distributions give.
Numbers: TypeAlias = Any


class _OfClassOrInstance:
    """A method that can be called on a class too, and then receives the class."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        update_wrapper(self, function)  # type: ignore[arg-type]

    def __get__(self, instance: object, owner: type) -> Callable[..., Any]:
        return MethodType(self._function, owner if instance is None else instance)


@built_in
class Distribution(Model):
    """What models of one count and of one duration share: their definition, draws and PyMC variable."""

    _inner: OrderedLaw

    def _define(self, *arguments: Any, **named: Any) -> None:
        kind = type(self)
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

    def rvs(self, size: Size = None, seed: Seed = None) -> Numbers:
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
        from fecund.estimation.bayes.pymc_models import random_variable

        name = arguments.pop("name", name)
        model = self() if isinstance(self, type) else self
        values = {key: arguments.pop(key) for key in model.params if key in arguments}
        model = model.replace(**{key: arguments.pop(key) for key in model._inner.options if key in arguments})
        by_case = {key: arguments[key] for key in ("observed",) if key in arguments} | values
        # Only Series are paired: beside a DataFrame of observed values, a Series runs along its columns.
        by_case = paired({key: v for key, v in by_case.items() if not isinstance(v, pd.DataFrame)})
        values = {key: by_case.get(key, value) for key, value in values.items()}
        arguments = {key: by_case.get(key, value) for key, value in arguments.items()}
        return random_variable(model._inner, name, values, arguments)

    @_OfClassOrInstance
    def dist(self: Any, **arguments: Any) -> Any:
        """``rv`` without a name, for ``pm.Censored``, ``pm.Truncated``, ``pm.logp`` and ``pm.draw``."""
        return self.rv(**arguments)


@built_in
class CountModel(Distribution, law=CountLaw):
    """A distribution on x = 0, 1, 2, … A subclass declares its parameters and writes ``logp``.

    >>> import fecund as fc
    >>> class Geometric(fc.CountModel):
    ...     p = fc.Parameter("probability")
    ...
    ...     @staticmethod
    ...     def logp(x, p):
    ...         return fc.math.log(p) + x * fc.math.log(1 - p)
    >>> Geometric().fit(fc.Counts({0: 50, 1: 30, 2: 10, 3: 10})).params.round(4).tolist()
    [0.5556]

    ``logp`` is log P(X = x), written with ``fecund.math``. It works position by position, on arrays of
    any shape. These have numerical defaults, which the class may replace:

    - ``logsf(x, …)``: log P(X > x).
    - ``factorial_moment(order, …)``: E[X (X − 1) … (X − order + 1)], or NotImplemented for the default.
    - ``random(rng, size, …)``: draws from a NumPy generator.
    - ``start(mean, variance)``: a dict of starting values from the sample's moments, or a list of them.
    """

    _inner: CountLaw

    def logpmf(self, k: ArrayLike) -> Numbers:
        """log P(X = k)."""
        points = as_floats("k", k)
        possible = (points >= 0) & (points == np.floor(points)) & np.isfinite(points)
        return np.where(possible, self._at(self._inner.log_point, np.where(possible, points, 0)), -np.inf)[()]

    def pmf(self, k: ArrayLike) -> Numbers:
        """P(X = k)."""
        return np.exp(self.logpmf(k))

    def sf(self, k: ArrayLike) -> Numbers:
        """P(X > k)."""
        return self._share(self._inner.log_sf, k, below_zero=1.0)

    def cdf(self, k: ArrayLike) -> Numbers:
        """P(X ≤ k)."""
        return self._share(self._inner.log_cdf, k, below_zero=0.0)

    def var(self) -> float:
        if (mean := self.mean()) == np.inf:
            return np.inf
        return max(float(self._inner.factorial_moment(self._inner.filled(), 2)) + mean - mean**2, 0.0)

    def _share(self, function: _LogChance, k: ArrayLike, below_zero: float) -> Numbers:
        points = np.floor(as_floats("k", k))
        inside = (points >= 0) & np.isfinite(points)
        share = np.minimum(np.exp(self._at(function, np.where(inside, points, 0))), 1)
        return np.where(inside, share, np.where(points < 0, below_zero, 1 - below_zero))[()]

    def _at(self, function: _LogChance, points: Floats) -> Value:
        values, largest = self._inner.filled(), self._inner.largest_value
        if points.size == 0:
            return points
        if points.max() > largest:
            raise DataError(f"{type(self).__name__} is evaluated up to {largest:,} only.")
        distinct, position = np.unique(points, return_inverse=True)
        # A tail is summed on a grid for each point, so memory would grow as the square of their number.
        needed = int(len(distinct) * distinct[-1] // 2e6) + 1
        blocks = np.array_split(distinct, min(needed, len(distinct), 200))
        with np.errstate(all="ignore"):
            found = np.concatenate([function(values, block) for block in blocks])
        return np.where(found < ops.IMPOSSIBLE, -np.inf, found)[position.reshape(points.shape)]


@built_in
class DurationModel(Distribution, law=DurationLaw):
    """A distribution of years x > 0. A subclass declares its parameters and writes ``logp``.

    >>> import fecund as fc
    >>> class Exponential(fc.DurationModel):
    ...     rate = fc.Parameter("positive")
    ...
    ...     @staticmethod
    ...     def logp(x, rate):
    ...         return fc.math.log(rate) - rate * x
    >>> round(Exponential(rate=0.5).mean(), 6)
    2.0

    ``logp`` is the log density, written with ``fecund.math``. It works position by position, on arrays of
    any shape. A parameter called ``never`` that it does not take is the chance of no end, and the
    functions then describe the durations that end. These have numerical defaults, which the class may
    replace:

    - ``logsf(x, …)``: log P(T > x). It is much quicker, and a density that jumps needs it.
    - ``moment(order, …)``: E[T^order], or NotImplemented for the default.
    - ``random(rng, size, …)``: draws from a NumPy generator.
    - ``start(mean, variance)``: a dict of starting values from the sample's moments, or a list of them.
    """

    _inner: DurationLaw

    def logpdf(self, t: ArrayLike) -> Numbers:
        """The log of the density at t years, which integrates to 1 − never."""
        times = as_floats("t", t)
        found = np.where((times >= 0) & np.isfinite(times), self._at(self._inner.log_point, times), -np.inf)
        return np.where(np.abs(found) > -ops.IMPOSSIBLE, np.copysign(np.inf, found), found)[()]

    def pdf(self, t: ArrayLike) -> Numbers:
        return np.exp(self.logpdf(t))

    def cdf(self, t: ArrayLike) -> Numbers:
        """P(T ≤ t)."""
        return (1 - self._never) * (0.0 - np.expm1(self._log_waiting(t)))

    def sf(self, t: ArrayLike) -> Numbers:
        """P(T > t)."""
        return self._never + (1 - self._never) * np.exp(self._log_waiting(t))

    def var(self) -> float:
        """The variance of the durations that end."""
        if (mean := self.mean()) == np.inf:
            return np.inf
        return max(float(self._inner.moment(self._inner.filled(), 2)) - mean**2, 0.0)

    @property
    def _never(self) -> float:
        return self._inner.never(self._inner.filled())

    def _log_waiting(self, t: ArrayLike) -> Floats:
        times = as_floats("t", t)
        return np.where(times == np.inf, -np.inf, self._at(self._inner.log_waiting, times))

    def _at(self, function: _LogChance, times: Floats) -> Floats:
        values = self._inner.filled()
        inside = np.where(np.isfinite(times), np.clip(times, 0, 1e100), 1.0)
        with np.errstate(all="ignore"):
            return function(values, inside.ravel()).reshape(times.shape)
