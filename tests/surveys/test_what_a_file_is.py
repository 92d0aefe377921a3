"""Files of only some women or births, of several surveys, or whose columns disagree."""

import numpy as np
import pandas as pd
import pytest

import fecund as fc


@pytest.fixture(scope="module")
def births(two_files):
    return two_files[0].merge(two_files[1])


@pytest.mark.parametrize("dropped", ["", "v201", "bord", "v201 bord", "v201 bord v011 v012"])
def test_recent_births_are_refused_on_any_evidence(births, dropped):
    births = births.drop(columns=dropped.split())
    assert fc.read_survey(births).counts("children").mothers_only
    with pytest.raises(fc.DataError, match=r"children's \(KR\) recode"):
        fc.read_survey(births.query("v008 - b3 < 60"))


@pytest.mark.parametrize(
    ("kept", "evidence", "message"),
    [
        ("b5 == 1", "b5", "children are alive"),
        ("bord <= 2", "bidx", "other births than those listed"),
        ("bidx <= 2", "b11", "other births than those listed"),
        ("bidx <= 3", "b5", "3 listed and none has more"),
        ("v008 - b3 < 180", "v012", "last 15 years"),
    ],
)
def test_other_selections_of_dhss_births_are_refused(reference_data, kept, evidence, message):
    births = pd.read_csv(reference_data / "dhs_model_zzbr62.csv.gz")
    columns = ["caseid", "v008", "b3", evidence]
    assert not any("left out" in note for note in fc.read_survey(births[columns]).notes)
    with pytest.raises(fc.DataError, match=message):
        fc.read_survey(births.query(kept)[columns])


def test_the_date_of_the_first_birth_shows_a_history_cut_short(small_frame):
    frame = small_frame.filter(regex="v0|b3_0[12]").assign(v211=small_frame.filter(like="b3_").min(axis=1))
    with pytest.raises(fc.DataError, match="more births than the 2"):
        fc.read_survey(frame).mean()


def test_a_history_with_a_column_left_out_is_refused(small_frame):
    with pytest.raises(fc.DataError, match="no such column numbered 2"):
        fc.read_survey(small_frame.drop(columns=["v201", "b3_02", "b4_02"])).mean()


def test_women_picked_for_a_recent_birth_give_no_intervals(simulated_frame):
    survey = fc.read_survey(simulated_frame.query("v008 - b3_01 < 60"))
    with pytest.raises(fc.DataError, match="picked for a recent birth"):
        survey.counts("intervals")
    assert "not typical" in " ".join(survey.counts("children").notes)


def test_a_womens_file_without_childless_women_is_one_of_mothers(small_frame):
    survey = fc.read_survey(small_frame.query("v201 > 0"))
    assert survey.counts("children").mothers_only
    with pytest.raises(fc.DataError, match="need childless women"):
        survey.fertility_rates()


@pytest.mark.parametrize(
    "change",
    [
        lambda wives: wives.assign(awfactt=100, v020=0),
        lambda wives: wives.assign(awfactt=120, v020=1),
        lambda wives: wives.drop(columns="v501"),
        lambda wives: wives.drop(columns=["v501", "v509"]).assign(mv012=40),
        lambda wives: wives.drop(columns=["v501", "v509"]).assign(v511=20),
    ],
)
def test_wives_do_not_pass_for_all_women(small_frame, change):
    survey = fc.read_survey(change(small_frame.query("v501 == 'married'")))
    with pytest.raises(fc.DataError, match="ever-married women only"):
        survey.fertility_rates()
    with pytest.warns(UserWarning, match="ever-married women only"):
        assert "adds them" not in " ".join(survey.mean().attrs["notes"])


def test_a_factor_for_the_never_married_is_refused_if_they_are_there(small_frame):
    with pytest.raises(fc.DataError, match="would count twice"):
        fc.read_survey(small_frame.assign(awfactt=120)).fertility_rates()


