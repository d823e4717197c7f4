"""A farm's model, learned from its weighings, and what it expects after any of them."""

import dataclasses
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from aquajax.calibration.farm._company import Company
from aquajax.calibration.farm._crops import Crops
from aquajax.calibration.farm._estimate import Estimate, Space
from aquajax.calibration.farm._filter import Trace
from aquajax.calibration.farm._inputs import Inputs
from aquajax.calibration.farm._prior import Frame, assumptions
from aquajax.calibration.farm._spread import Spread
from aquajax.calibration.farm._steps import Packed, Stops, pack, spans, stops_of
from aquajax.numerics._trees import take
from aquajax.numerics._types import Floats, Indices, Mask

_WEIGHINGS_AHEAD = 6
_MOST_ORIGINS = 2000


class Trials(NamedTuple):
    """Forecasts of weighings: each from weighing `origin` to weighing `target`, in logs."""

    origin: Indices
    target: Indices
    expected: Floats
    variance: Floats


@dataclasses.dataclass(frozen=True)
class Lessons:
    crops: Crops
    past: Trace
    trials: Trials

    @cached_property
    def spread(self) -> Spread:
        weighings, trials = self.crops.weighings, self.trials
        errors = (weighings.size[trials.target] - trials.expected) / np.sqrt(trials.variance)
        return Spread.of(errors, len(np.unique(weighings.pond[trials.origin])))

    @cached_property
    def company(self) -> Company:
        return Company.of(self.crops, self.past, self.trials)


@dataclasses.dataclass(frozen=True)
class Learned:
    """The parameters, with the weighings and inputs that the filter is to follow."""

    crops: Crops
    inputs: Inputs
    space: Space
    estimate: Estimate

    @classmethod
    def of(cls, crops: Crops, inputs: Inputs, start: Floats | None = None) -> Self:
        """Crops whose feed is known are followed with it and without, so that the model can
        forecast with a plan of feeding and without one."""
        frame, weighings = Frame.of(crops, inputs), crops.weighings
        space = Space.of(frame, assumptions(frame, crops, inputs))
        plain = np.flatnonzero(weighings.last & ~weighings.first)
        fed = plain[np.isin(weighings.pond[plain], inputs.eaten.pond)]
        origins = np.r_[plain, fed]
        # In no order, so that any of the blocks is a fair sample of the farm.
        order = np.random.default_rng(0).permutation(len(origins))
        stops = stops_of(crops, origins[order], order >= len(plain))
        packed = pack(stops, frame.rough_rate(stops.size), crops, inputs)
        return cls(crops, inputs, space, space.estimate(packed, start))

    def pack(self, stops: Stops) -> Packed:
        return pack(stops, self.space.frame.rough_rate(stops.size), self.crops, self.inputs)

    def trace(self, stops: Stops) -> Trace:
        """The filter's findings at each stop."""
        packed = self.pack(stops)
        return take(self.space.trace(self.estimate.z, packed), packed.ends)

    def past(self, fed: bool) -> Trace:
        """The filter's findings at each weighing."""
        fed = fed and self.inputs.eaten.pond.size > 0
        if fed not in self._pasts:
            lasts = np.flatnonzero(self.crops.weighings.last)
            self._pasts[fed] = self.trace(stops_of(self.crops, lasts, fed))
        return self._pasts[fed]

    def trials(self, origins: Mask, fed: bool, *, doubt: bool) -> Trials:
        """Forecast the next few weighings from each origin, or from an even share of very many.

        With `doubt` the variance includes that of the parameters.
        """
        weighings = self.crops.weighings
        chosen = np.flatnonzero(origins & ~weighings.last)
        chosen = chosen[:: -(-len(chosen) // _MOST_ORIGINS)]
        left = np.searchsorted(weighings.pond, weighings.pond[chosen], "right") - chosen - 1
        run, target = spans(chosen + 1, np.minimum(left, _WEIGHINGS_AHEAD))
        stops = stops_of(self.crops, chosen, fed, (run, weighings.time[target]))
        packed = self.pack(stops)
        at = packed.ends[np.isnan(stops.size)]
        trace = take(self.space.trace(self.estimate.z, packed), at)
        variance = trace.variance + trace.error
        if doubt:
            variance += (self.space.loadings(self.estimate, packed)[at] ** 2).sum(axis=1)
        return Trials(chosen[run], target, trace.expected, variance)

    def lessons(self, fed: bool) -> Lessons:
        """What forecasts of the farm's own weighings teach, with the feed or without."""
        if fed not in self._lessons:
            trials = self.trials(np.ones(len(self.crops.dates), bool), fed, doubt=False)
            self._lessons[fed] = Lessons(self.crops, self.past(fed), trials)
        return self._lessons[fed]

    @cached_property
    def _lessons(self) -> dict[bool, Lessons]:
        return {}

    @cached_property
    def _pasts(self) -> dict[bool, Trace]:
        return {}
