import numpy as np
import pytest
from scipy import optimize

from fecund.numerics import ops
from fecund.numerics.jet import Jet
from fecund.numerics.newton import maximise


def rosenbrock(points, _):
    parts = (optimize.rosen, optimize.rosen_der, optimize.rosen_hess)
    return tuple(-np.array([part(point) for point in points]) / 100 for part in parts)


def box(rows, lower, upper):
    return np.tile(np.array(lower, dtype=float), (rows, 1)), np.tile(np.array(upper, dtype=float), (rows, 1))


def test_every_start_climbs_a_curved_ridge():
    starts = np.random.default_rng(0).uniform(-2, 2, (40, 2))
    best = maximise(rosenbrock, starts, *box(40, [-5, -5], [5, 5]))
    assert best.converged.all()
    assert best.point == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("iterations", [1, 4, 9, 200])
def test_a_row_alone_takes_the_steps_that_it_takes_in_a_batch(iterations):
    rng = np.random.default_rng(1)
    starts, (lower, upper) = rng.uniform(-2, 2, (12, 3)), box(12, [-1.5, -2, -0.5], [2, 0.8, 5])
    lower[::3, 0] = upper[::3, 0] = 0.7
    batch = maximise(rosenbrock, starts, lower, upper, iterations)
    for row in np.arange(12)[:, None]:
        alone = maximise(rosenbrock, starts[row], lower[row], upper[row], iterations)
        for name, part in vars(alone).items():
            np.testing.assert_allclose(part, getattr(batch, name)[row], 1e-6, 1e-8, err_msg=name)


def test_a_maximum_outside_the_box_ends_on_its_edge():
    best = maximise(rosenbrock, np.zeros((1, 2)), *box(1, [-5, -5], [0.5, 5]))
    assert best.point[0] == pytest.approx([0.5, 0.25])
    assert best.on_edge.tolist() == [[True, False]]
    assert best.converged.all()


def test_convergence_is_not_claimed_while_the_score_is_large():
    assert not maximise(
        rosenbrock, np.array([[-1.2, 1.0]]), *box(1, [-5, -5], [5, 5]), iterations=3
    ).converged.any()


def test_a_saddle_is_not_called_a_maximum():
    def saddle(points, _):
        return (
            points[:, 0] * points[:, 1],
            points[:, ::-1].copy(),
            np.array([[[0.0, 1], [1, 0]]] * len(points)),
        )

    assert not maximise(saddle, np.zeros((1, 2)), *box(1, [-1, -1], [1, 1])).converged.any()


def test_random_extreme_tables_neither_crash_nor_stop_short(script):
    assert script("stress").run(40, seed=1)[1] == []


@pytest.mark.parametrize("number", [942, 1790, 2138, 7474])
def test_tables_with_a_lower_peak_on_a_boundary(script, number):
    stress, rng = script("stress"), np.random.default_rng([0, number])
    assert stress.check_case(*stress.random_case(rng), rng) == "converged"


def test_derivatives_in_fewer_variables_follow_the_chain_rule():
    def function(u, v):
        return ops.exp(u * v) / (1 + u)

    a, b, c = Jet.variables(np.array([[0.3, 1.1], [0.7, 0.2], [2.0, 0.5]]))
    for arguments in [(a * b, c * a), (a * c, 0.4)]:
        found = ops.differentiated_in(function, *arguments)
        assert found.parts == pytest.approx(function(*arguments).parts, rel=1e-12)
