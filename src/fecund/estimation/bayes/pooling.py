"""A hierarchical model that shares strength across groups.

A large group's data fix its parameters, and a small one's leave them to the common law, so neither the
centred form nor the non-centred one suits every group. Each is instead standardised by a normal
approximation to its posterior given the common law, as in Kleppe (2019), "Dynamically rescaled Hamiltonian
Monte Carlo". A poor approximation slows the sampler, but leaves the posterior as it is.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from fecund.estimation.bayes.density import Density, density_of
from fecund.estimation.bayes.fitting import Settings, graph_key, posterior_fit
from fecund.estimation.bayes.graph import (
    AsTensors,
    Inputs,
    add_likelihood,
    series_length,
    table_inputs,
    unconstrained,
)
from fecund.estimation.bayes.peaks import Peak, find_peaks
from fecund.estimation.bayes.priors import prior_variable, resolve_priors
from fecund.estimation.bayes.sampler import Sample, sample
from fecund.estimation.bayes.versions import PyMCModel, Tensor, diagnose, pm, pt
from fecund.estimation.laws.chances import Chances
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Named
from fecund.estimation.laws.protocols import ceilings_of
from fecund.estimation.point import Key, fit_table, fit_tables
from fecund.estimation.result import Posterior, Result
from fecund.numerics.ops import IMPOSSIBLE
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.support.progress import progress_bar
from fecund.tables.tally import Tally, stacked

# The scale of the half-normal prior of each SD between groups.
_SPREAD_SCALE = 0.5
_MANY_GROUPS = 30
_EM_ROUNDS = 30
# The step of a finite difference.
_STEP = 1e-5


def fit_pooled(law: Law, tables: Mapping[Key, Tally], settings: Settings) -> dict[Key, Result]:
    space, members, groups = law.space, list(tables.values()), len(tables)
    _refuse_unpoolable(law, members)
    priors = resolve_priors(law, settings.priors)
    apart = list(fit_tables(law, tables).values())
    effect = _common_design_effect(apart)
    layout, counts, _ = stacked(members)
    overall = fit_table(law, layout.with_count(counts.sum(axis=0))).estimate
    largest = np.minimum(2 * overall + 2, 60)
    outputs = [name + suffix for suffix in ("", "_typical", "_spread") for name in space.names]
    shapes = [*[()] * (2 * space.size), (space.size, groups)]

    typical = unconstrained(space, overall)
    standardised = _approximations(law, layout, counts / effect, typical)
    # With no information, the groups are in the plain non-centred form.
    non_centred = {name: 0 * array for name, array in standardised.items()}
    options = replace(settings.for_sampler, target_accept=max(settings.target_accept, 0.9))

    def sample_in(form: Inputs) -> Sample:
        inputs = table_inputs(law, layout, counts / effect, overall, largest) | dict(form)
        key = "pooled", graph_key(law, inputs, priors)
        build = partial(_graph, law, inputs, priors)
        with progress_bar(f"Sampling {groups} groups together", 1, settings.progress) as advance:
            density = density_of(law, key, build, inputs=inputs, shapes=shapes, outputs=outputs)
            return sample(density, [_common_peak(density, typical)], options, advance)

    while True:
        sampled = _better_run(sample_in, [standardised, non_centred], groups, 2 * space.size)
        own, shared = np.split(sampled.draws, [space.size * groups], axis=-1)
        draws = own.reshape(*own.shape[:2], space.size, groups)
        reached = np.quantile(draws, 0.9999, axis=(0, 1, 3))
        if series_length(law, layout, reached) <= series_length(law, layout, largest):
            break
        largest = 2 * reached

    remarks = _pooling_notes(space.names, shared, priors, groups, effect if members[0].design else None)
    record = asdict(options) | {"priors": priors, "pool": groups}
    fits = []
    for group, alone in enumerate(apart):
        posterior = Posterior(draws[..., group].copy(), sampled.stats, diagnose(draws[..., group]), record)
        fits.append(posterior_fit(_with_effect(alone, effect), posterior, [*remarks, *sampled.notes]))
    return dict(zip(tables, fits, strict=True))


def _approximations(law: Law, layout: Tally, counts: Floats, typical: Floats) -> dict[str, Floats]:
    """Each group's log-likelihood as ``pull`` · x − x · ``information`` · x / 2, on log and logit scales.

    It is taken near where the group will lie, which the EM algorithm finds from the ``typical`` values.
    """
    space, chances = law.space, Chances(law, layout)
    linked, variance = np.tile(typical, (len(counts), 1)), np.full(space.size, 0.1)

    def log_cells(at: Floats) -> Floats:
        return chances.log_cells(space.values_at(space.unlinked(at)[0]))

    for _ in range(_EM_ROUNDS):
        here = log_cells(linked)
        scores = np.stack([log_cells(linked + step) - here for step in _STEP * np.eye(space.size)], axis=-1)
        scores = np.clip(np.nan_to_num(scores / _STEP), -1e3, 1e3)
        weighted = scores * counts[..., None]
        information = weighted.mT @ scores
        pull = weighted.sum(axis=1) + np.vecdot(information, linked[:, None])
        covariance = np.linalg.inv(information + np.diag(1 / variance))
        step = np.vecdot(covariance, (pull + typical / variance)[:, None]) - linked
        moved = linked + step / np.maximum(2 * np.abs(step).max(axis=1, keepdims=True), 1.25)
        is_possible = np.vecdot(log_cells(moved), counts) > IMPOSSIBLE
        linked = np.where(is_possible[:, None], moved, linked)
        typical = linked.mean(axis=0)
        variance = np.minimum(linked.var(axis=0) + covariance.mean(axis=0).diagonal(), 4)
    return {"information": np.moveaxis(information, 0, -1).copy(), "pull": pull.T.copy()}


def add_deviations(
    data: Mapping[str, Tensor], centres: Sequence[Tensor], spreads: Sequence[Tensor]
) -> list[Tensor]:
    """For each parameter, a standard normal deviation per group, in the current PyMC model."""
    information, size = data["information"], len(centres)
    standard = pm.Flat("standardised", shape=(size, data["pull"].shape[1]))
    # Cholesky's root of the deviations' precision, and the two triangular solutions, for all groups at once.
    root: dict[tuple[int, int], Tensor] = {}
    halfway: list[Tensor] = []
    for i in range(size):
        for j in range(i + 1):
            entry = information[i, j] * (spreads[i] * spreads[j]) - sum(
                root[i, k] * root[j, k] for k in range(j)
            )
            root[i, j] = pt.sqrt(1 + entry) if i == j else entry / root[j, j]
        pull = spreads[i] * (data["pull"][i] - sum(information[i, j] * centres[j] for j in range(size)))
        halfway.append((pull - sum(root[i, k] * halfway[k] for k in range(i))) / root[i, i])
    deviations: dict[int, Tensor] = {}
    for i in reversed(range(size)):
        later = sum(root[k, i] * deviation for k, deviation in deviations.items())
        deviations[i] = (halfway[i] + standard[i] - later) / root[i, i]
    squares: Tensor = sum(deviation * deviation for deviation in deviations.values())
    pm.Potential("deviations", -squares.sum() / 2 - sum(pt.log(root[i, i]).sum() for i in range(size)))
    return [deviations[i] for i in range(size)]


def _graph(law: Law, inputs: Inputs, priors: Mapping[str, str], as_tensors: AsTensors) -> PyMCModel:
    """On a log or logit scale, each group's parameter is normal around a typical value."""
    parameters = law.space.free
    with pm.Model(model=None) as built:
        data = as_tensors(inputs)
        centres = [_linked(p, prior_variable(f"{p.name}_typical", priors[p.name])) for p in parameters]
        # An SD's sign changes nothing. Its log would have a long tail, where chains stall, if it may be 0.
        spreads = [pm.Normal(f"{p.name}_signed_spread", 0, _SPREAD_SCALE) for p in parameters]
        deviations = add_deviations(data, centres, spreads)
        free = {}
        for p, centre, spread, deviation in zip(parameters, centres, spreads, deviations, strict=True):
            pm.Deterministic(f"{p.name}_spread", abs(spread))
            free[p.name] = pm.Deterministic(p.name, _unlinked(p, centre + spread * deviation))[:, None]
        add_likelihood(law, data, free)
    return built


