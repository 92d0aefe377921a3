import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.models.family.building import plan_of
from fecund.models.family.rules import STANDARD_RULES
from fecund.models.family.sampler import Sampler

WAITING = fc.GammaWaitingTime(rate=0.8, shape=2, rest=0.8)
AGES = dict.fromkeys(range(15, 50), 1)
SONS = fc.Counts({0: 2180, 1: 1107, 2: 1010, 3: 472, 4: 227, 5: 86, 6: 56, "7+": 20})


@pytest.fixture(scope="module")
def survey(bundled_survey):
    return bundled_survey


@pytest.fixture(scope="module")
def intervals(survey):
    return fc.GammaWaitingTime(rest=0.7, never=None).fit(survey.counts("intervals"))


@pytest.fixture(scope="module")
def sons():
    return fc.PoissonBetaBinomial(mu=0.52, childless=None).fit(SONS)


def test_a_fitted_never_is_not_counted_twice(intervals, india):
    alone = fc.FamilyBuilding(intervals)
    assert alone.inputs.source[["rate", "rest", "never"]].tolist() == ["fitted", "assumed", "fitted"]
    for call in (
        lambda: fc.FamilyBuilding(intervals, fc.StoppingRule(2)),
        lambda: alone.with_rule(fc.StoppingRule(2)),
        lambda: alone.fertility(*india),
        lambda: alone.match_children(2, *india, ages=AGES),
    ):
        with pytest.raises(fc.DataError, match=r"twice.*never=0"):
            call()
    timing_only = fc.FamilyBuilding(intervals, fc.StoppingRule(2), never=0)
    same = fc.FamilyBuilding(intervals.model.replace(never=0), fc.StoppingRule(2))
    pd.testing.assert_frame_equal(timing_only.fertility(*india), same.fertility(*india))
    assert [note.code for note in timing_only.notes] == ["never_replaced"]
    assert fc.FamilyBuilding(intervals.model, fc.StoppingRule(2)).notes[0].code == "never_assumed"


def test_a_fit_of_sons_gives_the_mean_number_of_children(sons, india):
    matched = fc.FamilyBuilding(WAITING, p_male=sons).match_children(sons, *india, ages=AGES)
    rates = matched.fertility(*india).per_woman.reindex(range(15, 50), fill_value=0)
    assert (rates.cumsum() - rates / 2).mean() == pytest.approx(sons.model.mean_children)
    sources = matched.inputs.source[["mean_children", "p_male", "theta"]]
    assert sources.tolist() == ["fitted", "assumed", "fitted"]
    assert any(note.code == "theta_from_one_sex" for note in matched.notes)


@pytest.mark.parametrize(
    ("model", "measure"),
    [
        (fc.PoissonBetaBinomial(childless=None), "families"),
        (fc.StoppedSons(), "sons"),
        (fc.StoppedSons(), "daughters"),
        (fc.StoppedSons(), "children"),
    ],
)
def test_a_survey_fit_brings_its_own_ages(survey, india, model, measure):
    table = survey.counts(measure, ages=(20, 34))
    children = survey.counts("children", ages=(20, 34))
    building = fc.FamilyBuilding(WAITING, p_male=0.505)
    matched = building.match_children(model.fit(table), *india, ages={49: 1})
    ages = dict(enumerate(table.about["age_distribution"], 20))
    direct = building.match_children(children.count @ children.lower / children.total, *india, ages=ages)
    assert matched.rate == pytest.approx(direct.rate, rel=0.03)
    assert "aged 20-34, with the survey's" in matched.notes[0]
    total = plan_of(matched).fertility(*india, Sampler(30)).per_woman.sum(axis=1)
    assert total.min() < matched.fertility(*india).per_woman.sum() < total.max()


def test_a_fit_to_daughters_is_not_taken_for_one_to_sons(survey, india):
    table = survey.counts("daughters")
    fit = fc.StoppedSons().fit(table)
    matched = fc.FamilyBuilding(WAITING, p_male=0.55).match_children(fit, *india)
    mean_daughters = table.count @ table.lower / table.total
    assert matched.inputs.value["mean_children"] == pytest.approx(mean_daughters / 0.45, rel=1e-3)
    assert any("daughters divided by 1 − p_male" in note for note in matched.notes)
    building = fc.FamilyBuilding(WAITING, p_male=fc.PoissonBetaBinomial(mu=0.44, childless=None).fit(table))
    assert building.inputs.value["p_male"] == pytest.approx(0.56)
    assert any(note.code == "fit_of_daughters" for note in building.notes)
    with pytest.raises(fc.DataError, match=r"female births \(0.42 to 0.55\).*mu=0.488"):
        fc.FamilyBuilding(WAITING, p_male=fc.PoissonBetaBinomial(mu=0.57, childless=None).fit(table))


