"""Studies of fertility_trend: against registered births, in SIMULATED rounds, and at NFHS-5's size.

    python tests/benchmarks/trends.py [real] [sound] [faulty] [speed]

"real" reads the folder that FECUND_REFERENCE_DATA names. "speed" writes 3 GB to the temporary folder.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import fecund as fc

FOLDER = Path(os.environ.get("FECUND_REFERENCE_DATA", "../shared/public"))
WOMEN_PER_CLUSTER = 25
AGES = np.arange(15, 50)
TO_35 = ["15-19", "20-24", "25-29", "30-34"]

# --- Simulated rounds ---


def falling(date):
    return 2 + 2.5 / (1 + np.exp((date - 2000) / 9))


def stalling(date):
    """A fall that stops for some years around 2003, and then goes on."""
    return 3.4 * np.exp(-0.022 * (date - 2000) + 0.06 * np.tanh((date - 2003) / 3))


def true_rates(age, date, tfr):
    """A gamma curve over ages in completed years. Births at older ages become rarer with time."""

    def curve(age, date):
        return (age - 12.5) ** 3.5 * np.exp(-(age - 12.5) / (3.3 - 0.015 * (date - 2000)))

    dates, position = np.unique(date, return_inverse=True)
    return tfr(date) * curve(age, date) / curve(AGES[:, None], dates).sum(axis=0)[position]


def simulate_round(rng, year, women, tfr=falling, omitted=0.0, moved=0.0, by_calendar=False):
    """A file of women, and one of their births, from ten months of fieldwork that begin in June.

    Clusters differ in fertility, and the less fertile stratum is sampled twice as heavily as the other.
    The share ``omitted`` of the births after the cut-off is lost, and the share ``moved`` of those in the
    year after it goes back a year. The cut-off is five years before the interview, or a January near it.
    """
    cluster = np.arange(women) // WOMEN_PER_CLUSTER
    clusters, stratum = cluster[-1] + 1, cluster % 2
    fertility = np.array([0.8, 1.1])[stratum] * rng.gamma(25, 1 / 25, clusters)[cluster]
    interview = (12 * (year - 1900) + 6 + rng.integers(10, size=clusters))[cluster]
    born = interview - 180 - (420 * rng.beta(1, 1.3, women)).astype(int)

    # In each year of age a woman has one chance of a birth, in a month chosen at random.
    woman, age = np.repeat(np.arange(women), len(AGES)), np.tile(AGES, women)
    month = born[woman] + 12 * age + rng.integers(12, size=len(age))
    woman, age, month = (part[month <= interview[woman]] for part in (woman, age, month))
    season = 1 + 0.08 * np.sin(np.pi * month / 6)
    chance = season * fertility[woman] * true_rates(age, 1900 + (month - 0.5) / 12, tfr)
    gives_birth = rng.random(len(age)) < chance
    woman, month = woman[gives_birth], month[gives_birth]

    cut_off = 12 * (year - 1905) + 1 if by_calendar else interview[woman] - 60
    after = month - cut_off
    is_kept = (after < 0) | (rng.random(len(month)) >= omitted)
    month = month - 12 * ((after >= 0) & (after < 12) & (rng.random(len(month)) < moved))
    mothers = {"caseid": np.arange(women), "v005": 1e6 * (1 + stratum), "v008": interview, "v011": born}
    mothers |= {"v021": cluster, "v022": stratum}
    return pd.DataFrame(mothers), pd.DataFrame({"caseid": woman[is_kept], "b3": month[is_kept]})


def read(round_):
    return fc.read_survey(round_[0], births=round_[1], progress=False)


def true_by_year(trend, tfr):
    """The truth in each whole year of a trend."""
    years = trend.table.index[1:-1]
    return pd.Series(tfr(years.to_numpy()[:, None] + (np.arange(12) + 0.5) / 12).mean(axis=1), years)


def true_by_round(trend, tfr):
    return tfr(trend.rounds["date"].to_numpy()[:, None] + np.linspace(-1.5, 1.5, 36)).mean(axis=1)


def one_trial(seed, sizes, tfr, **faults):
    rng = np.random.default_rng([seed, *sizes])
    rounds = zip((1998, 2005, 2015), sizes, strict=True)
    trend = fc.fertility_trend([read(simulate_round(rng, *each, tfr, **faults)) for each in rounds])
    truth, table, rounds = true_by_year(trend, tfr), trend.table[1:-1], trend.rounds
    error = rounds["reconstructed"] / true_by_round(trend, tfr) - 1
    is_near = error.abs() < np.maximum(0.03, 2 * rounds["reconstructed_se"] / rounds["reconstructed"])
    return {
        "covers": truth.between(table["lower"], table["upper"]).mean(),
        "last 3 years": truth.between(table["lower"], table["upper"]).iloc[-3:].mean(),
        "uncorrected covers": truth.between(table["uncorrected_lower"], table["uncorrected_upper"]).mean(),
        "direct bias": (rounds["direct"] / true_by_round(trend, tfr) - 1).iloc[:2].mean(),
        "corrected bias": error.iloc[:2].mean(),
        "near": is_near.iloc[:2].mean(),
        "bias of last": error.iloc[2],
        "omission": rounds["omission"].iloc[:2].mean(),
        "displacement": rounds["displacement"].iloc[:2].mean(),
        "fault claimed": (rounds["omitted"] | rounds["displaced"]).any(),
    }


def trials(cases, replicates):
    found = {}
    for name, (sizes, tfr, faults) in cases.items():
        found[name] = pd.DataFrame(one_trial(seed, sizes, tfr, **faults) for seed in range(replicates)).mean()
    print(f"Per cent, in {replicates} trials each\n{(100 * pd.DataFrame(found)).round(1).to_string()}")


SMALL, LARGE = (5_000, 8_000, 6_000), (30_000, 40_000, 100_000)
FAULTS = {"omitted": 0.1, "moved": 0.2}


def sound(replicates=100):
    cases = {"small, falling": (SMALL, falling, {}), "small, stalling": (SMALL, stalling, {})}
    trials(cases, replicates)
    trials({"large, stalling": (LARGE, stalling, {})}, max(replicates * 2 // 5, 1))


def faulty(replicates=40):
    calendar = FAULTS | {"by_calendar": True}
    trials({"small": (SMALL, falling, FAULTS), "small, January": (SMALL, stalling, calendar)}, replicates)
    trials(
        {"large": (LARGE, falling, FAULTS), "large, January": (LARGE, stalling, calendar)}, replicates // 4
    )


# --- Real rounds ---


def enadid(year, folder=FOLDER):
    columns = {role: role for role in ("id", "weight", "cluster")}
    columns |= {"interview_date": "interview", "birth_date": "born", "child_birth_date": "child_born"}
    women, births = (folder / f"enadid_{year}_{part}.csv.gz" for part in ("women", "births"))
    return fc.read_survey(women, births=births, columns=columns, strata=["state", "stratum"], progress=False)


def nsfg(cycle, folder=FOLDER):
    births = folder / f"nsfg_{cycle}_{'pregnancies' if cycle == '2002' else 'births'}.csv.gz"
    options = {"columns": {"cluster": "area"}, "missing": {"mardat01": [9797, 9898, 9999]}}
    women = folder / f"nsfg_{cycle}_women.csv.gz"
    return fc.read_survey(women, births=births, progress=False, **(options if cycle == "1982" else {}))


def united_nations(country, folder=FOLDER):
    rates = pd.read_csv(folder / "wpp2024_asfr.csv.gz")
    return 5 * rates[(rates["country"] == country) & rates["age"].isin(TO_35)].groupby("year")["asfr"].sum()


def registered(folder=FOLDER):
    """The registered rates begin in 1980. Before that, the UN's copy of them is used."""
    rates = pd.read_csv(folder / "us_nchs_rates_1980_2020.csv", index_col="year")
    total = rates[[f"brate_{ages.replace('-', '')}" for ages in TO_35]].sum(axis=1) * 5 / 1000
    return total.combine_first(united_nations("USA", folder))


