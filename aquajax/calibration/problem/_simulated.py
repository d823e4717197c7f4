"""One lane solved by `simulate`: with a memory, or with a solver of the user's."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from aquajax.calibration.problem._crossings import with_numbers
from aquajax.calibration.problem._system import Change, Lanes, Stops, System
from aquajax.core._events import Event
from aquajax.core._forced import Forced
from aquajax.core._model import Model, Wrapper
from aquajax.numerics._types import Path, Scalar, Times


@final
class _Legs(eqx.Module):
    """An input that runs from `first` to `last` on the leg between each two `times`."""

    times: Times = eqx.field(metadata={"parameter": False})
    first: Times = eqx.field(metadata={"parameter": False})
    last: Times = eqx.field(metadata={"parameter": False})

    def __call__(self, t: Scalar) -> Scalar:
        leg = jnp.searchsorted(self.times[1:-1], t)
        width = self.times[leg + 1] - self.times[leg]
        share = (t - self.times[leg]) / jnp.where(width > 0, width, 1)
        return self.first[leg] + share * (self.last[leg] - self.first[leg])


def simulated(system: System, lane: Lanes) -> tuple[Path, Scalar]:
    """The states at each stop, and the number of steps."""
    from aquajax.solvers._simulate import simulate

    route, stops = system.route, lane.stops
    assert route is not None
    model, times = system.filled(lane.unknowns), jnp.append(stops.start_time, stops.each.time)
    if (inputs := stops.each.inputs) is not None:
        legs = {name: _Legs(times, *inputs[..., i].T) for i, name in enumerate(system.inputs)}
        model = forced(model, jumps=times, **legs)
    y0, events = (
        system.started(lane.unknowns, stops.y0),
        [*_events(system, stops), *with_numbers(system.triggers, stops.crossings)],
    )
    options = {"solver": route.solver, "dt": route.dt, "events": events, "throw": False}
    if route.grid is None:
        most = 5000 + 20 * times.size
        run = simulate(model, y0, times, rtol=1e-8, max_steps=most, **options)  # type: ignore[arg-type]
        return run.ys[1:], jnp.asarray(run.steps, float)
    grid = np.array(route.grid)
    run = simulate(model, y0, grid, **options)  # type: ignore[arg-type]
    return run.ys[jnp.searchsorted(grid, times[1:])], jnp.asarray(np.ptp(grid) / route.dt)


def forced(model: Model, /, **forcing: object) -> Model:
    """`Forced(model, ...)`, inside any wrapper that must be the outermost."""
    if isinstance(model, Wrapper) and model._outermost:
        return eqx.tree_at(lambda m: m.model, model, Forced(model.model, **forcing))
    return Forced(model, **forcing)


def _events(system: System, stops: Stops) -> list[Event]:
    """The changes at the stops. Those that do nothing are put at the end, where none happens."""
    if stops.each.change is None:
        return []
    change: Change = stops.each.change
    time, states = jnp.asarray(stops.each.time), system.model.states

    def when(happens: Array) -> Array:
        return jnp.where(happens, time, time[-1] if grid is None else grid[-1])

    grid = system.route and system.route.grid
    sized = Event(
        when(jnp.any((change.removed != 0) | (change.added != 0), axis=1)),
        remove=dict(zip(states, change.removed.T, strict=True)),
        add=dict(zip(states, change.added.T, strict=True)),
    )
    functions = enumerate(system.changes or (), 1)
    return [sized, *(Event(when(jnp.equal(change.kind, k)), change=f) for k, f in functions)]
