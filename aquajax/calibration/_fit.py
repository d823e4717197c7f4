"""`fit`: one model, or the best of several, calibrated against records."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from aquajax import _progress
from aquajax._errors import InputError, SolveError
from aquajax.calibration._fitted import Fit
from aquajax.calibration.optimise._optimum import refine
from aquajax.calibration.optimise._search import sample_of_rows, search
from aquajax.calibration.problem._conditions import check_ponds
from aquajax.calibration.problem._free_parameters import start_names
from aquajax.calibration.problem._names import named_models
from aquajax.calibration.problem._networks import untrained
from aquajax.calibration.problem._options import (
    BY_PARAMETER,
    Events,
    KnownStart,
    Observing,
    Options,
    Search,
    Solver,
)
from aquajax.calibration.problem._predictor import Effort
from aquajax.calibration.problem._priors import Prior
from aquajax.calibration.problem._problem import Problem
from aquajax.calibration.problem._setup import TooFewPoints, build_problem
from aquajax.core._model import Model
from aquajax.data._records import Records
from aquajax.numerics._machine import usable_cores
from aquajax.numerics._types import Numbers, Seed


def fit(
    model: Model | str | Sequence[Model | str],
    records: Records,
    *,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    priors: Mapping[str, Prior] | None = None,
    y0: KnownStart = None,
    start_time: float | None = None,
    observe: Mapping[str, Observing] | None = None,
    error: str | Mapping[str, str] | None = None,
    df: float = 4.0,
    weighted: bool = False,
    pooling: str | Mapping[str, str] | None = None,
    starts: int | Mapping[str, Numbers] | None = None,
    key: Seed = None,
    optimiser: object = None,
    steps: int | None = None,
    solver: Solver = None,
    dt: float | None = None,
    level: float = 0.95,
    progress: Callable[[int, int], None] | None = None,
    inputs: Mapping[str, str] | None = None,
    events: Events = None,
) -> Fit:
    """Fit a model to records, and say how far to trust the result.

    - `model`: a model, a catalogue name, or several to rank by AICc. `"auto"` ranks the growth
      curves. A model's values are the first guess; growth curves take theirs from the data.
    - `free`: the parameters to fit; by default all. The start of state `W` is named `W0`. It is
      fitted if it is named here, or if `y0` does not give it and it is observed or has no default.
    - `fixed`, `bounds`, `priors`: by name, for parameters, starts and scales.
    - `y0`, `start_time`: the start, whole or by name, and when it holds; by default at the first
      time in the records. A start by name may be a column's name, as in `{"N": "stocked"}`.
    - `inputs`: the column that each of these parameters follows, pond by pond. By default a
      catalogue model takes its obvious columns; `{}` takes none.
    - `events`: a list of `Event`s for all ponds, or a dictionary of lists by pond.
    - `observe`: for each column, a state's name, the name of a method `(t, state)` of the model, or
      a function `(model, t, state)`. By default a column observes the state of its name.
    - `error`: `"lognormal"` (the default for densities), `"normal"`, `"student"` or
      `"log-student"`, for all columns or by name. `df` is Student's degrees of freedom.
    - `weighted`: whether a mean counts in proportion to the number of fish weighed.
    - `pooling`: `"partial"` (the default), `"shared"`, `"separate"` or `"treatment"`, for all or by
      name; what a dictionary leaves out is shared.
    - `starts`, `key`: how many starts to scatter, or their values by name, and their seed.
    - `optimiser`, `steps`: an Optimistix solver or an Optax optimiser to run from each start in
      place of Levenberg-Marquardt, and the most steps that any of them takes.
    - `solver`, `dt`: as in `simulate`, for a solver of your own and a fractional model's step.
    - `progress`: called with the number of models done and their total.
    """
    if not isinstance(records, Records):
        raise InputError(
            f"The data must be Records, not {type(records).__name__}. Use aquajax.read on a file "
            "or a DataFrame, or aquajax.Records.from_arrays."
        )
    models = named_models(model, records)
    options = Options(
        name=models[0][0],
        model=models[0][1],
        free=free,
        fixed=fixed,  # type: ignore[arg-type]
        bounds=bounds,  # type: ignore[arg-type]
        priors=priors,  # type: ignore[arg-type]
        y0=y0,
        start_time=start_time,
        observe=observe,  # type: ignore[arg-type]
        inputs=inputs,
        events=events,  # type: ignore[arg-type]
        error=error,
        df=df,
        weighted=weighted,
        pooling=pooling,
        solver=solver,
        dt=dt,
        level=level,
        search=Search(starts=starts, key=key, optimiser=optimiser, steps=steps),
    )
    check_ponds(options.events, records)
    with _progress.progress("Fitting") as advance:
        fits, refusals = _fit_each(_rivals(options, models), records, progress or advance)
    if not fits:
        raise next(iter(refusals.values()))
    return fits[0] if len(models) == 1 else _best(fits, refusals)


def solve(problem: Problem) -> Fit:
    """Train any large network, search from many starts, and refine the best."""
    if untrained(problem.options):
        from aquajax.calibration.optimise._training import trained

        problem = trained(problem)
    found, options = search(problem), problem.options
    return Fit(options.name, found.starts, options.level, refine(problem, found.x, found.logs))


def _fit_each(
    rivals: Sequence[Options], records: Records, advance: Callable[[int, int], None]
) -> tuple[list[Fit], dict[str, Exception]]:
    """The fits that can be made, and by name the reason for each that cannot."""
    problems, fits, refusals = [], [], dict[str, Exception]()
    for options in rivals:
        try:
            problems.append(build_problem(options, records))
        except TooFewPoints as refusal:
            refusals[options.name] = refusal
    advance(0, len(problems))
    _compile_together(problems)
    for done, problem in enumerate(problems, 1):
        try:
            fits.append(solve(problem))
        except SolveError as refusal:
            refusals[problem.options.name] = refusal
        advance(done, len(problems))
    return fits, refusals


def _compile_together(problems: Sequence[Problem]) -> None:
    """Compile rival models on several cores. In a cluster, programs must run in one order."""
    problems = [problem for problem in problems if not problem.system.in_numpy]
    if len(problems) < 2 or jax.process_count() > 1:
        return

    def first_step(problem: Problem) -> None:
        problem.predict(problem.layout.centre[None], problem.scales.centre[None], Effort(steps=0))

    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(first_step, map(sample_of_rows, problems)))


def _rivals(options: Options, models: Sequence[tuple[str, Model]]) -> list[Options]:
    """The options of each model, without the names that only its rivals have."""
    names = [{*model.parameters, *start_names(model)} for _, model in models]

    def without(given: object, foreign: set[str]) -> object:
        if isinstance(given, Mapping):
            return {name: value for name, value in given.items() if name not in foreign}
        return [n for n in given if n not in foreign] if isinstance(given, tuple) else given

    rivals = []
    for (name, model), own in zip(models, names, strict=True):
        kept = {f: without(getattr(options, f), set().union(*names) - own) for f in BY_PARAMETER}
        rivals.append(dataclasses.replace(options, name=name, model=model, **kept))  # type: ignore[arg-type]
    return rivals


def _best(fits: list[Fit], refusals: Mapping[str, Exception]) -> Fit:
    if len({(fit.n, *fit.records.values) for fit in fits}) > 1:
        raise InputError("The models observe different columns, so AICc cannot rank them.")
    ranked = sorted(fits, key=lambda fit: (fit.aicc, fit._size, fit.rss))
    cautions = [f"{name} was left out of the ranking. {why}" for name, why in refusals.items()]
    if unranked := [fit.name for fit in ranked if np.isinf(fit.aicc)]:
        cautions.append(
            f"There are too few points for AICc to rank {', '.join(unranked)}, so a simpler model "
            "may have won by default. Name a model, or pool the ponds."
        )
    candidates = tuple(fit._candidate() for fit in ranked)
    return dataclasses.replace(ranked[0], _candidates=candidates, _cautions=tuple(cautions))
