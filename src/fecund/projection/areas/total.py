"""Adds up areas, draw by draw, and measures the sum as one population."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fecund.projection.indicators import Indicators, Moment, ratio
from fecund.projection.population import MARRIED, Cohorts, Population, cohorts_of, population_of
from fecund.projection.result import Outcome, Record
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.notes import Note

_DATES = ("start", "end")


def whole_of(bases: dict[str, Cohorts]) -> Cohorts:
    """The areas' people together. Marital status is kept only if all have it."""
    (first_name, first), *others = bases.items()

    def described(base: Cohorts) -> str:
        who = "females" if base.men is None else "both sexes"
        return f"{who} in {base.year}, in {len(base.labels)} age groups up to {base.labels[-1]}"

    for name, base in others:
        if described(base) != described(first) or not np.array_equal(base.edges, first.edges):
            raise DataError(
                f"The population of {first_name!r} is of {described(first)}, and that of {name!r} is of "
                f"{described(base)}. To be added up, they need the same year, sexes and age groups."
            )
    have_statuses = all(len(base.women) > 1 for base in bases.values())
    women = [base.women if have_statuses else base.women.sum(axis=0)[None] for base in bases.values()]
    men = [base.men for base in bases.values() if base.men is not None]
    return replace(first, women=np.sum(women, axis=0), men=np.sum(men, axis=0) if men else None, notes=())


def added_up(populations: Mapping[Any, Population]) -> Population:
    """As one population, with the notes that all its areas have."""
    bases = {str(name): cohorts_of(people) for name, people in populations.items()}
    first, *others = (base.notes for base in bases.values())
    return population_of(whole_of(bases).noting(*(n for n in first if all(n in own for own in others))))


class Total:
    def __init__(self, indicators: Indicators, of_married: bool) -> None:
        self._indicators, self._of_married = indicators, of_married
        # By year: women, men, people, births, girls born, and the years that they will live.
        self._sums: dict[int, list[Floats]] = {}

    def add(self, year: int, area: Moment) -> None:
        girls = area.girls * area.births.sum(axis=1)
        parts = [area.women, area.men, area.people, area.births, girls, girls[0] * area.years_lived]
        if year not in self._sums:
            self._sums[year] = [np.zeros_like(part) for part in parts]
        for total, part in zip(self._sums[year], parts, strict=True):
            total += part

    def outcome(self, areas: Sequence[Outcome], notes: list[Note]) -> Outcome:
        """``areas`` are the outcomes of all that were added. Notes on the sum are appended to ``notes``."""
        records, states = {}, {}
        for year, (women, men, people, births, girls, years_lived) in self._sums.items():
            mothers = women[:, MARRIED] if self._of_married else women.sum(axis=1)
            rates, share = ratio(births, mothers), ratio(girls, births.sum(axis=1))
            moment = Moment(women, men, people, births, rates, share, ratio(years_lived, girls[:1]))
            records[year] = Record(*self._indicators.measure(moment, notes))
            states[year] = women[0].copy(), men[0].copy()
        steps = [
            {key: value if key in _DATES else sum(own[key] for own in step) for key, value in step[0].items()}
            for step in zip(*(area.steps for area in areas), strict=True)
        ]
        return Outcome(records, states, steps, (), areas[0].coverage)
