"""Times maximum likelihood against SciPy and statsmodels, in one process.

python tests/benchmarks/fitting.py
"""

import os
import time
import warnings
from functools import partial
from operator import itemgetter

import numpy as np
from scipy import optimize, special, stats
from statsmodels.base.model import GenericLikelihoodModel
from stress import order_pmf, sons_pmf, stopped_pmf

import fecund as fc
from fecund.estimation.model import law_of
from fecund.tables.table import table_of, tally_of

TABLES, TIMED_BY_PEER = 1000, 100
SHARE, POSITIVE = (1e-6, 1 - 1e-6), (1e-6, None)


def best_time(work, repeats):
    """The least processor time of several runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def in_turns(ours, theirs, turns):
    """Each side's least time and its result. They alternate, so that a busy spell slows both alike."""
    own, peer = zip(*((best_time(ours, 1), best_time(theirs, 1)) for _ in range(turns)), strict=True)
    return min(own, key=itemgetter(0)), min(peer, key=itemgetter(0))


def minimize_on_table(pmf, table, start, bounds):
    def loss(parameters):
        return -table.count @ np.log(pmf(table.lower, *parameters))

    return -optimize.minimize(loss, start, bounds=bounds).fun


def minimize_each(pmf, tables, start, bounds):
    return [minimize_on_table(pmf, table, start, bounds) for table in tables]


def beta_geometric(k, mu, theta):
    return stats.betanbinom.pmf(k - 1, 1, mu / theta, (1 - mu) / theta)


class PerWoman(GenericLikelihoodModel):
    def loglikeobs(self, params):
        a, b = params[0] / params[1], (1 - params[0]) / params[1]
        return special.betaln(a + 1, b + self.endog - 1) - special.betaln(a, b)


