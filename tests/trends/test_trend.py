"""The trend against simulated truths, the direct rates, statsmodels and registered births."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import fecund as fc
from fecund.surveys.survey import sample_of
from fecund.trends.lexis import lexis_of, months_of
from fecund.trends.remarks import REAL_ERRORS
from fecund.trends.smoothing import Block, fit_poisson


def codes(result):
    return {note.code for note in result.notes}


def errors_off(trend, study, column="estimate"):
    truth = study.true_by_year(trend, study.falling)
    return ((trend.table[column] - truth) / trend.table["se"]).dropna()


def test_sound_rounds_give_the_true_trend_and_no_fault(trend, study):
    assert errors_off(trend, study).abs().max() < 3
    assert (trend.table["se"] / trend.table["estimate"]).loc[1990:2008].max() < 0.025
    assert not trend.rounds[["omitted", "displaced"]].any(axis=None)
    assert list(trend.rounds["checked"]) == [True, True, False]
    assert not any(note.is_warning for note in trend.notes)


def test_rates_by_age_are_the_true_ones_and_add_up(trend, study):
    rates = trend.by_age.loc[2000]
    truth = study.true_rates(study.AGES, np.full(35, 2000.5), study.falling).reshape(7, 5).mean(axis=1)
    assert (np.abs(rates["estimate"] - truth) < 3 * rates["se"]).all()
    assert 5 * rates["estimate"].sum() == pytest.approx(trend.table.loc[2000, "estimate"])


def test_the_trend_ends_with_the_last_interview(trend, sound_files):
    last = sound_files[-1][0]["v008"].max()
    assert trend.table.index[-1] == 1900 + (last - 2) // 12
    assert trend.table["date"].iloc[-1] < 1900 + (last - 1) / 12


def test_only_ages_that_no_round_saw_are_modelled(trend):
    table = trend.table
    assert (table["observed"] + table["modelled"]).to_numpy() == pytest.approx(table["estimate"])
    # The oldest women of 1998 were 35 in 1984.
    assert list(trend.by_age.loc[1984, "seen"]) == [True] * 4 + [False] * 3
    older = 5 * trend.by_age.loc[1984, "estimate"]
    assert older[5:].sum() < table.loc[1984, "modelled"] < older[4:].sum()
    assert table.loc[1998, "modelled"] == 0


@pytest.mark.parametrize("by_calendar", [False, True])
def test_omitted_and_displaced_births_are_found_and_corrected(study, by_calendar):
    rng = np.random.default_rng(2)
    faults = {"omitted": 0.1, "moved": 0.2, "by_calendar": by_calendar}
    trend = fc.fertility_trend(
        [study.read(study.simulate_round(rng, y, 20_000, **faults)) for y in (1998, 2005, 2015)]
    )
    rounds, truth = trend.rounds, study.true_by_round(trend, study.falling)
    assert (rounds["direct"] / truth < 0.94).all()
    assert (np.abs(rounds["reconstructed"] / truth - 1) < 0.03).all()
    assert (np.abs(rounds["omission"] - 0.1) < 3 * rounds["omission_se"]).all()
    assert (np.abs(rounds["displacement"] - 0.2) < 3 * rounds["displacement_se"]).all()
    assert list(rounds["omitted"]) == list(rounds["displaced"]) == [True, True, False]
    assert ("cut_off_found" in codes(trend)) == by_calendar
    assert errors_off(trend, study, "uncorrected").min() < -3 < errors_off(trend, study).min()
    # Nothing checks the last round, so its band reaches to what it would be without the others' error.
    assert rounds["lower"].iloc[-1] < 1.01 * rounds["direct"].iloc[-1]


def test_a_fault_of_one_round_is_laid_to_that_round(study):
    rng = np.random.default_rng(3)
    omitted = {1998: 0.0, 2005: 0.15, 2015: 0.0}
    surveys = [
        study.read(study.simulate_round(rng, y, 25_000, omitted=share)) for y, share in omitted.items()
    ]
    trend = fc.fertility_trend(surveys)
    assert list(trend.rounds["omitted"]) == [False, True, False]
    assert errors_off(trend, study).abs().max() < 3


def test_the_order_and_the_scale_of_weights_change_nothing(trend, sound, sound_files, study):
    women, births = sound_files[0]
    rescaled = study.read((women.assign(v005=women["v005"] / 7e3), births))
    again = fc.fertility_trend([sound[2], rescaled, sound[1]])
    pd.testing.assert_frame_equal(again.table, trend.table, rtol=1e-6)


def test_one_file_of_appended_rounds_gives_the_same_trend(trend, sound_files):
    women, births = (
        pd.concat([part.assign(caseid=part["caseid"] + 10**6 * number) for number, part in enumerate(parts)])
        for parts in zip(*sound_files, strict=True)
    )
    appended = fc.read_survey(women, births=births, progress=False)
    pd.testing.assert_frame_equal(fc.fertility_trend(appended).table, trend.table, rtol=1e-6)


def test_all_women_factors_stand_in_for_the_women_not_interviewed(sound, sound_files):
    women, births = sound_files[0]
    age = (women["v008"] - women["v011"]) // 12
    is_married = women["caseid"].isin(births["caseid"]) | (women["caseid"] % 4 == 0)
    factor = women["v005"].groupby(age).transform("sum") / (women["v005"] * is_married).groupby(
        age
    ).transform("sum")
    wives = women.assign(awfactt=(100 * factor).round(), v020=1)[is_married]
    found = fc.fertility_trend(fc.read_survey(wives, births=births, progress=False)).table
    assert found["estimate"].to_numpy() == pytest.approx(
        fc.fertility_trend(sound[0]).table["estimate"], rel=0.01
    )


def test_a_round_of_fewer_ages_is_compared_at_its_own(sound, sound_files, study):
    women, births = sound_files[1]
    young = women[women["v008"] - women["v011"] < 45 * 12]
    narrow = study.read((young, births[births["caseid"].isin(young["caseid"])]))
    trend = fc.fertility_trend([sound[0], narrow])
    assert list(trend.rounds["ages"]) == ["15-49", "15-44"]
    assert trend.rounds["direct"].iloc[1] == pytest.approx(narrow.fertility_rates()["estimate"].iloc[-1])
    assert errors_off(trend, study).abs().max() < 3


def test_one_survey_is_not_corrected_and_says_so(sound):
    trend = fc.fertility_trend(sound[0], ages=(15, 34))
    assert not trend.is_corrected
    assert trend.table["estimate"].equals(trend.table["uncorrected"])
    assert "sampling_error_only" in codes(trend)
    assert trend.rounds["direct"].item() == pytest.approx(
        sound[0].fertility_rates(ages=(15, 34))["estimate"]["TFR"]
    )


def test_rounds_too_far_apart_are_bridged_but_not_corrected(sound):
    trend = fc.fertility_trend([sound[0], sound[2]], years=10)
    assert not trend.is_corrected
    assert {"no_overlap", "years_not_seen"} <= codes(trend)
    assert list(trend.table.index[trend.table["rounds"] == 0]) == list(range(2000, 2005))
    assert (trend.table.loc[2000:2004, "observed"] == 0).all()


def test_without_the_correction_the_estimate_is_the_uncorrected_one(sound, trend):
    plain = fc.fertility_trend(sound, correct=False).table
    assert plain["estimate"].to_numpy() == pytest.approx(trend.table["uncorrected"], rel=1e-4)


def test_an_outside_series_is_shown_and_can_set_the_level(sound, trend):
    outside = 1.1 * trend.table.loc[1995:2010, "estimate"]
    beside = fc.fertility_trend(sound, outside=outside.to_dict()).table
    assert beside["estimate"].equals(trend.table["estimate"])
    assert beside["outside"].dropna().to_numpy() == pytest.approx(outside)
    matched = fc.fertility_trend(sound, outside=outside, match_outside=True)
    assert matched.table["estimate"].to_numpy() == pytest.approx(1.1 * trend.table["estimate"])
    assert matched.rounds["reconstructed"].to_numpy() == pytest.approx(1.1 * trend.rounds["reconstructed"])
    assert "far_from_outside" in codes(fc.fertility_trend(sound[0], outside=outside / 2))


def test_groups_are_matched_by_name_and_each_is_its_own_trend(sound_files, study):
    names = [("São Paulo", "Old"), ("SAO  PAULO", "New")]
    surveys = [
        study.read((women.assign(place=np.where(women["v021"] % 4 < 2, *pair)), births))
        for (women, births), pair in zip(sound_files[:2], names, strict=True)
    ]
    trend = fc.fertility_trend(surveys, by="place")
    rounds = trend.rounds.groupby(level="place").size()
    assert sorted(rounds) == [1, 1, 2]
    (unmatched,) = (note for note in trend.notes if note.code == "groups_not_matched")
    assert "Old" in unmatched
    assert "New" in unmatched
    alone = fc.fertility_trend(
        [survey.subset(place=pair[0]) for survey, pair in zip(surveys, names, strict=True)]
    )
    pd.testing.assert_frame_equal(trend.table.loc[rounds.idxmax()], alone.table, rtol=1e-6)
    assert fc.plot.trend(trend, "Old", ax=new_axes()).lines[0].get_ydata() == pytest.approx(
        trend.table.loc["Old", "estimate"]
    )
    with pytest.raises(fc.DataError, match="which group"):
        fc.plot.trend(trend, ax=new_axes())


def new_axes():
    from matplotlib.figure import Figure

    return Figure().add_subplot()


def test_the_plot_has_the_band_and_a_line_for_each_round(trend):
    ax = fc.plot.trend(trend, ax=new_axes())
    heights = [np.asarray(line.get_ydata(), dtype=float) for line in ax.lines]
    for name in trend.rounds.index:
        own = trend.by_round.loc[name].query("months >= 6")["estimate"].to_numpy()
        assert any(np.array_equal(own, drawn) for drawn in heights)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (trend.table["lower"].min(), trend.table["upper"].max())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ages": (15, 60)}, "at most"),
        ({"years": 2}, "years"),
        ({"cut_offs": [1993]}, "each round"),
        ({"cut_offs": [1993, 2010]}, "cut-off year"),
        ({"cut_offs": {"1990": 1985}}, "the rounds are"),
        ({"match_outside": True}, "series to match"),
        ({"outside": {1950: 5, 1951: 5}}, "shares 0 years"),
        ({"outside": {2000: 2500, 2001: 2400}}, "births per woman"),
        ({"outside": {"2000-05": 3}}, "not numbers"),
        ({"by": "age_group"}, "earlier years"),
        ({"by": "caste"}, "Round 2005"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_options_are_refused(sound, options, cause):
    with pytest.raises(fc.DataError, match=cause):
        fc.fertility_trend(sound[:2], **options)


def test_surveys_that_cannot_be_pooled_are_refused(sound, sound_files, study, bundled_survey):
    coded = [
        study.read((w.assign(v000=code), b))
        for (w, b), code in zip(sound_files, ("IA3", "BD4"), strict=False)
    ]
    refused = {
        "same women": [sound[0], study.read(sound_files[0])],
        "different countries": coded,
        "read_survey first": ["women.dta"],
        "at least one": [],
        "marital status": bundled_survey.subset(married=True),
    }
    for cause, surveys in refused.items():
        with pytest.raises(fc.DataError, match=cause):
            fc.fertility_trend(surveys)


# --- The parts ---


def test_births_and_exposure_are_those_of_a_table_of_every_month(sound, sound_files):
    women, births = sound_files[0]
    months = women.merge(pd.DataFrame({"ago": np.arange(1, 61)}), how="cross").eval("b3 = v008 - ago")
    months["births"] = (
        births.value_counts()
        .reindex(pd.MultiIndex.from_frame(months[["caseid", "b3"]]), fill_value=0)
        .to_numpy()
    )
    months = months.assign(age=(months["b3"] - months["v011"]) // 12, year=1900 + (months["b3"] - 1) // 12)
    months = months.query("20 <= age <= 24").eval("births = births * v005")
    by_month = months.groupby(months["b3"] % 12)
    season = by_month["births"].sum() / by_month["v005"].sum()
    months["exposure"] = months["v005"] * (months["b3"] % 12).map(season / season.sum())
    expected = months.groupby(["year", "age"])[["births", "exposure"]].sum()

    table = lexis_of(months_of(sample_of(sound[0]), (20, 24), 5), None)
    found = pd.DataFrame({name: getattr(table, name) for name in ("year", "age", "births", "exposure")})
    found = found.groupby(["year", "age"]).sum()
    scale = expected["births"].sum() / found["births"].sum()
    assert (scale * found).to_numpy() == pytest.approx(expected.to_numpy())


def test_the_designs_variance_is_that_of_the_direct_rates(sound):
    table = lexis_of(months_of(sample_of(sound[0]), (20, 24), 3), None)
    rate = np.full(len(table.age), table.births.sum() / table.exposure.sum())
    variance = table.covariance(np.full((len(rate), 1), 1 / table.exposure.sum()), rate).item()
    direct = sound[0].fertility_rates().loc["20-24"]
    assert (rate[0], np.sqrt(variance)) == pytest.approx(tuple(direct), rel=0.01)


def test_unshrunk_terms_are_statsmodels_poisson_regression():
    rng = np.random.default_rng(0)
    matrix, exposure = np.vander(rng.normal(size=200), 3), rng.uniform(50, 100, 200)
    births = rng.poisson(exposure * np.exp(matrix @ [-0.2, 0.3, -2])).astype(float)
    fit = fit_poisson({"all": Block(matrix, 1e4, is_held=True)}, births, exposure)
    peer = sm.GLM(births, matrix, sm.families.Poisson(), exposure=exposure).fit()
    assert fit.coefficients == pytest.approx(peer.params, rel=1e-6)
    assert fit.inverse == pytest.approx(peer.cov_params(), rel=1e-5)


def test_the_spread_of_a_block_is_recovered():
    rng = np.random.default_rng(0)
    effects, exposure = rng.normal(0, 0.2, 150), np.full(150, 400.0)
    blocks = {"level": Block(np.ones((150, 1)), 10, is_held=True), "own": Block(np.eye(150), 0.01)}
    fit = fit_poisson(blocks, rng.poisson(exposure * np.exp(effects - 1)).astype(float), exposure)
    assert fit.converged
    assert fit.precision[-1] ** -0.5 == pytest.approx(effects.std(), rel=0.1)


# --- Real rounds ---


def test_real_trends_are_near_registered_births_and_the_uns_figures(study, reference_data):
    """A prototype's errors were 2.8% and 4.0%. The errors that reports quote are those of these rounds."""
    mexico = [study.enadid(year, reference_data) for year in (1992, 1997, 2009)]
    states = [study.nsfg(cycle, reference_data) for cycle in ("1982", "2002", "2011_2013", "2013_2015")]
    cases = [
        (mexico, study.united_nations("Mexico", reference_data), 0.028),
        (states, study.registered(reference_data), 0.04),
    ]
    own_errors = []
    for surveys, truth, most in cases:
        scores, trend = study.scored(surveys, truth)
        assert scores["estimate error"] <= most
        own_errors += list(study.direct_errors(trend, truth).abs().round(2))
    assert (len(own_errors), min(own_errors), max(own_errors)) == (7, *REAL_ERRORS)
