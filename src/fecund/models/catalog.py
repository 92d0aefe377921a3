"""The model classes by name, for saved fits, the command line and analysis files."""

import os
import re

from fecund.estimation.fit import Fit
from fecund.estimation.inference import storage
from fecund.estimation.laws.law import Law
from fecund.estimation.model import CLASSES, Model, law_of, rebuilt
from fecund.models.distributions.beta_geometric import BetaGeometric, BetaNegativeBinomial
from fecund.models.distributions.gamma_waiting_time import GammaWaitingTime
from fecund.models.distributions.poisson_beta_binomial import PoissonBetaBinomial
from fecund.models.distributions.stopped_sons import StoppedSons
from fecund.models.family.mixture import StoppingRuleMixture
from fecund.support.errors import DataError, suggest

_BUILT_IN: dict[str, type[Model]] = {
    kind.__name__: kind
    for kind in (
        PoissonBetaBinomial,
        StoppedSons,
        BetaGeometric,
        BetaNegativeBinomial,
        GammaWaitingTime,
        StoppingRuleMixture,
    )
}
MODEL_NAMES = tuple(_BUILT_IN)


def model_class(name: str) -> type[Model]:
    """The class called ``BetaGeometric``, ``beta-geometric`` or ``beta_geometric``."""
    for known, kind in _BUILT_IN.items():
        if known.casefold() == re.sub(r"[-_ ]", "", name).casefold():
            return kind
    if re.fullmatch("birth[-_ ]?process", name, re.IGNORECASE):
        raise DataError(
            "A birth process is fitted to a whole survey. Use [birth_processes.NAME] in an analysis file."
        )
    raise DataError(f"Unknown model {name!r}. {suggest(name, MODEL_NAMES)}")


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that ``Fit.save`` wrote, with this version of fecund or an earlier one.

    It imports and runs nothing that the file names, so define or import a class of your own first.
    """
    return Fit(storage.load(path, find_law))


def find_law(
    name: str, module: str | None, values: dict[str, storage.Json], options: dict[str, storage.Json]
) -> Law:
    if module is None and name == "BirthProcess":
        from fecund.models.process.model import BirthProcess

        return law_of(rebuilt(BirthProcess, values, options))
    if module is None:
        if name not in _BUILT_IN:
            raise DataError(f"it holds a model called {name!r}, which this version of fecund does not have")
        return law_of(rebuilt(_BUILT_IN[name], values, options))
    # A class may have moved, as from a script to a module. Its log-likelihood is checked after loading.
    namesakes = [kind for (_, own), kind in CLASSES.items() if own == name and storage.users_module(kind)]
    if not namesakes:
        raise storage.UnknownModel(
            f"it is a fit of the class {name!r} from the module {module!r}, which has not been imported. "
            "Import or define that class, then load the file again."
        )
    try:
        return law_of(rebuilt(CLASSES.get((module, name), namesakes[-1]), values, options))
    except (DataError, TypeError) as error:
        raise storage.UnknownModel(
            f"the class {name} has changed since the fit was saved. Restore it, or fit again. ({error})"
        ) from None
