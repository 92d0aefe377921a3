"""Sends tables to an estimator, and makes a Fit of each result."""

from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from fecund.data.arrays import Floats, Ints
from fecund.data.errors import DataError, require_choice
from fecund.data.limits import MAX_CELLS
from fecund.data.table import Table, unique_rows
from fecund.estimation import mle, moments, notes, ops
from fecund.estimation.estimates import Estimates
from fecund.estimation.fit import METHODS, Fit
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.model import Key, Model
from fecund.estimation.uncertainty import assess

ESTIMATORS: dict[str, Callable[[Likelihood, Floats], Estimates]] = {
    "moments": moments.estimate,
    "mle": mle.estimate,
}


def prepared(model: Model, data: Any) -> Table:
    """The cells of the data that the model is fitted to."""
    if not isinstance(data, Table):
        grouped = isinstance(data, Mapping) and any(isinstance(value, Table) for value in data.values())
        remedy = "Use fit_many for groups." if grouped else "Build one with Counts(...) or read_counts(...)."
        raise DataError(
            f"A model is fitted to a table such as Counts, not to a {type(data).__name__}. {remedy}"
        )
    return model._prepare(data)


def fit_one(model: Model, data: Table, method: str, options: Mapping[str, Any]) -> Fit:
    _check_request(method, options)
    table = prepared(model, data)
    if method == "bayes" and model._space.dimension:
        from fecund.estimation.bayes.fitting import Settings, fit_posterior

        return fit_posterior(model, table, Settings.of(options))
    return _fit_batch(model, method, table, table.count[None], [table], [np.arange(len(table))])[0]


def fit_many(
    model: Model,
    tables: Mapping[Key, Table],
    method: str,
    pool: bool,
    executor: Executor | None,
    options: Mapping[str, Any],
) -> dict[Key, Fit]:
    _check_request(method, options)
    if not isinstance(tables, Mapping) or not tables:
        raise DataError(
            "fit_many takes a mapping of names to tables, such as {'urban': urban, 'rural': rural}."
        )
    if pool and method != "bayes":
        raise DataError("Pooling needs a hierarchical model. Use method='bayes' with pool=True.")
    ready = {}
    for key, data in tables.items():
        try:
            ready[key] = prepared(model, data)
        except DataError as error:
            raise DataError(f"Group {key!r}: {error}") from None
    if method == "bayes" and model._space.dimension:
        from fecund.estimation.bayes.fitting import Settings, fit_separately
        from fecund.estimation.bayes.pooling import fit_pooled

        settings = Settings.of(options)
        return (
            fit_pooled(model, ready, settings) if pool else fit_separately(model, ready, settings, executor)
        )

    # A likelihood ignores empty cells, so tables with the same open cells can share one layout.
    batches: dict[Hashable, list[Key]] = {}
    for key, table in ready.items():
        own_layout = method == "moments" or table.about.get("continuous")
        cells = table._cells if own_layout else table._cells[np.isinf(table._cells[:, 1])]
        batches.setdefault((table._kind, cells.tobytes()), []).append(key)
    fits: dict[Key, Fit] = {}
    for keys in batches.values():
        members = [ready[key] for key in keys]
        layout, counts, positions = stack_tables(members)
        fits.update(zip(keys, _fit_batch(model, method, layout, counts, members, positions), strict=True))
    return {key: fits[key] for key in tables}


def _check_request(method: str, options: Mapping[str, Any]) -> None:
    require_choice("method", method, METHODS)
    # A seed or a progress bar can be passed to any method, so that one call serves all three.
    if method != "bayes" and (unused := sorted(set(options) - {"seed", "progress"})):
        raise DataError(
            f"method={method!r} takes no {notes.listed(unused)}. Sampling options need method='bayes'."
        )


