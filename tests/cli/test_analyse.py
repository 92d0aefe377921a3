"""`fecund analyse`, on real surveys and on simulated ones that lack something."""

import re
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fecund as fc
from fecund.analysis import draft
from fecund.analysis.analyse import _sealed, analyse_survey
from fecund.analysis.draft import Draft, survey_year, table_text
from fecund.surveys.survey import sample_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COLOMBIA = {
    "columns": {
        "interview_date": "v007",
        "birth_date": "v008",
        "child_birth_date": "b*2",
        "child_sex": "b*3",
    },
    "missing": {"b*2": [8888], "b*3": [8]},
}


@pytest.fixture
def quick(monkeypatch, no_pictures):
    """The projection's draws take much of a run."""
    monkeypatch.setattr(draft, "_DRAWS", 20)


@pytest.fixture(scope="module")
def women():
    return pd.read_csv(fc.data_path("simulated_survey.csv.gz"))


def headlines(analysis):
    return {line.topic: line.text for _, line in analysis.content.headlines}


def drafted(frame, by=(), population=None, where=None, **options):
    survey = fc.read_survey(frame, **options).subset(**where or {})
    return tomllib.loads(Draft(survey, {"women": {"file": "women.csv"}}, list(by), population).text())


def test_the_dhs_model_data(fecund, reference_data, quick):
    pd.DataFrame(
        {"age": [f"{a}-{a + 4}" for a in range(0, 80, 5)] + ["80+"], "female": 1000 * 0.85 ** np.arange(17)}
    ).assign(male=lambda frame: frame["female"]).to_csv("people.csv", index=False)
    source = reference_data / "dhs_model_zzir62_labelled.csv.gz"
    found = fecund(f"analyse {source} --by residence --population people.csv --out dhs")
    assert len(found.out.splitlines()) <= 60
    assert f"Report: {Path('dhs', 'report.html')}" in found.out
    assert "Child mortality ..." in found.err
    assert found.err.count("Reading") == 1
    assert "no clear sign of missing girls" not in found.prose
    # demogsurv's 4.718 and its 0.119 at 15-19.
    assert found.prose.index("would have 4.7 children") < 150
    assert "119 births per 1,000 women aged 15-19" in found.prose
    assert re.search(r"from 3\.5 .* for 'urban' to 5\.7 .* for 'rural'", found.prose)
    assert "no clear sign of sex selection" in found.prose
    assert "no clear sign that families short of sons" in found.prose
    assert "population would go from 12,500 in 2016" in found.prose
    mortality = fc.read_survey(source).child_mortality()["estimate"]["0-4", "under_five"]
    assert f"children born, {mortality:.0f} (" in found.prose
    page = Path("dhs/report.html").read_text()
    summary = page[page.index('id="summary"') : page.index('id="section-1"')]
    assert summary.count("<article>") == summary.count("<img ") == 8
    assert not Path("dhs/left_out.csv").exists()
    births, checks = pd.read_csv(reference_data / "dhs_model_zzbr62.csv.gz"), pd.read_csv("dhs/quality.csv")
    near = births[births["b7"].between(10, 14)]
    heap = 5 * np.average(near["b7"] == 12, weights=near["v005"])
    assert checks.set_index("check")["ratio"]["heaped deaths"] == pytest.approx(heap, rel=0.01)


def test_colombia_runs_again_from_its_file_to_the_same_results(reference_data, tmp_path, quick):
    reading = COLOMBIA | {"file": str(reference_data / "wfs_colombia_1976.csv.gz")}
    first = analyse_survey([reading], [], None, tmp_path / "first", False)
    said = headlines(first)
    assert "would have 4.5 children" in said["fertility"]
    assert "has fallen" in said["trend"]
    assert said["selection"].startswith("There is no clear sign of sex selection.")
    assert "No weights or clusters" in said["quality"]
    assert list(first.tables["left_out"]["what"]) == [
        "Child mortality",
        "Future numbers of people and births",
    ]
    assert not {"population", "births", "cbr", "gfr", "nrr"} & set(first.indicators["indicator"])
    again = fc.run_analysis(tmp_path / "first" / "analysis.toml", tmp_path / "again", progress=False)
    assert {path.name for path in first.files} - {path.name for path in again.files} == {"analysis.toml"}
    for path in again.files:
        assert path.read_bytes() == (tmp_path / "first" / path.name).read_bytes(), path.name


def test_the_nsfg_says_which_ages_it_covers(fecund, reference_data, quick):
    files = f"{reference_data}/nsfg_2002_women.csv.gz --births {reference_data}/nsfg_2002_pregnancies.csv.gz"
    found = fecund(f"analyze {files}")
    assert "children between ages 15 and 44" in found.prose
    assert "births per woman by age 30" in found.prose
    assert "Birth rates over age 44. The survey is of women aged 15-44." in found.prose
    assert "fault in fecund" not in found.prose
    assert Path("results/nsfg_2002_women/report.html").exists()


def test_an_edited_file_replaces_the_results_beside_it(fecund):
    text = 'version = 1\n[surveys.s]\nfile = "bundled:simulated_survey.csv.gz"\n[quality]\nsurvey = "s"\n'
    for folder, written in {"kenya": _sealed(text), "own": text}.items():
        Path(folder).mkdir()
        Path(folder, "analysis.toml").write_text(f'title = "Edited for {folder}"\n{written}')
        fecund(f"run {folder}/analysis.toml --quiet")
    assert "Edited for kenya" in Path("kenya/report.html").read_text()
    assert "Edited for own" in Path("results/analysis/report.html").read_text()


