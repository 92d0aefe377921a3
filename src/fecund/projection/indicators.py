"""Fertility rates and counts of people at one date, for every draw."""

from typing import NamedTuple

import numpy as np

from fecund.projection.ages import age_labels
from fecund.projection.population import MARRIED, NEVER, Cohorts
from fecund.support.arrays import Floats
from fecund.support.notes import Note

# What each indicator measures, in the order in which they are reported.
MEANINGS = {
    "tfr": "total fertility, births per woman",
    "tmfr": "total marital fertility, births per married woman",
    "grr": "gross reproduction, daughters per woman",
    "nrr": "net reproduction, surviving daughters per woman",
    "gfr": "births per 1,000 women of reproductive age",
    "gmfr": "births per 1,000 married women of reproductive age",
    "cbr": "births per 1,000 people",
    "asfr": "births per 1,000 women",
    "asmfr": "births per 1,000 married women",
    "births": "births a year",
    "population": "people",
    "married": "married women",
    "never_married": "never-married women",
}
# These come only from a birth process.
PARITIES = {
    "parity_0": "women who have had no birth",
    "parity_1": "women who have had 1 birth",
    "parity_2": "women who have had 2 births",
    "parity_3": "women who have had 3 births",
    "parity_4_plus": "women who have had 4 or more births",
}
ORDERS = {
    f"tfr_order_{order}": f"{word} births per woman"
    for order, word in {1: "first", 2: "second", 3: "third", "4_plus": "fourth and later"}.items()
}
MEANINGS |= (
    PARITIES | {"mean_parity": "children ever born per woman"} | ORDERS | {"sex_ratio": "boys born per girl"}
)
Label = tuple[str, str]
LOWEST_TFR, HIGHEST_TFR = 0.5, 10


class Moment(NamedTuple):
    """A population at one date. Arrays have a row per draw, or one for all, and end with the ages."""

    women: Floats  # by marital status too
    men: Floats
    people: Floats  # those of the crude birth rate
    births: Floats
    rates: Floats
    girls: Floats  # their share of births
    years_lived: Floats  # by a newborn girl, in each age group


def ratio(top: Floats, bottom: Floats) -> Floats:
    """A rate. Where nobody is at risk there are no births, and it is 0."""
    return np.divide(top, bottom, out=np.zeros_like(top, float), where=bottom > 0)


class Indicators:
    """Measures one scenario. Figures by age are in five-year groups whatever the step."""

    def __init__(self, base: Cohorts, reproductive: slice, of_married: bool) -> None:
        self._step, self._reproductive, self._of_married = int(base.edges[1]), reproductive, of_married
        self._has_men = base.men is not None
        self._is_whole = self._has_men and base.open
        starts = base.edges[:-1]
        self._groups = (starts[:, None] // 5 == np.arange(starts[-1] // 5 + 1)).astype(float)
        self._labels = age_labels(np.append(np.arange(0, starts[-1] + 1, 5), base.edges[-1]), base.open)
        self._fertile = (self._groups[reproductive] > 0).any(axis=0)

    def _grouped(self, by_age: Floats) -> Floats:
        """In five-year groups, with the draws still adjoining in memory."""
        return (self._groups.T @ by_age.T.swapaxes(0, -2)).swapaxes(0, -2).T

    def measure(self, moment: Moment, notes: list[Note]) -> tuple[list[Label], Floats]:
        """The (indicator, age) of each column, and the values with a row per draw."""
        women, men, people, births, rates, girls, years_lived = moment
        by_status = self._grouped(women)
        everyone = women.sum(axis=1)
        born = self._grouped(births)
        total = births.sum(axis=1)
        per_woman = ratio(births, everyone) if self._of_married else np.broadcast_to(rates, births.shape)
        females = by_status.sum(axis=1)
        by_age = {
            "asfr": 1000 * ratio(born, females),
            "births": born,
            "population": females + self._grouped(men),
        }
        totals = {"tfr": self._step * per_woman.sum(axis=1), "nrr": girls * (per_woman @ years_lived)}
        totals |= {
            "grr": girls * totals["tfr"],
            "births": total,
            "population": by_age["population"].sum(axis=1),
        }
        if not LOWEST_TFR <= totals["tfr"][0] <= HIGHEST_TFR:
            notes.append(
                Note.warning(
                    "unusual_tfr",
                    f"Total fertility is outside {LOWEST_TFR:g} to {HIGHEST_TFR:g} births per woman, as "
                    "hardly any population's is. Check that the rates are per woman and per year.",
                )
            )
        totals["gfr"] = 1000 * ratio(total, everyone[:, self._reproductive].sum(axis=1))
        if self._is_whole:
            totals["cbr"] = 1000 * ratio(total, people)
        if women.shape[1] > 1:
            married = by_status[:, MARRIED]
            by_age |= {"married": married, "never_married": by_status[:, NEVER]}
            totals |= {name: by_age[name].sum(axis=1) for name in ("married", "never_married")}
            if not self._of_married and (born > married).any():
                notes.append(
                    Note(
                        "no_marital_rates",
                        "Marital rates are left out: at some ages there are more births than wives.",
                    )
                )
            else:
                by_age["asmfr"] = 1000 * ratio(born, married)
                totals["gmfr"] = 1000 * ratio(total, women[:, MARRIED, self._reproductive].sum(axis=1))
                if self._of_married:
                    totals["tmfr"] = np.broadcast_to(self._step * rates.sum(axis=1), total.shape)
                else:
                    totals["tmfr"] = 5 * by_age["asmfr"].sum(axis=1) / 1000
                    notes.append(
                        Note(
                            "all_births_marital", "Marital rates count all births as births to married women."
                        )
                    )
        fertile = self._fertile | born.any(axis=0)
        labels, columns = [], []
        for name in MEANINGS:
            if name in totals:
                labels.append((name, ""))
                columns.append(totals[name][:, None])
            if name in by_age:
                kept = fertile if name in ("asfr", "asmfr", "births") else np.ones_like(fertile)
                labels += [(name, self._labels[group]) for group in np.flatnonzero(kept)]
                columns.append(by_age[name][:, kept])
        return labels, np.hstack(columns)
