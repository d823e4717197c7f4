"""Running statistics of paths. Their size does not depend on how many paths they hold."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from aquajax.numerics._devices import AXIS
from aquajax.numerics._types import Values
from aquajax.numerics._xla import as_one_kernel, stored
from aquajax.solvers.montecarlo._sketch import BINS, Frame, Frames, add_counts, arrays_for, places

NO_PATH = np.iinfo(np.int32).max


@final
class Block(eqx.Module):
    """A block of finished paths, with the paths last.

    `rows` is `(time, state)`, followed along the states' axis by the chance of having crossed each
    level. `waits` is the time from the start until each level was crossed, or infinity.
    """

    rows: Array
    waits: Array
    ok: Array
    negative: Array
    coarse: Array


@final
class Moments(eqx.Module):
    """A count, a mean, and the sum of squares about that mean."""

    count: Values
    mean: Values
    squares: Values

    @classmethod
    def of(cls, values: Array, counted: Array) -> "Moments":
        count = counted.sum(dtype=np.int32)
        values = jnp.where(counted, values, 0)
        mean = _fold(jnp.add, values) / jnp.maximum(count, 1).astype(values.dtype)
        deviations = jnp.where(counted, values - mean[..., None], 0)
        return cls(count, mean, _fold(jnp.add, deviations**2))

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both sets, by Chan, Golub and LeVeque's rule, which cancels no digits."""
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count.astype(gap.dtype) / (count + (count == 0)).astype(gap.dtype)
        between = gap * (gap * (share * self.count.astype(gap.dtype)))
        return Moments(count, self.mean + share * gap, self.squares + other.squares + between)

    def over_devices(self) -> "Moments":
        count, weight = jax.lax.psum(self.count, AXIS), self.count.astype(self.mean.dtype)
        mean = jax.lax.psum(self.mean * (weight / jnp.maximum(count, 1).astype(weight.dtype)), AXIS)
        gap = self.mean - mean
        return Moments(count, mean, jax.lax.psum(self.squares + gap * (gap * weight), AXIS))


@final
class Tally(eqx.Module):
    """Everything that is known about the paths so far.

    `pairs` are the moments of the means of antithetic pairs. `least` and `most` are extremes, and
    `totals` are counts; each is a dictionary so that one rule merges all of its entries.
    """

    paths: Moments
    pairs: Moments | None
    least: Mapping[str, Values]
    most: Mapping[str, Values]
    totals: Mapping[str, Values]

    @classmethod
    def empty(cls, times: int, states: int, levels: int, paired: bool, sketched: bool) -> "Tally":
        rows, waits, zero = jnp.zeros((times, states + levels)), jnp.zeros(levels), jnp.int32(0)
        moments = Moments(zero, rows, rows)
        totals = dict.fromkeys(("failed", "negative", "coarse"), zero)
        if sketched:
            totals["values"] = jnp.zeros((times, states, BINS), np.int32)
            totals["waits"] = jnp.zeros((levels, BINS), np.int32)
        least = {"rows": rows + jnp.inf, "waits": waits + jnp.inf, "failure": zero + NO_PATH}
        most = {"rows": rows - jnp.inf, "waits": waits - jnp.inf}
        return cls(moments, moments if paired else None, least, most, totals)

    def added(self, block: Block, numbers: Array, wanted: Array, frames: Frames | None) -> "Tally":
        """The tally with the `wanted` paths of a block. `frames` are those of values and waits."""
        new, binned = as_one_kernel(_summarised)(
            block, numbers, wanted, frames, self.pairs is not None
        )
        totals = {name: self.totals[name] + count for name, count in new.totals.items()}
        totals |= {name: add_counts(self.totals[name], at) for name, at in binned.items()}
        return self._with(new, totals)

    def merged(self, other: "Tally") -> "Tally":
        return self._with(other, {k: x + other.totals[k] for k, x in self.totals.items()})

    def until(self, times: int) -> "Tally":
        """The tally of the first so many saved times."""
        cut = jax.tree.map(lambda x: x[:times] if x.ndim > 1 else x, self)
        waits = {name: counts for name, counts in self.totals.items() if name == "waits"}
        return dataclasses.replace(cut, totals={**cut.totals, **waits})

    def over_devices(self) -> "Tally":
        """The tally of all devices' paths, on each of them."""
        return Tally(
            self.paths.over_devices(),
            None if self.pairs is None else self.pairs.over_devices(),
            jax.lax.pmin(stop_gradient(self.least), AXIS),
            jax.lax.pmax(stop_gradient(self.most), AXIS),
            jax.lax.psum(self.totals, AXIS),
        )

    def _with(self, other: "Tally", totals: Mapping[str, Values]) -> "Tally":
        xp = arrays_for(self, other)
        return Tally(
            self.paths.merged(other.paths),
            None if self.pairs is None or other.pairs is None else self.pairs.merged(other.pairs),
            jax.tree.map(xp.minimum, self.least, other.least),
            jax.tree.map(xp.maximum, self.most, other.most),
            totals,
        )


def pilot_frames(rows: Values, waits: Values, densities: np.ndarray, span: Values) -> Frames:
    """Frames for the states and for the waits, from the pilot's paths."""
    xp = arrays_for(rows, waits, span)
    waits = xp.where(xp.isfinite(waits), waits, span).astype(rows.dtype)
    return Frame.of(rows[:, : len(densities)], densities), Frame.of(waits, np.True_)


def _summarised(
    block: Block, numbers: Array, wanted: Array, frames: Frames | None, paired: bool
) -> tuple[Tally, dict[str, Array]]:
    """The tally of one block without its sketches, and the places of its values in them."""
    ok, pairs = block.ok & wanted, None
    if paired:
        # A path whose partner failed is no longer half of an unbiased pair, and is left out too.
        both = ok[::2] & ok[1::2]
        ok = jnp.repeat(both, 2)
        pairs = Moments.of((block.rows[..., ::2] + block.rows[..., 1::2]) / 2, both)
    ok = stored(ok)
    fixed = stop_gradient({"rows": block.rows, "waits": block.waits})
    counted = {"rows": ok, "waits": ok & jnp.isfinite(fixed["waits"])}
    least, most = (
        {name: _fold(pick, jnp.where(counted[name], x, worst)) for name, x in fixed.items()}
        for pick, worst in ((_lesser, jnp.inf), (_greater, -jnp.inf))
    )
    least["failure"] = jnp.where(wanted & ~block.ok, numbers.astype(np.int32), NO_PATH).min()
    flags = {"failed": ~ok, "negative": block.negative, "coarse": block.coarse}
    totals = {name: (flag & wanted).sum(dtype=np.int32) for name, flag in flags.items()}
    binned = {}
    if frames is not None:
        binned["values"] = places(frames[0], fixed["rows"][:, : frames[0].scale.shape[1]], ok)
        binned["waits"] = places(frames[1], fixed["waits"], counted["waits"])
    return Tally(Moments.of(block.rows, ok), pairs, least, most, totals), binned


def _lesser(a: Array, b: Array) -> Array:
    return jnp.where(a < b, a, b)


def _greater(a: Array, b: Array) -> Array:
    return jnp.where(a > b, a, b)


def _fold(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """Reduce the last axis, a power of two long. XLA vectorises halving, but not a reduction."""
    while (size := values.shape[-1]) > 1:
        parts = jnp.split(values, min(size, 16), axis=-1)
        values = stored(functools.reduce(combine, parts))
    return values[..., 0]
