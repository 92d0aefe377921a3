import numpy as np
import pandas as pd
import pytest

import fecund as fc
from fecund.tables.design import clustered_covariance, stratified_covariance
from fecund.tables.table import tally_of


@pytest.fixture(scope="module")
def frame():
    return pd.read_csv(fc.data_path("simulated_survey.csv.gz"))


def error_of_mean(table):
    return np.sqrt(tally_of(table).covariance(table.lower[:, None])[0, 0]) / table.total


def test_covariance_is_the_sum_over_strata_with_a_lone_cluster_centred():
    totals = np.random.default_rng(0).normal(3, size=(9, 2))
    stratum = np.array([0, 0, 0, 2, 2, 2, 2, 2, 3])
    lone = totals[8] - totals.mean(axis=0)
    expected = 3 * np.cov(totals[:3].T) + 5 * np.cov(totals[3:8].T) + np.outer(lone, lone)
    assert stratified_covariance(totals, stratum) == pytest.approx(expected)


def test_clusters_left_out_count_as_zeros():
    totals, stratum, some = np.zeros((8, 2)), np.array([0, 0, 0, 1, 1, 2, 3, 3]), np.array([0, 2, 4])
    totals[some] = np.random.default_rng(0).normal(size=(3, 2))
    assert clustered_covariance(totals[some], some, stratum) == pytest.approx(
        stratified_covariance(totals, stratum)
    )


def test_the_error_of_a_mean_is_statsmodels_cluster_robust_one(frame):
    import statsmodels.api as sm

    model = sm.WLS(frame["v201"], np.ones(len(frame)), weights=frame["v005"])
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": frame["v021"]}).bse.iloc[0]
    survey = fc.read_survey(frame, strata=[])
    assert survey.mean()["se"].iloc[0] == pytest.approx(expected)
    assert error_of_mean(survey.counts("children")) == pytest.approx(expected)


def test_a_subgroup_keeps_the_clusters_where_it_has_nobody(frame):
    inside = (frame["v021"] % 3 == 0) & (frame["v012"] > 30)
    weight = frame["v005"] * inside
    residual = weight * (frame["v201"] - np.average(frame["v201"], weights=weight)) / weight.sum()
    totals = residual.groupby([frame["v022"], frame["v021"]]).sum().groupby("v022")
    expected = np.sqrt((totals.var() * totals.size()).sum())
    survey = fc.read_survey(frame.assign(inside=inside))
    assert error_of_mean(survey.counts("children", by="inside")[True,]) == pytest.approx(expected)
    assert survey.subset(inside=True).mean()["se"].iloc[0] == pytest.approx(expected)
    assert fc.read_survey(frame[inside]).mean()["se"].iloc[0] != pytest.approx(expected)


def test_the_bootstrap_of_a_subgroup_has_the_linearised_variance(frame):
    table = fc.read_survey(frame).subset(district=[1, 7]).counts("children")
    counts = tally_of(table).resample(4000, np.random.default_rng(0))
    centred = table.lower - table.count @ table.lower / table.total
    assert (counts @ centred).std() / table.total == pytest.approx(error_of_mean(table), rel=0.04)
    assert counts.mean(axis=0)[:4] == pytest.approx(table.count[:4], rel=0.02)
