"""A fit with covariates, as the fit of the base model to one kind of case."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fecund.estimation.inference.prediction import Cases, outside_notes, require_usable
from fecund.estimation.laws.protocols import FollowsLives
from fecund.estimation.regression import regression_of
from fecund.estimation.result import Posterior, Result
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.tables.covariates import Level
from fecund.tables.tally import Tally


def at(given: Result, covariates: Mapping[str, object]) -> Result:
    """On the fit of a case, ``covariates`` need name only those that change."""
    whole = given.whole
    law = regression_of(whole, "fit.at")
    require_usable(whole)
    if isinstance(law.base, FollowsLives):
        return law.base.result_at(whole, covariates)
    for name, value in covariates.items():
        require_choice("covariate of the formulas", name, law.covariates)
        if np.asarray(value).ndim:
            raise DataError(f"fit.at takes one value of {name}. For several, use fit.predict.")
    case = (given.origin[1] if given.origin else {}) | law.plain_case(covariates)
    rows = law.one_row(case)
    plain = law.base.without_formulas()
    names, posterior = plain.space.names, whole.posterior
    if posterior is None:
        estimate, se, covariance = _by_delta_method(Cases(whole, rows), names)
    else:
        draws = law.case_values(posterior.flat, case)
        posterior = _with_draws(posterior, draws)
        estimate, se = draws.mean(axis=0), draws.std(axis=0, ddof=1)
        covariance = np.atleast_2d(np.cov(draws.T))
    for column, name in enumerate(names):
        if name in whole.names:
            estimate[column] = whole.estimate[whole.names.index(name)]
            se[column] = whole.se[whole.names.index(name)]
    for parameter, value in zip(plain.space.free, estimate, strict=True):
        is_inside = np.isclose(parameter.inside(value), value, atol=0)
        if not is_inside or (value == 0 and not parameter.allows_zero):
            raise DataError(
                f"At these covariates {parameter.name} would be {value:.4g}, which is out of range. Check "
                "them."
            )
    described = listed(f"{name} = {value}" for name, value in case.items()) if case else "any covariates"
    note = Note(
        "one_case",
        f"These are the parameters of a case with {described}. The data, the log-likelihood and the tests "
        "are those of the whole fit.",
    )
    effect = np.full(len(names), whole.mean_design_effect)
    return replace(
        whole,
        law=plain,
        table=_describing(whole, case),
        notes=(note, *outside_notes(whole, rows), *whole.notes),
        estimate=estimate,
        se=se,
        covariance=covariance,
        design_effect=effect,
        inflation=effect,
        posterior=posterior,
        infinite=None,
        origin=(whole, case),
    )


def _by_delta_method(case: Cases, names: tuple[str, ...]) -> tuple[Floats, Floats, Floats]:
    """The estimates of these parameters for one case, their standard errors and their covariance."""
    found = case.with_slopes(list(names))
    estimate = np.array([case.at_limit(name, found[name][0])[0] for name in names])
    slopes = np.vstack([case.linearised.in_coordinates(found[name][1]).to_array() for name in names])
    covariance = slopes @ case.covariance @ slopes.T
    is_unbounded = [case.unbounded(name)[0] for name in names]
    return estimate, np.where(is_unbounded, np.inf, np.sqrt(np.maximum(np.diag(covariance), 0))), covariance


def _with_draws(posterior: Posterior, draws: Floats) -> Posterior:
    """Each parameter of the case gets the worst diagnostics of the whole fit."""
    worst = {
        name: np.full(draws.shape[1], values.max() if name == "r_hat" else values.min())
        for name, values in posterior.diagnostics.items()
    }
    return replace(posterior, draws=draws.reshape(*posterior.draws.shape[:2], -1), diagnostics=worst)


def _describing(whole: Result, case: Mapping[str, Level]) -> Tally:
    """The table, saying that children ever born are those of a woman of the case's age, if it has one."""
    table = whole.table.without_covariates().with_notes()
    age = next((case[name] for name in ("age", "v012") if isinstance(case.get(name), int | float)), None)
    if age is not None and not table.about.continuous:
        table.about = replace(table.about, ages=[int(age)] * 2, age_distribution=[1.0])
    return table
