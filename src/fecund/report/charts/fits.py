"""Plots of one fit: observed against expected counts, and one parameter's profile or posterior."""

import math
import re

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fecund.estimation.fit import Fit, model_given, result_of
from fecund.estimation.inference.chi_square import fitted_bins
from fecund.estimation.inference.intervals import critical_value
from fecund.estimation.inference.profile import profile_inflation
from fecund.estimation.laws.bins import Bins
from fecund.models.family.inputs import is_process
from fecund.report.charts.style import (
    BLUE,
    GREY,
    INK,
    PALE_BLUE,
    PALE_GREY,
    RED,
    axes,
    case_label,
    legend,
    name_fit,
    parameter_label,
    predictor_of,
    require_own_data,
    require_type,
    value_label,
)
from fecund.report.tables import number_text
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice
from fecund.tables.counts import Counts
from fecund.tables.sequences import BirthSequences
from fecund.tables.table import about_of

_MOST_TICKS = 40
_MOST_NUMBERED = 12


def rootogram(fit: Fit, *, min_expected: float = 5, ax: Axes | None = None) -> Axes:
    """Observed counts as bars that hang from the expected ones, on a square-root scale.

    A bar that ends below zero holds more cases than the model expects, and one that ends above it fewer.
    About 95% of bars would end within the grey strip by chance. With few classes, observed less expected
    is written under each, in bold outside the strip. The classes are those of ``fit.chi_square``.
    """
    require_type("rootogram", fit, Fit, "a Fit")
    require_own_data("rootogram", fit)
    if is_process(fit):
        raise DataError(
            "A birth process has too many classes for this plot. Use plot.backtest, or its chi_square()."
        )
    bins = fitted_bins(result_of(fit), min_expected)
    # The last class of birth sequences counts sons, and the others families.
    kept = slice(-1 if isinstance(fit.data, BirthSequences) else None)
    observed, expected, variance = (
        row[0] for row in bins.tally(result_of(fit).values, bins.table.count[None])
    )
    chance = _range_of_chance(fit, bins, expected, variance)[kept]
    observed, expected = observed[kept], expected[kept]
    top = np.sqrt(expected)
    length = np.sqrt(observed)
    bottom = top - length
    at = np.arange(len(observed))
    edges = np.arange(len(at) + 1) - 0.5
    few = len(at) <= _MOST_NUMBERED

    ax = axes(ax)
    bars = ax.bar(at, length, 0.8, bottom, color=PALE_BLUE, edgecolor=BLUE, linewidth=0.8)
    strip = ax.stairs(
        chance, edges, baseline=-chance, fill=True, color=GREY, alpha=0.3, linewidth=0, zorder=2
    )
    ax.axhline(0, color=INK, linewidth=0.6)
    # Kinds of family have no order, so no line joins them.
    joined = "-" if isinstance(fit.data, Counts) else "none"
    (curve,) = ax.plot(at, top, color=RED, linestyle=joined, marker="o", markersize=4.5 if few else 3)
    lowest, highest = min(bottom.min(), -chance.max()), max(top.max(), chance.max(), 1)
    for x in range(len(at)) if few else ():
        text = f"{observed[x] - expected[x]:+z,.0f}".replace("-", "−").replace("+0", "0")
        look = {"weight": "bold", "color": INK} if abs(bottom[x]) > chance[x] else {"color": GREY}
        ax.text(x, lowest - 0.07 * highest, text, look, ha="center", va="center", size="small")

    ticks = _square_root_ticks(highest)
    ax.set_yticks(np.sqrt(ticks), [f"{tick:,.10g}" for tick in ticks])
    ax.set(xlim=(edges[0], edges[-1]), ylim=(lowest - (0.14 if few else 0.05) * highest, 1.2 * highest))
    _name_classes(ax, bins.labels[kept])
    counted = case_label(fit) if bins.multinomial else _events(fit)
    ax.set(xlabel=value_label(fit), ylabel=f"{counted}\n(square-root scale)")
    entries = {"Observed": bars, "Expected": curve, "Range of chance": strip}
    legend(ax, entries, loc="upper right", ncols=3, columnspacing=1, handlelength=1.4, borderaxespad=0)
    name_fit(ax, fit)
    return ax


