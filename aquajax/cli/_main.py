"""The `aquajax` command: its subcommands, and how it ends."""

import atexit
import functools
import gc
import importlib
import inspect
import logging
import sys
from typing import Annotated

import typer

import aquajax
from aquajax._errors import InputError, SolveError
from aquajax.cli import _options as options
from aquajax.cli._help import Command, Group
from aquajax.cli._interrupt import interruptible
from aquajax.cli._symbols import spell_out_what_streams_lack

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


def _with_what_all_share(command: options.Command) -> options.Command:
    """The command with `--verbose`, and with a sign of life whenever it takes long."""

    @functools.wraps(command)
    def run(verbose: bool, **arguments: object) -> None:
        from aquajax._progress import progress
        from aquajax.report import _deliver

        token = _deliver.verbose.set(verbose)
        try:
            with progress("Working", logged=True):
                command(**arguments)
        finally:
            _deliver.verbose.reset(token)

    own = inspect.signature(command, eval_str=True).parameters.values()
    keyword = inspect.Parameter.KEYWORD_ONLY
    added = inspect.Parameter("verbose", keyword, default=False, annotation=options.Verbose)
    return options.with_parameters(run, [*own, added])


app = typer.Typer(
    name="aquajax",
    cls=Group,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"max_content_width": 100},
)
for _name in COMMANDS:
    _module = importlib.import_module(f"aquajax.cli._{_name}")
    app.command(_name, cls=Command)(_with_what_all_share(_module.command))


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
    spell_out_what_streams_lack()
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
