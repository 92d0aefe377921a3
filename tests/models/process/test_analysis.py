import html

import pytest

import fecund as fc

SURVEY = """
version = 1
[surveys.women]
file = "women.csv"
"""
PROJECTION = """
[projection]
years = 2
draws = 0
population = { year = 2020, stable = { total = 1e6, growth = 0.02 } }
mortality.e0 = { female = 70, male = 67 }
"""
PROCESS = f"""
[birth_processes.lives]
survey = "women"
covariates = "school"
{PROJECTION}
fertility.process = "lives"
[scenarios]
base = {{}}
two = {{ rule = {{ max_children = 2 }}, from_year = 2021 }}
later = {{ first_birth_delay = 1.5 }}
school.fertility = {{ process = "lives", at = {{ school = 1 }} }}
"""


@pytest.fixture
def analyse(small, tmp_path):
    small[0].to_csv(tmp_path / "women.csv", index=False)

    def run(text, out=None):
        (tmp_path / "study.toml").write_text(SURVEY + text)
        return fc.run_analysis(tmp_path / "study.toml", out, progress=False)

    return run


def test_an_analysis_gives_the_numbers_of_the_library(analyse, small, tmp_path):
    analysis, survey, mortality = analyse(PROCESS, tmp_path / "out"), small[1], {"female": 70, "male": 67}
    fit = fc.BirthProcess(covariates="school").fit(survey)
    base = fc.Scenario(fit, mortality)
    scenarios = {
        "base": base,
        "two": base.replace(rule=fc.StoppingRule(max_children=2), from_year=2021),
        "later": base.replace(first_birth_delay=1.5),
        "school": base.replace(fertility=fit.at(school=1)),
    }
    expected = fc.project(fc.Population.stable(2020, 1e6, 0.02, mortality), scenarios, 2, draws=0)
    assert analysis.projection.table("tfr").to_numpy() == pytest.approx(expected.table("tfr").to_numpy())
    assert list(analysis.tables["forecast_test"]["predicted"]) == pytest.approx(
        list(fc.forecast_test(survey, fit)["predicted"])
    )
    first_year = analysis.tables["first_year"]
    assert list(first_year["observed"]) == pytest.approx(list(survey.fertility_rates()["estimate"]))
    assert first_year["agrees"].all()
    page = html.unescape((tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    assert "starts near the survey's fertility" in page
    assert "Warning" not in page


def test_a_projection_from_one_waiting_time_is_warned_of_against_its_own_group(analyse, small):
    text = f"""
[data.intervals]
survey = "women"
measure = "intervals"
by = "school"
[fits.waits]
data = "intervals"
model = "GammaWaitingTime"
free = ["never"]
chi_square = false
{PROJECTION}
marriage.shares_single.values = {{ "15-19" = 0.8, "20-24" = 0.3, "25-29" = 0.1, "30-34" = 0.05 }}
fertility.waiting = {{ fit = "waits", group = "1" }}
"""
    analysis = analyse(text)
    direct = small[1].subset(school=1).fertility_rates()["estimate"]
    assert list(analysis.tables["first_year"]["observed"]) == pytest.approx(list(direct))
    (warning,) = (finding for finding in analysis.content.findings if finding.startswith("Warning"))
    assert "45-49" in warning


def test_a_stated_level_is_named_as_the_cause(analyse):
    rates = f'{PROJECTION}fertility.survey = "women"\n'
    assert analyse(rates).tables["first_year"]["error"].abs().max() < 1e-9
    assert "tfr that this analysis states" in analyse(rates + "tfr = 2.0").content.findings[1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('fertility.process = "lives"', 'fertility.process = "live"', "lives"),
        ('covariates = "school"', 'covariates = "schol"', "birth_processes.lives: .*school"),
        ("at = { school = 1 }", "at = { age = 1 }", "covariate of the birth process"),
        ("from_year = 2021", "from_year = 2001", "before the projection starts"),
        ('fertility.process = "lives"', 'fertility.waiting = { fit = "lives" }', "give fertility.process"),
        ('fertility.process = "lives"', 'fertility.survey = "women"', "from_year needs a birth process"),
        ('covariates = "school"', "chains = 2", "without method = 'bayes'"),
    ],
)
def test_mistakes_are_found_before_any_fit(analyse, monkeypatch, old, new, message):
    monkeypatch.setattr(fc.BirthProcess, "fit", None)
    with pytest.raises(fc.DataError, match=message):
        analyse(PROCESS.replace(old, new))
