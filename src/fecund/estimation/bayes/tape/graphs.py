"""Records a PyTensor graph on a tape. What depends on the data alone is worked out once."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from fecund.estimation.bayes.tape import player
from fecund.estimation.bayes.tape.elementwise import (
    ASSOCIATIVE,
    BITWISE,
    as_type,
    digit_by_digit,
    elementwise,
)
from fecund.estimation.bayes.tape.recorder import Recorder
from fecund.estimation.bayes.versions import Tensor
from fecund.support.arrays import Ints
from fecund.tables.tally import unique_rows

# These only rearrange their first argument, so they can be done to its slots.
_REARRANGING = {"DimShuffle", "Reshape", "Alloc", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_UNCHANGED = {"SpecifyShape", "DisconnectedGrad", "ViewOp", "TensorFromScalar", "ScalarFromTensor"}
# Every slot is a float, so the results of these may lie outside their type until they are brought back.
_ARITHMETIC = {"Add", "Sub", "Mul", "Neg", "Abs", "Sqr", "Pow", "IntDiv"}


class MissingOperation(Exception):
    """A graph applies an operation that the tape lacks to a parameter. The message is its name."""


class Moving(NamedTuple):
    """A value that depends on the tape's inputs."""

    slots: Ints


# What is known of a variable: its slots, or else whatever PyTensor works out for it, usually an array.
Known: TypeAlias = Any


