"""Records a PyTensor graph on a tape. What depends on the data alone is worked out once."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from fecund.estimation.bayes.tape import player
from fecund.estimation.bayes.tape import player as p
from fecund.estimation.bayes.tape.recorder import ONE, ZERO, Recorder
from fecund.support.arrays import Ints
from fecund.support.errors import DataError
from fecund.tables.tally import unique_rows

# -- PyTensor's elementwise operations, by the name of their class, in the player's few.

_DIRECT = {"Sub": p.SUBTRACT, "TrueDiv": p.DIVIDE, "LT": p.LESS, "LE": p.AT_MOST, "EQ": p.EQUAL}
_DIRECT |= {"Log": p.LOG, "Log1p": p.LOG1P, "Exp": p.EXP, "Expm1": p.EXPM1, "Sigmoid": p.SIGMOID}
_DIRECT |= {"Sqrt": p.SQRT, "Floor": p.FLOOR, "Sin": p.SINE, "ArcTan2": p.ANGLE, "GammaLn": p.LOG_GAMMA}
_DIRECT |= {"Erfc": p.ERFC, "Erfcx": p.ERFCX, "I0e": p.BESSEL, "GammaIncC": p.GAMMA_SURVIVAL}
# Those that take any number of values. Truth is 0 or 1.
ASSOCIATIVE = {"Add": p.ADD, "Mul": p.MULTIPLY, "AND": p.MULTIPLY, "OR": p.MAXIMUM}
ASSOCIATIVE |= {"Maximum": p.MAXIMUM, "Minimum": p.MINIMUM, "ScalarMaximum": p.MAXIMUM}
ASSOCIATIVE |= {"ScalarMinimum": p.MINIMUM}

# On whole numbers these act on each binary digit.
BITWISE = {"AND", "OR", "XOR", "Invert"}
# A slot holds whole numbers of up to this many binary digits exactly.
_EXACT_DIGITS = 52


def as_type(recorder: Recorder, slots: Ints, dtype: str) -> Ints:
    """Whole numbers as that type holds them: True + True is True, and a small integer wraps round."""
    do, number, kind = recorder.apply, recorder.constant, np.dtype(dtype)
    if kind.kind == "b":
        return do(p.CHOOSE, ONE, ZERO, slots)
    if kind.kind not in "iu" or 8 * kind.itemsize > _EXACT_DIGITS:
        return slots
    span = number(2.0 ** (8 * kind.itemsize))
    turns = do(p.FLOOR, do(p.DIVIDE, do(p.SUBTRACT, slots, number(np.iinfo(kind).min)), span))
    return do(p.SUBTRACT, slots, do(p.MULTIPLY, turns, span))


def _toward_zero(recorder: Recorder, x: Ints) -> Ints:
    do = recorder.apply
    ceiling = do(p.SUBTRACT, ZERO, do(p.FLOOR, do(p.SUBTRACT, ZERO, x)))
    return do(p.CHOOSE, ceiling, do(p.FLOOR, x), do(p.LESS, x, ZERO))


def digit_by_digit(recorder: Recorder, logical: Callable[..., Ints], values: list[Ints], dtype: str) -> Ints:
    """A logical operation on the binary digits of whole numbers, in two's complement."""
    do, number, total = recorder.apply, recorder.constant, ZERO
    places = min(8 * np.dtype(dtype).itemsize, _EXACT_DIGITS)
    for place in range(places):
        halves = [do(p.FLOOR, do(p.DIVIDE, value, number(2))) for value in values]
        digits = (do(p.SUBTRACT, v, do(p.ADD, half, half)) for v, half in zip(values, halves, strict=True))
        total, values = do(p.ADD, total, do(p.MULTIPLY, logical(*digits), number(2.0**place))), halves
    signs = (do(p.LESS, value, ZERO) for value in values)
    return do(p.SUBTRACT, total, do(p.MULTIPLY, logical(*signs), number(2.0**places)))


