"""Coverage of 95% intervals and size of the 5% chi-square test in SIMULATED clustered, weighted surveys.

python tests/benchmarks/survey_design.py [surveys] [case ...]

The cases are "sons", "first son", "intervals", "rest", which varies the survey and the waiting time,
"large", which has 300,000 intervals and no design, and "interview", the bias from the day of interview.

Each outcome is a quantile of the true model at a normal score that women of a cluster partly share, so
the model holds exactly in the population. Strata follow the clusters' scores and are sampled at unequal
rates, so the weights matter. "Naive" keeps the weighted counts and drops the design.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import gammaincc, gammaincinv, ndtr, ndtri

import fecund as fc

CLUSTERS_IN_STRATUM = np.array([30, 40, 55, 75])
WOMEN_IN_CLUSTER = 25
SHARED_IN_CLUSTER, SHARED_IN_WOMAN = 0.15, 0.3
INTERVIEW = 2400

SONS = fc.PoissonBetaBinomial(lam=3.5, mu=0.512, theta=0, childless=0.15)
FIRST_SON = fc.BetaGeometric(mu=0.5, theta=0.15)
WAITING = fc.GammaWaitingTime(rate=0.8, shape=2.5, rest=0.75, never=0.1)


def sample(rng, strata=CLUSTERS_IN_STRATUM, women=WOMEN_IN_CLUSTER, spread=None):
    """The design columns, and a function that draws each woman a new uniform score.

    With ``spread``, the clusters' weights are log-normal with that standard deviation.
    """
    strata = np.array(strata)
    stratum = np.repeat(np.arange(len(strata)), strata)
    banded = ndtri((stratum + rng.random(len(stratum))) / len(strata))
    of_cluster = 0.4 * banded + np.sqrt(1 - 0.4**2) * rng.normal(size=len(stratum))
    cluster = np.repeat(np.arange(len(stratum)), women)
    weight = rng.lognormal(0, spread, len(stratum)) if spread else rng.uniform(0.2, 1.8, len(stratum))
    weight /= strata[stratum]
    shared = np.sqrt(SHARED_IN_CLUSTER) * of_cluster[cluster]
    shared += np.sqrt(SHARED_IN_WOMAN) * rng.normal(size=len(cluster))

    def score():
        own = np.sqrt(1 - SHARED_IN_CLUSTER - SHARED_IN_WOMAN) * rng.normal(size=len(cluster))
        return ndtr(shared + own)

    return {"v005": weight[cluster], "v021": cluster, "v022": stratum[cluster]}, score


def history(stem, values):
    """Columns of births, from a row per woman in order of birth."""
    return {f"{stem}{slot + 1}": column for slot, column in enumerate(values.T)}


def sons(rng):
    design, score = sample(rng)
    frame = pd.DataFrame(design | {"sons": np.searchsorted(SONS.cdf(np.arange(40)), score())})
    return fc.read_survey(frame, columns={"sons": "sons"}, progress=False).counts("sons")


def first_son(rng):
    """Mothers stop at their first son, or are interviewed before it."""
    design, score = sample(rng)
    order = 1 + np.searchsorted(FIRST_SON.cdf(np.arange(1, 10)), score())[:, None]
    slot, most = np.arange(1, 9), rng.integers(1, 9, (len(order), 1))
    sexes = np.where(slot <= np.minimum(order, most), np.where(slot == order, 1, 2), np.nan)
    frame = pd.DataFrame(design | history("sex", sexes))
    return fc.read_survey(frame, columns={"child_sex": "sex*"}, progress=False).counts("first_son")


def intervals(rng, truth=WAITING, **survey):
    """Up to five intervals a woman, alike in length, of which only the last may be cut short.

    Following every woman for a fixed time would give quick women more intervals, and then the fitted
    model would describe intervals and not the distribution that they were drawn from.
    """
    design, score = sample(rng, **survey)
    women = len(design["v005"])
    scores = np.column_stack([score() for _ in range(5)])
    years = truth.rest + gammaincinv(truth.shape, scores) / truth.rate
    years[rng.random(years.shape) < truth.never] = np.inf
    slot, planned = np.arange(5), rng.integers(5, size=(women, 1))
    followed = np.where(slot < planned, 30, np.where(slot == planned, rng.uniform(0, 10, (women, 1)), 0))
    closed = np.cumprod(years < followed, axis=1).astype(bool)
    observed = np.column_stack([np.ones(women, dtype=bool), closed[:, :-1]])
    lengths = 12 * np.minimum(years, followed) * observed
    first = INTERVIEW + rng.random(women) - lengths.sum(axis=1)
    later = np.where(closed, first[:, None] + lengths.cumsum(axis=1), np.nan)
    dates = np.floor(np.column_stack([first, later]))
    frame = pd.DataFrame(design | {"v008": INTERVIEW} | history("born", dates))
    return fc.read_survey(frame, columns={"child_birth_date": "born*"}, progress=False).counts("intervals")


CASES = {
    "sons": (sons, SONS, ["lam", "childless"]),
    "first son": (first_son, FIRST_SON, ["mu", "theta"]),
    "intervals": (intervals, WAITING, ["rate", "shape", "rest", "never"]),
}


def study(case, surveys, methods=("profile", "wald"), seed=0):
    """A row per parameter and one for the test: the design effect, and percentages covered or rejected."""
    simulate, truth, free = CASES[case]
    rng, model = np.random.default_rng(seed), truth.replace(**dict.fromkeys(free))
    true = np.array([truth.params[name] for name in free])
    outcomes = []
    for _ in range(surveys):
        table, outcome = simulate(rng), {}
        for name, data in {"design": table, "naive": table.without_design()}.items():
            fit = model.fit(data)
            test = fit.chi_square()
            for method in methods if name == "design" else ["wald"]:
                lower, upper = fit.conf_int(method=method).loc[free].to_numpy().T
                outcome[f"{name} {method}"] = 100 * np.append(
                    (lower <= true) & (true <= upper), test.pvalue < 0.05
                )
            if name == "design":
                outcome["design effect"] = np.append(fit.design_effect[free], test.pearson / test.statistic)
        outcomes.append(pd.DataFrame(outcome, [*free, "chi-square rejects"]))
    return sum(outcomes) / surveys


# The true shape and rest, and how the survey differs from the usual one.
VARIANTS = {
    "30 clusters of 30": (2.2, 0.70, {"strata": [12, 18], "women": 30}),
    "60 clusters of 20, very unequal weights": (3, 0.74, {"strata": [20] * 3, "women": 20, "spread": 1.0}),
    "400 clusters of 5, in 100 strata": (1.2, 0.81, {"strata": [4] * 100, "women": 5}),
    "100 clusters of 25, shape 0.8": (0.8, 0.86, {"strata": [40, 60]}),
    "100 clusters of 25, shape 5": (5, 0.65, {"strata": [40, 60]}),
    "600 clusters of 25": (1.8, 0.79, {"strata": [100, 200, 300]}),
}


def many_intervals(rng, truth, size=300_000):
    """A simple random sample, tabulated directly. Each began in the 15 years before its interview."""
    began = rng.random(size)
    ended = began + 12 * (truth.rest + rng.gamma(truth.shape, 1 / truth.rate, size))
    ended[rng.random(size) < truth.never] = np.inf
    interview = began + rng.uniform(0, 180, size)
    count = np.bincount(2 * np.minimum(ended, interview).astype(int) + (ended < interview))
    months, is_closed = np.divmod(np.flatnonzero(count), 2)
    lower, upper = months - 0.5 * is_closed, np.where(is_closed, months + 0.5, np.inf)
    return fc.Counts.from_intervals(lower / 12, upper / 12, count[count > 0], calendar_months=True)


# The true shape and rest of the large samples.
LARGE = [(0.8, 0.86), (1.2, 0.81), (1.8, 0.79)]


def study_rest(shape, rest, simulate, surveys, seed=2):
    """Percentages that profile intervals cover, and the bias of rest and its interval's width, in days."""
    truth, rng = fc.GammaWaitingTime(shape / 2.5, shape, rest, 0.15), np.random.default_rng(seed)
    tables = {number: simulate(rng, truth) for number in range(surveys)}
    fits = fc.GammaWaitingTime(never=None).fit_many(tables).values()
    lower, upper = np.array([fit.conf_int() for fit in fits]).transpose(2, 0, 1)
    true, estimates = np.array([*truth.params.values()]), np.array([fit.params["rest"] for fit in fits])
    covered = dict(zip(truth.params, 100 * ((lower <= true) & (true <= upper)).mean(axis=0), strict=True))
    days = {"bias": estimates.mean() - rest, "sd": estimates.std(), "width": np.median((upper - lower)[:, 2])}
    return covered | {name: 365.25 * years for name, years in days.items()}


