"""Net migrants, and how they join a population."""

import copy
from collections.abc import Mapping
from numbers import Real
from typing import Self

import numpy as np

from fecund.projection.ages import OLDEST, SEXES, read_ages
from fecund.projection.timeline import Timeline
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note

# Yearly shares of the population beyond which a wrong unit is the likelier cause.
_FEWEST_MIGRANTS, _MOST_MIGRANTS = 1e-5, 0.05


def _read_total(value: object) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise DataError("migration must be a number a year, or {'female': …, 'male': …} with numbers by age.")
    return float(value)


def _read_by_age(given: object) -> Floats:
    groups = read_ages("Net migration", given)
    widths = np.zeros(OLDEST + 1)
    widths[groups.edges[0] : groups.edges[-1]] = np.repeat(groups.widths, groups.widths)
    return groups.by_single_age() / np.maximum(widths, 1)


class Migration:
    """Net migrants a year, by sex and age or as a total."""

    def __init__(self, given: object) -> None:
        self._total: Timeline[float] | None = None
        self._by_sex: dict[str, Timeline[Floats]] = {}
        self._share = 1.0
        if isinstance(given, Mapping) and any(sex in given for sex in SEXES):
            for sex in given:
                require_choice("sex in migration", sex, SEXES)
            self._by_sex = {sex: Timeline("Migration", by_age, _read_by_age) for sex, by_age in given.items()}
        else:
            self._total = Timeline("Migration", given, _read_total)

    def part(self, share: float) -> Self:
        """This share of the migrants, for one area of a country."""
        part = copy.copy(self)
        part._share = share
        return part

    def cover(self, start: int, end: int, has_men: bool, age_limit: float, people: float) -> list[Note]:
        if "male" in self._by_sex and not has_men:
            raise DataError("Migration has males but the population has none. Leave them out, or add them.")
        lines = [self._total] if self._total else list(self._by_sex.values())
        notes = [note for line in lines for note in line.cover(start, end)]
        moving = self._share * sum(max(np.abs(value).sum() for value in line.values) for line in lines)
        if moving and not _FEWEST_MIGRANTS < moving / people < _MOST_MIGRANTS:
            notes.append(
                Note.warning(
                    "unusual_migration",
                    f"Up to {moving:,.6g} migrants a year is unusual in a population of {people:,.6g}. "
                    "Check that both are in one unit, and that migration is per year, not a rate or a "
                    "period's total.",
                )
            )
        if self._total:
            return [
                *notes,
                Note(
                    "migrants_spread",
                    "Migrants have the age, sex and marital status of the population as a whole.",
                ),
            ]
        for timeline in self._by_sex.values():
            if any(np.flatnonzero(by_age).max(initial=0) >= age_limit for by_age in timeline.values):
                raise DataError(
                    f"Migration goes past age {age_limit - 1}, where the population ends. Trim it."
                )
        followed = SEXES if has_men else ("female",)
        absent = [sex for sex in followed if sex not in self._by_sex]
        return [*notes, *(Note("sex_without_migration", f"No {sex}s migrate.") for sex in absent)]

    def arrivals(
        self, time: float, years: float, edges: Ints, women: Floats, men: Floats
    ) -> tuple[Floats, Floats]:
        """Net migrants in so many years. Women have the marital status of those they join or leave."""
        years *= self._share
        if self._total:
            everyone = np.maximum(women.sum(axis=(1, 2)) + men.sum(axis=1), 1e-300)
            share = years * self._total.at(time) / everyone
            _refuse_shortage(time, share < -1, "people than there are")
            return women * share[:, None, None], men * share[:, None]
        by_sex = {sex: np.zeros(len(edges) - 1) for sex in SEXES}
        for sex, timeline in self._by_sex.items():
            by_sex[sex] = years * np.add.reduceat(timeline.at(time), edges[:-1])
        female, male = by_sex["female"], by_sex["male"]
        residents = women.sum(axis=1, keepdims=True)
        for sex, left in (("female", residents[:, 0] + female), ("male", men + male)):
            short = (left < -1e-9).any(axis=0)
            _refuse_shortage(
                time, short, f"{sex}s than there are in the group from age {edges[short.argmax()]}"
            )
        shares = np.divide(women, residents, out=np.zeros_like(women), where=residents > 0)
        # Those who join an empty age group are never married.
        shares[:, :1] = np.where(residents > 0, shares[:, :1], 1)
        return shares * female, np.broadcast_to(male, men.shape)


def _refuse_shortage(time: float, short: Bools | np.bool, who: str) -> None:
    if short.any():
        raise DataError(
            f"Around {time:.0f}, migration takes away more {who}. Give net migrants per year, "
            "in the population's unit."
        )
