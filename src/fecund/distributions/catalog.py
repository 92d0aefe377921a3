"""The model classes by name, for the command line and analysis files."""

import re

import fecund
from fecund.data.errors import DataError, suggest
from fecund.estimation.model import Model

MODEL_NAMES = (
    "PoissonBetaBinomial",
    "StoppedSons",
    "BetaGeometric",
    "BetaNegativeBinomial",
    "GammaWaitingTime",
    "StoppingRuleMixture",
)


def model_class(name: str) -> type[Model]:
    """The class called ``BetaGeometric``, ``beta-geometric`` or ``beta_geometric``."""
    for known in MODEL_NAMES:
        if known.casefold() == re.sub(r"[-_ ]", "", name).casefold():
            found: type[Model] = getattr(fecund, known)
            return found
    raise DataError(f"Unknown model {name!r}. {suggest(name, MODEL_NAMES)}")
