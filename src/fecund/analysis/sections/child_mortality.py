"""A survey's child mortality: its level, its trend, and how it differs by sex and group."""

import math

import pandas as pd
from pydantic import Field

from fecund.analysis.context import Context
from fecund.analysis.direct import extremes, labelled, long_table
from fecund.analysis.schema import Spec
from fecund.report.content import Figure, Headline, ResultTable, Section
from fecund.studies.few_events import has_enough_events
from fecund.studies.sex_selection import in_years
from fecund.support.notes import Note, distinct
from fecund.support.wording import figure, style_apart
from fecund.surveys.estimates.child_mortality import FEWEST_CHILDREN
from fecund.surveys.schema.layout import as_names
from fecund.surveys.survey import sample_of

_DYING = {
    "under_five": "before their fifth birthday",
    "infant": "before their first birthday",
    "neonatal": "in their first month",
}


class ChildMortalitySpec(Spec):
    """Groups have fewer deaths, so they and the sexes are compared over ``group_years``."""

    title: str = "Child mortality"
    survey: str
    years: int = Field(default=5, ge=1, le=40)
    by: str | list[str] | None = None
    group_years: int = Field(default=10, ge=1, le=40)

    def plan(self, context: Context) -> None:
        context.survey(self.survey)


def child_mortality_section(name: str, spec: ChildMortalitySpec, context: Context) -> Section:
    survey = context.survey(spec.survey)
    whole = survey.child_mortality(spec.years)
    findings = [_level(whole, spec.years), _trend(whole)]
    notes: list[Note] = list(whole.attrs["notes"])

    def result(title: str, frame: pd.DataFrame) -> ResultTable:
        file = context.keep("child_mortality.csv", long_table(name, frame, ["period", "rate"]))
        shown = (
            frame.round(1).reset_index().replace({"rate": {"under_five": "under five", "child": "ages 1-4"}})
        )
        return ResultTable(title, shown, len(frame) <= 16, file)

    tables = [result("Deaths per 1,000, by years before the survey, with 95% intervals", whole)]
    figures = [Figure("Child mortality over time", "child_mortality", whole)]
    groupings = [["sex"]] if "child_sex" in sample_of(survey).records.layout.columns else []
    asked = as_names("by", spec.by)
    if asked and asked not in groupings:
        groupings.append(asked)
    for by in groupings:
        frame = survey.child_mortality(spec.group_years, by=by)
        what = " and ".join(by)
        tables.append(result(f"Deaths per 1,000, by {what}", frame))
        notes += frame.attrs["notes"]
        latest = frame[_is_latest(frame)].droplevel("period")
        if by == ["sex"]:
            findings.append(_sexes(latest, spec.group_years))
        elif not context.is_smoothed(spec.survey, by, "under_five"):
            findings.append(_groups(latest, what, spec.group_years))
            figures.append(Figure(f"Child mortality by {what}", "child_mortality", frame))
    said = tuple(filter(None, findings))
    headline = Headline("mortality", " ".join(findings[:2]).strip(), figures[0])
    return Section(spec.title, said, tuple(tables), tuple(figures), distinct(notes), (headline,))


def _is_latest(frame: pd.DataFrame) -> list[bool]:
    return [period.partition("-")[0] == "0" for period in frame.index.get_level_values("period")]


def _rate(row: pd.Series, named: bool = False, style: str = ".0f") -> str:
    estimate, lower, upper = (figure(row[end], style) for end in ("estimate", "lower", "upper"))
    if not row["upper"] > 0:
        return f"{estimate} (no interval)"
    return f"{estimate} ({'95% interval ' if named else ''}{lower} to {upper})"


def _pair(first: pd.Series, second: pd.Series) -> tuple[str, str]:
    """Two rates, which do not look the same if they clearly differ."""
    style = style_apart(first["estimate"], second["estimate"], ".0f") if _differ(first, second) else ".0f"
    return _rate(first, style=style), _rate(second, style=style)


def _differ(first: pd.Series, second: pd.Series) -> bool:
    """Rates of one survey tend to err together, so taking them as independent understates the evidence."""
    if not min(first["children"], second["children"]) >= FEWEST_CHILDREN:
        return False
    if not all(has_enough_events(row["estimate"], row["se"]) for row in (first, second)):
        # Unlike the standard errors, the intervals hold with few deaths or none.
        return bool(first["upper"] < second["lower"] or second["upper"] < first["lower"])
    return bool(abs(first["estimate"] - second["estimate"]) > 2 * math.hypot(first["se"], second["se"]))


def _level(whole: pd.DataFrame, years: int) -> str:
    latest = whole[_is_latest(whole)].droplevel("period")
    rates = [rate for rate in _DYING if rate in latest.index]
    if not rates:
        return f"Too few children were seen{in_years(years)} to give their mortality."
    first, *others = (f"{_rate(latest.loc[rate], rate == rates[0])} die {_DYING[rate]}" for rate in rates)
    text = f"At the death rates{in_years(years)}, of every 1,000 children born, {first}."
    if others:
        text += f" Of the same 1,000, {' and '.join(others)}."
    if (fewest := latest["children"][rates].min()) < FEWEST_CHILDREN:
        text += f" This rests on as few as {fewest:.0f} children at some ages, too few to rely on."
    return text


def _trend(whole: pd.DataFrame) -> str:
    rows = whole[whole.index.get_level_values("rate") == "under_five"]
    if len(rows) < 2 or not _is_latest(rows)[0]:
        return ""
    now, then, period = rows.iloc[0], rows.iloc[-1], rows.index[-1][0]
    if min(now["children"], then["children"]) < FEWEST_CHILDREN:
        return "The children are too few to show a trend in their mortality."
    text = f"Under-five mortality was {_pair(then, now)[0]} per 1,000 at {period} years before the survey."
    if not _differ(now, then):
        return f"{text} The survey shows no clear change since then."
    change = "fallen" if now["estimate"] < then["estimate"] else "risen"
    return (
        f"{text} As mothers report it, it has since {change} by more than chance explains. Misdated or "
        "unreported deaths can distort such a trend."
    )


def _sexes(latest: pd.DataFrame, years: int) -> str:
    if not all((sex, "under_five") in latest.index for sex in ("female", "male")):
        return ""
    girls, boys = latest.loc["female"], latest.loc["male"]
    of_girls, of_boys = _pair(girls.loc["under_five"], boys.loc["under_five"])
    text = f"Under-five mortality{in_years(years)} was {of_girls} per 1,000 for girls and {of_boys} for boys"
    text += "." if _differ(girls.loc["under_five"], boys.loc["under_five"]) else ", no clear difference."
    girl, boy = girls.reindex(["child"]).iloc[0], boys.reindex(["child"]).iloc[0]
    if girl["estimate"] > boy["estimate"] and _differ(girl, boy):
        text += (
            f" At ages 1 to 4, girls died more often than boys, {' against '.join(_pair(girl, boy))}, which "
            "is unusual where both are cared for alike."
        )
    return text


def _groups(latest: pd.DataFrame, what: str, years: int) -> str:
    rows = latest[latest.index.get_level_values("rate") == "under_five"].droplevel("rate")
    enough = labelled(rows[rows["children"] >= FEWEST_CHILDREN])
    if len(enough) < 2:
        return f"The groups by {what} have too few children to compare their under-five mortality."
    return f"By {what}, under-five mortality per 1,000{in_years(years)} {extremes(enough, len(rows))}"
