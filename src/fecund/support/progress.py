"""The progress bar of every long task."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fecund.support.wording import one_line


def announce(step: str, show: bool = True) -> None:
    """Tell the log ``fecund.progress`` of a step that has no bar."""
    if show:
        logging.getLogger("fecund.progress").info(one_line(step))


@contextmanager
def progress_bar(description: str, total: float, show: bool = True) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances a bar on standard error.

    Only a terminal or a notebook shows it. Elsewhere the description goes to the log ``fecund.progress``.
    """
    if not show:
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console, description = Console(stderr=True), one_line(description)
    if not (console.is_terminal or console.is_jupyter):
        announce(description)
        yield lambda amount: None
        return
    with Progress(console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(description), total=total)
        yield lambda amount: bar.advance(task, amount)
