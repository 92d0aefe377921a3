"""The result of every estimator."""

import math
import os
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fecund.data.arrays import Floats, as_floats
from fecund.data.errors import DataError
from fecund.data.limits import MAX_DRAWS, whole_number
from fecund.data.table import Table
from fecund.estimation.model import Model, Values
from fecund.estimation.posterior import Posterior
from fecund.estimation.seeds import Seed

if TYPE_CHECKING:
    from fecund.estimation.bayes.checks import Loo, PredictiveCheck
    from fecund.estimation.chi_square import ChiSquare
    from fecund.estimation.summary import Summary

METHODS = {"moments": "the method of moments", "mle": "maximum likelihood", "bayes": "Bayes"}


@lru_cache
def _index(names: tuple[str, ...]) -> pd.Index:
    """Building an index costs pandas a tenth of the time that a fit takes."""
    return pd.Index(names, name="parameter")


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, as ``Model.fit`` returns it. Read its ``notes`` before quoting it.

    ``loglik`` is Σ count × log P(cell) at ``params``, with no multinomial constant. ``converged`` says
    that the score vanishes at a peak, that the moment equations were solved, or that the chains mixed.
    """

    data: Table
    method: str
    loglik: float
    converged: bool
    notes: tuple[str, ...]
    # The model as it was given. The arrays below cover its free parameters.
    _spec: Model
    _estimate: Floats
    _se: Floats
    _covariance: Floats
    _design_effect: Floats
    _inflation: Floats
    _mean_design_effect: float = 1.0
    _limiting: Model | None = None
    _posterior: Posterior | None = None

    def _series(self, name: str, estimated: Floats, held: Any) -> pd.Series:
        values = held | dict(zip(self.estimated, estimated.tolist(), strict=True))
        return pd.Series(
            np.fromiter(values.values(), float), _index(tuple(values)).view(), name=name, copy=False
        )

    @property
    def estimated(self) -> tuple[str, ...]:
        """The names of the parameters that were not held."""
        return self._spec._space.names

    @property
    def params(self) -> pd.Series:
        """Every parameter's value: its posterior mean for "bayes". One at an infinite limit is inf."""
        return self._series("estimate", self._estimate, self._spec.params)

    @property
    def se(self) -> pd.Series:
        """Standard errors, or posterior SDs: 0 if held, and inf if the data cannot bound it."""
        return self._series("se", self._se, dict.fromkeys(self._spec.params, 0.0))

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates that lie inside their range and are identified."""
        kept = np.isfinite(self._se) & (np.diag(self._covariance) > 0)
        names = np.array(self.estimated)[kept]
        return pd.DataFrame(self._covariance[np.ix_(kept, kept)], index=names, columns=names)

    @property
    def design_effect(self) -> pd.Series:
        """Each estimate's variance over its variance in a simple random sample; 1 without a design."""
        return self._series("design_effect", self._design_effect, {})

    @property
    def at_boundary(self) -> tuple[str, ...]:
        """The estimated parameters that lie at an end of their range."""
        pairs = zip(self._spec._space.free, self._estimate, strict=True)
        return tuple(parameter.name for parameter, value in pairs if value in (0, parameter.upper))

    @cached_property
    def model(self) -> Model:
        """The model with every parameter filled in, or the model that it tends to at a limit."""
        return self._limiting or self._spec._with_estimates(self._estimate)

    @property
    def derived(self) -> pd.DataFrame:
        """Functions of the parameters, such as a, b and mean_children, with standard errors."""
        from fecund.estimation.intervals import derived_quantities

        rows = derived_quantities(self)
        return pd.DataFrame(list(rows.values()), index=list(rows), columns=["estimate", "se"], dtype=float)

    @property
    def aic(self) -> float:
        """−2 loglik + 2 p, where p free parameters count as p × the mean design effect."""
        return -2 * self.loglik + 2 * self._spec._space.dimension * self._mean_design_effect

    @property
    def bic(self) -> float:
        """−2 loglik + p log n, where n counts people, not cells, and a design acts as in ``aic``."""
        effect = max(self._mean_design_effect, 1e-6)
        return -2 * self.loglik + self._spec._space.dimension * effect * math.log(self.data.total / effect)

    def conf_int(
        self, level: float = 0.95, method: str | None = None, *, replicates: int = 1000, seed: Seed = 0
    ) -> pd.DataFrame:
        """``lower`` and ``upper`` limits of each parameter. Both limits of a held one are its value.

        Maximum likelihood offers "profile" (the default), "wald" and "bootstrap"; moments "wald" (the
        default) and "bootstrap"; and Bayes the equal-tailed "credible".
        """
        from fecund.estimation.intervals import INTERVALS, limits

        method = method or INTERVALS[self.method][0]
        found = limits(self, level, method, whole_number("replicates", replicates, 20, MAX_DRAWS), seed)
        ends = [
            self._series(name, found[:, i], self._spec.params) for i, name in enumerate(["lower", "upper"])
        ]
        frame = pd.concat(ends, axis=1)
        frame.attrs.update(method=method, level=level)
        return frame

    @cached_property
    def _profile_limits(self) -> dict[float, Floats]:
        """Profile intervals already found, by level."""
        return {}

    def profile(self, parameter: str, values: ArrayLike | None = None) -> pd.Series:
        """The greatest log-likelihood at each value of one parameter, by default across its likely range."""
        from fecund.estimation.intervals import profile_curve

        at, loglik = profile_curve(
            self, parameter, None if values is None else as_floats("values", values).ravel()
        )
        return pd.Series(loglik, index=pd.Index(at, name=parameter), name="loglik")

    def draws(self, n: int = 1000, seed: Seed = 0, method: str | None = None) -> pd.DataFrame:
        """Plausible parameter values, a row per draw: "posterior", "asymptotic" or "bootstrap".

        Without a posterior, the default is the normal approximation, or the bootstrap where an estimate
        is on a boundary or imprecise. ``attrs["method"]`` says which.
        """
        from fecund.estimation.intervals import parameter_draws

        drawn, used = parameter_draws(self, whole_number("n", n, 1, MAX_DRAWS), seed, method)
        frame = pd.DataFrame(
            self._spec.params | dict(zip(self.estimated, drawn.T, strict=True)), index=range(n)
        )
        frame.attrs["method"] = used
        return frame

    def chi_square(
        self, min_expected: float = 5, *, method: str | None = None, replicates: int = 999, seed: Seed = 0
    ) -> "ChiSquare":
        """Pearson's test of fit, with cells pooled until each expects ``min_expected``.

        ``method`` gives the p-value: "asymptotic", "bootstrap" (parametric) or "corrected" (Rao-Scott).
        The default is the one that is valid for this fit, and the result says which.
        """
        from fecund.estimation.chi_square import chi_square

        return chi_square(
            self, min_expected, method, whole_number("replicates", replicates, 19, MAX_DRAWS), seed
        )

    def summary(self, level: float = 0.95) -> "Summary":
        """Estimates, intervals and notes, to print or to display. Its ``table`` is a DataFrame."""
        from fecund.estimation.summary import Summary

        return Summary.of(self, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit with its data and draws as JSON, which ``fecund.load`` reads."""
        from fecund.estimation.storage import save

        save(self, path)

    @cached_property
    def idata(self) -> Any:
        """The posterior for ArviZ, or None unless the method is "bayes"."""
        if self._posterior is None:
            return None
        from fecund.estimation.bayes.arviz_versions import to_arviz

        return to_arviz(self._posterior, self.estimated, self.data)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat, and the bulk and tail effective sample sizes, of a Bayesian fit."""
        return pd.DataFrame(self._sampled("Diagnostics").diagnostics, index=list(self.estimated))

    def loo(self) -> "Loo":
        """Leave-one-out cross-validation of a Bayesian fit, leaving out one woman and not one cell."""
        from fecund.estimation.bayes.checks import loo

        return loo(self)

    def posterior_predictive(self, min_expected: float = 5, *, seed: Seed = 0) -> "PredictiveCheck":
        """The observed counts beside those of tables simulated from the posterior."""
        from fecund.estimation.bayes.checks import posterior_predictive

        return posterior_predictive(self, min_expected, seed)

    def _sampled(self, what: str) -> Posterior:
        if self._posterior is None:
            raise DataError(f"{what} need a posterior. Fit the model with method='bayes'.")
        return self._posterior

    @property
    def _values(self) -> Values:
        """What ``model`` evaluates its cells at: just inside a boundary, where no ratio is 0/0."""
        space = self._spec._space
        if self._limiting is not None or not space.size:
            return self.model._filled()
        inside = space.values_at(self._estimate)
        return {key: float(np.ravel(value)[0]) for key, value in inside.items()}

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        shown = ", ".join(f"{name}={value:.6g}" for name, value in self.params.items())
        return (
            f"<Fit of {type(self._spec).__name__}({shown}) by {self.method}{state}, {len(self.notes)} notes>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
