"""A fit with covariates, as the fit of the base model to one kind of case."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fecund.data.errors import DataError, require_choice
from fecund.data.words import listed
from fecund.estimators.linear import regression_of
from fecund.estimators.result import Result
from fecund.inference.prediction import Cases, outside_notes, require_usable


def at(given: Result, covariates: Mapping[str, Any]) -> Result:
    """On the fit of a case, ``covariates`` need name only those that change."""
    whole = given.whole
    law = regression_of(whole, "fit.at")
    require_usable(whole)
    if (own := law.base.result_at(whole, covariates)) is not None:
        return own
    for name, value in covariates.items():
        require_choice("covariate of the formulas", name, law.covariates)
        if np.ndim(value):
            raise DataError(f"fit.at takes one value of {name}. For several, use fit.predict.")
    case = (given.origin[1] if given.origin else {}) | law.plain_case(covariates)
    rows = law.one_row(case)
    cases, plain = Cases(whole, rows), law.base.without_formulas()
    names, posterior = plain.space.names, whole.posterior
    if posterior is None:
        found = {name: (values, slopes[0]) for _, name, values, slopes in cases.with_slopes(list(names))}
        slopes = np.array([found[name][1] for name in names])
        estimate, covariance = (
            np.array([cases.at_limit(n, found[n][0])[0] for n in names]),
            slopes @ cases.covariance @ slopes.T,
        )
        se = np.where(
            [cases.unbounded(name)[0] for name in names], np.inf, np.sqrt(np.maximum(np.diag(covariance), 0))
        )
    else:
        draws = law.case_values(posterior.flat, case)
        worst = {
            key: np.full(len(names), (max if key == "r_hat" else min)(v))
            for key, v in posterior.diagnostics.items()
        }
        posterior = replace(posterior, draws=draws.reshape(*posterior.draws.shape[:2], -1), diagnostics=worst)
        estimate, se, covariance = (
            draws.mean(axis=0),
            draws.std(axis=0, ddof=1),
            np.atleast_2d(np.cov(draws.T)),
        )
    for column, name in enumerate(names):
        if name in whole.names:
            estimate[column], se[column] = (
                own[whole.names.index(name)] for own in (whole.estimate, whole.se)
            )
    for parameter, value in zip(plain.space.free, estimate, strict=True):
        if not np.isclose(parameter.inside(value), value, atol=0) or (
            value == 0 and not parameter.allows_zero
        ):
            raise DataError(
                f"At these covariates {parameter.name} would be {value:.4g}, which is out of range. Check "
                "them."
            )
    described = listed(f"{name} = {value}" for name, value in case.items()) if case else "any covariates"
    note = (
        f"These are the parameters of a case with {described}. The data, the log-likelihood and the tests "
        "are those of the whole fit."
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


def _describing(whole: Result, case: Mapping[str, Any]) -> Any:
    """The table, saying that children ever born are those of a woman of the case's age, if it has one."""
    table = whole.table.without_covariates().with_notes()
    age = next((case[name] for name in ("age", "v012") if isinstance(case.get(name), int | float)), None)
    if age is not None and not table.about.get("continuous"):
        table.about = {**table.about, "ages": [int(age)] * 2, "age_distribution": [1.0]}
    return table
