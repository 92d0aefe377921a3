"""Fits a model by sampling its posterior: finds the peaks, samples, and adjusts for a survey's design."""

import logging
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from fecund.estimation import notes
from fecund.estimation.bayes.graph import LinearModel, graph, series_length, table_inputs, tops, unconstrained
from fecund.estimation.bayes.priors import resolve_priors
from fecund.estimation.bayes.sampler import Density, Peak, graph_of, sample
from fecund.estimation.bayes.versions import diagnose
from fecund.estimation.formulas.law import Regression
from fecund.estimation.laws.chances import Chances
from fecund.estimation.laws.law import Law
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.point import Key, fit_table
from fecund.estimation.regression import likelihood_of
from fecund.estimation.result import SHARES, Posterior, Result
from fecund.numerics.ops import IMPOSSIBLE
from fecund.support.arrays import Floats, generator
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_DRAWS, whole_number
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.support.progress import progress_bar
from fecund.support.wording import listed
from fecund.tables.tally import Tally

# -- Finds a posterior's peaks, and the normal law that approximates each.

LogDensity = Callable[[Floats], tuple[float, Floats]]

# In logs: the least mass that counts beside the heaviest peak's, and how much higher than every
# approximation a shoulder is.
_LIGHTEST, _UNFORESEEN = np.log(1e-4), 10.0
_MOST = 5


def find_peaks(density: LogDensity, guesses: list[Floats]) -> list[Peak]:
    """The heaviest first. The shoulder of a bent ridge counts as one, since chains seldom turn the bend."""
    scale = max(min(abs(density(guesses[0])[0]), 1e12), 1.0)
    with np.errstate(all="ignore"):
        paths = [_climb(density, guess, scale) for guess in guesses]
        tops = _by_mass([_approximated(density, path[-1]) for path in paths])
        if not (highest := density(tops[0].centre)[0]) > IMPOSSIBLE:
            raise DataError(
                "The priors give these data no probability. Widen them, or estimate a held parameter."
            )
        peaks, least = tops[:1], tops[0].log_mass + _LIGHTEST
        for top in tops[1:]:
            if top.log_mass > least and _distance(top.centre, peaks) > 1:
                peaks.append(top)
        passed = [(point, highest - density(point)[0]) for path in paths for point in path]
        passed = [(point, fall) for point, fall in passed if fall < -_LIGHTEST]
        while len(peaks) < _MOST:
            passed = [(x, fall) for x, fall in passed if _distance(x, peaks) ** 2 / 2 > fall + _UNFORESEEN]
            # A long tail that runs straight from a lone peak needs no help.
            bends = (highest - density((x + tops[0].centre) / 2)[0] > fall for x, fall in passed)
            shoulders = _by_mass([_approximated(density, x) for x, _ in passed])
            if not shoulders or not shoulders[0].log_mass > least or (len(peaks) == 1 and not any(bends)):
                break
            peaks.append(replace(shoulders[0], is_shoulder=True))
    return peaks


def peak_notes(peaks: list[Peak]) -> list[Note]:
    if all(peak.is_shoulder or peak.log_mass < peaks[0].log_mass - np.log(100) for peak in peaks[1:]):
        return []
    return [
        Note.warning(
            "several_peaks",
            "The posterior has more than one peak. The draws give each its weight, but a mean can lie "
            "between them. Look at the draws, or hold a parameter.",
        )
    ]


def _by_mass(peaks: list[Peak]) -> list[Peak]:
    return sorted(peaks, key=lambda peak: -np.nan_to_num(peak.log_mass, nan=-np.inf))


def _distance(point: Floats, peaks: list[Peak]) -> float:
    """To the nearest peak, in its standard deviations."""
    return min(float(np.linalg.norm(np.linalg.solve(peak.root, point - peak.centre))) for peak in peaks)


def _climb(density: LogDensity, guess: Floats, scale: float) -> list[Floats]:
    """The points on the way to a top, and that top."""

    def objective(vector: Floats) -> tuple[float, Floats]:
        logp, gradient = density(vector)
        usable = logp > IMPOSSIBLE and np.isfinite(gradient).all()
        return (-logp / scale, -gradient / scale) if usable else (1e10, np.zeros(len(guess)))

    return minimize(objective, guess, jac=True, options={"gtol": 1e-3 / scale, "return_all": True}).allvecs


def _approximated(density: LogDensity, point: Floats) -> Peak:
    steps = 1e-5 * np.eye(len(point))
    hessian = np.array([density(point - step)[1] - density(point + step)[1] for step in steps]) / 2e-5
    curvature, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T, posinf=0, neginf=0) / 2)
    spread = np.maximum(np.abs(curvature), 0.25) ** -0.5
    return Peak(point, axes * spread, np.log(spread).sum() + density(point)[0])


# -- Adjusts a posterior for a survey's design.


def match_design(law: Law, table: Tally, draws: Floats, mean_effect: float) -> Floats | None:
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
    scores = np.where(table.count[:, None] > 0, likelihood.scores(point)[0], 0)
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


# -- Fits a model to one table, or to several apart, by sampling its posterior.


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
            require_choice(
                "option of " + option("method", "bayes") + ":", name, [field.name for field in fields(cls)]
            )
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


