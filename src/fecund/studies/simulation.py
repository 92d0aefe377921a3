"""Measures each estimator's bias, error, coverage and failures on simulated tables."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fecund.estimation.estimates import assess
from fecund.estimation.fit import Fit, model_given, result_of
from fecund.estimation.inference.intervals import critical_value, wald_limits
from fecund.estimation.inference.profile import maximise_holding
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.protocols import Simulates
from fecund.estimation.model import Model, law_of, tally_for
from fecund.estimation.point import estimate_rows
from fecund.estimation.result import METHODS
from fecund.support.arrays import Bools, Floats, Seed, generator
from fecund.support.cores import in_workers
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_DRAWS, MAX_TOTAL, whole_number
from fecund.support.notes import Note
from fecund.support.progress import progress_bar
from fecund.tables.table import Table, table_of
from fecund.tables.tally import Tally, stacked

_REPLICATES_AT_ONCE = 250


def simulation_study(
    model: Model | Fit,
    truth: Model | None = None,
    *,
    sizes: Sequence[int] = (100, 1000, 10_000),
    methods: Sequence[str] = ("moments", "mle"),
    replicates: int = 500,
    like: Table | None = None,
    level: float = 0.95,
    seed: Seed = 0,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Fit ``model`` to tables simulated from ``truth``, and return a row per size, method and parameter.

    A ``Fit`` stands for its model, its estimates as the truth, and its table as ``like``, whose grouping
    and censoring the simulated tables imitate. ``options`` go to the Bayesian fits.

    ``failure_rate`` is the share of fits that did not converge or had no valid solution. ``coverage`` of
    the default interval and ``boundary_rate`` are among the others. ``bias`` and ``rmse`` also leave out
    infinite estimates, whose share is ``infinite_rate``, and are NaN for an infinite truth.
    ``bias_se`` is the simulation's own error.

    >>> import fecund as fc
    >>> truth = fc.BetaGeometric(mu=0.5, theta=0.05)
    >>> study = fc.simulation_study(fc.BetaGeometric(), truth, sizes=[2000], methods=["mle"])
    >>> bool(study["coverage"].between(0.92, 0.98).all())
    True
    """
    if isinstance(model, Fit):
        if truth is None and type(model.model) is not type(model_given(model)):
            raise DataError("This fit lies at a limit of its model. Give a truth with finite parameters.")
        truth = truth or model.model
        like = model.data if like is None else like
        model = model_given(model)
    if not isinstance(model, Model) or not isinstance(truth, Model) or type(truth) is not type(model):
        raise DataError(
            "Give the model to fit and a true one of the same class, as in "
            "simulation_study(BetaGeometric(), BetaGeometric(mu=0.5, theta=0.05))."
        )
    law = law_of(model)
    if law.formulas:
        raise DataError(
            "simulation_study takes a model without formulas. Use fit.at(...).model as the truth."
        )
    if not law.space.size:
        raise DataError("The first model has nothing to estimate. Leave a parameter as None.")
    methods = [methods] if isinstance(methods, str) else list(methods)
    for method in methods:
        require_choice("method", method, METHODS)
    if options and "bayes" not in methods:
        raise DataError(f"{', '.join(options)} would go to Bayesian fits, and methods has no 'bayes'.")
    sizes = [whole_number("Each size", size, 1, int(MAX_TOTAL)) for size in np.atleast_1d(sizes).tolist()]
    replicates = whole_number("replicates", replicates, 2, MAX_DRAWS)
    rng = generator(seed)
    true = np.array([truth.params[name] for name in law.space.names], dtype=float)

    rows = []
    observed = None if like is None else tally_for(truth, like)
    with progress_bar("Simulating", len(sizes) * len(methods), progress) as advance:
        for size in sizes:
            layout, counts = _samples(law, law_of(truth), size, replicates, observed, rng)
            for method in methods:
                outcome: tuple[np.ndarray, ...]
                if method == "bayes":
                    outcome = _sampled(
                        model, layout, counts, true, level, {"seed": rng, "progress": False} | options
                    )
                else:
                    work = partial(_estimated, law, method, layout, true, level)
                    parts = in_workers(work, np.array_split(counts, -(-replicates // _REPLICATES_AT_ONCE)))
                    outcome = tuple(map(np.concatenate, zip(*parts, strict=True)))
                rows += [{"size": size, "method": method} | row for row in _measures(law, true, *outcome)]
                advance(1)
    study = pd.DataFrame(rows)
    study.attrs["notes"] = []
    if like is not None and like.design:
        note = Note(
            "design_ignored", "The simulated samples are simple random ones, without the survey's design."
        )
        study.attrs["notes"].append(note)
        warnings.warn(note, stacklevel=2)
    return study


def _samples(
    law: Law, truth: Law, size: int, replicates: int, like: Tally | None, rng: np.random.Generator
) -> tuple[Tally, Floats]:
    """Simulated counts on the cells that the fitted model keeps."""
    layout, counts = Simulates.of(truth).simulate_many(size, replicates, like, rng)
    pooled = layout.with_count(counts.sum(axis=0))
    if law.prepare(pooled) == pooled:
        return pooled, counts
    return stacked([law.prepare(layout.with_count(count)) for count in counts])[:2]


def _estimated(
    law: Law, method: str, layout: Tally, true: Floats, level: float, counts: Floats
) -> tuple[Floats, Bools, Bools]:
    """Each replicate's estimates, whether its intervals cover the truth, and whether it converged."""
    estimates = estimate_rows(law, method, layout, counts)
    space = law.space
    critical = critical_value(level)
    values, totals = estimates.natural(), counts.sum(axis=1)
    if method == "moments":
        limits = wald_limits(space, values, assess(estimates, totals, {}).se, critical)
        return values, (limits[..., 0] <= true) & (true <= limits[..., 1]), estimates.converged
    # A profile interval covers the truth just when holding the parameter there loses little likelihood.
    table, column = (index.ravel() for index in np.indices(values.shape))
    at = space.to_working(true)[column]
    held = maximise_holding(estimates, table, column, at, estimates.point[table], thorough=True)
    lost = (estimates.loglik[table] - held.value) * totals[table]
    return values, (2 * lost <= critical**2).reshape(values.shape), estimates.converged


def _sampled(
    model: Model, layout: Tally, counts: Floats, true: Floats, level: float, options: dict[str, Any]
) -> tuple[Floats, Bools, Bools]:
    tables = {i: table_of(layout.with_count(count)) for i, count in enumerate(counts)}
    fits = model.fit_many(tables, "bayes", **options).values()
    limits = np.array([fit.conf_int(level).loc[list(fit.estimated)] for fit in fits])
    covered = (limits[..., 0] <= true) & (true <= limits[..., 1])
    return (
        np.array([result_of(fit).estimate for fit in fits]),
        covered,
        np.array([fit.converged for fit in fits]),
    )


def _measures(
    law: Law, true: Floats, values: Floats, covered: Bools, converged: Bools
) -> list[dict[str, object]]:
    rows = []
    for column, parameter in enumerate(law.space.free):
        estimate = pd.Series(values[converged, column])
        error = estimate[np.isfinite(estimate) & np.isfinite(true[column])] - true[column]
        rows.append(
            {
                "parameter": parameter.name,
                "truth": true[column],
                "bias": error.mean(),
                "bias_se": error.sem(),
                "rmse": np.sqrt((error**2).mean()),
                "coverage": pd.Series(covered[converged, column]).mean(),
                "failure_rate": 1 - converged.mean(),
                "boundary_rate": estimate.isin([parameter.lower, parameter.upper]).mean(),
                "infinite_rate": np.isinf(estimate).mean(),
            }
        )
    return rows
