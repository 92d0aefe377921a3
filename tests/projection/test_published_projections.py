import numpy as np
import pandas as pd
import pytest

import fecund as fc


def women(projection, year):
    people = projection.population
    return people[(people["year"] == year) & (people["sex"] == "female")]["people"].to_numpy()


@pytest.fixture(scope="module")
def sweden(reference_data):
    table = pd.read_csv(reference_data / "preston_sweden1993.csv", index_col="age")
    mortality = {sex: fc.LifeTable.from_person_years(table[f"nLx_{sex[0]}"]) for sex in ("female", "male")}
    population = fc.Population(1993, table["pop_f_1993"], table["pop_m_1993"])
    return table, population, fc.Scenario(table["asfr"], mortality, sex_ratio=1.05)


def test_prestons_closed_sweden_to_one_person(sweden):
    table, population, scenario = sweden
    projection = fc.project(population, scenario, 10, step=5)
    for year in (1998, 2003):
        np.testing.assert_allclose(women(projection, year), table[f"ref_closed_f_{year}"], atol=1, rtol=0)


def test_prestons_sweden_with_migration_to_one_person(sweden):
    table, population, scenario = sweden
    projection = fc.project(
        population, scenario.replace(migration={"female": table["net_mig_f"] / 5}), 5, step=5
    )
    np.testing.assert_allclose(women(projection, 1998), table["ref_open_f_1998"], atol=1, rtol=0)


@pytest.mark.parametrize("step", [5, 1])
def test_india_from_1980_is_within_one_percent_of_wpp_in_2020(reference_data, step):
    def read(name, **options):
        return pd.read_csv(reference_data / f"india_wpp2019_{name}.csv", **options)

    def population(year):
        file, where = reference_data / "india_wpp2019_pop.csv", {"variant": "estimate", "year": year}
        return fc.Population.read(file, year, columns={"population": "pop_thousands"}, where=where, unit=1000)

    periods = read("indicators", index_col="period").loc["1980-1985":"2015-2020"]
    shares = read("percent_asfr").pivot(index="age", columns="period", values="percent_asfr")[periods.index]
    rates = read("mx", index_col=["sex", "period", "age"])["mx"].sort_index()
    scenario = fc.Scenario(
        fertility=shares / 100 * periods["tfr"] / 5,
        mortality={
            sex: {period: fc.LifeTable.from_death_rates(rates[sex, period], sex) for period in periods.index}
            for sex in ("female", "male")
        },
        migration=periods["net_migration_thousands"] * 1000 / 5,
        sex_ratio=periods["srb"],
    )
    total = fc.project(population(1980), scenario, 40, step=step).table("population").loc[2020, "baseline"]
    assert total == pytest.approx(population(2020).total, rel=0.01)
