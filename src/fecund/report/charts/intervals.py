"""Plots of several fits' estimates and intervals, a row for each."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fecund.estimation.fit import Fit
from fecund.estimation.inference.intervals import critical_value
from fecund.report.charts.style import (
    BLUE,
    GREY,
    PALE_GREY,
    RED,
    SIZE,
    axes,
    failure,
    label_text,
    legend,
    parameter_label,
    predictor_of,
)
from fecund.report.tables import number_text
from fecund.support.errors import DataError, require_choice

_METHODS = {"moments": "Moments", "mle": "Maximum likelihood", "bayes": "Bayes"}
# More groups than this cannot be named on a page, so they are drawn in order of size, without names.
_MOST_NAMED = 80
_MARKS: dict[str, dict[str, Any]] = {
    "Estimate": {"marker": "o", "color": BLUE},
    "At the end of its range": {"marker": "D", "color": RED, "markerfacecolor": "white"},
    "Held": {"marker": "s", "color": GREY, "markerfacecolor": "white"},
}


class Row(NamedTuple):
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


def _named(function: str, fits: object) -> tuple[list[str], list[Fit]]:
    members = []
    if isinstance(fits, Mapping):
        members = list(fits.values())
    elif isinstance(fits, Iterable) and not isinstance(fits, pd.DataFrame):
        members = list(fits)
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


def _rows(fits: list[Fit], name: str, level: float) -> list[Row]:
    critical_value(level)
    if not any(name in fit.params for fit in fits):
        known = dict.fromkeys(key for fit in fits for key in (*fit.params.index, *fit.derived.index))
        require_choice("parameter", name, known)
    return [_row(fit, name, level) for fit in fits]


def parameter_rows(fit: Fit, names: list[str], level: float) -> list[Row]:
    """A row for each of one fit's estimated parameters."""
    if reason := failure(fit):
        return [Row(reason)] * len(names)
    params, limits, ends = fit.params, fit.conf_int(level), fit.at_boundary
    return [
        Row("At the end of its range" if name in ends else "Estimate", params[name], *limits.loc[name])
        for name in names
    ]


def _row(fit: Fit, name: str, level: float) -> Row:
    if failure(fit) or name in fit.estimated:
        return parameter_rows(fit, [name], level)[0]
    if name in fit.params:
        return Row("Held", *[fit.params[name]] * 3)
    if name not in (derived := fit.derived).index:
        return Row("not defined")
    estimate, se = derived.loc[name]
    reach = critical_value(level, fit.data.design) * se
    return Row("Estimate", estimate, max(estimate - reach, 0) if se < math.inf else 0, estimate + reach)


def _view(rows: list[Row]) -> tuple[float, float]:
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


def _signed_view(rows: list[Row]) -> tuple[float, float]:
    """The values to show of coefficients, always with 0."""
    values = np.array([row[1:] for row in rows])
    finite = np.append(values[np.isfinite(values)], 0)
    margin = 0.06 * np.ptp(finite) or 1.0
    low, high = (margin * (3 if (values == end).any() else 1) for end in (-np.inf, np.inf))
    return finite.min() - low, finite.max() + high


def draw_rows(
    ax: Axes,
    labels: list[str],
    rows: list[Row],
    quantity: str,
    signed: bool,
    written: Callable[[float], float] = float,
) -> None:
    """``written`` gives the number to write for an estimate that is off the scale."""
    named = len(rows) <= _MOST_NAMED
    left, right = _signed_view(rows) if signed else _view(rows)
    start = left + 0.015 * (right - left)
    edge = right - 0.015 * (right - left)
    at = np.arange(len(rows))
    marks = np.array([row.mark for row in rows])
    estimate, lower, upper = np.array([row[1:] for row in rows]).T
    size = 4.5 if named else 1.5
    drawn = np.isin(marks, list(_MARKS))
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
        value = written(estimate[y])
        larger = {"size": "large"} if np.isinf(value) else {}
        ax.text(1.01, y, number_text(value), beside | larger, color=RED)
    ax.set(xlim=(left, right), ylim=(len(rows) - 0.4, -0.6))
    ax.set_xlabel(quantity, parse_math=False)
    ax.locator_params(axis="x", nbins=5)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.tick_params(axis="y", length=0)
    ax.set_yticks(at if named else [], labels if named else [], parse_math=False)
    if not named:
        missing = f"\n({(~drawn).sum():,} have none)" if not drawn.all() else ""
        ax.set_ylabel(f"{len(rows):,} groups, in order of estimate{missing}")
    # Long names leave the axes narrow, so the label ends at their right edge and does not overhang it.
    if named and max(map(len, labels)) > 20:
        ax.set_xlabel(quantity, loc="right")


def explain_rows(ax: Axes, rows: list[Row], level: float, signed: bool = False) -> None:
    entries = {
        f"{100 * level:g}% interval": Line2D([], [], markersize=4.5, linewidth=1.3, **_MARKS["Estimate"])
    }
    for mark in list(_MARKS)[1:]:
        if any(row.mark == mark and (signed or row.estimate < math.inf) for row in rows):
            entries[mark] = Line2D([], [], linestyle="none", markersize=4.5, **_MARKS[mark])
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    legend(ax, entries, ncols=3, columnspacing=1, handletextpad=0.4, **place)
