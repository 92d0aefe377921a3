"""``small_areas``: from a survey or a table to each area's estimate."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fecund.areas.adding_up import AddUp, changes_to_add_up
from fecund.areas.checks import differences_pvalue, drift_notes, outlier_notes
from fecund.areas.direct import Direct, which
from fecund.areas.from_survey import survey_estimates
from fecund.areas.from_table import column_of, has_column, numbers_in, table_estimates, table_of_fits
from fecund.areas.layout import Layout, Neighbours, area_model, covariates_in, lay_out, require_covariates
from fecund.areas.maps.map import Map
from fecund.areas.model import Conditional
from fecund.areas.posterior import Posterior
from fecund.areas.result import METHODS, SmallAreas, Smoothed
from fecund.areas.variances import estimate_variances, second_order_error
from fecund.estimation.fit import Fit
from fecund.studies.evidence import checked_level
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import option
from fecund.support.notes import Note, distinct
from fecund.surveys.survey import Survey, sample_of

# With fewer areas, the data say little of how much areas differ.
_FEW_AREAS = 10

_DO_NOT_RANK = Note.warning(
    "do_not_rank",
    "Do not rank the areas. Many differ by less than their errors, and the truly highest and lowest are "
    "drawn toward the middle, so their intervals miss more often than others. Ask instead for the chance "
    "that an area is beyond a value.",
)


def small_areas(
    data: Survey | pd.DataFrame | Mapping[Hashable, Fit],
    measure: str,
    *,
    by: str | None = None,
    within: str | None = None,
    se: str | None = None,
    map: Map | None = None,
    neighbours: Neighbours | None = None,
    formula: str | None = None,
    covariates: pd.DataFrame | None = None,
    method: str = "reml",
    scale: str | None = None,
    level: float = 0.95,
    years: int | None = None,
    ages: Sequence[int] | None = None,
    add_up: AddUp | None = None,
    weights: str | None = None,
    **options: object,
) -> SmallAreas:
    """Estimates of small areas that borrow from their state, their neighbours and covariates.

    - ``data`` and ``measure``: a survey with "tfr", "sex_ratio" (boys per 100 girls) or "under_five" (per
      1,000); a DataFrame with its column of estimates; or the result of ``fit_many`` with a parameter.
    - ``by`` and ``within``: the columns of the area and of its state. A table's index will do for ``by``.
    - ``se`` and ``scale``: a table's column of standard errors, and "identity" (the default), "log" or
      "logit". Standard errors are always in the units of the estimates.
    - ``map``: from ``read_map``. Or give ``neighbours``, as a dict of lists or two columns of pairs.
    - ``formula``: such as "~ literacy". Its columns are in the table itself or in ``covariates``, which
      has a row for each area.
    - ``method``: "reml", "ml", "moments" or "bayes". The last takes ``priors`` of the effects' SDs, and
      ``seed``, ``draws``, ``chains``, ``tune``, ``target_accept`` and ``progress``.
    - ``level``: of the intervals, which allow for error in the variances.
    - ``years`` and ``ages``: a survey's period (3 years for the TFR, and otherwise 5), and the TFR's ages.
    - ``add_up``: "state" or "nation" makes the areas' mean the direct estimate of that. A number, or one
      for each state, gives the figure. ``weights`` names the column of populations, which a table needs.

    It returns a result whose ``table`` has each area's direct and smoothed estimate.

    >>> import fecund as fc
    >>> survey = fc.read_survey(fc.data_path("simulated_survey.csv.gz"))
    >>> areas = fc.small_areas(survey, "tfr", by="district", within="region")
    >>> list(areas.table), len(areas.table)
    (['direct', 'direct_se', 'estimate', 'se', 'lower', 'upper'], 20)
    """
    method, level = "ml" if method == "mle" else method, checked_level(level)
    _check_request(method, options, map, neighbours, covariates, formula, add_up, weights)
    for name, column in {"by": by, "within": within, "weights": weights}.items():
        if not isinstance(column, str | int | None):
            raise DataError(option(name) + f" names one column, and cannot be a {type(column).__name__}.")
    if isinstance(data, Mapping) and data and all(isinstance(fit, Fit) for fit in data.values()):
        by = by or "area"
        data = table_of_fits(data, measure, by, within)
    direct = _direct(data, measure, by, within, se, scale, years, ages)
    index_name = data.index.name if by is None and isinstance(data, pd.DataFrame) else by
    needed = [*covariates_in(formula), *([] if weights is None else [weights])]
    layout = _with_columns(direct, data, map, covariates, needed, by, within)
    direct = layout.direct
    model, names, remarks = area_model(layout, map, neighbours, formula)
    notes = [*direct.notes, *layout.notes, *remarks]

    estimated = estimate_variances(model, direct, "reml" if method == "bayes" else method)
    fitted, converged, diagnostics = estimated.fitted, estimated.converged, None
    if method == "bayes":
        from fecund.areas.bayes import sample_posterior

        sampled = sample_posterior(fitted, options)
        posterior, converged, diagnostics = sampled.posterior, sampled.converged, sampled.diagnostics
        fitted = Conditional(fitted.model, posterior.areas.weight @ posterior.variances)
        estimate, squared_error, shrinkage = (
            posterior.areas.mean,
            posterior.areas.variance,
            posterior.shrinkage,
        )
        notes += sampled.notes
    else:
        posterior = Posterior.by_quadrature(fitted)
        estimate, shrinkage = fitted.mean, fitted.shrinkage
        # The classical formula overstates the error of several variances, as one is often near 0.
        squared_error = posterior.areas.variance + (posterior.areas.mean - estimate) ** 2
        if len(model.effects) == 1:
            squared_error = second_order_error(fitted, method)
        notes += _search_notes(fitted, converged)
    if add_up is None:
        notes += drift_notes(direct, fitted)
    else:
        size = None if weights is None else numbers_in(layout.covariates[weights], direct.labels)
        change, remarks = changes_to_add_up(direct, estimate, add_up, size)
        estimate, squared_error, posterior = (
            estimate + change,
            squared_error + change**2,
            posterior.moved(change),
        )
        notes += remarks
    pvalue = differences_pvalue(direct, model)
    notes += [*_doubts(direct, pvalue), *outlier_notes(direct, fitted), _DO_NOT_RANK]
    return SmallAreas(
        Smoothed(
            direct=direct,
            by=index_name or "area",
            method=method,
            level=level,
            fitted=fitted,
            posterior=posterior,
            estimate=estimate,
            error=np.sqrt(squared_error),
            shrinkage=shrinkage,
            coefficient_names=names,
            differences_pvalue=pvalue,
            converged=converged,
            diagnostics=diagnostics,
            map=map,
            match=layout.match,
            notes=distinct(sorted(notes, key=lambda note: not note.is_warning)),
        )
    )


def _check_request(
    method: str,
    options: Mapping[str, object],
    places: object,
    neighbours: object,
    covariates: object,
    formula: object,
    add_up: object,
    weights: object,
) -> None:
    require_choice("method", method, METHODS)
    if options and method != "bayes":
        raise DataError(
            f"small_areas has no option {next(iter(options))!r}, unless it is one of "
            + option("method", "bayes")
            + "."
        )
    if not isinstance(places, Map | None):
        raise DataError(
            f"map is what read_map returns, not a {type(places).__name__}. Read the file with that."
        )
    if places is not None and neighbours is not None:
        raise DataError("A map has its own neighbours. Give map or neighbours, and not both.")
    if not isinstance(covariates, pd.DataFrame | None):
        raise DataError(
            f"covariates is a DataFrame with a row for each area, not a {type(covariates).__name__}."
        )
    if covariates is not None and formula is None and weights is None:
        raise DataError("Say which of the covariates to use, as in " + option("formula", "~ literacy") + ".")
    if weights is not None and add_up is None:
        raise DataError(
            option("weights") + " is only for adding areas up. Give " + option("add_up") + " too."
        )


def _direct(
    data: object,
    measure: str,
    by: str | None,
    within: str | None,
    se: str | None,
    scale: str | None,
    years: int | None,
    ages: object,
) -> Direct:
    if isinstance(data, pd.DataFrame):
        if years is not None or ages is not None:
            raise DataError("years and ages are for a survey. A table's estimates are taken as they stand.")
        return table_estimates(data, measure, se, by, within, scale or "identity")
    if not isinstance(data, Survey):
        raise DataError(
            "small_areas takes a survey from read_survey, a DataFrame of estimates, or the fits of fit_many, "
            f"not this {type(data).__name__}."
        )
    if by is None:
        raise DataError("Name the survey's areas, as in " + option("by", "district") + ".")
    direct = survey_estimates(sample_of(data), measure, by, within, years, ages)
    if se is not None or scale not in (None, direct.scale.link):
        raise DataError(
            f"se and scale are for tables. A survey gives its own standard errors, and its {measure!r} is "
            f"smoothed on the {direct.scale.link} scale. Leave them out."
        )
    return direct


def _with_columns(
    direct: Direct,
    data: object,
    places: Map | None,
    covariates: pd.DataFrame | None,
    needed: list[str],
    by: str | None,
    within: str | None,
) -> Layout:
    """Every area, with the ``needed`` columns from the covariates, or else from the table of estimates."""
    tables = [table for table in (covariates, data) if isinstance(table, pd.DataFrame)]
    require_covariates(needed, [name for t in tables for name in [*t.columns, *t.index.names] if name])
    joined = [name for name in needed if covariates is not None and has_column(covariates, name)]
    own = [name for name in needed if name not in joined]
    # Areas that the table of estimates lacks cannot have its columns.
    layout = lay_out(direct, places, covariates, joined, by, within, adding=not own)
    if isinstance(data, pd.DataFrame) and own:
        columns = {name: column_of(data, name, "the formula") for name in own}
        layout = replace(layout, covariates=layout.covariates.assign(**columns))
    return layout


def _search_notes(fitted: Conditional, converged: bool) -> list[Note]:
    if not converged:
        text = "The search for the variances did not converge. Try another method, or fewer effects."
        return [Note.warning("not_converged", text)]
    if fitted.variances.any():
        return []
    text = (
        "The variances are estimated as 0, so the estimates take nothing from an area's own sample but its "
        "share in the regression. That does not show that areas are alike: the intervals allow for "
        "differences, and so do the estimates of the method 'bayes'."
    )
    return [Note.warning("variances_at_zero", text)]


def _doubts(direct: Direct, differences_pvalue: float) -> list[Note]:
    notes = []
    if not direct.sampled.all():
        text = (
            f"Areas with no usable sample, estimated from the others: "
            f"{which(direct.labels, ~direct.sampled)}. That supposes that they are like the areas with one."
        )
        notes.append(Note("no_sample", text))
    if direct.sampled.sum() < _FEW_AREAS:
        text = (
            f"Only {direct.sampled.sum()} areas have data, which says little of how much areas differ. Go by "
            "the intervals more than by the estimates."
        )
        notes.append(Note.warning("few_areas", text))
    if differences_pvalue > 0.05:
        text = "Sampling error could explain the direct estimates' differences, so any pattern may be noise."
        notes.append(Note.warning("areas_alike", text))
    return notes
