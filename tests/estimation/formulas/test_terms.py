"""Terms that have no effect, formulas that would take for ever, and names that could be mistaken."""

import re
import time

import formulaic
import numpy as np
import pandas as pd
import pytest

import fecund as fc

pytestmark = pytest.mark.filterwarnings("error:In the formula")
NUMBERS, FACTORS = "abcdefghijklmnopqrst", "ABDEFGHJKLMN"


def poisson(formula, data):
    return fc.StoppedSons(formula, 0, 0, 0).fit(data)


@pytest.fixture(scope="module")
def wide():
    rng, size = np.random.default_rng(2), 400
    columns = {name: rng.normal(size=size) for name in NUMBERS}
    columns |= {name: rng.choice(["x", "y"], size) for name in FACTORS}
    return fc.Counts.from_values(rng.poisson(2, size), covariates=columns)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("age + age^2", "I(age ** 2)"),
        ("age**2 + age", "I(age ** 2)"),
        ("age^3", "I(age ** 3)"),
        ("age + age*age", "I(age ** 2)"),
        ("age + age:age", "I(age ** 2)"),
        ("age / age", "I(age ** 2)"),
        ("age * works * age", "I(age ** 2)"),
        ("log(age)^2", "I(log(age) ** 2)"),
        ("(age)^2", "I(age ** 2)"),
        ("C(place)^2", "Leave it out"),
        ("age - offset(log(years))", "+ offset(-(log(years)))"),
        ("age - 30", "I(age - 30)"),
        ("-age + years", "no such term"),
        ("age * works - age:place", "- age:place has no effect"),
        ("age + (-years)", "no such term"),
        ("age + (years - 1)", "start with 0 +"),
        ("age + years + age", "age is written twice"),
    ],
)
def test_a_term_without_effect_gets_one_warning_and_a_note(children, formula, remedy):
    with pytest.warns(UserWarning, match=re.escape(remedy)) as warned:
        fit = poisson(f"~ {formula}", children)
    (warning,) = warned
    assert str(warning.message) in fit.notes
    assert warning.filename == __file__


@pytest.mark.parametrize(
    "formula",
    [
        "(a + b)^2",
        "(c + a + b)**3",
        "(b + a + c + d)^5",
        "a*b - a:b",
        "a + b + a*b",
        "(a + b) * (a + c)",
        "(a + b + c)^2 - b:a",
        "a + I(a ** 2)",
        "A / a + b %in% B",
        "0 + a - 1",
        "a - 1",
        "I(a*b*c*d*e*f*g*h*i*j*k*l)",
    ],
)
def test_a_sound_formula_has_formulaic_s_columns_and_no_warning(wide, formula):
    columns = formulaic.model_matrix(formula, wide.covariates).columns
    assert poisson(f"~ {formula}", wide).estimated == tuple(f"mean:{name}" for name in columns)


def test_a_birth_process_is_judged_with_its_default_terms_written_out(bundled_survey):
    fc.BirthProcess(later="~ default - I(sons == 1) + residence", covariates="residence").fit(bundled_survey)
    with pytest.warns(UserWarning, match=r"formula of later.*I\(parity \*\* 2\)"):
        fc.BirthProcess(later="~ age + parity^2").fit(bundled_survey)


@pytest.mark.parametrize("formula", ["(a+b)^40", "(a+b)**40", "(a+b)^" + "9" * 500])
def test_a_high_power_is_reduced(wide, formula):
    assert poisson(f"~ {formula}", wide).params.equals(poisson("~ a * b", wide).params)


@pytest.mark.parametrize(
    "formula",
    [
        f"(({'+'.join(NUMBERS)})^40)^40",
        "*".join(NUMBERS),
        ":".join(f"({one}+{other})" for one, other in zip(NUMBERS, FACTORS + NUMBERS, strict=False)),
        ":".join(FACTORS),
        "+".join(":".join(FACTORS[start : start + 8]) for start in range(4)),
        "I(9**9**9)",
        "poly(a, 10**9)",
        "poly(a, 0)",
        "bs(a, df=5, degree=10**9)",
        "bs(a, df=100):cr(b, df=100):poly(c, 50)",
        "a^0",
        "a^0.5",
        "a^b",
        "I(a^2)",
        "offset(poly(a, 2))",
    ],
    ids=lambda formula: formula[:30],
)
def test_an_endless_or_senseless_formula_is_refused_at_once(wide, formula):
    start = time.process_time()
    with pytest.raises(fc.DataError):
        poisson(f"~ {formula}", wide)
    assert time.process_time() - start < 5


@pytest.mark.parametrize(
    "name",
    ["Intercept", "1", "self", "class", "count", "expected", "_quoted_0", "log", "a:b", "her mother's", "µ"],
)
def test_any_name_gives_the_numbers_of_a_plain_one(women, name, tmp_path):
    columns = {"age": women.age, name: women.age, "count_": women.years}
    table = fc.Counts.from_values(women.children, covariates=columns)
    poisson(f"~ `{name}` + log(`{name}`)", table).save(tmp_path / "fit.json")
    fit, plain = fc.load(tmp_path / "fit.json"), poisson("~ age + log(age)", table)
    assert fit.params.tolist() == pytest.approx(plain.params.tolist())
    assert fit.params.index.is_unique
    assert table.to_frame().columns.is_unique
    assert fit.marginal_effects()["estimate"].item() == pytest.approx(
        plain.marginal_effects()["estimate"].item()
    )
    assert fit.at(**{name: 30}).params["mean"] == pytest.approx(plain.at(age=30).params["mean"])
    assert fit.chi_square(by=name).table.to_numpy() == pytest.approx(
        plain.chi_square(by="age").table.to_numpy()
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ place + `place[T.town]`", "two coefficients"),
        ("~ log(age) + `log(age)`", "both a covariate's name"),
    ],
)
def test_names_that_cannot_be_told_apart_are_refused(women, formula, message):
    columns = pd.DataFrame({"place[T.town]": women.years, "log(age)": women.years}).join(women)
    with pytest.raises(fc.DataError, match=message):
        poisson(formula, fc.Counts.from_values(women.children, covariates=columns))
