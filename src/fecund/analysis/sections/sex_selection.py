"""A survey's missing girls, the evidence that selection lies behind them, and the check of recall."""

import pandas as pd
from pydantic import Field

from fecund.analysis.context import ALL, Context
from fecund.analysis.direct import extremes, labelled, long_table
from fecund.analysis.headlines import selection_verdict
from fecund.analysis.notes import warnings_among
from fecund.analysis.schema import Spec
from fecund.estimation.inference.display import format_pvalue
from fecund.report.content import Figure, Headline, ResultTable, Section
from fecund.studies.evidence import sex_ratios
from fecund.studies.sex_selection import (
    LEFT_OUT_DAUGHTERS,
    NATURAL_RANGE,
    MissingGirls,
    SexSelectionTest,
    count_missing_girls,
    in_years,
    missing_by_group,
    natural_share,
    sex_selection_test,
    with_total,
)
from fecund.studies.sex_shares import births_in, has_dates
from fecund.studies.son_preference import MISSING_GIRLS, SonPreferenceEffect, son_preference_effect
from fecund.support.errors import DataError
from fecund.support.notes import distinct
from fecund.support.wording import figure, style_apart
from fecund.surveys.schema.layout import as_names
from fecund.tables.families import P_MALE

# A share of fewer births has a standard error of over 3 points, and would swamp a picture or a ranking.
_FEWEST_BIRTHS = 250


class SexSelectionSpec(Spec):
    title: str = "Sex selection"
    survey: str
    p_male: float = P_MALE
    years: int = Field(default=10, ge=1, le=100)
    by: str | list[str] | None = None
    process: str | None = None

    def plan(self, context: Context) -> None:
        context.survey(self.survey)
        natural_share(self.p_male)
        # A process that has failed costs the section only its two effects.
        if self.process is None or ("fits", self.process) in context.lost:
            return
        if (other := context.process(self.process)[0]) != self.survey:
            raise DataError(
                f"The process {self.process!r} is of the survey {other!r}. Name one of {self.survey!r}."
            )


def sex_selection_section(name: str, spec: SexSelectionSpec, context: Context) -> Section:
    survey = context.survey(spec.survey)
    years = spec.years if has_dates(survey) or "years" in spec.model_fields_set else None
    found = count_missing_girls(survey, spec.p_male, years)
    natural = {"p_male": spec.p_male}
    findings = [_missing(found)]
    notes = list(found.notes)
    test = None
    try:
        test = sex_selection_test(survey, years=years)
    except DataError:
        findings.append("The births are too few to test whether their sex depends on the earlier children.")
    else:
        findings.append(_dependence(test))
        notes += test.notes

    def result(title: str, file: str, frame: pd.DataFrame) -> ResultTable:
        context.keep(file, long_table(name, frame))
        digits = {"births": 0, "sons": 0, "daughters": 0, "share_male": 3}
        # An estimate is per 1,000 births, and the limits of a table without one are shares.
        digits |= dict.fromkeys(["estimate", "se", "lower", "upper", "part"], 1 if "estimate" in frame else 3)
        return ResultTable(title, frame.round(digits).reset_index(), len(frame) <= 15, file)

    per = f"Girls missing per 1,000 births{in_years(years)}"
    tables = [
        result(f"{per}, with 95% intervals", "missing_girls.csv", with_total(found)),
        result(
            "The same under other natural shares of boys", "missing_girls_sensitivity.csv", found.sensitivity
        ),
    ]
    shares = sex_ratios(survey, by=["birth_order", "earlier_sons"], years=years, max_order=4)
    notes += warnings_among(shares.attrs["notes"])
    figures = [Figure(f"Boys among births{in_years(years)}, by order", "sex_ratios", shares, natural)]
    if len(recall := found.recall):
        tables.append(result("The share of boys by years before the survey", "recall.csv", recall))
        if len(ample := recall[recall["sons"] + recall["daughters"] >= _FEWEST_BIRTHS]) > 2:
            figures.append(
                Figure("Boys among births, by years before the survey", "sex_ratios", ample, natural)
            )
    if found.recall_suspect:
        findings.append(LEFT_OUT_DAUGHTERS)
    if by := as_names("by", spec.by):
        grouped, remarks = missing_by_group(births_in(survey, years)[0], by, spec.p_male)
        what = " and ".join(by)
        tables.append(result(f"{per}, by {what}", "missing_girls.csv", grouped))
        notes += remarks
        if not context.is_smoothed(spec.survey, by, "sex_ratio"):
            shares = sex_ratios(survey, by=by, years=years, max_order=4)
            figures.append(
                Figure(f"Boys among births{in_years(years)}, by {what}", "sex_ratios", shares, natural)
            )
            enough = labelled(grouped[grouped["births"] >= _FEWEST_BIRTHS].dropna())
            findings.append(
                f"By {what}, the girls missing per 1,000 births {extremes(enough, len(grouped))}"
                if len(enough) > 1
                else f"The groups by {what} have too few births to compare their missing girls."
            )
            notes += warnings_among(shares.attrs["notes"])
    if spec.process is not None:
        try:
            context.process(spec.process)
            (fit,) = context.fits[spec.process].values()
            effect = son_preference_effect(fit, p_male=spec.p_male)
        except DataError as error:
            findings.append(
                "The birth process gives no estimate of the births due to son preference. " + error.message
            )
        else:
            findings.append(_two_effects(effect, found))
            if (spec.process, ALL, fit.method) in context.rejected:
                findings[-1] += (
                    " The first rests on the birth process, whose misfit is large enough to matter."
                )
            frame = effect.table.rename_axis("quantity").reset_index()
            file = context.keep_under("two_effects.csv", frame, study=name)
            tables.append(ResultTable("The effects of son preference", frame.round(2), True, file))
            notes += effect.notes
    headline = Headline(
        "selection", f"{selection_verdict(found, test)} {_missing(found, judged=True)}", figures[0]
    )
    return Section(
        spec.title,
        tuple(findings),
        tuple(tables),
        tuple(figures),
        distinct(notes),
        (headline,),
    )


