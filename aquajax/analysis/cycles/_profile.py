"""A converged orbit in detail: its samples, its extremes and its multipliers.

The orbit is halved again and again, wherever a cubic does not yet fit a piece or its Jacobian
stretches or squeezes too much for all its directions to be accurate.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from aquajax.analysis.cycles._floquet import Factors, Multipliers, by_size, floquet_multipliers
from aquajax.analysis.cycles._flow import Value
from aquajax.analysis.cycles._shooting import Pieces, Point, Shooting, Solver, Stretches
from aquajax.numerics._hermite import hermite
from aquajax.numerics._host import namespace, on_host, scan, while_loop
from aquajax.numerics._trees import take
from aquajax.numerics._types import Count, Flag, Path, Scalar, State, Times

SAMPLES = 256
_LANES, _SHORTEST, _FIT, _E_FOLDS = 32, 2.0**-24, 1e-5, 4.0


class Profile(NamedTuple):
    """`extremes` holds each state's least and greatest value, and `places` the shares of the period
    at which they fall. `deciding` holds the sorted multipliers with zeros for those that must be 1,
    and `error` how far those are off. `invasion` is the logarithm of an absent species' multiplier.
    `laps` is how many times the orbit goes round in its period."""

    states: Path
    extremes: Float[Array, "2 state"]
    places: Float[Array, "2 state"]
    multipliers: Multipliers
    deciding: Multipliers
    error: Scalar
    invasion: State
    laps: Count
    resolved: Flag


class _Mesh(NamedTuple):
    """Pieces in no order, with times as shares of the period. Spare rows have no length."""

    begin: Times
    length: Times
    start: Path
    end: Path
    first_rate: Path
    last_rate: Path
    jacobian: Factors
    misfit: Times
    strain: Times
    log_volume: Times

    def cubic(self, share: Array | float, period: Scalar) -> Array:
        """The Hermite cubic of each piece, at a `share` of its length."""
        time, rise = period * self.length[:, None], self.end - self.start
        return hermite(share, self.start, rise, time * self.first_rate, time * self.last_rate)

    def urgency(self) -> Times:
        """Above 1 for a piece that should be halved."""
        xp = namespace(self.length)
        strain, volume = xp.nan_to_num(xp.stack([self.strain, self.log_volume])) * (self.length > 0)
        # A multiplier too small for a float is zero however finely it is resolved.
        vanishes = (volume.sum() < -1000) & (xp.minimum(strain * _E_FOLDS, 30).sum() > 1500)
        need = xp.where(self.misfit > 1, 1e3 + xp.log1p(self.misfit), strain * ~vanishes)
        need = xp.where(self.length > 1 / SAMPLES, 1e9 * self.length, need)
        return xp.where(self.length > _SHORTEST, need, 0.0)


def profile(shooting: Shooting, point: Point) -> Profile:
    period, chart, free = shooting.period(point), shooting.chart, shooting.flow.period is None
    xp, mesh = namespace(point), _refined(shooting, point)
    mesh = take(mesh, xp.argsort(xp.where(mesh.length > 0, mesh.begin, 2.0)))
    multipliers = on_host(_multipliers, free)(mesh.jacobian, mesh.last_rate, mesh.length > 0)
    mesh = take(mesh, mesh.length > 0) if xp is np else mesh
    used = mesh.length > 0

    def at(shares: np.ndarray) -> Path:
        rows = take(mesh, xp.searchsorted(xp.where(used, mesh.begin, 2.0), shares, "right") - 1)
        return rows.cubic(((shares - rows.begin) / rows.length)[:, None], period)

    grid = np.linspace(0, 1, 33)[:, None]
    fine = mesh.cubic(xp.asarray(grid[..., None]), period)
    signed = xp.where(used[:, None], xp.stack([-fine, fine]), -xp.inf)
    signed = signed.reshape(2, -1, len(chart.sizes))
    extremes = signed.max(axis=1) * np.array([[-1], [1]])
    laps = np.arange(2, 17)
    samples, returns = xp.split(at(np.r_[np.arange(SAMPLES) / SAMPLES, 1 / laps]), [SAMPLES])
    back = xp.abs(returns - samples[0]).max(axis=1) < 1e-5 * xp.ptp(extremes, axis=0).max()

    distance = xp.abs(multipliers - 1)
    rank = xp.argsort(xp.argsort(xp.append(-1.0, distance[1:]) if free else distance))
    neutral = rank < free + shooting.conserved(point[-1:])
    own = xp.abs(xp.diagonal(mesh.jacobian, axis1=1, axis2=2))
    return Profile(
        states=chart.decode(xp.concatenate([samples, samples[:1]])),
        extremes=chart.decode(extremes),
        places=(mesh.begin + grid * mesh.length).ravel()[signed.argmax(axis=1)],
        multipliers=by_size(multipliers),
        deciding=by_size(xp.where(neutral, 0, multipliers)),
        error=xp.where(neutral, distance, 0).max(),
        invasion=xp.log(xp.where(used[:, None], own + 1e-300, 1.0)).sum(axis=0),
        laps=xp.where(back & free, laps, 1).max(),
        resolved=mesh.urgency().max() < 1e3,
    )


def blank_profile(xp: ModuleType, size: int) -> Profile:
    """What stands in for the profile of an orbit that was not found."""
    states, extremes = (
        xp.full((SAMPLES + 1, size), np.nan, float),
        xp.full((2, size), np.nan, float),
    )
    return Profile(
        states=states,
        extremes=extremes,
        places=extremes,
        multipliers=states[0] + 0j,
        deciding=states[0] + 0j,
        error=states[0, 0],
        invasion=states[0],
        laps=xp.ones((), int),
        resolved=xp.zeros((), bool),
    )


def _multipliers(free: bool, factors: Factors, rates: Path, used: Array) -> Multipliers:
    return floquet_multipliers(factors, rates if free else None, used)


def _refined(shooting: Shooting, point: Point) -> _Mesh:
    xp, nodes, chart = namespace(point), shooting.nodes(point), shooting.chart
    (count, size), room = nodes.shape, 2048 if nodes.shape[1] <= 32 else 512
    begin, period, solver = np.arange(count) / count, shooting.period(point), shooting.solver()
    ts, states = begin * period, chart.decode(nodes)
    rates = shooting.flow.sampled_rates(ts, states, point[-1:]) / chart.slope(states)
    coarse = _Mesh(
        begin=xp.asarray(begin),
        length=xp.full(count, 1 / count),
        start=nodes,
        end=xp.roll(nodes, -1, axis=0),
        first_rate=rates,
        last_rate=xp.roll(rates, -1, axis=0),
        jacobian=xp.zeros((count, size, size)),
        misfit=xp.zeros(count),
        strain=xp.zeros(count),
        log_volume=xp.zeros(count),
    )

    def unfinished(mesh: _Mesh) -> Flag:
        return (mesh.urgency().max() > 1) & ((mesh.length > 0).sum() <= room - 2 * _LANES)

    def halve(mesh: _Mesh) -> _Mesh:
        rows = xp.argsort(-(urgency := mesh.urgency()))[:_LANES]
        used, chosen = mesh.length > 0, urgency[rows] > 1
        swing = xp.ptp(xp.where(used[:, None], mesh.start, nodes[0]), axis=0)
        whole = take(mesh, xp.where(chosen, rows, 0))
        whole = whole._replace(length=xp.where(chosen, whole.length, 0.0))
        halves = _halves(solver, period, point[-1:], whole, swing)
        spare = used.sum() + np.arange(_LANES)
        places = xp.stack([xp.where(chosen, rows, spare + _LANES), spare])
        return jax.tree.map(lambda old, new: _put(old, places, new), mesh, halves)

    empty = jax.tree.map(lambda x: xp.zeros((room, *x.shape[1:])), coarse)
    first = jax.tree.map(lambda old, new: _put(old, np.arange(count), new), empty, coarse)
    return while_loop(xp, unfinished, halve, first)


def _put(table: Array, rows: Array | np.ndarray, new: Array) -> Array:
    if not isinstance(table, np.ndarray):
        return table.at[rows].set(new)
    table[rows] = new
    return table


def _halves(solver: Solver, period: Scalar, value: Value, whole: _Mesh, swing: State) -> _Mesh:
    """Both halves of each piece, along a new first axis."""
    xp, length = namespace(value), whole.length / 2

    def solve(start: Path, begin: Times) -> tuple[Path, Pieces]:
        pieces = solver(Stretches(start, begin * period, (begin + length) * period), value)
        return pieces.end, pieces

    begins = xp.stack([whole.begin, whole.begin + length])
    pieces = scan(xp, solve, whole.start, begins)
    starts = xp.stack([whole.start, pieces.end[0]])
    first_rates = xp.stack([whole.first_rate, pieces.rate[0]])

    allowed = _FIT * xp.minimum(swing, 1.0) + 1e-8 * (1 + xp.abs(whole.start))
    solved = whole._replace(end=pieces.end[1], last_rate=pieces.rate[1])
    misfit = (xp.abs(solved.cubic(0.5, period) - pieces.end[0]) / allowed).max(axis=-1)
    # Of two halves, one that is far smoother than the other does not hold the jump.
    trapezoid = period * length[:, None] * (first_rates + pieces.rate) / 2
    rough = (xp.abs(pieces.end - starts - trapezoid) / allowed).max(axis=-1)
    stretches = xp.abs(xp.linalg.eigvals(xp.nan_to_num(pieces.by_start, posinf=0, neginf=0)))
    return _Mesh(
        begin=begins,
        length=xp.stack([length, length]),
        start=starts,
        end=pieces.end,
        first_rate=first_rates,
        last_rate=pieces.rate,
        jacobian=pieces.by_start,
        misfit=xp.where(rough > 1e-3 * rough[::-1], misfit, xp.minimum(misfit, rough / 100)),
        strain=xp.abs(xp.log(stretches + 1e-300)).max(axis=-1) / _E_FOLDS * xp.isfinite(rough),
        log_volume=xp.maximum(xp.log(stretches + 1e-300), -30).sum(axis=-1),
    )
