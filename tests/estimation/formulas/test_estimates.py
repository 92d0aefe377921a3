import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import fecund as fc
from fecund.estimation.fit import result_of
from fecund.estimation.linear.likelihood import LinearLikelihood
from fecund.tables.table import table_of, tally_of

TERMS = "~ fem + mar + kid5 + phd + ment"


@pytest.fixture(scope="module")
def biochemists(reference_data):
    frame = pd.read_csv(reference_data / "biochemists.csv")
    return fc.Counts.from_values(frame["art"], covariates=frame)


def test_rodriguezs_negative_binomial(biochemists):
    fit = fc.StoppedSons(TERMS, childless=0, stop=0).fit(biochemists)
    assert fit.params["dispersion"] == pytest.approx(0.4416205, abs=5e-7)
    assert fit.loglik == pytest.approx(-1560.9583, abs=5e-5)
    women = "mean:fem[T.Women]"
    assert (fit.params[women], fit.se[women]) == pytest.approx((-0.2164184, 0.0726724), abs=5e-7)


def test_rodriguezs_zero_inflated_poisson(biochemists):
    fit = fc.StoppedSons(TERMS, 0, TERMS, 0).fit(biochemists)
    assert fit.loglik == pytest.approx(-1604.773, abs=5e-4)
    names = ["mean:fem[T.Women]", "childless:ment"]
    assert fit.params[names].tolist() == pytest.approx([-0.2091446, -0.134111], abs=5e-6)
    assert fit.se[names].tolist() == pytest.approx([0.0634047, 0.0452461], abs=5e-6)


def test_weinberg_and_gladens_smokers_and_others(reference_data):
    cycles = pd.read_csv(reference_data / "weinberg_gladen_cycles.csv")
    ended, still = (cycles[cycles.censored == flag].set_index("cycles") for flag in (0, 1))
    smokers, others = (
        with_group(fc.Counts(ended[name], censored={12: still[name].item()}), name)
        for name in ("smoker", "nonsmoker")
    )
    fit = fc.BetaGeometric("~ group", "~ group").fit(smokers + others)
    assert fit.at(group="smoker").params.tolist() == pytest.approx([0.27542, 0.09123], abs=5e-6)
    assert fit.at(group="nonsmoker").params.tolist() == pytest.approx([0.40808, 0.13658], abs=5e-6)
    assert fit.loglik == pytest.approx(-218.7719 - 890.3917, abs=1e-4)


class Geometric(fc.CountModel):
    p = fc.Parameter("probability")

    @staticmethod
    def logp(x, p):
        return fc.math.log(p) + x * fc.math.log(1 - p)


class Weibull(fc.DurationModel):
    shape = fc.Parameter("positive")
    scale = fc.Parameter("positive")

    @staticmethod
    def logp(x, shape, scale):
        return fc.math.log(shape / x) + shape * fc.math.log(x / scale) - (x / scale) ** shape


def with_group(table, group):
    tally = tally_of(table)
    rows = pd.DataFrame({"group": pd.Categorical([group] * len(table))})
    return table_of(type(tally)(tally.cells, tally.count, tally.about, covariates=rows))


HALVES = np.arange(1, 8, 0.5)
CENSORED = fc.Counts.from_intervals([*HALVES, 3, 8], [*HALVES + 0.5, np.inf, np.inf], entry=1)
# Two truths, the parameters to estimate, and a table to imitate.
PAIRS = {
    "sons": (
        fc.PoissonBetaBinomial(3, 0.5, 0.2, 0.2),
        {"lam": 5},
        "lam theta childless",
        fc.Counts({0: 1, "6+": 1}),
    ),
    "mothers": (
        fc.PoissonBetaBinomial(3, 0.5, 0.2),
        {"lam": 2},
        "lam theta",
        fc.Counts({0: 1}, mothers_only=True),
    ),
    "families": (
        fc.PoissonBetaBinomial(3, 0.5, 0.2),
        {"mu": 0.6},
        "lam mu theta",
        fc.FamilyTable({(1, 0): 1}),
    ),
    "stopped": (fc.StoppedSons(2, 0.3, 0.2, 0.3), {"stop": 0.5}, "mean dispersion childless stop", None),
    "orders": (
        fc.BetaNegativeBinomial(2, 0.5, 0.1),
        {"mu": 0.6},
        "mu theta",
        fc.Counts({2: 9, "4-5": 4}, censored={3: 2}),
    ),
    "waits": (fc.GammaWaitingTime(1, 2, 0.5, 0.1), {"never": 0.3}, "rate shape never", CENSORED),
    "rests": (fc.GammaWaitingTime(1, 3, 0.7), {"rest": 1.2}, "rate rest", None),
    "a user's count": (Geometric(0.3), {"p": 0.5}, "p", fc.Counts({1: 1, "5+": 1}, minimum=1)),
    "a user's density": (Weibull(2, 3), {"shape": 1.5}, "shape scale", CENSORED),
}


