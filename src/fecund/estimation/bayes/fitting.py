"""Fits a model by sampling its posterior: finds the peaks, samples, and adjusts for a survey's design."""

import logging
from collections.abc import Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from fecund.estimation import notes
from fecund.estimation.bayes.chains import Advance, SamplerOptions
from fecund.estimation.bayes.density import Density, density_of
from fecund.estimation.bayes.graph import (
    Inputs,
    LinearModel,
    forms_of,
    graph,
    series_length,
    table_inputs,
    tops,
    unconstrained,
)
from fecund.estimation.bayes.peaks import find_peaks, peak_notes
from fecund.estimation.bayes.priors import resolve_priors
from fecund.estimation.bayes.sampler import Sample, sample
from fecund.estimation.bayes.versions import diagnose
from fecund.estimation.formulas.law import Regression
from fecund.estimation.laws.chances import Chances
from fecund.estimation.laws.law import Law
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.point import Key, fit_table
from fecund.estimation.regression import likelihood_of
from fecund.estimation.result import SHARES, Posterior, Result
from fecund.support.arrays import Floats, generator
from fecund.support.errors import DataError, suggest
from fecund.support.limits import MAX_DRAWS, whole_number
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.support.progress import progress_bar
from fecund.support.wording import listed_briefly
from fecund.tables.tally import Tally


@dataclass(frozen=True)
class Settings:
    """The options of ``fit(method="bayes")``."""

    seed: int = 0
    priors: Mapping[str, object] | None = None
    draws: int = 1000
    chains: int = 4
    tune: int = 400
    target_accept: float = 0.85
    progress: bool = True

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        given = dict(options)
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            remedy = suggest(unknown[0], known)
            raise DataError("Unknown option of " + option("method", "bayes") + f": {unknown[0]!r}. {remedy}")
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
    def for_sampler(self) -> SamplerOptions:
        return SamplerOptions(self.seed, self.draws, self.chains, self.tune, self.target_accept)


def fit_posterior(law: Law, table: Tally, settings: Settings) -> Result:
    # Maximum likelihood is quick. It vets the data, and gives the design effect.
    by_likelihood = fit_table(law, table)
    effect = by_likelihood.mean_design_effect
    if effect < 1e-3:
        raise DataError("The sample has too few clusters to estimate its design effect. Use a larger group.")
    if isinstance(law, Regression):
        sampled, priors, on_priors = _sample_with_covariates(law, by_likelihood, settings)
    else:
        sampled, priors, on_priors = _sample_table(by_likelihood, settings)
    draws, on_design = _adjusted_for_design(law, table, sampled.draws, effect)
    record = asdict(settings.for_sampler) | {"priors": priors}
    posterior = Posterior(draws, sampled.stats, diagnose(sampled.draws), record)
    return posterior_fit(by_likelihood, posterior, [*sampled.notes, *on_design, *on_priors])


def fit_separately(
    law: Law, tables: Mapping[Key, Tally], settings: Settings, executor: Executor | None
) -> dict[Key, Result]:
    """One posterior per table, each from its own seed, with the same results on any executor."""
    priors = resolve_priors(law, settings.priors)
    seeds = generator(settings.seed).integers(2**31, size=len(tables)).tolist()
    each = [replace(settings, seed=seed, priors=priors, progress=False) for seed in seeds]
    results = (executor.map if executor else map)(fit_posterior, [law] * len(tables), tables.values(), each)
    fits = {}
    with progress_bar(f"Sampling {law.name} by group", len(tables), settings.progress) as advance:
        for (key, table), own in zip(tables.items(), each, strict=True):
            try:
                fits[key] = next(results)
                if executor and not law.is_built_in and fits[key].loglik_if_changed() is not None:
                    logging.getLogger("fecund").warning(
                        "The executor's processes have another version of %s, so group %r is sampled here. "
                        "Start a new executor after changing a model.",
                        law.name,
                        key,
                    )
                    fits[key] = fit_posterior(law, table, own)
            except DataError as error:
                raise DataError(f"Group {key!r}: " + error.message) from None
            advance(1)
    return fits


