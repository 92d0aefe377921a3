import numpy as np
import pandas as pd
import pytest

import fecund as fc


def rates_month_by_month(frame, years, marital):
    births, exposure = np.zeros(50), np.zeros(50)
    frame = frame[frame["v501"] == "married"] if marital else frame
    for ago in range(1, 12 * years + 1):
        month = frame["v008"] - ago
        weight = frame["v005"] * (month >= frame["v509"] if marital else 1)
        age = (month - frame["v011"]) // 12
        exposure += np.bincount(age, weight / 12, 50)
        births += np.bincount(age, weight * frame.filter(like="b3_").eq(month, axis=0).sum(axis=1), 50)
    return births[15:], exposure[15:]


@pytest.mark.parametrize(
    ("years", "marital", "width"), [(3, True, 5), (1, False, 1), (7, False, 5), (2, True, 1)]
)
def test_rates_equal_a_count_month_by_month(simulated, simulated_frame, years, marital, width):
    births, exposure = (
        x.reshape(-1, width).sum(1) for x in rates_month_by_month(simulated_frame, years, marital)
    )
    rates = simulated.fertility_rates(years=years, marital=marital, width=width)["estimate"]
    assert rates.to_numpy()[:-1] == pytest.approx(births / exposure)
    assert rates["TMFR" if marital else "TFR"] == pytest.approx(width * (births / exposure).sum())


def test_shares_married_are_weighted_shares(simulated, simulated_frame):
    frame = simulated_frame
    table = pd.crosstab(frame["v012"] // 5, frame["v501"], frame["v005"], aggfunc="sum", normalize="index")
    shares = simulated.marital_status()[["married", "never_married", "formerly_married"]]
    assert shares.to_numpy() == pytest.approx(table.to_numpy())


def test_ages_at_marriage_are_kaplan_meiers_with_greenwoods_error(simulated_frame):
    from statsmodels.duration.survfunc import SurvfuncRight

    frame = simulated_frame.drop(columns=["v005", "v021"])
    married_at = (frame["v509"] - frame["v011"]) // 12
    seen = married_at < frame["v012"]
    curve = SurvfuncRight(married_at.where(seen, frame["v012"] - 1), seen)
    ages = fc.read_survey(frame, strata=[]).marriage_ages()
    assert 1 - ages["estimate"].cumsum()[curve.surv_times].to_numpy() == pytest.approx(curve.surv_prob)
    assert ages["se"].iloc[0] == pytest.approx(curve.surv_prob_se[0], rel=1e-3)


def test_errors_of_ages_at_marriage_agree_with_a_jackknife(simulated_frame):
    frame = simulated_frame.assign(v021=simulated_frame["v021"] % 16)[
        ["v005", "v021", "v008", "v011", "v501", "v509"]
    ]
    left_out = [fc.read_survey(frame[frame["v021"] != k]).marriage_ages()["estimate"] for k in range(16)]
    jackknife = np.sqrt(15 * pd.concat(left_out, axis=1).loc[15:25].var(axis=1, ddof=0))
    assert fc.read_survey(frame).marriage_ages()["se"].loc[15:25].to_numpy() == pytest.approx(
        jackknife, rel=0.1
    )


def test_a_window_gives_the_recent_ages_at_marriage():
    # Women now under 30 married at 22, and older ones at 16.
    age = np.repeat(np.arange(15, 50), 2)
    born, married_at = 1400 - 12 * age - 6, np.where(age < 30, 22, 16)
    frame = pd.DataFrame(
        {"v008": 1400, "v011": born, "v501": (married_at <= age) * 1, "v509": born + 12 * married_at}
    )
    survey = fc.read_survey(frame)
    assert survey.marriage_ages()["estimate"][[16, 22]].tolist() == pytest.approx([20 / 33, 13 / 33])
    assert survey.marriage_ages(window=5)["estimate"].to_dict() == {22: 1}


def test_the_estimates_are_inputs_to_family_building(simulated):
    waiting = fc.GammaWaitingTime(rate=1, shape=2, rest=0.75, never=0.3)
    marriage = simulated.marriage_ages()["estimate"]
    assert marriage.sum() == pytest.approx(0.97, abs=0.015)
    assert fc.FamilyBuilding(waiting).fertility(fc.Marriage.from_ages(marriage))[
        "per_woman"
    ].sum() == pytest.approx(3.1, abs=0.2)


@pytest.fixture(scope="module")
def ever_married(simulated_frame):
    """The ever-married women, with all-women factors worked out as DHS does from the household list."""
    frame = simulated_frame.assign(
        married=simulated_frame["v005"] * (simulated_frame["v501"] != "never in union")
    )
    for name, keys in {"awfactt": ["v012"], "awfactu": ["v012", "v025"]}.items():
        totals = frame.groupby(keys)[["v005", "married"]].transform("sum")
        frame[name] = 100 * totals["v005"] / totals["married"]
    return frame[frame.pop("married") > 0]


def test_the_all_women_factor_restores_the_never_married(ever_married, simulated):
    survey = fc.read_survey(ever_married)
    table, expected = survey.counts("sons"), simulated.counts("sons")
    assert table.total == pytest.approx(len(ever_married))
    assert table.count / table.total == pytest.approx(expected.count / expected.total)
    assert table.about["age_distribution"] == pytest.approx(expected.about["age_distribution"])
    for estimate in [
        lambda s: s.mean(by="residence"),
        lambda s: s.mean(by="age_group"),
        fc.Survey.marital_status,
    ]:
        assert estimate(survey).iloc[:, 0].to_numpy() == pytest.approx(estimate(simulated).iloc[:, 0])
    # Within a year of age, the factor takes the never-married to be as old as the married.
    for estimate in [fc.Survey.fertility_rates, lambda s: s.marriage_ages().loc[15:25]]:
        assert estimate(survey)["estimate"].to_numpy() == pytest.approx(
            estimate(simulated)["estimate"], rel=0.03
        )
    assert survey.subset(married=True).counts("sons").count == pytest.approx(
        simulated.subset(married=True).counts("sons").count
    )
    assert "biased" in survey.counts("sons", by="district")[1,].notes[0]


def test_an_ever_married_sample_without_a_factor_gives_no_rates_for_all_women(ever_married, simulated):
    survey = fc.read_survey(ever_married.drop(columns=["awfactt", "awfactu"]))
    with pytest.raises(fc.DataError, match="awfactt"):
        survey.fertility_rates()
    assert "ever-married women only" in survey.counts("sons").notes[0]
    assert survey.counts("sons").about["ever_married"]
    assert simulated.subset(married=True).counts("sons").about["ever_married"]
    assert "ever_married" not in fc.read_survey(ever_married).counts("sons").about
    pd.testing.assert_frame_equal(
        survey.fertility_rates(marital=True), simulated.fertility_rates(marital=True)
    )


def test_a_group_with_nothing_to_go_on_gets_nan_with_a_note(simulated):
    rates = simulated.subset(district=1).fertility_rates(by="v021")
    assert rates["se"].isna().all()
    assert rates["estimate"].isna().any()
    assert "No woman was observed" in rates.attrs["notes"][-2]
    assert "One cluster" in rates.attrs["notes"][-1]
