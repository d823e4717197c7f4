"""Padding and blocks of a fixed size, so that one compiled program serves work of any size."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike

from aquajax.numerics._trees import take
from aquajax.numerics._types import Indices, PyTree

T = TypeVar("T")


def power_of_two(size: int, least: int = 1) -> int:
    """`size` rounded up, so that sizes near it share a compiled program."""
    return max(least, 1 << (size - 1).bit_length())


def room_for(size: int) -> int:
    """As `power_of_two`, but far more generous, for where spare places cost next to nothing."""
    return next((room for room in (2**10, 2**13, 2**16) if size <= room), size)


def lengthened(rows: ArrayLike, room: int) -> np.ndarray:
    """`rows`, with the last one repeated until there are `room` of them."""
    rows = np.asarray(rows)
    return rows[np.minimum(np.arange(room), len(rows) - 1)]


def block_indices(size: int, *shape: int) -> Indices:
    """The numbers of `size` members, dealt into blocks of that `shape`: `(block, *shape)`.

    Spare places repeat the last member, so that they neither fail nor take longer than it.
    """
    each = int(np.prod(shape))
    return np.minimum(np.arange(-(-size // each) * each), size - 1).reshape(-1, *shape)


def in_blocks(function: Callable[[PyTree], T], batch: PyTree, width: int) -> T:
    """`function` of each block of `width` members in turn, joined again in NumPy.

    The members are on the first axis of every array, in `batch` and in the result.
    """
    size = len(jax.tree.leaves(batch)[0])
    results = [function(take(batch, rows)) for rows in block_indices(size, width)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *results)
