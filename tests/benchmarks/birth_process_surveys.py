"""Prints how the default birth process does on real surveys.

python tests/benchmarks/birth_process_surveys.py FOLDER [--held-out]

FOLDER has the reference data. --held-out compares the defaults with and without the terms in STAGES, by the
log-likelihood of deliveries in clusters that a fit did not see. NSFG 2015-17 has no months, so is not used.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import fecund as fc
from fecund.estimation.fit import result_of
from fecund.models.process.defaults import STAGES
from fecund.models.process.lives import Lives
from fecund.models.process.model import fit_lives
from fecund.surveys.survey import sample_of

MORTALITY = {"female": 70, "male": 67}
# One division into folds is noisy, so the gains of several are averaged.
DIVISIONS, FOLDS = 4, 5
FEW_WOMEN, SMALL_SAMPLES = 300, 10


def read_surveys(folder):
    dates = {"interview_date": "v007", "birth_date": "v008", "child_birth_date": "b*2"}
    colombia = {"columns": dates | {"child_sex": "b*3"}, "missing": {"b*2": [8888], "b*3": [8]}}
    files = {
        "Colombia 1976": ("wfs_colombia_1976.csv.gz", colombia),
        "NSFG 2002": ("nsfg_2002_women.csv.gz", {"births": folder / "nsfg_2002_pregnancies.csv.gz"}),
        "DHS model data": ("dhs_model_zzir62.csv.gz", {}),
    }
    return {
        name: fc.read_survey(folder / file, progress=False, **more) for name, (file, more) in files.items()
    }


def read_more_surveys(folder, only=None):
    mexico = {"interview_date": "interview", "birth_date": "born", "child_birth_date": "child_born"}
    mexico |= {name: name for name in ("id", "weight", "cluster")}
    options = {
        "nsfg_1982": {"columns": {"cluster": "area"}, "missing": {"datend": [9797, 9898, 9999]}},
        "nsfg_2011_2013": {},
        "nsfg_2013_2015": {},
        **{f"enadid_{y}": {"columns": mexico, "strata": ["state", "stratum"]} for y in (1992, 1997, 2009)},
    }
    return {
        name: fc.read_survey(
            folder / f"{name}_women.csv.gz", births=folder / f"{name}_births.csv.gz", progress=False, **more
        )
        for name, more in options.items()
        if only is None or name in only
    }


def without_stages(model):
    return model.replace(later=" + ".join(term for term in model.later.split(" + ") if term not in STAGES))


def by_cluster(fit, table):
    """The weighted log-likelihood of who had a delivery, in each cluster of this table."""
    chance = 0
    for name in ("first", "later"):
        predictor = result_of(fit).law.predictors[name]
        basis = predictor.basis(table.covariates)
        coefficients = predictor.root @ fit.params[predictor.names].to_numpy()
        chance = chance + predictor.unlinked(basis.matrix @ coefficients + basis.offset)
    of_cell, design = np.log(np.where(table.babies > 0, chance, 1 - chance)), table.design
    return np.bincount(design.cluster, design.weight * of_cell[design.cell], len(design.stratum))


def gains(whole, sample, seen):
    """What the terms add to each cluster's log-likelihood, when only the women ``seen`` are fitted."""
    lives, table = Lives.of(sample.where(seen)), result_of(whole).table
    full, plain = (fit_lives(model, lives) for model in (whole.model, without_stages(whole.model)))
    assert full.converged
    return by_cluster(full, table) - by_cluster(plain, table)


def held_out(folder):
    for name, survey in (read_surveys(folder) | read_more_surveys(folder)).items():
        rng = np.random.default_rng(1)
        whole, sample = fc.BirthProcess().fit(survey), Lives.of(sample_of(survey)).sample
        cluster, stratum, *_ = sample.records.sampling.of(sample.women)
        gain = np.zeros(len(stratum))
        for _ in range(DIVISIONS):
            fold = rng.permutation(len(stratum)) % FOLDS
            for own in range(FOLDS):
                gain += (fold == own) * gains(whole, sample, fold[cluster] != own) / DIVISIONS
        # A small survey is drawn from the other folds, and its gain is scaled to its own size.
        small = []
        for own in np.arange(SMALL_SAMPLES) % FOLDS:
            drawn = rng.choice(np.flatnonzero(fold[cluster] != own), FEW_WOMEN, replace=False)
            found = gains(whole, sample, np.isin(np.arange(len(cluster)), drawn))
            small.append(found[fold == own].sum() * FEW_WOMEN / (fold[cluster] == own).sum())
        before, after = without_stages(whole.model).fit(survey).chi_square(), whole.chi_square()
        se = gain.std() * len(gain) ** 0.5
        print(
            f"{name}, {len(survey):,} women: gain {gain.sum():+.1f} (SE {se:.1f}); "
            f"with {FEW_WOMEN} women {np.mean(small):+.2f} (SE {pd.Series(small).sem():.2f}); chi-square "
            f"{before.statistic:.1f} to {after.statistic:.1f}, p {after.pvalue:.3f}; misplaced "
            f"{before.misplaced:.1%} to {after.misplaced:.1%}; fitted TFR "
            f"{fc.backtest(survey, whole, by='age')['error'].iloc[-1]:+.1%}",
            flush=True,
        )


def worst(table):
    errors = (table["predicted"] - table["observed"]) / table["se"]
    group = table["error"].abs().idxmax()
    return f"at most {errors.abs().max():.1f} SE; largest {table['error'][group]:+.1%} at {group}"


def main(folder):
    population = fc.Population.stable(2020, 1e6, 0.02, MORTALITY)
    for name, survey in read_surveys(folder).items():
        for window in (3, None):
            fit = fc.BirthProcess(window=window).fit(survey)
            rates, forecast = fc.backtest(survey, fit, by="age"), fc.forecast_test(survey, fit)
            direct = rates.loc["TFR", "observed"]
            first_year = (
                fc.project(population, fc.Scenario(fit, MORTALITY), 1, draws=0).table("tfr").iloc[0, 0]
            )
            print(f"\n{name}, window={window}: direct TFR {direct:.2f} (SE {rates.loc['TFR', 'se']:.2f})")
            print(f"  fitted {rates.loc['TFR', 'error']:+.1%}, first year {first_year / direct - 1:+.1%}")
            print(f"  the TFR that it leads to {fit.derived.loc['tfr', 'estimate']:.2f}")
            print(f"  by age {worst(rates[:-1])}\n  back-test {worst(fc.backtest(survey, fit))}")
            print(f"  chi-square p = {fit.chi_square().pvalue:.2f}")
            errors = forecast[["error", "constant_error"]].assign(se=forecast["se"] / forecast["observed"])
            print((100 * errors.T).round().to_string())
        unseen = fc.backtest(survey, fc.BirthProcess().fit(survey.subset(ages=(15, 39))), by="age")
        print(f"\nFitted to women under 40:\n{(100 * unseen['error'][-3:]).round()}")
        errors = {
            years: fc.forecast_test(survey, years=years).loc["parity", "error"] for years in range(3, 11)
        }
        print(f"Forecasts by the years hidden:\n{(100 * pd.DataFrame(errors)).round()}")


if __name__ == "__main__":
    (held_out if "--held-out" in sys.argv else main)(Path(sys.argv[1]))