class Tracer:
    """A series whose length depends on the inputs gets ``terms``. ``lengths`` has what each asks for."""

    def __init__(self, recorder: Recorder, terms: int) -> None:
        self._recorder = recorder
        self._terms = terms
        self._elementwise = elementwise(recorder)
        self.lengths: list[Ints] = []

    def trace(self, outputs: Sequence[Tensor], given: Mapping[Tensor, Known]) -> list[Ints]:
        """The slots of the outputs, given an array or a ``Moving`` for each variable that they start from."""
        with np.errstate(all="ignore"):
            return [self._slots(value) for value in self._values(outputs, given)]

    def _values(self, outputs: Sequence[Tensor], given: Mapping[Tensor, Known]) -> list[Known]:
        values = dict(given)

        def value_of(variable: Tensor) -> Known:
            return variable.data if isinstance(variable, Constant) else values[variable]

        # One output after another, so that the first can be played without the steps of the last.
        for output in outputs:
            for node in toposort([output], blockers=values):
                found = self._results(node, [value_of(variable) for variable in node.inputs])
                values.update(zip(node.outputs, found, strict=True))
        return [value_of(output) for output in outputs]

    def _slots(self, value: Known) -> Ints:
        return np.asarray(value.slots) if isinstance(value, Moving) else self._recorder.constant(value)

    def _results(self, node: Apply, values: list[Known]) -> list[Known]:
        op, name = node.op, type(node.op).__name__
        moving = [isinstance(value, Moving) for value in values]
        if isinstance(op, OpFromGraph):
            return self._values(op.inner_outputs, dict(zip(op.inner_inputs, values, strict=True)))
        if name == "CheckParameterValue":
            return [self._checked(values[0], values[1:])]
        if isinstance(op, CheckAndRaise) or name in _UNCHANGED:
            return values[:1]
        if not any(moving):
            return _performed(node, values)
        if name in ("Shape", "Shape_i"):
            return _performed(node, [self._slots(values[0])])
        if name == "ARange" and moving == [False, True, False]:
            self.lengths.append(self._slots(values[1]))
            return _performed(node, [values[0], np.array(self._terms), values[2]])
        if name in _REARRANGING and not any(moving[1:]):
            return [Moving(_performed(node, [self._slots(values[0]), *values[1:]])[0].astype(int))]
        if isinstance(op, Elemwise):
            return [self._applied_to_each(node, values)]
        slots = self._applied_to_array(node, values)
        return [Moving(as_type(self._recorder, slots, node.outputs[0].dtype))]

    def _checked(self, logp: Known, conditions: list[Known]) -> Known:
        """As in PyMC, a parameter outside its range has no probability."""
        for condition in conditions:
            if isinstance(condition, Moving) or not condition:
                choices = map(self._slots, (logp, -np.inf, condition))
                logp = Moving(self._recorder.apply(player.CHOOSE, *choices))
        return logp

    def _applied_to_each(self, node: Apply, values: list[Known]) -> Known:
        name = type(node.op.scalar_op).__name__
        if name == "Second":
            shape = np.broadcast_shapes(*(self._slots(value).shape for value in values))
            if isinstance(values[1], Moving):
                return Moving(np.broadcast_to(values[1].slots, shape))
            return np.broadcast_to(values[1], shape)
        recorder, dtype = self._recorder, node.outputs[0].dtype
        slots = list(map(self._slots, values))
        is_integer = np.dtype(dtype).kind in "iu"
        if name == "Cast":
            drops_fraction = is_integer and np.dtype(node.inputs[0].dtype).kind == "f"
            whole = self._elementwise["Trunc"](*slots) if drops_fraction else slots[0]
            return Moving(as_type(recorder, whole, dtype))
        if name not in self._elementwise:
            raise MissingOperation(name)
        if name in BITWISE and is_integer:
            result = digit_by_digit(recorder, self._elementwise[name], slots, dtype)
            return Moving(as_type(recorder, result, dtype))
        result = self._elementwise[name](*slots)
        return Moving(as_type(recorder, result, dtype) if name in _ARITHMETIC else result)

    def _applied_to_array(self, node: Apply, values: list[Known]) -> Ints:
        op, recorder = node.op, self._recorder
        name = type(getattr(op, "core_op", op)).__name__
        if name == "MakeVector":
            return np.array([self._slots(value) for value in values])
        if name == "Join":
            # The axis is an argument in PyTensor 2, and part of the operation in 3.
            axis, pieces = (op.axis, values) if hasattr(op, "axis") else (values[0], values[1:])
            return np.concatenate([self._slots(piece) for piece in pieces], axis=int(axis))
        if name == "Dot":
            return self._product(*values)
        slots = self._slots(values[0])
        if name == "CumOp":
            step = player.ADD if op.mode == "add" else player.MULTIPLY
            sums = np.moveaxis(slots.ravel() if op.axis is None else slots, op.axis or 0, 0).copy()
            for i in range(1, len(sums)):
                sums[i] = recorder.apply(step, sums[i - 1], sums[i])
            return np.moveaxis(sums, 0, op.axis or 0)
        if not isinstance(op, CAReduce):
            raise MissingOperation(name)
        if (combining := type(op.scalar_op).__name__) not in ASSOCIATIVE:
            raise MissingOperation(combining)
        axes = list(range(slots.ndim) if op.axis is None else op.axis)
        kept = [length for axis, length in enumerate(slots.shape) if axis not in axes]
        rows = np.moveaxis(slots, axes, range(-len(axes), 0)).reshape(*kept, -1)
        operation = ASSOCIATIVE[combining]
        return recorder.total(rows) if operation == player.ADD else recorder.reduced(operation, rows)

    def _product(self, left: Known, right: Known) -> Ints:
        """Of matrices, or of stacks of them."""
        if not isinstance(right, Moving) and right.size == np.prod(right.shape[-2:]):
            return self._recorder.weighted_sums(left.slots, right.reshape(right.shape[-2:]))
        if not isinstance(left, Moving) and left.size == np.prod(left.shape[-2:]):
            columns, matrix = np.swapaxes(right.slots, -1, -2), left.reshape(left.shape[-2:])
            # Cells with the same covariates then share every later step too.
            distinct, position = unique_rows(matrix)
            return np.swapaxes(self._recorder.weighted_sums(columns, distinct.T)[..., position], -1, -2)
        rows, columns = self._slots(left)[..., None, :], np.swapaxes(self._slots(right), -1, -2)
        return self._recorder.total(self._recorder.apply(player.MULTIPLY, rows, columns[..., None, :, :]))


def _performed(node: Apply, values: list[Known]) -> list[Known]:
    results = [[None] for _ in node.outputs]
    # Without this, the logarithm of a small whole number would come out in half precision.
    node.op.prepare_node(node, None, None, "py")
    node.op.perform(node, values, results)
    return [result[0] for result in results]
