"""The evidence of son preference in birth sequences, the rules behind it, and contingency tables."""

from typing import Any, ClassVar, Literal

import pandas as pd
from pydantic import Field

from fecund.analysis.context import ALL, Context, FitRef
from fecund.analysis.couples import RuleSpec, SterilitySpec
from fecund.analysis.schema import Spec, within
from fecund.analysis.sections.fit_results import ESTIMATE_COLUMNS
from fecund.analysis.sources import FILE_OPTIONS, ByAgeSpec, FileSpec
from fecund.analysis.wording import capitalised, verdict
from fecund.data.errors import DataError, require_choice
from fecund.data.sequences import BirthSequences
from fecund.estimation.display import format_pvalue
from fecund.estimation.fit import Fit
from fecund.family.histories import as_sequences, is_censored
from fecund.family.rule_mixture import StoppingRuleMixture
from fecund.family.schedules import SURVEY_COLUMN
from fecund.projection.files import read_rows
from fecund.report.content import Figure, ResultTable, Section
from fecund.studies.contingency import contingency_test
from fecund.studies.evidence import birth_order_effect, parity_progression, sex_ratios
from fecund.studies.son_preference import son_preference_effect, son_preference_test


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
        return as_sequences(tables[group])

    def plan(self, name: str, context: Context) -> None:
        """Check the references, and let later sections name the mixture as a fit."""
        self.sequences(context)
        context.check_references(self)
        if self.mixture is not None:
            if name in context.planned:
                raise DataError(f"There is already a fit called {name!r}. Give one of them another name.")
            context.planned[name] = [ALL], [self.mixture.method]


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
        f"At the 5% level, the chi-square test finds {'an' if related else 'no'} association in {names}."
        for related, names in verdicts[::-1].items()
    ]
    tests = ResultTable("Tests of independence", frame, True, context.keep("contingency.csv", frame))
    return Section(spec.title, tuple(findings), (tests, *shown), notes=tuple(notes))


def son_preference_section(name: str, spec: SonPreferenceSpec, context: Context) -> Section:
    table, least = spec.sequences(context), spec.min_children
    order, ratios = birth_order_effect(table, seed=context.seed), sex_ratios(table)
    test = son_preference_test(table, min_children=least)
    progression = parity_progression(table, min_children=least, max_parity=least + 5)
    findings = [
        f"sons come {abs(order.effect):.2f} places {'earlier' if order.effect < 0 else 'later'} in the birth "
        f"order than their sisters on average (one-sided {format_pvalue(order.pvalue)}), and "
        f"{ratios['share_male']['last']:.1%} of last births are boys, against "
        f"{ratios['share_male']['all']:.1%} of all.",
        f"families short of sons go on {100 * abs(test.difference):.1f} percentage points "
        f"{'less' if test.difference < 0 else 'more'} often than families with the sexes reversed, as GGB "
        "against BBG, so son preference is "
        f"{'shown' if test.pvalue < 0.05 else 'not shown'} at 5% (one-sided {format_pvalue(test.pvalue)}).",
    ]
    notes = [*order.notes, *test.notes, *progression.attrs["notes"], *ratios.attrs["notes"]]
    if least > 1:
        findings.insert(
            0,
            f"these {table.total:,.0f} families are a selected sample, all with {least} or more children. "
            "They cannot give the population's shares of rules, or the births due to son preference.",
        )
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
        fit = _fitted(spec.mixture, table, least, context)
        context.fits[name] = {(ALL, fit.method): fit}
        notes += fit.notes
        if not fit.converged:
            findings.append("the mixture of rules gives no usable estimate.")
        else:
            tables.append(_estimates(name, fit, context))
            findings.append(_rules_finding(fit))
            figures.append(Figure("Observed and fitted progression", "fit", fit))
        if fit.converged and least == 1:
            marriage, sterility = _schedules(spec.mixture, context, notes)
            effect = son_preference_effect(fit, marriage, sterility, seed=context.seed)
            findings.append(
                f"son preference adds {effect.estimate:.2f} {effect.unit} (95% interval {effect.lower:.2f} "
                f"to {effect.upper:.2f}). {effect.counterfactual}"
            )
            rows = effect.table.rename_axis("births").reset_index().assign(unit=effect.unit)
            tables.append(result("Births due to son preference", "son_preference_effect.csv", rows))
            notes += effect.notes
    sentences = tuple(map(capitalised, findings))
    return Section(spec.title, sentences, tuple(tables), tuple(figures), notes=tuple(dict.fromkeys(notes)))


def _fitted(spec: MixtureSpec, table: BirthSequences, least: int, context: Context) -> Fit:
    if spec.waiting is None and is_censored(table):
        raise DataError(
            "Unfinished families need a waiting time. Add mixture.waiting = { fit = 'intervals' }."
        )
    rules = None if spec.rules is None else [rule.build() for rule in spec.rules]
    model = StoppingRuleMixture(rules, spec.waiting and context.fit(spec.waiting), min_children=least)
    for held in spec.fix:
        require_choice("parameter of the mixture", held, model.params)
    return model.replace(**spec.fix).fit(table, spec.method, seed=context.seed, progress=context.progress)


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
    return ResultTable("Shares of couples on each rule, with 95% intervals", frame, True, file)


def _rules_finding(fit: Fit) -> str:
    model, limits, test = fit.model, fit.conf_int(), fit.chi_square()
    commonest = sorted(model.shares, key=model.shares.get, reverse=True)[:3]
    shares = ", ".join(
        f"'{rule}' {model.shares[rule]:.0%} ({'95% interval ' * (rule is commonest[0])}"
        f"{limits['lower'][rule._name]:.0%} to "
        f"{limits['upper'][rule._name]:.0%})"
        for rule in commonest
    )
    among = f"among couples whose rule allows {model.min_children} children, " * (model.min_children > 1)
    tested = "The families are too few to test this fit."
    if test.pvalue is not None:
        tested = verdict(test.pvalue, "mixture")
    return f"{among}the commonest rules are {shares}. {tested}"