def posterior_fit(by_likelihood: Result, posterior: Posterior, remarks: list[Note]) -> Result:
    """The Result of a posterior, given the maximum-likelihood fit of the same table."""
    law, table, space = by_likelihood.law, by_likelihood.table, by_likelihood.law.space
    mean, sd = posterior.flat.mean(axis=0), posterior.flat.std(axis=0, ddof=1)
    log_cells = Chances(law, table).log_cells(space.values_at(mean))[0]
    mixed, problems = _mixing(posterior, space.names)
    unbounded = [name for name, se in zip(space.names, by_likelihood.se, strict=True) if se == np.inf]
    if unbounded:
        problems.append(
            Note.warning(
                "depends_on_prior",
                f"The data alone do not bound {listed_briefly(unbounded)}, so the result depends on the "
                "prior.",
            )
        )
    problems += notes.weak_notes(space, mean, sd)
    problems += law.remarks(table, dict(zip(space.names, mean.tolist(), strict=True)), "bayes")
    return replace(
        by_likelihood,
        method="bayes",
        loglik=float(log_cells @ table.count),
        converged=mixed,
        notes=(*problems, *notes.data_notes(table), *remarks),
        estimate=mean,
        se=sd,
        covariance=np.atleast_2d(np.cov(posterior.flat.T)),
        limiting=None,
        infinite=None,
        posterior=posterior,
    )


def graph_key(law: Law, inputs: Inputs, priors: Mapping[str, str]) -> Hashable:
    """What two fits must have in common to share one graph."""
    return law.graph_key, law.space.names, law.space.share_total, forms_of(inputs), tuple(priors.items())


def _sample_table(by_likelihood: Result, settings: Settings) -> tuple[Sample, dict[str, str], list[Note]]:
    """The draws, the text of each prior, and notes on the priors."""
    law, table, estimate = by_likelihood.law, by_likelihood.table, by_likelihood.estimate
    space, priors = law.space, resolve_priors(law, settings.priors)
    largest = np.minimum(estimate + 6 * np.minimum(by_likelihood.se, np.abs(estimate) + 1), 60)
    used = table.regrouped(table.cells, table.count > 0)

    starts = Likelihood(law, used).starts(used.count[None] / used.total)
    # The last guess is the middle of each range, which any prior allows.
    middle = np.where(space.is_positive | space.is_spread, 1.0, 0.5)
    most = tops(law, used)
    guesses = [unconstrained(space, guess, most) for guess in (estimate, *space.natural(starts), middle)]
    shapes = [(int(space.is_share.sum()) - 1,) if name == SHARES else () for name in priors]

    while True:
        inputs = table_inputs(law, used, used.count / by_likelihood.mean_design_effect, estimate, largest)
        key, build = graph_key(law, inputs, priors), partial(graph, law, inputs, priors)
        with progress_bar(f"Sampling {law.name}", 1, settings.progress) as advance:
            density = density_of(law, key, build, inputs=inputs, shapes=shapes, outputs=space.names)
            sampled = _sample_around_peaks(density, guesses, settings, advance)
        reached = sampled.draws.max(axis=(0, 1))
        if series_length(law, used, reached) <= series_length(law, used, largest):
            break
        largest = 2 * reached
    described = "; ".join(f"{name} ~ {text}" for name, text in priors.items())
    return sampled, priors, [Note("priors", f"Priors: {described}.")]


def _sample_with_covariates(
    law: Regression, by_likelihood: Result, settings: Settings
) -> tuple[Sample, dict[str, str], list[Note]]:
    model = LinearModel(law, by_likelihood.table, settings.priors, 1 / by_likelihood.mean_design_effect)
    with progress_bar(f"Sampling {law.name}", 1, settings.progress) as advance:
        density = density_of(
            law, model.key, model.graph, inputs=model.inputs, shapes=model.shapes, outputs=model.outputs
        )
        sampled = _sample_around_peaks(density, model.guesses(by_likelihood.estimate), settings, advance)
    on_priors = model.notes(by_likelihood.estimate, by_likelihood.se)
    return replace(sampled, draws=model.natural(sampled.draws)), model.priors, on_priors


def _sample_around_peaks(
    density: Density, guesses: list[Floats], settings: Settings, advance: Advance
) -> Sample:
    guesses = [density.completed(guess) for guess in guesses]
    peaks = find_peaks(density.near(guesses[0]), guesses)
    sampled = sample(density, peaks, settings.for_sampler, advance)
    return replace(sampled, notes=[*peak_notes(peaks), *sampled.notes])


