"""`aquajax ensemble`"""

from __future__ import annotations

import contextlib
import functools
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from aquajax._errors import InputError, SolveError
from aquajax.cli import _options as options
from aquajax.cli._options import Number, Text, Texts, option

if TYPE_CHECKING:
    from aquajax.report._report import Picture, Table
    from aquajax.solvers.montecarlo._request import Request
    from aquajax.solvers.montecarlo._results import Crossing, Ensemble
    from aquajax.solvers.montecarlo._rounds import Progress

_SECONDS_BETWEEN_SAVES = 1.0
# Saving takes at most one part in this many of the time.
_WORK_PER_SAVE = 20
_machine = functools.partial(option, None, section="Machine")


def command(
    model: options.ModelName,
    paths: Annotated[Number, option("N", "How many paths, such as 1e6. Default: 1e5.")] = None,
    until: options.Until = 100,
    begin: options.Begin = 0,
    points: Annotated[int, option(None, "How many times to save.", min=2, max=10**5)] = 101,
    start: options.Start = None,
    settings: options.Set = None,
    sigma: options.Sigma = None,
    delay: options.Delay = None,
    force: options.Force = None,
    solver: Annotated[
        Text, option(None, "euler, heun or stiff. Default: positive, of order 2.")
    ] = None,
    dt: Annotated[Number, option(None, "The step. Default: 1/1000 of the run.")] = None,
    above: Annotated[
        Texts, option("STATE=LEVEL", "Find when a state rises to a level. Can be repeated.")
    ] = None,
    below: Annotated[
        Texts, option("STATE=LEVEL", "Find when a state falls to a level. Can be repeated.")
    ] = None,
    antithetic: Annotated[
        bool, option(None, "Pair each path with one of opposite noise.", "--antithetic")
    ] = False,
    stderr: Annotated[
        Number, option(None, "Stop at this standard error; --paths is then a limit.")
    ] = None,
    seed: options.Seed = 0,
    device: Annotated[Text, _machine("cpu, gpu or tpu.")] = None,
    float32: Annotated[bool, _machine("Work in single precision.", "--float32")] = False,
    cluster: Annotated[Text, _machine("Join a cluster: auto, or process 0's host:port.")] = None,
    processes: Annotated[int | None, _machine("How many processes it has.")] = None,
    process: Annotated[int | None, _machine("This one's number, from 0.")] = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Run many random paths: means, bands and the chance of crossing a level.

    A long run saves its progress. If it is killed, the same command goes on where it was.
    """
    import jax
    import numpy as np

    import aquajax as aj
    from aquajax.cli._loading import describe_model, load_model, model_inputs
    from aquajax.report._deliver import deliver
    from aquajax.report._report import Report
    from aquajax.solvers.montecarlo._ensemble import finish
    from aquajax.solvers.montecarlo._request import make_request

    options.check_span(begin, until)
    joined = cluster == "auto" or cluster or False
    aj.setup(device=device, float32=float32, cluster=joined, processes=processes, process=process)
    system = load_model(model, settings, sigma=sigma, delay=delay, force=force)
    if not isinstance(system, aj.Stochastic):
        raise InputError(f"{model} has no noise, so all its paths are the same. Add --sigma 0.1.")
    dt = (until - begin) / 1000 if dt is None else dt
    request = make_request(
        system,
        options.start_values(start),
        np.linspace(begin, until, points),
        paths=100_000 if paths is None and stderr is None else paths,
        key=jax.random.key(seed),
        dt=dt,
        solver=solver,
        above=_levels(above, "--above"),
        below=_levels(below, "--below"),
        antithetic=antithetic,
        stderr=stderr,
    )
    if jax.tree.leaves(request.varying):
        raise InputError("A parameter has a value per path. Give sigma once, or once per state.")
    with _output_kept_clean() if joined else contextlib.nullcontext():
        progress, files = _resumed_run(request, solver, out)
    if jax.process_index() > 0:
        return
    result = finish(request, progress, throw=False)
    if result.failed == result.paths:
        _remove(files)
        raise SolveError(result._failure())
    devices = request.layout.devices
    report = Report(
        name="ensemble",
        title=f"An ensemble of {model}",
        answer=[result.summary()],
        warnings=result.warnings,
        json={"model": model, "parameters": system.parameters, "dt": dt, **_numbers(result)},
        pictures=_pictures(result, len(system._own_states())),
        tables=_tables(result),
        reading=[
            *describe_model(model, system),
            f"Steps of at most {dt:g} by the {solver or 'default'} scheme, in {result.mean.dtype}, "
            f"on {len(devices)} {devices[0].platform.upper()} devices. The standard errors leave "
            "out the error of the steps: halve --dt to see it.",
        ],
        inputs=model_inputs(model, force),
        seed=seed,
    )
    deliver(report, out, json)
    _remove(files)


def _remove(files: list[Path]) -> None:
    for file in filter(os.path.isfile, files):
        os.unlink(file)


def _levels(entries: list[str] | None, flag: str) -> dict[str, list[float]]:
    levels: dict[str, list[float]] = {}
    for entry in entries or ():
        ((state, text),) = options.named([entry], flag, "M=0.5").items()
        levels.setdefault(state, []).extend(options.number(x, flag) for x in text.split(","))
    return levels


def _resumed_run(
    request: Request, solver: str | None, out: Path | None
) -> tuple[Progress, list[Path]]:
    """Run to the end from any saved progress, and say which files hold this run's progress."""
    import jax
    import platformdirs

    from aquajax._progress import progress as bar
    from aquajax.report._terminal import say
    from aquajax.solvers.montecarlo import _resume, _rounds, _saved

    run = f"{_saved.settings_name(request, solver)}-{_saved.code_name(request)}"
    folder = (out or Path(platformdirs.user_cache_dir("aquajax"))).expanduser()
    file, found = _resume.progress_file(folder, run), _resume.candidates(folder, run, request)
    _check_all_agree(sum(saved.progress.done for saved in found if saved.progress) % 2**31)
    with bar("Running paths") as show:
        saved = next((s for s in found if _resume.is_this_run(s, run, request)), None)
        state = (saved and saved.progress) or _rounds.begin(request)
        if saved is not None:
            say(f"Resuming after {state.done:,} paths, from {saved.file}.")
        due = time.monotonic() + _SECONDS_BETWEEN_SAVES if jax.process_index() == 0 else math.inf
        for state in _rounds.rounds(request, state):  # noqa: B020
            show(state.done, state.goal)
            if (now := time.monotonic()) >= due and state.done < state.goal:
                try:
                    _saved.save(file, run, state)
                except InputError as error:
                    say(f"Warning: progress is not being saved. {error}")
                    due = math.inf
                else:
                    due = now + max(
                        _SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (time.monotonic() - now)
                    )
    return state, [file] if saved is None else [file, saved.file]


@contextlib.contextmanager
def _output_kept_clean() -> Iterator[None]:
    """Send to standard error what the library that connects the processes prints."""
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def _check_all_agree(done: int) -> None:
    import jax
    import numpy as np
    from jax.experimental.multihost_utils import process_allgather

    if jax.process_count() > 1 and np.ptp(process_allgather(np.int32(done))):
        raise InputError(
            "The processes found different saved progress. Give --out a folder that all can read."
        )


def _numbers(result: Ensemble) -> dict[str, object]:
    shares = (0.05, 0.5, 0.95)

    def quantiles(source: Ensemble | Crossing) -> dict[str, object]:
        return dict(zip(map(str, shares), source.quantile(shares), strict=True))

    crossings = [
        {name: getattr(c, name) for name in ("state", "level", "upwards", "probability", "stderr")}
        | {"time_quantiles": quantiles(c)}
        for c in result.crossings
    ]
    names = ("states", "paths", "failed", "negative", "coarse", "ts", "mean", "std", "stderr")
    return {name: getattr(result, name) for name in names} | {
        "units": dict(zip(result.states, result.units, strict=True), t=result.time_unit),
        "quantiles": quantiles(result),
        "crossings": crossings,
    }


def _pictures(result: Ensemble, own: int) -> list[Picture]:
    from aquajax.report._report import Picture, panels

    each = [{"states": [name]} for name in result.states[: min(own, 8)]]
    pictures = [panels("Means and bands", "ensemble.png", result.plot, each)]
    if result.crossings:
        chances = lambda ax: [crossing.plot(ax) for crossing in result.crossings]  # noqa: E731
        pictures.append(Picture("Chance of having crossed", "crossings.png", chances))
    return pictures


def _tables(result: Ensemble) -> list[Table]:
    import pandas as pd

    from aquajax.report._report import Table

    whole = result.to_dataframe()
    tables = [
        Table("At the end", whole.tail(len(result.states))),
        Table("Statistics through time", whole, "ensemble.csv", rows=0),
    ]
    if result.crossings:
        parts = [c.to_dataframe().assign(crossing=c._described()) for c in result.crossings]
        tables.append(Table("Crossings", pd.concat(parts), "crossings.csv", rows=0))
    return tables
