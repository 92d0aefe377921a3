from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.surveys.estimates.children import Children
from fecund.surveys.records.deaths import deaths_of
from fecund.surveys.survey import sample_of

GROUP_STARTS = [0, 1, 3, 6, 12, 24, 60, 120]
GROUPS = ["under 1 month", "1-2 months", "3-5 months", "6-11 months", "1 year", "2-4 years", "5-9 years"]
GROUP_LABELS = dict(enumerate([*GROUPS, "10+ years"], 1)) | {88: "alive", 99: "not known"}


@pytest.fixture(scope="module")
def births(reference_data):
    return pd.read_csv(reference_data / "dhs_model_zzbr62.csv.gz")


@pytest.fixture(scope="module")
def model(births):
    return fc.read_survey(births)


@pytest.fixture(scope="module")
def some(births):
    return births[births.v021 % 5 == 0].drop(columns=["v022", "v024", "b11", "bidx"])


@pytest.fixture(scope="module")
def expected(some):
    return fc.read_survey(some).child_mortality()


@pytest.fixture(scope="module")
def adbr70(reference_data):
    return fc.read_survey(reference_data / "dhsrates_ADBR70.csv.gz", strata=[])


def under_five(survey):
    return survey.child_mortality().loc[("0-4", "under_five")]


def with_own_column(some, ages, **options):
    frame = some.drop(columns=["b5", "b7"]).assign(died=ages)
    return fc.read_survey(frame, columns={"child_age_at_death": "died"}, **options)


def in_groups(some):
    return np.where(some.b7.isna(), 88, np.digitize(some.b7, GROUP_STARTS))


def test_the_rates_published_by_dhs_rates(adbr70):
    latest = adbr70.child_mortality().loc["0-4", "estimate"]
    assert latest[["neonatal", "infant", "under_five"]].round(2).tolist() == [29.72, 53.76, 71.53]


def test_the_jackknife_error_published_by_dhs_rates(adbr70):
    whole, clusters = under_five(adbr70), set(range(1, 51))
    without = np.array([under_five(adbr70.subset(v021=[*clusters - {one}])).estimate for one in clusters])
    assert np.sqrt(49 / 50 * np.sum((without - whole.estimate) ** 2)) == pytest.approx(10.22, abs=0.005)
    # Ours is by linearisation, of which the jackknife is a slightly larger relative.
    assert 0.95 * 10.22 < whole.se < 10.22


def test_the_same_deaths_give_demogsurvs_figures_by_its_method(births):
    """Deaths over months lived, with each death half a month after the age reported."""
    sample = sample_of(fc.read_survey(births, strata="v024"))
    children = Children.of(sample)
    died_at = np.nan_to_num(deaths_of(sample.records).lower[children.birth] + 0.5, nan=np.inf)
    found = []
    for near in (0, 60, 120):
        hazard = residual = 0
        for first, end in pairwise([0, 1, 3, 5, 12, 24, 36, 48, 60]):
            since = np.maximum(first, children.ago - near - 60)
            until = np.minimum(end, children.ago - near)
            months = np.maximum(np.minimum(until, died_at) - since, 0)
            dies = (died_at > since) & (died_at <= until)
            rate = children.weight @ dies / (children.weight @ months)
            hazard += (end - first) * rate
            residual += (end - first) * (dies - rate * months) / (children.weight @ months)
        found.append((1 - np.exp(-hazard), np.exp(-hazard) * children.standard_error(residual)))
    assert [rate for rate, _ in found] == pytest.approx([0.1408711, 0.1937855, 0.2212304], abs=5e-8)
    assert found[0][1] == pytest.approx(0.0064328, abs=5e-8)


