"""A hierarchical model that shares strength across groups."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fecund.contract.law import Law
from fecund.data.arrays import Floats
from fecund.data.errors import DataError
from fecund.data.progress import progress_bar
from fecund.data.tally import Tally, stacked
from fecund.estimators.bayes.density import Density, Peak, graph_of
from fecund.estimators.bayes.deviations import add_deviations, approximations
from fecund.estimators.bayes.fitting import Settings, posterior_fit, structure
from fecund.estimators.bayes.graph import add_likelihood, declare, series_length, table_inputs, unconstrained
from fecund.estimators.bayes.imports import pm, pt
from fecund.estimators.bayes.peaks import find_peaks
from fecund.estimators.bayes.priors import prior_variable, resolve_priors
from fecund.estimators.bayes.sampler import Stats, sample
from fecund.estimators.bayes.versions import diagnose
from fecund.estimators.point import Key, fit_table, fit_tables
from fecund.estimators.posterior import Posterior
from fecund.estimators.result import Result

_SPREAD_SCALE = 0.5
_MANY_GROUPS = 30


def _graph(law: Law, inputs: Mapping[str, Any], priors: Mapping[str, str]) -> Any:
    """On a log or logit scale, each group's parameter is normal around a typical value."""
    free, parameters = {}, law.space.free
    with pm.Model() as built:
        data = declare(inputs)
        typical = [prior_variable(f"{p.name}_typical", priors[p.name]) for p in parameters]
        # An SD's sign changes nothing. Its log would have a long tail, where chains stall, if it may be 0.
        spreads = [pm.Normal(f"{p.name}_signed_spread", 0, _SPREAD_SCALE) for p in parameters]
        centres = [
            value if p.kind == "real" else pt.log(value / (1 - value) if p.upper == 1 else value)
            for p, value in zip(parameters, typical, strict=True)
        ]
        deviations = add_deviations(data, centres, spreads)
        for p, centre, spread, deviation in zip(parameters, centres, spreads, deviations, strict=True):
            pm.Deterministic(f"{p.name}_spread", abs(spread))
            value = centre + spread * deviation
            if p.kind != "real":
                value = pt.sigmoid(value) if p.upper == 1 else pt.exp(value)
            free[p.name] = pm.Deterministic(p.name, value)[:, None]
        add_likelihood(law, data, free)
    return built


def _common_peak(density: Density, typical: Floats) -> Peak:
    """That of the typical values and the SDs, with each group at the middle of its own approximation."""
    size, middles = 2 * len(typical), np.zeros(density.size - 2 * len(typical))
    guesses = [np.append(start, np.full(len(typical), 0.2)) for start in (typical, 0 * typical)]
    playing = density.near(np.append(guesses[0], middles))

    def of_common(common: Floats) -> tuple[float, Floats]:
        logp, gradient = playing(np.append(common, middles))
        return logp, gradient[:size]

    peak = find_peaks(of_common, guesses)[0]
    return Peak(np.append(peak.centre, middles), peak.root)


def _better_run(
    sample_in: Callable[[Any], tuple[Floats, Stats]], forms: list[Any], groups: int, shared: int
) -> tuple[Floats, Stats]:
    """A run in the likelier form, or in the other if the last ``shared`` variables mix better there.

    Few groups leave the common law wide, and then no one approximation suits a group throughout. They are
    also cheap to sample twice.
    """
    is_few, runs = groups < _MANY_GROUPS, []
    for form in forms[::-1] if is_few else forms:
        try:
            recorded, stats = sample_in(form)
        except DataError as error:
            refusal = error
            continue
        found = diagnose(recorded[..., -shared:])
        effective = min(found["ess_bulk"].min(), found["ess_tail"].min()) / stats["diverging"].size
        runs.append((effective / (1 + 500 * stats["diverging"].mean()), recorded, stats))
        if runs[-1][0] > (0.1 if is_few else 0.02):
            break
    if not runs:
        raise refusal
    return max(runs, key=lambda run: run[0])[1:]


