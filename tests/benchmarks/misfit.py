"""A seeded study of ``chi_square().misplaced`` on SIMULATED tables, printed as Markdown.

    python tests/benchmarks/misfit.py [coverage] [threshold]

Each population is a table of exact shares: a right model's, or that mixed with a little or a lot of another
shape. Its true index is Σ|share − fitted| / 2 in the sample's own classes, with the model fitted to the whole
population. Samples are drawn from the table, simply or in weighted clusters whose women are alike.
"""

import itertools
import sys
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from calibration import FAMILIES, INTERVALS, ORDERS, markdown
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import expit, ndtr, ndtri

import fecund as fc
from fecund.estimation.fit import result_of
from fecund.estimation.inference.chi_square import fitted_bins
from fecund.estimation.laws.bins import pool_neighbours
from fecund.estimation.laws.chances import Chances
from fecund.estimation.model import law_of
from fecund.tables.design import Design
from fecund.tables.half_years import Exposures
from fecund.tables.table import table_of, tally_of

SIZES = (1000, 20_000, 700_000)
# The part of the population that follows the other shape.
WRONGNESS = {"right": 0, "slightly wrong": 0.2, "badly wrong": 1}
EVERYONE = 10**10
MOST_CLUSTERS = 400

RULES = [fc.StoppingRule(max_children=2), fc.StoppingRule(2, max_children=4), fc.StoppingRule(max_children=4)]


def everyone(model, like=None):
    return tally_of(model.simulate(EVERYONE, seed=0, like=like))


def scaled(table, factor):
    return table.with_count(table.count * factor)


def mixed(right, other, part):
    table = scaled(right, (1 - part) / right.total) + scaled(other, part / other.total)
    table = table.regrouped(table.cells, table.count > 1e-9)
    return scaled(table, EVERYONE / table.total)


def sons(part):
    """The other women stop at two sons."""
    other = fc.StoppedSons(2.2, 0.1, 0.25, 0.5)
    return mixed(everyone(fc.PoissonBetaBinomial(3.6, 0.52, 0.15, 0.25)), everyone(other), part)


def families(part):
    """The other women have two children twice as often."""
    right = everyone(fc.PoissonBetaBinomial(3, 0.52, 0.1), FAMILIES)
    return mixed(right, scaled(right, 1 + 0.5 * (right.children == 2)), part)


def first_sons(part):
    """The other women too often have their first son second."""
    right = everyone(fc.BetaGeometric(0.5, 0.1, max_children=7), ORDERS)
    return mixed(right, scaled(right, 1 + 0.5 * ((right.lower == 2) & ~right.is_open)), part)


def intervals(part):
    """The other women's intervals are heaped on whole years."""
    right = everyone(fc.GammaWaitingTime(1.2, 2, 0.75, 0.1), INTERVALS)
    return mixed(right, scaled(right, 1 + 0.4 * ((right.lower % 1 == 0) & ~right.is_open)), part)


def sequences(part):
    """Some of the other couples follow a rule that the model lacks."""
    right = fc.StoppingRuleMixture(RULES, p_male=0.512, never_rise=0)
    right = right.replace(max2=0.3, sons2_max4=0.4, max4=0.3, never=0.1)
    other = fc.StoppingRuleMixture(
        [fc.StoppingRule(1, max_children=3)], p_male=0.512, never_rise=0, never=0.1
    )
    layout = tally_of(right.simulate(10**5, seed=0) + other.simulate(10**5, seed=0))
    tables = [
        layout.with_count(np.exp(Chances(law, layout).log_cells(law.filled())[0]))
        for law in map(law_of, (right, other))
    ]
    return mixed(*tables, 0.3 * part)


def sons_by_region(part):
    """Negative binomial counts in three regions, where the other women stop at two sons."""
    tables = []
    for region, mean in {"east": 1.2, "north": 2.0, "south": 1.6}.items():
        right, other = (everyone(fc.StoppedSons(mean, 0.15, 0, stop)) for stop in (0, 0.3))
        table = mixed(right, other, part)
        covariates = pd.DataFrame({"region": pd.Categorical([region] * len(table))})
        tables.append(type(table)(table.cells, table.count / 3, table.about, covariates=covariates))
    return tables[0] + tables[1] + tables[2]


