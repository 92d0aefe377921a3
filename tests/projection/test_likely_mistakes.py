"""Inputs that are valid numbers but the wrong ones."""

import numpy as np
import pytest

import fecund as fc

MORTALITY = {"female": 68, "male": 65}
COUPLES = fc.FamilyBuilding(fc.GammaWaitingTime(rate=0.3, shape=1, rest=1.5))


def notes(fertility, **assumptions):
    people = fc.Population.stable(2000, 1e6, 0.01, MORTALITY)
    return " ".join(fc.project(people, fc.Scenario(fertility, MORTALITY, **assumptions), 1).notes)


def test_the_wrong_column_or_unit_of_a_life_table_is_refused():
    table = fc.LifeTable.from_e0(68, "female").to_frame(step=5, open_age=85)
    with pytest.raises(fc.DataError, match="Give the column mx"):
        fc.LifeTable.from_death_rates(table["qx"], "female")
    with pytest.raises(fc.DataError, match="Give the column lx"):
        fc.LifeTable.from_survivors(table["Lx"], "female")
    with pytest.raises(fc.DataError, match="do not divide them again"):
        fc.LifeTable.from_death_rates(table["mx"] / 1000, "female")


def test_a_blank_is_named_by_its_age():
    with pytest.raises(fc.DataError, match="has none at 25-29"):
        notes({"20-24": 0.2, "25-29": np.nan})


@pytest.mark.parametrize(("rate", "noted"), [(0.0001, True), (0.1, False), (0.6, True)])
def test_rates_per_five_years_or_divided_twice_are_noted(rate, noted):
    assert ("per woman and per year" in notes({"15-39": rate})) is noted


def test_girls_per_boy_is_noted():
    assert "give 1.09" in notes({"15-39": 0.1}, sex_ratio=0.92)


def test_births_outside_the_ages_of_sterility_are_noted():
    marriage = fc.Marriage.from_ages({12: 0.9}, exact=True)
    said = notes(COUPLES, marriage=marriage, sterility=dict.fromkeys(range(14, 30), 0.0))
    assert f"{0.9 * -np.expm1(-0.3 * 1.25):.2g} births per woman before age 14" in said
    assert "Nobody gives birth after age 29" in said
    assert "before age" not in notes(COUPLES, marriage=fc.Marriage.from_ages({18: 0.9}))


def test_inputs_show_their_notes_in_a_notebook():
    for shown in (fc.LifeTable.from_e0(60, "male"), fc.Population.stable(2000, 1e6, 0.01, MORTALITY)):
        assert shown.notes[0] in shown._repr_html_()
