"""States, districts and castes, their missing codes, and the all-women factors of groups."""

import numpy as np
import pandas as pd
import pytest

import fecund as fc

CASTES = {1: "schedule caste", 2: "schedule tribe", 3: "obc", 4: "none of them", 8: "don't know"}


def groups(frame, by, **options):
    return [key for (key,) in fc.read_survey(frame.assign(v201=1), **options).counts("children", by=by)]


def test_a_state_is_found_without_its_tag_case_or_spacing():
    labels = {1: "[jm] jammu & kashmir", 10: "[bh] bihar", 34: "arunachalpradesh"}
    survey = fc.read_survey(
        pd.DataFrame({"v024": [1, 10, 10, 34, 34, 34], "v201": 1}), labels={"v024": labels}
    )
    wanted = ["Jammu and Kashmir", "bihar", "Arunachal Pradesh", ["BIHAR", 1], "[bh] bihar"]
    assert [len(survey.subset(state=name)) for name in wanted] == [1, 2, 3, 3, 2]
    with pytest.raises(fc.DataError, match="no value like it"):
        survey.subset(state="bh")


def test_a_district_that_shares_its_name_is_picked_with_its_state():
    frame = pd.DataFrame({"v024": [10, 10, 27, 27, 27], "sdist": [235, 236, 515, 515, 516], "v201": 1})
    labels = {"v024": {10: "bihar", 27: "maharashtra"}, "sdist": {235: "aurangabad", 515: "aurangabad"}}
    survey = fc.read_survey(frame, labels=labels)
    assert len(survey.subset(district="Aurangabad", state="bihar")) == 1
    assert len(survey.subset(state="maharashtra").subset(district="aurangabad")) == 2
    assert len(survey.subset(district="aurangabad (515)")) == 2
    with pytest.raises(fc.DataError, match=r"aurangabad \(235\).*aurangabad \(515\)"):
        survey.subset(district="aurangabad")


def test_nfhs_2s_districts_are_not_joined_across_states(small_frame, small):
    numbered = small_frame.groupby("v024")["sdist"].rank(method="dense")
    survey = fc.read_survey(small_frame.drop(columns="sdist").assign(ssdist=numbered))
    for by in ("ssdist", "district"):
        with pytest.raises(fc.DataError, match="more than one v024"):
            survey.mean(by=by)
    found = survey.mean(by=["state", "district"])["estimate"]
    assert sorted(found) == sorted(small.mean(by="district")["estimate"])


@pytest.mark.parametrize(
    ("code", "column"), [("IA2", "v131"), ("IA3", "v131"), ("IA5", "s118"), ("IA6", "s116"), ("IA7", "s116")]
)
def test_caste_is_each_rounds_own_column(code, column):
    frame = pd.DataFrame({"v000": code, "v131": [5, 6, 7], "s118": [5, 6, 7], "s116": [5, 6, 7]})
    assert groups(frame.assign(**{column: [1, 2, 8]}), "caste") == [1, 2]


def test_another_countrys_s116_is_no_caste():
    frame = pd.DataFrame({"v000": "KE8", "s116": [1, 2, 8]})
    assert groups(frame, "s116") == [1, 2, 8]
    with pytest.raises(fc.DataError, match="no column 'caste'"):
        groups(frame, "caste")


@pytest.mark.parametrize(
    ("column", "values", "labels", "expected"),
    [
        ("v106", [0, 3, 9], {}, [0, 3]),
        ("v106", [0, 9], {0: "none", 9: "vocational"}, ["none", "vocational"]),
        ("v130", [1, 9, 99], {1: "hindu", 9: "no religion"}, ["hindu", "no religion"]),
        ("v130", [1, 9], {}, [1, 9]),
        ("s116", [1, 4, 8], CASTES, ["schedule caste", "none of them"]),
        ("v714", [0, 1, 9], {0: "no", 1: "yes"}, ["no", "yes"]),
        ("area", [1, 2, 9], {}, [1, 2, 9]),
        ("v714", ["no", "yes", 9], {}, ["no", "yes"]),
        ("area", [1, 2, 3, 9], {1: "north", 2: "south"}, ["north", "south", 3, 9]),
        ("area", ["north", "Don't know", "NIU (not in universe)", "DK"], {}, ["north"]),
        ("area", ["ND", "NY", "SD"], {}, ["ND", "NY", "SD"]),
    ],
)
def test_missing_codes_form_no_group(column, values, labels, expected):
    assert groups(pd.DataFrame({column: values}), column, labels={column: labels}) == expected


def test_women_with_a_missing_code_are_counted_and_can_still_be_picked(model_women):
    frame = model_women.assign(s116=np.resize(list(CASTES), len(model_women)))
    survey, unknown = fc.read_survey(frame, labels={"s116": CASTES}), (frame["s116"] == 8).sum()
    assert f"{unknown:,} women" in " ".join(survey.mean(by="caste").attrs["notes"])
    assert len(survey.subset(caste="don't know")) == unknown
    for table in (survey.child_mortality(by="caste"), survey.birth_intervals(by="caste")):
        assert table.index.get_level_values("caste").nunique() == 4


