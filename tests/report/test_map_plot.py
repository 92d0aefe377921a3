import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.path import Path

import fecund as fc
from fecund.report.choropleth import _shading, _simplified, choropleth
from fecund.report.content import Content, Figure, ResultTable, Section
from fecund.report.html import render_report

RATES = dict(zip("abcdefghi", [1.2, 4.4, 2.3, 3.1, np.nan, 1.7, 3.8, 2.6, 5.2], strict=True))


def number(label):
    return float(label.replace(",", "").replace("−", "-").replace("∞", "inf"))


def pixels_at(ax, points):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    image = np.asarray(canvas.buffer_rgba())[::-1, :, :3]
    return [tuple(image[int(y), int(x)]) for x, y in ax.transData.transform(points)]


@pytest.mark.parametrize("show", ["estimate", "uncertainty"])
def test_each_area_has_the_colour_that_the_key_gives_its_value(grid_areas, ax, show):
    areas = grid_areas(RATES | {"e": 2.9})
    fc.plot.map(areas, show, ax=ax)
    table = areas.table.loc[list(RATES)]
    values = table["estimate"] if show == "estimate" else table["upper"] - table["lower"]
    edges = [number(text.get_text()) for text in ax.texts[:-1]]
    key = pixels_at(ax, [box.get_center() for box in ax.patches])
    centres = [((i % 3 - 1) / 3, (i // 3 + 0.5) / 3) for i in range(9)]
    assert pixels_at(ax, centres) == [key[k - 1] for k in np.digitize(values, edges)]
    assert len(set(key)) == len(key) > 3
    assert ax.get_legend() is None


def test_what_has_no_estimate_no_data_or_no_place_is_told(grid_areas, ax):
    areas = grid_areas(RATES, extra={"far away": 2.0}, unnamed=1)
    assert fc.plot.map(areas, ax=ax) is ax
    assert len(ax.get_legend().get_texts()) == 3
    marked = [(layer.get_hatch()[0], len(layer.get_paths())) for layer in ax.collections if layer.get_hatch()]
    assert marked == [("/", 1), (".", 1)] * 2
    assert np.isfinite(areas.table.loc["far away", "estimate"])


def test_other_values_go_on_their_own_areas(grid_areas, ax):
    areas = grid_areas(RATES | {"e": 2.9})
    fc.plot.map(areas, values=pd.Series({"i": 0.05, "a": 0.95}, name="chance"), ax=ax)
    key = pixels_at(ax, [box.get_center() for box in ax.patches])
    assert pixels_at(ax, [(1 / 3, 5 / 6), (-1 / 3, 1 / 6)]) == [key[0], key[-1]]
    assert ax.texts[-1].get_text() == "chance"
    for wrong in (pd.Series({"z": 1.0}), pd.Series({"a": "high"}), [1, 2], areas.table[["se"]]):
        with pytest.raises(fc.DataError, match="values must"):
            fc.plot.map(areas, values=wrong)


def test_a_report_names_the_level_of_other_values(grid_areas):
    values = pd.DataFrame({"estimate": [1.5], "lower": [1.25], "upper": [2.0]}, ["b"])
    figure = Figure("", "map", grid_areas(RATES), {"values": values, "label": "TFR in 2035", "level": 0.8})
    page = render_report(Content("", sections=(Section("", figures=(figure,)),)))
    assert 'data-is="1.50 (80% interval 1.25 to 2.00)">b<' in page
    assert page.count('data-is="No estimate"') == 8


def test_differences_far_inside_the_intervals_make_no_pattern(grid_areas):
    areas = grid_areas(dict(zip("abcdefghi", 105.3 + np.arange(9) / 100, strict=True)), se=3)
    assert len(choropleth(areas).shadings["estimate"].colours) <= 2


@pytest.mark.parametrize(
    "values",
    [[0.3, 0.6, 0.7], [2.0] * 3, [0.0] * 3, [-4e6, 1e3, 9e6], [1e-7, 4e-7], [*range(200), 5e4, -900, np.inf]],
)
def test_the_key_holds_every_value(values):
    shading = _shading("", np.array(values, dtype=float), 0, "Oranges")
    edges = list(map(number, shading.labels))
    assert (np.diff(edges) > 0).all()
    for value, fill in zip(values, shading.fills, strict=True):
        position = shading.colours.index(fill)
        assert edges[position] <= value <= edges[position + 1]


@pytest.mark.parametrize("palette", ["viridis_r", "Oranges"])
@pytest.mark.parametrize("classes", [2, 5, 7])
def test_the_classes_differ_in_lightness_alone(palette, classes):
    """So they can be told apart without any sense of hue. The formulas are sRGB's and CIELAB's."""
    colours = _shading("", np.arange(classes) + 0.5, 1, palette).colours
    rgb = np.array(list(map(to_rgb, colours)))
    luminance = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92) @ [
        0.2126,
        0.7152,
        0.0722,
    ]
    assert len(colours) == classes
    assert (np.diff(116 * np.cbrt(luminance)) < -6).all()


def test_a_simplified_border_stays_close_to_the_true_one():
    angles = np.linspace(0, 2 * np.pi, 20_001)
    ring = (300 + 20 * np.sin(9 * angles) + 0.3 * np.sin(900 * angles)) * [np.cos(angles), np.sin(angles)]
    simple = Path(_simplified(ring.T))
    assert len(simple) < 200
    assert simple.contains_points(ring.T, radius=2.1).all()
    assert not simple.contains_points(ring.T, radius=-2.1).any()


def test_a_plot_needs_areas_with_a_map():
    frame = pd.DataFrame({"area": list("abcd"), "rate": [1, 2, 4, 3], "se": 0.5})
    with pytest.raises(fc.DataError, match="map="):
        fc.plot.map(fc.small_areas(frame, "rate", se="se", by="area"))
    with pytest.raises(fc.DataError, match="DataFrame"):
        fc.plot.map(frame)


def test_three_maps_and_tables_of_india_make_a_small_page(reference_data):
    places = fc.read_map(reference_data / "india_2011_districts.geojson", "district", "state")
    sheets = pd.read_csv(reference_data / "nfhs5_districts.csv").assign(se=2.0)
    areas = fc.small_areas(sheets, "pct_women_literate", se="se", by="district", within="state", map=places)
    table = ResultTable("", areas.to_frame().reset_index(), searchable=True)
    sections = tuple(Section("", tables=(table,), figures=(Figure("", "map", areas),)) for _ in range(3))
    page = render_report(Content("", sections=sections))
    assert page.count("<path id=") == len(places)
    assert len(page.encode()) < 1e6
