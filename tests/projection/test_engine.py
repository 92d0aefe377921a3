import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import fecund as fc

MORTALITY = {"female": 60, "male": 57}
RATES = pd.Series({"15-19": 0.08, "20-24": 0.22, "25-29": 0.2, "30-34": 0.12, "35-39": 0.06, "40-44": 0.02})
MARRIAGE = fc.Marriage.from_shares_single({"15-19": 0.7, "20-24": 0.25, "25-29": 0.08, "30-34": 0.04})
START = fc.Population.stable(2000, 1e6, 0.02, MORTALITY)


@st.composite
def projections(draw):
    step, is_open, has_men = draw(st.sampled_from([1, 5])), draw(st.booleans()), draw(st.booleans())
    ages = [f"{age}-{age + 4}" for age in range(0, 60, 5)] + ["60+"] * is_open
    counts = st.lists(st.integers(1000, 10**6), min_size=len(ages), max_size=len(ages))
    female, male = (pd.Series(draw(counts), ages) for _ in range(2))
    chances = draw(st.lists(st.floats(0, 1), min_size=3, max_size=3))
    marriage = fc.Marriage(
        dict(zip([10, 15, 20], chances, strict=True)),
        age_gap=draw(st.integers(-2, 10)),
        bride_share=draw(st.sampled_from([None, 0.05, 0.4])),
    )
    scenario = fc.Scenario(
        RATES * draw(st.floats(0, 2)),
        {"female": {2000: draw(st.integers(35, 80)), 2010: 70}, "male": draw(st.integers(35, 80))},
        marriage=marriage,
        rates=draw(st.sampled_from(["marital", "all_women"])),
        migration=draw(st.sampled_from([None, -200, 5000, {"female": {"20-29": 900, "30-34": 400}}])),
    )
    return fc.Population(2000, female, male if has_men else None), scenario, step


@settings(derandomize=True, deadline=None, max_examples=50)
@given(projections())
def test_every_step_balances(case):
    population, scenario, step = case
    result = fc.project(population, scenario, 10, step=step)
    flows, people = result.components, result.population
    totals = people.groupby("year")["people"].sum().to_numpy()
    change = flows["births"] - flows["deaths"] + flows["net_migration"] - flows["aged_out"]
    assert totals[0] == pytest.approx(population.total)
    np.testing.assert_allclose(totals[:-1] + change, totals[1:], rtol=1e-10)
    np.testing.assert_allclose(result.table("population")["baseline"], totals)
    assert (people["people"] >= -1e-6).all()
    assert np.isfinite(result.indicators["value"]).all()


@settings(derandomize=True, deadline=None, max_examples=30)
@given(projections())
def test_marital_states_sum_to_the_population_projected_without_them(case):
    population, scenario, step = case
    scenario = scenario.replace(rates="all_women")
    both = {"with": scenario, "without": scenario.replace(marriage=None)}
    people = fc.project(population, both, 10, step=step).population
    sums = people.groupby(["scenario", "year", "sex", "age"])["people"].sum()
    assert people[people["scenario"] == "with"]["status"].nunique() >= 3
    np.testing.assert_allclose(sums["with"], sums["without"], rtol=1e-10, atol=1e-8)


@pytest.mark.parametrize("step", [1, 5])
def test_long_run_growth_solves_lotkas_equation(step):
    result = fc.project(START, fc.Scenario(RATES, MORTALITY), 250, step=step)
    years_lived = fc.LifeTable.from_e0(60, "female").to_frame()["Lx"].to_numpy()[15:45] / 1e5
    daughters = np.repeat(RATES.to_numpy(), 5) * years_lived / 2.05
    growth = brentq(lambda r: daughters @ np.exp(-r * np.arange(15.5, 45)) - 1, -0.1, 0.1)
    total = result.table("population")["baseline"]
    assert np.log(total[2250] / total[2245]) / 5 == pytest.approx(growth, abs=3e-5)
    found = result.summary().loc["baseline", ["tfr", "grr", "nrr"]]
    np.testing.assert_allclose(found, [3.5, 3.5 / 2.05, daughters.sum()])


