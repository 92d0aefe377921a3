"""Pearson's test when each case has its own expected counts, overall or by group."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fecund.estimation.formulas.law import merged_labels
from fecund.estimation.inference.intervals import refit
from fecund.estimation.inference.satterthwaite import satterthwaite
from fecund.estimation.laws.bins import Bins, pool_neighbours
from fecund.estimation.linear.likelihood import LinearLikelihood
from fecund.estimation.regression import regression_of
from fecund.estimation.result import Result
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note
from fecund.tables.covariates import is_categorical, plain_level

# A covariate with more values than this is cut into fifths.
_FEW_VALUES = 12
_MOST_NUMBERS = 10**8
_IN_PROPORTION = Note(
    "not_chi_square",
    "The covariates leave the statistic no plain chi-square distribution, so df is a guide only.",
)


def parts_of_test(result: Result, bins: Bins, least: float, by: str | Sequence[str] | None) -> dict[str, Any]:
    """The fields of a ``ChiSquare``."""
    table, law = result.table, regression_of(result, "A test by group")
    names, group, labels = _groups(result, by)
    expected, variance = (part[0] for part in bins.expectation(result.values))
    if len(table) * len(labels) * len(bins.labels) > _MOST_NUMBERS:
        raise DataError(f"{len(labels):,} groups are too many for a table of this size. Use fewer.")
    moves, blocks = [], []
    rows: list[tuple[Any, ...]] = []
    for number, label in enumerate(labels):
        weight = table.count * (group == number)
        pooled = pool_neighbours(weight @ expected, least)
        joins = np.eye(pooled[-1] + 1)[pooled]
        seen, due, spread = (weight @ part @ joins for part in (bins.member, expected, variance))
        scale = 1 / np.sqrt(np.maximum(spread, 1e-200))
        moves.append((bins.member - expected) @ (joins * scale) * (group == number)[:, None])
        blocks.append(slice(len(rows), len(rows) + len(seen)))
        classes = merged_labels(bins.labels, pooled)
        rows += [(*label, *row) for row in zip(classes, seen, due, (seen - due) * scale, strict=True)]
    # The index is named last, as a covariate may be called "class" or "expected".
    keys = list(range(len(names) + 1))
    frame = pd.DataFrame(rows, columns=[*keys, "observed", "expected", "residual"]).set_index(keys)
    frame.index.names = [*(f"{name}_" if name == "class" else name for name in names), "class"]
    net = _net_of_estimates(result, np.hstack(moves))
    actual, simple = table.covariance(net), table.without_design().covariance(net)
    squares, centred = frame["residual"].to_numpy() ** 2, net - table.count @ net / table.total

    def tested(block: slice, constraints: int) -> tuple[float, int, float | None]:
        """The statistic over its design effect, its degrees of freedom, and its p-value."""
        pearson, df = float(squares[block].sum()), len(squares[block]) - constraints
        size = np.trace(simple[block, block])
        # Where the estimates use up the residuals, nothing is left to test.
        if df <= 0 or size < 0.05:
            return pearson, 0, None
        own = actual[block, block]
        parts = table.design.variance_by_cluster(centred[:, block]) if table.design else None
        return pearson * size / np.trace(own), df, satterthwaite(pearson, own, table.design, parts)

    statistic, df, pvalue = tested(slice(None), bins.constraints * len(labels) + law.base.space.size)
    notes = (
        []
        if bins.multinomial
        else [Note("cases_at_risk", "Expected counts are those among the cases still at risk.")]
    )
    notes += [Note("expected_by_case", "Expected counts add up each case's own chances."), _IN_PROPORTION]
    if pvalue is None:
        notes.append(
            Note(
                "nothing_to_test",
                "No degree of freedom is left. Hold a parameter, or use a table with more cells.",
            )
        )
    groups = None
    if names:
        index = (
            pd.MultiIndex.from_tuples(labels, names=names)
            if len(names) > 1
            else pd.Index([k[0] for k in labels], name=names[0])
        )
        groups = pd.DataFrame(
            [tested(block, bins.constraints) for block in blocks], index, ["statistic", "df", "pvalue"]
        ).astype({"pvalue": float})
        notes.append(
            Note(
                "groups_together",
                "The p-value is for all groups together. Each group's own is in .groups, NaN if it has too "
                "few classes.",
            )
        )
    if table.design and pvalue is not None:
        notes.append(
            Note(
                "design_corrected",
                f"Pearson's {squares.sum():,.2f} was divided by a design effect of "
                f"{np.trace(actual) / np.trace(simple):.2f}.",
            )
        )
    fields = {"statistic": statistic, "df": df, "pvalue": pvalue, "method": "corrected", "table": frame}
    return fields | {"notes": tuple(notes), "pearson": float(squares.sum()), "groups": groups}


def _net_of_estimates(result: Result, moves: Floats) -> Floats:
    """How each case moves the residuals, less what the estimates take up.

    The slope of an expected count is the covariance of its residual with the score.
    """
    estimates, table = refit(result), result.table
    likelihood = estimates.likelihood
    assert isinstance(likelihood, LinearLikelihood)
    slopes = (likelihood.scores(estimates.point)[0].T * table.count / table.total) @ moves
    return moves - estimates.influence(np.arange(1))[0] @ slopes


def _groups(result: Result, by: str | Sequence[str] | None) -> tuple[list[str], Ints, list[tuple[Any, ...]]]:
    """The covariates named, each cell's group, and the groups' labels."""
    names, table = [by] if isinstance(by, str) else list(by or ()), result.table
    if not names:
        return [], np.zeros(len(table), dtype=np.intp), [()]
    rows = regression_of(result, "A test by group").rows_of(table)
    for name in names:
        require_choice("covariate", name, rows)
    columns = [_levels(rows[name], table.count) for name in names]
    keys, group = np.unique(np.column_stack([codes for codes, _ in columns]), axis=0, return_inverse=True)
    return (
        names,
        group.ravel(),
        [tuple(own[1][code] for own, code in zip(columns, key, strict=True)) for key in keys],
    )


def _levels(column: pd.Series, weight: Floats) -> tuple[Ints, list[Any]]:
    """Each cell's code, −1 if it has no value, and the label of each code."""
    if is_categorical(column):
        return column.cat.codes.to_numpy(), [*column.cat.categories, "missing"]
    values, known = column.to_numpy(), column.notna().to_numpy()
    tops = np.unique(values[known])
    if len(tops) > _FEW_VALUES:
        tops = np.unique(
            np.quantile(values[known], [0.2, 0.4, 0.6, 0.8, 1], weights=weight[known], method="inverted_cdf")
        )
    codes = np.where(known, np.searchsorted(tops, values), -1)
    ends = ((values[codes == code].min(), top) for code, top in enumerate(tops))
    return codes, [
        *(plain_level(top) if low == top else f"{low:.4g} to {top:.4g}" for low, top in ends),
        "missing",
    ]
