from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fecund as fc
from fecund.models.family.building import plan_of
from fecund.models.family.mixture import rounded
from fecund.models.family.rules import share_name
from fecund.models.family.sampler import Sampler

Rule = fc.StoppingRule
WAITING = fc.GammaWaitingTime(rate=1, shape=2, rest=0.75)
SHARES = {Rule(): 0.2, Rule(max_children=3): 0.3, Rule(2): 0.3, Rule(1, 1, 4): 0.2}
TRUTH = fc.StoppingRuleMixture(SHARES, WAITING, p_male=0.512, never=0.08, never_rise=0.03)
MODEL = fc.StoppingRuleMixture(list(SHARES), WAITING)
RECENT = fc.BirthSequences(["B"] * 240, open_interval=np.arange(240) / 12)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(TRUTH.simulate(5000, seed=1, like=RECENT))


def chance_by_steps(sequence, waited, model):
    """The likelihood, one rule and one birth at a time."""
    total = 0
    for rule, chance in model.shares.items():
        for born in range(1, len(sequence) + 1):
            sons = sequence[:born].count("B")
            met = rule.sons + rule.daughters > 0 and sons >= rule.sons and born - sons >= rule.daughters
            on = (
                (not met and born != rule.max_children)
                * (1 - model.never)
                * (1 - model.never_rise) ** (born - 1)
            )
            chance *= model.p_male if sequence[born - 1] == "B" else 1 - model.p_male
            chance *= on if born < len(sequence) else 1 - on * stats.gamma.cdf(waited, 2, loc=0.75)
        total += chance
    return total


def test_likelihood_is_that_of_each_birth_in_turn():
    sequences = ["".join(sexes) for size in range(1, 5) for sexes in product("BG", repeat=size)]
    fit = TRUTH.fit(fc.BirthSequences(sequences * 3, open_interval=np.repeat([0.2, 3, np.inf], 30)))
    cells = zip(fit.data.sequences, fit.data.open_interval, strict=True)
    assert fit.loglik == pytest.approx(sum(np.log(chance_by_steps(*cell, TRUTH)) for cell in cells))


def test_conditional_chances_are_those_of_the_larger_families_rescaled():
    small = sum(chance_by_steps("".join(s), np.inf, TRUTH) for n in (1, 2) for s in product("BG", repeat=n))
    for sequence in ("GGB", "BGGBB"):
        chance = np.exp(TRUTH.replace(min_children=3).fit([sequence]).loglik)
        assert chance == pytest.approx(chance_by_steps(sequence, np.inf, TRUTH) / (1 - small))


def test_maximum_matches_scipy():
    data = TRUTH.simulate(400, seed=2)

    def loss(u):
        shares = dict(zip(SHARES, np.exp([0, *u[:3]]) / np.exp([0, *u[:3]]).sum(), strict=True))
        return -fc.StoppingRuleMixture(shares, p_male=0.5, never=u[3], never_rise=0.03).fit(data).loglik

    best = optimize.minimize(loss, [0, 0, 0, 0.1], bounds=[(-9, 9)] * 3 + [(0.001, 0.5)])
    assert MODEL.replace(p_male=0.5, never_rise=0.03).fit(data).loglik == pytest.approx(-best.fun, abs=1e-4)


def test_recovers_shares_from_unfinished_families_which_taken_as_complete_mislead(fit):
    truth = pd.Series(TRUTH.params)
    assert ((fit.params - truth).abs() < 3 * fit.se).all()
    assert fit.chi_square().pvalue > 0.05
    complete = MODEL.fit(fc.BirthSequences(fit.data.sequences, count=fit.data.count))
    assert complete.params["never"] > 2 * truth["never"]


