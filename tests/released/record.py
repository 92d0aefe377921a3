"""Records what a release offers and computes, so that later code can be held to it.

PYTHONPATH=<the release's src> python tests/released/record.py tests/released/<commit>.json

It uses public names and bundled data only. The survey is the SIMULATED one.
"""

import inspect
import json
import sys
import warnings

import numpy as np
import pandas as pd
import typer.main

import fecund as fc
from fecund.cli.main import app

FIRST_SONS = {1: 1021, 2: 459, 3: 216, 4: 121, 5: 66, 6: 37, 7: 25, "8+": 55}
SECOND_SONS = {2: 520, 3: 480, 4: 330, 5: 215, 6: 140, 7: 90, "8+": 225}


def arguments(function):
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def interface():
    """Each public name, member and command, with its arguments or flags."""
    found = {}
    for name in fc.__all__:
        thing = getattr(fc, name)
        found[name] = arguments(thing)
        if inspect.ismodule(thing):
            members = thing.__all__
        elif inspect.isclass(thing) and not issubclass(thing, Exception):
            members = [member for member in dir(thing) if not member.startswith("_")]
        else:
            members = []
        for member in members:
            found[f"{name}.{member}"] = arguments(getattr(thing, member, None))
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for option in command.params for flag in option.opts if flag.startswith("-")]
        found[f"fecund {name}"] = sorted(flags)
    return found


def numbers(table):
    """A table's numbers, row by row, to eight digits. What is not finite is kept as text."""
    values = pd.DataFrame(table).select_dtypes("number").to_numpy(float).ravel()
    return [float(f"{value:.8g}") if np.isfinite(value) else str(value) for value in values]


def fits(survey):
    """Each kind of model and table, by name."""
    sons = fc.read_counts(fc.data_path("nfhs3_sons.csv"), by=["state", "factor", "group"])
    urban = sons["Uttar Pradesh", "residence", "urban"]
    families = fc.read_families(fc.data_path("families_470.csv"))
    with_covariates = survey.counts("children", covariates=["age", "residence"])
    return {
        "sons, mu held": (fc.PoissonBetaBinomial(mu=0.52298, childless=None), urban),
        "sons, lam held": (fc.PoissonBetaBinomial(lam=3.52), urban),
        "families": (fc.PoissonBetaBinomial(), families),
        "stopped sons": (fc.StoppedSons(), urban),
        "stopped sons, survey": (fc.StoppedSons(), survey.counts("sons")),
        "first son": (fc.BetaGeometric(), fc.Counts(FIRST_SONS)),
        "first son, survey": (fc.BetaGeometric(), survey.counts("first_son")),
        "second son": (fc.BetaNegativeBinomial(sons=2), fc.Counts(SECOND_SONS)),
        "intervals": (fc.GammaWaitingTime(never=None), survey.counts("intervals").without_design()),
        "intervals, survey": (
            fc.GammaWaitingTime(rest=0.75, never=None),
            survey.counts("intervals", window=5),
        ),
        "covariates": (fc.StoppedSons("~ age + residence", childless=0, stop=0), with_covariates),
    }


def results():
    """Point estimates, intervals and tests. The one p-value that is from a bootstrap is at its floor."""
    survey, found = fc.read_survey(fc.data_path("simulated_survey.csv.gz"), progress=False), {}
    for name, (model, table) in fits(survey).items():
        fit = model.fit(table)
        test = fit.chi_square()
        found[f"{name}: estimates"] = numbers({"estimate": fit.params, "se": fit.se})
        found[f"{name}: intervals"] = numbers(fit.conf_int())
        found[f"{name}: test"] = numbers([[fit.loglik, test.statistic, test.df, test.pvalue or 0]])
        if name in ("sons, lam held", "first son", "families", "covariates"):
            found[f"{name}: moments"] = numbers(model.fit(table, "moments").params)
    process, mixture = fc.BirthProcess().fit(survey), fc.StoppingRuleMixture().fit(survey)
    mortality = {"female": 70, "male": 67}
    start = fc.Population.stable(2020, total=1e6, growth=0.01, mortality=mortality)
    tables = {
        "process": {"estimate": process.params, "se": process.se},
        "process, derived": process.derived,
        "mixture": mixture.params,
        "rates": survey.fertility_rates(by="residence"),
        "marital rates": survey.fertility_rates(marital=True),
        "marriage ages": survey.marriage_ages(),
        "birth intervals": survey.birth_intervals(by="birth_order"),
        "sex ratios": fc.sex_ratios(survey, by="earlier_sons"),
        "back-test": fc.backtest(survey, process),
        "time to target": fc.run_analysis("time_to_target", progress=False).tables["time_to_target"],
        "projection": fc.project(start, fc.Scenario(process, mortality), years=10).table("tfr").iloc[:, :1],
    }
    return found | {name: numbers(table) for name, table in tables.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = [
        f" {json.dumps(part)}: {{\n"
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in found.items())
        + "\n }"
        for part, found in {"interface": interface(), "results": results()}.items()
    ]
    with open(sys.argv[1], "w", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
