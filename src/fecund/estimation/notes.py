"""The notes on a fit that any model can get: on its data, its design, and how the search ended."""

import math

import numpy as np

from fecund.estimation.estimates import Estimates
from fecund.estimation.laws.parameters import Named
from fecund.estimation.laws.protocols import limit_of
from fecund.estimation.laws.space import Space
from fecund.support.arrays import Floats
from fecund.support.messages import Message, option
from fecund.support.notes import Note
from fecund.support.wording import listed, listed_briefly
from fecund.tables.design import ENOUGH_DEGREES, UNRELIABLE, Design
from fecund.tables.tally import Tally

# A standard error above this share of a parameter's scale makes the estimate weak.
_WEAK = 0.3
# A survey gives these to the tables that it makes from too few clusters.
_FEW_CLUSTERS = ("few_clusters", "few_degrees_of_freedom")


def data_notes(table: Tally) -> list[Note]:
    """The table's own notes, and what a fit must add about its weights and design."""
    notes = list(table.notes)
    if table.design is None:
        if np.count_nonzero(table.count % 1):
            notes.append(_fractional_counts(table))
    elif table.design.degrees_of_freedom < ENOUGH_DEGREES:
        is_said = any(note.code in _FEW_CLUSTERS for note in notes)
        if not is_said:
            notes.append(_few_degrees_of_freedom(table.design))
    return notes


def _fractional_counts(table: Tally) -> Note:
    return Note.warning(
        "fractional_counts",
        "The counts are fractional. Standard errors and tests treat them as a simple random sample of "
        f"{table.total:,.6g}; survey weights need their design, which read_survey keeps.",
    )


def _few_degrees_of_freedom(design: Design) -> Note:
    degrees = "1 degree" if design.degrees_of_freedom == 1 else f"{design.degrees_of_freedom} degrees"
    return Note.warning(
        "few_degrees_of_freedom",
        f"The design has only {degrees} of freedom (clusters less strata), {UNRELIABLE}. Take a wider "
        "group, or check the strata.",
    )


def design_note(table: Tally, mean_effect: float) -> Note:
    assert table.design is not None
    described = f" ({table.design.description})" if table.design.description else ""
    return Note(
        "design_effect",
        f"Standard errors, intervals and tests allow for the survey design{described}, with a mean design "
        f"effect of {mean_effect:.2f}. The log-likelihood is weighted, and AIC and BIC allow for that "
        "effect.",
    )


def estimate_notes(estimates: Estimates, row: int, values: Floats, se: Floats) -> list[Note]:
    """Notes on one row of point estimates: failures first, then boundaries, then weak identification."""
    likelihood, space = estimates.likelihood, estimates.likelihood.space
    notes = []
    moments_failed = row in estimates.reasons
    if moments_failed:
        notes.append(_no_moment_solution(*estimates.reasons[row]))
    if estimates.at_limit[row]:
        limit = limit_of(likelihood.law, likelihood.table)
        assert limit is not None
        text = f"The fit lies at a limit of the model: {limit.description}. fit.model is that limit."
        return [*notes, Note("limiting_model", text)]
    if not estimates.converged[row] and not moments_failed:
        notes.append(_not_converged(space, estimates.point[row]))

    is_flat = estimates.unidentified[row].tolist()
    unidentified = [name for name, flat in zip(space.names, is_flat, strict=True) if flat]
    notes += _boundary_notes(space, values, unidentified)
    if estimates.infinite is not None and estimates.infinite[row].any():
        signs = {name: sign for name, sign in zip(space.names, estimates.infinite[row], strict=True) if sign}
        notes.append(_separation(signs))
        unidentified = [name for name in unidentified if name not in signs]
    if unidentified and not moments_failed:
        notes.append(
            Note.warning(
                "not_identified",
                f"These data do not identify {listed_briefly(unidentified)}: other values fit equally well, "
                "so those shown mean nothing by themselves. Hold a parameter at a known value.",
            )
        )
    return notes + weak_notes(space, values, se)


def _no_moment_solution(reason: str, matched: list[str]) -> Note:
    shown = f"match only {listed(matched)}" if matched else "are no estimates"
    return Note.warning(
        "no_moment_solution",
        f"The moments have no valid solution: {reason}. The values shown {shown}. "
        "Use maximum likelihood, or hold a parameter.",
    )


def _not_converged(space: Space, point: Floats) -> Note:
    unbounded = [name for name, away in zip(space.names, space.runs_away(point), strict=True) if away]
    if unbounded:
        return Note.warning(
            "no_maximum",
            f"There is no maximum: the likelihood still rises where the search for {listed(unbounded)} ends, "
            "so the values shown are no estimates. The table has too few distinct cells for this model, or a "
            "simpler model fits as well. Hold a parameter at a known value.",
        )
    return Note.warning(
        "not_converged",
        "Newton-Raphson stopped before the score vanished, so these values may not be the maximum. "
        "Hold a parameter at a known value, or use " + _by_bayes(),
    )


def _separation(signs: dict[str, float]) -> Note:
    ends = listed_briefly([f"{name} goes to {'+' if sign > 0 else '−'}∞" for name, sign in signs.items()])
    return Note.warning(
        "separation",
        f"Separation: the likelihood rises without end as {ends}. Some cases then have a parameter at an "
        "end of its range, as when no woman of a group is childless, so there is no finite estimate or "
        "standard error. The other coefficients are those of that limit. Merge levels, remove the term, "
        "or use " + _by_bayes(),
    )


def _by_bayes() -> Message:
    return option("method", "bayes") + "."


def _boundary_notes(space: Space, values: Floats, unidentified: list[str]) -> list[Note]:
    notes, zero_shares = [], []
    for parameter, value in zip(space.free, values.tolist(), strict=True):
        if parameter.kind == "share":
            if value == 0:
                zero_shares.append(parameter.name)
        elif value in (parameter.lower, parameter.upper) and parameter.name not in unidentified:
            notes.append(_boundary(parameter, value))
    if zero_shares:
        text = f"The share is estimated at its limit of 0 for {listed(zero_shares)}. Use profile intervals."
        notes.append(Note("boundary", text))
    return notes


def _boundary(parameter: Named, value: float) -> Note:
    end = "infinity" if value == math.inf else f"{value:g}"
    meaning = parameter.at_lower if value == 0 else parameter.at_upper
    if meaning:
        end += f": {meaning}"
    return Note(
        "boundary",
        f"{parameter.name} is at its limit of {end}. The other standard errors are those of that limiting "
        "model; profile intervals allow for leaving it.",
    )


def weak_notes(space: Space, values: Floats, se: Floats) -> list[Note]:
    """A note on the parameters whose standard errors are large for their scale, if there are any."""
    weak = []
    for parameter, value, error in zip(space.free, values.tolist(), se.tolist(), strict=True):
        # A coefficient's size depends on its covariate's unit, so it has no scale.
        is_coefficient = ":" in parameter.name
        if not is_coefficient and _WEAK * _scale(parameter, value) < error < math.inf:
            weak.append(parameter.name)
    if not weak:
        return []
    text = f"These data barely identify {listed(weak)}. Quote the interval, or hold a parameter."
    return [Note("weakly_identified", text)]


def _scale(parameter: Named, value: float) -> float:
    match parameter.kind:
        case "real":
            return max(abs(value), 2)
        case "positive":
            return max(value, 0.5)
        case "spread":
            return 0.5 * (1 + value)
    return 0.5
