"""The one compiled program of a fit: predictions and their Jacobian for a block of solves.

Every start, pond, profile point and draw is a lane of that block. So the number of ponds, their
pooling, the bounds and the priors never cause a recompile; only the model, its unknowns and the
length of the longest pond, rounded up to a power of two, do. The growth curves of the catalogue
compile nothing at all.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aquajax.calibration.problem._system import Belief, Ending, Lanes, System
from aquajax.calibration.problem._timeline import Shapes, Timeline
from aquajax.numerics._blocks import block_indices
from aquajax.numerics._devices import on_each_device, usable_devices
from aquajax.numerics._host import Packed
from aquajax.numerics._types import Count, Floats, Values
from aquajax.numerics._xla import as_one_kernel, small_loop_options
from aquajax.solvers._trajectory import Status

_GROUPS = 32
_CELLS_PER_DEVICE = 2**16


@final
@dataclasses.dataclass(frozen=True)
class Effort:
    """How a solve is run: its tolerance, its budget of steps, and its pull towards the data.

    While no more than the `excused` share of solves is stiff, they fail, which saves compiling.
    """

    rtol: float = 1e-9
    steps: int = 20_000
    pull: float = 0.0
    excused: float = 0.0

    def settings(self, timeline: Timeline) -> Floats:
        return np.array([self.rtol, self.steps + 2 * timeline.rows, self.pull])


class Prediction(NamedTuple):
    """`values` is (batch, part, point, quantity), and `jacobian` adds an axis for the unknowns.

    Part 0 is the centre of each observation, and a filter adds its log standard deviation as part
    1. `ending` is (batch, solve, ...).
    """

    values: Floats
    jacobian: Floats
    ending: Ending


class Program(NamedTuple):
    """What a compiled step depends on. The first two are a `Packed` system's."""

    others: tuple[object, ...]
    structure: object
    unknowns: int
    noises: int
    shapes: Shapes
    devices: tuple[jax.Device, ...]
    stiff: bool


def predict(system: System, lanes: Lanes) -> tuple[Float[Array, "part row quantity lane"], Ending]:
    # These load the solvers, and Diffrax with them.
    from aquajax.calibration.problem._filter import run_filter
    from aquajax.calibration.problem._shooting import shoot

    if system.filtered:
        return run_filter(system, lanes)
    values, ending = shoot(system, lanes)
    return values[None], ending


def linearise(
    function: Callable[[Array], tuple[Array, Ending]], inputs: Float[Array, "input lane"]
) -> Prediction:
    """A prediction with the lanes last, and its derivatives through the solve.

    Lanes do not affect each other, so one direction serves for the same input of all of them.
    """

    def along(direction: Array) -> tuple[Array, Array, Ending]:
        return jax.jvp(function, (inputs,), (direction + jnp.zeros_like(inputs),), has_aux=True)

    directions = jnp.eye(len(inputs))[..., None]
    return Prediction(*jax.vmap(along, out_axes=(None, -2, None))(directions))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=64)
def block_program(program: Program) -> Callable[[list[Array | None], Values, Values], Prediction]:
    """The compiled step of a fit.

    It takes the system's arrays, a block (device, group, packed row, lane), and how many of each
    device's groups are in use. A group runs in step, and so waits only for its own lanes.
    """
    cuts = np.cumsum([program.unknowns, program.noises, 3])

    @as_one_kernel
    def group(arrays: list[Array | None], packed: Array) -> Prediction:
        values, noise, effort, stops = jnp.split(packed, cuts)
        lanes = Lanes(values, noise, program.shapes.unpack(stops), *effort)
        system = Packed(arrays, program.others, program.structure).unpack()
        found = linearise(lambda values: predict(system, lanes._replace(unknowns=values)), values)
        return jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), found)

    def on_device(arrays: list[Array | None], own: tuple[Array, Count]) -> tuple[None, Prediction]:
        block, used = own

        def fill(i: Count, found: Prediction) -> Prediction:
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=i, axis=0)
            return jax.tree.map(put, found, group(arrays, block[i]))

        shapes = jax.eval_shape(group, arrays, block[0])
        blank = jax.tree.map(lambda s: jnp.zeros((len(block), *s.shape), s.dtype), shapes)
        return None, jax.lax.fori_loop(0, used, fill, blank)

    def step(arrays: list[Array | None], block: Array, used: Array) -> Prediction:
        return on_each_device(on_device, program.devices, arrays, (block, used))[1]

    return jax.jit(step, compiler_options=small_loop_options(program.devices[0].platform))


@final
class _Curve:
    """A growth curve of the catalogue at each point of a timeline, in NumPy."""

    def __init__(self, system: System, timeline: Timeline) -> None:
        stops, model = timeline.shapes.unpack(timeline.packed.T), system.model
        self.names, self.laws = [target.source for target in system.targets], system.laws
        self.pond, self.elapsed = timeline.owner, stops.each.time[0] - stops.start_time
        starts = stops.y0[0][np.unique(self.pond, return_index=True)[1]]
        self.known = {**model.parameters, model.states[0]: starts}
        self.solved = model._solved  # type: ignore[attr-defined]

    @np.errstate(all="ignore")
    def __call__(self, unknowns: Floats) -> Prediction:
        given = {name: np.full(unknowns.shape[:2], value) for name, value in self.known.items()}
        given |= zip(self.names, np.moveaxis(unknowns, -1, 0), strict=True)
        y, slopes = self.solved(given, self.pond, self.elapsed)
        values = np.stack([law.scaled(y) for law in self.laws], axis=-1)
        jacobian = np.empty((*values.shape, len(self.names)))
        for (q, law), (i, name) in itertools.product(enumerate(self.laws), enumerate(self.names)):
            np.divide(slopes[name], y if law.log else 1, out=jacobian[..., q, i])
        ending = Ending(Belief(y[..., None]), np.broadcast_to(1.0, y.shape))
        return Prediction(values[:, None], jacobian[:, None], ending)


