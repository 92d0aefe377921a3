"""Arrays that carry their exact gradient and Hessian through arithmetic."""

from functools import cache
from typing import Any, NoReturn

import numpy as np

from fecund.support.arrays import Bools, Floats, Ints

# A Jet, an array or a number. NumPy's types do not know that arrays leave such arithmetic to the Jet.
Operand = Any

# In an array of fewer numbers than this, it is the number of NumPy calls that takes the time.
_SMALL = 2000
_upper_triangle = cache(np.triu_indices)


@cache
def pair_indices(size: int) -> tuple[Ints, Ints, Ints]:
    """For each stored second derivative, the rows of its two first derivatives; and the Hessian's rows."""
    first, second = np.triu_indices(size)
    square = np.empty((size, size), dtype=np.intp)
    square[first, second] = square[second, first] = np.arange(len(first)) + 1 + size
    return first + 1, second + 1, square


def add_outer(parts: Floats, left: Floats, right: Floats) -> None:
    """Add the upper triangle of the outer product of two gradients to the second derivatives."""
    size = len(left)
    row = 1 + size
    if parts.size < _SMALL:
        first, second = _upper_triangle(size)
        parts[row:] += left.take(first, 0) * right.take(second, 0)
        return
    for i in range(size):
        parts[row : row + size - i] += left[i] * right[i:]
        row += size - i


