"""PyTensor's elementwise operations, by the name of their class, in terms of the player's few."""

import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from fecund.estimation.bayes.tape import player as p
from fecund.estimation.bayes.tape.recorder import ONE, ZERO, Recorder
from fecund.support.arrays import Ints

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
        return np.where(flags, ONE, ZERO)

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
