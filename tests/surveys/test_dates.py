"""Dates as text and as plain numbers. Each form must give the results of the century-month codes."""

import numpy as np
import pandas as pd
import pytest

import fecund as fc

DATES = "v008|v011|v509|b3_"
FRENCH = ["janv.", "févr.", "mars", "avr.", "mai", "juin", "juil.", "août", "sept.", "oct.", "nov.", "déc."]


def rewritten(frame, write, columns=DATES, last_day=28):
    """The frame with its month codes as days in those months, in some form."""
    rng, frame = np.random.default_rng(0), frame.copy()
    for name in frame.filter(regex=columns):
        if len(months := frame[name].dropna()):
            first = np.datetime64("1899-12") + months.to_numpy(int)
            days = first.astype("M8[D]") + rng.integers(1, last_day + 1, len(months)) - 1
            frame[name] = write(pd.Series(days.astype("M8[us]"), months.index))
    return frame


def as_text(form):
    return lambda dates: dates.dt.strftime(form)


def days_since(origin):
    return lambda dates: (dates - pd.Timestamp(origin)).dt.days


def months_since(year):
    return lambda dates: (dates.dt.year - year) * 12 + dates.dt.month


TEXTS = (
    "%d/%m/%Y|%d.%m.%Y|%m/%d/%Y|%d-%m-%y|%m/%d/%y|%Y/%m/%d|%d %B %Y|%B %d, %Y|%b "
    "%Y|%b-%y|%d%b%Y|%d-%b-%y|%m/%Y|%m.%Y|%Ym%m|%d/%m/%Y 14:30|%m/%d/%Y 2:30:00 "
    "PM|%Y-%m-%dT10:00:00+05:30|%d%b%Y:10:30:00|%Y%m|%Y%m%d|%d%m%Y"
)
TEXTS += "|%y-%m-%d|%d/%m/%Y 10h30|%d.%m.%Y 10.30|%d %b %Y 10:00 CEST"
FORMS = {form: as_text(form) for form in TEXTS.split("|")} | {
    "serials": days_since("1899-12-30"),
    "months since year 0": months_since(0),
    "months since 1960": months_since(1960),
    "Nepal's months": months_since(1843),
    "French": lambda dates: dates.map(lambda date: f"{date.day} {FRENCH[date.month - 1]} {date.year}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_results(form, small_frame, small, assert_same):
    survey = fc.read_survey(rewritten(small_frame, FORMS[form]))
    assert_same(survey, ["intervals"])
    pd.testing.assert_frame_equal(survey.marriage_ages(), small.marriage_ages())


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%Y%m", "serials"])
@pytest.mark.parametrize("columns", ["v008", "b3_01"])
def test_calendar_dates_mix_with_century_month_codes(form, columns, small_frame, assert_same):
    assert_same(fc.read_survey(rewritten(small_frame, FORMS[form], columns)), ["intervals"])


@pytest.mark.parametrize(("form", "order"), [("%d/%m/%Y", "dmy"), ("%m/%d/%Y", "mdy")])
def test_the_order_of_day_and_month_comes_from_any_evidence_or_the_user(
    form, order, small_frame, assert_same
):
    frame = rewritten(small_frame, as_text(form), last_day=12)
    with pytest.raises(fc.DataError, match="date_order='dmy' or date_order='mdy'"):
        fc.read_survey(frame).fertility_rates()
    telling = rewritten(small_frame, as_text(form), "v011")["v011"]
    assert_same(fc.read_survey(frame, date_order=order), [])
    assert_same(fc.read_survey(frame.assign(v011=telling)), [])
    assert_same(fc.read_survey(frame.assign(typed_in=telling)), [])
    assert_same(fc.read_survey(rewritten(small_frame, as_text(form), last_day=1)), [])


@pytest.mark.parametrize(
    ("write", "columns"),
    [
        *((days_since(origin), c) for origin in ("1960", "1970") for c in (DATES, "b3_", "v011", "v008")),
        *((months_since(1960), columns) for columns in ("b3_", "v011", "v008", "v509")),
        *((as_text("%Y"), columns) for columns in (DATES, "b3_", "v011", "v509")),
        (lambda dates: days_since("1582-10-14")(dates) * 86400, DATES),
    ],
)
@pytest.mark.parametrize("dropped", [[], ["v012"]])
def test_numbers_that_would_be_misread_block_what_needs_them(write, columns, dropped, small_frame, small):
    survey = fc.read_survey(rewritten(small_frame, write, columns).drop(columns=dropped))
    with pytest.raises(fc.DataError, match=r"in doubt.*[Dd]ates"):
        survey.fertility_rates(marital=True)
    assert survey.counts("sons").count == pytest.approx(small.counts("sons").count)
    if columns == "v509":
        pd.testing.assert_frame_equal(survey.fertility_rates(), small.fertility_rates())
    elif columns != "v011":
        with pytest.raises(fc.DataError, match="in doubt"):
            survey.counts("intervals")


def test_first_births_alone_in_years_are_refused():
    frame = pd.DataFrame({"v008": 2015, "b3_01": [2001, 2010, 2014]})
    with pytest.raises(fc.DataError, match="are years"):
        fc.read_survey(frame)


def test_a_column_with_both_orders_is_refused(small_frame):
    frames = [rewritten(small_frame, as_text(form)) for form in ("%d/%m/%Y", "%m/%d/%Y")]
    with pytest.raises(fc.DataError, match=r"with the day first and .* with the month first"):
        fc.read_survey(pd.concat([frames[0].iloc[::2], frames[1].iloc[1::2]])).fertility_rates()


def test_dates_that_a_spreadsheet_half_converted_are_refused(small_frame):
    def opened_in_america(dates):
        return dates.map(lambda d: d.replace(day=d.month, month=d.day) if d.day <= 12 else f"{d:%d/%m/%Y}")

    with pytest.raises(fc.DataError, match="swapped days and months"):
        fc.read_survey(rewritten(small_frame, opened_in_america, "b3_")).fertility_rates()


def test_headers_may_have_stray_spaces_and_any_case(small_frame, assert_same):
    assert_same(fc.read_survey(small_frame.rename(columns=lambda name: f" {name.upper()}\N{NO-BREAK SPACE}")))
