"""Benchmarking: moves the areas of each state, or all of them, until their mean is a given figure."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from fecund.areas.direct import Direct, numbered, which
from fecund.support.arrays import Floats, Ints, as_floats
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import option
from fecund.support.notes import Note

AddUp: TypeAlias = str | float | Mapping[Hashable, float] | pd.Series


def changes_to_add_up(
    direct: Direct, linked: Floats, add_up: AddUp, weights: Floats | None
) -> tuple[Floats, list[Note]]:
    """What to add to each area's linked estimate. It is the same throughout a state, or throughout."""
    scale, weight = direct.scale, _weights(direct, weights)
    if isinstance(add_up, bool) or not isinstance(add_up, Real | Mapping | pd.Series):
        require_choice("add_up", add_up if isinstance(add_up, str) else repr(add_up), ["state", "nation"])
    by_state = add_up == "state" if isinstance(add_up, str) else not isinstance(add_up, Real)
    if by_state and direct.states is None:
        raise DataError("To add up to each state's figure, name the states in " + option("within") + ".")
    group, names = numbered(direct.states if by_state and direct.states else ["all"] * len(linked))
    if not isinstance(add_up, str):
        targets, whose = _given(direct, add_up, names), "the given figure"
    elif direct.survey is not None:
        own = direct.survey.of_groups(group[: len(direct.survey.size)])
        targets, whose = (
            np.append(own, np.full(len(names) - len(own), np.nan)),
            "the survey's direct estimate",
        )
    else:
        weight = weight * direct.sampled
        targets, whose = _means(direct.observed, weight, group, len(names)), "that of the direct estimates"

    change, missed = np.zeros(len(linked)), np.zeros(len(names), dtype=bool)
    for number, goal in enumerate(scale.linked(targets)):
        members = group == number
        if np.isfinite(goal) and weight[members].any():
            change[members] = _change(direct, linked[members], weight[members], goal)
        else:
            missed[number] = True
    text = (
        f"The areas were moved until their weighted mean{' in each state' if by_state else ''} is {whose}. "
        "Each area's error is widened by its move."
    )
    notes = [Note("added_up", text)]
    if missed.any():
        text = (
            f"States with no weight or no usable figure, whose areas were not moved: {which(names, missed)}."
        )
        notes.append(Note.warning("not_added_up", text))
    return change, notes


def _weights(direct: Direct, given: Floats | None) -> Floats:
    if given is None:
        if direct.survey is None:
            raise DataError(
                "To add areas up, name a column of their populations in " + option("weights") + "."
            )
        # The survey's weights already make the sampled areas stand for the others.
        return np.append(direct.survey.size, np.zeros(len(direct.areas) - len(direct.survey.size)))
    if not (valid := given >= 0).all():
        raise DataError(
            f"Areas whose weight is blank or negative: {which(direct.labels, ~valid)}. Correct it."
        )
    return given


def _given(direct: Direct, add_up: AddUp, states: list[Hashable]) -> Floats:
    figures: object = [add_up]
    if isinstance(add_up, Mapping | pd.Series):
        if (lacking := np.array([state not in add_up for state in states])).any():
            raise DataError(f"States that add_up lacks: {which(states, lacking)}. Give a figure for each.")
        figures = [add_up[state] for state in states]
    shown, (least, most) = as_floats("add_up", figures), direct.scale.ends
    if not (inside := (shown > least) & (shown < most)).all():
        raise DataError(f"The areas cannot add up to {shown[~inside][0]:g}. Give it in their own units.")
    return direct.scale.from_shown(shown)


def _means(values: Floats, weight: Floats, group: Ints, groups: int) -> Floats:
    known = group >= 0
    total = np.bincount(group[known], weight[known], groups)
    sums = np.bincount(group[known], np.nan_to_num(weight * values)[known], groups)
    return sums / np.where(total > 0, total, np.nan)


def _change(direct: Direct, linked: Floats, weight: Floats, goal: float) -> float:
    scale = direct.scale

    def excess(change: float) -> float:
        mean = np.average(scale.plain(linked + change), weights=weight, keepdims=True)
        return float(scale.linked(mean)[0] - goal)

    reach = np.ptp(linked) + abs(goal - linked.mean())
    if reach == 0:
        return 0.0
    return float(brentq(excess, -2 * reach, 2 * reach, xtol=1e-13 * reach))
