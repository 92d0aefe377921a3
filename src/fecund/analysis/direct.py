"""What the sections of direct estimates share: their intervals, and groups large enough to show."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from scipy.special import stdtrit

from fecund.data.surveys.sample import Key, Sample
from fecund.data.words import figure, some

# Fewer women give a total fertility whose interval spans about two births.
FEWEST_WOMEN = 250
_MOST_NAMED = 6


def reach(sample: Sample, level: float = 0.95) -> float:
    """How many standard errors an interval runs either way."""
    return float(stdtrit(sample.records.sampling.degrees_of_freedom(sample.women), (1 + level) / 2))


def with_limits(frame: pd.DataFrame, errors: Any) -> pd.DataFrame:
    half = errors * frame["se"]
    limits = {"lower": (frame["estimate"] - half).clip(lower=0), "upper": frame["estimate"] + half}
    return frame.assign(**limits)[["estimate", "se", *limits, *frame.columns.drop(["estimate", "se"])]]


def with_interval(row: Any, style: str, unit: str = "") -> str:
    estimate, lower, upper = (figure(row[end], style) for end in ("estimate", "lower", "upper"))
    return f"{estimate}{unit} (95% interval {lower} to {upper})"


def births_style(error: float) -> str:
    """Two decimals where one would hide the interval."""
    return ".2f" if error < 0.05 else ".1f"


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
