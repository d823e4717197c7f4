"""`aquajax simulate`"""

import functools
from typing import Annotated

from aquajax.cli import _options as options
from aquajax.cli._options import Number, Text, option


def command(
    model: options.ModelName,
    until: options.Until = 100,
    begin: options.Begin = 0,
    points: Annotated[int, option("N", "How many times to save.", min=2, max=10**7)] = 2001,
    start: options.Start = None,
    settings: options.Set = None,
    sigma: options.Sigma = None,
    order: options.Order = None,
    delay: options.Delay = None,
    force: options.Force = None,
    solver: Annotated[Text, option("NAME", "euler, heun, rk4 or stiff.")] = None,
    dt: Annotated[
        Number, option("STEP", "The step. With noise or memory: 1/10,000 of the run.")
    ] = None,
    max_steps: Annotated[int | None, option("N", "How many adaptive steps to try.")] = None,
    stop: Annotated[Text, option("STATE=LEVEL", "End the run at this level.")] = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Run a model through time."""
    import jax
    import numpy as np

    import aquajax as aj
    from aquajax._progress import progress
    from aquajax.cli._loading import describe_model, load_model, model_inputs
    from aquajax.core._model import own_states
    from aquajax.report._deliver import deliver
    from aquajax.report._report import Picture, Report, Table, panels

    options.check_span(begin, until)
    aj.setup()
    system = load_model(model, settings, sigma=sigma, order=order, delay=delay, force=force)
    noisy = isinstance(system, aj.Stochastic)
    if dt is None and (noisy or isinstance(system, aj.Fractional)):
        dt = (until - begin) / 10_000
    levels = options.named_numbers([stop] if stop else None, "--stop", "W=500")
    condition = next((aj.Until(*level) for level in levels.items()), None)
    with progress("Solving"):
        run = aj.simulate(
            system,
            options.start_values(start),
            np.linspace(begin, until, points),
            solver=solver,
            dt=dt,
            max_steps=max_steps,
            key=jax.random.key(seed) if noisy else None,
            stop=condition,
        )

    own = own_states(system)
    each = [{"states": [name]} for name in own[:8]]
    pictures = [panels("States through time", "trajectory.png", run.plot, each)]
    if len(own) > 1:
        projection = "3d" if len(own) > 2 else None
        phase = functools.partial(run.plot, phase=own[:3])
        pictures.append(Picture("Phase portrait", "phase.png", phase, projection=projection))
    table = run.to_dataframe().dropna()
    report = Report(
        name="simulate",
        title=f"A run of {model}",
        answer=[run.summary(), *["This is one random path; `aquajax ensemble` runs many."] * noisy],
        json={
            "model": model,
            "parameters": system.parameters,
            "states": run.states,
            "units": table.attrs["units"],
            "ts": run.ts,
            "ys": run.ys,
            "stop_time": run.stop_time,
        },
        pictures=pictures,
        tables=[Table("Trajectory", table, "trajectory.csv", rows=11)],
        reading=[*describe_model(model, system), *([f"Steps of at most {dt:g}."] if dt else [])],
        inputs=model_inputs(model, force),
        seed=seed if noisy else None,
    )
    deliver(report, out, json)
