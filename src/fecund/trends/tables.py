"""The tables of one population's trend: by year, by age, by round and year, and by round."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.surveys.estimates.fertility import AgeClasses, fertility_rates
from fecund.surveys.estimates.sample import age_label
from fecund.trends.lexis import PUBLISHED_YEARS, Lexis
from fecund.trends.pooling import Logged, Pooled, checked_rounds
from fecund.trends.rounds import Round

# A fault is claimed only if it is at least this large, and chance would show one in under 5% of results.
_SMALLEST_FAULT = 0.02
_FALSE_ALARMS = 0.05
_FEWEST_COMMON_YEARS = 2


@dataclass(frozen=True, eq=False)
class Tables:
    table: pd.DataFrame
    by_age: pd.DataFrame
    by_round: pd.DataFrame
    rounds: pd.DataFrame


class Reconstruction:
    """The fits to one population's rounds, as reported and corrected, which are one if nothing is corrected.

    ``outside`` is a series by year, and sets the level if ``sets_level``.
    """

    def __init__(
        self,
        rounds: Sequence[Round],
        lexis: Sequence[Lexis],
        ages: tuple[int, int],
        corrects: bool,
        outside: pd.Series | None,
        sets_level: bool,
    ) -> None:
        self.rounds = rounds
        self.ages = ages
        self.reported = Pooled(lexis, ages, corrects=False)
        can_correct = corrects and checked_rounds(lexis).any()
        self.pooled = Pooled(lexis, ages, corrects=True) if can_correct else self.reported
        self.outside = None if outside is None else outside.reindex(self.pooled.years)
        self._sets_level = sets_level
        self._degrees = min(t.sample.records.sampling.degrees_of_freedom(t.sample.women) for t in lexis)

    def tables(self, level: float, trends: int) -> Tables:
        """``trends`` is how many groups are searched for faults."""
        critical = float(stdtrit(self._degrees, (1 + level) / 2))
        return Tables(
            self._by_year(critical), self._by_age(critical), self._by_round(), self._rounds(critical, trends)
        )

    def above_outside(self, pooled: Pooled) -> Logged:
        """The mean log ratio of the trend to the outside series, in the years that both have seen."""
        assert self.outside is not None
        common = self.outside.notna().to_numpy() & pooled.is_seen.any(axis=1)
        if common.sum() < _FEWEST_COMMON_YEARS:
            raise DataError(
                f"The outside series shares {common.sum()} years with the surveys, which cover "
                f"{pooled.years[0]} to {pooled.years[-1]}. Give it by calendar year, for at least "
                f"{_FEWEST_COMMON_YEARS} of those."
            )
        total = pooled.total(*self.ages)
        ratio = total.value[common] - np.log(self.outside.to_numpy()[common])
        return Logged(ratio.mean(keepdims=True), total.slope[common].mean(axis=0, keepdims=True))

    def _with_limits(self, pooled: Pooled, logged: Logged, critical: float) -> dict[str, Floats]:
        if self._sets_level:
            logged = logged.less(self.above_outside(pooled))
        estimate, relative = np.exp(logged.value), pooled.se(logged)
        reach = np.exp(critical * relative)
        return {
            "estimate": estimate,
            "se": estimate * relative,
            "lower": estimate / reach,
            "upper": estimate * reach,
        }

    def _by_year(self, critical: float) -> pd.DataFrame:
        pooled = self.pooled
        columns = self._with_limits(pooled, pooled.total(*self.ages), critical)
        table = pd.DataFrame(columns, pd.Index(pooled.years, name="year"))
        as_reported = self._with_limits(self.reported, self.reported.total(*self.ages), critical)
        table["uncorrected"] = as_reported["estimate"]
        table["uncorrected_lower"] = as_reported["lower"]
        table["uncorrected_upper"] = as_reported["upper"]
        table["observed"] = table["estimate"] * pooled.observed_share
        table["modelled"] = table["estimate"] * (1 - pooled.observed_share)
        table["rounds"] = np.sum([np.isin(pooled.years, lexis.year) for lexis in pooled.tables], axis=0)
        table["date"] = pooled.dates
        if self.outside is not None:
            table["outside"] = self.outside.to_numpy()
        return table

    def _by_age(self, critical: float) -> pd.DataFrame:
        """Births per woman-year in five-year groups. ``seen`` is whether every age of a group was."""
        pooled, (first, last) = self.pooled, self.ages
        groups = [(max(age, first), min(age + 4, last)) for age in range(first // 5 * 5, last + 1, 5)]
        frames = {}
        for youngest, oldest in groups:
            total = pooled.total(youngest, oldest)
            mean = Logged(total.value - np.log(oldest + 1 - youngest), total.slope)
            frame = pd.DataFrame(self._with_limits(pooled, mean, critical), pooled.years)
            frame["seen"] = pooled.is_seen[:, youngest - first : oldest + 1 - first].all(axis=1)
            frames[age_label(youngest, oldest)] = frame
        return pd.concat(frames, names=["age", "year"]).swaplevel().sort_index()

    def _by_round(self) -> pd.DataFrame:
        """Each round's own births in each year, as total fertility with the pooled age pattern."""
        pooled, frames = self.reported, {}
        total = pooled.total(*self.ages).value
        for position, (each, lexis) in enumerate(zip(self.rounds, pooled.tables, strict=True)):
            years, ratio, error = pooled.against_surface(position)
            year = np.searchsorted(years, lexis.year)
            date = np.bincount(year, lexis.exposure * lexis.date) / np.bincount(year, lexis.exposure)
            # A part of a year is set against the trend at its own date.
            level = np.exp(np.interp(date, pooled.dates, total))
            columns = {
                "estimate": ratio * level,
                "se": error * level,
                "date": date,
                "months": lexis.months_seen,
            }
            frames[each.name] = pd.DataFrame(columns, years)
        return pd.concat(frames, names=["round", "year"])

    def _rounds(self, critical: float, trends: int) -> pd.DataFrame:
        pooled = self.pooled
        rows = [self._published(position, critical) for position in range(len(self.rounds))]
        table = pd.DataFrame(rows, pd.Index([each.name for each in self.rounds], name="round"))
        table["checked"] = pooled.is_checked
        if not pooled.corrects:
            return table
        omission, displacement = pooled.omission(), pooled.displacement()
        table["omission"] = -np.expm1(omission.value)
        table["omission_se"] = np.exp(omission.value) * pooled.se(omission)
        table["displacement"] = displacement.value
        table["displacement_se"] = pooled.se(displacement)
        tests = 2 * trends * pooled.is_checked.sum()
        clear = stdtrit(self._degrees, 1 - _FALSE_ALARMS / (2 * tests))
        for fault, found in (("omission", "omitted"), ("displacement", "displaced")):
            is_clear = table[fault] > np.maximum(clear * table[f"{fault}_se"], _SMALLEST_FAULT)
            table[found] = is_clear & table["checked"]
        return table

    def _published(self, position: int, critical: float) -> dict[str, object]:
        """A round's own total for its last three years, beside the trend's for the same women and months."""
        each = self.rounds[position]
        youngest, oldest = max(self.ages[0], each.youngest), min(self.ages[1], each.oldest)
        width = 5 if youngest % 5 == 0 and (oldest + 1) % 5 == 0 else 1
        classes = AgeClasses(youngest, width, (oldest + 1 - youngest) // width)
        direct = fertility_rates(each.sample, classes, PUBLISHED_YEARS, False, "TFR")[0].loc["TFR"]
        pooled = self._with_limits(self.pooled, self.pooled.published_total(position, classes), critical)
        if np.isnan(direct["estimate"]):
            # A total that lacks some ages would look too low.
            pooled = dict.fromkeys(pooled, np.array([np.nan]))
        return {
            "date": self.pooled.published_date(position),
            "women": len(each.sample.women),
            "ages": age_label(*classes.ages),
            "direct": direct["estimate"],
            "direct_se": direct["se"],
            "reconstructed": pooled["estimate"].item(),
            "reconstructed_se": pooled["se"].item(),
            "lower": pooled["lower"].item(),
            "upper": pooled["upper"].item(),
        }
