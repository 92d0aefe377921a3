import numpy as np
import pandas as pd
import pytest

import fecund as fc

ABRIDGED = [0, 1, *range(5, 90, 5)]
CODES = {"male": 1, "female": 2}


@pytest.fixture(scope="module")
def model_tables(reference_data):
    return pd.read_csv(reference_data / "mlt_abridged.csv.gz")


def level(tables, sex, e0, family="CD_West"):
    rows = tables[(tables["type"] == family) & (tables["sex"] == CODES[sex]) & (tables["e0"] == e0)]
    return rows.set_index("age")


def ratios(table):
    """From birth to 0-4, and on to 60-64."""
    years = np.array([5e5, table["Lx"].iloc[:2].sum(), *table["Lx"].iloc[2:14]])
    return years[1:] / years[:-1]


@pytest.mark.parametrize("sex", CODES)
def test_built_in_survival_is_within_half_a_percent_of_west(model_tables, sex):
    for e0 in np.arange(35, 80.1, 2.5):
        ours = fc.LifeTable.from_e0(e0, sex).survival_ratios().iloc[:13]
        np.testing.assert_allclose(ours, ratios(level(model_tables, sex, e0)), rtol=0.005)


@pytest.mark.parametrize("sex", CODES)
def test_built_in_tables_have_the_e0_asked_for_and_improve_with_it(sex):
    levels = np.linspace(35, 80, 46)
    frames = [fc.LifeTable.from_e0(e0, sex).to_frame(open_age=120) for e0 in levels]
    by_trapezoid = [np.trapezoid(frame["lx"]) / 1e5 for frame in frames]
    np.testing.assert_allclose([frame["ex"].iloc[0] for frame in frames], levels, atol=1e-6)
    np.testing.assert_allclose(by_trapezoid, levels, atol=0.08)
    assert (np.diff([frame["lx"].iloc[1:86] for frame in frames], axis=0) > 0).all()


@pytest.mark.parametrize("sex", CODES)
@pytest.mark.parametrize("e0", [35, 60, 80])
def test_rates_survivors_and_person_years_give_the_published_table(model_tables, sex, e0):
    west = level(model_tables, sex, e0)
    tables = [
        fc.LifeTable.from_death_rates(west["mx"], sex),
        fc.LifeTable.from_survivors(west["lx"], sex),
        fc.LifeTable.from_survivors(west["lx"].loc[:85], sex),
        fc.LifeTable.from_person_years(west["Lx"][west["Lx"] > 0]),
    ]
    np.testing.assert_allclose(tables[-1].survival_ratios().iloc[:13], ratios(west), rtol=1e-9)
    # Rates and survivors leave open when in a group deaths fall, and West has its own rule for that.
    for table in tables:
        assert table.e0 == pytest.approx(e0, abs=0.2)
        np.testing.assert_allclose(table.survival_ratios().iloc[:13], ratios(west), rtol=0.003)
        assert (table.survival_ratios(step=1) < 1).all()


def test_a_constant_death_rate_gives_exponential_survival():
    table = fc.LifeTable.from_death_rates(dict.fromkeys(range(101), 0.02), "male")
    assert table.e0 == pytest.approx(50)
    np.testing.assert_allclose(table.survival_ratios(step=1).iloc[2:95], np.exp(-0.02), rtol=1e-4)


def test_an_abridged_table_keeps_its_rates_and_recovers_single_years():
    single = fc.LifeTable.from_e0(55, "female").to_frame()
    abridged = fc.LifeTable.from_survivors(
        pd.Series(single["lx"].iloc[ABRIDGED].to_numpy(), ABRIDGED), "female"
    )
    np.testing.assert_allclose(abridged.to_frame()["Lx"].iloc[:80], single["Lx"].iloc[:80], rtol=0.005)
    rates = abridged.to_frame(step=5, open_age=85)["mx"]
    again = fc.LifeTable.from_death_rates(rates, "female").to_frame(step=5, open_age=85)["mx"]
    np.testing.assert_allclose(again, rates)


def test_model_life_tables_interpolate_a_level_that_was_left_out(model_tables, tmp_path):
    rows = model_tables[model_tables["type"].isin(["UN_South_Asian", "CD_West"])]
    rows = rows[rows["e0"].isin([55, 60, 65])].rename(columns={"type": "Type", "e0": "E0", "mx": "mx1"})
    rows.assign(sex=rows["sex"].map({1: "Male", 2: "Female"})).to_csv(tmp_path / "mlt.csv", index=False)
    tables = fc.ModelLifeTables.read(tmp_path / "mlt.csv", "UN South Asian")
    table = tables.life_table(57.5, "male")
    assert table.e0 == pytest.approx(57.5, abs=1e-4)
    published = ratios(level(model_tables, "male", 57.5, "UN_South_Asian"))
    np.testing.assert_allclose(table.survival_ratios().iloc[:13], published, rtol=0.002)
    with pytest.raises(fc.DataError, match="cover e0 from 5"):
        tables.life_table(70, "male")
    with pytest.raises(fc.DataError, match="Did you mean 'CD_West'"):
        fc.ModelLifeTables.read(tmp_path / "mlt.csv", "CD Wst")


@pytest.mark.parametrize("name", ["mlt_abridged.csv.gz", "mlt_single_year.csv.gz"])
def test_the_un_files_load_whole(reference_data, model_tables, name):
    table = fc.ModelLifeTables.read(reference_data / name).life_table(60, "female")
    west = ratios(level(model_tables, "female", 60))
    np.testing.assert_allclose(table.survival_ratios().iloc[:13], west, rtol=0.003)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fc.LifeTable.from_e0(90, "female"), "from 35 to 80"),
        (lambda: fc.LifeTable.from_e0(60, "femal"), "Did you mean 'female'"),
        (lambda: fc.LifeTable.from_death_rates(dict.fromkeys(ABRIDGED, 12.0), "male"), "not per 1,000"),
        (lambda: fc.LifeTable.from_death_rates(dict.fromkeys(ABRIDGED[2:], 0.1), "male"), "from age 0"),
        (lambda: fc.LifeTable.from_death_rates(dict.fromkeys([0, 1, 5, 10, 20], 0.1), "male"), "nothing for"),
        (lambda: fc.LifeTable.from_survivors({age: age + 1 for age in ABRIDGED}, "male"), "fall with age"),
        (lambda: fc.LifeTable.from_person_years(dict.fromkeys(ABRIDGED, 0.9)), "Set radix"),
    ],
)
def test_bad_tables_are_refused(build, message):
    with pytest.raises(fc.DataError, match=message):
        build()
