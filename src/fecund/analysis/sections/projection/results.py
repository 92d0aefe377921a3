"""The section of a projection: its findings, tables, figures and notes."""

from collections.abc import Iterable

import pandas as pd

from fecund.analysis.context import Context, FitKey
from fecund.analysis.couples import point_label
from fecund.analysis.headlines import outlook_headline
from fecund.analysis.notes import warnings_among, without
from fecund.analysis.sections.projection.checks import checks_table
from fecund.analysis.sections.projection.findings import own_levels, projection_findings
from fecund.analysis.sections.projection.inputs import projection_inputs
from fecund.analysis.sections.projection.labels import labels_for_plots
from fecund.analysis.sections.projection.scenarios import ProjectionPlan
from fecund.analysis.sections.projection.start import start_check
from fecund.analysis.sections.projection.tfr import is_stated
from fecund.projection.indicators import MEANINGS, ORDERS, PARITIES
from fecund.projection.result import SHARED_DRAWS, Projection, only_scenarios, renamed, results_of
from fecund.report.content import Figure, ResultTable, Section, joined
from fecund.support.notes import Note, distinct

# The indicators of the main table, with their decimals.
_SUMMARY = {"tfr": 2, "tmfr": 2, "nrr": 2, "gfr": 1, "gmfr": 1, "cbr": 1, "population": 0}
_PARITY_HEADINGS = ["0", "1", "2", "3", "4+"]
# With no population, only the rates that depend on no number of people are given.
_RATES = ("tfr", "asfr", *ORDERS, "sex_ratio")
_NO_PEOPLE = Note(
    "rates_only",
    "No population is given, so there are no numbers of people or births, and no crude or general rates. "
    "Women are spread about evenly within each age group.",
)
_CHECK_ERROR = Note(
    "check_error_ignored", "The bands leave out a check's own error, such as a survey's sampling error."
)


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
    main_point = "" if "" in points else points[0]
    main = [name for name, variant in plan.variants.items() if variant.point == main_point]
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

    said = projection_findings(plan, result, totals, changes, baseline, rate, checks, own)
    start = start_check(plan, result, baseline, context)
    notes = [*_notes(plan, result.notes, start, context), *said.notes]
    if own is not None:
        notes += warnings_among(own.notes)
    if changes is not None and result.draws:
        notes.append(SHARED_DRAWS)
    if len(checks) and checks["lower"].notna().any():
        notes.append(_CHECK_ERROR)
    first_age, last_age = plan.spec.reproductive_ages
    key = "; ".join(f"{name}: {MEANINGS[name]}" for name in list(_SUMMARY)[:-1] if name in summary)
    notes.append(Note("indicator_names", f"{key}. Reproductive ages are {first_age}-{last_age}."))
    main_finding, *other_findings = said.findings
    return Section(
        plan.spec.title,
        findings=(main_finding, *start.findings, *other_findings),
        tables=(*tables, *start.tables),
        figures=(
            *start.figures,
            *_checked_figures(checks, result, labels),
            *_figures(plan, drawn, labels, baseline, rate),
        ),
        notes=distinct(notes),
        headlines=(outlook_headline(plan, result, baseline),),
        # A first year that is unlike the survey is shown as a warning.
        brief=said.brief if start.warnings else (*said.brief, *start.findings),
        caveats=said.caveats,
    )


