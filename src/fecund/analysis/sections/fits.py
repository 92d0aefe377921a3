"""Fits a model to each group of some data, and reports its estimates, tests and findings."""

import inspect
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
from pydantic import AfterValidator, Field

from fecund.analysis.context import ALL, Context, Method
from fecund.analysis.effects import Effects, checked_formula, covariates_in
from fecund.analysis.notes import across_groups, is_grave
from fecund.analysis.schema import Spec, within
from fecund.analysis.sources import FILE_OPTIONS, FileSpec, group_label
from fecund.analysis.wording import capitalised, describe_fit, model_words, mu_is_no_sex_ratio, verdict
from fecund.estimation.fit import Fit, result_of
from fecund.estimation.fitting import law_for
from fecund.estimation.inference.chi_square import ChiSquare
from fecund.estimation.inference.intervals import critical_value
from fecund.estimation.inference.prediction import effect_names, worth_drawing
from fecund.estimation.model import Model, law_of, prepared
from fecund.estimation.result import METHODS
from fecund.models.catalog import model_class
from fecund.models.distributions.stopped_sons import STOP_CAVEAT
from fecund.projection.files import read_rows
from fecund.report.content import Doubt, Figure, ResultTable, Section
from fecund.studies.comparison import compare_fits
from fecund.support.cores import in_workers
from fecund.support.errors import DataError, require_choice
from fecund.support.progress import progress_bar
from fecund.support.wording import listed, shortened
from fecund.tables.table import Table

# -- The tables and figures of fits with covariates.

_EFFECT_ROWS, _MOST_PREDICTIONS = 40, 3


def effect_tables(
    name: str, effects: Mapping[tuple[str, str], Effects], context: Context
) -> list[ResultTable]:
    tables = []
    for title, file, parts in (
        ("Tests of whole terms", "term_tests.csv", {key: own.terms for key, own in effects.items()}),
        (
            "Average marginal effects, with 95% intervals",
            "marginal_effects.csv",
            {key: own.marginal for key, own in effects.items()},
        ),
    ):
        if parts := {key: part for key, part in parts.items() if len(part)}:
            frame = pd.concat(parts, names=["group", "method"]).droplevel(-1).reset_index()
            frame = frame.rename(columns={"pvalue": "p"})
            context.keep(file, frame.assign(fit=name)[["fit", *frame.columns]])
            shown = frame.drop(columns=["group"] * bool((frame["group"] == ALL).all()))
            tables.append(ResultTable(title, shown, len(frame) <= _EFFECT_ROWS, file))
    return tables


def effect_figures(fit: Fit, of: str) -> list[Figure]:
    result = result_of(fit)
    if not (result.law.has_coefficients and effect_names(result)):
        return []
    figures = [Figure(f"Effects of the covariates{of}", "coefficients", fit)]
    for options in worth_drawing(result)[:_MOST_PREDICTIONS]:
        quantity = "The mean" if options["of"] == "expected" else options["of"]
        figures.append(Figure(f"{quantity} along {options['along']}{of}", "prediction", fit, options))
    return figures


# -- Fits a model to each group of some data, by each method asked for.

_SAMPLING = ("priors", "draws", "chains", "tune", "target_accept")


class HeldFileSpec(FileSpec):
    """A file with a row per group: its ``by`` columns name the group, and ``columns`` hold parameters."""

    file: str
    by: list[str] = Field(min_length=1)
    columns: list[str] = Field(min_length=1)

    def read(self, context: Context, notes: list[str]) -> dict[str, dict[str, float | None]]:
        frame = read_rows(context.path(self.file), self.columns, self.by, {}, self.options(*FILE_OPTIONS))
        for column in self.columns:
            require_choice(f"column of {frame.attrs['source']}", column, frame.columns)
        notes += [f"{frame.attrs['source']}: {note}" for note in frame.attrs["notes"]]
        labels = [group_label(tuple(key)) for key in frame[self.by].to_numpy()]
        if len(set(labels)) < len(labels):
            raise DataError(f"{frame.attrs['source']} has a group twice. Add to by the column that differs.")
        return {
            label: {name: None if np.isnan(value) else value for name, value in row.items()}
            for label, row in zip(labels, frame[self.columns].to_dict("records"), strict=True)
        }


