from math import inf

import numpy as np
import pandas as pd
import pytest

import fecund as fc


def months(table):
    return np.column_stack([table.lower * 12, table.upper * 12]).round(9).tolist()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("interval,n\n0-11 months,1\n12-23 months,2\n24-35 months,3\n36+ months,4", {}),
        ("Interval (months),n\n<12,1\n12-23,2\n24–35,3\n>35,4", {}),
        ("interval,n\n≤11,1\n12-23,2\n24 to 35,3\n36 or more,4", {"unit": "months"}),
        ("years,n\n0-1,1\n1-2,2\n2-3,3\n>3,4", {}),
        ("years,n\n0,1\n1,2\n2,3\n3+,4", {}),
        ("years;n\n0,0-0,9;1\n1,0-1,9;2\n2,0-2,9;3\n3+;4", {}),
        ("gap,n\n<12 months,1\n12-23 months,2\n2 years,3\n3+ years,4", {}),
        ("Months,0-11,12-23,24-35,36+\nBirths,1,2,3,4", {}),
        ("lower,upper,count\n0,1,1\n1,2,2\n2,3,3\n3,inf,4", {"unit": "years"}),
        ("from_months,to_months,count\n0,11,1\n12,23,2\n24,35,3\n36,,4", {}),
        ("a,b,count\n0,12,1\n12,24,2\n24,36,3\n36,,4", {"value": ["a", "b"], "unit": "months"}),
    ],
)
def test_printed_groups_tile_the_line(saved, text, options):
    table = fc.read_counts(saved(text), **options)
    assert months(table) == [[0, 12], [12, 24], [24, 36], [36, inf]]
    assert table.count.tolist() == [1, 2, 3, 4]


def test_single_durations_and_events(saved):
    path = saved("months,event\n20,1\n31,1\n20,1\n40,0")
    assert months(fc.read_counts(path)) == [[19.5, 20.5], [30.5, 31.5], [40, inf]]
    assert months(fc.read_counts(path, rounding="down")) == [[20, 21], [31, 32], [40, inf]]
    assert "option rounding" in " ".join(fc.read_counts(path).notes)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("interval,n\n12-23,2\n24+,3", {}, "option unit"),
        ("lower,upper,n\n12,24,2\n24,36,3", {}, "option unit"),
        ("x,n\n1.5,2\n2.5,3", {}, "option unit"),
        ("months,n\n12-23,2\n24+,3", {"unit": "years"}, "in months"),
        ("gap,n\n12,2\n240,3", {"unit": "years"}, "row 3.*limit"),
        ("months,n\n12-23,2\n18-35,3", {}, "row 3.*overlaps"),
        ("months,n\n0-6,1\nJul-17,2\n18-35,3", {}, "row 3.*date"),
        ("months\n12\n-3", {}, "row 3.*negative"),
        ("months,event\n12,1\n13,2", {}, "row 3.*1 or 0"),
        ("lower,upper\n3,2\n4,5", {"unit": "years"}, "row 2.*ends before"),
    ],
)
def test_fault_is_named(saved, text, options, message):
    with pytest.raises(fc.DataError, match=message):
        fc.read_counts(saved(text), **options)


def test_swedish_intervals(reference_data):
    path = reference_data / "eha_fert_sweden_intervals.csv"
    table, frame = fc.read_counts(path, value="next.ivl", unit="years"), pd.read_csv(path)
    closed = np.isfinite(table.upper)
    assert (table.total, table.count[closed].sum()) == (12169, frame["event"].sum())
    mean = np.average((table.lower + table.upper)[closed] / 2, weights=table.count[closed])
    assert mean == pytest.approx(frame.loc[frame["event"] == 1, "next.ivl"].mean(), abs=1e-5)


def test_printed_percentages_by_group(reference_data):
    path = reference_data / "ref_dhs_table5_5_birth_intervals.csv"
    tables = fc.read_counts(path, layout="across", by="level", where={"characteristic": "Age"}, unit="months")
    assert tables["20-29",].total == pytest.approx(1988)
    assert months(tables["20-29",])[2] == [24, 36]
