"""The findings, tables and figures of a projection."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import pandas as pd

from fecund.analysis.context import ALL, Context, FitRef
from fecund.analysis.couples import point_in_words, point_label
from fecund.analysis.headlines import outlook_headline
from fecund.analysis.sections.projection.inputs import labels_for_plots, projection_inputs, scenario_words
from fecund.analysis.sections.projection.scenarios import ProjectionPlan, TypicalSpec, checks_table, is_stated
from fecund.analysis.sources import group_label
from fecund.analysis.wording import capitalised, people
from fecund.projection.first_year import agreement, beside_survey, disagreement
from fecund.projection.indicators import MEANINGS, ORDERS, PARITIES
from fecund.projection.result import SHARED_DRAWS, Projection, only_scenarios, renamed, results_of
from fecund.report.content import Doubt, Figure, ResultTable, Section, joined
from fecund.support.errors import DataError
from fecund.support.wording import figure

# -- What a projection found, in sentences.

# The name, unit and style of each indicator that findings quote.
_QUOTED: dict[str, tuple[str, str, Callable[[float], str]]] = {
    "tfr": ("the total fertility rate", " births per woman", "{:.2f}".format),
    "cbr": ("the crude birth rate", " per 1,000 people", "{:.1f}".format),
    "gfr": ("the general fertility rate", " per 1,000 women", "{:.1f}".format),
    "population": ("the population", "", people),
}


def projection_findings(
    plan: ProjectionPlan,
    result: Projection,
    totals: pd.DataFrame,
    changes: pd.DataFrame | None,
    baseline: str,
    rate: str,
    checks: pd.DataFrame,
    own: Projection | None,
) -> Section:
    """``changes`` are the last year's differences in ``rate``, at the baseline's point of the grid.

    ``own`` is the start of the projection without its stated tfr.
    """
    values, first, last = plan.variants[baseline].values, result.years[0], result.years[-1]
    given = f"with {point_in_words(values)}, " if values else ""
    words = scenario_words(plan, baseline)
    under = f"with {words[baseline]}, " if len(plan.scenarios) > 1 else ""
    opening = under + given.removeprefix("with ") if under else given

    def course(indicator: str) -> str:
        name, unit, style = _QUOTED[indicator]
        name = "the assumed population" if indicator == "population" and plan.spec.population.stable else name
        start, end = (
            totals.loc[(baseline, indicator, year), ["value", "lower", "upper"]] for year in (first, last)
        )
        before, after = _banded(start, style, result.level, unit), _banded(end, style, result.level, unit)
        if before == after:
            return f"{name} would be {before} in both {first} and {last}"
        return (
            f"{name} would go from {before} in {first} to {_banded(end, style, result.level, '')} in {last}"
        )

    courses = [course(indicator) for indicator in ("tfr", rate, *["population"] * (rate == "cbr"))]
    findings = [capitalised(f"{opening}{courses[0]}. ") + " ".join(f"{capitalised(c)}." for c in courses[1:])]
    tfr = plan.part(plan.baseline, "tfr")[0]
    if isinstance(tfr, TypicalSpec) or tfr == "typical":
        findings[0] += " Fertility follows the paths that countries have taken from that level."
    else:
        findings[0] += " This follows from the inputs, and is no forecast."
    if covered := results_of(result).coverage():
        findings[0] += f" The projection's intervals cover {covered}."
    brief, doubts = findings[:1], []
    if len(checks):
        findings.append(_checked(checks, result, baseline, words))
        brief.append(findings[-1])
        if missed := checks["position"].isin(["below", "above"]).sum():
            text = f"Checks from elsewhere that lie outside the interval: {missed} of {len(checks)}."
            doubts.append(Doubt("warning", text))
    matched = plan.part(plan.baseline, "fertility")[0].match
    lifetime = (
        "is matched to children ever born, so it is that of the women's whole lives and not the period "
        f"rate of {first}. Where fertility has been falling, the period rate is lower."
    )
    if own is not None and baseline in own.scenarios:
        findings.append(_own_level(own, baseline) + f" That fertility {lifetime}" * bool(matched))
        brief.append(findings[-1])
    elif matched and not is_stated(tfr):
        findings.append(f"This fertility {lifetime}")
        doubts.append(Doubt("caveat", findings[-1]))
    if changes is not None and len(rows := changes.dropna(subset="percent")):
        findings.append(capitalised(given + _comparison(plan, rows, baseline, rate, result, words)))
        brief.insert(1, findings[-1])
    if len(plan.points) > 1:
        names = [name for name, variant in plan.variants.items() if variant.scenario == plan.baseline]
        low, high = result.table("tfr").loc[last, names].agg(["min", "max"])
        findings.append(
            f"Over all {len(names)} combinations of these assumptions, {under}the total fertility rate in "
            f"{last} would be from {low:.2f} to {high:.2f} births per woman."
        )
        brief.insert(2, findings[-1])
    return Section("", tuple(findings), brief=tuple(brief), doubts=tuple(doubts))


def own_levels(own: Projection) -> pd.DataFrame:
    rows = results_of(own).indicators
    rows = rows[(rows["indicator"] == "tfr") & (rows["year"] == own.years[0])]
    return rows[["scenario", "value", "lower", "upper"]].rename(columns={"value": "tfr"})


def _own_level(own: Projection, baseline: str) -> str:
    _, unit, style = _QUOTED["tfr"]
    level = _banded(own_levels(own).set_index("scenario").loc[baseline], style, own.level, unit)
    covered = results_of(own).coverage([baseline])
    interval = f", where the interval covers {covered}" * bool(covered)
    return f"Without the stated level, the same couples would have a total fertility of {level}{interval}."


def _checked(checks: pd.DataFrame, result: Projection, baseline: str, words: dict[str, str]) -> str:
    def sentence(row: Any) -> str:
        style = _QUOTED[row.indicator][2] if row.indicator in _QUOTED else "{:,.2f}".format
        name = _QUOTED[row.indicator][0] if row.indicator in _QUOTED else MEANINGS[row.indicator]
        under = f" with {words[row.scenario]}" * (row.scenario != baseline)
        text = (
            f"{row.source} gives {row.observed:,.10g} for {name}, against {style(row.projected)} projected "
            f"for {row.year:g}{under}"
        )
        if row.position == "no band":
            return f"{text}."
        lower, upper = (_on_its_side(limit, row.observed, style) for limit in (row.lower, row.upper))
        return f"{text}: {row.position} the {100 * result.level:g}% interval of {lower} to {upper}."

    sentences = " ".join(sentence(row) for row in checks.itertuples())
    return f"As a check that played no part in the projection: {sentences}"


def _on_its_side(limit: float, observed: float, style: Callable[[float], str]) -> str:
    """A limit in its usual style, unless the figure that is checked lies within that style's rounding."""
    if style(limit) != style(observed):
        return style(limit)
    return figure(limit, ",.0f" if style is people else ",.2f", marks=[observed])


