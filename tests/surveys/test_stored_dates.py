import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fecund as fc
from fecund.files.records.opening import OpenFile
from fecund.files.text import ReadingOptions
from fecund.surveys.records.dates import read_dates
from fecund.surveys.schema.answers import Answers

# 1 October 1978 as the PSPP manual gives it, and as days since 1960.
SPSS, DAYS = 12_495_427_200, 6848
DATE = datetime.date(1978, 10, 1)
WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}


def months(column):
    return read_dates({"birth_date": Answers.of(column, {})}, None, list)["birth_date"]


@pytest.fixture
def stored(tmp_path):
    def read(kind, display, numbers, **options):
        path = tmp_path / f"a.{kind}"
        WRITERS[kind](
            pd.DataFrame({"x": np.array(numbers, float)}), path, variable_format={"x": display}, **options
        )
        file = OpenFile(path, ReadingOptions(), False)
        return file.read(["x"])[0], " ".join(file.notes)

    return read


FORMS = [
    *(("dta", f, DAYS) for f in ["%td", "%d", "%-td", "%-dD_m_Y", "%tdnn/dd/CCYY", "%tdMon_dd,_CCYY"]),
    *(("dta", f, 18 * 12 + 9) for f in ["%tm", "%-tmMon_CCYY"]),
    *(("dta", f, DAYS * 864e5 + 8e7) for f in ["%tc", "%tcCCYY-NN-DD_HH:MM", "%tC"]),
    ("dta", "%tw", 18 * 52 + 39),
    *(
        ("sav", f, SPSS)
        for f in [
            "DATE9",
            "DATE11",
            "ADATE8",
            "ADATE10",
            "EDATE8",
            "SDATE10",
            "JDATE5",
            "JDATE7",
            "MOYR6",
            "WKYR10",
            "DATETIME23.2",
            "YMDHMS19",
        ]
    ),
    *(
        ("xpt", f, DAYS)
        for f in [
            "DATE7.",
            "DATE11.",
            "DDMMYYP10.",
            "MMDDYYS8.",
            "YYMMDDN8.",
            "MONYY7.",
            "YYMMD7.",
            "E8601DA10.",
            "WORDDATX.",
            "JULIAN7.",
        ]
    ),
    *(("xpt", f, DAYS * 86400 + 5) for f in ["DATETIME21.2", "E8601DT19.", "E8601DN10.", "DTDATE9."]),
]


@pytest.mark.parametrize(("kind", "display", "number"), FORMS)
def test_a_date_is_read_by_its_display_format(kind, display, number, stored):
    column, _ = stored(kind, display, [number, np.nan])
    assert column.values == [DATE]
    np.testing.assert_array_equal(months(column), [78 * 12 + 10, np.nan])


@pytest.mark.parametrize("unit", ["tc", "td", "tw", "tm"])
def test_stata_dates_are_those_that_pandas_reads(unit, tmp_path):
    frame = pd.DataFrame({"x": pd.date_range("1931-01-01", "2020-12-31", periods=400).floor("s")})
    frame.to_stata(path := tmp_path / "a.dta", convert_dates={"x": unit})
    (column,) = OpenFile(path, ReadingOptions(), False).read(["x"])
    assert [column.values[at] for at in column.index] == list(pd.read_stata(path)["x"].dt.date)


def test_leap_seconds_do_not_move_a_date_into_the_next_month(stored):
    new_year = (datetime.date(2021, 1, 1) - datetime.date(1960, 1, 1)).days * 864e5 + 27_000
    assert [day.year for day in stored("dta", "%tC", [new_year - 1, new_year])[0].values] == [2020, 2021]


