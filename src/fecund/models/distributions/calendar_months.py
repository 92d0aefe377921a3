"""Gamma waiting times as a survey records them: by the difference of two calendar months.

Dates d months apart may be anything from d − 1 to d + 1 months apart. That is d ± ½ months for the
wait plus an even error of ± ½ month. The error hardly changes the distribution but where it starts, which
is just where ``rest`` is read from.
"""

from collections.abc import Mapping

import numpy as np

from fecund.estimation.laws.durations import DurationLaw
from fecund.estimation.laws.parameters import Values
from fecund.estimation.laws.protocols import Guess, GuidesProfiles, HasThreshold, ceilings_of
from fecund.math import exp, gamma_logsf, gammaln, log, where
from fecund.numerics import ops
from fecund.support.arrays import Floats, Ints
from fecund.tables.counts import Spans

_HALF_MONTH = 1 / 24
# A chance below this has lost its digits to underflow.
_LEAST = 1e-280


def _either_side(t: Floats) -> tuple[Floats, Ints, Ints]:
    """The distinct times half a month from these, and where the earlier and the later of each lie."""
    halves, position = np.unique(
        np.append(t / _HALF_MONTH - 1, t / _HALF_MONTH + 1).round(9), return_inverse=True
    )
    return halves * _HALF_MONTH, position[: len(t)], position[len(t) :]


class CalendarLaw(DurationLaw, HasThreshold, GuidesProfiles):
    """The likelihood of ``fitted`` with that error, to be climbed from its ``estimates``.

    The chance of outlasting t is the mean of Q over a month around t. With x = rate·(t − rest), the
    integral of Q from t on is ((shape − x) Q + x·density) / rate. A cell's chance is a difference of
    differences of that, so it is exact only to about 1e-13.
    """

    def __init__(self, fitted: DurationLaw, estimates: Mapping[str, float], is_ample: bool) -> None:
        super().__init__(fitted.model, fitted.parameters, fitted.params, fitted.options)
        self._fitted = fitted
        self._estimates: Guess = dict(estimates)
        self._is_ample = is_ample

    def log_waiting(self, values: Values, t: Floats) -> ops.Value:
        rate, shape, rest = values["rate"], values["shape"], values["rest"]
        times, earlier, later = _either_side(t)
        x = rate * (times - rest)
        safe = where(x > 0, x, 1.0)
        beyond = (shape - x) * exp(gamma_logsf(x, shape))
        beyond = beyond + where(x > 0, exp(shape * log(safe) - safe - gammaln(shape)), 0.0)
        chance = (ops.take(beyond, earlier) - ops.take(beyond, later)) / (2 * _HALF_MONTH * rate)
        return where((ops.take(x, later) > 0) & (t > 0), log(ops.maximum(chance, _LEAST)), 0.0)

    def kinks(self, table: Spans) -> None:
        """The error in the dates smooths them away."""

    def decided_by_few(self, table: Spans, estimates: Floats) -> None:
        """This law is itself the remedy."""

    def ceilings(self, table: Spans, shares: Floats) -> dict[str, Floats]:
        return {name: most + _HALF_MONTH for name, most in ceilings_of(self._fitted, table, shares).items()}

    def has_one_peak(self, table: Spans, region: Floats) -> bool:
        return self._is_ample

    def starts(self, table: Spans, shares: Floats) -> list[Guess]:
        if self._is_ample:
            return [self._estimates]
        return [self._estimates, *self._fitted.starts(table, shares)]
