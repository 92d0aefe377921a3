"""Small areas from tables of estimates, and what the result shows."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import fecund as fc

NAMES = [
    "Agra",
    "Banda",
    "Etah",
    "Jhansi",
    "Gaya",
    "Patna",
    "Saran",
    "Siwan",
    "Pune",
    "Satara",
    "Beed",
    "Jalna",
]


def codes(result):
    return {note.code for note in result.notes}


@pytest.fixture
def frame():
    """Simulated shares."""
    rng = np.random.default_rng(0)
    columns = {"y": rng.uniform(0.2, 0.7, 12), "se": rng.uniform(0.03, 0.1, 12), "x": rng.normal(size=12)}
    states = np.repeat(["UP", "Bihar", "Maharashtra"], 4)
    return pd.DataFrame({"district": NAMES, "state": states, "people": np.arange(1.0, 13), **columns})


def fit(frame, **options):
    return fc.small_areas(frame, "y", **{"by": "district", **options})


@pytest.fixture
def strip(tmp_path, frame):
    """A map of the districts in a row, and of one more."""
    places = [*zip(frame["district"], frame["state"], strict=True), ("Latur", "Maharashtra")]
    features = [
        {
            "type": "Feature",
            "properties": {"district": name.upper(), "state": state},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]],
            },
        }
        for x, (name, state) in enumerate(places)
    ]
    (tmp_path / "map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return fc.read_map(tmp_path / "map.geojson", name="district", within="state")


def test_log_and_logit_scales_transform_the_errors_too(frame):
    y, shown = frame["y"], ["estimate", "lower", "upper"]
    for scale, link, back, slope in [("log", np.log, np.exp, y), ("logit", logit, expit, y * (1 - y))]:
        by_hand, areas = fit(frame.assign(y=link(y), se=frame["se"] / slope)), fit(frame, scale=scale)
        assert_allclose(areas.table[shown], back(by_hand.table[shown]))
        assert_allclose(areas.table[["direct", "direct_se"]], frame[["y", "se"]])
        assert_allclose(areas.chance_below(0.4), by_hand.chance_below(link(0.4)))
        assert (areas.chance_above(-1) == 1).all()


def test_an_offset_is_added_back(frame):
    areas, less = fit(frame, formula="~ offset(x)"), fit(frame.assign(y=frame["y"] - frame["x"]))
    assert_allclose(areas.table["estimate"], less.table["estimate"] + frame["x"].to_numpy())


def test_blank_rows_are_estimated_from_the_others(frame):
    frame.loc[0, "y"] = frame.loc[1, "se"] = np.nan
    areas, without = fit(frame, formula="~ x"), fit(frame[2:], formula="~ x")
    assert_allclose(areas.table[2:], without.table)
    assert_allclose(
        areas.table["estimate"][:2], np.polyval(without.coefficients["estimate"][::-1], frame["x"][:2])
    )
    assert {"no_sample", "no_standard_error"} <= codes(areas)


def test_names_that_repeat_get_their_states(frame):
    frame.loc[[4, 8], "district"] = "Aurangabad"
    with pytest.raises(fc.DataError, match="within="):
        fit(frame)
    index = fit(frame.set_index(["state", "district"]), within="state").table.index
    assert {"Aurangabad (Bihar)", "Aurangabad (Maharashtra)", "Agra"} <= set(index)


def test_a_misspelt_area_keeps_its_estimate_and_gets_no_double(frame, strip):
    frame.loc[5, "district"] = "Patnaa"
    areas = fit(frame, within="state", map=strip)
    assert areas.table.index.tolist() == [*frame["district"], "LATUR"]
    assert areas.table["estimate"].notna().all()
    assert {"unmatched_areas", "no_neighbour", "no_sample"} <= codes(areas)


def test_an_area_of_the_map_needs_its_covariates(frame, strip):
    assert "areas_left_out" in codes(fit(frame, map=strip, formula="~ x"))
    census = pd.DataFrame({"z": np.arange(13.0)}, [*NAMES, "Latur"])
    assert len(fit(frame, map=strip, formula="~ z", covariates=census).table) == 13
    assert len(fit(frame, map=strip, formula="~ z", covariates=census[:12]).table) == 12
    with pytest.raises(fc.DataError, match="Patnah"):
        fit(frame, formula="~ z", covariates=census.rename({"Patna": "Patnah"}))


def test_a_state_in_the_formula_has_no_random_effect(frame):
    areas = fit(frame, within="state", formula="~ state")
    assert list(areas.variances.index) == ["area"]
    assert "no_state_effect" in codes(areas)


def test_islands_and_small_groups_vary_as_the_mainland_does(frame):
    pairs = {name: [other] for name, other in pairwise(NAMES[:9])} | {"Satara": ["Beed"]}
    spatial = fit(frame, neighbours=pairs)._inner.fitted.model.effects[1].covariance
    assert np.log(np.diag(spatial)[:9]).mean() == pytest.approx(0, abs=1e-12)
    assert_allclose(np.diag(spatial)[9:], 1)
    assert spatial[9, 10] > 0.5


@pytest.mark.parametrize("add_up", ["nation", 0.5, "state", {"UP": 0.3, "Bihar": 0.4, "Maharashtra": 0.5}])
def test_a_table_adds_up(frame, add_up):
    areas = fit(frame, within="state", scale="logit", add_up=add_up, weights="people")
    frame["estimate"] = areas.table["estimate"].to_numpy()
    for state, rows in frame.groupby("state") if add_up not in ("nation", 0.5) else [(None, frame)]:
        goal = add_up[state] if isinstance(add_up, dict) else add_up
        goal = np.average(rows["y"], weights=rows["people"]) if isinstance(goal, str) else goal
        assert np.average(rows["estimate"], weights=rows["people"]) == pytest.approx(goal)


def test_a_parameter_of_many_fits(nfhs3):
    fits = fc.PoissonBetaBinomial(mu=0.51).fit_many({" ".join(key): table for key, table in nfhs3.items()})
    table = fc.small_areas(fits, "lam", scale="log").table
    assert_allclose(table[["direct", "direct_se"]], [(f.params["lam"], f.se["lam"]) for f in fits.values()])
    with pytest.raises(fc.DataError, match="'lam'"):
        fc.small_areas(fits, "lamb")


def test_it_is_shown_with_its_warning_and_names_stay_text(frame):
    frame.loc[0, "district"] = "<b>Agra"
    areas = fit(frame, within="state", formula="~ x")
    (warning,) = [note for note in areas.notes if note.code == "do_not_rank"]
    assert warning.is_warning
    assert "<b>Agra" in str(areas)
    assert "&lt;b&gt;Agra" in areas._repr_html_()
    assert warning in areas.summary()._repr_html_()
    assert len(areas.summary().table) == 4
    assert list(areas.to_frame()) == ["state", *areas.table, "shrinkage"]


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({"se": 0}, {}, "Agra"),
        ({"se": -1}, {}, "negative"),
        ({"y": "(0.4)"}, {}, "no finite number"),
        ({"y": np.inf}, {}, "no finite number"),
        ({"y": 0}, {"scale": "log"}, "above 0"),
        ({"y": 1}, {"scale": "logit"}, "below 1"),
        ({"district": None}, {}, "Row 1"),
        ({"x": np.nan}, {"formula": "~ x"}, "Agra"),
        ({"people": np.nan}, {"add_up": "nation", "weights": "people"}, "Agra"),
        ({}, {"se": "SE"}, "'se'"),
        ({}, {"scale": "sqrt"}, "identity"),
        ({}, {"method": "inla"}, "reml"),
        ({}, {"level": 95}, "0.95"),
        ({}, {"formula": "~ z"}, "'z'"),
        ({}, {"formula": "~ x + I(2 * x)"}, "follows exactly"),
        ({}, {"formula": "~ district"}, "fewer covariates"),
        ({}, {"map": "districts.geojson"}, "read_map"),
        ({}, {"neighbours": [1, 2]}, "dict"),
        ({}, {"neighbours": {1: [2]}}, "neighbours"),
        ({}, {"add_up": "nation"}, "weights="),
        ({}, {"add_up": True, "weights": "people"}, "nation"),
        ({}, {"add_up": {"UP": 0.3}, "within": "state", "weights": "people"}, "Bihar"),
        ({}, {"draws": 100}, "bayes"),
        ({}, {"years": 3}, "survey"),
    ],
)
def test_bad_tables_are_refused(frame, changes, options, cause):
    for column, value in changes.items():
        frame[column] = [value, *frame[column][1:]]
    with pytest.raises(fc.DataError, match=cause):
        fit(frame, **options)


def test_too_few_or_too_many_areas_are_refused(frame):
    with pytest.raises(fc.DataError, match="at least 3"):
        fit(frame[:2])
    with pytest.raises(fc.DataError, match="No area"):
        fit(frame.assign(y=np.nan))
    with pytest.raises(fc.DataError, match="at most"):
        fc.small_areas(pd.DataFrame({"y": np.ones(6000), "se": 1.0}), "y")


def test_percentages_are_told_how_to_get_a_logit(frame):
    with pytest.raises(fc.DataError, match="by 100"):
        fit(frame.assign(y=100 * frame["y"], se=100 * frame["se"]), scale="logit")