@pytest.mark.parametrize(
    ("name", "kind"), [("mv201", "a men's file"), ("hvidx", "households or their members")]
)
def test_files_of_other_people_are_named(name, kind):
    with pytest.raises(fc.DataError, match=kind):
        fc.read_survey(pd.DataFrame({name: [1, 2]}))


def test_a_pregnancy_recode_is_one_of_mothers(two_files, births):
    lost = pd.concat([births.iloc[::4], two_files[0].query("v201 == 0").head(30)]).assign(
        b3=None, b4=None, bord=None
    )
    expected = fc.read_survey(births).counts("intervals")
    rows = pd.concat([births.assign(p32=1), lost.assign(p32=3)])
    for dropped in ([], ["v201"], ["p32"]):
        survey = fc.read_survey(rows.drop(columns=dropped))
        assert survey.counts("children").mothers_only
        assert survey.counts("intervals").count == pytest.approx(expected.count)


def test_several_rows_for_a_woman_are_refused(small_frame, births):
    without_births = births.drop(columns=["b3", "b4", "bord"])
    numbered = without_births.drop(columns=["caseid", "v011"]).assign(pidx=births["bord"])
    twice = pd.concat([small_frame] * 2)
    for frame in (without_births, numbered, twice, twice.drop(columns="caseid")):
        with pytest.raises(fc.DataError, match="several rows for one woman"):
            fc.read_survey(frame)


@pytest.mark.parametrize("dropped", [[], ["v201"], ["v201", "bord"]])
def test_duplicated_births_are_not_twins(births, dropped):
    with pytest.raises(fc.DataError, match="duplicate"):
        fc.read_survey(pd.concat([births] * 2).drop(columns=dropped))


def test_a_few_duplicates_are_a_warning(small_frame):
    with pytest.warns(UserWarning, match="repeat an earlier row's caseid: 3"):
        fc.read_survey(pd.concat([small_frame, small_frame.head(3)])).mean()


def test_an_identifier_that_is_shared_by_mothers_is_refused(births):
    households = births.assign(caseid=births.groupby("caseid").ngroup() % 3, v008=1450).drop(columns="v201")
    with pytest.raises(fc.DataError, match="not of one mother"):
        fc.read_survey(households)


def test_a_history_without_its_last_columns(small_frame, small):
    frame = small_frame.filter(regex="^(?!b)|_0[1-6]$")
    assert 0.01 < (frame["v201"] > 6).sum() / (frame["v201"] > 0).sum() < 0.1
    with pytest.raises(fc.DataError, match="more births than the 6"):
        fc.read_survey(frame).counts("intervals")
    pd.testing.assert_frame_equal(fc.read_survey(frame).fertility_rates(), small.fertility_rates())
    with pytest.raises(fc.DataError, match="have 6 listed and none has more"):
        fc.read_survey(frame.drop(columns="v201")).mean()
    with pytest.warns(UserWarning, match="have 6 listed and none has more"):
        fc.read_survey(frame.drop(columns="v201"), columns={"child_birth_date": "b3_*"}).mean()


def test_two_women_with_the_largest_family_are_no_sign_of_a_limit(small_frame):
    frame = small_frame.query("v201 <= 8")
    frame = frame.drop(frame.query("v201 == 7").index[1:]).drop(frame.query("v201 == 8").index[2:])
    assert fc.read_survey(frame.drop(columns="v201")).counts("children").notes == ()


def later(frame, months):
    return frame.assign(**(frame.filter(regex="v008|v011|v509|b3_") + months))


