"""The total fertility that a scenario's ``tfr`` asks for, and how a source of fertility is brought to it.

Every array has a row for the point estimates and then one per draw, or one row for all.

- A ``Target`` gives the TFR wanted, by draw and date.
- A ``Source`` of rates has one setting, its *pace*: a number by draw that means whatever suits it. The
  source finds the pace that meets a TFR, and gives its rates at any pace. A model never multiplies its
  rates. It may hold state, such as women by parity, and is asked about dates in order, some twice.
- ``Steering`` joins the two for one run, and keeps the pace of each date. A scenario that changes only the
  rule is run after its baseline (see engine.py) and given those paces, in place of a target.

A new kind of fertility implements ``Source``, and says in ``Fertility`` when two of its kind are the same
couples (``same_couples``, ``only_rule_differs``) and whether fits reach its results (``is_fitted``).
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from fecund.models.family.inputs import number_within
from fecund.models.family.pace import PacedBirths
from fecund.models.family.sampler import Sampler
from fecund.projection.indicators import HIGHEST_TFR, LOWEST_TFR
from fecund.projection.timeline import Timeline
from fecund.projection.typical import FACTORS, TYPICAL
from fecund.support.arrays import Floats, as_floats
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.surveys.records.coverage import CHILDBEARING_AGES
from fecund.trends.trend import FertilityTrend

_FORMS = "Give births per woman, a dict of them by date, 'typical', the table from typical_tfr, or a trend."
# A table that was rounded to two decimals is still known for what it is.
_ROUNDING = 0.015
# A trend must cover these ages to stand for total fertility.
_ALL_AGES = (15, 44)


class Target:
    """A stated level or ``line``, or else typical paths: from ``origin``, or the fertility's own level.

    Paths from a ``trend`` start at its latest level, and carry that level's error.
    """

    trend: FertilityTrend | None = None

    def __init__(self, given: object) -> None:
        self.line: Timeline[float] | None = None
        self.origin: tuple[float, int] | None = None
        self._doubts: list[Note] = []
        if isinstance(given, FertilityTrend):
            self.trend = _whole_trend(given)
        elif isinstance(given, pd.DataFrame):
            table = given.set_index("year") if "year" in given else given
            if "estimate" not in table or table.empty:
                raise DataError(f"tfr is a table with no column 'estimate', or no rows. {_FORMS}")
            self.line = Timeline("tfr", table["estimate"], _read_level)
            self.origin = _typical_start(table)
            if self.origin is None and {"lower", "upper"} & set(table):
                self._doubts.append(
                    Note(
                        "tfr_band_ignored",
                        "The table given as tfr is not as typical_tfr made it, so only its estimate is "
                        "followed. Its lower and upper play no part in any band.",
                    )
                )
        elif not (isinstance(given, str) and given == "typical"):
            self.line = Timeline("tfr", given, _read_level)

    @property
    def is_typical(self) -> bool:
        return self.line is None or self.origin is not None

    @property
    def from_own_level(self) -> bool:
        return self.line is None and self.trend is None

    def path(
        self, start: int, end: int, own: Floats | None, samplers: list[Sampler]
    ) -> tuple[Callable[[float], Floats], list[Note]]:
        """The TFR by draw as a function of the date, and notes. ``own`` is that of the fertility as given."""
        if self.trend is not None:
            return _from_trend(self.trend, start, end, samplers)
        line = self.line
        if line is not None and self.origin is None:
            return lambda time: np.array([line.at(time)]), line.cover(start, end) + self._doubts
        if self.origin is None:
            assert own is not None
            level, year = own, start
        else:
            level, year = np.array([self.origin[0]]), self.origin[1]
        if not LOWEST_TFR <= level[0] <= HIGHEST_TFR:
            raise DataError(
                f"No typical path starts from a TFR of {level[0]:.3g}, which is outside {LOWEST_TFR:g} to "
                f"{HIGHEST_TFR:g}. Check the fertility, or give tfr=typical_tfr(level, year, years)."
            )
        scores = TYPICAL.scores(np.vstack([sampler.normal(FACTORS) for sampler in samplers]))
        # A table ends where its rows do.
        last = line.last if line else np.inf
        notes = TYPICAL.notes(float(level[0]), year, int(min(end, last)))
        if line:
            notes += line.cover(start, end)
        return lambda time: TYPICAL.paths(level, scores, [min(time, last) - year])[:, 0], notes


class GivenPath(Target):
    """A TFR by draw and date that is worked out elsewhere, as an area's is."""

    def __init__(self, path: Callable[[float], Floats]) -> None:
        self._path = path

    @property
    def is_typical(self) -> bool:
        return False

    @property
    def from_own_level(self) -> bool:
        return False

    def path(
        self, start: int, end: int, own: Floats | None, samplers: list[Sampler]
    ) -> tuple[Callable[[float], Floats], list[Note]]:
        return self._path, []


