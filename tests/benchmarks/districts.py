"""Times waiting times by district in a SIMULATED survey of NFHS-5's shape, and prints one line of JSON.

    python tests/benchmarks/districts.py [districts] [stage ...]

The stages are "free" (rest and never estimated), "default", "held" (rest held) and "command". Only public
names are used, so PYTHONPATH can choose the source tree. Seconds are by the wall clock.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import fecund as fc

CLUSTERS_IN_DISTRICT, WOMEN_IN_CLUSTER, MOST_BIRTHS = 42, 24, 12
FIRST_INTERVIEW = 1434
MODELS = {
    "free": fc.GammaWaitingTime(never=None),
    "default": fc.GammaWaitingTime(),
    "held": fc.GammaWaitingTime(rest=0.5, never=None),
}


def women(districts, seed=0):
    """A women's file. Districts differ in their waiting times, and clusters in their pace and weight."""
    rng = np.random.default_rng(seed)
    of_cluster = np.repeat(np.arange(districts), CLUSTERS_IN_DISTRICT)
    cluster = np.repeat(np.arange(len(of_cluster)), WOMEN_IN_CLUSTER)
    district, size = of_cluster[cluster], len(cluster)
    urban = np.arange(len(of_cluster)) % CLUSTERS_IN_DISTRICT < rng.integers(4, 20, districts)[of_cluster]
    weight = rng.lognormal(0, 0.6, districts)[of_cluster] * rng.lognormal(0.3 * urban, 0.25)

    shape, never = rng.uniform(1.5, 3, districts)[district], rng.uniform(0.15, 0.4, districts)[district]
    wait = rng.uniform(1.8, 2.6, districts)[district] * rng.lognormal(0, 0.1, len(of_cluster))[cluster]
    interview = FIRST_INTERVIEW + rng.integers(20, size=districts)[district] + rng.random(size)
    born = interview - 12 * rng.uniform(15, 50, size)
    gaps = 12 * (0.72 + rng.gamma(shape, wait / shape, (MOST_BIRTHS, size)))
    gaps[rng.random(gaps.shape) < never] = np.inf
    gaps[0] = 12 * (15 + rng.gamma(4, 1.7, size))
    dates = born + gaps.cumsum(axis=0)
    dates = np.where(dates < interview, np.floor(dates), np.nan)

    columns = {
        "v005": np.round(1e6 * weight[cluster]),
        "v008": np.floor(interview),
        "v011": np.floor(born),
        "v021": cluster + 1,
        "v022": 2 * district + urban[cluster] + 1,
        "sdist": district + 1,
        "v201": (children := np.isfinite(dates).sum(axis=0)),
    }
    # The first column of a history is the latest birth.
    for slot in range(MOST_BIRTHS):
        latest = dates[np.maximum(children - 1 - slot, 0), np.arange(size)]
        columns[f"b3_{slot + 1:02}"] = np.where(slot < children, latest, np.nan)
    return pd.DataFrame(columns)


def timed(seconds, stage, work):
    start = time.perf_counter()
    result = work()
    seconds[stage] = round(time.perf_counter() - start, 4)
    return result


def finite_sum(values):
    values = np.asarray(values, dtype=float)
    return round(float(values[np.isfinite(values)].sum()), 5)


def in_python(name, tables, seconds, checksums):
    """The batch with every interval, each summary after that, and the summary of a fit made alone."""
    model = MODELS[name]
    fits = timed(seconds, f"{name}: fit_many", lambda: list(model.fit_many(tables).values()))
    limits = timed(seconds, f"{name}: intervals", lambda: [fit.conf_int() for fit in fits])
    timed(seconds, f"{name}: summaries", lambda: [str(fit.summary()) for fit in fits])
    alone = [model.fit(table) for table in list(tables.values())[:10]]
    timed(seconds, f"{name}: first summaries of 10 lone fits", lambda: [str(fit.summary()) for fit in alone])
    checksums[name] = {
        "converged": sum(fit.converged for fit in fits),
        "notes": sum(len(fit.notes) for fit in fits),
        "loglik": finite_sum([fit.loglik for fit in fits]),
        "params": finite_sum([fit.params for fit in fits]),
        "se": finite_sum([fit.se for fit in fits]),
        "limits": {p: finite_sum([own.loc[p] for own in limits]) for p in fits[0].estimated},
    }


def by_command(frame, seconds, checksums):
    with tempfile.TemporaryDirectory() as folder:
        frame.to_stata(path := Path(folder) / "women.dta", write_index=False)
        command = [sys.executable, "-m", "fecund", "fit", str(path), "--measure", "intervals"]
        command += ["--by", "district", "--model", "GammaWaitingTime", "--free", "never", "--json"]
        done = timed(seconds, "command", lambda: subprocess.run(command, capture_output=True, check=True))
    fits = json.loads(done.stdout)["fits"]
    checksums["command"] = {
        "loglik": finite_sum([fit["loglik"] for fit in fits]),
        "chi_square": finite_sum([fit["chi_square"]["statistic"] for fit in fits]),
        "pvalue": finite_sum([fit["chi_square"]["pvalue"] for fit in fits]),
    }


def main(districts, stages):
    seconds, checksums, frame = {}, {}, women(districts)
    if models := [name for name in stages if name in MODELS]:
        survey = timed(seconds, "read", lambda: fc.read_survey(frame, progress=False))
        tables = timed(seconds, "tabulate", lambda: survey.counts("intervals", by="district"))
    for name in models:
        in_python(name, tables, seconds, checksums)
    if "command" in stages:
        by_command(frame, seconds, checksums)
    print(json.dumps({"districts": districts, "seconds": seconds, "checksums": checksums}))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 700, sys.argv[2:] or [*MODELS, "command"])
