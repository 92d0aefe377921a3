"""Makes what a command prints UTF-8 and plain text, whatever the platform and the input."""

import io
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from typer.core import TyperGroup

from fecund.support.wording import escaped


@contextmanager
def text_streams(spell: Callable[[str], str] = str) -> Iterator[None]:
    """A pipe or a file gets the bytes that --out would write. A terminal keeps the encoding it can show.

    ``spell`` chooses how a warning writes the options that it names.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            if not stream.isatty():
                stream.reconfigure(encoding="utf-8", newline="\n")
            stream.reconfigure(errors="backslashreplace")
    usual = warnings.formatwarning
    warnings.formatwarning = partial(_warning_text, spell)
    try:
        yield
    finally:
        warnings.formatwarning = usual


def _warning_text(spell: Callable[[str], str], message: Warning | str, *where: object, **more: object) -> str:
    # A note that is raised as a warning is that warning's argument.
    texts = message.args if isinstance(message, Warning) else (message,)
    text = texts[0] if len(texts) == 1 and isinstance(texts[0], str) else str(message)
    return f"Warning: {escaped(spell(text))}\n"


class Commands(TyperGroup):
    """Usage errors quote arguments, which a shell's * may have taken from the names of files."""

    def make_context(self, *args: Any, **options: Any) -> Any:
        with _usage_escaped():
            return super().make_context(*args, **options)

    def invoke(self, ctx: Any) -> Any:
        with _usage_escaped():
            return super().invoke(ctx)


@contextmanager
def _usage_escaped() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Its class is Click's in older versions of Typer, and private in newer ones.
        if hasattr(error, "format_message") and hasattr(error, "message"):
            error.message = escaped(error.message)
        raise
