"""Puts what a reader should know about a fit into plain words."""

import math

import numpy as np

from fecund.estimation.estimates import Estimates
from fecund.estimation.laws.space import Space
from fecund.support.arrays import Floats
from fecund.support.wording import listed
from fecund.tables.design import ENOUGH_DEGREES, UNRELIABLE
from fecund.tables.tally import Tally


def data_notes(table: Tally) -> list[str]:
    notes = list(table.notes)
    if table.design is None and np.count_nonzero(table.count % 1):
        notes.append(
            f"The counts are fractional. Standard errors and tests treat them as a simple random sample of "
            f"{table.total:,.6g}; survey weights need their design, which read_survey keeps."
        )
    is_said = any(UNRELIABLE in note for note in notes)
    if table.design and not is_said and (freedom := table.design.degrees_of_freedom) < ENOUGH_DEGREES:
        notes.append(
            f"The design has only {freedom} degree{'s' * (freedom > 1)} of freedom (clusters less strata), "
            f"{UNRELIABLE}. Take a wider group, or check the strata."
        )
    return notes


def design_note(table: Tally, mean_effect: float) -> str:
    assert table.design is not None
    described = f" ({table.design.description})" if table.design.description else ""
    return (
        f"Standard errors, intervals and tests allow for the survey design{described}, with a mean design "
        f"effect of {mean_effect:.2f}. The log-likelihood is weighted, and AIC and BIC allow for that effect."
    )


def estimate_notes(estimates: Estimates, row: int, values: Floats, se: Floats) -> list[str]:
    """Notes on one row of point estimates: failures first, then boundaries, then weak identification."""
    likelihood, space, notes = estimates.likelihood, estimates.likelihood.space, []
    if row in estimates.reasons:
        reason, matched = estimates.reasons[row]
        shown = f"match only {listed(matched)}" if matched else "are no estimates"
        notes.append(
            f"The moments have no valid solution: {reason}. The values shown {shown}. "
            "Use maximum likelihood, or hold a parameter."
        )
    if estimates.at_limit[row]:
        limit = likelihood.law.limit(likelihood.table)
        assert limit is not None
        return [
            *notes,
            f"The fit lies at a limit of the model: {limit.description}. fit.model is that limit.",
        ]
    if not estimates.converged[row] and not notes:
        notes.append(_failure(space, estimates.point[row]))
    lost = [
        name for name, flat in zip(space.names, estimates.unidentified[row].tolist(), strict=True) if flat
    ]
    notes += _boundary_notes(space, values, lost)
    if estimates.infinite is not None and (signs := estimates.infinite[row]).any():
        ends = {name: "−+"[int(sign > 0)] for name, sign in zip(space.names, signs, strict=True) if sign}
        notes.append(
            "Separation: the likelihood rises without end as "
            f"{listed(f'{n} goes to {s}∞' for n, s in ends.items())}. Some cases then have a parameter at an "
            "end of its range, as when no woman of a group is childless, so there is no finite estimate or "
            "standard error. The other coefficients are those of that limit. Merge levels, remove the term, "
            "or use method='bayes'."
        )
        lost = [name for name in lost if name not in ends]
    if lost and row not in estimates.reasons:
        notes.append(
            f"These data do not identify {listed(lost)}: other values fit equally well, so those shown mean "
            "nothing by themselves. Hold a parameter at a known value."
        )
    return notes + weak_notes(space, values, se)


def _failure(space: Space, point: Floats) -> str:
    ran = [name for name, away in zip(space.names, space.runs_away(point), strict=True) if away]
    if ran:
        return (
            f"There is no maximum: the likelihood still rises where the search for {listed(ran)} ends, so "
            "the values shown are no estimates. The table has too few distinct cells for this model, or a "
            "simpler model fits as well. Hold a parameter at a known value."
        )
    return (
        "Newton-Raphson stopped before the score vanished, so these values may not be the maximum. "
        "Hold a parameter at a known value, or use method='bayes'."
    )


def _boundary_notes(space: Space, values: Floats, lost: list[str]) -> list[str]:
    notes, unused = [], []
    for parameter, value in zip(space.free, values.tolist(), strict=True):
        if parameter.kind == "share":
            unused += [parameter.name] * (value == 0)
        elif value in (parameter.lower, parameter.upper) and parameter.name not in lost:
            meaning = parameter.at_lower if value == 0 else parameter.at_upper
            end = "infinity" if value == math.inf else f"{value:g}"
            notes.append(
                f"{parameter.name} is at its limit of {end}{': ' * bool(meaning)}{meaning}. The other "
                "standard errors are those of that limiting model; profile intervals allow for leaving it."
            )
    if unused:
        notes.append(f"The share is estimated at its limit of 0 for {listed(unused)}. Use profile intervals.")
    return notes


def weak_notes(space: Space, values: Floats, se: Floats) -> list[str]:
    weak = []
    for parameter, value, spread in zip(space.free, values.tolist(), se.tolist(), strict=True):
        # A coefficient's size depends on its covariate's unit.
        if spread == math.inf or ":" in parameter.name:
            continue
        scale = max(abs(value), 2) if parameter.kind == "real" else 0.5
        scale = {"positive": max(value, 0.5), "spread": 0.5 * (1 + value)}.get(parameter.kind, scale)
        weak += [parameter.name] * (spread > 0.3 * scale)
    if not weak:
        return []
    return [f"These data barely identify {listed(weak)}. Quote the interval, or hold a parameter."]
