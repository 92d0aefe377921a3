import json

import pandas as pd
import pytest

import fecund as fc
from fecund.cli.main import main

FORMULA = "~ age + C(place, reference='town')"
STUDY = """
version = 1
[surveys.women]
file = "bundled:simulated_survey.csv.gz"
where = { region = "west" }
[data.intervals]
survey = "women"
measure = "intervals"
window = 3
[fits.waiting]
data = "intervals"
model = "GammaWaitingTime"
fix = { shape = 2, rest = 0.7 }
formulas = { rate = "~ residence", never = "~ parity + residence" }
[projection]
years = 5
draws = 20
population = { year = 2020, stable = { total = 1e6, growth = 0.02 } }
mortality.e0 = { female = 70, male = 67 }
marriage.survey = "women"
fertility.waiting = { fit = "waiting", at = { residence = "urban", parity = 2 } }
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, women):
    monkeypatch.chdir(tmp_path)
    women.to_csv("women.csv", index=False)

    def command(line, *formulas, code=0):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *(f"--formula={formula}" for formula in formulas)])
        out, err = capsys.readouterr()
        assert stop.value.code == code, err
        return err if code else out

    return command


def test_fit_shows_a_term_that_has_no_effect(run):
    with pytest.warns(UserWarning, match="has no effect"):
        shown = run("fit women.csv --value children --layout records --fix childless=0", "mean=~ age + age^2")
    assert "I(age ** 2)" in " ".join(shown.split())


def test_a_factor_of_many_levels_is_one_line_and_whole_in_files(run, women):
    women.assign(area=[f"a{row % 70:02}" for row in range(len(women))]).to_csv("women.csv", index=False)
    line = "fit women.csv --value children --layout records --fix childless=0 --out out.csv"
    shown = run(line, "mean=~ area + age")
    assert "mean:area" in shown
    assert "a69" not in shown
    assert pd.read_csv("out.csv")["parameter"].str.startswith("mean:area").sum() == 69


def test_fit_reads_the_covariates_of_its_formula(run, children):
    fit = fc.StoppedSons(FORMULA, childless=0, stop=0).fit(children)
    line = "fit women.csv --value children --layout records --fix childless=0"
    (found,) = json.loads(run(f"{line} --json --out out.csv", f"mean={FORMULA}"))["fits"]
    assert found["params"] == pytest.approx(dict(fit.params))
    assert found["ratios"]["mean:age"]["estimate"] == pytest.approx(fit.summary().table["ratio"]["mean:age"])
    assert [row["statistic"] for row in found["term_tests"]] == pytest.approx(
        list(fit.term_tests()["statistic"])
    )
    effects = fit.marginal_effects()["estimate"]
    assert [row["estimate"] for row in found["marginal_effects"]] == pytest.approx(list(effects))
    assert "ratio_upper" in pd.read_csv("out.csv")
    text = run(line, f"mean {FORMULA}")
    assert "village against town" in text
    assert "stop measures" not in text


def test_a_tabulated_survey_gives_the_estimates_of_the_survey(run):
    survey = "simulated_survey.csv.gz --measure sons --where region=west"
    run(f"tabulate {survey} --covariates age_group,residence --out sons.csv")
    tables = [
        json.loads(run(f"compare {data} --method mle --fix mu=0.5,theta=0 --json", "lam=~ residence"))
        for data in (survey, "sons.csv --add-up")
    ]
    direct, exported = (table["comparisons"][0]["table"][0]["lam:residence[T.urban]"] for table in tables)
    assert exported == pytest.approx(direct)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [("~ age", "takes a parameter and"), ("at=~ age", "for --formula"), ("mean=~ agee", "no column 'agee'")],
)
def test_a_faulty_formula_is_refused(run, formula, cause):
    assert cause in run("fit women.csv --value children --layout records", formula, code=2)


def analysis(tmp_path, old="", new=""):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    return fc.run_analysis(tmp_path / "study.toml", tmp_path / "out")


def test_an_analysis_fits_formulas_and_projects_one_case(tmp_path):
    result = analysis(tmp_path)
    fit, tables = result.fits["waiting"]["all", "mle"], result.tables
    assert list(tables["term_tests"]["p"]) == list(fit.term_tests()["pvalue"])
    effects = tables["marginal_effects"]
    assert list(effects["of"] + " " + effects["covariate"]) == [
        "expected residence",
        "never residence",
        "never parity",
    ]
    never = tables["inputs"].set_index("name")["value"].filter(regex="(?i)never|further").iloc[0]
    assert never.startswith(f"{fit.at(residence='urban', parity=2).params['never']:.4g}, ")
    assert "at residence = urban and parity = 2" in never
    assert "never along parity" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (", parity = 2 }", " }", "differs by parity"),
        ("parity = 2", "parity = 2, age = 30", "covariate of the fit"),
        ('rate = "', 'shape = "', "both held and given a formula"),
    ],
)
def test_faults_in_an_analysis_are_refused(tmp_path, old, new, cause):
    with pytest.raises(fc.DataError, match=cause):
        analysis(tmp_path, old, new)


@pytest.mark.parametrize(
    "code", ["open('ran', 'w')", "{open('ran', 'w')}", "I(__import__('os').mkdir('ran'))"]
)
def test_a_formula_in_an_analysis_file_runs_no_code(tmp_path, monkeypatch, code):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(fc.DataError, match=r"fits\.waiting\.formulas\.rate"):
        analysis(tmp_path, '"~ residence"', f'"~ {code}"')
    assert not (tmp_path / "ran").exists()
