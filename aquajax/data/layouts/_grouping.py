"""Rows in groups: numbering the combinations of labels, and what each group holds."""

import numpy as np


def combined(*columns: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct combination of these columns' entries."""
    codes = _ranks(columns[0])
    for column in map(_ranks, columns[1:]):
        codes = _ranks(codes * (column.max(initial=0) + 1) + column)
    return codes


def _ranks(values: np.ndarray) -> np.ndarray:
    """Each entry's place among the distinct ones. Small whole numbers need no sorting."""
    if values.dtype.kind != "i" or not values.size or np.ptp(values) > 8 * values.size:
        return np.unique(values, return_inverse=True)[1]
    values = values - values.min()
    return (np.cumsum(np.bincount(values) > 0) - 1)[values]


def distinct_within(groups: np.ndarray, column: np.ndarray) -> np.ndarray:
    """How many distinct entries a column has in each of the groups that occur."""
    pairs = combined(groups, column)
    owner = np.zeros(pairs.max(initial=-1) + 1, dtype=int)
    owner[pairs] = _ranks(groups)
    return np.bincount(owner)


def share_varying(groups: np.ndarray, column: np.ndarray) -> float:
    """The share of the groups in which a column has more than one entry."""
    return float(np.mean(distinct_within(groups, column) > 1)) if len(groups) else 0.0


def least_within(groups: np.ndarray, values: np.ndarray, size: int | None = None) -> np.ndarray:
    """The least value in each group, by its number, or NaN where it has none."""
    least = np.full(groups.max() + 1 if size is None else size, np.nan)
    np.fmin.at(least, groups, values)
    return least


def least_in_own(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the least value in its group."""
    return least_within(groups, values)[groups]


def mean_within(groups: np.ndarray, values: np.ndarray, size: int = 0) -> np.ndarray:
    """The mean value in each group, by its number, or NaN where it has none."""
    with np.errstate(invalid="ignore"):
        return np.bincount(groups, values, size) / np.bincount(groups, minlength=size)


def last_above(marked: np.ndarray) -> np.ndarray:
    """For each row, the index of the nearest marked row at or above it, or -1."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))


def runs_within(groups: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """For rows sorted by group, how many of the `starts` have been passed in their own group."""
    passed = np.cumsum(starts)
    return passed - passed[last_above(np.diff(groups, prepend=-1) != 0)]
