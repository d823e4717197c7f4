"""The accounts of one crop of fish, for every day on which it might be harvested."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from aquajax._errors import InputError
from aquajax.core._checks import finite, positive
from aquajax.harvest._quantities import single
from aquajax.numerics._host import namespace
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Floats, Number, Values

A = TypeVar("A", bound=Values)

DAYS_IN_YEAR = 365.25

Price = Number | Mapping[float, float] | Callable[[Values], Values]


class Accounts(NamedTuple):
    """Money by draw and by age at harvest: see `CropDecision` for the terms."""

    value: Values
    income: Values
    profit: Values


@dataclasses.dataclass(frozen=True, kw_only=True)
class Economics:
    """The prices and costs of `harvest_day`, checked."""

    price: Price
    spread: Number
    fish: Number
    feed_price: Number
    fcr: Number
    maintenance: Number
    mortality: Number
    fixed_cost: Number
    stocking_cost: Number
    discount: Number
    fallow: Number

    def __post_init__(self) -> None:
        for name, most in self._limits().items():
            object.__setattr__(self, name, single(getattr(self, name), name, 0, most))
        positive(self.fish, "fish")
        if self._has_spread and not isinstance(self.price, Mapping):
            raise InputError(
                "spread shares fish among grades. Give price as {least weight: price}."
            )
        self.price_at(np.ones(2))

    def _limits(self) -> dict[str, float]:
        """The greatest value of each number. The least is zero."""
        shares, fields = ("mortality", "maintenance", "spread"), dataclasses.fields(self)[1:]
        return {field.name: 1 if field.name in shares else np.inf for field in fields}

    def _unless_unsound(self, prices: Number) -> Number:
        """One, or NaN if a number that could not be checked while traced is out of its range."""
        if not is_traced((prices, vars(self))):
            return 1.0
        pairs = [(prices, np.inf), *((vars(self)[n], most) for n, most in self._limits().items())]
        sound = [jnp.all(jnp.isfinite(x) & (x >= 0) & (x <= most)) for x, most in pairs]
        return jnp.where(jnp.stack(sound).all() & (self.fish > 0), 1.0, np.nan)

    @property
    def _has_spread(self) -> bool:
        return is_traced(self.spread) or bool(self.spread)

    @property
    def smooth(self) -> bool:
        """Whether the price of a crop has no jumps at the grades."""
        return self._has_spread or not (isinstance(self.price, Mapping) and any(self.price))

    def price_at(self, grams: Values) -> Number:
        """The mean price of a kilogram of fish whose mean weight is `grams`."""
        if callable(self.price):
            return finite(at_each(self.price, grams, "price", "weights"), "price", 0)
        if not isinstance(self.price, Mapping):
            return single(self.price, "price", 0)
        if not self.price:
            raise InputError("price has no grades. Give {least weight in grams: price per kg}.")
        grades = finite(list(self.price), "A grade's least weight", 0)
        order = np.argsort(grades)
        prices = finite(list(self.price.values()), "price", 0)[order]
        rises = namespace(prices).diff(prices, prepend=0)
        return sum(
            r * self._share_above(grams, g) for r, g in zip(rises, grades[order], strict=True)
        )

    def _share_above(self, grams: Values, least: float) -> Values:
        """The share of the biomass in fish of at least this weight, if weights are lognormal."""
        import scipy.special

        if not (self._has_spread and least):
            return grams >= least
        xp = namespace(grams, self.spread)
        sigma = xp.sqrt(xp.log1p(self.spread**2))
        ndtr = scipy.special.ndtr if xp is np else jax.scipy.special.ndtr
        return ndtr(xp.log(xp.maximum(grams, 1e-300) / least) / sigma + sigma / 2)

    def accounts(self, ages: Floats, grams: Values, alive: Floats | None, noisy: bool) -> Accounts:
        """The accounts of crops whose mean weights, `(draws, ages)`, are `grams`.

        `alive` replaces the number stocked less its mortality. In a `noisy` weight, only a new
        record counts as a gain, or the jitter alone would eat.
        """
        xp = namespace(grams, *vars(self).values())
        rate, middles = self.discount / DAYS_IN_YEAR, (ages[1:] + ages[:-1]) / 2
        fish = self.fish * xp.exp(-self.mortality * ages) if alive is None else alive
        prices = self.price_at(grams)
        sale = fish / 1000 * grams * (prices * self._unless_unsound(prices))
        gains = xp.diff(np.maximum.accumulate(grams, axis=1) if noisy else grams)
        upkeep = self.maintenance * np.diff(ages) / 2 * (grams[:, 1:] + grams[:, :-1])
        feed_price = self.feed_price / 1000 * (fish[1:] + fish[:-1]) / 2
        spent = feed_price * (self.fcr * xp.maximum(gains, 0) + upkeep)
        spent += self.fixed_cost * np.diff(ages)
        value = sale * xp.exp(-rate * ages) - _running(spent * xp.exp(-rate * middles))
        cycle = value - self.fixed_cost * _annuity(rate, self.fallow) * xp.exp(-rate * ages)
        return Accounts(
            value=value - self.stocking_cost,
            income=steady_income(cycle, ages, self.stocking_cost, rate, self.fallow),
            profit=sale - _running(spent) - self.stocking_cost,
        )


def at_each(function: Callable[[A], Values], points: A, name: str, what: str) -> Values:
    """A user's function at an array of `points`, which are `what`."""
    try:
        return function(points)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{name} must take an array of {what}. Write it with numpy, or under jit with "
            f"jax.numpy, and with where in place of if. Calling it gave: {reason:.200}"
        ) from error


def steady_income(
    crop: Values, ages: Floats, restocking: Number, discount: Number, fallow: Number
) -> Values:
    """The constant income that is worth as much as repeating a crop for ever, from bare ground.

    `crop` is one crop's present value when cut at `ages`. Unlike the present value of all the
    crops, this stays finite without discounting, where it is the mean profit per unit of time.
    """
    cycle = ages + fallow
    xp = namespace(crop, cycle, restocking, discount)
    annuity = _annuity(discount, xp.where(cycle > 0, cycle, 1))
    return xp.where(cycle > 0, (crop - restocking) / annuity, -np.inf)


def _annuity(rate: Number, span: Number) -> Values:
    """The present value of an income of one, for that long."""
    xp = namespace(rate, span)
    exact = -xp.expm1(-rate * span) / xp.where(rate > 0, rate, 1)
    return xp.where(rate > 0, exact, span * (1 - rate * span / 2))


def _running(amounts: Values) -> Values:
    xp = namespace(amounts)
    return xp.pad(xp.cumsum(amounts, axis=1), ((0, 0), (1, 0)))
