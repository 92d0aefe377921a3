"""A survey's fertility, read directly: recent rates, their trend, groups, and children ever born."""

import numpy as np
import pandas as pd
from pydantic import Field

from fecund.analysis.context import Context
from fecund.analysis.direct import (
    FEWEST_WOMEN,
    beyond_chance,
    births_style,
    group_name,
    large_groups,
    picked_by_age,
    reach,
    some_groups,
    with_interval,
    with_limits,
)
from fecund.analysis.notes import across_groups, group_label, warnings_among, without
from fecund.analysis.schema import Spec
from fecund.report.content import Figure, Headline, ResultTable, Section, joined
from fecund.studies.few_events import FEWEST_EVENTS, has_enough_events
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.support.wording import style_apart
from fecund.surveys.estimates.fertility import AgeClasses, fertility_rates, fertility_trend
from fecund.surveys.estimates.sample import Sample, age_label
from fecund.surveys.records.coverage import CHILDBEARING_AGES
from fecund.surveys.schema.layout import as_names
from fecund.surveys.survey import Survey, sample_of

# Periods of three years. The latest is set against 9-11 years before: neither ends near five years, where
# births are displaced, and the second has the heap at ten years in its middle.
_PERIOD, _PERIODS, _EARLIER = 3, 5, "9-11"
_SMALL_CHANGE = 0.03
_MOST_DRAWN = 16
_LINES = "Lines are 95% intervals."
_OF_SURVIVORS = Note(
    "trend_of_survivors", "The trend is of the women who were alive and in the population at the survey."
)
_PICKED_NOW = Note(
    "picked_by_present_status",
    "Women were picked by what they are now, which they may not have been in earlier years.",
)


class FertilitySectionSpec(Spec):
    title: str = "Fertility and its trend"
    survey: str
    years: int = Field(default=3, ge=1, le=10)
    marital: bool = False
    by: str | list[str] | None = None
    min_women: int = Field(default=FEWEST_WOMEN, ge=1)


def fertility_section(spec: FertilitySectionSpec, context: Context) -> Section:
    survey = context.survey(spec.survey)
    if picked_by_age(sample_of(survey)):
        raise DataError(
            "Women picked by their age now do not give the rates of earlier years. Take all ages."
        )
    parts = [_recent(spec, survey, context)]
    others = {"trend": _trend, "table of children ever born": _ever_born}
    if spec.by:
        others["comparison of groups"] = _groups
    for name, part in others.items():
        try:
            parts.append(part(spec, survey, context))
        except DataError as error:
            parts.append(Section("", left_out=((f"Fertility: the {name}", error.message),)))
    return joined(spec.title, parts)


def _ages(sample: Sample) -> AgeClasses:
    return AgeClasses.of_survey(sample, None, 5)


def _recent(spec: FertilitySectionSpec, survey: Survey, context: Context) -> Section:
    found = survey.fertility_rates(years=spec.years, marital=spec.marital)
    sample = sample_of(survey)
    if found["se"].isna().iloc[-1]:
        raise DataError("The women of some age are all in one cluster, which gives no interval. Take more.")
    rates = with_limits(found, reach(sample))
    ages = _ages(sample).ages
    by_age = 1000 * rates.iloc[:-1]
    when = f"the {spec.years} years before the survey"
    peak = by_age["estimate"].idxmax()
    if spec.marital:
        # The sum of marital rates is that of a woman married at 15, and would be read as a family's size.
        text = (
            f"In {when}, married women aged {peak} had the highest birth rate: "
            f"{with_interval(by_age.loc[peak], '.0f', ' a year per 1,000')}. Rates of all women are lower."
        )
    else:
        span = "" if ages == CHILDBEARING_AGES else f" between ages {ages[0]} and {ages[1]}"
        text = (
            f"At the birth rates of {when}, a woman would have "
            f"{with_interval(rates.iloc[-1], births_style(rates['se'].iloc[-1]), f' children{span}')}."
        )
        if by_age.index[0] == "15-19":
            text += (
                f" Each year there were {by_age['estimate'].iloc[0]:.0f} births per 1,000 women aged 15-19."
            )
    women = "married women" if spec.marital else "women"
    options = {"x": "Age", "y": f"Births a year per 1,000 {women}", "joined": True}
    figure = Figure(f"Birth rates by age in {when}", "estimates", by_age, options, _LINES)
    frame = rates.reset_index()
    title = f"Births per {'married woman' if spec.marital else 'woman'} a year, and their total"
    table = ResultTable(title, frame, True, context.keep("fertility_rates.csv", frame))
    notes = tuple(without(found.attrs["notes"], "design"))
    unseen = (f"Birth rates over age {ages[1]}", f"The survey is of women aged {age_label(*ages)}.")
    left_out = (unseen,) if ages[1] < CHILDBEARING_AGES[1] else ()
    return Section("", (text,), (table,), (figure,), notes, (Headline("fertility", text, figure),), left_out)


