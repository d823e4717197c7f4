"""An extended Kalman filter for the farm's model, which slips and jumps do not bend.

Its state is the log of the size, the vigour and the spurt. A weighing is ordinary, follows a jump
in size, or is a slip; the three corrections are merged by their probabilities.

It runs in NumPy, with every crop and every point of the parameters side by side. That takes less
time on most farms than compiling it would.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from aquajax.calibration.farm._model import Conditions, FarmGrowth
from aquajax.calibration.farm._steps import Steps
from aquajax.core._model import with_values
from aquajax.numerics._types import Floats, Indices
from aquajax.solvers.ode._runge_kutta import RK4

# Entry by entry, and not as small arrays, all the arithmetic runs along `(run, point)`.
Vector: TypeAlias = Sequence[Floats]
Table = TypeVar("Table", Steps, Conditions, "_Fading")

DEGREES = 5
_INPUTS = ("stocked", "warmth", "crowding", "feed", "fed")
_MOST_GROWTH = 4.0
_STATES = range(3)
_RK4 = RK4.written_out(store=False)


class Errors(NamedTuple):
    """How weighings err, in logs.

    The usual `error` holds at the middle size, and goes with size to the power `exponent`. Jumps
    and slips have a chance and a scale. `learning` is how fast a crop's own record of surprises
    takes over from the farm's.
    """

    error: Floats
    exponent: Floats
    least: float
    jump_chance: Floats
    jump: Floats
    slip_chance: Floats
    slip: Floats
    learning: Floats


class Belief(NamedTuple):
    """A crop's `roughness` multiplies its `covariance` and the variance of its weighings."""

    mean: Vector
    covariance: Sequence[Vector]
    roughness: Floats

    def leading(self, runs: int) -> "Belief":
        mean = [entry[:runs] for entry in self.mean]
        covariance = _symmetric(lambda i, j: self.covariance[i][j][:runs])
        return Belief(mean, covariance, self.roughness[:runs])


class Trace(NamedTuple):
    """What the filter found at each step.

    The log size `expected` before the weighing has a `variance`, to which weighing adds `error`.
    `mean` is the state after it and `column` its covariance with the size, and `transition`
    holds the step's effect on the state: the matrix's first row, and the rest of its diagonal.
    """

    expected: Floats
    variance: Floats
    error: Floats
    likelihood: Floats
    slip: Floats
    jump: Floats
    mean: Floats
    column: Floats
    transition: Floats


class _Fading(NamedTuple):
    """A hidden departure over a step: the share `left`, its `integral` for a start of 1, and the
    variances that its noise gives to itself, to that integral, and to `both`."""

    left: Floats
    integral: Floats
    own: Floats
    both: Floats
    summed: Floats


class _Noise(NamedTuple):
    """What noise does over a step, whatever the state."""

    vigour: _Fading
    spurt: _Fading
    wander: Floats


def run_filter(model: FarmGrowth, errors: Errors, steps: Steps) -> Iterator[tuple[Indices, Trace]]:
    """The places among `steps` of each run's first step, with the findings there; then of its
    second; and so on. The parameters end in the axes `(1, point)`, and findings in `(run, point)`.
    """
    # With the longest runs first, those that are still going are always the leading ones.
    starts = np.flatnonzero(steps.first)
    lengths = np.diff(starts, append=len(steps.first))
    starts = starts[np.argsort(-lengths, kind="stable")]
    turns = [starts[: np.count_nonzero(lengths > turn)] + turn for turn in range(lengths.max())]
    steps = _rows(steps, np.concatenate(turns)[:, None])
    driven = with_values(model, {name: getattr(steps, name) for name in _INPUTS})
    conditions, growth = driven._conditions(steps.time - steps.length / 2, np), model._growth(np)
    # Most steps are of a few lengths.
    kinds, kind = np.unique(steps.length[:, 0] + 1j * steps.fed[:, 0], return_inverse=True)
    vigour, spurt, wander = _noise(model, kinds.real[:, None], kinds.imag[:, None])
    (smallest, *_, largest), middle = np.log(model.sizes), np.log(model.middle)

    def error(size: Floats, step: Steps) -> Floats:
        apart = np.minimum(np.maximum(size, smallest), largest) - middle
        usual = errors.error**2 * np.exp(2 * errors.exponent * apart)
        return usual * ((1 + 1 / step.precision) / 2) + errors.least**2 + step.sampling

    def at_start(step: Steps) -> Belief:
        variances = error(step.size, step), model.vigour_spread**2, model.spurt_spread**2
        zero = np.zeros_like(variances[0])
        covariance = _symmetric(lambda i, j: zero + (variances[i] if i == j else 0))
        return Belief([step.size + zero, zero, zero], covariance, zero + 1)

    rows = slice(0, 0)
    for places in turns:
        rows = slice(rows.stop, rows.stop + len(places))
        step, own = _rows(steps, rows), kind[rows]
        if rows.start == 0:
            belief = at_start(step)
            transition: Vector = [belief.roughness * entry for entry in (1, 0, 0, 1, 1)]
        else:
            rate = functools.partial(growth, _rows(conditions, rows))
            noise = _Noise(_rows(vigour, own), _rows(spurt, own), wander[own])
            belief = belief.leading(len(places))
            belief, transition = _predict(rate, model.floor, belief, step.length, noise)
        belief, trace = _correct(errors, belief, step, error(belief.mean[0], step), transition)
        yield places, trace


def _rows(table: Table, rows: Indices | slice) -> Table:
    return type(table)(*(None if column is None else column[rows] for column in table))  # type: ignore[arg-type]


