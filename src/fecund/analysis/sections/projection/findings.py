"""What a projection found, in sentences."""

from collections.abc import Callable, Iterable

import pandas as pd

from fecund.analysis.couples import point_in_words
from fecund.analysis.sections.projection.labels import scenario_words
from fecund.analysis.sections.projection.scenarios import ProjectionPlan
from fecund.analysis.sections.projection.tfr import is_stated, is_typical
from fecund.analysis.wording import capitalised, people
from fecund.projection.indicators import MEANINGS
from fecund.projection.result import Projection, results_of
from fecund.report.content import Section
from fecund.support.notes import Note
from fecund.support.wording import figure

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
    values = plan.variants[baseline].values
    first, last = result.years[0], result.years[-1]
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
        before, after = banded(start, style, result.level, unit), banded(end, style, result.level, unit)
        if before == after:
            return f"{name} would be {before} in both {first} and {last}"
        return f"{name} would go from {before} in {first} to {banded(end, style, result.level, '')} in {last}"

    sentences = [capitalised(f"{opening}{course('tfr')}."), capitalised(f"{course(rate)}.")]
    if rate == "cbr":
        sentences.append(capitalised(f"{course('population')}."))
    tfr = plan.assumed(plan.baseline).tfr
    if is_typical(tfr):
        sentences.append("Fertility follows the paths that countries have taken from that level.")
    else:
        sentences.append("This follows from the inputs, and is no forecast.")
    if covered := results_of(result).coverage():
        sentences.append(f"The projection's intervals cover {covered}.")
    findings = [" ".join(sentences)]
    brief = list(findings)
    notes, caveats = [], []
    if len(checks):
        findings.append(_checked(checks, result, baseline, words))
        brief.append(findings[-1])
        if missed := checks["position"].isin(["below", "above"]).sum():
            text = f"Checks from elsewhere that lie outside the interval: {missed} of {len(checks)}."
            notes.append(Note.warning("check_outside_interval", text))
    matched = plan.fertility(plan.baseline).match
    lifetime = (
        "is matched to children ever born, so it is that of the women's whole lives and not the period "
        f"rate of {first}. Where fertility has been falling, the period rate is lower."
    )
    if own is not None and baseline in own.scenarios:
        level = _own_level(own, baseline)
        findings.append(f"{level} That fertility {lifetime}" if matched else level)
        brief.append(findings[-1])
    elif matched and not is_stated(tfr):
        findings.append(f"This fertility {lifetime}")
        caveats.append(Note("lifetime_fertility", findings[-1]))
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
    return Section("", tuple(findings), notes=tuple(notes), brief=tuple(brief), caveats=tuple(caveats))


def own_levels(own: Projection) -> pd.DataFrame:
    rows = results_of(own).indicators
    rows = rows[(rows["indicator"] == "tfr") & (rows["year"] == own.years[0])]
    return rows[["scenario", "value", "lower", "upper"]].rename(columns={"value": "tfr"})


def _own_level(own: Projection, baseline: str) -> str:
    _, unit, style = _QUOTED["tfr"]
    level = banded(own_levels(own).set_index("scenario").loc[baseline], style, own.level, unit)
    covered = results_of(own).coverage([baseline])
    interval = f", where the interval covers {covered}" if covered else ""
    return f"Without the stated level, the same couples would have a total fertility of {level}{interval}."


def _checked(checks: pd.DataFrame, result: Projection, baseline: str, words: dict[str, str]) -> str:
    def sentence(row: pd.Series) -> str:
        style = _QUOTED[row.indicator][2] if row.indicator in _QUOTED else "{:,.2f}".format
        name = _QUOTED[row.indicator][0] if row.indicator in _QUOTED else MEANINGS[row.indicator]
        under = "" if row.scenario == baseline else f" with {words[row.scenario]}"
        text = (
            f"{row.source} gives {row.observed:,.10g} for {name}, against {style(row.projected)} projected "
            f"for {row.year:g}{under}"
        )
        if row.position == "no band":
            return f"{text}."
        lower, upper = (_on_its_side(limit, row.observed, style) for limit in (row.lower, row.upper))
        return f"{text}: {row.position} the {100 * result.level:g}% interval of {lower} to {upper}."

    sentences = " ".join(sentence(row) for _, row in checks.iterrows())
    return f"As a check that played no part in the projection: {sentences}"


def _on_its_side(limit: float, observed: float, style: Callable[[float], str]) -> str:
    """A limit in its usual style, unless the figure that is checked lies within that style's rounding."""
    if style(limit) != style(observed):
        return style(limit)
    return figure(limit, ",.0f" if style is people else ",.2f", marks=[observed])


def banded(values: Iterable[float], style: Callable[[float], str], level: float, unit: str) -> str:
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
        change = banded([abs(row.percent), *limits], _percent, result.level, unit)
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
    if plan.fertility(plan.baseline).process:
        if plan.assumed(plan.baseline).tfr not in (None, "own"):
            text += " A rule, a delay or a change of covariates acts on top of the stated path of fertility."
    elif len({plan.rules.get(name) for name in (baseline, *rows["scenario"])} - {None}) > 1:
        text += " Each rule applies in full from the first year, with no transition."
        if plan.assumed(plan.baseline).tfr not in (None, "own"):
            text += " A change of rule alone keeps the baseline's conception rate."
    return text
