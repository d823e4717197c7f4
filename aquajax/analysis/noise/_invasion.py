"""Whether a species returns from rarity under noise: its invasion rate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from aquajax._errors import InputError
from aquajax._result import Result
from aquajax.analysis._system import origins, single
from aquajax.analysis.noise._long_run import (
    Sampled,
    averaged,
    checked_horizon,
    evaluated,
    require_noise,
    sample,
)
from aquajax.analysis.noise._rare import RARE, HeldRare, Invader
from aquajax.core._checks import positive
from aquajax.core._lags import at_rest, lags_of
from aquajax.core._model import Model, own_states, state_index, vector_field
from aquajax.core._start import checked_start
from aquajax.core._stochastic import Stochastic, diffusion_matrix
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Flag, Floats, Mask, Scalar, Start, State, Times
from aquajax.solvers._start import full_start

if TYPE_CHECKING:
    import pandas as pd

_TRIALS = 128


@final
class Invasion(Result, eqx.Module):
    """The long-run growth `rate` of the logarithm of a rare species, with its standard error."""

    rate: Array
    stderr: Array
    species: str = eqx.field(static=True)
    time_unit: str = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)

    def summary(self) -> str:
        rate, error = float(self.rate), float(self.stderr)
        if np.isnan(rate):
            return f"The runs failed, so the invasion rate of {self.species} is not known."
        verdict = "it can invade" if rate > 0 else "it cannot invade"
        if abs(rate) <= 2 * error:
            verdict = "its sign is not certain; run more paths or for longer"
        return (
            f"When rare, {self.species} grows at {rate:.6g} per {self.time_unit or 'unit of time'} "
            f"(standard error {error:.2g}), so {verdict}."
        )

    def to_dataframe(self) -> pd.DataFrame:
        import pandas as pd

        row = {"species": self.species, "rate": float(self.rate), "stderr": float(self.stderr)}
        return pd.DataFrame([row])


def invasion_rate(
    model: Model,
    species: str | Sequence[str],
    y0: Start = None,
    *,
    key: PRNGKeyArray,
    horizon: float,
    dt: float,
    paths: int = 256,
    burn_in: float = 0.2,
) -> Invasion:
    """How fast `species` grows when rare, in the noisy community that the others form without it.

    A positive rate means that it can invade, and so returns from rarity. It is the time average of
    the growth per head, less half the variance of its noise. The residents start from `y0`; put
    zero for any that should be absent too. Name several states for one species with stages or
    zones. The other options are those of `time_average`.
    """
    model = require_noise(model, "invasion_rate")
    single(model, "invasion_rate")
    names = (species,) if isinstance(species, str) else tuple(species)
    if not names:
        raise InputError("species is empty. Name the state that invades.")
    source, who = origins(model), " + ".join(names)
    rare = np.isin(source, source[[state_index(model, name, "species") for name in names]])
    counted = rare & (np.arange(len(rare)) < len(own_states(model)))
    start = full_start(model, checked_start(model, y0), 0.0) * ~rare
    fed = _check_absence(model, start, rare, counted, checked_horizon(horizon), who)

    simulated, lagged = model, bool(lags_of(model))
    if held := fed or lagged or bool(counted.sum() > 1):
        carried = rare if fed else counted
        invader = Invader(*(tuple(mask.tolist()) for mask in (rare, carried, counted)))
        inner = HeldRare(model.model, invader, 0.05 / positive(dt, "dt"))
        simulated = eqx.tree_at(lambda noisy: noisy.model, model, inner)
        start = jnp.pad(start + RARE * carried, (0, len(inner.states) - len(start)))
    sampled = sample(simulated, start, key, horizon, dt, paths, burn_in)
    growth = _growth(model, sampled, rare, counted, held)
    mean, error, notes = averaged(growth[..., None], ("the growth rate",))
    return Invasion(mean[0], error[0], who, model.time_unit, sampled.warnings + notes)


@eqx.filter_jit
def _growth(model: Stochastic, sampled: Sampled, rare: Mask, counted: Mask, held: bool) -> Array:
    """The Itô drift of the logarithm of the invader's total, at each sample; or with fixed delays,
    whose pasts the samples lack, between each two."""

    def parts(t: Scalar, state: State) -> tuple[Scalar, Scalar]:
        state = state[: len(rare)]
        mix = (state * rare / jnp.sum(state * counted) if held else counted).astype(state.dtype)
        drift, noise = jax.jvp(lambda y: _terms(model, t, y), (state * ~rare,), (mix,))[1]
        own = jnp.where(counted[:, None], noise, 0.0).sum(axis=0)
        return jnp.where(counted, drift, 0.0).sum(), jnp.sum(own**2)

    drift, variance = evaluated(parts, sampled)
    if lags_of(model):
        drift, variance = jnp.diff(sampled.ys[..., -1]) / jnp.diff(sampled.ts), variance[:, 1:]
    return drift - variance / 2


def _terms(model: Stochastic, t: Scalar, state: State) -> tuple[State, Array]:
    return vector_field(model, t, state, at_rest(model, state)), diffusion_matrix(model, t, state)


def _check_absence(
    model: Stochastic, start: State, rare: Mask, counted: Mask, horizon: float, who: str
) -> bool:
    """Refuse a species that cannot be absent, and say whether the states of its past feed it.

    Either may show only in some season, and the second only among other numbers of residents.
    """
    random = np.random.default_rng(0)
    ts = horizon * np.append(0.0, random.random(_TRIALS - 1))
    factors = 10 ** random.uniform(-2, 2, (_TRIALS, len(rare)))
    flags = _at_absence(model, start, ts, factors, rare, counted)
    if is_traced(flags):
        return bool((rare & ~counted).any())
    enters, steep, fed = map(bool, flags)
    if enters:
        raise InputError(
            f"{who} does not stay absent: it has an inflow or additive noise at zero, so it has no "
            "invasion rate. If other states feed it, name them all as one species."
        )
    if steep:
        raise InputError(
            f"The rate or the noise of {who} has no finite slope at zero, as with a square root, "
            "so it has no invasion rate. Use extinction_probability."
        )
    return fed


@eqx.filter_jit
def _at_absence(
    model: Stochastic, start: State, ts: Times, factors: Floats, rare: Mask, counted: Mask
) -> tuple[Flag, Flag, Flag]:
    """Whether the species enters, has no finite slope, and is fed by its past, at any of `ts`."""
    others = jnp.where(start == 0, 1.0, start) * ~rare * factors

    def trial(both: tuple[Scalar, State]) -> tuple[Flag, Flag, Flag]:
        t, other = both
        rates, noise = _terms(model, t, start)
        slopes, noise_slopes = jax.jacfwd(_terms, 2)(model, t, start)
        past = (rare & ~counted).astype(other.dtype)
        feeds = jax.jvp(lambda y: _terms(model, t, y)[0], (other,), (past,))[1]
        enters = (rates != 0) | noise.any(axis=1)
        steep = (~jnp.isfinite(slopes) & rare).any(axis=1) | jnp.isinf(noise_slopes).any((1, 2))
        fed = (jnp.abs(feeds) > 0) | ((slopes != 0) & rare & ~counted).any(axis=1)
        return jnp.any(enters & rare), jnp.any(steep & counted), jnp.any(fed & counted)

    enters, steep, fed = jax.lax.map(trial, (ts, others))
    return enters.any(), steep.any(), fed.any()
