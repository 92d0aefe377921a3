"""Writes a SIMULATED women's file with DHS column names, and a map and populations of its districts.

Run ``python scripts/simulate_survey.py``. The files are data/simulated_*, and the constants below are the
true values.

Clusters differ in age at marriage and in how many couples follow a rule, and rural clusters are
sampled at a lower rate, so weights and clusters both matter. Waiting times are the same everywhere.
There are no twins and no sterility by age.

Districts differ in fertility only through their clusters, but child deaths rise from south to north.
Boys and girls die alike, and a death changes no later birth.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import Voronoi

SEED = 1
P_MALE = 0.512

# A birth comes REST + Gamma(SHAPE, RATE) years after the last one, or after marriage.
REST, SHAPE, RATE = 0.75, 2.0, 1.0
# The chance, after each birth, of stopping for reasons other than a rule.
OTHER_STOP = 0.08
# Marriages end, and births with them, at this rate a year.
MARRIAGE_ENDS = 0.002

# A couple stops once it has these sons and daughters, or the most children. Values are population shares.
RULES = {
    (0, 0, 2): 0.25,  # two children, whatever their sex
    (1, 1, 3): 0.15,
    (2, 0, 3): 0.25,
    (2, 1, 4): 0.15,
    None: 0.20,  # no rule
}
# A cluster moves up to this share of its couples between the first rule and none, evenly either way.
CLUSTER_SHIFT = 0.20

# Age at marriage is 13 + Gamma(4, scale); the scale varies by residence and by cluster.
EVER_MARRY = 0.97
MARRIAGE_SCALE = {"urban": 2.0, "rural": 1.5}

REGIONS = ["north", "east", "south", "west"]
REGION_SIZE = [0.4, 0.3, 0.2, 0.1]
URBAN_SHARE = 0.3
DISTRICTS_PER_REGION, CLUSTERS_PER_DISTRICT, WOMEN_PER_CLUSTER = 5, 16, 30
GROWTH = 0.02
FIRST_INTERVIEW = 1441  # January 2020, in months since 1900

# The chance of dying before five in the southernmost district and in the northernmost. Nobody dies later.
UNDER_FIVE = (0.025, 0.085)
# The share of those deaths that come before each age in months. They are spread evenly in between.
DEATHS_BEFORE = {0: 0.0, 1: 0.5, 3: 0.6, 6: 0.68, 12: 0.78, 24: 0.88, 60: 1.0}

PEOPLE = 1_000_000
# The populations are stable, with a force of mortality of LEVEL * exp(SLOPE * age) after childhood.
GOMPERTZ_LEVEL, GOMPERTZ_SLOPE = {"female": 1.0e-4, "male": 1.3e-4}, 0.085
OPEN_AGE = 80


def is_met(rule, sons, daughters):
    if rule is None:
        return False
    wants_a_sex = rule[0] + rule[1] > 0
    return (wants_a_sex and sons >= rule[0] and daughters >= rule[1]) or sons + daughters >= rule[2]


def family(rng, married_at, until, rule):
    """The dates, in years, and sexes (1 male, 2 female) of a couple's births."""
    dates, sexes, time = [], [], married_at
    while (time := time + REST + rng.gamma(SHAPE, 1 / RATE)) < until:
        dates.append(time)
        sexes.append(1 if rng.random() < P_MALE else 2)
        if is_met(rule, sexes.count(1), sexes.count(2)) or rng.random() < OTHER_STOP:
            break
    return dates, sexes


def month(time):
    return int(time * 12)


