import dataclasses

import numpy as np
import pytest

import fecund as fc

MORTALITY = {"female": 70, "male": 67}
POPULATION = fc.Population.stable(2020, 1e6, 0.01, MORTALITY)
TWO = fc.StoppingRule(max_children=2)
SONS = fc.StoppingRule(sons=2, daughters=1, max_children=4)
PARITIES = ["parity_0", "parity_1", "parity_2", "parity_3", "parity_4_plus"]
ORDERS = ["tfr_order_1", "tfr_order_2", "tfr_order_3", "tfr_order_4_plus"]


def copies(women, times):
    return type(women)(*(np.tile(part, times) for part in dataclasses.astuple(women)))


def with_girls(world, rng):
    """The surveyed women, and as many of each younger age."""
    age = np.repeat(np.arange(4, 30) / 2, len(world.women.age) // 71)
    girls = world.girls(age, rng.integers(2, size=len(age)))
    return type(girls)(*map(np.append, dataclasses.astuple(world.women), dataclasses.astuple(girls)))


@pytest.mark.parametrize("changed", [False, True])
def test_the_projection_agrees_with_simulated_women(world, changed):
    rng = np.random.default_rng(2)
    women, twins = copies(with_girls(world, rng), 12), world.fit.params["twins"]
    has_rule, scenario = rng.random(len(women.age)) < 0.6, fc.Scenario(world.fit, MORTALITY)
    if changed:
        rule = fc.MixedRules({SONS: 0.6, fc.StoppingRule(): 0.4})
        scenario = scenario.replace(rule=rule, first_birth_delay=2, from_year=2023)
    found = (
        fc.project(POPULATION, scenario, 8, draws=0)
        .indicators.set_index(["year", "indicator", "age"])["value"]
        .sort_index()
    )

    # Girls under 15 have had their own few births by the start.
    young = women.age < 15
    past = type(women)(*(part[young] for part in dataclasses.astuple(women)))
    past.age = past.age - 3
    for _ in range(6):
        past.half_a_year(rng, world.fitted, twins)
    for name, part in vars(past).items():
        getattr(women, name)[young] = part

    for year in range(2020, 2029):
        parity, thirties = women.sons + women.daughters, (women.age >= 30) & (women.age < 35)
        shares = np.array([found[year, name, "30-34"] for name in PARITIES])
        expected = np.bincount(np.minimum(parity[thirties], 4).astype(int)) / thirties.sum()
        assert shares / shares.sum() == pytest.approx(expected, abs=0.015)
        assert found[year, "mean_parity", "30-34"] == pytest.approx(parity[thirties].mean(), rel=0.02)
        births, lived, boys = np.zeros((3, 80))
        for _ in range(2):
            age, acting = women.age.astype(int), changed and year >= 2023
            met = ((women.sons >= 2) & (women.daughters >= 1)) | (women.sons + women.daughters >= 4)
            babies, male = women.half_a_year(rng, world.fitted, twins, 2 * acting, acting & has_rule & met)
            births += np.bincount(age, babies.sum(axis=0), 80)
            boys += np.bincount(age, male.sum(axis=0), 80)
            lived += np.bincount(age, minlength=80) / 2
        rates = births[15:50] / lived[15:50]
        assert found[year, "tfr", ""] == pytest.approx((births[12:50] / lived[12:50]).sum(), rel=0.02)
        by_group = found[year, "asfr"].drop("10-14").to_numpy()
        se = np.sqrt((rates / lived[15:50]).reshape(7, 5).sum(axis=1)) / 5
        assert (np.abs(by_group / 1000 - rates.reshape(7, 5).mean(axis=1)) < 4 * se).all()
        assert found[year, "sex_ratio", ""] == pytest.approx(boys.sum() / (births - boys).sum(), rel=0.04)
    assert found[2020, "sex_ratio", ""] > 1.12


def test_lifetime_figures_agree_with_a_simulated_cohort(world):
    rng, size = np.random.default_rng(3), 60_000
    women, waits = world.girls(np.full(size, 12.0), rng.random(size) < world.women.school.mean()), []
    for _ in range(76):
        waited, is_mother = women.waited, women.sons + women.daughters > 0
        babies, _ = women.half_a_year(rng, world.fitted, world.fit.params["twins"])
        waits.append(waited[babies[0] & is_mother])
    parity, derived = women.sons + women.daughters, world.fit.derived["estimate"]
    assert derived["tfr"] == pytest.approx(parity.mean(), abs=0.025)
    assert derived["sex_ratio"] == pytest.approx(women.sons.sum() / women.daughters.sum(), abs=0.015)
    for n in range(5):
        assert derived[f"progression_{n}_to_{n + 1}"] == pytest.approx(
            (parity[parity >= n] > n).mean(), abs=0.007
        )
    spread = np.concatenate(waits) + rng.uniform(-0.25, 0.25, sum(map(len, waits)))
    assert derived["median_interval"] == pytest.approx(np.median(spread), abs=0.02)
    began = women.began[parity > 0] + rng.uniform(-0.25, 0.25, (parity > 0).sum())
    assert derived["median_age_at_first_birth"] == pytest.approx(np.median(began), abs=0.05)


def test_each_womans_forecast_agrees_with_her_simulated_futures(world):
    rng, women = np.random.default_rng(4), copies(world.women, 20)
    births = sum(
        women.half_a_year(rng, world.fitted, world.fit.params["twins"])[0].sum(axis=0) for _ in range(10)
    )
    simulated, forecast = births.reshape(20, -1).mean(axis=0), fc.forecast_births(world.fit, world.survey)
    assert list(forecast.index) == list(range(len(world.frame)))
    tenth = (forecast.rank(method="first").to_numpy() - 1) * 10 // len(forecast)
    assert forecast.groupby(tenth).mean().to_numpy() == pytest.approx(
        np.bincount(tenth.astype(int), simulated) / np.bincount(tenth.astype(int)), abs=0.015
    )


def test_a_woman_with_a_faulty_history_is_forecast_as_her_like(small):
    frame, _, fit = small
    row = int(frame.query("v201 == 2").index[0])
    forecast = fc.forecast_births(
        fit, fc.read_survey(frame.assign(b3_01=frame["b3_01"].drop(row)), progress=False)
    )
    age_group = (frame["v008"] - frame["v011"]) // 60
    alike = (frame["v201"] == 2) & (age_group == age_group[row])
    assert forecast[row] == pytest.approx(forecast[alike].mean())
    assert "cannot be used: 1." in forecast.attrs["notes"][-1]


@pytest.fixture(scope="module")
def result(small):
    base = fc.Scenario(small[2], MORTALITY)
    path = base.replace(tfr={2020: 3, 2030: 2})
    scenarios = {
        "base": base,
        "two": base.replace(rule=TWO, from_year=2025),
        "path": path,
        "path, two": path.replace(rule=TWO, from_year=2025),
        "high": base.replace(tfr=12),
        "typical": base.replace(tfr="typical"),
    }
    return fc.project(POPULATION, scenarios, 10, draws=20)


def test_every_step_balances(result):
    flows = result.components
    change = flows["births"] - flows["deaths"] + flows["net_migration"] - flows["aged_out"]
    assert (flows["population_start"] + change).to_numpy() == pytest.approx(
        flows["population_end"], rel=1e-12
    )
    women = result.population.query("sex == 'female'")
    women = women[women["age"].isin([str(age) for age in range(15, 50)])]
    expected = women.pivot_table("people", "year", "scenario", "sum")[list(result.scenarios)]
    assert sum(map(result.table, PARITIES)).to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-10)
    assert sum(map(result.table, ORDERS)).to_numpy() == pytest.approx(
        result.table("tfr").to_numpy(), rel=1e-10
    )


