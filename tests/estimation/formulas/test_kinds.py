"""Categories, intervals, dates and durations mean the same in a table and in a survey."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import fecund as fc

DAYS = pd.to_datetime(pd.Series(["2015-01-01 00:30", "2016-07-02 23:30", "2019-12-31 12:00"]))
YEARS = [2015 + 0.5 / 365, 2016 + 183.5 / 366, 2019 + 364.5 / 365]
BANDS = pd.cut(pd.Series([7, 12, 100]), [4, 9, 14, 104])
LEVELS = {
    "ordered": (pd.Categorical(["poor", "middle", "rich"], ["poor", "middle", "rich"], True), None),
    "numbered": (pd.Categorical([1, 2, 3], [3, 1, 2]), None),
    "open ended": (pd.Categorical([1, 2, "3+"], [1, 2, "3+"]), ["1", "2", "3+"]),
    "cut": (BANDS, ["(4, 9]", "(9, 14]", "(14, 104]"]),
    "intervals": (BANDS.astype("interval"), ["(4, 9]", "(9, 14]", "(14, 104]"]),
}
NUMBERS = {
    "dates": (DAYS, YEARS),
    "plain dates": (DAYS.dt.date, YEARS),
    "zoned": (DAYS.dt.tz_localize("Asia/Kolkata"), YEARS),
    "arrow": (DAYS.astype("timestamp[s][pyarrow]"), YEARS),
    "months": (DAYS.dt.to_period("M"), [2015 + 15.5 / 365, 2016 + 197.5 / 366, 2019 + 349.5 / 365]),
    "years": (DAYS.dt.to_period("Y"), [2015, 2016, 2019]),
    "months since": (DAYS.dt.to_period("M") - pd.Period("2015-01"), [0, 1.5, 59 / 12]),
    "durations": (pd.to_timedelta([0, 365.25, 1461], "D"), [0, 1, 4]),
}


@pytest.fixture(scope="module")
def records():
    return pd.read_csv(fc.data_path("simulated_survey.csv.gz")).copy().iloc[::8].reset_index(drop=True)


def with_column(records, three):
    """The three values in turn as the column x, with the position of each as ``turn``."""
    turn = np.arange(len(records)) % 3
    return records.assign(x=pd.Series(three).take(turn).reset_index(drop=True), turn=turn)


def of_survey(source):
    return fc.read_survey(source, progress=False).counts("children", covariates=["x", "turn"])


def tables(women):
    return [
        fc.Counts.from_values(women.v201, covariates=women[["x", "turn"]]),
        fc.read_counts(women[["v201", "x", "turn"]], value="v201", covariates=["x", "turn"]),
        of_survey(women),
    ]


def by_turn(table):
    return table.covariates.drop_duplicates().sort_values("turn")["x"]


def poisson(formula, data):
    return fc.StoppedSons(formula, 0, 0, 0).fit(data)


@pytest.mark.parametrize("kind", LEVELS)
def test_categories_keep_their_order(records, kind):
    three, levels = LEVELS[kind]
    for table in tables(with_column(records, three)):
        assert list(map(str, table.covariates["x"].cat.categories)) == (
            levels or list(map(str, three.categories))
        )
        assert list(map(str, by_turn(table))) == list(map(str, three))


@pytest.mark.parametrize("kind", NUMBERS)
def test_dates_and_durations_are_years_and_say_so(records, kind):
    three, years = NUMBERS[kind]
    for table in tables(with_column(records, three)):
        assert by_turn(table).tolist() == pytest.approx(years, rel=1e-12)
        assert any(note.startswith("The covariate x holds") and "years" in note for note in table.notes)


@pytest.mark.parametrize("kind", [*LEVELS, *NUMBERS])
def test_new_cases_may_be_given_as_the_data_were(records, kind, tmp_path):
    three = pd.Series((LEVELS | NUMBERS)[kind][0])
    fit = poisson("~ x", of_survey(with_column(records, three)))
    right = fit.predict()["mean"].groupby(fit.data.covariates["turn"]).first().tolist()
    assert fit.predict({"x": three})["mean"].tolist() == pytest.approx(right)
    assert fit.predict({"x": three.tolist()})["mean"].tolist() == pytest.approx(right)
    fit.at(x=three[1]).save(tmp_path / "case.json")
    assert fc.load(tmp_path / "case.json").params["mean"] == pytest.approx(right[1])


def test_a_birth_process_takes_numbered_categories(records):
    survey = fc.read_survey(with_column(records, LEVELS["numbered"][0]), progress=False)
    fit = fc.BirthProcess("~ age + x", "~ age + x").fit(survey)
    assert [name for name in fit.estimated if "first:x" in name] == ["first:x[T.1]", "first:x[T.2]"]
    renamed = fc.read_survey(with_column(records, ["b", "c", "a"]), progress=False)
    right = fc.BirthProcess("~ age + x", "~ age + x").fit(renamed).at(x="c").derived
    assert fit.at(x=2).derived.to_numpy() == pytest.approx(right.to_numpy())


def test_parquet_keeps_categories(records, tmp_path):
    for kind, levels in {"ordered": ["poor", "middle", "rich"], "numbered": [1, 2, 3]}.items():
        with_column(records, LEVELS[kind][0]).to_parquet(tmp_path / f"{kind}.parquet", row_group_size=500)
        assert of_survey(tmp_path / f"{kind}.parquet").covariates["x"].cat.categories.tolist() == levels


def test_parquet_keeps_periods_in_a_new_process(records, tmp_path):
    with_column(records, NUMBERS["years"][0]).to_parquet(path := tmp_path / "women.parquet")
    program = (
        "import sys, fecund as fc; survey = fc.read_survey(sys.argv[1], progress=False);"
        "sys.exit(int(survey.counts('children', covariates='x').covariates['x'].min() != 2015))"
    )
    subprocess.run([sys.executable, "-c", program, path], check=True)


def test_numbered_categories_are_numbers_inside_a_function(records):
    table = of_survey(with_column(records, pd.Categorical([0, 1, 2], [2, 0, 1])))
    assert poisson("~ I(x)", table).params.tolist() == pytest.approx(poisson("~ turn", table).params.tolist())


def test_numbers_with_a_label_for_not_known_stay_numbers_as_read_stata_gives_them(records):
    table = of_survey(
        with_column(records, pd.Categorical([4, 12, "don't know"], [4, 12, "don't know"], True))
    )
    assert by_turn(table).tolist() == pytest.approx([4, 12, np.nan], nan_ok=True)


def test_a_survey_s_groups_follow_the_categories(records):
    survey = fc.read_survey(with_column(records, LEVELS["ordered"][0]), progress=False)
    assert list(survey.counts("children", by="x")) == [("poor",), ("middle",), ("rich",)]


def test_a_missing_date_is_missing(records):
    for table in tables(with_column(records, DAYS.mask(DAYS.index == 1))):
        assert by_turn(table).isna().tolist() == [False, True, False]


def test_the_ends_of_intervals_are_not_taken_for_years_in_another_unit():
    with pytest.raises(fc.DataError, match="must be numbers of years"):
        fc.Counts.from_intervals(np.array([20, 30], "timedelta64[M]"), np.inf)


def test_each_time_is_dated_in_its_own_zone():
    india = datetime.timezone(datetime.timedelta(hours=5.5))
    instant = datetime.datetime(2014, 12, 31, 22, tzinfo=datetime.UTC)
    times = pd.Series([instant, (instant + datetime.timedelta(hours=1)).astimezone(india)], dtype=object)
    table = fc.Counts.from_values([1, 2], covariates={"x": times})
    assert table.covariates["x"].tolist() == pytest.approx([2015 - 0.5 / 365, 2015 + 0.5 / 365], rel=1e-12)


@pytest.mark.parametrize(
    ("values", "message"),
    [([[1], [2]], "holds lists"), ([datetime.date(2015, 1, 1), datetime.timedelta(3)], "mixes dates")],
)
def test_what_is_neither_numbers_nor_categories_is_refused(values, message):
    with pytest.raises(fc.DataError, match=message):
        fc.Counts.from_values([1, 2], covariates={"x": pd.Series(values)})
