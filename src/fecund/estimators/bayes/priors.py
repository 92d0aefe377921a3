"""Reads the priors that a user gives, as text or as PyMC distributions."""

import ast
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from fecund.contract.law import Law
from fecund.contract.parameters import Named
from fecund.data.errors import DataError, require_choice
from fecund.estimators.bayes.imports import pm
from fecund.estimators.posterior import SHARES


def resolve_priors(law: Law, given: Mapping[str, Any] | None) -> dict[str, str]:
    """The prior of each free parameter as text, the user's where given. Shares have one between them."""
    space, is_ours = law.space, type(law.model).__module__.startswith("fecund.")
    own = {parameter.name: parameter for parameter in space.free if parameter.kind != "share"}
    priors = {name: as_text(parameter.prior) for name, parameter in own.items()}
    if space.has_shares:
        priors[SHARES] = "Dirichlet(1)"
    if not isinstance(given or {}, Mapping):
        raise DataError("priors maps names to distributions, as in priors={'mu': 'Beta(50, 50)'}.")
    for name, prior in (given or {}).items():
        require_choice("estimated parameter in priors:", name, priors)
        priors[name] = as_text(prior)
    for name, parameter in own.items():
        if priors[name] != parameter.prior or not is_ours:
            _check_support(parameter, priors[name])
    return priors


def as_text(prior: Any) -> str:
    """A ``pm.X.dist(...)`` as text, which can be saved, compared, and sent to another process."""
    if isinstance(prior, str):
        return prior
    operation = getattr(getattr(prior, "owner", None), "op", None)
    name = next((name for name in _KEYWORDS if getattr(pm, name).rv_type is type(operation)), None)
    if name is None or operation is None:
        raise DataError(
            f"Give this prior as text that names a PyMC distribution, such as 'Beta(2, 2)'. As an object it "
            f"must be the .dist(...) of one of: {', '.join(_KEYWORDS)}."
        )
    from pymc.pytensorf import constant_fold

    values = [float(value) for value in constant_fold(operation.dist_params(prior.owner))]
    # PyMC stores some arguments in other terms than it takes them.
    values = {"Gamma": [values[0], 1 / values[-1]], "HalfNormal": values[-1:]}.get(name, values)
    return (
        f"{name}({', '.join(f'{key}={value!r}' for key, value in zip(_KEYWORDS[name], values, strict=True))})"
    )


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
}


def parse_prior(text: str) -> tuple[Any, list[Any], dict[str, Any]]:
    """The PyMC class and the arguments of text such as ``Beta(2, beta=2)``. Nothing in it is run."""

    def number(node: ast.expr) -> float:
        written = ast.unparse(node)
        return float(written if written.lstrip("-") == "inf" else ast.literal_eval(node))

    try:
        call: Any = ast.parse(text.strip(), mode="eval").body
        name = ast.unparse(call.func).removeprefix("pm.")
        arguments, keywords = [number(a) for a in call.args], {k.arg: number(k.value) for k in call.keywords}
    except (SyntaxError, ValueError, TypeError, AttributeError):
        raise DataError(
            f"Cannot read the prior {text!r}. Write a name and numbers, as in 'Beta(2, 2)'."
        ) from None
    require_choice("distribution", name, [*pm.distributions.continuous.__all__, "Dirichlet"])
    return getattr(pm, name), arguments, keywords


@lru_cache
def prior_draws(text: str) -> Any:
    family, arguments, keywords = parse_prior(text)
    return pm.draw(family.dist(*arguments, **keywords, size=4000), random_seed=0, mode="FAST_COMPILE")


def _check_support(parameter: Named, text: str) -> None:
    parse_prior(text)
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
