"""The error that all bad input raises."""

import difflib
from collections.abc import Iterable

from fecund.support.messages import Message
from fecund.support.wording import escaped


class DataError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""

    def __init__(self, *args: object) -> None:
        # Messages quote files, and end up on terminals.
        super().__init__(*(_printable(arg) if isinstance(arg, str) else arg for arg in args))

    @property
    def message(self) -> Message:
        """The text with both spellings of its options. Add to it with ``+`` to keep them."""
        is_one_message = len(self.args) == 1 and isinstance(self.args[0], Message)
        return Message(self.args[0] if is_one_message else str(self))


def _printable(text: str) -> str:
    if isinstance(text, Message):
        return Message(escaped(text), escaped(text.command_line))
    return escaped(text)


def suggest(given: object, choices: Iterable[object]) -> str:
    """A sentence that names the choice nearest to a wrong name, and lists them all."""
    names = [str(choice) for choice in choices]
    by_folded = {name.casefold(): name for name in names}
    nearest = difflib.get_close_matches(str(given).casefold(), by_folded, n=1)
    listed = ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
    return (f"Did you mean {by_folded[nearest[0]]!r}? " if nearest else "") + f"Choose from: {listed}."


def require_choice(what: str, given: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not one of the choices."""
    choices = list(choices)
    if given not in choices:
        raise DataError(f"Unknown {what} {given!r}. {suggest(given, choices)}")
