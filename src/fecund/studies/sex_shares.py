"""The share of boys among some births, and how it changes with something else, by the design."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from fecund.models.family.histories import as_sequences, sons_so_far, without_open_intervals
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.limits import MAX_DURATION_YEARS, whole_number
from fecund.support.messages import Message, option
from fecund.support.notes import Note
from fecund.surveys.estimates.children import Children
from fecund.surveys.estimates.sample import NoRecords
from fecund.surveys.survey import Survey, sample_of
from fecund.tables.sequences import Sequences

_SHARE_COLUMNS = ["sons", "daughters", "share_male", "se", "lower", "upper"]
# DHS prints no percentage that rests on fewer cases.
_FEWEST_BIRTHS = 25


def births_in(data: object, years: int | None, with_orders: bool = True) -> tuple[Children, list[Note]]:
    """The births of the last ``years`` in a survey, or all those in sequences, with notes.

    A history of recent births will do, unless their orders and earlier sons are wanted too.
    """
    if not isinstance(data, Survey):
        table = without_open_intervals(as_sequences(data))
        if years is not None:
            raise DataError("Sequences have no dates. Give the survey itself, or years=None for all births.")
        return _some(_of_sequences(table), None), list(table.notes)
    years = None if years is None else whole_number("years", years, 1, MAX_DURATION_YEARS)
    sample = sample_of(data)
    sample.records.faults.require("birth sexes")
    if years and not has_dates(data) and not sample.records.faults.is_blocked("birth dates"):
        raise DataError(
            f"The births of the last {years} years cannot be picked, as the file has no usable dates of "
            "births and interviews. Name them in "
            + Message("read_survey's columns=", "--columns")
            + ", or give years=None for all births."
        )
    if years and not with_orders:
        sample = sample.with_births_of_last(12 * years - 1, "birth sexes")
    else:
        sample = sample.usable("birth sexes")
        sample = sample.usable("birth dates") if years or has_dates(data) else sample
    births = recent(Children.of(sample), years)
    sampling = sample.records.sampling
    notes = [
        Note("design", f"Design: {sampling.description}."),
        *sample.notes,
        *sampling.thinness(sample.women),
    ]
    if not sample.records.history.opens_delivery[births.birth].all():
        notes.append(
            Note(
                "twins_each_count",
                "Twins each count, with the birth order and the earlier sons of their delivery.",
            )
        )
    return births, notes


def has_dates(data: object) -> bool:
    return isinstance(data, Survey) and sample_of(data).records.faults.has("birth dates")


def recent(births: Children, years: int | None) -> Children:
    return _some(births.where(births.ago < 12 * years) if years else births, years)


def _some(births: Children, years: int | None) -> Children:
    if not len(births):
        when = f" in the last {years} years" if years else ""
        raise NoRecords(f"There is no birth{when}. Choose a wider group.")
    return births


def _of_sequences(table: Sequences) -> Children:
    children, so_far = sons_so_far(table)
    design = table.design
    cell = np.flatnonzero(table.count > 0) if design is None else design.cell
    weight, cluster = (table.count[cell], cell) if design is None else (design.weight, design.cluster)
    family, earlier = np.nonzero(np.arange(children.max()) < children[cell][:, None])
    sons = so_far[cell[family], earlier]
    male = (so_far[cell[family], earlier + 1] - sons).astype(float)
    stratum = None if design is None else design.stratum
    undated = np.full(len(male), np.nan)
    return Children(male, earlier + 1, sons, undated, weight[family], cluster[family], family, stratum, None)


def share_of_boys(births: Children, level: float) -> list[float]:
    """The ``_SHARE_COLUMNS``. The interval is Wilson's, for the number of births that the design is worth."""
    total, sons = births.weight.sum(), float(births.weight @ births.male)
    share = sons / total
    se = births.standard_error(births.male - share) / total
    worth = share * (1 - share) / se**2 if se > 1e-12 else births.number
    if births.number < _FEWEST_BIRTHS:
        worth = min(worth, births.number)
    reach = stdtrit(births.degrees_of_freedom, (1 + level) / 2) ** 2 / worth
    half = np.sqrt(reach * share * (1 - share) + reach**2 / 4) if np.isfinite(se) else np.nan
    lower, upper = np.clip((share + reach / 2 + np.array([-half, half])) / (1 + reach), 0, 1)
    return [sons, total - sons, share, se, lower, upper]


def share_table(
    births: Children, by: Sequence[str], level: float, max_order: int = 6
) -> tuple[pd.DataFrame, list[Note]]:
    if "sex" in by:
        raise DataError(
            "The share of boys cannot be grouped by the child's sex. Leave sex out of " + option("by") + "."
        )
    groups, notes = births.groups(by, max_order) if by else ({("all",): births}, [])
    index = pd.MultiIndex.from_tuples(list(groups), names=by or ["birth"])
    rows = [share_of_boys(group, level) for group in groups.values()]
    frame = pd.DataFrame(rows, index if len(by) > 1 else index.get_level_values(0), _SHARE_COLUMNS)
    if few := sum(group.number < _FEWEST_BIRTHS for group in groups.values()):
        notes.append(
            Note(
                "rows_with_few_births",
                f"Rows with under {_FEWEST_BIRTHS} births, whose standard errors are rough: {few:,}.",
            )
        )
    if lone := int(frame["se"].isna().sum()):
        notes.append(
            Note(
                "rows_in_one_cluster",
                f"Rows whose births are all in one cluster have no standard error or interval: {lone:,}.",
            )
        )
    return frame, notes


@dataclass(frozen=True)
class Slope:
    """The change in the share of boys with each unit of something. ``information`` counts as births do."""

    estimate: float
    se: float
    degrees_of_freedom: float
    information: float

    @property
    def statistic(self) -> float:
        return self.estimate / self.se


def slope_within(births: Children, values: Floats, stratum: Ints) -> Slope | None:
    """Among births of one stratum. For values of 0 and 1 it is Mantel and Haenszel's difference.

    The error is that of the score, which holds if there is no slope. None if the data cannot show one.
    """
    if not len(births):
        return None
    total = np.maximum(np.bincount(stratum, births.weight), 1e-300)
    x, y = (v - (np.bincount(stratum, births.weight * v) / total)[stratum] for v in (values, births.male))
    spread, se = float(births.weight @ x**2), births.standard_error(x * y)
    if not (spread > 1e-9 and se > 1e-9):
        return None
    information = spread * births.number / births.weight.sum()
    slope = float(births.weight @ (x * y)) / spread
    return Slope(slope, se / spread, births.degrees_of_freedom, information)
