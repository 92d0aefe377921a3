"""project_areas, against fc.project of each area alone, and against the law that it states."""

import pickle

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.projection.result import results_of

E0 = {"female": 70, "male": 67}
RATES = {"15-19": 0.05, "20-29": 0.15, "30-39": 0.04}
TFR = {"hills": 3.6, "plain": 2.2, "coast": 1.5}
MARRIAGE = fc.Marriage.from_shares_single({"15-19": 0.72, "20-24": 0.24, "25-29": 0.06, "30-34": 0.02})
COUPLES = fc.FamilyBuilding(fc.GammaWaitingTime(rate=0.4, shape=1, rest=1.5, never=0.1))
HELD, TYPICAL = fc.Scenario(RATES, E0), fc.Scenario(RATES, E0, tfr="typical")


def stable(total, growth, year=2020):
    return fc.Population.stable(year, total, growth, E0).regrouped(5)


PEOPLE = {"hills": stable(1e6, 0.025), "plain": stable(3e6, 0.01), "coast": stable(2e6, -0.005)}


def projected(scenario=TYPICAL, tfr=TFR, people=PEOPLE, **options):
    return fc.project_areas(people, scenario, tfr, **{"step": 5, "draws": 200} | options)


def rows(result, name, indicator=None):
    found = result.indicators.set_index(["scenario", "indicator", "age", "year"]).sort_index().loc[name]
    return found.loc[(indicator, "")] if indicator else found


def drawn(result, name, indicator, year):
    record = results_of(result).outcomes[name].with_draws()[year]
    return record.all_draws(result.draws)[record.labels.index((indicator, ""))]


def codes(result):
    return {note.code: note for note in result.notes}


@pytest.fixture(scope="module")
def process():
    return fc.BirthProcess().fit(fc.read_survey(fc.data_path("simulated_survey.csv.gz")))


