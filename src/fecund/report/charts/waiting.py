"""Plots of fitted waiting times against what was observed."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fecund.estimation.fit import Fit, model_given, result_of
from fecund.estimation.inference.intervals import critical_value
from fecund.estimation.inference.prediction import survival_of_those_at_risk
from fecund.estimation.laws.censoring import KaplanMeier
from fecund.estimation.laws.chances import Chances
from fecund.estimation.result import Result
from fecund.models.distributions.beta_geometric import BetaNegativeBinomial
from fecund.report.charts.style import (
    BLUE,
    GREY,
    PALE_BLUE,
    RED,
    axes,
    legend,
    name_fit,
    require_type,
    value_label,
)
from fecund.report.tables import percent_text
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.tables.counts import Spans

# With no more steps than this, Kaplan-Meier is drawn as points: it is known only at the ends of cells.
_FEW_STEPS = 40
_BY_DURATION = ("Years since the first birth", "Mean births per mother")


def survival(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The fitted share still waiting, against Kaplan and Meier's estimate with its pointwise 95% limits.

    ``fit`` is of a model of durations, a ``BetaGeometric`` or a ``BetaNegativeBinomial``. Where cases came
    under observation late, both curves are among those still waiting at the earliest entry. With covariates
    the fitted curve averages the cases still at risk, and that of ``fit.at(...)`` is drawn alone.
    """
    require_type("survival", fit, Fit, "a Fit")
    table, model = result_of(fit).table, fit.model
    if not isinstance(table, Spans) or not (table.continuous or isinstance(model, BetaNegativeBinomial)):
        raise DataError(
            f"plot.survival takes a fit of a waiting time, not of {type(model_given(fit)).__name__}. "
            "Use plot.rootogram for this one."
        )
    if table.is_open[table.count > 0].all():
        raise DataError("No case in this table has had its event, so there is no survival curve to draw.")
    times, share, error, as_points = _kaplan_meier(table)
    # A count k is the span [k, k + 1), and those who outlast it are still waiting after k.
    shift = 0 if table.continuous else 1
    times, start = times - shift, table.entry[table.count > 0].min() - shift
    nearly_all = times[np.argmax(share <= share[-1] + 0.005 * (1 - share[-1]))]
    end = max(min(times[-1], 1.25 * nearly_all), start + 1e-3)
    grid = np.linspace(start, end, 300) if table.continuous else np.arange(max(start, 0), np.ceil(end) + 1)
    if result_of(fit).origin:
        return _alone(fit, np.linspace(0, end, 300) if table.continuous else np.arange(np.ceil(end) + 1), ax)
    if result_of(fit).law.has_coefficients:
        if table.continuous:
            # Who is at risk is known only at the ends of coarse cells.
            grid = np.append(start, times[times <= end]) if as_points else np.linspace(start, end, 100)
        fitted = survival_of_those_at_risk(result_of(fit), grid + shift)
    elif table.about.calendar_months:
        fitted = _recorded_survival(result_of(fit), grid)
    else:
        fitted = model.sf(grid) / max(float(model.sf(start)), 1e-300)
    lower, upper = (
        np.clip(share + sign * critical_value(0.95, table.design) * error, 0, 1) for sign in (-1, 1)
    )

    ax = axes(ax)
    estimate: object
    if as_points:
        spread = [share - lower, upper - share]
        estimate = ax.errorbar(times, share, spread, fmt="o", color=BLUE, markersize=4, linewidth=1)
    else:
        band = ax.fill_between(times, lower, upper, step="post", color=PALE_BLUE, linewidth=0)
        estimate = band, *ax.step([start, *times], [1, *share], where="post", color=BLUE, linewidth=1.2)
    (curve,) = ax.plot(grid, fitted, color=RED, linestyle=(0, (4, 2)), linewidth=1.6)
    among = ""
    if start > 0:
        among = f"\namong those waiting at {start:.3g}{' years' if table.continuous else ''}"
    ax.set(
        xlim=(0, 1.02 * end), ylim=(0, 1.03), xlabel=value_label(fit), ylabel=f"Share still waiting{among}"
    )
    ax.locator_params(axis="x", integer=bool(end > 3 or not table.continuous))
    legend(ax, {"Kaplan-Meier, with 95% limits": estimate, "Fitted": curve}, loc="best")
    name_fit(ax, fit)
    return ax


def _recorded_survival(result: Result, grid: Floats) -> Floats:
    """The share still waiting by calendar months, which is what Kaplan-Meier estimates from such a table."""
    cells = np.column_stack([grid, np.full(len(grid), np.inf), np.full(len(grid), grid[0])])
    return np.exp(Chances(result.fitted, result.table.unchecked(cells)).log_cells(result.values)[0])


