"""The ``compare`` command."""

import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated, Any

from fecund.cli.fit import AsJson, Out
from fecund.cli.inputs import Data, FileOptions, Key, Names, Rows, SurveyOptions, TableOptions, read_data
from fecund.cli.models import ModelOptions, SamplerOptions
from fecund.cli.options import given, option, refuse_unused, split_list
from fecund.cli.saving import check_writable
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note

if TYPE_CHECKING:
    import pandas as pd

    from fecund.estimation.fit import Fit
    from fecund.estimation.model import Model

_METHOD_HELP = "The estimators. Default: all three, or mle to rank models."
_NO_TEST = Note("nothing_to_test", "Where no degree of freedom is left, the fit cannot be tested.")
_FAILED_VALUES = Note(
    "failed_values_hidden",
    "The values of a failed fit are no estimates, so are shown only by --json and --out.",
)


def compare(
    rows: Rows,
    *,
    models: ModelOptions,
    method: Annotated[Names, option("Model", _METHOD_HELP, "NAME")] = None,
    as_json: AsJson = False,
    out: Out = None,
    sampler: SamplerOptions,
    file: FileOptions,
    table: TableOptions,
    survey: SurveyOptions,
) -> None:
    """Compare the estimators of one model, or rank several models.

    For a survey file, set --measure as for fecund fit.
    """
    from fecund.cli.fit_results import stacked
    from fecund.cli.printing import notes_record, print_json
    from fecund.estimation.result import METHODS
    from fecund.files.tables.write import write_csv

    methods = list(dict.fromkeys(split_list(method)))
    for name in methods:
        require_choice("method", name, METHODS)
    for source in survey.files(rows):
        check_writable(out, source)
    with redirect_stdout(sys.stderr):
        data = read_data(rows, file, table, survey, models.covariates())
        built, notes = models.build(data)
        if not methods:
            methods = ["mle"] if len(built) > 1 else list(METHODS)
        if len(built) > 1 and len(methods) > 1:
            raise DataError("Compare several models or several estimators, not both. Give one --method.")
        if "bayes" not in methods:
            refuse_unused(given(sampler), "without bayes in --method")
        frames, remarks = _compared(data, built, methods, models.seed, sampler.arguments())
    names = [type(model).__name__ for model in built]
    notes += data.notes
    if out:
        write_csv(stacked(frames, data.by), out)
    if as_json:
        groups = [
            {"group": dict(zip(data.by, key, strict=True)), "table": frame, **notes_record(remarks[key])}
            for key, frame in frames.items()
        ]
        record = {"source": data.source, "models": names, **notes_record(notes), "comparisons": groups}
        print_json("compare", record)
    else:
        _show(data, built, frames, remarks, notes)


def _compared(
    data: Data, models: list["Model"], methods: list[str], seed: int, sampling: dict[str, Any]
) -> tuple[dict[Key, "pd.DataFrame"], dict[Key, list[Note]]]:
    """Each group's table and notes."""
    from fecund.analysis.examination import notes_of
    from fecund.analysis.notes import across_groups, warnings_among
    from fecund.studies.comparison import compare_fits, rank_models

    def fitted(model: "Model", method: str) -> Mapping[Key, "Fit"]:
        options = {"seed": seed, **(sampling if method == "bayes" else {})}
        if data.by:
            return model.fit_many(data.tables, method, **options)
        return {(): model.fit(data.first, method, **options)}

    is_ranking = len(models) > 1
    fits = {
        type(model).__name__ if is_ranking else method: fitted(model, method)
        for model in models
        for method in methods
    }
    frames, remarks = {}, {}
    for key in data.tables:
        own = {name: each[key] for name, each in fits.items()}
        notes = {name: list(notes_of(fit)) for name, fit in own.items()}
        if is_ranking:
            frame = rank_models(own, seed=seed)
        else:
            frame = compare_fits(own.values(), seed).drop(columns=["notes", "note_codes"])
            # The table has each fit's test, which the fit remembers if it was slow.
            for name, fit in own.items():
                if fit.converged:
                    notes[name] += warnings_among(fit.chi_square(seed=seed).notes)
        remarks[key] = [*across_groups(notes, condense=False), *frame.attrs.get("notes", [])]
        if (frame["pvalue"].isna() & frame["chi_square"].notna() & frame.get("converged", True)).any():
            remarks[key].append(_NO_TEST)
        frames[key] = frame.reset_index()
    return frames, remarks


def _show(
    data: Data,
    models: list["Model"],
    frames: dict[Key, "pd.DataFrame"],
    remarks: dict[Key, list[Note]],
    notes: list[Note],
) -> None:
    from fecund.analysis.notes import group_label, shared_by_all
    from fecund.cli.fit_results import describe
    from fecund.cli.printing import Printer
    from fecund.estimation.inference.misfit import in_percent

    printer = Printer()
    shared = shared_by_all(remarks.values())
    printer.text(describe(data, models))
    for key, frame in frames.items():
        if key:
            printer.heading(group_label(key))
        if "method" in frame:
            # Beside other estimators' results, a failed fit's last values would be read as estimates.
            numbers = frame.columns.drop(["method", "converged"])
            frame = frame.assign(**{name: frame[name].where(frame["converged"]) for name in numbers})
            scores = frame.loc[:, "loglik":]
            estimates = frame.drop(columns=scores.columns).set_index("method").T
            printer.table(estimates.rename_axis("parameter").reset_index())
            frame = frame[["method", *scores.columns]]
        tests = frame.loc[:, "chi_square":]
        printer.table(frame.drop(columns=tests.columns).round(2))
        printer.table(in_percent(frame[[frame.columns[0], *tests.columns]].round({"chi_square": 2})))
        printer.notes([note for note in remarks[key] if note not in shared], "Notes on this group")
    if not all(frame["converged"].all() for frame in frames.values() if "converged" in frame):
        shared.append(_FAILED_VALUES)
    printer.notes([*shared, *notes])
