"""A trend in a projection, in an analysis file and in fecund analyse."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.cli.main import main

MORTALITY = {"female": 70, "male": 67}
RATES = {"15-19": 0.05, "20-29": 0.15, "30-39": 0.05}


def projected(tfr, year=2016, **options):
    population = fc.Population.stable(year, 1e6, 0.01, MORTALITY)
    scenarios = {name: fc.Scenario(RATES, MORTALITY, tfr=given) for name, given in tfr.items()}
    result = fc.project(population, scenarios, 10, level=0.95, **options)
    return result, result.indicators.query("indicator == 'tfr'").set_index(["scenario", "year"])


def test_a_scenario_starts_at_the_trends_level_with_its_error(trend):
    latest = trend.table.iloc[-1]
    exact = fc.typical_tfr(float(latest["estimate"]), 2016)
    result, tfr = projected({"trend": trend, "exact": exact}, draws=2000)
    start = tfr.loc["trend", 2016]
    assert start["value"] == pytest.approx(latest["estimate"], rel=0.005)
    assert np.log(start["upper"] / start["lower"]) / 3.92 == pytest.approx(
        latest["se"] / latest["estimate"], rel=0.05
    )
    later, without_error = tfr.loc["trend", 2026], tfr.loc["exact", 2026]
    assert later["value"] == pytest.approx(without_error["value"], rel=0.005)
    assert later["upper"] - later["lower"] > without_error["upper"] - without_error["lower"]
    assert "starts_from_trend" in {note.code for note in result.notes}


def test_an_earlier_start_follows_the_trend_up_to_its_end(trend):
    tfr = projected({"trend": trend}, 2008, draws=0)[1].loc["trend", "value"]
    assert tfr[2010] == pytest.approx(trend.table.loc[2009:2010, "estimate"].mean())
    with pytest.raises(fc.DataError, match="begins in"):
        projected({"trend": trend}, 1970, draws=0)


def test_a_trend_of_some_ages_or_of_groups_is_no_total_fertility(sound):
    for options, cause in (({"ages": (15, 34)}, "less than total"), ({"by": "v022"}, "with groups")):
        with pytest.raises(fc.DataError, match=cause):
            fc.Scenario(RATES, MORTALITY, tfr=fc.fertility_trend(sound[0], **options))


@pytest.fixture
def folder(tmp_path, sound_files, monkeypatch, no_pictures):
    for name, (women, births) in zip("abc", sound_files, strict=True):
        women.to_csv(tmp_path / f"{name}.csv", index=False)
        births.to_csv(tmp_path / f"{name}_births.csv", index=False)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def analyse(women, births):
    """The exit code."""
    files = [*(f"{name}.csv" for name in women), *(f"--births={name}_births.csv" for name in births)]
    with pytest.raises(SystemExit) as ended:
        main(["analyse", *files, "--out", "out"])
    return ended.value.code


def test_analyse_pools_the_rounds_and_analyses_the_latest(folder, trend, sound):
    assert analyse("bca", "bca") == 0
    out = folder / "out"
    assert pd.read_csv(out / "trend.csv")["estimate"].to_numpy() == pytest.approx(trend.table["estimate"])
    rates = pd.read_csv(out / "fertility_rates.csv")["estimate"].to_numpy()
    assert rates == pytest.approx(sound[-1].fertility_rates()["estimate"])

    # The file that it wrote can start the projection from the trend.
    text = (out / "analysis.toml").read_text()
    assert [survey["file"] for survey in tomllib.loads(text)["surveys"].values()] == [
        "../c.csv",
        "../a.csv",
        "../b.csv",
    ]
    (out / "edited.toml").write_text(text.replace('\ntfr = "typical"', '\ntfr = "trend"'))
    tfr = fc.run_analysis(out / "edited.toml", progress=False).indicators.query("indicator == 'tfr'")
    assert tfr["value"].iloc[0] == pytest.approx(trend.table["estimate"].iloc[-1], rel=0.005)


def test_a_projection_from_a_round_that_the_trend_corrects_is_warned_of(folder, study):
    rng = np.random.default_rng(0)
    for name, year in (("a", 2005), ("b", 2012)):
        women, births = study.simulate_round(rng, year, 8000, omitted=0.2)
        women.to_csv(f"{name}.csv", index=False)
        births.to_csv(f"{name}_births.csv", index=False)
    assert analyse("ab", "ab") == 0
    notes = fc.run_analysis(folder / "out" / "analysis.toml", progress=False).notes
    assert {"births_omitted", "start_differs_from_trend"} <= {note.code for note in notes if note.is_warning}


def test_one_survey_takes_the_last_file_of_births_given(folder, sound):
    assert analyse("a", "ba") == 0
    rates = pd.read_csv(folder / "out" / "fertility_rates.csv")["estimate"].to_numpy()
    assert rates == pytest.approx(sound[0].fertility_rates()["estimate"])


def test_analyse_refuses_files_that_do_not_make_rounds(folder):
    assert analyse("aa", "aa") == analyse("ab", "a") == 2
    assert not (folder / "out").exists()


def test_a_projection_says_that_an_outside_series_set_its_level(sound):
    matched = fc.fertility_trend(sound[2], outside={2008: 1.5, 2009: 1.5}, match_outside=True)
    notes = {note.code: note for note in projected({"trend": matched}, draws=0)[0].notes}
    assert "outside series" in notes["starts_from_trend"]
    assert notes["far_from_outside"].is_warning


def test_a_report_says_that_the_correction_is_off_and_what_set_the_level(folder):
    surveys = "".join(
        f'[surveys.{name}]\nfile = "{name}.csv"\nbirths = "{name}_births.csv"\n' for name in "ab"
    )
    options = "correct = false\nmatch_outside = true\noutside = { 1995 = 3.5, 1996 = 3.5 }"
    (folder / "own.toml").write_text(f'version = 1\n{surveys}[trend]\nsurveys = ["a", "b"]\n{options}\n')
    fc.run_analysis(folder / "own.toml", out=folder / "out", progress=False)
    report = (folder / "out" / "report.html").read_text()
    assert "turned off" in report
    assert "at the level of the outside series" in report