def test_ipumss_places_are_matched_across_samples_by_name():
    frame = pd.DataFrame({"CHEB": 1, "GEO_IA2015": [5, 33, None, None], "GEO_IA2019": [None, None, 10, 5]})
    labels = {"GEO_IA2015": {5: "Bihar", 33: "Uttar Pradesh"}, "GEO_IA2019": {10: "Bihar", 5: "Uttarakhand"}}
    tables = fc.read_survey(frame, labels=labels).counts("children", by="state")
    assert {key: table.total for (key,), table in tables.items()} == {
        "Bihar": 2,
        "Uttar Pradesh": 1,
        "Uttarakhand": 1,
    }
    # Bare codes say nothing across samples, unless one column serves them all.
    assert len(fc.read_survey(frame).counts("children", by="region")) == 4
    assert groups(frame.assign(GEO_IA1992_2019=[4, 24, 4, 24]), "region") == [4, 24]
    assert groups(frame.assign(GEOALT_IA2019=[1, 2, 3, 3]), "district") == [1, 2, 3]


@pytest.fixture(scope="module")
def ever_married(model_women):
    """The model women who have married, with the factors that bring back the others."""
    women = model_women.assign(v130=model_women["v001"] % 2 + 1, v020=1)
    wives = women["v005"] * (women["v501"] > 0)
    factors = {"awfactt": [], "awfacte": ["v106"], "awfactu": ["v025"], "awfactrl": ["v130"]}
    for factor, columns in factors.items():
        keys = [women[name] for name in ["v012", *columns]]
        women[factor] = (
            100 * women["v005"].groupby(keys).transform("sum") / wives.groupby(keys).transform("sum")
        )
    return women[women["v501"] > 0]


def tfr(survey):
    return survey.fertility_rates()["estimate"]["TFR"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("column", "code"), [("v106", 2), ("v025", 1), ("v130", 1)])
def test_a_file_cut_to_one_group_takes_that_groups_factor(ever_married, model_women, column, code):
    all_women = model_women.assign(v130=model_women["v001"] % 2 + 1).query(f"{column} == {code}")
    cut = ever_married[ever_married[column] == code]
    assert tfr(fc.read_survey(cut)) == pytest.approx(
        tfr(fc.read_survey(ever_married).subset(**{column: code}))
    )
    assert tfr(fc.read_survey(cut)) == pytest.approx(tfr(fc.read_survey(all_women)), rel=0.003)


@pytest.mark.parametrize(
    "cut",
    [
        lambda women: women.query("v190 == 5"),
        lambda women: women.query("v106 == 2").drop(columns="awfacte"),
        lambda women: women.query("v106 == 2 and v025 == 1"),
        lambda women: women.query("v190 >= 4"),
        lambda women: women.query("v025 == 1").drop(columns="v025"),
    ],
)
def test_a_file_cut_to_a_group_without_a_factor_is_warned_of(ever_married, cut):
    with pytest.warns(UserWarning, match="factor"):
        fc.read_survey(cut(ever_married)).fertility_rates()


@pytest.mark.filterwarnings("error")
def test_a_whole_survey_of_one_region_keeps_its_other_factors(ever_married):
    one_region = fc.read_survey(ever_married.assign(v024=1, awfactr=ever_married["awfactt"]))
    assert tfr(one_region.subset(education=2)) == tfr(fc.read_survey(ever_married).subset(education=2))


@pytest.mark.filterwarnings("error")
def test_a_file_cut_to_several_groups_takes_their_factor(ever_married):
    expected = tfr(fc.read_survey(ever_married).subset(education=[1, 2, 3]))
    assert tfr(fc.read_survey(ever_married.query("v106 >= 1"))) == pytest.approx(expected)


def test_a_round_without_a_groups_factor_takes_the_whole_samples(ever_married):
    rounds = pd.concat([ever_married.assign(v000="ZZ2", awfactu=np.nan), ever_married.assign(v000="ZZ3")])
    with pytest.warns(UserWarning, match="ZZ2 .*factor"):
        found = fc.read_survey(rounds).mean(by=["survey", "residence"])["estimate"]
    expected = fc.read_survey(ever_married).mean(by="residence")["estimate"]
    assert found["ZZ3"].to_numpy() == pytest.approx(expected.to_numpy())


def test_appended_rounds_share_their_states_and_castes_by_name():
    third = pd.DataFrame({"v000": "IA5", "v024": "[bh] bihar", "s118": ["obc", "don't know"], "s116": "yes"})
    fifth = pd.DataFrame({"v000": "IA7", "v024": ["bihar", "goa"], "s116": ["obc", "none of them"]})
    rounds = pd.concat([third, fifth]).assign(v201=1)
    assert len(fc.read_survey(rounds).subset(state="bihar")) == 3
    tables = fc.read_survey(rounds).counts("children", by="caste")
    assert {key: table.total for (key,), table in tables.items()} == {"obc": 2, "none of them": 1}


def test_an_unlabelled_missing_code_is_no_level_of_a_covariate():
    frame = pd.DataFrame({"v201": [0, 1, 2], "v714": [0, 1, 9]})
    survey = fc.read_survey(frame, labels={"v714": {0: "no", 1: "yes"}})
    assert list(survey.counts("children", covariates="v714").covariates["v714"].cat.categories) == [
        "no",
        "yes",
    ]
