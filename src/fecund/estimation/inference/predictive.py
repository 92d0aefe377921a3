"""Leave-one-out cross-validation and posterior predictive checks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fecund.estimation.inference.chi_square import fitted_bins, pearson_statistic
from fecund.estimation.inference.display import Displayed, format_pvalue
from fecund.estimation.laws.chances import Chances
from fecund.estimation.result import Result
from fecund.support.arrays import Seed, generator
from fecund.support.notes import Note

LOO_DRAWS = 4000
WORST_PARETO_K = 0.7
_LOO_CELLS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False, repr=False)
class Loo(Displayed):
    """``elpd`` is the expected log predictive density: higher is better. ``p_loo`` counts parameters.

    ``table`` has each cell's count, and the elpd and Pareto k of one case in it.
    """

    elpd: float
    se: float
    p_loo: float
    table: pd.DataFrame
    notes: tuple[Note, ...]

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[Note]]:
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
    notes: tuple[Note, ...]

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[Note]]:
        return f"Posterior predictive check: {format_pvalue(self.pvalue)}", self.table, self.notes


def loo(result: Result) -> Loo:
    from scipy.special import logsumexp

    from fecund.estimation.bayes.versions import smoothed_log_weights

    result = result.whole
    table = result.table
    draws = result.sampled("Leave-one-out scores").thinned(LOO_DRAWS)
    values = result.law.space.values_at(draws)
    used = table.count > 0
    cells = table.regrouped(table.cells, used)
    pointwise = np.zeros(len(table))
    within, pareto_k = np.empty((2, len(cells)))
    for start in range(0, len(cells), _LOO_CELLS_AT_ONCE):
        cut = slice(start, start + _LOO_CELLS_AT_ONCE)
        log_cells = Chances(result.law, cells.regrouped(cells.cells, cut)).log_cells(values).T
        weights, k = smoothed_log_weights(log_cells)
        # A cell whose probability is the same in every draw has no tail to judge.
        constant = np.ptp(log_cells, axis=1) < 1e-9
        left_out = logsumexp(weights + log_cells, axis=1) - logsumexp(weights, axis=1)
        pointwise[np.flatnonzero(used)[cut]] = np.where(constant, log_cells[:, 0], left_out)
        within[cut] = logsumexp(log_cells, axis=1) - np.log(len(draws))
        pareto_k[cut] = np.where(constant, 0, k)
    columns = {"count": table.count[used], "elpd": pointwise[used], "pareto_k": pareto_k}
    notes = []
    if (unsafe := ~(pareto_k <= WORST_PARETO_K)).any():
        notes.append(
            Note.warning(
                "unreliable_loo",
                f"Pareto's k is above {WORST_PARETO_K} in {unsafe.sum()} cells: single cases move the "
                "posterior so much that LOO is unreliable. Compare models by AIC instead.",
            )
        )
    return Loo(
        elpd=float(table.count @ pointwise),
        se=float(np.sqrt(table.covariance(pointwise[:, None]).item())),
        p_loo=float(table.count[used] @ (within - pointwise[used])),
        table=pd.DataFrame(columns, index=pd.Index(np.array(table.labels)[used], name="cell")),
        notes=tuple(notes),
    )


def posterior_predictive(result: Result, min_expected: float, seed: Seed) -> PredictiveCheck:
    result = result.whole
    space, rng = result.law.space, generator(seed)
    most_draws = 200 if result.law.has_coefficients else 1000
    values = space.values_at(result.sampled("Predictive checks").thinned(most_draws))
    bins, effect = fitted_bins(result, min_expected), result.mean_design_effect
    observed, expected, variance = bins.tally(values, bins.table.count[None])
    notes = [
        Note(
            "data_used_twice",
            "This p-value uses the data twice, so it errs toward the model. chi_square() is the stricter "
            "test.",
        )
    ]
    if bins.multinomial:
        size = max(round(result.table.total / effect), 1)
        chances = expected / expected.sum(axis=1, keepdims=True)
        simulated = rng.multinomial(size, chances) * result.table.total / size
    else:
        # Events among those at risk are nearly binomial, with the trials that give this variance.
        chance = np.clip(1 - variance / np.maximum(expected, 1e-200), 1e-6, 1)
        trials = np.ceil(expected / chance / effect)
        simulated = rng.binomial(trials.astype(np.int64), expected / effect / np.maximum(trials, 1)) * effect
        notes.append(
            Note("cases_at_risk", "Counts are simulated among the cases that were at risk in each class.")
        )
    if result.table.design:
        notes.append(
            Note("mean_design_effect", f"The simulated counts vary by the mean design effect, {effect:.2f}.")
        )
    of_data = pearson_statistic(observed, expected, variance)
    worse = pearson_statistic(simulated, expected, variance) >= of_data
    lower, upper = np.quantile(simulated, [0.025, 0.975], axis=0)
    columns = {"observed": observed[0], "expected": expected.mean(axis=0), "lower": lower, "upper": upper}
    table = pd.DataFrame(columns, index=pd.Index(bins.labels, name="class"))
    return PredictiveCheck(float((worse.sum() + 1) / (len(worse) + 1)), table, tuple(notes))
