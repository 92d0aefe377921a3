import numpy as np
import pandas as pd
import pytest

import fecund as fc

SINGLE = {"10-14": 1.0, "15-19": 0.6, "20-24": 0.2, "25-29": 0.1, "30-34": 0.08}


def test_probabilities_are_the_fall_in_the_share_single():
    np.testing.assert_allclose(fc.Marriage.from_shares_single(SINGLE).probabilities(), [0.4, 2 / 3, 0.5, 0.2])


def test_smoothing_weighs_neighbours_1_2_1():
    smoothed = fc.Marriage.from_shares_single({"5-9": 1} | SINGLE, smooth=True).shares_single()
    np.testing.assert_allclose(smoothed[list(SINGLE)], [1, 0.6, 0.275, 0.12, 0.08])


def test_single_years_keep_each_groups_share_single():
    single = fc.Marriage.from_shares_single(SINGLE).shares_single(step=1).to_numpy()
    assert (np.diff(single) <= 0).all()
    np.testing.assert_allclose(single[10:40].reshape(-1, 5).mean(axis=1), [*SINGLE.values(), 0.08], atol=1e-6)


def test_ages_in_completed_years_are_half_a_year_later_than_exact_ones():
    shares = {18: 0.5, 19: 0.4}
    exact, completed = (fc.Marriage.from_ages(shares, exact=e).shares_single() for e in (True, False))
    np.testing.assert_allclose(exact.iloc[17:21], [1, 0.5, 0.1, 0.1])
    np.testing.assert_allclose(completed.iloc[17:21], [1, 0.75, 0.3, 0.1])


@pytest.mark.parametrize(("age", "path"), [("5-9", "linear"), ("10-14", "linear"), ("35-39", "geometric")])
def test_convergence_gives_chakrabortis_printed_rows(age, path):
    printed = pd.read_csv(fc.data_path("west_bengal_marriage_probability.csv"))
    printed = printed.pivot(index="age", columns="period_start", values="probability")
    marriage = fc.Marriage(printed[1971]).converging_to(fc.Marriage(printed[1986]), 1971, 1986, path)
    for year in (1971, 1976, 1981, 1986):
        assert marriage.probabilities(year)[age] == pytest.approx(printed.loc[age, year], abs=2e-4)
    assert marriage.probabilities(2050)[age] == printed.loc[age, 1986]


def test_a_rising_share_single_is_noted():
    marriage = fc.Marriage.from_shares_single(SINGLE | {"35-39": 0.09})
    assert "rises at 35-39" in marriage.notes[0]
    assert marriage.shares_single()["35-39"] == pytest.approx(0.08)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fc.Marriage({"15-19": 60}), "not percentages"),
        (lambda: fc.Marriage({"15-24": 0.6}), "five-year groups"),
        (lambda: fc.Marriage(pd.Series([0.1, 0.2])), "not by position"),
        (lambda: fc.Marriage({"15-19": 0.6}, bride_share=5.5), "0.055"),
        (lambda: fc.Marriage.from_shares_single({"15-19": 0.3, "20-24": 0.8}), "not married"),
        (lambda: fc.Marriage.from_ages({18: 0.6, 19: 0.9}), "add up to 1.5"),
        (lambda: fc.Marriage({1971: {18: 0.1}, "1976-81": {18: 0.2}}), "dates only"),
        (lambda: fc.Marriage({"1971-76": {18: 0.1}, "1981-86": {18: 0.2}}), "gap or an overlap before 1981"),
    ],
)
def test_bad_patterns_are_refused(build, message):
    with pytest.raises(fc.DataError, match=message):
        build()