def test_a_rule_acts_from_its_year_on_couples_as_they_are(result):
    tfr, large = result.table("tfr"), result.table("parity_4_plus")
    assert tfr.loc[:2024, "two"].to_numpy() == pytest.approx(tfr.loc[:2024, "base"], rel=1e-12)
    assert result.table("tfr_order_4_plus").loc[2025:, "two"].max() < 1e-12
    assert 0 < large.loc[2030, "two"] < large.loc[2030, "base"]
    assert result.table("tfr_order_1")["two"].to_numpy() == pytest.approx(result.table("tfr_order_1")["base"])


def test_a_tfr_is_met_in_every_draw_and_a_rule_keeps_that_pace(result):
    tfr = result.indicators.query("indicator == 'tfr'").set_index(["scenario", "year"])[
        ["value", "lower", "upper"]
    ]
    assert tfr.loc["path"].to_numpy() == pytest.approx(np.linspace([3] * 3, [2] * 3, 11), rel=1e-4)
    assert tfr.loc["high"].to_numpy() == pytest.approx(12, rel=1e-4)
    assert tfr.loc["typical", 2020].to_numpy() == pytest.approx(tfr.loc["base", 2020], rel=1e-4)
    assert np.ptp(tfr.loc["typical", 2030]) > 2 * np.ptp(tfr.loc["base", 2030])
    first = result.table("tfr_order_1")
    assert first["path, two"].to_numpy() == pytest.approx(first["path"])
    assert 1.4 < tfr.loc["path, two", 2030]["value"] < 1.9
    before = result.differences("path").query(
        "scenario == 'path, two' and year == 2024 and indicator == 'births'"
    )
    assert np.abs(before[["percent_lower", "percent_upper"]].to_numpy()).max() < 0.01


