"""Where the tape lacks an operation or nutpie cannot be used, PyMC samples the same posterior."""

import dataclasses
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fecund as fc
from fecund.estimation.bayes import density, nutpie_chains, pymc_chains
from fecund.estimation.bayes.chains import SamplerOptions
from fecund.estimation.bayes.peaks import Peak
from fecund.estimation.bayes.tape import elementwise
from fecund.estimation.bayes.versions import pm, pt, pytensor

SMALL = fc.Counts({1: 31, 2: 12, 3: 7, 4: 3, 6: 2, "7+": 3})
SHORT = {"draws": 400, "tune": 100, "chains": 2}
SHORTEST = {"draws": 20, "tune": 50, "chains": 2}


class Geometric(fc.CountModel):
    mu = fc.Parameter("probability")

    @staticmethod
    def logp(x, mu):
        return fc.math.log(mu) + x * fc.math.log1p(-mu)


def codes(fit):
    return [note.code for note in fit.notes]


def lose_operation(monkeypatch):
    monkeypatch.delitem(elementwise._DIRECT, "Log")


def lose_nutpie(monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)


def lose_class(monkeypatch):
    monkeypatch.delattr("nutpie.compile_pymc.CompiledPyMCModel")


def change_class(monkeypatch):
    changed = dataclasses.make_dataclass("CompiledPyMCModel", ["log_density", "size"])
    monkeypatch.setattr("nutpie.compile_pymc.CompiledPyMCModel", changed)


