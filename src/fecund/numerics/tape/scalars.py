"""PyTensor's elementwise operations, by the name of their class, in the player's few."""

import math
from collections.abc import Callable
from functools import partial, reduce

from fecund.data.arrays import Ints
from fecund.numerics.tape import player as p
from fecund.numerics.tape.recorder import ONE, ZERO, Recorder

_DIRECT = {"Sub": p.SUBTRACT, "TrueDiv": p.DIVIDE, "LT": p.LESS, "LE": p.AT_MOST, "EQ": p.EQUAL}
_DIRECT |= {"Log": p.LOG, "Log1p": p.LOG1P, "Exp": p.EXP, "Expm1": p.EXPM1, "Sigmoid": p.SIGMOID}
_DIRECT |= {"Sqrt": p.SQRT, "Floor": p.FLOOR, "Sin": p.SINE, "ArcTan2": p.ANGLE, "GammaLn": p.LOG_GAMMA}
_DIRECT |= {"Erfc": p.ERFC, "Erfcx": p.ERFCX, "I0e": p.BESSEL, "GammaIncC": p.GAMMA_SURVIVAL}
# Those that take any number of values. Truth is 0 or 1.
ASSOCIATIVE = {"Add": p.ADD, "Mul": p.MULTIPLY, "AND": p.MULTIPLY, "OR": p.MAXIMUM}
ASSOCIATIVE |= {"Maximum": p.MAXIMUM, "Minimum": p.MINIMUM, "ScalarMaximum": p.MAXIMUM}
ASSOCIATIVE |= {"ScalarMinimum": p.MINIMUM}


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
        "Ceil": lambda x: negative(do(p.FLOOR, negative(x))),
        "Sqr": lambda x: do(p.MULTIPLY, x, x),
        "Reciprocal": lambda x: do(p.DIVIDE, ONE, x),
        "Cos": lambda x: do(p.SINE, do(p.ADD, x, number(math.pi / 2))),
        "Erf": lambda x: do(p.SUBTRACT, do(p.ERFC, negative(x)), ONE),
    }