def test_a_file_without_sexes(women):
    file = drafted(women.drop(columns=women.filter(regex="^(b[457]_|v20[2-7])").columns))
    assert {"Models of sons ever born", "Son preference", "Sex selection"} < set(file["left_out"])
    assert "(b4)" in file["left_out"]["Sex selection"]
    assert {"fertility", "birth_processes", "projection"} < set(file)
    assert not {"fits", "son_preference", "sex_selection", "child_mortality"} & set(file)


def test_an_ever_married_sample_gets_marital_rates_and_no_projection(women):
    file = drafted(women[women["v501"] != "never in union"])
    assert file["fertility"]["marital"]
    assert "ever-married women" in file["description"]
    assert "ever married" in file["left_out"]["The birth process"]
    assert "projection" not in file


@pytest.mark.parametrize(
    ("pick", "where", "reason"),
    [("v201 > 0", None, "mothers only"), ("v201 >= 0", {"age_group": "20-24"}, "picked by age")],
)
def test_rates_need_all_women(women, pick, where, reason):
    file = drafted(women.query(pick), where=where)
    assert reason in file["left_out"]["Fertility and its trend"]
    assert not {"fertility", "projection"} & set(file)
    assert "fits" in file


def test_a_births_file_has_no_childless_women_to_fit(women):
    assert [fit["fix"]["childless"] for fit in drafted(women.query("v201 > 0"))["fits"].values()] == [0, 0]


def test_a_population_without_death_rates_is_not_projected_at_invented_ones(women):
    file = drafted(women.filter(regex="^(?!b[57]_)"), population="people.csv")
    assert file["projection"]["population"]["rates_only"]
    assert "mortality" not in file["projection"]
    assert "death rates" in file["left_out"]["Future numbers of people and births"]


@pytest.mark.parametrize(("code", "shift"), [("NP7", 681), ("ET7", -92), ("AF7", -255)])
def test_other_calendars_give_the_same_year(women, code, shift):
    moved = women.assign(v000=code, **women.filter(regex="^(v008|v011|v509|b3_)") + shift)
    years = [survey_year(sample_of(fc.read_survey(frame))) for frame in (women, moved)]
    assert years == [round(1900 + women["v008"].median() / 12)] * 2


def test_an_edited_file_is_kept(fecund, women, quick):
    women[["v005", "v021", "v012", "v201"]].head(600).to_csv("few.csv", index=False)
    for _ in range(2):
        assert fecund("analyse few.csv --out a/b --quiet").out.endswith("report.html\n")
    path = Path("a/b/analysis.toml")
    assert tomllib.loads(path.read_text())["surveys"]["women"]["file"] == "../../few.csv"
    path.write_text(edited := path.read_text().replace("seed = 0", "seed = 1"))
    assert "your changes would be lost" in fecund("analyse few.csv --out a/b", code=2).prose
    assert path.read_text() == edited
    assert "Left out" in fecund(f"run {path} --out c").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nothing.dta", "There is no file nothing.dta"),
        ("simulated_survey.csv.gz --by regoin", "regoin"),
        ("simulated_survey.csv.gz --where residence=town", "town"),
        ("simulated_survey.csv.gz --population 1000000", "A total does not say how old"),
        (f"simulated_survey.csv.gz --population '{fc.data_path('nfhs3_sons.csv')}'", "age"),
    ],
)
def test_bad_input_writes_nothing(fecund, line, message):
    assert message in fecund(f"analyse {line}", code=2).prose
    assert not Path("results").exists()


def test_any_text_survives_the_file():
    odd = 'a "b"\\\n\t\x1b\x7f é 😀'
    keys = {odd: {"b*2": [odd, 1], "on": True}, "share": 0.5}
    assert tomllib.loads(table_text("t", keys, odd)) == {"t": keys}


@pytest.mark.parametrize(
    ("name", "code", "year"), [("IAIR23", "IA2", 1993), ("IABR52", "IA5", 2006), ("IAIR7E", "IA7", 2020)]
)
def test_a_round_of_nfhs_is_analysed_as_it_is_downloaded(
    fecund, model_women, real_labels, no_pictures, name, code, year
):
    labels, states = real_labels[name], list(real_labels[name]["v024"])[:4]
    women = model_women.assign(v000=code, v024=model_women["v024"].map(dict(enumerate(states, 1))))
    dates = women.filter(regex="v008|v011|v211|v509|b3_")
    women = women.assign(**(dates + 12 * (year - 1900) - women["v008"].median()))
    if code == "IA2":
        wives = (women["v005"] * (women["v501"] > 0)).groupby(women["v012"]).transform("sum")
        factor = 100 * women["v005"].groupby(women["v012"]).transform("sum") / wives
        women = women.assign(v020=1, v509=float("nan"), awfactt=factor).query("v501 > 0")
    own = {column: labels[stem] for column in women if (stem := column.partition("_")[0]) in labels}
    pyreadstat.write_dta(women, "IAFL.DTA", variable_value_labels=own)
    with zipfile.ZipFile("IADT.ZIP", "w") as archive:
        archive.write("IAFL.DTA")
        for suffix in ("DCT", "DO", "MAP"):
            archive.writestr(f"IAFL.{suffix}", "dictionary")

    fecund("analyse IADT.ZIP --by state --out out")
    assert list(pd.read_csv("out/left_out.csv")["what"]) == ["Future numbers of people and births"]
    tfr = pd.read_csv("out/fertility_rates.csv")["estimate"].iloc[-1]
    assert tfr == pytest.approx(4.718102, abs=0.01 if code == "IA2" else 1e-6)
    assert list(pd.read_csv("out/fertility_groups.csv")["group"]) == [labels["v024"][s] for s in states]
    assert pd.read_csv("out/indicators.csv")["year"].min() == year