def elementwise(recorder: Recorder) -> dict[str, Callable[..., Ints]]:
    do, number = recorder.apply, recorder.constant

    def folded(operation: int, *values: Ints) -> Ints:
        return reduce(partial(do, operation), values)

    def negative(x: Ints) -> Ints:
        return do(p.SUBTRACT, ZERO, x)

    def opposite(truth: Ints) -> Ints:
        return do(p.SUBTRACT, ONE, truth)

    def size(x: Ints) -> Ints:
        return do(p.MAXIMUM, x, negative(x))

    def power(x: Ints, exponent: Ints) -> Ints:
        squared = do(p.CHOOSE, do(p.MULTIPLY, x, x), do(p.POWER, x, exponent), truth(exponent == number(2)))
        return do(p.CHOOSE, x, squared, truth(exponent == ONE))

    def truth(flags: Ints) -> Ints:
        return ZERO + (ONE - ZERO) * flags

    def softplus(x: Ints) -> Ints:
        below = do(p.LESS, x, ZERO)
        small = do(p.LOG1P, do(p.EXP, do(p.CHOOSE, x, negative(x), below)))
        return do(p.CHOOSE, small, do(p.ADD, x, small), below)

    def log1mexp(x: Ints) -> Ints:
        far, near = do(p.LOG1P, negative(do(p.EXP, x))), do(p.LOG, negative(do(p.EXPM1, x)))
        return do(p.CHOOSE, far, near, do(p.LESS, x, number(-0.7)))

    return {
        **{name: partial(do, operation) for name, operation in _DIRECT.items()},
        **{name: partial(folded, operation) for name, operation in ASSOCIATIVE.items()},
        "Neg": negative,
        "Invert": opposite,
        "Abs": size,
        "Pow": power,
        "Softplus": softplus,
        "Log1mexp": log1mexp,
        "Identity": lambda x: x,
        "Switch": lambda condition, a, b: do(p.CHOOSE, a, b, condition),
        "GT": lambda a, b: do(p.LESS, b, a),
        "GE": lambda a, b: do(p.AT_MOST, b, a),
        "NEQ": lambda a, b: opposite(do(p.EQUAL, a, b)),
        "IsNan": lambda x: opposite(do(p.EQUAL, x, x)),
        "IsInf": lambda x: do(p.EQUAL, size(x), number(math.inf)),
        "Sign": lambda x: do(p.SUBTRACT, do(p.LESS, ZERO, x), do(p.LESS, x, ZERO)),
        "Clip": lambda x, low, high: do(p.MINIMUM, do(p.MAXIMUM, x, low), high),
        "Trunc": partial(_toward_zero, recorder),
        "IntDiv": lambda a, b: do(p.FLOOR, do(p.DIVIDE, a, b)),
        "Mod": lambda a, b: do(p.SUBTRACT, a, do(p.MULTIPLY, b, do(p.FLOOR, do(p.DIVIDE, a, b)))),
        "XOR": lambda a, b: opposite(do(p.EQUAL, a, b)),
        "Ceil": lambda x: negative(do(p.FLOOR, negative(x))),
        "Sqr": lambda x: do(p.MULTIPLY, x, x),
        "Reciprocal": lambda x: do(p.DIVIDE, ONE, x),
        "Cos": lambda x: do(p.SINE, do(p.ADD, x, number(math.pi / 2))),
        "Erf": lambda x: do(p.SUBTRACT, do(p.ERFC, negative(x)), ONE),
    }


# -- Records a PyTensor graph. What depends on the data alone is worked out here, by PyTensor, once.

