"""Inputs that are valid numbers but the wrong ones."""

import contextlib

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.projection.ages import read_ages
from fecund.projection.life_table_checks import check_death_rates

MORTALITY = {"female": 68, "male": 65}
COUPLES = fc.FamilyBuilding(fc.GammaWaitingTime(rate=0.3, shape=1, rest=1.5))


def notes(fertility, **assumptions):
    people = fc.Population.stable(2000, 1e6, 0.01, MORTALITY)
    return by_code(fc.project(people, fc.Scenario(fertility, MORTALITY, **assumptions), 1))


def by_code(result):
    return {note.code: note for note in result.notes}


def warned(notes):
    return [code for code, note in notes.items() if note.is_warning]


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
    assert warned(notes({"15-39": rate})) == (["unusual_tfr"] if noted else [])


def test_girls_per_boy_is_noted():
    said = notes({"15-39": 0.1}, sex_ratio=0.92)
    assert warned(said) == ["sex_ratio_below_one"]
    assert "give 1.09" in said["sex_ratio_below_one"]


def test_births_outside_the_ages_of_sterility_are_noted():
    marriage = fc.Marriage.from_ages({12: 0.9}, exact=True)
    said = notes(COUPLES, marriage=marriage, sterility=dict.fromkeys(range(14, 30), 0.0))
    assert (
        f"{0.9 * -np.expm1(-0.3 * 1.25):.2g} births per woman before age 14" in said["early_births_left_out"]
    )
    assert "Nobody gives birth after age 29" in said["fertility_ends_early"]
    assert "early_births_left_out" not in notes(COUPLES, marriage=fc.Marriage.from_ages({18: 0.9}))


def test_inputs_show_their_notes_in_a_notebook():
    for shown in (fc.LifeTable.from_e0(60, "male"), fc.Population.stable(2000, 1e6, 0.01, MORTALITY)):
        assert shown.notes[0] in shown._repr_html_()


@pytest.mark.parametrize("name", [None, "value", "mx", "Probability of dying q(x,n)"])
@pytest.mark.parametrize(("step", "open_age"), [(1, 85), (1, 110), (5, 70), (5, 85), (5, 100), (5, 110)])
@pytest.mark.parametrize("e0", [40, 70])
def test_chances_of_dying_are_refused_under_any_name(name, step, open_age, e0):
    table = fc.LifeTable.from_e0(e0, "female").to_frame(step, open_age)
    with pytest.raises(fc.DataError, match="Give the column mx"):
        fc.LifeTable.from_death_rates(table["qx"].rename(name), "female")


@pytest.mark.parametrize("e0", [40, 60, 78])
def test_chances_of_dying_without_their_last_row(e0):
    chances = fc.LifeTable.from_e0(e0, "male").to_frame(5, 90)["qx"].iloc[:-1].set_axis(range(0, 90, 5))
    with pytest.raises(fc.DataError, match=r"chances of dying.*name their column mx"):
        fc.LifeTable.from_death_rates(chances.to_dict(), "male")
    assert warned(by_code(fc.LifeTable.from_death_rates(chances.rename("mx"), "male"))) == [
        "death_rates_too_high"
    ]


@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize("e0", [40, 60, 78])
def test_no_unnamed_column_passes_for_another(e0, step):
    table = fc.LifeTable.from_e0(e0, "female").to_frame(step, 85)
    table = table.assign(
        dx=table.lx * table.qx, px=1 - table.qx, Tx=table.ex * table.lx, per_1000=1000 * table.mx
    )
    table = table.join(table[["lx", "dx", "Lx"]].add_suffix("/1") / 1e5).assign(percent=100 * table.mx)
    builders = {
        "mx": lambda values: fc.LifeTable.from_death_rates(values, "female"),
        "lx": lambda values: fc.LifeTable.from_survivors(values, "female"),
        "Lx": fc.LifeTable.from_person_years,
    }
    passed = set()
    for wanted, build in builders.items():
        for name, column in table.items():
            with contextlib.suppress(fc.DataError):
                if not warned(by_code(build(column.to_dict()))):
                    passed.add((wanted, name))
    assert passed == {("mx", "mx"), ("lx", "lx"), ("lx", "lx/1"), ("Lx", "Lx")}


@pytest.mark.parametrize("name", ["mlt_abridged.csv.gz", "mlt_single_year.csv.gz", "india_wpp2019_mx.csv"])
def test_no_published_death_rates_are_doubted(name, reference_data):
    frame = pd.read_csv(reference_data / name)
    for _, rows in frame.groupby([column for column in ("type", "period", "sex", "e0") if column in frame]):
        rates = dict(zip(rows["age"], rows["mx"], strict=True))
        assert check_death_rates(read_ages("mx", rates, open_ended=True), is_named=False) == []


def test_shares_of_births_by_age_are_noted():
    shares = dict(zip(range(15, 50, 5), [0.088, 0.218, 0.25, 0.2, 0.14, 0.08, 0.025], strict=True))
    assert warned(notes(shares)) == ["rates_like_shares"]
    assert "rates_like_shares" not in notes({age: share * 0.6 for age, share in shares.items()})


@pytest.mark.parametrize(("migrants", "noted"), [(-0.4, True), (-400, False), (0, False), (400_000, True)])
def test_migrants_in_another_unit_are_noted(migrants, noted):
    assert warned(notes({"15-39": 0.1}, migration=migrants)) == (["unusual_migration"] if noted else [])


def test_a_population_in_percent_or_thousands(tmp_path):
    percent = fc.Population(2000, {"0-14": 15, "15+": 34}, {"0-14": 16, "15+": 35})
    assert warned(by_code(percent)) == ["population_of_shares"]
    women = {"0-14": 9000, "15-29": 8000, "30+": 9000}
    with pytest.raises(fc.DataError, match="like percentages"):
        fc.Population(2000, women, never_married={"15-29": 40, "30+": 2}, married={"15-29": 58, "30+": 80})
    (path := tmp_path / "a.csv").write_text("Population (thousands)\nage,female\n0-14,900\n15+,2000\n")
    as_written, scaled = fc.Population.read(path, 2000), fc.Population.read(path, 2000, unit=1000)
    assert (as_written.total, warned(by_code(as_written))) == (2900, ["unit_ignored"])
    assert (scaled.total, warned(by_code(scaled))) == (2_900_000, [])


@pytest.mark.parametrize("where", [{"Sex": ["male", "FEMALE"], "year": 2020}, {"year": "2020"}])
def test_rows_for_both_sexes_are_not_counted(where):
    people = [("Male", 100), ("Female", 100), ("Both sexes", 200)]
    rows = [(year, age, *each) for year in (2015, 2020) for age in ("0-14", "15+") for each in people]
    frame = pd.DataFrame(rows, columns=["year", "age", "sex", "population"])
    assert fc.Population.read(frame, 2020, where=where).total == 400


def test_ages_are_labelled_as_in_any_table():
    labels = ["under 5", "Age 5 to 9", pd.Interval(10, 15, closed="left"), "15 à 19 ans", "20 and over"]
    people = fc.Population(2000, dict.fromkeys(labels, 50))
    assert (list(people.to_frame().index), people.notes) == (["0-4", "5-9", "10-14", "15-19", "20+"], ())
    with pytest.raises(fc.DataError, match="has the age"):
        fc.Population(2000, {"0-11 months": 5, "12+": 50})
