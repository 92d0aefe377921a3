"""Fits a model to one table, or to several apart, by sampling its posterior."""

from collections.abc import Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from fecund.data.errors import DataError, require_choice
from fecund.data.limits import MAX_DRAWS, whole_number
from fecund.data.progress import progress_bar
from fecund.data.table import Table
from fecund.estimation import notes
from fecund.estimation.bayes.arviz_versions import diagnose
from fecund.estimation.bayes.design import match_design
from fecund.estimation.bayes.graph import graph, series_length, table_inputs, unconstrained
from fecund.estimation.bayes.priors import SHARES, resolve_priors
from fecund.estimation.bayes.sampler import CompiledModel, compiled_once, laplace, sample
from fecund.estimation.fit import Fit
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.model import Key, Model
from fecund.estimation.posterior import Posterior
from fecund.estimation.seeds import generator


@dataclass(frozen=True)
class Settings:
    """The options of ``fit(method="bayes")``."""

    seed: int = 0
    priors: Mapping[str, Any] | None = None
    draws: int = 1000
    chains: int = 4
    tune: int = 400
    target_accept: float = 0.85
    progress: bool = True

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        given = dict(options)
        for name in given:
            require_choice("option of method='bayes':", name, [field.name for field in fields(cls)])
        if isinstance(given.get("seed", 0), np.random.Generator | None):
            given["seed"] = int(generator(given["seed"]).integers(2**31))
        limits = {
            "seed": (0, 2**63 - 1),
            "draws": (20, MAX_DRAWS),
            "chains": (2, 64),
            "tune": (50, MAX_DRAWS),
        }
        given |= {
            name: whole_number(name, given[name], *ends) for name, ends in limits.items() if name in given
        }
        settings = cls(**given)
        if not isinstance(settings.target_accept, float) or not 0.5 <= settings.target_accept < 1:
            raise DataError(
                f"target_accept must be at least 0.5 and below 1, not {settings.target_accept!r}."
            )
        return settings

    @property
    def for_sampler(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("seed", "draws", "chains", "tune", "target_accept")}


def structure(model: Model, inputs: Mapping[str, Any], priors: Mapping[str, str]) -> Hashable:
    """What two fits must have in common to share one compiled model."""
    arrays = tuple((name, value.ndim, value.dtype.str) for name, value in inputs.items())
    return type(model), model._space.names, model._space.share_total, arrays, tuple(priors.items())


def fit_posterior(model: Model, table: Table, settings: Settings) -> Fit:
    space, priors = model._space, resolve_priors(model._space, settings.priors)
    # Maximum likelihood takes milliseconds. It vets the data, and gives the design effect.
    peak = model.fit(table)
    effect = peak._mean_design_effect
    if effect < 1e-3:
        raise DataError("The sample has too few clusters to estimate its design effect. Use a larger group.")
    largest = np.minimum(peak._estimate + 6 * np.minimum(peak._se, peak._estimate + 1), 60)
    used = table._regrouped(table._cells, table.count > 0)

    starts = Likelihood(model, used).starts(used.count[None] / used.total)
    # The last guess is the middle of each range, which any prior allows.
    middle = np.where(space.is_positive | space.is_spread, 1.0, 0.5)
    guesses = [peak._estimate, *space.natural(starts), middle]

    def compile_model() -> CompiledModel:
        shapes = [(int(space.is_share.sum()) - 1,) if name == SHARES else () for name in priors]
        return CompiledModel(graph(model, inputs, priors), lambda _: shapes, space.names)

    while True:
        inputs = table_inputs(model, used, used.count / effect, peak._estimate, largest)
        with progress_bar(f"Sampling {type(model).__name__}", 1, settings.progress) as advance:
            density = compiled_once(structure(model, inputs, priors), compile_model).bind(inputs)
            peaks, root = laplace(density, [unconstrained(space, guess) for guess in guesses])
            draws, stats = sample(density, peaks, root, advance, **settings.for_sampler)
        reached = draws.max(axis=(0, 1))
        if series_length(model, used, reached) <= series_length(model, used, largest):
            break
        largest = 2 * reached

    diagnostics = diagnose(draws)
    remarks = [
        "The posterior has more than one peak, and chains seldom cross between them, so its means and "
        "intervals are unsure. Check them with many more draws, or hold a parameter."
    ] * (len(peaks) > 1)
    if table.design:
        draws = match_design(model, table, draws, effect)
        stretched = (
            "" if space.has_shares else ", and the draws were stretched to each parameter's own effect"
        )
        remarks += [
            notes.design_note(table, effect),
            f"The posterior is adjusted for the design: the weighted likelihood was raised to the power "
            f"1/{effect:.2f}{stretched}.",
        ]
    posterior = Posterior(draws, stats, diagnostics, settings.for_sampler | {"priors": priors})
    described = "Priors: " + "; ".join(f"{name} ~ {text}" for name, text in priors.items()) + "."
    return posterior_fit(peak, posterior, [*remarks, described])


