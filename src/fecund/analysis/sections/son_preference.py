"""The evidence of son preference in birth sequences, the rules behind it, and the births that it adds."""

from typing import Any, ClassVar, Literal

import pandas as pd
from pydantic import Field

from fecund.analysis.context import ALL, Context, FitRef
from fecund.analysis.couples import RuleSpec, SterilitySpec
from fecund.analysis.headlines import stopping_headlines
from fecund.analysis.schema import Spec, within
from fecund.analysis.sections.fits import ESTIMATE_COLUMNS
from fecund.analysis.sources import FILE_OPTIONS, ByAgeSpec, FileSpec
from fecund.analysis.wording import Fitted, capitalised, rule_in_words, verdict
from fecund.estimation.fit import Fit
from fecund.estimation.inference.display import format_pvalue
from fecund.models.family.histories import as_sequences, is_censored
from fecund.models.family.mixture import StoppingRuleMixture
from fecund.models.family.rules import share_name
from fecund.models.family.schedules import SURVEY_COLUMN
from fecund.projection.files import read_rows
from fecund.report.content import Doubt, Figure, ResultTable, Section
from fecund.studies.contingency import contingency_test
from fecund.studies.evidence import BirthOrderEffect, birth_order_effect, parity_progression, sex_ratios
from fecund.studies.son_preference import (
    SonPreferenceEffect,
    SonPreferenceTest,
    son_preference_effect,
    son_preference_test,
)
from fecund.support.errors import DataError, require_choice
from fecund.support.wording import figure, listed
from fecund.tables.sequences import BirthSequences
from fecund.tables.table import table_of, tally_of

# -- What the birth sequences show, in sentences.


def order_finding(order: BirthOrderEffect, ratios: pd.DataFrame, unfinished: bool) -> str:
    last, every = ratios.loc["last"], ratios.loc["all"]
    return (
        f"in families with both sexes, sons come {figure(abs(order.effect), '.2f')} places "
        f"{'earlier' if order.effect < 0 else 'later'} in the birth order than their sisters on average "
        f"(standard error {order.se:.2f}; {format_pvalue(order.pvalue)}, one-sided for later). "
        f"Boys are {last['share_male']:.1%} of {'latest' if unfinished else 'last'} births (standard error "
        f"{100 * last['se']:.1f} points) and {every['share_male']:.1%} of all ({100 * every['se']:.1f})."
    )


def progression_finding(test: SonPreferenceTest) -> str:
    level = f"of son preference at the 5% level (one-sided {format_pvalue(test.pvalue)})"
    evidence = f"evidence {level}" if test.pvalue < 0.05 else f"no clear evidence {level}, nor proof of none"
    return (
        f"families short of sons go on {figure(100 * abs(test.difference), '.1f')} percentage points "
        f"{'less' if test.difference < 0 else 'more'} often (standard error {100 * test.se:.1f}) than "
        f"families with the sexes reversed, such as two girls and a boy against two boys and a girl. "
        f"That is {evidence}."
    )


def rules_finding(fit: Fit, pvalue: float | None) -> str:
    model, limits = fit.model, fit.conf_int()
    ranked = sorted(model.shares, key=model.shares.get, reverse=True)
    ends = [(limits["lower"][share_name(rule)], limits["upper"][share_name(rule)]) for rule in ranked]
    shares: list[str] = []
    for rule, (lower, upper) in zip(ranked[:3], ends, strict=False):
        interval = f"{'95% interval ' * (not shares)}{lower:.0%} to {upper:.0%}"
        shares.append(
            f"{model.shares[rule]:.0%} ({interval if upper > lower else 'held'}) {rule_in_words(rule)}"
        )
    among = f"among couples whose rule allows {model.min_children} children, " * (model.min_children > 1)
    text = f"{among}the mixture's largest shares are {listed(shares)}."
    if any(upper > ends[place][0] for place in range(len(shares)) for _, upper in ends[place + 1 :]):
        text += " The rules' intervals overlap, so their order is uncertain."
    tested = "The families are too few to test this fit." if pvalue is None else verdict(pvalue, "mixture")
    return f"{text} {tested}"


def effect_finding(effect: SonPreferenceEffect, rejected: bool) -> str:
    estimate, lower, upper = (figure(end, ".2f") for end in (effect.estimate, effect.lower, effect.upper))
    text = (
        f"under {'that rejected' if rejected else 'the'} mixture, son preference adds {estimate} "
        f"{effect.unit} (95% interval {lower} to {upper})."
    )
    if effect.lower <= 0 <= effect.upper:
        text += " The interval reaches 0, so there may be no effect."
    return f"{text} The comparison is with a supposed case. {effect.counterfactual}"


# -- The evidence of son preference in birth sequences, the rules behind it, and contingency tables.


class ContingencySpec(FileSpec):
    """A file with the columns table, row, column and count."""

    title: str = "Contingency tables"
    file: str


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


def contingency_section(spec: ContingencySpec, context: Context) -> Section:
    labels = ["table", "row", "column"]
    cells = read_rows(context.path(spec.file), ["count"], [*labels, "count"], {}, spec.options(*FILE_OPTIONS))
    rows, notes, shown = [], list(cells.attrs["notes"]), []
    for name, part in cells.groupby("table", sort=False):
        with within(f"table {name}"):
            if part.duplicated(labels).any():
                raise DataError("A cell is given twice. Give each row and column once.")
            counts = part.pivot(index="row", columns="column", values="count")
            test = contingency_test(counts.loc[part["row"].unique(), part["column"].unique()])
        rows.append((name, test.statistic, test.df, test.pvalue))
        notes += [f"Table {name}: {note}" for note in test.notes]
        shown.append(ResultTable(f"Table {name}", test.observed.rename_axis(columns=None).reset_index()))
    frame = pd.DataFrame(rows, columns=["table", "chi_square", "df", "p"])
    verdicts = frame["table"].astype(str).groupby(frame["p"] < 0.05).agg("; ".join)
    findings = [
        f"At the 5% level, the chi-square test finds an association in {names}."
        if related
        else f"At the 5% level, the chi-square test finds no clear evidence of an association in {names}. "
        "There may still be one."
        for related, names in verdicts[::-1].items()
    ]
    tests = ResultTable("Tests of independence", frame, True, context.keep("contingency.csv", frame))
    return Section(spec.title, tuple(findings), (tests, *shown), notes=tuple(notes))