@pytest.mark.parametrize(
    ("first", "second", "months"),
    [({"v000": "ZZ6"}, {"v000": "ZZ7"}, 0), ({}, {}, 60), ({"v007": 2020}, {"v007": 2021}, 12)],
)
def test_appended_surveys_keep_their_own_designs(small_frame, small, first, second, months):
    survey = fc.read_survey(
        pd.concat([small_frame.assign(**first), later(small_frame, months).assign(**second)])
    )
    with pytest.warns(UserWarning, match="from 2 surveys"):
        assert survey.mean().to_numpy() == pytest.approx(small.mean().to_numpy() * [1, 0.5**0.5])
    apart = survey.mean(by="survey")
    assert apart.to_numpy() == pytest.approx(np.tile(small.mean(), (2, 1)))
    assert "from 2 surveys" not in " ".join(apart.attrs["notes"])
    assert "from 2 surveys" in " ".join(survey.counts("sons").notes)


def test_mothers_of_appended_surveys_are_not_merged(births):
    both = pd.concat([births.assign(wave=wave) for wave in "ab"])
    assert len(fc.read_survey(both, columns={"survey": "wave"})) == 2 * births["caseid"].nunique()


def test_each_survey_has_its_own_strata_and_kind_of_sample(small_frame, small):
    wives = small_frame.query("v501 == 'married'").assign(v000="YY3", v022=None)
    survey = fc.read_survey(pd.concat([small_frame.assign(v000="ZZ6"), wives]))
    assert "(v022; v024 × v025)" in repr(survey)
    pd.testing.assert_frame_equal(survey.subset(v000="ZZ6").fertility_rates(), small.fertility_rates())
    with pytest.raises(fc.DataError, match="Some of these surveys have ever-married"):
        survey.fertility_rates()


def test_regions_of_two_countries_are_not_one(small_frame):
    frame = small_frame.assign(v024=pd.factorize(small_frame["v024"])[0])
    survey = fc.read_survey(pd.concat([frame.assign(v000=code) for code in ("YY6", "ZZ6")]))
    with pytest.raises(fc.DataError, match="v024 occurs in more than one survey"):
        survey.mean(by="region")
    assert len(survey.mean(by=["survey", "region"])) == 8


def test_districts_numbered_within_states(small_frame, small):
    frame = small_frame.assign(sdist=small_frame.groupby("v024")["sdist"].rank(method="dense"))
    survey = fc.read_survey(frame)
    for result in (survey.subset(district=1).mean, lambda: survey.birth_intervals(by="district")):
        with pytest.raises(fc.DataError, match="sdist occurs in more than one v024"):
            result()
    assert sorted(survey.mean(by=["region", "district"])["estimate"]) == sorted(
        small.mean(by="district")["estimate"]
    )


