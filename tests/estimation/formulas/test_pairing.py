"""Series are paired by their index, wherever several are given."""

import numpy as np
import pandas as pd
import pytest

import fecund as fc


def shuffled(values, seed=0):
    return values.sample(frac=1, random_state=seed)


@pytest.mark.parametrize(
    "index",
    [None, pd.Index(range(1500)).map("w{}".format), pd.MultiIndex.from_product([range(50), range(30)])],
)
def test_covariates_in_any_order_give_the_same_table(women, index):
    women = women if index is None else women.set_axis(index)
    right = fc.Counts.from_values(women.children.to_numpy(), covariates=women[["age", "place"]])
    for covariates in (
        shuffled(women[["age", "place"]]),
        {"age": women.age.sort_values(), "place": shuffled(women.place)},
        shuffled(women[["age", "place"]]).to_dict(),
    ):
        assert fc.Counts.from_values(women.children, covariates=covariates) == right
    one = fc.Counts.from_values(shuffled(women.children), covariates=women.age)
    assert one == fc.Counts.from_values(women.children.tolist(), covariates={"age": women.age.tolist()})


def test_sons_and_daughters_are_paired(women):
    sons, daughters = women.children // 2, women.age % 3
    assert fc.FamilyTable.from_values(sons, shuffled(daughters)) == fc.FamilyTable.from_values(
        sons.tolist(), daughters.tolist()
    )
    assert fc.FamilyTable.from_values(
        sons, shuffled(daughters), covariates=shuffled(women.age, 1)
    ) == fc.FamilyTable.from_values(sons.tolist(), daughters.tolist(), covariates={"age": women.age.tolist()})


@pytest.mark.parametrize("names", [[], ["place"]])
def test_the_ends_counts_and_entries_of_intervals_are_paired(women, names):
    given = {"lower": women.years, "upper": (women.years + 1).mask(women.works, np.inf)}
    given |= {"count": women.age, "entry": women.years / 2} | ({"covariates": women[names]} if names else {})
    mixed = {name: shuffled(values, seed) for seed, (name, values) in enumerate(given.items())}
    assert fc.Counts.from_intervals(**mixed) == fc.Counts.from_intervals(**given)


def test_sequences_are_paired_with_their_counts_and_open_intervals():
    right = fc.BirthSequences(["B", "GB", "GG"], count=[5, 3, 2], open_interval=[1, 2, 3])
    count, waited = pd.Series([5, 3, 2])[::-1], pd.Series([1, 2, 3])[[1, 0, 2]]
    assert fc.BirthSequences(pd.Series(["B", "GB", "GG"]), count=count, open_interval=waited) == right
    by_sequence = pd.Series({"GG": 3, "B": 1, "GB": 2})
    assert fc.BirthSequences({"B": 5, "GB": 3, "GG": 2}, open_interval=by_sequence) == right


def test_censored_cases_may_be_a_series():
    assert fc.Counts({1: 9, 2: 4}, censored=pd.Series({2: 3, 1: 5})) == fc.Counts(
        {1: 9, 2: 4}, censored={1: 5, 2: 3}
    )


def test_a_reader_takes_its_flags_by_name(women):
    with pytest.raises(fc.DataError, match="take the name of a column"):
        fc.read_counts(women, value="children", censored=women.works)


def test_the_rows_of_a_contingency_table_are_paired():
    rows = [pd.Series({"stopped": 27, "went on": 119}), pd.Series({"went on": 924, "stopped": 373})]
    assert fc.contingency_test(rows).statistic == fc.contingency_test([[27, 119], [373, 924]]).statistic


def test_a_pymc_variable_pairs_its_parameters_with_what_is_observed():
    import pymc as pm

    births, mu = pd.Series([1, 2, 6]), pd.Series([0.9, 0.5, 0.1])
    with pm.Model() as model:
        fc.BetaGeometric.rv("births", mu=mu[::-1], theta=0, observed=births)
    assert model.logp().eval(mode="FAST_COMPILE") == pytest.approx(
        np.log(mu * (1 - mu) ** (births - 1)).sum()
    )


def test_a_prediction_pairs_its_series_and_keeps_their_index(fit, women):
    some = shuffled(women)[:20]
    found = fit.predict({"age": some.age, "place": some.place.sort_index(), "years": shuffled(some.years)})
    pd.testing.assert_frame_equal(found, fit.predict(some))


def test_a_covariate_may_lack_cases_that_another_has(women):
    holed = women.age.mask(women.index < 30)
    table = fc.Counts.from_values(women.children, covariates={"age": holed.dropna(), "place": women.place})
    assert table == fc.Counts.from_values(women.children, covariates={"age": holed, "place": women.place})
    assert "age in 30 rows" in table.notes[0]


def test_equal_indexes_may_repeat_labels(women):
    twice = pd.concat([women, women])
    assert fc.Counts.from_values(twice.children, covariates=twice).total == 3000


@pytest.mark.parametrize(
    ("values", "covariates", "message"),
    [
        (pd.Series([1, 2]), {"a": pd.Series([1, 2], [1, 2])}, "only the covariate a has the label 2"),
        (pd.Series([1, 2]), {"a": pd.Series([1])}, "only values has the label 1"),
        (pd.Series([1, 2]), {"a": pd.Series([1, 2], ["0", "1"])}, "cannot be paired"),
        (pd.Series([1, 2, 3], [0, 0, 1]), {"a": pd.Series([1, 2, 3], [0, 1, 0])}, "repeats the label 0"),
        ([1, 2], {"a": pd.Series([1, 2]), "b": pd.Series([1, 2], [1, 0])}, "values has no index"),
        (pd.Series([1, 2]), {"a": [1, 2], "b": pd.Series([1, 2], [1, 0])}, "covariate a has no index"),
    ],
)
def test_what_cannot_be_paired_is_refused(values, covariates, message):
    with pytest.raises(fc.DataError, match=message):
        fc.Counts.from_values(values, covariates=covariates)