@cache
def about_half_years():
    """A table of half-years must describe some survey, though no test of fit reads that."""
    survey = fc.read_survey(fc.data_path("simulated_survey.csv.gz"), progress=False)
    return tally_of(PROCESS.fit(survey).data).about


def half_years(part):
    """For the other women, age and parity act together."""
    ages = np.arange(16.0, 46, 2.5)
    states = [(age, 0, 0) for age in ages] + list(itertools.product(ages[1:], [1, 2, 3, 4], [1.5, 3, 6]))
    rows = pd.DataFrame(states, columns=["age", "parity", "waited"]).astype(float)
    age, parity, waited = rows.to_numpy().T
    later = -1.2 - 0.2 * parity - 0.06 * waited + 0.03 * part * (age - 28) * (parity - 2.5)
    chance = expit(np.where(parity > 0, later, -1.8) - 0.01 * (age - 25) ** 2)
    women = np.where(parity > 0, 1, 6) * np.exp(-((age - 20 - 4 * parity) ** 2) / 200)
    cells = [np.column_stack([parity > 0, np.full(len(rows), babies), 0 * age, 0 * age]) for babies in (0, 1)]
    count = np.concatenate([women * (1 - chance), women * chance]) * EVERYONE / women.sum()
    both = pd.concat([rows, rows], ignore_index=True)
    return Exposures(np.vstack(cells), count, about_half_years(), covariates=both)


@dataclass(frozen=True)
class Case:
    population: object
    model: object
    method: str = "mle"
    by: str | None = None
    cases_per_woman: int = 1
    replicates: int = 60


SONS = fc.PoissonBetaBinomial(mu=0.52, childless=None)
WAITING = fc.GammaWaitingTime(rest=0.75, never=None)
BY_REGION = fc.StoppedSons("~ region", None, 0, 0)
PROCESS = fc.BirthProcess("~ age + I(age**2)", "~ age + I(age**2) + parity + waited", twins=0.0, p_male=0.512)
CASES = {
    "Sons, ML": Case(sons, SONS),
    "Sons, moments": Case(sons, fc.PoissonBetaBinomial(mu=0.52, theta=0.15, childless=None), "moments"),
    "Sons and daughters, ML": Case(families, fc.PoissonBetaBinomial()),
    "First sons, censored, ML": Case(first_sons, fc.BetaGeometric(max_children=7)),
    "Intervals, censored, ML": Case(intervals, WAITING),
    "Mixture of rules, ML": Case(sequences, fc.StoppingRuleMixture(RULES, p_male=0.512, never_rise=0)),
    "Covariates, by group, ML": Case(sons_by_region, BY_REGION, by="region", replicates=30),
    "Birth process, ML": Case(half_years, PROCESS, cases_per_woman=6, replicates=100),
}
BAYES = {
    "Sons, Bayes": Case(
        sons, fc.PoissonBetaBinomial(mu=0.52, theta=0.15, childless=None), "bayes", replicates=45
    )
}


def simple_sample(population, size, rng):
    return population.with_count(rng.multinomial(size, population.count / population.total).astype(float))