def stack_tables(tables: list[Table]) -> tuple[Table, Floats, list[Ints]]:
    """All the tables' cells as one layout, their counts on it, and where each table's cells lie."""
    cells, position = unique_rows(np.concatenate([table._cells for table in tables]))
    if len(cells) * len(tables) > 500 * MAX_CELLS:
        raise DataError(
            "These tables have too many distinct cells to fit together. Fit them in smaller sets."
        )
    lengths = [len(table) for table in tables]
    counts = np.zeros((len(tables), len(cells)))
    counts[np.repeat(np.arange(len(tables)), lengths), position] = np.concatenate([t.count for t in tables])
    layout = tables[0]._from_cells(cells, counts.mean(axis=0), tables[0].about)
    return layout, counts, np.split(position, np.cumsum(lengths)[:-1])


def estimate_rows(model: Model, method: str, layout: Table, counts: Floats) -> Estimates:
    """Point estimates for each row of counts on one layout."""
    if method == "mle" and not (used := counts.any(axis=0)).all():
        layout, counts = (
            layout._with_count(counts.mean(axis=0))._regrouped(layout._cells, used),
            counts[:, used],
        )
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
    return ESTIMATORS[method](Likelihood(model, layout), shares)


def _fit_batch(
    model: Model, method: str, layout: Table, counts: Floats, tables: list[Table], positions: list[Ints]
) -> list[Fit]:
    likelihood, space, totals = Likelihood(model, layout), model._space, counts.sum(axis=1)
    if space.dimension == 0:
        return [_fit_nothing(model, method, table) for table in tables]
    estimates = ESTIMATORS[method](likelihood, counts / totals[:, None])
    for row in np.flatnonzero(~(estimates.loglik > ops.IMPOSSIBLE) & (method == "mle")).tolist():
        refuse_impossible(model, tables[row], space.values(estimates.point[[row]]))
    surveys = {row: (table, positions[row]) for row, table in enumerate(tables) if table.design}
    values, spread = estimates.natural(), assess(estimates, totals, surveys)
    loglik = np.where(estimates.loglik > ops.IMPOSSIBLE, np.minimum(estimates.loglik, 0) * totals, -np.inf)
    limiting = _limiting_models(estimates)
    fits = []
    for row, table in enumerate(tables):
        named = dict(zip(space.names, values[row].tolist(), strict=True))
        remarks = notes.estimate_notes(estimates, row, values[row], spread.se[row])
        remarks += model._remarks(table, named, method) + notes.data_notes(table)
        if table.design:
            remarks.append(notes.design_note(table, spread.mean_design_effect[row]))
        fits.append(
            Fit(
                data=table,
                method=method,
                loglik=float(loglik[row]),
                converged=bool(estimates.converged[row]),
                notes=tuple(remarks),
                _spec=model,
                _estimate=values[row],
                _se=spread.se[row],
                _covariance=spread.covariance[row],
                _design_effect=spread.design_effect[row],
                _inflation=spread.inflation[row],
                _mean_design_effect=float(spread.mean_design_effect[row]),
                _limiting=limiting.get(row),
            )
        )
    return fits


def _limiting_models(estimates: Estimates) -> dict[int, Model]:
    if estimates.limit is None:
        return {}
    model = estimates.limit.likelihood.model
    filled = (model._with_estimates(row) for row in estimates.limit.natural())
    return dict(zip(np.flatnonzero(estimates.at_limit).tolist(), filled, strict=True))


def _fit_nothing(model: Model, method: str, table: Table) -> Fit:
    """The fit of a model with nothing to estimate, which can still be tested against the data."""
    model = model.replace(**dict.fromkeys(model._space.names, model._space.share_total))
    refuse_impossible(model, table, model._filled())
    loglik = float(Likelihood(model, table).log_cells(model._filled())[0] @ table.count)
    remarks = ("Every parameter is held, so nothing was estimated.", *notes.data_notes(table))
    empty = np.empty(0)
    return Fit(table, method, loglik, True, remarks, model, empty, empty, np.empty((0, 0)), empty, empty)


def refuse_impossible(model: Model, table: Table, values: Mapping[str, ops.Value]) -> None:
    impossible = ~(Likelihood(model, table).log_cells(values)[0] > ops.IMPOSSIBLE) & (table.count > 0)
    if impossible.any():
        raise DataError(
            f"{model!r} cannot produce the cell {table.labels[int(impossible.argmax())]}, which has cases in "
            "it. Check that cell, or estimate a parameter that is now held."
        )
