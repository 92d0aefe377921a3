"""The interval of a free rest in a survey, whose dates are calendar months."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fecund as fc
from fecund.estimation import mle
from fecund.estimation.fit import result_of
from fecund.estimation.inference import profile as few_cases
from fecund.estimation.laws.chances import Chances
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.model import law_of
from fecund.models.distributions.gamma_waiting_time import CalendarLaw


def simulated(truth, women, seed, clusters=40):
    """Each woman has two births, dated by calendar month. Clusters have unequal weights."""
    rng = np.random.default_rng(seed)
    first, cluster = 1000 + 12 * rng.random(women), np.arange(women) % clusters
    second = first + 12 * truth.rvs(women, rng)
    columns = {"v005": rng.uniform(1, 3, clusters)[cluster], "v021": cluster, "v008": np.floor(second)}
    frame = pd.DataFrame(columns | {"born1": np.floor(first), "born2": np.floor(second)})
    survey = fc.read_survey(frame, columns={"child_birth_date": "born*"}, progress=False)
    return survey.counts("intervals", parity=1)


@pytest.fixture(scope="module")
def table():
    return simulated(fc.GammaWaitingTime(1, 2.5, 0.72), 3000, seed=1)


def test_the_chances_of_calendar_months_are_the_density_under_a_triangle(table):
    truth = fc.GammaWaitingTime(0.9, 1.4, 0.8)
    cells = result_of(fc.GammaWaitingTime().fit(table)).table
    found = np.exp(Chances(CalendarLaw(law_of(truth), {}, True), cells).log_cells(truth.params)[0])
    wait = stats.gamma(1.4, 12 * 0.8, 12 / 0.9)
    for cell in (0, 1, 2, 30):
        months, offset = 12 * cells.midpoint[cell], np.linspace(-1, 1, 20_001)
        expected = np.trapezoid(wait.pdf(months + offset) * (1 - abs(offset)), offset)
        assert found[cell] == pytest.approx(expected, rel=1e-4)


def test_the_interval_holds_a_rest_that_lies_past_the_shortest_cell(tmp_path):
    """A wait of 9.7 months is sometimes 9 calendar months, a cell that ends at 9.5."""
    table = simulated(fc.GammaWaitingTime(0.6, 1, 9.7 / 12), 6000, seed=0)
    fit = fc.GammaWaitingTime().fit(table)
    lower, upper = 12 * fit.conf_int().loc["rest"]
    assert 12 * fit.params["rest"] < 9.5
    assert 9.3 < lower < 9.7 < upper < 9.9
    fit.save(tmp_path / "fit.json")
    assert fc.load(tmp_path / "fit.json").conf_int().to_numpy() == pytest.approx(fit.conf_int().to_numpy())


def test_one_step_gives_the_variance_of_refitting_without_each_cluster():
    """Where the likelihood is nearly a parabola, as it is in the rate."""
    truth = fc.GammaWaitingTime(1, 2.5, 0.72)
    result = result_of(truth.replace(rate=None).fit(simulated(truth, 3000, seed=1, clusters=8)))
    cells = result.table
    estimates = mle.estimate(likelihood := Likelihood(result.law, cells), cells.count[None] / cells.total)
    counts = np.maximum(cells.count - cells.design.totals(np.eye(len(cells))), 0)
    refitted = mle.estimate(likelihood, counts / counts.sum(axis=1, keepdims=True)).point
    # The design's own factor of 8/7 takes the place of the jackknife's 7/8.
    jackknife = 8 / 7 * 8 * refitted.var() * cells.total / estimates.covariance.item()
    assert few_cases._inflation(estimates, 0) == pytest.approx(jackknife, rel=0.01)
    assert result.inflation[0] < 0.85 * jackknife


@pytest.mark.parametrize("women", [12, 60])
@pytest.mark.parametrize("model", [fc.GammaWaitingTime(), fc.GammaWaitingTime(shape=1, min_interval=0)])
def test_a_small_survey_has_limits_around_its_estimate(model, women):
    fit = model.fit(simulated(fc.GammaWaitingTime(1, 2, 0.75), women, seed=2, clusters=6))
    lower, upper = fit.conf_int().loc["rest"]
    assert 0 <= lower <= fit.params["rest"] < upper < fit.data.upper.min() + 1 / 24
