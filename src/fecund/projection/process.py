"""A scenario's fertility from a fitted birth process, and what the scenario changes in it."""

from collections.abc import Mapping

import numpy as np

from fecund.estimation.fit import Fit, result_of
from fecund.models.family.inputs import number_within
from fecund.models.family.rules import MixedRules, StoppingRule
from fecund.models.family.sampler import Sampler
from fecund.models.process.fitted import COHORTS, YOUNGEST, Process, given_note
from fecund.models.process.future import NO_CHANGE, TOP_SHOWN, Change, Future, carry
from fecund.projection.ages import age_labels
from fecund.projection.first_year import TOTAL, beside_survey, disagreement
from fecund.projection.indicators import ORDERS, PARITIES, Label
from fecund.projection.level import Target, course
from fecund.projection.timeline import FIRST_YEAR, LAST_YEAR, Timeline
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.limits import whole_number
from fecund.support.notes import Note

# Draws × years. Each keeps eight numbers for every age, so this is some 2 GB.
_MOST_STATES = 750_000
_LONGEST_DELAY = 15
_REPORTED = slice(15 - YOUNGEST, COHORTS)
_AGE_GROUPS = age_labels(np.arange(15, YOUNGEST + COHORTS + 1, 5), False)


class ProcessFertility:
    def __init__(self, fit: Fit, rule: object, first_birth_delay: object, from_year: object) -> None:
        self.fit, self.process = fit, Process.of(result_of(fit))
        if fault := self.process.unfit_for_lives:
            raise DataError(fault)
        if not isinstance(rule, StoppingRule | MixedRules | None):
            raise DataError(
                "rule must be a StoppingRule or MixedRules. To begin it in some year, add from_year=."
            )
        if from_year is not None and rule is None and first_birth_delay is None:
            raise DataError("from_year is when a rule or a first_birth_delay begins. Give one of them too.")
        self.rule = rule or StoppingRule()
        self.process.families(self.rule.shares)
        delay = 0 if first_birth_delay is None else first_birth_delay
        self.delay = number_within("first_birth_delay", delay, 0, _LONGEST_DELAY, " It is in years.")
        self.from_year = (
            None if from_year is None else whole_number("from_year", from_year, FIRST_YEAR, LAST_YEAR)
        )

    def values(self, sampler: Sampler) -> dict[str, Floats]:
        is_normal = sampler.draws and self.fit.method == "mle" and sampler.method != "bootstrap"
        shifts = self.process.recentring if is_normal else {}
        drawn = sampler.params(self.fit)
        return {name: np.broadcast_to(v + shifts.get(name, 0), sampler.rows) for name, v in drawn.items()}

    def change(self, start: int) -> Change:
        rules = {rule: share for rule, share in self.rule.shares.items() if share}
        if rules == NO_CHANGE.rules and not self.delay:
            return NO_CHANGE
        if self.from_year is not None and self.from_year < start:
            raise DataError(
                f"from_year is {self.from_year}, before the projection starts in {start}. The women's past "
                f"is the survey's, so give {start} or later."
            )
        return Change(rules, self.delay, (self.from_year or start) - start)

    def doubts(self) -> list[Note]:
        """A warning if the fit, with nothing changed, does not start at the survey's own rates."""
        process = self.process.baseline
        if TOTAL not in process.about.rates.index:
            return []
        rates = carry(process, process.values, 1).births[0, 0, _REPORTED].reshape(-1, 5).mean(axis=1)
        warning = disagreement(beside_survey(process.about.rates, dict(zip(_AGE_GROUPS, rates, strict=True))))
        return [Note.warning("start_differs_from_survey", warning)] if warning else []

    def notes(self, start: int, end: int) -> list[Note]:
        process, year = self.process, self.from_year or start
        notes = [
            Note(
                "starting_families",
                "Women of each age start with the families of the survey's women of that age. Death and "
                "migration take no notice of a woman's family, and the bands leave out sampling error in "
                "those families.",
            ),
            *process.notes_on_ages(),
            *process.about.grouping,
        ]
        surveyed = 1900 + (process.about.interview - 0.5) / 12
        if abs(surveyed - start) > 2:
            notes.append(
                Note(
                    "survey_date_differs",
                    f"By its dates the survey is of {int(surveyed)}, and its women and their chances are "
                    f"taken as those of {start}.",
                )
            )
        if len(process.groups) > 1:
            notes.append(
                Note(
                    "covariates_of_girls",
                    "Girls too young for the survey have the covariates of its five youngest ages.",
                )
            )
        if process.given:
            notes.append(given_note(process.given))
        if self.rule != StoppingRule():
            notes.append(
                Note(
                    "rule_begins",
                    f"From {year}, couples whose family meets their rule have no more births. The others go "
                    "on at the fitted chances, which already hold whatever stopping the survey saw.",
                )
            )
            if not process.about.sexes:
                text = "The survey has no sexes of children, so families start with sons by chance."
                notes.append(Note("sons_by_chance", text))
        if self.delay:
            notes.append(
                Note(
                    "first_births_delayed",
                    f"From {year}, a childless woman has the chance of a first birth that women "
                    f"{self.delay:g} years younger had.",
                )
            )
        if year > end:
            notes.append(Note("change_after_end", f"from_year is {year}, so nothing changes by {end}."))
        return notes