def _alone(fit: Fit, grid: Floats, ax: Axes | None) -> Axes:
    """One case's curve. Kaplan-Meier is of all the cases, so it is no check on this."""
    ax = axes(ax)
    ax.plot(grid, fit.model.sf(grid), color=RED, linewidth=1.6)
    ax.set(xlim=(0, grid[-1]), ylim=(0, 1.03), xlabel=value_label(fit), ylabel="Fitted share still waiting")
    name_fit(ax, fit)
    return ax


def _kaplan_meier(table: Spans) -> tuple[Floats, Floats, Floats, bool]:
    """Each step's time, survival and standard error by the design, and whether to draw them as points."""
    estimate = KaplanMeier(table, table.count[None] / table.total)
    disjoint = (estimate.lower[1:] >= estimate.stop[:-1] - 1e-9).all()
    as_points = disjoint and (len(estimate.stop) <= _FEW_STEPS or not table.continuous)
    # A step falls in the middle of its cell, or the curve would lag by half a cell.
    times = estimate.stop if as_points else (estimate.lower + estimate.stop) / 2
    # Standard errors change slowly, and finding one at each of thousands of steps would not be quick.
    some = np.unique(np.linspace(0, len(times) - 1, 150).round().astype(int))
    outlasts = np.ones((len(table), len(some)))
    outlasts[~table.is_open] = estimate.step_of_closed[:, None] > some
    variance = np.diag(table.covariance(estimate.means(outlasts)[1][0])) / table.total**2
    error = np.interp(np.arange(len(times)), some, np.sqrt(np.maximum(variance, 0)))
    return times, estimate.survival[0, 1:], error, bool(as_points)


def backtest(result: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Predicted beside observed births, with each error, from ``fecund.backtest`` or ``forecast_test``.

    A forecast test is drawn by parity. Where earlier births were taken as known, only the recent are drawn.
    """
    require_type("backtest", result, pd.DataFrame, "the table that fecund.backtest returns")
    if missing := [name for name in ("observed", "se", "predicted", "error") if name not in result]:
        raise DataError(f"The table has no {', '.join(missing)}. Pass what fecund.backtest returns.")
    result, labels = _checked(result)
    ax, at = axes(ax), np.arange(len(result))
    reach = (critical_value(0.95) * result["se"]).where(np.isfinite(result["se"]), 0)
    observed = ax.errorbar(
        at - 0.1, result["observed"], reach, fmt="o", color=BLUE, markersize=5, linewidth=1.2
    )
    (predicted,) = ax.plot(
        at + 0.1, result["predicted"], "D", color=RED, markerfacecolor="white", markersize=5
    )
    entries = {"Observed, with 95% limits": observed, "Predicted, and how far off": predicted}
    tops = np.maximum(result["observed"] + reach, result["predicted"])
    if "constant" in result:
        (entries["At constant rates"],) = ax.plot(
            at + 0.25, result["constant"], "x", color=GREY, markersize=5
        )
        tops = np.maximum(tops, result["constant"])
    for x, top, error in zip(at, tops, result["error"], strict=True):
        text = percent_text(error)
        ax.annotate(text, (x, top), (0, 6), textcoords="offset points", ha="center", size="small", color=GREY)
    ax.set_xticks(at, [str(label) for label in result.index], parse_math=False)
    ax.set(xlim=(-0.5, len(at) - 0.5), ylim=(0, 1.15 * tops.max()))
    ax.set(xlabel=labels[0], ylabel=labels[1])
    if labels == _BY_DURATION:
        legend(ax, entries, loc="lower right")
    else:
        ax.set_ylim(0, (1.2 + 0.1 * len(entries)) * tops.max())
        legend(ax, entries, loc="upper right")
    return ax


def _checked(result: pd.DataFrame) -> tuple[pd.DataFrame, tuple[str, str]]:
    """The rows and columns to draw, and the labels of the axes."""
    if result.index.names[-1] == "group":
        by_age = result.index.nlevels == 1 and "-" in result.index[0]
        rows = result if result.index.nlevels == 1 else result.loc["parity"]
        return rows, (f"{'Age' if by_age else 'Parity'} when the hidden years began", "Births per woman")
    if result.index.name == "age":
        return result[~result.index.str.startswith("TFR")], ("Age", "Births per woman a year")
    if "recent_se" not in result:
        return result, _BY_DURATION
    recent = result.filter(like="recent_").rename(columns=lambda name: name.removeprefix("recent_"))
    recent["error"] = recent["predicted"] / recent["observed"].where(recent["observed"] > 0) - 1
    return recent, (_BY_DURATION[0], "Births per mother in the years fitted")
