"""The general fertility rate and median ages, against pandas and a jackknife of the clusters."""

import numpy as np
import pandas as pd
import pytest

import fecund as fc


@pytest.fixture(scope="module")
def women(model_women):
    dates = model_women.filter(regex=r"^b3_")
    ago, age = dates.rsub(model_women["v008"], axis=0), dates.sub(model_women["v011"], axis=0) // 12
    months = (
        model_women["v008"].to_numpy()[:, None] - np.arange(1, 37) - model_women["v011"].to_numpy()[:, None]
    )
    return model_women.assign(
        recent=((ago >= 1) & (ago <= 36) & (age >= 15)).sum(axis=1),
        lived=((months >= 15 * 12) & (months < 45 * 12)).sum(axis=1) / 12,
        birth=age.min(axis=1),
        marriage=model_women["v511"],
    )


@pytest.fixture(scope="module")
def survey(model_women):
    return fc.read_survey(model_women, strata=[], progress=False)


def general_rate(women):
    return 1000 * (women["v005"] @ women["recent"]) / (women["v005"] @ women["lived"])


def median(women, event):
    women = women[women["v012"] >= 25]
    share = women.groupby(event)["v005"].sum().cumsum() / women["v005"].sum()
    return np.interp(0.5, share, share.index + 1)


def jackknifed(statistic, women):
    women = women[["v005", "v012", "v021", "recent", "lived", "birth", "marriage"]]
    without = [statistic(women[women["v021"] != cluster]) for cluster in women["v021"].unique()]
    return statistic(women), np.sqrt((len(without) - 1) * np.var(without))


def test_the_general_fertility_rate(survey, women):
    estimate, se = jackknifed(general_rate, women)
    found = survey.general_fertility_rate().iloc[0]
    assert found["estimate"] == pytest.approx(estimate)
    assert found["se"] == pytest.approx(se, rel=0.05)
    by_residence = women.groupby("v025")[["v005", "recent", "lived"]].apply(general_rate)
    assert survey.general_fertility_rate(by="v025")["estimate"].to_numpy() == pytest.approx(by_residence)


@pytest.mark.parametrize("event", ["marriage", "birth"])
def test_median_ages(survey, women, event):
    estimate, se = jackknifed(lambda some: median(some, event), women)
    found = survey.median_age(event).iloc[0]
    assert found["estimate"] == pytest.approx(estimate)
    assert found["se"] == pytest.approx(se, rel=0.05)


def test_there_is_no_median_that_the_youngest_have_not_reached(survey):
    found = survey.median_age("birth", by="age_group", ages=(15, 29))
    assert list(found["estimate"].isna()) == [True, False, False]
    assert "median_not_reached" in {note.code for note in found.attrs["notes"]}


def test_a_general_rate_of_some_ages_is_refused(survey):
    for ages in ((20, 49), (15, 40), (16, 49)):
        with pytest.raises(fc.DataError, match="15-44"):
            survey.subset(ages=ages).general_fertility_rate()
    with pytest.raises(fc.DataError, match="15-44"):
        survey.general_fertility_rate(by="age_group")


@pytest.mark.parametrize("married", [6, 7, 10, 14, 15])
def test_exactly_half_is_enough_for_a_median(married):
    """Shares such as six twelfths add up to a little under a half."""
    ages = [*range(24, 24 - married, -1), *[np.nan] * married]
    women = pd.DataFrame({"v012": 25, "v511": ages, "v501": np.isfinite(ages).astype(int), "v201": 0})
    women["v005"] = 1e6
    assert fc.read_survey(women, progress=False).median_age()["estimate"].item() == pytest.approx(25)