def test_known_mortality_is_recovered_in_every_period():
    rng = np.random.default_rng(0)
    ago = rng.integers(0, 260, 150_000)
    age = np.floor(60 * (rng.random(len(ago)) / 0.15) ** 4)  # 15% die by five, as the fourth root of age.
    frame = pd.DataFrame({"v008": 1400, "b3": 1400 - ago, "b7": np.where(age < ago, age, np.nan)})
    table = fc.read_survey(frame).child_mortality()
    truth = {"neonatal": 150 / 60**0.25, "infant": 150 / 5**0.25, "under_five": 150}
    for rate, value in truth.items():
        rows = table.xs(rate, level="rate")
        assert len(rows) == 3
        assert (abs(rows.estimate - value) < 3 * rows.se).all()


@pytest.mark.parametrize("name", ["dhs_model_zzir62.csv.gz", "dhs_model_zzir62_labelled.csv.gz"])
def test_a_womens_file_agrees_with_the_births_file(reference_data, model, name):
    pd.testing.assert_frame_equal(
        fc.read_survey(reference_data / name).child_mortality(), model.child_mortality()
    )


def test_groups_of_children_and_of_mothers(births, model):
    table = model.child_mortality(10, by=["sex", "residence"]).estimate
    rural_girls = births.query("b4 == 2 and v025 == 2")[["v005", "v008", "b3", "b7"]]
    assert table["female", 2].tolist() == pytest.approx(
        fc.read_survey(rural_girls).child_mortality(10).estimate.tolist()
    )
    assert model.child_mortality(10, by=["b4", "v025"]).estimate[2, 2].tolist() == table["female", 2].tolist()


@pytest.mark.parametrize(
    "call",
    [
        lambda survey: survey.subset(b4=2),
        lambda survey: survey.counts("intervals", by="b4"),
        lambda survey: survey.counts("intervals", covariates=["b7"]),
    ],
)
def test_a_childs_column_does_not_pass_for_its_mothers(model, call):
    with pytest.raises(fc.DataError, match="differs between one woman's births"):
        call(model)


