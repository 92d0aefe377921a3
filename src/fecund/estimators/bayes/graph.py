"""Builds the PyMC model of a frequency table from the model's own log-probabilities."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fecund.contract.law import Law
from fecund.contract.space import Space
from fecund.data.arrays import Floats
from fecund.data.errors import DataError
from fecund.data.tally import Tally
from fecund.estimators.bayes.imports import pm, pt, pytensor
from fecund.estimators.bayes.priors import declared_arguments, is_hierarchical, parse_prior, prior_variable
from fecund.estimators.posterior import SHARES
from fecund.numerics import ops

# Starts the name of each data variable, since a parameter too may be called "stop" or "lower".
DATA = "data "


def series_length(law: Law, table: Tally, parameters: Floats) -> int:
    return int(np.max(law.series_terms(law.space.values_at(parameters), table)))


def table_inputs(law: Law, table: Tally, count: Floats, typical: Floats, largest: Floats) -> dict[str, Any]:
    """Every array that changes from table to table, with series long enough for ``largest``."""
    space, terms = law.space, series_length(law, table, largest)
    inputs = law.arrays_for_pymc(table, terms, space.values_at(np.minimum(typical, largest)))
    return {name: np.array(v, order="C") for name, v in (inputs | held_inputs(law, table, count)).items()}


def held_inputs(law: Law, table: Tally, count: Floats) -> dict[str, Any]:
    """The counts, the held values, and the ceilings that the data set."""
    # An infinite theta must stay a number through the graph's arithmetic.
    held = {f"held_{name}": min(v, 1e100) for name, v in law.space.held.items() if not ops.is_zero(v)}
    ceilings = law.ceilings(table, np.atleast_2d(count))
    return (
        {"count": count}
        | held
        | {f"ceiling_{n}": top.reshape(count.shape[:-1]) for n, top in ceilings.items()}
    )


def tops(law: Law, table: Tally) -> Floats:
    """The largest value of each parameter that the table allows."""
    most = law.space.most.copy()
    for name, ceiling in law.ceilings(table, table.count[None]).items():
        most[law.space.names.index(name)] = ceiling[0]
    return most


def unconstrained(space: Space, estimate: Floats, most: Floats | None = None) -> Floats:
    """Roughly where an estimate lies on PyMC's log and logit scales, as a place to start from."""
    if space.has_shares:
        return np.zeros(space.dimension)
    most = space.most if most is None else most
    inside = np.clip(estimate, 0.01, np.minimum(0.99 * most, 20))
    return space.linked(np.where(space.is_real, estimate, inside), most)


def declare(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The inputs as data of the current PyMC model."""
    # pm.Data would turn masks and indices into floats.
    data = {name: pytensor.shared(value, name=DATA + name) for name, value in inputs.items()}
    for variable in data.values():
        pm.modelcontext(None).register_data_var(variable)
    return data


def log_cells(law: Law, data: Mapping[str, Any], free: Mapping[str, Any]) -> Any:
    held = {name: data.get(f"held_{name}", 0.0) for name in law.space.held}
    return law.log_cells(held | dict(free), dict(data))


def add_likelihood(law: Law, data: Mapping[str, Any], free: Mapping[str, Any]) -> None:
    """Add Σ count × log P(cell) to the current PyMC model. Its cost is per cell, not per woman."""
    pm.Potential("likelihood", (log_cells(law, data, free) * data["count"]).sum())


def add_priors(law: Law, data: Mapping[str, Any], priors: Mapping[str, str]) -> dict[str, Any]:
    """The free parameters, in order, as variables of the current PyMC model."""
    free: dict[str, Any] = {}
    for name, text in priors.items():
        if name == SHARES:
            free |= _shares(law, text)
        elif f"ceiling_{name}" in data:
            free[name] = _below_ceiling(name, text, data[f"ceiling_{name}"])
        else:
            free[name] = prior_variable(name, text)
    return {name: free[name] for name in law.space.names if name in free}


def graph(law: Law, inputs: Mapping[str, Any], priors: Mapping[str, str]) -> Any:
    with pm.Model() as built:
        data = declare(inputs)
        add_likelihood(law, data, add_priors(law, data, priors))
    return built


def _below_ceiling(name: str, text: str, ceiling: Any) -> Any:
    """A parameter whose prior is cut off where the data rule it out, so that no step can land there."""
    family, arguments, keywords = declared_arguments(name, text)
    prior = family.dist(*arguments, **keywords)
    # Rescaling the part that is left, as truncation does, would change the law of the hyperparameters.
    if is_hierarchical(text):
        return _cut_off(name, prior, ceiling)
    if family is pm.Uniform:
        lower, upper = prior.owner.op.dist_params(prior.owner)
        return pm.Uniform(name, lower, pt.minimum(upper, ceiling))
    if family is pm.TruncatedNormal:
        mu, sigma, lower, upper = prior.owner.op.dist_params(prior.owner)
        return pm.TruncatedNormal(
            name, mu, sigma, lower=pt.maximum(lower, 0), upper=pt.minimum(upper, ceiling)
        )
    try:
        pm.logcdf(prior, ceiling)
    except NotImplementedError:
        return _cut_off(name, prior, ceiling)
    return pm.Truncated(name, prior, lower=0.0, upper=ceiling)


def _cut_off(name: str, prior: Any, ceiling: Any) -> Any:
    value = pm.Uniform(name, 0.0, ceiling)
    pm.Potential(f"{name}_prior", pm.logp(prior, value))
    return value


def _shares(law: Law, text: str) -> dict[str, Any]:
    family, arguments, keywords = parse_prior(text)
    concentration = [*arguments, *keywords.values()]
    names = [parameter.name for parameter in law.space.free if parameter.kind == "share"]
    is_dirichlet = family is pm.Dirichlet and not is_hierarchical(text)
    if not is_dirichlet or len(concentration) not in (1, len(names)) or min(concentration) <= 0:
        raise DataError(
            f"The prior of the shares is 'Dirichlet(a)', with one positive number or {len(names)}."
        )
    pm.modelcontext(None).add_coord("share", names)
    shares = pm.Dirichlet(SHARES, np.ones(len(names)) * concentration, dims="share") * law.space.share_total
    return {name: pm.Deterministic(name, pt.as_tensor(shares[i])) for i, name in enumerate(names)}