class FitSpec(Spec):
    title: str | None = None
    data: str
    groups: list[str] | None = Field(default=None, min_length=1)
    model: str
    methods: list[Method] = Field(default=["mle"], min_length=1)
    fix: dict[str, Any] = Field(default_factory=dict)
    free: list[str] = Field(default_factory=list)
    formulas: dict[str, Annotated[str, AfterValidator(checked_formula)]] = Field(default_factory=dict)
    fix_by_group: dict[str, dict[str, float]] = Field(default_factory=dict)
    fix_from: HeldFileSpec | None = None
    priors: dict[str, str] | None = None
    pool: bool = False
    draws: int | None = None
    chains: int | None = None
    tune: int | None = None
    target_accept: float | None = None
    chi_square: bool = True
    min_expected: float = Field(default=5, ge=0)
    compare: bool = False

    only_with: ClassVar = {"compare": ("methods",)}

    @property
    def covariates(self) -> list[str]:
        return covariates_in(self.formulas.values())


class FitPlan:
    """Everything about a fit that can be checked before the work starts."""

    def __init__(self, name: str, spec: FitSpec, context: Context) -> None:
        self.name, self.spec, self.notes = name, spec, list[str]()
        self._point_fits: dict[tuple[str, str], Fit] = {}
        self.tests: dict[tuple[str, str], ChiSquare] = {}
        # What the progress calls it.
        self.label = f"'{spec.title}'" if spec.title else name
        tables = context.tables(spec.data)
        for group in [*(spec.groups or ()), *spec.fix_by_group]:
            require_choice(f"group of the data {spec.data!r}", group, tables)
        self.tables = {group: tables[group] for group in spec.groups or tables}
        self.methods = list(dict.fromkeys(spec.methods))
        if "bayes" not in self.methods and (unused := spec.options(*_SAMPLING, "pool")):
            raise DataError(f"{', '.join(unused)} has no effect without 'bayes' in methods. Add it.")
        if spec.compare and len(self.methods) < 2:
            raise DataError("compare needs two or more methods, as methods = ['moments', 'mle'].")
        if spec.pool and spec.formulas:
            raise DataError("Groups cannot be pooled in a fit with formulas. Make the group a covariate.")
        self.models = self._models(context)
        if spec.pool and len(set(self.models.values())) > 1:
            raise DataError("Pooled groups share one model, so they cannot hold different values. Use fix.")
        for group, model in self.models.items():
            with within(f"group {group}"):
                # Collinear columns and wrong levels show here, before anything is fitted.
                law_for(law_of(model), prepared(model, self.tables[group]))
        if spec.formulas:
            context.covariates[name] = spec.covariates
        context.planned[name] = list(self.tables), list(self.methods)

    def _models(self, context: Context) -> dict[str, Model]:
        spec = self.spec
        build: Any = model_class(spec.model)
        from_file = spec.fix_from.read(context, self.notes) if spec.fix_from else {}
        models = {}
        for group in self.tables:
            if spec.fix_from:
                require_choice(f"group for {spec.fix_from.file}", group, from_file)
            held = spec.fix | from_file.get(group, {}) | spec.fix_by_group.get(group, {})
            for name in [*held, *spec.free]:
                require_choice(f"parameter of {build.__name__}", name, inspect.signature(build).parameters)
            if both := set(held) & set(spec.free):
                raise DataError(f"{', '.join(sorted(both))} is both held and free. Keep one of the two.")
            for name in spec.formulas:
                require_choice(f"parameter of {build.__name__}", name, build().params)
                if name in held:
                    raise DataError(f"{name} is both held and given a formula. Keep one of the two.")
            if texts := [name for name, value in held.items() if str(value).strip().startswith("~")]:
                raise DataError(f"fix holds numbers. Give the formula of {texts[0]} in formulas.")
            if blank := [name for name, value in held.items() if value is None]:
                self.notes.append(f"No {', '.join(blank)} is given for {group}, so it is estimated there.")
            models[group] = build(**held, **dict.fromkeys(spec.free) | spec.formulas)
        return models

    def point_fits(self, context: Context) -> dict[tuple[str, str], Fit]:
        """Those by moments and maximum likelihood, by group and method. Each is made once."""
        alike: dict[Model, dict[str, Table]] = {}
        for group, model in self.models.items():
            alike.setdefault(model, {})[group] = self.tables[group]
        for method in self.methods:
            if method == "bayes" or all((group, method) in self._point_fits for group in self.tables):
                continue
            label = f"Fitting {self.label} by {METHODS[method]}"
            with progress_bar(label, len(self.tables), context.progress) as advance:
                for model, tables in alike.items():
                    fits = model.fit_many(tables, method)
                    self._point_fits |= {(group, method): fit for group, fit in fits.items()}
                    advance(len(tables))
        return self._point_fits

    def run(self, context: Context) -> None:
        found = self.point_fits(context)
        if "bayes" in self.methods:
            options = self.spec.options(*_SAMPLING, "pool") | {"seed": context.seed}
            fits = context.store.fit_groups(self.label, self.models, self.tables, options, context.progress)
            found = found | {(group, "bayes"): fit for group, fit in fits.items()}
        context.fits[self.name] = {(g, m): found[g, m] for g in self.tables for m in self.methods}

    def test(self, key: tuple[str, str], context: Context) -> ChiSquare:
        """The chi-square test of one group and method, which may have been made ahead."""
        if key not in self.tests:
            self.tests[key] = context.fits[self.name][key].chi_square(
                self.spec.min_expected, seed=context.seed
            )
        return self.tests[key]


