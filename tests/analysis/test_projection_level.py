"""tfr and checks in an analysis file."""

import base64

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.report.images import draw_figure

START = """
version = 1
[projection]
years = 10
step = 5
draws = 200
population = { year = 2006, stable = { total = 1e6, growth = 0.02 } }
mortality.e0 = { female = 62, male = 60 }
marriage.shares_single.values = { "15-19" = 0.72, "20-24" = 0.24, "25-29" = 0.06 }
fertility.waiting = { rate = 0.4, rest = 1.5 }
"""


@pytest.fixture
def run(tmp_path):
    def run(more, start=START):
        (tmp_path / "study.toml").write_text(start + more)
        return fc.run_analysis(tmp_path / "study.toml")

    return run


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("3", [3, 3, 3]),
        ("{ 2006 = 4, 2016 = 2 }", [4, 3, 2]),
        ("{ typical = 3.8, year = 2005 }", fc.typical_tfr(3.8, 2005).loc[2006:2016:5, "estimate"].tolist()),
    ],
)
def test_a_stated_tfr_is_followed_and_needs_no_rate(run, given, expected):
    analysis = run(f"tfr = {given}", START.replace("rate = 0.4, ", ""))
    assert analysis.projection.table("tfr")["baseline"].tolist() == pytest.approx(expected)
    assert {item.name: item.source for item in analysis.content.inputs}["Conception rate, a year"] == "solved"


def test_the_files_baseline_sets_the_pace_even_if_it_has_a_rule(run):
    analysis = run("""
        tfr = 3
        baseline = "sons"
        [scenarios]
        free = {}
        sons.rule = { sons = 2 }
        two.rule = { max_children = 2 }
        own.tfr = "own"
        low.tfr = 2.5
    """)
    tfr = analysis.projection.table("tfr").loc[2006]
    assert tfr[["sons", "low"]].tolist() == pytest.approx([3, 2.5])
    assert 1.5 < tfr["two"] < 2
    assert 3.5 < tfr["free"] < tfr["own"]
    assert analysis.tables["own_tfr"].set_index("scenario").loc["free", "tfr"] == pytest.approx(tfr["own"])


def test_checks_are_placed_against_the_band_and_change_nothing(run):
    typical = "tfr = { typical = 3.8 }\n"
    values = {"A": 3.2, "B": 1.5, "C": 5}
    checks = ", ".join(f"{{ source = '{name}', year = 2013.5, value = {v} }}" for name, v in values.items())
    first = "{ source = 'D', year = 2006, indicator = 'cbr', value = 29 }"
    analysis = run(f"{typical}checks = [{checks}, {first}]")
    pd.testing.assert_frame_equal(analysis.indicators, run(typical).indicators)
    table = analysis.tables["checks"]
    assert table["position"].tolist() == ["inside", "below", "above", "no band"]
    assert table["projected"][0] == pytest.approx(analysis.projection.table("tfr").loc[2011:].mean().iloc[0])
    findings = " ".join(analysis.content.findings)
    assert "intervals cover the future TFR only" in findings
    assert "B gives 1.5 for the total fertility rate" in findings
    assert "below the 95% interval" in findings
    (section,) = (section for section in analysis.content.sections if section.title == "Projection")
    image = draw_figure(section.figures[0])
    assert "bands for the future TFR only" in image.guide
    assert "B: 1.5" in base64.b64decode(image.source.split(",")[1]).decode()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("tfr = 'usual'", "projection.tfr: Expected 'typical', 'own' or 'trend'"),
        ("tfr = 380", "projection.tfr: tfr must be a number"),
        ("tfr = { typicl = 3 }", "Did you mean 'typical'"),
        ("tfr = { typical = 3, year = 2020 }", "the projection ends in 2016"),
        ("tfr = 3\ngrid.rate = [0.3, 0.4]", "tfr solves for it"),
        ("tfr = 3\nfertility.rule.max_children = 2", "cannot reach a TFR of 3"),
        ("checks = [{ source = 'A', year = 2030, value = 2 }]", r"checks\[1\].*Give 2006 to 2016"),
        ("checks = [{ source = 'A', year = 2010, value = 2, indicator = 'TFRR' }]", r"checks\[1\].*'tfr'"),
        ("checks = [{ source = 'A', year = 2010, value = 2, scenario = 'x' }]", r"checks\[1\].*scenario"),
    ],
)
def test_mistakes_are_named(run, more, message):
    with pytest.raises(fc.DataError, match=message):
        run(more)


def test_where_takes_lists_and_model_tables_keep_their_notes(run, tmp_path):
    ages = [f"{age}-{age + 4}" for age in range(0, 60, 5)]
    people = pd.DataFrame({"age": [*ages, "all"], "female": 100, "male": 100, "rate": 0.1})
    people.to_csv(tmp_path / "people.csv", index=False)
    rates = [
        (sex, e0, age, "CD_West", (0.0005 + 0.0001 * np.exp(0.085 * age) + 0.03 * (age == 0)) * factor)
        for sex in (1, 2)
        for e0, factor in ((55, 3), (70, 0.7))
        for age in (0, 1, *range(5, 90, 5))
    ]
    columns = ["sex", "e0", "age", "type", "mx"]
    (tmp_path / "tables.csv").write_text(
        "Made-up rates\n\n" + pd.DataFrame(rates, columns=columns).to_csv(index=False)
    )
    analysis = run(
        f"""
        population = {{ year = 2006, file = "people.csv", where.age = {ages} }}
        fertility.table = {{ file = "people.csv", column = "rate", where.age = {ages[4:7]} }}
        mortality = {{ e0 = {{ female = 62, male = 60 }}, model_tables.file = "tables.csv" }}
        """,
        "version = 1\n[projection]\nyears = 5\nstep = 5\n",
    )
    assert analysis.projection.summary(2006)[["tfr", "population"]].iloc[0].tolist() == pytest.approx(
        [1.5, 2400]
    )
    assert any(note.startswith("tables.csv: ") for note in analysis.projection.notes)
