import mpmath
import numpy as np
import pytensor
import pytest
from scipy import stats

import fecund as fc
from fecund.estimation.bayes.density import Graph, TapedDensity
from fecund.estimation.bayes.pooling import add_deviations
from fecund.estimation.bayes.tape import player
from fecund.estimation.bayes.tape.graphs import MissingOperation, Moving, Tracer
from fecund.estimation.bayes.tape.recorder import Playing, Recorder
from fecund.estimation.bayes.versions import pm, pt
from fecund.numerics.symbols import Symbol


def playing(model, shapes, outputs=()):
    return (density := TapedDensity(Graph(model, outputs), {}, shapes)).near(np.zeros(density.size))


def assert_agrees_with_pymc(model, point):
    shapes = [np.shape(point)] if len(model.value_vars) == 1 else [()] * len(point)
    values = [np.array(point)] if len(shapes) == 1 else map(np.array, point)
    logp, tape, point = model.logp(), playing(model, shapes), np.ravel(point)
    value, gradient = tape(point)
    expected = logp.eval(dict(zip(model.value_vars, values, strict=True)), mode="FAST_COMPILE")
    assert np.isfinite(expected)
    assert value == pytest.approx(expected, rel=1e-9, abs=1e-9)
    slopes = [(tape(point + step)[0] - tape(point - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(point))]
    assert gradient == pytest.approx(slopes, rel=1e-5, abs=1e-6)


def gamma_survival(shape, x):
    return mpmath.gammainc(shape, x, regularized=True)


@pytest.mark.parametrize(
    ("operation", "function", "points"),
    [
        (player.LOG_GAMMA, lambda x, _: mpmath.log(abs(mpmath.gamma(x))), [-2.5, 1e-6, 0.7, 11.9, 12.1, 1e7]),
        (player.ERFC, lambda x, _: mpmath.erfc(x), [-3, 0.2, 15]),
        (player.ERFCX, lambda x, _: mpmath.exp(x * x) * mpmath.erfc(x), [-2, 1, 19.9, 20.1, 500]),
        (player.BESSEL, lambda x, _: mpmath.besseli(0, x) / mpmath.exp(abs(x)), [-3, 1e-3, 24.9, 25.1, 900]),
        (player.EXPM1, lambda x, _: mpmath.expm1(x), [-40, -1e-9, 3]),
        (player.SIGMOID, lambda x, _: 1 / (1 + mpmath.exp(-x)), [-50, 0.3, 30]),
        (player.POWER, mpmath.power, [(0.3, 2.5), (7, -1.5)]),
        (
            player.GAMMA_SURVIVAL,
            gamma_survival,
            [(a, x) for a in (0.02, 1, 2, 3.7) for x in (0.01, 4, 9, 200)],
        ),
        (player.GAMMA_SURVIVAL, gamma_survival, [(400, 380), (400, 443), (400, 445), (400, 700)]),
    ],
)
def test_each_special_function_and_its_slopes_match_mpmath(operation, function, points):
    recorder = Recorder(2)
    result = recorder.apply(operation, *recorder.inputs)
    tape = Playing(recorder.finish(result, result[None]))
    for point in points:
        x, y = point if isinstance(point, tuple) else (point, 1)
        value, gradient = tape(np.array([x, y]))
        with mpmath.workdps(40):
            at = mpmath.mpf(x), mpmath.mpf(y)
            exact = [float(mpmath.diff(function, at, order)) for order in ((0, 0), (1, 0), (0, 1))]
        assert [value, *gradient] == pytest.approx(exact, rel=1e-9, abs=0), point


# PyTensor would hold whole numbers and halves in single precision.
_ARGUMENTS = {"Triangular": (0.1, 4.1, 1.1), "Flat": (), "HalfFlat": (), "SkewNormal": (2.1, 0.1, 1.1)}
_ARGUMENTS |= dict.fromkeys(["Exponential", "HalfNormal", "HalfCauchy", "ChiSquared"], (2.1,))
_ARGUMENTS |= {"AsymmetricLaplace": (2.1, 0.6, 1.1)}
# The first takes arrays and the second a further package, so neither can be given as a prior.
_PRIORS = sorted(set(pm.distributions.continuous.__all__) - {"Interpolated", "PolyaGamma"})


@pytest.mark.parametrize("name", _PRIORS)
def test_every_prior_has_pymcs_density(name):
    with pm.Model() as model:
        getattr(pm, name)(
            "x", *_ARGUMENTS.get(name, (2.1, 3.1)), **{"nu": 1.1} if name == "ExGaussian" else {}
        )
    assert_agrees_with_pymc(model, 0.4)


def test_priors_that_are_cut_off_or_shared_have_pymcs_density():
    with pm.Model() as model:
        pm.Truncated("rest", pm.Gamma.dist(2, 2), lower=0.0, upper=0.7)
        pm.TruncatedNormal("other", 0.2, 0.3, lower=0, upper=0.7)
    assert_agrees_with_pymc(model, [0.3, -1.2])
    with pm.Model() as model:
        pm.Dirichlet("shares", np.array([1.0, 2, 0.5]))
    assert_agrees_with_pymc(model, [0.3, -1.2])


def test_operations_on_arrays_give_pymcs_values():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        x = pm.Normal("x", shape=(2, 3))
        joined = pt.concatenate([x[:, ::-1], pt.as_tensor(rng.random((2, 2)))], axis=1)
        products = (joined @ np.triu(rng.random((5, 4)))).cumsum(axis=1) + (rng.random((4, 3)) @ x.T).T
        picked = (x @ x.T).ravel()[[0, 0, 3]].cumprod() * np.array([1.0, 0, 2])
        masked = pt.where(np.eye(2, 3, dtype=bool), x, pt.minimum(x, 0.1)) ** np.array([1.0, 2, 3])
        pm.Potential("sum", products.max(axis=0).sum() + picked.sum() + (masked * (x >= 0.1)).sum())
    assert_agrees_with_pymc(model, rng.normal(size=(2, 3)))


def test_a_branch_not_taken_leaves_the_gradient_finite():
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("either", pt.where(x > 0, pt.sqrt(x) * pt.log(x), 3 * x))
    value, gradient = playing(model, [()])(np.array([-2.0]))
    assert (value, *gradient) == (-6, 3)


def test_an_operation_that_a_tape_lacks_is_named():
    with pm.Model() as model:
        pm.Potential("odd", pt.tanh(pm.Flat("x")))
    with pytest.raises(MissingOperation, match="Tanh"):
        playing(model, [()])


def test_a_tape_too_long_for_memory_is_refused_before_it_is_made():
    recorder = Recorder(10_000)
    with pytest.raises(fc.DataError, match="too many to sample"):
        recorder.apply(player.ADD, recorder.inputs, recorder.inputs[:, None])


def test_pooled_deviations_are_exactly_standard_for_a_normal_likelihood():
    rng = np.random.default_rng(1)
    centre, spread, pull, root = (
        rng.normal(size=3),
        rng.random(3),
        rng.normal(size=3),
        rng.normal(size=(3, 3)),
    )
    information = root @ root.T
    data = {"information": pt.as_tensor(information[..., None]), "pull": pt.as_tensor(pull[:, None])}
    with pm.Model() as model:
        deviations = pt.concatenate(add_deviations(data, centre, spread))
        x = pm.Deterministic("x", centre + spread * deviations)
        pm.Potential("likelihood", (pull * x).sum() - (information * x * x[:, None]).sum() / 2)
    tape, z = playing(model, [(3, 1)], ["x"]), rng.normal(size=3)
    value, gradient = tape(z)
    assert gradient == pytest.approx(-z)
    # What is left of the density is the marginal likelihood, which is what keeps the common law right.
    seen = np.linalg.solve(information, pull)
    marginal = stats.multivariate_normal(centre, np.diag(spread**2) + np.linalg.inv(information)).logpdf(seen)
    top = stats.multivariate_normal(seen, np.linalg.inv(information)).logpdf(seen)
    assert value + z @ z / 2 == pytest.approx(marginal - top + pull @ seen / 2)


def of_truths_and_integers(x):
    a, b, c = x[0] > 0, x[1] > 0, x[2] > 0
    m, n, truths = (40 * x[0]).astype("int64"), (3 * x[1]).astype("int64") * 2 + 1, x > 0
    small, unsigned = pt.clip(m, -128, 127).astype("int8"), (m % 256).astype("uint8")
    return [
        *(a + b, pt.add(a, b, c), a * b, (a + b) * 3, a + b + 1, a ^ b, a & b, a | b, ~a, abs(a), a / 4),
        *(pt.maximum(a, b), pt.switch(a + b, a, c) + b, a * 100 * 2, a + 127, a - 1, x[0].astype("bool") + b),
        *(truths.sum(), truths.prod(), truths.any(), truths.all(), truths.max(), (truths + truths).sum()),
        *(pt.dot(truths, truths), x.any(), small + small, small * small, -small, abs(small), small**2),
        *(m // n, m % n, x[0] // 0.75, x[0] % 0.75, m & n, m | n, m ^ n, ~m, ~small, ~unsigned, -unsigned),
        *((a * 1) & 2, (a * 1) | 2, small & unsigned, m.astype("int16") * 1000, pt.sign(m), pt.trunc(x[2])),
    ]


def test_truths_and_integers_have_pytensors_arithmetic():
    x = pt.dvector()
    outputs = of_truths_and_integers(x)
    recorder = Recorder(3)
    slots = np.array(Tracer(recorder, 1).trace(outputs, {x: Moving(recorder.inputs)}))
    tape = Playing(recorder.finish(slots[0], slots))
    by_pytensor = pytensor.function([x], outputs, mode=pytensor.compile.Mode("py", None))
    for point in np.random.default_rng(0).normal(0, 2, (40, 3)):
        tape(point)
        np.testing.assert_array_equal(tape.recorded, np.array(by_pytensor(point), dtype=float))


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: ((x > 0) + (x > 1)) * x,
        lambda x: (x > 0) * 100 * 2,
        lambda x: (x > 0) / 7 + (x > 1) * 0.5 / 3,
        lambda x: fc.math.where(x > 0, 100, 0) * fc.math.where(x > 1, 3, 1),
        lambda x: ((x > 0) ^ (x > 1)) + x // 2 + x % 2,
    ],
)
def test_a_users_formula_means_on_the_tape_what_it_means_in_numpy(formula):
    x, recorder = pt.dscalar(), Recorder(1)
    (slot,) = Tracer(recorder, 1).trace([formula(Symbol(x)).variable], {x: Moving(recorder.inputs[0])})
    tape = Playing(recorder.finish(slot, slot[None]))
    for point in np.array([[-1.5], [0.5], [2.5]]):
        assert tape(point)[0] == pytest.approx(formula(point)[0], rel=1e-14)
