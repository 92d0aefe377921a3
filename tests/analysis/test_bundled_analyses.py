"""The bundled analyses against the papers' printed tables. docs/papers.md explains the differences."""

import base64
import re

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.analysis import run
from fecund.cli.main import main
from fecund.cli.summary import summary
from fecund.report.images import draw_figure

FERTILE = [f"{age}-{age + 4}" for age in range(15, 50, 5)]


def printed(name):
    return pd.read_csv(fc.data_path(f"{name}.csv"))


def test_pathak_and_saxenas_three_tables(bundled):
    ours, theirs = (
        bundled("time_to_target").tables["time_to_target"],
        printed("time_to_target_printed"),
    )
    keys = ["duration", "rate", "rest"]
    np.testing.assert_array_equal(ours[keys], theirs[keys])
    np.testing.assert_allclose(ours["mean"], theirs["mean"], atol=0.005)
    np.testing.assert_allclose(ours["sd"].iloc[32:], theirs["sd"].iloc[32:], atol=0.02)
    corrected = theirs["satisfied"].replace({0.20124: 0.2824, 0.8996: 0.8986})
    np.testing.assert_allclose(ours["satisfied"], corrected, atol=0.0003)


@pytest.fixture(scope="module")
def india(bundled):
    return bundled("india_1981")


def test_indias_total_marital_fertility(india):
    tmfr = india.projection.table("tmfr").loc[1986]
    assert len(tmfr) == 13 * 4
    assert tmfr[["control", "rule 1", "rule 4", "rule 7"]].round(2).tolist() == [5.48, 1.88, 2.67, 3.71]
    assert tmfr.filter(like="control").agg(["min", "max"]).round(2).tolist() == [5.18, 7.20]


def test_indias_findings_and_figures_name_their_point_of_the_grid(india):
    (section,) = india.content.sections
    assert all("conception rate of 0.384 a year and a rest of 1.5 years" in f for f in section.findings[:2])
    assert all(figure.title.endswith("(rate 0.384, rest 1.5)") for figure in section.figures)


def test_indias_table_2(india):
    theirs = printed("india_1981_printed_asmfr_1986").pivot(
        index="age", columns="scenario", values="per_1000"
    )
    ours = pd.DataFrame({age: india.projection.table("asmfr", age).loc[1986] for age in theirs.index}).T
    ours = ours[theirs.columns]
    np.testing.assert_allclose(
        ours.div(ours["control"], axis=0), theirs.div(theirs["control"], axis=0), atol=0.006
    )
    np.testing.assert_allclose(ours.iloc[:4], theirs.iloc[:4], rtol=0.035)
    np.testing.assert_allclose((ours / theirs)["control"].iloc[4:], [1.06, 1.19], atol=0.01)


def test_indias_table_3(india):
    theirs, cbr = printed("india_1981_printed_cbr"), india.projection.table("cbr")
    names = (
        theirs["scenario"]
        + " (rate "
        + theirs["rate"].astype(str)
        + ", rest "
        + theirs["rest"].astype(str)
        + ")"
    )
    names = names.str.removesuffix(" (rate 0.384, rest 1.5)")
    ours = [cbr.loc[year, name] for year, name in zip(theirs["year"], names, strict=True)]
    error = (ours / theirs["per_1000"] - 1).abs()
    assert error[theirs["year"] == 1981].max() < 0.075
    assert error[theirs["scenario"] == "control"].max() < 0.065
    assert error.max() < 0.29
    changes = india.tables["differences"].query("year == 1986 and indicator == 'cbr'").set_index("scenario")
    rules = [f"rule {number}" for number in (1, 2, 4, 7, 11)]
    np.testing.assert_allclose(-changes.loc[rules, "percent"], [57, 39, 42, 25, 31], atol=0.6)
    assert changes.loc["rule 1 (rate 0.612, rest 1.5)", "baseline"] == "control (rate 0.612, rest 1.5)"


