"""The options of a fit, shared by the commands that make one or load one."""

import dataclasses
import functools
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from aquajax._errors import InputError
from aquajax.cli import _options as options
from aquajax.cli._options import Number, Text, Texts, named, named_numbers, number, refuse
from aquajax.cli._reading import RecordsFile, takes_records

if TYPE_CHECKING:
    from aquajax.calibration._fitted import Fit
    from aquajax.calibration.problem._options import KnownStart, Planned
    from aquajax.calibration.problem._priors import Prior
    from aquajax.core._events import Event
    from aquajax.core._model import Model
    from aquajax.data._records import Records

_option = functools.partial(options.option, section="Fitting")
_WRAPPERS = ("sigma", "order", "delay", "force")


@dataclasses.dataclass(frozen=True)
class FitRequest:
    """A file, and how to fit it. Each field but the first is an option of the command."""

    source: RecordsFile
    model: Annotated[
        Text,
        _option("NAME", "auto ranks the growth curves; or a catalogue name, or file.py:Class."),
    ] = None
    pool: Annotated[bool, _option(None, "Fit one curve to all ponds.", "--pool")] = False
    pooling: Annotated[
        Texts, _option("[NAME=]KIND", "partial (the default), shared, separate or treatment.")
    ] = None
    error: Annotated[
        Texts, _option("[COL=]LAW", "lognormal (the default), normal, student or log-student.")
    ] = None
    df: Annotated[float, _option("NUMBER", "The degrees of freedom of Student-t errors.")] = 4.0
    weighted: Annotated[
        bool, _option(None, "Weight each mean by the number of fish weighed.", "--weighted")
    ] = False
    observe: Annotated[
        Texts, _option("COL=STATE", "The state or method that a column observes.")
    ] = None
    free: Annotated[Texts, _option("NAMES", "The parameters to fit, as r,K. By default all.")] = (
        None
    )
    fix: Annotated[Texts, _option("NAME=VALUE", "Hold a parameter or a start, as Winf=1500.")] = (
        None
    )
    bounds: Annotated[Texts, _option("NAME=LOW:HIGH", "Bounds; either end may be left out.")] = None
    prior: Annotated[
        Texts, _option("NAME=LAW:CENTRE:SD", "A prior, as k=normal:1:0.5 or K=lognormal:100:1.")
    ] = None
    start: Annotated[
        Text,
        _option("VALUES", "Known starts: 1,0.5 or x=1,y=0.5, or from a column, as N=stocked."),
    ] = None
    input: Annotated[
        Texts, _option("NAME=COL", "A parameter follows a column, pond by pond; or none.")
    ] = None
    event: Annotated[
        Texts,
        _option(
            "[POND:]TIME:ACT:STATE=SIZE",
            "Add an amount or remove a share, as 30:add:N=500 or A:90:remove:N=0.3.",
        ),
    ] = None
    plan: Annotated[
        Texts,
        _option("NAME=VALUES", "An input beyond the records: 25, or from times on, 200:25,230:22."),
    ] = None
    start_time: Annotated[
        Number, _option("TIME", "When the start holds. By default, the file's first time.")
    ] = None
    starts: Annotated[int | None, _option("N", "How many starting guesses to try.")] = None
    settings: options.Set = None
    sigma: options.Sigma = None
    order: options.Order = None
    delay: options.Delay = None
    force: options.Force = None
    solver: Annotated[Text, _option("NAME", "stiff, rk4 or another of simulate's.")] = None
    dt: Annotated[Number, _option("STEP", "The step of a fractional model.")] = None
    seed: options.Seed = 0

    @property
    def saved(self) -> bool:
        """Whether the file is a saved fit, and not records."""
        return is_saved_fit(self.source.file)

    @property
    def inputs(self) -> list[str | Path]:
        """The files that are read."""
        from aquajax.cli._loading import model_inputs

        return [*self.source.inputs, *model_inputs(self.model or "auto", self.force)]

    @property
    def given(self) -> set[str]:
        """The options, of fitting and of reading, that are not at their defaults."""
        return {
            field.name
            for part in (self, self.source)
            for field in dataclasses.fields(part)[1:]
            if getattr(part, field.name) != field.default
        }

    @property
    def asks_for_fit(self) -> bool:
        """Whether the file is a saved fit, or some option of fitting is given."""
        of_fitting = {field.name for field in dataclasses.fields(self)} - {"seed"}
        return self.saved or bool(self.given & of_fitting)

    def wrapped(self, name: str) -> "Model":
        """The model of this name, changed as the options say."""
        from aquajax.cli._loading import load_model

        return load_model(name, self.settings, **{key: getattr(self, key) for key in _WRAPPERS})

    def records(self) -> "Records":
        """Read the records, with any columns that `--observe` names as their values."""
        value = self.source.value or list(named(self.observe, "--observe", "prey=x")) or None
        return dataclasses.replace(self.source, value=value).read()

    def fit(self) -> "Fit":
        """Load the saved fit, or read the records and fit them. Then put any plan in place."""
        plans = named(self.plan, "--plan", "temperature=25")
        plan = {name: _planned(text) for name, text in plans.items()}
        events = _events(self.event) if self.saved else None
        fit = self._load() if self.saved else self._fit()
        return fit.planned(plan, events) if plan or events else fit  # type: ignore[arg-type]

    def _fit(self) -> "Fit":
        import aquajax as aj
        from aquajax._progress import progress
        from aquajax.cli._lengths import with_own_names

        observe = named(self.observe, "--observe", "prey=x")
        records, model, given = self.records(), self._model(), self._arguments()
        announced(records)
        with progress("Fitting", logged=True):
            return aj.fit(model, records, observe=observe, **with_own_names(given, model, records))

    def _load(self) -> "Fit":
        import aquajax as aj

        allowed = {"model", "seed", "plan", "event"}
        refuse(self.given - allowed, "cannot change a saved fit, only one of records")
        model = None if self.model is None else self._model()
        return aj.load_fit(self.source.file, model=None if isinstance(model, str) else model)

    def _model(self) -> "Model | str":
        from aquajax._errors import unknown
        from aquajax.cli._loading import model_file
        from aquajax.models import CATALOGUE

        if self.model is None or self.model == "auto":
            if self.given & {"settings", *_WRAPPERS}:
                raise InputError(
                    "--set, --sigma, --order, --delay and --force change one model. Name it with "
                    "--model; to hold a parameter of every curve, use --fix."
                )
            return "auto"
        if model_file(self.model) is None and self.model not in CATALOGUE:
            raise unknown("model", self.model, ["auto", *CATALOGUE, "or file.py:Class"])
        model = self.wrapped(self.model)
        if self.settings and self.free is None and hasattr(model, "fit_guess"):
            raise InputError(
                f"{self.model} takes its first guesses from the data, so --set would be ignored. "
                "To hold a parameter at a value, use --fix."
            )
        return model

    def _arguments(self) -> dict[str, Any]:
        if self.pool and self.pooling:
            raise InputError("--pool shares every parameter. Give it or --pooling, not both.")
        bounds = named(self.bounds, "--bounds", "k=0:1")
        priors = named(self.prior, "--prior", "k=normal:1:0.5")
        inputs = (
            {} if self.input == ["none"] else named(self.input, "--input", "T=temperature") or None
        )
        return {
            "free": self.free and [name.strip() for text in self.free for name in text.split(",")],
            "fixed": named_numbers(self.fix, "--fix", "Winf=1500"),
            "bounds": {name: _bounds(text) for name, text in bounds.items()},
            "priors": {name: _prior(text) for name, text in priors.items()},
            "y0": _start(self.start),
            "inputs": inputs,
            "events": _events(self.event),
            "pooling": "shared"
            if self.pool
            else _one_or_each(self.pooling, "--pooling", "k=partial"),
            "error": _one_or_each(self.error, "--error", "weight=normal"),
            "key": self.seed,
            **{
                n: getattr(self, n)
                for n in ("df", "weighted", "start_time", "starts", "solver", "dt")
            },
        }