def clustered_sample(population, size, rng):
    """A woman's cell follows from a normal score that her cluster partly shares, which keeps the shares."""
    clusters = min(size // 25, MOST_CLUSTERS)
    women = size // clusters
    shared = min(4 / women, 0.15)
    cuts = ndtri(np.minimum(np.cumsum(population.count)[:-1] / population.total, 1))
    below = ndtr((cuts - np.sqrt(shared) * rng.normal(size=(clusters, 1))) / np.sqrt(1 - shared))
    counts = rng.multinomial(women, np.maximum(np.diff(below, prepend=0, append=1), 0))
    weight = rng.uniform(0.2, 1.8, clusters)
    weighted = counts * (weight / weight.mean())[:, None]
    sample = population.with_count(weighted.sum(axis=0))
    cluster, cell = np.nonzero(counts)
    sample.design = Design(np.arange(clusters) % 4, cluster, cell, weighted[cluster, cell])
    return sample


def true_index(whole, fit, sample, by):
    """The index of the population's own fit, ``whole``, in the classes of a sample's fit."""
    # The sample still has the empty cells that a fit may drop.
    result, population = replace(result_of(fit), table=sample), whole.table
    bins = fitted_bins(result, 5)
    count = np.zeros(len(bins.table))
    position = {key: place for place, key in enumerate(keys_of(bins.table))}
    np.add.at(count, [position[key] for key in keys_of(population)], population.count)
    if bins.multinomial and not whole.law.has_coefficients:
        bins = bins.under(Chances(whole.fitted, bins.table).log_cells)
    # A birth process's classes are sparse arrays.
    gaps = sparse.csr_array(bins.member - bins.expectation(whole.values)[0][0]).toarray() * count[:, None]
    cases = (count @ bins.member)[: len(bins.labels) - bins.recounts].sum()
    if by is None:
        return np.abs(gaps.sum(axis=0)).sum() / (2 * cases)
    expected = bins.expectation(result.values)[0][0] * bins.table.count[:, None]
    total = 0
    for rows in bins.table.covariates.groupby(by, observed=True).indices.values():
        pooled = pool_neighbours(expected[rows].sum(axis=0), 5)
        total += np.abs(np.bincount(pooled, gaps[rows].sum(axis=0))).sum()
    return total / (2 * cases)


def keys_of(table):
    covariates = [()] * len(table) if table.covariates is None else table.covariates.to_numpy().tolist()
    return [(*cell, *own) for cell, own in zip(table.cells.tolist(), covariates, strict=True)]


def trials(case, part, women, clustered, replicates, seed=0):
    """A row per sample, with the truth, the estimate, its interval, and the index before correction."""
    rng = np.random.default_rng([seed, women, clustered, round(100 * part)])
    population = case.population(part)
    whole = result_of(case.model.fit(table_of(population), "moments" if case.method == "moments" else "mle"))
    draw = clustered_sample if clustered else simple_sample
    tables = [table_of(draw(population, women * case.cases_per_woman, rng)) for _ in range(replicates)]
    if case.method == "bayes":
        options = {"draws": 250, "tune": 150, "chains": 2, "seed": rng, "progress": False}
        fits = [case.model.fit(table, "bayes", **options) for table in tables]
    else:
        fits = case.model.fit_many(dict(enumerate(tables)), case.method).values()
    rows = []
    for fit, table in zip(fits, tables, strict=True):
        # The share misplaced does not depend on the method, so a wrong model is spared any bootstrap.
        method = "corrected" if part and case.method != "bayes" else None
        test = fit.chi_square(method=method, replicates=99, seed=rng, by=case.by)
        observed, expected = test.table["observed"], test.table["expected"]
        raw = (observed - expected).abs().sum() / (2 * observed.drop("sons born", errors="ignore").sum())
        truth = true_index(whole, fit, tally_of(table), case.by)
        rows.append((truth, test.misplaced, *test.misplaced_interval, raw, test.misfit_matters))
    frame = pd.DataFrame(rows, columns=["truth", "estimate", "lower", "upper", "raw", "warned"])
    return frame.assign(covered=(frame["lower"] <= frame["truth"]) & (frame["truth"] <= frame["upper"]))


def all_trials(cases):
    return pd.concat(
        {
            (name, women, wrongness, clustered): trials(case, part, women, clustered, case.replicates)
            for (name, case), women, (wrongness, part), clustered in itertools.product(
                cases.items(), SIZES, WRONGNESS.items(), (False, True)
            )
        },
        names=["Case", "Women", "wrongness", "clustered", "sample"],
    )


def summarised(samples, by):
    """Means in percent. Each pair is for simple samples, then for clustered ones."""
    means = 100 * samples.astype(float).groupby([by, "wrongness", "clustered"], sort=False).mean()

    def both(wrongness, column, style):
        own = means[column].xs(wrongness, level="wrongness").map(style.format)
        return own.groupby(by, sort=False).agg(", ".join)

    columns = {
        "Right: uncorrected": both("right", "raw", "{:.2f}"),
        "Right: `misplaced`": both("right", "estimate", "{:.2f}"),
        "Right: warned": both("right", "warned", "{:.1f}"),
    }
    for wrongness in list(WRONGNESS)[1:]:
        label = wrongness.capitalize()
        truth = means["truth"].xs(wrongness, level="wrongness").groupby(by, sort=False).mean()
        columns[f"{label}: truth"] = truth.map("{:.2f}".format)
        columns[f"{label}: `misplaced`"] = both(wrongness, "estimate", "{:.2f}")
        columns[f"{label}: covered"] = both(wrongness, "covered", "{:.0f}")
    return pd.DataFrame(columns).reset_index()


def coverage():
    samples = all_trials(CASES | BAYES)
    return [summarised(samples, by) for by in ("Women", "Case")]


def shares_of(table, value):
    """The share of cases at each value."""
    return np.bincount(value.astype(int), table.count) / table.total


def fitted_table(fit):
    result = result_of(fit)
    return result.table.with_count(np.exp(Chances(result.fitted, result.table).log_cells(result.values)[0]))


def errors_in_counts(fit, value):
    true, fitted = (shares_of(table, value) for table in (result_of(fit).table, fitted_table(fit)))
    counts = np.arange(len(true))
    return {
        "the mean, %": (fitted @ counts) / (true @ counts) - 1,
        "the share with two, points": fitted[2] - true[2],
        "progression from two to three, points": fitted[3:].sum() / fitted[2:].sum()
        - true[3:].sum() / true[2:].sum(),
    }


QUICK, SLOW = (fc.GammaWaitingTime(rate, shape, 0.75, 0.1) for rate, shape in ((2.4, 4), (0.8, 3)))


def two_paces(part):
    """The other women are slower."""
    return mixed(everyone(QUICK, INTERVALS), everyone(SLOW, INTERVALS), 0.3 * part)


def errors_in_waits(fit, part):
    true = 0.75 + (1 - 0.3 * part) * QUICK.shape / QUICK.rate + 0.3 * part * SLOW.shape / SLOW.rate
    return {
        "the mean interval, %": fit.derived.loc["mean_interval", "estimate"] / true - 1,
        "`never`, points": fit.params["never"] - 0.1,
    }


def errors_in_rules(fit, part):
    true = 0.4 * (1 - 0.3 * part) + 0.3 * part
    return {"the share of couples who want sons, points": fit.params["sons2_max4"] - true}


def errors_in_rates(fit, part):
    table = fit.chi_square().table
    own = table.loc["parity 1, up to 3.5 years on, aged 30-34"]
    return {
        "all births, %": table["expected"].sum() / table["observed"].sum() - 1,
        "the rate of recent mothers of one at 30-34, %": own["expected"] / own["observed"] - 1,
    }


QUOTED = {
    "Sons": (sons, SONS, lambda fit, _: errors_in_counts(fit, result_of(fit).table.lower)),
    "Children": (
        families,
        fc.PoissonBetaBinomial(),
        lambda fit, _: errors_in_counts(fit, result_of(fit).table.children),
    ),
    "Intervals": (two_paces, WAITING, errors_in_waits),
    "Mixture of rules": (sequences, CASES["Mixture of rules, ML"].model, errors_in_rules),
    "Birth process": (half_years, PROCESS, errors_in_rates),
}


def threshold(levels=(0.005, 0.01, 0.02, 0.03)):
    """The errors in numbers that users quote, in whole populations with each share misplaced."""
    rows = {}
    for (name, (population, model, errors)), level in itertools.product(QUOTED.items(), levels):

        def fitted(part, population=population, model=model):
            return model.fit(table_of(population(part)))

        part = brentq(
            lambda part, level=level: fitted(part).chi_square().misplaced - level, 0.01, 1, xtol=1e-4
        )
        for what, error in errors(fitted(part), part).items():
            rows.setdefault(f"{name}: {what}", {})[f"{level:.1%}"] = f"{100 * error:+z.1f}"
    return [pd.DataFrame(rows).T.rename_axis("Error in").reset_index()]


PARTS = {"coverage": coverage, "threshold": threshold}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        print(*map(markdown, PARTS[name]()), sep="\n\n", end="\n\n", flush=True)
