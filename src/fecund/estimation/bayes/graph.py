"""Builds the PyMC model of a frequency table from the model's own log-probabilities."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.errors import DataError
from fecund.data.table import Table
from fecund.estimation import ops
from fecund.estimation.bayes.imports import pm, pt
from fecund.estimation.bayes.priors import SHARES, parse_prior, resolve_priors
from fecund.estimation.model import Model
from fecund.estimation.space import Space


def series_length(model: Model, table: Table, parameters: Floats) -> int:
    return int(np.max(model._effort(model._space.values_at(parameters), table)))


def table_inputs(
    model: Model, table: Table, count: Floats, typical: Floats, largest: Floats
) -> dict[str, Any]:
    """Every array that changes from table to table, with series long enough for ``largest``."""
    space = model._space
    effort = series_length(model, table, largest)
    inputs = model._symbolic_constants(table, effort, space.values_at(np.minimum(typical, largest))) | {
        "count": count
    }
    inputs |= {f"held_{key}": value for key, value in space.held.items() if not ops.is_zero(value)}
    ceilings = model._ceilings(table, np.atleast_2d(count))
    inputs |= {f"ceiling_{name}": bound.reshape(count.shape[:-1]) for name, bound in ceilings.items()}
    return {name: np.array(value, order="C") for name, value in inputs.items()}


def unconstrained(space: Space, estimate: Floats) -> Floats:
    """Roughly where an estimate lies on PyMC's log and logit scales, as a place to start from."""
    if space.has_shares:
        return np.zeros(space.dimension)
    top = np.array([parameter.upper for parameter in space.free])
    inside = np.clip(estimate, 0.01, np.minimum(0.99 * top, 20))
    return np.log(inside / (1 - inside / top))


def declare(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The inputs as data of the current PyMC model."""
    import pytensor

    # pm.Data would turn masks and indices into floats.
    data = {name: pytensor.shared(value, name=name) for name, value in inputs.items()}
    for variable in data.values():
        pm.modelcontext(None).register_data_var(variable)
    return data


def add_likelihood(model: Model, data: Mapping[str, Any], free: Mapping[str, Any]) -> None:
    """Add Σ count × log P(cell) to the current PyMC model. Its cost is per cell, not per woman."""
    space = model._space
    values = {key: data.get(f"held_{key}", 0.0) for key in space.held}
    values |= {parameter.key: parameter.to_coordinate(free[parameter.name]) for parameter in space.free}
    pm.Potential("likelihood", (model._log_cells(values, dict(data)) * data["count"]).sum())


def graph(model: Model, inputs: Mapping[str, Any], priors: Mapping[str, str]) -> Any:
    space = model._space
    free: dict[str, Any] = {}
    with pm.Model() as built:
        data = declare(inputs)
        for name, text in priors.items():
            if name == SHARES:
                free |= _shares(model, text)
            elif f"ceiling_{name}" in data:
                free[name] = _below_ceiling(name, text, data[f"ceiling_{name}"])
            else:
                family, arguments, keywords = parse_prior(text)
                free[name] = family(name, *arguments, **keywords)
        add_likelihood(model, data, {name: free[name] for name in space.names})
    return built


def _below_ceiling(name: str, text: str, ceiling: Any) -> Any:
    """A parameter whose prior is cut off where the data rule it out, so that no step can land there."""
    family, arguments, keywords = parse_prior(text)
    prior = family.dist(*arguments, **keywords)
    lower, upper = 0.0, ceiling
    if family in (pm.Uniform, pm.TruncatedNormal):
        own_lower, own_upper = prior.owner.op.dist_params(prior.owner)[-2:]
        lower, upper = own_lower, pt.minimum(own_upper, ceiling)
    value = pm.Deterministic(name, lower + (upper - lower) * pm.Uniform(f"{name}_fraction"))
    pm.Potential(f"{name}_prior", pm.logp(prior, value))
    return value


def _shares(model: Model, text: str) -> dict[str, Any]:
    family, arguments, keywords = parse_prior(text)
    concentration = [*arguments, *keywords.values()]
    names = [parameter.name for parameter in model._space.free if parameter.domain == "share"]
    if family is not pm.Dirichlet or len(concentration) not in (1, len(names)) or min(concentration) <= 0:
        raise DataError(
            f"The prior of the shares is 'Dirichlet(a)', with one positive number or {len(names)}."
        )
    shares = pm.Dirichlet(SHARES, np.ones(len(names)) * concentration) * model._space.share_total
    return {name: pm.Deterministic(name, pt.as_tensor(shares[i])) for i, name in enumerate(names)}


def build_model(model: Model, table: Table, priors: Mapping[str, Any] | None) -> Any:
    """The model for a user to extend, with series long enough for any plausible value."""
    space = model._space
    typical = model.fit(table)._estimate
    inputs = table_inputs(model, table, np.array(table.count), typical, np.minimum(4 * typical + 20, 200))
    return graph(model, inputs, resolve_priors(space, priors))
