"""One suite for every distribution. A new model needs only a line in MODELS."""

import copy
import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import fecund as fc
from fecund.estimation.fit import result_of
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.model import law_of
from fecund.models.catalog import MODEL_NAMES
from fecund.numerics.jet import Jet
from fecund.tables.table import table_of, tally_of

MONTHS = np.arange(0, 12.01, 1 / 6)
CENSORED_MONTHS = fc.Counts.from_intervals(
    [*MONTHS[4:-1], 2, 5, 8, 12], [*MONTHS[5:], *[np.inf] * 4], [1] * (len(MONTHS) - 5) + [6] * 4
)
CENSORED_ORDERS = fc.Counts({1: 40, 2: 20, 3: 10, 4: 5, 5: 3, 6: 2}, censored={1: 8, 2: 6, 4: 2, 6: 2})


class Geometric(fc.CountModel):
    p = fc.Parameter("probability")

    @staticmethod
    def logp(x, p):
        return fc.math.log(p) + x * fc.math.log(1 - p)


class InflatedNegativeBinomial(fc.CountModel):
    mean = fc.Parameter("positive")
    size = fc.Parameter("positive")
    zeros = fc.Parameter("probability")

    @staticmethod
    def logp(x, mean, size, zeros):
        ways = -fc.math.betaln(size, x + 1) - fc.math.log(x + size)
        others = (
            (1 - zeros) * fc.math.exp(ways) * (size / (size + mean)) ** size * (mean / (size + mean)) ** x
        )
        return fc.math.log(fc.math.where(x == 0, zeros + others, others))


class Weibull(fc.DurationModel):
    """Known by its density alone."""

    shape = fc.Parameter("positive")
    scale = fc.Parameter("positive")

    @staticmethod
    def logp(x, shape, scale):
        return fc.math.log(shape / scale) + (shape - 1) * fc.math.log(x / scale) - (x / scale) ** shape


class LogNormal(fc.DurationModel):
    centre = fc.Parameter("real")
    spread = fc.Parameter("positive")
    never = fc.Parameter("probability", default=0)

    @staticmethod
    def logp(x, centre, spread):
        z = (fc.math.log(x) - centre) / spread
        return -(z**2) / 2 - fc.math.log(x * spread * fc.math.sqrt(2 * fc.math.pi))

    @staticmethod
    def logsf(x, centre, spread):
        return fc.math.normal_logsf((fc.math.log(x) - centre) / spread)


USERS = {kind.__name__: kind for kind in (Geometric, InflatedNegativeBinomial, Weibull, LogNormal)}

# name: (the truth, the parameters to estimate, a table whose grouping and censoring to imitate)
MODELS = {
    "sons": (fc.PoissonBetaBinomial(3.5, 0.51, 0.15, 0.2), "lam theta childless", None),
    "sons, all free": (fc.PoissonBetaBinomial(6, 0.5, 0.5), "lam mu theta", None),
    "sons of mothers": (
        fc.PoissonBetaBinomial(2.5, 0.51, 0.2),
        "lam theta",
        fc.Counts({0: 1}, mothers_only=True),
    ),
    "sons, at least one": (fc.PoissonBetaBinomial(4, 0.51, 0.2), "lam theta", fc.Counts({1: 1}, minimum=1)),
    "families": (
        fc.PoissonBetaBinomial(3, 0.52, 0.1, 0.15),
        "lam mu theta childless",
        fc.FamilyTable({(1, 0): 1}),
    ),
    "mothers' families": (
        fc.PoissonBetaBinomial(2, 0.52, 0.1),
        "lam mu theta",
        fc.FamilyTable({(1, 0): 1}, mothers_only=True),
    ),
    "stopped": (fc.StoppedSons(2, 0.2, 0.25, 0.3), "mean dispersion childless stop", None),
    "stopped at three": (fc.StoppedSons(3, 0, 0.1, 0.4, at=3), "mean childless stop", None),
    "first son": (fc.BetaGeometric(0.5, 0.04), "mu theta", None),
    "first son, censored": (fc.BetaGeometric(0.5, 0.1, max_children=7), "mu theta", CENSORED_ORDERS),
    "third son": (fc.BetaNegativeBinomial(3, 0.52, 0.03), "mu theta", None),
    "second son, capped": (fc.BetaNegativeBinomial(2, 0.5, 0.2, max_children=6), "mu theta", None),
    "wait": (fc.GammaWaitingTime(0.9, 3, 0.75), "rate shape rest", None),
    "wait, censored": (fc.GammaWaitingTime(1.2, 2, 0.7, 0.1), "rate shape never", CENSORED_MONTHS),
    "a user's count": (Geometric(0.3), "p", None),
    "a user's count, truncated": (Geometric(0.3), "p", fc.Counts({2: 1}, minimum=2)),
    "a user's inflated count": (InflatedNegativeBinomial(4, 3, 0.2), "mean size zeros", None),
    "a user's density": (Weibull(2.5, 3), "shape scale", None),
    "a user's survival, censored": (LogNormal(0.9, 0.4, 0.1), "centre spread never", CENSORED_MONTHS),
}


