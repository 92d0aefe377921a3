"""The mean of a gamma's survival function over short spans of time, from its exact integral.

T is ``rest`` + Gamma(shape, rate). With x = rate·(t − rest), the area under its survival function Q from t
on is ((shape − x) Q + x·density) / rate. With Q − 1 for Q, that is the area under 1 − Q up to t. The two
differ by the distance from t to the mean. Each t takes the smaller, so that differences keep their digits.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from fecund.numerics import ops
from fecund.numerics.incomplete_gamma import log_survival, survival
from fecund.numerics.jet import Jet
from fecund.numerics.ops import Value
from fecund.support.arrays import Bools, Floats

# A function's value under (), and its derivatives under the names of the parameters that they are in.
_Derivatives = dict[tuple[str, ...], Floats | float]


class Gamma(NamedTuple):
    rate: Value
    shape: Value
    rest: Value


class Windows(NamedTuple):
    """Spans of one ``width``, from ``times[starts]`` to ``times[ends]``."""

    times: Value
    starts: Value
    ends: Value
    width: float


def log_mean_survival(by_span: Gamma, by_time: Gamma, spans: Windows) -> Value:
    """The log of each span's mean. ``by_time`` needs no derivatives unless they are PyTensor's."""
    if ops.is_symbolic(*by_span, spans.times):
        return _symbolic(by_time, spans)
    named = zip(("rate", "shape", "rest"), by_span, strict=True)
    jets = {name: value for name, value in named if isinstance(value, Jet)}
    keys = [(), *((name,) for name in jets), *combinations_with_replacement(jets, 2)]
    plain = Gamma(*map(ops.value_of, by_span))
    is_low, area = _smaller_area(Gamma(*map(ops.value_of, by_time)), spans.times, list(jets))
    areas = np.array([area[key] for key in keys])
    parts = areas.take(spans.starts, axis=-1)
    parts -= areas.take(spans.ends, axis=-1)

    # Before the mean, the areas give how far the span's mean is from 1. A span across it needs the distance.
    whole = is_low[..., spans.ends]
    across = np.nonzero(is_low[..., spans.starts] & ~whole)
    own = Gamma(*(np.broadcast_to(value, whole.shape)[across] for value in plain))
    distance = _distance_to_mean(own, spans.times[spans.starts[across[-1]]])
    for part, key in zip(parts, keys, strict=True):
        part[across] += distance.get(key, 0.0)
    parts /= spans.width
    shortfall = parts[0][whole]
    parts[0] += whole

    found = ops.log(Jet(parts, len(jets)) if jets else parts[0])
    ops.value_of(found)[whole] = np.log1p(shortfall)
    return found.of(list(jets.values())) if jets else found


def _smaller_area(gamma: Gamma, t: Floats, varied: list[str]) -> tuple[Bools, _Derivatives]:
    """Whether each time is before the mean, and the smaller area with the derivatives that are needed."""
    from scipy.special import digamma, gammaln, zeta

    rate, shape, rest = gamma
    x = rate * (t - rest)
    gap = shape - x
    is_low, scale = gap > 0, 1 / rate
    if not varied:
        log_above, safe = log_survival(shape, x), np.where(x > 0, x, 1.0)
        height = np.where(x > 0, np.exp(shape * np.log(safe) - safe - gammaln(shape)), 0.0)
        return is_low, {(): (gap * _tail(is_low, log_above) + height) * scale}

    found = survival(shape, x, in_shape="shape" in varied)
    above = np.exp(found.value)
    tail = _tail(is_low, found.value)
    height = found.fall * above
    outer = shape * tail + height
    area: _Derivatives = {
        (): (gap * tail + height) * scale,
        ("rate",): outer * -(scale**2),
        ("rate", "rate"): (2 * outer + x * height) * scale**3,
        ("rest",): tail,
        ("rate", "rest"): height * -scale,
        ("rest", "rest"): height / found.x * rate,
    }
    if "shape" in varied:
        score = np.log(found.x) - digamma(shape)
        slope, curvature = above * found.slope, above * (found.curvature + found.slope**2)
        shared = tail + height * score
        area |= {
            ("shape",): (shared + gap * slope) * scale,
            ("shape", "shape"): (2 * slope + gap * curvature + height * (score**2 - zeta(2, shape))) * scale,
            ("rate", "shape"): (shared + shape * slope) * -(scale**2),
            ("shape", "rest"): slope,
        }
    return is_low, area


def _tail(is_low: Bools, log_above: Floats) -> Floats:
    """Q − 1 before the mean, and Q from there on."""
    return np.where(is_low, np.expm1(log_above), np.exp(log_above))


def _distance_to_mean(gamma: Gamma, t: Floats) -> _Derivatives:
    rate, shape, rest = gamma
    return {
        (): rest + shape / rate - t,
        ("rate",): -shape / rate**2,
        ("shape",): 1 / rate,
        ("rest",): 1.0,
        ("rate", "rate"): 2 * shape / rate**3,
        ("rate", "shape"): -1 / rate**2,
    }


def _symbolic(gamma: Gamma, spans: Windows) -> Value:
    """PyTensor has Q alone, so nothing would be gained by taking the smaller area."""
    import pytensor.tensor as pt

    rate, shape, rest = gamma
    x = rate * (spans.times - rest)
    safe = pt.where(x > 0, x, 1.0)
    started = (shape - x) * pt.gammaincc(shape, safe) + pt.exp(
        shape * pt.log(safe) - safe - pt.gammaln(shape)
    )
    area = pt.where(x > 0, started, shape - x) / rate
    mean = (ops.take(area, spans.starts) - ops.take(area, spans.ends)) / spans.width
    return pt.where(ops.take(x, spans.ends) > 0, ops.log(mean), 0.0)
