import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm

import fecund as fc
from fecund.estimation.fit import result_of

MORTALITY = {"female": 70, "male": 67}
POPULATION = fc.Population.stable(2020, 1e6, 0.01, MORTALITY)


def read(frame, **options):
    return fc.read_survey(frame, progress=False, **options)


def first_year(fit):
    return fc.project(POPULATION, fc.Scenario(fit, MORTALITY), 1, draws=0).table("tfr").iloc[0, 0]


def test_a_known_process_is_recovered(world):
    truth = {f"{name}:{term}": v for name, terms in world.truth.items() for term, v in terms.items()}
    truth = pd.Series(truth | {"twins": world.twins})
    assert ((world.fit.params - truth) / world.fit.se).abs().max(skipna=False) < 3
    assert world.fit.chi_square().pvalue > 0.05


def test_a_wrong_process_is_rejected(world):
    assert (
        world.fit.model.replace(later="~ age + parity", window=3).fit(world.survey).chi_square().pvalue < 1e-6
    )


def test_coefficients_and_errors_are_those_of_a_logistic_regression_on_half_years(small):
    frame, survey, _ = small
    dates, rows = frame.filter(like="b3_").to_numpy(), []
    for start in frame["v008"][0] - 6 * np.arange(1, 7):
        parity, born = (dates < start).sum(axis=1), ((dates >= start) & (dates < start + 6)).any(axis=1)
        rows.append(frame[["school", "v021"]].assign(parity=np.minimum(parity, 8), born=1 * born)[parity > 0])
    rows = pd.concat(rows)
    logit = sm.Logit(rows["born"], sm.add_constant(rows[["parity", "school"]]))
    expected = logit.fit(disp=0, cov_type="cluster", cov_kwds={"groups": rows["v021"]})
    fit = fc.BirthProcess(later="~ parity + school").fit(read(frame.drop(columns="v022")))
    assert fit.params.filter(like="later:").to_numpy() == pytest.approx(expected.params.to_numpy(), abs=1e-6)
    assert fit.se.filter(like="later:").to_numpy() == pytest.approx(expected.bse.to_numpy(), rel=1e-3)
    assert fc.BirthProcess(later="~ parity + school").fit(survey).loglik == pytest.approx(fit.loglik)


def test_a_term_that_no_woman_bears_on_keeps_its_prior(small):
    fit = fc.BirthProcess().fit(small[1].subset(ages=(15, 44)))
    name = "later:maximum(age - 45, 0)"
    assert (fit.params[name], fit.se[name]) == pytest.approx((0, 0.1), abs=1e-9)
    assert fit.conf_int(method="wald").loc[name, "upper"] == pytest.approx(0.2, abs=0.005)
    assert fit.profile(name, [0, 0.1]).to_numpy() == pytest.approx([fit.loglik, fit.loglik - 0.5])
    assert first_year(fit) == pytest.approx(first_year(small[2]), rel=0.03)


@pytest.mark.parametrize("window", [3, None])
def test_the_defaults_serve_a_survey_of_200_women(world, window):
    survey = read(world.frame[-200:])
    fit = fc.BirthProcess().fit(survey, window=window)
    assert fit.converged
    assert np.isfinite(fit.se).all()
    assert fit.model.window == window
    assert any("ago" in name for name in fit.estimated) == (window is None)
    direct = survey.fertility_rates().loc["TFR"]
    assert abs(first_year(fit) - direct["estimate"]) < direct["se"]


def test_a_file_without_sexes_gives_the_fit_that_ignores_them(small):
    frame, survey, _ = small
    blind = read(frame.drop(columns=frame.filter(like="b4_").columns))
    fit, ignoring = fc.BirthProcess().fit(blind), fc.BirthProcess(sexes=False, p_male=0.512).fit(survey)
    assert fit.params.to_dict() == pytest.approx(ignoring.params.to_dict(), abs=1e-6)
    assert first_year(fit) == pytest.approx(first_year(ignoring))
    with pytest.raises(fc.DataError, match="sex of each child"):
        fc.BirthProcess(p_male="~ parity").fit(blind)
    with pytest.raises(fc.DataError, match="sexes=False"):
        fc.forecast_births(small[2], blind)


def test_a_rough_share_of_boys_gives_way_to_the_natural_one(small):
    frame, _, fit = small
    assert fit.params["p_male"] == 0.512
    assert "p_male" not in fit.estimated
    sexes = frame.filter(like="b4_")
    skewed = frame.assign(**sexes.mask(sexes.notna() & (frame.index % 2 == 0)[:, None], 1))
    assert fc.BirthProcess().fit(read(skewed)).params["p_male"] == pytest.approx(0.76, abs=0.05)


def test_the_all_women_factor_stands_in_for_the_never_married(small):
    frame, survey, fit = small
    single = (frame["v201"] == 0) & (frame.index % 3 > 0)
    # Women of one month of birth share a factor, so the two files hold the same half-years.
    single &= (~single).groupby(frame["v011"]).transform("any")
    factor = 100 / (~single).groupby(frame["v011"]).transform("mean")
    married = frame.assign(v020=1, v502=1 + (frame.index % 9 == 0), awfactt=factor)[~single]
    found = fc.BirthProcess().fit(read(married))
    assert found.params.to_dict() == pytest.approx(fit.params.to_dict(), abs=1e-6)
    assert first_year(found) == pytest.approx(first_year(fit))
    tests = [fc.forecast_test(s).drop(columns=["women", "se"]).fillna(0) for s in (read(married), survey)]
    assert tests[0].to_numpy() == pytest.approx(tests[1].to_numpy(), abs=1e-5)
    with pytest.raises(fc.DataError, match="how the others differ in school"):
        fc.BirthProcess(covariates="school").fit(read(married))
    with pytest.raises(fc.DataError, match="ever-married women only"):
        fc.BirthProcess().fit(read(married.drop(columns="awfactt")))