# -- What one table of fits found, in sentences: in full, in brief, and what is to be doubted.

Key = tuple[str, str]
# With more groups than this, findings count the groups instead of describing each.
FEW = 4


def main_method(plan: FitPlan) -> str:
    return "mle" if "mle" in plan.methods else plan.methods[-1]


def each_group(
    plan: FitPlan,
    fits: Mapping[Key, Fit],
    tests: Mapping[Key, ChiSquare],
    estimates: pd.DataFrame,
    effects: Mapping[Key, Effects],
) -> tuple[list[str], list[str]]:
    """In full, and in brief, where a rejection is left to the doubts."""
    findings, brief, method = [], [], main_method(plan)
    for group in plan.tables:
        fit, where = fits[group, method], "" if group == ALL else f"for {group}, "
        if not fit.converged:
            findings.append(capitalised(f"{where}{METHODS[method]} gives no usable estimate."))
            continue
        table = estimates[(estimates["group"] == group) & (estimates["method"] == method)]
        found = effects.get((group, method))
        described = found.finding() if found else describe_fit(fit, table.set_index("parameter"))
        text = capitalised(f"{where}under the model fitted by {METHODS[method]}, {described}.")
        tested = ""
        if (test := tests.get((group, method))) and test.pvalue is not None:
            tested = f" {verdict(test.pvalue)}"
        elif test:
            tested = " The table has too few classes to test the model."
        findings.append(text + tested)
        brief.append(text + tested * (not _rejects(test)))
    return findings, brief


def all_groups(
    plan: FitPlan, fits: Mapping[Key, Fit], tests: Mapping[Key, ChiSquare]
) -> tuple[list[str], list[str]]:
    """In full, and in brief, where failures are left to the doubts and the main method comes first."""
    findings, brief = [], dict[str, str]()
    for method in plan.methods:
        own = [fits[group, method] for group in plan.tables]
        fitted = f"The model was fitted to {len(own):,} tables by {METHODS[method]}."
        failed = sum(not fit.converged for fit in own)
        bounded = sum(fit.converged and bool(fit.at_boundary) for fit in own)
        ends = f" In {bounded:,}, a parameter lies at the end of its range." * bool(bounded)
        tested = f" {_rejections(method, tests)}".rstrip()
        findings.append(
            fitted + f" It has no usable estimate in {failed:,} of them." * bool(failed) + ends + tested
        )
        brief[method] = fitted + ends + tested
    return findings, [brief.pop(main_method(plan)), *brief.values()]


def _rejects(test: ChiSquare | None) -> bool:
    return test is not None and test.pvalue is not None and test.pvalue < 0.05


def _rejections(method: str, tests: Mapping[Key, ChiSquare]) -> str:
    own = [test for (_, m), test in tests.items() if m == method and test.pvalue is not None]
    return (
        f"The chi-square test rejects it at the 5% level in {sum(map(_rejects, own)):,} of the {len(own):,} "
        "tables that can be tested; a right model fails about 1 in 20."
    ) * bool(own)


