"""The functions that a model's class defines, such as ``logp``, and whether they are fecund's own."""

import inspect
from collections.abc import Mapping
from functools import lru_cache
from typing import TypeVar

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

ModelClass = TypeVar("ModelClass", bound=type)

# Each class that fecund ships, with the functions that it had when it was defined.
_BUILT_IN: dict[type, dict[str, object]] = {}


def built_in(kind: ModelClass) -> ModelClass:
    """Marks a class of model as one that fecund ships. Its subclasses do not inherit the mark."""
    _BUILT_IN[kind] = {name: vars(kind).get(name) for name in FUNCTIONS}
    return kind


def is_built_in(kind: type) -> bool:
    return kind in _BUILT_IN


def is_unchanged_built_in(kind: type) -> bool:
    """Only for such a class may work be reused from fit to fit.

    A user's functions can read anything, from a notebook's helpers to a file, so no key could cover them.
    """
    return is_built_in(kind) and _has_built_in_functions(kind)


def _has_built_in_functions(kind: type) -> bool:
    """Whether each function comes from a built-in class, and is the one that the class was defined with."""
    for name in FUNCTIONS:
        if getattr(kind, name, None) is not None:
            owner = kind.__mro__[_depth(kind, name)]
            if not is_built_in(owner) or vars(owner)[name] is not _BUILT_IN[owner][name]:
                return False
    return True


def _depth(kind: type, name: str) -> int:
    """How many classes up from ``kind`` the name is defined."""
    for depth, base in enumerate(kind.__mro__):
        if name in base.__dict__:
            return depth
    return len(kind.__mro__)


def signatures(kind: type, declared: tuple[str, ...] = ()) -> Mapping[str, tuple[str, ...] | None]:
    """The parameters that each of a class's functions names, or None if it takes them all."""
    read = _remembered_signatures if is_unchanged_built_in(kind) else _read_signatures
    return read(kind, declared)


def _read_signatures(kind: type, declared: tuple[str, ...]) -> dict[str, tuple[str, ...] | None]:
    found: dict[str, tuple[str, ...] | None] = {}
    for name, leading in FUNCTIONS.items():
        function = getattr(kind, name, None)
        # What was written for a parent's logp does not hold for a new one.
        if function is None or _depth(kind, name) > _depth(kind, "logp"):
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


_remembered_signatures = lru_cache(maxsize=256)(_read_signatures)


class Definition:
    """The functions that define a model. A user's are guarded, since no test has seen them."""

    def __init__(self, model: object, declared: tuple[str, ...]) -> None:
        self._model = model
        kind: type = type(model)
        # It also holds for a user's subclass that replaces none of the functions.
        self.is_built_in = _has_built_in_functions(kind)
        self._signatures = signatures(kind, declared)

    def __contains__(self, name: str) -> bool:
        return name in self._signatures

    def takes(self, name: str, parameter: str) -> bool:
        named = self._signatures[name]
        return named is None or parameter in named

    def call(self, name: str, values: Values, *leading: object) -> ops.Value:
        named = self._signatures[name]
        own = values if named is None else {parameter: values[parameter] for parameter in named}
        function = getattr(self._model, name)
        if self.is_built_in:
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
        if self.is_built_in:
            return result
        if result is None:
            raise DataError(f"{type(self._model).__name__}.{name} returned nothing. End it with return.")
        # A constant, such as the logp of a uniform law, must still have a value for each x.
        result = result + 0.0 * x
        return ops.where(result < ops.IMPOSSIBLE, ops.LOG_ZERO, result)

    def behaviour(self, values: Values, x: ops.Value) -> str:
        """What the functions give at these values, which changes if they or anything that they use does."""
        leading: dict[str, list[tuple[object, ...]]] = {
            "logp": [(x,)],
            "logsf": [(x,)],
            "factorial_moment": [(1,), (2,)],
            "moment": [(1,), (2,)],
            "random": [(np.random.default_rng(0), (8,))],
        }
        given = [self.call(name, values, *own) for name in leading if name in self for own in leading[name]]
        return repr([self._signatures, *(np.asarray(result).tolist() for result in given)])

    def _failure(self, name: str, error: Exception, given: list[object]) -> str:
        function = f"{type(self._model).__name__}.{name}"
        cause = f"{type(error).__name__}: {error}"
        if name in ("random", "start"):
            return f"{function} failed ({cause}). Correct it, or remove it to use the default."
        task = "differentiated" if ops.has_derivatives(*given) or ops.is_symbolic(*given) else "evaluated"
        return (
            f"{function} cannot be {task} ({cause}). Write it with arithmetic and the functions of "
            "fecund.math, such as fc.math.log and fc.math.gammaln, in place of those of math, NumPy or "
            "SciPy, and with fc.math.where in place of if."
        )
