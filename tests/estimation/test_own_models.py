"""A user's own model: what it gets for its few lines, and what is said when they are wrong."""

import json
import math
import subprocess
import sys

import matplotlib.figure
import numpy as np
import pytest
from scipy import special, stats

import fecund as fc
from fecund.estimation.model import CLASSES
from fecund.numerics.jet import Jet

m = fc.math
SONS = fc.Counts({0: 50, 1: 25, 2: 15, "3+": 10})
GAPS = fc.Counts.from_intervals([0, 1, 2, 3, 5], [1, 2, 3, 5, np.inf], [30, 40, 25, 20, 12])


def model(base, logp, kinds, name="Own", **functions):
    members = {key: fc.Parameter(kind) for key, kind in kinds.items()}
    members |= {key: staticmethod(function) for key, function in (functions | {"logp": logp}).items()}
    return type(name, (base,), members | {"__module__": __name__})


def counts(logp, **functions):
    return model(fc.CountModel, logp, {"p": "probability"}, **functions)


def geometric(x, p):
    return m.log(p) + x * m.log(1 - p)


Geometric = counts(geometric, name="Geometric")
Poisson = model(
    fc.CountModel, lambda x, mean: x * m.log(mean) - mean - m.gammaln(x + 1), {"mean": "positive"}
)
Weibull = model(
    fc.DurationModel,
    lambda x, k, scale: m.log(k / scale) + (k - 1) * m.log(x / scale) - (x / scale) ** k,
    {"k": "positive", "scale": "positive"},
    name="Weibull",
)


def test_an_open_cell_gives_the_known_estimate_and_error():
    fit = Geometric().fit(SONS)
    # 90 successes in 175 trials, as the open cell saw three failures and no more.
    assert fit.params["p"] == pytest.approx(90 / 175, rel=1e-9)
    assert fit.se["p"] == pytest.approx(math.sqrt(90 * 85 / 175**3), rel=1e-7)
    assert fit.derived.loc["mean_count", "estimate"] == pytest.approx(85 / 90)


def test_a_parameter_may_be_called_mean():
    fit = Poisson().fit(fc.Counts({0: 3, 1: 5, 4: 2}), "moments")
    assert fit.params["mean"] == fit.model.params["mean"] == pytest.approx(1.3) == fit.model.mean()
    assert Poisson(400).mean() == pytest.approx(400)


def test_a_heavy_tail_is_summed_and_a_missing_moment_is_infinite():
    yule = model(fc.CountModel, lambda x, rho: m.log(rho) + m.betaln(x + 1, rho + 1), {"rho": "positive"})
    assert yule(1.5).mean() == pytest.approx(1.5 / 0.5 - 1, rel=1e-4)
    assert yule(1.5).var() == yule(0.6).mean() == np.inf
    assert yule(0.6).sf(50) == pytest.approx(stats.yulesimon(0.6).sf(51))


def test_a_duration_has_its_moments_however_narrow_or_heavy():
    shifted = model(
        fc.DurationModel,
        lambda x, rate: m.where(x > 3, m.log(rate) - rate * (x - 3), -m.inf),
        {"rate": "positive"},
        logsf=lambda x, rate: -rate * m.maximum(x - 3, 0),
    )
    assert (shifted(20).mean(), shifted(20).var()) == pytest.approx((3.05, 1 / 400))
    fisk = model(
        fc.DurationModel, lambda x, b: m.log(b) + (b - 1) * m.log(x) - 2 * m.log1p(x**b), {"b": "positive"}
    )
    assert (fisk(1.1).mean(), fisk(2.1).var()) == pytest.approx((stats.fisk.mean(1.1), stats.fisk.var(2.1)))
    assert fisk(1).mean() == fisk(2).var() == np.inf


def test_functions_may_have_defaults_and_start_may_use_if():
    own = counts(
        lambda x, p=0.5: geometric(x, p),
        start=lambda mean, variance: {"p": 0.9} if mean < 1 else [{"p": max(1 / mean, 0.1)}, {"p": 0.5}],
    )
    fits = own().fit_many({"few": fc.Counts({0: 3, 1: 1}), "many": fc.Counts({2: 1, 4: 1})})
    assert [fit.params["p"] for fit in fits.values()] == pytest.approx([0.8, 0.25])


@pytest.mark.parametrize("x", [[0, 3, 40], [2.5], [-1, 2], [10**6], [np.inf]])
def test_log_factorial_is_log_gamma_everywhere(x):
    assert m.log_factorial(np.array(x)) == pytest.approx(special.gammaln(np.add(x, 1)))


def test_a_simulation_may_be_the_first_thing_that_a_program_does():
    program = "import fecund as fc; print(fc.BetaGeometric(0.4, 0.1).simulate(9).total)"
    assert float(subprocess.check_output([sys.executable, "-c", program])) == 9


