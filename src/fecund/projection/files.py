"""Picks a population's columns out of a table in a file."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fecund.files.tables.columns import read_table
from fecund.files.tables.load import Source
from fecund.projection.ages import read_sex
from fecund.support.arrays import Bools, Ints
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note

_POPULATION_COLUMNS = {
    "female": ("female", "females", "women"),
    "male": ("male", "males", "men"),
    "never_married": ("never_married", "single"),
    "married": ("married",),
    "population": ("population", "people", "count"),
}
_BOTH_SEXES = r"both(?: sexes)?|persons|all|t"
_MULTIPLE = re.compile(r"(?<![\d,.])['’]?000s?\b|thousands?|lakhs|millions?", re.IGNORECASE)


def population_columns(
    source: Source,
    columns: Mapping[str, str],
    where: Mapping[str, object],
    unit: float,
    options: Mapping[str, Any],
    by: Sequence[str] = (),
) -> tuple[dict[tuple[str, ...], dict[str, pd.Series]], tuple[Note, ...]]:
    """For each group of rows ``by``, the arguments of Population, each by age; and the reader's notes."""
    for role in columns:
        require_choice("population column", role, ["age", "sex", *_POPULATION_COLUMNS])
    names = {
        role: (columns[role],) if role in columns else usual for role, usual in _POPULATION_COLUMNS.items()
    }
    age, sex = columns.get("age", "age"), columns.get("sex", "sex")
    numeric = [name for choices in names.values() for name in choices]
    required = dict.fromkeys([*by, age, *columns.values()])
    frame = read_table(source, numeric=numeric, required=required, where=where, **options)
    file = frame.attrs["source"]
    notes = list(frame.attrs["notes"])
    said = _MULTIPLE.search(" ".join([frame.attrs["title"], *columns.values()]))
    if said and unit == 1:
        notes.append(
            Note.warning(
                "unit_ignored",
                f"{file} says {said[0]!r}, but its numbers were read as single people. unit changes that.",
            )
        )
    if sex in frame:
        both = frame[sex].str.fullmatch(_BOTH_SEXES, case=False)
        if both.any() and not both.all():
            notes.append(
                Note("both_sexes_set_aside", f"The rows for {frame[sex][both].iloc[0]!r} were set aside.")
            )
            frame = frame[~both]
    found = {}
    for role, choices in names.items():
        present = [name for name in choices if name in frame]
        if len(present) > 1:
            raise DataError(f"{file} has both {' and '.join(present)}. Say in columns which is {role}.")
        if present:
            found[role] = frame[present[0]].to_numpy()
    # The rows that hold each column. Marital status is often left blank for children and the old.
    held: dict[str, Bools] = {r: ~np.isnan(found[r]) for r in ("never_married", "married") if r in found}
    if sex in frame and "population" in found:
        female = (frame[sex].map(read_sex) == "female").to_numpy()
        held = {role: rows & female for role, rows in held.items()} | {"female": female}
        if not female.all():
            held["male"] = ~female
        found["female"] = found["male"] = found["population"]
    else:
        held |= {role: np.full(len(frame), True) for role in ("female", "male") if role in found}
    if "female" not in held:
        raise DataError(
            f"{file} needs columns female and male, or sex and population. "
            f"It has {', '.join(frame.columns)}: name the right ones in columns."
        )
    ages = pd.Index(frame[age])

    def by_age(rows: Ints) -> dict[str, pd.Series]:
        kept = {role: rows[has_role[rows]] for role, has_role in held.items()}
        return {role: pd.Series(unit * found[role][own], ages[own]) for role, own in kept.items()}

    return {key: by_age(rows) for key, rows in _groups(frame, by).items()}, tuple(notes)


def columns_of_areas(source: Source) -> list[str]:
    """If the table gives an age and sex more than once, the columns that could tell those rows apart."""
    numeric = [name for choices in _POPULATION_COLUMNS.values() for name in choices]
    frame = read_table(source, numeric=numeric, required=["age"])
    cell = [name for name in ("age", "sex") if name in frame]
    if not frame.duplicated(cell).any():
        return []
    return [name for name in frame.columns if name not in (*cell, *numeric) and frame[name].nunique() > 1]


def _groups(frame: pd.DataFrame, by: Sequence[str]) -> dict[tuple[str, ...], Ints]:
    """The positions of each group's rows."""
    groups: dict[tuple[str, ...], list[int]] = {}
    keys = zip(*(frame[name] for name in by), strict=True) if by else [()] * len(frame)
    for position, key in enumerate(keys):
        if "" in key:
            raise DataError(
                f"{frame.attrs['source']} has no {by[key.index('')]} in row {frame.index[position]}. Name "
                "the area in every row."
            )
        groups.setdefault(key, []).append(position)
    return {key: np.array(rows) for key, rows in groups.items()}
