"""The box in which Newton-Raphson moves, and the map from it to a model's free parameters."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from fecund.data.arrays import Bools, Floats
from fecund.estimation import ops
from fecund.estimation.jet import Jet, pair_indices
from fecund.estimation.parameters import Parameter

# The box stops this far inside each boundary, where all derivatives exist.
INSIDE = 1e-10
_ON_BOUNDARY = 1e-8
_SMALLEST_POSITIVE = 1e-3


class Space:
    """Working coordinates u of the free parameters, a row per table.

    A positive x has u = log(x + offset), and a probability u = log((x + offset) / (1 − x + offset)).
    So ridges are nearly straight, as on a log scale, and yet a boundary lies at a finite distance.
    Shares are rescaled to add up to what the held ones leave.
    """

    def __init__(self, parameters: tuple[Parameter, ...], values: tuple[float | None, ...]) -> None:
        pairs = list(zip(parameters, values, strict=True))
        self.free = tuple(parameter for parameter, value in pairs if value is None)
        self.names = tuple(parameter.name for parameter in self.free)
        self.size = len(self.free)
        self.held = {p.key: float(p.to_coordinate(value)) for p, value in pairs if value is not None}
        self.share_total = 1 - sum(v for p, v in pairs if p.domain == "share" and v is not None)
        self.is_share, self.is_spread, self.is_positive = (
            np.array([p.domain == domain for p in self.free], dtype=bool)
            for domain in ("share", "spread", "positive")
        )
        self.has_shares = bool(self.is_share.any())
        self.dimension = self.size - self.has_shares
        self._offset = np.array([p.offset if p.allows_zero else 0.0 for p in self.free])
        self._bounded = 1.0 - self.is_positive
        self._gain = 1 + self._offset * self._bounded
        self.lower = self._working(
            np.array([INSIDE if p.allows_zero else _SMALLEST_POSITIVE for p in self.free])
        )
        self.upper = self._working(np.where(self.is_positive, [p.largest for p in self.free], 1 - INSIDE))

    def _working(self, x: Floats) -> Floats:
        return np.log((x + self._offset) / (self._gain - self._bounded * x))

    def to_working(self, natural: Floats) -> Floats:
        """The point in the box nearest to these parameter values."""
        x = np.clip(natural, 1e-300, 1e300)
        x = np.where(self.is_spread, x / (1 + x), np.where(self.is_positive, x, np.minimum(x, 1)))
        return np.clip(self._working(x), self.lower, self.upper)

    def gather(self, values: Mapping[str, Any], rows: int) -> Floats:
        """``to_working`` for values given by name, each a number or one per row."""
        natural = np.empty((rows, self.size))
        for column, name in enumerate(self.names):
            natural[:, column] = values[name]
        return self.to_working(natural)

    def _coordinates(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        grown = np.exp(u)
        damping = 1 / (self._bounded * grown + 1)
        slope = (self._gain + self._offset * self._bounded) * grown * damping**2
        return (self._gain * grown - self._offset) * damping, slope, slope * (2 * damping - 1)

    def coordinates(self, u: Floats) -> Floats:
        x = self._coordinates(u)[0]
        if self.has_shares:
            x[:, self.is_share] *= self.share_total / x[:, self.is_share].sum(axis=1, keepdims=True)
        return x

    def values(self, u: Floats) -> dict[str, ops.Value]:
        """What the mathematics receives: a float for a held parameter, and a column for a free one."""
        x = self.coordinates(u)
        return self.held | {p.key: x[:, i, None] for i, p in enumerate(self.free)}

    def values_at(self, natural: Floats) -> dict[str, ops.Value]:
        """``values`` at one set of parameter values, or at a row of them each."""
        return self.values(self.to_working(np.atleast_2d(natural)))

    def jets(self, u: Floats, pinned: Bools | None = None) -> tuple[dict[str, ops.Value], Jet | None]:
        """``values`` with derivatives, and how far the shares' sum was off before they were rescaled.

        A ``pinned`` share keeps its value, and the others make up the sum.
        """
        size = self.size
        each, square = np.arange(size), pair_indices(size)[2]
        parts = np.zeros((size, 1 + size + size * (size + 1) // 2, len(u), 1))
        x, slope, curvature = self._coordinates(u)
        parts[:, 0, :, 0], parts[each, 1 + each, :, 0] = x.T, slope.T
        parts[each, square[each, each], :, 0] = curvature.T
        jets = [Jet(part, size) for part in parts]
        excess = None
        if self.has_shares:
            columns = np.flatnonzero(self.is_share)
            kept = np.zeros((len(u), len(columns)), dtype=bool) if pinned is None else pinned[:, columns]
            shares = ops.concatenate([jets[i] for i in columns])
            excess = ops.total(shares) - self.share_total
            movable = ops.total(shares * ~kept)
            scaled = ops.where(kept, shares, shares * ops.expand(1 - excess / movable))
            for position, column in enumerate(columns):
                jets[column] = scaled[..., position : position + 1]
        return self.held | {p.key: jet for p, jet in zip(self.free, jets, strict=True)}, excess

    def natural(self, u: Floats) -> Floats:
        """The parameter values, with those at a boundary set exactly on it."""
        x = self.coordinates(u)
        x[x < _ON_BOUNDARY] = 0.0
        x[(x > 1 - _ON_BOUNDARY) & ~self.is_positive] = 1.0
        with np.errstate(divide="ignore"):
            return np.where(self.is_spread, x / (1 - x), x)

    def slope(self, u: Floats) -> Floats:
        """The derivative of each parameter in its own coordinate, before shares are rescaled."""
        x, slope, _ = self._coordinates(u)
        return slope / (1 - x * self.is_spread) ** 2

    def jacobian(self, u: Floats) -> Floats:
        """Derivatives of the parameters (rows) in the working coordinates (columns)."""
        if not self.has_shares:
            return self.slope(u)[:, :, None] * np.eye(self.size)
        values = self.jets(u)[0]
        gradients = np.concatenate([values[p.key].gradient for p in self.free], axis=1)
        return gradients / (1 - self.coordinates(u) * self.is_spread)[:, :, None] ** 2

    def sliver(self, u: Floats) -> Floats:
        """The step from the edge of the box to the true boundary, and 0 away from the edge."""
        outward = (u >= self.upper) * self._bounded - ((u <= self.lower) & (self._offset > 0))
        return outward * INSIDE / self._coordinates(u)[1]

    def runs_away(self, u: Floats) -> Bools:
        """Where a parameter has reached an end of the box that is no point of the model."""
        return self.is_positive & (
            (u >= self.upper - 1e-6) | ((u <= self.lower + 1e-6) & (self._offset == 0))
        )


make_space = lru_cache(maxsize=256)(Space)
