"""Plots of projections: the population pyramid, and a line for each scenario or stopping rule."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fecund.projection.ages import age_labels
from fecund.projection.indicators import MEANINGS
from fecund.projection.population import FORMERLY, STATUSES, Cohorts, Population, cohorts_of
from fecund.projection.result import Projection, results_of
from fecund.report.charts.style import (
    BLUE,
    INK,
    ORANGE,
    PALE_BLUE,
    RED,
    SIZE,
    axes,
    count_axis,
    label_text,
    legend,
    line_style,
    require_type,
    set_title,
)
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice

PYRAMID_SIZE = (5.4, 4.2)
# They differ in lightness as well as in hue.
_STATUS_COLOURS = (PALE_BLUE, BLUE, ORANGE)
_MEN = "#A9A9A9"
_COUNTS = ("births", "population", "married", "never_married")
_LONGEST_NAME, _MOST_WIDE_BANDS = 26, 3


def pyramid(
    result: Projection | Population,
    *,
    scenario: str | None = None,
    year: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """People by sex and five-year age group, with women by marital status where that is known.

    Of a projection, the default is the first scenario in the last year.
    """
    require_type("pyramid", result, Projection | Population, "a Projection or a Population")
    people, title = _chosen(result, scenario, year)
    starts = people.edges[:-1]
    first = np.flatnonzero(np.diff(starts // 5, prepend=-1))
    labels = age_labels(np.append(starts[first], people.edges[-1]), people.open)
    women, at = np.add.reduceat(people.women, first, axis=1), np.arange(len(first))

    ax = axes(ax, PYRAMID_SIZE, grid="x")
    entries = {}
    widest = women.clip(0).sum(axis=0).max()
    if people.men is not None:
        men = np.add.reduceat(people.men, first)
        entries["Males"] = ax.barh(at, -men, 0.88, color=_MEN)
        widest = max(widest, men.max())
    if len(women) == 1:
        entries["Females"] = ax.barh(at, women[0], 0.88, color=BLUE)
    else:
        left = np.cumsum(women, axis=0) - women
        for status, colour, count, start in zip(STATUSES, _STATUS_COLOURS, women, left, strict=True):
            entries[status.capitalize()] = ax.barh(at, count.clip(0), 0.88, start, color=colour)
        # Where the single and the married add up to more than all women, the excess is shown, not hidden.
        if (excess := women[FORMERLY] < -1e-9 * widest).any():
            look: dict[str, Any] = {"color": "white", "edgecolor": RED, "hatch": "/////", "linewidth": 0.5}
            entries["Counted twice"] = ax.barh(
                at[excess], women[FORMERLY, excess], 0.88, left[-1, excess], **look
            )
    ax.axvline(0, color=INK, linewidth=0.8)
    # With few old people the legend fits beside the top of the pyramid, and otherwise it needs room.
    crowded = women.sum(axis=0)[-len(at) // 4 :].max() > 0.4 * widest
    left_edge = 0 if people.men is None else -1.05 * widest
    ax.set(
        xlim=(left_edge, widest * (1.5 if crowded else 1.05)), ylim=(-0.6, len(at) - 0.4), ylabel="Age, years"
    )
    ax.set_yticks(at, labels)
    ax.tick_params(axis="y", length=0)
    count_axis(ax.xaxis, "Females" if people.men is None else "Males (left) and females (right)", widest)
    legend(ax, entries, loc="upper right", handlelength=1, borderaxespad=0)
    set_title(ax, title)
    return ax


def _chosen(result: Projection | Population, scenario: str | None, year: int | None) -> tuple[Cohorts, str]:
    if isinstance(result, Population):
        if scenario is not None or year is not None:
            raise DataError("scenario and year choose from a Projection. Leave them out for a Population.")
        return cohorts_of(result), f"Population in {result.year}"
    scenario = result.scenarios[0] if scenario is None else scenario
    year = result.years[-1] if year is None else year
    require_choice("scenario", scenario, result.scenarios)
    require_choice("year", year, result.years)
    women, men = results_of(result).outcomes[scenario].people[year]
    base = results_of(result).base
    named = f": {label_text(scenario)}" if len(result.scenarios) > 1 else ""
    return base.changed(base.edges, women, None if base.men is None else men), f"Population in {year}{named}"


def projection(
    result: Projection,
    indicator: str | None = None,
    *,
    age: str = "",
    scenarios: Iterable[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One indicator by year, with its band if there are draws, and each line named at its end.

    The default indicator is ``cbr``, or ``gfr`` where there is no crude birth rate. ``age`` is a group
    such as "20-24".
    """
    require_type("projection", result, Projection, "a Projection")
    rows = results_of(result).indicators
    if indicator is None:
        indicator = "cbr" if (rows["indicator"] == "cbr").any() else "gfr"
    require_choice("indicator", indicator, rows["indicator"].unique())
    rows = rows[rows["indicator"] == indicator]
    require_choice(f"age for {indicator}", age, rows["age"].unique())
    lines = _by_scenario(result, rows[rows["age"] == age], scenarios, indicator)

    ax = axes(ax, lines_size(len(lines)))
    shaded = _banded(result, list(lines))
    for name, line in lines.items():
        look = line_style(result.scenarios.index(name)) | {"markevery": [-1], "clip_on": False}
        _draw(ax, line["year"].to_numpy(), line, look, name, name in shaded)
    label = _meaning(indicator)
    if indicator == "population":
        base = results_of(result).base
        label = "Females" if base.men is None else label
        label += "" if base.open or age else f" under {base.edges[-1]}"
    label += f"\naged {age}" if age else ""
    if indicator in _COUNTS:
        count_axis(ax.yaxis, label, max(line["value"].max() for line in lines.values()))
    else:
        ax.set_ylabel(label)
        _widen_if_flat(ax)
    ax.set_xlabel("Year")
    ax.margins(x=0)
    years = result.years
    stride = next(stride for stride in (1, 5, 10, 20, 50, 100) if len(years) - 1 <= 6 * stride)
    ax.set_xticks(years[::stride], [str(year) for year in years[::stride]])
    if len(result.scenarios) > 1:
        _name_ends(ax, {name: line["value"].iloc[-1] for name, line in lines.items()}, result.scenarios)
    if any((lines[name]["upper"] > lines[name]["lower"]).any() for name in shaded):
        set_title(ax, f"With {bands_in_words(result, list(lines))}")
    return ax


