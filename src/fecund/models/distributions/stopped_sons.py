"""Sons ever born with an excess at a given number of sons."""

import math
from collections.abc import Mapping

import numpy as np

from fecund.estimation.distribution import CountModel
from fecund.estimation.laws.counts import CountLaw
from fecund.estimation.laws.definition import built_in
from fecund.estimation.laws.parameters import Number, Parameter, Size, Values
from fecund.estimation.laws.protocols import Equation, Guess
from fecund.estimation.laws.series import falling_factorial
from fecund.estimation.model import Given
from fecund.math import exp, log, log_factorial, log_rising, where
from fecund.models.distributions.childless import CHILDLESS, refuse_hidden_childless, with_childless
from fecund.numerics import ops
from fecund.numerics.ops import Value
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.limits import MAX_BIRTHS, whole_number
from fecund.support.notes import Note
from fecund.tables.counts import Spans
from fecund.tables.tally import Tally


class StoppedSonsLaw(CountLaw):
    def prepare(self, table: Tally) -> Spans:
        spans = super().prepare(table)
        if spans.mothers_only and self.params["childless"] != 0:
            raise DataError("These data leave out childless women, so give StoppedSons childless=0.")
        refuse_hidden_childless(self.params["childless"], spans)
        return spans

    def moment_equations(self, table: Spans) -> list[Equation]:
        """The mean; the shares at 0 and at the stop, for the parameters that act there; the variance."""
        shares = self._share_equations(table, {0: "childless", self.options["at"]: "stop"})
        moments = [self._factorial_equation(table, order) for order in range(1, 5)]
        return [moments[0], *shares, *moments[1:]]

    def starts(self, table: Spans, shares: Floats) -> list[Guess]:
        mean = np.maximum(shares @ table.midpoint, 0.01)
        zeros = shares @ (table.upper == 0)
        childless = np.clip(zeros - np.exp(-mean), 0.02, 0.9)
        return [
            {"mean": 1.1 * mean / (1 - childless), "dispersion": 0.1, "childless": childless, "stop": 0.15},
            {"mean": 1.3 * mean, "dispersion": 1.0, "childless": 0.02, "stop": 0.4},
        ]

    def derived(self, values: Values, table: Spans | None = None) -> dict[str, Value]:
        return {"mean_sons": self.mean(values)}

    def remarks(self, table: Spans, estimates: Mapping[str, float], method: str) -> list[Note]:
        notes = super().remarks(table, estimates, method)
        if "stop" not in estimates:
            return notes
        counted = table.about.counted
        text = f"stop measures an excess of women with exactly {self.options['at']} {counted}"
        if counted == "children":
            text += ". Counts do not show how many of them chose to stop, or will have more."
        else:
            text += (
                f", and is no share of women who stop for {counted}: couples with no regard to sex can "
                "give the same excess. Birth sequences can tell the two apart."
            )
        return [*notes, Note("stop_is_an_excess", text)]


class _NegativeBinomial:
    """Y, with the parts of its probabilities that are the same for every value worked out once."""

    def __init__(self, mean: Value, dispersion: Value) -> None:
        excess = mean * dispersion
        self._parts = dispersion, log(mean / (1 + excess)), -mean * ops.log1p_ratio(excess)

    def logp(self, y: Value, axes: int = 0) -> Value:
        dispersion, log_odds, log_zero = (ops.expand(part, axes) for part in self._parts)
        rising = 0.0 if ops.is_zero(dispersion) else log_rising(1.0, dispersion, y)
        return log_odds * y + (log_zero - log_factorial(y)) + rising

    def first(self, values: int) -> Value:
        """The chances of 0, 1, … on an axis of their own."""
        return exp(self.logp(np.arange(float(values)), axes=1))

    def at_and_beyond(self, at: int) -> tuple[Value, Value]:
        """P(Y = at) and P(Y > at). Where the second is tiny, it is summed from a few further values."""
        chances = self.first(at + 1)
        beyond = 1 - ops.total(chances)
        if ops.is_symbolic(beyond) or np.any(beyond < 1e-9):
            beyond = where(beyond > 1e-9, beyond, ops.total(self.first(at + 8)[..., at + 1 :]))
        return chances[..., at], beyond


@built_in
class StoppedSons(CountModel, law=StoppedSonsLaw):
    """Sons ever born X, with an excess at ``at`` sons.

    Y is negative binomial with mean ``mean`` and variance mean + dispersion·mean², so dispersion 0 is
    the Poisson. A share ``childless`` of women have no sons. Of the others, a share ``stop`` have
    min(Y, at) sons and the rest Y:

        P(X = x) = childless·[x = 0] + (1−childless)·((1−stop) P(Y = x) + stop·P(min(Y, at) = x))

    for x = 0, 1, … Each moment of X is the same mixture of those of Y and of min(Y, at). The parameter
    is ``params["mean"]``, and ``mean()`` is the mean of X.

    ``stop`` measures an excess at ``at`` sons. A wish for few children makes one too, so it is no share
    of women who stop for sons.

    >>> round(StoppedSons(mean=2, dispersion=0, childless=0.25, stop=0).mean(), 6)
    1.5
    """

    mean = Parameter("positive", "LogNormal(0.5, 1)", at_lower="every count is 0")  # type: ignore[assignment]
    dispersion = Parameter(
        "positive", "Exponential(1)", at_lower="the count is Poisson before stopping", linear_below=0.2
    )
    childless = CHILDLESS
    stop = Parameter(
        "probability",
        "Beta(1, 2)",
        at_lower="there is no excess at the spike",
        at_upper="no count is above the spike",
    )

    def __init__(
        self,
        mean: Given = None,
        dispersion: Given = None,
        childless: Given = None,
        stop: Given = None,
        at: int = 2,
    ) -> None:
        values = {"mean": mean, "dispersion": dispersion, "childless": childless, "stop": stop}
        self._define(values, {"at": whole_number("at", at, 1, MAX_BIRTHS)})

    def logp(self, x: Value, mean: Value, dispersion: Value, childless: Value, stop: Value) -> Value:
        unstopped = _NegativeBinomial(mean, dispersion)
        chance = unstopped.logp(x)
        if not ops.is_zero(stop):
            at, beyond = unstopped.at_and_beyond(self.at)
            chance = where(x > self.at, chance + log(1 - stop), chance)
            chance = where(ops.equal(x, self.at), log(at + stop * beyond), chance)
        return with_childless(chance, childless, x)

    def factorial_moment(
        self, order: int, mean: Value, dispersion: Value, childless: Value, stop: Value
    ) -> Value:
        moment = math.prod((1 + i * dispersion for i in range(1, order)), start=mean**order)
        if not ops.is_zero(stop):
            most = falling_factorial(self.at, order)
            short = falling_factorial(np.arange(self.at), order) - most
            stopped = most + ops.total(_NegativeBinomial(mean, dispersion).first(self.at) * short)
            moment = moment + stop * (stopped - moment)
        return (1 - childless) * moment

    def random(
        self,
        rng: np.random.Generator,
        size: Size,
        mean: Number,
        dispersion: Number,
        childless: Number,
        stop: Number,
    ) -> Ints:
        spread = np.maximum(dispersion, 1e-300)
        sons = rng.poisson(mean * (rng.gamma(1 / spread, spread, size) if np.any(dispersion) else 1), size)
        sons = np.where(rng.random(size) < stop, np.minimum(sons, self.at), sons)
        return np.where(rng.random(size) < childless, 0, sons)
