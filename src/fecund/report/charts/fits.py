"""Plots of fits: observed against expected counts, one parameter's uncertainty, and rows of intervals."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fecund.estimation.fit import Fit, model_given, result_of
from fecund.estimation.inference.chi_square import fitted_bins
from fecund.estimation.inference.intervals import critical_value
from fecund.estimation.laws.bins import Bins
from fecund.estimation.laws.protocols import decided_by_few
from fecund.models.family.inputs import is_process
from fecund.report.charts.style import (
    BLUE,
    GREY,
    INK,
    PALE_BLUE,
    PALE_GREY,
    RED,
    SIZE,
    axes,
    case_label,
    failure,
    label_text,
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

# -- The hanging rootogram: observed counts against expected ones.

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
    top, length, at = np.sqrt(expected), np.sqrt(observed), np.arange(len(observed))
    bottom, edges, few = top - length, np.arange(len(at) + 1) - 0.5, len(at) <= _MOST_NUMBERED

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
    unit, ticks, above = 10.0 ** np.floor(np.log10(highest**2)), [0.0], np.inf
    for count in unit * np.array([10, 8, 6, 4, 3, 2, 1, 0.5, 0.2, 0.1, 0.05]):
        if count >= 1 and highest / 7 <= count**0.5 <= min(1.05 * highest, above - highest / 8):
            ticks.append(float(count))
            above = count**0.5
    return sorted(ticks)


def _name_classes(ax: Axes, labels: list[str]) -> None:
    every = -(-len(labels) // _MOST_TICKS)
    shown = [_short(label) for label in labels[::every]]
    crowded = len(shown) * (max(map(len, shown)) + 1) > 70
    size = "x-small" if len(shown) > 24 else "small"
    ax.set_xticks(range(0, len(labels), every), shown, rotation=90 * crowded, fontsize=size)


def _short(label: str) -> str:
    if span := re.fullmatch(r"\[(.+), (.+)\)", label):
        return f"{float(span[1]):.3g}–{float(span[2]):.3g}"
    return label.removeprefix("went on from ").replace("others of size", "other")


# -- Plots of what one fit says about one parameter.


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
    if (decided_by_few(result.law, result.table, result.estimate) or [None])[0] != parameter:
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


# -- Plots of several fits' estimates and intervals, a row for each.

_METHODS = {"moments": "Moments", "mle": "Maximum likelihood", "bayes": "Bayes"}
# More groups than this cannot be named on a page, so they are drawn in order of size, without names.
_MOST_NAMED = 80
_MARKS: dict[str, dict[str, Any]] = {
    "Estimate": {"marker": "o", "color": BLUE},
    "At the end of its range": {"marker": "D", "color": RED, "markerfacecolor": "white"},
    "Held": {"marker": "s", "color": GREY, "markerfacecolor": "white"},
}


class _Row(NamedTuple):
    """``mark`` is a key of ``_MARKS``, or else the reason why there is nothing to draw."""

    mark: str
    estimate: float = math.nan
    lower: float = math.nan
    upper: float = math.nan


def forest(
    fits: Mapping[Any, Fit],
    parameter: str,
    *,
    level: float = 0.95,
    sort: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """One parameter's estimate and interval in each group, from what ``fit_many`` returns.

    ``parameter`` may also be a derived quantity, such as ``mean_children``. An arrow marks an interval that
    runs off the scale, and a fit that failed is named as such in place of its estimate.
    """
    if not isinstance(fits, Mapping):
        raise DataError(f"plot.forest takes fits by group, as fit_many returns, not a {type(fits).__name__}.")
    labels, members = _named("forest", fits)
    rows = _rows(members, parameter, level)
    if sort or len(rows) > _MOST_NAMED:
        order = np.argsort([row.estimate for row in rows], kind="stable")
        labels, rows = [labels[i] for i in order], [rows[i] for i in order]
    ax = axes(ax, forest_size(len(rows)), grid="x")
    draw_rows(ax, labels, rows, *_scale(members, parameter))
    explain_rows(ax, rows, level, _scale(members, parameter)[1])
    return ax


def estimators(
    fits: Mapping[Any, Fit] | Iterable[Fit],
    parameter: str | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Any:
    """Estimates and intervals from fits of one model by different methods.

    With ``parameter``, this returns one Axes. Without, it returns an array with one for each estimated
    parameter and derived mean, which together take the place of ``ax``.
    """
    labels, members = _named("estimators", fits)
    names = [parameter] if parameter is not None else panel_names(members)
    if not names:
        raise DataError("Every parameter of these fits is held, so there is no estimate to draw.")
    rows = [_rows(members, name, level) for name in names]
    panels = _panels(axes(ax, estimators_size(len(members), len(names)), grid="x"), len(names))
    for panel, name, own in zip(panels, names, rows, strict=True):
        draw_rows(panel, [_METHODS.get(label, label) for label in labels], own, *_scale(members, name))
    explain_rows(panels[0], [row for own in rows for row in own], level)
    return panels[0] if parameter is not None else np.array(panels)


def panel_names(fits: Iterable[Fit]) -> list[str]:
    """The estimated parameters, then the means that follow from them."""
    fits = [fit for fit in fits if fit.estimated]
    means = [name for fit in fits if fit.converged for name in fit.derived.index if name.startswith("mean_")]
    return list(dict.fromkeys([*(name for fit in fits for name in fit.estimated), *means]))


def forest_size(groups: int) -> tuple[float, float]:
    return SIZE[0], 1.1 + 0.17 * max(groups, 5) if groups <= _MOST_NAMED else 5.0


def estimators_size(fits: int, parameters: int) -> tuple[float, float]:
    return SIZE[0], 0.45 + parameters * (0.55 + 0.17 * max(fits, 2))


def _named(function: str, fits: Any) -> tuple[list[str], list[Fit]]:
    is_many = isinstance(fits, Iterable) and not isinstance(fits, pd.DataFrame)
    members = list(fits.values() if isinstance(fits, Mapping) else fits) if is_many else []
    if not members or not all(isinstance(fit, Fit) for fit in members):
        example = (
            "model.fit_many(tables)" if function == "forest" else "[model.fit(data, m) for m in methods]"
        )
        raise DataError(f"plot.{function} takes one or more fits, such as {example}.")
    keys = fits if isinstance(fits, Mapping) else [fit.method for fit in members]
    return [label_text(key) for key in keys], members


def _scale(fits: list[Fit], name: str) -> tuple[str, bool]:
    """The axis's label, and whether the quantity is a coefficient, which may have either sign."""
    owner = next((fit for fit in fits if predictor_of(fit, name)), None)
    return parameter_label(owner or fits[0], name), owner is not None


