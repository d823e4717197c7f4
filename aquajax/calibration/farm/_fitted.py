"""The farm's model as a result: its parameters in words, and each pond's past and future."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, final

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from aquajax._errors import InputError, unknown
from aquajax._result import Result
from aquajax.calibration.farm._crops import Weighings, usable
from aquajax.calibration.farm._doubts import Doubt
from aquajax.calibration.farm._filter import Trace
from aquajax.calibration.farm._future import Future, futures
from aquajax.calibration.farm._learned import Learned
from aquajax.calibration.farm._model import FarmGrowth
from aquajax.calibration.forecast._request import check_reach
from aquajax.calibration.uncertainty._diagnostics import rounded
from aquajax.calibration.uncertainty._wald import Estimate
from aquajax.core._checks import finite
from aquajax.core._model import parameter_table
from aquajax.data._records import Records
from aquajax.data._words import counted, rows_text
from aquajax.numerics._types import Floats, Indices

if TYPE_CHECKING:
    import pandas as pd

NEW_POND = "new pond"
_SCALES = ("error", "wander", "vigour_spread", "spurt_spread")
_FEW_CROPS = 4


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FarmFit(Result):
    """What a farm's records show of its growth. `model` holds the parameters, in their units."""

    records: Records
    level: float
    doubts: tuple[Doubt, ...]
    _learned: Learned
    _futures: dict[int, Future] = dataclasses.field(default_factory=dict)
    name = "farm"

    @property
    def ponds(self) -> tuple[str, ...]:
        return self.records.ponds

    @property
    def start_time(self) -> float:
        return float(self._learned.crops.weighings.time.min())

    @property
    def end_time(self) -> float:
        return float(self._learned.crops.weighings.time.max())

    @property
    def converged(self) -> bool:
        return self._learned.estimate.converged

    @cached_property
    def model(self) -> FarmGrowth:
        """The farm's usual crop, stocked on the records' latest date, with no input known."""
        crops = self._learned.crops
        model = self._learned.space.decoded(self._learned.estimate.z)[0]
        return model.replace(stocked=crops.dates.max() % crops.year if crops.year else 0.0)

    @cached_property
    def scales(self) -> Mapping[str, Estimate]:
        """The scale of a weighing's error, and those of the noise in growth."""
        point, doubts = self._learned.space.doubts(self._learned.estimate), {}
        model, errors = self._learned.space.decoded(self._learned.estimate.z)
        for name in _SCALES:
            value = float(getattr(errors if name == "error" else model, name))
            reach = np.exp(ndtri((1 + self.level) / 2) * point[name][0])
            ends = value / reach, value * reach
            doubts[name] = Estimate(value, value * point[name][0], *ends, "", "Laplace")
        return MappingProxyType(doubts)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        records, weighings = self.records, self._learned.crops.weighings
        found, crops = [], int((weighings.last & ~weighings.first).sum())
        if (unused := ~usable(records) & ~np.isnan(records.value)).any():
            rows = rows_text(records.rows[unused])
            found.append(f"Values that are zero, negative or only a limit are left out: {rows}.")
        if np.median(np.diff(weighings.size)[~weighings.first[1:]]) <= 0 and (
            np.median(weighings.size[weighings.last] - weighings.size[weighings.first]) <= 0
        ):
            found.append(
                "The records show no growth, and the model assumes some. Check the time and "
                "value columns."
            )
        if crops < _FEW_CROPS:
            found.append(
                f"With {counted(crops, 'crop')} to learn from, the forecast leans on what is usual "
                "for farmed animals. Earlier crops in the records would sharpen it."
            )
        if "feed" in records.roles and not self._learned.inputs.eaten.pond.size:
            found.append("The feed is not used: that needs weights, and the number of animals.")
        if not self.converged:
            found.append("The farm's model did not converge, so the band is not reliable.")
        return tuple(found)

    def predict(self, times: ArrayLike, pond: str | None = None) -> Floats:
        """A pond's mean size, `(time, 1)`: through its weighings as the filter corrected them,
        and then its median forecast. NaN before its first weighing."""
        times, index = np.ravel(finite(times, "A time")), self._index(pond)
        learned = self._with_new_pond if index == len(self.ponds) else self._learned
        own = slice(*np.searchsorted(learned.crops.weighings.pond, [index, index + 1]))
        time = learned.crops.weighings.time[own]
        size = (
            self._past.mean[own, 0]
            if learned is self._learned
            else learned.crops.weighings.size[own]
        )
        # Lengths grow about evenly between weighings.
        root = self._learned.crops.power / 3
        values = np.interp(times, time, np.exp(root * size), left=np.nan) ** (1 / root)
        if (later := times > time[-1]).any():
            values[later] = self._future(index, times.max()).quantiles(times[later], [0.5])[0]
        return values[:, None]

    def summary(self) -> str:
        crops, inputs, model = self._learned.crops, self._learned.inputs, self.model
        known = {
            "season": crops.year,
            "temperature": inputs.temperature.pond.size,
            "numbers": inputs.number.pond.size,
            "feed": inputs.eaten.pond.size,
        }
        *drivers, last = ["size", "age", *(name for name, there in known.items() if there)]
        weighings, percent = crops.weighings, {k: 100 * v.estimate for k, v in self.scales.items()}
        return (
            f"The farm's growth was learned from {counted(len(weighings.pond), 'weighing')} of "
            f"{counted(int(weighings.first.sum()), 'crop')}, by {', '.join(drivers)} and {last}. "
            f"Crops depart from it by about {percent['vigour_spread']:.0f} % for long, and by "
            f"{percent['spurt_spread']:.0f} % in spurts. A weighing near "
            f"{f'{rounded(model.middle, 2)} {self.records.unit}'.strip()} errs by about "
            f"{percent['error']:.1f} %."
        )

    def to_dataframe(self) -> pd.DataFrame:
        """The model's parameters, less its inputs and the terms that these records leave out."""
        import pandas as pd

        fixed = {n for n, group in self._learned.space.groups.items() if not group.factor.any()}
        fixed |= {"conversion"} if "underfed" in fixed else set()
        fixed |= {"year"} if "by_season" in fixed else set()
        rows = [
            (f"{name}[{i}]" if np.ndim(entry.value) else name, value, entry.doc)
            for name, entry in parameter_table(self.model).items()
            if name not in fixed and not entry.doc.startswith("input")
            for i, value in enumerate(np.ravel(entry.value))
        ]
        return pd.DataFrame(rows, columns=["parameter", "estimate", "meaning"])

    @cached_property
    def _past(self) -> Trace:
        return self._learned.lessons(fed=False).past

    @cached_property
    def _indices(self) -> dict[str, int]:
        weighed = np.unique(self._learned.crops.weighings.pond).tolist()
        return {NEW_POND: len(self.ponds)} | {self.ponds[i]: i for i in weighed}

    def _index(self, pond: object) -> int:
        """A pond's number. A new pond, which `None` means among several, comes after the rest."""
        if pond is None:
            return 0 if len(self.ponds) == 1 else len(self.ponds)
        if str(pond) in self._indices:
            return self._indices[str(pond)]
        if str(pond) in self.ponds:
            raise InputError(f"Pond {str(pond)!r} has no value above zero to forecast from.")
        raise unknown("pond", str(pond), self.ponds)

    @cached_property
    def _with_new_pond(self) -> Learned:
        """The farm with one more crop, stocked on its latest date and first weighed as usual."""
        learned = self._learned
        crops, weighings = learned.crops, learned.crops.weighings
        first = np.flatnonzero(weighings.first)
        time = np.quantile(weighings.time[first], 0.5, method="lower")
        apart = np.abs(weighings.time[first] - time)
        sizes = weighings.size[first[apart <= np.quantile(apart, 0.25, method="higher")]]
        spread = 1.5 * np.median(np.abs(sizes - np.median(sizes))) + 0.1 / crops.power / len(sizes)
        one = len(self.ponds), time, np.median(sizes), np.median(weighings.rows), spread**2, 1.0, 0
        more = Weighings(*map(np.append, weighings, one))
        start = np.append(crops.start, crops.dates.max() if crops.year else 0)
        return dataclasses.replace(
            learned, crops=dataclasses.replace(crops, weighings=more, start=start)
        )

    def _prepare(self, ponds: Indices, horizons: Floats) -> None:
        """Work out these ponds' futures together, which is much quicker than one by one."""
        learned = self._with_new_pond if len(self.ponds) in ponds else self._learned
        found = futures(learned, ponds, horizons, self._learned)
        self._futures.update(zip(ponds.tolist(), found, strict=True))

    def _future(self, pond: int, horizon: float) -> Future:
        if pond not in self._futures or self._futures[pond].time[-1] < horizon:
            check_reach(horizon, self.start_time, self.end_time)
            self._prepare(np.array([pond]), np.array([horizon]))
        return self._futures[pond]
