"""Long runs of a noisy model: time averages and the stationary distribution."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from aquajax._errors import InputError
from aquajax._result import Result
from aquajax._wording import with_unit
from aquajax.analysis._labels import Labels
from aquajax.analysis._system import single
from aquajax.core._checks import count, finite, plain, positive
from aquajax.core._lags import with_chains
from aquajax.core._model import Model, check_model
from aquajax.core._stochastic import Stochastic
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Floats, Number, Numbers, Scalar, Start, State, Values
from aquajax.solvers.montecarlo._ensemble import ensemble
from aquajax.solvers.montecarlo._results import Ensemble

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")

# A prime number of gaps, so that the samples do not fall in step with a season.
SAMPLES, MAX_PATHS = 500, 20_000


class Sampled(eqx.Module):
    """`ys` is `(paths, times, states)`, at the times `ts` that follow the burn-in."""

    ts: Array
    ys: Array
    warnings: tuple[str, ...] = eqx.field(static=True)


def require_noise(model: Model, task: str) -> Stochastic:
    """The model, if it has noise, with its gamma lags as states."""
    check_model(model)
    model = with_chains(model)
    if not isinstance(model, Stochastic):
        raise InputError(
            f"{task} needs a model with noise. Wrap it: Stochastic(model, sigma=...), with "
            "sigma=0 for none."
        )
    return model


def checked_horizon(given: Number) -> float:
    horizon = positive(given, "horizon")
    if np.ndim(horizon) or is_traced(horizon):
        raise InputError("horizon must be one plain number: the time at which the runs end.")
    return float(horizon)


def quiet_ensemble(model: Model, y0: Start, ts: Floats, **options: Any) -> Ensemble:
    """An ensemble whose warnings are left for the caller's result to carry."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return ensemble(model, y0, ts, quantiles=False, **options)


def sample(
    model: Model,
    y0: Start,
    key: PRNGKeyArray,
    horizon: float,
    dt: float,
    paths: int,
    burn_in: float,
) -> Sampled:
    """Run independent paths, and keep their states at even times after the burn-in."""
    paths, horizon = count(paths, "paths", least=2, most=MAX_PATHS), checked_horizon(horizon)
    burn_in = finite(plain(burn_in, "burn_in"), "burn_in, a share of the horizon,", 0.001, 0.9)
    ts = np.append(0.0, np.linspace(burn_in * horizon, horizon, SAMPLES))
    runs = quiet_ensemble(model, y0, ts, paths=paths, key=key, dt=dt, keep=True)
    return Sampled(ts[1:], runs.ys[:, 1:], tuple(runs.warnings))  # type: ignore[arg-type]


def evaluated(function: Callable[[Scalar, State], T], sampled: Sampled) -> T:
    """`function(t, state)` at every sample."""
    return jax.vmap(jax.vmap(function), (None, 0))(sampled.ts, sampled.ys)


def averaged(values: Values, names: tuple[str, ...]) -> tuple[Any, Any, tuple[str, ...]]:
    """The mean over paths and times of `(paths, times, names)`, its standard error, and warnings.

    Samples along a path are correlated, but paths are not, so the error comes from their means.
    """
    values = values if is_traced(values) else np.asarray(values, float)
    early, late = values[:, : SAMPLES // 2].mean(axis=1), values[:, SAMPLES // 2 :].mean(axis=1)
    means, root = (early + late) / 2, np.sqrt(len(values))
    mean, error = means.mean(axis=0), means.std(axis=0, ddof=1) / root
    if is_traced(values):
        return mean, error, ()
    drift = late - early
    limit = 4 * drift.std(axis=0, ddof=1) / root + 1e-6 * np.abs(values).mean(axis=(0, 1))
    moving = [
        name for name, flag in zip(names, abs(drift.mean(axis=0)) > limit, strict=True) if flag
    ]
    note = (
        f"The average of {', '.join(moving)} differs between the two halves of the run, so it has "
        "not settled and its standard error is too small. Lengthen the horizon; a species that is "
        "dying out never settles."
    )
    return mean, error, (note,) if moving else ()


@final
class TimeAverage(Result, eqx.Module):
    """Long-run means with their standard errors, one for each of `names`."""

    mean: Array
    stderr: Array
    names: tuple[str, ...] = eqx.field(static=True)
    units: tuple[str, ...] = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)

    def summary(self) -> str:
        rows = zip(self.names, self.mean, self.stderr, self.units, strict=True)
        parts = (with_unit(f"{n} = {float(m):.6g} ± {float(e):.2g}", u) for n, m, e, u in rows)
        return f"Time averages, with standard errors: {', '.join(parts)}."

    def to_dataframe(self) -> pd.DataFrame:
        import pandas as pd

        numbers = {"mean": np.asarray(self.mean), "stderr": np.asarray(self.stderr)}
        return pd.DataFrame({"name": self.names, **numbers, "unit": self.units})


