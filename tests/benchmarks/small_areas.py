"""How far small-area estimates are from the truth, and how often their intervals cover it.

    python tests/benchmarks/small_areas.py [study ...] [--surveys N]

The studies are "districts" and "one_state" (SIMULATED surveys of the 640 districts of India's 2011 census),
"enadid" and "nfhs4" (real data), and "speed". They read the folder that FECUND_REFERENCE_DATA names.
"""

import argparse
import os
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import fecund as fc

FOLDER = Path(os.environ.get("FECUND_REFERENCE_DATA", Path(__file__).parent / "../../../shared/public"))
MEASURES = ("tfr", "sex_ratio", "under_five")
FORMULA = "~ female_literacy + urban + scheduled_caste + scheduled_tribe + female_work + farm_labour"
WOMEN_IN_CLUSTER, YEARS, FIRST_INTERVIEW = 24, 11, 1434
# The share of the TFR in each five years of age from 15, and of deaths under five in each span of months.
AGE_PATTERN = np.array([0.11, 0.41, 0.30, 0.12, 0.045, 0.012, 0.003])
DEATH_AGES, DEATH_SHARES = np.array([0, 1, 6, 12, 24, 60]), np.array([0.58, 0.16, 0.09, 0.07, 0.10])
# The SDs of clusters about their district: on the log scale, and for the sex ratio the logit.
CLUSTER_SD = {"tfr": 0.2, "sex_ratio": 0.1, "under_five": 0.3}


@cache
def census():
    """The districts with their true values, and their pairs of neighbours.

    The TFR is the one that child-woman ratios imply, and the sex ratio is that at ages 0-6. Mortality is
    made up: it follows fertility and literacy, with a simulated effect of each state and district.
    """
    districts = pd.read_csv(FOLDER / "india_census2011_districts.csv", index_col="code")
    rng = np.random.default_rng(0)
    of_state = rng.normal(0, 0.2, districts["state_code"].max() + 1)[districts["state_code"]]
    risk = 0.5 * np.log(districts["xtfr"]) - districts["female_literacy"] + of_state
    risk = np.exp(risk + rng.normal(0, 0.15, len(districts)))
    truths = {
        "tfr": districts["xtfr"],
        "sex_ratio": 100 * districts["boys_0_6"] / districts["girls_0_6"],
        "under_five": 42 * risk / risk.mean(),
    }
    return districts.assign(**truths), pd.read_csv(FOLDER / "india_2011_neighbours.csv")


