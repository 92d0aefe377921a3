from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fecund as fc
from fecund.estimation.bayes.priors import resolve_priors
from fecund.estimation.bayes.versions import pm
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.model import law_of
from fecund.tables.table import tally_of

SMALL = fc.Counts({1: 31, 2: 12, 3: 7, 4: 3, 6: 2, "7+": 3})


@pytest.fixture(scope="module")
def fit():
    return fc.BetaGeometric().fit(SMALL, "bayes", draws=2500, seed=1)


@pytest.fixture(scope="module")
def grid():
    """The exact posterior on a grid, from SciPy: mu, theta, each cell's log-probability, and the weights."""
    mu, theta = (axis.ravel() for axis in np.meshgrid(np.linspace(0.2, 0.9, 200), np.arange(0.002, 3, 0.004)))
    pmf = stats.betanbinom.pmf(np.arange(6)[:, None], 1, mu / theta, (1 - mu) / theta)
    cells = np.log([*pmf[[0, 1, 2, 3, 5]], 1 - pmf.sum(axis=0)])
    weights = special.softmax(SMALL.count @ cells + stats.beta.logpdf(mu, 2, 2) - theta)
    return np.array([mu, theta]), cells, weights


def test_the_posterior_matches_numerical_integration(fit, grid):
    points, _, weights = grid
    mean = points @ weights
    sd = np.sqrt((points - mean[:, None]) ** 2 @ weights)
    assert (abs(fit.params - mean) < 4 * sd / np.sqrt(fit.diagnostics["ess_bulk"])).all()
    assert fit.se.to_numpy() == pytest.approx(sd, rel=0.06)
    lower, upper = fit.conf_int().loc["mu"]
    assert weights[(points[0] > lower) & (points[0] < upper)].sum() == pytest.approx(0.95, abs=0.01)
    assert fit.converged
    assert not any(note.is_warning for note in fit.notes)


def test_loo_matches_leaving_out_one_woman_exactly(fit, grid):
    _, cells, weights = grid
    exact = -np.log(np.exp(-cells) @ weights)
    assert fit.loo().table["elpd"].to_numpy() == pytest.approx(exact, abs=0.02)
    assert fit.loo().elpd == pytest.approx(SMALL.count @ exact, abs=0.1)


def test_arviz_reads_the_result(fit):
    import arviz as az

    assert az.summary(fit.idata)["mean"].astype(float).tolist() == pytest.approx(
        fit.params.tolist(), abs=0.01
    )
    assert fit.idata.sample_stats["diverging"].shape == (4, 2500)


def test_a_seed_fixes_the_draws_on_any_executor(first_sons):
    tables, model = {"small": SMALL, "large": first_sons}, fc.BetaGeometric()
    serial = model.fit_many(tables, "bayes", draws=100, seed=5)
    with ThreadPoolExecutor(2) as executor:
        threaded = model.fit_many(tables, "bayes", draws=100, seed=5, executor=executor)
    assert all(serial[key].params.equals(threaded[key].params) for key in tables)
    assert not serial["small"].params.equals(
        model.fit_many(tables, "bayes", draws=100, seed=6)["small"].params
    )


def test_the_draws_do_not_depend_on_the_number_of_cores(monkeypatch):
    draws = []
    for cores in ("1", "3"):
        monkeypatch.setenv("FECUND_CORES", cores)
        draws.append(fc.BetaGeometric().fit(SMALL, "bayes", draws=100).idata.posterior["mu"].to_numpy())
    assert np.array_equal(*draws)
    assert len(set(draws[0][:, -1])) == 4


def test_a_conjugate_prior_gives_its_known_posterior():
    fit = fc.BetaGeometric(theta=0).fit(SMALL, "bayes", priors={"mu": pm.Beta.dist(60, 20)})
    exact = stats.beta(60 + 55, 20 + SMALL.count @ (SMALL.lower - 1))
    assert fit.params["mu"] == pytest.approx(exact.mean(), abs=0.1 * exact.std())
    assert fit.se["mu"] == pytest.approx(exact.std(), rel=0.07)


