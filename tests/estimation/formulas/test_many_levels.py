"""Factors of many levels, which are kept sparse and shown folded."""

import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

import fecund as fc
from fecund.estimation.formulas.formula import Formula
from fecund.numerics.tall import Part, Tall
from fecund.tables.design import Design

DISTRICTS = 60


def simulated(size=4000, districts=DISTRICTS, clusters_each=8, spread=0.3, seed=0):
    rng = np.random.default_rng(seed)
    cluster = rng.integers(districts * clusters_each, size=size)
    code = cluster // clusters_each
    frame = pd.DataFrame(
        {
            "v021": cluster,
            "v022": code,
            "v005": 1e6 * rng.lognormal(0, 0.4, districts * clusters_each)[cluster],
            "age": rng.integers(15, 50, size),
            "code": code,
            "place": [f"d{number:03}" for number in code],
            "zone": [f"z{number // 20}" for number in code],
            "trade": [f"t{number:02}" for number in rng.integers(45, size=size)],
            "faith": rng.choice([*"abc"], size),
            "year": rng.integers(2010, 2020, size),
            "x": rng.normal(size=size),
        }
    )
    effects = rng.normal(0, spread, districts)[code] + rng.normal(0, 0.2, districts * clusters_each)[cluster]
    return frame.assign(born=rng.poisson(np.exp(0.7 + 0.2 * frame["x"] + effects)))


def plain(frame):
    return fc.Counts.from_values(frame["born"], covariates=frame.drop(columns=["v021", "v022", "v005"]))


def surveyed(frame):
    survey = fc.read_survey(frame, columns={"children": "born", "age": "age"}, progress=False)
    return survey.counts("children", covariates=["place", "x", "faith"])


def poisson(formula, table, method="mle"):
    return fc.StoppedSons(formula, 0, 0, 0).fit(table, method)


def glm(formula, frame, cov_type="nonrobust", **options):
    matrix = formulaic.model_matrix(formula, frame)
    return sm.GLM(frame["born"], matrix, sm.families.Poisson(), **options).fit(tol=1e-12, cov_type=cov_type)


def codes(notes):
    return [note.code for note in notes]


@pytest.fixture(scope="module")
def frame():
    return simulated()


@pytest.fixture(scope="module")
def by_place(frame):
    return poisson("~ place + x + faith", surveyed(frame))


@pytest.mark.parametrize(
    "text",
    [
        "place + x + trade",
        "0 + place:faith + x",
        "x * place + faith * place",
        "faith:bs(age, df=4, include_intercept=True) + place:bs(age, df=4, include_intercept=True)",
        "C(code, contr.sum) * poly(x, 2)",
        "C(code, contr.helmert) + C(trade, contr.diff):x",
        "faith + 2:x:C(place, contr.treatment('d007')):year",
        "zone * faith * x",
    ],
)
def test_the_columns_are_those_that_formulaic_writes_out(frame, text):
    rows = frame[:600].astype(dict.fromkeys(["place", "trade", "faith", "zone"], "category"))
    learnt = {}
    formula = Formula(f"~ {text}")
    made = formula.columns(rows, learnt, np.ones(len(rows)))
    expected = formulaic.model_matrix(text, rows)
    assert made.names == list(expected.columns)
    np.testing.assert_allclose(made.matrix.to_array(), expected, atol=1e-10)
    np.testing.assert_allclose(formula.columns(rows[:3], learnt).matrix.to_array(), expected[:3], atol=1e-10)


def test_one_formula_follows_the_levels_of_each_table():
    formula = Formula("~ C(`my code`) + x")
    for levels in ([1.0, 2.0, 3.0], [1.0, 2.0, 4.0]):
        rows = pd.DataFrame({"my code": levels, "x": 0.5})
        assert formula.columns(rows, {}, np.ones(3)).names[2].endswith(f"[T.{levels[2]:.0f}]")


