import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fecund as fc

MORTALITY = {"female": 56, "male": 55}
GROUPS = [f"{age}-{age + 4}" for age in range(0, 50, 5)]
MARRIAGE = fc.Marriage.from_shares_single({"15-19": 0.7, "20-24": 0.25, "25-29": 0.08, "30-34": 0.04})


def test_a_stable_population_follows_lotka():
    frame = fc.Population.stable(1981, 1e6, 0.022, MORTALITY).to_frame()
    years = fc.LifeTable.from_e0(56, "female").to_frame()["Lx"]
    assert frame.sum().sum() == pytest.approx(1e6)
    assert frame["female"]["40"] / frame["female"]["10"] == pytest.approx(
        np.exp(-0.66) * years["40"] / years["10"]
    )


def test_splitting_recovers_a_smooth_population_and_its_marital_states():
    true = fc.Population.stable(1981, 1e6, 0.022, MORTALITY).with_marital_status(MARRIAGE, MORTALITY)
    found, expected = true.regrouped(5).regrouped(1).to_frame(), true.to_frame()
    np.testing.assert_allclose(found["female"].iloc[5:80], expected["female"].iloc[5:80], rtol=0.01)
    np.testing.assert_allclose(found["married"].iloc[17:70], expected["married"].iloc[17:70], rtol=0.04)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(*[st.integers(0, 10**7)] * 3), min_size=10, max_size=10))
def test_splitting_keeps_every_total_and_is_never_negative(rows):
    never, married, formerly = (pd.Series(column, GROUPS) for column in zip(*rows, strict=True))
    population = fc.Population(2000, never + married + formerly + 2, never_married=never + 2, married=married)
    single = population.regrouped(1)
    assert (single.to_frame() >= 0).all(axis=None)
    np.testing.assert_allclose(single.regrouped(5).to_frame(), population.to_frame(), rtol=1e-9, atol=1e-6)


def test_married_women_are_scaled_to_a_known_total():
    stable = fc.Population.stable(1981, 685e6, 0.022, MORTALITY)
    frame = stable.with_marital_status(MARRIAGE, MORTALITY, married=100e6, ages=(15, 44)).to_frame()
    assert frame["married"].iloc[15:45].sum() == pytest.approx(100e6)
    np.testing.assert_allclose(frame.iloc[:, 2:].sum(axis=1), stable.to_frame()["female"])
    with pytest.raises(fc.DataError, match="allow at most"):
        stable.with_marital_status(MARRIAGE, MORTALITY, married=300e6)


def test_wide_and_long_files_give_one_population(tmp_path):
    ages = ["0 - 4", "5 to 9", "10-14", "15–19", "20 and over"]
    wide = "".join(f'{age};"1,0{n},000";"2,0{n},000"\n' for n, age in enumerate(ages))
    (tmp_path / "wide.csv").write_text(
        f'Census\nAge group;Females;Males\n{wide}Total;"5,10,000";"10,10,000"\n'
    )
    long = [
        f"{year},{sex},{age},{base + n}"
        for year in (2001, 2011)
        for sex, base in (("M", 200), ("F", 100))
        for n, age in enumerate(ages)
    ]
    (tmp_path / "long.csv").write_text("\n".join(["year,sex,age,thousands", *long]))
    first = fc.Population.read(tmp_path / "wide.csv", 2011, columns={"age": "Age group"})
    second = fc.Population.read(
        tmp_path / "long.csv", 2011, columns={"population": "thousands"}, where={"year": 2011}, unit=1000
    )
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())
    assert first.to_frame().loc["20+"].tolist() == [104_000, 204_000]
    with pytest.raises(fc.DataError, match="gives age 0 twice"):
        fc.Population.read(tmp_path / "long.csv", 2011, columns={"population": "thousands"})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"female": dict.fromkeys(GROUPS[1:], 9)}, "from age 0"),
        ({"female": dict.fromkeys(GROUPS[:3] + GROUPS[4:], 9)}, "nothing for age 15-19"),
        ({"female": dict.fromkeys([*GROUPS, "12-13"], 9)}, "overlap"),
        ({"female": dict.fromkeys(GROUPS, -1)}, "is -1 at age 0-4"),
        ({"male": dict.fromkeys(GROUPS[:-1], 9)}, "different age groups"),
        ({"married": {"15-19": 5}}, "both never_married and married"),
        ({"married": {"15-19": 900}, "never_married": {"15-19": 200}}, "outnumber all women by 100"),
        ({"married": {"15-19": 0.3}, "never_married": {"15-19": 0.7}}, "look like shares"),
    ],
)
def test_bad_populations_are_refused(changes, message):
    with pytest.raises(fc.DataError, match=message):
        fc.Population(2000, **{"female": dict.fromkeys(GROUPS, 1000), **changes})
