"""Numbers of living and dead children: at the interview, or at an earlier birth."""

import numpy as np

from fecund.support.arrays import Floats, Ints
from fecund.support.notes import Note
from fecund.surveys.estimates.sample import Sample
from fecund.surveys.records.deaths import Deaths, deaths_of
from fecund.surveys.records.faults import set_aside_note
from fecund.surveys.records.history import History

LIVING = ("living_sons", "living_daughters", "living_children")
DEAD = ("dead_sons", "dead_daughters", "dead_children")


def _of_sex(history: History, birth: Ints, name: str) -> Floats:
    """1 for each birth that the name counts, and NaN if that is not known."""
    male = history.male[birth].astype(float)
    return male if name.endswith("sons") else 1 - male if name.endswith("daughters") else np.ones(len(birth))


def living_now(sample: Sample, name: str) -> tuple[Sample, Floats]:
    """The women of whom it is known, and their numbers."""
    records = sample.records
    sample.require_whole_histories()
    sample = sample.usable("children") if name.endswith("children") else sample.usable("birth sexes")
    deaths, history = deaths_of(records, timed=False), records.history
    birth, mother, _ = history.births_of(sample.women)
    number = np.bincount(mother, _of_sex(history, birth, name) * (1 - deaths.dead[birth]), len(sample.women))
    known = np.isfinite(number) & (np.diff(history.start) == records.children)[sample.women]
    notes = [
        Note("living_children", "These are children alive at the interview, not children ever born."),
        *deaths.notes,
    ]
    if unknown := int((~known).sum()):
        note = set_aside_note(unknown, "it is not known whether each child is alive")
        if unknown > 0.05 * len(known):
            note = Note.warning("many_set_aside", note)
        notes.append(note)
    return sample.noting(*notes).where(known), number[known].astype(float)


def _latest_ages(deaths: Deaths) -> Floats:
    """From age 2, DHS asks for years and stores them as months, so that 24 stands for 24 to 35."""
    older = deaths.lower[deaths.lower >= 24]
    if len(older) < 5 or np.mean(older % 12 == 0) < 0.6:
        return deaths.upper
    in_years = (deaths.lower >= 24) & (deaths.lower % 12 == 0)
    return np.where(in_years, np.maximum(deaths.upper, deaths.lower + 12), deaths.upper)


def at_birth(
    sample: Sample, name: str, woman: Ints, parity: Ints, month: Floats
) -> tuple[Floats, list[Note]]:
    """Of each ``woman``'s first ``parity`` children, the last born in ``month``: how many were then so."""
    records, history = sample.records, sample.records.history
    if not name.endswith("children"):
        records.faults.require("birth sexes")
    deaths, case = deaths_of(records), np.repeat(np.arange(len(woman)), parity)
    birth = (
        history.start[sample.women[woman]][case] + np.arange(len(case)) - (np.cumsum(parity) - parity)[case]
    )
    age, latest = month[case] - history.date[birth], _latest_ages(deaths)[birth]
    unknown = (deaths.dead[birth] != 0) & np.isnan(latest) & (age > 0)
    dead = np.where(unknown, np.nan, latest <= age)
    counted = _of_sex(history, birth, name)
    each = np.where(counted == 0, 0, counted * (dead if name in DEAD else 1 - dead))
    notes = [
        Note(
            "deaths_before_interval",
            "A child counts as dead only if it had died when the interval began. Deaths during the "
            "interval, those of the newborn among them, are left out, so this shows only part of the "
            "replacement of children who die. Families that lose children also differ in other ways.",
        ),
        *deaths.notes,
    ]
    if unsure := len(np.unique(case[(deaths.lower[birth] < age) & (latest > age)])):
        notes.append(
            Note(
                "death_in_same_year",
                "Intervals that began within the year or group of ages in which a child died: "
                f"{unsure:,}. The child counts as living then.",
            )
        )
    return np.bincount(case, each, len(woman)).astype(float), notes
