"""The ``fecund`` command.

So that help comes at once, each command imports the library only when it runs.
"""

import atexit
import gc
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from fecund import __version__
from fecund.cli.compare import compare
from fecund.cli.fit import fit
from fecund.cli.listing import list_bundled
from fecund.cli.options import with_option_groups
from fecund.cli.run import analyse, run
from fecund.cli.streams import Commands, text_streams
from fecund.cli.tabulate import tabulate
from fecund.support.errors import DataError
from fecund.support.messages import for_command_line

app = typer.Typer(
    cls=Commands,
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode="markdown",
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (analyse, fit, compare, tabulate, run):
    app.command()(with_option_groups(command))
app.command("analyze", hidden=True)(with_option_groups(analyse))
app.command("list")(list_bundled)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"fecund {__version__}")
        raise typer.Exit


@app.callback()
def _fecund(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fit probability models of births, test them, and project fertility."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input exits with 2 and one message."""
    if arguments is None:
        # Python would spend a tenth of a run searching its libraries for garbage, much of it on exit.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    # An analysis file spells options as Python does.
    from_file = "run" in (sys.argv[1:] if arguments is None else arguments)[:1]
    spell: Callable[[str], str] = str if from_file else for_command_line
    try:
        with text_streams(spell):
            app(arguments, prog_name="fecund")
    except DataError as error:
        print(f"Error: {spell(error.message)}", file=sys.stderr)
        sys.exit(2)
