"""Times `fecund analyse`, alone and by district, on a generated Stata file the size of NFHS-5's.

python tests/benchmarks/analyse.py [folder for the reports]

The SIMULATED file, 3 GB, goes in the temporary folder and is deleted, with its map and populations. Each run
is a new process, so that its peak memory is its own. All are on one core, since processor time would leave
out a worker's. The command's time includes its imports, and the reader's does not.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stdout, suppress
from pathlib import Path

import numpy as np
import pandas as pd
from survey_reading import BIRTH_SLOTS, DISTRICTS_PER_STATE, STATA_MISSING, peak_memory, template, write_file

import fecund as fc
from fecund.cli.main import main as command

WOMEN, COLUMNS, DISTRICTS = 724_115, 4_000, 707
MOST_GB, MOST_TIMES, MOST_TIMES_ALONE = 3, 20, 2


def with_deaths(columns):
    """One child in twenty dies, most in the first months."""
    rng = np.random.default_rng(0)
    for slot in range(1, BIRTH_SLOTS + 1):
        born = columns[f"b3_{slot:02}"]
        absent, age = born == STATA_MISSING["i2"], np.floor(60 * rng.random(len(born)) ** 6)
        dead = ~absent & (rng.random(len(born)) < 0.05) & (age < columns["v008"] - born)
        columns[f"b5_{slot:02}"] = np.where(absent, STATA_MISSING["i1"], ~dead).astype("i1")
        columns[f"b7_{slot:02}"] = np.where(dead, age, STATA_MISSING["i2"]).astype("i2")
        for sex, (living, died) in {1: ("v202", "v206"), 2: ("v203", "v207")}.items():
            lost = (dead & (columns[f"b4_{slot:02}"] == sex)).astype("i1")
            columns[living], columns[died] = columns[living] - lost, columns[died] + lost
    return columns


def measure(task, path, *options):
    reader = fc.read_survey if task == "read_survey" else None
    start, processor = time.perf_counter(), time.process_time()
    if reader:
        reader(path)
    else:
        with redirect_stdout(sys.stderr), suppress(SystemExit):
            command(["analyse", path, *options])
    times = {"seconds": time.perf_counter() - start, "processor seconds": time.process_time() - processor}
    return times | {"peak GB": peak_memory() / 1e9}


def write_map(path):
    """A grid, whose winding borders give each district some 400 points."""
    side = np.linspace(0, 1, 101)[:-1]
    square = np.r_[side, 1 + 1j * side, 1 + 1j - side, 1j - 1j * side, 0]
    features = []
    for district in range(DISTRICTS):
        row, column = divmod(district, DISTRICTS_PER_STATE)
        ring = square + column + 1j * row
        x, y = ring.real + 0.1 * np.sin(9 * ring.imag), ring.imag + 0.1 * np.sin(7 * ring.real)
        geometry = {"type": "Polygon", "coordinates": [np.c_[70 + x, 5 + 0.7 * y].round(6).tolist()]}
        properties = {"district": district, "region": row}
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def write_populations(path):
    rng, e0 = np.random.default_rng(0), {"female": 70, "male": 67}
    people = {
        district: fc.Population.stable(2020, rng.uniform(1e5, 4e6), rng.uniform(0, 0.025), e0).regrouped(5)
        for district in range(DISTRICTS)
    }
    pd.concat({key: own.to_frame().round() for key, own in people.items()}, names=["district"]).to_csv(path)


def main(out=None):
    with tempfile.TemporaryDirectory() as folder:
        path, places, people = (Path(folder) / n for n in ("simulated.dta", "map.geojson", "people.csv"))
        out = Path(out or folder)
        write_file(path, WOMEN, COLUMNS, with_deaths(template()), DISTRICTS)
        write_map(places)
        write_populations(people)
        print(f"{WOMEN:,} women × {COLUMNS:,} columns, {path.stat().st_size / 1e9:.1f} GB")
        os.environ["FECUND_CORES"] = "1"
        by = ["--by", "district"]
        runs = {
            "read_survey": [],
            "alone": [],
            "by": by,
            "whole": [*by, "--map", places, "--population", people],
        }
        one = [sys.executable, __file__, "--one"]
        results = {
            task: json.loads(subprocess.check_output([*one, task, path, "--out", out / task, *options]))
            for task, options in runs.items()
        }
        left_out = {
            task: pd.read_csv(out / task / "left_out.csv")["what"].tolist() for task in ("alone", "whole")
        }
        projected = pd.read_csv(out / "whole" / "area_indicators.csv", dtype=str)["area"].nunique()
        print(f"The whole report is {(out / 'whole' / 'report.html').stat().st_size / 1e6:.1f} MB")
    table = pd.DataFrame(results).T
    seconds = table["processor seconds"]
    table["times the reading"], table["times alone"] = (
        seconds / seconds["read_survey"],
        seconds / seconds["alone"],
    )
    print(table.round(2).to_string(), f"\nLeft out: {left_out}")
    assert left_out == {
        "alone": ["Future numbers of people and births"],
        "whole": ["Models of sons in each group"],
    }
    assert projected == DISTRICTS + 1
    assert table["peak GB"].max() < MOST_GB
    assert table["times the reading"]["alone"] <= MOST_TIMES
    assert table["times alone"]["whole"] <= MOST_TIMES_ALONE


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main(*sys.argv[1:])
