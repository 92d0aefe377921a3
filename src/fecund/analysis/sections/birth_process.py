"""Fits a birth process to a survey, and checks it against that survey."""

from dataclasses import replace
from typing import Literal

import pandas as pd
from pydantic import Field

from fecund.analysis.context import ALL, Context
from fecund.analysis.direct import reach
from fecund.analysis.examination import besides_misfit
from fecund.analysis.headlines import spacing_headline
from fecund.analysis.notes import warnings_among, without
from fecund.analysis.schema import SAMPLING_KEYS, Spec
from fecund.analysis.sections.fits.results import chi_square_tables
from fecund.analysis.wording import verdict
from fecund.estimation.fit import Fit, result_of
from fecund.estimation.inference.folding import folded, folds_of
from fecund.estimation.result import METHODS
from fecund.models.process.model import BirthProcess, lives_for, suited_to
from fecund.report.content import Figure, ResultTable, Section
from fecund.studies.backtest import backtest
from fecund.studies.few_events import too_few_to_judge
from fecund.studies.forecast import forecast_test
from fecund.support.errors import DataError
from fecund.support.notes import Note, distinct
from fecund.support.wording import figure, listed
from fecund.surveys.survey import Survey, sample_of

_ARGUMENTS = ("first", "later", "twins", "p_male", "sexes", "covariates")


class BirthProcessSpec(Spec):
    title: str = "The birth process"
    survey: str
    first: float | str | None = None
    later: float | str | None = None
    twins: float | str | None = None
    p_male: float | str | None = None
    window: int | Literal["all"] = 3
    sexes: bool = True
    covariates: str | list[str] | None = None
    method: Literal["mle", "bayes"] = "mle"
    priors: dict[str, str] | None = None
    draws: int | None = None
    chains: int | None = None
    tune: int | None = None
    target_accept: float | None = None
    forecast_years: int = Field(default=5, ge=0, le=15)

    @property
    def process(self) -> BirthProcess:
        return BirthProcess(window=None if self.window == "all" else self.window, **self.options(*_ARGUMENTS))

    def plan(self, name: str, context: Context) -> None:
        """Check all that can be checked without fitting."""
        if self.method != "bayes" and (unused := self.options(*SAMPLING_KEYS)):
            raise DataError(f"{', '.join(unused)} has no effect without method = 'bayes'. Add it.")
        if name in context.planned:
            raise DataError(f"[fits.{name}] has the same name. Rename one of the two.")
        lives = lives_for(self.process, sample_of(context.survey(self.survey)))
        context.processes[name] = self.survey, list(lives.covariates)


def birth_process_section(name: str, spec: BirthProcessSpec, context: Context) -> Section:
    survey = context.survey(spec.survey)
    if spec.method == "bayes":
        options = spec.options(*SAMPLING_KEYS) | {"seed": context.seed}
        fit = context.store.fit(name, *suited_to(spec.process, survey), options, context.progress)
    else:
        fit = spec.process.fit(survey)
    context.fits[name] = {(ALL, spec.method): fit}
    if not fit.converged:
        finding = f"The fit by {METHODS[spec.method]} did not converge, so it shows nothing. Read the notes."
        return Section(spec.title, (finding,), notes=(Note.warning("failed_fit", finding), *fit.notes))

    def table(title: str, frame: pd.DataFrame, file: str, brief: bool = True) -> ResultTable:
        return ResultTable(title, frame, brief, context.keep_under(file, frame, process=name))

    rates = backtest(survey, fit, by="age")
    births = backtest(survey, fit)
    test = fit.chi_square()
    checks = [
        ("Fertility rates in the years fitted", rates, "process_rates.csv"),
        ("Mean births by years since the first birth", births, "process_backtest.csv"),
    ]
    findings = [_rates_finding(rates, fit), verdict(test, "birth process"), _births_finding(births)]
    notes = [*fit.notes, *warnings_among(besides_misfit(test.notes))]
    if test.misfit_matters:
        context.rejected.add((name, ALL, spec.method))
        notes.insert(0, Note.warning("rejected_model", verdict(test, "birth process", with_classes=False)))
    if (forecast := _forecast(spec, survey, notes)) is not None:
        title = f"Births per woman in the last {spec.forecast_years} years, forecast from before them"
        checks.append((title, forecast, "forecast_test.csv"))
        findings.append(_forecast_finding(forecast, spec.forecast_years))
    notes += [note for _, frame, _ in checks for note in frame.attrs["notes"]]

    tables = [table(title, frame.reset_index(), file, frame is rates) for title, frame, file in checks]
    key = ALL, spec.method
    tables += chi_square_tables(name, {key: fit}, {key: test}, context)
    headlines = []
    if len(derived := fit.derived):
        findings.insert(2, _lifetime_finding(derived))
        frame = derived.rename_axis("parameter").reset_index()
        tables.insert(1, table("A cohort that lives at the fitted chances", frame, "process_derived.csv"))
        headlines.append(spacing_headline(derived, reach(sample_of(survey))))
    estimates = fit.summary().table.query("status != 'derived'")
    estimates = estimates[["estimate", "se", "lower", "upper", "status"]]
    title = "Coefficients, in log odds, with 95% intervals"
    every = table(title, estimates.reset_index(), "process_estimates.csv", brief=False)
    tables.append(replace(every, frame=folded(estimates, folds_of(result_of(fit).law)).reset_index()))
    # The formulas are in the table of coefficients, the findings give the errors, and the survey's notes
    # are in the section on the data.
    notes = [note for note in without(notes, "formulas", "largest_error") if note not in survey.notes]
    return Section(
        spec.title,
        findings=tuple(findings),
        tables=tuple(tables),
        figures=tuple(Figure(title, "backtest", frame) for title, frame, _ in checks),
        notes=distinct(notes),
        headlines=tuple(headlines),
    )


