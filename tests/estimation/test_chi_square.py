import numpy as np
import pytest
from scipy import stats

import fecund as fc


def test_statistic_and_pvalue_match_scipy(first_sons):
    fit = fc.BetaGeometric().fit(first_sons)
    law = stats.betanbinom(1, fit.model.a, fit.model.b, loc=1)
    expected = first_sons.total * np.append(law.pmf(np.arange(1, 8)), law.sf(7))
    test, reference = fit.chi_square(), stats.chisquare(first_sons.count, expected, ddof=2)
    assert (test.statistic, test.pvalue) == pytest.approx(tuple(reference))
    assert (test.df, test.method) == (5, "asymptotic")
    assert test.table["expected"].to_numpy() == pytest.approx(expected)
    assert test.table.index.tolist() == first_sons.labels


def test_unlisted_values_and_the_tail_count_as_empty_cells():
    test = fc.PoissonBetaBinomial(4, 0.5, 0).fit(fc.Counts({0: 30, 2: 70})).chi_square()
    assert test.table["observed"].to_dict() == {"0": 30, "1": 0, "2": 70, "3": 0, "4": 0, "5+": 0}
    assert test.table["expected"].sum() == pytest.approx(100)


@pytest.mark.parametrize("least", [1, 5, 40])
def test_pooling_loses_no_one_and_meets_the_minimum(families_470, urban, least):
    for table in (families_470, urban):
        classes = fc.PoissonBetaBinomial().fit(table).chi_square(least, method="asymptotic").table
        assert classes["expected"].min() >= least
        assert classes[["observed", "expected"]].sum().tolist() == pytest.approx([table.total] * 2)


def test_no_degree_of_freedom_gives_a_statement_and_no_pvalue():
    test = fc.BetaGeometric().fit(fc.Counts({1: 50, 2: 20, "3+": 30})).chi_square()
    assert (test.df, test.pvalue) == (0, None)
    assert "cannot be tested" in str(test)
    assert [note.code for note in test.notes] == ["nothing_to_test"]


def test_the_bootstrap_is_the_default_where_the_asymptotic_pvalue_fails(first_sons, families_470):
    assert fc.BetaGeometric().fit(first_sons, "moments").chi_square(replicates=19).method == "bootstrap"
    assert fc.PoissonBetaBinomial().fit(families_470).chi_square(replicates=19).method == "bootstrap"


def test_all_three_pvalues_agree_in_a_regular_case():
    fit = fc.BetaGeometric().fit(fc.Counts({1: 1021, 2: 439, 3: 246, 4: 111, 5: 66, 6: 37, 7: 25, "8+": 55}))
    asymptotic = fit.chi_square().pvalue
    assert 0.1 < asymptotic < 0.9
    assert fit.chi_square(method="bootstrap", replicates=4000).pvalue == pytest.approx(asymptotic, abs=0.025)
    assert fit.chi_square(method="corrected").pvalue == pytest.approx(asymptotic, abs=0.025)


def test_censored_counts_are_expected_among_those_at_risk():
    table = fc.Counts({1: 100, 2: 40, 3: 12}, censored={1: 20, 2: 10, 3: 18})
    test = fc.BetaGeometric(0.5, 0).fit(table).chi_square()
    at_risk = np.array([200, 80, 30])
    assert test.table["expected"].to_numpy() == pytest.approx(at_risk / 2)
    assert test.statistic == pytest.approx(
        ((np.array([100, 40, 12]) - at_risk / 2) ** 2 / (at_risk / 4)).sum()
    )
    assert test.df == 3


def test_a_wrong_waiting_time_is_rejected():
    rng = np.random.default_rng(0)
    times, followed = fc.GammaWaitingTime(1, 3, 0.75).rvs(2000, rng), rng.uniform(1, 10, 2000)
    table = fc.Counts.from_intervals(np.minimum(times, followed), np.where(times < followed, times, np.inf))
    assert fc.GammaWaitingTime(shape=1, rest=0.75).fit(table).chi_square().pvalue < 1e-6
    assert fc.GammaWaitingTime(rest=0.75).fit(table).chi_square().pvalue > 0.01
