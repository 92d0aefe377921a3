import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fecund as fc
from fecund.models.family.rules import STANDARD_RULES, wants_more


def test_printed_table_of_unsatisfied_couples():
    printed = pd.read_csv(fc.data_path("india_1981_printed_unsatisfied.csv"), index_col=[0, 1, 2])
    corrected = {(1, 0, 7): 0.007, (1, 1, 7): 0.016}
    for (sons, daughters, parity), chance in printed["probability"].items():
        expected = corrected.get((sons, daughters, parity), chance)
        computed = fc.StoppingRule(sons, daughters).unsatisfied(parity, p_male=0.512)
        assert computed == pytest.approx(expected, abs=0.0011)


def test_standard_rules_are_the_papers():
    listed = pd.read_csv(fc.data_path("india_1981_rules.csv"), index_col=0).fillna(0).to_numpy()
    assert tuple(fc.StoppingRule(b, g, s or None) for b, g, s in listed) == STANDARD_RULES


@pytest.mark.parametrize("rule", STANDARD_RULES, ids=str)
@pytest.mark.parametrize("theta", [0, 0.01, 0.5])
def test_unsatisfied_matches_scipy_far_into_the_tail(rule, theta):
    for parity in [0, 1, 2, 3, 4, 7, 60]:
        law = stats.betabinom(parity, 0.52 / theta, 0.48 / theta) if theta else stats.binom(parity, 0.52)
        sons = np.arange(parity + 1)
        expected = law.pmf(sons) @ wants_more(rule, sons, parity - sons)
        computed = rule.unsatisfied(parity, fc.BetaGeometric(mu=0.52, theta=theta))
        assert computed == pytest.approx(expected, rel=1e-9, abs=0)


def test_couples_who_bear_one_sex_only():
    p_male = fc.BetaGeometric(mu=0.52, theta=np.inf)
    assert fc.StoppingRule(sons=2).unsatisfied([1, 2, 9], p_male) == pytest.approx([1, 0.48, 0.48])


def test_mixture_averages_its_rules():
    mixed = fc.MixedRules({fc.StoppingRule(sons=1): 0.3, fc.StoppingRule(): 0.7})
    assert mixed.unsatisfied([0, 1, 3], 0.5) == pytest.approx([1, 0.85, 0.7375])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fc.StoppingRule(sons=-1), "sons must be a whole number"),
        (lambda: fc.StoppingRule(2, 2, 3), "below the 4"),
        (lambda: fc.StoppingRule(max_children=0), "max_children"),
        (lambda: fc.StoppingRule(1).unsatisfied(1.5), "parity"),
        (lambda: fc.StoppingRule(1).unsatisfied(1, 1.05), "105 / 205"),
        (lambda: fc.StoppingRule(1).unsatisfied(1, fc.BetaGeometric(mu=0.35, theta=0)), "mu held"),
        (lambda: fc.StoppingRule(1).unsatisfied(1, fc.BetaGeometric()), "no value for mu"),
        (lambda: fc.MixedRules({fc.StoppingRule(1): 0.5}), "add up to 0.5"),
        (lambda: fc.MixedRules({fc.StoppingRule(1): 100}), "percentages"),
        (lambda: fc.MixedRules([fc.StoppingRule(1)]), "mapping"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(fc.DataError, match=message):
        make()
