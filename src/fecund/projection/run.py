"""One scenario's way through time, by age, sex and marital status, for many draws at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from fecund.models.family.sampler import Sampler
from fecund.projection.fertility import Rates
from fecund.projection.indicators import Indicators, Moment
from fecund.projection.level import Steered, Steering
from fecund.projection.marriage import Pattern, patterns_of
from fecund.projection.population import FORMERLY, MARRIED, NEVER, Cohorts
from fecund.projection.process import ProcessRates
from fecund.projection.result import Coverage, Outcome, Record
from fecund.projection.scenario import Scenario, inputs_of
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.notes import Note, distinct


@dataclass(frozen=True)
class Setting:
    """What every scenario of a projection shares. Before the start, women married by ``past``."""

    base: Cohorts
    end: int
    reproductive_ages: tuple[int, int]
    midyear_cbr: bool
    past: Pattern | None

    @property
    def span(self) -> tuple[int, int]:
        return self.base.year, self.end

    @property
    def reproductive(self) -> slice:
        """The age groups of the ``reproductive_ages``."""
        step, (first, last) = int(self.base.edges[1]), self.reproductive_ages
        return slice(first // step, (last + 1) // step)


class _People(NamedTuple):
    women: Floats  # draws × marital statuses × ages
    men: Floats  # draws × ages; all 0 if the population has none

    @property
    def total(self) -> float:
        """Under the point estimates."""
        return float(self.women[0].sum() + self.men[0].sum())

    @property
    def totals(self) -> Floats:
        return self.women.sum(axis=(1, 2)) + self.men.sum(axis=1)

    def plus(self, others: "_People | None") -> "_People":
        return self if others is None else _People(self.women + others.women, self.men + others.men)


class ReadyRates(Protocol):
    """Rates that need no steering, by draw and closed age group."""

    notes: list[Note]

    def own(self, time: float) -> Floats: ...

    def girls(self, time: float, women: Floats) -> Floats:
        """The share of girls among the births to these women."""


def rates_of(setting: Setting, scenario: Scenario, samplers: list[Sampler]) -> Rates | ProcessRates:
    inputs, base = inputs_of(scenario), setting.base
    if process := inputs.fertility.process:
        given = (process, inputs.fertility.sex_ratio, inputs.target)
        return ProcessRates(*given, base.closed_edges, samplers, setting.span, setting.midyear_cbr)
    return Rates(inputs.fertility, base.closed_edges, samplers, base.year, setting.past)


class Run:
    """``kept`` holds the paces of the scenario's baseline, if it has one.

    ``rates`` are by default the scenario's own. Runs that differ only in people and target can share them.
    """

    def __init__(
        self,
        setting: Setting,
        scenario: Scenario,
        samplers: list[Sampler],
        kept: Steered | None,
        rates: Rates | ReadyRates | None = None,
    ) -> None:
        base, self.end, self.midyear_cbr = setting.base, setting.end, setting.midyear_cbr
        self.base, self.scenario, self.samplers = base, scenario, samplers
        self.inputs = inputs_of(scenario)
        self.edges, self.step = base.edges, int(base.edges[1])
        self.reproductive = setting.reproductive
        self.closed_groups = len(base.closed_edges) - 1
        self.rates = rates or rates_of(setting, scenario, samplers)
        self.indicators = Indicators(base, self.reproductive, self.inputs.fertility.of_married)
        self.steering = None
        if isinstance(self.rates, Rates) and self.inputs.target:
            self.steering = Steering(self.rates.source, self.inputs.target, setting.span, samplers, kept)
        self.notes = list(self.rates.notes)

    def outcome(self, coverage: Coverage, observe: Callable[[int, Moment], None] | None = None) -> Outcome:
        """``observe`` is shown the people and births of each year, in every draw."""
        base, scenario, end, midyear_cbr = self.base, self.scenario, self.end, self.midyear_cbr
        self._check(end)
        if midyear_cbr:
            self.notes.append(Note("midyear_cbr", "The crude birth rate is per 1,000 people at mid-year."))
        rows = sum(sampler.rows for sampler in self.samplers)
        women = base.women if scenario.marriage else base.women.sum(axis=0, keepdims=True)
        men = np.zeros(len(self.edges) - 1) if base.men is None else base.men
        # With draws adjoining in memory, so does each age and status, and sums over those are quick.
        people = _People(*(np.moveaxis(np.repeat(part[..., None], rows, -1), -1, 0) for part in (women, men)))
        records, states, steps = {}, {}, []
        for year in range(base.year, end + 1, self.step):
            rates, girls = self._fertility(year, people)
            survival = self.inputs.mortality.at(year, "female").person_years(self.edges, base.open)
            births = rates * self._mothers(people)
            following, flows = self._advance(people, year) if year < end or midyear_cbr else (people, {})
            everyone = people.totals
            if midyear_cbr:
                everyone = everyone + (following.totals - everyone) / (2 * self.step)
            moment = Moment(*people, everyone, births, rates, girls, survival)
            if observe:
                observe(year, moment)
            measured = self.indicators.measure(moment, self.notes)
            if isinstance(self.rates, ProcessRates):
                labels, values = self.rates.parity(year, self._in_closed_groups([people]), girls)
                measured = measured[0] + labels, np.hstack([measured[1], values])
            records[year] = Record(*measured)
            states[year] = people.women[0].copy(), people.men[0].copy()
            people = following
            if year < end:
                steps.append(flows)
        if isinstance(self.rates, Rates):
            self.notes += self.rates.left_out(self.steering.paces[base.year] if self.steering else None)
        if self.steering:
            self.notes += self.steering.steered.notes
        return Outcome(records, states, steps, distinct(self.notes), coverage)

    def _check(self, end: int) -> None:
        base, scenario, start = self.base, self.scenario, self.base.year
        scaled = self.inputs.target is not None and not self.inputs.target.from_own_level
        self.notes += self.inputs.mortality.cover(start, end)
        self.notes += self.inputs.fertility.cover(start, end, scaled)
        if scenario.marriage:
            self.notes += [*scenario.marriage.notes, *patterns_of(scenario.marriage).cover(start, end)]
        if self.inputs.migration:
            age_limit = np.inf if base.open else int(self.edges[-1])
            self.notes += self.inputs.migration.cover(start, end, base.men is not None, age_limit, base.total)
        for year in scenario.youngest_girls or {}:
            if year not in range(start + self.step, end + 1, self.step):
                raise DataError(f"youngest_girls has {year!r}, which is not the end of a step. Remove it.")
            self.notes.append(
                Note(
                    "youngest_girls_given",
                    f"The girls in the first age group in {year} are given, not born at the scenario's "
                    "rates.",
                )
            )

    def _fertility(self, time: float, *people: _People) -> tuple[Floats, Floats]:
        """The rates and the share of girls, for the people of a date or of a step's two ends."""
        weights = partial(self._weights, people)
        rates = self.steering.rates(time, weights) if self.steering else self.rates.own(time)
        if isinstance(self.rates, Rates):
            girls = self.rates.girls(time)
        else:
            girls = self.rates.girls(time, self._in_closed_groups(people))
        if self.base.open:
            # The open group has no births. Transposing keeps the draws adjoining in memory.
            rates = np.vstack([rates.T, np.zeros(len(rates))]).T
        return rates, girls

    def _in_closed_groups(self, people: Sequence[_People]) -> Floats:
        return np.sum([some.women.sum(axis=1) for some in people], axis=0)[:, : self.closed_groups]

    def _weights(self, people: tuple[_People, ...]) -> Floats:
        """What each rate adds to the TFR: its years of age, times the share of women to whom it applies."""
        closed = self.closed_groups
        if not self.inputs.fertility.of_married:
            return np.full((1, closed), float(self.step))
        women = np.sum([some.women[..., :closed] for some in people], axis=0)
        everyone = women.sum(axis=1)
        return self.step * np.divide(
            women[:, MARRIED], everyone, out=np.zeros_like(everyone), where=everyone > 0
        )

    def _mothers(self, people: _People) -> Floats:
        """The women to whom the fertility rates apply."""
        return people.women[:, MARRIED] if self.inputs.fertility.of_married else people.women.sum(axis=1)

    def _advance(self, people: _People, year: int) -> tuple[_People, dict[str, float]]:
        """One step, under the conditions of its middle, and the flows of the point estimates."""
        middle = year + self.step / 2
        mortality = self.inputs.mortality
        has_men = self.base.men is not None
        female = mortality.at(middle, "female")
        male = mortality.at(middle, "male") if has_men else female
        early = self._arrivals(people, middle)
        opening = people.plus(early)
        female_survival, male_survival = (t.ratios(self.edges, self.base.open) for t in (female, male))
        women, men = opening.women * female_survival, opening.men * male_survival
        deaths = opening.women[0].sum(axis=0) @ (1 - female_survival) + opening.men[0] @ (1 - male_survival)
        if self.scenario.marriage:
            self._marry(women, opening, middle)
        aged_out = 0.0 if self.base.open else women[0, :, -1].sum() + men[0, -1]
        closing = _People(self._older(women), self._older(men))

        girls_survival, boys_survival = female.of_births(self.step), male.of_births(self.step)

        def add_births(mothers_at_end: _People) -> tuple[float, float]:
            girls, boys = self._births(opening, mothers_at_end, year, girls_survival)
            closing.women[:, NEVER, 0] = girls * girls_survival
            closing.men[:, 0] = boys * boys_survival
            return girls[0], boys[0]

        girls, boys = add_births(closing)
        late = self._arrivals(closing, middle)
        if late is not None:
            # Late migrants count among the mothers at the end of the step, as in Preston's box 6.2.
            girls, boys = add_births(closing.plus(late))
        deaths += girls * (1 - girls_survival) + boys * (1 - boys_survival)
        migrants = sum(half.total for half in (early, late) if half is not None)
        result = closing.plus(late)
        flows = {"start": year, "end": year + self.step, "population_start": people.total}
        flows |= {"births": girls + boys, "deaths": deaths, "net_migration": migrants, "aged_out": aged_out}
        return result, flows | {"population_end": result.total}

    def _births(
        self, start: _People, end: _People, year: int, girls_survival: float
    ) -> tuple[Floats, Floats]:
        """The girls and boys born in a step, to the mean of the mothers at its two ends."""
        rates, share = self._fertility(year + self.step / 2, start, end)
        births = self.step / 2 * (rates * (self._mothers(start) + self._mothers(end))).sum(axis=1)
        known = (self.scenario.youngest_girls or {}).get(year + self.step)
        if known is not None:
            births = np.broadcast_to(known / girls_survival / share, births.shape)
        girls = births * share
        boys = np.zeros_like(girls) if self.base.men is None else births * (1 - share)
        return girls, boys

    def _arrivals(self, people: _People, time: float) -> _People | None:
        """Half of a step's net migrants: one half comes at its start and the other at its end."""
        migration = self.inputs.migration
        return _People(*migration.arrivals(time, self.step / 2, self.edges, *people)) if migration else None

    def _marry(self, women: Floats, opening: _People, time: float) -> None:
        """Move the step's survivors, still in their old age groups, between marital statuses."""
        marriage = self.scenario.marriage
        assert marriage is not None
        pattern = patterns_of(marriage).at(time).with_width(self.step)
        groups = women.shape[-1]
        if marriage.bride_share is None:
            brides = women[:, NEVER] * pattern.chances[:groups]
        else:
            weddings = (pattern.single * pattern.chances)[:groups]
            number = (
                self.step * marriage.bride_share * opening.women[:, MARRIED, self.reproductive].sum(axis=1)
            )
            wanted = np.outer(weddings / max(weddings.sum(), 1e-300), number).T
            brides = np.minimum(wanted, women[:, NEVER])
            if (brides[0] < wanted[0]).any():
                self.notes.append(
                    Note(
                        "too_few_brides",
                        "At some ages the fixed share of brides exceeds the never-married women, so fewer "
                        "marry.",
                    )
                )
        husbands = self.inputs.mortality.at(time, "male")
        widowed = 1 - husbands.ratios(self.edges, self.base.open, marriage.age_gap)
        widows = (women[:, MARRIED] + brides) * widowed
        women[:, NEVER] -= brides
        women[:, MARRIED] += brides - widows
        women[:, FORMERLY] += widows

    def _older(self, people: Floats) -> Floats:
        """Everyone one age group on, and the first group empty."""
        moved = np.empty_like(people)
        moved[..., 0], moved[..., 1:] = 0, people[..., :-1]
        if self.base.open:
            moved[..., -1] += people[..., -1]
        return moved
