"""Published figures, and figures recomputed from the papers' data with SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import fecund as fc


def test_roy_moments_with_the_papers_lam(urban):
    fit = fc.PoissonBetaBinomial(lam=3.52).fit(urban, "moments")
    assert (fit.model.a, fit.model.b) == pytest.approx((0.929, 1.724), abs=5e-4)
    assert any("lower bound" in note for note in fit.notes)


def test_roy_printed_parameters_do_not_give_the_printed_fit(urban):
    test = fc.PoissonBetaBinomial(lam=3.52, a=7.364, b=4.124).fit(urban).chi_square()
    assert test.table.loc["0", "expected"] == pytest.approx(608, abs=0.5)
    assert test.statistic == pytest.approx(4807, abs=0.5)


def test_roy_no_printed_set_of_parameters_gives_its_printed_counts(nfhs3):
    printed = pd.read_csv(fc.data_path("nfhs3_printed_fits.csv")).dropna(subset=["lam", "a", "b"])
    assert len(printed) == 29
    for row in printed.itertuples():
        sonless = (
            fc.PoissonBetaBinomial(row.lam, a=row.a, b=row.b).pmf(0)
            * nfhs3[row.state, row.factor, row.group].total
        )
        assert sonless < 0.75 * float(row.expected.split()[0])


def test_free_maximum_likelihood_on_urban_uttar_pradesh(urban):
    fit = fc.PoissonBetaBinomial().fit(urban)
    assert (fit.params["lam"], fit.model.a, fit.model.b) == pytest.approx((2.054, 0.222, 0.148), abs=5e-4)
    assert (fit.chi_square().statistic, fit.chi_square().df) == (pytest.approx(51.5, abs=0.05), 4)
    assert any("no sex ratio" in note for note in fit.notes)
    assert "mean_children" not in fit.derived.index


def test_all_31_tables_reach_the_maximum_and_11_end_on_a_boundary(nfhs3, script):
    fits, stress = fc.PoissonBetaBinomial().fit_many(nfhs3), script("stress")
    for key, fit in fits.items():
        assert fit.converged
        best, _ = stress.scipy_best(fc.PoissonBetaBinomial(), nfhs3[key], np.random.default_rng(0), starts=2)
        assert fit.loglik > best - 1e-4
        assert not fit.se.isna().any()
        assert fit.model.pmf(np.arange(200)).sum() == pytest.approx(1)
    assert sum(fit.params["theta"] == np.inf for fit in fits.values()) == 10
    assert sum(fit.params["lam"] == np.inf for fit in fits.values()) == 1
    assert all(any("limit" in note for note in fit.notes) for fit in fits.values() if fit.at_boundary)


@pytest.mark.parametrize(
    ("model", "passed", "testable"),
    [(fc.PoissonBetaBinomial(), 12, 31), (fc.StoppedSons(dispersion=0), 21, 31), (fc.StoppedSons(), 24, 28)],
)
def test_tables_that_pass_on_their_printed_cells(nfhs3, model, passed, testable):
    tests = [fit.chi_square(0, method="asymptotic") for fit in model.fit_many(nfhs3).values()]
    pvalues = [test.pvalue for test in tests if test.pvalue is not None]
    assert (sum(pvalue > 0.05 for pvalue in pvalues), len(pvalues)) == (passed, testable)


def test_stopped_sons_pass_at_least_24_tables_by_the_default_test(nfhs3):
    pvalues = [fit.chi_square().pvalue for fit in fc.StoppedSons().fit_many(nfhs3).values()]
    assert sum(pvalue > 0.05 for pvalue in pvalues if pvalue is not None) >= 24


def test_stopping_rises_with_schooling_in_uttar_pradesh(nfhs3):
    groups = [
        nfhs3["Uttar Pradesh", "education", group] for group in ("none", "primary", "secondary", "higher")
    ]
    assert [fc.StoppedSons().fit(group).params["stop"] for group in groups] == pytest.approx(
        [0.03, 0.16, 0.26, 0.47], abs=0.005
    )


@pytest.mark.parametrize(
    ("state", "mu", "children", "loglik"),
    [("Uttar Pradesh", 0.52298, 2.689, -19482.789), ("Bihar", 0.51206, 2.738, -6042.311)],
)
def test_roy_mean_children_from_sons_alone(states, state, mu, children, loglik):
    fit = fc.PoissonBetaBinomial(mu=mu, childless=None).fit(states[state])
    assert (fit.model.mean_children, fit.loglik) == pytest.approx((children, loglik), abs=5e-4)


def test_the_470_families_end_at_theta_zero(families_470):
    fit = fc.PoissonBetaBinomial().fit(families_470)
    assert fit.params[["lam", "mu"]].tolist() == pytest.approx([3.576596, 0.534801], abs=5e-7)
    assert (fit.params["theta"], fit.at_boundary, fit.converged) == (0, ("theta",), True)
    assert fit.loglik == pytest.approx(-1603.3983, abs=5e-5)


def test_geissler_published_fit_of_saxon_families_of_twelve(reference_data):
    twelve = pd.read_csv(reference_data / "geissler_sibships.csv").query("size == 12")
    table = fc.FamilyTable(twelve.set_index(["boys", "girls"])["Freq"])
    ml, moments = (fc.PoissonBetaBinomial().fit(table, method) for method in ("mle", "moments"))
    assert (ml.model.a, ml.model.b) == pytest.approx((34.096, 31.572), abs=0.02)
    assert (moments.model.a, moments.model.b) == pytest.approx((34.135, 31.609), abs=0.001)
    of_size = table.total * (12 * np.log(12) - 12 - special.gammaln(13))
    assert ml.loglik - of_size == pytest.approx(-12492.9, abs=0.05)


@pytest.mark.parametrize(
    ("group", "mu", "theta", "loglik"),
    [("smoker", 0.27542, 0.09123, -218.7719), ("nonsmoker", 0.40808, 0.13658, -890.3917)],
)
def test_weinberg_and_gladen_cycles_to_pregnancy(reference_data, group, mu, theta, loglik):
    counts = pd.read_csv(reference_data / "weinberg_gladen_cycles.csv").set_index("cycles")[group]
    fit = fc.BetaGeometric().fit(fc.Counts(counts.loc[:12], censored={12: counts[13]}))
    assert fit.params.tolist() == pytest.approx([mu, theta], abs=5e-6)
    assert fit.loglik == pytest.approx(loglik, abs=5e-5)
