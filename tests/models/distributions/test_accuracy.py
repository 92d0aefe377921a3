"""Probabilities against mpmath and SciPy: at theta = 0, near it, at infinity, and far into the tail."""

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import fecund as fc
from fecund.numerics.jet import Jet

THETAS = [1e-14, 1e-8, 1e-3, 0.3, 5, 1e6]


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(80):
        yield


def shapes(mu, theta):
    return mp.mpf(mu) / theta, (1 - mp.mpf(mu)) / theta


def exact_sons(x, lam, mu, theta):
    a, b = shapes(mu, theta)
    return (
        mp.mpf(lam) ** x / mp.factorial(x) * mp.rf(a, x) / mp.rf(a + b, x) * mp.hyp1f1(a + x, a + b + x, -lam)
    )


def exact_order(k, sons, mu, theta):
    a, b = shapes(mu, theta)
    return mp.binomial(k - 1, sons - 1) * mp.rf(a, sons) * mp.rf(b, k - sons) / mp.rf(a + b, k)


@pytest.mark.parametrize("theta", THETAS)
@pytest.mark.parametrize("lam", [0.01, 3.52, 150])
def test_sons_match_the_hypergeometric_form(lam, theta):
    model, values = fc.PoissonBetaBinomial(lam, 0.52, theta), [0, 1, 2, 7, 30, 250]
    assert model.logpmf(values) == pytest.approx(
        [float(mp.log(exact_sons(x, lam, 0.52, theta))) for x in values], abs=1e-10
    )


@pytest.mark.parametrize("theta", THETAS)
def test_the_tail_of_sons_keeps_its_digits(theta):
    for k in (2, 10, 60):
        exact = mp.fsum(exact_sons(x, 3.52, 0.52, theta) for x in range(k + 1, k + 50))
        assert fc.PoissonBetaBinomial(3.52, 0.52, theta).sf(k) == pytest.approx(
            float(exact), rel=1e-10, abs=0
        )


def test_a_small_lower_tail_keeps_its_digits():
    assert fc.PoissonBetaBinomial(200, 0.5, 0).cdf(3) == pytest.approx(
        stats.poisson.cdf(3, 100), rel=1e-10, abs=0
    )


@pytest.mark.parametrize("theta", THETAS)
@pytest.mark.parametrize("sons", [1, 2, 5])
def test_birth_orders_match_the_beta_form(sons, theta):
    model, values = fc.BetaNegativeBinomial(sons, 0.48, theta), [5, 6, 40, 2000]
    exact = [float(mp.log(exact_order(k, sons, 0.48, theta))) for k in values]
    assert model.logpmf(values) == pytest.approx(exact, rel=1e-11)
    tail = 1 - mp.fsum(exact_order(k, sons, 0.48, theta) for k in range(sons, 121))
    assert model.sf(120) == pytest.approx(float(tail), rel=1e-10, abs=0)


def test_theta_zero_gives_the_plain_distributions():
    k = np.arange(80)
    assert fc.PoissonBetaBinomial(3, 0.5, 0).logpmf(k) == pytest.approx(stats.poisson.logpmf(k, 1.5))
    assert fc.BetaGeometric(0.3, 0).logpmf(k) == pytest.approx(stats.geom.logpmf(k, 0.3))
    assert fc.BetaNegativeBinomial(3, 0.3, 0).logpmf(k) == pytest.approx(
        stats.nbinom.logpmf(k, 3, 0.3, loc=3)
    )


def test_theta_infinite_gives_the_zero_inflated_poisson():
    k = np.arange(30)
    expected = 0.6 * stats.poisson.pmf(k, 2) + 0.4 * (k == 0)
    assert fc.PoissonBetaBinomial(2, 0.6, np.inf).pmf(k) == pytest.approx(expected, rel=1e-12, abs=0)


def test_moments_that_do_not_exist_are_infinite():
    assert fc.BetaGeometric(a=0.9, b=2).mean() == np.inf
    assert fc.BetaGeometric(a=1.9, b=2).var() == np.inf
    expected = stats.betanbinom.stats(3, 7, 5, loc=3)
    model = fc.BetaNegativeBinomial(3, a=7, b=5)
    assert (model.mean(), model.var()) == pytest.approx(expected)


def test_the_ceiling_takes_the_tail():
    capped, free = fc.BetaNegativeBinomial(2, 0.5, 0.1, max_children=4), fc.BetaNegativeBinomial(2, 0.5, 0.1)
    assert capped.pmf([2, 3, 4, 5]) == pytest.approx([*free.pmf([2, 3]), free.sf(3), 0])


@pytest.mark.parametrize("dispersion", [1e-13, 1e-6, 0.004, 0.3, 20])
@pytest.mark.parametrize("mean", [1e-4, 2])
def test_stopped_sons_match_their_definition(mean, dispersion):
    size, excess = 1 / mp.mpf(dispersion), mp.mpf(mean) * dispersion
    free = [mp.rf(size, y) / mp.factorial(y) * excess**y / (1 + excess) ** (y + size) for y in range(40)]
    capped = [*free[:2], 1 - free[0] - free[1], *[0] * 37]
    exact = [
        (8 * (7 * f + 3 * c) + 20 * (y == 0)) / 100 for y, (f, c) in enumerate(zip(free, capped, strict=True))
    ]
    model = fc.StoppedSons(mean, dispersion, 0.2, 0.3)
    assert model.pmf(np.arange(40)) == pytest.approx([float(p) for p in exact], rel=1e-9, abs=0)
    assert model.sf(9) == pytest.approx(float(1 - mp.fsum(exact[:10])), rel=1e-9, abs=0)


@pytest.mark.parametrize("shape", [0.05, 1, 1.93, 40])
@pytest.mark.parametrize("x", [1e-4, 0.7, 6, 14, 75, 2000])
def test_the_gamma_survival_has_exact_derivatives(shape, x):
    def exact(a, b):
        return mp.log(mp.gammainc(a, b, mp.inf, regularized=True))

    seeds = np.zeros((2, 6, 1, 1))
    seeds[:, 0, 0, 0], seeds[0, 1], seeds[1, 2] = (shape, x), 1, 1
    found = fc.math.gamma_logsf(Jet(seeds[1], 2), Jet(seeds[0], 2)).parts.ravel()
    orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
    with mp.workdps(30):
        expected = [float(mp.diff(exact, (shape, x), order)) for order in orders]
    assert found == pytest.approx(expected, rel=1e-7, abs=1e-12)
