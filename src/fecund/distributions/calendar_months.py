"""Gamma waiting times as a survey records them: by the difference of two calendar months.

Dates d months apart may be anything from d − 1 to d + 1 months apart. That is a cell of d ± ½ months for the
wait plus an even error of ± ½ month. The error hardly changes the distribution but where it starts, which
is just where ``rest`` is read from.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fecund.contract.durations import DurationLaw
from fecund.contract.law import Summed
from fecund.contract.values import Values
from fecund.data.arrays import Floats, Ints
from fecund.data.spans import Spans
from fecund.distributions.gamma_sums import GammaSums
from fecund.math import exp, gamma_logsf, gammaln, log, where
from fecund.numerics import ops
from fecund.numerics.incomplete_gamma import survival

_HALF_MONTH = 1 / 24
# A chance below this has lost its digits to underflow.
_LEAST = 1e-280


def _either_side(t: Floats) -> tuple[Floats, Ints, Ints]:
    """The distinct times half a month from these, and where the earlier and the later of each lie."""
    halves, position = np.unique(
        np.append(t / _HALF_MONTH - 1, t / _HALF_MONTH + 1).round(9), return_inverse=True
    )
    return halves * _HALF_MONTH, position[: len(t)], position[len(t) :]


class CalendarLaw(DurationLaw):
    """The likelihood of ``fitted`` with that error, to be climbed from its ``estimates``.

    The chance of outlasting t is the mean of Q over a month around t. With x = rate·(t − rest), the
    integral of Q from t on is ((shape − x) Q + x·density) / rate. A cell's chance is a difference of
    differences of that, so it is exact only to about 1e-13.
    """

    def __init__(self, fitted: DurationLaw, estimates: Mapping[str, float], is_ample: bool) -> None:
        super().__init__(fitted.model, fitted.parameters, fitted.params, fitted.options)
        self._fitted, self._estimates, self._is_ample = fitted, dict(estimates), is_ample

    def log_waiting(self, values: Values, t: Floats) -> ops.Value:
        rate, shape, rest = values["rate"], values["shape"], values["rest"]
        times, earlier, later = _either_side(t)
        x = rate * (times - rest)
        safe = where(x > 0, x, 1.0)
        beyond = (shape - x) * exp(gamma_logsf(x, shape))
        beyond = beyond + where(x > 0, exp(shape * log(safe) - safe - gammaln(shape)), 0.0)
        chance = (ops.take(beyond, earlier) - ops.take(beyond, later)) / (2 * _HALF_MONTH * rate)
        return where((ops.take(x, later) > 0) & (t > 0), log(ops.maximum(chance, _LEAST)), 0.0)

    def summed(self, table: Any) -> Summed:
        return _CalendarSums(table, self.space.names)

    def ceilings(self, table: Any, shares: Floats) -> dict[str, Floats]:
        return {name: most + _HALF_MONTH for name, most in self._fitted.ceilings(table, shares).items()}

    def has_one_peak(self, table: Any, region: Floats) -> bool:
        return self._is_ample

    def starts(self, table: Any, shares: Floats) -> list[dict[str, Any]]:
        return [self._estimates, *([] if self._is_ample else self._fitted.starts(table, shares))]


class _CalendarSums(GammaSums):
    def __init__(self, table: Spans, free: tuple[str, ...]) -> None:
        super().__init__(table, free)
        self._times, self._earlier, self._later = _either_side(self.edges)

    def at_edges(self, rows: int, rate: Any, shape: Any, rest: Any) -> tuple[Floats, Floats]:
        from scipy.special import digamma, zeta

        x, shape = rate * (self._times - rest), shape + np.zeros((rows, 1))
        found = survival(shape, x)
        chance, score = np.exp(found.value), np.log(found.x) - digamma(shape)
        density, in_shape = chance * found.fall, chance * found.slope
        # Minus the integral's slope in log rate, with its own slope in the shape.
        onward, onward_in_shape = shape * chance + density, chance + shape * in_shape + density * score
        twice = chance * (found.curvature + found.slope**2)
        twice = 2 * in_shape + (shape - x) * twice + density * (score**2 - zeta(2, shape))
        # Rate times the integral and its derivatives, in the order of an edge's parts.
        integral = np.array(
            [
                onward - x * chance,
                *(-onward, onward_in_shape - x * in_shape, rate * chance),
                *(onward + x * density, -onward_in_shape, -rate * density),
                *(twice, rate * in_shape, rate**2 * density / found.x),
            ]
        )
        month = integral.take(self._earlier, axis=2) - integral.take(self._later, axis=2)
        begun = (x.take(self._later, axis=1) > 0) & (self.edges > 0)
        outlasting = np.maximum(month[0] / (2 * _HALF_MONTH * rate), _LEAST)
        parts = month[1:] * np.where(begun & (outlasting > _LEAST), 1 / month[0], 0)
        parts[3:6] -= parts[0] * parts[:3]
        parts[6:8] -= parts[1] * parts[1:3]
        parts[8] -= parts[2] ** 2
        return np.log(outlasting) * begun, parts