@pytest.fixture(autouse=True)
def without_compiler():
    """Compiling would take longer than these short chains do."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.mark.parametrize("damage", [lose_operation, lose_nutpie, change_class])
def test_a_conjugate_prior_gives_its_known_posterior(damage, monkeypatch, capfd):
    damage(monkeypatch)
    fit = Geometric().fit(
        fc.Counts({0: 31, 1: 12, 2: 7, 5: 2}), "bayes", priors={"mu": "Beta(60, 20)"}, **SHORT
    )
    exact = stats.beta(60 + 52, 20 + 12 + 2 * 7 + 5 * 2)
    error = exact.std() / np.sqrt(fit.diagnostics.loc["mu", "ess_bulk"])
    assert fit.params["mu"] == pytest.approx(exact.mean(), abs=3.5 * error)
    assert fit.se["mu"] == pytest.approx(exact.std(), rel=0.15)
    assert fit.converged
    assert codes(fit).count("sampled_by_pymc") == 1
    assert set(fit.idata.sample_stats) == {"diverging", "energy", "lp", "tree_depth", "n_steps"}
    assert capfd.readouterr() == ("", "")


def test_a_sound_nutpie_is_used_and_a_lost_class_is_named(monkeypatch):
    assert "sampled_by_pymc" not in codes(fc.BetaGeometric().fit(SMALL, "bayes", **SHORTEST))
    lose_class(monkeypatch)
    assert "CompiledPyMCModel" in nutpie_chains.fault()


def test_a_nutpie_that_runs_but_gives_other_numbers_is_not_trusted(monkeypatch):
    monkeypatch.setitem(nutpie_chains._NUTPIE_NAMES, "lp", "energy")
    assert nutpie_chains.fault() is not None


def test_a_seed_fixes_the_draws_on_any_executor(monkeypatch):
    lose_nutpie(monkeypatch)
    fit_many = partial(fc.BetaGeometric(theta=0).fit_many, {"a": SMALL, "b": SMALL}, "bayes", **SHORTEST)
    serial = fit_many(seed=5)
    with ThreadPoolExecutor(2) as executor:
        threaded = fit_many(seed=5, executor=executor)
    assert all(serial[key].params.equals(threaded[key].params) for key in serial)
    assert not serial["a"].params.equals(serial["b"].params)


def assert_agree(fit, reference):
    ess = fit.diagnostics["ess_bulk"]
    names = list(fit.estimated)
    assert (abs(fit.params - reference.params)[names] < 4 * reference.se[names] / np.sqrt(ess)).all()
    assert fit.se.tolist() == pytest.approx(reference.se.tolist(), rel=0.25)
    assert set(codes(fit)) - {"few_draws", "chains_disagree"} == {*codes(reference), "sampled_by_pymc"}


def test_a_survey_with_a_formula_is_adjusted_for_its_design_as_on_the_tape(bundled_survey, monkeypatch):
    table = bundled_survey.counts("first_son", covariates=["residence"])
    model = fc.BetaGeometric(mu="~ residence", theta=0)
    reference = model.fit(table, "bayes")
    lose_nutpie(monkeypatch)
    assert_agree(model.fit(table, "bayes", **SHORT), reference)
    assert "posterior_adjusted" in codes(reference)


def test_groups_are_pooled_as_on_the_tape(monkeypatch):
    tables = {sons: fc.Counts({1: sons}, censored={1: 100 - sons}) for sons in (30, 50, 75)}
    pooled = partial(fc.BetaGeometric(theta=0).fit_many, tables, "bayes", pool=True)
    references = pooled(target_accept=0.99)
    lose_nutpie(monkeypatch)
    for key, fit in pooled(draws=100, tune=80, chains=2).items():
        assert fit.params["mu"] == pytest.approx(references[key].params["mu"], abs=0.4 * fit.se["mu"])
        assert {"pooled", "sampled_by_pymc"} <= set(codes(fit))


@pytest.mark.parametrize("peaks", [1, 3])
def test_a_compiled_density_has_the_values_and_slopes_of_a_tape(peaks):
    with pm.Model() as model:
        x, scale = pm.Normal("x", shape=2), pm.Gamma("scale", 2.1, 1.1)
        pm.Potential("bend", -((x[1] - x[0] ** 2) ** 2) * scale)
    graph, rng = density.Graph(model, ["x", "scale"]), np.random.default_rng(0)
    laws = [Peak(rng.normal(size=3), np.eye(3) + rng.normal(0, 0.2, (3, 3)), -mass) for mass in range(peaks)]
    taped = density.TapedDensity(graph, {}, [(2,), ()]).around(laws)
    compiled = density.CompiledDensity(graph, [(2,), ()], "").around(laws)
    for z in rng.normal(size=(5, 3)):
        assert np.hstack(compiled(z)) == pytest.approx(np.hstack(taped(z)), rel=1e-9)
        assert compiled.recorded == pytest.approx(taped.recorded, rel=1e-9, abs=1e-12)


def test_pytensor_sizes_a_series_under_a_formula(monkeypatch):
    lose_operation(monkeypatch)
    sons, group = np.tile([0, 0, 0, 0, 1, 1], 50), np.arange(300) % 2
    table = fc.Counts.from_values(sons, covariates=pd.DataFrame({"group": group}))
    fit = fc.PoissonBetaBinomial(lam="~ group", mu=0.9, theta=0).fit(table, "bayes", **SHORTEST)
    assert fit.params["lam:Intercept"] == pytest.approx(np.log(1 / 3 / 0.9), abs=0.1)
    assert "sampled_by_pymc" in codes(fit)


def test_an_operation_without_a_slope_is_refused_by_name():
    with pm.Model() as model:
        pm.Potential("odd", pt.jv(pm.Normal("x"), 1.0))
    with pytest.raises(fc.DataError, match="Jv"):
        density.CompiledDensity(density.Graph(model, []), [()], "Jv")


@pytest.mark.parametrize("after", [0, 10, 60])
def test_an_interrupt_gives_no_short_chain(after):
    calls = iter(range(100))

    def advance(_):
        if next(calls) == after:
            raise KeyboardInterrupt

    options = SamplerOptions(seed=0, target_accept=0.8, **SHORTEST)
    with pytest.raises(KeyboardInterrupt):
        pymc_chains.run_chains(lambda z: (-z @ z / 2, -z), 1, options, advance, np.random.default_rng(0))