def son_preference_section(name: str, spec: SonPreferenceSpec, context: Context) -> Section:
    table, least = spec.sequences(context), spec.min_children
    order, ratios = birth_order_effect(table, seed=context.seed), sex_ratios(table)
    test = son_preference_test(table, min_children=least)
    progression = parity_progression(table, min_children=least, max_parity=least + 5)
    findings = [order_finding(order, ratios, is_censored(tally_of(table))), progression_finding(test)]
    notes = [*table.notes, *order.notes, *test.notes, *progression.attrs["notes"], *ratios.attrs["notes"]]
    doubts = list(context.doubts(spec))
    notes += [doubt.text for doubt in doubts]
    context.noted.add((spec.data, spec.group or next(iter(context.tables(spec.data)))))
    if least > 1:
        findings.insert(
            0,
            f"these {table.total:,.0f} families are a selected sample, all with {least} or more children. "
            "They cannot give the population's shares of rules, or the births due to son preference.",
        )
        doubts.append(Doubt("caveat", capitalised(findings[0])))
        notes.append("In a sample selected by size, the sex ratios of early births reflect the selection.")

    def result(title: str, file: str, frame: pd.DataFrame) -> ResultTable:
        kept = context.keep(file, frame.assign(study=name)[["study", *frame.columns]])
        return ResultTable(title, frame, len(frame) <= 15, kept)

    tables = [
        result("Progression by the sexes so far", "progression.csv", progression.reset_index()),
        result("Sex ratios", "sex_ratios.csv", ratios.reset_index()),
        result("Birth-order effect by sequence", "birth_order.csv", order.families),
    ]
    figures = []
    if spec.mixture is not None:
        fit = _fitted(name, spec.mixture, table, least, context)
        context.fits[name] = {(ALL, fit.method): fit}
        notes += fit.notes
        if not fit.converged:
            findings.append("The mixture of rules gives no usable estimate.")
            doubts.append(Doubt("failed", findings[-1]))
        else:
            tables.append(_estimates(name, fit, context))
            pvalue = fit.chi_square(seed=context.seed).pvalue
            if pvalue is not None and pvalue < 0.05:
                context.rejected.add((name, ALL, fit.method))
                doubts.append(Doubt("rejected", verdict(pvalue, "mixture")))
            findings.append(rules_finding(fit, pvalue))
            figures.append(Figure("Observed and fitted progression", "fit", fit))
        if fit.converged and least == 1:
            marriage, sterility = _schedules(spec.mixture, context, notes)
            effect = son_preference_effect(fit, marriage, sterility, seed=context.seed)
            findings.append(effect_finding(effect, (name, ALL, fit.method) in context.rejected))
            rows = effect.table.rename_axis("births").reset_index().assign(unit=effect.unit)
            tables.append(
                result("Births due to son preference, under the mixture", "son_preference_effect.csv", rows)
            )
            notes += effect.notes
    sentences = tuple(map(capitalised, findings))
    headlines = tuple(stopping_headlines(table, test) if least == 1 else ())
    order_said, test_said, *others = sentences[least > 1 :]
    parts = sentences, tuple(tables), tuple(figures), tuple(dict.fromkeys(notes)), headlines
    return Section(spec.title, *parts, brief=(test_said, *others, order_said), doubts=tuple(doubts))


def _fitted(name: str, spec: MixtureSpec, table: BirthSequences, least: int, context: Context) -> Fit:
    if spec.waiting is None and is_censored(tally_of(table)):
        raise DataError(
            "Unfinished families need a waiting time. Add mixture.waiting = { fit = 'intervals' }."
        )
    rules = None if spec.rules is None else [rule.build() for rule in spec.rules]
    model = StoppingRuleMixture(rules, spec.waiting and context.fit(spec.waiting), min_children=least)
    for held in spec.fix:
        require_choice("parameter of the mixture", held, model.params)
    model = model.replace(**spec.fix)
    if spec.method == "bayes":
        return context.store.fit(name, model, table, {"seed": context.seed}, context.progress)
    return model.fit(table)


def _schedules(spec: MixtureSpec, context: Context, notes: list[str]) -> tuple[Any, Any]:
    marriage = spec.marriage.read_constant(context, notes) if spec.marriage else None
    if marriage is not None and marriage.name != SURVEY_COLUMN:
        notes.append("Each wedding is put on the bride's birthday, at the age given in marriage.")
    return marriage, spec.sterility.by_age(context, notes) if spec.sterility else None


def _estimates(name: str, fit: Fit, context: Context) -> ResultTable:
    frame = fit.summary().table.reset_index()
    labelled = frame.assign(fit=name, model="StoppingRuleMixture", group=ALL, method=fit.method)
    file = context.keep(
        "estimates.csv", labelled[[*ESTIMATE_COLUMNS, *frame.columns.difference(ESTIMATE_COLUMNS)]]
    )
    return ResultTable("The mixture's share on each rule, with 95% intervals", frame, True, file)