def test_one_step_of_marriage_and_every_rate_by_hand():
    ages = [f"{age}-{age + 4}" for age in range(0, 50, 5)] + ["50+"]
    everyone = dict.fromkeys(ages, 1000)
    statuses = {"never_married": dict.fromkeys(ages[3:], 300), "married": dict.fromkeys(ages[3:], 600)}
    scenario = fc.Scenario(RATES, MORTALITY, marriage=fc.Marriage({"20-24": 0.4}), rates="marital")
    result = fc.project(fc.Population(2000, everyone, everyone, **statuses), scenario, 5, step=5)
    hers, his = (fc.LifeTable.from_e0(e0, sex).survival_ratios() for sex, e0 in MORTALITY.items())
    assert result.table("never_married", "25-29").iloc[1, 0] == pytest.approx(300 * 0.6 * hers["20-24"])
    assert result.table("married", "25-29").iloc[1, 0] == pytest.approx(720 * hers["20-24"] * his["25-29"])
    expected = {"tmfr": 3.5, "tfr": 2.1, "births": 420, "gfr": 60, "gmfr": 100, "cbr": 420 / 22}
    assert result.summary(2000).loc["baseline", list(expected)].to_dict() == pytest.approx(expected)
    assert result.table("asmfr", "20-24").iloc[0, 0] == pytest.approx(220)
    assert result.table("asfr", "20-24").iloc[0, 0] == pytest.approx(132)
    assert result.indicators[["lower", "upper"]].isna().all(axis=None)


def test_brides_as_a_share_of_the_married():
    marriage = fc.Marriage.from_ages({18: 0.3, 19: 0.3}, exact=True, bride_share=0.01)
    result = fc.project(START, fc.Scenario(RATES, MORTALITY, marriage=marriage, rates="marital"), 1)
    people = result.population.query("status == 'married'").set_index(["year", "age"])["people"]
    assert people[2001, "18"] == pytest.approx(0.005 * people[2000].iloc[15:50].sum(), rel=0.006)


def test_periods_hold_and_dates_are_interpolated():
    scenarios = {
        "periods": fc.Scenario({"2000-05": RATES, "2005-10": RATES / 2}, MORTALITY),
        "dates": fc.Scenario(pd.DataFrame({2000: RATES, 2010: RATES / 2}), MORTALITY),
    }
    result = fc.project(START, scenarios, 12)
    expected = [[3.5, 2.8], [1.75, 2.625], [1.75, 1.75]]
    np.testing.assert_allclose(result.table("tfr").loc[[2004, 2005, 2012]], expected)
    assert "Fertility is held at its last value after 2010." in result.notes
    change = result.differences().query("year == 2004 and indicator == 'tfr'").iloc[0]
    assert (change["scenario"], change["value"], change["percent"]) == (
        "dates",
        *map(pytest.approx, (-0.7, -20)),
    )


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"fertility": RATES * 1000}, {}, "250 per 1,000 is 0.25"),
        ({"fertility": RATES.reset_index(drop=True)}, {}, "mother's age"),
        ({"fertility": {"2005-2010": RATES}}, {}, "Fertility begins in 2005"),
        ({"marriage": MARRIAGE}, {}, "Say whose"),
        ({"rates": "marital"}, {}, "Give the scenario a marriage"),
        ({"mortality": {"female": 60}}, {}, "nothing for 'male'"),
        ({"sex_ratio": 105}, {}, "is 1.05"),
        ({"migration": {"male": {"20-24": -1e6}}}, {}, "more males than there are in the group from age 20"),
        ({"youngest_girls": {1999: 5}}, {}, "not the end of a step"),
        ({"fertilty": RATES}, {}, "Did you mean 'fertility'"),
        ({}, {"step": 2}, "1 or 5"),
        ({}, {"step": 5, "years": 12}, "whole number of 5-year steps"),
        ({}, {"years": 10_000}, "from 1 to 300"),
        ({}, {"step": 5, "reproductive_ages": (15, 45)}, "whole 5-year groups"),
    ],
)
def test_bad_assumptions_are_refused(changes, options, message):
    with pytest.raises(fc.DataError, match=message):
        fc.project(START, fc.Scenario(RATES, MORTALITY).replace(**changes), **{"years": 10, **options})
