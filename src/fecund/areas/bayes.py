"""Samples the effects' SDs with PyMC. Given those, the areas' posterior is known exactly."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fecund.areas.model import Conditional
from fecund.areas.posterior import Posterior, peak, prior_scale
from fecund.estimation.bayes import pymc_chains
from fecund.estimation.bayes.fitting import Settings, mixing
from fecund.estimation.bayes.priors import as_text, is_hierarchical, parse_prior, prior_draws
from fecund.estimation.bayes.versions import diagnose, pm, pt, pytensor, using_pytensor
from fecund.estimation.result import Posterior as Chains
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note
from fecund.support.progress import progress_bar

# At most three values are sampled, so short chains will do.
_DEFAULTS = {"draws": 600, "tune": 150}
# The areas' posterior is averaged over this many of the draws.
_MOST_AVERAGED = 600


@dataclass(frozen=True, eq=False)
class Sampled:
    posterior: Posterior
    diagnostics: pd.DataFrame
    converged: bool
    notes: list[Note]


class _Target:
    """The log posterior of the SDs, which are measured from their peak in units of their spread.

    An SD is the size of a value of either sign. One near 0 then has a bell, where its log has a long tail.
    """

    def __init__(self, fitted: Conditional, priors: dict[str, str]) -> None:
        centre, root = peak(fitted)
        allowed = np.array([_allowed(name, text) for name, text in priors.items()])
        self._model, self._prior = fitted.model, _log_prior(priors)
        self._centre = self.recorded = np.clip(centre**2, allowed[:, 0], allowed[:, 1])
        self._spread = np.minimum(2 * centre * np.linalg.norm(root, axis=1), np.ptp(allowed, axis=1) / 4)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        signed = self._centre + self._spread * point
        sd = self.recorded = np.abs(signed)
        with np.errstate(all="ignore"):
            try:
                at = Conditional(self._model, sd**2)
            except np.linalg.LinAlgError:
                return -np.inf, 0 * point
            log_prior, slope = self._prior(sd)
            gradient = 2 * signed * at.score(restricted=True) + np.sign(signed) * slope
            return float(at.loglik(restricted=True) + log_prior), gradient * self._spread


def sample_posterior(fitted: Conditional, options: Mapping[str, object]) -> Sampled:
    settings, model = Settings.of({**_DEFAULTS, **options}), fitted.model
    names = tuple(effect.name for effect in model.effects)
    priors = _priors(names, f"HalfNormal({prior_scale(model):.4g})", settings.priors)
    target, rng = _Target(fitted, priors), np.random.default_rng(settings.seed)
    with progress_bar("Sampling the areas' variances", 1, settings.progress) as advance:
        draws, stats = pymc_chains.run_chains(target, len(names), settings.for_sampler, advance, rng)
    diagnostics = diagnose(draws)
    converged, notes = mixing(Chains(draws, stats, diagnostics, {}), tuple(f"the {n} SD" for n in names))
    described = "; ".join(f"{name} ~ {text}" for name, text in priors.items())
    notes.append(Note("priors", f"Priors of the effects' SDs: {described}. The coefficients' are flat."))
    flat = draws.reshape(-1, len(names))
    posterior = Posterior.at(model, flat[:: -(-len(flat) // _MOST_AVERAGED)] ** 2)
    return Sampled(posterior, pd.DataFrame(diagnostics, pd.Index(names, name="effect")), converged, notes)


def _priors(names: tuple[str, ...], default: str, given: Mapping[str, object] | None) -> dict[str, str]:
    if not isinstance(given, Mapping | None):
        raise DataError(
            "priors maps effects to priors of their SDs, as in priors={'area': 'HalfNormal(0.1)'}."
        )
    priors = dict.fromkeys(names, default)
    for name, prior in (given or {}).items():
        require_choice("effect in priors:", name, names)
        priors[name] = as_text(name, prior)
        if is_hierarchical(priors[name]) or parse_prior(priors[name])[0] is pm.Dirichlet:
            raise DataError(f"Give the prior of {name} with numbers for arguments, as in 'HalfNormal(0.1)'.")
    return priors


def _allowed(name: str, prior: str) -> Floats:
    """The range that holds nearly all of a prior."""
    try:
        drawn = prior_draws(prior)
    except (TypeError, ValueError, NotImplementedError) as error:
        cause = str(error).splitlines()[0]
        raise DataError(f"{prior} is no proper prior for {name} ({cause}). Check its arguments.") from None
    if drawn.min() < 0:
        raise DataError(
            f"The prior {prior} lets the {name} SD be negative. Use one such as 'HalfNormal(0.1)'."
        )
    return np.quantile(drawn, [0.005, 0.995])


def _log_prior(priors: dict[str, str]) -> Callable[[Floats], list[Floats]]:
    """A function of the SDs that gives their log prior and its gradient."""
    with using_pytensor():
        sd, total = pt.dvector("sd"), 0
        for position, (family, arguments, keywords) in enumerate(map(parse_prior, priors.values())):
            total += pm.logp(family.dist(*arguments, **keywords), sd[position])
        gradient = pytensor.grad(total, sd, disconnected_inputs="ignore")
        function: Callable[[Floats], list[Floats]] = pytensor.function(
            [sd], [total, gradient], mode="FAST_COMPILE"
        )
        return function