@pytest.fixture(params=PAIRS, scope="module")
def pair(request):
    truth, change, free, like = PAIRS[request.param]
    tables = {
        "a": truth.simulate(6000, seed=1, like=like),
        "b": truth.replace(**change).simulate(4000, seed=2, like=like),
    }
    both = with_group(tables["a"], "a") + with_group(tables["b"], "b")
    joint = truth.replace(**dict.fromkeys(free.split(), "~ group")).fit(both)
    return joint, truth.replace(**dict.fromkeys(free.split())).fit_many(tables)


def test_a_factor_on_every_parameter_reproduces_the_separate_fits(pair):
    joint, apart = pair
    assert joint.converged
    assert joint.loglik == pytest.approx(sum(fit.loglik for fit in apart.values()), abs=1e-5)
    for group, fit in apart.items():
        own = joint.at(group=group)
        assert own.params.to_dict() == pytest.approx(fit.params.to_dict(), rel=1e-4)
        assert own.se.to_dict() == pytest.approx(fit.se.to_dict(), rel=1e-3)
        assert joint.predict({"group": [group]})["expected"].item() == pytest.approx(
            fit.model.mean(), rel=1e-4
        )


def test_the_true_model_is_not_rejected_overall_or_by_group(pair):
    test = pair[0].chi_square(by="group")
    assert min(pair[0].chi_square().pvalue, test.pvalue, *test.groups["pvalue"]) > 0.005


def test_the_derivatives_are_exact(pair):
    result = result_of(pair[0])
    likelihood, shares = (
        LinearLikelihood(result.law, result.table),
        result.table.count[None] / result.table.total,
    )
    point = result.law.space.to_working(result.estimate)[None] - 0.01
    value, gradient, hessian = likelihood.derivatives(point, shares)
    steps = 1e-5 * np.eye(point.size)
    above, below = (likelihood.derivatives(point + s, shares.repeat(point.size, 0)) for s in (steps, -steps))
    assert value == pytest.approx(likelihood.log_cells(result.law.space.values(point)) @ shares[0])
    assert gradient[0] == pytest.approx((above[0] - below[0]) / 2e-5, abs=1e-7)
    assert hessian[0] == pytest.approx((above[1] - below[1]) / 2e-5, abs=1e-6)


@pytest.fixture(scope="module")
def peer(women):
    return smf.negativebinomial("children ~ age + place", women, exposure=women.years).fit(
        method="newton", disp=0
    )


def test_an_offset_and_a_factor_match_statsmodels(fit, peer):
    names = ["mean:Intercept", "mean:place[T.town]", "mean:place[T.village]", "mean:age", "dispersion"]
    assert fit.params[names].tolist() == pytest.approx(peer.params.tolist(), rel=1e-6)
    assert fit.se[names].tolist() == pytest.approx(peer.bse.tolist(), rel=1e-5)
    assert (fit.loglik, fit.aic, fit.bic) == pytest.approx((peer.llf, peer.aic, peer.bic))
    assert fit.summary().table.loc["mean:age", ["ratio_lower", "ratio_upper"]].tolist() == pytest.approx(
        np.exp(peer.conf_int().loc["age"]).tolist()
    )


def test_tests_of_terms_match_statsmodels(fit, peer, women, children):
    wald = peer.wald_test_terms(scalar=True).table.loc["place"]
    assert fit.term_tests().loc["mean", "place"].tolist() == pytest.approx(
        [wald.statistic, 2, wald.pvalue], rel=1e-4, abs=0
    )
    without = smf.negativebinomial("children ~ age", women, exposure=women.years).fit(method="newton", disp=0)
    ratio = 2 * (peer.llf - without.llf)
    assert fit.term_tests("likelihood_ratio").loc[("mean", "place"), "statistic"] == pytest.approx(ratio)
    test = fc.likelihood_ratio_test(
        fc.StoppedSons("~ age + offset(log(years))", None, 0, 0).fit(children), fit
    )
    assert (test.statistic, test.df) == pytest.approx((ratio, 2))