def _panels(ax: Axes, count: int) -> list[Axes]:
    if count == 1:
        return [ax]
    if (place := ax.get_subplotspec()) is None:
        raise DataError("These axes cannot be divided among the parameters. Name one parameter.")
    cells = place.subgridspec(count, 1)
    ax.set_subplotspec(cells[0])
    return [ax, *(axes(ax.figure.add_subplot(cells[row]), grid="x") for row in range(1, count))]


def _rows(fits: list[Fit], name: str, level: float) -> list[_Row]:
    critical_value(level)
    if not any(name in fit.params for fit in fits):
        known = dict.fromkeys(key for fit in fits for key in (*fit.params.index, *fit.derived.index))
        require_choice("parameter", name, known)
    return [_row(fit, name, level) for fit in fits]


def parameter_rows(fit: Fit, names: list[str], level: float) -> list[_Row]:
    """A row for each of one fit's estimated parameters."""
    if reason := failure(fit):
        return [_Row(reason)] * len(names)
    params, limits, ends = fit.params, fit.conf_int(level), fit.at_boundary
    return [
        _Row("At the end of its range" if name in ends else "Estimate", params[name], *limits.loc[name])
        for name in names
    ]


def _row(fit: Fit, name: str, level: float) -> _Row:
    if failure(fit) or name in fit.estimated:
        return parameter_rows(fit, [name], level)[0]
    if name in fit.params:
        return _Row("Held", *[fit.params[name]] * 3)
    if name not in (derived := fit.derived).index:
        return _Row("not defined")
    estimate, se = derived.loc[name]
    reach = critical_value(level, fit.data.design) * se
    return _Row("Estimate", estimate, max(estimate - reach, 0) if se < math.inf else 0, estimate + reach)