def interview_bias(shape, rest, months, size=300_000):
    """In standard errors, from the expected table of intervals begun in the ``months`` before interview."""
    truth = fc.GammaWaitingTime(shape / 2.5, shape, rest, 0.15)
    # The survival function at the middles of fine steps, in each month from the one before the first birth.
    day = (np.arange(2000) + 0.5) / 2000
    years = (np.arange(-1, months)[:, None] + day) / 12
    waiting = 0.15 + 0.85 * gammaincc(shape, truth.rate * np.maximum(years - rest, 0))
    reaching = waiting.mean(axis=1)
    still_open = (waiting[:-1] * day + waiting[1:] * (1 - day)).mean(axis=1)
    d = np.arange(months)
    closed = -np.diff(reaching) * (months - 1 - d) + reaching[:-1] - still_open
    count = np.append(closed, still_open) * size / months
    lower, upper = np.append(np.maximum(d - 0.5, 0), d), np.append(d + 0.5, d + np.inf)
    kept = count > 1e-6
    table = fc.Counts.from_intervals(lower[kept] / 12, upper[kept] / 12, count[kept], calendar_months=True)
    fit = fc.GammaWaitingTime(never=None).fit(table)
    return (fit.params - pd.Series(truth.params)) / fit.se


if __name__ == "__main__":
    surveys = int(sys.argv[1]) if sys.argv[1:] else 1000
    print(
        f"{surveys:,} surveys; simulation error of a percentage: {100 * np.sqrt(0.05 * 0.95 / surveys):.1f}"
    )
    for case in sys.argv[2:] or [*CASES, "rest", "large", "interview"]:
        if case == "rest":
            found = pd.DataFrame(
                {
                    name: study_rest(shape, rest, partial(intervals, **survey), surveys)
                    for name, (shape, rest, survey) in VARIANTS.items()
                }
            ).T
        elif case == "large":
            found = pd.DataFrame({truth: study_rest(*truth, many_intervals, surveys) for truth in LARGE}).T
        elif case == "interview":
            cases = [(*truth, months) for months in (60, 180) for truth in LARGE]
            found = pd.DataFrame({own: interview_bias(*own) for own in cases}).T
        else:
            found = study(case, surveys)
        print(f"\n{case}\n{found.round(2 if case == 'interview' else 1).to_string()}", flush=True)
