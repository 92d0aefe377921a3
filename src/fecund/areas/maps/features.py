"""Reads the features of a GeoJSON file or a shapefile: their properties and their outlines."""

import codecs
import io
import json
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import shapefile
from numpy.typing import ArrayLike

from fecund.areas.maps.outlines import Outline, closed, signed_area
from fecund.files.packing import unpacking
from fecund.files.text import decode, decode_each
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, suggest
from fecund.support.limits import MAX_MAP_BYTES
from fecund.support.notes import Note
from fecund.support.wording import some

_GEOJSON = (".geojson", ".json")
_SHAPEFILE = (".shp", ".shx", ".dbf", ".cpg", ".prj")
_POLYGONS = (shapefile.POLYGON, shapefile.POLYGONZ, shapefile.POLYGONM)
_CONVERT = "Save it as GeoJSON or as a shapefile, with QGIS or mapshaper for example."
_SIMPLIFY = "Simplify its borders, with QGIS or mapshaper for example."
_OTHER_FORMATS = {b"SQLite format": "a GeoPackage", b"<": "KML or other XML", b"fgb": "FlatGeobuf"}

# The files in a folder or a zip, each with a function that reads it.
_Files = Mapping[PurePosixPath, Callable[[], bytes]]


@dataclass(frozen=True, eq=False)
class Features:
    """A file's features. Each property has a value for every one of them, which is None if it is blank."""

    source: str
    properties: dict[str, list[object]]
    outlines: list[Outline]
    notes: tuple[Note, ...]


def read_features(path: Path, encoding: str | None) -> Features:
    """``path`` is a file, a folder, a zip, or a file inside a zip, as in ``maps.zip/districts.shp``."""
    notes: list[Note] = []
    archive = next((p for p in (path, *path.parents) if p.is_file() and zipfile.is_zipfile(p)), None)
    try:
        if archive:
            with zipfile.ZipFile(archive) as opened:
                files = _zipped(opened, archive.name)
                chosen = _chosen(files, archive, path.relative_to(archive).as_posix())
                records, outlines = _read(files, chosen, encoding, notes)
        elif path.is_dir():
            files = {PurePosixPath(p.relative_to(path).as_posix()): p.read_bytes for p in path.rglob("*.*")}
            records, outlines = _read(files, _chosen(files, path, "."), encoding, notes)
        elif path.suffix.lower() in _SHAPEFILE and path.is_file():
            files = {PurePosixPath(p.name): p.read_bytes for p in path.parent.iterdir()}
            records, outlines = _read(files, PurePosixPath(path.name), encoding, notes)
        else:
            with unpacking(path, [_GEOJSON], notes) as data:
                content = b"".join(block for block, _ in data.blocks(MAX_MAP_BYTES, _SIMPLIFY))
            records, outlines = _geojson(path.name, content, encoding, notes)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"Cannot read {path.name} ({error}). Save or download it again.") from None
    if not any(outline.rings for outline in outlines):
        raise DataError(
            f"{path.name} has no polygons. Give a map of the areas themselves, not of points or lines."
        )
    names = dict.fromkeys(name for record in records for name in record)
    properties = {name: [_value(record.get(name)) for record in records] for name in names}
    return Features(path.name, properties, outlines, tuple(dict.fromkeys(notes)))


def _value(value: object) -> object:
    if isinstance(value, float):
        return int(value) if value.is_integer() else value if np.isfinite(value) else None
    return value if value is None or isinstance(value, int) else " ".join(str(value).split()) or None


def _zipped(archive: zipfile.ZipFile, name: str) -> _Files:
    def reader(member: zipfile.ZipInfo) -> Callable[[], bytes]:
        def read() -> bytes:
            if member.file_size > MAX_MAP_BYTES:
                raise DataError(f"{name} unzips to over {MAX_MAP_BYTES / 2**30:g} GB, the limit. {_SIMPLIFY}")
            return archive.read(member)

        return read

    return {PurePosixPath(m.filename.replace("\\", "/")): reader(m) for m in archive.infolist()}