def test_the_band_of_the_first_year_is_about_the_surveys_own_error(small):
    _, survey, fit = small
    band = fc.project(POPULATION, fc.Scenario(fit, MORTALITY), 1, draws=200).indicators.iloc[0]
    assert (band["upper"] - band["lower"]) / 3.92 == pytest.approx(
        survey.fertility_rates()["se"]["TFR"], rel=0.25
    )


def test_steps_of_five_years_give_nearly_the_same(small, result):
    coarse = fc.project(POPULATION, fc.Scenario(small[2], MORTALITY), 10, step=5, draws=0, midyear_cbr=True)
    for name, within in {"tfr": 1e-9, "population": 1e-3, "mean_parity": 0.01}.items():
        assert coarse.table(name).iloc[-1, 0] == pytest.approx(result.table(name).iloc[-1, 0], rel=within)


def test_a_what_if_keeps_the_pace_of_the_women_as_they_are(world):
    base = fc.Scenario(world.fit, MORTALITY, tfr=3)
    scenarios = {"as they are": base} | {
        str(n): base.replace(fertility=world.fit.at(school=n)) for n in (0, 1)
    }
    tfr = fc.project(POPULATION, scenarios, 1, draws=0).table("tfr").loc[2020]
    assert tfr["1"] < 2.7
    assert tfr["0"] > 3.3
    assert tfr["as they are"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rule": TWO, "from_year": 2010}, "before the projection starts"),
        ({"from_year": 2025}, "Give one of them"),
        ({"rule": {2025: TWO}}, "from_year="),
        ({"first_birth_delay": -1}, "first_birth_delay"),
        ({"rates": "marital"}, "of all women"),
        ({"fertility": {"20-29": 0.2}, "rule": TWO}, "needs a fitted BirthProcess"),
    ],
)
def test_refusals(small, changes, message):
    with pytest.raises(fc.DataError, match=message):
        fc.project(POPULATION, fc.Scenario(small[2], MORTALITY).replace(**changes), 5, draws=0)


def test_draws_centre_on_the_estimate_in_a_small_survey(world):
    fit = fc.BirthProcess(sexes=False).fit(fc.read_survey(world.frame[:250], progress=False))
    middle = fc.project(POPULATION, fc.Scenario(fit, MORTALITY), 1, draws=2000, level=0.01).indicators.iloc[0]
    assert middle["lower"] == pytest.approx(middle["value"], rel=0.025)


def test_a_fit_that_misses_the_surveys_rates_is_warned_of(small, result):
    ageless = fc.Scenario(fc.BirthProcess(later="~ 1").fit(small[1]), MORTALITY)
    (warning,) = (note for note in fc.project(POPULATION, ageless, 1, draws=0).notes if note.is_warning)
    assert warning.code == "start_differs_from_survey"
    assert "clearly higher at 35-39, 40-44 and 45-49" in warning
    assert [note.code for note in result.notes if note.is_warning] == ["unusual_tfr"]
