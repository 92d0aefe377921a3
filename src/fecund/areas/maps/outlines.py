"""The outlines of areas: rings of points, and the little geometry that maps need."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fecund.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Outline:
    """Closed rings, each an array of x and y. Land runs anticlockwise, and holes clockwise."""

    rings: tuple[Floats, ...] = ()

    @cached_property
    def box(self) -> Floats:
        """The lowest x and y, and the highest. Without rings, it overlaps no other box."""
        x, y = np.concatenate([np.empty((0, 2)), *self.rings]).T
        return np.array([[z.min(initial=np.inf) for z in (x, y)], [z.max(initial=-np.inf) for z in (x, y)]])

    @cached_property
    def width(self) -> float:
        """The side of a square of the same area."""
        return math.sqrt(abs(sum(map(signed_area, self.rings))))

    def sides(self) -> tuple[Floats, Floats]:
        """Where each side starts, and where it ends."""
        return np.concatenate([r[:-1] for r in self.rings]), np.concatenate([r[1:] for r in self.rings])

    def contains(self, point: Floats) -> bool:
        starts, ends = (corners - point for corners in self.sides())
        rises = (starts[:, 1] <= 0).astype(int) - (ends[:, 1] <= 0)
        turns = starts[:, 0] * ends[:, 1] - starts[:, 1] * ends[:, 0]
        return bool(rises[rises * turns > 0].sum())


def signed_area(ring: Floats) -> float:
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def closed(ring: Floats) -> Floats:
    return ring if (ring[0] == ring[-1]).all() else np.concatenate([ring, ring[:1]])


def united(parts: Sequence[Outline]) -> Outline:
    """One outline of several, without the sides that they have in common."""
    whole = Outline(tuple(ring for part in parts for ring in part.rings))
    if len(parts) == 1 or not whole.rings:
        return whole
    # Two parts run along a common side in opposite directions.
    starts, ends = whole.sides()
    _, corners = np.unique(np.concatenate([starts, ends]) @ [1, 1j], return_inverse=True)
    first, last = np.split(corners, 2)
    sides, opposites = first * len(corners) + last, last * len(corners) + first
    is_inner = np.isin(sides, opposites)
    # A side that is drawn twice in one direction does not cancel against one in the other.
    values, counts = np.unique(sides[is_inner], return_counts=True)
    repeated = values[counts > 1]
    is_inner &= ~np.isin(sides, repeated) & ~np.isin(opposites, repeated)
    stretches = []
    by_ring = np.split(is_inner, np.cumsum([len(ring) - 1 for ring in whole.rings])[:-1])
    for ring, inner in zip(whole.rings, by_ring, strict=True):
        changes = np.flatnonzero(np.diff(inner, prepend=True, append=True))
        stretches += [ring[start : stop + 1] for start, stop in changes.reshape(-1, 2)]
    return Outline(_chained(stretches))


def _chained(stretches: Sequence[Floats]) -> tuple[Floats, ...]:
    """Rings from stretches of border. As many of these leave each point as reach it."""
    leaving = defaultdict(list)
    for stretch in stretches:
        leaving[tuple(stretch[0])].append(stretch)
    rings = []
    for start, waiting in leaving.items():
        while waiting:
            ring = [waiting.pop()]
            while (end := tuple(ring[-1][-1])) != start:
                ring.append(leaving[end].pop()[1:])
            rings.append(np.concatenate(ring))
    return tuple(rings)


def flattened(outlines: Sequence[Outline]) -> list[Outline]:
    """Outlines in degrees, moved so that x and y have one scale. Projected ones stay as they are."""
    boxes = np.array([outline.box for outline in outlines if outline.rings])
    (west, south), (east, north) = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    if not (west >= -181 and east <= 361 and south >= -91 and north <= 91):
        return list(outlines)
    # Fiji and Russia lie on both sides of the 180th meridian.
    rings = [ring for outline in outlines for ring in outline.rings]
    is_split = east - west > 180 and all((abs(ring[:, 0]) > 10).all() for ring in rings)
    scale = np.array([math.cos(math.radians((south + north) / 2)), 1])

    def moved(ring: Floats) -> Floats:
        return (np.where(ring < [0, -np.inf], ring + 360, ring) if is_split else ring) * scale

    return [Outline(tuple(map(moved, outline.rings))) for outline in outlines]