def scored(surveys, truth):
    """Errors in fertility to age 35, in the ten years before the middle of each round's fieldwork."""
    trend = fc.fertility_trend(surveys, ages=(15, 34), outside=truth)
    years = {year - back for year in (trend.rounds["date"] + 1.5).astype(int) for back in range(1, 11)}
    table = trend.table.loc[sorted(years)]
    scores = {}
    for name, limits in (("estimate", ""), ("uncorrected", "uncorrected_")):
        scores[f"{name} error"] = np.sqrt(np.mean((table[name] / table["outside"] - 1) ** 2))
        scores[f"{name} covers"] = (
            table["outside"].between(table[f"{limits}lower"], table[f"{limits}upper"]).mean()
        )
    return scores, trend


def direct_errors(trend, truth):
    """Each round's own total for its last three years, against the truth for those years."""
    dates = trend.rounds["date"].to_numpy()[:, None] + [-1, 0, 1]
    return trend.rounds["direct"] / np.interp(dates, truth.index + 0.5, truth).mean(axis=1) - 1


def real():
    countries = {
        "Mexico": ({year: enadid(year) for year in (1992, 1997, 2009)}, united_nations("Mexico")),
        "USA": ({cycle: nsfg(cycle) for cycle in ("1982", "2002", "2011_2013", "2013_2015")}, registered()),
    }
    for country, (surveys, truth) in countries.items():
        names = list(surveys)
        subsets = [names, *([name] for name in names), *(names[i : i + 2] for i in range(len(names) - 1))]
        rows = {str(subset): scored([surveys[name] for name in subset], truth)[0] for subset in subsets}
        print(f"\n{country}, per cent\n{(100 * pd.DataFrame(rows).T).round(1).to_string()}")
        trend = scored(surveys, truth)[1]
        rounds = trend.rounds.assign(**{"direct off, %": 100 * direct_errors(trend, truth)})
        rounds["its interval, ±%"] = 196 * rounds["direct_se"] / rounds["direct"]
        print(rounds.round(3).T.to_string())


# --- Speed ---


def timed(paths):
    from survey_reading import peak_memory

    start = time.process_time()
    surveys = [fc.read_survey(path, progress=False) for path in paths]
    read = time.process_time()
    fc.fertility_trend(surveys)
    pooled = time.process_time()
    fc.fertility_trend(surveys, by="region")
    seconds = {"reading": read - start, "trend": pooled - read, "by state": time.process_time() - pooled}
    return seconds | {"peak GB": peak_memory() / 1e9}


def speed(women=700_000, width=1_500):
    """Three Stata files whose dates are five years apart."""
    from survey_reading import STATA_MISSING, template, write_file

    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"round{number}.dta") for number in range(3)]
        for number, path in enumerate(paths):
            columns = template()
            for name, values in columns.items():
                if name in ("v008", "v011", "v509") or name.startswith("b3_"):
                    columns[name] = np.where(values == STATA_MISSING["i2"], values, values - 60 * number)
            write_file(path, women, width, columns)
        print(subprocess.check_output([sys.executable, __file__, "--timed", *map(str, paths)], text=True))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--timed"]:
        print(json.dumps(timed(sys.argv[2:])))
    else:
        for part in sys.argv[1:] or ["real", "sound", "faulty", "speed"]:
            {"real": real, "sound": sound, "faulty": faulty, "speed": speed}[part]()
