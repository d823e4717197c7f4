"""The equations of a periodic orbit, by multiple shooting.

The unknowns, a *point*, are the coordinates of the orbit at even times, then the logarithm of the
period, and last the value of the parameter that is varied.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aquajax.analysis.cycles._flow import Chart, Flow, Value, in_lanes
from aquajax.analysis.equilibria._conserved import unchanged_by
from aquajax.numerics._host import namespace, on_host
from aquajax.numerics._newton import with_jacobian
from aquajax.numerics._trees import frozen
from aquajax.numerics._types import Count, Matrix, Path, Scalar, State, Times
from aquajax.solvers._trajectory import Status

Point: TypeAlias = Float[Array, " unknown"] | np.ndarray
Residual: TypeAlias = Float[Array, " equation"]

_MAX_STEPS = 20_000


def segments(flow: Flow) -> int:
    """Into how many segments an orbit is cut. More suit an unstable orbit, but where the phase is
    free a sudden change drifts across their ends, which a jump must not do at all."""
    if flow.triggered:
        return 1
    return 32 if flow.period is not None and len(flow.densities) <= 32 else 8


class Phase(NamedTuple):
    """Where a free-running orbit starts: at `on_rates @ rates + on_state @ state == level`."""

    on_rates: State
    on_state: State
    level: Scalar


class Stretches(NamedTuple):
    """Solves from the coordinates `start` at the time `begin`, to the time `end`."""

    start: Path
    begin: Times
    end: Times


class Pieces(NamedTuple):
    """Where stretches end, and the derivatives of that in their start, their duration and the
    parameter."""

    end: Path
    by_start: Float[Array, "piece row column"]
    rate: Path
    by_value: Path
    status: Array


Solver: TypeAlias = Callable[[Stretches, Value], Pieces]


@final
class Shooting(eqx.Module):
    """Any sum that the model conserves is held at its total for the state `totals`, if given."""

    flow: Flow
    chart: Chart
    phase: Phase
    totals: State | None = None

    def nodes(self, point: Point) -> Path:
        nodes = point[:-2].reshape(segments(self.flow), -1)
        return namespace(point, *self.chart).where(self.chart.absent, 0.0, nodes)

    def period(self, point: Point) -> Scalar:
        return namespace(point).exp(point[-2]) if self.flow.period is None else self.flow.period

    def stretches(self, point: Point) -> Stretches:
        ts = self.period(point) * np.linspace(0, 1, segments(self.flow) + 1)
        return Stretches(self.nodes(point), ts[:-1], ts[1:])

    def solver(self) -> Solver:
        """The pieces of any stretches. Making it costs more than a call does."""
        return self.flow.solver(lambda flow: in_lanes(_pieces, (flow, self.chart)))

    def with_one_method(self, point: Point) -> Self:
        """The equations with only the method that this orbit needs, which halves the compiling."""
        flow = dataclasses.replace(self.flow, escalates=False)
        pieces = in_lanes(_pieces, (flow, self.chart))(self.stretches(point), point[-1:])
        method = dataclasses.replace(flow.method, watchful=False)
        method = method.stiffened() if (pieces.status == Status.STIFF).any() else method
        return dataclasses.replace(self, flow=dataclasses.replace(flow, method=method))

    def rate(self, t: Scalar, start: State, value: Value) -> State:
        state = self.chart.decode(start)
        return self.flow.rates(t, state, value) / self.chart.slope(state)

    def at(self, point: Point, shares: Times) -> Path:
        """The coordinates at these shares of the period, each reached from the node before it."""
        nodes, period = jnp.asarray(self.nodes(point)), self.period(point)
        before = jnp.clip(jnp.floor(frozen(shares) * len(nodes)), 0, len(nodes) - 1)
        stretches = Stretches(
            nodes[before.astype(int)], before / len(nodes) * period, shares * period
        )
        return _ends(self.flow, self.chart, stretches, point[-1:])

    def residual(self, point: Point) -> Residual:
        """The gap at the end of each segment, and then the condition on the phase."""
        ends = _ends(self.flow, self.chart, self.stretches(point), point[-1:])
        return self._gaps(point, ends) + self._spread(_conditions(self, self._own(point)))

    def linearised(self, point: Point) -> tuple[Residual, Matrix]:
        """The residual and its Jacobian, which takes only each segment's own."""
        stretches = self.stretches(point)
        pieces, (count, size) = self.solver()(stretches, point[-1:]), stretches.start.shape
        conditions, slopes = on_host(_linearised_conditions, self)(self._own(point))
        xp, unit = namespace(pieces.end), np.eye(count * size + 2)

        blocks = np.eye(count)[:, None, :, None] * pieces.by_start[:, :, None]
        by_nodes = blocks.reshape(count * size, -1) - np.roll(unit[:-2, :-2], size, axis=1)
        by_period = pieces.rate * (stretches.end[0] if self.flow.period is None else 0.0)
        jacobian = xp.column_stack([by_nodes, by_period.ravel(), pieces.by_value.ravel()])
        jacobian = xp.pad(jacobian, ((0, 1), (0, 0))) + self._spread(slopes) @ self._own(unit)
        # An absent species stays absent, however fast it would invade.
        gone = xp.pad(xp.tile(self.chart.absent, count), (0, 2))
        jacobian = xp.where(gone[:-1, None] | gone, unit[:-1], jacobian)
        return self._gaps(point, pieces.end) + self._spread(conditions), jacobian

    def conserved(self, value: Value) -> Count | int:
        """How many sums are conserved."""
        return 0 if self.totals is None else (self._sums(self.totals, value) != 0).any(axis=1).sum()

    def drift(self, start: State, value: Value) -> State:
        """A change of the coordinates in proportion to how far the conserved sums are off."""
        if self.totals is None:
            return 0 * start
        weights, state = self._sums(self.totals, value), self.chart.decode(start)
        slopes = frozen(weights * self.chart.slope(state) * ~self.chart.absent)
        size = (slopes**2).sum()
        return slopes.T @ weights @ (state - self.totals) / (size + (size == 0))

    def _sums(self, sound: State, value: Value) -> Matrix:
        """The weights of the sums that neither the events nor the rates change, at scattered times
        and states. At the state `sound` the rates must be defined."""
        flow, sizes = self.flow, self.chart.sizes
        scatter = np.random.default_rng(0).uniform(size=(4 * len(sizes) + 64, len(sizes) + 1))
        ts = scatter[:, 0] * (0.0 if flow.period is None else frozen(flow.period))
        states = sizes * 10 ** (2 * scatter[:, 1:] - 1.5)
        xp = namespace(tried := flow.sampled_rates(ts, states, value))
        defined = xp.isfinite(tried).all(axis=1, keepdims=True)
        rates = flow.sampled_rates(ts, xp.where(defined, states, frozen(sound)), value)
        touched = [
            any(e.change is not None or name in (*e.add, *e.remove) for e in flow.events)
            for name in flow.system.model.states
        ]
        return unchanged_by(xp.nan_to_num(rates).T, np.diag(touched) * 1.0)

    def _own(self, point: Point) -> Point:
        """The unknowns that the conditions depend on: the first node, and the last two."""
        return point[np.r_[: len(self.chart.sizes), -2:0]]

    def _spread(self, conditions: Array) -> Array:
        """The conditions in their rows: the drift joins the first gap, and the phase comes last."""
        size = len(self.chart.sizes)
        return (
            namespace(conditions).eye(segments(self.flow) * size + 1)[:, np.r_[:size, -1]]
            @ conditions
        )

    def _gaps(self, point: Point, ends: Path) -> Residual:
        xp = namespace(point, ends)
        gaps = ends - xp.roll(self.nodes(point), -1, axis=0)
        return xp.append(xp.where(self.chart.absent, point[:-2].reshape(gaps.shape), gaps), 0.0)