@pytest.fixture(scope="module")
def west_bengal(bundled):
    return bundled("west_bengal_1971").projection


def test_chakrabortis_counts(west_bengal):
    theirs = printed("west_bengal_printed_women").query("scenario == 'changing'")
    both = theirs.merge(west_bengal.population, on=["scenario", "status", "age", "year"])
    first_step = both.query("year == 1976")
    single = both.query("year == 1996 and status == 'never married' and age != '45-49'")
    assert (len(first_step), len(single)) == (18, 6)
    np.testing.assert_allclose(first_step["people"], first_step["women"], rtol=0.012)
    np.testing.assert_allclose(single["people"], single["women"], rtol=0.015)


def test_west_bengals_uncounted_girls_are_noted_wherever_it_is_shown(west_bengal):
    for shown in (repr(west_bengal), west_bengal._repr_html_()):
        assert "At age 10-14, 9% of girls are counted as neither" in shown


def test_west_bengal_with_the_brides_kept(west_bengal):
    table = west_bengal.table
    assert (table("gmfr").loc[1971, "constant"], table("gfr").loc[1971, "constant"]) == pytest.approx(
        (203.6, 154.0), abs=0.05
    )
    np.testing.assert_allclose(table("gfr").loc[1996], [155, 137], atol=1)
    np.testing.assert_allclose(table("gmfr").loc[1996], [197, 189], atol=1)
    np.testing.assert_allclose(
        sum(table("married", age).loc[1996] for age in FERTILE), [14.2e6, 13.1e6], atol=1e5
    )
    share = table("married", "30-34") / table("population", "30-34")
    assert share.loc[1991, "constant"] == pytest.approx(0.83, abs=0.01)


def test_a_survey_file_to_a_projection_with_bands(bundled):
    analysis = bundled("simulated_survey")
    tfr = analysis.indicators.query("indicator == 'tfr' and year == 2035").set_index("scenario")
    assert (tfr["lower"] < tfr["value"]).all()
    assert (tfr["value"] < tfr["upper"]).all()
    direct = fc.read_survey(fc.data_path("simulated_survey.csv.gz")).fertility_rates().loc["TFR"]
    assert tfr.loc["fitted", "value"] == pytest.approx(direct["estimate"], abs=2 * direct["se"])
    assert tfr.loc["later marriage", "value"] < tfr.loc["fitted", "lower"]
    assert "simulated" in analysis.content.title
    assert analysis.tables["backtest"]["error"].iloc[:6].abs().max() < 0.08


