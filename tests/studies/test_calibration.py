"""A quick version of tests/benchmarks/calibration.py. Each bound is three simulation errors wide."""

import numpy as np
import pytest
from scipy import stats

import fecund as fc


@pytest.fixture(scope="module")
def study(script):
    return script("calibration")


def test_regular_intervals_cover(study):
    for truth, free, like in study.REGULAR.values():
        model = study.unfitted(truth, free)
        result = fc.simulation_study(model, truth, sizes=[study.SIZE], replicates=400, like=like)
        assert result["coverage"].to_numpy() == pytest.approx(0.95, abs=3 * np.sqrt(0.0475 / 400)), model


@pytest.mark.parametrize(
    ("case", "method"),
    [("Sons, lam held", "mle"), ("BetaGeometric, censored", "mle"), ("Sons, lam held", "moments")],
)
def test_chi_square_rejects_one_true_model_in_twenty(study, case, method):
    rejected = study.rejections(*study.REGULAR[case], method, 300)
    assert rejected == pytest.approx(0.05, abs=3 * np.sqrt(0.0475 / 300))


def test_truths_from_the_prior_rank_uniformly_in_their_posteriors(study):
    ranks, _ = study.posterior_ranks(*study.SAMPLED["BetaGeometric"], 50)
    assert all(stats.kstest(ranks[name], "uniform").pvalue > 0.003 for name in ranks)