# These only rearrange their first argument, so they can be done to its slots.
_REARRANGING = {"DimShuffle", "Reshape", "Alloc", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_UNCHANGED = {"SpecifyShape", "DisconnectedGrad", "ViewOp", "TensorFromScalar", "ScalarFromTensor"}
# Every slot is a float, so the results of these may lie outside their type until they are brought back.
_ARITHMETIC = {"Add", "Sub", "Mul", "Neg", "Abs", "Sqr", "Pow", "IntDiv"}


class Moving(NamedTuple):
    """A value that depends on the tape's inputs."""

    slots: Ints


class Tracer:
    """A series whose length depends on the inputs gets ``terms``. ``lengths`` has what each asks for."""

    def __init__(self, recorder: Recorder, terms: int) -> None:
        self._recorder, self._terms, self._elementwise = recorder, terms, elementwise(recorder)
        self.lengths: list[Ints] = []

    def trace(self, outputs: Sequence[Any], given: Mapping[Any, Any]) -> list[Ints]:
        """The slots of the outputs, given an array or a ``Moving`` for each variable that they start from."""
        with np.errstate(all="ignore"):
            return [self._slots(value) for value in self._values(outputs, given)]

    def _values(self, outputs: Sequence[Any], given: Mapping[Any, Any]) -> list[Any]:
        values = dict(given)

        def value_of(variable: Any) -> Any:
            return variable.data if isinstance(variable, Constant) else values[variable]

        # One output after another, so that the first can be played without the steps of the last.
        for output in outputs:
            for node in toposort([output], blockers=values):
                found = self._results(node, [value_of(variable) for variable in node.inputs])
                values.update(zip(node.outputs, found, strict=True))
        return [value_of(output) for output in outputs]

    def _slots(self, value: Any) -> Ints:
        return np.asarray(value.slots) if isinstance(value, Moving) else self._recorder.constant(value)

    def _results(self, node: Any, values: list[Any]) -> list[Any]:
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
            return [self._each(node, values)]
        slots = self._whole(node, values)
        return [Moving(as_type(self._recorder, slots, node.outputs[0].dtype))]

    def _checked(self, logp: Any, conditions: list[Any]) -> Any:
        """As in PyMC, a parameter outside its range has no probability."""
        for condition in conditions:
            if isinstance(condition, Moving) or not condition:
                choices = map(self._slots, (logp, -np.inf, condition))
                logp = Moving(self._recorder.apply(player.CHOOSE, *choices))
        return logp

    def _each(self, node: Any, values: list[Any]) -> Any:
        name = type(node.op.scalar_op).__name__
        if name == "Second":
            shape = np.broadcast_shapes(*(self._slots(value).shape for value in values))
            if isinstance(values[1], Moving):
                return Moving(np.broadcast_to(values[1].slots, shape))
            return np.broadcast_to(values[1], shape)
        recorder, dtype, slots = self._recorder, node.outputs[0].dtype, list(map(self._slots, values))
        is_integer = np.dtype(dtype).kind in "iu"
        if name == "Cast":
            drops_fraction = is_integer and np.dtype(node.inputs[0].dtype).kind == "f"
            whole = self._elementwise["Trunc"](*slots) if drops_fraction else slots[0]
            return Moving(as_type(recorder, whole, dtype))
        if name not in self._elementwise:
            raise _unknown(name)
        if name in BITWISE and is_integer:
            result = digit_by_digit(recorder, self._elementwise[name], slots, dtype)
            return Moving(as_type(recorder, result, dtype))
        result = self._elementwise[name](*slots)
        return Moving(as_type(recorder, result, dtype) if name in _ARITHMETIC else result)

    def _whole(self, node: Any, values: list[Any]) -> Ints:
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
            raise _unknown(name)
        axes = list(range(slots.ndim) if op.axis is None else op.axis)
        kept = [length for axis, length in enumerate(slots.shape) if axis not in axes]
        rows = np.moveaxis(slots, axes, range(-len(axes), 0)).reshape(*kept, -1)
        operation = ASSOCIATIVE[type(op.scalar_op).__name__]
        return recorder.total(rows) if operation == player.ADD else recorder.reduced(operation, rows)

    def _product(self, left: Any, right: Any) -> Ints:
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


def _performed(node: Any, values: list[Any]) -> list[Any]:
    results = [[None] for _ in node.outputs]
    # Without this, the logarithm of a small whole number would come out in half precision.
    node.op.prepare_node(node, None, None, "py")
    node.op.perform(node, values, results)
    return [result[0] for result in results]


def _unknown(name: str) -> DataError:
    return DataError(
        f"The model or a prior applies PyTensor's {name} to a parameter, which fecund cannot sample. Choose "
        "another prior, keep to the functions of fecund.math, or sample model.to_pymc(data) with PyMC."
    )