@pytest.fixture(params=MODELS)
def case(request):
    truth, free, like = MODELS[request.param]
    return truth, truth.replace(**dict.fromkeys(free.split())), like


def expected_table(truth, like, total):
    layout, chance = law_of(truth).outcomes(like and tally_of(like), truth.params)
    return table_of(type(layout)(layout.cells[chance > 0], total * chance[chance > 0], layout.about))


def test_every_distribution_is_in_this_suite():
    tested = {type(truth).__name__ for truth, _, _ in MODELS.values()}
    assert tested == set(MODEL_NAMES) - {"StoppingRuleMixture"} | set(USERS)


def test_probabilities_agree_with_each_other_and_with_the_moments(case):
    model = case[0]
    if isinstance(model, fc.DurationModel):
        rest = model.params.get("rest", 0)
        moments = [integrate.quad(lambda t, r=r: t**r * model.pdf(t), rest, 200)[0] for r in range(3)]
        assert moments[0] == pytest.approx(1 - model.params.get("never", 0))
        mean, square = np.array(moments[1:]) / moments[0]
        points = np.array([0.1, 1, 2.5, 9])
        below = [integrate.quad(model.pdf, rest, t)[0] if t > rest else 0 for t in points]
    else:
        values = np.arange(600)
        pmf = model.pmf(values)
        assert pmf.sum() == pytest.approx(1, abs=1e-11)
        mean, square, points = pmf @ values, pmf @ values**2, values[:15]
        below = np.cumsum(pmf)[:15]
        assert model.pmf([-1, 1.5, np.inf]).tolist() == [0, 0, 0]
    assert (model.mean(), model.var()) == pytest.approx((mean, square - mean**2), rel=1e-7)
    assert model.cdf(points) == pytest.approx(below, abs=1e-9)
    assert model.cdf(points) + model.sf(points) == pytest.approx(1, abs=1e-13)
    assert (model.cdf(-1), model.sf(-1)) == pytest.approx((0, 1))


def test_random_values_follow_the_distribution(case):
    model = case[0]
    drawn, cuts = model.rvs(20_000, seed=1), np.array([0, 1, 2, 3, 4, 5, 7])
    chance = np.diff(model.cdf(cuts), prepend=0, append=1)
    observed = np.bincount(np.searchsorted(cuts, drawn), minlength=len(chance))
    possible = chance > 1e-12
    assert observed[~possible].sum() == 0
    assert stats.chisquare(observed[possible], chance[possible] * len(drawn)).pvalue > 0.001
    assert np.array_equal(drawn, model.rvs(20_000, seed=1))


def test_gradient_and_hessian_match_finite_differences(case):
    truth, model, like = case
    table = truth.simulate(500, seed=2, like=like)
    likelihood, shares = Likelihood(law_of(model), tally_of(table)), table.count[None] / table.total
    point = law_of(model).space.gather(truth.params, 1) - 0.03
    value, gradient, hessian = likelihood.derivatives(point, shares)
    steps = 5e-5 * np.eye(point.size)
    above, below = (likelihood.derivatives(point + s, shares.repeat(point.size, 0)) for s in (steps, -steps))
    assert value == pytest.approx(
        likelihood.log_cells(law_of(model).space.values(point)) @ shares[0], rel=1e-12
    )
    assert gradient[0] == pytest.approx((above[0] - below[0]) / 1e-4, abs=1e-8)
    assert hessian[0] == pytest.approx((above[1] - below[1]) / 1e-4, abs=1e-7)


