"""The options of a fit, shared by the commands that make one or load one."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aquajax._errors import InputError
from aquajax.cli import _options as options
from aquajax.cli._options import named, number, refuse
from aquajax.cli._reading import RecordsFile, takes_records

if TYPE_CHECKING:
    from aquajax.calibration._fitted import Fit

Texts = list[str] | None


def _option(metavar: str | None, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, rich_help_panel="Fitting")


@dataclasses.dataclass(frozen=True)
class FitRequest:
    """A file, and how to fit it. Each field but the first is an option of the command."""

    source: RecordsFile
    model: Annotated[
        str, _option("NAME", "auto ranks the growth curves; or a catalogue name, or file.py:Class.")
    ] = "auto"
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
    start: options.Start = None
    start_time: Annotated[
        float | None, _option("TIME", "When the start holds. By default, the file's first time.")
    ] = None
    starts: Annotated[int | None, _option("N", "How many starting guesses to try.")] = None
    settings: options.Set = None
    sigma: options.Sigma = None
    order: options.Order = None
    delay: options.Delay = None
    force: options.Force = None
    solver: Annotated[str | None, _option("NAME", "stiff, for rates of very different speeds.")] = (
        None
    )
    dt: Annotated[float | None, _option("STEP", "The step of a fractional model.")] = None
    seed: options.Seed = 0

    @property
    def saved(self) -> bool:
        """Whether the file is a saved fit, and not records."""
        return is_saved_fit(self.source.file)

    @property
    def inputs(self) -> list[str | Path]:
        """The files that are read."""
        from aquajax.cli._loading import model_inputs
        from aquajax.data._source import source_paths

        return [*source_paths(self.source.file), *model_inputs(self.model, self.force)]

    @property
    def given(self) -> set[str]:
        """The options, of fitting and of reading, that are not at their defaults."""
        return {
            field.name
            for part in (self, self.source)
            for field in dataclasses.fields(part)[1:]
            if getattr(part, field.name) != field.default
        }

    def fit(self) -> "Fit":
        """Load the saved fit, or read the records and fit them."""
        import aquajax as aj
        from aquajax.cli._progress import progress

        if self.saved:
            return self._load()
        observe = named(self.observe, "--observe", "prey=x")
        source = dataclasses.replace(self.source, value=self.source.value or list(observe) or None)
        records, model, given = source.read(), self._model(), self._arguments()
        with progress("Fitting") as advance:
            return aj.fit(model, records, observe=observe, progress=advance, **given)

    def _load(self) -> "Fit":
        import aquajax as aj

        refuse(self.given - {"model", "seed"}, "cannot change a saved fit, only one of records")
        return aj.load_fit(self.source.file, model=None if self.model == "auto" else self._model())

    def _model(self) -> Any:
        from aquajax._errors import unknown
        from aquajax.cli._loading import load_model, model_file
        from aquajax.models import CATALOGUE

        wrappers = {name: getattr(self, name) for name in ("sigma", "order", "delay", "force")}
        if self.model == "auto":
            if self.settings or any(wrappers.values()):
                raise InputError(
                    "--set, --sigma, --order, --delay and --force change one model. Name it with "
                    "--model; to hold a parameter of every curve, use --fix."
                )
            return "auto"
        if model_file(self.model) is None and self.model not in CATALOGUE:
            raise unknown("model", self.model, ["auto", *CATALOGUE, "or file.py:Class"])
        model = load_model(self.model, self.settings, **wrappers)
        if self.settings and self.free is None and hasattr(model, "fit_guess"):
            raise InputError(
                f"{self.model} takes its first guesses from the data, so --set would be ignored. "
                "To hold a parameter at a value, use --fix."
            )
        return model

    def _arguments(self) -> dict[str, Any]:
        if self.pool and self.pooling:
            raise InputError("--pool shares every parameter. Give it or --pooling, not both.")
        fixed = named(self.fix, "--fix", "Winf=1500")
        bounds = named(self.bounds, "--bounds", "k=0:1")
        priors = named(self.prior, "--prior", "k=normal:1:0.5")
        return {
            "free": self.free and [name.strip() for text in self.free for name in text.split(",")],
            "fixed": {name: number(text, "--fix") for name, text in fixed.items()},
            "bounds": {name: _bounds(text) for name, text in bounds.items()},
            "priors": {name: _prior(text) for name, text in priors.items()},
            "y0": options.start_values(self.start),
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


def takes_fit(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command FILE and the options to read and fit it; it gets a `FitRequest` first."""
    _, *own = inspect.signature(command).parameters.values()
    source, *shared = inspect.signature(FitRequest).parameters.values()

    @functools.wraps(command)
    def run(source: RecordsFile, **arguments: Any) -> None:
        command(FitRequest(source, **{p.name: arguments.pop(p.name) for p in shared}), **arguments)

    keywords = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *shared)]
    run.__signature__ = inspect.Signature([source, *keywords])  # type: ignore[attr-defined]
    return takes_records(run)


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


def _bounds(text: str) -> tuple[float | None, ...]:
    if text.count(":") != 1:
        raise InputError(f"Cannot read --bounds {text!r}. Write it like --bounds k=0:1, or k=0:")
    return tuple(number(end, "--bounds") if end.strip() else None for end in text.split(":"))


def _prior(text: str) -> Any:
    import aquajax as aj

    law, *values = text.split(":")
    if law not in ("normal", "lognormal") or len(values) != 2:
        raise InputError(
            f"Cannot read --prior {text!r}. Write k=normal:MEAN:SD or k=lognormal:MEDIAN:LOG_SD."
        )
    return (aj.Normal if law == "normal" else aj.LogNormal)(*(number(v, "--prior") for v in values))
