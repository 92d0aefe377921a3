"""Writes data/simulated_survey.csv.gz: a SIMULATED women's file with DHS column names.

Run ``python scripts/simulate_survey.py``. The constants below are the true values.

Clusters differ in age at marriage and in how many couples follow a rule, and rural clusters are
sampled at a lower rate, so weights and clusters both matter. Waiting times are the same everywhere.
There are no twins, no deaths of children and no sterility by age.
"""

from pathlib import Path

import numpy as np
import pandas as pd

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


if __name__ == "__main__":
    target = Path(__file__).resolve().parents[1] / "data" / "simulated_survey.csv.gz"
    simulate().to_csv(target, index=False, lineterminator="\n", compression={"method": "gzip", "mtime": 0})
