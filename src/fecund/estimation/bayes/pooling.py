"""A hierarchical model that shares strength across groups."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.errors import DataError
from fecund.data.progress import progress_bar
from fecund.data.table import Table
from fecund.estimation.bayes.arviz_versions import diagnose
from fecund.estimation.bayes.fitting import Settings, posterior_fit, structure
from fecund.estimation.bayes.graph import add_likelihood, declare, series_length, table_inputs, unconstrained
from fecund.estimation.bayes.imports import pm, pt
from fecund.estimation.bayes.priors import parse_prior, resolve_priors
from fecund.estimation.bayes.sampler import CompiledModel, compiled_once, sample
from fecund.estimation.fit import Fit
from fecund.estimation.fitting import stack_tables
from fecund.estimation.model import Key, Model
from fecund.estimation.posterior import Posterior

_SPREAD_PRIOR = "HalfNormal(0.5)"


def _graph(model: Model, inputs: Mapping[str, Any], priors: Mapping[str, str]) -> Any:
    """On a log or logit scale, each group's parameter is normal around a typical value."""
    free = {}
    with pm.Model() as built:
        data = declare(inputs)
        for parameter in model._space.free:
            name = parameter.name
            family, arguments, keywords = parse_prior(priors[name])
            typical = family(f"{name}_typical", *arguments, **keywords)
            family, arguments, keywords = parse_prior(_SPREAD_PRIOR)
            spread = family(f"{name}_spread", *arguments, **keywords)
            standard = pm.Normal(f"{name}_standard", shape=(data["count"].shape[0],))
            link = pt.log(typical / (1 - typical)) if parameter.upper == 1 else pt.log(typical)
            linked = link + spread * standard
            value = pm.Deterministic(name, pt.sigmoid(linked) if parameter.upper == 1 else pt.exp(linked))
            free[name] = value[:, None]
        add_likelihood(model, data, free)
    return built


def fit_pooled(model: Model, tables: Mapping[Key, Table], settings: Settings) -> dict[Key, Fit]:
    space, members = model._space, list(tables.values())
    _refuse_unpoolable(model, members)
    priors, groups = resolve_priors(space, settings.priors), len(members)
    peaks = list(model.fit_many(tables).values())
    effect = _common_design_effect(peaks)
    layout, counts, _ = stack_tables(members)
    overall = model.fit(layout._with_count(counts.sum(axis=0)))._estimate
    largest = np.minimum(2 * overall + 2, 60)
    outputs = [name + suffix for suffix in ("", "_typical", "_spread") for name in space.names]

    # Each parameter's part of the vector is its typical value, its log SD, and a deviation per group.
    centre = np.concatenate([[typical, -1.5, *np.zeros(groups)] for typical in unconstrained(space, overall)])
    scale = np.tile([0.1, 0.3, *np.full(groups, 0.5)], space.size)

    options = replace(settings, target_accept=max(settings.target_accept, 0.9)).for_sampler

    def compile_model() -> CompiledModel:
        graph = _graph(model, inputs, priors)
        return CompiledModel(graph, lambda data: [(), (), (data["count"].shape[0],)] * space.size, outputs)

    while True:
        inputs = table_inputs(model, layout, counts / effect, overall, largest)
        with progress_bar(f"Sampling {groups} groups together", 1, settings.progress) as advance:
            density = compiled_once(("pooled", structure(model, inputs, priors)), compile_model).bind(inputs)
            recorded, stats = sample(density, [centre], scale, advance, **options)
        own, shared = np.split(recorded, [space.size * groups], axis=-1)
        draws = own.reshape(*own.shape[:2], space.size, groups)
        reached = np.quantile(draws, 0.9999, axis=(0, 1, 3))
        if series_length(model, layout, reached) <= series_length(model, layout, largest):
            break
        largest = 2 * reached

    remarks = _pooling_notes(space.names, shared, priors, groups, effect if members[0].design else None)
    record = options | {"priors": priors, "pool": groups}
    fits = []
    for group, peak in enumerate(peaks):
        posterior = Posterior(draws[..., group].copy(), stats, diagnose(draws[..., group]), record)
        fits.append(posterior_fit(_with_effect(peak, effect), posterior, remarks))
    return dict(zip(tables, fits, strict=True))


def _with_effect(peak: Fit, effect: float) -> Fit:
    return replace(peak, _mean_design_effect=effect, _design_effect=np.full(len(peak._se), effect))


def _refuse_unpoolable(model: Model, tables: list[Table]) -> None:
    if len(tables) < 3:
        raise DataError("Pooling needs at least three groups to learn how groups differ. Fit these apart.")
    if len({table._kind for table in tables}) > 1:
        raise DataError("Pooled groups must be tables of one kind. Fit each kind apart.")
    if model._space.has_shares:
        raise DataError("Shares of stopping rules cannot be pooled across groups. Fit the groups apart.")
    if capped := list(model._ceilings(tables[0], tables[0].count[None])):
        raise DataError(
            f"{capped[0]} is capped by each group's own data, so it cannot be pooled. Hold it at its "
            "estimate from all groups together."
        )


def _common_design_effect(peaks: list[Fit]) -> float:
    """One effect for all groups, since a small group has too few clusters to estimate its own."""
    weights = [peak.data.design.degrees_of_freedom if peak.data.design else 1 for peak in peaks]
    return max(float(np.average([peak._mean_design_effect for peak in peaks], weights=weights)), 1.0)


def _pooling_notes(
    names: tuple[str, ...], shared: Floats, priors: Mapping[str, str], groups: int, effect: float | None
) -> list[str]:
    typical, spread = np.split(shared.mean(axis=(0, 1)), 2)
    found = "; ".join(f"{n} {t:.3g} (SD {s:.2g})" for n, t, s in zip(names, typical, spread, strict=True))
    described = "; ".join(f"typical {name} ~ {text}" for name, text in priors.items())
    notes = [
        f"Pooled across {groups} groups, which draws a small group toward the others. Typical values, with "
        f"the SD between groups on the log or logit scale: {found}.",
        f"Priors: {described}; each SD ~ {_SPREAD_PRIOR}.",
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
