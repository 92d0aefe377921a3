"""The estimates, tests, findings and figures of one table of fits."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from fecund.analysis.context import ALL, Context
from fecund.analysis.examination import Examined, besides_misfit, examine, notes_of
from fecund.analysis.fit_names import model_words
from fecund.analysis.notes import across_fits, across_groups, shared_by_all, warnings_among, without
from fecund.analysis.sections.fits.plan import FitPlan, Key
from fecund.analysis.wording import capitalised, describe_fit, mu_is_no_sex_ratio, verdict
from fecund.estimation.fit import Fit, result_of
from fecund.estimation.inference.chi_square import ChiSquare, main_classes, misplaced_columns, rejects
from fecund.estimation.inference.folding import folded, folds_of
from fecund.estimation.inference.intervals import critical_value
from fecund.estimation.inference.misfit import CLEAR_PVALUE, in_percent, percent
from fecund.estimation.inference.prediction import effect_names, worth_drawing
from fecund.estimation.result import METHODS
from fecund.report.content import Figure, ResultTable, Section
from fecund.studies.comparison import compare_fits
from fecund.support.notes import Note, distinct
from fecund.support.wording import listed, shortened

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
# With more groups than this, findings count the groups instead of describing each.
_FEW_GROUPS = 4
_TERMINAL_ROWS = 40
_MOST_PREDICTIONS = 3
_NO_SEX_RATIO = Note(
    "mu_is_no_sex_ratio",
    "From one count per woman, mu also absorbs childlessness and age. It is no sex ratio here.",
)
# The model's own notes that say the same.
_ON_SEX_RATIO = ("sons_alone", "counts_of_children")
_SMALLEST_PVALUE = Note(
    "bootstrap_floor", "A bootstrap p-value of 0.001 is the smallest possible: the true one may be lower."
)
# A note of this kind limits what the findings claim, so it stands among them.
_STOP_CAVEAT = "stop_is_an_excess"


def fit_section(plan: FitPlan, context: Context) -> Section:
    spec = plan.spec
    fits = plan.run(context)
    examined = examine(
        {key: fit for key, fit in fits.items() if fit.converged},
        min_expected=spec.min_expected if spec.chi_square else None,
        seed=context.seed,
        label=f"Testing {plan.label}",
        progress=context.progress,
    )
    fits |= {key: own.fit for key, own in examined.items()}
    tests = {key: own.test for key, own in examined.items() if own.test}
    context.fits[plan.name] = fits
    context.rejected |= {(plan.name, *key) for key, test in tests.items() if test.misfit_matters}
    context.noted |= {(spec.data, group) for group in plan.tables}

    estimates = {
        key: _estimates(examined[key]) if key in examined else _no_estimates(fits[key]) for key in fits
    }
    tables = [_estimates_table(plan, fits, estimates, context), *_effect_tables(plan, examined, context)]
    if spec.compare:
        tables += _comparison(plan, fits, context)
    if tests:
        tables += _test_tables(plan, fits, tests, context)
    by_fit = {key: _notes_on(fit, examined.get(key)) for key, fit in fits.items()}
    if any(by_fit.values()):
        tables += _notes_table(plan, by_fit, context)
    # The findings and verdicts give the misfits.
    by_fit = {key: besides_misfit(notes) for key, notes in by_fit.items()}

    caveats = [note for own in examined.values() for note in own.notes if note.code == _STOP_CAVEAT]
    if _has_few_groups(plan):
        findings, brief = _each_group(plan, examined, estimates)
        notes = across_fits(by_fit)
    else:
        findings, brief = _all_groups(plan, fits, tests)
        notes = _notes_on_many(plan, fits, tests, by_fit)
    findings += distinct(caveats)
    if any(map(mu_is_no_sex_ratio, fits.values())):
        caveats.append(_NO_SEX_RATIO)
    words = f"{context.fitted[plan.name].measure}: {model_words(plan.name, context.fitted)}"
    return Section(
        spec.title or capitalised(words),
        findings=tuple(findings),
        tables=tuple(tables),
        figures=tuple(_figures(plan, fits)),
        notes=(*_verdicts(plan, fits, tests), *plan.notes, *notes),
        brief=tuple(brief),
        # With many groups the findings give no estimate that a caveat could be about.
        caveats=distinct(caveats) if _has_few_groups(plan) else (),
    )


def _has_few_groups(plan: FitPlan) -> bool:
    return len(plan.tables) <= _FEW_GROUPS


def _each_group(
    plan: FitPlan, examined: Mapping[Key, Examined], estimates: Mapping[Key, pd.DataFrame]
) -> tuple[list[str], list[str]]:
    """The findings in full, and in brief, where failures and large misfits are left to the warnings."""
    findings, brief = [], []
    method = plan.main_method
    for group in plan.tables:
        where = "" if group == ALL else f"for {group}, "
        own = examined.get((group, method))
        if own is None:
            findings.append(capitalised(f"{where}{METHODS[method]} gives no usable estimate."))
            continue
        described = own.effects.finding() if own.effects else describe_fit(own.fit, estimates[group, method])
        text = capitalised(f"{where}under the model fitted by {METHODS[method]}, {described}.")
        if own.test is None:
            findings.append(text)
            brief.append(text)
            continue
        findings.append(f"{text} {verdict(own.test)}")
        brief.append(text if own.test.misfit_matters else f"{text} {verdict(own.test, with_classes=False)}")
    return findings, brief


def _all_groups(
    plan: FitPlan, fits: Mapping[Key, Fit], tests: Mapping[Key, ChiSquare]
) -> tuple[list[str], list[str]]:
    """The findings in full, and in brief, with the main method first and failures left to the warnings."""
    findings = []
    brief: dict[str, str] = {}
    for method in plan.methods:
        own = [fits[group, method] for group in plan.tables]
        sentences = [f"The model was fitted to {len(own):,} tables by {METHODS[method]}."]
        if bounded := sum(1 for fit in own if fit.converged and fit.at_boundary):
            sentences.append(f"In {bounded:,}, a parameter lies at the end of its range.")
        if rejections := _rejections(method, tests):
            sentences += [rejections, *_large_misfits(plan, method, tests)]
        brief[method] = " ".join(sentences)
        if failed := sum(not fit.converged for fit in own):
            sentences.insert(1, f"It has no usable estimate in {failed:,} of them.")
        findings.append(" ".join(sentences))
    return findings, [brief.pop(plan.main_method), *brief.values()]


def _rejections(method: str, tests: Mapping[Key, ChiSquare]) -> str:
    own = [test for key, test in tests.items() if key[1] == method and test.pvalue is not None]
    if not own:
        return ""
    median = np.median([test.misplaced or 0.0 for test in own])
    return (
        f"The chi-square test rejects it at the 5% level in {sum(map(rejects, own)):,} of the {len(own):,} "
        "tables that can be tested; a right model fails about 1 in 20. Net of sampling noise, the median "
        f"share in the wrong class is {percent(float(median))}."
    )


def _where(plan: FitPlan, groups: list[str]) -> str:
    if not _has_few_groups(plan):
        return f" in {len(groups):,} of the {len(plan.tables):,} tables"
    return "" if groups == [ALL] else f" for {listed(shortened(group, 60) for group in groups)}"


def _verdicts(plan: FitPlan, fits: Mapping[Key, Fit], tests: Mapping[Key, ChiSquare]) -> list[Note]:
    """Warnings of a failure by any method, and of a misfit that matters by the main one."""
    verdicts = []
    for method in plan.methods:
        if failed := [group for group in plan.tables if not fits[group, method].converged]:
            text = capitalised(f"{METHODS[method]} gives no usable estimate{_where(plan, failed)}.")
            verdicts.append(Note.warning("failed_fit", text))
    return verdicts + _large_misfits(plan, plan.main_method, tests)


def _large_misfits(plan: FitPlan, method: str, tests: Mapping[Key, ChiSquare]) -> list[Note]:
    """One note on the groups whose misfit matters, if there are any."""
    own = {key[0]: test for key, test in tests.items() if key[1] == method}
    misfits = {group: test for group, test in own.items() if test.misfit_matters}
    if not misfits:
        return []
    shares = [test.misplaced or 0.0 for test in misfits.values()]
    ends = dict.fromkeys(map(percent, (min(shares), max(shares))))
    where, size = _where(plan, list(misfits)), f"({' to '.join(ends)} in the wrong class)"
    if _has_few_groups(plan):
        text = (
            f"The chi-square test rejects the model{where}, and the misfit is large enough to matter {size}"
        )
    else:
        text = f"The misfit is clear and large enough to matter{where} {size}"
    text += ", so the estimates and intervals may mislead."
    if _has_few_groups(plan) or _beyond_chance(list(misfits.values()), len(own)):
        return [Note.warning("rejected_model", text)]
    return [Note("size_of_misfit", f"{text} Among so many tables, that may be chance.")]


def _beyond_chance(misfits: list[ChiSquare], tested: int) -> bool:
    """Among hundreds of tables a right model misfits a few. These are too many for that, or one too clear."""
    are_too_many = bdtrc(len(misfits) - 1, tested, CLEAR_PVALUE) <= CLEAR_PVALUE
    return are_too_many or any((test.pvalue or 0.0) * tested <= CLEAR_PVALUE for test in misfits)


def _notes_on(fit: Fit, examined: Examined | None) -> list[Note]:
    if examined is None:
        return without(notes_of(fit), _STOP_CAVEAT)
    return without(distinct([*examined.notes, *examined.test_notes, *examined.effect_notes]), _STOP_CAVEAT)


def _notes_on_many(
    plan: FitPlan, fits: Mapping[Key, Fit], tests: Mapping[Key, ChiSquare], by_fit: Mapping[Key, list[Note]]
) -> list[Note]:
    """The notes of the tables, those that all fits share, and the warnings. A table has the rest."""
    notes = across_groups({group: table.notes for group, table in plan.tables.items()})
    notes += without(shared_by_all(fit.notes for fit in fits.values()), _STOP_CAVEAT)
    warnings: dict[Key, list[Note]] = {key: [] for key in fits}
    for (group, method), fit in fits.items():
        # The verdicts count the fits that failed, which have no numbers to warn of.
        if fit.converged:
            own = (note for note in by_fit[group, method] if note not in plan.tables[group].notes)
            warnings[group, method] = warnings_among(note for note in own if note not in notes)
    notes += across_fits(warnings)
    if any(by_fit.values()):
        text = "Before quoting a group's fit, see 'Notes on each fit' (fit_notes.csv)."
        notes.append(Note("see_fit_notes", text))
    is_said = any(note.code in _ON_SEX_RATIO for note in notes)
    if not is_said and any(map(mu_is_no_sex_ratio, fits.values())):
        notes.append(_NO_SEX_RATIO)
    if any(test.method == "bootstrap" and test.pvalue for test in tests.values()):
        notes.append(_SMALLEST_PVALUE)
    return list(distinct(notes))


def _notes_table(plan: FitPlan, by_fit: Mapping[Key, list[Note]], context: Context) -> list[ResultTable]:
    rows = [(*key, str(note), note.code, note.severity) for key, own in by_fit.items() for note in own]
    frame = pd.DataFrame(rows, columns=["group", "method", "note", "code", "severity"])
    file = context.keep_under("fit_notes.csv", frame, fit=plan.name)
    if _has_few_groups(plan):
        return []
    shown = frame.loc[frame["severity"] != "routine", ["group", "method", "note"]]
    return [ResultTable("Notes on each fit", shown, file=file)]


def _failure(fit: Fit) -> str:
    return "no solution" if fit.method == "moments" else "not converged"


def _estimates(examined: Examined) -> pd.DataFrame:
    """The fit's summary, with Wald's intervals for the derived means."""
    table = examined.summary.table
    is_mean = np.array([name.startswith("mean_") for name in table.index])
    if not is_mean.any():
        return table
    estimate = table["estimate"].to_numpy()
    reach = critical_value(0.95, examined.fit.data.design) * table["se"].to_numpy()
    lower = np.where(is_mean, np.maximum(estimate - reach, 0), table["lower"])
    return table.assign(lower=lower, upper=np.where(is_mean, estimate + reach, table["upper"]))


def _no_estimates(fit: Fit) -> pd.DataFrame:
    """The nearest point to a solution that does not exist is no estimate, and would be read as one."""
    free = fit.params.index.isin(fit.estimated)
    table = pd.DataFrame({"estimate": fit.params.mask(free), "se": np.nan, "lower": np.nan, "upper": np.nan})
    return table.assign(status=np.where(free, _failure(fit), "held"))


def _estimates_table(
    plan: FitPlan, fits: Mapping[Key, Fit], estimates: Mapping[Key, pd.DataFrame], context: Context
) -> ResultTable:
    model = type(next(iter(plan.models.values()))).__name__

    def joined(tables: Mapping[Key, pd.DataFrame]) -> pd.DataFrame:
        frame = pd.concat(tables, names=["group", "method"]).reset_index().assign(fit=plan.name, model=model)
        return frame[[*ESTIMATE_COLUMNS, *frame.columns.difference(ESTIMATE_COLUMNS)]]

    frame = shown = joined(estimates)
    folds = {key: folds_of(result_of(fits[key]).law) for key in estimates}
    if any(folds.values()):
        shown = joined({key: folded(table, folds[key]) for key, table in estimates.items()})
    shown = _without_only_group(shown.drop(columns=["fit", "model"]))
    if "ratio" in shown:
        shown = shown[[*shown.columns.drop(["design_effect", "status"], errors="ignore"), "status"]]
    if shown["status"].isin(["estimated", "derived"]).all():
        shown = shown.drop(columns="status")
    brief = len(shown) <= _TERMINAL_ROWS and not plan.spec.compare
    return ResultTable("Estimates, with 95% intervals", shown, brief, context.keep("estimates.csv", frame))


def _effect_tables(plan: FitPlan, examined: Mapping[Key, Examined], context: Context) -> list[ResultTable]:
    effects = {key: own.effects for key, own in examined.items() if own.effects}
    terms = {key: own.terms for key, own in effects.items() if len(own.terms)}
    marginal = {key: own.marginal for key, own in effects.items() if len(own.marginal)}
    in_brief = {key: effects[key].marginal_shown for key in marginal}

    def joined(parts: Mapping[Key, pd.DataFrame]) -> pd.DataFrame:
        frame = pd.concat(parts, names=["group", "method"]).droplevel(-1).reset_index()
        return frame.rename(columns={"pvalue": "p"})

    tables = []
    for title, file, parts, shown_parts in (
        ("Tests of whole terms", "term_tests.csv", terms, terms),
        ("Average marginal effects, with 95% intervals", "marginal_effects.csv", marginal, in_brief),
    ):
        if parts:
            context.keep_under(file, joined(parts), fit=plan.name)
            shown = _without_only_group(joined(shown_parts))
            tables.append(ResultTable(title, shown, len(shown) <= _TERMINAL_ROWS, file))
    return tables


def _without_only_group(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns="group") if (frame["group"] == ALL).all() else frame


def _comparison(plan: FitPlan, fits: Mapping[Key, Fit], context: Context) -> list[ResultTable]:
    by_group = {}
    for group in plan.tables:
        usable = [fits[group, method] for method in plan.methods if fits[group, method].converged]
        if usable:
            by_group[group] = compare_fits(usable, context.seed)
    if not by_group:
        return []
    frame = pd.concat(by_group, names=["group", "method"]).reindex(list(fits)).reset_index()
    if not all(fit.converged for fit in fits.values()):
        frame.insert(2, "status", ["estimated" if fit.converged else _failure(fit) for fit in fits.values()])
    # Tests and notes have tables of their own, which follow the file's min_expected.
    frame = frame.loc[:, :"bic"].drop(columns="converged")
    file = context.keep_under("comparison.csv", frame, fit=plan.name)
    shown = frame.drop(columns=["a", "a_se", "b", "b_se", "aic", "bic"], errors="ignore")
    return [
        ResultTable("The estimators compared", _without_only_group(shown), len(frame) <= _TERMINAL_ROWS, file)
    ]


def _test_row(fit: Fit, test: ChiSquare | None) -> tuple[float, int | None, float | None, str]:
    if test is None:
        return np.nan, None, np.nan, "not tested" if fit.converged else _failure(fit)
    return test.statistic, test.df, test.pvalue, "no df left" if test.pvalue is None else test.method


def _misfit_row(test: ChiSquare | None) -> dict[str, object]:
    return {
        **misplaced_columns(test),
        "misfit_matters": test is not None and test.misfit_matters,
        "misplaced_classes": main_classes(test),
    }


def chi_square_tables(
    name: str, fits: Mapping[Key, Fit], tests: Mapping[Key, ChiSquare], context: Context
) -> list[ResultTable]:
    """The tests of the fits of this name, and their classes, which are kept as CSV files too."""
    rows = [(*key, *_test_row(fit, tests.get(key))) for key, fit in fits.items()]
    frame = pd.DataFrame(rows, columns=["group", "method", "chi_square", "df", "p", "p_from"])
    frame = frame.astype({"df": "Int64", "p": float})
    frame = frame.join(pd.DataFrame([_misfit_row(tests.get(key)) for key in fits]))
    file = context.keep_under("chi_square.csv", frame, fit=name)
    # The p-value's source goes last, so that the share misplaced stands beside it.
    frame = in_percent(frame[[*frame.columns.drop(["p_from", "misfit_matters"]), "p_from"]])
    cells = pd.concat({key: test.table for key, test in tests.items()}, names=["group", "method", "cell"])
    cells = cells.reset_index()
    cells_file = context.keep_under("expected.csv", cells, fit=name)
    return [
        ResultTable("Chi-square tests", _without_only_group(frame), True, file),
        ResultTable("Observed and expected", _without_only_group(cells), file=cells_file),
    ]


def _test_tables(
    plan: FitPlan, fits: Mapping[Key, Fit], tests: Mapping[Key, ChiSquare], context: Context
) -> list[ResultTable]:
    tables = chi_square_tables(plan.name, fits, tests, context)
    if _has_few_groups(plan):
        return tables
    frame, file = tables[0].frame, tables[0].file
    in_terminal = "mle" if "mle" in plan.methods else plan.methods[0]
    return [
        ResultTable(
            f"Chi-square tests, by {METHODS[method]}",
            rows.drop(columns="method").round({"chi_square": 2}),
            len(rows) <= _TERMINAL_ROWS and method == in_terminal,
            file,
        )
        for method, rows in frame.groupby("method", sort=False)
    ]


def _figures(plan: FitPlan, fits: Mapping[Key, Fit]) -> list[Figure]:
    """Failed fits are passed on too, so that the plots name them and no group or method goes missing."""
    method = plan.main_method
    by_group = {group: fits[group, method] for group in plan.tables}
    usable = [fit for fit in by_group.values() if fit.converged]
    if not _has_few_groups(plan):
        means = [name for fit in usable[:1] for name in fit.derived.index if name.startswith("mean_")]
        counted = Counter(name for fit in usable for name in fit.estimated)
        names = [*means, *(name for name, count in counted.items() if 2 * count >= len(usable))]
        return [Figure(f"{name} by group", "groups", by_group, {"parameter": name}) for name in names[:5]]
    figures = []
    for group, fit in by_group.items():
        of = "" if group == ALL else f": {group}"
        by_method = {method: fits[group, method] for method in plan.methods}
        if fit.converged:
            figures.append(Figure(f"Observed and fitted{of}", "fit", fit))
            figures += _effect_figures(fit, of)
        if len(by_method) > 1 and fit.estimated and any(one.converged for one in by_method.values()):
            figures.append(Figure(f"The estimators side by side{of}", "estimators", by_method))
    return figures


def _effect_figures(fit: Fit, of: str) -> list[Figure]:
    result = result_of(fit)
    if not (result.law.has_coefficients and effect_names(result)):
        return []
    figures = [Figure(f"Effects of the covariates{of}", "coefficients", fit)]
    for options in worth_drawing(result)[:_MOST_PREDICTIONS]:
        quantity = "The mean" if options["of"] == "expected" else options["of"]
        figures.append(Figure(f"{quantity} along {options['along']}{of}", "prediction", fit, options))
    return figures
