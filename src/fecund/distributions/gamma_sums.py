"""The derivatives of the gamma waiting time's log-likelihood, summed over cells as they are found.

Jets carry 15 numbers per cell through every operation. Here each edge of a cell has those of log Q
alone, and the sums over cells are matrix products. The tests hold the two to the same results.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fecund.contract.values import Values, in_rows, rows_in
from fecund.data.arrays import Floats, Ints
from fecund.data.spans import Spans
from fecund.numerics import ops
from fecund.numerics.incomplete_gamma import survival

_ORDER = ("rate", "shape", "rest", "never")
# Where each second derivative in log rate, shape and rest lies among an edge's parts.
_SQUARE = np.array([[3, 4, 5], [4, 6, 7], [5, 7, 8]])
# Rows are worked in blocks of about this many edges, which fit in the processor's cache.
_BLOCK = 12_000


def _summed_by(index: Ints, values: Floats, length: int) -> Floats:
    flat = index + length * np.arange(len(values))[:, None]
    sums: Any = np.bincount(flat.ravel(), values.ravel(), length * len(values))
    return sums.reshape(-1, length)


class GammaSums:
    """A ``Summed`` for one layout of cells and some free parameters."""

    def __init__(self, table: Spans, free: tuple[str, ...]) -> None:
        self._free = np.array([_ORDER.index(name) for name in free], dtype=np.intp)
        self._in_shape, self._in_never, self._cells = "shape" in free, "never" in free, len(table)
        closed, still_open, late = (
            np.flatnonzero(kind) for kind in (~table.is_open, table.is_open, table.entry)
        )
        ends = [table.lower[closed], table.upper[closed], table.lower[still_open], table.entry[late]]
        self.edges, position = np.unique(np.concatenate(ends), return_inverse=True)
        # The closed cells with their two edges, and the cells that are known to outlive an edge, with it.
        self._closed = closed, position[: len(closed)], position[len(closed) : 2 * len(closed)]
        sign = np.repeat([1.0, -1.0], [len(still_open), len(late)])
        self._outliving = np.append(still_open, late), position[2 * len(closed) :], sign

    def _blocks(self, values: Values, rows: int) -> Iterator[tuple[slice, Values]]:
        length = max(_BLOCK // len(self.edges), 1)
        for start in range(0, rows, length):
            block = slice(start, start + length)
            yield block, values if rows <= length else in_rows(values, block)

    def scores(self, values: Values) -> Floats:
        (closed, lower, _), (others, outlived, sign) = self._closed, self._outliving
        scores = np.zeros((4, rows_in(values), self._cells))
        for block, own in self._blocks(values, scores.shape[1]):
            into, never = scores[:, block], own["never"]
            waiting, parts = self.at_edges(into.shape[1], own["rate"], own["shape"], own["rest"])
            _, part, step = self._within_cells(waiting, parts[:3])
            into[:3, :, closed] = parts[:3].take(lower, axis=2) + step * (1 - part)
            if not ops.is_zero(never):
                lasting = never + (1 - never) * (chance := np.exp(waiting))
                parts[:3] *= (1 - never) * chance / lasting
                parts[3], into[3][:, closed] = (1 - chance) / lasting, -np.divide(1, 1 - never)
            for kind in (sign > 0, sign < 0):
                into[:, :, others[kind]] += parts[:4].take(outlived[kind], axis=2) * sign[kind]
            into[0] /= own["rate"]
        return scores[self._free].transpose(1, 2, 0)

    def derivatives(self, values: Values, shares: Floats) -> tuple[Floats, Floats, Floats]:
        rows = len(shares)
        value, gradient, hessian = np.empty(rows), np.zeros((rows, 4)), np.zeros((rows, 4, 4))
        for block, own in self._blocks(values, rows):
            value[block] = self._add_up(shares[block], gradient[block], hessian[block], **own)
        # From log rate to rate.
        rate = values["rate"] + np.zeros((rows, 1))
        hessian[:, 0, 0] -= gradient[:, 0]
        gradient[:, :1] /= rate
        hessian[:, 0] /= rate
        hessian[:, :, 0] /= rate
        return value, gradient[:, self._free], hessian[:, self._free[:, None], self._free].copy()

    def at_edges(self, rows: int, rate: Any, shape: Any, rest: Any) -> tuple[Floats, Floats]:
        """log Q, and its three first and six second derivatives in log rate, shape and rest."""
        found = survival(shape, rate * (self.edges - (rest + np.zeros((rows, 1)))), self._in_shape)
        inverse, excess = -rate / found.x, shape - 1 - found.x + found.fall
        parts = np.empty((9, *found.x.shape))
        np.negative(found.fall, out=parts[0])
        parts[1], parts[4], parts[6] = found.slope, found.mixed, found.curvature
        np.multiply(parts[0], inverse, out=parts[2])
        np.multiply(parts[0], excess + 1, out=parts[3])
        np.multiply(parts[3:5], inverse, out=parts[5:8:2])
        np.multiply(parts[2], excess * inverse, out=parts[8])
        return found.value, parts

    def _within_cells(self, waiting: Floats, slopes: Floats) -> tuple[Floats, Floats, Floats]:
        """A closed cell's log-chance, the part of Q(lower) ending in it, and the slopes' step / part."""
        _, lower, upper = self._closed
        before = waiting.take(lower, axis=1)
        part = -np.expm1(waiting.take(upper, axis=1) - before)
        possible = part > 1e-300
        part = np.where(possible, part, 1.0)
        step = (slopes.take(lower, axis=2) - slopes.take(upper, axis=2)) * (possible / part)
        return np.where(possible, before + np.log(part), ops.LOG_ZERO), part, step

    def _add_up(
        self, shares: Floats, gradient: Floats, hessian: Floats, rate: Any, shape: Any, rest: Any, never: Any
    ) -> Floats:
        """The log-likelihood. Its derivatives are written into ``gradient`` and ``hessian``."""
        edges, (closed, lower, upper), (others, outlived, sign) = self.edges, self._closed, self._outliving
        waiting, parts = self.at_edges(len(shares), rate, shape, rest)
        slopes = parts[:3]

        share = shares.take(closed, axis=1)
        log_chance, part, step = self._within_cells(waiting, slopes)
        value = np.vecdot(share, log_chance)
        inner = -(step * (share * (1 - part))).transpose(1, 0, 2) @ step.transpose(1, 2, 0)
        at_lower = share / part
        weight = _summed_by(lower, at_lower, len(edges)) - _summed_by(
            upper, at_lower * (1 - part), len(edges)
        )

        # An open cell adds log S at its edge, and a late entry takes it away. S = never + (1 − never) Q.
        beyond = _summed_by(outlived, shares.take(others, axis=1) * sign, len(edges))
        if ops.is_zero(never):
            value += np.vecdot(beyond, waiting)
            weight += beyond
        else:
            ended, chance = share.sum(axis=1, keepdims=True), np.exp(waiting)
            lasting = never + (1 - never) * chance
            value += np.vecdot(beyond, np.log(lasting)) + (ended * ops.log(1 - never))[:, 0]
            pull = beyond * chance / lasting
            weight += (1 - never) * pull
            crossed = (slopes * (pull / lasting)).transpose(1, 0, 2)
            inner += np.reshape(never * (1 - never), (-1, 1, 1)) * (crossed @ slopes.transpose(1, 2, 0))
            if self._in_never:
                in_never, of_closed = (1 - chance) / lasting, 1 / (1 - never)
                gradient[:, 3] = np.vecdot(beyond, in_never) - (ended * of_closed)[:, 0]
                hessian[:, 3, 3] = -np.vecdot(beyond, in_never**2) - (ended * of_closed**2)[:, 0]
                hessian[:, 3, :3] = hessian[:, :3, 3] = -crossed.sum(axis=2)

        sums = np.vecdot(parts, weight).T
        gradient[:, :3], hessian[:, :3, :3] = sums[:, :3], inner + sums[:, _SQUARE]
        return value
