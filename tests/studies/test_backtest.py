import numpy as np
import pandas as pd
import pytest

import fecund as fc

WAITING = fc.GammaWaitingTime(rate=0.8, shape=2, rest=0.9, never=0.1)
STERILITY = pd.Series(np.clip((np.arange(15, 45) - 25) / 25, 0, 1), np.arange(15, 45))


def mothers(most_children=25, sterility=None, women=20_000):
    """A survey of simulated mothers who become sterile for good at an age drawn from ``sterility``."""
    rng = np.random.default_rng(0)
    age, began = rng.uniform(15, 50, women), rng.uniform(16, 24, women)
    waits = WAITING.rvs((women, most_children - 1), seed=1)
    at = began[:, None] + np.column_stack([np.zeros(women), waits.cumsum(axis=1)])
    sterile_at = 50 if sterility is None else 15 + np.searchsorted(sterility, rng.random(women))
    born = 1400 + rng.random(women) - 12 * age
    dates = np.where(at < np.minimum(age, sterile_at)[:, None], np.floor(born[:, None] + 12 * at), np.nan)
    frame = pd.DataFrame(dates).add_prefix("born").assign(v008=1400, v011=np.floor(born))
    return fc.read_survey(frame, columns={"child_birth_date": "born*"})


@pytest.fixture(scope="module")
def survey():
    return mothers()


@pytest.fixture(scope="module")
def fit(survey):
    return fc.GammaWaitingTime(never=None).fit(survey.counts("intervals"))


def assert_within_sampling_error(table):
    assert ((table["predicted"] - table["observed"]).abs() < 3 * table["se"]).all()


def test_the_dhs_model_data_are_predicted_within_8_percent(reference_data):
    survey = fc.read_survey(reference_data / "dhs_model_zzir62.csv.gz", strata=["v024", "v025"])
    table = fc.backtest(survey, fc.GammaWaitingTime(never=None).fit(survey.counts("intervals")))
    assert list(table.index) == ["0-4", "5-9", "10-14", "15-19", "20-24", "25-29", "30+"]
    assert table["mothers"].sum() == 6161
    assert table["error"].abs().max() < 0.08
    assert "Counting each, the largest error is -8.9%" in " ".join(table.attrs["notes"])


def test_the_true_model_and_its_fit_pass_and_a_wrong_one_fails(survey, fit):
    assert_within_sampling_error(fc.backtest(survey, WAITING))
    assert_within_sampling_error(fc.backtest(survey, fit))
    assert fc.backtest(survey, WAITING.replace(never=0))["error"].max() > 0.3


def test_a_stopping_rule_is_tested_through_family_building():
    building = fc.FamilyBuilding(WAITING, fc.StoppingRule(max_children=3))
    assert_within_sampling_error(fc.backtest(mothers(most_children=3), building))


def test_sterility_acts_at_each_mothers_own_age():
    survey = mothers(sterility=STERILITY)
    assert_within_sampling_error(fc.backtest(survey, WAITING, sterility=STERILITY))
    assert fc.backtest(survey, WAITING)["error"].max() > 0.2


def test_the_end_of_childbearing_is_not_counted_twice(survey, fit):
    with pytest.raises(fc.DataError, match="count them twice"):
        fc.backtest(survey, fit, sterility=STERILITY)
    with pytest.raises(fc.DataError, match="count them twice"):
        fc.backtest(survey, fc.FamilyBuilding(fit, fc.StoppingRule(sons=1)))
    notes = fc.backtest(survey, WAITING, sterility=STERILITY).attrs["notes"]
    assert "never_assumed" in [note.code for note in notes]


def test_wrong_inputs_are_refused(survey, bundled_survey):
    with pytest.raises(fc.DataError, match="takes a Survey"):
        fc.backtest(WAITING, survey)
    with pytest.raises(fc.DataError, match="GammaWaitingTime"):
        fc.backtest(survey, fc.BetaGeometric(mu=0.5, theta=0))
    first_births = fc.GammaWaitingTime(never=None).fit(bundled_survey.counts("intervals", start="marriage"))
    with pytest.raises(fc.DataError, match="from marriage"):
        fc.backtest(bundled_survey, first_births)