def _trend(spec: FertilitySectionSpec, survey: Survey, context: Context) -> Section:
    if spec.marital:
        raise DataError("Those married at the interview do not stand for the wives of earlier years.")
    sample = sample_of(survey)
    covered = _ages(sample)
    # The oldest women were this much younger in the earliest period.
    classes = AgeClasses(covered.youngest, 5, covered.number - _PERIOD * _PERIODS // 5)
    if classes.number < 1 or covered.youngest > CHILDBEARING_AGES[0]:
        raise DataError(f"Women aged {age_label(*covered.ages)} cannot show the rates of 15 years ago.")
    found, used = fertility_trend(sample, classes, _PERIOD, _PERIODS)
    if found.isna().any(axis=None):
        raise DataError("Too few women were seen at some age in the last 15 years.")
    trend = with_limits(found, reach(used))
    limit = classes.ages[1] + 1
    now, then = trend.iloc[0], trend.loc[_EARLIER]
    change = then["change"]
    half = reach(used) * then["change_se"]
    is_clear = abs(change) > half
    if not has_enough_events(now["estimate"] + then["estimate"], then["change_se"], 2 * FEWEST_EVENTS):
        raise DataError("These women had too few births in the last 15 years to show a trend.")
    if not is_clear:
        verdict = "shows no clear change"
    elif abs(change) < _SMALL_CHANGE * then["estimate"]:
        verdict = "has changed little"
    else:
        verdict = "has fallen" if change < 0 else "has risen"
    style = births_style(min(then["change_se"], abs(change) / 3))
    if is_clear:
        style = style_apart(now["estimate"], then["estimate"], style)
    difference = {"estimate": change, "lower": change - half, "upper": change + half}
    text = (
        f"As mothers report it, fertility {verdict}: {now['estimate']:{style}} births per woman by age "
        f"{limit} at the latest rates, against {then['estimate']:{style}} about ten years before the survey, "
        f"a change of {with_interval(difference, f'+{style}')}."
    )
    if is_clear:
        text += " Misdated or forgotten births can distort a trend from one survey."
    options = {"x": "Years before the survey", "y": f"Births per woman by age {limit}", "joined": True}
    guide = f"{_LINES} Older ages are left out, as the survey cannot see them in the earlier years."
    figure = Figure(f"Fertility under age {limit}, over 15 years", "estimates", trend[::-1], options, guide)
    frame = trend.reset_index()
    title = f"Total fertility at ages {age_label(*classes.ages)}, and the change since"
    table = ResultTable(title, frame, True, context.keep("fertility_trend.csv", frame))
    notes = [_OF_SURVIVORS, *warnings_among(used.notes)]
    if sample.picked_by - sample.survey_columns:
        notes.append(_PICKED_NOW)
    return Section("", (text,), (table,), (figure,), tuple(notes), (Headline("trend", text, figure),))


def _ever_born(spec: FertilitySectionSpec, survey: Survey, context: Context) -> Section:
    found = survey.mean(by="age_group", ages=_ages(sample_of(survey)).ages)
    frame = with_limits(found, reach(sample_of(survey))).reset_index()
    table = ResultTable("Mean children ever born", frame, True, context.keep("children_ever_born.csv", frame))
    return Section("", tables=(table,), notes=tuple(without(found.attrs["notes"], "design")))


def _groups(spec: FertilitySectionSpec, survey: Survey, context: Context) -> Section:
    by = as_names("by", spec.by)
    sample = sample_of(survey)
    large, small = large_groups(sample, by, spec.min_women)
    rows = {}
    reaches = []
    notes_by_group: dict[str, list[Note]] = {}
    unseen = []
    classes = _ages(sample)
    for key, group in large.items():
        try:
            rates, used = fertility_rates(group, classes, spec.years, spec.marital, "total")
        except DataError:
            unseen.append(key)
            continue
        total = dict(zip(rates.columns, rates.to_numpy()[-1], strict=True))
        if np.isnan(list(total.values())).any():
            unseen.append(key)
            continue
        rows[key] = total | {"women": len(used.women)}
        reaches.append(reach(used))
        notes_by_group[group_label(key)] = [*used.notes, *used.records.sampling.thinness(used.women)]
    reasons = [(small, f"under {spec.min_women} women"), (unseen, "too few women at some age")]
    left_out = tuple(
        (f"Fertility in {len(keys):,} of the groups", f"They have {why}: {some_groups(by, keys)}.")
        for keys, why in reasons
        if keys
    )
    if not rows:
        return Section("", left_out=left_out)
    frame = with_limits(pd.DataFrame(rows.values()), np.array(reaches))
    frame = frame.assign(group=[group_label(key) for key in rows])
    frame = frame[["group", *frame.columns[:-1]]]
    what = f"Total {'marital fertility' if spec.marital else 'fertility'} by {' and '.join(by)}"
    table = ResultTable(what, frame, len(frame) <= 20, context.keep("fertility_groups.csv", frame))
    notes = tuple(across_groups(notes_by_group))
    if len(rows) == 1 or (context.is_smoothed(spec.survey, by, "tfr") and not spec.marital):
        return Section("", tables=(table,), notes=notes, left_out=left_out)
    order = frame.set_axis([group_name(by, key) for key in rows]).sort_values("estimate", ascending=False)
    text = _spread(order, spec.marital)
    guide = _LINES
    if len(order) > _MOST_DRAWN:
        order = pd.concat([order.head(_MOST_DRAWN // 2), order.tail(_MOST_DRAWN // 2)])
        guide += f" These are the highest and lowest of {len(rows):,} groups."
    figure = Figure(what, "ranked", order, {"x": "Births per woman"}, guide)
    return Section("", (text,), (table,), (figure,), notes, (Headline("groups", text, figure),), left_out)


def _spread(order: pd.DataFrame, marital: bool) -> str:
    high, low = order.iloc[0], order.iloc[-1]
    unit = " children per woman married throughout" if marital else " children per woman"
    style = births_style(min(low["se"], high["se"]))
    among = f" in {len(order):,} groups" if len(order) > 2 else ""
    top, lower, upper = (format(high[end], style) for end in ("estimate", "lower", "upper"))
    text = (
        f"Fertility{among} runs from {with_interval(low, style, unit)} for '{low.name}' to {top} ({lower} to "
        f"{upper}) for '{high.name}'."
    )
    return f"{text} {beyond_chance(order)}"
