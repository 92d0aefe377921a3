"""Prepares maps for the report, where each area is an element of the page that can be pointed at."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.path import Path

from fecund.areas.maps.map import Map
from fecund.areas.maps.matching import name_key
from fecund.report.choropleth import NO_DATA, NO_ESTIMATE, Shading, choropleth, paths_of
from fecund.report.content import Figure
from fecund.report.tables import number_text

# Points are whole numbers in a box of this size: about three to a pixel.
_SIZE = 1500
_GUIDE = "The wider an area's interval, the less its estimate is known."


@dataclass(frozen=True)
class PageShapes:
    """A map's outlines as SVG paths, by position. The page holds them once, however often it shows them."""

    paths: tuple[tuple[int, str], ...]
    width: int
    height: int


@dataclass(frozen=True, eq=False)
class PageMap:
    """``readings`` has each area's position, name and numbers, in the order of the names."""

    title: str
    guide: str
    shapes: PageShapes
    shadings: tuple[Shading, ...]
    readings: list[tuple[int, str, str]]
    dotted: list[int]
    marks: dict[str, str]


# A report shows one map several times.
@lru_cache(maxsize=1)
def _page_shapes(places: Map) -> PageShapes:
    paths, (width, height) = paths_of(places, _SIZE)
    texts = tuple((position, _svg_path(path, height)) for position, path in paths.items())
    return PageShapes(texts, math.ceil(width), math.ceil(height))


def _svg_path(path: Path, height: float) -> str:
    points = np.round(np.asarray(path.vertices) * [1, -1] + [0, height]).astype(int)
    rings = np.split(points, np.flatnonzero(np.asarray(path.codes) == Path.MOVETO)[1:])
    steps = (" ".join(map(str, np.diff(ring[:-1], axis=0).ravel())) or "0 0" for ring in rings)
    text = "".join(f"M{ring[0, 0]} {ring[0, 1]}l{own}z" for ring, own in zip(rings, steps, strict=True))
    return text.replace(" -", "-")


def page_map(figure: Figure) -> PageMap:
    options: dict[str, Any] = dict(figure.options)
    shown = choropleth(figure.subject, **options)
    places, lacks_data, has_intervals = shown.places, shown.lacks_data, "uncertainty" in shown.shadings
    # Two digits of the narrower intervals' width are all that the data can bear.
    width = (shown.values["upper"] - shown.values["lower"]).quantile(0.1)
    decimals = max(1 - math.floor(math.log10(width)), 0) if 0 < width < math.inf else None
    readings = []
    for position, row in enumerate(shown.values[["estimate", "lower", "upper"]].to_numpy()[: len(places)]):
        estimate, lower, upper = (number_text(value, decimals, keep_digits=True) for value in row)
        reading = NO_ESTIMATE if np.isnan(row[0]) else estimate
        if has_intervals and not np.isnan(row).any():
            reading += f" ({shown.interval} {lower} to {upper})"
        if lacks_data[position]:
            reading += f". {NO_DATA}"
        name, state = places.names[position], places.states[position] if places.states else None
        if places.outlines[position].rings:
            readings.append((position, str(name) if state is None else f"{name} ({state})", reading))
    readings.sort(key=lambda area: _in_order(places.names[area[0]]))
    marks = {"hatched": NO_ESTIMATE} if shown.has_blanks else {}
    if lacks_data.any():
        marks["dotted"] = NO_DATA
    guide = " ".join(filter(None, [figure.guide or (_GUIDE if has_intervals else ""), shown.remark]))
    shadings, dotted = tuple(shown.shadings.values()), np.flatnonzero(lacks_data).tolist()
    return PageMap(figure.title, guide, _page_shapes(places), shadings, readings, dotted, marks)


def _in_order(name: str | int) -> tuple[int, str]:
    return (name, "") if isinstance(name, int) else (0, name_key(name))