@final
class Predictor:
    """Runs a timeline through the compiled step, a block at a time, always in float64.

    Solves that turn out stiff are run again by the stiff scheme, and once most do, `system` takes
    that scheme from the first. `work` counts all steps so far, weighted by what each costs, and
    `excused` the stiff solves that were left to fail.
    """

    def __init__(self, system: System, timeline: Timeline) -> None:
        self.system, self.timeline, self.work = system, timeline, 0.0
        self.excused = self._solves = self._stiff_solves = 0
        # Lineax, on which implicit solvers rest, cannot be traced under shard_map. A closed form
        # takes less time than handing it to another device does.
        alone = system.closed_form or (system.route and system.route.solver)
        self.devices = usable_devices()[: 1 if alone else None]
        self._unknowns = sum(len(t.entries) for t in system.targets if t.role != "noise")
        self.arrays = Packed.of(system).arrays
        self._curve = _Curve(system, timeline) if system.in_numpy else None
        numbers = sum(leaf.size for leaf in self.arrays if leaf is not None)
        self._states = len(system.model.states) ** (1 + system.filtered)
        self._work_a_step = (self._unknowns + 1) * (self._states + numbers / 10)
        self._programs = dict[bool, Program]()

    def __call__(self, unknowns: Floats, noise: Floats, effort: Effort) -> Prediction:
        """Predict the timeline's points for `unknowns` (batch, pond, unknown) and `noise`
        (batch, noise)."""
        if self._curve is not None:
            self.work += self._work_a_step * len(unknowns) * len(self.timeline.owner)
            return self._curve(unknowns)
        timeline, batch = self.timeline, (len(unknowns), len(self.timeline.owner))
        parts = [unknowns[:, timeline.owner], noise[:, None], effort.settings(timeline)]
        parts = [
            np.broadcast_to(part, (*batch, part.shape[-1])) for part in (*parts, timeline.packed)
        ]
        rows = np.concatenate(parts, axis=-1).reshape(batch[0] * batch[1], -1)
        found = self._run(rows, self.program(noise.shape[-1], self.system.stiff))
        stiff = np.flatnonzero(found.ending.status == Status.STIFF.value)
        self._solves, self._stiff_solves = self._solves + len(rows), self._stiff_solves + stiff.size
        if stiff.size and (
            True in self._programs or self._stiff_solves > effort.excused * self._solves
        ):
            again = self._run(rows[stiff], self.program(noise.shape[-1], True))
            for whole, part in zip(*map(jax.tree.leaves, (found, again)), strict=True):
                whole[stiff] = part
            if 2 * self._stiff_solves > self._solves:
                self.system = dataclasses.replace(self.system, stiff=True)
        self.excused += int(np.sum(found.ending.status == Status.STIFF.value))
        found = jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), found)
        points = np.s_[:, :, timeline.lane, timeline.row]
        values, jacobian = (part.swapaxes(1, 2)[points] for part in found[:2])
        return Prediction(values, jacobian, found.ending)

    def program(self, noises: int, stiff: bool) -> Program:
        if stiff not in self._programs:
            system = Packed.of(dataclasses.replace(self.system, stiff=stiff))
            self._programs[stiff] = Program(
                system.others,
                system.structure,
                self._unknowns,
                noises,
                self.timeline.shapes,
                self.devices,
                stiff,
            )
        return self._programs[stiff]

    def _run(self, rows: Floats, program: Program) -> Prediction:
        """The prediction of each packed row. Groups of lanes are dealt to the devices in turn."""
        groups, lanes = self._block(program.stiff)
        step, blocks = block_program(program), []
        with jax.enable_x64(True):
            for block in block_indices(len(rows), groups, len(self.devices), lanes):
                busy = (block.max() - block.min()) // lanes + 1
                used = -((np.arange(len(self.devices)) - busy) // len(self.devices))
                found = step(self.arrays, rows[block.swapaxes(0, 1)].mT, used.astype(np.int32))
                blocks.append(jax.tree.map(lambda x, n=used[0]: np.asarray(x)[:, :n], found))

        def joined(*leaves: Floats) -> Floats:
            whole = np.concatenate([leaf.swapaxes(0, 1) for leaf in leaves])
            return whole.reshape(-1, *whole.shape[3:])[: len(rows)]

        found = jax.tree.map(joined, *blocks)
        each = self._work_a_step * (self._states if program.stiff else 1)
        self.work += each * float(found.ending.steps.sum())
        return found

    def _block(self, stiff: bool) -> tuple[int, int]:
        """The groups of a device's block, and the lanes of a group. A lone solve pays for a whole
        group, so the costlier a lane is, the fewer they are."""
        system = self.system
        room = max(_CELLS_PER_DEVICE // (self.timeline.rows * self._unknowns), 1)
        widest = (
            256 if system.closed_form or self.devices[0].platform != "cpu" else 1 if stiff else 8
        )
        lanes = 1 if system.route else min(max(room // 8, 1), widest)
        return min(room // lanes, _GROUPS), lanes
