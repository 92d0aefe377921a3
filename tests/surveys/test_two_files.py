"""A women's file joined to a file of births or pregnancies, and the names of other surveys."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fecund as fc


def test_births_are_joined_in_any_order_of_rows(two_files, assert_same):
    women, births = two_files
    assert_same(fc.read_survey(women, births=births.sample(frac=1, random_state=0)))
    assert_same(fc.read_survey(women.drop(columns="v201"), births=births.drop(columns="bord")))


def test_identifiers_may_differ_in_name_and_type(two_files, assert_same):
    women, births = two_files
    women = women.assign(caseid=women["caseid"].str.removeprefix("simulated ").astype(int))
    births = births.assign(mum=births["caseid"].str.removeprefix("simulated").str.pad(8)).drop(
        columns="caseid"
    )
    with pytest.raises(fc.DataError, match="mother_id"):
        fc.read_survey(women, births=births)
    assert_same(fc.read_survey(women, births=births, columns={"mother_id": "mum"}))


def test_identifiers_that_start_again_in_each_cluster(two_files, assert_same):
    women, births = two_files
    women = women.assign(line=women.groupby("v021").cumcount())
    births = births.merge(women[["caseid", "line", "v021"]])
    assert_same(fc.read_survey(women, births=births, columns={"id": "line"}))
    with pytest.raises(fc.DataError, match="cannot be joined"):
        fc.read_survey(women, births=births.drop(columns="v021"), columns={"id": "line"})


def test_births_without_a_mother(two_files, small):
    women, births = two_files
    north = women.query("v024 == 'north'")
    survey = fc.read_survey(north, births=births)
    assert survey.counts("sons").count == pytest.approx(small.subset(region="north").counts("sons").count)
    assert "match no woman" in " ".join(survey.counts("sons").notes)
    with pytest.raises(fc.DataError, match="may pass for childless"):
        fc.read_survey(north.drop(columns="v201"), births=births).mean()
    with pytest.raises(fc.DataError, match=r"No row of .* has the caseid of a woman"):
        fc.read_survey(women, births=births.assign(caseid="other"))


def test_mothers_without_births_do_not_pass_for_childless(two_files):
    women, births = two_files
    survey = fc.read_survey(women, births=births[births["caseid"] != births["caseid"][0]])
    assert set(survey.set_aside["id"]) == {births["caseid"][0]}
    with pytest.raises(fc.DataError, match="lacks some"):
        fc.read_survey(women, births=births.iloc[: len(births) // 2]).fertility_rates()


def test_files_given_the_wrong_way_round(two_files):
    with pytest.raises(fc.DataError, match="women's file comes first"):
        fc.read_survey(two_files[1], births=two_files[0])


WOMEN = pd.DataFrame({"id": [1, 2, 3, 4], "v008": 1400})
PREGNANCIES = pd.DataFrame(
    [
        (1, 1300, "live birth", 2, "boy", "girl"),
        (1, 1320, "Fausse couche", None, None, None),
        (1, 1340, "live birth", 1, "girl", None),
        (2, 1350, "stillbirth", None, None, None),
        (3, 1390, "live birth", 1, "boy", None),
        (3, None, "current pregnancy", None, None, None),
    ],
    columns=["id", "ended", "result", "alive", "sex1", "sex2"],
)
ROLES = {"id": "id", "child_birth_date": "ended", "child_sex": "sex*", "babies": "alive"}


@pytest.mark.parametrize("outcome", ["result", []])
@pytest.mark.parametrize("joined", [True, False])
def test_twins_as_a_count_among_pregnancies_that_were_no_live_birth(outcome, joined):
    files = (
        {"source": WOMEN, "births": PREGNANCIES}
        if joined
        else {"source": WOMEN.merge(PREGNANCIES, how="left")}
    )
    survey = fc.read_survey(**files, columns=ROLES | {"pregnancy_outcome": outcome})
    assert survey.counts("children") == fc.Counts({0: 2, 1: 1, 3: 1})
    assert survey.counts("sequences").sequences == ["B", "BGG"]
    assert list((survey.counts("intervals").lower * 12).round(6)) == [10, 39.5, 60]


def test_a_file_of_pregnancies_alone_is_one_of_mothers():
    survey = fc.read_survey(WOMEN.merge(PREGNANCIES), columns=ROLES | {"pregnancy_outcome": "result"})
    assert survey.counts("children") == fc.Counts({1: 1, 3: 1}, mothers_only=True)


def test_codes_of_outcomes_are_not_guessed():
    pregnancies = PREGNANCIES.assign(result=[1, 2, 1, 3, 1, 4])
    with pytest.raises(fc.DataError, match=r"labels=\{'result'"):
        fc.read_survey(WOMEN, births=pregnancies, columns=ROLES | {"pregnancy_outcome": "result"})


def test_twins_with_a_row_each_are_not_doubled_by_their_count():
    births = pd.DataFrame({"id": 1, "ended": [1300, 1300, 1350], "alive": [2, 2, 1], "sex": [1, 2, 1]})
    assert fc.read_survey(WOMEN, births=births, columns=ROLES).counts("sequences").sequences == ["BGB"]


def test_a_count_given_as_the_mark_of_twins_is_refused(two_files):
    women, births = two_files
    births = births.assign(alive=np.where(births.index % 50, 1, 2))
    with pytest.raises(fc.DataError, match=r"columns=\{'babies': 'alive'\}"):
        fc.read_survey(women, births=births, columns={"child_multiple": "alive"}).fertility_rates()


@pytest.mark.parametrize("dropped", [[], ["v201"]])
def test_pregnancies_without_their_outcome_are_refused(two_files, dropped):
    women, births = two_files
    births = births.drop(columns="bord")
    lost = births.iloc[::3].assign(b3=lambda rows: rows["b3"] - 4, b4=None)
    with pytest.raises(fc.DataError, match="pregnancy_outcome"):
        fc.read_survey(women.drop(columns=dropped), births=pd.concat([births, lost])).fertility_rates()


def test_simulated_files_with_the_names_and_codes_of_mics(two_files, small, assert_same, tmp_path):
    women, births = two_files
    names = {"v021": "HH1", "v005": "wmweight", "v008": "WDOI", "v011": "WDOB", "v201": "CEB", "v509": "WDOM"}
    wm = women.rename(columns=names | {"v022": "stratum", "v025": "HH6"})
    wm = wm.assign(HH2=wm.groupby("HH1").cumcount() // 2, LN=wm.groupby("HH1").cumcount() % 2)
    wm["MSTATUS"] = wm["v501"].map({"married": 1, "widowed": 2, "never in union": 3})
    bh = births.merge(wm[["caseid", "HH1", "HH2", "LN"]]).rename(
        columns={"b3": "BH4C", "b4": "BH3", "bord": "BHLN"}
    )
    absent = wm.head(200)[["HH1", "HH2", "stratum"]].assign(LN=range(9, 209), wmweight=0)
    pyreadstat.write_sav(pd.concat([wm, absent]).filter(regex="^[A-Z]|wmw|stratum"), tmp_path / "wm.sav")
    labels = {"BH3": {1: "GARÇON", 2: "FILLE"}}
    pyreadstat.write_sav(bh.drop(columns="caseid"), tmp_path / "bh.sav", variable_value_labels=labels)
    survey = fc.read_survey(tmp_path / "wm.sav", births=tmp_path / "bh.sav")
    assert_same(survey)
    assert survey.set_aside.empty
    assert survey.subset(residence="urban").mean().equals(small.subset(residence="urban").mean())
    pd.testing.assert_frame_equal(survey.marriage_ages(), small.marriage_ages())


def test_a_simulated_file_with_the_names_and_codes_of_ipums(small_frame, small, assert_same):
    names = {"caseid": "IDHSPID", "v005": "PERWEIGHT", "v021": "IDHSPSU", "v022": "IDHSSTRATA", "v012": "AGE"}
    frame = small_frame.rename(columns=names | {"v008": "INTDATECMC", "v011": "DOBCMC", "v201": "CHEB"})
    frame["MARSTAT"] = frame.pop("v501").map({"never in union": 10, "married": 21, "widowed": 31})
    frame["MAR1STCMC"] = frame.pop("v509").fillna(9999)
    for name in small_frame.filter(regex="^b[34]_"):
        stem, unused = ("KIDDOBCMC", 9999) if name.startswith("b3") else ("KIDSEX", 9)
        frame[stem + name[2:]] = frame.pop(name).fillna(unused)
    survey = fc.read_survey(frame.assign(SAMPLE=99901))
    assert_same(survey)
    pd.testing.assert_frame_equal(survey.marital_status(), small.marital_status())
    both = fc.read_survey(pd.concat([frame.assign(SAMPLE=sample) for sample in (99901, 99902)]))
    assert "640 clusters" in repr(both)


def test_two_sheets_of_one_workbook(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "survey.xlsx") as workbook:
        WOMEN.to_excel(workbook, sheet_name="women", index=False)
        PREGNANCIES.to_excel(workbook, sheet_name="pregnancies", index=False)
    survey = fc.read_survey(path, births=path, sheet=["women", "pregnancies"], columns=ROLES)
    assert survey.counts("children") == fc.Counts({0: 2, 1: 1, 3: 1})
