"""A map of the estimates for small areas, beside a map of their uncertainty."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch, Rectangle
from matplotlib.path import Path
from matplotlib.transforms import Affine2D, Transform

from fecund.areas.result import SmallAreas
from fecund.report.charts.style import GREY, INK, axes, label_text, legend, require_type
from fecund.report.choropleth import NO_DATA, NO_ESTIMATE, Choropleth, Shading, choropleth, paths_of
from fecund.support.errors import require_choice

# Each map is drawn in a box of this size, which keeps the detail that print can show.
_SIZE = 3000
_INCHES = 5.0
# As shares of that size: the room for a title above and a key below, and the least width of a panel.
_ABOVE, _BELOW, _NARROWEST = 0.07, 0.13, 0.7
_HATCHED: dict[str, Any] = {"facecolor": "white", "edgecolor": GREY, "hatch": "/////", "linewidth": 0.3}
_DOTTED: dict[str, Any] = {"facecolor": "none", "edgecolor": INK, "hatch": "....", "linewidth": 0.2}


def area_map(
    areas: SmallAreas,
    show: Literal["both", "estimate", "uncertainty"] = "both",
    *,
    values: pd.Series | pd.DataFrame | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the estimates of small areas, and beside them the widths of their intervals.

    Areas without an estimate are hatched, and those estimated without data of their own are dotted.

    Parameters
    ----------
    areas
        The result of ``small_areas``, which must have been given a map.
    show
        "estimate" or "uncertainty" draws that map alone.
    values
        Other numbers to map, indexed as ``areas.table`` is: a Series such as ``areas.chance_above(2.1)``,
        or a DataFrame with the columns estimate, lower and upper.
    label
        The title of the map of estimates.
    ax
        The axes to draw on. Both maps go on the same one.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fecund as fc
    >>> from matplotlib.figure import Figure
    >>> survey = fc.read_survey(fc.data_path("simulated_survey.csv.gz"))
    >>> places = fc.read_map(fc.data_path("simulated_districts.geojson"), name="district")
    >>> areas = fc.small_areas(survey, "under_five", by="district", map=places)
    >>> ax = fc.plot.map(areas, ax=Figure().add_subplot())
    """
    require_type("map", areas, SmallAreas, "the result of small_areas")
    shown = choropleth(areas, values, label)
    require_choice("map to show", show, ["both", *shown.shadings])
    panels = list(shown.shadings.values()) if show == "both" else [shown.shadings[show]]
    paths, sides = paths_of(shown.places, _SIZE)
    width, height = sides / _SIZE
    panel = np.array([max(width, _NARROWEST) + 0.06, height + _ABOVE + _BELOW])
    is_wide = width > 1.8 * height
    step = panel * ([0, -1] if is_wide else [1, 0])
    whole = panel + abs(step) * (len(panels) - 1)
    ax = axes(ax, (_INCHES * whole[0], _INCHES * whole[1] + 0.4))
    for position, shading in enumerate(panels):
        # The origin is under the middle of the map.
        frame = Affine2D().translate(*(position * step)) + ax.transData
        _draw_areas(ax, shown, shading, paths, Affine2D().scale(1 / _SIZE).translate(-width / 2, 0) + frame)
        _draw_key(ax, shading, frame)
        title = label_text(shading.title)
        ax.text(0, height + 0.02, title, ha="center", va="bottom", parse_math=False, transform=frame)
    top, left = height + _ABOVE, -panel[0] / 2
    ax.set(xlim=(left, left + whole[0]), ylim=(top - whole[1], top), aspect="equal")
    ax.set_axis_off()
    _explain_marks(ax, shown)
    return ax


def _draw_areas(
    ax: Axes, shown: Choropleth, shading: Shading, paths: dict[int, Path], frame: Transform
) -> None:
    def add(positions: list[int], **look: Any) -> None:
        if positions:
            chosen = [paths[position] for position in positions]
            ax.add_collection(PathCollection(chosen, transform=frame, **look), autolim=False)

    filled = [position for position in paths if shading.fills[position]]
    lacks_data = shown.lacks_data
    add([position for position in paths if not shading.fills[position]], **_HATCHED)
    # A hairline must be dark to show at all, but a thicker dark line is lost on the darkest class.
    line, width = (GREY, 0.8) if len(paths) < 100 else (INK, 0.15)
    add(filled, facecolor=[shading.fills[position] for position in filled], edgecolor=line, linewidth=width)
    for colour in ("white", INK):
        dotted = [at for at in filled if lacks_data[at] and _visible_on(str(shading.fills[at])) == colour]
        add(dotted, **_DOTTED | {"edgecolor": colour})


def _visible_on(fill: str) -> str:
    return "white" if np.dot(to_rgb(fill), [0.3, 0.6, 0.1]) < 0.45 else INK


def _draw_key(ax: Axes, shading: Shading, frame: Transform) -> None:
    box = 0.095
    edges = box * (np.arange(len(shading.labels)) - len(shading.colours) / 2)
    for left, colour in zip(edges, shading.colours, strict=False):
        ax.add_artist(Rectangle((left, -0.06), box, 0.03, fc=colour, ec=INK, lw=0.3, transform=frame))
    for edge, label in zip(edges, shading.labels, strict=True):
        ax.text(edge, -0.07, label, ha="center", va="top", size="small", transform=frame)


def _explain_marks(ax: Axes, shown: Choropleth) -> None:
    entries = {}
    if shown.has_blanks:
        entries[NO_ESTIMATE] = Patch(**_HATCHED)
    if shown.lacks_data.any():
        entries[NO_DATA] = Patch(**_DOTTED)
    if shown.remark:
        entries[shown.remark] = Patch(visible=False)
    if entries:
        legend(ax, entries, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, borderaxespad=0)
