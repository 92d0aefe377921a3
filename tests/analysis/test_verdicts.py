"""A verdict agrees with the figures printed beside it, rests on enough events, and is given once."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fecund as fc
from fecund.analysis.direct import beyond_chance, with_interval
from fecund.analysis.sections import child_mortality, fertility
from fecund.cli.main import main
from fecund.estimation.inference.display import format_pvalue
from fecund.projection.first_year import agreement, beside_survey, disagreement
from fecund.support.wording import figure


def test_no_figure_loses_its_sign():
    rng = np.random.default_rng(0)
    for value in rng.normal(size=300) * 10.0 ** rng.integers(-5, 2, 300):
        for style in (".0f", "+.1f", "+.0%"):
            assert np.sign(float(figure(value, style).removesuffix("%"))) == np.sign(value)
    assert [figure(value, ".1f") for value in (-0.0, -1e-17, np.nan, 2.26)] == ["0.0", "0.0", "nan", "2.3"]
    row = {"estimate": -0.42, "lower": -0.815, "upper": -0.025}
    assert with_interval(row, "+.1f") == "-0.4 (95% interval -0.8 to -0.03)"
    assert [format_pvalue(p) for p in (0.04996, 0.0312)] == ["p = 0.04996", "p = 0.0312"]


def test_a_fall_has_an_interval_below_zero(tmp_path, monkeypatch):
    real = fertility.fertility_trend

    def barely_clear(*arguments):
        found, used = real(*arguments)
        return found.assign(change=-0.42, change_se=0.2), used

    monkeypatch.setattr(fertility, "fertility_trend", barely_clear)
    text = 'version = 1\nsurveys.s.file = "bundled:simulated_survey.csv.gz"\n[fertility]\nsurvey = "s"\n'
    (tmp_path / "a.toml").write_text(text)
    finding = fc.run_analysis(tmp_path / "a.toml").content.sections[0].findings[1]
    assert "has fallen" in finding
    assert re.search(r"-0\.8 to -0\.0[1-4]\)", finding)


def first_year(births, years, projected):
    ages = [f"{age}-{age + 4}" for age in range(15, 50, 5)]
    rate, se = (
        np.append(births, 5 * births.sum()) / years,
        np.sqrt(np.append(births, 25 * births.sum())) / years,
    )
    direct = pd.DataFrame({"estimate": rate, "se": se}, [*ages, "TFR"])
    return beside_survey(direct, dict(zip(ages, projected, strict=True)))


RATES = np.array([0.05, 0.15, 0.15, 0.1, 0.05, 0.02, 0.01])


@pytest.mark.parametrize("years", [30, 100, 300])
def test_a_right_projection_is_seldom_faulted_at_any_age_of_a_small_group(years):
    samples = np.random.default_rng(0).poisson(RATES * years, (100, 7))
    alarms = [not first_year(births, years, RATES)["agrees"][:-1].all() for births in samples]
    # Seven ages at three standard errors give 2%.
    assert np.mean(alarms) <= 0.04


def test_a_wrong_projection_is_still_faulted_and_an_untested_one_is_not_praised():
    assert "higher at 20-24" in disagreement(first_year(RATES * 300, 300, RATES * [1, 2, 1, 1, 1, 1, 1]))
    assert "At ages 45-49, the survey has too few" in agreement(first_year(RATES * 300, 300, RATES))
    one_late_birth = np.append(RATES[:-1] * 300, 1)
    assert "higher at 45-49" in disagreement(first_year(one_late_birth, 300, [*RATES[:-1], 0.06]))
    assert "too few births to check" in agreement(first_year(0 * RATES, 10, RATES))


def deaths(number, children=300):
    exact = stats.binomtest(number, children).proportion_ci()
    rates = {
        "estimate": number / children,
        "se": number**0.5 / children,
        "lower": exact.low,
        "upper": exact.high,
    }
    return pd.Series({name: 1000 * rate for name, rate in rates.items()} | {"children": children})


def test_a_rate_with_no_deaths_is_not_taken_as_exact():
    assert not child_mortality._differ(deaths(0), deaths(5))
    assert child_mortality._differ(deaths(0), deaths(30))
    assert "Chance could" in beyond_chance(pd.DataFrame([deaths(1), deaths(6), deaths(7), deaths(7)]))
    assert "more than chance" in beyond_chance(pd.DataFrame([deaths(0), deaths(30)]))


def test_rates_that_clearly_differ_do_not_look_alike():
    girls, boys = child_mortality._pair(deaths(7400, 10**6), deaths(6600, 10**6))
    assert (girls[:3], boys[:3]) == ("7.4", "6.6")


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize(
    ("opening", "command"),
    [
        ("summary = true", "run a.toml"),
        ("", "run a.toml"),
        ("", "run a.toml --full"),
        ("", "tabulate women.csv --measure missing_girls"),
    ],
)
def test_left_out_daughters_are_warned_of_once(script, tmp_path, monkeypatch, capsys, opening, command):
    study = script("sex_selection_study")
    couples = study.Couples(0.9, (0.9, 0.8, 0.7), forgetting=0.12)
    study.simulate(couples, np.random.default_rng(0), 300)[0].to_csv(tmp_path / "women.csv", index=False)
    section = '[sex_selection.a]\nsurvey = "s"\nby = "birth_order"\n'
    (tmp_path / "a.toml").write_text(f'version = 1\n{opening}\nsurveys.s.file = "women.csv"\n{section}')
    monkeypatch.chdir(tmp_path)
    with (
        warnings.catch_warnings(record=True, action="always") as warned,
        pytest.raises(SystemExit, match="0"),
    ):
        main(command.split())
    printed = " ".join(" ".join([*capsys.readouterr(), *(str(w.message) for w in warned)]).split())
    assert len(re.findall("left out (some )?daughters", printed)) == 1
