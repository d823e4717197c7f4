"""What is assumed of a farm before its weighings are seen, and the model that a point stands for.

Every assumption is relative to the farm's own sizes and pace of growth, so that it holds in any
unit and for any species.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
from scipy.special import expit

from aquajax.calibration.farm._crops import Crops
from aquajax.calibration.farm._filter import Errors
from aquajax.calibration.farm._inputs import Inputs
from aquajax.calibration.farm._model import AGES, HARMONICS, SIZES, FarmGrowth
from aquajax.core._model import with_values
from aquajax.numerics._types import Floats

_USUAL_EXPONENT = -0.55
_BLANK = FarmGrowth()


class Frame(NamedTuple):
    """The farm's own scales. A rough growth rate is `rate (size / middle) ** exponent`."""

    rate: float
    middle: float
    exponent: float
    sizes: Floats
    ages: Floats
    year: float
    conversion: float
    power: float

    @classmethod
    def of(cls, crops: Crops, inputs: Inputs) -> Self:
        weighings, power = crops.weighings, crops.power
        within = ~weighings.first[1:]
        gap, growth = np.diff(weighings.time)[within], np.diff(weighings.size)[within]
        size = weighings.size[1:][within] - growth / 2
        middle, exponent = np.median(size), _USUAL_EXPONENT * power
        # The mean of the central rates, by time, which one slip cannot move.
        rates = growth / gap * np.exp(-exponent * (size - middle))
        rates = np.clip(rates, *np.quantile(rates, [0.15, 0.85], method="nearest"))
        rate = max(np.average(rates, weights=gap), 0.02 / power / np.ptp(weighings.time))
        low, high = np.quantile(weighings.size, [0.005, 0.995], method="nearest")
        low = min(low, high - 0.5 / power)
        knots = np.append(np.linspace(low, high, SIZES - 1), high + 0.2 / power)
        ages = np.quantile(weighings.time, np.linspace(0.01, 0.99, AGES))
        ages = 0.7 * ages + 0.3 * np.linspace(weighings.time.min(), ages[-1] + crops.gap / 9, AGES)
        return cls(
            rate=np.float64(rate),
            middle=np.exp(middle),
            exponent=np.float64(exponent),
            sizes=np.exp(knots),
            ages=ages,
            year=np.float64(crops.year or 1e30),
            conversion=np.float64(inputs.conversion),
            power=np.float64(power),
        )

    def rough_rate(self, log_size: Floats) -> Floats:
        return self.rate * np.exp(self.exponent * (log_size - np.log(self.middle)))


class Normal(NamedTuple):
    """A group of coordinates: `mean + factor @ z`, for standard normal z."""

    mean: Floats
    factor: Floats


def assumptions(frame: Frame, crops: Crops, inputs: Inputs) -> dict[str, Normal]:
    """The prior of each group of coordinates. A group that the records cannot inform is fixed."""
    dated, fed = crops.year > 0, inputs.eaten.pond.size > 0
    warm, counted = inputs.temperature.pond.size > 0, inputs.number.pond.size > 0
    knots = np.log(frame.sizes[:-1] / frame.middle) * frame.power
    slowing = np.clip(_USUAL_EXPONENT - 0.1 * knots, -0.9, -0.2)
    harmonics = np.repeat(1 / np.arange(1, HARMONICS + 1) ** 1.5, 2)
    # Growth by age or season can be told from growth by size only if crops differ in them.
    ponds = crops.weighings.first.sum()
    many = ponds / (ponds + 10)
    spread = np.std(crops.start[crops.weighings.pond]) / (crops.year or 1)
    seasonal = dated * np.clip(
        max(spread / 0.15, np.ptp(crops.weighings.time) / (crops.year or 1)),
        0.2,
        1,
    )
    ages = np.linspace(0, 1, AGES)
    return {
        "rate": _free(0, 0.7),
        "exponents": _smooth(knots, slowing, 0.25, 0.3, 1.0),
        "beyond": _free(0, 0.3),
        "plateau": _free(-4, 1.5),
        "plateau_size": _free(-0.04, 0.05),
        "by_age": _smooth(ages, 0, 0, 0.3 * many, 0.4),
        "tilt_by_age": _smooth(ages, 0, 0, 0.1 * many, 0.4),
        "by_season": _free(0 * harmonics, 0.25 * seasonal * harmonics),
        "tilt_by_season": _free([0, 0], 0.05 * seasonal * many),
        "by_warmth": _free([0.15 * warm, -0.03 * warm], np.array([0.25, 0.1]) * warm),
        "by_crowding": _free(0, 0.1 * counted),
        "floor": _free(-2.5, 1.0),
        "underfed": _free(1.5, 1.0 * fed),
        "overfed": _free(0.5, 1.0 * fed),
        "fed_by_size": _free([0, 0, 0], np.array([0.2, 0.15, 0.04]) * fed),
        "fed_by_age": _smooth(ages, 0, 0, 0.1 * many * fed, 0.4),
        "fed_by_season": _free(0 * harmonics, 0.1 * seasonal * harmonics * fed),
        "fed_by_warmth": _free([0, 0], np.array([0.1, 0.05]) * warm * fed),
        "fed_by_crowding": _free(0, 0.05 * counted * fed),
        "fed_noise": _free([-0.5, -0.5, -0.3], 0.6 * fed),
        "vigour_spread": _free(np.log(0.15), 0.5),
        "vigour_time": _free(np.log(3), 0.7),
        "spurt_spread": _free(np.log(0.25), 0.5),
        "spurt_time": _free(np.log(0.4), 0.6),
        "wander": _free(np.log(0.05), 0.7),
        "error": _free(np.log(0.045), 0.8),
        "exponent": _free(-0.15, 0.2),
        "jump_chance": _free(-3.5, 0.8),
        "jump": _free(np.log(0.2), 0.4),
        "slip_chance": _free(-4.5, 0.8),
        "slip": _free(np.log(0.5), 0.4),
        "learning": _free(-2, 0.8),
    }


