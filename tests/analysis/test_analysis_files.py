import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.analysis.output import FILES
from fecund.analysis.toml_files import bundled_analyses
from fecund.estimation.model import Model


def test_a_version_1_file_gives_what_the_python_interface_gives(edited, tmp_path, monkeypatch):
    path = edited()
    monkeypatch.chdir(tmp_path)
    analysis = fc.run_analysis(path, "new/results")

    sons = fc.read_counts(path.parent / "sons.csv", where={"area": "rural"})
    fit = fc.PoissonBetaBinomial(mu=0.51, theta=0, childless=None).fit(sons)
    population = fc.Population.read(path.parent / "people.csv", 2020, unit=1000)
    single = pd.Series({"15-19": 70, "20-24": 25, "25-29": 8, "30-34": 4}) / 100
    marriage = fc.Marriage.from_shares_single(single, smooth=True)
    weddings = -marriage.shares_single(step=1).diff().dropna().rename(int)
    women = population.regrouped(5).regrouped(1).to_frame()["female"].iloc[15:50].rename(int)
    building = fc.FamilyBuilding(fc.GammaWaitingTime(shape=1, rest=1.5)).match_children(
        fit, weddings, ages=women
    )
    mortality = {"female": {2020: 70, 2030: 72}, "male": 67}
    scenario = fc.Scenario(
        building.with_rule(fc.StoppingRule(2)), mortality, marriage=marriage, migration=-500
    )
    expected = fc.project(population, scenario, 10, step=5, draws=40, seed=3).indicators

    written = pd.read_csv("new/results/indicators.csv")
    assert list(written) == ["scenario", "year", "indicator", "age", "value", "lower", "upper"]
    found = written[written["scenario"] == "two sons"]
    np.testing.assert_allclose(
        found[["value", "lower", "upper"]], expected.iloc[:, -3:], rtol=1e-4, atol=1e-6
    )
    assert found[found["indicator"] == "tfr"]["age"].isna().all()
    estimates = pd.read_csv("new/results/estimates.csv", index_col=["fit", "group", "method", "parameter"])
    assert estimates.loc[("sons", "rural", "mle", "lam"), "estimate"] == pytest.approx(fit.params["lam"])
    assert {file.name for file in analysis.files} == {
        file.name for file in (tmp_path / "new/results").iterdir()
    }
    assert {file.name for file in analysis.files} <= set(FILES)
    sources = {item.name: item.source for item in analysis.content.inputs}
    assert sources["Mean children ever born"] == "fitted"
    assert sources["Conception rate, a year"] == "solved"
    assert sources["Mortality"] == "assumed"
    best, other = (
        f"the Poisson beta-binomial model (the chance of a son held {how})" for how in ("by group", "at 0.51")
    )
    assert f"AIC and BIC prefer {best} to {other} in every group." in analysis.content.findings
    inputs = {item.name: item.value for item in analysis.content.inputs}
    assert inputs["Stopping rule, by scenario"] == "control: no rule; two sons: 2 sons"
    mean, se = fit.derived.loc["mean_children"]
    said = f"{mean:.2f} children per woman (95% interval {mean - 1.96 * se:.2f} to {mean + 1.96 * se:.2f})"
    assert said in " ".join(repr(analysis).split())
    assert said in analysis._repr_html_()


def test_a_mean_among_the_ever_married_is_matched_over_their_own_ages(tmp_path):
    """Half marry at 15 and half at 35, so of the ever-married aged 15-49 most are old."""
    rng, women = np.random.default_rng(0), 100_000
    pd.DataFrame({"age": range(60), "female": 1000}).to_csv(tmp_path / "people.csv", index=False)
    married_for = rng.uniform(15, 50, women) - rng.choice([15, 35], women)
    birth_times = np.cumsum(1.5 + rng.exponential(1 / 0.3, (20, women)), axis=0) - 0.75
    mean = (birth_times < married_for).sum(axis=0)[married_for > 0].mean()
    shares = ", ".join(f"{age} = {0.5 * (age in (15, 35))}" for age in range(15, 36))
    (tmp_path / "wives.toml").write_text(f"""version = 1
        [projection]
        years = 1
        population = {{ year = 2000, file = "people.csv" }}
        mortality.e0 = {{ female = 70, male = 70 }}
        marriage = {{ shares_marrying.values = {{ {shares} }}, exact = true }}
        fertility.waiting.rest = 1.5
        fertility.match = {{ children = {mean}, ages = [15, 49], ever_married = true }}""")
    inputs = fc.run_analysis(tmp_path / "wives.toml").tables["inputs"].set_index("name")["value"]
    assert float(inputs["Conception rate, a year"]) == pytest.approx(0.3, rel=0.01)


