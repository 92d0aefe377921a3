"""The model of small areas, against published results and against the textbook's formulas."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import fecund as fc

SIDE = 6


def codes(result):
    return {note.code for note in result.notes}


@pytest.fixture(scope="module")
def milk(reference_data):
    return pd.read_csv(reference_data / "fh_milk.csv", index_col="SmallArea")


@pytest.mark.parametrize(
    ("method", "suffix", "variance"),
    [("reml", "reml", 0.01855033476), ("ml", "ml", 0.01551750871), ("moments", "fh", 0.01642026365)],
)
def test_milk_has_the_estimates_and_errors_of_sae(milk, method, suffix, variance):
    areas = fc.small_areas(milk, "yi", se="SD", formula="~ C(MajorArea)", method=method)
    assert areas.variances["area"] == pytest.approx(variance, rel=1e-8)
    assert_allclose(areas.table["estimate"], milk[f"eblup_{suffix}"], rtol=1e-8)
    assert_allclose(areas.table["se"] ** 2, milk[f"mse_{suffix}"], rtol=1e-8)


def test_spain_has_the_published_figures(reference_data):
    spain = pd.read_csv(reference_data / "fh_spain_poverty.csv")
    table = fc.small_areas(spain, "direct", se="sd", by="province").table
    assert_allclose(table.loc["Alava", ["estimate", "se"]], [0.23407448, 0.03836098], atol=2e-7)
    assert_allclose(table[["estimate", "se"]], spain[["eblup", "rmse"]], atol=1e-6)


def test_grapes_have_the_estimates_and_errors_of_sae(reference_data):
    grapes = pd.read_csv(reference_data / "fh_grapes.csv").eval("se = var ** 0.5")
    areas = fc.small_areas(grapes, "grapehect", by="id", formula="~ area + workdays - 1")
    assert areas.variances["area"] == pytest.approx(103.913211, rel=1e-7)
    assert_allclose(areas.table["estimate"], grapes["eblup_iid"], rtol=1e-6)
    assert_allclose(areas.table["se"] ** 2, grapes["mse_iid"], rtol=1e-6)


def test_nfhs4s_sex_ratios_come_near_the_census(reference_data, script):
    errors = script("small_areas").nfhs4_study().loc["by share of children"]
    assert errors["direct"] > 110
    assert errors["smoothed"] < 33


class Lattice:
    """Simulated areas on a square, in states of a row each, and their model in plain matrices."""

    def __init__(self, seed, variances=(0.3, 0.5, 0.8), unsampled=(7, 20)):
        rng, size = np.random.default_rng(seed), SIDE**2
        row, column = np.divmod(np.arange(size), SIDE)
        adjacent = np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1
        spatial = np.linalg.pinv(np.diag(adjacent.sum(axis=1)) - adjacent, rcond=1e-10)
        self.shapes = np.array([np.eye(size), row[:, None] == row, spatial / stats.gmean(np.diag(spatial))])
        self.matrix = np.column_stack([np.ones(size), rng.normal(size=size)])
        self.truth = rng.multivariate_normal(self.matrix @ [5, 1], np.tensordot(variances, self.shapes, 1))
        se = rng.uniform(0.4, 1, size)
        self.seen = ~np.isin(np.arange(size), unsampled)
        direct = np.where(self.seen, rng.normal(self.truth, se), np.nan)
        self.frame = pd.DataFrame({"y": direct, "se": se, "x": self.matrix[:, 1], "state": row})
        self.neighbours = pd.DataFrame(np.argwhere(adjacent))

    def fit(self, **options):
        return fc.small_areas(
            self.frame, "y", within="state", neighbours=self.neighbours, formula="~ x", **options
        )

    def given(self, variances, restricted=True):
        """The log-likelihood, and the true values' mean and covariance, by universal kriging."""
        seen, prior = self.seen, np.tensordot(variances, self.shapes, 1)
        x, y = self.matrix[seen], self.frame["y"].to_numpy()[seen]
        total = prior[seen][:, seen] + np.diag(self.frame["se"].to_numpy()[seen] ** 2)
        inverse = np.linalg.inv(total)
        information = x.T @ inverse @ x
        beta = np.linalg.solve(information, x.T @ inverse @ y)
        residual, weights = y - x @ beta, prior[:, seen] @ inverse
        loglik = -(np.linalg.slogdet(total)[1] + residual @ inverse @ residual) / 2
        loglik -= restricted * np.linalg.slogdet(information)[1] / 2
        rest = self.matrix - weights @ x
        covariance = prior - weights @ prior[seen] + rest @ np.linalg.solve(information, rest.T)
        return loglik, self.matrix @ beta + weights @ residual, covariance


