"""Small areas from a survey's women."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fecund as fc

MEASURES = ["tfr", "sex_ratio", "under_five"]


def codes(result):
    return {note.code for note in result.notes}


def direct(survey, measure, by):
    """The estimates and standard errors that the survey gives one group at a time."""
    if measure == "tfr":
        return survey.fertility_rates(by=by).xs("TFR", level="age")
    if measure == "under_five":
        return survey.child_mortality(by=by).xs(("0-4", "under_five"), level=["period", "rate"])[
            ["estimate", "se"]
        ]
    ratios = fc.sex_ratios(survey, by=by, years=5)
    se = 100 * ratios["se"] / (1 - ratios["share_male"]) ** 2
    return pd.DataFrame({"estimate": ratios["boys_per_100_girls"], "se": se})


@pytest.fixture(scope="module")
def study(script):
    return script("small_areas")


@pytest.fixture(scope="module")
def truths():
    """Simulated districts, ten in each of four states."""
    rng = np.random.default_rng(0)
    values = {"tfr": rng.lognormal(1, 0.2, 40), "sex_ratio": 108.0, "under_five": rng.lognormal(3.7, 0.3, 40)}
    return pd.DataFrame(
        {"state_code": np.arange(40) // 10 + 1, **values}, pd.RangeIndex(1, 41, name="district")
    )


@pytest.fixture(scope="module")
def women(study, truths):
    return study.women(truths, 6, np.random.default_rng(1))


@pytest.fixture(scope="module")
def survey(women):
    return fc.read_survey(women)


@pytest.fixture(scope="module")
def model_survey(model_women):
    """Its made-up districts cut across strata, one of which has one cluster."""
    return fc.read_survey(model_women.assign(place=model_women["v021"] % 7))


@pytest.mark.parametrize("measure", MEASURES)
def test_direct_estimates_are_the_surveys_own(model_survey, measure):
    table = fc.small_areas(model_survey, measure, by="place").table
    assert_allclose(table[["direct", "direct_se"]], direct(model_survey, measure, "place"), rtol=1e-9)


def test_period_and_ages_are_chosen(bundled_survey):
    areas = fc.small_areas(bundled_survey, "tfr", by="district", years=5, ages=(15, 34))
    rates = bundled_survey.fertility_rates(by="district", years=5, ages=(15, 34)).xs("TFR", level="age")
    assert_allclose(areas.table["direct"], rates["estimate"])
    assert "15-34" in areas.label


def test_an_ever_married_sample_has_its_all_women_factor(women):
    frame = women.assign(v020=1, awfactt=np.where(women["v008"] - women["v011"] < 300, 180, 100))
    married = fc.read_survey(frame)
    areas = fc.small_areas(married, "tfr", by="district")
    with pytest.warns(UserWarning, match="factor"):
        assert_allclose(areas.table["direct"], direct(married, "tfr", "district")["estimate"])
    assert "factor_of_other_group" in codes(areas)


@pytest.mark.parametrize("strata", ["by district", "none"])
def test_pooled_variances_are_right_with_two_clusters_an_area(study, strata):
    """All districts are alike, so their spread is the sampling variance. Their own errors fall short."""
    alike = pd.DataFrame({"state_code": 1, "tfr": 3.0, "sex_ratio": 105.0, "under_five": 40.0}, range(1, 301))
    frame = study.women(alike, 2, np.random.default_rng(0))
    survey = fc.read_survey(frame if strata == "by district" else frame.assign(v022=1))
    areas = fc.small_areas(survey, "tfr", by="district")
    assert areas.noise_share > 0.8
    assert areas.differences_pvalue < 0.995


def test_one_state_of_the_census_is_covered(reference_data, study):
    found = study.one_state_study(4, states=["Bihar"], sizes=[6]).droplevel(["state", "women"])
    assert (found["coverage"] >= 90).all()
    assert (found["cut"] > 30).all()


def test_thin_areas_get_an_estimate_and_a_note(women, truths):
    frame = women[(women["sdist"] != 1) & ((women["sdist"] != 2) | (women["v021"] == 7))].copy()
    frame = frame[(frame["sdist"] != 4) | (frame["v008"] - frame["v011"] < 480)]
    for name in frame.filter(like="b5_"):
        alive = (frame["sdist"] == 3) & frame[name].notna()
        frame.loc[alive, [name, name.replace("b5", "b7")]] = 1, np.nan
    survey, chain = fc.read_survey(frame), {district: [district + 1] for district in range(1, 39)}
    options = {"by": "district", "neighbours": chain, "formula": "~ log(tfr)", "covariates": truths}
    deaths, births = (fc.small_areas(survey, measure, **options) for measure in ("under_five", "tfr"))
    assert {"no_sample", "one_cluster", "no_events", "no_neighbour"} <= codes(deaths)
    assert "unseen_ages" in codes(births)
    for table in (deaths.table, births.table):
        assert len(table) == 40
        assert ((table["lower"] > 0) & (table["lower"] < table["estimate"])).all()
        assert (table["estimate"] < table["upper"]).all()
        assert table.loc[[1, 2], "direct_se"].isna().all()
    assert deaths.table.loc[3, "direct"] == 0
    assert deaths.to_frame().loc[[1, 2, 3], "clusters"].tolist() == [0, 1, 6]
    assert np.isnan(births.table.loc[4, "direct"])
    assert births.shrinkage[4] < 1


def test_single_clusters_cannot_show_the_design_effect(survey):
    assert "few_clusters" in codes(fc.small_areas(survey.subset(region=1), "tfr", by="v021"))


@pytest.mark.parametrize("measure", MEASURES)
def test_areas_add_up_to_their_states(survey, truths, measure):
    size = truths.assign(size=np.arange(40) + 10.0)
    options = {"by": "district", "within": "region"}
    plain = fc.small_areas(survey, measure, **options)
    areas = fc.small_areas(survey, measure, **options, add_up="state", covariates=size, weights="size")
    values, goal = areas.table["estimate"], direct(survey, measure, "region")["estimate"]
    if measure == "sex_ratio":
        values, goal = values / (100 + values), goal / (100 + goal)
    totals = size.assign(sum=values * size["size"]).groupby("state_code").sum()
    assert_allclose(totals["sum"] / totals["size"], goal)
    assert (
        areas.table["se"] / areas.table["estimate"] > 0.99 * plain.table["se"] / plain.table["estimate"]
    ).all()
    assert_allclose((areas.draws(4000) < areas.table["upper"]).mean(), 0.975, atol=0.01)


def test_the_surveys_weights_add_areas_up_to_the_nation(survey):
    ratios = fc.sex_ratios(survey, by="district", years=5)
    estimate = fc.small_areas(survey, "sex_ratio", by="district", add_up="nation").table["estimate"]
    boys = estimate / (100 + estimate) @ (ratios["sons"] + ratios["daughters"])
    assert boys == pytest.approx(ratios["sons"].sum())


def test_a_warning_says_when_precise_areas_draw_the_others_their_way(study):
    rng = np.random.default_rng(0)
    districts = pd.DataFrame({"state_code": 1, "sex_ratio": 105.0, "under_five": 40.0}, range(1, 81))
    rural, urban = (
        study.women(districts[:40].assign(tfr=3), 12, rng),
        study.women(districts[40:].assign(tfr=2), 2, rng),
    )
    urban[["v021", "v022"]] += 1000
    survey = fc.read_survey(pd.concat([rural, urban.assign(v005=6 * urban["v005"])], ignore_index=True))
    assert "does_not_add_up" in codes(fc.small_areas(survey, "tfr", by="district"))
    assert "does_not_add_up" not in codes(fc.small_areas(survey, "tfr", by="district", add_up="nation"))
    assert "does_not_add_up" not in codes(fc.small_areas(survey, "sex_ratio", by="district"))


def test_codes_that_start_again_in_each_state_need_the_state(women):
    survey = fc.read_survey(women.assign(sdist=(women["sdist"] - 1) % 10 + 1))
    with pytest.raises(fc.DataError, match="within="):
        fc.small_areas(survey, "tfr", by="district")
    areas = fc.small_areas(survey, "tfr", by="district", within="region")
    assert areas.table.index.is_unique
    assert areas.names.loc["3 (2)"].tolist() == [3, 2]


def test_labelled_districts_find_covariates_by_name_or_by_code(women, truths):
    names = {code: f"District {code}" for code in truths.index} | {1: "Twin", 11: "Twin"}
    survey = fc.read_survey(women, labels={"sdist": names})
    options = {"by": "district", "within": "region", "formula": "~ log(tfr)"}
    by_code = fc.small_areas(survey, "tfr", **options, covariates=truths).table
    named = truths.rename(index=lambda code: names[code].upper()).rename(columns={"state_code": "state"})
    pd.testing.assert_frame_equal(
        fc.small_areas(survey, "tfr", **options, covariates=named[::-1]).table, by_code
    )
    assert {"Twin (1)", "Twin (2)", "District 2"} <= set(by_code.index)


def test_women_of_no_district_are_set_aside_with_a_note(women, survey):
    blank = fc.read_survey(women.assign(sdist=women["sdist"].where(women["sdist"] != 40)))
    areas = fc.small_areas(blank, "tfr", by="district")
    assert_allclose(areas.table["direct"], fc.small_areas(survey, "tfr", by="district").table["direct"][:39])
    assert any("144" in note for note in areas.notes)


def test_a_map_brings_neighbours_and_areas_without_a_sample(bundled_survey):
    places = fc.read_map(fc.data_path("simulated_districts.geojson"), name="district", within="region")
    options = {"by": "district", "within": "region"}
    areas = fc.small_areas(bundled_survey.subset(district=range(2, 21)), "under_five", **options, map=places)
    assert areas.names.loc[1, "state"] == areas.names.loc[2, "state"]
    assert areas.table.loc[1, "estimate"] > areas.table["estimate"].median()
    pd.testing.assert_frame_equal(
        fc.small_areas(bundled_survey, "tfr", **options, map=places).table,
        fc.small_areas(bundled_survey, "tfr", **options, neighbours=places.neighbours).table,
    )
    north = fc.small_areas(bundled_survey.subset(region="north"), "tfr", **options, map=places)
    assert len(north.table) == 5
    assert {"areas_left_out", "no_state_effect", "few_areas"} <= codes(north)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(areas)).table, areas.table)


@pytest.mark.parametrize(
    ("measure", "options", "cause"),
    [
        ("TFR", {"by": "district"}, "'tfr'"),
        ("tfr", {}, "by="),
        ("tfr", {"by": ["region", "district"]}, "one column"),
        ("tfr", {"by": "region", "within": "state"}, "both mean"),
        ("tfr", {"by": "district", "se": "se"}, "for tables"),
        ("tfr", {"by": "district", "scale": "identity"}, "log scale"),
        ("tfr", {"by": "district", "formula": "~ literacy"}, "covariates="),
        ("tfr", {"by": "district", "add_up": "state"}, "within="),
        ("tfr", {"by": "district", "years": 0}, "years"),
        ("sex_ratio", {"by": "district", "ages": (15, 34)}, "ages="),
    ],
)
def test_bad_requests_are_refused(survey, measure, options, cause):
    with pytest.raises(fc.DataError, match=cause):
        fc.small_areas(survey, measure, **options)


def test_women_picked_by_marriage_have_no_total_fertility():
    wives = fc.read_survey(fc.data_path("simulated_survey.csv.gz")).subset(married=True)
    with pytest.raises(fc.DataError, match="marital status"):
        fc.small_areas(wives, "tfr", by="district")
    assert len(fc.small_areas(wives, "sex_ratio", by="district").table) == 20


def test_young_women_are_told_to_narrow_the_ages(survey):
    young = survey.subset(ages=(15, 34))
    with pytest.raises(fc.DataError, match="ages="):
        fc.small_areas(young, "tfr", by="district")
    assert "narrow_ages" in codes(fc.small_areas(young, "tfr", by="district", ages=(15, 34)))


def test_a_state_that_was_left_out_on_purpose_is_not_filled_in():
    survey = fc.read_survey(fc.data_path("simulated_survey.csv.gz"))
    places = fc.read_map(fc.data_path("simulated_districts.geojson"), name="district", within="region")
    kept = survey.subset(region=["north", "east", "south"])
    areas = fc.small_areas(kept, "tfr", by="district", within="region", map=places)
    assert sorted(areas.table.index) == list(range(1, 16))
    assert "areas_left_out" in codes(areas)
    held_back = survey.subset(district=list(range(1, 16)))
    assert len(fc.small_areas(held_back, "tfr", by="district", within="region", map=places).table) == 20