def test_recovers_shares_from_a_sample_of_large_families():
    fit = MODEL.replace(min_children=3).fit(TRUTH.replace(min_children=3).simulate(8000, seed=3))
    assert ((fit.params - pd.Series(TRUTH.params)).abs() < 3 * fit.se).all()
    assert fit.chi_square().pvalue > 0.05
    with pytest.raises(fc.DataError, match="3 or more children"):
        fc.FamilyBuilding(WAITING, fit)
    assert any(
        note.code == "no_small_families" and "min_children=3" in note for note in MODEL.fit(fit.data).notes
    )


def test_rounding_open_intervals_hardly_moves_the_estimates(fit, monkeypatch):
    assert rounded(fit.data, WAITING) is fit.data
    monkeypatch.setattr("fecund.models.family.mixture.rounded", lambda table, waiting: table)
    exact = MODEL.fit(TRUTH.simulate(5000, seed=1, like=RECENT))
    assert len(exact.data) > len(fit.data)
    assert ((exact.params - fit.params).abs() < 0.1 * fit.se).all()


def test_recovers_the_rules_behind_the_simulated_survey(bundled_survey):
    fit = fc.StoppingRuleMixture().fit(bundled_survey)
    # The values in scripts/simulate_survey.py.
    truth = {Rule(): 0.2, Rule(0, 0, 2): 0.25, Rule(1, 1, 3): 0.15, Rule(2, 0, 3): 0.25, Rule(2, 1, 4): 0.15}
    for rule, share in fit.model.shares.items():
        assert share == pytest.approx(truth.get(rule, 0), abs=2 * fit.se[share_name(rule)])
    assert fit.design_effect["no_rule"] > 1.5
    assert fit.chi_square().pvalue > 0.05
    assert any(note.code == "rules_look_alike" for note in fit.notes)


def test_runs_on_the_dhs_model_data(reference_data):
    survey = fc.read_survey(reference_data / "dhs_model_zzir62.csv.gz")
    fit = fc.StoppingRuleMixture().fit(survey)
    sequences = survey.counts("sequences")
    assert fit.converged
    assert fit.params["p_male"] == pytest.approx(fc.sex_ratios(sequences).share_male["all"])
    assert fit.se["p_male"] == pytest.approx(fc.sex_ratios(sequences).se["all"], rel=0.001)
    assert fc.son_preference_effect(fit, draws=100).lower == 0


def test_chi_square_rejects_missing_rules(fit):
    assert (
        fc.StoppingRuleMixture([Rule(), Rule(max_children=3)], WAITING).fit(fit.data).chi_square().pvalue
        < 1e-4
    )


def test_chi_square_counts_steps_in_complete_families():
    model = fc.StoppingRuleMixture([Rule(max_children=2)], p_male=0.5, never=0.25, never_rise=0)
    table = model.fit({"B": 30, "BG": 70, "G": 20, "GG": 80}).chi_square().table
    assert table.observed.tolist()[:2] == [80, 70]
    assert table.residual.tolist()[:2] == pytest.approx(np.array([5, -5]) / np.sqrt(100 * 0.75 * 0.25))


def test_look_alike_rules_are_named_and_do_give_the_same_births(fit):
    one, other = [Rule(2, 1), Rule(1, 2), Rule(1, 1, 3)], [Rule(2, 2), Rule(1, 1), Rule(max_children=3)]
    held = {"p_male": 0.51, "never": 0.1, "never_rise": 0}
    fits = [
        fc.StoppingRuleMixture(dict.fromkeys([Rule(), *r], 0.25), **held).fit(fit.data) for r in (one, other)
    ]
    assert fits[0].loglik == pytest.approx(fits[1].loglik)
    assert any("ASSUMED" in note for note in fc.StoppingRuleMixture([Rule()]).fit(fit.data).notes)
    note = next(
        n
        for n in fc.StoppingRuleMixture([Rule(), *one, *other]).fit(fit.data).notes
        if n.code == "rules_look_alike"
    )
    assert all(str(rule) in note for rule in one + other)
    assert "no rule" not in note
    assert not any(note.code == "rules_look_alike" for note in fit.notes)


