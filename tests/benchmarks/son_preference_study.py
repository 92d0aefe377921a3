"""Size of the son-preference tests, recovery of shares, and coverage of the effect, on simulated couples.

Run ``python tests/benchmarks/son_preference_study.py [size|mixture]``.
"""

import sys

import numpy as np
import pandas as pd

import fecund as fc
from fecund.models.family.ending import never_after
from fecund.models.family.histories import simulate_mothers
from fecund.support.limits import MAX_BIRTHS
from fecund.tables.sequences import Sequences
from fecund.tables.table import table_of

Rule = fc.StoppingRule
WAITING = fc.GammaWaitingTime(rate=1, shape=2, rest=0.75)
NEVER = never_after(np.arange(1, MAX_BIRTHS + 1), 0.06, 0.02)
P_MALE, MOTHERS, CLUSTERS = 0.512, 3000, 150
INDIFFERENT = {Rule(): 0.3, Rule(max_children=2): 0.4, Rule(max_children=3): 0.3}
ONE_OF_EACH = {Rule(1, 1): 0.4, Rule(1, 1, 3): 0.3, Rule(2, 2): 0.1, Rule(max_children=2): 0.2}
OTHER_SIZES = {Rule(max_children=1): 0.3, Rule(max_children=5): 0.4, Rule(max_children=7): 0.3}
SONS = {
    Rule(): 0.2,
    Rule(max_children=2): 0.25,
    Rule(1, 1, 3): 0.15,
    Rule(2, 0, 3): 0.25,
    Rule(2, 1, 4): 0.15,
}
WEAK = {Rule(): 0.3, Rule(max_children=2): 0.35, Rule(max_children=3): 0.3, Rule(2): 0.05}


def mothers(shares, rng, size=MOTHERS, p_male=P_MALE):
    """Mothers interviewed up to 25 years after their first birth."""
    return simulate_mothers(shares, p_male, NEVER, WAITING, rng.uniform(0, 25, size), rng)


def sample(shares, rng, p_male=P_MALE):
    return table_of(Sequences(mothers(shares, rng, p_male=p_male), np.ones(MOTHERS), {}))


def clustered(rng):
    """Half of the clusters prefer sons and half daughters, and weights vary: no preference overall."""
    each, cluster = MOTHERS // CLUSTERS, np.arange(MOTHERS) // (MOTHERS // CLUSTERS)
    sons, daughters = (mothers({rule: 1}, rng, p_male=0.5) for rule in (Rule(2, 0, 4), Rule(0, 2, 4)))
    cells = np.where(np.repeat(rng.random(CLUSTERS) < 0.5, each)[:, None], sons, daughters)
    weight = rng.lognormal(0, 0.5, CLUSTERS)[cluster]
    return table_of(Sequences.from_records(cells, weight, cluster, np.arange(CLUSTERS) % 5, "", {}))


def size_study(replicates=2000):
    populations = {
        "indifferent to sex": lambda rng: sample(INDIFFERENT, rng),
        "want one or two of each": lambda rng: sample(ONE_OF_EACH, rng),
        "stop at 1, 5 or 7": lambda rng: sample(OTHER_SIZES, rng),
        "one of each, unequal chances": lambda rng: sample(ONE_OF_EACH, rng, rng.beta(5.12, 4.88, MOTHERS)),
        "clustered survey": clustered,
        "the same, design ignored": lambda rng: clustered(rng).without_design(),
        "5% want two sons (power)": lambda rng: sample(WEAK, rng),
    }
    print(f"Rejections at 5% by son_preference_test, {replicates} samples of {MOTHERS} mothers")
    for name, draw in populations.items():
        rng = np.random.default_rng(1)
        rejected = np.mean([fc.son_preference_test(draw(rng)).pvalue < 0.05 for _ in range(replicates)])
        print(f"{name:32}{rejected:7.1%}", flush=True)


def true_effect(shares):
    """By the distribution of family size, which son_preference_effect does not use."""

    def mean_size(rule):
        sizes = fc.FamilyBuilding(WAITING, rule, P_MALE, never=dict(enumerate(NEVER, 1))).family_size()
        return sizes @ sizes.index

    preferring = {rule: share for rule, share in shares.items() if rule.sons > rule.daughters}
    return sum(
        s * (mean_size(r) - mean_size(Rule(max_children=r.sons + r.daughters))) for r, s in preferring.items()
    )


def mixture_study(replicates=200):
    model = fc.StoppingRuleMixture(waiting=WAITING)
    populations = {"strong": SONS, "weak": WEAK, "indifferent": INDIFFERENT, "one of each": ONE_OF_EACH}
    print(f"StoppingRuleMixture with its 13 default rules, {replicates} samples of {MOTHERS} mothers")
    for name, shares in (populations | {"stop at 1, 5 or 7": OTHER_SIZES}).items():
        rng, truth, rows = np.random.default_rng(1), true_effect(shares), []
        for _ in range(replicates):
            fit = model.fit(sample(shares, rng))
            effect = fc.son_preference_effect(fit, draws=200)
            rows.append(
                {
                    "effect": effect.estimate,
                    "covered": effect.lower <= truth <= effect.upper,
                    "width": effect.upper - effect.lower,
                    "chi-square rejects": fit.chi_square().pvalue < 0.05,
                    **{f"{rule} ({share})": fit.model.shares.get(rule, 0) for rule, share in shares.items()},
                }
            )
        print(
            f"\n{name}: true effect {truth:.3f}\n{pd.DataFrame(rows).mean().round(3).to_string()}", flush=True
        )


if __name__ == "__main__":
    for study in sys.argv[1:] or ["size", "mixture"]:
        {"size": size_study, "mixture": mixture_study}[study]()
