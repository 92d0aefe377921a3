import json

import pytest


@pytest.fixture(scope="session")
def box():
    """The ring of a rectangle, anticlockwise."""
    return lambda x, y, w=1, h=1: [[x, y], [x + w, y], [x + w, y + h], [x, y + h], [x, y]]


@pytest.fixture
def geojson(tmp_path):
    """Writes features, each a name or its properties, and then its rings or a whole geometry."""

    def write(*features, encoding="utf-8"):
        collection = {"type": "FeatureCollection", "features": []}
        for properties, *rings in features:
            is_polygon = isinstance(rings[0], list)
            collection["features"].append(
                {
                    "type": "Feature",
                    "properties": properties if isinstance(properties, dict) else {"name": properties},
                    "geometry": {"type": "Polygon", "coordinates": rings} if is_polygon else rings[0],
                }
            )
        path = tmp_path / "map.geojson"
        path.write_text(json.dumps(collection, ensure_ascii=False), encoding=encoding)
        return path

    return write