def _events(fit: Fit) -> str:
    if isinstance(fit.data, BirthSequences):
        return "Families that went on"
    return "Closed intervals" if about_of(fit.data).continuous else f"{case_label(fit)}, not censored"


def _range_of_chance(fit: Fit, bins: Bins, expected: Floats, variance: Floats) -> Floats:
    """Two standard deviations of each count's square root, with the class's own design effect."""
    if bins.multinomial:
        variance = variance * np.maximum(1 - expected / fit.data.total, 0)
    if (table := bins.table).design:
        moves = bins.member - bins.expectation(result_of(fit).values)[0][0]
        actual, simple = (np.diag(each.covariance(moves)) for each in (table, table.without_design()))
        variance = variance * np.divide(actual, simple, out=np.ones(len(simple)), where=simple > 1e-9)
    return np.sqrt(np.maximum(variance, 0) / np.maximum(expected, 1e-18))


def _square_root_ticks(highest: float) -> list[float]:
    """Round counts whose square roots are about evenly spaced."""
    unit = 10.0 ** np.floor(np.log10(highest**2))
    ticks = [0.0]
    above = np.inf
    for count in unit * np.array([10, 8, 6, 4, 3, 2, 1, 0.5, 0.2, 0.1, 0.05]):
        if count >= 1 and highest / 7 <= count**0.5 <= min(1.05 * highest, above - highest / 8):
            ticks.append(float(count))
            above = count**0.5
    return sorted(ticks)


def _name_classes(ax: Axes, labels: list[str]) -> None:
    every = math.ceil(len(labels) / _MOST_TICKS)
    shown = [_short(label) for label in labels[::every]]
    crowded = len(shown) * (max(map(len, shown)) + 1) > 70
    size = "x-small" if len(shown) > 24 else "small"
    ax.set_xticks(range(0, len(labels), every), shown, rotation=90 if crowded else 0, fontsize=size)


def _short(label: str) -> str:
    if span := re.fullmatch(r"\[(.+), (.+)\)", label):
        return f"{float(span[1]):.3g}–{float(span[2]):.3g}"
    return label.removeprefix("went on from ").replace("others of size", "other")


def profile(fit: Fit, parameter: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """How far the log-likelihood falls from its maximum as one parameter moves and the others follow.

    The interval is where the curve lies above the dashed line. For a survey the fall is divided by the
    parameter's design effect. A fit by another method is first repeated by maximum likelihood.
    """
    require_type("profile", fit, Fit, "a Fit")
    require_own_data("profile", fit)
    require_choice("estimated parameter", parameter, fit.estimated)
    best = fit if fit.method == "mle" else model_given(fit).fit(fit.data)
    estimate = best.params[parameter]
    lower, upper = best.conf_int(level, "profile").loc[parameter]
    if predictor_of(best, parameter) and not np.isfinite([estimate, lower, upper]).all():
        raise DataError(f"The data do not bound {parameter}, so it has no profile. Read the fit's notes.")
    curve = _profile_curve(best, parameter, lower, upper)
    effect = profile_inflation(result_of(best))[best.estimated.index(parameter)]
    cut = -(critical_value(level, fit.data.design) ** 2) / 2
    floor = min(-4.7, 1.3 * cut)
    values = curve.index.to_numpy()
    fall = np.maximum((curve.to_numpy() - best.loglik) / effect, 100 * floor)

    ax = axes(ax)
    inside = (values >= lower) & (values <= upper)
    span = ax.fill_between(values, floor, fall, where=inside.tolist(), color=PALE_BLUE, linewidth=0)
    ax.plot(values, fall, color=BLUE, linewidth=1.8)
    ax.axhline(cut, color=GREY, linestyle=(0, (4, 2)), linewidth=1)
    # An estimate beyond the plot is an arrow at its edge.
    mark = "o" if estimate <= values[-1] else ">"
    (peak,) = ax.plot(min(estimate, values[-1]), 0, mark, color=RED, markersize=6)
    adjusted = "\nover the design effect" if fit.data.design else ""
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
