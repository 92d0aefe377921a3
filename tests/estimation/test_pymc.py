"""Our distributions inside a user's PyMC model, and our fits inside ArviZ."""

import dataclasses

import numpy as np
import pytensor
import pytest
from scipy import stats

import fecund as fc
from fecund.estimation.bayes.graph import as_data, graph, table_inputs
from fecund.estimation.bayes.priors import resolve_priors
from fecund.estimation.bayes.versions import az, from_groups, pm, pt
from fecund.estimation.fit import result_of
from fecund.estimation.model import law_of
from fecund.estimation.result import Posterior
from fecund.tables.table import tally_of

m = fc.math
SMALL = fc.Counts({1: 31, 2: 12, 3: 7, 4: 3, 6: 2, "7+": 3})


@pytest.fixture(autouse=True)
def without_a_compiler():
    """These graphs are small, and Python evaluates them sooner than a compiler would start."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


class InflatedPoisson(fc.CountModel):
    rate = fc.Parameter("positive", "Gamma(2, 1)")
    zeros = fc.Parameter("probability")

    @staticmethod
    def logp(x, rate, zeros):
        others = m.log(1 - zeros) + x * m.log(rate) - rate - m.gammaln(x + 1)
        return m.where(x == 0, m.log(zeros + m.exp(others)), others)


class Weibull(fc.DurationModel):
    k = fc.Parameter("positive")
    scale = fc.Parameter("positive")

    @staticmethod
    def logp(x, k, scale):
        return m.log(k / scale) + (k - 1) * np.log(x) - (k - 1) * m.log(scale) - (x / scale) ** k


# A model, and a parameter to give as a tensor with two values.
MODELS = [
    (fc.PoissonBetaBinomial(3, 0.5, 0.2, 0.1), "lam", [3.0, 14.0]),
    (fc.StoppedSons(2, 0.3, 0.1, 0.2, at=3), "dispersion", [0.3, 1e-9]),
    (fc.BetaGeometric(0.4, 0.1), "mu", [0.4, 0.7]),
    (fc.BetaNegativeBinomial(2, 0.5, 0.1, max_children=6), "theta", [0.1, 0.0]),
    (fc.GammaWaitingTime(0.9, 2, 0.75, 0.1), "shape", [2.0, 0.8]),
    (InflatedPoisson(2, 0.3), "zeros", [0.3, 0.6]),
    (Weibull(1.5, 2), "k", [0.7, 14.0]),
]
each_model = pytest.mark.parametrize(("model", "name", "values"), MODELS, ids=lambda v: type(v).__name__)


@each_model
def test_a_variable_has_the_models_probabilities_and_gradient(model, name, values):
    tensor, x = pt.vector(), np.array([-1, 0, 1, 2, 3, 6, 7])[:, None]
    duration = isinstance(model, fc.DurationModel)
    x = x + 0.5 if duration else x
    variable = model.dist(**{name: tensor})
    seen = pm.logp(variable, x[4]) + pm.logcdf(variable, x[3])
    outputs = [pm.logp(variable, x), pm.logcdf(variable, x), pytensor.grad(seen.sum(), tensor)]
    # Rewriting takes most of the time, and only a user's density needs it, to keep inf × 0 from its slope.
    mode = None if isinstance(model, Weibull) else pytensor.compile.mode.Mode("py", None)
    logp, logcdf, slope = pytensor.function([tensor], outputs, mode)(values)
    for column, value in enumerate(values):
        own, moved = (model.replace(**{name: at}) for at in (value, value + 1e-6))
        exact = (own.logpdf if duration else own.logpmf)(x[:, 0])
        assert logp[:, column] == pytest.approx(exact, rel=1e-9)
        assert np.exp(logcdf[:, column]) == pytest.approx(own.cdf(x[:, 0]), rel=1e-9, abs=0)
        ends = [
            (at.logpdf if duration else at.logpmf)(x[4, 0]) + np.log(at.cdf(x[3, 0])) for at in (own, moved)
        ]
        assert slope[column] == pytest.approx((ends[1] - ends[0]) / 1e-6, rel=1e-3, abs=1e-4)


@each_model
def test_a_variable_draws_from_each_value_of_a_tensor(model, name, values):
    drawn = pm.draw(model.dist(**{name: np.array(values)}, size=(4000, 2)), random_seed=1)
    for column, value in enumerate(values):
        exact = model.replace(**{name: value}).cdf([1, 2, 4])
        assert (drawn[:, [column]] <= [1, 2, 4]).mean(axis=0) == pytest.approx(exact, abs=0.03)


def test_censoring_and_truncation_match_scipy():
    exact, x = stats.betanbinom(1, 4, 6, loc=1), np.array([2, 3, 5])
    base = fc.BetaGeometric.dist(mu=0.4, theta=0.1)
    censored = pm.logp(pm.Censored.dist(base, lower=None, upper=5), x).eval()
    assert censored == pytest.approx([*exact.logpmf([2, 3]), exact.logsf(4)])
    truncated = pm.Truncated.dist(base, lower=2, upper=5, size=300)
    assert pm.logp(truncated, 3).eval() == pytest.approx(exact.logpmf(3) - np.log(np.ptp(exact.cdf([1, 5]))))
    assert set(pm.draw(truncated, random_seed=0)) == {2, 3, 4, 5}

    wait, gamma = fc.GammaWaitingTime.rv(rate=0.5, shape=2, rest=1, never=0.2), stats.gamma(2, 1, 2)
    still_open = pm.logp(pm.Censored.dist(wait, lower=None, upper=4.0), 4.0).eval()
    assert np.exp(still_open) == pytest.approx(0.2 + 0.8 * gamma.sf(4))
    late = pm.logp(pm.Truncated.dist(wait, lower=3.0), 4.0).eval()
    assert np.exp(late) == pytest.approx(0.8 * gamma.pdf(4) / (0.2 + 0.8 * gamma.sf(3)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mu": 0.5}, "no value for theta"),
        ({"mu": [0.5, 1.2], "theta": 0}, "mu must be a number from 0 to 1"),
        ({"mu": 0.5, "theta": 0, "observed": [1, 2.5]}, "value 2 of observed"),
    ],
)
def test_a_variable_refuses_what_pymc_would_let_pass(arguments, message):
    with pm.Model(), pytest.raises(fc.DataError, match=message):
        fc.BetaGeometric.rv("y", **arguments)


def test_an_unobserved_variable_starts_at_a_possible_value():
    with pm.Model() as built:
        fc.GammaWaitingTime.rv("wait", rate=1, shape=2, rest=3, size=2)
        fc.BetaNegativeBinomial.rv("births", sons=3, mu=0.5, theta=0.1)
    assert np.isfinite(built.compile_logp()(built.initial_point()))


def test_a_users_model_is_sampled_to_its_exact_posterior():
    table = fc.Counts({0: 40, 1: 14, 2: 16, 3: 11, "4+": 9})
    fit = InflatedPoisson().fit(table, "bayes", progress=False)
    rate, zeros = (axis.ravel() for axis in np.meshgrid(np.linspace(1, 4, 150), np.linspace(0, 0.7, 150)))
    pmf = (1 - zeros) * stats.poisson.pmf(np.arange(4)[:, None], rate) + np.outer([1, 0, 0, 0], zeros)
    log_posterior = table.count @ np.log([*pmf, 1 - pmf.sum(axis=0)]) + stats.gamma.logpdf(rate, 2)
    weight = np.exp(log_posterior - log_posterior.max())
    assert abs(fit.params - np.array([rate, zeros]) @ weight / weight.sum()).lt(0.1 * fit.se).all()


def test_a_parameter_may_share_its_name_with_an_array_of_the_table():
    law, table = law_of(fc.StoppedSons()), tally_of(SMALL)
    inputs = table_inputs(law, table, table.count, *np.full((2, 4), 0.5))
    assert "stop" in inputs
    model = graph(law, inputs, resolve_priors(law, None), as_data)
    assert "stop" in [variable.name for variable in model.free_RVs]


def test_the_model_of_a_table_samples_and_predicts():
    with fc.BetaGeometric().to_pymc(SMALL):
        prior = pm.sample_prior_predictive(30, random_seed=0)
        trace = pm.sample(
            120, tune=60, chains=1, random_seed=0, progressbar=False, compute_convergence_checks=False
        )
        predicted = pm.sample_posterior_predictive(trace, random_seed=0, progressbar=False)
    assert (prior.prior_predictive["count"].sum("cell") == 58).all()
    assert float(trace.posterior["mu"].mean()) == pytest.approx(0.55, abs=0.04)
    mean = predicted.posterior_predictive["count"].mean(("chain", "draw"))
    assert mean["cell"].values.tolist() == ["0", "1", "2", "3", "4", "5", "6", "7+"]
    assert mean.values == pytest.approx([0, 31, 12, 7, 3, 0, 2, 3], abs=2.2)


WAIT = fc.GammaWaitingTime(0.7, 2, 0.75, 0.1)
RULES = fc.StoppingRuleMixture([fc.StoppingRule(sons=1), fc.StoppingRule(max_children=2)], never_rise=0)


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (fc.GammaWaitingTime(shape=2, never=None), WAIT.simulate(300, seed=1)),
        (
            WAIT.replace(rate=None),
            fc.Counts.from_intervals([1, 2, 3, 2, 4], [2, 3, np.inf, 4, np.inf], 40, entry=[0, 0, 0, 2, 2]),
        ),
        (RULES, fc.BirthSequences({"B": 40, "G": 5, "BB": 30, "BG": 30, "GB": 50, "GG": 45})),
    ],
    ids=["rest", "late entry", "shares"],
)
def test_idata_holds_every_free_variable_so_pymc_predicts_from_it(model, table):
    # Draws about the maximum stand in for a posterior.
    peak = model.fit(table)
    draws = peak.draws(20)[list(peak.estimated)].to_numpy()[None].clip(1e-6)
    fit = fc.Fit(
        dataclasses.replace(result_of(peak), posterior=Posterior(draws, {"lp": draws[..., 0]}, {}, {}))
    )
    with model.to_pymc(table) as built:
        assert {variable.name for variable in built.free_RVs} <= set(fit.idata.posterior.data_vars)
        pm.Deterministic("seen", pt.stack([built[name] for name in fit.estimated]))
        drawn = pm.sample_posterior_predictive(
            fit.idata, var_names=["seen", "count"], random_seed=0, progressbar=False
        ).posterior_predictive
    assert drawn["seen"].values == pytest.approx(draws)
    assert (drawn["count"].sum("cell") == round(fit.data.total)).all()


def test_arviz_compares_fits_woman_by_woman(first_sons):
    fits = {"mixed": fc.BetaGeometric(), "plain": fc.BetaGeometric(theta=0)}
    fits = {name: model.fit(first_sons, "bayes", progress=False) for name, model in fits.items()}
    unrounded = {} if az.__version__.startswith("0.") else {"round_to": "none"}
    compared, ours = (
        az.compare({k: fit.to_elpd() for k, fit in fits.items()}, **unrounded),
        fc.rank_models(fits),
    )
    assert compared.index.tolist() == ["mixed", "plain"]
    assert compared["elpd_diff"].abs().tolist() == pytest.approx(ours["delta_loo"].tolist())
    assert compared["dse"].tolist() == pytest.approx(ours["delta_loo_se"].tolist(), rel=1e-3)

    # ArviZ's own LOO of the same draws, from a log-likelihood with a column per woman.
    mu = fits["plain"].idata.posterior["mu"].values[..., None]
    births = np.repeat(first_sons.lower, first_sons.count.astype(int))
    each = np.where(births < 8, stats.geom.logpmf(births, mu), stats.geom.logsf(7, mu))
    theirs = az.loo(
        from_groups({"posterior": {"mu": mu[..., 0]}, "log_likelihood": {"y": each}}, {}, {}), pointwise=True
    )
    own = fits["plain"].to_elpd()
    assert type(own) is type(theirs)
    assert (own.n_data_points, own.se) == pytest.approx((theirs.n_data_points, theirs.se), rel=1e-3)
    assert str(own).splitlines()[0] == str(theirs).splitlines()[0]
