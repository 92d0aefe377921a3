"""Fits random small, sparse and extreme tables, and checks each maximum against multi-start SciPy.

    python tests/benchmarks/stress.py [tables] [seed]

The reference likelihoods are written from SciPy's special functions and share no code with fecund.
"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import optimize, special

import fecund as fc
from fecund.support.cores import available_cores

# A "converged" fit fails if SciPy finds a log-likelihood higher by this much.
BEATEN = 1e-3


def sons_pmf(x, lam, mu, theta, childless):
    a, b = mu / theta, (1 - mu) / theta
    log_front = x * np.log(lam) - special.gammaln(x + 1) + special.betaln(a + x, b) - special.betaln(a, b)
    return (1 - childless) * np.exp(log_front) * special.hyp1f1(a + x, a + b + x, -lam) + childless * (x == 0)


def stopped_pmf(x, mean, dispersion, childless, stop):
    x = np.arange(len(x) + 1)
    if dispersion:
        size, excess = 1 / dispersion, mean * dispersion
        log_ways = special.gammaln(x + size) - special.gammaln(size) - special.gammaln(x + 1)
        free = np.exp(log_ways + x * np.log(excess) - (x + size) * np.log1p(excess))
    else:
        free = np.exp(x * np.log(mean) - mean - special.gammaln(x + 1))
    capped = np.where(x < 2, free, (x == 2) * (1 - free[:2].sum()))
    return (1 - childless) * ((1 - stop) * free + stop * capped) + childless * (x == 0)


def order_pmf(x, sons, mu, theta):
    k = np.maximum(x, sons)
    a, b = mu / theta, (1 - mu) / theta
    return (
        (x >= sons)
        * special.comb(k - 1, sons - 1)
        * np.exp(special.betaln(a + sons, b + (k - sons)) - special.betaln(a, b))
    )


def reference_loglik(model, table, values):
    p = model.params | values
    if isinstance(model, fc.GammaWaitingTime):

        def survival(t):
            return p["never"] + (1 - p["never"]) * special.gammaincc(
                p["shape"], p["rate"] * np.maximum(t - p["rest"], 0)
            )

        chance = survival(table.lower) - np.where(np.isinf(table.upper), 0, survival(table.upper))
        chance = chance / survival(table.entry)
    else:
        is_open = np.isinf(table.upper)
        stop = np.where(is_open, table.lower, table.upper + 1).astype(int)
        x = np.arange(stop.max() + 1)
        if isinstance(model, fc.BetaNegativeBinomial):
            pmf = order_pmf(x, model.sons, **p)
        else:
            pmf = (sons_pmf if isinstance(model, fc.PoissonBetaBinomial) else stopped_pmf)(x, **p)
        below = np.append(0, np.cumsum(pmf))
        chance = np.where(is_open, 1, below[stop]) - below[table.lower.astype(int)]
    used = table.count > 0
    # Differences this small are rounding, and would let SciPy win by error.
    return table.count[used] @ np.where(chance > 1e-11, np.log(chance), -1e7)[used]


def scipy_best(model, table, rng, starts=4):
    """The best log-likelihood and parameters that L-BFGS-B and Nelder-Mead find from random starts."""
    names = [name for name, value in model.params.items() if value is None]
    is_share = np.isin(names, ["mu", "childless", "stop", "never"])
    low = np.array(
        [
            -9.0 if name in ("theta", "dispersion") else -6.5 if name in ("rate", "shape") else -14.0
            for name in names
        ]
    )
    high = np.array(
        [14.0 if share or name == "theta" else 6.0 for name, share in zip(names, is_share, strict=True)]
    )

    def natural(u):
        return dict(zip(names, np.where(is_share, special.expit(u), np.exp(u)), strict=True))

    def loss(u):
        value = -reference_loglik(model, table, natural(u)) / table.total
        return value if np.isfinite(value) else 1e3

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        bounds = list(zip(low, high, strict=True))
        ends = [
            optimize.minimize(loss, rng.normal(-0.3, 1.3, len(names)), bounds=bounds) for _ in range(starts)
        ]
        start = min(ends, key=lambda end: end.fun).x
        best = optimize.minimize(loss, start, method="Nelder-Mead", bounds=bounds, options={"maxfev": 200})
    return -best.fun * table.total, natural(best.x)


def random_counts(rng, cells):
    total = rng.choice([1, 3, 10, 30, 100, 1000, 100_000])
    return rng.multinomial(total, rng.dirichlet(np.full(cells, rng.choice([0.1, 1, 10])))).astype(float)


def random_count_table(rng, first):
    cells = rng.integers(1, 9)
    steps = rng.choice([1, 1, 1, 1, 1, 2, 5], cells) if rng.random() < 0.3 else np.ones(cells, dtype=int)
    lower = first + rng.choice([0, 0, 0, 0, 1, 6]) + np.cumsum(steps) - steps
    grouped = rng.random() < 0.5
    labels = [
        f"{low}-{low + step - 1}" if grouped else f"{low}" for low, step in zip(lower, steps, strict=True)
    ]
    if cells > 1 and rng.random() < 0.5:
        labels[-1] = f"{lower[-1]}+"
    count = random_counts(rng, cells)
    count = np.sort(count)[::-1] if rng.random() < 0.4 else count
    return fc.Counts(dict(zip(labels, count, strict=True)))


def random_durations(rng):
    cells = rng.integers(2, 9)
    edges = 0.6 + np.cumsum(rng.choice([1 / 12, 0.5, 1, 3], cells + 1))
    count = random_counts(rng, cells)
    count[0] += 1
    censored = rng.uniform(0, 12, rng.choice([0, 1, 4]))
    lower, upper = np.append(edges[:-1], censored), np.append(edges[1:], censored + np.inf)
    return fc.Counts.from_intervals(lower, upper, np.append(count, rng.poisson(count.mean(), len(censored))))


def random_case(rng):
    models = [
        fc.BetaGeometric(),
        fc.BetaNegativeBinomial(sons=2),
        fc.PoissonBetaBinomial(),
        fc.PoissonBetaBinomial(lam=3.5),
        fc.PoissonBetaBinomial(mu=0.512, childless=None),
        fc.StoppedSons(),
        fc.StoppedSons(dispersion=0),
        fc.GammaWaitingTime(shape=1),
        fc.GammaWaitingTime(rest=0.5, never=None),
        fc.GammaWaitingTime(never=None),
    ]
    model = models[rng.integers(len(models))]
    if isinstance(model, fc.GammaWaitingTime):
        return model, random_durations(rng)
    return model, random_count_table(rng, getattr(model, "sons", 0))


def check_case(model, table, rng):
    """What became of one table: "converged", "not converged", or a description of a fault."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        fits = [model.fit(table, method) for method in ("mle", "moments")]
        for fit in fits:
            test = fit.chi_square(method="asymptotic")
            numbers = [
                *fit.params,
                *fit.se,
                *fit.derived.to_numpy().ravel(),
                fit.loglik,
                test.statistic,
                test.pvalue or 0,
            ]
            if np.isnan(numbers).any():
                return f"FAULT: NaN in {fit.method}"
            if not fit.converged and not fit.notes:
                return f"FAULT: {fit.method} failed without a note"
    if not fits[0].converged:
        return "not converged"
    best, where = scipy_best(model, table, rng)
    if best > fits[0].loglik + BEATEN + 1e-8 * table.total:
        return f"FAULT: beaten by {best - fits[0].loglik:.3g} at {where}, from {fits[0]}"
    return "converged"


def run(tables, seed, first=0, step=1):
    outcomes, faults = Counter(), []
    for number in range(first, tables, step):
        rng = np.random.default_rng([seed, number])
        model, table = random_case(rng)
        try:
            outcome = check_case(model, table, rng)
        except Exception as error:
            outcome = f"FAULT: {error!r}"
        if outcome.startswith("FAULT"):
            faults.append(f"{number}: {model} on {table}: {outcome}")
            print(faults[-1], flush=True)
        outcomes[type(model).__name__, outcome.split(":")[0]] += 1
    return outcomes, faults


if __name__ == "__main__":
    tables, seed = [*map(int, sys.argv[1:]), 0, 0][:2]
    with ProcessPoolExecutor(cores := available_cores()) as pool:
        parts = list(pool.map(partial(run, tables or 10_000, seed, step=cores), range(cores)))
    outcomes, faults = sum((part[0] for part in parts), Counter()), [f for part in parts for f in part[1]]
    print(
        *(f"{name:22}{outcome:15}{count}" for (name, outcome), count in sorted(outcomes.items())),
        sep="\n",
    )
    sys.exit(bool(faults))
