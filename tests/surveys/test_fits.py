"""Models fitted to tables from surveys."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaincc

import fecund as fc

ROOT = Path(__file__).resolve().parents[2]
WAITING = fc.GammaWaitingTime(never=None)


def test_the_waiting_time_of_the_dhs_model_data(reference_data):
    survey = fc.read_survey(reference_data / "dhs_model_zzir62.csv.gz", strata=["v024", "v025"])
    fit = WAITING.fit(survey.counts("intervals"))

    def loss(values):
        """The same likelihood by SciPy's gamma, averaged over each month by the midpoint rule."""
        rate, shape, rest, never = values
        table, within = fit.data, (np.arange(60)[:, None] - 29.5) / 720
        lower, upper, entry = (
            never + (1 - never) * gammaincc(shape, rate * np.maximum(end + within - rest, 0)).mean(axis=0)
            for end in (table.lower, table.upper, table.entry)
        )
        return -table.count @ np.log((lower - np.where(np.isinf(table.upper), 0, upper)) / entry)

    assert fit.loglik == pytest.approx(-loss(fit.params), abs=1e-2)
    for step in np.diag(fit.se) / 20:
        assert min(loss(fit.params + step), loss(fit.params - step)) > loss(fit.params)
    assert fit.design_effect["rate"] > 2

    # The reference values for these data take d calendar months as d ± ½.
    table = survey.counts("intervals")
    plain = WAITING.fit(fc.Counts.from_intervals(table.lower, table.upper, table.count, entry=table.entry))
    assert plain.params[["rest", "rate", "never"]].tolist() == pytest.approx([0.706, 0.705, 0.087], abs=5e-4)
    assert plain.params["shape"] == pytest.approx(1.93, abs=5e-3)


def test_swedish_intervals_a_day_long_are_set_aside_with_a_note(reference_data):
    frame = pd.read_csv(reference_data / "eha_fert_sweden_intervals.csv")
    for rows in [frame, frame.query("parity > 0")]:
        years = rows["next.ivl"]
        fit = WAITING.fit(fc.Counts.from_intervals(years, years.where(rows["event"] == 1, np.inf)))
        short = ((years < 7 / 12 - 0.5 / 365.25) & (rows["event"] == 1)).sum()
        assert fit.converged
        assert any(f"set aside as misdated: {short:,} of" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("measure", "model"),
    [
        ("sons", fc.PoissonBetaBinomial(mu=0.512, theta=0, childless=None)),
        ("first_son", fc.BetaGeometric(theta=0)),
        ("intervals", WAITING),
    ],
)
def test_the_scale_of_the_weights_changes_nothing(simulated_frame, simulated, measure, model):
    scaled = fc.read_survey(simulated_frame.assign(v005=simulated_frame["v005"] * 3.7e-9))
    one, other = (model.fit(survey.counts(measure, ages=(25, 49))) for survey in (simulated, scaled))
    for result in [lambda f: f.params, lambda f: f.se, lambda f: f.aic, lambda f: f.chi_square().statistic]:
        assert np.array(result(other)) == pytest.approx(np.array(result(one)), rel=1e-6)


def test_the_fit_of_a_subgroup_has_the_whole_designs_error(simulated):
    # A Poisson fit's mean is the sample mean, whose error is checked against other sources.
    model = fc.PoissonBetaBinomial(mu=0.5, theta=0)
    expected = simulated.mean("sons", by="district", ages=(45, 49))
    for (district,), table in simulated.counts("sons", by="district", ages=(45, 49)).items():
        fit = model.fit(table)
        assert [fit.params["lam"] / 2, fit.se["lam"] / 2] == pytest.approx(
            expected.loc[district].tolist(), rel=1e-5
        )