def _two_effects(effect: SonPreferenceEffect, direct: MissingGirls) -> str:
    """The girls are the process's if it estimated them, and otherwise those counted directly."""
    if MISSING_GIRLS in effect.table.index:
        girls, lower, upper = effect.table.loc[MISSING_GIRLS]
        source = "in the fitted birth process"
    else:
        girls, lower, upper = direct.estimate, direct.lower, direct.upper
        source = "counted directly"
    births = (
        f"Going on for sons changes births per woman by {figure(effect.estimate, '+.2f')} (95% interval "
        f"{_limits(effect.lower, effect.upper, '.2f')}), against families short of sons going on as those "
        "with the sexes reversed do."
    )
    missing = (
        f"The girls missing, {source}, are {figure(girls, '.0f')} per 1,000 births "
        f"({_limits(lower, upper)}), against every baby having the natural chance of being a boy."
    )
    verdict = {
        (True, True): "Both are more than chance explains.",
        (True, False): "The extra births are more than chance explains, but missing girls are not shown.",
        (False, True): "The missing girls are more than chance explains, but extra births are not shown.",
        (False, False): "Neither extra births nor missing girls are shown.",
    }[effect.lower > 0, bool(lower > 0)]
    if lower > 0:
        verdict += " The missing girls rest on the natural chance assumed."
    return f"Son preference can act in two ways. {births} {missing} {verdict}"


def _limits(lower: float, upper: float, style: str = ".0f") -> str:
    return f"{figure(lower, style)} to {figure(upper, style)}"


def _sex_ratios(found: MissingGirls) -> tuple[str, str]:
    """The one seen and the natural one, which do not look the same if they clearly differ."""
    natural = 100 * found.p_male / (1 - found.p_male)
    if found.share_male >= 1:
        return "only boys", f"{natural:.0f}"
    seen = 100 * found.share_male / (1 - found.share_male)
    style = ".0f" if found.lower <= 0 <= found.upper else style_apart(seen, natural, ".0f")
    return f"{seen:{style}} boys per 100 girls", format(natural, style)


def _missing(found: MissingGirls, judged: bool = False) -> str:
    """``judged`` says that a verdict comes before it."""
    seen, natural = _sex_ratios(found)
    text = f"Among births{in_years(found.years)} there were {seen}, against a natural {natural}."
    limits = _limits(found.lower, found.upper)
    amount = f"{figure(found.estimate, '.0f')} per 1,000 births (95% interval {limits})"
    if found.upper < 0:
        return f"{text} Boys are fewer than that, so the estimate of missing girls is negative: {amount}."
    if found.lower <= 0 and judged:
        return f"{text} The estimate of missing girls is {amount}."
    if found.lower <= 0:
        return f"{text} That is no clear sign of missing girls: the estimate is {amount}."
    most, least = (found.sensitivity.loc[share] for share in NATURAL_RANGE)
    text += (
        f" The girls missing from these births come to {amount}. The natural ratio is not known exactly: at "
        f"103 the estimate would be {figure(most['estimate'], '.0f')}, and at 107 it would be "
        f"{figure(least['estimate'], '.0f')}"
    )
    return text + ("." if least["lower"] > 0 else ", which chance could explain.")


def _dependence(test: SexSelectionTest) -> str:
    points = figure(100 * abs(test.difference), ".1f")
    text = (
        f"After daughters only, the next baby was a boy {points} percentage points "
        f"{'less' if test.difference < 0 else 'more'} often than in families of the same size with a son "
        f"(standard error {100 * test.se:.1f}; one-sided {format_pvalue(test.pvalue)})."
    )
    if test.pvalue >= 0.05:
        return f"{text} That is no clear evidence of sex selection, nor proof of none."
    strength = "evidence" if test.pvalue < 0.01 else "weak evidence"
    return (
        f"{text} Going on until a son cannot cause this, so it is {strength} of sex selection, or of "
        "daughters left unreported in such families."
    )
