"""Plots of a survey's direct estimates: rates and counts, the share of boys, and child mortality."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fecund.report.charts.style import (
    BLUE,
    GREY,
    PALE_BLUE,
    RED,
    SIZE,
    axes,
    count_axis,
    label_text,
    legend,
    line_style,
    set_title,
)
from fecund.support.errors import DataError, require_choice
from fecund.tables.families import P_MALE

# Groups in a natural order go along the bottom, the first of these that a table has.
_X_AXES = {
    "period": "Years before the survey",
    "calendar_period": "Years of birth",
    "birth_order": "Birth order",
    "earlier_sons": "Earlier sons",
}
_RATES = {
    "under_five": "Under five",
    "child": "Ages 1 to 4",
    "infant": "First year",
    "neonatal": "First month",
}
_LEVELS = {
    ("earlier_sons", "0"): "No son yet",
    ("earlier_sons", "1"): "After one son",
    ("earlier_sons", "2+"): "After two or more",
    ("births", "all"): "All births",
    ("births", "first"): "First births",
} | {("rate", rate): words for rate, words in _RATES.items()}
_MOST_SERIES, _MOST_NAMED = 4, 60


def estimates(
    frame: pd.DataFrame,
    *,
    x: str,
    y: str,
    joined: bool = False,
    reference: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Columns estimate, lower and upper by label. A first level of the index makes several series."""
    ax, labels = axes(ax), list(dict.fromkeys(frame.index.get_level_values(-1)))
    several = frame.index.nlevels > 1
    series = dict(list(frame.groupby(level=0, sort=False))) if several else {"": frame}
    handles = {}
    for number, (name, rows) in enumerate(series.items()):
        place = np.array([labels.index(label) for label in rows.index.get_level_values(-1)], dtype=float)
        style = line_style(number + 1)
        style["markersize"] = 6
        if not joined:
            place += 0.14 * (number - (len(series) - 1) / 2)
            style["linestyle"] = "none"
        ax.vlines(place, rows["lower"], rows["upper"], color=style["color"], linewidth=1.4)
        (handles[label_text(name)],) = ax.plot(place, rows["estimate"], **style)
    ax.set_xticks(range(len(labels)), [label_text(label, 18) for label in labels], parse_math=False)
    ax.set(xlabel=x, ylabel=y, xlim=(-0.5, len(labels) - 0.5))
    if reference is None:
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    else:
        ax.axhline(reference, color=GREY, linewidth=1, linestyle=(0, (4, 2)))
    if several:
        legend(ax, handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(len(series), 4))
    return ax


def ranked(frame: pd.DataFrame, *, x: str, reference: float | None = None, ax: Axes | None = None) -> Axes:
    """A row for each label, in the order given."""
    ax, place = axes(ax, grid="x"), np.arange(len(frame))
    ax.hlines(place, frame["lower"], frame["upper"], color=BLUE, linewidth=1.4)
    ax.plot(frame["estimate"], place, "o", color=BLUE)
    if reference is not None:
        ax.axvline(reference, color=GREY, linewidth=1, linestyle=(0, (4, 2)))
    ax.set_yticks(place, [label_text(label, 30) for label in frame.index], parse_math=False)
    ax.set(xlabel=x, ylim=(len(frame) - 0.5, -0.5))
    return ax


def bars(counts: pd.Series, *, x: str, y: str, marked: Collection[int], ax: Axes | None = None) -> Axes:
    ax = axes(ax)
    ax.bar(counts.index, counts, color=[RED if value in marked else PALE_BLUE for value in counts.index])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 5, 10]))
    ax.set_xlabel(x)
    count_axis(ax.yaxis, y, counts.max())
    return ax


def sex_ratios(table: pd.DataFrame, p_male: float = P_MALE, *, ax: Axes | None = None) -> Axes:
    """The share of boys with its intervals, against the natural ``p_male``.

    ``table`` is from ``sex_ratios`` with ``by``, or is the ``recall`` of ``missing_girls``.
    """
    _require("sex_ratios", table, "share_male", "sex_ratios(data, by=...)")
    points = 100 * table[["share_male", "lower", "upper"]].rename(columns={"share_male": "estimate"})
    ax = _draw(points, "Boys, % of births", ax, natural=100 * p_male)
    set_title(ax, "Share of boys at birth")
    return ax


