"""Plays a tape: forward for the values, and backward for the gradient. It never takes Python's lock.

Slots hold the constants, then the inputs, then the result of each step. Steps come in runs of one operation.
A step has three operands: the slots that it reads or, for a weighted sum, where its slots and its weights
start, and how many they are. The two entry points have the signatures that nutpie calls.

The special functions that Numba lacks are here too, since its cache notices changes to this file only.
"""

import math
from typing import Any

import numpy as np
from numba import carray, njit, types
from numba.extending import intrinsic

from fecund.estimation.bayes.tape.machine_code import cached_cfunc
from fecund.support.arrays import Floats

ADD, SUBTRACT, MULTIPLY, CHOOSE, LESS, MAXIMUM, WEIGHTED_SUM = range(7)
# These keep their slopes for the way back.
DIVIDE, LOG, EXP, GAMMA_SURVIVAL, AT_MOST, EQUAL, MINIMUM, LOG1P, EXPM1, SIGMOID, SQRT = range(7, 18)
POWER, FLOOR, SINE, ANGLE, LOG_GAMMA, ERFC, ERFCX, BESSEL = range(18, 26)

# The header: sizes, the slot of the result, how many points were recorded, and the addresses of the arrays.
CONSTANTS, SLOTS, RUN_COUNT, RUNS_TO_RECORD, RESULT, CALLS = range(6)
RUNS, OPERANDS, MEMBERS, WEIGHTS, RECORDED, VALUES, WORK = range(6, 13)
_HEADER = 13
_UNKNOWN_LENGTH = 2**40
_FLOATS = types.CPointer(types.float64)
_ROOT_PI = math.sqrt(math.pi)
_MOST_TERMS = 20_000

compiled = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), lower


@compiled
def digamma(x: float) -> float:
    total = 0.0
    if x <= 0:
        total, x = -math.pi / math.tan(math.pi * x), 1 - x
    while x < 12:
        total, x = total - 1 / x, x + 1
    y = 1 / (x * x)
    series = y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y * (1 / 240 - y * (1 / 132)))))
    return total + math.log(x) - 0.5 / x - series


@compiled
def erfcx(x: float) -> tuple[float, float]:
    """exp(x²) erfc(x), and its slope."""
    if x < 20:
        value = math.exp(x * x) * math.erfc(x)
        return value, 2 * x * value - 2 / _ROOT_PI
    y = 0.5 / (x * x)
    rest = -y * (1 - 3 * y * (1 - 5 * y * (1 - 7 * y * (1 - 9 * y * (1 - 11 * y)))))
    return (1 + rest) / (x * _ROOT_PI), 2 * rest / _ROOT_PI


@compiled
def scaled_bessel(x: float) -> tuple[float, float]:
    """exp(−|x|) I₀(x), and its slope: by the power series, or far out by the asymptotic one."""
    size, term, total, moment = abs(x), 1.0, 1.0, 0.0
    near = size < 25
    for k in range(1, 60 if near else 16):
        term *= (size / (2 * k)) ** 2 if near else (2 * k - 1) ** 2 / (8 * k * size)
        total, moment = total + term, moment + term * (2 * k if near else -k)
    value = total * (math.exp(-size) if near else 1 / math.sqrt(2 * math.pi * size))
    slope = moment / total / max(size, 1e-300) - (1.0 if near else 0.5 / size)
    return value, value * (-slope if x < 0 else slope)


@compiled
def gamma_survival(shape: float, x: float, log_gamma: float, psi: float) -> tuple[float, float, float]:
    """Q(shape, x) and its slopes in both, given log Γ and digamma of the shape."""
    if not 0 < x < math.inf:
        return 1.0 if x == 0 else 0.0 if x > 0 else math.nan, 0.0, 0.0
    log_x = math.log(x)
    front = math.exp(shape * log_x - x - log_gamma)
    if x < shape + 4 + 2 * math.sqrt(shape):
        # 1 − Q = front × Σ xⁿ / (shape (shape + 1) … (shape + n)), and Q is too large to lose many digits.
        term = total = harmonic = 1 / shape
        weighted, factor = term * harmonic, shape
        while term > 1e-15 * total:
            factor += 1
            if factor > shape + _MOST_TERMS or factor == shape:
                return math.nan, 0.0, 0.0
            inverse = 1 / factor
            term, harmonic = term * (x * inverse), harmonic + inverse
            total, weighted = total + term, weighted + term * harmonic
        return 1 - front * total, front * (weighted - (log_x - psi) * total), -front / x
    # Legendre's continued fraction Q = front / (b₀ + a₁ / (b₁ + …)), summed as the differences between
    # its convergents. Each slope is in the shape.
    b = x + 1 - shape
    ratio = term = total = 1 / b
    ratio_slope = term_slope = total_slope = ratio * ratio
    for n in range(1, _MOST_TERMS):
        a, b = n * (shape - n), b + 2
        carried, carried_slope = a * ratio, n * ratio + a * ratio_slope
        ratio = 1 / (b + carried)
        ratio_slope = (1 - carried_slope) * ratio * ratio
        factor, factor_slope = -carried * ratio, -(carried_slope * ratio + carried * ratio_slope)
        term, term_slope = term * factor, term_slope * factor + term * factor_slope
        total, total_slope = total + term, total_slope + term_slope
        if not abs(term) + abs(term_slope) > 1e-13 * total:
            break
    return front * total, front * (total_slope + (log_x - psi) * total), -front / x