def rates_section(plan: ProjectionPlan, context: Context) -> Section:
    """For a projection with no population."""
    result = plan.run()
    context.inputs += projection_inputs(plan)
    rates = _only_rates(result.indicators)
    first, last = result.years[0], result.years[-1]
    file = context.keep("indicators.csv", rates)
    shown = rates[(rates["age"] == "") & rates["year"].isin([*range(first, last, 5), last])]
    shown = shown.drop(columns="age" if len(result.scenarios) > 1 else ["age", "scenario"])
    bands = _with_bands(result)
    tfr = shown[shown["indicator"] == "tfr"]
    others = shown[shown["indicator"] != "tfr"]
    tables = [ResultTable(f"Total fertility{bands}", tfr.drop(columns="indicator"), len(tfr) <= 20, file)]
    if len(others := others[others["year"].isin([first, last])]):
        named = others.assign(indicator=others["indicator"].map(MEANINGS)).sort_index()
        tables.append(ResultTable(f"Its parts{bands}", named, file=file))
    if len(result.scenarios) > 1:
        differences = _only_rates(result.differences(plan.baseline))
        frame = differences[(differences["indicator"] == "tfr") & (differences["year"] == last)]
        frame = frame.drop(columns=["baseline", "year", "indicator", "age"])
        title = f"Total fertility in {last}, less that of {plan.baseline}"
        tables.append(ResultTable(title, frame, True, context.keep("differences.csv", differences)))
    if len(checks := checks_table(plan.spec.checks, result, plan.baseline, "")):
        title = f"Checks that played no part in the projection{bands}"
        tables.append(ResultTable(title, checks, True, context.keep("checks.csv", checks)))
    start = start_check(plan, result, plan.baseline, context)
    headline = outlook_headline(plan, result, plan.baseline)
    figures = (
        Figure(MEANINGS["tfr"].capitalize(), "projection", result, {"indicator": "tfr"}),
        Figure(f"Fertility by age in {last}", "fertility", result, {"year": last}),
    )
    # The stand-in people and their deaths are in nothing shown.
    of_people = results_of(result).base.notes
    projected = [note for note in without(result.notes, "west_approximation") if note not in of_people]
    notes = (_NO_PEOPLE, *_notes(plan, projected, start, context))
    own = Section("", (headline.text,), tuple(tables), figures, notes, (headline,))
    return joined(plan.spec.title, [own, start])


def _only_rates(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame["indicator"].isin(_RATES)].reset_index(drop=True)


def _notes(plan: ProjectionPlan, projected: Iterable[Note], start: Section, context: Context) -> list[Note]:
    """Those on the fits, on the first year, on the inputs and on the projection itself."""
    specs = [plan.spec, *plan.scenarios.values()]
    processes = [spec.fertility.process for spec in specs if spec.fertility]
    for_shape = context.fits_in(*specs, processes=processes).keys() - _fits_of_level(plan, context)
    # The check of the first year gives the projection's own warning again, with its likely cause.
    given_again = {note.code for note in start.warnings}
    return [
        *context.warnings_on_fits(*specs, processes=processes, for_shape=for_shape),
        *start.notes,
        *plan.notes,
        *(note for note in projected if note.code not in given_again),
    ]


def _fits_of_level(plan: ProjectionPlan, context: Context) -> set[FitKey]:
    """The fits that set the level of fertility in some scenario."""
    fits: set[FitKey] = set()
    baseline_tfr = plan.assumed(plan.baseline).tfr
    for name, scenario in plan.scenarios.items():
        fertility, tfr = plan.fertility(name), plan.assumed(name).tfr
        # Another rule at the baseline's pace moves the level, even one that the baseline states.
        if not is_stated(tfr) or (name != plan.baseline and tfr == baseline_tfr):
            fits.update(context.fits_in(scenario.rule))
        if not is_stated(tfr):
            sources = [fertility.match] if fertility.match else [fertility.waiting, fertility.rule]
            fits.update(context.fits_in(*sources, processes=[fertility.process]))
    return fits


def _with_bands(result: Projection) -> str:
    covered = results_of(result).coverage()
    return f", with {100 * result.level:g}% bands for {covered}" if covered else ""


def _figures(
    plan: ProjectionPlan, drawn: Projection, labels: dict[str, str], baseline: str, rate: str
) -> list[Figure]:
    """``drawn`` has the scenarios at one point of the grid, under their ``labels``."""
    last = drawn.years[-1]
    at = _at(plan, baseline)
    figures = []
    if any(plan.built[name].tfr is not None for name in labels):
        figures.append(Figure(MEANINGS["tfr"].capitalize() + at, "projection", drawn, {"indicator": "tfr"}))
    pyramid = f"The population in {last}: {labels[baseline].removesuffix(at)}{at}"
    return [
        *figures,
        Figure(f"Fertility by age in {last}{at}", "fertility", drawn, {"year": last}),
        Figure(MEANINGS[rate].capitalize() + at, "projection", drawn, {"indicator": rate}),
        Figure(f"Population{at}", "projection", drawn, {"indicator": "population"}),
        Figure(pyramid, "pyramid", drawn, {"scenario": labels[baseline], "year": last}),
    ]


def _checked_figures(checks: pd.DataFrame, result: Projection, labels: dict[str, str]) -> list[Figure]:
    if checks.empty:
        return []
    return [
        Figure(
            f"{MEANINGS[indicator].capitalize()}: {labels.get(str(scenario), scenario)}, with checks",
            "projection",
            only_scenarios(result, [scenario]),
            {"indicator": indicator, "checks": rows},
        )
        for (scenario, indicator), rows in checks.groupby(["scenario", "indicator"], sort=False)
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
