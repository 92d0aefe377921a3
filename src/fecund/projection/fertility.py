"""Fertility rates on a projection's age groups, from a table or from family building."""

from typing import Any

import numpy as np

from fecund.data.arrays import Floats, Ints
from fecund.data.errors import DataError
from fecund.family.building import FamilyBuilding
from fecund.family.sampler import Sampler
from fecund.projection.ages import OLDEST, ByAge, read_ages
from fecund.projection.marriage import Marriage
from fecund.projection.population import check_sex_ratio
from fecund.projection.timeline import Timeline

RATES = ("marital", "all_women", "per_woman_on_married")
_YOUNGEST_MOTHER, _OLDEST_MOTHER = 8, 69


def _read_rates(given: Any) -> Floats:
    groups = read_ages("fertility", given)
    groups.require_within("fertility", 0, 1, "Give births per woman a year: 250 per 1,000 is 0.25.")
    if groups.open and groups.values[-1] > 0:
        raise DataError(f"fertility ends with the open group {groups.labels[-1]}. Give its last age.")
    rates = groups.by_single_age()
    if rates[:_YOUNGEST_MOTHER].any() or rates[_OLDEST_MOTHER + 1 :].any():
        raise DataError(
            f"fertility has births outside ages {_YOUNGEST_MOTHER} to {_OLDEST_MOTHER}. "
            "Label the rates by the mother's age."
        )
    return rates


class Fertility:
    """Rates come with a row for the point estimates, then a row per draw if any input is a fit."""

    def __init__(
        self,
        given: Any,
        rates: str | None,
        marriage: Marriage | None,
        sterility: ByAge | None,
        sex_ratio: Any,
    ) -> None:
        self.building = given if isinstance(given, FamilyBuilding) else None
        self._marriage, self._sterility = marriage, sterility
        self._table = None if self.building else Timeline("Fertility", given, _read_rates)
        self._sex_ratio = None if sex_ratio is None else Timeline("sex_ratio", sex_ratio, check_sex_ratio)
        if not self.building and sterility is not None:
            raise DataError("A table of rates already allows for sterility. Leave sterility out.")
        if not self.building and marriage is not None and rates is None:
            raise DataError("Say whose the fertility rates are: set rates to 'marital' or 'all_women'.")
        self.rates = rates or ("marital" if self.building else "all_women")
        if marriage is None and (self.building or self.of_married):
            raise DataError("This fertility depends on who is married. Give the scenario a marriage.")

    @property
    def of_married(self) -> bool:
        return self.rates != "all_women"

    @property
    def is_fitted(self) -> bool:
        return self.building is not None and bool(self.building._fits)

    def cover(self, start: int, end: int) -> list[str]:
        notes = [note for line in (self._table, self._sex_ratio) if line for note in line.cover(start, end)]
        if self.rates == "per_woman_on_married":
            notes.append(
                "Rates per woman are applied to married women, which understates births to the young."
            )
        if self.building and self._marriage and len(self._marriage._patterns.values) > 1:
            notes.append("Each year's fertility is that of women who all married by that year's pattern.")
        return notes

    def at(
        self, time: float, edges: Ints, samplers: list[Sampler], notes: list[str]
    ) -> tuple[Floats, Floats]:
        """Births per woman a year in each age group, and the share of girls among them."""
        girls = np.array([1 / (1 + (1.05 if self._sex_ratio is None else self._sex_ratio.at(time)))])
        if self._table is not None:
            return _grouped(self._table.at(time)[None], np.ones(OLDEST + 1), edges), girls
        assert self._marriage is not None
        pattern = self._marriage._patterns.at(time)
        key = (id(pattern), len(samplers))
        rates, p_male, said = samplers[0].once(self, key, lambda: self._built(time, edges, samplers))
        notes += said
        return rates, (1 - p_male if self._sex_ratio is None else girls)

    def _built(self, time: float, edges: Ints, samplers: list[Sampler]) -> tuple[Floats, Floats, list[str]]:
        assert self.building is not None
        assert self._marriage is not None
        weddings = self._marriage._weddings(time)
        per_woman, p_male, notes = [], [], list[str]()
        for sampler in samplers:
            found, rows = self.building._fertility(weddings, self._sterility, sampler), sampler.draws or 1
            per_woman.append(np.zeros((rows, OLDEST + 1)))
            per_woman[-1][:, found.ages] = found.per_woman
            p_male.append(np.broadcast_to(found.p_male, rows))
            notes += found.notes
        exposed = np.cumsum(self._marriage._patterns.at(time).marrying)[: OLDEST + 1]
        exposed = exposed if self.rates == "marital" else np.ones(OLDEST + 1)
        return _grouped(np.vstack(per_woman), exposed, edges), np.concatenate(p_male), notes


def _grouped(births: Floats, exposed: Floats, edges: Ints) -> Floats:
    """Births over exposure in each age group. ``edges`` ends where the closed groups do."""
    if births[:, edges[-1] :].any():
        raise DataError(
            f"Women bear children past age {edges[-1] - 1}, where the population's closed age groups end. "
            "Extend the population, or end fertility earlier."
        )
    births, exposed = (np.add.reduceat(a[..., : edges[-1]], edges[:-1], axis=-1) for a in (births, exposed))
    return np.divide(births, exposed, out=np.zeros_like(births), where=exposed > 0)
