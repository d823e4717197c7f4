"""What ponds that were weighed since tell of one that was not.

Crops that were stocked and weighed together, at a like size, share their weather, their feed and
their keepers. So their surprises are alike, to a degree that is learned from the farm.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
import scipy.optimize

from aquajax.calibration.farm._crops import Crops
from aquajax.calibration.farm._filter import Trace
from aquajax.calibration.farm._inputs import along, before
from aquajax.data._records import Course
from aquajax.numerics._types import Floats, Indices

_CANDIDATES, _NEIGHBOURS = 128, 24
_MOST_SCALES = 3.0
# The log weight of a twin; how it falls with a difference in stocking date, in size, in the day
# of weighing and in the first day weighed; and the share of their surprise that a crop takes.
_USUAL = np.array([0.5, -1.0, -0.8, -1.5, -0.6, 0.7])
_DOUBT = np.array([1.5, 0.7, 0.7, 1.0, 0.5, 0.3])
_CROPS_OF_TRUST = 20


class News(NamedTuple):
    """What the neighbours add to a forecast's log size, and the factor on its scale."""

    shift: Floats
    factor: Floats


class _Periods(NamedTuple):
    """Successive periods of some forecasts, against each neighbour: `(period, neighbour)`.

    `surprise` is the neighbour's over the period, of which it was followed for the share `cover`.
    `first` is the first period of the same forecast.
    """

    distances: Floats
    surprise: Floats
    cover: Floats
    length: Floats
    first: Indices

    def summed(self, values: Floats) -> Floats:
        """Running totals within each forecast."""
        totals = np.cumsum(values, axis=0)
        return totals - (totals - values)[self.first]

    def mean(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """The neighbours' surprise, shrunk toward none; its slopes in the weights' parameters;
        and their share of the whole weight."""
        weights = np.exp(np.minimum(self.distances @ point[:-1], 10))
        total = 1 + (weights * self.cover).sum(axis=1)
        mean = (weights * self.surprise).sum(axis=1) / total
        pulls = weights * (self.surprise - mean[:, None] * self.cover) / total[:, None]
        slopes = np.einsum("pn,pnd->pd", pulls, self.distances)
        share = self.summed(self.length * (1 - 1 / total)) / self.summed(self.length)
        return self.summed(mean), self.summed(slopes), share


@dataclasses.dataclass(frozen=True)
class Company:
    """`sizes` and the running total of `surprises` lie on the farm's calendar. `narrowing` is the
    log of how much the best company narrows a band."""

    crops: Crops
    sizes: Course
    surprises: Course
    point: Floats
    narrowing: float = 0.0

    @classmethod
    def of(cls, crops: Crops, past: Trace, trials: tuple[Indices, Indices, Floats, Floats]) -> Self:
        """Learn from forecasts of the farm's own weighings, each made without its company."""
        weighings, (origin, target, expected, variance) = crops.weighings, trials
        most = _MOST_SCALES * np.sqrt(past.variance + past.error)
        surprises = np.cumsum(np.clip(weighings.size - past.expected, -most, most))
        courses = (Course(weighings.pond, crops.dates, v) for v in (past.mean[:, 0], surprises))
        company = cls(crops, next(courses), next(courses), _USUAL)
        periods, scale = company._periods(origin, weighings.time[target]), np.sqrt(variance)
        errors = (weighings.size[target] - expected) / scale

        def loss(point: Floats) -> tuple[float, Floats]:
            # Nearly the absolute error. It counts by half, as one crop's forecasts overlap.
            mean, slopes, _ = periods.mean(point)
            left, z = errors - point[-1] * mean / scale, (point - _USUAL) / _DOUBT
            size = np.sqrt(left**2 + 0.1)
            slope = -(left / size / scale) @ np.column_stack([point[-1] * slopes, mean])
            return (size.sum() + z @ z) / 2, slope / 2 + z / _DOUBT

        bounds = [(None, 5), *[(None, 0)] * (len(_USUAL) - 2), (0, 1.2)]
        point = scipy.optimize.minimize(loss, _USUAL, jac=True, bounds=bounds, tol=1e-4).x
        mean, _, share = periods.mean(point)
        wide, narrow = np.quantile(np.abs([errors, errors - point[-1] * mean / scale]), 0.9, axis=1)
        ponds = len(np.unique(weighings.pond[origin]))
        narrowing = np.log(wide / narrow) / max(share.mean(), 0.2) if wide > narrow > 0 else 0.0
        narrowing *= ponds / (ponds + _CROPS_OF_TRUST)
        return dataclasses.replace(company, point=point, narrowing=float(narrowing))

    def news(self, origin: Indices, time: Floats) -> News:
        """For forecasts from weighings `origin` to `time`, which are in order."""
        mean, _, share = self._periods(origin, time).mean(self.point)
        return News(self.point[-1] * mean, np.exp(-self.narrowing * share))

    def _periods(self, origin: Indices, time: Floats) -> _Periods:
        origins, first, run = np.unique(origin, return_index=True, return_inverse=True)
        ponds, distances = self._neighbours(origins)
        end = self.crops.start[self.crops.weighings.pond[origin]] + time
        start = np.roll(end, 1)
        start[first] = self.sizes.time[origins]
        others = ponds[run] != self.crops.weighings.pond[origin][:, None]

        def change(course: Course) -> Floats:
            low, high = (along(course, ponds[run], date[:, None]) for date in (start, end))
            return (high - low) * others

        cover = change(self.sizes._replace(values=self.sizes.time)) / (end - start)[:, None]
        return _Periods(distances[run], change(self.surprises), cover, end - start, first[run])

    def _neighbours(self, origins: Indices) -> tuple[Indices, Floats]:
        """For each origin the likest ponds that were weighed later, and how far each is from it."""
        crops, weighings, dates = self.crops, self.crops.weighings, self.sizes.time
        began, ended = np.zeros((2, len(crops.start)))
        began[weighings.pond[weighings.first]] = dates[weighings.first]
        ended[weighings.pond] = dates
        ponds = weighings.pond[weighings.first]
        ponds = ponds[
            np.lexsort((weighings.size[weighings.first], began[ponds], crops.start[ponds]))
        ]
        own, date = weighings.pond[origins][:, None], dates[origins][:, None]
        rank, width = np.zeros(len(began), int), min(_CANDIDATES, len(ponds))
        rank[ponds] = np.arange(len(ponds))
        near = ponds[np.clip(rank[own] - width // 2, 0, len(ponds) - width) + np.arange(width)]

        larger = crops.power * (along(self.sizes, near, date) - self.sizes.values[origins][:, None])
        latest = before(self.sizes, near, date)
        together = (weighings.pond[latest] == near) & (
            np.abs(date - dates[latest]) < crops.gap / 20
        )
        stocked, weighed = (np.abs(d[near] - d[own]) * 4 / crops.gap for d in (crops.start, began))
        apart = np.log1p(stocked), np.log1p((larger / 0.15) ** 2), ~together, np.log1p(weighed)
        distances = np.stack([np.ones(near.shape), *apart], axis=-1)
        useful = (near != own) & (ended[near] > np.maximum(date, began[near]))
        best = np.argsort(-(distances @ _USUAL[:-1]) + 1e3 * ~useful, axis=1)[:, :_NEIGHBOURS]
        rows = np.arange(len(origins))[:, None]
        return near[rows, best], distances[rows, best]
