"""Builds the PyMC model of a table, with or without covariates, from the model's own probabilities."""

from collections.abc import Callable, Hashable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from fecund.estimation.bayes.priors import (
    as_text,
    declared_arguments,
    is_hierarchical,
    parse_prior,
    prior_draws,
    prior_variable,
    resolve_priors,
)
from fecund.estimation.bayes.versions import PyMCModel, Tensor, pm, pt, pytensor
from fecund.estimation.formulas.formula import Predictor
from fecund.estimation.formulas.law import Regression
from fecund.estimation.inference.folding import counted, folded_names, folds_of
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.protocols import ceilings_of
from fecund.estimation.laws.space import Space
from fecund.estimation.result import SHARES
from fecund.numerics import ops
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.support.wording import listed_briefly
from fecund.tables.tally import Tally

# Starts the name of each data variable, since a parameter too may be called "stop" or "lower".
DATA = "data "
# The prior SD of a term's effect over 2 SDs of its column, or between its two values.
_MOST_NUMBERS = 20_000_000
_SLOPE_SD = 2.5

# The arrays that change from table to table.
Inputs = Mapping[str, np.ndarray]
# Makes them tensors of the current PyMC model: ``as_data`` or ``as_constants``.
AsTensors = Callable[[Inputs], dict[str, Tensor]]


def series_length(law: Law, table: Tally, parameters: Floats) -> int:
    return int(np.max(law.series_terms(law.space.values_at(parameters), table)))


def table_inputs(
    law: Law, table: Tally, count: Floats, typical: Floats, largest: Floats
) -> dict[str, np.ndarray]:
    """Every array that changes from table to table, with series long enough for ``largest``."""
    terms = series_length(law, table, largest)
    arrays = law.arrays_for_pymc(table, terms, law.space.values_at(np.minimum(typical, largest)))
    return _contiguous(arrays | _held_inputs(law, table, count))