@pytest.mark.parametrize(
    "prior",
    [
        pm.Gamma.dist(3, 5),
        pm.Exponential.dist(4),
        pm.HalfNormal.dist(0.3),
        pm.HalfCauchy.dist(0.3),
        pm.LogNormal.dist(-1, 0.5),
        pm.Uniform.dist(0.1, 0.6),
        pm.TruncatedNormal.dist(0.2, 0.3, lower=0),
    ],
)
def test_a_pymc_prior_keeps_its_meaning_as_text(prior):
    text = resolve_priors(law_of(fc.BetaGeometric()), {"theta": prior})["theta"]
    rebuilt = eval("pm." + text.replace("(", ".dist(", 1), {"pm": pm, "inf": np.inf})
    assert pm.logp(rebuilt, 0.4).eval(mode="FAST_COMPILE") == pytest.approx(
        pm.logp(prior, 0.4).eval(mode="FAST_COMPILE")
    )


def test_the_heavier_of_two_peaks_is_found(nfhs3):
    model, table = (
        fc.PoissonBetaBinomial(mu=0.52, childless=None),
        nfhs3["Uttar Pradesh", "education", "secondary"],
    )
    ml = model.fit(table)
    assert model.fit(table, "bayes", draws=300).params["lam"] == pytest.approx(
        ml.params["lam"], abs=ml.se["lam"]
    )


@pytest.mark.parametrize(
    ("group", "has_two_peaks"), [(("education", "secondary"), True), (("residence", "urban"), False)]
)
def test_a_second_peak_or_a_shoulder_gets_its_weight(nfhs3, group, has_two_peaks):
    """Women without a son are either childless or have a low chance of one. The reference is a grid."""
    table, mu = nfhs3["Bihar", *group], 0.52
    lam, theta = np.geomspace(1, 6, 120)[:, None], np.exp(np.arange(-9.9, 3.5, 0.2))
    a, b, x = mu / theta, (1 - mu) / theta, table.lower[:-1, None, None]
    pmf = lam**x / special.factorial(x) * np.exp(special.betaln(a + x, b) - special.betaln(a, b))
    pmf *= special.hyp1f1(a + x, a + b + x, -lam)
    logs = np.log([*pmf[1:], np.maximum(1 - pmf.sum(axis=0), 1e-300)])
    logs = np.tensordot(table.count[1:], logs, 1) + stats.norm.logpdf(np.log(lam), 1.1, 0.75)
    logs, childless = logs + np.log(theta) - theta, np.arange(0.002, 0.6, 0.004)[:, None, None]
    logs = logs + table.count[0] * np.log(childless + (1 - childless) * pmf[0])
    exact = special.softmax(logs + (table.count[1:].sum() + 1) * np.log1p(-childless))[..., theta > 1].sum()

    fit = fc.PoissonBetaBinomial(mu=mu, childless=None).fit(table, "bayes", draws=6000)
    error = np.sqrt(exact * (1 - exact) / fit.diagnostics["ess_tail"].min())
    assert float((fit.idata.posterior["theta"] > 1).mean()) == pytest.approx(exact, abs=3 * error)
    assert 3 * error < exact / 1.5
    assert fit.diagnostics["r_hat"].max() < 1.01
    assert any(note.code == "several_peaks" and note.is_warning for note in fit.notes) == has_two_peaks


def test_a_series_under_a_formula_is_as_long_as_its_parameter_needs():
    rng = np.random.default_rng(0)
    sons, group = rng.poisson(2, 600), np.arange(600) % 2
    table = fc.Counts.from_values(sons, covariates=pd.DataFrame({"group": group}))
    fit = fc.PoissonBetaBinomial(lam="~ group", mu=0.02, theta=0).fit(table, "bayes", draws=200)
    assert fit.params["lam:Intercept"] == pytest.approx(np.log(sons[group == 0].mean() / 0.02), abs=0.015)


class DiscreteWeibull(fc.CountModel):
    shape, scale = fc.Parameter("positive"), fc.Parameter("positive")

    @staticmethod
    def logp(x, shape, scale):
        return fc.math.log(fc.math.exp(-((x / scale) ** shape)) - fc.math.exp(-(((x + 1) / scale) ** shape)))


class DecimalLogNormal(fc.DurationModel):
    centre = fc.Parameter("real")

    @staticmethod
    def logp(x, centre):
        return -8 * (np.log10(x) - centre) ** 2 - np.log(x * np.log(10) * np.sqrt(np.pi / 8))


class Shifted(fc.DurationModel):
    start, rate = fc.Parameter("positive"), fc.Parameter("positive")

    @staticmethod
    def logp(x, start, rate):
        return fc.math.where(x > start, fc.math.log(rate) - rate * (x - start), -fc.math.inf)

    @staticmethod
    def logsf(x, start, rate):
        return -rate * fc.math.maximum(x - start, 0)


