"""How an ensemble is cut into blocks and rounds, and whether it fits in memory."""

import dataclasses

import jax.numpy as jnp

from aquajax._errors import InputError
from aquajax.core._checks import count
from aquajax.numerics._machine import available_memory
from aquajax.numerics._scalars import MOST_STATES
from aquajax.solvers.montecarlo._blocks import Layout
from aquajax.solvers.montecarlo._sketch import BINS, PILOT

# On a CPU a block's states should stay in the nearest cache; an accelerator needs wide blocks.
_WIDTHS = {"cpu": 256}
_CACHED_VALUES = 2048
_MANY_INPUTS = 8
_ACCELERATOR_WIDTH = 2**17
# Long enough that lanes seldom idle at its end, and short enough to share work among devices.
_QUEUE_LENGTH = 1024
_BLOCK_BYTES = {"cpu": 2**26}
_ACCELERATOR_BLOCK_BYTES = 2**30
# A round is about a second of work: often enough to show progress, save it, and hear Ctrl-C.
_ROUND_WORK = {"cpu": 2**28}
_ACCELERATOR_ROUND_WORK = 2**35
_ROUND_BYTES = 2**26
# What a saved value costs, in steps of one state.
_SAVE_WORK = 4


def fitted(
    shape: Layout, paths: int, steps: int, block: int | None, own_values: int, queued: bool
) -> Layout:
    """`shape` with its width and its number of blocks chosen.

    `own_values` is how many numbers of input each path has to itself. The paths of a `queued` block
    take turns in a few lanes.
    """
    platform, devices = shape.devices[0].platform, len(shape.devices)
    size, saved = _float_size(), shape.padded_times * (shape.states + shape.levels)
    if block is None:
        stored = saved + (0 if shape.eager else 3 * shape.states * min(steps, 2048))
        fitting = _BLOCK_BYTES.get(platform, _ACCELERATOR_BLOCK_BYTES) // (size * stored)
        # A gradient has many more arrays in use at once, and so have paths with many inputs.
        light = shape.eager and own_values < _MANY_INPUTS
        widest = _WIDTHS.get(platform, _ACCELERATOR_WIDTH) // (1 if light else 2)
        if platform == "cpu" and shape.states > MOST_STATES:
            widest = _CACHED_VALUES // shape.states
        most = max(min(_QUEUE_LENGTH if queued else widest, fitting), PILOT)
        width = min(
            1 << (most.bit_length() - 1), max(1 << (-(-paths // devices) - 1).bit_length(), PILOT)
        )
    else:
        width = count(block, "block", least=PILOT, most=2**24)
        if width & (width - 1):
            raise InputError(f"block is {width}. Give a power of two, such as 256 or 65536.")

    blocks = needed = -(-paths // (devices * width))
    if shape.eager:
        work = width * (steps * shape.states + _SAVE_WORK * saved)
        blocks = min(max(_ROUND_WORK.get(platform, _ACCELERATOR_ROUND_WORK) // work, 1), 2**12)
        if held := own_values + saved * shape.keep:
            blocks = min(blocks, max(_ROUND_BYTES // (size * held * width), 1))
            blocks = -(-needed // -(-needed // blocks))
    layout = dataclasses.replace(shape, width=width, blocks=blocks)
    _check_memory(layout, paths)
    return layout


def _check_memory(layout: Layout, paths: int) -> None:
    size, cells = _float_size(), layout.times * layout.states
    padded = layout.padded_times * layout.states
    local = sum(
        device.process_index == layout.devices[0].process_index for device in layout.devices
    )
    needs = {
        # A second copy is made on the way to JAX, or to sort for a quantile.
        f"Keeping {paths:,} paths": (
            2 * paths * (cells + layout.levels) * size * layout.keep,
            "Keep fewer paths or save fewer times; means and quantiles do not need keep=True",
        ),
        f"Sketching quantiles at {layout.times:,} times": (
            (2 * local + 3) * padded * BINS * 4 * layout.sketched,
            "Save fewer times, or pass quantiles=False",
        ),
        f"A block of {layout.width:,} paths": (
            4 * local * layout.width * padded * size,
            "Save fewer times, or use a smaller block",
        ),
    }
    total = sum(need for need, _ in needs.values())
    if total > 2**27 and total > (room := available_memory()):
        what, (_, remedy) = max(needs.items(), key=lambda item: item[1])
        raise InputError(
            f"{what} needs {total / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB is free. "
            f"{remedy}."
        )


def _float_size() -> int:
    return jnp.result_type(float).itemsize