def child_mortality(table: pd.DataFrame, rate: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The rates of ``Survey.child_mortality`` by period, with their intervals.

    With groups it shows one ``rate``, by default "under_five", and of many groups only the latest period.
    """
    _require("child_mortality", table, "children", "Survey.child_mortality")
    points, words = _mortality_points(table, rate)
    ax = _draw(points, f"Deaths per 1,000{words}", ax)
    set_title(ax, "Child mortality")
    return ax


def children_size(table: pd.DataFrame) -> tuple[float, float]:
    return _size(_mortality_points(table, None)[0] if "children" in table else table)


def _require(function: str, table: object, column: str, source: str) -> None:
    if not (isinstance(table, pd.DataFrame) and {column, "lower", "upper"} <= set(table.columns)):
        raise DataError(f"plot.{function} takes the table from {source}, which has intervals.")


def _mortality_points(table: pd.DataFrame, rate: str | None) -> tuple[pd.DataFrame, str]:
    if not {"period", "rate"} <= set(table.index.names):
        raise DataError("plot.child_mortality needs the table's periods and rates. Give all of it.")
    held = [name for name in _RATES if name in table.index.unique("rate")]
    if rate is None and table.index.nlevels == 2 and len(table.index.unique("period")) > 1:
        shown = [name for name in held if name != "child"] or held
        return pd.concat([table.xs(name, level="rate", drop_level=False) for name in shown]), ""
    if rate is None and table.index.nlevels == 2:
        return table.droplevel("period"), f", {table.index[0][0]} years before the survey"
    rate = rate or held[0]
    require_choice("rate", rate, held)
    points, words = table.xs(rate, level="rate"), f", {_RATES[rate].lower()}"
    periods = _in_order(points.index.unique("period"))
    if points.index.nlevels == 1 or (len(periods) > 1 and _x_axis(points)):
        return points, words
    return points.xs(periods[0], level="period"), f"{words},\n{periods[0]} years before the survey"


def _in_order(labels: Sequence[str]) -> list[str]:
    return sorted(labels, key=lambda label: int(str(label).rstrip("+").partition("-")[0]))


def _x_axis(points: pd.DataFrame) -> str | None:
    """The group that goes along the bottom, if there is one and the lines would be few."""
    name = next((name for name in _X_AXES if name in points.index.names), None)
    few = name and (points.index.nlevels == 1 or len(points.index.droplevel(name).unique()) <= _MOST_SERIES)
    return name if few else None


def _size(points: pd.DataFrame) -> tuple[float, float]:
    return SIZE if _x_axis(points) else (SIZE[0], 1.3 + 0.24 * min(len(points), _MOST_NAMED))


def _name(names: Sequence[object], key: object) -> str:
    parts = zip(names, key if isinstance(key, tuple) else (key,), strict=True)
    # A bare code means nothing without its column.
    return label_text(
        ", ".join(
            _LEVELS.get((str(name), value), f"{name} {value}" if str(value)[:1].isdigit() else str(value))
            for name, value in parts
        )
    )


def _draw(points: pd.DataFrame, label: str, ax: Axes | None, natural: float | None = None) -> Axes:
    x_axis = _x_axis(points)
    ax = axes(ax, _size(points), "y" if x_axis else "x")
    entries = _by_category(ax, points, x_axis) if x_axis else _by_row(ax, points)
    if x_axis:
        ax.set_ylabel(label)
    else:
        ax.set_xlabel(label)
    if natural is None:
        ax.set(**{"ylim" if x_axis else "xlim": (0, None)})
    else:
        draw_line = ax.axhline if x_axis else ax.axvline
        entries[f"Natural, {natural:.1f}%"] = draw_line(
            natural, color=GREY, linestyle=(0, (4, 2)), linewidth=1
        )
    if entries:
        if x_axis:
            low, high = ax.get_ylim()
            ax.set_ylim(low, high + (high - low) * (0.1 if len(entries) <= 3 else 0.2))
        else:
            ax.set_ylim(len(points) - 0.5, -0.6 - max(1, len(points) / 40))
        columns = 2 if len(entries) == 4 else 3
        legend(ax, entries, loc="upper right", ncols=columns, columnspacing=1.2, borderaxespad=0)
    return ax


def _errors(points: pd.DataFrame) -> np.ndarray:
    return np.abs([points["estimate"] - points["lower"], points["upper"] - points["estimate"]])


def _by_category(ax: Axes, points: pd.DataFrame, x_axis: str) -> dict[str, object]:
    # Time runs to the right, so the earliest period comes first.
    ticks = _in_order(points.index.unique(x_axis))[:: -1 if x_axis == "period" else 1]
    others = [name for name in points.index.names if name != x_axis]
    series = list(points.groupby(others, sort=False)) if others else [((), points)]
    entries: dict[str, object] = {}
    for position, (key, rows) in enumerate(series):
        shift = 0.12 * (position - (len(series) - 1) / 2) if "rate" not in others else 0
        x = np.array([ticks.index(label) for label in rows.index.get_level_values(x_axis)]) + shift
        style = line_style(position)
        style["linestyle"] = style["linestyle"] if x_axis.endswith("period") else "none"
        bars = ax.errorbar(x, rows["estimate"], _errors(rows), elinewidth=1, **style)
        if others:
            entries[_name(others, key)] = bars.lines[0]
    crowded = sum(map(len, ticks)) > 45
    ax.set_xticks(
        range(len(ticks)), ticks, rotation=40 if crowded else 0, ha="right" if crowded else "center"
    )
    ax.set(xlabel=_X_AXES[x_axis], xlim=(-0.5, len(ticks) - 0.5))
    return entries


def _by_row(ax: Axes, points: pd.DataFrame) -> dict[str, object]:
    named = len(points) <= _MOST_NAMED
    points = points if named else points.sort_values("estimate")
    rows = np.arange(len(points))
    size, width = (4, 1.0) if named else (2, 0.4)
    ax.errorbar(
        points["estimate"], rows, xerr=_errors(points), fmt="o", color=BLUE, markersize=size, elinewidth=width
    )
    if named:
        ax.set_yticks(rows, [_name(points.index.names, key) for key in points.index], parse_math=False)
    else:
        ax.set(yticks=[], ylabel=f"{len(points):,} groups, in order of their estimates")
    ax.set_ylim(len(points) - 0.5, -0.5)
    return {}
