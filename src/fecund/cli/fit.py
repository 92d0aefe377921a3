"""The ``fit`` command."""

import sys
from contextlib import redirect_stdout
from typing import Annotated

from fecund.cli.inputs import FileOptions, Rows, SurveyOptions, TableOptions, read_data
from fecund.cli.models import ModelOptions, SamplerOptions
from fecund.cli.options import given, option, refuse_unused
from fecund.cli.saving import check_writable, save_fits
from fecund.support.errors import DataError, require_choice

_FIT, _OUTPUT = "Fitting and testing", "Output"
AsJson = Annotated[bool, option(_OUTPUT, "Print JSON and nothing else.", name="--json")]
Out = Annotated[str | None, option(_OUTPUT, "Write the main table as CSV.", "FILE")]


def fit(
    rows: Rows,
    *,
    models: ModelOptions,
    method: Annotated[str, option(_FIT, "moments, mle (the default) or bayes.", "NAME")] = "mle",
    level: Annotated[float, option(_FIT, "Of the intervals. Default 0.95.", "P")] = 0.95,
    min_expected: Annotated[float, option(_FIT, "Pool cells to expect this many. Default 5.", "N")] = 5,
    as_json: AsJson = False,
    brief: Annotated[bool, option(_OUTPUT, "No table of cells; one row per group.", name="--brief")] = False,
    out: Out = None,
    save: Annotated[str | None, option(_OUTPUT, "Save the fit; with --by, in a folder.", "PATH")] = None,
    sampler: SamplerOptions,
    pool: Annotated[bool, option("Bayes", "Share strength across the groups.", name="--pool")] = False,
    file: FileOptions,
    table: TableOptions,
    survey: SurveyOptions,
) -> None:
    """Fit a model to a table or a survey, and test the fit.

    For a survey file, set --measure to sons, daughters, children, families, first_son,
    sequences or intervals.

    Options that take names may be repeated or hold commas.
    """
    from fecund.cli.fit_results import Results
    from fecund.estimation.inference.intervals import critical_value
    from fecund.estimation.result import METHODS
    from fecund.files.tables.write import write_csv

    require_choice("method", method, METHODS)
    critical_value(level)
    if not 0 <= min_expected < float("inf"):
        raise DataError(f"--min-expected takes a number of 0 or more, not {min_expected:g}.")
    pooling = ["pool"] if pool else []
    if method != "bayes":
        refuse_unused([*given(sampler), *pooling], "without --method bayes")
    for source in survey.files(rows):
        check_writable(out, source)
    # Samplers and compilers may print, and standard output is for results alone.
    with redirect_stdout(sys.stderr):
        data = read_data(rows, file, table, survey, models.covariates())
        for source in survey.files(rows):
            check_writable(save, source, folder=bool(data.by))
        (model, *others), notes = models.build(data)
        if others:
            raise DataError("fit takes one model. To rank several, use fecund compare.")
        options = {"seed": models.seed, **sampler.arguments()}
        if data.by:
            fits = model.fit_many(data.tables, method, pool=pool, **options)
        else:
            refuse_unused(pooling, "without --by")
            fits = {(): model.fit(data.first, method, **options)}
        if save:
            save_fits(fits, save)
        results = Results.of(data, model, fits, notes, level, min_expected, models.seed)
    if out:
        write_csv(results.estimates(), out)
    if as_json:
        results.print_json()
    else:
        results.show(brief)