def test_the_whole_nfhs3_analysis_through_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    runs, run_analysis = [], run.run_analysis
    monkeypatch.setattr(
        run, "run_analysis", lambda *given, **options: runs.append(run_analysis(*given, **options)) or runs[0]
    )
    with pytest.raises(SystemExit) as stop:
        main(["run", "nfhs3", "--out", str(tmp_path), "--full"])
    shown, progress = capsys.readouterr()
    assert stop.value.code == 0
    assert "Sampling" in progress
    assert max(len(line) for line in shown.splitlines() if str(tmp_path) not in line) <= 80
    for text in (
        "The estimators compared",
        "Chi-square tests",
        "For Uttar Pradesh, under the model fitted by maximum likelihood, the mean is 2.69 children",
        "For Bihar, under the model fitted by maximum likelihood, the mean is 2.74 children",
        "Mean children ever born fitted 2.6",
        "Rest after a birth, years assumed 1.5",
    ):
        assert text in " ".join(shown.split())
    short = summary(runs[0].content, ["Report", "Tables"])
    assert len(short) <= 60
    assert "3.80 births per woman in 2006" in " ".join(" ".join(short[:6]).split())
    said = " ".join([*short, *runs[0].content.findings])
    assert not re.search(r"states_stopping|'states'|'control'|rule \d|StoppedSons", said)
    assert "no usable estimate in 11 of the 31" in " ".join(short)

    estimates = pd.read_csv(tmp_path / "estimates.csv")
    fits = estimates.drop_duplicates(["fit", "group", "method"])["fit"].value_counts().to_dict()
    assert fits == {"paper": 31, "poisson": 62, "stopping": 31, "states": 6, "states_stopping": 4}
    values = estimates.set_index(["fit", "group", "method", "parameter"])["estimate"].sort_index()
    children = [values["states", state, "bayes", "mean_children"] for state in ("Uttar Pradesh", "Bihar")]
    assert np.round(children, 2).tolist() == [2.69, 2.74]
    urban = values["paper", "Uttar Pradesh, residence, urban", "moments"]
    assert urban[["lam", "a", "b"]].round(3).tolist() == [3.52, 0.929, 1.724]
    failed = estimates[estimates["status"] == "no solution"]
    assert "Bihar, education, primary" in set(failed["group"])
    assert failed[["estimate", "se", "lower", "upper"]].isna().all(axis=None)
    untested = pd.read_csv(tmp_path / "chi_square.csv").query("p_from == 'no solution'")
    assert set(untested["group"]) == set(failed["group"])
    assert untested[["chi_square", "df", "p"]].isna().all(axis=None)
    assert "delta_loo" in pd.read_csv(tmp_path / "ranking.csv")

    tfr = pd.read_csv(tmp_path / "indicators.csv").query("indicator == 'tfr'")
    assert (tfr["scenario"].nunique(), sorted(set(tfr["year"]))) == (13, list(range(2006, 2022)))
    later = tfr.query("year > 2006")
    assert ((later["lower"] < later["value"]) & (later["value"] < later["upper"])).all()
    control = tfr.query("scenario == 'control'")[["value", "lower", "upper"]].to_numpy()
    assert control == pytest.approx(fc.typical_tfr(3.8, 2006).to_numpy(), rel=0.02)
    assert tfr.query("scenario == 'rule 1'")["value"].between(1.6, 2).all()
    checks = pd.read_csv(tmp_path / "checks.csv")
    assert checks[["observed", "position"]].to_numpy().tolist() == [[2.7, "inside"], [2.4, "inside"]]
    lifetime = pd.read_csv(tmp_path / "own_tfr.csv", index_col="scenario")
    assert (len(lifetime), round(lifetime.loc["control", "tfr"], 1)) == (13, 5.4)
    assert "2.69 children per woman" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_fit_without_a_solution_is_named_in_plots_and_tables(tmp_path):
    factors, groups = ("residence, urban", "residence, rural"), ["Bihar, education, primary"]
    groups += [f"{state}, {factor}" for state in ("Bihar", "Uttar Pradesh") for factor in factors]
    (tmp_path / "some.toml").write_text(f"""version = 1
        data.sons = {{ file = "bundled:nfhs3_sons.csv", by = ["state", "factor", "group"] }}
        [fits.many]
        data = "sons"
        model = "PoissonBetaBinomial"
        methods = ["moments"]
        groups = {groups}
        chi_square = false
        [fits.one]
        data = "sons"
        model = "PoissonBetaBinomial"
        methods = ["moments", "mle"]
        groups = {groups[:1]}
        compare = true""")
    analysis = fc.run_analysis(tmp_path / "some.toml")
    many, one = analysis.content.sections
    assert any("no sex ratio" in note for note in many.notes)
    assert list(many.figures[0].subject) == groups
    assert list(one.figures[-1].subject) == ["moments", "mle"]
    for figure in (many.figures[0], one.figures[-1]):
        assert b"no valid solution" in base64.b64decode(draw_figure(figure).source.partition(",")[2])
    compared = analysis.tables["comparison"].set_index("method")
    assert compared.loc["moments", "status"] == "no solution"
    assert compared.select_dtypes("number").loc["moments"].isna().all()