@pytest.fixture(scope="module")
def lattice():
    return Lattice(1)


@pytest.mark.parametrize("method", ["reml", "mle"])
def test_three_variances_are_those_that_scipy_finds(lattice, method):
    areas = lattice.fit(method=method)
    best = optimize.minimize(
        lambda v: -lattice.given(v, method == "reml")[0], [0.5] * 3, bounds=[(0, None)] * 3, tol=1e-13
    )
    assert areas.converged
    assert_allclose(areas.variances, best.x, atol=1e-4)
    assert_allclose(areas.table["estimate"], lattice.given(best.x)[1], atol=1e-4)
    assert (areas.table["se"] ** 2 > np.diag(lattice.given(best.x)[2])).all()


def test_intervals_and_chances_are_those_of_a_fine_grid_of_the_variances(lattice):
    areas = lattice.fit(level=0.9)
    scale = 2 * np.sqrt(areas._inner.fitted.model.spread)
    sds = np.array(list(product(np.arange(0.1, 3.6, 0.2), repeat=3)))
    loglik, means, covariances = map(np.array, zip(*map(lattice.given, sds**2), strict=True))
    weight = np.exp(loglik + stats.halfnorm.logpdf(sds, scale=scale).sum(axis=1))

    def below(values):
        errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
        return np.average(stats.norm.cdf(values, means, errors), axis=0, weights=weight)

    assert_allclose(below(areas.table["lower"]), 0.05, atol=0.003)
    assert_allclose(below(areas.table["upper"]), 0.95, atol=0.003)
    assert_allclose(areas.chance_above(5), 1 - below(5), atol=0.01)

    draws = areas.draws(20_000)
    jointly = np.average(covariances, axis=0, weights=weight) + np.cov(means.T, aweights=weight, ddof=0)
    assert_allclose(draws.mean(), np.average(means, axis=0, weights=weight), atol=0.03)
    assert_allclose(draws.cov(), jointly, atol=0.015, rtol=0.04)
    pd.testing.assert_frame_equal(areas.draws(5, seed=3), areas.draws(5, seed=3))


def test_moments_estimate_three_variances_and_their_errors():
    lattices = [Lattice(seed) for seed in range(40)]
    fits = [lattice.fit(method="moments") for lattice in lattices]
    variances = pd.DataFrame([fit.variances for fit in fits])
    assert all(fit.converged for fit in fits)
    assert (np.abs(variances.mean() - [0.3, 0.5, 0.8]) < 3 * variances.sem()).all()
    tables = pd.concat([fit.table.assign(truth=own.truth) for fit, own in zip(fits, lattices, strict=True)])
    assert 0.93 < tables["truth"].between(tables["lower"], tables["upper"]).mean() < 0.97
    assert ((tables["estimate"] - tables["truth"]) ** 2).mean() == pytest.approx(
        (tables["se"] ** 2).mean(), rel=0.15
    )


def test_intervals_cover_where_the_variance_is_often_estimated_as_zero():
    rng, covered, at_zero = np.random.default_rng(0), [], []
    for _ in range(100):
        truth = rng.normal(0, 0.5, 12)
        areas = fc.small_areas(pd.DataFrame({"y": rng.normal(truth), "se": 1.0}), "y")
        covered.append((areas.table["lower"] < truth) & (truth < areas.table["upper"]))
        at_zero.append("variances_at_zero" in codes(areas))
    assert np.mean(at_zero) > 0.2
    assert np.mean(covered) > 0.93
    assert np.mean(np.array(covered)[at_zero]) > 0.9


