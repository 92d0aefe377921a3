"""Likelihood-ratio tests: of a fit against a larger one, and of whether couples differ."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from scipy.special import chdtrc

from fecund.estimation.fit import Fit, result_of
from fecund.estimation.inference.display import Displayed, format_pvalue
from fecund.estimation.inference.term_tests import LikelihoodRatioTest, likelihood_ratio
from fecund.models.distributions.beta_mixing import BetaMixture
from fecund.models.distributions.poisson_beta_binomial import PoissonBetaBinomial
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.tables.counts import Counts
from fecund.tables.table import Table


def likelihood_ratio_test(smaller: Fit, larger: Fit) -> LikelihoodRatioTest:
    """Test a model against one that has further terms or free parameters, fitted to the same cases.

    For a survey, the p-value has Rao and Scott's correction. Fits by another method are first repeated by
    maximum likelihood.

    >>> import fecund as fc
    >>> data = fc.Counts.from_values([0, 1, 1, 2, 3, 5], covariates={"age": [17, 22, 25, 30, 38, 44]})
    >>> fits = [fc.StoppedSons(mean, 0, 0, 0).fit(data) for mean in (None, "~ age")]
    >>> fc.likelihood_ratio_test(*fits).df
    1
    """
    if not isinstance(smaller, Fit) or not isinstance(larger, Fit):
        raise DataError("likelihood_ratio_test takes two fits, as in (model.fit(data), larger.fit(data)).")
    return likelihood_ratio(result_of(smaller), result_of(larger))


@dataclass(frozen=True, eq=False, repr=False)
class HeterogeneityTest(Displayed):
    """``statistic`` is twice the log-likelihood ratio of ``alternative`` (theta free) to ``null``."""

    statistic: float
    pvalue: float
    null: Fit
    alternative: Fit
    notes: tuple[Note, ...]

    @property
    def table(self) -> pd.DataFrame:
        fits = {"theta = 0": self.null, "theta estimated": self.alternative}
        return pd.DataFrame({name: {**fit.params, "loglik": fit.loglik} for name, fit in fits.items()}).T

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        heading = f"Test of theta = 0: likelihood ratio {self.statistic:.3f}, {format_pvalue(self.pvalue)}"
        return heading, self.table, self.notes


def heterogeneity_test(model: BetaMixture, data: Table) -> HeterogeneityTest:
    """Test theta = 0, that all couples have the same chance of a son, by a likelihood ratio.

    theta = 0 is a boundary, so the ratio is 0 half the time and chi-square on 1 df otherwise.

    >>> import fecund as fc
    >>> fc.heterogeneity_test(fc.BetaGeometric(), fc.Counts({1: 50, 2: 30, 3: 15, "4+": 5})).pvalue
    1.0
    """
    if not isinstance(model, BetaMixture) or model.theta is not None:
        raise DataError("Give a model whose theta is left to be estimated, such as BetaGeometric().")
    sons_alone = isinstance(model, PoissonBetaBinomial) and isinstance(data, Counts)
    if sons_alone and all(isinstance(model.params[name], str | None) for name in ("lam", "mu")):
        raise DataError(
            "At theta = 0, sons alone cannot separate lam from mu, and the test has no known distribution. "
            "Hold mu at the known share of male births, or use a table of sons and daughters."
        )
    null, alternative = model.replace(theta=0).fit(data), model.fit(data)
    if not (null.converged and alternative.converged):
        raise DataError("The likelihood of these data has no clear maximum to test. Hold a parameter.")
    notes = [
        Note(
            "boundary_mixture",
            "The p-value is from an equal mixture of 0 and chi-square on 1 df, since theta cannot be "
            "negative.",
        )
    ]
    statistic = 0.0 if alternative.params["theta"] == 0 else max(2 * (alternative.loglik - null.loglik), 0.0)
    if data.design:
        effect = alternative.design_effect["theta"]
        statistic /= effect
        notes.append(Note("design_effect", f"The ratio was divided by theta's design effect, {effect:.2f}."))
    if null.at_boundary:
        notes.append(
            Note(
                "null_on_boundary",
                f"{', '.join(null.at_boundary)} is on a boundary too, so the p-value is approximate.",
            )
        )
    if sons_alone:
        notes.append(
            Note("theta_from_one_sex", "From sons alone, differences in family size also raise theta.")
        )
    pvalue = float(chdtrc(1, statistic)) / 2 if statistic > 0 else 1.0
    return HeterogeneityTest(statistic, pvalue, null, alternative, tuple(notes))
