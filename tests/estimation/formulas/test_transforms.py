"""Means, scales and knots are those of the cases, however the table groups them into cells."""

import json
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import fecund as fc

SAVED = Path(__file__).parent / "saved_fits"
TERMS = [
    "center(age) * works",
    "scale(age)",
    "scale(age, ddof=0)",
    "scale(age, center=20)",
    "scale(age, center=False)",
    "center(age) + I(center(age) ** 2)",
    "center(log(age)) + offset(scale(school) / 10)",
    "poly(age, 3)",
    "center(poly(age, 2, raw=True))",
    "bs(age, df=6)",
    "bs(age, 4, degree=1)",
    "bs(age, df=5, lower_bound=17, upper_bound=30, extrapolation='clip')",
    "cr(age, df=4, constraints='center')",
    "cr(age, knots=[20, 25], constraints='center')",
    "center(`age now`) * center(`years at school`)",
]


def poisson(formula, data):
    return fc.StoppedSons(formula, 0, 0, 0).fit(data)


def coefficients(fit):
    return fit.params[list(fit.estimated)].to_numpy()


@pytest.fixture(scope="module")
def young():
    """Simulated. Most are young and half have no schooling, so the cells are unlike the cases."""
    rng, size = np.random.default_rng(1), 1200
    frame = pd.DataFrame({"age": 15.0 + np.minimum(rng.geometric(0.12, size), 30), "serial": range(size)})
    frame["school"] = rng.integers(1, 13, size) * (rng.random(size) < 0.5) * 1.0
    frame["works"] = 1.0 * (rng.random(size) < 0.3)
    frame["age now"], frame["years at school"] = frame["age"], frame["school"]
    return frame.assign(children=rng.poisson(np.exp(-1 + 0.05 * frame["age"])))


@pytest.mark.parametrize("term", TERMS)
def test_a_transform_is_that_of_the_column_of_cases(young, term):
    own, _, offset = term.partition(" + offset")
    matrix = formulaic.model_matrix(own, young, output="numpy")
    offset = (young.school - young.school.mean()) / young.school.std() / 10 if offset else None
    right = sm.GLM(young.children, np.asarray(matrix), sm.families.Poisson(), offset=offset).fit(tol=1e-12)
    used = ["age", "works", "school", "age now", "years at school"]
    for names in (used, [*used, "serial"]):
        fit = poisson(f"~ {term}", fc.Counts.from_values(young.children, covariates=young[names]))
        assert coefficients(fit) == pytest.approx(right.params.to_numpy(), rel=1e-6, abs=1e-7)


def test_counts_stand_for_cases_and_rows_left_out_for_none(young):
    formula = "~ bs(age, df=5) + scale(school)"
    holed = young.assign(school=young.school.mask(young.age > 35))
    rows = holed.groupby(["children", "age", "school"], dropna=False).size().reset_index(name="women")
    rows.loc[len(rows)] = [1, 90, 30, 0]
    table = fc.read_counts(rows, value="children", count="women", covariates=["age", "school"])
    complete = holed.dropna()
    matrix = np.asarray(formulaic.model_matrix(formula, complete))
    right = sm.GLM(complete.children, matrix, sm.families.Poisson()).fit(tol=1e-12)
    assert coefficients(poisson(formula, table)) == pytest.approx(right.params.to_numpy(), rel=1e-6)


def test_a_survey_s_mean_and_sd_are_weighted():
    women = pd.read_csv(fc.data_path("simulated_survey.csv.gz")).copy()
    weight = women.v005 / women.v005.mean()
    centred = women.v012 - np.average(women.v012, weights=weight)
    women["z"] = centred / np.sqrt(weight @ centred**2 / (len(women) - 1))
    table = fc.read_survey(women, progress=False).counts("children", covariates=["age", "z"])
    ours, by_hand = poisson("~ scale(age)", table), poisson("~ z", table)
    assert coefficients(ours) == pytest.approx(coefficients(by_hand), rel=1e-8)
    limits = [fit.conf_int(method="bootstrap", replicates=40).to_numpy() for fit in (ours, by_hand)]
    assert limits[0] == pytest.approx(limits[1], rel=1e-6)


