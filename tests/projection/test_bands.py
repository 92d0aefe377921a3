import numpy as np
import pytest

import fecund as fc

MORTALITY = {"female": 60, "male": 57}
START = fc.Population.stable(2000, 1e6, 0.02, MORTALITY)
EARLY = {17: 0.3, 18: 0.3, 19: 0.1, 20: 0.2}
MARRIAGE = fc.Marriage.from_ages(EARLY, exact=True)
WAITING = fc.GammaWaitingTime(rate=0.8, shape=2, rest=0.75)
RULE = fc.StoppingRule(sons=2)


@pytest.fixture(scope="module")
def fit():
    table = fc.Counts.from_intervals([0, 2, 3, 4], [2, 3, 4, np.inf], [150, 160, 110, 160])
    return WAITING.replace(rate=None).fit(table)


def run(waiting, **options):
    control = fc.Scenario(fc.FamilyBuilding(waiting), MORTALITY, marriage=MARRIAGE)
    scenarios = {"control": control, "rule": control.replace(fertility=control.fertility.with_rule(RULE))}
    return fc.project(START, scenarios, 20, **options)


def last(frame, scenario, indicator):
    return frame.query("scenario == @scenario and indicator == @indicator and age == ''").iloc[-1]


@pytest.mark.parametrize("step", [1, 5])
def test_rates_are_those_of_family_building(step):
    rates = fc.FamilyBuilding(WAITING).fertility(EARLY)
    scenario = fc.Scenario(fc.FamilyBuilding(WAITING), MORTALITY, marriage=MARRIAGE, rates="all_women")
    totals = fc.project(START, scenario, 5, step=step).summary().iloc[0]
    assert totals["tfr"] == pytest.approx(rates["per_woman"].sum())
    assert totals["grr"] == pytest.approx(0.488 * totals["tfr"])


def test_marital_rates_are_the_default():
    rates = fc.FamilyBuilding(WAITING).fertility(EARLY)
    assert run(WAITING).summary().loc["control", "tmfr"] == pytest.approx(rates["per_married_woman"].sum())


def test_each_cohort_bears_children_by_its_own_ages_at_marriage():
    building, late = fc.FamilyBuilding(WAITING, RULE), fc.Marriage.from_ages({25: 0.9}, exact=True)
    before = fc.Scenario(
        building, MORTALITY, marriage=fc.Marriage.from_ages({20: 0.9}, exact=True), rates="all_women"
    )
    tfr = fc.project(START, {"before": before, "after": before.replace(marriage=late)}, 40).table("tfr")[
        "after"
    ]
    old, new = (building.fertility({age: 0.9})["per_woman"] for age in (20, 25))
    # By 2010, women of 30 and over had married at 20, but for a tenth, who may marry at 25 after 2000.
    mixed = new.loc[:29].sum() + old.loc[30:].sum() + 0.1 * new.loc[30:34].sum()
    np.testing.assert_allclose(tfr[[2000, 2010, 2040]], [old.sum(), mixed, new.sum()])


def test_bands_are_the_projections_at_the_ends_of_the_rates_interval(fit):
    result = run(fit, draws=4000, level=0.9)
    ends = [run(fit.model.replace(rate=rate)) for rate in fit.conf_int(0.9, "wald").loc["rate"]]
    for indicator in ("tfr", "cbr", "population"):
        row = last(result.indicators, "control", indicator)
        expected = [last(end.indicators, "control", indicator)["value"] for end in ends]
        assert row["value"] == pytest.approx(last(run(fit.model).indicators, "control", indicator)["value"])
        np.testing.assert_allclose(
            row[["lower", "upper"]].astype(float), expected, atol=0.05 * np.ptp(expected)
        )
    change = last(result.differences(), "rule", "tfr")
    expected = [last(end.differences(), "rule", "tfr")["value"] for end in reversed(ends)]
    np.testing.assert_allclose(
        change[["lower", "upper"]].astype(float), expected, atol=0.05 * np.ptp(expected)
    )
    assert any("fitted parameters only" in note for note in result.notes)


def test_people_born_before_the_start_have_no_band(fit):
    rows = run(fit, draws=50).indicators.query("year == 2020 and indicator == 'population'").set_index("age")
    assert (rows.loc["20-24", "lower"] == rows.loc["20-24", "upper"]).all()
    assert (rows.loc["15-19", "lower"] < rows.loc["15-19", "upper"]).all()


def test_a_seed_fixes_the_bands_and_no_draws_give_none(fit):
    first, again, other = (run(fit, draws=30, seed=seed).indicators for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
    assert run(fit, draws=0).indicators["lower"].isna().all()


def test_results_do_not_depend_on_the_cores(fit, monkeypatch):
    control = fc.Scenario(fc.FamilyBuilding(fit), MORTALITY, marriage=MARRIAGE, tfr="typical")
    scenarios = {
        n: control.replace(fertility=control.fertility.with_rule(fc.StoppingRule(n))) for n in range(4)
    }
    found = []
    for cores in "13":
        monkeypatch.setenv("FECUND_CORES", cores)
        found.append(fc.project(START, scenarios, 3, draws=300).indicators)
    assert found[0].equals(found[1])
