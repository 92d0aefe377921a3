"""Times read_map on a SIMULATED map as detailed as an official one: 676 areas and 5.4 million vertices.

Run ``python tests/benchmarks/map_reading.py``. The areas are the cells of a grid, bent by waves. In the
second pair of files no two areas have a vertex in common. Each file is read in a process of its own.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import shapefile

import fecund as fc

SIDE, POINTS_A_SIDE = 26, 2000


def rings(is_common):
    rng = np.random.default_rng(1)
    frequencies = np.geomspace(1, 300, 12)
    waves, pushes = (size * np.exp(2j * np.pi * rng.random(12)) for size in (frequencies, 0.12 / frequencies))
    for cell in range(SIDE**2):
        corners = complex(*divmod(cell, SIDE)) + np.array([0, 1j, 1 + 1j, 1])
        along = (np.arange(POINTS_A_SIDE) + (0 if is_common else rng.random())) / POINTS_A_SIDE
        ring = (corners[:, None] + (np.roll(corners, -1) - corners)[:, None] * along).ravel()
        ring += np.sin((ring[:, None] * waves).real) @ pushes + 68 + 8j
        yield np.column_stack([ring.real, ring.imag])[np.r_[: len(ring), 0]].round(7).tolist()


def write(stem, is_common):
    with shapefile.Writer(stem) as writer, stem.with_suffix(".geojson").open("w") as text:
        writer.field("name", "N")
        text.write('{"type": "FeatureCollection", "features": [')
        for cell, ring in enumerate(rings(is_common)):
            writer.poly([ring])
            writer.record(cell)
            geometry = {"type": "Polygon", "coordinates": [ring]}
            feature = {"type": "Feature", "properties": {"name": cell}, "geometry": geometry}
            text.write(("," if cell else "") + json.dumps(feature))
        text.write("]}")


def read(path):
    read_map = fc.read_map
    start = time.process_time()
    places = read_map(path)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    is_true = abs(np.subtract(*(np.divmod(side, SIDE) for side in places.pairs.T))).max(axis=0) == 1
    print(
        f"{path.name}, {path.stat().st_size / 2**20:.0f} MB: {seconds:.1f} s, {peak:.0f} MB of memory, "
        f"{is_true.sum()} of {2 * (SIDE - 1) * (2 * SIDE - 1)} pairs and {(~is_true).sum()} false ones"
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        read(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as folder:
            for name in ("common", "apart"):
                write(Path(folder, name), name == "common")
                for suffix in (".geojson", ".shp"):
                    subprocess.run([sys.executable, __file__, Path(folder, name + suffix)], check=True)
