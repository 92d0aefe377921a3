import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.numdiff import approx_hess

import fecund as fc
from fecund.tables.about import About
from fecund.tables.counts import Spans
from fecund.tables.table import table_of


def one_row_per_woman(table):
    return np.repeat(table.lower, table.count.astype(int))


def test_estimates_errors_and_criteria_match_statsmodels():
    table = fc.BetaGeometric(0.45, 0.12).simulate(3000, seed=1)

    class Reference(GenericLikelihoodModel):
        def loglikeobs(self, params):
            mu, theta = params
            return stats.betanbinom.logpmf(self.endog - 1, 1, mu / theta, (1 - mu) / theta)

    reference = Reference(one_row_per_woman(table), np.vander(np.arange(3000), 2)).fit(
        [0.45, 0.1], disp=0, xtol=1e-9, ftol=1e-12
    )
    fit = fc.BetaGeometric().fit(table)
    assert fit.params.to_numpy() == pytest.approx(reference.params, rel=1e-5)
    assert fit.se.to_numpy() == pytest.approx(reference.bse, rel=1e-3)
    assert fit.covariance.to_numpy() == pytest.approx(reference.cov_params(), rel=1e-3)
    assert fit.loglik == pytest.approx(reference.llf)
    assert (fit.aic, fit.bic) == pytest.approx((4 - 2 * reference.llf, 2 * np.log(3000) - 2 * reference.llf))
    assert fit.conf_int(method="wald").to_numpy() == pytest.approx(reference.conf_int(), rel=1e-3)


def test_the_limit_of_infinite_theta_is_the_zero_inflated_poisson():
    table = fc.Counts({0: 500, 1: 100, 2: 160, 3: 110, 4: 40, 5: 10})
    reference = sm.ZeroInflatedPoisson(one_row_per_woman(table), np.ones(920)).fit(disp=0, gtol=1e-10)
    fit = fc.PoissonBetaBinomial().fit(table)
    assert (fit.params["theta"], fit.se["theta"], fit.converged) == (np.inf, np.inf, True)
    assert fit.loglik == pytest.approx(reference.llf, abs=1e-7)
    # statsmodels' own Hessian of this model leaves out the cross term, so its likelihood is differenced.
    variance = np.linalg.inv(-approx_hess(reference.params, reference.model.loglike))[1, 1]
    assert fit.se["lam"] == pytest.approx(np.exp(reference.params[1]) * np.sqrt(variance), rel=1e-4)
    assert fit.conf_int().loc["theta", "upper"] == np.inf


def test_the_limit_of_infinite_lam_is_the_negative_binomial():
    table = fc.Counts({0: 400, 1: 250, 2: 130, 3: 60, 4: 30, 5: 15, 6: 9, 8: 5, 12: 3, 17: 1})
    reference = sm.NegativeBinomial(one_row_per_woman(table), np.ones(903)).fit(disp=0, gtol=1e-10)
    fit = fc.PoissonBetaBinomial().fit(table)
    assert fit.params[["lam", "mu", "theta"]].tolist() == [np.inf, 0, 0]
    assert fit.loglik == pytest.approx(reference.llf, abs=1e-6)
    assert fit.model.dispersion == pytest.approx(reference.params[1], rel=1e-4)
    assert "negative binomial" in fit.notes[0]
    assert fit.conf_int().loc["lam", "upper"] == np.inf
    assert 0 < fit.chi_square(replicates=39).pvalue <= 1


def test_profile_limits_are_where_refitting_loses_the_critical_amount(states):
    model = fc.PoissonBetaBinomial(mu=0.51206, childless=None)
    fit = model.fit(states["Bihar"])
    for name in fit.estimated:
        limits = fit.conf_int(0.9).loc[name]
        refitted = [model.replace(**{name: limit}).fit(fit.data).loglik for limit in limits]
        assert 2 * (fit.loglik - np.array(refitted)) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-3)
        assert fit.profile(name, limits).to_numpy() == pytest.approx(refitted, abs=1e-6)


def test_a_binomial_profile_interval_matches_its_closed_form():
    limits = fc.BetaGeometric(theta=0).fit(fc.Counts({1: 3, "2+": 17})).conf_int().loc["mu"]

    def excess(mu):
        return 2 * (stats.binom.logpmf(3, 20, 0.15) - stats.binom.logpmf(3, 20, mu)) - stats.chi2.ppf(0.95, 1)

    assert limits.tolist() == pytest.approx(
        [optimize.brentq(excess, 1e-6, 0.15), optimize.brentq(excess, 0.15, 0.9)], abs=1e-5
    )


@pytest.mark.parametrize("method", ["moments", "mle"])
def test_bootstrap_and_draws_agree_with_the_standard_errors(first_sons, method):
    fit = fc.BetaGeometric().fit(first_sons, method)
    wald, bootstrap = fit.conf_int(method="wald"), fit.conf_int(method="bootstrap")
    assert (abs(wald - bootstrap).max(axis=1) < 0.4 * fit.se).all()
    for kind in ("asymptotic", "bootstrap"):
        assert fit.draws(2000, method=kind).std().to_numpy() == pytest.approx(fit.se.to_numpy(), rel=0.1)
    assert fit.draws(5, seed=2).equals(fit.draws(5, seed=2))


