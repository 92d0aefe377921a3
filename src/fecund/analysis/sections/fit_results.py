"""The estimates, tests and findings of one table of fits."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fecund.analysis.context import ALL, Context
from fecund.analysis.effects import Effects
from fecund.analysis.names import model_words
from fecund.analysis.notes import across_groups, is_grave
from fecund.analysis.sections.fit_effects import effect_figures, effect_tables
from fecund.analysis.sections.fit_findings import FEW, Key, all_groups, each_group, fit_doubts, main_method
from fecund.analysis.sections.fits import FitPlan
from fecund.analysis.wording import capitalised, mu_is_no_sex_ratio
from fecund.data.progress import progress_bar
from fecund.data.words import listed
from fecund.distributions.stopped_sons import STOP_CAVEAT
from fecund.estimators.result import METHODS
from fecund.face.fit import Fit
from fecund.inference.chi_square import ChiSquare
from fecund.inference.intervals import critical_value
from fecund.report.content import Doubt, Figure, ResultTable, Section
from fecund.studies.comparison import compare_fits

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