def test_all_three_files_are_written_even_with_nothing_fitted(tmp_path):
    fc.run_analysis("time_to_target", tmp_path)
    assert pd.read_csv(tmp_path / "estimates.csv").empty
    assert pd.read_csv(tmp_path / "indicators.csv").empty
    assert "Pathak and Saxena" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.fixture
def no_fitting(monkeypatch):
    def fail(*arguments, **options):
        raise AssertionError("the mistake should be found before any fitting")

    monkeypatch.setattr(Model, "fit_many", fail)


@pytest.mark.usefixtures("no_fitting")
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1\n", "", "first line: version = 1"),
        ("version = 1\n", "version = 2\nnew = 1\n", "of version 2"),
        ("seed = 3", "seed = ", "not valid TOML"),
        ("years = 10", "yeras = 10", "projection: Unknown key 'yeras'. Did you mean 'years'"),
        ("years = 10", "", "projection: The key 'years' is missing"),
        ("years = 10", 'years = "10"', "projection.years: Expected a valid integer"),
        ("years = 10", "years = 12", "not a whole number of steps of 5"),
        ('by = "area"', 'by = "area"\nseperator = ";"', "data.sons: .*Did you mean 'separator'"),
        ('by = "area"', 'by = "area"\nwhere = 3', "data.sons: where cannot be 3"),
        ('"sons.csv"', '"son.csv"', "data.sons: There is no file .*relative to the analysis file"),
        ('"moments", "mle"', '"moments", "ml"', r"fits.sons.methods\[2\]: Expected 'moments', 'mle' or"),
        ("{ theta = 0 }", "{ teta = 0 }", "fits.sons: .*Did you mean 'theta'"),
        ("urban = {", "urbn = {", "Did you mean 'urban'"),
        ("compare = true", "pool = true", "without 'bayes'"),
        ('["plain", "sons"]', '["plain", "son"]', "rankings.childless: .*Did you mean 'sons'"),
        ("{ rest = 1.5 }", "{ rest = 18 }", "projection.fertility.waiting.rest: .*18 months is 1.5"),
        ("{ rest = 1.5 }", "{ rest = 1.5, shap = 2 }", "waiting: .*Did you mean 'shape'"),
        ("share = 0.6", "share = 60", r"time_to_target.rule\[1\].share: .*40% is 0.4"),
        ("[15, 49]", "[49, 15]", "match.ages: The last of the ages must be .* from 49"),
        ("[15, 49]", '"15-49"', r"match.ages: .*Write a range as \[15, 49\]"),
        ('group = "rural"', 'grup = "rural"', "match.children: .*Did you mean 'group'"),
        (', group = "rural"', "", "several groups. Add one, as group = 'urban'"),
        (", per = 100", "", "projection.marriage: The share single is 70 at age 15-19.*percentages"),
        ('"20-24" = 25, ', "", "projection.marriage: .*nothing for age 20-24"),
        ("male = 67", "male = 97", "e0 from 35 to 80"),
        ('"20-29" = 0.2', '"20-29" = 200', "scenarios.table.*250 per 1,000 is 0.25"),
        ('"20-29" = 0.2, "30-39"', "17 = 0.1, 22 = 0.2, 27", "starts, middles or ends"),
        ("draws = 40", "sex_ratio = 0.512", "a share of 0.512, is 1.05"),
        ("smooth = true", "exact = true", "exact has no effect without shares_marrying"),
        ("smooth = true", "survey = 'x'", "exactly one of .*not shares_single and survey"),
        ("draws = 40", "baseline = 'contrl'", "Did you mean 'control'"),
        ("draws = 40", "reproductive_ages = [15, 45]", "whole 5-year groups"),
        ("{ sons = 2 }", "{ sons = 2, max_children = 1 }", "scenarios.two sons.rule: .*max_children=1"),
    ],
)
def test_mistakes_are_named_before_the_work(edited, old, new, message):
    with pytest.raises(fc.DataError, match=f"(?s)^analysis.toml.*{message}"):
        fc.run_analysis(edited(old, new))


@pytest.mark.usefixtures("no_fitting")
def test_a_bad_output_folder_is_refused_before_the_work(edited):
    path = edited('"sons.csv"', '"estimates.csv"')
    (path.parent / "sons.csv").rename(path.parent / "estimates.csv")
    with pytest.raises(fc.DataError, match="is not a folder"):
        fc.run_analysis(path, path / "results")
    with pytest.raises(fc.DataError, match="an input of the analysis"):
        fc.run_analysis(path, path.parent)


def test_a_failure_while_writing_leaves_earlier_results_whole(tmp_path, monkeypatch):
    (tmp_path / "estimates.csv").write_text("earlier")

    def fill_up(path, text):
        if path.name == "report.html":
            raise OSError(28, "No space left on device")
        path.write_text(text, encoding="utf-8")

    monkeypatch.setattr("fecund.analysis.output.write_atomically", fill_up)
    with pytest.raises(fc.DataError, match="No space left"):
        fc.run_analysis("time_to_target", tmp_path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("estimates.csv", "earlier")]


