import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.files.where import matching_values

VALUES = [1.0, "2", "Tamil  Nadu", "15–19", "Ségou", "2,5", "none", "12345678901234567891", "tamil nadu"]


@pytest.mark.parametrize(
    ("wanted", "positions"),
    [
        ("1", [0]),
        (True, [0]),
        (np.True_, [0]),
        (np.int8(2), [1]),
        ("02", [1]),
        (" TAMIL NADU", [2, 8]),
        ("15 to 19", [3]),
        ("se\u0301gou", [4]),
        (2.5, [5]),
        ("None", [6]),
        (12345678901234567891, [7]),
        (range(1, 3), [0, 1]),
        (np.array([2, 1]), [0, 1]),
        (pd.Series(["ségou", 1]), [0, 4]),
    ],
)
def test_a_value_is_found_however_it_is_spelled(wanted, positions):
    assert matching_values("a.csv", "x", wanted, VALUES) == positions


@pytest.mark.parametrize("wanted", [0, [1, 3], "15-20", "12345678901234567892", []])
def test_every_wanted_value_must_be_there(wanted):
    with pytest.raises(fc.DataError, match=r"no row where x is|is empty"):
        matching_values("a.csv", "x", wanted, VALUES)


def test_a_code_comes_before_a_label_and_a_near_label_is_suggested():
    assert matching_values("a.dta", "x", [1, "Rural"], [1, 2, 3], ["2", "1", "rural"]) == [0, 2]
    with pytest.raises(fc.DataError, match="Did you mean 'rural'"):
        matching_values("a.dta", "x", "rurl", [1, 2], ["urban", "rural"])