def woman(rng, interview, marriage_scale, shares):
    age = 15 - np.log1p(rng.random() * np.expm1(-GROWTH * 34.9)) / GROWTH
    born = interview - age
    married_at = born + 13 + rng.gamma(4, marriage_scale) if rng.random() < EVER_MARRY else np.inf
    ends = married_at + rng.exponential(1 / MARRIAGE_ENDS)
    rule = list(RULES)[rng.choice(len(RULES), p=shares)]
    dates, sexes = family(rng, married_at, min(interview, ends), rule)
    status = "never in union" if married_at > interview else "married" if ends > interview else "widowed"
    row = {
        "v008": month(interview),
        "v011": month(born),
        "v012": (month(interview) - month(born)) // 12,
        "v201": len(dates),
        "v501": status,
        "v509": None if married_at > interview else month(married_at),
    }
    # As in a DHS file, the columns ending in _01 hold the latest birth.
    for index, (date, sex) in enumerate(zip(dates[::-1], sexes[::-1], strict=True), start=1):
        row |= {f"b3_{index:02}": month(date), f"b4_{index:02}": sex}
    return row


def simulate(seed=SEED):
    rng = np.random.default_rng(seed)
    rows = []
    for cluster in range(len(REGIONS) * DISTRICTS_PER_REGION * CLUSTERS_PER_DISTRICT):
        district = cluster // CLUSTERS_PER_DISTRICT
        region, rural = district // DISTRICTS_PER_REGION, cluster % 2
        residence = "rural" if rural else "urban"
        place = {
            "v005": REGION_SIZE[region] * abs(rural - URBAN_SHARE) * rng.uniform(0.7, 1.3),
            "v021": cluster + 1,
            "v022": 2 * region + rural + 1,
            "v024": REGIONS[region],
            "v025": residence,
            "sdist": district + 1,
        }
        shares = np.array(list(RULES.values()))
        shares[[0, -1]] += np.array([1, -1]) * rng.uniform(-CLUSTER_SHIFT, CLUSTER_SHIFT)
        scale = MARRIAGE_SCALE[residence] * rng.uniform(0.6, 1.4)
        interview = FIRST_INTERVIEW / 12 + rng.uniform(0, 0.5)
        rows += [place | woman(rng, interview, scale, shares) for _ in range(WOMEN_PER_CLUSTER)]
    frame = pd.DataFrame(rows)
    frame["v005"] = (frame["v005"] / frame["v005"].mean() * 1e6).round()
    frame.insert(0, "caseid", [f"simulated {number}" for number in range(1, len(frame) + 1)])
    births = sorted(name for name in frame if name.startswith("b"))
    return frame[[name for name in frame if name not in births] + births].convert_dtypes()


def district_centres():
    """Twenty points spread over a disc, in the order of the districts' codes."""
    steps = np.arange(len(REGIONS) * DISTRICTS_PER_REGION)
    centres = np.sqrt((steps + 0.5) / len(steps)) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * steps)
    clockwise_from_north_west = (3 * np.pi / 4 - np.angle(centres)) % (2 * np.pi)
    return centres[np.argsort(clockwise_from_north_west)]


def under_five_by_district():
    north = district_centres().imag
    return pd.Series(np.interp(north, [north.min(), north.max()], UNDER_FIVE), range(1, len(north) + 1))


