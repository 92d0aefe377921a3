"""Codes for "none" and "not known"."""

import pandas as pd
import pytest

import fecund as fc

DATES = {"interview_date": "seen", "child_birth_date": "born*"}


def coded(frame, date, sex):
    return frame.fillna(
        dict.fromkeys(frame.filter(like="b3_"), date) | dict.fromkeys(frame.filter(like="b4_"), sex)
    )


@pytest.mark.parametrize(
    ("date", "sex"), [(8888, 8), (9999, 9), (0, 0), (-9, -9), (999, 99), ("1900-01-01", "x")]
)
def test_unused_slots_are_refused_until_their_codes_are_declared(date, sex, small_frame, assert_same):
    frame = coded(small_frame.astype(object), date, sex).drop(columns="v201")
    with pytest.raises(fc.DataError, match=r"missing=\{'b3_\*'"):
        fc.read_survey(frame).counts("children")
    with pytest.raises(fc.DataError, match=r"missing=\{'b4_\*'"):
        fc.read_survey(frame, missing={"b3_*": [date]}).counts("sons")
    assert_same(fc.read_survey(frame, missing={"b3_*": [date], "B4_??": sex}))


@pytest.mark.parametrize("label", ["NIU (not in universe)", "Missing", "Non applicable", "Нет данных"])
def test_a_label_declares_a_code(label, small_frame, assert_same):
    labels = {"b3_*": {9999: label}, "b4_*": {9: label}}
    assert_same(fc.read_survey(coded(small_frame, 9999, 9).drop(columns="v201"), labels=labels))


@pytest.mark.parametrize("unused", [8888, None])
def test_a_birth_of_unknown_date_still_counts(unused):
    rows = [
        [unused] * 3,
        [1300, unused, unused],
        [1300, 9999, unused],
        [9999, unused, unused],
        [1300, 1330, 1360],
    ]
    frame = pd.DataFrame(rows, columns=["born1", "born2", "born3"]).assign(seen=1400)
    survey = fc.read_survey(frame, columns=DATES, missing={"born*": [8888, 9999]})
    assert survey.counts("children") == fc.Counts({0: 1, 1: 2, 2: 1, 3: 1})
    assert list(survey.set_aside.query("`from` == 'birth dates'")["row"]) == [3, 4]


def test_a_gap_between_births_is_in_doubt_unless_the_number_born_settles_it():
    frame = pd.DataFrame({"born1": 1300, "born2": [None, 1330], "born3": 1360, "seen": 1400})
    assert set(fc.read_survey(frame, columns=DATES).set_aside["row"]) == {1}
    assert fc.read_survey(frame.assign(v201=[2, 3]), columns=DATES).set_aside.empty


def test_a_row_of_unknown_date_is_a_birth():
    frame = pd.DataFrame({"id": [1, 1, 2, 3], "born": [1300, 9999, 1350, None], "seen": 1400})
    survey = fc.read_survey(frame, columns=DATES | {"id": "id"}, missing={"born": 9999})
    assert survey.counts("children") == fc.Counts({0: 1, 1: 1, 2: 1})


def test_the_code_for_no_marriage_is_told_from_that_for_an_unknown_date(small_frame, small):
    frame = small_frame.assign(wed=small_frame["v509"].fillna(8888)).drop(columns="v509")
    expected, columns = small.marriage_ages(), {"marriage_date": "wed"}
    # Beside the marital status, the code needs no declaring.
    pd.testing.assert_frame_equal(fc.read_survey(frame, columns=columns).marriage_ages(), expected)
    frame = frame.drop(columns="v501")
    with pytest.raises(fc.DataError, match=r"missing=\{'wed': \[8888\]\}"):
        fc.read_survey(frame, columns=columns).marriage_ages()
    survey = fc.read_survey(frame, columns=columns, missing={"wed": [8888, 9999]})
    pd.testing.assert_frame_equal(survey.marriage_ages(), expected)
    frame.loc[:4, "wed"] = 9999
    survey = fc.read_survey(frame, columns=columns, missing={"wed": [8888, 9999]})
    assert list(survey.set_aside.query("`from` == 'marriage date'")["row"]) == [1, 2, 3, 4, 5]


def test_a_number_of_children_left_blank_for_the_childless(two_files, small_frame, assert_same):
    women, births = two_files
    women = women.assign(v201=women["v201"].mask(women["v201"] == 0))
    assert_same(fc.read_survey(women, births=births))
    assert_same(fc.read_survey(women.merge(births, how="left")))
    with pytest.raises(fc.DataError, match="v201 is blank or missing"):
        fc.read_survey(women).mean()
    declared = fc.read_survey(women.fillna({"v201": 88}), labels={"v201": {88: "none"}})
    assert declared.counts("children") == fc.read_survey(small_frame).counts("children")


def test_skipped_questions_on_sons_and_daughters_are_zero_if_the_total_agrees():
    frame = pd.DataFrame({"v201": [2, 2], "home": [1, 1], "dead": [None, None], "girls": [1, 0]})
    survey = fc.read_survey(frame, columns={"sons": ["home", "dead"], "daughters": "girls"})
    assert survey.counts("sons") == fc.Counts({1: 1})


def test_a_declared_code_is_in_no_group():
    survey = fc.read_survey(pd.DataFrame({"v201": [0, 1, 2], "area": [1, 2, 99]}), missing={"area": [99]})
    assert list(survey.counts("children", by="area")) == [(1,), (2,)]


@pytest.mark.parametrize(
    ("missing", "message"),
    [([9], "missing takes"), ({"v201": {9: "x"}}, "missing takes"), ({"v21": 9}, "v201")],
)
def test_a_wrong_declaration_is_named(missing, message):
    with pytest.raises(fc.DataError, match=message):
        fc.read_survey(pd.DataFrame({"v201": [0, 1]}), missing=missing)
