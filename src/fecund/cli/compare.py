"""The ``compare`` command."""

import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated, Any

from fecund.cli.fit import AsJson, Out
from fecund.cli.inputs import Data, FileOptions, Names, Rows, SurveyOptions, TableOptions, read_data
from fecund.cli.models import ModelOptions, SamplerOptions
from fecund.cli.options import given, option, refuse_unused, split_list
from fecund.cli.saving import check_writable
from fecund.support.errors import DataError, require_choice

if TYPE_CHECKING:
    import pandas as pd

    from fecund.estimation.model import Model

_METHOD_HELP = "The estimators. Default: all three, or mle to rank models."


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
    from fecund.cli.printing import print_json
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
        methods = methods or (["mle"] if built[1:] else list(METHODS))
        if built[1:] and methods[1:]:
            raise DataError("Compare several models or several estimators, not both. Give one --method.")
        if "bayes" not in methods:
            refuse_unused(given(sampler), "without bayes in --method")
        frames, remarks = _compared(data, built, methods, models.seed, sampler.arguments())
    names, notes = [type(model).__name__ for model in built], [*notes, *data.notes]
    if out:
        write_csv(stacked(frames, data.by), out)
    if as_json:
        groups = [
            {"group": dict(zip(data.by, key, strict=True)), "table": frame, "notes": remarks[key]}
            for key, frame in frames.items()
        ]
        print_json("compare", {"source": data.source, "models": names, "notes": notes, "comparisons": groups})
    else:
        _show(data, built, frames, remarks, notes)


def _compared(
    data: Data, models: list["Model"], methods: list[str], seed: int, sampling: dict[str, Any]
) -> tuple[dict[Any, "pd.DataFrame"], dict[Any, list[str]]]:
    """Each group's table and notes."""
    from fecund.cli.fit_results import group_notes
    from fecund.studies.comparison import compare_fits, rank_models

    def fitted(model: "Model", method: str) -> dict[Any, Any]:
        options = {"seed": seed, **(sampling if method == "bayes" else {})}
        if data.by:
            return model.fit_many(data.tables, method, **options)
        return {(): model.fit(data.first, method, **options)}

    fits = {
        type(model).__name__ if models[1:] else method: fitted(model, method)
        for model in models
        for method in methods
    }
    frames, remarks = {}, {}
    for key in data.tables:
        own = {name: each[key] for name, each in fits.items()}
        frame = rank_models(own) if models[1:] else compare_fits(own.values(), seed).drop(columns="notes")
        remarks[key] = group_notes({(name,): fit.notes for name, fit in own.items()})
        remarks[key] += frame.attrs.get("notes", [])
        if "pvalue" in frame and frame.loc[frame["converged"], "pvalue"].isna().any():
            remarks[key].append("Where no degree of freedom is left, the fit cannot be tested.")
        frames[key] = frame.reset_index()
    return frames, remarks


def _show(
    data: Data,
    models: list["Model"],
    frames: dict[Any, "pd.DataFrame"],
    remarks: dict[Any, list[str]],
    notes: list[str],
) -> None:
    from fecund.cli.fit_results import describe, group_name, shared_notes
    from fecund.cli.printing import Printer

    printer, shared = Printer(), shared_notes(remarks.values())
    printer.text(describe(data, models))
    for key, frame in frames.items():
        if key:
            printer.heading(group_name(key))
        if "method" in frame:
            # Beside other estimators' results, a failed fit's last values would be read as estimates.
            numbers = frame.columns.drop(["method", "converged"])
            frame = frame.assign(**{name: frame[name].where(frame["converged"]) for name in numbers})
            scores = frame.loc[:, "loglik":]
            estimates = frame.drop(columns=scores.columns).set_index("method").T
            printer.table(estimates.rename_axis("parameter").reset_index())
            frame = frame[["method", *scores.columns]]
        printer.table(frame.round({name: 2 for name in frame.columns if name != "pvalue"}))
        printer.notes([note for note in remarks[key] if note not in shared], "Notes on this group")
    if not all(frame["converged"].all() for frame in frames.values() if "converged" in frame):
        shared.append("The values of a failed fit are no estimates, so are shown only by --json and --out.")
    printer.notes([*shared, *notes])
