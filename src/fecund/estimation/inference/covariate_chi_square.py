"""Pearson's test when each case has its own expected counts, overall or by group."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from fecund.estimation.formulas.bins import merged_labels
from fecund.estimation.inference.intervals import refit
from fecund.estimation.inference.misfit import Misfit, as_columns, measure_misfit
from fecund.estimation.inference.satterthwaite import satterthwaite
from fecund.estimation.laws.bins import Bins, pool_neighbours
from fecund.estimation.linear.likelihood import LinearLikelihood
from fecund.estimation.regression import regression_of
from fecund.estimation.result import Result
from fecund.numerics.tall import Sparse, Tall
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError, require_choice
from fecund.tables.covariates import Level, is_categorical, plain_level

# A covariate with more values than this is cut into fifths.
_FEW_VALUES = 12
# Time grows as the cube of the classes. A test that passes both of these would take minutes and gigabytes.
_MOST_CLASSES = 3000
_MOST_CLASSES_TIMES_CELLS = 10**8


@dataclass(frozen=True)
class CovariateTest:
    """The numbers of a ``ChiSquare``. ``design_effect`` is what Pearson's statistic was divided by."""

    statistic: float
    df: int
    pvalue: float | None
    pearson: float
    design_effect: float
    table: pd.DataFrame
    groups: pd.DataFrame | None
    misfit: Misfit | None


def covariate_test(result: Result, bins: Bins, least: float, by: str | Sequence[str] | None) -> CovariateTest:
    """Within each group, bins are pooled until each expects ``least``."""
    table, law = result.table, regression_of(result, "A test by group")
    names, group, labels = _groups(result, by)
    expected, variance = (part[0] for part in bins.expectation(result.values))
    gaps = bins.member - expected
    weights = sparse.csr_array((table.count, (group, np.arange(len(table)))), (len(labels), len(table)))
    sums = [sparse.csr_array(weights @ part).toarray() for part in (bins.member, expected, variance)]
    moves, blocks, scales = [], [], []
    rows: list[tuple[object, ...]] = []
    for label, *by_bin in zip(labels, *sums, strict=True):
        pooled = pool_neighbours(by_bin[1], least)
        joins = np.eye(pooled[-1] + 1)[pooled]
        seen, due, spread = (part @ joins for part in by_bin)
        scale = 1 / np.sqrt(np.maximum(spread, 1e-200))
        moves.append(joins * scale)
        scales.append(scale)
        blocks.append(slice(len(rows), len(rows) + len(seen)))
        classes = merged_labels(bins.labels, pooled)
        rows += [(*label, *row) for row in zip(classes, seen, due, (seen - due) * scale, strict=True)]
    # The index is named last, as a covariate may be called "class" or "expected".
    keys = list(range(len(names) + 1))
    frame = pd.DataFrame(rows, columns=[*keys, "observed", "expected", "residual"]).set_index(keys)
    frame.index.names = [*(f"{name}_" if name == "class" else name for name in names), "class"]
    squares = frame["residual"].to_numpy() ** 2
    if len(frame) > max(_MOST_CLASSES, _MOST_CLASSES_TIMES_CELLS / len(table)):
        raise DataError(
            f"These {len(labels):,} groups have {len(frame):,} classes, too many to test together in a "
            "table of this size. Use larger groups, such as states, or fit and test each group by itself."
        )
    net = _net_of_estimates(result, _by_group(gaps, group, moves))
    totals = table.design.totals(net - table.count @ net / table.total) if table.design else np.empty(0)
    actual, simple = table.covariance(net), table.without_design().covariance(net)

    def tested(block: slice, constraints: int) -> tuple[float, int, float | None]:
        """The statistic over its design effect, its degrees of freedom, and its p-value."""
        pearson = float(squares[block].sum())
        df = len(squares[block]) - constraints
        size = np.trace(simple[block, block])
        # Where the estimates use up the residuals, nothing is left to test.
        if df <= 0 or size < 0.05:
            return pearson, 0, None
        own = actual[block, block]
        parts = table.design.variance_by_cluster(totals[:, block]) if table.design else None
        return pearson * size / np.trace(own), df, satterthwaite(pearson, own, table.design, parts)

    def misfit(block: slice) -> Misfit:
        seen, due = (frame[name].to_numpy()[block] for name in ("observed", "expected"))
        covariance = actual[block, block] / np.outer(scale[block], scale[block])
        return measure_misfit(bins, seen, due, covariance, table.design, degrees[block])

    degrees = np.full(len(frame), np.inf)
    if names and table.design:
        for block in blocks:
            degrees[block] = _degrees_of_freedom(table.design.variance_by_cluster(totals[:, block]))
    scale = np.concatenate(scales)
    statistic, df, pvalue = tested(slice(None), bins.constraints * len(labels) + law.base.space.size)
    groups = None
    if names:
        tests = [tested(block, bins.constraints) for block in blocks]
        groups = pd.DataFrame(tests, _index(names, labels), ["statistic", "df", "pvalue"])
        sizes = [
            as_columns(misfit(block) if own_df else None)
            for block, (_, own_df, _) in zip(blocks, tests, strict=True)
        ]
        groups = groups.astype({"pvalue": float}).assign(**pd.DataFrame(sizes).to_dict("list"))
    effect = 1.0 if pvalue is None else float(np.trace(actual) / np.trace(simple))
    overall = None if pvalue is None else misfit(slice(None))
    return CovariateTest(statistic, df, pvalue, float(squares.sum()), effect, frame, groups, overall)


