"""Times regressions with and without district effects on a SIMULATED survey of NFHS-5's size.

    python tests/benchmarks/district_effects.py [MODEL ...]
    python tests/benchmarks/district_effects.py size [SURVEYS]

There are 724,115 women in 707 districts and 30,401 clusters, with weights, strata and ten other covariates.
Each fit has a process of its own, for its peak memory. The time is the processor's, from the survey's table
to estimates with the design's standard errors. If pyfixest is installed, it fits the Poisson model too.
"size" counts how often 5% tests reject 200 districts that have no effect.
"""

import importlib.util
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

WOMEN, DISTRICTS, CLUSTERS_EACH = 724_115, 707, 43
FACTORS = {"schooling": 4, "quintile": 5, "faith": 4, "group": 4}
# With the intercept, these ten make 20 coefficients.
OTHERS = ["age", "height", "spending", "town", "works", "reads", *FACTORS]
DISPERSION = {"poisson": 0, "negative_binomial": None}


def women(size=WOMEN, districts=DISTRICTS, clusters_each=CLUSTERS_EACH, spread=0.2, seed=0):
    """Each district has an urban and a rural stratum. ``spread`` is the SD of the districts' effects."""
    rng, clusters = np.random.default_rng(seed), districts * clusters_each
    cluster = np.sort(rng.integers(clusters, size=size))
    district, town = cluster // clusters_each, cluster % clusters_each < clusters_each / 4
    weight = rng.lognormal(0, 0.7, districts)[district] * rng.lognormal(0, 0.3, clusters)[cluster]
    frame = pd.DataFrame(
        {
            "cluster": cluster,
            "v022": 2 * district + town,
            "weight": weight,
            "district": pd.Categorical.from_codes(district, [f"d{n:03}" for n in range(districts)]),
            "age": rng.integers(15, 50, size),
            "height": rng.normal(152, 6, size),
            "spending": rng.normal(0, 1, size),
            "town": 1 * town,
            "works": 1 * (rng.random(size) < 0.3),
            "reads": 1 * (rng.random(size) < 0.7),
        }
    )
    linear = 0.4 + 0.05 * (frame["age"] - 30) - 0.1 * frame["spending"] - 0.2 * town - 0.1 * frame["reads"]
    linear += rng.normal(0, spread, districts)[district] + rng.normal(0, 0.1, clusters)[cluster]
    for name, levels in FACTORS.items():
        codes = rng.integers(levels, size=size)
        frame[name] = pd.Categorical.from_codes(codes, [f"{name}{level}" for level in range(levels)])
        linear += np.linspace(-0.15, 0.15, levels)[codes]
    return frame.assign(born=np.minimum(rng.poisson(np.exp(linear) * rng.gamma(10, 0.1, size)), 20))


def table_of(frame, covariates):
    import fecund as fc

    roles = {name: name for name in ("age", "cluster", "weight")} | {"children": "born"}
    return fc.read_survey(frame, columns=roles, progress=False).counts("children", covariates=covariates)


def gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def ours(model, covariates):
    import fecund as fc

    table = table_of(women(), covariates)
    given = fc.StoppedSons("~ " + " + ".join(covariates), DISPERSION[model], childless=0, stop=0)
    start = time.process_time()
    fit = given.fit(table)
    seconds = time.process_time() - start
    assert fit.converged
    assert np.isfinite(fit.se).all()
    return seconds, gigabytes(), fit.params.rename(lambda name: name.removeprefix("mean:"))


def theirs():
    import pyfixest

    formula, frame = "born ~ " + " + ".join(OTHERS) + " | district", women()
    options = {"weights": "weight", "vcov": {"CRV1": "cluster"}}
    # The first call compiles.
    pyfixest.fepois(formula, frame[:20_000], **options)
    start = time.process_time()
    fit = pyfixest.fepois(formula, frame, **options)
    return time.process_time() - start, gigabytes(), fit.coef()


def in_new_process(work, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def main(models):
    for model in models:
        without, least, _ = in_new_process(ours, model, OTHERS)
        seconds, memory, estimates = in_new_process(ours, model, ["district", *OTHERS])
        print(
            f"{model}: {seconds:.1f} s in {memory:.2f} GB with the districts, and {without:.1f} s in "
            f"{least:.2f} GB without: {seconds / without:.2f} times as long.",
            flush=True,
        )
        if model == "poisson" and importlib.util.find_spec("pyfixest"):
            peer, memory, coefficients = in_new_process(theirs)
            gap = (estimates[coefficients.index] - coefficients).abs().max()
            print(
                f"pyfixest: {peer:.1f} s in {memory:.2f} GB, so we take {seconds / peer:.2f} times as long. "
                f"Its {len(coefficients)} coefficients differ from ours by at most {gap:.0e}.",
                flush=True,
            )


def size_of_tests(surveys=100):
    from scipy import stats

    import fecund as fc

    model = fc.StoppedSons("~ district + age + town", 0, 0, 0)
    for clusters_each in (CLUSTERS_EACH, 10):
        pvalues = []
        for seed in range(surveys):
            table = table_of(
                women(1000 * clusters_each, 200, clusters_each, 0, seed), ["district", "age", "town"]
            )
            fit = model.fit(table)
            # The textbook statistic, with Korn and Graubard's adjustment.
            names, df = (
                [name for name in fit.estimated if "district" in name],
                table.design.degrees_of_freedom,
            )
            wald = fit.params[names] @ np.linalg.solve(fit.covariance.loc[names, names], fit.params[names])
            textbook = stats.f.sf(wald * (df - 198) / (199 * df), 199, df - 198)
            pvalues.append([fit.term_tests()["pvalue"].iloc[0], textbook])
        ours, textbook = (np.array(pvalues) < 0.05).mean(axis=0)
        print(
            f"{clusters_each} clusters each: {ours:.1%}, and {textbook:.1%} with the design's covariance.",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["size"]:
        size_of_tests(*map(int, sys.argv[2:]))
    else:
        main(sys.argv[1:] or DISPERSION)
