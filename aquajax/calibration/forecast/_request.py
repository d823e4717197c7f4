"""What may be asked of a forecast, whichever model makes it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from aquajax._errors import InputError, unknown
from aquajax.core._checks import finite
from aquajax.numerics._types import Floats, Numbers

MAX_TIMES = 2000
_MOST_SPANS = 100


class Request(NamedTuple):
    """The arguments of `forecast`, of which `market` and `level` have been checked."""

    times: Numbers | None
    market: float | None
    ponds: str | Sequence[str] | None
    new_pond: bool
    level: float
    paths: int | None
    progress: Callable[[int, int], None] | None

    def names(self, known: Sequence[str]) -> list[str] | None:
        """The ponds that were named, if any, checked against those `known`."""
        if (ponds := self.ponds) is None:
            return None
        if self.new_pond:
            raise InputError("Ask for named ponds or for a new pond, not both.")
        names = [str(pond) for pond in ([ponds] if np.isscalar(ponds) else ponds)]
        if not names:
            raise InputError("ponds is empty. Name at least one, or leave it out for all.")
        for name in set(names) - set(known):
            raise unknown("pond", name, known)
        return names


def round_times(earliest: float, end: float) -> Floats:
    """About ten round times after `earliest`, up to `end`."""
    sizes = 10 ** np.floor(np.log10((end - earliest) / 8)) * np.array([1, 2, 5, 10])
    step = sizes[sizes >= (end - earliest) / 12][0]
    return np.minimum(step * np.arange(earliest // step + 1, end // step + 1), end)


def asked_times(times: Numbers, earliest: float, start: float, end: float) -> Floats:
    """The times in order. One must be after `earliest`; the records run from `start` to `end`."""
    ordered = np.unique(finite(times, "A time"))
    if ordered.size > MAX_TIMES:
        raise InputError(f"There are {ordered.size:,} times; the limit is {MAX_TIMES:,}.")
    if ordered[-1] <= earliest:
        raise InputError(
            f"No time is after the last observation, at {earliest:g}. Times are on the records' "
            "own clock: give later ones."
        )
    check_reach(ordered[-1], start, end)
    return ordered


def check_reach(time: float, start: float, end: float) -> None:
    if time > end + _MOST_SPANS * (end - start):
        raise InputError(
            f"Time {time:g} is more than {_MOST_SPANS} times the records' span beyond them, which "
            "is the limit. Forecast less far."
        )
