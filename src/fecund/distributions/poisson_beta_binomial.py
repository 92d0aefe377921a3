"""Sons ever born, from a Poisson number of births."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.counts import Counts
from fecund.data.families import FamilyTable
from fecund.data.table import Table
from fecund.distributions import family_tables, moment_series
from fecund.distributions.beta_mixing import (
    MU,
    THETA,
    BetaMixture,
    beta_constants,
    log_beta_moment,
    mean_and_spread,
    raw_moment,
)
from fecund.distributions.childless import CHILDLESS, refuse_hidden_childless, with_childless
from fecund.distributions.stopped_sons import StoppedSons
from fecund.estimation import ops
from fecund.estimation.classes import Classes
from fecund.estimation.count_model import falling_factorial, log_factorials
from fecund.estimation.model import Constants, Limit, Values
from fecund.estimation.moments import Equation
from fecund.estimation.parameters import Parameter

# The longest sums that the moment series replaces. They reach lam = 6 and lam = 10.
_TERMS_FOR_NEWTON, _TERMS_FOR_SAMPLING = 35, 44


class PoissonBetaBinomial(BetaMixture):
    """Sons ever born X. Fit it to ``Counts`` of sons, or to a ``FamilyTable`` of sons and daughters.

    Births are Poisson with mean ``lam``. A couple's chance of a son follows a beta law with mean
    ``mu = a/(a+b)`` and spread ``theta = 1/(a+b)``:

        P(X = x) = lam^x / x! · B(a+x, b) / B(a, b) · ₁F₁(a+x; a+b+x; −lam),   x = 0, 1, …

    The mean is lam·mu, and the variance lam·mu + lam²·mu(1−mu)·theta/(1+theta). ``childless`` is an
    extra share of women with no births; pass None to estimate it.

    >>> round(PoissonBetaBinomial(lam=4, mu=0.5, theta=0.1, childless=0.25).mean(), 6)
    1.5
    """

    _parameters = (
        Parameter("lam", "positive", "LogNormal(1.1, 0.75)", "no births occur"),
        MU,
        THETA,
        CHILDLESS,
    )

    _usual_starts = 2

    def __init__(
        self,
        lam: float | None = None,
        mu: float | None = None,
        theta: float | None = None,
        childless: float | None = 0,
        *,
        a: float | None = None,
        b: float | None = None,
    ) -> None:
        super().__init__({"lam": lam, **mean_and_spread(mu, theta, a, b), "childless": childless})

    @property
    def mean_children(self) -> float:
        """Children ever born per woman, lam·(1 − childless)."""
        return float(self._derived(self._filled())["mean_children"])

    def _derived(self, p: Values, table: Any = None) -> dict[str, ops.Value]:
        if isinstance(table, Counts) and (self.mu is None or table.about.get("measure") == "children"):
            # Sons say how many children there are only if the share of male births is known.
            return super()._derived(p)
        return super()._derived(p) | {"mean_children": p["lam"] * (1 - p["childless"])}

    def _prepare(self, data: Table) -> Table:
        table = data if isinstance(data, FamilyTable) else super()._prepare(data)
        refuse_hidden_childless(self.childless, table)
        return table

    def _effort(self, p: Values, table: Any) -> Any:
        """Daughters to sum over: past this many, the Poisson terms are below rounding."""
        if isinstance(table, FamilyTable):
            return 0
        lam = ops.value_of(p["lam"])
        needed = lam + 7.5 * np.sqrt(lam) + 10
        # Few distinct lengths keep a batch in large blocks.
        return np.ceil(
            _TERMS_FOR_NEWTON * 1.25 ** np.ceil(np.log(needed / _TERMS_FOR_NEWTON) / np.log(1.25))
        ).astype(int)

    def _width(self, k: Constants) -> int:
        return ("mothers_only" not in k and len(k.get("series_step", ()))) or super()._width(k)

    def _families(self, sons: Any, daughters: Any) -> Constants:
        log_factorial = log_factorials(max(sons.max(), daughters.max()) + 1)
        return beta_constants(sons, daughters) | {"log_ways": -log_factorial[sons] - log_factorial[daughters]}

    def _grid(self, length: int, effort: int) -> Constants:
        x = np.arange(length)
        short = max(length, effort) <= _TERMS_FOR_NEWTON
        series = moment_series.constants(length, length + effort if short else 0)
        return self._families(*np.indices((length, effort))) | series | {"x": 1.0 * x, "is_zero": x == 0}

    def _symbolic_constants(self, table: Any, effort: int, typical: Values) -> Constants:
        k = super()._symbolic_constants(table, effort, typical)
        if "x" not in k or "mothers_only" in k or max(len(k["x"]), effort) > _TERMS_FOR_SAMPLING:
            return k
        return (
            k | moment_series.constants(len(k["x"]), len(k["x"]) + _TERMS_FOR_SAMPLING + 4) | {"wall": 12.0}
        )

    def _constants(self, table: Any, effort: int, margin: int = 1) -> Constants:
        if isinstance(table, FamilyTable):
            constants = self._families(table.sons.astype(int), table.daughters.astype(int))
            constants["is_zero"] = table.children == 0
        else:
            constants = super()._constants(table, effort, margin)
        return constants | ({"mothers_only": np.ones(1)} if table.mothers_only else {})

    def _log_pmf(self, p: Values, k: Constants) -> ops.Value:
        """The chance of each family; for sons alone, summed over the number of daughters."""
        lam, sons_alone = p["lam"], "x" in k
        searching = sons_alone and "mothers_only" not in k and ops.has_derivatives(*p.values())
        if "wall" in k or (searching and k["series_step"].size):
            log_pmf = moment_series.log_pmf(p, k)
            if "wall" in k:
                # The series fails out there. A chain that comes near is run again on the full sum.
                log_pmf = ops.where(lam < k["wall"], log_pmf, ops.LOG_ZERO)
            return with_childless(log_pmf, p["childless"], k["is_zero"])
        births = ops.log(ops.expand(lam, int(sons_alone))) * k["births"]
        terms = log_beta_moment(p, k) + births + k["log_ways"]
        if "mothers_only" in k:
            terms = terms + ops.LOG_ZERO * (k["births"] < 1)
        log_pmf = (ops.logsumexp(terms) if sons_alone else terms) - lam
        if "mothers_only" in k:
            return log_pmf - ops.log(-ops.expm1(-lam))
        return with_childless(log_pmf, p["childless"], k["is_zero"])

    def _log_cells(self, p: Values, k: Constants) -> ops.Value:
        return super()._log_cells(p, k) if "x" in k else self._log_pmf(p, k)

    def _factorial_moment(self, p: Values, order: int) -> ops.Value:
        return (1 - p["childless"]) * p["lam"] ** order * raw_moment(p, order)

    def _moment_equations(self, table: Any) -> list[Equation]:
        def observed_share(p: Values) -> ops.Value:
            return (1 - p["childless"]) * -ops.expm1(-p["lam"]) if table.mothers_only else 1.0

        def of_sons(order: int) -> Equation:
            if not table.mothers_only or table.entry.all():
                return self._factorial_equation(table, order)
            values = falling_factorial(table._midpoint, order)
            return Equation(values, lambda p: self._factorial_moment(p, order) / observed_share(p))

        if not isinstance(table, FamilyTable):
            # The share without a son tells more about the childless than one more factorial moment would.
            mean, *higher = (of_sons(order) for order in range(1, 5))
            return [mean, *self._share_equations(table, {0: self.childless}), *higher]
        births, pairs = table.children, table.children * (table.children - 1)
        for_births = [
            Equation(births, lambda p: (1 - p["childless"]) * p["lam"] / observed_share(p)),
            Equation(pairs, lambda p: (1 - p["childless"]) * p["lam"] ** 2 / observed_share(p)),
        ]
        equations = for_births[: (self.lam is None) + (self.childless is None)]
        if self.mu is None:
            equations.append(Equation(table.sons, lambda p: p["mu"], births))
        mixed_pairs = table.sons * table.daughters
        return [*equations, Equation(mixed_pairs, lambda p: p["mu"] - raw_moment(p, 2), pairs)]

    def _starts(self, table: Any, shares: Floats) -> list[dict[str, Any]]:
        if isinstance(table, FamilyTable):
            births = np.maximum(shares @ table.children, 0.01)
            share_male = np.clip(shares @ table.sons / births, 0.02, 0.98)
            return [{"lam": births, "mu": share_male, "theta": 0.05, "childless": 0.05}]
        mean = np.maximum(shares @ table._midpoint, 0.01)
        zeros = np.minimum(shares @ (table.lower == 0), 0.99)
        # The mean of the Poisson that, without its zeros, has the mean of the women with a son.
        among_mothers = poisson_mean = mean / (1 - zeros)
        for _ in range(4):
            poisson_mean = among_mothers * -np.expm1(-poisson_mean)
        excess_zeros = np.clip(1 - mean / poisson_mean, 0.02, 0.98)
        # Extra zeros can come from childless women or from couples without sons, and each makes a peak.
        starts = []
        for mu, theta, part in ((0.5, 0.08, 0.9), (0.7, 10.0, 0.05), (0.9, 0.002, 1.0), (0.3, 0.7, 0.5)):
            childless = part * excess_zeros if self.childless is None else self.childless
            sons = mean / np.maximum(1 - childless, 0.01)
            mu = self.mu or (np.clip(sons / self.lam, 0.01, 0.95) if self.lam else mu)
            starts.append({"lam": sons / mu, "mu": mu, "theta": theta, "childless": childless})
        return starts

    def _limit(self, table: Any) -> Limit | None:
        if isinstance(table, FamilyTable) or (self.lam, self.mu, self.theta) != (None, None, None):
            return None
        return Limit(
            StoppedSons(childless=0 if table.mothers_only else self.childless, stop=0),
            "lam",
            6 * (1 + table.count @ table._midpoint / table.total),
            {"lam": np.inf, "mu": 0.0, "theta": 0.0},
            "lam grows without bound while mu and theta shrink to 0, and sons become negative binomial",
        )

    def _outcomes(self, table: Any | None) -> tuple[Table, Floats]:
        if isinstance(table, FamilyTable):
            return family_tables.every_family(table, self.lam)
        return super()._outcomes(table)

    def _classes(self, table: Any, values: Values, min_expected: float) -> Classes:
        if isinstance(table, FamilyTable):
            return family_tables.pooled_families(self, table, values, min_expected)
        return super()._classes(table, values, min_expected)

    def _draw(self, size: Any, rng: np.random.Generator) -> Any:
        births = rng.poisson(self.lam, size) * (rng.random(size) >= self.childless)
        return rng.binomial(births, self._draw_chance(size, rng))

    def _remarks(self, table: Any, estimates: Mapping[str, float], method: str) -> list[str]:
        notes = super()._remarks(table, estimates, method)
        if (measure := table.about.get("measure")) == "children":
            return [
                *notes,
                "These are counts of children, not sons: mu is no sex ratio, nor lam a family size.",
            ]
        if measure == "daughters":
            notes.append("These are counts of daughters, so mu is the share of female births.")
        if (
            isinstance(table, Counts)
            and self.mu is None
            and (self.lam is None or not 0.45 <= estimates["mu"] <= 0.58)
        ):
            notes.append(
                "From sons alone, lam and mu can hardly be told apart, and the beta law absorbs childless "
                "women and differences of age. So mu is no sex ratio here, nor lam a family size. Hold mu at "
                "the known share of male births and estimate childless, or fit sons and daughters together."
            )
        return notes
