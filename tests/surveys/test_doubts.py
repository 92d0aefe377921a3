"""A column that cannot be trusted blocks the results that use it, and leaves the others as they were."""

import numpy as np
import pandas as pd
import pytest

import fecund as fc

RESULTS = {
    "children": lambda survey: survey.mean("children"),
    "sons": lambda survey: survey.mean("sons"),
    "by age": lambda survey: survey.mean("children", by="age_group"),
    "rates": lambda survey: survey.fertility_rates(),
    "marital rates": lambda survey: survey.fertility_rates(marital=True),
    "status": lambda survey: survey.marital_status(),
    "marriage": lambda survey: survey.marriage_ages(),
    "intervals": lambda survey: survey.birth_intervals(),
    "deaths": lambda survey: survey.child_mortality(),
    "sex ratios": lambda survey: fc.sex_ratios(survey),
}
DATED = {"rates", "marital rates", "intervals", "deaths", "sex ratios"}


@pytest.fixture(scope="module")
def women(model_women):
    return model_women.iloc[::4].reset_index(drop=True)


@pytest.fixture(scope="module")
def sound(women):
    survey = fc.read_survey(women)
    return {name: result(survey).to_numpy(float) for name, result in RESULTS.items()}


def changed(pattern, change):
    return lambda women: women.assign(**change(women.filter(regex=pattern)))


def as_words(columns):
    return columns.where(columns.isna(), "many")


DAMAGE = {
    "status": (changed("v501", lambda status: status + 10), {"status", "marital rates"}),
    "status twice": (lambda w: pd.concat([w, w[["v501"]]], axis=1), {"status", "marital rates"}),
    "marriage in years": (changed("v509", lambda date: 1900 + date // 12), {"marital rates"}),
    "marriage with #REF!": (
        changed("v509", lambda d: d.mask(d > 1380, "#REF!")),
        {"marital rates"},
    ),
    "age at marriage": (changed("v511", as_words), set()),
    "children": (changed("v201", as_words), {"children", "by age"}),
    "sons": (changed("v202", as_words), {"sons"}),
    "age in words": (changed("v012", as_words), set()),
    "age unlike dates": (
        changed("v012", lambda age: age + 5),
        {"by age", "rates", "marital rates", "status", "marriage"},
    ),
    "her birth in years": (changed("v011", lambda date: 1900 + date // 12), {"rates", "marital rates"}),
    "births in years": (changed("b3_", lambda date: 1900 + date // 12), DATED),
    "interview in days": (changed("v008", lambda date: 10 * date), DATED),
    "sexes 0 and 1": (changed("b4_", lambda sex: sex - 1), {"sex ratios"}),
    "sexes swapped": (changed("b4_", lambda sex: 3 - sex), {"sex ratios", "sons"}),
    "a slot of sexes lost": (lambda women: women.drop(columns="b4_03"), {"sex ratios"}),
    "orders": (changed("bord_", as_words), set()),
    "twins": (changed("b0_", as_words), set()),
    "survival": (changed("b5_", as_words), {"deaths"}),
    "kind of sample": (lambda women: women.assign(v020=7), set()),
    "factor": (lambda women: women.assign(awfactt=130), set(RESULTS) - DATED | {"rates"}),
    "an unused group twice": (lambda w: pd.concat([w, w[["v106"]]], axis=1), set()),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_only_the_results_that_use_a_doubted_column_are_refused(women, sound, damage):
    change, expected = DAMAGE[damage]
    survey, refused = fc.read_survey(change(women)), set()
    for name, result in RESULTS.items():
        try:
            found = result(survey).to_numpy(float)
        except fc.DataError as error:
            assert "which the file lacks" not in str(error), name  # noqa: PT017
            refused.add(name)
        else:
            np.testing.assert_allclose(found, sound[name], err_msg=name)
    assert refused == expected


def test_the_survey_says_which_column_it_set_aside(women):
    assert "v501" in repr(fc.read_survey(women.assign(v501=women["v501"] + 10)))
    assert "v501" not in repr(fc.read_survey(women))


def test_wives_whose_status_is_in_doubt_do_not_pass_silently_for_all_women(women):
    wives = women.query("v501 > 0").assign(v501=17)
    with pytest.raises(fc.DataError, match="ever-married women only"):
        fc.read_survey(wives).fertility_rates()
    with pytest.warns(UserWarning, match="whether single women were interviewed"):
        fc.read_survey(wives.drop(columns=["v509", "v511"])).fertility_rates()


def test_a_kind_of_sample_that_is_not_understood_blocks_the_rates_if_nothing_else_shows_it(women):
    wives = women.query("v501 > 0").drop(columns=["v501", "v509", "v511"])
    with pytest.raises(fc.DataError, match="v020"):
        fc.read_survey(wives.assign(v020="Ever-married women 15-49")).fertility_rates()


def test_a_declared_code_for_no_marriage_marks_the_single(women, sound):
    frame = women.drop(columns=["v501", "v509"]).fillna({"v511": 99})
    found = fc.read_survey(frame, missing={"v511": 99}).marriage_ages()
    np.testing.assert_allclose(found.to_numpy(), sound["marriage"])


def test_one_of_several_surveys_does_not_block_the_others(women, sound):
    parts = [women.assign(v000="ZZ2", v509=np.nan), women.assign(v000="ZZ3")]
    parts.append(women.assign(v000="ZZ4", v501=np.nan, v509=np.nan, v511=np.nan))
    survey = fc.read_survey(pd.concat(parts))
    found = survey.subset(survey="ZZ3").counts("intervals", start="marriage")
    assert found.count == pytest.approx(fc.read_survey(women).counts("intervals", start="marriage").count)
    rates = survey.fertility_rates(marital=True, by="survey")
    assert list(rates.index.unique("survey")) == ["ZZ2", "ZZ3"]
    np.testing.assert_allclose(rates.loc["ZZ3"].to_numpy(), sound["marital rates"])
    with pytest.raises(fc.DataError, match="would mislead"):
        survey.fertility_rates(marital=True)
