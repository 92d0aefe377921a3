"""Intervals, profiles and parameter draws of a Fit."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.design import Design
from fecund.data.errors import DataError, require_choice
from fecund.estimation.estimates import Estimates
from fecund.estimation.fitting import estimate_rows
from fecund.estimation.profile import maximise_holding, profile_limits
from fecund.estimation.seeds import Seed, generator
from fecund.estimation.share_draws import projected_draws
from fecund.estimation.space import Space

if TYPE_CHECKING:
    from fecund.estimation.fit import Fit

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
    upper = np.minimum(centre + critical * se, [parameter.upper for parameter in space.free])
    return np.stack([np.maximum(centre - critical * se, 0), upper], axis=-1)


def limits(fit: "Fit", level: float, method: str, replicates: int, seed: Seed) -> Floats:
    """The lower and upper limit of each estimated parameter."""
    require_choice(f"interval for a fit by {fit.method}:", method, INTERVALS[fit.method])
    critical = critical_value(level, fit.data.design)
    tails = [(1 - level) / 2, (1 + level) / 2]
    if not fit.estimated:
        return np.empty((0, 2))
    if method == "credible":
        return np.quantile(fit._sampled("Credible intervals").flat, tails, axis=0).T
    if method == "wald":
        return wald_limits(fit._spec._space, fit._estimate, fit._se, critical)
    if method == "bootstrap":
        values = _bootstrap(fit, replicates, generator(seed)).natural()
        # With few clusters the percentiles move out as far as Student's t does.
        tails = [NormalDist().cdf(-critical), NormalDist().cdf(critical)]
        return np.quantile(values, tails, axis=0, method="inverted_cdf").T
    if level not in fit._profile_limits:
        size = fit.data.total / np.maximum(fit._inflation[None], 1e-6)
        lower, upper = profile_limits(refit(fit), size, critical)[0].T
        fit._profile_limits[level] = np.column_stack(
            [np.minimum(lower, fit._estimate), np.maximum(upper, fit._estimate)]
        )
    return fit._profile_limits[level]


def refit(fit: "Fit", method: str | None = None) -> Estimates:
    return estimate_rows(fit._spec, method or fit.method, fit.data, fit.data.count[None])


def _bootstrap(fit: "Fit", replicates: int, rng: np.random.Generator) -> Estimates:
    return estimate_rows(fit._spec, fit.method, fit.data, fit.data._resample(replicates, rng))


def profile_curve(fit: "Fit", name: str, values: Floats | None) -> tuple[Floats, Floats]:
    """Values of one parameter, and the greatest log-likelihood at each."""
    require_choice("estimated parameter", name, fit.estimated)
    estimates, space, column = refit(fit, "mle"), fit._spec._space, fit.estimated.index(name)
    if values is None:
        size = fit.data.total / np.maximum(fit._inflation[None], 1e-6)
        lower, upper = profile_limits(estimates, size, 3.0)[0, column]
        values = np.linspace(lower, upper if upper < np.inf else 20 * (lower + 1), 41)
    for value in values.tolist():
        space.free[column].checked(value)
    table = np.zeros(len(values), dtype=np.intp)
    at = space.gather(dict.fromkeys(space.names, values), len(values))[:, column]
    best = maximise_holding(estimates, table, table + column, at, estimates.point[table], thorough=True)
    loglik = np.where(best.value > -1e100, best.value * fit.data.total, -np.inf)
    # The search cannot stand on a limiting model, whose likelihood is the fit's own.
    return values, np.where(
        values == estimates.natural()[0, column], estimates.loglik[0] * fit.data.total, loglik
    )


def parameter_draws(fit: "Fit", size: int, seed: Seed, method: str | None) -> tuple[Floats, str]:
    """Draws of the estimated parameters, and the method that made them."""
    rng, space = generator(seed), fit._spec._space
    precise = bool((fit._se < 0.2 * (np.minimum(fit._estimate, 1e300) + 0.2)).all())
    regular = space.has_shares or (precise and not fit.at_boundary)
    allowed = ("posterior",) if fit._posterior else ("asymptotic", "bootstrap")
    method = method or allowed[0 if regular else -1]
    require_choice(f"kind of draws for a fit by {fit.method}:", method, allowed)
    if not fit.estimated:
        return np.empty((size, 0)), method
    if fit._posterior is not None:
        flat = fit._posterior.flat
        return flat[rng.choice(len(flat), size, replace=size > len(flat))], method
    if method == "bootstrap":
        return space.natural(_bootstrap(fit, size, rng).point), method
    if space.has_shares:
        return projected_draws(fit, size, rng), method
    if np.isinf(fit._se).any():
        raise DataError("A parameter has no finite standard error to draw from. Use method='bootstrap'.")
    point, covariance = working_covariance(fit)
    drawn = rng.multivariate_normal(point[0], covariance, size, method="eigh", check_valid="ignore")
    return space.natural(np.clip(drawn, space.lower, space.upper)), method


def working_covariance(fit: "Fit") -> tuple[Floats, Floats]:
    """The estimates as one row of working coordinates, and their covariance there."""
    space = fit._spec._space
    point = space.to_working(fit._estimate[None])
    slope = space.slope(point)[0]
    return point, fit._covariance / np.outer(slope, slope)


def derived_quantities(fit: "Fit") -> dict[str, tuple[float, float]]:
    """The estimate and standard error of each of the model's derived quantities."""
    model, space = fit._spec, fit._spec._space
    if fit._limiting is not None:
        return {}
    if fit._posterior is not None:
        drawn = model._derived(space.values_at(fit._posterior.flat), fit.data)
        return {name: (float(np.mean(value)), float(np.std(value))) for name, value in drawn.items()}
    if not fit.estimated:
        return {name: (float(value), 0.0) for name, value in model._derived(space.held).items()}
    point, covariance = working_covariance(fit)
    unknown = np.isinf(fit._se) & ~np.isin(fit.estimated, fit.at_boundary)
    result = {}
    for name, value in model._derived(space.jets(point)[0], fit.data).items():
        if isinstance(value, float):
            result[name] = value, 0.0
            continue
        slope = value.gradient.ravel()
        se = np.inf if slope[unknown].any() else np.sqrt(max(slope @ covariance @ slope, 0))
        result[name] = float(value.value.item()), float(se)
    return result