@final
class Stationary(Result, eqx.Module):
    """Where a noisy model spends its time: `samples` is `(samples, states)`.

    `mean` holds the time averages, and `stderr` their standard errors.
    """

    samples: Array
    mean: Array
    stderr: Array
    _labels: Labels = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, state: str) -> Array:
        return self.samples[..., self._labels.index(state)]

    @property
    def std(self) -> Array:
        return self.samples.std(axis=-2)

    def quantile(self, q: Numbers) -> Values:
        """Each state's quantile; for several `q`, a row for each."""
        xp = jnp if is_traced(self.samples) else np
        return xp.quantile(self.samples, finite(q, "The quantile", 0, 1), axis=-2)

    def summary(self) -> str:
        return f"In the long run the means are {self._labels.listing(self.mean)}."

    def to_dataframe(self) -> pd.DataFrame:
        names = ["mean", "stderr of mean", "std", "5 %", "50 %", "95 %"]
        rows = [self.mean, self.stderr, self.std, *self.quantile([0.05, 0.5, 0.95])]
        return self._labels.table(rows, {"statistic": names})


def time_average(
    model: Model,
    y0: Start = None,
    *,
    key: PRNGKeyArray,
    horizon: float,
    dt: float,
    of: Callable[[Scalar, State], Numbers] | None = None,
    paths: int = 256,
    burn_in: float = 0.2,
) -> TimeAverage:
    """The long-run mean of each state of a `Stochastic` model, or `of` a function of `(t, state)`.

    Each of `paths` runs from `y0` until `horizon`, and its first share `burn_in` is left out. The
    standard error covers the noise, not the bias from the step `dt`: halve that to check.
    """
    model = require_noise(model, "time_average")
    single(model, "time_average")
    if of is not None and not callable(of):
        raise InputError(f"of must be a function of (t, state), not {of!r:.60}.")
    sampled, labels = sample(model, y0, key, horizon, dt, paths, burn_in), Labels.of(model)
    values, names, units = sampled.ys, labels.states, labels.units
    if of is not None:
        values = evaluated(lambda t, state: jnp.ravel(jnp.asarray(of(t, state), float)), sampled)
        names = tuple(f"value {i + 1}" for i in range(values.shape[-1]))
        units = ("",) * len(names)
    mean, error, notes = averaged(values, names)
    return TimeAverage(mean, error, names, units, sampled.warnings + notes)


def stationary_distribution(
    model: Model,
    y0: Start = None,
    *,
    key: PRNGKeyArray,
    horizon: float,
    dt: float,
    paths: int = 256,
    burn_in: float = 0.2,
) -> Stationary:
    """Samples of where a `Stochastic` model spends its time, with the options of `time_average`.

    It warns if the runs have not settled. A model with several attractors and weak noise may stay
    near the one that `y0` leads to.
    """
    model = require_noise(model, "stationary_distribution")
    single(model, "stationary_distribution")
    sampled, labels = sample(model, y0, key, horizon, dt, paths, burn_in), Labels.of(model)
    mean, error, notes = averaged(sampled.ys, labels.states)
    samples = sampled.ys.reshape(-1, len(labels.states))
    return Stationary(samples, mean, error, labels, sampled.warnings + notes)
