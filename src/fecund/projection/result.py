"""What a projection found, as tidy tables, and what its bands cover."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from fecund.estimation.inference.display import Displayed
from fecund.projection.indicators import Label
from fecund.projection.population import STATUSES, Cohorts
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note
from fecund.support.wording import listed

SHARED_DRAWS = Note(
    "shared_draws",
    "Differences are taken draw by draw, with the same parameters and the same future on both sides, so "
    "their bands leave out what the scenarios share.",
)


class Coverage(NamedTuple):
    """``path`` is the future TFR, drawn from typical paths. These start at a ``stated`` level, or the own.

    Areas add the error in their starting ``levels``, and their ``departures`` from the country's path.
    """

    parameters: bool = False
    path: bool = False
    stated: bool = False
    levels: bool = False
    departures: bool = False

    @property
    def varies(self) -> bool:
        return self.parameters or self.path or self.levels or self.departures

    @property
    def covered(self) -> str:
        parts = {
            "the fitted parameters": self.parameters,
            "the areas' starting levels": self.levels,
            "the future TFR": self.path,
            "each area's departure from the country's path": self.departures,
        }
        covered = [name for name, is_covered in parts.items() if is_covered] or ["the fitted parameters"]
        return listed(covered) if len(covered) > 1 else f"{covered[0]} only"

    @property
    def in_full(self) -> str:
        if not self.path:
            given = "error in the TFR given" if self.stated else "future change"
            return f"{self.covered}: not the assumed inputs, the choice of model, or {given}"
        # An area's level is given to it, whatever was fitted.
        start_is_drawn = self.levels if self.departures else self.parameters or self.levels
        start = "" if start_is_drawn and not self.stated else "error in the starting level, "
        return (
            f"{self.covered}: not {start}the assumed inputs, the choice of model, or other future change, "
            "as in mortality or the ages of mothers"
        )


def band(draws: Floats, level: float) -> Floats:
    """The lower and upper limits of each row, as ``np.quantile`` gives them, which is slower than sorting."""
    ordered = np.sort(draws, axis=1)
    position = (draws.shape[1] - 1) * np.array([1 - level, 1 + level]) / 2
    below, above = (ordered[:, end(position).astype(int)] for end in (np.floor, np.ceil))
    # Sorting puts any NaN last.
    return np.where(np.isnan(ordered[:, -1]), np.nan, (below + position % 1 * (above - below)).T)


class Record:
    """One date's indicators. Draws are kept only for those that vary, which most cohorts' counts do not."""

    def __init__(self, labels: list[Label], values: Floats) -> None:
        self.labels, self.value = labels, values[0].copy()
        self.varies = (np.abs(values - self.value) > 1e-12 * np.abs(self.value)).any(axis=0)
        self.draws = np.ascontiguousarray(values[1:, self.varies].T)
        self._limits: Floats | None = None

    def limits(self, level: float) -> Floats:
        """Two rows, the lower and the upper."""
        if self._limits is not None:
            return self._limits
        limits = np.tile(self.value, (2, 1))
        if self.varies.any():
            limits[:, self.varies] = band(self.draws, level)
        return limits

    def drop_draws(self, level: float) -> None:
        """Keep only the band. ``Outcome.again`` gives the draws back."""
        self._limits = self.limits(level)
        self.draws = np.empty((0, 0))

    def all_draws(self, count: int) -> Floats:
        """A row per indicator."""
        draws = np.repeat(self.value[:, None], count, axis=1)
        if self.varies.any():
            draws[self.varies] = self.draws
        return draws


class Rerun:
    """Repeats a run, for its draws. A pickle leaves the run behind, as that may hold a whole survey."""

    def __init__(self, run: "Callable[[], Outcome] | None" = None) -> None:
        self._run = run

    def __call__(self) -> "Outcome":
        if self._run is None:
            raise DataError("A saved projection by area has its bands but not its draws. Project it again.")
        return self._run()

    def __reduce__(self) -> tuple[type["Rerun"], tuple[()]]:
        return Rerun, ()

    def __deepcopy__(self, memo: object) -> "Rerun":
        return self


@dataclass(frozen=True, eq=False)
class Outcome:
    """One scenario's indicators and people at each date, and the flows of each step.

    Where the records have dropped their draws, to save memory, ``again`` repeats the run.
    """

    records: dict[int, Record]
    people: dict[int, tuple[Floats, Floats]]
    steps: list[dict[str, float]]
    notes: tuple[Note, ...]
    coverage: Coverage
    again: Rerun | None = None

    def with_draws(self) -> dict[int, Record]:
        return self.again().records if self.again else self.records


@dataclass(frozen=True, eq=False)
class Results:
    """What a Projection holds."""

    base: Cohorts
    outcomes: Mapping[str, Outcome]
    draws: int
    level: float

    @property
    def notes(self) -> tuple[Note, ...]:
        notes = list(self.base.notes)
        if self.base.men is None or not self.base.open:
            who = "females" if self.base.men is None else "people"
            ages = "" if self.base.open else f" under {self.base.edges[-1]}"
            notes.append(
                Note(
                    "no_crude_birth_rate",
                    f"The population holds only {who}{ages}, so there is no crude birth rate.",
                )
            )
        for note in dict.fromkeys(note for outcome in self.outcomes.values() for note in outcome.notes):
            names = [name for name, outcome in self.outcomes.items() if note in outcome.notes]
            notes.append(
                note if len(names) == len(self.outcomes) else note.reworded(note + f" ({_some(names)})")
            )
        return (*notes, *self.band_notes)

    def coverage(self, names: Iterable[str] | None = None) -> str:
        """What the bands of these scenarios cover, in a few words; "" if they have none."""
        coverages = [self.outcomes[name].coverage for name in names or self.outcomes]
        found = {coverage.covered for coverage in coverages if coverage.varies}
        if not found or not self.draws:
            return ""
        return found.pop() if len(found) == 1 else "the fitted parameters or future TFR, by scenario"

    @property
    def band_notes(self) -> tuple[Note, ...]:
        groups: dict[Coverage, list[str]] = {}
        for name, outcome in self.outcomes.items():
            groups.setdefault(outcome.coverage, []).append(name)
        notes = []
        for coverage, names in groups.items():
            if not self.draws or not coverage.varies:
                continue
            text = f"The {100 * self.level:g}% bands, from {self.draws:,} draws, cover {coverage.in_full}."
            if len(groups) > 1:
                text += f" ({_some(names)})"
            notes.append(Note("band_coverage", text))
        return tuple(notes)

    @cached_property
    def indicators(self) -> pd.DataFrame:
        labels, blocks = [], []
        for name, outcome in self.outcomes.items():
            for year, record in outcome.records.items():
                block = np.tile(record.value, (3, 1))
                block[1:] = record.limits(self.level) if self.draws else np.nan
                labels += [(name, year, *label) for label in record.labels]
                blocks.append(block)
        return _tidy(labels, ["value", "lower", "upper"], blocks)


class Projection(Displayed):
    """The result of ``project``. Values come from the point estimates, and bands from the draws."""

    def __init__(self, base: Cohorts, outcomes: Mapping[str, Outcome], draws: int, level: float) -> None:
        self._inner = Results(base, outcomes, draws, level)
        self.draws, self.level = draws, level
        self.scenarios = tuple(outcomes)
        self.years = tuple(outcomes[self.scenarios[0]].records)
        self.notes = self._inner.notes

    @property
    def indicators(self) -> pd.DataFrame:
        """Columns scenario, year, indicator, age, value, lower and upper. ``age`` is "" for totals."""
        frame = self._inner.indicators.copy()
        frame.attrs["notes"] = self._inner.band_notes
        return frame

    def table(self, indicator: str, age: str = "") -> pd.DataFrame:
        """One indicator's values, with a row per year and a column per scenario."""
        require_choice("indicator", indicator, self._inner.indicators["indicator"].unique())
        rows = self._inner.indicators[self._inner.indicators["indicator"] == indicator]
        require_choice(f"age for {indicator}", age, rows["age"].unique())
        wide = rows[rows["age"] == age].pivot(index="year", columns="scenario", values="value")
        return wide[[name for name in self.scenarios if name in wide]]

    def differences(self, baseline: str | None = None) -> pd.DataFrame:
        """Each scenario less the baseline (by default the first), as a value and in percent of it.

        Both use the same draws, so the bands leave out the uncertainty that they share.
        """
        baseline = self.scenarios[0] if baseline is None else baseline
        require_choice("baseline", baseline, self.scenarios)
        if len(self.scenarios) == 1:
            raise DataError("There is only one scenario, so nothing to compare. Project two or more.")
        labels, blocks = [], []
        references = self._inner.outcomes[baseline].with_draws()
        for name, outcome in self._inner.outcomes.items():
            if name == baseline:
                continue
            for year, record in outcome.with_draws().items():
                reference = references[year]
                position = {label: at for at, label in enumerate(reference.labels)}
                own = np.array([at for at, label in enumerate(record.labels) if label in position])
                theirs = np.array([position[record.labels[at]] for at in own])
                change = record.value[own] - reference.value[theirs]
                block = np.repeat([change, _percent(change, reference.value[theirs])], 3, axis=0)
                varies = record.varies[own] | reference.varies[theirs]
                if not self.draws:
                    block[[1, 2, 4, 5]] = np.nan
                elif varies.any():
                    before = reference.all_draws(self.draws)[theirs[varies]]
                    changes = record.all_draws(self.draws)[own[varies]] - before
                    block[1:3, varies] = band(changes, self.level)
                    block[4:, varies] = band(_percent(changes, before), self.level)
                labels += [(name, year, *record.labels[at]) for at in own]
                blocks.append(block)
        names = ["value", "lower", "upper", "percent", "percent_lower", "percent_upper"]
        frame = _tidy(labels, names, blocks)
        frame.insert(1, "baseline", baseline)
        frame.attrs["notes"] = (*self._inner.band_notes, SHARED_DRAWS) if self.draws else ()
        return frame

    @property
    def population(self) -> pd.DataFrame:
        """Columns scenario, year, sex, age, status and people. Status is "all" where it is not followed."""
        ages, rows = self._inner.base.labels, []
        for name, outcome in self._inner.outcomes.items():
            for year, (women, men) in outcome.people.items():
                statuses = STATUSES if len(women) > 1 else ("all",)
                groups = [("female", *pair) for pair in zip(statuses, women, strict=True)]
                if self._inner.base.men is not None:
                    groups.append(("male", "all", men))
                for sex, status, counts in groups:
                    rows += [(name, year, sex, age, status, n) for age, n in zip(ages, counts, strict=True)]
        return pd.DataFrame(rows, columns=["scenario", "year", "sex", "age", "status", "people"])

    @property
    def components(self) -> pd.DataFrame:
        """A row per scenario and step: the population at both ends, and who entered and left it."""
        return pd.DataFrame(
            [
                {"scenario": name, **step}
                for name, outcome in self._inner.outcomes.items()
                for step in outcome.steps
            ]
        )

    def summary(self, year: int | None = None) -> pd.DataFrame:
        """The totals of one year, by default the last, with a row per scenario."""
        year = self.years[-1] if year is None else year
        require_choice("year", year, self.years)
        rows = {}
        for name, outcome in self._inner.outcomes.items():
            pairs = zip(outcome.records[year].labels, outcome.records[year].value, strict=True)
            rows[name] = {indicator: value for (indicator, age), value in pairs if not age}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        table = self.summary().map(_short, na_action="ignore")
        return f"Projection from {self.years[0]}; in {self.years[-1]}:", table, self.notes


def results_of(projection: Projection) -> Results:
    return projection._inner


def only_scenarios(projection: Projection, names: list[str]) -> Projection:
    if tuple(names) == projection.scenarios:
        return projection
    results = results_of(projection)
    outcomes = {name: results.outcomes[name] for name in names}
    return Projection(results.base, outcomes, results.draws, results.level)


def renamed(projection: Projection, names: Mapping[str, str]) -> Projection:
    if all(old == new for old, new in names.items()):
        return projection
    results = results_of(projection)
    outcomes = {names[name]: outcome for name, outcome in results.outcomes.items()}
    return Projection(results.base, outcomes, results.draws, results.level)


def _some(names: list[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _short(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.2f}"


def _percent(change: Floats, of: Floats) -> Floats:
    """No change from 0 is 0%; any other change from 0 has no percentage."""
    return 100 * np.divide(change, of, out=np.where(change == 0, 0, np.nan), where=of != 0)


def _tidy(labels: list[tuple[str, int, str, str]], names: list[str], blocks: list[Floats]) -> pd.DataFrame:
    frame = pd.DataFrame(labels, columns=["scenario", "year", "indicator", "age"])
    return frame.assign(**dict(zip(names, np.hstack(blocks), strict=True)))
