"""Arrays that carry their exact gradient and Hessian through arithmetic."""

from functools import cache
from typing import Any

import numpy as np

from fecund.data.arrays import Floats, Ints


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
        self.parts, self.size = parts, size

    @property
    def value(self) -> Floats:
        return self.parts[0]

    @property
    def gradient(self) -> Floats:
        """First derivatives, on a new last axis."""
        return np.moveaxis(self.parts[1 : 1 + self.size], 0, -1)

    def constant(self, value: Any, shape: tuple[int, ...]) -> "Jet":
        """A Jet in the same variables that depends on none of them."""
        parts = np.zeros((len(self.parts), *shape))
        parts[0] = value
        return Jet(parts, self.size)

    def chain(self, value: Floats, slope: Floats, curvature: Floats) -> "Jet":
        """f(self), given f and its two derivatives at this value."""
        parts, gradient = self.parts * slope, self.parts[1 : 1 + self.size]
        parts[0] = value
        add_outer(parts, gradient * curvature, gradient)
        return Jet(parts, self.size)

    def __add__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return Jet(self.parts + other.parts, self.size)
        value = self.parts[0] + other
        parts = np.empty((len(self.parts), *value.shape))
        parts[0], parts[1:] = value, self.parts[1:]
        return Jet(parts, self.size)

    __radd__ = __add__

    def __neg__(self) -> "Jet":
        return Jet(-self.parts, self.size)

    def __sub__(self, other: Any) -> "Jet":
        return Jet(self.parts - other.parts, self.size) if isinstance(other, Jet) else self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.parts * other, self.size)
        first, second, _ = pair_indices(self.size)
        left, right = self.parts, other.parts
        parts = left * right[0]
        parts[1:] += left[0] * right[1:]
        parts[1 + self.size :] += left[first] * right[second] + left[second] * right[first]
        return Jet(parts, self.size)

    __rmul__ = __mul__

    def __pow__(self, power: int) -> "Jet":
        x = self.value
        if power == 1:
            return self
        return self.chain(x**power, power * x ** (power - 1), power * (power - 1) * x ** (power - 2))

    def __truediv__(self, other: Any) -> "Jet":
        return self * (other**-1 if isinstance(other, Jet) else np.divide(1.0, other))

    def __rtruediv__(self, other: Any) -> "Jet":
        return self**-1 * other

    def __matmul__(self, matrix: Floats) -> "Jet":
        return Jet(self.parts @ matrix, self.size)

    def __getitem__(self, index: tuple[Any, ...]) -> "Jet":
        """Index the last axes, as in ``jet[..., cells]``."""
        return Jet(self.parts[index], self.size)