def takes_fit(command: options.Command) -> options.Command:
    """Give a command FILE and the options to read and fit it; it gets a `FitRequest` first."""
    return takes_records(options.gathering(FitRequest, command))


def announced(records: "Records") -> "Records":
    """Say how the records were read, before a fit. `--verbose` says it in full afterwards."""
    from aquajax.report._deliver import verbose
    from aquajax.report._terminal import say

    for line in () if verbose.get() else records._account:
        say(line, "dim")
    return records


def is_saved_fit(file: str) -> bool:
    """Whether a file is meant as a saved fit: by its name, or because it opens as JSON does."""
    if file.lower().endswith(".json"):
        return True
    if not (os.path.isfile(file) and os.access(file, os.R_OK)):
        return False
    with open(file, "rb") as opened:
        return opened.read(64).lstrip().startswith(b"{")


def _one_or_each(entries: Texts, option: str, example: str) -> str | dict[str, str] | None:
    if entries and len(entries) == 1 and "=" not in entries[0]:
        return entries[0]
    return named(entries, option, example) or None


def _start(text: str | None) -> "KnownStart":
    """`--start`, in which a value by name that is no number is the name of a column."""
    if text is None or "=" not in text:
        return options.start_values(text)
    given = named(text.split(","), "--start", "x=1")
    numeric = {name for name, value in given.items() if re.fullmatch(r"[-+.\d][-+.\deE]*", value)}
    return {name: number(v, "--start") if name in numeric else v for name, v in given.items()}


def _events(entries: Texts) -> "dict[str | None, list[Event]]":
    import aquajax as aj

    events: dict[str | None, list[Event]] = {}
    for entry in entries or ():
        found = re.fullmatch(r"(?:(.+):)?([^:]+):(add|remove):([^:=]+)=([^:=]+)", entry.strip())
        if found is None:
            raise InputError(
                f"Cannot read --event {entry!r}. Write it like --event 30:add:N=500, or for one "
                "pond and two times, --event A:90,120:remove:N=0.3."
            )
        pond, times, act, state, sizes = found.groups()
        change: Any = {act: {state.strip(): options.numbers(sizes, "--event")}}
        events.setdefault(pond, []).append(aj.Event(options.numbers(times, "--event"), **change))
    return events


def _planned(text: str) -> "Planned":
    """One value, or pairs of a time and the value from then on. The first also holds before."""
    import aquajax as aj

    if ":" not in text:
        return number(text, "--plan")
    times, values = zip(*options.pairs(text, "--plan", "T=200:25,230:22"), strict=True)
    return aj.Steps(times, [values[0], *values])


def _bounds(text: str) -> tuple[float | None, ...]:
    if text.count(":") != 1:
        raise InputError(f"Cannot read --bounds {text!r}. Write it like --bounds k=0:1, or k=0:")
    return tuple(number(end, "--bounds") if end.strip() else None for end in text.split(":"))


def _prior(text: str) -> "Prior":
    import aquajax as aj

    law, *values = text.split(":")
    if law not in ("normal", "lognormal") or len(values) != 2:
        raise InputError(
            f"Cannot read --prior {text!r}. Write k=normal:MEAN:SD or k=lognormal:MEDIAN:LOG_SD."
        )
    return (aj.Normal if law == "normal" else aj.LogNormal)(*(number(v, "--prior") for v in values))
