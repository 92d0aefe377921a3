"""Histories that list only recent births give the rates that whole ones give, and nothing else."""

import pandas as pd
import pytest

import fecund as fc


@pytest.fixture(scope="module")
def whole(model_women):
    return fc.read_survey(model_women)


def listing(women, is_kept):
    """The women, with blanks in the slots of the births that are not kept."""
    blanked = {}
    for slot in range(1, 21):
        kept = is_kept(women[f"b3_{slot:02}"], slot)
        blanked |= {name: women[name].where(kept) for name in women.filter(like=f"_{slot:02}")}
    return pd.concat([women.drop(columns=[*blanked, "v211"]), pd.DataFrame(blanked)], axis=1)


@pytest.fixture(scope="module")
def six_years(model_women):
    return listing(model_women, lambda date, slot: model_women["v008"] - date < 72)


@pytest.mark.parametrize("dropped", ["nothing", "bord", "v20.", "bord|bidx|b11|v20.", "_0[7-9]|_[12].$"])
def test_six_years_of_births_give_the_published_tfr(six_years, whole, dropped):
    survey = fc.read_survey(six_years.drop(columns=six_years.filter(regex=dropped).columns))
    assert survey.fertility_rates()["estimate"]["TFR"] == pytest.approx(4.718102, abs=5e-7)
    for options in ({"years": 5}, {"marital": True}, {"by": "residence"}):
        assert survey.fertility_rates(**options).to_numpy() == pytest.approx(
            whole.fertility_rates(**options).to_numpy()
        )
    for result in (
        lambda: survey.fertility_rates(years=6),
        lambda: survey.counts("intervals"),
        lambda: survey.counts("sequences"),
        lambda: survey.counts("first_son"),
        lambda: survey.counts("living_children"),
        lambda: survey.child_mortality(by="birth_order"),
        lambda: fc.sex_ratios(survey, years=5),
        lambda: fc.BirthProcess().fit(survey),
        survey.birth_intervals,
    ):
        with pytest.raises(fc.DataError, match="last 71 months"):
            result()


def test_numbers_ever_born_are_the_stated_ones_or_none(six_years, whole):
    assert fc.read_survey(six_years).counts("sons") == whole.counts("sons")
    for dropped, measure in [("v20[2-7]", "sons"), ("v20.", "children")]:
        with pytest.raises(fc.DataError, match="last 71 months"):
            fc.read_survey(six_years.drop(columns=six_years.filter(regex=dropped).columns)).mean(measure)


def test_child_mortality_is_given_at_the_ages_that_are_seen_in_full(six_years, whole):
    found, expected = fc.read_survey(six_years).child_mortality(3), whole.child_mortality(3)
    assert list(found.index) == [("0-2", "neonatal"), ("0-2", "infant")]
    assert found["estimate"].to_numpy() == pytest.approx(expected["estimate"][found.index].to_numpy())


def test_the_sex_ratio_of_recent_births(six_years, whole):
    found, expected = (fc.sex_ratios(s, by="residence", years=5) for s in (fc.read_survey(six_years), whole))
    pd.testing.assert_frame_equal(found, expected)


def test_a_list_that_starts_at_one_date_is_as_long_as_the_first_interview_makes_it(model_women, whole):
    start = model_women["v008"].min() - 48
    survey = fc.read_survey(listing(model_women, lambda date, slot: date >= start))
    pd.testing.assert_frame_equal(survey.fertility_rates(years=4), whole.fertility_rates(years=4))
    with pytest.raises(fc.DataError, match="last 48 months"):
        survey.fertility_rates(years=5)


def test_recent_births_in_a_second_file(model_women, whole, reference_data):
    births = pd.read_csv(reference_data / "dhs_model_zzbr62.csv.gz").query("v008 - b3 < 60")
    survey = fc.read_survey(model_women.filter(regex="^[^b]"), births=births)
    assert survey.fertility_rates().to_numpy() == pytest.approx(whole.fertility_rates().to_numpy())


@pytest.mark.parametrize("selection", ["living", "latest only", "first three", "two years"])
def test_other_selections_of_births_give_no_rates(model_women, selection):
    women = model_women

    def is_kept(date, slot):
        ago, order = women["v008"] - date, women[f"bord_{slot:02}"]
        return {
            "living": (ago < 72) & (women[f"b5_{slot:02}"] == 1),
            "latest only": (ago < 72) & (slot == 1),
            "first three": order <= 3,
            "two years": ago < 24,
        }[selection]

    with pytest.raises(fc.DataError):
        fc.read_survey(listing(women, is_kept)).fertility_rates()


def test_a_survey_of_recent_births_appended_to_a_whole_one(six_years, model_women, whole):
    both = fc.read_survey(pd.concat([model_women.assign(v000="ZZ6"), six_years.assign(v000="ZZ7")]))
    rates = both.fertility_rates(by="survey")["estimate"]
    assert rates["ZZ7"].to_numpy() == pytest.approx(rates["ZZ6"].to_numpy())
    assert both.subset(survey="ZZ6").counts("intervals").count == pytest.approx(
        whole.counts("intervals").count
    )


@pytest.mark.parametrize("dropped", [[], ["v201"], ["v211"]])
@pytest.mark.parametrize("kept", ["v024 != 2", "v001 % 3 > 0", "bord > 1", "b5 == 1"])
def test_a_list_that_lacks_some_recent_births_gives_no_rates(model_women, reference_data, kept, dropped):
    births = pd.read_csv(reference_data / "dhs_model_zzbr62.csv.gz").query(f"v008 - b3 < 60 and {kept}")
    women = model_women.filter(regex="^[^b]").drop(columns=dropped)
    survey = fc.read_survey(women, births=births[["caseid", "bord", "b3", "b4"]])
    with pytest.raises(fc.DataError, match="in doubt"):
        survey.fertility_rates()


def test_recent_births_of_younger_women_do_not_pass_for_whole_histories(six_years):
    survey = fc.read_survey(six_years.query("v012 < 40").filter(regex="^v0|^b[34]_"))
    with pytest.raises(fc.DataError, match="last 71 months"):
        survey.mean()