def test_weighted_knots_do_not_depend_on_other_covariates(bundled_survey):
    tables = [bundled_survey.counts("children", covariates=names) for names in (["age"], ["age", "v021"])]
    few, many = (poisson("~ bs(age, df=6)", table) for table in tables)
    assert coefficients(few) == pytest.approx(coefficients(many), rel=1e-7)


@pytest.mark.parametrize("total", [200, 1])
def test_intervals_are_counted_and_shares_are_a_whole_population(total):
    lower, age = np.tile([1, 2, 3], 3), np.repeat([20.0, 25, 40], 3)
    count = np.array([50, 40, 30, 15, 25, 20, 4, 6, 10])
    cases = np.repeat(age, count)
    z = (age - cases.mean()) / cases.std(ddof=1 if total > 1 else 0)
    table = fc.Counts.from_intervals(lower, lower + 1, count * total / 200, covariates={"age": age, "z": z})
    ours, by_hand = (fc.GammaWaitingTime(f, 2, 0.7).fit(table) for f in ("~ scale(age)", "~ z"))
    assert coefficients(ours) == pytest.approx(coefficients(by_hand), rel=1e-6)


def test_a_birth_process_centres_on_the_half_years_that_the_parameter_is_for(bundled_survey):
    fit = fc.BirthProcess("~ age", "~ center(age)").fit(bundled_survey)
    cells = fit.data.covariates.assign(count=fit.data.count).query("parity > 0")
    plain = fc.BirthProcess("~ age", "~ age").fit(bundled_survey).params
    at_mean = plain["later:Intercept"] + plain["later:age"] * np.average(cells.age, weights=cells["count"])
    assert fit.params["later:Intercept"] == pytest.approx(at_mean)


def test_groups_have_their_own_means_and_say_so(young):
    groups = dict(list(young.groupby("works")))
    tables = {key: fc.Counts.from_values(own.children, covariates=own) for key, own in groups.items()}
    for key, fit in fc.StoppedSons("~ center(age)", 0, 0, 0).fit_many(tables).items():
        at_mean = fit.predict({"age": [groups[key].age.mean()]})["mean"].item()
        assert np.log(at_mean) == pytest.approx(fit.params["mean:Intercept"])
        assert any(note.code == "transforms_differ" and "center(age)" in note for note in fit.notes)


def test_knots_that_would_fall_on_an_end_are_spread_with_a_note(young):
    fit = poisson("~ bs(school, df=5)", fc.Counts.from_values(young.children, covariates=young))
    matrix = np.asarray(formulaic.model_matrix("bs(school, knots=[4, 8])", young))
    right = sm.GLM(young.children, matrix, sm.families.Poisson()).fit(tol=1e-12)
    assert coefficients(fit) == pytest.approx(right.params.to_numpy(), rel=1e-6)
    assert "tied_knots" in [note.code for note in fit.notes]


def test_knots_may_come_in_any_order(children):
    one, other = (poisson(f"~ bs(age, knots={knots})", children) for knots in ([25, 35], [35, 25]))
    assert coefficients(one) == pytest.approx(coefficients(other))


@pytest.mark.parametrize("name", ["v2_center_scale", "v2_poly_bs", "v2_cr_periods", "v2_quoted_names"])
def test_a_fit_saved_with_the_means_of_its_cells_predicts_as_it_did(name, tmp_path):
    """The files and their predictions were written by a release that learnt from cells."""
    rows = {"age": [20, 24, 29], "school": [0, 3, 7], "home town": ["x", "y", "z"]}
    rows |= {"first age": rows["age"], "years wed": rows["school"]}
    rows["round"] = pd.PeriodIndex(["2015Q1", "2019Q3", "2019Q3"], freq="Q")
    fit = fc.load(SAVED / f"{name}.json")
    fit.save(tmp_path / "again.json")
    for own in (fit, fc.load(tmp_path / "again.json")):
        for column, then in json.loads((SAVED / "predictions.json").read_text())[name].items():
            assert own.predict(rows)[column].tolist() == pytest.approx(then, rel=1e-11)
    assert json.loads((tmp_path / "again.json").read_text())["version"] == (3 if "quoted" in name else 2)