def test_covariates_join_the_default_terms(small):
    ways = [
        fc.BirthProcess(covariates="school").fit(small[1]),
        fc.BirthProcess("~ default + school", "~ . + school").fit(small[1]),
    ]
    assert ways[0].params.equals(ways[1].params)
    assert set(ways[0].estimated) - set(small[2].estimated) == {"first:school", "later:school"}
    assert ways[0].term_tests().loc[("later", "school"), "pvalue"] < 0.01


def test_a_saved_fit_still_projects(world, small, tmp_path):
    whole = world.fit.model.replace(window=2).fit(small[1])
    fit = whole.at(school=1)
    fit.save(tmp_path / "fit.json")
    # Earlier releases lack the priors of some default terms, and must refuse the file.
    assert json.loads((tmp_path / "fit.json").read_text(encoding="utf-8"))["version"] >= 4
    loaded = fc.load(tmp_path / "fit.json")
    assert loaded.params.equals(fit.params)
    assert loaded.notes == fit.notes
    assert first_year(loaded) == pytest.approx(first_year(fit), rel=1e-12)
    assert first_year(loaded) < 0.9 * first_year(whole)


def test_predict_gives_the_chances_of_one_woman(world):
    woman = {"age": [25.0], "parity": [1], "waited": [2.0], "began": [19], "sons": [0], "school": [0]}
    later = world.fitted["later"]
    chance = 1 / (1 + np.exp(-later["Intercept"] - later["I(sons == 0)"] - later["I(began >= 19)"]))
    found = world.fit.predict(pd.DataFrame(woman)).iloc[0]
    assert (found["first"], found["later"]) == pytest.approx((0, chance))


def test_pymc_has_the_same_likelihood_and_priors(small):
    _, survey, fit = small
    built, predictors = fc.BirthProcess().to_pymc(survey), result_of(fit).law.predictors
    point = {
        f"{name}_scaled": own.scaled(fit.params[own.names].to_numpy()) for name, own in predictors.items()
    }
    point["twins"] = fit.params["twins"]
    assert built["likelihood"].eval(point, mode="FAST_COMPILE") == pytest.approx(fit.loglik)
    drawn = pm.draw(built["later_coefficients"], 2000, random_seed=0, mode="FAST_COMPILE")
    assert drawn[:, predictors["later"].terms.index("I(parity >= 2)")].std() == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda s, f: fc.BirthProcess().fit(s.counts("children")), "whole Survey"),
        (lambda s, f: fc.BirthProcess().fit(s, "moments"), "no moment equations"),
        (lambda s, f: fc.BirthProcess().fit(s.subset(v021=1)), "needs 10"),
        (lambda s, f: fc.BirthProcess(window=0), "window"),
        (lambda s, f: fc.BirthProcess(first="~ parity"), "first cannot depend on parity"),
        (lambda s, f: fc.BirthProcess(covariates="schol").fit(s), "school"),
        (lambda s, f: f.at(age=30), "fit.predict"),
        (
            lambda s, f: fc.Scenario(fc.BirthProcess().fit(s.subset(ages=(15, 29))), MORTALITY),
            "ages 12 to 29",
        ),
        (lambda s, f: fc.backtest(s, fc.BirthProcess()), "fitted birth process"),
        (lambda s, f: fc.forecast_births(s, f), "fitted birth process"),
        (lambda s, f: fc.FamilyBuilding(f), "Scenario"),
    ],
)
def test_refusals(small, attempt, message):
    with pytest.raises(fc.DataError, match=message):
        attempt(*small[1:])


def test_a_file_of_mothers_is_refused(small):
    with pytest.raises(fc.DataError, match="mothers only"):
        fc.BirthProcess().fit(read(small[0].query("v201 > 0"), mothers_only=True))


def test_a_spline_or_factor_serves_states_that_no_woman_was_in(small):
    _, survey, default = small
    model = fc.BirthProcess(later="~ bs(age, df=5) + C(minimum(parity, 4)) + cr(waited, df=5)")
    assert first_year(model.fit(survey)) == pytest.approx(first_year(default), rel=0.03)
    younger = model.fit(survey.subset(ages=(15, 44)))
    assert younger.derived.empty
    with pytest.raises(fc.DataError, match=r"ages that the survey did not see\. Use cr"):
        first_year(younger)


def test_a_covariate_of_categories_or_of_many_numbers(small, tmp_path):
    frame = small[0]
    noise = np.random.default_rng(0).normal(0, 1e-3, len(frame))
    survey = read(
        frame.assign(level=frame["school"].map({0: "none", 1: "some"}), score=frame["school"] + noise)
    )
    level, score = (fc.BirthProcess(covariates=name, sexes=False).fit(survey) for name in ("level", "score"))
    assert first_year(level.at(level="some")) == pytest.approx(first_year(score.at(score=1)), rel=1e-3)
    score.save(tmp_path / "fit.json")
    for fit in (score, fc.load(tmp_path / "fit.json")):
        projection = fc.project(POPULATION, fc.Scenario(fit, MORTALITY), 1, draws=0)
        (note,) = (note for note in projection.notes if note.code == "covariates_in_classes")
        assert note in fit.notes
        assert "classes of score" in note
    with pytest.raises(fc.DataError, match="no case of 'much'"):
        level.at(level="much")
