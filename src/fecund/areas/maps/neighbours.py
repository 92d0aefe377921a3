"""Finds the areas whose borders meet, if only at a point."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from fecund.areas.maps.outlines import Outline
from fecund.support.arrays import Floats, Ints

# Borders that were drawn apart leave slivers, so a gap of this share of the smaller area's width is none.
_GAP = 0.01
# A ragged coast or a scatter of islands counts as this wide at least, as a share of its length.
_RAGGED = 0.05


def neighbouring_pairs(outlines: Sequence[Outline]) -> Ints:
    """The positions of each two neighbours, the lower first."""
    sides = {area: outline.sides() for area, outline in enumerate(outlines) if outline.rings}
    gaps = {
        area: _GAP * max(outlines[area].width, _RAGGED * _lengths(*own).sum()) for area, own in sides.items()
    }
    by_size = np.array(sorted(gaps, key=gaps.__getitem__), dtype=int)
    boxes = np.array([outlines[area].box for area in by_size])
    pairs = []
    for rank, area in enumerate(by_size):
        gap, larger = gaps[area], boxes[rank + 1 :]
        box = boxes[rank] + np.array([[-gap], [gap]])
        nearby = by_size[rank + 1 :][((larger[:, 0] <= box[1]) & (larger[:, 1] >= box[0])).all(axis=1)]
        # Points are set along the borders, as the two need have no vertex in common.
        border = KDTree(_along(*sides[area], gap / 2), balanced_tree=False)
        for other in nearby:
            points = _along(*_clipped(*sides[other], box), gap / 2)
            meets = np.isfinite(border.query(points, distance_upper_bound=gap)[0]).any()
            # A city may be drawn on top of its district, with no hole cut for it.
            if meets or outlines[other].contains(border.data[0]):
                pairs.append(sorted((area, other)))
    return np.array(sorted(pairs), dtype=int).reshape(-1, 2)


def _lengths(starts: Floats, ends: Floats) -> Floats:
    return np.hypot(*(ends - starts).T)


def _clipped(starts: Floats, ends: Floats, box: Floats) -> tuple[Floats, Floats]:
    """The parts of these sides that lie in the box."""
    apart = (np.maximum(starts, ends) < box[0]) | (np.minimum(starts, ends) > box[1])
    near = ~(apart[:, 0] | apart[:, 1])
    starts, steps = starts[near], ends[near] - starts[near]
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = (box[:, None] - starts) / steps
    enters = np.fmax.reduce(crossings.min(axis=0), axis=1, initial=0)[:, None]
    leaves = np.fmin.reduce(crossings.max(axis=0), axis=1, initial=1)[:, None]
    inside = (enters < leaves)[:, 0]
    starts, steps = starts[inside], steps[inside]
    return starts + enters[inside] * steps, starts + leaves[inside] * steps


def _along(starts: Floats, ends: Floats, spacing: float) -> Floats:
    """Points at even distances along these sides, however long or short they are."""
    lengths = _lengths(starts, ends)
    reached = np.cumsum(lengths)
    distances = np.arange(spacing / 2, reached[-1] if len(reached) else 0, spacing)
    side = np.searchsorted(reached, distances).clip(max=len(reached) - 1)
    back = (reached[side] - distances) / lengths[side]
    return ends[side] + back[:, None] * (starts[side] - ends[side])