def test_other_codings_of_the_age_agree(some, expected):
    unit = np.select([some.b7 == 0, some.b7 < 24, some.b7 >= 24], [1, 2, 3], np.nan)
    number = np.select([unit == 1, unit == 2], [some.index % 31, some.b7], some.b7 // 12)
    rest = some.drop(columns="b7")
    mics = {"v005": "wmweight", "v008": "wdoi", "v011": "wdob", "b3": "bh4c", "b4": "bh3", "v021": "psu"}
    as_mics = some[["caseid", *mics]].rename(columns=mics).assign(bh5=2 - some.b5)
    for frame in (
        rest.assign(b6=100 * unit + number),
        some.drop(columns="b5"),
        rest.drop(columns="b5").assign(
            kiddobcmc=some.b3, kidalive=some.b5, kidagediedimp=some.b7.fillna(999)
        ),
        as_mics.assign(bh9c=some.b7),
        as_mics.assign(bh9u=unit, bh9n=number),
    ):
        pd.testing.assert_frame_equal(fc.read_survey(frame).child_mortality(), expected)
    own = with_own_column(some, some.b7.fillna(888), missing={"died": 888})
    pd.testing.assert_frame_equal(own.child_mortality(), expected)


def test_labelled_groups_of_ages(births, model):
    grouped = with_own_column(births, in_groups(births), labels={"died": GROUP_LABELS}).child_mortality()
    ratio = grouped.estimate / model.child_mortality().estimate
    assert ratio[:, "infant"].tolist() == pytest.approx([1] * 3)
    assert ratio[:, "under_five"].between(0.98, 1.04).all()


def test_groups_that_hide_a_rate_give_the_others(some, expected):
    labels = {0: "under 1 year", 1: "1 year", 2: "2 years", 3: "3 years", 4: "4 years", 5: "5 or more years"}
    with pytest.warns(UserWarning, match="cannot give neonatal"):
        table = with_own_column(some, np.minimum(some.b7 // 12, 5), labels={"died": labels}).child_mortality()
    assert set(table.loc["0-4"].index) == {"infant", "child", "under_five"}
    assert table.estimate["5-9", "child"] == pytest.approx(expected.estimate["5-9", "child"])


@pytest.mark.parametrize(
    ("ages", "options", "message"),
    [
        (in_groups, {}, "100% of the children have died"),
        (in_groups, {"missing": {"died": 88}}, "none of .* died in the first month"),
        (lambda b: in_groups(b) - 1, {"missing": {"died": 87}}, "groups of ages, or years"),
        (lambda b: b.b7 // 12, {}, "groups of ages, or years"),
        (lambda b: b.b7 * 30, {}, "after the interview"),
        (lambda b: b.b7.mask(b.b7 == 5, 99), {}, "looks like a code"),
        (
            lambda b: b.b7.fillna(88).mask(b.b7 == 5, 99),
            {"missing": {"died": [88, 99]}},
            "does not say whether",
        ),
        (in_groups, {"labels": {"died": GROUP_LABELS | {2: "infancy"}}}, "'infancy' means"),
        (in_groups, {"labels": {"died": GROUP_LABELS | {2: "2"}}}, "2 has no label"),
    ],
)
def test_ages_that_are_not_months_are_refused(some, ages, options, message):
    with pytest.raises(fc.DataError, match=message):
        with_own_column(some, ages(some), **options).child_mortality()


def test_a_code_of_survival_is_never_guessed(some, expected):
    frame = some.drop(columns="b5").assign(lives=2 - some.b5)
    with pytest.raises(fc.DataError, match="Say what each code means"):
        fc.read_survey(frame, columns={"child_alive": "lives"}).child_mortality()
    survey = fc.read_survey(frame, columns={"child_alive": "lives"}, labels={"lives": {1: "yes", 2: "no"}})
    pd.testing.assert_frame_equal(survey.child_mortality(), expected)


def test_deaths_at_unknown_ages_still_count(births, model):
    with pytest.warns(UserWarning, match="age is not known for 1.% of the deaths"):
        found = under_five(fc.read_survey(births.assign(b7=births.b7.mask(births.index % 7 == 0))))
    assert found.estimate == pytest.approx(under_five(model).estimate, rel=0.03)


def test_no_deaths_still_leave_doubt():
    frame = pd.DataFrame({"v008": 1400, "b3": 1400 - np.arange(300) % 150, "b5": 1, "b7": np.nan})
    row = under_five(fc.read_survey(frame))
    assert row.estimate == row.lower == 0
    assert row.upper == pytest.approx(1000 * 3.69 / row.children, rel=0.03)


def test_colombias_groups_need_their_labels(reference_data):
    path = reference_data / "wfs_colombia_1976.csv.gz"
    columns = {
        "interview_date": "v007",
        "birth_date": "v008",
        "child_birth_date": "b*2",
        "child_age_at_death": "b*5",
    }
    frame = pd.read_csv(path)
    with pytest.raises(fc.DataError, match="does not say whether"):
        fc.read_survey(frame, columns=columns, missing={"b*2": 8888, "b*5": [88, 99]}).child_mortality()
    survey = fc.read_survey(frame, columns=columns, missing={"b*2": 8888}, labels={"b*5": GROUP_LABELS})
    ago = frame[["v007"]].to_numpy() - frame.filter(regex=r"b\d\d2").to_numpy()
    cohort = frame.filter(regex=r"b\d\d5").to_numpy()[(ago > 60) & (ago <= 120)]
    found = survey.child_mortality().estimate["5-9", "infant"]
    assert found == pytest.approx(1000 * np.mean(cohort <= 4), rel=0.03)


def test_rows_without_a_birth_are_warned_of(reference_data):
    survey = fc.read_survey(reference_data / "ipums_dhs_model_births.csv")
    with pytest.warns(UserWarning, match="189 of the 900 rows have no birth"):
        row = under_five(survey)
    assert len(survey) == 711
    assert row.lower < 150 < row.upper


def test_a_file_without_deaths_says_so(simulated):
    with pytest.raises(fc.DataError, match=r"age at death \(b7\), which the file lacks"):
        simulated.child_mortality()
