import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fecund as fc
from fecund.tables.about import About
from fecund.tables.counts import Spans
from fecund.tables.table import table_of

PAPER = {"1(a)": 6.902, "1(b)": 0.369, "1(c)": 7.242, "2(a)": 17.659, "2(b)": 28.123, "2(c)": 178.501}


@pytest.mark.parametrize("name", PAPER)
def test_talawar_and_sarvade_chi_squares(name):
    cells = pd.read_csv(fc.data_path("sex_preference_tables.csv"))
    cells = cells[cells.table.str.startswith(name)]
    table = cells.pivot(index="row", columns="column", values="count")
    result = fc.contingency_test(table)
    assert result.statistic == pytest.approx(PAPER[name], abs=0.0005)
    assert result.pvalue == pytest.approx(
        stats.chi2_contingency(table, correction=False).pvalue, rel=1e-9, abs=0
    )


def test_sequences_give_the_table_of_going_on_and_keep_empty_cells():
    result = fc.contingency_test({"BB": 30, "GB": 12, "BG": 8, "BGG": 15, "GGB": 9, "GG": 2, "B": 50})
    assert result.observed.to_numpy().tolist() == [[2, 9], [20, 15], [30, 0]]
    assert result.statistic == pytest.approx(stats.chi2_contingency(result.observed).statistic)
    assert [(note.code, note.severity) for note in result.notes] == [("small_expected_count", "warning")]


def test_groups_of_counts_pool_their_rare_tail():
    groups = {"a": fc.Counts({0: 40, 1: 30, 2: 9, 3: 1}), "b": fc.Counts({0: 20, 1: 40, 2: 9, "3+": 2})}
    observed = fc.contingency_test(groups).observed
    assert observed.to_dict("list") == {"0": [40, 20], "1": [30, 40], "2+": [10, 11]}


def survey_groups(sons, group, cluster, weight):
    cells, stratum = np.column_stack([sons, sons, 0 * sons]).astype(float), np.arange(cluster.max() + 1) % 2
    return {
        name: table_of(Spans.from_records(cells[rows], weight[rows], cluster[rows], stratum, "", About()))
        for name in range(group.max() + 1)
        for rows in [group == name]
    }


def test_copies_within_clusters_divide_the_statistic():
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=900)
    sons = rng.binomial(2, 0.45 + 0.02 * group)
    single = stats.chi2_contingency(pd.crosstab(group, sons))
    copied = (np.repeat(column, 4) for column in (sons, group, np.arange(900), np.ones(900)))
    result = fc.contingency_test(survey_groups(*copied))
    assert result.design_effect == pytest.approx(4, rel=0.01)
    assert result.pvalue == pytest.approx(single.pvalue, abs=0.01)


def test_rao_scott_keeps_its_size_where_pearson_does_not():
    rng, cluster = np.random.default_rng(0), np.arange(1500) // 15
    rejected = []
    for _ in range(500):
        sons = rng.binomial(2, rng.beta(2, 2, 100)[cluster])
        group = rng.binomial(1, rng.beta(0.5, 0.5, 100)[cluster])
        result = fc.contingency_test(survey_groups(sons, group, cluster, rng.uniform(0.5, 1.5, 100)[cluster]))
        rejected.append([result.pvalue < 0.05, result.statistic > stats.chi2.isf(0.05, 2)])
    corrected, naive = np.mean(rejected, axis=0)
    assert 0.03 <= corrected <= 0.07
    assert naive > 0.2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[1, 2]], "at least two rows"),
        ([1, 2], "rows and columns"),
        ([[1, -2], [3, 4]], "0 or more"),
        ([[0, 0], [3, 4]], "row 0 is empty"),
        (pd.DataFrame({"a": [1, 2], "b": [3, 4], "Total": [4, 6]}), "totals"),
        (["GGB", "BBG"], "Every family went on"),
        (["G", "B"], "No family has 2"),
        ({"a": fc.Counts({1: 3, 2: 4}, censored={1: 2}), "b": fc.Counts({1: 3})}, "censored"),
    ],
)
def test_bad_input(data, message):
    with pytest.raises(fc.DataError, match=message):
        fc.contingency_test(data)