@compiled
def _rare_step(operation: int, x: float, y: float) -> tuple[float, float, float]:
    """The result, and its slopes in x and y."""
    if operation == SIGMOID:
        small = math.exp(-abs(x))
        large = 1 / (1 + small)
        return small * large if x < 0 else large, small * large * large, 0.0
    if operation == SQRT:
        return math.sqrt(x), 0.5 / math.sqrt(x), 0.0
    if operation == EXPM1:
        value = math.expm1(x)
        return value, value + 1 if x > -1 else math.exp(x), 0.0
    if operation == LOG1P:
        return math.log1p(x), 1 / (1 + x), 0.0
    if operation in (AT_MOST, EQUAL):
        return 1.0 if x == y or (operation == AT_MOST and x < y) else 0.0, 0.0, 0.0
    if operation == MINIMUM:
        return (y, 0.0, 1.0) if x > y else (x, 1.0, 0.0)
    if operation == POWER:
        value = x**y
        if x > 0:
            return value, y * value / x, value * math.log(x)
        # As in a Jet, a base that stays at 0 passes on no infinite slope.
        return value, y * x ** (y - 1) if x != 0 or y >= 1 else 0.0, 0.0
    if operation == LOG_GAMMA:
        return math.lgamma(x), digamma(x), 0.0
    if operation == ERFC:
        return math.erfc(x), -2 / _ROOT_PI * math.exp(-x * x), 0.0
    if operation == FLOOR:
        return np.floor(x), 0.0, 0.0
    if operation == SINE:
        return math.sin(x), math.cos(x), 0.0
    if operation == ANGLE:
        return math.atan2(x, y), y / (x * x + y * y), -x / (x * x + y * y)
    value, slope = erfcx(x) if operation == ERFCX else scaled_bessel(x)
    return value, slope, 0.0


@compiled
def _slots_at(address: int) -> Any:
    return carray(_pointer(address), _UNKNOWN_LENGTH, np.uint32)


@compiled
def _numbers_at(address: int) -> Any:
    return carray(_pointer(address), _UNKNOWN_LENGTH, np.float64)


@compiled
def _arrays(header: Any) -> Any:
    operands, work, slots = header[OPERANDS], header[WORK], header[SLOTS]
    return (
        (_slots_at(header[RUNS]), _slots_at(header[MEMBERS]), _numbers_at(header[WEIGHTS])),
        (_slots_at(operands), _slots_at(operands + 4 * slots), _slots_at(operands + 8 * slots)),
        (_numbers_at(header[VALUES]), _numbers_at(work + 8 * slots), _numbers_at(work + 16 * slots)),
    )