class Steered(NamedTuple):
    """The pace at each date of a run that met its target, and notes on how it did."""

    paces: dict[float, Floats]
    notes: list[Note]


class Source(Protocol):
    """Rates are by draw and closed age group. The TFR is the sum of the rates times ``weights``."""

    def own(self, time: float) -> Floats:
        """The rates as given, with no target."""

    def solve(self, time: float, weights: Floats, tfr: Floats) -> Floats:
        """The pace that gives this TFR, or else comes nearest."""

    def at(self, time: float, pace: Floats) -> Floats:
        """The rates at this pace."""

    def notes(self, first: Floats, last: Floats) -> list[Note]:
        """How the target was met, given the paces of the first and last dates."""

    @property
    def remedy(self) -> str:
        """What to change if a TFR is out of reach."""


class Steering:
    """One run's rates: at the ``kept`` paces of a baseline if there are any, or else on target."""

    def __init__(
        self,
        source: Source,
        target: Target,
        span: tuple[int, int],
        samplers: list[Sampler],
        kept: Steered | None,
    ) -> None:
        self._source, self._target, self._span, self._samplers = source, target, span, samplers
        self._kept = kept
        self.paces = kept.paces if kept else {}
        self._path: Callable[[float], Floats] | None = None
        self._notes: list[Note] = []
        # Whether each draw has missed its target at any date.
        self._short = np.zeros(1, dtype=bool)

    def rates(self, time: float, find_weights: Callable[[], Floats]) -> Floats:
        if self._kept:
            return self._source.at(time, self.paces[time])
        weights = find_weights()
        if self._path is None:
            own = (self._source.own(time) * weights).sum(axis=1) if self._target.from_own_level else None
            self._path, self._notes = self._target.path(*self._span, own, self._samplers)
        wanted = self._path(time)
        self.paces[time] = self._source.solve(time, weights, wanted)
        rates = self._source.at(time, self.paces[time])
        reached = (rates * weights).sum(axis=1)
        missed = ~(np.abs(reached - wanted) <= 1e-3 * wanted)
        if missed[0]:
            raise DataError(
                f"This fertility cannot reach a TFR of {wanted[0]:.3g} in {int(time)}: the nearest is "
                f"{reached[0]:.3g}. {self._source.remedy}"
            )
        self._short = self._short | missed
        return rates

    @property
    def steered(self) -> Steered:
        """To be read after the run."""
        if self._kept:
            return self._kept
        notes = self._notes + self._source.notes(*(self.paces[date] for date in self._span))
        if self._short.any():
            notes.append(
                Note.warning(
                    "tfr_out_of_reach",
                    f"In {self._short.sum():,} of the draws the fertility cannot always reach the TFR "
                    "wanted. They come as near as they can, which narrows the bands.",
                )
            )
        return Steered(self.paces, notes)


class ScaledTable:
    """A table of rates, whose pace is the factor by which every rate is multiplied."""

    remedy = "No rate may pass one birth a year. Check the table's ages, and who is married at them."

    def __init__(self, own: Callable[[float], Floats]) -> None:
        self._own = own

    def own(self, time: float) -> Floats:
        return self._own(time)

    def solve(self, time: float, weights: Floats, tfr: Floats) -> Floats:
        rates = self.own(time)
        total = np.maximum((rates * weights).sum(axis=1), 1e-100)
        return np.minimum(tfr / total, 1 / max(rates.max(), 1e-100))

    def at(self, time: float, pace: Floats) -> Floats:
        # Transposing keeps the draws adjoining in memory.
        return (self.own(time).T * pace).T

    def notes(self, first: Floats, last: Floats) -> list[Note]:
        return [
            Note(
                "rates_scaled",
                "To meet tfr, the table's rates are multiplied alike at every age, by "
                f"{course(first, last)}. That offsets any change in marriage.",
            )
        ]