def _contiguous(arrays: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    return {name: np.array(value, order="C") for name, value in arrays.items()}


def _held_inputs(law: Law, table: Tally, count: Floats) -> dict[str, Floats | float]:
    """The counts, the held values, and the ceilings that the data set."""
    # An infinite theta must stay a number through the graph's arithmetic.
    held = {f"held_{name}": min(v, 1e100) for name, v in law.space.held.items() if not ops.is_zero(v)}
    ceilings = ceilings_of(law, table, np.atleast_2d(count))
    return (
        {"count": count}
        | held
        | {f"ceiling_{n}": top.reshape(count.shape[:-1]) for n, top in ceilings.items()}
    )


def tops(law: Law, table: Tally) -> Floats:
    """The largest value of each parameter that the table allows."""
    most = law.space.most.copy()
    for name, ceiling in ceilings_of(law, table, table.count[None]).items():
        most[law.space.names.index(name)] = ceiling[0]
    return most


def unconstrained(space: Space, estimate: Floats, most: Floats | None = None) -> Floats:
    """Roughly where an estimate lies on PyMC's log and logit scales, as a place to start from."""
    if space.has_shares:
        return np.zeros(space.dimension)
    most = space.most if most is None else most
    inside = np.clip(estimate, 0.01, np.minimum(0.99 * most, 20))
    return space.linked(np.where(space.is_real, estimate, inside), most)


def as_data(inputs: Inputs) -> dict[str, Tensor]:
    """Variables that may hold any table's arrays."""
    # pm.Data would turn masks and indices into floats.
    data = {name: pytensor.shared(value, name=DATA + name) for name, value in inputs.items()}
    for variable in data.values():
        pm.modelcontext(None).register_data_var(variable)
    return data


def as_constants(inputs: Inputs) -> dict[str, Tensor]:
    return {name: pt.as_tensor(value) for name, value in inputs.items()}


def forms_of(inputs: Inputs) -> Hashable:
    """What two tables' arrays must have in common to share one graph."""
    return tuple((name, value.ndim, value.dtype.str) for name, value in inputs.items())


def log_cells(law: Law, data: Mapping[str, Tensor], free: Mapping[str, Tensor]) -> Tensor:
    held = {name: data.get(f"held_{name}", 0.0) for name in law.space.held}
    return law.log_cells(held | dict(free), dict(data))


def add_likelihood(law: Law, data: Mapping[str, Tensor], free: Mapping[str, Tensor]) -> None:
    """Add Σ count × log P(cell) to the current PyMC model. Its cost is per cell, not per woman."""
    pm.Potential("likelihood", (log_cells(law, data, free) * data["count"]).sum())


def add_priors(law: Law, data: Mapping[str, Tensor], priors: Mapping[str, str]) -> dict[str, Tensor]:
    """The free parameters, in order, as variables of the current PyMC model."""
    free: dict[str, Tensor] = {}
    for name, text in priors.items():
        if name == SHARES:
            free |= _shares(law, text)
        elif f"ceiling_{name}" in data:
            free[name] = _below_ceiling(name, text, data[f"ceiling_{name}"])
        else:
            free[name] = prior_variable(name, text)
    return {name: free[name] for name in law.space.names if name in free}


def graph(law: Law, inputs: Inputs, priors: Mapping[str, str], as_tensors: AsTensors) -> PyMCModel:
    """The model of a table without covariates."""
    with pm.Model(model=None) as built:
        data = as_tensors(inputs)
        add_likelihood(law, data, add_priors(law, data, priors))
    return built


def _below_ceiling(name: str, text: str, ceiling: Tensor) -> Tensor:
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


def _cut_off(name: str, prior: Tensor, ceiling: Tensor) -> Tensor:
    value = pm.Uniform(name, 0.0, ceiling)
    pm.Potential(f"{name}_prior", pm.logp(prior, value))
    return value


def _shares(law: Law, text: str) -> dict[str, Tensor]:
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


class LinearModel:
    """The model of a table with covariates. Each formula's coefficients are one vector, on a common scale.

    ``priors`` has the text of each prior, with a coefficient's in its own units.
    """

    def __init__(
        self, law: Regression, table: Tally, given: Mapping[str, object] | None, power: float = 1
    ) -> None:
        if not isinstance(given, Mapping | None):
            raise DataError(
                "priors maps names to distributions, as in priors={'mean:age': 'Normal(0, 0.1)'}."
            )
        self._law = law
        self._given = dict(given or {})
        for name in self._given:
            require_choice(
                "estimated parameter in priors:", name, dict.fromkeys([*law.space.names, *law.predictors])
            )
        base, table = law.base, table.with_covariates(law.covariates)
        _refuse_too_wide(law, len(table))
        of_base = resolve_priors(
            base, {name: self._given[name] for name in self._given if name in base.params}
        )
        self._scalars = {name: text for name, text in of_base.items() if name not in law.predictors}
        self.priors = dict(self._scalars)
        arrays = base.arrays(table, 0, by_cell=True) | _held_inputs(law, table, table.count * power)
        for name, basis in law.bases(law.rows_of(table)).items():
            predictor = law.predictors[name]
            matrix, shift = (predictor.root @ part for part in predictor.scaling)
            arrays[f"matrix_{name}"] = basis.matrix @ matrix
            arrays[f"offset_{name}"] = basis.offset + basis.matrix @ shift
            arrays[f"centre_{name}"], arrays[f"spread_{name}"] = self._normal_priors(predictor, of_base[name])
        self.inputs = _contiguous(arrays)
        self.outputs = [*self._scalars, *(f"{name}_scaled" for name in law.predictors)]

    def _normal_priors(self, predictor: Predictor, own: str) -> tuple[Floats, Floats]:
        """The intercept, at the mean of the covariates, follows the parameter's ``own`` prior."""
        with np.errstate(divide="ignore"):
            low, middle, high = np.quantile(predictor.linked(prior_draws(own)), [0.159, 0.5, 0.841])
        centre, spread = np.zeros(len(predictor.names)), np.full(len(predictor.names), _SLOPE_SD)
        if predictor.link == "identity":
            spread *= max((high - low) / 2 / _SLOPE_SD, 1)
        for column, (name, scale) in enumerate(zip(predictor.names, predictor.scales, strict=True)):
            if name in self._given:
                centre[column], spread[column] = scale * _normal(name, self._given[name])
            elif np.isfinite(predictor.spreads[column]):
                spread[column] = scale * predictor.spreads[column]
            elif predictor.terms[column] == "1":
                centre[column], spread[column] = middle, (high - low) / 2
            self.priors[name] = f"Normal({centre[column] / scale:.4g}, {spread[column] / scale:.4g})"
        return centre, spread

    @property
    def key(self) -> Hashable:
        return "linear", self._law.base.graph_key, forms_of(self.inputs), tuple(self._scalars.items())

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [()] * len(self._scalars) + [(len(p.names),) for p in self._law.predictors.values()]

    def graph(self, as_tensors: AsTensors, *, for_user: bool = False) -> PyMCModel:
        """A user's model has named terms, and the coefficients in their own units too."""
        with pm.Model() if for_user else pm.Model(model=None) as built:
            data = as_tensors(self.inputs)
            free = add_priors(self._law.base, data, self._scalars)
            for name, predictor in self._law.predictors.items():
                prior = data[f"centre_{name}"], data[f"spread_{name}"]
                if for_user:
                    terms, (matrix, shift) = f"{name}_term", predictor.scaling
                    built.add_coord(terms, predictor.columns)
                    scaled = pm.Normal(f"{name}_scaled", *prior, dims=terms)
                    pm.Deterministic(f"{name}_coefficients", pt.dot(matrix, scaled) + shift, dims=terms)
                else:
                    scaled = pm.Normal(f"{name}_scaled", *prior)
                linear = pt.dot(data[f"matrix_{name}"], scaled) + data[f"offset_{name}"]
                free[name] = predictor.unlinked(linear)
            add_likelihood(self._law.base, data, free)
        return built

    def _scaled(self, estimate: Floats) -> dict[str, Floats]:
        return {
            name: p.scaled(estimate[self._law.positions[name]]) for name, p in self._law.predictors.items()
        }

    def guesses(self, estimate: Floats) -> list[Floats]:
        """Places to seek the posterior's peak from: the likelihood's, and the priors' centres."""
        scalars = unconstrained(self._law.space, estimate)[
            [self._law.space.names.index(n) for n in self._scalars]
        ]
        centres = [self.inputs[f"centre_{name}"] for name in self._law.predictors]
        near = [np.clip(own, -8, 8) for own in self._scaled(estimate).values()]
        return [np.concatenate([scalars, *near]), np.concatenate([0 * scalars, *centres])]

    def natural(self, recorded: Floats) -> Floats:
        """The sampler's draws as those of the law's parameters."""
        law, draws = self._law, np.empty(recorded.shape)
        start = 0
        for name in [*self._scalars, *law.predictors]:
            at = law.positions[name]
            stop = start + at.stop - at.start
            own = recorded[..., start:stop]
            if name in law.predictors:
                matrix, shift = law.predictors[name].scaling
                own = own @ matrix.T + shift
            draws[..., at] = own
            start = stop
        return draws

    def notes(self, estimate: Floats, se: Floats) -> list[Note]:
        """Notes on the priors, given the estimates and standard errors of maximum likelihood."""
        far = []
        for name, scaled in self._scaled(estimate).items():
            beyond = np.abs(scaled - self.inputs[f"centre_{name}"]) > 3 * self.inputs[f"spread_{name}"]
            is_bounded = np.isfinite(se[self._law.positions[name]])
            far += np.array(self._law.predictors[name].names)[beyond & is_bounded].tolist()
        notes = []
        if far:
            notes.append(
                Note.warning(
                    "prior_conflict",
                    f"The likelihood puts {listed_briefly(far)} over 3 prior SDs out, so the prior pulls on "
                    "the result. Centre the covariates of powers and interactions, or give wider priors.",
                )
            )
        folds, said = folds_of(self._law), []
        for name in folded_names(list(self.priors), folds):
            first, *others = dict.fromkeys(self.priors[own] for own in folds.get(name, [name]))
            said.append(f"{counted(name, folds)} ~ {first}{' and the like' if others else ''}")
        described = "; ".join(said)
        return [
            *notes,
            Note("priors", f"Priors, with each intercept taken at the mean of its covariates: {described}."),
        ]


def _refuse_too_wide(law: Regression, cells: int) -> None:
    """PyMC's matrices are dense, and a sampler multiplies by them a hundred thousand times."""
    if (folds := folds_of(law)) and cells * len(law.coefficients) > _MOST_NUMBERS:
        raise DataError(
            f"{cells:,} cells with {counted(max(folds, key=lambda term: len(folds[term])), folds)} are too "
            "many to sample. Use "
            + option("method", "mle")
            + ", which differs little with so many cases, or fit one state at a time."
        )


def _normal(name: str, prior: object) -> Floats:
    text = as_text(name, prior)
    if is_hierarchical(text):
        raise DataError(
            f"The prior of the coefficient {name} must be normal with two numbers, as 'Normal(0, 0.1)'. For "
            "coefficients that share a law, build your own PyMC model with the model's rv."
        )
    family, arguments, keywords = parse_prior(text)
    given = {"mu": 0.0, "sigma": 1.0} | dict(zip(("mu", "sigma"), arguments, strict=False)) | keywords
    if family is not pm.Normal or len(given) != 2 or len(arguments) > 2 or not 0 < given["sigma"] < np.inf:
        raise DataError(f"The prior of the coefficient {name} must be normal, as 'Normal(0, 0.1)'.")
    return np.array([given["mu"], given["sigma"]])
