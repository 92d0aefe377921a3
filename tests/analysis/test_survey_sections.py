"""The sections on a survey's quality and fertility, and analyses that keep going. Surveys are simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.analysis import steps
from fecund.analysis.context import Context
from fecund.analysis.headlines import selection_verdict, stopping_headlines
from fecund.analysis.sections.fertility import FertilitySectionSpec, fertility_section
from fecund.analysis.sections.quality import QualitySpec, quality_section
from fecund.report.content import Content, Figure, joined
from fecund.report.html import render_report

HEAD = 'version = 1\n{}\n[surveys.women]\nfile = "bundled:simulated_survey.csv.gz"\n'


@pytest.fixture(scope="module")
def women():
    return pd.read_csv(fc.data_path("simulated_survey.csv.gz"))


def run(section, spec, frame, **keys):
    context = Context(None, surveys={"women": fc.read_survey(frame)})
    return section(spec(survey="women", **keys), context), context.outputs


def quality(frame):
    section, files = run(quality_section, QualitySpec, frame)
    return section, files["quality.csv"][0].set_index("check")


def analysis(tmp_path, text, top=""):
    (tmp_path / "a.toml").write_text(HEAD.format(top) + text)
    return fc.run_analysis(tmp_path / "a.toml", progress=False)


def test_sound_records_show_no_fault(women):
    section, checks = quality(women)
    assert len(checks) == 3
    assert not checks["found"].any()
    assert "no clear sign of births moved" in section.headlines[0].text


def test_rounded_ages_give_whipples_index(women):
    ages = women["v012"].where(np.arange(len(women)) % 4 > 0, (women["v012"] / 5).round() * 5).clip(upper=49)
    checks = quality(women[["v005", "v021", "v201"]].assign(v012=ages))[1]
    near = ages.between(18, 47)
    whipple = 5 * np.average(ages[near] % 5 == 0, weights=women["v005"][near])
    assert checks.loc["heaped ages", ["ratio", "found"]].tolist() == [pytest.approx(whipple), True]


def test_births_moved_over_the_cut_off_are_found(women):
    dates, cut = women.filter(like="b3_"), (women["v008"].min() - 1) // 12 - 5
    moved = ((dates - 1) // 12 == cut) & (np.random.default_rng(0).random(dates.shape) < 0.2)
    section, checks = quality(women.assign(**dates - 12 * moved).drop(columns="v509"))
    assert checks.loc["displaced births", "lower"] < 1.2 / 0.8 < checks.loc["displaced births", "upper"]
    assert "6 years before the survey" in section.headlines[0].text
    assert section.headlines[0].figure.options["marked"] == [6]


def test_guessed_months_of_birth_heap_the_intervals(women):
    dates = women.filter(like="b3_").sub(women["v008"], axis=0)
    guessed = dates.where(pd.Series(women.index % 5 > 0), dates // 12 * 12, axis=0).add(women["v008"], axis=0)
    checks = quality(women.assign(**guessed).drop(columns="v509"))[1]
    gaps, weight = -guessed.diff(axis=1).to_numpy(), women[["v005"]].to_numpy(float)
    near = np.isin(gaps, np.add.outer([24, 36, 48, 60], np.arange(-2, 3)))
    expected = 5 * (weight * (near & (gaps % 12 == 0))).sum() / (weight * near).sum()
    assert checks.loc["heaped intervals", ["ratio", "found"]].tolist() == [
        pytest.approx(expected, rel=0.01),
        True,
    ]


def total_by_months(frame, back):
    """Fertility at 15-34 in the three years that end ``back`` years before the interview."""
    end, weight = frame[["v008"]].to_numpy() - 12 * back, frame[["v005"]].to_numpy(float)
    lived, born = end - np.arange(1, 37), frame.filter(like="b3_").to_numpy()
    born = np.where((born >= end - 36) & (born < end), born, np.nan)
    lived, born = ((dates - frame[["v011"]].to_numpy()) // 60 for dates in (lived, born))
    return sum(60 * (weight * (born == k)).sum() / (weight * (lived == k)).sum() for k in range(3, 7))


def test_the_trend_agrees_with_a_count_by_months_and_a_jackknife(women):
    frame = women.drop(columns=["v022", "v024"], errors="ignore").assign(v021=women["v021"] % 40)
    trend = run(fertility_section, FertilitySectionSpec, frame)[1]["fertility_trend.csv"][0]
    assert trend["estimate"].tolist() == pytest.approx([total_by_months(frame, 3 * n) for n in range(5)])
    without = (frame[frame["v021"] != cluster] for cluster in range(40))
    changes = [total_by_months(rest, 0) - total_by_months(rest, 9) for rest in without]
    assert trend["change_se"][3] == pytest.approx(np.sqrt(39 * np.var(changes)), rel=0.03)


def test_small_groups_are_named_and_not_ranked(women):
    frame = women.assign(zone=np.select([women.index < 100, women.index % 2 == 0], ["few", "even"], "odd"))
    section, files = run(fertility_section, FertilitySectionSpec, frame, by="zone")
    assert section.left_out == (("Fertility in 1 of the groups", "They have under 250 women: few."),)
    direct = fc.read_survey(frame).fertility_rates(by="zone").xs("TFR", level="age").drop("few")
    assert files["fertility_groups.csv"][0][["estimate", "se"]].to_numpy() == pytest.approx(direct.to_numpy())
    assert "Chance could explain" in section.headlines[-1].text


def test_the_summary_is_drawn_and_a_plot_that_fails_loses_nothing_else(women):
    section = joined(
        "", [run(fertility_section, FertilitySectionSpec, women, by="region")[0], quality(women)[0]]
    )
    broken = replace(section, figures=(Figure("Broken", "bars", None),))
    page = render_report(Content("A survey", sections=(broken,), summary=True), keep_going=True)
    assert page.count("<article>") == page.count("<img ") == 4
    assert page.count("This plot could not be drawn") == 1


FAILING = """
[quality]
survey = "women"
[data.sons]
survey = "women"
measure = "sons"
[data.living]
survey = "women"
measure = "sons"
by = "nothing"
[fits.a]
title = "First"
data = "sons"
model = "StoppedSons"
[fits.b]
title = "Second"
data = "living"
model = "StoppedSons"
[fits.c]
data = "sons"
model = "PoissonBetaBinomial"
[rankings.both]
title = "Both"
fits = ["a", "c"]
"""


def test_a_failure_loses_only_what_builds_on_it(tmp_path, monkeypatch):
    def failing(plan, context, usual=steps.fit_section):
        section = usual(plan, context)
        return section if plan.name == "c" else 1 / 0

    with pytest.raises(fc.DataError, match=r"a\.toml: data\.living"):
        analysis(tmp_path, FAILING)
    monkeypatch.setattr(steps, "fit_section", failing)
    found = analysis(tmp_path, FAILING, "keep_going = true")
    why = dict(found.content.left_out)
    assert "nothing" in why.pop("Second")
    assert "ZeroDivisionError" in why.pop("First")
    assert why == {"Both": "It builds on 'First', which is left out."}
    assert len(found.tables["quality"]) == 3
    assert set(found.estimates["fit"]) == set(found.fits) == {"c"}
    assert not found.content.headlines


RATES = """
[projection]
years = 5
draws = 0
fertility = { survey = "women", rates = "all_women" }
tfr = "typical"
"""


def test_rates_alone_are_those_of_any_population(tmp_path):
    alone = analysis(tmp_path, RATES + "population = { year = 2020, rates_only = true }").indicators
    people = "population = { year = 2020, stable = { total = 5e4, growth = 0.03 } }\n"
    whole = analysis(tmp_path, RATES + people + "mortality.e0 = { female = 50, male = 48 }").indicators
    assert set(alone["indicator"]) == {"tfr", "asfr"}
    assert alone["value"].tolist() == pytest.approx(
        whole.query("indicator in ['tfr', 'asfr']")["value"].tolist()
    )
    with pytest.raises(fc.DataError, match="migration needs a population"):
        analysis(tmp_path, RATES + "population = { year = 2020, rates_only = true }\nmigration.total = 5")


@pytest.mark.parametrize(
    ("families", "start"),
    [
        ({"GB": 700, "GG": 300, "BB": 500, "BG": 500}, "Boys are commoner after daughters only"),
        ({"GB": 550, "GG": 450, "BB": 470, "BG": 530}, "The signs are mixed"),
        ({"GB": 600, "GG": 400, "BB": 900, "BG": 600}, "Boys outnumber girls"),
        ({"GB": 5150, "GG": 4850, "BB": 5460, "BG": 5140}, "There is no clear sign"),
    ],
)
def test_selection_is_named_only_on_evidence(families, start):
    verdict = selection_verdict(fc.missing_girls(families, years=None), fc.sex_selection_test(families))
    assert verdict.startswith(start)


def test_a_wish_for_sons_is_reported_with_its_size():
    table = fc.BirthSequences({"B": 600, "BG": 200, "BB": 200, "G": 200, "GB": 400, "GG": 400})
    test = fc.son_preference_test(table)
    (line,) = stopping_headlines(table, test)
    assert "points to a wish for sons" in line.text
    assert f"by +{100 * test.difference:.1f} percentage points" in line.text
    assert line.figure.subject["estimate"].xs(1, level=1).tolist() == pytest.approx([80, 40])


def test_the_picture_of_going_on_is_of_the_mothers_in_the_finding():
    table = fc.BirthSequences({"GGG": 10, "GGGB": 40, "GBG": 30, "BGGB": 20, "BBG": 90, "BBBG": 10, "BG": 50})
    shares = stopping_headlines(table, fc.son_preference_test(table))[0].figure.subject.xs(3, level=1)
    assert shares["estimate"].to_dict() == pytest.approx(
        {"More daughters than sons": 60, "More sons than daughters": 10}
    )
    assert shares["se"].tolist() == pytest.approx([24**0.5, 3], rel=0.01)
