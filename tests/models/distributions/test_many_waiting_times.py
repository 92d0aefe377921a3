"""Gamma fits to many intervals: their derivatives, batches and profile limits, against mpmath and SciPy."""

import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, special, stats

import fecund as fc
from fecund.estimation.inference import intervals
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.model import law_of, prepared
from fecund.models.distributions.gamma_waiting_time import GammaLaw
from fecund.numerics.incomplete_gamma import survival


def simulated(seed, size=1200, shape=2.2, rest=0.75, never=0.2, late=0.0, calendar=False):
    """Whole months, some censored, and a share ``late`` seen only from two years on."""
    rng = np.random.default_rng(seed)
    times, followed = fc.GammaWaitingTime(1, shape, rest, never).rvs(size, rng), rng.uniform(0, 15, size)
    lower, entry = np.floor(12 * np.minimum(times, followed)), 2.0 * (rng.random(size) < late)
    upper, seen = np.where(times < followed, lower + 1, np.inf), lower >= 12 * entry
    ends = np.array([lower, upper, 12 * entry])[:, seen]
    lower, upper, entry = np.maximum(ends - 0.5 * calendar, 0) / 12
    return fc.Counts.from_intervals(lower, upper, entry=entry, calendar_months=calendar)


@pytest.mark.parametrize("shape", [0.25, 1, 2.7, 16])
def test_the_tabulated_gamma_survival_matches_mpmath(shape):
    def exact(a, log_x):
        return mp.log(mp.gammainc(a, mp.exp(log_x), mp.inf, regularized=True))

    x = np.geomspace(0.05 * shape, 200, 57)[None]
    found = survival(np.array([[shape]]), x)
    parts = np.array([found.value, -found.fall, found.slope, found.curvature, found.mixed])[:, 0]
    for at in (0, 26, 38, 56):
        with mp.workdps(35):
            point = shape, mp.log(x[0, at])
            expected = [float(mp.diff(exact, point, n)) for n in [(0, 0), (0, 1), (1, 0), (2, 0), (1, 1)]]
        assert parts[:, at] == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    "held",
    [{}, {"never": 0}, {"never": 0.3, "rate": 1}, {"rest": 0.5}, {"shape": 1}, {"rate": 1, "rest": 0.51}],
    ids=str,
)
@pytest.mark.parametrize("calendar", [False, True])
def test_the_derivatives_are_the_slopes_of_the_values(held, calendar):
    model = fc.GammaWaitingTime(never=None).replace(**held)
    law, table = law_of(model), prepared(model, simulated(0, late=0.3, calendar=calendar))
    values = {
        "rate": [0.2, 1, 3],
        "shape": [0.1, 0.7, 2.5],
        "rest": [0.73, 0.3, 0.6],
        "never": [0.05, 0.1, 0.5],
    }
    point = law.space.gather(values, 3)
    shares = np.tile(table.count / table.total, (3, 1))
    likelihood = Likelihood(law, table)
    _, gradient, hessian = likelihood.derivatives(point, shares)
    for column, step in enumerate(1e-5 * np.eye(law.space.size)):
        above, below = (likelihood.derivatives(point + shift, shares) for shift in (step, -step))
        assert gradient[:, column] == pytest.approx((above[0] - below[0]) / 2e-5, rel=1e-5, abs=1e-6)
        assert hessian[:, column] == pytest.approx((above[1] - below[1]) / 2e-5, rel=1e-5, abs=1e-6)


def test_tables_with_different_cells_are_fitted_together_as_they_are_alone():
    tables = {seed: simulated(seed, shape=1 + seed % 3) for seed in range(6)}
    model = fc.GammaWaitingTime(never=None)
    for key, fit in model.fit_many(tables).items():
        alone = model.fit(tables[key])
        assert fit.loglik == pytest.approx(alone.loglik, abs=1e-8)
        assert [*fit.params, *fit.se] == pytest.approx([*alone.params, *alone.se], rel=1e-6)
        assert fit.notes == alone.notes


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (fc.GammaWaitingTime(never=None), {}),
        (fc.GammaWaitingTime(), {"never": 0.4}),  # rest is pressed toward the shortest interval
        (fc.GammaWaitingTime(never=None), {"never": 0, "rest": 0.1, "shape": 4}),  # limits at 0
        (fc.GammaWaitingTime(never=None), {"calendar": True}),
        (fc.GammaWaitingTime(never=None), {"calendar": True, "shape": 0.9}),
    ],
)
def test_direct_profile_limits_are_those_of_a_search_from_every_start(model, table, monkeypatch):
    table = simulated(1, **table)
    with monkeypatch.context() as patch:
        patch.delattr(intervals, "profile_limits")
        direct = model.fit(table).conf_int()
    monkeypatch.setattr(GammaLaw, "has_one_peak", lambda *_: False)
    monkeypatch.setattr(GammaLaw, "first_starts", lambda *_: 4)
    assert direct.to_numpy() == pytest.approx(model.fit(table).conf_int().to_numpy(), abs=1e-5)


def test_scipy_loses_the_critical_amount_at_the_limits_of_rest():
    fit = fc.GammaWaitingTime(never=None).fit(table := simulated(2))

    def loss(others, rest):
        rate, shape, never = others
        waiting = special.gammaincc(shape, rate * np.maximum([table.lower, table.upper] - rest, 0))
        return -table.count @ np.log((1 - never) * (waiting[0] - waiting[1]) + never * np.isinf(table.upper))

    for rest in fit.conf_int().to_numpy()[2]:
        best = optimize.minimize(loss, [1, 2.2, 0.2], (rest,), method="Nelder-Mead")
        assert 2 * (fit.loglik + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_a_profile_looks_for_another_peak_across_a_sharp_kink():
    """An exponential wait that may start before the cut leaves never less certain."""
    rng = np.random.default_rng(3)
    times = np.append(fc.GammaWaitingTime(0.5, 1, 0.58, 0.3).rvs(1500, rng), 0.2)
    followed = rng.uniform(0, 25, len(times))
    lower = np.floor(12 * np.minimum(times, followed))
    table = fc.Counts.from_intervals(lower / 12, np.where(times < followed, lower + 1, np.inf) / 12)
    model = fc.GammaWaitingTime(shape=1, never=None)
    fit = model.fit(table)
    limit = fit.conf_int().loc["never", "lower"]
    lost = fit.loglik - model.replace(never=limit, rest=0).fit(table).loglik
    assert 2 * lost == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)
