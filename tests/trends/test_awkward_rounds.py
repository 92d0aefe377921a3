"""Rounds as real ones are: with heaped dates, tagged labels, tiny groups and only some ages."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fecund as fc


def notes_of(trend, code):
    return [note for note in trend.notes if note.code == code]


def with_heaps(rng, files, ages=0.0, years=0.0):
    """Shares of births move to the ages 5, 10 and 12, or to years that end in 0 or 5, from either side."""
    women, births = files
    month = births["b3"].to_numpy()
    age = (women["v008"].to_numpy()[births["caseid"]] - month) // 12
    year, luck = (month - 1) // 12, rng.random(len(month))
    later = sum((luck < ages) * (np.abs(age - heap) == 1) * (age - heap) for heap in (5, 10, 12))
    later += (luck < years) * (age > 1) * ((year % 5 == 4).astype(int) - (year % 5 == 1))
    return women, births.assign(b3=month + 12 * later)


def test_heaps_do_not_swing_the_trend_of_a_large_round(study):
    rng = np.random.default_rng(0)
    files = with_heaps(rng, with_heaps(rng, study.simulate_round(rng, 2015, 100_000), ages=0.2), years=0.1)
    trend = fc.fertility_trend(study.read(files))
    assert (trend.table["estimate"] / study.true_by_year(trend, study.falling) - 1).abs().max() < 0.1


def test_heaped_years_are_not_taken_for_a_cut_off(study):
    rng = np.random.default_rng(0)
    files = [with_heaps(rng, study.simulate_round(rng, year, 30_000), years=0.1) for year in (2005, 2015)]
    trend = fc.fertility_trend([study.read(each) for each in files])
    assert not notes_of(trend, "cut_off_found")
    assert not trend.rounds[["omitted", "displaced"]].any(axis=None)


def test_a_cut_off_that_was_assumed_is_named_where_it_matters(sound):
    (note,) = notes_of(fc.fertility_trend(sound[:2], cut_offs=[1993, None]), "cut_off_assumed")
    assert "2005" in note
    assert "1998" not in note
    assert not notes_of(fc.fertility_trend(sound[:2], years=4), "cut_off_assumed")


@pytest.fixture(scope="module")
def states(study, sound_files):
    """The first cluster is a state of its own."""
    labels = [("[jm] jammu and kashmir", "[bh] bihar"), ("Jammu & Kashmir", "bihar")]
    return [
        study.read(
            (w.assign(place=np.where(w["v021"] == 0, "goa", np.where(w["v021"] % 4 < 2, *pair))), births)
        )
        for (w, births), pair in zip(sound_files, labels, strict=False)
    ]


@pytest.fixture(scope="module")
def by_state(states):
    outside = pd.DataFrame({"Year": range(1995, 2000), "Bihar": 3.3, "Kerala": 1.8})
    return fc.fertility_trend(states, by="place", outside=outside)


def test_states_are_matched_whatever_their_tags(by_state):
    assert by_state.rounds.groupby(level="place").size().to_dict() == {"Jammu & Kashmir": 2, "bihar": 2}
    drawn = fc.plot.trend(by_state, "Bihar", ax=Figure().add_subplot()).lines[0].get_ydata()
    assert drawn == pytest.approx(by_state.table.loc["bihar", "estimate"])
    assert len(notes_of(by_state, "partly_modelled")) == 1


def test_one_cluster_gets_no_interval(by_state, states):
    assert "goa" in notes_of(by_state, "empty_groups")[0]
    with pytest.raises(fc.DataError, match="one cluster"):
        fc.fertility_trend(states[0].subset(place="goa"))


def test_an_outside_table_may_have_its_years_in_a_column(by_state):
    assert by_state.table.loc["bihar", "outside"].dropna().to_dict() == dict.fromkeys(range(1995, 2000), 3.3)
    assert "Kashmir" in notes_of(by_state, "no_outside")[0]


def test_some_women_give_no_total_for_the_ages_of_others(sound, study):
    with pytest.raises(fc.DataError, match="other ages"):
        fc.fertility_trend(sound[0].subset(age_group="25-29"))
    older = sound[0].subset(ages=(25, 49))
    trend = fc.fertility_trend(older)
    assert trend.ages == (25, 49)
    assert trend.rounds["direct"].item() == pytest.approx(
        older.fertility_rates(ages=(25, 49))["estimate"]["TFR"]
    )
    with pytest.raises(fc.DataError, match="25 to 49"):
        fc.fertility_trend(older, ages=(15, 49))
    both = fc.fertility_trend([older, sound[1]]).rounds
    assert list(both["ages"]) == ["25-49", "15-49"]
    assert (np.abs(both["direct"] - both["reconstructed"]) < 3 * both["direct_se"]).all()


def test_a_total_that_lacks_an_age_group_is_not_reconstructed(study, sound_files):
    women, births = sound_files[0]
    kept = women[~((women["v008"] - women["v011"]) // 12).between(24, 33)]
    trend = fc.fertility_trend(study.read((kept, births[births["caseid"].isin(kept["caseid"])])))
    assert trend.rounds[["direct", "reconstructed"]].isna().all(axis=None)
    assert notes_of(trend, "unobserved")
