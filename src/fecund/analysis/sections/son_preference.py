"""The evidence of son preference in birth sequences, the rules behind it, and the births that it adds."""

from typing import ClassVar, Literal

import pandas as pd
from pydantic import Field

from fecund.analysis.context import ALL, Context, FitRef
from fecund.analysis.couples import RuleSpec, SterilitySpec
from fecund.analysis.examination import besides_misfit
from fecund.analysis.fit_names import Fitted
from fecund.analysis.headlines import stopping_headlines
from fecund.analysis.notes import warnings_among
from fecund.analysis.schema import Spec
from fecund.analysis.sections.fits.results import ESTIMATE_COLUMNS, chi_square_tables
from fecund.analysis.sources import ByAgeSpec
from fecund.analysis.wording import capitalised, rule_in_words, verdict
from fecund.estimation.fit import Fit
from fecund.estimation.inference.display import format_pvalue
from fecund.models.family.histories import as_sequences, is_censored
from fecund.models.family.mixture import StoppingRuleMixture
from fecund.models.family.rules import share_name
from fecund.models.family.schedules import SURVEY_COLUMN
from fecund.report.content import Figure, ResultTable, Section
from fecund.studies.evidence import BirthOrderEffect, birth_order_effect, parity_progression, sex_ratios
from fecund.studies.son_preference import (
    SonPreferenceEffect,
    SonPreferenceTest,
    son_preference_effect,
    son_preference_test,
)
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note, distinct
from fecund.support.wording import figure, listed
from fecund.tables.sequences import BirthSequences
from fecund.tables.table import table_of, tally_of

_SELECTED_RATIOS = Note(
    "selected_sex_ratios",
    "In a sample selected by size, the sex ratios of early births reflect the selection.",
)
_ON_BIRTHDAYS = Note(
    "weddings_on_birthdays", "Each wedding is put on the bride's birthday, at the age given in marriage."
)


class MixtureSpec(Spec):
    only_with: ClassVar = {"sterility": ("marriage",)}

    rules: list[RuleSpec] | None = None
    waiting: FitRef | None = None
    method: Literal["mle", "bayes"] = "mle"
    fix: dict[str, float] = Field(default_factory=dict)
    marriage: ByAgeSpec | None = None
    sterility: SterilitySpec | None = None


class SonPreferenceSpec(Spec):
    title: str = "Son preference"
    data: str
    group: str | None = None
    min_children: int = Field(default=1, ge=1)
    mixture: MixtureSpec | None = None

    def sequences(self, context: Context) -> BirthSequences:
        tables = context.tables(self.data)
        if self.group is None and len(tables) > 1:
            raise DataError(f"The data have several groups. Add one, as group = {next(iter(tables))!r}.")
        group = self.group or next(iter(tables))
        require_choice(f"group of the data {self.data!r}", group, tables)
        return table_of(as_sequences(tables[group]))

    def plan(self, name: str, context: Context) -> None:
        """Check the references, and let later sections name the mixture as a fit."""
        self.sequences(context)
        context.check_references(self)
        if self.mixture is not None:
            if name in context.planned:
                raise DataError(f"There is already a fit called {name!r}. Give one of them another name.")
            context.planned[name] = [ALL], [self.mixture.method]
            context.fitted[name] = Fitted("the mixture of stopping rules", "birth sequences", {}, self.title)


