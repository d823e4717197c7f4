"""Growth curves, each as the rate equation of one state.

A curve's `_solved` is its `fit_solution` in NumPy, so that a fit has nothing to compile. It takes
the start and each parameter by name, `(..., pond)`, and gives the size at each point, which is in
some `pond` after the time `elapsed`, with its derivative in each of them.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias, final

import jax.numpy as jnp
import numpy as np

from aquajax.core._model import Model
from aquajax.core._parameters import param
from aquajax.models._declare import amount, require_positive
from aquajax.models._growth_data import Series, growth_warnings, guess_bounded, guess_rate
from aquajax.numerics._types import Floats, Indices, Scalar, State

Named: TypeAlias = Mapping[str, Floats]


class _Weight(Model):
    states = ("W",)
    state_units = ("g",)
    time_unit = "day"
    default_start = (4.0,)


class _BoundedWeight(_Weight):
    _shape = 0.0  # Richards' nu

    k: float = amount(0.02, "1/day", "growth coefficient")
    Winf: float = amount(1000.0, "g", "final weight")

    def __check_init__(self) -> None:
        require_positive(self, "Winf")

    def fit_guess(self, series: Series) -> dict[str, float]:
        """First guesses for a fit, from the observed times and values of each state."""
        start, k, final = guess_bounded(*series["W"], self._shape)
        return {"W0": start, "k": k, "Winf": final, "nu": self._shape}

    def fit_warnings(self, series: Series, free: Sequence[str]) -> Iterator[str]:
        """What a user should know about this fitted curve."""
        return growth_warnings(*series["W"], "Winf", self.Winf if "Winf" in free else None)

    def fit_solution(self, y0: State, start: Scalar, t: Scalar) -> tuple[Scalar]:
        """The state at time `t`, in closed form, from `y0` at time `start`."""
        nu, size = getattr(self, "nu", self._shape), self._log_size(y0[0])
        distance = -size * _exprel(-nu * size) * jnp.exp(-self.k * (t - start))
        W = self.Winf * jnp.exp(-distance * _log1prel(nu * distance))
        return (jnp.where(y0[0] > 0, W, 0.0),)

    def _solved(self, given: Named, pond: Indices, elapsed: Floats) -> tuple[Floats, Named]:
        W0, final = given["W"], given["Winf"]
        nu = given.get("nu", np.full(W0.shape, self._shape))
        nu, size = np.where(nu == 0, 1e-100, nu), np.log(np.maximum(W0 / final, 1e-30))
        # The distance from the final weight falls exponentially. This is its first value.
        first = np.expm1(-nu * size) / nu
        by_size = -(1 + nu * first) * (1e-30 * final < W0)
        ponds = [given["k"], nu, first, final * (W0 > 0), by_size / np.maximum(W0, 1e-300), by_size]
        k, shape, distance, top, by_start, by_size = (part.take(pond, -1) for part in ponds)

        fading = np.exp(-k * elapsed)
        distance = distance * fading
        bent = shape * distance
        depth = np.log1p(bent) / shape
        W = top * np.exp(-depth)
        by_distance = -W / (1 + bent)
        by_first = by_distance * fading
        slopes = {
            "W": by_first * by_start,
            "k": -by_distance * distance * elapsed,
            "Winf": (W - by_first * by_size) / final.take(pond, -1),
        }
        if "nu" in given:
            series = -1 / 2 + bent * (2 / 3 - bent * (3 / 4 - bent * 0.8))
            exact = (distance / (1 + bent) - depth) / shape
            deeper = np.where(np.abs(bent) < 1e-3, distance**2 * series, exact)
            farther = size**2 * _exprel_slope(-nu * size)
            slopes["nu"] = by_first * farther.take(pond, -1) - W * deeper
        return W, slopes

    def _log_size(self, W: Scalar) -> Scalar:
        """ln(W / Winf), kept finite at W = 0 so that the rate there is 0 and not NaN."""
        return jnp.log(jnp.maximum(W, 1e-30 * self.Winf) / self.Winf)


@final
class Exponential(_Weight):
    """Exponential (Malthusian) growth.

        W' = k W

    The specific growth rate is 100 k per cent a day. The values are illustrative.
    """

    k: float = param(0.03, unit="1/day", doc="relative growth rate")

    def rates(self, t: Scalar, state: State) -> tuple[Scalar, ...]:
        (W,) = state
        return (self.k * W,)

    def fit_solution(self, y0: State, start: Scalar, t: Scalar) -> tuple[Scalar]:
        """The state at time `t`, in closed form, from `y0` at time `start`."""
        return (y0[0] * jnp.exp(self.k * (t - start)),)

    def fit_guess(self, series: Series) -> dict[str, float]:
        """First guesses for a fit, from the observed times and values of each state."""
        return dict(zip(("W0", "k"), guess_rate(*series["W"]), strict=True))

    def fit_warnings(self, series: Series, free: Sequence[str]) -> Iterator[str]:
        """What a user should know about this fitted curve."""
        return growth_warnings(*series["W"], "", None)

    def _solved(self, given: Named, pond: Indices, elapsed: Floats) -> tuple[Floats, Named]:
        W0, factor = given["W"].take(pond, -1), np.exp(given["k"].take(pond, -1) * elapsed)
        return W0 * factor, {"W": factor, "k": W0 * factor * elapsed}


@final
class Logistic(_BoundedWeight):
    """Logistic growth, fastest at half the final weight.

        W' = k W (1 − W/Winf)

    The values are illustrative.
    """

    _shape = 1.0

    k: float = amount(0.05, "1/day", "relative growth rate of a small fish")

    def rates(self, t: Scalar, state: State) -> tuple[Scalar, ...]:
        (W,) = state
        return (self.k * W * (1 - W / self.Winf),)


@final
class Gompertz(_BoundedWeight):
    """Gompertz growth, fastest at 37 % of the final weight.

        W' = k W ln(Winf/W)

    The values are illustrative.
    """

    def rates(self, t: Scalar, state: State) -> tuple[Scalar, ...]:
        (W,) = state
        return (-self.k * W * self._log_size(W),)


@final
class Richards(_BoundedWeight):
    """Richards growth, whose shape spans the other curves.

        W' = k W (1 − (W/Winf)^nu) / nu

    It is logistic at nu = 1, Gompertz at nu = 0 and von Bertalanffy at nu = −1/3, with the same k.
    The values are illustrative.
    """

    nu: float = param(0.5, bounds=(-1, None), doc="shape")

    def rates(self, t: Scalar, state: State) -> tuple[Scalar, ...]:
        (W,) = state
        size = self._log_size(W)
        return (-self.k * W * size * _exprel(self.nu * size),)


@final
class Bertalanffy(_BoundedWeight):
    """Von Bertalanffy growth in weight, fastest at 30 % of the final weight.

        W' = 3 k (Winf^(1/3) W^(2/3) − W)

    Start above zero: a weight of exactly 0 stays there. The values are illustrative.
    """

    _shape = -1 / 3

    k: float = amount(0.005, "1/day", "growth coefficient")
    Winf: float = amount(3000.0, "g", "final weight")

    def rates(self, t: Scalar, state: State) -> tuple[Scalar, ...]:
        (W,) = state
        return (3 * self.k * W * (jnp.exp(-self._log_size(W) / 3) - 1),)


@final
class BertalanffyLength(Model):
    """Von Bertalanffy growth in length.

        L' = k (Linf − L)

    The values are illustrative.
    """

    states = ("L",)
    state_units = ("cm",)
    time_unit = "day"
    default_start = (8.0,)

    k: float = amount(0.005, "1/day", "growth coefficient")
    Linf: float = amount(75.0, "cm", "final length")

    def rates(self, t: Scalar, state: State) -> tuple[Scalar, ...]:
        (L,) = state
        return (self.k * (self.Linf - L),)

    def fit_solution(self, y0: State, start: Scalar, t: Scalar) -> tuple[Scalar]:
        """The state at time `t`, in closed form, from `y0` at time `start`."""
        return (self.Linf + (y0[0] - self.Linf) * jnp.exp(-self.k * (t - start)),)

    def fit_guess(self, series: Series) -> dict[str, float]:
        """First guesses for a fit, from the observed times and values of each state."""
        return dict(zip(("L0", "k", "Linf"), guess_bounded(*series["L"], -1), strict=True))

    def fit_derived(self, y0: Floats, start_time: float) -> dict[str, tuple[float, str]]:
        """The age t0 at which the curve, run backward, has no length; with its unit."""
        return {"t0": (start_time + np.log1p(-y0[0] / self.Linf) / self.k, self.time_unit)}

    def fit_warnings(self, series: Series, free: Sequence[str]) -> Iterator[str]:
        """What a user should know about this fitted curve."""
        return growth_warnings(*series["L"], "Linf", self.Linf if "Linf" in free else None)

    def _solved(self, given: Named, pond: Indices, elapsed: Floats) -> tuple[Floats, Named]:
        L0, k, final = (given[name].take(pond, -1) for name in ("L", "k", "Linf"))
        fading = np.exp(-k * elapsed)
        short = (final - L0) * fading
        return final - short, {"L": fading, "k": short * elapsed, "Linf": 1 - fading}


def growth_curves(kind: str) -> list[Model]:
    """The curves to compare on a "weight", a "length", or a quantity of unknown kind."""
    curves: list[Model] = [Exponential(), Logistic(), Gompertz(), Richards()]
    curves += [] if kind == "length" else [Bertalanffy()]
    return curves + ([] if kind == "weight" else [BertalanffyLength()])


def _exprel(x: Scalar) -> Scalar:
    """(e^x − 1) / x, smooth through 0."""
    small = jnp.abs(x) < 1e-2
    safe = jnp.where(small, 1.0, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6))))
    return jnp.where(small, series, jnp.expm1(safe) / safe)


def _log1prel(x: Scalar) -> Scalar:
    """ln(1 + x) / x, smooth through 0."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1.0, x)
    series = 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5)))
    return jnp.where(small, series, jnp.log1p(safe) / safe)


def _exprel_slope(x: Floats) -> Floats:
    series = 1 / 2 + x * (1 / 3 + x * (1 / 8 + x * (1 / 30 + x / 144)))
    rise = np.expm1(x)
    return np.where(np.abs(x) < 1e-2, series, (1 + rise - rise / x) / x)
