"""Writes a tape from operations on arrays of slots, and leaves out every step that it can."""

import ctypes
import hashlib
from dataclasses import dataclass

import numpy as np

from fecund.estimation.bayes.tape import player
from fecund.estimation.bayes.tape.player import ADD, CHOOSE, DIVIDE, MULTIPLY, SUBTRACT, WEIGHTED_SUM
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.tables.tally import unique_rows

# While recording, inputs and results count up from 0 and constants down from −1.
ZERO, ONE = np.array(-1), np.array(-2)
# So many take about 8 GB to record, and hours to sample.
_MOST_STEPS = 50_000_000


@dataclass(frozen=True)
class Tape:
    """A function of ``inputs`` numbers, with further values to record. ``player`` describes the arrays.

    ``runs`` has the first slot and the operation of each run in turn, and then the number of slots.
    """

    inputs: int
    constants: Floats
    runs: Ints
    operands: Ints
    members: Ints
    weights: Floats
    result: int
    recorded: Ints


class Playing:
    """The memory in which one thread plays a tape. ``header`` is what the player's functions are given."""

    def __init__(self, tape: Tape) -> None:
        self.tape, slots = tape, tape.operands.shape[1]
        self._values, self._work = np.zeros(slots), np.zeros(3 * slots)
        self._values[: len(tape.constants)] = tape.constants
        starts = tape.runs[:-1:2]
        sizes = [len(tape.constants), slots, len(starts), (starts <= tape.recorded.max(initial=0)).sum()]
        arrays = tape.runs, tape.operands, tape.members, tape.weights, tape.recorded, self._values, self._work
        self.header = np.array([*sizes, tape.result, 0, *(a.ctypes.data for a in arrays)], dtype=np.int64)
        self._point, self._gradient, self._result = np.zeros(tape.inputs), np.zeros(tape.inputs), np.zeros(1)
        floats = ctypes.POINTER(ctypes.c_double)
        pointers = (array.ctypes.data_as(floats) for array in (self._point, self._gradient, self._result))
        self._arguments = tape.inputs, *pointers, self.header.ctypes.data

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """The result and its gradient."""
        self._point[:] = point
        player.with_gradient.ctypes(*self._arguments)
        return float(self._result[0]), self._gradient.copy()

    @property
    def recorded(self) -> Floats:
        """At the latest point."""
        return self._values[self.tape.recorded]

    @property
    def points_recorded(self) -> int:
        return int(self.header[player.CALLS])