class ProcessRates:
    """One run's rates, with a row for the point estimates and then one per draw.

    The rates of a date are those of the year that starts then, and those of a step's middle are the step's
    mean. The pace of each half-year is found without any rule, delay or ``fit.at``, and then kept.
    """

    def __init__(
        self,
        fertility: ProcessFertility,
        sex_ratio: Timeline[float] | None,
        target: Target | None,
        edges: Ints,
        samplers: list[Sampler],
        span: tuple[int, int],
        one_step_beyond: bool,
    ) -> None:
        self._fertility, self._sex_ratio, self._samplers = fertility, sex_ratio, samplers
        self._edges, self._start, self._step = edges, span[0], int(edges[1])
        self._years = span[1] - span[0] + (self._step if one_step_beyond else 1)
        if edges[-1] < YOUNGEST + COHORTS:
            raise DataError(
                f"Women bear children until they are {YOUNGEST + COHORTS}, and the population's closed age "
                f"groups end at {edges[-1] - 1}. Extend the population."
            )
        if self._years * samplers[-1].rows > _MOST_STATES:
            raise DataError(f"With a birth process, draws × years is limited to {_MOST_STATES:,}. Use fewer.")
        self._groups = np.eye(len(edges) - 1)[(YOUNGEST + np.arange(COHORTS)) // self._step] / self._step
        self.notes = fertility.notes(*span)
        change = fertility.change(self._start)
        process = fertility.process
        if target is None or target.from_own_level:
            self.notes += fertility.doubts()
        # A target's TFR at the start of each year, over its mean in that year.
        self._at_dates = np.ones((self._years, 1))
        if target is None:
            self._future = self._carried(process, self._years, change)
            return
        own = self._carried(process.baseline, 1).births[0].sum(axis=1) if target.from_own_level else None
        path, notes = target.path(*span, own, samplers)
        tfr = np.array([path(self._start + (half + 0.5) / 2) for half in range(2 * self._years)])
        self._at_dates = (
            2 * np.array([path(self._start + y) for y in range(self._years)]) / (tfr[::2] + tfr[1::2])
        )
        self._future = self._carried(process.baseline, self._years, tfr=tfr)
        pace = self._future.pace
        self.notes += [
            *notes,
            Note(
                "chances_paced",
                "To meet tfr, the chance of a third or later birth is multiplied by "
                f"{course(pace[0], pace[-1])}, that of a second by the square root of this, and that of a "
                "first by its fourth root. That division is assumed: it makes fertility change mostly "
                "through stopping.",
            ),
        ]
        if change != NO_CHANGE or process.given:
            self._future = self._carried(process, self._years, change, pace=pace)
            self.notes.append(
                Note(
                    "baseline_pace_kept",
                    "A scenario with a rule, a delay or fit.at does not meet tfr. It keeps the pace at "
                    "which the fit meets it without them, so the difference is their effect.",
                )
            )

    def _carried(self, process: Process, years: int, change: Change = NO_CHANGE, **given: Floats) -> Future:
        parts, first = [], 0
        for sampler in self._samplers:
            rows = sampler.rows
            own = {k: v if v.shape[1] == 1 else v[:, first : first + rows] for k, v in given.items()}

            def compute(sampler: Sampler = sampler, own: Mapping[str, Floats] = own) -> Future:
                values = self._fertility.values(sampler)
                # Single precision is twice as quick, and far finer than a band needs.
                return carry(
                    process, values, years, change, dtype=np.float32 if sampler.draws else float, **own
                )

            if change == NO_CHANGE and not process.given:
                key = ("carried", years, *((name, v.tobytes()) for name, v in own.items()))
                parts.append(sampler.once(process.result.estimate, key, compute))
            else:
                parts.append(compute())
            first += rows
        return Future(*(np.concatenate(part, axis=1) for part in zip(*parts, strict=True)))

    def _at(self, by_year: Floats, time: float) -> Floats:
        passed = time - self._start
        if passed % self._step == 0:
            return by_year[int(passed)] * self._at_dates[int(passed)][:, None]
        first = round(passed - self._step / 2)
        return by_year[first : first + self._step].mean(axis=0, dtype=float)

    def own(self, time: float) -> Floats:
        return self._at(self._future.births, time) @ self._groups

    def girls(self, time: float, women: Floats) -> Floats:
        """The share of girls among the births to these women, by draw and closed age group."""
        if self._sex_ratio is not None:
            return np.array([1 / (1 + self._sex_ratio.at(time))])
        girls, births = (
            np.vecdot(self._at(part, time) @ self._groups, women + 1e-300)
            for part in (self._future.girls, self._future.births)
        )
        return np.divide(girls, births, out=np.full(len(girls), 0.5), where=births > 0)

    def parity(self, year: int, women: Floats, girls: Floats) -> tuple[list[Label], Floats]:
        """More indicators, as ``Indicators.measure`` gives its own."""
        future, passed = self._future, year - self._start
        by_age = (women @ self._groups.T)[:, _REPORTED]

        def in_groups(per_woman: Floats) -> Floats:
            five_years = (by_age * per_woman).reshape(len(women), -1, 5).sum(axis=2)
            return np.column_stack([five_years.sum(axis=1), five_years])

        ages = ["", *_AGE_GROUPS]
        everyone = np.maximum(in_groups(np.ones(1)), 1e-300)
        columns = [
            in_groups(future.parities[passed][:, _REPORTED, parity]) for parity in range(TOP_SHOWN + 1)
        ]
        columns += [
            in_groups(future.mean_parity[passed][:, _REPORTED]) / everyone,
            self._at(future.orders, year),
        ]
        columns.append(np.broadcast_to(1 / girls - 1, len(women))[:, None])
        labels = [(name, age) for name in (*PARITIES, "mean_parity") for age in ages]
        return [*labels, *((name, "") for name in (*ORDERS, "sex_ratio"))], np.hstack(columns)
