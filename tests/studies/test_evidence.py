from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.tables.sequences import Sequences
from fecund.tables.table import table_of, tally_of


def own_effect(sequence):
    orders = {sex: [i for i, child in enumerate(sequence) if child == sex] for sex in "BG"}
    return np.mean(orders["B"]) - np.mean(orders["G"]) if all(orders.values()) else np.nan


def test_birth_order_effect_of_the_122_families():
    sequences = pd.read_csv(fc.data_path("birth_sequences_122.csv")).sequence
    result, expected = fc.birth_order_effect(sequences), sequences.map(own_effect)
    assert result.families.sequence.tolist() == sequences.tolist()
    assert result.families.effect.to_numpy() == pytest.approx(expected.to_numpy(), nan_ok=True)
    assert result.effect == pytest.approx(expected.mean())
    assert result.se == pytest.approx(expected.sem(ddof=0))


@pytest.mark.parametrize("alternative", ["sons", "daughters", "either"])
def test_permutation_test_matches_full_enumeration(alternative):
    families = ["GGB", "GBGB", "BGB", "GB", "GGBGB"]
    choices = [[own_effect(order) for order in set(permutations(family))] for family in families]
    every, seen = np.array(list(product(*choices))), np.array([own_effect(family) for family in families])
    turn = {"sons": np.positive, "daughters": np.negative, "either": np.abs}[alternative]
    statistics = turn(every.sum(axis=1) / np.linalg.norm(every, axis=1))
    exact = np.mean(statistics >= turn(seen.sum() / np.linalg.norm(seen)) - 1e-9)
    result = fc.birth_order_effect([*families, "BBB", ""], alternative=alternative, permutations=50_000)
    assert result.pvalue == pytest.approx(exact, abs=4 * np.sqrt(exact * (1 - exact) / 50_000))


def test_copies_of_a_family_in_one_cluster_are_no_extra_evidence():
    plain = fc.BirthSequences(["GB", "BG"])
    cells = tally_of(plain).cells[np.repeat([0, 0, 0, 0, 1], 30)]
    survey = table_of(
        Sequences.from_records(cells, np.ones(150), np.arange(150) // 30, np.zeros(5, int), "", {})
    )
    assert fc.birth_order_effect(survey).pvalue == pytest.approx(6 / 32, abs=0.015)
    assert fc.birth_order_effect(survey).se == pytest.approx(pd.Series([1, 1, 1, 1, -1]).sem())
    assert fc.birth_order_effect(survey.without_design()).pvalue < 0.001


def test_angrist_and_evans_same_sex_effect(reference_data):
    mothers = pd.read_csv(reference_data / "angrist_evans_counts.csv")
    # The third child's sex is not recorded, and progression from two does not use it.
    sequences = mothers.gender1.str[0] + mothers.gender2.str[0] + mothers.morekids.map({"yes": "m", "no": ""})
    table = fc.BirthSequences(sequences, count=mothers.n)
    shares = fc.parity_progression(table, by="mix", min_children=2).progression[2]
    assert shares["one sex"] - shares["both sexes"] == pytest.approx(0.0675253, abs=5e-8)


def test_progression_by_composition_and_by_sequence():
    families = {"BG": 30, "BGB": 10, "GB": 10, "GBGG": 10, "G": 5, "": 7}
    row = fc.parity_progression(families).loc[2, "1B 1G"]
    assert row.tolist() == pytest.approx([60, 20, 1 / 3, np.sqrt(2 / 9 / 60)])
    assert fc.parity_progression(families, by="sequence").progression[2].to_dict() == {"BG": 0.25, "GB": 0.5}


def test_stopping_at_a_son_changes_only_the_last_births_ratio():
    ratios = fc.sex_ratios({"B": 400, "GB": 200, "GGB": 100, "GGG": 100}, max_order=2)
    assert ratios.share_male.to_dict() == {"1": 0.5, "2+": 0.5, "last": 0.875, "not last": 0, "all": 0.5}
    assert ratios.se["1"] == pytest.approx(np.sqrt(0.25 / 800))


def test_unfinished_families_are_noted():
    table = fc.BirthSequences(["GB", "B"], open_interval=[1, 2])
    assert all(
        call(table).attrs["notes"][0].code == "families_unfinished"
        for call in (fc.sex_ratios, fc.parity_progression)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fc.birth_order_effect(["BB", "G"]), "No family has both"),
        (lambda: fc.birth_order_effect([""]), "No family has both"),
        (lambda: fc.birth_order_effect("GGB"), "one sequence per family"),
        (lambda: fc.birth_order_effect(["GB"], alternative="son"), "Did you mean 'sons'"),
        (lambda: fc.sex_ratios(fc.FamilyTable({(1, 1): 3})), "order of births"),
        (lambda: fc.sex_ratios([""]), "no births"),
        (lambda: fc.parity_progression(["GB"], min_children=3), "No family has 3"),
        (lambda: fc.parity_progression(["GB"], by="sex"), "Unknown by"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fc.DataError, match=message):
        call()
