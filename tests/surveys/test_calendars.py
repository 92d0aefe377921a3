"""Dates in the calendars of Nepal, Afghanistan and Ethiopia must give what Gregorian ones give."""

import pandas as pd
import pytest

import fecund as fc

DATES = "v008|v011|v211|v509|b3_"
IPUMS_NAMES = {"caseid": "IDHSPID", "v005": "PERWEIGHT", "v021": "IDHSPSU", "v022": "IDHSSTRATA"}
IPUMS_NAMES |= {"v008": "INTDATECMC", "v011": "DOBCMC", "v012": "AGE", "v201": "CHEB", "v509": "MAR1STCMC"}
# DHS's code, the Gregorian year of the survey, and the months that its own calendar is behind.
SURVEYS = [("NP3", 1996, 519), ("NP4", 2001, -681), ("NP6", 2011, -681), ("NP8", 2022, -681)]
SURVEYS += [("AF7", 2015, 255), ("ET4", 2000, 92), ("ET4", 2005, 92), ("ET7", 2016, 92), ("ET7", 2019, 92)]


def moved(frame, months, columns=DATES):
    return frame.assign(**(frame.filter(regex=columns) + months))


def held_in(year, frame):
    frame = frame.assign(v211=frame.filter(like="b3_").min(axis=1))
    return moved(frame, 12 * (year - 1900) + 6 - int(frame["v008"].median()))


def assert_same_dates(found, expected):
    """The results that a wrong calendar would change, in one column or in all."""
    for result in (
        lambda survey: survey.fertility_rates(marital=True),
        lambda survey: fc.sex_ratios(survey, by="calendar_period"),
        lambda survey: survey.mean(),
    ):
        pd.testing.assert_frame_equal(result(found), result(expected))


@pytest.mark.parametrize(("code", "year", "shift"), SURVEYS)
@pytest.mark.parametrize("own", [DATES, "v008", "v509", "v011|v211|b3_", "nothing"])
def test_dhss_dates_are_converted_whichever_of_them_need_it(small_frame, code, year, shift, own):
    gregorian = held_in(year, small_frame).drop(columns="v201")
    survey = fc.read_survey(moved(gregorian, -shift, own).assign(v000=code))
    assert_same_dates(survey, fc.read_survey(gregorian))


@pytest.mark.parametrize(("shift", "more"), [(-681, {}), (255, {"v007": 1394})])
def test_an_impossible_year_shows_the_calendar_of_a_survey_without_a_code(small_frame, shift, more):
    gregorian = held_in(2015, small_frame)
    assert_same_dates(fc.read_survey(moved(gregorian, -shift).assign(**more)), fc.read_survey(gregorian))


def test_births_in_another_calendar_than_the_interview_give_no_rates(small_frame):
    with pytest.raises(fc.DataError, match="differ in calendar"):
        fc.read_survey(moved(small_frame, -92, "b3_")).fertility_rates()


def test_a_birth_process_knows_the_gregorian_year_of_its_survey(small_frame):
    survey = fc.read_survey(moved(held_in(1996, small_frame), -519).assign(v000="NP3"))
    assert (fc.BirthProcess().fit(survey).data.about["interview"] - 1) // 12 == 96


def as_ipums(frame, sample, suffix="", own="CMC"):
    frame = frame.filter(regex="caseid|v0(05|08|1.|2[12])|v201|v50|b[34]_").rename(columns=IPUMS_NAMES)
    frame = frame.rename(columns=lambda name: name.replace("b3_", "KIDDOBCMC_").replace("b4_", "KIDSEX_"))
    frame = frame.rename(
        columns={name: name.replace("CMC", f"CMC{suffix}") for name in frame.filter(regex=own)}
    )
    return frame.rename(columns={"v501": "MARSTAT"}).assign(SAMPLE=sample)


@pytest.mark.parametrize("unused", [None, 9999])
def test_each_sample_of_an_ipums_extract_has_its_own_columns_of_dates(small_frame, unused):
    years = {1: 2019, 2: 1996, 3: 2016, 4: 2015, 5: 2016}
    gregorian = {sample: held_in(year, small_frame) for sample, year in years.items()}
    parts = [
        as_ipums(gregorian[1], 1),
        as_ipums(moved(gregorian[2], -519), 2, "_NP"),
        as_ipums(moved(gregorian[3], 681), 3, "_NP"),
        as_ipums(moved(gregorian[4], -255), 4, "_AF"),
        as_ipums(moved(gregorian[5], -92, "v509"), 5, "_ET", own="MAR1STCMC"),
    ]
    extract = pd.concat(parts)
    pooled = fc.read_survey(
        extract.fillna(dict.fromkeys(extract.filter(like="CMC"), unused)) if unused else extract
    )
    for (sample, frame), part in zip(gregorian.items(), parts, strict=True):
        assert_same_dates(pooled.subset(SAMPLE=sample), fc.read_survey(frame))
        assert_same_dates(fc.read_survey(part), fc.read_survey(frame))


@pytest.mark.parametrize("own", ["v509", "nothing"])
def test_older_womens_marriages_are_not_misjudged_for_being_long_ago(model_women, own):
    older = model_women.query("v012 >= 38 and v201 > 0").drop(columns="v511")
    found, expected = fc.read_survey(moved(older, -92, own).assign(v000="ET7")), fc.read_survey(older)
    assert found.counts("intervals", start="marriage") == expected.counts("intervals", start="marriage")
