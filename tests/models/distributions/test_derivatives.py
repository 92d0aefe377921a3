"""The derivatives that the search gets, on every kind of cell, held to differences of the values."""

import sys

import numpy as np
import pytest

import fecund as fc
from fecund.estimation.laws.chances import Chances
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.model import law_of, prepared
from fecund.numerics.jet import Jet

P, S, B, N = fc.PoissonBetaBinomial, fc.StoppedSons, fc.BetaGeometric, fc.BetaNegativeBinomial
SONS = {
    "closed": fc.Counts({0: 50, 1: 30, 2: 30, 3: 0, 4: 6, 7: 1}),
    "open": fc.Counts({0: 50, 1: 30, "2-3": 40, 4: 6, "5+": 4}),
    "two cells": fc.Counts({0: 5, "1+": 4}),
    "censored": fc.Counts({0: 50, 1: 30, 2: 30, 3: 9}, censored={0: 4, 2: 5}),
}
SEEN = {
    "truncated": fc.Counts({1: 30, 2: 30, "3-4": 9, "5+": 2}, minimum=1),
    "mothers": fc.Counts({0: 20, 1: 30, 2: 30, 3: 9, "4+": 5}, mothers_only=True),
}
ORDERS = {
    "closed": fc.Counts({0: 0, 1: 0, 3: 50, 4: 30, 5: 0, 6: 6, 7: 9}),
    "open": fc.Counts({3: 50, 4: 30, "5+": 14}),
    "grouped": fc.Counts({"1-3": 50, "4-5": 30, "6-9": 14, "10+": 0}),
    "censored": fc.Counts({3: 50, 4: 30, 6: 3}, censored={0: 2, 1: 4, 3: 5, 5: 1}),
    "truncated": fc.Counts({4: 50, 5: 30, "6+": 14}, minimum=4),
}
CASES = [
    *(
        (m, t)
        for m in (P(), P(mu=0.52, childless=None), P(3, theta=0.2, childless=0.1))
        for t in SONS.items()
    ),
    *((m, t) for m in (S(), S(at=1), S(stop=0), S(dispersion=0, childless=0.2, at=4)) for t in SONS.items()),
    *((m, t) for m in (P(), P(lam=2, childless=0.3), S(childless=0), S(2, 0.3, 0)) for t in SEEN.items()),
    *(
        (m, t)
        for m in (B(), B(theta=0), B(max_children=7), N(2), N(3, mu=0.5), N(2, max_children=7))
        for t in ORDERS.items()
    ),
]


def likelihood_and_shares(model, table, rows):
    likelihood = Likelihood(law_of(model), prepared(model, table))
    return likelihood, np.tile(likelihood.table.count / table.total, (rows, 1))


def differences(function, point):
    """Central differences in each coordinate, on a new last axis."""
    steps = 1e-5 * np.eye(point.shape[1])
    return np.stack([(function(point + step) - function(point - step)) / 2e-5 for step in steps], axis=-1)


@pytest.mark.parametrize(("model", "named"), CASES, ids=[f"{m} {t[0]}" for m, t in CASES])
def test_the_derivatives_are_the_slopes_of_the_values(model, named):
    likelihood, shares = likelihood_and_shares(model, named[1], rows=10)
    space, used = likelihood.space, likelihood.table.count > 0
    point = np.random.default_rng(0).uniform(-1, 1, (10, space.size))

    def log_cells(at):
        return likelihood.log_cells(space.values(at))[:, used]

    with np.errstate(all="ignore"):
        value, gradient, hessian = likelihood.derivatives(point, shares)
        bends = differences(lambda at: likelihood.derivatives(at, shares)[1], point)
    scores = differences(log_cells, point)
    np.testing.assert_allclose(value, log_cells(point) @ shares[0, used], 1e-7, 1e-9, equal_nan=False)
    np.testing.assert_allclose(likelihood.scores(point)[:, used], scores, 1e-5, 1e-6, equal_nan=False)
    np.testing.assert_allclose(gradient, shares[0, used] @ scores, 1e-5, 1e-6, equal_nan=False)
    np.testing.assert_allclose(hessian, bends, 1e-5, 1e-6, equal_nan=False)


@pytest.mark.parametrize(("model", "named"), CASES[::3])
def test_many_rows_have_the_chances_that_each_has_alone(model, named):
    law = law_of(model)
    # A fitted law is asked about other values than its own, which may lie on an edge.
    chances = Chances(law.with_estimates(np.zeros(law.space.size)), prepared(model, named[1]))
    point = np.random.default_rng(0).uniform(-3, 2, (40, law.space.size)).clip(law.space.lower)
    few_at_a_time = [chances.log_cells(law.space.values(part)) for part in np.split(point, 2)]
    together = chances.log_cells(law.space.values(point))
    np.testing.assert_allclose(together, np.vstack(few_at_a_time), 1e-9, 1e-11, equal_nan=False)


def test_a_share_that_moves_no_cell_has_no_curvature_on_its_edge():
    likelihood, shares = likelihood_and_shares(S(mean=1, dispersion=0.1), fc.Counts({0: 5, 1: 3, "2+": 4}), 1)
    hessian = likelihood.derivatives(likelihood.space.lower[None], shares)[2]
    assert abs(hessian[0, 1, 1]) < 1e-14


@pytest.mark.parametrize("model", [B(mu=1), B(theta=np.inf), S(stop=1), P(childless=1), P(mu=0)])
def test_a_value_held_where_cells_are_impossible(model):
    likelihood, shares = likelihood_and_shares(model, fc.Counts({1: 5, 2: 3, 3: 4}), 1)
    with np.errstate(all="ignore"):
        assert likelihood.derivatives(np.zeros((1, likelihood.space.size)), shares)[0] < -1e100


@pytest.mark.parametrize("model", [B(), N(2), P(), S()], ids=lambda model: type(model).__name__)
def test_the_search_differentiates_the_models_own_logp(model):
    """The class stays as it is, since replacing its logp would make it a user's model."""
    differentiated = []

    def watch(frame, event, _):
        if event == "call" and frame.f_code is type(model).logp.__code__:
            differentiated.append(any(isinstance(value, Jet) for value in frame.f_locals.values()))

    sys.setprofile(watch)
    try:
        model.fit(fc.Counts({2: 50, 3: 30, 4: 20, 5: 9, 7: 4}))
    finally:
        sys.setprofile(None)
    assert any(differentiated)
