"""Reads the priors that a user gives, as text or as PyMC distributions."""

import ast
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from fecund.estimation.bayes.versions import Tensor, pm, pytensor, using_pytensor
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Named
from fecund.estimation.result import SHARES
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import option

# Starts the name of each hyperparameter in a PyMC model.
HYPER = "hyperparameter "
_DRAWS = 4000
_OWN_MODEL = "build your own PyMC model with the model's rv"
_KEYWORDS = {
    "Beta": ("alpha", "beta"),
    "Gamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
    "Normal": ("mu", "sigma"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "HalfNormal": ("sigma",),
    "HalfCauchy": ("beta",),
    "Exponential": ("scale",),
    "Uniform": ("lower", "upper"),
    "Dirichlet": ("a",),
}

# A number, or the text of a hyperparameter's own prior.
Argument: TypeAlias = float | str
# One of PyMC's classes of distribution, such as pm.Beta.
Family: TypeAlias = Any


def resolve_priors(law: Law, given: Mapping[str, object] | None) -> dict[str, str]:
    """The prior of each free parameter as text, the user's where given. Shares have one between them."""
    if not isinstance(given, Mapping | None):
        raise DataError("priors maps names to distributions, as in priors={'mu': 'Beta(50, 50)'}.")
    own = {parameter.name: parameter for parameter in law.space.free if parameter.kind != "share"}
    chosen: dict[str, object] = {name: parameter.prior for name, parameter in own.items()}
    if law.space.has_shares:
        chosen[SHARES] = "Dirichlet(1)"
    for name, prior in (given or {}).items():
        require_choice("estimated parameter in priors:", name, chosen)
        chosen[name] = prior
    hyperparameters: dict[Tensor, str] = {}
    priors = {name: as_text(name, prior, hyperparameters) for name, prior in chosen.items()}
    for name, parameter in own.items():
        if priors[name] != parameter.prior or not law.is_built_in:
            _check_support(parameter, priors[name])
    return priors


def as_text(name: str, prior: Tensor, hyperparameters: dict[Tensor, str] | None = None) -> str:
    """A ``pm.X.dist(...)`` as text, which can be saved, compared, and sent to another process.

    ``hyperparameters`` collects the random arguments met so far, each with the name whose prior has it.
    """
    if isinstance(prior, str):
        return prior
    operation = getattr(getattr(prior, "owner", None), "op", None)
    family = next((family for family in _KEYWORDS if getattr(pm, family).rv_type is type(operation)), None)
    if family is None or operation is None:
        raise DataError(
            f"Give the prior of {name} as text that names a PyMC distribution, such as 'Beta(2, 2)'. As an "
            f"object it must be the .dist(...) of one of: {', '.join(_KEYWORDS)}."
        )
    stored = list(operation.dist_params(prior.owner))
    if family == "Dirichlet":
        if prior.ndim > 1:
            raise _many_values(name)
        return f"Dirichlet({', '.join(map(repr, _numbers(name, stored[0]).tolist()))})"
    if any(length != 1 for length in prior.type.shape):
        raise _many_values(name)
    # PyMC stores some arguments in other terms than it takes them.
    arguments = dict(zip(_KEYWORDS[family], stored[-len(_KEYWORDS[family]) :], strict=True))
    if family == "Gamma":
        arguments["beta"] = _reciprocal(arguments["beta"])
    if family == "Exponential" and _is_random(_reciprocal(arguments["scale"])):
        arguments = {"lam": _reciprocal(arguments["scale"])}
    met = {} if hyperparameters is None else hyperparameters
    written = (f"{key}={_argument_text(name, value, met)}" for key, value in arguments.items())
    return f"{family}({', '.join(written)})"


def _many_values(name: str) -> DataError:
    return DataError(
        f"The prior of {name} is a vector, where one distribution is needed. Give each parameter or "
        "coefficient its own, by name, as in priors={'mean:age': 'Normal(0, 0.1)'}. For a value in each "
        "group, use fit_many with " + option("pool", True) + f", or {_OWN_MODEL}."
    )


def _is_random(variable: Tensor) -> bool:
    return isinstance(getattr(variable.owner, "op", None), pm.logprob.abstract.MeasurableOp)


def _reciprocal(scale: Tensor) -> Tensor:
    """The rate that PyMC was given, and stored as this scale."""
    step = getattr(getattr(scale.owner, "op", None), "scalar_op", None)
    return scale.owner.inputs[0] if type(step).__name__ == "Reciprocal" else 1 / scale.astype("float64")


def _argument_text(name: str, argument: Tensor, hyperparameters: dict[Tensor, str]) -> str:
    if not _is_random(argument):
        return repr(_numbers(name, argument).item())
    if argument in hyperparameters or hasattr(argument.tag, "observations"):
        raise DataError(
            f"The prior of {name} has a hyperparameter that is observed, or is used in a second place. Here "
            f"each argument needs a distribution of its own. To share one, {_OWN_MODEL}."
        )
    hyperparameters[argument] = name
    return as_text(name, argument, hyperparameters)


def _numbers(name: str, argument: Tensor) -> Floats:
    """The present value of an argument that is not random."""
    graph = pytensor.graph.traversal
    have_values = all(hasattr(variable, "get_value") for variable in graph.explicit_graph_inputs([argument]))
    if not have_values or any(map(_is_random, graph.ancestors([argument]))):
        raise DataError(
            f"The prior of {name} has an argument that is worked out from other variables. Give each as a "
            f"number or as one distribution, as in 'Beta(Gamma(2, 1), 3)', or {_OWN_MODEL}."
        )
    with using_pytensor():
        return np.asarray(argument.eval(mode="FAST_COMPILE"), dtype=float)


def parse_prior(text: str) -> tuple[Family, list[Any], dict[str, Any]]:
    """The PyMC class and each ``Argument`` of text such as ``Beta(2, beta=2)``. Nothing in it is run."""

    def argument(node: ast.expr) -> Argument:
        written = ast.unparse(node)
        if isinstance(node, ast.Call):
            parse_prior(written)
            return written
        return float(written if written.lstrip("-") == "inf" else ast.literal_eval(node))

    try:
        call: Any = ast.parse(text.strip(), mode="eval").body
        name = ast.unparse(call.func).removeprefix("pm.").removesuffix(".dist")
        positional, named = call.args, {keyword.arg: keyword.value for keyword in call.keywords}
        if name == "Dirichlet" and len(every := [*positional, *named.values()]) == 1:
            # Its numbers may come in a list, as PyMC takes them.
            positional, named = getattr(every[0], "elts", every), {}
        arguments, keywords = list(map(argument, positional)), {k: argument(v) for k, v in named.items()}
    except (SyntaxError, ValueError, TypeError, AttributeError):
        raise DataError(
            f"Cannot read the prior {text!r}. Write a name and single numbers, as in 'Beta(2, 2)'. A "
            "distribution may stand for a number, as in 'Beta(Gamma(2, 1), 2)'."
        ) from None
    require_choice("distribution", name, [*pm.distributions.continuous.__all__, "Dirichlet"])
    return getattr(pm, name), arguments, keywords


def is_hierarchical(text: str) -> bool:
    _, arguments, keywords = parse_prior(text)
    return any(isinstance(argument, str) for argument in (*arguments, *keywords.values()))


def declared_arguments(name: str, text: str) -> tuple[Family, list[Tensor], dict[str, Tensor]]:
    """``parse_prior``, with each hyperparameter made a variable of the current PyMC model."""
    family, arguments, keywords = parse_prior(text)

    def declared(key: int | str, argument: Argument) -> Tensor:
        return prior_variable(f"{HYPER}{key} of {name}", argument) if isinstance(argument, str) else argument

    positional = [declared(position, argument) for position, argument in enumerate(arguments)]
    return family, positional, {key: declared(key, argument) for key, argument in keywords.items()}


def prior_variable(name: str, text: str) -> Tensor:
    """A variable with this prior in the current PyMC model."""
    family, arguments, keywords = declared_arguments(name, text)
    return family(name, *arguments, **keywords)


def _for_draws(argument: Argument) -> Tensor:
    if not isinstance(argument, str):
        return argument
    family, arguments, keywords = parse_prior(argument)
    named = {key: _for_draws(value) for key, value in keywords.items()}
    return family.dist(*map(_for_draws, arguments), **named, size=_DRAWS)


@lru_cache
def prior_draws(text: str) -> Floats:
    with using_pytensor():
        return pm.draw(_for_draws(text), random_seed=0, mode="FAST_COMPILE")


def _check_support(parameter: Named, text: str) -> None:
    if parse_prior(text)[0] is pm.Dirichlet:
        raise _many_values(parameter.name)
    try:
        drawn = prior_draws(text)
    except (TypeError, ValueError, NotImplementedError) as error:
        cause = str(error).splitlines()[0]
        raise DataError(
            f"{text} is no proper prior for {parameter.name} ({cause}). Check its arguments."
        ) from None
    if not ((drawn >= parameter.lower) & (drawn <= parameter.upper)).all():
        raise DataError(
            f"The prior {text} puts {parameter.name} outside 0 to {parameter.upper:g}. Use one within that "
            f"range, such as {'Beta(2, 2)' if parameter.upper == 1 else 'LogNormal(0, 1)'}."
        )