def decode(point: dict[str, Floats], frame: Frame) -> tuple[FarmGrowth, Errors]:
    """The model and the errors of weighing at a point, or at many along later axes."""
    one, power = {name: group[0] for name, group in point.items()}, frame.power
    pace = frame.rate * power
    # Past the largest size seen, growth tends to a steady gain, and is not expected to fall below.
    seen = point["exponents"]
    beyond = np.maximum(0.5 * seen[-2:].mean(axis=0) - 0.6, -1) + one["beyond"]
    underfed = 1.1 * expit(one["underfed"])
    values = {name: point[name] for name in point if "by_" in name} | {
        "rate": frame.rate * np.exp(one["rate"]),
        "exponents": power * np.append(seen, [beyond], axis=0),
        "tilt_by_age": power * point["tilt_by_age"],
        "tilt_by_season": power * point["tilt_by_season"],
        "plateau": 8 * expit(one["plateau"] - 2),
        "plateau_size": frame.sizes[-2] * np.exp(one["plateau_size"] / power),
        "by_crowding": one["by_crowding"],
        "floor": frame.rate * np.exp(one["floor"]),
        "underfed": underfed,
        "overfed": underfed * expit(one["overfed"]),
        "fed_by_crowding": one["fed_by_crowding"],
        "fed_noise": np.exp(point["fed_noise"]),
        "vigour_spread": np.exp(one["vigour_spread"]),
        "vigour_time": np.exp(one["vigour_time"]) / pace,
        "spurt_spread": np.exp(one["spurt_spread"]),
        "spurt_time": np.exp(one["spurt_time"]) / pace,
        "wander": np.exp(one["wander"]) / np.sqrt(power),
    }
    scales = {
        name: getattr(frame, name) for name in ("middle", "sizes", "ages", "year", "conversion")
    }
    errors = Errors(
        error=np.exp(one["error"]) / power,
        exponent=one["exponent"] * power,
        least=0.005 / power,
        jump_chance=0.4 * expit(one["jump_chance"] + 0.9),
        jump=np.exp(one["jump"]) / power,
        slip_chance=0.2 * expit(one["slip_chance"] + 1.6),
        slip=np.exp(one["slip"]) / power,
        learning=0.5 * expit(one["learning"] + 0.7),
    )
    return with_values(_BLANK, values | scales), errors


def joined(groups: dict[str, Normal]) -> Normal:
    """All the groups as one, without the directions in which they are fixed."""
    factor = scipy.linalg.block_diag(*(group.factor for group in groups.values()))
    return Normal(np.concatenate([g.mean for g in groups.values()]), factor[:, factor.any(axis=0)])


def _free(mean: float | list[float] | Floats, spread: float | Floats) -> Normal:
    centre = np.atleast_1d(mean).astype(float)
    return Normal(centre, np.diag(spread * np.ones(len(centre))))


def _smooth(
    knots: Floats, mean: float | Floats, shared: float, spread: float, reach: float
) -> Normal:
    """Values at knots, with a part that all share and a part that is alike within `reach`."""
    alike = np.exp(-np.abs(knots[:, None] - knots) / reach)
    factor = np.linalg.cholesky(shared**2 + spread**2 * alike) if spread else 0 * alike
    return Normal(np.zeros(len(knots)) + mean, factor.astype(float))