def test_draws_can_leave_a_boundary(families_470):
    draws = fc.PoissonBetaBinomial().fit(families_470).draws(300)
    assert draws.attrs["method"] == "bootstrap"
    assert 0 < (draws["theta"] > 0).mean() < 0.5
    assert (draws["childless"] == 0).all()


def test_a_derived_error_matches_the_closed_form(families_470):
    mean, se = fc.PoissonBetaBinomial().fit(families_470).derived.loc["mean_children"]
    assert se == pytest.approx(np.sqrt(mean / 470))


def test_moments_without_a_solution_say_why(families_470):
    fit = fc.PoissonBetaBinomial().fit(families_470, "moments")
    assert not fit.converged
    assert "theta below 0" in fit.notes[0]
    assert "NO VALID SOLUTION" in str(fit.summary())


def test_parameters_that_the_data_cannot_separate_get_no_finite_error(urban):
    fit = fc.PoissonBetaBinomial(theta=0).fit(urban)
    assert fit.se[["lam", "mu"]].tolist() == [np.inf, np.inf]
    assert any("do not identify lam and mu" in note for note in fit.notes)


def test_a_likelihood_without_a_maximum_is_not_called_converged():
    fit = fc.GammaWaitingTime(rest=0).fit(fc.Counts.from_intervals([3.0], [3.01], [50]))
    assert not fit.converged
    assert "no maximum" in fit.notes[0]


def test_changing_a_result_leaves_the_fit_alone(first_sons):
    fit = fc.BetaGeometric().fit(first_sons)
    params = fit.params
    params["mu"] = 0
    assert fit.params["mu"] > 0.4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: fc.BetaGeometric().fit(t, "ml"), "Did you mean 'mle'"),
        (lambda t: fc.BetaGeometric().fit(t, draws=5), "need method='bayes'"),
        (lambda t: fc.BetaGeometric().fit({1: 5}), r"Counts\(...\)"),
        (lambda t: fc.BetaGeometric().fit({"a": t}), "fit_many"),
        (lambda t: fc.BetaGeometric().fit_many({"a": t, "b": fc.Counts({0: 1})}), "Group 'b'.*starts at 1"),
        (lambda t: fc.BetaGeometric().fit_many({"a": t}, pool=True), "method='bayes'"),
        (lambda t: fc.BetaGeometric(max_children=3).fit(t), "Raise max_children"),
        (lambda t: fc.BetaGeometric(mu=1).fit(t), "cannot produce the cell 2"),
        (lambda t: fc.BetaGeometric(a=2), "both a and b"),
        (lambda t: fc.BetaGeometric().replace(thta=0), "Did you mean 'theta'"),
        (
            lambda t: fc.PoissonBetaBinomial(childless=None).fit(fc.Counts({1: 2}, minimum=1)),
            "leave those women out",
        ),
        (lambda t: fc.BetaGeometric().fit(t).conf_int(95), "such as 0.95"),
        (lambda t: fc.BetaGeometric().fit(t, "moments").conf_int(method="profile"), "wald, bootstrap"),
        (lambda t: fc.BetaGeometric().fit(t).draws(10**9), "100,000"),
        (lambda t: fc.BetaGeometric().fit(t).draws(seed=-1), "seed"),
        (lambda t: fc.BetaGeometric().fit(t).loo(), "method='bayes'"),
    ],
)
def test_bad_requests_name_the_remedy(first_sons, call, message):
    with pytest.raises(fc.DataError, match=message):
        call(first_sons)


def test_a_plain_random_design_has_no_effect_even_if_the_model_misfits(urban):
    sons = one_row_per_woman(urban)
    table = fc.read_survey(pd.DataFrame({"w": 1.0, "s": sons}), columns={"weight": "w", "sons": "s"}).counts(
        "sons"
    )
    assert fc.PoissonBetaBinomial(lam=3.52).fit(table).design_effect.to_numpy() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("cells", [{0: 150, 1: 50}, {0: 30, 1: 50, 2: 20}, {0: 199, 9: 1}, {3: 40}])
@pytest.mark.parametrize(
    "model", [fc.PoissonBetaBinomial(), fc.PoissonBetaBinomial(childless=None), fc.StoppedSons()]
)
def test_moments_without_a_solution_match_what_their_note_says(model, cells):
    table = fc.Counts(cells)
    fit, shares = model.fit(table, "moments"), table.count / table.total
    mean = shares @ table.lower
    assert fit.model.mean() == pytest.approx(mean, rel=1e-4)
    if not fit.converged:
        assert "match only the mean" in fit.notes[0]
    if "the variance" in fit.notes[0]:
        assert fit.model.var() == pytest.approx(shares @ table.lower**2 - mean**2, rel=1e-4)


def test_few_design_degrees_of_freedom_are_noted_and_lone_strata_count_as_one():
    def fitted(stratum):
        cells = np.random.default_rng(0).poisson(2, (400, 1)) * [1.0, 1, 0]
        table = Spans.from_records(cells, np.ones(400), np.arange(400) % len(stratum), stratum, "", About())
        return fc.StoppedSons(None, 0, 0, 0).fit(table_of(table))

    assert any("only 4 degrees of freedom" in note for note in fitted(np.arange(8) // 2).notes)
    lone = fitted(np.arange(40))
    assert not any("freedom" in note for note in lone.notes)
    reach = np.ptp(lone.conf_int(method="wald").loc["mean"]) / 2 / lone.se["mean"]
    assert reach == pytest.approx(stats.t.ppf(0.975, 39))
