import gzip
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import shapefile

import fecund as fc
from fecund.areas.maps.read import map_for
from fecund.support.messages import for_command_line


def codes(result):
    return {note.code for note in result.notes}


def pairs(places):
    return {frozenset((area, other)) for area, others in places.neighbours.items() for other in others}


def joined(*texts):
    return set(map(frozenset, texts))


@pytest.fixture
def shp(tmp_path, box):
    """Writes a shapefile of squares in a row."""

    def write(*names, encoding="utf-8", cpg=None, stem="map", kind=shapefile.POLYGON):
        with shapefile.Writer(tmp_path / stem, shapeType=kind, encoding=encoding) as writer:
            writer.field("DISTRICT", "C", 40)
            writer.field("CODE", "N", 10, 2)
            for x, name in enumerate(names):
                (writer.poly if kind == shapefile.POLYGON else writer.polyz)([box(x, 0)[::-1]])
                writer.record(name, x + 1)
        (tmp_path / f"{stem}.cpg").unlink(missing_ok=True)
        if cpg:
            (tmp_path / f"{stem}.cpg").write_text(cpg)
        return tmp_path / f"{stem}.shp"

    return write


def zipped(folder):
    files = sorted(folder.iterdir())
    with zipfile.ZipFile(folder / "maps.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file, f"inner/{file.name}")
            archive.writestr(f"__MACOSX/inner/._{file.name}", "")
    return folder / "maps.zip"


def test_indias_neighbours_are_those_of_the_detailed_borders(reference_data):
    places = fc.read_map(reference_data / "india_2011_districts.geojson", name="code")
    expected = joined(*pd.read_csv(reference_data / "india_2011_neighbours.csv").to_numpy().tolist())
    found = {pair for pair in pairs(places) if 0 not in pair}
    # Simplifying the map left common vertices to 1,738 of the 1,745 pairs.
    assert len(found & expected) >= 1738
    assert len(found - expected) <= 2
    islands = {area for area, others in places.neighbours.items() if not others}
    assert set(range(1, 641)).difference(*expected) <= islands


def test_areas_that_touch_are_neighbours_and_an_island_has_none(geojson, box):
    path = geojson(("a", box(0, 0)), ("b", box(1, 0)), ("c", box(2, 1)), ("d", box(-1.1, 0)))
    assert fc.read_map(path).neighbours == {"a": ("b",), "b": ("a", "c"), "c": ("b",), "d": ()}


@pytest.mark.parametrize(("scale", "origin"), [(1, 20), (1e-4, 77), (30_000, 3e6)])
@pytest.mark.parametrize("error", [0, 0.003])
def test_borders_need_no_common_vertex_in_degrees_or_metres(geojson, box, scale, origin, error):
    """A brick wall, whose corners lie on the sides of other bricks, and are then moved at random."""
    rng = np.random.default_rng(1)
    bricks = {f"{x} {y}": (x + y % 2 / 2, y) for x in range(5) for y in range(5)}
    rings = [origin + scale * (box(*at)[:-1] + rng.uniform(-error, error, (4, 2))) for at in bricks.values()]
    places = fc.read_map(geojson(*zip(bricks, (ring.tolist() for ring in rings), strict=True)))
    near = [(a, b) for a in bricks for b in bricks if 0 < abs(np.subtract(bricks[a], bricks[b])).max() <= 1]
    assert pairs(places) == joined(*near)


def test_a_tiny_area_meets_a_vast_one_only_where_it_touches(geojson, box):
    path = geojson(
        ("v", box(0, 0, 30, 30)), ("t", box(30, 9, 0.001, 0.001)), ("i", box(30.002, 5, 0.001, 0.001))
    )
    assert pairs(fc.read_map(path)) == joined("vt")


def test_holes_enclaves_and_multipolygons(geojson, box):
    parts = {"type": "MultiPolygon", "coordinates": [[box(20, 0)], [[[*point, 5] for point in box(9, 0)]]]}
    path = geojson(
        ("a", box(0, 0, 9, 9), box(1, 1), box(3, 3, 3, 3)),
        ("e", box(1, 1)),
        ("i", box(4, 4)),  # In a lake.
        ("t", box(7, 7)),  # On top, with no hole.
        (
            "m",
            {"type": "GeometryCollection", "geometries": [parts, {"type": "Point", "coordinates": [0, 0]}]},
        ),
    )
    assert pairs(fc.read_map(path)) == joined("ae", "at", "am")


def test_features_of_one_name_become_one_outline_without_inner_borders(geojson, box):
    around = [("Ring", box(x, y)) for x in range(3) for y in range(3) if (x, y) != (1, 1)]
    places = fc.read_map(geojson(*around, ("core", box(1, 1)), ("RING ", box(3, 3)), ("Ring", box(0, 0))))
    assert places.neighbours == {"Ring": ("core",), "core": ("Ring",)}
    assert codes(places) == {"features_joined"}
    once = fc.read_map(geojson(*around)).outlines[0]
    assert sorted(len(ring) - 1 for ring in once.rings) == [4, 12]


def test_repeated_names_are_not_joined_unnoticed(geojson, box):
    def write(column):
        areas = [("Aurangabad", "Bihar", 0), ("Gaya", "Bihar", 1), ("Aurangabad", "Maharashtra", 9)]
        return geojson(*(({"name": name, column: state}, box(x, 0)) for name, state, x in areas))

    apart = {"Aurangabad (Bihar)": ("Gaya",), "Gaya": ("Aurangabad (Bihar)",), "Aurangabad (Maharashtra)": ()}
    assert fc.read_map(write("pradesh"), within="Pradesh").neighbours == apart
    assert fc.read_map(write("ST_NM")).neighbours == apart
    assert [note.code for note in fc.read_map(write("pradesh")).notes if note.is_warning] == [
        "distant_features_joined"
    ]


def test_a_map_of_districts_gives_one_of_states(reference_data):
    states = fc.read_map(reference_data / "india_2011_districts.geojson", name="state")
    assert len(states) == 35
    assert states.neighbours["Sikkim"] == ("West Bengal",)
    assert not any(note.is_warning for note in states.notes)


def test_features_without_a_shape_or_a_name_are_noted(geojson, box):
    empty = {"type": "Polygon", "coordinates": []}
    flat = [[5, 5], [5, 5], [5, 5], [5, 5]]
    places = fc.read_map(geojson(("a", box(0, 0)), ("b", None), (" ", box(1, 0)), ("c", empty), ("d", flat)))
    assert places.neighbours == dict.fromkeys("abcd", ())
    assert codes(places) == {"areas_without_shape", "unnamed_features"}


def test_a_country_across_the_180th_meridian_stays_whole(geojson, box):
    places = fc.read_map(geojson(("w", box(179, -17)), ("e", box(-180, -17))))
    assert pairs(places) == joined("we")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_geojson_in_any_usual_encoding(geojson, box, encoding):
    places = fc.read_map(geojson(("Ségou", box(0, 0)), encoding=encoding))
    assert places.names == ("Ségou",)
    assert ("encoding_guessed" in codes(places)) == (encoding == "cp1252")


def test_geojson_may_be_packed(geojson, box, tmp_path):
    path = geojson(("a", box(0, 0)))
    (tmp_path / "map.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert fc.read_map(tmp_path / "map.gz").names == fc.read_map(zipped(tmp_path)).names == ("a",)


@pytest.mark.parametrize(
    ("name", "encoding", "cpg"),
    [
        ("मुंबई उपनगर", "utf-8", None),
        ("Ségou à", "utf-8", "UTF-8\r\n"),
        ("Ségou", "utf-8", "ISO-8859-1"),
        ("Bogotá", "cp1252", "1252"),
        ("Bogotá", "cp1252", None),
        ("Bogotá", "cp1252", "UTF-8"),
        ("Bogotá", "latin-1", "88591"),
        ("Bogotá", "cp1252", "System"),
        ("Ош", "cp1251", "ANSI 1251"),
    ],
)
def test_a_shapefiles_names_whatever_its_cpg_says(shp, name, encoding, cpg):
    assert fc.read_map(shp(name, "b", encoding=encoding, cpg=cpg), "district").names == (name, "b")


def test_a_given_encoding_overrules_the_cpg(shp):
    assert fc.read_map(shp("Ош", encoding="cp1251", cpg="1252"), "district", encoding="cp1251").names == (
        "Ош",
    )


def test_a_name_cut_in_the_middle_of_a_letter_loses_only_that(shp):
    name = "क" * 14
    path = shp("x" * 40)
    table = path.with_suffix(".dbf")
    table.write_bytes(table.read_bytes().replace(b"x" * 40, name.encode()[:40]))
    assert fc.read_map(path, "district").names == (name[:13],)


def test_a_shapefile_by_any_of_its_files_its_folder_or_its_zip(shp, tmp_path):
    path = shp("a", "b", "c", kind=shapefile.POLYGONZ)
    path.with_suffix(".shx").unlink()
    table = path.with_suffix(".dbf").rename(tmp_path / "MAP.DBF")
    for given in (path, table, tmp_path, zipped(tmp_path)):
        assert fc.read_map(str(given), "code").neighbours == {1: (2,), 2: (1, 3), 3: (2,)}


def test_one_of_several_maps_in_a_zip_must_be_named(shp, tmp_path):
    shp("a", stem="states")
    shp("b", "c", stem="districts")
    archive = zipped(tmp_path)
    with pytest.raises(fc.DataError, match=r"inner/districts\.shp; inner/states\.shp"):
        fc.read_map(archive, "district")
    assert fc.read_map(archive / "inner" / "districts.shp", "district").names == ("b", "c")


def test_a_deleted_row_takes_its_own_shape_with_it(shp):
    path = shp("first", "second", "third")
    table = path.with_suffix(".dbf")
    table.write_bytes(table.read_bytes().replace(b" second", b"*second"))
    assert fc.read_map(path, "district").neighbours == {"first": (), "third": ()}


def test_a_shapefiles_holes_and_null_shapes(tmp_path, box):
    with shapefile.Writer(tmp_path / "map", shapeType=shapefile.POLYGON) as writer:
        writer.field("name", "C")
        writer.poly([box(0, 0, 5, 5)[::-1], box(1, 1, 3, 3)])
        writer.null()
        writer.poly([box(2, 2)[::-1]])
        for name in "abc":
            writer.record(name)
    places = fc.read_map(tmp_path / "map.shp")
    assert places.neighbours == dict.fromkeys("abc", ())
    assert places.outlines[0].width == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("suffix", [".shp", ".dbf"])
@pytest.mark.parametrize("kept", [0, 0.2, 0.6, 0.9])
def test_a_shapefile_that_was_cut_short_is_refused(shp, suffix, kept):
    path = shp(*"abcdef")
    content = path.with_suffix(suffix).read_bytes()
    path.with_suffix(suffix).write_bytes(content[: int(kept * len(content))])
    with pytest.raises(fc.DataError, match=r"map\.shp"):
        fc.read_map(path, "district")


def test_a_shapefile_without_its_table_is_refused(shp):
    path = shp("a")
    path.with_suffix(".dbf").unlink()
    with pytest.raises(fc.DataError, match=r"map\.dbf"):
        fc.read_map(path)


def feature(geometry):
    return json.dumps({"type": "Feature", "properties": {"name": "a"}, "geometry": geometry})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "neither"),
        ("district,tfr", "neither"),
        ('<?xml version="1.0"?><kml/>', "KML"),
        ("SQLite format 3\0", "GeoPackage"),
        ('{"type": "Topology"}', "TopoJSON"),
        ('{"type": "FeatureCollection", "features": [', "line 1"),
        ('{"type": "FeatureCollection", "features": []}', "no polygons"),
        ("[1, 2]", "not a GeoJSON"),
        (feature({"type": "Point", "coordinates": [1, 2]}), "no polygons"),
        (feature({"type": "Polygon", "coordinates": [[0, 0], [1, 1]]}), "coordinates"),
        (feature({"type": "Polygon", "coordinates": [[[0, 0], [1, None], [1, 1]]]}), "coordinates"),
        (feature({"type": "Polygon", "coordinates": [[[1, 1]] * 4]}), "polygon"),
    ],
)
def test_what_is_no_map_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "map.json").write_text(text)
    with pytest.raises(fc.DataError, match=cause):
        fc.read_map(tmp_path / "map.json")