def test_shrinkage_is_the_weight_that_an_area_loses(lattice):
    areas = lattice.fit()
    moved = Lattice(1)
    moved.frame.loc[3, "y"] += 1
    own_weight = moved.given(areas.variances)[1][3] - lattice.given(areas.variances)[1][3]
    assert areas.shrinkage[3] == pytest.approx(1 - own_weight)
    assert areas.shrinkage[7] == 1


def test_noise_and_the_test_of_differences(milk):
    areas = fc.small_areas(milk, "yi", se="SD")
    assert areas.noise_share == pytest.approx((milk["SD"] ** 2).mean() / milk["yi"].var())
    rng = np.random.default_rng(0)
    alike = pd.DataFrame({"y": rng.normal(3, milk["SD"]), "se": milk["SD"]})
    q = (((alike["y"] - np.average(alike["y"], weights=alike["se"] ** -2)) / alike["se"]) ** 2).sum()
    found = fc.small_areas(alike, "y")
    assert found.differences_pvalue == pytest.approx(stats.chi2.sf(q, len(alike) - 1))
    assert "areas_alike" in codes(found) - codes(areas)


def test_states_that_differ_are_seen_among_many_noisy_areas():
    rng, state = np.random.default_rng(0), np.arange(100) // 50
    noise = rng.normal(size=100)
    noise = (noise - pd.Series(noise).groupby(state).transform("mean")) / noise.std()
    frame = pd.DataFrame({"y": noise + 0.8 * state, "se": 1.0, "state": state})
    assert fc.small_areas(frame, "y").differences_pvalue > 0.05
    # Two states of 50 differ by 4 standard errors, and there are two tests.
    for options in ({"within": "state"}, {"formula": "~ state"}):
        assert fc.small_areas(frame, "y", **options).differences_pvalue == pytest.approx(4 * stats.norm.sf(4))


def test_the_test_of_fit_keeps_its_size_and_finds_an_outlier():
    rng = np.random.default_rng(0)
    frames = [pd.DataFrame({"y": rng.normal(0, 1.5, 40), "se": 1.0}) for _ in range(100)]
    pvalues = [fc.small_areas(frame, "y").chi_square(99).pvalue for frame in frames]
    assert np.mean(np.array(pvalues) <= 0.1) < 0.18
    frames[0].loc[5, "y"] = 14
    areas = fc.small_areas(frames[0], "y")
    assert areas.chi_square().pvalue < 0.05
    assert areas.chi_square().residuals.idxmax() == 5
    assert "outlying_areas" in codes(areas)
    assert fc.small_areas(frames[1].head(5), "y").chi_square().pvalue is None


@pytest.mark.parametrize("factor", [1e-8, 1e9])
def test_units_do_not_matter(lattice, factor):
    scaled = Lattice(1)
    scaled.frame[["y", "se"]] *= factor
    scaled.frame["x"] = scaled.frame["x"] / factor
    assert_allclose(scaled.fit().table / factor, lattice.fit().table, rtol=1e-5)


def test_bayes_agrees_with_the_quadrature_and_follows_a_prior(milk):
    options = {"se": "SD", "formula": "~ C(MajorArea)"}
    quick = fc.small_areas(milk, "yi", **options)
    options |= {"method": "bayes", "chains": 2, "draws": 300, "tune": 60, "progress": False}
    sampled = fc.small_areas(milk, "yi", **options)
    assert_allclose(sampled.table[["lower", "upper"]], quick.table[["lower", "upper"]], atol=0.015)
    assert sampled.diagnostics.loc["area", "r_hat"] < 1.05
    held = fc.small_areas(milk, "yi", **options | {"draws": 40}, priors={"area": "LogNormal(-3, 0.01)"})
    assert held.variances["area"] == pytest.approx(np.exp(-6), rel=0.03)
    with pytest.raises(fc.DataError, match="state"):
        fc.small_areas(milk, "yi", **options, priors={"state": "HalfNormal(1)"})
