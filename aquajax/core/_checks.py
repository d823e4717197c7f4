"""Checks of plain numbers and times. Values that JAX is tracing cannot be seen, and pass."""

import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from aquajax._errors import InputError
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Seed

T = TypeVar("T")

MAX_TIMES = 10_000_000


def as_floats(value: Any, name: str) -> Any:
    """`value` as floats of a fixed type, so that no way of writing a number recompiles.

    Concrete numbers stay in NumPy's float64: that starts no JAX back end, and loses no digits
    when it happens before `setup()`.
    """
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=np.float64)[()]
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a real number or numbers, not {value!r:.80}.") from None


def finite(value: object, name: str, low: float = -np.inf, high: float = np.inf) -> Any:
    """`value` as floats, checked to be finite and within `[low, high]`."""
    value = as_floats(value, name)
    if np.size(value) == 0:
        raise InputError(f"{name} is empty. Give at least one number.")
    if is_traced(value):
        return value
    if not np.all(np.isfinite(value)):
        bad = np.extract(~np.isfinite(value), value)[0]
        raise InputError(f"{name} is {bad}. Give a finite number.")
    outside = (value < low) | (value > high)
    if np.any(outside):
        raise InputError(
            f"{name} is {np.extract(outside, value)[0]:g}, outside its bounds "
            f"[{low:g}, {high:g}]. Give a value within them."
        )
    return value


def positive(value: object, name: str) -> Any:
    """`value` as floats, checked to be finite and above zero."""
    value = finite(value, name)
    if not is_traced(value) and np.any(value <= 0):
        raise InputError(f"{name} is {np.min(value):g}. Give a number above zero.")
    return value


def plain(value: T, name: str) -> T:
    """`value`, checked not to be traced, for work that runs in Python or is shaped by it."""
    if is_traced(value):
        raise InputError(
            f"{name} cannot vary under jit, vmap or grad. Give a plain number, or make this call "
            "outside them."
        )
    return value


def count(value: Any, name: str, *, most: int, least: int = 1) -> int:
    """`value` as a whole number within `[least, most]`; `1e6` counts as whole."""
    try:
        whole = int(value) if isinstance(value, float) and value.is_integer() else value
        if least <= operator.index(whole) <= most:
            return int(whole)
    except TypeError:
        pass
    raise InputError(f"{name} is {value!r}. Give a whole number from {least:,} to {most:,}.")


def times(value: object, name: str = "ts", *, strict: bool = False) -> Any:
    """`value` as a row of finite times in order; with `strict`, none may repeat."""
    if isinstance(value, range | np.ndarray | jax.Array):
        size = len(value) if isinstance(value, range) else value.size
        if size > MAX_TIMES:
            raise InputError(f"{name} has {size:,} times; the limit is {MAX_TIMES:,}. Use fewer.")
    value = finite(value, name)
    if np.ndim(value) != 1:
        raise InputError(
            f"{name} must be a row of times, such as numpy.linspace(0, 100, 101); "
            f"it has shape {np.shape(value)}."
        )
    if not is_traced(value):
        late = np.flatnonzero(np.diff(value) <= 0 if strict else np.diff(value) < 0)
        if late.size:
            i = late[0]
            raise InputError(
                f"{name} must be sorted in increasing order, but {value[i + 1]:g} follows "
                f"{value[i]:g} at position {i + 1}. Sort the times"
                + (" and remove repeats." if strict else ".")
            )
    return value


def generator(key: Seed) -> np.random.Generator:
    """NumPy's generator, seeded by a JAX key, a whole number, or `None` for a fixed seed."""
    if key is None or isinstance(key, int | np.integer):
        return np.random.default_rng(count(key or 0, "key", least=0, most=2**63))
    try:
        return np.random.default_rng(np.asarray(jax.random.key_data(key)).reshape(2))
    except (TypeError, ValueError):
        raise InputError("key must be one jax.random.key(seed), outside jit and vmap.") from None