WAITS = fc.Counts.from_intervals([0.75, 1, 2, 3], [1, 2, 3, np.inf], [30, 300, 200, 250])


@pytest.mark.parametrize(
    ("model", "table", "priors"),
    [
        (DiscreteWeibull(), fc.Counts({0: 440, 1: 190, 2: 120, 3: 70, "4+": 180}), None),
        (DecimalLogNormal(), WAITS, None),
        (fc.GammaWaitingTime(shape=1), WAITS, {"rest": "HalfStudentT(3, 1)"}),
        (fc.GammaWaitingTime(shape=1), WAITS, {"rest": "Triangular(0.6, 1.2, 0.9)"}),
    ],
    ids=["a power of 0", "NumPy's function of x", "a prior with no cdf", "a prior that starts late"],
)
def test_what_maximum_likelihood_fits_is_sampled_too(model, table, priors):
    ml, posterior = model.fit(table), model.fit(table, "bayes", priors=priors, draws=200, chains=2)
    assert (abs(posterior.params - ml.params) <= 0.5 * ml.se).all()


def test_a_prior_that_no_chain_can_start_in_is_refused():
    with pytest.raises(fc.DataError, match="priors"):
        fc.GammaWaitingTime(shape=1).fit(WAITS, "bayes", priors={"rest": "Gamma(2000, 100)"})


def test_groups_with_a_threshold_can_be_pooled():
    starts = [0.8, 1.1, 0.6]
    tables = {start: Shifted(start=start, rate=1).simulate(100, seed=i) for i, start in enumerate(starts)}
    fits = Shifted().fit_many(tables, "bayes", pool=True, draws=100, tune=150, chains=2)
    assert [fit.params["start"] for fit in fits.values()] == pytest.approx(starts, abs=0.06)


def test_a_fit_adds_nothing_to_a_pymc_model_that_is_open(fit):
    with pm.Model() as own:
        inside = fc.BetaGeometric().fit(SMALL, "bayes", priors={"mu": "Beta(2.01, 2)"}, draws=300)
    assert not own.named_vars
    assert inside.params["mu"] == pytest.approx(fit.params["mu"], abs=0.3 * fit.se["mu"])


def test_too_few_draws_are_noted():
    fit = fc.BetaGeometric().fit(SMALL, "bayes", draws=20, chains=2)
    assert not fit.converged
    assert any(note.code == "few_draws" and note.is_warning for note in fit.notes)


def test_checks_pass_a_right_model_and_fail_a_wrong_one(first_sons):
    right = fc.BetaGeometric().fit(first_sons, "bayes")
    wrong = fc.BetaGeometric().fit(fc.Counts({1: 300, 2: 500, 3: 100, 4: 60, "5+": 40}), "bayes")
    table = right.posterior_predictive().table
    assert table["observed"].between(table["lower"], table["upper"]).all()
    assert right.posterior_predictive().pvalue > 0.2
    assert wrong.posterior_predictive().pvalue < 0.01
    assert right.chi_square().pvalue == pytest.approx(right.chi_square().asymptotic_pvalue, abs=0.05)


def test_draws_survive_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = fc.load(tmp_path / "fit.json")
    assert np.array_equal(loaded.idata.posterior["theta"], fit.idata.posterior["theta"])
    assert str(loaded.summary()) == str(fit.summary())


def test_compare_and_rank_use_the_posterior(first_sons):
    table = fc.compare(fc.BetaGeometric(), first_sons, draws=500)
    assert table.index.tolist() == ["moments", "mle", "bayes"]
    assert table.loc["bayes", "mu"] == pytest.approx(
        table.loc["mle", "mu"], abs=0.3 * table.loc["mle", "mu_se"]
    )
    plain = fc.BetaGeometric(theta=0).fit(first_sons, "bayes", priors={"mu": pm.Beta.dist(60, 20)})
    ranking = fc.rank_models({"plain": plain, "mixed": fc.BetaGeometric().fit(first_sons, "bayes")})
    assert ranking.index.tolist() == ["mixed", "plain"]
    assert -2 * ranking.loc["mixed", "elpd_loo"] == pytest.approx(ranking.loc["mixed", "aic"], abs=1)
    assert ranking.loc["plain", "delta_loo"] > 2 * ranking.loc["plain", "delta_loo_se"] > 0


