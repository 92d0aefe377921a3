"""What a map of estimates shows, for the plot and the report alike: classes, their colours, and words."""

import math
from dataclasses import dataclass

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.colors import to_hex
from matplotlib.path import Path

from fecund.areas.maps.map import Map
from fecund.areas.maps.outlines import Outline
from fecund.areas.result import SmallAreas, match_of
from fecund.report.tables import number_text
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.messages import option
from fecund.support.wording import some

NO_ESTIMATE, NO_DATA = "No estimate", "No data of its own"
_MOST_CLASSES = 7
# This share of the areas at each end does not stretch the scale.
_OUTLYING = 0.02
# A class of estimates is at least this share of a typical interval, so that noise does not look like
# a pattern. Nor should slight differences between the widths of intervals.
_FINEST_ESTIMATES, _FINEST_WIDTHS = 0.125, 0.1


@dataclass(frozen=True, eq=False)
class Shading:
    """Classes of equal width, but for those at the ends. ``labels`` are their edges, the lower included."""

    title: str
    labels: tuple[str, ...]
    colours: tuple[str, ...]
    # For each shape, or None without a value.
    fills: tuple[str | None, ...]


@dataclass(frozen=True, eq=False)
class Choropleth:
    """``values`` has the estimates of the map's areas, then empty rows for its land without a name."""

    places: Map
    values: pd.DataFrame
    # By "estimate" and, if there are intervals, "uncertainty".
    shadings: dict[str, Shading]
    interval: str
    not_drawn: int

    @property
    def lacks_data(self) -> np.ndarray:
        return (self.values["direct"].isna() & self.values["estimate"].notna()).to_numpy()

    @property
    def has_blanks(self) -> bool:
        shapes = zip(shapes_of(self.places), self.shadings["estimate"].fills, strict=True)
        return any(shape.rings and not fill for shape, fill in shapes)

    @property
    def remark(self) -> str:
        if not self.not_drawn:
            return ""
        if self.not_drawn == 1:
            return "1 area has an estimate but is not on the map."
        return f"{self.not_drawn:,} areas have estimates but are not on the map."


def choropleth(
    areas: SmallAreas,
    values: pd.Series | pd.DataFrame | None = None,
    label: str | None = None,
    level: float | None = None,
) -> Choropleth:
    """The estimates of these areas, or other ``values`` of theirs, whose intervals have this ``level``."""
    places, match = areas.map, match_of(areas)
    if places is None or match is None:
        raise DataError("These estimates have no map. Give small_areas one, with " + option("map") + ".")
    table = areas.table
    if values is None:
        label, level = label or areas.label, areas.level
    else:
        table = _by_area(values, table.index).assign(direct=table["direct"])
        label = label or (str(values.name or "") if isinstance(values, pd.Series) else "")
    is_drawn = np.array([at >= 0 and bool(places.outlines[at].rings) for at in match.positions])
    not_drawn = int(table["estimate"][~is_drawn].count())
    table = table[is_drawn].set_axis(match.positions[is_drawn]).reindex(range(len(shapes_of(places))))
    widths = (table["upper"] - table["lower"]).to_numpy()
    typical = np.median(widths[np.isfinite(widths)]) if np.isfinite(widths).any() else 0.0
    interval = f"{100 * level:g}% interval" if level else "interval"
    # Both scales darken steadily, so they can be read in grey and with any colour blindness.
    estimate = _shading(label, table["estimate"].to_numpy(), _FINEST_ESTIMATES * typical, "viridis_r")
    shadings = {"estimate": estimate}
    if (widths > 0).any():
        title = f"Width of the {interval}"
        shadings["uncertainty"] = _shading(title, widths, _FINEST_WIDTHS * typical, "Oranges")
    return Choropleth(places, table, shadings, interval, not_drawn)


