"""The best age to harvest a crop: once, or again and again (Faustmann)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, final

import numpy as np

from aquajax._errors import InputError
from aquajax._result import Result
from aquajax.core._checks import finite, plain, positive
from aquajax.harvest._quantities import single
from aquajax.harvest.crop._accounts import at_each, steady_income
from aquajax.numerics._types import Floats, Values

if TYPE_CHECKING:
    import pandas as pd

_POINTS = 2001


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Rotation(Result):
    """The best `age` for repeated crops, and the best `single_age` for one.

    `value` and `single_value` are present values with the first crop already stocked. `income` is
    the constant income that repeated crops are worth, with every stocking paid for.
    """

    age: float
    value: float
    income: float
    single_age: float
    single_value: float
    ages: np.ndarray
    incomes: np.ndarray
    single_values: np.ndarray
    warnings: tuple[str, ...]

    def summary(self) -> str:
        worth = f"a present value of {self.value:.7g}, " if np.isfinite(self.value) else ""
        return (
            f"Repeated crops are best cut at age {self.age:.7g}, for {worth}an income of "
            f"{self.income:.6g} per unit of time. A single crop is best cut at age "
            f"{self.single_age:.7g}, for a present value of {self.single_value:.7g}."
        )

    def to_dataframe(self) -> pd.DataFrame:
        """A row for one crop and a row for repeated crops."""
        import pandas as pd

        rows = [("one", self.single_age, self.single_value), ("repeated", self.age, self.value)]
        return pd.DataFrame(rows, columns=["crops", "best age", "present value"])


def rotation(
    value: Callable[[Floats], Values],
    *,
    discount: float,
    horizon: float,
    restocking: float = 0.0,
    fallow: float = 0.0,
) -> Rotation:
    """The best age, up to `horizon`, at which to harvest a crop that sells for `value(age)`.

    `value` takes an array of ages. `discount` is a continuous rate. After each harvest the ground
    lies `fallow` for that long, and then `restocking` is paid.
    """
    from scipy.optimize import minimize_scalar

    if not callable(value):
        raise InputError("value must be a function of age. For a growth fit, use harvest_day.")
    plain((discount, horizon, restocking, fallow), "A number given to rotation")
    discount, restocking, fallow = (
        float(single(number, name, 0))
        for name, number in (("discount", discount), ("restocking", restocking), ("fallow", fallow))
    )
    ages = np.linspace(0, single(positive(horizon, "horizon"), "horizon"), _POINTS)

    def once(age: Floats) -> Values:
        worth = plain(at_each(value, age, "value", "ages"), "The crop's value")
        return finite(worth, "The crop's value") * np.exp(-discount * age)

    def repeated(age: Floats) -> Values:
        return steady_income(once(age), age, restocking, discount, fallow)

    warnings = []

    def best(worth: Callable[[Floats], Values], crops: str) -> Floats:
        values = worth(ages)
        i = int(np.argmax(values))
        if i == _POINTS - 1:
            warnings.append(f"For {crops}, the value still rises at the horizon. Lengthen it.")
        elif i == 0 or np.isinf(values[i - 1]):
            warnings.append(f"For {crops}, waiting does not pay: the best age is the earliest.")
        bounds = ages[max(i - 1, 0)], ages[min(i + 1, _POINTS - 1)]
        options = {"xatol": 1e-12 * ages[-1]}
        found = minimize_scalar(lambda age: -worth(age), bounds=bounds, options=options)
        return np.asarray(found.x if -found.fun > values[i] else ages[i])

    single_age, age = best(once, "one crop"), best(repeated, "repeated crops")
    income = float(repeated(age))
    if income < 0:
        warnings.append("Repeated crops lose money at every age: it is better not to restock.")
    return Rotation(
        age=float(age),
        value=income / discount + restocking if discount else float(np.copysign(np.inf, income)),
        income=income,
        single_age=float(single_age),
        single_value=float(once(single_age)),
        ages=ages,
        incomes=np.asarray(repeated(ages)),
        single_values=np.asarray(once(ages)),
        warnings=tuple(warnings),
    )