def test_pooling_beats_separate_fits_of_small_groups():
    rng = np.random.default_rng(0)
    truth = special.expit(rng.normal(0, 0.15, 40))
    tables = {i: fc.BetaGeometric(mu, 0).simulate(25, seed=rng) for i, mu in enumerate(truth)}
    model = fc.BetaGeometric(theta=0)
    pooled = list(model.fit_many(tables, "bayes", pool=True, draws=400).values())
    errors = [
        np.array([fit.params["mu"] for fit in fits]) - truth
        for fits in (pooled, model.fit_many(tables).values())
    ]
    assert np.mean(errors[0] ** 2) < 0.6 * np.mean(errors[1] ** 2)
    limits = np.array([fit.conf_int().loc["mu"] for fit in pooled])
    assert ((limits[:, 0] < truth) & (truth < limits[:, 1])).mean() >= 0.85


def test_a_pooled_posterior_matches_numerical_integration():
    births, sons = np.array([30, 60, 400, 900, 12]), np.array([20, 25, 190, 500, 3])
    tables = {i: fc.Counts({1: sons[i]}, censored={1: births[i] - sons[i]}) for i in range(5)}
    fits = fc.BetaGeometric(theta=0).fit_many(tables, "bayes", pool=True, draws=2000)
    logit, spread = np.linspace(-3, 3, 241), np.arange(0.01, 2, 0.02)[:, None, None]
    mu = special.expit(logit)
    # Axes: the SD, the typical value, and a group's own value.
    common = special.softmax(stats.norm.logpdf(logit, logit[:, None], spread), axis=-1)
    own = stats.binom.pmf(sons, births, mu[:, None]) + 1e-200
    weights = (common @ own).prod(axis=-1) * (mu * (1 - mu)) ** 2 * stats.halfnorm.pdf(spread[:, 0], 0, 0.5)
    mean, square = (
        np.tensordot(weights / weights.sum(), common @ (own * mu[:, None] ** k) / (common @ own), 2)
        for k in (1, 2)
    )
    sd = np.sqrt(square - mean**2)
    assert (np.abs([fit.params["mu"] for fit in fits.values()] - mean) < 0.07 * sd).all()
    assert [fit.se["mu"] for fit in fits.values()] == pytest.approx(sd, rel=0.06)


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (fc.PoissonBetaBinomial(childless=None), fc.Counts({0: 9, 1: 5, "2-3": 4, "4+": 2})),
        (fc.PoissonBetaBinomial(mu=0.5), fc.Counts({0: 9, 1: 5, "40+": 1}, mothers_only=True)),
        (fc.PoissonBetaBinomial(), fc.FamilyTable({(0, 0): 2, (1, 0): 5, (2, 3): 4})),
        (fc.StoppedSons(childless=0.1), fc.Counts({1: 5, 2: 9, 3: 2, "4+": 2}, minimum=1)),
        (fc.BetaNegativeBinomial(2, max_children=6), fc.Counts({2: 9, "3-4": 5, 6: 2}, censored={2: 3})),
        (
            fc.GammaWaitingTime(never=None),
            fc.Counts.from_intervals([1, 2, 2, 5], [2, 3, np.inf, 7], entry=[0, 0, 1, 3]),
        ),
    ],
)
def test_pymc_and_numpy_give_the_same_likelihood(model, table):
    built, space = model.to_pymc(table), law_of(model).space
    outputs = built.replace_rvs_by_values([built[name] for name in ("likelihood", *space.names)])
    evaluate = built.compile_fn(outputs, inputs=built.value_vars, mode="FAST_COMPILE")
    found, *values = evaluate({variable.name: np.array(0.3) for variable in built.value_vars})
    assert [found] == pytest.approx(
        Likelihood(law_of(model), tally_of(table)).log_cells(space.values_at(np.array(values))) @ table.count,
        rel=1e-9,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"mu": "Normal(0.5, 1)"}}, "outside 0 to 1"),
        ({"priors": {"mu": "Bta(2, 2)"}}, "Did you mean 'Beta'"),
        ({"priors": {"mu": "Beta(open('x'), 2)"}}, "Cannot read the prior"),
        ({"priors": {"mu": "Beta(-1, 2)"}}, "no proper prior"),
        ({"priors": {"lam": "Gamma(2, 1)"}}, "Choose from: mu, theta"),
        ({"priors": {"mu": 0.5}}, "as text"),
        ({"draw": 10}, "Did you mean 'draws'"),
        ({"draws": 10**8}, "100,000"),
    ],
)
def test_bad_options_name_the_remedy(options, message):
    with pytest.raises(fc.DataError, match=message):
        fc.BetaGeometric().fit(SMALL, "bayes", **options)
