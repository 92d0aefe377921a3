"""A model's log-likelihood on one layout of cells, and the search for its maximum."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fecund.data.arrays import Bools, Floats, Ints
from fecund.data.table import Table
from fecund.estimation import ops
from fecund.estimation.jet import pair_indices
from fecund.estimation.newton import Maximum, best_of, maximise

if TYPE_CHECKING:
    from fecund.estimation.model import Model

# Rows are evaluated in blocks of about this many numbers, which fit in the processor's cache.
_BLOCK = 6000


class Likelihood:
    """Evaluates a model on a table's cells, for many parameter values and many sets of counts.

    ``shares`` are counts divided by their total, a row per table, so nothing here depends on how many
    women there are.
    """

    def __init__(self, model: "Model", table: Table) -> None:
        self.model, self.table, self.space = model, table, model._space
        self._constants: dict[int, tuple[dict[str, Any], int]] = {}
        self._kinks = model._kinks(table)

    def _at_effort(self, effort: int) -> tuple[dict[str, Any], int]:
        if effort not in self._constants:
            constants = self.model._constants(self.table, effort)
            self._constants[effort] = constants, max(_BLOCK // self.model._width(constants), 1)
        return self._constants[effort]

    def _blocks(self, values: Mapping[str, ops.Value], rows: int) -> Iterator[tuple[Any, dict[str, Any]]]:
        """Rows that need equally many terms, with the constants for them."""
        effort = self.model._effort(values, self.table)
        if isinstance(effort, int):
            constants, length = self._at_effort(effort)
            yield from ((slice(start, start + length), constants) for start in range(0, rows, length))
            return
        effort = np.broadcast_to(np.ravel(effort), rows)
        for level in np.unique(effort):
            constants, length = self._at_effort(int(level))
            chosen = np.flatnonzero(effort == level)
            yield from (
                (chosen[start : start + length], constants) for start in range(0, len(chosen), length)
            )

    def log_cells(self, values: Mapping[str, ops.Value]) -> Floats:
        """The log-probability of each cell, a row for each row of the values."""
        rows = max(np.size(value) for value in values.values())
        result = np.empty((rows, len(self.table)))
        with np.errstate(all="ignore"):
            for block, constants in self._blocks(values, rows):
                own = {key: value[block] if np.ndim(value) else value for key, value in values.items()}
                result[block] = self.model._log_cells(own, constants)
        return result

    def _jets(self, point: Floats, pinned: Bools | None) -> Iterator[tuple[Any, Any, Any]]:
        values, excess = self.space.jets(point, pinned)
        for block, constants in self._blocks(values, len(point)):
            own = {k: value if isinstance(value, float) else value[:, block] for k, value in values.items()}
            yield block, self.model._log_cells(own, constants), None if excess is None else excess[:, block]

    def scores(self, point: Floats) -> Floats:
        """The gradient of each cell's log-probability: (rows, cells, parameters)."""
        result = np.empty((len(point), len(self.table), self.space.size))
        with np.errstate(all="ignore"):
            for block, cells, _ in self._jets(point, None):
                result[block] = cells.gradient
        return result

    def derivatives(
        self, point: Floats, shares: Floats, pinned: Bools | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """The log-likelihood per woman with its exact gradient and Hessian."""
        size = self.space.size
        parts = np.empty((len(point), 1 + size + size * (size + 1) // 2))
        for block, cells, excess in self._jets(point, pinned):
            summed = np.vecdot(cells.parts, shares[block])
            # Rescaled shares ignore their common factor. This term fixes it, and is 0 at the maximum.
            parts[block] = (summed if excess is None else summed - (excess**2).parts).T
        return parts[:, 0], parts[:, 1 : 1 + size], parts[:, pair_indices(size)[2]]

    def box(self, shares: Floats) -> tuple[Floats, Floats]:
        """The bounds of the working coordinates, narrowed by what each row's data allow."""
        space = self.space
        lower, upper = np.empty((2, len(shares), space.size))
        lower[:], upper[:] = space.lower, space.upper
        if ceilings := self.model._ceilings(self.table, shares):
            upper = space.gather(dict.fromkeys(space.names, np.inf) | ceilings, len(shares))
        return lower, upper

    def starts(self, shares: Floats) -> Floats:
        """The model's starting points, a block of rows for each."""
        with np.errstate(all="ignore"):
            guesses = self.model._starts(self.table, shares)
        blocks: list[Floats] = []
        for guess in guesses:
            block = self.space.gather(guess, len(shares))
            if not any(np.array_equal(block, earlier) for earlier in blocks):
                blocks.append(block)
        return np.concatenate(blocks)

    def climb(self, shares: Floats, start: Floats, lower: Floats, upper: Floats) -> Maximum:
        """The best maximum per row of ``shares``, from the blocks of starting points."""
        tables = len(shares)
        if len(start) > tables:
            shares, lower, upper = (
                np.tile(array, (len(start) // tables, 1)) for array in (shares, lower, upper)
            )
        if self._kinks is None:
            return best_of(self._climb_smooth(shares, start, lower, upper), tables)
        return best_of(self._climb_between_kinks(shares, start, lower, upper), tables)

    def _climb_smooth(self, shares: Floats, start: Floats, lower: Floats, upper: Floats) -> Maximum:
        pinned = lower == upper if self.space.has_shares else None

        def objective(point: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
            return self.derivatives(point, shares[rows], None if pinned is None else pinned[rows])

        return maximise(objective, start, lower, upper)

    def _working_kinks(self) -> tuple[int, Floats]:
        assert self._kinks is not None
        name, kinks = self._kinks
        column = self.space.names.index(name)
        return column, self.space.gather(dict.fromkeys(self.space.names, kinks), len(kinks))[:, column]

    def on_kink(self, point: Floats) -> Bools:
        found = np.zeros(point.shape, dtype=bool)
        if self._kinks is not None:
            column, kinks = self._working_kinks()
            found[:, column] = (np.abs(point[:, [column]] - kinks) < 1e-9).any(axis=1)
        return found

    def _climb_between_kinks(self, shares: Floats, start: Floats, lower: Floats, upper: Floats) -> Maximum:
        """Climb within the smooth piece of the start, and cross a kink only where that gains."""
        column, inner = self._working_kinks()
        walls = np.concatenate([[-np.inf], inner, [np.inf]])

        def climb_piece(rows: Ints, origin: Floats, piece: Ints) -> Maximum:
            low, high = lower[rows], upper[rows]
            ends = np.column_stack([walls[piece] + 1e-11, walls[piece + 1] - 1e-11])
            low[:, column], high[:, column] = np.clip(ends.T, low[:, column], high[:, column])
            return self._climb_smooth(shares[rows], origin, low, high)

        rows = np.arange(len(start))
        piece = np.searchsorted(inner, np.clip(start, lower, upper)[:, column])
        best = climb_piece(rows, start, piece)
        for _ in walls:
            here = best.point[rows, column]
            move = (walls[piece + 1] - here < 1e-9).astype(int) - (here - walls[piece] < 1e-9)
            rows, piece = rows[move != 0], (piece + move)[move != 0]
            if len(rows) == 0:
                break
            crossed = climb_piece(rows, best.point[rows], piece)
            gained = crossed.value > best.value[rows] + 1e-10
            rows, piece = rows[gained], piece[gained]
            best[rows] = crossed[gained]
        return best