def test_a_support_that_starts_later_or_ends_is_respected():
    later = counts(lambda x, p: m.where(x >= 1, geometric(x - 1, p), -m.inf))
    assert later().fit(fc.Counts({1: 6, 2: 3, 4: 1})).params["p"] == pytest.approx(10 / 16)
    with pytest.raises(fc.DataError, match="cannot produce the cell 0"):
        later().fit(SONS)
    four = counts(
        lambda x, p: m.log(24) - m.gammaln(x + 1) - m.gammaln(5 - x) + m.log(p**x * (1 - p) ** (4 - x))
    )
    assert four().fit(fc.Counts({0: 2, 2: 5, 4: 1})).params["p"] == pytest.approx(14 / 32)


@pytest.mark.parametrize("k", [0.3, 1, 12])
def test_a_density_is_integrated_from_its_pole_to_its_far_tail(k):
    exact, own = stats.weibull_min(k, scale=2), Weibull(k, 2)
    t = exact.ppf([1e-9, 0.01, 0.5, 0.99, 1 - 1e-6])
    assert own.cdf(t) == pytest.approx(exact.cdf(t), rel=1e-4, abs=0)
    assert own.sf(t) == pytest.approx(exact.sf(t), rel=1e-4, abs=0)
    assert (own.mean(), own.var()) == pytest.approx(exact.stats(), rel=1e-4)


def test_censored_durations_match_scipy():
    data = stats.CensoredData(
        interval=np.repeat(np.column_stack([GAPS.lower, GAPS.upper])[:-1], GAPS.count[:-1].astype(int), 0),
        right=[5] * 12,
    )
    k, _, scale = stats.weibull_min.fit(data, floc=0)
    assert Weibull().fit(GAPS).params.tolist() == pytest.approx([k, scale], rel=1e-4)


def test_a_survey_fit_has_its_design_intervals_test_and_plots(bundled_survey):
    own, ours = (
        Poisson().fit(bundled_survey.counts("sons")),
        fc.StoppedSons(None, 0, 0, 0).fit(bundled_survey.counts("sons")),
    )
    assert own.conf_int().loc["mean"].tolist() == pytest.approx(ours.conf_int().loc["mean"].tolist())
    assert own.chi_square().statistic == pytest.approx(ours.chi_square().statistic)
    ax = matplotlib.figure.Figure().add_subplot()
    assert "Own by maximum likelihood" in fc.plot.rootogram(own, ax=ax).get_title("left")
    assert fc.plot.survival(Weibull().fit(GAPS), ax=matplotlib.figure.Figure().add_subplot()).lines


def test_defaults_can_be_replaced():
    own = counts(
        geometric,
        logsf=lambda x, p: (x + 1) * m.log(1 - p),
        factorial_moment=lambda order, p: (1 - p) / p if order == 1 else NotImplemented,
        random=lambda rng, size, p: rng.geometric(p, size) - 1,
        start=lambda mean, variance: {"p": 1 / (1 + mean)},
    )
    assert own().fit(SONS).params["p"] == pytest.approx(90 / 175)
    assert own(0.5).sf(900) == pytest.approx(0.5**901, rel=1e-12, abs=0)
    assert own(0.25).var() == pytest.approx(12)
    assert own(0.3).rvs(5, seed=1).tolist() == (np.random.default_rng(1).geometric(0.3, 5) - 1).tolist()


def test_a_new_logp_drops_what_was_written_for_the_parents():
    class Shifted(fc.BetaGeometric):
        def logp(self, x, mu, theta):
            return super().logp(x + 1, mu, theta)

    assert Shifted(0.5, 0).mean() == pytest.approx(1)
    assert Shifted(0.5, 0).rvs(200, seed=0).min() == 0


@pytest.mark.parametrize(
    ("own", "message"),
    [
        (counts(lambda x, p: x * m.log(1 - p)), "sum to .* and not to 1"),
        (counts(lambda x, p: geometric(x + 1, p)), "sum to 0.* and not to 1"),
        (counts(lambda x, p: m.log(p) + 0 * x), "sum to at least"),
        (counts(lambda x, p: np.log(p) + x * np.log(1 - p)), "cannot be differentiated.*fc.math.log"),
        (counts(lambda x, p: math.log(p) + x * math.log(1 - p)), "cannot be differentiated"),
        (counts(lambda x, p: stats.geom.logpmf(x + 1, p)), "cannot be differentiated"),
        (counts(lambda x, p: geometric(x, p) if p < 1 else 0), "cannot be differentiated.*where"),
        (counts(lambda x, p: geometric(x, getattr(p, "value", p))), "cannot be differentiated in p"),
        (counts(lambda x, p: geometric(x, p) + 0 * np.sqrt(3 - x)), "not a number at x = 4"),
        (counts(lambda x, p: None), "returned nothing"),
        (counts(lambda x, q: x), "takes 'q', which the class does not declare"),
        (counts(lambda x: -x), "does not take p"),
        (counts(geometric, logsf=lambda x, p: x * m.log(1 - p)), "logsf.*contradicts logp"),
        (counts(geometric, factorial_moment=lambda order, p: 1 / p), "factorial_moment contradicts logp"),
        (counts(geometric, random=lambda rng, size, p: rng.geometric(p, size)), "random.*contradicts logp"),
        (counts(geometric, start=lambda mean, variance: {"q": 1}), "must return a dict with a value for p"),
        (type("Own", (fc.CountModel,), {"p": fc.Parameter("probability")}), "has no logp"),
        (type("Own", (fc.CountModel,), {"p": fc.Parameter("real"), "logp": geometric}), "@staticmethod"),
        (fc.CountModel, "has no parameter"),
    ],
)
def test_a_faulty_count_model_is_refused_with_the_cause(own, message):
    with pytest.raises(fc.DataError, match=message):
        own().fit(SONS)


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"logp": lambda x, r: -r * x}, "sum to .* and not to 1"),
        ({"logp": lambda x, r: m.where(x > 1, m.log(r) - r * (x - 1), -m.inf)}, "jumps.*define logsf"),
        ({"logp": lambda x, r: m.log(r) - r * x, "logsf": lambda x, r: -x / r}, "logsf.*contradicts logp"),
        (
            {"logp": lambda x, r: m.log(r / 2) - r * x, "logsf": lambda x, r: m.log((1 + m.exp(-r * x)) / 2)},
            "sum to 0.5 .*never",
        ),
    ],
)
def test_a_faulty_duration_model_is_refused_with_the_cause(functions, message):
    with pytest.raises(fc.DataError, match=message):
        model(fc.DurationModel, kinds={"r": "positive"}, **functions)().fit(GAPS)


