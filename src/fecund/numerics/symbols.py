"""PyTensor variables, wrapped so that a user's formula means for them what it means for arrays.

On a bare variable ``x == 0`` is silently False, which would give a wrong posterior. So would
``(x > 0) * 100 * 2``, since PyTensor holds a small number in the smallest type that fits it.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import NoReturn

import numpy as np

from fecund.numerics import ops
from fecund.numerics.ops import Value

# PyTensor's names for the NumPy functions that it calls something else.
_RENAMED = {
    "equal": "eq",
    "not_equal": "neq",
    "less": "lt",
    "less_equal": "le",
    "greater": "gt",
    "greater_equal": "ge",
    "multiply": "mul",
    "subtract": "sub",
    "absolute": "abs",
    "divide": "true_div",
    "power": "pow",
    "negative": "neg",
    "remainder": "mod",
    "floor_divide": "int_div",
}


def portable(function: Callable[..., Value]) -> Callable[..., Value]:
    """The function, made to take Symbols too and then to return one."""

    @wraps(function)
    def call(*values: Value, **named: Value) -> Value:
        if Symbol not in map(type, (*values, *named.values())):
            return function(*values, **named)
        result = function(*map(_operand, values), **{name: _operand(v) for name, v in named.items()})
        is_short = ops.is_symbolic(result) and result.dtype in ("float16", "float32")
        return Symbol(result.astype("float64") if is_short else result)

    return call


def _operand(value: Value) -> Value:
    """A whole number gets the 64 bits that NumPy would give it."""
    return np.int64(value) if type(value) is int and abs(value) < 2**63 else unwrapped(value)


def wrapped(value: Value) -> Value:
    return Symbol(value) if ops.is_symbolic(value) else value


def unwrapped(value: Value) -> Value:
    return value.variable if isinstance(value, Symbol) else value


def _both_ways(
    function: Callable[[Value, Value], Value],
) -> tuple[Callable[..., Value], Callable[..., Value]]:
    return portable(function), portable(lambda right, left: function(left, right))


class Symbol:
    def __init__(self, variable: Value) -> None:
        self.variable = variable

    __add__, __radd__ = _both_ways(operator.add)
    __sub__, __rsub__ = _both_ways(operator.sub)
    __mul__, __rmul__ = _both_ways(operator.mul)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv)
    __floordiv__, __rfloordiv__ = _both_ways(operator.floordiv)
    __mod__, __rmod__ = _both_ways(operator.mod)
    __pow__, __rpow__ = _both_ways(operator.pow)
    __and__, __rand__ = _both_ways(operator.and_)
    __or__, __ror__ = _both_ways(operator.or_)
    __xor__, __rxor__ = _both_ways(operator.xor)
    __lt__, __gt__ = _both_ways(operator.lt)
    __le__, __ge__ = _both_ways(operator.le)
    __neg__, __abs__, __invert__ = portable(operator.neg), portable(abs), portable(operator.invert)
    __eq__, __ne__ = portable(ops.equal), portable(lambda a, b: ~ops.equal(a, b))

    def __bool__(self) -> bool:
        raise TypeError("a condition cannot decide an if, and needs where")

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("a function of NumPy or SciPy was given one of PyMC's tensors")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *values: Value) -> Value:
        """NumPy's and SciPy's elementary functions, where PyTensor has one of the same name."""
        function = getattr(ops.library(self.variable), _RENAMED.get(ufunc.__name__, ufunc.__name__), None)
        return portable(function)(*values) if function and method == "__call__" else NotImplemented
