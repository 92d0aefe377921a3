"""Stands in for the never-married women whom an ever-married sample did not interview."""

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.errors import DataError
from fecund.data.surveys.faults import Caution
from fecund.data.surveys.sample import Sample

# DHS's all-women factors for the groups of one column.
FACTORS = {"v025": "awfactu", "v024": "awfactr", "v106": "awfacte", "v190": "awfactw"}


def with_never_married(sample: Sample, required: bool = False) -> tuple[Sample, Floats]:
    """The weight of the never-married women for whom each woman also stands: 0 in most surveys."""
    records, nobody = sample.records, np.zeros(len(sample.women))
    if not records.ever_married_only or sample.picked_by_marriage:
        return sample, nobody
    names = records.layout.columns.get("all_women_factor", [])
    if not names or not records.source[names[0]].values:
        if required:
            raise DataError(
                "Only ever-married women were interviewed, and there is no all-women factor (awfactt) "
                "to stand in for the others. Name it in columns=, or ask for marital rates."
            )
        note: str = Caution("These are ever-married women only: the file has no all-women factor.")
        return sample.noting(note), nobody
    groups = sorted(sample.picked_by - sample.age_columns)
    own = records.source.find(FACTORS.get(groups[0].casefold(), "?")) if len(groups) == 1 else None
    own = own if own and records.source[own].values else None
    note = f"Never-married women were not interviewed: {own or names[0]} adds them, as childless."
    if groups and not own:
        note = Caution(
            f"{note} That factor is the whole sample's, so the result is biased if this group of "
            f"{' and '.join(groups)} marries earlier or later than others."
        )
    return sample.noting(note), sample.weight * (_factor(sample, own or names[0]) - 1)


def _factor(sample: Sample, name: str) -> Floats:
    column, rows = sample.records.source[name], sample.records.row[sample.women]
    # DHS multiplies its factors by 100. A true factor is near 1 at the oldest ages.
    smallest = min(
        (value for value in column.values if isinstance(value, int | float) and value > 0), default=1
    )
    factor = column.at(rows).numbers() / (100 if smallest >= 50 else 1)
    if not (valid := factor >= 1).all():
        raise DataError(
            f"The all-women factor {name} is blank or too small in row {rows[valid.argmin()] + 1}. Fix it."
        )
    return factor