def fit_doubts(plan: FitPlan, fits: Mapping[Key, Fit], tests: Mapping[Key, ChiSquare]) -> list[Doubt]:
    """A failure by any method, and a rejection by the method whose estimates the findings give."""
    doubts, main, few = [], main_method(plan), len(plan.tables) <= FEW

    def where(groups: list[str]) -> str:
        if not few:
            return f" in {len(groups):,} of the {len(plan.tables):,} tables"
        return f" for {listed(shortened(group, 60) for group in groups)}" * (groups != [ALL])

    for method in plan.methods:
        if failed := [group for group in plan.tables if not fits[group, method].converged]:
            doubts.append(
                Doubt("failed", capitalised(f"{METHODS[method]} gives no usable estimate{where(failed)}."))
            )
    if rejected := [group for group in plan.tables if _rejects(tests.get((group, main)))]:
        text = (
            f"The chi-square test rejects the model at the 5% level{where(rejected)}, so its estimates and "
            "intervals may mislead."
        )
        doubts.append(Doubt("rejected", text if few else _rejections(main, tests)))
    return doubts


# -- Tests and profiles the point fits of all sections as one job, so that it can fill the machine's cores.


def examine_ahead(plans: Sequence[FitPlan], context: Context) -> None:
    """What fails here is left to its section, which meets the same fault and says where it lies."""
    wanted: list[tuple[FitPlan, tuple[str, str], Fit]] = []
    for plan in plans:
        with suppress(Exception):
            fits = {} if plan.spec.formulas else plan.point_fits(context)
            wanted += [(plan, key, fit) for key, fit in fits.items() if fit.converged]
    if not wanted:
        return
    pieces = [(fit, plan.spec.min_expected if plan.spec.chi_square else None) for plan, _, fit in wanted]
    with progress_bar("Testing the fits", len(wanted), context.progress) as advance:
        examined = in_workers(partial(_examined, context.seed), pieces)
        for (test, limits, worked_out), (plan, key, fit) in zip(examined, wanted, strict=True):
            result_of(fit).profile_limits.update(limits)
            result_of(fit).worked_out.update(worked_out)
            if test is not None:
                plan.tests[key] = test
            advance(1)


def _examined(seed: int, piece: tuple[Fit, float | None]) -> tuple[Any, ...]:
    (fit, min_expected), test = piece, None
    with suppress(Exception):
        if fit.method == "mle":
            fit.conf_int()
        test = None if min_expected is None else fit.chi_square(min_expected, seed=seed)
    return test, result_of(fit).profile_limits, result_of(fit).worked_out


# -- The estimates, tests and findings of one table of fits.

ESTIMATE_COLUMNS = [
    "fit",
    "model",
    "group",
    "method",
    "parameter",
    "estimate",
    "se",
    "lower",
    "upper",
    "status",
]
_TERMINAL_ROWS = 40
_NO_SEX_RATIO = "From one count per woman, mu also absorbs childlessness and age. It is no sex ratio here."