def _by_area(values: object, areas: pd.Index) -> pd.DataFrame:
    frame = values.to_frame("estimate") if isinstance(values, pd.Series) else values
    if not isinstance(frame, pd.DataFrame) or "estimate" not in frame:
        raise DataError("values must be a Series by area, or a DataFrame with estimate, lower and upper.")
    if strays := frame.index[~frame.index.isin(areas) | frame.index.duplicated()].tolist():
        raise DataError(
            f"values must be indexed as areas.table is, but has {some(list(map(repr, strays)))}, "
            "repeated or not among those areas."
        )
    try:
        return frame.reindex(areas, columns=["estimate", "lower", "upper"]).astype(float)
    except (TypeError, ValueError):
        raise DataError("values must hold numbers.") from None


def _shading(title: str, values: Floats, finest: float, palette: str) -> Shading:
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [_OUTLYING, 1 - _OUTLYING], method="nearest") if len(finite) else (0, 0)
    least = max((high - low) / _MOST_CLASSES, finest, 1e-6 * abs(high)) or 1.0
    power = math.floor(math.log10(least))
    for step in np.array([1, 2, 2.5, 5, 10, 20]) * 10.0**power:
        first, last = math.floor(round(low / step, 9)), math.floor(round(high / step, 9))
        if step >= least and last - first < _MOST_CLASSES:
            break
    decimals = next(d for d in range(max(-power + 2, 1)) if math.isclose(round(step, d), step))
    edges = np.round(step * np.arange(first, last + 2), decimals)
    # The end classes reach as far as the values do.
    known = np.append(values[~np.isnan(values)], edges[0]) / step
    edges[0] = min(edges[0], step * np.floor(known.min().round(9)))
    edges[-1] = max(edges[-1], step * np.ceil(known.max().round(9)))
    labels = tuple(number_text(edge, decimals) for edge in edges)
    # Few classes take the middle of the scale, so that little difference looks like little.
    reach = min(0.11 * (len(edges) - 2), 0.48)
    colours = tuple(
        map(to_hex, matplotlib.colormaps[palette](np.linspace(0.52 - reach, 0.52 + reach, len(edges) - 1)))
    )
    classes = np.digitize(values, edges[1:-1])
    fills = tuple(None if np.isnan(v) else colours[k] for v, k in zip(values, classes, strict=True))
    return Shading(title, labels, colours, fills)


def shapes_of(places: Map) -> tuple[Outline, ...]:
    return (*places.outlines, *places.unnamed)


def paths_of(places: Map, size: float) -> tuple[dict[int, Path], Floats]:
    """The shapes in a box whose longer side is ``size``, without detail finer than 1, and the box's sides.

    The largest come first, so that none hides a smaller one.
    """
    shapes = {position: shape for position, shape in enumerate(shapes_of(places)) if shape.rings}
    corners = np.concatenate([shape.box for shape in shapes.values()])
    origin, sides = corners.min(axis=0), np.ptp(corners, axis=0)
    scale = size / sides.max()
    paths = {}
    for position in sorted(shapes, key=lambda position: -shapes[position].width):
        rings = [(ring - origin) * scale for ring in shapes[position].rings]
        spans = [np.ptp(ring, axis=0).max() for ring in rings]
        # Specks go, but no area loses all its land.
        kept = [
            _simplified(ring) for ring, span in zip(rings, spans, strict=True) if span >= min(1, max(spans))
        ]
        paths[position] = Path.make_compound_path(*(Path(ring, closed=True) for ring in kept))
    return paths, sides * scale


def _simplified(ring: Floats) -> Floats:
    """Douglas and Peucker's method, with all the stretches of a ring split at once."""
    points = ring @ [1, 1j]
    kept = np.array([0, abs(points - points[0]).argmax(), len(points) - 1])
    while True:
        stretch = np.repeat(np.arange(len(kept) - 1), np.diff(kept))
        offsets, chords = points[:-1] - points[kept][stretch], np.diff(points[kept])[stretch]
        along = (offsets * chords.conj()).real / np.maximum(abs(chords) ** 2, 1e-12)
        distances = abs(offsets - along.clip(0, 1) * chords)
        furthest = np.maximum.reduceat(distances, kept[:-1])[stretch]
        # A ring needs three corners, however small it is.
        added = np.flatnonzero((distances == furthest) & (distances > (1 if len(kept) > 3 else 0)))
        if not len(added):
            return ring[kept]
        kept = np.union1d(kept, added)
