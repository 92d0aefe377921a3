"""Text that names an option, spelled both as Python has it and as the command line does.

Build such text with ``+``, which keeps both spellings. An f-string keeps only Python's.

>>> text = "Narrow " + option("ages") + ", or give " + option("date_order", "dmy") + "."
>>> print(text)
Narrow ages=, or give date_order='dmy'.
>>> print(for_command_line(text))
Narrow --ages, or give --date-order dmy.
"""

import shlex
from collections.abc import Iterable
from typing import Self


class Message(str):
    """The text is Python's spelling, and ``command_line`` has the other."""

    command_line: str

    def __new__(cls, text: str, command_line: str | None = None) -> Self:
        message = super().__new__(cls, text)
        message.command_line = for_command_line(text) if command_line is None else command_line
        return message

    def __add__(self, other: str) -> "Message":
        if not isinstance(other, str):
            return NotImplemented
        return Message(f"{self}{other}", self.command_line + for_command_line(other))

    def __radd__(self, other: str) -> "Message":
        return Message(f"{other}{self}", for_command_line(other) + self.command_line)


def for_command_line(text: str) -> str:
    return text.command_line if isinstance(text, Message) else text


def sentences(texts: Iterable[str]) -> Message:
    """The texts one after another, with both spellings kept."""
    texts = list(texts)
    return Message(" ".join(texts), " ".join(map(for_command_line, texts)))


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def option(name: str, value: str | int | None = None) -> Message:
    """An argument such as ``by=``, ``width=1`` or ``pool=True``."""
    if value is None:
        return Message(f"{name}=", flag(name))
    return Message(f"{name}={value!r}", flag(name) if value is True else f"{flag(name)} {value}")


def option_name(name: str) -> Message:
    """An argument's bare name, as in "the option add_up"."""
    return Message(name, flag(name))


def option_changes_that(name: str) -> Message:
    """The last sentence of a note on something that was assumed."""
    return "The option " + option_name(name) + " changes that."


def columns_option(role: str, column: str | list[str] = "column") -> Message:
    """``column`` is written as it stands, so quote a real name. An empty list leaves the role empty.

    >>> text = columns_option("id", ["column", "column"])
    >>> print(text, for_command_line(text))
    columns={'id': [column, column]} --columns id=column,column
    """
    names = [column] if isinstance(column, str) else column
    in_python = column if isinstance(column, str) else f"[{', '.join(names)}]"
    in_shell = ",".join(name.strip("'") for name in names) or "none"
    return Message(f"columns={{{role!r}: {in_python}}}", f"--columns {shlex.quote(f'{role}={in_shell}')}")


def missing_option(column: str, codes: Iterable[object]) -> Message:
    """
    >>> text = missing_option("b*2", [8888])
    >>> print(text, for_command_line(text))
    missing={'b*2': [8888]} --missing 'b*2=8888'
    """
    codes = list(codes)
    in_shell = f"{column}={','.join(map(str, codes))}"
    return Message(f"missing={{{column!r}: {codes!r}}}", f"--missing {shlex.quote(in_shell)}")


def labels_option(column: str, *pairs: tuple[str, str]) -> Message:
    """Each pair is a code and its label, written as they stand in Python.

    >>> text = labels_option("sex", ("0", "meaning"), ("1", "'male'"))
    >>> print(text, for_command_line(text))
    labels={'sex': {0: meaning, 1: 'male'}} --labels sex:0=meaning --labels sex:1=male
    """
    in_python = ", ".join(f"{code}: {label}" for code, label in pairs)
    bare = [(code.strip("'"), label.strip("'")) for code, label in pairs]
    in_shell = " ".join(f"--labels {shlex.quote(f'{column}:{code}={label}')}" for code, label in bare)
    return Message(f"labels={{{column!r}: {{{in_python}}}}}", in_shell)