def fit_section(plan: FitPlan, context: Context) -> Section:
    spec, fits = plan.spec, context.fits[plan.name]
    model = type(next(iter(plan.models.values()))).__name__
    words = f"{context.fitted[plan.name].measure}: {model_words(plan.name, context.fitted)}"
    title, few = spec.title or capitalised(words), len(plan.tables) <= FEW
    summaries, tests, effects = {}, {}, {}
    with progress_bar(f"Testing {plan.label}", len(fits), context.progress) as advance:
        for (group, method), fit in fits.items():
            summaries[group, method] = _estimates(fit)
            if spec.chi_square and fit.converged:
                tests[group, method] = plan.test((group, method), context)
            if found := Effects.of(fit):
                effects[group, method] = found
            advance(1)
    context.rejected |= {
        (plan.name, *key) for key, t in tests.items() if t.pvalue is not None and t.pvalue < 0.05
    }
    context.noted |= {(spec.data, group) for group in plan.tables}
    estimates = pd.concat(summaries, names=["group", "method"]).reset_index()
    estimates = estimates.assign(fit=plan.name, model=model)
    estimates = estimates[[*ESTIMATE_COLUMNS, *estimates.columns.difference(ESTIMATE_COLUMNS)]]
    shown = _without_only_group(estimates.drop(columns=["fit", "model"]))
    if "ratio" in shown:
        shown = shown[[*shown.columns.drop(["design_effect", "status"], errors="ignore"), "status"]]
    if shown["status"].isin(["estimated", "derived"]).all():
        shown = shown.drop(columns="status")
    brief = len(shown) <= _TERMINAL_ROWS and not spec.compare
    tables = [
        ResultTable("Estimates, with 95% intervals", shown, brief, context.keep("estimates.csv", estimates))
    ]
    tables += effect_tables(plan.name, effects, context)
    if spec.compare:
        tables += _comparison(plan, fits, context)
    if tests:
        tables += _test_tables(plan.name, fits, tests, few, context)
    notes = _notes_by_fit(fits, tests, effects)
    if len(notes):
        file = context.keep("fit_notes.csv", notes.assign(fit=plan.name)[["fit", *notes.columns]])
        tables += [] if few else [ResultTable("Notes on each fit", notes, file=file)]
    said = _merged_notes(notes, len(plan.tables), len(plan.methods)) if few else []
    if not few and len(notes):
        said = across_groups({group: table.notes for group, table in plan.tables.items()})
        first, *others = fits.values()
        said += [n for n in first.notes if n not in said and all(n in other.notes for other in others)]
        said.append(f"Before quoting a group's fit, see 'Notes on each fit' ({file}).")
    warned = any("no sex ratio" in note for note in said)
    if not few and not warned and any(mu_is_no_sex_ratio(fit) for fit in fits.values()):
        said.append(_NO_SEX_RATIO)
    if not few and any(test.method == "bootstrap" and test.pvalue for test in tests.values()):
        said.append("A bootstrap p-value of 0.001 is the smallest possible: the true one may be lower.")
    findings, short = (
        each_group(plan, fits, tests, estimates, effects) if few else all_groups(plan, fits, tests)
    )
    # This note limits what the findings claim, so it stands among them.
    remarks = (note for fit in fits.values() if fit.converged for note in fit.notes)
    caveats = list(dict.fromkeys(note for note in remarks if note.startswith(STOP_CAVEAT)))
    findings += caveats
    said = [note for note in said if not note.startswith(STOP_CAVEAT)]
    caveats += [_NO_SEX_RATIO] * any(mu_is_no_sex_ratio(fit) for fit in fits.values())
    doubts = fit_doubts(plan, fits, tests) + [Doubt("caveat", text) for text in caveats if few]
    if not few and (
        grave := notes[notes["note"].map(is_grave) & ~notes["note"].isin(said)]["group"].nunique()
    ):
        text = f"In {grave:,} of the groups, a note on the fit or its data calls the numbers into doubt."
        doubts.append(Doubt("warning", text))
    parts = tuple(findings), tuple(tables), _figures(plan, fits, few), (*plan.notes, *said)
    return Section(title, *parts, brief=tuple(short), doubts=tuple(doubts))


def _failure(fit: Fit) -> str:
    return "no solution" if fit.method == "moments" else "not converged"


def _estimates(fit: Fit) -> pd.DataFrame:
    if fit.converged:
        table = fit.summary().table
        is_mean = np.array([name.startswith("mean_") for name in table.index])
        if not is_mean.any():
            return table
        estimate = table["estimate"].to_numpy()
        reach = critical_value(0.95, fit.data.design) * table["se"].to_numpy()
        lower = np.where(is_mean, np.maximum(estimate - reach, 0), table["lower"])
        return table.assign(lower=lower, upper=np.where(is_mean, estimate + reach, table["upper"]))
    # The nearest point to a solution that does not exist is no estimate, and would be read as one.
    free = fit.params.index.isin(fit.estimated)
    table = pd.DataFrame({"estimate": fit.params.mask(free), "se": np.nan, "lower": np.nan, "upper": np.nan})
    return table.assign(status=np.where(free, _failure(fit), "held"))


def _without_only_group(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns="group") if (frame["group"] == ALL).all() else frame


def _comparison(plan: FitPlan, fits: Mapping[Key, Fit], context: Context) -> list[ResultTable]:
    by_group = {
        group: compare_fits(usable, context.seed)
        for group in plan.tables
        if (usable := [fit for method in plan.methods if (fit := fits[group, method]).converged])
    }
    if not by_group:
        return []
    frame = pd.concat(by_group, names=["group", "method"]).reindex(list(fits)).reset_index()
    if not all(fit.converged for fit in fits.values()):
        frame.insert(2, "status", ["estimated" if fit.converged else _failure(fit) for fit in fits.values()])
    # Tests and notes have tables of their own, which follow the file's min_expected.
    frame = frame.drop(columns=["chi_square", "df", "pvalue", "converged", "notes"])
    file = context.keep("comparison.csv", frame.assign(fit=plan.name)[["fit", *frame.columns]])
    shown = frame.drop(columns=["a", "a_se", "b", "b_se", "aic", "bic"], errors="ignore")
    return [
        ResultTable("The estimators compared", _without_only_group(shown), len(frame) <= _TERMINAL_ROWS, file)
    ]