def test_only_a_fit_to_the_sexes_born_gives_the_chance_of_a_son(survey, tmp_path):
    children = fc.PoissonBetaBinomial(mu=0.5, childless=None).fit(survey.counts("children"))
    with pytest.raises(fc.DataError, match="counts of children"):
        fc.FamilyBuilding(WAITING, p_male=children)

    def waits(heading):
        (tmp_path / "waits.csv").write_text(f"{heading},women\n1,510\n2,250\n3,120\n4+,120\n")
        return fc.BetaGeometric().fit(fc.read_counts(tmp_path / "waits.csv"))

    assert fc.FamilyBuilding(WAITING, p_male=waits("births")).inputs.value["p_male"] > 0.5
    with pytest.raises(fc.DataError, match="counts of cycles"):
        fc.FamilyBuilding(WAITING, p_male=waits("cycles"))


def test_a_mu_that_is_no_sex_ratio_is_refused(india):
    free = fc.PoissonBetaBinomial().fit(SONS)
    with pytest.raises(fc.DataError, match="mu held"):
        fc.FamilyBuilding(WAITING, p_male=free)
    with pytest.raises(fc.DataError, match="mu held"):
        fc.FamilyBuilding(WAITING).match_children(free, *india, ages=AGES)


def test_each_draw_equals_a_building_made_from_it(intervals, sons, india):
    sampler = Sampler(50, seed=3)
    baseline = fc.FamilyBuilding(intervals, STANDARD_RULES[9], sons, never=0.01)
    baseline = baseline.match_children(sons, *india, ages=AGES)
    drawn = {
        rule: plan_of(baseline.with_rule(rule)).fertility(*india, sampler) for rule in STANDARD_RULES[:6:5]
    }
    for row in (0, 17, 49):
        waiting, model = (
            fit.model.replace(**{name: sampler.params(fit)[name][row] for name in fit.estimated})
            for fit in (intervals, sons)
        )
        single = fc.FamilyBuilding(waiting, STANDARD_RULES[9], model, never=0.01)
        single = single.match_children(model, *india, ages=AGES)
        for rule, rates in drawn.items():
            expected = single.with_rule(rule).fertility(*india).per_married_woman.to_numpy()
            assert rates.per_married_woman[row] == pytest.approx(expected, rel=1e-5)


def test_one_fit_gives_the_same_draws_and_two_fits_independent_ones(sons, tmp_path):
    sons.save(tmp_path / "sons.json")
    other = fc.PoissonBetaBinomial(mu=0.51, childless=None).fit(SONS)
    first, again, second = (
        Sampler(400).params(f)["lam"] for f in (sons, fc.load(tmp_path / "sons.json"), other)
    )
    assert np.array_equal(first, again)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.15
    assert not np.array_equal(first, Sampler(400, seed=1).params(sons)["lam"])


def test_a_surveys_ages_at_marriage_are_taken_as_completed_years(tmp_path, bundled_survey):
    shares = bundled_survey.marriage_ages()
    building = fc.FamilyBuilding(fc.GammaWaitingTime(rate=0.4, shape=1, rest=1.5))
    rng, women = np.random.default_rng(0), 200_000
    married = shares["estimate"].sum()
    wedding = rng.choice(shares.index, women, p=shares["estimate"] / married) + rng.random(women)
    birth_ages = wedding - 0.75 + np.cumsum(1.5 + rng.exponential(2.5, (8, women)), axis=0)
    simulated = married * ((birth_ages >= 15) & (birth_ages < 22)).sum() / women

    def born_by_22(marriage):
        return building.fertility(marriage)["per_woman"].loc[:21].sum()

    shares.to_csv(tmp_path / "ages.csv")
    for given in (shares, pd.read_csv(tmp_path / "ages.csv", index_col="age")):
        with pytest.warns(UserWarning, match="completed years"):
            assert born_by_22(given["estimate"]) == pytest.approx(simulated, rel=0.02)
    assert born_by_22(fc.Marriage.from_ages(shares["estimate"])) == pytest.approx(simulated, rel=0.02)
    assert born_by_22(shares["estimate"].to_dict()) > 1.1 * simulated
