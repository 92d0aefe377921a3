"""The notes of one population's trend."""

import numpy as np
import pandas as pd

from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.trends.tables import Reconstruction, Tables

# The note on the modelled part names the years in which it is more than this share of the total.
_MUCH_MODELLED = 0.1
# An outside series that is further than this from the trend is probably of other ages or in other units.
_FAR_FROM_OUTSIDE = 0.25

# The least and greatest error of a round's own total in Mexico and the United States (docs/trends.md).
REAL_ERRORS = (0.02, 0.07)
HOW_FAR_OFF = "in seven real surveys, the total for the last three years was off by {:.0%} to {:.0%}".format(
    *REAL_ERRORS
)
SAMPLING_ONLY = Note(
    "sampling_error_only", f"The intervals cover sampling only. For comparison, {HOW_FAR_OFF}."
)
_ASSUMED = Note(
    "correction_assumed",
    "The correction takes a later round's report of the same years to be right. Women who die or migrate "
    "between rounds, and differences between the rounds' samples, look like errors of reporting.",
)
_PARTLY_MODELLED = Note(
    "partly_modelled",
    "Earlier years are seen only at younger ages. The part of each total that follows from the age pattern "
    "of other years is in the column modelled.",
)


def for_any_group(note: Note) -> Note:
    """Without the figures that would make a note of its own for every group."""
    return _PARTLY_MODELLED if note.code == _PARTLY_MODELLED.code else note


def remarks(found: Reconstruction, tables: Tables, wants_correction: bool, sets_level: bool) -> list[Note]:
    notes = [*_on_checks(found, tables.rounds, wants_correction), *_on_coverage(tables.table)]
    if not (found.pooled.converged and found.reported.converged):
        text = "The fit of the trend did not converge, so its numbers cannot be relied on. Take more women."
        notes.append(Note.warning("not_converged", text))
    if (unknown := tables.rounds[["direct", "direct_se"]].isna().any(axis=1)).any():
        text = (
            f"In {listed(tables.rounds.index[unknown])}, some age was seen in one cluster or none in the "
            "last three years, so the totals for those years or their errors are NaN."
        )
        notes.append(Note("unobserved", text))
    if found.outside is not None:
        notes += _on_outside(found, sets_level)
    return notes


def _on_checks(found: Reconstruction, rounds: pd.DataFrame, wants_correction: bool) -> list[Note]:
    if not found.pooled.corrects:
        if not wants_correction or len(rounds) == 1:
            return [SAMPLING_ONLY]
        text = (
            "No round's recent years were seen again among a later round's older years, so nothing is "
            "corrected. More years before each interview may give an overlap."
        )
        return [Note("no_overlap", text), SAMPLING_ONLY]
    notes = [_ASSUMED]
    for name, row in rounds[rounds["omitted"]].iterrows():
        text = (
            f"Round {name} reported {row['omission']:.1%} fewer recent births (standard error "
            f"{row['omission_se']:.1%}) than later rounds show for the same years. The trend is corrected "
            "for that, and the round's own rates are not."
        )
        notes.append(Note.warning("births_omitted", text))
    for name, row in rounds[rounds["displaced"]].iterrows():
        text = (
            f"Round {name} seems to have moved {row['displacement']:.1%} of a year's births (standard error "
            f"{row['displacement_se']:.1%}) back across its cut-off. The trend is corrected for that."
        )
        notes.append(Note.warning("births_displaced", text))
    unchecked = rounds.index[~rounds["checked"]]
    text = (
        f"No later round checks the recent years of {listed(unchecked)}. Their correction rests on what the "
        "other rounds showed, and their interval is widened to allow for none of that error or twice as much."
    )
    return [*notes, Note("not_checked", text)]


def _on_coverage(table: pd.DataFrame) -> list[Note]:
    notes = []
    unseen = table["rounds"] == 0
    if unseen.any():
        text = f"No round saw {_spans(table.index[unseen])}. The trend only bridges those years."
        notes.append(Note("years_not_seen", text))
    modelled = (table["modelled"] / table["estimate"])[~unseen]
    if (much := modelled > _MUCH_MODELLED).any():
        text = (
            f"Earlier years are seen only at younger ages. In {_spans(modelled.index[much])}, up to "
            f"{modelled.max():.0%} of the total is at ages that no round saw, "
            "and follows from the age pattern of other years."
        )
        notes.append(Note("partly_modelled", text))
    return notes


def _spans(years: pd.Index) -> str:
    """Such as "1983-1987 and 1990"."""
    runs = np.split(years.to_numpy(), np.flatnonzero(np.diff(years) > 1) + 1)
    return listed(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)


def _on_outside(found: Reconstruction, sets_level: bool) -> list[Note]:
    gap = float(np.expm1(found.above_outside(found.pooled).value.item()))
    side = "above" if gap > 0 else "below"
    text = f"In the years that both have, the surveys' trend is {abs(gap):.1%} {side} the outside series."
    if sets_level:
        text += (
            " It is scaled to meet that series on average. The intervals take the series to be exact, and "
            "cover the trend's shape alone."
        )
    notes = [Note("level_from_outside" if sets_level else "beside_outside", text)]
    if abs(gap) > _FAR_FROM_OUTSIDE:
        youngest, oldest = found.ages
        text = (
            "The outside series is far from the surveys' trend. Check that it is in births per woman at ages "
            f"{youngest}-{oldest}."
        )
        notes.append(Note.warning("far_from_outside", text))
    return notes
