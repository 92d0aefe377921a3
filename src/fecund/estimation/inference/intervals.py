"""A fit's intervals, profiles and derived quantities, and the refitting that they need."""

from functools import partial
from statistics import NormalDist

import numpy as np

from fecund.estimation import mle
from fecund.estimation.estimates import Estimates, with_infinities
from fecund.estimation.inference.profile import (
    limits_around_one_peak,
    maximise_holding,
    profile_inflation,
    profile_limits,
)
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.protocols import FollowsLives, has_one_peak, limit_of
from fecund.estimation.laws.space import Space
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.point import estimate_rows, estimate_shares, fit_table, pieces_of
from fecund.estimation.result import Result
from fecund.numerics import ops
from fecund.support.arrays import Floats, Seed, generator
from fecund.support.cores import in_workers
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import option
from fecund.tables.design import Design
from fecund.tables.tally import Tally

# The first of each is the default.
INTERVALS = {
    "mle": ("profile", "wald", "bootstrap"),
    "moments": ("wald", "bootstrap"),
    "bayes": ("credible",),
}


def critical_value(level: float, design: Design | None = None) -> float:
    """The two-sided normal quantile, or Student's on a survey design's degrees of freedom."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    if design is None:
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(design.degrees_of_freedom, (1 + level) / 2))


def wald_limits(space: Space, estimate: Floats, se: Floats, critical: float) -> Floats:
    """Estimate ± critical × SE, cut off at the ends of each parameter's range."""
    centre = np.where(np.isinf(se), 0, estimate)
    ends = np.maximum(centre - critical * se, space.least), np.minimum(centre + critical * se, space.most)
    return np.stack(ends, axis=-1)


def interval_methods(result: Result) -> tuple[str, ...]:
    """Those that a fit offers, the default first. With covariates a profile is slow, and seldom differs."""
    if result.method == "bayes" or not result.whole.law.has_coefficients:
        return INTERVALS[result.method]
    if result.origin or result.method == "moments":
        return "wald", "bootstrap"
    return "wald", "bootstrap", "profile"


def limits(result: Result, level: float, method: str, replicates: int = 1000, seed: Seed = 0) -> Floats:
    """The lower and upper limit of each estimated parameter."""
    require_choice(f"interval for a fit by {result.method}:", method, interval_methods(result))
    critical = critical_value(level, result.table.design)
    tails = [(1 - level) / 2, (1 + level) / 2]
    if not result.names:
        return np.empty((0, 2))
    if method == "credible":
        return np.quantile(result.sampled("Credible intervals").flat, tails, axis=0).T
    if method == "wald":
        ends = wald_limits(result.law.space, result.estimate, result.se, critical)
        return _linked_limits(result, ends, critical) if result.origin else ends
    if method == "bootstrap":
        values = bootstrap_estimates(result.current(), replicates, generator(seed), to_limits=True)
        # With few clusters the percentiles move out as far as Student's t does.
        tails = [NormalDist().cdf(-critical), NormalDist().cdf(critical)]
        return np.quantile(values, tails, axis=0, method="inverted_cdf").T
    if level not in result.profile_limits:
        found = _profile_limits(result.current(), critical, list(range(len(result.names))))
        lower, upper = found.T
        result.profile_limits[level] = np.column_stack(
            [np.minimum(lower, result.shown), np.maximum(upper, result.shown)]
        )
    return result.profile_limits[level]


def _linked_limits(result: Result, ends: Floats, critical: float) -> Floats:
    """For the fit of one case, a parameter with a formula has its interval on the formula's scale."""
    space = result.law.space
    linear = ~np.isin(result.names, result.whole.names) & np.isfinite(result.se)
    linked = space.linked(np.where(linear, result.estimate, 0.5))
    reach = critical * np.where(linear, result.se, 0) / np.where(space.is_real, 1, space.unlinked(linked)[1])
    furthest = np.where(space.is_real, np.inf, 700)
    with np.errstate(all="ignore"):
        found = space.unlinked(np.clip([linked - reach, linked + reach], -furthest, furthest))[0]
    return np.where(linear[:, None], found.T, ends)


def _profile_limits(result: Result, critical: float, columns: list[int]) -> Floats:
    if result.law.has_coefficients:
        from fecund.estimation.inference.covariate_profile import coefficient_limits

        return np.array([coefficient_limits(result, column, critical) for column in columns])
    size = result.table.total / profile_inflation(result)
    law, table = result.law, result.table
    found = None
    # Whether there is one peak is judged from the limits of every parameter.
    every = np.arange(law.space.size)
    is_plain = result.method == "mle" and result.converged and has_one_peak(law, table, result.estimate[None])
    if is_plain:
        peak = law.space.to_working(result.estimate[None])
        found = limits_around_one_peak(Likelihood(law, table), peak, size, critical, every)
    if found is None:
        estimates = estimates_on(result, law, table) if is_plain else refit(result, "mle")
        found = profile_limits(estimates, size[None], critical, every)[0]
    return found[columns]


def _law_to_refit(result: Result) -> Law:
    if not result.law.has_coefficients:
        return result.law
    from fecund.estimation.regression import regression_of

    return regression_of(result, "A refit").starting_at(result.estimate)


def refit(result: Result, method: str | None = None) -> Estimates:
    return estimate_rows(
        _law_to_refit(result), method or result.method, result.table, result.table.count[None]
    )


