"""What a formula may say, and the plain words for data that it cannot be fitted to."""

import json

import numpy as np
import pandas as pd
import pytest

import fecund as fc


def poisson(formula, data):
    return fc.StoppedSons(formula, 0, 0, 0).fit(data)


@pytest.mark.parametrize(
    "term",
    [
        "C(place, contr.treatment('town'))",
        "C(place, contr.treatment(base='town'))",
        "C(place, Treatment(reference='town'))",
        "C(place, reference='town')",
        "C(place, levels=['town', 'city', 'village'])",
    ],
)
def test_a_reference_level_can_be_chosen(women, children, term):
    fit, means = poisson(f"~ {term}", children), women.groupby("place")["children"].mean()
    assert np.exp(fit.params["mean:Intercept"]) == pytest.approx(means["town"])
    assert np.exp(fit.params[f"mean:{term}[T.city]"]) == pytest.approx(means["city"] / means["town"])
    effect = fit.marginal_effects().loc[("place", "village against town"), "estimate"]
    assert effect == pytest.approx(means["village"] - means["town"])


def test_an_interaction_gives_each_combination_its_own_mean(women, children):
    means = women.groupby(["place", "works"])["children"].mean().reset_index()
    assert poisson("~ place * works", children).predict(means)["mean"].tolist() == pytest.approx(
        means["children"].tolist()
    )


@pytest.mark.parametrize(
    "term",
    [
        "bs(age, df=5)",
        "cr(age, df=3)",
        "cr(age, knots=[25, 35])",
        "poly(age, 3)",
        "scale(age) + C(age // 10)",
    ],
)
def test_knots_and_levels_are_those_of_the_data_fitted_after_saving_too(children, term, tmp_path):
    fit = poisson(f"~ {term} + place", children)
    fit.save(tmp_path / "fit.json")
    rows = fit.data.covariates[:4]
    for own in (fit, fc.load(tmp_path / "fit.json")):
        assert own.predict(rows).to_numpy() == pytest.approx(fit.predict()[:4].to_numpy())
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 2


def test_a_name_with_spaces_is_quoted_in_backticks(women):
    data = fc.Counts.from_values(women.children, covariates={"years wed": women.years})
    assert poisson("~ `years wed` + log(`years wed`)", data).converged


@pytest.mark.parametrize(
    "term",
    [
        "open({path}, 'w')",
        "I(open({path}, 'w').write('x'))",
        "{{__import__('pathlib').Path({path}).touch()}}",
        "np.save({path}, age)",
        "log(age, out=age)",
        "age.__class__",
        "I(age.tofile({path}))",
        "I((lambda: open({path}, 'w'))())",
        "I([open({path}, 'w') for _ in age])",
        "Q('open({{0}})')",
        "center(age, _state=age)",
        "I(9 ** 9 ** 9 ** 9 * age)",
        "bs(age, df=100000000)",
    ],
)
def test_a_formula_runs_no_code(children, tmp_path, term):
    path = tmp_path / "made.npy"
    with pytest.raises(fc.DataError):
        poisson("~ " + term.format(path=repr(str(path))), children)
    assert not path.exists()


def test_nor_does_one_in_a_saved_fit(fit, tmp_path):
    path, made = tmp_path / "fit.json", tmp_path / "made"
    fit.save(path)
    path.write_text(path.read_text().replace("~ age +", f"~ I(open('{made.as_posix()}', 'w')) +"))
    with pytest.raises(fc.DataError, match="A formula cannot hold"):
        fc.load(path)
    assert not made.exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + place", "A formula starts with ~"),
        ("children ~ age", "A formula starts with ~"),
        ("~ age +", "Cannot read the formula"),
        ("~ agee", "'agee', which is not among.*Did you mean 'age'"),
        ("~ age + I(2 * age - 1)", r"collinear: I\(2 \* age - 1\) follows exactly from Intercept and age"),
        ("~ place + I(place == 'town')", r"collinear.*place\[T.town\]"),
        ("~ I(0 * age)", "is constant"),
        ("~ C(age > 60)", "has 1 level with cases"),
        ("~ place * C((age > 40) & (place != 'city'))", "empty level: no case has place = city and"),
        ("~ C(place, reference='farm')", "reference level.*no case has 'farm'"),
        ("~ I(place == 'twon')", "no level 'twon'. Did you mean 'town'"),
        ("~ log(place)", "needs numbers, and place holds categories"),
        ("~ log(age - 15)", r"infinite or undefined in \d+ rows"),
        ("~ age:offset(years)", "Make it a term of its own"),
        ("~ 0", "nothing to estimate"),
    ],
)
def test_a_formula_that_cannot_be_fitted_is_refused_in_plain_words(children, formula, message):
    with pytest.raises(fc.DataError, match=message):
        poisson(formula, children)


