"""Checking the arrays that records are made from, and numbering their ponds."""

import re

import numpy as np
from numpy.typing import ArrayLike

from aquajax._errors import InputError
from aquajax.data import _limits
from aquajax.data._words import quoted, rows_text
from aquajax.data.values._cells import factorize


def index_ponds(names: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's pond index, and the names in natural order, whatever the order of the rows."""

    def natural(name: str) -> tuple[list[tuple[int, str]], str]:
        parts = re.split(r"([0-9]+)", name.casefold())
        digits = [part.lstrip("0") if i % 2 else part for i, part in enumerate(parts)]
        return [(len(part) if i % 2 else 0, part) for i, part in enumerate(digits)], name

    codes, found = factorize(names)
    _limits.refuse_beyond(len(found), _limits.PONDS, "ponds")
    order = sorted(range(len(found)), key=lambda i: natural(found[i]))
    return np.argsort(order)[codes], tuple(str(found[i]) for i in order)


def treatments(labels: np.ndarray, pond: np.ndarray, ponds: tuple[str, ...]) -> tuple[str, ...]:
    """Each pond's one treatment."""
    first = labels[np.unique(pond, return_index=True)[1]]
    differs = np.flatnonzero(labels != first[pond])
    if differs.size:
        raise InputError(
            f"Pond {quoted(ponds[pond[differs[0]]])} has a second treatment in row "
            f"{differs[0] + 1}. Give each pond one treatment, and a name of its own."
        )
    return tuple(map(str, first))


def numbers(name: str, column: ArrayLike, size: int | None = None) -> np.ndarray:
    """A column of real numbers, none infinite."""
    try:
        if np.asarray(column).dtype.kind in "mMc":
            raise TypeError
        values = np.asarray(column, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} must be an array of real numbers. For dates or text, use aquajax.read."
        ) from error
    _check_shape(name, values, size)
    if np.isinf(values).any():
        rows = np.flatnonzero(np.isinf(values)) + 1
        raise InputError(f"{name} is infinite in {rows_text(rows)}. Use NaN for a missing value.")
    return values


def censoring(name: str, column: ArrayLike, size: int) -> np.ndarray:
    """A column of -1 (below the value), 0 and +1 (above it)."""
    sides = numbers(f"censored[{name!r}]", column, size)
    if np.asarray(column).dtype == bool or not np.isin(sides, (-1, 0, 1)).all():
        raise InputError(
            f"censored[{name!r}] must hold -1 where the truth is below the value, +1 where it is "
            "above, and 0 elsewhere."
        )
    return sides.astype(np.int8)


def labels(name: str, column: ArrayLike, size: int) -> np.ndarray:
    """A column of names, as text."""
    names = np.asarray(column)
    _check_shape(name, names, size)
    return names.astype(str).astype(object)


def _check_shape(name: str, column: np.ndarray, size: int | None) -> None:
    if column.ndim != 1 or not column.size or size not in (None, column.size):
        wanted = "at least one entry" if size is None else f"{size} entries, as time has"
        raise InputError(f"{name} has shape {column.shape}. Give one axis with {wanted}.")
    _limits.refuse_beyond(column.size, _limits.ROWS, "rows")
