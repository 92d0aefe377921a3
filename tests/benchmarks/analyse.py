"""Times `fecund analyse` against read_survey on a generated Stata file the size of NFHS-5's.

python tests/benchmarks/analyse.py [folder for the report] [options of fecund analyse]

The SIMULATED file, 3 GB, goes in the temporary folder and is deleted. Each run is a new process, so that
its peak memory is its own. Both are on one core, since processor time would leave out a worker's.
The command's time includes its imports, and the reader's does not.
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
from survey_reading import BIRTH_SLOTS, STATA_MISSING, peak_memory, template, write_file

import fecund as fc
from fecund.cli.main import main as command

WOMEN, COLUMNS = 724_115, 4_000
MOST_GB, MOST_TIMES = 4, 20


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


def main(out=None, *options):
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder) / "simulated.dta", Path(out or folder)
        write_file(path, WOMEN, COLUMNS, with_deaths(template()))
        print(f"{WOMEN:,} women × {COLUMNS:,} columns, {path.stat().st_size / 1e9:.1f} GB")
        os.environ["FECUND_CORES"] = "1"
        run = [sys.executable, __file__, "--one"]
        results = {
            task: json.loads(subprocess.check_output([*run, task, path, "--out", out, *options]))
            for task in ("read_survey", "fecund analyse")
        }
        left_out = pd.read_csv(out / "left_out.csv")["what"].tolist()
    table = pd.DataFrame(results).T
    table["times the reading"] = table["processor seconds"] / table["processor seconds"]["read_survey"]
    print(table.round(1).to_string(), f"\nLeft out: {left_out}")
    assert options or left_out == ["Future numbers of people and births"]
    assert table["peak GB"].max() < MOST_GB
    assert table["times the reading"].max() <= MOST_TIMES


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main(*sys.argv[1:])
