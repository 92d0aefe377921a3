"""Notes: what a reader should know about a result, as text that also says what kind of note it is."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, Self

from fecund.support.messages import Message

Severity = Literal["routine", "note", "warning"]

_MOST_WARNINGS_AT_ONCE = 3


class Note(Message):
    """A ``str`` with a ``code`` and a ``severity``. Programs should go by those, as the wording may change.

    The code names the kind of note, such as "few_clusters", and is the same whatever numbers the text has.
    The severity is one of:

    - "routine": the input was read as it asked to be. Reports leave these out.
    - "note": something was assumed, set aside or approximated.
    - "warning": the numbers cannot be read at face value. Summaries show or name these.

    >>> note = Note.warning("few_clusters", "There are only 5 clusters.")
    >>> note.startswith("There are"), note.code, note.severity
    (True, 'few_clusters', 'warning')
    """

    code: str
    severity: Severity

    def __new__(cls, code: str, text: str, severity: Severity = "note") -> Self:
        note = super().__new__(cls, text)
        note.code, note.severity = code, severity
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    @classmethod
    def routine(cls, code: str, text: str) -> Self:
        return cls(code, text, "routine")

    @classmethod
    def warning(cls, code: str, text: str) -> Self:
        return cls(code, text, "warning")

    @property
    def is_warning(self) -> bool:
        return self.severity == "warning"

    def reworded(self, text: str) -> "Note":
        """The same kind of note in other words."""
        return Note(self.code, text, self.severity)

    def about(self, subject: str) -> "Note":
        """The note with the name of its group or file in front."""
        return self.reworded(f"{subject}: " + self)


def distinct(notes: Iterable[Note]) -> tuple[Note, ...]:
    """Each note once, in order."""
    return tuple(dict.fromkeys(notes))


def announced(notes: Iterable[Note], stacklevel: int) -> tuple[Note, ...]:
    """The notes for a DataFrame's ``attrs``. Few people look there, so warnings are raised in Python too."""
    notes = distinct(notes)
    for note in [note for note in notes if note.is_warning][:_MOST_WARNINGS_AT_ONCE]:
        warnings.warn(note, stacklevel=stacklevel)
    return notes


def note_codes(notes: Iterable[Note]) -> list[dict[str, str]]:
    """What JSON holds beside a list of notes, which is a list of their texts."""
    return [{"code": note.code, "severity": note.severity} for note in notes]


def notes_from_json(texts: Sequence[str], codes: Sequence[Mapping[str, str]] | None) -> tuple[Note, ...]:
    """Files from before notes had codes give each the code "saved"."""
    if codes is None:
        return tuple(Note("saved", text) for text in texts)
    severities: dict[str, Severity] = {"routine": "routine", "note": "note", "warning": "warning"}
    pairs = zip(texts, codes, strict=True)
    return tuple(Note(kind["code"], text, severities[kind["severity"]]) for text, kind in pairs)