def _forecast(spec: BirthProcessSpec, survey: Survey, notes: list[Note]) -> pd.DataFrame | None:
    try:
        return forecast_test(survey, spec.process, spec.forecast_years) if spec.forecast_years else None
    except DataError as error:
        text = "There is no forecast test, as the earlier years cannot be fitted. " + error.message
        notes.append(Note("no_forecast_test", text))
        return None


def _beyond_chance(table: pd.DataFrame, prefix: str = "") -> pd.Index:
    """The groups over two standard errors out, of those with enough births to judge by."""
    judged = table.drop(too_few_to_judge(table, prefix))
    observed, predicted, se = (judged[prefix + name] for name in ("observed", "predicted", "se"))
    return judged.index[(predicted - observed).abs() > 2 * se]


def _rates_finding(rates: pd.DataFrame, fit: Fit) -> str:
    text = ""
    if "TFR" in rates.index:
        total = rates.loc["TFR"]
        ages = f"{rates.index[0].split('-')[0]}-{rates.index[-2].split('-')[1]}"
        text = (
            f"In the {fit.model.window or 3} years before the survey, total fertility at ages {ages} was "
            f"{total['observed']:.2f} (standard error {total['se']:.2f}), and the fitted process gives "
            f"{total['predicted']:.2f}. "
        )
    by_age = rates.drop("TFR", errors="ignore")
    off = _beyond_chance(by_age)
    unjudged = too_few_to_judge(by_age)
    if len(off):
        text += f"It is over two standard errors out at ages {', '.join(off)}."
    elif len(unjudged) == len(by_age):
        text += "No age group has enough births to check it."
    elif len(unjudged):
        text += (
            f"It is within two standard errors in every age group but {listed(unjudged)}, where births are "
            "too few to tell."
        )
    else:
        text += "It is within two standard errors in every age group."
    return text


def _lifetime_finding(derived: pd.DataFrame) -> str:
    value = derived["estimate"]
    return (
        f"Women who lived wholly at these chances would have {value['tfr']:.2f} births each (standard error "
        f"{derived.loc['tfr', 'se']:.2f}), the first at a median age of "
        f"{value['median_age_at_first_birth']:.1f} and the others a median of {value['median_interval']:.1f} "
        f"years apart. Of those with two children, {value['progression_2_to_3']:.0%} would have a third."
    )


def _births_finding(births: pd.DataFrame) -> str:
    prefix = "recent_" if "recent_se" in births else ""
    what = "births in the years fitted" if prefix else "lifetime births"
    off = _beyond_chance(births, prefix)
    unjudged = too_few_to_judge(births, prefix)
    if len(unjudged) == len(births):
        return f"Mothers' {what} are too few for a back-test."
    if not len(off):
        when = "at every time since the first"
        if len(unjudged):
            when += f" but {listed(unjudged)} years, where they are too few to tell"
        return f"In the back-test, mothers' {what} are within two standard errors {when}."
    errors = births[f"{prefix}predicted"] / births[f"{prefix}observed"] - 1
    each = ", ".join(f"{figure(errors[group], '+.1%')} at {group} years" for group in off)
    return f"In the back-test, mothers' {what} are over two standard errors out: {each} since the first."


def _forecast_finding(forecast: pd.DataFrame, years: int) -> str:
    total = forecast.loc["all", "all"]
    by_parity = forecast.loc["parity", ["error", "constant_error"]].abs().max()
    error, constant_error = (figure(total[name], "+.0%") for name in ("error", "constant_error"))
    return (
        f"Fitted to what was known {years} years earlier, it forecasts the births since with an error of "
        f"{error}, and of up to {by_parity['error']:.0%} at any one parity. Constant age-specific rates give "
        f"{constant_error} and {by_parity['constant_error']:.0%}. "
        "Neither foresees a change in fertility."
    )
