"""The findings, tables and figures of a projection."""

from typing import Any

import pandas as pd

from fecund.analysis.context import Context
from fecund.analysis.sections.projection import ProjectionPlan
from fecund.analysis.sections.projection_inputs import projection_inputs
from fecund.projection.indicators import MEANINGS
from fecund.projection.result import Projection
from fecund.report.content import Figure, ResultTable, Section

_SUMMARY = ("tfr", "tmfr", "nrr", "gfr", "gmfr", "cbr", "population")
_RATE_NAMES = {"cbr": "birth rate per 1,000 people", "gfr": "general fertility rate per 1,000 women"}


def projection_section(plan: ProjectionPlan, context: Context) -> Section:
    context.projection = result = plan.run()
    context.inputs += projection_inputs(plan)
    indicators, last = result.indicators, result.years[-1]
    file = context.keep("indicators.csv", indicators)
    # Every year of single ages would outweigh all the other files together.
    people = result.population
    context.keep(
        "projected_population.csv", people[people["year"].isin([*range(result.years[0], last, 5), last])]
    )
    context.keep("components.csv", result.components)
    points = list(dict.fromkeys(variant.point for variant in plan.variants.values()))
    # Findings and figures are about one point of a grid, or they could not be read.
    main = [name for name, v in plan.variants.items() if v.point == ("" if "" in points else points[0])]
    baseline = plan.variants[main[0]].baseline
    totals = indicators[indicators["age"] == ""].set_index(["scenario", "indicator", "year"]).sort_index()
    summary = result.summary()
    summary["population"] = summary["population"].round().astype("int64")
    rate = "cbr" if "cbr" in summary else "gfr"

    tables = []
    for point in points:
        names = [name for name, variant in plan.variants.items() if variant.point == point]
        frame = summary.loc[names, [column for column in _SUMMARY if column in summary]].reset_index()
        frame["scenario"] = [plan.variants[name].scenario for name in names]
        if len(set(plan.rules.values())) > 1:
            frame.insert(1, "stop_at", [plan.rules.get(name, "") for name in names])
        title = f"In {last}" + (f", with {point}" if point else "")
        tables.append(ResultTable(title, frame, len(points) <= 4 and len(frame) <= 40, file))
    if result.draws:
        bands = totals.xs(last, level="year").loc[[(n, i) for i in ("tfr", rate, "population") for n in main]]
        title = f"In {last}, with {100 * result.level:g}% bands"
        tables.append(ResultTable(title, bands.drop(columns="age").reset_index(), len(bands) <= 15, file))
    by_year = result.table(rate)[main].T.iloc[:, _some(len(result.years))].rename(columns=str)
    by_year = by_year.rename_axis(columns=None).reset_index()
    tables.append(
        ResultTable(f"{MEANINGS[rate].capitalize()} ({rate}), by year", by_year, len(main) <= 4, file)
    )

    findings = _baseline_findings(result, totals.loc[baseline], baseline, rate)
    if plan.part(plan.baseline, "fertility")[0].match:
        findings.append(
            "The level of fertility is solved from children ever born, so it is that of the women's whole "
            "lives. Where fertility has been falling, it is above the current level."
        )
    if len(plan.scenarios) > 1:
        differences = _differences(plan, result)
        kept = context.keep("differences.csv", differences)
        shown = differences[differences["scenario"].isin(main) & (differences["year"] == last)]
        shown = shown[(shown["age"] == "") & shown["indicator"].isin(["tfr", rate, "population"])]
        findings += _difference_findings(plan, shown, baseline, rate, last)
        shown = shown.drop(columns=["baseline", "year", "age"]).dropna(axis=1, how="all")
        tables.append(ResultTable(f"Differences from {baseline} in {last}", shown, file=kept))

    drawn = result._only(main)
    figures = (
        Figure(f"Fertility by age in {last}", "fertility", drawn, {"year": last}),
        Figure(MEANINGS[rate].capitalize(), "projection", drawn, {"indicator": rate}),
        Figure("Population", "projection", drawn, {"indicator": "population"}),
        Figure(
            f"The population in {last}: {baseline}", "pyramid", drawn, {"scenario": baseline, "year": last}
        ),
    )
    first_age, last_age = plan.spec.reproductive_ages
    key = "; ".join(f"{name}: {MEANINGS[name]}" for name in _SUMMARY[:-1] if name in summary)
    notes = (*plan.notes, *result.notes, f"{key}. Reproductive ages are {first_age}-{last_age}.")
    return Section(plan.spec.title, tuple(findings), tuple(tables), figures, tuple(dict.fromkeys(notes)))


def _some(dates: int) -> list[int]:
    """About six positions, at round steps, with both ends."""
    stride = next(stride for stride in (1, 5, 10, 20, 50) if dates - 1 <= 6 * stride)
    return sorted({*range(0, dates, stride), dates - 1})


def _differences(plan: ProjectionPlan, result: Projection) -> pd.DataFrame:
    """Each scenario against the baseline at its own point of the grid."""
    groups: dict[str, list[str]] = {}
    for name, variant in plan.variants.items():
        groups.setdefault(variant.baseline, []).append(name)
    return pd.concat([result._only(names).differences(b) for b, names in groups.items()], ignore_index=True)


def _banded(row: Any, style: str, columns: tuple[str, str, str] = ("value", "lower", "upper")) -> str:
    value, lower, upper = (format(row[column], style) for column in columns)
    return value if pd.isna(row[columns[1]]) or lower == upper else f"{value} ({lower} to {upper})"


def _baseline_findings(result: Projection, totals: pd.DataFrame, baseline: str, rate: str) -> list[str]:
    first, last = result.years[0], result.years[-1]
    under = f"Under {baseline!r}, " if len(result.scenarios) > 1 else "In the projection, "

    def course(indicator: str, style: str) -> str:
        start, end = (_banded(totals.loc[indicator, year], style) for year in (first, last))
        return f"stays at {end}" if start == end else f"goes from {start} in {first} to {end} in {last}"

    findings = [
        f"{under}total fertility {course('tfr', '.2f')}, and the {_RATE_NAMES[rate]} {course(rate, '.1f')}."
    ]
    if rate == "cbr":
        findings.append(f"{under}the population {course('population', ',.0f')}.")
    if result.draws:
        findings[-1] += f" Brackets are {100 * result.level:g}% bands for the fitted parameters only."
    return findings


def _difference_findings(
    plan: ProjectionPlan, differences: pd.DataFrame, baseline: str, rate: str, year: int
) -> list[str]:
    rows = differences[differences["indicator"] == rate].dropna(subset="percent").sort_values("percent")
    if rows.empty:
        return []
    ends = []
    for _, row in rows.iloc[sorted({0, len(rows) - 1})].iterrows():
        rule = plan.rules.get(row["scenario"])
        stops = f" ({rule})" if rule and rule != plan.rules.get(baseline) else ""
        change = _banded(row, "+.1f", ("percent", "percent_lower", "percent_upper"))
        ends.append(f"{change} percent under {row['scenario']!r}{stops}")
    span = f"between {ends[0]} and {ends[1]}" if len(ends) > 1 else ends[0]
    return [f"Against {baseline!r}, the {_RATE_NAMES[rate]} in {year} changes by {span}."]
