"""What a model declares about each of its parameters."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from fecund.data.errors import DataError

Domain = Literal["positive", "probability", "spread", "share"]


@dataclass(frozen=True)
class Parameter:
    """A parameter's name, domain and default prior.

    A "positive" parameter lies between 0 and ``largest``. A "spread" such as theta runs from 0 to
    infinity, and the mathematics receives it as ``rho = theta / (1 + theta)``, so that both ends are
    ordinary points. A model's "share" parameters add up to 1.

    ``at_lower`` and ``at_upper`` say in plain words what the model becomes at each end. A positive
    parameter may be 0 only if it has ``at_lower``. ``offset`` is the size below which Newton-Raphson
    treats the parameter on a linear scale and not a logarithmic one.
    """

    name: str
    domain: Domain
    prior: str = ""
    at_lower: str = ""
    at_upper: str = ""
    largest: float = 1000.0
    offset: float = 0.02

    @property
    def key(self) -> str:
        """The name under which the mathematics finds the parameter."""
        return "rho" if self.domain == "spread" else self.name

    @property
    def upper(self) -> float:
        return 1.0 if self.domain in ("probability", "share") else math.inf

    @property
    def allows_zero(self) -> bool:
        return self.domain != "positive" or bool(self.at_lower)

    def checked(self, value: object) -> float | None:
        """A value that a user gave, as a float; None asks for an estimate."""
        if value is None:
            return None
        highest = self.largest if self.domain == "positive" else self.upper
        if isinstance(value, Real) and not isinstance(value, bool):
            number = float(value)
            if 0 < number <= highest or (number == 0 and self.allows_zero):
                return number
        span = f"from 0 to {highest:g}" if self.allows_zero else f"above 0 and at most {highest:g}"
        raise DataError(f"{self.name} must be a number {span}, or None to estimate it, not {value!r}.")

    def inside(self, estimate: float) -> float:
        """An estimate with any rounding past the largest value taken off."""
        return min(estimate, self.largest) if self.domain == "positive" else estimate

    def to_coordinate(self, value: Any) -> Any:
        """The value as the mathematics receives it."""
        if self.domain != "spread":
            return value
        if isinstance(value, float | np.ndarray):
            value = np.minimum(value, 1e300)
        return value / (1 + value)
