import pytest

import fecund as fc


@pytest.fixture(scope="module")
def data(women):
    few = women[:250].assign(paise=women.age * 1e7)
    return fc.Counts.from_values(few["children"], covariates=few[["age", "paise", "place", "years"]])


def sampled(formula, data, **options):
    model = fc.StoppedSons(f"~ {formula} + offset(log(years))", None, 0, 0)
    return model.fit(data, "bayes", draws=400, chains=2, progress=False, **options), model.fit(data)


@pytest.fixture(scope="module")
def fits(data):
    return sampled("paise + place", data)


def test_the_priors_are_weak_whatever_the_unit(fits):
    bayes, ml = fits
    names = [name for name in ml.estimated if name != "dispersion"]
    assert bayes.converged
    assert (abs(bayes.params - ml.params)[names] < 0.35 * ml.se[names]).all()
    assert bayes.se[names].tolist() == pytest.approx(ml.se[names].tolist(), rel=0.15, abs=0)


def test_predictions_effects_and_cases_come_from_the_draws(fits, tmp_path):
    fits[0].save(tmp_path / "fit.json")
    bayes, ml, case = fc.load(tmp_path / "fit.json"), fits[1], {"paise": 3e8, "place": "town", "years": 10}
    own, theirs = (fit.predict({name: [v] for name, v in case.items()}).iloc[0] for fit in (bayes, ml))
    assert own["expected"] == pytest.approx(bayes.at(**case).params["mean"])
    assert own[["mean_lower", "mean_upper"]].tolist() == pytest.approx(
        theirs[["mean_lower", "mean_upper"]].tolist(), rel=0.04
    )
    own, theirs = (fit.marginal_effects().loc["place"] for fit in (bayes, ml))
    assert (abs(own["estimate"] - theirs["estimate"]) < 0.3 * theirs["se"]).all()
    assert -2 * bayes.loo().elpd == pytest.approx(ml.aic, abs=1.5)
    assert bayes.posterior_predictive().pvalue > 0.05
    assert {v.name for v in ml.model.replace(dispersion=None).to_pymc(ml.data).free_RVs} <= set(
        bayes.idata.posterior.data_vars
    )


def test_a_coefficients_prior_is_in_its_own_unit(data):
    bayes, ml = sampled("age", data, priors={"mean:age": "Normal(0, 0.002)"})
    precision = 1 / ml.se["mean:age"] ** 2 + 1 / 0.002**2
    assert bayes.se["mean:age"] == pytest.approx(precision**-0.5, rel=0.12)
    assert bayes.params["mean:age"] == pytest.approx(
        ml.params["mean:age"] / ml.se["mean:age"] ** 2 / precision, abs=6e-4
    )
    assert any(note.code == "prior_conflict" and note.is_warning for note in bayes.notes)
    with pytest.raises(fc.DataError, match="must be normal"):
        sampled("age", data, priors={"mean:age": "Beta(1, 1)"})