def structure(law: Law, inputs: Mapping[str, Any], priors: Mapping[str, str]) -> Hashable:
    """What two fits must have in common to share one graph."""
    arrays = tuple((name, value.ndim, value.dtype.str) for name, value in inputs.items())
    return law.graph_key, law.space.names, law.space.share_total, arrays, tuple(priors.items())


class _Sampled(NamedTuple):
    draws: Floats
    stats: dict[str, np.ndarray]
    peaks: list[Peak]
    priors: dict[str, str]
    notes: list[Note]


def _sample_table(peak: Result, settings: Settings) -> _Sampled:
    law, table, space, effect = peak.law, peak.table, peak.law.space, peak.mean_design_effect
    priors = resolve_priors(law, settings.priors)
    largest = np.minimum(peak.estimate + 6 * np.minimum(peak.se, np.abs(peak.estimate) + 1), 60)
    used = table.regrouped(table.cells, table.count > 0)

    starts = Likelihood(law, used).starts(used.count[None] / used.total)
    # The last guess is the middle of each range, which any prior allows.
    middle = np.where(space.is_positive | space.is_spread, 1.0, 0.5)
    most = tops(law, used)
    guesses = [unconstrained(space, guess, most) for guess in (peak.estimate, *space.natural(starts), middle)]
    shapes = [(int(space.is_share.sum()) - 1,) if name == SHARES else () for name in priors]

    while True:
        inputs = table_inputs(law, used, used.count / effect, peak.estimate, largest)
        with progress_bar(f"Sampling {law.name}", 1, settings.progress) as advance:
            key, build = structure(law, inputs, priors), partial(graph, law, inputs, priors)
            density = Density(graph_of(law, key, build, space.names), inputs, shapes)
            guesses = [density.completed(guess) for guess in guesses]
            peaks = find_peaks(density.near(guesses[0]), guesses)
            draws, stats = sample(density, peaks, advance, **settings.for_sampler)
        reached = draws.max(axis=(0, 1))
        if series_length(law, used, reached) <= series_length(law, used, largest):
            break
        largest = 2 * reached
    described = "Priors: " + "; ".join(f"{name} ~ {text}" for name, text in priors.items()) + "."
    return _Sampled(draws, stats, peaks, priors, [Note("priors", described)])


def _sample_with_covariates(law: Regression, peak: Result, settings: Settings) -> _Sampled:
    model = LinearModel(law, peak.table, settings.priors, 1 / peak.mean_design_effect)
    with progress_bar(f"Sampling {law.name}", 1, settings.progress) as advance:
        density = Density(graph_of(law, model.key, model.graph, model.outputs), model.inputs, model.shapes)
        guesses = [density.completed(guess) for guess in model.guesses(peak.estimate)]
        peaks = find_peaks(density.near(guesses[0]), guesses)
        recorded, stats = sample(density, peaks, advance, **settings.for_sampler)
    return _Sampled(model.natural(recorded), stats, peaks, model.priors, model.notes(peak.estimate, peak.se))


def fit_posterior(law: Law, table: Tally, settings: Settings) -> Result:
    # Maximum likelihood is quick. It vets the data, and gives the design effect.
    space, peak = law.space, fit_table(law, table)
    if (effect := peak.mean_design_effect) < 1e-3:
        raise DataError("The sample has too few clusters to estimate its design effect. Use a larger group.")
    draws, stats, peaks, priors, on_priors = (
        _sample_with_covariates(law, peak, settings)
        if isinstance(law, Regression)
        else _sample_table(peak, settings)
    )
    diagnostics = diagnose(draws)
    remarks = peak_notes(peaks)
    if table.design:
        stretched = match_design(law, table, draws, effect)
        adjustment = f"the weighted likelihood was raised to the power 1/{effect:.2f}"
        if stretched is not None:
            adjustment += ", and the draws were stretched to each parameter's own effect"
        remarks += [
            notes.design_note(table, effect),
            Note("posterior_adjusted", f"The posterior is adjusted for the design: {adjustment}."),
        ]
        if stretched is not None:
            draws = stretched
        elif not space.has_shares:
            remarks.append(
                Note.warning(
                    "mean_design_effect_only",
                    "The posterior is too far from normal to give each parameter its own design effect, so "
                    "its intervals have the mean effect only. Check them against the profile intervals of "
                    "a fit by maximum likelihood.",
                )
            )
    posterior = Posterior(draws, stats, diagnostics, settings.for_sampler | {"priors": priors})
    return posterior_fit(peak, posterior, [*remarks, *on_priors])


def posterior_fit(peak: Result, posterior: Posterior, remarks: list[Note]) -> Result:
    """The Result of a posterior, given the maximum-likelihood fit of the same table."""
    law, table, space = peak.law, peak.table, peak.law.space
    mean, sd = posterior.flat.mean(axis=0), posterior.flat.std(axis=0, ddof=1)
    log_cells = Chances(law, table).log_cells(space.values_at(mean))[0]
    mixed, problems = _mixing(posterior, space.names)
    unbounded = [name for name, se in zip(space.names, peak.se, strict=True) if se == np.inf]
    if unbounded:
        problems.append(
            Note.warning(
                "depends_on_prior",
                f"The data alone do not bound {listed(unbounded)}, so the result depends on the prior.",
            )
        )
    problems += notes.weak_notes(space, mean, sd)
    problems += law.remarks(table, dict(zip(space.names, mean.tolist(), strict=True)), "bayes")
    return replace(
        peak,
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
