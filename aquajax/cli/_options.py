"""Options that several commands share, and the parsing of their text."""

import functools
import inspect
import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, TypeAlias

import typer
from typer.models import OptionInfo

from aquajax._errors import InputError
from aquajax._files import expanded

Command: TypeAlias = Callable[..., None]
Number: TypeAlias = float | None
Text: TypeAlias = str | None
Texts: TypeAlias = list[str] | None


def option(
    metavar: str | None, help: str, *names: str, section: str | None = None, **more: object
) -> OptionInfo:
    """An option that the help lists under `section`. By default it has its parameter's name."""
    return typer.Option(*names, metavar=metavar, help=help, rich_help_panel=section, **more)  # type: ignore[arg-type]


_model = functools.partial(option, section="Model")
_output = functools.partial(option, section="Output")


def _usable_folder(folder: Path | None) -> Path | None:
    """Refuse a folder that cannot be written before the work is done, not after."""
    if folder is not None:
        folder = expanded(folder)
        nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.exists(p))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise InputError(f"{nearest} is not a folder that can be written. Change --out.")
    return folder


ModelName = Annotated[
    str,
    typer.Argument(metavar="MODEL", help="A name from `aquajax models`, or file.py:Class."),
]
Set = Annotated[Texts, _model("NAME=VALUE", "Change a parameter. Can be repeated.", "--set")]
Start = Annotated[Text, _model("VALUES", "The start: 1,0.5 or x=1,y=0.5.")]
Sigma = Annotated[Text, _model("VALUES", "Add proportional noise: one strength, or one per state.")]
Order = Annotated[Text, _model("VALUES", "Add Caputo memory: one order, or one per state.")]
Delay = Annotated[
    Texts,
    _model("SOURCE:TARGET:RATE[:STAGES]", "Let TARGET see a delayed SOURCE. Can be repeated."),
]
Force = Annotated[
    Texts, _model("NAME=FILE[:COLUMN]", "Drive a parameter by a measured series. Can be repeated.")
]
Begin = Annotated[float, option("TIME", "The time of the start.", "--from")]
Until = Annotated[float, option("TIME", "The time at which the run ends.")]
Seed = Annotated[int, option(None, "Seed of the random numbers.", min=0, max=2**32 - 1)]
Out = Annotated[
    Path | None,
    _output("DIR", "Write a page, pictures and tables into this folder.", callback=_usable_folder),
]
Json = Annotated[bool, _output(None, "Print one JSON object and nothing else.", "--json")]
Verbose = Annotated[
    bool,
    _output(
        None,
        "Also print every table and warning, the method, and how the input was read.",
        "--verbose",
    ),
]


def with_parameters(command: Command, parameters: Iterable[inspect.Parameter]) -> Command:
    """Declare the command's parameters, from which Typer builds its command line."""
    keywords = [p.replace(kind=p.KEYWORD_ONLY) for p in parameters]
    vars(command).pop("__wrapped__", None)
    vars(command)["__signature__"] = inspect.Signature(keywords)
    command.__annotations__ = {p.name: p.annotation for p in keywords}
    return command


def gathering(group: type, command: Command) -> Command:
    """The command with the fields of a dataclass in the place of its first parameter, which is
    given them as one instance."""
    gathered, *own = inspect.signature(command).parameters.values()
    first, *shared = inspect.signature(group).parameters.values()

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        fields = {p.name: arguments.pop(p.name) for p in (first, *shared)}
        command(**{gathered.name: group(**fields)}, **arguments)

    return with_parameters(run, [first, *own, *shared])


def flag(name: str) -> str:
    """An option as it is typed."""
    return "--" + ("set" if name == "settings" else name.replace("_", "-"))


def refuse(names: Iterable[str], reason: str) -> None:
    """Refuse options that would otherwise be ignored."""
    for name in sorted(names):
        raise InputError(f"{flag(name)} {reason}. Leave it out.")


def check_span(begin: float, until: float) -> None:
    """Refuse a run that does not go forward for a finite time."""
    if not -math.inf < begin < until < math.inf:
        raise InputError(f"--from is {begin:g} and --until {until:g}. Give finite times, in order.")


def number(text: str, option: str) -> float:
    """A finite number given to `option`."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{option} needs a finite number, such as 0.5, not {text!r}.")
    return value


def numbers(text: str, option: str) -> float | list[float]:
    """One number, or a list if there are commas."""
    values = [number(part, option) for part in text.split(",")]
    return values if len(values) > 1 else values[0]


def named(entries: list[str] | None, option: str, example: str = "r=0.5") -> dict[str, str]:
    """Entries of the form name=text, by name."""
    found = {}
    for entry in entries or ():
        name, _, text = (part.strip() for part in entry.partition("="))
        if not (name and text):
            raise InputError(f"Cannot read {option} {entry!r}. Write it like {option} {example}.")
        if name in found:
            raise InputError(f"{option} gives {name!r} twice. Give it once.")
        found[name] = text
    return found


def named_numbers(entries: list[str] | None, option: str, example: str) -> dict[str, float]:
    """Entries of the form name=number, by name."""
    return {name: number(text, option) for name, text in named(entries, option, example).items()}


def pairs(text: str, option: str, example: str) -> list[tuple[float, float]]:
    """Pairs of numbers, from 0:1.5,500:2.5."""
    parts = [pair.split(":") for pair in text.split(",")]
    if any(len(pair) != 2 for pair in parts):
        raise InputError(f"Cannot read {option} {text!r}. Write it like {option} {example}.")
    return [(number(first, option), number(second, option)) for first, second in parts]


def span(text: str, option: str) -> tuple[str, float, float]:
    """A name and the two ends of its range, from name=low:high."""
    ((name, ends),) = named([text], option, "b=1:3").items()
    if ends.count(":") != 1:
        raise InputError(f"Cannot read {option} {text!r}. Write it like {option} b=1:3.")
    low, high = (number(end, option) for end in ends.split(":"))
    return name, low, high


def start_values(text: str | None) -> float | list[float] | dict[str, float] | None:
    """`--start` as `simulate` takes it."""
    if text is None or "=" not in text:
        return None if text is None else numbers(text, "--start")
    return named_numbers(text.split(","), "--start", "x=1")
