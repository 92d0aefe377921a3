"""Picks a population's columns out of a table in a file."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from fecund.files.tables.columns import read_table
from fecund.files.tables.load import Source
from fecund.projection.ages import read_sex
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
) -> tuple[dict[str, pd.Series], tuple[Note, ...]]:
    """The arguments of Population, each by age, and the reader's notes."""
    for role in columns:
        require_choice("population column", role, ["age", "sex", *_POPULATION_COLUMNS])
    names = {
        role: (columns[role],) if role in columns else usual for role, usual in _POPULATION_COLUMNS.items()
    }
    age, sex = columns.get("age", "age"), columns.get("sex", "sex")
    numeric = [name for choices in names.values() for name in choices]
    frame = read_table(
        source, numeric=numeric, required=dict.fromkeys([age, *columns.values()]), where=where, **options
    )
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
            found[role] = frame.set_index(age)[present[0]]
    if sex in frame and "population" in found:
        female = (frame[sex].map(read_sex) == "female").to_numpy()
        people = found["population"]
        found = {role: found[role][female] for role in ("never_married", "married") if role in found}
        found["female"] = people[female]
        if not female.all():
            found["male"] = people[~female]
    if "female" not in found:
        raise DataError(
            f"{file} needs columns female and male, or sex and population. "
            f"It has {', '.join(frame.columns)}: name the right ones in columns."
        )
    found.pop("population", None)
    # Marital status is often left blank for children and the old.
    blank = ("never_married", "married")
    return {role: c.dropna() if role in blank else c for role, c in found.items()}, tuple(notes)
