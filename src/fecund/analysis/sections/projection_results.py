"""The findings, tables and figures of a projection."""

import pandas as pd

from fecund.analysis.context import Context
from fecund.analysis.couples import point_label
from fecund.analysis.headlines import outlook_headline
from fecund.analysis.sections.projection import ProjectionPlan
from fecund.analysis.sections.projection_findings import own_levels, projection_findings
from fecund.analysis.sections.projection_inputs import projection_inputs
from fecund.analysis.sections.projection_level import checks_table
from fecund.analysis.sections.projection_start import start_check
from fecund.analysis.sections.scenario_words import labels_for_plots
from fecund.projection.coverage import SHARED_DRAWS
from fecund.projection.indicators import MEANINGS, PARITIES
from fecund.projection.result import Projection, only_scenarios, renamed, results_of
from fecund.report.content import Figure, ResultTable, Section

# The indicators of the main table, with their decimals.
_SUMMARY = {"tfr": 2, "tmfr": 2, "nrr": 2, "gfr": 1, "gmfr": 1, "cbr": 1, "population": 0}
_PARITY_HEADINGS = ["0", "1", "2", "3", "4+"]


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
    at = _at(plan, baseline)
    totals = indicators[indicators["age"] == ""].set_index(["scenario", "indicator", "year"]).sort_index()
    summary = result.summary().round(_SUMMARY).astype({"population": "int64"})
    rate = "cbr" if "cbr" in summary else "gfr"

    tables = []
    for point in points:
        names = [name for name, variant in plan.variants.items() if variant.point == point]
        frame = summary.loc[names, [column for column in _SUMMARY if column in summary]].reset_index()
        frame["scenario"] = [plan.variants[name].scenario for name in names]
        if len(set(plan.rules.values())) > 1:
            frame.insert(1, "stop_at", [plan.rules.get(name, "") for name in names])
        title = f"In {last}{_at(plan, names[0])}"
        tables.append(ResultTable(title, frame, len(points) <= 4 and len(frame) <= 40, file))
    labels = labels_for_plots(plan, main)
    drawn = renamed(only_scenarios(result, main), labels)
    if result.draws:
        bands = totals.xs(last, level="year").loc[[(n, i) for i in ("tfr", rate, "population") for n in main]]
        title = f"In {last}{at}{_with_bands(drawn)}"
        tables.append(ResultTable(title, bands.drop(columns="age").reset_index(), len(bands) <= 15, file))
    by_year = result.table(rate)[main].T.iloc[:, _some(len(result.years))].rename(columns=str).round(1)
    by_year = by_year.rename_axis(columns=None).reset_index()
    tables.append(
        ResultTable(f"{MEANINGS[rate].capitalize()} ({rate}), by year{at}", by_year, len(main) <= 4, file)
    )

    if by_parity := [name for name in main if (name, "mean_parity") in totals.index.droplevel("year")]:
        women = result.summary().loc[by_parity, list(PARITIES)]
        shares = (100 * women.div(women.sum(axis=1), axis=0)).round(1).set_axis(_PARITY_HEADINGS, axis=1)
        title = f"Women aged 15-49 by their number of births in {last}, in percent"
        tables.append(ResultTable(title, shares.reset_index(), file=file))

    changes = None
    if len(plan.scenarios) > 1:
        differences = _differences(plan, result)
        kept = context.keep("differences.csv", differences)
        shown = differences[differences["scenario"].isin(main) & (differences["year"] == last)]
        shown = shown[(shown["age"] == "") & shown["indicator"].isin(["tfr", rate, "population"])]
        changes = shown[shown["indicator"] == rate]
        shown = shown.drop(columns=["baseline", "year", "age"]).dropna(axis=1, how="all")
        tables.append(
            ResultTable(
                f"Differences from {plan.baseline} in {last}{at}{_with_bands(drawn)}", shown, file=kept
            )
        )

    checks = checks_table(plan.spec.checks, result, plan.baseline, baseline.removeprefix(plan.baseline))
    if len(checks):
        title = f"Checks that played no part in the projection{_with_bands(drawn)}"
        tables.append(ResultTable(title, checks, file=context.keep("checks.csv", checks)))
    if (own := plan.without_tfr(main)) is not None:
        title = f"Total fertility in {own.years[0]} without the stated level{at}{_with_bands(own)}"
        kept = context.keep("own_tfr.csv", own_levels(own))
        tables.append(ResultTable(title, own_levels(own).dropna(axis=1, how="all"), file=kept))

    figures = (
        *_checked_figures(checks, result, labels),
        *[Figure(MEANINGS["tfr"].capitalize() + at, "projection", drawn, {"indicator": "tfr"})]
        * any(plan.built[name].tfr is not None for name in main),
        Figure(f"Fertility by age in {last}{at}", "fertility", drawn, {"year": last}),
        Figure(MEANINGS[rate].capitalize() + at, "projection", drawn, {"indicator": rate}),
        Figure(f"Population{at}", "projection", drawn, {"indicator": "population"}),
        Figure(
            f"The population in {last}: {labels[baseline].removesuffix(at)}{at}",
            "pyramid",
            drawn,
            {"scenario": labels[baseline], "year": last},
        ),
    )
    first_age, last_age = plan.spec.reproductive_ages
    key = "; ".join(f"{name}: {MEANINGS[name]}" for name in list(_SUMMARY)[:-1] if name in summary)
    doubts = context.doubts(plan.spec, *plan.scenarios.values())
    remarks = [SHARED_DRAWS] * (changes is not None and bool(result.draws))
    remarks += ["The bands leave out a check's own error, such as a survey's sampling error."] * bool(
        checks.get("lower", pd.Series()).notna().any()
    )
    notes = (
        *(doubt.text for doubt in doubts),
        *plan.notes,
        *result.notes,
        *remarks,
        f"{key}. Reproductive ages are {first_age}-{last_age}.",
    )
    said = projection_findings(plan, result, totals, changes, baseline, rate, checks, own)
    findings = list(said.findings)
    start = start_check(plan, result, baseline, context)
    findings[1:1] = start.findings
    # The finding gives the warning.
    kept_notes = (
        n for n in dict.fromkeys((*notes, *start.notes)) if not (start.findings and n.startswith("Warning:"))
    )
    return Section(
        plan.spec.title,
        tuple(findings),
        (*tables, *start.tables),
        (*start.figures, *figures),
        tuple(kept_notes),
        (outlook_headline(plan, result, baseline),),
        brief=(*said.brief, *start.findings * (not start.doubts)),
        doubts=(*doubts, *start.doubts, *said.doubts),
    )


