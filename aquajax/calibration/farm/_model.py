"""The growth of a crop on one farm, as a model that can be read and simulated."""

import itertools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aquajax.core._model import Model
from aquajax.core._parameters import param
from aquajax.numerics._host import Scalars
from aquajax.numerics._types import Scalar, State

SIZES, AGES, HARMONICS = 8, 6, 3
Row = Float[Array, " knot"]

_POSITIVE = (0, None)
_STARVED = 1e-3


class Conditions(NamedTuple):
    """What a time brings to the log of the growth rate, whatever the animals' size.

    `tilt` multiplies the log of the size. The last three count only where the feed is known, and
    may be `None` if that is nowhere.
    """

    level: Scalars
    tilt: Scalars
    conversion: Scalars
    log_feed: Scalars
    fed: Scalars


@final
class FarmGrowth(Model):
    """A crop's mean size W, and two hidden departures from the farm's usual growth.

        W'      = W (g + (g + floor) (vigour + spurt))
        vigour' = −vigour / vigour_time
        spurt'  = −spurt / spurt_time

        ln g    = ln rate + size(W) + age(t) + season(t) + warmth + crowding + fed feeding

    size(W) is 0 at the middle size. Its slope against ln W is `exponents` at `sizes`, linear
    between them and constant beyond: 0 is exponential growth, and −1 a constant gain. Where the
    records show one, it also falls to a `plateau`. The other terms are given with their parameters.
    With u the log of the growth that the feed would give at the farm's usual conversion, over that
    expected without knowing it, feeding rises with u at a slope from `underfed` to `overfed`.

    `aquajax.Stochastic(model, diffusion=model.diffusion)` adds the noise that a forecast assumes.
    """

    states = ("W", "vigour", "spurt")
    nonnegative = (True, False, False)

    rate: float = param(0.02, unit="1/time", bounds=_POSITIVE, doc="growth at the middle size")
    middle: float = param(50.0, bounds=_POSITIVE, doc="the middle size")
    sizes: Row = param(np.geomspace(5, 500, SIZES), bounds=_POSITIVE, doc="knots in size")
    exponents: Row = param(np.full(SIZES, -0.5), doc="slope of ln g against ln W at each size")
    plateau: float = param(0.0, bounds=_POSITIVE, doc="fall in ln g on the way to plateau_size")
    plateau_size: float = param(400.0, bounds=_POSITIVE, doc="near the largest size seen")
    ages: Row = param(np.linspace(0, 200, AGES), unit="time", doc="knots in age")
    by_age: Row = param(np.zeros(AGES), doc="term of ln g at each age")
    tilt_by_age: Row = param(np.zeros(AGES), doc="added to the exponent at each age")
    year: float = param(365.25, unit="time", bounds=_POSITIVE, doc="length of a year")
    by_season: Row = param(np.zeros(2 * HARMONICS), doc="cosine and sine of each harmonic")
    tilt_by_season: Row = param(np.zeros(2), doc="the first harmonic's effect on the exponent")
    by_warmth: Row = param(np.zeros(2), doc="terms in warmth / 5 °C and in its square")
    by_crowding: float = param(0.0, doc="term in ln crowding")
    floor: float = param(0.0, unit="1/time", bounds=_POSITIVE, doc="departures where g is 0")

    conversion: float = param(1.5, bounds=_POSITIVE, doc="usual feed for a unit of gain")
    underfed: float = param(0.9, bounds=_POSITIVE, doc="slope of ln g in ln feed, on little")
    overfed: float = param(0.5, bounds=_POSITIVE, doc="the same, on much")
    fed_by_size: Row = param(np.zeros(3), doc="feeding's terms in 1, ln(W/middle) and its square")
    fed_by_age: Row = param(np.zeros(AGES), doc="feeding's term at each age")
    fed_by_season: Row = param(np.zeros(2 * HARMONICS), doc="feeding's harmonics")
    fed_by_warmth: Row = param(np.zeros(2), doc="feeding's terms in warmth")
    fed_by_crowding: float = param(0.0, doc="feeding's term in ln crowding")

    vigour_spread: float = param(0.15, bounds=_POSITIVE, doc="standard deviation of vigour")
    vigour_time: float = param(150.0, unit="time", bounds=_POSITIVE, doc="how long vigour lasts")
    spurt_spread: float = param(0.2, bounds=_POSITIVE, doc="standard deviation of spurts")
    spurt_time: float = param(15.0, unit="time", bounds=_POSITIVE, doc="how long a spurt lasts")
    wander: float = param(0.05, bounds=_POSITIVE, doc="noise in ln W while it grows by 1")
    fed_noise: Row = param(np.ones(3), doc="factors on vigour, spurts and wander, given the feed")

    stocked: float = param(0.0, unit="time", doc="input: time from 1 January to the crop's time 0")
    warmth: float = param(0.0, unit="°C", doc="input: temperature above the farm's mean")
    crowding: float = param(1.0, bounds=_POSITIVE, doc="input: number over the farm's median")
    feed: float = param(0.0, unit="1/time", bounds=_POSITIVE, doc="input: feed for one animal")
    fed: float = param(0.0, bounds=(0, 1), doc="input: 1 where the feed is known, else 0")

    def rates(self, t: Scalar, state: State) -> tuple[Scalar, ...]:
        W, vigour, spurt = state
        g = self.growth(jnp.log(jnp.maximum(W, 1e-30)), self.conditions(t))
        on_vigour, on_spurt, _ = self.noise_factors()
        departure = on_vigour * vigour + on_spurt * spurt
        own = g + (g + self.floor) * departure
        return W * own, -vigour / self.vigour_time, -spurt / self.spurt_time

    def diffusion(self, t: Scalar, state: State) -> State:
        """The strength of each state's own noise."""
        W = state[0]
        g = self.growth(jnp.log(jnp.maximum(W, 1e-30)), self.conditions(t))
        wander = W * self.noise_factors()[2] * self.wander * jnp.sqrt(g + self.floor)
        vigour = self.vigour_spread * jnp.sqrt(2 / self.vigour_time)
        return jnp.stack([wander, vigour, self.spurt_spread * jnp.sqrt(2 / self.spurt_time)])

    def noise_factors(self) -> tuple[Scalars, ...]:
        """What knowing the feed leaves of vigour, spurts and wander."""
        return tuple(1 + self.fed * (self.fed_noise[i] - 1) for i in range(3))

    def conditions(self, t: Scalars) -> Conditions:
        """The terms that depend on the time and the inputs alone."""
        return self._conditions(t, jnp)

    def growth(self, log_size: Scalars, now: Conditions) -> Scalars:
        """The specific growth rate g of a usual crop."""
        return self._growth(jnp)(now, log_size)

    def _conditions(self, t: Scalars, xp: ModuleType) -> Conditions:
        ages = self.ages
        passed = [xp.clip((t - ages[i]) / (ages[i + 1] - ages[i]), 0, 1) for i in range(AGES - 1)]
        angle = 2 * xp.pi * (self.stocked + t) / self.year
        waves = [cos := xp.cos(angle), sin := xp.sin(angle)]
        for _ in range(HARMONICS - 1):
            waves += [waves[-2] * cos - waves[-1] * sin, waves[-1] * cos + waves[-2] * sin]
        warmth = self.warmth / 5
        terms = [xp.ones_like(angle), *passed, *waves, warmth, warmth**2, xp.log(self.crowding)]

        def total(by_age: Row, *others: Row | list[float]) -> Scalars:
            rises = (by_age[i + 1] - by_age[i] for i in range(AGES - 1))
            weights = [by_age[0], *rises, *itertools.chain(*others)]
            return _weighted(weights, terms[: len(weights)], xp)

        level = total(self.by_age, self.by_season, self.by_warmth, [self.by_crowding])
        tilt = total(self.tilt_by_age, self.tilt_by_season)
        if xp is np and not np.any(self.fed):
            return Conditions(level, tilt, None, None, None)
        by_inputs = self.fed_by_warmth, [self.fed_by_crowding]
        conversion = total(self.fed_by_age, self.fed_by_season, *by_inputs)
        log_feed = xp.log(self.feed / self.conversion + _STARVED * self.rate * self.middle / 1e3)
        return Conditions(level, tilt, conversion, log_feed, self.fed)

    def _growth(self, xp: ModuleType) -> Callable[[Conditions, Scalars], Scalars]:
        """`growth`, with all that depends on the parameters alone worked out once.

        All parameters but the knots may have two more axes, last, as the filter gives them.
        """
        knots, middle = xp.log(xp.asarray(self.sizes)), xp.log(self.middle)
        smallest, largest, exponents = knots[0], knots[-1], xp.asarray(self.exponents)
        steepness = 0.4 / (largest - knots[-2])
        slopes = (xp.diff(exponents, axis=0).T / xp.diff(knots)).T
        bends, exponent = xp.diff(slopes, axis=0, prepend=0.0, append=0.0) / 2, exponents[0]

        def by_size(log_size: Scalars) -> Scalars:
            """The integral of the exponent over ln W."""
            beyond = xp.maximum(log_size - knots.reshape(-1, *[1] * xp.ndim(log_size)), 0) ** 2
            return exponent * log_size + _weighted(bends, beyond, xp)

        base, plateau = xp.log(self.rate) - by_size(middle), self.plateau
        onset = xp.log(self.plateau_size) - 1 / steepness
        slope, bend = (self.underfed + self.overfed) / 2, (self.underfed - self.overfed) / 2
        constant, linear, square = self.fed_by_size

        def growth(now: Conditions, log_size: Scalars) -> Scalars:
            # Fitted terms in size are not carried beyond the sizes that were seen.
            size = xp.minimum(xp.maximum(log_size, smallest), largest) - middle
            near = xp.minimum(xp.maximum(steepness * (log_size - onset), 0), 1)
            usual = base + by_size(log_size) - plateau * near * near**2
            usual += now.level + now.tilt * size
            if now.fed is None:
                return xp.exp(usual)
            u = now.log_feed - log_size - usual
            feeding = slope * u - bend * (xp.sqrt(u**2 + 0.25) - 0.5) + now.conversion
            feeding += constant + size * (linear + size * square)
            return xp.exp(usual + now.fed * feeding)

        return growth


def _weighted(weights: Scalars, terms: Scalars, xp: ModuleType) -> Scalars:
    """The sum of the terms in these weights. NumPy is quicker in one pass, and XLA fuses a sum."""
    if xp is np:
        return np.einsum("k...,k...->...", weights, terms)
    return sum(weight * term for weight, term in zip(weights, terms, strict=True))
