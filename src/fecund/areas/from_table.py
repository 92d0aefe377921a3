"""Direct estimates that are given: a table with standard errors, or one parameter of many fits."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from fecund.areas.direct import Direct, labels_of, which
from fecund.areas.scales import LINKS, Scale
from fecund.estimation.fit import Fit
from fecund.support.arrays import Bools, Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import option
from fecund.support.notes import Note


def column_of(frame: pd.DataFrame, name: Hashable, what: str) -> pd.Series:
    """A column, or a level of the index."""
    if not isinstance(name, Hashable):
        raise DataError(f"{what} is the name of a column, not a {type(name).__name__}.")
    require_choice(f"column for {what}", name, [*frame.columns, *filter(None, frame.index.names)])
    column = frame[name] if name in frame.columns else frame.index.get_level_values(name).to_series()
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The table has several columns called {name}. Keep one.")
    return column.reset_index(drop=True)


def has_column(frame: pd.DataFrame, name: Hashable) -> bool:
    return name is not None and name in [*frame.columns, *frame.index.names]


def names_in(column: pd.Series) -> list[Hashable]:
    if column.isna().any():
        raise DataError(
            f"Row {column.isna().argmax() + 1} has no {column.name or 'name'}. Fill it in, or drop the row."
        )
    return column.tolist()


def numbers_in(column: pd.Series, labels: list[Hashable]) -> Floats:
    """NaN where it is blank."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~np.isfinite(numbers) & column.notna().to_numpy()).any():
        row = int(bad.argmax())
        raise DataError(
            f"{column.name} is {str(column.iloc[row])!r} for {labels[row]}, which is no finite number. "
            "Correct it, or leave it blank."
        )
    return numbers


def table_estimates(
    frame: pd.DataFrame, measure: str, se: str | None, by: str | None, within: str | None, link: str
) -> Direct:
    require_choice("scale", link, LINKS)
    if se is None and not has_column(frame, "se"):
        raise DataError("Name the table's column of standard errors in " + option("se") + ".")
    if by is None and frame.index.nlevels > 1:
        raise DataError(
            "The table's index has several levels. Name that of the areas in " + option("by") + "."
        )
    areas = names_in(frame.index.to_series() if by is None else column_of(frame, by, "by"))
    states = None if within is None else names_in(column_of(frame, within, "within"))
    labels = labels_of(areas, states)
    if (repeated := pd.Series(labels, dtype=object).duplicated()).any():
        remedy = (
            ""
            if within
            else " If different areas share a name, give their state in " + option("within") + "."
        )
        raise DataError(f"The table has several rows for {labels[repeated.argmax()]}. Keep one." + remedy)
    value = numbers_in(column_of(frame, measure, "the estimates"), labels)
    error = numbers_in(column_of(frame, "se" if se is None else se, "se"), labels)
    scale, usable = Scale(link), np.isfinite(value + error)

    def refuse(chosen: Bools, fault: str, remedy: str) -> None:
        if (chosen & usable).any():
            raise DataError(f"Areas whose {fault}: {which(labels, chosen & usable)}. " + remedy)

    refuse(
        error <= 0,
        "standard error is 0 or negative",
        "Such an estimate would count as exact. Give it the standard error that its sample would have at "
        "the usual level, or leave that blank to estimate the area from the others alone.",
    )
    if link == "logit":
        refuse(
            value > 1,
            "estimate is above 1, and so is no share",
            "If they are percentages, divide the estimates and their standard errors by 100.",
        )
    refuse(
        (value <= scale.ends[0]) | (value >= scale.ends[1]),
        f"estimate has no {link}",
        f"It must be above 0{' and below 1' if link == 'logit' else ''}. Use "
        + option("scale", "identity")
        + ".",
    )
    if not usable.any():
        raise DataError(
            f"No area has both an estimate of {measure} and a finite standard error to weigh it by."
        )
    # A survey's own estimates carry notes, whose warnings hold here too.
    notes = [note for note in frame.attrs.get("notes", ()) if isinstance(note, Note) and note.is_warning]
    if (unweighable := np.isfinite(value) & ~usable).any():
        text = (
            "Areas with no standard error, whose direct estimates cannot be weighed and are not used: "
            f"{which(labels, unweighable)}."
        )
        notes.append(Note.warning("no_standard_error", text))
    observed = np.where(usable, value, np.nan)
    noise = (error / scale.slope(observed)) ** 2
    return Direct(measure, str(measure), scale, areas, states, value, error, observed, noise, (*notes,))


def table_of_fits(fits: Mapping[Hashable, Fit], parameter: str, by: str, within: str | None) -> pd.DataFrame:
    """One parameter of each fit, or something derived from them. Keys are areas or (state, area)."""
    keys = [key if isinstance(key, tuple) else (key,) for key in fits]
    names = [by] if within is None else [within, by]
    if {len(key) for key in keys} != {len(names)}:
        raise DataError(
            f"A key of the fits is {keys[0]!r}. Each must be an area, or a pair (state, area) if "
            + option("within")
            + " is given."
        )
    rows = []
    for fit in fits.values():
        if parameter in fit.params:
            value, se = fit.params[parameter], fit.se[parameter]
        else:
            require_choice("parameter", parameter, [*fit.params.index, *fit.derived.index])
            value, se = fit.derived.loc[parameter, ["estimate", "se"]]
        is_usable = fit.converged and 0 < se < np.inf and parameter not in fit.at_boundary
        rows.append((value if np.isfinite(value) else np.nan, se if is_usable else np.nan))
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(keys, names=names), [parameter, "se"])
