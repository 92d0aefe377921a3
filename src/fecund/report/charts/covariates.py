"""Plots of how a fit's parameters follow the covariates."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fecund.estimation.fit import Fit, result_of
from fecund.estimation.formulas.law import Regression
from fecund.estimation.inference.folding import folds_of
from fecund.estimation.inference.prediction import effect_names, is_in_levels, shown_by
from fecund.estimation.laws.protocols import sorted_by
from fecund.estimation.regression import regression_of
from fecund.report.charts.intervals import Row, draw_rows, explain_rows, forest_size, parameter_rows
from fecund.report.charts.style import (
    BLUE,
    GREY,
    axes,
    case_text,
    expected_label,
    failure,
    label_text,
    legend,
    line_style,
    parameter_label,
    require_type,
)
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice
from fecund.tables.covariates import is_categorical, plain_level

_MOST_LINES, _MOST_POINTS, _MOST_LEVELS = 8, 120, 40
_RATIO_NAMES = {"log": "Ratio", "logit": "Odds ratio"}


def coefficients(
    fit: Fit,
    parameter: str | None = None,
    *,
    ratios: bool = True,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The coefficients of every formula, or of one ``parameter``'s, with their intervals but no intercept.

    They are shown as ratios on a log scale, which are odds ratios for a probability, unless
    ``ratios=False`` or a parameter has no link. One with no finite estimate is a diamond at the edge.
    A term of over 50 coefficients, such as districts, has one row, with a stroke for each estimate.
    """
    require_type("coefficients", fit, Fit, "a Fit")
    whole = Fit(result_of(fit).whole)
    predictors = regression_of(result_of(whole), "plot.coefficients").predictors
    if parameter is not None:
        require_choice("parameter with a formula", parameter, predictors)
        predictors = {parameter: predictors[parameter]}
    if not (names := effect_names(result_of(whole), parameter)):
        raise DataError("The formulas have no term but the intercept, so there is nothing to draw.")
    owners = dict.fromkeys(name.partition(":")[0] for name in names)
    links = list(dict.fromkeys(predictors[owner].link for owner in owners))
    ratios = ratios and "identity" not in links
    labels = [name.replace(":", ": ", 1) if len(owners) > 1 else name.partition(":")[2] for name in names]
    quantity = " or ".join(_RATIO_NAMES[link] for link in links).capitalize() if ratios else "Coefficient"
    if len(owners) == 1:
        quantity += f" for {min(owners)}"
    if ratios:
        quantity += " (log scale)"
    folds = folds_of(result_of(whole).law)
    rows = parameter_rows(whole, [folds.get(name, [name])[0] for name in names], level)
    strokes = {}
    for place, name in enumerate(names):
        if name in folds and not failure(whole):
            estimates = whole.params[list(folds[name])].to_numpy()
            finite = strokes[place] = estimates[np.isfinite(estimates)]
            # A row without a mark is not drawn, but the scale makes room for it.
            rows[place] = Row("", lower=finite.min(initial=0), upper=finite.max(initial=0))
            infinite = len(estimates) - len(finite)
            of_infinite = f", {infinite:,} infinite" if infinite else ""
            labels[place] += f" ({len(estimates):,} estimates{of_infinite})"

    ax = axes(ax, forest_size(len(rows)), grid="x")
    shown = [label_text(label.replace("[T.", "[")) for label in labels]
    draw_rows(ax, shown, rows, quantity, signed=True, written=np.exp if ratios else float)
    for place, finite in strokes.items():
        ax.vlines(finite, place - 0.3, place + 0.3, color=BLUE, linewidth=0.5, alpha=0.4)
    ax.axvline(0, color=GREY, linewidth=0.9, zorder=1)
    if ratios:
        ticks = _ratio_ticks(*np.clip(ax.get_xlim(), -300, 300))
        ax.set_xticks(np.log(ticks), [f"{tick:.4g}" for tick in ticks])
    explain_rows(ax, rows, level, signed=True)
    return ax


def _ratio_ticks(left: float, right: float) -> Floats:
    if right - left < 1.5:
        ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(np.exp(left), np.exp(right)))
    elif right - left < 5:
        ticks = np.outer(10.0 ** np.arange(-3, 4), [1, 2, 5]).ravel()
    else:
        ticks = 10.0 ** (np.arange(-6, 7) * np.ceil((right - left) / np.log(10) / 5))
    return ticks[(ticks >= np.exp(left)) & (ticks <= np.exp(right))]