def test_a_tall_matrix_and_its_design_covariance_equal_those_written_out():
    rng = np.random.default_rng(0)
    dense, scale, mixing = rng.normal(size=(200, 2)), rng.normal(size=200), rng.normal(size=(9, 4))
    thin = sparse.random_array((200, 7), density=0.3, format="csr", rng=rng)
    tall = Tall((Part(thin, scale), Part(dense)), mixing) - mixing[0]
    full = np.hstack([thin.toarray() * scale[:, None], dense]) @ mixing - mixing[0]
    weight, covariance = rng.random(200), mixing.T @ mixing
    np.testing.assert_allclose(tall[5:50].to_array(), full[5:50])
    np.testing.assert_allclose(weight @ tall, weight @ full)
    np.testing.assert_allclose(tall.cross(weight, tall.scaled(scale)), (full.T * weight * scale) @ full)
    np.testing.assert_allclose(tall.variances(covariance), np.diag(full @ covariance @ full.T))
    # Three strata have one cluster, and the last five clusters have no case.
    stratum = np.append([0, 1, 2], 3 + np.arange(27) % 4)
    design = Design(stratum, rng.integers(25, size=200), np.arange(200), weight)
    np.testing.assert_allclose(design.covariance(tall), design.covariance(full))


@pytest.mark.parametrize("text", ["~ place + trade + x", "~ C(code, contr.sum) + x", "~ place * year"])
def test_estimates_and_predictions_equal_those_of_statsmodels(frame, text):
    fit, peer = poisson(text, plain(frame)), glm(text, frame)
    names = list(fit.estimated)
    np.testing.assert_allclose(fit.params[names], peer.params, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(fit.se[names], peer.bse, rtol=1e-5)
    ours, theirs = fit.predict(frame), peer.get_prediction()
    np.testing.assert_allclose(ours["expected"], theirs.predicted_mean, rtol=1e-6)
    np.testing.assert_allclose(ours["expected_se"], theirs.se_mean, rtol=1e-5)


@pytest.mark.parametrize("method", ["mle", "moments"])
def test_the_sandwich_equals_one_written_out(frame, method):
    fit = poisson("~ place + x", surveyed(frame), method)
    peer = glm("~ place + x", frame, var_weights=frame["v005"] / frame["v005"].mean())
    scores = pd.DataFrame(peer.model.score_obs(peer.params.to_numpy()))
    by_stratum = scores.groupby([frame["v022"], frame["v021"]]).sum().groupby(level=0)
    meat = sum(len(totals) * totals.cov().to_numpy() for _, totals in by_stratum)
    bread = peer.cov_params().to_numpy()
    np.testing.assert_allclose(fit.params[list(fit.estimated)], peer.params, atol=1e-7)
    np.testing.assert_allclose(fit.covariance, bread @ meat @ bread, rtol=1e-5, atol=1e-9)


def test_a_factor_in_every_formula_gives_the_separate_fits():
    rng = np.random.default_rng(1)
    place = np.repeat(np.arange(45), 300)
    born = rng.poisson(rng.uniform(2, 4, 45)[place]) * (rng.random(len(place)) > 0.3)
    model = fc.StoppedSons("~ C(place)", 0, "~ C(place)", 0)
    fit = model.fit(fc.Counts.from_values(born, covariates={"place": place}))
    for own in (0, 44):
        apart = fc.StoppedSons(None, 0, None, 0).fit(fc.Counts.from_values(born[place == own]))
        np.testing.assert_allclose(fit.at(place=own).params, apart.params, rtol=1e-5)
        np.testing.assert_allclose(fit.at(place=own).se, apart.se, rtol=1e-4)


def test_memory_stays_far_below_that_of_the_design_matrix():
    table = surveyed(simulated(60_000, 300))
    tracemalloc.start()
    try:
        fit = poisson("~ place + x", table)
        fit.term_tests("likelihood_ratio"), fit.predict(), fit.marginal_effects(covariates="x")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.4 * 60_000 * 300 * 8


@pytest.mark.parametrize("method", ["mle", "moments"])
@pytest.mark.parametrize("barren", ["d007", "d000"])
def test_a_district_without_births_leaves_the_others_as_they_are(frame, barren, method):
    is_barren = frame["place"] == barren
    fit = poisson("~ place + x", plain(frame.assign(born=frame["born"].mask(is_barren, 0))), method)
    peer = glm("~ place + x", frame[~is_barren], cov_type="HC0" if method == "moments" else "nonrobust")
    assert fit.converged
    assert np.isinf(fit.params).sum() == (DISTRICTS if barren == "d000" else 1)
    assert len(next(note for note in fit.notes if note.code == "separation")) < 700
    assert (fit.params["mean:x"], fit.se["mean:x"]) == pytest.approx((peer.params["x"], peer.bse["x"]))
    predicted = fit.predict(frame)
    assert (predicted["mean"][is_barren] == 0).all()
    assert (predicted.filter(like="expected")[is_barren] == [0, np.inf, 0, np.inf]).all(axis=None)
    for name in ("mean_se", "expected_se"):
        np.testing.assert_allclose(predicted[name][~is_barren], peer.get_prediction().se_mean, rtol=1e-5)


def test_a_level_in_which_none_are_childless_still_bounds_the_mean():
    rng = np.random.default_rng(0)
    born = np.append(rng.poisson(3, 500) * (rng.random(500) > 0.3), 1 + rng.poisson(2, 500))
    table = fc.Counts.from_values(born, covariates={"group": np.repeat(["a", "b"], 500)})
    predicted = fc.StoppedSons("~ group", 0, "~ group", 0).fit(table).predict({"group": ["b"]}).iloc[0]
    assert predicted["childless_se"] == np.inf
    mean = born[500:].mean()
    assert (predicted["expected"], predicted["expected_se"]) == pytest.approx(
        (mean, (mean / 500) ** 0.5), 1e-4
    )


def test_a_right_model_has_little_misplaced_in_districts_of_few_clusters():
    shares = []
    for seed in range(8):
        rows = simulated(6000, 100, clusters_each=3, seed=seed)
        rows["born"] = np.random.default_rng(seed).poisson(2, len(rows))
        shares.append(poisson("~ place", surveyed(rows)).chi_square(by="place").misplaced)
    # Noise alone gives about 10%, so this is a small part of it.
    assert np.mean(shares) < 0.007


def test_a_large_table_is_tested_by_dozens_of_groups_but_not_by_hundreds():
    rows = simulated(120_000, 720)
    fit = poisson("~ x", plain(rows.assign(zone=(rows["code"] // 9).astype(str))))
    test = fit.chi_square(by="zone")
    assert len(test.groups) == 80
    assert test.table["observed"].loc["5"].sum() == (rows["code"] // 9 == 5).sum()
    with pytest.raises(fc.DataError, match="720 groups"):
        fit.chi_square(by="place")


@pytest.mark.parametrize(
    "text", ["~ zone + place + x", "~ place + zone", "~ place + code", "~ place + C(code)"]
)
def test_what_a_district_shares_is_collinear_with_it(frame, text):
    with pytest.raises(fc.DataError, match="collinear") as refusal:
        poisson(text, plain(frame))
    assert "place" in str(refusal.value)
    assert len(str(refusal.value)) < 400


def test_a_district_of_one_cluster_is_warned_of(frame, by_place):
    lone = frame.assign(v021=frame["v021"].mask(frame["place"] == "d003", 24))
    fit = poisson("~ place + x", surveyed(lone))
    (warning,) = (note for note in fit.notes if note.code == "level_in_few_clusters")
    assert warning.is_warning
    assert "d003" in warning
    assert warning in fit.term_tests().attrs["notes"]
    assert warning.code not in codes(by_place.notes)


def test_the_wald_test_of_many_levels_agrees_with_the_likelihood_ratio():
    frame = simulated(spread=0)
    fit = poisson("~ place + x", surveyed(frame))
    wald, ratio = (fit.term_tests(how).loc[("mean", "place")] for how in ("wald", "likelihood_ratio"))
    peer = glm("~ place + x", frame, var_weights=frame["v005"] / frame["v005"].mean())
    assert wald["statistic"] == pytest.approx(peer.wald_test(np.eye(61)[1:60], scalar=True).statistic)
    assert wald["pvalue"] == pytest.approx(ratio["pvalue"], abs=0.05)


@pytest.mark.parametrize(("clusters", "is_warned"), [(8, True), (40, False)])
def test_a_test_of_many_levels_warns_if_each_has_few_clusters(clusters, is_warned):
    table = surveyed(simulated(clusters_each=clusters))
    larger, smaller = (poisson(formula, table) for formula in ("~ place + x", "~ x"))
    for notes in (larger.term_tests().attrs["notes"], fc.likelihood_ratio_test(smaller, larger).notes):
        assert ("test_of_many_levels" in codes(notes)) == is_warned


def test_likelihood_ratios_equal_those_of_statsmodels(frame):
    table = plain(frame)
    fit, by_zone = poisson("~ place + x", table), poisson("~ zone + x", table)
    full = glm("~ place + x", frame).llf
    test = fc.likelihood_ratio_test(by_zone, fit)
    assert (test.statistic, test.df) == pytest.approx((2 * (full - glm("~ zone + x", frame).llf), 57))
    dropped = fit.term_tests("likelihood_ratio").loc[("mean", "place"), "statistic"]
    assert dropped == pytest.approx(2 * (full - glm("~ x", frame).llf))
    with pytest.raises(fc.DataError, match="special case"):
        fc.likelihood_ratio_test(poisson("~ trade + x", table), fit)


def test_the_profile_of_one_coefficient_can_be_asked_for(frame):
    limits = poisson("~ place + x", plain(frame)).conf_int(method="profile", parameters="mean:x")
    assert list(limits.index) == ["mean:x"]
    full = glm("~ place + x", frame).llf
    for end in limits.loc["mean:x"]:
        assert 2 * (full - glm("~ place", frame, offset=end * frame["x"]).llf) == pytest.approx(3.8415, 1e-4)


def test_marginal_effects_of_levels_are_mean_differences_of_predictions(frame, by_place, monkeypatch):
    rows, weight = by_place.data.covariates, by_place.data.count
    there, here = (by_place.predict(rows.assign(place=own))["expected"] for own in ("d031", "d000"))
    effects = by_place.marginal_effects()
    assert effects.loc[("place", "d031 against d000"), "estimate"] == pytest.approx(
        np.average(there - here, weights=weight)
    )
    monkeypatch.setattr("fecund.estimation.inference.marginal_effects._MOST_ROWS_PASSED", 1000)
    quick = by_place.marginal_effects()
    assert "levels_left_out" in codes(quick.attrs["notes"])
    assert quick.equals(effects.drop("place", level="covariate"))
    assert by_place.marginal_effects(covariates="place").equals(effects.loc[["place"]])
    with pytest.raises(fc.DataError, match="place"):
        by_place.marginal_effects(covariates="plaice")


def test_a_summary_and_a_plot_fold_the_factor_and_the_table_keeps_it(by_place, tmp_path):
    by_place.save(tmp_path / "fit.json")
    summary = fc.load(tmp_path / "fit.json").summary()
    pd.testing.assert_frame_equal(summary.table, by_place.summary().table)
    assert summary.table.index.str.contains("place").sum() == DISTRICTS - 1
    for shown in (str(summary), summary._repr_html_(), repr(by_place)):
        assert shown.count("mean:place") == 1
        assert "mean:faith[T.b]" in shown
    ax = fc.plot.coefficients(by_place)
    assert len(ax.get_yticklabels()) == 4
    assert len(ax.collections[-1].get_segments()) == DISTRICTS - 1


def test_sampling_too_many_cells_and_levels_is_refused():
    with pytest.raises(fc.DataError, match="mle"):
        fc.StoppedSons("~ place + x", 0, 0, 0).to_pymc(plain(simulated(70_000, 300)))
