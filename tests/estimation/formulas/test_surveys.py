import numpy as np
import pandas as pd
import pytest

import fecund as fc


@pytest.fixture(scope="module")
def frame():
    return pd.read_csv(fc.data_path("simulated_survey.csv.gz"))


@pytest.fixture(scope="module")
def survey(frame):
    return fc.read_survey(frame)


def said(table, words):
    return any(words in note for note in table.notes)


def test_a_poisson_regression_matches_svyglm_on_the_dhs_model_women(reference_data):
    """R survey 4.1, with clusters v021 and strata v024 x v025."""
    survey = fc.read_survey(reference_data / "dhs_model_zzir62.csv.gz", strata=["v024", "v025"])
    table = survey.counts("children", covariates=["age", "v025", "education"])
    formula = "~ I(age - 30) + I((age - 30) ** 2) + v025 + education"
    fit = fc.StoppedSons(formula, dispersion=0, childless=0, stop=0).fit(table)
    expected = {
        "Intercept": (1.176403, 0.036696),
        "I(age - 30)": (0.093590, 0.001513),
        "v025[T.2]": (0.156546, 0.037119),
        "education[T.2]": (-0.440228, 0.032324),
    }
    for name, pair in expected.items():
        assert (fit.params[f"mean:{name}"], fit.se[f"mean:{name}"]) == pytest.approx(pair, abs=1e-6)


@pytest.mark.parametrize("measure", ["sons", "children", "families", "first_son", "intervals"])
def test_covariates_split_the_cells_as_groups_do(survey, measure):
    tables = survey.counts(measure, by="region", ages=(25, 39), covariates=["residence", "age"])
    rows = tables["north",].to_frame()
    rural = survey.subset(region="north", residence="rural").counts(measure, ages=(25, 39)).to_frame()
    cell = [name for name in rural if name not in ("count", "cell")]
    found = rows[rows["residence"] == "rural"].groupby(cell)["count"].sum()
    np.testing.assert_allclose(found / found.sum(), rural["count"] / rural["count"].sum())


def test_sequences_take_no_covariates(survey):
    with pytest.raises(fc.DataError, match="Sequences take no covariates"):
        survey.counts("sequences", covariates="age")


def test_intervals_have_their_covariates_as_at_their_start():
    woman = {"v008": 1446, "v011": 1100, "v201": 4, "v509": 1330, "v501": 1}
    births = zip([1420, 1380, 1380, 1325], [1, 2, 1, 2], strict=True)
    for number, (date, sex) in enumerate(births, 1):
        woman |= {f"b3_0{number}": date, f"b4_0{number}": sex}
    names = ["parity", "sons", "daughters", "age", "age_group", "date", "years_married"]
    table = fc.read_survey(pd.DataFrame([woman])).counts("intervals", covariates=names)
    # Month 1380 is December 2014.
    assert table.covariates.sort_values("parity").to_numpy().tolist() == [
        [1, 0, 1, 18, "15-19", 2010.5, 0],
        [3, 1, 2, 23, "20-24", 2014.5, 4.5],
        [4, 2, 2, 26, "25-29", 2018.5, 7.5],
    ]


def with_column(frame, values, **options):
    survey = fc.read_survey(frame.head(600).assign(x=np.resize(np.array(values, object), 600)), **options)
    table = survey.counts("children", covariates="x")
    return table, table.covariates["x"]


@pytest.mark.parametrize(
    ("special", "options"),
    [
        ([97, 98], {"labels": {"x": {0: "no education", 97: "inconsistent", 98: "don't know"}}}),
        ([96, 5], {"labels": {"x": {96: "non-numeric response", 5: "as God wills"}}}),
        ([97, 99], {"missing": {"x": [97, 99]}}),
        (["inconsistent", "at first union"], {}),
    ],
)
def test_special_codes_never_enter_as_numbers(frame, special, options):
    table, x = with_column(frame, [0, 1, 2, 3, 4, 4, *special], **options)
    assert set(x.dropna()) == {0, 1, 2, 3, 4}
    assert said(table, "x in 150 rows")


