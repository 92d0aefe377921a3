"""Each way of labelling the same age groups gives what their first ages give."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.files.tables.columns import read_table
from fecund.projection.ages import read_ages

STARTS = [0, 1, *range(5, 90, 5)]
RATES = [0.03, 0.002, *(0.0004 * np.exp(0.07 * np.array(STARTS[2:])))]
TOUCHING = [f"{a}-{b}" for a, b in pairwise(STARTS)]
COMPLETED = [f"{a}-{b - 1}" for a, b in pairwise(STARTS)]
SPELLINGS = [
    [*TOUCHING, "85+"],
    [*TOUCHING, "over 85"],
    ["under 1", *TOUCHING[1:], "85 and over"],
    ["0", *TOUCHING[1:], ">85"],
    ["0-1", *COMPLETED[1:], "85+"],
    ["<1 year", *(f"{label} years" for label in COMPLETED[1:]), "85+ years"],
    ["Under one", *COMPLETED[1:], ">84"],
    ["0-11 months", "12-59 months", *COMPLETED[2:], "Over 85"],
    ["<12 months", *(f"{a} to under {b}" for a, b in pairwise(STARTS[1:])), "85 years or older"],
    ["<1", *map(str, STARTS[1:])],
]


@pytest.mark.parametrize("labels", SPELLINGS)
def test_a_life_table_in_python_or_in_a_file(labels, tmp_path):
    right = fc.LifeTable.from_death_rates(dict(zip(STARTS, RATES, strict=True)), "female").e0
    rates = pd.Series(RATES, pd.Index(labels, name="age"), name="mx")
    rates.to_csv(tmp_path / "rates.csv")
    from_file = read_table(tmp_path / "rates.csv", numeric=["mx"]).set_index("age")["mx"]
    for given in (rates, rates[::-1], from_file):
        assert fc.LifeTable.from_death_rates(given, "female").e0 == pytest.approx(right, rel=1e-12)


def test_a_file_of_model_life_tables():
    def tables(ages):
        rows = [
            ("West", "female", e0, age, rate * times)
            for e0, times in ((60, 1.5), (70, 1))
            for age, rate in zip(ages, RATES, strict=True)
        ]
        return fc.ModelLifeTables.read(
            pd.DataFrame(rows, columns=["family", "sex", "e0", "age", "mx"]), "West"
        )

    assert repr(tables(SPELLINGS[0])) == repr(tables(STARTS))


def test_a_population_file(tmp_path):
    frame = pd.DataFrame({"age": ["Under 5", *TOUCHING[2:], "85+ years"], "female": np.arange(900, 0, -50)})
    frame.to_csv(tmp_path / "people.csv", index=False)
    right = fc.Population(2020, pd.Series(frame["female"].to_numpy(), range(0, 90, 5))).to_frame()
    pd.testing.assert_frame_equal(fc.Population.read(tmp_path / "people.csv", 2020).to_frame(), right)


@pytest.mark.parametrize(
    ("labels", "edges"),
    [
        ("15-20 20-25 25-30", [15, 20, 25, 30]),
        ("15-20 20-25 25-29", [15, 20, 25, 30]),
        ("15-19 20-24 25-30", [15, 20, 25, 31]),
        ("0-1 1-2 2-3", [0, 1, 2, 3]),
        ("0-1 2-3 4-5", [0, 2, 4, 6]),
        ("15-20", [15, 21]),
        ("76-80 81-85 >85", [76, 81, 86, 87]),
    ],
)
def test_where_a_range_ends(labels, edges):
    assert read_ages("It", dict.fromkeys(labels.split(), 1.0)).edges.tolist() == edges


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (["15-19", "20-25", "25-29"], "overlap"),
        (["15-20", "20-25", "30-35"], "overlap|nothing"),
        (["0-5 months", "6-11 months"], "whole years"),
        (["<1", "5", "10", "15"], "nothing for age 1-4"),
        (["20-15"], "lower end first"),
    ],
)
def test_labels_that_leave_a_doubt_are_refused(labels, cause):
    with pytest.raises(fc.DataError, match=cause):
        read_ages("It", dict.fromkeys(labels, 1.0))
