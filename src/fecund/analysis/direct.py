"""What the sections of direct estimates share: their intervals, and their groups as rows and in words."""

import datetime
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri, stdtrit

from fecund.analysis.context import ALL
from fecund.analysis.notes import group_label
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.wording import figure, some, style_apart
from fecund.surveys.estimates.sample import Key, Sample

# Fewer women give a total fertility whose interval spans about two births.
FEWEST_WOMEN = 250
_MOST_NAMED = 6
_ENDS = ("estimate", "lower", "upper")


def reach(sample: Sample, level: float = 0.95) -> float:
    """How many standard errors an interval runs either way."""
    return float(stdtrit(sample.records.sampling.degrees_of_freedom(sample.women), (1 + level) / 2))


def with_limits(frame: pd.DataFrame, errors: float | Floats) -> pd.DataFrame:
    half = errors * frame["se"]
    limits = {"lower": (frame["estimate"] - half).clip(lower=0), "upper": frame["estimate"] + half}
    return frame.assign(**limits)[["estimate", "se", *limits, *frame.columns.drop(["estimate", "se"])]]


def with_interval(row: pd.Series | Mapping[str, float], style: str, unit: str = "") -> str:
    estimate, lower, upper = (figure(row[end], style) for end in _ENDS)
    return f"{estimate}{unit} (95% interval {lower} to {upper})"


def births_style(error: float) -> str:
    """Two decimals where one would hide the interval."""
    return ".2f" if error < 0.05 else ".1f"


def survey_year(sample: Sample) -> int:
    """The year whose start is nearest to the median interview."""
    month = float(np.nanmedian(sample.records.interview[sample.women]))
    year = round(1900 + (month - 0.5) / 12)
    if not 1940 <= year <= datetime.date.today().year + 1:
        raise DataError(
            f"The dates put the survey in {year}, so they are not months since 1900. Add a [projection] "
            "with its year to the analysis file."
        )
    return year


def picked_by_age(sample: Sample) -> bool:
    return bool(sample.picked_by & sample.age_columns) or sample.ages != Sample.whole(sample.records).ages


def large_groups(sample: Sample, by: list[str], fewest: int) -> tuple[dict[Key, Sample], list[Key]]:
    """The groups with enough women, and the keys of the others."""
    groups = dict(sample.groups(by))
    large = {key: group for key, group in groups.items() if len(group.women) >= fewest}
    return large, [key for key in groups if key not in large]


def some_groups(by: list[str], keys: Iterable[Key]) -> str:
    return some([group_name(by, key) for key in keys], _MOST_NAMED)


def group_name(by: Sequence[str], key: Key) -> str:
    """A bare code says nothing without its column."""
    pairs = zip(by, map(str, key), strict=True)
    return ", ".join(f"{name} {v}" if v[:1].isdigit() or v in ("True", "False") else v for name, v in pairs)


def long_table(study: str, frame: pd.DataFrame, kept: Sequence[str] = ()) -> pd.DataFrame:
    """The same columns whatever the groups: ``by`` names them, and ``group`` has their values."""
    by = [name for name in frame.index.names if name not in kept]
    keys = frame.index.to_frame(index=False)
    group = [group_label(key) for key in keys[by].itertuples(index=False)] if by else ALL
    labels = keys[list(kept)].assign(study=study, by=", ".join(by) or ALL, group=group)
    return pd.concat([labels[["study", "by", "group", *kept]], frame.reset_index(drop=True)], axis=1)


def labelled(frame: pd.DataFrame) -> pd.DataFrame:
    """With a name for each row that a sentence can use."""
    keys = [key if isinstance(key, tuple) else (key,) for key in frame.index]
    return frame.set_axis([group_name(frame.index.names, key) for key in keys])


def extremes(rows: pd.DataFrame, groups: int) -> str:
    """The end of a sentence on the lowest and highest of ``rows``, which are some of so many ``groups``."""
    ranked = rows.sort_values("estimate")
    lowest, highest = ranked.iloc[0], ranked.iloc[-1]
    style = ".0f"
    if highest["estimate"] > lowest["upper"]:
        style = style_apart(lowest["estimate"], highest["estimate"], style)
    low, high = (
        "{} ({} to {}) for '{}'".format(*(figure(row[end], style) for end in _ENDS), row.name)
        for row in (lowest, highest)
    )
    among = f", among the {len(rows)} of {groups} groups that are large enough" if len(rows) < groups else ""
    return f"ran from {low} to {high}{among}. {beyond_chance(rows)}"


def beyond_chance(rows: pd.DataFrame) -> str:
    """Picking the extremes of many groups finds a gap by chance, so all of them are tested together."""
    # The standard error of a few deaths is too small, and that of none is 0, but their intervals are sound.
    # So each group's error is taken from its interval, on the side that faces the other groups.
    is_low = rows["estimate"] <= rows["estimate"].mean()
    reach = (rows["upper"] - rows["estimate"]).where(is_low, rows["estimate"] - rows["lower"])
    error = np.maximum(rows["se"], reach / ndtri(0.975))
    estimate, precision = rows["estimate"][error > 0], error[error > 0] ** -2
    if len(estimate) < 2:
        return "Too few of the groups have an interval to tell whether they differ."
    spread = precision @ (estimate - np.average(estimate, weights=precision)) ** 2
    if chdtrc(len(estimate) - 1, spread) < 0.05:
        overstated = " The highest and lowest of many groups overstate the range." if len(rows) > 5 else ""
        return f"The groups differ by more than chance explains, which does not show why.{overstated}"
    return "Chance could explain the differences between the groups."