def _linked(parameter: Named, value: Tensor) -> Tensor:
    if parameter.kind == "real":
        return value
    return pt.log(value / (1 - value) if parameter.upper == 1 else value)


def _unlinked(parameter: Named, linked: Tensor) -> Tensor:
    if parameter.kind == "real":
        return linked
    return pt.sigmoid(linked) if parameter.upper == 1 else pt.exp(linked)


def _common_peak(density: Density, typical: Floats) -> Peak:
    """That of the typical values and the SDs, with each group at the middle of its own approximation."""
    size, middles = 2 * len(typical), np.zeros(density.size - 2 * len(typical))
    guesses = [np.append(start, np.full(len(typical), 0.2)) for start in (typical, 0 * typical)]
    unscaled = density.near(np.append(guesses[0], middles))

    def of_common(common: Floats) -> tuple[float, Floats]:
        logp, gradient = unscaled(np.append(common, middles))
        return logp, gradient[:size]

    peak = find_peaks(of_common, guesses)[0]
    return Peak(np.append(peak.centre, middles), peak.root)


def _better_run(
    sample_in: Callable[[Inputs], Sample], forms: list[Inputs], groups: int, shared: int
) -> Sample:
    """A run in the likelier form, or in the other if the last ``shared`` variables mix better there.

    Few groups leave the common law wide, and then no one approximation suits a group throughout. They are
    also cheap to sample twice.
    """
    is_few = groups < _MANY_GROUPS
    runs = []
    for form in forms[::-1] if is_few else forms:
        try:
            sampled = sample_in(form)
        except DataError as error:
            refusal = error
            continue
        found, diverging = diagnose(sampled.draws[..., -shared:]), sampled.stats["diverging"]
        effective_share = min(found["ess_bulk"].min(), found["ess_tail"].min()) / diverging.size
        quality = effective_share / (1 + 500 * diverging.mean())
        runs.append((quality, sampled))
        if quality > (0.1 if is_few else 0.02):
            break
    if not runs:
        raise refusal
    return max(runs, key=lambda run: run[0])[1]


