"""Priors that are vectors, or that have priors of their own."""

import numpy as np
import pytensor
import pytest
from scipy import stats

import fecund as fc
from fecund.estimation.bayes.priors import as_text
from fecund.estimation.bayes.versions import pm, pt

# Six first sons in ten births, so that the prior matters.
TABLE, MODEL = fc.Counts({1: 3, 2: 2, 3: 1}), fc.BetaGeometric(theta=0)
QUICK = {"draws": 50, "chains": 2, "tune": 100, "progress": False}


def test_a_hierarchical_prior_gives_the_posterior_of_a_double_integral(tmp_path):
    fit = MODEL.fit(TABLE, "bayes", priors={"mu": pm.Beta.dist(pm.Gamma.dist(3, 2), 12)}, progress=False)
    mu, alpha = np.linspace(0, 1, 801)[1:-1], np.linspace(0.01, 20, 800)[:, None]
    weight = (stats.beta.pdf(mu, alpha, 12) * stats.gamma.pdf(alpha, 3, scale=0.5)).sum(axis=0)
    weight *= mu**6 * (1 - mu) ** 4
    mean = np.average(mu, weights=weight)
    assert fit.params["mu"] == pytest.approx(mean, abs=0.008)
    assert fit.se["mu"] == pytest.approx(np.average((mu - mean) ** 2, weights=weight) ** 0.5, rel=0.06)
    fit.save(tmp_path / "fit.json")
    assert "Beta(alpha=Gamma(alpha=3.0, beta=2.0), beta=12.0)" in fc.load(tmp_path / "fit.json").notes[-1]


def test_a_hierarchical_prior_serves_pooled_groups_formulas_and_a_parameter_with_a_ceiling():
    priors, table = {"mu": "Beta(Gamma(30, 1), 30)"}, fc.Counts({1: 500, 2: 250, 3: 125, "4+": 125})
    pooled = MODEL.fit_many(dict.fromkeys("abc", table), "bayes", pool=True, priors=priors, **QUICK)
    assert pooled["a"].params["mu"] == pytest.approx(0.5, abs=0.02)
    births = np.random.default_rng(0).geometric(0.5, 1000)
    table = fc.Counts.from_values(births, covariates={"town": np.arange(1000) % 2})
    fit = fc.BetaGeometric(mu="~ town").fit(
        table, "bayes", priors={"theta": "HalfNormal(Gamma(9, 90))"}, **QUICK
    )
    assert fit.params["theta"] < 0.1
    waits = fc.GammaWaitingTime(rate=1, shape=2, rest=0.75, never=0).simulate(500, seed=0)
    model = fc.GammaWaitingTime(rate=1, shape=2, rest=None, never=0)
    fit = model.fit(waits, "bayes", priors={"rest": "Gamma(4, Gamma(10, 2))"}, **QUICK)
    assert fit.params["rest"] == pytest.approx(0.75, abs=0.08)


def test_objects_are_read_at_their_present_values():
    strength = pytensor.shared(2.0)
    prior = pm.Beta.dist([strength], 3)
    strength.set_value(5.0)
    assert as_text("mu", prior) == "Beta(alpha=5.0, beta=3.0)"
    assert (
        as_text("mu", pm.Exponential.dist(pm.Uniform.dist(1, 2)))
        == "Exponential(lam=Uniform(lower=1.0, upper=2.0))"
    )
    assert as_text("shares", pm.Dirichlet.dist([1, 2, 3])) == "Dirichlet(1.0, 2.0, 3.0)"


@pytest.mark.parametrize("prior", [lambda: pm.Dirichlet.dist([9e5, 1e5]), lambda: "Dirichlet(a=[9e5, 1e5])"])
def test_shares_take_a_vector(prior):
    model = fc.StoppingRuleMixture([fc.StoppingRule(sons=1), fc.StoppingRule()])
    table = model.replace(**dict.fromkeys([n for n, v in model.params.items() if v is None], 0.5)).simulate(
        50, seed=0
    )
    fit = model.fit(table, "bayes", priors={"shares": prior()}, **QUICK)
    assert list(fit.model.shares.values()) == pytest.approx([0.9, 0.1], abs=0.005)


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (lambda: pm.Beta.dist([1, 2], [3, 4]), "is a vector"),
        (lambda: pm.Beta.dist(1, 2, shape=3), "is a vector"),
        (lambda: pm.Dirichlet.dist([1, 2]), "is a vector"),
        (lambda: pm.Beta.dist(pm.Gamma.dist([1, 2], 1), 2), "is a vector"),
        (lambda: pm.Beta.dist(2 * pm.Gamma.dist(2, 1), 2), "worked out from other variables"),
        (lambda: pm.Beta.dist(pt.scalar(), 2), "worked out from other variables"),
        (lambda: pm.Beta.dist(*[pm.Gamma.dist(2, 1)] * 2), "second place"),
        (lambda: pm.Beta.dist(pm.Normal.dist(), 2), "no proper prior"),
        (lambda: pm.Beta.dist(pm.Poisson.dist(3), 2), "as text"),
        (lambda: pm.MvNormal.dist(np.zeros(2), np.eye(2)), "as text"),
        (lambda: "Beta([1, 2], 3)", "single numbers"),
        (lambda: "Beta(Gama(1, 2), 3)", "Gamma"),
    ],
)
def test_a_prior_with_no_meaning_for_one_parameter_is_refused(prior, cause):
    with pytest.raises(fc.DataError, match=cause):
        MODEL.fit(TABLE, "bayes", priors={"mu": prior()})


def test_other_misplaced_priors_are_refused():
    with pytest.raises(fc.DataError, match="maps names"):
        MODEL.fit(TABLE, "bayes", priors=pm.Beta.dist(1, 2))
    with pytest.raises(fc.DataError, match="one distribution"):
        fc.Parameter("positive", prior=["Gamma(2, 1)"])
    with pytest.raises(fc.DataError, match="arguments are numbers"):
        MODEL.to_pymc(TABLE, priors={"mu": "Beta(Gamma(2, 1), 2)"})
