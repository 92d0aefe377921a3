"""What must be said of the data themselves, whichever sections use them."""

import filecmp
import re
from collections.abc import Mapping
from contextlib import suppress

from fecund.analysis.context import Context
from fecund.analysis.notes import across_groups
from fecund.report.content import Section
from fecund.support.notes import Note, distinct
from fecund.support.paths import data_path
from fecund.surveys.survey import sample_of

_LAST = 99
_SIMULATED = "The survey is SIMULATED, and describes no real population."


def data_section(context: Context, files: Mapping[str, str]) -> Section:
    """Every survey's notes, and those of each table that no section has given. ``files`` are by table."""
    notes: list[Note] = []
    of_surveys: set[Note] = set()
    for survey in context.surveys.values():
        notes += [note.about(sample_of(survey).records.source.name) for note in survey.notes]
        of_surveys.update(survey.notes)
    for name, tables in context.data.items():
        not_given: dict[str, list[Note]] = {group: [] for group in tables}
        for group, table in tables.items():
            if (name, group) not in context.noted:
                not_given[group] = [note for note in table.notes if note not in of_surveys]
        notes += [note.about(files[name]) for note in across_groups(not_given)]
    return Section("Data", notes=distinct(notes), rank=_LAST)


def simulated(context: Context, description: str) -> str:
    """A warning if the bundled survey or a copy of it was read, or the description speaks of simulation."""
    for path in context.files_read:
        with suppress(OSError):
            if filecmp.cmp(path, data_path("simulated_survey.csv.gz"), shallow=False):
                return _SIMULATED
    sentences = re.split(r"(?<=[.!?]) ", " ".join(description.split()))
    return next((text for text in sentences if re.search("simulated|synthetic", text, re.IGNORECASE)), "")
