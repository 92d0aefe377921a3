"""Times Bayesian fits against a hand-written model under PyMC's own NUTS.

python tests/benchmarks/bayes.py
"""

import logging
import sys
import tempfile
import time
import warnings

import numpy as np
from speed import caches_in, seconds_of

import fecund as fc


def table(seed):
    return fc.BetaGeometric(0.4, 0.1).simulate(5000, seed=seed, like=fc.Counts({1: 1, "13+": 1}))


def ours(seed):
    return fc.BetaGeometric().fit(table(seed), "bayes", progress=False).diagnostics["ess_bulk"].min()


def by_hand(seed):
    """The same likelihood on the same table, with the same priors, chains and draws."""
    import arviz as az
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    count, step = table(seed).count, np.arange(12.0)
    with pm.Model():
        mu, theta = pm.Beta("mu", 2, 2), pm.Exponential("theta", 1)
        hazard = mu / (1 + step * theta)
        survival = pm.math.cumsum(pm.math.log(1 - hazard))
        cells = survival + pm.math.log(hazard / (1 - hazard))
        pm.Potential("likelihood", (count[:-1] * cells).sum() + count[-1] * survival[-1])
        trace = pm.sample(chains=4, cores=2, nuts_sampler="pymc", random_seed=0, progressbar=False)
    return min(float(az.ess(trace)[name]) for name in ("mu", "theta"))


def timed(work, *arguments):
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


def in_new_processes(fitter):
    """With empty caches, and then the best of three with warm ones."""
    with tempfile.TemporaryDirectory() as folder:
        first, *later = (seconds_of([__file__, fitter.__name__], caches_in(folder)) for _ in range(4))
    return first, min(later)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) > 1:
        {"ours": ours, "by_hand": by_hand}[sys.argv[1]](0)
        sys.exit()
    per_draw = {}
    for fitter in (ours, by_hand):
        fitter(0)
        seconds, draws = np.mean([timed(fitter, seed) for seed in (1, 2, 3)], axis=0)
        per_draw[fitter] = seconds / draws
        print(f"{fitter.__name__:8} a further table: {seconds:.2f} s for {draws:,.0f} effective draws")
    print(f"Per effective draw: {per_draw[by_hand] / per_draw[ours]:.1f} times as fast")
    for caches, own, peer in zip(("empty", "warm"), *map(in_new_processes, (ours, by_hand)), strict=True):
        print(f"A new process, caches {caches}: {own:.1f} s against {peer:.1f} s, {peer / own:.2f} times")
