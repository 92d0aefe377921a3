"""Pearson's test of independence, with Rao and Scott's correction for survey tables."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from fecund.estimation.inference.display import Displayed, format_pvalue
from fecund.models.family.histories import as_sequences, is_censored, sons_so_far, without_open_intervals
from fecund.studies.evidence import sexes_so_far
from fecund.support.arrays import Floats, Ints, as_floats, paired
from fecund.support.errors import DataError
from fecund.support.limits import MAX_BIRTHS, whole_number
from fecund.support.notes import Note
from fecund.tables.counts import Counts
from fecund.tables.design import Design
from fecund.tables.labels import count_label
from fecund.tables.sequences import BirthSequences, Sequences
from fecund.tables.table import tally_of

_MIN_EXPECTED = 5
_MAX_CELLS = 2500


@dataclass(frozen=True, eq=False, repr=False)
class ContingencyTest(Displayed):
    """``statistic`` is Pearson's, without continuity correction. ``pvalue`` allows for a survey's design."""

    statistic: float
    df: int
    pvalue: float
    design_effect: float
    observed: pd.DataFrame
    expected: pd.DataFrame
    notes: tuple[Note, ...]

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        heading = f"Chi-square {self.statistic:,.3f} on {self.df} df, {format_pvalue(self.pvalue)}"
        return heading, self.observed, self.notes


def contingency_test(data: object, *, parity: int = 2, by: str = "composition") -> ContingencyTest:
    """Test whether the rows and columns of a table are independent.

    ``data`` is one of:

    - counts in rows and columns, without totals;
    - a mapping of groups to ``Counts``, as ``survey.counts("sons", by=…)`` gives;
    - birth sequences or a survey. The rows are then the sexes of the first ``parity`` births, grouped
      ``by`` as in ``parity_progression``, and the columns are whether another birth followed.

    >>> round(contingency_test([[27, 119], [373, 924]]).statistic, 3)
    6.902
    """
    from statsmodels.stats.contingency_tables import Table

    if isinstance(data, Mapping) and data and all(isinstance(table, Counts) for table in data.values()):
        observed, design, notes = _from_groups(data)
    elif _holds_sequences(data):
        observed, design, notes = _from_sequences(as_sequences(data), parity, by)
    else:
        observed, design, notes = _from_numbers(data), None, []
    _check(observed)
    table = Table(observed.to_numpy(), shift_zeros=False)
    pearson = table.test_nominal_association()
    expected = pd.DataFrame(table.fittedvalues, observed.index, observed.columns)
    # The p-value of statsmodels rounds to 0 far in the tail.
    pvalue, design_effect = chdtrc(pearson.df, pearson.statistic), 1.0
    if design is not None:
        effects = _design_effects(observed.to_numpy(), design)
        design_effect = np.trace(effects) / pearson.df
        df = np.trace(effects) ** 2 / np.sum(effects * effects.T)
        f_ratio = pearson.statistic / np.trace(effects)
        pvalue = fdtrc(df, df * design.degrees_of_freedom, f_ratio)
        notes.append(
            Note(
                "rao_scott",
                f"The p-value has Rao and Scott's second-order correction for the survey design: "
                f"F = {f_ratio:.3f} on {df:.2f} and {df * design.degrees_of_freedom:.0f} degrees of freedom.",
            )
        )
    if (smallest := table.fittedvalues.min()) < _MIN_EXPECTED:
        notes.append(
            Note.warning(
                "small_expected_count",
                f"An expected count is only {smallest:.2g}, so the p-value is rough. Merge small groups.",
            )
        )
    numbers = float(pearson.statistic), int(pearson.df), float(pvalue), float(design_effect)
    return ContingencyTest(*numbers, observed, expected, tuple(notes))


def _holds_sequences(data: object) -> bool:
    if isinstance(data, Mapping):
        return all(isinstance(key, str) and np.isscalar(count) for key, count in data.items())
    if isinstance(data, list | tuple | pd.Series | np.ndarray):
        return len(data) > 0 and isinstance(next(iter(data)), str)
    return isinstance(data, BirthSequences) or (hasattr(data, "counts") and not hasattr(data, "columns"))


def _from_numbers(data: object) -> pd.DataFrame:
    if isinstance(data, list | tuple):
        data = list(paired({f"row {number}": row for number, row in enumerate(data, 1)}).values())
    counts = as_floats("The table", data)
    if counts.ndim != 2:
        raise DataError("Give counts in rows and columns, such as [[27, 119], [373, 924]].")
    if not isinstance(data, pd.DataFrame):
        return pd.DataFrame(counts)
    for label in (*data.index, *data.columns):
        if str(label).strip().casefold() in ("total", "totals", "all"):
            raise DataError(f"The table has totals under {label!r}. Leave them out.")
    return pd.DataFrame(counts, data.index, data.columns)


def _from_sequences(
    sequences: Sequences, parity: int, by: str
) -> tuple[pd.DataFrame, Design | None, list[Note]]:
    table = without_open_intervals(sequences)
    parity = whole_number("parity", parity, 1, MAX_BIRTHS)
    names, group = sexes_so_far(table, parity, by)
    if not names:
        raise DataError(f"No family has {parity} or more children. Choose a lower parity.")
    cell = np.where(group >= 0, 2 * group + (sons_so_far(table)[0] > parity), -1)
    counts = np.bincount(cell[cell >= 0], table.count[cell >= 0], 2 * len(names)).reshape(-1, 2)
    if not counts.any(axis=0).all():
        outcome = "stopped at" if counts[:, 0].any() else "went on from"
        raise DataError(f"Every family {outcome} {parity} children. Choose another parity.")
    observed = pd.DataFrame(counts, names, ["not yet" if is_censored(sequences) else "stopped", "went on"])
    return observed, table.design and table.design.regrouped(cell), list(table.notes)


def _from_groups(groups: Mapping[Hashable, Counts]) -> tuple[pd.DataFrame, Design | None, list[Note]]:
    tables = [tally_of(table).without_covariates() for table in groups.values()]
    if not all(table.is_partition and not table.continuous for table in tables):
        raise DataError("A contingency table needs whole numbers, none censored, such as sons ever born.")
    together = sum((table.without_design() for table in tables[1:]), tables[0].without_design())
    if not together.is_partition:
        raise DataError("The groups' tables have different minimums, so they cannot be compared.")
    lower, count = together.lower[together.count > 0], together.count[together.count > 0]
    tail = np.cumsum(count[::-1])[::-1] * min(table.total for table in tables) / together.total
    starts = lower[: max(int(np.sum(tail >= _MIN_EXPECTED)), 2)]
    columns = [np.maximum(np.searchsorted(starts, table.lower, "right") - 1, 0) for table in tables]
    counts = [np.bincount(column, t.count, len(starts)) for column, t in zip(columns, tables, strict=True)]
    labels = list(map(count_label, starts, [*(starts[1:] - 1), np.inf]))
    observed = pd.DataFrame(counts, pd.Index(list(groups)), labels)
    notes = (
        [Note("rare_counts_pooled", f"The rare counts are pooled as {labels[-1]}.")]
        if len(starts) < len(lower)
        else []
    )
    cells = [row * len(starts) + column for row, column in enumerate(columns)]
    return observed, _joined([table.design for table in tables], cells), notes


def _joined(designs: list[Design | None], cells: list[Ints]) -> Design | None:
    """One design for groups of one survey, which share its clusters."""
    parts = [design.regrouped(cell) for design, cell in zip(designs, cells, strict=True) if design]
    if not parts:
        return None
    if len(parts) < len(designs) or any(not np.array_equal(p.stratum, parts[0].stratum) for p in parts):
        raise DataError("The groups must all come from one survey, or none: see Counts.without_design.")
    cluster, cell, weight = map(
        np.concatenate, zip(*((p.cluster, p.cell, p.weight) for p in parts), strict=True)
    )
    return Design(parts[0].stratum, cluster, cell, weight)


def _check(observed: pd.DataFrame) -> None:
    counts = observed.to_numpy()
    if min(counts.shape) < 2 or counts.size > _MAX_CELLS:
        raise DataError(
            f"The table is {counts.shape[0]} by {counts.shape[1]}. It needs at least two rows and two "
            f"columns, and at most {_MAX_CELLS:,} cells."
        )
    if not np.isfinite(counts).all() or (counts < 0).any():
        raise DataError("The table's counts must be finite, and 0 or more.")
    for kind, totals in (("row", observed.sum(axis=1)), ("column", observed.sum(axis=0))):
        if (totals == 0).any():
            raise DataError(f"The {kind} {totals.idxmin()!r} is empty. Leave it out.")


def _design_effects(counts: Floats, design: Design) -> Floats:
    """The covariance of the log-linear interactions under the design, over that of a simple sample."""
    rows, columns = (np.diff(np.eye(size)) for size in counts.shape)
    contrasts = np.kron(rows, columns)
    per_count = contrasts / np.where(counts > 0, counts, np.inf).reshape(-1, 1)
    effects = np.linalg.pinv(contrasts.T @ per_count) @ design.covariance(per_count)
    if not np.trace(effects) > 1e-12:
        raise DataError("The table has too few clusters for a design-based test. Choose a wider group.")
    return effects