class Jet:
    """A value with its first and second derivatives in ``size`` variables.

    ``parts`` stacks the value, the gradient and the Hessian's upper triangle on a new first axis, so
    that a linear operation is one NumPy call. Jets that meet must have equally many axes, and a
    constant no more than they.
    """

    __slots__ = ("parts", "size")
    __array_ufunc__ = None

    def __init__(self, parts: Floats, size: int) -> None:
        self.parts = parts
        self.size = size

    @property
    def value(self) -> Floats:
        return self.parts[0]

    @property
    def gradient(self) -> Floats:
        """First derivatives, on a new last axis."""
        return np.moveaxis(self.parts[1 : 1 + self.size], 0, -1)

    @staticmethod
    def variables(value: Floats, slope: Floats | float = 1.0, curvature: Floats | float = 0.0) -> list["Jet"]:
        """A Jet for each row of ``value``, which depends on its own variable alone."""
        size = len(value)
        each, square = np.arange(size), pair_indices(size)[2]
        parts = np.zeros((size, 1 + size + size * (size + 1) // 2, *value.shape[1:]))
        parts[:, 0] = value
        parts[each, 1 + each] = slope
        parts[each, square.diagonal()] = curvature
        return [Jet(part, size) for part in parts]

    def constant(self, value: Floats | float) -> "Jet":
        """A Jet in the same variables that depends on none of them."""
        shape = np.shape(value)
        parts = np.zeros((len(self.parts), *[1] * (self.parts.ndim - 1 - len(shape)), *shape))
        parts[0] = value
        return Jet(parts, self.size)

    def chain(self, value: Floats, slope: Floats, curvature: Floats) -> "Jet":
        """f(self), given f and its two derivatives at this value."""
        parts = self.parts * slope
        gradient = self.parts[1 : 1 + self.size]
        parts[0] = value
        add_outer(parts, gradient * curvature, gradient)
        return Jet(parts, self.size)

    def chain_with(
        self,
        other: "Jet",
        value: Floats,
        slopes: tuple[Floats, Floats],
        curvatures: tuple[Floats, Floats, Floats],
    ) -> "Jet":
        """f(self, other), given f, its two slopes, and its curvatures in self, in both and in other."""
        parts = self.parts * slopes[0]
        parts += other.parts * slopes[1]
        parts[0] = value
        own, others = self.parts[1 : 1 + self.size], other.parts[1 : 1 + self.size]
        in_self, in_both, in_other = curvatures
        add_outer(parts, own * in_self + others * in_both, own)
        add_outer(parts, own * in_both + others * in_other, others)
        return Jet(parts, self.size)

    def of(self, arguments: list["Jet"]) -> "Jet":
        """The chain rule: this function of its variables, when each variable is one of these Jets."""
        size, count = arguments[0].size, len(self.parts)
        is_shared = all(argument.parts.shape[-1] == 1 for argument in arguments)
        if is_shared and self.parts.ndim == 3 and self.parts.shape[-1] > 4 * count:
            # The rule is linear, so along a row whose arguments are the same it is one matrix.
            units = np.broadcast_to(np.eye(count)[:, None], (*self.parts.shape[:-1], count))
            rule = Jet(units, self.size).of(arguments).parts
            parts = np.empty((len(rule), *self.value.shape))
            np.matmul(rule.transpose(1, 0, 2), self.parts.transpose(1, 0, 2), out=parts.transpose(1, 0, 2))
            return Jet(parts, size)
        gradients = [argument.parts[1 : 1 + size] for argument in arguments]
        hessian = self.parts[pair_indices(self.size)[2]]
        parts = np.zeros((len(arguments[0].parts), *self.value.shape))
        for i, argument in enumerate(arguments):
            parts += argument.parts * self.parts[1 + i]
            pull = np.sum([gradient * hessian[i, j] for j, gradient in enumerate(gradients)], axis=0)
            add_outer(parts, pull, gradients[i])
        parts[0] = self.value
        return Jet(parts, size)

    def __add__(self, other: Operand) -> "Jet":
        if isinstance(other, Jet):
            return Jet(self.parts + other.parts, self.size)
        value = self.parts[0] + other
        parts = np.empty((len(self.parts), *value.shape))
        parts[0], parts[1:] = value, self.parts[1:]
        return Jet(parts, self.size)

    __radd__ = __add__

    def __neg__(self) -> "Jet":
        return Jet(-self.parts, self.size)

    def __sub__(self, other: Operand) -> "Jet":
        if isinstance(other, Jet):
            return Jet(self.parts - other.parts, self.size)
        return self + -1.0 * other

    def __rsub__(self, other: Operand) -> "Jet":
        return -self + other

    def __mul__(self, other: Operand) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.parts * other, self.size)
        left, right = self.parts, other.parts
        parts = left * right[0]
        parts[1:] += left[0] * right[1:]
        gradients = slice(1, 1 + self.size)
        add_outer(parts, left[gradients], right[gradients])
        add_outer(parts, right[gradients], left[gradients])
        return Jet(parts, self.size)

    __rmul__ = __mul__

    def __pow__(self, power: Operand) -> "Jet":
        x = self.value
        if isinstance(power, Jet):
            safe = np.where(x > 0, x, 1.0)
            return (self.chain(np.log(safe), 1 / safe, -(safe**-2.0)) * power)._exp(x > 0)
        if isinstance(power, int) and power:
            if power == 1:
                return self
            return self.chain(x**power, power * x ** (power - 1), power * (power - 1) * x ** (power - 2))
        # Where a derivative's factor is 0, its power of x must not be infinite.
        once, twice = np.where(power == 0, 1.0, x), np.where((power == 0) | (power == 1), 1.0, x)
        return self.chain(x**power, power * once ** (power - 1), power * (power - 1) * twice ** (power - 2))

    def __rpow__(self, base: Operand) -> "Jet":
        positive = np.greater(base, 0)
        return (self * np.log(np.where(positive, base, 1.0)))._exp(positive)

    def _exp(self, kept: Bools) -> "Jet":
        """exp(self) where it is ``kept``, and 0 elsewhere."""
        value = np.where(kept, np.exp(self.value), 0.0)
        return self.chain(value, value, value)

    def __abs__(self) -> "Jet":
        return self * np.sign(self.value)

    def __eq__(self, other: Any) -> Any:
        return self.value == _value(other)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __bool__(self) -> bool:
        raise TypeError("a parameter cannot decide an if, and needs where")

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("a function of NumPy or SciPy was given a parameter")

    def __lt__(self, other: Operand) -> Bools:
        return self.value < _value(other)

    def __le__(self, other: Operand) -> Bools:
        return self.value <= _value(other)

    def __gt__(self, other: Operand) -> Bools:
        return self.value > _value(other)

    def __ge__(self, other: Operand) -> Bools:
        return self.value >= _value(other)

    def __truediv__(self, other: Operand) -> "Jet":
        return self * (other**-1 if isinstance(other, Jet) else np.divide(1.0, other))

    def __rtruediv__(self, other: Operand) -> "Jet":
        return self**-1 * other

    def __matmul__(self, matrix: Floats) -> "Jet":
        # One large product is quicker than a stack of small ones.
        product = self.parts.reshape(-1, len(matrix)) @ matrix
        return Jet(product.reshape(*self.parts.shape[:-1], *matrix.shape[1:]), self.size)

    def __getitem__(self, index: Any) -> "Jet":
        """Index the last axes, as in ``jet[..., cells]``."""
        return Jet(self.parts[index], self.size)


def _value(operand: Operand) -> Floats:
    return operand.value if isinstance(operand, Jet) else operand
