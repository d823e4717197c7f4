"""The `aquajax` command: its subcommands, and how it ends."""

import atexit
import gc
import importlib
import logging
import sys
from typing import Annotated

import typer

import aquajax
from aquajax._errors import InputError, SolveError
from aquajax.cli._interrupt import interruptible

COMMANDS = (
    "demo",
    "models",
    "check",
    "simulate",
    "ensemble",
    "thresholds",
    "fit",
    "forecast",
    "harvest",
)

app = typer.Typer(name="aquajax", no_args_is_help=True, pretty_exceptions_enable=False)
for _name in COMMANDS:
    app.command(_name)(importlib.import_module(f"aquajax.cli._{_name}").command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"aquajax {aquajax.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit, forecast and analyse models of ponds and fisheries. Start with `aquajax demo`."""


def main() -> None:
    """Run the command. Bad input exits with 2, a failed computation with 1, and Ctrl-C with 130."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # Imports make a great many lasting objects. Searching them for garbage over and over, and
    # once more on the way out, would take a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # Without a home to write in, matplotlib works from a temporary folder, but says so at length.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    try:
        with interruptible():
            app(prog_name="aquajax")
    except (InputError, SolveError) as error:
        from aquajax.report._terminal import say

        say(f"Error: {error}", "red")
        sys.exit(2 if isinstance(error, InputError) else 1)
