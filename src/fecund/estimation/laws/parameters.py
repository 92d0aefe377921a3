"""What a model declares about each of its parameters, and the values that they take."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from fecund.numerics import ops
from fecund.numerics.ops import is_symbolic
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError, require_choice

# Parameters by name. A held one is a float. Any other has a row for each of a batch of tables or draws, and
# a last axis of length 1, or with an entry per cell where it differs between cells.
Values = Mapping[str, ops.Value]
# Arrays worked out from the cells alone. PyMC swaps them between tables, so the mathematics may branch
# on which keys are present but not on what they hold.
Arrays = dict[str, ops.Value]
# A parameter's value where it carries no derivatives: one for all cases, or one for each.
Number = float | Floats
# The shape of an array of random draws, as NumPy takes it.
Size = int | tuple[int, ...] | None

# A "spread" runs from 0 to infinity with both ends included, and a model's "share" parameters add up to 1.
Kind = Literal["positive", "probability", "real", "spread", "share"]
_PRIORS = {"positive": "LogNormal(0, 1.5)", "probability": "Beta(1, 1)", "real": "Normal(0, 5)"}


@dataclass(frozen=True)
class Parameter:
    """A parameter of a model, declared in its class: ``rate = Parameter("positive")``.

    ``kind`` is "positive", "probability" or "real". ``prior`` is the default for Bayes, as text such as
    ``"Gamma(2, 1)"`` or as ``pm.Gamma.dist(2, 1)``. With a ``default``, it is held unless given as None.

    ``at_lower`` and ``at_upper`` say in words what the model becomes at each end of the range, for the
    notes. A positive parameter may be 0 only if it has ``at_lower``, and is otherwise sought from 0.001.
    No value is above ``largest`` in size. Below ``linear_below``, Newton-Raphson moves a parameter that
    may be 0 on a linear scale and not a logarithmic one.
    """

    kind: Kind
    prior: Any = None
    _: KW_ONLY
    default: float | None = None
    at_lower: str = ""
    at_upper: str = ""
    largest: float = 1000.0
    linear_below: float = 0.02

    def __post_init__(self) -> None:
        if self.kind not in ("spread", "share"):
            require_choice("kind of parameter", self.kind, _PRIORS)
        if not isinstance(self.prior, str | None) and not is_symbolic(self.prior):
            raise DataError(
                f"A parameter's prior is one distribution, such as 'Gamma(2, 1)' or pm.Gamma.dist(2, 1), not "
                f"a {type(self.prior).__name__}."
            )
        for name, value in (("largest", self.largest), ("linear_below", self.linear_below)):
            if not isinstance(value, Real) or not 0 < value < math.inf:
                raise DataError(f"A parameter's {name} must be a finite number above 0, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Named(Parameter):
    """A parameter as the package works with it."""

    name: str

    @classmethod
    def of(cls, name: str, declared: Parameter) -> "Named":
        prior = _PRIORS.get(declared.kind) if declared.prior is None else declared.prior
        fields: dict[str, Any] = vars(declared) | {"name": name, "prior": prior}
        return cls(**fields)

    @property
    def lower(self) -> float:
        return -math.inf if self.kind == "real" else 0.0

    @property
    def upper(self) -> float:
        return 1.0 if self.kind in ("probability", "share") else math.inf

    @property
    def allows_zero(self) -> bool:
        return self.kind != "positive" or bool(self.at_lower)

    @property
    def _allowed(self) -> tuple[float, float]:
        if self.kind == "real":
            return -self.largest, self.largest
        return 0.0, self.largest if self.kind == "positive" else self.upper

    def checked(self, value: object) -> float | None:
        """A value that a user gave, as a float; None asks for an estimate."""
        if value is None:
            return None
        lowest, highest = self._allowed
        if isinstance(value, Real) and not isinstance(value, bool):
            number = float(value)
            if lowest <= number <= highest and (number != 0 or self.allows_zero):
                return number
        span = f"from {lowest:g} to {highest:g}" if self.allows_zero else f"above 0 and at most {highest:g}"
        message = f"{self.name} must be a number {span}, or None to estimate it, not {value!r}."
        if isinstance(value, str):
            message += " A formula starts with ~, as in '~ age'."
        raise DataError(message)

    def inside(self, estimate: float) -> float:
        """An estimate with any rounding past the largest value taken off."""
        return float(self.clipped(estimate))

    def clipped(self, values: Number) -> Floats:
        return np.asarray(np.clip(values, *self._allowed))


def rows_in(values: Values) -> int:
    return max((len(value) for value in values.values() if np.ndim(value)), default=1)


def in_rows(values: Values, rows: slice | Ints | Bools | list[int]) -> Values:
    """Some rows of values that carry no derivatives."""
    return {name: v[rows] if np.ndim(v) and len(v) > 1 else v for name, v in values.items()}


def in_cells(values: Values, cells: ops.Value) -> Values:
    """The values in some cells. Those that all cells share stay as they are."""
    return {name: ops.take(v, cells) if _differs_by_cell(v) else v for name, v in values.items()}


def _differs_by_cell(value: ops.Value) -> bool:
    if ops.is_symbolic(value):
        return value.ndim > 0 and not value.type.broadcastable[-1]
    return np.shape(ops.value_of(value))[-1:] not in ((), (1,))


def expanded(values: Values) -> Values:
    """The values with one more axis, along which to sum a series or an integral."""
    return {name: ops.expand(value) for name, value in values.items()}