@pytest.mark.parametrize(
    ("values", "suspect"),
    [
        ([0, 5, 12, 98, 99], True),
        ([0, 1, 9], True),
        ([0, 3, 5, -9], True),
        (range(100), False),
        (range(-3, 10), False),
    ],
)
def test_unlabelled_codes_that_look_special_get_a_note(frame, values, suspect):
    assert said(with_column(frame, list(values))[0], "missing={'x'") == suspect


def test_labelled_columns_are_the_levels_present_in_the_order_of_their_codes(frame):
    labels = {"x": {0: "none", 1: "primary", 2: "secondary", 3: "higher", 9: "missing"}}
    table, x = with_column(frame, [3, 9, 1, 0], labels=labels)
    assert list(x.cat.categories) == ["none", "primary", "higher"]
    assert said(table, "9 (missing)")


def test_districts_numbered_within_regions_stay_apart(frame):
    own = frame.assign(sdist=frame["v021"] % 2)
    levels = fc.read_survey(own).counts("children", covariates="district").covariates["district"]
    assert set(levels) == {f"{region} {code}" for region in frame["v024"].unique() for code in (0, 1)}


def test_covariates_that_follow_from_the_births_get_a_note(frame):
    survey = fc.read_survey(frame.assign(weaned=(frame["v012"] % 5).where(frame["v201"] > 0)))
    assert said(survey.counts("intervals", covariates="v201"), "itself a record of her births")
    assert said(survey.counts("children", covariates="weaned"), "known only for mothers")
    assert survey.counts("children", covariates=["age", "region"]).notes == survey.counts("children").notes


def test_the_never_married_are_added_only_where_their_covariates_are_known(frame):
    """Factors worked out from all the women must give back all the women's means."""
    wed = frame["v509"].notna()
    frame = frame.assign(v201=frame["v201"] * wed)

    def factor(*groups):
        keys = [frame[name] for name in groups]
        return (
            100
            * frame["v005"].groupby(keys).transform("sum")
            / (frame["v005"] * wed).groupby(keys).transform("sum")
        )

    older = frame.assign(awfactt=factor("v012"), awfactu=factor("v012", "v025"), v020=1)[frame["v012"] >= 20]
    partial, whole = (
        fc.read_survey(older[wed[older.index]]),
        fc.read_survey(older.drop(columns=["awfactt", "awfactu", "v020"])),
    )
    model = fc.StoppedSons("~ age + residence", dispersion=0, childless=0, stop=0)
    fits = [model.fit(s.counts("children", covariates=["age", "residence"])) for s in (partial, whole)]
    assert dict(fits[0].params) == pytest.approx(dict(fits[1].params), abs=1e-6)
    table = partial.counts("children", covariates=["age", "region"])
    assert table.about["ever_married"]
    assert said(table, "how they differ in v024")


def test_a_covariate_that_cannot_move_the_mean_is_shown_on_its_own_parameter(survey):
    third = survey.counts("intervals", parity=2, covariates=["sons", "residence"])
    fit = fc.GammaWaitingTime("~ residence", rest=0.5, never="~ C(sons)").fit(third)
    effects = fit.marginal_effects().droplevel("change")
    assert effects["of"].groupby("covariate").first().to_dict() == {"residence": "expected", "sons": "never"}
    never = fit.predict({"sons": [0, 1, 2], "residence": "rural"})["never"].to_numpy()
    assert effects.loc["sons", "estimate"].to_numpy()[:2] == pytest.approx(never[1:] - never[0])
    assert list(fit.marginal_effects("expected").index.unique("covariate")) == ["residence"]
    assert fc.plot.prediction(fit, "sons").lines[0].get_ydata()[:3] == pytest.approx(never)
    with pytest.raises(fc.DataError, match="sons cannot move expected"):
        fc.plot.prediction(fit, "sons", of="expected")
    with pytest.raises(fc.DataError, match="No covariate moves shape"):
        fit.marginal_effects("shape")