def _chosen(files: _Files, holder: Path, wanted: str) -> PurePosixPath:
    """The map in a folder or a zip. ``wanted`` is "." unless the user named one."""
    visible = [file for file in files if not file.name.startswith(".")]
    shapefiles = [file for file in visible if file.suffix.lower() == ".shp"]
    by_kind = [shapefiles, *([file for file in visible if file.suffix.lower() == end] for end in _GEOJSON)]
    maps = [file for kind in by_kind for file in kind]
    if not maps:
        held = some([file.name for file in visible], 10) or "nothing"
        raise DataError(f"{holder.name} holds no shapefile or GeoJSON file, only {held}. {_CONVERT}")
    if wanted != ".":
        if PurePosixPath(wanted) not in maps:
            raise DataError(f"{holder.name} holds no map {wanted!r}. {suggest(wanted, maps)}")
        return PurePosixPath(wanted)
    found = sorted(next(filter(None, by_kind)))
    if len(found) > 1:
        raise DataError(
            f"{holder.name} holds several maps: {some(list(map(str, found)), 10)}. "
            f"Name one, as in {holder / found[-1]}."
        )
    return found[0]


def _read(
    files: _Files, chosen: PurePosixPath, encoding: str | None, notes: list[Note]
) -> tuple[list[dict[str, object]], list[Outline]]:
    if chosen.suffix.lower() in _GEOJSON:
        return _geojson(chosen.name, files[chosen](), encoding, notes)
    stem = str(chosen.with_suffix("")).casefold()
    parts = {
        file.suffix.lower(): read()
        for file, read in files.items()
        if file.suffix.lower() in _SHAPEFILE and str(file.with_suffix("")).casefold() == stem
    }
    for suffix, holds in ((".shp", "borders"), (".dbf", "names")):
        if suffix not in parts:
            raise DataError(
                f"{chosen.name} needs {chosen.stem}{suffix} beside it, which holds the {holds}. "
                "Keep all the files of a shapefile together, or give their zip."
            )
    return _shapefile(chosen.name, parts, encoding, notes)


def _geojson(
    name: str, content: bytes, encoding: str | None, notes: list[Note]
) -> tuple[list[dict[str, object]], list[Outline]]:
    for start, other in _OTHER_FORMATS.items():
        if content[:100].lstrip(codecs.BOM_UTF8 + b" \t\r\n").startswith(start):
            raise DataError(f"{name} is {other}. {_CONVERT}")
    if not re.match(rb"[\xef\xbb\xbf\xfe\xff\0\s]*[{\[]", content):
        raise DataError(f"{name} is neither GeoJSON nor a shapefile. {_CONVERT}")
    text = decode(name, content, encoding, notes)
    try:
        document = json.loads(text, object_hook=_with_outline, strict=False)
    except json.JSONDecodeError as error:
        raise DataError(
            f"{name} is not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}). "
            "Save or download it again."
        ) from None
    except (TypeError, ValueError, IndexError):
        raise DataError(
            f"{name} has a polygon whose coordinates are not rings of numbers. Save or download it again."
        ) from None
    kind = document.get("type") if isinstance(document, dict) else None
    if kind == "Topology":
        raise DataError(f"{name} is TopoJSON. {_CONVERT}")
    features = document.get("features") if kind == "FeatureCollection" else document
    if kind == "Feature":
        features = [document]
    if not isinstance(features, list) or not all(isinstance(feature, dict) for feature in features):
        raise DataError(f"{name} is not a GeoJSON collection of features with names. {_CONVERT}")
    outlines = [Outline(tuple(_rings_of(feature.get("geometry")))) for feature in features]
    return list(map(_properties_of, features)), outlines


def _with_outline(member: dict[str, Any]) -> dict[str, Any] | Outline:
    """Polygons become arrays as soon as they are parsed, since lists of points take ten times the memory."""
    if member.get("type") not in ("Polygon", "MultiPolygon") or "coordinates" not in member:
        return member
    polygons = [member["coordinates"]] if member["type"] == "Polygon" else member["coordinates"]
    rings = []
    for polygon in polygons or []:
        for position, points in enumerate(polygon or []):
            if points:
                ring = _ring([point[:2] for point in points] if max(map(len, points)) > 2 else points)
                # Files follow either direction, so only its place tells a hole.
                rings.append(ring if (signed_area(ring) > 0) == (position == 0) else ring[::-1])
    return Outline(tuple(ring for ring in rings if _is_drawn(ring)))


def _ring(points: ArrayLike) -> Floats:
    ring = np.array(points, dtype=float)
    if ring.shape[1:] != (2,) or not (abs(ring) < 1e100).all():
        raise ValueError("a point is not two numbers")
    return closed(ring)


def _is_drawn(ring: Floats) -> bool:
    """Simplifying a map may shrink an islet to a point."""
    return bool((ring != ring[0]).any())


