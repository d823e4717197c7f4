"""One round of an ensemble: blocks of paths, one after another on each device, into a tally."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from aquajax.numerics._blocks import power_of_two
from aquajax.numerics._devices import AXIS, Devices, on_each_device
from aquajax.numerics._trees import row
from aquajax.numerics._types import Count, PyTree, Values
from aquajax.solvers.montecarlo._paths import Inputs, Solves, block_runner
from aquajax.solvers.montecarlo._sketch import PILOT, Frames
from aquajax.solvers.montecarlo._tally import Block, Tally
from aquajax.solvers.sde._stepper import Course

_MOST_PADDED = 1024


@dataclasses.dataclass(frozen=True)
class Layout:
    """The shape of a round: `blocks` of `width` paths on each device. A new one recompiles.

    An `eager` round stops at its last path; a traced one has a fixed length, as gradients need.
    """

    devices: Devices
    width: int
    blocks: int
    times: int
    states: int
    levels: int
    antithetic: bool
    keep: bool
    sketched: bool
    eager: bool

    @property
    def paths(self) -> int:
        return len(self.devices) * self.blocks * self.width

    @property
    def padded_times(self) -> int:
        """The saved times that a round has room for. A spare one costs as a true one does."""
        padded = self.eager and self.times <= _MOST_PADDED
        return power_of_two(self.times - 1) + 1 if padded else self.times

    def empty_tally(self) -> Tally:
        return Tally.empty(self.times, self.states, self.levels, self.antithetic, self.sketched)

    def dealt(self, rows: Values) -> Values:
        """A round's worth of rows as `(device, block, path)`. Blocks go to the devices in turn."""
        return rows.reshape(self.blocks, len(self.devices), self.width, *rows.shape[1:]).swapaxes(
            0, 1
        )

    def gathered(self, dealt: Values) -> Values:
        """The inverse of `dealt`."""
        return dealt.swapaxes(0, 1).reshape(self.paths, *dealt.shape[3:])


class Kept(NamedTuple):
    """Whole paths, with the paths first. Those that failed are NaN."""

    ys: Values
    waits: Values


class _Gathered(NamedTuple):
    tally: Tally
    pilot: Kept | None


@eqx.filter_jit
def run_round(
    layout: Layout,
    course: Course | Solves,
    shared: Inputs,
    varying: Inputs,
    frames: Frames | None,
    span: Values,
) -> tuple[Tally, Kept]:
    """The tally of the paths in the range `span`, and for each device more of its paths.

    That is all of them if they are kept, and else the first few of its last block, for a pilot.
    """

    def on_device(common: PyTree, varying: Inputs) -> tuple[Tally, Kept | None]:
        course, shared, frames, span = common
        (first, last), many = span, len(layout.devices) > 1
        place = jax.lax.axis_index(AXIS).astype(np.uint32) if many else np.uint32(0)
        stride = np.uint32(len(layout.devices) * layout.width)
        run = block_runner(course, shared, varying)

        def add(so_far: _Gathered, turn: tuple[Count, Inputs]) -> tuple[_Gathered, Kept | None]:
            index, own = turn
            start = first + index * stride + place * np.uint32(layout.width)
            numbers = start + jnp.arange(layout.width, dtype=np.uint32)
            block, pilot = run(own, numbers, numbers < last), None
            if layout.sketched:
                pilot = Kept(block.rows[..., :PILOT], block.waits[..., :PILOT])
            tally = so_far.tally.added(block, numbers, numbers < last, frames)
            kept = _kept(layout, block) if layout.keep else None
            return _Gathered(tally, jax.lax.stop_gradient(pilot)), kept

        gathered = _Gathered(layout.empty_tally(), None)
        if layout.sketched:
            shapes = gathered.tally.paths.mean.shape, (layout.levels,)
            gathered = gathered._replace(pilot=Kept(*(jnp.zeros((*s, PILOT)) for s in shapes)))
        if layout.eager:
            needed = (last - first + stride - 1) // stride
            gathered, kept = _first_blocks(layout, needed, add, gathered, varying)
        else:
            turns = jnp.arange(layout.blocks, dtype=np.uint32), varying
            gathered, kept = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), gathered, turns)
        tally = gathered.tally.over_devices() if many else gathered.tally
        return tally, kept if layout.keep else gathered.pilot

    return on_each_device(on_device, layout.devices, (course, shared, frames, span), varying)


def _first_blocks(
    layout: Layout,
    count: Count,
    add: Callable[[_Gathered, tuple[Count, Inputs]], tuple[_Gathered, Kept | None]],
    gathered: _Gathered,
    varying: Inputs,
) -> tuple[_Gathered, Kept | None]:
    """A scan of `add` over the blocks that stops after `count` of them."""

    def turn(index: Count, so_far: tuple[_Gathered, Kept | None]) -> tuple[_Gathered, Kept | None]:
        gathered, kept = add(so_far[0], (index, row(varying, index)))
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return gathered, jax.tree.map(write, so_far[1], kept)

    shapes = (layout.times, layout.states), (layout.levels,)
    room = Kept(*(jnp.zeros((layout.blocks, layout.width, *shape)) for shape in shapes))
    return jax.lax.fori_loop(np.uint32(0), count, turn, (gathered, room if layout.keep else None))


def _kept(layout: Layout, block: Block) -> Kept:
    ok = jnp.repeat(block.ok[::2] & block.ok[1::2], 2) if layout.antithetic else block.ok
    parts = block.rows[:, : layout.states], block.waits
    return Kept(*(jnp.moveaxis(jnp.where(ok, x, jnp.nan), -1, 0) for x in parts))