def _degrees_of_freedom(by_cluster: Floats) -> float:
    """Of a group's variances, from each cluster's part in them: the effective number of clusters, less 1."""
    return max(by_cluster.sum() ** 2 / max(by_cluster @ by_cluster, 1e-300) - 1, 1.0)


def _index(names: list[str], labels: list[tuple[Level, ...]]) -> pd.Index:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return pd.Index([label[0] for label in labels], name=names[0])


def _by_group(gaps: Floats | Sparse, group: Ints, to_classes: list[Floats]) -> Tall:
    """Each cell's gaps in the bins, as moves of its own group's classes. Each group has its own matrix."""
    if len(to_classes) == 1:
        return Tall.of(gaps).times(to_classes[0])
    entries = sparse.coo_array(gaps)
    places = entries.row, group[entries.row] * gaps.shape[1] + entries.col
    apart = sparse.csr_array((entries.data, places), (len(group), len(to_classes) * gaps.shape[1]))
    return Tall.of(apart @ sparse.block_diag([sparse.csr_array(own) for own in to_classes], "csr"))


def _net_of_estimates(result: Result, moves: Tall) -> Tall:
    """How each case moves the residuals, less what the estimates take up.

    The slope of an expected count is the covariance of its residual with the score.
    """
    estimates, table = refit(result), result.table
    likelihood = estimates.likelihood
    assert isinstance(likelihood, LinearLikelihood)
    scores = likelihood.scores(estimates.point)[0]
    slopes = scores.cross(table.count / table.total, moves)
    return moves + estimates.influence(np.arange(1))[0].times(-slopes)


def _groups(
    result: Result, by: str | Sequence[str] | None
) -> tuple[list[str], Ints, list[tuple[Level, ...]]]:
    """The covariates named, each cell's group, and the groups' labels."""
    names = [by] if isinstance(by, str) else list(by or ())
    table = result.table
    if not names:
        return [], np.zeros(len(table), dtype=np.intp), [()]
    rows = regression_of(result, "A test by group").rows_of(table)
    for name in names:
        require_choice("covariate", name, rows)
    codes, levels = zip(*(_levels(rows[name], table.count) for name in names), strict=True)
    keys, group = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    labels = [tuple(own[code] for own, code in zip(levels, key, strict=True)) for key in keys]
    return names, group.ravel(), labels


def _levels(column: pd.Series, weight: Floats) -> tuple[Ints, list[Level]]:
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
    labels = [plain_level(top) if low == top else f"{low:.4g} to {top:.4g}" for low, top in ends]
    return codes, [*labels, "missing"]