def _conditions(shooting: Shooting, own: Point) -> Array:
    """The drift of the conserved sums, which no gap could take up, and the phase."""
    start, value, phase = jnp.where(shooting.chart.absent, 0.0, own[:-2]), own[-1:], shooting.phase
    if shooting.flow.period is None:
        rate = shooting.rate(jnp.zeros(()), start, value)
        last = phase.on_rates @ rate + phase.on_state @ start - phase.level
    else:
        last = own[-2] - jnp.log(shooting.flow.period)
    return jnp.append(shooting.drift(start, value), last)


def _linearised_conditions(shooting: Shooting, own: Point) -> tuple[Array, Matrix]:
    return with_jacobian(lambda own: _conditions(shooting, own), jnp.asarray(own))


def _end(flow: Flow, chart: Chart, stretch: Stretches, value: Value) -> tuple[State, Count]:
    start, begin, end = stretch
    ts = jnp.stack([0.0, end - begin] if flow.period is None else [begin, end])
    run = flow.run(chart.decode(start), ts, value, _MAX_STEPS)
    return chart.encode(run.ys[-1]), run.status


def _ends(flow: Flow, chart: Chart, stretches: Stretches, value: Value) -> Path:
    return jax.vmap(lambda stretch: _end(flow, chart, stretch, value)[0])(stretches)


@eqx.filter_jit
def _pieces(setting: tuple[Flow, Chart], stretches: Stretches, value: Value) -> Pieces:
    def piece(stretch: Stretches) -> Pieces:
        def end(inputs: Array) -> tuple[State, tuple[State, Count]]:
            reached = _end(*setting, Stretches(inputs[:-2], stretch.begin, inputs[-2]), inputs[-1:])
            return reached[0], reached

        inputs = jnp.concatenate([stretch.start, stretch.end[None], value])
        slopes, (last, status) = jax.jacfwd(end, has_aux=True)(inputs)
        return Pieces(last, slopes[:, :-2], slopes[:, -2], slopes[:, -1], status)

    return jax.vmap(piece)(stretches)
