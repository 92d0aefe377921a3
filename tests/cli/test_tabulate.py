import io

import numpy as np
import pandas as pd
import pytest

import fecund as fc

FILE = "simulated_survey.csv.gz"


@pytest.fixture(scope="module")
def survey():
    return fc.read_survey(fc.data_path(FILE))


@pytest.mark.parametrize(
    ("flags", "options", "read"),
    [
        ("sons --ages 30-49", {"ages": (30, 49)}, fc.read_counts),
        ("first_son --sons 2", {"sons": 2}, fc.read_counts),
        ("intervals --window 5 --parity 1-2", {"window": 5, "parity": (1, 2)}, fc.read_counts),
        ("families", {}, fc.read_families),
        ("sequences", {}, fc.read_sequences),
    ],
)
def test_tables_are_read_back(fecund, survey, flags, options, read):
    outcome = fecund(f"tabulate {FILE} --by residence --out out.csv --measure {flags}")
    expected = survey.counts(flags.split()[0], by="residence", **options)
    assert read("out.csv", by="residence") == expected
    assert "not the design" in outcome.prose


def test_a_pipe_gets_csv_alone(fecund, survey):
    outcome = fecund(f"tabulate {FILE} --measure fertility_rates --years 5")
    frame = pd.read_csv(io.StringIO(outcome.out), index_col="age")
    np.testing.assert_allclose(frame, survey.fertility_rates(years=5), rtol=1e-12)
    assert frame.index[-1] == "TFR"
    assert "Design" in outcome.err


@pytest.mark.parametrize(
    ("measure", "column"),
    [
        ("marital_status", "married"),
        ("marriage_ages", "estimate"),
        ("birth_intervals --by birth_order", "birth_order"),
        ("mean_sons --by region", "se"),
        ("set_aside", "reason"),
    ],
)
def test_other_measures(fecund, measure, column):
    assert column in pd.read_csv(io.StringIO(fecund(f"tabulate {FILE} --measure {measure}").out))