def posterior_fit(peak: Fit, posterior: Posterior, remarks: list[str]) -> Fit:
    """The Fit of a posterior, given the maximum-likelihood fit of the same table."""
    model, table, space = peak._spec, peak.data, peak._spec._space
    mean, sd = posterior.flat.mean(axis=0), posterior.flat.std(axis=0, ddof=1)
    log_cells = Likelihood(model, table).log_cells(space.values_at(mean))[0]
    mixed, problems = _mixing(posterior, space.names)
    unbounded = [name for name, se in zip(space.names, peak._se, strict=True) if se == np.inf]
    if unbounded:
        problems.append(
            f"The data alone do not bound {notes.listed(unbounded)}, so the result depends on the prior."
        )
    problems += notes.weak_notes(space, mean, sd)
    problems += model._remarks(table, dict(zip(space.names, mean.tolist(), strict=True)), "bayes")
    return replace(
        peak,
        method="bayes",
        loglik=float(log_cells @ table.count),
        converged=mixed,
        notes=(*problems, *notes.data_notes(table), *remarks),
        _estimate=mean,
        _se=sd,
        _covariance=np.atleast_2d(np.cov(posterior.flat.T)),
        _limiting=None,
        _posterior=posterior,
    )


def _mixing(posterior: Posterior, names: tuple[str, ...]) -> tuple[bool, list[str]]:
    """Whether the draws can be used, and notes on what falls short."""
    r_hat, diverging = posterior.diagnostics["r_hat"], posterior.stats["diverging"]
    ess = np.minimum(posterior.diagnostics["ess_bulk"], posterior.diagnostics["ess_tail"])
    problems = []
    if r_hat.max() > 1.01:
        problems.append(
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}, and should be at "
            "most 1.01. Raise draws and tune."
        )
    if ess.min() < 400:
        problems.append(
            f"There are only {ess.min():.0f} effective draws of {names[ess.argmin()]}, and intervals "
            "need 400. Raise draws."
        )
    if diverging.any():
        problems.append(
            f"{diverging.sum()} of {diverging.size:,} transitions diverged, so part of the posterior may be "
            "missed. Raise target_accept toward 0.99."
        )
    return bool(r_hat.max() < 1.05 and ess.min() >= 100 and diverging.mean() < 0.02), problems


def fit_separately(
    model: Model, tables: Mapping[Key, Table], settings: Settings, executor: Executor | None
) -> dict[Key, Fit]:
    """One posterior per table, each from its own seed, with the same results on any executor."""
    priors = resolve_priors(model._space, settings.priors)
    seeds = generator(settings.seed).integers(2**31, size=len(tables)).tolist()
    each = [replace(settings, seed=seed, priors=priors, progress=False) for seed in seeds]
    results = (executor.map if executor else map)(fit_posterior, [model] * len(tables), tables.values(), each)
    fits = {}
    with progress_bar(f"Sampling {type(model).__name__} by group", len(tables), settings.progress) as advance:
        for key in tables:
            try:
                fits[key] = next(results)
            except DataError as error:
                raise DataError(f"Group {key!r}: {error}") from None
            advance(1)
    return fits