def checked_projection(result: Projection, checks: pd.DataFrame, *, ax: Axes, **options: Any) -> Axes:
    """``projection``, with the ``observed`` value of each check at its ``year``, named by its ``source``."""
    projection(result, ax=ax, **options)
    ax.plot(checks["year"], checks["observed"], "D", color=INK, markersize=5, clip_on=False, zorder=4)
    middle = (result.years[0] + result.years[-1]) / 2
    for check in checks.itertuples():
        late = check.year > middle
        ax.annotate(
            f"{label_text(check.source, _LONGEST_NAME)}: {check.observed:,.10g}",
            (check.year, check.observed),
            (-7 if late else 7, -2),
            textcoords="offset points",
            ha="right" if late else "left",
            va="top",
            size="small",
            color=INK,
            parse_math=False,
        )
    return ax


def _banded(result: Projection, names: list[str]) -> list[str]:
    """The lines to shade. Bands for the future are wide, and many of them would hide one another."""
    outcomes = results_of(result).outcomes
    wide = [name for name in names if outcomes[name].coverage.path]
    return wide[:1] if len(wide) > _MOST_WIDE_BANDS else names


def bands_in_words(result: Projection, names: list[str]) -> str:
    """What is shaded among these scenarios, and what it covers; "" if nothing is."""
    shaded = _banded(result, names)
    covered = results_of(result).coverage(shaded)
    if not covered:
        return ""
    if shaded == names:
        return f"{100 * result.level:g}% bands for {covered}"
    return f"the {100 * result.level:g}% band of {label_text(shaded[0], _LONGEST_NAME)} for {covered}"


