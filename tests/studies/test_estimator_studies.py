import numpy as np
import pytest
from scipy import stats

import fecund as fc


def test_compare_has_a_row_per_estimator(urban):
    model = fc.PoissonBetaBinomial(lam=3.52)
    table = fc.compare(model, urban, ["moments", "mle"])
    assert table.loc["moments", "a"] == pytest.approx(0.929, abs=5e-4)
    assert table.loc["mle", "theta_se"] == model.fit(urban).se["theta"]
    assert table.loc["mle", "loglik"] > table.loc["moments", "loglik"]


def test_stopping_outranks_the_papers_model(states):
    models = {"paper": fc.PoissonBetaBinomial(mu=0.52298, childless=None), "stopped": fc.StoppedSons()}
    ranking = fc.rank_models(
        {name: model.fit(states["Uttar Pradesh"], "moments") for name, model in models.items()}
    )
    assert ranking.index.tolist() == ["stopped", "paper"]
    assert ranking.loc["paper", "aic"] == pytest.approx(2 * 19482.789 + 6, abs=0.002)


def test_fits_of_different_data_are_not_ranked(states):
    with pytest.raises(fc.DataError, match="other data"):
        fc.rank_models(fc.StoppedSons().fit_many(states))


def test_a_study_of_a_binomial_share_matches_exact_enumeration():
    like, truth, size = fc.Counts({1: 1, "2+": 1}), fc.BetaGeometric(0.3, 0), 25
    study = fc.simulation_study(fc.BetaGeometric(theta=0), truth, sizes=[size], replicates=4000, like=like)
    k = np.arange(size + 1)
    chance, share = stats.binom.pmf(k, size, 0.3), k / size
    profile = 2 * (stats.binom.logpmf(k, size, share) - np.log(chance)) <= stats.chi2.ppf(0.95, 1)
    row = study.set_index("method").loc["mle"]
    assert row["coverage"] == pytest.approx(chance @ profile, abs=0.012)
    assert row["rmse"] == pytest.approx(np.sqrt(0.21 / size), rel=0.04)
    assert abs(row["bias"]) < 3 * row["bias_se"]


def test_moments_fail_half_the_time_at_the_boundary_and_likelihood_never():
    study = fc.simulation_study(fc.BetaGeometric(), fc.BetaGeometric(0.5, 0), sizes=[5000]).query(
        "parameter == 'theta'"
    )
    moments, ml = study.to_dict("records")
    assert moments["failure_rate"] == pytest.approx(0.5, abs=0.08)
    assert ml["boundary_rate"] == pytest.approx(0.5, abs=0.08)
    assert ml["failure_rate"] == 0


def test_a_fit_can_stand_for_its_own_study(first_sons):
    fit = fc.BetaGeometric().fit(first_sons)
    study = fc.simulation_study(fit, sizes=[2000], methods=["mle"])
    assert study["rmse"].to_numpy() == pytest.approx(fit.se.to_numpy(), rel=0.1)


def test_the_test_of_theta_has_the_right_size_and_some_power():
    rng = np.random.default_rng(0)
    tables = [fc.BetaGeometric(0.5, 0).simulate(3000, seed=rng) for _ in range(500)]
    assert (
        0.03
        <= np.mean([fc.heterogeneity_test(fc.BetaGeometric(), table).pvalue < 0.05 for table in tables])
        <= 0.07
    )
    assert (
        fc.heterogeneity_test(fc.BetaGeometric(), fc.BetaGeometric(0.5, 0.1).simulate(3000, seed=1)).pvalue
        < 1e-6
    )


def test_theta_is_not_tested_where_its_null_is_unidentified(urban):
    with pytest.raises(fc.DataError, match="Hold mu"):
        fc.heterogeneity_test(fc.PoissonBetaBinomial(), urban)
