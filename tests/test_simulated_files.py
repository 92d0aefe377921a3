"""The simulated survey, map and populations that ship with fecund."""

import gzip
import hashlib
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fecund as fc

SURVEY, POPULATIONS = "simulated_survey.csv.gz", "simulated_district_populations.csv"
MAP = "simulated_districts.geojson"


@pytest.fixture(scope="module")
def truth():
    return runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "simulate_survey.py"))


def test_the_files_are_what_their_script_writes(truth, tmp_path):
    truth["write"](tmp_path)
    for name in (SURVEY, POPULATIONS):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name), pd.read_csv(fc.data_path(name)))
    assert (tmp_path / MAP).read_text() == fc.data_path(MAP).read_text()


def test_the_released_columns_are_unchanged_to_the_byte():
    lines = gzip.decompress(fc.data_path(SURVEY).read_bytes()).splitlines()
    released = b"".join(b",".join(line.split(b",")[:41]) + b"\n" for line in lines)
    assert (
        hashlib.sha256(released).hexdigest()
        == "c3f4660e7e3d4afc1c950f1dc1eb6d3bc8e391d8a459685f497f60f999772eab"
    )


def test_the_true_child_mortality_is_recovered(bundled_survey, truth):
    rates = bundled_survey.child_mortality(years=15, by="region").xs("under_five", level="rate")
    regions = np.repeat(truth["REGIONS"], truth["DISTRICTS_PER_REGION"])
    expected = 1000 * truth["under_five_by_district"]().groupby(regions).mean()
    errors = rates["estimate"].sub(expected, level="region") / rates["se"]
    assert len(errors) == 4
    assert (errors.abs() < 3).all()


def test_the_map_and_the_populations_have_the_surveys_districts(truth):
    districts = pd.read_csv(fc.data_path(SURVEY))[["sdist", "v024"]].drop_duplicates()
    places = fc.read_map(fc.data_path(MAP), "district", "region")
    match = places.match(districts["sdist"], districts["v024"])
    assert (match.positions.tolist(), match.notes, places.notes) == (list(range(20)), (), ())
    assert all(len(others) >= 2 for others in places.neighbours.values())
    people = pd.read_csv(fc.data_path(POPULATIONS)).groupby(["district", "region"])[["female", "male"]].sum()
    assert people.index.tolist() == list(districts.itertuples(index=False, name=None))
    assert people.sum().sum() == pytest.approx(truth["PEOPLE"], abs=100)
