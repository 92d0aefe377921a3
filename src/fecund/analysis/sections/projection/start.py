"""Checks that a projection which comes from a survey starts at that survey's fertility."""

from typing import NamedTuple

import pandas as pd

from fecund.analysis.context import ALL, Context, FitRef
from fecund.analysis.notes import group_label
from fecund.analysis.sections.projection.scenarios import ProjectionPlan
from fecund.analysis.sections.projection.tfr import is_stated
from fecund.projection.first_year import agreement, beside_survey, disagreement
from fecund.projection.result import Projection, results_of
from fecund.report.content import Figure, ResultTable, Section
from fecund.support.errors import DataError
from fecund.support.notes import Note

_FAR_FROM_TREND = 0.05


class _Origin(NamedTuple):
    """A survey, the columns that divide it into groups, and the group's label."""

    survey: str
    by: list[str]
    group: str


def _origin(plan: ProjectionPlan, context: Context) -> _Origin | None:
    """Of the baseline's fertility. A mean number of children sets the level, so it comes before the waits."""
    fertility = plan.fertility(plan.baseline)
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
        text = "The first year cannot be set beside the survey's own rates. " + error.message
        return Section("", notes=(Note("start_not_checked", text),))
    rows, year = results_of(result).indicators, result.years[0]
    rows = rows[(rows["scenario"] == baseline) & (rows["year"] == year) & (rows["indicator"] == "asfr")]
    table = beside_survey(direct, dict(zip(rows["age"], rows["value"] / 1000, strict=True)))
    warning = disagreement(table)
    finding = f"{warning} {_cause(plan)}" if warning else agreement(table)
    title = f"Fertility rates in {year}, beside the survey's own"
    if origin.by:
        title += f" for {origin.group}"
    frame = table.reset_index()
    shown = ResultTable(title, frame, True, context.keep("first_year.csv", frame))
    notes = [Note.warning("start_differs_from_survey", finding)] if warning else []
    if not origin.by and not is_stated(plan.assumed(plan.baseline).tfr):
        notes += _against_trend(context)
    return Section("", (finding,), (shown,), (Figure(title, "backtest", table),), notes=tuple(notes))


def _against_trend(context: Context) -> list[Note]:
    """A warning if earlier rounds put the latest survey's fertility clearly elsewhere than it does itself."""
    if context.trend is None:
        return []
    try:
        latest = context.trend().rounds.iloc[-1]
    except DataError:
        return []  # The trend's own section gives the reason.
    if not abs(latest["direct"] / latest["reconstructed"] - 1) > _FAR_FROM_TREND:
        return []
    text = (
        f"The projection starts from the survey's own fertility, {latest['direct']:.2f}, but all the rounds "
        f"together give {latest['reconstructed']:.2f} for the same years. To start from the trend, set "
        'tfr = "trend" in the analysis file.'
    )
    return [Note.warning("start_differs_from_trend", text)]


def _cause(plan: ProjectionPlan) -> str:
    fertility, own = plan.fertility(plan.baseline), plan.scenarios[plan.baseline]
    if plan.assumed(plan.baseline).tfr == "trend":
        return "Its level is the trend's, which is for the latest year and may correct the survey's."
    if is_stated(plan.assumed(plan.baseline).tfr):
        return "Its level is the tfr that this analysis states."
    if own.rule or own.first_birth_delay or fertility.at or getattr(fertility.waiting, "at", None):
        return "Its baseline has a rule, a delay or covariates that the survey's women as a whole do not."
    if fertility.process:
        return "Check the formulas of the birth process, and that its window is the last few years."
    if fertility.survey:
        return "Its marital rates apply to the projection's married women, who may differ from the survey's."
    return "One waiting time for all ages and parities seldom gives a survey's rates. A birth process can."
