import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.files.tables.columns import read_table


def test_a_population_as_a_census_prints_it(saved):
    text = (
        "Population, 1971\n\nAge;Never Married;Rate;Remark\nAll ages;12.35.567;0,9;\n0–4;12.34.567;0,5;01\n"
        "5 and over;1.000;;\n\nSource: Census"
    )
    frame = read_table(saved(text), numeric=["never_married", "rate", "absent"], required=["age"])
    assert frame.index.tolist() == [5, 6]
    assert frame["age"].tolist() == ["0-4", "5+"]
    assert frame["never_married"].tolist() == [1234567, 1000]
    np.testing.assert_array_equal(frame["rate"], [0.5, np.nan])
    assert frame["remark"].tolist() == ["01", ""]
    assert "checked and set aside: row 4" in " ".join(frame.attrs["notes"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,women\n0-4,10\n05-Sep,9", "row 3.*date"),
        ("age,women\n0-4,10\n45540,9", "row 3.*date"),
        ("age,women\n0-4,10\n5-9,", "row 3.*missing"),
        ("age,women\n0-4,10\n5-9,-9", "row 3.*negative"),
        ("age,women\n0-4,10\n5-9,9\nTotal,20", "row 4.*Total"),
        ("sex,age,women\nf,0,1\nf,1,2\nf,Total,3\nm,0,4\nm,1,5\nm,Total,12", "row 7.*add up to 9"),
        ("age,woman\n0-4,10", "no column 'women'. Did you mean 'woman'"),
        ("age,women,women\n0-4,10,11", "more than one"),
    ],
)
def test_fault_is_named(saved, text, message):
    with pytest.raises(fc.DataError, match=message):
        read_table(saved(text), numeric=["women"], required=["age", "women"], counts=["women"])


def test_a_rounded_total_passes_with_a_note(saved):
    frame = read_table(saved("age,people\n0,4000\n1,3000\nTotal,7001"), numeric=["people"])
    assert "rounding" in frame.attrs["notes"][0]


def test_names_that_differ_only_in_case_stay_apart(saved):
    frame = read_table(saved("age,Lx,lx\n0,95,100\n1,85,90"), numeric=["lx"])
    assert (frame["lx"].tolist(), frame["Lx"].tolist()) == ([100, 90], ["95", "85"])


@pytest.mark.parametrize(
    "name", ["india_1981_rules.csv", "west_bengal_1971.csv", "time_to_target_printed.csv"]
)
def test_clean_files_match_pandas(name):
    expected = pd.read_csv(fc.data_path(name))
    frame = read_table(fc.data_path(name), numeric=expected.select_dtypes("number").columns)
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), expected, check_dtype=False)
