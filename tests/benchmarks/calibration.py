"""A seeded study of every distribution and estimator, printed as Markdown tables.

    python tests/benchmarks/calibration.py [estimates] [chi_square] [mixture] [posteriors] [pooling]

Without arguments it runs every part. Only the last two sample.
"""

import sys

import numpy as np
import pandas as pd
from scipy import special, stats

import fecund as fc
from fecund.estimation.model import law_of

SIZE = 5000
QUARTERS = np.arange(0.75, 10.01, 0.25)
# Intervals known to the quarter, of which about a third are still open at the interview.
INTERVALS = fc.Counts.from_intervals(
    [*QUARTERS[:-1], 1, 2, 4, 7, 10],
    [*QUARTERS[1:], *[np.inf] * 5],
    [*np.exp(-QUARTERS[:-1] / 3), 1, 0.9, 0.7, 0.4, 0.5],
)
ORDERS = fc.Counts({1: 40, 2: 20, 3: 10, 4: 5, 5: 3, 6: 2}, censored={1: 8, 2: 6, 4: 2, 6: 2})
FAMILIES = fc.FamilyTable({(1, 0): 1})

# name: (the truth, the parameters to estimate, a table whose grouping and censoring to imitate)
REGULAR = {
    "Sons, mu held": (fc.PoissonBetaBinomial(3.6, 0.52, 0.15, 0.25), "lam theta childless", None),
    "Sons, lam held": (fc.PoissonBetaBinomial(3.52, 0.35, 0.38), "mu theta", None),
    "Sons and daughters": (fc.PoissonBetaBinomial(3, 0.52, 0.1), "lam mu theta", FAMILIES),
    "StoppedSons": (fc.StoppedSons(2, 0.15, 0.25, 0.25), "mean dispersion childless stop", None),
    "BetaGeometric": (fc.BetaGeometric(0.5, 0.04), "mu theta", None),
    "BetaGeometric, censored": (fc.BetaGeometric(0.5, 0.1, max_children=7), "mu theta", ORDERS),
    "BetaNegativeBinomial": (fc.BetaNegativeBinomial(2, 0.5, 0.03), "mu theta", None),
    "GammaWaitingTime, censored": (fc.GammaWaitingTime(1.2, 2, 0.75, 0.1), "rate shape never", INTERVALS),
}
IRREGULAR = {
    "theta = 0": (fc.BetaGeometric(0.5, 0), "mu theta", None),
    "Heavy tail (a = 2.5)": (fc.BetaGeometric(0.5, 0.2), "mu theta", None),
    "Sons, lam and mu both free": (fc.PoissonBetaBinomial(3.5, 0.5, 0.3), "lam mu theta", None),
    "Sons, open at 6+": (
        fc.PoissonBetaBinomial(3.6, 0.52, 0.15, 0.25),
        "lam theta childless",
        fc.Counts({0: 1, "6+": 1}),
    ),
    "Free rest": (fc.GammaWaitingTime(0.8, 2, 0.85), "rate shape rest", INTERVALS),
}


def unfitted(truth, free):
    return truth.replace(**dict.fromkeys(free.split()))


def span(values):
    low, high = (f"{100 * value:.1f}" for value in (np.min(values), np.max(values)))
    return low if low == high else f"{low}–{high}"


def estimates(cases, replicates=2000):
    """Bias, coverage and failures, over the parameters of each case."""
    rows = []
    for name, (truth, free, like) in cases.items():
        study = fc.simulation_study(
            unfitted(truth, free), truth, sizes=[SIZE], replicates=replicates, like=like, progress=False
        )
        for method, part in study.groupby("method", sort=False):
            rows.append(
                {
                    "Case": name,
                    "Estimator": method,
                    "Largest bias / RMSE": f"{(part['bias'].abs() / part['rmse']).max():.2f}",
                    "Coverage, %": span(part["coverage"]),
                    "No solution, %": span(part["failure_rate"]),
                }
            )
    return pd.DataFrame(rows)


def rejections(truth, free, like, method, replicates, seed=0):
    """The share of true models that the default chi-square test rejects at 5%."""
    rng = np.random.default_rng(seed)
    tables = {i: truth.simulate(SIZE, seed=rng, like=like) for i in range(replicates)}
    fits = unfitted(truth, free).fit_many(tables, method).values()
    return np.mean([fit.chi_square(replicates=39, seed=rng).pvalue <= 0.05 for fit in fits])


def chi_square(cases):
    plan = {"mle": 1000, "moments": 500}
    rows = [
        {"Case": name} | {f"{method}, %": span(rejections(*case, method, n)) for method, n in plan.items()}
        for name, case in cases.items()
    ]
    return pd.DataFrame(rows)


# The default priors, written again in SciPy so that a slip in either shows.
PRIORS = {
    "lam": stats.lognorm(0.75, scale=np.exp(1.1)),
    "mu": stats.beta(2, 2),
    "theta": stats.expon(),
    "childless": stats.beta(1, 2),
    "mean": stats.lognorm(1, scale=np.exp(0.5)),
    "dispersion": stats.expon(),
    "stop": stats.beta(1, 2),
    "rate": stats.lognorm(1, scale=np.exp(-0.5)),
    "shape": stats.lognorm(0.75, scale=np.exp(0.3)),
    "never": stats.beta(1, 3),
}
UP_TO_8 = fc.Counts({2: 1, "8+": 1})
YEARS = fc.Counts.from_intervals(
    [1, 2, 3, 4, 6, 3, 10], [2, 3, 4, 6, 10, np.inf, np.inf], [9, 6, 4, 3, 2, 4, 4]
)
SAMPLED = {
    "Sons, mu held": (fc.PoissonBetaBinomial(mu=0.52, childless=None), UP_TO_8),
    "StoppedSons": (fc.StoppedSons(), UP_TO_8),
    "BetaGeometric": (fc.BetaGeometric(), UP_TO_8),
    "BetaNegativeBinomial": (fc.BetaNegativeBinomial(2), UP_TO_8),
    "GammaWaitingTime, censored": (fc.GammaWaitingTime(rest=1, never=None), YEARS),
}