def test_a_wrong_name_gets_the_nearest_bundled_one():
    assert "nfhs3" in bundled_analyses()
    with pytest.raises(fc.DataError, match="Did you mean 'india_1981'"):
        fc.run_analysis("india1981")


def test_prestons_sweden_from_an_analysis_file(reference_data, tmp_path):
    file = reference_data / "preston_sweden1993.csv"
    (tmp_path / "sweden.toml").write_text(f"""version = 1
        [projection]
        years = 5
        step = 5
        population = {{ year = 1993, file = '{file}', columns = {{ female = "pop_f_1993" }} }}
        mortality.person_years.female = {{ file = '{file}', column = "nLx_f" }}
        fertility.table = {{ file = '{file}', column = "asfr" }}
        migration.female = {{ file = '{file}', column = "net_mig_f", per = 5 }}""")
    people = fc.run_analysis(tmp_path / "sweden.toml").projection.population.query("year == 1998")
    np.testing.assert_allclose(people["people"], pd.read_csv(file)["ref_open_f_1998"], atol=1, rtol=0)


def test_a_surveys_own_rates_feed_a_projection(reference_data, tmp_path):
    (tmp_path / "dhs.toml").write_text(f"""version = 1
        surveys.dhs.file = '{reference_data / "dhs_model_zzir62.csv.gz"}'
        [projection]
        years = 1
        population = {{ year = 2015, stable = {{ total = 1e6, growth = 0.025 }} }}
        mortality.e0 = {{ female = 55, male = 53 }}
        fertility.survey = "dhs"
        """)
    tfr = fc.run_analysis(tmp_path / "dhs.toml").projection.table("tfr")
    np.testing.assert_allclose(tfr, 4.718102, atol=1e-6)


def test_mortality_from_rates_by_period_survivors_and_model_tables(tmp_path):
    levels = {"2000-05": 55, "2005-10": 65}
    tables = {
        (sex, period, e0): fc.LifeTable.from_e0(e0, sex).to_frame().rename(lambda age: age.removesuffix("+"))
        for sex in ("female", "male")
        for period, e0 in levels.items()
    }
    pd.concat(tables, names=["sex", "period", "e0"]).assign(type="mine").to_csv(tmp_path / "life.csv")
    by_sex = "".join(
        f"""
        rates.mortality.death_rates.{sex} = {{ file = "life.csv", column = "mx", time = "period", {where} }}
        lx.mortality.survivors.{sex} = {{ file = "life.csv", column = "lx", time = "period", {where} }}"""
        for sex in ("female", "male")
        for where in [f"where.sex = '{sex}'"]
    )
    (tmp_path / "life.toml").write_text(f"""version = 1
        [projection]
        years = 10
        population = {{ year = 2000, stable = {{ total = 1e6, growth = 0.02 }} }}
        mortality.e0.female = {{ 2000-05 = 55, 2005-10 = 65 }}
        mortality.e0.male = {{ 2000-05 = 55, 2005-10 = 65 }}
        fertility.table.values.20-29 = 0.2
        [scenarios]
        built_in = {{}}{by_sex}
        [scenarios.family.mortality]
        model_tables = {{ file = "life.csv", family = "mine" }}
        e0 = {{ female = {{ 2000-05 = 55, 2005-10 = 65 }}, male = {{ 2000-05 = 55, 2005-10 = 65 }} }}""")
    deaths = fc.run_analysis(tmp_path / "life.toml").projection.components.groupby("scenario")["deaths"].sum()
    assert len(deaths) == 4
    np.testing.assert_allclose(deaths, deaths["built_in"], rtol=0.003)


def test_a_survey_in_two_files_with_missing_codes(tmp_path):
    (tmp_path / "women.csv").write_text("id;seen\n1;02/03/2020\n2;02/03/2020\n3;02/03/2020\n")
    (tmp_path / "births.csv").write_text("id;born;sex\n1;04/05/2015;0\n1;8888;1\n2;06/07/2016;1\n")
    (tmp_path / "two.toml").write_text("""version = 1
        data.sons = { survey = "mine", measure = "sons" }
        fits.sons = { data = "sons", model = "StoppedSons", fix = { stop = 0 } }
        [surveys.mine]
        file = "women.csv"
        births = "births.csv"
        columns = { id = "id", interview_date = "seen", child_birth_date = "born", child_sex = "sex" }
        labels.sex = { 0 = "girl", 1 = "boy" }
        missing.born = [8888]
        date_order = "dmy"
        separator = ";"
        """)
    fit = fc.run_analysis(tmp_path / "two.toml").fits["sons"]["all", "mle"]
    assert fit.data == fc.Counts({0: 1, 1: 2})
    assert "No weights were found" in " ".join(fit.data.notes)
