"""Records from arrays, and the ordering and labelling that all records share."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aquajax._errors import InputError
from aquajax.data import _limits
from aquajax.data._records import ONLY_POND, Records
from aquajax.data._words import quoted, rows_text


def from_arrays(
    time: ArrayLike,
    values: ArrayLike | Mapping[str, ArrayLike],
    group: ArrayLike | None,
    count: ArrayLike | None,
    treatment: ArrayLike | None,
    extras: Mapping[str, ArrayLike] | None,
    time_unit: str,
    units: Mapping[str, str] | None,
) -> Records:
    """Check the arguments of `Records.from_arrays` and build the records."""
    times = _numbers("time", time)
    size = len(times)
    rows = np.arange(1, size + 1)
    if np.isnan(times).any():
        raise InputError(f"time is NaN in {rows_text(rows[np.isnan(times)])}. Give every time.")
    named = values if isinstance(values, Mapping) else {"value": values}
    observed = {str(name): _numbers(name, column, size) for name, column in named.items()}
    if all(np.isnan(column).all() for column in observed.values()):
        raise InputError("values holds no numbers. Give at least one observation.")
    counts = None if count is None else _numbers("count", count, size)
    if counts is not None and (counts <= 0).any():
        raise InputError(f"count must be positive, and is not in {rows_text(rows[counts <= 0])}.")
    labels = None if treatment is None else _labels("treatment", treatment, size)
    names = _labels("group", group, size) if group is not None else labels
    pond, ponds = index_ponds(np.full(size, ONLY_POND) if names is None else names)
    return in_order(
        time=times,
        values=observed,
        pond=pond,
        ponds=ponds,
        rows=rows,
        count=counts,
        extras={str(k): _numbers(k, column, size) for k, column in (extras or {}).items()},
        treatments=None if labels is None else _treatments(labels, pond, ponds),
        time_unit=time_unit,
        units=units or {},
    )


def index_ponds(names: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's pond index, and the names in natural order, whatever the order of the rows."""
    import pandas as pd

    def natural(name: str) -> tuple[list[tuple[int, str]], str]:
        parts = re.split(r"([0-9]+)", name.casefold())
        digits = [part.lstrip("0") if i % 2 else part for i, part in enumerate(parts)]
        return [(len(part) if i % 2 else 0, part) for i, part in enumerate(digits)], name

    codes, found = pd.factorize(names)
    _limits.refuse_beyond(len(found), _limits.PONDS, "ponds")
    order = sorted(range(len(found)), key=lambda i: natural(found[i]))
    return np.argsort(order)[codes], tuple(str(found[i]) for i in order)


def in_order(**fields: Any) -> Records:
    """Records with these fields, sorted by pond, time and then value."""
    order = np.lexsort((next(iter(fields["values"].values())), fields["time"], fields["pond"]))
    for name in ("time", "pond", "rows", "count"):
        if fields.get(name) is not None:
            fields[name] = fields[name][order]
    for name in ("values", "extras"):
        fields[name] = {key: column[order] for key, column in fields[name].items()}
    return Records(**fields)


def _treatments(labels: np.ndarray, pond: np.ndarray, ponds: tuple[str, ...]) -> tuple[str, ...]:
    first = labels[np.unique(pond, return_index=True)[1]]
    differs = np.flatnonzero(labels != first[pond])
    if differs.size:
        raise InputError(
            f"Pond {quoted(ponds[pond[differs[0]]])} has a second treatment in row "
            f"{differs[0] + 1}. Give each pond one treatment, and a name of its own."
        )
    return tuple(map(str, first))


def _numbers(name: str, column: ArrayLike, size: int | None = None) -> np.ndarray:
    try:
        if np.asarray(column).dtype.kind in "mMc":
            raise TypeError
        numbers = np.asarray(column, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} must be an array of real numbers. For dates or text, use aquajax.read."
        ) from error
    _check_shape(name, numbers, size)
    if np.isinf(numbers).any():
        rows = np.flatnonzero(np.isinf(numbers)) + 1
        raise InputError(f"{name} is infinite in {rows_text(rows)}. Use NaN for a missing value.")
    return numbers


def _labels(name: str, column: ArrayLike, size: int) -> np.ndarray:
    labels = np.asarray(column)
    _check_shape(name, labels, size)
    return labels.astype(str).astype(object)


def _check_shape(name: str, column: np.ndarray, size: int | None) -> None:
    if column.ndim != 1 or not column.size or size not in (None, column.size):
        wanted = "at least one entry" if size is None else f"{size} entries, as time has"
        raise InputError(f"{name} has shape {column.shape}. Give one axis with {wanted}.")
    _limits.refuse_beyond(column.size, _limits.ROWS, "rows")
