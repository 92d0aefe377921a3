import numpy as np
import pytest

import fecund as fc
from fecund.models.family.sampler import Sampler


def test_the_fit_of_a_case_agrees_with_its_prediction_and_its_draws(fit, tmp_path):
    case = {"age": 30, "place": "village", "years": 12}
    fit.at(**case).save(tmp_path / "case.json")
    own, predicted = fc.load(tmp_path / "case.json"), fit.predict({k: [v] for k, v in case.items()}).iloc[0]
    linear = fit.params["mean:Intercept"] + 30 * fit.params["mean:age"] + fit.params["mean:place[T.village]"]
    assert own.params["mean"] == pytest.approx(12 * np.exp(linear)) == own.model.mean()
    assert own.conf_int().loc["mean"].tolist() == pytest.approx(
        predicted[["mean_lower", "mean_upper"]].tolist()
    )
    assert own.derived.loc["mean_sons", "se"] == pytest.approx(predicted["expected_se"])
    assert own.draws(4000)["mean"].std() == pytest.approx(own.se["mean"], rel=0.05)
    assert (own.aic, own.chi_square().pvalue) == pytest.approx((fit.aic, fit.chi_square().pvalue))
    assert "age = 30" in str(own.summary())
    assert "extrapolation" in [note.code for note in own.at(age=70).notes]
    assert "extrapolation" not in [note.code for note in own.notes]


def test_cases_of_one_fit_share_their_draws_in_a_projection():
    rng = np.random.default_rng(0)
    school = rng.choice(["none", "secondary"], 1500)
    waited = np.floor(12 * (0.75 + rng.gamma(2, np.where(school == "none", 1, 1.05)))) / 12
    data = fc.Counts.from_intervals(waited, waited + 1 / 12, covariates={"school": school})
    fit = fc.GammaWaitingTime("~ school", None, 0.75, never=0.2).fit(data)
    mortality, marriage = {"female": 70, "male": 67}, fc.Marriage.from_ages({20: 1})
    cases = [fit.at(school=level) for level in ("none", "secondary")]
    scenarios = {
        name: fc.Scenario(fc.FamilyBuilding(case), mortality, marriage=marriage)
        for name, case in zip(("now", "schooled"), cases, strict=True)
    }
    start = fc.Population.stable(2020, total=1e6, growth=0.01, mortality=mortality)
    tfr = fc.project(start, scenarios, years=1, draws=200).table("tfr")
    assert tfr["schooled"].iloc[0] < tfr["now"].iloc[0]
    sampler = Sampler(2000)
    now, schooled = (sampler.params(case) for case in cases)
    assert np.array_equal(now["shape"], schooled["shape"])
    ratio = np.log(schooled["rate"] / now["rate"])
    assert ratio.std() == pytest.approx(fit.se["rate:school[T.secondary]"], rel=0.06)