def test_a_parameter_can_differ_from_cell_to_cell(case):
    truth, model, like = case
    table, law = tally_of(truth.simulate(300, seed=4, like=like)), law_of(model)
    point = law.space.gather(truth.params, len(table)) + np.linspace(-0.3, 0, len(table))[:, None]
    by_row = law.space.jets(point)[0]
    by_cell = {name: Jet(v.parts.mT, v.size) if isinstance(v, Jet) else v for name, v in by_row.items()}
    together = law.log_cells(by_cell, law.arrays(table, 0, by_cell=True)).parts[:, 0]
    apart = law.log_cells(by_row, law.arrays(table, 0)).parts
    assert together == pytest.approx(np.diagonal(apart, axis1=1, axis2=2), rel=1e-6, abs=1e-9)


def test_maximum_likelihood_recovers_the_truth_from_its_expected_counts(case):
    truth, model, like = case
    fit = model.fit(expected_table(truth, like, 10_000))
    assert fit.converged
    assert fit.params.to_dict() == pytest.approx(truth.params, rel=1e-5)
    assert fit.chi_square().statistic == pytest.approx(0, abs=1e-6)


def test_moments_recover_the_truth_to_within_grouping_error(case):
    truth, model, like = case
    fit = model.fit(expected_table(truth, like, 10_000), "moments")
    assert fit.converged
    # Durations enter at the midpoints of their cells; counts are exact.
    tolerance = 0.01 if isinstance(truth, fc.DurationModel) else 1e-4
    assert fit.params.to_dict() == pytest.approx(truth.params, rel=tolerance)


@pytest.mark.parametrize("method", ["moments", "mle"])
def test_standard_errors_match_the_spread_of_simulated_estimates(case, method):
    truth, model, like = case
    rng = np.random.default_rng(3)
    layout, counts = law_of(truth).simulate_many(50_000, 150, like and tally_of(like), rng)
    fits = model.fit_many(
        {i: table_of(layout.with_count(count)) for i, count in enumerate(counts)}, method
    ).values()
    estimates, se = (np.array([getattr(result_of(fit), part) for fit in fits]) for part in ("estimate", "se"))
    # An SD from 150 replicates is itself uncertain by 6%.
    assert np.sqrt((se**2).mean(axis=0)) == pytest.approx(estimates.std(axis=0), rel=0.2)


def test_any_parameter_can_be_held(case):
    truth, model, like = case
    table = expected_table(truth, like, 5000)
    for name in law_of(model).space.names:
        fit = model.replace(**{name: truth.params[name]}).fit(table)
        assert name not in fit.estimated
        assert fit.se[name] == 0
        assert fit.params.to_dict() == pytest.approx(truth.params, rel=1e-5)


@pytest.mark.parametrize("method", ["moments", "mle"])
def test_fitting_many_equals_fitting_each(case, method):
    truth, model, like = case
    tables = {size: truth.simulate(size, seed=size, like=like) for size in (3000, 8000, 20_000)}
    for size, together in model.fit_many(tables, method).items():
        alone = model.fit(tables[size], method)
        assert together.params.to_numpy() == pytest.approx(alone.params.to_numpy(), rel=1e-5)
        assert together.se.to_numpy() == pytest.approx(alone.se.to_numpy(), rel=1e-4)
        assert together.loglik == pytest.approx(alone.loglik, abs=1e-6)


def test_scaling_the_counts_scales_only_the_standard_errors(case):
    truth, model, like = case
    table = truth.simulate(4000, seed=5, like=like)
    small, large = model.fit(table), model.fit(table_of(tally_of(table).with_count(table.count * 1e6)))
    assert large.params.to_numpy() == pytest.approx(small.params.to_numpy(), rel=1e-7)
    assert large.se.to_numpy() * 1e3 == pytest.approx(small.se.to_numpy(), rel=1e-6)


def test_models_are_immutable_values(case):
    truth, model, _ = case
    with pytest.raises(AttributeError, match="replace"):
        truth.mu = 0.1
    assert pickle.loads(pickle.dumps(truth)) == copy.deepcopy(truth) == truth != model
    assert eval(repr(model), USERS | {name: getattr(fc, name) for name in MODEL_NAMES}).params == model.params
    with pytest.raises(fc.DataError, match="has no value for"):
        model.mean()


@pytest.mark.parametrize("bad", [-0.1, np.nan, "0.5", True])
def test_values_outside_a_domain_are_refused(case, bad):
    for name in case[0].params:
        with pytest.raises(fc.DataError, match=f"{name} must be a number"):
            case[0].replace(**{name: -1e4 if (name, bad) == ("centre", -0.1) else bad})