def _with_bands(result: Projection) -> str:
    covered = results_of(result).coverage()
    return f", with {100 * result.level:g}% bands for {covered}" * bool(covered)


def _checked_figures(checks: pd.DataFrame, result: Projection, labels: dict[str, str]) -> list[Figure]:
    return [
        Figure(
            f"{MEANINGS[indicator].capitalize()}: {labels.get(str(scenario), scenario)}, with checks",
            "projection",
            only_scenarios(result, [scenario]),
            {"indicator": indicator, "checks": rows},
        )
        for (scenario, indicator), rows in (
            checks.groupby(["scenario", "indicator"], sort=False) if len(checks) else ()
        )
    ]


def _at(plan: ProjectionPlan, name: str) -> str:
    """The end of a title, naming the scenario's point of the grid."""
    values = plan.variants[name].values
    return f" ({point_label(values)})" if values else ""


def _some(dates: int) -> list[int]:
    """About six positions, at round steps, with both ends."""
    stride = next(stride for stride in (1, 5, 10, 20, 50) if dates - 1 <= 6 * stride)
    return sorted({*range(0, dates, stride), dates - 1})


def _differences(plan: ProjectionPlan, result: Projection) -> pd.DataFrame:
    """Each scenario against the baseline at its own point of the grid."""
    groups: dict[str, list[str]] = {}
    for name, variant in plan.variants.items():
        groups.setdefault(variant.baseline, []).append(name)
    return pd.concat(
        [only_scenarios(result, names).differences(b) for b, names in groups.items()], ignore_index=True
    )