def test_quick_draws_spread_as_the_bootstrap_does(fit):
    at_limit = MODEL.replace(rules=[*SHARES, Rule(0, 2)]).fit(fit.data)
    quick, slow = pd.DataFrame(Sampler(2000).params(at_limit)), at_limit.draws(600, method="bootstrap")
    assert quick.iloc[:, :5].sum(axis=1).to_numpy() == pytest.approx(1)
    assert quick.min().min() == 0
    assert ((quick.mean() - slow.mean()).abs() < 0.3 * slow.std()).all()
    assert quick.std().to_numpy() == pytest.approx(slow.std().to_numpy(), rel=0.25)


def test_a_fit_is_a_rule_for_family_building(fit):
    complete = fit.model.simulate(50_000, seed=4)
    mean = complete.count @ [len(sequence) for sequence in complete.sequences] / complete.total
    building = fc.FamilyBuilding(WAITING, fit, fit.params["p_male"])
    assert building.family_size() @ building.family_size().index == pytest.approx(mean, abs=0.03)
    assert building.inputs.source[["rule", "never"]].tolist() == ["fitted", "fitted"]
    total = plan_of(building).fertility({20: 1}, None, Sampler(200)).per_woman.sum(axis=1)
    assert total.mean() == pytest.approx(building.fertility({20: 1}).per_woman.sum(), abs=total.std() / 2)
    with pytest.warns(UserWarning, match="counted twice"):
        building.fertility({20: 1}, {20: 0.0, 21: 0.1})


def test_bayes_agrees_with_maximum_likelihood_and_feeds_the_effect():
    model, data = MODEL.replace(never_rise=0.03), TRUTH.simulate(3000, seed=5)
    best, posterior = model.fit(data), model.fit(data, "bayes", chains=2, draws=600, progress=False)
    assert ((posterior.params - best.params).abs() <= 0.3 * best.se).all()
    assert posterior.se.to_numpy() == pytest.approx(best.se.to_numpy(), rel=0.15)
    by_draws, by_score = fc.son_preference_effect(posterior), fc.son_preference_effect(best)
    assert (by_draws.lower, by_draws.upper) == pytest.approx((by_score.lower, by_score.upper), abs=0.015)


def test_a_fit_saves_and_loads(fit, tmp_path):
    fit.save(tmp_path / "rules.json")
    loaded = fc.load(tmp_path / "rules.json")
    assert loaded.model == fit.model
    assert loaded.model.waiting == WAITING
    assert loaded.chi_square().statistic == fit.chi_square().statistic


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fc.StoppingRuleMixture([]), "must list"),
        (lambda: fc.StoppingRuleMixture(["GGB"]), "must list"),
        (lambda: fc.StoppingRuleMixture([Rule(1), Rule(1)]), "twice"),
        (lambda: fc.StoppingRuleMixture({Rule(1): 0.7, Rule(): 0.7}), "add up to 1.4"),
        (lambda: fc.StoppingRuleMixture(no_rules=0), "Did you mean 'no_rule'"),
        (lambda: fc.StoppingRuleMixture([Rule(max_children=2)], min_children=3), "never have 3"),
        (lambda: fc.StoppingRuleMixture(waiting=fc.GammaWaitingTime()), "no value for rate"),
        (lambda: fc.StoppingRuleMixture(waiting=fc.GammaWaitingTime(0.04, 1, 9)), "in years"),
        (lambda: MODEL.fit(fc.Counts({1: 5})), "order of births"),
        (lambda: MODEL.fit([""]), "No family"),
        (lambda: MODEL.fit(["GB", "B"], method="moments"), "no method of moments"),
        (lambda: fc.StoppingRuleMixture([Rule(1)]).fit(["BB", "GB"]), "cannot produce the cell BB"),
        (lambda: fc.FamilyBuilding(WAITING, MODEL), "no value for"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fc.DataError, match=message):
        call()