def test_a_womans_intervals_stay_together_without_clusters(women):
    rng = np.random.default_rng(0)
    histories = [[(gap * k, "B") for k in (4, 3, 2, 1, 0)] for gap in rng.integers(12, 60, 200)]
    table = fc.read_survey(women(*histories).drop(columns="v021")).counts("intervals")
    fit = fc.GammaWaitingTime(shape=1, rest=0.75).fit(table)
    one_each = fc.read_survey(women(*(births[-2:] for births in histories))).counts("intervals")
    assert fit.se["rate"] == pytest.approx(
        fc.GammaWaitingTime(shape=1, rest=0.75).fit(one_each).se["rate"], rel=1e-4
    )


@pytest.fixture(scope="module")
def truth():
    return runpy.run_path(str(ROOT / "scripts" / "simulate_survey.py"))


@pytest.mark.parametrize("options", [{"parity": 1}, {"parity": 1, "window": 5}, {"start": "marriage"}])
def test_the_true_waiting_time_is_recovered(simulated, truth, options):
    fit = WAITING.replace(rest=truth["REST"]).fit(simulated.counts("intervals", **options))
    for name in ["rate", "shape"]:
        assert abs(fit.params[name] - truth[name.upper()]) < 3 * fit.se[name]


def test_closed_intervals_alone_are_too_short_as_their_note_says(simulated, truth):
    fit = fc.GammaWaitingTime().fit(simulated.counts("intervals", intervals="closed", ages=(15, 24)))
    assert fit.model.mean() < truth["REST"] + truth["SHAPE"] / truth["RATE"] - 0.3
    assert any("closed intervals only" in note for note in fit.notes)


@pytest.fixture(scope="module")
def clustered():
    return runpy.run_path(str(ROOT / "tests" / "benchmarks" / "survey_design.py"))


def test_the_posterior_is_as_wide_as_the_design_requires(clustered):
    table, model = clustered["first_son"](np.random.default_rng(1)), fc.BetaGeometric()
    posterior = model.fit(table, method="bayes", seed=0)
    assert posterior.se.to_numpy() == pytest.approx(model.fit(table).se, rel=0.1)
    assert posterior.se["mu"] > 1.5 * model.fit(table.without_design()).se["mu"]


@pytest.fixture(scope="module")
def dhs_model(reference_data):
    return fc.read_survey(reference_data / "dhs_model_zzir62.csv.gz", strata=["v024", "v025"], progress=False)


def test_a_wrong_models_posterior_is_as_wide_as_the_sandwich(dhs_model):
    for model, table in [
        (fc.GammaWaitingTime(rest=0.5, never=None), dhs_model.counts("intervals", parity=2)),
        (fc.PoissonBetaBinomial(mu=0.512, theta=0), dhs_model.counts("sons")),
    ]:
        assert model.fit(table, "bayes").se.to_numpy() == pytest.approx(model.fit(table).se, rel=0.1)


def test_draws_on_a_bent_ridge_are_not_stretched_off_it(dhs_model):
    model, table = fc.PoissonBetaBinomial(mu=0.512, childless=None), dhs_model.counts("sons")
    posterior = model.fit(table, "bayes")
    upper = model.fit(table).conf_int().loc["childless", "upper"]
    assert posterior.conf_int().loc["childless", "upper"] == pytest.approx(upper, abs=0.04)
    assert any("too far from normal" in note for note in posterior.notes)


def test_design_based_intervals_and_tests_keep_their_levels_and_naive_ones_do_not(clustered):
    # The full study, with tighter limits, is the benchmark itself.
    result = clustered["study"]("sons", surveys=100, methods=["wald"])
    intervals = result.drop("chi-square rejects")
    assert (intervals["design effect"] >= 2).all()
    assert intervals["design wald"].between(90, 99).all()
    assert (intervals["naive wald"] < 88).all()
    assert 0 < result.loc["chi-square rejects", "design wald"] < 10


def test_long_open_intervals_suggest_estimating_never(bundled_survey):
    def is_suggested(model, **options):
        notes = model.fit(bundled_survey.counts("intervals", **options)).notes
        return "never_held_at_zero" in {note.code for note in notes}

    assert is_suggested(fc.GammaWaitingTime())
    assert not is_suggested(fc.GammaWaitingTime(never=None))
    assert not is_suggested(fc.GammaWaitingTime(), intervals="closed")
