"""Direct estimates by group, as rows of a CSV file and in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from fecund.analysis.context import ALL
from fecund.analysis.direct import group_name
from fecund.analysis.sources import group_label
from fecund.data.words import figure, style_apart

_ENDS = ("estimate", "lower", "upper")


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
    lowest, highest, style = ranked.iloc[0], ranked.iloc[-1], ".0f"
    if highest["estimate"] > lowest["upper"]:
        style = style_apart(lowest["estimate"], highest["estimate"], style)
    low, high = (
        "{} ({} to {}) for '{}'".format(*(figure(row[end], style) for end in _ENDS), row.name)
        for row in (lowest, highest)
    )
    among = f", among the {len(rows)} of {groups} groups that are large enough" * (len(rows) < groups)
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
        overstated = " The highest and lowest of many groups overstate the range." * (len(rows) > 5)
        return f"The groups differ by more than chance explains, which does not show why.{overstated}"
    return "Chance could explain the differences between the groups."