class Recorder:
    """Operations broadcast as NumPy's do. To index or reshape values, do so to their slots."""

    def __init__(self, inputs: int) -> None:
        self.inputs, self._slots = np.arange(inputs), inputs
        self._constants: dict[float, int] = {0.0: int(ZERO), 1.0: int(ONE)}
        self._blocks: list[np.ndarray] = []
        self._seen: dict[tuple[int, bytes], Ints] = {}
        self._members: list[Ints] = []
        self._weights: list[Floats] = []

    def constant(self, values: Floats | float) -> Ints:
        values, known = np.asarray(values, dtype=float), self._constants
        if values.size == 1:
            return np.full(values.shape, known.setdefault(values.item(), -1 - len(known)))
        distinct, position = np.unique(values, return_inverse=True)
        slots = np.array([known.setdefault(value, -1 - len(known)) for value in distinct.tolist()], dtype=int)
        return slots[position].reshape(values.shape)

    def apply(self, operation: int, a: Ints, b: Ints = ZERO, condition: Ints = ZERO) -> Ints:
        """One of the player's operations. CHOOSE gives ``a`` where the condition holds, and else ``b``."""
        a, b, condition = np.broadcast_arrays(a, b, condition)
        _require_room(self._slots + a.size)
        slots, needed = np.zeros(a.shape, dtype=int), np.ones(a.shape, dtype=bool)
        for applies, known in _shortcuts(operation, a, b, condition):
            slots = np.where(applies & needed, known, slots)
            needed = needed & ~applies
        if needed.any():
            slots[needed] = self._distinct_steps(
                operation, np.array([a[needed], b[needed], condition[needed]])
            )
        return slots

    def _distinct_steps(self, operation: int, operands: Ints) -> Ints:
        rows, position = unique_rows(operands[::-1].T.astype(float))
        distinct = rows.T[::-1].astype(int)
        if (key := (operation, hashlib.blake2b(distinct.tobytes()).digest())) not in self._seen:
            self._seen[key] = self._add(operation, distinct)
        return self._seen[key][position]

    def _add(self, operation: int, operands: Ints) -> Ints:
        count = operands.shape[1]
        self._blocks.append(np.vstack([np.full(count, operation), operands], dtype=np.int32).T)
        self._slots += count
        return np.arange(self._slots - count, self._slots)

    def weighted_sums(self, slots: Ints, weights: Floats) -> Ints:
        """``slots @ weights``, for a matrix of weights."""
        length, columns = weights.shape
        shape = (*slots.shape[:-1], columns)
        if length == 0 or 0 in shape:
            return np.full(shape, ZERO)
        _require_room((sum(map(len, self._weights)) + weights.size) // 8)
        # Zeros at either end of a column cost nothing, which halves a triangular matrix.
        used = weights != 0
        first, last = used.argmax(axis=0), length - used[::-1].argmax(axis=0)
        members_at = sum(map(len, self._members)) + np.arange(0, slots.size, length)[:, None] + first
        weights_at = sum(map(len, self._weights)) + np.arange(columns) * length + first
        self._members.append(slots.ravel())
        self._weights.append(np.asarray(weights.T, dtype=float).ravel())
        operands = np.broadcast_arrays(members_at, weights_at, np.where(used.any(axis=0), last - first, 0))
        return self._add(WEIGHTED_SUM, np.reshape(operands, (3, -1))).reshape(shape)

    def total(self, slots: Ints) -> Ints:
        """Along the last axis."""
        if slots.shape[-1] == 1:
            return slots[..., 0]
        return self.weighted_sums(slots, np.ones((slots.shape[-1], 1)))[..., 0]

    def reduced(self, operation: int, slots: Ints) -> Ints:
        """The operation applied in pairs along the last axis, until one value is left."""
        while (half := slots.shape[-1] // 2) > 0:
            pairs = self.apply(operation, slots[..., :half], slots[..., half : 2 * half])
            slots = np.concatenate([pairs, slots[..., 2 * half :]], axis=-1)
        return slots[..., 0]

    def finish(self, result: Ints, recorded: Ints) -> Tape:
        """The tape of the steps that these values depend on."""
        members = np.concatenate([np.zeros(0, dtype=int), *self._members])
        constants = len(self._constants)
        # A constant's negative slot counts from the end, so both kinds index one array.
        is_used = np.zeros(self._slots + constants, dtype=bool)
        is_used[self.inputs] = is_used[result] = is_used[recorded] = True
        end = self._slots
        kept: list[Ints] = []
        for block in reversed(self._blocks):
            steps = block[is_used[end - len(block) : end]]
            end -= len(block)
            if block[0, 0] != WEIGHTED_SUM:
                is_used[steps[:, 1:]] = True
            elif len(steps):
                start = steps[:, 1].min()
                stops = steps[:, 1] + steps[:, 3] - start
                opened = np.bincount(steps[:, 1] - start, minlength=stops.max() + 1) - np.bincount(stops)
                is_used[members[start + np.flatnonzero(opened.cumsum())]] = True
            if len(steps):
                kept.append(steps)
        final = np.append(constants + is_used[: self._slots].cumsum() - 1, np.arange(constants)[::-1])
        steps = np.concatenate([np.zeros((constants + len(self.inputs), 4), dtype=int), *kept[::-1]])
        reads_slots = steps[:, 0] != WEIGHTED_SUM
        steps[reads_slots, 1:] = final[steps[reads_slots, 1:]]
        starts = np.cumsum([constants + len(self.inputs), *map(len, kept[::-1])])
        return Tape(
            len(self.inputs),
            np.array(list(self._constants)),
            np.insert(starts, np.arange(1, len(starts)), steps[starts[:-1], 0]).astype(np.uint32),
            np.array(steps[:, 1:].T, dtype=np.uint32, order="C"),
            final[members].astype(np.uint32),
            np.concatenate([np.zeros(0), *self._weights]),
            int(final[result]),
            final[recorded].astype(np.uint32),
        )


def _require_room(steps: int) -> None:
    if steps > _MOST_STEPS:
        raise DataError(
            f"One evaluation of this posterior takes over {_MOST_STEPS:,} steps, too many to sample. Round "
            "or group the continuous covariates, give a model of durations its logsf, or fit by maximum "
            "likelihood."
        )


def _shortcuts(operation: int, a: Ints, b: Ints, condition: Ints) -> list[tuple[np.ndarray, Ints]]:
    """Where a result is known without a step, and its slot. Masks make many such."""
    if operation == ADD:
        return [(a == ZERO, b), (b == ZERO, a)]
    if operation == SUBTRACT:
        return [(b == ZERO, a)]
    if operation == MULTIPLY:
        return [((a == ZERO) | (b == ZERO), ZERO), (a == ONE, b), (b == ONE, a)]
    if operation == DIVIDE:
        return [(b == ONE, a)]
    if operation == CHOOSE:
        return [(condition == ZERO, b), ((condition == ONE) | (a == b), a)]
    return []
