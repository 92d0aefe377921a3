import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.proportion import proportion_confint

import fecund as fc


@pytest.fixture(scope="module")
def study(script):
    return script("sex_selection_study")


@pytest.fixture(scope="module")
def frame(study):
    couples = study.Couples(0.9, (0.8, 0.5, 0.3), study.URBAN.boys, twins=0.03)
    return study.simulate(couples, np.random.default_rng(1), clusters=200)[0]


@pytest.fixture(scope="module")
def survey(frame):
    return fc.read_survey(frame, strata=[])


@pytest.fixture(scope="module")
def births(frame):
    """The same births, worked out apart from fecund."""
    rows = []
    for woman in frame.to_dict("records"):
        own = [(woman[f"b3_{n:02}"], woman[f"b4_{n:02}"] == 1) for n in range(1, woman["v201"] + 1)]
        for date, male in own:
            earlier = [boy for then, boy in own if then < date]
            facts = (len(earlier) + 1, sum(earlier), woman["v008"] - date, float(male))
            rows.append((woman["v005"], woman["v021"], woman["v022"], *facts))
    return pd.DataFrame(rows, columns=["weight", "cluster", "group", "order", "sons", "ago", "male"])


def clustered(births, *columns):
    design = np.column_stack([np.ones(len(births)), *columns]).astype(float)
    options = {"groups": births.cluster, "use_correction": False}
    return sm.WLS(births.male.to_numpy(), design, births.weight).fit(cov_type="cluster", cov_kwds=options)


def test_shares_by_order_sons_period_and_group_match_a_clustered_regression(survey, births):
    table = fc.sex_ratios(survey, by=["v022", "period", "birth_order", "earlier_sons"])
    fit = clustered(births.query("group == 1 and 60 <= ago < 120 and order == 3 and sons == 1"))
    row = table.loc[1, "5-9", "3", "1"]
    assert row.share_male == pytest.approx(fit.params[0])
    assert row.se == pytest.approx(fit.bse[0] * np.sqrt(200 / 199))
    assert row.lower < row.share_male < row.upper


def test_the_interval_of_independent_births_is_wilsons():
    row = fc.sex_ratios({"B": 60, "G": 40}, by="birth_order", level=0.9).loc["1"]
    assert [row.lower, row.upper] == pytest.approx(proportion_confint(60, 100, 0.1, "wilson"))
    assert fc.sex_ratios({"B": 5}, by="birth_order").lower.item() == pytest.approx(0.5655, abs=1e-4)


def test_a_table_of_sequences_keeps_the_surveys_design(bundled_survey):
    direct, tabled = (
        fc.missing_girls(data, years=None) for data in (bundled_survey, bundled_survey.counts("sequences"))
    )
    assert (tabled.estimate, tabled.lower) == pytest.approx((direct.estimate, direct.lower))


def test_missing_girls_follow_their_definition(survey, births):
    recent = births.query("ago < 120")
    boys, girls = recent.weight @ recent.male, recent.weight @ (1 - recent.male)
    found = fc.missing_girls(survey)
    assert found.estimate == pytest.approx(1000 * (boys * 0.488 / 0.512 - girls) / (boys + girls))
    assert found.se == pytest.approx(1000 * clustered(recent).bse[0] / 0.512, rel=0.01)
    assert found.upper - found.lower == pytest.approx(2 * 1.972 * found.se, rel=0.01)
    assert found.table.part.sum() == pytest.approx(found.estimate)
    assert found.table.estimate.idxmax()[1] == "0"
    assert found.recall_suspect is False
    assert found.sensitivity.estimate[0.517] == pytest.approx(fc.missing_girls(survey, 0.517).estimate)
    by_group = fc.missing_girls(survey, by="v022").table
    assert by_group.lower[2] == pytest.approx(fc.missing_girls(survey.subset(v022=2)).lower)


