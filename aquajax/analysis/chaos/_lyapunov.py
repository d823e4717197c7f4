"""Lyapunov exponents: the long-run rates at which nearby runs part."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from aquajax._errors import InputError
from aquajax._progress import progress
from aquajax._wording import with_unit
from aquajax.analysis._labels import Labels
from aquajax.analysis.chaos._growth import BLOCKS, Growth, growth
from aquajax.analysis.cycles._flow import Flow
from aquajax.core import _checks
from aquajax.core._batch import batch_size, broadcast, member
from aquajax.core._events import Events
from aquajax.core._lags import lags_of, rough_past, with_chains
from aquajax.core._model import Model
from aquajax.core._start import check_coverage, checked_start
from aquajax.numerics._devices import map_over_devices
from aquajax.numerics._host import in_float64, namespace, to_numpy
from aquajax.numerics._status import WithStatus, guarded
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Number, PyTree, Start, State, Times, Values
from aquajax.solvers._start import full_start
from aquajax.solvers._trajectory import Status
from aquajax.solvers.ode._methods import SolverChoice, choose_method

if TYPE_CHECKING:
    import pandas as pd


@final
class Lyapunov(WithStatus, eqx.Module):
    """Lyapunov exponents per unit of time, largest first; in a batch, one row per member.

    `errors` are standard errors. `running[..., i, :]` is the estimate as it stood at `ts[i]`, and
    `status` is a `Status` code. An exponent of minus infinity belongs to a direction that an event
    wipes out, or that shrinks too fast to measure.
    """

    _codes: ClassVar = Status

    values: Values
    errors: Values
    ts: Values
    running: Values
    status: Array
    _drifting: Values
    _lacking: Values
    _rough: Values
    _varied: dict[str, Values]
    _labels: Labels = eqx.field(static=True)

    @property
    def chaotic(self) -> Values:
        """Whether the largest exponent is above zero by more than four standard errors, and by
        enough to have stretched a disturbance a thousandfold."""
        least = np.log(1e3) / (self.ts[..., -1] - self.ts[..., 0])
        return (self.values[..., 0] > 4 * self.errors[..., 0]) & (self.values[..., 0] > least)

    @property
    def warnings(self) -> tuple[str, ...]:
        notes = []
        if drifting := int(np.sum(self._drifting)):
            where = f" in {drifting} members" if np.ndim(self.status) else ""
            notes.append(
                f"The first and second halves of the run disagree{where}, so it may not have "
                "settled. Raise transient and horizon."
            )
        if np.any(self.chaotic & self._lacking):
            notes.append(
                "A species is absent, or fell below 1e-120 and was taken to be. A positive "
                "exponent may be the rate at which it would invade, and no sign of chaos."
            )
        if np.isneginf(self.values).any():
            notes.append("An exponent given as -inf shrinks too abruptly to be measured.")
        return (*notes, *rough_past(np.nan_to_num(self._rough)))

    def summary(self) -> str:
        ok = np.asarray(self.ok)
        if ok.ndim:
            chaotic = int(np.sum(self.chaotic))
            return f"Of {ok.size} members, {chaotic} are chaotic, and {ok.size - ok.sum()} failed."
        if not ok:
            return f"The run failed. {self.message}"
        value, error = float(self.values[0]), float(self.errors[0])
        unit = self._labels.time_unit
        largest = with_unit(f"{value:.4g} ± {error:.2g}", f"1/{unit}" if unit else "")
        if self.chaotic:
            doubling = with_unit(f"{np.log(2) / value:.3g}", unit)
            verdict = f"Chaotic: nearby runs part twofold in a time of {doubling}"
        elif value < -4 * error:
            verdict = "Not chaotic: nearby runs come together"
        else:
            verdict = "No chaos is shown: over this horizon, nearby runs neither part nor join"
        return f"{verdict}. The largest Lyapunov exponent is {largest}."

    def to_dataframe(self) -> pd.DataFrame:
        """One row per exponent; in a batch, one per member, with the parameters that differ."""
        import pandas as pd

        if not np.ndim(self.status):
            return pd.DataFrame({"exponent": self.values, "standard error": self.errors})
        columns = dict(self._varied) or {"member": np.arange(len(self.values))}
        for i in range(self.values.shape[-1]):
            columns |= {f"exponent {i + 1}": self.values[:, i], f"error {i + 1}": self.errors[:, i]}
        return Labels.extended(pd.DataFrame(columns), {"chaotic": self.chaotic})


@in_float64
def lyapunov_exponents(
    model: Model,
    y0: Start = None,
    *,
    horizon: Number,
    transient: Number | None = None,
    count: int | None = None,
    events: Events = None,
    period: Number | None = None,
    solver: SolverChoice = None,
    throw: bool = True,
) -> Lyapunov:
    """The Lyapunov exponents of the run from `y0` at time 0 to `horizon`, with standard errors.

    A model with arrays of parameter values, or a `y0` with several rows, is a batch, which runs on
    every device and gives each member a status. It also works under `jit` and `vmap`.

    - `transient`: how much of the run is left out; by default its first tenth.
    - `count`: how many of the largest exponents to find; by default all, or with a fixed delay,
      which has infinitely many, two more than the states. If it is stiff, a few cost far less.
    - `events`, `solver`: as for `simulate`.
    - `period`: repeat the events and the forcing of the first `period` for ever.
    - `throw`: whether the failure of a single run raises. If not, read `.ok` and `.message`.
    """
    flow = Flow.of(model, events, choose_method(solver, rtol=1e-8), "lyapunov_exponents")
    usual = len(model.states) + 2 if lags_of(with_chains(model)) else len(flow.densities)
    model, horizon = flow.system.model, _checks.positive(horizon, "horizon")
    transient = horizon / 10 if transient is None else _checks.finite(transient, "transient", 0)
    if np.ndim(horizon) or np.ndim(transient):
        raise InputError("horizon and transient must each be one number.")
    if not is_traced((horizon, transient)) and transient >= horizon:
        raise InputError(f"transient is {transient:g}. Give one shorter than the horizon.")
    count = usual if count is None else _checks.count(count, "count", most=len(model.states))
    flow = flow if period is None else flow.repeating(period)
    check_coverage(model, np.array([0.0, 1.0]) * (horizon if period is None else flow.period))
    starts, members = checked_start(model, y0, batched=True), batch_size(model)
    edges = transient + (horizon - transient) * np.linspace(0, 1, BLOCKS + 1)
    if is_traced((flow, starts, edges)):
        flow, starts, edges = _undifferentiable((flow, starts, edges))
    model = flow.system.model

    first = member(model, 0)
    members = len(starts) if starts.ndim > 1 else members
    own = eqx.filter(model if members is None else broadcast(model, members), eqx.is_array)

    def solve(flow: Flow, starts: State, edges: Times) -> Growth:
        flow = eqx.tree_at(lambda flow: flow.system.model, flow, first)
        if members is None:
            return _single((own, starts), flow, edges, count)
        batch = own, jnp.broadcast_to(starts, (members, starts.shape[-1]))
        return map_over_devices(_member, batch, flow, edges, count)

    with progress("Following nearby runs"):
        found = flow.solver(lambda flow: functools.partial(solve, flow))(starts, edges)
    varied = {
        name: value
        for name, value in model.parameters.items()
        if np.ndim(value) == 1 and not np.ndim(first.parameters[name])
    }
    parts = found, edges, varied
    with np.errstate(invalid="ignore"):
        result = _result(*(parts if is_traced(parts) else to_numpy(parts)), Labels.of(first))
    return guarded(result, result.status, Status) if throw and members is None else result


def _member(own: tuple[Model, State], flow: Flow, edges: Times, count: int) -> Growth:
    model = eqx.combine(own[0], flow.system.model)
    flow = eqx.tree_at(lambda flow: flow.system.model, flow, model)
    return growth(flow, full_start(model, own[1], 0.0), edges, count)


_single = eqx.filter_jit(_member)


def _result(found: Growth, edges: Times, varied: dict[str, Values], labels: Labels) -> Lyapunov:
    """The means of the blocks, whose scatter gives the error."""
    xp = namespace(found.rates, edges)
    rates = xp.where(found.lost[..., None, :], -xp.inf, found.rates)
    rates = xp.where(found.status[..., None, None] == 0, rates, xp.nan)
    rates = xp.take_along_axis(rates, xp.argsort(-rates.mean(axis=-2))[..., None, :], axis=-1)
    halves = rates.reshape(*rates.shape[:-2], 2, BLOCKS // 2, -1)
    apart = xp.abs(halves[..., 0, :, :].mean(axis=-2) - halves[..., 1, :, :].mean(axis=-2))
    scatter = xp.sqrt(halves[..., 1, :, :].var(axis=-2, ddof=1) / (BLOCKS / 4))
    # A disturbance's size is known only to within a factor of order one, as it turns.
    floor = 1 / (edges[-1] - edges[0])
    return Lyapunov(
        values=rates.mean(axis=-2),
        errors=xp.hypot(rates.std(axis=-2, ddof=1) / BLOCKS**0.5, floor),
        ts=edges[1:],
        running=xp.cumsum(rates, axis=-2) / np.arange(1, BLOCKS + 1)[:, None],
        status=found.status,
        _drifting=(apart > 5 * scatter + 10 * floor).any(axis=-1),
        _lacking=found.absent.any(axis=-1),
        _rough=found.rough,
        _varied=varied,
        _labels=labels,
    )


@eqx.filter_custom_jvp
def _undifferentiable(inputs: PyTree) -> PyTree:
    return inputs


@_undifferentiable.def_jvp
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    raise InputError(
        "lyapunov_exponents has no derivative: along a chaotic run it would grow without bound. "
        "Compare a batch of values, or differentiate the multipliers of periodic_orbit."
    )