def son_preference_section(name: str, spec: SonPreferenceSpec, context: Context) -> Section:
    table = spec.sequences(context)
    least = spec.min_children
    order = birth_order_effect(table, seed=context.seed)
    ratios = sex_ratios(table)
    test = son_preference_test(table, min_children=least)
    progression = parity_progression(table, min_children=least, max_parity=least + 5)
    notes = [*table.notes, *order.notes, *test.notes, *progression.attrs["notes"], *ratios.attrs["notes"]]
    notes += context.warnings_on_fits(spec)
    context.noted.add((spec.data, spec.group or next(iter(context.tables(spec.data)))))
    caveats = []
    if least > 1:
        text = (
            f"These {table.total:,.0f} families are a selected sample, all with {least} or more children. "
            "They cannot give the population's shares of rules, or the births due to son preference."
        )
        caveats.append(Note("selected_sample", text))
        notes.append(_SELECTED_RATIOS)
    tables = [
        _result(
            name, "Progression by the sexes so far", "progression.csv", progression.reset_index(), context
        ),
        _result(name, "Sex ratios", "sex_ratios.csv", ratios.reset_index(), context),
        _result(name, "Birth-order effect by sequence", "birth_order.csv", order.families, context),
    ]
    mixture = _mixture_part(name, spec.mixture, table, least, context) if spec.mixture else Section("")
    on_order = _order_finding(order, ratios, is_censored(tally_of(table)))
    on_progression = progression_finding(test)
    return Section(
        spec.title,
        findings=(*caveats, on_order, on_progression, *mixture.findings),
        tables=(*tables, *mixture.tables),
        figures=mixture.figures,
        notes=distinct([*notes, *mixture.notes]),
        headlines=tuple(stopping_headlines(table, test)) if least == 1 else (),
        brief=(on_progression, *mixture.findings, on_order),
        caveats=tuple(caveats),
    )


def _result(name: str, title: str, file: str, frame: pd.DataFrame, context: Context) -> ResultTable:
    return ResultTable(title, frame, len(frame) <= 15, context.keep_under(file, frame, study=name))


def _mixture_part(
    name: str, spec: MixtureSpec, table: BirthSequences, least: int, context: Context
) -> Section:
    """The rules that couples follow and, unless the sample is selected by size, the births that they add."""
    fit = _fitted(name, spec, table, least, context)
    context.fits[name] = {(ALL, fit.method): fit}
    if not fit.converged:
        failure = Note.warning("failed_fit", "The mixture of rules gives no usable estimate.")
        return Section("", (failure,), notes=(failure, *fit.notes))
    test = fit.chi_square(seed=context.seed)
    notes = [*fit.notes, *warnings_among(besides_misfit(test.notes))]
    if test.misfit_matters:
        context.rejected.add((name, ALL, fit.method))
        notes.append(Note.warning("rejected_model", verdict(test, "mixture", with_classes=False)))
    findings = [f"{_rules_finding(fit)} {verdict(test, 'mixture')}"]
    key = ALL, fit.method
    tables = [_estimates(name, fit, context), *chi_square_tables(name, {key: fit}, {key: test}, context)]
    if least == 1:
        marriage, sterility = _schedules(spec, context, notes)
        effect = son_preference_effect(fit, marriage, sterility, seed=context.seed)
        findings.append(_effect_finding(effect, test.misfit_matters))
        rows = effect.table.rename_axis("births").reset_index().assign(unit=effect.unit)
        title = "Births due to son preference, under the mixture"
        tables.append(_result(name, title, "son_preference_effect.csv", rows, context))
        notes += effect.notes
    picture = Figure("Observed and fitted progression", "fit", fit)
    return Section("", tuple(findings), tuple(tables), (picture,), tuple(notes))


def _fitted(name: str, spec: MixtureSpec, table: BirthSequences, least: int, context: Context) -> Fit:
    if spec.waiting is None and is_censored(tally_of(table)):
        raise DataError(
            "Unfinished families need a waiting time. Add mixture.waiting = { fit = 'intervals' }."
        )
    rules = None if spec.rules is None else [rule.build() for rule in spec.rules]
    waiting = None if spec.waiting is None else context.fit(spec.waiting)
    model = StoppingRuleMixture(rules, waiting, min_children=least)
    for held in spec.fix:
        require_choice("parameter of the mixture", held, model.params)
    model = model.replace(**spec.fix)
    if spec.method == "bayes":
        return context.store.fit(name, model, table, {"seed": context.seed}, context.progress)
    return model.fit(table)


