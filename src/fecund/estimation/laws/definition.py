"""Calls the functions that a model's class defines: ``logp``, and any that replace a default."""

import inspect
from functools import lru_cache
from typing import Any

import numpy as np

from fecund.estimation.laws.parameters import Values
from fecund.numerics import ops
from fecund.numerics.symbols import unwrapped, wrapped
from fecund.support.errors import DataError

# Each function, with the arguments that come before the parameters.
FUNCTIONS = {
    "logp": ("x",),
    "logsf": ("x",),
    "factorial_moment": ("order",),
    "moment": ("order",),
    "random": ("rng", "size"),
    "start": ("mean", "variance"),
}


def _depth(kind: type, name: str) -> int:
    return next((depth for depth, base in enumerate(kind.__mro__) if name in vars(base)), len(kind.__mro__))


def signatures(kind: type, declared: tuple[str, ...] = ()) -> dict[str, tuple[str, ...] | None]:
    """The parameters that each of a class's functions names, or None if it takes them all."""
    found: dict[str, tuple[str, ...] | None] = {}
    for name, leading in FUNCTIONS.items():
        # What was written for a parent's logp does not hold for a new one.
        if (function := getattr(kind, name, None)) is None or _depth(kind, name) > _depth(kind, "logp"):
            continue
        arguments = list(inspect.signature(function).parameters.values())
        if inspect.isfunction(inspect.getattr_static(kind, name)):
            if [argument.name for argument in arguments[:1]] != ["self"]:
                raise DataError(f"{kind.__name__}.{name} takes no self. Put @staticmethod above it.")
            arguments = arguments[1:]
        takes_all = any(argument.kind == argument.VAR_KEYWORD for argument in arguments)
        named = (a.name for a in arguments[len(leading) :] if a.default is a.empty or a.name in declared)
        found[name] = None if takes_all else tuple(named)
    return found


def _is_ours(kind: type) -> bool:
    """Whether each function is fecund's, and still stands in the class of fecund's that it was written in."""
    for name in FUNCTIONS:
        if (function := getattr(kind, name, None)) is not None:
            written_in = getattr(function, "__globals__", {}).get("__name__", "")
            owner = kind.__mro__[_depth(kind, name)].__module__
            if not (written_in.startswith("fecund.") and owner.startswith("fecund.")):
                return False
    return True


def is_built_in(kind: type) -> bool:
    """Whether the class is fecund's own and unchanged. Only then may work be reused from fit to fit.

    A user's functions can read anything, from a notebook's helpers to a file, so no key could cover them.
    """
    return kind.__module__.startswith("fecund.") and _is_ours(kind)


_built_in_signatures = lru_cache(maxsize=256)(signatures)


class Written:
    """A model's own functions. Those that are not ``ours`` are guarded, since no test has seen them."""

    def __init__(self, model: Any, declared: tuple[str, ...]) -> None:
        self._model, kind = model, model.__class__
        self.ours = _is_ours(kind)
        can_reuse = self.ours and kind.__module__.startswith("fecund.")
        self._signatures = (_built_in_signatures if can_reuse else signatures)(kind, declared)

    def __contains__(self, name: str) -> bool:
        return name in self._signatures

    def takes(self, name: str, parameter: str) -> bool:
        return (named := self._signatures[name]) is None or parameter in named

    def call(self, name: str, values: Values, *leading: Any) -> Any:
        named = self._signatures[name]
        own = values if named is None else {parameter: values[parameter] for parameter in named}
        function = getattr(self._model, name)
        if self.ours:
            return function(*leading, **own)
        try:
            return unwrapped(function(*map(wrapped, leading), **{k: wrapped(v) for k, v in own.items()}))
        except DataError:
            raise
        except Exception as error:  # A user's function can fail in any way.
            raise DataError(self._failure(name, error, [*leading, *own.values()])) from error

    def log_chance(self, name: str, values: Values, x: ops.Value) -> ops.Value:
        """``logp`` or ``logsf``, with a finite number for log 0."""
        result = self.call(name, values, x)
        if self.ours:
            return result
        if result is None:
            raise DataError(f"{type(self._model).__name__}.{name} returned nothing. End it with return.")
        # A constant, such as the logp of a uniform law, must still have a value for each x.
        result = result + 0.0 * x
        return ops.where(result < ops.IMPOSSIBLE, ops.LOG_ZERO, result)

    def behaviour(self, values: Values, x: ops.Value) -> str:
        """What the functions give at these values, which changes if they or anything that they use does."""
        leading: dict[str, list[tuple[Any, ...]]] = {
            "logp": [(x,)],
            "logsf": [(x,)],
            "factorial_moment": [(1,), (2,)],
            "moment": [(1,), (2,)],
            "random": [(np.random.default_rng(0), (8,))],
        }
        given = [self.call(name, values, *own) for name in leading if name in self for own in leading[name]]
        return repr([self._signatures, *(np.asarray(result).tolist() for result in given)])

    def _failure(self, name: str, error: Exception, given: list[Any]) -> str:
        function, cause = f"{type(self._model).__name__}.{name}", f"{type(error).__name__}: {error}"
        if name in ("random", "start"):
            return f"{function} failed ({cause}). Correct it, or remove it to use the default."
        task = "differentiated" if ops.has_derivatives(*given) or ops.is_symbolic(*given) else "evaluated"
        return (
            f"{function} cannot be {task} ({cause}). Write it with arithmetic and the functions of "
            "fecund.math, such as fc.math.log and fc.math.gammaln, in place of those of math, NumPy or "
            "SciPy, and with fc.math.where in place of if."
        )
