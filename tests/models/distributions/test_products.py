"""The quick form of the likelihood, held to the Jets of each model's own ``logp``."""

import numpy as np
import pytest

import fecund as fc
from fecund.estimation.laws.ordered import Chances
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.model import law_of, prepared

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


def both_ways(model, table, point):
    """The derivatives as the search gets them and by Jets alone, and the rows that it took from Jets."""
    likelihood = Likelihood(law_of(model), prepared(model, table))
    shares = np.tile(likelihood.table.count / table.total, (len(point), 1))
    by_jets, left = likelihood.derivatives_by_jets, []
    likelihood.derivatives_by_jets = lambda at, *others: left.extend(at) or by_jets(at, *others)
    with np.errstate(all="ignore"):
        return likelihood.derivatives(point, shares), by_jets(point, shares), len(left)


@pytest.mark.parametrize(("model", "named"), CASES, ids=[f"{m} {t[0]}" for m, t in CASES])
def test_the_derivatives_are_those_of_logp(model, named):
    space, rng = law_of(model).space, np.random.default_rng(0)
    usual = rng.uniform(-1, 1, (20, space.size))
    quick, exact, left = both_ways(model, named[1], usual)
    assert left < 10
    for ours, theirs in zip(quick, exact, strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-7, 1e-9, equal_nan=False)
    # Far out, and on the edges, rows that would lose their digits go to the Jets.
    wild = rng.uniform(-8, 4, (40, space.size)).clip(space.lower, space.upper)
    quick, exact, _ = both_ways(model, named[1], wild)
    np.testing.assert_allclose(quick[0], exact[0], 1e-7, 1e-9, equal_nan=False)
    np.testing.assert_allclose(quick[1], exact[1], 1e-5, 1e-6, equal_nan=False)


@pytest.mark.parametrize(("model", "named"), CASES[::3])
def test_many_rows_have_the_chances_that_each_has_alone(model, named):
    law = law_of(model)
    # A fitted law is asked about other values than its own, which may lie on an edge.
    chances = Chances(law.with_estimates(np.zeros(law.space.size)), prepared(model, named[1]))
    point = np.random.default_rng(0).uniform(-3, 2, (40, law.space.size)).clip(law.space.lower)
    few_at_a_time = [chances.log_cells(law.space.values(part)) for part in np.split(point, 2)]
    together = chances.log_cells(law.space.values(point))
    np.testing.assert_allclose(together, np.vstack(few_at_a_time), 1e-9, 1e-11, equal_nan=False)


@pytest.mark.parametrize(("model", "named"), CASES[1::3])
def test_the_scores_are_those_of_logp(model, named, monkeypatch):
    law, table = law_of(model), prepared(model, named[1])
    point = np.random.default_rng(0).uniform(-1, 1, (2, law.space.size))
    point[1, -1] = law.space.lower[-1]
    quick = Likelihood(law, table).scores(point)
    monkeypatch.setattr(Likelihood, "weighted_logs", lambda *_: None)
    exact, used = Likelihood(law, table).scores(point), table.count > 0
    np.testing.assert_allclose(quick[:, used], exact[:, used], 1e-6, 1e-9, equal_nan=False)


def test_a_share_that_moves_no_cell_has_no_curvature_on_its_edge():
    model = S(mean=1, dispersion=0.1)
    hessian = both_ways(model, fc.Counts({0: 5, 1: 3, "2+": 4}), law_of(model).space.lower[None])[0][2]
    assert abs(hessian[0, 1, 1]) < 1e-14


@pytest.mark.parametrize("model", [B(mu=1), B(theta=np.inf), S(stop=1), P(childless=1), P(mu=0)])
def test_a_value_held_where_cells_are_impossible(model):
    point = np.zeros((1, law_of(model).space.size))
    quick, exact, _ = both_ways(model, fc.Counts({1: 5, 2: 3, 3: 4}), point)
    assert quick[0] == pytest.approx(exact[0])
    assert quick[0] < -1e100