def prediction(
    fit: Fit,
    along: str,
    *,
    by: str | None = None,
    of: str | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The fitted mean, or the parameter ``of``, along one covariate, with pointwise intervals.

    If the covariate cannot move the mean, the default is the parameter whose formula has it.
    ``by`` gives a line to each level of a second, where that level has cases. The others are held at
    their medians or commonest levels, or at the values of ``fit.at(...)``, and the title says which.
    """
    require_type("prediction", fit, Fit, "a Fit")
    result = result_of(fit)
    law, table = regression_of(result.whole, "plot.prediction"), result.whole.table
    if sorted_by(law.base):
        raise DataError(
            f"In a {law.name}, age, parity and time waited move together, so holding the others would draw "
            "women who cannot exist. Give fit.predict the cases that you mean."
        )
    for name in [along] if by is None else [along, by]:
        require_choice("covariate of the formulas", name, law.covariates)
    if by == along:
        raise DataError(f"along and by are both {along}. Give by another covariate, or leave it out.")
    shown = shown_by(result.whole, of)
    if along not in shown:
        raise DataError(f"{along} cannot move {of} in this model. Leave of= out, or name its parameter.")
    of = shown[along]
    rows = law.rows_of(table)
    chosen = result.origin[1] if result.origin else {}
    held = {
        name: chosen[name] if name in chosen else _typical(rows[name], table.count)
        for name in law.covariates
        if name not in (along, by)
    }
    values, as_points = _values_along(law, rows[along])
    lines = [{}] if by is None else [{by: value} for value in _lines(law, rows[by], table.count)]
    frames = [fit.predict(pd.DataFrame({along: values, **held, **line}), level) for line in lines]
    drawn = np.array([frame[[of, f"{of}_lower", f"{of}_upper"]].to_numpy().T for frame in frames])
    if not np.isfinite(drawn[:, 0]).any():
        raise DataError(f"{of} is infinite at these covariates. Give of= a parameter's name.")
    top = 1.05 * drawn[np.isfinite(drawn)].max()

    ax = axes(ax)
    handles = {}
    for number, (line, (middle, lower, upper)) in enumerate(zip(lines, drawn, strict=True)):
        look: dict[str, Any] = line_style(number) | ({} if by else {"color": BLUE})
        # An interval without end runs off the top of the plot.
        upper = np.minimum(upper, 2 * abs(top))
        seen = _within_data(rows, along, values, as_points, line)
        middle, lower, upper = np.where(seen, [middle, lower, upper], np.nan)
        if as_points:
            at = np.arange(len(values)) + 0.6 * ((number + 1) / (len(lines) + 1) - 0.5)
            look["linestyle"] = "none"
            ax.vlines(at, lower, upper, color=look["color"], linewidth=1.2)
            (handle,) = ax.plot(at, middle, **look)
        else:
            look["marker"] = ""
            ax.fill_between(values, lower, upper, color=look["color"], alpha=0.18, linewidth=0)
            (handle,) = ax.plot(values, middle, **look)
        handles[label_text(case_text(line))] = handle
    if not np.isfinite(drawn).all():
        ax.set_ylim(drawn[np.isfinite(drawn)].min(initial=0), top)
    if as_points:
        labels = [label_text(plain_level(value), 24) for value in values]
        crowded = len(labels) * (max(map(len, labels)) + 1) > 60
        ax.set_xticks(range(len(values)), labels, rotation=90 if crowded else 0, parse_math=False)
        ax.set_xlim(-0.5, len(values) - 0.5)
    else:
        ax.ticklabel_format(axis="x", useOffset=False)
    ax.set_xlabel(label_text(along), parse_math=False)
    ax.set_ylabel(textwrap.fill(expected_label(fit) if of == "expected" else parameter_label(fit, of), 36))
    said = f"With {100 * level:g}% intervals" + (f", at {case_text(held)}" if held else "")
    if np.isinf(drawn[:, 0]).any():
        said += ". It is infinite where it is not drawn"
    ax.set_title(textwrap.fill(label_text(said, 200), 70), loc="right", size="small", parse_math=False)
    if by and as_points:
        # Matplotlib does not keep a legend off the intervals, so it gets room above them.
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.1 * (high - low) * math.ceil(len(handles) / 3))
        legend(ax, handles, loc="upper right", ncols=3, columnspacing=1, handletextpad=0, borderaxespad=0)
    elif by:
        legend(ax, handles, loc="best")
    return ax


def _present(column: pd.Series) -> list[Any]:
    return column.drop_duplicates().sort_values().tolist()


def _quantiles(column: pd.Series, weight: Floats, shares: list[float]) -> list[float]:
    """Values that occur, so that each is a level too if a formula takes the numbers as levels."""
    return np.quantile(column.to_numpy(), shares, weights=weight, method="inverted_cdf").tolist()


def _typical(column: pd.Series, weight: Floats) -> object:
    if is_categorical(column):
        return column.cat.categories[np.bincount(column.cat.codes, weight).argmax()]
    return _quantiles(column, weight, [0.5])[0]


def _values_along(law: Regression, column: pd.Series) -> tuple[list[Any], bool]:
    """The values to predict at, and whether they are apart and not on a line."""
    present, in_levels = _present(column), is_in_levels(law, column)
    if in_levels and len(present) > _MOST_LEVELS:
        raise DataError(f"{column.name} has {len(present):,} levels, too many to draw. Use fit.predict.")
    if in_levels or len(present) <= 2:
        return present, True
    return np.linspace(present[0], present[-1], _MOST_POINTS).tolist(), False


def _within_data(
    rows: pd.DataFrame, along: str, values: list[Any], as_points: bool, line: Mapping[str, object]
) -> np.ndarray:
    """Where a line has cases, so that three sons are not drawn among two children."""
    for name, value in line.items():
        rows = rows[rows[name] == value] if rows[name].nunique() <= _MOST_LINES else rows
    if as_points:
        return pd.Series(values).isin(rows[along].unique()).to_numpy()
    return pd.Series(values).between(rows[along].min(), rows[along].max()).to_numpy()


def _lines(law: Regression, column: pd.Series, weight: Floats) -> list[Any]:
    if len(present := _present(column)) <= _MOST_LINES:
        return present
    if is_in_levels(law, column):
        raise DataError(f"{column.name} has {len(present):,} levels, and by takes up to {_MOST_LINES}.")
    return [*dict.fromkeys(_quantiles(column, weight, [0.1, 0.5, 0.9]))]