def one_fit():
    values = fc.BetaGeometric(0.4, 0.1).rvs(5000, seed=1)
    table = fc.Counts.from_values(values)

    def ours():
        fit = fc.BetaGeometric().fit(table)
        return fit.loglik, fit.params, fit.se

    def by_statsmodels():
        fit = PerWoman(values, np.vander(np.arange(5000), 2)).fit([0.5, 0.05], disp=0)
        return fit.llf, fit.bse

    def by_scipy_fit():
        bounds = {"n": (1, 1), "a": (0.1, 100), "b": (0.1, 100), "loc": (1, 1)}
        return -stats.fit(stats.betanbinom, values, bounds).nllf()

    def by_minimize(pmf):
        return lambda: minimize_on_table(pmf, table, [0.5, 0.05], [SHARE, POSITIVE])

    peers = {
        "scipy.stats.fit": (by_scipy_fit, 2),
        "statsmodels GenericLikelihoodModel": (lambda: by_statsmodels()[0], 20),
        "minimize, on scipy.stats' pmf": (by_minimize(beta_geometric), 50),
        "minimize, on a betaln formula": (by_minimize(lambda k, *p: order_pmf(k, 1, *p)), 50),
    }
    alone, (loglik, *_) = best_time(ours, 300)
    print(f"One beta-geometric fit with standard errors, 5,000 women: {alone * 1e3:.2f} ms")
    for name, (peer, repeats) in peers.items():
        turns = [
            (best_time(ours, 5)[0], *best_time(peer, min(repeats, 5))) for _ in range(max(repeats // 5, 1))
        ]
        own, seconds, theirs = np.min(turns, axis=0)
        print(f"  {name:38}{seconds * 1e3:8.1f} ms {seconds / own:7.1f}x   our loglik {loglik - theirs:+.1e}")
    larger = table_of(tally_of(table).with_count(table.count * 10_000))
    seconds = best_time(lambda: fc.BetaGeometric().fit(larger).se, 300)[0]
    print(f"  the same shares among 50 million women take {seconds / alone:.2f} times as long")


def first_son_cells(k, is_open, mu, theta):
    a, b = mu / theta, (1 - mu) / theta
    return special.betaln(a + ~is_open, b + k - 1) - special.betaln(a, b)


def with_tail(pmf):
    """The log-chances of the cells 0, 1, …, of which the last may be open."""

    def cells(x, is_open, *parameters):
        chance = pmf(x, *parameters)
        if is_open[-1]:
            chance[-1] = 1 - chance[:-1].sum()
        return np.log(chance)

    return cells


def against_formulas(samples=100):
    """The first fit of a table also sets up its cells, and finds the processor's caches full of the peer."""
    first_son = fc.BetaGeometric(), fc.BetaGeometric(0.4, 0.1), first_son_cells, [0.5, 0.05]
    sons = (
        fc.PoissonBetaBinomial(mu=0.52, childless=None),
        fc.PoissonBetaBinomial(3.6, 0.52, 0.12, 0.25),
        with_tail(lambda x, lam, theta, childless: sons_pmf(x, lam, 0.52, theta, childless)),
        [3, 0.2, 0.1],
    )
    paper = (
        fc.PoissonBetaBinomial(lam=3.52),
        fc.PoissonBetaBinomial(3.52, 0.35, 0.38),
        with_tail(lambda x, mu, theta: sons_pmf(x, 3.52, mu, theta, 0)),
        [0.5, 0.2],
    )
    stopped = (
        fc.StoppedSons(),
        fc.StoppedSons(2, 0.1, 0.26, 0.15),
        with_tail(lambda x, *p: stopped_pmf(np.arange(x[-1] + 1), *p)[x.astype(int)]),
        [1.5, 0.2, 0.1, 0.1],
    )
    alike = fc.BetaGeometric(0.5, 0)
    cases = {
        "BetaGeometric, 200 women": (*first_son, 200, None),
        "BetaGeometric, 200, true theta 0": (fc.BetaGeometric(), alike, *first_son[2:], 200, None),
        "BetaGeometric, 5,000": (*first_son, 5000, None),
        "BetaGeometric, 5,000, open at 8+": (*first_son, 5000, fc.Counts({1: 1, "8+": 1})),
        "BetaGeometric, a million": (*first_son, 10**6, None),
        "PoissonBetaBinomial, lam held, 5,000, 7+": (*paper, 5000, fc.Counts({0: 1, "7+": 1})),
        "PoissonBetaBinomial, mu held, 200": (*sons, 200, None),
        "PoissonBetaBinomial, mu held, 5,000, 7+": (*sons, 5000, fc.Counts({0: 1, "7+": 1})),
        "StoppedSons, 200": (*stopped, 200, None),
        "StoppedSons, 5,000, 7+": (*stopped, 5000, fc.Counts({0: 1, "7+": 1})),
    }
    print(
        f"One fit with standard errors, and minimize on a hand-written formula; medians of {samples} tables:"
    )
    print(
        f"  {'':42}{'fecund':>9}{'minimize':>10}{'ratio':>7}{'first time':>12}{'worst loglik':>14}"
        "  minimize lower"
    )
    for name, (model, truth, cells, start, size, like) in cases.items():
        tables = (truth.simulate(size, seed=seed, like=like) for seed in range(samples))
        own, theirs, first, gaps = np.array([race(model, table, cells, start) for table in tables]).T
        print(
            f"  {name:42}{np.median(own) * 1e3:6.2f} ms{np.median(theirs) * 1e3:7.2f} ms"
            f"{np.median(theirs / own):7.1f}{np.median(first):12.1f}{np.nanmin(gaps):+14.1e}"
            f"{np.mean(~(gaps < 0.01)):16.0%}"
        )


def race(model, table, cells, start):
    """Each side's least time in five runs, the ratio of their first runs, and our lead in log-likelihood."""
    x, is_open, count = table.lower, np.isinf(table.upper), table.count
    bounds = [SHARE if p.upper == 1 else POSITIVE for p in law_of(model).space.free]

    def ours():
        fit = model.fit(table)
        return fit.loglik, fit.params, fit.se

    def theirs():
        return -optimize.minimize(lambda p: -count @ cells(x, is_open, *p), start, bounds=bounds).fun

    (own_first, (loglik, *_)), (own, _) = best_time(ours, 1), best_time(ours, 4)
    (peer_first, peer_loglik), (peer, _) = best_time(theirs, 1), best_time(theirs, 4)
    return min(own, own_first), min(peer, peer_first), peer_first / own_first, loglik - peer_loglik


def many_fits():
    cases = {
        "BetaGeometric, scipy.stats' pmf": (
            fc.BetaGeometric(),
            fc.BetaGeometric(0.4, 0.1),
            beta_geometric,
            [0.5, 0.05],
        ),
        "BetaGeometric, a betaln formula": (
            fc.BetaGeometric(),
            fc.BetaGeometric(0.4, 0.1),
            lambda k, *p: order_pmf(k, 1, *p),
            [0.5, 0.05],
        ),
        "BetaNegativeBinomial, 2 sons": (
            fc.BetaNegativeBinomial(2),
            fc.BetaNegativeBinomial(2, 0.5, 0.05),
            lambda k, mu, theta: stats.betanbinom.pmf(k - 2, 2, mu / theta, (1 - mu) / theta),
            [0.4, 0.1],
        ),
        "PoissonBetaBinomial, mu held": (
            fc.PoissonBetaBinomial(mu=0.52, childless=None),
            fc.PoissonBetaBinomial(3.6, 0.52, 0.12, 0.25),
            lambda x, lam, theta, childless: sons_pmf(x, lam, 0.52, theta, childless),
            [3, 0.2, 0.1],
        ),
        "PoissonBetaBinomial, all free": (
            fc.PoissonBetaBinomial(),
            fc.PoissonBetaBinomial(2.05, 0.6, 2.7),
            lambda x, lam, mu, theta: sons_pmf(x, lam, mu, theta, 0),
            [3, 0.5, 0.5],
        ),
        "PoissonBetaBinomial, mothers only": (
            fc.PoissonBetaBinomial(mu=0.52),
            fc.PoissonBetaBinomial(3.6, 0.52, 0.12),
            lambda x, lam, theta: (
                (sons_pmf(x, lam, 0.52, theta, 0) - (x == 0) * np.exp(-lam)) / -np.expm1(-lam)
            ),
            [3, 0.2],
        ),
        "StoppedSons": (
            fc.StoppedSons(),
            fc.StoppedSons(2, 0.1, 0.26, 0.15),
            lambda x, *p: stopped_pmf(np.arange(x.max() + 1), *p)[x.astype(int)],
            [1.5, 0.2, 0.1, 0.1],
        ),
    }
    print(f"fit_many on {TABLES:,} tables of 5,000 women, against minimize in a loop over {TIMED_BY_PEER}:")
    for name, (model, truth, pmf, start) in cases.items():
        like = fc.Counts({0: 1}, mothers_only=True) if "mothers" in name else None
        tables = {i: truth.simulate(5000, seed=i, like=like) for i in range(TABLES)}
        bounds = [SHARE if p.upper == 1 else POSITIVE for p in law_of(model).space.free]
        loop = partial(minimize_each, pmf, [tables[i] for i in range(TIMED_BY_PEER)], start, bounds)
        (own, fits), (seconds, theirs) = in_turns(partial(model.fit_many, tables), loop, 3)
        gaps = np.array([fits[i].loglik for i in range(TIMED_BY_PEER)]) - theirs
        ratio = seconds / TIMED_BY_PEER / (own / TABLES)
        print(f"  {name:36}{own:6.2f} s {ratio:7.1f}x   our loglik at worst {np.nanmin(gaps):+.1e}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # The peers have one core, and processor time would leave out a worker's.
    os.environ["FECUND_CORES"] = "1"
    one_fit()
    against_formulas()
    many_fits()
