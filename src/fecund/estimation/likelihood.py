"""A law's log-likelihood on one layout of cells, its exact derivatives, and the climb to a maximum."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from fecund.estimation.laws.chances import Chances
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.protocols import HasStarts, ceilings_of, kinks_of
from fecund.numerics.jet import Jet, pair_indices
from fecund.numerics.newton import Maximum, best_of, maximise
from fecund.support.arrays import Bools, Floats, Ints
from fecund.tables.tally import Tally

# A matrix of cells by parameters for each table: one array, or with covariates a list of ``Tall``.
ByCell: TypeAlias = Any

LARGEST_SCORE = 1e4


class Likelihood(Chances):
    """The derivatives of a law's log-likelihood, for many parameter values and many sets of counts.

    ``shares`` are counts divided by their total, a row per table, so nothing here depends on how many
    women there are.
    """

    iterations = 200

    def __init__(self, law: Law, table: Tally) -> None:
        super().__init__(law, table)
        self.space = law.space
        self.kinks = kinks_of(law, table)

    def _jets(self, point: Floats, pinned: Bools | None) -> Iterator[tuple[slice | Ints, Jet, Jet | None]]:
        """By block of rows: the cells' log-probabilities, and how far any shares' sum is off."""
        values, excess = self.space.jets(point, pinned)
        for block, arrays in self.blocks(values, len(point)):
            own = values | {name: values[name][:, block] for name in self.space.names}
            yield block, self.law.log_cells(own, arrays), None if excess is None else excess[:, block]

    def scores(self, point: Floats) -> ByCell:
        """The gradient of each cell's log-probability: (rows, cells, parameters)."""
        result = np.empty((len(point), len(self.table), self.space.size))
        with np.errstate(all="ignore"):
            for block, cells, _ in self._jets(point, None):
                result[block] = cells.gradient
        return result

    def influence(self, point: Floats, covariance: Floats) -> ByCell:
        """Each row's scores times its ``covariance``."""
        return self.scores(point) @ covariance

    def score_products(self, point: Floats, shares: Floats, centred: bool = False) -> Floats:
        """The mean outer product of each row's scores. Those that are ``centred`` are bounded too."""
        scores = np.where(shares[:, :, None] > 0, self.scores(point), 0)
        if centred:
            scores = np.clip(scores - shares[:, None, :] @ scores, -LARGEST_SCORE, LARGEST_SCORE)
        return (scores * shares[:, :, None]).mT @ scores

    def derivatives(
        self, point: Floats, shares: Floats, pinned: Bools | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """The log-likelihood per woman with its exact gradient and Hessian."""
        size = self.space.size
        parts = np.empty((len(point), 1 + size + size * (size + 1) // 2))
        for block, cells, excess in self._jets(point, pinned):
            summed = np.vecdot(cells.parts, shares[block])
            if excess is not None:
                # Rescaled shares ignore their common factor. This term fixes it, and is 0 at the maximum.
                summed = summed - (excess**2).parts
            parts[block] = summed.T
        return parts[:, 0], parts[:, 1 : 1 + size], parts[:, pair_indices(size)[2]]

    def box(self, shares: Floats) -> tuple[Floats, Floats]:
        """The bounds of the working coordinates, narrowed by what each row's data allow."""
        space = self.space
        lower, upper = np.empty((2, len(shares), space.size))
        lower[:] = space.lower
        upper[:] = space.upper
        for name, ceiling in ceilings_of(self.law, self.table, shares).items():
            upper[:, space.names.index(name)] = space.working_value(name, ceiling)
        return lower, upper

    def starts(self, shares: Floats) -> Floats:
        """The law's starting points, a block of rows for each."""
        with np.errstate(all="ignore"):
            guesses = HasStarts.of(self.law).starts(self.table, shares)
        blocks = [self.space.gather(guess, len(shares)) for guess in guesses]
        # Guesses that differ only in held parameters are the same start.
        distinct = {block.tobytes(): block for block in blocks}
        return np.concatenate(list(distinct.values()))

    def climb(self, shares: Floats, start: Floats, lower: Floats, upper: Floats) -> Maximum:
        """The best maximum per row of ``shares``, from the blocks of starting points."""
        tables = len(shares)
        if len(start) > tables:
            row = np.arange(len(start)) % tables
            shares, lower, upper = shares[row], lower[row], upper[row]
        if self.kinks is None:
            return best_of(self._climb_smooth(shares, start, lower, upper), tables)
        return best_of(self._climb_between_kinks(shares, start, lower, upper), tables)

    def _climb_smooth(self, shares: Floats, start: Floats, lower: Floats, upper: Floats) -> Maximum:
        pinned = lower == upper if self.space.has_shares else None

        def objective(point: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
            return self.derivatives(point, shares.take(rows, 0), None if pinned is None else pinned[rows])

        return maximise(objective, start, lower, upper, self.iterations)

    def _working_kinks(self) -> tuple[int, Floats]:
        assert self.kinks is not None
        name, kinks = self.kinks
        return self.space.names.index(name), self.space.working_value(name, kinks)

    def on_kink(self, point: Floats) -> Bools:
        found = np.zeros(point.shape, dtype=bool)
        if self.kinks is not None:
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
            at_top = walls[piece + 1] - here < 1e-9
            at_bottom = here - walls[piece] < 1e-9
            crosses = at_top != at_bottom
            rows = rows[crosses]
            piece = np.where(at_top, piece + 1, piece - 1)[crosses]
            if len(rows) == 0:
                break
            crossed = climb_piece(rows, best.point[rows], piece)
            gained = crossed.value > best.value[rows] + 1e-10
            rows, piece = rows[gained], piece[gained]
            best[rows] = crossed[gained]
        return best
