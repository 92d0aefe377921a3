"""Finds the date after which a round asked more about each child, from the step in its births."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.surveys.estimates.quality import CUT_OFFS
from fecund.trends.lexis import Months, date_of, months_of, side_of, year_of
from fecund.trends.rounds import Round
from fecund.trends.smoothing import Block, fit_poisson
from fecund.trends.surface import UNKNOWN, shared_errors

# A January must beat the usual cut-off by this much log-likelihood, which chance seldom gives.
_CLEAR_GAIN = 6.0
# A step can be told from the trend only with this many years on its far side.
_YEARS_BEYOND = 3


def with_cut_offs_found(
    rounds: Sequence[Round], ages: tuple[int, int], years: Mapping[str, int]
) -> tuple[list[Round], list[Note]]:
    """The rounds, with the cut-off of each that was given none and shows one."""
    found, notes = [], []
    for each in rounds:
        if each.cut_off is None:
            try:
                each = replace(each, cut_off=_clear_cut_off(months_of(each.sample, ages, years[each.name])))
            except DataError as error:
                raise each.named_in(error) from None
            if each.cut_off is not None:
                text = (
                    f"The births of round {each.name} step down in January {each.cut_off}, which is taken as "
                    "its cut-off. If its questionnaire has another, give cut_offs=."
                )
                notes.append(Note("cut_off_found", text))
        found.append(each)
    if unknown := [each.name for each in found if each.cut_off is None]:
        text = (
            f"The births of {listed(unknown)} show no clear cut-off, so it is taken to be five years before "
            "each interview. Another would make the correction too small: give the questionnaire's year as "
            "cut_offs=."
        )
        notes.append(Note("cut_off_assumed", text))
    return found, notes


def _clear_cut_off(months: Months) -> int | None:
    """Each candidate is tried on the births by month, given the women's ages and a cubic trend."""
    by_age = np.bincount(months.age[months.birth_place], months.birth_weight, months.age.max() + 1)
    rates = by_age / np.maximum(np.bincount(months.age, months.exposure), 1e-300)
    _, example, cell = np.unique(
        months.interview * 2**20 + months.month, return_index=True, return_inverse=True
    )
    expected = np.bincount(cell, months.exposure * rates[months.age]).astype(float)
    births = np.bincount(cell[months.birth_place], months.birth_weight, len(expected)).astype(float)
    example, births, expected = example[expected > 0], births[expected > 0], expected[expected > 0]
    month, interview = months.month[example], months.interview[example]
    trend = Block(np.vander((date_of(month) - date_of(month).mean()) / 10, 4), UNKNOWN, is_held=True)

    year = np.unique(year_of(month), return_inverse=True)[1]

    def tried(cut_off: int | None) -> tuple[float, float, bool]:
        """The log-likelihood, the years' dispersion about the fit, and whether births step down there."""
        errors = shared_errors(side_of(month, interview, cut_off))
        fit = fit_poisson({"trend": trend, "errors": errors}, births, expected)
        recent, moved = fit.coefficients[fit.positions["errors"]]
        fitted = np.bincount(year, expected * fit.rate)
        pearson = np.sum((np.bincount(year, births) - fitted) ** 2 / fitted)
        dispersion = max(pearson / max(len(fitted) - len(fit.coefficients), 1), 1)
        return float(births @ np.log(fit.rate) - fitted.sum()), float(dispersion), 2 * moved > recent

    usual = tried(None)[0]
    best, highest = None, usual
    began, earliest = int(year_of(interview).min()), int(year_of(month).min())
    for cut_off in (began - back for back in CUT_OFFS if began - back >= earliest + _YEARS_BEYOND):
        loglik, dispersion, steps_down = tried(cut_off)
        # Where years of birth are heaped, a step must stand out from those between the other years.
        if steps_down and loglik > max(highest, usual + _CLEAR_GAIN * dispersion):
            best, highest = cut_off, loglik
    return best
