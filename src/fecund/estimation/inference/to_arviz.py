"""A Bayesian fit as ArviZ's own objects."""

import warnings

import numpy as np

from fecund.estimation.bayes import versions
from fecund.estimation.inference.predictive import LOO_DRAWS, WORST_PARETO_K, loo
from fecund.estimation.result import SHARES, Result
from fecund.support.errors import DataError

_MOST_CASES = 20_000_000


def inference_data(result: Result) -> versions.ArviZData:
    """It has no log_likelihood group, because ArviZ would leave out whole cells and not single women."""
    posterior, space, table = result.sampled("ArviZ's data"), result.law.space, result.table
    drawn = {name: posterior.draws[:, :, i].copy() for i, name in enumerate(space.names)}
    coords = {"cell": table.labels}
    dims = {"count": ["cell"]}
    if space.has_shares:
        # PyMC redraws from the prior any free variable of ``to_pymc``'s model that is not here.
        drawn[SHARES] = posterior.draws[:, :, space.is_share] / space.share_total
        coords["share"] = np.array(space.names)[space.is_share].tolist()
        dims[SHARES] = ["share"]
    for name, predictor in getattr(result.law, "predictors", {}).items():
        own = [space.names.index(coefficient) for coefficient in predictor.names]
        drawn[f"{name}_scaled"] = predictor.scaled(posterior.draws[:, :, own])
        coords[f"{name}_term"] = predictor.columns
        dims[f"{name}_scaled"] = [f"{name}_term"]
    groups = {
        "posterior": drawn,
        "sample_stats": {name: values.copy() for name, values in posterior.stats.items()},
        "observed_data": {"count": np.array(table.count)},
    }
    return versions.from_groups(groups, coords, dims)


def elpd_data(result: Result) -> versions.ArviZData:
    """Each cell's score, repeated for each of its women.

    Weighted counts are no whole numbers, so an entry is then one unit of weight, cell after cell.
    """
    scores = loo(result)
    count, elpd = (scores.table[name].to_numpy() for name in ("count", "elpd"))
    cases = max(round(count.sum()), 1)
    if cases > _MOST_CASES:
        raise DataError(
            f"ArviZ needs an entry per woman, and {cases:,} are too many. Use fecund.rank_models."
        )
    if result.table.design:
        warnings.warn(
            "az.compare takes women as sampled one by one, so its dse ignores this survey's design. "
            "fecund.rank_models gives the design's, as delta_loo_se.",
            stacklevel=3,
        )
    so_far, cuts = np.append(0, count.cumsum()), np.linspace(0, count.sum(), cases + 1)
    return versions.loo_result(
        elpd=scores.elpd,
        se=scores.se,
        p_loo=scores.p_loo,
        draws=len(result.sampled("Leave-one-out scores").thinned(LOO_DRAWS)),
        pointwise=np.diff(np.interp(cuts, so_far, np.append(0, (count * elpd).cumsum()))),
        pareto_k=scores.table["pareto_k"].to_numpy()[np.searchsorted(so_far, (cuts[1:] + cuts[:-1]) / 2) - 1],
        good_k=WORST_PARETO_K,
    )
