"""Times read_survey against pandas.read_stata(columns=) on a generated Stata file the size of NFHS-5's.

python tests/benchmarks/survey_reading.py [women] [columns]

The SIMULATED file, 3 GB by default, goes in the temporary folder and is deleted. Each reader runs in a
new process, so that its peak memory is its own. pandas needs several times the file's size in memory.
"zlib" is read_survey as on a platform without python-isal.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import fecund as fc

BIRTH_SLOTS = 20
WOMEN_PER_CLUSTER, CLUSTERS_PER_DISTRICT, DISTRICTS_PER_STATE = 24, 42, 20
STATA_MISSING = {"i1": 101, "i2": 32741, "i4": 2147483621}


def template():
    """The simulated survey with the columns of a full women's file, as Stata's own integers."""
    women = pd.read_csv(fc.data_path("simulated_survey.csv.gz"))
    sexes = women.filter(like="b4_")
    columns = {name: (women[name], "i4") for name in ["v005", "v021"]}
    columns |= {name: (women[name], "i2") for name in ["v008", "v011", "v022", "v509", "sdist"]}
    small = {name: women[name] for name in ["v012", "v201"]}
    small |= {"v024": 1, "v025": 1, "v202": (sexes == 1).sum(axis=1), "v203": (sexes == 2).sum(axis=1)}
    small |= dict.fromkeys(["v204", "v205", "v206", "v207"], 0)
    small["v501"] = women["v501"].map({"never in union": 0, "married": 1, "widowed": 3})
    for slot in range(1, BIRTH_SLOTS + 1):
        order = (women["v201"] - slot + 1).where(women["v201"] >= slot)
        columns[f"b3_{slot:02}"] = women.get(f"b3_{slot:02}", np.nan), "i2"
        small |= {f"b4_{slot:02}": women.get(f"b4_{slot:02}", np.nan)}
        small |= {f"bord_{slot:02}": order, f"b0_{slot:02}": 0 * order}
    columns |= {name: (values, "i1") for name, values in small.items()}
    return {
        name: pd.Series(values, women.index).fillna(STATA_MISSING[kind]).to_numpy(kind)
        for name, (values, kind) in columns.items()
    }


def write_file(path, women, width, real, districts=None):
    """Let pandas write the header of a Stata 114 file, the version DHS uses, and append the rows."""
    filler = [(f"s{number}", "i2" if number % 10 == 0 else "i1") for number in range(width - len(real) - 1)]
    fields = [(name, values.dtype) for name, values in real.items()] + filler
    rng = np.random.default_rng(0)
    dtype = np.dtype([("caseid", "S15"), *(fields[i] for i in rng.permutation(len(fields)))])
    block = np.zeros(len(real["v005"]), dtype)
    for name, _ in filler:
        block[name] = np.where(rng.random(len(block)) < 0.2, rng.integers(0, 4, len(block)), 0)
    first = pd.DataFrame({name: np.zeros(1, dtype[name]) for name in dtype.names[1:]})
    pd.concat([pd.DataFrame({"caseid": ["x" * 15]}), first], axis=1).to_stata(path, write_index=False)
    header = bytearray(path.read_bytes()[: -dtype.itemsize])
    header[6:10] = women.to_bytes(4, "little")
    for name, values in real.items():
        block[name] = values
    with path.open("wb") as stream:
        stream.write(header)
        for start in range(0, women, len(block)):
            row = np.arange(start, start + len(block))
            cluster = row // WOMEN_PER_CLUSTER
            block["caseid"] = np.char.add(np.char.add(cluster.astype("S6"), b" "), row.astype("S7"))
            size = (women // WOMEN_PER_CLUSTER + 1) / districts if districts else CLUSTERS_PER_DISTRICT
            block["v021"], block["sdist"] = cluster, cluster // size
            block["v024"], block["v025"] = block["sdist"] // DISTRICTS_PER_STATE, cluster % 2 + 1
            block["v022"] = 2 * block["sdist"] + cluster % 2
            block[: women - start].tofile(stream)
    return ["caseid", *real]


def measure(reader, path, names):
    import pyreadstat

    if reader == "zlib":
        sys.modules["isal"] = None
    readers = {
        **dict.fromkeys(["fecund", "zlib"], lambda: fc.read_survey(path, keep="sdist")),
        "pandas": lambda: pd.read_stata(path, columns=names, convert_categoricals=False),
        "pyreadstat": lambda: pyreadstat.read_dta(path, usecols=names)[0],
    }
    start, processor = time.perf_counter(), time.process_time()
    data = readers[reader]()
    result = {"seconds": time.perf_counter() - start, "processor seconds": time.process_time() - processor}
    if isinstance(data, fc.Survey):
        for measure in ["sons", "intervals", "sequences"]:
            start = time.perf_counter()
            groups = len(data.counts(measure, by="district"))
            result[f"{measure} in {groups} districts"] = time.perf_counter() - start
        start = time.perf_counter()
        data.fertility_rates(by="district")
        result["rates by district"] = time.perf_counter() - start
        result["mean"] = data.mean()["estimate"].iloc[0]
    else:
        result["mean"] = np.average(data["v201"].astype(float), weights=data["v005"].astype(float))
    return result | {"peak_gb": peak_memory() / 1e9}


def peak_memory():
    # Linux's ru_maxrss starts from the parent's peak.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(women=700_000, width=4_000):
    with tempfile.TemporaryDirectory() as folder:
        path, zipped = Path(folder) / "women.dta", Path(folder) / "women.zip"
        names = write_file(path, women, width, template())
        with zipfile.ZipFile(zipped, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.write(path, path.name)
        print(f"{women:,} women × {width:,} columns, {path.stat().st_size / 1e9:.1f} GB; {len(names)} read")
        results = {}
        runs = [
            ("fecund", path),
            ("fecund", zipped),
            ("zlib", zipped),
            ("pandas", path),
            ("pyreadstat", path),
        ]
        for reader, file in runs:
            command = [sys.executable, __file__, "--one", reader, str(file), *names]
            results[f"{reader} {file.suffix}"] = json.loads(subprocess.check_output(command))
    table = pd.DataFrame(results).T
    assert np.ptp(table.pop("mean")) < 1e-9, "the readers disagree"
    for clock in ["processor seconds", "seconds"]:
        table.insert(2, f"times as fast as pandas, by {clock}", table[clock]["pandas .dta"] / table[clock])
    print(table.T.round(2).to_string(na_rep=""))
    own = table["processor seconds"]
    print(f"A zip is read {own['zlib .zip'] / own['fecund .zip']:.2f} times as fast as with zlib,", end=" ")
    print(f"and takes {own['fecund .zip'] / own['fecund .dta']:.2f} times as long as the file itself.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(sys.argv[2], sys.argv[3], sys.argv[4:])))
    else:
        main(*map(int, sys.argv[1:]))
