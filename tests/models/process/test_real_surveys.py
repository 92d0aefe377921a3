"""The defaults on three real files. docs/birth-process.md gives the figures."""

import pytest

import fecund as fc
from fecund.models.process.lives import Lives
from fecund.surveys.survey import sample_of

MORTALITY = {"female": 70, "male": 67}


@pytest.fixture(scope="module")
def surveys(reference_data, script):
    return script("birth_process_surveys").read_surveys(reference_data)


@pytest.mark.parametrize("window", [3, None])
@pytest.mark.parametrize("name", ["Colombia 1976", "NSFG 2002", "DHS model data"])
def test_the_fit_gives_the_surveys_fertility(surveys, name, window):
    survey = surveys[name]
    fit, direct = fc.BirthProcess(window=window).fit(survey), survey.fertility_rates()
    rates = fc.backtest(survey, fit, by="age")
    assert rates["observed"].to_numpy() == pytest.approx(direct["estimate"])
    assert abs(rates.loc["TFR", "error"]) < 0.02
    assert ((rates["predicted"] - rates["observed"]).abs() < 2 * rates["se"]).all()

    births = fc.backtest(survey, fit)
    within_chance = (births["predicted"] - births["observed"]).abs() < 2 * births["se"]
    assert ((births["error"].abs() < 0.03) | within_chance).all()

    population = fc.Population.stable(2020, 1e6, 0.02, MORTALITY)
    first_year = fc.project(population, fc.Scenario(fit, MORTALITY), 1, draws=0).table("tfr").iloc[0, 0]
    assert first_year == pytest.approx(direct["estimate"].iloc[-1], rel=0.05)


def test_the_nsfgs_last_five_years_are_forecast_by_parity(surveys):
    found = fc.forecast_test(surveys["NSFG 2002"]).loc["parity"]
    assert list(found.index) == ["0", "1", "2", "3", "4+"]
    assert (found["error"].abs()[:4] < 0.1).all()
    # The last group had only 54 births, and is forecast too high by more than a tenth.
    assert abs(found["predicted"] - found["observed"])["4+"] < 2 * found["se"]["4+"]
    assert (found["error"].abs() < found["constant_error"].abs()).all()


def test_a_fit_and_its_default_model_forecast_alike(surveys):
    survey = surveys["NSFG 2002"]
    own = fc.forecast_test(survey, fc.BirthProcess().fit(survey))["predicted"]
    assert own.to_numpy() == pytest.approx(fc.forecast_test(survey)["predicted"], rel=1e-3)


def test_a_sex_ratio_that_is_held_has_no_standard_error(surveys):
    derived = fc.BirthProcess(p_male=0.5).fit(surveys["Colombia 1976"]).derived
    assert derived.loc["sex_ratio", "estimate"] == pytest.approx(1)
    assert derived.loc["sex_ratio", "se"] == 0 < derived.loc["tfr", "se"]


def test_the_terms_for_large_surveys_predict_clusters_that_were_not_fitted(reference_data, script):
    study = script("birth_process_surveys")
    survey = study.read_more_surveys(reference_data, ["enadid_1997"])["enadid_1997"]
    sample = Lives.of(sample_of(survey)).sample
    cluster = sample.records.sampling.of(sample.women)[0]
    gain = study.gains(fc.BirthProcess().fit(survey), sample, cluster % 2 == 0)[1::2]
    assert gain.sum() > 2 * gain.std() * len(gain) ** 0.5