def _rings_of(geometry: object) -> Iterator[Floats]:
    if isinstance(geometry, Outline):
        yield from geometry.rings
    elif isinstance(geometry, dict):
        for part in geometry.get("geometries") or []:
            yield from _rings_of(part)


def _properties_of(feature: dict[str, Any]) -> dict[str, object]:
    properties = feature.get("properties")
    own_id = {"id": feature["id"]} if "id" in feature else {}
    return own_id | properties if isinstance(properties, dict) else own_id


def _shapefile(
    name: str, parts: Mapping[str, bytes], encoding: str | None, notes: list[Note]
) -> tuple[list[dict[str, object]], list[Outline]]:
    streams = {end[1:]: io.BytesIO(parts[end]) for end in (".shp", ".shx", ".dbf") if end in parts}
    try:
        # pyshp warns of harmless padding. Text is read as its bytes, as its encoding is not known yet.
        with (
            warnings.catch_warnings(action="ignore"),
            shapefile.Reader(**streams, encoding="ascii", encodingErrors="surrogateescape") as reader,
        ):
            fields = [field[0] for field in reader.fields[1:]]
            outlines = list(map(_outline_of, reader.iterShapes()))
            rows = [reader.record(position) for position in range(reader.numRecords)]
    except (shapefile.ShapefileException, struct.error, ValueError, LookupError) as error:
        raise DataError(f"The shapefile {name} is damaged ({error}). Save or download it again.") from None
    if len(rows) != len(outlines):
        raise DataError(
            f"The shapefile {name} has {len(outlines):,} shapes but {len(rows):,} rows of names, so its "
            "files are cut short or do not belong together. Save or download it again."
        )
    # A row that was deleted in an editor stays in the file, with its shape.
    kept = [(list(row), outline) for row, outline in zip(rows, outlines, strict=True) if row is not None]
    texts = list({*fields, *(value for row, _ in kept for value in row if isinstance(value, str))})
    decoded = _decoded(name, sorted(texts), encoding, parts.get(".cpg", b""), notes)
    records = [
        {decoded[field]: decoded.get(value, value) for field, value in zip(fields, row, strict=True)}
        for row, _ in kept
    ]
    return records, [outline for _, outline in kept]


def _outline_of(shape: Any) -> Outline:
    if shape.shapeType not in _POLYGONS or not shape.points:
        return Outline()
    rings = [_ring(part) for part in np.split(np.array(shape.points), shape.parts[1:]) if len(part)]
    # Land should run clockwise here and holes against it, but some programs write both the other way.
    is_reversed = sum(map(signed_area, rings)) < 0
    return Outline(tuple(ring[::-1] if is_reversed else ring for ring in rings if _is_drawn(ring)))


def _decoded(
    name: str, texts: list[str], encoding: str | None, cpg: bytes, notes: list[Note]
) -> dict[str, str]:
    values = [text.encode("ascii", "surrogateescape") for text in texts]
    declared = _code_page(cpg)
    if encoding is None and declared in (None, "utf-8", "cp1252", "iso8859-1"):
        # Programs write these whatever the text is, and other text is hardly ever valid UTF-8.
        whole = list(map(_without_cut_letter, values))
        if _can_decode(whole, "utf-8") or declared in (None, "utf-8"):
            values, declared = whole, None
    if encoding is None and declared and _can_decode(values, declared):
        encoding = declared
    return dict(zip(texts, decode_each(name, values, encoding, notes), strict=True))


def _code_page(cpg: bytes) -> str | None:
    """The encoding that a .cpg file names, as "UTF-8", "1252", "ANSI 1251" or "88591"."""
    said = re.sub(r"^(ansi|oem)\s*", "", cpg.decode("utf-8-sig", "replace").strip().lower())
    said = re.sub(r"^8859-?", "iso8859-", said)
    try:
        return codecs.lookup(f"cp{said}" if said.isdigit() else said).name
    except (LookupError, ValueError):
        return None


def _can_decode(values: list[bytes], encoding: str) -> bool:
    try:
        b"\n".join(values).decode(encoding)
    except (UnicodeError, LookupError):
        return False
    return True


def _without_cut_letter(value: bytes) -> bytes:
    """A field holds so many bytes, and so may end in the middle of a letter of UTF-8."""
    try:
        text = codecs.getincrementaldecoder("utf-8")().decode(value)
    except UnicodeError:
        return value
    return value if text.isascii() else text.encode()
