"""The PyMC model of a table that a user can sample, predict from and extend."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fecund.contract.law import Law
from fecund.data.errors import DataError
from fecund.data.tally import Tally
from fecund.estimators.bayes.graph import add_priors, log_cells, table_inputs
from fecund.estimators.bayes.imports import pm, pt
from fecund.estimators.bayes.linear import LinearModel
from fecund.estimators.bayes.priors import is_hierarchical, resolve_priors
from fecund.estimators.bayes.versions import quiet_draws
from fecund.estimators.point import fit_table
from fecund.regression.law import Regression


def build_model(law: Law, table: Tally, priors: Mapping[str, Any] | None) -> Any:
    """Its series are long enough for any plausible value."""
    if isinstance(law, Regression):
        linear = LinearModel(law, table, priors)
        _refuse_hierarchical(linear.priors)
        return linear.graph(for_user=True)
    texts = resolve_priors(law, priors)
    _refuse_hierarchical(texts)
    space, peak = law.space, fit_table(law, table)
    typical = np.clip(peak.estimate, -200, 200)
    inputs = table_inputs(law, table, np.array(table.count), typical, np.minimum(4 * typical + 20, 200))
    inputs.pop("common_tails", None)  # A user's chain may start anywhere.
    at_peak = {name: float(np.ravel(value)[0]) for name, value in space.values_at(typical).items()}
    replicator = law.replicator(table, at_peak)
    observed = np.bincount(replicator.position, table.count, len(replicator.labels))
    data = {name: pt.as_tensor(value) for name, value in inputs.items()}

    def logp(count: Any, _: Any, *free: Any) -> Any:
        cells = log_cells(law, data, dict(zip(space.names, free, strict=True)))
        return (cells * count[replicator.position]).sum()

    def random(_: Any, *free: Any, rng: np.random.Generator, size: Any) -> Any:
        shape = np.broadcast_shapes(*map(np.shape, free)) if size is None else tuple(size)
        natural = np.empty((*shape, space.size))
        for column, value in enumerate(free):
            natural[..., column] = value
        drawn = np.empty((*shape, len(observed)))
        for row in np.ndindex(shape):
            values = {
                name: float(np.ravel(value)[0]) for name, value in space.values_at(natural[row]).items()
            }
            drawn[row] = replicator.draw(values, rng)
        return drawn

    quiet_draws("Table")
    with pm.Model(coords={"cell": replicator.labels}) as built:
        free = add_priors(law, data, texts)
        pm.Deterministic("likelihood", logp(observed, None, *free.values()))
        # The first argument gives PyMC the number of cells.
        signature = ",".join(["(n)", *["()"] * space.size]) + "->(n)"
        shared = {"logp": logp, "random": random, "signature": signature, "class_name": "Table"}
        pm.CustomDist("count", observed, *free.values(), **shared, observed=observed, dims="cell")
    return built


def _refuse_hierarchical(priors: Mapping[str, str]) -> None:
    """A fit keeps no draws of hyperparameters, and without them PyMC would predict from the prior."""
    for name, text in priors.items():
        if is_hierarchical(text):
            raise DataError(
                f"to_pymc takes priors whose arguments are numbers, and that of {name} is {text}. To predict "
                "from a fit, give any such prior, as it plays no part. To sample this one, use "
                "fit(method='bayes'), or build your own PyMC model with the model's rv."
            )