def fertility(
    result: Projection | pd.DataFrame | Mapping[Any, pd.DataFrame],
    *,
    year: int | None = None,
    marital: bool = False,
    scenarios: Iterable[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Fertility by age, with a line for each scenario of a projection in ``year``, by default its last.

    ``result`` may instead be what ``FamilyBuilding.fertility`` returns, or a mapping of rules or names to
    such tables. The legend lists the lines from the highest total to the lowest.
    """
    indicator = "asmfr" if marital else "asfr"
    if isinstance(result, Projection):
        year = result.years[-1] if year is None else year
        require_choice("year", year, result.years)
        rows = results_of(result).indicators
        rows = rows[(rows["indicator"] == indicator) & (rows["year"] == year)]
        rows = rows.assign(age=rows["age"].str.extract(r"(\d+)")[0].astype(float) + 2.5)
        lines, order = _by_scenario(result, rows, scenarios, indicator), list(result.scenarios)
        shaded, bands = _banded(result, list(lines)), bands_in_words(result, list(lines))
    elif year is not None or scenarios is not None:
        raise DataError("year and scenarios choose from a Projection. Leave them out for tables of rates.")
    else:
        lines = _from_rates(result, "per_married_woman" if marital else "per_woman")
        order, shaded, bands = list(lines), [], ""

    ax, entries = axes(ax, lines_size(len(lines))), []
    for name, line in sorted(lines.items(), key=lambda item: -item[1]["value"].sum()):
        position, every = order.index(name), 5 if len(line) > 12 else 1
        look = line_style(position) | {"markevery": (position % every, every)}
        drawn = _draw(ax, line["age"].to_numpy(), line, look, name, name in shaded)
        entries.append((label_text(name, _LONGEST_NAME + 12), drawn))
    ax.set(xlabel="Age of woman, years", ylabel=f"{_meaning(indicator)} a year", ylim=(0, None))
    ax.locator_params(axis="x", integer=True, steps=[1, 5, 10])
    if len(order) > 1:
        legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1), handlelength=3, borderaxespad=0.2)
    if year is not None:
        title = f"Fertility in {year}"
        if ax.collections:
            title += f",\nwith {bands}"
        set_title(ax, title)
    return ax


def lines_size(lines: int) -> tuple[float, float]:
    return SIZE[0], max(SIZE[1], 0.9 + 0.19 * lines)


def _meaning(indicator: str) -> str:
    text = MEANINGS[indicator].capitalize()
    return text.replace(", ", ",\n") if len(text) > 40 and ", " in text else text.replace(" of ", "\nof ")


def _by_scenario(
    result: Projection, rows: pd.DataFrame, scenarios: Iterable[str] | None, indicator: str
) -> dict[str, pd.DataFrame]:
    if scenarios is None:
        scenarios = result.scenarios
    names = [scenarios] if isinstance(scenarios, str) else list(scenarios)
    for name in names:
        require_choice("scenario", name, result.scenarios)
    found = dict(list(rows.groupby("scenario", sort=False)))
    if not (lines := {name: found[name] for name in names if name in found}):
        raise DataError(
            f"No scenario chosen has {indicator}. Marital indicators need a scenario with marriage."
        )
    return lines


def _from_rates(given: object, column: str) -> dict[Any, pd.DataFrame]:
    named = given if isinstance(given, Mapping) else {"": given}
    tables = {
        name: rates for name, rates in named.items() if isinstance(rates, pd.DataFrame) and column in rates
    }
    if not tables or len(tables) < len(named):
        raise DataError(
            "plot.fertility takes a Projection, or tables from FamilyBuilding.fertility, "
            "as in {rule: couples.with_rule(rule).fertility(marriage) for rule in rules}."
        )
    return {
        name: pd.DataFrame({"age": table.index + 0.5, "value": 1000 * table[column].to_numpy()})
        for name, table in tables.items()
    }


def _draw(ax: Axes, x: Floats, line: pd.DataFrame, look: dict[str, Any], name: object, shade: bool) -> Line2D:
    if shade and (line["upper"] > line["lower"]).any():
        ax.fill_between(x, line["lower"], line["upper"], color=look["color"], alpha=0.16, linewidth=0)
    return ax.plot(x, line["value"].to_numpy(), label=str(name), **look)[0]


def _widen_if_flat(ax: Axes) -> None:
    """A constant rate would otherwise show its rounding error as a trend."""
    low, high = ax.get_ylim()
    if high - low < 0.02 * high:
        ax.set_ylim(0.99 * low, 1.01 * high)


def _name_ends(ax: Axes, ends: Mapping[str, float], order: tuple[str, ...]) -> None:
    low, high = ax.get_ylim()
    names = sorted(ends, key=lambda name: ends[name])
    heights = (np.array([ends[name] for name in names]) - low) / (high - low)
    gap = min(0.14 / max(ax.bbox.height / ax.figure.dpi, 0.1), 1 / len(names))
    for name, height, moved in zip(names, heights, _spaced(heights, gap), strict=True):
        colour = line_style(order.index(name))["color"]
        leader = {"arrowstyle": "-", "color": colour, "linewidth": 0.6, "relpos": (0, 0.5), "shrinkA": 2}
        ax.annotate(
            label_text(name, _LONGEST_NAME),
            (1, height),
            (1.07, moved),
            xycoords="axes fraction",
            arrowprops=leader | {"patchA": None, "shrinkB": 3},
            annotation_clip=False,
            va="center",
            size="small",
            color=INK,
            parse_math=False,
        )


def _spaced(heights: Floats, gap: float) -> Floats:
    """The nearest heights from 0 to 1 that keep their order and lie at least ``gap`` apart."""
    from scipy.optimize import isotonic_regression

    steps = gap * np.arange(len(heights))
    return np.clip(isotonic_regression(heights - steps).x, 0, 1 - steps[-1]) + steps