def _adjusted_for_design(law: Law, table: Tally, draws: Floats, effect: float) -> tuple[Floats, list[Note]]:
    """The draws, stretched if they can be, and notes on what was done."""
    if not table.design:
        return draws, []
    stretched = _stretched_to_design(law, table, draws, effect)
    adjustment = f"the weighted likelihood was raised to the power 1/{effect:.2f}"
    if stretched is not None:
        draws = stretched
        adjustment += ", and the draws were stretched to each parameter's own effect"
    remarks = [
        notes.design_note(table, effect),
        Note("posterior_adjusted", f"The posterior is adjusted for the design: {adjustment}."),
    ]
    if stretched is None and not law.space.has_shares:
        text = (
            "The posterior is too far from normal to give each parameter its own design effect, so its "
            "intervals have the mean effect only. Check them against the profile intervals of a fit by "
            "maximum likelihood."
        )
        remarks.append(Note.warning("mean_design_effect_only", text))
    return draws, remarks


def _stretched_to_design(law: Law, table: Tally, draws: Floats, mean_effect: float) -> Floats | None:
    """Stretch draws from the likelihood tempered by ``mean_effect``, to the design's covariance.

    Tempering is right on average over the parameters. The stretch, on log and logit scales, gives each
    direction its own design effect in the part of the posterior that the data supply. It is None for
    shares, and for a posterior so far from normal that a stretch would throw draws off its ridge.
    """
    space, flat = law.space, draws.reshape(-1, draws.shape[-1])
    if space.has_shares:
        return None
    likelihood, top = likelihood_of(law, table), tops(law, table)
    linked = space.linked(flat, top)
    centre = linked.mean(axis=0)
    middle, slope = space.unlinked(centre, top)
    point = space.to_working(middle[None])
    scores = likelihood.scores(point)[0]
    if not table.count.all():
        scores = np.where(table.count[:, None] > 0, scores, 0)
    # Where a model is wrong, its scores vary unlike its curvature, and the curvature shapes the posterior.
    information = -likelihood.derivatives(point, table.count[None])[2][0]
    covariance = np.atleast_2d(np.cov(linked.T))
    root = np.linalg.cholesky(covariance + 1e-12 * np.diag(np.diag(covariance) + 1e-100))
    to_working = space.working_jacobian(point)[0] * np.where(space.is_real, 1, slope) @ root
    from_data = to_working.T @ information @ to_working / mean_effect
    # In a normal posterior, the data supply between none and all of the precision in each direction.
    supplied = np.linalg.eigvalsh(np.nan_to_num(from_data, nan=-1))
    if supplied[0] < -0.25 or supplied[-1] > 2:
        return None
    excess = to_working.T @ table.covariance(scores) @ to_working / mean_effect**2 - from_data
    variance, axes = np.linalg.eigh(np.eye(space.size) + excess)
    stretch = root @ (axes * np.sqrt(np.clip(variance, 0.1, 10))) @ axes.T @ np.linalg.inv(root)
    return space.unlinked(centre + (linked - centre) @ stretch.T, top)[0].reshape(draws.shape)


def _mixing(posterior: Posterior, names: tuple[str, ...]) -> tuple[bool, list[Note]]:
    """Whether the draws can be used, and notes on what falls short."""
    r_hat, diverging = posterior.diagnostics["r_hat"], posterior.stats["diverging"]
    ess = np.minimum(posterior.diagnostics["ess_bulk"], posterior.diagnostics["ess_tail"])
    problems = []
    if r_hat.max() > 1.01:
        problems.append(
            Note.warning(
                "chains_disagree",
                f"The chains disagree: R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}, and should "
                "be at most 1.01. Raise draws and tune.",
            )
        )
    if ess.min() < 400:
        problems.append(
            Note.warning(
                "few_draws",
                f"There are only {ess.min():.0f} effective draws of {names[ess.argmin()]}, and intervals "
                "need 400. Raise draws.",
            )
        )
    if diverging.any():
        problems.append(
            Note.warning(
                "divergences",
                f"{diverging.sum()} of {diverging.size:,} transitions diverged, so part of the posterior "
                "may be missed. Raise target_accept toward 0.99.",
            )
        )
    return bool(r_hat.max() < 1.05 and ess.min() >= 100 and diverging.mean() < 0.02), problems
