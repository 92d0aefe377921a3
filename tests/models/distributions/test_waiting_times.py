import numpy as np
import pytest
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import fecund as fc
from fecund.estimation.laws.censoring import KaplanMeier
from fecund.tables.table import tally_of


def monthly(times, followed):
    months, limit = np.round(12 * times), np.round(12 * followed)
    ended = months <= limit
    return np.where(ended, months - 0.5, limit + 0.5) / 12, np.where(ended, months + 0.5, np.inf) / 12


@pytest.fixture(scope="module")
def intervals():
    rng = np.random.default_rng(7)
    return monthly(fc.GammaWaitingTime(0.8, 2, 0.75).rvs(3000, rng), rng.uniform(0, 12, 3000))


def test_censored_fit_matches_scipy(intervals):
    lower, upper = intervals
    fit = fc.GammaWaitingTime(rest=0.75).fit(fc.Counts.from_intervals(lower, upper))
    closed = np.isfinite(upper)
    data = stats.CensoredData(interval=np.column_stack([lower, upper])[closed], right=lower[~closed])
    shape, _, scale = stats.gamma.fit(data, 2, floc=0.75)
    assert fit.params[["rate", "shape"]].tolist() == pytest.approx([1 / scale, shape], rel=1e-3)


def test_one_misdated_birth_is_set_aside_and_reported(intervals):
    lower, upper = intervals
    clean = fc.GammaWaitingTime().fit(fc.Counts.from_intervals(lower, upper))
    spoilt = fc.Counts.from_intervals([*lower, 1.5 / 12], [*upper, 2.5 / 12])
    fit = fc.GammaWaitingTime().fit(spoilt)
    assert fit.params.to_numpy() == pytest.approx(clean.params.to_numpy(), rel=1e-6)
    assert any("set aside as misdated: 1 of" in note for note in fit.notes)
    assert fc.GammaWaitingTime(min_interval=0).fit(spoilt).params["rest"] < 2.5 / 12


def test_setting_short_intervals_aside_does_not_bias_a_model_that_expects_them():
    truth = fc.GammaWaitingTime(1, 1, 0)
    fit = fc.GammaWaitingTime(shape=1, rest=0).fit(truth.simulate(50_000, seed=1))
    assert fit.params["rate"] == pytest.approx(1, abs=3 * fit.se["rate"])
    assert fit.data.total < 30_000


def test_an_exponential_wait_finds_its_rest_on_a_kink():
    table = fc.GammaWaitingTime(0.384, 1, 1.5).simulate(4000, seed=3)
    model = fc.GammaWaitingTime(shape=1)
    fit = model.fit(table)
    grid = [model.replace(rest=rest).fit(table).loglik for rest in np.linspace(1.4, 1.58, 37)]
    assert fit.converged
    assert fit.loglik >= max(grid) - 1e-6
    lower, upper = fit.conf_int().loc["rest"]
    assert lower <= 1.5 + 1e-9 <= upper


def test_late_entry_is_allowed_for():
    rng = np.random.default_rng(4)
    times, entry = (
        fc.GammaWaitingTime(0.8, 2, 0.75, 0.1).rvs(20_000, rng),
        rng.integers(0, 6, 20_000) + 1 / 24,
    )
    lower, upper = monthly(times[times > entry], entry[times > entry] + 5)
    fit = fc.GammaWaitingTime(rest=0.75, never=None).fit(
        fc.Counts.from_intervals(lower, upper, entry=entry[times > entry] - 1e-9)
    )
    assert (abs(fit.params - [0.8, 2, 0.75, 0.1]) <= 3 * fit.se).all()
    assert fit.chi_square().pvalue > 0.01


def test_kaplan_meier_matches_statsmodels(intervals):
    lower, upper = intervals
    table, closed = fc.Counts.from_intervals(lower, upper), np.isfinite(upper)
    reference = SurvfuncRight(np.where(closed, lower + 1 / 24, lower), closed)
    assert KaplanMeier(tally_of(table), table.count[None] / table.total).survival[0, 1:] == pytest.approx(
        reference.surv_prob
    )


@pytest.mark.parametrize(
    ("model", "table", "message"),
    [
        (fc.GammaWaitingTime(rest=1.5), fc.Counts.from_intervals([1, 2], [1.2, 3]), "min_interval=1.5"),
        (fc.GammaWaitingTime(), fc.Counts.from_intervals([1], [np.inf]), "No closed interval"),
        (fc.GammaWaitingTime(), fc.Counts({1: 3}), "needs durations"),
        (fc.BetaGeometric(), fc.Counts.from_intervals([1], [2]), "needs whole numbers"),
    ],
)
def test_data_that_the_model_cannot_describe_are_refused(model, table, message):
    with pytest.raises(fc.DataError, match=message):
        model.fit(table)


def test_a_rest_on_a_kink_keeps_its_uncertainty():
    fit = fc.GammaWaitingTime(shape=1).fit(fc.GammaWaitingTime(0.8, 1, 0.75).simulate(500, seed=0))
    assert fit.params["rest"] == pytest.approx(0.75)
    assert fit.draws()["rest"].std() >= fit.draws(200, method="bootstrap")["rest"].std() > 0


def test_a_rest_hidden_below_the_cut_is_not_reported_as_precise():
    fit = fc.GammaWaitingTime(shape=1).fit(fc.GammaWaitingTime(0.8, 1, 0.3).simulate(5000, seed=1))
    assert fit.se["rest"] == fit.derived.loc["mean_interval", "se"] == np.inf
    assert any("shorter rest" in note for note in fit.notes)


def test_a_rest_pressed_against_the_shortest_interval_is_no_maximum():
    edges = np.array([8.2, 9.2, 10.2, 22.2, 23.2]) / 12
    table = fc.Counts.from_intervals([*edges[:-1], 3], [*edges[1:], np.inf], [288, 601, 71, 40, 250])
    assert not fc.GammaWaitingTime(never=None).fit(table).converged