def estimates_on(result: Result, law: Law, table: Tally) -> Estimates:
    """A fit without covariates, by ``law`` on a layout of its cases. Its maximum is not sought again."""
    method = "mle" if result.method == "bayes" else result.method
    shares = table.count[None] / table.total
    if result.method != "mle" or not result.converged or law is not result.law or limit_of(law, table):
        return estimate_shares(law, method, table, shares)
    likelihood = Likelihood(law, table)
    lower, upper = likelihood.box(shares)
    best = likelihood.climb(shares, law.space.to_working(result.estimate[None]), lower, upper)
    return mle.at_maximum(likelihood, shares, best, upper)


def at_maximum(result: Result) -> Result:
    """The same fit by maximum likelihood."""
    return result if result.method == "mle" else fit_table(result.law, result.table)


def bootstrap_estimates(
    result: Result, replicates: int, rng: np.random.Generator, to_limits: bool = False
) -> Floats:
    """Estimates from resampled tables. With ``to_limits``, those without a finite maximum are infinite."""
    if result.origin:
        return for_case(result, bootstrap_estimates(result.whole, replicates, rng))
    law = _law_to_refit(result)
    # With covariates there is a cell for nearly every case, so a few tables at a time fill the memory.
    step = max(200_000 // len(result.table), 1) if law.has_coefficients else replicates
    drawn = (result.table.resample(min(step, replicates - done), rng) for done in range(0, replicates, step))
    pieces = (piece for counts in drawn for piece in pieces_of(law, counts))
    found = in_workers(partial(_resampled_estimates, law, result.method, result.table, to_limits), pieces)
    values = np.concatenate(list(found))
    if np.isnan(values).any():
        raise DataError(
            "The moments have no solution in some resampled tables. Use the Wald interval, or "
            + option("method", "mle")
            + "."
        )
    return values


def _resampled_estimates(law: Law, method: str, table: Tally, to_limits: bool, counts: Floats) -> Floats:
    estimates = estimate_rows(law, method, table, counts)
    if to_limits:
        found = with_infinities(estimates.natural(), estimates.infinite)
    else:
        found = law.space.natural(estimates.point)
    if law.has_coefficients and method == "moments":
        return np.where(estimates.converged[:, None], found, np.nan)
    return found


def for_case(result: Result, drawn: Floats) -> Floats:
    """The parameters of one case, from rows of those of the whole fit."""
    from fecund.estimation.regression import regression_of

    assert result.origin
    whole, case = result.origin
    return regression_of(whole, "The fit of one case").case_values(drawn, case)


def profile_curve(result: Result, name: str, values: Floats | None) -> tuple[Floats, Floats]:
    """Values of one parameter, and the greatest log-likelihood at each."""
    if result.origin:
        raise DataError(
            "The fit of one case has no likelihood of its own. Profile the fit that it came from."
        )
    require_choice("estimated parameter", name, result.names)
    result = at_maximum(result) if result.law.has_coefficients else result
    space, column = result.law.space, result.names.index(name)
    if values is None:
        values = _likely_values(result, column)
    for value in values.tolist():
        space.free[column].checked(value)
    if result.law.has_coefficients:
        from fecund.estimation.inference.covariate_profile import Holding

        holding = Holding(result, [column])
        return values, np.array([holding.loglik_at(np.array([value])) for value in values])
    estimates = refit(result, "mle")
    table = np.zeros(len(values), dtype=np.intp)
    at = space.working_value(name, values)
    best = maximise_holding(estimates, table, table + column, at, estimates.point[table], thorough=True)
    loglik = np.where(best.value > -1e100, best.value * result.table.total, -np.inf)
    # The search cannot stand on a limiting model, whose likelihood is the fit's own.
    return values, np.where(
        values == estimates.natural()[0, column], estimates.loglik[0] * result.table.total, loglik
    )


def _likely_values(result: Result, column: int) -> Floats:
    """Evenly spaced across the profile interval of 3 SDs, or across a part of it that has an end."""
    space = result.law.space
    lower, upper = _profile_limits(result, 3.0, [column])[0]
    if space.is_real[column]:
        near = min(lower, upper, key=abs) if min(abs(lower), abs(upper)) < np.inf else 0.0
        lower, upper = (
            end if np.isfinite(end) else near + np.copysign(10 + abs(near), end) for end in (lower, upper)
        )
    elif upper == np.inf:
        upper = 20 * (lower + 1)
    return space.free[column].clipped(np.linspace(lower, upper, 41))


def working_covariance(result: Result) -> tuple[Floats, Floats]:
    """The estimates as one row of working coordinates, and their covariance there."""
    space = result.law.space
    point = space.to_working(result.estimate[None])
    jacobian = space.working_jacobian(point)[0]
    return point, jacobian @ result.covariance @ jacobian.T


def derived_quantities(result: Result) -> dict[str, tuple[float, float]]:
    """The estimate and standard error of each of the model's derived quantities."""
    law, space = result.law, result.law.space
    if isinstance(law.of_one_case, FollowsLives):
        return law.of_one_case.derived_from(result)
    if result.limiting is not None or law.has_coefficients:
        return {}
    if result.posterior is not None:
        drawn = law.derived(space.values_at(result.posterior.flat), result.table)
        return {name: (float(np.mean(value)), float(np.std(value))) for name, value in drawn.items()}
    if not result.names:
        return {name: (float(value), 0.0) for name, value in law.derived(space.held).items()}
    point, covariance = working_covariance(result)
    unknown = np.isinf(result.se) & ~np.isin(result.names, result.at_boundary)
    rows = {}
    for name, value in law.derived(space.jets(point)[0], result.table).items():
        if not ops.has_derivatives(value):
            rows[name] = float(value), 0.0
            continue
        slope = value.gradient.ravel()
        se = np.inf if slope[unknown].any() else np.sqrt(max(slope @ covariance @ slope, 0))
        rows[name] = float(value.value.item()), float(se)
    return rows