@pytest.fixture(scope="module")
def many():
    """60 equal areas in 3 states, whose estimates lean on the states' means."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": [f"d{n}" for n in range(60)], "state": list("abc") * 20, "se": 0.3})
    table["tfr"] = 2.5 + rng.normal(0, 0.35, 60)
    estimates = fc.small_areas(table, "tfr", se="se", by="area", within="state")
    return dict.fromkeys(table["area"], stable(1e5, 0.01)), estimates


@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize("scenario", [HELD, fc.Scenario(COUPLES, E0, marriage=MARRIAGE)])
def test_without_a_future_each_area_is_as_if_projected_alone(scenario, step):
    people = {name: own.regrouped(step) for name, own in PEOPLE.items()}
    result = projected(scenario, people=people, step=step)
    assert result.scenarios == (*PEOPLE, "total")
    for name, tfr in TFR.items():
        alone = fc.project(people[name], scenario.replace(tfr=tfr), 15, step=step)
        np.testing.assert_allclose(rows(result, name)["value"], rows(alone, "baseline")["value"], rtol=1e-4)


def test_one_area_is_the_country_in_its_bands_too():
    result = projected(people={"all": PEOPLE["plain"]}, tfr={"all": 2.15}, midyear_cbr=True)
    alone = fc.project(PEOPLE["plain"], TYPICAL, 15, step=5, draws=200, level=0.8, midyear_cbr=True)
    for name in ("all", "total"):
        np.testing.assert_allclose(rows(result, name), rows(alone, "baseline"), rtol=1e-9)


def test_the_areas_add_up_in_every_draw():
    result = projected(fc.Scenario(COUPLES, E0, marriage=MARRIAGE, tfr="typical", migration=-6000), draws=30)
    for indicator in ("population", "births", "married"):
        total = drawn(result, "total", indicator, 2035)
        np.testing.assert_allclose(sum(drawn(result, name, indicator, 2035) for name in PEOPLE), total)
    births = drawn(result, "total", "births", 2035)
    assert births.std() > 0.05 * births.mean()
    cbr = 1000 * births / drawn(result, "total", "population", 2035)
    np.testing.assert_allclose(drawn(result, "total", "cbr", 2035), cbr)
    flows = result.components.set_index(["scenario", "start"]).sort_index().drop(columns="end")
    np.testing.assert_allclose(flows.drop("total").groupby("start").sum(), flows.loc["total"])
    np.testing.assert_allclose(flows.loc["total", "net_migration"], -30_000)
    np.testing.assert_allclose(flows.loc["plain", "net_migration"], -15_000)


def test_the_total_of_many_areas_is_as_uncertain_as_a_country(many):
    people, estimates = many
    result = projected(people=people, tfr=estimates.table["estimate"], draws=1000)
    total = rows(result, "total", "tfr")
    country = fc.typical_tfr(total.loc[2020, "value"], 2020).loc[2035]
    np.testing.assert_allclose(total.loc[2035], country, rtol=0.01)


def test_an_areas_ratio_to_the_country_follows_scale_ar1(many):
    people, _ = many
    tfr = pd.Series(np.linspace(1.5, 3.5, 60), people)
    result = projected(people=people, tfr=tfr, draws=1000)
    ratio = drawn(result, "d59", "tfr", 2035) / drawn(result, "total", "tfr", 2035)
    # bayesTFR's rho and sigma, over three periods.
    assert ratio.mean() == pytest.approx(1 + 0.4 * 0.92464**3, abs=0.007)
    assert ratio.std() == pytest.approx(0.04522 * np.sqrt(1 + 0.92464**2 + 0.92464**4), rel=0.07)


def test_the_estimates_bring_their_joint_error(many):
    people, estimates = many
    result = projected(HELD, estimates, people, draws=2000, level=0.95, years=5)
    start = rows(result, "d7", "tfr").loc[2020]
    np.testing.assert_allclose(start, estimates.table.loc["d7", ["estimate", "lower", "upper"]], rtol=0.02)
    # The mean of all is known only as well as the direct estimates tell it, however they are shrunk.
    assert drawn(result, "total", "tfr", 2020).std() == pytest.approx(0.3 / np.sqrt(60), rel=0.1)


def test_the_total_follows_a_stated_path_and_a_new_level_is_a_warning():
    result = projected(fc.Scenario(RATES, E0, tfr={2020: 2.5, 2035: 1.9}))
    np.testing.assert_allclose(rows(result, "total", "tfr").T, [[2.5, 2.3, 2.1, 1.9]] * 3, rtol=2e-3)
    assert codes(result)["areas_rescaled"].is_warning
    start = result.table("tfr").loc[2020]
    assert start["hills"] / start["coast"] == pytest.approx(3.6 / 1.5)


def test_rates_that_change_over_time_carry_the_areas_with_them():
    halved = {age: rate / 2 for age, rate in RATES.items()}
    result = projected(fc.Scenario({2020: RATES, 2035: halved}, E0))
    np.testing.assert_allclose(result.table("tfr").loc[2035, list(TFR)], [1.8, 1.1, 0.75], rtol=1e-9)


def test_a_rule_of_couples_keeps_each_areas_own_pace():
    control = fc.Scenario(COUPLES, E0, marriage=MARRIAGE)
    ruled = COUPLES.with_rule(fc.StoppingRule(sons=2))
    result = projected(control.replace(fertility=ruled))
    for name, tfr in TFR.items():
        alone = fc.project(PEOPLE[name], control.replace(tfr=tfr).replace(fertility=ruled), 15, step=5)
        np.testing.assert_allclose(result.table("tfr")[name], alone.table("tfr")["baseline"], rtol=1e-4)
    assert result.table("tfr").loc[2020, "hills"] < 3.2
    assert "rule_offset" not in codes(result)
    offset = projected(fc.Scenario(ruled, E0, marriage=MARRIAGE), TFR | {"hills": 2.5})
    assert codes(offset)["rule_offset"].is_warning


@pytest.mark.parametrize("changes", [{}, {"rule": fc.StoppingRule(sons=1), "from_year": 2025}])
def test_a_birth_process_gives_what_it_would_along_each_areas_path(process, changes):
    plain = fc.Scenario(process, E0, tfr="typical")
    paths = projected(plain, step=1, draws=0).table("tfr")
    result = projected(plain.replace(**changes), step=1, draws=0)
    for name in TFR:
        alone = fc.project(PEOPLE[name], plain.replace(tfr=paths[name], **changes), 15, draws=0)
        # The last year's rates reach past the end of the path.
        for indicator, age in [("tfr", ""), ("births", ""), ("asfr", "20-24"), ("asfr", "30-34")]:
            own, exact = result.table(indicator, age)[name], alone.table(indicator, age)["baseline"]
            np.testing.assert_allclose(own[:-1], exact[:-1], rtol=0.01)


def test_a_birth_process_in_one_area_has_the_bands_of_a_country(process):
    future = fc.typical_tfr(2.4, 2020, 10)
    scenario = fc.Scenario(process, E0, tfr=future, rule=fc.StoppingRule(max_children=2))
    result = projected(scenario, {"all": 2.4}, {"all": PEOPLE["plain"]}, years=10, draws=20)
    alone = fc.project(PEOPLE["plain"], scenario, 10, step=5, draws=20, level=0.8)
    np.testing.assert_allclose(rows(result, "all", "births"), rows(alone, "baseline", "births"), rtol=1e-5)


def test_an_area_can_have_its_own_deaths_and_migrants():
    low = {"female": 55, "male": 52}
    result = projected(HELD, mortality={"hills": low}, migration={"hills": -4000, "coast": 4000})
    alone = fc.project(PEOPLE["hills"], fc.Scenario(RATES, low, tfr=3.6, migration=-4000), 15, step=5)
    np.testing.assert_allclose(rows(result, "hills")["value"], rows(alone, "baseline")["value"])
    np.testing.assert_allclose(result.components.query("scenario == 'total'")["net_migration"], 0, atol=1e-6)


def test_differences_have_bands_though_the_areas_keep_no_draws():
    result = projected()
    assert results_of(result).outcomes["hills"].records[2035].draws.size == 0
    gap = result.differences("total").query("scenario == 'hills' and indicator == 'tfr' and year == 2035")
    draws = drawn(result, "hills", "tfr", 2035)
    np.testing.assert_allclose(np.quantile(draws, [0.1, 0.9]), rows(result, "hills", "tfr").iloc[-1, 1:])
    expected = np.quantile(draws - drawn(result, "total", "tfr", 2035), [0.1, 0.9])
    np.testing.assert_allclose(gap[["lower", "upper"]].iloc[0], expected)


def test_a_pickled_result_keeps_its_bands():
    result = projected()
    saved = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(saved.indicators, result.indicators)
    with pytest.raises(fc.DataError, match="again"):
        saved.differences()


def test_populations_are_read_by_area_and_namesakes_are_told_apart():
    places = {("Bihar", "Aurangabad"): "hills", ("Goa", "Aurangabad"): "plain", ("Goa", "Panaji"): "coast"}
    table = pd.concat(
        {key: PEOPLE[name].to_frame() for key, name in places.items()}, names=["state", "district"]
    )
    long = table.reset_index().melt(["state", "district", "age"], var_name="sex", value_name="population")
    tfr = pd.Series({("GOA", "panaji"): 1.5, ("GOA", "aurangabad"): 2.2, ("BIHAR", "aurangabad"): 3.6})
    for source in (table.reset_index(), long):
        people = fc.Population.read(source, 2020, by=["state", "district"])
        result = projected(HELD, tfr, people)
        assert result.scenarios == ("Aurangabad (Bihar)", "Aurangabad (Goa)", "Panaji", "total")
        np.testing.assert_allclose(result.table("population"), projected(HELD).table("population"))
    with pytest.raises(fc.DataError, match=r"Aurangabad: .* twice"):
        fc.Population.read(table.reset_index(), 2020, by="district")


def test_areas_without_a_population_are_a_warning():
    assert codes(projected(tfr=TFR | {"island": 2}))["areas_without_population"].is_warning


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tfr": {"hils": 3, "plain": 2, "coast": 2}}, "hills, nearest to hils"),
        ({"tfr": TFR | {"coast": np.nan}}, "coast"),
        ({"tfr": TFR | {"coast": 106}}, "coast"),
        ({"tfr": 2.1}, "each area's total fertility"),
        ({"tfr": pd.Series([2, 2, 2, 3], [*TFR, "coast"])}, "more than once"),
        ({"people": PEOPLE["hills"]}, "by area"),
        ({"people": PEOPLE | {"Total": stable(6e6, 0)}}, "sum"),
        ({"people": PEOPLE | {"coast": stable(1e6, 0, 2011)}}, "2011"),
        ({"scenario": {"a": HELD}}, "one Scenario"),
        ({"scenario": HELD.replace(youngest_girls={2025: 1e5})}, "youngest_girls"),
        ({"scenario": HELD.replace(migration=100), "migration": {"hills": 1}}, "not both"),
        ({"mortality": E0}, "area in mortality"),
        ({"migration": {"coast": -5e6}}, "Area 'coast'"),
        ({"draws": 100_000, "years": 300}, "draws"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(fc.DataError, match=message):
        projected(**changes)


def test_a_warning_that_the_starting_levels_are_biased_is_passed_on():
    sheet = pd.DataFrame({"tfr": [*np.linspace(2, 2.2, 39), 6], "se": 0.05}, index=list(map(str, range(40))))
    people = {"0": PEOPLE["hills"], "39": PEOPLE["plain"]}
    found = codes(projected(HELD, fc.small_areas(sheet, "tfr"), people, draws=0))
    assert found["outlying_areas"].is_warning
    assert "do_not_rank" not in found