def _with_effect(fit: Result, effect: float) -> Result:
    return replace(fit, mean_design_effect=effect, design_effect=np.full(len(fit.se), effect))


def _refuse_unpoolable(law: Law, tables: list[Tally]) -> None:
    if len(tables) < 3:
        raise DataError("Pooling needs at least three groups to learn how groups differ. Fit these apart.")
    if len({table.kind for table in tables}) > 1:
        raise DataError("Pooled groups must be tables of one kind. Fit each kind apart.")
    if law.space.has_shares:
        raise DataError("Shares of stopping rules cannot be pooled across groups. Fit the groups apart.")
    if capped := list(ceilings_of(law, tables[0], tables[0].count[None])):
        raise DataError(
            f"{capped[0]} is capped by each group's own data, so it cannot be pooled. Hold it at its "
            "estimate from all groups together."
        )


def _common_design_effect(fits: list[Result]) -> float:
    """One effect for all groups, since a small group has too few clusters to estimate its own."""
    weights = [fit.table.design.degrees_of_freedom if fit.table.design else 1 for fit in fits]
    return max(float(np.average([fit.mean_design_effect for fit in fits], weights=weights)), 1.0)


def _pooling_notes(
    names: tuple[str, ...], shared: Floats, priors: Mapping[str, str], groups: int, effect: float | None
) -> list[Note]:
    typical, spread = np.split(shared.mean(axis=(0, 1)), 2)
    found = "; ".join(f"{n} {t:.3g} (SD {s:.2g})" for n, t, s in zip(names, typical, spread, strict=True))
    described = "; ".join(f"typical {name} ~ {text}" for name, text in priors.items())
    notes = [
        Note(
            "pooled",
            f"Pooled across {groups} groups, which draws a small group toward the others. Typical values, "
            f"with the SD between groups on the log or logit scale: {found}.",
        ),
        Note("priors", f"Priors: {described}; each SD ~ HalfNormal({_SPREAD_SCALE})."),
    ]
    if (r_hat := diagnose(shared)["r_hat"].max()) > 1.02:
        notes.insert(
            0,
            Note.warning(
                "chains_disagree",
                f"The chains disagree on what the groups share (R-hat {r_hat:.3f}). Raise draws and tune.",
            ),
        )
    if effect is not None:
        notes.append(
            Note(
                "posterior_adjusted",
                f"For the survey design, each likelihood was raised to the power 1/{effect:.2f}, the mean "
                "effect.",
            )
        )
    return notes