def test_predictions_and_marginal_effects_match_statsmodels(women, children):
    peer = smf.poisson("children ~ age + works", women).fit(disp=0)
    fit = fc.StoppedSons("~ age + works", 0, 0, 0).fit(children)
    theirs, own = peer.get_prediction(women[7:12]).summary_frame(), fit.predict(women[7:12])
    assert own.index.tolist() == [7, 8, 9, 10, 11]
    for name in ("mean", "expected"):
        columns = [name + suffix for suffix in ("", "_se", "_lower", "_upper")]
        assert own[columns].to_numpy() == pytest.approx(theirs.to_numpy(), rel=1e-6)
    effects = peer.get_margeff(dummy=True).summary_frame().iloc[::-1, :2]
    assert fit.marginal_effects()[["estimate", "se"]].to_numpy() == pytest.approx(
        effects.to_numpy(), rel=1e-4
    )


def test_a_profile_interval_is_where_holding_the_coefficient_loses_its_share(fit, children):
    limits = fit.conf_int(method="profile")
    for end in limits.loc["mean:age"]:
        held = fc.StoppedSons(f"~ place + offset(log(years) + {end} * age)", None, 0, 0).fit(children)
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(3.8415, abs=1e-3)
    held = fit.model.replace(dispersion=limits.loc["dispersion", "upper"]).fit(children)
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(3.8415, abs=1e-3)
    widths = [
        np.ptp(table.loc["mean:age"]) for table in (limits, fit.conf_int(method="bootstrap", replicates=150))
    ]
    assert widths[1] == pytest.approx(widths[0], rel=0.25)


def test_moments_are_the_quasi_poisson_equations(women, children):
    fit = fc.StoppedSons("~ age + works", None, 0, 0).fit(children, "moments")
    peer = smf.glm("children ~ age + works", women, family=sm.families.Poisson()).fit(cov_type="HC0")
    names = ["mean:Intercept", "mean:works", "mean:age"]
    assert fit.params[names].tolist() == pytest.approx(peer.params.tolist(), rel=1e-6)
    assert fit.se[names].tolist() == pytest.approx(peer.bse.tolist(), rel=1e-5)
    y = women.children
    assert fit.params["dispersion"] == pytest.approx((y * (y - 1)).sum() / (peer.mu**2).sum() - 1)


def test_moments_refuse_censored_cases_and_say_why():
    table = with_group(CENSORED, "a") + with_group(CENSORED, "b")
    with pytest.raises(fc.DataError, match=r"needs each case's own value.*method='mle'"):
        fc.GammaWaitingTime("~ group", 2, 0.5).fit(table, "moments")


def test_neither_a_covariates_unit_nor_its_origin_matters(women, children):
    moved = women.assign(year=2020 - women.age, paise=women.years * 1e9)
    one = fc.StoppedSons("~ age + I(age**2) + years", None, 0, 0).fit(children)
    other = fc.StoppedSons("~ year + I(year**2) + paise", None, 0, 0).fit(
        fc.Counts.from_values(women.children, covariates=moved)
    )
    assert other.converged
    assert other.loglik == pytest.approx(one.loglik, abs=1e-6)
    assert other.se["mean:I(year ** 2)"] == pytest.approx(one.se["mean:I(age ** 2)"], rel=1e-6)
    assert other.predict(moved[:3]).to_numpy() == pytest.approx(one.predict(moved[:3]).to_numpy(), rel=1e-4)


def test_a_test_by_group_finds_a_covariate_that_was_left_out(fit, children):
    without = fc.StoppedSons("~ age + offset(log(years))", None, 0, 0).fit(children)
    assert without.chi_square(by="place").pvalue < 1e-4 < 0.01 < fit.chi_square(by="place").pvalue
    assert len(fit.chi_square(by="years").groups) == 5


def test_models_with_and_without_covariates_are_ranked_together(fit, children):
    plain = fc.StoppedSons(childless=0, stop=0).fit(children)
    assert plain.data.covariates is None
    assert fc.rank_models({"plain": plain, "terms": fit})["parameters"].to_dict() == {"terms": 5, "plain": 2}
    with pytest.raises(fc.DataError, match="Neither model is a special case"):
        fc.likelihood_ratio_test(plain, fit)
