"""Everything that differs between ArviZ 0 (with PyMC 5) and ArviZ 1 (with PyMC 6)."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.table import Table
from fecund.estimation.posterior import Posterior

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r"\s*ArviZ is undergoing", category=FutureWarning)
    import arviz as az

_VERSION_0 = az.__version__.startswith("0.")


def to_arviz(posterior: Posterior, names: Sequence[str], table: Table) -> Any:
    """An InferenceData under ArviZ 0 and a DataTree under ArviZ 1.

    It has no log_likelihood group, because ArviZ would leave out whole cells and not single women.
    """
    groups = {
        "posterior": {name: posterior.draws[:, :, i].copy() for i, name in enumerate(names)},
        "sample_stats": {name: values.copy() for name, values in posterior.stats.items()},
        "observed_data": {"count": np.array(table.count)},
    }
    labels: dict[str, Any] = {"coords": {"cell": table.labels}, "dims": {"count": ["cell"]}}
    return az.from_dict(**groups, **labels) if _VERSION_0 else az.from_dict(groups, **labels)


def diagnose(draws: Floats) -> dict[str, Floats]:
    """Rank-normalised R-hat and effective sample sizes of (chains, draws, parameters)."""
    columns = np.moveaxis(draws, -1, 0)
    with np.errstate(all="ignore"):
        if _VERSION_0:
            rows = [(az.rhat(x), az.ess(x, method="bulk"), az.ess(x, method="tail")) for x in columns]
        else:
            from arviz_stats.base import array_stats as stats

            rows = [
                (stats.rhat(x), stats.ess(x), stats.ess(x, method="tail", prob=(0.05, 0.95))) for x in columns
            ]
    r_hat, bulk, tail = np.array(rows, dtype=float).T
    # Chains that never moved have no R-hat, and count as unmixed.
    return {
        "r_hat": np.nan_to_num(r_hat, nan=np.inf),
        "ess_bulk": np.nan_to_num(bulk),
        "ess_tail": np.nan_to_num(tail),
    }


def smoothed_log_weights(log_likelihood: Floats) -> tuple[Floats, Floats]:
    """Pareto-smoothed leave-one-out log weights, and Pareto's k, for (cases, draws)."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if _VERSION_0:
            weights, k = az.psislw(-log_likelihood)
        else:
            from arviz_stats.base import array_stats as stats

            weights, k = stats.psislw(log_likelihood)
    return np.asarray(weights), np.asarray(k)
