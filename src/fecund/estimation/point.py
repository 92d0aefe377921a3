"""Moments and maximum likelihood: batches of tables in, a ``Result`` for each out."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from fecund.estimation import mle, moments, notes
from fecund.estimation.estimates import Estimates, assess
from fecund.estimation.laws.chances import Chances
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Values
from fecund.estimation.laws.protocols import kinks_of
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.result import Result
from fecund.numerics import ops
from fecund.support.arrays import Floats, Ints
from fecund.support.cores import in_workers
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.tables.tally import Tally, stacked, unique_rows

Key = TypeVar("Key", bound=Hashable)

_TABLES_AT_ONCE = 250


def fit_table(law: Law, table: Tally, method: str = "mle") -> Result:
    """``table`` is one that the law has prepared."""
    return _fit_batch(law, method, table, table.count[None], [table], [np.arange(len(table))])[0]


def fit_tables(law: Law, tables: Mapping[Key, Tally], method: str = "mle") -> dict[Key, Result]:
    """Tables that can share a layout are fitted as one batch, and the batches are shared among cores."""
    results: dict[Key, Result] = {}
    batches: list[list[Key]] = []
    for keys in _batches(law, tables, method):
        pieces = math.ceil(len(keys) / _TABLES_AT_ONCE)
        batches += [keys[start::pieces] for start in range(pieces)]
    fitted = in_workers(
        partial(_fit_together, law, method), ([tables[key] for key in keys] for keys in batches)
    )
    for found, keys in zip(fitted, batches, strict=True):
        for key, result in zip(keys, found, strict=True):
            # Another process returns copies.
            is_copy = result.table is not tables[key] and law.space.dimension
            results[key] = replace(result, law=law, table=tables[key]) if is_copy else result
    return {key: results[key] for key in tables}


def estimate_shares(law: Law, method: str, table: Tally, shares: Floats) -> Estimates:
    """Point estimates for each row of shares on one layout."""
    if law.has_coefficients:
        from fecund.estimation import regression

        return regression.estimate(law, method, table, shares)
    estimator = mle if method == "mle" else moments
    return estimator.estimate(Likelihood(law, table), shares)


def estimate_rows(law: Law, method: str, layout: Tally, counts: Floats) -> Estimates:
    """Point estimates for each row of counts on one layout. The rows are samples from one population."""
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
    if method != "mle" or law.has_coefficients:
        return estimate_shares(law, method, layout, shares)
    used = np.asarray(counts.any(axis=0))
    if not used.all():
        layout = layout.with_count(counts.mean(axis=0)).regrouped(layout.cells, used)
        shares = shares[:, used]
    return mle.estimate(Likelihood(law, layout), shares, cases=counts.sum() / len(counts))


def pieces_of(law: Law, counts: Floats) -> list[Floats]:
    """Rows of counts, cut into pieces that are each worth a core's while."""
    cells = counts.shape[1]
    if law.has_coefficients:
        most = 25
    elif cells <= 50:
        most = 1000
    else:
        most = min(max(200_000 // cells, 1), _TABLES_AT_ONCE)
    return np.array_split(counts, math.ceil(len(counts) / most))


def _fit_together(law: Law, method: str, tables: list[Tally]) -> list[Result]:
    layout, counts, positions = stacked(tables)
    return _fit_batch(law, method, layout, counts, tables, positions)


def _batches(law: Law, tables: Mapping[Key, Tally], method: str) -> Iterator[list[Key]]:
    """A likelihood ignores empty cells, so tables can share one layout.

    Counts do if their open cells are the same. Durations do if their kinks are, and if most cells recur.
    """

    def grouped(keys: Iterable[Key], by: Callable[[Tally], Floats]) -> Iterable[list[Key]]:
        groups: dict[Hashable, list[Key]] = {}
        for key in keys:
            groups.setdefault((tables[key].kind, by(tables[key]).tobytes()), []).append(key)
        return groups.values()

    def shared(table: Tally) -> Floats:
        if method == "moments":
            return table.cells
        if table.about.continuous:
            kinks = kinks_of(law, table)
            return np.empty(0) if kinks is None else kinks[1]
        return table.cells[np.isinf(table.cells[:, 1])]

    for keys in grouped(tables, shared):
        if tables[keys[0]].about.continuous and len(keys) > 1:
            cells = np.concatenate([tables[key].cells for key in keys])
            if len(unique_rows(cells)[0]) > 3 * len(cells) / len(keys):
                yield from grouped(keys, lambda table: table.cells)
                continue
        yield keys


def _fit_batch(
    law: Law, method: str, layout: Tally, counts: Floats, tables: list[Tally], positions: list[Ints]
) -> list[Result]:
    if law.space.dimension == 0:
        return [_fit_nothing(law, method, table) for table in tables]
    totals = counts.sum(axis=1)
    estimates = estimate_shares(law, method, layout, counts / totals[:, None])
    return _results(law, method, estimates, totals, tables, positions)


def _results(
    law: Law, method: str, estimates: Estimates, totals: Floats, tables: list[Tally], positions: list[Ints]
) -> list[Result]:
    space = law.space
    possible = estimates.loglik > ops.IMPOSSIBLE
    if method == "mle" and not possible.all():
        for row in np.flatnonzero(~possible).tolist():
            _refuse_impossible(law, tables[row], space.values(estimates.point[[row]]))
    surveys = {row: (table, positions[row]) for row, table in enumerate(tables) if table.design}
    values = estimates.natural()
    spread = assess(estimates, totals, surveys)
    loglik = np.where(possible, np.minimum(estimates.loglik, 0) * totals, -np.inf)
    limiting = _limiting_laws(estimates)
    results = []
    for row, table in enumerate(tables):
        named = dict(zip(space.names, values[row].tolist(), strict=True))
        if estimates.converged[row]:
            law.check(space.held | named)
        remarks = notes.estimate_notes(estimates, row, values[row], spread.se[row])
        remarks += law.remarks(table, named, method) + notes.data_notes(table)
        if table.design:
            remarks.append(notes.design_note(table, spread.mean_design_effect[row]))
        results.append(
            Result(
                law=law,
                table=table,
                method=method,
                loglik=float(loglik[row]),
                converged=bool(estimates.converged[row]),
                notes=tuple(remarks),
                estimate=values[row],
                se=spread.se[row],
                covariance=spread.covariance[row],
                design_effect=spread.design_effect[row],
                inflation=spread.inflation[row],
                mean_design_effect=float(spread.mean_design_effect[row]),
                limiting=limiting.get(row),
                infinite=None if estimates.infinite is None else estimates.infinite[row],
            )
        )
    return results


def _limiting_laws(estimates: Estimates) -> dict[int, Law]:
    if estimates.limit is None:
        return {}
    filled = map(estimates.limit.likelihood.law.with_estimates, estimates.limit.natural())
    return dict(zip(np.flatnonzero(estimates.at_limit).tolist(), filled, strict=True))


def _fit_nothing(law: Law, method: str, table: Tally) -> Result:
    """The fit of a law with nothing to estimate, which can still be tested against the data."""
    law = law.with_estimates(np.full(law.space.size, law.space.share_total))
    _refuse_impossible(law, table, law.filled())
    loglik = float(Chances(law, table).log_cells(law.filled())[0] @ table.count)
    remarks = (
        Note("nothing_estimated", "Every parameter is held, so nothing was estimated."),
        *notes.data_notes(table),
    )
    empty = np.empty(0)
    return Result(
        law=law,
        table=table,
        method=method,
        loglik=loglik,
        converged=True,
        notes=remarks,
        estimate=empty,
        se=empty,
        covariance=np.empty((0, 0)),
        design_effect=empty,
        inflation=empty,
    )


def _refuse_impossible(law: Law, table: Tally, values: Values) -> None:
    impossible = ~(Chances(law, table).log_cells(values)[0] > ops.IMPOSSIBLE) & (table.count > 0)
    if impossible.any():
        raise DataError(
            f"{law.model!r} cannot produce the cell {table.labels[int(impossible.argmax())]}, which has "
            "cases in it. Check that cell, or estimate a parameter that is now held."
        )