def test_clusters_numbered_within_states(small_frame):
    frame = small_frame.assign(v021=small_frame.groupby("v024")["v021"].rank(method="dense"))
    found, expected = (fc.read_survey(each, strata=[]).mean() for each in (frame, small_frame))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("survey", "strata"),
    [
        ({"v000": "IA3"}, "v024 × v025"),
        ({"v000": "ET4"}, "v023"),
        ({"v000": "BD3", "v007": 96}, "v023 × v025"),
        ({"v000": "BD3", "v007": 99}, "v023"),
        ({"v000": "IA6"}, "v022"),
    ],
)
def test_the_strata_that_dhs_gives_for_a_survey(small_frame, survey, strata):
    frame = small_frame.assign(v023=small_frame["v024"], v022=(small_frame["v021"] + 1) // 2, **survey)
    assert f"strata ({strata})" in repr(fc.read_survey(frame))


def test_strata_of_one_cluster_are_passed_over_or_noted(small_frame):
    frame = small_frame.assign(v022=small_frame["v021"])
    assert "8 strata (v024 × v025)" in repr(fc.read_survey(frame))
    survey = fc.read_survey(frame, strata="v022")
    for notes in (survey.notes, survey.counts("sons").notes, survey.mean(by="region").attrs["notes"]):
        assert "degrees of freedom" in " ".join(notes)


def test_columns_that_contradict_each_other(small_frame):
    sexes = small_frame.filter(like="b4_")
    frame = small_frame.assign(boys=(sexes == 2).sum(axis=1))
    with pytest.raises(fc.DataError, match="contradict the stated numbers"):
        fc.read_survey(frame, columns={"sons": "boys"}).mean("sons")
    with pytest.raises(fc.DataError, match="v012 is not the one that her dates give"):
        fc.read_survey(small_frame.assign(v012=small_frame["v012"] + 5)).fertility_rates()
    frame = small_frame.copy()
    frame.loc[0, ["v501", "v201"]] = "never in union", 0
    reasons = fc.read_survey(frame).set_aside.set_index("from")["reason"]
    assert reasons["marital status"] == "she is single but has a marriage date"
    assert reasons["children"] == "more births are listed than children ever born"


def test_an_ordinary_survey_raises_no_doubt(small):
    assert small.counts("sons").notes == ()
    assert len(small.fertility_rates().attrs["notes"]) == 1


@pytest.mark.parametrize(
    ("ages", "five", "single"),
    [((15, 44), "15-44", "15-44"), ((18, 45), "20-44", "18-45"), ((20, 49), "20-49", "20-49")],
)
def test_a_narrower_survey_gives_a_total_for_its_own_ages(simulated_frame, ages, five, single):
    survey = fc.read_survey(simulated_frame[simulated_frame["v012"].between(*ages)])
    rates = survey.fertility_rates()["estimate"]
    assert rates[f"TFR {five}"] == pytest.approx(5 * rates.iloc[:-1].sum())
    assert survey.fertility_rates(width=1, marital=True).index[-1] == f"TMFR {single}"
    assert list(survey.marital_status().index) == list(rates.index[:-1])
    with pytest.raises(fc.DataError, match=f"women aged {single}"):
        survey.fertility_rates(ages=(15, 49))


def test_a_few_women_past_the_last_age_do_not_lengthen_the_total(simulated_frame):
    frame = pd.concat([simulated_frame.query("v012 < 45"), simulated_frame.query("v012 == 45").head(20)])
    assert fc.read_survey(frame).fertility_rates().index[-1] == "TFR 15-44"


def test_a_group_without_old_women_is_not_given_a_shorter_total(simulated):
    with pytest.raises(fc.DataError, match="No woman was observed at age 45-49"):
        simulated.subset(ages=(15, 44)).fertility_rates()


def test_a_survey_that_thins_out_at_either_end_keeps_its_tfr(simulated_frame):
    # Few wives are very young, and interviewers move women of 49 out of the survey.
    share = simulated_frame["v012"].map({15: 0, 16: 0, 17: 0.3, 18: 0.4, 19: 0.5, 49: 0.15}).fillna(1)
    frame = simulated_frame[np.random.default_rng(0).random(len(share)) < share]
    assert fc.read_survey(frame).fertility_rates().index[-1] == "TFR"


def test_surveys_with_weights_on_different_scales_are_refused(small_frame):
    other = small_frame.assign(survey="b", v005=small_frame["v005"] / 1e6)
    with pytest.raises(fc.DataError, match="weights on one scale"):
        fc.read_survey(pd.concat([small_frame.assign(survey="a"), other]))


def test_dhss_names_are_not_trusted_in_a_file_that_uses_them_otherwise():
    frame = pd.DataFrame({"v007": 918, "v008": [600, 500], "v005": [1, 9], "v201": 7, "kids": [0, 2]})
    survey = fc.read_survey(
        frame, columns={"interview_date": "v007", "birth_date": "v008", "children": "kids"}
    )
    assert survey.mean().loc["children", "estimate"] == 1


def test_a_stray_blank_or_another_case_makes_no_second_survey(small_frame):
    codes = np.where(small_frame.index == 5, None, np.where(small_frame.index % 2, "zz6", "ZZ6"))
    assert "320 clusters" in repr(fc.read_survey(small_frame.assign(v000=codes)))