def test_too_few_boys_give_a_negative_estimate():
    found = fc.missing_girls({"B": 4500, "G": 5500}, 0.5, years=None)
    assert found.estimate == pytest.approx(-100)
    assert found.upper < 0
    assert found.recall_suspect is None


def test_the_difference_is_that_of_a_regression_within_birth_orders(survey, births):
    later = births.query("order > 1")
    fit = clustered(later, later.sons == 0, pd.get_dummies(later.order, drop_first=True))
    test = fc.sex_selection_test(survey)
    assert test.difference == pytest.approx(fit.params[1])
    assert test.pvalue < 1e-4
    assert test.se == pytest.approx(fit.bse[1], rel=0.25)
    assert fc.sex_selection_test(survey, alternative="daughters").pvalue == pytest.approx(1 - test.pvalue)


def test_identical_twins_are_no_sign_of_anything(study):
    frame = study.simulate(study.Couples(1, (1, 1, 0), twins=0.15), np.random.default_rng(0), 400)[0]
    survey = fc.read_survey(frame)
    assert fc.sex_selection_test(survey, alternative="either").pvalue > 0.05
    assert fc.sex_selection_test(survey.counts("sequences"), alternative="either").pvalue < 0.001


def test_forgotten_daughters_are_warned_of(study):
    frame = study.simulate(
        study.Couples(0.9, (0.9, 0.8, 0.7), forgetting=0.12), np.random.default_rng(0), 300
    )[0]
    with pytest.warns(UserWarning, match="left out daughters"):
        found = fc.missing_girls(fc.read_survey(frame))
    first = found.recall.share_male["first"]
    assert found.recall_suspect
    assert first["20-24"] > first["0-4"]


def test_the_study_in_brief(study):
    found = study.study(study.URBAN, 30)
    assert found["covers"] >= 0.85
    assert found["rejects"] > 0.3
    assert found["mean"] == pytest.approx(found["truth"], abs=10)
    assert (
        study.study(study.STOPPING["Stopping at two sons, 3% twins"], 50, estimate=False)["rejects"] <= 0.14
    )


def test_colombia_and_the_dhs_model_data_show_no_selection(reference_data):
    columns = {"interview_date": "v007", "birth_date": "v008", "child_birth_date": "b*2", "child_sex": "b*3"}
    colombia = fc.read_survey(
        reference_data / "wfs_colombia_1976.csv.gz", columns=columns, missing={"b*2": 8888, "b*3": 8}
    )
    for survey in (colombia, fc.read_survey(reference_data / "dhs_model_zzbr62.csv.gz")):
        found = fc.missing_girls(survey)
        assert found.lower < 0 < found.upper
        assert not found.recall_suspect
        assert fc.sex_selection_test(survey).pvalue > 0.05


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda s: fc.missing_girls(s, 1.05), "105 boys per 100 girls"),
        (lambda s: fc.missing_girls(s, years=0), "years"),
        (lambda s: fc.missing_girls(s.subset(v021=3)), "one cluster"),
        (lambda s: fc.missing_girls(["GB", "B"]), "no dates"),
        (lambda s: fc.sex_ratios(["GB", "B"], by="period"), "Give the survey"),
        (lambda s: fc.sex_ratios(s, by="sex"), "child's sex"),
        (lambda s: fc.sex_ratios(s, by=["period", "period"]), "twice"),
        (lambda s: fc.sex_selection_test(["GB", "GG", "B"]), "more families"),
    ],
)
def test_refusals(survey, attempt, message):
    with pytest.raises(fc.DataError, match=message):
        attempt(survey)


def test_undated_births_need_years_none(frame):
    survey = fc.read_survey(frame.filter(regex="^(?!b3)"))
    with pytest.raises(fc.DataError, match="years=None"):
        fc.missing_girls(survey)
    with pytest.raises(fc.DataError, match="dates of each birth"):
        fc.sex_ratios(survey, by="period")
    assert any(note.code == "recall_unchecked" for note in fc.missing_girls(survey, years=None).notes)