def _schedules(
    spec: MixtureSpec, context: Context, notes: list[Note]
) -> tuple[pd.Series | None, pd.Series | None]:
    marriage = spec.marriage.read_constant(context, notes) if spec.marriage else None
    if marriage is not None and marriage.name != SURVEY_COLUMN:
        notes.append(_ON_BIRTHDAYS)
    return marriage, spec.sterility.by_age(context, notes) if spec.sterility else None


def _estimates(name: str, fit: Fit, context: Context) -> ResultTable:
    frame = fit.summary().table.reset_index()
    labelled = frame.assign(fit=name, model="StoppingRuleMixture", group=ALL, method=fit.method)
    file = context.keep(
        "estimates.csv", labelled[[*ESTIMATE_COLUMNS, *frame.columns.difference(ESTIMATE_COLUMNS)]]
    )
    return ResultTable("The mixture's share on each rule, with 95% intervals", frame, True, file)


def _order_finding(order: BirthOrderEffect, ratios: pd.DataFrame, unfinished: bool) -> str:
    last, every = ratios.loc["last"], ratios.loc["all"]
    return (
        f"In families with both sexes, sons come {figure(abs(order.effect), '.2f')} places "
        f"{'earlier' if order.effect < 0 else 'later'} in the birth order than their sisters on average "
        f"(standard error {order.se:.2f}; {format_pvalue(order.pvalue)}, one-sided for later). "
        f"Boys are {last['share_male']:.1%} of {'latest' if unfinished else 'last'} births (standard error "
        f"{100 * last['se']:.1f} points) and {every['share_male']:.1%} of all ({100 * every['se']:.1f})."
    )


def progression_finding(test: SonPreferenceTest) -> str:
    level = f"of son preference at the 5% level (one-sided {format_pvalue(test.pvalue)})"
    evidence = f"evidence {level}" if test.pvalue < 0.05 else f"no clear evidence {level}, nor proof of none"
    return (
        f"Families short of sons go on {figure(100 * abs(test.difference), '.1f')} percentage points "
        f"{'less' if test.difference < 0 else 'more'} often (standard error {100 * test.se:.1f}) than "
        f"families with the sexes reversed, such as two girls and a boy against two boys and a girl. "
        f"That is {evidence}."
    )


def _rules_finding(fit: Fit) -> str:
    model, limits = fit.model, fit.conf_int()
    ranked = sorted(model.shares, key=model.shares.get, reverse=True)
    ends = [(limits["lower"][share_name(rule)], limits["upper"][share_name(rule)]) for rule in ranked]
    shares: list[str] = []
    for rule, (lower, upper) in zip(ranked[:3], ends, strict=False):
        interval = f"{'' if shares else '95% interval '}{lower:.0%} to {upper:.0%}"
        shares.append(
            f"{model.shares[rule]:.0%} ({interval if upper > lower else 'held'}) {rule_in_words(rule)}"
        )
    text = f"the mixture's largest shares are {listed(shares)}."
    if model.min_children > 1:
        text = f"among couples whose rule allows {model.min_children} children, {text}"
    if any(upper > ends[place][0] for place in range(len(shares)) for _, upper in ends[place + 1 :]):
        text += " The rules' intervals overlap, so their order is uncertain."
    return capitalised(text)


def _effect_finding(effect: SonPreferenceEffect, rejected: bool) -> str:
    estimate, lower, upper = (figure(end, ".2f") for end in (effect.estimate, effect.lower, effect.upper))
    text = (
        f"Under {'that rejected' if rejected else 'the'} mixture, son preference adds {estimate} "
        f"{effect.unit} (95% interval {lower} to {upper})."
    )
    if effect.lower <= 0 <= effect.upper:
        text += " The interval reaches 0, so there may be no effect."
    return f"{text} The comparison is with a supposed case. {effect.counterfactual}"
