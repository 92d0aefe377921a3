"""Plots of what one fit says about one parameter."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fecund.data.errors import DataError, require_choice
from fecund.face.fit import Fit, model_given, result_of
from fecund.inference.intervals import critical_value
from fecund.report.charts.labels import name_fit, parameter_label, predictor_of, require_own_data
from fecund.report.charts.style import BLUE, GREY, PALE_BLUE, PALE_GREY, RED, axes, legend, require_type
from fecund.report.tables import number_text


def profile(fit: Fit, parameter: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """How far the log-likelihood falls from its maximum as one parameter moves and the others follow.

    The interval is where the curve lies above the dashed line. For a survey the fall is divided by the
    parameter's design effect, and ``rest`` has no line, since its interval allows for more than this curve
    does. A fit by another method is first repeated by maximum likelihood.
    """
    require_type("profile", fit, Fit, "a Fit")
    require_own_data("profile", fit)
    require_choice("estimated parameter", parameter, fit.estimated)
    best = fit if fit.method == "mle" else model_given(fit).fit(fit.data)
    estimate, (lower, upper) = best.params[parameter], best.conf_int(level, "profile").loc[parameter]
    if predictor_of(best, parameter) and not np.isfinite([estimate, lower, upper]).all():
        raise DataError(f"The data do not bound {parameter}, so it has no profile. Read the fit's notes.")
    curve = _profile_curve(best, parameter, lower, upper)
    effect = max(result_of(best).inflation[best.estimated.index(parameter)], 1e-6)
    cut = -(critical_value(level, fit.data.design) ** 2) / 2
    floor = min(-4.7, 1.3 * cut)
    values, fall = curve.index.to_numpy(), np.maximum((curve.to_numpy() - best.loglik) / effect, 100 * floor)

    ax = axes(ax)
    inside = (values >= lower) & (values <= upper)
    span = ax.fill_between(values, floor, fall, where=inside.tolist(), color=PALE_BLUE, linewidth=0)
    ax.plot(values, fall, color=BLUE, linewidth=1.8)
    result = result_of(best)
    if (result.law.decided_by_few(result.table, result.estimate) or [None])[0] != parameter:
        ax.axhline(cut, color=GREY, linestyle=(0, (4, 2)), linewidth=1)
    # An estimate beyond the plot is an arrow at its edge.
    mark = "o" if estimate <= values[-1] else ">"
    (peak,) = ax.plot(min(estimate, values[-1]), 0, mark, color=RED, markersize=6)
    adjusted = "\nover the design effect" * bool(fit.data.design)
    ax.set(xlabel=parameter_label(fit, parameter), ylabel=f"Log-likelihood less its maximum{adjusted}")
    ax.set_ylim(floor, -0.2 * floor)
    _explain(ax, {f"Estimate {number_text(estimate)}": peak, _interval(level, lower, upper): span})
    name_fit(ax, best)
    return ax


def _profile_curve(fit: Fit, parameter: str, lower: float, upper: float) -> pd.Series:
    """The usual even grid, with more points at the limits and wherever it would cut a corner."""
    estimate = fit.params[parameter]
    if predictor_of(fit, parameter):
        steps = np.arange(-16, 17) / 10
        values = estimate + steps * np.where(steps < 0, estimate - lower, upper - estimate)
        return fit.profile(parameter, np.where(steps == -1, lower, np.where(steps == 1, upper, values)))
    curve = fit.profile(parameter)
    known = [value for value in (lower, estimate, upper) if 0 < value < np.inf]
    first, last = min(curve.index[0], lower), max([curve.index[-1], *known])
    if last > 0:
        near = fit.profile(parameter, np.append(known, np.geomspace(max(first, last / 200), last, 20)))
        curve = pd.concat([curve, near]).groupby(level=0).max()
    # A limiting model is approached and never reached, so the likelihood at the limit itself can be 0.
    if np.isfinite(estimate):
        curve.loc[estimate] = fit.loglik
    return curve[np.isfinite(curve) | (curve.index < lower) | (curve.index > upper)].sort_index()


def posterior(fit: Fit, parameter: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A histogram of the posterior draws of a parameter or derived quantity, with its credible interval."""
    require_type("posterior", fit, Fit, "a Fit")
    if (sampled := result_of(fit).posterior) is None:
        raise DataError("This fit has no posterior. Fit with method='bayes', or use plot.profile.")
    critical_value(level)
    flat = sampled.flat
    derived = result_of(fit).law.derived(result_of(fit).law.space.values_at(flat), fit.data)
    quantities = dict(zip(fit.estimated, flat.T, strict=True))
    quantities |= {name: np.ravel(drawn) for name, drawn in derived.items() if np.size(drawn) == len(flat)}
    require_choice("estimated parameter", parameter, quantities)
    draws = quantities[parameter]
    tail = (1 - level) / 2
    first, lower, upper, last = np.quantile(draws, [tail / 25, tail, 1 - tail, 1 - tail / 25])
    # A long tail would leave the body of the posterior in one or two bars.
    last = min(last, upper + (upper - lower) / 2)
    counts, edges = np.histogram(draws, int(np.clip(np.sqrt(len(draws)) * 0.6, 10, 60)), (first, last))
    density = counts / (len(draws) * np.diff(edges))

    ax = axes(ax)
    ax.stairs(density, edges, fill=True, color=PALE_GREY, linewidth=0)
    span = ax.stairs(density, np.clip(edges, lower, upper), fill=True, color=PALE_BLUE, linewidth=0)
    ax.stairs(density, edges, color=BLUE, linewidth=1.2)
    mean = ax.axvline(draws.mean(), ymax=1 / 1.2, color=RED, linestyle=(0, (4, 2)), linewidth=1.4)
    ax.set(xlabel=parameter_label(fit, parameter), ylabel="Posterior density", ylim=(0, 1.2 * density.max()))
    _explain(ax, {f"Mean {number_text(draws.mean())}": mean, _interval(level, lower, upper): span})
    name_fit(ax, fit)
    return ax


def _interval(level: float, lower: float, upper: float) -> str:
    return f"{100 * level:g}% interval {number_text(lower)} to {number_text(upper)}"


def _explain(ax: Axes, entries: dict[str, object]) -> None:
    ax.ticklabel_format(axis="x", useOffset=False)
    legend(ax, entries, loc="upper right", ncols=2, columnspacing=1, handlelength=1.4, borderaxespad=0)
