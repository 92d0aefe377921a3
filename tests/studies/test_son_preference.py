import numpy as np
import pytest
from statsmodels.stats.contingency_tables import StratifiedTable

import fecund as fc

Rule = fc.StoppingRule
WAITING = fc.GammaWaitingTime(rate=1, shape=2, rest=0.75)
RECENT = fc.BirthSequences(["B"] * 240, open_interval=np.arange(240) / 12)


def population(shares, **changes):
    return fc.StoppingRuleMixture(
        shares, WAITING, **{"p_male": 0.512, "never": 0.1, "never_rise": 0.03} | changes
    )


@pytest.mark.parametrize(
    "shares",
    [{Rule(1, 1): 0.6, Rule(2, 2, 5): 0.4}, {Rule(max_children=1): 0.3, Rule(max_children=5): 0.7}],
    ids=["one of each", "other sizes"],
)
def test_rejects_3_to_7_percent_without_son_preference(shares):
    model, rng = population(shares), np.random.default_rng(0)
    pvalues = [fc.son_preference_test(model.simulate(400, seed=rng, like=RECENT)).pvalue for _ in range(600)]
    assert 0.03 <= np.mean(np.array(pvalues) < 0.05) <= 0.07


def test_direction():
    data = population({Rule(0, 1): 0.5, Rule(): 0.5}).simulate(2000, seed=0)
    sons, daughters, either = (
        fc.son_preference_test(data, alternative=a) for a in ("sons", "daughters", "either")
    )
    assert daughters.pvalue < 1e-4
    assert sons.pvalue == pytest.approx(1 - daughters.pvalue)
    assert either.pvalue == pytest.approx(2 * daughters.pvalue)
    assert "less often" in repr(sons)


def test_agrees_with_mantel_and_haenszel():
    result = fc.son_preference_test(population({Rule(2): 0.03, Rule(): 0.97}).simulate(20_000, seed=0))
    pairs = result.table.query("0 < progression + mirror_progression < 2")
    sizes = pairs[["families", "mirror_families"]].to_numpy()
    went_on = sizes * pairs[["progression", "mirror_progression"]].to_numpy()
    reference = StratifiedTable(list(np.stack([went_on, sizes - went_on], axis=2))).test_null_odds()
    assert result.statistic**2 == pytest.approx(reference.statistic, rel=0.03)


def mean_size(model):
    families = model.simulate(200_000, seed=1)
    return families.count @ [len(sequence) for sequence in families.sequences] / families.total


def test_effect_matches_simulated_counterfactual_couples():
    others = {Rule(1, 1, 3): 0.2, Rule(): 0.2}
    actual = population({Rule(2): 0.4, Rule(2, 1, 4): 0.2, **others})
    without = population({Rule(max_children=2): 0.4, Rule(max_children=3): 0.2, **others})
    indifferent = population({Rule(max_children=2): 0.6, Rule(max_children=3): 0.2, Rule(): 0.2})
    sizes = [mean_size(model) for model in (actual, without, indifferent)]
    result = fc.son_preference_effect(
        fc.StoppingRuleMixture(waiting=WAITING).fit(actual.simulate(20_000, seed=0, like=RECENT))
    )
    truth = [sizes[0], sizes[2], sizes[0] - sizes[2], sizes[0] - sizes[1]]
    assert ((result.table.lower < truth) & (truth < result.table.upper)).all()
    assert result.upper - result.lower < 0.15
    assert result.unit == "births per mother"


def test_effect_per_woman_is_the_difference_of_two_buildings():
    marriage, sterility = {18: 0.5, 23: 0.4}, {age: (age - 15) / 50 for age in range(15, 45)}
    building = fc.FamilyBuilding(WAITING, fc.MixedRules({Rule(2, 1): 0.5, Rule(1, 1): 0.5}))
    without = building.with_rule(fc.MixedRules({Rule(max_children=3): 0.5, Rule(1, 1): 0.5}))
    expected = (
        building.fertility(marriage, sterility) - without.fertility(marriage, sterility)
    ).per_woman.sum()
    result = fc.son_preference_effect(building, marriage, sterility)
    assert (result.lower, result.estimate, result.upper) == pytest.approx((expected,) * 3)
    assert result.notes[-1].code == "rules_assumed"


def test_look_alike_mixtures_widen_the_effect():
    symmetric = population(dict.fromkeys([Rule(2, 2), Rule(1, 1), Rule(max_children=3)], 1 / 3))
    result = fc.son_preference_effect(fc.StoppingRuleMixture().fit(symmetric.simulate(20_000, seed=0)))
    # The same births come from thirds on (2, 1), (1, 2) and (1, 1, 3), of which the first prefers sons.
    alike = (mean_size(population([Rule(2, 1)])) - mean_size(population([Rule(max_children=3)]))) / 3
    assert result.lower == 0
    assert result.estimate < 0.03
    assert result.upper == pytest.approx(alike, abs=0.03)
    assert any(note.code == "effect_between_bounds" for note in result.notes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fc.son_preference_test(["GB", "BG"]), "mirror-image"),
        (lambda: fc.son_preference_effect(["GB"]), "StoppingRuleMixture fit"),
        (lambda: fc.son_preference_effect(fc.FamilyBuilding(WAITING)), "marriage must be"),
        (lambda: fc.son_preference_effect(fc.FamilyBuilding(WAITING), {20: 1}, level=95), "give 0.95"),
        (lambda: fc.son_preference_effect(population([Rule()], min_children=3).fit(["GGB"])), "3 or more"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fc.DataError, match=message):
        call()
