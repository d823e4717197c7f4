"""The crops' time cut into steps, and the steps dealt into blocks."""

import itertools
from typing import NamedTuple

import numpy as np

from aquajax.calibration.farm._crops import Crops
from aquajax.calibration.farm._inputs import Inputs
from aquajax.numerics._blocks import power_of_two
from aquajax.numerics._trees import take
from aquajax.numerics._types import Floats, Indices, Mask

_SHELF, _SHELVES = 128, 8
_GROWTH_A_STEP, _STEPS_A_YEAR, _MOST_PARTS = 0.7, 12, 12


class Stops(NamedTuple):
    """The times at which runs of the filter stop, by run and time. A run follows one pond from
    its first weighing, and may use the feed if `fed`.

    The log `size` is NaN where nothing is weighed, and `sampling` is the variance that its own
    rows show.
    """

    run: Indices
    pond: Indices
    fed: Mask
    time: Floats
    size: Floats
    sampling: Floats
    precision: Floats

    @property
    def first(self) -> Mask:
        return np.diff(self.run, prepend=-1) != 0


class Steps(NamedTuple):
    """Each step ends at `time`, where the log `size` is seen if it is `weighed`. A run's `first`
    step has no length. The last five are the model's inputs."""

    time: Floats
    length: Floats
    first: Mask
    weighed: Mask
    size: Floats
    sampling: Floats
    precision: Floats
    stocked: Floats
    warmth: Floats
    crowding: Floats
    feed: Floats
    fed: Floats


class Packed(NamedTuple):
    """The `steps`, and the same cut into `blocks` of whole runs. Each stop is one of `ends`."""

    steps: Steps
    blocks: list[Steps]
    ends: Indices


def spans(starts: Indices, lengths: Indices) -> tuple[Indices, Indices]:
    """Ranges laid end to end: the range that each member is in, and the members."""
    which = np.repeat(np.arange(len(starts)), lengths)
    return which, (starts - np.cumsum(lengths) + lengths)[which] + np.arange(len(which))


def stops_of(
    crops: Crops, origins: Indices, fed: Mask | bool, later: tuple[Indices, Floats] | None = None
) -> Stops:
    """A run for each of `origins`, through its pond's weighings up to that one, and on through
    any `later` (run, time), which are in order."""
    weighings = crops.weighings
    place = weighings.place[origins]
    run, row = spans(origins - place, place + 1)
    time, size = weighings.time[row], weighings.size[row]
    if later is not None:
        run, row, time = np.r_[run, later[0]], np.r_[row, origins[later[0]]], np.r_[time, later[1]]
        size = np.r_[size, np.full(len(later[0]), np.nan)]
    fed, sampling = np.broadcast_to(fed, len(origins))[run], weighings.sampling[row]
    stops = Stops(run, weighings.pond[row], fed, time, size, sampling, weighings.precision[row])
    return take(stops, np.argsort(run, kind="stable"))


def pack(stops: Stops, rough_rate: Floats, crops: Crops, inputs: Inputs) -> Packed:
    """The runs in blocks of up to about a thousand steps: so many shelves, each of whole runs.

    `rough_rate` is the growth that is usual at each stop's size.
    """
    steps, ends = _steps(stops, rough_rate, crops, inputs)
    starts = np.flatnonzero(steps.first)
    lengths = np.diff(starts, append=len(steps.first))
    room, shelves, filled = power_of_two(int(lengths.max()), _SHELF), [0], 0
    for start, length in zip(starts.tolist(), lengths.tolist(), strict=True):
        if filled + length > room:
            shelves, filled = [*shelves, start], 0
        filled += length
    edges = itertools.pairwise([*shelves[::_SHELVES], None])
    return Packed(steps, [take(steps, slice(*edge)) for edge in edges], ends)


def _steps(stops: Stops, rate: Floats, crops: Crops, inputs: Inputs) -> tuple[Steps, Indices]:
    """Steps short against growth and against the seasons, and the one that ends at each stop."""
    first, seen = stops.first, np.isfinite(stops.size)
    gap = np.where(first, 0, np.diff(stops.time, prepend=0))
    latest = np.maximum.accumulate(np.arange(len(seen)) * seen)
    pace = crops.power * rate[latest]
    pace = np.roll(pace / (1 + pace * (stops.time - stops.time[latest]) / 2), 1) / _GROWTH_A_STEP
    pace = np.maximum(pace, _STEPS_A_YEAR / (crops.year or np.inf))
    parts = np.clip(np.ceil(gap * pace - 0.1), 1, _MOST_PARTS).astype(int)
    stop, left = spans(1 - parts, parts)
    own, length = take(stops, stop), (gap / parts)[stop]
    time, weighed = own.time + left * length, (left == 0) & seen[stop]
    feed = np.where(own.fed, inputs.feed(own.pond, time - length, time), np.nan)
    steps = Steps(
        time=time,
        length=length,
        first=first[stop],
        weighed=weighed,
        size=np.where(weighed, own.size, 0),
        sampling=own.sampling,
        precision=own.precision,
        stocked=crops.start[own.pond] % (crops.year or 1),
        warmth=inputs.warmth(crops, own.pond, time - length / 2),
        crowding=inputs.crowding(own.pond, time - length / 2),
        feed=np.nan_to_num(feed),
        fed=1.0 * np.isfinite(feed),
    )
    return steps, np.cumsum(parts) - 1
