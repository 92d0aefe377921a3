"""A table with covariates in blocks of cells that fit in the processor's cache."""

import numpy as np

from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Arrays, Values, in_cells, rows_in
from fecund.support.arrays import Floats
from fecund.tables.tally import Tally

Blocks = list[tuple[slice, Arrays]]

_CELLS = 4096


def blocks_of(law: Law, table: Tally) -> Blocks:
    cuts = (slice(start, min(start + _CELLS, len(table))) for start in range(0, len(table), _CELLS))
    return [(cut, law.arrays(table.unchecked(table.cells[cut]), 0, by_cell=True)) for cut in cuts]


def log_cells_by_block(law: Law, values: Values, blocks: Blocks) -> Floats:
    result = np.empty((rows_in(values), blocks[-1][0].stop))
    with np.errstate(all="ignore"):
        for cut, arrays in blocks:
            result[:, cut] = law.log_cells(in_cells(values, np.arange(cut.start, cut.stop)), arrays)
    return result
