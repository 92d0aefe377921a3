"""Fits of a survey's intervals that were saved before tables were marked as calendar months."""

from dataclasses import replace

from fecund.estimation.result import Result
from fecund.support.notes import Note

_PLAIN_MONTHS = Note.warning(
    "dates_taken_as_exact",
    "An earlier fecund read this survey, and took d calendar months as d ± ½. The estimates, intervals and "
    "tests here all do so, which biases shape and rest in a large survey. Read the survey and fit it again.",
)


def noting_plain_months(result: Result) -> Result:
    """Such a fit keeps the likelihood that it was made with, and says so. So does a new fit to its table."""
    table = result.table
    is_from_dates = table.about.continuous and table.about.measure == "intervals"
    is_said = any(note.code == _PLAIN_MONTHS.code for note in table.notes)
    if not is_from_dates or table.about.calendar_months or is_said:
        return result
    return replace(result, table=table.with_notes(_PLAIN_MONTHS), notes=(*result.notes, _PLAIN_MONTHS))
