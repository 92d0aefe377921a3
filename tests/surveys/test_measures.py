"""Tables of small files whose answers can be worked out on paper."""

import numpy as np
import pandas as pd
import pytest

import fecund as fc

INF = np.inf
FAMILIES = [[], [(100, "G"), (70, "G"), (30, "B")], [(20, "G")], [(90, "B"), (50, "G"), (50, "B")]]


@pytest.fixture
def survey(women):
    return fc.read_survey(women(*FAMILIES, v501=[1, 1, 1, 0], v509=[1390, 1280, 1385, None]))


def months(table):
    cells = np.column_stack([table.lower, table.upper, table.entry]) * 12
    return [tuple(row) for row in cells.round(6)]


def test_numbers_and_sexes(survey):
    assert survey.counts("sons") == fc.Counts({0: 2, 1: 1, 2: 1})
    assert survey.counts("daughters") == fc.Counts({0: 1, 1: 2, 2: 1})
    assert survey.counts("children") == fc.Counts({0: 1, 1: 1, 3: 2})
    assert survey.counts("families") == fc.FamilyTable({(0, 0): 1, (1, 2): 1, (0, 1): 1, (2, 1): 1})


def test_sons_ever_born_include_those_elsewhere_and_dead():
    frame = pd.DataFrame({f"v20{code}": [code - 1, 0] for code in range(2, 8)})
    assert fc.read_survey(frame).counts("families") == fc.FamilyTable({(9, 12): 1, (0, 0): 1})


def test_the_order_of_a_son_is_censored_at_the_last_birth(survey):
    assert survey.counts("first_son") == fc.Counts({1: 1, 3: 1}, censored={1: 1})
    second = survey.counts("first_son", sons=2)
    assert second == fc.Counts({3: 1}, censored={1: 1, 3: 1})
    assert "informative" in second.notes[0]


def test_sequences_run_from_the_first_birth_and_keep_the_open_interval(survey):
    table = survey.counts("sequences")
    assert dict(zip(table.sequences, table.open_interval * 12, strict=True)) == {
        "G": 20,
        "GGB": 30,
        "BGB": 50,
    }
    assert table.mothers_only
    assert "multiple birth: 1" in table.notes[0]


def test_twins_are_one_delivery(survey):
    closed, still_open = [(29.5, 30.5, 0), (39.5, 40.5, 0)], [(20, INF, 0), (30, INF, 0), (50, INF, 0)]
    assert months(survey.counts("intervals")) == sorted(closed + still_open)
    assert survey.counts("intervals").total == 6
    assert months(survey.counts("intervals", intervals="open")) == still_open
    table = survey.counts("intervals", intervals="closed")
    assert months(table) == closed
    assert "closed intervals only" in table.notes[0]


def test_twins_born_in_different_months_are_one_delivery(women):
    frame = women([(50, "B"), (49, "B")], [(50, "B"), (49, "B")], b0_01=["2nd of multiple", 0], b0_02=[1, 0])
    table = fc.read_survey(frame).counts("intervals")
    assert dict(zip(months(table), table.count, strict=True)) == {(0.5, 1.5, 0): 1, (49, INF, 0): 2}


def test_parity_counts_children_so_far(survey):
    assert months(survey.counts("intervals", parity=2)) == [(39.5, 40.5, 0)]
    assert months(survey.counts("intervals", parity=(3, 9))) == [(30, INF, 0), (50, INF, 0)]


def test_a_window_takes_intervals_under_way_from_their_entry(survey):
    # The window holds the 36 months from 35 months ago to the interview.
    expected = [(20, INF, 0), (30, INF, 0), (39.5, 40.5, 34.5), (50, INF, 14.5)]
    assert months(survey.counts("intervals", window=3)) == expected


def test_intervals_from_marriage_leave_out_earlier_births_and_say_so(survey):
    table = survey.counts("intervals", start="marriage")
    assert months(table) == [(10, INF, 0), (19.5, 20.5, 0)]
    assert "Set aside 1 woman: the first birth came before marriage." in table.notes


def test_months_96_to_99_are_real_intervals(women):
    frame = women([(120, "B"), (22, "B")], [(120, "B"), (21, "B")], b11_01=[98, 99], b11_02=None)
    assert fc.read_survey(frame).birth_intervals().loc["all", ["60+", "births"]].tolist() == [100, 2]


def test_dhss_table_counts_by_days_where_the_file_does(women):
    frame = women([(84, "B"), (60, "G")])
    with pytest.raises(fc.DataError, match="no second or later birth"):
        fc.read_survey(frame).birth_intervals()
    by_days = frame.assign(b19_01=59, b19_02=83, b11_01=23, b11_02=None)
    assert fc.read_survey(by_days).birth_intervals().loc["all", "18-23"] == 100


def test_a_file_with_a_row_per_birth_may_list_childless_women():
    frame = pd.DataFrame({"mother": [7, 8, 7, 9], "sex": ["f", None, "m", "m"], "n": [2, None, 1, 1]})
    columns = {"id": "mother", "child_sex": "sex", "child_order": "n"}
    survey = fc.read_survey(frame, columns=columns)
    assert survey.counts("children") == fc.Counts({0: 1, 1: 1, 2: 1})
    assert survey.counts("sequences").sequences == ["B", "BG"]
    assert fc.read_survey(frame.dropna(), columns=columns).counts("sons").mothers_only


def test_tables_record_the_ages_of_their_women(women):
    frame = women(*FAMILIES, v011=[1400 - 12 * age for age in (20, 22, 22, 30)], v005=[2, 1, 5, 1])
    about = fc.read_survey(frame).counts("sons", ages=(15, 23)).about
    shares = pytest.approx([0.25, 0, 0.75, 0])
    assert about == {"measure": "sons", "ages": [20, 23], "age_distribution": shares}


def test_groups_without_a_value_or_without_records_are_noted(women):
    tables = fc.read_survey(women(*FAMILIES, caste=["a", "b", "b", None])).counts("intervals", by="CASTE")
    assert list(tables) == [("b",)]
    assert tables["b",].notes == (
        "Set aside 1 woman: CASTE is missing, so in no group.",
        "These women are in only 2 clusters, so standard errors and tests are unreliable.",
        "Left out for want of records: a.",
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.counts("son"), "Did you mean 'sons'"),
        (lambda s: s.counts("sons", by="v5001"), "Did you mean 'v501'"),
        (lambda s: s.counts("sons", by=3), "by takes the name"),
        (lambda s: s.counts("sons", ages="15-49"), "youngest and oldest"),
        (lambda s: s.counts("sons", ages=(49, 15)), "oldest age"),
        (lambda s: s.counts("sons", ages=(15, 19)), "No woman is left"),
        (lambda s: s.counts("sons", window=5), "are for 'intervals'"),
        (lambda s: s.counts("sons", sons=2), "'first_son'"),
        (lambda s: s.counts("intervals", parity=9), "no intervals"),
        (lambda s: s.counts("intervals", window=0), "window"),
        (lambda s: s.counts("intervals", start="marriage", parity=1), "Leave out parity"),
        (lambda s: s.subset(v501="wed"), "no row where v501 is 'wed'"),
        (lambda s: s.fertility_rates(), "No woman was observed at age 15-19"),
        (lambda s: s.fertility_rates(ages=(15, 47)), "five-year groups"),
        (lambda s: s.birth_intervals(by="preceding_survival"), "b5"),
    ],
)
def test_bad_arguments_are_named(survey, call, message):
    with pytest.raises(fc.DataError, match=message):
        call(survey)