@compiled
def _forward(header: Any, size: int, point: Any, run_count: int) -> None:
    (runs, members, weights), (a, b, c), (values, in_a, in_b) = _arrays(header)
    for i in range(np.int64(size)):
        values[header[CONSTANTS] + i] = point[i]
    shape, log_gamma, psi = math.nan, 0.0, 0.0
    for run in range(run_count):
        operation, steps = runs[2 * run + 1], range(np.uint64(runs[2 * run]), np.uint64(runs[2 * run + 2]))
        if operation <= SUBTRACT:
            sign = 1.0 if operation == ADD else -1.0
            for s in steps:
                values[s] = values[a[s]] + sign * values[b[s]]
        elif operation == MULTIPLY:
            for s in steps:
                values[s] = values[a[s]] * values[b[s]]
        elif operation == CHOOSE:
            for s in steps:
                values[s] = values[a[s] if values[c[s]] != 0 else b[s]]
        elif operation == LESS:
            for s in steps:
                values[s] = values[a[s]] < values[b[s]]
        elif operation == MAXIMUM:
            for s in steps:
                values[s] = values[b[s] if values[a[s]] < values[b[s]] else a[s]]
        elif operation == WEIGHTED_SUM:
            for s in steps:
                # Two sums take turns, so that neither waits for the other's addition.
                one = other = 0.0
                for k in range(np.uint64(c[s])):
                    one, other = other, one + weights[b[s] + k] * values[members[a[s] + k]]
                values[s] = one + other
        elif operation == DIVIDE:
            for s in steps:
                quotient, inverse = values[a[s]] / values[b[s]], 1 / values[b[s]]
                values[s], in_a[s], in_b[s] = quotient, inverse, -quotient * inverse
        elif operation == LOG:
            for s in steps:
                values[s], in_a[s] = math.log(values[a[s]]), 1 / values[a[s]]
        elif operation == EXP:
            for s in steps:
                values[s] = in_a[s] = math.exp(values[a[s]])
        elif operation == GAMMA_SURVIVAL:
            for s in steps:
                if values[a[s]] != shape:
                    shape, log_gamma, psi = values[a[s]], math.lgamma(values[a[s]]), digamma(values[a[s]])
                values[s], in_a[s], in_b[s] = gamma_survival(shape, values[b[s]], log_gamma, psi)
        else:
            for s in steps:
                values[s], in_a[s], in_b[s] = _rare_step(operation, values[a[s]], values[b[s]])


@compiled
def _backward(header: Any, effects: Any) -> None:
    """A slot's effect is the result's derivative in it. A branch not taken has none, whatever its slopes."""
    (runs, members, weights), (a, b, c), (values, in_a, in_b) = _arrays(header)
    constants = np.uint64(header[CONSTANTS])
    for run in range(header[RUN_COUNT] - 1, -1, -1):
        operation, steps = runs[2 * run + 1], range(np.uint64(runs[2 * run]), np.uint64(runs[2 * run + 2]))
        if operation <= SUBTRACT:
            sign = 1.0 if operation == ADD else -1.0
            for s in steps:
                if a[s] >= constants:
                    effects[a[s]] += effects[s]
                if b[s] >= constants:
                    effects[b[s]] += sign * effects[s]
        elif operation == CHOOSE:
            for s in steps:
                effects[a[s] if values[c[s]] != 0 else b[s]] += effects[s]
        elif operation == MAXIMUM:
            for s in steps:
                effects[b[s] if values[a[s]] < values[b[s]] else a[s]] += effects[s]
        elif operation == WEIGHTED_SUM:
            for s in steps:
                effect, first_member, first_weight = effects[s], a[s], b[s]
                for k in range(np.uint64(c[s] if effect != 0 else 0)):
                    effects[members[first_member + k]] += effect * weights[first_weight + k]
        elif operation != LESS:
            is_product = operation == MULTIPLY
            for s in steps:
                effect = effects[s]
                if effect != 0 and a[s] >= constants:
                    effects[a[s]] += effect * (values[b[s]] if is_product else in_a[s])
                if effect != 0 and b[s] >= constants:
                    effects[b[s]] += effect * (values[a[s]] if is_product else in_b[s])


@cached_cfunc(types.int64(types.uint64, _FLOATS, _FLOATS, _FLOATS, types.voidptr))
def with_gradient(size: int, point: Floats, gradient: Floats, result: Floats, address: Any) -> int:
    """0 if the result and its gradient are finite, and else nutpie's code for a point to step back from."""
    header = carray(address, _HEADER, np.int64)
    _forward(header, size, point, header[RUN_COUNT])
    effects = _numbers_at(header[WORK])
    for slot in range(header[SLOTS]):
        effects[slot] = 0.0
    effects[header[RESULT]] = 1.0
    _backward(header, effects)
    result[0] = checked = _numbers_at(header[VALUES])[header[RESULT]]
    for i in range(np.int64(size)):
        gradient[i] = effects[header[CONSTANTS] + i]
        checked += gradient[i]
    return 0 if math.isfinite(checked) else 3


@cached_cfunc(types.int64(types.uint64, types.uint64, _FLOATS, _FLOATS, types.voidptr))
def record(size: int, length: int, point: Floats, recorded: Floats, address: Any) -> int:
    header = carray(address, _HEADER, np.int64)
    _forward(header, size, point, header[RUNS_TO_RECORD])
    values, slots = _numbers_at(header[VALUES]), _slots_at(header[RECORDED])
    for i in range(length):
        recorded[i] = values[slots[i]]
    header[CALLS] += 1
    return 0