@pytest.mark.parametrize(
    ("kind", "display", "numbers"),
    [
        ("dta", "%tq", [200, 201, 202]),
        ("dta", "%th", [100, 101, 102]),
        ("dta", "%ty", [1990, 1991, 1992]),
        ("dta", "%tbsimple", [1000, 1001, 1002]),
        ("dta", "%tdCCYY", [DAYS + 92, DAYS + 457, DAYS + 823]),
        ("sav", "QYR8", [SPSS, SPSS + 92 * 86400, SPSS + 182 * 86400]),
        ("xpt", "YYQ6.", [DAYS, DAYS + 92, DAYS + 182]),
    ],
)
def test_a_date_without_a_month_is_refused_as_a_date(kind, display, numbers, stored):
    column, _ = stored(kind, display, numbers)
    assert len(column.names()) == 3
    with pytest.raises(fc.DataError, match="date"):
        months(column)


def test_a_year_is_still_a_number_and_a_full_date_shown_by_quarter_a_date(stored):
    assert list(stored("dta", "%ty", [1990, 1991])[0].numbers()) == [1990, 1991]
    assert list(months(stored("sav", "QYR8", [SPSS, SPSS + 40 * 86400])[0])) == [946, 947]


@pytest.mark.parametrize(
    ("kind", "display"), [("dta", "%td"), ("dta", "%tm"), ("dta", "%tc"), ("sav", "MOYR8"), ("xpt", "DATE9.")]
)
def test_century_month_codes_under_a_date_format(kind, display, stored):
    column, notes = stored(kind, display, [1100, 1250, 1398])
    assert list(months(column)) == [1100, 1250, 1398]
    assert "not credible as such dates" in notes


def test_codes_for_unknown_dates_do_not_become_dates(stored):
    assert stored("sav", "DATE11", [SPSS, 99], missing_ranges={"x": [99]})[0].values == [DATE]
    assert stored("sav", "DATE11", [SPSS, 99])[0].values == [DATE, 99]
    assert stored("dta", "%td", [DAYS, 9999, 9999, 9999])[0].values == [DATE, 9999]
    assert stored("dta", "%td", [DAYS, 9999])[0].values == [DATE, datetime.date(1987, 5, 18)]
    labels = {"x": {9998: "don't know"}}
    assert stored("dta", "%td", [DAYS, 9998], variable_value_labels=labels)[0].values == [DATE, 9998]


def test_statas_extended_missing_values_are_no_dates(tmp_path):
    frame, path = pd.DataFrame({"x": [float(DAYS), "a", "z"]}, dtype=object), tmp_path / "a.dta"
    pyreadstat.write_dta(frame, path, variable_format={"x": "%td"}, missing_user_values={"x": ["a", "z"]})
    (column,) = OpenFile(path, ReadingOptions(), False).read(["x"])
    assert (column.values, list(column.present)) == ([DATE], [True, False, False])


def test_parquet_dates(tmp_path):
    day = pd.Series([pd.Timestamp("1978-10-01 00:30"), pd.NaT])
    forms = {"day": day.dt.date, "moment": day, "zoned": day.dt.tz_localize("Asia/Kolkata")}
    pd.DataFrame(forms | {"month": day.dt.to_period("M")}).to_parquet(path := tmp_path / "a.parquet")
    for column in OpenFile(path, ReadingOptions(), False).read([*forms, "month"]):
        np.testing.assert_array_equal(months(column), [946, np.nan])


@pytest.mark.parametrize(
    ("kind", "version"), [("sav", {}), ("dta", {"version": 14}), ("dta", {"version": 12})]
)
@pytest.mark.parametrize("stray", [b"QQQQ", b"PPPP"])
def test_a_stray_byte_spoils_no_other_name(kind, version, stray, tmp_path):
    frame = pd.DataFrame({"v201": [0, 1], "v024": [1, 2], "place": ["PPPP", "Mopté"]})
    labels = {"v024": {1: "QQQQ", 2: "Ségou"}}
    WRITERS[kind](frame, path := tmp_path / f"a.{kind}", variable_value_labels=labels, **version)
    path.write_bytes(path.read_bytes().replace(stray, b"B\xe9la"))
    survey = fc.read_survey(path)
    names = {name for by in ("v024", "place") for (name,) in survey.counts("children", by=by)}
    assert names == {"Ségou", "Mopté", "Béla", "PPPP", "QQQQ"} - {stray.decode()}
