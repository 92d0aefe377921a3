"""The plain record that every estimator returns, with the draws of a Bayesian one."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fecund.estimation.estimates import with_infinities
from fecund.estimation.laws.chances import Chances
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Values
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.tables.tally import Tally

METHODS = {"moments": "the method of moments", "mle": "maximum likelihood", "bayes": "Bayes"}
# The name under which a model's shares have one prior, and are one variable in PyMC.
SHARES = "shares"


@dataclass(frozen=True, eq=False)
class Posterior:
    """The draws of a Bayesian fit, held as plain arrays so that using them needs no PyMC.

    ``draws`` is (chains, draws, parameters), and each of ``stats`` is (chains, draws).

    ``diagnostics`` has r_hat, ess_bulk and ess_tail per parameter. ``settings`` records the seed, the
    priors and the sampler's options.
    """

    draws: Floats
    stats: dict[str, np.ndarray]
    diagnostics: dict[str, Floats]
    settings: dict[str, Any]

    @property
    def flat(self) -> Floats:
        return self.draws.reshape(-1, self.draws.shape[-1])

    def thinned(self, most: int) -> Floats:
        return self.flat[:: math.ceil(len(self.flat) / most)]


@dataclass(frozen=True, eq=False)
class Result:
    """``law`` is as it was given, and the arrays cover its free parameters.

    ``inflation`` is each variance over the one that the likelihood's curvature implies. ``limiting`` is
    the law, filled in, that the fit tends to if it lies at a limit.
    """

    law: Law
    table: Tally
    method: str
    loglik: float
    converged: bool
    notes: tuple[Note, ...]
    estimate: Floats
    se: Floats
    covariance: Floats
    design_effect: Floats
    inflation: Floats
    mean_design_effect: float = 1.0
    limiting: Law | None = None
    posterior: Posterior | None = None
    # The sign of each coefficient that has no finite estimate. ``estimate`` holds where the search stopped.
    infinite: Floats | None = None
    # For the fit of one case: the fit with covariates that it comes from, and the case's covariates.
    origin: "tuple[Result, dict[str, Any]] | None" = None
    # Profile intervals already found, by level.
    profile_limits: dict[float, Floats] = field(default_factory=dict, init=False)
    # Slow work that follows from this result alone, by the class that does it.
    worked_out: dict[type, Any] = field(default_factory=dict, init=False)

    @property
    def names(self) -> tuple[str, ...]:
        return self.law.space.names

    @property
    def at_boundary(self) -> tuple[str, ...]:
        ends = self.law.space.at_boundary(self.estimate) | np.isinf(self.shown)
        return tuple(name for name, at_end in zip(self.names, ends, strict=True) if at_end)

    @property
    def shown(self) -> Floats:
        """The estimates as users see them."""
        return with_infinities(self.estimate, self.infinite)

    @property
    def whole(self) -> "Result":
        """The fit to the data, which tests and scores describe."""
        return self.origin[0] if self.origin else self

    @cached_property
    def fitted(self) -> Law:
        """The law with every parameter filled in, or the one that it tends to at a limit."""
        return self.limiting or self.law.with_estimates(self.estimate)

    @property
    def values(self) -> Values:
        """What ``fitted`` evaluates its cells at: just inside a boundary, where no ratio is 0/0."""
        space = self.law.space
        if self.limiting is not None or not space.size:
            return self.fitted.filled()
        return {name: float(np.ravel(value)[0]) for name, value in space.values_at(self.estimate).items()}

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.whole.law.space.dimension * self.mean_design_effect

    @property
    def bic(self) -> float:
        effect = max(self.mean_design_effect, 1e-6)
        penalty = self.whole.law.space.dimension * effect * math.log(self.table.total / effect)
        return -2 * self.loglik + penalty

    def loglik_if_changed(self) -> float | None:
        """The log-likelihood that the model's code now gives at the estimates, if it is not the fit's."""
        whole = self.whole
        if not math.isfinite(whole.loglik):
            return None
        loglik = float(Chances(whole.fitted, whole.table).log_cells(whole.values)[0] @ whole.table.count)
        is_same = math.isclose(loglik, whole.loglik, rel_tol=1e-6, abs_tol=1e-8 * whole.table.total)
        return None if is_same else loglik

    def current(self) -> "Result":
        """Itself, unless a user's model has changed since the fit: a test would then mix two models."""
        loglik = None if self.law.is_built_in else self.loglik_if_changed()
        if loglik is not None:
            raise DataError(
                f"{self.law.name}, or something that it uses, has changed since this fit: it now gives the "
                f"data a log-likelihood of {loglik:.3f}, where the fit had {self.whole.loglik:.3f}. Fit "
                "again, or restore the model."
            )
        return self

    def sampled(self, what: str) -> Posterior:
        if self.posterior is None:
            raise DataError(f"{what} need a posterior. Fit the model with " + option("method", "bayes") + ".")
        return self.posterior
