"""Net migrants, and how they join a population."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from fecund.projection.ages import OLDEST, SEXES, read_ages
from fecund.projection.timeline import Timeline
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note

# Yearly shares of the population beyond which a wrong unit is the likelier cause.
_FEWEST_MIGRANTS, _MOST_MIGRANTS = 1e-5, 0.05


def _read_total(value: Any) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise DataError("migration must be a number a year, or {'female': …, 'male': …} with numbers by age.")
    return float(value)


def _read_by_age(given: Any) -> Floats:
    groups = read_ages("Net migration", given)
    widths = np.zeros(OLDEST + 1)
    widths[groups.edges[0] : groups.edges[-1]] = np.repeat(groups.widths, groups.widths)
    return groups.by_single_age() / np.maximum(widths, 1)


class Migration:
    """Net migrants a year, by sex and age or as a total."""

    def __init__(self, given: Any) -> None:
        self._timelines: dict[str, Timeline[Any]]
        if isinstance(given, Mapping) and any(sex in given for sex in SEXES):
            for sex in given:
                require_choice("sex in migration", sex, SEXES)
            self._timelines = {
                sex: Timeline("Migration", by_age, _read_by_age) for sex, by_age in given.items()
            }
        else:
            self._timelines = {"total": Timeline("Migration", given, _read_total)}

    def cover(self, start: int, end: int, has_men: bool, age_limit: float, people: float) -> list[Note]:
        if "male" in self._timelines and not has_men:
            raise DataError("Migration has males but the population has none. Leave them out, or add them.")
        notes = [note for timeline in self._timelines.values() for note in timeline.cover(start, end)]
        moving = sum(max(np.abs(value).sum() for value in line.values) for line in self._timelines.values())
        if moving and not _FEWEST_MIGRANTS < moving / people < _MOST_MIGRANTS:
            notes.append(
                Note.warning(
                    "unusual_migration",
                    f"Up to {moving:,.6g} migrants a year is unusual in a population of {people:,.6g}. "
                    "Check that both are in one unit, and that migration is per year, not a rate or a "
                    "period's total.",
                )
            )
        if "total" in self._timelines:
            return [
                *notes,
                Note(
                    "migrants_spread",
                    "Migrants have the age, sex and marital status of the population as a whole.",
                ),
            ]
        for timeline in self._timelines.values():
            if any(np.flatnonzero(by_age).max(initial=0) >= age_limit for by_age in timeline.values):
                raise DataError(
                    f"Migration goes past age {age_limit - 1}, where the population ends. Trim it."
                )
        absent = [sex for sex in SEXES[: 1 + has_men] if sex not in self._timelines]
        return [*notes, *(Note("sex_without_migration", f"No {sex}s migrate.") for sex in absent)]

    def arrivals(
        self, time: float, years: float, edges: Ints, women: Floats, men: Floats
    ) -> tuple[Floats, Floats]:
        """Net migrants in so many years. Women have the marital status of those they join or leave."""
        if "total" in self._timelines:
            everyone = np.maximum(women.sum(axis=(1, 2)) + men.sum(axis=1), 1e-300)
            share = years * self._timelines["total"].at(time) / everyone
            _refuse_shortage(time, share < -1, "people than there are")
            return women * share[:, None, None], men * share[:, None]
        female, male = (
            years * np.add.reduceat(self._timelines[sex].at(time), edges[:-1])
            if sex in self._timelines
            else np.zeros(len(edges) - 1)
            for sex in SEXES
        )
        residents = women.sum(axis=1, keepdims=True)
        for sex, left in (("female", residents[:, 0] + female), ("male", men + male)):
            short = (left < -1e-9).any(axis=0)
            _refuse_shortage(
                time, short, f"{sex}s than there are in the group from age {edges[short.argmax()]}"
            )
        shares = np.divide(women, residents, out=np.zeros_like(women), where=residents > 0)
        shares[:, :1] += residents <= 0
        return shares * female, np.broadcast_to(male, men.shape)


def _refuse_shortage(time: float, short: Any, who: str) -> None:
    if short.any():
        raise DataError(
            f"Around {time:.0f}, migration takes away more {who}. Give net migrants per year, "
            "in the population's unit."
        )
