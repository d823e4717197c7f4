"""Priors on fitted quantities."""

import dataclasses
from types import ModuleType
from typing import final

import numpy as np

from aquajax._errors import InputError
from aquajax.core._checks import finite, plain, positive
from aquajax.numerics._types import Floats, Values


@final
@dataclasses.dataclass(frozen=True)
class Normal:
    """A normal prior. Where the parameter has bounds, it is cut off at them."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        _settle(self, finite(self.mean, "The prior's mean"), positive(self.sd, "The prior's sd"))


@final
@dataclasses.dataclass(frozen=True)
class LogNormal:
    """A prior under which the logarithm is normal, centred on log(`median`) with sd `log_sd`."""

    median: float
    log_sd: float

    def __post_init__(self) -> None:
        median = positive(self.median, "The prior's median")
        _settle(self, median, positive(self.log_sd, "The prior's log_sd"))


Prior = Normal | LogNormal


def _settle(prior: Prior, *numbers: Values) -> None:
    for field, number in zip(dataclasses.fields(prior), numbers, strict=True):
        if np.ndim(number):
            raise InputError(f"The prior's {field.name} must be one number.")
        object.__setattr__(prior, field.name, float(plain(number, "A prior")))


@final
class PriorTable:
    """The priors of a row of quantities, `None` where there is none, ready for arrays."""

    def __init__(self, priors: list[Prior | None]) -> None:
        pairs = [(0.0, np.inf) if p is None else dataclasses.astuple(p) for p in priors]
        centre, self.width = np.reshape(pairs, (-1, 2)).T
        self.logs = np.array([isinstance(p, LogNormal) for p in priors], dtype=bool)
        self.centre = np.where(self.logs, np.log(np.where(self.logs, centre, 1)), centre)
        self.given = np.isfinite(self.width)

    def residuals(self, values: Values, xp: ModuleType = np) -> Floats:
        """How many prior standard deviations each value lies from its centre; 0 with no prior."""
        scaled = xp.where(self.logs, xp.log(xp.where(self.logs, values, 1)), values)
        return (scaled - self.centre) / self.width

    def slopes(self, values: Floats) -> Floats:
        """The derivative of each residual in its value."""
        return 1 / (self.width * np.where(self.logs, values, 1))
