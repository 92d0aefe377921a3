import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fecund as fc


@pytest.fixture
def ax():
    return matplotlib.figure.Figure().add_subplot()


def marks(ax, marker):
    return np.concatenate([line.get_xdata() for line in ax.lines if line.get_marker() == marker])


@pytest.fixture(scope="module")
def separated():
    x = np.resize(["a", "b", "c"], 90)
    values = np.resize([1, 2, 0, 3, 0, 0], 90)
    return fc.StoppedSons("~ x", 0, 0, 0).fit(fc.Counts.from_values(values, covariates={"x": x}))


def test_coefficients_lie_at_their_ratios(fit, ax):
    fc.plot.coefficients(fit, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["age", "place[town]", "place[village]"]
    np.testing.assert_allclose(marks(ax, "o"), fit.params.iloc[1:4])
    np.testing.assert_allclose([float(t.get_text()) for t in ax.get_xticklabels()], np.exp(ax.get_xticks()))


def test_an_infinite_coefficient_is_marked(separated, ax):
    fc.plot.coefficients(separated, ratios=False, ax=ax)
    assert len(marks(ax, "D")) == len(marks(ax, "o")) == 1
    assert [text.get_text() for text in ax.texts] == ["−∞"]


def test_the_profile_beside_a_separated_level_is_that_of_two_poisson_totals(separated, ax):
    """Given their sum, the totals of two equal groups are binomial, with the ratio as their odds."""

    def limit(hits, trials, low, high):
        best = stats.binom.logpmf(hits, trials, hits / trials)
        fall = stats.chi2.ppf(0.95, 1) / 2
        return optimize.brentq(
            lambda b: best - stats.binom.logpmf(hits, trials, 1 / (1 + np.exp(-b))) - fall, low, high
        )

    limits = separated.conf_int(method="profile")
    assert limits.loc["mean:x[T.c]"].tolist() == pytest.approx([-np.inf, limit(0, 60, -20, 0)], abs=1e-4)
    fc.plot.profile(separated, "mean:x[T.b]", ax=ax)
    shaded = ax.collections[0].get_paths()[0].vertices[:, 0]
    expected = [limit(30, 90, -3, -0.7), limit(30, 90, -0.7, 1)]
    assert [shaded.min(), shaded.max()] == pytest.approx(expected, abs=1e-4)


def test_the_prediction_holds_the_others_where_it_says(fit, ax):
    fc.plot.prediction(fit.at(age=20, place="city", years=5), "age", by="place", ax=ax)
    assert ax.get_title("right").endswith("at years = 5")
    age, drawn = ax.lines[2].get_data()
    b = fit.params
    np.testing.assert_allclose(
        drawn, 5 * np.exp(b.iloc[0] + b["mean:age"] * age + b["mean:place[T.village]"])
    )


def test_survival_follows_kaplan_meier_when_censoring_depends_on_the_covariates(ax):
    """The slow are censored at 2 years. The mean of all the curves would be 0.28 at 4 years, and not 0.07."""
    rng, slow = np.random.default_rng(0), np.resize([True, False], 6000)
    wait = np.floor((0.75 + rng.exponential(np.where(slow, 5, 1))) * 12) / 12
    is_open = slow & (wait >= 2)
    table = fc.Counts.from_intervals(
        np.where(is_open, 2, wait), np.where(is_open, np.inf, wait + 1 / 12), covariates={"slow": slow}
    )
    fc.plot.survival(fc.GammaWaitingTime("~ slow", 1, 0.75).fit(table), ax=ax)
    observed, fitted = (np.interp([1.5, 3, 4], *line.get_data()) for line in ax.lines)
    np.testing.assert_allclose(fitted, observed, atol=0.02)


@pytest.mark.parametrize("plot", [fc.plot.rootogram, lambda fit: fc.plot.profile(fit, "mean")])
def test_one_case_is_not_drawn_against_all_the_data(fit, plot):
    with pytest.raises(fc.DataError, match="has none of its own"):
        plot(fit.at(age=20, place="city", years=5))


def test_a_forest_shows_negative_coefficients(fit, women, ax):
    model = fc.StoppedSons("~ place", 0, 0, 0)
    groups = {
        key: fc.Counts.from_values(own["children"], covariates=own) for key, own in women.groupby("works")
    }
    fits = model.fit_many(groups)
    fc.plot.forest(fits, "mean:place[T.town]", ax=ax)
    limits = pd.concat([fit.conf_int().loc["mean:place[T.town]"] for fit in fits.values()])
    assert ax.get_xlim()[0] < limits.min() < 0 < limits.max() < ax.get_xlim()[1]
