"""The PyMC model of a law with covariates. Each formula's coefficients are one vector, on a common scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.errors import DataError, require_choice
from fecund.data.tally import Tally
from fecund.data.words import listed
from fecund.estimators.bayes.graph import add_likelihood, add_priors, declare, held_inputs, unconstrained
from fecund.estimators.bayes.imports import pm, pt
from fecund.estimators.bayes.priors import as_text, is_hierarchical, parse_prior, prior_draws, resolve_priors
from fecund.regression.law import Regression
from fecund.regression.predictor import Predictor

# The prior SD of a term's effect over 2 SDs of its column, or between its two values.
_SLOPE_SD = 2.5


class LinearModel:
    """``priors`` has the text of each, with a coefficient's in its own units."""

    def __init__(
        self, law: Regression, table: Tally, given: Mapping[str, Any] | None, power: float = 1
    ) -> None:
        if not isinstance(given, Mapping | None):
            raise DataError(
                "priors maps names to distributions, as in priors={'mean:age': 'Normal(0, 0.1)'}."
            )
        base, self._given, self._law = law.base, dict(given or {}), law
        for name in self._given:
            require_choice(
                "estimated parameter in priors:", name, dict.fromkeys([*law.space.names, *law.predictors])
            )
        of_base = resolve_priors(
            base, {name: self._given[name] for name in self._given if name in base.params}
        )
        self._scalars = {name: text for name, text in of_base.items() if name not in law.predictors}
        self.priors, table = dict(self._scalars), table.with_covariates(law.covariates)
        self.inputs = base.arrays(table, 0, by_cell=True) | held_inputs(law, table, table.count * power)
        for name, basis in law.bases(law.rows_of(table)).items():
            predictor = law.predictors[name]
            matrix, shift = (predictor.root @ part for part in predictor.scaling)
            centre, spread = self._normal_priors(predictor, of_base[name])
            own = {"matrix": basis.matrix @ matrix, "offset": basis.offset + basis.matrix @ shift}
            self.inputs |= {
                f"{key}_{name}": v for key, v in (own | {"centre": centre, "spread": spread}).items()
            }
        self.inputs = {name: np.array(value, order="C") for name, value in self.inputs.items()}
        self.outputs = [*self._scalars, *(f"{name}_scaled" for name in law.predictors)]

    def _normal_priors(self, predictor: Predictor, own: str) -> tuple[Floats, Floats]:
        """The intercept, at the mean of the covariates, follows the parameter's ``own`` prior."""
        with np.errstate(divide="ignore"):
            low, middle, high = np.quantile(predictor.linked(prior_draws(own)), [0.159, 0.5, 0.841])
        centre, spread = np.zeros(len(predictor.names)), np.full(len(predictor.names), _SLOPE_SD)
        spread *= max((high - low) / 2 / _SLOPE_SD, 1) if predictor.link == "identity" else 1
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
    def key(self) -> tuple[Any, ...]:
        arrays = tuple((name, value.ndim, value.dtype.str) for name, value in self.inputs.items())
        return "linear", self._law.base.graph_key, arrays, tuple(self._scalars.items())

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [()] * len(self._scalars) + [(len(p.names),) for p in self._law.predictors.values()]

    def graph(self, for_user: bool = False) -> Any:
        with pm.Model() as built:
            data = (
                {name: pt.as_tensor(v) for name, v in self.inputs.items()}
                if for_user
                else declare(self.inputs)
            )
            free = add_priors(self._law.base, data, self._scalars)
            for name, predictor in self._law.predictors.items():
                labels = {"dims": f"{name}_term"} if for_user else {}
                if for_user:
                    built.add_coord(labels["dims"], predictor.columns)
                scaled = pm.Normal(f"{name}_scaled", data[f"centre_{name}"], data[f"spread_{name}"], **labels)
                if for_user:
                    pm.Deterministic(
                        f"{name}_coefficients",
                        pt.dot(predictor.scaling[0], scaled) + predictor.scaling[1],
                        **labels,
                    )
                free[name] = predictor.unlinked(
                    pt.dot(data[f"matrix_{name}"], scaled) + data[f"offset_{name}"]
                )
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
        law, draws, start = self._law, np.empty(recorded.shape), 0
        for name in [*self._scalars, *law.predictors]:
            at = law.positions[name]
            own, start = recorded[..., start : start + at.stop - at.start], start + at.stop - at.start
            draws[..., at] = own @ p.scaling[0].T + p.scaling[1] if (p := law.predictors.get(name)) else own
        return draws

    def notes(self, estimate: Floats, se: Floats) -> list[str]:
        """Given the maximum likelihood."""
        far = []
        for name, scaled in self._scaled(estimate).items():
            beyond = np.abs(scaled - self.inputs[f"centre_{name}"]) > 3 * self.inputs[f"spread_{name}"]
            far += np.array(self._law.predictors[name].names)[
                beyond & np.isfinite(se[self._law.positions[name]])
            ].tolist()
        conflict = (
            f"The likelihood puts {listed(far or [''])} over 3 prior SDs out, so the prior pulls on the "
            "result. Centre the covariates of powers and interactions, or give wider priors."
        )
        described = "; ".join(f"{name} ~ {text}" for name, text in self.priors.items())
        return [
            *[conflict] * bool(far),
            f"Priors, with each intercept taken at the mean of its covariates: {described}.",
        ]


def _normal(name: str, prior: Any) -> Floats:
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