def test_a_missing_file_or_property_is_refused_with_the_choices(shp):
    path = shp("Patna")
    with pytest.raises(fc.DataError, match=r"map\.shp"):
        fc.read_map(path.with_name("mop.shp"))
    for arguments in ((), ("dist",), ("district", "state")):
        with pytest.raises(fc.DataError, match=r"DISTRICT \(Patna\)"):
            fc.read_map(path, *arguments)


def test_the_command_line_finds_names_but_never_takes_a_serial_number_for_codes(geojson, box):
    rows = [{"FID": x + 1, "N1": "Bihar", "N2": name} for x, name in enumerate(["Gaya", "Patna"])]
    path = geojson(*((row, box(x, 0)) for x, row in enumerate(rows)))
    places = map_for(path, ["patna", "gaya"], ["bihar"] * 2, by="district")
    assert (places.names, places.states) == (("Gaya", "Patna"), ("Bihar", "Bihar"))
    with pytest.raises(fc.DataError) as refusal:
        map_for(path, [1, 2], by="district")
    assert "--map-name" in for_command_line(refusal.value.message)
    assert map_for(path, [1, 2], by="fid").names == (1, 2)


def test_a_map_can_be_sent_to_a_worker(geojson, box):
    places = fc.read_map(geojson(("a", box(0, 0)), ("b", box(1, 0))))
    assert pickle.loads(pickle.dumps(places)).neighbours == places.neighbours
