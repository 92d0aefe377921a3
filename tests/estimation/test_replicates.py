"""The short cuts of bootstraps and simulation studies, held to the fit of each table from every start."""

import numpy as np
import pytest

import fecund as fc
from fecund.estimation import mle as replicates
from fecund.estimation.fit import result_of
from fecund.estimation.inference import chi_square
from fecund.estimation.point import estimate_rows, estimate_shares
from fecund.models.distributions.poisson_beta_binomial import SonsLaw

P = fc.PoissonBetaBinomial


def resampled(model, table, number=replicates.FEWEST):
    result = result_of(model.fit(table))
    return result.law, result.table, result.table.resample(number, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("model", "group", "has_one_peak"),
    [
        (P(), ("Bihar", "education", "primary"), True),
        (fc.StoppedSons(), ("Uttar Pradesh", "caste", "scheduled tribe"), True),
        # Either theta or childless can explain the women without a son.
        (P(mu=0.512, childless=None), ("Bihar", "education", "secondary"), False),
    ],
)
def test_scouts_lead_to_the_highest_peak(nfhs3, monkeypatch, model, group, has_one_peak):
    law, table, counts = resampled(model, nfhs3[group])
    scout, reports = replicates.from_scouts, []
    monkeypatch.setattr(
        replicates, "from_scouts", lambda *given: reports.append(scout(*given)) or reports[-1]
    )
    quick = estimate_rows(law, "mle", table, counts)
    assert [report is not None for report in reports] == [has_one_peak]
    full = estimate_shares(law, "mle", table, counts / table.total)
    np.testing.assert_allclose(quick.loglik, full.loglik, 0, 1e-10)
    np.testing.assert_allclose(quick.point, full.point, 0, 1e-3)


@pytest.mark.parametrize("model", [P(), P(lam=2.1), P(childless=0.05)])
def test_the_closed_form_of_the_moments_is_where_the_search_ends(nfhs3, monkeypatch, model):
    law, table, counts = resampled(model, nfhs3["Bihar", "religion", "Hindu"], 40)
    closed = estimate_rows(law, "moments", table, counts)
    monkeypatch.setattr(SonsLaw, "solved_moments", lambda *_: None)
    searched = estimate_rows(law, "moments", table, counts)
    assert closed.converged.any()
    assert closed.reasons == searched.reasons
    np.testing.assert_allclose(closed.point, searched.point, 0, 1e-4)


def test_a_bootstrap_is_run_again_only_for_other_arguments(urban, monkeypatch):
    fit, runs, run = P(lam=3.52).fit(urban, "moments"), [], chi_square._bootstrap
    monkeypatch.setattr(chi_square, "_bootstrap", lambda *given: runs.append(1) or run(*given))
    rng = np.random.default_rng(0)
    asked = [
        {},
        {},
        {"seed": 1},
        {"seed": 1, "min_expected": 50},
        *[{"seed": rng}] * 2,
        *[{"seed": None}] * 2,
    ]
    so_far = [fit.chi_square(replicates=19, **options) and len(runs) for options in asked]
    assert so_far == [1, 1, 2, 3, 4, 5, 6, 7]


def test_the_covariance_leaves_out_shares_at_zero(bundled_survey):
    fit = fc.StoppingRuleMixture().fit(bundled_survey)
    assert fit.at_boundary
    assert not set(fit.at_boundary) & set(fit.covariance.index)