def fit_pooled(law: Law, tables: Mapping[Key, Tally], settings: Settings) -> dict[Key, Result]:
    space, members = law.space, list(tables.values())
    _refuse_unpoolable(law, members)
    priors, groups = resolve_priors(law, settings.priors), len(members)
    peaks = list(fit_tables(law, tables).values())
    effect = _common_design_effect(peaks)
    layout, counts, _ = stacked(members)
    overall = fit_table(law, layout.with_count(counts.sum(axis=0))).estimate
    largest = np.minimum(2 * overall + 2, 60)
    outputs = [name + suffix for suffix in ("", "_typical", "_spread") for name in space.names]

    typical, shapes = unconstrained(space, overall), [*[()] * (2 * space.size), (space.size, groups)]
    standardised = approximations(law, layout, counts / effect, typical)
    # With no information, the groups are in the plain non-centred form.
    forms = [standardised, {name: 0 * array for name, array in standardised.items()}]
    options = replace(settings, target_accept=max(settings.target_accept, 0.9)).for_sampler

    def sample_in(form: Mapping[str, Floats]) -> tuple[Floats, Stats]:
        inputs = table_inputs(law, layout, counts / effect, overall, largest) | dict(form)
        key = "pooled", structure(law, inputs, priors)
        density = Density(graph_of(law, key, partial(_graph, law, inputs, priors), outputs), inputs, shapes)
        with progress_bar(f"Sampling {groups} groups together", 1, settings.progress) as advance:
            return sample(density, [_common_peak(density, typical)], advance, **options)

    while True:
        recorded, stats = _better_run(sample_in, forms, groups, 2 * space.size)
        own, shared = np.split(recorded, [space.size * groups], axis=-1)
        draws = own.reshape(*own.shape[:2], space.size, groups)
        reached = np.quantile(draws, 0.9999, axis=(0, 1, 3))
        if series_length(law, layout, reached) <= series_length(law, layout, largest):
            break
        largest = 2 * reached

    remarks = _pooling_notes(space.names, shared, priors, groups, effect if members[0].design else None)
    record = options | {"priors": priors, "pool": groups}
    fits = []
    for group, peak in enumerate(peaks):
        posterior = Posterior(draws[..., group].copy(), stats, diagnose(draws[..., group]), record)
        fits.append(posterior_fit(_with_effect(peak, effect), posterior, remarks))
    return dict(zip(tables, fits, strict=True))


def _with_effect(peak: Result, effect: float) -> Result:
    return replace(peak, mean_design_effect=effect, design_effect=np.full(len(peak.se), effect))


def _refuse_unpoolable(law: Law, tables: list[Tally]) -> None:
    if len(tables) < 3:
        raise DataError("Pooling needs at least three groups to learn how groups differ. Fit these apart.")
    if len({table.kind for table in tables}) > 1:
        raise DataError("Pooled groups must be tables of one kind. Fit each kind apart.")
    if law.space.has_shares:
        raise DataError("Shares of stopping rules cannot be pooled across groups. Fit the groups apart.")
    if capped := list(law.ceilings(tables[0], tables[0].count[None])):
        raise DataError(
            f"{capped[0]} is capped by each group's own data, so it cannot be pooled. Hold it at its "
            "estimate from all groups together."
        )


def _common_design_effect(peaks: list[Result]) -> float:
    """One effect for all groups, since a small group has too few clusters to estimate its own."""
    weights = [peak.table.design.degrees_of_freedom if peak.table.design else 1 for peak in peaks]
    return max(float(np.average([peak.mean_design_effect for peak in peaks], weights=weights)), 1.0)


def _pooling_notes(
    names: tuple[str, ...], shared: Floats, priors: Mapping[str, str], groups: int, effect: float | None
) -> list[str]:
    typical, spread = np.split(shared.mean(axis=(0, 1)), 2)
    found = "; ".join(f"{n} {t:.3g} (SD {s:.2g})" for n, t, s in zip(names, typical, spread, strict=True))
    described = "; ".join(f"typical {name} ~ {text}" for name, text in priors.items())
    notes = [
        f"Pooled across {groups} groups, which draws a small group toward the others. Typical values, with "
        f"the SD between groups on the log or logit scale: {found}.",
        f"Priors: {described}; each SD ~ HalfNormal({_SPREAD_SCALE}).",
    ]
    if (r_hat := diagnose(shared)["r_hat"].max()) > 1.02:
        notes.insert(
            0, f"The chains disagree on what the groups share (R-hat {r_hat:.3f}). Raise draws and tune."
        )
    if effect is not None:
        notes.append(
            f"For the survey design, each likelihood was raised to the power 1/{effect:.2f}, the mean effect."
        )
    return notes