def women(districts, clusters, rng):
    """A SIMULATED women's file with so many clusters in each district, in a rural and an urban stratum.

    A woman can give birth in one month of each year, so that her district's rates are known exactly.
    """
    home = np.repeat(np.arange(len(districts)), clusters)
    is_urban = np.tile(np.arange(clusters) < clusters // 3, len(districts))
    weight = rng.lognormal(0, 0.6, len(districts))[home] * rng.lognormal(0.3 * is_urban, 0.25)
    level = {
        name: districts[name].to_numpy()[home]
        * rng.lognormal(-(sd**2) / 2 * (name != "sex_ratio"), sd, len(home))
        for name, sd in CLUSTER_SD.items()
    }
    cluster = np.repeat(np.arange(len(home)), WOMEN_IN_CLUSTER)
    size = len(cluster)
    interview = FIRST_INTERVIEW + rng.integers(12, size=len(home))[cluster]
    age = (180 + 420 * rng.beta(1, 1.25, size)).astype(int)
    ago = rng.integers(1, 13, size)[:, None] + 12 * np.arange(YEARS)
    group = (age[:, None] - ago) // 60 - 3
    rate = np.where(group >= 0, AGE_PATTERN[np.maximum(group, 0)], 0) / 5 * level["tfr"][cluster, None]
    is_born = rng.random(rate.shape) < rate
    mother, year = np.nonzero(is_born)
    ago, slot, own = ago[mother, year], is_born.cumsum(axis=1)[mother, year] - 1, cluster[mother]
    is_boy = rng.random(len(own)) < (level["sex_ratio"] / (100 + level["sex_ratio"]))[own]
    span = rng.choice(len(DEATH_SHARES), len(own), p=DEATH_SHARES)
    death_age = rng.integers(DEATH_AGES[span], DEATH_AGES[span + 1])
    is_dead = (rng.random(len(own)) < level["under_five"][own] / 1000) & (death_age < ago)

    columns = {
        "v005": np.round(1e6 * weight[cluster]),
        "v008": interview,
        "v011": interview - age,
        "v021": cluster + 1,
        "v022": (2 * home + is_urban + 1)[cluster],
        "v024": districts["state_code"].to_numpy()[home][cluster],
        "sdist": districts.index.to_numpy()[home][cluster],
        "v201": is_born.sum(axis=1),
    }
    of_births = {
        "b3": interview[mother] - ago,
        "b4": 2 - is_boy,
        "b5": 1 - is_dead,
        "b7": np.where(is_dead, death_age, np.nan),
    }
    for name, values in of_births.items():
        wide = np.full((slot.max() + 1, size), np.nan, dtype=np.float32)
        wide[slot, mother] = values
        columns |= {f"{name}_{number + 1:02}": column for number, column in enumerate(wide)}
    return pd.DataFrame(columns)


def scored(areas, truth, **about):
    """A row for each area with a true value."""
    table = areas.table.assign(truth=truth).dropna(subset="truth")
    is_extreme = (table["truth"].rank(pct=True) - 0.5).abs() > 0.45
    covered = table["truth"].between(table["lower"], table["upper"])
    return pd.DataFrame(
        {
            **about,
            "direct": (table["direct"] - table["truth"]) ** 2,
            "smoothed": (table["estimate"] - table["truth"]) ** 2,
            "se": table["se"] ** 2,
            "direct_bias": table["direct"] - table["truth"],
            "bias": table["estimate"] - table["truth"],
            "coverage": 100.0 * covered,
            "of_extremes": 100.0 * covered.where(is_extreme).astype(float),
            "misfit": 100.0 * ((areas.chi_square(199).pvalue or 1) <= 0.05),
        }
    ).replace(np.inf, np.nan)


def summarised(rows, by):
    """Root mean square errors, the percentage by which smoothing cuts them, and percentages covered."""
    means = pd.concat(rows).groupby(by, sort=False).mean()
    means[["direct", "smoothed", "se"]] **= 0.5
    means.insert(2, "cut", 100 * (1 - means["smoothed"] / means["direct"]))
    return means


def simulated(districts, clusters, surveys, models, seed=0):
    rng, rows = np.random.default_rng(seed), []
    for _ in range(surveys):
        survey = fc.read_survey(women(districts, clusters, rng), progress=False)
        for measure in MEASURES:
            for name, options in models.items():
                about = {"women": clusters * WOMEN_IN_CLUSTER, "measure": measure, "model": name}
                given, truth = survey, districts[measure]
                if name == "no sample":
                    truth = truth.sample(frac=0.1, random_state=rng)
                    given = survey.subset(sdist=districts.index.difference(truth.index).tolist())
                rows.append(scored(fc.small_areas(given, measure, by="district", **options), truth, **about))
    return summarised(rows, ["women", "measure", "model"])


def districts_study(surveys=6):
    districts, pairs = census()
    spatial = {"within": "region", "neighbours": pairs}
    described = districts.drop(columns=["district", "state"]).rename(columns={"state_code": "region"})
    full = {**spatial, "formula": FORMULA, "covariates": described}
    models = {"mean": {}, "state and neighbours": spatial, "covariates too": full, "no sample": full}
    return pd.concat([simulated(districts, clusters, surveys, models) for clusters in (42, 6)])


def one_state_study(surveys=25, states=("Kerala", "Bihar", "Uttar Pradesh"), sizes=(42, 6)):
    districts, pairs = census()
    tables = {
        (state, clusters): simulated(
            districts[districts["state"] == state], clusters, surveys, {"neighbours": {"neighbours": pairs}}
        )
        for state in states
        for clusters in sizes
    }
    return pd.concat(tables, names=["state", "clusters"]).droplevel(["clusters", "model"])


def enadid_study(surveys=30, years=(1992, 1997, 2009)):
    """The states' TFRs from a random tenth of each state's clusters, against those of the whole sample."""
    rng, rows = np.random.default_rng(0), []
    for year in years:
        mothers, births = (
            pd.read_csv(FOLDER / f"enadid_{year}_{part}.csv.gz") for part in ("women", "births")
        )
        mothers["cluster"] = mothers.groupby(["state", "cluster"]).ngroup()
        truth = enadid(mothers, births).fertility_rates(by="state").xs("TFR", level="age")["estimate"]
        clusters = mothers.drop_duplicates("cluster").groupby("state")["cluster"]
        for _ in range(surveys):
            tenth = mothers[mothers["cluster"].isin(clusters.sample(frac=0.1, random_state=rng))]
            rows.append(scored(fc.small_areas(enadid(tenth, births), "tfr", by="state"), truth, year=year))
    return summarised(rows, "year")


def enadid(mothers, births):
    columns = {"interview_date": "interview", "birth_date": "born", "child_birth_date": "child_born"}
    columns |= {role: role for role in ("id", "weight", "cluster")}
    return fc.read_survey(
        mothers,
        births=births[births["id"].isin(mothers["id"])],
        columns=columns,
        strata="state",
        progress=False,
    )


def nfhs4_study():
    """The fact sheets' girls per 1,000 boys born, against the census's ratio at ages 0-6.

    They give no standard errors. A typical district has 405 births, and the design effect is taken as 1.2.
    Districts have about equal numbers of households, so their births go with their shares of children.
    """
    districts, pairs = census()
    sheets = pd.read_csv(FOLDER / "nfhs4_districts.csv", index_col="code")
    ratio, children = sheets["girls_per_1000_boys"], sheets["pct_under_15"]
    truth, rows = 1000 * districts["girls_0_6"] / districts["boys_0_6"], []
    for name, births in {"by share of children": 405 * children / children.mean(), "all 405": 405}.items():
        given = sheets.assign(se=ratio * np.sqrt(4 * 1.2 / births))
        areas = fc.small_areas(given, ratio.name, scale="log", within="state", neighbours=pairs)
        rows.append(scored(areas, truth, births=name))
    return summarised(rows, "births")


def speed_study():
    """Processor seconds for 645,120 women in 640 districts, with states and neighbours."""
    districts, pairs = census()
    survey = fc.read_survey(women(districts, 42, np.random.default_rng(0)), progress=False)
    seconds = {}
    for measure in MEASURES:
        start = time.process_time()
        areas = fc.small_areas(survey, measure, by="district", within="region", neighbours=pairs)
        assert len(areas.table) == len(districts)
        fitted = time.process_time()
        areas.draws(1000)
        seconds[measure] = {"table": fitted - start, "1,000 draws": time.process_time() - fitted}
    return pd.DataFrame(seconds).T


STUDIES = {
    "districts": districts_study,
    "one_state": one_state_study,
    "enadid": enadid_study,
    "nfhs4": nfhs4_study,
    "speed": speed_study,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--surveys", type=int)
    given = parser.parse_args()
    for study in given.studies:
        is_repeated = given.surveys and study not in ("nfhs4", "speed")
        table = STUDIES[study](given.surveys) if is_repeated else STUDIES[study]()
        print(f"{study}\n{table.round(3).to_string()}\n", flush=True)
