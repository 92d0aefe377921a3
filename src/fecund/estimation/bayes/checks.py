"""Leave-one-out cross-validation and posterior predictive checks on frequency tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fecund.estimation.chi_square import fitted_classes, pearson_statistic
from fecund.estimation.display import Displayed, format_pvalue
from fecund.estimation.fit import Fit
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.seeds import Seed, generator


@dataclass(frozen=True, eq=False, repr=False)
class Loo(Displayed):
    """``elpd`` is the expected log predictive density: higher is better. ``p_loo`` counts parameters.

    ``table`` has each cell's count, and the elpd and Pareto k of one case in it.
    """

    elpd: float
    se: float
    p_loo: float
    table: pd.DataFrame
    notes: tuple[str, ...]

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        return (
            f"LOO: elpd {self.elpd:,.2f} (SE {self.se:,.2f}), p_loo {self.p_loo:.2f}",
            self.table,
            self.notes,
        )


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck(Displayed):
    """``table`` has each class's observed count, and the mean and 95% range of the simulated ones.

    ``pvalue`` is the share of simulated tables that fit their own draw worse, by Pearson's measure.
    """

    pvalue: float
    table: pd.DataFrame
    notes: tuple[str, ...]

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        return f"Posterior predictive check: {format_pvalue(self.pvalue)}", self.table, self.notes


def loo(fit: Fit) -> Loo:
    from scipy.special import logsumexp

    from fecund.estimation.bayes.arviz_versions import smoothed_log_weights

    space, table = fit._spec._space, fit.data
    draws, used = fit._sampled("Leave-one-out scores").thinned(4000), table.count > 0
    log_cells = Likelihood(fit._spec, table).log_cells(space.values_at(draws)).T[used]
    weights, pareto_k = smoothed_log_weights(log_cells)
    pointwise = np.zeros(len(table))
    pointwise[used] = logsumexp(weights + log_cells, axis=1) - logsumexp(weights, axis=1)
    # A cell whose probability is the same in every draw has no tail to judge.
    constant = np.ptp(log_cells, axis=1) < 1e-9
    pointwise[np.flatnonzero(used)[constant]], pareto_k[constant] = log_cells[constant, 0], 0
    within = logsumexp(log_cells, axis=1) - np.log(len(draws))
    columns = {"count": table.count[used], "elpd": pointwise[used], "pareto_k": pareto_k}
    notes = []
    if (unsafe := ~(pareto_k <= 0.7)).any():
        notes.append(
            f"Pareto's k is above 0.7 in {unsafe.sum()} cells: single cases move the posterior so much that "
            "LOO is unreliable. Compare models by AIC instead."
        )
    return Loo(
        elpd=float(table.count @ pointwise),
        se=float(np.sqrt(table._covariance(pointwise[:, None]).item())),
        p_loo=float(table.count[used] @ (within - pointwise[used])),
        table=pd.DataFrame(columns, index=pd.Index(np.array(table.labels)[used], name="cell")),
        notes=tuple(notes),
    )


def posterior_predictive(fit: Fit, min_expected: float, seed: Seed) -> PredictiveCheck:
    space, rng = fit._spec._space, generator(seed)
    values = space.values_at(fit._sampled("Predictive checks").thinned(1000))
    classes, effect = fitted_classes(fit, min_expected), fit._mean_design_effect
    observed, expected, variance = classes.tally(values, classes.table.count[None])
    notes = [
        "This p-value uses the data twice, so it errs toward the model. chi_square() is the stricter test."
    ]
    if classes.multinomial:
        size = max(round(fit.data.total / effect), 1)
        simulated = (
            rng.multinomial(size, expected / expected.sum(axis=1, keepdims=True)) * fit.data.total / size
        )
    else:
        # Events among those at risk are nearly binomial, with the trials that give this variance.
        chance = np.clip(1 - variance / np.maximum(expected, 1e-200), 1e-6, 1)
        trials = np.ceil(expected / chance / effect)
        simulated = rng.binomial(trials.astype(np.int64), expected / effect / np.maximum(trials, 1)) * effect
        notes.append("Counts are simulated among the cases that were at risk in each class.")
    if fit.data.design:
        notes.append(f"The simulated counts vary by the mean design effect, {effect:.2f}.")
    worse = pearson_statistic(simulated, expected, variance) >= pearson_statistic(
        observed, expected, variance
    )
    lower, upper = np.quantile(simulated, [0.025, 0.975], axis=0)
    columns = {"observed": observed[0], "expected": expected.mean(axis=0), "lower": lower, "upper": upper}
    table = pd.DataFrame(columns, index=pd.Index(classes.labels, name="class"))
    return PredictiveCheck(float((worse.sum() + 1) / (len(worse) + 1)), table, tuple(notes))
