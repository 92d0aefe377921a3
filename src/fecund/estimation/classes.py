"""The classes in which observed and expected counts are compared."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fecund.data.arrays import Floats, Ints
from fecund.data.errors import DataError
from fecund.data.table import Table
from fecund.estimation import ops
from fecund.estimation.likelihood import Likelihood


@dataclass(frozen=True)
class Classes:
    """``member`` is (cells, classes): what one case in each cell of ``table`` adds to the observed counts.

    ``expectation(values)`` gives what it adds to the expected counts and to their variances, each as
    (rows of values, cells, classes). ``constraints`` is the number of totals that must agree, and
    ``multinomial`` whether the classes divide up the whole sample.
    """

    table: Table
    labels: list[str]
    member: Floats
    expectation: Callable[[Mapping[str, ops.Value]], tuple[Floats, Floats]]
    constraints: int = 0
    multinomial: bool = False

    def under(self, model: Any) -> "Classes":
        """The same classes of a whole sample, with another model's probabilities."""
        if not self.multinomial:
            raise DataError(
                "Censored data cannot be simulated at a limit of this model. Use method='corrected'."
            )
        return multinomial_classes(Likelihood(model, self.table), self.member.argmax(axis=1), self.labels)

    def tally(self, values: Mapping[str, ops.Value], counts: Floats) -> tuple[Floats, Floats, Floats]:
        """Observed counts, expected counts and variances, for rows of values and of counts."""
        rows = max(len(counts), *(np.size(value) for value in values.values()))
        counts = np.broadcast_to(counts, (rows, counts.shape[1]))
        expected, variance = np.empty((2, rows, len(self.labels)))
        length = max(2_000_000 // self.member.size, 1)
        for start in range(0, rows, length):
            block = slice(start, start + length)
            own = {key: value[block] if np.size(value) > 1 else value for key, value in values.items()}
            expected[block], variance[block] = (
                (counts[block, None, :] @ part)[:, 0] for part in self.expectation(own)
            )
        return counts @ self.member, expected, variance


def multinomial_classes(likelihood: Likelihood, class_of_cell: Ints, labels: list[str]) -> Classes:
    """Classes that pool the cells of a table which lists every outcome."""
    member = np.eye(len(labels))[class_of_cell]

    def expectation(values: Mapping[str, ops.Value]) -> tuple[Floats, Floats]:
        chance = np.exp(likelihood.log_cells(values)) @ member
        chance /= chance.sum(axis=1, keepdims=True)
        expected = np.broadcast_to(chance[:, None, :], (len(chance), *member.shape))
        return expected, expected

    return Classes(likelihood.table, labels, member, expectation, constraints=1, multinomial=True)


def pool_neighbours(expected: Floats, least: float) -> Ints:
    """The class of each cell, when neighbours are joined from the top down until each expects ``least``."""
    from_top = np.empty(len(expected), dtype=np.intp)
    current, filled = 0, 0.0
    for cell in range(len(expected) - 1, -1, -1):
        from_top[cell] = current
        filled += expected[cell]
        if filled >= max(least, 1e-9):
            current, filled = current + 1, 0.0
    from_top = np.minimum(from_top, max(current - 1, 0))
    return from_top[0] - from_top