def posterior_ranks(model, like, replicates, seed=0, priors=PRIORS):
    """Simulation-based calibration: where each truth drawn from the prior falls in its posterior.

    Also whether the default chi-square test rejects each fit, where it has a degree of freedom.
    """
    rng, ranks, rejected = np.random.default_rng(seed), [], []
    while len(ranks) < replicates:
        shares = [name for name in law_of(model).space.names if name not in priors]
        truth = {
            name: priors[name].rvs(random_state=rng) for name in law_of(model).space.names if name in priors
        }
        truth |= zip(shares, rng.dirichlet(np.ones(len(shares))) if shares else [], strict=True)
        table = model.replace(**truth).simulate(300, seed=rng, like=like)
        # Leaving out samples by a rule on the data alone does not disturb the ranks.
        if shares or np.isfinite(table.upper).any():
            fit = model.fit(table, "bayes", draws=250, tune=150, chains=2, seed=rng, progress=False)
            ranks.append((fit.draws(500)[list(truth)] < pd.Series(truth)).mean())
            pvalue = fit.chi_square(replicates=39, seed=rng).pvalue
            rejected += [] if pvalue is None else [pvalue <= 0.05]
    return pd.DataFrame(ranks), rejected


def posteriors(cases, replicates=500, priors=PRIORS):
    rows = []
    for name, (model, like) in cases.items():
        ranks, rejected = posterior_ranks(model, like, replicates, priors=priors)
        deciles = [np.histogram(ranks[column], 10, (0, 1))[0] for column in ranks]
        rows.append(
            {
                "Case": name,
                "Coverage, %": span(((ranks >= 0.025) & (ranks <= 0.975)).mean()),
                "Least p of uniform ranks": f"{stats.chisquare(deciles, axis=1).pvalue.min():.2f}",
                "Chi-square rejects, %": span(np.mean(rejected)),
            }
        )
    return pd.DataFrame(rows)


def three_rules():
    """Three rules that can be told apart, and other stopping, in complete families."""
    rules = [
        fc.StoppingRule(max_children=2),
        fc.StoppingRule(sons=2, max_children=4),
        fc.StoppingRule(max_children=4),
    ]
    return fc.StoppingRuleMixture(rules, p_male=0.512, never_rise=0)


def mixture():
    model = three_rules()
    truth = model.replace(max2=0.3, sons2_max4=0.4, max4=0.3, never=0.1)
    study = fc.simulation_study(model, truth, sizes=[SIZE], methods=["mle"], replicates=1000, progress=False)
    by_ml = {
        "Largest bias / RMSE": f"{(study['bias'].abs() / study['rmse']).max():.2f}",
        "Coverage, %": span(study["coverage"]),
        "Chi-square rejects, %": span(
            rejections(truth, " ".join(law_of(model).space.names), None, "mle", 1000)
        ),
    }
    return [pd.DataFrame([by_ml])]


def pooling(surveys=8, groups=60, women=40):
    """Districts whose mean births differ by about 20%, fitted apart and together."""
    model, rng = fc.PoissonBetaBinomial(mu=0.52, theta=0, childless=None), np.random.default_rng(0)
    options = {"draws": 300, "tune": 200, "chains": 2, "progress": False}
    plans = {
        "Apart, ML": ("mle", {}),
        "Apart, Bayes": ("bayes", options),
        "Pooled": ("bayes", options | {"pool": True}),
    }
    rows = []
    for _ in range(surveys):
        truth = np.column_stack(
            [rng.lognormal(np.log(3.5), 0.2, groups), special.expit(rng.normal(-1.1, 0.4, groups))]
        )
        tables = {
            i: model.replace(lam=lam, childless=c).simulate(women, seed=rng)
            for i, (lam, c) in enumerate(truth)
        }
        for label, (method, settings) in plans.items():
            for true, fit in zip(truth, model.fit_many(tables, method, **settings).values(), strict=True):
                limits = fit.conf_int()
                for name, value in zip(fit.estimated, true, strict=True):
                    covered = limits.loc[name, "lower"] <= value <= limits.loc[name, "upper"]
                    rows.append((name, label, (fit.params[name] - value) ** 2, covered))
    means = (
        pd.DataFrame(rows, columns=["Parameter", "Fit", "error", "covered"])
        .groupby(["Parameter", "Fit"])
        .mean()
    )
    shown = {"RMSE": np.sqrt(means["error"]).round(3), "Coverage, %": means["covered"].map(span)}
    return pd.DataFrame(shown).reset_index()


def markdown(table):
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


PARTS = {
    "estimates": lambda: [estimates(REGULAR), estimates(IRREGULAR, 1000)],
    "chi_square": lambda: [chi_square(REGULAR | {"theta = 0": IRREGULAR["theta = 0"]})],
    "mixture": mixture,
    "posteriors": lambda: [
        posteriors(SAMPLED),
        posteriors({"StoppingRuleMixture": (three_rules(), None)}, priors={"never": stats.beta(1, 5)}),
    ],
    "pooling": lambda: [pooling()],
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        print(part, *map(markdown, PARTS[part]()), sep="\n\n", end="\n\n", flush=True)
