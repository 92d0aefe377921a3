"""The result of every estimator."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from fecund.estimation.inference import frames, predictive, storage
from fecund.estimation.inference.chi_square import ChiSquare, chi_square
from fecund.estimation.inference.folding import counted, folded_names, folds_of
from fecund.estimation.inference.intervals import profile_curve
from fecund.estimation.inference.summary import Summary, summary
from fecund.estimation.result import Result
from fecund.support.arrays import Seed, as_floats
from fecund.support.errors import DataError
from fecund.support.limits import MAX_DRAWS, whole_number
from fecund.support.notes import Note
from fecund.tables.table import table_of


class Fit:
    """A fitted model, as ``Model.fit`` returns it. Read its ``notes`` before quoting it."""

    _inner: Result

    def __init__(self, result: Result) -> None:
        if not isinstance(result, Result):
            raise DataError("A Fit is not built directly. Call a model's fit, or fecund.load.")
        vars(self)["_inner"] = result

    @cached_property
    def data(self) -> Any:
        """The table as it was fitted."""
        return table_of(self._inner.table)

    @property
    def method(self) -> str:
        return self._inner.method

    @property
    def loglik(self) -> float:
        """Σ count × log P(cell) at ``params``, with no multinomial constant."""
        return self._inner.loglik

    @property
    def converged(self) -> bool:
        """Whether the score vanishes at a peak, the moment equations were solved, or the chains mixed."""
        return self._inner.converged

    @property
    def notes(self) -> tuple[Note, ...]:
        """What to know before quoting the fit. Each is a ``str`` with a ``code`` and a ``severity``."""
        return self._inner.notes

    @property
    def estimated(self) -> tuple[str, ...]:
        """The names of the parameters that were not held."""
        return self._inner.names

    @property
    def params(self) -> pd.Series:
        """Every parameter's value: its posterior mean for "bayes". One at an infinite limit is inf."""
        return frames.params(self._inner)

    @property
    def se(self) -> pd.Series:
        """Standard errors, or posterior SDs: 0 if held, and inf if the data cannot bound it."""
        return frames.se(self._inner)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates that lie inside their range and are identified."""
        return frames.covariance(self._inner)

    @property
    def design_effect(self) -> pd.Series:
        """Each estimate's variance over its variance in a simple random sample; 1 without a design.

        The fit of one case has the whole fit's mean effect.
        """
        return frames.design_effect(self._inner)

    @property
    def at_boundary(self) -> tuple[str, ...]:
        """The estimated parameters that lie at an end of their range."""
        return self._inner.at_boundary

    @cached_property
    def model(self) -> Any:
        """The model with every parameter filled in, or the model that it tends to at a limit.

        Formulas stay as they are. ``at`` gives the model of one case.
        """
        fitted = self._inner.fitted
        return fitted.model.replace(
            **{name: v for name, v in fitted.params.items() if name in fitted.model.params}
        )

    @property
    def derived(self) -> pd.DataFrame:
        """Functions of the parameters, such as a, b and mean_children, with standard errors."""
        return frames.derived(result_of(self))

    @property
    def aic(self) -> float:
        """−2 loglik + 2 p, where p free parameters count as p × the mean design effect."""
        return self._inner.aic

    @property
    def bic(self) -> float:
        """−2 loglik + p log n, where n counts people, not cells, and a design acts as in ``aic``."""
        return self._inner.bic

    def conf_int(
        self,
        level: float = 0.95,
        method: str | None = None,
        *,
        replicates: int = 1000,
        seed: Seed = 0,
        parameters: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """``lower`` and ``upper`` limits of each parameter. Both limits of a held one are its value.

        Maximum likelihood offers "profile" (the default), "wald" and "bootstrap"; moments "wald" (the
        default) and "bootstrap"; and Bayes the equal-tailed "credible". With covariates the default
        is "wald". ``parameters`` names those that are wanted, which spares the profiles of the others.
        """
        return frames.conf_int(self._inner, level, method, replicates, seed, parameters)

    def profile(self, parameter: str, values: ArrayLike | None = None) -> pd.Series:
        """The greatest log-likelihood at each value of one parameter, by default across its likely range."""
        given = None if values is None else as_floats("values", values).ravel()
        at, loglik = profile_curve(result_of(self), parameter, given)
        return pd.Series(loglik, index=pd.Index(at, name=parameter), name="loglik")

    def draws(self, n: int = 1000, seed: Seed = 0, method: str | None = None) -> pd.DataFrame:
        """Plausible parameter values, a row per draw: "posterior", "asymptotic" or "bootstrap".

        Without a posterior, the default is the normal approximation, or the bootstrap where an estimate
        is on a boundary or imprecise. ``attrs["method"]`` says which.
        """
        return frames.draws(self._inner if self._inner.posterior else result_of(self), n, seed, method)

    def chi_square(
        self,
        min_expected: float = 5,
        *,
        method: str | None = None,
        replicates: int = 999,
        seed: Seed = 0,
        by: str | Sequence[str] | None = None,
    ) -> ChiSquare:
        """Pearson's test of fit, with cells pooled until each expects ``min_expected``.

        ``method`` gives the p-value: "asymptotic", "bootstrap" (parametric) or "corrected" (Rao-Scott).
        The default is the one that is valid for this fit, and the result says which. With covariates,
        ``by`` names some of them, and the fit is tested within their groups.

        A large sample rejects nearly any model, so read ``misplaced`` too: the share of cases in the wrong
        class, net of sampling noise. It comes with ``misplaced_interval`` and ``misplaced_classes``.

        >>> import fecund as fc
        >>> sons = fc.Counts({0: 6500, 1: 2970, 2: 3020, 3: 1430, 4: 620, 5: 300, "6+": 180})
        >>> test = fc.PoissonBetaBinomial(mu=0.52, childless=None).fit(sons).chi_square()
        >>> round(test.misplaced, 2), test.misfit_matters, test.misplaced_classes.index[0]
        (0.03, True, '2')
        """
        replicates = whole_number("replicates", replicates, 19, MAX_DRAWS)
        return chi_square(result_of(self), min_expected, method, replicates, seed, by)

    def summary(self, level: float = 0.95) -> Summary:
        """Estimates, intervals, the test of fit and notes, to display. Its ``table`` is a DataFrame."""
        return summary(self._inner, level, with_test=True)

    def predict(self, covariates: object = None, level: float = 0.95) -> pd.DataFrame:
        """Each parameter, and the distribution's mean as ``expected``, for each row of covariates.

        Each has columns ending in ``_se``, ``_lower`` and ``_upper`` too. The default rows are the
        table's cells.
        """
        from fecund.estimation.inference.prediction import predict

        return predict(result_of(self), covariates, level)

    def marginal_effects(
        self, of: str | None = None, level: float = 0.95, *, covariates: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """How the mean, or the parameter ``of``, differs with each covariate, averaged over the cases.

        A covariate that cannot move it has no row. By default it has its parameter's, as column "of" says.
        ``covariates`` names those that are wanted. The default is all but a factor whose hundreds of levels
        would take minutes, and a note then says so.
        """
        from fecund.estimation.inference.marginal_effects import marginal_effects

        return marginal_effects(result_of(self), of, level, covariates)

    def term_tests(self, method: str = "wald") -> pd.DataFrame:
        """A "wald" or "likelihood_ratio" test of each whole term of the formulas, allowing for the design."""
        from fecund.estimation.inference.term_tests import term_tests

        return term_tests(result_of(self), method)

    def at(self, /, **covariates: object) -> "Fit":
        """The fit for a case with these covariates, which serves wherever a fit without any does."""
        from fecund.estimation.inference.one_case import at

        return Fit(at(result_of(self), covariates))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit with its data and draws as JSON, which ``fecund.load`` reads."""
        storage.save(self._inner, path)

    @cached_property
    def idata(self) -> Any:
        """The posterior for ArviZ and for the model of ``to_pymc``, or None unless the method is "bayes"."""
        if self._inner.posterior is None:
            return None
        from fecund.estimation.inference.to_arviz import inference_data

        return inference_data(self._inner)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat, and the bulk and tail effective sample sizes, of a Bayesian fit."""
        return pd.DataFrame(self._inner.sampled("Diagnostics").diagnostics, index=list(self.estimated))

    def loo(self) -> predictive.Loo:
        """Leave-one-out cross-validation of a Bayesian fit, leaving out one woman and not one cell."""
        return predictive.loo(result_of(self))

    def to_elpd(self) -> Any:
        """``loo`` as ArviZ's own result, with an entry per woman, for ``az.compare``."""
        from fecund.estimation.inference.to_arviz import elpd_data

        return elpd_data(result_of(self))

    def posterior_predictive(self, min_expected: float = 5, *, seed: Seed = 0) -> predictive.PredictiveCheck:
        """The observed counts beside those of tables simulated from the posterior."""
        return predictive.posterior_predictive(result_of(self), min_expected, seed)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Fit cannot be changed. Fit a changed model in its place.")

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        params, folds = self.params, folds_of(self._inner.law)
        shown = ", ".join(
            counted(name, folds) if name in folds else f"{name}={params[name]:.6g}"
            for name in folded_names(list(params.index), folds)
        )
        return f"<Fit of {self._inner.law.name}({shown}) by {self.method}{state}, {len(self.notes)} notes>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def result_of(fit: Fit) -> Result:
    return fit._inner.current()


def model_given(fit: Fit) -> Any:
    """The model as it was given, with None for what was estimated."""
    return fit._inner.whole.law.model
