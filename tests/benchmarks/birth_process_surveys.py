"""Prints how the default birth process does on three real surveys. Give the folder of reference data."""

import sys
from pathlib import Path

import pandas as pd

import fecund as fc

MORTALITY = {"female": 70, "male": 67}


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
    main(Path(sys.argv[1]))
