"""The chances of sons and daughters when births are Poisson and the chance of a son is beta."""

import numpy as np

from fecund.distributions.beta_mixing import log_beta_moment, log_beta_parts
from fecund.math import log, log_factorial
from fecund.numerics import ops
from fecund.numerics.memo import remembered
from fecund.numerics.ops import Value

FEWEST_TERMS, _LONG = 35, 60


@remembered
def _births_and_ways(sons: Value, daughters: Value) -> tuple[Value, Value]:
    return sons + daughters, -log_factorial(sons) - log_factorial(daughters)


def _log_weight(sons: Value, daughters: Value, lam: Value, mu: Value, theta: Value, least: int = 0) -> Value:
    """The chance of a family with at least so many births, without the Poisson's factor exp(−lam)."""
    births, ways = _births_and_ways(sons, daughters)
    ways = ways + ops.LOG_ZERO * (births < least) if least else ways
    return log_beta_moment(sons, daughters, mu, theta) + log(lam) * births + ways


def _log_weight_by_parts(
    sons: Value, daughters: Value, lam: Value, mu: Value, theta: Value, least: int
) -> Value:
    """The same, for a long sum. What depends on the sons or the daughters alone is worked out only once."""
    sons = sons + np.zeros(1)
    daughters = daughters.reshape((1,) * (sons.ndim - 1) + (-1,))
    births, log_lam = sons + daughters, log(lam)
    of_sons, of_daughters, of_births, mixed = log_beta_parts(int(ops.largest(births)), mu, theta)
    one, other = (
        ops.pick(part, ops.as_index(count)) + log_lam * count - log_factorial(count)
        for part, count in ((of_sons, sons), (of_daughters, daughters))
    )
    weight = other - ops.pick(of_births, ops.as_index(births)) + mixed[..., 1] * (sons * daughters > 0) + one
    return weight + ops.LOG_ZERO * (births < least) if least else weight


def log_family(sons: Value, daughters: Value, lam: Value, mu: Value, theta: Value) -> Value:
    return _log_weight(sons, daughters, lam, mu, theta) - lam


def daughters_to_sum(lam: Value) -> Value:
    """Past this many, the Poisson terms are below rounding. Few distinct lengths keep a batch together."""
    lam, library = ops.without_derivatives(lam), ops.library(lam)
    lam = library.minimum(library.maximum(lam, 0.0), 1000.0)
    steps = library.log((lam + 7.5 * library.sqrt(lam) + 10) / FEWEST_TERMS) / np.log(1.25)
    return library.ceil(FEWEST_TERMS * 1.25 ** library.ceil(steps))


def log_sons(
    sons: Value, lam: Value, mu: Value, theta: Value, least_births: int = 0, daughters: Value = None
) -> Value:
    """The chance of the sons with any number of daughters, and at least ``least_births`` in all.

    ``daughters`` are the numbers to sum over, where those are known beforehand.
    """
    daughters = ops.arange(ops.largest(daughters_to_sum(lam))) if daughters is None else daughters
    sons = ops.expand(sons)
    is_long = not ops.is_symbolic(sons, daughters, lam, mu, theta) and len(daughters) > _LONG
    weights = (_log_weight_by_parts if is_long else _log_weight)(
        sons, daughters, ops.expand(lam), ops.expand(mu), ops.expand(theta), least_births
    )
    return ops.logsumexp(weights) - lam