def _noise(model: FarmGrowth, length: Floats, fed: Floats) -> _Noise:
    on_vigour, on_spurt, on_wander = with_values(model, {"fed": fed}).noise_factors()
    return _Noise(
        vigour=_fading(length, model.vigour_time, model.vigour_spread, on_vigour),
        spurt=_fading(length, model.spurt_time, model.spurt_spread, on_spurt),
        wander=(on_wander * model.wander) ** 2 * length,
    )


def _symmetric(entry: Callable[[int, int], Floats]) -> list[list[Floats]]:
    upper = {(i, j): entry(i, j) for i in _STATES for j in _STATES if i <= j}
    return [[upper[min(i, j), max(i, j)] for j in _STATES] for i in _STATES]


def _fading(length: Floats, time: float, spread: float, factor: Floats) -> _Fading:
    """The exact moments of an Ornstein-Uhlenbeck process and of its integral."""
    gone = -np.expm1(-length / time)
    return _Fading(
        left=1 - gone,
        integral=factor * time * gone,
        own=spread**2 * gone * (2 - gone),
        both=factor * spread**2 * time * gone**2,
        summed=(factor * spread * time) ** 2 * (2 * (length / time - gone) - gone**2),
    )


def _predict(
    growth: Callable[[Floats], Floats], floor: float, belief: Belief, length: Floats, noise: _Noise
) -> tuple[Belief, Vector]:
    """The belief a step later, and the entries of the transition that are not zero."""
    (size, vigour, spurt), slow, fast = belief.mean, noise.vigour, noise.spurt
    departure = slow.integral * vigour + fast.integral * spurt

    fastest = _MOST_GROWTH / (length + 1e-30)
    by_rate, by_floor = length + departure, floor * departure

    def rate(size: Floats) -> Floats:
        return np.minimum(growth(size), fastest)

    def change(_: float, size: Floats) -> Floats:
        return rate(size) * by_rate + by_floor

    first = rate(size)
    after = _RK4.step(change, 0.0, size, 1.0, first * by_rate + by_floor).y
    # In one dimension a small difference in size goes as the rate itself.
    g = rate(after)
    kept, loading = g / first, g + floor
    row = kept, loading * slow.integral, loading * fast.integral
    moved = [row[0] * a + row[1] * b + row[2] * c for a, b, c in belief.covariance]
    own = loading**2 * (slow.summed + fast.summed) + loading * noise.wander
    _, (_, slows, mixed), (_, _, fasts) = belief.covariance
    entries = {
        (0, 0): row[0] * moved[0] + row[1] * moved[1] + row[2] * moved[2] + own,
        (0, 1): slow.left * moved[1] + loading * slow.both,
        (0, 2): fast.left * moved[2] + loading * fast.both,
        (1, 1): slow.left**2 * slows + slow.own,
        (1, 2): slow.left * fast.left * mixed,
        (2, 2): fast.left**2 * fasts + fast.own,
    }
    mean, covariance = (
        [after, slow.left * vigour, fast.left * spurt],
        _symmetric(lambda i, j: entries[i, j]),
    )
    return Belief(mean, covariance, belief.roughness), (*row, slow.left, fast.left)


def _correct(
    errors: Errors, belief: Belief, step: Steps, error: Floats, transition: Vector
) -> tuple[Belief, Trace]:
    mean, covariance, roughness = belief
    surprise, total = np.where(step.weighed, step.size - mean[0], 0), covariance[0][0] + error
    leap = errors.jump**2 / roughness
    ordinary = _student(surprise, roughness * total, DEGREES)
    ordinary *= 1 - errors.jump_chance - errors.slip_chance
    jump = errors.jump_chance * _student(surprise, roughness * (total + leap), DEGREES)
    slip = errors.slip_chance * _student(surprise, roughness * total + errors.slip**2, 1)
    density, used = ordinary + jump + slip, step.weighed & ~step.first
    ordinary, jump = used * ordinary / density, used * jump / density

    column, apart = covariance[0], surprise**2 / roughness
    gain = [entry / total for entry in column]
    jump_gain = [entry / (total + leap) for entry in (column[0] + leap, *column[1:])]
    merged = [ordinary * a + jump * b for a, b in zip(gain, jump_gain, strict=True)]
    by_gain, by_jump_gain = ordinary * (apart - total), jump * (apart - total - leap)
    after = _symmetric(
        lambda i, j: (
            covariance[i][j]
            + by_gain * gain[i] * gain[j]
            + by_jump_gain * jump_gain[i] * jump_gain[j]
            - apart * merged[i] * merged[j]
        )
    )
    after[0][0] += jump * leap
    shock = (DEGREES + 1) * apart / (DEGREES * total + apart)
    rougher = roughness * (1 + used * errors.learning * (shock - 1))
    corrected = Belief([mean[i] + merged[i] * surprise for i in _STATES], after, rougher)
    return corrected, Trace(
        expected=mean[0],
        variance=roughness * covariance[0][0],
        error=roughness * error,
        likelihood=np.log(density) * used,
        slip=slip / density,
        jump=jump,
        mean=corrected.mean,  # type: ignore[arg-type]
        column=[rougher * entry for entry in after[0]],  # type: ignore[arg-type]
        transition=transition,  # type: ignore[arg-type]
    )


def _student(value: Floats, variance: Floats, degrees: int) -> Floats:
    """Student's density, for an odd number of degrees of freedom."""
    constant = math.gamma((degrees + 1) / 2) / math.gamma(degrees / 2) / (degrees * math.pi) ** 0.5
    base = 1 + value**2 / (degrees * variance)
    return constant / math.prod([base] * (degrees // 2 + 1), start=np.sqrt(variance))
