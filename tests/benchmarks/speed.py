"""Times this checkout against the last release, by the wall clock, on a machine with nothing else to do.

    python tests/benchmarks/speed.py [nfhs3] [analyse] [intervals] [districts] [pooling] [pooling_poisson]

It needs git, and takes about ten minutes. All the data but those of nfhs3 are SIMULATED.
"""

import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

RELEASE = "8bdcd0a"
HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


def caches_in(folder):
    """An environment in which PyTensor, Numba and Matplotlib have only the caches in this folder."""
    places = {name: str(Path(folder, name)) for name in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "XDG_CACHE_HOME")}
    return os.environ | places | {"PYTENSOR_FLAGS": f"base_compiledir={Path(folder, 'pytensor')}"}


def output_of(arguments, environment):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], env=environment, check=True, stdout=subprocess.PIPE
    ).stdout


def seconds_of(arguments, environment):
    start = time.perf_counter()
    output_of(arguments, environment)
    return time.perf_counter() - start


def source_trees(folder):
    """Both versions, with the bytecode that an installed package has."""
    old, new = folder / "release", folder / "checkout"
    subprocess.run(["git", "-C", ROOT, "archive", "-o", folder / "release.zip", RELEASE], check=True)
    shutil.unpack_archive(folder / "release.zip", old)
    for part in ("src", "data", "models"):
        shutil.copytree(ROOT / part, new / part, ignore=shutil.ignore_patterns("__pycache__"))
    for tree in (old, new):
        compileall.compile_dir(tree / "src", quiet=1)
    return old, new


def fresh(tree):
    return caches_in(tempfile.mkdtemp(dir=tree)) | {"PYTHONPATH": str(tree / "src")}


def show(work, old, new, remark=""):
    print(f"{work:58}{old:9.4f} s {new:9.4f} s {new / old:7.2f} times as long  {remark}", flush=True)


def command(arguments, old, new, rounds=3):
    """The two take turns, since a shared machine's speed drifts. No run finds saved fits."""
    environments, name = {tree: fresh(tree) for tree in (old, new)}, f"fecund {arguments[0]}"

    def seconds(tree):
        out = tempfile.mkdtemp(dir=tree)
        return seconds_of(["-m", "fecund", *arguments, "--out", out], environments[tree])

    show(f"{name}, caches empty", seconds(old), seconds(new))
    runs = [[seconds(tree) for tree in (old, new)] for _ in range(rounds)]
    before, after = map(statistics.median, zip(*runs, strict=True))
    show(f"{name}, caches warm", before, after, [round(b / a, 2) for a, b in runs])


def analyse(old, new):
    """Both get that release's simulated survey, which has no child deaths."""
    command(["analyse", str(old / "data" / "simulated_survey.csv.gz")], old, new)


def intervals(old, new):
    before, after = (json.loads(output_of([__file__, "--further-fit"], fresh(tree))) for tree in (old, new))
    show("A further Bayesian fit of intervals", before["seconds"], after["seconds"], [before, after])


def districts(old, new):
    before, after = (
        json.loads(output_of([HERE / "districts.py", 700, "free"], fresh(tree)))["seconds"]
        for tree in (old, new)
    )
    batch, alone = ("free: fit_many", "free: intervals"), "free: first summaries of 10 lone fits"
    show("700 districts with intervals", sum(map(before.get, batch)), sum(map(after.get, batch)))
    show("The first summary of a lone fit", before[alone] / 10, after[alone] / 10)


def pooling(old, new, model="StoppedSons"):
    before, after = (
        json.loads(output_of([__file__, "--pool", model, 100], fresh(tree))) for tree in (old, new)
    )
    show(f"Pooling {model}, 100 groups", before["seconds"], after["seconds"], [before, after])


def further_fit():
    import fecund as fc

    survey = fc.read_survey(fc.data_path("simulated_survey.csv.gz"), progress=False)
    model, table, seconds = fc.GammaWaitingTime(never=None), survey.counts("intervals"), []
    for seed in range(3):
        start = time.perf_counter()
        fit = model.fit(table, "bayes", seed=seed, progress=False)
        seconds.append(time.perf_counter() - start)
    return {"seconds": min(seconds[1:]), "ess": fit.diagnostics["ess_bulk"].min(), **fit.params.round(4)}


def pooled_fit(name, groups):
    """Districts of 1,000 women, whose parameters differ by about 20%. Imports and compiling are timed too."""
    import numpy as np

    import fecund as fc

    model, typical = {
        "StoppedSons": (fc.StoppedSons(), {"mean": 1.7, "dispersion": 0.15, "childless": 0.27, "stop": 0.12}),
        "PoissonBetaBinomial": (
            fc.PoissonBetaBinomial(mu=0.52, childless=None),
            {"lam": 3.2, "theta": 0.13, "childless": 0.27},
        ),
    }[name]
    rng = np.random.default_rng(0)
    truths = [
        {key: value * rng.lognormal(0, 0.2) for key, value in typical.items()} for _ in range(int(groups))
    ]
    tables = {group: model.replace(**truth).simulate(1000, seed=rng) for group, truth in enumerate(truths)}
    start = time.perf_counter()
    fits = list(model.fit_many(tables, "bayes", pool=True, progress=False).values())
    seconds = time.perf_counter() - start
    limits = np.array([fit.conf_int().loc[list(typical), ["lower", "upper"]] for fit in fits])
    truth = np.array([list(truth.values()) for truth in truths])
    return {
        "seconds": seconds,
        "r_hat": max(fit.diagnostics["r_hat"].max() for fit in fits),
        "ess": min(fit.diagnostics["ess_bulk"].min() for fit in fits),
        "covered": ((limits[..., 0] < truth) & (truth < limits[..., 1])).mean(),
        "converged": all(fit.converged for fit in fits),
    }


PARTS = {
    "nfhs3": partial(command, ["run", "nfhs3"]),
    "analyse": analyse,
    "intervals": intervals,
    "districts": districts,
    "pooling": pooling,
    "pooling_poisson": partial(pooling, model="PoissonBetaBinomial"),
}
IN_A_PROCESS = {"--further-fit": further_fit, "--pool": pooled_fit}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(PARTS)
    if chosen[0] in IN_A_PROCESS:
        print(json.dumps(IN_A_PROCESS[chosen[0]](*chosen[1:])))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            trees = source_trees(Path(scratch))
            for part in chosen:
                PARTS[part](*trees)