def _test_row(fit: Fit, test: ChiSquare | None) -> tuple[Any, ...]:
    if test is None:
        return np.nan, None, np.nan, _failure(fit)
    return test.statistic, test.df, test.pvalue, "no df left" if test.pvalue is None else test.method


def _test_tables(
    name: str, fits: Mapping[Key, Fit], tests: Mapping[Key, ChiSquare], few: bool, context: Context
) -> list[ResultTable]:
    rows = [(*key, *_test_row(fit, tests.get(key))) for key, fit in fits.items()]
    frame = pd.DataFrame(rows, columns=["group", "method", "chi_square", "df", "p", "p_from"])
    frame = frame.astype({"df": "Int64", "p": float})
    file = context.keep("chi_square.csv", frame.assign(fit=name)[["fit", *frame.columns]])
    cells = pd.concat({key: test.table for key, test in tests.items()}, names=["group", "method", "cell"])
    cells = cells.reset_index()
    cells_file = context.keep("expected.csv", cells.assign(fit=name)[["fit", *cells.columns]])
    if few:
        return [
            ResultTable("Chi-square tests", _without_only_group(frame), True, file),
            ResultTable("Observed and expected", _without_only_group(cells), file=cells_file),
        ]
    methods = list(frame["method"].unique())
    return [
        ResultTable(
            f"Chi-square tests, by {METHODS[method]}",
            rows.drop(columns="method").round({"chi_square": 2}),
            len(rows) <= _TERMINAL_ROWS and method == ("mle" if "mle" in methods else methods[0]),
            file,
        )
        for method, rows in frame.groupby("method", sort=False)
    ]


def _notes_by_fit(
    fits: Mapping[Key, Fit], tests: Mapping[Key, ChiSquare], effects: Mapping[Key, Effects]
) -> pd.DataFrame:
    rows = [
        (*key, note)
        for key, fit in fits.items()
        for note in dict.fromkeys(
            [
                *fit.data.notes,
                *fit.notes,
                *(n for more in (tests, effects) if key in more for n in more[key].notes),
            ]
        )
        if not note.startswith(STOP_CAVEAT)
    ]
    return pd.DataFrame(rows, columns=["group", "method", "note"])


def _merged_notes(notes: pd.DataFrame, groups: int, methods: int) -> list[str]:
    """Each note once, naming the groups and methods it is about unless it is about all."""
    merged = []
    for note, rows in notes.groupby("note", sort=False):
        own_groups, own_methods = rows["group"].unique(), rows["method"].unique()
        if len(rows) < len(own_groups) * len(own_methods):
            about = "; ".join(rows["group"] + ", by " + rows["method"])
        else:
            pairs = ((own_groups, groups), (own_methods, methods))
            about = ", by ".join(listed(values) for values, count in pairs if len(values) < count)
        merged.append(f"{note} ({about})" if about else str(note))
    return merged


def _figures(plan: FitPlan, fits: Mapping[Key, Fit], few: bool) -> tuple[Figure, ...]:
    """Failed fits are passed on too, so that the plots name them and no group or method goes missing."""
    method = main_method(plan)
    by_group = {group: fits[group, method] for group in plan.tables}
    usable = [fit for fit in by_group.values() if fit.converged]
    if not few:
        means = [name for fit in usable[:1] for name in fit.derived.index if name.startswith("mean_")]
        counted = Counter(name for fit in usable for name in fit.estimated)
        names = [*means, *(name for name, count in counted.items() if 2 * count >= len(usable))]
        return tuple(
            Figure(f"{name} by group", "groups", by_group, {"parameter": name}) for name in names[:5]
        )
    figures = []
    for group, fit in by_group.items():
        of, by_method = "" if group == ALL else f": {group}", {m: fits[group, m] for m in plan.methods}
        if fit.converged:
            figures.append(Figure(f"Observed and fitted{of}", "fit", fit))
            figures += effect_figures(fit, of)
        if len(by_method) > 1 and fit.estimated and any(one.converged for one in by_method.values()):
            figures.append(Figure(f"The estimators side by side{of}", "estimators", by_method))
    return tuple(figures)
