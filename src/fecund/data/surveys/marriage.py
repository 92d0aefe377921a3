"""Reads each woman's marital status and date of first marriage."""

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.surveys.column import Column
from fecund.data.surveys.fields import OLDEST, Fields
from fecund.data.surveys.history import History

NEVER_MARRIED, MARRIED, FORMERLY_MARRIED = 0, 1, 2
# NFHS counts a bride who has not yet joined her husband (gauna) as never married.
_LABELS = {
    r"never|^single|^unmarried|gauna not": NEVER_MARRIED,
    r"widow|divorc|separat|desert|former|no longer|not living": FORMERLY_MARRIED,
    r"^(currently )?(married|living (with|together)|in union|cohabit)": MARRIED,
}
# Other surveys number these states differently, so only DHS's codes are known without labels.
_CODES = {"v501": dict(enumerate([0, 1, 1, 2, 2, 2])), "v502": dict(enumerate([0, 1, 2]))}


def _decode(column: Column) -> Floats:
    expected = "never married, married, widowed, divorced or separated"
    return column.meanings(_LABELS, _CODES.get(column.name.casefold(), {}), expected)


def read_status(fields: Fields) -> Floats:
    status = fields.values("marital_status", _decode)
    if fields.role("marital_status"):
        fields.faults.add("marital status", np.isnan(status), "the marital status is unknown")
    else:
        fields.faults.lack("marital status", "the marital status (v501)")
    return status


def read_marriage_date(
    fields: Fields, status: Floats, history: History, interview: Floats, born: Floats
) -> Floats:
    """Infinite for a woman who has not married."""
    date, faults = fields.values("marriage_date", Column.months), fields.faults
    if np.isnan(date).all() or np.isnan(interview).all():
        faults.lack("marriage date", "the dates of first marriage (v509) and of the interview (v008)")
        return date
    if faults.has("marital status"):
        date[status == NEVER_MARRIED] = np.inf
    else:
        date[np.isnan(date)] = np.inf
        fields.notes.append("There is no marital status, so women with no date of marriage count as single.")
    possible = (date <= interview) & (date >= np.fmax(born, interview - 12 * OLDEST))
    reason = "the date of marriage is missing, after the interview or before her birth"
    faults.add("marriage date", ~(possible | np.isinf(date)), reason)
    faults.refuse_if_common("marriage date", ~np.isinf(date), "the women who have married")
    early = possible & history.any_birth(history.date < date[history.woman])
    faults.add("first birth interval", early, "the first birth came before marriage")
    return date


def has_ever_married_only(fields: Fields, status: Floats) -> bool:
    flag, factor = fields.source.find("v020"), fields.role("all_women_factor")
    kinds = fields.source[flag].values if flag else []
    flagged = any(kind == 1 or str(kind).casefold().startswith("ever") for kind in kinds)
    if flagged or (factor is not None and not set(factor.values) <= {1, 100}):
        fields.notes.append("Only ever-married women were interviewed.")
        return True
    if fields.faults.has("marital status") and not (status == NEVER_MARRIED).any():
        fields.notes.append("No woman is never-married, so the sample is taken to be of ever-married women.")
        return True
    return False