def _view(rows: list[_Row]) -> tuple[float, float]:
    """The values to show. A few huge limits are left off the scale, or they would flatten the others."""
    values = np.array([row[1:] for row in rows])
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 0.0, 1.0
    low, high = finite.min(), finite.max()
    if high > 1:
        usual = np.quantile(finite, 0.75, method="lower")
        high = finite[finite <= max(usual + 4 * (usual - low), 2 * usual, 1)].max()
    if (values > high).any():
        high = max(high + 0.2 * (high - low), 2 * low) or 1
    margin = 0.04 * (high - low) or high / 5 or 0.1
    return low - margin, high + margin


def _signed_view(rows: list[_Row]) -> tuple[float, float]:
    """The values to show of coefficients, always with 0."""
    values = np.array([row[1:] for row in rows])
    finite = np.append(values[np.isfinite(values)], 0)
    margin = 0.06 * np.ptp(finite) or 1.0
    low, high = (margin * (3 if (values == end).any() else 1) for end in (-np.inf, np.inf))
    return finite.min() - low, finite.max() + high


def draw_rows(
    ax: Axes,
    labels: list[str],
    rows: list[_Row],
    quantity: str,
    signed: bool,
    written: Callable[[float], float] = float,
) -> None:
    """``written`` gives the number to write for an estimate that is off the scale."""
    named, (left, right) = len(rows) <= _MOST_NAMED, (_signed_view if signed else _view)(rows)
    start = left + 0.015 * (right - left)
    at, marks = np.arange(len(rows)), np.array([row.mark for row in rows])
    estimate, lower, upper = np.array([row[1:] for row in rows]).T
    size, edge, drawn = 4.5 if named else 1.5, right - 0.015 * (right - left), np.isin(marks, list(_MARKS))
    if len(rows) > 5 and named:
        ax.hlines(at, left, right, color=PALE_GREY, linewidth=0.4)
    ends = np.clip([lower[drawn], upper[drawn]], start, edge)
    ax.hlines(at[drawn], ends[0], ends[1], color=BLUE, linewidth=1.3 if named else 0.4)
    ax.plot(np.full((upper > edge).sum(), edge), at[upper > edge], ">", color=BLUE, markersize=size)
    if (below := lower < start).any():
        ax.plot(np.full(below.sum(), start), at[below], "<", color=BLUE, markersize=size)
    for mark, look in _MARKS.items():
        own = (marks == mark) & (signed | (estimate <= edge))
        ax.plot(
            np.clip(estimate[own], start, edge), at[own], linestyle="none", markersize=size, zorder=3, **look
        )
    beside = {"va": "center", "size": "small", "transform": ax.get_yaxis_transform()}
    for y in at[named & ~drawn]:
        ax.text(0.02, y, marks[y], beside, color=RED, style="italic")
    for y in at[named & ((estimate < start) | (estimate > edge))]:
        larger = {"size": "large"} if np.isinf(value := written(estimate[y])) else {}
        ax.text(1.01, y, number_text(value), beside | larger, color=RED)
    ax.set(xlim=(left, right), ylim=(len(rows) - 0.4, -0.6))
    ax.set_xlabel(quantity, parse_math=False)
    ax.locator_params(axis="x", nbins=5)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.tick_params(axis="y", length=0)
    ax.set_yticks(at if named else [], labels if named else [], parse_math=False)
    if not named:
        missing = f"\n({(~drawn).sum():,} have none)" * bool((~drawn).any())
        ax.set_ylabel(f"{len(rows):,} groups, in order of estimate{missing}")
    # Long names leave the axes narrow, so the label ends at their right edge and does not overhang it.
    if named and max(map(len, labels)) > 20:
        ax.set_xlabel(quantity, loc="right")


def explain_rows(ax: Axes, rows: list[_Row], level: float, signed: bool = False) -> None:
    entries = {
        f"{100 * level:g}% interval": Line2D([], [], markersize=4.5, linewidth=1.3, **_MARKS["Estimate"])
    }
    for mark in list(_MARKS)[1:]:
        if any(row.mark == mark and (signed or row.estimate < math.inf) for row in rows):
            entries[mark] = Line2D([], [], linestyle="none", markersize=4.5, **_MARKS[mark])
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    legend(ax, entries, ncols=3, columnspacing=1, handletextpad=0.4, **place)
