"""The box in which Newton-Raphson moves, and the map from it to a model's free parameters."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from fecund.estimation.laws.parameters import Named, Number
from fecund.numerics import ops
from fecund.numerics.jet import Jet
from fecund.support.arrays import Bools, Floats

# The box stops this far inside each boundary, where all derivatives exist.
INSIDE = 1e-10
_ON_BOUNDARY = 1e-8
_SMALLEST_POSITIVE = 1e-3


class Space:
    """Working coordinates u of the free parameters, a row per table.

    A positive x has u = log(x + offset), and a probability u = log((x + offset) / (1 − x + offset)).
    So ridges are nearly straight, as on a log scale, and yet a boundary lies at a finite distance.
    A spread theta is treated as the probability theta / (1 + theta), and a real number is its own u.
    Shares are rescaled to add up to what the held ones leave.
    """

    def __init__(self, parameters: tuple[Named, ...], values: tuple[float | None, ...]) -> None:
        pairs = list(zip(parameters, values, strict=True))
        self.free = tuple(parameter for parameter, value in pairs if value is None)
        self.names = tuple(parameter.name for parameter in self.free)
        self.size = len(self.free)
        self.held = {p.name: value for p, value in pairs if value is not None}
        self.share_total = 1 - sum(v for p, v in pairs if p.kind == "share" and v is not None)
        self.is_share = self._is_of_kind("share")
        self.is_spread = self._is_of_kind("spread")
        self.is_positive = self._is_of_kind("positive")
        self.is_real = self._is_of_kind("real")
        self.has_shares = bool(self.is_share.any())
        self._has_reals = bool(self.is_real.any())
        self._has_spreads = bool(self.is_spread.any())
        # Shares add up to a known total, so one of them is not free to vary.
        self.dimension = self.size - 1 if self.has_shares else self.size
        # The ends of each parameter's range.
        self.least = np.array([p.lower for p in self.free], dtype=float)
        self.most = np.array([p.upper for p in self.free], dtype=float)

        # One formula serves every kind of parameter, with these numbers to switch its terms on and off.
        self._unbounded = self.is_positive | self.is_real
        self._bounded = np.where(self._unbounded, 0.0, 1.0)
        self._spread = np.where(self.is_spread, 1.0, 0.0)
        self._offset = np.array([_offset(p) for p in self.free])
        self._gain = 1 + self._offset * self._bounded
        self._rise = self._gain + self._offset * self._bounded
        self._least_given = np.where(self.is_real, -1e300, 1e-300)
        self._most_given = np.where(self._unbounded | self.is_spread, 1e300, 1)

        # The box.
        largest = np.array([p.largest for p in self.free])
        smallest = np.array([INSIDE if p.allows_zero else _SMALLEST_POSITIVE for p in self.free])
        self.lower = self._working(np.where(self.is_real, -largest, smallest))
        self.upper = self._working(np.where(self._unbounded, largest, 1 - INSIDE))

    def _is_of_kind(self, kind: str) -> Bools:
        return np.array([parameter.kind == kind for parameter in self.free], dtype=bool)

    def _working(self, x: Floats) -> Floats:
        ratio = (x + self._offset) / (self._gain - self._bounded * x)
        return np.log(ratio, out=x.copy(), where=~self.is_real) if self._has_reals else np.log(ratio)

    def to_working(self, natural: Floats) -> Floats:
        """The point in the box nearest to these parameter values."""
        x = np.minimum(np.maximum(natural, self._least_given), self._most_given)
        x = x / (1 + x * self._spread) if self._has_spreads else x
        return np.minimum(np.maximum(self._working(x), self.lower), self.upper)

    def gather(self, values: Mapping[str, Number], rows: int) -> Floats:
        """``to_working`` for values given by name, each a number or one per row."""
        natural = np.empty((rows, self.size))
        for column, name in enumerate(self.names):
            natural[:, column] = values[name]
        return self.to_working(natural)

    def working_value(self, name: str, value: Number) -> Floats:
        """The working coordinate of one parameter that has a coordinate to itself, at each value."""
        everywhere = np.multiply.outer(value, np.ones(self.size))
        return Space.to_working(self, everywhere)[..., self.names.index(name)]

    def transform(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """``coordinates`` before shares are rescaled, and the two derivatives of each in its own u."""
        grown = np.exp(np.where(self.is_real, 0.0, u) if self._has_reals else u)
        damping = 1 / (self._bounded * grown + 1)
        slope = self._rise * grown * damping**2
        curvature = slope * (2 * damping - 1)
        x = (self._gain * grown - self._offset) * damping
        if self._has_reals:
            return np.where(self.is_real, u, x), slope, np.where(self.is_real, 0.0, curvature)
        return x, slope, curvature

    def coordinates(self, u: Floats) -> Floats:
        """The parameter values, with a spread theta still as theta / (1 + theta)."""
        x = self.transform(u)[0]
        if self.has_shares:
            x[:, self.is_share] *= self.share_total / x[:, self.is_share].sum(axis=1, keepdims=True)
        return x

    def values(self, u: Floats) -> dict[str, ops.Value]:
        """What the mathematics receives: a float for a held parameter, and a column for a free one."""
        x = self.coordinates(u)
        x /= 1 - x * self._spread
        return self.held | {name: x[:, i, None] for i, name in enumerate(self.names)}

    def values_at(self, natural: Floats) -> dict[str, ops.Value]:
        """``values`` at one set of parameter values, or at a row of them each."""
        return self.values(self.to_working(np.atleast_2d(natural)))

    def with_derivatives(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """Each parameter and its two derivatives in its own coordinate, before shares are rescaled."""
        x, slope, curvature = self.transform(u)
        if not self._has_spreads:
            return x, slope, curvature
        stretch = 1 / (1 - x * self._spread)
        relative = slope * stretch
        return (
            x * stretch,
            relative * stretch,
            (curvature + 2 * self._spread * relative * slope) * stretch**2,
        )

    def jets(self, u: Floats, pinned: Bools | None = None) -> tuple[dict[str, ops.Value], Jet | None]:
        """``values`` with derivatives, and how far the shares' sum was off before they were rescaled.

        A ``pinned`` share keeps its value, and the others make up the sum.
        """
        jets = Jet.variables(*(part.T[:, :, None] for part in self.with_derivatives(u)))
        excess = None
        if self.has_shares:
            columns = np.flatnonzero(self.is_share)
            kept = np.zeros((len(u), len(columns)), dtype=bool) if pinned is None else pinned[:, columns]
            shares = ops.concatenate([jets[i] for i in columns])
            excess = ops.total(shares) - self.share_total
            movable = ops.total(ops.where(kept, 0.0, shares))
            scaled = ops.where(kept, shares, shares * ops.expand(1 - excess / movable))
            for position, column in enumerate(columns):
                jets[column] = scaled[..., position : position + 1]
        return self.held | dict(zip(self.names, jets, strict=True)), excess

    def natural(self, u: Floats) -> Floats:
        """The parameter values, with those at a boundary set exactly on it."""
        x = self.coordinates(u)
        x[(x < _ON_BOUNDARY) & ~self.is_real] = 0.0
        x[(x > 1 - _ON_BOUNDARY) & ~self._unbounded] = 1.0
        with np.errstate(divide="ignore"):
            return x / (1 - x * self._spread)

    def slope(self, u: Floats) -> Floats:
        """The derivative of each parameter in its own coordinate, before shares are rescaled."""
        return self.with_derivatives(u)[1]

    def jacobian(self, u: Floats) -> Floats:
        """Derivatives of the parameters (rows) in the working coordinates (columns)."""
        if not self.has_shares:
            return self.slope(u)[:, :, None] * np.eye(self.size)
        values = self.jets(u)[0]
        return np.concatenate([values[name].gradient for name in self.names], axis=1)

    def working_jacobian(self, u: Floats) -> Floats:
        """The inverse of ``jacobian``, with shares taken as free of each other."""
        return np.eye(self.size) / self.slope(u)[:, :, None]

    def sliver(self, u: Floats) -> Floats:
        """The step from the edge of the box to the true boundary, and 0 away from the edge."""
        at_top = (u >= self.upper) & ~self._unbounded
        at_zero = (u <= self.lower) & (self._offset > 0)
        outward = np.where(at_top, 1.0, np.where(at_zero, -1.0, 0.0))
        return outward * INSIDE / self.transform(u)[1]

    def runs_away(self, u: Floats) -> Bools:
        """Where a parameter has reached an end of the box that is no point of the model."""
        too_large = u >= self.upper - 1e-6
        too_small = (u <= self.lower + 1e-6) & (self._offset == 0)
        return self._unbounded & (too_large | too_small)

    def at_boundary(self, natural: Floats) -> Bools:
        """Where a value lies at an end of its parameter's range."""
        return ((natural == self.least) | (natural == self.most)) & ~self.is_real

    def linked(self, natural: Floats, most: Floats | None = None) -> Floats:
        """Values inside their range on log and logit scales, with ``most`` as the top of each range."""
        most = self.most if most is None else most
        inside = np.clip(natural, 1e-300, most * (1 - 1e-15))
        return np.where(self.is_real, natural, np.log(inside / (1 - inside / most)))

    def unlinked(self, linked: Floats, most: Floats | None = None) -> tuple[Floats, Floats]:
        """The inverse of ``linked``, and its slope."""
        most = self.most if most is None else most
        grown = np.exp(np.where(self.is_real, 0.0, linked))
        value = grown / (1 + grown / most)
        return np.where(self.is_real, linked, value), value * (1 - value / most)


def _offset(parameter: Named) -> float:
    """What is added before taking logs, so that a parameter can reach 0."""
    return parameter.linear_below if parameter.allows_zero and parameter.kind != "real" else 0.0


make_space = lru_cache(maxsize=256)(Space)