def test_probabilities_are_checked_at_the_estimates_too():
    sound_below_five = model(
        fc.CountModel,
        lambda x, mean: x * m.log(mean) - mean - m.gammaln(x + 1) + m.where(mean > 5, 1.0, 0.0),
        {"mean": "positive"},
    )
    with pytest.raises(fc.DataError, match=r"sum to 2\.718"):
        sound_below_five().fit(fc.Counts({7: 5, 9: 5}))


def test_a_saved_fit_needs_its_class_and_runs_nothing(tmp_path, monkeypatch):
    fit, path = Weibull().fit(GAPS), tmp_path / "fit.json"
    fit.save(path)
    assert str(fc.load(path).summary()) == str(fit.summary())

    (tmp_path / "elsewhere.py").write_text("raise SystemExit")
    monkeypatch.syspath_prepend(tmp_path)
    record = json.loads(path.read_text())
    record["model"] |= {"class": "Gompertz", "module": "elsewhere"}
    path.write_text(json.dumps(record))
    with pytest.raises(fc.DataError, match=r"'Gompertz' from the module 'elsewhere'.*Import or define"):
        fc.load(path)
    assert "elsewhere" not in sys.modules


def test_a_class_that_changed_or_took_our_name_cannot_misread_a_saved_fit(tmp_path, monkeypatch):
    for key in (__name__, "Changed"), (__name__, "BetaGeometric"):
        monkeypatch.setitem(CLASSES, key, Geometric)
    counts(geometric, name="Changed")().fit(SONS).save(tmp_path / "own.json")
    counts(lambda x, p: geometric(x, 1 - p), name="Changed")
    with pytest.raises(fc.DataError, match="gives its data a log-likelihood of"):
        fc.load(tmp_path / "own.json")
    fc.BetaGeometric().fit(fc.Counts({1: 9, 2: 4, 5: 2})).save(tmp_path / "ours.json")
    counts(geometric, name="BetaGeometric")
    assert type(fc.load(tmp_path / "ours.json").model) is fc.BetaGeometric


@pytest.mark.parametrize(
    ("own", "exact"),
    [
        (m.log1p, np.log1p),
        (m.expm1, np.expm1),
        (m.sqrt, np.sqrt),
        (m.sigmoid, special.expit),
        (m.gammaln, special.gammaln),
        (m.erf, special.erf),
        (m.erfc, special.erfc),
        (m.normal_logsf, stats.norm.logsf),
        (lambda v: m.betaln(v, 2 * v), lambda v: special.betaln(v, 2 * v)),
        (lambda v: m.logaddexp(v, 1 - v), lambda v: np.logaddexp(v, 1 - v)),
        (lambda v: m.log_rising(v, v * v, 3), lambda v: np.log(v * (v + v * v) * (v + 2 * v * v))),
        (lambda v: m.minimum(v, 1) * m.maximum(v, 2), lambda v: np.minimum(v, 1) * np.maximum(v, 2)),
        (lambda v: v**v + 2**v + v**0.3 + abs(1 - v), lambda v: v**v + 2**v + v**0.3 + abs(1 - v)),
    ],
)
def test_each_function_carries_its_derivatives(own, exact):
    x, step = np.array([0.2, 1.4, 3.0]), 1e-4
    value, slope, curvature = own(Jet.variables(x[None])[0]).parts
    assert own(x) == pytest.approx(value) == exact(x)
    assert slope == pytest.approx((exact(x + step) - exact(x - step)) / (2 * step), rel=1e-6)
    assert curvature == pytest.approx((exact(x + step) - 2 * exact(x) + exact(x - step)) / step**2, abs=1e-4)
