"""Projects Mexico's 32 states from ENADID 1992, and judges the result by ENADID 2009. Then times 707 areas.

    FECUND_REFERENCE_DATA=FOLDER python tests/benchmarks/area_projections.py [mexico] [speed]

No census is used. A state's women are the survey's weighted numbers, and its girls are 48.8% of the births
that they report, less deaths by the life table. The 707 areas are SIMULATED.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from survey_reading import peak_memory

import fecund as fc

START, END, LEVEL = 1992, 2009, 0.8
E0 = {"female": 75, "male": 70}
COLUMNS = {name: name for name in ("id", "weight", "cluster", "age", "children")}
COLUMNS |= {"birth_date": "born", "interview_date": "interview", "child_birth_date": "child_born"}


def enadid(year):
    folder = Path(os.environ["FECUND_REFERENCE_DATA"])
    women, births = (pd.read_csv(folder / f"enadid_{year}_{part}.csv.gz") for part in ("women", "births"))
    survey = fc.read_survey(
        women, births=births, strata=["state", "stratum"], columns=COLUMNS, progress=False
    )
    return survey, women, births


def females(women, births):
    """By state, at single ages 0 to 54."""
    children = births.merge(women[["id", "state", "weight", "interview"]])
    children["age"] = (children["interview"] - children["child_born"]) // 12
    alive = np.cumprod([0.975, *[0.999] * 14])
    children = children[children["age"].between(0, 14)]
    girls = children.assign(weight=0.488 * children["weight"] * alive[children["age"].astype(int)])
    everyone = pd.concat([girls, women[women["age"].between(15, 54)]]).astype({"age": int})
    return everyone.pivot_table("weight", "age", "state", aggfunc="sum", fill_value=0)


def judged(projected, seen):
    error = np.log(projected["value"] / seen)
    row = {"mean error of log": error.mean(), "root mean square": np.sqrt((error**2).mean())}
    if "lower" in projected:
        row |= {"inside": seen.between(projected["lower"], projected["upper"]).sum()}
        row |= {"below": (seen < projected["lower"]).sum()}
    return row


def at_end(result, indicator, age=""):
    rows = result.indicators.query("year == @END and indicator == @indicator and age == @age")
    return rows.set_index("scenario")[["value", "lower", "upper"]]


def mexico():
    (first, women, births), (later, later_women, _) = enadid(START), enadid(END)
    people = {state: fc.Population(START, by_age) for state, by_age in females(women, births).items()}
    areas = fc.small_areas(first, "tfr", by="state")
    then = areas.table.rename(index=str)
    seen = later.fertility_rates(by="state").xs("TFR", level="age").rename(index=str)
    nation_then, nation_seen = (one.fertility_rates().loc["TFR", "estimate"] for one in (first, later))
    rates = first.fertility_rates()["estimate"]

    def projected(tfr):
        scenario = fc.Scenario(rates, E0, tfr=tfr)
        return fc.project_areas(people, scenario, areas, END - START, level=LEVEL, draws=4000)

    forecast, told = projected("typical"), projected({START: nation_then, END: nation_seen})
    rows = {
        "typical paths": at_end(forecast, "tfr").drop("total"),
        "no change": then["estimate"].to_frame("value"),
        "told the national TFR": at_end(told, "tfr").drop("total"),
        "told it, with constant ratios": (then["estimate"] * nation_seen / nation_then).to_frame("value"),
    }
    table = pd.DataFrame({name: judged(own, seen["estimate"][own.index]) for name, own in rows.items()})
    print(f"The TFR of {len(seen)} states in {END}, with {LEVEL:.0%} bands\n{table.T.round(3).to_string()}")
    print(f"Sampling error of the log in {END}: {np.sqrt(((seen['se'] / seen['estimate']) ** 2).mean()):.3f}")
    total = at_end(forecast, "tfr").loc["total"].round(2).to_dict()
    print(f"Mexico: {nation_then:.2f} in {START}, {total} projected, and {nation_seen:.2f} in {END}")

    ages = [f"{age}-{age + 4}" for age in range(15, 50, 5)]
    expected = sum(at_end(forecast, "population", age)["value"] for age in ages).drop("total")
    counted = (
        later_women[later_women["age"].between(15, 49)].groupby("state")["weight"].sum().rename(index=str)
    )
    error = np.log(expected / counted)
    print(
        f"Women aged 15-49 in {END}, with no migration: mean error of log {error.mean():.3f}, root mean "
        f"square {np.sqrt((error**2).mean()):.3f}, from {error.min():.2f} to {error.max():.2f}"
    )


def speed(count=707):
    rng = np.random.default_rng(0)
    people = {
        f"d{number}": fc.Population.stable(2020, rng.uniform(1e5, 4e6), rng.uniform(0, 0.025), E0).regrouped(
            5
        )
        for number in range(count)
    }
    direct = pd.DataFrame({"area": list(people), "tfr": rng.lognormal(0.7, 0.25, count), "se": 0.15})
    areas = fc.small_areas(direct, "tfr", se="se", by="area")
    fit = fc.BirthProcess().fit(fc.read_survey(fc.data_path("simulated_survey.csv.gz")))
    marriage = fc.Marriage.from_shares_single({"15-19": 0.72, "20-24": 0.24, "25-29": 0.06, "30-34": 0.02})
    couples = fc.FamilyBuilding(fc.GammaWaitingTime(rate=0.4, shape=1, rest=1.5, never=0.05))
    scenarios = {
        "table": fc.Scenario({"15-19": 0.05, "20-29": 0.15, "30-39": 0.04}, E0, tfr="typical"),
        "birth process": fc.Scenario(fit, E0, tfr="typical"),
        "family building": fc.Scenario(couples, E0, marriage=marriage, tfr="typical"),
    }
    for name, step in [*((name, 5) for name in scenarios), ("table", 1), ("birth process", 1)]:
        start = time.process_time()
        rows = fc.project_areas(people, scenarios[name], areas, step=step).indicators
        print(
            f"{count} areas, {name}, step {step}: {time.process_time() - start:.1f} processor seconds, "
            f"{len(rows):,} rows, peak so far {peak_memory() / 1e9:.2f} GB"
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["mexico", "speed"]:
        {"mexico": mexico, "speed": speed}[part]()
