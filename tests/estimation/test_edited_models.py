"""A notebook changes a model between two fits. Nothing of the old one may reach the second."""

from concurrent.futures import Executor

import joblib
import numpy as np
import pytest
from scipy import stats

import fecund as fc
from fecund.support.cores import in_workers

VALUES = np.random.default_rng(0).negative_binomial(2, 0.5, 3000)
TABLE = fc.Counts.from_values(VALUES)
QUICK = {"draws": 100, "chains": 2, "tune": 100, "progress": False}


def negative_binomial(x, p, size):
    ways = fc.math.log_rising(size, 1.0, x) - fc.math.log_factorial(x)
    return ways + size * fc.math.log(p) + x * fc.math.log1p(-p)


def by_hand(size):
    return size / (size + VALUES.mean())


SETTINGS = {"size": 1.0}


class FromAGlobal(fc.CountModel):
    p = fc.Parameter("probability")

    @staticmethod
    def logp(x, p):
        return negative_binomial(x, p, SETTINGS["size"])


@pytest.mark.parametrize("method", ["moments", "mle", "bayes"])
def test_a_changed_global_reaches_every_estimator(monkeypatch, method):
    model = FromAGlobal()
    for size in (1.0, 2.0):
        monkeypatch.setitem(SETTINGS, "size", size)
        fit = model.fit(TABLE, method, **(QUICK if method == "bayes" else {}))
        assert fit.params["p"] == pytest.approx(by_hand(size), abs=0.01)


def test_a_changed_class_attribute_reaches_a_posterior_of_durations_with_a_formula():
    class Gamma(fc.DurationModel):
        rate, stages = fc.Parameter("positive"), 1.0

        def logp(self, x, rate):
            k = self.stages
            return k * fc.math.log(rate) + (k - 1) * fc.math.log(x) - rate * x - fc.math.gammaln(k)

        def logsf(self, x, rate):
            return fc.math.gamma_logsf(rate * x, self.stages)

    years = np.random.default_rng(0).gamma(2, 1, 400).round(1) + 0.1
    table = fc.Counts.from_intervals(years - 0.05, years + 0.05, covariates={"town": np.arange(400) % 2})
    for Gamma.stages in (1.0, 2.0):
        fit = Gamma(rate="~ town").fit(table, "bayes", **QUICK)
        assert fit.at(town=0).params["rate"] == pytest.approx(Gamma.stages / years[::2].mean(), rel=0.05)


def test_a_model_that_passed_its_checks_is_checked_again_once_it_changes():
    scale = [1.0]

    class Geometric(fc.CountModel):
        p = fc.Parameter("probability")

        @staticmethod
        def logp(x, p):
            return negative_binomial(x, p, 1.0) + fc.math.log(scale[0])

    model = Geometric(0.5)
    assert model.pmf(1) == pytest.approx(0.25)
    scale[0] = 2.0
    with pytest.raises(fc.DataError, match="sum to"):
        model.pmf(1)
    scale[0] = 1.0
    Geometric.logsf = staticmethod(lambda x, p: x * fc.math.log(1 - p))
    with pytest.raises(fc.DataError, match="contradicts logp"):
        model.sf(1)


def test_an_old_fit_is_not_tested_against_the_new_model(monkeypatch):
    fit = FromAGlobal().fit(TABLE)
    monkeypatch.setitem(SETTINGS, "size", 2.0)
    assert fit.params["p"] == pytest.approx(by_hand(1))
    for use in (fit.chi_square, fit.conf_int, lambda: fit.profile("p")):
        with pytest.raises(fc.DataError, match="has changed since this fit"):
            use()


def test_a_function_replaced_in_a_built_in_class_is_the_one_that_runs(monkeypatch):
    held = {"stop": 0, "childless": 0, "dispersion": 0}
    fc.StoppedSons(**held).fit(TABLE)

    def logp(x, mean, **_):
        return negative_binomial(x, mean / (1 + mean), 1.0)

    monkeypatch.setattr(fc.StoppedSons, "logp", staticmethod(logp))
    for name in ("logsf", "factorial_moment", "random"):
        monkeypatch.setattr(fc.StoppedSons, name, None, raising=False)
    model = fc.StoppedSons(**held)
    assert model.replace(mean=1).pmf(2) == pytest.approx(stats.nbinom.pmf(2, 1, 0.5))
    assert model.fit(TABLE).params["mean"] == pytest.approx(1 / VALUES.mean())
    with joblib.parallel_config(n_jobs=2):
        assert list(in_workers(model.replace(mean=1).pmf, [2, 3])) == pytest.approx([1 / 8, 1 / 16])


def test_an_executor_that_has_the_old_model_is_not_believed(monkeypatch, caplog):
    class StartedEarlier(Executor):
        def map(self, function, *arguments):
            with monkeypatch.context() as there:
                there.setitem(SETTINGS, "size", 1.0)
                return iter(list(map(function, *arguments)))

    monkeypatch.setitem(SETTINGS, "size", 2.0)
    fits = FromAGlobal().fit_many({"a": TABLE}, "bayes", executor=StartedEarlier(), **QUICK)
    assert fits["a"].params["p"] == pytest.approx(by_hand(2), abs=0.01)
    assert "Start a new executor" in caplog.text
