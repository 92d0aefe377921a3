"""One trend in fertility from several rounds, and each round's own figure beside it."""

from functools import cache, partial

import numpy as np
import pandas as pd
from pydantic import Field

from fecund.analysis.context import Context
from fecund.analysis.direct import births_style, long_table, with_interval
from fecund.analysis.notes import without
from fecund.analysis.schema import AgeRange, Spec
from fecund.report.content import Figure, Headline, ResultTable, Section, joined
from fecund.support.errors import DataError
from fecund.support.wording import listed
from fecund.surveys.estimates.sample import age_label
from fecund.surveys.records.coverage import CHILDBEARING_AGES
from fecund.trends.trend import FertilityTrend, fertility_trend

_GUIDE = (
    "Thin lines are what each round reports for the years before it, and large points are their own totals "
    "for the last three. A gap between two lines is an error of reporting or of sampling."
)
_MOST_ROWS_IN_A_TERMINAL = 20


class TrendSpec(Spec):
    """``cut_offs`` has a year by the name of a round, and ``outside`` a total fertility by year."""

    title: str = "Fertility over the rounds"
    surveys: list[str] = Field(min_length=1)
    ages: AgeRange | None = None
    by: str | list[str] | None = None
    years: int | None = None
    correct: bool = True
    cut_offs: dict[str, int] | None = None
    outside: dict[str, float] | None = None
    match_outside: bool = False

    def plan(self, context: Context) -> None:
        """The trend is worked out once, by this section or by a projection that starts from it."""
        context.trend = cache(partial(self.estimate, context))
        for name in self.surveys:
            context.survey(name)

    def estimate(self, context: Context, by: str | list[str] | None = None) -> FertilityTrend:
        surveys = [context.survey(name) for name in self.surveys]
        options = self.options("ages", "years", "correct", "cut_offs")
        # The outside series is that of all groups together.
        outside = {} if by else self.options("outside", "match_outside")
        return fertility_trend(surveys, by=by, **options, **outside)


def trend_section(spec: TrendSpec, context: Context) -> Section:
    assert context.trend is not None
    parts = [_whole(context.trend(), spec, context)]
    if spec.by:
        try:
            parts.append(_groups(spec.estimate(context, by=spec.by), parts[0], context))
        except DataError as error:
            parts.append(Section("", left_out=(("The trend of each group", error.message),)))
    return joined(spec.title, parts)


def _kept(trend: FertilityTrend, context: Context) -> dict[str, tuple[pd.DataFrame, str]]:
    """Each table with its labels as columns, and the file that it is written to."""
    tables = {
        "trend": (trend.table, ["year"]),
        "trend_rounds": (trend.rounds, ["round"]),
        "trend_by_age": (trend.by_age, ["year", "age"]),
        "trend_by_round": (trend.by_round, ["round", "year"]),
    }
    frames = {
        name: long_table("", table, labels).drop(columns="study") for name, (table, labels) in tables.items()
    }
    return {name: (frame, context.keep(f"{name}.csv", frame)) for name, frame in frames.items()}


def _whole(trend: FertilityTrend, spec: TrendSpec, context: Context) -> Section:
    kept = _kept(trend, context)
    rounds, file = kept["trend_rounds"]
    shown = ["round", "ages", "direct", "direct_se", "reconstructed", "lower", "upper", "checked"]
    title = "Each round's own total fertility for its last three years, and the one from all rounds"
    tables = [ResultTable(title, rounds[shown], True, file)]
    if trend.is_corrected:
        errors = rounds.loc[
            rounds["checked"], ["round", "omission", "omission_se", "displacement", "displacement_se"]
        ]
        tables.append(ResultTable("The shares of recent births omitted and displaced", errors, True, file))
    years, file = kept["trend"]
    hidden = ["by", "group", "date", "se", "uncorrected_lower", "uncorrected_upper"]
    tables.append(ResultTable("Total fertility by year", years.drop(columns=hidden), False, file))
    course, check = _course(trend, spec.match_outside), _check(trend)
    figure = Figure("Total fertility by year, from every round", "trend", trend, guide=_GUIDE)
    headline = Headline("trend", f"{course} {check}".strip(), figure)
    findings = tuple(filter(None, [course, check]))
    return Section("", findings, tuple(tables), (figure,), tuple(without(trend.notes, "design")), (headline,))


def _course(trend: FertilityTrend, is_matched: bool) -> str:
    """From the first round's own years, since the ones before are seen only at younger ages."""
    table = trend.table
    first, last = int(trend.rounds["date"].iloc[0]), table.index[-1]
    style = births_style(min(table["se"][first], table["se"][last]))
    span = "" if trend.ages == CHILDBEARING_AGES else f" at ages {age_label(*trend.ages)}"
    rounds = len(trend.rounds)
    source = "By this survey" if rounds == 1 else f"By the {rounds} rounds together"
    if is_matched:
        source += ", at the level of the outside series"
    return (
        f"{source}, fertility{span} was {with_interval(table.loc[first], style, ' children per woman')} in "
        f"{first}, and {with_interval(table.loc[last], style)} in {last}."
    )


def _check(trend: FertilityTrend) -> str:
    rounds = trend.rounds
    if not trend.is_corrected:
        why = "The correction is turned off" if rounds["checked"].any() else "No round is checked by another"
        return f"{why}, so the intervals cover sampling only."
    faulty = rounds[rounds["omitted"]]
    if faulty.empty:
        checked = rounds[rounds["checked"]]
        largest = np.max(checked["omission"] + 2 * checked["omission_se"])
        text = f"Later rounds show no clear omission of recent births in {listed(checked.index)}"
        text += f", though as much as {largest:.0%} cannot be ruled out." if largest >= 0.01 else "."
    else:
        shares = listed(f"{share:.1%} in {name}" for name, share in faulty["omission"].items())
        text = f"Set against later rounds, a share of recent births went unreported: {shares}."
    if rounds["displaced"].any():
        text += f" Births seem to have been moved back in {listed(rounds.index[rounds['displaced']])}."
    unchecked = listed(rounds.index[~rounds["checked"]])
    return f"{text} The trend is corrected by the estimated errors, but no later round checks {unchecked}."


def _groups(trend: FertilityTrend, whole: Section, context: Context) -> Section:
    rounds, file = _kept(trend, context)["trend_rounds"]
    shown = rounds[["group", "round", "direct", "direct_se", "reconstructed", "lower", "upper"]]
    is_short = len(shown) <= _MOST_ROWS_IN_A_TERMINAL
    title = (
        f"The same for each {' and '.join(trend.by)}: its own total fertility, and the one from all rounds"
    )
    table = ResultTable(title, shown, is_short, file, searchable=not is_short)
    said = {note.code for note in whole.notes}
    return Section("", tables=(table,), notes=tuple(without(trend.notes, "design", "partly_modelled", *said)))
