"""Faults that leave only a trace in a file, and the sound files that resemble them."""

import pandas as pd
import pytest

import fecund as fc


def notes_of(*source, **options):
    return " ".join(fc.read_survey(*source, **options).counts("children").notes)


@pytest.fixture(scope="module")
def bare(two_files):
    """Women whose number of children only the second file gives."""
    return two_files[0].filter(regex="^(?!v2)"), two_files[1]


def test_a_second_file_that_lacks_whole_clusters(simulated_frame):
    women, history = (
        simulated_frame.filter(regex="^(?!v2|b[34]_)"),
        simulated_frame.filter(regex="caseid|^b[34]_"),
    )
    assert "no birth in" not in notes_of(women, births=history)
    with pytest.raises(fc.DataError, match="whole clusters"):
        fc.read_survey(women, births=history[women["v021"] % 10 > 0]).mean()


def test_a_second_file_cut_short_or_with_other_identifiers(bare, two_files):
    women, births = bare
    assert "count as childless" in notes_of(
        women, births=births.head(len(births) // 2), columns={"cluster": []}
    )
    respelled = births["caseid"].str.replace(r" (?=\d{3})", "-", regex=True)
    with pytest.raises(fc.DataError, match="Check the identifiers"):
        fc.read_survey(two_files[0], births=births.assign(caseid=respelled)).fertility_rates()


def test_births_of_twenty_years_or_of_the_dead(reference_data):
    births = pd.read_csv(reference_data / "dhs_model_zzbr62.csv.gz").drop(columns=["bord", "bidx", "b11"])
    assert len(fc.read_survey(births)) == 6161
    with pytest.raises(fc.DataError, match="last 20 years"):
        fc.read_survey(births.query("v008 - b3 < 240"))
    with pytest.raises(fc.DataError, match="are dead"):
        fc.read_survey(births.query("b5 == 0"))


def test_mothers_picked_for_a_son(small_frame):
    assert "has a son" not in notes_of(small_frame)
    assert "Every mother has a son" in notes_of(
        small_frame[(small_frame.filter(like="b4_") == 1).any(axis=1)]
    )


def test_a_few_older_women_may_all_be_mothers_by_chance(simulated_frame):
    mothers = simulated_frame.query("v201 > 0")
    few = fc.read_survey(mothers.query("v012 >= 40").head(120)).counts("children")
    assert not few.mothers_only
    assert "mothers_only=True" in " ".join(few.notes)
    assert fc.read_survey(mothers.head(700)).counts("children").mothers_only


def test_an_interview_dated_a_year_late(small_frame):
    late = fc.read_survey(small_frame.assign(v008=small_frame["v008"] + 12))
    with pytest.warns(UserWarning, match="a year older than v012"):
        late.fertility_rates()


def test_a_weight_of_nines_is_a_code(small_frame):
    coded = small_frame.assign(v005=small_frame["v005"].mask(small_frame.index < 9, 99999999))
    with pytest.raises(fc.DataError, match=r"missing=\{'v005': \[99999999\]\}"):
        fc.read_survey(coded)
    assert len(fc.read_survey(coded, missing={"v005": 99999999})) == len(coded) - 9


def test_strata_numbered_within_regions_are_noted(small_frame):
    frame = small_frame.assign(v022=small_frame["v021"] % 3)
    assert "numbered within regions" in notes_of(frame)
    assert "numbered within regions" not in notes_of(frame, strata="v022")


def test_spaced_names_worded_sexes_and_a_stem_for_its_columns(small_frame, assert_same):
    sexes = small_frame.filter(like="b4_").replace({1: "Male child", 2: "Baby girl"})
    frame = small_frame.assign(**sexes, **small_frame.filter(like="b3_").fillna(9998))
    spaced = frame.rename(columns=lambda name: name.upper().replace("_", " "))
    assert_same(fc.read_survey(spaced, missing={"b3": 9998}))


def test_an_error_about_a_garbled_name_points_to_the_encoding(tmp_path):
    path = tmp_path / "sons.csv"
    path.write_text("v201,пол\n0,5\n1,7\n", encoding="cp866")
    for read in (lambda: fc.read_survey(path, keep="пол"), lambda: fc.read_counts(path, count="пол")):
        with pytest.raises(fc.DataError, match="option encoding"):
            read()


def test_few_degrees_of_freedom_get_one_note(small):
    table = small.subset(v021=[1, 2, 3, 4]).counts("sons")
    assert sum("unreliable" in note for note in fc.StoppedSons(None, 0, 0, 0).fit(table).notes) == 1


def test_a_projection_takes_the_rates_of_a_survey_to_44(small_frame):
    rates = fc.read_survey(small_frame.query("v012 < 45")).fertility_rates()["estimate"]
    mortality = {"female": 70, "male": 67}
    start = fc.Population.stable(2020, total=1e6, growth=0.01, mortality=mortality)
    tfr = fc.project(start, fc.Scenario(rates, mortality), years=5).table("tfr")
    assert tfr.iloc[0, 0] == pytest.approx(rates["TFR 15-44"])
