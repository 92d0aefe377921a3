"""A projection with no population: only the rates that depend on no number of people."""

import pandas as pd

from fecund.analysis.context import Context
from fecund.analysis.headlines import outlook_headline
from fecund.analysis.sections.projection import ProjectionPlan
from fecund.analysis.sections.projection_inputs import projection_inputs
from fecund.analysis.sections.projection_level import checks_table
from fecund.analysis.sections.projection_start import start_check
from fecund.projection.indicators import MEANINGS, ORDERS
from fecund.projection.result import results_of
from fecund.report.content import Figure, ResultTable, Section, joined

_RATES = ("tfr", "asfr", *ORDERS, "sex_ratio")
_NO_PEOPLE = (
    "No population is given, so there are no numbers of people or births, and no crude or general rates. "
    "Women are spread about evenly within each age group."
)


def rates_section(plan: ProjectionPlan, context: Context) -> Section:
    result = plan.run()
    context.inputs += projection_inputs(plan)
    rates, (first, *_, last) = _only_rates(result.indicators), result.years
    file = context.keep("indicators.csv", rates)
    shown = rates[(rates["age"] == "") & rates["year"].isin([*range(first, last, 5), last])]
    shown = shown.drop(columns=["age", *["scenario"] * (len(result.scenarios) == 1)])
    covered = results_of(result).coverage()
    bands = f", with {100 * result.level:g}% bands for {covered}" * bool(covered)
    tfr, others = (shown[(shown["indicator"] == "tfr") == is_tfr] for is_tfr in (True, False))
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
    # The stand-in people and their deaths are in nothing shown, and the finding gives any warning.
    hidden = results_of(result).base.notes
    starts = ("Mortality follows", *["Warning:"] * bool(start.findings))
    said = (note for note in result.notes if note not in hidden and not note.startswith(starts))
    doubts = context.doubts(plan.spec, *plan.scenarios.values())
    notes = (_NO_PEOPLE, *(doubt.text for doubt in doubts), *plan.notes, *said)
    own = Section("", (headline.text,), tuple(tables), figures, notes, (headline,), doubts=doubts)
    return joined(plan.spec.title, [own, start])


def _only_rates(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame["indicator"].isin(_RATES)].reset_index(drop=True)
