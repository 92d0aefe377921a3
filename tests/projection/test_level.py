"""Scenario(tfr=…): the level is met, by the right means, and a rule keeps its baseline's pace."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import fecund as fc

MORTALITY = {"female": 62, "male": 60}
PEOPLE = fc.Population.stable(2006, total=1e6, growth=0.02, mortality=MORTALITY)
MARRIAGE = fc.Marriage.from_shares_single({"15-19": 0.72, "20-24": 0.24, "25-29": 0.06, "30-34": 0.02})
LATE = fc.Marriage.from_shares_single({"15-19": 0.95, "20-24": 0.6, "25-29": 0.2, "30-34": 0.1})
LATER = MARRIAGE.converging_to(LATE, 2006, 2012)
WAITING = fc.GammaWaitingTime(rate=0.4, shape=1.3, rest=1.5, never=0.05)
COUPLES = fc.FamilyBuilding(WAITING)
TWO, TWO_SONS = fc.StoppingRule(max_children=2), fc.StoppingRule(sons=2)
RATES = {"15-19": 0.1, "20-29": 0.25, "30-39": 0.1, "40-49": 0.02}
TABLE = fc.Scenario(RATES, MORTALITY)
CONTROL = fc.Scenario(COUPLES, MORTALITY, marriage=MARRIAGE, tfr=3.8)
KINDS = {
    "table": TABLE,
    "marital table": fc.Scenario(RATES, MORTALITY, marriage=LATER, rates="marital", migration=-5000),
    "couples": CONTROL,
    "couples who marry later": CONTROL.replace(marriage=LATER),
    "couples, per woman": CONTROL.replace(rates="all_women"),
}


def rows(result, indicator="tfr", scenario="baseline"):
    found = result.indicators
    found = found[(found["indicator"] == indicator) & (found["age"] == "") & (found["scenario"] == scenario)]
    return found.set_index("year")[["value", "lower", "upper"]]


def tfr_of(scenarios):
    return fc.project(PEOPLE, scenarios, 1).table("tfr").loc[2006]


@pytest.fixture(scope="module")
def fitted():
    intervals = fc.read_survey(fc.data_path("simulated_survey.csv.gz")).counts("intervals")
    return fc.FamilyBuilding(fc.GammaWaitingTime(never=None).fit(intervals), never=0.05)


@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_any_fertility_follows_a_path(kind, step):
    result = fc.project(PEOPLE, KINDS[kind].replace(tfr={2006: 6.0, 2016: 2.0}), 10, step=step)
    assert rows(result)["value"].to_numpy() == pytest.approx(np.linspace(6, 2, 10 // step + 1), rel=1e-9)
    assert not result.draws


def test_a_table_is_scaled_and_a_step_has_the_level_of_its_middle():
    scaled = {age: rate * 3 / 4.2 for age, rate in RATES.items()}
    scenarios = {
        "met": TABLE.replace(tfr=pd.Series({2006: 4, 2011: 2})),
        "by hand": TABLE.replace(fertility=scaled),
    }
    met, by_hand = fc.project(PEOPLE, scenarios, 5, step=5).components["births"]
    assert met == pytest.approx(by_hand)


@pytest.mark.parametrize("marriage", [MARRIAGE, LATER])
def test_couples_and_their_rules_are_as_at_the_rate_that_scipy_solves(marriage):
    def at(rate, *rule):
        return fc.Scenario(fc.FamilyBuilding(WAITING.replace(rate=rate), *rule), MORTALITY, marriage=marriage)

    def last(scenarios):
        return fc.project(PEOPLE, scenarios, 5, step=5)

    rate = brentq(lambda rate: last(at(rate)).summary()["tfr"].iloc[0] - 3.8, 0.1, 0.6, xtol=1e-7)
    control = CONTROL.replace(marriage=marriage)
    met = last({"control": control, "two": control.replace(fertility=COUPLES.with_rule(TWO))})
    exact = last({"control": at(rate), "two": at(rate, TWO)})
    for age in ("15-19", "25-29", "40-44"):
        assert met.table("asfr", age).loc[2011].tolist() == pytest.approx(
            exact.table("asfr", age).loc[2011].tolist(), rel=1e-4
        )
    assert 1.7 < met.summary().loc["two", "tfr"] < 2


def test_a_rule_keeps_its_baselines_pace_however_it_is_written():
    def written_out(couples):
        return fc.Scenario(couples, dict(MORTALITY), marriage=MARRIAGE, tfr=3.8)

    replaced = CONTROL.replace(fertility=COUPLES.with_rule(TWO_SONS))
    scenarios = {
        "with_rule": written_out(COUPLES.with_rule(TWO_SONS)),
        "control": CONTROL,
        "built anew": written_out(fc.FamilyBuilding(WAITING.replace(), TWO_SONS)),
        "twice": CONTROL.replace(fertility=COUPLES.with_rule(TWO)).replace(fertility=replaced.fertility),
    }
    found, alone = tfr_of(scenarios), tfr_of(replaced).iloc[0]
    assert found.pop("control") == pytest.approx(3.8)
    assert found.tolist() == pytest.approx([alone] * 3)
    assert alone < 3.2
    assert "keeps the pace at which couples meet it under 'no rule'" in " ".join(
        fc.project(PEOPLE, replaced, 1).notes
    )


def test_a_scenario_with_no_baseline_meets_its_own_tfr():
    sons = COUPLES.with_rule(TWO_SONS)
    others = fc.FamilyBuilding(WAITING.replace(rest=1), TWO_SONS)
    control = fc.Scenario(sons, MORTALITY, marriage=MARRIAGE, tfr=3.0)
    scenarios = {
        "control": control,
        "other couples": control.replace(fertility=others),
        "other level": CONTROL.replace(fertility=sons, tfr=2.5),
        "no rate": control.replace(fertility=fc.FamilyBuilding(WAITING.replace(rate=None))),
    }
    assert tfr_of(scenarios).tolist() == pytest.approx([3, 3, 2.5, 3])


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (
            CONTROL.replace(fertility=COUPLES.with_rule(TWO), tfr=3.8),
            r"TFR of 3.8 in 2006: the nearest is 1\.[89]",
        ),
        (CONTROL.replace(tfr={2006: 4, 2007: 15}), "cannot reach a TFR of 15 in 2007"),
        (TABLE.replace(fertility={"20-29": 0.0}, tfr=2), "the nearest is 0"),
        (TABLE.replace(fertility={"20-21": 0.1}, tfr=3), "No rate may pass one birth"),
        (TABLE.replace(fertility={"20-21": 0.1}, tfr="typical"), "No typical path starts from a TFR of 0.2"),
        (TABLE.replace(tfr={"2010-2015": 3}), "tfr begins in 2010"),
    ],
)
def test_a_tfr_out_of_reach_is_refused(scenario, message):
    with pytest.raises(fc.DataError, match=message):
        fc.project(PEOPLE, scenario, 2)


@pytest.mark.parametrize(
    "tfr",
    [
        0,
        380,
        np.nan,
        True,
        "3.8",
        "Typical",
        [3, 2],
        {},
        {2006: np.nan},
        {"20-24": 3},
        pd.DataFrame({"a": [3]}),
    ],
)
def test_what_is_no_tfr_is_refused(tfr):
    with pytest.raises(fc.DataError, match="tfr"):
        TABLE.replace(tfr=tfr)


@pytest.mark.parametrize("kind", ["table", "marital table", "couples"])
def test_typical_draws_give_the_band_of_typical_tfr(kind):
    scenario = KINDS[kind].replace(tfr="typical")
    result = fc.project(PEOPLE, scenario, 15, step=5, draws=3000, level=0.8)
    own = fc.project(PEOPLE, scenario.replace(tfr=None), 5, step=5).table("tfr").iloc[0, 0]
    expected = fc.typical_tfr(own, 2006).iloc[::5]
    assert rows(result)["value"].tolist() == pytest.approx(expected["estimate"].tolist())
    assert rows(result).to_numpy() == pytest.approx(expected.to_numpy(), rel=0.02)
    assert rows(result, "population").eval("upper - lower").is_monotonic_increasing
    assert "cover the future TFR only: not error in the starting level" in result.notes[-1]


def test_a_typical_table_is_known_after_a_file_or_a_cut_but_not_after_a_change():
    def run(table):
        return fc.project(PEOPLE, TABLE.replace(tfr=table), 5, step=5, draws=50)

    table = fc.typical_tfr(3.8, year=2005)
    whole = rows(run(table))
    assert whole.loc[2006, "lower"] < whole.loc[2006, "value"] == pytest.approx(table.loc[2006, "estimate"])
    for same in (pd.read_csv(io.StringIO(table.round(2).to_csv())), table.loc[2006:2011]):
        pd.testing.assert_frame_equal(rows(run(same)), whole)
    changed = run(0.9 * table)
    assert rows(changed)["value"].tolist() == pytest.approx((0.9 * whole["value"]).tolist())
    assert not changed.draws
    assert any(note.code == "tfr_band_ignored" for note in changed.notes)
    short = run(table.loc[:2006])
    assert rows(short).loc[2011].tolist() == pytest.approx(whole.loc[2006].tolist())
    assert "tfr is held at its last value after 2006." in short.notes


def test_scenarios_share_their_futures():
    control = CONTROL.replace(tfr=fc.typical_tfr(3.8, 2006))
    scenarios = {
        "control": control,
        "table": TABLE.replace(tfr=fc.typical_tfr(3.8, 2006)),
        "two": control.replace(fertility=COUPLES.with_rule(TWO)),
    }
    result = fc.project(PEOPLE, scenarios, 15, step=5, draws=200)
    changes = result.differences().query("indicator == 'tfr' and year == 2021").set_index("scenario")
    assert changes.loc["table", ["lower", "upper"]].tolist() == pytest.approx([0, 0], abs=1e-9)
    # The rule's TFR rises with the control's, so their ends fall on the same draws.
    ends = rows(result, scenario="two").loc[2021] - rows(result, scenario="control").loc[2021]
    assert changes.loc["two", ["upper", "lower"]].tolist() == pytest.approx(ends.tolist()[1:], abs=1e-4)
    assert result.differences().attrs["notes"][-1].code == "shared_draws"


def test_draws_out_of_reach_are_counted():
    capped = COUPLES.with_rule(fc.StoppingRule(max_children=4))
    scenario = CONTROL.replace(fertility=capped, tfr=fc.typical_tfr(3.4, 2006))
    result = fc.project(PEOPLE, scenario, 5, step=5, draws=100)
    assert rows(result)["upper"].max() < 3.8
    assert any(note.code == "tfr_out_of_reach" and note.is_warning for note in result.notes)


def test_bands_say_what_they_cover(fitted):
    own = CONTROL.replace(fertility=fitted, tfr=None)
    scenarios = {"own": own, "stated": own.replace(tfr=3.0), "typical": own.replace(tfr="typical")}
    result = fc.project(PEOPLE, scenarios, 5, step=5, draws=40)
    assert rows(result, scenario="stated").to_numpy() == pytest.approx(3)
    assert rows(result, "cbr", "stated").eval("upper > lower").all()
    start = rows(result, scenario="own").loc[2006]
    assert rows(result, scenario="typical").loc[2006].tolist() == pytest.approx(start.tolist())
    first, second, third = result.indicators.attrs["notes"]
    assert first.endswith("or future change. (own)")
    assert second.endswith("or error in the TFR given. (stated)")
    assert "cover the fitted parameters and the future TFR: not the assumed" in third


def test_a_fit_of_the_rate_alone_gives_no_band_once_the_level_is_stated(states):
    sons = fc.PoissonBetaBinomial(mu=0.52, childless=None).fit(states["Uttar Pradesh"])
    matched = COUPLES.match_children(sons, MARRIAGE, ages=dict.fromkeys(range(15, 50), 1))
    assert not fc.project(PEOPLE, CONTROL.replace(fertility=matched), 1).draws