def _banded(values: Iterable[float], style: Callable[[float], str], level: float, unit: str) -> str:
    value, lower, upper = values
    if pd.isna(lower) or style(lower) == style(upper):
        return f"{style(value)}{unit}"
    return f"{style(value)}{unit} ({100 * level:g}% interval {style(lower)} to {style(upper)})"


def _percent(size: float) -> str:
    return f"{figure(size, '.1f')}%"


def _comparison(
    plan: ProjectionPlan,
    rows: pd.DataFrame,
    baseline: str,
    rate: str,
    result: Projection,
    words: dict[str, str],
) -> str:
    ends = []
    for row in rows.sort_values("percent", ascending=False).iloc[sorted({0, len(rows) - 1})].itertuples():
        sign = -1 if row.percent < 0 else 1
        limits = sorted([sign * row.percent_lower, sign * row.percent_upper])
        unit = " lower" if sign < 0 else " higher"
        change = _banded([abs(row.percent), *limits], _percent, result.level, unit)
        ends.append(f"{change} with {words[row.scenario]}")
    span = f"would range from {ends[0]}, to {ends[1]}" if len(rows) > 2 else f"would be {', and '.join(ends)}"
    text = f"compared with {words[baseline]}, {_QUOTED[rate][0]} in {result.years[-1]} {span}."
    unclear = rows[(rows["percent_lower"] < 0) & (rows["percent_upper"] > 0)]
    if len(unclear):
        which = (
            f"with {words[unclear['scenario'].iloc[0]]}"
            if len(unclear) == 1
            else f"in {len(unclear):,} scenarios"
        )
        text += f" The interval spans both a rise and a fall {which}."
    if plan.part(plan.baseline, "fertility")[0].process:
        if plan.part(plan.baseline, "tfr")[0] not in (None, "own"):
            text += " A rule, a delay or a change of covariates acts on top of the stated path of fertility."
    elif len({plan.rules.get(name) for name in (baseline, *rows["scenario"])} - {None}) > 1:
        text += " Each rule applies in full from the first year, with no transition."
        if plan.part(plan.baseline, "tfr")[0] not in (None, "own"):
            text += " A change of rule alone keeps the baseline's conception rate."
    return text