def with_child_deaths(women, seed=SEED):
    """Adds whether each child is alive (b5), and its age at death in months (b7)."""
    # A stream of their own, so that the births do not depend on the deaths.
    rng = np.random.default_rng([seed, 1])
    born = women.filter(regex="^b3_").to_numpy(float, na_value=np.nan)
    risk = under_five_by_district()[women["sdist"]].to_numpy()[:, None]
    age = np.interp(
        rng.random(born.shape) / risk, list(DEATHS_BEFORE.values()), list(DEATHS_BEFORE), right=np.inf
    )
    died = born + rng.random(born.shape) + age < women["v008"].to_numpy(float)[:, None] + 0.5
    # DHS records an age of two or more in whole years.
    months = np.floor(np.where(died, age, np.nan))
    columns = {
        "b5": np.where(np.isnan(born), np.nan, ~died),
        "b7": np.where(months < 24, months, months // 12 * 12),
    }
    added = {
        f"{name}_{i + 1:02}": values[:, i] for name, values in columns.items() for i in range(born.shape[1])
    }
    return women.join(pd.DataFrame(added).convert_dtypes())


def district_map(seed=SEED):
    """An imaginary island in the open sea, at 0° north and 0° east, as GeoJSON."""
    rng = np.random.default_rng([seed, 2])
    centres = district_centres()
    points = np.concatenate([centres, 1.25 * np.exp(2j * np.pi * np.arange(16) / 16)])
    cells = Voronoi(np.column_stack([points.real, points.imag]))
    # Bending the whole plane by a sum of waves keeps common borders common.
    frequencies = np.geomspace(1.5, 45, 40)
    waves = frequencies * np.exp(2j * np.pi * rng.random(40))
    pushes = 0.11 / frequencies * np.exp(2j * np.pi * rng.random(40))
    phases = 2 * np.pi * rng.random(40)
    features = []
    for district, centre in enumerate(centres):
        corners = cells.vertices[cells.regions[cells.point_region[district]]] @ [1, 1j]
        corners = corners[np.argsort(np.angle(corners - centre))]
        ring = np.linspace(corners, np.roll(corners, -1), 10, endpoint=False).T.ravel()
        ring = ring + np.sin((ring[:, None] * waves).real + phases) @ pushes
        coordinates = [[round(z.real, 3), round(1.15 * z.imag, 3)] for z in [*ring.tolist(), ring[0].item()]]
        features.append(
            {
                "type": "Feature",
                "properties": {"district": district + 1, "region": REGIONS[district // DISTRICTS_PER_REGION]},
                "geometry": {"type": "Polygon", "coordinates": [coordinates]},
            }
        )
    about = "SIMULATED by fecund's scripts/simulate_survey.py. It shows no real place."
    return {"type": "FeatureCollection", "description": about, "features": features}


def district_populations(women):
    """People by age and sex at the survey. Each district has the share that its women's weights give it."""
    ages = np.arange(110) + 0.5
    groups = [f"{age}-{age + 4}" for age in range(0, OPEN_AGE, 5)] + [f"{OPEN_AGE}+"]
    died_by = np.interp(12 * ages, list(DEATHS_BEFORE), list(DEATHS_BEFORE.values()))
    shares = women.groupby(["sdist", "v024"])["v005"].sum() / women["v005"].sum()
    tables = []
    for (district, region), share in shares.items():
        people = {}
        for sex, at_birth in (("female", 1 - P_MALE), ("male", P_MALE)):
            hazard = GOMPERTZ_LEVEL[sex] / GOMPERTZ_SLOPE * np.expm1(GOMPERTZ_SLOPE * ages)
            alive = (
                at_birth
                * (1 - under_five_by_district()[district] * died_by)
                * np.exp(-hazard - GROWTH * ages)
            )
            people[sex] = np.add.reduceat(alive, range(0, OPEN_AGE + 1, 5))
        scale = PEOPLE * share / np.sum(list(people.values()))
        counts = {sex: (scale * values).round().astype(int) for sex, values in people.items()}
        tables.append(pd.DataFrame({"region": region, "district": district, "age": groups} | counts))
    return pd.concat(tables, ignore_index=True)


def write(folder):
    women = with_child_deaths(simulate())
    plain = {"index": False, "lineterminator": "\n"}
    women.to_csv(folder / "simulated_survey.csv.gz", compression={"method": "gzip", "mtime": 0}, **plain)
    district_populations(women).to_csv(folder / "simulated_district_populations.csv", **plain)
    text = json.dumps(district_map(), separators=(",", ":")).replace(
        '{"type":"Feature",', '\n{"type":"Feature",'
    )
    (folder / "simulated_districts.geojson").write_text(text + "\n", encoding="utf-8", newline="")


if __name__ == "__main__":
    write(Path(__file__).resolve().parents[1] / "data")
