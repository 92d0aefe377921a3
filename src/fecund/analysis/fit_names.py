"""Says what each fit is, since its name in the analysis file means nothing to a reader."""

from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import NamedTuple

from fecund.analysis.wording import in_words
from fecund.estimation.model import Model, law_of
from fecund.estimation.result import METHODS
from fecund.models.distributions.beta_geometric import BetaNegativeBinomial
from fecund.models.distributions.stopped_sons import StoppedSons
from fecund.support.wording import listed
from fecund.tables.families import FamilyTable
from fecund.tables.sequences import BirthSequences
from fecund.tables.table import Table, about_of

_MODELS = {
    "PoissonBetaBinomial": "the Poisson beta-binomial model",
    "BetaGeometric": "the beta-geometric model",
    "BetaNegativeBinomial": "the beta negative binomial model",
    "GammaWaitingTime": "the gamma waiting-time model",
    "StoppingRuleMixture": "the mixture of stopping rules",
}
_PARAMETERS = {
    "lam": "mean births",
    "mu": "the chance of {success}",
    "theta": "the spread of the chance of {success}",
    "childless": "extra childlessness",
    "mean": "the mean",
    "dispersion": "the dispersion",
    "stop": "the excess",
    "rate": "the conception rate",
    "shape": "the shape",
    "rest": "the rest after a birth",
    "never": "the chance of no further birth",
}


class Fitted(NamedTuple):
    """``traits`` are phrases, by parameter or from ``data_traits``, that tell it from other fits."""

    model: str
    measure: str
    traits: Mapping[str, str]
    title: str | None = None

    @classmethod
    def of(cls, models: Iterable[Model], table: Table, title: str | None = None, **data: str) -> "Fitted":
        """``models`` are those of its groups."""
        models = list(dict.fromkeys(models))
        success = about_of(table).success
        traits = {
            name: f"{_PARAMETERS.get(name, name).format(success=success)} {_status(name, models)}"
            for name in models[0].params
        }
        traits |= {
            name: f"{name.replace('_', ' ')} {value}" for name, value in law_of(models[0]).options.items()
        }
        return cls(_model(models, table), _measure(models[0], table), traits | data, title)


def data_traits(
    file: str, by: list[str], selection: Mapping[str, object], groups: list[str], methods: Iterable[str]
) -> dict[str, str]:
    chosen = [f"{key.replace('_', ' ')} {_plain(value)}" for key, value in selection.items()]
    return {
        "file": f"from {PurePath(file.removeprefix('bundled:')).name}",
        "by": f"by {listed(by)}" if by else "ungrouped",
        "selection": ", ".join(chosen) or "all cases",
        "groups": f"for {groups[0]}" if len(groups) == 1 else f"for {len(groups):,} groups",
        "methods": f"by {listed(METHODS[method] for method in methods)}",
    }


def _plain(value: object) -> str:
    if isinstance(value, dict):
        return listed(f"{key} is {_plain(item)}" for key, item in value.items()) if value else "none"
    return "/".join(map(str, value)) if isinstance(value, list) else str(value)


def _status(name: str, models: list[Model]) -> str:
    value, *others = dict.fromkeys(model.params[name] for model in models)
    if others:
        return "held by group"
    if isinstance(value, str):
        return f"following {value.removeprefix('~').strip()}"
    return "estimated" if value is None else f"held at {value:.10g}"


def _model(models: list[Model], table: Table) -> str:
    if not isinstance(models[0], StoppedSons):
        kind = type(models[0]).__name__
        return _MODELS.get(kind, f"the {kind} model")
    if all(model.params["stop"] == 0 for model in models):
        return "the negative binomial model"
    one = {"sons": "son", "daughters": "daughter", "children": "child"}[about_of(table).counted]
    return f"the model with an excess at {in_words(models[0].at, one)}"


def _measure(model: Model, table: Table) -> str:
    about = about_of(table)
    if isinstance(table, FamilyTable | BirthSequences):
        return "sons and daughters" if isinstance(table, FamilyTable) else "birth sequences"
    if about.continuous:
        return "waits from marriage" if about.start == "marriage" else "birth intervals"
    if about.measure == "cycles":
        return "cycles until conception"
    if isinstance(model, BetaNegativeBinomial):
        return f"births until {in_words(model.sons, 'son')}"
    return f"living {about.counted}" if about.living else f"{about.counted} ever born"


def model_words(name: str, among: Mapping[str, Fitted]) -> str:
    """The fit's model, with as little more as tells it from the others that are of the same kind of data."""
    own = among[name]
    rivals = [
        key
        for key, fit in among.items()
        if key != name and (fit.model, fit.measure) == (own.model, own.measure)
    ]
    said = []

    def alike(trait: str) -> list[str]:
        return [key for key in rivals if among[key].traits.get(trait) == own.traits[trait]]

    while rivals and own.traits:
        # The trait that sets the most rivals apart comes first.
        trait = min(own.traits, key=lambda trait: len(alike(trait)))
        left = alike(trait)
        if len(left) == len(rivals):
            break
        said.append(own.traits[trait])
        rivals = left
    if rivals:
        place = [key for key in among if key == name or key in rivals].index(name) + 1
        titled = own.title and all(among[key].title != own.title for key in rivals)
        said.append(str(own.title) if titled else f"version {place} of {len(rivals) + 1}")
    return f"{own.model} ({', '.join(said)})" if said else own.model