# -- Checks that a projection which comes from a survey starts at that survey's fertility.


class _Origin(NamedTuple):
    """A survey, the columns that divide it into groups, and the group's label."""

    survey: str
    by: list[str]
    group: str


def _origin(plan: ProjectionPlan, context: Context) -> _Origin | None:
    """Of the baseline's fertility. A mean number of children sets the level, so it comes before the waits."""
    fertility = plan.part(plan.baseline, "fertility")[0]
    if survey := fertility.survey or (fertility.process and context.processes[fertility.process][0]):
        return _Origin(survey, [], ALL)
    for ref in (fertility.match and fertility.match.children, fertility.waiting):
        if isinstance(ref, FitRef) and ref.fit in context.surveyed:
            return _Origin(*context.surveyed[ref.fit], context.locate(ref)[0])
    return None


def _direct(origin: _Origin, context: Context) -> pd.DataFrame:
    rates = context.survey(origin.survey).fertility_rates(by=origin.by or None)
    if origin.by:
        rates = rates[[group_label(key[:-1]) == origin.group for key in rates.index]].droplevel(origin.by)
    if rates.empty or rates["estimate"].isna().any():
        raise DataError(f"The group {origin.group} has no women at some ages.")
    return rates


def start_check(plan: ProjectionPlan, result: Projection, baseline: str, context: Context) -> Section:
    """The parts to add to the projection's section."""
    if (origin := _origin(plan, context)) is None:
        return Section("")
    try:
        direct = _direct(origin, context)
    except DataError as error:
        return Section("", notes=(f"The first year cannot be set beside the survey's own rates. {error}",))
    rows, year = results_of(result).indicators, result.years[0]
    rows = rows[(rows["scenario"] == baseline) & (rows["year"] == year) & (rows["indicator"] == "asfr")]
    table = beside_survey(direct, dict(zip(rows["age"], rows["value"] / 1000, strict=True)))
    warning = disagreement(table)
    finding = f"{warning} {_cause(plan)}" if warning else agreement(table)
    title = f"Fertility rates in {year}, beside the survey's own" + f" for {origin.group}" * bool(origin.by)
    frame = table.reset_index()
    shown = ResultTable(title, frame, True, context.keep("first_year.csv", frame))
    return Section(
        "",
        (finding,),
        (shown,),
        (Figure(title, "backtest", table),),
        doubts=(Doubt("start", finding),) * bool(warning),
    )


def _cause(plan: ProjectionPlan) -> str:
    fertility, own = plan.part(plan.baseline, "fertility")[0], plan.scenarios[plan.baseline]
    if is_stated(plan.part(plan.baseline, "tfr")[0]):
        return "Its level is the tfr that this analysis states."
    if own.rule or own.first_birth_delay or fertility.at or getattr(fertility.waiting, "at", None):
        return "Its baseline has a rule, a delay or covariates that the survey's women as a whole do not."
    if fertility.process:
        return "Check the formulas of the birth process, and that its window is the last few years."
    if fertility.survey:
        return "Its marital rates apply to the projection's married women, who may differ from the survey's."
    return "One waiting time for all ages and parities seldom gives a survey's rates. A birth process can."


# -- A projection with no population: only the rates that depend on no number of people.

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


# -- The findings, tables and figures of a projection.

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