def test_a_level_without_cases_is_named(women):
    place = pd.Categorical(women.place, ["camp", "village", "town", "city"])
    fit = poisson("~ place", fc.Counts.from_values(women.children, covariates={"place": place}))
    assert fit.estimated == ("mean:Intercept", "mean:place[T.town]", "mean:place[T.city]")
    assert any(note.code == "empty_level" and "'camp'" in note for note in fit.notes)
    with pytest.raises(fc.DataError, match="no case of 'camp'"):
        fit.at(place="camp")


def test_rows_that_lack_a_covariate_are_counted_and_left_out_only_where_it_is_used(women):
    data = fc.Counts.from_values(
        women.children, covariates=women.assign(age=women.age.mask(women.index < 30))
    )
    assert "age in 30 rows" in data.notes[0]
    with_age, without = poisson("~ age", data), poisson("~ place", data)
    assert (with_age.data.total, without.data.total) == (1470, 1500)
    (note,) = [note for note in with_age.notes if note.code == "incomplete_cases"]
    assert "30 of 1,500 cases for a missing covariate: age (30)" in note
    with pytest.raises(fc.DataError, match="different cases"):
        fc.likelihood_ratio_test(poisson("~ 1", data), with_age)


def test_women_with_equal_covariates_share_cells(women):
    data = fc.Counts.from_values(women.children, covariates=women[["place", "works"]])
    expected = women.groupby(["children", "place", "works"]).size()
    assert data.count.tolist() == expected.tolist()
    assert data.to_frame()["place"].tolist() == expected.index.get_level_values("place").tolist()


@pytest.mark.parametrize(("level", "infinite"), [("village", [0, 0, -1]), ("city", [-1, 1, 1])])
def test_separation_is_named_and_gives_no_huge_number(women, level, infinite, tmp_path):
    children = women.children * (women.place != level)
    poisson("~ place", fc.Counts.from_values(children, covariates=women)).save(tmp_path / "fit.json")
    fit, means = fc.load(tmp_path / "fit.json"), children.groupby(women.place).mean()
    own = fit.params[list(fit.estimated)]
    assert (np.sign(own) * np.isinf(own)).tolist() == infinite
    assert any(note.code == "separation" and note.is_warning for note in fit.notes)
    assert np.isinf(fit.se[own.index]).tolist() == np.isinf(own).tolist()
    predicted = fit.predict(means.reset_index())
    assert predicted["mean"].tolist() == pytest.approx(means.tolist(), rel=1e-9, abs=0)
    assert predicted["mean_se"][1] == pytest.approx(np.sqrt(means["town"] / (women.place == "town").sum()))
    assert fit.at(place=level).params["mean"] == 0
    assert fit.term_tests("likelihood_ratio")["pvalue"].item() < 1e-9


@pytest.mark.parametrize("finely", [0, 1])
def test_separation_along_a_continuous_covariate_is_named(women, finely):
    age = women.age + finely * np.random.default_rng(0).random(len(women))
    data = fc.Counts.from_values((women.children + 1) * (age > 25), covariates={"age": age})
    fit = fc.StoppedSons(None, 0, "~ age", 0).fit(data)
    assert fit.params[["childless:Intercept", "childless:age"]].tolist() == [np.inf, -np.inf]
    assert any(note.code == "separation" and note.is_warning for note in fit.notes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.at(age=30, place="town"), "need a value of years"),
        (lambda fit: fit.at(age=30, place="town", years=5, agee=1), "Did you mean 'age'"),
        (lambda fit: fit.at(age="old", place="town", years=5), "fitted as a number"),
        (lambda fit: fit.predict({"age": [np.nan], "place": ["town"], "years": [1]}), "missing in row 1"),
        (lambda fit: fit.model.mean(), "use fit.at"),
        (lambda fit: fc.FamilyBuilding(fit), r"Choose a case with fit.at"),
        (lambda fit: fit.model.fit(fc.Counts({0: 5, 1: 3})), "covariates="),
        (lambda fit: fc.StoppingRuleMixture(p_male="~ age"), "takes no formulas"),
        (lambda fit: fc.Counts.from_values([1, 2], covariates={"age": [20]}), "1 rows of covariates for 2"),
        (
            lambda fit: fc.Counts.from_values(
                pd.Series([1, 2], [2, 0]), covariates=pd.DataFrame({"a": [1, 2]})
            ),
            "indexes",
        ),
    ],
)
def test_misuse_names_the_remedy(fit, call, message):
    with pytest.raises(fc.DataError, match=message):
        call(fit)
