"""The plot of a trend in fertility: each round's own line, and the pooled band."""

from collections.abc import Hashable

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fecund.report.charts.style import (
    GREY,
    INK,
    PALE_GREY,
    axes,
    label_text,
    legend,
    line_style,
    require_type,
    set_title,
)
from fecund.support.errors import DataError
from fecund.support.wording import some
from fecund.surveys.estimates.sample import age_label
from fecund.trends.rounds import spelling_of
from fecund.trends.trend import FertilityTrend

TREND_SIZE = (6.2, 3.7)
# The first and last years of a round may hold only a month or two of births, and would be mostly noise.
_LEAST_SHARE_OF_A_YEAR = 0.5
# The part of the total that was seen is drawn where it is less than this share.
_ALL_SEEN = 0.98


def trend(result: FertilityTrend, group: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """Total fertility by year: the pooled trend with its band, and what each round reported on its own.

    ``result`` is from ``fertility_trend``. If that has groups, ``group`` is the one to draw. Large points are
    the rounds' own totals for their last three years.
    """
    require_type("trend", result, FertilityTrend, "the result of fertility_trend")
    table, by_round, rounds = (
        _of_group(result, part, group) for part in (result.table, result.by_round, result.rounds)
    )
    ax, date = axes(ax, TREND_SIZE), table["date"]
    band = ax.fill_between(date, table["lower"], table["upper"], color=PALE_GREY, linewidth=0, zorder=1.5)
    (line,) = ax.plot(date, table["estimate"], color=INK, linewidth=2, zorder=4)
    is_corrected = not table["estimate"].equals(table["uncorrected"])
    name = "Corrected trend" if is_corrected else "Trend"
    handles: dict[str, object] = {f"{name},\n{100 * result.level:g}% interval": (band, line)}
    if is_corrected:
        (handles["Uncorrected"],) = ax.plot(date, table["uncorrected"], color=INK, linewidth=1, dashes=(4, 2))

    for position, (name, row) in enumerate(rounds.iterrows()):
        own = by_round.loc[name]
        own = own[own["months"] >= 12 * _LEAST_SHARE_OF_A_YEAR]
        style = line_style(position % 6 + 1)
        style.update(linestyle="-", linewidth=0.9, markersize=3)
        (handles[f"Round {label_text(name, 18)}"],) = ax.plot(own["date"], own["estimate"], **style)
        # A total over fewer ages than the trend's would look too low.
        if row["ages"] == age_label(*result.ages):
            style.update(markersize=8, markeredgecolor=INK, zorder=5)
            ax.plot(row["date"], row["direct"], **style)
    if "outside" in table and table["outside"].notna().any():
        (handles["Outside series"],) = ax.plot(
            table.index + 0.5, table["outside"], "x", color=INK, markersize=4
        )
    ax.set_ylim(ax.get_ylim())
    partly_seen = table["observed"] < _ALL_SEEN * table["estimate"]
    if partly_seen.any():
        low = ax.get_ylim()[0]
        (handles["Years that are\npartly modelled"],) = ax.plot(
            date[partly_seen], [low] * partly_seen.sum(), "|", color=GREY, markersize=12
        )

    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="Year", ylabel=f"Births per woman at ages {age_label(*result.ages)}")
    set_title(ax, "Total fertility" if group is None else f"Total fertility: {label_text(group)}")
    legend(ax, handles, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _of_group(result: FertilityTrend, table: pd.DataFrame, group: Hashable) -> pd.DataFrame:
    if not result.by:
        if group is not None:
            raise DataError(f"This trend has no groups, so it has no {group!r}. Give fertility_trend by=.")
        return table
    groups = result.table.index.droplevel("year").unique()
    found = [own for own in groups if group is not None and spelling_of(own) == spelling_of(group)]
    if not found:
        raise DataError(
            f"Say which group to draw, as plot.trend(result, group): {some(list(map(repr, groups)))}."
        )
    return table.xs(found[0] if len(result.by) > 1 else (found[0],), level=list(range(len(result.by))))