class PacedCouples:
    """Family building, whose pace is the log of the conceptions a year while a couple is trying.

    ``by_duration`` gives, for a date, the matrix from births by each year of marriage to rates by age.
    """

    remedy = (
        "Give a lower tfr, or a rule that allows larger families, less sterility or a shorter rest. To try "
        "a rule at another scenario's pace, make it with that scenario's replace(fertility=…)."
    )

    def __init__(
        self, births: PacedBirths, own: Callable[[float], Floats], by_duration: Callable[[float], Floats]
    ) -> None:
        self._births, self._own, self._by_duration = births, own, by_duration

    def own(self, time: float) -> Floats:
        return self._own(time)

    def solve(self, time: float, weights: Floats, tfr: Floats) -> Floats:
        return self._births.solve(weights @ self._by_duration(time).T, tfr)

    def at(self, time: float, pace: Floats) -> Floats:
        return np.maximum(self._by_duration(time).T @ self._births.at(pace).T, 0).T

    def notes(self, first: Floats, last: Floats) -> list[Note]:
        return [
            Note(
                "conception_rate_solved",
                "To meet tfr, the conception rate is solved at each date, in place of any that was given, "
                f"fitted or matched: the mean wait in years is {course(np.exp(-first), np.exp(-last))}. "
                "Couples are taken to have always had that date's rate. Where fertility really falls "
                "because couples stop, mothers are younger than here. The solved rate offsets any change "
                "in marriage.",
            )
        ]


def course(first: Floats, last: Floats) -> str:
    opening, closing = f"{first[0]:.3g}", f"{last[0]:.3g}"
    return opening if opening == closing else f"{opening} at the start and {closing} at the end"


def _read_level(value: object) -> float:
    if isinstance(value, pd.Series | Mapping):
        raise DataError(
            "tfr is not labelled by dates. Give it as {2006: 3.8, 2021: 2.4}, or index it by year."
        )
    return number_within("tfr", value, 0.1, 15, f" {_FORMS}")


def _whole_trend(trend: FertilityTrend) -> FertilityTrend:
    if trend.by:
        raise DataError(
            "tfr is a trend with groups, and a scenario is of one population. Make the trend of that group "
            "alone, from each survey's subset."
        )
    youngest, oldest = trend.ages
    if youngest > _ALL_AGES[0] or oldest < _ALL_AGES[1]:
        raise DataError(
            f"tfr is a trend at ages {youngest}-{oldest}, which is less than total fertility. Make the trend "
            "without ages=."
        )
    latest = trend.table["estimate"].iloc[-1]
    number_within(
        "The trend's latest level", latest, LOWEST_TFR, HIGHEST_TFR, " No typical path starts there."
    )
    return trend


def _from_trend(
    trend: FertilityTrend, start: int, end: int, samplers: list[Sampler]
) -> tuple[Callable[[float], Floats], list[Note]]:
    """The trend itself up to its latest date, and typical paths from there. One error scales each draw."""
    table = trend.table
    latest = table.iloc[-1]
    if start < table.index[0]:
        raise DataError(
            f"The trend given as tfr begins in {table.index[0]}, after the projection starts in {start}. "
            "Start the projection later, or give the trend more years."
        )
    # The first factors are the same as other scenarios', so that all share one future.
    normal = np.vstack([sampler.normal(FACTORS + 1) for sampler in samplers])
    scores = TYPICAL.scores(normal[:, :FACTORS])
    error = np.exp(latest["se"] / latest["estimate"] * normal[:, FACTORS])

    def path(time: float) -> Floats:
        if time <= latest["date"]:
            return error * np.interp(time, table["date"], table["estimate"])
        return TYPICAL.paths(error * latest["estimate"], scores, [time - latest["date"]])[:, 0]

    covers = (
        "sampling and the errors of reporting that earlier rounds showed"
        if trend.is_corrected
        else "sampling"
    )
    if any(note.code == "level_from_outside" for note in trend.notes):
        covers = "the trend's shape but no error in the outside series that set its level"
    text = (
        f"Total fertility starts from the trend's {latest['estimate']:.2f} in {table.index[-1]}. Its "
        f"standard error of {latest['se']:.2f}, which covers {covers}, is in the bands."
    )
    if trend.ages[1] < CHILDBEARING_AGES[1]:
        text += f" The trend lacks births over age {trend.ages[1]}."
    doubts = [note for note in trend.notes if note.code in ("not_converged", "far_from_outside")]
    notes = [Note("starts_from_trend", text), *doubts]
    return path, notes + TYPICAL.notes(latest["estimate"], int(table.index[-1]), end)


def _typical_start(table: pd.DataFrame) -> tuple[float, int] | None:
    """The level and year from which typical_tfr made this table, if it did and the table is unchanged."""
    dates = pd.to_numeric(table.index, errors="coerce").to_numpy(float)
    values = as_floats("tfr", table["estimate"])
    if not {"lower", "upper"} <= set(table) or not np.isfinite(dates).all():
        return None
    # A file keeps no attrs, but the first row is the start.
    level, year = table.attrs.get("start") or (values[dates.argmin()], int(dates.min()))
    path = TYPICAL.paths(np.array([level]), np.zeros((1, 1)), dates - year)[0]
    return (level, year) if np.allclose(values, path, rtol=0, atol=_ROUNDING) else None
